"""The latest decisions of one node, in memory: enough to explain from, with or without a log on disk."""

from collections import deque
from collections.abc import Iterator
from contextlib import closing, contextmanager
from itertools import count
from pathlib import Path

from overlay_agent.base.decisions import Decision, Kind
from overlay_agent.log.log_file import LogFile
from overlay_agent.log.reader import LogReader
from overlay_agent.log.store import ROWS_FOR_WHY, Store
from peers.bounded import put_newest

MAX_PEERS = 256
# Homes are about a peer, yet part of every explanation, so they are kept with the node's own rows.
_OWN_ROWS = 4 * ROWS_FOR_WHY

_Numbered = deque[tuple[int, Decision]]


class RecentDecisions:
    """A DecisionSink."""

    def __init__(self) -> None:
        self._own: dict[Kind, _Numbered] = {kind: deque(maxlen=_OWN_ROWS) for kind in Kind}
        self._about: dict[str, dict[Kind, _Numbered]] = {}
        self._numbers = count()

    def __call__(self, decision: Decision) -> None:
        if decision.peer is None or decision.kind is Kind.HOME:
            rows = self._own[decision.kind]
        else:
            kinds = self._about.pop(decision.peer, {})
            put_newest(self._about, decision.peer, kinds, MAX_PEERS)
            rows = kinds.setdefault(decision.kind, deque(maxlen=ROWS_FOR_WHY))
        rows.append((next(self._numbers), decision))

    def peers(self) -> dict[str, str]:
        """The name of each id that there are decisions about."""
        kept = [self._own[Kind.HOME], *(rows for kinds in self._about.values() for rows in kinds.values())]
        return {each.peer: each.peer_name or "" for rows in kept for _, each in rows if each.peer}

    @contextmanager
    def as_log(self, peer: str | None) -> Iterator[LogReader]:
        """The node's own rows, and those about `peer`. It touches no disk."""
        kept = [*self._own.values(), *self._about.get(peer or "", {}).values()]
        with closing(Store(Path(":memory:"), None)) as store:
            store.append(
                [each for _, each in sorted((row for rows in kept for row in rows), key=lambda row: row[0])]
            )
            yield LogReader([], [LogFile(Path(":memory:"), store.db)])
