"""The one STUN client over UDP. Discovery, punches, the MTU search and the trial of a dead port use it.

A `Transaction` is one request and all that comes back under its id. A `Client` holds the transactions of one
procedure, and matches replies to them. It does not read sockets, except those that it opened itself: the
owner of any other socket passes STUN datagrams to `Client.receive`.

`Client.ask` is the usual way in. It waits for the pacer, repeats the request on the measured round trip, and
answers a server's challenges. A caller that must choose the moment of each packet takes a transaction from
`Client.prepare`, and gives `Transaction.repeat` a schedule of its own.

The client also counts how many requests were lost, which tells how long a silence must last to mean a filter.
"""

from collections import defaultdict, deque
from collections.abc import Callable, Iterable, Iterator, Sequence
from itertools import count
from typing import Any, Protocol

import trio
from attrs import frozen

from overlay_agent.base.host import Clock, Host, Timer
from overlay_agent.base.sockets import Sent, UdpSocket
from overlay_agent.netcheck.stun_login import Login, StunCredentials
from peers.bounded import put_newest
from peers.round_trip import RoundTrip
from peers.stun import MessageClass, StunError, StunMessage, decode, encode
from peers.stun.framing import pack_attribute, with_length
from planner.address import Address
from planner.silence import FILTER_DOUBT, tries_needed

TRANSACTIONS_PER_SECOND = 10  # RFC 5780 §5
PACING_MARGIN_S = 0.01  # so that jitter does not put an eleventh into the server's second
FIRST_TIMEOUT_S = 0.25  # until a round trip to that address has been measured
LEAST_TIMEOUT_S = 0.05  # a busy machine is this late now and then
BACKOFF = 1.4
LONGEST_TIMEOUT_S = 0.5  # unless the round trip itself is longer
LAST_WAIT_S = 0.7
TRIES = 8  # at one loss in five, all fail three times in a million
FRESH_PORTS = (32768, 65535)  # RFC 5780 §4.1
BIND_ATTEMPTS = 8
MAX_CHALLENGES = 2
MAX_REMEMBERED = 256  # transactions, and logins; the longest procedure makes about a hundred
MAX_SOURCES = 8
FILLER_ATTRIBUTE = 0xC0DE  # comprehension-optional and unassigned, so every server skips it


class Pacer:
    """Lets no more than TRANSACTIONS_PER_SECOND start in any one second."""

    def __init__(self, clock: Clock) -> None:
        self._clock = clock
        self._starts: deque[float] = deque(maxlen=TRANSACTIONS_PER_SECOND)

    async def wait(self, count: int = 1) -> None:
        """Until that many may start together."""
        start = now = self._clock.now()
        if (excess := len(self._starts) + count - TRANSACTIONS_PER_SECOND) > 0:
            start = max(now, self._starts[-1], self._starts[excess - 1] + 1 + PACING_MARGIN_S)
        self._starts.extend([start] * count)
        if start > now:
            await trio.sleep_until(start)


@frozen
class StunTrace:
    """One datagram, for `check -v`."""

    time: float
    outgoing: bool
    local: Address
    remote: Address
    data: bytes


Trace = Callable[[StunTrace], None]


@frozen
class Reply:
    message: StunMessage
    source: Address
    # Our socket that it came to, which RESPONSE-PORT makes another than the sender.
    local: Address

    @property
    def mapped(self) -> Address | None:
        # RFC 8489 §6.3.3: an attribute that we must understand, and do not, fails the transaction.
        usable = self.message.kind is MessageClass.SUCCESS and not self.message.not_understood
        return self.message.mapped if usable else None

    @property
    def complaint(self) -> str:
        """Why it holds no mapped address."""
        code = self.message.error_code
        if code is None and self.message.not_understood:
            return f"answered with the unknown required attribute {self.message.not_understood[0]:#06x}"
        if code is None:
            return "answered without a mapped address"
        return f"answered with error {code} {self.message.error_reason[:60]}".rstrip()


class Sender(Protocol):
    """A socket whose owner passes what it receives to the Client."""

    @property
    def local(self) -> Address: ...

    def send(self, data: bytes, to: Address) -> object: ...


class ProbeSocket:
    """A fresh socket on a random port, so that no earlier traffic has opened the NAT for it."""

    def __init__(self, client: "Client") -> None:
        self._client = client
        network, rng = client.host.network, client.host.rng
        for _ in range(BIND_ATTEMPTS):
            try:
                self._udp = network.open_udp(Address(client.local_ip, rng.randint(*FRESH_PORTS)), self._take)
                break
            except OSError:
                continue
        else:
            self._udp = network.open_udp(Address(client.local_ip, 0), self._take)
        self.local = self._udp.local

    def send(self, data: bytes, to: Address) -> None:
        self._client.note(True, self.local, to, data)
        self._udp.send(data, to)

    def watch_for_closed_ports(self) -> None:
        """Not for a peer's ports: its router may call one closed that an invitation will open."""
        self._udp.on_unreachable = lambda to: self._client.port_closed(self.local, to)

    def close(self) -> None:
        self._client.sockets.pop(self, None)
        self._udp.close()

    def _take(self, data: bytes, source: Address) -> None:
        self._client.receive(data, source, self.local)


class Transaction:
    """One request and all that comes back under its id."""

    def __init__(
        self, client: "Client", socket: Sender, to: Address, request: StunMessage, data: bytes | None = None
    ) -> None:
        """`data` is the request as the caller has encoded it, with padding or a fingerprint."""
        self.socket, self.to, self.id = socket, to, request.transaction
        self._client = client
        self.login = client.login_for(socket.local, to)
        self.data = data or (self.login.sign(request) if self.login else encode(request))
        self.started = client.host.clock.now()
        self.started_over = self.started
        # Orders transactions that start at one instant.
        self.serial = next(client.serials)
        self.sent = self.answers = 0
        self.reply: Reply | None = None
        self.badly_signed = self.port_closed = False
        # The system refused to send it whole.
        self.too_big = False
        # coturn signs no reply that it sends from or to elsewhere. Only the arrival of such a reply is used.
        self.needs_signature = not (request.change_request or request.response_port)
        self.sources: list[Address] = []
        self._over = trio.Event()
        self._timer: Timer | None = None

    def send(self) -> None:
        self.sent += 1
        self.too_big = self.socket.send(self.data, self.to) is Sent.TOO_BIG

    async def run(self, tries: int = TRIES, *, brisk: bool = False) -> Reply | None:
        """Sends until a reply comes. Running it again is a retransmission, and waits for a new reply.

        `brisk` leaves out the back-off, for a request that may well go unanswered.
        """
        self.reply = None
        return await self.repeat(self._waits(tries, brisk))

    async def repeat(self, waits: Iterable[float]) -> Reply | None:
        """Sends a copy before each of these waits, until a reply has come."""
        self._over = trio.Event()
        self._retransmit(iter(waits))
        try:
            await self._over.wait()
        finally:
            if self._timer:
                self._timer.cancel()
        return self.reply

    def excuse(self) -> None:
        """The silence so far had a reason other than loss."""
        self.sent, self.started_over = 0, self._client.host.clock.now()

    async def finish(self) -> Reply | None:
        """`run`, for a request that has been sent once already."""
        if not self.reply:
            await self.wait(self._client.timeout_for(self.to.ip))
        return self.reply or await self.run()

    async def wait(self, seconds: float) -> None:
        """Until the next reply, or for that long."""
        self._over = trio.Event()
        timer = self._client.host.clock.call_later(seconds, self._over.set)
        try:
            await self._over.wait()
        finally:
            timer.cancel()

    def take(self, reply: Reply) -> None:
        self.answers += 1
        round_trips, ip = self._client.round_trips, self.to.ip
        # The answer to a repeat gives only an upper bound, which is better than no measure at all.
        if self.answers == 1 and self.sent and (self.sent == 1 or ip not in round_trips):
            round_trips[ip].answered(
                self._client.host.clock.now() - self.started_over, repeated=self.sent > 1
            )
        self.reply = self.reply or reply
        if reply.source not in self.sources and len(self.sources) < MAX_SOURCES:
            self.sources.append(reply.source)
        self._over.set()

    def take_closed_port(self) -> None:
        self.port_closed = True
        self._over.set()

    def _waits(self, tries: int, brisk: bool) -> Iterator[float]:
        wait = first = self._client.timeout_for(self.to.ip)
        if brisk:
            yield from [wait] * tries
            return
        for _ in range(tries - 1):
            yield wait
            wait = min(wait * BACKOFF, max(first, LONGEST_TIMEOUT_S))
        yield max(wait, LAST_WAIT_S)

    def _retransmit(self, waits: Iterator[float]) -> None:
        wait = next(waits, None)
        if wait is None or self.reply:
            self._over.set()
            return
        self.send()
        if self.too_big:
            self._over.set()
        else:
            self._timer = self._client.host.clock.call_later(wait, lambda: self._retransmit(waits))


class Client:
    """The sockets and transactions of one procedure, from one local address. Closing it closes them."""

    def __init__(
        self,
        host: Host,
        local_ip: str,
        *,
        credentials: StunCredentials | None = None,
        pacer: Pacer | None = None,
        mapping_lock: trio.Lock | None = None,
        trace: Trace | None = None,
    ) -> None:
        """No new transaction starts while someone holds `mapping_lock`, as it might take a predicted port."""
        self.host, self.local_ip, self.credentials = host, local_ip, credentials
        self.pacer = pacer or Pacer(host.clock)
        self._mapping_lock = mapping_lock
        self._trace = trace
        self.serials = count()
        self.sockets: dict[ProbeSocket, None] = {}
        self._transactions: dict[bytes, Transaction] = {}
        self._settled_loss = (0, 0)
        self.round_trips: defaultdict[str, RoundTrip] = defaultdict(RoundTrip)
        self._logins: dict[tuple[Address | None, Address], Login] = {}

    def __enter__(self) -> "Client":
        return self

    def __exit__(self, *error: object) -> None:
        for socket in list(self.sockets):
            socket.close()
        self._transactions.clear()

    def open_socket(self) -> ProbeSocket:
        """Raises OSError."""
        socket = ProbeSocket(self)
        self.sockets[socket] = None
        return socket

    async def begin(self, socket: Sender, to: Address, *, filler: int = 0, **attributes: Any) -> Transaction:
        """A Binding Request with these fields of Message, once its turn has come. Nothing is sent yet."""
        await self.pacer.wait()
        await wait_for_lock(self._mapping_lock)
        transaction = self.prepare(socket, to, self.new_request(**attributes))
        if filler:
            transaction.data = with_length(transaction.data + pack_attribute(FILLER_ATTRIBUTE, bytes(filler)))
        return transaction

    async def burst(self, requests: Sequence[tuple[Sender, Address]]) -> list[Transaction]:
        """Sends plain requests back to back, so that no other host takes a port in between."""
        await self.pacer.wait(len(requests))
        await wait_for_lock(self._mapping_lock)
        transactions = [self.prepare(socket, to) for socket, to in requests]
        for transaction in transactions:
            transaction.send()
        return transactions

    def new_request(self, **attributes: Any) -> StunMessage:
        return StunMessage(transaction=self.host.rng.randbytes(12), **attributes)

    def prepare(
        self, socket: Sender, to: Address, request: StunMessage | None = None, data: bytes | None = None
    ) -> Transaction:
        """A transaction that is neither paced nor sent yet. Replies under its id are taken from now on."""
        transaction = Transaction(self, socket, to, request or self.new_request(), data)
        put_newest(self._transactions, transaction.id, transaction, MAX_REMEMBERED)
        return transaction

    def listen_on(self, socket: UdpSocket) -> None:
        """Takes over all that arrives at a socket which someone else has opened, and will close."""

        def on_datagram(data: bytes, source: Address) -> None:
            self.receive(data, source, socket.local)

        socket.on_datagram = on_datagram

    async def ask(
        self, socket: Sender, to: Address, tries: int = TRIES, *, brisk: bool = False, **attributes: Any
    ) -> Transaction:
        """Runs a Binding Request to its end, answering the server's challenges."""
        for _ in range(MAX_CHALLENGES + 1):
            transaction = await self.begin(socket, to, **attributes)
            reply = await transaction.run(tries, brisk=brisk)
            if not reply or not self.credentials:
                break
            login = Login.answering(reply.message, self.credentials, transaction.login)
            if login is None:
                break
            # Some servers tie a nonce to the socket that they gave it to.
            self._logins[socket.local, to] = self._logins[None, to] = login
            while len(self._logins) > MAX_REMEMBERED:
                del self._logins[next(iter(self._logins))]
        return transaction

    def login_for(self, local: Address, to: Address) -> Login | None:
        return self._logins.get((local, to)) or self._logins.get((None, to))

    def sign_from_now(self, to: Address, credentials: StunCredentials) -> None:
        self._logins.setdefault((None, to), Login.short_term(credentials))

    def timeout_for(self, ip: str) -> float:
        if ip in self.round_trips:
            return LEAST_TIMEOUT_S + self.round_trips[ip].timeout
        # A line that is slow to one address is slow to the others.
        return max([FIRST_TIMEOUT_S, *map(self.timeout_for, self.round_trips)])

    def loss(self) -> tuple[int, int]:
        """Requests sent, and of those lost, in the transactions that did get an answer."""
        answered = [each for each in self._transactions.values() if each.answers and each.sent]
        sent, lost = self._settled_loss
        return (
            sent + sum(each.sent for each in answered),
            lost + sum(max(0, each.sent - each.answers) for each in answered),
        )

    def settle(self) -> None:
        """Keeps only the count of loss from the transactions so far. For a long pause."""
        self._settled_loss = self.loss()
        self._transactions.clear()

    def tries_for_silence(self, doubt: float = FILTER_DOUBT) -> int | None:
        return tries_needed(*self.loss(), doubt)

    def forget(self, transaction: Transaction) -> None:
        """For one whose silence had a reason other than loss."""
        self._transactions.pop(transaction.id, None)

    def note(self, outgoing: bool, local: Address, remote: Address, data: bytes) -> None:
        if self._trace:
            self._trace(StunTrace(self.host.clock.now(), outgoing, local, remote, data))

    def port_closed(self, local: Address, to: Address) -> None:
        for transaction in self._transactions.values():
            if (transaction.socket.local, transaction.to) == (local, to) and not transaction.answers:
                transaction.take_closed_port()

    def receive(self, data: bytes, source: Address, local: Address) -> bool:
        """Parses outside bytes. Says whether they bear the id of one of its transactions."""
        if transaction := self._transactions.get(data[8:20]):
            self._deliver(transaction, data, source, local)
        return transaction is not None

    def _deliver(self, transaction: Transaction, data: bytes, source: Address, local: Address) -> None:
        # A peer's knocks come in copies, and one from each source says it all.
        if not transaction.sent and source in transaction.sources:
            return
        try:
            message = decode(data)
        except StunError:
            return
        # Our own request comes back to another socket in the hairpin test. At the sender it is an echo.
        if message.kind is MessageClass.REQUEST and local == transaction.socket.local:
            return
        if message.mapped and message.mapped.family is not local.family:
            return
        login = transaction.login
        if login is None or not transaction.needs_signature or login.accepts(data, message):
            self.note(False, local, source, data)
            transaction.take(Reply(message, source, local))
        else:
            transaction.badly_signed = True


async def wait_for_lock(lock: trio.Lock | None) -> None:
    """Whatever is sent before the next `await` is outside the holder's window."""
    if lock is not None and lock.locked():
        async with lock:
            pass
