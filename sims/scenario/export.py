"""A scenario as plain data and as TOML, from which it reads back the same."""

from collections.abc import Iterator, Mapping
from decimal import Decimal
from enum import Enum
from typing import Any

import attrs
import tomli_w

from overlay_agent.settings import Settings
from sims.scenario.model import Group, Scenario
from sims.scenario.reading import VERSION


def definition(scenario: Scenario) -> dict[str, Any]:
    """Every key, defaults included. A policy holds what differs from the node's defaults."""
    data = {"version": VERSION, **_plain(attrs.evolve(scenario, policy=Settings(), groups=(), overrides={}))}
    data |= {
        "policy": _differences(scenario.policy, Settings()),
        "groups": [_group(group, scenario) for group in scenario.groups],
        "overrides": None,
        # So that an open scenario compares as equal with a result that lacks the key.
        "closed": scenario.closed or None,
    }
    if scenario.peers is None:
        del data["population"]
    return {key: value for key, value in data.items() if value not in (None, [], {})}


def to_toml(scenario: Scenario) -> str:
    return tomli_w.dumps(definition(scenario))


def changed(scenario: Scenario) -> dict[str, Any]:
    """Dotted keys: what was set on top of the file, and what its policy changes of the node's defaults."""
    overrides = {key: _plain(value) for key, value in scenario.overrides.items() if key != "seed"}
    return overrides | dict(_dotted(_differences(scenario.policy, Settings()), "policy."))


def _group(group: Group, scenario: Scenario) -> dict[str, Any]:
    """Only what differs from the scenario's own, so that a later `--set sites.KEY` still reaches it."""
    inherited = Group(
        name=group.name,
        count=group.count,
        nat=group.nat,
        latency=scenario.latency,
        sites=scenario.sites,
        churn=scenario.churn,
        policy=scenario.policy,
    )
    own = _differences(group, inherited)
    return {"name": group.name, "count": group.count, "nat": dict(group.nat), **own.pop("sites", {}), **own}


def _differences(value: Any, base: Any) -> dict[str, Any]:
    return {
        field.alias: _differences(ours, theirs) if attrs.has(type(theirs)) else _plain(ours)
        for field in attrs.fields(type(value))
        if field.init and (ours := getattr(value, field.name)) != (theirs := getattr(base, field.name))
    }


def _plain(value: Any) -> Any:
    if attrs.has(type(value)):
        value = {field.alias: getattr(value, field.name) for field in attrs.fields(type(value)) if field.init}
    if isinstance(value, Mapping):
        return {key: _plain(each) for key, each in value.items() if each is not None}
    if isinstance(value, tuple) and len(value) == 1 and isinstance(value[0], float):
        return _plain(value[0])
    # A duration cannot be read with an exponent.
    if isinstance(value, float) and "e-" in repr(value):
        return f"{Decimal(repr(value)):f}"
    if isinstance(value, tuple | list):
        return [_plain(each) for each in value]
    if isinstance(value, Enum):
        return value.value if isinstance(value.value, str) else value.name.lower()
    return value


def _dotted(data: Mapping[str, Any], prefix: str) -> Iterator[tuple[str, Any]]:
    for key, value in data.items():
        if isinstance(value, Mapping):
            yield from _dotted(value, f"{prefix}{key}.")
        else:
            yield prefix + key, value
