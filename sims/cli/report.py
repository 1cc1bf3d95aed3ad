"""`overlay-agent report`."""

from pathlib import Path

import click

from overlay_agent.base.errors import InputError
from overlay_agent.cli.common import FILE, json_option, print_json, safe_text, state_option


@click.command()
@click.argument("logs", nargs=-1, type=FILE, metavar="[LOG]...")
@click.option("--out", type=FILE, default="report.html", show_default=True, metavar="FILE", help="The page.")
@click.option("--anonymous", is_flag=True, help="Leave out names, ids and addresses, for a bug report.")
@state_option
@json_option
def command(logs: tuple[Path, ...], out: Path, anonymous: bool, state: Path, as_json: bool) -> None:
    """Make a page of roles, NATs, paths and decisions from the logs of real nodes.

    A LOG is a decisions.db, or the folder that holds it. Without one, it is this node's.
    """
    from overlay_agent.cli.log_output import open_logs
    from overlay_agent.system.private_files import touch_private
    from sims.report.anonymous.log import AnonymousLog
    from sims.report.from_logs import facts_from_logs, troubles_in_logs
    from sims.report.page import write_page_of

    if out.exists() and out.suffix.lower() not in (".html", ".htm"):
        raise InputError(f"{out} is there already, and is no page; give --out a name that ends in .html.")
    with open_logs(state, logs) as real:
        log = AnonymousLog(real) if anonymous else real
        run = facts_from_logs(log)
        if not anonymous:
            # It says what the logs say, and only their owner may read those.
            touch_private(out)
        write_page_of(out, run, log, troubles_in_logs(run, log))
    if as_json:
        print_json({"out": str(out), "nodes": sum(node.has_log for node in run.nodes)})
    else:
        warning = (
            "It holds ports and times, but no name, id or address of the logs."
            if anonymous
            else "It holds names and addresses; --anonymous replaces them."
        )
        click.echo(f"Wrote {safe_text(out)}. {warning}")
