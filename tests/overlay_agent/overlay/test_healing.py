"""The overlay mends itself: homes, records and routes."""

from itertools import pairwise, permutations

import pytest
import trio

from overlay_agent.base.decisions import Kind
from overlay_agent.overlay.settings import OverlaySettings
from planner.role import RoleSetting
from sims.overlay import open_overlay
from tests.inside import inside
from tests.overlay_agent.overlay.losses import drop


async def clients(overlay, count, nat="ps-random"):
    return [await overlay.add(f"client-{n}", nat, role=RoleSetting.CLIENT) for n in range(count)]


async def all_reach_each_other(members, timeout=5):
    async with trio.open_nursery() as nursery:
        for sender, receiver in permutations(members, 2):
            nursery.start_soon(inside(sender).send_message, receiver.name, b"hello", timeout)
    return all(len(member.storage.inbox) >= len(members) - 1 for member in members)


async def test_a_home_that_restarts_and_has_forgotten_us_is_noticed(autojump_clock):
    async with open_overlay() as overlay:
        home = await overlay.add("home")
        (client,) = await clients(overlay, 1)
        await home.kill()
        await home.start()
        assert await overlay.until(lambda: inside(home).client_count) < 30
        assert [row.outcome for row in client.decisions(Kind.HOME)][:2] == ["attached", "lost"]
        await trio.sleep(1)
        assert await all_reach_each_other([home, client])


async def test_a_supernode_that_stops_hands_its_clients_and_records_over_first(autojump_clock):
    async with open_overlay() as overlay:
        supernodes = await overlay.add_supernodes(6)
        members = await clients(overlay, 6)
        for supernode in supernodes[:4]:
            await supernode.stop()
            assert not any(supernode.id in member.state.homes for member in members)
            assert all(member.state.homes for member in members)
        assert await all_reach_each_other(members, timeout=2)


async def test_a_node_rejoins_from_remembered_peers_when_the_tickets_are_gone(autojump_clock):
    async with open_overlay() as overlay:
        founder = await overlay.add("founder")
        members = await clients(overlay, 2)
        await overlay.add_supernodes(3)
        await trio.sleep(30)
        await members[0].kill()
        await founder.kill()
        await members[0].start()
        await trio.sleep(30)
        assert await all_reach_each_other(members)


async def test_the_whole_overlay_comes_back_from_a_power_cut(autojump_clock):
    async with open_overlay() as overlay:
        members = await overlay.add_supernodes(3) + await clients(overlay, 2)
        await trio.sleep(30)
        for member in members:
            await member.kill()
        for member in reversed(members):
            await member.start()
        await trio.sleep(30)
        assert await all_reach_each_other(members)
        assert not any(inside(member).role_is_provisional for member in members)


@pytest.mark.parametrize("seed", range(3))
async def test_delivery_is_back_30_s_after_half_of_the_supernodes_die(autojump_clock, seed):
    async with open_overlay(seed) as overlay:
        supernodes = await overlay.add_supernodes(20)
        members = await clients(overlay, 8)
        await trio.sleep(100)
        for supernode in supernodes[::2]:
            await supernode.kill()
        await trio.sleep(28)
        assert await all_reach_each_other(members, timeout=2)


async def test_routes_go_round_supernodes_that_cannot_reach_each_other(autojump_clock):
    async with open_overlay() as overlay:
        supernodes = await overlay.add_supernodes(6, role=RoleSetting.SUPERNODE)
        apart = [{one.machine.ip, other.machine.ip} for one, other in pairwise(supernodes[:4])]
        drop(overlay, lambda packet: {packet.source.ip, packet.to.ip} in apart)
        members = await clients(overlay, 5)
        await trio.sleep(30)
        assert await all_reach_each_other(supernodes[:4] + members, timeout=10)


async def test_a_partition_heals(autojump_clock):
    async with open_overlay() as overlay:
        supernodes = await overlay.add_supernodes(8)
        members = await clients(overlay, 4)
        island = {each.machine.ip for each in supernodes[:4]} | {
            each.machine.router.ip for each in members[:2]
        }
        drop(overlay, lambda p: (p.source.ip in island) != (p.to.ip in island))
        await trio.sleep(900)
        assert await all_reach_each_other(members[:2])
        assert await all_reach_each_other(members[2:])
        overlay.internet.taps.clear()
        await trio.sleep(180)
        assert await all_reach_each_other(members + supernodes[3:5])


@pytest.mark.parametrize("cut_s", [160, 220])
async def test_two_supernodes_that_were_cut_apart_link_again_within_seconds(autojump_clock, cut_s):
    async with open_overlay() as overlay:
        one, other = await overlay.add_supernodes(2)
        await trio.sleep(300)
        heal = overlay.internet.partition([other.machine])
        await trio.sleep(cut_s)
        assert not inside(one).linked_supernodes
        heal()
        await overlay.until(lambda: other.id in inside(one).linked_supernodes, 15)


async def test_the_founder_sheds_the_clients_that_came_before_other_supernodes(autojump_clock):
    async with open_overlay() as overlay:
        founder = await overlay.add("founder")
        members = await clients(overlay, 30, "port-restricted")
        await overlay.add_supernodes(14)
        await trio.sleep(120)
        assert inside(founder).client_count <= 20
        assert all(len(member.state.homes) == 2 for member in members)


async def test_the_operator_can_cap_clients(autojump_clock):
    async with open_overlay() as overlay:
        capped = await overlay.add(
            "capped", overlay=OverlaySettings(max_clients=0), role=RoleSetting.SUPERNODE
        )
        await overlay.add_supernodes(2, role=RoleSetting.SUPERNODE)
        members = await clients(overlay, 4)
        assert inside(capped).client_count == 0
        assert await all_reach_each_other([capped, *members])


async def test_after_a_sleep_the_node_tests_again_and_attaches_again(autojump_clock):
    async with open_overlay() as overlay:
        await overlay.add_supernodes(3)
        members = await clients(overlay, 2, "port-restricted")
        await trio.sleep(30)
        await members[0].machine.sleep(600)
        woke_at = overlay.decisions[-1].time
        await trio.sleep(15)
        assert "woke" in [row.outcome for row in members[0].decisions(Kind.NODE)]
        assert members[0].decisions(Kind.HOME)[-1].time > woke_at
        assert await all_reach_each_other(members)
