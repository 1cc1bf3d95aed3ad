"""`why role --set`: the settings that a replay may change."""

from collections.abc import Callable, Sequence

from attrs import evolve, fields

from overlay_agent.base.errors import InputError
from overlay_agent.system.toml_table import TomlTable, parse_toml, suggestion
from overlay_agent.system.user_files import plain_punctuation
from planner.role import RoleEvidence, RolePolicy, RoleSetting

_ROLE_KEYS = [each.name for each in fields(RolePolicy)]
_KEYS = [*(f"roles.{name}" for name in _ROLE_KEYS), "role", "overlay.max_clients", "labels.NAME"]


def read_changes(typed: Sequence[str]) -> Callable[[RoleEvidence], RoleEvidence]:
    """Checked at once, so that a mistake is named before any log is read."""

    def change(evidence: RoleEvidence) -> RoleEvidence:
        for text in typed:
            evidence = _with(evidence, text)
        return evidence

    change(RoleEvidence())
    return change


def _with(evidence: RoleEvidence, text: str) -> RoleEvidence:
    key, equals, value = (part.strip() for part in plain_punctuation(text).partition("="))
    if not (key and equals and value):
        raise InputError(f"{text!r:.60} is not KEY=VALUE; write it like roles.threshold=0.9.")
    # As a scenario spells it, too.
    table_name, _, name = key.removeprefix("policy.").rpartition(".")
    try:
        table = TomlTable({name: parse_toml(f"value = {value}", "--set").data["value"]}, "--set", "")
    except InputError:
        table = TomlTable({name: value}, "--set", "")
    match table_name.lower():
        case "labels" if isinstance(label := table.data[name], bool | int | float | str):
            return evolve(evidence, labels={**evidence.labels, name: label})
        case "" if "role" in table:
            return evolve(evidence, setting=table.get("role", RoleSetting))
        case "overlay" if "max_clients" in table:
            return evolve(evidence, max_clients=table.get("max_clients", int))
        case "roles" | "":
            return evolve(evidence, roles=table.structure(RolePolicy, evidence.roles))
    raise InputError(
        f"--set: a role policy does not read {key!r:.60} = {value:.40}; {suggestion(key, _KEYS)}"
    )
