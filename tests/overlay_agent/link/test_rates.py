"""The pacer fills a line and shares it, and no limit outlasts its cause."""

import pytest
import trio

from overlay_agent.base.decisions import Kind
from overlay_agent.overlay.settings import OverlaySettings
from planner.address import Address
from planner.scope import is_private
from sims.network import Link
from sims.overlay import open_overlay
from tests.inside import inside
from tests.overlay_agent.link.pairs import Pour, moves, pair, peer
from tests.overlay_agent.roles.test_serving import offer, watching
from tests.vpn import Vpn

FLAT_OUT = 10_000_000


@pytest.mark.parametrize("busy", [False, True], ids=["trickle", "download"])
@pytest.mark.parametrize("fault", ["spike", "shift", "stall"])
async def test_the_rate_is_back_within_seconds_of_a_delay_at_the_hub(autojump_clock, fault, busy):
    async with open_overlay() as overlay:
        alice, bob = await pair(overlay, direct=False, link=Link(uplink=4))
        hub = overlay.members[0]
        pour = Pour(alice, bob, FLAT_OUT)
        await trio.sleep(3)
        usual = await pour.rate(2)
        pour.most = FLAT_OUT if busy else 40_000
        await trio.sleep(5)
        if fault == "stall":
            hub.stall(1)
        else:
            undo = overlay.internet.add_delay(hub.machine, 0.075 if fault == "spike" else 0.025)
        await trio.sleep(1)
        if fault == "spike":
            undo()
        pour.most = FLAT_OUT
        await trio.sleep(8 if fault == "shift" else 4)
        assert await pour.rate(4) > 0.7 * usual > 250_000


@pytest.mark.parametrize(("cap", "limit"), [(None, "line"), (100_000, "relay-share")])
async def test_a_limit_in_force_is_logged(autojump_clock, cap, limit):
    async with open_overlay() as overlay:
        settings = {"overlay": OverlaySettings(relay_bytes_per_second=cap)} if cap else {}
        alice, bob = await pair(overlay, direct=False, link=Link(uplink=None if cap else 1), **settings)
        await offer(overlay, alice, bob, mbit=0.3, seconds=8)
        assert not alice.decisions(Kind.STREAM, bob)
        await offer(overlay, alice, bob, mbit=3, seconds=12)
        row = alice.decisions(Kind.STREAM, bob)[-1]
        assert (row.outcome, row.evidence["limit"]) == ("limited", limit)
        assert 60_000 < row.evidence["bytes_per_s"] < 125_000


@pytest.mark.parametrize("direct", [True, False])
async def test_a_thousand_messages_at_once_arrive_in_at_most_twice_the_lines_time(autojump_clock, direct):
    async with open_overlay() as overlay:
        alice, bob = await pair(overlay, direct=direct, link=Link(uplink=2))
        sent, began = {number.to_bytes(2) * 500 for number in range(1000)}, overlay.elapsed
        async with trio.open_nursery() as nursery:
            for data in sent:
                nursery.start_soon(alice.send, bob, data)
            await trio.sleep(1)
            # Requests of other types do not wait behind them.
            assert (await inside(alice).ping(bob.id)).rtt_s < 0.3
        assert overlay.elapsed - began < 2 * 1000 * 1000 * 8 / 2e6
        assert {(await bob.receive()).data for _ in sent} == sent


async def test_a_relayed_call_that_overfills_two_thin_lines_loses_little_more_than_must_go(autojump_clock):
    async with open_overlay() as overlay:
        await overlay.add_supernodes(1)
        line, arrived = Link(uplink=1, downlink=1, queue_s=0.2), []
        ends = [await overlay.add(name, overlay.internet.machine("ps-random", link=line)) for name in "ab"]
        await ends[0].send(ends[1], b"ring")

        async def speak(sender, receiver):
            arrived.extend(await offer(overlay, sender, receiver, mbit=1.5, seconds=60))

        async with trio.open_nursery() as nursery:
            nursery.start_soon(speak, *ends)
            nursery.start_soon(speak, *reversed(ends))
        # With its headers, 39% of the call cannot fit.
        assert 1 - sum(arrived) / (1.5 * 120) <= 0.46


@pytest.mark.parametrize(("vpn_mbit", "stays"), [(3, False), (14, False), (100, True)])
async def test_a_pair_that_shares_a_vpn_takes_the_path_that_carries_more(autojump_clock, vpn_mbit, stays):
    async with open_overlay() as overlay:
        alice, bob = await pair(overlay, direct=True, link=Link(latency_s=0.002, uplink=30))
        Vpn(alice.machine, bob.machine, latency_s=0.001, mbit=vpn_mbit)
        for _ in range(10):
            await alice.send(bob, b"hello")
            await trio.sleep(10)
        assert is_private(peer(alice, bob).path.remote.ip)
        pour = Pour(alice, bob, 3_000_000)
        await trio.sleep(6 if not stays else 9)
        assert await pour.rate(1) > 2_400_000
        for one, other in (alice, bob), (bob, alice):
            assert stays or not is_private(peer(one, other).path.remote.ip)


async def test_one_lucky_round_trip_moves_nothing(autojump_clock):
    async with open_overlay() as overlay:
        alice, bob = await pair(overlay, direct=True)
        vpn, crossed = Vpn(alice.machine, bob.machine, latency_s=0.001), []

        def carry(*packet):
            # The first probe and its reply are quick, and all that follows is slow.
            if len(crossed) >= 2:
                vpn.latency_s = 0.1
            crossed.append(packet)
            Vpn.carry(vpn, *packet)

        vpn.carry = carry
        await trio.sleep(30)
        assert len(crossed) > 2 and moves(alice, bob) == moves(bob, alice) == []


async def test_a_node_whose_large_datagrams_are_dropped_from_the_start_reaches_its_peers(autojump_clock):
    async with open_overlay() as overlay:
        await overlay.add_supernodes(1)
        bob = await overlay.add("bob", "port-restricted")
        machine = overlay.internet.machine("port-restricted")
        overlay.internet.impair(machine, max_bytes=400)
        alice = await overlay.add("alice", machine)
        with trio.fail_after(10):
            await alice.send(bob, bytes(1000))
        with trio.fail_after(10):
            await bob.send(alice, bytes(1000))
        assert peer(alice, overlay.members[0]).path.tcp


async def behind_one_line(overlay, count, line):
    """A member on that line, and others who have direct paths to it."""
    await overlay.add_supernodes(1)
    sender = await overlay.add("sender", overlay.internet.machine("port-restricted", link=line))
    others = []
    for number in range(count):
        machine = overlay.internet.machine("port-restricted", link=Link(latency_s=0.005 * (1 + 2 * number)))
        others.append(await overlay.add(f"other-{number}", machine))
        await sender.send(others[-1], b"hello")
    await overlay.until(lambda: all(map(sender.is_direct_to, others)))
    return sender, others


async def test_flows_that_start_one_after_another_share_a_thin_line(autojump_clock):
    async with open_overlay() as overlay:
        sender, others = await behind_one_line(overlay, 4, Link(uplink=2, queue_s=1))
        pours, waits = [], []
        for other in others:
            pours.append(Pour(sender, other, FLAT_OUT))
            await trio.sleep(4)
        await trio.sleep(10)
        before, watch = [each.received for each in pours], watching(overlay, sender, waits)
        for _ in range(300):
            watch()
            await trio.sleep(0.1)
        rates = [(each.received - start) / 30 for each, start in zip(pours, before, strict=True)]
        assert sum(rates) > 0.8 * 250_000 and min(rates) > 0.5 * sum(rates) / 4
        assert sorted(waits)[150] < 0.2


@pytest.mark.parametrize("queue_s", [0.05, 0.5])
async def test_a_stream_and_a_tcp_upload_both_get_a_part_of_the_line(autojump_clock, queue_s):
    async with open_overlay() as overlay, trio.open_nursery() as nursery:
        sender, (other,) = await behind_one_line(overlay, 1, Link(uplink=2, queue_s=queue_s))
        server, by_tcp = overlay.internet.machine(), []
        listener = server.start().host.network.listen_tcp(Address("0.0.0.0", 80))
        upload = await sender.node.host.network.connect_tcp(Address(server.ip, 80))

        async def read():
            async for data in (await listener.accept()).stream:
                by_tcp.append(len(data))

        nursery.start_soon(read)
        nursery.start_soon(upload.stream.send_all, bytes(20_000_000))
        pour = Pour(sender, other, FLAT_OUT)
        await trio.sleep(10)
        before = sum(by_tcp)
        ours = await pour.rate(40)
        theirs = (sum(by_tcp) - before) / 40
        assert min(ours, theirs) > 0.125 * 250_000
        nursery.cancel_scope.cancel()
