"""A node that is cut off says so, and one that is not says nothing."""

from types import SimpleNamespace

import pytest
import trio

from overlay_agent.base.bugs import bug_handler
from overlay_agent.base.decisions import Kind
from overlay_agent.overlay.tries import SharedTries
from planner.role import RoleSetting
from sims.hubs import HUB_PORT, HubPlace, add_hub
from sims.overlay import open_overlay
from tests.overlay_agent.overlay.small import add_member, problems


@pytest.mark.parametrize("overlay_has", ["one hub", "a hub at home", "three supernodes"])
@pytest.mark.parametrize("after_s", [100, 117])
async def test_a_supernode_whose_uplink_is_out_shows_a_problem_within_a_minute(
    autojump_clock, overlay_has, after_s
):
    async with open_overlay() as overlay:
        if overlay_has == "three supernodes":
            hub = (await overlay.add_supernodes(3))[0]
        else:
            hub = await add_hub(
                overlay, HubPlace.ONE_PORT if overlay_has == "one hub" else HubPlace.FORWARDED
            )
            if overlay_has == "a hub at home":
                await add_member(overlay, "neighbour", hub.machine.router.add_machine())
            for name in "ab":
                await add_member(overlay, name)
        await trio.sleep(after_s)
        heal = overlay.internet.partition([hub.machine])
        assert await overlay.until(lambda: "fell silent" in problems(hub)) < 45
        heal()
        await overlay.until(lambda: not problems(hub))


async def test_a_healthy_overlay_shows_no_problem_as_members_come_and_go(autojump_clock):
    async with open_overlay() as overlay:
        await add_hub(overlay)
        members = [
            await add_member(overlay, nat, nat) for nat in ("ps-random", "udp-blocked", "port-restricted")
        ]
        for second in range(600):
            if second in (100, 200, 300):
                await members[second // 100 - 1].leave(cleanly=second == 200)
            assert not any(map(problems, overlay.running))
            await trio.sleep(1)


async def test_a_machine_with_no_address_says_so_at_once(autojump_clock):
    async with open_overlay() as overlay:
        hub = await overlay.add("hub")
        ips = hub.machine.ips
        hub.machine.set_ips()
        assert await overlay.until(lambda: "no live address" in problems(hub)) < 1
        hub.machine.set_ips(*ips)
        assert await overlay.until(lambda: not problems(hub)) < 1


async def test_a_failure_to_join_is_a_problem_and_a_row_with_the_reason_for_tcp(autojump_clock):
    async with open_overlay() as overlay:
        hub = await add_hub(overlay)
        ticket = hub.node.ticket()
        await hub.kill()
        member = await add_member(overlay, "member", join=ticket, wait=False)
        await trio.sleep(300)
        (row,) = member.decisions(Kind.ROUTE)
        assert (row.outcome, row.evidence["addresses"]) == ("no-way-in", [f"{hub.machine.ip}:{HUB_PORT}"])
        assert "Connection refused" in row.evidence["tcp_failure"] and row.reason in problems(member)
        assert (row.evidence["cause"], row.evidence["certainty"]) == ("hub-down", "likely")
        await hub.start()
        await overlay.until(lambda: member.joined and not problems(member))


async def test_a_bug_in_one_try_does_not_block_the_next():
    jobs, results, bugs, met = [], [], [], SimpleNamespace(closed=False)
    bug_handler.set(bugs.append)

    async def buggy():
        return 1 / 0

    async def sound():
        return met

    tries = SharedTries(jobs.append)
    tries.join(b"peer", buggy, results.append)
    tries.join(b"peer", sound, results.append)
    await jobs.pop()()
    tries.join(b"peer", sound, results.append)
    await jobs.pop()()
    assert results == [None, None, met] and not jobs
    assert [type(each) for each in bugs] == [ZeroDivisionError]


@pytest.mark.parametrize("role", [RoleSetting.AUTO, RoleSetting.SUPERNODE])
async def test_a_supernode_that_starts_with_its_uplink_out_says_that_nobody_answers(autojump_clock, role):
    async with open_overlay() as overlay:
        second = (await overlay.add_supernodes(3, role=role))[1]
        await second.stop()
        heal = overlay.internet.partition([second.machine])
        await second.start()
        await trio.sleep(20)
        assert second.is_supernode and "No supernode answers" in problems(second)
        heal()
        await overlay.until(lambda: not problems(second))


async def test_a_hub_whose_answers_come_too_late_is_not_called_down(autojump_clock):
    async with open_overlay() as overlay:
        await add_hub(overlay)
        member = await add_member(overlay, "member")
        await trio.sleep(30)
        overlay.internet.set_line(member.machine, latency_s=5)
        await overlay.until(
            lambda: "slow-line" in [row.evidence["cause"] for row in member.decisions(Kind.ROUTE)]
        )
