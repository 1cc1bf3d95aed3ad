"""Faults of the node that the search of closed worlds has shown, each cut down to its cause."""

import pytest
import trio
from attrs import evolve

from overlay_agent.api.node import Node
from overlay_agent.daemon.config import parse_advertise
from peers.trust.statements import Certificate, Removal, Term, TermsEnded
from planner.address import Address
from sims.overlay import open_overlay
from tests.inside import inside
from tests.overlay_agent.trust.kit import (
    add,
    closed_overlay,
    invitation,
    invite,
    knows_of,
    restart,
    take_owner_key,
    talks,
)


def signs(thief, kind, **fields):
    signing = inside(thief)
    signing.add_statements([signing.sign(kind, **fields)])


async def test_an_undo_counts_back_from_the_command_however_long_that_takes(autojump_clock):
    async with closed_overlay() as (overlay, hub):
        thief = await invite(overlay, hub, "thief", admin=True)
        alice = await invite(overlay, hub, "alice")
        signs(thief, Removal, member=alice.id)
        await trio.sleep(10)
        plan = await inside(hub).plan_removal("thief", take_owner_key(hub), undo_s=30)
        await trio.sleep(60)
        await inside(hub).carry_out_removal(plan)
        assert not knows_of(hub, alice) and await talks(hub, alice, 120)


@pytest.mark.parametrize("keep_members", [True, False])
async def test_a_member_that_an_undo_would_bring_back_is_shown_and_can_be_left_out(
    autojump_clock, keep_members
):
    async with closed_overlay() as (overlay, hub):
        thief = await invite(overlay, hub, "thief", admin=True)
        hidden, gone = [await invite(overlay, thief, name) for name in ("hidden", "gone")]
        await inside(hub).remove("gone")
        signs(thief, Removal, member=hidden.id)
        await overlay.until(lambda: knows_of(hub, hidden))
        plan = await inside(hub).plan_removal("thief", take_owner_key(hub), undo_s=600)
        assert [each.name for each in plan.invited] == ["hidden"]
        await inside(hub).carry_out_removal(plan, keep_members=keep_members)
        assert await talks(hidden, hub, 120) == keep_members and knows_of(hub, gone)


async def test_an_undo_brings_back_the_terms_that_a_thief_ended_and_their_removals(autojump_clock):
    async with closed_overlay() as (overlay, hub):
        thief = await invite(overlay, hub, "thief", admin=True)
        temp, gone = [await invite(overlay, thief, name, lasts_s=86400) for name in ("temp", "gone")]
        await invite(overlay, thief, "brief", lasts_s=60)
        await inside(hub).remove("gone")
        await trio.sleep(300)
        signs(thief, TermsEnded, marks=((2**64 - 1, 2**64 - 1),))
        await overlay.until(lambda: not knows_of(hub, gone))
        await restart(hub)
        plan = await inside(hub).plan_removal("thief", take_owner_key(hub), undo_s=100)
        await inside(hub).carry_out_removal(plan)
        assert await talks(temp, hub, 120) and knows_of(hub, gone)
        assert [each.name for each in plan.invited] == ["temp"]


async def test_a_stream_ends_with_its_users_term_though_no_session_or_admin_is_left(autojump_clock):
    async with closed_overlay() as (overlay, hub):
        server, temp = await invite(overlay, hub, "server"), await invite(overlay, hub, "temp", lasts_s=30)
        listener = Node(server.node).listen("ssh")
        await Node(temp.node).open_stream("server", "ssh")
        stream = await listener.accept()
        for each in (hub, temp):
            await each.kill()
        inside(server).close_session_with(temp)
        await trio.sleep(36)
        with pytest.raises(trio.BrokenResourceError):
            await stream.send_all(b"still there?")


async def test_the_only_hub_is_replaced_though_the_invitation_names_a_supernode_that_is_gone(autojump_clock):
    listen = (Address("0.0.0.0", 4000),)
    async with closed_overlay(listen=listen) as (overlay, hub):
        owner = take_owner_key(hub)
        former = await invite(overlay, hub, "former", "open")
        laptop, home = [await invite(overlay, hub, name) for name in ("laptop", "home")]
        await overlay.until(lambda: former.id in laptop.state.homes, 300)
        await former.kill()
        await inside(laptop).remove("hub", owner)
        await hub.kill()
        ticket = await invitation(laptop, owner, admin=True, name="hub")
        new = await add(overlay, "hub", hub.machine, join=ticket, listen=listen, wait=False)
        await overlay.until(lambda: all(each.state.homes == (new.id,) for each in (laptop, home)), 180)
        assert await talks(home, laptop)


@pytest.mark.parametrize("nat", ["port-restricted-cone", "udp-blocked"])
async def test_members_leave_a_stolen_hub_that_goes_on_once_its_name_leads_to_a_new_one(autojump_clock, nat):
    async with open_overlay() as overlay:
        first, second = overlay.internet.machine(), overlay.internet.machine()
        overlay.internet.names["hub.example.org"] = [first.ip]
        place = {"listen": (Address("0.0.0.0", 4000),), "advertise": (parse_advertise("hub.example.org"),)}
        hub = await overlay.add("hub", first, closed=True, **place)
        owner = take_owner_key(hub)
        laptop, home = [await invite(overlay, hub, name, nat) for name in ("laptop", "home")]
        await trio.sleep(5)
        overlay.internet.cut(laptop.machine, first)
        await inside(laptop).remove("hub", owner)
        overlay.internet.names["hub.example.org"] = [second.ip]
        ticket = await invitation(laptop, owner, admin=True, name="hub")
        new = await add(overlay, "hub", second, join=ticket, **place)
        assert home.state.homes == (hub.id,)
        await overlay.until(lambda: home.state.homes == (new.id,) and knows_of(home, hub), 450)


@pytest.mark.parametrize("forged", [{"name": "other"}, {"guest": False}, {"expires": 2**40}])
async def test_a_change_of_groups_does_not_carry_a_thiefs_terms_past_the_undo(autojump_clock, forged):
    async with closed_overlay() as (overlay, hub):
        thief = await invite(overlay, hub, "thief", admin=True)
        bob = await invite(overlay, hub, "bob", guest=True, lasts_s=86400)
        await trio.sleep(100)
        before, signing = inside(hub).standing_of(bob.id), inside(thief)
        terms = {"name": "bob", "named": True, "guest": True, "expires": before.expires} | forged
        replaces = (inside(bob).certificate.digest,)
        signing.add_statements([signing.sign(Certificate, key=before.key, replaces=replaces, **terms)])
        await trio.sleep(2)
        for groups in (["dev"], ["ops"]):
            await inside(hub).set_groups(bob.id.hex(), groups)
        await inside(hub).remove("thief", undo_s=60)
        assert inside(hub).standing_of(bob.id) == evolve(before, groups=("ops",))
        assert await talks(hub, bob, 60)


async def test_a_change_of_groups_keeps_nobody_in_whose_term_a_thief_had_renewed(autojump_clock):
    async with closed_overlay() as (overlay, hub):
        thief = await invite(overlay, hub, "thief", admin=True)
        bob = await invite(overlay, hub, "bob", lasts_s=60)
        await trio.sleep(30)
        signing, first = inside(thief), inside(bob).certificate
        signing.add_statements(
            [signing.sign(Certificate, key=first.body.key, name="bob", replaces=(first.digest,))]
        )
        await trio.sleep(100)
        await inside(hub).set_groups("bob", ["ops"])
        await inside(hub).remove("thief", keep_members=False, undo_s=120)
        assert inside(hub).standing_of(bob.id) is None


@pytest.mark.parametrize("jump_s", [30 * 86400, -30 * 86400])
async def test_an_undo_reaches_as_far_back_after_the_owners_clock_was_set(autojump_clock, jump_s):
    async with closed_overlay() as (overlay, hub):
        thief = await invite(overlay, hub, "thief", admin=True)
        gone, victim = [await invite(overlay, thief, name) for name in ("gone", "victim")]
        await inside(thief).remove("gone")
        await trio.sleep(300)
        await inside(thief).remove("victim")
        hub.machine.jump_wall(jump_s)
        await trio.sleep(130)
        await inside(hub).remove("thief", undo_s=200)
        assert knows_of(hub, gone) and await talks(victim, hub, 60)


@pytest.mark.parametrize("undo_s", [0, 60])
async def test_a_removal_that_would_lapse_too_soon_is_renewed_unless_it_is_undone(autojump_clock, undo_s):
    async with closed_overlay() as (overlay, hub):
        other = await invite(overlay, hub, "other", admin=True)
        bob = await invite(overlay, hub, "bob")
        signing = inside(other)
        lapses = Term(signing.identity.key, 0, int(signing.time_of_day()) + 20)
        signing.add_statements([signing.sign(Removal, member=bob.id, lapses=lapses)])
        await trio.sleep(10 if undo_s else 100)
        assert knows_of(hub, bob) and knows_of(other, bob)
        if undo_s:
            await inside(hub).remove("other", undo_s=undo_s)
            assert await talks(bob, hub, 60)


async def test_a_thief_cannot_hide_a_member_behind_a_removal_that_lapses(autojump_clock):
    async with closed_overlay() as (overlay, hub):
        thief = await invite(overlay, hub, "thief", admin=True)
        puppet = await invite(overlay, thief, "puppet")
        signing = inside(thief)
        lapses = Term(inside(hub).record.key, 0, int(signing.time_of_day()) + 60)
        inside(hub).add_statements([signing.sign(Removal, member=puppet.id, lapses=lapses)])
        await thief.kill()
        await inside(hub).remove("thief", keep_members=False)
        await trio.sleep(200)
        assert not knows_of(hub, puppet) and not await talks(puppet, hub)


async def test_a_change_of_groups_after_a_restored_backup_outranks_what_was_lost(autojump_clock):
    async with closed_overlay() as (overlay, hub):
        bob = await invite(overlay, hub, "bob")
        backup = hub.storage.backup()
        for groups in (["dev"], ["ops"]):
            await inside(hub).set_groups("bob", groups)
        await bob.stop()
        await hub.kill()
        await trio.sleep(10)
        hub.storage = backup
        await hub.start()
        await inside(hub).set_groups("bob", [])
        await bob.start()
        await trio.sleep(30)
        assert [inside(each).standing_of(bob.id).groups for each in (hub, bob)] == [(), ()]
