"""All of a node's forwards: those that it keeps, and those that a command holds."""

import math
from collections import Counter
from collections.abc import Iterator, Sequence
from contextlib import ExitStack
from functools import partial
from typing import NamedTuple

import trio

from overlay_agent.apps.forwarding.carried import Carried
from overlay_agent.apps.forwarding.far_end import FarEnd, FindPeer
from overlay_agent.apps.forwarding.forwarder import ErrorHandler, Forwarder, TcpForwarder
from overlay_agent.apps.forwarding.ports import bind_all
from overlay_agent.apps.forwarding.spec import Forward
from overlay_agent.apps.forwarding.udp_forwarder import UdpForwarder
from overlay_agent.apps.streams.channel import Service
from overlay_agent.apps.streams.service import Streams
from overlay_agent.base.decisions import Recorder
from overlay_agent.base.decisions.stream import ForwardFailed
from overlay_agent.base.errors import OverlayError
from overlay_agent.base.host import Host
from overlay_agent.base.tasks import StartSoon
from peers.address_text import HostPort

# Seconds between log rows about kept forwards. A browser's connections all fail together.
LOG_INTERVAL = 2.0


class OpenForward(NamedTuple):
    forward: Forward
    forwarder: Forwarder
    lasting: bool


class Forwards:
    def __init__(
        self,
        streams: Streams,
        carried: Carried,
        find_peer: FindPeer,
        host: Host,
        recorder: Recorder,
        start_soon: StartSoon,
        counts: Counter[str],
    ) -> None:
        self._streams = streams
        self._carried = carried
        self._find_peer = find_peer
        self._host = host
        self._recorder = recorder
        self._start_soon = start_soon
        self._counts = counts
        self._kept: dict[tuple[HostPort, bool], OpenForward] = {}
        self._held: list[OpenForward] = []
        self._changing = trio.Lock()
        self._logged_at = -math.inf

    def __iter__(self) -> Iterator[OpenForward]:
        return iter([*self._kept.values(), *self._held])

    async def hold(
        self,
        forward: Forward,
        on_error: ErrorHandler,
        enquire: bool = True,
        task_status: trio.TaskStatus[Forwarder] = trio.TASK_STATUS_IGNORED,
    ) -> None:
        """Until cancelled. With `enquire`, starts only once the peer has said that the service is there."""
        forwarder = await self._bind(forward, on_error)
        with ExitStack() as cleanup:
            cleanup.callback(forwarder.stop_listening)
            if enquire:
                await forwarder.far_end.enquire()
            self._held.append(entry := OpenForward(forward, forwarder, lasting=False))
            cleanup.callback(self._held.remove, entry)
            task_status.started(forwarder)
            await forwarder.run()

    async def keep(self, forwards: Sequence[Forward]) -> None:
        """Makes these the node's own forwards, and drops no connection. If it raises, nothing has changed."""
        async with self._changing:
            wanted, added = {each.port: each for each in forwards}, {}
            with ExitStack() as undo:
                for port, forward in wanted.items():
                    if port not in self._kept:
                        added[port] = await self._bind(forward, partial(self._log_failure, forward))
                        undo.callback(added[port].stop_listening)
                undo.pop_all()
            for port, (forward, forwarder, _) in self._kept.items():
                if port not in wanted:
                    forwarder.stop_listening()
                elif wanted[port] != forward:
                    forwarder.lead_to(self._far_end(wanted[port]))
            for forwarder in added.values():
                self._start_soon(forwarder.run)
            self._kept = {
                port: OpenForward(forward, added.get(port) or self._kept[port].forwarder, lasting=True)
                for port, forward in wanted.items()
            }

    def _far_end(self, forward: Forward) -> FarEnd:
        return FarEnd(self._streams, self._find_peer, forward.peer, Service(forward.service, forward.udp))

    async def _bind(self, forward: Forward, on_error: ErrorHandler) -> Forwarder:
        network, far_end = self._host.network, self._far_end(forward)
        if not forward.udp:
            listeners = await bind_all(network, forward.listen, network.listen_tcp)
            return TcpForwarder(listeners, far_end, on_error, self._carried)
        sockets = await bind_all(network, forward.listen, lambda at: network.open_udp(at, lambda *_: None))
        return UdpForwarder(
            sockets, far_end, on_error, self._streams.datagrams, self._host.clock, self._counts
        )

    def _log_failure(self, forward: Forward, error: OverlayError) -> None:
        if (now := self._host.clock.now()) - self._logged_at >= LOG_INTERVAL:
            self._logged_at = now
            # A reload may have led the port to another peer since it was bound, or given it up.
            kept = self._kept.get(forward.port)
            entry = ForwardFailed(str(forward.listen), kept.forward.peer if kept else forward.peer)
            peer = kept.forwarder.far_end.found if kept else None
            self._recorder.log(entry, f"On the forward at {forward.listen}: {error}", peer)
