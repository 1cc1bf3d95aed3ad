"""Turns requests into replies. It owns no socket, so a node and the stand-alone server can both feed it.

Every request is first charged to the rate limit. A bare Binding Request is then answered from a template, and
any other is decoded, authenticated if there are accounts, and answered by the rules in `binding.py`.
"""

from collections import OrderedDict

from attrs import define

from overlay_agent.base.host import Clock, Host
from overlay_agent.nat.mtu.responder import ProbeResponder, shows_support
from overlay_agent.nat.stun_server import binding
from overlay_agent.nat.stun_server.credentials import Accounts, Authenticator, User
from overlay_agent.nat.stun_server.endpoint import StunEndpoint
from overlay_agent.nat.stun_server.settings import StunServerSettings
from peers import stun
from peers.stun import HEADER_BYTES, ErrorCode, MessageClass, StunMessage, StunMethod
from peers.stun.path_mtu import is_numbered
from planner.address import Address
from planner.scope import site_key

WINDOW_S = 1.0
# Half of each window's total is kept for sources that have asked less than this: one whole `check`.
LIGHT_USE = 30
MAX_SOURCES = 100_000  # in one window; about 10 MB
MAX_BINDINGS = 20_000
DEFAULT_CACHE_S = 600  # for RFC 3489 clients, which cannot ask
MAX_CACHE_S = 3600
PADDING_BYTES_PER_REQUEST = 1000  # how a padded reply is charged to the rate limit
TLS_HANDSHAKE_COST = 5  # in requests; bounds the CPU time that one source can take with handshakes

_SHARED_SECRET = 0x002  # RFC 3489's other method, which gets a 400
_BARE_BINDING = b"\x00\x01\x00\x00" + stun.MAGIC_COOKIE


class RateLimit:
    """Counts in fixed windows, which costs one look-up a request and needs no clean-up."""

    def __init__(self, clock: Clock, per_source: int, total: int) -> None:
        self._clock = clock
        self._per_source = per_source
        self._total = total
        self._used: dict[str | bytes, int] = {}
        self._start_window()

    def _start_window(self) -> None:
        self._used.clear()
        self._allowance = self._per_source
        self._reserve = self._total // 2
        self._left = self._total - self._reserve

    def admit(self, ip: str, cost: int = 1) -> bool:
        key = site_key(ip) if ":" in ip else ip
        used = self._used.get(key, 0)
        if used >= self._allowance:
            return False
        if not used:
            if not self._used:
                self._clock.call_later(WINDOW_S, self._start_window)
            elif len(self._used) >= MAX_SOURCES:
                return False
        self._used[key] = used + cost
        self._left -= cost
        if self._left <= 0:
            self._left, self._reserve = self._left + self._reserve, 0
            self._allowance = min(self._per_source, LIGHT_USE) if self._left > 0 else 0
        return True


class BindingCache:
    """Who asked from where, so that a reply is redirected only to its own user (draft -00 §7.10)."""

    def __init__(self, clock: Clock) -> None:
        self._clock = clock
        self._expiries: OrderedDict[tuple[str, Address], float] = OrderedDict()

    def remember(self, user: str, source: Address, wanted_s: int | None) -> int:
        """Returns the seconds granted."""
        granted = DEFAULT_CACHE_S if wanted_s is None else min(wanted_s, MAX_CACHE_S)
        promised = self._expiries.pop((user, source), 0.0)
        if len(self._expiries) == MAX_BINDINGS:
            self._expiries.popitem(last=False)
        self._expiries[user, source] = max(promised, self._clock.now() + granted)
        return granted

    def holds(self, user: str, address: Address) -> bool:
        expiry = self._expiries.get((user, address))
        return expiry is not None and self._clock.now() < expiry


@define
class Counts:
    answered: int = 0
    refused: int = 0
    rate_limited: int = 0
    malformed: int = 0


class StunServer:
    def __init__(self, host: Host, settings: StunServerSettings, accounts: Accounts | None = None) -> None:
        self.counts = Counts()
        self._legacy = settings.legacy
        self._admit = RateLimit(host.clock, settings.rate_per_source, settings.rate_total).admit
        self._authenticator = Authenticator(host, accounts) if accounts else None
        self._open_to_all = accounts is None or accounts.allow_anonymous
        self._bindings = BindingCache(host.clock)
        self._probes = ProbeResponder()

    def handle(self, endpoint: StunEndpoint, data: bytes, source: Address) -> None:
        """Takes any datagram. The limit comes first, so that a flood costs as little as possible."""
        if not self._admit(source[0]):
            self.counts.rate_limited += 1
        elif (
            len(data) == HEADER_BYTES
            and data.startswith(_BARE_BINDING)
            and (plain_reply := endpoint.plain_reply)
            and self._open_to_all
            and source not in self._probes.arrivals
        ):
            self.counts.answered += 1
            endpoint.origin.send(plain_reply(data, source), source)
        elif is_numbered(data):
            self._probes.note(data, source, supports=True)
        else:
            self._serve(endpoint, data, source, stream=False)

    def admit_connection(self, ip: str, *, tls: bool) -> bool:
        return self._admit(ip, TLS_HANDSHAKE_COST if tls else 1)

    def handle_streamed(self, endpoint: StunEndpoint, data: bytes, source: Address) -> bool:
        """Takes one message from a TCP or TLS connection, and says whether the connection may stay."""
        if not self._admit(source.ip):
            self.counts.rate_limited += 1
            return False  # the client will not retransmit, so silence would only make it wait
        return self._serve(endpoint, data, source, stream=True)

    def _serve(self, endpoint: StunEndpoint, data: bytes, source: Address, *, stream: bool) -> bool:
        try:
            request = stun.decode(data)
        except stun.StunError:
            self.counts.malformed += 1
            return False
        if request.kind not in (MessageClass.REQUEST, MessageClass.INDICATION):
            return True
        if not stream:
            self._probes.note(data, source, supports=shows_support(request))
        if request.kind is MessageClass.INDICATION:
            return True
        if request.method == StunMethod.BINDING:
            self._serve_binding(endpoint, request, data, source, stream)
        elif request.classic and request.method != _SHARED_SECRET:
            self.counts.malformed += 1  # no cookie and no method of RFC 3489: some other protocol
        elif stream or request.method not in (StunMethod.PROBE, StunMethod.REPORT):
            self._refuse(endpoint, request, source, ErrorCode.BAD_REQUEST)
        elif request.not_understood:
            self._refuse(endpoint, request, source, ErrorCode.UNKNOWN_ATTRIBUTE, None, request.not_understood)
        else:
            self.counts.answered += 1
            endpoint.origin.send(self._probes.answer(request, source), source)
        return True

    def _serve_binding(
        self, endpoint: StunEndpoint, request: StunMessage, data: bytes, source: Address, stream: bool
    ) -> None:
        user = self._authenticator.identify(request, data, source.ip) if self._authenticator else None
        if isinstance(user, ErrorCode):
            return self._refuse(endpoint, request, source, user)
        if unknown := binding.unsupported_attributes(request, endpoint, legacy=self._legacy):
            return self._refuse(endpoint, request, source, ErrorCode.UNKNOWN_ATTRIBUTE, user, unknown)
        if binding.is_contradictory(request, stream=stream):
            return self._refuse(endpoint, request, source, ErrorCode.BAD_REQUEST, user)
        if target := binding.response_address(request):
            # Without both checks, anyone could aim this server at a third party.
            if user is None:
                return self._refuse(endpoint, request, source, ErrorCode.UNAUTHENTICATED)
            if not self._bindings.holds(user.name, target):
                return self._refuse(endpoint, request, source, ErrorCode.STALE_CREDENTIALS, user)
        cached_s = None
        if self._legacy and user and not stream:
            granted_s = self._bindings.remember(user.name, source, request.cache_timeout)
            cached_s = None if request.cache_timeout is None else granted_s
        if request.padding and (cost := request.padding // PADDING_BYTES_PER_REQUEST):
            self._admit(source.ip, cost)
        origin, destination = binding.route(request, source, endpoint)
        response = binding.success(request, source, origin.address, endpoint.other, cached_s)
        self.counts.answered += 1
        origin.send(_encode(response, request, user), destination)
        return None

    def _refuse(
        self,
        endpoint: StunEndpoint,
        request: StunMessage,
        source: Address,
        code: ErrorCode,
        user: User | None = None,
        unknown: tuple[int, ...] | None = None,
    ) -> None:
        response = binding.refusal(request, code, unknown)
        if self._authenticator and code in (ErrorCode.UNAUTHENTICATED, ErrorCode.STALE_NONCE):
            response = self._authenticator.challenge(response, source.ip)
        self.counts.refused += 1
        endpoint.origin.send(_encode(response, request, user), source)


def _encode(response: StunMessage, request: StunMessage, user: User | None) -> bytes:
    if user is None:
        return stun.encode(response, fingerprint=request.has_fingerprint)
    return stun.encode(response, user.key, integrity=user.integrity, fingerprint=request.has_fingerprint)
