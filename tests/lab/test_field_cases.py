"""What real networks did to paths and rates, behind kernel NATs and with one hub."""

import json
import select
import signal
import socket
import sys
import threading
import time
from contextlib import closing, contextmanager, suppress

import pytest
from attrs import evolve

from sims.lab import LabNat, LabNode, start_supernodes, wait_until
from sims.lab.lines import Line, shape, share_a_network
from tests.lab import vpn_program

pytestmark = pytest.mark.lab

LOOPBACK = "127.0.0.1"
SERVICE, FORWARD = 8000, 8001
VPN_IPS = "10.8.0.1", "10.8.0.2"
PATIENCE_S = 45
# These are so slow that the lines set a download's rate, and not a busy machine.
LINE, SLOW_VPN = Line(rtt_s=0.02, mbit=12), Line(rtt_s=0.002, mbit=3)
HALF_OF_THE_LINE = LINE.mbit * 1e6 / 8 / 2


@pytest.fixture(scope="module")
def hub(module_lab):
    return start_supernodes(module_lab, 1)[0]


@contextmanager
def members(lab, hub, alices_site, bobs_site, transport="tcp"):
    """Alice forwards a port to a service of Bob's."""
    join = {"join": hub.ticket(), "role": "client"}
    bob = LabNode(lab, bobs_site, f"--expose=it={SERVICE}/{transport}", **join)
    alice = LabNode(lab, alices_site, f"--forward={FORWARD}={bob.name}:it/{transport}", **join)
    try:
        for node in alice, bob:
            wait_until(lambda node=node: node.status()["homes"], PATIENCE_S, f"{node.name} to attach")
        yield alice, bob
    finally:
        for node in alice, bob:
            node.program.kill()


@contextmanager
def connection(alice, bob):
    """Both ends of one connection through the forward."""
    with bob.machine.namespace.entered():
        listener = socket.create_server((LOOPBACK, SERVICE))
    listener.settimeout(PATIENCE_S)
    with listener, alice.machine.namespace.socket(kind=socket.SOCK_STREAM) as near:
        near.connect((LOOPBACK, FORWARD))
        with listener.accept()[0] as far:
            for end in near, far:
                end.settimeout(PATIENCE_S)
            yield near, far


def seconds_to_carry(sender, receiver, size):
    began = time.monotonic()
    threading.Thread(target=sender.sendall, args=(bytes(size),), daemon=True).start()
    while size:
        data = receiver.recv(min(size, 1 << 20))
        assert data
        size -= len(data)
    return time.monotonic() - began


def row_of(node, other):
    return next(row for row in node.replies("peers") if row["name"] == other.name)


def test_the_tcp_fallback_carries_streams_over_an_mtu_of_1492_without_icmp(module_lab, hub):
    narrow = module_lab.site(LabNat("port-restricted", block_udp=True), mtu=1492, drop_icmp=True)
    with (
        members(module_lab, hub, narrow, module_lab.site("port-restricted")) as (alice, bob),
        connection(alice, bob) as (near, far),
    ):
        assert row_of(alice, hub)["transport"] == "tcp"
        seconds_to_carry(near, far, 500_000)
        seconds_to_carry(far, near, 500_000)


def test_a_vpn_through_a_udp_forward_is_not_taken_for_a_path(module_lab, hub):
    sites = module_lab.site("ps-random"), module_lab.site("ps-random")
    for site, ip, end in zip(sites, VPN_IPS, (("connect", FORWARD), ("listen", SERVICE)), strict=True):
        site.host.start(sys.executable, "-I", "-S", vpn_program.__file__, *end).wait_for_output("ready")
        device = vpn_program.DEVICE
        site.host.namespace.ip([f"address add {ip}/24 dev {device}", f"link set {device} mtu 1400 up"])
    with (
        members(module_lab, hub, *sites, "udp") as (alice, bob),
        closing(alice.machine.namespace.socket()) as pinger,
        closing(bob.machine.namespace.socket()) as echo,
    ):
        echo.bind((VPN_IPS[1], 7))

        def ping():
            for each in pinger, echo:
                each.settimeout(2)
            with suppress(TimeoutError):
                pinger.sendto(bytes(56), (VPN_IPS[1], 7))
                echo.sendto(*echo.recvfrom(99))
                return pinger.recv(99)

        def into_the_vpn():
            listing = alice.machine.run("ip", "-json", "-stats", "link", "show", device, check=True).stdout
            return json.loads(listing)[0]["stats64"]["tx"]

        wait_until(ping, PATIENCE_S, "the VPN to come up")
        pings, began = 0, time.monotonic()
        while time.monotonic() < began + 6:
            assert ping()
            pings += 1
            time.sleep(0.1)
        assert [row_of(alice, bob)["path"], row_of(bob, alice)["path"]] == ["relayed"] * 2
        # The nodes did try its addresses, and that cost little.
        sent = into_the_vpn()
        assert sent["packets"] > pings + 1 and sent["bytes"] < 30_000


def download_reaches(bytes_per_s, sender, receiver, within_s):
    """Whether one second of an endless download brings that much, before the time is up."""

    def pour():
        with suppress(OSError):
            while True:
                sender.sendall(bytes(65536))

    threading.Thread(target=pour, daemon=True).start()
    deadline, rates = time.monotonic() + within_s, []
    while (began := time.monotonic()) < deadline and max(rates, default=0) < bytes_per_s:
        count = 0
        while time.monotonic() < began + 1:
            count += len(receiver.recv(1 << 20))
        rates.append(round(count / (time.monotonic() - began)))
    print("Bytes in each second:", rates)
    return max(rates) >= bytes_per_s


def test_a_download_takes_the_faster_path_though_a_vpn_has_the_shorter_round_trip(module_lab, hub):
    sites = module_lab.site("port-restricted"), module_lab.site("port-restricted")
    shape(module_lab, sites[0], LINE)
    share_a_network(sites[0].host, sites[1].host, VPN_IPS, SLOW_VPN)
    with members(module_lab, hub, *sites) as (alice, bob), connection(alice, bob) as (near, far):
        assert alice.ping(bob, PATIENCE_S, until_direct=True)["path"] == "direct"
        # Private addresses are tried after the punch. An idle pair may well move into the VPN.
        time.sleep(2)
        assert download_reaches(HALF_OF_THE_LINE, far, near, within_s=10)
        assert row_of(alice, bob)["path"] == "direct"


@pytest.mark.parametrize("fault", ["stall", "delay"])
def test_a_download_has_its_rate_within_seconds_after_its_relay_was_late(lab, fault):
    (hub,) = start_supernodes(lab, 1)
    line = shape(lab, hub.machine, LINE)
    with (
        members(lab, hub, lab.site("ps-random"), lab.site("ps-random")) as (alice, bob),
        connection(alice, bob) as (near, far),
    ):

        def relay_40_kb_a_second(seconds):
            began = time.monotonic()
            for step in range(1, 40 * seconds + 1):
                far.sendall(bytes(1000))
                time.sleep(max(0, began + step / 40 - time.monotonic()))
                while select.select([near], [], [], 0)[0]:
                    assert near.recv(1 << 20)

        relay_40_kb_a_second(3)
        if fault == "stall":
            hub.program.process.send_signal(signal.SIGSTOP)
            relay_40_kb_a_second(1)
            hub.program.process.send_signal(signal.SIGCONT)
        else:
            line.change(evolve(LINE, rtt_s=LINE.rtt_s + 2 * 0.075))
            relay_40_kb_a_second(1)
            line.change(LINE)
        relay_40_kb_a_second(1)
        assert download_reaches(HALF_OF_THE_LINE, far, near, within_s=7)
        assert row_of(alice, bob)["path"] == "relayed"
