"""What a new test of a NAT does to what was known."""

import pytest
from attrs import evolve

from planner.address import Address
from planner.findings import narrow_filtering, narrow_mapping, unmeasured
from planner.profile import DEPENDENCES, Allocation, NatProfile, NatType
from planner.revision import (
    NatSighting,
    Ruling,
    doubt_after,
    is_settled,
    revise,
    wait_before_retest,
    with_sightings,
)

CONE, AS, PS = DEPENDENCES
HERE, MOVED = Address("203.0.113.1", 4000), Address("203.0.113.1", 20000)
SEEN = NatProfile(udp=True, nat=True, mapped=HERE, public_ips=(HERE.ip,), allocation=Allocation.PRESERVING)
FULL_CONE = evolve(SEEN, mapping=CONE, filtering=CONE)


@pytest.mark.parametrize(
    ("found", "ruling", "kind"),
    [
        (unmeasured("silence"), Ruling.FAILED, NatType.FULL_CONE),
        (narrow_mapping(SEEN, (CONE, AS)), Ruling.SAME_NAT, NatType.FULL_CONE),
        (narrow_mapping(SEEN, (AS, PS)), Ruling.DOUBTED, NatType.FULL_CONE),
        (unmeasured("silence", udp=False), Ruling.DOUBTED, NatType.FULL_CONE),
        (evolve(FULL_CONE, mapping=AS, mapped=MOVED), Ruling.NEW_NAT, NatType.SYMMETRIC_A),
        (evolve(SEEN, mapped=MOVED), Ruling.NEW_NAT, NatType.UNKNOWN),
        (evolve(SEEN, allocation=Allocation.RANDOM), Ruling.NEW_NAT, NatType.UNKNOWN),
        (evolve(FULL_CONE, mapped=MOVED), Ruling.SAME_NAT, NatType.FULL_CONE),
        (evolve(SEEN, mapped=Address("203.0.113.2", 4000), public_ips=()), Ruling.NEW_NAT, NatType.UNKNOWN),
    ],
)
def test_what_becomes_of_a_full_cone(found, ruling, kind):
    revision = revise(FULL_CONE, found)
    assert (revision.ruling, revision.profile.type) == (ruling, kind)


def test_a_second_contradiction_is_believed():
    found = evolve(FULL_CONE, filtering=PS)
    assert revise(FULL_CONE, found, in_doubt=True).profile == found


@pytest.mark.parametrize(
    ("found", "stays"),
    [(narrow_filtering(SEEN, (CONE, AS)), True), (unmeasured("silence"), True), (FULL_CONE, False)],
    ids=["fits-both", "told-nothing", "fits-the-old-verdict"],
)
def test_only_a_test_that_tells_them_apart_clears_a_contradiction(found, stays):
    doubted = evolve(FULL_CONE, filtering=AS)
    ruling = revise(FULL_CONE, found, in_doubt=True).ruling
    assert doubt_after(ruling, doubted, found) == (doubted if stays else None)


def test_a_full_cone_is_not_settled_by_a_test_that_missed_its_filtering():
    restricted, missed = evolve(FULL_CONE, filtering=AS), evolve(SEEN, mapping=CONE)
    assert is_settled(FULL_CONE, FULL_CONE) and is_settled(restricted, missed)
    assert not is_settled(FULL_CONE, missed)


def test_partial_findings_add_up_and_a_measurement_ends_a_hint():
    first = narrow_filtering(narrow_mapping(SEEN, (CONE, AS)), likely=PS)
    second = narrow_filtering(narrow_mapping(SEEN, (AS, PS)), (CONE, AS))
    merged = revise(first, second).profile
    assert (merged.mapping, merged.mapping_ruled_out) == (AS, ())
    assert (merged.possible_filterings, merged.likely_filtering) == ((CONE, AS), "unknown")


@pytest.mark.parametrize(
    ("allocation", "by", "mapped", "mapping", "likely"),
    [
        (Allocation.RANDOM, "198.51.100.2", HERE, CONE, "unknown"),
        (Allocation.RANDOM, "198.51.100.2", MOVED, "unknown", PS),
        (Allocation.PRESERVING, "198.51.100.2", MOVED, "unknown", "unknown"),
        # On the hub's own address, and behind our own NAT.
        (Allocation.RANDOM, "198.51.100.1", HERE, "unknown", "unknown"),
        (Allocation.RANDOM, HERE.ip, HERE, "unknown", "unknown"),
    ],
)
def test_only_the_same_port_seen_from_another_address_proves_anything(
    allocation, by, mapped, mapping, likely
):
    sightings = [NatSighting("198.51.100.1", HERE), NatSighting(by, mapped)]
    profile = with_sightings(evolve(SEEN, allocation=allocation), sightings)
    assert (profile.mapping, profile.likely_mapping) == (mapping, likely)


def test_an_incomplete_test_is_repeated_ever_more_rarely_unless_that_is_hopeless():
    waits = [
        wait_before_retest(SEEN, settled=False, misses=misses, hopeless=False, regular_s=600)
        for misses in (0, 2, 9999)
    ]
    assert (
        waits == [2, 18, 300]
        and wait_before_retest(SEEN, settled=False, misses=0, hopeless=True, regular_s=600) == 600
    )
