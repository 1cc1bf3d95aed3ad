"""Two members on the virtual network, and traffic between them."""

import trio

from overlay_agent.apps.streams.channel import Service
from overlay_agent.apps.streams.stream import Stream
from overlay_agent.base.decisions import Kind
from sims.network import Link
from tests.inside import inside


async def pair(overlay, /, *, direct, supernodes=1, link=None, **settings):
    """Alice, on that link, and Bob. They have talked, and are direct if their NATs allow it."""
    await overlay.add_supernodes(supernodes, **settings)
    nat = "port-restricted" if direct else "ps-random"
    alice = await overlay.add("alice", overlay.internet.machine(nat, link=link or Link()))
    bob = await overlay.add("bob", nat)
    await overlay.until(lambda: all(len(each.state.homes) == min(2, supernodes) for each in (alice, bob)))
    await alice.send(bob, b"hello")
    await bob.receive()
    if direct:
        await overlay.until(lambda: alice.is_direct_to(bob) and bob.is_direct_to(alice))
    await trio.sleep(10)
    return alice, bob


def peer(member, other):
    return inside(member).peer(other)


def is_relayed(member, other):
    return peer(member, other).path_in_use is None


def moves(member, other):
    rows = member.decisions(Kind.PATH, other)
    return [(row.outcome, row.evidence["cause"]) for row in rows if "cause" in row.evidence]


async def cost_of(overlay, alice, bob, data):
    """Seconds, and the bytes that both ends put on the wire for each of the message's."""
    began, before = overlay.elapsed, alice.machine.sent_bytes + bob.machine.sent_bytes
    await alice.send(bob, data)
    seconds = overlay.elapsed - began
    assert (await bob.receive()).data == data
    await trio.sleep(3)
    return seconds, (alice.machine.sent_bytes + bob.machine.sent_bytes - before) / len(data)


class Pour:
    """An endless stream, of at most `most` bytes a second."""

    def __init__(self, sender, receiver, most=200_000):
        self.received = 0
        self.most = most
        receiver.start_soon(self._drain, inside(receiver).listen("pour"))
        sender.start_soon(self._fill, sender, receiver)

    async def _fill(self, sender, receiver):
        stream = Stream(await inside(sender).open_stream(peer(sender, receiver), Service("pour")))
        while True:
            due = trio.current_time() + 0.1
            await stream.send_all(bytes(min(self.most // 10, 300_000)))
            await trio.sleep_until(due)

    async def _drain(self, listener):
        async for data in await listener.accept():
            self.received += len(data)

    async def rate(self, seconds):
        before = self.received
        await trio.sleep(seconds)
        return (self.received - before) / seconds
