"""Scenarios from TOML: the built-in ones, a user's files, and single keys set on top."""

import copy
import tomllib
from collections.abc import Callable, Mapping
from importlib.resources import files
from pathlib import Path
from typing import Any

from attrs import evolve

from overlay_agent.system.toml_table import TomlTable, parse_toml, read_toml, suggestion
from overlay_agent.system.user_files import plain_punctuation
from planner.errors import InputError
from sims.scenario import closed_worlds, faults, one_fault
from sims.scenario.limits import folded
from sims.scenario.model import Scenario
from sims.scenario.reading import read_scenario

# These are drawn from the seed.
_DRAWN: dict[str, Callable[[int], str]] = {
    "faults": lambda seed: _DRAWN["closed-faults" if closed_worlds.is_closed(seed) else "open-faults"](seed),
    "open-faults": faults.faults_text,
    "closed-faults": closed_worlds.closed_world_text,
    one_fault.NAME: one_fault.one_fault_text,
}
BUILT_IN = ("home", "mobile", "churn", "flaky-nats", "partition", "calls", "few-servers", *_DRAWN)
# Not scenario.toml, which is what a user's own file in the same folder may well be called.
SAVED_SCENARIO = "scenario-as-run.toml"


def built_in_text(name: str, seed: object = 1) -> str:
    name = name.strip().lower()
    if name in _DRAWN:
        return _DRAWN[name](TomlTable({"seed": seed}, name, "").get("seed", int))
    if name not in BUILT_IN:
        raise InputError(f"There is no built-in scenario {name!r:.60}; {suggestion(name, BUILT_IN)}")
    return (files("sims.scenario") / "builtin" / f"{name}.toml").read_text(encoding="utf-8")


def load_scenario(source: str | Mapping[str, Any], overrides: Mapping[str, Any] | None = None) -> Scenario:
    """A built-in scenario, a file, a result's folder, or the data of a file.

    `overrides` maps dotted keys, such as `churn.per_minute`, to values.
    """
    if isinstance(source, str):
        table = _find(source, (overrides or {}).get("seed", 1))
    else:
        table = TomlTable(dict(source), "scenario", "")
    name = Path(table.source).stem
    scenario = read_scenario(table, name, _find)
    if not overrides:
        return scenario
    data = copy.deepcopy(table.data)
    if "population" not in table and any(folded(key).startswith("population.") for key in overrides):
        data["population"] = dict(scenario.population)
    for key, value in overrides.items():
        _set(data, key, copy.deepcopy(value))
    changes = ", ".join(f"{key}={value}"[:80] for key, value in overrides.items())
    scenario = read_scenario(TomlTable(data, f"{name} with {changes}", ""), name, _find)
    return evolve(scenario, overrides=dict(overrides))


def parse_override(text: str) -> tuple[str, Any]:
    """`KEY=VALUE`, where the value is TOML, or else plain text such as 10m."""
    key, equals, value = (part.strip() for part in plain_punctuation(text).partition("="))
    if not (key and equals and value):
        raise InputError(f"{text!r:.60} is not KEY=VALUE; write it like churn.per_minute=0.1.")
    try:
        return key, tomllib.loads(f"value = {value}")["value"]
    except (ValueError, RecursionError):
        return key, value


def _find(source: str, seed: object = 1) -> TomlTable:
    name, path = source.strip().lower(), Path(source).expanduser()
    if name in BUILT_IN:
        return parse_toml(built_in_text(name, seed), name)
    if path.name == "summary.json" and path.is_file():
        path = path.parent
    if (path / SAVED_SCENARIO).is_file():
        path /= SAVED_SCENARIO
    if path.suffix or len(path.parts) > 1 or path.is_file():
        return read_toml(path)
    raise InputError(
        f"{source!r:.60} is neither a file nor a built-in scenario; {suggestion(name, BUILT_IN)}"
    )


def _set(data: dict[str, Any], dotted: str, value: Any) -> None:
    """In a list, such as `events`, an entry goes by its number from 0. A group also goes by its name."""
    place: Any = data
    parts = [part.strip(" \"'") for part in dotted.split(".")]
    for depth, part in enumerate(parts):
        key: Any = None
        if isinstance(place, dict):
            key = next((typed for typed in place if folded(typed) == folded(part)), part)
        elif isinstance(place, list):
            key = next(
                (n for n, entry in enumerate(place) if folded(part) in (str(n), _name_of(entry))), None
            )
        if key is None:
            raise InputError(f"Cannot set {dotted:.60}: {'.'.join(parts[:depth]):.60} has no {part!r:.60}.")
        if depth == len(parts) - 1:
            place[key] = value
        else:
            place = place[key] if isinstance(place, list) else place.setdefault(key, {})


def _name_of(entry: object) -> str | None:
    keys = entry if isinstance(entry, dict) else {}
    return next((folded(str(value)) for key, value in keys.items() if folded(key) == "name"), None)
