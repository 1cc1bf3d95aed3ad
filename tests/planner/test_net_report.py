"""The report on a node's own network, from tables of observations."""

import pytest

from planner.address import Address, Family
from planner.causes import Certainty
from planner.net_report import Doubt, NetReport, Observation, Surroundings, Vantage, make_report
from planner.profile import Dependence, NatProfile

HUB, ROUTER, OWN = "198.18.9.1", "198.18.1.1", "192.168.1.2"
HOME = Surroundings(
    local=(Address(OWN, 4000),), lan_ips=(OWN, "192.168.1.1"), public_families=frozenset([Family.IPV4])
)
CONE = NatProfile(udp=True, nat=True, mapped=Address(ROUTER, 4000), mapping=Dependence.INDEPENDENT)


def view(seen_as, port=4000, at=HUB, **more):
    seen = seen_as and Address(seen_as, port)
    return Observation(Address(at, 4000), seen, **{"peer": at.encode(), "in_use": True, **more})


def report(*views, before=None, nat=CONE):
    return make_report(views, {Family.IPV4: nat}, HOME, before or NetReport())


def ipv4(*views, **more):
    return report(*views, **more)[Family.IPV4]


@pytest.mark.parametrize(
    ("remote", "seen_as", "towards", "shown"),
    [
        ("198.18.2.1", ROUTER, HUB, True),
        ("198.18.2.1", None, HUB, True),
        ("192.168.1.3", OWN, HUB, False),
        ("192.168.1.3", OWN, "192.168.1.9", True),
        # It turns at the router that both share.
        (ROUTER, ROUTER, HUB, False),
        (ROUTER, ROUTER, ROUTER, True),
        ("2001:db8:1:2::9", "2001:db8:1:2::2", HUB, False),
        ("2001:db8:1:2::9", "2001:db8:1:2::2", "2001:db8:1:2::7", True),
        ("2001:db8:1:3::9", "2001:db8:1:2::2", HUB, True),
        ("127.0.0.1", "127.0.0.1", "127.0.0.2", True),
    ],
)
def test_a_path_to_a_neighbour_shows_nothing_of_the_way_out(remote, seen_as, towards, shown):
    assert report(view(seen_as, at=remote)).udp_reaches(towards) is shown
    assert not report(view(seen_as, at=remote, alive=False)).udp_reaches(towards)
    assert not report(view(seen_as, at=remote, in_use=False)).udp_reaches(towards, in_use=True)


@pytest.mark.parametrize(
    ("observation", "vantage"),
    [
        (view(ROUTER), Vantage.OUTSIDE),
        (view(OWN, at="192.168.1.3"), Vantage.INSIDE),
        (view("192.168.1.1", at=ROUTER), Vantage.INSIDE),
        (view(ROUTER, at=ROUTER), Vantage.BESIDE),
    ],
)
def test_where_an_observer_stands(observation, vantage):
    assert report(observation).vantage(observation) is vantage


def test_the_farthest_view_wins_and_then_the_supernodes():
    neighbours = [view(OWN, at=f"192.168.1.{n}", supernode=True) for n in (3, 4)]
    members = [view("198.18.7.7", at=f"198.18.2.{n}") for n in (1, 2)]
    assert ipv4(*neighbours, *members).address.ip == "198.18.7.7"
    assert ipv4(*neighbours, *members, view(ROUTER, supernode=True)).address.ip == ROUTER
    assert ipv4(view("224.0.0.1")).address is None


def test_an_address_outlasts_its_observers_until_there_is_news():
    before = report(view(ROUTER))
    assert before[Family.IPV4].address_certainty is Certainty.MEASURED
    kept = ipv4(view(OWN, at="192.168.1.3"), before=before)
    assert (kept.address.ip, kept.address_certainty) == (ROUTER, Certainty.LIKELY)
    assert ipv4(view(OWN, at="192.168.1.3", is_news=True), before=before).address.ip == OWN


def test_one_member_cannot_say_that_the_address_moved_but_a_supernode_can():
    home = view(ROUTER, supernode=True)
    before, change = report(home), {"at": "198.18.2.1", "is_news": True, "earlier": home.seen_as}
    by_member = ipv4(home, view(ROUTER, 5000, **change), before=before)
    by_supernode = ipv4(home, view(ROUTER, 5000, supernode=True, **change), before=before)
    assert (by_member.moves, by_member.lost_bindings) == (0, 0)
    assert (by_supernode.moves, by_supernode.lost_bindings) == (1, 1)


def test_views_that_disagree_with_the_last_test_put_it_in_doubt():
    same = [view(ROUTER, at=f"198.18.2.{n}") for n in (1, 2)]
    assert ipv4(*same, view(ROUTER, 5000)).doubt is None
    assert ipv4(same[0], view(ROUTER, 5000)).doubt is Doubt.PORTS
    assert ipv4(view("198.18.7.7")).doubt is Doubt.ADDRESS


@pytest.mark.parametrize(("seen_as", "false"), [("172.17.0.1", True), ("192.168.1.1", False), (OWN, False)])
def test_only_a_router_that_both_share_explains_a_private_view_from_a_public_address(seen_as, false):
    found = report(view(seen_as, supernode=True, advertises=(Address(HUB, 4000),)))
    assert bool(found.false_view) is false
    assert found[Family.IPV4].presumed == (None if false else Address(HUB, 4000))
