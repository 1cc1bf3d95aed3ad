"""Who becomes a supernode, and who stops being one."""

from functools import partial
from itertools import pairwise

import pytest
import trio
from attrs import evolve

from overlay_agent.base.decisions import Kind
from overlay_agent.roles.electorate import counts_from
from peers.address_text import HostPort
from peers.packets import DIAL_BACK
from planner.address import Address
from planner.role import Role, RoleSetting
from sims.network import nat_model
from sims.overlay import open_overlay
from sims.world.invariants import share_of_members
from tests.inside import inside
from tests.overlay_agent.overlay.losses import drop
from tests.punching import one_hub


def roles_of(member):
    outcomes = ["client"] + [row.outcome for row in member.decisions(Kind.ROLE)]
    return [new for old, new in pairwise(outcomes) if new != old]


def change_times(member):
    return [row.time for row in member.decisions(Kind.ROLE) if row.outcome != row.evidence["previous"]]


async def crowd(overlay, clients):
    await overlay.add_supernodes(3)
    return [
        await overlay.add(f"voter-{n}", "port-restricted", role=RoleSetting.CLIENT) for n in range(clients)
    ]


def lose_dial_backs(overlay, victim, share):
    """Each attempt fails or arrives as a whole, by its token."""
    ips = {victim.machine.ip, *(router.ip for router in victim.machine.routers)}
    drop(overlay, lambda p: p.to.ip in ips and p.data[0] == DIAL_BACK and p.data[1] < 256 * share)


async def test_only_the_full_cone_is_promoted_and_it_steps_down_when_its_nat_changes(autojump_clock):
    async with open_overlay() as overlay:
        await overlay.add_supernodes(3)
        kinds = [
            "restricted",
            "port-restricted",
            "linux-bare",
            "as-seq1",
            "symmetric-a",
            "symmetric-d",
            "firewall",
        ]
        others = [await overlay.add(kind, kind) for kind in kinds]
        cone = await overlay.add("cone", "full-cone")
        await overlay.until(lambda: cone.is_supernode, 60)
        await trio.sleep(700)
        cone.machine.router.change("port-restricted")
        await overlay.until(lambda: not cone.is_supernode, 120)
        assert roles_of(cone) == ["candidate", "supernode", "client"]
        assert inside(cone).record.udp == ()
        assert [roles_of(each) for each in others] == [[]] * len(kinds)


async def test_a_cone_that_starts_to_filter_by_address_steps_down_though_every_member_gets_in(autojump_clock):
    async with open_overlay() as overlay:
        await overlay.add_supernodes(3)
        cone = await overlay.add("cone", "full-cone")
        await overlay.until(lambda: cone.is_supernode, 60)
        cone.machine.router.change("restricted")
        await overlay.until(lambda: not cone.is_supernode, 120)


async def test_such_a_cone_steps_down_beside_one_hub_and_members_that_answer_no_stranger(autojump_clock):
    async with open_overlay() as overlay:
        await overlay.add_supernodes(1)
        await overlay.add("phone", "ps-random")
        cone = await overlay.add("cone", nat_model("full-cone", lifetime_s=600))
        await overlay.until(lambda: cone.is_supernode, 60)
        await trio.sleep(400)
        assert roles_of(cone) == ["candidate", "supernode"]
        cone.machine.router.change(nat_model("restricted", lifetime_s=600))
        await overlay.until(lambda: not cone.is_supernode, 120)


async def test_a_trial_of_the_port_ends_when_the_filter_changes_though_the_type_is_unknown(autojump_clock):
    async with one_hub() as overlay:
        await overlay.add("phone", "ps-random", role=RoleSetting.CLIENT)
        cone = await overlay.add("cone", nat_model("full-cone", lifetime_s=600))
        await trio.sleep(400)
        evidence = inside(cone).role_evidence()
        assert (cone.is_supernode, evidence.nat, evidence.reach.opened) == (True, "unknown", True)
        cone.machine.router.change(nat_model("restricted", lifetime_s=600))
        await overlay.until(lambda: not cone.is_supernode, 120)


async def test_an_unfiltered_symmetric_nat_is_not_promoted_while_its_mapping_is_unknown(autojump_clock):
    async with open_overlay() as overlay:
        await overlay.add_supernodes(1)
        await overlay.add("voter", "symmetric-f:random")
        hopeful = await overlay.add("hopeful", "symmetric-a")
        await trio.sleep(120)
        assert roles_of(hopeful) == []


@pytest.mark.parametrize("ipv6", [False, True])
async def test_two_supernodes_on_a_lan_that_loses_udp_step_down_by_way_of_tcp(autojump_clock, ipv6):
    async with open_overlay() as overlay:
        await overlay.add_supernodes(3)
        router = overlay.internet.add_router(nat_model("full-cone"))
        pair = [await overlay.add(name, router.add_machine(ipv6=ipv6)) for name in ("one", "other")]
        await overlay.until(lambda: all(each.is_supernode for each in pair), 60)
        await pair[0].send(pair[1], b"hello")
        await overlay.until(lambda: pair[0].is_direct_to(pair[1]), 60)
        router.change("udp-blocked")
        await overlay.until(lambda: all(each.joined and not each.is_supernode for each in pair), 120)


async def test_a_cone_that_drops_most_strangers_is_not_promoted_and_tries_again_later(autojump_clock):
    async with open_overlay() as overlay:
        voters = await crowd(overlay, 8)
        dropped = {each.machine.router.ip for each in voters}
        machine = overlay.internet.machine("full-cone")
        drop(overlay, lambda p: p.source.ip in dropped and p.to.ip == machine.router.ip)
        flaky = await overlay.add("flaky", machine)
        await trio.sleep(300)
        assert roles_of(flaky) == ["candidate", "client"]
        refusal = flaky.decisions(Kind.ROLE)[-1]
        assert (refusal.evidence["successes"], refusal.evidence["attempts"]) == (3, 11)
        overlay.internet.taps.clear()
        await overlay.until(lambda: flaky.is_supernode, 1200)


@pytest.mark.parametrize(("clients", "seed"), [(8, 1), (40, 2)])
async def test_a_supernode_whose_rate_drops_to_half_steps_down_within_two_minutes(
    autojump_clock, clients, seed
):
    async with open_overlay(seed) as overlay:
        await crowd(overlay, clients)
        (victim,) = await overlay.add_supernodes(1)
        await trio.sleep(100)
        lose_dial_backs(overlay, victim, 0.5)
        await overlay.until(lambda: not victim.is_supernode, 120)
        assert victim.decisions(Kind.ROLE)[-1].evidence["rate"] < 0.7


@pytest.mark.parametrize("clients", [5, 12])
async def test_a_rate_that_hovers_at_the_threshold_does_not_flap(autojump_clock, clients):
    async with open_overlay(3) as overlay:
        await crowd(overlay, clients)
        (victim,) = await overlay.add_supernodes(1)
        lose_dial_backs(overlay, victim, 0.25)
        await trio.sleep(3600)
        logged = [row.evidence for row in victim.decisions(Kind.ROLE_EVIDENCE) if row.evidence.get("rate")]
        enough = [each["rate"] >= each["threshold"] for each in logged]
        assert sum(before != after for before, after in pairwise(enough)) >= 6, "the rate did not hover"
        assert len(change_times(victim)[2:]) <= 2


async def test_a_few_peers_that_always_fail_cannot_demote(autojump_clock):
    async with open_overlay() as overlay:
        liars = {each.machine.router.ip for each in (await crowd(overlay, 20))[:3]}
        (victim,) = await overlay.add_supernodes(1)
        drop(overlay, lambda p: p.source.ip in liars and p.data[0] == DIAL_BACK)
        await overlay.until(lambda: (votes := inside(victim).vote_tally()).successes < votes.attempts, 600)
        await trio.sleep(600)
        assert roles_of(victim) == ["candidate", "supernode"]


async def test_a_few_friends_and_the_own_lan_cannot_promote(autojump_clock):
    async with open_overlay() as overlay:
        strangers = {each.machine.router.ip for each in await crowd(overlay, 6)}
        router = overlay.internet.add_router(nat_model("full-cone", hairpin=True))
        for number in range(20):
            await overlay.add(f"lan-{number}", router.add_machine(), role=RoleSetting.CLIENT)
        drop(overlay, lambda p: p.source.ip in strangers and p.to.ip == router.ip)
        hopeful = await overlay.add("hopeful", router.add_machine())
        await trio.sleep(60)
        assert roles_of(hopeful) == ["candidate", "client"]
        evidence = hopeful.decisions(Kind.ROLE)[-1].evidence
        assert evidence["successes"] == 3 < evidence["attempts"] <= 9


async def test_holes_that_we_opened_ourselves_are_no_evidence(autojump_clock):
    async with open_overlay() as overlay:
        supernodes = await overlay.add_supernodes(3)
        member = await overlay.add("restricted", "restricted")
        for supernode in supernodes:
            await member.send(supernode, b"now every member's address passes the filter")
        await trio.sleep(900)
        assert roles_of(member) == []


@pytest.mark.parametrize(("nat", "advertise"), [("port-restricted", False), ("ps-random", True)])
async def test_one_forwarded_port_is_enough(autojump_clock, nat, advertise):
    async with open_overlay() as overlay:
        await overlay.add_supernodes(3)
        machine = overlay.internet.machine(nat)
        machine.router.forward(4000, Address(machine.ip, 4000))
        named = (HostPort(machine.router.ip, 4000),) if advertise else ()
        member = await overlay.add("forwarded", machine, listen=(Address("0.0.0.0", 4000),), advertise=named)
        await overlay.until(lambda: member.is_supernode, 60)
        assert inside(member).record.udp == (Address(machine.router.ip, 4000),)


async def test_the_last_supernode_stays_and_says_why_until_another_comes(autojump_clock):
    async with open_overlay() as overlay:
        founder = await overlay.add("founder")
        for number in range(3):
            await overlay.add(f"client-{number}", "port-restricted")
        await trio.sleep(30)
        lose_dial_backs(overlay, founder, 1.0)
        await overlay.until(lambda: "last supernode" in inside(founder).role_reason, 400)
        assert founder.role is Role.SUPERNODE
        await overlay.add("relief")
        await overlay.until(lambda: founder.role is Role.CLIENT and founder.joined, 120)


async def test_a_supernode_that_seems_to_be_the_last_hears_of_another_from_its_clients(autojump_clock):
    async with open_overlay() as overlay:
        hub = await overlay.add("hub")
        clients = [await overlay.add(f"client-{n}", "full-cone", role=RoleSetting.CLIENT) for n in range(2)]
        cone, moving = await overlay.add("cone", "full-cone"), await overlay.add("moving", "full-cone")
        await overlay.until(lambda: cone.is_supernode and moving.is_supernode)
        await hub.stop()
        await overlay.until(lambda: all({*each.state.homes} == {cone.id, moving.id} for each in clients))
        # The one no longer knows where the other is, and the other cannot get in to tell it.
        cone.machine.router.adjust(drops_strangers=1.0)
        moving.machine.router.renumber()
        await overlay.until(lambda: not inside(cone).linked_supernodes, 60)
        await overlay.until(lambda: cone.role is Role.CLIENT, 120)
        assert moving.is_supernode


def shun(victim, members):
    ips = {each.machine.router.ip if each.machine.router else each.machine.ip for each in members}
    victim.machine.router.adjust(shunned=frozenset(ips))


@pytest.mark.parametrize(
    ("clients", "shunned", "stays"), [(1, 2, False), (1, 1, True), (17, 8, False), (17, 3, True)]
)
async def test_the_share_of_the_members_that_get_through_decides(autojump_clock, clients, shunned, stays):
    async with open_overlay() as overlay:
        await crowd(overlay, clients)
        others = list(overlay.members)
        victim = await overlay.add("victim", "full-cone")
        await overlay.until(lambda: victim.is_supernode)
        shun(victim, others[-shunned:])
        assert share_of_members(victim, overlay.members) == 1 - shunned / len(others)
        await trio.sleep(180)
        assert victim.is_supernode is stays
        if stays:
            assert inside(victim).role_summary()["age_s"] <= 14
            assert inside(victim).role_evidence().audit.ended_s > 5


async def test_a_cone_that_turns_symmetric_steps_down_though_it_lets_everyone_in(autojump_clock):
    async with open_overlay() as overlay:
        await overlay.add_supernodes(1)
        await overlay.add("member", "port-restricted")
        cone = await overlay.add("cone", "full-cone")
        await overlay.until(lambda: cone.is_supernode)
        cone.machine.router.change("symmetric-a")
        await overlay.until(lambda: not cone.is_supernode, 120)


async def test_many_keys_that_say_they_failed_start_an_audit_and_demote_nobody(autojump_clock):
    async with open_overlay() as overlay:
        await crowd(overlay, 3)
        (victim,) = await overlay.add_supernodes(1)
        machine = overlay.internet.machine("port-restricted")
        for number in range(20):
            liar = await overlay.add(f"liar-{number}", machine, role=RoleSetting.CLIENT)
            await say_direct_failed(liar, victim, Address(f"198.19.7.{number + 1}", 4000))
            await liar.stop()
        await trio.sleep(30)
        evidence = inside(victim).role_evidence()
        assert evidence.rate < 0.5
        assert evidence.audit.reached == evidence.audit.voters > 0
        assert roles_of(victim) == ["candidate", "supernode"]


async def say_direct_failed(liar, victim, claimed):

    def send(packet):
        inside(liar).relay_packet(victim, victim, packet)

    lie = {"attempt_from": claimed, "direct_failed": True}
    await inside(liar).shake_hands(inside(victim).record, send, 2, **lie)


async def test_a_node_says_that_its_last_run_had_another_role_setting(autojump_clock):
    async with open_overlay() as overlay:
        await overlay.add_supernodes(3)
        member = await overlay.add("shy", role=RoleSetting.CLIENT)
        for says_so in (True, False):
            await member.stop()
            member.settings = evolve(member.settings, role=RoleSetting.AUTO)
            await member.start()
            await overlay.until(lambda: member.is_supernode)
            assert ("last run had --role client" in inside(member).role_reason) is says_so


async def test_a_node_behind_a_nat_that_stands_in_shows_a_problem(autojump_clock):
    async with open_overlay() as overlay:
        hubs = await overlay.add_supernodes(3)
        cone = await overlay.add("cone", "full-cone")
        await overlay.until(lambda: cone.is_supernode)
        assert not cone.node.problems.current()
        await cone.stop()
        cone.machine.router.change("port-restricted")
        for hub in hubs:
            await hub.kill()
        await cone.start()
        await overlay.until(lambda: any("finds no other" in each for each in cone.node.problems.current()))
        assert inside(cone).role_is_provisional


@pytest.mark.parametrize("kind", ["open", "full-cone"])
async def test_a_supernode_is_still_tested_after_it_was_unplugged_for_a_moment(autojump_clock, kind):
    async with open_overlay() as overlay:
        await crowd(overlay, 4)
        supernode = await overlay.add("unplugged", kind)
        await overlay.until(lambda: supernode.is_supernode, 60)
        await trio.sleep(30)
        ips = supernode.machine.ips
        supernode.machine.set_ips()
        await trio.sleep(2)
        supernode.machine.set_ips(*ips)
        await trio.sleep(30)
        lose_dial_backs(overlay, supernode, 1)
        await overlay.until(lambda: not supernode.is_supernode, 120)


async def test_an_office_without_udp_waits_out_a_long_outage_of_its_hub(autojump_clock):
    async with open_overlay() as overlay:
        (hub,) = await overlay.add_supernodes(1)
        router = overlay.internet.add_router("udp-blocked")
        lan = [await overlay.add(f"desk-{n}", router.add_machine()) for n in range(3)]
        for one, other in pairwise(lan):
            await one.send(other, b"hello")
            await overlay.until(partial(one.is_direct_to, other), 60)
        await hub.kill()
        await trio.sleep(720)
        assert [roles_of(each) for each in lan] == [[], [], []]
        await lan[0].send(lan[1], b"still here")
        await hub.start()
        await overlay.until(lambda: all(each.state.homes == (hub.id,) for each in lan), 30)


async def test_a_hub_does_not_take_the_silence_of_a_private_address_for_blocked_udp(autojump_clock):
    async with open_overlay() as overlay:
        (hub,) = await overlay.add_supernodes(1)
        await overlay.add("desk", "udp-blocked", role=RoleSetting.SUPERNODE)
        await trio.sleep(400)
        assert hub.is_supernode and hub.state.profile.udp is not False


@pytest.mark.parametrize(
    ("source", "own", "votes"),
    [
        ("2001:db8:1:2::9", "2001:db8:1:2::2", False),
        ("2001:db8:1:3::9", "2001:db8:1:2::2", True),
        ("fd00::9", "fd00::2", True),
        ("198.18.1.1", "198.18.1.1", False),
        ("198.18.1.2", "198.18.1.1", True),
    ],
)
def test_a_neighbour_on_the_lan_has_no_vote_on_a_public_address(source, own, votes):
    assert counts_from(source, Address(own, 4000)) is votes


async def test_supernodes_that_have_lost_their_udp_do_not_vote_a_sound_one_out(autojump_clock):
    async with open_overlay() as overlay:
        (sound,) = await overlay.add_supernodes(1)
        routers = [overlay.internet.add_router("full-cone") for _ in range(2)]
        for n, each in enumerate(routers):
            await overlay.add(f"cone-{n}", each.add_machine(), role=RoleSetting.SUPERNODE)
        for n in range(3):
            await overlay.add(f"member-{n}", "port-restricted")
        await trio.sleep(60)
        for each in routers:
            each.change("udp-blocked")
        await trio.sleep(400)
        assert roles_of(sound) == ["supernode"]
        assert len(inside(sound).linked_supernodes) == 2


async def test_a_member_whose_traffic_has_moved_to_tcp_still_votes(autojump_clock):
    async with open_overlay() as overlay:
        (hub,) = await overlay.add_supernodes(1)
        cone = await overlay.add("cone", "full-cone")
        await overlay.add("helper", "port-restricted")
        await overlay.until(lambda: cone.is_supernode, 120)
        await overlay.members[-1].stop()
        overlay.internet.impair(hub.machine, cone.machine, max_bytes=400)
        await cone.send(hub, bytes(20_000))
        await overlay.until(lambda: not hub.is_direct_to(cone), 60)
        cone.machine.router.adjust(drops_strangers=1.0)
        await overlay.until(lambda: not cone.is_supernode, 180)
