"""Lines with a delay, a rate, a queue, loss and reordering, for a site or a public host of the lab."""

import json
import sys

from attrs import frozen

from planner.errors import InputError
from sims.lab import line_program
from sims.lab.lab import Lab
from sims.lab.line_program import TAP, Direction
from sims.lab.machines import LabMachine
from sims.lab.namespace import Namespace
from sims.lab.site import Site

# Packets that wait for the line's program while it is not running: a third of a second at 300 Mbit/s.
TAP_QUEUE_PACKETS = 8192


@frozen(kw_only=True)
class Line:
    """The same each way. `mbit` counts IP packets, and None is no limit."""

    rtt_s: float = 0.0
    mbit: float | None = None
    queue_s: float = 0.05
    loss: float = 0.0
    # This share of the packets comes `late_s` late.
    late_share: float = 0.0
    late_s: float = 0.0
    # Others keep the uplink's queue full, so that each packet waits that long before it even queues.
    busy_s: float = 0.0

    def __attrs_post_init__(self) -> None:
        if min(self.rtt_s, self.queue_s, self.late_s, self.busy_s) < 0:
            raise InputError("A line's times cannot be negative.")
        if self.mbit is not None and self.mbit <= 0:
            raise InputError("A line's rate must be above 0, or None for no limit.")
        if not (0 <= self.loss <= 1 and 0 <= self.late_share <= 1):
            raise InputError("A line's shares of lost and late packets must be from 0 to 1.")

    def direction(self, *, up: bool) -> Direction:
        delay_s = self.rtt_s / 2 + (self.busy_s if up else 0)
        bytes_per_s = (self.mbit or 0) * 1e6 / 8
        return Direction(delay_s, bytes_per_s, self.queue_s, self.loss, self.late_share, self.late_s)


LINES = {
    "fibre": Line(rtt_s=0.02, mbit=300, queue_s=0.02),
    "poor-wifi": Line(rtt_s=0.04, mbit=50, queue_s=0.05, loss=0.01),
    "bloated": Line(rtt_s=0.05, mbit=5, queue_s=0.5),
    "thin": Line(rtt_s=0.04, mbit=1, queue_s=0.2),
    "reordering": Line(rtt_s=0.04, mbit=50, queue_s=0.05, late_share=0.02, late_s=0.003),
    "heavy-reordering": Line(rtt_s=0.04, mbit=50, queue_s=0.05, late_share=0.25, late_s=0.005),
    "satellite": Line(rtt_s=0.6, mbit=1, queue_s=0.2, busy_s=2.0),
}


class _Way:
    def __init__(self, namespace: Namespace, device: str, direction: Direction) -> None:
        self._program = namespace.start(sys.executable, "-I", "-S", line_program.__file__, device)
        self._program.wait_for_output("ready")
        self._changes = 0
        self.change(direction)
        tap = TAP.format(device=device)
        namespace.sysctl({f"ipv6/conf/{tap}/disable_ipv6": 1})
        namespace.ip([f"link set {tap} txqueuelen {TAP_QUEUE_PACKETS} mtu 9000 up"])
        divert = f"u32 match u32 0 0 action mirred egress redirect dev {tap}"
        script = [
            f"qdisc replace dev {tap} root pfifo limit {TAP_QUEUE_PACKETS}",
            f"qdisc add dev {device} clsact",
            *(f"filter add dev {device} egress protocol {each} {divert}" for each in ("ip", "ipv6")),
        ]
        namespace.run("tc", "-batch", "-", input="\n".join(script) + "\n", check=True)

    def change(self, direction: Direction) -> None:
        settings = self._program.process.stdin
        assert settings
        settings.write(json.dumps(direction).encode() + b"\n")
        settings.flush()
        self._changes += 1
        self._program.wait_for_output(f"change {self._changes} made")


class ShapedLine:
    """A line in place. It lasts as long as its lab."""

    def __init__(self, up: _Way, down: _Way) -> None:
        self._up, self._down = up, down

    def change(self, line: Line) -> None:
        """Packets that are on their way arrive as they would have."""
        self._up.change(line.direction(up=True))
        self._down.change(line.direction(up=False))


def shape(lab: Lab, where: Site | LabMachine, line: Line) -> ShapedLine:
    """Puts a line between the core and a site or a public host. Do it once for each."""
    if isinstance(where, Site):
        inner, own, cores = where.routers[-1].namespace, "wan", f"site{lab.sites.index(where) + 1}"
    else:
        inner, own, cores = where.namespace, "eth0", f"port{lab.public_hosts.index(where)}"
    return ShapedLine(
        _Way(inner, own, line.direction(up=True)), _Way(lab.core, cores, line.direction(up=False))
    )


def share_a_network(one: LabMachine, other: LabMachine, ips: tuple[str, str], line: Line) -> ShapedLine:
    """Gives two hosts a further network, past their NATs. To their programs it is what a VPN would be."""
    device, ways = "vpn0", []
    one.namespace.ip([f"link add {device} type veth peer name {device} netns {other.namespace.path}"])
    for machine, ip in zip((one, other), ips, strict=True):
        machine.namespace.ip([f"address add {ip}/24 dev {device}", f"link set {device} up"])
        ways.append(_Way(machine.namespace, device, line.direction(up=machine is one)))
    return ShapedLine(*ways)
