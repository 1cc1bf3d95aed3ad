"""`overlay-agent lab`."""

import signal
import sys
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

import click

from overlay_agent.base.errors import InputError, OverlayError
from overlay_agent.cli.common import DURATION, FOLDER, json_option, print_json, safe_text
from sims.cli.lab_output import as_data, describe
from sims.lab import KINDS, HubPlace, Lab, NatKind
from sims.lab.hub_survey import run_hub_survey
from sims.lab.survey import Progress, run_survey

SIGNAL_EXIT_BASE = 128  # as a shell reports a signal


@click.command(epilog=f"The kinds are {', '.join(KINDS)}.")
@click.argument(
    "kinds", nargs=-1, metavar="[KIND]...", type=click.Choice(list(map(str, KINDS)), case_sensitive=False)
)
@click.option(
    "--timeout", type=DURATION, default="30s", show_default=True, help="For each pair to go direct."
)
@click.option(
    "--out",
    type=FOLDER,
    help="Keep each node's output and state in this new or empty folder, for 'log' and 'why'.",
)
@click.option(
    "--hub",
    type=click.Choice(list(map(str, HubPlace)), case_sensitive=False),
    help="Give each pair a fresh overlay with one hub, in that place.  [default: three public nodes for all]",
)
@json_option
def command(kinds: tuple[str, ...], timeout: float, out: Path | None, hub: str | None, as_json: bool) -> None:
    """Run real nodes behind Linux NATs, in network namespaces. Needs root.

    Prints each node's verdict on its NAT, and which pairs went direct. With no KIND it takes all eight, which
    make 36 pairs. Exits 1 if a verdict is wrong, a message is lost, or a pair that could be direct is not.
    """
    if sys.platform != "linux":
        raise OverlayError("The lab makes network namespaces, which only Linux has; use 'sim' here.")
    if timeout <= 0:
        raise InputError("--timeout must be more than 0.")
    if out is not None:
        out = out.expanduser().absolute()
        if out.exists() and any(out.iterdir()):
            raise InputError(f"{out} is not empty, and old state would spoil the run. Name a new folder.")
    # Left to the kernel, these would remove the namespaces but not the temporary folder.
    for number in (signal.SIGTERM, signal.SIGHUP):
        if signal.getsignal(number) is not signal.SIG_IGN:
            signal.signal(number, lambda received, _: sys.exit(SIGNAL_EXIT_BASE + received))
    chosen = [NatKind(kind) for kind in dict.fromkeys(kinds or KINDS)]
    if hub:
        with _progress() as progress:
            survey = run_hub_survey(HubPlace(hub), chosen, timeout, progress, out)
    else:
        with Lab(out) as lab, _progress() as progress:
            survey = run_survey(lab, chosen, timeout, progress)

    if as_json:
        print_json(as_data(survey))
    else:
        click.echo(describe(survey))
        if out:
            asker, peer = survey.verdicts[0].name, survey.verdicts[-1].name
            state = out / f"{chosen[0]}-to-{chosen[-1]}" / asker if hub else out / asker
            click.echo(safe_text(f"Try: overlay-agent why {peer} --state {state}"))
    if faults := survey.faults:
        raise OverlayError(faults[0] + (f" There are {len(faults) - 1} more faults." if faults[1:] else ""))


@contextmanager
def _progress() -> Iterator[Progress]:
    """A bar on a terminal; elsewhere one line for each stage."""
    from rich import progress
    from rich.console import Console

    console = Console(stderr=True)
    columns = progress.TextColumn("{task.description}"), progress.BarColumn(), progress.MofNCompleteColumn()
    with progress.Progress(*columns, console=console, transient=True, disable=not console.is_terminal) as bar:
        task = bar.add_task("")

        def show(title: str, done: int, total: int) -> None:
            bar.update(task, description=title, completed=done, total=total)
            if not done and not console.is_terminal:
                click.echo(f"{title}.", err=True)

        yield show
