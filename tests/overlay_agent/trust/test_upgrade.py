"""Overlays that eff625b closed, from the state folders that it wrote.

In each, `founder` made the admin `second`, which made the admin `third`. `hub` is a plain member and a
supernode. `third` removed `mallory`, and made the unused invitation. In one, `second` then removed `founder`.
"""

import json
from contextlib import asynccontextmanager
from pathlib import Path

import pytest
import trio
from attrs import evolve

from overlay_agent.base.errors import InputError, RefusedError
from overlay_agent.overlay.documents import to_plain
from overlay_agent.settings import Settings
from overlay_agent.trust.credentials import TRUST_FILE
from peers.ticket import Seed, Ticket
from peers.trust.denial import Denial
from peers.trust.owner_key import FILE_NAME, OwnerKey
from planner.role import RoleSetting
from sims.overlay import open_overlay
from tests.inside import inside
from tests.overlay_agent.trust.kit import (
    NAT,
    YEAR,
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

SAMPLES = Path(__file__).parents[2] / "samples"
WITH_FOUNDER, FOUNDER_REMOVED = "closed-admins-v1", "closed-founder-removed-v1"
NEW_KEY = OwnerKey(bytes(range(32)))


class Upgraded:
    """The samples' addresses are on loopback, so each node is told where the hub now is."""

    def __init__(self, overlay, sample):
        self.overlay, self.sample, self.seeds = overlay, SAMPLES / sample, ()

    async def start(self, name):
        is_hub = name == "hub"
        settings = Settings(role=RoleSetting.SUPERNODE if is_hub else RoleSetting.CLIENT)
        member = self.overlay.member(name, self.overlay.internet.machine(None if is_hub else NAT), settings)
        for file in (self.sample / name).glob("*.json"):
            member.storage.write(file.name, file.read_bytes())
        peers = json.loads(member.storage.read("peers.json"))
        peers |= {"seeds": [to_plain(each) for each in self.seeds], "supernodes": [], "partners": []}
        member.storage.write("peers.json", json.dumps(peers).encode())
        # The virtual calendar starts before the samples were made.
        member.machine.jump_wall(2 * YEAR)
        await member.start()
        if is_hub:
            await self.overlay.until(lambda: inside(member).record.udp)
            self.seeds = (Seed(inside(member).record.contact),)
        await trio.sleep(2)
        return member

    def invitation(self, name="invitation.txt"):
        return evolve(Ticket.parse((self.sample / name).read_text()), seeds=self.seeds)


@asynccontextmanager
async def upgraded(sample):
    async with open_overlay() as overlay:
        yield Upgraded(overlay, sample)


@pytest.mark.parametrize("owner_is_up", [True, False])
@pytest.mark.parametrize(("sample", "owner_name"), [(WITH_FOUNDER, "founder"), (FOUNDER_REMOVED, "second")])
async def test_whoever_was_in_stays_in_and_whoever_was_out_stays_out(
    autojump_clock, sample, owner_name, owner_is_up
):
    async with upgraded(sample) as old:
        hub, third, alice, temp, mallory = [
            await old.start(name) for name in ("hub", "third", "alice", "temp", "mallory")
        ]
        others = {
            name: await old.start(name) for name in ("founder", "second") if owner_is_up or name != owner_name
        }
        await trio.sleep(40)
        newcomer = await old.overlay.add("newcomer", NAT, join=old.invitation())
        assert await refusal(old.overlay, "newcomer", old.invitation()) == Denial.INVITATION_USED.sentence
        fresh = await invite(old.overlay, third, "fresh")

        admins = {"second", "third"} | ({"founder"} if sample == WITH_FOUNDER else set())
        for asker in (hub, alice, newcomer, fresh):
            members = await members_of(asker)
            assert members.keys() == admins | {"hub", "alice", "temp", "newcomer", "fresh"}
            assert {name for name, each in members.items() if each.admin} == admins
            assert members["temp"].expires and all(each.named for each in members.values())
            assert knows_of(asker, mallory) and ledger_of(asker).charter.is_provisional != owner_is_up
        serve(newcomer, "ssh", "alice,third,mallory")
        assert [await reaches(each, newcomer, "ssh") for each in (alice, third, temp)] == [True, True, False]
        assert not await talks(mallory, alice) and Denial.REMOVED.sentence in mallory.node.problems.current()
        if sample == FOUNDER_REMOVED:
            assert not await talks(others["founder"], hub)
        holders = [each.name for each in old.overlay.running if each.storage.read(FILE_NAME) and each.joined]
        assert holders == [owner_name] * owner_is_up

        for each in (hub, third, newcomer):
            await restart(each)
            assert each.storage.read(TRUST_FILE).startswith(b'{"version": 2}\n')
        assert await talks(newcomer, third, 60)


@pytest.mark.parametrize(("sample", "owner_name"), [(WITH_FOUNDER, "founder"), (FOUNDER_REMOVED, "second")])
async def test_the_owner_key_is_changed_and_then_removes_the_node_that_it_came_from(
    autojump_clock, sample, owner_name
):
    async with upgraded(sample) as old:
        hub, first, third, alice = [await old.start(name) for name in ("hub", owner_name, "third", "alice")]
        with pytest.raises(RefusedError, match="Only the owner key"):
            await inside(third).remove(owner_name)
        key = take_owner_key(first)
        with pytest.raises(InputError, match="change-owner-key"):
            await inside(alice).remove(owner_name, key)
        await inside(first).change_owner_key(NEW_KEY, key)
        await inside(alice).remove(owner_name, NEW_KEY)
        temp = await old.start("temp")
        assert await talks(temp, alice) and knows_of(temp, first) and not await talks(first, hub)
        assert await talks(await old.overlay.add("newcomer", NAT, join=old.invitation()), temp)


async def test_an_old_invitation_for_an_admin_makes_one_and_an_old_one_can_be_withdrawn(autojump_clock):
    async with upgraded(WITH_FOUNDER) as old:
        _, _, third = [await old.start(name) for name in ("hub", "founder", "third")]
        admin = await old.overlay.add("fourth", NAT, join=old.invitation("admin-invitation.txt"))
        assert await talks(await invite(old.overlay, admin, "bob"), third)
        await inside(third).revoke(old.invitation().invitation)
        await restart(third)
        assert (
            await refusal(old.overlay, "newcomer", old.invitation()) == Denial.INVITATION_WITHDRAWN.sentence
        )


async def test_the_files_of_an_overlay_with_an_owner_key_open_whole(autojump_clock):
    sample = SAMPLES / "closed-v2"
    async with open_overlay() as overlay:
        hub = overlay.member("hub", overlay.internet.machine(), Settings())
        for file in sample.glob("*.json"):
            hub.storage.write(file.name, file.read_bytes())
        await hub.start()
        ticket = Ticket.parse((sample / "invitation.txt").read_text())
        assert [each.name for each in inside(hub).open_invitations()] == ["newcomer"]
        await overlay.add("newcomer", NAT, join=ticket)
        await invitation(hub, OwnerKey.parse((sample / FILE_NAME).read_text(), FILE_NAME), admin=True)
        members = await members_of(hub)
        assert {name: (each.admin, each.guest, each.groups) for name, each in members.items()} == {
            "hub": (True, False, ()),
            "bob": (False, False, ("dev",)),
            "visitor": (False, True, ()),
            "newcomer": (False, False, ("ops",)),
        }
        assert members["visitor"].unconfirmed == ("the removal of second", "the new owner key")


async def test_a_founders_folder_alone_opens_whole(autojump_clock):
    async with open_overlay() as overlay:
        hub = overlay.member("hub", overlay.internet.machine(), Settings())
        for file in (SAMPLES / "closed-v1").glob("*.json"):
            hub.storage.write(file.name, file.read_bytes())
        await hub.start()
        await trio.sleep(1)
        ticket = Ticket.parse((SAMPLES / "closed-v1/invitation.txt").read_text())
        await overlay.add("newcomer", NAT, join=ticket)
        members = await members_of(hub)
        admins = {"hub": True, "laptop": True, "guest": False, "newcomer": False}
        assert {name: each.admin for name, each in members.items()} == admins
        assert members["guest"].expires and members["laptop"].last_seen
