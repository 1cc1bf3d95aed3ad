"""The invariants that hold from a minute after the last fault. Each is shown to hold, and to break."""

import pytest

import sims
from overlay_agent.netcheck import service
from sims.network import Internet, NatDevice
from sims.scenario.files import load_scenario
from tests.sims.worlds import hub_and


def broken(*events, nat="symmetric-f:random", hubs=1):
    events = [{"at": 30} | each for each in events]
    world = hub_and(2, nat, hubs=hubs, events=events, duration=170, invariants=True)
    return sims.simulate(world).summary["broken"]


def test_a_node_that_keeps_its_old_address_breaks_the_invariant_on_findings(monkeypatch):
    event = {"do": "renumber", "who": "peer-1"}
    assert broken(event) == []
    make_report = service.make_report

    def keep_the_first_address(observations, profiles, surroundings, before):
        first.setdefault(surroundings.local, {})
        seen = first[surroundings.local]
        stale = [
            each._replace(seen_as=each.seen_as and seen.setdefault(each.at, each.seen_as))
            for each in observations
        ]
        return make_report(stale, profiles, surroundings, before)

    first = {}
    monkeypatch.setattr(service, "make_report", keep_the_first_address)
    assert any("peer-1 held a false finding at 90 s: its address is not" in each for each in broken(event))


def test_a_nat_that_is_not_what_a_node_measured_breaks_the_invariant_on_findings(monkeypatch):
    event = {"do": "change-nat", "who": "peer-3", "to": "symmetric-f:random"}
    assert broken(event, nat="port-restricted-cone", hubs=3) == []
    # The truth changes and the packets' treatment does not, so the node has no cause to measure again.
    monkeypatch.setattr(NatDevice, "change", lambda router, model: setattr(router, "model", model))
    (breach,) = broken(event, nat="port-restricted-cone", hubs=3)
    assert "peer-3 held a false finding" in breach and "and not endpoint-independent" in breach


@pytest.mark.parametrize(("left_mbit", "breaches"), [(None, 0), (3, 0), (1, 1)])
def test_a_limit_that_outlasts_its_fault_breaks_the_invariant_on_the_flow(monkeypatch, left_mbit, breaches):
    def leave_a_limit(internet, machine, seconds):
        return lambda: internet.set_line(machine, uplink=left_mbit)

    monkeypatch.setattr(Internet, "add_delay", leave_a_limit)
    found = broken({"do": "add-delay", "who": "hubs", "latency": "75ms", "lasts": 1})
    assert len(found) == breaches and all("without the faults it gets 500." in each for each in found)


def test_a_line_that_is_thin_for_good_breaks_nothing():
    assert broken({"do": "change-line", "who": "hubs", "uplink": 1}) == []


def test_the_fault_search_has_stalls_spikes_and_shifts():
    events = [each for seed in range(10) for each in load_scenario("faults", {"seed": seed}).events]
    kinds = {(each.do, each.lasts is None) for each in events}
    assert kinds >= {("stall", False), ("add-delay", False), ("add-delay", True)}
