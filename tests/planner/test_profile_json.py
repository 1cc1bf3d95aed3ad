import json
from pathlib import Path

import pytest

from planner.address import Address
from planner.errors import InputError
from planner.profile import Allocation, Dependence, NatProfile, NatType
from planner.profile_json import profile_from_json, profile_to_json

SAMPLE = Path(__file__).parents[1] / "samples" / "check-v1.json"


def test_a_saved_check_still_opens():
    profile = profile_from_json(json.loads(SAMPLE.read_text()))
    assert (profile.type, profile.delta, profile.hairpin) == (NatType.SYMMETRIC_F, 2, False)


def test_every_field_survives_the_trip_alone_or_in_a_status():
    profile = NatProfile(
        udp=True,
        nat=True,
        mapped=Address("2001:db8::1", 9),
        mapping=Dependence.ADDRESS,
        allocation=Allocation.SEQUENTIAL,
        delta=-2,
        delta_confidence=0.5,
        drift=1.5,
        port_range=(1, 65535),
        public_ips=("2001:db8::1",),
        hairpin=False,
        alg=True,
        fragments=False,
        lifetime_s=29.5,
        inbound_refreshes=True,
        path_mtu=1280,
        unknown={"filtering": "no second address"},
    )
    data = json.loads(json.dumps(profile_to_json(profile)))
    assert profile_from_json(data) == profile_from_json({"role": "client", "nat": data}) == profile


@pytest.mark.parametrize("kind", NatType)
def test_a_type_alone_is_enough(kind):
    assert profile_from_json({"type": kind.upper()}).type is kind


@pytest.mark.parametrize(
    ("field", "value"),
    [
        ("delta", "2"),
        ("delta", 0),
        ("delta", True),
        ("nat", 1),
        ("mapped", "host:1"),
        ("mapping", ["cone"]),
        ("port_range", [9, 1]),
        ("port_range", [1]),
        ("lifetime_s", float("nan")),
        ("unknown", {"udp": 1}),
        ("filtering", "endpoint-independent"),
    ],
)
def test_a_bad_or_contradictory_field_is_named(field, value):
    with pytest.raises(InputError, match=f"`{field}`|other fields"):
        profile_from_json({"type": "symmetric-f", field: value})


@pytest.mark.parametrize("data", [None, [], "open", {}, {"peers": 3}])
def test_other_json_is_not_a_profile(data):
    with pytest.raises(InputError, match="not a NAT profile"):
        profile_from_json(data)
