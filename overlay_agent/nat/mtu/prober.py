"""The client's half of path MTU probing, towards one address. Its owner feeds it what arrives."""

from collections.abc import Callable, Sequence
from enum import StrEnum
from itertools import count

import trio
from attrs import frozen

from overlay_agent.base.host import Host
from overlay_agent.base.sockets import Sent, UdpSocket
from overlay_agent.netcheck.stun_client import Client, Pacer, Transaction
from peers import stun
from peers.bounded import Backoff
from peers.round_trip import RoundTrip
from peers.stun import MessageClass, StunMessage, StunMethod, path_mtu
from planner.address import Address
from planner.mtu import MtuSearch, ProbeOutcome

PROBES_PER_ROUND = 5
MAX_ROUNDS = 40  # a clean path takes under ten
MIN_RTO_S = 0.1
MAX_RTO_S = 2.0
REQUEST_TRIES = 7
PROBE_TRIES = 3  # §4.1

_Results = list[tuple[int, ProbeOutcome]]


class Mechanism(StrEnum):
    """In order of preference. When the other end cannot follow one, the next is tried."""

    CHECKSUMS = "complete probing with checksums"
    SEQUENCE_NUMBERS = "complete probing with sequence numbers"
    SIMPLE = "simple probing"
    # For servers without the draft, which §3 forbids us to send a probe.
    BINDING = "padded Binding Requests"


@frozen
class _Sender:
    """The prober's socket as the STUN client sees it, with DF set or not."""

    local: Address
    send_datagram: Callable[[bytes, bool], Sent]
    df: bool

    def send(self, data: bytes, to: Address) -> Sent:
        return self.send_datagram(data, self.df)


class Prober:
    def __init__(self, host: Host, socket: UdpSocket, remote: Address, pacer: Pacer | None = None) -> None:
        self._host, self._socket, self._remote = host, socket, remote
        self._header_bytes = remote.family.header_bytes
        self._client = Client(host, socket.local.ip, pacer=pacer)
        self._numbers = count(host.rng.getrandbits(31))
        self._understood = False  # a report has named one of our packets
        self.mechanism = Mechanism.CHECKSUMS
        self.search = MtuSearch()
        self.round_trip = RoundTrip()
        self.probes = 0
        # False once the system has refused to set DF. From then on a probe may arrive in fragments.
        self.sets_df = True
        # The least MTU that ICMP has named.
        self.icmp_mtu: int | None = None

    def _send(self, data: bytes, df: bool) -> Sent:
        sent = self._socket.send(data, self._remote, df=df and self.sets_df)
        if sent is Sent.NO_DF:
            self.sets_df = False
            return self._socket.send(data, self._remote)
        return sent

    def on_response(self, data: bytes) -> None:
        self._client.receive(data, self._remote, self._socket.local)

    def on_too_big(self, mtu: int) -> None:
        self.icmp_mtu = min(mtu, self.icmp_mtu or mtu)
        self.search = self.search.after_icmp(mtu)

    async def ask_support(self) -> bool | None:
        """Whether the other end knows the draft (§6.3); None if it is silent."""
        request = self._client.new_request(pmtud_supported=True)
        # No FINGERPRINT: an ALG that rewrites the address in the reply would spoil the one in there.
        response, _ = await self._ask(request, stun.encode(request))
        return None if response is None else response.pmtud_supported

    async def arrives(self, size: int, *, df: bool = True) -> bool:
        """One padded request, with its retransmissions."""
        request, data = self._padded_request(size)
        self.probes += 1
        response, _ = await self._ask(request, data, PROBE_TRIES, df=df)
        return response is not None

    async def run(
        self, search: MtuSearch, on_progress: Callable[[int], None] = lambda fits: None
    ) -> MtuSearch:
        """Returns a search that is not `done` if the path fell silent or lost too much.

        It also returns as soon as DF proves impossible, since the search would then overstate the MTU.
        """
        self.search, set_df = search, self.sets_df
        for _ in range(MAX_ROUNDS):
            if not (sizes := self.search.next_sizes(PROBES_PER_ROUND)):
                break
            complete = self.mechanism in (Mechanism.CHECKSUMS, Mechanism.SEQUENCE_NUMBERS)
            results = await (self._complete_round(sizes) if complete else self._simple_round(sizes))
            if results is None or self.sets_df != set_df:
                break
            self.probes += len(results)
            for size, outcome in results:
                self.search = self.search.after(size, outcome)
            on_progress(self.search.fits)
        return self.search

    async def _complete_round(self, sizes: Sequence[int]) -> _Results | None:
        """§5. Small indications stand around each probe, to tell its size from plain loss (§5.4)."""
        markers, probes = [self._indicate(None)[0]], []
        for size in sizes:
            probes.append(self._indicate(size))
            markers.append(self._indicate(None)[0])
        if all(sent is Sent.TOO_BIG for _, sent in probes):
            return [(size, ProbeOutcome.REFUSED) for size in sizes]
        await trio.sleep(self._rto / 2)
        request = self._new(StunMethod.REPORT)
        data = stun.encode(request, fingerprint=True)
        report, _ = await self._ask(request, data)
        if report is None:
            return None  # a full-stop time-out
        seen = report.identifiers or ()
        self._understood |= any(marker in seen for marker in (*markers, path_mtu.identifier_of(data)))
        if not self._understood:
            # The draft names no checksum, so another program's may differ from ours.
            ladder = list(Mechanism)
            self.mechanism = ladder[ladder.index(self.mechanism) + 1]
            return []
        return [
            (size, _judge(sent, probe in seen, markers[at] in seen and markers[at + 1] in seen))
            for at, (size, (probe, sent)) in enumerate(zip(sizes, probes, strict=True))
        ]

    def _indicate(self, size: int | None) -> tuple[int, Sent]:
        message = self._new(StunMethod.PROBE, MessageClass.INDICATION)
        numbered = self.mechanism is Mechanism.SEQUENCE_NUMBERS
        if size is None:
            data = stun.encode(message, fingerprint=True)
        else:
            data = path_mtu.padded(
                message, size - self._header_bytes - numbered * path_mtu.SEQUENCE_HEADER_BYTES
            )
        if numbered:
            data = path_mtu.numbered(next(self._numbers), data)
        return path_mtu.identifier_of(data), self._send(data, True)

    async def _simple_round(self, sizes: Sequence[int]) -> _Results | None:
        """§4, and then one small request: a time-out alone is inconclusive, and would never end a search."""
        await self._client.pacer.wait(len(sizes) + 1)
        probes = [self._prepare(*self._padded_request(size), df=True) for size in sizes]
        sent = [self._send(probe.data, True) for probe in probes]
        if all(each is Sent.TOO_BIG for each in sent):
            return [(size, ProbeOutcome.REFUSED) for size in sizes]
        control, tries = await self._ask(*self._padded_request(None), paced=True)
        if control is None:
            return None
        with trio.move_on_after(self._rto / 2):
            for probe, left in zip(probes, sent, strict=True):
                if left is Sent.OK and not probe.reply:
                    await probe.wait(self._rto)
        return [
            (size, _judge(left, probe.reply is not None, tries == 1))
            for size, probe, left in zip(sizes, probes, sent, strict=True)
        ]

    def _prepare(self, request: StunMessage, data: bytes, *, df: bool) -> Transaction:
        return self._client.prepare(_Sender(self._socket.local, self._send, df), self._remote, request, data)

    def _padded_request(self, size: int | None) -> tuple[StunMessage, bytes]:
        quiet = self.mechanism is Mechanism.BINDING
        request = self._new(StunMethod.BINDING if quiet else StunMethod.PROBE)
        if size is None:
            return request, stun.encode(request, fingerprint=not quiet)
        pad = path_mtu.padded_quietly if quiet else path_mtu.padded
        return request, pad(request, size - self._header_bytes)

    def _new(self, method: StunMethod, kind: MessageClass = MessageClass.REQUEST) -> StunMessage:
        return self._client.new_request(method=method, kind=kind)

    @property
    def _rto(self) -> float:
        return max(MIN_RTO_S, self.round_trip.timeout)

    async def _ask(
        self,
        request: StunMessage,
        data: bytes,
        tries: int = REQUEST_TRIES,
        *,
        df: bool = False,
        paced: bool = False,
    ) -> tuple[StunMessage | None, int]:
        """The response, an error included, and the number of transmissions."""
        if not paced:
            await self._client.pacer.wait()
        transaction, rto = self._prepare(request, data, df=df), self._rto
        pauses = Backoff(rto, max(rto, MAX_RTO_S))
        reply = await transaction.repeat(pauses.next_pause() for _ in range(tries))
        if reply is None:
            return None, tries
        self.round_trip.answered(self._host.clock.now() - transaction.started, repeated=transaction.sent > 1)
        return reply.message, transaction.sent


def _judge(sent: Sent, arrived: bool, neighbours_arrived: bool) -> ProbeOutcome:
    if arrived:
        return ProbeOutcome.ARRIVED
    if sent is Sent.TOO_BIG:
        return ProbeOutcome.REFUSED
    return ProbeOutcome.MISSED if sent is Sent.OK and neighbours_arrived else ProbeOutcome.INCONCLUSIVE
