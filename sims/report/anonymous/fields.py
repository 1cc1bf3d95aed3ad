"""The allow-list: the outcomes and the fields of evidence that an anonymous report shows.

A field that is not listed here is dropped, and so is one whose value has a form that its filter refuses.
No filter returns text that it was given, but for the values of an enum.
"""

import re
from collections.abc import Callable, Iterable, Mapping
from typing import Any

from overlay_agent.base.decisions import Kind
from overlay_agent.base.decisions.home import HomeOutcome, LeavingCause
from overlay_agent.base.decisions.host import HostOutcome
from overlay_agent.base.decisions.nat import MtuOutcome, PortMappingOutcome
from overlay_agent.base.decisions.node import NodeOutcome
from overlay_agent.base.decisions.operation import OperationOutcome
from overlay_agent.base.decisions.path import PathOutcome, PathTransport
from overlay_agent.base.decisions.role import EvidenceOutcome, ListenerOutcome, MappingTrialOutcome
from overlay_agent.base.decisions.route import RouteOutcome
from overlay_agent.base.decisions.stream import Limit, ListingOutcome, StreamOutcome
from overlay_agent.base.decisions.traversal import TraversalOutcome
from overlay_agent.base.decisions.trust import TrustOutcome
from overlay_agent.nat.mtu.prober import Mechanism
from overlay_agent.nat.mtu.service import Support
from peers.refusal import RefusalCode
from peers.trust.denial import Denial
from planner.causes import Cause, Certainty
from planner.profile import Allocation, Dependence, NatType
from planner.role import Role, RoleCause, RoleSetting
from planner.role.terms import Basis
from planner.score import MoveCause
from planner.traversal.plan import Finding, Method, Obstacle, Technique
from planner.traversal.tables import PairClass
from planner.traversal.wording import advice_for
from sims.report.anonymous.stand_ins import StandIns

UNKNOWN = "unknown"

# Gives what may be shown of a value that is not None. Raises ValueError if nothing may.
Filter = Callable[[StandIns, Any], Any]

_ID = re.compile(r"[0-9a-f]{32}")
_SAMPLE = re.compile(r"(\d+) > (\S+) = (\S+)")


def _number(_: StandIns, value: Any) -> Any:
    """Or a truth value."""
    if not isinstance(value, int | float):
        raise ValueError
    return value


def _numbers(names: str) -> dict[str, Filter]:
    return dict.fromkeys(names.split(), _number)


def _words(*enums: Iterable[str]) -> frozenset[str]:
    return frozenset(str(each) for enum in enums for each in enum)


def _code(*enums: Iterable[str]) -> Filter:
    words = _words(*enums)

    def keep(_: StandIns, value: Any) -> Any:
        if not isinstance(value, str) or value not in words:
            raise ValueError
        return value

    return keep


def _replaced(stand_in: Callable[[StandIns, str], str]) -> Filter:
    def replace(stand_ins: StandIns, value: Any) -> str:
        if not isinstance(value, str):
            raise ValueError
        return stand_in(stand_ins, value)

    return replace


def _list(each: Filter) -> Filter:
    def keep(stand_ins: StandIns, values: Any) -> list[Any]:
        if not isinstance(values, list):
            raise ValueError
        return [each(stand_ins, value) for value in values]

    return keep


def _table(**filters: Filter) -> Filter:
    def keep(stand_ins: StandIns, values: Any) -> dict[str, Any]:
        if not isinstance(values, dict):
            raise ValueError
        kept = {}
        for name, value in values.items():
            if name in filters:
                try:
                    kept[name] = None if value is None else filters[name](stand_ins, value)
                except ValueError:
                    continue
        return kept

    return keep


def _member_id(stand_ins: StandIns, text: str) -> str:
    if not _ID.fullmatch(text):
        raise ValueError
    return stand_ins.member(text).id


def _sample(stand_ins: StandIns, text: str) -> str:
    """A local port, the observer that it sent to, and the address at which that saw it."""
    if not (found := _SAMPLE.fullmatch(text)):
        raise ValueError
    return f"{int(found[1])} > {stand_ins.address(found[2])} = {stand_ins.address(found[3])}"


_IP, _ADDRESS, _NAME = map(_replaced, (StandIns.ip, StandIns.address, StandIns.name))
_MEMBER_ID = _replaced(_member_id)
_ADDRESSES = _list(_ADDRESS)
_DEPENDENCE = _code(Dependence)
_TRANSPORT = _code(PathTransport)

_FINDINGS: dict[str, Filter] = {
    **_numbers(
        "udp nat delta delta_confidence drift hairpin alg fragments lifetime_s inbound_refreshes path_mtu"
    ),
    **dict.fromkeys(("mapping", "filtering", "likely_mapping", "likely_filtering"), _DEPENDENCE),
    **dict.fromkeys(("mapping_ruled_out", "filtering_ruled_out"), _list(_DEPENDENCE)),
    "type": _code(NatType),
    "mapped": _ADDRESS,
    "allocation": _code(Allocation),
    "port_range": _list(_number),
    "public_ips": _list(_IP),
}
_PROFILE = {**_FINDINGS, "unknown": _table(**dict.fromkeys(_FINDINGS, lambda *_: "the reason is left out"))}
_DIAGNOSIS = {"cause": _code(Cause), "certainty": _code(Certainty), "other_causes": _list(_code(Cause))}
_RATES = _numbers("attempts successes rate low high threshold")
_QUALITY = _table(**_numbers("rtt_s loss bytes_per_s busy"))
_WAY = _table(**_numbers("rtt_ms bytes_per_s loss"))
_ROUND = {
    **_numbers("family round leader chance packets mappings"),
    "class": _code(PairClass),
    "method": _code(Method),
    "technique": _code(Technique),
    "obstacle": _code(Obstacle),
}
_ROLE_INPUT = _table(
    **_numbers("provisional uptime_s role_since_s failures failed_at_s clients max_clients busy neighbours"),
    **_numbers("relayed_bytes_per_s line_bytes_per_s neighbour_clients known_supernodes founding"),
    **_numbers("stranded_at_s was_supernode"),
    role=_code(Role),
    nat=_code(NatType),
    rechecks=_list(_number),
    roles=_table(**_numbers("threshold hysteresis window_s backoff_s"), basis=_code(Basis)),
    audit=_table(**_numbers("ended_s attempts successes voters reached census repeated")),
    reach=_table(
        **_numbers("claimed loopback hidden keeps_port ports_differ opened udp translated"),
        **_numbers("mapping_depends filtering_depends"),
        address=_ADDRESS,
        mapping=_DEPENDENCE,
        filtering=_DEPENDENCE,
    ),
)

_EVIDENCE: Mapping[str, Filter] = {
    Kind.NODE: _table(
        **_numbers("port_mapping gap_s family port other_port own_seq found_seq dropped expires"),
        **_DIAGNOSIS,
        families=_list(_number),
        address=_ADDRESS,
        addresses=_ADDRESSES,
        member=_MEMBER_ID,
        admin=_MEMBER_ID,
        denial=_code(Denial),
    ),
    Kind.NAT: _table(
        **_PROFILE,
        **_numbers("family sent lost filter_tries"),
        helper=_NAME,
        servers=_ADDRESSES,
        arrived_from=_ADDRESSES,
        samples=_list(_replaced(_sample)),
    ),
    Kind.ROLE: _table(
        **_RATES,
        **_numbers("provisional census retry_s"),
        cause=_code(RoleCause),
        previous=_code(Role),
        setting=_code(RoleSetting),
        previous_setting=_code(RoleSetting),
        address=_ADDRESS,
        input=_ROLE_INPUT,
    ),
    Kind.ROLE_EVIDENCE: _table(**_RATES),
    Kind.HOME: _table(
        transport=_TRANSPORT,
        address=_ADDRESS,
        cause=_code(LeavingCause),
        code=_code(RefusalCode),
        measured=_QUALITY,
        other=_QUALITY,
    ),
    Kind.PLAN: _table(**_ROUND, nat=_table(**_PROFILE), peer_nat=_table(**_PROFILE)),
    Kind.TRAVERSAL: _table(
        **_ROUND,
        **_DIAGNOSIS,
        **_numbers("sockets seconds rounds retry_in_s"),
        address=_ADDRESS,
        finding=_code(Finding),
    ),
    Kind.PATH: _table(
        address=_ADDRESS,
        transport=_TRANSPORT,
        rtt_ms=_number,
        via=_NAME,
        via_id=_MEMBER_ID,
        instead_of=_ADDRESS,
        cause=_code(MoveCause),
        left=_WAY,
        taken=_WAY,
    ),
    Kind.ROUTE: _table(
        **_DIAGNOSIS,
        **_numbers("bytes supernodes"),
        address=_ADDRESS,
        addresses=_ADDRESSES,
        old_id=_MEMBER_ID,
        new_id=_MEMBER_ID,
        code=_code(RefusalCode),
        seen=_table(
            **_numbers("timeout_s has_address in_overlay hears_others hears_faintly line_rtt_s peer_rtt_s"),
            **_numbers("has_record has_home home_sees_it homeless"),
        ),
    ),
    Kind.MTU: _table(
        **_numbers("path_mtu max_datagram probes icmp_mtu"),
        address=_ADDRESS,
        mechanism=_code(Mechanism),
        support=_code(Support),
    ),
    Kind.PORT_MAPPING: _table(
        protocol=_code(("pcp", "nat-pmp", "upnp")), external=_ADDRESS, gateway=_IP, attempts=_number
    ),
    Kind.STREAM: _table(
        **_numbers("streams bytes_per_s loss"),
        service=_replaced(StandIns.service),
        transport=_TRANSPORT,
        listen=_ADDRESS,
        to=_NAME,
        limit=_code(Limit),
    ),
}
OUTCOMES: Mapping[str, frozenset[str]] = {
    Kind.NODE: _words(
        NodeOutcome, HostOutcome, OperationOutcome, ListenerOutcome, ListingOutcome, TrustOutcome
    ),
    Kind.NAT: _words(NatType),
    Kind.ROLE: _words(Role),
    Kind.ROLE_EVIDENCE: _words(EvidenceOutcome),
    Kind.HOME: _words(HomeOutcome),
    Kind.PLAN: _words(Method),
    Kind.TRAVERSAL: _words(TraversalOutcome),
    Kind.PATH: _words(PathOutcome),
    Kind.ROUTE: _words(RouteOutcome),
    Kind.MTU: _words(MtuOutcome),
    Kind.PORT_MAPPING: _words(PortMappingOutcome, MappingTrialOutcome),
    Kind.STREAM: _words(StreamOutcome),
}


def allowed_evidence(kind: str, evidence: dict[str, Any], stand_ins: StandIns) -> dict[str, Any]:
    """`kind` is one that `OUTCOMES` has."""
    kept: dict[str, Any] = _EVIDENCE[kind](stand_ins, evidence)
    if obstacle := kept.get("obstacle"):
        kept["advice"] = list(advice_for(Obstacle(obstacle), assumed=bool(evidence.get("assumptions"))))
    return kept
