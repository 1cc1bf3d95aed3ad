"""A small Internet of network namespaces, with no link to the machine's own network."""

import contextlib
import itertools
import os
import re
import shutil
import sys
import tempfile
import time
from collections.abc import Callable, Iterator, Sequence
from pathlib import Path
from typing import Self, TypeVar

from sims.lab import rules
from sims.lab.machines import LabMachine
from sims.lab.namespace import LabError, Namespaces, Program, find_program
from sims.lab.nats import LabNat, as_nat
from sims.lab.site import Ip, Layout, Site
from sims.lab.wiring import Wiring

PUBLIC_NETWORK = "198.51.100.0/24"
_PUBLIC, _PUBLIC6 = "198.51.100.", "2001:db8::"
_SITE_OUTSIDE = "203.0.113."
# miniupnpd maps nothing from a reserved range. Like every address here, these stay inside the namespaces.
_ORDINARY_OUTSIDE = "11.22.33."
_INTERNAL_ERROR = "met an internal error"
LAST_NUMBER = 250  # sites and addresses are numbered in one byte

T = TypeVar("T")


def wait_until(look: Callable[[], T | None], timeout: float, what: str, every: float = 0.1) -> T:
    """Returns the first true value of `look()`. `what` completes "Waited 5 s in vain for ..."."""
    deadline = time.monotonic() + timeout
    while not (seen := look()):
        if time.monotonic() > deadline:
            raise LabError(f"Waited {timeout:g} s in vain for {what}.")
        time.sleep(every)
    return seen


class Lab:
    """Public hosts share one bridge at the core; each site hangs off the core behind its own routers.

    Logs and node state go to `directory`. Without `keep`, that is temporary and goes with the lab.
    """

    def __init__(self, keep: Path | None = None) -> None:
        if sys.platform != "linux" or os.geteuid() != 0:
            raise LabError("The lab makes network namespaces, so it needs Linux and root. Run it with sudo.")
        for program in ("ip", "nft", "setpriv"):
            find_program(program)
        self.public_hosts: list[LabMachine] = []
        self.sites: list[Site] = []
        self.directory = keep or Path(tempfile.mkdtemp(prefix="overlay-lab-"))
        self.directory.mkdir(parents=True, exist_ok=True)
        self._keep = keep is not None
        self._namespaces = Namespaces(self.directory)
        self._names: set[str] = set()
        self._public_numbers = itertools.count(10)
        self._outside_numbers = itertools.count(1)
        try:
            wiring = Wiring(self._namespaces)
            self.core = wiring.machine("core", ipv6=True, router=True)
            wiring.bridge(self.core, "public")
            wiring.address(self.core, "public", f"{_PUBLIC}1/24")
            if Path("/proc/sys/net/ipv6").exists():
                wiring.address(self.core, "public", f"{_PUBLIC6}1/64")
                wiring.add(self.core, "route add blackhole ::/0")
            wiring.add(self.core, "route add blackhole 0.0.0.0/0")
            wiring.apply()
        except BaseException:
            self.close()
            raise

    def __enter__(self) -> Self:
        return self

    def __exit__(self, error_type: object, *_: object) -> None:
        try:
            # A node outlives a bug of its own, and the run must not pass for a clean one.
            for program in self.programs if error_type is None else ():
                if _INTERNAL_ERROR in (output := program.output()):
                    raise LabError(
                        f"{program.log.stem} said: {output[output.index(_INTERNAL_ERROR) :][:2000]}"
                    )
        finally:
            self.close()

    def close(self) -> None:
        self._namespaces.close(gently=self._keep)
        if not self._keep:
            shutil.rmtree(self.directory, ignore_errors=True)

    @property
    def programs(self) -> Sequence[Program]:
        return self._namespaces.programs

    def public_host(self, name: str = "public", *, addresses: int = 1, ip: Ip | str = Ip.V4) -> LabMachine:
        """A host with no NAT or firewall, and `addresses` addresses in each of its families."""
        ip = Ip(ip)
        numbers = [_take(self._public_numbers) for _ in range(addresses)]
        ipv4, ipv6 = [f"{_PUBLIC}{n}" for n in numbers], [f"{_PUBLIC6}{n}" for n in numbers]
        wiring = Wiring(self._namespaces)
        namespace = wiring.machine(self._unique(name), ipv6=ip is not Ip.V4)
        port = f"port{len(self.public_hosts)}"
        wiring.cable(namespace, "eth0", self.core, port)
        wiring.add(self.core, f"link set {port} master public")
        wiring.address(namespace, "eth0", *ip.pick([f"{a}/24" for a in ipv4], [f"{a}/64" for a in ipv6]))
        for gateway in ip.pick([f"{_PUBLIC}1"], [f"{_PUBLIC6}1"]):
            wiring.route(namespace, "default", gateway, "eth0")
        wiring.apply()
        self.public_hosts.append(LabMachine(namespace, ip.pick(ipv4, ipv6), ip.pick(ipv4, ipv6)))
        return self.public_hosts[-1]

    def site(
        self,
        *nats: LabNat | str,
        name: str | None = None,
        hops: int = 2,
        ip: Ip | str = Ip.V4,
        mtu: int = 1500,
        drop_icmp: bool = False,
        loss: float = 0.0,
        mappable: bool = False,
    ) -> Site:
        """A host behind `nats`, innermost first, and `hops` routers.

        `mtu`, `drop_icmp` and `loss` describe the link between the last two routers. `mappable` gives the
        innermost NAT an outside address that miniupnpd takes for public, whether or not it is.
        """
        stack = tuple(map(as_nat, nats))
        layout = Layout(nats=stack, hops=hops, ip=Ip(ip), mtu=mtu, drop_icmp=drop_icmp, loss=loss)
        number = _take(itertools.count(len(self.sites) + 1))

        def wan_ips_of(index: int) -> list[str]:
            prefix = _SITE_OUTSIDE if index == len(stack) - 1 else f"100.64.{number}."
            if mappable and index == 0:
                prefix = _ORDINARY_OUTSIDE
            return [f"{prefix}{_take(self._outside_numbers)}" for _ in range(stack[index].pool)]

        name = self._unique(name or stack[0].kind)
        self.sites.append(Site(name, number, layout, self._namespaces, self.core, wan_ips_of))
        return self.sites[-1]

    @contextlib.contextmanager
    def cut_off(self, *places: LabMachine | Site) -> Iterator[None]:
        """Unplugs these public hosts or sites, or else all public hosts, for the length of the block."""
        hosts = [place for place in places or self.public_hosts if isinstance(place, LabMachine)]
        ports = [f"port{self.public_hosts.index(host)}" for host in hosts]
        uplinks = [f'"site{self.sites.index(place) + 1}"' for place in places if isinstance(place, Site)]
        self.core.ip(f"link set {port} nomaster" for port in ports)
        if uplinks:
            self.core.nft(rules.unplugged(uplinks))
        try:
            yield
        finally:
            self.core.ip(f"link set {port} master public" for port in ports)
            if uplinks:
                self.core.nft(rules.unplugged([]))

    @contextlib.contextmanager
    def cut_between(self, a: LabMachine, b: LabMachine) -> Iterator[None]:
        """Drops whatever the two send straight to each other, for the length of the block."""
        a.hear(b, False)
        b.hear(a, False)
        try:
            yield
        finally:
            a.hear(b, True)
            b.hear(a, True)

    def _unique(self, name: str) -> str:
        if not re.fullmatch(r"[\w-]+", name):
            raise LabError(f"{name!r} cannot name a machine. Use letters, digits and hyphens.")
        candidates = itertools.chain([str(name)], (f"{name}-{n}" for n in itertools.count(2)))
        chosen = next(candidate for candidate in candidates if candidate not in self._names)
        self._names.add(chosen)
        return chosen


def _take(numbers: Iterator[int]) -> int:
    number = next(numbers)
    if number > LAST_NUMBER:
        raise LabError(f"One lab has room for at most {LAST_NUMBER} sites or addresses of a kind.")
    return number
