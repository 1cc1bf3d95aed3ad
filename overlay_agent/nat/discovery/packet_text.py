"""One line for each STUN datagram, for `check -v`."""

from attrs import fields

from overlay_agent.netcheck.stun_client import StunTrace
from peers.stun import Change, MessageClass, StunError, StunMessage, decode

_NOT_ATTRIBUTES = ("transaction", "method", "kind", "error_reason", "not_understood")
_FLAGS = {
    "has_sha1": "MESSAGE-INTEGRITY",
    "has_sha256": "MESSAGE-INTEGRITY-SHA256",
    "has_fingerprint": "FINGERPRINT",
}


def describe_packet(packet: StunTrace, start: float) -> str:
    """It may hold a server's own text, so make it safe before printing."""
    arrow = "->" if packet.outgoing else "<-"
    line = f"{(packet.time - start) * 1000:8.1f} ms  {packet.local} {arrow} {packet.remote}"
    try:
        message = decode(packet.data)
    except StunError as error:
        return f"{line}  not STUN: {error}"
    words = [f"{message.kind.name.lower()} {message.transaction[:3].hex()}"]
    for name in (each.name for each in fields(StunMessage) if each.name not in _NOT_ATTRIBUTES):
        value = getattr(message, name)
        if value is None or value is False:
            continue
        if isinstance(value, Change):
            value = (value.name or "").lower()
        elif isinstance(value, bytes):
            value = value[:8].hex()
        words.append(_FLAGS.get(name) or f"{name.upper().replace('_', '-')}={value}")
    if message.kind is MessageClass.ERROR:
        words.append(f"({message.error_reason})")
    return f"{line}  {' '.join(words)}"
