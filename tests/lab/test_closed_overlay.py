"""A closed overlay behind kernel NATs, with one hub, through its commands."""

import json
import shutil
import sys
import time

import pytest

from sims.hub_places import HUB_PORT
from sims.lab import wait_until
from sims.lab.hubs import start_hub
from sims.lab.nodes import OVERLAY_AGENT, LabNode

pytestmark = pytest.mark.lab

TICKER = """
import socket, time
connection, _ = socket.create_server(("127.0.0.1", 7007)).accept()
while True:
    connection.sendall(b"tick\\n")
    time.sleep(0.1)
"""


def output_of(node, *arguments):
    done = node.cli(*arguments)
    assert done.returncode == 0, done.stderr
    return done.stdout


def refusal(lab, invitation, name):
    host = lab.site("port-restricted").host
    done = host.run(*OVERLAY_AGENT, "run", "--state", lab.directory / name, "--join", invitation, timeout=90)
    assert done.returncode == 1 and "Traceback" not in done.stderr
    return done.stderr


def test_invite_and_remove(lab, within):
    hub = start_hub(lab, flags=["--closed"]).node
    late = output_of(hub, "invite", "--expires", "1s")
    invitations = [output_of(hub, "invite") for _ in range(3)]
    home, away, mallory = (
        LabNode(
            lab,
            lab.site(kind),
            "--expose",
            "ticker=127.0.0.1:7007",
            name=name,
            join=invitation,
            role="client",
        )
        for name, kind, invitation in zip(
            ("home", "away", "mallory"),
            ("port-restricted", "ps-seq1", "linux-bare"),
            invitations,
            strict=True,
        )
    )
    for node in (home, away, mallory):
        wait_until(lambda node=node: node.status()["joined"], 90, f"{node.name} to join")
    assert "already been used" in refusal(lab, invitations[0], "second")
    assert "has expired" in refusal(lab, late, "late")
    assert "Only an admin" in mallory.cli("invite").stderr
    assert mallory.deliver(away, "before", 60)
    away.stop()

    home.machine.start(sys.executable, "-c", TICKER)
    assert mallory.ping(home, 60, until_direct=True)["path"] == "direct"
    pipe = mallory.machine.start(*OVERLAY_AGENT, "pipe", "--state", mallory.state, "home:ticker")
    pipe.wait_for_output("tick", 60)
    hub.ask("remove", peer="mallory")
    within(10, "a removed member's stream to end", lambda: not pipe.running, time.monotonic())
    assert pipe.process.returncode == 1

    away.start()
    wait_until(lambda: away.status()["joined"], 90, "away to join")
    members = [json.loads(line) for line in output_of(away, "members", "--json").splitlines()]
    assert {each["name"]: each["admin"] for each in members} == {hub.name: True, "home": False, "away": False}
    assert not mallory.deliver(away, "after", 5)
    assert [each for each in mallory.status()["problems"] if "has removed this node" in each]


def member(lab, hub, name, nat, *terms, expose=()):
    invitation = output_of(hub, "invite", "--name", name, *terms)
    node = LabNode(lab, lab.site(nat), *expose, name=name, join=invitation, role="client")
    wait_until(lambda: node.status()["joined"], 90, f"{name} to join")
    return node


def test_a_change_of_groups_ends_a_connection_on_another_machine(lab, within):
    hub = start_hub(lab, flags=["--closed"]).node
    home = member(lab, hub, "home", "port-restricted", expose=["--expose", "ticker=127.0.0.1:7007@group:ops"])
    bob = member(lab, hub, "bob", "ps-seq1", "--group", "ops")
    home.machine.start(sys.executable, "-c", TICKER)
    assert bob.ping(home, 60, until_direct=True)["path"] == "direct"
    pipe = bob.machine.start(*OVERLAY_AGENT, "pipe", "--state", bob.state, "home:ticker")
    pipe.wait_for_output("tick", 60)
    began = time.monotonic()
    assert "Every member has confirmed" in output_of(hub, "set-groups", "bob", "dev")
    within(10, "a connection to end after set-groups", lambda: not pipe.running, began)
    assert pipe.process.returncode == 1
    assert "only to listed peers" in bob.cli("pipe", "home:ticker").stderr


@pytest.mark.parametrize("fate", ["broken into", "lost"])
def test_the_owner_replaces_the_hub_and_the_members_return_by_themselves(lab, within, fate):
    """The commands are those of the manual's "Replacing the hub"."""
    old = start_hub(lab, flags=["--closed"])
    hub = old.node
    key = (hub.state / "owner.key").rename(lab.directory / "owner.key")
    laptop, home, away = (
        member(lab, hub, name, nat)
        for name, nat in (("laptop", "port-restricted"), ("home", "ps-seq1"), ("away", "linux-bare"))
    )
    assert len(output_of(laptop, "members", "--json").splitlines()) == 4
    away.stop()
    if fate == "lost":
        hub.program.process.kill()
    removal = output_of(laptop, "remove", hub.name, "--owner-key", key, "--keep-members")
    assert f"Not yet confirmed by {'away, home' if fate == 'lost' else 'away'}." in removal
    hub.stop()
    shutil.rmtree(hub.state)

    invitation = output_of(laptop, "invite", "--admin", "--name", hub.name, "--owner-key", key)
    new = LabNode(lab, old.site, "--listen", f"0.0.0.0:{HUB_PORT}", name=hub.name, join=invitation)
    away.start()
    new_id = new.status()["id"]
    for node in (laptop, home, away):
        within(60, "a member to return to a new hub", lambda node=node: node.status()["homes"] == [new_id])
    assert home.deliver(away, "back again", 60) and away.deliver(new, "by its name", 60)
    assert member(lab, new, "newcomer", "port-restricted").deliver(home, "hello", 60)
    members = [json.loads(line) for line in output_of(laptop, "members", "--json").splitlines()]
    assert [(each["id"], each["name"]) for each in members if each["admin"]] == [(new_id, hub.name)]
    assert len(members) == 5 and not any(each["unconfirmed"] for each in members)
