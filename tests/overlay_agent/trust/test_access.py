"""Who reaches which service: names, groups and guests."""

import pytest
import trio

from overlay_agent.api.node import Node
from overlay_agent.apps.forwarding.spec import parse_exposure
from overlay_agent.apps.streams.channel import Service
from overlay_agent.base.errors import InputError, RefusedError
from peers.trust.denial import Denial
from peers.trust.shelf import ShelfName
from peers.wire.overlay import Found, Lookup, Survey, Surveyed
from peers.wire.trust import Fetch, Fetched, Listed, ListShelf, Roll, RollCall
from planner.address import Address
from planner.role import RoleSetting
from sims.overlay import open_overlay
from tests.inside import inside
from tests.overlay_agent.trust.kit import (
    NAT,
    add,
    closed_overlay,
    connect,
    echoes,
    expose,
    invitation,
    invite,
    ledger_of,
    members_of,
    reaches,
    refusal,
    restart,
    serve,
    take_owner_key,
    talks,
)


@pytest.mark.parametrize("name", ["laptop", "backup"])
async def test_no_list_admits_by_a_name_that_the_newcomer_chose(autojump_clock, name):
    async with closed_overlay() as (overlay, hub):
        home, laptop = [await invite(overlay, hub, each) for each in ("home", "laptop")]
        serve(home, "ssh", "laptop,backup")
        assert await reaches(laptop, home, "ssh")
        await inside(hub).remove("laptop")
        await laptop.stop()
        impostor = await invite(overlay, hub, name, named=False)
        assert await talks(impostor, home) and not await reaches(impostor, home, "ssh")
        assert "chose that name itself" in home.node.problems.current()[0]
        assert not (await members_of(hub))[name].named

        await restart(impostor, join=await invitation(hub, name=name))
        await overlay.until(lambda: impostor.joined and ledger_of(impostor).holder(name, 0))
        assert await reaches(impostor, home, "ssh") and home.node.problems.current() == []


async def test_a_newcomer_cannot_take_the_name_that_an_open_invitation_promises(autojump_clock):
    async with closed_overlay() as (overlay, hub):
        promised = await invitation(hub, name="backup")
        assert await refusal(overlay, "Backup", await invitation(hub)) == Denial.NAME_TAKEN.sentence
        await overlay.add("backup", NAT, join=promised)


async def test_while_two_keys_hold_one_name_it_admits_neither(autojump_clock):
    async with closed_overlay() as (overlay, hub):
        server = await invite(overlay, hub, "server", "open", admin=True)
        home = await invite(overlay, hub, "home")
        serve(home, "ssh", ["laptop"])
        tickets = [await invitation(each, name="laptop") for each in (hub, server)]
        one, other = [await add(overlay, "laptop", join=each, wait=False) for each in tickets]
        await trio.sleep(10)
        assert one.joined and other.joined
        assert not await reaches(one, home, "ssh") and not await reaches(other, home, "ssh")
        await inside(hub).remove(other.id.hex())
        assert await reaches(one, home, "ssh")


@pytest.mark.parametrize("nat", [NAT, "symmetric-f:random"], ids=["direct", "relayed"])
async def test_a_change_of_groups_ends_and_opens_connections_on_another_machine(autojump_clock, nat):
    async with closed_overlay() as (overlay, hub):
        home = await invite(overlay, hub, "home", nat)
        bob = await invite(overlay, hub, "bob", nat, groups=("dev", "ops"))
        serve(home, "shell", "group:ops")
        serve(home, "wiki", "group:dev")
        serve(home, "accounts", "group:money")
        program = home.node.host.network.listen_tcp(Address("127.0.0.1", 22))
        await expose(home, "ssh=22@group:OPS")
        shell, wiki, ssh = [await connect(bob, home, each) for each in ("shell", "wiki", "ssh")]
        local_end = (await program.accept()).stream
        assert await echoes(shell) and not await reaches(bob, home, "accounts")

        with trio.fail_after(3):
            assert await Node(hub.node).set_groups("bob", ["dev", "money"]) == []
            assert await local_end.receive_some() == b""
            for stream in (shell, ssh):
                with pytest.raises(trio.BrokenResourceError):
                    await stream.receive_some()
        assert await echoes(wiki) and await reaches(bob, home, "accounts")
        assert await inside(bob).services_of(await bob.node.find_peer("home")) == [
            Service("wiki"),
            Service("accounts"),
        ]
        assert (await members_of(home))["bob"].groups == ("dev", "money")


async def test_an_old_certificate_brings_back_no_group(autojump_clock):
    async with closed_overlay() as (overlay, hub):
        ticket = await invitation(hub, groups=("ops",), uses=5)
        bob = await overlay.add("bob", NAT, join=ticket)
        first = inside(bob).record.certificate
        await inside(hub).set_groups("bob", [])
        late = await invite(overlay, hub, "late")
        serve(late, "shell", "group:ops")
        await restart(bob)
        await overlay.until(lambda: bob.joined)
        inside(bob).change_record(certificate=first)
        assert await talks(bob, late) and not await reaches(bob, late, "shell")


async def test_two_admins_that_regroup_at_once_leave_only_the_common_groups(autojump_clock):
    async with closed_overlay() as (overlay, hub):
        laptop = await invite(overlay, hub, "laptop", admin=True)
        await invite(overlay, hub, "bob", groups=("a",))
        await trio.sleep(5)
        heal = overlay.internet.partition([laptop.machine])
        await inside(hub).set_groups("bob", ["b", "c"])
        await inside(laptop).set_groups("bob", ["c", "d"])
        heal()
        await trio.sleep(60)
        assert [(await members_of(each))["bob"].groups for each in (hub, laptop)] == [("c",), ("c",)]
        await inside(laptop).set_groups("bob", ["d"])
        assert (await members_of(hub))["bob"].groups == ("d",)


async def test_only_the_owner_key_changes_an_admins_groups(autojump_clock):
    async with closed_overlay() as (overlay, hub):
        await invite(overlay, hub, "laptop", admin=True, groups=("ops",))
        owner = take_owner_key(hub)
        with pytest.raises(RefusedError, match="Only the owner key"):
            await inside(hub).set_groups("laptop", ["dev"])
        assert (await members_of(hub))["laptop"].groups == ("ops",)
        assert not (await inside(hub).set_groups("laptop", ["dev"], owner)).unconfirmed
        laptop = (await members_of(hub))["laptop"]
        assert laptop.groups == ("dev",) and laptop.admin and laptop.named


async def test_a_guest_reaches_only_the_services_that_list_it(autojump_clock):
    async with closed_overlay() as (overlay, hub):
        home = await invite(overlay, hub, "home")
        guest = await invite(overlay, hub, "visitor", guest=True, groups=("family",))
        lists = {
            "all": None,
            "name": "visitor",
            "id": guest.id.hex(),
            "group": "group:family",
            "other": "hub",
        }
        for service, allow in lists.items():
            serve(home, service, allow)
        await expose(home, "web=80")
        reached = [each for each in (*lists, "web") if await connect(guest, home, each)]
        assert reached == ["name", "id", "group"]
        listed = await inside(guest).services_of(await guest.node.find_peer("home"))
        assert [each.name for each in listed] == reached
        assert (await members_of(home))["visitor"].guest


async def test_a_guest_cannot_list_members_or_send_them_anything(autojump_clock):
    async with closed_overlay() as (overlay, hub):
        home = await invite(overlay, hub, "home")
        guest = await invite(overlay, hub, "visitor", guest=True)
        await trio.sleep(300)
        with pytest.raises(RefusedError, match="guest"):
            await inside(guest).members()
        with pytest.raises(RefusedError, match="guest"):
            await guest.send(home, b"hello")
        await Node(guest.node).send_datagram("home", b"from the guest")
        await trio.sleep(1)
        await Node(hub.node).send_datagram("home", b"from the hub")
        assert (await Node(home.node).receive_datagram()).data == b"from the hub"
        assert await talks(home, guest)

        peer, ask = inside(guest).peer(hub), inside(guest).ask
        for request, reply in [
            (RollCall(hub.id), Roll),
            (Survey(hub.id, members=10), Surveyed),
            (Lookup(home.id, home.id.hex()[:1]), Found),
            (ListShelf(ShelfName.ROLL, tuple(range(64))), Listed),
        ]:
            with pytest.raises(RefusedError):
                await ask(peer, request, reply)
        other = await invite(overlay, hub, "other")
        assert (await ask(peer, Fetch((inside(other).certificate.digest,)), Fetched)).data == b""
        await trio.sleep(300)
        assert {each.name for each in ledger_of(guest).members(0)} == {"hub", "home", "visitor"}


async def test_a_guest_holds_no_role_and_has_no_vote(autojump_clock):
    async with closed_overlay() as (overlay, hub):
        ticket = await invitation(hub, guest=True)
        guest = await overlay.add("visitor", "open", join=ticket, role=RoleSetting.SUPERNODE)
        await trio.sleep(60)
        assert guest.role == "client" and "guest" in inside(guest).role_reason
        assert guest.joined and guest.node.problems.current() == []
        assert not inside(hub).may_vote(guest.id, b"")
        inside(guest).change_record(supernode=True)
        await trio.sleep(1)
        for _ in range(100):
            assert guest.id not in inside(hub).linked_supernodes
            await trio.sleep(1)


async def test_an_open_overlay_refuses_groups(autojump_clock):
    async with open_overlay() as overlay:
        hub = await overlay.add("hub")
        with pytest.raises(InputError, match="open overlay has no groups"):
            await expose(hub, "ssh=22@group:ops")
        with pytest.raises(InputError, match="open overlay has no groups"):
            Node(hub.node).listen("ssh", ["group:ops"])
        with pytest.raises(InputError, match="open overlay has no groups"):
            await overlay.add("home", NAT, expose=(parse_exposure("ssh=22@group:ops"),))


async def test_a_program_lists_names_in_an_open_overlay_too(autojump_clock):
    async with open_overlay() as overlay:
        hub = await overlay.add("hub")
        alice, bob = [await overlay.add(name, NAT) for name in ("alice", "bob")]
        serve(hub, "chat", ["Alice"])
        assert await reaches(alice, hub, "chat") and not await reaches(bob, hub, "chat")
        with pytest.raises(InputError, match="empty"):
            Node(hub.node).listen("nobody", [])


@pytest.mark.parametrize(
    "entry", ["dev-*", "!bob", "*", "tag:dev", "@bob", "-bob", "a;b", "group:", "group:a b"]
)
def test_a_list_refuses_what_it_would_misread(entry):
    with pytest.raises(InputError, match="Cannot expose"):
        parse_exposure(f"ssh=22@alice,{entry}")
