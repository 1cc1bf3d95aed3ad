"""Budgets, back-off, the off switch, and peers that ask for what they should not get."""

from contextlib import suppress
from itertools import pairwise

import pytest
import trio
from hypothesis import given, settings
from hypothesis import strategies as st

from overlay_agent.base.errors import RefusedError
from overlay_agent.nat.traversal.settings import TraversalSettings
from peers.wire.codec import MalformedError, converter, structure
from peers.wire.traversal import Instruction, Nat, NatAdvertisement, Offer, RoundPlan, Turn, TurnDone
from planner.address import Address, Family
from planner.traversal.plan import Action, Finding, Method, Side, Technique
from sims.world.state_size import table_sizes
from tests.inside import inside
from tests.punching import both_direct, clients, methods, packets_to, punch, report, rows, supernodes, virtual


def most_in_a_second(seen):
    times = [time for time, _ in seen]
    return max(sum(start <= time < start + 1 for time in times) for start in times[::16])


def mine(action, count=1, **more):
    return Instruction(Side.RECEIVER, action, count, **more)


async def dictate(liar, victim, target, *steps, method=Method.DIRECT):
    """Leads a round by hand, claiming to be at `target`."""
    peer = await liar.node.find_peer(victim.name)
    ask = inside(liar).ask
    nats = (Nat(family=Family.IPV4, mapped=(target,)),)
    standing = NatAdvertisement(
        nats=nats, max_method=Method.BIRTHDAY, max_sockets=256, priming_ttl=4, leads=True
    )
    await ask(peer, standing, NatAdvertisement)
    plan = RoundPlan(method=method, technique=Technique.NONE, steps=steps)
    turn = Turn(round=1, family=Family.IPV4, start=0, offer=Offer((target,), 1), plan=plan)
    return await ask(peer, turn, TurnDone, 30)


@pytest.mark.parametrize(
    "steps",
    [
        [mine(Action.SEARCH, 4096)],
        [mine(Action.INVITE, 256, repeat=True)],
        [mine(Action.OPEN_SOCKETS, 256), mine(Action.SEND)],
    ],
)
@virtual
async def test_a_peer_cannot_aim_a_burst_at_a_third_party(steps):
    async with supernodes() as overlay:
        liar, victim = await clients(overlay, "port-restricted", "port-restricted")
        bystander = overlay.internet.add_machine()
        seen = packets_to(overlay, bystander.ip)
        done = await dictate(liar, victim, Address(bystander.ip, 53), *steps)
        await trio.sleep(70)
        assert (done.finding, seen, len(inside(victim).spare_sockets)) == (Finding.UNWITNESSED, [], 0)


@virtual
async def test_single_probes_to_a_third_party_are_few_however_often_they_are_asked_for():
    async with supernodes() as overlay:
        liar, victim = await clients(overlay, "port-restricted", "port-restricted")
        bystander = overlay.internet.add_machine()
        seen, began = packets_to(overlay, bystander.ip), overlay.elapsed
        while overlay.elapsed < began + 20:
            with suppress(RefusedError):
                await dictate(liar, victim, Address(bystander.ip, 53), *[mine(Action.SEND, repeat=True)] * 16)
        assert 0 < len(seen) <= 128 + 21


@pytest.mark.parametrize("careful_side", [0, 1])
@virtual
async def test_either_side_can_turn_the_search_off(careful_side):
    async with supernodes() as overlay:
        kinds = ["ps-random", "port-restricted"]
        careful = TraversalSettings(max_method="prediction")
        (alice,) = await clients(overlay, kinds.pop(careful_side), traversal=careful)
        (bob,) = await clients(overlay, *kinds)
        seen = packets_to(overlay, bob.machine.router.ip, alice.machine.router.ip)
        await bob.send(alice, b"hello")
        await trio.sleep(10)
        assert "the peer's settings turn off" in (await report(bob, alice)).reason
        with pytest.raises(RefusedError, match="turn that method off"):
            await dictate(bob, alice, Address(bob.machine.router.ip, 9), mine(Action.SEARCH, 100))
        assert not seen


@virtual
async def test_relay_only_punches_nothing():
    async with supernodes() as overlay:
        off = TraversalSettings(max_method="relay")
        alice, bob = await clients(overlay, "restricted", "restricted", traversal=off)
        await alice.send(bob, b"hello")
        await trio.sleep(10)
        assert methods(alice, bob) == ["relay"] and not alice.is_direct_to(bob)


@virtual
async def test_many_searches_at_once_share_the_nodes_budgets():
    async with supernodes() as overlay:
        tight = TraversalSettings(packets_per_second=200, sockets=300)
        (alice,) = await clients(overlay, "ps-random", traversal=tight)
        others = await clients(overlay, *["port-restricted"] * 4)
        for other in others:
            other.start_soon(other.send, alice, b"hello")
        sent, sockets = [], []
        while not all(both_direct(alice, other) for other in others):
            assert len(sent) < 600
            sent.append(alice.machine.sent_packets)
            sockets.append(len(inside(alice).spare_sockets))
            await trio.sleep(0.1)
        assert 256 <= max(sockets) <= 300
        assert max(later - earlier for earlier, later in zip(sent, sent[10:], strict=False)) < 200 * 1.25 + 40
        assert len(inside(alice).spare_sockets) == 4


@virtual
async def test_a_pair_that_keeps_failing_backs_off_and_spares_the_router():
    async with supernodes() as overlay:
        alice, bob = await clients(overlay, "port-restricted", "ps-random")
        seen = packets_to(overlay, bob.machine.router.ip, alice.machine.router.ip)
        ends = {alice.machine.router.ip, bob.machine.router.ip}
        overlay.internet.taps.append(lambda packet: {packet.source.ip, packet.to.ip} != ends)
        for _ in range(60):
            await alice.send(bob, b"still relayed")
            await bob.send(alice, b"so it is")
            await trio.sleep(5)
        waits = [row.evidence["retry_in_s"] for row in rows(alice, bob, "relayed")]
        assert len(waits) >= 3 and all(later > earlier for earlier, later in pairwise(waits)), waits
        assert 200 < most_in_a_second(seen) <= 250 * 1.25
        assert 2000 < alice.machine.router.udp.peak_flows < 4096
        assert len(inside(bob).spare_sockets) == 0


@virtual
async def test_a_search_stops_at_its_first_hit():
    async with supernodes() as overlay:
        alice, bob = await clients(overlay, "port-restricted", "ps-random")
        seen = packets_to(overlay, bob.machine.router.ip, alice.machine.router.ip)
        await punch(overlay, alice, bob)
        opened = overlay.elapsed
        await trio.sleep(5)
        assert len({packet.to for time, packet in seen if time > opened} | {None}) <= 2
        assert len(inside(bob).spare_sockets) == 1
        await alice.stop()
        await overlay.until(lambda: len(inside(bob).spare_sockets) == 0, 5)


@virtual
async def test_a_search_does_not_remember_the_ports_that_it_has_tried():
    async with supernodes() as overlay:
        alice, bob = await clients(overlay, "port-restricted", "ps-random")
        seen = packets_to(overlay, bob.machine.router.ip, alice.machine.router.ip)
        overlay.internet.cut(alice.machine.router, bob.machine.router)
        await alice.send(bob, b"hello")
        await overlay.until(lambda: len(seen) > 600)
        assert max(table_sizes(alice.node).values()) < 200


_VALUES = st.recursive(
    st.none()
    | st.booleans()
    | st.integers(-70000, 70000)
    | st.sampled_from(["search", "receiver", "::1", ""]),
    lambda inner: st.lists(inner, max_size=3),
    max_leaves=4,
)


@settings(derandomize=True, max_examples=150, deadline=None)
@given(st.sampled_from(["side", "action", "count", "ttl", "repeat", "port_range"]), _VALUES)
def test_a_step_with_any_field_damaged_is_refused_or_within_limits(name, value):
    try:
        step = structure(converter.unstructure(mine(Action.SEARCH)) | {name: value}, Instruction)
    except MalformedError:
        return
    low, high = step.port_range or (1, 1)
    assert 1 <= step.count <= 4096 and 1 <= (step.ttl or 1) <= 32 and 1 <= low <= high <= 65535
    assert isinstance(step.action, Action) and isinstance(step.repeat, bool)
