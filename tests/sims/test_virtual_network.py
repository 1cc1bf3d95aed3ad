"""The virtual Internet, driven with bare sockets."""

import itertools
from socket import inet_aton

import pytest
import trio
import trio.testing

from overlay_agent.base.host import SrvRecord
from overlay_agent.base.sockets import Sent
from planner.address import Address
from planner.profile import NAT_TYPES, Allocation, Dependence
from sims.network import CARRIER_LAN, EPOCH, Conditions, Link, nat_model, open_internet, run_virtual
from sims.network.udp import MAX_UNREAD


class Port:
    """A socket that keeps what it gets."""

    def __init__(self, machine, port=0, ip="0.0.0.0"):
        self.got = []
        self.socket = machine.start().open_udp(Address(ip, port), lambda *packet: self.got.append(packet))
        self.address = self.socket.source

    async def reaches(self, other, at=None, data=b"hello", **options):
        """The source that `other` saw, or None."""
        other.got.clear()
        self.socket.send(data, at or other.address, **options)
        await trio.sleep(0.2)
        return other.got[0][1] if other.got else None


def servers(internet):
    """Two ports on each of two addresses."""
    machine = internet.add_machine(addresses=2)
    return [Port(machine, port, ip) for ip in machine.ips for port in (3478, 3479)]


async def ports_seen(client, targets):
    return [(await client.reaches(target)).port for target in targets]


@pytest.mark.parametrize(("behaviour", "nat_type"), NAT_TYPES.items())
async def test_the_nine_types_map_and_filter_as_named(autojump_clock, behaviour, nat_type):
    order = list(Dependence)
    async with open_internet() as internet:
        four, client = servers(internet), Port(internet.machine(nat_type))
        mapped = await client.reaches(four[0])
        admitted = [bool(await server.reaches(client, mapped)) for server in four]
        assert sum(admitted) == (4, 2, 1)[order.index(behaviour[1])]
        assert len(set(await ports_seen(client, four))) == (1, 2, 4)[order.index(behaviour[0])]
        assert nat_model(nat_type).type is nat_type


@pytest.mark.parametrize(
    ("kind", "changes", "expected"),
    [
        ("ps-seq2", {}, [20000, 20002, 20004, 20006]),
        ("as-seq1", {}, [20000, 20000, 20001, 20001]),
        ("symmetric-f:-3", {"port_range": (5000, 5099), "first_port": 5004}, [5004, 5001, 5098, 5095]),
        ("ps-seq1", {"allocation": Allocation.PRESERVE_THEN_SEQUENTIAL}, [4136, 20000, 20001, 20002]),
        ("port-restricted", {}, [4136] * 4),
    ],
)
async def test_allocation(autojump_clock, kind, changes, expected):
    async with open_internet() as internet:
        client = Port(internet.machine(nat_model(kind, **changes)), 4136)
        assert await ports_seen(client, servers(internet)) == expected


async def test_a_block_a_pool_rivals_and_an_old_queue(autojump_clock):
    async with open_internet() as internet:
        sink = internet.machine()
        targets = [Port(sink) for _ in range(30)]

        async def seen(kind, **changes):
            client = Port(internet.machine(nat_model(kind, **changes)))
            return [await client.reaches(target) for target in targets]

        def steps(addresses):
            return [b.port - a.port for a, b in itertools.pairwise(addresses)]

        assert all(2048 <= a.port < 2560 for a in await seen("ps-random", port_range=(2048, 2559)))
        assert len({a.ip for a in await seen("ps-random", pool=3)}) == 3
        rivalled = steps(await seen("ps-seq2", competing=5))
        assert all(step > 0 and step % 2 == 0 for step in rivalled) and max(rivalled) > 2
        assert set(steps(await seen("ps-seq1", queue=True))) == {1}
        assert min(steps(await seen("ps-seq1", queue=True, competing=5, uptime_s=3600))) < 0


@pytest.mark.parametrize(("ttl", "stolen"), [(6, False), (7, True)])
async def test_an_early_packet_takes_the_port_only_if_it_crosses_five_routers(autojump_clock, ttl, stolen):
    async with open_internet() as internet:
        bare, cone = internet.machine("linux-bare"), internet.machine("full-cone")
        ours, theirs = Port(bare, 4000), Port(cone, 5000)
        await theirs.reaches(ours, Address(bare.router.ip, 4000), ttl=ttl)
        seen = await ours.reaches(theirs, Address(cone.router.ip, 5000))
        assert (seen.port != 4000) == stolen


async def test_stacked_nats_a_shared_lan_and_hairpins(autojump_clock):
    async with open_internet() as internet:
        server = Port(internet.machine())
        carrier = internet.add_router(nat_model("full-cone", hairpin=True), lan=CARRIER_LAN)
        home = carrier.add_router("full-cone")
        one, two = Port(home.add_machine(), 4000), Port(home.add_machine(), 4000)
        first, second = await one.reaches(server), await two.reaches(server)
        assert first == Address(carrier.ip, 4000) and second.ip == carrier.ip and second != first
        assert await server.reaches(two, second)
        assert await one.reaches(two) == one.address
        assert await one.reaches(two, second) == first
        carrier.adjust(hairpin=False)
        assert not await one.reaches(two, second)


@pytest.mark.parametrize("refreshes", [True, False])
async def test_lifetime_and_inbound_refresh(autojump_clock, refreshes):
    async with open_internet() as internet:
        server = Port(internet.machine())
        model = nat_model("port-restricted-cone", lifetime_s=20, inbound_refreshes=refreshes)
        client = Port(internet.machine(model))
        mapped = await client.reaches(server)
        await trio.sleep(15)
        assert await server.reaches(client, mapped)
        await trio.sleep(15)
        assert bool(await server.reaches(client, mapped)) == refreshes
        await trio.sleep(20)
        assert not await server.reaches(client, mapped)


async def test_table_loss_change_of_kind_and_a_forwarded_port(autojump_clock):
    async with open_internet() as internet:
        server, machine = Port(internet.machine()), internet.machine("full-cone")
        client, router = Port(machine), machine.router
        mapped = await client.reaches(server)
        router.lose_table()
        assert not await server.reaches(client, mapped)
        router.change("ps-seq1")
        assert (await client.reaches(server)).port == 20000
        router.forward(7000, client.address)
        assert await server.reaches(client, Address(router.ip, 7000))
        assert (await client.reaches(server)).port == 7000
        # Flows outlive both a forward that displaced them and the forward that made them.
        del router.forwards[7000]
        for port in (20000, 7000):
            assert await server.reaches(client, Address(router.ip, port))
        assert await client.reaches(Port(router.gateway, 5351), Address(machine.start().gateway(), 5351))


@pytest.mark.parametrize("kind", ["open", "full-cone"])
async def test_a_share_of_strangers_is_dropped_and_always_the_same(autojump_clock, kind):
    async with open_internet() as internet:
        client = Port(internet.machine(nat_model(kind, drops_strangers=0.7, lifetime_s=600)))
        mapped = await client.reaches(Port(internet.machine()))
        strangers = [Port(internet.machine()) for _ in range(200)]
        rounds = [[bool(await each.reaches(client, mapped)) for each in strangers] for _ in range(2)]
        assert rounds[0] == rounds[1] and 40 < sum(rounds[0]) < 80


async def test_firewalls_ipv6_and_blocked_udp(autojump_clock):
    async with open_internet() as internet:
        public = internet.machine(ipv6=True)
        for machine, ip in [
            (internet.machine("firewall"), "0.0.0.0"),
            (internet.machine("ps-random", ipv6=True), "::"),
        ]:
            server, client = Port(public, ip=ip), Port(machine, ip=ip)
            assert not await server.reaches(client)
            assert await client.reaches(server) == client.address
            assert await server.reaches(client)
        assert Port(public).socket.send(b"", server.address) is Sent.LOST
        assert not await Port(internet.machine("udp-blocked")).reaches(Port(public))


@pytest.mark.parametrize("icmp", [True, False])
async def test_mtu_and_fragments(autojump_clock, icmp):
    async with open_internet() as internet:
        server = Port(internet.machine())
        client = Port(internet.machine("port-restricted", link=Link(mtu=1280, icmp=icmp, fragments=icmp)))
        errors = []
        client.socket.on_too_big = lambda *error: errors.append(error)
        assert await client.reaches(server, data=bytes(1252), df=True)
        assert not await client.reaches(server, data=bytes(1253), df=True)
        assert errors == [(server.address, 1280)] * icmp
        assert bool(await client.reaches(server, data=bytes(3000))) == icmp
        assert client.socket.send(bytes(1473), server.address, df=True) is Sent.TOO_BIG


async def test_an_alg_rewrites_addresses(autojump_clock):
    async with open_internet() as internet:
        server, client = Port(internet.machine()), Port(internet.machine(nat_model("full-cone", alg=True)))
        mapped = await client.reaches(server)
        await server.reaches(client, mapped, inet_aton(mapped.ip))
        assert client.got[0][0] == inet_aton(client.address.ip)


async def test_partitions_heal(autojump_clock):
    async with open_internet() as internet:
        machines = [internet.machine() for _ in range(3)]
        a, b, c = map(Port, machines)
        internet.partition(machines[:2])
        assert await a.reaches(b) and not await a.reaches(c)
        internet.heal()
        internet.cut(*machines[:2])
        assert await a.reaches(c) and not await b.reaches(a)


def test_bad_weather_is_repeatable():
    async def numbers(seed):
        async with open_internet(seed, Conditions(loss=0.2, duplication=0.1, reordering=0.1)) as internet:
            a, b = Port(internet.machine()), Port(internet.machine())
            for number in range(1000):
                a.socket.send(number.to_bytes(2), b.address)
            await trio.sleep(1)
            return [data for data, _ in b.got]

    got = run_virtual(numbers, 1)
    assert 760 < len(set(got)) < 840 and len(got) > len(set(got)) + 50 and got != sorted(got)
    assert got == run_virtual(numbers, 1) != run_virtual(numbers, 2)


@pytest.mark.parametrize("rate", [0, 1e-9])
def test_timers_and_tasks_keep_their_order_with_and_without_fast_forward(rate):
    async def main():
        async with open_internet() as internet, trio.open_nursery() as nursery:
            clock, seen = internet.host().clock, []

            async def sleeper(seconds):
                await trio.sleep(seconds)
                seen.append((seconds, trio.current_time()))

            for second in (1, 3, 5):
                clock.call_later(second, lambda second=second: seen.append((second, clock.now())))
                nursery.start_soon(sleeper, second)
                nursery.start_soon(sleeper, second + 1)
            clock.call_later(2, lambda: seen.append(None)).cancel()
        return seen

    seen = trio.run(main, clock=trio.testing.MockClock(rate=rate, autojump_threshold=0))
    assert [due for due, _ in seen] == [1, 1, 2, 3, 3, 4, 5, 5, 6]
    assert all(0 <= at - due < 0.001 for due, at in seen)


async def test_sleep_holds_timers_and_closing_ends_them(autojump_clock):
    async with open_internet() as internet:
        machine, fired = internet.machine(), []
        with machine.open_host() as host:
            host.clock.call_later(1, lambda: fired.append(host.clock.wall() - host.clock.now()))
            host.clock.call_later(100, lambda: fired.append("late"))
            host.network.open_udp(Address("0.0.0.0", 1), print)
            await machine.sleep(60)
            await trio.sleep(1)
        await trio.sleep(100)
        assert fired == [EPOCH + 60] and not machine.sockets


async def test_a_stall_holds_timers_datagrams_and_tasks_and_then_all_runs_late(autojump_clock):
    async with open_internet() as internet, trio.open_nursery() as nursery:
        process, sender, ran = internet.machine().start(), Port(internet.machine()), []

        def note(what):
            ran.append((what, round(process.now(), 1)))

        async def sleeper():
            await trio.sleep(1)
            note("task")

        async def main():
            process.main_task = trio.lowlevel.current_task()
            async with trio.open_nursery() as own:
                own.start_soon(sleeper)

        nursery.start_soon(main)
        socket = process.open_udp(Address("0.0.0.0", 1), lambda *_: note("datagram"))
        process.call_later(1, lambda: note("timer"))
        await trio.sleep(0.5)
        process.stall(2.5)
        process.stall(1)
        for _ in range(1000):
            sender.socket.send(b"x", socket.source)
        await trio.sleep(4)
        assert ran == [("datagram", 3)] * MAX_UNREAD + [("timer", 3), ("task", 3)]
        assert process.wall() - process.now() == EPOCH
        assert process.overflowed() == 1000 - MAX_UNREAD


async def test_added_delays_sum_and_end_for_udp_and_tcp(autojump_clock):
    async with open_internet() as internet:
        server, client = internet.machine(), internet.machine("full-cone")
        echo = server.start().open_udp(Address("0.0.0.0", 7), lambda data, source: echo.send(data, source))
        server.start().listen_tcp(Address("0.0.0.0", 7))
        process, back = client.start(), trio.lowlevel.ParkingLot()
        socket = process.open_udp(Address("0.0.0.0", 0), lambda *_: back.unpark())

        async def round_trips():
            began = trio.current_time()
            socket.send(b"x", echo.source)
            await back.park()
            between = trio.current_time()
            await process.connect_tcp(echo.source)
            return between - began, trio.current_time() - between

        usual = await round_trips()
        undos = [internet.add_delay(client, 0.075), internet.add_delay(client, 0.025)]
        for added in (0.2, 0.05, 0):
            assert await round_trips() == pytest.approx([each + added for each in usual], abs=0.003)
            if undos:
                undos.pop(0)()


async def test_names(autojump_clock):
    async with open_internet() as internet:
        network, record = internet.host().network, SrvRecord(0, 0, "stun.example", 3478)
        internet.names["stun.example"] = ["198.18.0.9"]
        internet.srv["_stun._udp.example"] = [record]
        assert await network.resolve("STUN.example.") == ["198.18.0.9"]
        assert await network.resolve_srv("_stun._udp.example") == [record]
        with pytest.raises(OSError):
            await network.resolve("other.example")


async def test_tcp_crosses_a_udp_block_stalls_holds_back_and_resets(autojump_clock):
    async with open_internet() as internet:
        server, client = internet.machine(), internet.machine("udp-blocked")
        listener, network = server.start().listen_tcp(Address("0.0.0.0", 443)), client.start()
        with pytest.raises(ConnectionRefusedError):
            await network.connect_tcp(Address(server.ip, 80))
        ours = (await network.connect_tcp(Address(server.ip, 443))).stream
        theirs = await listener.accept()
        assert theirs.remote.ip == client.router.ip
        internet.partition([client])
        await ours.send_all(b"one")
        await ours.send_all(b"two")
        await trio.sleep(10)
        internet.heal()
        await trio.sleep(10)
        assert await theirs.stream.receive_some() == b"onetwo"
        with trio.move_on_after(5) as held_back:
            await ours.send_all(bytes(1_000_000))
        assert held_back.cancelled_caught
        await theirs.stream.send_eof()
        assert await ours.receive_some() == b""
        while len(await theirs.stream.receive_some(1000)) == 1000:
            pass
        client.router.lose_table()
        with pytest.raises(trio.BrokenResourceError):
            for _ in range(2):
                await ours.send_all(b"three")
                await trio.sleep(1)


async def test_a_reply_leaves_from_the_asked_address_and_a_closed_port_is_reported(autojump_clock):
    async with open_internet() as internet:
        machine, client, errors = internet.add_machine(addresses=2), Port(internet.machine("ps-seq1")), []
        server, second = Port(machine, 3478), Address(machine.ips[1], 3478)
        assert await server.reaches(client, await client.reaches(server, second)) == second
        client.socket.on_unreachable = errors.append
        await client.reaches(server, Address(machine.ip, 9))
        assert errors == [Address(machine.ip, 9)]


def test_an_exception_in_a_timer_fails_the_run():
    async def main():
        async with open_internet() as internet:
            internet.host().clock.call_later(1, lambda: 1 / 0)
            await trio.sleep(2)

    with pytest.raises(BaseException) as raised:
        run_virtual(main)
    assert raised.errisinstance(ZeroDivisionError) or raised.group_contains(ZeroDivisionError)
