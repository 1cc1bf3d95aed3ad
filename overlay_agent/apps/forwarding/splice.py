"""Copies both ways between a local connection and a channel, keeping half-close and resets."""

import socket
import struct
from contextlib import suppress
from typing import Protocol

import trio

from overlay_agent.apps.forwarding.carried import Carried
from overlay_agent.apps.streams.channel import Channel

COPY_BYTES = 256 * 1024
_BROKEN = (trio.BrokenResourceError, trio.ClosedResourceError)


class LocalEnd(Protocol):
    async def send_all(self, data: bytes, /) -> None: ...

    async def send_eof(self) -> None: ...

    async def receive_some(self, max_bytes: int, /) -> bytes | bytearray: ...


async def splice(local: LocalEnd, channel: Channel, carried: Carried) -> None:
    """Returns when both ways have ended, or one has broken. `channel.error` then says why."""
    delivered = False
    uploading = trio.CancelScope()

    async def upload() -> None:
        with uploading:
            try:
                # Read only what can be sent at once: a stalled peer then holds nothing in this process.
                room = await channel.wait_sendable()
                while data := await local.receive_some(min(room, COPY_BYTES)):
                    with carried.passing_on():
                        await channel.send(data)
                        room = await channel.wait_sendable()
                channel.send_eof()
            except _BROKEN:
                if not channel.finished:
                    # The local program has reset its connection, and will read no more either.
                    nursery.cancel_scope.cancel()

    channel.on_finished.append(uploading.cancel)
    try:
        async with trio.open_nursery() as nursery:
            nursery.start_soon(upload)
            # If the local program stops reading, what it has already written is still uploaded.
            with suppress(*_BROKEN):
                # What is in hand has been credited already, so it comes on top of the window.
                while data := await channel.receive(min(channel.portion, COPY_BYTES)):
                    with carried.passing_on():
                        await local.send_all(data)
                await local.send_eof()
                delivered = True
        if delivered and not nursery.cancel_scope.cancel_called:
            channel.close()
            await channel.wait_finished()
    finally:
        channel.reset()


class LocalConnection:
    """A program's TCP connection. Until it has been given the stream's true end, closing it resets it.

    That holds when the kernel closes it for a node that was killed, too. So the program never takes half of
    a transfer for the whole.
    """

    def __init__(self, stream: trio.abc.HalfCloseableStream) -> None:
        self._stream = stream
        self._reset_on_close(True)

    async def send_all(self, data: bytes) -> None:
        await self._stream.send_all(data)

    async def receive_some(self, max_bytes: int) -> bytes | bytearray:
        return await self._stream.receive_some(max_bytes)

    async def send_eof(self) -> None:
        await self._stream.send_eof()
        self._reset_on_close(False)

    async def aclose(self) -> None:
        await trio.aclose_forcefully(self._stream)

    def _reset_on_close(self, on: bool) -> None:
        if isinstance(self._stream, trio.SocketStream):
            with suppress(OSError):
                self._stream.setsockopt(socket.SOL_SOCKET, socket.SO_LINGER, struct.pack("ii", on, 0))
