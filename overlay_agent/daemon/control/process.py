"""The node's side of `stop` and `reload`, which only the `run` command's own node takes."""

from collections.abc import Iterator
from functools import partial
from typing import Any

import attrs
import trio

from overlay_agent.base.decisions.operation import OperationEntry, OperationOutcome
from overlay_agent.base.errors import InputError, OverlayError
from overlay_agent.daemon.config import Config, ConfigSource
from overlay_agent.daemon.control.replies import Reloaded
from overlay_agent.daemon.control.server import Call, Operation
from overlay_agent.daemon.health import Health

# A change of any other key needs a restart.
LIVE_KEYS = (
    "expose",
    "forward",
    "overlay.max_clients",
    "overlay.relay_bytes_per_second",
    "overlay.relay_bytes_per_month",
    "inbox.max_messages",
    "inbox.max_bytes",
    "inbox.remembered_ids",
    "log.max_bytes",
)


class NodeProcess:
    """A process that exists to run one node."""

    def __init__(self, source: ConfigSource, config: Config) -> None:
        self.stopping = trio.Event()
        self._source = source
        self._in_force = dict(_keys(config))
        self._reloading = trio.Lock()

    async def stop(self, call: Call) -> None:
        stream = await call.take_over()
        # Never closed, so that the command sees the end just when the process has gone.
        stream.socket.dup().detach()
        self.stopping.set()
        await trio.sleep_forever()  # an operation that ended could show the command the end too

    async def reload(self, health: Health, call: Call, text: str | None = None, name: str = "") -> None:
        """`text` is that of the file `name`, which the node itself may not read. It stays the source."""
        if text is not None and not call.is_owner:
            raise OverlayError("Only root and the node's own user may give it another config file.")
        if text is None and self._source.is_a_copy:
            # To report success would tell an operator who has taken a service out that it is closed.
            raise OverlayError(
                "This node has only a copy of its config file, so it cannot see your changes. "
                "Use 'systemctl reload overlay-agent' for the service, or else 'reload --config FILE'."
            )
        # Shielded: a command that hangs up must not leave half of a change.
        async with self._reloading:
            with trio.CancelScope(shield=True):
                source = self._source if text is None else self._source.with_text(text, name)
                reloaded = await self._apply(source, health, call)
                self._source = source
        await call.reply(reloaded)

    async def _apply(self, source: ConfigSource, health: Health, call: Call) -> Reloaded:
        try:
            from_file = await trio.to_thread.run_sync(source.read_file)
            config = source.with_flags(from_file)
            await call.node.apps.apply(config.settings.expose, config.settings.forward)
        except (InputError, OverlayError) as error:
            kind = InputError if isinstance(error, InputError) else OverlayError
            raise kind(f"{error} Nothing was changed.") from None
        call.node.overlay.set_limits(config.settings.overlay)
        call.folder.inbox.set_limits(config.upkeep.inbox)
        if health.log:
            health.log.set_max_bytes(config.upkeep.log.max_bytes)

        wanted, defaults = dict(_keys(config)), dict(_keys(Config()))
        changed = [key for key, value in wanted.items() if value != self._in_force[key]]
        applied = [key for key in changed if key in LIVE_KEYS]
        self._in_force |= {key: wanted[key] for key in applied}
        reason = f"The operator reloaded the config file, which changed {', '.join(applied) or 'nothing'}."
        call.node.recorder.log(OperationEntry(OperationOutcome.RELOADED), reason)
        return {
            "applied": applied,
            "needs_restart": [key for key in changed if key not in LIVE_KEYS],
            "overridden": [
                key for key, value in _keys(from_file) if value not in (wanted[key], defaults[key])
            ],
        }


def _keys(config: Config) -> Iterator[tuple[str, Any]]:
    yield "state", config.state
    for part in (config.settings, config.upkeep):
        yield from _dotted(part, "")


def _dotted(table: Any, prefix: str) -> Iterator[tuple[str, Any]]:
    for field in attrs.fields(type(table)):
        if attrs.has(field.type):
            yield from _dotted(getattr(table, field.name), f"{prefix}{field.name}.")
        else:
            yield prefix + field.name, getattr(table, field.name)


def process_operations(process: NodeProcess | None, health: Health) -> dict[str, Operation]:
    if process is None:
        return {"stop": _part_of_a_program, "reload": _part_of_a_program}
    return {"stop": process.stop, "reload": partial(process.reload, health)}


async def _part_of_a_program(call: Call, text: str | None = None, name: str = "") -> None:
    raise OverlayError("This node is part of another program; stop or restart that program.")
