"""Send one file to another machine.

    python examples/file_transfer.py receive copy.iso                prints a ticket
    python examples/file_transfer.py send disk.iso --join TICKET

If the receiver is behind a NAT, give both sides the ticket of an overlay that has a public node.
"""

import argparse
import hashlib
import sys

import trio

from overlay_agent import InputError, Node, OverlayError, open_node

CHUNK_BYTES = 1024 * 1024


async def send_file(node: Node, peer: str, path: str) -> None:
    digest = hashlib.sha256()
    async with await trio.open_file(path, "rb") as file, await node.open_stream(peer, "file") as stream:
        while chunk := await file.read(CHUNK_BYTES):
            digest.update(chunk)
            await stream.send_all(chunk)
        await stream.send_eof()
        # The receiver answers on the half that is still open, once the file is written.
        if b"".join([chunk async for chunk in stream]) != digest.digest():
            raise OverlayError("The receiver did not confirm the file.")


async def receive_file(node: Node, path: str) -> None:
    digest = hashlib.sha256()
    async with node.listen("file") as listener, await listener.accept() as stream:
        async with await trio.open_file(path, "xb") as file:
            async for chunk in stream:
                digest.update(chunk)
                await file.write(chunk)
        await stream.send_all(digest.digest())


async def main() -> None:
    parser = argparse.ArgumentParser(description="Send one file to another machine.")
    parser.add_argument("action", choices=["send", "receive"])
    parser.add_argument("path")
    parser.add_argument("--receiver", default="receiver", help="the receiving node's name")
    parser.add_argument("--join", metavar="TICKET")
    parser.add_argument("--listen", metavar="ADDR")
    options = parser.parse_args()
    name = options.receiver if options.action == "receive" else None
    async with open_node(name=name, join=options.join, listen=options.listen) as node:
        if options.action == "send":
            await send_file(node, options.receiver, options.path)
        else:
            print(node.ticket(), flush=True)
            await receive_file(node, options.path)


if __name__ == "__main__":
    try:
        trio.run(main)
    except (OverlayError, InputError, OSError, trio.BrokenResourceError) as error:
        sys.exit(str(error))
