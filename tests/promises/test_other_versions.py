"""Today's code meets the last release of wire version 1, on loopback. Neither may leave its user guessing."""

import json

import pytest

from overlay_agent import OverlayError, PeerUnreachableError, open_node, punch
from overlay_agent.api import opening
from sims.lab import wait_until
from tests.loopback import TIMEOUT_S, loopback_overlay
from tests.promises.releases import install

FIRST_MESSAGE_OF_A_PUNCH = """
import sys, trio, overlay_agent
class Signalling:
    async def send(self, message):
        print(message.hex())
    async def receive(self):
        return b""
try:
    trio.run(lambda: overlay_agent.punch(Signalling(), stun="127.0.0.1:9"))
except overlay_agent.OverlayError:
    pass
"""


@pytest.fixture(scope="module")
def old(tmp_path_factory):
    return install("eff625b", tmp_path_factory.mktemp("release"))


@pytest.fixture
def overlay(tmp_path):
    with loopback_overlay(tmp_path) as overlay:
        yield overlay


def add_old(overlay, old, name, *flags):
    node = overlay.add(name, *flags, env=old.environment)
    return node, json.loads(old.run("status", "--state", node.state, "--wait=1m", "--json"))


def problem_of(node, words):
    def look():
        return next((each for each in node.ask("status")["problems"] if words in each), None)

    return wait_until(look, TIMEOUT_S, f"{node.name} to say {words!r}")


def test_an_upgraded_hub_names_the_old_member_until_that_is_upgraded_too(overlay, old):
    hub, hubs_status = add_old(overlay, old, "hub")
    ticket = old.run("ticket", "--state", hub.state).strip()
    alice, alices_status = add_old(overlay, old, "alice", "--join", ticket, "--role=client")
    old.run("send", "--state", hub.state, "alice", "kept for the upgrade")

    assert hub.stop() == 0
    hub.start(env={})
    problem = problem_of(hub, "127.0.0.2:")
    assert "wire version 1, and this node speaks 2" in problem and "Upgrade overlay-agent there" in problem
    unanswered = hub.cli("send", "alice", "hello", "--timeout=3s")
    assert unanswered.returncode == 1 and "another version" in unanswered.stderr
    rows = map(json.loads, hub.cli("log", "--outcome=other-version", "--json").stdout.splitlines())
    # On loopback her tries over TCP come from 127.0.0.1, which counts as another address.
    [found] = [row["evidence"] for row in rows if row["evidence"]["address"].startswith("127.0.0.2:")]
    assert (found["version"], found["own_version"]) == (1, 2)

    assert alice.stop() == 0
    alice.start(env={})
    assert [each.wait_joined()["id"] for each in (alice, hub)] == [alices_status["id"], hubs_status["id"]]
    assert "127.0.0.2:" not in " ".join(hub.ask("status")["problems"])
    assert json.loads(alice.cli("recv", "--count=1", "--json").stdout)["text"] == "kept for the upgrade"


async def test_the_silence_of_an_old_hub_is_put_down_to_its_version_among_other_causes(
    overlay, old, monkeypatch
):
    hub, _ = add_old(overlay, old, "hub")
    ticket = old.run("ticket", "--state", hub.state).strip()
    alice = overlay.add("alice", "--join", ticket)
    monkeypatch.setattr(opening, "JOIN_TIMEOUT", 2.0)
    with pytest.raises(PeerUnreachableError, match=r"No supernode .* another version"):
        async with open_node(join=ticket, listen="127.0.0.3"):
            pass
    assert "another version" in problem_of(alice, "No supernode answers, at 127.0.0.1:")
    assert "another version" in problem_of(alice, "No supernode answers. ")


COMMANDS = [("status",), ("status", "--wait=5s"), ("ticket",), ("send", "bob", "hi"), ("reload",), ("stop",)]


def assert_one_sentence(done, words):
    assert (done.returncode, done.stdout) == (1, ""), done.stderr
    assert words in done.stderr and len(done.stderr.splitlines()) == 1


def test_a_new_command_says_how_to_restart_an_old_node(overlay, old):
    node, _ = add_old(overlay, old, "hub")
    for command in COMMANDS:
        assert_one_sentence(node.cli(*command), "The running node is of an older version than this command")
    assert int((node.state / "lock").read_text()) == node.process.pid


def test_an_old_command_is_told_that_it_is_the_older(overlay, old):
    node = overlay.add("hub")
    node.wait_joined()
    for command in COMMANDS:
        done = node.cli(*command, env=old.environment)
        assert_one_sentence(done, "This command is of an older version than the running node")


async def test_a_punch_names_the_version_of_an_old_peer(old):
    hello = bytes.fromhex(old.python("-c", FIRST_MESSAGE_OF_A_PUNCH))

    class Signalling:
        async def send(self, message):
            pass

        async def receive(self):
            return hello

    with pytest.raises(OverlayError, match="peer speaks wire version 1, and this side speaks 2"):
        await punch(Signalling(), stun="127.0.0.1:9")
