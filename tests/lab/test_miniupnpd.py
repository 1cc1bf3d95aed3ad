"""The port-mapping service, alone, against the real miniupnpd."""

import contextlib
import socket

import pytest
import trio

from overlay_agent.base.decisions import Recorder
from overlay_agent.nat.port_mapping import PortMapping, PortMappingSettings
from overlay_agent.system.host import open_system_host
from planner.address import Address
from sims.lab import rules
from tests.lab.services import MAPPING_PROTOCOLS, start_miniupnpd
from tests.needs import need_program

pytestmark = pytest.mark.lab

PORT = 4000


@contextlib.asynccontextmanager
async def mapping():
    """Runs the service, and gives a channel of its claims."""
    send, claims = trio.open_memory_channel(10)
    async with open_system_host() as host, trio.open_nursery() as nursery:
        recorder = Recorder(b"id", "node", host.clock.wall)
        settings = PortMappingSettings(check_interval_s=2)
        service = PortMapping(host, recorder, lambda: Address("0.0.0.0", PORT), send.send_nowait, settings)
        nursery.start_soon(service.run)
        with trio.fail_after(40):
            yield claims
        nursery.cancel_scope.cancel()


def reaches(stranger, site, external):
    with site.host.namespace.socket() as inside, stranger.namespace.socket(socket.AF_INET) as outside:
        inside.bind(("", PORT))
        inside.settimeout(0.3)
        outside.sendto(b"hello", external)
        with contextlib.suppress(TimeoutError):
            return inside.recv(10) == b"hello"
    return False


@pytest.mark.parametrize("protocol", MAPPING_PROTOCOLS)
def test_a_mapping_lets_strangers_in_outlives_a_restart_and_goes_on_exit(lab, protocol):
    need_program("miniupnpd")
    site, stranger = lab.site("ps-random", mappable=True), lab.public_host()
    daemon, external = start_miniupnpd(lab, site, protocol), Address(site.public_ip, PORT)
    assert not reaches(stranger, site, external)

    async def scenario():
        async with mapping() as claims:
            claim = await claims.receive()
            assert (claim.external, claim.protocol) == (external, protocol)
            assert reaches(stranger, site, external)
            if protocol != "upnp":
                await trio.sleep(4)  # the RFCs allow the epoch an error that hides an earlier restart
            daemon.kill()
            start_miniupnpd(lab, site, protocol)
            assert not reaches(stranger, site, external)
            assert "had lost its mappings" in (await claims.receive()).reason
            assert reaches(stranger, site, external)

    with site.host.namespace.entered():
        trio.run(scenario)
    assert not reaches(stranger, site, external)


def test_behind_a_second_nat_there_is_no_claim(lab):
    need_program("miniupnpd")
    site = lab.site("ps-random", "port-restricted")
    start_miniupnpd(lab, site)

    async def first_claim():
        async with mapping() as claims:
            return await claims.receive()

    with site.host.namespace.entered():
        claim = trio.run(first_claim)
    assert claim.external is None and "another NAT" in claim.reason


def test_a_router_that_hears_only_multicast_searches_is_found(lab):
    need_program("miniupnpd")
    site = lab.site("ps-random", mappable=True)
    start_miniupnpd(lab, site, "upnp")
    deaf = rules.chain(
        "searches", "filter", "input", 0, [f"ip daddr {site.router.lan_ip} udp dport 1900 drop"]
    )
    site.router.namespace.nft(rules.replace_table("inet deaf", deaf))

    async def first_claim():
        async with mapping() as claims:
            return await claims.receive()

    with site.host.namespace.entered():
        assert trio.run(first_claim).external == (site.public_ip, PORT)
