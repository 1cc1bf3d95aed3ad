"""From a TOML table to a scenario, with errors that name the line."""

from collections.abc import Callable
from typing import Any

from attrs import evolve, fields_dict

from overlay_agent.system.toml_table import TomlTable
from planner.errors import InputError
from sims.network import nat_model
from sims.scenario.closed_keys import check_closed
from sims.scenario.consistency import PEER_NAME, check_whole
from sims.scenario.event import Who
from sims.scenario.limits import MAX_GROUPS
from sims.scenario.model import OTHERS, Group, Scenario, Sites

VERSION = 1
# Built-in populations, which another population may name as a part of itself.
MIXES = ("home", "mobile")
# Each peer gets these from the simulator, so no policy can set them for all.
PER_PEER_SETTINGS = (
    "name",
    "listen",
    "advertise",
    "join",
    "stun",
    "expose",
    "forward",
    "port_mapping",
    "proxy",
)

_KEYS = ("version", *(key for key in fields_dict(Scenario) if key != "overrides"))
_SITE_KEYS = tuple(fields_dict(Sites))
_GROUP_KEYS = tuple(key for key in fields_dict(Group) if key != "sites")

# The table of a built-in scenario, by its name.
BuiltIn = Callable[[str], TomlTable]


def read_scenario(table: TomlTable, name: str, built_in: BuiltIn) -> Scenario:
    if table.get("version", int, VERSION) != VERSION:
        raise table.error("version", f"this overlay-agent reads scenarios of version {VERSION}; upgrade it.")
    table.check_keys(_KEYS)
    _check_policy(table)
    shared = table.without(*(key for key in _KEYS if key not in ("latency", "sites", "churn", "policy")))
    population = _shares(table if "population" in table else built_in("home"), "population", built_in)
    inherited = shared.structure(Scenario, Scenario(name=name, population=population))
    groups = _groups(table, inherited.all_groups[0], built_in)
    only_groups = bool(groups) and "peers" not in table
    if only_groups and "population" in table and all("nat" in each for each in table.tables("groups")):
        raise table.error("population", "no peer has this population; give `peers` too, or remove it.")
    scenario = table.without("version", "population", "groups").structure(Scenario, inherited)
    scenario = evolve(scenario, groups=groups, peers=None if only_groups else scenario.peers)
    check_whole(scenario, table)
    check_closed(scenario, table)
    return scenario


def _groups(scenario: TomlTable, inherited: Group, built_in: BuiltIn) -> tuple[Group, ...]:
    tables = scenario.tables("groups")
    if len(tables) > MAX_GROUPS:
        raise scenario.error("groups", f"groups are over the limit of {MAX_GROUPS:,}.")
    groups: dict[str, Group] = {}
    for number, table in enumerate(tables):
        table.check_keys((*_GROUP_KEYS, *_SITE_KEYS))
        _check_policy(table)
        base = evolve(
            inherited,
            name=f"group-{number}",
            count=1,
            nat=_shares(table, "nat", built_in) if "nat" in table else inherited.nat,
            sites=table.without(*_GROUP_KEYS).structure(Sites, inherited.sites),
        )
        group = table.without("nat", *_SITE_KEYS).structure(Group, base)
        taken = group.name in (*Who, *groups) or (group.name == OTHERS and "peers" in scenario)
        if (
            taken
            or not group.name
            or "." in group.name
            or group.name.isdecimal()
            or PEER_NAME.fullmatch(group.name)
        ):
            why = "it is taken" if taken else "it could not be told from a number, a key or a peer"
            raise table.error(
                "name", f"a group cannot be called {group.name!r:.60}, as {why}; choose another name."
            )
        groups[group.name] = group
    return tuple(groups.values())


def _check_policy(table: TomlTable) -> None:
    policy = table.table("policy")
    for key in PER_PEER_SETTINGS:
        if key in policy:
            raise policy.error(key, f"{key} is each peer's own, and cannot be set for all; remove it.")


def _shares(parent: TomlTable, key: str, built_in: BuiltIn) -> dict[str, float]:
    """A table of NATs and built-in populations with their shares, or the name of one alone."""
    if isinstance(parent.get(key, Any), str):
        table, typed = parent, {key: (parent.get(key, str), 1.0)}
    else:
        table = parent.table(key)
        typed = {name: (name, table.get(name, float)) for name in table.data}
    shares: dict[str, float] = {}
    for place, (name, share) in typed.items():
        kind = "".join(name.lower().replace("_", "-").split())
        if share < 0:
            raise table.error(place, f"the share of {name} cannot be negative.")
        if kind in MIXES:
            parts = _shares(built_in(kind), "population", built_in)
        else:
            try:
                nat_model(kind)
            except InputError as error:
                raise table.error(place, str(error)) from None
            parts = {kind: 1.0}
        for part, weight in parts.items():
            shares[part] = shares.get(part, 0.0) + share * weight / sum(parts.values())
    if not 0 < sum(shares.values()) < float("inf"):
        raise table.error(None, "the population needs at least one NAT with a share above 0.")
    return {kind: share for kind, share in shares.items() if share}
