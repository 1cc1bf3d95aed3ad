from contextlib import asynccontextmanager
from functools import partial

import pytest
import trio

from overlay_agent.apps.allow_lists import AllowLists
from overlay_agent.apps.forwarding import udp_forwarder
from overlay_agent.apps.forwarding.exposer import Exposer
from overlay_agent.apps.forwarding.forwards import Forwards
from overlay_agent.apps.forwarding.spec import (
    Forward,
    parse_destination,
    parse_exposure,
    parse_exposures,
    parse_forward,
    parse_forwards,
    parse_local_address,
)
from overlay_agent.base.bugs import contained
from overlay_agent.base.errors import InputError, OverlayError, PeerUnreachableError, RefusedError
from planner.address import Address
from tests.overlay_agent.apps.streams.pipes import Who, noise, read_all, send_and_end, transfer, two_ends

PROGRAM = Address("127.0.0.1", 80)
ALICE_ID = b"alice".ljust(16, b".").hex()


class World:
    """Bob exposes services, and Alice forwards to them."""

    def __init__(self, internet, alice, bob, nursery):
        self.internet, self.alice, self.bob, self.nursery = internet, alice, bob, nursery
        self.pinned = {"alice": alice.who}
        self.errors = []

    is_closed = False

    def standing(self, member):
        return None

    def guard(self, names):
        pass

    def tied(self, name):
        return self.pinned[name].id if name in self.pinned else None

    async def tie(self, name):
        raise PeerUnreachableError("There is no directory here.")

    async def expose(self, *texts):
        bob, start = self.bob, self.nursery.start_soon
        lists = AllowLists(self, self, bob.host.clock, bob.recorder, start)
        exposer = Exposer(
            bob.streams, bob.carried, lists, bob.host, bob.recorder, partial(start, contained), bob.counts
        )
        exposer.expose(parse_exposures(texts))

    async def forward(self, name="web", udp=False, listen="0"):
        async def find(_):
            return self.bob.who

        alice = self.alice
        forwards = Forwards(
            alice.streams, alice.carried, find, alice.host, alice.recorder, None, alice.counts
        )
        wanted = Forward(parse_local_address(listen), "bob", name, udp)
        return (await self.nursery.start(forwards.hold, wanted, self.errors.append)).local

    async def connect(self, address):
        return (await self.alice.host.network.connect_tcp(address)).stream

    async def client_and_server(self):
        await self.expose("web=80")
        listener = self.bob.host.network.listen_tcp(PROGRAM)
        return await self.connect(await self.forward()), (await listener.accept()).stream


@asynccontextmanager
async def open_world():
    async with two_ends() as ends, trio.open_nursery() as nursery:
        yield World(*ends, nursery)
        nursery.cancel_scope.cancel()


def udp_echo(host):
    udp = host.network.open_udp(PROGRAM, lambda data, source: udp.send(data, source))


def udp_client(host):
    got = []
    return host.network.open_udp(Address("127.0.0.1", 0), lambda data, _: got.append(data)), got


async def test_a_program_answers_after_the_other_has_half_closed(autojump_clock):
    async with open_world() as world:
        client, server = await world.client_and_server()
        assert await transfer(client, server, noise(300_000)) == noise(300_000)
        await trio.sleep(300)
        assert await transfer(server, client, noise(300_000, 1)) == noise(300_000, 1)
        await trio.sleep(1)
        assert not any(each.channels for each in world.bob.streams.connections_by_id.values())
        assert not world.errors


async def test_a_client_that_leaves_stops_the_server_writing(autojump_clock):
    async with open_world() as world:
        client, server = await world.client_and_server()
        await client.aclose()
        with trio.fail_after(10), pytest.raises(trio.BrokenResourceError):
            while True:
                await server.send_all(bytes(10_000))
        assert not world.errors


async def test_each_failure_has_its_own_sentence(autojump_clock):
    async with open_world() as world:
        await world.expose("web=80", "game=80/udp", "mine=80@carol", "far=nowhere.test:80")
        for name, udp, sentence in [
            ("wbe", False, "bob has no service named wbe"),
            ("game", False, "game on bob is a UDP service: reach it with `forward` and --udp"),
            ("web", True, "web on bob is a TCP service"),
            ("mine", False, "only to listed peers"),
        ]:
            with pytest.raises(RefusedError, match=sentence):
                await world.forward(name, udp)
        for name, sentence in [("web", "connection to it was refused there"), ("far", "cannot reach it")]:
            await world.connect(await world.forward(name))
            await trio.sleep(2)
            assert sentence in str(world.errors.pop())
        assert [decision.evidence["service"] for decision in world.bob.decisions] == ["mine", "web", "far"]


async def test_a_lost_peer_is_reported_and_the_port_works_again_when_it_is_back(autojump_clock):
    async with open_world() as world:
        await world.expose("web=80")
        listener, port = world.bob.host.network.listen_tcp(PROGRAM), await world.forward()
        await world.connect(port)
        await listener.accept()
        await trio.sleep(1)
        alice_patience = world.alice.streams.settings.outage_s
        world.internet.cut(world.alice.machine, world.bob.machine)
        await trio.sleep(alice_patience + 20)
        assert [type(error) for error in world.errors] == [PeerUnreachableError]
        assert "Lost the peer bob" in str(world.errors[0])
        world.internet.heal()
        assert await transfer(await world.connect(port), (await listener.accept()).stream, b"hi") == b"hi"


async def test_a_port_is_on_loopback_and_starting_it_does_not_disturb_the_program(autojump_clock):
    async with open_world() as world:
        await world.expose("web=80")
        listener = world.bob.host.network.listen_tcp(PROGRAM)
        assert await world.forward(listen=":8080") == Address("127.0.0.1", 8080)
        with trio.move_on_after(5) as waiting:
            await listener.accept()
        assert waiting.cancelled_caught
        with pytest.raises(OverlayError, match=r"Cannot listen on 127\.0\.0\.1:8080 .*choose another port"):
            await world.forward(listen="8080")


@pytest.mark.parametrize(
    ("listed", "pinned_elsewhere", "admitted"),
    [
        ("carol, Alice", False, True),
        ("alice", True, False),
        (ALICE_ID, True, True),
        (ALICE_ID[:24].upper(), True, True),
        ("0" * 32, False, False),
    ],
)
async def test_only_listed_keys_get_in(listed, pinned_elsewhere, admitted, autojump_clock):
    async with open_world() as world:
        if pinned_elsewhere:
            world.pinned["alice"] = Who(bytes(16), "alice")
        await world.expose(f"web=80@{listed}")
        listener = world.bob.host.network.listen_tcp(PROGRAM)
        opening = world.alice.open("web")
        if admitted:
            await send_and_end(await opening, b"hi")
            assert await read_all((await listener.accept()).stream) == b"hi"
        else:
            with pytest.raises(RefusedError, match="only to listed peers"):
                await opening


async def test_each_udp_client_gets_its_own_answers_and_idle_flows_end(autojump_clock):
    async with open_world() as world:
        await world.expose("wg=80/udp")
        udp_echo(world.bob.host)
        sockets_before = len(world.bob.machine.sockets)
        port = await world.forward("wg", udp=True)
        clients = [udp_client(world.alice.host) for _ in range(3)]
        for _ in range(2):
            for number, (udp, got) in enumerate(clients):
                got.clear()
                for size in 0, 1452, 8192, 8193:
                    udp.send(noise(size, number), port)
            await trio.sleep(2)
            for number, (_, got) in enumerate(clients):
                assert got == [noise(size, number) for size in (0, 1452, 8192)]
            assert len(world.bob.machine.sockets) == sockets_before + 3
            await trio.sleep(udp_forwarder.FLOW_LIFETIME + 5)
            assert len(world.bob.machine.sockets) == sockets_before


async def test_a_new_udp_source_is_served_however_many_came_before(autojump_clock):
    async with open_world() as world:
        await world.expose("dns=80/udp")
        udp_echo(world.bob.host)
        sockets_before = len(world.bob.machine.sockets)
        port = await world.forward("dns", udp=True)
        for _ in range(udp_forwarder.MAX_FLOWS + 20):
            udp, got = udp_client(world.alice.host)
            udp.send(b"query", port)
            await trio.sleep(0.4)
            assert got == [b"query"]
        assert len(world.bob.machine.sockets) == sockets_before + udp_forwarder.MAX_FLOWS


@pytest.mark.parametrize(
    ("typed", "meant"),
    [
        ("ssh=22", "ssh=127.0.0.1:22"),
        (" SSH = :22/TCP ", "ssh=127.0.0.1:22"),
        ("wg=[::1]:51820/udp@Alice, bob", "wg=[::1]:51820/udp@alice,bob"),
        ("web=Intranet.example:80", "web=intranet.example:80"),
    ],
)
def test_exposures_are_read_as_meant(typed, meant):
    assert str(parse_exposure(typed)) == meant
    assert parse_exposure(meant) == parse_exposure(typed)


@pytest.mark.parametrize(
    ("texts", "cause"),
    [
        (["127.0.0.1:22"], "no '='"),
        (["=22"], "not a service name"),
        (["a:b=22"], "not a service name"),
        (["ssh=localhost"], "names no port"),
        (["ssh=0"], "port 0"),
        (["ssh=70000"], "not a number from 0 to 65535"),
        (["web=http://localhost:80"], "not a URL"),
        (["ssh=22/sctp"], "only /tcp or /udp"),
        (["ssh=22@"], "name is missing"),
        (["ssh=22@alice/udp"], "before the '@'"),
        (["ssh=22@0123456789ab"], "too short"),
        (["ssh=22", "SSH=23"], "exposed twice"),
    ],
)
def test_a_bad_exposure_names_its_cause(texts, cause):
    with pytest.raises(InputError, match=cause):
        parse_exposures(texts)


@pytest.mark.parametrize("text", ["bob", ":ssh", "bob:", "bob:two words"])
def test_a_destination_needs_a_peer_and_a_service(text):
    with pytest.raises(InputError):
        parse_destination(text)


@pytest.mark.parametrize(
    ("typed", "meant"),
    [
        ("8080=home:web", "127.0.0.1:8080=home:web"),
        (" :53 = Home : DNS/UDP ", "127.0.0.1:53=Home:dns/udp"),
        ("[::1]:22=a:b:ssh/tcp", "[::1]:22=a:b:ssh"),
    ],
)
def test_forwards_are_read_as_meant(typed, meant):
    assert str(parse_forward(typed)) == meant
    assert parse_forward(meant) == parse_forward(typed)


@pytest.mark.parametrize(
    ("texts", "cause"),
    [
        (["8080:home:web"], "no '='"),
        (["8080=web"], "a peer and a service"),
        (["53/udp=home:dns"], "before the '='"),
        (["8080=home:web/sctp"], "only /tcp or /udp"),
        (["web=home:8080"], "names no port"),
        (["8080=home:web", ":8080=home:ssh"], "forwarded twice"),
    ],
)
def test_a_bad_forward_names_its_cause(texts, cause):
    with pytest.raises(InputError, match=cause):
        parse_forwards(texts)


async def test_a_conversation_keeps_its_flow_while_one_shot_sources_pass(autojump_clock):
    async with open_world() as world:
        await world.expose("game=80/udp")
        seen = []
        world.bob.host.network.open_udp(PROGRAM, lambda data, source: seen.append((data, source)))
        port, (talker, _) = await world.forward("game", udp=True), udp_client(world.alice.host)
        for _ in range(3):
            talker.send(b"talk", port)
            await trio.sleep(1)
        for _ in range(600):
            udp_client(world.alice.host)[0].send(b"query", port)
            await trio.sleep(0.01)
        talker.send(b"talk", port)
        await trio.sleep(1)
        sources = [source for data, source in seen if data == b"talk"]
        assert sources == sources[:1] * 4


@pytest.mark.parametrize("client_ip", ["127.0.0.1", "::1"])
@pytest.mark.parametrize("program_ip", ["127.0.0.1", "::1"])
async def test_localhost_is_both_of_its_addresses_at_either_end(client_ip, program_ip, autojump_clock):
    async with open_world() as world:
        world.internet.names["localhost"] = ["::1", "127.0.0.1"]
        await world.expose("dns=localhost:80/udp")
        echo = world.bob.host.network.open_udp(Address(program_ip, 80), lambda *got: echo.send(*got))
        port, got = await world.forward("dns", udp=True, listen="localhost:0"), []
        client = world.alice.host.network.open_udp(Address(client_ip, 0), lambda data, _: got.append(data))
        for query in b"first", b"second":
            client.send(query, Address(client_ip, port.port))
            await trio.sleep(1)
        assert got == [b"first", b"second"]


async def test_datagrams_that_are_too_large_are_counted_and_named_once(autojump_clock):
    async with open_world() as world:
        await world.expose("wg=80/udp")
        port, (udp, _) = await world.forward("wg", udp=True), udp_client(world.alice.host)
        for _ in range(3):
            udp.send(bytes(9000), port)
        await trio.sleep(1)
        (error,) = world.errors
        assert "9,000 bytes" in str(error)
        assert world.alice.counts["datagrams_too_large"] == 3
