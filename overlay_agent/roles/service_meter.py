"""Measuring how well a supernode would serve, and answering those who measure this one."""

import trio
from attrs import evolve, frozen

from overlay_agent.base.errors import OverlayError
from overlay_agent.base.host import Clock
from overlay_agent.link.peer import Peer
from overlay_agent.link.requests import Requests
from overlay_agent.overlay.clients import Clients
from overlay_agent.overlay.own_record import OwnRecord
from overlay_agent.roles.capacity import RelayCapacity
from peers.refusal import RefusalCode
from peers.wire.general import Refused
from peers.wire.serving import MAX_PADDING, ServiceProbe, ServiceReport
from planner.serving import TRAIN, ServiceQuality, from_train

# A floor, which a slow line stretches.
TIMEOUT_S = 1.0
# With the headers of IP, UDP and the session.
PACKET_BYTES = MAX_PADDING + 100


@frozen
class ServiceOffer:
    supernode: Peer
    service: ServiceQuality
    crowded: bool


class ServiceMeter:
    def __init__(
        self, clock: Clock, own: OwnRecord, requests: Requests, clients: Clients, capacity: RelayCapacity
    ) -> None:
        self._clock = clock
        self._own = own
        self._requests = requests
        self._clients = clients
        self._capacity = capacity
        requests.serve(ServiceProbe, self._on_probe)

    def _on_probe(self, peer: Peer, request: ServiceProbe) -> ServiceReport | Refused:
        if not self._own.is_supernode:
            return Refused("it is not a supernode", RefusalCode.NOT_A_SUPERNODE)
        capacity = self._capacity
        return ServiceReport(
            capacity.spare_bytes_per_s, capacity.busy, self._clients.crowded, request.padding
        )

    async def measure(self, supernode: Peer) -> ServiceOffer | None:
        """None if it does not answer."""
        began = self._clock.now()
        sender, results = trio.open_memory_channel[tuple[float, ServiceReport | OverlayError]](TRAIN)

        def done(result: ServiceReport | OverlayError) -> None:
            sender.send_nowait((self._clock.now() - began, result))

        for _ in range(TRAIN):
            self._requests.call(
                supernode, ServiceProbe(bytes(MAX_PADDING)), ServiceReport, done, TIMEOUT_S, retry=False
            )
        replies = [await results.receive() for _ in range(TRAIN)]
        reports = [(delay, each) for delay, each in replies if isinstance(each, ServiceReport)]
        service = from_train([delay for delay, _ in reports], PACKET_BYTES)
        if service is None:
            return None
        word = reports[0][1]
        # Its own word can only count against it.
        rate = min(word.spare_bytes_per_s, service.bytes_per_s or word.spare_bytes_per_s)
        return ServiceOffer(supernode, evolve(service, bytes_per_s=rate, busy=word.busy), word.crowded)
