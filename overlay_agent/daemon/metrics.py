"""Prometheus metrics over HTTP. They name no peer, and hold no secret."""

from collections import Counter
from collections.abc import Iterator, Mapping
from contextlib import closing, suppress
from functools import partial

import attrs
import h11
import trio
from prometheus_client import CollectorRegistry, ProcessCollector, generate_latest
from prometheus_client.core import CounterMetricFamily, GaugeMetricFamily, Metric
from prometheus_client.registry import Collector

from overlay_agent.base.bugs import contained
from overlay_agent.base.decisions import Decision
from overlay_agent.base.errors import OverlayError
from overlay_agent.base.tasks import keep_running
from overlay_agent.daemon import views
from overlay_agent.daemon.health import Health
from overlay_agent.node import NodeCore
from planner.address import Address
from planner.role import Role

PREFIX = "overlay_agent_"
MAX_SCRAPES = 16  # at once
SCRAPE_TIMEOUT_S = 5.0
MAX_REQUEST_BYTES = 8192
_CONTENT_TYPE = "text/plain; version=0.0.4; charset=utf-8"
# Shown from the start, so that a rate over them has a first sample.
_DROPS = (
    "malformed",
    "unauthenticated",
    "rate_limited",
    "send_failed",
    "relay_no_route",
    "relay_over_cap",
    "relay_over_line",
    "relay_held_back",
    "datagrams_too_large",
    "datagrams_over_rate",
    "datagrams_unread",
    "datagrams_undelivered",
)


class NodeMetrics(Collector):
    def __init__(self, node: NodeCore, health: Health) -> None:
        self._node = node
        self._health = health
        self._decisions: Counter[tuple[str, str]] = Counter()
        node.recorder.sinks.append(self._count)

    def _count(self, decision: Decision) -> None:
        self._decisions[decision.kind, decision.outcome] += 1

    def collect(self) -> Iterator[Metric]:
        node, health = self._node, self._health
        status = views.status_of(node, health)
        paths = Counter("direct" if peer.path_in_use else "relayed" for peer in node.link.peers)
        for name, meaning, value in (
            ("joined", "1 while other members can find and reach the node.", status["joined"]),
            ("homes", "Supernodes that it is attached to.", len(status["homes"])),
            ("clients", "Clients attached to it.", status["clients"]),
            ("direct_attempts", "Direct attempts in the role's window.", status["direct"]["attempts"]),
            ("direct_successes", "Those that arrived.", status["direct"]["successes"]),
            ("inbox_messages", "Messages that wait for recv.", status["inbox"]),
            ("problems", "What status lists as problems.", len(status["problems"])),
        ):
            yield GaugeMetricFamily(PREFIX + name, meaning, value=value)
        for name, meaning, value in (
            ("relayed_bytes", "Bytes relayed for others.", node.counts["relayed_bytes"]),
            ("log_dropped", "Decisions lost to a full disk.", health.log.dropped if health.log else 0),
            ("internal_errors", "Bugs that the node outlived.", health.internal_errors),
        ):
            yield CounterMetricFamily(PREFIX + name, meaning, value=value)
        gauge, counter = partial(_family, GaugeMetricFamily), partial(_family, CounterMetricFamily)
        yield gauge(
            "role", "1 for the present role.", "role", {each: each == status["role"] for each in Role}
        )
        yield gauge("nat", "1 for the NAT's type.", "type", {status["nat"]["type"]: 1})
        yield gauge(
            "peers", "Peers in a session.", "path", {way: paths[way] for way in ("direct", "relayed")}
        )
        drops = {key: node.counts[key] for key in _DROPS} | {"socket_full": status["dropped"]["socket_full"]}
        yield counter("dropped_packets", "Packets dropped.", "cause", drops)
        yield counter("stun_requests", "STUN requests.", "result", attrs.asdict(node.discovery.server.counts))
        decisions = CounterMetricFamily(PREFIX + "decisions", "Decisions made.", labels=["kind", "outcome"])
        for labels, count in self._decisions.items():
            decisions.add_metric(labels, count)
        yield decisions


def _family(
    kind: type[GaugeMetricFamily | CounterMetricFamily],
    name: str,
    meaning: str,
    label: str,
    values: Mapping[str, float],
) -> Metric:
    family = kind(PREFIX + name, meaning, labels=[label])
    for key, value in values.items():
        family.add_metric([key], value)
    return family


async def serve_metrics(
    address: Address,
    node: NodeCore,
    health: Health,
    task_status: trio.TaskStatus[None] = trio.TASK_STATUS_IGNORED,
) -> None:
    """Not the library's own server, whose threads would read the node's tables as they change."""
    registry = CollectorRegistry()
    registry.register(NodeMetrics(node, health))
    ProcessCollector(registry=registry)
    try:
        listener = node.host.network.listen_tcp(address)
    except OSError as error:
        raise OverlayError(
            f"Cannot serve metrics on {address}: {error.strerror}; choose another address with --metrics."
        ) from None
    health.metrics = listener.local
    scrapes = trio.Semaphore(MAX_SCRAPES)

    async def answer(stream: trio.abc.Stream) -> None:
        try:
            with trio.move_on_after(SCRAPE_TIMEOUT_S), suppress(h11.ProtocolError, trio.BrokenResourceError):
                async with stream:
                    await _answer(stream, registry)
        finally:
            scrapes.release()

    async def accept() -> None:
        while True:
            async with scrapes:  # only to wait for a free place, which this task alone can take
                stream = (await listener.accept()).stream
            scrapes.acquire_nowait()
            nursery.start_soon(contained, answer, stream)

    with closing(listener):
        async with trio.open_nursery() as nursery:
            task_status.started()
            await keep_running(accept)


async def _answer(stream: trio.abc.Stream, registry: CollectorRegistry) -> None:
    http = h11.Connection(h11.SERVER, max_incomplete_event_size=MAX_REQUEST_BYTES)
    while (request := http.next_event()) is h11.NEED_DATA:
        http.receive_data(bytes(await stream.receive_some(MAX_REQUEST_BYTES)))
    if not isinstance(request, h11.Request):
        return
    if request.method in (b"GET", b"HEAD") and request.target.partition(b"?")[0] in (b"/", b"/metrics"):
        status, body = 200, generate_latest(registry)
    else:
        status, body = 404, b"The metrics are at GET /metrics.\n"
    headers = {"Content-Type": _CONTENT_TYPE, "Content-Length": str(len(body)), "Connection": "close"}
    reply = http.send(h11.Response(status_code=status, headers=list(headers.items())))
    await stream.send_all(reply + (b"" if request.method == b"HEAD" else body))
