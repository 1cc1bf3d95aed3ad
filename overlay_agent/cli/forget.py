"""`overlay-agent forget`."""

from pathlib import Path

import click

from overlay_agent.cli.common import json_option, print_json, state_option
from overlay_agent.daemon.control import client


@click.command("forget")
@click.argument("name")
@state_option
@json_option
def command(state: Path, name: str, as_json: bool) -> None:
    """Free NAME from the first key that was seen with it, as when a peer has lost its state."""
    done = client.ask(state, "forget", name=name)
    if as_json:
        print_json(done)
    else:
        freed = f"The name no longer means {done['id']}. " if done["id"] else ""
        click.echo(f"{freed}Of the keys that claim the name, the one that answers gets it.")
