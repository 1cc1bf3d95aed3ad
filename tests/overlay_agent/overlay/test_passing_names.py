"""Names whose keys come and go: nodes that keep no state, and machines that lose theirs."""

import pytest
import trio
from attrs import evolve

from overlay_agent.base.errors import AmbiguousPeerError, OverlayError, PeerNotFoundError
from overlay_agent.base.memory_storage import MemoryStorage
from overlay_agent.daemon import peer_access
from peers.record import name_key
from peers.record_store import MAX_MATCHES, RecordStore
from sims.hubs import add_hub
from sims.overlay import open_overlay
from tests.inside import inside
from tests.overlay_agent.overlay.small import add_member, seconds_to_deliver
from tests.overlay_agent.overlay.test_names_and_records import record_of


@pytest.fixture(params=["a client", "the hub"])
def add_bob(request):
    """Founds the overlay, and gives the node that looks names up."""

    async def add(overlay):
        hub = await add_hub(overlay)
        return hub if request.param == "the hub" else await add_member(overlay, "bob")

    return add


async def come_back(overlay, member, *, killed=False):
    """With a new key."""
    await (member.kill() if killed else member.stop())
    member.storage = MemoryStorage()
    await member.start()
    await overlay.until(lambda: member.joined)


async def add_program(overlay, name):
    """A node that keeps no state. It first runs under another name, as `add` starts it at once."""
    member = await add_member(overlay, f"before-{len(overlay.members)}")
    member.name, member.transient = name, True
    member.settings = evolve(member.settings, name=name)
    await come_back(overlay, member)
    return member


@pytest.mark.parametrize("speaks_first", [True, False])
@pytest.mark.parametrize(("killed", "within_s"), [(False, 1), (True, 5)])
async def test_each_run_of_a_program_has_the_name(autojump_clock, add_bob, killed, within_s, speaks_first):
    async with open_overlay() as overlay:
        bob, alice = await add_bob(overlay), await add_program(overlay, "alice")
        for _ in range(2 * MAX_MATCHES):
            if speaks_first:
                await alice.send(bob, b"hello")
            assert await seconds_to_deliver(overlay, bob, alice) < within_s
            assert await seconds_to_deliver(overlay, bob, alice) < 1
            await come_back(overlay, alice, killed=killed)
            await trio.sleep(0 if speaks_first else 2)
        assert await seconds_to_deliver(overlay, await add_member(overlay, "newcomer"), alice) < within_s


async def test_a_program_that_has_stopped_is_missed_at_once(autojump_clock, add_bob):
    async with open_overlay() as overlay:
        bob, alice = await add_bob(overlay), await add_program(overlay, "alice")
        await seconds_to_deliver(overlay, bob, alice)
        await alice.stop()
        await trio.sleep(1)
        with trio.fail_after(5), pytest.raises(PeerNotFoundError, match="No member called 'alice' answers"):
            await inside(bob).send_message("alice", b"hello")


@pytest.mark.parametrize("add_rival", [add_member, add_program])
async def test_a_running_program_keeps_its_name(autojump_clock, add_bob, add_rival):
    async with open_overlay() as overlay:
        bob, alice = await add_bob(overlay), await add_program(overlay, "alice")
        await alice.send(bob, b"hello")
        # The simulator draws a key from the name, so each rival spells it differently.
        for idle_s, name in ((0, "Alice"), (3600, "aLice"), (0, "alIce"), (0, "aliCe"), (0, "alicE")):
            await trio.sleep(idle_s)
            await (await add_rival(overlay, name)).send(bob, b"it is me")
            assert await seconds_to_deliver(overlay, bob, alice) < 1


async def test_a_name_does_not_pass_to_one_of_two_that_answer(autojump_clock, add_bob):
    async with open_overlay() as overlay:
        bob, alice = await add_bob(overlay), await add_program(overlay, "alice")
        await alice.send(bob, b"hello")
        await come_back(overlay, alice)
        await add_program(overlay, "Alice")
        with pytest.raises(AmbiguousPeerError):
            await bob.node.find_peer("alice")


async def test_a_name_that_a_node_with_state_has_never_passes_by_itself(autojump_clock, add_bob):
    async with open_overlay() as overlay:
        bob, alice = await add_bob(overlay), await add_member(overlay, "alice")
        await alice.send(bob, b"hello")
        await alice.stop()
        await (await add_program(overlay, "alice")).send(bob, b"it is me")
        assert await inside(bob).resolve("alice") == alice.id


async def test_a_list_never_follows_the_name_to_a_new_key(autojump_clock, add_bob):
    async with open_overlay() as overlay:
        bob, alice = await add_bob(overlay), await add_program(overlay, "alice")
        inside(bob).guard_names(["alice"])
        listed = await inside(bob).tie_name("alice")
        for restarts in (False, True):
            if restarts:
                await bob.stop()
                await bob.start()
                await overlay.until(lambda: bob.joined)
            await come_back(overlay, alice)
            await alice.send(bob, b"hello")
            await seconds_to_deliver(overlay, bob, alice)
            assert await inside(bob).tie_name("alice") == listed != alice.id
        await peer_access.forget(bob.node, "alice")
        assert await inside(bob).tie_name("alice") == alice.id


async def test_a_list_is_tied_neither_to_a_dead_program_nor_by_a_block(autojump_clock, add_bob):
    async with open_overlay() as overlay:
        bob, alice = await add_bob(overlay), await add_program(overlay, "alice")
        inside(bob).guard_names(["alice", "carol"])
        await alice.kill()
        with pytest.raises(PeerNotFoundError):
            await inside(bob).tie_name("alice")
        carol = await add_member(overlay, "carol")
        await peer_access.block(bob.node, "carol")
        assert inside(bob).key_tied_to("carol") is None
        assert await peer_access.unblock(bob.node, "carol") == (carol.id, "carol")


@pytest.mark.parametrize("returns", [3, 2 * MAX_MATCHES])
@pytest.mark.parametrize("knew_it", [True, False])
async def test_one_forget_finds_a_container_however_often_it_came_back(
    autojump_clock, add_bob, returns, knew_it
):
    async with open_overlay() as overlay:
        bob, box = await add_bob(overlay), await add_member(overlay, "box")
        first = box.id
        if knew_it:
            await seconds_to_deliver(overlay, bob, box)
        for _ in range(returns):
            await come_back(overlay, box, killed=True)
        with pytest.raises(OverlayError, match="overlay-agent forget box"):
            await inside(bob).send_message("box", b"hello")
        assert await peer_access.forget(bob.node, "box") == (first if knew_it else None)
        await bob.stop()
        await bob.start()
        await overlay.until(lambda: bob.joined)
        assert await seconds_to_deliver(overlay, bob, box) < 5
        assert await seconds_to_deliver(overlay, bob, box) < 1
        assert inside(bob).key_tied_to("box") == box.id


def test_later_claimants_push_each_other_out_of_the_store_but_never_the_first():
    store, key = RecordStore(), name_key("alice")
    records = [record_of(number, "alice") for number in range(8)]
    for expires, record in enumerate(records):
        store.put(key, record, expires)
    assert store.put(key, records[1], 1) is None
    assert store.get(key) == [records[0], *records[-3:]]
