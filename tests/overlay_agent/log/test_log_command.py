import csv
import io
import json
import shutil
import signal
import subprocess
import sys
import time
from pathlib import Path

import pytest
from attrs import evolve

from overlay_agent.log.times import Timeframe
from tests.overlay_agent.log.logs import NOON, decision, id_of, read, write

SAMPLE = Path(__file__).parents[2] / "samples" / "decisions-v1.db"
HOUR, DAY = 3600, 86400

STORY = [
    decision("nat", "full-cone", family=4, mapping="endpoint-independent"),
    decision("role", "candidate", "Discovery passed.", at=1),
    decision("role", "candidate", "Too few votes.", at=5, attempts=3, successes=3),
    decision("role", "supernode", "Enough arrived.", at=31, attempts=12, successes=12, rate=1.0),
    decision("plan", "birthday", peer="bob", at=60, chance=0.98, **{"class": "IV"}),
    decision("traversal", "direct", peer="bob", at=63, method="birthday", **{"class": "IV"}),
    decision("path", "direct", peer="bob", at=63, address="203.0.113.7:4000"),
    decision("traversal", "failed", peer="carol", at=DAY, **{"class": "IV"}),
    decision("node", "stopped", at=2 * DAY),
]


@pytest.fixture
def log(tmp_path):
    return write(tmp_path / "decisions.db", STORY)


def test_json_has_the_promised_fields(cli, log):
    assert cli("log", "--state", log.parent, "--kind", "path", "--json").lines == [
        {
            "seq": 7,
            "time": NOON + 63,
            "utc": "2026-03-01T12:01:03.000Z",
            "node": "alice",
            "node_id": id_of("alice"),
            "kind": "path",
            "peer": "bob",
            "peer_id": id_of("bob"),
            "outcome": "direct",
            "reason": "Because.",
            "evidence": {"address": "203.0.113.7:4000"},
        }
    ]


@pytest.mark.parametrize(
    ("filters", "seqs"),
    [
        ("", [1, 2, 3, 4, 5, 6, 7, 8, 9]),
        ("--kind ROLE", [2, 3, 4]),
        ("--kind nat,path --kind plan", [1, 5, 7]),
        ("--outcome direct", [6, 7]),
        ("--peer Bob", [5, 6, 7]),
        (f"--peer {id_of('carol')[:6].upper()}", [8]),
        ("--peer bob --peer carol --node alice --kind traversal", [6, 8]),
        ("--peer nobody", []),
        ("--node bob", []),
        ("--limit 2", [8, 9]),
        ("--limit 0", []),
        ("--kind role --until +30s --limit 1", [3]),
        ("--since 2026-03-02 --until 2026-03-02", [8]),
        ("--since 2026-03-01T12:01:03Z --until 2026-03-01T13:01:03", [6, 7]),
        ("--since 10m", []),
    ],
)
def test_filters(cli, log, filters, seqs):
    assert [row["seq"] for row in cli("log", "--file", log, "--json", *filters.split()).lines] == seqs


@pytest.mark.parametrize(
    ("typed", "offset"),
    [
        ("90", -90),
        (" 10M ", -600),
        ("2 hours ago", -2 * HOUR),
        ("-1d", -DAY),
        ("now", 0),
        ("+90s", 90 - 5 * DAY),
        ("today", -13 * HOUR),
        ("Yesterday", -37 * HOUR),
        ("9:30", -3.5 * HOUR),
        ("2026-03-01", -13 * HOUR),
        ("2026/3/1", -13 * HOUR),
        ("20260301", -13 * HOUR),
        ("'2026-03-01 13:00'", 0),
        ("2026-03-01t12:00:00.5z", 0.5),
        ("2026-03-01 12:00 UTC", 0),
        ("2026-03-01T07:00:00-05:00", 0),
        ("20260301T120000Z", 0),
        ("1772366401.5", 1.5),
    ],
)
def test_times_as_people_type_them(typed, offset):
    assert Timeframe(NOON - 5 * DAY, NOON, simulated=False).parse(typed) == NOON + offset


def test_a_simulation_counts_time_by_its_own_clock(cli, tmp_path):
    log = write(tmp_path / "sim.db", STORY, simulated=True)
    assert [row["seq"] for row in cli("log", log, "--since", "25h", "--json").lines] == [8, 9]
    assert "+63.000s  path" in cli("log", log, "--kind", "path").out


def test_a_clock_that_jumps_back_neither_reorders_nor_hides_rows(cli, tmp_path):
    times = [*range(3000), *range(100, 1100)]
    log = write(tmp_path / "a.db", [decision("route", "fallback", at=at) for at in times])
    found = cli("log", log, "--since", "+100s", "--until", "+100s", "--json").lines
    assert [row["seq"] for row in found] == [101, 3001]
    assert [row["seq"] for row in cli("log", log, "--json").lines] == list(range(1, 4001))
    table = cli("log", log)
    assert len(table.out.splitlines()) == 51
    assert "--all" in table.err


def test_counts(cli, log):
    assert cli("log", log, "--kind", "traversal", "--count-by", "class", "--json").lines == [
        {"class": "IV", "count": 2}
    ]
    assert cli("log", log, "--outcome", "direct,failed", "--count-by", "peer,outcome", "--csv").out == (
        "peer,outcome,count\nbob,direct,2\ncarol,failed,1\n"
    )


def test_a_role_history_reads_as_a_timeline(cli, log):
    assert cli("log", log, "--timeline").out.splitlines() == [
        "FROM                 FOR      ROLE       ARRIVED   REASON",
        "2026-03-01 13:00:01  4 s      candidate  -         Discovery passed.",
        "2026-03-01 13:00:05  26 s     candidate  3 of 3    Too few votes.",
        "2026-03-01 13:00:31  48 h     supernode  12 of 12  Enough arrived.",
        "2026-03-03 13:00:00  ongoing  stopped    -         Because.",
    ]
    during = cli("log", log, "--timeline", "--since", "+1h", "--until", "+2h", "--json").lines
    assert [each["role"] for each in during] == ["supernode"]


def test_many_files_read_as_one(cli, tmp_path):
    logs = [
        write(tmp_path / f"{n}.db", [decision("role", "client", node=f"n{n}", at=at) for at in (-n, n + 0.5)])
        for n in range(12)
    ]
    names = [f"n{n}" for n in range(12)]
    assert [row["node"] for row in cli("log", *logs, logs[0], "--json").lines] == names[::-1] + names
    assert [row["node"] for row in cli("log", *logs, "--limit", "2", "--json").lines] == names[-2:]
    assert cli("log", *logs, "--sql", "SELECT count(*) AS n FROM roles", "--json").lines == [{"n": 24}]


def test_sql_reads_the_views_under_the_filters(cli, log):
    join = "SELECT peer, chance, path FROM plans JOIN paths USING (node_id, peer)"
    assert cli("log", log, "--sql", join, "--json").lines == [
        {"peer": "bob", "chance": 0.98, "path": "direct"}
    ]
    keys = "SELECT key FROM decisions, json_each(evidence)"
    assert cli("log", log, "--sql", keys, "--kind", "path", "--csv").out == "key\naddress\n"


@pytest.mark.parametrize("filters", [[], ["--kind", "role"]])
@pytest.mark.parametrize(
    "statement",
    [
        "DELETE FROM entry",
        "DROP VIEW roles",
        "PRAGMA user_version = 9",
        "ATTACH '{new}' AS other",
        "VACUUM INTO '{new}'",
        "SELECT 1; DELETE FROM entry",
        "SELECT load_extension('{new}')",
    ],
)
def test_sql_can_only_read(cli, log, statement, filters):
    new = log.with_name("new.db")
    assert cli("log", log, "--sql", statement.format(new=new), *filters).status == 2
    assert not new.exists()
    assert len(read(log)) == len(STORY)


def test_text_from_a_peer_stays_text(cli, tmp_path):
    name, reason = "x' OR 1=1; --\x1b[2J", "=cmd|'/c calc'!A1\r\n\x9b31m\u202e[red]"
    log = write(tmp_path / "a.db", [decision("role", "client", reason, name, note=reason), *STORY])
    for flags in (
        ["--evidence"],
        ["--csv"],
        ["--timeline"],
        ["--sql", "SELECT * FROM decisions"],
        ["--json"],
    ):
        shown = cli("log", log, *flags).out
        assert "calc" in shown
        assert shown.replace("\n", "").isprintable()
    (row,) = csv.DictReader(io.StringIO(cli("log", log, "--csv", "--peer", name).out))
    assert row["reason"].startswith("'=cmd")
    assert cli("log", log, "--json", "--peer", name).lines[0]["reason"] == reason


def test_a_peer_cannot_take_the_place_of_another_by_its_name(cli, tmp_path):
    log = write(tmp_path / "a.db", [*STORY, decision("path", "relayed", peer=id_of("bob"))])
    assert {row["peer"] for row in cli("log", log, "--peer", id_of("bob"), "--json").lines} == {"bob"}


@pytest.mark.parametrize(
    ("flags", "told"),
    [
        (["--kind", "roles"], "did you mean 'role'"),
        (["--since", "last tuesday"], "is not a time"),
        (["--until", "2026-02-30"], "is not a time"),
        (["--since", "1m", "--until", "2m"], "later than"),
        (["--json", "--csv"], "do not go together"),
        (["--limit", "-1"], "--limit"),
        (["--peer", " "], "empty"),
        (["--peer", "ab"], "could be"),
        (["--sql", "SELECT * FROM log"], "The views are decisions"),
        (["--sql", "-- nothing"], "no SELECT"),
        (["--file", "missing.db"], "no decision log at missing.db"),
        (["--file", __file__], "not a decision log"),
    ],
)
def test_bad_input_gets_one_sentence(cli, tmp_path, flags, told):
    alike = [evolve(decision("path", "direct", peer=f"p{n}"), peer=f"ab{n:030}") for n in range(2)]
    ran = cli("log", write(tmp_path / "a.db", alike), *flags)
    assert (ran.status, ran.out, ran.err.count("\n")) == (2, "", 1)
    assert told in ran.err


def test_a_damaged_log_is_named_as_such(cli, log):
    log.write_bytes(log.read_bytes()[:9000])
    ran = cli("log", log)
    assert ran.status == 1
    assert "is damaged" in ran.err


def test_follow_prints_new_peers_and_carries_on_in_a_new_file(log):
    command = [
        sys.executable,
        "-m",
        "overlay_agent",
        "log",
        log,
        "-f",
        "--json",
        "--peer=dave",
        "--peer=carol",
    ]
    with subprocess.Popen(command, stdout=subprocess.PIPE, stderr=subprocess.DEVNULL) as follower:
        try:
            assert json.loads(follower.stdout.readline())["peer"] == "carol"
            write(log, [decision("path", "direct", peer=peer, at=time.time()) for peer in ("bob", "dave")])
            assert json.loads(follower.stdout.readline())["peer"] == "dave"
            for file in log.parent.iterdir():
                file.unlink()
            write(log, [decision("path", "relayed", peer="dave")])
            assert json.loads(follower.stdout.readline())["outcome"] == "relayed"
        finally:
            follower.send_signal(signal.SIGTERM)


def test_the_stored_sample_can_be_read_and_added_to(cli, tmp_path):
    log = Path(shutil.copy(SAMPLE, tmp_path))
    write(log, [decision("role", "client")])
    rows = cli("log", log, "--json").lines
    assert [(row["kind"], row["outcome"], row["evidence"]) for row in rows[:-1]] == [
        (each.kind, each.outcome, each.evidence) for each in STORY
    ]
    assert cli("log", log, "--sql", "SELECT max(rate) AS r FROM roles", "--json").lines == [{"r": 1.0}]
