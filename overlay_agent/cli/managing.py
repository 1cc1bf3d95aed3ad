"""What the commands that manage a closed overlay share."""

from collections.abc import Iterable, Mapping
from pathlib import Path
from typing import Any

import click

from overlay_agent.cli.common import FILE, Parsed, safe_text
from peers.trust.groups import group_name

NAMES_SHOWN = 20
GROUP = Parsed("group", group_name)


def _read(ctx: click.Context, param: click.Parameter, file: Path | None) -> str | None:
    if file is None:
        return None
    from overlay_agent.system.owner_key_file import read_owner_key  # it loads the cryptography

    return read_owner_key(file).encode()


owner_key_option = click.option(
    "--owner-key",
    type=FILE,
    callback=_read,
    metavar="FILE",
    help="The owner key, which alone has a say over admins. By default owner.key in the state folder.",
)


def some_names(names: Iterable[str]) -> str:
    listed = list(names)
    more = f" and {len(listed) - NAMES_SHOWN:,} more" if len(listed) > NAMES_SHOWN else ""
    return safe_text(", ".join(listed[:NAMES_SHOWN]) + more)


def print_unconfirmed(done: Mapping[str, Any]) -> None:
    if names := [each["name"] for each in done["unconfirmed"]]:
        click.echo(
            f"Not yet confirmed by {some_names(names)}. Until a member hears of it from another, it goes "
            "on as before. 'overlay-agent members' on this node shows who is left."
        )
    else:
        click.echo("Every member has confirmed it.")
