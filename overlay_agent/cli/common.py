"""Options and output that the commands share. It imports little, as every command starts here."""

import json
import unicodedata
from collections.abc import Callable, Iterable, Sequence
from pathlib import Path
from typing import Any

import click

from peers.address_text import parse_address
from peers.durations import parse_duration
from planner.errors import InputError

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


DURATION = Parsed("duration", parse_duration)


def address_type(default_port: int | None = None) -> Parsed:
    return Parsed("address", lambda text: parse_address(text, default_port))


def default_state() -> Path:
    from platformdirs import user_state_path

    return user_state_path("overlay-agent", appauthor=False)


state_option = click.option(
    "--state",
    type=click.Path(file_okay=False, readable=False, path_type=Path),
    callback=lambda ctx, param, path: path.expanduser(),
    default=default_state,
    envvar=STATE_VARIABLE,
    show_envvar=True,
    metavar="DIR",
    help="The node's state folder.",
)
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


def print_json(value: Any) -> None:
    """One line, in ASCII, so that it is safe in a terminal too."""
    click.echo(json.dumps(value))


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
