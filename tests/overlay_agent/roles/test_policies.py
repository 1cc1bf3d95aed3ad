"""A user's role policy: loading it, running it, and the two examples."""

from pathlib import Path

import pytest
import trio

from overlay_agent.base.decisions import Kind
from overlay_agent.overlay.settings import OverlaySettings
from overlay_agent.system.role_policy import as_policy, read_role_policy
from planner import InputError, Role, RoleEvidence, RoleVerdict, decide_role
from planner.role import RoleSetting
from sims.overlay import open_overlay
from tests.inside import inside

EXAMPLES = Path(__file__).parents[3] / "examples"
SOURCE = (
    "from planner import RoleVerdict\n\ndef decide(evidence):\n    return RoleVerdict('client', 'Größe.')\n"
)


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16"])
def test_a_policy_file_loads_however_it_was_saved(tmp_path, encoding):
    path = tmp_path / "my: policy.py"
    path.write_text(SOURCE, encoding=encoding, newline="\r\n")
    assert as_policy(f" {path}:decide ")(RoleEvidence()) == RoleVerdict(Role.CLIENT, "Größe.")
    assert read_role_policy("Default") is None


@pytest.mark.parametrize(
    ("source", "function", "told"),
    [
        (SOURCE, "", "write FILE.py:FUNCTION"),
        (SOURCE, ":decid", "did you mean 'decide'"),
        (None, ":decide", "Cannot read"),
        ("\ndef decide(:\n", ":decide", "line 2"),
        ("\n\nimport no_such_module\n", ":decide", "line 3: loading it raised ModuleNotFoundError"),
        ("raise SystemExit(0)", ":decide", "raised SystemExit"),
        ("decide = 3", ":decide", "function of one argument"),
        ("def decide(): pass", ":decide", "function of one argument"),
        ("async def decide(evidence): pass", ":decide", "remove its `async`"),
    ],
)
def test_a_mistake_in_a_policy_file_is_named(tmp_path, source, function, told):
    if source is not None:
        (tmp_path / "mine.py").write_text(source, encoding="utf-8")
    with pytest.raises(InputError, match=told):
        read_role_policy(f"{tmp_path / 'mine.py'}{function}")


async def test_a_policy_that_raises_is_reported_once_and_the_built_in_one_decides(autojump_clock):
    def broken(evidence):
        return evidence.labels["tier"]

    async with open_overlay(role_policy=broken) as overlay:
        member = (await overlay.add_supernodes(3))[-1]
        await trio.sleep(60)
        assert "broken raised KeyError: 'tier'" in member.node.problems.current()[0]
        assert [row.outcome for row in member.decisions(Kind.ROLE_EVIDENCE)].count("policy-failed") == 1


@pytest.mark.parametrize("seed", range(3))
async def test_supernodes_that_all_want_to_leave_at_one_instant_leave_one_behind(autojump_clock, seed):
    leaving = False

    def policy(evidence):
        return RoleVerdict(Role.CLIENT, "Not me.") if leaving else decide_role(evidence)

    async with open_overlay(seed, role_policy=policy) as overlay:
        members = await overlay.add_supernodes(3)
        leaving = True
        for member in members:
            inside(member).review_role()
        await trio.sleep(90)
        (last,) = [member for member in members if member.is_supernode]
        assert "last supernode" in inside(last).role_reason
        assert all(member.joined for member in members)


async def test_the_ultrapeer_example_promotes_only_as_the_load_needs(autojump_clock):
    few = {"overlay": OverlaySettings(max_clients=4)}
    async with open_overlay(role_policy=as_policy(f"{EXAMPLES}/policy_ultrapeers.py:decide")) as overlay:
        await overlay.add_supernodes(3, **few)
        spare = await overlay.add("spare", **few)
        await trio.sleep(60)
        assert (spare.role, "not needed" in inside(spare).role_reason) == (Role.CANDIDATE, True)
        for number in range(5):
            await overlay.add(f"client-{number}", "port-restricted", role=RoleSetting.CLIENT)
        await overlay.until(lambda: spare.is_supernode, 400)


async def test_the_labels_example_gives_the_role_to_those_that_the_operator_chose(autojump_clock):
    async with open_overlay(role_policy=as_policy(f"{EXAMPLES}/policy_labels.py:decide")) as overlay:
        (plain,) = await overlay.add_supernodes(1)
        never = await overlay.add("never", labels={"serve": "never"})
        shut = await overlay.add("shut", "port-restricted", labels={"serve": "first"})
        chosen = await overlay.add_supernodes(4, labels={"serve": "first"})
        await trio.sleep(60)
        assert [member for member in overlay.members if member.is_supernode] == chosen
        assert [each.role for each in (plain, never, shut)] == [Role.CANDIDATE, Role.CLIENT, Role.CLIENT]
