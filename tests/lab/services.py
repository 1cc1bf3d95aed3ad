"""Other people's programs that run at a site: a port-mapping daemon, a proxy and a busy neighbour."""

import contextlib
import socket
import threading
import time
from collections.abc import Iterator

from sims.lab import rules
from sims.lab.lab import Lab
from sims.lab.namespace import Program
from sims.lab.site import Site

PROXY_PORT = 8888
MAPPING_PROTOCOLS = ("pcp", "nat-pmp", "upnp")
_VERSIONS = {"pcp": 2, "nat-pmp": 0}
# The core drops whatever is sent here, after the NAT has made a mapping for it.
NOWHERE = "192.0.2.1"
MAX_COMPETITION_S = 3600.0


def start_miniupnpd(lab: Lab, site: Site, *protocols: str) -> Program:
    """Offers port mapping on the site's innermost NAT, by all three protocols or by those named."""
    router, protocols = site.router, protocols or MAPPING_PROTOCOLS
    # It has one switch for both PCP and NAT-PMP, so the router drops the unwanted one by its version byte.
    unwanted = [f"udp dport 5351 @th,64,8 {v} drop" for name, v in _VERSIONS.items() if name not in protocols]
    pcp = len(unwanted) < len(_VERSIONS)
    router.namespace.nft(
        rules.replace_table(
            "inet miniupnpd",
            "chain allowed {}",
            rules.chain("requests", "filter", "input", 0, unwanted),
            rules.chain("mapped_in", "nat", "prerouting", -110, []),
            rules.chain("mapped_out", "nat", "postrouting", 90, []),
        )
    )
    settings = {
        "ext_ifname": "wan",
        "listening_ip": "lan",
        "enable_upnp": "yes" if "upnp" in protocols else "no",
        "enable_natpmp": "yes" if pcp else "no",
        "secure_mode": "yes",
        "system_uptime": "no",
        "min_lifetime": 2,
        "ipv6_disable": "yes",
        "uuid": "00000000-0000-4000-8000-000000000001",
        "upnp_table_name": "miniupnpd",
        "upnp_nat_table_name": "miniupnpd",
        "upnp_forward_chain": "allowed",
        "upnp_nat_chain": "mapped_in",
        "upnp_nat_postrouting_chain": "mapped_out",
    }
    config = lab.directory / f"{router.namespace.name}.miniupnpd.conf"
    config.write_text("".join(f"{name}={value}\n" for name, value in settings.items()))
    program = router.namespace.start("miniupnpd", "-d", "-f", config, "-P", config.with_suffix(".pid"))
    program.wait_for_output("Listening for NAT-PMP" if pcp else "HTTP listening")
    return program


def start_tinyproxy(lab: Lab, site: Site, *, login: tuple[str, str] | None = None) -> str:
    """Starts tinyproxy on the router's inside address, and returns the value for HTTPS_PROXY."""
    router = site.router
    config = lab.directory / f"{router.namespace.name}.tinyproxy.conf"
    lines = [
        f"Listen {router.lan_ip}",
        f"Port {PROXY_PORT}",
        "Timeout 600",
        "MaxClients 100",
        "LogLevel Info",
    ]
    config.write_text("\n".join([*lines, f"BasicAuth {' '.join(login)}" if login else "", ""]))
    router.namespace.start("tinyproxy", "-d", "-c", config).wait_for_output("Accepting connections")
    return f"http://{':'.join(login) + '@' if login else ''}{router.lan_ip}:{PROXY_PORT}"


@contextlib.contextmanager
def busy_neighbour(site: Site, per_second: float) -> Iterator[None]:
    """Adds a host that opens new mappings at a steady rate, taking ports from a sequential NAT."""
    machine, stopped = site.add_host(), threading.Event()

    def send() -> None:
        started = time.monotonic()
        with machine.namespace.entered():
            for count in range(int(MAX_COMPETITION_S * per_second)):
                if stopped.wait(started + count / per_second - time.monotonic()):
                    return
                with socket.socket(socket.AF_INET, socket.SOCK_DGRAM) as fresh, contextlib.suppress(OSError):
                    fresh.sendto(b"busy", (NOWHERE, 1024 + count % 60000))

    thread = threading.Thread(target=send, daemon=True)
    thread.start()
    try:
        yield
    finally:
        stopped.set()
        thread.join()
