"""A certificate that is refused is refused for its true cause."""

import ssl
import subprocess

import pytest

from overlay_agent.nat.discovery.over_tcp import TcpSurvey
from overlay_agent.nat.stun_server.standalone import Tls
from overlay_agent.netcheck.stun_client import Pacer
from peers.address_text import STUNS_PORT
from planner.address import Address
from sims.network import open_internet
from tests.needs import need_program
from tests.overlay_agent.nat.discovery.kit import our_server


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    """A CA as plain `openssl req -x509` makes it, and a server's certificate from it."""
    folder, key = (
        tmp_path_factory.mktemp("certificates"),
        "-newkey ec -pkeyopt ec_paramgen_curve:P-256 -nodes",
    )
    for arguments in (
        "-subj /CN=ca -out ca.pem -keyout ca.key",
        "-subj /CN=stun -out stun.pem -keyout stun.key -CA ca.pem -CAkey ca.key "
        "-addext subjectAltName=DNS:stun.example -addext basicConstraints=CA:FALSE",
    ):
        line = [need_program("openssl"), *f"req -x509 {key} {arguments}".split()]
        subprocess.run(line, cwd=folder, check=True, capture_output=True)
    return folder


@pytest.mark.parametrize(
    ("ca", "name", "cause"),
    [
        (None, "stun.example", "--ca-file"),
        ("ca.pem", "stun.example", "keyUsage"),
        ("ca.pem", "x", "mismatch"),
    ],
)
async def test_only_an_unknown_issuer_is_answered_with_ca_file(autojump_clock, folder, ca, name, cause):
    serving = ssl.SSLContext(ssl.PROTOCOL_TLS_SERVER)
    serving.load_cert_chain(folder / "stun.pem", folder / "stun.key")
    trusting = ssl.create_default_context(cafile=ca and folder / ca)
    # The default from Python 3.13 on.
    trusting.verify_flags = ssl.VERIFY_X509_STRICT if cause == "keyUsage" else ssl.VERIFY_DEFAULT
    async with open_internet(1) as net, our_server(net, tls=Tls(serving)) as server:
        machine = net.machine()
        host = machine.start().host
        survey = TcpSurvey(
            host, machine.ip, tls=trusting, credentials=None, pacer=Pacer(host.clock), trace=None
        )
        reason = (await survey.run({Address(server, STUNS_PORT): name}, extras=False)).unknown["mapped"]
    assert cause in reason and ("--ca-file" in reason) is (ca is None)
