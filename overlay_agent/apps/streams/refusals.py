"""What to tell the user when a peer refuses a stream. The peer sends a number, never text."""

from overlay_agent.apps.streams.channel import Service
from overlay_agent.base.errors import RefusedError
from peers.refusal import RefusalCode
from peers.wire.streams import Refusal

_SENTENCES = {
    Refusal.OTHER: "{peer} refused a stream to {service}.",
    Refusal.UNKNOWN_SERVICE: (
        "{peer} has no service named {service}: check the name, or run that node with "
        "--expose {service}=HOST:PORT{suffix}."
    ),
    Refusal.NOT_LISTED: (
        "{peer} opens {service} only to listed peers, and this node is not one: ask its operator to add "
        "this node's id, which `overlay-agent status` shows."
    ),
    Refusal.WRONG_TRANSPORT: "{service} on {peer} is a {other} service: reach it with `forward` {advice}.",
    Refusal.BUSY: "{peer} is stopping, or has too many open streams for {service}: try again later.",
    Refusal.CONNECTION_REFUSED: (
        "{peer} exposes {service}, but the connection to it was refused there: start the program behind it."
    ),
    Refusal.SERVICE_UNREACHABLE: (
        "{peer} exposes {service}, but cannot reach it: `overlay-agent log --kind stream` on {peer} says why."
    ),
}
_CODES = {
    Refusal.BUSY: RefusalCode.BUSY,
    Refusal.NOT_LISTED: RefusalCode.NOT_ALLOWED,
    Refusal.UNKNOWN_SERVICE: RefusalCode.UNKNOWN_SERVICE,
    Refusal.WRONG_TRANSPORT: RefusalCode.UNKNOWN_SERVICE,
    Refusal.CONNECTION_REFUSED: RefusalCode.SERVICE_DOWN,
    Refusal.SERVICE_UNREACHABLE: RefusalCode.SERVICE_DOWN,
}


def refusal_error(refusal: Refusal, peer_name: str, service: Service) -> RefusedError:
    return RefusedError(
        _SENTENCES[refusal].format(
            peer=peer_name,
            service=service.name,
            suffix="/udp" if service.udp else "",
            other="TCP" if service.udp else "UDP",
            advice="without --udp" if service.udp else "and --udp",
        ),
        _CODES.get(refusal, RefusalCode.OTHER),
    )
