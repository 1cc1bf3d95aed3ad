"""`overlay-agent change-owner-key`."""

from pathlib import Path

import click

from overlay_agent.base.errors import InputError, RefusedError
from overlay_agent.cli.common import FILE, json_option, print_json, safe_text, state_option
from overlay_agent.cli.managing import owner_key_option, print_unconfirmed
from overlay_agent.daemon.control import client
from overlay_agent.system.owner_key_file import create_owner_key


@click.command("change-owner-key")
@click.argument("new_file", type=FILE)
@owner_key_option
@state_option
@json_option
def command(state: Path, new_file: Path, owner_key: str | None, as_json: bool) -> None:
    """Hand the overlay over to a new owner key, which is written to NEW_FILE. The old key is then void."""
    client.wait_for_node(state)
    # On the disk first: an overlay that has passed to a key that nobody has could never be managed again.
    new_key = create_owner_key(new_file)
    try:
        done = client.ask(state, "change-owner-key", new_key=new_key.encode(), owner_key=owner_key)
    except (InputError, RefusedError):
        # Only these say that nothing was signed.
        new_file.unlink()
        raise
    if as_json:
        print_json({"file": str(new_file), **done})
    else:
        click.echo(
            f"The owner key is now in {safe_text(new_file)}. Keep it on a machine that is no hub, with a "
            "copy in a safe place. The old key's file is of no more use."
        )
        print_unconfirmed(done)
