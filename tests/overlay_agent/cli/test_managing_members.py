"""A closed overlay through its commands, with real processes on loopback."""

import json
import os
import pty

from tests.loopback import loopback_overlay, run_command


def answer(node, *arguments):
    done = node.cli(*arguments, "--json")
    assert done.returncode == 0, done.stderr
    return [json.loads(line) for line in done.stdout.splitlines()]


def join(overlay, inviter, name, *terms):
    [made] = answer(inviter, "invite", "--name", name, *terms)
    node = overlay.add(name, "--join", made["invitation"], "--role=client")
    node.wait_joined()
    return node


def members_of(node):
    return {each["name"]: each for each in answer(node, "members")}


def test_closing_an_open_overlay(tmp_path):
    with loopback_overlay(tmp_path) as overlay:
        hub = overlay.add("hub")
        alice, mallory = (overlay.add(name, "--join", hub.ask("ticket")) for name in ("alice", "mallory"))
        for node in (alice, mallory):
            node.wait_joined()
        closing = hub.cli("close", "--except=mallory", "--json")
        plan = json.loads(closing.stdout)
        assert [[each["name"] for each in plan[key]] for key in ("certified", "excepted")] == [
            ["alice"],
            ["mallory"],
        ]
        assert "owner.key" in closing.stderr and (hub.state / "owner.key").exists()
        assert answer(alice, "close", "--accept", plan["admin"]) == [{"admin": plan["admin"], "name": "hub"}]
        assert {name: each["admin"] for name, each in members_of(alice).items()} == {
            "hub": True,
            "alice": False,
        }
        assert alice.cli("ticket").returncode == 1
        assert mallory.cli("send", "alice", "hello", "--timeout=2s").returncode == 1


def test_invitations_groups_and_guests(tmp_path):
    with loopback_overlay(tmp_path) as overlay:
        hub = overlay.add("hub", "--closed")
        guest = join(overlay, hub, "visitor", "--guest", "--group=Family", "--for=1h")
        assert "Move it to a safe place" in hub.output()
        with open(tmp_path / "leaked.txt", "w") as file:
            os.chmod(file.name, 0o644)
            hub.cli("invite", "--uses=3", "--group=ops", stdout=file)
        assert os.stat(file.name).st_mode & 0o077 == 0
        [named] = answer(hub, "invite", "--name=bob")
        listed = [(each["name"], each["groups"], each["uses_left"]) for each in answer(hub, "invitations")]
        assert listed == [(None, ["ops"], 3), ("bob", [], 1)]
        assert answer(hub, "invitations", "--revoke", named["id"])[0]["name"] == "bob"
        assert "Withdrew" in hub.cli("invitations", "--revoke", file.name).stdout
        assert hub.cli("invitations").stdout == "No invitation is open.\n"
        refused = run_command("run", "--state", tmp_path / "late", "--listen=127.0.0.9", "--join", file.name)
        assert refused.returncode == 1 and "withdrawn" in refused.stderr

        assert answer(hub, "set-groups", "visitor", "friends", "family")[0]["unconfirmed"] == []
        visitor = members_of(hub)["visitor"]
        assert (visitor["groups"], visitor["guest"]) == (["family", "friends"], True)
        assert "guest, ends in" in hub.cli("members").stdout
        assert "guest" in guest.cli("members").stderr and "guest" in guest.cli("send", "hub", "hello").stderr
        assert hub.cli("set-groups", "visitor", "a b").returncode == 2


def test_the_owner_key(tmp_path):
    with loopback_overlay(tmp_path) as overlay:
        hub = overlay.add("hub", "--closed")
        second, laptop = join(overlay, hub, "second", "--admin"), join(overlay, hub, "laptop")
        join(overlay, second, "invited").stop()
        old, new = (hub.state / "owner.key").rename(tmp_path / "old.key"), tmp_path / "new.key"
        assert "Only the owner key" in second.cli("remove", "hub").stderr

        assert laptop.cli("change-owner-key", new).returncode == 1 and not new.exists()
        assert laptop.cli("change-owner-key", old, "--owner-key", old).returncode == 2
        [changed] = answer(laptop, "change-owner-key", new, "--owner-key", old)
        assert [each["name"] for each in changed["unconfirmed"]] == ["invited"]
        assert new.stat().st_mode & 0o077 == 0
        assert "has been replaced" in laptop.cli("remove", "second", "--owner-key", old).stderr

        undecided = laptop.cli("remove", "second", "--owner-key", new)
        assert undecided.returncode == 2 and "invited. Say what" in undecided.stderr
        keyboard, terminal = pty.openpty()
        os.write(keyboard, b"n\n")
        asked = laptop.cli("remove", "second", "--owner-key", new, stdin=terminal, input=None)
        os.close(keyboard), os.close(terminal)
        assert "Do they stay" in asked.stderr and "are out until" in asked.stdout
        assert members_of(hub).keys() == {"hub", "laptop"}
