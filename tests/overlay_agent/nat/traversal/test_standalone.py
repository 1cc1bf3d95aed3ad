"""`punch` with no node: behind virtual NATs, and with real sockets on loopback."""

import os
from contextlib import asynccontextmanager
from ipaddress import IPv4Address
from math import inf

import pytest
import trio

from overlay_agent.api.punch import punch
from overlay_agent.base.errors import InputError, OverlayError, PeerUnreachableError
from overlay_agent.base.tasks import open_background
from overlay_agent.nat.stun_server import StunServer, StunServerSettings
from overlay_agent.nat.stun_server.standalone import ServerSite, serve_sites
from overlay_agent.nat.traversal.settings import TraversalSettings
from overlay_agent.nat.traversal.standalone.attempt import open_hole
from overlay_agent.nat.traversal.standalone.prober import HoleProber
from overlay_agent.system.host import open_system_host
from peers.address_text import STUN_PORT, HostPort
from peers.hole_probes import HoleProbe, open_probe, probe_key, seal_probe
from planner.address import Address, Family
from sims.network import Conditions, open_internet
from tests.overlay_agent.nat.discovery.kit import our_server
from tests.punching import virtual


class Pipe:
    def __init__(self, sending, receiving, delay_s=0.05):
        self._sending, self.receive, self._delay_s = sending, receiving.receive, delay_s

    async def send(self, message):
        await trio.sleep(self._delay_s)
        await self._sending.send(message)


def pipes(delay_s=0.05):
    there, back = trio.open_memory_channel(inf), trio.open_memory_channel(inf)
    return Pipe(there[0], back[1], delay_s), Pipe(back[0], there[1], delay_s)


async def both(*calls):
    """Each call's result, or the error that it raised."""
    results = [None] * len(calls)

    async def run(index):
        try:
            results[index] = await calls[index]
        except OverlayError as error:
            results[index] = error

    async with trio.open_nursery() as nursery:
        for index in range(len(calls)):
            nursery.start_soon(run, index)
    return results


async def punch_between(hosts, server, **settings):
    servers, chosen = [HostPort(server, STUN_PORT)], TraversalSettings(**settings)
    ends = zip(hosts, pipes(), strict=True)
    return await both(*(open_hole(host, pipe, servers, chosen, lambda socket: socket) for host, pipe in ends))


async def assert_open(holes):
    received = []
    for hole in holes:
        hole.socket.on_datagram = lambda data, source: received.append(data)
    for number, hole in enumerate(holes):
        hole.socket.send(b"%d" % number, hole.remote)
    await trio.sleep(2)
    assert sorted(received) == [b"0", b"1"]


@pytest.mark.parametrize("addresses", [1, 2])
@pytest.mark.parametrize(
    "kinds",
    [
        ("linux-bare", "linux-bare"),
        ("ps-random", "restricted"),
        ("ps-seq1", "symmetric-f:-3"),
        ("port-restricted", "ps-seq2"),
        ("as-seq1", "symmetric-f:block"),
    ],
    ids="+".join,
)
@virtual
async def test_both_get_a_socket_that_carries_only_what_the_other_sends(kinds, addresses):
    async with open_internet(1) as net, our_server(net, addresses=addresses) as server:
        await assert_open(await punch_between([net.host(kind) for kind in kinds], server))


@virtual
async def test_two_hosts_of_one_lan_meet_there_and_loss_only_slows_a_punch():
    async with open_internet(1, Conditions(loss=0.1)) as net, our_server(net) as server:
        router = net.add_router("ps-random")
        neighbours = await punch_between([router.add_machine().start().host for _ in "ab"], server)
        strangers = await punch_between([net.host("ps-seq1"), net.host("linux-bare")], server)
        net.conditions = Conditions()
        assert neighbours[0].plan.technique == "local"
        await assert_open(neighbours)
        await assert_open(strangers)


@pytest.mark.parametrize("nat", ["ps-random", "port-restricted"])
@virtual
async def test_with_two_families_both_sides_settle_on_the_same_path(nat):
    async with open_internet(1) as net:
        machine = net.add_machine(ipv6=True)
        host, sites = (
            machine.start().host,
            [ServerSite((ip,), STUN_PORT, (ip,)) for ip in machine.ips],
        )
        async with serve_sites(host, StunServer(host, StunServerSettings()), sites):
            servers, settings = (
                [HostPort(ip, STUN_PORT) for ip in machine.ips],
                TraversalSettings(),
            )
            holes = await both(
                *(
                    open_hole(net.host(nat, ipv6=True), pipe, servers, settings, lambda socket: socket)
                    for pipe in pipes()
                )
            )
            await assert_open(holes)
            assert nat != "ps-random" or holes[0].remote.family is Family.IPV6


@virtual
async def test_a_path_that_the_follower_cannot_confirm_is_given_up_for_another(monkeypatch):
    confirm, asked = HoleProber.confirm, []

    async def never_the_first(*arguments):
        asked.append(arguments)
        return await (confirm(*arguments) if len(asked) > 1 else trio.sleep_forever())

    monkeypatch.setattr(HoleProber, "confirm", never_the_first)
    async with open_internet(1) as net, our_server(net) as server:
        await assert_open(await punch_between([net.host("port-restricted"), net.host("restricted")], server))
        assert len(asked) == 2


@pytest.mark.parametrize(
    ("kinds", "settings", "says"),
    [
        (("ps-random", "ps-seq1"), {}, "at random"),
        (("ps-random", "port-restricted"), {"max_method": "prediction"}, "settings turn off"),
        (("udp-blocked", "open"), {}, "No STUN server told"),
    ],
)
@virtual
async def test_both_sides_are_told_why_there_is_no_path(kinds, settings, says):
    async with open_internet(1) as net, our_server(net) as server:
        for error in await punch_between([net.host(kind) for kind in kinds], server, **settings):
            assert isinstance(error, PeerUnreachableError) and says in str(error)


def test_a_probe_is_taken_only_from_the_peer_and_unchanged():
    ours, theirs = probe_key(b"a", b"b"), probe_key(b"b", b"a")
    sealed = seal_probe(HoleProbe(False, 1, 2), ours)
    assert open_probe(sealed, ours) == HoleProbe(False, 1, 2) and open_probe(sealed, theirs) is None
    for at in range(len(sealed)):
        assert open_probe(sealed[:at], ours) is None
        assert open_probe(sealed[:at] + bytes([sealed[at] ^ 1]) + sealed[at + 1 :], ours) is None


@asynccontextmanager
async def loopback_server():
    async with open_system_host() as host:
        # An address for each worker. A port that is free for UDP may be taken for TCP.
        address = Address(str(IPv4Address("127.128.0.0") + os.getpid()), 13478)
        site = ServerSite((address.ip,), address.port, (address.ip,))
        async with serve_sites(host, StunServer(host, StunServerSettings()), [site]):
            yield str(address)


async def test_the_caller_gets_a_plain_blocking_socket():
    async with loopback_server() as server:
        one, other = await both(*(punch(pipe, stun=[server]) for pipe in pipes(0)))
    with one.socket, other.socket:
        assert one.socket.getblocking() and one.keepalive_to == (one.remote,)
        one.socket.sendto(b"hello", one.remote)
        other.socket.settimeout(10)
        assert other.socket.recvfrom(100) == (b"hello", other.remote)


@pytest.mark.parametrize("messages", [2, 3])
async def test_cancelling_leaves_no_socket_behind(messages):
    """After the second message discovery is over; the last is sent once the socket has been taken."""
    async with loopback_server() as server:
        before, (one, other), sent = len(os.listdir("/dev/fd")), pipes(0), []
        send = one.send

        async def cancel_at(message):
            sent.append(message)
            if len(sent) == 2 if messages == 2 else b"hole-ready" in message:
                nursery.cancel_scope.cancel()
            await send(message)

        one.send = cancel_at
        async with open_background() as nursery:
            await both(punch(one, stun=server), punch(other, stun=server))
        assert len(sent) >= messages and len(os.listdir("/dev/fd")) == before


async def test_bad_arguments_and_bad_signalling_are_named():
    one, other = pipes(0)
    for arguments, says in [
        ({"stun": []}, "at least one"),
        ({"stun": "127.0.0.1", "max_method": "spray"}, "not a method"),
    ]:
        with pytest.raises(InputError, match=says):
            await punch(one, **arguments)
    await other.send(b"half a mess")
    with pytest.raises(OverlayError, match="whole, once and in order"):
        await punch(one, stun="127.0.0.1:9")
