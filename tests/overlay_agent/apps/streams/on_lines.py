"""Two whole nodes and one hub, with the first node on a line of a test's choosing."""

from contextlib import asynccontextmanager

import trio

from overlay_agent.apps.streams.channel import Service
from overlay_agent.apps.streams.datagrams import Flow
from overlay_agent.apps.streams.stream import Stream
from peers.wire.streams import DatagramKind
from planner.role import RoleSetting
from sims.hubs import add_hub
from sims.network import Link
from sims.overlay import open_overlay
from tests.inside import inside

NEAR = Link(latency_s=0.001)


def line(rtt_s, mbit, **more):
    return Link(latency_s=rtt_s / 2, uplink=mbit, downlink=mbit, **more)


class OnALine:
    def __init__(self, overlay, alice, bob, nursery):
        self.overlay, self.internet, self.alice, self.bob = overlay, overlay.internet, alice, bob
        self.nursery = nursery
        self.downloaded = 0
        self._listener = inside(bob).listen("test")

    async def stream(self):
        """Alice's end and Bob's."""
        channel = await inside(self.alice).open_stream(
            await self.alice.node.find_peer("bob"), Service("test")
        )
        return Stream(channel), await self._listener.accept()

    async def start_download(self):
        ours, theirs = await self.stream()

        async def write():
            while True:
                await theirs.send_all(bytes(2**16))

        async def read():
            async for data in ours:
                self.downloaded += len(data)

        self.nursery.start_soon(write)
        self.nursery.start_soon(read)

    async def download_mbit(self, seconds):
        before = self.downloaded
        await trio.sleep(seconds)
        return (self.downloaded - before) * 8e-6 / seconds

    async def keystrokes(self, seconds):
        """Their round trips, the shortest first."""
        ours, theirs = await self.stream()
        waits, ends = [], trio.current_time() + seconds
        while (began := trio.current_time()) < ends:
            await ours.send_all(b"k")
            await theirs.send_all(await theirs.receive_some())
            await ours.receive_some()
            waits.append(trio.current_time() - began)
            await trio.sleep(0.1)
        return sorted(waits)

    async def datagram_mbit(self, sender, receiver, offered_mbit, seconds):
        """What arrives of datagrams of 1,200 bytes."""
        got, count = [], round(offered_mbit * 1e6 / 8 / 1200 * seconds)
        send = inside(sender).datagrams.flow_sender(Flow(receiver.id, DatagramKind.TO_SERVICE, 1))
        arriving = Flow(sender.id, DatagramKind.TO_SERVICE, 1)
        with inside(receiver).datagrams.receiving(arriving, got.append):
            for number in range(count):
                sender.node.host.clock.call_later(seconds * number / count, lambda: send(bytes(1200)))
            await trio.sleep(seconds + 1)
        return offered_mbit * len(got) / count


@asynccontextmanager
async def on_a_line(link, *, relayed=False, seed=1, **settings):
    nat = "symmetric-f:random" if relayed else "port-restricted"
    async with open_overlay(seed) as overlay, trio.open_nursery() as nursery:
        await add_hub(overlay, link=NEAR)
        alice, bob = [
            await overlay.add(
                name, overlay.internet.machine(nat, link=own), role=RoleSetting.CLIENT, **settings
            )
            for name, own in (("alice", link), ("bob", NEAR))
        ]
        pair = OnALine(overlay, alice, bob, nursery)
        await pair.stream()
        if not relayed:
            await overlay.until(lambda: alice.is_direct_to(bob) and bob.is_direct_to(alice))
        yield pair
        nursery.cancel_scope.cancel()
