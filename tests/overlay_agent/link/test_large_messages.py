"""Large requests and replies go at the line's pace, and only what was lost goes again."""

from random import Random

import pytest
import trio

from overlay_agent.overlay.settings import OverlaySettings
from peers.packets import MAX_MESSAGE_BYTES, Frame
from peers.wire.codec import NodeId
from peers.wire.general import Deliver, Echo
from sims.network import Conditions, Link
from sims.overlay import open_overlay
from tests.inside import inside
from tests.overlay_agent.link.pairs import cost_of, pair

LARGE = Random(0).randbytes(MAX_MESSAGE_BYTES)


@pytest.mark.parametrize("direct", [True, False])
@pytest.mark.parametrize(
    ("size", "line"),
    [
        (30_000, Link(uplink=2, queue_s=0.05)),
        (65_000, Link(uplink=10, queue_s=0.02)),
        (65_000, Link(uplink=0.4, queue_s=0.05, loss=0.02)),
        (65_000, Link(uplink=0.4, queue_s=1.0, loss=0.02)),
    ],
)
async def test_a_message_crosses_a_thin_line_for_at_most_twice_its_size(autojump_clock, direct, size, line):
    async with open_overlay() as overlay:
        alice, bob = await pair(overlay, direct=direct, link=line)
        seconds, cost = await cost_of(overlay, alice, bob, LARGE[:size])
        assert cost < 2
        assert seconds < 1 + 2.5 * size * 8 / (line.uplink * 1e6)


async def test_a_message_crosses_a_capped_relay_in_under_a_second(autojump_clock):
    async with open_overlay() as overlay:
        capped = OverlaySettings(relay_bytes_per_second=250_000)
        alice, bob = await pair(overlay, direct=False, overlay=capped)
        seconds, cost = await cost_of(overlay, alice, bob, LARGE[:50_000])
        assert seconds < 1 and cost < 2


async def test_a_message_that_takes_longer_than_a_request_may_is_not_started_again(autojump_clock):
    async with open_overlay() as overlay:
        alice, bob = await pair(overlay, direct=True, link=Link(uplink=0.03, queue_s=1))
        # Only the stream counts. On so slow a line the search for the MTU and the probes cost as much again.
        sent = []
        inside(alice).on_frames_sent(lambda kind, payloads: sent.extend(payloads * (kind is Frame.STREAM)))
        seconds, _ = await cost_of(overlay, alice, bob, LARGE)
        assert seconds > 15 and len(LARGE) < sum(map(len, sent)) < 2 * len(LARGE)


async def test_messages_that_are_sent_together_share_the_line(autojump_clock):
    async with open_overlay() as overlay:
        alice, bob = await pair(overlay, direct=True, link=Link(uplink=2, queue_s=0.05))
        sent, before = [LARGE[n : n + 10_000] for n in range(30)], alice.machine.sent_bytes
        async with trio.open_nursery() as nursery:
            for data in sent:
                nursery.start_soon(alice.send, bob, data)
        assert sorted([(await bob.receive()).data for _ in sent]) == sorted(sent)
        assert alice.machine.sent_bytes - before < 1.5 * 300_000


async def test_a_large_reply_is_paced_too(autojump_clock):
    async with open_overlay() as overlay:
        alice, bob = await pair(overlay, direct=True, link=Link(uplink=0.05, queue_s=0.3))
        reply = Deliver(NodeId(bytes(16)), LARGE[:40_000])
        inside(alice).answer(Echo, lambda peer, request: reply)
        asked = inside(bob).ask(inside(bob).peer(alice), Echo(), Deliver)
        assert await asked == reply


@pytest.mark.parametrize("seed", range(3))
async def test_a_message_survives_heavy_loss_and_a_restart_of_its_receiver(autojump_clock, seed):
    async with open_overlay(seed, Conditions(loss=0.1, duplication=0.05, reordering=0.1)) as overlay:
        alice, bob = await pair(overlay, direct=False, link=Link(uplink=0.4))
        async with trio.open_nursery() as nursery:
            nursery.start_soon(inside(alice).send_message, bob.id, LARGE, 90)
            await trio.sleep(0.8)
            await bob.kill()
            await bob.start()
        assert (await bob.receive()).data == LARGE and not len(bob.storage.inbox)
