"""Drawing members at random to ask for dial-backs, and noticing when all have been asked.

Voters come from supernodes' lists, and any list may be invented. So a name in a list takes nothing from
another: a member and a site are used up only by a vote. `planner.role.supply` limits what one supernode
supplies. Supernodes that only one has told of speak with its voice, and so do those that share its site.
"""

from collections import Counter
from collections.abc import Callable, Mapping, Sequence
from random import Random

from attrs import Factory, define

from overlay_agent.overlay.key_router import KeyRouter
from overlay_agent.overlay.linked_supernodes import LinkedSupernodes
from overlay_agent.overlay.own_record import OwnRecord
from peers.scope import voting_site
from peers.wire.codec import NodeId
from peers.wire.overlay import SeenMember, Survey, Surveyed
from planner.address import Address
from planner.role.fitness import DialResult
from planner.role.supply import SUPERNODES_FOR_A_LIMIT, may_supply, within_share
from planner.scope import Scope, scope_of, site_key

# From one supernode. The first list is short, since most audits end after a dozen votes.
FIRST_LIST, LATER_LIST = 12, 48
# A supernode lists a random part of its clients, so one with many is asked again.
MAX_SURVEYS_OF_ONE = 6
MAX_ASKED = 256
# A member is sought through a second home if the first brings no answer, since either may have lied.
MAX_LISTINGS = 2


def counts_from(source_ip: str, address: Address) -> bool:
    """Our own LAN counts only where the whole overlay is on it."""
    if scope_of(address.ip) is not Scope.PUBLIC:
        return True
    return scope_of(source_ip) is Scope.PUBLIC and site_key(source_ip) != site_key(address.ip)


@define
class _Roll:
    """What one supernode has listed."""

    # The supernode whose word is all that sets this one apart from an invention.
    sponsor: NodeId | None = None
    surveys: int = 0
    clients: frozenset[NodeId] = frozenset()
    whole: bool = False
    # It was surveyed on a sponsor's word, and named nobody new.
    fruitless: bool = False


@define(eq=False)
class _Voter:
    # The supernodes that listed it.
    listers: list[NodeId] = Factory(list)
    listings: list[SeenMember] = Factory(list)
    tried: list[SeenMember] = Factory(list)
    # Its first answer, and the listing that brought it.
    arrived: bool | None = None
    answered_as: SeenMember | None = None


class VoterDraw:
    """One pass over the members, in which each member and each site gives at most one vote."""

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
        self._rolls = {own.id: _Roll()} if own.is_supernode else {}
        first_at: dict[str, NodeId] = {}
        for peer in supernodes:
            first = first_at.setdefault(voting_site(peer.path.remote.ip), peer.id) if peer.path else peer.id
            self._rolls[peer.id] = _Roll(None if first == peer.id else first)
        # One for each site. That these exist takes nobody's word.
        self._known = frozenset(key for key, roll in self._rolls.items() if roll.sponsor is None)
        self._linked = frozenset(supernodes.ids())
        self._voters: dict[NodeId, _Voter] = {}
        # Those who have not answered, in random order.
        self._pool: list[NodeId] = []
        # Those who have voted at each site. Only the last of them counts.
        self._sites: dict[str, list[NodeId]] = {}
        self._counted: list[NodeId] = []

    @property
    def asked(self) -> int:
        return sum(bool(voter.tried) for voter in self._voters.values())

    @property
    def limited(self) -> bool:
        """Whether there are enough supernodes for none to supply most of the voters."""
        return len(self._known) > 1 and len(self._rolls) >= SUPERNODES_FOR_A_LIMIT

    @property
    def census(self) -> bool:
        """Nobody is left to ask, and half have answered. One supernode's gaps and silent names are excused.

        A supernode that has gone leaves no gap, since its clients have other homes.
        """
        if self._pick(1) or self._unsurveyed():
            return False
        gaps = {self._voice(key) for key, roll in self._rolls.items() if not roll.whole}
        silent = Counter(
            self.supplier(key) for key, voter in self._voters.items() if voter.tried and not voter.answered_as
        )
        suspects = {*gaps, *filter(None, silent)} if len(self._known) > 1 else set()
        answered = len(self._counted)
        return (not gaps and answered >= silent.total()) or any(
            gaps <= {each} and answered >= silent.total() - silent[each] for each in suspects
        )

    def counted(self) -> list[SeenMember]:
        """The voters whose answers count."""
        keys = self._counted
        if self.limited:
            keys = [keys[place] for place in within_share([self.supplier(each) for each in keys])]
        return [listing for key in keys if (listing := self._voters[key].answered_as)]

    def supplier(self, member: NodeId) -> NodeId | None:
        """The supernode on whose word alone this member is known."""
        voices = {self._voice(each) for each in self._voters[member].listers}
        return voices.pop() if len(voices) == 1 and member not in self._known else None

    async def draw(self, count: int, spread: int = 0) -> list[SeenMember]:
        """From a pool of `spread` more, so that they do not all come from one supernode's list."""
        if self.asked >= MAX_ASKED:
            return []
        while len(drawn := self._pick(count + spread)) < count + spread and (keys := self._unsurveyed()):
            await self._survey(self._rng.choice(keys), LATER_LIST if spread else FIRST_LIST)
        for listing in drawn[:count]:
            self._voters[listing.id].tried.append(listing)
        return drawn[:count]

    def note(self, results: Mapping[SeenMember, DialResult]) -> None:
        """Takes the answers of those who were just drawn. A token shows the site better than a list does."""
        for listing, result in results.items():
            voter, site = self._voters[listing.id], voting_site(result.source_ip)
            voter.arrived, voter.answered_as = result.arrived, listing
            self._pool.remove(listing.id)
            if self._is_open(site, listing.id):
                holders = self._sites.setdefault(site, [])
                self._counted = [*(each for each in self._counted if each not in holders), listing.id]
                holders.append(listing.id)
                self._sites.setdefault(voting_site(listing.seen.ip), holders)

    def _voice(self, supernode: NodeId) -> NodeId:
        while sponsor := self._rolls[supernode].sponsor:
            supernode = sponsor
        return supernode

    def _is_open(self, site: str, member: NodeId) -> bool:
        """Where a failure came from is only its supplier's word, so another's voter may take its place."""
        match self._sites.get(site):
            case None:
                return True
            case [holder] if not self._voters[holder].arrived:
                return self.supplier(holder) not in (None, self.supplier(member))
        return False

    def _shares(self) -> tuple[Counter[NodeId | None], Counter[NodeId | None]]:
        """For each supplier, the voters that count, and the names that led to no vote."""
        counted = Counter(map(self.supplier, self._counted))
        tried = Counter(self.supplier(key) for key, voter in self._voters.items() if voter.tried)
        wasted = tried - counted
        wasted.update(
            self._voice(key) for key, roll in self._rolls.items() if roll.fruitless and roll.sponsor
        )
        return counted, wasted

    def _has_room(
        self, supplier: NodeId | None, counted: Counter[NodeId | None], wasted: Counter[NodeId | None]
    ) -> bool:
        if supplier is None or len(self._known) < 2:
            return True
        others = counted.total() - counted[supplier]
        return may_supply(
            counted=counted[supplier], wasted=wasted[supplier], others=others, limited=self.limited
        )

    def _pick(self, most: int) -> list[SeenMember]:
        """The first of the pool who may be asked together."""
        counted, wasted = self._shares()
        picked: dict[str, SeenMember] = {}
        waiting: Sequence[NodeId] = self._pool
        while waiting:
            before, held_back = len(picked), []
            for key in waiting:
                if len(picked) == most:
                    break
                voter = self._voters[key]
                sites = (
                    (voting_site(each.seen.ip), each) for each in voter.listings if each not in voter.tried
                )
                free = [
                    (site, each) for site, each in sites if site not in picked and self._is_open(site, key)
                ]
                if free and self._has_room(supplier := self.supplier(key), counted, wasted):
                    picked.update(free[:1])
                    counted[supplier] += 1
                elif free:
                    held_back.append(key)
            # Each voter from elsewhere has made room for one of those who were held back.
            waiting = held_back if len(picked) > before else ()
        return list(picked.values())

    def _unsurveyed(self) -> list[NodeId]:
        """The supernodes whose turn it is.

        This node comes last: its own clients are those who got through, and would flatter it.
        """
        counted, wasted = self._shares()
        ranks = {
            key: (roll.surveys, roll.sponsor is not None, key == self._own.id)
            for key, roll in self._rolls.items()
            if not roll.whole and roll.surveys < MAX_SURVEYS_OF_ONE
            if roll.sponsor is None or self._has_room(self._voice(key), counted, wasted)
        }
        first = min(ranks.values(), default=None)
        return [key for key, rank in ranks.items() if rank == first]

    async def _survey(self, supernode: NodeId, size: int) -> None:
        roll, known_before = self._rolls[supernode], len(self._voters)
        roll.surveys += 1
        found = await self._router.ask(Survey(supernode, members=size), Surveyed)
        if found is None:
            roll.surveys += MAX_SURVEYS_OF_ONE // 2
        elif found.supernode.id != supernode:
            # It has gone, and the nearest one answered. That one must not be heard under two names.
            roll.whole = True
        else:
            self._note_load(found)
            listed = found.members[: 3 * size]
            roll.clients |= {member.id for member in listed if member.id != member.home}
            roll.whole = found.clients <= max(size, len(roll.clients))
            for member in listed:
                self._hear_of_home(member.home, supernode)
                if (
                    member.id != self._own.id
                    and member.seen.port
                    and counts_from(member.seen.ip, self._address)
                ):
                    self._hear_of_voter(member, supernode)
            self._rng.shuffle(self._pool)
        roll.fruitless = len(self._voters) == known_before

    def _hear_of_home(self, home: NodeId, lister: NodeId) -> None:
        if home not in self._rolls:
            if len(self._rolls) < MAX_ASKED:
                self._rolls[home] = _Roll(sponsor=lister)
        elif home not in self._linked and self._voice(home) != self._voice(lister):
            self._rolls[home].sponsor = None

    def _hear_of_voter(self, listing: SeenMember, lister: NodeId) -> None:
        if (voter := self._voters.get(listing.id)) is None:
            voter = self._voters[listing.id] = _Voter()
            self._pool.append(listing.id)
        new_voice = all(self._voice(each) != self._voice(lister) for each in voter.listers)
        if new_voice and listing not in voter.listings and len(voter.listings) < MAX_LISTINGS:
            voter.listings.append(listing)
        if lister not in voter.listers:
            voter.listers.append(lister)
