"""Role evidence as the log holds it: a whole value now and then, and in between only what changed."""

from collections.abc import Mapping
from typing import Any

import cattrs
from attrs import asdict, evolve, fields

from planner.errors import InputError
from planner.role.evidence import Labels, RoleEvidence
from planner.role.votes import Vote

VERSION = 1

Json = dict[str, Any]

_converter = cattrs.Converter(omit_if_default=True, detailed_validation=False)
_converter.register_unstructure_hook(Vote, list)
_converter.register_structure_hook(Vote, lambda row, _: Vote(int(row[0]), str(row[1]), bool(row[2])))
_converter.register_structure_hook_func(lambda kind: kind == Labels, lambda labels, _: dict(labels))


def whole(evidence: RoleEvidence) -> Json:
    # The settings are written in full, since another version may have other defaults.
    return {"version": VERSION, **_converter.unstructure(evidence), "roles": asdict(evidence.roles)}


def changes(before: RoleEvidence, after: RoleEvidence) -> Json:
    """Empty if only time has passed. Votes that have run out need no mention."""
    before = before.at(after.uptime_s)
    if before == after:
        return {}
    names = [each.name for each in fields(RoleEvidence) if each.name != "votes"]
    changed = {
        name: _converter.unstructure(getattr(after, name))
        for name in names
        if getattr(before, name) != getattr(after, name)
    }
    old, new = set(before.votes), set(after.votes)
    votes = {"cast": sorted(map(list, new - old)), "replaced": sorted(vote.source for vote in old - new)}
    return {"uptime_s": after.uptime_s, **changed, **{key: each for key, each in votes.items() if each}}


def read_whole(plain: object) -> RoleEvidence:
    if not isinstance(plain, Mapping) or plain.get("version") != VERSION:
        raise InputError("The log's evidence is damaged, or a newer overlay-agent wrote it.")
    return _read(plain)


def role_evidence_from_json(plain: Mapping[str, Any]) -> RoleEvidence:
    """Reads the `input` in the evidence of a logged `role` decision. Raises InputError."""
    return read_whole(plain)


def apply(before: RoleEvidence, plain: object) -> RoleEvidence:
    """The inverse of `changes`."""
    if not isinstance(plain, Mapping):
        raise InputError("The log's evidence is damaged.")
    after = _read({**whole(before), **plain, "votes": plain.get("cast", [])})
    kept = [vote for vote in before.at(after.uptime_s).votes if vote.source not in plain.get("replaced", ())]
    return evolve(after, votes=tuple(sorted([*kept, *after.votes])))


def _read(plain: Mapping[str, Any]) -> RoleEvidence:
    try:
        return _converter.structure(plain, RoleEvidence)
    except (ValueError, TypeError, LookupError, AttributeError) as error:
        raise InputError(f"The log's evidence is damaged: {error}.") from None
