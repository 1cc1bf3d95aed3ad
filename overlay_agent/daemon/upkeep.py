"""The settings that only a real machine has."""

from pathlib import Path

from attrs import field, frozen
from attrs.validators import ge

from overlay_agent.base.inbox_limits import InboxLimits
from overlay_agent.daemon.control.operators import Operator
from overlay_agent.log.store import DEFAULT_MAX_BYTES, SMALLEST_MAX_BYTES
from planner.address import Address


@frozen(kw_only=True)
class LogLimits:
    max_bytes: int = field(default=DEFAULT_MAX_BYTES, validator=ge(SMALLEST_MAX_BYTES))


@frozen(kw_only=True)
class Upkeep:
    metrics: Address | None = None
    # Who may use the node besides its own user and root.
    operator: tuple[Operator, ...] = ()
    # A second place for the control socket, for when the state folder is out of others' reach.
    socket_folder: Path | None = None
    inbox: InboxLimits = field(factory=InboxLimits)
    log: LogLimits = field(factory=LogLimits)
