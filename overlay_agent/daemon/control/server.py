"""The node's end of the control socket."""

import inspect
import json
from collections.abc import Awaitable, Callable, Mapping
from contextlib import suppress
from functools import partial
from typing import Any

import cattrs
import trio
from attrs import field, frozen

from overlay_agent.base.bugs import report_bug
from overlay_agent.base.errors import InputError, OverlayError
from overlay_agent.base.tasks import open_background
from overlay_agent.daemon.control import protocol
from overlay_agent.daemon.control.listener import listen
from overlay_agent.daemon.control.operators import is_operator, is_owner
from overlay_agent.daemon.upkeep import Upkeep
from overlay_agent.node import NodeCore
from overlay_agent.system.state_folder import StateFolder

_MAX_CALLS = 1024  # at once; each `pipe` and `forward` holds one
_REQUEST_TIMEOUT_S = 10.0
_HUNG_UP = (trio.BrokenResourceError, trio.ClosedResourceError)
_COMMAND_IS_OLDER = (
    "This command is of an older version than the running node. "
    "Use the overlay-agent that the node was started with, or upgrade this one."
)
_converter = cattrs.Converter(detailed_validation=False)

# Called with the Call, and with the command's arguments as keywords of the types that it declares.
Operation = Callable[..., Awaitable[None]]


@frozen
class _Request:
    version: int
    operation: str
    arguments: dict[str, Any] = field(factory=dict)


class Call:
    """One command's connection. Its operation is cancelled when the command hangs up."""

    def __init__(
        self, stream: trio.SocketStream, node: NodeCore, folder: StateFolder, is_owner: bool
    ) -> None:
        self.is_owner = is_owner
        self.node = node
        self.folder = folder
        self._stream = stream
        self._buffer = bytearray()
        self._to_operation, self._from_client = trio.open_memory_channel[Mapping[str, object]](1)
        self._watching = trio.CancelScope()
        self._not_watching = trio.Event()
        self._taken_over = False

    async def reply(self, value: object) -> None:
        """Sends plain JSON data, such as the shapes in `replies`."""
        await self._write({"reply": value})

    async def receive(self) -> Mapping[str, object]:
        """The next value that the command sent."""
        return await self._from_client.receive()

    async def take_over(self, last_reply: object = None) -> trio.SocketStream:
        """Sends a last reply and gives the connection as a byte stream, which ends with the operation.

        The command must send nothing until it has that reply. From here on, hanging up cancels nothing.
        """
        self._watching.cancel()
        await self._not_watching.wait()
        await self.reply(last_reply)
        self._taken_over = True
        return self._stream

    async def serve(self, operations: Mapping[str, Operation]) -> None:
        request = None
        with trio.move_on_after(_REQUEST_TIMEOUT_S):
            request = await self._read()
        if request is None:
            return
        if isinstance(version := request.get("version"), int) and version < protocol.VERSION:
            await self._write(_describe(OverlayError(_COMMAND_IS_OLDER)))
            return
        try:
            job = self._job(_converter.structure(request, _Request), operations)
        except (LookupError, TypeError, ValueError, AttributeError, OverflowError):
            stale = OverlayError("The running node is of another version than this command; restart it.")
            await self._write(_describe(stale))
            return
        await self._write({"started": True})
        async with trio.open_nursery() as nursery:
            nursery.start_soon(self._watch, nursery.cancel_scope)
            last: dict[str, Any] = {"done": True}
            try:
                await job()
            except Exception as error:
                last = _describe(error)
            if not self._taken_over:
                await self._write(last)
            nursery.cancel_scope.cancel()

    def _job(self, request: _Request, operations: Mapping[str, Operation]) -> Callable[[], Awaitable[None]]:
        if request.version != protocol.VERSION:
            raise ValueError(request.version)
        operation = operations[request.operation]
        signature = inspect.signature(operation)
        signature.bind(self, **request.arguments)
        arguments = {
            name: _converter.structure(value, signature.parameters[name].annotation)
            for name, value in request.arguments.items()
        }
        return partial(operation, self, **arguments)

    async def _watch(self, call_scope: trio.CancelScope) -> None:
        with self._watching:
            while (value := await self._read()) is not None:
                await self._to_operation.send(value)
            call_scope.cancel()
        self._not_watching.set()

    async def _read(self) -> dict[str, Any] | None:
        """None once the command has hung up, or has sent something that no command of ours would."""
        searched = 0
        while (end := self._buffer.find(b"\n", searched)) < 0:
            searched = len(self._buffer)
            data = b""
            with suppress(*_HUNG_UP):
                data = await self._stream.receive_some()
            if not data or searched > protocol.MAX_LINE_BYTES:
                return None
            self._buffer += data
        line, self._buffer = self._buffer[:end], self._buffer[end + 1 :]
        try:
            value = json.loads(line)
        except (ValueError, RecursionError):
            return None
        return value if isinstance(value, dict) else None

    async def _write(self, value: dict[str, Any]) -> None:
        # When the command has gone, the watcher cancels the operation.
        with suppress(*_HUNG_UP):
            await self._stream.send_all(protocol.encode(value))


def _describe(error: Exception) -> dict[str, Any]:
    cause = error
    while isinstance(cause, ExceptionGroup):
        cause = cause.exceptions[0]
    if not isinstance(cause, InputError | OverlayError | OSError):
        report_bug(error)
        cause = OverlayError(f"The node failed with {cause!r}; its own output has the details.")
    name = next((kind.__name__ for kind in type(cause).__mro__ if kind.__name__ in protocol.ERROR_TYPES), "")
    return {"error": str(cause), "type": name, "version": protocol.VERSION}


async def serve(
    folder: StateFolder,
    node: NodeCore,
    operations: Mapping[str, Operation],
    upkeep: Upkeep,
    task_status: trio.TaskStatus[None] = trio.TASK_STATUS_IGNORED,
) -> None:
    """Answers commands until cancelled."""
    calls = trio.CapacityLimiter(_MAX_CALLS)

    async def answer(stream: trio.SocketStream) -> None:
        # With no operators, the socket's mode or the port's key has already kept everyone else out.
        owner = not upkeep.operator or is_owner(stream)
        if not owner and not is_operator(stream, upkeep.operator):
            refusal = "You are no operator of this node; its owner can make you one with --operator."
        elif not calls.available_tokens:
            refusal = f"The node already serves {_MAX_CALLS} commands; try again when one has ended."
        else:
            async with calls:
                return await Call(stream, node, folder, owner).serve(operations)
        with suppress(*_HUNG_UP):
            await stream.send_all(protocol.encode(_describe(OverlayError(refusal))))

    async with open_background() as nursery:
        for place in dict.fromkeys([folder.path, upkeep.socket_folder or folder.path]):
            await nursery.start(listen, place, bool(upkeep.operator), folder, answer)
        task_status.started()
        await trio.sleep_forever()
