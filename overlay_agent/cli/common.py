"""Options and output that the commands share. It imports little, as every command starts here."""

import io
import json
import os
import stat
import sys
import unicodedata
from collections.abc import Callable, Iterable, Sequence
from pathlib import Path
from typing import Any, TypeVar

import click
from click.core import ParameterSource

from overlay_agent.daemon.control.protocol import SERVICE_FOLDER, SOCKET_NAME
from overlay_agent.system.native import NATIVE
from overlay_agent.system.paths import user_path
from peers.address_text import parse_address
from peers.durations import parse_duration
from planner.errors import InputError

Command = TypeVar("Command", bound=Callable[..., Any])

STATE_VARIABLE = "OVERLAY_AGENT_STATE"
SHORT_ID = 12  # hex digits of an id shown to people; any command takes such a prefix

# Controls, lone surrogates and line separators; and the marks that reorder what follows them.
_UNSAFE_CATEGORIES = ("Cc", "Cs", "Zl", "Zp")
_BIDI_CONTROLS = "\u202a\u202b\u202c\u202d\u202e\u2066\u2067\u2068\u2069"


class Parsed(click.ParamType):  # type: ignore[type-arg,unused-ignore]
    """A click type from any function that parses text and raises InputError."""

    def __init__(self, name: str, parse: Callable[[str], Any]) -> None:
        self.name = name
        self._parse = parse

    def convert(self, value: Any, param: click.Parameter | None, ctx: click.Context | None) -> Any:
        try:
            return self._parse(value) if isinstance(value, str) else value
        except InputError as error:
            self.fail(str(error), param, ctx)


class _TypedPath(click.Path):
    def convert(self, value: Any, param: click.Parameter | None, ctx: click.Context | None) -> Any:
        return super().convert(Parsed("path", user_path).convert(value, param, ctx), param, ctx)


def _filled(text: str) -> str:
    if not text.strip():
        raise InputError("It is empty; give a value, or leave the option out.")
    return text


TEXT = Parsed("text", _filled)
DURATION = Parsed("duration", parse_duration)
FILE = _TypedPath(readable=False, path_type=Path)
FOLDER = _TypedPath(file_okay=False, readable=False, path_type=Path)


def address_type(default_port: int | None = None) -> Parsed:
    return Parsed("address", lambda text: parse_address(text, default_port))


def from_variable(name: str) -> dict[str, Any]:
    """The arguments that let an option be given in the environment.

    click takes an empty variable for none. But that is what a script passes on when its own variable is
    missing, and the default may be far from what was meant: a new overlay, an open one, or another node.
    """

    def refuse_empty(ctx: click.Context, param: click.Parameter, value: Any) -> Any:
        has_flag = ctx.get_parameter_source(param.name or "") is ParameterSource.COMMANDLINE
        if not has_flag and name in os.environ and not os.environ[name].strip():
            raise InputError(f"{name} is set, but empty; give it a value, or unset it.")
        return value

    return {"envvar": name, "callback": refuse_empty}


def default_state() -> Path:
    from platformdirs import user_state_path

    return user_state_path("overlay-agent", appauthor=False)


def default_node() -> Path:
    """The machine's service, for a user who has never run a node. So `stop` cannot hit it by mistake."""
    own = default_state()
    # On Windows there is no such service, and any user could make its folder.
    has_service = NATIVE.unix_family is not None and os.path.exists(SERVICE_FOLDER / SOCKET_NAME)
    return SERVICE_FOLDER if has_service and not os.path.exists(own) else own


def _state_option(default: Callable[[], Path]) -> Callable[[Command], Command]:
    return click.option(
        "--state",
        type=FOLDER,
        default=default,
        **from_variable(STATE_VARIABLE),
        show_envvar=True,
        metavar="DIR",
        help="The node's state folder.",
    )


state_option = _state_option(default_node)
own_state_option = _state_option(default_state)
json_option = click.option("--json", "as_json", is_flag=True, help="Print JSON and nothing else.")


def safe_text(text: object, *, multiline: bool = False) -> str:
    """Text from a peer or a file, with all that a terminal would obey written out as escapes."""
    text = str(text)
    if text.isprintable():
        return text
    kept = "\n\t" if multiline else ""
    return "".join(
        character.encode("unicode_escape").decode()
        if character not in kept
        and (unicodedata.category(character) in _UNSAFE_CATEGORIES or character in _BIDI_CONTROLS)
        else character
        for character in text
    )


def name_and_id(name: str | None, node_id: str) -> str:
    return f"{safe_text(name)} ({node_id[:SHORT_ID]})" if name else node_id


def print_json(value: Any) -> None:
    """One line, in ASCII, so that it is safe in a terminal too."""
    click.echo(json.dumps(value))


def print_secret(text: str) -> None:
    """As `click.echo`, but a file on standard output is made private first, which a shell does not do."""
    try:
        if stat.S_ISREG(os.fstat(sys.stdout.fileno()).st_mode):
            NATIVE.make_open_file_private(sys.stdout.fileno())
    except io.UnsupportedOperation:
        pass  # The caller has put something in its place that is no file.
    except OSError as error:
        click.echo(
            f"Warning: The file that this secret goes to could not be made private: {error.strerror}. "
            "See that other users cannot read it.",
            err=True,
        )
    click.echo(text)


def format_table(rows: Iterable[Sequence[object]], header: Sequence[str] = ()) -> str:
    """Aligned columns of safe text. None shows as a dash. Nothing is cut or wrapped, so grep works."""
    cells = [[safe_text("-" if cell is None else cell) for cell in row] for row in rows]
    if header:
        cells.insert(0, list(header))
    widths = [max(map(_width, column)) for column in zip(*cells, strict=True)]
    lines = [
        "  ".join(
            cell + " " * (width - _width(cell)) for cell, width in zip(row, widths, strict=True)
        ).rstrip()
        for row in cells
    ]
    if header:
        lines[0] = click.style(lines[0], bold=True)
    return "\n".join(lines)


def _width(text: str) -> int:
    if text.isascii():
        return len(text)
    return sum(
        0 if unicodedata.combining(character) else 1 + (unicodedata.east_asian_width(character) in "WF")
        for character in text
    )
