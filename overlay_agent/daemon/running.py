"""A node on the real machine, with its state folder, decision log and control socket."""

import logging
import os
from collections.abc import AsyncIterator, Iterable
from contextlib import AsyncExitStack, asynccontextmanager
from functools import partial
from importlib.metadata import version
from pathlib import Path

import trio
from attrs import evolve

from overlay_agent.base.bugs import bug_handler
from overlay_agent.base.decisions import DecisionSink
from overlay_agent.base.decisions.operation import OperationEntry, OperationOutcome
from overlay_agent.base.memory_storage import MemoryStorage
from overlay_agent.base.storage import Storage
from overlay_agent.base.tasks import open_background
from overlay_agent.daemon.control import server
from overlay_agent.daemon.control.operations import operations
from overlay_agent.daemon.control.process import NodeProcess
from overlay_agent.daemon.health import Health
from overlay_agent.daemon.upkeep import Upkeep
from overlay_agent.link.tcp.proxy import choose_proxy
from overlay_agent.log.schema import FILE_NAME as LOG_FILE
from overlay_agent.node import NodeCore
from overlay_agent.overlay.membership import IDENTITY_FILE, OVERLAY_FILE
from overlay_agent.settings import Settings
from overlay_agent.system.host import open_system_host
from overlay_agent.system.log_writer import open_decision_log
from overlay_agent.system.state_folder import open_state_folder
from planner.role import PolicyFunction

# Streams get up to ten seconds to drain, and clients two to move. The packaged unit waits 20 s.
LEAVE_TIMEOUT_S = 15.0
_logger = logging.getLogger(__name__)


@asynccontextmanager
async def running_node(
    settings: Settings,
    state: Path | None,
    *,
    control: bool = True,
    upkeep: Upkeep | None = None,
    sinks: Iterable[DecisionSink] = (),
    role_policy: PolicyFunction | None = None,
    process: NodeProcess | None = None,
) -> AsyncIterator[NodeCore]:
    """Gives a started node, which leaves the overlay in good order however the block ends.

    Without `state` nothing is kept, and there is no control socket. Trouble that the node
    outlives goes to `logging`. A lone error leaves the block as itself, not in an ExceptionGroup.
    """
    stop = trio.Event()

    async def live(task_status: trio.TaskStatus[NodeCore]) -> None:
        # Shielded: the hand-over needs the node's sockets and timers after the caller is cancelled.
        with trio.CancelScope(shield=True):
            async with AsyncExitStack() as stack:
                node = await _start(
                    stack, settings, state, control, upkeep or Upkeep(), list(sinks), role_policy, process
                )
                task_status.started(node)
                await stop.wait()
                with trio.move_on_after(LEAVE_TIMEOUT_S):
                    await node.leave()

    await trio.lowlevel.checkpoint()
    async with open_background() as nursery:
        try:
            with trio.CancelScope(shield=True):
                node = await nursery.start(live)
            yield node
        finally:
            stop.set()


async def _start(
    stack: AsyncExitStack,
    settings: Settings,
    state: Path | None,
    control: bool,
    upkeep: Upkeep,
    sinks: list[DecisionSink],
    role_policy: PolicyFunction | None,
    process: NodeProcess | None,
) -> NodeCore:
    health = Health(await trio.to_thread.run_sync(version, "overlay-agent"))
    bug_handler.set(health.on_error)
    storage: Storage = MemoryStorage(upkeep.inbox)
    folder = None
    if state is not None:
        storage = folder = await stack.enter_async_context(open_state_folder(state, upkeep.inbox))
        health.log = await stack.enter_async_context(
            open_decision_log(state / LOG_FILE, max_bytes=upkeep.log.max_bytes, warn=_logger.warning)
        )
        sinks.append(health.log)
    host = await stack.enter_async_context(open_system_host(health.on_error))
    settings = evolve(settings, proxy=choose_proxy(settings.proxy, os.environ, _logger.warning))
    node = NodeCore(settings, host, storage, sinks, role_policy=role_policy, transient=state is None)
    node.problems.watch(health.problem)
    if folder is not None:
        for part in (folder, folder.inbox, health.log):
            node.problems.watch(partial(getattr, part, "problem"))
        folder.on_failure = partial(node.recorder.log, OperationEntry(OperationOutcome.STORAGE_FAILED))
        # No one may hear of a key, or of a secret, that a crash would take back.
        await folder.flush(IDENTITY_FILE, OVERLAY_FILE)
    nursery = await stack.enter_async_context(open_background())
    if upkeep.metrics is not None:
        from overlay_agent.daemon.metrics import serve_metrics  # slow to load, and seldom used

        await nursery.start(serve_metrics, upkeep.metrics, node, health)
    await nursery.start(node.run)
    if folder is not None and control:
        await nursery.start(server.serve, folder, node, operations(health, process), upkeep)
    return node
