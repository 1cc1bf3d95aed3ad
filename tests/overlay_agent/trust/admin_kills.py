"""SIGKILLs a real admin while it invites and removes, and checks after each restart what it had promised.

Two newcomers hold each invitation. One tries while the admin may die at any moment, and the other after the
restart. Each newcomer that gets in is then removed.
"""

import signal
from collections import Counter
from contextlib import suppress
from random import Random

import trio

from overlay_agent.base.errors import OverlayError
from overlay_agent.daemon.control import client
from overlay_agent.daemon.running import running_node
from overlay_agent.settings import Settings
from peers.ticket import Ticket
from planner.address import Address
from planner.role import RoleSetting
from tests.inside import inside
from tests.loopback import TIMEOUT_S, loopback_overlay


async def _joins(invitation, name):
    settings = Settings(
        name=name, join=invitation, role=RoleSetting.CLIENT, listen=(Address("127.0.0.9", 0),)
    )
    async with running_node(settings, None) as node:
        while not (inside(node).record.certificate or inside(node).final_refusal):
            await trio.sleep(0.002)
        return not inside(node).final_refusal


async def _round(admin, number, rng, counts):
    invitations, admitted, removed = [], Counter(), []

    async def ask(operation, **arguments):
        return await trio.to_thread.run_sync(lambda: client.ask(admin.state, operation, **arguments))

    async def work():
        with suppress(OverlayError):
            while True:
                made = await ask("invite", name=None, expires_s=3600, lasts_s=None, uses=1, admin=False)
                invitations.append(invitation := Ticket.parse(made["invitation"]))
                name = f"first-{number}-{len(invitations)}"
                admitted[invitation] += await _joins(invitation, name)
                removed.append((await ask("remove", peer=name))["id"])

    async with trio.open_nursery() as nursery:
        nursery.start_soon(work)
        await trio.sleep(rng.uniform(0.05, 0.4))
        admin.stop(signal.SIGKILL)
        await trio.sleep(0.02)
        nursery.cancel_scope.cancel()
    admin.start()
    admin.wait_joined()
    with client.call(admin.state, "members") as replies:
        members = {each["id"]: each["name"] for each in replies}
    assert not members.keys() & set(removed), "a removal was lost"
    for index, invitation in enumerate(invitations, 1):
        first_is_in = admitted[invitation] or f"first-{number}-{index}" in members.values()
        with trio.fail_after(TIMEOUT_S):
            second_is_in = await _joins(invitation, f"second-{number}-{index}")
        assert not (first_is_in and second_is_in), "an invitation admitted two nodes"
    counts.update(kills=1, invitations=len(invitations), admitted=admitted.total(), removals=len(removed))


def kill_an_admin(folder, kills, seed=1):
    rng, counts = Random(seed), Counter()
    with loopback_overlay(folder) as overlay:
        admin = overlay.add("admin", "--closed")
        admin.wait_joined()
        # After each start the admin first hears from the others what it may have missed.
        other = admin.cli("invite").stdout.strip()
        overlay.add("other", "--join", other, "--role=supernode").wait_joined()
        for number in range(kills):
            trio.run(_round, admin, number, rng, counts)
    return dict(counts)
