"""What the tests of traversal on the virtual network share."""

from contextlib import asynccontextmanager
from functools import wraps
from inspect import signature

import trio

from overlay_agent.base.decisions import Kind
from planner.role import RoleSetting
from sims.hubs import HubPlace, add_hub
from sims.network import run_virtual
from sims.overlay import open_overlay
from tests.inside import inside

# Discovery waits this long for what a filter never lets in.
SETTLE_S = 12


def virtual(test):
    """Runs an async test repeatably, under the virtual clock."""

    @wraps(test)
    def run(**arguments):
        run_virtual(lambda: test(**arguments))

    run.__signature__ = signature(test)
    del run.__wrapped__
    return run


@asynccontextmanager
async def supernodes(seed=1, conditions=None, ipv6=False):
    async with open_overlay(seed, conditions) as overlay:
        await overlay.add_supernodes(3, ipv6=ipv6)
        yield overlay


@asynccontextmanager
async def one_hub(place=HubPlace.ONE_PORT, seed=1):
    async with open_overlay(seed) as overlay:
        await add_hub(overlay, place)
        yield overlay


async def clients(overlay, *places, **settings):
    """Nodes that never take a role, once they have classified their NATs."""
    members = [
        await overlay.add(f"client-{len(overlay.members)}", place, role=RoleSetting.CLIENT, **settings)
        for place in places
    ]
    await trio.sleep(SETTLE_S)
    return members


async def punch(overlay, sender, receiver, timeout=30):
    """Sends a message, and returns the seconds until both ends have a direct path."""
    began = overlay.elapsed
    await sender.send(receiver, b"hello")
    await overlay.until(
        lambda: both_direct(sender, receiver), timeout, f"{sender} and {receiver} to go direct"
    )
    return overlay.elapsed - began


def both_direct(one, other):
    return one.is_direct_to(other) and other.is_direct_to(one)


def rows(member, peer, outcome=None):
    return [row for row in member.decisions(Kind.TRAVERSAL, peer) if outcome in (None, row.outcome)]


def methods(member, peer):
    return [row.outcome for row in member.decisions(Kind.PLAN, peer)]


async def report(member, peer):
    return await inside(member).punch_report(inside(member).peer(peer))


def packets_to(overlay, ip, source=None):
    """A list that fills with the packets that cross the core to an address."""
    seen = []

    def tap(packet):
        if packet.to.ip == ip and source in (None, packet.source.ip):
            seen.append((overlay.elapsed, packet))

    overlay.internet.taps.append(tap)
    return seen
