"""One hub and a few members: where the hub stands, and what happens to it."""

import json

import pytest
import trio
from attrs import evolve

from overlay_agent.base.decisions import Kind
from overlay_agent.base.errors import InputError, PeerNotFoundError
from overlay_agent.base.memory_storage import MemoryStorage
from overlay_agent.overlay.membership import IDENTITY_FILE, OVERLAY_FILE
from overlay_agent.settings import Settings
from peers.address_text import HostPort
from planner.address import Address
from sims.hubs import HUB_PORT, HubPlace, add_hub
from sims.network import Link
from sims.overlay import open_overlay
from tests.inside import inside
from tests.overlay_agent.overlay.small import (
    add_member,
    go_direct,
    on_port,
    outcomes,
    path_between,
    problems,
    seconds_to_deliver,
)


def copy_of(storage, *names):
    copy = MemoryStorage()
    for name in names:
        copy.write(name, storage.read(name))
    return copy


@pytest.mark.parametrize("place", [HubPlace.FORWARDED, HubPlace.FORWARDED_HAIRPIN])
@pytest.mark.parametrize("nat", ["port-restricted", "ps-seq1", "ps-random"])
@pytest.mark.parametrize("mate_starts", [True, False])
async def test_a_member_on_the_hubs_lan_goes_direct_with_one_outside(autojump_clock, place, nat, mate_starts):
    async with open_overlay() as overlay:
        hub = await add_hub(overlay, place)
        outsider = await add_member(overlay, "outsider", nat)
        began = overlay.elapsed
        mate = await add_member(
            overlay, "mate", hub.machine.router.add_machine(), join=outsider.node.ticket()
        )
        assert overlay.elapsed - began < 2
        await trio.sleep(10)
        assert not path_between(mate, hub).tcp
        assert mate.state.profile.type not in ("udp-blocked", "open") and not problems(mate)
        await go_direct(overlay, *[mate, outsider][:: 1 if mate_starts else -1], within=30)


async def test_each_advertised_address_is_in_the_ticket_and_lets_members_in(autojump_clock):
    async with open_overlay() as overlay:
        machine = overlay.internet.add_machine(addresses=2)
        hub = await overlay.add("hub", machine, advertise=tuple(HostPort(ip, 0) for ip in machine.ips))
        (seed,) = hub.node.ticket().seeds
        assert [each.ip for each in seed.contact.udp] == list(machine.ips)
        overlay.internet.taps.append(lambda packet: packet.to.ip != machine.ips[0])
        member = await add_member(overlay, "member")
        assert path_between(member, hub).remote.ip == machine.ips[1] and member.is_direct_to(hub)


async def test_outsiders_join_a_founder_behind_a_full_cone(autojump_clock):
    async with open_overlay() as overlay:
        hub = await add_hub(overlay, HubPlace.FULL_CONE)
        await trio.sleep(900)
        member = await add_member(overlay, "member")
        assert path_between(member, hub).remote.ip == hub.machine.router.ip


async def test_a_hub_goes_back_to_its_port_when_that_is_free_again(autojump_clock):
    async with open_overlay() as overlay:
        hub = await overlay.add("hub")
        early, ticket, port = (
            await add_member(overlay, "early"),
            hub.node.ticket(),
            inside(hub).port,
        )
        await hub.stop()
        squatter = hub.machine.start().open_udp(on_port(port)[0], lambda *_: None)
        for _ in range(2):
            await hub.stop()
            await hub.start()
            await trio.sleep(10)
            assert f"Port {port}" in problems(hub)
        meanwhile = await add_member(overlay, "meanwhile", join=hub.node.ticket())
        squatter.close()
        assert await overlay.until(lambda: not problems(hub)) < 6
        late = await add_member(overlay, "late", join=ticket)
        blocked = await add_member(overlay, "blocked", "udp-blocked", join=ticket)
        for member in (early, meanwhile, blocked):
            await seconds_to_deliver(overlay, late, member, 60)
        assert outcomes(hub).count("port-busy") == 2 and outcomes(hub)[-1] == "port-regained"


async def test_a_client_whose_port_is_taken_just_uses_another(autojump_clock):
    async with open_overlay() as overlay:
        await add_hub(overlay)
        member = await add_member(overlay, "member")
        port = inside(member).port
        await member.stop()
        member.machine.start().open_udp(on_port(port)[0], lambda *_: None)
        await member.start()
        await overlay.until(lambda: member.joined)
        assert not problems(member)


@pytest.mark.parametrize("place", [HubPlace.ONE_PORT, HubPlace.ONE_TO_ONE])
async def test_members_return_to_a_hub_that_was_rebuilt_with_a_new_key(autojump_clock, place):
    async with open_overlay() as overlay:
        old = await add_hub(overlay, place)
        ticket = old.node.ticket()
        members = [await add_member(overlay, nat, nat) for nat in ("port-restricted", "udp-blocked")]
        await old.kill()
        hub = overlay.member("rebuilt", old.machine, evolve(old.settings, join=ticket))
        await hub.start()
        assert await overlay.until(lambda: all(each.state.homes == (hub.id,) for each in members)) < 40
        newcomer = await add_member(overlay, "newcomer", join=ticket)
        for member in members:
            assert "new-key" in outcomes(member, Kind.ROUTE)
            await seconds_to_deliver(overlay, newcomer, member)


async def test_another_overlays_hub_at_the_same_address_draws_nobody_in(autojump_clock):
    async with open_overlay() as overlay:
        old = await add_hub(overlay)
        member = await add_member(overlay, "member")
        await old.kill()
        old.storage = MemoryStorage()
        await old.start()
        await trio.sleep(90)
        assert not member.joined and "new-key" not in outcomes(member, Kind.ROUTE)


async def test_a_member_that_lost_its_known_peers_asks_for_a_ticket(autojump_clock):
    async with open_overlay() as overlay:
        hub = await add_hub(overlay)
        member = await overlay.add("member", "port-restricted")
        await member.stop()
        member.storage = copy_of(member.storage, IDENTITY_FILE, OVERLAY_FILE)
        member.settings = evolve(member.settings, join=None)
        with pytest.raises(InputError, match=r"peers\.json is missing.*--join"):
            await member.start()
        member.settings = evolve(member.settings, join=hub.node.ticket())
        await member.start()
        await seconds_to_deliver(overlay, hub, member)


@pytest.mark.parametrize("knows_it_founded", [True, False])
async def test_a_hub_that_lost_its_known_peers_goes_on(autojump_clock, knows_it_founded):
    async with open_overlay() as overlay:
        hub = await add_hub(overlay)
        member, ticket = await add_member(overlay, "member"), hub.node.ticket()
        await hub.kill()
        hub.storage = copy_of(hub.storage, IDENTITY_FILE, OVERLAY_FILE)
        if not knows_it_founded:
            stored = json.loads(hub.storage.read(OVERLAY_FILE))
            del stored["founder"]
            hub.storage.write(OVERLAY_FILE, json.dumps(stored).encode())
            hub.settings = evolve(hub.settings, join=ticket)
        await hub.start()
        await seconds_to_deliver(overlay, hub, member, 60)


@pytest.mark.parametrize("restarted", ["sender", "receiver", "both"])
async def test_members_that_last_met_on_a_lan_need_no_hub(autojump_clock, restarted):
    async with open_overlay() as overlay:
        hub = await add_hub(overlay)
        home = overlay.internet.add_router("port-restricted")
        pair = {name: await add_member(overlay, name, home.add_machine()) for name in ("sender", "receiver")}
        await go_direct(overlay, *pair.values())
        await trio.sleep(2)
        overlay.internet.cut(hub.machine, home)
        for name in pair if restarted == "both" else [restarted]:
            await pair[name].kill()
            await pair[name].start()
        assert await seconds_to_deliver(overlay, *pair.values()) < (15 if restarted == "receiver" else 1)


async def test_a_name_is_looked_for_until_members_are_back_from_a_restart_of_all_supernodes(autojump_clock):
    async with open_overlay() as overlay:
        hub = await add_hub(overlay)
        receiver = await add_member(overlay, "receiver")
        await trio.sleep(30)
        await hub.kill()
        await trio.sleep(100)
        await hub.start()
        receiver.machine.online = False
        sender = await add_member(overlay, "sender")
        overlay.internet.scheduler.after(10, setattr, receiver.machine, "online", True)
        assert await seconds_to_deliver(overlay, sender, receiver, 60) > 10

        await trio.sleep(60)
        with trio.fail_after(4), pytest.raises(PeerNotFoundError, match="No member is called 'reciever'"):
            await sender.node.find_peer("reciever")


async def test_a_founder_cannot_advertise_only_a_family_that_it_does_not_listen_on(autojump_clock):
    async with open_overlay() as overlay:
        machine, far = overlay.internet.machine(), (HostPort("2001:db8::7", HUB_PORT),)
        hub = overlay.member("hub", machine, Settings(listen=(Address(machine.ip, HUB_PORT),), advertise=far))
        with pytest.raises(InputError, match=r"\[2001:db8::7\]:\d+ cannot be advertised.*no IPv6 socket"):
            await hub.start()


@pytest.mark.parametrize("host", ["2001:db8::7", "hub.example"])
async def test_an_address_that_cannot_be_advertised_yet_is_a_problem_until_it_can(autojump_clock, host):
    async with open_overlay() as overlay:
        overlay.internet.names["hub.example"] = ["2001:db8::7"]
        hub = await overlay.add("hub", advertise=(HostPort(host, 0),))
        await add_member(overlay, "member")
        assert "no IPv6 socket" in problems(hub) and "not-advertised" in outcomes(hub)
        hub.machine.gain_ipv6()
        await trio.sleep(2)
        assert "2001:db8::7" in [each.ip for each in inside(hub).record.udp]
        assert "socket" not in problems(hub)


@pytest.mark.parametrize("nat", ["ps-random", "udp-blocked"])
@pytest.mark.parametrize("slow", [("one",), ("one", "other")])
async def test_over_a_round_trip_of_3_s_members_join_and_talk_through_the_relay(autojump_clock, nat, slow):
    async with open_overlay() as overlay:
        await add_hub(overlay)
        members = []
        for name in ("one", "other"):
            machine = overlay.internet.machine(nat, link=Link(latency_s=1.5) if name in slow else None)
            members.append(await add_member(overlay, name, machine))
        for pair in (members[::-1], members):
            await seconds_to_deliver(overlay, *pair)
        await trio.sleep(120)
        assert [outcomes(each, Kind.HOME).count("lost") for each in members] == [0, 0]


@pytest.mark.parametrize("down_s", [0, 120])
async def test_members_that_still_reach_each_other_follow_their_hub_to_tcp(autojump_clock, down_s):
    async with open_overlay() as overlay:
        hub = await add_hub(overlay)
        members = [await add_member(overlay, name, "port-restricted") for name in ("one", "other")]
        await go_direct(overlay, *members)
        await go_direct(overlay, members[0], hub)
        hub.machine.router.adjust(udp=False)
        if down_s:
            await hub.kill()
            await trio.sleep(down_s)
            await hub.start()
        await seconds_to_deliver(overlay, members[0], hub, 45)
        await overlay.until(
            lambda: all(each.state.homes and path_between(each, hub).tcp for each in members), 45
        )
        assert members[0].is_direct_to(members[1])


async def test_a_supernode_that_talks_to_another_follows_it_to_tcp(autojump_clock):
    async with open_overlay() as overlay:
        hub = await add_hub(overlay)
        talker, _ = await overlay.add_supernodes(2)
        await go_direct(overlay, talker, hub)
        hub.machine.router.adjust(udp=False)
        await hub.kill()
        await hub.start()
        await seconds_to_deliver(overlay, talker, hub, 45)
        await overlay.until(lambda: (path := path_between(talker, hub)) and path.tcp, 45)
