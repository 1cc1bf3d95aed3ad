"""`overlay-agent invitations`."""

import os
import time
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import click

from overlay_agent.base.errors import InputError
from overlay_agent.cli.common import TEXT, format_table, json_option, print_json, state_option
from overlay_agent.daemon.control import client
from peers.durations import format_duration

_HEADER = ("Id", "Name", "As", "Groups", "Uses left", "Expires in")


@click.command("invitations")
@click.option(
    "--revoke", type=TEXT, metavar="ID", help="Withdraw the one with this id, or the one in this file."
)
@state_option
@json_option
def command(state: Path, revoke: str | None, as_json: bool) -> None:
    """List the invitations that this node has made, and that can still be used."""
    if revoke is not None:
        done = client.ask(state, "revoke", **_which(revoke.strip()))
        if as_json:
            print_json(done)
        else:
            click.echo(f"Withdrew {done['id']}. Members that have joined with it stay.")
        return
    with client.call(state, "invitations") as replies:
        invitations = list(replies)
    if as_json:
        for each in invitations:
            print_json(each)
    else:
        click.echo(format_table(map(_row, invitations), _HEADER) if invitations else "No invitation is open.")


def _which(typed: str) -> dict[str, str]:
    if not (os.path.exists(typed) or typed.lower().startswith("oa")):
        return {"id": typed}
    from overlay_agent.system.ticket_source import load_ticket  # it loads the cryptography

    if (ticket := load_ticket(typed)).invitation is None:
        raise InputError("That is the ticket of an open overlay, which only 'change-secret' voids.")
    return {"ticket": ticket.encode()}


def _row(each: Mapping[str, Any]) -> tuple[object, ...]:
    rank = "admin" if each["admin"] else "guest" if each["guest"] else "member"
    left = format_duration(round(max(each["expires"] - time.time(), 0)))
    return each["id"], each["name"], rank, ",".join(each["groups"]) or None, each["uses_left"], left
