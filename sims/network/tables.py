"""A router's state for one protocol and family: mappings, flows and the filter."""

from collections import defaultdict
from collections.abc import Mapping, Sequence
from enum import StrEnum
from itertools import count
from math import inf
from random import Random
from zlib import crc32

from planner.address import Address
from planner.profile import Allocation, Dependence
from sims.network.models import NatModel
from sims.network.ports import ports_for

# Conntrack calls a flow a stream when it is answered this long after its first packet.
STREAM_AFTER_S = 2.0
# A port search leaves hundreds of flows, which would otherwise stay for up to twice their life.
LARGE_TABLE, SWEEPS_OF_A_LARGE_TABLE = 64, 8
STUN_COOKIE = b"\x21\x12\xa4\x42"

# An enum's members are slow to look up.
_BY_ADDRESS = Dependence.ADDRESS

# Two addresses as one number. A port search leaves hundreds of flows, and tuples would double their size.
Ends = int
_IP_NUMBERS: defaultdict[str, int] = defaultdict(count().__next__)


def _ends(near: Address, far: Address) -> Ends:
    return (_IP_NUMBERS[near[0]] << 32 | _IP_NUMBERS[far[0]]) << 32 | near[1] << 16 | far[1]


class Drop(StrEnum):
    """Why a router dropped a packet."""

    FILTER = "filter"
    NO_MAPPING = "no-mapping"
    TABLE_FULL = "table-full"
    NO_PORT = "no-port"
    UDP_BLOCKED = "udp-blocked"


class Binding:
    """A mapping. It lives as long as the last of its flows."""

    __slots__ = ("expires", "inner", "last_flow_to", "public")

    def __init__(self, inner: Address, public: Address) -> None:
        self.inner = inner
        self.public = public
        self.expires = -inf
        # Kept only for a filter that goes by address alone.
        self.last_flow_to: dict[str, NatFlow] | None = None


class NatFlow:
    """The traffic between one inner and one remote address."""

    __slots__ = ("binding", "expires", "lifetime", "stream_at")

    def __init__(self, binding: Binding, model: NatModel, now: float) -> None:
        self.binding = binding
        self.lifetime = model.lifetime_s
        self.expires = now + self.lifetime
        self.stream_at = inf if model.stream_lifetime_s is None else now + STREAM_AFTER_S
        binding.expires = max(binding.expires, self.expires)


class Firewall:
    """A stateful filter that changes no address."""

    def __init__(self, model: NatModel, rng: Random, forwards: Mapping[int, Address]) -> None:
        self.model = model
        # Why `outbound` or `inbound` last gave None.
        self.last_drop = Drop.FILTER
        self._forwards = forwards
        # Flows ever made, and the most at one time: what a node has cost its router.
        self.flows_made = 0
        self.peak_flows = 0
        self._rng = rng
        self._salt = rng.randbytes(8)
        # By inner and remote address.
        self._flows: dict[Ends, NatFlow] = {}
        # By public and remote address: the few flows that their public port does not lead to.
        self._strays: dict[Ends, NatFlow] = {}
        self._bindings: dict[object, Binding] = {}
        self._sweep_at = -inf

    def outbound(self, source: Address, to: Address, now: float) -> Address | None:
        """The source as the outside sees it, or None if the packet is dropped."""
        if now >= self._sweep_at:
            self._sweep(now)
        flow = self._flows.get(ends := _ends(source, to))
        if flow is None or flow.expires <= now:
            flow = self._open(source, to, ends, now)
            if flow is None:
                return None
            binding = flow.binding
        else:
            binding = flow.binding
            flow.expires = expires = now + flow.lifetime
            if expires > binding.expires:
                binding.expires = expires
        if self.model.filtering is _BY_ADDRESS:
            if binding.last_flow_to is None:
                binding.last_flow_to = {}
            binding.last_flow_to[to[0]] = flow
        return binding.public

    def inbound(self, source: Address, to: Address, data: bytes, now: float) -> Address | None:
        """The destination as the inside sees it, or None if the packet is dropped."""
        flow = self._flows.get(_ends(self._inner_of(to), source))
        if flow is None or flow.binding.public != to:
            flow = self._strays.get(_ends(to, source)) if self._strays else None
        if flow is None or flow.expires <= now:
            return self._unsolicited(source, to, data, now)
        binding = flow.binding
        if now > flow.stream_at:
            flow.stream_at, flow.lifetime = inf, self.model.stream_lifetime_s or flow.lifetime
        if self.model.inbound_refreshes:
            flow.expires = expires = now + flow.lifetime
            if expires > binding.expires:
                binding.expires = expires
        return binding.inner

    def live_flows(self, now: float) -> int:
        return sum(flow.expires > now for flow in self._flows.values())

    def _open(self, source: Address, to: Address, ends: Ends, now: float) -> NatFlow | None:
        model = self.model
        if not model.udp:
            self.last_drop = Drop.UDP_BLOCKED
            return None
        filters = model.translates or model.filtering is not Dependence.INDEPENDENT
        if filters and len(self._flows) >= model.max_flows:
            self._sweep_at = min(self._sweep_at, now + 1)
            self.last_drop = Drop.TABLE_FULL
            return None
        binding = self._binding_for(source, to, ends, now)
        if binding is None:
            self.last_drop = Drop.NO_PORT
            return None
        return self._add_flow(binding, to, ends, now)

    def _add_flow(self, binding: Binding, remote: Address, ends: Ends, now: float) -> NatFlow:
        flow = self._flows[ends] = NatFlow(binding, self.model, now)
        self.flows_made += 1
        self.peak_flows = max(self.peak_flows, len(self._flows))
        return flow

    def _inner_of(self, public: Address) -> Address:
        return public

    def _binding_for(self, source: Address, to: Address, ends: Ends, now: float) -> Binding | None:
        return self._bindings.setdefault(source, Binding(source, source))

    def _unsolicited(self, source: Address, to: Address, data: bytes, now: float) -> Address | None:
        self.last_drop = Drop.FILTER if self.model.udp else Drop.UDP_BLOCKED
        if self.model.filtering is Dependence.INDEPENDENT or self._forwards.get(to.port) == to:
            return to if self.model.udp and not self._shuns(source, data) else None
        return self._filter(self._bindings.get(to), source, data, now)

    def _filter(self, binding: Binding | None, source: Address, data: bytes, now: float) -> Address | None:
        filtering = self.model.filtering
        if binding is None or binding.expires <= now or filtering is Dependence.ADDRESS_AND_PORT:
            return None
        if filtering is Dependence.ADDRESS:
            flow = binding.last_flow_to.get(source.ip) if binding.last_flow_to else None
            if flow is None or flow.expires <= now:
                return None
        if self._shuns(source, data):
            return None
        if self.model.inbound_refreshes:
            binding.expires = max(binding.expires, now + self.model.lifetime_s)
        return binding.inner

    def shuns(self, ip: str) -> bool:
        """Whether it drops what that address sends unasked, though its filter would let it in."""
        share = self.model.drops_strangers
        # A CRC alone is linear, and would shun neighbouring addresses in a pattern.
        return ip in self.model.shunned or (
            share > 0 and Random(crc32(self._salt + ip.encode())).random() < share
        )

    def _shuns(self, source: Address, data: bytes) -> bool:
        return data[4:8] != STUN_COOKIE and self.shuns(source.ip)

    def _sweep(self, now: float) -> None:
        self._flows = {ends: flow for ends, flow in self._flows.items() if flow.expires > now}
        sweeps = SWEEPS_OF_A_LARGE_TABLE if len(self._flows) > LARGE_TABLE else 1
        self._sweep_at = now + self.model.lifetime_s / sweeps
        self._strays = {ends: flow for ends, flow in self._strays.items() if flow.expires > now}
        # Also for expired bindings, which would otherwise stay in a cycle with their flows.
        for binding in self._bindings.values():
            if binding.last_flow_to:
                binding.last_flow_to = {ip: f for ip, f in binding.last_flow_to.items() if f.expires > now}
        self._bindings = {key: binding for key, binding in self._bindings.items() if binding.expires > now}


class Translator(Firewall):
    """A NAT."""

    def __init__(
        self, model: NatModel, rng: Random, now: float, ips: Sequence[str], forwards: Mapping[int, Address]
    ) -> None:
        super().__init__(model, rng, forwards)
        self._ips = ips
        self._ports = ports_for(model, rng, now)
        self._by_port: dict[int, Binding] = {}
        # (public, remote) -> when the entry that an unsolicited packet made runs out.
        self._taken: dict[Ends, float] = {}

    def __contains__(self, port: object) -> bool:
        return port in self._by_port or port in self._forwards

    def holder(self, port: int) -> Address | None:
        binding = self._by_port.get(port)
        return self._forwards.get(port, binding.inner if binding else None)

    def _inner_of(self, public: Address) -> Address:
        binding = self._by_port.get(public[1])
        return binding.inner if binding else public

    def _binding_for(self, source: Address, to: Address, ends: Ends, now: float) -> Binding | None:
        key: object = source
        if self.model.mapping is not Dependence.INDEPENDENT:
            key = (source, to.ip) if self.model.mapping is Dependence.ADDRESS else ends
        binding = self._bindings.get(key)
        if binding is None or binding.expires <= now:
            binding = self._bind(source, now, may_preserve=True)
        if binding is not None and self._taken.get(_ends(binding.public, to), -inf) > now:
            # As in Linux, later flows of this socket follow the new port, and older ones keep theirs.
            binding = self._bind(source, now, may_preserve=False)
        if binding is None:
            return None
        self._bindings[key] = binding
        if not self.model.balances:
            return binding
        # The socket's binding only holds the port. Each flow has one of its own, on any of the addresses.
        binding.expires = now + self.model.lifetime_s
        return Binding(source, Address(self._rng.choice(self._ips[: self.model.pool]), binding.public.port))

    def _add_flow(self, binding: Binding, remote: Address, ends: Ends, now: float) -> NatFlow:
        flow = super()._add_flow(binding, remote, ends, now)
        if self.model.balances:
            self._strays[_ends(binding.public, remote)] = flow
        return flow

    def _bind(self, source: Address, now: float, *, may_preserve: bool) -> Binding | None:
        preserves = may_preserve and self._can_preserve(source, now)
        port = source.port if preserves else self._ports.take(self, now)
        if port is None:
            return None
        ip = self._ips[0] if self.model.pool == 1 else self._rng.choice(self._ips[: self.model.pool])
        binding = self._by_port[port] = Binding(source, Address(ip, port))
        return binding

    def _can_preserve(self, source: Address, now: float) -> bool:
        if self.model.allocation not in (Allocation.PRESERVING, Allocation.PRESERVE_THEN_SEQUENTIAL):
            return False
        holder = self._by_port.get(source.port)
        return (holder is None or holder.expires <= now) and self._forwards.get(source.port, source) == source

    def _unsolicited(self, source: Address, to: Address, data: bytes, now: float) -> Address | None:
        if not self.model.udp or to.ip not in self._ips:
            self.last_drop = Drop.NO_MAPPING if self.model.udp else Drop.UDP_BLOCKED
            return None
        if now >= self._sweep_at:
            self._sweep(now)
        inner = self._forwards.get(to.port)
        if inner is not None:
            full = len(self._flows) >= self.model.max_flows
            if full or self._shuns(source, data):
                self.last_drop = Drop.TABLE_FULL if full else Drop.FILTER
                return None
            # The answers must leave from the forwarded port, however this NAT maps otherwise.
            if displaced := self._flows.get(ends := _ends(inner, source)):
                self._strays[_ends(displaced.binding.public, source)] = displaced
            self._strays[_ends(to, source)] = self._add_flow(Binding(inner, to), source, ends, now)
            return inner
        binding = self._by_port.get(to.port)
        if binding and (binding.public != to or binding.expires <= now):
            binding = None
        self.last_drop = Drop.FILTER if binding else Drop.NO_MAPPING
        inner = self._filter(binding, source, data, now)
        if inner is None and self.model.tracks_unsolicited and len(self._taken) < self.model.max_flows:
            self._taken[_ends(to, source)] = now + self.model.lifetime_s
        return inner

    def _sweep(self, now: float) -> None:
        super()._sweep(now)
        for port, binding in self._by_port.items():
            if binding.expires <= now:
                self._ports.release(port, binding.expires)
        self._by_port = {port: binding for port, binding in self._by_port.items() if binding.expires > now}
        self._taken = {ends: until for ends, until in self._taken.items() if until > now}
