"""Who is online, and when the others were last seen: by this node, and by the supernodes that it asks."""

import importlib.metadata
from collections.abc import Awaitable, Callable, Iterable, Sequence
from contextlib import suppress
from math import inf

import trio
from attrs import frozen

from overlay_agent.base.context import NodeContext
from overlay_agent.base.errors import OverlayError
from overlay_agent.base.signals import Coalescer
from overlay_agent.link.layer import LinkLayer
from overlay_agent.link.peer import Peer
from overlay_agent.overlay.connector import Connector
from overlay_agent.overlay.documents import load, save
from overlay_agent.overlay.layer import OverlayLayer
from peers.bounded import put_newest
from peers.record import Record
from peers.wire.codec import NodeId
from peers.wire.trust import MAX_SIGHTINGS, About, Described, Roll, RollCall, Sighting

ROSTER_FILE = "members.json"
SAVE_DELAY_S = 60.0
MAX_REMEMBERED = 1024
MAX_SUPERNODES_ASKED = 256
MAX_PAGES = 32
ASKED_AT_ONCE = 32
ROLL_CALL_S = 4.0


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
        link.requests.serve(
            RollCall, lambda _, call: Roll(tuple(self._own_sightings()[call.skip :][:MAX_SIGHTINGS]))
        )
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

    async def sightings(self) -> dict[NodeId, Sighting]:
        """The latest of each member. A supernode names its clients, and others to ask next."""
        latest: dict[NodeId, Sighting] = {}
        asked, places = {self._own_id}, trio.CapacityLimiter(ASKED_AT_ONCE)

        def take(sightings: Sequence[Sighting]) -> None:
            for each in sightings:
                if each.id not in latest or _age(each) < _age(latest[each.id]):
                    latest[each.id] = each
                if (
                    each.supernode
                    and each.ago_s is None
                    and each.id not in asked
                    and len(asked) <= MAX_SUPERNODES_ASKED
                ):
                    asked.add(each.id)
                    nursery.start_soon(ask, each.id)

        async def ask(supernode: NodeId) -> None:
            async with places:
                with suppress(OverlayError):
                    peer = await self._overlay.connector.connect(supernode, ROLL_CALL_S)
                    take(await self._roll_of(peer))

        async with trio.open_nursery() as nursery:
            take(self._own_sightings())
        latest.pop(self._own_id, None)
        return latest

    async def _roll_of(self, supernode: Peer) -> list[Sighting]:
        sightings: list[Sighting] = []
        for _ in range(MAX_PAGES):
            page = await self._requests.ask(supernode, RollCall(len(sightings)), Roll, ROLL_CALL_S)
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
