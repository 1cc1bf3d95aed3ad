"""Machines with several addresses, VPNs and proxies, which change while the node runs."""

import copy
from ipaddress import IPv6Network

import pytest
import trio

from overlay_agent.base.decisions import Kind
from overlay_agent.link.tcp import parse_proxy
from peers import nat64
from peers.address_text import HostPort
from planner.address import Address, Family
from planner.role import RoleSetting
from planner.scope import is_private
from sims.hubs import HUB_PORT, add_hub
from sims.network import Link
from sims.overlay import open_overlay
from tests.inside import inside
from tests.overlay_agent.overlay.losses import drop
from tests.overlay_agent.overlay.middleboxes import add_nat64, serve_proxy
from tests.overlay_agent.overlay.small import (
    add_member,
    go_direct,
    on_port,
    outcomes,
    path_between,
    problems,
    seconds_to_deliver,
)
from tests.vpn import Vpn


@pytest.mark.parametrize("family", Family)
async def test_a_hub_answers_from_the_address_that_was_asked(autojump_clock, family):
    async with open_overlay() as overlay:
        machine = overlay.internet.add_machine(addresses=2, ipv6=2)
        second = [ip for ip in machine.ips if Family.of(ip) is family][1]
        hub = await overlay.add("hub", machine, advertise=(HostPort(second, 0),))
        drop(overlay, lambda packet: packet.to.ip in machine.ips and packet.to.ip != second)
        one, other = [
            await add_member(overlay, name, overlay.internet.machine("port-restricted", ipv6=True))
            for name in "ab"
        ]
        await go_direct(overlay, one, other)
        await trio.sleep(120)
        assert path_between(one, hub).remote.ip == second and one.is_direct_to(hub)
        assert outcomes(one, Kind.HOME) == ["attached"]


@pytest.mark.parametrize("late", ["members", "hub too"])
async def test_ipv6_that_comes_up_later_is_used_within_seconds(autojump_clock, late):
    async with open_overlay() as overlay:
        hub = await overlay.add("hub", overlay.internet.machine(ipv6=late == "members"))
        one, other = [await add_member(overlay, name, "ps-random") for name in "ab"]
        await one.send(other, b"hello")
        await trio.sleep(60)
        assert not one.is_direct_to(other)
        for member in [one, other, hub][: 2 if late == "members" else 3]:
            member.machine.gain_ipv6()
        await go_direct(overlay, one, other, within=8)
        assert path_between(one, other).remote.family is Family.IPV6
        assert "readdressed" in outcomes(one)


async def test_a_laptop_that_changes_networks_is_back_at_once_and_uses_its_new_lan(autojump_clock):
    async with open_overlay() as overlay:
        hub = await add_hub(overlay)
        laptop, desktop = [await add_member(overlay, name) for name in ("laptop", "desktop")]
        await go_direct(overlay, laptop, desktop)
        await trio.sleep(60)
        laptop.machine.move_to(desktop.machine.router)
        public = desktop.machine.router.ip
        assert await overlay.until(lambda: path_between(hub, laptop).remote.ip == public) < 2
        await overlay.until(lambda: (way := path_between(laptop, desktop)) and is_private(way.remote.ip), 5)
        assert await seconds_to_deliver(overlay, desktop, laptop) < 1


@pytest.mark.parametrize(("latency_s", "wins"), [(0.06, False), (0.001, True)])
@pytest.mark.parametrize("hub_says", ["nothing", "its public address"])
async def test_a_vpn_to_the_hub_wins_only_by_measuring_better(autojump_clock, latency_s, wins, hub_says):
    async with open_overlay() as overlay:
        server, laptop = overlay.internet.machine(), overlay.internet.machine("port-restricted")
        Vpn(server, laptop, latency_s=latency_s)
        hub = await overlay.add(
            "hub", server, advertise=() if hub_says == "nothing" else (HostPort(server.ip, 0),)
        )
        member, outsider = await add_member(overlay, "member", laptop), await add_member(overlay, "outsider")
        await trio.sleep(200)
        assert is_private(path_between(member, hub).remote.ip) is wins
        assert inside(member).public_address(Family.IPV4).ip == laptop.router.ip
        await go_direct(overlay, outsider, member, within=3)


@pytest.mark.parametrize(("latency_s", "wins"), [(0.2, False), (0.002, True)])
async def test_a_vpn_that_comes_up_between_two_members_is_measured(autojump_clock, latency_s, wins):
    async with open_overlay() as overlay:
        await add_hub(overlay)
        one, other = [await add_member(overlay, name) for name in "ab"]
        await go_direct(overlay, one, other)
        Vpn(one.machine, other.machine, latency_s=latency_s)
        for _ in range(20):
            await one.send(other, b"hello")
            await trio.sleep(1)
        assert is_private(path_between(one, other).remote.ip) is wins


async def test_a_public_server_sends_nothing_to_private_addresses(autojump_clock):
    async with open_overlay() as overlay:
        strays = []
        server = overlay.internet.machine()
        overlay.internet.taps.append(
            lambda p: (p.source.ip == server.ip and is_private(p.to.ip) and strays.append(p)) or None
        )
        await overlay.add("hub", server)
        cone = await overlay.add("cone", "full-cone")
        await add_member(overlay, "member")
        await overlay.until(lambda: cone.is_supernode, 200)
        await trio.sleep(30)
        assert inside(cone).record.private and not strays


@pytest.mark.parametrize(
    ("prefix", "told_by"),
    [
        ("64:ff9b::/96", "ipv4only.arpa"),
        ("2001:db8:64::/48", "ipv4only.arpa"),
        ("64:ff9b::/96", "the hub's name"),
    ],
)
async def test_behind_nat64_a_member_joins_an_ipv4_hub_and_goes_direct(autojump_clock, prefix, told_by):
    async with open_overlay() as overlay:
        server, prefix = overlay.internet.machine(), IPv6Network(prefix)
        overlay.internet.names["hub.example"] = [server.ip]
        hub = await overlay.add("hub", server, advertise=(HostPort("hub.example", 0),))
        await trio.sleep(1)
        add_nat64(overlay.internet, prefix)
        phone = overlay.internet.add_machine(addresses=0, ipv6=True)
        name, ip = (
            (nat64.DISCOVERY_NAME, "192.0.0.170")
            if told_by == "ipv4only.arpa"
            else ("hub.example", server.ip)
        )
        phone.names = {name: [nat64.embed(prefix, ip)]}
        member, other = await add_member(overlay, "phone", phone), await add_member(overlay, "other")
        assert path_between(member, hub).remote.ip == server.ip
        await go_direct(overlay, other, member)


@pytest.mark.parametrize("late_s", [2, 60])
async def test_a_resolver_that_is_late_is_asked_again_for_the_nat64_prefix(autojump_clock, late_s):
    async with open_overlay() as overlay:
        hub = await overlay.add("hub")
        add_nat64(overlay.internet, nat64.WELL_KNOWN_PREFIX)
        phone = overlay.internet.add_machine(addresses=0, ipv6=True)
        phone.names = {}
        member = await add_member(overlay, "phone", phone, wait=False)
        await trio.sleep(late_s)
        assert not member.joined
        phone.names[nat64.DISCOVERY_NAME] = [nat64.embed(nat64.WELL_KNOWN_PREFIX, "192.0.0.170")]
        await overlay.until(lambda: member.joined and member.is_direct_to(hub), late_s + 5)


@pytest.mark.parametrize("tcp", [True, False])
async def test_a_node_leaves_a_port_whose_replies_are_dropped(autojump_clock, tcp):
    async with open_overlay() as overlay:
        hub = await add_hub(overlay)
        if not tcp:
            hub.machine.router.tcp_forwards.clear()
        member = await add_member(overlay, "member")
        dead = Address(member.machine.router.ip, inside(member).port)
        drop(overlay, lambda packet: packet.to == dead)
        await overlay.until(lambda: "port-moved" in outcomes(member))
        await overlay.until(lambda: member.joined and member.is_direct_to(hub), 5)
        await member.kill()
        await member.start()
        assert await overlay.until(lambda: member.joined) < 1 and member.is_direct_to(hub)


async def test_a_dead_port_that_the_operator_chose_is_named(autojump_clock):
    async with open_overlay() as overlay:
        hub = await add_hub(overlay)
        drop(overlay, lambda packet: packet.to.port == 5000)
        member = await add_member(overlay, "member", listen=on_port(5000))
        await overlay.until(lambda: "never the main port, 5000" in problems(member), 15)
        overlay.internet.taps.clear()
        await overlay.until(lambda: member.is_direct_to(hub), 25)
        assert inside(member).port == 5000 and not problems(member)


@pytest.mark.parametrize("fault", ["udp-blocked", "dead hub"])
async def test_silence_on_every_port_moves_nothing(autojump_clock, fault):
    async with open_overlay() as overlay:
        hub = await add_hub(overlay)
        member = await add_member(overlay, "member", fault if fault == "udp-blocked" else "port-restricted")
        port = inside(member).port
        if fault == "dead hub":
            await hub.kill()
        await trio.sleep(200)
        assert inside(member).port == port and "port-dead" not in outcomes(member)


@pytest.mark.parametrize("allowed", [True, False])
async def test_a_proxy_with_no_outside_dns_is_asked_for_the_hubs_name(autojump_clock, allowed):
    async with open_overlay() as overlay:
        hub = await add_hub(overlay, advertise=(HostPort("hub.example", 0),))
        overlay.internet.names["hub.example"] = [hub.machine.ip]
        office, gate = overlay.internet.machine("udp-blocked"), overlay.internet.machine()
        office.names = {}
        overlay.internet.cut(office, hub.machine)
        await overlay.nursery.start(serve_proxy, gate, 3128, [f"hub.example:{HUB_PORT}"] * allowed)
        member = await add_member(
            overlay, "member", office, proxy=parse_proxy(f"{gate.ip}:3128"), wait=allowed
        )
        if allowed:
            await seconds_to_deliver(overlay, hub, member)
        else:
            await overlay.until(
                lambda: f"for hub.example:{HUB_PORT} failed: it answered 403" in problems(member)
            )


@pytest.mark.parametrize("clock_s", [0, -86400])
@pytest.mark.parametrize("met_before", [True, False])
async def test_a_node_restored_from_an_old_image_is_found_at_once(autojump_clock, clock_s, met_before):
    async with open_overlay() as overlay:
        supernodes = await overlay.add_supernodes(4)
        restored, caller = [await add_member(overlay, name, "ps-random") for name in ("restored", "caller")]
        image, taken_at = copy.deepcopy(restored.storage), overlay.elapsed
        for _ in range(2):
            await restored.stop()
            await restored.start()
            await trio.sleep(5)
        if met_before:
            await caller.send(restored, b"before")
        await restored.kill()
        for home in [each for each in supernodes if each.id in restored.state.homes]:
            await home.stop()
        await trio.sleep(5)
        restored.storage = image
        restored.machine.jump_wall(taken_at - overlay.elapsed + clock_s)
        await restored.start()
        await overlay.until(lambda: restored.joined)
        await trio.sleep(1)
        assert await seconds_to_deliver(overlay, caller, restored) < (10 if met_before else 1)
        assert outcomes(restored).count("renumbered") == 1 and not problems(restored)


@pytest.mark.parametrize("supernodes", [1, 3])
async def test_two_machines_with_one_key_are_named_as_the_cause(autojump_clock, supernodes):
    async with open_overlay() as overlay:
        await overlay.add_supernodes(supernodes)
        original = await add_member(overlay, "original")
        await trio.sleep(100)
        clone = overlay.member("clone", overlay.internet.machine("port-restricted"), original.settings)
        clone.storage = copy.deepcopy(original.storage)
        await clone.start()
        await overlay.until(lambda: "this node's key" in problems(original) + problems(clone), 40)
        assert "cloned" in outcomes(original) + outcomes(clone)


@pytest.mark.parametrize("slow", [False, True])
async def test_where_udp_passes_only_small_packets_data_goes_by_tcp(autojump_clock, slow):
    async with open_overlay() as overlay:
        hub = await add_hub(overlay)
        machine = overlay.internet.machine("port-restricted", link=Link(latency_s=0.3 if slow else 0.02))
        member = await add_member(overlay, "member", machine)
        overlay.internet.impair(machine, max_bytes=400)
        for _ in range(2):
            for sender, receiver in ((member, hub), (hub, member)):
                await sender.send(receiver, bytes(5000))
            assert path_between(member, hub).tcp and path_between(hub, member).tcp
            await trio.sleep(30)
        assert [row.evidence["transport"] for row in member.decisions(Kind.HOME)] == ["udp", "tcp"]


@pytest.mark.parametrize("seed", range(4))
async def test_a_hub_learns_its_new_address_from_the_one_member_that_still_hears_it(autojump_clock, seed):
    async with open_overlay(seed) as overlay:
        (founder,) = await overlay.add_supernodes(1)
        hub = await overlay.add("hub", "full-cone", role=RoleSetting.SUPERNODE)
        for number, nat in enumerate(["port-restricted"] * 3 + ["full-cone"]):
            await add_member(overlay, f"member-{number}", nat)
        await founder.stop()
        await trio.sleep(100)
        hub.machine.router.renumber()
        await overlay.until(lambda: inside(hub).record.udp[0].ip == hub.machine.router.ip, 90)
        assert hub.node.ticket().seeds[0].contact.udp[0].ip == hub.machine.router.ip
