"""Audits in an overlay where one supernode lies about the voters."""

from random import Random

import pytest
import trio

from overlay_agent.base.decisions import Kind
from peers.identity import Identity
from peers.packets import DIAL_BACK
from peers.wire.overlay import SeenMember
from planner.address import Address
from planner.role import RoleSetting
from sims.overlay import open_overlay
from sims.world.hostile_voters import answer_for, invent_voters, list_voters
from tests.inside import inside
from tests.overlay_agent.overlay.losses import drop
from tests.overlay_agent.roles.test_roles import lose_dial_backs, roles_of, say_direct_failed


async def join(overlay, name, place=None, **settings):
    hub = overlay.members[0]
    if hub.settings.closed:
        settings["join"] = await inside(hub).invite()
    return await overlay.add(name, place, **settings)


async def settle(overlay, supernodes, clients=6, closed=False):
    """Returns the supernodes, the founder first."""
    public = [await overlay.add("hub", closed=closed)]
    public += [await join(overlay, f"public-{n}") for n in range(supernodes - 1)]
    for number in range(clients):
        await join(overlay, f"client-{number}", "port-restricted", role=RoleSetting.CLIENT)
    await overlay.until(lambda: all(each.is_supernode for each in public))
    await trio.sleep(30)
    return public


def stepped_down(members):
    return [each for each in members if "client" in roles_of(each)]


def strangers(count):
    rng = Random(count)
    return [Identity(rng.randbytes(32)) for _ in range(count)]


def listed(identities, home, ip=lambda number: f"198.20.0.{number + 1}"):
    return [SeenMember(each.id, home or each.id, Address(ip(n), 4000)) for n, each in enumerate(identities)]


@pytest.mark.parametrize("supernodes", [2, 4])
async def test_invented_voters_have_no_vote_in_a_closed_overlay(autojump_clock, supernodes):
    async with open_overlay() as overlay:
        *honest, liar = await settle(overlay, supernodes, closed=True)
        invent_voters(liar, Random(1))
        await trio.sleep(600)
        assert stepped_down(honest) == []
        assert all(inside(each).vote_tally().rate == 1 for each in honest)
        newcomer = await join(overlay, "newcomer")
        await overlay.until(lambda: newcomer.is_supernode, 30)


async def test_a_member_that_the_auditor_never_met_votes_by_its_certificate(autojump_clock):
    async with open_overlay() as overlay:
        await settle(overlay, 1, closed=True)
        newcomer = await join(overlay, "newcomer")
        await overlay.until(lambda: newcomer.is_supernode, 30)
        assert newcomer.decisions(Kind.ROLE)[-1].evidence["attempts"] == 7


async def test_a_handshake_is_no_vote_from_a_member_that_has_none(autojump_clock, monkeypatch):
    async with open_overlay() as overlay:
        guests = []
        monkeypatch.setattr(
            "overlay_agent.trust.credentials.Credentials.may_vote",
            lambda self, member, certificate: member not in guests,
        )
        *_, victim = await settle(overlay, 3, clients=2)
        guest, member = overlay.members[-2:]
        guests.append(guest.id)
        await say_direct_failed(guest, victim, Address("198.20.0.1", 4000))
        await say_direct_failed(member, victim, Address("198.20.0.2", 4000))
        await trio.sleep(30)
        logged = str([row.evidence for row in victim.decisions(Kind.ROLE_EVIDENCE)])
        assert "198.20.0.2" in logged
        assert "198.20.0.1" not in logged


@pytest.mark.parametrize("supernodes", [3, 5])
@pytest.mark.parametrize("at_real_addresses", [False, True])
async def test_one_supernode_of_several_cannot_vote_the_others_out(
    autojump_clock, supernodes, at_real_addresses
):
    async with open_overlay() as overlay:
        *honest, liar = await settle(overlay, supernodes)
        real = [(each.machine.router or each.machine).ip for each in overlay.members] * at_real_addresses
        invented = strangers(40)
        list_voters(liar, listed(invented, liar.id, lambda n: real[n] if n < len(real) else f"198.20.0.{n}"))
        answer_for(liar, invented)
        await trio.sleep(600)
        assert stepped_down(honest) == []
        for each in honest:
            audit = inside(each).role_evidence().audit
            assert audit.voters > audit.reached >= audit.voters / 2


@pytest.mark.parametrize("supernodes", [2, 4])
@pytest.mark.parametrize("lie", ["clients", "supernodes", "real members"])
async def test_silent_names_stop_neither_a_promotion_nor_a_step_down(autojump_clock, supernodes, lie):
    async with open_overlay() as overlay:
        *_, liar = await settle(overlay, supernodes, clients=4)
        invented = strangers(40)
        if lie == "real members":
            # It gives them a home that knows nothing of them, and one address.
            list_voters(liar, listed(overlay.members, invented[0].id, lambda n: "198.20.0.1"))
        else:
            list_voters(liar, listed(invented, liar.id if lie == "clients" else None))
        answer_for(liar, invented, silently=True)
        newcomer = await join(overlay, "newcomer")
        await overlay.until(lambda: newcomer.is_supernode, 30)
        assert newcomer.decisions(Kind.ROLE)[-1].evidence["census"]
        lose_dial_backs(overlay, newcomer, 1.0)
        await overlay.until(lambda: not newcomer.is_supernode, 60)


async def test_the_members_of_one_ipv6_network_have_one_vote(autojump_clock):
    async with open_overlay() as overlay:
        liar, victim = await settle(overlay, 2)
        invented = strangers(20)
        list_voters(liar, listed(invented, liar.id, lambda n: f"2001:db8:ffff:1::{n + 1:x}"))
        answer_for(liar, invented)
        await trio.sleep(600)
        assert stepped_down([victim]) == []
        audit = inside(victim).role_evidence().audit
        assert (audit.voters, audit.reached) == (8, 7)
        assert sum(not vote.arrived for vote in inside(victim).role_evidence().votes) <= 1


async def test_a_liar_does_not_shield_a_supernode_that_real_members_cannot_reach(autojump_clock):
    async with open_overlay() as overlay:
        _, victim, liar = await settle(overlay, 3)
        invent_voters(liar, Random(1))
        homes = {each.machine.router.ip for each in overlay.members[3:]}
        drop(
            overlay,
            lambda p: p.source.ip in homes and p.to.ip == victim.machine.ip and p.data[0] == DIAL_BACK,
        )
        await overlay.until(lambda: not victim.is_supernode, 120)
