"""The real Host, on loopback."""

import socket

import pytest
import trio

from overlay_agent.base.errors import InputError
from overlay_agent.base.sockets import Sent
from overlay_agent.system.host import open_system_host
from overlay_agent.system.posix import Posix
from overlay_agent.system.udp import SystemUdpSocket
from planner.address import Address

ANY_PORT = Address("127.0.0.1", 0)


def listen(host, local=ANY_PORT):
    send, receive = trio.open_memory_channel(1000)
    return host.network.open_udp(local, lambda *datagram: send.send_nowait(datagram)), receive


@pytest.mark.parametrize("ip", ["127.0.0.1", "::1"])
async def test_a_burst_arrives_in_order_with_its_source(ip):
    async with open_system_host() as host:
        (a, _), (b, inbox) = listen(host, Address(ip, 0)), listen(host, Address(ip, 0))
        for number in range(200):
            assert a.send(bytes([number]), b.local, df=number % 2 == 0) is Sent.OK
        with trio.fail_after(10):
            got = [await inbox.receive() for _ in range(200)]
        assert got == [(bytes([number]), a.local) for number in range(200)]
        assert got[0][1].ip == ip


@pytest.mark.parametrize("watching", [False, True])
async def test_icmp_errors_cost_neither_the_socket_nor_the_next_packet(watching):
    async with open_system_host() as host:
        (a, inbox), (gone, _) = listen(host), listen(host)
        gone.close()
        reports = []
        if watching:
            a.on_too_big = lambda *report: reports.append(report)
        with trio.fail_after(10):
            for number in range(20):
                a.send(b"refused", gone.local)
                if number % 2:
                    await trio.sleep(0.001)  # the receive loop meets the error, and otherwise the send does
                assert a.send(b"next", a.local) is Sent.OK
                assert (await inbox.receive())[0] == b"next"
        assert reports == []


async def test_a_send_that_the_machine_refuses_is_a_counted_loss():
    async with open_system_host() as host:
        a, inbox = listen(host)
        assert a.send(b"x", Address("127.0.0.1", 0)) is Sent.LOST
        assert a.send(b"x", Address("::1", a.local.port)) is Sent.LOST
        assert a.send(b"x", a.local, ttl=999) is Sent.LOST
        assert a.send(bytes(65520), a.local, df=True) is Sent.TOO_BIG
        assert host.network.send_errors.total() == 3
        assert a.send(b"alive", a.local) is Sent.OK
        assert (await inbox.receive())[0] == b"alive"
        a.close()
        assert a.send(b"x", a.local) is Sent.LOST


async def test_a_ttl_holds_for_one_packet():
    with socket.socket(type=socket.SOCK_DGRAM) as receiver:
        receiver.bind(ANY_PORT)
        receiver.setsockopt(socket.IPPROTO_IP, 12, 1)  # IP_RECVTTL
        async with open_system_host() as host:
            a, _ = listen(host)
            for ttl in (None, 3, None):
                a.send(b"x", Address(*receiver.getsockname()), ttl=ttl)
        first, low, last = (receiver.recvmsg(1, 64)[1][0][2][0] for _ in range(3))
    assert low == 3 < first == last


async def test_an_error_in_a_handler_ends_the_host_or_is_handed_over():
    with pytest.raises(ZeroDivisionError):
        async with open_system_host() as host:
            udp = host.network.open_udp(ANY_PORT, lambda data, source: 1 / 0)
            udp.send(b"x", udp.local)
            await trio.sleep(10)
    send, errors = trio.open_memory_channel(3)
    async with open_system_host(send.send_nowait) as host:
        udp = host.network.open_udp(ANY_PORT, lambda data, source: 1 / 0)
        udp.send(b"x", udp.local)
        udp.send(b"x", udp.local)
        host.clock.call_later(0, lambda: 1 / 0)
        with trio.fail_after(10):
            assert [type(await errors.receive()) for _ in range(3)] == [ZeroDivisionError] * 3


async def test_a_lone_error_leaves_as_itself_and_the_ports_are_freed():
    with pytest.raises(InputError):
        async with open_system_host() as host:
            udp, _ = listen(host)
            raise InputError("bad")
    with socket.socket(type=socket.SOCK_DGRAM) as again:
        again.bind(udp.local)


async def test_timers_fire_in_order_unless_cancelled(autojump_clock):
    async with open_system_host() as host:
        clock, fired = host.clock, []
        start = clock.now()
        clock.call_later(5, lambda: fired.append(clock.now() - start))
        await trio.sleep(1)
        clock.call_later(1, lambda: clock.call_later(1, lambda: fired.append(clock.now() - start)))
        for _ in range(10_000):
            clock.call_later(2, lambda: fired.append("cancelled")).cancel()
        assert len(clock._heap) < 1000
        await trio.sleep(10)
    assert fired == [3, 5]


async def test_connections_share_a_port_with_each_other_and_a_listener():
    async with open_system_host() as host:
        own, *servers = (host.network.listen_tcp(ANY_PORT) for _ in range(3))
        with pytest.raises(OSError):
            host.network.listen_tcp(own.local)
        for server in servers:
            out = await host.network.connect_tcp(server.local, own.local)
            accepted = await server.accept()
            assert accepted.remote == out.local == own.local
            async with out.stream, accepted.stream:
                await out.stream.send_all(b"hi")
                assert await accepted.stream.receive_some() == b"hi"


async def test_addresses():
    async with open_system_host() as host:
        assert await host.network.resolve("127.0.0.7") == ["127.0.0.7"]
        assert host.network.source_ip("127.0.0.1") == "127.0.0.1"
        assert "127.0.0.1" not in host.network.local_ips()


async def test_a_system_that_cannot_set_df_says_so_and_sends_all_else(monkeypatch):
    for module in ("host", "udp"):
        monkeypatch.setattr(f"overlay_agent.system.{module}.NATIVE", Posix())
    monkeypatch.setattr("overlay_agent.system.host.NativeUdpSocket", SystemUdpSocket)
    async with open_system_host() as host:
        udp, arrivals = listen(host)
        assert udp.send(b"probe", udp.local, df=True) is Sent.NO_DF
        assert udp.send_many([b"one", b"two"], udp.local) is Sent.OK
        assert [await arrivals.receive() for _ in range(2)] == [(b"one", udp.local), (b"two", udp.local)]
        assert not host.network.send_errors
