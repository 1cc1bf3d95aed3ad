"""The forwarding end: a local port whose connections, or datagrams, go to a peer's service."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from contextlib import AsyncExitStack, suppress
from functools import partial

import trio

from overlay_agent.apps.forwarding.carried import Carried
from overlay_agent.apps.forwarding.far_end import FarEnd
from overlay_agent.apps.forwarding.splice import LocalConnection, splice
from overlay_agent.apps.streams.service import MAX_STREAMS_PER_CONNECTION
from overlay_agent.base.bugs import contained
from overlay_agent.base.errors import OverlayError, PeerUnreachableError
from overlay_agent.base.sockets import TcpListener
from overlay_agent.base.tasks import keep_running
from planner.address import Address

# Hears of each connection that fails. The port stays open for the next.
ErrorHandler = Callable[[OverlayError], object]


class Forwarder(ABC):
    """Its port is bound already. What arrives there waits for `run`."""

    def __init__(self, local: Address, far_end: FarEnd, on_error: ErrorHandler) -> None:
        self.local = local
        self.far_end = far_end
        # Why the latest connection failed; None if it did not.
        self.last_error: str | None = None
        self.open_count = 0
        self._on_error = on_error
        self._listening = trio.CancelScope()

    def lead_to(self, far_end: FarEnd) -> None:
        """For new connections."""
        self.far_end, self.last_error = far_end, None

    def stop_listening(self) -> None:
        """Frees the port. `run` returns once the open connections have ended."""
        self._listening.cancel()
        self._close_port()

    @abstractmethod
    async def run(self) -> None: ...

    @abstractmethod
    def _close_port(self) -> None: ...

    def _report(self, error: OverlayError) -> None:
        self.last_error = str(error)
        self._on_error(error)


class TcpForwarder(Forwarder):
    def __init__(
        self, listeners: list[TcpListener], far_end: FarEnd, on_error: ErrorHandler, carried: Carried
    ) -> None:
        super().__init__(listeners[0].local, far_end, on_error)
        self._listeners = listeners
        self._carried = carried
        # Those that are open, and those that wait for a stream.
        self._connections = trio.Semaphore(MAX_STREAMS_PER_CONNECTION)

    def _close_port(self) -> None:
        while self._listeners:
            self._listeners.pop().close()

    async def run(self) -> None:
        try:
            async with trio.open_nursery() as connections:
                with self._listening:
                    async with trio.open_nursery() as acceptors:
                        for listener in self._listeners:
                            acceptors.start_soon(keep_running, partial(self._accept, listener, connections))
        finally:
            self._close_port()

    async def _accept(self, listener: TcpListener, connections: trio.Nursery) -> None:
        with suppress(trio.ClosedResourceError):
            while True:
                local = LocalConnection((await listener.accept()).stream)
                async with AsyncExitStack() as held:
                    held.push_async_callback(local.aclose)
                    # Past either limit, connections wait in the listener's queue rather than fail.
                    for limit in self._connections, self._carried.slots:
                        await held.enter_async_context(limit)
                    connections.start_soon(contained, self._carry, local, held.pop_all())

    async def _carry(self, local: LocalConnection, held: AsyncExitStack) -> None:
        self.open_count += 1
        try:
            channel = await self.far_end.open()
            self.last_error = None
            await splice(local, channel, self._carried)
            # A reset is between the two programs, which often end that way.
            if isinstance(channel.error, PeerUnreachableError):
                raise channel.error
        except OverlayError as error:
            self._report(error)
        finally:
            self.open_count -= 1
            await held.aclose()
