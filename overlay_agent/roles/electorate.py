"""Drawing members at random to ask for dial-backs, and noticing when all have been asked."""

from collections.abc import Callable
from random import Random

from attrs import define

from overlay_agent.overlay.key_router import KeyRouter
from overlay_agent.overlay.linked_supernodes import LinkedSupernodes
from overlay_agent.overlay.own_record import OwnRecord
from peers.scope import Scope, scope_of, site_key
from peers.wire.codec import NodeId
from peers.wire.overlay import SeenMember, Survey, Surveyed
from planner.address import Address

# From one supernode. The first list is short, since most audits end after a dozen votes.
FIRST_LIST, LATER_LIST = 12, 48
# A supernode lists a random part of its clients, so one with many is asked again.
MAX_SURVEYS_OF_ONE = 6
MAX_ASKED = 256


def may_vote(source_ip: str, address: Address) -> bool:
    """Our own LAN counts only where the whole overlay is on it."""
    if scope_of(address.ip) is not Scope.PUBLIC:
        return True
    return scope_of(source_ip) is Scope.PUBLIC and site_key(source_ip) != site_key(address.ip)


@define
class _Roll:
    """What one supernode has listed."""

    surveys: int = 0
    clients: frozenset[NodeId] = frozenset()
    whole: bool = False


class VoterDraw:
    """One pass over the members, in which each IP address is drawn at most once."""

    def __init__(
        self,
        rng: Random,
        own: OwnRecord,
        supernodes: LinkedSupernodes,
        router: KeyRouter,
        note_load: Callable[[Surveyed], None],
        address: Address,
    ) -> None:
        self._rng = rng
        self._own = own
        self._router = router
        self._note_load = note_load
        self._address = address
        self._rolls = {each: _Roll() for each in [own.id] * own.is_supernode + supernodes.ids()}
        self._taken: set[bytes | str] = set()
        self._pool: list[SeenMember] = []
        self.asked = 0

    @property
    def complete(self) -> bool:
        """A supernode that has gone leaves no gap, since its clients have other homes."""
        return not self._pool and all(roll.whole for roll in self._rolls.values())

    async def draw(self, count: int, spread: int = 0) -> list[SeenMember]:
        """From a pool of `spread` more, so that they do not all come from one supernode's list."""
        while len(self._pool) < count + spread and self.asked < MAX_ASKED and (key := self._next_to_survey()):
            await self._survey(key, LATER_LIST if spread else FIRST_LIST)
        self._rng.shuffle(self._pool)
        drawn, self._pool = self._pool[:count], self._pool[count:]
        self.asked += len(drawn)
        return drawn

    def _next_to_survey(self) -> NodeId | None:
        """This node comes last: its own clients are those who got through, and would flatter it."""
        ranks = {
            key: (roll.surveys, key == self._own.id)
            for key, roll in self._rolls.items()
            if not roll.whole and roll.surveys < MAX_SURVEYS_OF_ONE
        }
        first = min(ranks.values(), default=None)
        return self._rng.choice([key for key, rank in ranks.items() if rank == first]) if ranks else None

    async def _survey(self, supernode: NodeId, size: int) -> None:
        roll = self._rolls[supernode]
        roll.surveys += 1
        found = await self._router.ask(Survey(supernode, members=size), Surveyed)
        if found is None:
            roll.surveys += MAX_SURVEYS_OF_ONE // 2
            return
        self._note_load(found)
        listed = found.members[: 3 * size]
        roll.clients |= {member.id for member in listed if member.id != member.home}
        for member in listed:
            if member.home not in self._rolls and len(self._rolls) < MAX_ASKED:
                self._rolls[member.home] = _Roll()
            fresh = member.id not in self._taken and member.seen.ip not in self._taken
            if (
                fresh
                and member.id != self._own.id
                and member.seen.port
                and may_vote(member.seen.ip, self._address)
            ):
                self._taken.update((member.id, member.seen.ip))
                self._pool.append(member)
        roll.whole = found.clients <= max(size, len(roll.clients))
