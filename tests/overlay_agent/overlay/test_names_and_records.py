"""Names that could mislead, and members that ask too much of the directory."""

import pytest
import trio
from attrs import evolve

from overlay_agent.base.errors import AmbiguousPeerError, InputError, PeerUnreachableError, RefusedError
from overlay_agent.base.memory_storage import MemoryStorage
from overlay_agent.overlay import peer_cache
from peers import record_store
from peers.identity import Identity
from peers.record import Claims, Record, name_key
from peers.record_store import RecordStore
from peers.wire.general import Ok
from peers.wire.overlay import Keep
from sims.hubs import add_hub
from sims.overlay import open_overlay
from tests.inside import inside
from tests.overlay_agent.overlay.small import add_member, problems, seconds_to_deliver


def record_of(number, name, seq=1):
    identity = Identity(bytes([number]) * 32)
    return Record.sign(identity, Claims(key=identity.key, dh=identity.dh, name=name, seq=seq))


@pytest.mark.parametrize("spell", [str, str.upper, lambda text: text[:24], lambda text: text[:16]])
def test_a_name_that_passes_for_another_members_id_is_never_shown(spell):
    record = Record.open(record_of(2, spell(record_of(1, "alice").id.hex())).signed)
    assert record.name == record.id.hex()[:8]


@pytest.mark.parametrize("name", ["cafe", "3f2a1b4c5d6e", record_of(1, "x").id.hex()])
def test_short_hex_names_and_ones_own_id_are_names(name):
    assert record_of(1, name).name == name


async def test_a_node_refuses_to_take_an_id_as_its_name(autojump_clock):
    async with open_overlay() as overlay:
        hub = await add_hub(overlay)
        with pytest.raises(InputError, match="would be read as another member's id"):
            await add_member(overlay, hub.id.hex()[:24])


async def test_the_start_of_an_id_goes_before_a_name_that_copies_it(autojump_clock):
    async with open_overlay() as overlay:
        await add_hub(overlay)
        alice, bob = [await add_member(overlay, name) for name in ("alice", "bob")]
        mallory = await add_member(overlay, alice.id.hex()[:12])
        await mallory.send(bob, b"to tie the name")
        assert (await bob.node.find_peer(mallory.name)).id == alice.id


async def test_a_reinstalled_member_is_pointed_out_and_reached_at_once_after_forget(autojump_clock):
    async with open_overlay() as overlay:
        await add_hub(overlay)
        alice, bob = [await add_member(overlay, name) for name in ("alice", "bob")]
        await seconds_to_deliver(overlay, bob, alice)
        await alice.stop()
        alice.storage = MemoryStorage()
        await alice.start()
        await overlay.until(lambda: alice.joined)
        with pytest.raises(PeerUnreachableError, match=f"another key, {alice.id.hex()}.*forget alice"):
            await inside(bob).send_message("alice", b"hello", 5)
        inside(bob).forget_name("alice")
        assert await seconds_to_deliver(overlay, bob, alice) < 1


async def test_a_guarded_name_is_not_tied_to_whoever_talks_first(autojump_clock):
    async with open_overlay() as overlay:
        hub = await add_hub(overlay)
        inside(hub).guard_names(["alice", "bob"])
        _, impostor, bob = [await add_member(overlay, name) for name in ("alice", "Alice", "bob")]
        await impostor.send(hub, b"me first")
        with pytest.raises(AmbiguousPeerError):
            await inside(hub).tie_name("alice")
        assert await inside(hub).tie_name("bob") == inside(hub).key_tied_to("bob") == bob.id


async def test_a_tie_that_grants_access_outlasts_a_crowd_of_names(autojump_clock, monkeypatch):
    monkeypatch.setattr(peer_cache, "MAX_NAMES", 3)
    async with open_overlay() as overlay:
        hub = inside(await overlay.add("hub"))
        hub.guard_names(["Alice"])
        records = [record_of(number, name) for number, name in enumerate(["alice", *"bcde"])]
        for record in records:
            hub.remember_name(record)
        assert [bool(hub.remembered_name(each.name)) for each in records] == [True, False, False, True, True]


def test_one_key_has_one_name_in_the_store():
    store, records = RecordStore(), [record_of(1, f"name-{seq}", seq) for seq in range(20)]
    for record in [*records, records[3]]:
        store.put(name_key(record.name), record, 10)
    assert [kept.record.name for kept in store] == ["name-19"]


async def test_a_member_whose_record_finds_no_room_is_told(autojump_clock, monkeypatch):
    async with open_overlay() as overlay:
        await add_hub(overlay)
        monkeypatch.setattr(record_store, "MAX_KEYS", 2)
        member = await add_member(overlay, "member", wait=False)
        await trio.sleep(5)
        assert not member.joined and "has no room" in problems(member)
        monkeypatch.undo()
        await overlay.until(lambda: member.joined and not problems(member))


async def test_only_supernodes_hand_out_copies(autojump_clock):
    async with open_overlay() as overlay:
        hub = await add_hub(overlay)
        member, record = inside(await add_member(overlay, "member")), record_of(1, "ghost")
        with pytest.raises(RefusedError, match="only from supernodes"):
            await member.ask(member.peer(hub), Keep(record.id, record.signed, 60), Ok)
        assert not inside(hub).stored_record(record.id)


async def test_an_old_secret_is_gone_from_the_disk_when_its_grace_ends(autojump_clock):
    async with open_overlay() as overlay:
        hub = await add_hub(overlay)
        old = hub.node.ticket()
        inside(hub).change_secret(0)
        await hub.kill()
        hub.machine.jump_wall(-3600)
        await hub.start()
        expelled = await add_member(overlay, "expelled", join=old, wait=False)
        await trio.sleep(20)
        assert not expelled.joined and old.secret.key.hex().encode() not in hub.storage.read("overlay.json")


@pytest.mark.parametrize("grace_s", [0, 60])
async def test_a_member_that_misses_a_change_of_secret_shows_it(autojump_clock, grace_s):
    async with open_overlay() as overlay:
        hub = await add_hub(overlay)
        prompt, late = [await add_member(overlay, name) for name in ("prompt", "late")]
        inside(hub).change_secret(grace_s)
        await trio.sleep(1)
        inside(prompt).change_secret(grace_s, hub.node.ticket())
        await trio.sleep(20)
        assert not problems(prompt)
        assert ("old secret: late." in problems(hub)) is (grace_s > 0)
        await trio.sleep(60)
        await late.stop()
        await late.start()
        assert "hub says that the overlay's secret was changed" in problems(late)

        await late.stop()
        late.settings = evolve(late.settings, join=hub.node.ticket())
        await late.start()
        await overlay.until(lambda: late.joined)
        assert not problems(late) + problems(hub)
