"""Two stream services joined by a bare pipe on the virtual network, with no node around them."""

import math
from collections import Counter
from contextlib import asynccontextmanager
from random import Random

import trio
from attrs import frozen

from overlay_agent.apps.forwarding.carried import Carried
from overlay_agent.apps.streams.channel import Service
from overlay_agent.apps.streams.datagrams import Datagrams
from overlay_agent.apps.streams.service import Streams
from overlay_agent.apps.streams.settings import StreamSettings
from overlay_agent.apps.streams.stream import Listener, Stream
from overlay_agent.base.decisions import Recorder
from peers.round_trip import RoundTrip
from planner.address import Address
from sims.network import open_internet

STREAM_PORT, DATAGRAM_PORT = 4000, 4001


@frozen
class Who:
    id: bytes
    name: str


class End:
    def __init__(self, machine, name):
        self.machine = machine
        self.who = Who(name.encode().ljust(16, b"."), name)
        self.other = None
        self.largest_packet = 1442
        self.decisions = []
        self.start()

    def start(self):
        self.process = self.machine.start()
        self.host = self.process.host
        self.recorder = Recorder(self.who.id, self.who.name, self.host.clock.wall)
        self.recorder.sinks.append(self.decisions.append)
        self.counts = Counter()
        self._packets = self._pipe(STREAM_PORT, lambda who, data: self.streams.receive(who, [data]))
        self._datagrams = self._pipe(DATAGRAM_PORT, lambda *got: datagrams.receive(*got))
        datagrams = Datagrams(self, self.counts)
        self.streams = Streams(self, datagrams, self.host.clock, self.recorder, StreamSettings())
        self.carried = Carried(self.host.network.max_sockets())

    def send_packets(self, peer_id, packets, talks=False):
        for packet in packets:
            self._packets(peer_id, packet)

    def send_datagram(self, peer_id, payload):
        self._datagrams(peer_id, payload)

    def room(self, peer_id):
        return self.largest_packet

    def round_trip(self, peer_id):
        return RoundTrip()

    def quota(self, peer_id):
        return math.inf

    def wait_for_quota(self, peer_id, wake):
        pass

    def crash_and_restart(self):
        self.process.close()
        self.start()

    def listen(self, service="test"):
        return Listener(self.streams, service)

    async def open(self, service="test"):
        return Stream(await self.streams.open(self.other.who, Service(service)))

    def _pipe(self, port, receive):
        udp = self.host.network.open_udp(
            Address("0.0.0.0", port), lambda data, _: receive(self.other.who, data)
        )
        return lambda _, payload: udp.send(payload, Address(self.other.machine.ip, port))


@asynccontextmanager
async def two_ends(conditions=None, seed=1):
    async with open_internet(seed, conditions) as internet:
        alice, bob = End(internet.add_machine(), "alice"), End(internet.add_machine(), "bob")
        alice.other, bob.other = bob, alice
        yield internet, alice, bob


async def connected(alice, bob, service="test"):
    async with bob.listen(service) as listener:
        return await alice.open(service), await listener.accept()


async def read_all(stream):
    return b"".join([bytes(chunk) async for chunk in stream])


async def send_and_end(stream, data):
    await stream.send_all(data)
    await stream.send_eof()


async def transfer(sender, receiver, data):
    async with trio.open_nursery() as nursery:
        nursery.start_soon(send_and_end, sender, data)
        return await read_all(receiver)


def noise(size, seed=0):
    return Random(seed).randbytes(size)
