"""Punching in a fresh overlay of one hub and two members, where neither knows its whole NAT."""

import pytest
import trio

from planner import Allocation
from sims.hubs import HubPlace, add_hub
from sims.network import Link, nat_model
from sims.overlay import open_overlay
from tests.inside import inside
from tests.punching import both_direct, clients, one_hub, punch, report, rows, virtual
from tests.vpn import Vpn


@pytest.mark.parametrize(
    ("place", "sender", "receiver", "limit_s"),
    [
        (HubPlace.ONE_PORT, "linux-bare", "linux-bare", 3),
        (HubPlace.ONE_PORT, "ps-random", "restricted", 3),
        (HubPlace.ONE_PORT, "symmetric-f:-3", "symmetric-c:7", 3),
        (HubPlace.ONE_PORT, "ps-random", "as-seq1", 20),
        (HubPlace.ONE_TO_ONE, "port-restricted", "ps-seq2", 3),
        (HubPlace.ONE_TO_ONE, "symmetric-f:block", "linux-bare", 20),
        (HubPlace.FORWARDED, "ps-seq1", "ps-seq2", 3),
        (HubPlace.FORWARDED, "port-restricted-cone:balanced", "linux-bare", 3),
        (HubPlace.FORWARDED_HAIRPIN, "port-restricted-cone:random", "ps-seq1", 20),
        (HubPlace.FULL_CONE, "as-seq1", "port-restricted", 3),
        (HubPlace.ONE_PORT, nat_model("symmetric-f", allocation=Allocation.PRESERVING), "port-restricted", 3),
    ],
)
@virtual
async def test_a_pair_goes_direct(place, sender, receiver, limit_s):
    async with one_hub(place) as overlay:
        assert await punch(overlay, *await clients(overlay, sender, receiver)) < limit_s


@pytest.mark.parametrize("outside", ["port-restricted", "ps-seq2", "ps-random"])
@virtual
async def test_a_member_on_the_hubs_lan_goes_direct_with_nobody_to_observe_it(outside):
    async with one_hub(HubPlace.FORWARDED) as overlay:
        inside, other = await clients(overlay, overlay.members[0].machine.router.add_machine(), outside)
        assert await punch(overlay, other, inside) < 20


@virtual
async def test_a_pair_that_stays_relayed_says_what_it_only_assumed():
    async with one_hub() as overlay:
        alice, bob = await clients(overlay, "ps-random", "ps-random")
        await alice.send(bob, b"hello")
        await trio.sleep(30)
        for one, other in ((alice, bob), (bob, alice)):
            assert "which was not measured" in (await report(one, other)).reason
            assert len(rows(one, other, "relayed")[-1].evidence["assumptions"]) == 2


@virtual
async def test_two_hosts_with_different_public_addresses_meet_on_the_network_that_they_share():
    async with one_hub() as overlay:
        machines = [overlay.internet.machine("ps-random") for _ in "ab"]
        Vpn(*machines, latency_s=0.005)
        alice, bob = await clients(overlay, *machines)
        await punch(overlay, alice, bob)
        assert (await inside(alice).ping(bob.id)).address.ip.startswith("10.8.")


@virtual
async def test_a_slow_vpn_does_not_keep_a_pair_from_its_punch():
    async with one_hub() as overlay:
        machines = [overlay.internet.machine(kind) for kind in ("ps-seq1", "port-restricted")]
        Vpn(*machines, latency_s=0.1)
        alice, bob = await clients(overlay, *machines)
        await punch(overlay, alice, bob)
        await trio.sleep(30)
        assert (await inside(alice).ping(bob.id)).address.ip == bob.machine.router.ip


@virtual
async def test_a_fast_vpn_wins_over_a_punched_path():
    async with one_hub() as overlay:
        machines = [overlay.internet.machine(kind) for kind in ("ps-seq1", "port-restricted")]
        Vpn(*machines, latency_s=0.001)
        alice, bob = await clients(overlay, *machines)
        await punch(overlay, alice, bob)
        await trio.sleep(30)
        assert (await inside(alice).ping(bob.id)).address.ip.startswith("10.8.")


@pytest.mark.parametrize("kinds", [("ps-seq1", "ps-seq2"), ("linux-bare", "as-seq1")])
@virtual
async def test_a_punch_takes_its_time_from_the_round_trip(kinds):
    async with open_overlay(1) as overlay:
        await add_hub(overlay)
        far = [overlay.internet.machine(kind, link=Link(latency_s=1.5)) for kind in kinds]
        alice, bob = await clients(overlay, *far)
        await trio.sleep(60)
        alice.start_soon(alice.send, bob, b"hello")
        await overlay.until(lambda: both_direct(alice, bob), 120)
        assert [row.outcome for row in rows(alice, bob)] == ["direct"]
