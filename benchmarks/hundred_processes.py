"""Real processes, each on a loopback address of its own, send messages while their founder is killed.

Each sends ten messages to two others: five before the kill and five, to a new peer, straight after it.
All join with the founder's first ticket. Usage: hundred_processes.py [PROCESSES]
"""

import base64
import os
import random
import signal
import statistics
import sys
import tempfile
import time
from collections import Counter
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

from overlay_agent.base.errors import OverlayError
from overlay_agent.daemon.control import client

sys.path.insert(0, str(Path(__file__).resolve().parent.parent))
from tests.loopback import LoopbackNode, loopback_overlay

MESSAGES_EACH_HALF = 5
STARTING_AT_ONCE = 4  # more only makes each start slower


def send_all(nodes, half, rng):
    """Returns each message with its receiver, and the seconds that each took."""

    def send(sender, receiver):
        results = []
        for number in range(MESSAGES_EACH_HALF):
            data, began = f"{half} {sender.name} {number}".encode(), time.monotonic()
            try:
                sender.ask("send", peer=receiver.name, base64=base64.b64encode(data).decode())
            except OverlayError as error:
                print(f"{sender.name} to {receiver.name}: {error}")
            results.append(((receiver.name, data), time.monotonic() - began))
        return results

    receivers = [rng.choice([other for other in nodes if other is not node]) for node in nodes]
    with ThreadPoolExecutor(len(nodes)) as pool:
        results = dict(each for batch in pool.map(send, nodes, receivers) for each in batch)
    times = results.values()
    median, longest = statistics.median(times), max(times)
    print(f"{half} the kill: {len(results)} messages, median {median:.3f} s, longest {longest:.1f} s")
    return list(results)


def received_by(node):
    with client.call(node.state, "recv", timeout=0) as connection:
        for message in connection:
            connection.send({"printed": True})
            yield node.name, base64.b64decode(message["base64"])


def main(count):
    rng = random.Random(1)
    with tempfile.TemporaryDirectory() as folder, loopback_overlay(Path(folder)) as overlay:
        began = time.monotonic()
        founder = overlay.add("n0")
        ticket = founder.ask("ticket")
        for number in range(1, count):
            overlay.add(f"n{number}", "--join", ticket)
            overlay.nodes[max(0, number - STARTING_AT_ONCE)].ask("status")
        roles = Counter(status["role"] for status in map(LoopbackNode.wait_joined, overlay.nodes))
        print(f"{count} joined in {time.monotonic() - began:.0f} s: {dict(roles)}")

        sent = send_all(overlay.nodes, "before", rng)
        received = Counter(received_by(founder))
        founder.stop(signal.SIGKILL)
        survivors = overlay.nodes[1:]
        sent += send_all(survivors, "after", rng)
        received.update(message for node in survivors for message in received_by(node))
        problems = [problem for node in survivors for problem in node.ask("status")["problems"]]
    delivered, twice = sum(message in received for message in sent), received.total() - len(received)
    print(f"{delivered} of {len(sent)} delivered, {twice} twice; problems: {problems or 'none'}")
    print(f"load average {os.getloadavg()[0]:.1f}")
    return delivered == len(sent) and not twice and not problems


if __name__ == "__main__":
    sys.exit(not main(int(sys.argv[1]) if sys.argv[1:] else 100))
