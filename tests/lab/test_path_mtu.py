"""Path MTU and socket faults on real links."""

import json
import random
import string
from concurrent.futures import ThreadPoolExecutor

import pytest
import trio

from overlay_agent.base.sockets import Sent
from overlay_agent.nat.mtu.client import measure_path_mtu
from overlay_agent.nat.mtu.prober import Mechanism
from overlay_agent.system.host import open_system_host
from planner.address import Address
from sims.lab import OVERLAY_AGENT, LabNat, LabNode, start_supernodes, wait_until
from tests.lab.stun_programs import run_check, start_coturn, start_stund

pytestmark = pytest.mark.lab

LINKS = [(mtu, drop_icmp) for mtu in (1400, 1280, 1000) for drop_icmp in (False, True)]
BLACK_HOLE_ABOVE_900 = (
    "table ip hole { chain out { type filter hook forward priority -9; ip length > 900 drop; }; }"
)
LARGE_TEXT = "".join(random.Random(0).choices(string.ascii_letters, k=60_000))


def at_once(function, items):
    with ThreadPoolExecutor(len(items)) as pool:
        return list(pool.map(function, items))


def inside(machine, function):
    """Runs `await function(host)` on the real Host, in the machine's namespace."""

    async def main():
        async with open_system_host() as host:
            with trio.fail_after(60):
                return await function(host)

    with machine.namespace.entered():
        return trio.run(main)


def measure(site, ip, mechanism=Mechanism.CHECKSUMS):
    return inside(site.host, lambda host: measure_path_mtu(host, Address(ip, 3478), None, mechanism))


@pytest.fixture(scope="module")
def sites(module_lab):
    return [module_lab.site("port-restricted", mtu=mtu, drop_icmp=drop) for mtu, drop in LINKS]


@pytest.fixture(scope="module")
def server(module_lab):
    machine = module_lab.public_host(addresses=2, ip="dual")
    program = machine.start(*OVERLAY_AGENT, "stun-server", *(f"--listen={ip}" for ip in machine.ips))
    program.wait_for_output("Serving", timeout=60)
    return machine


def test_check_all_finds_each_links_mtu(server, sites):
    found = at_once(lambda site: run_check(site.host, "--all", server.ip), sites)
    assert [each["path_mtu"] for each in found] == [mtu for mtu, _ in LINKS]


@pytest.mark.parametrize("mechanism", [Mechanism.CHECKSUMS, Mechanism.SEQUENCE_NUMBERS, Mechanism.SIMPLE])
def test_each_mechanism_and_icmp_where_it_comes(server, sites, mechanism):
    found = at_once(lambda site: measure(site, server.ip, mechanism), sites)
    assert [(each.mtu, "ICMP" not in each.reason) for each in found] == LINKS
    assert all(mechanism in each.reason for each in found)


def test_servers_without_the_draft(module_lab, sites):
    others = start_coturn(module_lab), start_stund(module_lab)
    found = at_once(lambda pair: measure(*pair), [(site, ip) for ip in others for site in sites])
    assert [each.mtu for each in found] == [mtu for mtu, _ in LINKS] * 2


@pytest.mark.parametrize("drop_icmp", [False, True])
def test_df_is_set_in_both_families(module_lab, server, drop_icmp):
    site = module_lab.site("port-restricted", ip="dual", mtu=1350, drop_icmp=drop_icmp)
    for ip in (server.ipv6, server.ip, server.ipv6):  # by the third, the kernel remembers an MTU of its own
        finding = measure(site, ip)
        assert (finding.mtu, "ICMP" not in finding.reason) == (1348, drop_icmp)


def test_a_socket_outlives_refused_sends_and_expired_packets(module_lab, server):
    machine = module_lab.site("port-restricted").host
    machine.namespace.nft(
        "table ip own { chain out { type filter hook output priority 0; udp dport 9 drop; }; }"
    )
    machine.namespace.ip([f"route add unreachable {server.ips[1]}"])
    request = b"\0\1\0\0\x21\x12\xa4\x42" + bytes(12)

    async def scenario(host):
        send, replies = trio.open_memory_channel(10)
        udp = host.network.open_udp(Address("0.0.0.0", 0), lambda data, source: send.send_nowait(source))
        to = Address(server.ip, 3478)
        for udp.on_too_big in (None, pytest.fail):
            assert udp.send(request, Address(server.ip, 9)) is Sent.LOST
            assert udp.send(request, Address(server.ips[1], 3478)) is Sent.LOST
            assert udp.send(bytes(1473), to, df=True) is Sent.TOO_BIG
            assert [udp.send(request, to, ttl=ttl) for ttl in (1, 2, 3, None)] == [Sent.OK] * 4
            assert await replies.receive() == to
        return host.network.send_errors

    assert inside(machine, scenario) == {"EPERM": 2, "EHOSTUNREACH": 2}


def test_a_60_kb_message_arrives_and_the_node_sizes_its_path(lab):
    """The NATs drop fragments, so that nothing above a link's MTU can arrive by luck."""
    (home,) = start_supernodes(lab, 1)
    nat, ticket = LabNat("port-restricted", drop_fragments=True), home.ticket()
    sites = [lab.site(nat, mtu=mtu, drop_icmp=drop) for mtu, drop in LINKS]
    nodes = [LabNode(lab, site, join=ticket) for site in sites]

    def exchange(node):
        node.ask("status", wait_s=60)
        assert node.deliver(home, LARGE_TEXT, timeout=30)
        assert home.deliver(node, LARGE_TEXT, timeout=30)
        return wait_until(lambda: node.log("mtu"), 30, "the path's MTU", every=1)[0]["evidence"]["path_mtu"]

    assert at_once(exchange, nodes) == [mtu for mtu, _ in LINKS]
    assert json.loads(nodes[-1].cli("check", "--all", "--json").stdout)["path_mtu"] == LINKS[-1][0]

    # A virtual cable passes a batch of packets on as one, whose length the rule would judge.
    sites[0].host.namespace.ip(["link set eth0 gso_max_segs 1"])
    sites[0].router.namespace.nft(BLACK_HOLE_ABOVE_900)
    assert nodes[0].deliver(home, LARGE_TEXT[::-1], timeout=30)
    shrank = wait_until(lambda: nodes[0].log("mtu")[1:], 30, "the smaller MTU", every=1)[0]
    assert (shrank["outcome"], shrank["evidence"]["path_mtu"]) == ("shrank", 900)
    assert [node.status()["problems"] for node in (home, *nodes)] == [[]] * (len(nodes) + 1)
