"""Closed overlays in scenarios: their keys and events, and that each of their invariants can break."""

import re
import tomllib
from collections import Counter
from pathlib import Path

import pytest
from attrs import evolve

from overlay_agent.apps.allow_lists import AllowLists
from overlay_agent.base.errors import OverlayError
from overlay_agent.trust.admin import Admin
from overlay_agent.trust.credentials import Credentials, open_all
from overlay_agent.trust.enforcement import Enforcement
from overlay_agent.trust.gate import CertificateGate
from overlay_agent.trust.invitations import Invitations
from overlay_agent.trust.owner import Owner
from peers.trust.charter import Charter
from peers.trust.denial import Denial
from peers.trust.ledger import Ledger
from peers.trust.shelf import ShelfName
from planner.errors import InputError
from sims.network import run_virtual
from sims.scenario.export import to_toml
from sims.scenario.files import built_in_text, load_scenario
from sims.world.simulate import open_world, simulate
from tests.inside import inside

MANUAL = (Path(__file__).parents[2] / "docs" / "scenarios.md").read_text(encoding="utf-8")
[EXAMPLE] = re.findall(r"```toml\n(closed = true.*?)```", MANUAL, re.DOTALL)
NAT = "port-restricted-cone"


def team(*events):
    """The hub, a second admin, the server peer-2, and peer-3 to peer-5, whom the second admin invites."""
    return {
        "closed": True,
        "invariants": True,
        "duration": 200,
        "arrival": 5,
        "traffic": {"messages": 0},
        "groups": [
            {"name": "hub", "nat": "open"},
            {"name": "second", "nat": NAT, "admin": True},
            {"name": "server", "nat": NAT, "expose": {"ssh": ["group:ops"]}},
            {"name": "staff", "nat": NAT, "count": 3, "member_of": ["ops"], "invited_by": "peer-1"},
        ],
        "events": list(events),
    }


def run(data, look=lambda world: world.broken()):
    async def main():
        async with open_world(load_scenario(data)) as world:
            await world.run()
            return look(world)

    return run_virtual(main)


def standings(world, at=0):
    ledger = inside(world.overlay.members[at]).ledger
    return {each.name: each for each in ledger.members(0)}


REGROUP = {"at": 60, "do": "set-groups", "who": "peer-3", "groups": []}
REMOVE = {"at": 60, "do": "remove", "who": "peer-3"}
DISMISS = {"at": 60, "do": "remove", "who": "second", "keep_members": False}
THEFT = (
    {"at": 20, "do": "turn-rogue", "who": "second"},
    {"at": 90, "do": "remove", "who": "second"},
)


def test_the_manuals_example_replaces_a_stolen_hub():
    broken, members = run(tomllib.loads(EXAMPLE), lambda world: (world.broken(), standings(world, at=1)))
    assert broken == []
    assert [name for name, each in members.items() if each.admin] == ["peer-5"]
    assert (members["peer-1"].groups, members["peer-2"].groups) == (("ops",), ())
    assert members["peer-4"].guest and members["peer-4"].expires


def test_streams_are_served_and_refused_and_end_with_a_change():
    broken, counts = run(team(REGROUP), lambda world: (world.broken(), world.closed.services.counts))
    assert broken == [] and counts["served"] and counts["refused"] and counts["ended"] == 1


def test_a_restored_node_has_forgotten_what_came_after_its_backup():
    events = (
        {"at": 30, "do": "back-up", "who": "server"},
        REMOVE,
        {"at": 70, "do": "partition", "who": "server"},
    )

    def has_it(world):
        return "peer-3" in standings(world, at=2)

    assert run(team(*events, {"at": 80, "do": "restore", "who": "server"}), has_it)
    assert not run(team(*events, {"at": 80, "do": "restart", "who": "server"}), has_it)


def test_a_rogue_signs_every_kind_of_statement_also_after_its_removal():
    def signed(world):
        return world.broken(), [each for each in world.closed.record.deeds.values() if not each.honest]

    broken, deeds = run(team(THEFT[0] | {"flood": 300}, THEFT[1]), signed)
    kinds = Counter(type(each.body).__name__ for each in deeds)
    assert broken == [] and len(deeds) > 300 and max(each.time_s for each in deeds) > 150
    assert kinds.keys() >= {"Removal", "Certificate", "TermsEnded"}
    assert any(each.body.by_owner for each in deeds)


def nothing(*args, **kwargs):
    return None


def refuse(*args, **kwargs):
    raise OverlayError("No.")


def undoing_nothing(dismiss=Owner.dismiss):
    return lambda *args, **kwargs: dismiss(*args, **kwargs | {"trusted_until": float("inf")})


def deaf_to_changes(take=Credentials.take):
    def take_some(self, raws, source=None):
        take(
            self, [each.raw for each in open_all(raws) if ShelfName.of(each) is not ShelfName.CHANGES], source
        )

    return take_some


def giving_other_groups(regroup=Admin.regroup):
    return lambda self, member, groups, owner: regroup(self, member, ("root",), owner)


@pytest.mark.parametrize(
    ("events", "owner", "method", "broken", "breach"),
    [
        (THEFT, Owner, "dismiss", refuse, "The owner could not remove peer-1: No."),
        (THEFT, Owner, "dismiss", undoing_nothing(), "is locked out of"),
        ([], AllowLists, "_admits", lambda *_: True, "peer-2 gave peer-0 ssh"),
        ([REGROUP], AllowLists, "end_disallowed", nothing, "peer-2 went on giving peer-3 ssh"),
        (
            [REGROUP],
            Ledger,
            "heads",
            lambda self, member: self.certificates_of(member)[:1],
            "gave peer-3 ssh",
        ),
        ([DISMISS], Owner, "invited_by", lambda *_: [], "peer-2 gave peer-4 ssh"),
        ([DISMISS], Charter, "holds", lambda *_: True, "peer-2 gave peer-4 ssh"),
        (
            [REGROUP],
            Admin,
            "regroup",
            giving_other_groups(),
            "peer-0 gave peer-3 terms that nobody asked for",
        ),
        ([REMOVE], Enforcement, "_check", nothing, "kept a session with peer-3"),
        ([REMOVE], CertificateGate, "_gets_a_hearing", lambda *_: True, "began a session with peer-3"),
        ([REMOVE], Credentials, "take", deaf_to_changes(), "did not learn in time that peer-3"),
        ([REMOVE], Credentials, "take", deaf_to_changes(), "never learnt that peer-3"),
        ([REGROUP], Credentials, "take", deaf_to_changes(), "never learnt the new terms of peer-3"),
        ([], Invitations, "_denial", lambda *_: Denial.INVITATION_LATE, "no invitation has let it in"),
    ],
)
def test_each_invariant_breaks_with_the_node(monkeypatch, events, owner, method, broken, breach):
    monkeypatch.setattr(owner, method, broken)
    assert breach in "\n".join(run(team(*events)))


@pytest.mark.parametrize("seed", [3, 10, 45])
def test_faults_break_no_invariant_of_a_closed_world(seed):
    assert simulate(load_scenario("closed-faults", {"seed": seed})).summary["broken"] == []


def test_one_seed_gives_one_run():
    one, other = (simulate(load_scenario(team(*THEFT))).summary["digest"] for _ in range(2))
    assert one == other


def test_the_seeds_that_end_in_4_or_9_are_closed():
    for seed in range(20):
        kind = "closed-faults" if seed in (4, 9, 14, 19) else "open-faults"
        assert built_in_text("faults", seed) == built_in_text(kind, seed)


def test_a_printed_closed_world_reads_back_the_same(tmp_path):
    for seed in range(40):
        scenario = load_scenario("closed-faults", {"seed": seed})
        (path := tmp_path / "case.toml").write_text(to_toml(scenario))
        assert load_scenario(str(path)) == evolve(scenario, overrides={})


@pytest.mark.parametrize(
    ("good", "bad", "says"),
    [
        ("closed = true", "closed = false", "line 12: member_of is for a closed overlay"),
        ('["ops"]', '["o p s"]', "line 12: member_of: .*not the name of a group"),
        ('["group:ops"]', '["ops"]', "line 13: ssh: no peer is called 'ops'.*group:NAME"),
        ('term = "1h"', "admin = true", "line 17: an admin is no guest"),
        ("waits = true", 'invited_by = "peer-2"', "line 19: peer-2 is no admin"),
        ('nat = "open"', "waits = true", "line 7: nobody invites the founder"),
        ("groups = []", "", "line 26: the event set-groups needs the key `groups`"),
        ('"turn-rogue"\nwho = "hub"', '"turn-rogue"\nwho = "staff"', "line 35: only an admin can turn rogue"),
        ('"turn-rogue"', '"restore"', "line 34: there is nothing to restore"),
        ('on = "peer-1"', 'on = "peer-9"', "line 41: no peer is called 'peer-9'"),
        (
            'who = "hub"\non = "peer-1"',
            'who = "peer-2"\nundo = 5',
            "line 41: `undo` is for the removal of an admin",
        ),
        ('who = "hub"\non', 'who = "peer-1"\non', "line 41: a node cannot remove itself"),
    ],
)
def test_bad_input_names_its_line(tmp_path, good, bad, says):
    (path := tmp_path / "bad.toml").write_text(EXAMPLE.replace(good, bad, 1))
    with pytest.raises(InputError, match=says):
        load_scenario(str(path))
