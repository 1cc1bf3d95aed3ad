"""Getting a session with any member, and getting it back when the member falls silent.

One try, `_try`, looks the member's record up, and sends a handshake to the addresses that it advertises. If
there are none, or they do not answer in time, the handshake goes through the member's homes. Callers who
want the same member share a try, and `connect` repeats tries until its time is up.

A session needs no direct path. Opening one to a member behind a NAT is the job of traversal.
"""

from functools import partial
from itertools import cycle

import trio
from attrs import frozen

from overlay_agent.base.context import NodeContext
from overlay_agent.base.decisions.route import Fallback
from overlay_agent.base.errors import InputError, PeerUnreachableError, RefusedError
from overlay_agent.base.signals import every
from overlay_agent.link.handshakes import Arrival, first_success
from overlay_agent.link.layer import LinkLayer
from overlay_agent.link.path import NEVER
from overlay_agent.link.peer import SILENCE, Peer
from overlay_agent.link.requests import awaited
from overlay_agent.netcheck.service import NetCheck
from overlay_agent.overlay.dialer import Dialer
from overlay_agent.overlay.directory import Directory
from overlay_agent.overlay.inquiries import Inquiries, Inquiry
from overlay_agent.overlay.key_router import KeyRouter
from overlay_agent.overlay.local_node import LocalNode
from overlay_agent.overlay.settings import OverlaySettings
from overlay_agent.overlay.successors import Successors
from overlay_agent.overlay.tries import Done, SharedTries, Try, race
from peers.bounded import Backoff, Recent
from peers.record import Record
from peers.wire.codec import NodeId
from planner.address import Address
from planner.scope import is_private

CONNECT_TIMEOUT_S = 30.0
# Four tries of the handshake: two through each home. `Handshakes` stretches both on a slow line.
RELAYED_TIMEOUT_S = 2.2
REKEY_TIMEOUT_S = 3.0
FIRST_PAUSE_S = 0.4
MAX_PAUSE_S = 2.0
# Then the session is dropped, and only an application's next use starts another.
MAX_SILENCES = 8
FALLBACK_LOG_S = 60.0
MAX_REMEMBERED = 64
# Past this a link of our own to the peer's home is cheaper than the long way round.
SHORTCUT_BYTES = 32 * 1024


@frozen
class _Sought:
    """A peer in the log whose record was not seen. With no name, the log keeps the one that it has."""

    id: bytes
    name: str


class Connector:
    def __init__(
        self,
        context: NodeContext,
        local: LocalNode,
        link: LinkLayer,
        router: KeyRouter,
        dialer: Dialer,
        directory: Directory,
        netcheck: NetCheck,
        settings: OverlaySettings,
    ) -> None:
        host, recorder = context.host, context.recorder
        self._clock = clock = host.clock
        self._rng = host.rng
        self._own = local.own
        self._peer_cache = local.peer_cache
        self._successors = Successors(clock, router, local.peer_cache)
        self.inquiries = Inquiries(clock, local.own, link, router, recorder)
        self._blocked = link.blocked
        self._sockets = link.sockets
        self._peers = link.peers
        self._handshakes = link.handshakes
        self._paths = link.paths
        self._dialer = dialer
        self._directory = directory
        directory.test_keys_with(self)
        self.advice_on_silence = self._successors.advice
        self._netcheck = netcheck
        self._recorder = recorder
        self._direct_timeout_s = settings.direct_timeout_s
        self._both_ways = settings.send_both_ways
        self._tries = SharedTries(context.tasks.start_soon)
        self._direct_tries = SharedTries(context.tasks.start_soon)
        # How much had been relayed to each peer when a shortcut was last considered.
        self._considered_at: dict[Peer, int] = {}
        self._tried_at: Recent[NodeId, float] = Recent(MAX_REMEMBERED)
        self._logged_at: Recent[NodeId, float] = Recent(MAX_REMEMBERED)
        for table in (self._tried_at, self._logged_at):
            every(clock, 5 * FALLBACK_LOG_S, table.age)
        link.paths.silent.connect(self._on_silence)
        link.paths.changed.connect(lambda peer, before: self._remember(peer))
        link.peers.first_talk.connect(self._remember)
        link.peers.gone.connect(lambda peer: self._considered_at.pop(peer, None))
        link.peers.needs_rekey.connect(self.rekey)
        link.peers.talks_relayed.connect(self._consider_shortcut)

    async def connect(self, who: str | NodeId, timeout: float = CONNECT_TIMEOUT_S) -> Peer:
        """Takes a name, an id or the start of one. Raises PeerNotFoundError or PeerUnreachableError."""
        label = who if isinstance(who, str) else who.hex()
        deadline = trio.current_time() + timeout
        try:
            found = await self._directory.resolve(who, timeout) if isinstance(who, str) else who
        except PeerUnreachableError as error:
            raise self.inquiries.give_up(Inquiry(timeout), None, f"Cannot look for {label!r}.") from error
        record = found if isinstance(found, Record) else None
        peer_id = found.id if isinstance(found, Record) else found
        if peer_id == self._own.id:
            raise InputError("That is this node itself. Name another member.")
        if peer_id in self._blocked:
            raise RefusedError(f"{label} is blocked on this node. `overlay-agent unblock` lifts that.")
        if peer := self._peers.get(peer_id):
            return peer
        with self.inquiries.into(peer_id, timeout, deadline - trio.current_time()) as inquiry:
            await self._wait_for_session(peer_id, record, deadline)
        if peer := self._peers.get(peer_id):
            return peer
        sought = record or _Sought(peer_id, self._peer_cache.pinned_name(peer_id) or "")
        reason = f"{sought.name or label} did not answer within {timeout:g} s."
        raise self.inquiries.give_up(inquiry, sought, reason, self.advice_on_silence(peer_id))

    async def _wait_for_session(self, peer_id: NodeId, record: Record | None, deadline: float) -> None:
        def on_admitted(peer: Peer, arrival: Arrival) -> None:
            """On a slow line the answer to one try comes in the pause before the next."""
            if peer.id == peer_id:
                waiting.cancel()

        with trio.move_on_at(deadline) as waiting:
            self._peers.admitted.connect(on_admitted)
            try:
                pauses = Backoff(FIRST_PAUSE_S, MAX_PAUSE_S, rng=self._rng)
                while await awaited(partial(self._reach, peer_id, record)) is None:
                    await trio.sleep(pauses.next_pause())
                    record = None
            finally:
                self._peers.admitted.disconnect(on_admitted)

    def was_just_heard(self, peer_id: NodeId) -> bool:
        peer = self._peers.get(peer_id)
        return peer is not None and self._clock.now() - peer.heard_at < peer.round_trip.allow(SILENCE)

    async def answers(self, peer_id: NodeId, record: Record | None) -> bool:
        """Whether one try for a new session succeeds. An old session may have outlived its peer."""

        def start(done: Done) -> None:
            # The overlay has no way from a supernode to its own client, but for their link.
            peer = self._peers.get(peer_id)
            if peer and peer.path:
                done = first_success(2, done)
                self.rekey(peer, done)
            self._reach(peer_id, record, done)

        return await awaited(start) is not None

    def reconnect(self, peer_id: NodeId) -> None:
        """Tries for a new session in the background, unless a try is under way."""
        now = self._clock.now()
        if peer_id not in self._tries and now - (self._tried_at.get(peer_id) or NEVER) > MAX_PAUSE_S:
            self._tried_at[peer_id] = now
            self._reach(peer_id, None, lambda peer: None)

    def _reach(self, peer_id: NodeId, record: Record | None, done: Done) -> None:
        self._tries.join(peer_id, partial(self._try, peer_id, record), done)

    async def _try(self, peer_id: NodeId, record: Record | None) -> Peer | None:
        record = found = record or await awaited(partial(self._directory.find, peer_id))
        partner = self._peer_cache.partner(peer_id)
        if partner and not found:
            self._dialer.link(partner)
        if known := self._peers.get(peer_id):
            if found:
                self._peers.update_record(known, found)
            record = known.record
        if record and (peer := await self._open_session(record)):
            return peer
        self._successors.look_for(peer_id)
        # The overlay may know a neighbour on our LAN, and yet have no way to it.
        if found and partner and any(is_private(each.ip) for each in partner.udp):
            self._dialer.link(partner)
        return None

    def _remember(self, peer: Peer) -> None:
        if peer.talked_at != NEVER and peer.path and not peer.path.tcp:
            self._peer_cache.remember_partner(peer.record, peer.path.remote)

    async def _open_session(self, record: Record) -> Peer | None:
        relayed: Try = partial(awaited, partial(self._across, record))
        usable = tuple(
            at for at in record.udp if self._sockets.towards(at) and self._netcheck.address(at.family)
        )
        if not usable or not self._netcheck.udp_works:
            return await relayed()
        direct_first = partial(self._direct_first, record, usable)
        if not self._both_ways:
            return await direct_first()
        # The direct try goes on if the overlay wins, since its failure counts in the peer's role.
        direct: Try = partial(awaited, partial(self._direct_tries.join, record.id, direct_first))
        return await race([direct, relayed])

    async def _direct_first(self, record: Record, addresses: tuple[Address, ...]) -> Peer | None:
        """RFC 5780 §2.2: the advertised address under a timer, then the overlay, saying that it failed."""
        if peer := await race([partial(awaited, partial(self._directly, record, at)) for at in addresses]):
            return peer
        self._log_fallback(record, addresses)
        own = self._netcheck.address(addresses[0].family)
        return await awaited(partial(self._across, record, attempt_from=own, direct_failed=True))

    def _directly(self, record: Record, address: Address, done: Done) -> None:
        socket, own = self._sockets.main[address.family], self._netcheck.address(address.family)
        send = partial(socket.send, to=address)
        self._handshakes.begin(
            record, (socket, address), send, self._direct_timeout_s, done, attempt_from=own
        )

    def _log_fallback(self, record: Record, addresses: tuple[Address, ...]) -> None:
        now = self._clock.now()
        if now - (self._logged_at.get(record.id) or NEVER) > FALLBACK_LOG_S:
            self._logged_at[record.id] = now
            reason = f"{addresses[0]} did not answer in time, so the overlay is used."
            self._recorder.log(Fallback(addresses), reason, record)

    def _across(
        self, record: Record, done: Done, attempt_from: Address | None = None, direct_failed: bool = False
    ) -> None:
        if not record.relays:
            done(None)
            return
        homes = cycle(record.relays)
        self._handshakes.begin(
            record,
            None,
            lambda packet: self._paths.send_across(record.id, next(homes), [packet]),
            RELAYED_TIMEOUT_S,
            done,
            attempt_from=attempt_from,
            direct_failed=direct_failed,
        )

    def _on_silence(self, peer: Peer) -> None:
        """If its other home is silent too, it may have moved or restarted, and needs a new session."""
        if peer.path is None and peer.silences >= MAX_SILENCES:
            self._peers.drop(peer)
        elif peer.path is None and peer.relay:
            self._paths.probe_path(peer, peer.relay)
            if peer.silences > 1 and peer.is_wanted(self._clock.now()):
                self.reconnect(peer.id)

    def rekey_all(self) -> None:
        for peer in self._peers:
            self.rekey(peer)

    def rekey(self, peer: Peer, done: Done = lambda peer: None) -> None:
        if path := peer.path:
            send = partial(path.carrier.send, to=path.remote)
            self._handshakes.begin(peer.record, (path.carrier, path.remote), send, REKEY_TIMEOUT_S, done)
        else:
            self._across(peer.record, done)

    def _consider_shortcut(self, peer: Peer) -> None:
        relayed = peer.sent_bytes - self._considered_at.get(peer, 0)
        if relayed > SHORTCUT_BYTES and peer.via and peer.via != self._own.id:
            self._considered_at[peer] = peer.sent_bytes
            home = self._peers.get(peer.via)
            if home is None or home.path is None:
                self._directory.find(peer.via, self._link_to)

    def _link_to(self, record: Record | None) -> None:
        if record:
            self._dialer.link(record.contact)
