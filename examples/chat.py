"""Chat between two terminals.

    python examples/chat.py alice                 prints a ticket
    python examples/chat.py bob alice --join TICKET

Each line goes to the peer that was named, or else to whoever wrote last.
"""

import argparse
import sys

import trio

from overlay_agent import InputError, Node, OverlayError, open_node


async def chat(node: Node, partner: str | None) -> None:
    async def show_messages() -> None:
        nonlocal partner
        while True:
            message = await node.receive()
            partner = message.sender.id
            # repr() keeps a peer's control characters away from the terminal.
            print(f"{message.sender.name}: {message.data.decode(errors='replace')!r}", flush=True)

    async with trio.open_nursery() as nursery:
        nursery.start_soon(show_messages)
        while line := await trio.to_thread.run_sync(sys.stdin.readline, abandon_on_cancel=True):
            if partner is None:
                print("No one has written yet.", file=sys.stderr)
                continue
            try:
                await node.send(partner, line.rstrip("\n").encode())
            except (OverlayError, InputError) as error:
                print(error, file=sys.stderr)
        nursery.cancel_scope.cancel()


async def main() -> None:
    parser = argparse.ArgumentParser(description="Chat between two terminals.")
    parser.add_argument("name")
    parser.add_argument("partner", nargs="?")
    parser.add_argument("--join", metavar="TICKET")
    parser.add_argument("--listen", metavar="ADDR")
    options = parser.parse_args()
    async with open_node(name=options.name, join=options.join, listen=options.listen) as node:
        if options.join is None:
            print(node.ticket(), flush=True)
        await chat(node, options.partner)


if __name__ == "__main__":
    try:
        trio.run(main)
    except (OverlayError, InputError) as error:
        sys.exit(str(error))
