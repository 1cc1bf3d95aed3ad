"""Faults of the node that the search of closed worlds has shown, each cut down to its cause."""

import pytest
import trio

from overlay_agent.api.node import Node
from peers.trust.statements import Removal, TermsEnded
from planner.address import Address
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
    credentials = thief.node.trust.credentials
    credentials.add([credentials.sign(kind, **fields)])


async def test_an_undo_counts_back_from_the_command_however_long_that_takes(autojump_clock):
    async with closed_overlay() as (overlay, hub):
        thief = await invite(overlay, hub, "thief", admin=True)
        alice = await invite(overlay, hub, "alice")
        signs(thief, Removal, member=alice.id)
        await trio.sleep(10)
        plan = await hub.node.trust.management.plan_removal("thief", take_owner_key(hub), undo_s=30)
        await trio.sleep(60)
        await hub.node.trust.management.remove(plan)
        assert not knows_of(hub, alice) and await talks(hub, alice, 120)


@pytest.mark.parametrize("keep_members", [True, False])
async def test_a_member_that_an_undo_would_bring_back_is_shown_and_can_be_left_out(
    autojump_clock, keep_members
):
    async with closed_overlay() as (overlay, hub):
        thief = await invite(overlay, hub, "thief", admin=True)
        hidden, gone = [await invite(overlay, thief, name) for name in ("hidden", "gone")]
        await hub.node.trust.remove("gone")
        signs(thief, Removal, member=hidden.id)
        await overlay.until(lambda: knows_of(hub, hidden))
        plan = await hub.node.trust.management.plan_removal("thief", take_owner_key(hub), undo_s=600)
        assert [each.name for each in plan.invited] == ["hidden"]
        await hub.node.trust.management.remove(plan, keep_members=keep_members)
        assert await talks(hidden, hub, 120) == keep_members and knows_of(hub, gone)


async def test_an_undo_brings_back_the_terms_that_a_thief_ended_and_their_removals(autojump_clock):
    async with closed_overlay() as (overlay, hub):
        thief = await invite(overlay, hub, "thief", admin=True)
        temp, gone = [await invite(overlay, thief, name, lasts_s=86400) for name in ("temp", "gone")]
        await invite(overlay, thief, "brief", lasts_s=60)
        await hub.node.trust.remove("gone")
        await trio.sleep(300)
        signs(thief, TermsEnded, marks=((2**64 - 1, 2**64 - 1),))
        await overlay.until(lambda: not knows_of(hub, gone))
        await restart(hub)
        plan = await hub.node.trust.management.plan_removal("thief", take_owner_key(hub), undo_s=100)
        await hub.node.trust.management.remove(plan)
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
        server.node.link.links.close(server.node.link.peers.get(temp.id))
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
        await laptop.node.trust.remove("hub", owner)
        await hub.kill()
        ticket = await invitation(laptop, owner, admin=True, name="hub")
        new = await add(overlay, "hub", hub.machine, join=ticket, listen=listen, wait=False)
        await overlay.until(lambda: all(each.state.homes == (new.id,) for each in (laptop, home)), 180)
        assert await talks(home, laptop)
