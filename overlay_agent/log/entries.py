"""Stored rows, read back as the entries that services log.

A row's evidence is JSON that any version may have written, that the anonymous report may have thinned out, or
that a disk may have damaged. This module is the only one that deals with that, so `why` sees typed entries:

1. `_upgrade` gives a row of an older version what this version would have logged.
2. `_structure` reads each field by its annotation. One that is missing or unreadable takes its default, or
   else is blank: zero, empty, or None. One bad value thus never costs the rest of its row.
"""

from collections.abc import Iterable, Mapping
from contextlib import suppress
from enum import StrEnum
from typing import Any, Generic, Literal, TypeVar, get_args, get_origin

import attrs
import cattrs
from attrs import frozen

from overlay_agent.base.decisions import Entry, Kind, home, host, nat, node, path, role, route, traversal
from overlay_agent.base.decisions.stream import Limited, StreamOutcome
from overlay_agent.base.errors import InputError
from overlay_agent.log.query import Row
from planner.address import Address, Family
from planner.causes import Cause, Certainty, Diagnosis
from planner.diagnosis import diagnose_punch
from planner.profile import NatProfile
from planner.profile_json import profile_from_json
from planner.role import RoleCause

E = TypeVar("E", bound=Entry, covariant=True)
Evidence = dict[str, Any]

# The rows that `why` reads, by kind and outcome. None stands for every other outcome of that kind.
_SHAPES: Mapping[tuple[str, str | None], type[Entry]] = {
    (Kind.NODE, node.NodeOutcome.STARTED): node.Started,
    (Kind.NODE, node.NodeOutcome.STOPPED): node.Stopped,
    (Kind.NODE, host.HostOutcome.CLONED): host.Cloned,
    (Kind.NAT, None): nat.NatVerdict,
    (Kind.MTU, None): nat.MtuMeasured,
    (Kind.PORT_MAPPING, role.MappingTrialOutcome.CONFIRMED): role.MappingTried,
    (Kind.PORT_MAPPING, role.MappingTrialOutcome.UNCONFIRMED): role.MappingTried,
    (Kind.PORT_MAPPING, None): nat.RouterAnswer,
    (Kind.ROLE, None): role.RoleTaken,
    (Kind.ROLE_EVIDENCE, role.EvidenceOutcome.POLICY_FAILED): role.PolicyFailed,
    (Kind.ROLE_EVIDENCE, None): role.EvidenceNoted,
    (Kind.HOME, home.HomeOutcome.ATTACHED): home.HomeAttached,
    (Kind.HOME, home.HomeOutcome.REFUSED): home.HomeRefused,
    (Kind.HOME, None): home.HomeReleased,
    (Kind.PLAN, None): traversal.RoundPlanned,
    (Kind.TRAVERSAL, traversal.TraversalOutcome.DIRECT): traversal.RoundOpened,
    (Kind.TRAVERSAL, traversal.TraversalOutcome.FAILED): traversal.RoundMissed,
    # An `AttemptUnanswered` reads as one of these whose round is blank.
    (Kind.TRAVERSAL, traversal.TraversalOutcome.RELAYED): traversal.AttemptGivenUp,
    (Kind.PATH, path.PathOutcome.DIRECT): path.OnPath,
    (Kind.PATH, path.PathOutcome.RELAYED): path.OnRelay,
    (Kind.PATH, path.PathOutcome.LOST): path.NoPath,
    (Kind.PATH, path.PathOutcome.CLOSED): path.SessionEnded,
    (Kind.STREAM, StreamOutcome.LIMITED): Limited,
    (Kind.ROUTE, route.RouteOutcome.FALLBACK): route.Fallback,
    (Kind.ROUTE, route.RouteOutcome.NO_WAY_IN): route.NoWayIn,
    (Kind.ROUTE, route.RouteOutcome.UNREACHABLE): route.Unanswered,
    (Kind.ROUTE, route.RouteOutcome.REFUSED): route.MessageRefused,
    (Kind.ROUTE, route.RouteOutcome.REACHED): route.ReachedAgain,
}
_BLANKS: Mapping[Any, Any] = {bool: False, int: 0, float: 0.0, tuple: (), Mapping: {}, Family: Family.IPV4}
_UNRECORDED = Diagnosis(RoleCause.UNRECORDED, Certainty.UNKNOWN)
_UNDIAGNOSED_SILENCE = Diagnosis(Cause.PEER_GONE, Certainty.UNKNOWN, (Cause.PARTITION, Cause.SLOW_LINE))


@frozen
class Logged(Row, Generic[E]):
    entry: E


def read_entries(rows: Iterable[Row]) -> list[Logged[Entry]]:
    """Takes rows oldest first, and leaves out those of a shape that `why` does not read."""
    read: list[Logged[Entry]] = []
    for row in rows:
        if isinstance(row, Logged):
            read.append(row)
        elif shape := _SHAPES.get((row.kind, row.outcome)) or _SHAPES.get((row.kind, None)):
            shape, evidence = _upgrade(shape, row, read)
            entry = _structure({"outcome": row.outcome, **evidence}, shape)
            read.append(Logged(**attrs.asdict(row, recurse=False), entry=entry))
    return read


def only(shape: type[E], rows: Iterable[Logged[Any]]) -> list[Logged[E]]:
    return [row for row in rows if isinstance(row.entry, shape)]


def profile_in(evidence: Mapping[str, Any] | None) -> NatProfile:
    try:
        return profile_from_json(evidence)
    except InputError:
        return NatProfile()


def _upgrade(shape: type[Entry], row: Row, earlier: list[Logged[Entry]]) -> tuple[type[Entry], Evidence]:
    """Also gathers the fields that an entry spreads over its row: a diagnosis, and a NAT's profile."""
    found = row.evidence
    match shape:
        case nat.NatVerdict:
            return shape, found | {"profile": profile_in(found), "survey": found}
        case host.Cloned | route.NoWayIn:
            found["diagnosis"] = _diagnosis_in(found) or _UNRECORDED
        case route.Unanswered:
            found["diagnosis"] = _diagnosis_in(found) or _UNDIAGNOSED_SILENCE
        case traversal.AttemptGivenUp:
            found["diagnosis"] = _diagnosis_in(found) or _diagnose_old_punch(row, earlier)
        case role.RoleTaken if found.get("cause") not in list(RoleCause):
            found["cause"] = RoleCause.UNRECORDED
        case path.OnRelay if "via_id" not in found and (via := found.get("via")):
            # `via` was a name or an id by turns, and could be one of the pair itself.
            if via in (row.node, row.node_id, row.peer, row.peer_id):
                if row.reason.endswith("stopped answering."):
                    return path.NoPath, {}
                found["via"] = None
            elif len(str(via)) == len(row.node_id):
                found |= {"via": None, "via_id": via}
    return shape, found


def _diagnosis_in(found: Evidence) -> Diagnosis | None:
    """None if the row has none, or has a cause that only a newer version knows."""
    cause = _value(found.get("cause"), Cause)
    if cause is None:
        return None
    others = [_value(each, Cause) for each in _value(found.get("other_causes"), tuple[str, ...]) or ()]
    certainty = _value(found.get("certainty"), Certainty) or Certainty.UNKNOWN
    return Diagnosis(cause, certainty, tuple(filter(None, others))[:2], _value(found.get("settled_by"), str))


def _diagnose_old_punch(row: Row, earlier: list[Logged[Entry]]) -> Diagnosis:
    found, plans = row.evidence, only(traversal.RoundPlanned, earlier)[-1:]
    nats = [profile_in(each) for plan in plans for each in (plan.entry.nat, plan.entry.peer_nat)]
    return diagnose_punch(_value(found.get("finding") or found.get("obstacle"), str), nats, row.peer or "")


def _structure(evidence: Evidence, shape: type[E]) -> E:
    values = {}
    for field in attrs.fields(shape):
        value = _value(evidence.get(field.name.removesuffix("_")), field.type)
        if value is not None:
            values[field.alias] = value
        elif field.default is attrs.NOTHING:
            values[field.alias] = _BLANKS.get(get_origin(field.type) or field.type)
    return shape(**values)


def _value(value: object, kind: Any) -> Any:
    """None if it is missing, or is not of that type."""
    if value is not None:
        with suppress(ValueError, TypeError, AttributeError, OverflowError):
            return _CONVERTER.structure(value, kind)
    return None


def _address(text: str, _: type) -> Address:
    ip, _colon, port = text.rpartition(":")
    return Address(ip.strip("[]"), int(port))


def _is_literal(kind: object) -> bool:
    return get_origin(kind) is Literal


def _literal(value: object, kind: Any) -> Any:
    choices = get_args(kind)
    return choices[choices.index(value)]


_CONVERTER = cattrs.Converter(detailed_validation=False)
_CONVERTER.register_structure_hook_func(attrs.has, _structure)
_CONVERTER.register_structure_hook_func(_is_literal, _literal)
_CONVERTER.register_structure_hook(Address, _address)
_CONVERTER.register_structure_hook(bytes, lambda text, _: bytes.fromhex(text))
# `_upgrade` has read these already.
_CONVERTER.register_structure_hook_func(lambda kind: kind in (Diagnosis, NatProfile), lambda value, _: value)
# A field that is declared as any StrEnum holds a code of a higher layer, which stays text.
_CONVERTER.register_structure_hook(StrEnum, lambda value, kind: value if kind is StrEnum else kind(value))
