"""Messages a second through the inbox on disk, which wipes each one that has been read.

Each of 1 or 16 tasks stores a message and reads one, for five seconds. The folder is a temporary one, so set
TMPDIR to choose the disk.
"""

import os
import tempfile
from pathlib import Path

import trio

from overlay_agent.base.storage import InboxMessage
from overlay_agent.cli.common import format_table
from overlay_agent.system.state_folder import open_state_folder

SECONDS = 5.0
CASES = ((1, 100), (16, 100), (1, 65_536))


async def rate(path: Path, senders: int, size: int) -> float:
    read = 0
    async with open_state_folder(path) as folder:

        async def send_and_read() -> None:
            nonlocal read
            while True:
                await folder.inbox.put(InboxMessage(os.urandom(16), "aa", "alice", os.urandom(size), 0.0))
                async with reading:
                    await folder.inbox.remove(await folder.inbox.first())
                read += 1

        reading = trio.Lock()
        with trio.move_on_after(SECONDS):
            async with trio.open_nursery() as nursery:
                for _ in range(senders):
                    nursery.start_soon(send_and_read)
    return read / SECONDS


def main() -> None:
    rows = []
    for senders, size in CASES:
        with tempfile.TemporaryDirectory() as folder:
            rows.append((senders, f"{size:,}", f"{trio.run(rate, Path(folder), senders, size):,.0f}"))
    print(format_table(rows, ("Senders", "Bytes", "Messages a second")))


if __name__ == "__main__":
    main()
