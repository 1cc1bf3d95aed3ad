"""File names as people type them."""

import os
from pathlib import Path

from planner.errors import InputError

OWNER_ONLY = 0o600


def user_path(typed: str | os.PathLike[str]) -> Path:
    """An unset variable in a script gives an empty name, which must not pass for the current folder."""
    if not os.fspath(typed).strip() or "\0" in os.fspath(typed):
        raise InputError(f"{typed!r} names no file or folder; write . for the current folder.")
    return Path(os.path.expanduser(typed))
