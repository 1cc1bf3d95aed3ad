"""The `overlay-agent` command. A subcommand is imported only when it is used, to start quickly."""

import errno
import os
import sys
from importlib import import_module
from typing import NoReturn

import click

from overlay_agent.base.errors import InputError, OverlayError
from overlay_agent.cli.common import TEXT, safe_text
from overlay_agent.system.native import NATIVE

PROGRAM = "overlay-agent"
ENTRY_POINT_GROUP = "overlay_agent.commands"
EXIT_FAILED = 1
EXIT_BAD_INPUT = 2
EXIT_INTERRUPTED = 130  # as a shell reports SIGINT

# The summaries stand here so that --help need not import every command.
_SECTIONS = {
    "Run a node": {
        "run": "Run a node in the foreground.",
        "ticket": "Print a ticket for joining this overlay.",
        "status": "Show the node's role, NAT and evidence.",
        "peers": "List known peers, and the path to each.",
        "reload": "Apply the config file again, without a restart.",
        "stop": "Stop the node.",
        "block": "Refuse all traffic with a peer.",
        "unblock": "Accept a blocked peer again.",
        "forget": "Let a name pass to a peer's new key.",
        "change-secret": "Replace the overlay's secret, which voids its tickets.",
    },
    "Manage members": {
        "members": "List every member, online or not.",
        "invite": "Print an invitation to a closed overlay.",
        "invitations": "List or withdraw this node's open invitations.",
        "set-groups": "Replace a member's groups, everywhere.",
        "remove": "Shut a member out of a closed overlay.",
        "change-owner-key": "Hand a closed overlay over to a new owner key.",
        "close": "Turn an open overlay into a closed one.",
    },
    "Talk to peers": {
        "ping": "Measure round trips to a peer, and show their path.",
        "send": "Send a message, and wait until the peer has it.",
        "recv": "Print messages, starting with those waiting.",
        "forward": "Join a local port to a peer's service.",
        "services": "List what this node exposes and forwards, or a peer exposes.",
        "pipe": "Join standard input and output to a peer's service.",
    },
    "Understand NATs and decisions": {
        "check": "Classify this host's NAT.",
        "plan": "Show the traversal plan for two NATs.",
        "log": "Query the decision log of a node or a simulation.",
        "why": "Explain the present role, or the path to a peer.",
        "report": "Make a page from the logs of real nodes.",
        "stun-server": "Run a stand-alone RFC 5780 STUN server.",
    },
    "Simulate": {
        "sim": "Simulate an overlay of real nodes behind virtual NATs.",
        "sweep": "Run a scenario over a list of values and seeds.",
        "compare": "Show how two results of sim differ.",
        "experiment": "Compare role policies and traversal methods.",
        "lab": "Run real nodes behind kernel NATs (needs root).",
    },
}
_LISTED = [name for section in _SECTIONS.values() for name in section]
_BUILT_IN = [name for name in _LISTED if name not in (*_SECTIONS["Simulate"], "report")]


class _LazyCommands(click.Group):
    def list_commands(self, ctx: click.Context) -> list[str]:
        return _LISTED

    def get_command(self, ctx: click.Context, cmd_name: str) -> click.Command | None:
        command: click.Command | None = None
        if cmd_name in _BUILT_IN:
            command = import_module(f"overlay_agent.cli.{cmd_name.replace('-', '_')}").command
        else:
            from importlib.metadata import entry_points

            for entry in entry_points(group=ENTRY_POINT_GROUP, name=cmd_name):
                command = entry.load()
        # An empty text would pass for an option that was left out. Every other type refuses it by itself.
        for each in command.params if command else ():
            if isinstance(each, click.Option) and each.type is click.STRING:
                each.type = TEXT
        return command

    def resolve_command(
        self, ctx: click.Context, args: list[str]
    ) -> tuple[str | None, click.Command | None, list[str]]:
        if not ctx.resilient_parsing and self.get_command(ctx, args[0]) is None:
            from difflib import get_close_matches

            close = get_close_matches(args[0].lower(), _LISTED, n=1)
            ctx.fail(f"There is no command {args[0]!r}" + (f"; did you mean {close[0]!r}?" if close else "."))
        return super().resolve_command(ctx, args)

    def format_commands(self, ctx: click.Context, formatter: click.HelpFormatter) -> None:
        width = max(map(len, _LISTED))
        for title, section in _SECTIONS.items():
            with formatter.section(title):
                formatter.write_dl([(name.ljust(width), summary) for name, summary in section.items()])

    def shell_complete(
        self, ctx: click.Context, incomplete: str
    ) -> "list[click.shell_completion.CompletionItem]":
        from click.shell_completion import CompletionItem

        return [
            CompletionItem(name, help=summary)
            for section in _SECTIONS.values()
            for name, summary in section.items()
            if name.startswith(incomplete)
        ] + click.Command.shell_complete(self, ctx, incomplete)


@click.group(PROGRAM, cls=_LazyCommands, context_settings={"help_option_names": ["-h", "--help"]})
@click.version_option(package_name=PROGRAM, message="%(prog)s %(version)s")
def cli() -> None:
    """A peer-to-peer overlay node that learns its NAT from its peers, opens direct paths and says why."""


def main(args: list[str] | None = None) -> NoReturn:
    _fill_closed_streams()
    NATIVE.prepare_standard_streams()
    try:
        # Left to itself, click would expand * and %NAME% on Windows, also in a quoted message.
        status = cli.main(args, prog_name=PROGRAM, standalone_mode=False, windows_expand_args=False)
        sys.stdout.flush()
    except BaseException as error:
        status = _report(error)
    sys.exit(status if isinstance(status, int) else 0)


def _fill_closed_streams() -> None:
    """Python takes a closed stream for None, to which click prints without complaint. These fail instead.

    They also keep the stream's number from passing to the next file or socket that is opened.
    """
    for name, mode, flags in (
        ("stdin", "r", os.O_WRONLY),
        ("stdout", "w", os.O_RDONLY),
        ("stderr", "w", os.O_WRONLY),
    ):
        if getattr(sys, name) is None:
            setattr(sys, name, os.fdopen(os.open(os.devnull, flags), mode))


def _report(error: BaseException) -> int:
    """Tells the user about an expected error and returns the exit status. A bug keeps its traceback."""
    match error:
        case BaseExceptionGroup():
            # Trio's nurseries wrap errors. Several at once nearly always share one cause.
            _, bugs = error.split(
                (
                    InputError,
                    OverlayError,
                    OSError,
                    KeyboardInterrupt,
                    SystemExit,
                    click.ClickException,
                    click.Abort,
                    click.exceptions.Exit,
                )
            )
            if bugs is None:
                return _report(error.exceptions[0])
        case click.exceptions.Exit():
            return error.exit_code
        case click.exceptions.NoArgsIsHelpError():
            error.show()
            return EXIT_BAD_INPUT
        case click.UsageError():
            hint = f" See '{error.ctx.command_path} --help'." if error.ctx else ""
            sentence = error.format_message()
            named_fix = type(error) is click.BadParameter
            return _say(sentence if named_fix else sentence + hint, EXIT_BAD_INPUT)
        case click.ClickException():
            return _say(error.format_message(), error.exit_code)
        case click.Abort() | KeyboardInterrupt():
            return EXIT_INTERRUPTED
        case InputError():
            return _say(str(error), EXIT_BAD_INPUT)
        case OverlayError():
            return _say(str(error), EXIT_FAILED)
        case OSError():
            _drop_unwritable_output()
            if NATIVE.is_broken_pipe(error):
                return EXIT_FAILED
            if error.errno == errno.EBADF:
                return _say("Standard input or output is closed; lead it to a file or a pipe.", EXIT_FAILED)
            place = f": {error.filename}" if error.filename else ""
            return _say(f"{error.strerror or error}{place}.", EXIT_FAILED)
    raise error


def _drop_unwritable_output() -> None:
    """Python flushes once more as it exits, and would print a second complaint."""
    try:
        sys.stdout.flush()
    except OSError:
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())


def _say(sentence: str, status: int) -> int:
    click.echo(f"Error: {safe_text(sentence, multiline=True)}", err=True)
    return status
