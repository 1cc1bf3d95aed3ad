"""Streams and datagrams between whole nodes, on lines that are thin, bloated, reordering or out."""

import pytest
import trio

from overlay_agent.apps.streams.settings import StreamSettings
from overlay_agent.base.decisions import Kind
from tests.inside import inside
from tests.overlay_agent.apps.streams.on_lines import line, on_a_line
from tests.overlay_agent.apps.streams.pipes import connected, noise, transfer, two_ends


async def test_a_download_fills_a_bloated_line_and_not_its_queue(autojump_clock):
    async with on_a_line(line(0.05, 3, queue_s=0.5)) as pair:
        await pair.start_download()
        await trio.sleep(2)
        before = pair.downloaded
        waits = await pair.keystrokes(4)
        assert waits[-1] < 0.15
        assert (pair.downloaded - before) * 8e-6 / 4 > 2.6


async def test_a_download_is_not_starved_when_its_path_gets_longer(autojump_clock):
    async with on_a_line(line(0.01, 2, queue_s=0.2)) as pair:
        await pair.start_download()
        await trio.sleep(1)
        pair.internet.set_line(pair.alice.machine, latency_s=0.1)
        await trio.sleep(5)
        assert await pair.download_mbit(3) > 1.6


@pytest.mark.parametrize(("share", "late_s"), [(0.02, 0.003), (0.25, 0.005)])
async def test_packets_that_come_late_are_not_taken_for_lost(share, late_s, autojump_clock):
    async with on_a_line(line(0.04, 16, reordering=share, reorder_s=late_s)) as pair:
        await pair.start_download()
        await trio.sleep(0.7)
        assert await pair.download_mbit(0.7) > 12


async def test_a_stream_speeds_up_over_a_round_trip_of_seconds(autojump_clock):
    async with on_a_line(line(2.0, 0.5, queue_s=1)) as pair:
        await pair.start_download()
        await trio.sleep(25)
        # Its first window alone would give 0.06.
        assert await pair.download_mbit(10) > 0.2


@pytest.mark.parametrize(("up", "relayed"), [(True, False), (False, True)])
async def test_datagrams_at_four_times_the_lines_rate_lose_only_their_excess(up, relayed, autojump_clock):
    async with on_a_line(line(0.04, 0.5, queue_s=0.2), relayed=relayed) as pair:
        ends, arrived = (pair.alice, pair.bob) if up else (pair.bob, pair.alice), []

        async def flood():
            arrived.append(await pair.datagram_mbit(*ends, 2, 30))

        before = len(pair.alice.decisions(Kind.HOME))
        async with trio.open_nursery() as nursery:
            nursery.start_soon(flood)
            waits = await pair.keystrokes(30)
        assert arrived[0] > 0.7 * 0.5
        assert waits[-1] < 3
        assert waits[len(waits) // 2] < 0.2
        assert not pair.alice.decisions(Kind.HOME)[before:]
        assert ends[0].node.counts["datagrams_over_rate"] > 0
        # The limit goes with its cause.
        pair.internet.set_line(pair.alice.machine, uplink=None, downlink=None)
        await pair.datagram_mbit(*ends, 1, 6)
        assert await pair.datagram_mbit(*ends, 1, 1) == 1


@pytest.mark.parametrize("seed", [1, 6, 9])
async def test_a_full_line_is_not_blamed_on_the_link_to_the_hub(seed, autojump_clock):
    async with on_a_line(line(0.04, 0.5, queue_s=0.2), seed=seed) as pair:
        blamed = []
        inside(pair.alice).on_wish_for_tcp(lambda peer: blamed.append(peer.name))
        await pair.datagram_mbit(pair.alice, pair.bob, 2, 20)
        assert "hub" not in blamed


async def test_datagrams_within_the_rate_of_a_lossy_line_are_all_sent(autojump_clock):
    async with on_a_line(line(0.04, 5, loss=0.05)) as pair:
        assert await pair.datagram_mbit(pair.alice, pair.bob, 1, 10) > 0.9
        assert not pair.alice.node.counts["datagrams_over_rate"]


@pytest.mark.parametrize("relayed", [False, True])
async def test_busy_and_idle_streams_outlive_an_outage_of_ten_minutes(relayed, autojump_clock):
    async with on_a_line(line(0.04, 1), relayed=relayed) as pair:
        idle, (ours, theirs) = await pair.stream(), await pair.stream()
        heal = pair.internet.partition([pair.alice.machine])
        await ours.send_all(b"typed into the void")
        await trio.sleep(600)
        heal()
        with trio.fail_after(60):
            assert await theirs.receive_some() == b"typed into the void"
            assert await transfer(*idle, b"still here") == b"still here"


async def test_how_long_streams_wait_is_a_setting(autojump_clock):
    async with on_a_line(line(0.04, 1), streams=StreamSettings(outage_s=30)) as pair:
        ours, _ = await pair.stream()
        pair.internet.partition([pair.alice.machine])
        with trio.fail_after(50), pytest.raises(trio.BrokenResourceError, match="not answered for 30 s"):
            await ours.receive_some()


@pytest.mark.parametrize("room", [1202, 1330, 1442])
async def test_packets_are_as_large_as_the_way_allows_and_no_larger(room, autojump_clock):
    async with two_ends() as (internet, alice, bob):
        ends, sizes = await connected(alice, bob), []
        alice.largest_packet = room
        await trio.sleep(1)
        internet.taps.append(lambda packet: sizes.append(len(packet.data)))
        assert await transfer(*ends, noise(300_000)) == noise(300_000)
        assert max(sizes) <= room
        assert sum(size for size in sizes if size > room - 40) > 0.8 * 300_000
