"""Files that vanish, disks that fill and readers that stall, under a real node."""

import base64
import os
import resource
import shutil
import signal
import subprocess

import pytest

from overlay_agent.daemon.control import client
from sims.lab import wait_until
from tests.loopback import OVERLAY_AGENT, TIMEOUT_S, loopback_overlay, run_command


@pytest.fixture(scope="module")
def nodes(tmp_path_factory):
    with loopback_overlay(tmp_path_factory.mktemp("nodes")) as overlay:
        alice = overlay.add("alice")
        bob = overlay.add("bob", "--join", alice.ask("ticket"), "--role", "client")
        bob.wait_joined()
        yield alice, bob
        assert "Traceback" not in alice.output() + bob.output()


def send(alice, *texts):
    for text in texts:
        alice.ask("send", peer="bob", base64=base64.b64encode(text.encode()).decode())


def received(bob):
    done = bob.cli("recv", "--timeout", 0)
    assert done.returncode == 0, done.stderr
    return [line.removeprefix("alice: ") for line in done.stdout.splitlines()]


def problems(node):
    return " ".join(node.ask("status")["problems"])


def test_a_deleted_state_folder_is_written_again(nodes):
    alice, bob = nodes
    identity = bob.ask("status")["id"]
    send(alice, "before")
    bob.process.send_signal(signal.SIGSTOP)  # or it would write into the folder while that is being emptied
    shutil.rmtree(bob.state)
    bob.process.send_signal(signal.SIGCONT)
    send(alice, "after")
    assert "Something deleted" in problems(bob) and "identity.json" in problems(bob)
    assert "already running" in run_command("run", "--listen", "127.0.0.9", "--state", bob.state).stderr
    bob.stop(signal.SIGKILL)
    bob.start("--role", "client")
    assert (bob.wait_joined()["id"], received(bob), problems(bob)) == (identity, ["before", "after"], "")


def test_on_a_full_disk_all_messages_can_be_read_and_commands_do_not_claim_to_be_saved(nodes):
    alice, bob = nodes
    send(alice, "one", "two", "three")
    limit = resource.prlimit(bob.process.pid, resource.RLIMIT_FSIZE, (1, resource.RLIM_INFINITY))
    try:
        assert (received(bob), received(bob)) == (["one", "two", "three"], [])
        assert alice.cli("send", "bob", "no room").returncode == 1
        blocked = bob.cli("block", "ab" * 16)
        assert blocked.returncode == 1 and "a restart now would undo it" in blocked.stderr
        assert "Cannot write overlay.json" in problems(bob) and "messages are refused" in problems(bob)
    finally:
        resource.prlimit(bob.process.pid, resource.RLIMIT_FSIZE, limit)
    wait_until(lambda: not problems(bob), TIMEOUT_S, "the disk is noticed")
    bob.stop(signal.SIGKILL)
    bob.start("--role", "client")
    bob.wait_joined()
    assert (received(bob), bob.ask("unblock", peer="abab")["blocked"]) == ([], False)


@pytest.mark.parametrize(
    ("descriptor", "command"), [(1, ("recv", "--timeout", 0)), (0, ("send", "alice", "-"))]
)
def test_a_closed_standard_stream_is_an_error_and_loses_nothing(nodes, descriptor, command):
    alice, bob = nodes
    send(alice, "precious")
    done = bob.cli(*command, preexec_fn=lambda: os.close(descriptor))
    assert (done.returncode, done.stderr.count("\n")) == (1, 1) and "is closed" in done.stderr
    assert received(bob) == ["precious"]


def test_a_reader_is_told_of_another_that_has_stalled(nodes):
    alice, bob = nodes
    send(alice, "held")
    with client.call(bob.state, "recv") as stalled:
        stalled.reply()
        done = bob.cli("recv", "--timeout", 0)
        assert done.returncode == 1 and "another reader" in done.stderr
        line = [*OVERLAY_AGENT, "recv", "--count", "1", "--state", bob.state]
        patient = subprocess.Popen(line, stdout=subprocess.PIPE, stderr=subprocess.PIPE, text=True)
        assert "another reader" in patient.stderr.readline()
    assert patient.communicate(timeout=TIMEOUT_S) == ("alice: held\n", "")
