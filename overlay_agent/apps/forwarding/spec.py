"""Services and ports as people type them. It imports little, since commands parse with it."""

import re
from collections.abc import Iterable

from attrs import evolve, frozen

from peers.address_text import HostPort, parse_address
from peers.trust.groups import group_name
from peers.wire.streams import service_name
from planner.errors import InputError

LOOPBACK = "127.0.0.1"
# A member could search for a key whose id starts with a shorter prefix, and so let itself in.
MIN_LISTED_ID_DIGITS = 24
MAX_EXPOSURES = 256
MAX_FORWARDS = 256

_LOOKS_LIKE_ID = re.compile(r"[0-9a-f]{8,}")
_FORM = "write SERVICE=HOST:PORT, as in ssh=127.0.0.1:22; add /udp for UDP, and @PEER,PEER to list peers."
_GROUP = "group:"
# What other programs' lists give a meaning. As a name it would admit nobody, or whoever took that name.
_OTHER_SYNTAX = re.compile(r"^[!@^~%-]|[*?\[\]{}|;:,]")
_LIST_FORM = "write it like laptop,group:ops."
_FORWARD_FORM = "write [HOST:]PORT=PEER:SERVICE, as in 8080=home:web; add /udp for UDP."


@frozen
class Exposure:
    """A local address that peers reach by a name. With no `peers`, every member but the guests may."""

    service: str
    target: HostPort
    udp: bool = False
    peers: tuple[str, ...] = ()

    def __str__(self) -> str:
        listed = "@" + ",".join(self.peers) if self.peers else ""
        return f"{self.service}={self.target}{'/udp' if self.udp else ''}{listed}"


@frozen
class Forward:
    """A local port that leads to a peer's service."""

    listen: HostPort
    peer: str
    service: str
    udp: bool = False

    @property
    def port(self) -> tuple[HostPort, bool]:
        return self.listen, self.udp

    def __str__(self) -> str:
        return f"{self.listen}={self.peer}:{self.service}{'/udp' if self.udp else ''}"


@frozen
class Destination:
    peer: str
    service: str


def is_id(listed: str) -> bool:
    return _LOOKS_LIKE_ID.fullmatch(listed) is not None


def group_of(listed: str) -> str | None:
    return listed.removeprefix(_GROUP) if listed.startswith(_GROUP) else None


def parse_listed(entries: Iterable[str]) -> tuple[str, ...]:
    """Who may use a service: names, ids and `group:NAME`."""
    listed = tuple(_parse_entry(each.strip().lower()) for each in entries)
    if not listed:
        raise InputError("the list is empty; leave it out to admit every member.")
    return listed


def _parse_entry(entry: str) -> str:
    if not entry:
        # An unset shell variable must not open the service to everyone.
        raise InputError(f"a peer's name is missing from the list; {_LIST_FORM}")
    if (group := group_of(entry)) is not None:
        return _GROUP + group_name(group)
    if is_id(entry) and len(entry) < MIN_LISTED_ID_DIGITS:
        raise InputError(
            f"the id {entry} is too short to guard a service: give at least {MIN_LISTED_ID_DIGITS} "
            "digits, as `overlay-agent status` on that peer shows them."
        )
    if _OTHER_SYNTAX.search(entry):
        raise InputError(
            f"{entry[:40]!r} is no name, id or group. A list has no patterns and no exceptions; {_LIST_FORM} "
            "If a member really has that name, list its id."
        )
    return entry


def parse_exposures(texts: Iterable[str]) -> tuple[Exposure, ...]:
    exposures: dict[tuple[str, bool], Exposure] = {}
    for text in texts:
        exposure = parse_exposure(text)
        earlier = exposures.setdefault((exposure.service, exposure.udp), exposure)
        if earlier != exposure:
            raise InputError(
                f"The service {exposure.service} is exposed twice, as {earlier} and as {exposure}: keep one."
            )
        if len(exposures) > MAX_EXPOSURES:
            raise InputError(f"A node exposes at most {MAX_EXPOSURES} services: remove some.")
    return tuple(exposures.values())


def parse_exposure(text: str) -> Exposure:
    """Reads `SERVICE=HOST:PORT[/udp][@PEER,PEER]`."""

    def wrong(cause: str) -> InputError:
        return InputError(f"Cannot expose {text[:80]!r}: {cause}; {_FORM}")

    name, equals, rest = text.partition("=")
    if not equals:
        raise wrong("it has no '='")
    place, at, listed = rest.partition("@")
    if "://" in place or "?" in place:
        raise wrong("the target is an address, not a URL")
    if "/" in listed:
        raise wrong("/udp belongs before the '@'")
    address, slash, transport = (part.strip().lower() for part in place.partition("/"))
    if slash and transport not in ("tcp", "udp"):
        raise wrong("only /tcp or /udp may follow the port")
    target = parse_local_address(address)
    if target.port == 0:
        raise wrong("no program listens on port 0")
    try:
        peers = parse_listed(listed.split(",")) if at else ()
    except InputError as error:
        raise InputError(f"Cannot expose {text[:80]!r}: {error}") from None
    return Exposure(service_name(name), target, transport == "udp", peers)


def parse_forwards(texts: Iterable[str]) -> tuple[Forward, ...]:
    forwards: dict[tuple[HostPort, bool], Forward] = {}
    for forward in map(parse_forward, texts):
        if (earlier := forwards.setdefault(forward.port, forward)) != forward:
            raise InputError(f"{forward.listen} is forwarded twice, as {earlier} and as {forward}: keep one.")
        if len(forwards) > MAX_FORWARDS:
            raise InputError(f"A node keeps at most {MAX_FORWARDS} forwards: remove some.")
    return tuple(forwards.values())


def parse_forward(text: str) -> Forward:
    """Reads `[HOST:]PORT=PEER:SERVICE[/udp]`."""

    def wrong(cause: str) -> InputError:
        return InputError(f"Cannot forward {text[:80]!r}: {cause}; {_FORWARD_FORM}")

    place, equals, rest = text.partition("=")
    peer, _, last = rest.rpartition(":")
    service, slash, transport = (part.strip().lower() for part in last.partition("/"))
    if not equals:
        raise wrong("it has no '='")
    if not peer.strip():
        raise wrong("it does not name a peer and a service")
    if "/" in place or "?" in place:
        raise wrong("only an address belongs before the '='")
    if slash and transport not in ("tcp", "udp"):
        raise wrong("only /tcp or /udp may follow the service")
    return Forward(parse_local_address(place), peer.strip(), service_name(service), transport == "udp")


def parse_local_address(text: str) -> HostPort:
    """Reads `[HOST:]PORT`. No host means loopback."""
    text = text.strip()
    address = parse_address(f":{text}" if text.isdigit() else text)
    return address if address.host else evolve(address, host=LOOPBACK)


def parse_destination(text: str) -> Destination:
    peer, _, service = text.rpartition(":")
    if not peer.strip():
        raise InputError(
            f"{text[:80]!r} does not name a peer and a service: write PEER:SERVICE, as in bob:ssh."
        )
    return Destination(peer.strip(), service_name(service))
