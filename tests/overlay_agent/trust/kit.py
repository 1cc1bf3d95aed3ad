"""Closed overlays on the virtual network: one hub, and members behind NATs."""

from contextlib import asynccontextmanager, suppress

import pytest
import trio
from attrs import evolve

from overlay_agent.api.node import Node
from overlay_agent.apps.forwarding.spec import parse_exposures
from overlay_agent.base.errors import OverlayError, RefusedError
from overlay_agent.settings import Settings
from peers.ticket import Ticket
from peers.trust.owner_key import FILE_NAME, OwnerKey
from sims.overlay import open_overlay
from tests.inside import inside

NAT = "port-restricted-cone"
YEAR = 365 * 86400


@asynccontextmanager
async def closed_overlay(seed=0, **settings):
    async with open_overlay(seed) as overlay:
        hub = await overlay.add("hub", closed=True, **settings)
        yield overlay, hub


def take_owner_key(founder):
    """Moves it off the node, as the manual says."""
    key = OwnerKey.parse(founder.storage.read(FILE_NAME).decode(), FILE_NAME)
    founder.storage.remove(FILE_NAME)
    return key


async def add(overlay, name, place=NAT, *, wait=True, **settings):
    """As `Overlay.add`, which would give two nodes of one name one key."""
    machine = overlay.internet.machine(place) if isinstance(place, str) else place
    member = overlay.member(name, machine, Settings(**settings))
    member.label = f"{name} {len(overlay.members)}"
    await member.start()
    if wait:
        await overlay.until(lambda: member.joined, what=f"{name} to join")
    return member


async def invitation(inviter, owner=None, **terms):
    return Ticket.parse((await inside(inviter).invite(owner, **terms)).encode())


async def invite(overlay, inviter, name, nat=NAT, *, named=True, **terms):
    ticket = await invitation(inviter, name=name if named else None, **terms)
    return await add(overlay, name, nat, join=ticket)


async def refusal(overlay, name, ticket):
    newcomer = await add(overlay, name, join=ticket, wait=False)
    with trio.fail_after(60), pytest.raises(RefusedError) as refused:
        await newcomer.node.wait_joined()
    assert newcomer.node.problems.current().count(str(refused.value)) == 1
    await newcomer.stop()
    return str(refused.value)


async def restart(member, **settings):
    await member.stop()
    member.settings = evolve(member.settings, **settings)
    await member.start()


async def talks(one, other, patience_s=20):
    try:
        await inside(one).send_message(other.id, b"hello", patience_s)
    except OverlayError:
        return False
    return (await other.receive()).data == b"hello"


def ledger_of(member):
    return inside(member).ledger


def knows_of(member, removed):
    return ledger_of(member).is_removed(removed.id)


async def members_of(member):
    return {each.name: each for each in await inside(member).members()}


def serve(member, service, allow=None):
    """An echo service of a program that embeds the node."""
    listener = Node(member.node).listen(service, allow)

    async def echo(stream):
        with suppress(trio.BrokenResourceError):
            async for data in stream:
                await stream.send_all(data)

    async def accept():
        while True:
            member.start_soon(echo, await listener.accept())

    member.start_soon(accept)


async def expose(member, *texts):
    await inside(member).expose_and_forward(parse_exposures(texts), ())


async def connect(one, other, service):
    """None if the peer refuses."""
    try:
        return await Node(one.node).open_stream(other.id.hex(), service)
    except RefusedError:
        return None


async def echoes(stream):
    try:
        await stream.send_all(b"ping")
        return await stream.receive_some() == b"ping"
    except trio.BrokenResourceError:
        return False


async def reaches(one, other, service):
    stream = await connect(one, other, service)
    return stream is not None and await echoes(stream)
