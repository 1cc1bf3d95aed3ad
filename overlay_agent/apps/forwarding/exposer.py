"""The exposing end: lets members, or listed peers, through to the local addresses that the node names."""

import errno
import math
from collections import Counter
from collections.abc import Sequence
from contextlib import aclosing, closing, suppress
from functools import partial

import trio

from overlay_agent.apps.allow_lists import AllowLists
from overlay_agent.apps.forwarding.carried import Carried
from overlay_agent.apps.forwarding.ports import addresses_of
from overlay_agent.apps.forwarding.spec import Exposure
from overlay_agent.apps.forwarding.splice import LocalConnection, splice
from overlay_agent.apps.forwarding.udp_program import UdpProgram
from overlay_agent.apps.streams.channel import Channel, Service
from overlay_agent.apps.streams.datagrams import Flow
from overlay_agent.apps.streams.service import MAX_INCOMING_STREAMS, Streams
from overlay_agent.base.decisions import Recorder
from overlay_agent.base.decisions.stream import ServiceUsed
from overlay_agent.base.error_text import error_text
from overlay_agent.base.errors import InputError
from overlay_agent.base.host import Host
from overlay_agent.base.tasks import StartSoon
from peers.bounded import put_newest
from peers.wire.streams import FLOW_NUMBER, DatagramKind, Refusal

# Seconds for each address of the local program to answer.
CONNECT_TIMEOUT = 10.0
# Seconds that a stream waits for another to end, when the node has no descriptor to spare for it.
SLOT_TIMEOUT = 10.0
# Seconds between log rows for one peer's use of one service. A web page takes dozens of connections.
USE_LOG_INTERVAL = 60.0
MAX_REMEMBERED_USERS = 1024


class Exposer:
    def __init__(
        self,
        streams: Streams,
        carried: Carried,
        lists: AllowLists,
        host: Host,
        recorder: Recorder,
        start_soon: StartSoon,
        counts: Counter[str],
    ) -> None:
        self.exposures: dict[Service, Exposure] = {}
        self._streams = streams
        self._carried = carried
        self._lists = lists
        self._host = host
        self._recorder = recorder
        self._start_soon = start_soon
        self._counts = counts
        self._serving = 0
        self._used_at: dict[tuple[bytes, Service], float] = {}

    def check(self, exposures: Sequence[Exposure]) -> None:
        """Raises InputError if `expose` could not take them."""
        self._lists.check(entry for each in exposures for entry in each.peers)
        for service in map(_service, exposures):
            if service not in self.exposures and service in self._streams.services:
                raise InputError(
                    f"A program in this node has a service named {service.name}: choose another."
                )

    def expose(self, exposures: Sequence[Exposure]) -> None:
        """These, in place of those before. Open connections go on if they are still allowed."""
        before, self.exposures = self.exposures, {_service(each): each for each in exposures}
        for service in before:
            self._streams.stop_serving(service)
            if service not in self.exposures:
                self._lists.drop(service, end_connections=True)
        for service, exposure in self.exposures.items():
            self._lists.set(service, exposure.peers)
            self._streams.serve(service, self._lists.guarded(service, partial(self._offered, exposure)))
        self._lists.review()

    def _offered(self, exposure: Exposure, channel: Channel) -> None:
        # A task outlives its channel while a slow program reads the last bytes, so count tasks too.
        if self._serving >= MAX_INCOMING_STREAMS:
            channel.refuse(Refusal.BUSY)
        else:
            self._serving += 1
            self._start_soon(partial(self._serve, exposure, channel))

    async def _serve(self, exposure: Exposure, channel: Channel) -> None:
        try:
            if channel.is_enquiry:
                channel.accept()
                channel.close()
            else:
                await self._serve_in_a_slot(exposure, channel)
        except OSError as error:
            refused = error.errno == errno.ECONNREFUSED
            refusal = Refusal.CONNECTION_REFUSED if refused else Refusal.SERVICE_UNREACHABLE
            self._lists.refuse(channel, refusal, f"{exposure.target}: {error.strerror or error}")
        finally:
            self._serving -= 1
            channel.reset()

    async def _serve_in_a_slot(self, exposure: Exposure, channel: Channel) -> None:
        with trio.move_on_after(SLOT_TIMEOUT) as waiting:
            await self._carried.slots.acquire()
        if waiting.cancelled_caught:
            cause = "too many connections are open for this node's limit on open files"
            self._lists.refuse(channel, Refusal.BUSY, cause)
            return
        try:
            if not channel.finished:
                await (self._serve_udp if exposure.udp else self._serve_tcp)(exposure, channel)
        finally:
            self._carried.slots.release()

    async def _serve_tcp(self, exposure: Exposure, channel: Channel) -> None:
        errors = []
        for address in await addresses_of(self._host.network, exposure.target):
            try:
                with trio.fail_after(CONNECT_TIMEOUT):
                    connection = await self._host.network.connect_tcp(address)
            except trio.TooSlowError:
                errors.append(OSError(errno.ETIMEDOUT, f"no answer within {CONNECT_TIMEOUT:.0f} s"))
            except OSError as error:
                # Trio puts the address into the text, and the log row has it already.
                errors.append(OSError(error.errno, error_text(error.errno)) if error.errno else error)
            else:
                async with aclosing(LocalConnection(connection.stream)) as local:
                    self._accept(channel)
                    await splice(local, channel, self._carried)
                return
        raise errors[0]

    async def _serve_udp(self, exposure: Exposure, channel: Channel) -> None:
        network, datagrams, peer = self._host.network, self._streams.datagrams, channel.peer
        number = self._host.rng.getrandbits(8 * FLOW_NUMBER.size)
        answer = datagrams.flow_sender(Flow(peer.id, DatagramKind.FROM_SERVICE, number))
        addresses = await addresses_of(network, exposure.target)
        with (
            closing(UdpProgram(network, addresses, answer, self._counts)) as program,
            datagrams.receiving(Flow(peer.id, DatagramKind.TO_SERVICE, number), program.send),
            suppress(trio.BrokenResourceError),
        ):
            self._accept(channel)
            await channel.send(FLOW_NUMBER.pack(number))
            await channel.wait_finished()

    def _accept(self, channel: Channel) -> None:
        channel.accept()
        peer, service, now = channel.peer, channel.service, self._host.clock.now()
        if now - self._used_at.get((peer.id, service), -math.inf) >= USE_LOG_INTERVAL:
            put_newest(self._used_at, (peer.id, service), now, MAX_REMEMBERED_USERS)
            self._recorder.log(
                ServiceUsed(service.name, service.transport), f"{peer.name} used {service.name}.", peer
            )


def _service(exposure: Exposure) -> Service:
    return Service(exposure.service, exposure.udp)
