"""Whole nodes size their datagrams to each path."""

from contextlib import suppress
from random import Random

import pytest
import trio
from attrs import evolve

from overlay_agent.base.decisions import Kind
from overlay_agent.base.errors import OverlayError
from overlay_agent.nat.mtu.service import SEARCH_AGAIN_S, Support
from peers.packets import SAFE_DATAGRAM
from sims.network import Conditions, Link
from sims.overlay import open_overlay
from tests.inside import inside

LARGE = Random(0).randbytes(60_000)


async def direct_pair(overlay, **link):
    """Alice's link drops what is too large for it, fragments included."""
    await overlay.add_supernodes(2)
    narrow = overlay.internet.machine("port-restricted", link=Link(fragments=False, **link))
    alice, bob = await overlay.add("alice", narrow), await overlay.add("bob", "port-restricted")
    await deliver(alice, bob, b"hello")
    await overlay.until(lambda: alice.is_direct_to(bob) and bob.is_direct_to(alice))
    return alice, bob


async def deliver(sender, receiver, data):
    await sender.send(receiver, data)
    assert (await receiver.receive()).data == data
    await trio.sleep(10)


def max_datagram(member, other):
    return inside(member).peer(other).path.max_datagram


def findings(member, other):
    return [(row.outcome, row.evidence["path_mtu"]) for row in member.decisions(Kind.MTU, other)]


def set_mtu(member, mtu):
    router = member.machine.router
    router.link = evolve(router.link, mtu=mtu)


@pytest.mark.parametrize(("mtu", "icmp"), [(1500, True), (1400, True), (1280, False), (1000, False)])
async def test_a_large_message_arrives_and_sizes_its_path(autojump_clock, mtu, icmp):
    async with open_overlay() as overlay:
        alice, bob = await direct_pair(overlay, mtu=mtu, icmp=icmp)
        assert max_datagram(alice, bob) == SAFE_DATAGRAM
        await deliver(alice, bob, LARGE)
        assert findings(alice, bob) == [("found", mtu)]
        assert max_datagram(alice, bob) == mtu - 28
        large = []
        overlay.internet.taps.append(lambda each: large.append(each) if len(each.data) > 600 else None)
        await deliver(alice, bob, LARGE)
        assert len(LARGE) / mtu < len(large) < len(LARGE) / (mtu - 100) + 8


@pytest.mark.parametrize(("icmp", "size"), [(True, 60_000), (False, 60_000), (False, 800)])
async def test_a_path_that_shrinks_and_grows_again_is_followed(autojump_clock, icmp, size):
    async with open_overlay() as overlay:
        alice, bob = await direct_pair(overlay, icmp=icmp)
        await deliver(alice, bob, LARGE)
        set_mtu(alice, 700)
        await deliver(alice, bob, LARGE[:size])
        assert max_datagram(alice, bob) == 700 - 28
        set_mtu(alice, 1500)
        await trio.sleep(30)
        await deliver(alice, bob, LARGE)
        assert findings(alice, bob) == [("found", 1500), ("shrank", 700), ("grew", 1500)]


async def test_plain_loss_does_not_shrink_a_path(autojump_clock):
    async with open_overlay(1, Conditions(loss=0.15)) as overlay:
        alice, bob = await direct_pair(overlay, mtu=1400, icmp=False)
        while overlay.elapsed < 1.2 * SEARCH_AGAIN_S:
            await deliver(alice, bob, LARGE[:2000])
        assert set(findings(alice, bob)) == {("found", 1400)}


async def test_support_is_learnt_in_three_ways(autojump_clock):
    def learnt(member, other):
        return member.decisions(Kind.MTU, other)[0].evidence["support"]

    async with open_overlay() as overlay:
        alice, bob = await direct_pair(overlay)
        home = overlay.members[0]
        for sender, receiver in ((alice, bob), (home, alice), (alice, home)):
            await deliver(sender, receiver, LARGE)
        assert learnt(alice, bob) == Support.BINDING
        assert learnt(home, alice) == Support.ATTACHMENT
        assert learnt(alice, home) == Support.IMPLICIT


async def test_a_few_large_frames_are_split_and_start_no_search(autojump_clock):
    async with open_overlay() as overlay:
        alice, bob = await direct_pair(overlay)
        await deliver(alice, bob, LARGE[:3000])
        assert (findings(alice, bob), max_datagram(alice, bob)) == ([], SAFE_DATAGRAM)


async def test_a_path_with_jumbo_frames_carries_them(autojump_clock):
    async with open_overlay() as overlay:
        jumbo = Link(mtu=9000, hops=0)
        alice, bob = [await overlay.add(name, overlay.internet.machine(link=jumbo)) for name in "ab"]
        await deliver(bob, alice, LARGE)
        assert max_datagram(bob, alice) == 9000 - 28


async def test_a_path_that_passes_only_small_packets_is_logged(autojump_clock):
    async with open_overlay() as overlay:
        alice, bob = await direct_pair(overlay)
        await deliver(alice, bob, LARGE)
        overlay.internet.impair(alice.machine, bob.machine, max_bytes=400)
        with trio.move_on_after(10), suppress(OverlayError):
            await alice.send(bob, LARGE)
        await trio.sleep(10)
        outcome, size = findings(alice, bob)[-1]
        assert outcome == "too-small" and 396 <= size <= 428 and max_datagram(alice, bob) == SAFE_DATAGRAM


async def test_the_mtu_is_found_over_a_round_trip_of_three_seconds(autojump_clock):
    async with open_overlay() as overlay:
        hub = await overlay.add("hub")
        far = await overlay.add(
            "far", overlay.internet.machine("restricted", link=Link(latency_s=1.5, mtu=1400))
        )
        await deliver(far, hub, LARGE)
        await overlay.until(lambda: findings(far, hub))
        assert findings(far, hub) == [("found", 1400)]


@pytest.mark.parametrize(("mtu", "used"), [(1500, 1280), (1000, 1000)])
async def test_without_df_a_path_grows_to_what_arrives_up_to_1280(autojump_clock, no_df, mtu, used):
    async with open_overlay() as overlay:
        alice, bob = await direct_pair(overlay, mtu=mtu)
        for _ in range(2):  # the second confirms the size
            await deliver(alice, bob, LARGE)
        assert (findings(alice, bob), max_datagram(alice, bob)) == ([("found", used)], used - 28)
        assert "cannot forbid fragments" in alice.decisions(Kind.MTU, bob)[0].reason
        set_mtu(alice, 700)
        await deliver(alice, bob, LARGE)
        assert max_datagram(alice, bob) == 700 - 28
