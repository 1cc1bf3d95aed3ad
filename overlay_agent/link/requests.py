"""Requests to peers, retried until answered, and served once however often they arrive.

A request or a reply is one burst of packets, which is repeated whole. Each copy of a request waits for room
on the path, behind others of its own type only. Anything too large for a burst travels on a stream, which
repeats lost packets by itself. The request's id alone then asks for the reply again.
"""

import math
from collections import Counter
from collections.abc import Awaitable, Callable
from enum import Enum, auto
from functools import partial
from typing import Any, Generic, Protocol, TypeVar

import trio
from attrs import define, frozen

from overlay_agent.base.bugs import report_bug
from overlay_agent.base.errors import OverlayError, PeerUnreachableError, RefusedError
from overlay_agent.base.host import Host, Timer
from overlay_agent.base.signals import Coalescer
from overlay_agent.base.tasks import Job, StartSoon
from overlay_agent.link.backlog import Waiting
from overlay_agent.link.links import Links
from overlay_agent.link.pacing import Pacing
from overlay_agent.link.peer import Peer
from peers.bounded import Recent
from peers.packets import REQUEST_ID, Frame
from peers.refusal import RefusalCode
from peers.round_trip import Deadline
from peers.wire.codec import MalformedError, UnknownMessageError, decode, encode
from peers.wire.general import Ok, Refused

M = TypeVar("M")
R = TypeVar("R")
Respond = Callable[[object], object]

TIMEOUT_S = 5.0
# Time-outs of the way that an answer may take. A linked request is often passed on, over several ways.
TIMEOUTS, LINKED_TIMEOUTS = 4, 8
RETRY, LINKED_RETRY = Deadline(0.2, 1.5), Deadline(0.5, 2)
RETRY_BACKOFF = 1.5
# Each wait is longer by up to this share, so that requests lost together are not repeated together.
JITTER = 0.2
# A few packets, which any line's queue takes at once.
BURST_BYTES = 4500
# Up to this size a request is one packet, and its time is a round trip.
TIMED_BYTES = 1300
# Repeats slow down to this, unless the way is slower still.
STEADY_RETRY_S = 1.5
# While a large request or reply goes on moving, its time does not run out, up to this.
MAX_TRANSFER_S = 600.0
# The same for a patient request, while the path to the peer goes on answering probes.
MAX_PATIENCE_S = 45.0
REPLY_MEMORY_S = 15.0
MAX_REPLIES = 8192
MAX_CALLS = 8192
MAX_SERVING = 1024
_BUG = Refused("it failed while it served the request", RefusalCode.FAILED)


class Parcel(Protocol):
    @property
    def ended(self) -> bool:
        """The connection that took the frame has ended, and may not have delivered it."""


class FrameStreams(Protocol):
    """Streams for frames that are too large for a burst. The layer that has streams supplies this."""

    def send(self, peer: Peer, frame: bytes) -> Parcel | None: ...

    def moved_at(self, peer: Peer) -> float:
        """When bytes of a large frame last left for the peer or came from it."""


@define
class _Reply:
    """Empty while the request is being served."""

    payload: bytes = b""
    parcel: Parcel | None = None


class _Style(Enum):
    """How a handler gives its reply. A closure for each would cost a simulation 11 kB a node."""

    AT_ONCE = auto()
    WITH_WAY = auto()
    LATER = auto()
    TASK = auto()


@frozen
class TimedReply(Generic[R]):
    reply: R
    # Whether it came by a direct path.
    direct: bool
    elapsed_s: float


@define
class _Call:
    peer: Peer
    reply_type: type
    done: Callable[[TimedReply[Any] | OverlayError], object]
    started: float
    timeout: float
    linked: bool = False
    # It is answered at once, so its time is a round trip.
    prompt: bool = False
    patient: bool = False
    payload: bytes = b""
    copies: int = 0
    # Its type, by which it queues, and whether a copy is waiting there.
    flow: type = object
    waiting: bool = False
    # Set if it went on a stream.
    parcel: Parcel | None = None
    timer: Timer | None = None


def _refusal(peer: Peer, refused: Refused) -> RefusedError:
    reason = "".join(char if char.isprintable() else " " for char in refused.reason[:200])
    return RefusedError(f"{peer.name} refused: {reason.rstrip('.')}.", refused.code)


async def awaited(start: Callable[[Callable[[R], None]], object]) -> R:
    """Waits for the result of a function that reports through a callback."""
    results: list[R] = []
    finished = trio.Event()

    def done(result: R) -> None:
        results.append(result)
        finished.set()

    start(done)
    await finished.wait()
    return results[0]


class Requests:
    def __init__(
        self, host: Host, start_soon: StartSoon, links: Links, pacing: Pacing, counts: Counter[str]
    ) -> None:
        self._clock = host.clock
        self._links = links
        self._pacing = pacing
        self._rng = host.rng
        self.streams: FrameStreams | None = None
        self._counts = counts
        # Random, so that a restarted node's requests are not taken for repeats.
        self._next_id = host.rng.getrandbits(62)
        self._calls: dict[int, _Call] = {}
        self._handlers: dict[type, Callable[..., Any]] = {}
        self._styles: dict[type, _Style] = {}
        self._replies: Recent[tuple[bytes, bytes], _Reply] = Recent(MAX_REPLIES)
        self._start_soon = start_soon
        self._serving = 0
        # Asked before any handler. A closed overlay refuses some requests from some peers.
        self.screen: Callable[[Peer, object], Refused | None] = lambda peer, request: None
        links.on_frame(Frame.REQUEST, self._on_request)
        links.on_frame(Frame.REPLY, self._on_reply)
        links.on_frame(Frame.NOTICE, self._on_notice)
        self._age_soon = Coalescer(host.clock, REPLY_MEMORY_S, self._age_replies)

    def serve(self, kind: type[M], handler: Callable[[Peer, M], object]) -> None:
        """The handler returns the reply; None stands for Ok."""
        self._handlers[kind], self._styles[kind] = handler, _Style.AT_ONCE

    def serve_with_way(self, kind: type[M], handler: Callable[[Peer, M, bool], object]) -> None:
        """The same, and the handler is told whether the request came by a direct path."""
        self._handlers[kind], self._styles[kind] = handler, _Style.WITH_WAY

    def serve_later(self, kind: type[M], handler: Callable[[Peer, M, Respond], object]) -> None:
        """The handler calls its third argument with the reply, now or later."""
        self._handlers[kind], self._styles[kind] = handler, _Style.LATER

    def serve_async(self, kind: type[M], handler: Callable[[Peer, M], Awaitable[object]]) -> None:
        self._handlers[kind], self._styles[kind] = handler, _Style.TASK

    def notify(self, peer: Peer, message: object) -> None:
        """Sent once and never answered."""
        self._links.send(peer, Frame.NOTICE, encode(message), check=False)

    def tell(self, peer: Peer, message: object, timeout: float = TIMEOUT_S) -> None:
        """Retried, but nobody waits for the answer."""
        self.call(peer, message, Ok, lambda result: None, timeout)

    async def ask(
        self,
        peer: Peer,
        message: object,
        reply_type: type[R],
        timeout: float = TIMEOUT_S,
        *,
        prompt: bool = False,
        patient: bool = False,
    ) -> R:
        """Raises PeerUnreachableError or RefusedError."""
        request_id = self._next_id
        try:
            result: R | OverlayError = await awaited(
                lambda done: self.call(
                    peer, message, reply_type, done, timeout, prompt=prompt, patient=patient
                )
            )
        finally:
            self._end(request_id)
        if isinstance(result, OverlayError):
            raise result
        return result

    def call(
        self,
        peer: Peer,
        message: object,
        reply_type: type[R],
        done: Callable[[R | OverlayError], object],
        timeout: float = TIMEOUT_S,
        *,
        linked: bool = False,
        retry: bool = True,
        prompt: bool = False,
        patient: bool = False,
    ) -> None:
        """Calls `done` once. `timeout` is stretched on a slow way.

        With `linked`, gives up as soon as the direct path looks dead. `prompt` says that the peer answers at
        once, so that the time taken is a sample of the round trip. `patient` says that it first asks others,
        over ways that may be far slower than ours, so that the time counts from its last sign of life.
        """

        def unwrap(result: TimedReply[R] | OverlayError) -> None:
            done(result.reply if isinstance(result, TimedReply) else result)

        now = self._clock.now()
        self._start(_Call(peer, reply_type, unwrap, now, timeout, linked, prompt, patient), message, retry)

    def time(
        self,
        peer: Peer,
        message: object,
        reply_type: type[R],
        done: Callable[[TimedReply[R] | OverlayError], object],
        timeout: float = TIMEOUT_S,
    ) -> None:
        """Sends a prompt request just once, so that loss does not pass for a long round trip."""
        call = _Call(peer, reply_type, done, self._clock.now(), timeout, prompt=True)
        self._start(call, message, retry=False)

    def _start(self, call: _Call, message: object, retry: bool) -> None:
        request_id = self._next_id
        self._next_id += 1
        if len(self._calls) >= MAX_CALLS:
            reason = f"Over {MAX_CALLS} requests are waiting for an answer. Slow down."
            call.done(PeerUnreachableError(reason))
            return
        call.payload, call.flow = REQUEST_ID.pack(request_id) + encode(message), type(message)
        timeouts = LINKED_TIMEOUTS if call.linked else TIMEOUTS
        call.timeout = call.peer.round_trip.allow(Deadline(call.timeout, timeouts))
        self._calls[request_id] = call
        self._send(request_id, retry)

    def _send(self, request_id: int, retry: bool = True) -> None:
        call = self._calls[request_id]
        peer = call.peer
        moved_at = self.streams.moved_at(peer) if self.streams and call.copies else -math.inf
        progress_at = min(moved_at, call.started + MAX_TRANSFER_S)
        if call.patient and peer.path:
            progress_at = max(progress_at, min(peer.path.proved_at, call.started + MAX_PATIENCE_S))
        left = max(call.started, progress_at) + call.timeout - self._clock.now()
        if left < 0.01 or peer.closed or (call.linked and not peer.linked):
            self._end(request_id)
            call.done(PeerUnreachableError(f"{peer.name} did not answer."))
            return
        if call.waiting or (call.parcel is None and not self._pacing.admits(peer, call.flow)):
            self._send_again_in(left, request_id)
            if not call.waiting:
                call.waiting = True
                leave = partial(self._leave_backlog, request_id, retry)
                self._pacing.hold(peer, call.flow, Waiting(0, math.inf, leave, lambda: None))
        else:
            self._transmit(request_id, left, retry)

    def _leave_backlog(self, request_id: int, retry: bool) -> None:
        if call := self._calls.get(request_id):
            call.waiting = False
            if not call.copies:
                call.started = self._clock.now()
            self._transmit(request_id, max(0.0, call.started + call.timeout - self._clock.now()), retry)

    def _transmit(self, request_id: int, left: float, retry: bool) -> None:
        call = self._calls[request_id]
        peer = call.peer
        wait = peer.round_trip.allow(LINKED_RETRY if call.linked else RETRY)
        wait = max(wait, min(wait * RETRY_BACKOFF**call.copies, STEADY_RETRY_S)) if retry else left
        call.copies += 1
        self._send_again_in(min(wait * self._rng.uniform(1, 1 + JITTER), left), request_id)
        # The first repeat is the first sign that the path may be dead.
        check = call.copies > 1 or not retry
        if call.parcel and not call.parcel.ended:
            # While the stream is still moving, no reply is due.
            if self.streams and self._clock.now() - self.streams.moved_at(peer) > peer.round_trip.timeout:
                self._links.send(peer, Frame.REQUEST, call.payload[: REQUEST_ID.size], check=False)
        else:
            call.parcel = self._send_frame(peer, Frame.REQUEST, call.payload, check)

    def _send_again_in(self, delay: float, request_id: int) -> None:
        call = self._calls[request_id]
        if call.timer:
            call.timer.cancel()
        call.timer = self._clock.call_later(delay, partial(self._send, request_id))

    def _send_frame(self, peer: Peer, kind: Frame, payload: bytes, check: bool) -> Parcel | None:
        if len(payload) > BURST_BYTES and self.streams and not peer.closed:
            return self.streams.send(peer, bytes([kind]) + payload)
        self._links.send(peer, kind, payload, check)
        return None

    def on_large_frame(self, peer: Peer, frame: bytes) -> None:
        """Parses outside bytes, which came on a stream."""
        direct = peer.path_in_use is not None
        try:
            if frame[0] == Frame.REQUEST:
                self._on_request(peer, frame[1:], direct)
            elif frame[0] == Frame.REPLY:
                self._on_reply(peer, frame[1:], direct)
        except MalformedError:
            self._counts["malformed"] += 1

    def _end(self, request_id: int) -> None:
        if (call := self._calls.pop(request_id, None)) and call.timer:
            call.timer.cancel()

    def _on_reply(self, peer: Peer, payload: bytes, direct: bool) -> None:
        request_id = int.from_bytes(payload[: REQUEST_ID.size])
        call = self._calls.get(request_id)
        if call is None or call.peer is not peer:
            return
        reply = decode(payload[REQUEST_ID.size :])
        if not isinstance(reply, Refused | call.reply_type):
            raise MalformedError("a reply of the wrong kind")
        self._end(request_id)
        elapsed_s = self._clock.now() - call.started
        # A direct path has its probes.
        if call.prompt and not direct and len(call.payload) <= TIMED_BYTES and peer.path_in_use is None:
            peer.round_trip.answered(elapsed_s, repeated=call.copies > 1)
        call.done(
            _refusal(peer, reply) if isinstance(reply, Refused) else TimedReply(reply, direct, elapsed_s)
        )

    def _on_request(self, peer: Peer, payload: bytes, direct: bool) -> None:
        request_id = payload[: REQUEST_ID.size]
        key = (peer.id, request_id)
        if (earlier := self._replies.get(key)) is not None:
            # Remembered anew, for on a slow way the repeats go on for longer than the memory lasts.
            self._replies[key] = earlier
            if earlier.payload and (earlier.parcel is None or earlier.parcel.ended):
                earlier.parcel = self._send_frame(peer, Frame.REPLY, earlier.payload, check=True)
            return
        if len(payload) == REQUEST_ID.size:
            return

        def respond(reply: object) -> None:
            if not answer.payload:
                self._replies[key] = answer
                self._age_soon()
                answer.payload = request_id + encode(Ok() if reply is None else reply)
                answer.parcel = self._send_frame(peer, Frame.REPLY, answer.payload, check=False)

        self._replies[key] = answer = _Reply()
        self._age_soon()
        self._dispatch(peer, payload[REQUEST_ID.size :], direct, respond)

    def _age_replies(self) -> None:
        self._replies.age()
        if self._replies:
            self._age_soon()

    def _on_notice(self, peer: Peer, payload: bytes, direct: bool) -> None:
        self._dispatch(peer, payload, direct, lambda reply: None)

    def _dispatch(self, peer: Peer, data: bytes, direct: bool, respond: Respond) -> None:
        try:
            self._serve(peer, decode(data), direct, respond)
        except UnknownMessageError:
            respond(Refused("it does not support this request", RefusalCode.UNSUPPORTED))
        except MalformedError:
            self._counts["malformed"] += 1
            respond(Refused("it could not read the request", RefusalCode.MALFORMED))
        except Exception as error:
            respond(_BUG)
            report_bug(error)

    def _serve(self, peer: Peer, message: object, direct: bool, respond: Respond) -> None:
        if (handler := self._handlers.get(type(message))) is None:
            raise UnknownMessageError("not a request")
        if refused := self.screen(peer, message):
            respond(refused)
            return
        match self._styles[type(message)]:
            case _Style.LATER:
                handler(peer, message, respond)
            case _Style.AT_ONCE:
                respond(handler(peer, message))
            case _Style.WITH_WAY:
                respond(handler(peer, message, direct))
            case _Style.TASK if self._serving >= MAX_SERVING:
                respond(Refused("it is too busy", RefusalCode.BUSY))
            case _Style.TASK:
                self._serving += 1
                self._start_soon(partial(self._serve_in_task, partial(handler, peer, message), respond))

    async def _serve_in_task(self, job: Job, respond: Respond) -> None:
        try:
            respond(await job())
        except RefusedError as error:
            respond(Refused(str(error), error.code))
        except OverlayError as error:
            respond(Refused(str(error)))
        except Exception:
            respond(_BUG)
            raise
        finally:
            self._serving -= 1
