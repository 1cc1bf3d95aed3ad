"""Test your own program behind any pair of NATs, with no root and no waiting.

pytest examples/test_behind_two_nats.py       needs pytest-trio
"""

import pytest
import trio

from sims import open_network


async def shout(stream):
    """The program under test. It would run unchanged on a node from `open_node`."""
    async for data in stream:
        await stream.send_all(data.upper())


@pytest.mark.trio
@pytest.mark.parametrize(
    ("alices_nat", "bobs_nat", "direct"),
    [
        ("port-restricted-cone", "symmetric-f:2", True),
        ("symmetric-f:random", "symmetric-f:random", False),
    ],
)
async def test_shouting_works_on_any_path(alices_nat, bobs_nat, direct, autojump_clock):
    async with open_network() as network:
        alice = await network.add_node("alice", nat=alices_nat)
        bob = await network.add_node("bob", nat=bobs_nat)
        async with bob.listen("shout") as listener, trio.open_nursery() as nursery:
            stream = await alice.open_stream("bob", "shout")
            nursery.start_soon(shout, await listener.accept())
            async with stream:
                await stream.send_all(b"hello")
                assert await stream.receive_some() == b"HELLO"
                await trio.sleep(30)
                assert (await alice.ping("bob")).direct == direct
