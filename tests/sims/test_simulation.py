"""Whole runs: `sim` as a user runs it, the events, and that the scoring can see a fault."""

import json
import os
import shlex
import subprocess
import sys
from pathlib import Path

import pytest
import trio
from attrs import evolve

from overlay_agent.base.memory_storage import MemoryInbox
from planner.role import RoleSetting
from sims.network import run_virtual
from sims.scenario.files import load_scenario
from sims.world.simulate import open_world, simulate

SAMPLE = Path(__file__).parents[1] / "samples" / "scenario-v1.toml"
SMALL = {"peers": 8, "duration": 120, "population": {"open": 3, "port-restricted-cone": 5}, "sites": {}}


def command(*arguments, cwd=None, hash_seed="0"):
    return subprocess.run(
        [sys.executable, "-m", "overlay_agent", *map(str, arguments)],
        capture_output=True,
        text=True,
        cwd=cwd,
        env=os.environ | {"PYTHONHASHSEED": hash_seed},
        timeout=300,
    )


def test_two_processes_with_one_seed_give_one_digest_and_another_seed_another(tmp_path):
    first, again, other = (
        json.loads(command("sim", SAMPLE, "--json", "--seed", seed, cwd=tmp_path, hash_seed=hashes).stdout)
        for seed, hashes in ((1, "1"), (1, "2"), (2, "1"))
    )
    assert first["digest"] != other["digest"]
    assert first | {"wall_s": 0} == again | {"wall_s": 0}
    assert json.loads((tmp_path / "out/sample/summary.json").read_text()) == other


def test_the_printout_names_supernodes_and_classes_and_its_queries_run(tmp_path):
    done = command("sim", "--peers", 12, "--duration", "2m", "--out", tmp_path / "my run")
    assert done.returncode == 0 and "100%" in done.stderr
    assert "peer-0" in done.stdout and "to a cone" in done.stdout
    assert (tmp_path / "my run/report.html").stat().st_size
    queries = [
        shlex.split(line)[1:] for line in done.stdout.splitlines() if line.startswith("  overlay-agent")
    ]
    assert len(queries) == 2 and all("peer-" in command(*query).stdout for query in queries)


def test_a_wrong_name_is_one_sentence(tmp_path):
    done = command("sim", "hom", cwd=tmp_path)
    assert done.returncode == 2 and done.stderr.count("\n") == 1 and "did you mean 'home'" in done.stderr
    assert not list(tmp_path.iterdir())


def test_at_home_all_classify_and_all_messages_arrive_even_where_udp_is_blocked():
    facts = simulate(load_scenario("home", {"peers": 40, "duration": 150}))
    summary = facts.summary
    assert summary["classification"] == {"correct": 40, "wrong": 0, "unknown": 0}
    assert summary["supernodes"]["count"] >= 8 and summary["supernodes"]["unfit"] == summary["unjoined"] == 0
    assert summary["messages"]["sent"] == summary["messages"]["delivered"] == 400
    blocked = summary["pairs"]["by_class"]["udp-blocked"]
    assert blocked["tried"] >= 2 and blocked["direct"] == 0
    assert summary["pairs"]["missed"] <= 1 < summary["pairs"]["by_class"]["IV"]["direct"]


def test_ipv6_or_a_mapped_port_opens_what_is_otherwise_relayed():
    def pairs(**sites):
        population = {"open": 3, "symmetric-f:random": 5}
        scenario = load_scenario("home", SMALL | {"population": population, "sites": sites})
        return simulate(scenario).summary["pairs"]["by_class"]["IV"]

    assert pairs()["direct"] == 0
    for opened in (pairs(ipv6=1), pairs(offer_port_mapping=1, ask_port_mapping=1)):
        assert opened["direct"] == opened["feasible"] == opened["tried"] > 0


def test_policy_reaches_the_nodes_and_the_score_sees_unfit_supernodes_and_missed_pairs():
    policy = {"roles": {"basis": "none"}}
    summary = simulate(load_scenario("home", SMALL | {"policy": policy})).summary
    assert summary["supernodes"]["unfit"] == 5
    summary = simulate(load_scenario("home", SMALL | {"policy.traversal.max_method": "relay"})).summary
    assert summary["pairs"]["missed"] > 0 and summary["relay"]["bytes"] > 0


def test_under_churn_senders_are_told_of_the_messages_to_those_who_left():
    churn = {"per_minute": 0.5, "stable": 0.4}
    summary = simulate(load_scenario("home", SMALL | {"churn": churn, "duration": 200})).summary
    messages = summary["messages"]
    assert summary["departed"] > 5 and messages["failed"] > 0 and messages["with_departed"] > 0
    assert messages["untold"] == messages["lost"] == messages["sent"] - messages["delivered"] == 0


@pytest.mark.parametrize(
    ("event", "row"),
    [
        ({"do": "stop"}, ("node", "stopped")),
        ({"do": "restart", "lasts": 3}, ("node", "started")),
        ({"do": "sleep", "lasts": 20}, ("node", "woke")),
        ({"do": "change-nat", "to": "ps-seq2"}, ("nat", "symmetric-f")),
        ({"do": "renumber"}, ("nat", "port-restricted-cone")),
        ({"do": "partition", "lasts": 30}, ("home", "lost")),
        ({"do": "kill", "who": "supernodes", "count": 2}, ("home", "lost")),
    ],
)
def test_an_event_shows_in_the_nodes_decisions(event, row):
    async def rows(events):
        found = []
        scenario = load_scenario("home", SMALL | {"peers": 5, "duration": 70, "events": events})
        async with open_world(scenario, [found.append]) as world:
            await world.run()
            return sum((each.kind, each.outcome) == row for each in found)

    assert run_virtual(rows, [{"at": 30, "who": "clients"} | event]) > run_virtual(rows, [])


# In the last, a relay's delay shifts during calls.
@pytest.mark.parametrize("seed", [*range(4), 701666])
def test_faults_break_no_invariant(seed):
    assert simulate(load_scenario("faults", {"seed": seed})).summary["broken"] == []


@pytest.mark.parametrize("seed", [701666, 800731])
def test_a_supernode_whose_nat_begins_to_filter_by_address_breaks_no_invariant(seed):
    scenario = load_scenario("faults", {"seed": seed})
    events = tuple(each for each in scenario.events if each.do not in ("stall", "add-delay"))
    assert simulate(evolve(scenario, events=events, calls=None)).summary["broken"] == []


@pytest.mark.parametrize(("seed", "cut_off"), [(1500231, True), (1501475, True), (1500480, True)])
def test_a_supernode_that_can_reach_no_fit_one_may_stay(seed, cut_off):
    """docs/benchmarks/roles.md describes the seeds.

    A node that a change of its NAT has cut off from every observer still calls its old findings measured.
    That shows as an expected failure until it is mended.
    """
    broken = simulate(load_scenario("open-faults", {"seed": seed})).summary["broken"]
    assert [each for each in broken if not (cut_off and "held a false finding" in each)] == []
    if broken:
        pytest.xfail(broken[0])


class ForgetfulInbox(MemoryInbox):
    """Loses the first message, and hands each later one over twice."""

    puts = 0

    async def put(self, message):
        self.puts += 1
        stored = await super().put(message)
        if self.puts == 1:
            await self.remove(message)
        else:
            await super().put(evolve(message, id=b"again" + message.id))
        return stored


def test_each_invariant_can_break():
    async def main():
        overrides = {"peers": 5, "duration": 220, "arrival": 5, "invariants": True}
        async with (
            open_world(load_scenario("home", SMALL | overrides)) as world,
            trio.open_nursery() as nursery,
        ):
            overlay = world.overlay
            nursery.start_soon(world.run)
            await trio.sleep(6)
            await overlay.add("pinned", "port-restricted", wait=False, role=RoleSetting.SUPERNODE)
            for member in overlay.members:
                member.storage.inbox.__class__ = ForgetfulInbox
            overlay.members[2].node.leak = list(range(10_000))
            await trio.sleep(215)
            return "\n".join(world.invariants.broken())

    broken = run_virtual(main)
    for breach in (
        "arrived 2 times",
        "acknowledged, yet lost",
        "pinned was an unfit supernode",
        "NodeCore.leak",
    ):
        assert breach in broken
