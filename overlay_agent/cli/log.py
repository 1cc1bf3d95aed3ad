"""`overlay-agent log`."""

import time
from collections.abc import Callable, Collection
from difflib import get_close_matches
from itertools import islice
from pathlib import Path

import click
from attrs import evolve, frozen

from overlay_agent.base.decisions import Kind
from overlay_agent.base.errors import InputError
from overlay_agent.cli.common import FILE, json_option, safe_text, state_option
from overlay_agent.cli.log_output import RowPrinter, file_option, open_logs, print_timeline
from overlay_agent.cli.tabular import TableFormat, print_rows
from overlay_agent.log.query import GROUPS, LoggedNode, Query
from overlay_agent.log.reader import LogReader
from overlay_agent.log.sql import run_sql
from overlay_agent.log.timeline import role_periods

ROWS_FOR_PEOPLE = 50
FOLLOW_POLL_S = 0.2
MAX_LIMIT = 10**9

Words = tuple[str, ...]


def _words(known: Collection[str] | None) -> Callable[[click.Context, click.Parameter, Words], Words]:
    """A repeated option, in which each value may also be a list with commas."""

    def split(_: click.Context, __: click.Parameter, values: Words) -> Words:
        words = [word.strip().lower() for value in values for word in value.split(",")]
        for word in words:
            if known is not None and word not in known:
                close = get_close_matches(word, known, n=1)
                hint = f"did you mean {close[0]!r}?" if close else f"choose from {', '.join(known)}."
                raise click.BadParameter(f"there is no {word!r}; {hint}")
        return tuple(dict.fromkeys(words))

    return split


@frozen
class _Filters:
    """As typed. They become a Query only against an open log, which knows the names and the times."""

    kinds: Words
    outcomes: Words
    peers: Words
    nodes: Words
    since: str | None
    until: str | None

    def query(self, reader: LogReader) -> Query:
        timeframe = reader.timeframe()
        since = None if self.since is None else timeframe.parse(self.since)
        until = None if self.until is None else timeframe.parse(self.until, day_end=True)
        if since is not None and until is not None and since > until:
            raise InputError(f"--since {self.since} is later than --until {self.until}; swap them.")
        for typed in (*self.peers, *self.nodes):
            if not reader.find(typed):
                _note(reader.not_found(typed))
        return self.with_members(
            Query(kinds=self.kinds, outcomes=self.outcomes, since=since, until=until), reader
        )

    def with_members(self, query: Query, reader: LogReader) -> Query:
        def find(names: Words) -> tuple[LoggedNode, ...] | None:
            return tuple(member for name in names for member in reader.find(name)) if names else None

        return evolve(query, peers=find(self.peers), nodes=find(self.nodes))


@click.command()
@state_option
@file_option
@click.argument("more_files", nargs=-1, type=FILE, metavar="[DB]...")
@click.option(
    "--kind",
    "kinds",
    multiple=True,
    metavar="K",
    callback=_words([str(kind) for kind in Kind]),
    help=", ".join(Kind),
)
@click.option(
    "--outcome",
    "outcomes",
    multiple=True,
    metavar="O",
    callback=_words(None),
    help="Such as direct or supernode.",
)
@click.option("--peer", "peers", multiple=True, metavar="P", help="Decisions about this peer.")
@click.option("--node", "nodes", multiple=True, metavar="N", help="Decisions made by this node.")
@click.option("--since", metavar="T", help="10m (ago), +90s (from the start), 14:30, 2026-03-01 or ISO 8601.")
@click.option("--until", metavar="T", help="As --since; a date includes its whole day.")
@click.option(
    "--limit",
    "-n",
    type=click.IntRange(0, MAX_LIMIT),
    metavar="N",
    help=f"Only the latest N. A table shows {ROWS_FOR_PEOPLE}; --json and --csv give every match.",
)
@click.option("--all", "everything", is_flag=True, help="Every match, in a table too.")
@click.option("--follow", "-f", is_flag=True, help="Go on printing decisions as they are made.")
@click.option("--evidence", is_flag=True, help="Show each row's evidence in the table.")
@click.option(
    "--count-by", "groups", multiple=True, metavar="G", callback=_words(GROUPS), help=", ".join(GROUPS)
)
@click.option("--timeline", is_flag=True, help="Show for how long each role was held.")
@click.option(
    "--sql",
    metavar="SELECT",
    help="Query the views decisions, nats, roles, plans, traversals and paths; "
    "of a simulation also true_nodes, true_pairs, events and explanations.",
)
@click.option("--csv", "as_csv", is_flag=True, help="Print CSV.")
@json_option
def command(
    state: Path,
    files: tuple[Path, ...],
    more_files: tuple[Path, ...],
    kinds: Words,
    outcomes: Words,
    peers: Words,
    nodes: Words,
    since: str | None,
    until: str | None,
    limit: int | None,
    everything: bool,
    follow: bool,
    evidence: bool,
    groups: Words,
    timeline: bool,
    sql: str | None,
    as_csv: bool,
    as_json: bool,
) -> None:
    """Query the decision log of a node, running or not, or of a simulation. Oldest first.

    \b
    overlay-agent log --peer bob --since 10m
    overlay-agent log --kind traversal --count-by class,outcome
    overlay-agent log --sql "SELECT node, rate FROM roles WHERE role = 'supernode'"
    """
    _at_most_one(json=as_json, csv=as_csv)
    _at_most_one(limit=limit is not None, all=everything)
    _at_most_one(follow=follow, count_by=bool(groups), timeline=timeline, sql=sql is not None)
    _at_most_one(follow=follow, until=until is not None)
    _at_most_one(timeline=timeline, peer=bool(peers))
    form = TableFormat.JSON if as_json else TableFormat.CSV if as_csv else TableFormat.TABLE
    filters = _Filters(kinds, outcomes, peers, nodes, since, until)

    with open_logs(state, files + more_files, follow=follow) as reader:
        query = filters.query(reader)
        several = len(reader.nodes(2)) > 1
        if sql is not None:
            with run_sql(reader, query, sql) as (columns, rows):
                print_rows(form, columns, islice(rows, limit))
        elif groups:
            header = [name.upper() if form is TableFormat.TABLE else name for name in (*groups, "count")]
            print_rows(form, header, reader.counts(query, groups)[:limit])
        elif timeline:
            _print_timeline(reader, query, form, limit, several)
        else:
            printer = RowPrinter(form, reader.timeframe(), nodes=several, evidence=evidence)
            if limit is not None:
                printer.print(reader.newest(query, limit))
            elif everything or form is not TableFormat.TABLE:
                printer.print(reader.rows(query))
            else:
                latest = reader.newest(query, ROWS_FOR_PEOPLE + 1)
                if len(latest) > ROWS_FOR_PEOPLE:
                    _note(f"These are the latest {ROWS_FOR_PEOPLE} matches; --all shows every one.")
                printer.print(latest[-ROWS_FOR_PEOPLE:])
            while follow:
                time.sleep(FOLLOW_POLL_S)
                reader.advance()
                printer.print(reader.rows(filters.with_members(query, reader)))
            if form is TableFormat.TABLE and not printer.printed:
                _note("No decision matches.")


def _print_timeline(
    reader: LogReader, query: Query, form: TableFormat, limit: int | None, several: bool
) -> None:
    if set(query.kinds) - {Kind.ROLE}:
        raise InputError("--timeline shows roles, so it takes no other --kind.")
    # A period may have begun before --since and ended after --until, so those apply afterwards.
    periods = [
        period
        for period in role_periods(reader.rows(Query(kinds=(Kind.ROLE, Kind.NODE), nodes=query.nodes)))
        if (query.until is None or period.start <= query.until)
        and (query.since is None or period.end is None or period.end >= query.since)
        and (not query.outcomes or period.cause.outcome in query.outcomes)
    ]
    shown = periods if limit is None else periods[max(0, len(periods) - limit) :]
    print_timeline(form, shown, reader.timeframe(), nodes=several)


def _at_most_one(**given: bool) -> None:
    flags = ["--" + name.replace("_", "-") for name, is_given in given.items() if is_given]
    if len(flags) > 1:
        raise InputError(f"{flags[0]} and {flags[1]} do not go together; drop one.")


def _note(sentence: str) -> None:
    click.echo(safe_text(sentence), err=True)
