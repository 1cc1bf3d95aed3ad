"""What a live path shows about how far this node's UDP gets."""

import pytest

from overlay_agent.link.peer import Path
from planner.address import Address

HUB = "198.18.9.1"


@pytest.mark.parametrize(
    ("remote", "seen_as", "towards", "shown"),
    [
        ("198.18.2.1", "198.18.1.1", HUB, True),
        ("198.18.2.1", None, HUB, True),
        ("192.168.1.3", "192.168.1.2", HUB, False),
        ("192.168.1.3", "192.168.1.2", "192.168.1.9", True),
        # It turns at the router that both share.
        ("198.18.1.1", "198.18.1.1", HUB, False),
        ("198.18.1.1", "198.18.1.1", "198.18.1.1", True),
        ("2001:db8:1:2::9", "2001:db8:1:2::2", HUB, False),
        ("2001:db8:1:2::9", "2001:db8:1:2::2", "2001:db8:1:2::7", True),
        ("2001:db8:1:3::9", "2001:db8:1:2::2", HUB, True),
        ("127.0.0.1", "127.0.0.1", "127.0.0.2", True),
    ],
)
def test_a_path_to_a_neighbour_shows_nothing_of_the_way_out(remote, seen_as, towards, shown):
    path = Path(None, Address(remote, 4000), False, 0.0, observed=seen_as and Address(seen_as, 4000))
    assert path.shows_udp_towards(towards) is shown
    path.tcp = True
    assert not path.shows_udp_towards(towards)
