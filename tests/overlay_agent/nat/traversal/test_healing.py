"""Direct paths outlive short bindings, and come back after they die."""

from contextlib import suppress

import pytest
import trio

from overlay_agent.base.errors import OverlayError
from sims.network import nat_model
from tests.inside import inside
from tests.punching import both_direct, clients, methods, punch, report, rows, supernodes, virtual


async def seconds_to_direct_echo(overlay, sender, receiver):
    began = overlay.elapsed
    with trio.fail_after(120):
        while True:
            with suppress(OverlayError):
                if (await inside(sender).ping(receiver.id)).address:
                    return overlay.elapsed - began
            await trio.sleep(1)


@pytest.mark.parametrize("sender_is_hit", [True, False])
@pytest.mark.parametrize(
    ("kind", "other", "becomes"),
    [
        ("linux-bare", "linux-bare", None),
        ("ps-seq1", "ps-seq2", None),
        ("ps-random", "port-restricted", None),
        ("port-restricted", "linux-bare", "ps-seq2"),
        ("full-cone", "ps-random", "port-restricted"),
        ("ps-seq1", "as-seq1", "ps-random"),
    ],
)
@virtual
async def test_after_a_nat_forgets_or_changes_messages_flow_and_go_direct_again(
    kind, other, becomes, sender_is_hit
):
    async with supernodes() as overlay:
        hit, peer = await clients(overlay, kind, other)
        sender, receiver = (hit, peer) if sender_is_hit else (peer, hit)
        await punch(overlay, sender, receiver)
        await trio.sleep(5)
        began = overlay.elapsed
        hit.machine.router.change(becomes or kind)
        await sender.send(receiver, b"again")
        assert overlay.elapsed - began < (10 if sender_is_hit else 30)
        await seconds_to_direct_echo(overlay, sender, receiver)
        assert overlay.elapsed - began < 60
        assert [(await receiver.receive()).data for _ in range(2)] == [b"hello", b"again"]


@virtual
async def test_keep_alives_into_a_dead_mapping_prove_nothing_and_an_idle_pair_punches_again():
    async with supernodes() as overlay:
        alice, bob = await clients(overlay, "ps-seq1", "port-restricted")
        await punch(overlay, alice, bob)
        alice.machine.router.renumber()
        await overlay.until(lambda: len(rows(bob, alice, "direct")) == 2, 60)
        assert (await inside(bob).ping(alice.id)).address.ip == alice.machine.router.ip
        assert len(inside(alice).spare_sockets) == 1


@virtual
async def test_a_relayed_pair_goes_direct_as_soon_as_a_nat_allows():
    async with supernodes() as overlay:
        alice, bob = await clients(overlay, "ps-seq1", "ps-random")
        await alice.send(bob, b"hello")
        await trio.sleep(5)
        bob.machine.router.change("port-restricted")
        await overlay.until(lambda: both_direct(alice, bob), 60)
        await trio.sleep(1)
        assert (await report(alice, bob)).method == "prediction"


@pytest.mark.parametrize("kinds", [("ps-seq1", "ps-seq2"), ("symmetric-e:random", "symmetric-e:random")])
@virtual
async def test_a_path_outlives_bindings_of_ten_seconds(kinds):
    brief = [
        nat_model(kind, lifetime_s=10, stream_lifetime_s=None, inbound_refreshes=False) for kind in kinds
    ]
    async with supernodes() as overlay:
        alice, bob = await clients(overlay, *brief)
        await punch(overlay, alice, bob)
        rounds = len(methods(alice, bob))
        await trio.sleep(300)
        assert (await inside(alice).ping(bob.id)).address
        assert len(methods(alice, bob)) == rounds


@virtual
async def test_a_machine_that_slept_goes_direct_again():
    async with supernodes() as overlay:
        alice, bob = await clients(overlay, "ps-seq2", "linux-bare")
        await punch(overlay, alice, bob)
        await alice.machine.sleep(600)
        assert await seconds_to_direct_echo(overlay, alice, bob) < 30


@virtual
async def test_a_peer_that_dies_in_mid_search_leaves_no_sockets_and_is_punched_again_after_its_restart():
    async with supernodes() as overlay:
        alice, bob = await clients(overlay, "ps-random", "port-restricted")
        await alice.send(bob, b"hello")
        await overlay.until(lambda: len(inside(alice).spare_sockets) == 256)
        await bob.kill()
        await overlay.until(lambda: not len(inside(alice).spare_sockets), 40)
        await bob.start()
        await overlay.until(lambda: bob.joined)
        assert await seconds_to_direct_echo(overlay, alice, bob) < 30
