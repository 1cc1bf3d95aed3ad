"""`overlay-agent close`."""

import sys
from pathlib import Path

import click

from overlay_agent.base.errors import InputError
from overlay_agent.cli.common import SHORT_ID, format_table, json_option, print_json, safe_text, state_option
from overlay_agent.daemon.control import client
from peers.trust.owner_key import MOVE_THE_KEY

_FATES = {
    "certified": "stays a member",
    "not_reached": "not online: invite it later",
    "excepted": "left out",
}


@click.command("close")
@click.option("--except", "excepted", metavar="PEER", multiple=True, help="Give this member no certificate.")
@click.option("--accept", metavar="ID", help="Agree to the admin with this whole id, who has run 'close'.")
@state_option
@json_option
def command(state: Path, excepted: tuple[str, ...], accept: str | None, as_json: bool) -> None:
    """Turn an open overlay into a closed one, with this node as its admin.

    The members that are online get certificates. Each of their operators then agrees with --accept, after
    which the ticket admits no one there. On a terminal it asks before it changes anything.
    """
    if accept is None:
        _close(state, excepted, as_json)
    elif excepted:
        raise InputError("--except is for the admin, and --accept for the other members. Give one of them.")
    else:
        done = client.ask(state, "accept-closing", admin=accept.strip())
        if as_json:
            print_json(done)
        else:
            click.echo(
                f"This node now admits only those whom {safe_text(done['name'])} or its admins certify."
            )


def _close(state: Path, excepted: tuple[str, ...], as_json: bool) -> None:
    with client.call(state, "close", excepted=excepted) as node:
        replies = iter(node)
        plan = next(replies)
        rows = [
            (each["name"], each["id"][:SHORT_ID], fate) for key, fate in _FATES.items() for each in plan[key]
        ]
        if not as_json:
            click.echo(
                format_table(rows, ("Name", "Id", "After closing")) if rows else "There are no other members."
            )
            if sys.stdin.isatty():
                click.confirm("Close the overlay? This cannot be undone.", abort=True, err=True)
        node.send({})
        list(replies)
    if as_json:
        print_json(plan)
    else:
        click.echo(
            "Closed. Give this line to each member's operator, by a way outside the overlay:\n"
            f"  overlay-agent close --accept {plan['admin']}"
        )
    click.echo(MOVE_THE_KEY, err=True)
