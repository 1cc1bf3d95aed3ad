"""A VPN among virtual machines: one more private network, with a delay of its own. It carries only UDP."""

from ipaddress import ip_network

from planner.address import Address
from sims.network.lines import LineQueue, Loss
from sims.network.station import Station


class Vpn:
    def __init__(
        self, *machines: Station, latency_s: float, mbit: float | None = None, network: str = "10.8.0.0/24"
    ) -> None:
        """`latency_s` is one way, and may be changed."""
        self.latency_s = latency_s
        self._mbit = mbit
        self._queues = {machine: LineQueue() for machine in machines}
        self.members = {
            str(ip): each for ip, each in zip(ip_network(network).hosts(), machines, strict=False)
        }
        self._ips = {machine: ip for ip, machine in self.members.items()}
        for machine, ip in self._ips.items():
            machine.vpn = self
            machine.set_ips(*machine.ips, ip)

    def ip_of(self, machine: Station) -> str:
        return self._ips[machine]

    def carry(self, machine: Station, port: int, data: bytes, to: Address) -> None:
        scheduler = machine.internet.scheduler
        wait = self._queues[machine].admit(len(data), self._mbit, 0.05, scheduler.now()) if self._mbit else 0
        if not isinstance(wait, Loss):
            scheduler.after(self.latency_s + wait, self._arrive, data, Address(self._ips[machine], port), to)

    def _arrive(self, data: bytes, source: Address, to: Address) -> None:
        machine = self.members[to.ip]
        if machine.online and (socket := machine.sockets.get(to)):
            socket.deliver(data, source, to)
