"""A fresh overlay of one hub and two members, behind kernel NATs. benchmarks/nat_matrix.py has all pairs."""

import time

import pytest

from peers.ticket import Ticket
from sims.lab import HubPlace, LabNat, LabNode, start_hub, start_supernodes, wait_until
from sims.lab.hub_survey import survey_pair

pytestmark = pytest.mark.lab


@pytest.mark.parametrize(
    ("place", "sender", "receiver"),
    [
        (HubPlace.ONE_PORT, LabNat("ps-seq1", delta=-3, ports=(41000, 46999)), LabNat("as-seq1", delta=7)),
        (HubPlace.ONE_TO_ONE, LabNat("as-seq1"), LabNat("ps-random", ports=(30000, 32047))),
        (HubPlace.FORWARDED, LabNat("linux-bare"), LabNat("port-restricted", pool=2, balanced=True)),
    ],
    ids=["other-steps", "port-block", "balanced"],
)
def test_a_pair_goes_direct_with_only_the_hub_to_observe_it(lab, place, sender, receiver):
    survey = survey_pair(lab, place, sender, receiver, 60)
    assert survey.pairings[0].proven and survey.faults == []


def go_direct(one, other):
    def tested(status):
        return status["joined"] and status["nat"]["nat"]

    wait_until(lambda: tested(one.status()) and tested(other.status()), 60, "the first tests of the NATs")
    assert one.ping(other, 30, until_direct=True)["path"] == "direct"


def test_members_with_a_direct_path_follow_their_hub_to_tcp_after_an_outage(lab):
    hub = start_hub(lab)
    one, other = (LabNode(lab, lab.site("port-restricted"), join=hub.node.ticket()) for _ in range(2))
    go_direct(one, other)
    hub.node.stop()
    hub.site.router.block_udp()
    # Long enough for each member to have failed more than five times.
    time.sleep(50)
    hub.node.start()
    wait_until(lambda: one.status()["joined"] and other.status()["joined"], 60, "the members' return")
    assert one.deliver(hub.node, "by TCP") and one.ping(other)["path"] == "direct"


def test_members_of_one_lan_find_that_udp_was_blocked_though_they_still_reach_each_other(lab):
    hub, office = start_hub(lab), lab.site("port-restricted")
    one, other = (LabNode(lab, host, join=hub.node.ticket()) for host in (office.host, office.add_host()))
    go_direct(one, other)
    office.router.block_udp()
    wait_until(lambda: one.status()["nat"]["udp"] is other.status()["nat"]["udp"] is False, 90, "the verdict")
    assert one.ping(other)["path"] == "direct"


def test_a_hub_learns_its_new_address_from_the_one_member_that_still_hears_it(lab):
    (founder,) = start_supernodes(lab, 1)
    home = lab.site(LabNat("full-cone", pool=2))
    old, new = home.router.wan_ips

    def leave_by(ip):
        home.router.wan_ips = (ip, ip)
        home.router.lose_table()

    leave_by(old)
    hub = LabNode(lab, home, join=founder.ticket(), role="supernode")
    nats = ("port-restricted", "port-restricted", "full-cone")
    members = [LabNode(lab, lab.site(nat), join=founder.ticket(), role="client") for nat in nats]
    wait_until(lambda: hub.status()["clients"] == len(members), 60, "the members to attach")
    founder.stop()
    # The hub must have heard from each member where it is seen.
    for member in members:
        assert hub.ping(member, 30, until_direct=True)["path"] == "direct"
    time.sleep(10)
    leave_by(new)
    lost = f"type filter hook prerouting priority -300; ip daddr {old} drop;"
    home.router.namespace.nft(f"table ip old_lease {{ chain inbound {{ {lost} }}; }}")

    def advertised():
        return Ticket.parse(hub.ticket()).seeds[0].contact.udp[0].ip

    wait_until(lambda: advertised() == new, 90, "the new address in the hub's ticket", every=1)
