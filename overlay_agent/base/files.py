"""Telling a file from its replacement."""

import os
from pathlib import Path

FileIdentity = tuple[int, int]


def file_identity(file: Path | int) -> FileIdentity | None:
    """Changes when the file at a path is deleted or replaced."""
    try:
        status = os.stat(file)
    except (FileNotFoundError, NotADirectoryError):
        return None
    return status.st_dev, status.st_ino
