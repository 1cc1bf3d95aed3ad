"""Joining a closed overlay, and leaving it."""

import pytest
import trio
from attrs import evolve

from overlay_agent.api.node import Node
from overlay_agent.base.errors import InputError, OverlayError, PeerNotFoundError, RefusedError
from overlay_agent.trust.credentials import TRUST_FILE
from peers.record import Claims, Record
from peers.trust.denial import Denial
from peers.trust.statements import Certificate, Removal
from peers.wire.general import Ok
from peers.wire.overlay import Publish
from planner.role import RoleSetting
from sims.overlay import open_overlay
from tests.inside import inside
from tests.overlay_agent.trust.kit import (
    NAT,
    YEAR,
    closed_overlay,
    invitation,
    invite,
    knows_of,
    ledger_of,
    members_of,
    refusal,
    take_owner_key,
    talks,
)


@pytest.mark.parametrize("nat", [NAT, "udp-blocked"])
async def test_an_admin_behind_a_nat_invites_and_need_not_stay(autojump_clock, nat):
    async with closed_overlay() as (overlay, hub):
        laptop = await invite(overlay, hub, "laptop", admin=True)
        alice, bob = [await invite(overlay, laptop, name, nat) for name in ("alice", "bob")]
        await laptop.kill()
        for each in (hub, alice):
            await each.stop()
            await each.start()
        assert await talks(alice, bob)


async def test_an_invitation_is_good_once_and_for_its_time(autojump_clock):
    async with closed_overlay() as (overlay, hub):
        once, late = await invitation(hub), await invitation(hub, expires_s=5)
        await overlay.add("first", NAT, join=once)
        await hub.kill()
        await hub.start()
        await trio.sleep(5)
        assert await refusal(overlay, "second", once) == Denial.INVITATION_USED.sentence
        assert await refusal(overlay, "third", late) == Denial.INVITATION_LATE.sentence
        await inside(hub).remove("first")
        assert await refusal(overlay, "fourth", once) == Denial.INVITATION_WITHDRAWN.sentence


async def test_of_several_that_race_for_an_invitation_only_as_many_as_it_allows_get_in(autojump_clock):
    async with closed_overlay() as (overlay, hub):
        ticket = await invitation(hub, uses=2)
        racers = [await overlay.add(f"racer-{n}", NAT, join=ticket, wait=False) for n in range(5)]
        await trio.sleep(20)
        assert sum(each.joined for each in racers) == 2


async def test_a_newcomer_whose_answer_was_lost_asks_again_even_when_the_time_is_up(autojump_clock):
    async with closed_overlay() as (overlay, hub):
        alice = await invite(overlay, hub, "alice", expires_s=30)
        await alice.kill()
        alice.storage.remove(TRUST_FILE)
        await trio.sleep(60)
        await alice.start()
        await overlay.until(lambda: alice.joined and inside(alice).record.certificate)


async def test_a_newcomer_waits_for_an_admin_that_is_away_and_says_so(autojump_clock):
    async with closed_overlay() as (overlay, hub):
        laptop = await invite(overlay, hub, "laptop", admin=True)
        ticket = await invitation(laptop)
        await laptop.stop()
        alice = await overlay.add("alice", NAT, join=ticket, wait=False)
        await overlay.until(lambda: Denial.ADMIN_AWAY.sentence in alice.node.problems.current())
        await laptop.start()
        await overlay.until(lambda: alice.joined)
        assert alice.node.problems.current() == []


async def test_a_name_belongs_to_one_member_until_it_is_removed(autojump_clock):
    async with closed_overlay() as (overlay, hub):
        alice, bob = [await invite(overlay, hub, name) for name in ("alice", "bob")]
        alice.settings = evolve(alice.settings, join=None)
        await inside(bob).send_message("alice", b"ties the name")
        ticket = await invitation(hub)
        assert await refusal(overlay, "ALICE", ticket) == Denial.NAME_TAKEN.sentence
        with pytest.raises(InputError, match="already called"):
            await invitation(hub, name="alice")
        await alice.stop()
        alice.settings = evolve(alice.settings, name="mallory")
        with pytest.raises(InputError, match="cannot be renamed"):
            await alice.start()
        await inside(hub).remove("alice")
        again = await overlay.add("Alice", NAT, join=ticket)
        await inside(bob).send_message("alice", b"to the new key")
        assert (await again.receive()).data == b"to the new key"


async def test_a_member_cannot_invite_remove_rename_itself_or_bring_a_second_key(autojump_clock):
    async with closed_overlay() as (overlay, hub):
        alice, mallory = [await invite(overlay, hub, name) for name in ("alice", "mallory")]
        with pytest.raises(RefusedError, match="Only an admin"):
            await invitation(mallory)
        with pytest.raises(RefusedError, match="Only an admin"):
            await inside(mallory).remove("alice")
        with pytest.raises(OverlayError, match="no ticket"):
            mallory.node.ticket()

        identity, signing = inside(mallory).identity, inside(mallory)
        for signer in (None, signing.own_key_as_owner):
            assert not ledger_of(hub).add([signing.sign(Removal, signer, member=alice.id)])

        second = await overlay.add("second", NAT, join=inside(mallory).bare_ticket(), wait=False)
        forged = signing.sign(Certificate, key=inside(second).record.key, name="second")
        for certificate in (forged.raw, signing.certificate.raw):
            inside(second).change_record(certificate=certificate)
            await trio.sleep(30)
            assert not second.joined and inside(hub).peer(second) is None
        assert Denial.NOT_A_MEMBER.sentence in second.node.problems.current()

        own = inside(mallory).record
        claims = Claims(key=own.key, dh=own.dh, name="alice", seq=own.seq + 1, certificate=own.certificate)
        for record in (Record.sign(identity, claims), inside(second).record):
            assert await inside(mallory).ask_by_key(Publish(record.id, record.signed), Ok) is None


@pytest.mark.parametrize("nat", [NAT, "symmetric-f:random"], ids=["direct", "relayed"])
async def test_a_removal_ends_open_streams_at_both_ends(autojump_clock, nat):
    async with closed_overlay() as (overlay, hub):
        alice, mallory = [await invite(overlay, hub, name, nat) for name in ("alice", "mallory")]
        listener = Node(alice.node).listen("ssh")
        ends = []
        async with trio.open_nursery() as nursery:

            async def accept():
                ends.append(await listener.accept())

            nursery.start_soon(accept)
            ends.append(await Node(mallory.node).open_stream("alice", "ssh"))
        await trio.sleep(20)
        assert alice.is_direct_to(mallory) == (nat == NAT)
        await inside(hub).remove("mallory")
        with trio.fail_after(10):
            for end in ends:
                with pytest.raises(trio.BrokenResourceError):
                    await end.receive_some()
        assert not await talks(mallory, alice)
        assert Denial.REMOVED.sentence in mallory.node.problems.current()


async def test_a_removal_reaches_a_member_that_was_away_with_no_admin_online(autojump_clock):
    async with closed_overlay() as (overlay, hub):
        laptop = await invite(overlay, hub, "laptop", admin=True)
        away, mallory = [await invite(overlay, hub, name) for name in ("away", "mallory")]
        assert await talks(mallory, away)
        await away.stop()
        old_list = hub.storage.read(TRUST_FILE)
        await inside(laptop).remove("mallory")
        await trio.sleep(2)
        await laptop.kill()
        await away.start()
        await overlay.until(lambda: knows_of(away, mallory), 5)

        await hub.kill()
        hub.storage.write(TRUST_FILE, old_list)
        hub.machine.jump_wall(-3 * YEAR)
        await hub.start()
        assert not knows_of(hub, mallory)
        await overlay.until(lambda: knows_of(hub, mallory))
        assert not await talks(mallory, away) and not await talks(mallory, hub)


async def test_a_removed_supernode_keeps_no_clients(autojump_clock):
    async with closed_overlay() as (overlay, hub):
        server = await invite(overlay, hub, "server", "open")
        clients = [await invite(overlay, hub, f"client-{n}") for n in range(3)]
        await overlay.until(lambda: len(inside(server).present_clients()) == 3, 300)
        await inside(hub).remove("server")
        await trio.sleep(10)
        assert inside(server).present_clients() == []
        assert await talks(*clients[:2])


@pytest.mark.parametrize("nat", [NAT, "udp-blocked"])
async def test_a_client_whose_homes_are_both_removed_hears_of_it_elsewhere(autojump_clock, nat):
    async with closed_overlay() as (overlay, hub):
        servers = [await invite(overlay, hub, f"server-{n}", "open") for n in range(2)]
        client = await invite(overlay, hub, "client", nat)
        await overlay.until(lambda: all(each.is_supernode for each in servers), 300)
        await hub.stop()
        await overlay.until(lambda: set(client.state.homes) == {each.id for each in servers}, 300)
        await hub.start()
        await overlay.until(lambda: hub.is_supernode)
        for each in servers:
            await inside(hub).remove(each.name)
        await overlay.until(lambda: list(client.state.homes) == [hub.id], 65)
        assert all(knows_of(client, each) for each in servers)


async def test_a_membership_with_a_term_ends_whatever_the_clocks_say_and_can_be_renewed(autojump_clock):
    async with closed_overlay() as (overlay, hub):
        laptop = await invite(overlay, hub, "laptop", admin=True)
        temp = await invite(overlay, laptop, "temp", lasts_s=60)
        hub.machine.jump_wall(-YEAR)
        assert await talks(temp, hub)
        await trio.sleep(75)
        await hub.stop()
        await hub.start()
        assert not await talks(temp, hub)
        await overlay.until(lambda: Denial.EXPIRED.sentence in temp.node.problems.current())
        await temp.stop()
        await overlay.until(lambda: laptop.joined and inside(laptop).linked_supernodes)
        temp.settings = evolve(temp.settings, join=await invitation(laptop, name="temp"))
        await temp.start()
        await overlay.until(lambda: temp.joined)


async def test_an_invitation_that_a_later_one_has_replaced_renews_nothing(autojump_clock):
    async with closed_overlay() as (overlay, hub):
        temp = await invite(overlay, hub, "temp", named=False, lasts_s=20)
        first = temp.settings.join
        for ticket in (await invitation(hub, lasts_s=20), first):
            await temp.stop()
            temp.settings = evolve(temp.settings, join=ticket)
            await temp.start()
            await trio.sleep(60)
        assert not temp.joined and inside(temp).final_refusal == Denial.INVITATION_USED.sentence


async def test_a_clock_that_is_years_ahead_locks_out_no_one_for_good(autojump_clock):
    async with closed_overlay() as (overlay, hub):
        laptop = await invite(overlay, hub, "laptop")
        temp = await invite(overlay, hub, "temp", lasts_s=86400)
        laptop.machine.jump_wall(5 * YEAR)
        assert await talks(hub, laptop) and not await talks(temp, laptop)
        laptop.machine.jump_wall(-5 * YEAR)
        assert await talks(temp, laptop)


async def test_a_lost_founder_is_removed_and_those_that_it_invited_stay(autojump_clock):
    async with open_overlay() as overlay:
        founder = await overlay.add("founder", closed=True)
        server = await invite(overlay, founder, "server", "open", admin=True)
        alice = await invite(overlay, founder, "alice")
        unused = await invitation(founder)
        await overlay.until(lambda: server.is_supernode and server.id in alice.state.homes, 300)
        await inside(server).remove("founder", take_owner_key(founder))
        await trio.sleep(5)
        assert knows_of(alice, founder) and await talks(alice, server)
        assert await talks(await invite(overlay, server, "bob"), alice)
        assert await refusal(overlay, "late", evolve(unused, seeds=(await invitation(server)).seeds)) == (
            Denial.INVITATION_VOID.sentence
        )


@pytest.mark.parametrize("closed", [True, False], ids=["closed", "open"])
async def test_members_lists_who_is_online_and_when_the_others_were_last_seen(autojump_clock, closed):
    async with open_overlay() as overlay:
        hub = await overlay.add("hub", closed=closed)
        ticket = await invitation(hub, uses=3) if closed else hub.node.ticket()
        alice, _, carol = [await overlay.add(name, NAT, join=ticket) for name in ("alice", "bob", "carol")]
        await carol.kill()
        killed = alice.node.host.clock.wall()
        await trio.sleep(300)
        await hub.stop()
        await hub.start()
        await trio.sleep(60)
        members = await members_of(alice)
        assert {name: each.online for name, each in members.items()} == {
            "alice": True,
            "bob": True,
            "hub": True,
            "carol": False,
        }
        assert killed - 25 < members["carol"].last_seen < killed + 2
        assert (members["hub"].admin, members["hub"].role, members["bob"].role) == (
            closed,
            "supernode",
            "client",
        )
        assert members["bob"].version and members["bob"].nat


async def test_closing_an_open_overlay(autojump_clock):
    async with open_overlay() as overlay:
        hub = await overlay.add("hub")
        ticket = hub.node.ticket()
        names = ("admin", "alice", "mallory", "away")
        admin, alice, mallory, away = [
            await overlay.add(name, NAT, role=RoleSetting.CLIENT) for name in names
        ]
        await away.stop()
        await trio.sleep(1)
        plan = await inside(admin).plan_closing(["mallory"])
        fates = [
            sorted(each.name for each in group) for group in (plan.certified, plan.not_reached, plan.excepted)
        ]
        assert fates == [["alice", "hub"], ["away"], ["mallory"]]
        inside(admin).close_overlay(plan.certified)
        assert await talks(alice, admin) and not await talks(mallory, admin)

        with pytest.raises(InputError, match="whole id"):
            await inside(alice).accept_closing("admin")
        with pytest.raises(OverlayError, match="no certificate"):
            await inside(alice).accept_closing(mallory.id.hex())
        for member in (alice, hub):
            await inside(member).accept_closing(admin.id.hex())
            assert await talks(admin, alice)
        newcomer = await overlay.add("newcomer", NAT, join=ticket, wait=False)
        await trio.sleep(30)
        assert not newcomer.joined and not mallory.joined
        with pytest.raises(PeerNotFoundError):
            await inside(alice).resolve("mallory")

        away.settings = evolve(away.settings, join=await invitation(admin))
        await away.start()
        assert await talks(away, alice)
