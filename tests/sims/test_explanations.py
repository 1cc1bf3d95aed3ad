"""What nodes say of their troubles is held against the truth."""

import pytest
import trio

import sims
from overlay_agent import Decision
from overlay_agent.base.decisions import Kind
from sims.network import run_virtual
from sims.scenario.files import load_scenario
from sims.scenario.one_fault import FAULTS
from sims.world.simulate import open_world
from tests.sims.worlds import hub_and

CAUSES = {"dead-hub": "hub-down", "full-supernode": "supernode-full"}


@pytest.mark.parametrize("fault", FAULTS)
def test_those_who_suffer_a_fault_name_it(fault):
    worlds = 8 if fault == "slow-line" else 3
    seeds = range(len(FAULTS) + FAULTS.index(fault), (1 + worlds) * len(FAULTS), len(FAULTS))
    runs = [sims.simulate("one-fault", seed=seed).summary["explanations"] for seed in seeds]
    assert [(run["named"], run["wrong"]) for run in runs] == [(run["asked"], 0) for run in runs]
    # Nodes ride out some slow lines, and then have nothing to explain. Every other fault is always felt.
    felt = [CAUSES.get(fault, fault) in run["by_cause"] for run in runs]
    assert any(felt) if fault == "slow-line" else all(felt)


@pytest.mark.parametrize(("certainty", "breaches"), [("measured", 1), ("likely", 0)])
def test_a_false_cause_is_a_miss_and_breaks_the_run_if_it_is_called_measured(certainty, breaches):
    async def main():
        data = hub_and(2, explanations=True, duration=30, events=[{"at": 25, "do": "kill", "who": "peer-2"}])
        async with open_world(load_scenario(data)) as world:
            async with trio.open_nursery() as nursery:
                nursery.start_soon(world.run)
                await trio.sleep(26)
                _, node, peer = world.overlay.members
                row = Decision(
                    time=node.node.host.clock.wall(),
                    node=node.id.hex(),
                    node_name=node.name,
                    kind=Kind.ROUTE,
                    peer=peer.id.hex(),
                    peer_name=peer.name,
                    outcome="unreachable",
                    reason="It is made up.",
                    evidence={
                        "cause": "partition",
                        "certainty": certainty,
                        "other_causes": [],
                        "settled_by": None,
                    },
                )
                world.overlay.record(row)
                world.explanations.message_failed(node, peer)
            return world.explanations.summary(), world.broken()

    summary, broken = run_virtual(main)
    assert summary["by_cause"] == {"peer-gone": {"asked": 1, "named": 0, "first": 0}}
    assert len(broken) == summary["wrong"] == breaches
