"""A site's line: its delay, loss and rates, and the queues that the rates make."""

from enum import StrEnum
from math import inf
from random import Random
from typing import Protocol

from attrs import Factory, define, field, frozen

ETHERNET_MTU = 1500
BYTES_PER_MEGABIT = 125_000


class Loss(StrEnum):
    """Why a packet did not arrive, unless a router's table refused it."""

    RANDOM = "loss"
    QUEUE = "queue"
    TTL = "ttl"
    TOO_BIG = "too-big"
    NO_ROUTE = "no-route"
    NO_HAIRPIN = "no-hairpin"
    UDP_BLOCKED = "udp-blocked"
    CLOSED_PORT = "closed-port"
    OFFLINE = "offline"


@frozen(kw_only=True)
class Link:
    """The way from a machine or a router up to the next router, or to the core."""

    latency_s: float = 0.01
    # A spike or a shift of delay, on top of the latency and in each direction.
    added_s: float = 0.0
    loss: float = 0.0
    # In Mbit/s, IP headers included. None is unlimited.
    uplink: float | None = None
    downlink: float | None = None
    # A packet that would wait longer than this for its turn is dropped.
    queue_s: float = 0.05
    # This share of the packets is late by `reorder_s`, in each direction.
    reordering: float = 0.0
    reorder_s: float = 0.003
    # Routers on the way. With the core's own, two sites have five between them, as in the kernel lab.
    hops: int = 2
    mtu: int = ETHERNET_MTU
    # Whether a packet that is too big brings back an ICMP error.
    icmp: bool = True
    fragments: bool = True
    # It only delays. Most links do, and a packet then costs no more than this one test.
    plain: bool = field(init=False, repr=False)

    @plain.default
    def _only_delays(self) -> bool:
        return not (self.loss or self.uplink or self.downlink or self.reordering or self.added_s)


@frozen(kw_only=True)
class Conditions:
    """What the core does to each packet that crosses it. All but `reorder_s` are shares."""

    loss: float = 0.0
    duplication: float = 0.0
    reordering: float = 0.0
    # A reordered or duplicated packet is late by up to this much.
    reorder_s: float = 0.1


@define
class LineQueue:
    """One direction of a line. It serves in order and drops at the tail, so it need hold no packets."""

    passed_bytes: int = 0
    dropped: int = 0
    _free_at: float = -inf

    def wait_s(self, now: float) -> float:
        """How long a packet that came now would wait for its turn."""
        return max(0.0, self._free_at - now)

    def admit(self, size: int, mbit: float, queue_s: float, now: float) -> float | Loss:
        """The time until the packet's last bit has left."""
        wait = self.wait_s(now)
        if wait > queue_s:
            self.dropped += 1
            return Loss.QUEUE
        wait += size / (mbit * BYTES_PER_MEGABIT)
        self._free_at = now + wait
        self.passed_bytes += size
        return wait


@frozen
class LineQueues:
    up: LineQueue = Factory(LineQueue)
    down: LineQueue = Factory(LineQueue)


class Linked(Protocol):
    link: Link


@frozen(eq=False, kw_only=True)
class Impairment:
    """What the core does to the UDP between two sites, or between one and all others."""

    one: Linked
    other: Linked | None
    link: Link
    max_bytes: int | None
    # Up is away from `one`.
    queues: LineQueues = Factory(LineQueues)


class Lines:
    """Carries packets over links. Each crossing gives a delay besides the latency, or the cause of a drop."""

    def __init__(self, rng: Random) -> None:
        self.random = rng.random
        self.impairments: list[Impairment] = []
        self._queues: dict[Linked, LineQueues] = {}

    def queues(self, member: Linked) -> LineQueues:
        if member not in self._queues:
            self._queues[member] = LineQueues()
        return self._queues[member]

    def cross(self, member: Linked, upward: bool, size: int, now: float) -> float | Loss:
        return self._cross(member.link, self.queues(member), upward, size, now)

    def cross_core(self, start: Linked, end: Linked, payload: int, size: int, now: float) -> float | Loss:
        delay = 0.0
        for each in self.impairments:
            upward = each.one is start
            if (upward or each.one is end) and each.other in (None, end if upward else start):
                if each.max_bytes is not None and payload > each.max_bytes:
                    return Loss.TOO_BIG
                wait = self._cross(each.link, each.queues, upward, size, now)
                if isinstance(wait, Loss):
                    return wait
                delay += wait + each.link.latency_s
        return delay

    def _cross(self, link: Link, queues: LineQueues, upward: bool, size: int, now: float) -> float | Loss:
        mbit, queue = (link.uplink, queues.up) if upward else (link.downlink, queues.down)
        wait = queue.admit(size, mbit, link.queue_s, now) if mbit else 0.0
        if isinstance(wait, Loss):
            return wait
        if link.loss and self.random() < link.loss:
            return Loss.RANDOM
        wait += link.added_s
        return wait + link.reorder_s if link.reordering and self.random() < link.reordering else wait
