"""Kills a busy node at random moments, and checks after each restart that nothing was lost.

While it runs, a peer sends it messages, `recv` takes some, rows go into its log and `log --follow` shows
them. Before every third restart it is also killed once while starting.
"""

import base64
import itertools
import json
import random
import shutil
import signal
import sqlite3
import subprocess
import tempfile
import threading
import time
from collections import Counter
from contextlib import closing, suppress
from pathlib import Path

from overlay_agent.base.errors import OverlayError
from overlay_agent.daemon.control import client
from tests.loopback import OVERLAY_AGENT, TIMEOUT_S, loopback_overlay

SENDERS = 4
LONGEST_LIFE_S = 0.5
NO_ONE = "ab" * 16


class Load:
    def __init__(self, sender, victim):
        self.sender, self.victim = sender, victim
        self.acknowledged, self.printed = set(), Counter()
        self.sending = threading.Event()
        self._numbers = itertools.count()

    def send(self):
        while self.sending.wait():
            data = b"%d " % next(self._numbers) + bytes(500)
            with suppress(OverlayError):
                client.ask(self.sender.state, "send", peer="victim", base64=base64.b64encode(data).decode())
                self.acknowledged.add(data)
            time.sleep(0.005)

    def receive(self, pause=0.0, timeout=0.0):
        with suppress(OverlayError), client.call(self.victim.state, "recv", timeout=timeout) as connection:
            for message in connection:
                self.printed[base64.b64decode(message["base64"])] += 1
                connection.send({"printed": True})
                time.sleep(pause)

    def write_rows(self):
        with suppress(OverlayError):
            for operation in itertools.cycle(("block", "unblock")):
                client.ask(self.victim.state, operation, peer=NO_ONE)
                time.sleep(0.01)


def integrity(state, name):
    """Of a copy, so that the node itself still has to recover the real file."""
    with tempfile.TemporaryDirectory() as folder:
        for file in state.glob(f"{name}*"):
            shutil.copy(file, folder)
        with closing(sqlite3.connect(Path(folder, name))) as database:
            return database.execute("PRAGMA integrity_check").fetchone()[0]


def live_and_die(load, life_s):
    """Returns the rows that `log --follow` had shown."""
    victim = load.victim
    line = [*OVERLAY_AGENT, "log", "--state", victim.state, "--json", "--follow"]
    with tempfile.TemporaryFile("w+") as shown, subprocess.Popen(line, stdout=shown) as follower:
        while not shown.tell():
            assert follower.poll() is None
            time.sleep(0.01)
        load.sending.set()
        before, deadline = len(load.acknowledged), time.monotonic() + TIMEOUT_S
        while len(load.acknowledged) == before:
            assert time.monotonic() < deadline, "no message since the restart"
            time.sleep(0.01)
        # A slow reader, so that a backlog builds.
        threads = [
            threading.Thread(target=load.write_rows),
            threading.Thread(target=load.receive, args=(0.02, None)),
        ]
        for thread in threads:
            thread.start()
        time.sleep(life_s)
        victim.stop(signal.SIGKILL)
        load.sending.clear()  # the messages in flight are still retried
        for thread in threads:
            thread.join()
        follower.kill()
        follower.wait()
        shown.seek(0)
        return [json.loads(text) for text in shown if text.endswith("\n")]


def kill_repeatedly(folder, kills, seed):
    rng, totals = random.Random(seed), Counter()
    with loopback_overlay(folder) as overlay:
        sender = overlay.add("sender")
        began = time.monotonic()
        victim = overlay.add("victim", "--join", sender.ask("ticket"), "--role", "client")
        identity, start_s = victim.wait_joined()["id"], time.monotonic() - began
        load = Load(sender, victim)
        for _ in range(SENDERS):
            threading.Thread(target=load.send, daemon=True).start()
        for number in range(kills):
            shown = live_and_die(load, rng.uniform(0, LONGEST_LIFE_S))
            if number % 3 == 2:
                victim.start("--role", "client")
                time.sleep(rng.uniform(0.5, 1.1) * start_s)
                victim.stop(signal.SIGKILL)
                totals["kills while starting"] += 1
            owed = set(load.acknowledged) - set(load.printed)
            assert integrity(victim.state, "decisions.db") == integrity(victim.state, "inbox.db") == "ok"

            began = time.monotonic()
            victim.start("--role", "client")
            status, start_s = victim.ask("status"), time.monotonic() - began
            assert (status["id"], status["problems"]) == (identity, [])
            load.receive()
            assert owed <= set(load.printed), f"kill {number} lost acknowledged messages"
            rows = {
                row["seq"]: row for row in map(json.loads, victim.cli("log", "--json").stdout.splitlines())
            }
            assert all(rows.get(row["seq"]) == row for row in shown), f"kill {number} lost rows"
            totals.update({"kills under load": 1, "messages waiting at a kill": len(owed)})
    totals["messages acknowledged"] = len(load.acknowledged)
    totals["rows in the log"] = len(rows)
    # One that was printed just as the node died is printed again: the alternative is to risk losing it.
    totals["messages printed twice"] = sum(load.printed.values()) - len(load.printed)
    assert totals["messages printed twice"] <= kills
    return totals
