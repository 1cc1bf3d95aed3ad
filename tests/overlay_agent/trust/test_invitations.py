"""Invitations: listing, withdrawing, wrong clocks, backups and crowds."""

import pytest
import trio

from overlay_agent.base.errors import InputError, PeerNotFoundError
from overlay_agent.trust.credentials import TRUST_FILE
from peers.trust.denial import Denial
from peers.trust.shelf import ShelfName
from tests.inside import inside
from tests.overlay_agent.trust.kit import (
    NAT,
    YEAR,
    closed_overlay,
    invitation,
    invite,
    ledger_of,
    members_of,
    refusal,
    restart,
)


def id_of(ticket):
    return ticket.invitation.terms.body.tag.hex()


async def restore(member, backup):
    await member.kill()
    member.storage = backup
    await member.start()


async def test_open_invitations_are_listed_and_can_be_withdrawn(autojump_clock):
    async with closed_overlay() as (overlay, hub):
        many = await invitation(hub, uses=3, groups=("ops",))
        used, named = await invitation(hub), await invitation(hub, name="bob", guest=True)
        await invitation(hub, expires_s=5)
        first = await overlay.add("first", NAT, join=many)
        await overlay.add("second", NAT, join=used)
        await trio.sleep(5)
        await restart(hub)
        listed = [
            (each.id, each.name, each.groups, each.uses_left) for each in inside(hub).open_invitations()
        ]
        assert listed == [(id_of(many), None, ("ops",), 2), (id_of(named), "bob", (), 1)]

        assert (await inside(hub).revoke(id_of(many)[:6].upper())).id == id_of(many)
        await inside(hub).revoke(named.invitation)
        with pytest.raises(PeerNotFoundError, match="No open invitation"):
            await inside(hub).revoke(id_of(many))
        await hub.kill()
        await hub.start()
        assert inside(hub).open_invitations() == []
        assert await refusal(overlay, "third", many) == Denial.INVITATION_WITHDRAWN.sentence
        await overlay.until(lambda: first.joined and inside(hub).peer(first))


@pytest.mark.parametrize("by_another_admin", [False, True])
async def test_a_removal_ends_the_invitation_that_the_member_came_by(autojump_clock, by_another_admin):
    async with closed_overlay() as (overlay, hub):
        remover = await invite(overlay, hub, "laptop", admin=True) if by_another_admin else hub
        ticket = await invitation(hub, uses=10)
        await overlay.add("mallory", NAT, join=ticket)
        await invite(overlay, hub, "once")
        assert (await inside(remover).remove("mallory")).ended_invitation == id_of(ticket)
        assert await refusal(overlay, "again", ticket) == Denial.INVITATION_WITHDRAWN.sentence
        assert (await inside(hub).remove("once")).ended_invitation is None


async def test_a_clock_that_was_a_year_ahead_for_one_invitation_spoils_no_expiry(autojump_clock):
    async with closed_overlay() as (overlay, hub):
        hub.machine.jump_wall(YEAR)
        unused = await invitation(hub, expires_s=60)
        await invite(overlay, hub, "early", lasts_s=10)
        await trio.sleep(30)
        hub.machine.jump_wall(-YEAR)
        brief = await invitation(hub, expires_s=60)
        await restart(hub)
        temp = await invite(overlay, hub, "temp", lasts_s=3600)
        assert (await members_of(hub))["temp"].expires == pytest.approx(
            hub.node.host.clock.wall() + 3600, abs=30
        )
        await trio.sleep(90)
        await restart(hub)
        assert await refusal(overlay, "late", brief) == Denial.INVITATION_LATE.sentence
        assert await refusal(overlay, "misdated", unused) == Denial.INVITATION_MISDATED.sentence
        await overlay.until(lambda: inside(hub).peer(temp))


async def test_an_invitation_that_has_expired_stays_so_when_the_clock_goes_back(autojump_clock):
    async with closed_overlay() as (overlay, hub):
        ticket = await invitation(hub, expires_s=60)
        await trio.sleep(70)
        hub.machine.jump_wall(-65)
        await restart(hub)
        assert "withdrawn" in await refusal(overlay, "late", ticket)


@pytest.mark.parametrize("down_s", [0, 300])
async def test_a_hub_that_is_restored_from_a_backup_catches_up_first(autojump_clock, down_s):
    async with closed_overlay() as (overlay, hub):
        used, withdrawn, unused = [await invitation(hub) for _ in range(3)]
        backup = hub.storage.backup()
        await invite(overlay, hub, "alice")
        bob = await overlay.add("bob", NAT, join=used)
        await inside(hub).revoke(id_of(withdrawn))
        await trio.sleep(5)
        await bob.stop()
        await hub.kill()
        await trio.sleep(down_s)
        await restore(hub, backup)
        async with trio.open_nursery() as nursery:

            async def is_refused(name, ticket, denial):
                assert await refusal(overlay, name, ticket) == denial.sentence

            nursery.start_soon(is_refused, "mallory", used, Denial.INVITATION_USED)
            nursery.start_soon(is_refused, "trudy", withdrawn, Denial.INVITATION_WITHDRAWN)
            nursery.start_soon(lambda: overlay.add("carol", NAT, join=unused))
            assert (await inside(hub).remove("bob")).member.id == bob.id
        assert (await members_of(hub)).keys() == {"hub", "alice", "carol"}


async def test_memberships_that_have_ended_leave_every_ledger_and_the_file(autojump_clock):
    async with closed_overlay() as (overlay, hub):
        alice = await invite(overlay, hub, "alice")
        ticket = await invitation(hub, uses=100, lasts_s=600, expires_s=300)
        crowd = [await overlay.add(f"temp-{n}", NAT, join=ticket, wait=False) for n in range(60)]
        await overlay.until(lambda: all(each.joined for each in crowd))
        await inside(hub).set_groups("temp-0", ["ops"])
        await inside(hub).remove("temp-1")
        for each in crowd[1:]:
            await each.stop()
        largest = len(hub.storage.read(TRUST_FILE))
        await trio.sleep(850)
        for each in (hub, alice):
            assert [len(ledger_of(each).shelves[shelf]) for shelf in ShelfName] == [1, 1, 1]
        assert len(hub.storage.read(TRUST_FILE)) < largest / 3
        assert Denial.EXPIRED.sentence in crowd[0].node.problems.current()


async def test_an_invitation_and_a_join_only_add_lines_to_the_file(autojump_clock):
    async with closed_overlay() as (overlay, hub):
        await invite(overlay, hub, "alice")
        before = hub.storage.read(TRUST_FILE)
        await invite(overlay, hub, "bob")
        assert hub.storage.read(TRUST_FILE).startswith(before)


async def test_two_hundred_machines_use_one_invitation_in_a_few_seconds(autojump_clock):
    async with closed_overlay() as (overlay, hub):
        ticket = await invitation(hub, uses=200)
        crowd = [await overlay.add(f"peer-{n}", NAT, join=ticket, wait=False) for n in range(200)]
        await overlay.until(lambda: all(each.joined for each in crowd), 5)


@pytest.mark.parametrize(
    "terms", [{"admin": True, "uses": 2}, {"admin": True, "guest": True}, {"admin": True, "lasts_s": 5}]
)
async def test_terms_that_contradict_each_other_are_refused(autojump_clock, terms):
    async with closed_overlay() as (_, hub):
        with pytest.raises(InputError, match="admin"):
            await invitation(hub, **terms)
