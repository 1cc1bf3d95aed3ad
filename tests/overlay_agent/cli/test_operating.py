"""Checking, reloading and stopping a real node, and letting other users at it."""

import json
import os
import signal
import socket
import subprocess
import sys
import tempfile
from importlib.metadata import version
from pathlib import Path

import pytest

from overlay_agent.cli import common
from overlay_agent.daemon.control import client
from sims.lab import wait_until
from tests.loopback import TIMEOUT_S, clean_environment, loopback_overlay, run_command
from tests.needs import need_root

OPERATOR, IN_THE_GROUP, STRANGER, GROUP = 60001, 60002, 60003, 60010
# The code is loaded first, since the checkout may be out of that user's reach.
AS_USER = """
import importlib, os, pkgutil, sys, encodings.idna, overlay_agent.cli as cli
for each in pkgutil.iter_modules(cli.__path__, "overlay_agent.cli."):
    importlib.import_module(each.name)
user, *groups = map(int, sys.argv[1].split(","))
os.setgroups(groups); os.setgid(user); os.setuid(user)
cli.main.main(sys.argv[2:])
"""


def reloaded(node):
    done = node.cli("reload", "--json")
    assert done.returncode == 0, done.stderr
    return json.loads(done.stdout)


def test_check_reads_the_settings_and_touches_nothing(tmp_path):
    file = tmp_path / "node.toml"
    line = ("run", "--check", "--listen", "127.0.0.1", "--config", file, "--state", tmp_path / "state")
    file.write_text("overlay.max_clients = 5")
    assert "are valid" in run_command(*line).stdout
    file.write_text("overlay.max_clients = -5")
    done = run_command(*line)
    assert done.returncode == 2 and "line 1" in done.stderr
    assert list(tmp_path.iterdir()) == [file]


def test_reload_applies_what_it_can_keeps_connections_and_refuses_a_wrong_file(tmp_path):
    file = tmp_path / "hub.toml"
    with loopback_overlay(tmp_path) as overlay, socket.create_server(("127.0.0.1", 0)) as server:
        server.settimeout(TIMEOUT_S)
        target = f"127.0.0.1:{server.getsockname()[1]}"
        file.write_text(f'expose = ["old={target}"]')
        hub = overlay.add("hub", "--config", file)
        laptop = overlay.add("laptop", "--join", hub.ask("ticket"), "--role", "client")
        assert laptop.wait_joined()["version"] == version("overlay-agent")
        with (
            client.call(laptop.state, "pipe", peer="hub", service="old") as pipe,
            server.accept()[0] as served,
        ):
            pipe.reply()
            good = f'name = "other"\ntcp_ports = [8443]\nexpose = ["old={target}", "new={target}"]\n'
            file.write_text(good + "inbox.max_messages = 1\noverlay.max_clients = -1")
            done = hub.cli("reload")
            assert done.returncode == 2 and "line 5" in done.stderr and "Nothing was changed" in done.stderr
            assert laptop.cli("pipe", "hub:new").returncode == 1

            file.write_text(good + "inbox.max_messages = 1\noverlay.max_clients = 7")
            assert reloaded(hub) == {
                "applied": ["expose", "overlay.max_clients", "inbox.max_messages"],
                "needs_restart": ["tcp_ports"],
                "overridden": ["name"],
            }
            laptop.ask("pipe", peer="hub", service="new")
            served.sendall(b"still here")
            assert b"still here" in pipe.socket.recv(100)
        laptop.ask("send", peer="hub", base64="")
        assert "full" in laptop.cli("send", "hub", "one too many").stderr
        assert hub.ask("reload") == {"applied": [], "needs_restart": ["tcp_ports"], "overridden": ["name"]}


def test_a_node_that_has_only_a_copy_of_its_config_refuses_a_plain_reload(tmp_path):
    file = tmp_path / "config.toml"
    file.write_text("overlay.max_clients = 7")
    with loopback_overlay(tmp_path) as overlay:
        service = overlay.add("service", "--config", file, env={"CREDENTIALS_DIRECTORY": str(tmp_path)})
        handed = overlay.add("handed")
        for node in (service, handed):
            node.wait_joined()
        assert handed.cli("reload", "--config", file).returncode == 0
        for node in (service, handed):
            done = node.cli("reload")
            assert (done.returncode, "only a copy" in done.stderr) == (1, True)
            assert node.cli("reload", "--config", file).returncode == 0


def test_a_suspended_node_is_given_up_on_and_stop_returns_when_the_folder_is_free(tmp_path):
    with loopback_overlay(tmp_path) as overlay:
        node = overlay.add("alone")
        node.wait_joined()
        node.process.send_signal(signal.SIGSTOP)
        with pytest.raises(client.OverlayError, match="suspended"):
            client.wait_for_node(node.state, 0.1)
        node.process.send_signal(signal.SIGCONT)
        assert node.cli("stop").stdout == "The node has stopped.\n"
        assert not (node.state / "control.sock").exists() and node.process.wait(TIMEOUT_S) == 0


def test_operators_use_a_node_but_cannot_read_its_files_and_others_are_refused():
    need_root()
    with tempfile.TemporaryDirectory() as top, loopback_overlay(Path(top)) as overlay:
        os.chmod(top, 0o755)
        (Path(top, "hub")).mkdir(mode=0o755)
        (Path(top, "hub", "config.toml")).write_text(f'operator = ["{OPERATOR}", ":{GROUP}"]')
        hub = overlay.add("hub", "--socket-folder", Path(top, "run"))
        hub.wait_joined()

        def run_as(user, *arguments, state=hub.state):
            line = [sys.executable, "-c", AS_USER, str(user), *map(str, arguments), "--state", state]
            return subprocess.run(line, capture_output=True, text=True, env=clean_environment())

        wait_until(lambda: "supernode" in hub.cli("why", "role").stdout, TIMEOUT_S, "a role")
        assert "supernode" in run_as(OPERATOR, "why", "role").stdout
        assert '"hub"' in run_as(f"{IN_THE_GROUP},{GROUP}", "status", "--json", state=Path(top, "run")).stdout
        assert "no operator" in run_as(STRANGER, "ticket").stderr
        Path(top, "mine.toml").touch(0o644)
        assert "Only root" in run_as(OPERATOR, "reload", "--config", Path(top, "mine.toml")).stderr
        for line in ("close", "remove x", "invite --admin", "invite --group=ops", "set-groups x ops"):
            assert "Only the user that runs this node, and root" in run_as(OPERATOR, *line.split()).stderr
        opened = [file.name for file in hub.state.iterdir() if file.stat().st_mode & 0o077]
        assert (opened, hub.state.stat().st_mode & 0o777) == (["control.sock"], 0o711)

        for operators, mode in ((f'operator = "{OPERATOR}"', 0o711), ("", 0o700)):
            hub.stop()
            (hub.state / "config.toml").write_text(operators)
            (hub.state / "config.toml").chmod(0o644)
            hub.start()
            hub.wait_joined()
            assert hub.state.stat().st_mode & 0o777 == mode
            assert not operators or (hub.state / "config.toml").stat().st_mode & 0o777 == 0o600


def test_a_file_that_a_secret_is_printed_to_is_made_private(tmp_path):
    with loopback_overlay(tmp_path) as overlay:
        hub, file = overlay.add("hub"), tmp_path / "printed"
        hub.wait_joined()
        for line in (["ticket"], ["ticket", "--json"], ["change-secret"], ["change-secret", "--json"]):
            with file.open("w") as output:
                file.chmod(0o664)
                assert hub.cli(*line, stdout=output).returncode == 0
            assert (file.stat().st_mode & 0o777, "oa1" in file.read_text()) == (0o600, True)


def test_a_file_that_cannot_be_made_private_gets_a_warning(tmp_path):
    need_root()
    program = f"import os, overlay_agent.cli.common as c; os.setuid({STRANGER}); c.print_secret('hush')"
    with (tmp_path / "roots").open("w") as output:
        (tmp_path / "roots").chmod(0o644)
        done = subprocess.run(
            [sys.executable, "-c", program], stdout=output, stderr=subprocess.PIPE, text=True
        )
    assert "could not be made private" in done.stderr and (tmp_path / "roots").read_text() == "hush\n"


def test_commands_find_the_service_unless_the_user_has_a_node(tmp_path, monkeypatch):
    monkeypatch.setenv("XDG_STATE_HOME", str(tmp_path))
    monkeypatch.setattr(common, "SERVICE_FOLDER", tmp_path / "run")
    assert common.default_node() == tmp_path / "overlay-agent"
    (tmp_path / "run").mkdir()
    (tmp_path / "run" / "control.sock").touch()
    assert common.default_node() == tmp_path / "run"
    (tmp_path / "overlay-agent").mkdir()
    assert common.default_node() == tmp_path / "overlay-agent"
