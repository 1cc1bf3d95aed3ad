"""What a node learns, and does not claim, when one hub is all that it has."""

import pytest
import trio

from overlay_agent.base.decisions import Kind
from overlay_agent.nat.discovery.discover import Options
from overlay_agent.nat.discovery.meaning import consequence, findings, nat_to_json, status_lines
from peers.address_text import parse_address
from peers.stun import is_stun
from planner.address import Address, Family
from planner.profile import DEPENDENCES, Allocation, NatProfile, NatType
from planner.role import RoleSetting
from sims.hubs import HUB_PORT, HubPlace, add_hub
from sims.network import Link, nat_model
from sims.overlay import open_overlay
from tests.inside import inside
from tests.overlay_agent.nat.discovery.kit import verdict
from tests.overlay_agent.overlay.small import go_direct

CONE, AS, PS = DEPENDENCES
CLIENT = {"role": RoleSetting.CLIENT}
# What is left of the mapping and of the filter where the hub's other ports answer only those they invite.
KNOWABLE = {
    "full-cone": ((CONE, AS), (CONE, AS)),
    "restricted": ((CONE, AS), (CONE, AS)),
    "port-restricted": ((CONE, AS), (PS,)),
    "linux-bare": ((CONE, AS), (PS,)),
    "as-seq1": ((CONE, AS), (PS,)),
    "ps-seq2": ((PS,), (PS,)),
    "symmetric-f:-3": ((PS,), (PS,)),
    "symmetric-e": ((PS,), (CONE, AS)),
    "ps-random": (DEPENDENCES, DEPENDENCES),
}


def profile_of(member):
    return member.state.profile


def possible(member):
    return profile_of(member).possible_mappings, profile_of(member).possible_filterings


@pytest.mark.parametrize("place", HubPlace)
async def test_one_hub_tells_all_that_it_can(autojump_clock, place):
    async with open_overlay(1) as overlay:
        await add_hub(overlay, place)
        for nat, knowable in KNOWABLE.items():
            member, truth = (
                await overlay.add(f"n{len(overlay.members)}", nat, **CLIENT),
                nat_model(nat).profile,
            )
            await trio.sleep(1)
            assert verdict(profile_of(member))[3:] == (truth.allocation, truth.delta), nat
            await trio.sleep(3)
            if nat == "ps-random" and place in (HubPlace.ONE_TO_ONE, HubPlace.FULL_CONE):
                assert profile_of(member).type is NatType.SYMMETRIC_F
            else:
                assert possible(member) == knowable, nat
            await member.stop()


async def test_what_is_only_likely_is_shown_as_such(autojump_clock):
    async with open_overlay(1) as overlay:
        await add_hub(overlay)
        home, phone = await overlay.add("home", "port-restricted"), await overlay.add("phone", "ps-random")
        await home.stop()
        await trio.sleep(10)
        checked = (await inside(phone).check_nat(Options()))[0].profile
    assert (checked.type, checked.likely_mapping, checked.likely_filtering) == (NatType.UNKNOWN, PS, PS)
    likely = nat_to_json(checked)["likely_types"]
    assert likely[0]["type"] == "symmetric-f" and sum(each["chance"] for each in likely) == pytest.approx(
        1, 0.01
    )
    assert consequence(checked).startswith("Not measured, but likeliest: symmetric-f (")
    assert "Measured: allocation is random." in status_lines(checked)


async def test_a_partial_finding_is_worded_as_one_and_costs_no_further_tests(autojump_clock):
    async with open_overlay(1) as overlay:
        await add_hub(overlay)
        member = await overlay.add("member", nat_model("port-restricted-cone", lifetime_s=10), **CLIENT)
        await trio.sleep(60)
        stun = []
        overlay.internet.taps.append(lambda packet: stun.append(packet) if is_stun(packet.data) else None)
        await trio.sleep(400)
        assert not stun
    assert f"mapping is not {PS}, filtering is {PS}" in status_lines(profile_of(member))[1]
    assert ("", f"not {PS}", "this much was measured") in findings(profile_of(member))


@pytest.mark.parametrize(
    ("nat", "other"), [("as-seq1", "port-restricted"), ("port-restricted-cone:1", "as-seq1")]
)
async def test_a_counter_shows_whether_a_silent_members_address_gets_its_own_port(autojump_clock, nat, other):
    async with open_overlay(1) as overlay:
        await add_hub(overlay)
        member = await overlay.add("member", nat, **CLIENT)
        await overlay.add("other", other, **CLIENT)
        await overlay.until(lambda: profile_of(member).type is not NatType.UNKNOWN, 20)
        assert verdict(profile_of(member)) == verdict(nat_model(nat).profile)


@pytest.mark.parametrize(
    ("nat", "knocks_arrive", "filterings"),
    [
        ("restricted", True, (AS,)),
        ("full-cone", True, (CONE,)),
        ("full-cone", False, (CONE, AS)),
        # What it sends to the partner leaves from another port, and so opens nothing.
        ("symmetric-e", True, (CONE, AS)),
    ],
)
async def test_a_member_that_answers_no_stranger_still_shows_a_filter_by_address(
    autojump_clock, nat, knocks_arrive, filterings
):
    async with open_overlay(1) as overlay:
        hub_ip = (await add_hub(overlay)).machine.ip
        await overlay.add("phone", "ps-random", **CLIENT)
        overlay.internet.taps.append(lambda each: knocks_arrive or hub_ip in (each.source.ip, each.to.ip))
        member = await overlay.add("member", nat, **CLIENT)
        await trio.sleep(10)
        assert possible(member)[1] == filterings


async def test_a_peer_with_a_direct_path_is_a_second_observer_and_what_it_saw_is_kept(autojump_clock):
    async with open_overlay(1) as overlay:
        hub_ip = (await add_hub(overlay)).machine.ip
        # The members' test sockets never meet, so only the main sockets can tell anything.
        overlay.internet.taps.append(
            lambda each: hub_ip in (each.source.ip, each.to.ip) or not is_stun(each.data)
        )
        phone = await overlay.add("phone", "port-restricted", **CLIENT)
        member = await overlay.add("member", "port-restricted", **CLIENT)
        await trio.sleep(10)
        assert profile_of(member).type is NatType.UNKNOWN
        await member.send(phone, b"hello")
        await overlay.until(lambda: profile_of(member).type is NatType.PORT_RESTRICTED_CONE)
        await phone.stop()
        await trio.sleep(5)
        assert (await inside(member).check_nat(Options()))[0].profile.type is NatType.PORT_RESTRICTED_CONE


async def test_a_router_that_keeps_ports_on_two_addresses_is_recognised(autojump_clock):
    async with open_overlay(1) as overlay:
        await add_hub(overlay)
        member = await overlay.add("member", "port-restricted-cone:balanced", **CLIENT)
        await trio.sleep(5)
        assert set(profile_of(member).public_ips) == set(member.machine.router.ips)
        assert (profile_of(member).allocation, possible(member)[0]) == (Allocation.PRESERVING, (CONE, AS))
        await overlay.add_supernodes(2)
        await overlay.until(lambda: profile_of(member).type is NatType.PORT_RESTRICTED_CONE, 120)
        assert "keeps the port on each" in consequence(profile_of(member))


async def test_a_hub_with_two_addresses_helps_from_the_one_that_a_member_knows(autojump_clock):
    async with open_overlay(1) as overlay:
        machine = overlay.internet.add_machine(addresses=2)
        second = parse_address(machine.ips[1], HUB_PORT)
        await overlay.add("hub", machine, listen=(Address("0.0.0.0", HUB_PORT),), advertise=(second,))
        member = await overlay.add("member", "restricted", **CLIENT)
        await trio.sleep(5)
        assert possible(member) == KNOWABLE["restricted"]


@pytest.mark.parametrize("place", [HubPlace.FORWARDED, HubPlace.FORWARDED_HAIRPIN])
async def test_a_member_on_the_hubs_lan_claims_nothing_about_the_router_that_they_share(
    autojump_clock, place
):
    async with open_overlay(1) as overlay:
        hub = await add_hub(overlay, place)
        member = await overlay.add("member", hub.machine.router.add_machine(), wait=False)
        await trio.sleep(60)
        assert profile_of(member).nat is None and profile_of(member).udp is not False


async def test_silence_is_a_block_only_while_the_hub_answers_over_tcp(autojump_clock):
    async with open_overlay(1) as overlay:
        hub = await add_hub(overlay)
        blocked = await overlay.add("blocked", "udp-blocked")
        await overlay.until(lambda: profile_of(blocked).type is NatType.UDP_BLOCKED, 20)
        hub.machine.online = False
        late = await overlay.add("late", "port-restricted", wait=False)
        await trio.sleep(300)
        [row] = late.decisions(Kind.NAT)
        assert (row.outcome, row.evidence["udp"]) == ("unknown", None) and "may be down" in row.reason


async def test_a_founder_behind_a_full_cone_names_its_own_port_and_keeps_it_open(autojump_clock):
    async with open_overlay(1) as overlay:
        hub = await add_hub(overlay, HubPlace.FULL_CONE)
        await trio.sleep(600)
        assert profile_of(hub).mapped == Address(hub.machine.router.ip, HUB_PORT)
        hub.machine.router.renumber()
        await overlay.until(lambda: profile_of(hub).mapped == Address(hub.machine.router.ip, HUB_PORT), 60)
        await trio.sleep(5)
        assert (await overlay.add("member", "ps-random")).is_direct_to(hub)


async def test_a_full_cone_that_turns_symmetric_is_no_longer_called_one(autojump_clock):
    async with open_overlay(1) as overlay:
        await add_hub(overlay)
        await overlay.add("other", "port-restricted", **CLIENT)
        member = await overlay.add("member", "full-cone", **CLIENT)
        await overlay.until(lambda: profile_of(member).type is NatType.FULL_CONE)
        await overlay.members[1].stop()
        member.machine.router.change("symmetric-a")
        before = len(member.decisions(Kind.NAT))
        await trio.sleep(200)
        assert profile_of(member).allocation is Allocation.SEQUENTIAL
        assert {row.outcome for row in member.decisions(Kind.NAT)[before:]} == {"unknown"}


@pytest.mark.parametrize("nat", ["restricted", "ps-seq2"])
async def test_a_round_trip_of_three_seconds_gives_the_same_findings(autojump_clock, nat):
    async with open_overlay(1) as overlay:
        await add_hub(overlay)
        member = await overlay.add(
            "member", overlay.internet.machine(nat, link=Link(latency_s=1.5)), **CLIENT
        )
        await overlay.until(lambda: possible(member) == KNOWABLE[nat], 120)


async def test_a_family_that_comes_up_later_gets_a_profile(autojump_clock):
    async with open_overlay(1) as overlay:
        await overlay.add_supernodes(2, ipv6=True)
        member = await overlay.add("member", "port-restricted", **CLIENT)
        await trio.sleep(30)
        member.machine.set_ips(*member.machine.ips, member.machine.router.lease_ipv6(member.machine))
        await overlay.until(lambda: inside(member).nat_profile(Family.IPV6).type is NatType.FIREWALL, 20)


def test_status_does_not_call_unknown_what_it_has_measured():
    lines = status_lines(NatProfile(udp=True, nat=False))
    assert lines[1] == "Measured: there is no NAT."
    assert lines[-1] == "The filtering is unknown: it was not tested."


@pytest.mark.parametrize("ipv6", [False, True])
async def test_a_path_within_the_lan_does_not_hide_that_udp_has_been_blocked(autojump_clock, ipv6):
    async with open_overlay(1) as overlay:
        await overlay.add_supernodes(1, ipv6=ipv6)
        router = overlay.internet.add_router("port-restricted")
        one, other = [await overlay.add(name, router.add_machine(ipv6=ipv6), **CLIENT) for name in "ab"]
        await go_direct(overlay, one, other)
        await overlay.until(lambda: profile_of(one).udp and profile_of(other).udp)
        router.adjust(udp=False)
        await overlay.until(lambda: profile_of(one).udp is profile_of(other).udp is False, 120)
        assert one.is_direct_to(other)


async def test_a_hub_that_its_members_cannot_help_does_not_ask_them_in_turn_for_ever(autojump_clock):
    async with open_overlay(1) as overlay:
        hub = await add_hub(overlay, HubPlace.FORWARDED)
        for number in range(4):
            await overlay.add(f"member-{number}", "port-restricted", **CLIENT)
        await trio.sleep(300)
        asked = []

        def watch(packet):
            if packet.source.ip == hub.machine.router.ip and packet.source.port != HUB_PORT:
                asked.append(int(overlay.elapsed // 20))

        overlay.internet.taps.append(watch)
        await trio.sleep(1200)
        # Of the 60 spans of 20 s, those in which a test socket sent.
        assert 0 < len(set(asked)) < 15
