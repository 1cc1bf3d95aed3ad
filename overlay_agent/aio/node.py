"""The node as an asyncio program sees it. Each method is that of `overlay_agent.Node`."""

import asyncio
from collections import deque
from collections.abc import Awaitable, Callable, Iterable, Iterator
from contextlib import contextmanager, suppress
from functools import partial
from typing import Generic, Self, TypeVar

import trio

from overlay_agent.aio.guest import Job, outlast
from overlay_agent.aio.mailbox import Mailbox
from overlay_agent.aio.transport import StreamPair, StreamTransport, connect
from overlay_agent.api import node as api
from overlay_agent.api.node import AnyPeer, KeyFile
from overlay_agent.api.values import MemberEvent, Message, PeerPath, Status, Why
from overlay_agent.apps.streams import stream
from overlay_agent.base.decisions import Decision
from overlay_agent.base.errors import OverlayError
from overlay_agent.base.member import Member
from overlay_agent.trust.management import Keep
from overlay_agent.trust.roster import MemberStatus
from planner.profile import NatProfile
from planner.role import Role

T = TypeVar("T")

# As long as the node itself lets streams drain when it stops.
FLUSH_S = 10.0


@contextmanager
def _without_trio_errors() -> Iterator[None]:
    try:
        yield
    except trio.ClosedResourceError as error:
        raise OverlayError(str(error) or "This is closed.") from None


class Node:
    """A running member of an overlay. Get one from `overlay_agent.aio.open_node`.

    Once the node has stopped, every call that would use it raises `OverlayError`.
    """

    def __init__(self, node: api.Node) -> None:
        self._node = node
        self._transports: dict[StreamTransport, None] = {}
        self._mailbox = Mailbox(node)
        self._datagrams = _Source(self, node.receive_datagram)

    def __repr__(self) -> str:
        return f"<overlay_agent.aio.Node {self.name}>"

    @property
    def id(self) -> str:
        return self._node.id

    @property
    def name(self) -> str:
        return self._node.name

    @property
    def role(self) -> Role:
        return self._node.role

    @property
    def nat(self) -> NatProfile:
        return self._node.nat

    @property
    def homes(self) -> tuple[Member, ...]:
        return self._node.homes

    def ticket(self) -> str:
        self._check_running()
        return self._node.ticket()

    def paths(self) -> list[PeerPath]:
        return self._node.paths()

    def status(self) -> Status:
        self._check_running()
        return self._node.status()

    def why(self, peer: AnyPeer | None = None) -> Why:
        self._check_running()
        return self._node.why(peer)

    def member_events(self) -> "Events[MemberEvent]":
        self._check_running()
        return Events(self, self._node.member_events())

    def decisions(self) -> "Events[Decision]":
        self._check_running()
        return Events(self, self._node.decisions())

    async def ping(self, peer: AnyPeer) -> PeerPath:
        return await self._call(partial(self._node.ping, peer))

    async def wait_direct(self, peer: AnyPeer, *, give_up: bool = False) -> PeerPath:
        return await self._call(partial(self._node.wait_direct, peer, give_up=give_up))

    async def send(self, peer: AnyPeer, data: bytes) -> None:
        await self._call(partial(self._node.send, peer, data))

    async def receive(self) -> Message:
        """The oldest message in the inbox. Cancelling the wait loses none."""
        with _without_trio_errors():
            return await self._mailbox.receive()

    async def send_datagram(self, peer: AnyPeer, data: bytes) -> None:
        await self._call(partial(self._node.send_datagram, peer, data))

    async def receive_datagram(self) -> Message:
        return await self._datagrams.next()

    async def open_stream(self, peer: AnyPeer, service: str) -> StreamPair:
        """A reader and a writer. `writer.get_extra_info` has `"peer"` and `"service"`."""
        return self._connect(await self._call(partial(self._node.open_stream, peer, service), self._reset))

    async def members(self) -> list[MemberStatus]:
        return await self._call(self._node.members)

    async def block(self, peer: AnyPeer) -> None:
        await self._call(partial(self._node.block, peer))

    async def unblock(self, peer: AnyPeer) -> None:
        await self._call(partial(self._node.unblock, peer))

    async def invite(
        self,
        *,
        name: str | None = None,
        expires: float = 86400.0,
        lasts: float | None = None,
        uses: int = 1,
        admin: bool = False,
        groups: Iterable[str] = (),
        guest: bool = False,
        owner_key: KeyFile | None = None,
    ) -> str:
        invite = partial(self._node.invite, name=name, expires=expires, lasts=lasts, uses=uses, admin=admin)
        return await self._call(partial(invite, groups=groups, guest=guest, owner_key=owner_key))

    async def remove(
        self, peer: AnyPeer, *, owner_key: KeyFile | None = None, keep_members: Keep = True, undo: float = 0.0
    ) -> list[Member]:
        remove = partial(self._node.remove, peer, owner_key=owner_key, keep_members=keep_members, undo=undo)
        return await self._call(remove)

    async def set_groups(
        self, peer: AnyPeer, groups: Iterable[str], *, owner_key: KeyFile | None = None
    ) -> list[Member]:
        return await self._call(partial(self._node.set_groups, peer, groups, owner_key=owner_key))

    async def forget(self, name: AnyPeer) -> None:
        await self._call(partial(self._node.forget, name))

    def listen(self, service: str, allow: str | Iterable[str] | None = None) -> "Listener":
        self._check_running()
        return Listener(self, self._node.listen(service, allow))

    def _check_running(self) -> None:
        with _without_trio_errors():
            self._node._check_running()

    async def _call(
        self, function: Callable[[], Awaitable[T]], unwanted: Callable[[T], object] | None = None
    ) -> T:
        with _without_trio_errors():
            self._node._check_running()
            return await Job(function).result(unwanted)

    def _connect(self, opened: stream.Stream) -> StreamPair:
        transport, pair = connect(opened)
        self._transports[transport] = None
        transport.job.ended.add_done_callback(lambda _: self._transports.pop(transport))
        return pair

    def _reset(self, opened: stream.Stream) -> None:
        self._connect(opened)[1].transport.abort()

    async def _settle(self) -> None:
        """Before the node stops: finishes what the program has been told is done, and aborts the rest."""
        try:
            if closing := [each.job.ended for each in self._transports if each.is_closing()]:
                await asyncio.wait(closing, timeout=FLUSH_S)
        finally:
            for transport in self._transports:
                transport.abort()
            await outlast(
                asyncio.gather(self._mailbox.stop(), *(each.job.ended for each in self._transports))
            )


class _Source(Generic[T]):
    """Keeps what arrived for a task that was cancelled just then, for the next one."""

    def __init__(self, node: Node, receive: Callable[[], Awaitable[T]]) -> None:
        self._node, self._receive = node, receive
        self.kept: deque[T] = deque()

    async def next(self) -> T:
        return self.kept.popleft() if self.kept else await self._node._call(self._receive, self.kept.append)


class Listener:
    """The streams that members open to one service."""

    def __init__(self, node: Node, listener: stream.Listener) -> None:
        self._node, self._listener = node, listener
        self._streams = _Source(node, listener.accept)

    async def accept(self) -> StreamPair:
        return self._node._connect(await self._streams.next())

    def close(self) -> None:
        """Streams that were accepted stay open."""
        self._listener._close()
        while self._streams.kept:
            self._streams.kept.pop()._channel.reset()

    async def aclose(self) -> None:
        self.close()

    async def __aenter__(self) -> Self:
        return self

    async def __aexit__(self, *_: object) -> None:
        self.close()


class Events(Generic[T]):
    """An asynchronous iterator that ends when the node stops. Close it when you have seen enough."""

    def __init__(self, node: Node, channel: trio.MemoryReceiveChannel[T]) -> None:
        self._channel = channel
        self._events = _Source(node, channel.receive)

    def __aiter__(self) -> Self:
        return self

    async def __anext__(self) -> T:
        try:
            # Without Trio where possible: events outlast the node, and its run.
            with suppress(trio.WouldBlock):
                return self._events.kept.popleft() if self._events.kept else self._channel.receive_nowait()
            return await self._events.next()
        except (trio.EndOfChannel, trio.ClosedResourceError, OverlayError):
            raise StopAsyncIteration from None

    def close(self) -> None:
        self._channel.close()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.close()
