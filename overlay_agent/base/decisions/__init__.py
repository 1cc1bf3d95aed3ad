"""Decisions with their evidence, and the recorder that services write them to.

A service logs an `Entry`, which is a frozen class for one shape of row, with a sentence for people. The
`Recorder` turns it into a `Decision` of plain JSON data and passes that to each sink: the log on disk, the
API's events, the simulator's scores. `log/entries.py` reads stored rows back into the same classes.

The names of an entry's fields are thus a stored format. A field that is renamed or added needs a rule there
for older rows, and a filter in the anonymous report, which drops what it does not know.
"""

from collections.abc import Callable, Mapping
from enum import Enum, StrEnum
from typing import Any, ClassVar, Protocol

import attrs
from attrs import frozen

from overlay_agent.base.bugs import report_bug
from planner.address import Address


class Kind(StrEnum):
    NODE = "node"
    NAT = "nat"
    ROLE = "role"
    ROLE_EVIDENCE = "role-evidence"
    HOME = "home"
    PLAN = "plan"
    TRAVERSAL = "traversal"
    PATH = "path"
    ROUTE = "route"
    MTU = "mtu"
    PORT_MAPPING = "port-mapping"
    STREAM = "stream"


@frozen(kw_only=True)
class Decision:
    """`node` and `peer` are ids in hex; `time` is seconds since 1970; `evidence` is plain JSON data."""

    time: float
    node: str
    node_name: str
    kind: Kind
    peer: str | None
    peer_name: str | None
    outcome: str
    reason: str
    evidence: Mapping[str, Any]


DecisionSink = Callable[[Decision], None]


@frozen
class Entry:
    """One shape of decision. The modules beside this one have those of each kind.

    `outcome` is a member of the kind's own enum, as a class variable or a field. All other fields are the
    evidence. One that has a default is left out while it holds it, and `class_` is written as `class`.
    A field named `diagnosis` is written as `cause`, `certainty`, `other_causes` and `settled_by`.
    """

    kind: ClassVar[Kind]

    def evidence(self) -> dict[str, Any]:
        evidence = _fields_of(self)
        evidence.pop("outcome", None)
        if found := evidence.pop("diagnosis", None):
            evidence |= {
                "cause": found["cause"],
                "certainty": found["certainty"],
                "other_causes": found.get("others", []),
                "settled_by": found.get("settled_by"),
            }
        return evidence


_JSON_SCALARS = frozenset((str, int, float, bool, type(None)))


def _fields_of(instance: Any) -> dict[str, Any]:
    return {
        field.name.removesuffix("_"): _plain(value)
        for field in attrs.fields(type(instance))
        if (value := getattr(instance, field.name)) != field.default
    }


def _plain(value: object) -> Any:
    if type(value) in _JSON_SCALARS:
        return value
    if isinstance(value, Address):
        return str(value)
    if isinstance(value, Enum):
        return value.value
    if isinstance(value, bytes):
        return value.hex()
    if isinstance(value, tuple | list):
        return [_plain(each) for each in value]
    if isinstance(value, Mapping):
        return {key: _plain(each) for key, each in value.items()}
    return _fields_of(value) if attrs.has(type(value)) else value


class _Loggable(Protocol):
    @property
    def kind(self) -> Kind: ...

    @property
    def outcome(self) -> StrEnum: ...

    def evidence(self) -> dict[str, Any]: ...


class Named(Protocol):
    @property
    def id(self) -> bytes: ...

    @property
    def name(self) -> str: ...


class Recorder:
    """Stamps one node's decisions and passes them to each sink. A sink must not block."""

    def __init__(self, node_id: bytes, node_name: str, wall: Callable[[], float]) -> None:
        self._id = node_id.hex()
        self._name = node_name
        self._wall = wall
        self.sinks: list[DecisionSink] = []

    def log(self, entry: _Loggable, reason: str, peer: Named | None = None) -> None:
        decision = Decision(
            time=self._wall(),
            node=self._id,
            node_name=self._name,
            kind=entry.kind,
            peer=peer.id.hex() if peer else None,
            peer_name=peer.name if peer else None,
            outcome=str(entry.outcome),
            reason=reason,
            evidence=entry.evidence(),
        )
        for sink in tuple(self.sinks):
            try:
                sink(decision)
            except Exception as error:
                report_bug(error)
