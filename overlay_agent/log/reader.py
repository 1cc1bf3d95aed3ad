"""Reads the logs of one node, of several nodes or of a simulation as if they were one."""

import heapq
import time
from collections import Counter
from collections.abc import Iterable, Iterator, Sequence
from difflib import get_close_matches
from pathlib import Path
from typing import Any, Self

from overlay_agent.base.errors import InputError
from overlay_agent.base.files import file_identity
from overlay_agent.log.log_file import LogFile
from overlay_agent.log.query import LoggedNode, Query, Row
from overlay_agent.log.schema import FILE_NAME
from overlay_agent.log.times import Timeframe

# Each takes up to three file descriptors, of which a process often has 1,024.
MAX_FILES = 256
_NAMES_SUGGESTED_FROM = 10_000
_NAMES_LISTED = 4


class LogReader:
    """Each path is a log, or a folder that holds one. Rows are in time order across files."""

    def __init__(self, paths: Iterable[Path], opened: Iterable[LogFile] = ()) -> None:
        unique = {
            each.resolve(): each for each in (path / FILE_NAME if path.is_dir() else path for path in paths)
        }
        if len(unique) > MAX_FILES:
            raise InputError(f"{len(unique)} logs were given; at most {MAX_FILES} can be read together.")
        self.files = list(opened)
        try:
            for path in unique.values():
                self.files.append(LogFile(path))
            # Reading stops here until `advance`, so that following neither skips nor repeats a row.
            self._upto = [file.last_seq() for file in self.files]
        except BaseException:
            self.close()
            raise
        self._after = [0] * len(self.files)

    def close(self) -> None:
        for file in self.files:
            file.close()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.close()

    def period(self) -> tuple[float, float] | None:
        """The earliest and the latest time of any row."""
        periods = [period for file in self.files if (period := file.period())]
        return (min(first for first, _ in periods), max(last for _, last in periods)) if periods else None

    def timeframe(self) -> Timeframe:
        period, now = self.period(), time.time()
        if period and all(file.simulated for file in self.files):
            return Timeframe(*period, simulated=True)
        return Timeframe(period[0] if period else now, now, simulated=False)

    def rows(self, query: Query) -> Iterator[Row]:
        return _merge(
            file.rows(query, after=after, upto=upto)
            for file, after, upto in zip(self.files, self._after, self._upto, strict=True)
        )

    def newest(self, query: Query, limit: int) -> list[Row]:
        """The last `limit` matches, oldest first."""
        each = (
            file.newest(query, limit, upto=upto) for file, upto in zip(self.files, self._upto, strict=True)
        )
        return list(_merge(each))[-limit:]

    def counts(self, query: Query, groups: Sequence[str]) -> list[tuple[Any, ...]]:
        """Each combination of the groups' values with its count, the commonest first."""
        counts: Counter[tuple[Any, ...]] = Counter()
        for file in self.files:
            for *key, count in file.counts(query, groups):
                counts[tuple(key)] += count
        return [(*key, count) for key, count in counts.most_common()]

    def advance(self) -> None:
        """From now on `rows` gives what was written since the last call, even to a new file."""
        for number, file in enumerate(self.files):
            self._after[number] = self._upto[number]
            if file_identity(file.path) not in (file.identity, None):
                self.files[number] = LogFile(file.path)
                self._after[number] = 0
                file.close()
            self._upto[number] = self.files[number].last_seq()

    def nodes(self, limit: int) -> list[LoggedNode]:
        return _distinct(member for file in self.files for member in file.nodes(limit))[:limit]

    def members_with_prefix(self, prefix: str) -> list[LoggedNode]:
        return _distinct(member for file in self.files for member in file.members_with_prefix(prefix))

    def find(self, typed: str) -> tuple[LoggedNode, ...]:
        """The members that a name, an id or an id's prefix stands for. Only a name stands for several."""
        typed = typed.strip()
        if not typed:
            raise InputError("A peer is given by its name, its id or the start of its id; this one is empty.")
        by_id = self.members_with_prefix(typed.lower())
        # A whole id wins, so that no peer can stand in for another by taking its id as a name.
        if whole := [each for each in by_id if each.id == typed.lower()]:
            return tuple(whole)
        by_name = _distinct(each for file in self.files for each in file.members_named(typed))
        if by_name:
            return tuple([each for each in by_name if each.name == typed] or by_name)
        if len(by_id) > 1:
            raise ambiguous(typed, by_id)
        return tuple(by_id)

    def not_found(self, typed: str) -> str:
        names = {each.name for file in self.files for each in file.members(_NAMES_SUGGESTED_FROM)}
        close = get_close_matches(typed, sorted(names), n=1)
        return f"The log does not mention {typed!r}" + (f"; did you mean {close[0]!r}?" if close else ".")


def ambiguous(typed: str, members: Sequence[LoggedNode]) -> InputError:
    listed = ", ".join(f"{each.name} ({each.id[:12]})" for each in members[:_NAMES_LISTED])
    more = " or others" if len(members) > _NAMES_LISTED else ""
    return InputError(f"{typed!r} could be {listed}{more}; give the start of the id that you mean.")


def _merge(each: Iterable[Iterable[Row]]) -> Iterator[Row]:
    return iter(heapq.merge(*each, key=lambda row: row.time))


def _distinct(members: Iterable[LoggedNode]) -> list[LoggedNode]:
    return sorted({member.id: member for member in members}.values())
