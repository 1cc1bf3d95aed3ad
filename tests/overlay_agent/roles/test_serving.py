"""How well supernodes serve: thin lines, caps, budgets, and the choice of homes and relays."""

from collections import Counter

import pytest
import trio
from attrs import evolve

from overlay_agent.apps.streams.datagrams import Flow
from overlay_agent.base.decisions import Kind
from overlay_agent.overlay.settings import OverlaySettings
from peers.wire.streams import DatagramKind
from planner.role import RoleSetting
from sims.network import Link
from sims.overlay import open_overlay
from tests.inside import inside

THIN = Link(latency_s=0.01, uplink=2, downlink=2, queue_s=0.5)


async def hub(overlay, name, link=None, nat=None, **settings):
    machine = overlay.internet.machine(nat, link=link or Link())
    return await overlay.add(name, machine, role=RoleSetting.SUPERNODE, overlay=OverlaySettings(**settings))


async def relayed_pair(overlay):
    """Neither can be reached, and no punch opens between two random NATs."""
    alice, bob = [await overlay.add(name, "ps-random") for name in ("alice", "bob")]
    await alice.send(bob, b"hello")
    return alice, bob


async def offer(overlay, sender, receiver, mbit, seconds, size=1200, each_step=lambda: None):
    """Datagrams at a steady rate. Returns the Mbit that arrived in each second."""
    arrived, began = Counter(), overlay.elapsed

    def hear(data):
        arrived[int(overlay.elapsed - began)] += len(data) * 8 / 1e6

    send = inside(sender).datagrams.flow_sender(Flow(receiver.id, DatagramKind.TO_SERVICE, 1))
    with inside(receiver).datagrams.receiving(Flow(sender.id, DatagramKind.TO_SERVICE, 1), hear):
        sent = 0
        while (elapsed := overlay.elapsed - began) < seconds:
            while sent * size * 8 < mbit * 1e6 * elapsed:
                send(bytes(size))
                sent += 1
            each_step()
            await trio.sleep(0.01)
    return [arrived[second] for second in range(seconds)]


def watching(overlay, member, waits):
    """A function that notes how long a round trip would now wait in the queues of the member's line."""
    queues, now = overlay.internet.line(member.machine), overlay.internet.scheduler.now
    return lambda: waits.append(queues.up.wait_s(now()) + queues.down.wait_s(now()))


async def test_a_heavy_pair_leaves_thin_supernodes_for_a_fast_one_that_is_nobodys_home(autojump_clock):
    async with open_overlay() as overlay:
        await hub(overlay, "thin-0", THIN)
        for number in (1, 2, 3):
            await hub(overlay, f"thin-{number}", THIN, "full-cone")
        alice, bob = await relayed_pair(overlay)
        fast = await hub(overlay, "fast", Link(latency_s=0.02))
        await trio.sleep(10)
        assert fast.id not in (*alice.state.homes, *bob.state.homes)
        rates = await offer(overlay, alice, bob, mbit=3, seconds=20)
        assert min(rates[-3:]) > 2.8
        assert inside(alice).peer(bob).via == fast.id


@pytest.mark.parametrize("line", [THIN, evolve(THIN, downlink=50)], ids=["both-ways", "uplink"])
async def test_a_supernode_keeps_its_owners_line_usable_and_says_that_it_is_busy(autojump_clock, line):
    async with open_overlay() as overlay:
        thin = await hub(overlay, "thin", line)
        alice, bob = await relayed_pair(overlay)
        waits = []
        rates = await offer(overlay, alice, bob, mbit=4, seconds=24, each_step=watching(overlay, thin, waits))
        assert max(waits[500:]) < 0.1
        assert sum(rates[12:]) / 12 > 1.2
        status = inside(thin).role_summary()
        assert status["busy"]
        assert 1.5 < status["line_bytes_per_s"] * 8 / 1e6 < 2.5
        await trio.sleep(15)
        assert not inside(thin).role_summary()["busy"]


@pytest.mark.parametrize("line", [THIN, evolve(THIN, downlink=50)], ids=["both-ways", "uplink"])
async def test_the_first_flood_leaves_the_owners_line_usable_too(autojump_clock, line):
    async with open_overlay() as overlay:
        thin = await hub(overlay, "thin", line)
        alice, bob = await relayed_pair(overlay)
        waits = []
        rates = await offer(overlay, alice, bob, mbit=12, seconds=5, each_step=watching(overlay, thin, waits))
        assert max(waits) < 0.1
        assert min(rates) > 1


async def test_a_flood_that_fails_over_to_an_untested_thin_relay_starts_afresh(autojump_clock):
    async with open_overlay() as overlay:
        first = await hub(overlay, "first")
        alice, bob = await relayed_pair(overlay)
        thin = await hub(overlay, "thin", THIN)
        await overlay.until(lambda: thin.id in alice.state.homes and thin.id in bob.state.homes)
        assert inside(alice).peer(bob).via == first.id
        overlay.internet.scheduler.after(2, setattr, first.machine, "online", False)
        waits = []
        rates = await offer(
            overlay, alice, bob, mbit=12, seconds=16, each_step=watching(overlay, thin, waits)
        )
        assert max(waits) < 0.1
        assert rates[-1] > 1


async def test_the_start_of_a_flood_through_a_wide_relay_loses_nothing(autojump_clock):
    async with open_overlay() as overlay:
        await hub(overlay, "wide", Link(latency_s=0.05, uplink=100, downlink=100))
        alice, bob = await relayed_pair(overlay)
        rates = await offer(overlay, alice, bob, mbit=12, seconds=2)
        assert not alice.node.counts["datagrams_over_rate"]
        assert rates[1] > 11.8


@pytest.mark.parametrize("seed", range(6))
async def test_jitter_on_a_wide_relay_is_not_taken_for_a_thin_line_that_cuts_a_call(autojump_clock, seed):
    async with open_overlay(seed) as overlay:
        await hub(overlay, "wide", Link(latency_s=0.03, reordering=0.3, reorder_s=0.03))
        alice, bob = await relayed_pair(overlay)
        await offer(overlay, alice, bob, mbit=2.2, seconds=2)
        assert not alice.node.counts["datagrams_over_rate"]


async def test_a_single_burst_through_a_thin_relay_arrives_whole_and_in_order(autojump_clock):
    async with open_overlay() as overlay:
        await hub(overlay, "thin", THIN)
        alice, bob = await relayed_pair(overlay)
        frame = [bytes([number]) * 1200 for number in range(35)]
        for data in frame:
            inside(alice).datagrams.send(bob.node, data)
        with trio.fail_after(2):
            assert [(await inside(bob).datagrams.next())[1] for _ in frame] == frame


@pytest.mark.parametrize("line", [THIN, evolve(THIN, downlink=50)], ids=["both-ways", "uplink"])
async def test_a_pair_that_tests_and_takes_other_thin_relays_fills_none_of_their_lines(autojump_clock, line):
    async with open_overlay() as overlay:
        owners = [await hub(overlay, f"thin-{n}", line, "full-cone" if n else None) for n in range(4)]
        alice, bob = await relayed_pair(overlay)
        waits = {owner.id: [] for owner in owners}
        watches = [watching(overlay, owner, waits[owner.id]) for owner in owners]
        pair = inside(alice).peer(bob)
        (first,) = [owner for owner in owners if owner.id == pair.via]
        inside(first).set_serving_limits(OverlaySettings(relay_bytes_per_second=30_000))
        await offer(overlay, alice, bob, mbit=12, seconds=15, each_step=lambda: [each() for each in watches])
        del waits[first.id]
        assert pair.via != first.id
        assert 0.035 < max(map(max, waits.values())) < 0.1


async def test_a_sender_that_was_held_back_hard_hears_when_there_is_room_again(autojump_clock):
    async with open_overlay() as overlay:
        capped = await hub(overlay, "capped", relay_bytes_per_second=16_000)
        alice, bob = await relayed_pair(overlay)
        await offer(overlay, alice, bob, mbit=1, seconds=3)
        await offer(overlay, alice, bob, mbit=0.04, seconds=5)
        inside(capped).set_serving_limits(OverlaySettings())
        rates = await offer(overlay, alice, bob, mbit=1, seconds=8)
        assert rates[-1] > 0.9


async def test_a_queue_on_a_clients_line_is_not_taken_for_the_supernodes_own(autojump_clock):
    async with open_overlay() as overlay:
        fast = await hub(overlay, "fast")
        alice, bob = await relayed_pair(overlay)
        overlay.internet.set_line(bob.machine, downlink=1, queue_s=0.5)
        await offer(overlay, alice, bob, mbit=2, seconds=10)
        assert inside(fast).role_summary()["line_bytes_per_s"] is None


@pytest.mark.parametrize("size", [1200, 8000])
async def test_traffic_over_the_cap_loses_only_its_excess(autojump_clock, size):
    async with open_overlay() as overlay:
        await hub(overlay, "capped", relay_bytes_per_second=125_000)
        alice, bob = await relayed_pair(overlay)
        rates = await offer(overlay, alice, bob, mbit=3, seconds=10, size=size)
        assert 0.75 < sum(rates[2:]) / 8 <= 1


async def test_a_months_budget_outlasts_a_restart_and_leaves_room_for_messages(autojump_clock):
    async with open_overlay() as overlay:
        metered = await hub(overlay, "metered", relay_bytes_per_month=1_000_000)
        alice, bob = await relayed_pair(overlay)
        await offer(overlay, alice, bob, mbit=2, seconds=8)
        assert 900_000 < metered.relayed_bytes < 1_000_000
        await metered.stop()
        await metered.start()
        assert "relay_bytes_per_month" in metered.node.problems.current()[0]
        await trio.sleep(40)
        await alice.send(bob, b"signalling still passes")
        await offer(overlay, alice, bob, mbit=2, seconds=2)
        assert metered.relayed_bytes < 1_000_000
        metered.machine.jump_wall(31 * 86400)
        await trio.sleep(65)
        assert not metered.node.problems.current()
        with trio.fail_after(3):
            await alice.send(bob, bytes(60_000))


@pytest.mark.parametrize(
    "poor", [Link(latency_s=0.15), Link(latency_s=0.05, uplink=0.1)], ids=["far", "thin"]
)
async def test_a_client_moves_to_a_home_that_measures_better_and_stays(autojump_clock, poor):
    async with open_overlay() as overlay:
        await hub(overlay, "near")
        left = await hub(overlay, "poor", poor)
        client = await overlay.add("client", "port-restricted")
        await overlay.until(lambda: len(client.state.homes) == 2)
        taken = await hub(overlay, "later")
        await overlay.until(lambda: taken.id in client.state.homes, 600)
        await trio.sleep(600)
        (move,) = [row for row in client.decisions(Kind.HOME) if row.outcome != "attached"]
        assert (move.peer_name, move.evidence["cause"]) == (left.name, "bettered")
        assert move.evidence["other"]["rtt_s"] < move.evidence["measured"]["rtt_s"]


async def test_a_first_home_goes_before_anyones_second(autojump_clock):
    async with open_overlay() as overlay:
        hubs = [await hub(overlay, name, max_clients=4) for name in ("one", "other")]
        members = [await overlay.add(f"client-{n}", "port-restricted") for n in range(8)]
        late = await overlay.add("late", "port-restricted", wait=False)
        await trio.sleep(60)
        assert [len(member.state.homes) for member in members] == [1] * 8
        assert [inside(each).client_count for each in hubs] == [4, 4]
        assert {row.outcome for row in late.decisions(Kind.HOME)} == {"refused"}
        assert "no place left" in late.node.problems.current()[0]
        await members[0].stop()
        await overlay.until(lambda: late.joined, 150)


async def test_a_node_joins_and_is_promoted_over_a_round_trip_of_three_seconds(autojump_clock):
    async with open_overlay() as overlay:
        await overlay.add_supernodes(3)
        slow = Link(latency_s=1.5)
        client = await overlay.add(
            "client", overlay.internet.machine("ps-random", link=slow), wait=False, role=RoleSetting.CLIENT
        )
        server = await overlay.add("server", overlay.internet.machine(link=slow), wait=False)
        await overlay.until(lambda: client.joined and len(client.state.homes) == 2, 90)
        await overlay.until(lambda: server.is_supernode, 300)
        await trio.sleep(200)
        assert server.is_supernode
        assert "lost" not in {row.outcome for row in client.decisions(Kind.HOME)}
