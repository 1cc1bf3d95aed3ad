"""`overlay-agent remove`."""

import sys
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import click

from overlay_agent.base.errors import InputError
from overlay_agent.cli.common import DURATION, json_option, print_json, safe_text, state_option
from overlay_agent.cli.managing import owner_key_option, print_unconfirmed, some_names
from overlay_agent.daemon.control import client


@click.command("remove")
@click.argument("peer")
@click.option("--keep-members", is_flag=True, help="For an admin: those that it invited stay.")
@click.option(
    "--keep-known-members",
    is_flag=True,
    help="The same, where this node could not fetch the list of members.",
)
@click.option("--drop-members", is_flag=True, help="For an admin: those that it invited are out too.")
@click.option(
    "--undo",
    "undo_s",
    type=DURATION,
    metavar="D",
    help="For an admin: undo its removals and changes of groups of the last D, up to 7d.",
)
@owner_key_option
@state_option
@json_option
def command(
    state: Path,
    peer: str,
    keep_members: bool,
    keep_known_members: bool,
    drop_members: bool,
    undo_s: float | None,
    owner_key: str | None,
    as_json: bool,
) -> None:
    """Shut PEER out of a closed overlay, everywhere and for good.

    An admin can remove a plain member. The owner key can remove anyone, on any member.
    """
    keeps = keep_members or keep_known_members
    if keeps and drop_members:
        raise InputError("Give either --keep-members or --drop-members.")
    choice = {"keep_members": keeps if keeps or drop_members else None, "known_will_do": keep_known_members}
    with client.call(state, "remove", peer=peer, owner_key=owner_key, undo_s=undo_s or 0, **choice) as node:
        if "question" in (done := node.reply()):
            node.send({"keep_members": _ask_about_members(done["question"]["name"], done["invited"])})
            done = node.reply()
    if as_json:
        print_json(done)
    else:
        _tell(done)


def _ask_about_members(admin: str, invited: list[dict[str, str]]) -> bool:
    who = f"{safe_text(admin)} has invited {some_names(each['name'] for each in invited)}."
    if not sys.stdin.isatty():
        raise InputError(f"{who} Say what becomes of them, with --keep-members or --drop-members.")
    return click.confirm(f"{who} Do they stay members?", default=None, err=True)


def _tell(done: Mapping[str, Any]) -> None:
    click.echo(f"Removed {safe_text(done['name'])} ({done['id']}).")
    if done["ended_invitation"]:
        click.echo(f"The invitation that it came by, {done['ended_invitation']}, admits nobody from now on.")
    if done["kept"]:
        click.echo(f"Those that it invited stay: {some_names(each['name'] for each in done['kept'])}.")
    if done["dropped"]:
        names = some_names(each["name"] for each in done["dropped"])
        click.echo(f"Those that it invited are out until they get a new invitation: {names}.")
    if done["still_removed"]:
        click.echo(f"Those that it removed lately stay out: {some_names(done['still_removed'])}.")
    print_unconfirmed(done)
