"""Files as people really save them: with a BOM, CRLF, UTF-16, or a word processor's quotes."""

import json
import re
from os import PathLike

from planner.errors import InputError

MAX_FILE_BYTES = 2**20  # far above any real config, scenario, profile or ticket

_TYPOGRAPHY = str.maketrans(
    dict.fromkeys("\u201c\u201d\u201e", '"')
    | dict.fromkeys("\u2018\u2019", "'")
    | dict.fromkeys("\u00a0\u202f\u2009\u3000", " ")
    | dict.fromkeys("\u200b\u2060\ufeff", "")
    | {"\u2212": "-"}
)


def read_text(path: str | PathLike[str], max_bytes: int = MAX_FILE_BYTES) -> str:
    """The file's text, with `\\n` line ends."""
    try:
        with open(path, "rb") as file:
            data = file.read(max_bytes + 1)
    except OSError as error:
        raise InputError(f"Cannot read {path}: {error.strerror}; check the path.") from None
    if len(data) > max_bytes:
        raise InputError(f"{path} is over the limit of {max_bytes:,} bytes; check that it is the right file.")
    return decode_text(data, str(path))


def decode_text(data: bytes, source: str) -> str:
    try:
        # JSON's rule suits all our files: UTF-8, UTF-16 or UTF-32, with a mark or an ASCII character first.
        text = data.decode(json.detect_encoding(data))
    except UnicodeDecodeError as error:
        # A legacy code page cannot be told from another, and a wrong guess would misspell a name.
        line = data[: error.start].count(b"\n") + 1
        raise InputError(
            f"{source}, line {line}: this is not {error.encoding.upper()} text; save the file as UTF-8."
        ) from None
    if "\0" in text:
        raise InputError(f"{source} is not a text file; check that it is the right file.")
    return re.sub(r"\r+\n|\r", "\n", text.lstrip("\ufeff").removesuffix("\x1a"))


def plain_punctuation(text: str) -> str:
    """Undoes what chat programs and word processors do to quotes and spaces."""
    return text.translate(_TYPOGRAPHY)
