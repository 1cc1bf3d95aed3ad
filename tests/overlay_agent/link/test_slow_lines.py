"""Round trips of seconds make a node slower, and nothing else."""

import pytest
import trio

from overlay_agent.base.decisions import Kind
from planner.profile import Dependence
from sims.network import Link
from sims.overlay import open_overlay
from tests.inside import inside
from tests.overlay_agent.link.pairs import pair, peer


def slow(overlay, nat, rtt_s, loss=0.0):
    return overlay.internet.machine(nat, link=Link(latency_s=rtt_s / 2, loss=loss))


@pytest.mark.parametrize(
    ("nat", "alices_s", "bobs_s", "loss"),
    [
        ("ps-random", 3, 0.02, 0),
        ("ps-random", 0.02, 3, 0),
        ("ps-random", 3, 3, 0.03),
        ("udp-blocked", 3, 0.02, 0),
    ],
)
async def test_a_node_joins_and_talks_through_the_relay(autojump_clock, nat, alices_s, bobs_s, loss):
    async with open_overlay() as overlay:
        await overlay.add_supernodes(1)
        alice = await overlay.add("alice", slow(overlay, nat, alices_s, loss))
        bob = await overlay.add("bob", slow(overlay, "ps-random", bobs_s, loss))
        for sender, receiver in [(alice, bob), (bob, alice)] * 3:
            await inside(sender).send_message(receiver.name, b"hello")
            assert (await receiver.receive()).data == b"hello"
            await trio.sleep(20)
        pong = await inside(alice).ping("bob")
        assert pong.rtt_s == pytest.approx(alices_s + bobs_s, abs=0.1)
        assert peer(alice, bob).round_trip.least == pytest.approx(pong.rtt_s, abs=0.1)
        for member in alice, bob:
            assert [row.outcome for row in member.decisions(Kind.HOME)] == ["attached"]


@pytest.mark.parametrize("rtt_s", [0.5, 1.2, 3])
async def test_a_logged_round_trip_is_a_measurement_or_none(autojump_clock, rtt_s):
    async with open_overlay() as overlay:
        (hub,) = await overlay.add_supernodes(1)
        alice = await overlay.add("alice", slow(overlay, "port-restricted", rtt_s))
        await alice.send(hub, b"hello")
        for member, other in (alice, hub), (hub, alice):
            (row,) = member.decisions(Kind.PATH, other)
            assert row.evidence["rtt_ms"] == pytest.approx(1000 * rtt_s, abs=30)
            assert peer(member, other).round_trip.least == pytest.approx(rtt_s, abs=0.03)


async def test_requests_are_not_repeated_before_their_answer_can_have_come(autojump_clock):
    async with open_overlay() as overlay:
        alice, bob = await pair(overlay, direct=False, link=Link(latency_s=1.5))
        await trio.sleep(60)
        large = []
        overlay.internet.taps.append(
            lambda packet: (300 < len(packet.data) < 400 and large.append(packet)) or True
        )
        for _ in range(5):
            await alice.send(bob, bytes(200))
        # Once to the relay, and once from it.
        assert len(large) == 2 * 5


@pytest.mark.parametrize("direct", [True, False])
async def test_a_queue_that_fills_costs_no_path_home_or_session(autojump_clock, direct):
    async with open_overlay() as overlay:
        alice, bob = await pair(overlay, direct=direct)
        await inside(alice).ping(bob.id)
        before = alice.decisions(Kind.PATH) + alice.decisions(Kind.HOME)
        overlay.internet.set_line(alice.machine, latency_s=1.5)
        for _ in range(10):
            await alice.send(bob, b"hello")
            await trio.sleep(3)
        assert alice.decisions(Kind.PATH) + alice.decisions(Kind.HOME) == before


@pytest.mark.parametrize(
    ("nat", "filtering"),
    [("port-restricted", Dependence.ADDRESS_AND_PORT), ("restricted", Dependence.ADDRESS)],
)
async def test_a_near_helper_is_waited_for_while_it_asks_far_partners(autojump_clock, nat, filtering):
    async with open_overlay() as overlay:
        await overlay.add_supernodes(1)
        for name in ("one", "other", "third"):
            await overlay.add(name, slow(overlay, "port-restricted", 3))
        await trio.sleep(120)
        near = await overlay.add("near", nat)
        await overlay.until(lambda: near.state.profile.filtering is filtering, 40)
