"""`report` with and without `--anonymous`, on a log that is at its size cap.

The rows are those of a simulation, repeated with later times as if one node had written them all. The
times are CPU seconds. Give a folder to keep the log for another run.
"""

import contextlib
import io
import sys
import tempfile
import time
from itertools import count
from pathlib import Path

from overlay_agent.base.decisions import Decision, Kind
from overlay_agent.cli.main import cli
from overlay_agent.log.query import Query
from overlay_agent.log.reader import LogReader
from overlay_agent.log.store import DEFAULT_MAX_BYTES, Store

# A node prunes its log at this share of the cap.
FULL = 0.9
DURATION_S = 180


def run(*arguments: object) -> float:
    began = time.process_time()
    with contextlib.redirect_stdout(io.StringIO()):
        cli.main(list(map(str, arguments)), standalone_mode=False)
    return time.process_time() - began


def build(path: Path) -> None:
    run("sim", "home", "--peers", 60, "--duration", DURATION_S, "--out", path.parent / "sim")
    with LogReader([path.parent / "sim"]) as log:
        rows = list(log.rows(Query(kinds=tuple(Kind))))
    with contextlib.closing(Store(path, None)) as store:
        for lap in count():
            if path.stat().st_size > FULL * DEFAULT_MAX_BYTES:
                return
            store.append(
                [
                    Decision(
                        time=row.time + lap * DURATION_S,
                        node=rows[0].node_id,
                        node_name=rows[0].node,
                        kind=Kind(row.kind),
                        peer=row.peer_id,
                        peer_name=row.peer,
                        outcome=row.outcome,
                        reason=row.reason,
                        evidence=row.evidence,
                    )
                    for row in rows
                ]
            )


def main() -> None:
    with tempfile.TemporaryDirectory() as scratch:
        path = Path(sys.argv[1] if sys.argv[1:] else scratch, "decisions.db")
        if not path.exists():
            build(path)
        for flags in ((), ("--anonymous",)):
            seconds = run("report", path, "--out", Path(scratch, "page.html"), *flags)
            print(f"{' '.join(('report', *flags))}: {seconds:.1f} s")


if __name__ == "__main__":
    main()
