import errno
import socket
from random import Random

import pytest
import trio

from overlay_agent.base.sockets import Sent
from overlay_agent.system.host import open_system_host
from planner.address import Address

LOOPBACK = Address("127.0.0.1", 0)
SIZES = [1400] * 150 + [700, 1400, 1400, 1401, 0, 0, 9, 9, 9, 0, 40000, 40000, 1]


async def until(condition):
    with trio.fail_after(5):
        while not condition():
            await trio.sleep(0.005)


def mixed_datagrams():
    rng = Random(1)
    return [rng.randbytes(size) for size in SIZES]


@pytest.mark.parametrize("in_batches", [False, True])
async def test_many_datagrams_at_once_keep_their_bounds_and_order(in_batches):
    got, batches = [], []
    async with open_system_host() as host:
        receiver = host.network.open_udp(LOOPBACK, lambda data, source: got.append(data))
        if in_batches:
            receiver.on_batch = lambda batch, source: (got.extend(batch), batches.append(len(batch)))
        sender = host.network.open_udp(LOOPBACK, print)
        # In two parts, since a socket's buffer may be small.
        for part in mixed_datagrams()[:100], mixed_datagrams()[100:]:
            got.clear()
            assert sender.send_many(part, receiver.local) is Sent.OK
            await until(lambda part=part: len(got) >= len(part))
            assert got == part
    assert bool(batches) == in_batches


async def test_datagrams_go_one_by_one_where_the_kernel_refuses_to_segment():
    got = []
    async with open_system_host() as host:
        receiver = host.network.open_udp(LOOPBACK, lambda data, source: got.append(data))
        sender = host.network.open_udp(LOOPBACK, print)
        so_no_check = 11  # Linux segments nothing for a socket that sends no checksums.
        sender._socket.setsockopt(socket.SOL_SOCKET, so_no_check, 1)
        assert sender.send_many(mixed_datagrams()[:50], receiver.local) is Sent.OK
        await until(lambda: len(got) == 50)
        assert got == mixed_datagrams()[:50]
        assert not host.network.send_errors


async def test_what_a_full_socket_drops_is_counted_even_after_it_has_closed():
    got = []
    async with open_system_host() as host:
        receiver = host.network.open_udp(LOOPBACK, lambda data, source: got.append(data))
        receiver._socket.setsockopt(socket.SOL_SOCKET, socket.SO_RCVBUF, 8192)
        sender = host.network.open_udp(LOOPBACK, print)
        for _ in range(100):
            sender.send(bytes(1000), receiver.local)
        await until(lambda: got and len(got) + host.network.overflowed() == 100)
        receiver.close()
        assert host.network.overflowed() == 100 - len(got) > 0


@pytest.mark.parametrize("ip", ["127.0.0.1", "::1"])
async def test_a_closed_port_is_reported_to_whoever_asks(ip):
    refused = []
    async with open_system_host() as host:
        try:
            gone = host.network.open_udp(Address(ip, 0), print)
        except OSError as error:
            assert error.errno in (errno.EADDRNOTAVAIL, errno.EAFNOSUPPORT)
            pytest.skip("This machine has no IPv6.")
        asker = host.network.open_udp(Address(ip, 0), print)
        gone.close()
        asker.on_unreachable = refused.append
        asker.send(b"anyone?", gone.local)
        await until(lambda: refused)
    assert refused == [gone.local]
