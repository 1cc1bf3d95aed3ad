"""The invariant that no supernode lasts which 60% of the members or fewer can reach."""

import pytest
import trio

from planner.role import RoleSetting
from sims.overlay import open_overlay
from sims.sweep.experiment import plan_experiment
from sims.sweep.study import Setting
from sims.world.invariants import Invariants, share_of_members


@pytest.mark.parametrize(("shunned", "alone", "breaches"), [(2, False, 1), (1, False, 0), (5, True, 0)])
async def test_only_the_last_supernode_is_excused(autojump_clock, shunned, alone, breaches):
    async with open_overlay() as overlay:
        stubborn = await overlay.add("stubborn", "open", role=RoleSetting.SUPERNODE)
        await overlay.add("other", "open", role=RoleSetting.CLIENT if alone else RoleSetting.SUPERNODE)
        for number in range(4):
            await overlay.add(f"client-{number}", "port-restricted", role=RoleSetting.CLIENT)
        callers = [each.machine for each in overlay.members[-shunned:]]
        ips = {ip for machine in callers for ip in (machine.ip, machine.router.ip)}
        stubborn.machine.router.adjust(shunned=frozenset(ips))
        invariants = Invariants(overlay, [])
        invariants.sample()
        await trio.sleep(181)
        invariants.sample()
        assert sum("stubborn was an unfit supernode" in each for each in invariants.broken()) == breaches
        assert sum("could have reached other," in each for each in invariants.broken()) == breaches


@pytest.mark.parametrize(
    ("other_nat", "udp", "breaches"),
    [("full-cone", True, 1), ("full-cone", False, 0), ("port-restricted", True, 0)],
)
async def test_an_unfit_supernode_that_can_reach_no_fit_one_is_excused(
    autojump_clock, other_nat, udp, breaches
):
    async with open_overlay() as overlay:
        stubborn = await overlay.add("stubborn", "open", role=RoleSetting.SUPERNODE)
        await overlay.add("other", other_nat, role=RoleSetting.SUPERNODE)
        await overlay.add("client", "port-restricted", role=RoleSetting.CLIENT)
        stubborn.machine.router.adjust(drops_strangers=1.0, udp=udp)
        invariants = Invariants(overlay, [])
        invariants.sample()
        await trio.sleep(181)
        invariants.sample()
        assert len(invariants.broken()) == breaches


async def test_an_unplugged_member_calls_nobody_and_nobody_reaches_it(autojump_clock):
    async with open_overlay() as overlay:
        hub, other, unplugged = [await overlay.add(name) for name in ("hub", "other", "unplugged")]
        unplugged.machine.set_ips()
        assert [share_of_members(each, overlay.members) for each in (hub, other, unplugged)] == [1, 1, 0]


def test_the_experiment_plans_its_studies_of_relays_and_policies():
    relays, policies = plan_experiment("home", [Setting.parse("peers=5")], [1], ("relays", "policies"))
    assert [run.scenario.policy.overlay.measure_service for run in relays.runs] == [False, True]
    assert all(run.scenario.calls.count for run in relays.runs)
    names = [run.varied[0].shown for run in policies.runs]
    assert names == ["default", "policy_ultrapeers.py:decide", "policy_labels.py:decide"]
