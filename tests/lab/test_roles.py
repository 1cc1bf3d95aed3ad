"""Who becomes a supernode behind kernel NATs, and who steps down."""

import pytest

from sims.lab import KINDS, PUBLIC_NETWORK, LabNat, LabNode, start_supernodes, wait_until
from tests.lab.thin_relays import ThinRelays

pytestmark = pytest.mark.lab


def roles_of(node):
    return [row["outcome"] for row in node.log("role")]


def test_only_a_full_cone_that_lets_peers_in_is_promoted_and_it_steps_down_when_its_nat_closes(lab, within):
    ticket = start_supernodes(lab)[0].ticket()
    others = [LabNode(lab, lab.site(kind), join=ticket) for kind in KINDS if kind != "full-cone"]
    for node in others:
        node.wait_until_settled()

    # Discovery's probes come from the three public nodes; the other members are turned away.
    choosy = LabNode(
        lab, lab.site(LabNat("full-cone", admit_only=(PUBLIC_NETWORK,)), name="choosy"), join=ticket
    )
    assert choosy.wait_until_settled()["nat"]["type"] == "full-cone"
    site = lab.site("full-cone")
    cone = LabNode(lab, site, join=ticket)
    within(60, "a full cone's promotion", lambda: cone.status()["role"] == "supernode", cone.started_at)

    site.router.become("port-restricted")
    within(120, "its stepping down once it is port-restricted", lambda: cone.status()["role"] != "supernode")
    assert others[0].deliver(cone, "Still there?", timeout=30)

    wait_until(lambda: choosy.status()["direct"]["attempts"] >= 8, 60, "the members' votes")
    rates = [row["evidence"].get("rate") for row in choosy.log("role")]
    assert any(rate is not None and 0 < rate < 0.5 for rate in rates)
    for node in [choosy, *others]:
        assert "supernode" not in roles_of(node), node.name


def test_a_relayed_pair_leaves_a_thin_supernode_for_a_fast_one(lab):
    relays = ThinRelays(lab, 1)
    sender, receiver = relays.new_pair()
    thin_only = relays.flood(sender, receiver, mbit=4, seconds=6)
    assert 0 < sum(thin_only.mbit) < 2 * 6

    def finds_its_line():
        relays.flood(sender, receiver, mbit=4, seconds=3)
        return relays.supernodes[0].status()["role_evidence"]["line_bytes_per_s"]

    wait_until(finds_its_line, 60, "the thin supernode to notice that its line fills")
    fast = relays.add_fast()
    wait_until(
        lambda: relays.flood(sender, receiver, mbit=4, seconds=6).mbit[-1] > 3, 60, "the fast relay's rate"
    )
    assert sender.ping(receiver)["via"] == fast.name
