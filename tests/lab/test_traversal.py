"""Punching through kernel NATs that are busy, odd, stacked or forgetful. The 36 plain pairs are `lab`'s."""

import time
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack
from itertools import product

import pytest

from planner import Dependence
from sims.lab import LabNat
from sims.lab.nodes import LabNode, start_supernodes
from tests.lab.services import busy_neighbour

pytestmark = pytest.mark.lab

PATIENCE_S = 60


@pytest.fixture(scope="module")
def join(module_lab):
    """Starts a client on each site or machine. They stop with the test, to spare two cores."""
    # A pool shows only if a node's two helpers see different addresses, as these two always do.
    ticket = start_supernodes(module_lab, 2, ip="dual")[0].ticket()

    def join(*places):
        nodes = [LabNode(module_lab, place, join=ticket, role="client") for place in places]
        join.started += nodes
        for node in nodes:
            node.wait_until_settled()
        return nodes

    join.started = []
    return join


@pytest.fixture(autouse=True)
def stop_clients(join):
    yield
    nodes, join.started = join.started, []
    problems = [node.status()["problems"] for node in nodes]
    with ThreadPoolExecutor(max(1, len(nodes))) as pool:
        list(pool.map(LabNode.stop, nodes))
    assert not any(problems)


def punch_all(lab, pairs):
    """All at once. Returns each pair's ping, once it has been repeated with the public hosts unplugged."""
    with ThreadPoolExecutor(len(pairs)) as pool:
        pings = list(pool.map(lambda pair: pair[0].ping(pair[1], PATIENCE_S, until_direct=True), pairs))
        with lab.cut_off():
            proofs = list(pool.map(lambda pair: pair[0].ping(pair[1])["path"], pairs))
    shut = [(a.name, b.name, ping["reason"]) for (a, b), ping in zip(pairs, pings, strict=True)]
    assert [each for each, path in zip(shut, proofs, strict=True) if path != "direct"] == []
    return pings


def test_predictions_hold_while_other_hosts_take_five_ports_a_second(module_lab, join):
    busy = [module_lab.site(kind) for kind in ("as-seq1", "ps-seq1", "ps-seq2") * 2]
    with ExitStack() as neighbours:
        for site in busy:
            neighbours.enter_context(busy_neighbour(site, 5))
        nodes = join(*busy, module_lab.site("port-restricted"), module_lab.site("linux-bare"))
        pairs = [*product(nodes[:3], nodes[3:]), *product(nodes[6:], nodes[3:6])]
        assert {ping["method"] for ping in punch_all(module_lab, pairs)} == {"prediction"}


def test_nothing_depends_on_the_step_the_ports_or_the_hops(module_lab, join):
    site = module_lab.site
    downwards, far, stacked, keeper, block, near, near_bare = join(
        site(LabNat("ps-seq1", delta=-3, ports=(41000, 46999))),
        site(LabNat("as-seq1", delta=17, ports=(5000, 35000)), hops=6),
        site("port-restricted", "port-restricted", "port-restricted", LabNat("ps-seq1", delta=5)),
        site(LabNat("ps-seq1", preserve_first=True)),
        site("port-restricted", LabNat("ps-random", ports=(30000, 32047))),
        site("linux-bare", hops=1),
        site("linux-bare", hops=1),
    )
    predicted = [(downwards, far), (stacked, downwards), (far, stacked), (keeper, stacked), (near, keeper)]
    pings = punch_all(module_lab, [*predicted, (block, far), (near_bare, block), (near, near_bare)])
    assert [ping["method"] for ping in pings] == ["prediction"] * 5 + ["birthday"] * 2 + ["invitation"]


def test_one_lan_an_address_pool_and_ipv6(module_lab, join):
    home = module_lab.site("ps-random")
    neighbour = home.add_host()
    dual = [module_lab.site(kind, ip="dual") for kind in ("ps-random", "ps-seq1", "ps-seq2", "ps-random")]
    others = [module_lab.site(nat) for nat in (LabNat("ps-seq1", pool=2), "restricted", "port-restricted")]
    alice, bob, random, *beyond_ipv4, pooled, lenient, strict = join(home, neighbour, *dual, *others)

    pairs = [(alice, bob), (lenient, pooled), (strict, pooled), *((random, node) for node in beyond_ipv4)]
    on_the_lan, _, _, *over_ipv6 = punch_all(module_lab, pairs)
    assert on_the_lan["address"].startswith(f"{neighbour.ip}:")
    assert all(ping["address"].startswith("[") for ping in over_ipv6)


def test_a_random_port_that_holds_still_is_found_through_a_lenient_filter(module_lab, join):
    by_address = Dependence.ADDRESS
    nats = [
        LabNat("ps-random", mapping=by_address, filtering=by_address),
        "ps-seq1",
        LabNat("ps-random", mapping=by_address),
        LabNat("ps-seq2", filtering=by_address),
        LabNat("ps-random", filtering=Dependence.INDEPENDENT),
    ]
    nodes = b_random, f_counted, c_random, e_counted, d_random = join(*map(module_lab.site, nats))
    assert [node.status()["nat"]["type"][-1] for node in nodes] == list("bfced")
    punch_all(module_lab, [(f_counted, b_random), (c_random, e_counted), (d_random, c_random)])
    opened = [
        row for node in (b_random, c_random) for row in node.log("traversal") if row["outcome"] == "direct"
    ]
    assert [row["evidence"]["technique"] for row in opened] == ["birthday", "scout", "scout"]


def test_paths_heal_after_a_nat_loses_its_table_or_changes_its_kind(module_lab, join, record_property):
    # The NAT that is hit, what it becomes, the other side's, and whether the one that is hit sends.
    cases = [
        ("linux-bare", None, "linux-bare", True),
        ("ps-seq1", None, "ps-seq2", False),
        ("port-restricted", "ps-seq2", "linux-bare", True),
        ("as-seq1", "ps-random", "port-restricted", False),
    ]
    sites = [module_lab.site(kind) for kind, *_ in cases]
    nodes = join(*sites, *(module_lab.site(other) for _, _, other, _ in cases))
    pairs = [
        (hit, other) if sends else (other, hit)
        for hit, other, (*_, sends) in zip(nodes, nodes[len(cases) :], cases, strict=False)
    ]
    punch_all(module_lab, pairs)

    def hit_and_time(site, case, pair):
        site.router.become(case[1]) if case[1] else site.router.lose_table()
        began = time.monotonic()
        assert pair[0].deliver(pair[1], "still there?", PATIENCE_S)
        flowing = time.monotonic() - began
        assert pair[0].ping(pair[1], PATIENCE_S, until_direct=True)["path"] == "direct"
        return flowing, time.monotonic() - began

    with ThreadPoolExecutor(len(cases)) as pool:
        seconds = list(pool.map(hit_and_time, sites, cases, pairs))
    for (kind, becomes, _, sends), (flowing, direct) in zip(cases, seconds, strict=True):
        fault = f"{kind} becomes {becomes}" if becomes else f"{kind} loses its table"
        record_property("deadline", (f"messages flow after {fault}", flowing, 10 if sends else 30))
        record_property("deadline", (f"the path is direct after {fault}", direct, 60))
