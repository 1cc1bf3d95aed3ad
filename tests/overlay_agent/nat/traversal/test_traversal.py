"""Whole nodes punch through simulated NATs."""

from itertools import product

import pytest
import trio

from overlay_agent.base.decisions import Kind
from planner import Address, Allocation, Method, plan_traversal
from sims.network import CARRIER_LAN, KERNEL_KINDS, Conditions, Link, nat_model
from sims.world.truth import feasible
from tests.inside import inside
from tests.punching import both_direct, clients, methods, punch, report, rows, supernodes, virtual


def keeps_first_port(kind):
    return nat_model(kind, allocation=Allocation.PRESERVE_THEN_SEQUENTIAL)


async def take_ports(router, server_ip, per_second):
    with router.add_machine().open_host() as host:
        socket = host.network.open_udp(Address("0.0.0.0", 0), lambda data, source: None)
        for port in range(1, 65536):
            socket.send(b"x", Address(server_ip, port))
            await trio.sleep(1 / per_second)


async def check_every_pair(overlay, nats):
    """Each kind starts against each. Paths must then last with the supernodes gone."""
    senders, receivers = await clients(overlay, *nats), await clients(overlay, *nats)
    direct = []
    for sender, receiver in product(senders, receivers):
        planned = plan_traversal(*(each.machine.router.model.profile for each in (sender, receiver)))
        if feasible(sender.machine, receiver.machine):
            assert await punch(overlay, sender, receiver) < (15 if planned.method == "birthday" else 1.5)
            direct.append((sender, receiver))
        else:
            await sender.send(receiver, b"relayed")
            await trio.sleep(1)
            assert methods(sender, receiver) == methods(receiver, sender) == ["relay"]
            assert "at random" in (await report(sender, receiver)).reason
        said = await report(sender, receiver)
        assert (said.pair_class, said.method) == (planned.pair_class, planned.method)
        assert (await report(receiver, sender)).method == planned.method
    overlay.internet.partition(member.machine for member in overlay.members[:3])
    await trio.sleep(150)
    for sender, receiver in direct:
        assert (await inside(sender).ping(receiver.id)).address, (sender, receiver)
        assert (await inside(receiver).ping(sender.id)).address, (receiver, sender)
    return direct


@virtual
async def test_33_of_the_36_kernel_pairs_go_direct_whichever_side_starts():
    async with supernodes() as overlay:
        direct = await check_every_pair(overlay, KERNEL_KINDS)
        assert len(direct) == 64 - 5
        for member in overlay.members:
            paths = [peer.path for peer in inside(member).peers if peer.path]
            mains = inside(member).main_sockets
            assert len(inside(member).spare_sockets) == sum(path.carrier not in mains for path in paths)


@virtual
async def test_the_lenient_symmetric_types_and_the_nat_of_section_6_4():
    nats = [
        "symmetric-a:-3",
        "symmetric-b:random",
        "symmetric-d:random",
        "symmetric-e:7",
        "symmetric-e:random",
    ]
    async with supernodes() as overlay:
        await check_every_pair(overlay, [*nats, "linux-bare", "ps-seq2", keeps_first_port("symmetric-f")])


@pytest.mark.parametrize(
    "lenient", ["symmetric-d:random", "symmetric-e:preserve", "symmetric-e:-2", "symmetric-e:random"]
)
@virtual
async def test_a_random_port_that_holds_still_is_scouted_through_a_lenient_filter(lenient):
    async with supernodes() as overlay:
        hidden, other, third = await clients(overlay, "symmetric-c:random", lenient, lenient)
        for sender, receiver in ((hidden, other), (third, hidden)):
            await punch(overlay, sender, receiver, 60)
            assert rows(sender, receiver, "direct")[0].evidence["technique"] == "scout"


@virtual
async def test_the_peers_early_packet_does_not_take_our_port():
    async with supernodes() as overlay:
        alice, bob = await clients(overlay, "linux-bare", "linux-bare")
        await punch(overlay, alice, bob)
        assert [row.outcome for row in rows(alice, bob)] == ["direct"]


@pytest.mark.parametrize("other", ["linux-bare", "ps-seq1", "ps-random"])
@virtual
async def test_the_priming_ttl_shrinks_for_a_near_peer(other):
    async with supernodes() as overlay:
        near = [overlay.internet.machine(kind, link=Link(hops=0)) for kind in (other, "linux-bare")]
        alice, bob = await clients(overlay, *near)
        await punch(overlay, alice, bob)
        assert [row.outcome for row in rows(alice, bob)] == ["failed", "direct"]


@pytest.mark.parametrize("carrier", ["linux-bare", "symmetric-f:-5", "symmetric-f:random"])
@virtual
async def test_the_priming_ttl_grows_behind_a_distant_carrier_nat(carrier):
    async with supernodes() as overlay:
        outer = overlay.internet.add_router(carrier, lan=CARRIER_LAN)
        deep = outer.add_router("port-restricted", link=Link(hops=4)).add_machine()
        alice, bob, carol = await clients(overlay, deep, "linux-bare", "linux-bare")
        await punch(overlay, alice, bob)
        await punch(overlay, alice, carol)
        if carrier != "linux-bare":
            assert [row.outcome for row in rows(alice, carol)] == ["direct"], "the TTL was not remembered"


@virtual
async def test_predictions_survive_other_hosts_and_loss():
    busy = [nat_model(kind, competing=5) for kind in ("as-seq1", "ps-seq1", "ps-seq2")]
    busy.append(nat_model("symmetric-f:-3", competing=50, port_range=(30000, 39999)))
    async with supernodes(conditions=Conditions(loss=0.02)) as overlay:
        senders, receivers = await clients(overlay, "port-restricted", *busy), await clients(overlay, *busy)
        for sender, receiver in product(senders, receivers):
            await punch(overlay, sender, receiver)
            assert set(methods(sender, receiver)) == {"prediction"}


@virtual
async def test_a_nat_that_has_become_busy_is_measured_by_the_miss():
    async with supernodes() as overlay:
        alice, bob = await clients(overlay, "ps-seq1", "ps-seq1")
        for member in (alice, bob):
            member.start_soon(take_ports, member.machine.router, overlay.internet.add_machine().ip, 150)
        await punch(overlay, alice, bob)
        # One miss for each side: the second round hopes that the other NAT is the quiet one.
        assert [row.outcome for row in rows(alice, bob)] == ["failed", "failed", "direct"]


@virtual
async def test_a_port_block_is_searched_cheaply():
    async with supernodes() as overlay:
        block = nat_model("symmetric-f:random", port_range=(40000, 42047))
        alice, bob = await clients(overlay, "port-restricted", block)
        await punch(overlay, alice, bob)
        assert rows(alice, bob)[0].evidence["packets"] < 250 and rows(bob, alice)[0].evidence["sockets"] == 64


@virtual
async def test_all_start_at_once_towards_each_other():
    kinds = ["linux-bare", "as-seq1", "ps-seq1", "ps-seq2", "ps-seq1", "restricted"]
    async with supernodes() as overlay:
        members = await clients(overlay, *kinds)
        pairs = [(one, other) for one, other in product(members, members) if one is not other]
        for one, other in pairs:
            one.start_soon(one.send, other, b"me first")
        assert await overlay.until(lambda: all(both_direct(*pair) for pair in pairs)) < 4
        for one, other in pairs:
            leaders = [row.evidence["leader"] for row in rows(one, other) + rows(other, one)]
            assert sorted(leaders) == [False, True]


@pytest.mark.parametrize("kind", ["port-restricted", "ps-random"])
@virtual
async def test_two_hosts_on_one_lan_with_the_same_port_each_get_their_own_paths(kind):
    async with supernodes() as overlay:
        router = overlay.internet.add_router(kind)
        same_port = (Address("0.0.0.0", 7000),)
        alice, bob = await clients(overlay, router.add_machine(), router.add_machine(), listen=same_port)
        (carol,) = await clients(overlay, "port-restricted")
        await punch(overlay, alice, bob)
        assert (await inside(alice).ping(bob.id)).address == (bob.machine.ip, 7000)
        for member in (alice, bob):
            await punch(overlay, carol, member)
            assert (await inside(carol).ping(member.id)).address.ip == router.ip


@pytest.mark.parametrize("hairpin", [True, False])
@virtual
async def test_two_homes_behind_one_carrier_nat_need_its_hairpin(hairpin):
    async with supernodes() as overlay:
        carrier = overlay.internet.add_router(nat_model("port-restricted", hairpin=hairpin), lan=CARRIER_LAN)
        alice, bob = await clients(
            overlay, *(carrier.add_router("port-restricted").add_machine() for _ in "ab")
        )
        await alice.send(bob, b"hello")
        await trio.sleep(15)
        assert both_direct(alice, bob) == hairpin
        assert hairpin or "hairpin" in (await report(alice, bob)).reason


@virtual
async def test_a_pool_of_addresses_is_recorded_predicted_or_searched():
    async with supernodes() as overlay:
        counted, random, strict, lenient = await clients(
            overlay, nat_model("symmetric-f", pool=2), "symmetric-f:pool", "port-restricted", "restricted"
        )
        await punch(overlay, lenient, counted)
        await punch(overlay, strict, counted)
        await punch(overlay, strict, random, 120)
        assert (methods(strict, counted)[-1], methods(strict, random)[-1]) == ("prediction", "birthday")


@pytest.mark.parametrize("supernodes_have_ipv6", [True, False])
@virtual
async def test_pairs_that_ipv4_cannot_open_go_direct_over_firewalled_ipv6(supernodes_have_ipv6):
    async with supernodes(ipv6=supernodes_have_ipv6) as overlay:
        kinds = ("ps-random", "ps-seq1", "ps-seq2", "ps-random", "port-restricted")
        alice, *others = await clients(
            overlay, *(overlay.internet.machine(kind, ipv6=True) for kind in kinds)
        )
        for other in others:
            assert await punch(overlay, alice, other) < 1.5
            assert rows(alice, other, "direct")[0].evidence["family"] == 6
            assert "birthday" not in methods(alice, other)


@virtual
async def test_ipv4_wins_the_race_when_ipv6_is_broken():
    async with supernodes(ipv6=True) as overlay:
        kinds = ("ps-random", "port-restricted")
        alice, bob = await clients(overlay, *(overlay.internet.machine(kind, ipv6=True) for kind in kinds))
        broken = {alice.machine.ips[1], bob.machine.ips[1]}
        overlay.internet.taps.append(lambda packet: {packet.source.ip, packet.to.ip} != broken)
        assert await punch(overlay, alice, bob) < 15


@virtual
async def test_a_full_cone_that_drops_strangers_is_invited_instead():
    async with supernodes() as overlay:
        alice, bob = await clients(overlay, "port-restricted", nat_model("full-cone", drops_strangers=1.0))
        await punch(overlay, alice, bob)
        assert methods(alice, bob) == ["direct", "invitation"]


@virtual
async def test_a_punch_before_discovery_has_finished_still_opens():
    async with supernodes() as overlay:
        for kinds in (("linux-bare", "linux-bare"), ("ps-seq2", "ps-seq1"), ("ps-random", "port-restricted")):
            alice, bob = [await overlay.add(f"{kind}-{len(overlay.members)}", kind) for kind in kinds]
            assert await punch(overlay, alice, bob) < 15


@virtual
async def test_a_path_that_needed_no_punch_is_still_explained():
    async with supernodes() as overlay:
        (alice,) = await clients(overlay, "ps-random")
        server = overlay.members[0]
        await punch(overlay, alice, server)
        said = await report(alice, server)
        assert (said.pair_class, said.method) == ("I", Method.DIRECT) and said.seconds_to_direct < 1
        assert alice.decisions(Kind.PLAN, server)[0].evidence["peer_nat"]["type"] == "open"


@virtual
async def test_a_node_without_udp_is_relayed_and_says_why():
    async with supernodes() as overlay:
        alice, bob = await clients(overlay, "port-restricted", "udp-blocked")
        await alice.send(bob, b"hello")
        await trio.sleep(2)
        assert "The peer's network lets no UDP through" in (await report(alice, bob)).reason
        assert "This node's network" in (await report(bob, alice)).reason
