"""Who the members are, and who is online. `peers`, `members` and the API's events all come from here.

No node holds the whole list. Each supernode knows whom it has a link with, and remembers whom it last had one
with. A node that wants the list starts from its own links and calls the roll of each supernode among them,
which names further supernodes to ask. The calls travel by key, so they open no sessions.

A roll is only a supernode's claim. `members` therefore also asks each member itself, and counts it as online
only if it answers.
"""

import importlib.metadata
from collections.abc import Awaitable, Callable, Iterable, Mapping, Sequence
from contextlib import suppress
from math import inf

import trio
from attrs import frozen

from overlay_agent.base.context import NodeContext
from overlay_agent.base.errors import OverlayError
from overlay_agent.base.member import Member
from overlay_agent.base.signals import Coalescer
from overlay_agent.link.layer import LinkLayer
from overlay_agent.link.peer import Peer
from overlay_agent.link.requests import Respond
from overlay_agent.overlay.connector import Connector
from overlay_agent.overlay.documents import load, save
from overlay_agent.overlay.layer import OverlayLayer
from peers.bounded import put_newest
from peers.record import Record
from peers.trust.ledger import Ledger
from peers.wire.codec import NodeId
from peers.wire.trust import MAX_SIGHTINGS, About, Described, Roll, RollCall, Sighting
from planner.role import Role

ROSTER_FILE = "members.json"
SAVE_DELAY_S = 60.0
MAX_REMEMBERED = 1024
MAX_SUPERNODES_ASKED = 256
MAX_PAGES = 32
ASKED_AT_ONCE = 32


@frozen
class _Departure:
    id: NodeId
    name: str
    supernode: bool
    time: float


@frozen
class _StoredRoster:
    departures: tuple[_Departure, ...] = ()


@frozen
class MemberAnswer:
    record: Record
    description: Described


@frozen(kw_only=True)
class MemberStatus(Member):
    """Times are seconds since 1970. What is not known is None."""

    online: bool
    last_seen: float | None
    role: Role | None
    nat: str | None
    version: str | None
    admin: bool
    expires: float | None
    groups: tuple[str, ...] = ()
    guest: bool = False
    # An admin gave it its name, and no other member has that too, so a service's list admits it by that name.
    named: bool = False
    # What this node's operator has changed, and the member has not yet confirmed.
    unconfirmed: tuple[str, ...] = ()


class Attendance:
    def __init__(
        self,
        context: NodeContext,
        own_id: NodeId,
        link: LinkLayer,
        overlay: OverlayLayer,
        nat_type: Callable[[], str],
    ) -> None:
        self._clock = context.host.clock
        self._storage = context.storage
        self._own_id = own_id
        self._peers = link.peers
        self._requests = link.requests
        self._overlay = overlay
        self._nat_type = nat_type
        stored = load(context.storage, ROSTER_FILE, _StoredRoster) or _StoredRoster()
        self._departures = {each.id: each for each in stored.departures}
        self._save_soon = Coalescer(self._clock, SAVE_DELAY_S, self.save)
        overlay.router.serve(RollCall, Roll, self._on_roll_call, stops_here=lambda call: call.key == own_id)
        link.requests.serve(About, lambda *_: self.description())
        link.paths.dropped.connect(lambda peer, path: self._note(peer, path.proved_at))

    def description(self) -> Described:
        return Described(importlib.metadata.version("overlay-agent"), self._nat_type())

    def _note(self, peer: Peer, heard_at: float) -> None:
        time = self._clock.wall() - (self._clock.now() - heard_at)
        before = self._departures.pop(peer.id, None)
        departure = _Departure(
            peer.id, peer.name, peer.record.supernode, max(time, before.time if before else 0)
        )
        put_newest(self._departures, peer.id, departure, MAX_REMEMBERED)
        self._save_soon()

    def save(self) -> None:
        if self._departures:
            save(self._storage, ROSTER_FILE, _StoredRoster(tuple(self._departures.values())))

    def _on_roll_call(self, call: RollCall, respond: Respond) -> None:
        page = self._own_sightings()[call.skip :][:MAX_SIGHTINGS] if call.key == self._own_id else []
        respond(Roll(self._own_id, tuple(page)))

    def _own_sightings(self) -> list[Sighting]:
        """Ages in place of times, since clocks differ."""
        wall = self._clock.wall()
        seen = {
            each.id: Sighting(each.id, each.name, each.supernode, max(0, int(wall - each.time)))
            for each in self._departures.values()
        }
        seen |= {
            each.id: Sighting(each.id, each.name, each.record.supernode)
            for each in self._peers
            if each.linked
        }
        return list(seen.values())

    async def present(
        self, most_asked: int = MAX_SUPERNODES_ASKED, patience_s: float = inf
    ) -> list[Sighting]:
        return [
            each for each in (await self.sightings(most_asked, patience_s)).values() if each.ago_s is None
        ]

    async def sightings(
        self, most_asked: int = MAX_SUPERNODES_ASKED, patience_s: float = inf
    ) -> dict[NodeId, Sighting]:
        """The latest of each member, from the supernodes that answer in time."""
        latest: dict[NodeId, Sighting] = {}
        asked, places = {self._own_id}, trio.CapacityLimiter(ASKED_AT_ONCE)

        def take(sightings: Sequence[Sighting]) -> None:
            for each in sightings:
                if each.id not in latest or _age(each) < _age(latest[each.id]):
                    latest[each.id] = each
                is_next = each.supernode and each.ago_s is None and each.id not in asked
                if is_next and len(asked) <= most_asked:
                    asked.add(each.id)
                    nursery.start_soon(ask, each.id)

        async def ask(supernode: NodeId) -> None:
            async with places:
                take(await self._roll_of(supernode))

        async with trio.open_nursery() as nursery:
            nursery.cancel_scope.relative_deadline = patience_s
            take(self._own_sightings())
        latest.pop(self._own_id, None)
        return latest

    async def _roll_of(self, supernode: NodeId) -> list[Sighting]:
        sightings: list[Sighting] = []
        for _ in range(MAX_PAGES):
            page = await self._overlay.router.ask(RollCall(supernode, len(sightings)), Roll)
            if page is None or page.supernode != supernode:
                break
            sightings += page.sightings
            if len(page.sightings) < MAX_SIGHTINGS:
                break
        return sightings

    async def ask_each(self, members: Sequence[NodeId], patience_s: float) -> dict[NodeId, MemberAnswer]:
        """Those that do not answer are left out."""
        answers: dict[NodeId, MemberAnswer] = {}

        async def ask(peer: Peer) -> None:
            description = await self._requests.ask(peer, About(), Described)
            answers[peer.id] = MemberAnswer(peer.record, description)

        await visit_each(self._overlay.connector, members, patience_s, ask)
        return {member: answers[member] for member in members if member in answers}


async def visit_each(
    connector: Connector,
    members: Iterable[NodeId],
    patience_s: float,
    visit: Callable[[Peer], Awaitable[None]],
) -> None:
    """Connects to a few at a time, and passes over those that cannot be reached or that refuse."""
    places = trio.CapacityLimiter(ASKED_AT_ONCE)

    async def connect_and_visit(member: NodeId) -> None:
        async with places:
            with suppress(OverlayError):
                await visit(await connector.connect(member, patience_s))

    async with trio.open_nursery() as nursery:
        for member in members:
            nursery.start_soon(connect_and_visit, member)


def _age(sighting: Sighting) -> float:
    return -inf if sighting.ago_s is None else sighting.ago_s


def list_members(
    ledger: Ledger | None,
    sightings: Mapping[NodeId, Sighting],
    answers: Mapping[NodeId, MemberAnswer],
    owed_by: Callable[[NodeId], Mapping[bytes, str]],
    now: float,
) -> list[MemberStatus]:
    """A closed overlay's members are those with a certificate, and an open one's all that were ever seen."""
    standings = {each.id: each for each in ledger.members(now)} if ledger else {}
    names = {each.id: each.name for each in (standings if ledger else sightings).values()}
    members = []
    for member, name in names.items():
        sighting, answer, standing = sightings.get(member), answers.get(member), standings.get(member)
        supernode = answer.record.supernode if answer else sighting and sighting.supernode
        ago_s = 0 if answer else sighting.ago_s if sighting else None
        said = answer.description if answer else None
        members.append(
            MemberStatus(
                id=member.hex(),
                name=name,
                online=answer is not None,
                last_seen=None if ago_s is None else now - ago_s,
                role=None if supernode is None else Role.SUPERNODE if supernode else Role.CLIENT,
                nat=said.nat if said else None,
                version=said.version if said else None,
                admin=standing is not None and standing.admin,
                expires=standing.expires if standing else None,
                groups=standing.groups if standing else (),
                guest=standing is not None and standing.guest,
                named=ledger is not None and ledger.holder(name, now) == member,
                unconfirmed=tuple(owed_by(member).values()),
            )
        )
    return sorted(members, key=lambda each: (not each.online, each.name, each.id))
