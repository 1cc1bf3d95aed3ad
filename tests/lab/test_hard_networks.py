"""Whole nodes on hard networks: UDP blocked, a proxy, one address family, a router that maps ports."""

import socket
import time
from concurrent.futures import ThreadPoolExecutor

import pytest

from sims.lab import KINDS, OVERLAY_AGENT, LabNat, LabNode, rules, start_supernodes, wait_until
from tests.lab.services import MAPPING_PROTOCOLS, start_miniupnpd, start_tinyproxy
from tests.needs import need_program

pytestmark = pytest.mark.lab

SERVICE_PORT, FORWARD_PORT = 8000, 8001
PATIENCE_S = 30


@pytest.fixture(scope="module")
def join(module_lab):
    ticket = start_supernodes(module_lab, ip="dual")[0].ticket()

    def start(site, *flags, role="client", **options):
        return LabNode(module_lab, site, *flags, join=ticket, role=role, **options)

    return start


@pytest.fixture(scope="module")
def each_kind(module_lab, join):
    nodes = {kind: join(module_lab.site(kind)) for kind in KINDS}
    for node in nodes.values():
        node.wait_until_settled()
    return nodes


def assert_serves_a_forward(server, client):
    def connect():
        near = client.machine.namespace.socket(kind=socket.SOCK_STREAM)
        return near if near.connect_ex(("127.0.0.1", FORWARD_PORT)) == 0 else near.close()

    with server.machine.namespace.entered():
        service = socket.create_server(("127.0.0.1", SERVICE_PORT))
    target = f"{server.name}:web"
    forward = client.machine.start(*OVERLAY_AGENT, "forward", "--state", client.state, FORWARD_PORT, target)
    service.settimeout(PATIENCE_S)
    page = bytes(range(256)) * 4000
    with service, wait_until(connect, PATIENCE_S, "the forward") as near, ThreadPoolExecutor(1) as pool:
        near.settimeout(PATIENCE_S)
        near.sendall(b"?")
        with service.accept()[0] as far, near.makefile("rb") as incoming:
            far.settimeout(PATIENCE_S)
            assert far.recv(1) == b"?"
            pool.submit(far.sendall, page)
            assert incoming.read(len(page)) == page
    forward.stop()


@pytest.mark.parametrize("way", ["tcp", "proxy"])
def test_a_node_without_udp_joins_talks_serves_and_returns_to_udp(module_lab, join, each_kind, within, way):
    site = module_lab.site(LabNat("port-restricted", block_udp=True, block_all=way == "proxy"), name=way)
    env = {}
    if way == "proxy":
        need_program("tinyproxy")
        env["HTTPS_PROXY"] = start_tinyproxy(module_lab, site, login=("user", "secret"))
    node = join(site, "--expose", f"web=127.0.0.1:{SERVICE_PORT}", env=env)
    within(10, f"joining with UDP blocked, by {way}", lambda: node.status()["joined"], node.started_at)
    for peer in each_kind.values():
        assert node.deliver(peer, f"From {way}.") and peer.deliver(node, f"To {way}."), peer.name
    peer = each_kind["port-restricted"]
    assert_serves_a_forward(node, peer)
    assert node.wait_until_settled()["nat"]["type"] == "udp-blocked"
    assert node.ping(peer)["path"] == "relayed"

    site.router.block_udp(False)
    within(
        120, f"a direct path once UDP is allowed, after {way}", lambda: node.ping(peer)["path"] == "direct"
    )
    with module_lab.cut_off():
        assert node.ping(peer)["path"] == "direct"
    assert node.status()["problems"] == []


def test_an_ipv4_only_and_an_ipv6_only_node_talk_through_a_supernode(module_lab, join, each_kind):
    old, new = each_kind["port-restricted"], join(module_lab.site("port-restricted", ip="ipv6", name="six"))
    assert new.wait_until_settled()["nat"]["type"] == "firewall"
    assert old.deliver(new, "Over 4, then 6.") and new.deliver(old, "Over 6, then 4.")
    assert old.ping(new)["path"] == "relayed"


def outcomes(node):
    return [row["outcome"] for row in node.log("port-mapping")]


@pytest.mark.parametrize("protocol", MAPPING_PROTOCOLS)
def test_a_mapped_port_lets_one_random_nat_reach_another(module_lab, join, each_kind, protocol):
    need_program("miniupnpd")
    site = module_lab.site("ps-random", mappable=True, name=protocol)
    start_miniupnpd(module_lab, site, protocol)
    node, caller = join(site, "--port-mapping"), each_kind["ps-random"]
    node.wait_until_settled()
    reply = caller.ping(node, PATIENCE_S, until_direct=True)
    assert reply["path"] == "direct" and reply["address"].startswith(site.public_ip), reply
    with module_lab.cut_off():
        assert caller.ping(node)["path"] == "direct"

    assert "dnat" in site.router.namespace.nft("list table inet miniupnpd")
    assert node.stop() == 0
    assert "dnat" not in site.router.namespace.nft("list table inet miniupnpd")
    assert outcomes(node) == ["mapped", "confirmed", "removed"]
    assert node.log("port-mapping")[0]["evidence"]["protocol"] == protocol


@pytest.mark.parametrize("router_knows", [True, False])
def test_behind_a_second_nat_no_false_address_is_advertised(module_lab, join, each_kind, router_knows):
    """A router whose outside address looks public grants the mapping in good faith. Only peers can tell."""
    need_program("miniupnpd")
    site = module_lab.site("ps-random", "ps-random", mappable=not router_knows, name="stacked")
    start_miniupnpd(module_lab, site)
    node, caller = join(site, "--port-mapping", role="auto"), each_kind["ps-random"]
    node.wait_until_settled()
    expected = ["unavailable"] if router_knows else ["mapped", "unconfirmed"]
    wait_until(lambda: outcomes(node) == expected, PATIENCE_S, f"the log to say {expected}", every=1)

    # Were the router's address advertised, the caller would try it.
    false_ip = site.router.wan_ips[0]
    watch = rules.chain("out", "filter", "output", 0, [f"ip daddr {false_ip} counter name tried"])
    caller.machine.namespace.nft(rules.replace_table("ip watch", "counter tried {}", watch))
    assert caller.deliver(node, "By relay.")
    time.sleep(1)
    assert caller.ping(node)["path"] == "relayed"
    assert "packets 0 " in caller.machine.namespace.nft("list counter ip watch tried")
    assert node.status()["role"] == "client"
