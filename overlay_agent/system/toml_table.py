"""A user's TOML file, read into typed values, with errors that name the line.

cattrs walks the type annotations, and the hooks at the end of this file accept what people type: "yes" for
true, "10m" for seconds, one value for a list. tomllib keeps no positions, so each table remembers its path of
keys, and a nested table reaches the hooks as a `TomlTable` too. The text is searched only for an error.
"""

import difflib
import math
import re
import tomllib
import types
import typing
from collections.abc import Callable, Iterable, Mapping, Sequence
from enum import Enum, IntEnum, StrEnum
from functools import cache, cached_property
from os import PathLike
from typing import Any, TypeVar

import attrs
import cattrs

from overlay_agent.system.user_files import plain_punctuation, read_text
from peers.durations import Seconds, parse_duration
from planner.errors import InputError

T = TypeVar("T")

Scalar = str | int | float | bool
# TOML's own limit, and that of SQLite and of the system's calls, where settings end up.
LARGEST_NUMBER = 2**63 - 1
MAX_NESTING = 16

_BOOLEANS = {"true": True, "yes": True, "on": True, "false": False, "no": False, "off": False}
_HEADER = re.compile(r"\s*\[\[?([^\]]+)\]")
_ASSIGNMENT = re.compile(r"([^=#]+)=")
_KEY_PART = re.compile(r"\"([^\"]*)\"|'([^']*)'|([^.\s\"']+)")
# Strings and comments are matched too, so that what is in them is passed over.
_BOOLEAN = re.compile(r""""(?:[^"\\\n]|\\.)*+"?|'[^'\n]*+'?|#.*|\b(true|false)\b""", re.IGNORECASE)
# Looked for first, as tomllib takes quadratic time over a dotted key.
_DEEP_KEY = re.compile(
    r"""(?:^|[{,])[ \t\[]*+(?:(?:[\w-]++|"[^"\n]*+"|'[^'\n]*+')[ \t]*+\.[ \t]*+){64}""", re.MULTILINE
)
_PLACE = re.compile(r" \(at (?:line (\d+), column \d+|end of document)\)$")


def _fold(key: str) -> str:
    return re.sub(r"[-_\s]+", "_", key.strip().lower())


def suggestion(word: str, choices: Iterable[str]) -> str:
    """The end of a sentence about an unknown word: the nearest choice, or all of them."""
    choices = list(choices)
    if close := difflib.get_close_matches(word.lower(), choices, n=1):
        return f"did you mean {close[0]!r}?"
    return f"the choices are {', '.join(choices)}."


@attrs.frozen(repr=False)
class TomlTable:
    """Keys match whatever their letter case, and with `-` or `_`. `data` keeps them as typed."""

    data: dict[str, Any]
    source: str
    _text: str
    # Keys, and indexes into arrays of tables, from the top of the file.
    _path: tuple[str | int, ...] = ()

    def __repr__(self) -> str:
        """An error quotes a table that stands where a value should."""
        return repr(self.data)

    def __contains__(self, key: str) -> bool:
        return self._typed(key) is not None

    def error(self, key: str | None, cause: str) -> InputError:
        """An error that names the file and the line of `key`, or of this table."""
        line = _line_of(self._text, self._path if key is None else (*self._path, key))
        return InputError(f"{self.source}{f', line {line}' if line else ''}: {cause}")

    def check_keys(self, known: Iterable[str]) -> None:
        known = list(known)
        folded = set(map(_fold, known))
        for key in self.data:
            if _fold(key) not in folded:
                raise self.error(key, f"unknown key {key!r}; {suggestion(key, known)}")

    def without(self, *keys: str) -> "TomlTable":
        dropped = set(map(_fold, keys))
        return attrs.evolve(self, data={k: v for k, v in self.data.items() if _fold(k) not in dropped})

    def table(self, key: str) -> "TomlTable":
        """A sub-table; empty when the file has none."""
        return self._child(self.data.get(self._typed(key) or key, {}), key)

    def tables(self, key: str) -> list["TomlTable"]:
        """An array of tables, `[[key]]`; a lone `[key]` counts as one."""
        found = self.data.get(self._typed(key) or key, [])
        if isinstance(found, list):
            return [self._child(item, key, index) for index, item in enumerate(found)]
        return [self.table(key)]

    def get(self, key: str, kind: Any, default: Any = None) -> Any:
        """The value as `kind`: a type annotation, or a function that parses a string."""
        if kind is Any:
            return self.data.get(self._typed(key) or key, default)
        return self._read(key, lambda value: _convert(value, kind), default)

    def get_each(self, key: str, parse: Callable[[str], T]) -> tuple[T, ...] | None:
        """A list of strings, parsed. None if the key is absent."""
        return self._read(key, lambda value: tuple(_parse(each, parse) for each in _listed(value)), None)

    def structure(self, cls: type[T], base: T | None = None) -> T:
        """An attrs class from this table. What the table leaves out comes from `base`, or the defaults."""
        fields = _fields(cls)  # type: ignore[arg-type]
        self.check_keys(field.alias for field, _ in fields)
        values = {}
        for field, kind in fields:
            key = field.alias
            if key not in self:
                if base is None and field.default is attrs.NOTHING:
                    raise self.error(None, f"the key {key!r} is missing.")
            elif attrs.has(kind):
                inherited = getattr(base, field.name, field.default)
                values[key] = self.table(key).structure(
                    kind, inherited if isinstance(inherited, kind) else None
                )
            else:
                is_duration = key.endswith("_s") and kind in (float, float | None)
                values[key] = self.get(key, Seconds if is_duration else kind)
        try:
            return cls(**values) if base is None else attrs.evolve(base, **values)  # type: ignore[misc]
        except ValueError as error:
            cause = str(error.args[0])
            blamed = next((key for key in values if re.search(rf"\b{key}\b", cause)), None)
            raise self.error(blamed, cause.rstrip(".") + ".") from None

    @cached_property
    def _spellings(self) -> dict[str, list[str]]:
        spellings: dict[str, list[str]] = {}
        for typed in self.data:
            spellings.setdefault(_fold(typed), []).append(typed)
        return spellings

    def _typed(self, key: str) -> str | None:
        found = self._spellings.get(_fold(key), [])
        if len(found) > 1:
            raise self.error(found[1], f"{found[0]!r} and {found[1]!r} are the same key; keep one.")
        return found[0] if found else None

    def _child(self, value: Any, key: str, *index: str | int) -> "TomlTable":
        if not isinstance(value, dict):
            raise self.error(key, f"{key} must be a table, under a line [{key}].")
        return TomlTable(value, self.source, self._text, (*self._path, key, *index))

    def _read(self, key: str, convert: Callable[[Any], T], default: Any) -> T | None:
        if (typed := self._typed(key)) is None:
            return default  # type: ignore[no-any-return]
        try:
            return convert(self._placed(self.data[typed], typed))
        except _Unreadable as cause:
            raise self.error(typed, f"{typed}: {cause}") from None

    def _placed(self, value: Any, key: str, *index: int) -> Any:
        if isinstance(value, list):
            return [self._placed(each, key, *index, number) for number, each in enumerate(value)]
        return self._child(value, key, *index) if isinstance(value, dict) else value


def read_toml(path: str | PathLike[str]) -> TomlTable:
    return parse_toml(read_text(path), str(path))


def parse_toml(text: str, source: str) -> TomlTable:
    too_deep = InputError(f"{source} nests deeper than the limit of {MAX_NESTING} levels.")
    if _DEEP_KEY.search(plain_punctuation(text)):
        raise too_deep
    try:
        try:
            data = tomllib.loads(text)
        except tomllib.TOMLDecodeError:
            # Only now: in a valid file, a curly quote is part of somebody's string.
            text = _BOOLEAN.sub(lambda found: (found[1] or "").lower() or found[0], plain_punctuation(text))
            data = tomllib.loads(text)
        depth = _depth(data)
    except RecursionError:
        raise too_deep from None
    except ValueError as error:
        raise InputError(_explain(str(error), text, source)) from None
    if depth > MAX_NESTING:
        raise too_deep
    return TomlTable(data, source, text)


def _depth(value: Any) -> int:
    if isinstance(value, dict):
        value = list(value.values())
    return 1 + max(map(_depth, value), default=0) if isinstance(value, list) else 0


def _explain(message: str, text: str, source: str) -> str:
    place = _PLACE.search(message)
    line = int(place[1]) if place and place[1] else text.rstrip().count("\n") + 1
    cause = _PLACE.sub("", message)
    if cause.startswith(("Invalid value", "Expected newline")):
        cause = 'the value cannot be read; put text, addresses and durations in quotes, as in "10m"'
    elif cause.startswith("Cannot overwrite"):
        cause = "this key is set twice; keep one"
    elif cause.startswith("Expected '='"):
        cause = "expected key = value; put quotes around a key with a space or a colon in it"
    return f"{source}, line {line}: {cause[0].lower()}{cause[1:]}."


@cache
def _fields(cls: Any) -> "list[tuple[attrs.Attribute[Any], Any]]":
    hints = typing.get_type_hints(cls, include_extras=True)
    return [(field, hints[field.name]) for field in attrs.fields(cls) if field.init]


def _line_of(text: str, path: tuple[str | int, ...]) -> int | None:
    """The line that best matches a path of keys. tomllib keeps no positions."""
    wanted = tuple(_fold(part) if isinstance(part, str) else part for part in path)
    table: tuple[str | int, ...] = ()
    counts: dict[tuple[str | int, ...], int] = {}
    best, best_length = None, 0
    for number, line in enumerate(text.split("\n"), start=1):
        if header := _HEADER.match(line):
            table = _key_parts(header[1])
            if line.lstrip().startswith("[["):
                counts[table] = counts.get(table, -1) + 1
                table = (*table, counts[table])
            here = table
        elif assignment := _ASSIGNMENT.match(line):
            here = table + _key_parts(assignment[1])
        else:
            continue
        length = min(len(here), len(wanted))
        if here[:length] == wanted[:length] and length > best_length:
            best, best_length = number, length
    return best


def _key_parts(text: str) -> tuple[str, ...]:
    return tuple(_fold("".join(groups)) for groups in _KEY_PART.findall(text))


class _Unreadable(ValueError):
    """The cause alone; the table adds the place."""


def _convert(value: Any, kind: Any) -> Any:
    is_parser = not isinstance(kind, type) and typing.get_origin(kind) is None
    return _parse(value, kind) if is_parser else _CONVERTER.structure(value, kind)


def _parse(value: Any, parser: Callable[[str], T]) -> T:
    if isinstance(value, bool) or not isinstance(value, str | int | float):
        raise _Unreadable("expected text in quotes.")
    try:
        return parser(str(value).strip())
    except ValueError as error:
        raise _Unreadable(error) from None


def _listed(value: Any) -> list[Any]:
    return value if isinstance(value, list) else [value]


def _table(value: Any) -> TomlTable:
    if not isinstance(value, TomlTable):
        raise _Unreadable("it must be a table, under a line with its name in [brackets].")
    return value


def _boolean(value: Any, _: Any) -> bool:
    answer = _BOOLEANS.get(str(value).strip().lower())
    if answer is None:
        raise _Unreadable(f"expected true or false, not {value!r:.40}.")
    return answer


def _number(value: Any, kind: type) -> int | float:
    number, text = value, str(value).strip()
    if type(value) is not int:
        try:
            number = float(text[:-1]) / 100 if kind is float and text.endswith("%") else float(text)
        except ValueError:
            number = math.nan
        if not math.isfinite(number) or (kind is int and not number.is_integer()):
            raise _Unreadable(f"expected a {'whole ' if kind is int else ''}number, not {value!r:.40}.")
    if abs(number) > LARGEST_NUMBER:
        raise _Unreadable(f"{value!r:.40} is too large; no number may exceed {LARGEST_NUMBER:,}.")
    return int(number) if kind is int else float(number)


def _choice(value: Any, kind: type[Enum]) -> Enum:
    choices = {each.value if isinstance(each.value, str) else each.name.lower(): each for each in kind}
    for name, member in choices.items():
        if _fold(name) == _fold(str(value)):
            return member
    raise _Unreadable(f"unknown value {value!r:.40}; {suggestion(str(value), choices)}")


def _union(value: Any, kind: Any) -> Any:
    if kind != Scalar:
        # TOML has no null, so an optional value that is present is of its first type.
        return _convert(value, typing.get_args(kind)[0])
    if not isinstance(value, Scalar):
        raise _Unreadable("expected text in quotes, a number, true or false.")
    return value if isinstance(value, str) else _convert(value, type(value))


def _collection(value: Any, kind: Any) -> Any:
    origin, item = typing.get_origin(kind), typing.get_args(kind)[0]
    items = _CONVERTER.structure(_listed(value), list[item])  # type: ignore[valid-type]
    return (tuple if origin is Sequence else origin)(items)


def _mapping(value: Any, kind: Any) -> dict[str, Any]:
    table = _table(value)
    return {key.strip(): table.get(key, typing.get_args(kind)[1]) for key in table.data}


def _made_of(*origins: object) -> Callable[[Any], bool]:
    return lambda kind: typing.get_origin(kind) in origins


_CONVERTER = cattrs.Converter(detailed_validation=False)
for _kind, _hook in (
    (str, _parse),
    (bool, _boolean),
    (int, _number),
    (float, _number),
    # The last two would otherwise count as text and as a number.
    (Enum, _choice),
    (StrEnum, _choice),
    (IntEnum, _choice),
):
    _CONVERTER.register_structure_hook(_kind, _hook)
_CONVERTER.register_structure_hook_func(attrs.has, lambda value, cls: _table(value).structure(cls))
_CONVERTER.register_structure_hook_func(_made_of(tuple, Sequence, frozenset), _collection)
_CONVERTER.register_structure_hook_func(_made_of(dict, Mapping), _mapping)
_CONVERTER.register_structure_hook_func(_made_of(types.UnionType, typing.Union), _union)
_CONVERTER.register_structure_hook_func(
    lambda kind: kind == Seconds, lambda value, _: _parse(value, parse_duration)
)
