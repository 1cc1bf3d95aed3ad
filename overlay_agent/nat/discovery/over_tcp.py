"""The tests that RFC 5780 §3 allows over TCP and TLS: connectivity, mapping, hairpinning and the ALG."""

import ssl
from collections.abc import Mapping, Sequence
from contextlib import AsyncExitStack, suppress

import trio
from attrs import evolve

from overlay_agent.base.host import Host
from overlay_agent.base.sockets import TcpListener
from overlay_agent.nat.discovery.extras import find_alg
from overlay_agent.nat.discovery.filtering import Inconclusive
from overlay_agent.nat.discovery.servers import Server
from overlay_agent.netcheck.stun_client import (
    BIND_ATTEMPTS,
    FRESH_PORTS,
    MAX_CHALLENGES,
    Pacer,
    Reply,
    StunTrace,
    Trace,
)
from overlay_agent.netcheck.stun_login import Login, StunCredentials
from peers.stun import HEADER_BYTES, StunError, StunMessage, decode, encode, message_length
from planner.address import Address
from planner.classification import Sample, classify
from planner.findings import unmeasured, with_finding, with_reason
from planner.profile import Dependence, NatProfile

TIMEOUT_S = 5.0  # for a connection and one exchange: room for TCP to resend a SYN twice
HAIRPIN_TIMEOUT_S = 3.5
MAX_PORTS = 10
UDP_ONLY = "this can be tested only over UDP"
# OpenSSL's X509_V_ERR codes. Python 3.13 began to refuse what a plain `openssl req -x509` makes.
_UNKNOWN_ISSUER = (2, 18, 19, 20, 21)
_ADVICE = {92: "make the CA's certificate anew, with -addext keyUsage=critical,keyCertSign"}


class TcpSurvey:
    def __init__(
        self,
        host: Host,
        local_ip: str,
        *,
        tls: ssl.SSLContext | None,
        credentials: StunCredentials | None,
        pacer: Pacer,
        trace: Trace | None,
    ) -> None:
        self._host, self._local_ip, self._tls = host, local_ip, tls
        self._credentials, self._pacer, self._trace = credentials, pacer, trace
        # Connections stay open to the end, or the NAT would forget the mappings that we compare.
        self._open = AsyncExitStack()
        self._samples: list[Sample] = []
        self.notes: list[str] = []

    async def run(self, names: Mapping[Address, str], *, extras: bool) -> NatProfile:
        """`names` gives each server the name that its certificate must bear."""
        async with self._open:
            listener = self._fresh_port()
            route: list[tuple[Server, Address]] = []
            first: Reply | None = None
            for address in names:
                server = Server(primary=address)
                if not (reply := await self._sample(listener.local, server, address, names)):
                    continue
                first = first or reply
                route.append((server, address))
                for row in server.with_other_address(reply.message.other).probe_plan[1:]:
                    if row[0] not in names and await self._sample(listener.local, server, row[0], names):
                        route.append((server, row[0]))
            if first is None:
                reason, self.notes = "; ".join(self.notes), []
                return with_reason(unmeasured(reason), "udp", UDP_ONLY)
            profile = await self._classify(route, names)
            for field in ("udp", "filtering", *(("fragments", "path_mtu") if extras else ())):
                profile = with_reason(profile, field, UDP_ONLY)
            return await self._add_extras(profile, first, listener) if extras else profile

    async def _classify(
        self, route: Sequence[tuple[Server, Address]], names: Mapping[Address, str]
    ) -> NatProfile:
        found = classify(self._samples)
        for _ in range(MAX_PORTS):
            if found.settled:
                break
            local = self._fresh_port().local
            stops = route[:1] if found.profile.mapping is Dependence.INDEPENDENT else route
            if not all([await self._sample(local, server, to, names) for server, to in stops]):
                break
            found = classify(self._samples)
        return evolve(found.profile, udp=None)

    async def _add_extras(self, profile: NatProfile, first: Reply, listener: TcpListener) -> NatProfile:
        try:
            if self._tls:
                raise Inconclusive("an ALG cannot see into TLS")
            profile = with_finding(profile, "alg", find_alg(first.message))
        except Inconclusive as reason:
            profile = with_reason(profile, "alg", str(reason))
        assert first.mapped
        return with_finding(profile, "hairpin", await self._hairpins(first.mapped, listener))

    async def _hairpins(self, mapped: Address, listener: TcpListener) -> bool:
        """The router itself may accept the connection, so our own bytes must come back."""
        request = encode(StunMessage(transaction=self._host.rng.randbytes(12)))
        with trio.move_on_after(HAIRPIN_TIMEOUT_S), suppress(OSError, StunError, trio.BrokenResourceError):
            outgoing = await self._host.network.connect_tcp(mapped, Address(self._local_ip, 0))
            async with outgoing.stream:
                await outgoing.stream.send_all(request)
                async with (await listener.accept()).stream as incoming:
                    return await _read_message(incoming) == request
        return False

    def _fresh_port(self) -> TcpListener:
        """A listener holds the port that several connections then share."""
        for attempt in reversed(range(BIND_ATTEMPTS)):
            port = self._host.rng.randint(*FRESH_PORTS) if attempt else 0
            try:
                listener = self._host.network.listen_tcp(Address(self._local_ip, port), shared=True)
                break
            except OSError:
                if not attempt:
                    raise
        self._open.callback(listener.close)
        return listener

    async def _sample(
        self, local: Address, server: Server, to: Address, names: Mapping[Address, str]
    ) -> Reply | None:
        await self._pacer.wait()
        started = self._host.clock.now()
        try:
            with trio.fail_after(TIMEOUT_S):
                stream: trio.abc.Stream = (await self._host.network.connect_tcp(to, local)).stream
                self._open.push_async_callback(trio.aclose_forcefully, stream)
                if self._tls:
                    stream = trio.SSLStream(stream, self._tls, server_hostname=names[server.primary])
                reply = Reply(await self._exchange(stream, local, to), to, local)
        except (OSError, StunError, trio.TooSlowError, trio.BrokenResourceError) as error:
            self.notes.append(f"{to} {_failure(error)}")
            return None
        if not reply.mapped:
            self.notes.append(f"{to} {reply.complaint}")
            return None
        self._samples.append(Sample(local, to, reply.mapped, started, server.witness(to)))
        return reply

    async def _exchange(self, stream: trio.abc.Stream, local: Address, to: Address) -> StunMessage:
        login = None
        for _ in range(MAX_CHALLENGES + 1):
            request = StunMessage(transaction=self._host.rng.randbytes(12))
            data = login.sign(request) if login else encode(request)
            self._note(True, local, to, data)
            await stream.send_all(data)
            data = await _read_message(stream)
            self._note(False, local, to, data)
            reply = decode(data)
            if reply.transaction != request.transaction or (login and not login.accepts(data, reply)):
                raise StunError("its reply does not match our request")
            login = Login.answering(reply, self._credentials, login) if self._credentials else None
            if login is None:
                break
        return reply

    def _note(self, outgoing: bool, local: Address, remote: Address, data: bytes) -> None:
        if self._trace:
            self._trace(StunTrace(self._host.clock.now(), outgoing, local, remote, data))


async def _read_message(stream: trio.abc.ReceiveStream) -> bytes:
    data, length = b"", HEADER_BYTES
    while len(data) < length:
        if not (more := await stream.receive_some(length - len(data))):
            raise StunError("it closed the connection")
        data += more
        if len(data) >= HEADER_BYTES:
            length = message_length(data)
    return data


def _failure(error: Exception) -> str:
    cause = error.__cause__ or error
    if isinstance(error, trio.TooSlowError):
        return "did not answer"
    if isinstance(cause, ssl.SSLCertVerificationError):
        unknown_issuer = cause.verify_code in _UNKNOWN_ISSUER
        advice = "name its issuer with --ca-file" if unknown_issuer else _ADVICE.get(cause.verify_code)
        problem = f"has a certificate that we cannot trust ({cause.verify_message})"
        return f"{problem}; {advice}" if advice else problem
    if isinstance(error, StunError):
        return f"does not speak STUN: {error}"
    if isinstance(cause, ConnectionRefusedError):
        return "refused the connection"
    return f"could not be used: {cause}"
