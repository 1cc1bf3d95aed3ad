"""`overlay-agent invite`."""

import json
from pathlib import Path
from typing import Any

import click

from overlay_agent.cli.common import DURATION, Parsed, json_option, print_secret, state_option
from overlay_agent.cli.managing import GROUP, owner_key_option
from overlay_agent.daemon.control import client
from peers.record import check_name


@click.command("invite")
@click.option(
    "--name",
    type=Parsed("name", check_name),
    help="The newcomer's name. By default it picks one, by which no service's list admits it.",
)
@click.option("--group", "groups", type=GROUP, multiple=True, help="Put the newcomer in this group.")
@click.option("--guest", is_flag=True, help="Let the newcomer reach only the services that list it.")
@click.option(
    "--expires",
    "expires_s",
    type=DURATION,
    default="1d",
    show_default=True,
    metavar="D",
    help="How soon it must be used.",
)
@click.option(
    "--for", "lasts_s", type=DURATION, metavar="D", help="End the membership this long after it begins."
)
@click.option(
    "--uses",
    type=click.IntRange(1, 10_000),
    default=1,
    show_default=True,
    metavar="N",
    help="How many nodes may use it.",
)
@click.option("--admin", is_flag=True, help="Let the newcomer invite and remove too. It takes the owner key.")
@owner_key_option
@state_option
@json_option
def command(state: Path, as_json: bool, **terms: Any) -> None:
    """Print an invitation to a closed overlay, for 'run --join'. Pass it on privately.

    This node must be online when the invitation is used. It must be an admin, or have the owner key.
    """
    client.wait_for_node(state)
    made = client.ask(state, "invite", **terms)
    print_secret(json.dumps(made) if as_json else made["invitation"])
