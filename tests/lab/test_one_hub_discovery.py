"""What one hub tells behind kernel NATs, and `stun-server` on a machine whose addresses change."""

import pytest

from planner.profile import DEPENDENCES
from planner.profile_json import profile_from_json
from sims.lab import OVERLAY_AGENT, HubPlace, LabNat, LabNode, start_hub, wait_until
from tests.lab.stun_programs import run_check

pytestmark = pytest.mark.lab

CONE, AS, PS = DEPENDENCES
# What is left of the mapping and of the filter, for a member that is alone with the hub.
KNOWABLE = {
    "restricted": (LabNat("restricted"), (CONE, AS), (CONE, AS)),
    "linux-bare": (LabNat("linux-bare"), (CONE, AS), (PS,)),
    "as-seq1": (LabNat("as-seq1"), (CONE, AS), (PS,)),
    "ps-seq2": (LabNat("ps-seq2"), (PS,), (PS,)),
}


@pytest.mark.parametrize(
    ("place", "kinds"),
    [(HubPlace.ONE_PORT, KNOWABLE), (HubPlace.FORWARDED, ["ps-seq2"]), (HubPlace.FULL_CONE, ["linux-bare"])],
    ids=["one-port", "forwarded", "full-cone"],
)
def test_one_hub_tells_all_that_it_can(lab, within, place, kinds):
    hub = start_hub(lab, place).node
    wait_until(
        lambda: hub.status()["nat"]["mapped"] or place is not HubPlace.FULL_CONE, 30, "the hub's address"
    )
    for kind in kinds:
        nat, *knowable = KNOWABLE[kind]
        node = LabNode(lab, lab.site(nat), join=hub.ticket(), role="client")

        def tested(node=node):
            profile = profile_from_json(node.status())
            return len(profile.possible_filterings) < len(DEPENDENCES) and profile

        found = within(5, f"findings behind {kind}", tested, node.started_at)
        assert [found.possible_mappings, found.possible_filterings] == knowable, kind
        assert (found.allocation, found.delta) == (nat.truth.allocation, nat.truth.delta)
        node.stop()


def test_a_member_that_answers_no_stranger_still_shows_a_filter_by_address(lab):
    ticket = start_hub(lab, HubPlace.ONE_PORT).node.ticket()
    phone = LabNode(lab, lab.site("ps-random"), join=ticket, role="client")
    wait_until(lambda: phone.status()["joined"], 30, "the partner to join")
    for kind, filtering in (("restricted", AS), ("full-cone", CONE)):
        node = LabNode(lab, lab.site(kind), join=ticket, role="client")

        def filterings(node=node):
            return profile_from_json(node.status()).possible_filterings

        wait_until(lambda: len(filterings()) == 1, 30, f"the filtering of {kind}")
        assert filterings() == (filtering,)
        node.stop()


def test_a_server_on_all_addresses_skips_dead_ones_and_takes_up_new_ones(lab):
    machine, client = lab.public_host(addresses=2), lab.site("port-restricted").host
    dead = ["link add dead type veth peer name other-end", "link set dead up"]
    machine.namespace.sysctl({"ipv6/conf/default/disable_ipv6": 0, "ipv6/conf/default/accept_dad": 1})
    machine.namespace.ip(
        [*dead, "address add 2001:db8:dead::1/64 dev dead", "address add 10.9.9.1/24 dev dead"]
    )
    assert "tentative" in machine.run("ip", "address", "show", "dev", "dead").stdout
    server = machine.start(*OVERLAY_AGENT, "stun-server", "--listen", ":3478")
    server.wait_for_output("Serving")
    assert "dead" not in server.output() and "10.9.9.1" not in server.output()
    # The client's filter lets a reply in only from the address that it asked.
    assert run_check(client, machine.ips[1])["nat"]
    machine.namespace.ip(["link set other-end up"])
    server.wait_for_output("2001:db8:dead::1")
    assert run_check(machine, "10.9.9.1")["udp"]
