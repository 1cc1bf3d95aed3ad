"""Application code behind virtual NATs, from any Trio test."""

from collections import defaultdict
from collections.abc import AsyncIterator
from contextlib import asynccontextmanager
from math import inf
from typing import Literal

from overlay_agent.api.node import Node
from overlay_agent.base.errors import InputError, OverlayError
from overlay_agent.log.recent import RecentDecisions
from planner.role import RoleSetting
from sims.hubs import add_hub
from sims.network import Conditions, Link
from sims.overlay import Overlay, SimulatedPeer, open_overlay

# Two to tell NATs apart, and one to spare.
SUPERNODES = 3
MAX_SUPERNODES = 100
MAX_LATENCY_S = 5


class Network:
    """A virtual Internet with an overlay on it. Get one from `open_network`."""

    def __init__(self, overlay: Overlay) -> None:
        self._overlay = overlay
        # From each node's start, so that its `why` knows how it joined.
        self._recent: defaultdict[str, RecentDecisions] = defaultdict(RecentDecisions)
        overlay.sinks.append(lambda decision: self._recent[decision.node](decision))
        self._members: dict[Node, SimulatedPeer] = {}

    async def add_node(
        self,
        name: str,
        *,
        nat: str = "open",
        role: Literal["auto", "client", "supernode"] = "client",
        uplink: float | None = None,
        downlink: float | None = None,
        latency: float = 0.01,
    ) -> Node:
        """Starts a node behind a NAT of its own, spelt as for `overlay-agent plan`, and lets it join.

        The rates of its line are in Mbit/s, and `latency` is the seconds from it to the core.
        """
        if role not in list(RoleSetting):
            raise InputError(f"{role!r} is not a role: use one of {', '.join(RoleSetting)}.")
        if not all(rate is None or 0 < rate < inf for rate in (uplink, downlink)):
            raise InputError("uplink and downlink must be above 0 Mbit/s, or None for no limit.")
        if not 0 <= latency <= MAX_LATENCY_S:
            raise InputError(f"The latency is in seconds, from 0 to {MAX_LATENCY_S}, and not {latency}.")
        line = Link(latency_s=latency, uplink=uplink, downlink=downlink)
        try:
            machine = self._overlay.internet.machine(nat, link=line)
            member = await self._overlay.add(name, machine, role=RoleSetting(role))
        except TimeoutError as error:
            raise OverlayError(str(error)) from None
        node = Node(member.node, self._recent[member.id.hex()])
        self._members[node] = member
        return node

    def cut(self, one: Node, other: Node) -> None:
        """Drops what the two send straight to each other. Both still reach the relays."""
        self._overlay.internet.cut(self._member(one).machine, self._member(other).machine)

    def unplug(self, node: Node) -> None:
        """Drops all that the node sends or is sent. It goes on running."""
        self._overlay.internet.partition([self._member(node).machine])

    def heal(self) -> None:
        """Undoes every `cut` and `unplug`."""
        self._overlay.internet.heal()

    def _member(self, node: Node) -> SimulatedPeer:
        if node not in self._members:
            raise InputError(f"{node!r} is not on this network: pass a node that add_node returned.")
        return self._members[node]


@asynccontextmanager
async def open_network(
    *, seed: int = 0, loss: float = 0.0, supernodes: int = SUPERNODES
) -> AsyncIterator[Network]:
    """`loss` is the share of packets that the Internet drops. Run it under a clock that jumps.

    With one supernode, that is a hub whose firewall opens only its own port.
    """
    if type(supernodes) is not int or not 1 <= supernodes <= MAX_SUPERNODES:
        raise InputError(f"supernodes must be a whole number from 1 to {MAX_SUPERNODES}, not {supernodes!r}.")
    if not 0 <= loss < 1:
        raise InputError(f"The loss must be at least 0 and below 1, not {loss}: 0.05 is 5%.")
    async with open_overlay(seed, Conditions(loss=loss), keep_decisions=False) as overlay:
        await (add_hub(overlay) if supernodes == 1 else overlay.add_supernodes(supernodes))
        network = Network(overlay)
        try:
            yield network
        finally:
            for node, member in network._members.items():
                node._stop()
                member.node.streams.close()
