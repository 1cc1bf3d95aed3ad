"""What is really in a node's way, in the codes that `why` uses. Only scoring reads this; no node does."""

from collections.abc import Iterator

from planner.causes import Cause
from planner.traversal.plan import Method
from sims.feasibility import can_meet
from sims.network import Link
from sims.network.datagrams import site_of
from sims.overlay import Overlay, SimulatedPeer
from sims.world.roster import Roster
from sims.world.truth import true_nat

# A line is slow from a round trip of a second, below this rate, or from this much loss.
SLOW_ROUND_TRIP_S = 1.0
SLOW_MBIT = 0.25
SLOW_LOSS = 0.2


class TrueCauses:
    def __init__(self, overlay: Overlay, roster: Roster) -> None:
        self._overlay = overlay
        self._roster = roster

    def of_node(self, member: SimulatedPeer, supernodes: list[SimulatedPeer]) -> Iterator[Cause]:
        """What keeps it out of the overlay. `supernodes` are those that are up."""
        internet, machine = self._overlay.internet, member.machine
        others = [each for each in supernodes if each is not member]
        within_reach = [each for each in others if internet.connected(machine, each.machine)]
        if not machine.ips:
            yield Cause.NO_NETWORK
        if not supernodes:
            yield Cause.HUB_DOWN
        if others and not within_reach:
            yield Cause.PARTITION
        if within_reach and all(map(_is_full, within_reach)) and not member.joined:
            yield Cause.SUPERNODE_FULL
        if member in self._roster.cloned:
            yield Cause.CLONED_KEY
        if any(is_slow(member, each) for each in within_reach[:1]):
            yield Cause.SLOW_LINE

    def of_pair(self, one: SimulatedPeer, other: SimulatedPeer) -> Iterator[Cause]:
        """What keeps `one` from `other`, or from a direct path to it."""
        internet, sites = self._overlay.internet, (site_of(one.machine), site_of(other.machine))
        nats = true_nat(one.machine), true_nat(other.machine)
        if not is_up(other):
            yield Cause.PEER_GONE
        if not internet.connected(one.machine, other.machine):
            yield Cause.PARTITION
        if is_slow(one, other):
            yield Cause.SLOW_LINE
        if not all(nat.udp for nat in nats):
            yield Cause.UDP_BLOCKED
        elif sites[0] is not sites[1] and not can_meet(nats[0].profile, nats[1].profile):
            yield Cause.NATS_OUT_OF_REACH
        if sites[0] is sites[1] and not nats[0].hairpin:
            yield Cause.NO_HAIRPIN
        if any(each.settings.traversal.max_method is not Method.BIRTHDAY for each in (one, other)):
            yield Cause.METHOD_OFF
        for each in internet.lines.impairments:
            if each.one in sites and (each.other is None or each.other in sites):
                yield from [Cause.THROTTLED] if each.link.uplink else []
                yield from [Cause.DATA_LOST] if each.max_bytes is not None else []


def is_up(member: SimulatedPeer) -> bool:
    return member.running and member.machine.online and bool(member.machine.ips) and not member.stalled


def _is_full(supernode: SimulatedPeer) -> bool:
    return len(supernode.node.overlay.clients.present()) >= supernode.settings.overlay.max_clients


def is_slow(one: SimulatedPeer, other: SimulatedPeer) -> bool:
    lines = [site_of(each.machine).link for each in (one, other)]
    return 2 * sum(line.latency_s + line.added_s for line in lines) >= SLOW_ROUND_TRIP_S or any(
        map(_is_poor, lines)
    )


def _is_poor(line: Link) -> bool:
    return line.loss >= SLOW_LOSS or any(mbit and mbit < SLOW_MBIT for mbit in (line.uplink, line.downlink))
