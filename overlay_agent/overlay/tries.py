"""Tries to reach a peer: several are raced, and callers who want the same peer share one."""

from collections.abc import Awaitable, Callable, Sequence
from functools import partial

from overlay_agent.base.bugs import report_bug
from overlay_agent.base.tasks import StartSoon, open_background
from overlay_agent.link.handshakes import first_success
from overlay_agent.link.peer import Peer
from overlay_agent.link.requests import awaited
from peers.wire.codec import NodeId

Try = Callable[[], Awaitable[Peer | None]]
Done = Callable[[Peer | None], None]


async def race(tries: Sequence[Try]) -> Peer | None:
    """The first peer that one of them returns, or None once all have failed. The others are cancelled."""
    if len(tries) == 1:
        return await tries[0]()

    async def run(one: Try, report: Done) -> None:
        report(await one())

    def start(done: Done) -> None:
        report = first_success(len(tries), done)
        for each in tries:
            nursery.start_soon(run, each, report)

    async with open_background() as nursery:
        return await awaited(start)


class SharedTries:
    """At most one try at a time for each peer, whose result goes to all who asked meanwhile."""

    def __init__(self, start_soon: StartSoon) -> None:
        self._start_soon = start_soon
        self._waiting: dict[NodeId, list[Done]] = {}

    def __contains__(self, peer_id: NodeId) -> bool:
        return peer_id in self._waiting

    def join(self, peer_id: NodeId, job: Try, done: Done = lambda peer: None) -> None:
        """The try runs as a task of the node, so it goes on when the caller stops waiting."""
        if peer_id not in self._waiting:
            self._start_soon(partial(self._run, peer_id, job))
        self._waiting.setdefault(peer_id, []).append(done)

    async def _run(self, peer_id: NodeId, job: Try) -> None:
        """A bug counts as a failure, since a try that never ended would block all later ones."""
        peer = None
        try:
            peer = await job()
        except Exception as error:
            report_bug(error)
        for done in self._waiting.pop(peer_id):
            try:
                done(peer if peer and not peer.closed else None)
            except Exception as error:
                report_bug(error)
