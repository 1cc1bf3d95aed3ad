"""Telling the operator of members that speak another wire version, with which there can be no session."""

from collections.abc import Sequence

from attrs import frozen

from overlay_agent.base.context import NodeContext
from overlay_agent.base.decisions.route import OtherVersion
from overlay_agent.link.handshakes import Arrival
from overlay_agent.link.peer import Peer
from overlay_agent.link.table import PeerTable
from peers.bounded import TokenBucket, put_newest
from peers.packets import WIRE_VERSION
from planner.address import Address

# A node that finds no way in pauses for at most two minutes, so one that is silent for this long has gone.
MEMORY_S = 300.0
MAX_REMEMBERED = 256
ADDRESSES_NAMED = 4
# An address gets a row when it first appears. Many addresses together get no more than this.
ROWS_PER_S, ROWS_AT_ONCE = 1 / 60, 16


@frozen
class _Heard:
    address: Address
    version: int
    time: float
    # It is a supernode that this node dialled.
    is_way_in: bool
    is_logged: bool


class OtherVersions:
    def __init__(self, context: NodeContext, peers: PeerTable) -> None:
        self._now = context.host.clock.now
        self._recorder = context.recorder
        # By IP address, since each of a node's tries over TCP comes from another port.
        self._heard: dict[str, _Heard] = {}
        self._rows = TokenBucket(ROWS_PER_S, ROWS_AT_ONCE)
        peers.admitted.connect(self._on_admitted)
        context.problems.watch(lambda: _describe(self._current()))

    def note(self, address: Address, version: int, *, is_way_in: bool = False) -> None:
        """A holder of the overlay's secret at that address has shown its version."""
        now = self._now()
        before = next((each for each in self._current() if each.address.ip == address.ip), None)
        is_logged = before is not None and before.version == version and before.is_logged
        if before and before.version == version and before.is_way_in > is_way_in:
            # The address at which a supernode is dialled says more than the one that its own tries come from.
            return
        if not is_logged and self._rows.take(now):
            is_logged = True
            self._recorder.log(OtherVersion(address, version, WIRE_VERSION), _sentences([address], version))
        heard = _Heard(address, version, now, is_way_in, is_logged)
        put_newest(self._heard, address.ip, heard, MAX_REMEMBERED)

    def of_supernodes(self) -> str | None:
        """The sentences about the supernodes that have answered this node with another version, if any."""
        return _describe([each for each in self._current() if each.is_way_in])

    def _current(self) -> list[_Heard]:
        oldest = self._now() - MEMORY_S
        self._heard = {ip: each for ip, each in self._heard.items() if each.time > oldest}
        return list(self._heard.values())

    def _on_admitted(self, peer: Peer, arrival: Arrival) -> None:
        """It has been upgraded. If another node behind that address has not, its next try shows that."""
        if arrival.way:
            self._heard.pop(arrival.way[1].ip, None)


def _describe(heard: Sequence[_Heard]) -> str | None:
    by_version: dict[int, list[Address]] = {}
    for each in heard:
        by_version.setdefault(each.version, []).append(each.address)
    return " ".join(_sentences(sorted(by_version[each]), each) for each in sorted(by_version)) or None


def _sentences(addresses: Sequence[Address], version: int) -> str:
    named = ", ".join(map(str, addresses[:ADDRESSES_NAMED]))
    if more := len(addresses[ADDRESSES_NAMED:]):
        named += f" and {more} more"
    who = f"The node at {named} speaks" if len(addresses) == 1 else f"The nodes at {named} speak"
    where = "there" if version < WIRE_VERSION else "on this machine"
    return (
        f"{who} wire version {version}, and this node speaks {WIRE_VERSION}, so they cannot connect. "
        f"Upgrade overlay-agent {where}, and restart the node."
    )
