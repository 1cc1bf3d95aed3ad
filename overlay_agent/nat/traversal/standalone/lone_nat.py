"""What a host with no node finds out about its NAT, from the STUN servers that it was given."""

from collections.abc import Sequence
from contextlib import suppress

from overlay_agent.base.host import Host
from overlay_agent.base.sockets import UdpSocket
from overlay_agent.nat.discovery.discover import discover
from overlay_agent.nat.traversal.advertisement import nat_from
from overlay_agent.nat.traversal.budget import SetbackError, SocketPool
from overlay_agent.nat.traversal.end import Reflector
from overlay_agent.nat.traversal.measurement import Measurement
from overlay_agent.nat.traversal.settings import TraversalSettings
from peers.address_text import HostPort
from peers.round_trip import RoundTrip
from peers.wire.traversal import Nat, NatAdvertisement
from planner.address import Address, Family
from planner.traversal.plan import Finding


class LoneNat:
    def __init__(self, host: Host, settings: TraversalSettings) -> None:
        self._host = host
        self._settings = settings
        self._local_ips: dict[Family, str] = {}
        self._reflectors: dict[Family, list[Reflector]] = {}
        self._unanswered = 0
        self.pool = SocketPool(host, self._local_ips.__getitem__, settings.sockets)
        self.main: dict[Family, UdpSocket] = {}
        self.priming_ttl = settings.priming_ttl
        self.max_sockets = min(settings.peer_sockets, self.pool.limit)
        # Why a family has no address.
        self.troubles: list[str] = []

    async def measure(self, servers: Sequence[HostPort]) -> NatAdvertisement:
        nats = []
        for report in await discover(self._host, servers):
            mapped = await self._open_main(report.family, report.servers) if report.profile.mapped else None
            if mapped:
                nats.append(nat_from(report.family, report.profile, mapped))
            else:
                nats.append(Nat(family=report.family))
                self.troubles.append(
                    report.profile.unknown.get("mapped", "the STUN server stopped answering")
                )
        return NatAdvertisement(
            nats=tuple(nats),
            max_method=self._settings.max_method,
            max_sockets=self.max_sockets,
            priming_ttl=self.priming_ttl,
        )

    async def _open_main(self, family: Family, servers: Sequence[Address]) -> Address | None:
        """Returns its mapped address. Servers that were found dead on the way are not asked again."""
        self._local_ips[family] = self._host.network.source_ip(servers[0].ip) or family.wildcard
        (socket,) = await self.pool.open(family, 1)
        for index, server in enumerate(servers):
            with suppress(SetbackError):
                reflector, began = Reflector(server, RoundTrip()), self._host.clock.now()
                measurement = Measurement(self._host, socket, reflector)
                measurement.send()
                mapped = await measurement.result()
                reflector.round_trip.add(self._host.clock.now() - began)
                self._reflectors[family] = [
                    reflector,
                    *(Reflector(each, RoundTrip()) for each in servers[index + 1 :]),
                ]
                self.main[family] = socket
                return mapped
        return None

    def keep_ttl(self, ttl: int) -> None:
        self.priming_ttl = ttl

    def advertised(self, family: Family) -> list[Address]:
        return []

    def local(self, family: Family) -> list[Address]:
        return [self.main[family].local]

    def presumed(self, family: Family) -> Address | None:
        return None

    def reflector(self, family: Family) -> Reflector:
        if not (found := self._reflectors.get(family)):
            raise SetbackError(Finding.NO_MEASUREMENT)
        return found[self._unanswered % len(found)]

    def try_next_reflector(self) -> None:
        self._unanswered += 1
