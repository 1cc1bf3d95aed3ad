"""Streams and listeners as applications see them, under Trio's contracts."""

import operator
from collections import deque
from collections.abc import Callable, Iterator
from contextlib import contextmanager

import trio

from overlay_agent.apps.streams.channel import Channel, Service
from overlay_agent.apps.streams.service import ChannelHandler, Streams
from overlay_agent.base.member import Member
from peers.wire.streams import Refusal

DEFAULT_RECEIVE_BYTES = 256 * 1024
# Streams that wait for `accept`, as a TCP listener's backlog.
MAX_UNACCEPTED = 1024


class Stream(trio.abc.HalfCloseableStream):
    """A reliable stream of bytes with a peer, on whichever path is best at the moment.

    If the peer resets it or is lost, its methods raise `trio.BrokenResourceError`.
    """

    def __init__(self, channel: Channel) -> None:
        self._channel = channel
        self._closed = False
        self._busy: set[str] = set()

    @property
    def peer(self) -> Member:
        return Member._of(self._channel.peer)

    @property
    def service(self) -> str:
        return self._channel.service.name

    def __repr__(self) -> str:
        return f"<overlay_agent.Stream with {self.peer.name} for {self.service}>"

    async def send_all(self, data: bytes | bytearray | memoryview) -> None:
        with self._alone("sending"):
            await trio.lowlevel.checkpoint()
            if self._channel.sent_eof:
                raise trio.ClosedResourceError("cannot send after send_eof()")
            await self._channel.send(data)

    async def wait_send_all_might_not_block(self) -> None:
        with self._alone("sending"):
            await trio.lowlevel.checkpoint()
            await self._channel.wait_sendable()

    async def send_eof(self) -> None:
        with self._alone("sending"):
            await trio.lowlevel.checkpoint()
            self._channel.send_eof()

    async def receive_some(self, max_bytes: int | None = None) -> bytes:
        max_bytes = DEFAULT_RECEIVE_BYTES if max_bytes is None else operator.index(max_bytes)
        if max_bytes < 1:
            raise ValueError("max_bytes must be at least 1")
        with self._alone("receiving"):
            return await self._channel.receive(max_bytes)

    async def aclose(self) -> None:
        """Waits until the peer's node has all that was sent, or is lost. If cancelled, resets the stream."""
        self._closed = True
        try:
            await trio.lowlevel.checkpoint_if_cancelled()
        except trio.Cancelled:
            self._channel.reset()
            raise
        self._channel.close()
        await self._channel.wait_finished()
        await trio.lowlevel.cancel_shielded_checkpoint()

    async def __aexit__(self, kind: type[BaseException] | None, *_: object) -> None:
        # A sender that failed half way must not look to its reader like one that had finished.
        if kind is not None:
            self._channel.reset()
        await self.aclose()

    @contextmanager
    def _alone(self, activity: str) -> Iterator[None]:
        if activity in self._busy:
            raise trio.BusyResourceError(f"another task is already {activity} on this stream")
        self._check_open()
        self._busy.add(activity)
        try:
            yield
        except trio.BrokenResourceError:
            self._check_open()
            raise
        finally:
            self._busy.remove(activity)
        self._check_open()

    def _check_open(self) -> None:
        if self._closed:
            raise trio.ClosedResourceError("this stream is closed") from None


class Listener(trio.abc.Listener[Stream]):
    """The streams that members open to one service. It works with `trio.serve_listeners`."""

    def __init__(
        self,
        streams: Streams,
        service: str,
        on_close: Callable[[], object] = lambda: None,
        guard: Callable[[ChannelHandler], ChannelHandler] = lambda handler: handler,
    ) -> None:
        self._streams = streams
        self._on_close = on_close
        self._service = Service(service)
        self._waiting: deque[Channel] = deque()
        self._acceptors = trio.lowlevel.ParkingLot()
        self._closed = False
        streams.serve(self._service, guard(self._offer))

    async def accept(self) -> Stream:
        await trio.lowlevel.checkpoint()
        while not self._waiting:
            if self._closed:
                raise trio.ClosedResourceError("this listener is closed")
            await self._acceptors.park()
        return Stream(self._waiting.popleft())

    async def aclose(self) -> None:
        self._close()
        await trio.lowlevel.checkpoint()

    def _close(self) -> None:
        if not self._closed:
            self._closed = True
            self._streams.stop_serving(self._service)
            while self._waiting:
                self._waiting.popleft().reset()
            self._acceptors.unpark_all()
            self._on_close()

    def _offer(self, channel: Channel) -> None:
        if self._closed or len(self._waiting) >= MAX_UNACCEPTED:
            channel.refuse(Refusal.BUSY)
            return
        channel.accept()
        if channel.is_enquiry:
            channel.close()
        else:
            self._waiting.append(channel)
            self._acceptors.unpark()
