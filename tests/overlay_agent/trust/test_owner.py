"""The owner key: making and removing admins, replacing a hub, and handing over."""

import pytest
import trio

from overlay_agent.base.errors import InputError, OverlayError, RefusedError
from overlay_agent.daemon.config import parse_advertise
from overlay_agent.trust import reconciler
from peers.identity import Identity
from peers.trust.denial import Denial
from peers.trust.owner_key import OwnerKey
from peers.trust.shelf import ShelfName
from peers.trust.statements import Certificate, Dismissal, HandOver, Removal, TermsEnded
from planner.address import Address
from sims.overlay import open_overlay
from tests.inside import inside
from tests.overlay_agent.trust.kit import (
    NAT,
    add,
    closed_overlay,
    invitation,
    invite,
    knows_of,
    ledger_of,
    members_of,
    reaches,
    refusal,
    restart,
    serve,
    take_owner_key,
    talks,
)

LISTEN = (Address("0.0.0.0", 4000),)
NEW_KEY = OwnerKey(bytes(range(32)))


def signs(node, kind, by=None, **fields):
    """What a thief can do with a node's key: sign anything, and have the node spread it."""
    signing = inside(node)
    signing.add_statements([statement := signing.sign(kind, by, **fields)])
    return statement


def invented_key(number):
    return Identity(number.to_bytes(32)).key


async def test_an_admin_can_neither_remove_nor_make_another(autojump_clock):
    async with closed_overlay() as (overlay, hub):
        second = await invite(overlay, hub, "second", admin=True)
        with pytest.raises(RefusedError, match="Only the owner key can remove an admin"):
            await inside(second).remove("hub")
        with pytest.raises(RefusedError, match="Only the owner key can invite an admin"):
            await invitation(second, admin=True)
        with pytest.raises(RefusedError, match="not this overlay's"):
            await inside(second).remove("hub", NEW_KEY)
        alice = await invite(overlay, hub, "alice")
        serve(alice, "ssh", "hub")
        signs(second, Removal, member=hub.id)
        signs(second, Certificate, key=inside(hub).record.key, name="hub", guest=True)
        signs(second, Certificate, key=invented_key(1), name="hub", named=True)
        await trio.sleep(10)
        assert ledger_of(alice).sums == ledger_of(second).sums
        assert await reaches(hub, alice, "ssh") and inside(hub).is_admin


async def test_the_owner_invites_an_admin_on_a_plain_member_and_only_once(autojump_clock):
    async with closed_overlay() as (overlay, hub):
        owner = take_owner_key(hub)
        laptop = await invite(overlay, hub, "laptop")
        ticket = await invitation(laptop, owner, admin=True)
        second = await overlay.add("second", NAT, join=ticket)
        assert await refusal(overlay, "third", ticket) == Denial.INVITATION_USED.sentence
        await inside(hub).remove("laptop")
        assert await talks(await invite(overlay, second, "bob"), hub)


@pytest.mark.parametrize("keep_members", [True, False])
async def test_the_owner_removes_an_admin_whatever_it_has_signed(autojump_clock, keep_members):
    async with closed_overlay() as (overlay, hub):
        thief = await invite(overlay, hub, "thief", admin=True)
        owner = take_owner_key(hub)
        laptop, gone = [await invite(overlay, hub, name) for name in ("laptop", "gone")]
        invited = await invite(overlay, thief, "invited")
        unused = await invitation(thief)
        await inside(thief).remove("gone")
        signs(thief, TermsEnded, marks=((2**64 - 1, 2**64 - 1),))
        for number in range(1, 4500):
            signs(thief, Removal, member=number.to_bytes(16))
        await overlay.until(lambda: ledger_of(laptop).sums == ledger_of(thief).sums)
        hidden = inside(thief).sign(Certificate, key=invented_key(1), name="hidden")

        outcome = await inside(laptop).remove("thief", owner, keep_members=keep_members)
        assert outcome.still_removed == ("gone",)
        await trio.sleep(10)
        late = inside(thief).sign(Removal, member=laptop.id)
        inside(hub).add_statements([hidden, late])
        assert (await members_of(hub)).keys() == {"hub", "laptop", *["invited"] * keep_members}
        assert await talks(invited, laptop) == keep_members
        assert knows_of(hub, gone) and not await talks(thief, hub)
        assert await refusal(overlay, "late", unused) == Denial.INVITATION_VOID.sentence
        assert await talks(await invite(overlay, hub, "temp", lasts_s=600), laptop)
        if not keep_members:
            await restart(invited, join=await invitation(hub, name="invited"))
            assert await talks(invited, laptop)


async def test_a_removed_admin_that_starts_later_can_do_nothing_through_a_member_that_was_off(autojump_clock):
    async with closed_overlay() as (overlay, hub):
        senior, junior = [
            await invite(overlay, hub, name, "open", admin=True) for name in ("senior", "junior")
        ]
        alice, away = [await invite(overlay, hub, name) for name in ("alice", "away")]
        await trio.sleep(120)
        owner = take_owner_key(hub)
        for each in (senior, away):
            await each.stop()
        await inside(junior).remove("senior", owner)
        await trio.sleep(3600)
        heal = overlay.internet.partition([senior.machine, away.machine])
        for each in (senior, away):
            await each.start()
        for victim in (junior, hub, alice):
            signs(senior, Removal, member=victim.id)
        await overlay.until(lambda: knows_of(away, alice), 120)
        heal()
        await overlay.until(lambda: knows_of(away, senior), 120)
        assert await talks(away, alice) and await talks(alice, junior) and not await talks(senior, away)


async def test_the_owner_undoes_what_a_stolen_key_did_even_if_it_removed_everyone(autojump_clock):
    async with closed_overlay() as (overlay, founder):
        server = await invite(overlay, founder, "server", "open")
        laptop, alice, old = [await invite(overlay, founder, name) for name in ("laptop", "alice", "old")]
        bob = await invite(overlay, founder, "bob", groups=("dev",))
        owner = take_owner_key(founder)
        await inside(founder).remove("old")
        await trio.sleep(700)
        await inside(founder).set_groups("bob", ["ops"])
        signing = inside(founder)
        removals = [signing.sign(Removal, member=each.id) for each in (server, laptop, alice)]
        for each in (server, laptop, alice, bob):
            inside(each).add_statements(removals)
        await founder.kill()
        await trio.sleep(120)
        assert not await talks(alice, laptop)

        await inside(laptop).remove("hub", owner, undo_s=600)
        await overlay.until(lambda: all(knows_of(each, founder) for each in (server, alice, bob)), 300)
        await trio.sleep(30)
        assert await talks(alice, laptop) and await talks(bob, server) and not await talks(old, alice)
        assert (await members_of(alice))["bob"].groups == ("dev",)
        assert [each.node.problems.current() for each in (server, laptop, alice, bob)] == [[]] * 4


@pytest.mark.parametrize("fate", ["broken into", "lost", "lost, and removed afterwards"])
@pytest.mark.parametrize("nat", [NAT, "udp-blocked"])
async def test_the_only_hub_is_replaced_and_the_members_return_by_themselves(autojump_clock, fate, nat):
    async with closed_overlay(listen=LISTEN) as (overlay, hub):
        owner = take_owner_key(hub)
        laptop, home, away = [await invite(overlay, hub, name, nat) for name in ("laptop", "home", "away")]
        serve(home, "ssh", "laptop,hub")
        await trio.sleep(5)
        await away.stop()
        if fate != "broken into":
            await hub.kill()
            await trio.sleep(600)
        if fate != "lost, and removed afterwards":
            await inside(laptop).remove("hub", owner)
        await hub.kill()
        ticket = await invitation(laptop, owner, admin=True, name="hub")
        new = await add(overlay, "hub", hub.machine, join=ticket, listen=LISTEN)
        await away.start()
        await overlay.until(lambda: all(each.state.homes == (new.id,) for each in (laptop, home, away)), 120)
        if fate == "lost, and removed afterwards":
            assert not (await inside(laptop).remove(hub.id.hex(), owner)).unconfirmed
        await trio.sleep(5)
        assert await reaches(laptop, home, "ssh") and await reaches(new, home, "ssh")
        await inside(away).send_message("hub", b"by its name")
        assert (await new.receive()).data == b"by its name"
        assert await talks(await invite(overlay, new, "newcomer", nat), away)
        assert all(each.unconfirmed == () for each in (await members_of(laptop)).values())


@pytest.mark.parametrize("by_name", [True, False], ids=["by its DNS name", "beside the old one"])
async def test_the_hub_is_replaced_at_another_address(autojump_clock, by_name):
    async with open_overlay() as overlay:
        first, second = overlay.internet.machine(), overlay.internet.machine()
        overlay.internet.names["hub.example.org"] = [first.ip]
        place = {"listen": LISTEN, "advertise": (parse_advertise("hub.example.org"),)}
        hub = await overlay.add("hub", first, closed=True, **place)
        owner = take_owner_key(hub)
        laptop, home = [await invite(overlay, hub, name) for name in ("laptop", "home")]
        await trio.sleep(5)
        if by_name:
            await hub.kill()
            overlay.internet.names["hub.example.org"] = [second.ip]
        ticket = await invitation(laptop, owner, admin=True, name="hub")
        new = await add(overlay, "hub", second, join=ticket, wait=False, **place if by_name else {})
        await overlay.until(lambda: all(new.id in each.state.homes for each in (laptop, home)), 180)
        assert not (await inside(laptop).remove(hub.id.hex(), owner)).unconfirmed
        await inside(home).send_message("hub", b"by its name")
        assert (await new.receive()).data == b"by its name"


async def test_a_second_admin_behind_a_nat_replaces_a_lost_hub_with_a_plain_member(autojump_clock):
    async with closed_overlay(listen=LISTEN) as (overlay, hub):
        laptop = await invite(overlay, hub, "laptop", admin=True)
        home = await invite(overlay, hub, "home")
        await hub.kill()
        ticket = await invitation(laptop, name="new-hub")
        await laptop.stop()
        new = await overlay.add("new-hub", hub.machine, join=ticket, listen=LISTEN, wait=False)
        await trio.sleep(120)
        assert not new.joined and any("no certificate yet" in each for each in new.node.problems.current())
        await laptop.start()
        await overlay.until(lambda: new.joined and home.state.homes == (new.id,), 120)
        assert await talks(home, laptop)


@pytest.mark.parametrize("hub_is_down", [False, True])
async def test_the_only_supernode_is_removed_only_with_the_owner_key(autojump_clock, hub_is_down):
    async with closed_overlay() as (overlay, hub):
        laptop = await invite(overlay, hub, "laptop", admin=True)
        server = await invite(overlay, hub, "server", "open")
        home, away = [await invite(overlay, hub, name) for name in ("home", "away")]
        owner = take_owner_key(hub)
        await overlay.until(lambda: all(server.id in each.state.homes for each in (laptop, home)), 300)
        await hub.stop()
        await inside(laptop).remove("hub", owner)
        await away.stop()
        if hub_is_down:
            await server.kill()
            await trio.sleep(60)
        with pytest.raises(RefusedError, match="only supernode"):
            await inside(laptop).remove("server")
        outcome = await inside(laptop).remove("server", owner)
        waiting = ["away", "home"] if hub_is_down else ["away"]
        assert [each.name for each in outcome.unconfirmed] == waiting
        assert knows_of(home, server) != hub_is_down
        await restart(laptop)
        owing = {
            name: each.unconfirmed for name, each in (await members_of(laptop)).items() if each.unconfirmed
        }
        assert owing == dict.fromkeys(waiting, ("the removal of server",))


async def test_a_member_that_was_off_is_shown_until_it_has_confirmed(autojump_clock):
    async with closed_overlay() as (overlay, hub):
        *_, away = [await invite(overlay, hub, name) for name in ("mallory", "alice", "away")]
        await away.stop()
        assert [each.name for each in (await inside(hub).remove("mallory")).unconfirmed] == ["away"]
        assert (await members_of(hub))["away"].unconfirmed == ("the removal of mallory",)
        await away.start()
        await trio.sleep(5)
        await away.stop()
        assert (await members_of(hub))["away"].unconfirmed == ()


@pytest.mark.parametrize("line", [{}, {"mtu": 1280, "fragments": False}], ids=["plain", "small packets only"])
async def test_after_a_hand_over_the_old_key_can_do_nothing_and_what_it_signed_stays(autojump_clock, line):
    async with closed_overlay(listen=LISTEN) as (overlay, hub):
        # Handshakes with proofs are the largest.
        overlay.internet.set_line(hub.machine, **line)
        second = await invite(overlay, hub, "second", admin=True)
        laptop, away = [await invite(overlay, second, name) for name in ("laptop", "away")]
        unused = await invitation(hub, admin=True)
        old = take_owner_key(hub)
        await away.stop()
        await inside(laptop).change_owner_key(NEW_KEY, old)
        with pytest.raises(RefusedError, match="has been replaced"):
            await inside(laptop).remove("second", old)
        with pytest.raises(InputError, match="before"):
            await inside(laptop).change_owner_key(old, NEW_KEY)
        signs(hub, HandOver, old, to=invented_key(1))
        signs(hub, Dismissal, old, member=second.id)
        signs(hub, Certificate, old, key=invented_key(2), name="hidden", admin=True)
        assert [name for name, each in (await members_of(hub)).items() if each.admin] == ["hub", "second"]
        assert await refusal(overlay, "late", unused) == Denial.INVITATION_VOID.sentence

        await inside(laptop).remove("hub", NEW_KEY)
        await hub.kill()
        ticket = await invitation(laptop, NEW_KEY, admin=True, name="hub")
        new = await add(overlay, "hub", hub.machine, join=ticket, listen=LISTEN)
        await away.start()
        assert await talks(await invite(overlay, new, "newcomer"), away, 60)
        assert ledger_of(away).charter.owner == NEW_KEY.identity.key


async def test_a_displaced_certificate_is_forgotten_after_a_week(autojump_clock):
    async with closed_overlay() as (overlay, hub):
        mallory = await invite(overlay, hub, "mallory")
        await inside(hub).remove("mallory")
        await restart(hub)
        assert len(ledger_of(hub).displaced) == 1
        await hub.stop()
        hub.machine.jump_wall(8 * 86400)
        await hub.start()
        await trio.sleep(130)
        await restart(hub)
        assert not ledger_of(hub).displaced and knows_of(hub, mallory)


async def test_an_admin_cannot_hold_off_its_removal_with_a_long_roll_or_slip_in_a_member(autojump_clock):
    async with closed_overlay() as (overlay, hub):
        owner = take_owner_key(hub)
        laptop, home = [await invite(overlay, hub, name) for name in ("laptop", "home")]
        await trio.sleep(5)
        for number in range(1, reconciler.SHORT_ROLL + 50):
            signs(hub, Certificate, key=invented_key(number), name=f"member-{number}")
        await trio.sleep(150)
        late = inside(hub).sign(Certificate, key=invented_key(999), name="late")
        await hub.kill()
        plan = await inside(laptop).plan_removal("hub", owner)
        inside(laptop).add_statements([late])
        await inside(laptop).carry_out_removal(plan, keep_members="known")
        assert {each.id for each in ledger_of(laptop).members(0)} == {laptop.id, home.id}


async def test_in_a_large_overlay_a_client_holds_no_roll_and_must_fetch_it_to_remove_an_admin(autojump_clock):
    async with closed_overlay() as (overlay, hub):
        second = await invite(overlay, hub, "second", admin=True)
        owner = take_owner_key(hub)
        for number in range(1, reconciler.SHORT_ROLL + 50):
            signs(second, Certificate, key=invented_key(number), name=f"member-{number}")
        await trio.sleep(5)
        laptop = await invite(overlay, hub, "laptop")
        await trio.sleep(300)
        assert len(ledger_of(laptop).shelves[ShelfName.ROLL]) == 1
        await hub.stop()
        with pytest.raises(OverlayError, match="does not know every member"):
            await inside(laptop).remove("second", owner)
        plan = await inside(laptop).plan_removal("second", owner)
        assert plan.may_miss_some and not plan.invited
        await hub.start()
        await overlay.until(lambda: laptop.state.homes == (hub.id,))
        await inside(laptop).remove("second", owner)
        assert knows_of(hub, second) and len(ledger_of(hub).members(0)) == reconciler.SHORT_ROLL + 51
