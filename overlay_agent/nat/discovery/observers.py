"""Who can see this node from outside its NAT, in one address family."""

from collections.abc import Awaitable, Callable
from itertools import islice

import trio

from overlay_agent.base.host import Host
from overlay_agent.link.layer import LinkLayer
from overlay_agent.link.main_socket import MainSocket
from overlay_agent.link.path import Path
from overlay_agent.link.peer import Peer
from overlay_agent.nat.discovery.discover import widest
from overlay_agent.netcheck.service import NetCheck
from overlay_agent.netcheck.stun_client import Client, Pacer, Trace
from peers.round_trip import Deadline
from peers.wire.codec import NodeId
from peers.wire.discovery import MAX_AVOIDED
from planner.address import Address, Family
from planner.revision import NatSighting

HELPERS_TRIED = 2
SEEDS_TRIED = 3
PROBE_TRIES, PROBE_DEADLINE = 3, Deadline(floor_s=0.4, timeouts=1)


class Observers:
    """Remembers who was of no use, so that the next test asks others."""

    def __init__(
        self,
        family: Family,
        host: Host,
        link: LinkLayer,
        netcheck: NetCheck,
        *,
        dedicated: Callable[[], Awaitable[list[Address]]],
        pacer: Pacer,
        mapping_lock: trio.Lock,
    ) -> None:
        self.family, self.dedicated = family, dedicated
        self._host, self._netcheck = host, netcheck
        self._sockets, self._paths, self._peers = link.sockets, link.paths, link.peers
        self._pacer, self._mapping_lock = pacer, mapping_lock
        self._poor: list[NodeId] = []

    def helpers(self) -> list[tuple[Peer, Path]]:
        """Those beyond our NAT that a test socket may reach, the best first."""
        found = self._netcheck.outside(self.family)
        # Other members keep test sockets out, as a rule. A supernode offers them as its partners.
        found = [each for each in found if each[0].record.supernode] or found
        poor, public = self._poor, self._netcheck.address(self.family)
        return sorted(
            found,
            key=lambda each: (
                public is not None and each[1].remote.ip == public.ip,
                poor.index(each[0].id) if each[0].id in poor else -1,
            ),
        )

    def look_again(self, helper: Peer, path: Path) -> None:
        """A spare path is not probed, so it may have died, and its view of this node be long out of date."""
        self._paths.check_if_stale(helper, path)

    def was_poor(self, helper: Peer) -> None:
        self._poor = [*(each for each in self._poor if each != helper.id), helper.id][-MAX_AVOIDED:]

    def helper_keys(self) -> list[bytes]:
        """Those whom a test could ask, the best first. A key changes with what its helper can do."""
        usable = [peer for peer, _ in self.helpers()] or [way[0] for way in self._ways()] or self.on_tcp()
        if len(self._poor) == MAX_AVOIDED:
            # A hub behind a firewall would otherwise try every one of its members.
            usable = [peer for peer in usable if peer.record.supernode]
        return [peer.id + bytes([peer.record.supernode, peer.on_udp]) for peer in usable]

    def sightings(self) -> list[NatSighting]:
        """Where peers see the main socket, a home first. None for a node that strangers call."""
        if self._netcheck.own_record().supernode:
            return []
        seen = [
            (peer, NatSighting(path.remote.ip, path.observed))
            for peer, path in self._netcheck.outside(self.family)
            if path.observed
        ]
        return [sighting for _, sighting in seen] if seen and seen[0][0].record.supernode else []

    def udp_works(self) -> bool:
        return self._netcheck.report.udp_to_supernode or self._netcheck.udp_works

    def on_tcp(self) -> list[Peer]:
        """Supernodes that this node reaches, but not over UDP."""
        return [peer for peer in self._peers if peer.linked and not peer.on_udp and peer.record.supernode]

    def seeds(self) -> list[Address]:
        """Supernodes answer plain STUN, so they can show whether UDP works even if we cannot join over it."""
        if self.udp_works():
            return []
        contacts = [peer.record.contact for peer in self.on_tcp()] or self._netcheck.known_supernodes()
        known = [address for contact in contacts for address in contact.udp]
        own = (*self._sockets.local_addresses(), self._netcheck.address(self.family))
        usable = [a for a in known if a.family is self.family and a not in own and self._sockets.towards(a)]
        return widest(list(dict.fromkeys(usable)))[:SEEDS_TRIED]

    async def stun_servers(self) -> list[Address]:
        supernodes = [path.remote for peer, path in self.helpers() if peer.record.supernode]
        return widest([*supernodes, *await self.dedicated()])

    def supernode_addresses(self) -> list[Address]:
        """Where a few linked supernodes are in this family, whichever family their links use."""
        return [address for peer, _, address in self._ways() if peer.record.supernode]

    async def find(self) -> Address | None:
        """The first address that a test would send to."""
        for _ in range(PROBE_TRIES):
            helpers = self.helpers()
            if helpers and helpers[0][1].observed is None:
                # A test that began before the helper's first view could not tell that there is no NAT.
                self._paths.check(*helpers[0])
                await trio.sleep(helpers[0][1].rtt)
                continue
            if helpers or not (ways := self._ways()):
                break
            for way in ways:
                self._paths.probe(*way)
            await trio.sleep(max(peer.round_trip.allow(PROBE_DEADLINE) for peer, _, _ in ways))
        dedicated = await self.dedicated()
        return next(
            iter(widest([*(path.remote for _, path in self.helpers()), *dedicated]) or self.seeds()), None
        )

    def new_client(self, towards: Address, trace: Trace | None) -> Client:
        """Raises OSError."""
        local_ip: str | None = self._sockets.main[self.family].local.ip
        if local_ip == self.family.wildcard:
            local_ip = self._host.network.source_ip(towards.ip)
        if local_ip is None:
            raise OSError(f"there is no route to {towards.ip}")
        client = Client(self._host, local_ip, pacer=self._pacer, mapping_lock=self._mapping_lock, trace=trace)
        for _, path in self.helpers()[:HELPERS_TRIED]:
            client.round_trips[path.remote.ip].back_off(path.round_trip.timeout)
        return client

    def _ways(self) -> list[tuple[Peer, MainSocket, Address]]:
        """A link uses one family. A helper's advertised address shows the way in the other."""
        found = (
            (peer, socket, address)
            for peer in self._netcheck.helpers()
            for address in peer.record.udp
            if peer.on_udp and address.family is self.family and (socket := self._sockets.towards(address))
        )
        return list(islice(found, HELPERS_TRIED))
