"""What release eff625b stored still opens, with the values that it held.

The nodes' files come from one open overlay behind kernel NATs, in which `old` ran release 827fe30. The
traces are the first six packets of the run in `result`.
"""

import json
import shutil
import sqlite3
from contextlib import closing
from pathlib import Path

import pytest

from overlay_agent.base.memory_storage import MemoryStorage
from overlay_agent.cli.main import main
from overlay_agent.daemon.config import read_config
from overlay_agent.overlay.documents import load
from overlay_agent.overlay.membership import StoredIdentity, StoredOverlay
from overlay_agent.overlay.peer_cache import KnownPeers
from overlay_agent.overlay.relay_budget import RelayedInMonth
from overlay_agent.roles.last_setting import StoredRoleSetting
from overlay_agent.system.state_folder import open_state_folder
from overlay_agent.trust.roster import _StoredRoster
from peers.identity import Identity
from peers.ticket import Ticket
from planner.address import Address
from planner.profile_json import profile_from_json
from planner.role import logged
from sims.scenario.files import load_scenario
from sims.sweep.journal import SweepJournal

SAMPLES = Path(__file__).parent / "samples/eff625b"
HUB, ALICE = "6b46bbacb9ad5b18f43979e807b44fd7", "16d1c212485e2727d59d2c255bdd19b8"
BOB, OLD = "c5ae475a28fc343470f83e13f94a3b31", "03c30269a102834e10802b8a8529fd77"
# The file's header, and the time and lengths before each packet.
PCAP_HEADER_BYTES, PCAP_RECORD_BYTES = 24, 16


def stored(node, name, kind):
    storage = MemoryStorage()
    storage.write(name, (SAMPLES / node / name).read_bytes())
    return load(storage, name, kind)


@pytest.fixture
def copy(tmp_path):
    """Opening a database may write to its folder."""
    return shutil.copytree(SAMPLES, tmp_path / "samples")


@pytest.fixture
def cli(capsys):
    def run(*arguments):
        with pytest.raises(SystemExit) as stopped:
            main([*map(str, arguments), "--json"])
        printed = capsys.readouterr()
        assert not stopped.value.code, printed.err
        return [json.loads(line) for line in printed.out.splitlines()]

    return run


def test_a_founder_in_the_middle_of_a_change_of_secret():
    assert Identity(stored("hub", "identity.json", StoredIdentity).seed).id.hex() == HUB
    hub, alice = (stored(node, "overlay.json", StoredOverlay) for node in ("hub", "alice"))
    assert (hub.name, hub.founder, hub.secret.epoch, int(hub.previous_until)) == ("hub", True, 1, 1798911032)
    assert [each.hex() for each in hub.blocked] == [OLD]
    assert (alice.secret, alice.founder) == (hub.previous, False)
    assert (alice.missed.name, alice.missed.told_by.hex()) == ("hub", HUB)
    ticket = Ticket.parse((SAMPLES / "ticket.txt").read_text())
    assert (ticket.secret, ticket.seeds[0].contact.id.hex()) == (hub.secret, HUB)


def test_known_peers_with_forgotten_names_and_partners():
    hub, alice, bob = (stored(node, "peers.json", KnownPeers) for node in ("hub", "alice", "bob"))
    assert (hub.was_supernode, hub.port, len(hub.supernodes)) == (True, 51519, 2)
    assert [(pin.name, pin.id.hex()) for pin in (*alice.names, *alice.forgotten)] == [
        ("old", OLD),
        ("bob", BOB),
    ]
    (partner,) = bob.partners
    assert partner.id.hex() == ALICE
    assert (*partner.udp, *partner.private) == (Address("203.0.113.1", 20034), Address("192.168.1.2", 50078))


def test_the_last_role_and_the_bytes_relayed():
    assert stored("hub", "role.json", StoredRoleSetting).setting == "supernode"
    assert stored("hub", "relayed.json", RelayedInMonth) == RelayedInMonth("2027-01", 2656)


def test_the_members_that_have_left():
    left = stored("hub", "members.json", _StoredRoster).departures
    assert [each.name for each in left] == ["old", "bob", "second", "third", "alice"]
    assert (left[1].id.hex(), left[1].supernode, int(left[1].time)) == (BOB, False, 1798907427)


async def test_a_waiting_message(copy):
    async with open_state_folder(copy / "alice") as folder:
        message = await folder.inbox.first()
    assert (message.sender, message.sender_name, message.data) == (BOB, "bob", b"kept over the upgrade")


def test_the_config_keys_that_it_added():
    config = read_config(SAMPLES / "config.toml")
    settings, upkeep = config.settings, config.upkeep
    assert [*map(str, settings.forward)] == ["127.0.0.1:2222=alice:ssh", "127.0.0.1:5353=alice:dns/udp"]
    assert (settings.closed, settings.labels, settings.streams.outage_s) == (False, {"tier": "core"}, 300)
    assert (settings.overlay.measure_service, settings.overlay.relay_bytes_per_month) == (False, 5 * 10**10)
    assert ([each.number for each in upkeep.operator], upkeep.socket_folder) == ([0], SAMPLES / "sockets")


def test_a_saved_check():
    profile = profile_from_json(json.loads((SAMPLES / "check.json").read_text()))
    assert (profile.type, profile.delta, profile.mapped) == ("symmetric-e", 2, Address("203.0.113.1", 20000))


def test_logged_role_evidence_is_replayed(cli, copy, tmp_path):
    log = ("--file", copy / "second")
    evidence = logged.read_whole(cli("log", *log, "--kind=role")[-1]["evidence"]["input"])
    assert (evidence.nat, evidence.successes, evidence.roles.threshold) == ("open", 2, 0.75)
    [same] = cli("why", "role", *log, "--role-policy=default")
    assert (same["role"], same["logged_role"], same["cause"]) == ("supernode", "supernode", "passed")
    (tmp_path / "mine.py").write_text(
        "from planner import RoleVerdict\n"
        "def decide(e): return RoleVerdict('client', f'Only {e.successes} votes.')"
    )
    [other] = cli("why", "role", *log, f"--role-policy={tmp_path}/mine.py:decide")
    assert other["role"] == other["role_at"] == "client" and "Only 2 votes." in other["summary"]


def test_a_pair_that_stayed_relayed_for_an_old_version_is_still_explained(cli, copy):
    log = ("--file", copy / "alice")
    [gave_up] = cli("log", *log, "--kind=traversal", "--outcome=relayed")
    assert (gave_up["peer"], gave_up["evidence"]["obstacle"]) == ("old", "old-version")
    # The session has ended since, so the rows after the attempt are left out.
    with closing(sqlite3.connect(copy / "alice/decisions.db")) as database, database:
        database.execute("DELETE FROM entry WHERE seq > ?", [gave_up["seq"]])
    [why] = cli("why", "old", *log)
    assert (why["cause"], why["certainty"]) == ("old-version", "measured")
    assert "Upgrade that node." in why["advice"]


def test_its_logs_make_a_report(cli, copy):
    logs = (copy / "alice", copy / "second")
    cli("report", *logs, "--out", copy / "page.html")
    assert ALICE[:12] in (copy / "page.html").read_text()


def test_a_result_is_compared_with_its_own_repeat(cli, copy):
    old, new = copy / "result", copy / "again"
    scenario = load_scenario(str(old))
    assert (scenario.peers, scenario.explanations, scenario.policy.labels) == (2, True, {"tier": "edge"})
    truth = cli("log", "--file", old, "--sql", "SELECT node, nat, sent_bytes FROM true_nodes")
    assert [tuple(row.values()) for row in truth] == [
        ("peer-0", "open", 6854),
        ("peer-1", "port-restricted-cone", 6263),
    ]
    cli("sim", old, "--out", new, "--trace=peer-0,peer-1")
    [compared] = cli("compare", old, new)
    assert (compared["scores"]["arrived_pct"]["a"], compared["scores"]["median_ms"]["a"]) == (100, 70.312)

    # Only other programs read traces, so one that read the old files must be able to read the new.
    was, now = (json.loads((each / "trace.jsonl").read_text().splitlines()[0]) for each in (old, new))
    same = ("version", "sender", "receiver", "transport", "kind", "fate", "place")
    assert {key: type(now[key]) for key in was} == {key: type(value) for key, value in was.items()}
    assert [now[key] for key in same] == [was[key] for key in same]
    was, now = ((each / "trace.pcap").read_bytes() for each in (old, new))
    first_packet = PCAP_HEADER_BYTES + PCAP_RECORD_BYTES
    assert (now[:PCAP_HEADER_BYTES], now[first_packet]) == (was[:PCAP_HEADER_BYTES], was[first_packet])


def test_the_finished_runs_of_a_sweep():
    runs = SweepJournal(SAMPLES / "sweep").finished.values()
    assert [(run["peers"], run["definition"]["loss"]) for run in runs] == [(2, 0), (2, 0.01)]
