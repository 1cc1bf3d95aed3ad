"""A client's homes: the two supernodes through which it can be reached.

A client keeps a direct link to each home, and its signed record names them, so that other members know where
to send what is relayed. With two, the second carries the traffic while the first is replaced.

One loop looks for homes whenever there are too few. It links to any supernode that it remembers, asks the
overlay for those near a random key, dials them a moment apart, and asks each that answers for a place.
Between rounds it pauses, and anything that may have improved its chances wakes it.

A home is *lost* when its link ends. It is *left* when either side chooses so: a better one was measured, it
gave the place away, or this node becomes a supernode or stops. A home that asks this node to move stays in
use until another has taken over, so that the node can be reached throughout.
"""

import math
from collections.abc import Callable, Iterator

import trio

from overlay_agent.base.decisions import Recorder
from overlay_agent.base.decisions.home import (
    HomeAttached,
    HomeOutcome,
    HomeRefused,
    HomeReleased,
    LeavingCause,
)
from overlay_agent.base.errors import OverlayError, RefusedError
from overlay_agent.base.host import Host
from overlay_agent.base.signals import Signal, Wakeup
from overlay_agent.link.path import Path
from overlay_agent.link.paths import Paths
from overlay_agent.link.peer import Hold, Peer
from overlay_agent.link.requests import Requests
from overlay_agent.link.table import PeerTable
from overlay_agent.overlay.dialer import Dialer
from overlay_agent.overlay.key_router import KeyRouter
from overlay_agent.overlay.linked_supernodes import LinkedSupernodes
from overlay_agent.overlay.own_record import OwnRecord
from peers.bounded import Backoff
from peers.contact_book import ContactBook
from peers.record import Contact, Record
from peers.refusal import RefusalCode
from peers.round_trip import Deadline
from peers.wire.codec import ID_BYTES, NodeId
from peers.wire.general import Ok
from peers.wire.overlay import Attach, Detach, Introduce, Move, Survey, Surveyed
from peers.wire.serving import Dismiss
from planner.score import Quality

HOMES = 2
# A dead supernode costs this long before the next is tried as well.
STAGGER_S = 0.4
MAX_TRIES = 10
# A node with no home cannot be reached, so it tries often. After a while with no way in at all, it tries
# less often, to spare a hub that comes back. A node that lacks only its second home is in no hurry.
FIRST_PAUSE_S = 1.75
MAX_HOMELESS_PAUSE_S = 7.0
EAGER_S = 60.0
MAX_STRANDED_PAUSE_S = 21.0
MAX_PAUSE_S = 120.0
# Supernodes come and go, and spares must be known before the homes are lost.
REFRESH_S = 120.0
# A survey crosses several supernodes. Without its answer, those already known are tried.
SURVEY = Deadline(2.0, 3)
# A floor, which a slow line stretches.
ATTACH_TIMEOUT_S = 2.0


class Homes:
    def __init__(
        self,
        host: Host,
        own: OwnRecord,
        peers: PeerTable,
        paths: Paths,
        supernodes: LinkedSupernodes,
        book: ContactBook,
        dialer: Dialer,
        requests: Requests,
        router: KeyRouter,
        recorder: Recorder,
        on_introduced: Callable[[], None],
    ) -> None:
        self._host = host
        self._own = own
        self._peers = peers
        self._paths = paths
        self._refreshed_at = host.clock.now()
        self._supernodes = supernodes
        self._book = book
        self._dialer = dialer
        self._requests = requests
        self._router = router
        self._recorder = recorder
        self._on_introduced = on_introduced
        self._homes: list[Peer] = []
        # Homes that asked us to move, which stay until there is another.
        self._leaving: list[Peer] = []
        # The supernodes that were full, since this node last had a home.
        self._full: dict[NodeId, str] = {}
        self._scope = trio.CancelScope()
        self._stopped = False
        self.wakeup = Wakeup(host.clock)
        # A whole round of tries reached no supernode.
        self.stranded: Signal[[]] = Signal()
        requests.serve(Move, self._on_move)
        requests.serve(Introduce, self._on_introduce)
        requests.serve(Dismiss, self._on_dismiss)
        paths.changed.connect(self._on_path)
        peers.admitted.connect(lambda peer, arrival: self._renew(peer))
        peers.record_changed.connect(self._on_record)
        supernodes.added.connect(self.wakeup.set)
        own.changed.connect(self._on_own_record)

    def __iter__(self) -> Iterator[Peer]:
        return iter([*self._homes, *self._leaving])

    def stop(self) -> None:
        self._stopped = True
        self._scope.cancel()

    def problem(self) -> str | None:
        if not self._full or self._homes or self._leaving or self._own.is_supernode:
            return None
        return (
            f"It has no home, so no member can reach it: {', '.join(self._full.values())} had no place left. "
            "Raise overlay.max_clients there, or add a supernode."
        )

    async def run(self) -> None:
        if not self._stopped:
            with trio.CancelScope() as self._scope:
                await self._keep_homes()

    async def _keep_homes(self) -> None:
        rng, linked_at = self._host.rng, self._host.clock.now()
        homeless = Backoff(FIRST_PAUSE_S, MAX_HOMELESS_PAUSE_S, rng=rng)
        stranded = Backoff(2 * MAX_HOMELESS_PAUSE_S, MAX_STRANDED_PAUSE_S, rng=rng)
        one_home = Backoff(FIRST_PAUSE_S, MAX_PAUSE_S, rng=rng)
        backoff = None
        while True:
            if not self._own.is_supernode and len(self._homes) < HOMES:
                await self._find_homes()
            if self._own.is_supernode or len(self._homes) >= HOMES:
                backoff = None
                await self.wakeup.wait(REFRESH_S)
                linked_at = self._host.clock.now()
                if self._homes and linked_at - self._refreshed_at >= REFRESH_S:
                    self._refreshed_at = linked_at
                    self._ask_for_contacts(self._host.rng.choice(self._homes))
                continue
            now = self._host.clock.now()
            if self._supernodes:
                linked_at = now
            else:
                self.stranded.emit()
            before = backoff
            backoff = one_home if self._homes else homeless if now - linked_at < EAGER_S else stranded
            if backoff is not before:
                backoff.reset()
            await self.wakeup.wait(backoff.next_pause())

    async def _find_homes(self) -> None:
        if not any(peer.linked for peer in self._supernodes):
            # Any peer that we still have a path to knows its own homes.
            for peer in [each for each in self._peers if each.linked][:HOMES]:
                self._ask_for_contacts(peer)
            await self._try_each(self._remembered(), attach=False)
        # Homes near a random key spread the clients evenly, whichever supernode the ticket named.
        key = NodeId(self._host.rng.randbytes(ID_BYTES))
        request = Survey(key, contacts=2, tcp=not self._dialer.udp_works, origin=self._own.id)
        suggested = []
        patience = max((peer.round_trip.allow(SURVEY) for peer in self._supernodes), default=SURVEY.floor_s)
        with trio.move_on_after(patience):
            if found := await self._router.ask(request, Surveyed):
                suggested = [found.supernode, *found.contacts]
        for contact in suggested:
            self._book.hear_of(contact)
        if self._supernodes:
            ready = {each.id: each for each in self._book.ready(self._host.clock.now())}
            first = [ready.pop(each.id) for each in self._shuffled(suggested) if each.id in ready]
            await self._try_each(first + self._shuffled(list(ready.values())), attach=True)

    def _ask_for_contacts(self, peer: Peer) -> None:
        def learn(found: object) -> None:
            if isinstance(found, Surveyed):
                for contact in found.contacts:
                    self._book.hear_of(contact)

        self._requests.call(
            peer, Survey(peer.id, contacts=1, tcp=not self._dialer.udp_works), Surveyed, learn
        )

    def _remembered(self) -> list[Contact]:
        """With no way in, a pause would only keep us out: all are tried, the least failed first."""
        entries = list(self._book)
        self._host.rng.shuffle(entries)
        return [entry.contact for entry in sorted(entries, key=lambda entry: entry.failures)]

    def _shuffled(self, contacts: list[Contact]) -> list[Contact]:
        return self._host.rng.sample(contacts, len(contacts))

    async def _try_each(self, contacts: list[Contact], attach: bool) -> None:
        taken = {peer.id for peer in self}
        usable = [each for each in contacts if each.id not in taken and self._dialer.can_try(each)]
        if not self._dialer.udp_works and self._supernodes:
            usable.sort(key=lambda contact: not contact.tcp)
        results_in, results = trio.open_memory_channel[Peer | None](MAX_TRIES)
        waiting, started = 0, usable[:MAX_TRIES]
        while (started or waiting) and not self._own.is_supernode and len(self._homes) < HOMES:
            if started:
                waiting += 1
                self._dialer.link(started.pop(0), results_in.send_nowait)
            with trio.move_on_after(STAGGER_S if started else math.inf) as timer:
                peer = await results.receive()
            if timer.cancelled_caught:
                continue
            waiting -= 1
            if peer and not peer.record.supernode:
                self._book.failed(peer.id, self._host.clock.now())
            elif peer and not attach:
                return
            elif peer and await self._ask_for_place(peer):
                self._take(peer)

    async def swap(self, home: Peer, better: Peer, measured: Quality, other: Quality) -> bool:
        """False if the better one gives no place."""
        if self._stopped or not await self._ask_for_place(better):
            return False
        if home.is_held(Hold.HOME):
            reason = f"{better.name} measured better: {other}, against {measured}."
            self._release(home, LeavingCause.BETTERED, reason, measured, other)
        self._take(better)
        return True

    async def _ask_for_place(self, peer: Peer) -> bool:
        try:
            await self._requests.ask(peer, Attach(pmtud=True, spare=bool(self._homes)), Ok, ATTACH_TIMEOUT_S)
        except OverlayError as error:
            self._book.failed(peer.id, self._host.clock.now())
            if isinstance(error, RefusedError) and error.code is RefusalCode.FULL:
                self._note_full(peer, error)
            return False
        return peer.id in self._supernodes and not self._own.is_supernode

    def _note_full(self, peer: Peer, error: RefusedError) -> None:
        if not (self._homes or self._leaving or peer.id in self._full) and len(self._full) < MAX_TRIES:
            self._full[peer.id] = peer.name
            self._recorder.log(HomeRefused(error.code), str(error), peer)

    def _take(self, peer: Peer) -> None:
        """A search and a swap may overlap, so the place may have been filled meanwhile."""
        if not peer.is_held(Hold.HOME):
            if peer.path is None or len(self._homes) >= HOMES:
                self._requests.tell(peer, Detach())
                return
            peer.hold(Hold.HOME)
            self._homes.append(peer)
            self._full.clear()
            self._log_attached(peer, peer.path)
            if self._leaving:
                reason = "It asked this node to move, and another has taken over."
                self._release(self._leaving[0], LeavingCause.ASKED_TO_MOVE, reason)
        self._announce()

    def _log_attached(self, peer: Peer, path: Path) -> None:
        entry = HomeAttached("tcp" if path.tcp else "udp", path.remote)
        self._recorder.log(entry, f"Attached to {peer.name} over {entry.transport.upper()}.", peer)

    def _release(
        self,
        peer: Peer,
        cause: LeavingCause,
        reason: str,
        measured: Quality | None = None,
        other: Quality | None = None,
    ) -> None:
        (self._homes if peer in self._homes else self._leaving).remove(peer)
        peer.release(Hold.HOME)
        if peer.path:
            self._requests.tell(peer, Detach())
        lost = cause in (LeavingCause.CLOSED, LeavingCause.SILENT)
        entry = HomeReleased(HomeOutcome.LOST if lost else HomeOutcome.LEFT, cause, measured, other)
        self._recorder.log(entry, reason, peer)

    def _announce(self) -> None:
        self._paths.set_vital(next(iter(self), None))
        self._own.update(homes=tuple(peer.id for peer in self))

    def _on_path(self, peer: Peer, before: Path | None) -> None:
        if not peer.is_held(Hold.HOME):
            return
        if peer.path:
            if before and before.tcp != peer.path.tcp:
                self._log_attached(peer, peer.path)
            return
        if peer.closed and self._stopped:
            self._release(peer, LeavingCause.STOPPED, "This node is stopping.")
            return
        if peer.closed:
            self._release(peer, LeavingCause.CLOSED, "It closed the link.")
        else:
            self._release(peer, LeavingCause.SILENT, "It stopped answering.")
        self._book.failed(peer.id, self._host.clock.now())
        # Whatever cut this link may have cut the others.
        for other in self._supernodes:
            if other.path:
                self._paths.check(other, other.path)
        self._announce()
        self.wakeup.set()

    def _renew(self, peer: Peer) -> None:
        """A new handshake may mean that the home had given this node up, before the path was missed here."""
        if peer in self._homes:
            self._requests.tell(peer, Attach(pmtud=True, spare=len(self._homes) > 1))

    def _on_record(self, peer: Peer) -> None:
        if not peer.record.supernode:
            self._start_leaving(peer)

    def _on_move(self, peer: Peer, request: Move) -> None:
        if peer.is_held(Hold.HOME):
            for contact in request.others:
                self._book.hear_of(contact)
            self._start_leaving(peer)

    def _on_dismiss(self, peer: Peer, request: Dismiss) -> None:
        if peer.is_held(Hold.HOME):
            self._release(
                peer, LeavingCause.DISMISSED, "It is full, and gave the place to a member with no home."
            )
            self._book.failed(peer.id, self._host.clock.now())
            self._announce()
            self.wakeup.set()

    def _start_leaving(self, peer: Peer) -> None:
        if peer in self._homes:
            self._homes.remove(peer)
            self._leaving.append(peer)
            self.wakeup.set()
        if peer in self._leaving and (
            (self._homes and not peer.record.supernode) or len(self._leaving) > HOMES
        ):
            self._release(peer, LeavingCause.ASKED_TO_MOVE, "It asked this node to move.")
            self._announce()

    def _on_introduce(self, peer: Peer, request: Introduce) -> None:
        self._book.hear_of(request.supernode)
        self._on_introduced()
        self.wakeup.set()

    def _on_own_record(self, before: Record) -> None:
        if self._own.is_supernode and not before.supernode:
            for peer in list(self):
                self._release(peer, LeavingCause.PROMOTED, "This node is a supernode now, and needs no home.")
            self._announce()
        elif before.supernode and not self._own.is_supernode:
            self.wakeup.set()
