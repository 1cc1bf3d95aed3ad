"""Finding out why a peer does not answer, in time to say so when the caller gives up.

A caller wraps its wait in `into`. Late in that wait, the overlay is asked whether it holds the peer's record,
and the peer's homes whether they still have a link to it. Most waits end before that, and cost nothing. If
this one fails, `give_up` adds what the node knows of its own links, has the planner name a cause, and both
logs that cause and puts it in the error.
"""

from collections.abc import Iterator
from contextlib import contextmanager
from functools import partial

from attrs import define

from overlay_agent.base.decisions import Named, Recorder
from overlay_agent.base.decisions.route import MessageRefused, ReachedAgain, Unanswered
from overlay_agent.base.errors import PeerUnreachableError, RefusedError
from overlay_agent.base.host import Clock
from overlay_agent.link.layer import LinkLayer
from overlay_agent.link.peer import Peer
from overlay_agent.overlay.directory import records_in
from overlay_agent.overlay.key_router import KeyRouter
from overlay_agent.overlay.own_record import OwnRecord
from peers.bounded import put_newest
from peers.round_trip import Deadline
from peers.wire.codec import NodeId
from peers.wire.overlay import Found, Lookup, Witness, Witnessed
from planner.diagnosis import WaitEvidence, diagnose_unanswered

# For a lookup and then a question to the homes. They are asked late, so most callers never cause them.
ASKING = Deadline(4.0, 6)
# A caller may wait for ever.
LATEST_S = 3600.0
MAX_FAILED = 256


@define
class Inquiry:
    timeout_s: float
    has_record: bool | None = None
    has_home: bool | None = None
    home_sees_it: bool | None = None


class Inquiries:
    def __init__(
        self, clock: Clock, own: OwnRecord, link: LinkLayer, router: KeyRouter, recorder: Recorder
    ) -> None:
        self._clock = clock
        self._own = own
        self._link = link
        self._router = router
        self._recorder = recorder
        self._failed: dict[bytes, None] = {}

    @contextmanager
    def into(self, peer_id: NodeId, timeout_s: float, left_s: float) -> Iterator[Inquiry]:
        """Around a wait for that peer, of which `left_s` remain."""
        inquiry = Inquiry(timeout_s)
        delay = max(left_s / 2, left_s - self._link.round_trip.allow(ASKING), 0.0)
        timer = self._clock.call_later(min(delay, LATEST_S), partial(self._look_up, peer_id, inquiry))
        try:
            yield inquiry
        finally:
            timer.cancel()

    def give_up(
        self,
        inquiry: Inquiry,
        who: Named | None,
        reason: str,
        advice: str | None = None,
        size: int | None = None,
    ) -> PeerUnreachableError:
        """Logs the failure with its diagnosis, and returns the error to raise. `size` is a message's."""
        peers = self._link.peers
        peer = peers.get(NodeId(who.id)) if who else None
        linked = [each for each in peers if each.linked]
        in_overlay = self._own.is_supernode or any(each.record.supernode for each in linked)
        faint = [each for each in peers if each is peer or (each.record.supernode and not in_overlay)]
        seen = WaitEvidence(
            timeout_s=inquiry.timeout_s,
            has_address=self._link.sockets.has_network,
            in_overlay=in_overlay,
            hears_others=any(self._clock.now() < each.path.trusted_until for each in linked if each.path),
            hears_faintly=any(self._clock.now() - each.heard_at < inquiry.timeout_s / 2 for each in faint),
            line_rtt_s=self._link.round_trip.least,
            peer_rtt_s=peer.round_trip.smoothed if peer else None,
            has_record=inquiry.has_record,
            has_home=inquiry.has_home,
            home_sees_it=inquiry.home_sees_it,
            homeless=not self._own.record.relays,
        )
        diagnosis, finding = diagnose_unanswered(seen, (who and who.name) or "the peer")
        entry = Unanswered(bytes=size, diagnosis=diagnosis, seen=seen)
        self._recorder.log(entry, f"{reason} {finding}", who)
        if who:
            put_newest(self._failed, who.id, None, MAX_FAILED)
        return PeerUnreachableError(" ".join(filter(None, (reason, finding, advice or diagnosis.settled_by))))

    def refused(self, peer: Peer, error: RefusedError, size: int) -> None:
        put_newest(self._failed, peer.id, None, MAX_FAILED)
        self._recorder.log(MessageRefused(size, error.code), str(error), peer)

    def reached(self, peer: Peer) -> None:
        """So that the log does not end on a failure that is over."""
        if peer.id in self._failed:
            del self._failed[peer.id]
            self._recorder.log(ReachedAgain(), f"{peer.name} answers again.", peer)

    def _look_up(self, peer_id: NodeId, inquiry: Inquiry) -> None:
        def on_found(found: Found | None) -> None:
            record = next((each for each in records_in(found) if each.id == peer_id), None)
            inquiry.has_record = record is not None if found else None
            if record:
                inquiry.has_home = bool(record.relays)
                for home in record.relays:
                    self._router.call(Witness(home, peer_id, origin=peer_id), Witnessed, on_witnessed)

        def on_witnessed(said: Witnessed | None) -> None:
            if said:
                inquiry.home_sees_it = inquiry.home_sees_it or bool(said.seen)

        self._router.call(Lookup(peer_id), Found, on_found)
