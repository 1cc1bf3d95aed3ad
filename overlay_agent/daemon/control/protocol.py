"""What both ends of the control socket agree on.

Each side writes lines of JSON. The client starts with `{"version", "operation", "arguments"}`.
The node sends `{"started": true}`, then any number of `{"reply": ...}`, and last `{"done": true}`
or `{"error": sentence, "type": name}`. An error also has the node's `version`.

When the versions differ, the node refuses the call, and the newer side words the sentence.
"""

import json
import os
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

from overlay_agent.base import errors

VERSION = 2
SOCKET_NAME = "control.sock"
MAX_LINE_BYTES = 8 * 2**20  # a megabyte of text with every character escaped
# Where the packaged service has its socket.
SERVICE_FOLDER = Path("/run/overlay-agent")
_MAX_SOCKET_PATH_BYTES = 100  # sun_path holds 108 on Linux and 104 on macOS

ERROR_TYPES: dict[str, type[Exception]] = {name: getattr(errors, name) for name in errors.__all__}


def encode(value: dict[str, Any]) -> bytes:
    return json.dumps(value).encode() + b"\n"


@contextmanager
def socket_path(state: Path) -> Iterator[str]:
    """A name for the folder's socket that is short enough to bind or connect to."""
    direct = str(state / SOCKET_NAME)
    if len(os.fsencode(direct)) <= _MAX_SOCKET_PATH_BYTES:
        yield direct
        return
    import tempfile

    # The limit is on the name, so a link will do. Not under TMPDIR, which may be long too.
    with tempfile.TemporaryDirectory(dir="/tmp") as private:
        os.symlink(state.absolute(), f"{private}/state")
        yield f"{private}/state/{SOCKET_NAME}"
