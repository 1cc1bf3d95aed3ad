"""An overlay whose supernodes live on thin lines, and relayed pairs that offer it a steady flood."""

import json
import selectors
import time

from attrs import frozen

from sims.lab.lab import Lab, wait_until
from sims.lab.lines import Line, shape
from sims.lab.nodes import OVERLAY_AGENT, START_TIMEOUT_S, LabNode
from sims.lab.site import Site

THIN = Line(rtt_s=0.02, mbit=2, queue_s=0.5)
LOOPBACK, SINK_PORT, ECHO_PORT = "127.0.0.1", 7001, 7002
DATAGRAM_BYTES = 1200
PING_GAP_S = 0.1


@frozen
class Flood:
    # What arrived in each second.
    mbit: list[float]
    # For each owner, when each ping left and its round trip. One that never came back took for ever.
    pings: list[list[tuple[float, float]]]


class ThinRelays:
    """The founder is a public host on a thin line, and the other supernodes are full cones on one."""

    def __init__(self, lab: Lab, count: int) -> None:
        self._lab = lab
        self._echo_host = lab.public_host("echo")
        first = lab.public_host("thin")
        sites: list[Site] = [lab.site("full-cone", name="thin") for _ in range(count - 1)]
        shape(lab, first, THIN)
        for site in sites:
            shape(lab, site, THIN)
        self.supernodes = [LabNode(lab, first, role="supernode")]
        self._ticket = self.supernodes[0].ticket()
        self.supernodes += [LabNode(lab, site, join=self._ticket, role="supernode") for site in sites]
        self._owners = [node.machine for node in self.supernodes]
        for node in self.supernodes:
            _wait_until_joined(node)

    def add_fast(self) -> LabNode:
        node = LabNode(self._lab, self._lab.public_host("fast"), join=self._ticket, role="supernode")
        _wait_until_joined(node)
        return node

    def new_pair(self) -> tuple[LabNode, LabNode]:
        """Between two NATs that pick ports at random, which no punch opens."""
        flags: tuple[list[str], ...] = ([], [f"--expose=sink={SINK_PORT}/udp"])
        sender, receiver = (
            LabNode(self._lab, self._lab.site("ps-random"), *each, join=self._ticket, role="client")
            for each in flags
        )
        for node in (sender, receiver):
            _wait_until_joined(node)
        return sender, receiver

    def flood(self, sender: LabNode, receiver: LabNode, mbit: float, seconds: int) -> Flood:
        """Through `forward --udp`, while each thin line's owner pings a public host outside the overlay."""
        target = f"{receiver.name}:sink"
        forward = sender.machine.start(
            *OVERLAY_AGENT, "forward", "--state", sender.state, "--json", "0", target, "--udp"
        )
        forward.wait_for_output("}\n", START_TIMEOUT_S)
        port = int(json.loads(forward.output())["listen"].rpartition(":")[2])
        source, sink = sender.machine.namespace.socket(), receiver.machine.namespace.socket()
        echo, owners = self._echo_host.namespace.socket(), [each.namespace.socket() for each in self._owners]
        sink.bind((LOOPBACK, SINK_PORT))
        echo.bind((self._echo_host.ip, ECHO_PORT))
        arrived = [0.0] * seconds
        pings: list[dict[float, float]] = [{} for _ in owners]
        with selectors.DefaultSelector() as selector:
            for each in (sink, echo, *owners):
                selector.register(each, selectors.EVENT_READ, each)
            began, sent, next_ping = time.monotonic(), 0, 0.0
            while (now := time.monotonic() - began) < seconds:
                while sent * 8 < mbit * 1e6 * now:
                    sent += source.sendto(bytes(DATAGRAM_BYTES), (LOOPBACK, port))
                if next_ping <= now < seconds - 2 * THIN.queue_s:
                    next_ping = now + PING_GAP_S
                    for owner, own in zip(owners, pings, strict=True):
                        own[now] = float("inf")
                        owner.sendto(repr(now).encode(), (self._echo_host.ip, ECHO_PORT))
                for key, _ in selector.select(0.002):
                    data, address = key.data.recvfrom(2048)
                    if key.data is sink:
                        arrived[int(now)] += len(data) * 8 / 1e6
                    elif key.data is echo:
                        echo.sendto(data, address)
                    else:
                        pings[owners.index(key.data)][float(data)] = time.monotonic() - began - float(data)
        for each in (source, sink, echo, *owners):
            each.close()
        forward.stop()
        return Flood(arrived, [list(own.items()) for own in pings])


def _wait_until_joined(node: LabNode) -> None:
    wait_until(lambda: node.status()["joined"], START_TIMEOUT_S, f"{node.name} to join")
