"""Whole nodes whose forwards carry many connections, bursts of queries, or a VPN."""

from contextlib import asynccontextmanager

import pytest
import trio

from overlay_agent.apps.forwarding.spec import parse_exposures, parse_forwards
from overlay_agent.apps.forwarding.udp_forwarder import MAX_EARLY_DATAGRAMS, MAX_FLOWS
from overlay_agent.apps.streams.channel import Service
from planner.address import Address
from sims.overlay import open_overlay
from tests.inside import inside
from tests.overlay_agent.link.pairs import pair
from tests.vpn import Vpn

LOOPBACK = "127.0.0.1"
PROGRAM, PORT = Address(LOOPBACK, 53), Address(LOOPBACK, 5353)


@asynccontextmanager
async def forwarding(exposed, forwards, direct=True):
    async with open_overlay(1) as overlay:
        alice, bob = await pair(overlay, direct=direct)
        await inside(bob).expose_and_forward(parse_exposures(exposed), [])
        await inside(alice).expose_and_forward([], parse_forwards(forwards))
        yield overlay, alice, bob


class Server:
    """A program on that member's machine which accepts, and keeps, every connection."""

    def __init__(self, member, port):
        self.streams = []
        member.start_soon(self._accept, member.machine.start().listen_tcp(Address(LOOPBACK, port)))

    async def _accept(self, listener):
        while True:
            self.streams.append((await listener.accept()).stream)


async def connect_many(member, port, count):
    program = member.machine.start()
    return [(await program.connect_tcp(Address(LOOPBACK, port))).stream for _ in range(count)]


async def test_600_connections_on_each_of_two_forwards_wait_and_leave_a_share(autojump_clock):
    exposed, forwards = ["a=81", "b=82", "c=83"], ["8081=bob:a", "8082=bob:b", "8083=bob:c"]
    async with forwarding(exposed, forwards) as (_, alice, bob):
        a, b, c = (Server(bob, port) for port in (81, 82, 83))
        clients = await connect_many(alice, 8081, 600) + await connect_many(alice, 8082, 600)
        await trio.sleep(120)
        assert len(a.streams) == 600 and 300 < len(b.streams) < 600
        (problem,) = alice.node.problems.current()
        assert f"{600 - len(b.streams)} for bob:b" in problem

        clients += await connect_many(alice, 8083, 20)
        await trio.sleep(1)
        (await inside(alice).open_stream(inside(alice).peer(bob), Service("c"))).close()
        await trio.sleep(1)
        assert len(c.streams) == 21

        for client in clients:
            await client.send_eof()
        for server, count in (a, 600), (b, 600), (c, 20):
            await trio.sleep(5)
            for stream in server.streams[:count]:
                await stream.send_all(b"served")
                await stream.aclose()
        with trio.fail_after(10):
            assert [await client.receive_some() for client in clients] == [b"served"] * 1220
        assert not alice.node.problems.current()


async def test_idle_connections_on_one_port_do_not_starve_a_pipe_nor_trip_a_stop(autojump_clock):
    async with forwarding(["web=80", "ssh=22"], ["8080=bob:web"]) as (_, alice, bob):
        web, ssh = Server(bob, 80), Server(bob, 22)
        await connect_many(alice, 8080, 1100)
        await trio.sleep(10)
        await inside(alice).open_stream(inside(alice).peer(bob), Service("ssh"))
        await trio.sleep(1)
        assert len(ssh.streams) == 1 and len(web.streams) > 800
        await inside(alice).drain_streams()
        await trio.sleep(5)
        assert not alice.node.problems.current()


def ask_at_once(alice, bob, count):
    """Each query comes from a socket of its own. Returns the list that the right answers go to."""
    server = bob.machine.start().open_udp(PROGRAM, lambda data, source: server.send(data, source))
    program, answered = alice.machine.start(), []
    for number in range(count):
        query = b"%040d" % number

        def hear(data, _, query=query):
            answered.extend([data] * (data == query))

        program.open_udp(Address(LOOPBACK, 0), hear).send(query, PORT)
    return answered


def dropped(*members):
    counts = [each.node.counts for each in members]
    return sum(count for each in counts for name, count in each.items() if name.startswith("datagrams_"))


@pytest.mark.parametrize("direct", [True, False])
async def test_500_queries_at_once_are_all_answered(autojump_clock, direct):
    async with forwarding(["dns=53/udp"], ["5353=bob:dns/udp"], direct) as (_, alice, bob):
        sockets = len(bob.machine.sockets)
        answered = ask_at_once(alice, bob, 500)
        await trio.sleep(2)
        assert (len(answered), dropped(alice, bob)) == (500, 0)
        alice.machine.start().open_udp(Address(LOOPBACK, 0), lambda *_: None).send(b"one more", PORT)
        await trio.sleep(2)
        assert len(bob.machine.sockets) <= sockets + 1 + MAX_FLOWS


async def test_each_query_of_a_flood_is_answered_or_counted(autojump_clock):
    async with forwarding(["dns=53/udp"], ["5353=bob:dns/udp"]) as (_, alice, bob):
        answered = ask_at_once(alice, bob, 1000)
        await trio.sleep(10)
        assert 500 <= len(answered) == 1000 - dropped(alice, bob) < 1000


async def test_datagrams_whose_flow_never_opens_are_counted(autojump_clock):
    async with forwarding([], ["5353=bob:dns/udp"]) as (_, alice, _):
        client = alice.machine.start().open_udp(Address(LOOPBACK, 0), print)
        for _ in range(MAX_EARLY_DATAGRAMS + 8):
            client.send(b"query", PORT)
        await trio.sleep(5)
        assert dropped(alice) == MAX_EARLY_DATAGRAMS + 8


class VpnThroughForward(Vpn):
    """Its client, on the first machine, sends to the forward's port. Its server listens on the second."""

    def __init__(self, client, server):
        super().__init__(client, server, latency_s=0)
        self.carried_bytes = 0
        self._packets = []
        self._far_end = {client: PORT}
        self._sockets = {
            client: client.start().open_udp(Address(LOOPBACK, 0), self._unwrap),
            server: server.start().open_udp(PROGRAM, self._unwrap),
        }

    def carry(self, machine, port, data, to):
        # The nodes see only its number and its size, as they would if it were encrypted.
        self._packets.append((data, Address(self.ip_of(machine), port), to))
        self.carried_bytes += len(data)
        if machine in self._far_end:
            self._sockets[machine].send(
                len(self._packets).to_bytes(60) + bytes(len(data)), self._far_end[machine]
            )

    def _unwrap(self, wrapped, source):
        data, inner_source, to = self._packets[int.from_bytes(wrapped[:60]) - 1]
        self._far_end[self.members[to.ip]] = source
        self._arrive(data, inner_source, to)


@pytest.mark.parametrize("outer", ["relayed", "direct", "direct, and then cut"])
async def test_a_vpn_that_runs_through_a_forward_is_never_taken_for_a_path(autojump_clock, outer):
    async with forwarding(["vpn=53/udp"], ["5353=bob:vpn/udp"], outer != "relayed") as (overlay, alice, bob):
        vpn, pongs = VpnThroughForward(alice.machine, bob.machine), []
        target = Address(vpn.ip_of(bob.machine), 7)
        echo = bob.machine.start().open_udp(Address("0.0.0.0", 7), lambda *got: echo.send(*got))
        pinger = alice.machine.start().open_udp(Address("0.0.0.0", 0), lambda data, _: pongs.append(data))
        for number in range(240):
            if number == 60 and "cut" in outer:
                overlay.internet.cut(alice.machine, bob.machine)
            pinger.send(bytes(56), target)
            await trio.sleep(0.5)
            for one, other in (alice, bob), (bob, alice):
                paths = inside(one).peer(other).paths.values()
                assert not any(path.remote.ip in vpn.members for path in paths)
        assert len(pongs) >= 235
        # The nodes did try its addresses, and that cost little.
        assert 0 < vpn.carried_bytes - 56 * (240 + len(pongs)) < 20_000
