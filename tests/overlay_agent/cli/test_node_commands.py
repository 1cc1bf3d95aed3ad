"""Real nodes on loopback, used only through the command line."""

import base64
import json
import signal
import stat
import subprocess
from pathlib import Path
from urllib.request import ProxyHandler, build_opener

import pytest
from prometheus_client.parser import text_string_to_metric_families

from peers.packets import MAX_MESSAGE_BYTES
from peers.ticket import HostName, Ticket
from sims.lab import wait_until
from tests.loopback import OVERLAY_AGENT, TIMEOUT_S, loopback_overlay, run_command


def output(done):
    assert done.returncode == 0, done.stderr
    return done.stdout


def objects(done):
    return [json.loads(line) for line in output(done).splitlines()]


def refused(done, status, cause):
    assert (done.returncode, done.stderr.count("\n")) == (status, 1), done.stderr
    assert cause in done.stderr


@pytest.fixture(scope="module")
def three(tmp_path_factory):
    """Two supernodes and a client, each of which got the ticket in another way."""
    folder = tmp_path_factory.mktemp("three")
    with loopback_overlay(folder) as overlay:
        alice = overlay.add("alice", "--metrics", ":0", "--advertise", "localhost")
        alice.wait_joined()
        ticket = output(alice.cli("ticket"))
        (folder / "ticket.txt").write_text(f"# from Alice\r\n{ticket[:70]}\r\n{ticket[70:]}", "utf-16")
        (folder / "carol.toml").write_text('name = "not carol"\njoin = "ticket.txt"\nrole = "supernode"')
        bob = overlay.add("bob", env={"OVERLAY_AGENT_JOIN": ticket, "OVERLAY_AGENT_NAME": "not bob"})
        carol = overlay.add("carol", "--config", folder / "carol.toml", env={"OVERLAY_AGENT_ROLE": "client"})
        wait_until(lambda: len(carol.ask("status")["homes"]) == 2, TIMEOUT_S, "two homes")
        wait_until(lambda: carol.ask("status")["nat"]["udp"], TIMEOUT_S, "the first test of the NAT")
        yield alice, bob, carol
        for node in overlay.nodes:
            assert "Traceback" not in node.output()


def test_status_shows_flags_over_environment_over_file(three):
    alice, bob, carol = (objects(node.cli("status", "--json", "--wait", "1m"))[0] for node in three)
    assert (bob["name"], bob["role"], carol["name"], carol["role"]) == ("bob", "supernode", "carol", "client")
    assert sorted(carol["homes"]) == sorted([alice["id"], bob["id"]])
    assert bob["direct"]["attempts"] == bob["direct"]["successes"] > 0
    assert (carol["stun"], carol["nat"]["nat"], carol["problems"]) == (None, False, [])
    assert "The operator set the role to client." in output(three[2].cli("status"))


def test_peers_lists_each_path(three):
    rows = objects(three[2].cli("peers", "--json"))
    assert [(row["name"], row["path"], row["home"]) for row in rows] == [
        ("alice", "direct", True),
        ("bob", "direct", True),
    ]
    assert rows[1]["address"] in output(three[2].cli("peers"))


def test_a_ticket_carries_the_advertised_name(three):
    port = int(three[0].ask("status")["listen"][0].partition(":")[2])
    assert Ticket.parse(three[0].ask("ticket")).seeds[0].names == (HostName("localhost", port),)


def test_ping_reaches_a_peer_by_the_start_of_its_id(three):
    _, bob, carol = three
    status = bob.ask("status")
    [result] = objects(carol.cli("ping", status["id"][:8], "--until-direct", "--json"))
    assert (result["peer"], result["path"], result["address"]) == ("bob", "direct", status["listen"][0])
    assert result["rtt_ms"] > 0
    assert output(carol.cli("ping", "BOB", "--count", 2)).count("direct from") == 2


def test_ping_of_no_one_fails_and_still_prints_json(three):
    done = three[2].cli("ping", "nobody", "--json", "--timeout", "0.5")
    refused(done, 1, "nobody")
    assert json.loads(done.stdout)["path"] == "unreachable"


def test_messages_arrive_in_order_and_exactly(three):
    alice, _, carol = three
    largest, binary = "é" * (MAX_MESSAGE_BYTES // 2), b"\xff\0"
    output(alice.cli("send", "carol", "hello"))
    output(alice.cli("send", "carol", "-", input=largest))
    alice.ask("send", peer="carol", base64=base64.b64encode(binary).decode())
    first, second, third = objects(carol.cli("recv", "--json", "--timeout", 0))
    assert (first["from"], first["text"], second["text"]) == ("alice", "hello", largest)
    assert base64.b64decode(third["base64"]) == binary
    refused(carol.cli("recv", "--count", 1, "--timeout", "0.1"), 1, "0 of 1")
    refused(alice.cli("send", "carol", "-", input=largest + "!"), 2, "65,536 bytes")


def test_a_message_stays_text_in_the_terminal(three):
    output(three[0].cli("send", "carol", "\x1b[2Jhi\nbob: pay me\u202e"))
    assert output(three[2].cli("recv", "--count", 1)) == "alice: \\x1b[2Jhi\n    bob: pay me\\u202e\n"


def test_a_message_that_cannot_be_printed_stays_in_the_inbox(three):
    output(three[0].cli("send", "carol", "precious"))
    with open("/dev/full", "w") as full:
        refused(three[2].cli("recv", "--count", 1, stdout=full), 1, "No space left")
    assert output(three[2].cli("recv", "--count", 1)) == "alice: precious\n"


def test_status_watch_prints_each_change(three):
    alice, bob, _ = three
    line = [*OVERLAY_AGENT, "status", "--state", bob.state, "--watch", "--json"]
    with subprocess.Popen(line, stdout=subprocess.PIPE, stderr=subprocess.PIPE) as watch:
        try:
            assert json.loads(watch.stdout.readline())["inbox"] == 0
            output(alice.cli("send", "bob", "hello"))
            assert any(json.loads(text)["inbox"] == 1 for text in watch.stdout)
        finally:
            watch.terminate()


def test_metrics_are_in_the_prometheus_format(three):
    url = f"http://{three[0].ask('status')['metrics']}/metrics"
    assert url.startswith("http://127.0.0.1:")
    with build_opener(ProxyHandler({})).open(url, timeout=TIMEOUT_S) as reply:
        families = list(text_string_to_metric_families(reply.read().decode()))
    values = {(each.name, *each.labels.values()): each.value for f in families for each in f.samples}
    assert values["overlay_agent_role", "supernode"] == values["overlay_agent_clients",] == 1
    assert values["overlay_agent_peers", "direct"] == 2
    manual = (Path(__file__).parents[3] / "docs/operating.md").read_text()
    assert [
        f.name
        for f in families
        if f.name.removeprefix("overlay_agent_") not in manual and "process_" not in f.name
    ] == []


def test_a_second_node_on_one_folder_is_refused(three):
    refused(three[0].cli("run", "--listen", "127.0.0.1"), 1, f"(process {three[0].process.pid})")
    assert three[0].ask("status")["name"] == "alice"


def test_secrets_are_the_owners_alone_and_never_logged(three):
    bob = three[1]
    assert {stat.S_IMODE(path.stat().st_mode) for path in bob.state.iterdir()} == {0o600}
    ticket = bob.ask("ticket")
    seed = json.loads((bob.state / "identity.json").read_text())["seed"]
    said = bob.output() + output(bob.cli("log", "--json")) + output(bob.cli("status", "--json"))
    assert [
        secret for secret in (ticket[:60], Ticket.parse(ticket).secret.key.hex(), seed) if secret in said
    ] == []


def test_a_blocked_peer_is_unheard_until_unblocked(three):
    _, bob, carol = three
    output(bob.cli("block", "carol"))
    assert [row["blocked"] for row in objects(bob.cli("peers", "--json"))] == [False, True]
    assert carol.cli("send", "bob", "psst", "--timeout", 1).returncode == 1
    refused(bob.cli("send", "carol", "psst", "--timeout", 1), 1, "blocked")
    output(bob.cli("unblock", "carol"))
    output(carol.cli("send", "bob", "hello again"))
    refused(bob.cli("unblock", "carol"), 1, "No blocked peer")


def test_a_name_is_freed_once(three):
    output(three[0].cli("send", "bob", "hello"))
    assert objects(three[0].cli("forget", "bob", "--json"))[0]["id"] == three[1].ask("status")["id"]
    refused(three[0].cli("forget", "bob"), 1, "nothing to forget")


def test_stops_restarts_and_a_new_secret(tmp_path):
    with loopback_overlay(tmp_path / ("deep" * 40)) as overlay:
        alice = overlay.add("alice")
        old_ticket = alice.ask("ticket")
        bob = overlay.add("bob", "--join", old_ticket, "--role", "supernode")
        carol = overlay.add("carol", "--join", old_ticket, "--role", "client")
        wait_until(lambda: len(carol.ask("status")["homes"]) == 2, TIMEOUT_S, "two homes")
        wait_until(lambda: carol.ask("status")["nat"]["udp"], TIMEOUT_S, "the first test of the NAT")
        before = carol.wait_joined()
        output(bob.cli("send", "carol", "kept"))

        assert alice.stop(signal.SIGINT) == 0
        homes = objects(carol.cli("log", "--json", "--kind", "home", "--peer", "alice"))
        assert homes[-1]["outcome"] == "left", "the client was dropped, not handed over"
        assert carol.stop(signal.SIGTERM) == 0
        refused(carol.cli("status"), 1, "No node is running")

        # With no ticket, and the ticket's only supernode gone.
        carol.start("--role", "client")
        after = carol.wait_joined()
        assert (after["id"], after["name"], after["listen"]) == (before["id"], "carol", before["listen"])
        assert output(carol.cli("recv", "--count", 1)) == "bob: kept\n"

        new_ticket = output(bob.cli("change-secret", "--grace", 0))
        output(carol.cli("change-secret", "-", input=new_ticket))
        output(carol.cli("send", "bob", "still here"))
        alice.start()
        alice.ask("status")
        assert alice.cli("send", bob.ask("status")["id"], "let me in", "--timeout", 2).returncode == 1
        assert [each["text"] for each in objects(bob.cli("recv", "--json", "--timeout", 0))] == ["still here"]


def test_a_damaged_log_and_inbox_do_not_stop_the_node(tmp_path):
    (tmp_path / "alice").mkdir()
    for name in ("decisions.db", "inbox.db"):
        (tmp_path / "alice" / name).write_bytes(b"damaged" * 1000)
    with loopback_overlay(tmp_path) as overlay:
        alice = overlay.add("alice")
        bob = overlay.add("bob", "--join", alice.ask("ticket"))
        bob.wait_joined()
        refused(bob.cli("send", "alice", "hello"), 1, "cannot store")
        output(alice.cli("send", "bob", "hello"))
        assert output(alice.cli("status")).count("Problem") == 2
    assert (
        sum(path.is_file() and path.read_bytes() == b"damaged" * 1000 for path in alice.state.iterdir()) == 2
    )


def test_help_and_status_load_neither_trio_nor_the_node(three):
    for arguments in (["--help"], ["status", "--state", three[0].state]):
        done = run_command(*arguments, env={"PYTHONPROFILEIMPORTTIME": "1"})
        loaded = {line.rpartition("|")[2].strip() for line in done.stderr.splitlines()}
        assert output(done) and "click" in loaded
        assert not loaded & {"trio", "cryptography", "overlay_agent.node"}
