"""Forwards that a node keeps, changes of them, and the names that are listed for a service."""

from contextlib import asynccontextmanager, suppress

import pytest
import trio
from attrs import evolve

from overlay_agent.apps.forwarding.spec import parse_exposures, parse_forwards
from overlay_agent.apps.streams.channel import Service
from overlay_agent.base.decisions import Kind
from overlay_agent.base.errors import OverlayError, RefusedError
from planner.address import Address
from planner.role import RoleSetting
from sims.hubs import add_hub
from sims.overlay import open_overlay
from tests.inside import inside
from tests.overlay_agent.apps.streams.pipes import transfer

WEB, PORT = Address("127.0.0.1", 80), Address("127.0.0.1", 8080)


@asynccontextmanager
async def one_hub():
    async with open_overlay(1) as overlay:
        hub = await add_hub(overlay)

        async def add(name, *expose):
            return await overlay.add(
                name, "port-restricted", role=RoleSetting.CLIENT, expose=parse_exposures(expose)
            )

        yield hub, add


async def apply(member, expose=(), forward=()):
    await inside(member).expose_and_forward(parse_exposures(expose), parse_forwards(forward))


async def connect(client, listener, port=PORT):
    with trio.fail_after(60):
        stream = (await client.node.host.network.connect_tcp(port)).stream
        return stream, (await listener.accept()).stream


async def renamed(member, name):
    await member.stop()
    member.settings = evolve(member.settings, name=name)
    await member.start()
    await member.node.wait_joined()
    assert member.node.name == name
    return member


async def is_admitted(member, service="ssh"):
    try:
        await inside(member).open_stream(await member.node.find_peer("bob"), Service(service), enquiry=True)
    except RefusedError:
        return False
    return True


async def test_a_kept_forward_listens_at_once_and_waits_for_its_peer(autojump_clock):
    async with one_hub() as (_, add):
        alice = await add("alice")
        await apply(alice, forward=["8080=bob:web"])
        client = (await alice.node.host.network.connect_tcp(PORT)).stream
        await trio.sleep(20)
        bob = await add("bob", "web=80")
        with trio.fail_after(10):
            server = (await bob.node.host.network.listen_tcp(WEB).accept()).stream
        assert await transfer(client, server, b"hi") == b"hi"
        assert [(row.outcome, row.peer_name) for row in bob.decisions(Kind.STREAM)] == [("used", "alice")]


@pytest.mark.parametrize("cleanly", [True, False])
async def test_the_first_try_works_after_the_other_end_or_the_hub_has_restarted(cleanly, autojump_clock):
    async with one_hub() as (hub, add):
        alice, bob = await add("alice"), await add("bob", "web=80")
        await apply(alice, forward=["8080=bob:web"])
        listener = bob.node.host.network.listen_tcp(WEB)
        for restarted in (), (bob,), (hub,), (hub, bob):
            for each in restarted:
                await each.leave(cleanly)
                await each.start()
            if bob in restarted:
                listener = bob.node.host.network.listen_tcp(WEB)
            ends = await connect(alice, listener)
            assert await transfer(*ends, b"hi") == b"hi"
            for end in ends:
                await end.aclose()


async def test_a_change_drops_no_connection_that_is_allowed_and_a_wrong_one_changes_nothing(autojump_clock):
    async with one_hub() as (_, add):
        alice, bob = await add("alice"), await add("bob", "web=80")
        web, other = (bob.node.host.network.listen_tcp(Address(WEB.ip, port)) for port in (80, 81))
        await apply(alice, forward=["8080=bob:web"])
        first = await connect(alice, web)

        taken = alice.node.host.network.listen_tcp(Address(PORT.ip, 9001))
        with pytest.raises(OverlayError, match=r"Cannot listen on 127\.0\.0\.1:9001"):
            await apply(alice, expose=["new=1"], forward=["9000=bob:web", "9001=bob:web"])
        taken.close()
        assert [str(each.forward) for each in inside(alice).forwards] == ["127.0.0.1:8080=bob:web"]
        assert not inside(alice).services
        alice.node.host.network.listen_tcp(Address(PORT.ip, 9000))

        await apply(bob, expose=["web=82@alice", "other=81"])
        await apply(alice, forward=["8080=bob:other"])
        second = await connect(alice, other)
        await apply(alice)
        with pytest.raises(ConnectionRefusedError):
            await alice.node.host.network.connect_tcp(PORT)
        for ends in first, second:
            assert await transfer(*ends, b"still here") == b"still here"


@pytest.mark.parametrize("after", [["web=80@hub"], []], ids=["taken off the list", "no longer exposed"])
async def test_a_change_ends_a_connection_that_it_no_longer_allows(autojump_clock, after):
    async with one_hub() as (_, add):
        alice, bob = await add("alice"), await add("bob", "web=80@alice,hub")
        web = bob.node.host.network.listen_tcp(WEB)
        await apply(alice, forward=["8080=bob:web"])
        ends = await connect(alice, web)
        await apply(bob, expose=after)
        with trio.fail_after(1):
            for end in ends:
                with suppress(trio.BrokenResourceError):
                    assert await end.receive_some() == b""


async def test_a_peer_lists_only_what_it_opens_to_the_asker(autojump_clock):
    async with one_hub() as (_, add):
        alice = await add("alice")
        await add("bob", "web=80", "dns=53/udp@alice", "ssh=22@hub")
        listed = await inside(alice).services_of(await alice.node.find_peer("bob"))
        assert listed == [Service("web"), Service("dns", udp=True)]


async def test_a_listed_name_that_two_keys_claim_admits_neither(autojump_clock):
    async with one_hub() as (_, add):
        real, other = await add("alice"), await renamed(await add("other"), "alice")
        bob = await add("bob", "ssh=22@alice")
        assert not await is_admitted(other)
        assert not await is_admitted(real)
        assert "could be" in bob.node.problems.current()[0]


async def test_a_listed_name_is_tied_before_anyone_connects_and_follows_its_key(autojump_clock):
    async with one_hub() as (_, add):
        real = await add("alice")
        await add("bob", "ssh=22@alice")
        await trio.sleep(10)
        assert not await is_admitted(await renamed(await add("other"), "alice"))
        assert await is_admitted(await renamed(real, "alicia"))


async def test_a_listed_name_that_no_member_has_is_a_warning_until_one_does(autojump_clock):
    async with one_hub() as (_, add):
        await trio.sleep(60)
        bob = await add("bob", "ssh=22@mmu")
        await trio.sleep(60)
        (problem,) = bob.node.problems.current()
        assert "No member is called 'mmu'" in problem
        assert [row.reason for row in bob.decisions(Kind.NODE) if row.outcome == "name-untied"] == [problem]
        assert await is_admitted(await add("mmu"))
        assert not bob.node.problems.current()
