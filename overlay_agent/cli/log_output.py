"""How `log` and `why` find a log, and how they show its rows."""

import json
import os
import shutil
import sys
from collections.abc import Iterable, Iterator, Sequence
from contextlib import ExitStack, contextmanager
from itertools import islice
from pathlib import Path
from tempfile import TemporaryDirectory

import click
from attrs import astuple

from overlay_agent.base.errors import OverlayError
from overlay_agent.cli.common import FILE, print_json, safe_text
from overlay_agent.cli.tabular import TableFormat, print_rows, write_csv
from overlay_agent.daemon.control import client
from overlay_agent.daemon.control.protocol import SOCKET_NAME
from overlay_agent.log.query import COLUMNS, Row
from overlay_agent.log.reader import LogReader
from overlay_agent.log.schema import FILE_NAME
from overlay_agent.log.timeline import Period
from overlay_agent.log.times import Timeframe
from peers.durations import format_duration

_ALIGNED_ROWS = 1_000

file_option = click.option(
    "--file",
    "files",
    multiple=True,
    type=FILE,
    metavar="DB",
    help="A decisions.db, or the folder that holds it, instead of --state. May be repeated.",
)


@contextmanager
def open_logs(state: Path, files: Sequence[Path], *, follow: bool = False) -> Iterator[LogReader]:
    """An operator, who may use a node but not read its files, gets a copy from the node."""
    with ExitStack() as stack:
        log = state / FILE_NAME
        if not files and not os.access(log, os.R_OK) and os.path.exists(state / SOCKET_NAME):
            if follow:
                raise OverlayError(f"--follow needs the log itself, which is not yours to read in {state}.")
            log = Path(stack.enter_context(TemporaryDirectory()), FILE_NAME)
            _fetch(state, log)
        yield stack.enter_context(LogReader(files or [log]))


def _fetch(state: Path, copy: Path) -> None:
    with client.call(state, "log-copy") as connection, copy.open("wb") as file:
        size = connection.reply()
        with connection.socket.makefile("rb") as stream:
            shutil.copyfileobj(stream, file)
        if file.tell() != size:
            raise OverlayError("The node stopped before it had sent its log.")


class RowPrinter:
    """Prints decisions in any number of batches, under one header."""

    def __init__(self, form: TableFormat, timeframe: Timeframe, *, nodes: bool, evidence: bool) -> None:
        self.printed = 0
        self._form = form
        self._timeframe = timeframe
        self._nodes = nodes
        self._evidence = evidence
        self._widths = [0] * 5
        if form is TableFormat.CSV:
            write_csv(sys.stdout, [COLUMNS])

    def print(self, rows: Iterable[Row]) -> None:
        rows = iter(rows)
        while batch := list(islice(rows, _ALIGNED_ROWS)):
            if self._form is TableFormat.JSON:
                for row in batch:
                    print_json(dict(zip(COLUMNS, (*astuple(row)[:-1], row.evidence), strict=True)))
            elif self._form is TableFormat.CSV:
                write_csv(sys.stdout, map(astuple, batch))
            else:
                self._print_table(batch)
            self.printed += len(batch)
        sys.stdout.flush()

    def _print_table(self, rows: list[Row]) -> None:
        header = ["TIME", "NODE", "KIND", "PEER", "OUTCOME", "REASON"]
        lines = [
            [
                self._timeframe.show(row.time, precise=True),
                *map(safe_text, (row.node, row.kind, row.peer or "-", row.outcome, row.reason)),
            ]
            for row in rows
        ]
        # Columns only ever widen, so that followed rows stay under their headings.
        self._widths = [
            max(width, len(header[n]), *(len(line[n]) for line in lines))
            for n, width in enumerate(self._widths)
        ]
        if not self.printed:
            click.secho(self._align(header), bold=True)
        for row, line in zip(rows, lines, strict=True):
            click.echo(self._align(line))
            if self._evidence and row.evidence:
                click.secho("    " + safe_text(json.dumps(row.evidence, ensure_ascii=False)), dim=True)

    def _align(self, line: list[str]) -> str:
        cells = [cell.ljust(width) for cell, width in zip(line, [*self._widths, 0], strict=True)]
        if not self._nodes:
            del cells[1]
        return "  ".join(cells).rstrip()


def print_timeline(
    form: TableFormat, periods: Sequence[Period], timeframe: Timeframe, *, nodes: bool
) -> None:
    if form is not TableFormat.TABLE:
        print_rows(
            form,
            ["node", "node_id", "role", "start", "end", "attempts", "successes", "reason"],
            (
                (row.node, row.node_id, each.role, each.start, each.end, *_tally(row), row.reason)
                for each in periods
                for row in [each.cause]
            ),
        )
        return
    lines = []
    for each in sorted(periods, key=lambda period: period.cause.node):
        attempts, successes = _tally(each.cause)
        lines.append(
            [
                each.cause.node,
                timeframe.show(each.start),
                "ongoing" if each.end is None else format_duration(each.end - each.start),
                each.role,
                f"{successes} of {attempts}" if attempts else None,
                each.cause.reason,
            ][0 if nodes else 1 :]
        )
    print_rows(form, ["NODE", "FROM", "FOR", "ROLE", "ARRIVED", "REASON"][0 if nodes else 1 :], lines)


def _tally(row: Row) -> tuple[object, object]:
    evidence = row.evidence
    return evidence.get("attempts"), evidence.get("successes")
