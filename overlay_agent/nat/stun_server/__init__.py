"""An RFC 5780 server, for the `stun-server` command and for supernodes."""

from overlay_agent.nat.stun_server.endpoint import Origin, StunEndpoint, is_reply_for
from overlay_agent.nat.stun_server.server import StunServer
from overlay_agent.nat.stun_server.settings import StunServerSettings

__all__ = ["Origin", "StunEndpoint", "StunServer", "StunServerSettings", "is_reply_for"]
