"""The programs in examples/ run as their docstrings say."""

import subprocess
import sys
from contextlib import ExitStack
from pathlib import Path
from random import Random

import pytest

from tests.loopback import TIMEOUT_S, clean_environment

EXAMPLES = Path(__file__).parents[1] / "examples"


@pytest.fixture
def start():
    with ExitStack() as cleanup:

        def start(example, *arguments):
            process = subprocess.Popen(
                [sys.executable, EXAMPLES / example, *arguments],
                stdin=subprocess.PIPE,
                stdout=subprocess.PIPE,
                text=True,
                env=clean_environment(),
            )
            cleanup.enter_context(process)
            cleanup.callback(process.kill)
            return process

        yield start


def type_line(process, line):
    print(line, file=process.stdin, flush=True)


def test_chat_goes_both_ways(start):
    alice = start("chat.py", "alice", "--listen", "127.0.0.1")
    ticket = alice.stdout.readline().strip()
    bob = start("chat.py", "bob", "alice", "--join", ticket, "--listen", "127.0.0.2")
    type_line(bob, "hello")
    assert alice.stdout.readline() == "bob: 'hello'\n"
    type_line(alice, "hello yourself")
    assert bob.stdout.readline() == "alice: 'hello yourself'\n"
    for each in (bob, alice):
        each.stdin.close()
        assert each.wait(TIMEOUT_S) == 0


def test_a_file_is_transferred_whole(start, tmp_path):
    original, copy = tmp_path / "original", tmp_path / "copy"
    original.write_bytes(Random(1).randbytes(3_000_000))
    receiver = start("file_transfer.py", "receive", copy, "--listen", "127.0.0.1")
    ticket = receiver.stdout.readline().strip()
    sender = start("file_transfer.py", "send", original, "--join", ticket, "--listen", "127.0.0.2")
    assert (sender.wait(TIMEOUT_S), receiver.wait(TIMEOUT_S)) == (0, 0)
    assert copy.read_bytes() == original.read_bytes()


def test_the_test_behind_two_nats_passes_outside_the_checkout(tmp_path):
    test = tmp_path / "test_behind_two_nats.py"
    test.write_text((EXAMPLES / test.name).read_text())
    result = subprocess.run(
        [sys.executable, "-m", "pytest", "-q"],
        cwd=tmp_path,
        capture_output=True,
        text=True,
        timeout=TIMEOUT_S,
    )
    assert result.returncode == 0 and "2 passed" in result.stdout, result.stdout
