"""Which local users may use a node, by what the kernel says of the other end of the socket."""

import stat
from collections.abc import Sequence
from contextlib import suppress
from pathlib import Path

import trio
from attrs import frozen

from overlay_agent.system.native import NATIVE

_OTHERS = stat.S_IRWXG | stat.S_IRWXO
_PASSAGE = stat.S_IXGRP | stat.S_IXOTH


@frozen
class Operator:
    number: int
    is_group: bool = False


def parse_operator(text: str) -> Operator:
    """`USER` or `:GROUP`, by name or by number."""
    is_group, name = text.strip().startswith(":"), text.strip().removeprefix(":")
    return Operator(NATIVE.account_number(name, is_group), is_group)


def is_owner(connection: trio.SocketStream) -> bool:
    """Root counts too, since it can read the key anyway."""
    return NATIVE.is_own_user_or_root(NATIVE.peer_credentials(connection.getsockopt).user)


def is_operator(connection: trio.SocketStream, operators: Sequence[Operator]) -> bool:
    user, groups = NATIVE.peer_credentials(connection.getsockopt)
    return Operator(user) in operators or any(Operator(each, True) in operators for each in groups)


def open_the_way(folder: Path) -> None:
    """Lets others reach the socket in a private folder, but neither list it nor open anything else in it."""
    # One that others can list is not ours to change, such as the service's folder under /run.
    if (mode := stat.S_IMODE(folder.stat().st_mode)) & stat.S_IXOTH and not NATIVE.is_private_folder(folder):
        return
    for entry in folder.iterdir():
        with suppress(FileNotFoundError):
            if not entry.is_symlink() and (its := stat.S_IMODE(entry.stat().st_mode)) & _OTHERS:
                entry.chmod(its & ~_OTHERS)
    if mode & _PASSAGE != _PASSAGE:
        folder.chmod(mode | _PASSAGE)


def close_the_way(folder: Path) -> None:
    """Undoes `open_the_way`, for a node that had operators in an earlier run."""
    with suppress(PermissionError):
        if folder.stat().st_mode & _OTHERS == _PASSAGE:
            NATIVE.close_folder(folder)
