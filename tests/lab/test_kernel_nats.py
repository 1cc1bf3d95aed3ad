"""The lab's NATs do what their names say, judged with bare sockets and none of the node's code."""

import contextlib
import itertools
import os
import signal
import socket
import subprocess
import sys
import time
from pathlib import Path

import pytest

from planner.errors import InputError
from planner.profile import Dependence
from sims.lab import KINDS, LabNat, wait_until
from tests.lab.services import busy_neighbour

pytestmark = pytest.mark.lab

TRIES = itertools.count()
SILENCE_S = 0.1  # the kernel delivers within the sending call, so this is ample
IP_MTU_DISCOVER, IP_PMTUDISC_PROBE, IP_PMTUDISC_DO, IP_RECVERR = 10, 3, 2, 11


@pytest.fixture
def udp():
    with contextlib.ExitStack() as stack:

        def bind(machine, ip=None, port=0):
            ip = ip or machine.ip
            sock = stack.enter_context(
                machine.namespace.socket(socket.AF_INET6 if ":" in ip else socket.AF_INET)
            )
            sock.bind((ip, port))
            return sock

        yield bind


def passes(sender, receiver, to=None, size=1, wait=SILENCE_S):
    """The source that the receiver saw, or None."""
    # A router holds a packet while it waits for ARP, so one from an earlier try may still come.
    data = bytes([next(TRIES) % 256]) * size
    sender.sendto(data, to or receiver.getsockname())
    receiver.settimeout(wait)
    try:
        while (arrived := receiver.recvfrom(65535))[0] != data:
            pass
        return arrived[1][:2]
    except TimeoutError:
        return None


def mapped(sender, server):
    seen = passes(sender, server, wait=5)
    assert seen
    return seen


@pytest.fixture(scope="module")
def server(module_lab):
    return module_lab.public_host(addresses=2, ip="dual")


@pytest.mark.parametrize("kind", [*KINDS, "firewall"])
def test_each_kind_maps_filters_and_allocates_as_its_truth_says(module_lab, server, udp, kind):
    site = module_lab.site(kind)
    first, other_port, other_ip = udp(server), udp(server), udp(server, server.ips[1])

    inside = udp(site.host)
    outside = mapped(inside, first)
    assert outside[0] == site.public_ip
    assert passes(first, inside, outside)
    filtering = Dependence.ADDRESS_AND_PORT
    if passes(other_port, inside, outside):
        filtering = Dependence.INDEPENDENT if passes(other_ip, inside, outside) else Dependence.ADDRESS

    inside = udp(site.host)
    ports = [mapped(inside, target)[1] for target in (first, other_port, other_ip)]
    mapping = [Dependence.INDEPENDENT, Dependence.ADDRESS, Dependence.ADDRESS_AND_PORT][len(set(ports)) - 1]

    truth = site.router.nat.truth
    assert mapping == truth.mapping or (kind == "ps-random" and ports[0] != inside.getsockname()[1])
    assert filtering == truth.filtering
    sockets = [udp(site.host) for _ in range(5)]
    ports = [mapped(sock, first)[1] for sock in sockets]
    steps = {b - a for a, b in itertools.pairwise(ports)}
    assert (ports == [sock.getsockname()[1] for sock in sockets]) == (truth.allocation == "preserving")
    assert steps == {truth.delta} if truth.delta else len(steps) > 1


@pytest.mark.parametrize(("kind", "keeps_port"), [("port-restricted", True), ("linux-bare", False)])
def test_an_early_packet_takes_the_port_only_at_a_bare_router(module_lab, server, udp, kind, keeps_port):
    site = module_lab.site(kind)
    inside, peer = udp(site.host, port=4000), udp(server)
    assert not passes(peer, inside, (site.public_ip, 4000))
    assert (mapped(inside, peer)[1] == 4000) == keeps_port


def test_sequences_step_down_wrap_and_keep_the_first_port(module_lab, server, udp):
    site = module_lab.site(LabNat("ps-seq1", delta=-7, ports=(5000, 5014), preserve_first=True))
    inside = udp(site.host, port=4000)
    assert [mapped(inside, udp(server))[1] for _ in range(5)] == [4000, 5014, 5007, 5000, 5014]
    assert site.router.mappings_made() == 5


def test_random_ports_stay_in_their_block_and_a_pool_shows_both_addresses(module_lab, server, udp):
    site = module_lab.site(LabNat("ps-random", ports=(7000, 7511), pool=2))
    seen = [mapped(udp(site.host), udp(server, ip)) for ip in server.ips[:2] * 10]
    assert all(7000 <= port <= 7511 for _, port in seen)
    assert {ip for ip, _ in seen} == set(site.host.public_ips) and len(site.host.public_ips) == 2


@pytest.mark.parametrize(("nats", "hops"), [(1, 2), (1, 0), (2, 4)])
def test_a_low_ttl_expires_on_the_way(module_lab, server, udp, nats, hops):
    site = module_lab.site(*["port-restricted"] * nats, hops=hops)
    inside, outside = udp(site.host), udp(server)
    routers = nats + hops + 1
    inside.setsockopt(socket.IPPROTO_IP, socket.IP_TTL, routers)
    assert not passes(inside, outside)
    inside.setsockopt(socket.IPPROTO_IP, socket.IP_TTL, routers + 1)
    assert mapped(inside, outside)[0] == site.public_ip


def test_a_choosy_full_cone_changes_kind_and_loses_its_table(module_lab, server, udp):
    site = module_lab.site(LabNat("full-cone", admit_only=(server.ip,)))
    inside, known = udp(site.host), udp(server)
    outside = mapped(inside, known)
    assert passes(udp(server), inside, outside)
    assert not passes(udp(server, server.ips[1]), inside, outside)
    site.router.lose_table()
    assert not passes(known, inside, outside)
    site.router.become("port-restricted")
    assert mapped(inside, known) == outside
    assert not passes(udp(server), inside, outside)


def test_two_hosts_with_one_port_each_get_their_own_packets_and_can_hairpin(module_lab, server, udp):
    site = module_lab.site(LabNat("full-cone", hairpin=True))
    a, b, target = udp(site.host, port=4000), udp(site.add_host(), port=4000), udp(server)
    outside_a, outside_b = mapped(a, target), mapped(b, target)
    assert passes(udp(server), a, outside_a) and passes(udp(server), b, outside_b)
    assert passes(udp(site.host), b, outside_b)[0] == site.public_ip


def test_a_mapping_expires(module_lab, server, udp):
    site = module_lab.site(LabNat("full-cone", lifetime_s=1))
    inside, known = udp(site.host), udp(server)
    outside = mapped(inside, known)
    time.sleep(1.3)
    assert not passes(known, inside, outside)


def test_a_neighbour_takes_ports(module_lab, server, udp):
    site = module_lab.site("ps-seq1")
    with busy_neighbour(site, 50):
        wait_until(lambda: site.router.mappings_made() >= 5, 10, "the neighbour's mappings")
    assert mapped(udp(site.host), udp(server))[1] >= 20005


@pytest.mark.parametrize("drop_icmp", [False, True])
def test_a_narrow_link(module_lab, server, udp, drop_icmp):
    site = module_lab.site("port-restricted", mtu=1000, drop_icmp=drop_icmp)
    inside, outside = udp(site.host), udp(server)
    inside.setsockopt(socket.IPPROTO_IP, IP_MTU_DISCOVER, IP_PMTUDISC_DO)
    inside.setsockopt(socket.IPPROTO_IP, IP_RECVERR, 1)
    assert passes(inside, outside, size=972, wait=5)
    assert not passes(inside, outside, size=973)
    # The message itself is read, since some kernels keep no path MTU under 1,280 for a route.
    told = None
    with contextlib.suppress(BlockingIOError):
        ((_, _, error),) = inside.recvmsg(0, 200, socket.MSG_ERRQUEUE | socket.MSG_DONTWAIT)[1]
        told = int.from_bytes(error[8:12], sys.byteorder)
    assert told == (None if drop_icmp else 1000)


def test_fragments_can_be_dropped(module_lab, server, udp):
    for drop in (False, True):
        site = module_lab.site(LabNat("port-restricted", drop_fragments=drop))
        mapped(udp(site.host), udp(server))
        assert bool(passes(udp(site.host), udp(server), size=3000)) != drop


def test_blocking_and_cutting(module_lab, server, udp):
    site = module_lab.site(LabNat("port-restricted", block_udp=True))
    inside, outside = udp(site.host), udp(server)
    assert not passes(inside, outside)
    site.router.block_udp(False)
    for cut in (module_lab.cut_off(), module_lab.cut_between(site.host, server)):
        assert mapped(inside, outside)
        with cut:
            assert not passes(inside, outside)
    assert mapped(inside, outside)


@pytest.mark.parametrize("ip", ["dual", "ipv6"])
def test_ipv6_is_filtered_but_not_translated(module_lab, server, udp, ip):
    site = module_lab.site("ps-random", ip=ip)
    inside, outside = udp(site.host, site.host.ipv6), udp(server, server.ipv6)
    assert not passes(outside, inside)
    assert mapped(inside, outside) == inside.getsockname()[:2]
    assert passes(outside, inside)
    assert not passes(udp(server, server.ipv6), inside)
    assert len(site.host.ips) == (2 if ip == "dual" else 1)


def test_options_that_do_not_fit_the_kind_are_refused():
    with pytest.raises(InputError, match="cannot have delta=3"):
        LabNat("full-cone", delta=3)


def test_nothing_outlives_a_killed_lab(module_lab, tmp_path):
    script = (
        "import pathlib, sys, time; from sims.lab import Lab\n"
        "host = Lab(pathlib.Path(sys.argv[1])).site('full-cone').host\n"
        "print(host.start('sleep', 600).process.pid, flush=True); time.sleep(600)"
    )
    with subprocess.Popen([sys.executable, "-c", script, tmp_path], stdout=subprocess.PIPE) as owner:
        inside = Path(f"/proc/{int(owner.stdout.readline())}")
        wait_until(lambda: (inside / "comm").read_text() == "sleep\n", 10, "the program to start")
        assert os.readlink(inside / "ns/net") != os.readlink("/proc/self/ns/net")
        owner.send_signal(signal.SIGKILL)
    wait_until(lambda: not (inside / "ns/net").exists(), 10, "the program and its namespace to go")
