"""`overlay-agent members`."""

import time
from collections.abc import Iterator, Mapping, Sequence
from pathlib import Path
from typing import Any

import click

from overlay_agent.cli.common import SHORT_ID, format_table, json_option, print_json, safe_text, state_option
from overlay_agent.cli.managing import some_names
from overlay_agent.daemon.control import client
from peers.durations import format_duration

_HEADER = ("Name", "Id", "Last seen", "Role", "NAT", "Version", "Membership", "Groups")


@click.command("members")
@state_option
@json_option
def command(state: Path, as_json: bool) -> None:
    """List every member, online or not. A member counts as online only if it answers now."""
    with client.call(state, "members") as replies:
        members = list(replies)
    if as_json:
        for member in members:
            print_json(member)
    else:
        click.echo(format_table((_row(member, time.time()) for member in members), _HEADER))
        for note in _notes(members):
            click.echo(note)


def _notes(members: Sequence[Mapping[str, Any]]) -> Iterator[str]:
    is_closed = any(each["admin"] for each in members)
    if is_closed and (unnamed := [each["name"] for each in members if not each["named"]]):
        yield f"No list admits these by name, as they chose it or share it: {some_names(unnamed)}."
    for what in dict.fromkeys(what for each in members for what in each["unconfirmed"]):
        owing = [each["name"] for each in members if what in each["unconfirmed"]]
        yield f"Not yet confirmed by {some_names(owing)}: {safe_text(what)}."


def _row(member: Mapping[str, Any], now: float) -> tuple[object, ...]:
    seen, expires = member["last_seen"], member["expires"]
    last_seen = "unknown" if seen is None else f"{format_duration(round(max(now - seen, 0)))} ago"
    terms = "admin" if member["admin"] else "guest" if member["guest"] else "member"
    if expires is not None:
        terms += f", ends in {format_duration(round(expires - now))}" if expires > now else ", expired"
    online = "online" if member["online"] else last_seen
    return (
        member["name"],
        member["id"][:SHORT_ID],
        online,
        member["role"],
        member["nat"],
        member["version"],
        terms,
        ",".join(member["groups"]) or None,
    )
