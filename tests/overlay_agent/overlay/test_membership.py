"""Tickets, blocking and changing the secret."""

import pytest
import trio
from attrs import evolve

from overlay_agent.base.errors import InputError, PeerUnreachableError, RefusedError
from overlay_agent.base.memory_storage import MemoryStorage
from overlay_agent.node import NodeCore
from overlay_agent.settings import Settings
from peers.address_text import HostPort
from peers.record import Contact
from peers.ticket import Ticket
from planner.address import Family
from planner.role import RoleSetting
from sims.overlay import open_overlay
from tests.inside import inside


def with_another_secret(ticket, **changes):
    return Ticket(evolve(ticket.secret, key=bytes(32), **changes), ticket.seeds)


async def test_without_the_secret_a_stranger_gets_nothing_but_stun(autojump_clock):
    async with open_overlay() as overlay:
        founder, answers = await overlay.add("founder"), []
        overlay.internet.taps.append(
            lambda p: answers.append(p.data) if p.source.ip == founder.machine.ip else None
        )
        stranger = await overlay.add("stranger", wait=False, join=with_another_secret(founder.node.ticket()))
        await trio.sleep(30)
        assert not stranger.joined
        assert not [data for data in answers if data and data[0] >= 0x80]
        assert founder.node.counts["unauthenticated"] > 0


async def test_a_blocked_peer_stays_out_across_restarts_until_unblocked(autojump_clock):
    async with open_overlay() as overlay:
        await overlay.add_supernodes(3)
        alice, pest = (
            await overlay.add("alice", "port-restricted"),
            await overlay.add("pest", "port-restricted"),
        )
        await pest.send(alice, b"1")
        inside(alice).set_blocked(pest.id, True)
        with pytest.raises(RefusedError, match="unblock"):
            await alice.send(pest, b"?")
        for _ in range(2):
            with pytest.raises(PeerUnreachableError):
                await pest.send(alice, b"2")
            await alice.stop()
            await alice.start()
        inside(alice).set_blocked(pest.id, False)
        await pest.send(alice, b"3")
        assert len(alice.storage.inbox) == 2


async def test_a_new_secret_shuts_out_those_who_were_not_given_it(autojump_clock):
    async with open_overlay() as overlay:
        first, *others = await overlay.add_supernodes(3)
        alice, left_out = await overlay.add("alice", "ps-random"), await overlay.add("left-out", "ps-random")
        inside(first).change_secret(300)
        for member in (*others, alice):
            await trio.sleep(20)
            await left_out.send(member, b"the old secret still holds")
            inside(member).change_secret(300, first.node.ticket())
        await trio.sleep(340)
        await inside(alice).send_message(first.id, b"still in", 2)
        with pytest.raises(PeerUnreachableError):
            await left_out.send(alice, b"out")
        assert not left_out.joined
        await alice.stop()
        await alice.start()
        await overlay.until(lambda: alice.joined, 10)


async def test_a_ticket_for_another_overlay_never_replaces_a_membership(autojump_clock):
    async with open_overlay() as overlay:
        founder, member = await overlay.add("founder"), await overlay.add("member")
        await member.stop()
        before = member.storage.read("overlay.json")
        member.settings = evolve(
            member.settings, join=with_another_secret(founder.node.ticket(), overlay=b"other")
        )
        with pytest.raises(InputError, match="another overlay"):
            NodeCore(member.settings, overlay.internet.host(), member.storage)
        assert member.storage.read("overlay.json") == before


@pytest.mark.parametrize(
    ("content", "says"),
    [(b"{", "damaged"), (b'{"version": 1, "seed": "00"}', "damaged"), (b'{"version": 2}', "Upgrade")],
)
async def test_a_key_that_cannot_be_read_is_never_replaced(autojump_clock, content, says):
    async with open_overlay() as overlay:
        storage = MemoryStorage()
        storage.write("identity.json", content)
        with pytest.raises(InputError, match=says):
            NodeCore(Settings(), overlay.internet.host(), storage)
        assert storage.read("identity.json") == content


async def test_a_ticket_with_a_dns_name_outlives_the_address(autojump_clock):
    async with open_overlay() as overlay:
        machine = overlay.internet.machine()
        overlay.internet.names["home.example"] = [machine.ip]
        founder = await overlay.add("founder", machine, advertise=(HostPort("home.example", 0),))
        ticket = founder.node.ticket()
        (seed,) = ticket.seeds
        name_only = Ticket(ticket.secret, (evolve(seed, contact=Contact(seed.contact.id, seed.contact.dh)),))
        joiner = await overlay.add("joiner", "port-restricted", join=name_only)
        assert joiner.state.homes == (founder.id,)


async def test_a_ticket_lets_in_a_joiner_that_has_only_tcp_over_ipv4(autojump_clock):
    async with open_overlay() as overlay:
        await overlay.add_supernodes(1, ipv6=True)
        cones = [
            await overlay.add(
                f"cone-{n}", overlay.internet.machine("full-cone", ipv6=True), role=RoleSetting.SUPERNODE
            )
            for n in range(8)
        ]
        # Until they have found their IPv6 firewalls, the cones offer TCP there.
        for cone in cones:
            seeds = cone.node.ticket().seeds
            assert any(address.family is Family.IPV4 for seed in seeds for address in seed.contact.tcp)


async def test_a_ticket_names_the_givers_homes_before_the_supernode_that_let_it_in(autojump_clock):
    async with open_overlay() as overlay:
        founder, *_ = await overlay.add_supernodes(12)
        through_founder = evolve(founder.node.ticket(), seeds=founder.node.ticket().seeds[:1])
        for n in range(4):
            client = await overlay.add(f"client-{n}", "port-restricted-cone", join=through_founder)
            await trio.sleep(2)
            named = [seed.contact.id for seed in client.node.ticket().seeds]
            assert set(named[:2]) == set(client.state.homes)
