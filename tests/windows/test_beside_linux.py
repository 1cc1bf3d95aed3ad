"""A Windows machine behind a kernel NAT, with Linux machines on the other side."""

import json
import socket
import sys
from random import Random

import pytest

from sims.lab import LabNode, wait_until
from tests.lab.conftest import open_lab
from tests.lab.stun_programs import start_ours
from tests.loopback import TIMEOUT_S
from tests.windows.conftest import ROOT, finish, on_drive

pytestmark = pytest.mark.wine

# Smaller than the host's own link, so that only DF can find it.
PATH_MTU = 1400
# With what a stream in text mode would change, or end at.
DATA = b"\r\n\n\x1a\0" + Random(1).randbytes(4 * 2**20)
ECHO = """
import socket
server = socket.create_server(("127.0.0.1", 7))
print("listening", flush=True)
while True:
    with server.accept()[0] as connection:
        while data := connection.recv(65536):
            connection.sendall(data)
"""


@pytest.fixture(scope="module")
def wine_lab():
    with open_lab() as lab:
        yield lab


@pytest.fixture(scope="module")
def site(wine_lab):
    return wine_lab.site("port-restricted", mtu=PATH_MTU)


@pytest.fixture(scope="module")
def namespace(site):
    return site.host.namespace


def test_streams_cross_two_nats_both_ways_at_the_paths_mtu(windows, wine_lab):
    hub = LabNode(wine_lab, wine_lab.public_host("hub"))
    expose = ("--expose", "echo=127.0.0.1:7")
    linux = LabNode(wine_lab, wine_lab.site("port-restricted", name="linux"), *expose, join=hub.ticket())
    linux.machine.start(sys.executable, "-c", ECHO).wait_for_output("listening")
    assert windows.popen(*windows.python, "-c", ECHO).stdout.readline() == b"listening\r\n"
    windows.node("windows", "--join", hub.ticket(), *expose)
    linux.wait_until_settled()
    ping = windows.run("ping", "--state", "windows", "linux", "--until-direct", "--json")
    assert json.loads(ping.splitlines()[-1])["path"] == "direct"

    assert windows.run("pipe", "--state", "windows", "linux:echo", input=DATA) == DATA
    text = DATA.hex()[: 2**20]
    assert linux.cli("pipe", "windows:echo", input=text).stdout == text

    forward = windows.start("forward", "--state", "windows", "127.0.0.1:0", "linux:echo", "--json")
    port = int(json.loads(forward.stdout.readline())["listen"].rpartition(":")[2])
    with windows.namespace.socket(kind=socket.SOCK_STREAM) as local:
        local.settimeout(TIMEOUT_S)
        local.connect(("127.0.0.1", port))
        local.sendall(DATA[:1000])
        assert local.recv(1000, socket.MSG_WAITALL) == DATA[:1000]

    def measured():
        rows = windows.run("log", "--state", "windows", "--kind", "mtu", "--json").splitlines()
        return [row["evidence"]["path_mtu"] for row in map(json.loads, rows) if row["peer"] == "linux"]

    assert wait_until(measured, TIMEOUT_S, "the path's MTU") == [PATH_MTU]


def test_check_classifies_the_nat_and_finds_the_mtu(windows, wine_lab):
    """Not over TCP: Wine 8 lets no connection leave from a listener's port."""
    found = json.loads(windows.run("check", start_ours(wine_lab), "--all", "--json"))
    assert (found["type"], found["path_mtu"]) == ("port-restricted-cone", PATH_MTU)


def test_quic_runs_over_a_socket_that_a_birthday_search_punched(windows, wine_lab, tmp_path):
    example, stun = ROOT / "examples" / "punch_quic.py", start_ours(wine_lab)
    server = wine_lab.site("ps-random").host.start(sys.executable, example, tmp_path, "serve", stun)
    said = finish(windows.popen(*windows.python, on_drive(example), ".", "call", stun))
    assert said.endswith(b"by birthday.\r\nYou said: hello over QUIC\r\n")
    assert server.process.wait(TIMEOUT_S) == 0


def test_the_host_knows_its_address_and_gateway(windows, site):
    said = windows.script(
        "from overlay_agent.system import interfaces, native\n"
        "print(native.NATIVE.default_gateway(), *interfaces.live_ips())"
    )
    assert said.split() == [site.router.lan_ip, site.host.ip]
