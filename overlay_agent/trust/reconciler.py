"""Keeping ledgers alike.

News is pushed: a node that learns a statement shows it to its peers at once, together with the sums of its
shelves. If the sums then agree, that was all. If not, each side lists the buckets that differ and fetches
what it lacks. The same comparison follows any handshake in which the sums differ.

Every member keeps the charter and the changes. The roll, with each member's first certificate, is kept whole
by supernodes and admins, and while it is short by everyone: those copies are what a restored or replaced hub
catches up from. A long roll would make each join cost the hub more than the one before.
"""

import io
from collections.abc import Iterator, Sequence
from contextlib import suppress
from functools import partial
from itertools import islice
from typing import Any

import trio
from attrs import Factory, define

from overlay_agent.base.context import NodeContext
from overlay_agent.base.errors import OverlayError, PeerUnreachableError, RefusedError
from overlay_agent.base.signals import Coalescer
from overlay_agent.link.handshakes import Arrival
from overlay_agent.link.layer import LinkLayer
from overlay_agent.link.peer import Peer
from overlay_agent.overlay.linked_supernodes import LinkedSupernodes
from overlay_agent.overlay.own_record import OwnRecord
from overlay_agent.trust.credentials import Credentials
from overlay_agent.trust.gate import summary_of
from peers.refusal import RefusalCode
from peers.trust.ledger import Change, Ledger
from peers.trust.shelf import ShelfName
from peers.trust.statements import MAX_BY_ONE_SIGNER, MAX_STATEMENT_BYTES, Signed
from peers.wire.codec import NodeId
from peers.wire.general import Refused
from peers.wire.trust import MAX_LISTED, Compare, Compared, Fetch, Fetched, Listed, ListShelf, Summary

SHORT_ROLL = 256
# A reply is sent whole again if a piece is lost, so it stays small.
PIECE_BYTES = 4000
# News that does not fit one packet is left to be fetched.
NEWS_BYTES = 1000
FETCHES_AT_ONCE = 4
# All that a peer can make this node hold before any of it is judged.
MAX_UNJUDGED_BYTES = 4 * MAX_STATEMENT_BYTES
MAX_PAGES = 20 * MAX_BY_ONE_SIGNER // MAX_LISTED
RETRY_S = 2.0
# Joins come in bursts, and nothing waits for the roll.
ROLL_DELAY_S = 1.0
# A client finds its home back with its next keep-alive, or after its pause between two tries.
MEMBERS_RETURN_S = 30.0
CATCH_UP_S = 60.0
SUPERNODES_ASKED = 4
_OPEN = Refused("its overlay is open", RefusalCode.UNABLE)
_NOT_SHARED = Refused("it does not share that with this node", RefusalCode.NOT_ALLOWED)
_Batch = list[tuple[NodeId, int]]


@define
class _Exchange:
    running: bool = False
    due: bool = False
    news: list[bytes] = Factory(list)
    # The peer's sum of each shelf, when this node last had all that it could use of it.
    settled: dict[ShelfName, int] = Factory(dict)


class Reconciler:
    def __init__(
        self,
        context: NodeContext,
        credentials: Credentials,
        own: OwnRecord,
        link: LinkLayer,
        supernodes: LinkedSupernodes,
    ) -> None:
        self._clock = context.host.clock
        self._rng = context.host.rng
        self._tasks = context.tasks
        self._credentials = credentials
        self._own = own
        self._peers = link.peers
        self._requests = requests = link.requests
        self._supernodes = supernodes
        self._exchanges: dict[Peer, _Exchange] = {}
        self._new_on_roll: list[tuple[Signed[Any], NodeId | None]] = []
        self._spread_roll_soon = Coalescer(self._clock, ROLL_DELAY_S, self._spread_roll)
        self._members_back_at = self._clock.now() + MEMBERS_RETURN_S
        # The members whose ledgers this node has taken in since it started. None once that is enough.
        self._heard_from: set[NodeId] | None = set()
        # The latest `catch_up` got the whole roll from a supernode.
        self.has_fetched_roll = False
        requests.serve(Compare, self._on_compare)
        requests.serve(ListShelf, self._on_list)
        requests.serve(Fetch, self._on_fetch)
        link.peers.admitted.connect(self._on_admitted)
        link.peers.gone.connect(lambda peer: self._exchanges.pop(peer, None))
        credentials.changed.connect(self._spread)
        credentials.closed.connect(self._compare_with_all)

    def is_caught_up(self) -> bool:
        """Whether this node, which may have been restored from a backup, has heard all that it can."""
        if self._heard_from is None:
            return True
        return self._clock.now() >= self._members_back_at and not self._supernodes

    async def wait_caught_up(self) -> None:
        with trio.move_on_after(MEMBERS_RETURN_S):
            while not self.is_caught_up():
                await trio.sleep(0.1)

    async def catch_up(self) -> None:
        """Fetches all that the supernodes at hand know, before a list is shown or acted on."""

        async def pull(peer: Peer) -> None:
            with suppress(OverlayError):
                await self.pull(peer, whole=True)

        self.has_fetched_roll = False
        with trio.move_on_after(CATCH_UP_S):
            linked = [each for each in self._supernodes if each.linked][:SUPERNODES_ASKED]
            # One after the other at first, or a long roll would come several times.
            for peer in linked[:1]:
                await pull(peer)
            async with trio.open_nursery() as nursery:
                for peer in linked[1:]:
                    nursery.start_soon(pull, peer)

    def compare_with_a_supernode(self) -> None:
        if linked := [each for each in self._supernodes if each.linked]:
            self.start(self._rng.choice(linked))

    def say_last_word(self, peer: Peer, news: Sequence[Signed[Any]]) -> None:
        """To a peer whose session is about to end, and which may be the only way to the other members."""
        fitting = tuple(each.raw for each in news if len(each.raw) <= 8 * PIECE_BYTES)[:4]
        if self._credentials.ledger and fitting:
            self._requests.notify(peer, Compare(summary_of(self._credentials.ledger), fitting))

    def start(self, peer: Peer, news: Sequence[bytes] = ()) -> None:
        """Each side ends with what the other has. It is tried for as long as the session lasts."""
        if peer.closed:
            return
        exchange = self._exchanges.setdefault(peer, _Exchange())
        exchange.due = True
        if sum(map(len, (*exchange.news, *news))) <= NEWS_BYTES:
            exchange.news += news
        if not exchange.running:
            exchange.running = True
            self._tasks.start_soon(partial(self._keep_trying, peer, exchange))

    async def _keep_trying(self, peer: Peer, exchange: _Exchange) -> None:
        try:
            while exchange.due and not peer.closed:
                news, exchange.news, exchange.due = exchange.news, [], False
                try:
                    await self.pull(peer, news=news)
                except PeerUnreachableError:
                    exchange.due = True
                    await trio.sleep(RETRY_S)
                except RefusedError:
                    pass  # It has not agreed to close the overlay yet, and will ask when it has.
        finally:
            exchange.running = False

    async def pull(self, peer: Peer, *, whole: bool = False, news: Sequence[bytes] = ()) -> None:
        """Raises OverlayError."""
        if (ledger := self._credentials.ledger) is None:
            return
        reply = await self._requests.ask(peer, Compare(summary_of(ledger), tuple(news), whole), Compared)
        for shelf, buckets in zip(ShelfName, reply.buckets, strict=False):
            if buckets and self._is_news(peer, shelf, reply.summary):
                await self._fetch(peer, ledger, shelf, buckets)
                if not peer.closed:
                    self._exchanges.setdefault(peer, _Exchange()).settled[shelf] = reply.summary.sums[shelf]
        self._note_alike(peer, reply.summary, whole)

    async def _fetch(self, peer: Peer, ledger: Ledger, shelf: ShelfName, their_sums: Sequence[int]) -> None:
        """The charter is judged only once it is whole, since its parts rest on each other."""
        take = partial(self._credentials.take, source=peer.id)
        ours = ledger.shelves[shelf].sums
        buckets = tuple(index for index, theirs in enumerate(their_sums) if theirs not in (0, ours[index]))
        after, charter = b"", list[bytes]()
        for _ in range(MAX_PAGES if buckets else 0):
            page = (await self._requests.ask(peer, ListShelf(shelf, buckets, after), Listed)).statements
            lacking = [each for each in page if ledger.get(each[0]) is None]
            room = MAX_UNJUDGED_BYTES - sum(map(len, charter))
            if any(size <= 0 for _, size in lacking) or sum(size for _, size in lacking) > room:
                raise RefusedError(f"{peer.name} offers more than a ledger can hold.")
            (charter.extend if shelf is ShelfName.CHARTER else take)(await self._download(peer, lacking))
            if len(page) < MAX_LISTED:
                break
            after = page[-1][0]
        if charter:
            take(charter)

    async def _download(self, peer: Peer, wanted: _Batch) -> list[bytes]:
        batches, failures = list(_batches(wanted)), list[OverlayError]()
        totals = [sum(size for _, size in batch) for batch in batches]
        places = [(index, at) for index, total in enumerate(totals) for at in range(0, total, PIECE_BYTES)]
        due, received = iter(places), [bytearray(total) for total in totals]

        async def work() -> None:
            try:
                for index, at in due:
                    request = Fetch(tuple(digest for digest, _ in batches[index]), at)
                    piece = (await self._requests.ask(peer, request, Fetched)).data
                    if len(piece) != min(PIECE_BYTES, totals[index] - at):
                        raise PeerUnreachableError(f"The ledger of {peer.name} changed meanwhile.")
                    received[index][at : at + len(piece)] = piece
            except OverlayError as error:
                failures.append(error)

        async with trio.open_nursery() as nursery:
            for _ in range(min(FETCHES_AT_ONCE, len(places))):
                nursery.start_soon(work)
        if failures:
            raise failures[0]
        whole = io.BytesIO(b"".join(received))
        return [whole.read(size) for _, size in wanted]

    def _may_read(self, peer: Peer) -> Sequence[ShelfName]:
        standing = self._credentials.standing(peer.id)
        return list(ShelfName)[: 1 if standing is None else 2 if standing.guest else 3]

    def _shared(self, peer: Peer, theirs: Summary | None = None, whole: bool = False) -> Sequence[ShelfName]:
        """The shelves that the two keep alike."""
        credentials, ledger = self._credentials, self._credentials.ledger
        assert ledger
        is_short = max(len(ledger.shelves[ShelfName.ROLL]), theirs.roll if theirs else 0) <= SHORT_ROLL
        keepers = (self._own.is_supernode or credentials.is_admin) and (
            peer.record.supernode or peer.id in ledger.charter.admins
        )
        with_supernode = self._own.is_supernode or peer.record.supernode
        shares_roll = (whole or (with_supernode and (is_short or keepers))) and not credentials.is_guest()
        return self._may_read(peer)[: 3 if shares_roll else 2]

    def _is_news(self, peer: Peer, shelf: ShelfName, theirs: Summary) -> bool:
        ledger, exchange = self._credentials.ledger, self._exchanges.get(peer)
        settled = exchange.settled.get(shelf) if exchange else None
        return ledger is not None and theirs.sums[shelf] not in (0, ledger.shelves[shelf].sum, settled)

    def _note_alike(self, peer: Peer, theirs: Summary, whole: bool = False) -> None:
        credentials, ledger = self._credentials, self._credentials.ledger
        shared = self._shared(peer, theirs, whole)
        if ledger is None or ShelfName.CHANGES not in shared:
            return
        if peer.record.supernode and not credentials.is_guest():
            credentials.note_part_of_roll(
                theirs.roll > SHORT_ROLL and ShelfName.ROLL not in self._shared(peer, theirs)
            )
            self.has_fetched_roll |= whole
        if self._heard_from is None:
            return
        if peer.record.supernode:
            self._heard_from = None
        elif self._clock.now() < self._members_back_at and len(ledger.shelves[ShelfName.ROLL]) <= SHORT_ROLL:
            self._heard_from.add(peer.id)
            if all(each.id in self._heard_from or each.id == self._own.id for each in ledger.members(0)):
                self._heard_from = None

    def _on_compare(self, peer: Peer, request: Compare) -> Compared | Refused:
        if (ledger := self._credentials.ledger) is None:
            return _OPEN
        self._credentials.take(request.news, peer.id)
        theirs = request.summary
        if any(self._is_news(peer, shelf, theirs) for shelf in self._shared(peer, theirs)):
            self.start(peer)
        buckets = (
            ledger.shelves[shelf].sums if ledger.shelves[shelf].sum != theirs.sums[shelf] else ()
            for shelf in self._shared(peer, theirs, request.whole)
        )
        return Compared(summary_of(ledger), tuple(buckets))

    def _on_list(self, peer: Peer, request: ListShelf) -> Listed | Refused:
        if (ledger := self._credentials.ledger) is None or request.shelf not in self._may_read(peer):
            return _NOT_SHARED
        listing = islice(ledger.shelves[request.shelf].listing(request.buckets, request.after), MAX_LISTED)
        return Listed(tuple((NodeId(each.digest), len(each.raw)) for each in listing))

    def _on_fetch(self, peer: Peer, request: Fetch) -> Fetched | Refused:
        if (ledger := self._credentials.ledger) is None:
            return _NOT_SHARED
        shelves = [ledger.shelves[each] for each in self._may_read(peer)]
        data, skip = b"", request.offset
        for digest in request.digests:
            if (found := next(filter(None, (each.get(digest) for each in shelves)), None)) is None:
                break
            data += found.raw[skip : skip + PIECE_BYTES - len(data)]
            skip = max(skip - len(found.raw), 0)
        return Fetched(data)

    def _on_admitted(self, peer: Peer, arrival: Arrival) -> None:
        ledger, theirs = self._credentials.ledger, arrival.established.hello.ledger
        if ledger and theirs:
            if exchange := self._exchanges.get(peer):
                exchange.settled.clear()
            if any(self._is_news(peer, shelf, theirs) for shelf in self._shared(peer, theirs)):
                self.start(peer)
            else:
                self._note_alike(peer, theirs)

    def _compare_with_all(self) -> None:
        for peer in self._peers:
            self.start(peer)

    def _spread(self, change: Change, source: NodeId | None) -> None:
        if change.of_charter:
            # What was passed over before may hold now.
            for exchange in self._exchanges.values():
                exchange.settled.clear()
        urgent = [each for each in change.added if ShelfName.of(each) is not ShelfName.ROLL]
        if urgent or change.of_charter:
            for peer in self._peers:
                if peer.id != source or change.of_charter:
                    readable = self._may_read(peer)
                    self.start(peer, [each.raw for each in urgent[:8] if ShelfName.of(each) in readable])
        if len(urgent) < len(change.added):
            new = (each for each in change.added if ShelfName.of(each) is ShelfName.ROLL)
            self._new_on_roll += [(each, source) for each in new]
            self._spread_roll_soon()

    def _spread_roll(self) -> None:
        new, self._new_on_roll = self._new_on_roll, []
        sources = {source for _, source in new}
        for peer in self._peers if self._own.is_supernode else self._supernodes:
            if sources != {peer.id} and ShelfName.ROLL in self._shared(peer):
                self.start(peer, [each.raw for each, _ in new[:8]])


def _batches(wanted: _Batch) -> Iterator[_Batch]:
    """Each is one piece, or one statement that takes several."""
    batch: _Batch = []
    for each in wanted:
        if batch and sum(size for _, size in (*batch, each)) > PIECE_BYTES:
            yield batch
            batch = []
        batch.append(each)
    if batch:
        yield batch
