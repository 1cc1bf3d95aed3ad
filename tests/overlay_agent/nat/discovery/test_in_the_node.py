"""Whole nodes learning their NATs from each other."""

import pytest
import trio

from overlay_agent.base.decisions import Kind
from overlay_agent.base.errors import RefusedError
from overlay_agent.nat.discovery.discover import Options
from overlay_agent.netcheck.stun_client import Client
from peers.address_text import parse_address
from peers.stun import MessageClass, StunMessage, encode, is_stun
from peers.wire.discovery import Knock, Knocked, Reflect
from peers.wire.general import Ok
from planner.address import Address, Family
from planner.profile import Allocation, Dependence, NatType
from planner.role import RoleSetting
from sims.network import KERNEL_KINDS, Conditions, nat_model
from sims.overlay import open_overlay
from tests.inside import inside
from tests.overlay_agent.nat.discovery.kit import PORT, check, our_server, verdict

TYPES = [kind.value for kind in NatType if "cone" in kind or "symmetric" in kind]
CLIENT = {"role": RoleSetting.CLIENT}


def profile_of(member):
    return member.state.profile


async def classified(overlay, *members, timeout=10):
    await overlay.until(
        lambda: all(profile_of(each).type is not NatType.UNKNOWN for each in members), timeout
    )


def verdicts_logged(member):
    return list(dict.fromkeys(row.outcome for row in member.decisions(Kind.NAT) if row.outcome != "unknown"))


@pytest.mark.parametrize("loss", [0, 0.1])
async def test_two_supernodes_stand_in_for_a_server(autojump_clock, loss):
    async with open_overlay(1, Conditions(loss=loss)) as overlay:
        await overlay.add_supernodes(3)
        for nat in [*TYPES, *KERNEL_KINDS, "symmetric-f:preserve", "symmetric-f:pool"]:
            member = await overlay.add(f"n{len(overlay.members)}", nat, **CLIENT)
            await classified(overlay, member, timeout=30 if loss else 5)
            assert verdict(profile_of(member)) == verdict(nat_model(nat).profile)
            row = member.decisions(Kind.NAT)[-1]
            assert (
                row.outcome == nat_model(nat).type and row.evidence["samples"] and row.evidence["family"] == 4
            )
            await member.stop()


async def test_a_firewall_is_told_from_an_open_host(autojump_clock):
    async with open_overlay(1) as overlay:
        publics = await overlay.add_supernodes(2)
        walled = await overlay.add("walled", "firewall")
        await classified(overlay, walled, *publics)
        await trio.sleep(60)
        assert [verdicts_logged(each) for each in (*publics, walled)] == [["open"], ["open"], ["firewall"]]
        assert not walled.is_supernode


@pytest.mark.parametrize("nat", ["full-cone", "restricted", "port-restricted", "linux-bare", "ps-seq2"])
async def test_what_two_nodes_cannot_tell_waits_for_a_third_behind_a_nat(autojump_clock, nat):
    async with open_overlay(1) as overlay:
        founder = await overlay.add("founder")
        await trio.sleep(10)
        assert "no other member" in profile_of(founder).unknown["mapping"]
        first = await overlay.add("first", nat)
        await trio.sleep(200)
        assert profile_of(founder).type is NatType.OPEN
        alone = profile_of(first)
        assert alone.nat and alone.type in (nat_model(nat).type, NatType.UNKNOWN)
        assert alone.type is not NatType.UNKNOWN or alone.unknown.keys() & {"mapping", "filtering"}
        assert len(first.decisions(Kind.NAT)) <= 2
        await overlay.add("second", "port-restricted")
        await classified(overlay, first)
        assert verdicts_logged(first) == [nat_model(nat).type]


async def test_nodes_on_one_loopback_address_say_what_they_cannot_tell(autojump_clock):
    async with open_overlay(1) as overlay:
        machine = overlay.internet.machine()
        members = [
            await overlay.add(f"n{port}", machine, listen=(Address("127.0.0.1", port),))
            for port in (4001, 4002, 4003)
        ]
        await trio.sleep(20)
        for member in members:
            profile = profile_of(member)
            assert (profile.udp, profile.nat, profile.filtering) == (True, False, Dependence.UNKNOWN)
            assert "another address" in profile.unknown["filtering"]


@pytest.mark.parametrize("strangers", [0, 0.5])
async def test_supernodes_behind_full_cones_can_help(autojump_clock, strangers):
    async with open_overlay(3) as overlay:
        founder = await overlay.add("founder")
        cone = nat_model("full-cone", allocation=Allocation.SEQUENTIAL, lifetime_s=15, stream_lifetime_s=None)
        cones = [await overlay.add(f"cone{n}", cone, role=RoleSetting.SUPERNODE) for n in range(4)]
        await overlay.until(lambda: all(each.is_supernode for each in cones))
        await trio.sleep(30)
        await founder.stop()
        await trio.sleep(30)
        cones[0].machine.router.adjust(drops_strangers=strangers)
        for nat in TYPES:
            member = await overlay.add(nat, nat, **CLIENT)
            await classified(overlay, member, timeout=30)
            assert verdicts_logged(member) == [nat]
            await member.stop()


@pytest.mark.parametrize("nat", ["full-cone", "symmetric-b"])
async def test_a_helper_that_dies_in_the_middle_causes_no_wrong_verdict(autojump_clock, nat):
    async with open_overlay(1) as overlay:
        publics = await overlay.add_supernodes(3)
        member = await overlay.add("member", nat, **CLIENT)
        await classified(overlay, member)
        for step in range(24):
            machine = publics[step % 3].machine
            member.node.host.clock.call_later(0.03 * step, lambda m=machine: setattr(m, "online", False))
            report = (await inside(member).check_nat(Options()))[0]
            assert report.profile.type in (nat, NatType.UNKNOWN)
            await trio.sleep(1)
            machine.online = True
            await trio.sleep(20)
        assert verdicts_logged(member) == [nat]


async def test_a_new_nat_is_noticed_at_once_or_at_the_next_regular_test(autojump_clock):
    async with open_overlay(1) as overlay:
        await overlay.add_supernodes(3)
        member = await overlay.add("member", "restricted", **CLIENT)
        await classified(overlay, member)
        member.machine.router.change("ps-seq2")
        await overlay.until(lambda: profile_of(member).delta == 2, 30)
        assert "mapped address changed" in str([row.evidence for row in member.decisions(Kind.NAT)])
        member.machine.router.adjust(filtering=Dependence.ADDRESS)
        await overlay.until(lambda: profile_of(member).type is NatType.SYMMETRIC_E, 800)
        assert verdicts_logged(member) == ["restricted-cone", "symmetric-f", "symmetric-e"]


async def test_blocked_udp_is_reported_but_an_outage_is_not_taken_for_it(autojump_clock):
    async with open_overlay(1) as overlay:
        publics = await overlay.add_supernodes(2)
        blocked = await overlay.add("blocked", "udp-blocked", wait=False)
        member = await overlay.add("member", "restricted")
        await classified(overlay, blocked, member, timeout=20)
        assert verdicts_logged(blocked) == ["udp-blocked"]
        for public in publics:
            await public.kill()
        await trio.sleep(900)
        assert verdicts_logged(member) == ["restricted-cone"]


async def test_a_dedicated_server_makes_up_for_missing_peers(autojump_clock):
    async with open_overlay(1) as overlay, our_server(overlay.internet) as server:
        alone = await overlay.add("alone", "as-seq1", stun=(parse_address(server, PORT),), wait=False)
        await classified(overlay, alone)
        assert verdict(profile_of(alone)) == verdict(nat_model("as-seq1").profile)


async def test_each_family_has_its_own_profile(autojump_clock):
    async with open_overlay(1) as overlay:
        await overlay.add_supernodes(3, ipv6=True)
        member = await overlay.add("member", overlay.internet.machine("ps-seq1", ipv6=True))
        types = lambda: [inside(member).nat_profile(family).type for family in Family]  # noqa: E731
        await overlay.until(lambda: NatType.UNKNOWN not in types(), 20)
        assert types() == [NatType.SYMMETRIC_F, NatType.FIREWALL]


@pytest.mark.parametrize("seconds", [12, 100])
async def test_the_lifetime_is_measured_in_the_background_and_then_all_is_quiet(autojump_clock, seconds):
    async with open_overlay(1) as overlay:
        await overlay.add_supernodes(2)
        member = await overlay.add("member", nat_model("port-restricted-cone", lifetime_s=seconds))
        await overlay.until(lambda: profile_of(member).lifetime_s, 3.2 * seconds + 10)
        assert 0.9 * seconds <= profile_of(member).lifetime_s <= seconds
        stun = []
        overlay.internet.taps.append(lambda packet: stun.append(packet) if is_stun(packet.data) else None)
        await trio.sleep(200)
        assert not stun


async def test_no_new_mapping_is_made_inside_a_prediction_window(autojump_clock):
    async with open_overlay(1) as overlay, our_server(overlay.internet) as server:
        router, lock = overlay.internet.add_router("ps-seq1"), trio.Lock()
        with Client((machine := router.add_machine()).start().host, machine.ip, mapping_lock=lock) as client:
            async with trio.open_nursery() as nursery, lock:
                nursery.start_soon(client.ask, client.open_socket(), Address(server, PORT))
                await trio.sleep(3)
                assert router.udp.flows_made == 0
        assert router.udp.flows_made == 1


@pytest.mark.parametrize("same_port", [True, False])
async def test_plain_clients_get_all_of_rfc_5780_from_supernodes_on_one_port(autojump_clock, same_port):
    async with open_overlay(1) as overlay:
        listen = {"listen": (Address("0.0.0.0", 4000),)} if same_port else {}
        first, second = await overlay.add_supernodes(2, **listen)
        await trio.sleep(10)
        address = inside(first).stun_address()
        for nat in TYPES:
            profile = (await check(overlay.internet.host(nat), address)).profile
            assert profile.nat and profile.type == (nat if same_port else NatType.UNKNOWN)
        await second.kill()
        for nat in ("symmetric-d", "full-cone"):
            assert (await check(overlay.internet.host(nat), address)).profile.type is NatType.UNKNOWN


async def test_a_client_at_the_partners_site_is_offered_no_second_address(autojump_clock):
    async with open_overlay(1) as overlay:
        first, partner = await overlay.add_supernodes(2, listen=(Address("0.0.0.0", 4000),))
        await trio.sleep(10)
        address = inside(first).stun_address()
        assert (await check(overlay.internet.host(), address)).profile.type is NatType.OPEN
        profile = (await check(partner.machine.start().host, address)).profile
        assert "names no second address" in profile.unknown["filtering"]


async def test_a_member_cannot_aim_a_helper_at_someone_else(autojump_clock):
    async with open_overlay(1) as overlay:
        public, _ = await overlay.add_supernodes(2)
        member = await overlay.add("member", "port-restricted")
        await classified(overlay, member)
        stranger, arrived = Address(overlay.internet.machine().ip, 9), []
        overlay.internet.taps.append(lambda packet: arrived.append(packet) if packet.to.port == 9 else None)
        ask, helper = inside(member).ask, inside(member).peer(public)
        reply = encode(
            StunMessage(transaction=bytes(12), kind=MessageClass.SUCCESS, xor_mapped_address=stranger)
        )
        for request, kind in (
            (Knock(stranger, bytes(12), 32, True), Knocked),
            (Reflect(stranger, reply), Ok),
        ):
            with pytest.raises(RefusedError):
                await ask(helper, request, kind)
        await trio.sleep(1)
        assert not arrived
        own = Knock(Address(member.machine.router.ip, 9), bytes(12), 32, True)
        assert not all([(await ask(helper, own, Knocked)).own for _ in range(20)])
        assert 32 <= len(arrived) <= 256


async def test_supernodes_with_only_their_main_port_open_can_help(autojump_clock):
    async with open_overlay(1) as overlay:
        for name in ("first", "second"):
            machine = overlay.internet.machine("port-restricted")
            machine.router.forward(4000, Address(machine.ip, 4000))
            where = {
                "listen": (Address("0.0.0.0", 4000),),
                "advertise": (parse_address(machine.router.ip, 4000),),
            }
            await overlay.add(name, machine, role=RoleSetting.SUPERNODE, **where)
        await trio.sleep(20)
        for nat in [*TYPES, "ps-random"]:
            member = await overlay.add(nat, nat, **CLIENT)
            await trio.sleep(25)
            found, truth = profile_of(member), nat_model(nat).profile
            assert (found.filtering, found.allocation) == (truth.filtering, truth.allocation), nat
            assert found.type is (NatType.UNKNOWN if nat == "ps-random" else truth.type)
            await member.stop()


async def test_a_spare_path_that_has_died_gives_no_finding(autojump_clock):
    async with open_overlay(1) as overlay:
        (hub,) = await overlay.add_supernodes(1, ipv6=True)
        member = await overlay.add("member", overlay.internet.machine("port-restricted", ipv6=True))
        await trio.sleep(10)
        for one, other in ((hub, member), (member, hub)):
            peer = inside(one).peer(other)
            inside(one).use_path(peer, next(p for p in peer.paths.values() if ":" in p.remote.ip))
        await trio.sleep(5)
        overlay.internet.taps.append(lambda packet: ":" in packet.to.ip)
        member.machine.router.renumber()
        (found,) = [each.profile for each in await inside(member).check_nat(Options()) if each.family == 4]
        assert (found.udp, found.nat, found.mapped) == (None, None, None)
