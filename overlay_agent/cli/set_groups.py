"""`overlay-agent set-groups`."""

from pathlib import Path

import click

from overlay_agent.cli.common import json_option, print_json, safe_text, state_option
from overlay_agent.cli.managing import GROUP, owner_key_option, print_unconfirmed
from overlay_agent.daemon.control import client


@click.command("set-groups")
@click.argument("peer")
@click.argument("groups", metavar="[GROUP]...", type=GROUP, nargs=-1)
@owner_key_option
@state_option
@json_option
def command(state: Path, peer: str, groups: tuple[str, ...], owner_key: str | None, as_json: bool) -> None:
    """Put PEER in these groups and no others, everywhere. This node must be an admin.

    Connections that PEER may no longer have end at once.
    """
    done = client.ask(state, "set-groups", peer=peer, groups=groups, owner_key=owner_key)
    if as_json:
        print_json(done)
    else:
        click.echo(f"{safe_text(done['name'])} is now in {', '.join(done['groups']) or 'no group'}.")
        print_unconfirmed(done)
