"""What must hold whatever goes wrong on the network."""

from collections.abc import Sequence

from overlay_agent.link.handshakes import MAX_SEEN
from sims.network import Machine
from sims.overlay import Overlay, SimulatedPeer
from sims.world.closed.closed_world import ClosedWorld
from sims.world.state_size import table_sizes
from sims.world.traffic import SentMessage
from sims.world.truth import can_serve, has_forwarded_port, reachable_share, true_nat

# A supernode is meant to step down within two minutes; a fault of the network may delay it by another.
LASTING_UNFIT_S = 180.0
# Of the members that exist. Between this and the threshold, a node may keep the role or lose it.
UNFIT_SHARE = 0.6
# No table of a node may hold more than this much, plus this much for each peer and each message of its own.
TABLE_BASE, TABLE_PER_PEER, TABLE_PER_MESSAGE = 256, 16, 2
# In a closed overlay, also this much for each statement that was signed. An index has it at two levels.
TABLE_PER_STATEMENT = 4


class Invariants:
    def __init__(
        self, overlay: Overlay, messages: list[SentMessage], closed: ClosedWorld | None = None
    ) -> None:
        self._closed = closed
        # Whoever is shut out knocks for ever, so the table of handshakes that were seen grows to its own cap.
        self._own_bounds = {"Handshakes._seen": MAX_SEEN} if closed else {}
        self._overlay = overlay
        self._messages = messages
        self._unfit_since: dict[SimulatedPeer, float] = {}
        self._lasting: dict[SimulatedPeer, str] = {}

    def sample(self) -> None:
        now = self._overlay.elapsed
        running = self._closed.members() if self._closed else self._overlay.running
        supernodes = [member for member in running if member.is_supernode]
        unfit = {
            each: successor
            for each in supernodes
            if (share := share_of_members(each, running)) is not None and share <= UNFIT_SHARE
            if (successor := _successor(each, supernodes))
        }
        self._unfit_since = {member: self._unfit_since.get(member, now) for member in unfit}
        for member, since in self._unfit_since.items():
            connected = self._overlay.internet.connected(member.machine, unfit[member].machine)
            if now - since > LASTING_UNFIT_S and connected:
                self._lasting[member] = (
                    f"{member.name} was an unfit supernode from {since:.0f} s to {now:.0f} s. "
                    f"It could have reached {unfit[member].name}, which was fit."
                )

    def broken(self) -> list[str]:
        """A sentence for each breach."""
        found = [
            f"The message from {each.sender.name} to {each.receiver.name} at {each.began:.1f} s {fault}."
            for each in self._messages
            if (fault := self._fault_of(each))
        ]
        of_trust = self._closed.broken() if self._closed else []
        return found + list(self._lasting.values()) + self._overgrown() + of_trust

    def _fault_of(self, message: SentMessage) -> str | None:
        if message.arrivals > 1:
            return f"arrived {message.arrivals} times"
        if message.corrupted:
            return "arrived changed, or at another peer"
        if message.lost:
            return "was acknowledged, yet lost"
        return "was never settled" if message.untold(self._overlay.elapsed) else None

    def _overgrown(self) -> list[str]:
        found = []
        for member in self._overlay.running:
            own = sum(member in (each.sender, each.receiver) for each in self._messages)
            bound = TABLE_BASE + TABLE_PER_PEER * len(self._overlay.members) + TABLE_PER_MESSAGE * own
            bound += TABLE_PER_STATEMENT * len(self._closed.record.deeds) if self._closed else 0
            found += [
                f"{member.name} holds {size:,} entries in {table}, over its bound."
                for table, size in table_sizes(member.node).items()
                if size > max(bound, self._own_bounds.get(table, 0))
            ]
        return found


def _successor(member: SimulatedPeer, supernodes: Sequence[SimulatedPeer]) -> SimulatedPeer | None:
    """A fit supernode that it can reach. Without one it cannot tell that it is not the last, which stays."""
    machine = member.machine
    for each in supernodes:
        other = each.machine
        takes_tcp = not true_nat(other).translates or has_forwarded_port(other)
        within_reach = _lets_in(other, machine) and (true_nat(machine).udp or takes_tcp)
        if each is not member and can_serve(other) and within_reach:
            return each
    return None


def share_of_members(member: SimulatedPeer, members: Sequence[SimulatedPeer]) -> float | None:
    """Of the members at other sites that can send UDP at all, the share that get through to it unasked."""
    machine = member.machine
    senders = [each.machine for each in members if each.machine.ips and true_nat(each.machine).udp]
    callers = [each for each in senders if _public_ip(each) != _public_ip(machine)]
    return sum(_lets_in(machine, each) for each in callers) / len(callers) if callers else None


def _lets_in(machine: Machine, caller: Machine) -> bool:
    shunned = any(router.shuns(_public_ip(caller)) for router in machine.routers)
    return bool(machine.ips and caller.ips) and reachable_share(machine) > 0 and not shunned


def _public_ip(machine: Machine) -> str:
    """Empty for an unplugged machine that no NAT stands for."""
    outer = [router.ip for router in reversed(machine.routers) if router.model.translates]
    return next(iter([*outer, *machine.ips]), "")
