"""A trial of the port holds only for the NAT that it was made behind."""

from types import SimpleNamespace

from overlay_agent.roles.reach import Reach
from planner.address import Address, Family
from planner.findings import narrow_filtering, unmeasured
from planner.profile import Dependence, NatType


def test_a_trial_ends_with_the_finding_on_the_filter_though_the_type_stays_unknown():
    unknown = unmeasured("one hub is too few")
    profiles = [narrow_filtering(unknown, [Dependence.INDEPENDENT])]
    sockets = SimpleNamespace(main={Family.IPV4: None})
    netcheck = SimpleNamespace(address=lambda _: Address("198.18.0.1", 4000), profile=lambda _: profiles[-1])
    reach = Reach(None, sockets, netcheck, ())
    reach.note_trial(reach.conditions, opened=True)
    assert (reach.nat, reach.opened) == (NatType.UNKNOWN, True)
    profiles.append(narrow_filtering(unknown, [Dependence.INDEPENDENT, Dependence.ADDRESS]))
    assert (reach.nat, reach.opened) == (NatType.UNKNOWN, None)
