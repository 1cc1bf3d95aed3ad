"""The lock that keeps a second node out of a state folder. Every call may wait for the disk."""

import logging
import os
import stat
from contextlib import suppress
from pathlib import Path

from overlay_agent.base.errors import OverlayError
from overlay_agent.base.files import file_identity
from overlay_agent.system.native import NATIVE
from overlay_agent.system.private_files import touch_private

LOCK_NAME = "lock"
# The root of a new volume holds this folder, and is empty all the same.
_MADE_BY_MKFS = "lost+found"
_logger = logging.getLogger(__name__)


class FolderLock:
    """The kernel drops the lock when its process dies, so a crash leaves nothing to clean up."""

    def __init__(self, folder: Path) -> None:
        """Makes the folder, or makes it private. Raises OSError, or OverlayError if another node has it."""
        self._path = folder / LOCK_NAME
        NATIVE.make_private_folder(folder)
        touch_private(self._path)
        self._file = os.open(self._path, os.O_RDWR)
        if not NATIVE.try_lock(self._file):
            process = os.read(self._file, 20).strip()
            self.close()
            holder = f" (process {process.decode()})" if process.isdigit() else ""
            raise OverlayError(
                f"A node is already running on {folder}{holder}; stop it, or give this one its own --state."
            )
        with suppress(OSError):  # only for the message above, so a full disk is no matter
            os.ftruncate(self._file, 0)
            os.write(self._file, b"%d\n" % os.getpid())
        try:
            _keep_others_out(folder)
        except OSError as error:
            _logger.warning(
                f"Other users can get into the state folder {folder}, and it was not made private: "
                f"{error.strerror or error}. The node's own files are private, but a ticket or a config "
                "file that you put there may not be. Give the node a folder of its own."
            )

    def holds(self) -> bool:
        """A lock on a file that has been deleted keeps no one out."""
        return file_identity(self._path) == file_identity(self._file)

    def close(self) -> None:
        os.close(self._file)


def _keep_others_out(folder: Path) -> None:
    """People make the folder with `mkdir`, and put a ticket or a config file into it."""
    if NATIVE.is_private_folder(folder):
        return
    # A node makes no folders in its own. Closing /tmp, /srv or a home would break whatever else uses it.
    has_folders = any(each.is_dir() and each.name != _MADE_BY_MKFS for each in folder.iterdir())
    if has_folders or folder.stat().st_mode & stat.S_ISVTX:
        raise OSError("it seems to serve other purposes too")
    NATIVE.close_folder(folder)
