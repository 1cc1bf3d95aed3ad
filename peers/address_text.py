"""Addresses as people type them."""

import re
from enum import StrEnum
from ipaddress import IPv6Address, ip_address

from attrs import frozen

from planner.address import Address
from planner.errors import InputError

STUN_PORT = 3478
STUNS_PORT = 5349
_MAX_CHARACTERS = 300  # a DNS name has at most 253
_MAX_NAME_CHARACTERS = 253
# A scheme needs a host after it: `stun:3478` is port 3478 of a host named "stun".
_SCHEME = re.compile(r"(stuns?):(?![0-9]+$)(?://)?", re.IGNORECASE)
_BRACKETS = re.compile(r"\[([^\]]*)\](?::(.*))?")
_LABEL = re.compile(r"(?!-)[a-z0-9_-]{1,63}(?<!-)")


class Transport(StrEnum):
    UDP = "udp"
    TCP = "tcp"
    TLS = "tls"


@frozen
class HostPort:
    """`host` is a canonical IP address, a lower-case DNS name, or empty for `:port`."""

    host: str
    port: int
    transport: Transport = Transport.UDP
    # Without a typed port, a caller may look for SRV records.
    port_given: bool = True

    @property
    def is_ip(self) -> bool:
        return _canonical_ip(self.host) is not None

    @property
    def address(self) -> Address | None:
        """None when the host is a name that has still to be resolved, or empty."""
        return Address(self.host, self.port) if self.is_ip else None

    def __str__(self) -> str:
        return str(Address(self.host, self.port))


class _Wrong(ValueError):
    """The cause alone; `parse_address` makes the sentence."""


def parse_address(text: str, default_port: int | None = None) -> HostPort:
    """Reads `host`, `host:port`, `:port`, `[v6]:port`, a bare IPv6 address, or a `stun:` or `stuns:` URI.

    Without `default_port` the text must name a port. Port 0 is let through: to a listener it means any.
    """
    try:
        return _parse(text.strip().strip("\"'<>").strip(), default_port)
    except _Wrong as cause:
        shown = text if len(text) <= 80 else text[:77] + "..."
        raise InputError(
            f"{shown!r} is not an address: {cause}; write host:port, :port or [IPv6]:port."
        ) from None


def _parse(text: str, default_port: int | None) -> HostPort:
    if not text or len(text) > _MAX_CHARACTERS:
        raise _Wrong("it is too long" if text else "it is empty")
    text, _, query = text.partition("?")
    scheme = _SCHEME.match(text)
    secure = scheme is not None and scheme[1].lower() == "stuns"
    if scheme:
        text = text[scheme.end() :].removesuffix("/")
        default_port = STUNS_PORT if secure else STUN_PORT
    elif "://" in text or text.lower().startswith(("turn:", "turns:")):
        raise _Wrong("stun: and stuns: are the only schemes")
    host, port_text = _split(text)
    port = default_port if port_text is None else _port(port_text)
    if port is None:
        raise _Wrong("it names no port")
    if not host and (scheme or port_text is None):
        raise _Wrong("it names no host")
    return HostPort(_host(host), port, _transport(query, secure), port_given=port_text is not None)


def _split(text: str) -> tuple[str, str | None]:
    if brackets := _BRACKETS.fullmatch(text):
        if ":" not in brackets[1]:
            raise _Wrong("brackets are for IPv6 addresses")
        return brackets[1], brackets[2]
    if text.count(":") == 1:
        host, _, port = text.partition(":")
        return host.strip(), port.strip()
    return text, None


def _port(text: str) -> int:
    if not (text.isascii() and text.isdigit() and int(text) <= 65535):
        raise _Wrong(f"the port {text!r} is not a number from 0 to 65535")
    return int(text)


def _canonical_ip(text: str) -> str | None:
    try:
        ip = ip_address(text)
    except ValueError:
        return None
    return str(ip.ipv4_mapped or ip) if isinstance(ip, IPv6Address) else str(ip)


def _host(text: str) -> str:
    if "%" in text:
        raise _Wrong("link-local addresses with a zone are not supported")
    if not text:
        return ""
    if ip := _canonical_ip(text):
        return ip
    if ":" in text:
        raise _Wrong("it is not a valid IPv6 address")
    if text.isdigit():
        raise _Wrong(f"a port alone needs a colon before it, as in :{text}")
    try:
        name = text.removesuffix(".").encode("idna").decode().lower()
    except UnicodeError:
        name = ""
    labels = name.split(".")
    if labels[-1].isdigit():
        raise _Wrong("it is not a valid IPv4 address")
    if len(name) > _MAX_NAME_CHARACTERS or not all(map(_LABEL.fullmatch, labels)):
        raise _Wrong("it is not a valid host name")
    return name


def _transport(query: str, secure: bool) -> Transport:
    match query.lower().replace(" ", ""), secure:
        case "" | "transport=udp", False:
            return Transport.UDP
        case "transport=tcp", False:
            return Transport.TCP
        case ("" | "transport=tcp", True) | ("transport=tls", _):
            return Transport.TLS
        case "transport=udp", True:
            raise _Wrong("STUN over DTLS is not supported")
    raise _Wrong("only ?transport=udp or ?transport=tcp may follow it")
