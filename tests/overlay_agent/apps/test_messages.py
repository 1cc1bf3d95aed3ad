"""Messages between whole nodes on the virtual network."""

from itertools import pairwise
from random import Random

import pytest
import trio

from overlay_agent.base.decisions import Kind
from overlay_agent.base.errors import InputError, PeerNotFoundError, PeerUnreachableError, RefusedError
from overlay_agent.base.inbox_limits import InboxLimits
from overlay_agent.base.memory_storage import MemoryStorage
from overlay_agent.overlay.settings import OverlaySettings
from peers.packets import DATA, ENVELOPE, INITIATION, MAX_MESSAGE_BYTES
from planner.address import Address
from planner.role import RoleSetting
from sims.network import Conditions
from sims.overlay import open_overlay
from tests.inside import inside
from tests.overlay_agent.overlay.losses import drop


async def relayed_pair(overlay):
    await overlay.add_supernodes(3)
    return await overlay.add("alice", "ps-random"), await overlay.add("bob", "ps-random")


async def waiting(member):
    return [(await member.receive()).data for _ in range(len(member.storage.inbox))]


async def test_two_nodes_are_an_overlay(autojump_clock):
    async with open_overlay() as overlay:
        founder = await overlay.add("founder")
        assert inside(founder).role_is_provisional
        joiner = await overlay.add("joiner", "ps-random")
        await inside(founder).send_message("joiner", b"down")
        await inside(joiner).send_message("FOUNDER", b"up")
        assert (await waiting(joiner), await waiting(founder)) == ([b"down"], [b"up"])


async def test_each_message_arrives_once_through_loss_duplication_and_reordering(autojump_clock):
    async with open_overlay(2, Conditions(loss=0.1, duplication=0.1, reordering=0.2)) as overlay:
        alice, bob = await relayed_pair(overlay)
        sent = [b"%d" % n for n in range(40)] + [Random(1).randbytes(MAX_MESSAGE_BYTES)]
        for data in sent:
            await alice.send(bob, data)
        assert await waiting(bob) == sent


async def test_a_message_past_the_limit_is_refused_at_once(autojump_clock):
    async with open_overlay() as overlay:
        alice, bob = await overlay.add("alice"), await overlay.add("bob")
        with pytest.raises(InputError, match="65,536"):
            await alice.send(bob, bytes(MAX_MESSAGE_BYTES + 1))


async def test_a_full_inbox_refuses_and_loses_nothing(autojump_clock):
    async with open_overlay() as overlay:
        alice, bob = await overlay.add("alice"), await overlay.add("bob")
        await bob.stop()
        bob.storage = MemoryStorage(InboxLimits(max_messages=1))
        await bob.start()
        await alice.send(bob, b"kept")
        with pytest.raises(RefusedError, match="inbox is full"):
            await alice.send(bob, b"refused")
        assert await waiting(bob) == [b"kept"]


async def test_a_message_whose_acknowledgement_died_with_the_receiver_is_not_delivered_again(autojump_clock):
    async with open_overlay() as overlay, trio.open_nursery() as nursery:
        alice, bob = await relayed_pair(overlay)
        await alice.send(bob, b"first")
        await trio.sleep(5)
        drop(overlay, lambda packet: packet.source.ip == bob.machine.router.ip)
        nursery.start_soon(alice.send, bob, b"second")
        await overlay.until(lambda: len(bob.storage.inbox) == 2)
        await bob.kill()
        overlay.internet.taps.clear()
        assert await restart_and_settle(bob) == [b"first", b"second"]


async def restart_and_settle(member):
    await member.start()
    await trio.sleep(40)
    return await waiting(member)


async def test_the_sender_is_told_when_the_peer_is_gone(autojump_clock):
    async with open_overlay() as overlay:
        alice, bob = await relayed_pair(overlay)
        await alice.send(bob, b"here")
        await bob.kill()
        with pytest.raises(PeerUnreachableError, match="bob"):
            await alice.send(bob, b"gone")
        assert alice.decisions(Kind.ROUTE, bob)[-1].outcome == "unreachable"


@pytest.mark.parametrize("both_ways", [False, True])
async def test_a_dead_advertised_address_falls_back_to_the_overlay_and_counts(autojump_clock, both_ways):
    async with open_overlay() as overlay:
        supernodes = await overlay.add_supernodes(5)
        alice = await overlay.add("alice", "ps-random", overlay=OverlaySettings(send_both_ways=both_ways))
        await trio.sleep(100)
        target = next(each for each in supernodes if inside(alice).peer(each) is None)
        ends = {alice.machine.router.ip, target.machine.ip}
        drop(overlay, lambda packet: {packet.source.ip, packet.to.ip} == ends)
        began = overlay.elapsed
        await alice.send(target, b"hello")
        assert (overlay.elapsed - began < 1.0) == both_ways
        await trio.sleep(1.5)
        tally = inside(target).vote_tally()
        assert tally.attempts - tally.successes == 1
        assert [row.outcome for row in alice.decisions(Kind.ROUTE, target)] == ["fallback"]
        assert await waiting(target) == [b"hello"]


async def test_names_prefixes_and_ambiguity(autojump_clock):
    async with open_overlay() as overlay:
        alice, bob = await relayed_pair(overlay)
        await inside(alice).send_message(bob.id.hex()[:6].upper(), b"by prefix")
        other_bob = await overlay.add("Bob", "port-restricted")
        carol = await overlay.add("carol", "port-restricted")
        await inside(alice).send_message("bob", b"pinned to the first key")
        assert (len(bob.storage.inbox), len(other_bob.storage.inbox)) == (2, 0)
        with pytest.raises(PeerNotFoundError, match=other_bob.id.hex()):
            await inside(carol).send_message("bob", b"which?")
        with pytest.raises(PeerNotFoundError, match="nobody"):
            await inside(carol).send_message("nobody", b"?")
        with pytest.raises(InputError, match="itself"):
            await inside(carol).send_message("carol", b"?")


async def test_replayed_altered_and_random_packets_change_nothing(autojump_clock):
    async with open_overlay() as overlay:
        bob, seen = await overlay.add("bob"), []
        overlay.internet.taps.append(seen.append)
        alice = await overlay.add("alice", role=RoleSetting.CLIENT)
        await alice.send(bob, b"a secret")
        overlay.internet.taps.clear()
        await trio.sleep(15)
        assert not any(b"a secret" in packet.data for packet in seen)

        peer, rng = inside(bob).peer(alice), Random(1)
        before = (peer.session, list(peer.paths))
        stranger = overlay.internet.host().network.open_udp(Address("0.0.0.0", 0), lambda *_: None)
        to_bob = [
            each for each in seen if each.to.ip == bob.machine.ip and each.data[0] in (DATA, INITIATION)
        ]
        for packet in to_bob:
            for data in (
                packet.data,
                packet.data[:-1] + b"?",
                packet.data[:9],
                b"\xff" + rng.randbytes(50),
                b"",
            ):
                stranger.send(data, packet.to)
        await trio.sleep(1)
        assert (peer.session, list(peer.paths)) == before
        assert await waiting(bob) == [b"a secret"]
        assert bob.node.counts["malformed"] >= 2 * len(to_bob) > 0
        assert bob.node.counts["unauthenticated"] >= len(to_bob)


async def test_sessions_are_rekeyed_without_a_break(autojump_clock):
    async with open_overlay() as overlay:
        alice, bob = await relayed_pair(overlay)
        sessions = []
        for _ in range(12):
            await alice.send(bob, b"tick")
            sessions.append(inside(alice).peer(bob).session)
            await trio.sleep(500)
        assert len(set(sessions)) >= 3
        assert [row.outcome for row in alice.decisions(Kind.HOME)] == ["attached"] * 2
        assert [row.outcome for row in alice.decisions(Kind.PATH, bob)] == ["relayed"]


async def test_a_client_relays_through_its_homes_and_not_through_the_supernode_it_joined_by(autojump_clock):
    async with open_overlay() as overlay:
        await overlay.add_supernodes(16)
        clients = [await overlay.add(f"client-{n}", "symmetric-f:random") for n in range(12)]
        first_hops = []

        def watch(client):
            def note(peer, prefix, payloads, send):
                if len(homes := inside(client).record.homes) == 2:
                    first_hops.append(peer.id in (*homes, ENVELOPE.unpack_from(prefix)[2]))

            inside(client).on_relaying(note)

        for sender, receiver in pairwise(clients):
            watch(sender)
            await sender.send(receiver, b"hello")
        assert first_hops and all(first_hops)
