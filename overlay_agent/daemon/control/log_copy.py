"""The decision log for an operator, who may not open the state folder's files."""

from contextlib import closing, suppress
from io import BufferedReader
from pathlib import Path
from tempfile import TemporaryDirectory

import trio

from overlay_agent.daemon.control.server import Call
from overlay_agent.log.log_file import LogFile
from overlay_agent.log.schema import FILE_NAME

_CHUNK_BYTES = 2**18


async def log_copy(call: Call) -> None:
    """Replies with the size of a copy, and then sends its bytes."""
    copy, size = await trio.to_thread.run_sync(_copy, call.folder.path / FILE_NAME)
    async with trio.wrap_file(copy) as file:
        stream = await call.take_over(size)
        with suppress(trio.BrokenResourceError):
            while chunk := await file.read(_CHUNK_BYTES):
                await stream.send_all(chunk)


def _copy(path: Path) -> tuple[BufferedReader, int]:
    with TemporaryDirectory() as folder, closing(LogFile(path)) as log:
        copy = Path(folder, FILE_NAME)
        log.snapshot(copy).close()
        return copy.open("rb"), copy.stat().st_size
