"""The commands, on one Windows machine that has only loopback."""

import json
import os
import re
import shlex
import signal
import stat
import sys
import time
from pathlib import Path

import pytest

from tests.loopback import TIMEOUT_S, run_command
from tests.test_manual import commands_of
from tests.windows.conftest import ROOT, finish, on_drive

pytestmark = pytest.mark.wine

HERE = ("--listen", "127.0.0.1")
SMALL_RUN = ("home", "--peers", "12", "--duration", "90s", "--seed", "3")


def test_the_readme_runs(windows, tmp_path):
    program = tmp_path / "overlay-agent"
    line = [sys.executable, str(Path(__file__).parent / "wine_gaps" / "through_pipes.py"), *windows.python]
    program.write_text(f'#!/bin/sh\nexec {shlex.join(line)} -m overlay_agent "$@"\n')
    program.chmod(0o755)
    env = windows.env | {"PATH": f"{tmp_path}:{os.environ['PATH']}"}
    # On a busy machine Wine starts a node more slowly than a command waits for one.
    once_started = r"\g<0>\nuntil grep -qs started: \1; do kill -0 $!; sleep 0.2; done"
    script = re.sub(r"2> (\S+) &", once_started, "\n".join(commands_of("README.md")))
    said = finish(windows.popen("bash", "-e", "-c", script, env=env))
    assert b"bob: hello, carol\r\n" in said
    assert b"OUTCOME" in said.upper().rpartition(b"report.html")[2]


def test_a_message_is_neither_expanded_nor_spoilt_by_a_code_page(windows):
    windows.node("alice", *HERE)
    Path("ticket.txt").write_text(
        windows.run("ticket", "--state", "alice").decode(), "utf-16"
    )  # PowerShell's
    windows.node("bob", *HERE, "--join", "ticket.txt")
    texts = ["*", "%PATH%", "こんにちは ✓"]
    for text in texts:
        windows.run("send", "--state", "bob", "alice", text)
    windows.run("send", "--state", "bob", "alice", "-", input=b"a\r\n\x1ab\n")
    printed = windows.run("recv", "--state", "alice", "--count", 3).decode()
    assert printed.splitlines() == [f"bob: {text}" for text in texts]
    assert json.loads(windows.run("recv", "--state", "alice", "-c", 1, "--json"))["text"] == "a\r\n\x1ab\n"


def test_a_folder_has_one_node_and_outlives_its_kill(windows):
    first = windows.node("alice", *HERE)
    identity = json.loads(windows.run("status", "--state", "alice", "--json"))["id"]
    refusal = windows.run("run", "--state", "alice", *HERE, status=1)
    assert b"already running on alice (process " in refusal
    first.kill()
    first.wait()
    assert b"No node is running" in windows.run("stop", "--state", "alice", status=1)
    second = windows.node("alice", *HERE)
    assert json.loads(windows.run("status", "--state", "alice", "--json"))["id"] == identity
    assert windows.run("stop", "--state", "alice") == b"The node has stopped.\r\n"
    assert second.wait(TIMEOUT_S) == 0
    assert not Path("alice/control.key").exists()


def test_ctrl_c_ends_a_waiting_command_and_stops_a_node_in_good_order(windows):
    """Wine turns SIGINT into the console's Ctrl-C event."""
    node = windows.node("alice", *HERE)
    windows.node("bob", *HERE, "--join", windows.run("ticket", "--state", "alice").decode())
    windows.run("send", "--state", "bob", "alice", "first")
    waiting = windows.start("recv", "--state", "alice")
    assert waiting.stdout.readline() == b"bob: first\r\n"
    time.sleep(0.5)  # so that it is back in its wait
    waiting.send_signal(signal.SIGINT)
    assert waiting.wait(TIMEOUT_S) == 130
    node.send_signal(signal.SIGINT)
    assert node.wait(TIMEOUT_S) == 0
    assert b"stopped" in windows.run("log", "--state", "alice", "--kind", "node")


@pytest.mark.parametrize("folder_is_there", [False, True])
def test_no_one_else_may_open_the_state(windows, folder_is_there):
    """Wine keeps an access list as the file's mode, and gives the owner's rights to its group too."""
    if folder_is_there:
        Path("alice").mkdir(0o777)
    windows.node("alice", *HERE)
    windows.run("log", "--state", "alice")
    modes = {file.name: stat.S_IMODE(file.stat().st_mode) for file in Path("alice").iterdir()}
    assert {"control.key", "identity.json", "inbox.db-wal", "decisions.db-wal"} <= set(modes)
    assert [name for name, mode in modes.items() if mode & stat.S_IRWXO] == []
    assert bool(Path("alice").stat().st_mode & stat.S_IRWXO) == folder_is_there
    Path("alice/identity.json").chmod(0o644)
    windows.run("stop", "--state", "alice")
    assert not Path("alice/identity.json").stat().st_mode & stat.S_IRWXO


def test_an_open_overlay_is_managed_and_then_closed(windows):
    def ask(*arguments):
        return windows.run(*arguments, "--state", "alice")

    windows.node("alice", *HERE)
    ticket = ask("ticket")
    windows.node("bob", *HERE, "--join", ticket.decode())
    windows.run("stop", "--state", "bob")
    for command in ("block", "unblock"):
        assert b"bob" in ask(command, "bob")
    assert b"no longer means" in ask("forget", "bob")
    ask("change-secret")
    assert ask("ticket") != ticket
    ask("close")
    assert ask("invite")


def test_a_closed_overlay_is_managed(windows):
    windows.node("alice", *HERE, "--closed")
    windows.node("bob", *HERE, "--join", windows.run("invite", "--state", "alice").decode())
    for command in ("members", "peers"):
        assert b"bob" in windows.run(command, "--state", "alice")
    assert json.loads(windows.run("ping", "--state", "alice", "bob", "--json"))["path"] == "direct"
    Path("alice/config.toml").write_text('expose = ["web=127.0.0.1:1"]\r\n')
    assert b"expose" in windows.run("reload", "--state", "alice")
    assert b"web" in windows.run("services", "--state", "bob", "alice")
    assert b"refused" in windows.run("pipe", "--state", "bob", "alice:web", status=1)
    assert b"Connection refused" in windows.run("log", "--state", "alice")
    windows.run("report", "--state", "alice", "--anonymous")
    assert "</html>" in Path("report.html").read_text()
    assert b"bob" in windows.run("remove", "--state", "alice", "bob")


def test_a_simulation_gives_what_it_gives_on_linux(windows):
    windows.run("sim", *SMALL_RUN, "--out", "é")
    windows.run("sim", *SMALL_RUN, "--out", "é")  # replaces files, which fails if one is left open
    assert run_command("sim", *SMALL_RUN, "--out", "linux").returncode == 0
    there, here = (json.loads(Path(each, "summary.json").read_text()) for each in ("é", "linux"))
    assert there | {"wall_s": 0} == here | {"wall_s": 0}
    assert "</html>" in Path("é/report.html").read_text()
    rows = windows.run("log", "--file", "é", "--json").decode().splitlines()
    assert rows and len(rows) == len(run_command("log", "--file", "linux", "--json").stdout.splitlines())
    assert windows.run("compare", "é", "linux")


def test_a_sweep_runs_in_processes_and_carries_on(windows):
    line = ("sweep", "home", "--vary=peers=6,8", "--duration=60s", "--seeds", 1, "--jobs", 1, "--out", "s")
    windows.run(*line)
    journal = Path("s/runs.jsonl").read_bytes()
    assert len(journal.splitlines()) == 2
    windows.run(*line)
    assert Path("s/runs.jsonl").read_bytes() == journal


def test_the_experiment_finds_its_policies(windows):
    small = ("--peers", 4, "--duration", "30s", "--seeds", 1, "--jobs", 1)
    (study,) = json.loads(windows.run("experiment", "--only", "policies", *small, "--json"))["studies"]
    assert len(study["points"]) == 3


def test_the_stun_server_serves_until_ctrl_c(windows):
    server = windows.start("stun-server", *HERE, "--json")
    assert json.loads(server.stdout.readline())["listening"]
    assert json.loads(windows.run("check", "127.0.0.1", "--json"))["nat"] is False
    server.send_signal(signal.SIGINT)
    assert server.wait(TIMEOUT_S) == 0


def test_two_nodes_chat_under_asyncio(windows):
    chat = (*windows.python, on_drive(ROOT / "examples" / "chat_asyncio.py"), *HERE)
    host = windows.popen(*chat)
    guest = windows.popen(*chat, "--join", host.stdout.readline().decode().strip())
    assert finish(guest, b"hello\r\n") == b""
    assert host.wait(TIMEOUT_S) == 0  # with its input still open
    assert finish(host) == b"guest: 'hello'\r\n"


def test_what_needs_another_system_says_so(windows):
    assert b"only Linux has" in windows.run("lab", status=1)
    assert b"need Linux or macOS" in windows.run("run", *HERE, "--operator", "bob", "--check", status=2)
