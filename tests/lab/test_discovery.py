"""`check` and the node's own discovery behind kernel NATs, against real STUN servers and against peers."""

import json
from concurrent.futures import ThreadPoolExecutor

import pytest
import trio

from overlay_agent.nat.discovery.discover import Options, discover
from overlay_agent.system.host import open_system_host
from peers.address_text import parse_address
from planner.profile import NatType
from planner.profile_json import profile_from_json
from sims.lab import KINDS, LabNat, LabNode, start_supernodes, wait_until
from tests.lab.stun_programs import run_check, start_coturn, start_ours, start_stund
from tests.needs import need_program
from tests.overlay_agent.nat.discovery.kit import PORT, verdict

pytestmark = pytest.mark.lab

ODD_NATS = [
    LabNat("firewall"),
    LabNat("ps-seq1", delta=-3),
    LabNat("ps-seq2", ports=(30000, 30023)),
    LabNat("ps-seq1", preserve_first=True),
    LabNat("ps-random", ports=(40000, 40511)),
    LabNat("ps-random", pool=2),
]


@pytest.fixture(scope="module")
def certificate(module_lab):
    cert, key = module_lab.directory / "cert.pem", module_lab.directory / "key.pem"
    names = ",".join(f"IP:198.51.100.{host}" for host in range(1, 100))
    module_lab.public_host().run(
        *(need_program("openssl"), "req", "-x509", "-newkey", "rsa:2048", "-nodes", "-subj", "/CN=lab"),
        *("-addext", f"subjectAltName={names}", "-out", cert, "-keyout", key),
        check=True,
    )
    return cert, key


@pytest.fixture(scope="module")
def servers(module_lab, certificate):
    cert, key = certificate
    return {
        "coturn": start_coturn(module_lab, f"--cert={cert}", f"--pkey={key}"),
        "ours": start_ours(module_lab, f"--tls-cert={cert}", f"--tls-key={key}"),
        "stund": start_stund(module_lab),
    }


@pytest.fixture(scope="module")
def supernodes(module_lab):
    return start_supernodes(module_lab, flags=("--listen", ":4000"))


def found_from(machine, server, **options):
    """What `check` runs, without the start of an interpreter."""

    async def run():
        async with open_system_host() as host:
            return (await discover(host, [parse_address(server, PORT)], Options(**options)))[0].profile

    with machine.namespace.entered():
        return trio.run(run)


def at_once(function, items):
    with ThreadPoolExecutor(len(items)) as pool:
        return list(pool.map(function, items))


@pytest.mark.parametrize("kind", KINDS)
def test_every_server_gives_the_same_right_answer(module_lab, servers, supernodes, kind):
    site = module_lab.site(kind)
    pair, outsider = supernodes[0].status()["stun"], module_lab.public_host()
    wait_until(lambda: found_from(outsider, pair).type is NatType.OPEN, 20, "a standing partner")
    for name, server in {**servers, "supernodes": pair}.items():
        profile = found_from(site.host, server)
        assert verdict(profile) == verdict(site.router.nat.truth), name
        assert profile.mapped.ip == site.public_ip


@pytest.mark.parametrize("kind", KINDS)
def test_a_node_knows_its_nat_within_ten_seconds_from_peers_alone(module_lab, supernodes, within, kind):
    site = module_lab.site(kind)
    node = LabNode(module_lab, site, join=supernodes[0].ticket(), role="client")
    within(10, f"a verdict behind {kind}", lambda: node.status()["nat"]["type"] != "unknown", node.started_at)
    asked = json.loads(node.cli("check", "--json").stdout)
    for answer in (node.status(), asked):
        assert verdict(profile_from_json(answer)) == verdict(site.router.nat.truth)
    node.stop()


def test_rarer_allocations(module_lab, servers):
    sites = [module_lab.site(nat) for nat in ODD_NATS]
    profiles = at_once(lambda site: found_from(site.host, servers["coturn"]), sites)
    assert [verdict(each) for each in profiles] == [verdict(nat.truth) for nat in ODD_NATS]
    low, high = profiles[-2].port_range
    assert 40000 <= low < high <= 40511 and high - low > 256


@pytest.mark.parametrize("server", ["coturn", "ours"])
def test_hairpinning_fragments_and_the_alg(module_lab, servers, server):
    nats = [LabNat("port-restricted", hairpin=True), LabNat("port-restricted", drop_fragments=True)]
    found = at_once(
        lambda site: run_check(site.host, servers[server], "--all"), [*map(module_lab.site, nats)]
    )
    assert [(each["hairpin"], each["fragments"], each["alg"]) for each in found] == [
        (True, True, False),
        (False, False, False),
    ]


@pytest.mark.parametrize("server", ["coturn", "ours"])
def test_tcp_and_tls(module_lab, servers, certificate, server):
    site = module_lab.site("port-restricted")
    for uri in (f"stun:{servers[server]}?transport=tcp", f"stuns:{servers[server]}"):
        profile = found_from(site.host, uri, ca_file=certificate[0])
        assert (profile.nat, profile.mapping) == (True, "endpoint-independent"), profile.unknown
    assert "--ca-file" in found_from(site.host, f"stuns:{servers[server]}").unknown["mapped"]


def test_long_term_credentials_against_coturn(module_lab):
    server = start_coturn(module_lab, "--no-tls", "--secure-stun", "-a", "--realm=lab", "--user=ann:secret")
    found = run_check(module_lab.site("restricted").host, server, "--user=ann", "--password=secret")
    assert found["type"] == "restricted-cone", found["unknown"]


def test_the_lifetime_of_a_conntrack_entry(module_lab, servers):
    """benchmarks/check_lifetime.py adds 20 and 45 s."""
    sites = [
        (module_lab.site(LabNat("port-restricted", lifetime_s=8)), server) for server in servers.values()
    ]
    for profile in at_once(lambda each: found_from(each[0].host, each[1], lifetime=True), sites):
        assert 7 <= profile.lifetime_s <= 9 and profile.inbound_refreshes
