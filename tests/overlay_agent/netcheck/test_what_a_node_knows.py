"""Findings that stop being true, and observers that are wrong."""

import pytest
import trio

from overlay_agent.base.decisions import Kind
from planner.address import Address, Family
from planner.profile import Dependence, NatType
from planner.role import RoleSetting
from sims.network import Link, Packet, nat_model
from sims.overlay import open_overlay
from tests.inside import inside
from tests.overlay_agent.overlay.losses import drop
from tests.overlay_agent.overlay.small import add_member, path_between, problems


async def test_a_lifetime_that_has_shrunk_is_measured_again(autojump_clock):
    async with open_overlay(1) as overlay:
        home, _ = await overlay.add_supernodes(2)
        member = await add_member(overlay, "member", nat_model("ps-seq1", lifetime_s=100))
        await overlay.until(lambda: (member.state.profile.lifetime_s or 0) > 80, 400)
        member.machine.router.change(nat_model("ps-seq1", lifetime_s=14))
        # Other traffic takes the first ports, or the node might get its old ones again and see no change.
        other_program = member.node.host.network.open_udp(Address("0.0.0.0", 0), lambda *got: None)
        for port in range(9, 19):
            other_program.send(b"", Address(home.machine.ip, port))
        await overlay.until(lambda: 12 <= (member.state.profile.lifetime_s or 0) <= 14, 200)
        await trio.sleep(30)
        seen = path_between(home, member).remote
        await trio.sleep(120)
        assert path_between(home, member).remote == seen


async def test_a_cone_that_peers_see_at_different_ports_is_tested_again(autojump_clock):
    async with open_overlay(1) as overlay:
        supernodes = await overlay.add_supernodes(2)
        member = await add_member(overlay, "member")
        others = [await add_member(overlay, f"other-{n}", "full-cone") for n in range(2)]
        await trio.sleep(30)
        assert member.state.profile.type is NatType.PORT_RESTRICTED_CONE
        homes = [path_between(each, member).remote for each in supernodes]
        member.machine.router.adjust(mapping=Dependence.ADDRESS_AND_PORT)
        for other in others:
            await member.send(other, b"hello")
        await overlay.until(lambda: member.state.profile.type is NatType.SYMMETRIC_F, 60)
        assert homes == [path_between(each, member).remote for each in supernodes]
        assert "different ports" in str([row.evidence for row in member.decisions(Kind.NAT)])


async def test_a_hub_behind_a_proxy_that_hides_senders_is_a_problem(autojump_clock):
    async with open_overlay(1) as overlay:
        hub = await overlay.add("hub")
        honest = await add_member(overlay, "honest")
        machine, proxy = overlay.internet.machine("port-restricted"), "172.17.0.1"

        def rewrite(packet):
            if (packet.source.ip, packet.to.ip) == (machine.router.ip, hub.machine.ip):
                overlay.internet.inject(
                    Packet(packet.data, Address(proxy, packet.source.port), packet.to, 64)
                )
                return False
            if packet.to.ip == proxy:
                to = Address(machine.router.ip, packet.to.port)
                overlay.internet.inject(Packet(packet.data, packet.source, to, 64))
            return None

        overlay.internet.taps.append(rewrite)
        member = await add_member(overlay, "member", machine)
        await overlay.until(lambda: f"sees this node at {proxy}" in problems(member), 5)
        assert member.state.profile.nat is None and not problems(honest)
        overlay.internet.taps.clear()
        await overlay.until(lambda: member.state.profile.nat and not problems(member), 60)


@pytest.mark.parametrize("change", ["address", "NAT"])
async def test_a_supernode_whose_links_use_ipv6_notices_a_change_in_ipv4(autojump_clock, change):
    async with open_overlay(1) as overlay:
        publics = await overlay.add_supernodes(2, ipv6=True)
        machine = overlay.internet.machine("full-cone", ipv6=True)
        cone = await overlay.add("cone", machine, role=RoleSetting.SUPERNODE)
        await overlay.until(lambda: cone.is_supernode, 200)
        # Without IPv4 for a moment, every link moves to IPv6, and has no reason to move back.
        drop(overlay, lambda packet: machine.router.ip in (packet.to.ip, packet.source.ip))
        await overlay.until(lambda: all_on_ipv6(cone, publics), 120)
        overlay.internet.taps.clear()
        await trio.sleep(150)
        assert all_on_ipv6(cone, publics) and cone.is_supernode
        if change == "address":
            machine.router.renumber()
            await overlay.until(lambda: inside(cone).public_address(Family.IPV4).ip == machine.router.ip, 60)
            await overlay.until(
                lambda: cone.node.ticket().seeds[0].contact.udp[0].ip == machine.router.ip, 30
            )
        else:
            machine.router.change("ps-random")
            await overlay.until(lambda: cone.state.profile.type is NatType.SYMMETRIC_F, 70)


@pytest.mark.parametrize("latency_s", [0.01, 0.04, 0.075, 0.12, 0.2, 0.4])
async def test_the_first_test_waits_for_its_helpers_view(autojump_clock, latency_s):
    async with open_overlay() as overlay:
        await overlay.add("hub")
        far = await overlay.add("far", overlay.internet.machine(link=Link(latency_s=latency_s)))
        await overlay.until(lambda: far.state.profile.type is NatType.OPEN, 10)


def all_on_ipv6(member, others):
    return all((path := path_between(member, each)) and path.remote.family is Family.IPV6 for each in others)
