"""A scenario from what real nodes measured: their NATs, their bindings' lifetimes and their round trips."""

from collections import Counter
from collections.abc import Iterable, Sequence
from contextlib import suppress
from pathlib import Path
from typing import Any

from attrs import Factory, define, evolve

from overlay_agent.base.decisions import Kind
from overlay_agent.log.query import Query, Row
from overlay_agent.log.reader import LogReader
from planner.errors import InputError
from planner.nat_spec import format_nat_spec
from planner.profile import Allocation, Dependence, NatProfile, NatType
from planner.profile_json import profile_from_json
from planner.scope import is_private
from sims.scenario.limits import MAX_COMPETING, MAX_LATENCY_S, MAX_LIFETIME_S

# A round trip crosses each of the two sites' links twice.
LINKS_IN_A_ROUND_TRIP = 4


@define
class _Measured:
    """The latest that one node found out about each thing."""

    profile: NatProfile = Factory(NatProfile)
    lifetime_s: float | None = None
    hairpin: bool | None = None
    ipv6: bool = False
    # The least to each address: more is a queue, and not the distance.
    rtt_ms: dict[str, float] = Factory(dict)


def measured_scenario(logs: Sequence[Path]) -> dict[str, Any]:
    """As the data of a file. What no node measured keeps its default, and the description says so."""
    nodes: dict[str, _Measured] = {}
    with LogReader(logs) as reader:
        for row in reader.rows(Query(kinds=(Kind.NODE, Kind.NAT, Kind.PATH, Kind.HOME))):
            _take(nodes.setdefault(row.node_id, _Measured()), row)
    measured = list(nodes.values())
    kinds = Counter(kind for each in measured if (kind := _spelling(each.profile)))
    if not kinds:
        raise InputError(
            "No node in these logs has measured its NAT. Give the logs of nodes that have joined an overlay."
        )
    hairpins = [each.hairpin for each in measured if each.hairpin is not None]
    drifts = [each.profile.drift for each in measured if each.profile.drift is not None]
    sites = {
        "lifetime": _span((each.lifetime_s for each in measured if each.lifetime_s), 1, MAX_LIFETIME_S),
        "hairpin": round(sum(hairpins) / len(hairpins), 3) if hairpins else None,
        "competing": _span(drifts, 0, MAX_COMPETING),
        "ipv6": round(sum(each.ipv6 for each in measured) / len(measured), 3),
    }
    latency = _span((ms / 1000 / LINKS_IN_A_ROUND_TRIP for ms in _round_trips(measured)), 0, MAX_LATENCY_S)
    unmeasured = [key for key, value in {"latency": latency, **sites}.items() if value is None]
    notes = [f"From the logs of {len(measured):,} node{'s' * (len(measured) != 1)}."]
    if guessed := sum(
        each.profile.type is NatType.UNKNOWN and bool(_spelling(each.profile)) for each in measured
    ):
        notes.append(
            f"{guessed:,} knew the NAT only in part, and got the likeliest or else the strictest that fits."
        )
    if unknown := len(measured) - kinds.total():
        notes.append(f"{unknown:,} knew nothing of the NAT, and got one like the others'.")
    if "open" not in kinds:
        notes.append("None found itself open, so an open founder is added.")
    notes.append(
        f"Not measured, and left as by default: {', '.join([*unmeasured, 'loss', 'lines', 'churn'])}."
    )
    return {
        "name": "from-logs",
        "description": " ".join(notes),
        "peers": len(measured) + ("open" not in kinds),
        **({"latency": latency} if latency else {}),
        "population": {"open": 1} | dict(kinds.most_common()),
        "sites": {key: value for key, value in sites.items() if value is not None},
    }


def _take(node: _Measured, row: Row) -> None:
    evidence = row.evidence
    if row.kind == Kind.NAT:
        # A row that a later version wrote, or that is damaged, tells nothing.
        with suppress(InputError):
            profile = profile_from_json(evidence)
            if evidence.get("family") == 6:
                node.ipv6 = node.ipv6 or profile.mapped is not None
                return
            # A test that fails, as when the node stops or its hub is away, does not undo the one before.
            if profile.nat is not None or (profile.udp is False and node.profile.nat is None):
                node.profile = profile
            node.lifetime_s = profile.lifetime_s or node.lifetime_s
            node.hairpin = node.hairpin if profile.hairpin is None else profile.hairpin
    elif isinstance(rtt := evidence.get("rtt_ms"), int | float) and isinstance(
        address := evidence.get("address"), str
    ):
        node.rtt_ms[address] = min(rtt, node.rtt_ms.get(address, rtt))


def _spelling(profile: NatProfile) -> str | None:
    if profile.type is NatType.UNKNOWN and profile.nat is not None:
        mapping = profile.likely_mapping
        if mapping is Dependence.UNKNOWN:
            keeps_ports = not profile.nat or profile.allocation is Allocation.PRESERVING
            mapping = profile.possible_mappings[0 if keeps_ports else -1]
        filtering = profile.likely_filtering
        if filtering is Dependence.UNKNOWN:
            filtering = profile.possible_filterings[-1]
        profile = evolve(profile, mapping=mapping, filtering=filtering)
    return None if profile.type is NatType.UNKNOWN else format_nat_spec(profile)


def _round_trips(nodes: Sequence[_Measured]) -> list[float]:
    """Those on a LAN say nothing of the way to the core, so they count only if there are no others."""
    every = [each for node in nodes for each in node.rtt_ms.items()]
    far = []
    for address, ms in every:
        with suppress(ValueError):
            far += [] if is_private(address.rpartition(":")[0].strip("[]")) else [ms]
    return far or [ms for _, ms in every]


def _span(values: Iterable[float], least: float, most: float) -> list[float] | None:
    ordered = sorted(round(min(most, max(least, float(value))), 4) for value in values)
    return [ordered[0], ordered[-1]] if ordered else None
