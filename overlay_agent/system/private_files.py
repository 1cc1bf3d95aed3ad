"""Files that only their owner may read, and that are whole after any crash. Each call waits for the disk."""

import os
from contextlib import suppress
from pathlib import Path

from overlay_agent.system.native import NATIVE


def write_private(file: Path, data: bytes) -> None:
    """Raises OSError, and then leaves the file as it was."""
    draft = file.with_name(f"{file.name}.new")
    draft.unlink(missing_ok=True)
    try:
        with open(NATIVE.create_private(draft), "wb") as opened:
            opened.write(data)
            opened.flush()
            NATIVE.flush(opened.fileno())
        NATIVE.replace(draft, file)
    finally:
        draft.unlink(missing_ok=True)


def append_private(file: Path, data: bytes) -> None:
    """Raises OSError, and may then have added a part of it."""
    with open(file, "r+b") as opened:
        opened.seek(0, os.SEEK_END)
        opened.write(data)
        opened.flush()
        NATIVE.flush(opened.fileno())


def touch_private(file: Path) -> None:
    with suppress(FileExistsError):
        open(NATIVE.create_private(file), "wb").close()


def keep_private(file: Path) -> bool:
    """Returns whether the file is there. A restored backup often comes back readable by all."""
    try:
        private = NATIVE.is_private(file)
    except FileNotFoundError:
        return False
    if not private:
        with suppress(OSError):
            NATIVE.make_private(file)
    return True
