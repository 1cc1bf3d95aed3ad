"""Holds senders to the window of the path in use, and lets them go on as the replies to probes make room.

Requests, datagrams and what a supernode relays ask `admits` first, and else wait in the peer's backlog.
Streams ask for `room` and keep the rest themselves. Replies and notices never wait, but they count.
"""

import math
from collections.abc import Callable, Hashable
from functools import partial

from overlay_agent.base.host import Clock
from overlay_agent.link.backlog import Backlog, Waiting
from overlay_agent.link.path import Path, PathTimer
from overlay_agent.link.paths import Paths
from overlay_agent.link.peer import Peer
from peers.round_trip import Deadline

# A flow that has nothing waiting may pass the window by this much, so it never waits for a heavy one.
OVERDRAFT_BYTES = 4000
# How long a burst may stand in the backlog: this long, and the rounds in which a window finds its size.
BURST_S, BURST_ROUNDS = 0.5, 4
OVERDUE = Deadline(0.05, 1)
UNMEASURED_OVERDUE_S = 0.3
# Timers are no finer than this.
PACE_TICK_S = 0.002


def _gate(peer: Peer) -> Path | None:
    """While a direct path is suspect its traffic is relayed as well, and the relay sets the pace."""
    path = peer.in_use
    return (peer.relay or path) if path and path.suspect else path


class Pacing:
    def __init__(self, clock: Clock, paths: Paths) -> None:
        self._clock = clock
        self._paths = paths

    def room(self, peer: Peer) -> float:
        path = _gate(peer)
        return path.pacer.room(self._clock.now()) if path else math.inf

    def admits(self, peer: Peer, flow: Hashable) -> bool:
        if peer.backlog and peer.backlog.holds(flow):
            return False
        return self.room(peer) > -OVERDRAFT_BYTES

    def hold(self, peer: Peer, flow: Hashable, entry: Waiting) -> None:
        self._backlog(peer).add(flow, entry, self._clock.now())
        self._wake_later(peer)

    def wait(self, peer: Peer, wake: Callable[[], bool]) -> None:
        """Calls `wake` whenever there may be more room, until it returns False."""
        self._backlog(peer).streams[wake] = None
        self._wake_later(peer)

    def _backlog(self, peer: Peer) -> Backlog:
        if peer.backlog is None:
            peer.backlog = Backlog()
        return peer.backlog

    def release(self, peer: Peer) -> None:
        """Called after each reply, and when the traffic moves to another path."""
        if (backlog := peer.backlog) is None:
            return
        now, room, burst_s = self._clock.now(), 0, BURST_S
        if path := _gate(peer):
            path.disarm(PathTimer.WINDOW)
            room, burst_s = max(0, path.pacer.room(now)), BURST_S + BURST_ROUNDS * path.rtt
            burst_s *= 1 if path.pacer.has_met_a_limit(now) else 2
        # A stream sends in its own next turn, so half of the room is left for it.
        reserve = room // 2 if backlog.wake_streams() else 0
        while self.room(peer) > reserve and (entry := backlog.take(now, burst_s)):
            entry.send()
        if backlog:
            self._wake_later(peer)
        else:
            peer.backlog = None

    def _wake_later(self, peer: Peer) -> None:
        path = _gate(peer)
        if path is None or peer.closed or peer.backlog is None:
            return
        if not path.pacer.is_full:
            pause = path.pacer.pause_s(self._clock.now()) or (PACE_TICK_S if peer.backlog.has_frames else 0)
            if pause and not path.is_armed(PathTimer.PACE):
                wake = partial(self._on_pace, peer, path)
                path.arm(PathTimer.PACE, self._clock, pause + PACE_TICK_S, wake)
        elif not path.is_armed(PathTimer.WINDOW):
            wait = path.round_trip.allow(OVERDUE) if path.round_trip.smoothed else UNMEASURED_OVERDUE_S
            path.arm(PathTimer.WINDOW, self._clock, wait, partial(self._on_overdue, peer, path))

    def _on_pace(self, peer: Peer, path: Path) -> None:
        path.disarm(PathTimer.PACE)
        self.release(peer)

    def _on_overdue(self, peer: Peer, path: Path) -> None:
        path.disarm(PathTimer.WINDOW)
        if path is _gate(peer) and peer.backlog and path.pacer.is_full:
            # A path that is being checked is probed anyway, with longer and longer pauses.
            if path.unanswered:
                path.pacer.allow_a_packet()
            else:
                self._paths.probe_path(peer, path)
            self._paths.check_if_stale(peer, path)
        self.release(peer)
