"""Traffic moves to the path or relay that measures better, stays there, and comes back."""

import pytest
import trio

from overlay_agent.base.decisions import Kind
from peers.packets import SAFE_DATAGRAM
from sims.network import Conditions, Link
from sims.overlay import open_overlay
from tests.inside import inside
from tests.overlay_agent.link.pairs import Pour, is_relayed, moves, pair, peer

THROTTLED, SMALL_PACKETS = {"mbit": 0.256}, {"max_bytes": 400}


@pytest.mark.parametrize(
    ("fault", "cause", "running"),
    [(THROTTLED, "rate", True), (SMALL_PACKETS, "loss", True), (SMALL_PACKETS, "loss", False)],
)
async def test_a_stream_leaves_a_bad_path_for_the_relay_and_comes_back(autojump_clock, fault, cause, running):
    async with open_overlay() as overlay:
        alice, bob = await pair(overlay, direct=True)
        pour = Pour(alice, bob, 100_000)
        if running:
            await trio.sleep(5)
        mend = overlay.internet.impair(alice.machine, bob.machine, **fault)
        await overlay.until(lambda: is_relayed(alice, bob) and is_relayed(bob, alice), 10)
        await trio.sleep(5)
        assert await pour.rate(8) > 80_000
        assert moves(alice, bob) == [("relayed", cause)]
        mend()
        await overlay.until(lambda: not is_relayed(alice, bob) and not is_relayed(bob, alice), 45)
        assert await pour.rate(5) > 80_000
        assert moves(alice, bob) == [("relayed", cause), ("direct", "recovered")]
        assert moves(bob, alice) == [("relayed", "peer"), ("direct", "peer")]


@pytest.mark.parametrize("size", [450, 60_000])
async def test_messages_leave_a_path_that_passes_only_small_packets(autojump_clock, size):
    async with open_overlay() as overlay:
        alice, bob = await pair(overlay, direct=True)
        overlay.internet.impair(alice.machine, bob.machine, **SMALL_PACKETS)
        await inside(alice).send_message(bob.id, bytes(size), 10)
        assert moves(alice, bob) == [("relayed", "loss")]


@pytest.mark.parametrize("direct", [True, False])
@pytest.mark.parametrize("receives", [True, False])
async def test_a_member_whose_large_datagrams_are_all_dropped_uses_tcp(autojump_clock, direct, receives):
    async with open_overlay() as overlay:
        alice, bob = await pair(overlay, direct=direct)
        mend = overlay.internet.impair(alice.machine, **SMALL_PACKETS)
        pour = Pour(bob, alice, 50_000) if receives else Pour(alice, bob, 50_000)
        await overlay.until(lambda: pour.received > 100_000, 25)
        hub = overlay.members[0]
        link = peer(hub, alice) if receives else peer(alice, hub)
        assert link.path.tcp
        mend()
        await overlay.until(lambda: not link.path.tcp or not is_relayed(alice, bob), 45)


@pytest.mark.parametrize(
    ("line", "conditions"),
    [
        (Link(uplink=0.5, queue_s=0.03), None),
        (Link(uplink=0.5, queue_s=1.0), None),
        (Link(), Conditions(loss=0.05)),
    ],
)
async def test_a_limit_that_all_ways_share_moves_nothing(autojump_clock, line, conditions):
    async with open_overlay(0, conditions) as overlay:
        alice, bob = await pair(overlay, direct=True, supernodes=2, link=line)
        pour = Pour(alice, bob)
        assert await pour.rate(25) > 30_000
        assert moves(alice, bob) == []


@pytest.mark.parametrize("followed", [True, False])
async def test_a_detour_ends_when_the_relay_dies(autojump_clock, followed):
    async with open_overlay() as overlay:
        alice, bob = await pair(overlay, direct=True)
        overlay.internet.impair(alice.machine, bob.machine, **THROTTLED)
        pour = Pour(alice, bob, 100_000)
        # Bob follows within one poll of `until`.
        with trio.fail_after(10):
            while not is_relayed(alice, bob):
                await trio.sleep(0.005)
        if followed:
            await overlay.until(lambda: is_relayed(bob, alice), 1)
        assert is_relayed(bob, alice) == followed
        await overlay.members[0].kill()
        await trio.sleep(10)
        assert await pour.rate(10) > 15_000
        assert not is_relayed(bob, alice)


async def near_and_far(overlay, far_link):
    near = await overlay.add("near")
    far = await overlay.add("far", overlay.internet.machine(link=far_link))
    await overlay.until(lambda: far.is_supernode)
    alice, bob = await overlay.add("alice", "ps-random"), await overlay.add("bob", "ps-random")
    await overlay.until(lambda: len(alice.state.homes) == len(bob.state.homes) == 2)
    return near, far, alice, bob


async def pings(alice, bob, seconds):
    times = []
    with trio.move_on_after(seconds):
        while True:
            times.append((await inside(alice).ping(bob.id)).rtt_s)
            await trio.sleep(1)
    return times


@pytest.mark.parametrize("pause_s", [3, 6])
async def test_a_pair_comes_back_to_its_near_home(autojump_clock, pause_s):
    async with open_overlay() as overlay:
        near, _, alice, bob = await near_and_far(overlay, Link(latency_s=0.075))
        usual = (await pings(alice, bob, 15))[-1]
        assert usual < 0.1
        heal = overlay.internet.partition([near.machine])
        assert max(await pings(alice, bob, pause_s)) > 0.3
        heal()
        assert (await pings(alice, bob, 40))[-5:] == pytest.approx([usual] * 5, abs=0.01)
        last = alice.decisions(Kind.PATH, bob)[-1]
        assert last.evidence["via"] == "near" and ("relayed", "failover") in moves(alice, bob)


async def test_a_busy_pair_takes_the_wide_relay_over_the_near_one_and_stays(autojump_clock):
    async with open_overlay() as overlay:
        near, far, alice, bob = await near_and_far(overlay, Link(latency_s=0.04))
        overlay.internet.set_line(near.machine, uplink=0.4, queue_s=0.1)
        await pings(alice, bob, 15)
        assert peer(alice, bob).via == near.id
        before, pour = len(moves(alice, bob)), Pour(alice, bob, 120_000)
        await overlay.until(lambda: peer(alice, bob).via == peer(bob, alice).via == far.id, 10)
        assert await pour.rate(15) > 100_000
        assert moves(alice, bob)[before:] == [("relayed", "rate")]


async def test_a_quiet_pair_is_sent_no_padding(autojump_clock):
    async with open_overlay() as overlay:
        _, _, alice, bob = await near_and_far(overlay, Link(latency_s=0.02))
        await alice.send(bob, b"hello")
        await trio.sleep(60)
        sizes = []
        overlay.internet.taps.append(lambda packet: sizes.append(len(packet.data)) or True)
        for _ in range(5):
            await alice.send(bob, b"hello")
            await trio.sleep(30)
        assert len(sizes) > 10 and not [size for size in sizes if size >= SAFE_DATAGRAM]
