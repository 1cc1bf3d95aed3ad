"""The owner key's file, wherever the user keeps it."""

import os
from contextlib import suppress
from pathlib import Path

from overlay_agent.base.errors import InputError
from overlay_agent.system.native import NATIVE
from overlay_agent.system.private_files import keep_private
from overlay_agent.system.user_files import plain_punctuation, read_text
from peers.trust.owner_key import OwnerKey
from peers.wire.codec import Key

_MAX_BYTES = 4096


def read_owner_key(file: Path) -> OwnerKey:
    """A copy that others can read is made private."""
    key = OwnerKey.parse(plain_punctuation(read_text(file, _MAX_BYTES)), str(file))
    with suppress(OSError):
        keep_private(file)
    return key


def create_owner_key(file: Path) -> OwnerKey:
    """Returns once the file would survive a crash. It never replaces one."""
    key = OwnerKey(Key(os.urandom(32)))
    try:
        with open(NATIVE.create_private(file), "wb") as opened:
            opened.write(key.encode().encode())
            opened.flush()
            NATIVE.flush(opened.fileno())
    except FileExistsError:
        raise InputError(f"{file} exists already, and may hold a key. Name a new file.") from None
    except OSError as error:
        raise InputError(f"Cannot write {file}: {error.strerror}; name another file.") from None
    return key
