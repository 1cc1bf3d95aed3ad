"""The ways onto the real network. Each takes the arguments of its namesake in `overlay_agent`."""

import asyncio
from collections.abc import AsyncIterator, Awaitable, Callable, Coroutine, Iterable
from contextlib import AbstractAsyncContextManager, ExitStack, asynccontextmanager
from functools import partial, wraps
from typing import Any, ParamSpec, TypeVar

import trio

from overlay_agent.aio.guest import Job, first_of, hosting_trio, on_asyncio
from overlay_agent.aio.node import Node
from overlay_agent.api import node as api
from overlay_agent.api import opening
from overlay_agent.api.punch import Hole
from overlay_agent.api.punch import punch as trio_punch
from overlay_agent.nat.traversal.standalone.attempt import Signalling
from planner import Method

P = ParamSpec("P")
T = TypeVar("T")


def _node_opener(
    open_trio_node: Callable[P, AbstractAsyncContextManager[api.Node]],
) -> Callable[P, AbstractAsyncContextManager[Node]]:
    @asynccontextmanager
    @wraps(open_trio_node, assigned=("__name__", "__qualname__", "__doc__"), updated=())
    async def open_node(*arguments: P.args, **keywords: P.kwargs) -> AsyncIterator[Node]:
        async def hold() -> None:
            async with open_trio_node(*arguments, **keywords) as node:
                opened.set_result(Node(node))
                await trio.sleep_forever()

        async with hosting_trio("open_node"):
            opened: asyncio.Future[Node] = asyncio.get_running_loop().create_future()
            job = Job(hold)
            try:
                await first_of(opened, job.ended)
                if opened.done():
                    try:
                        yield opened.result()
                    finally:
                        await opened.result()._settle()
            finally:
                await job.stop()

    return open_node


def _on_trio(function: Callable[P, Awaitable[T]]) -> Callable[P, Coroutine[Any, Any, T]]:
    @wraps(function, assigned=("__name__", "__qualname__", "__doc__"), updated=())
    async def call(*arguments: P.args, **keywords: P.kwargs) -> T:
        async with hosting_trio(function.__name__):
            return await Job(partial(function, *arguments, **keywords)).result()

    return call


class _TrioSignalling:
    def __init__(self, signalling: Signalling) -> None:
        self._signalling, self._loop = signalling, asyncio.get_running_loop()

    async def send(self, message: bytes, /) -> None:
        await on_asyncio(self._loop, self._signalling.send(message))

    async def receive(self) -> bytes:
        return await on_asyncio(self._loop, self._signalling.receive())


async def punch(
    signalling: Signalling, *, stun: str | Iterable[str], max_method: Method | str = Method.BIRTHDAY
) -> Hole:
    """As `overlay_agent.punch`, with `send` and `receive` of the signalling running under asyncio."""
    with ExitStack() as unless_returned:
        async with hosting_trio("punch"):
            job = Job(partial(trio_punch, _TrioSignalling(signalling), stun=stun, max_method=max_method))
            hole = await job.result(unwanted=lambda hole: hole.socket.close())
            unless_returned.enter_context(hole.socket)
        unless_returned.pop_all()
    return hole


open_node = _node_opener(opening.open_node)
discover = _on_trio(opening.discover)
