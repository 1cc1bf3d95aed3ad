"""The logged evidence, `why role` at a given time, and replays."""

import json

import pytest

from overlay_agent.base.decisions import Kind
from overlay_agent.cli.main import main
from overlay_agent.log.query import Query
from overlay_agent.log.reader import LogReader
from overlay_agent.log.why.history import History
from overlay_agent.log.why.role import explain_role, rebuild
from planner import decide_role
from planner.role import logged
from sims.scenario.files import load_scenario
from sims.world.simulate import DECISIONS, simulate
from tests.sims.worlds import hub_and

DROP_S = 100
SCENARIO = {
    "duration": 260,
    "arrival": 10,
    "traffic": {"messages": 1},
    "groups": [
        {"name": "hubs", "count": 3, "nat": "open"},
        {"name": "cone", "count": 1, "nat": "full-cone"},
        {"name": "members", "count": 8, "nat": "port-restricted-cone"},
    ],
    "events": [{"at": DROP_S, "do": "drop-strangers", "who": "cone", "drops": 0.7}],
}
CONE = "peer-3"


@pytest.fixture(scope="module")
def run(tmp_path_factory):
    """The log, and what the cone's policy was given at each look."""
    folder, given = tmp_path_factory.mktemp("run"), []

    def watching(evidence):
        if evidence.nat == "full-cone":
            given.append(evidence)
        return decide_role(evidence)

    simulate(load_scenario(SCENARIO), folder, role_policy=watching, report=False)
    return folder / DECISIONS, given


@pytest.fixture
def why(run, capsys):
    def ask(*arguments, status=0):
        with pytest.raises(SystemExit) as stopped:
            main(["why", *map(str, arguments), "--file", str(run[0]), "--node", CONE, "--json"])
        printed = capsys.readouterr()
        assert (stopped.value.code or 0) == status, printed.err
        return printed.err if status else json.loads(printed.out)

    return ask


def test_the_built_in_policy_gives_the_logged_role_at_every_decision(run):
    with LogReader([run[0]]) as reader:
        rows = list(reader.rows(Query(kinds=(Kind.ROLE,))))
    verdicts = [decide_role(logged.read_whole(row.evidence["input"])) for row in rows]
    assert [(each.role, each.reason) for each in verdicts] == [(row.outcome, row.reason) for row in rows]
    assert {"founder", "fit", "unfit", "passed", "failed"} <= {each.cause for each in verdicts}


def test_the_evidence_is_rebuilt_as_the_policy_saw_it(run):
    log, given = run
    with LogReader([log]) as reader:
        (node,) = reader.find(CONE)
        rows = list(reader.rows(Query(kinds=(Kind.ROLE_EVIDENCE,), nodes=(node,))))
        rebuilt = [rebuild(History(reader, node, row.time)).evidence for row in rows]
    with_votes = [each for each in rebuilt if each.votes and each.role_held_s]
    assert len(with_votes) > 8
    assert all(each in given for each in with_votes)
    assert sum(len(row.evidence_json) for row in rows) / len(rows) < 600


def test_why_gives_the_role_and_the_evidence_of_that_time(why):
    before, after = why("role", "--at", f"+{DROP_S}s"), why("role")
    assert (before["role"], before["cause"], before["evidence"]["rate"]) == ("supernode", "passed", 1)
    assert before["evidence"]["uptime_s"] - before["evidence"]["votes"][-1]["at_s"] <= 14
    assert (after["role"], after["cause"], after["certainty"]) == ("client", "failed", "measured")


def test_another_threshold_is_replayed_on_the_input_of_the_last_change(why):
    same, lenient = why("role", "--role-policy", "default"), why("role", "--set", "roles.threshold=10%")
    assert (same["role"], same["logged_role"]) == ("client", "client")
    assert (lenient["role"], lenient["logged_role"], lenient["role_at"]) == ("supernode", "client", "client")
    assert any("spot checks" in gap for gap in lenient["evidence_gaps"])


def test_a_users_policy_is_replayed_with_other_labels_and_its_faults_are_told(why, tmp_path):
    (tmp_path / "mine.py").write_text(
        "from planner import RoleVerdict\ndef decide(e): return RoleVerdict(e.labels['be'], 'Told to.')"
    )
    flags = ("role", "--at", "+60s", "--role-policy", f"{tmp_path}/mine.py:decide")
    assert why(*flags, "--set", "labels.be=candidate")["role"] == "candidate"
    broken = why(*flags)
    assert broken["role"] == "supernode"
    assert any("raised KeyError" in sentence for sentence in broken["details"])


@pytest.mark.parametrize(
    ("trouble", "cause"),
    [
        ({"policy": {"overlay": {"max_clients": 0}}}, "supernode-full"),
        ({"events": [{"at": 10, "do": "kill", "who": "founder"}]}, "hub-down"),
    ],
)
def test_a_node_that_is_kept_out_gives_that_as_the_cause(tmp_path, trouble, cause):
    scenario = hub_and(1, duration=90, traffic={"messages": 0}, **trouble)
    simulate(load_scenario(scenario), tmp_path, report=False)
    with LogReader([tmp_path]) as reader:
        told = explain_role(History(reader, *reader.find("peer-1")))
    assert cause in (told.diagnosis.cause, *told.diagnosis.others)
    assert told.sections["What is wrong"]
    assert not any("Nothing is needed" in each for each in told.advice)


@pytest.mark.parametrize(
    ("arguments", "status", "told"),
    [
        (("role", "--set", "roles.treshold=0.9"), 2, "did you mean 'threshold'"),
        (("role", "--set", "roles.threshold=7"), 2, "threshold"),
        (("role", "--set", "tcp.x=1"), 2, "does not read"),
        (("role", "--set", "threshold"), 2, "KEY=VALUE"),
        (("role", "--at", "soon"), 2, "is not a time"),
        (("role", "--at", "+0s"), 1, "no decision"),
        (("peer-0", "--at", "+9s"), 2, "`why role` only"),
    ],
)
def test_bad_questions_get_a_sentence(why, arguments, status, told):
    assert told in why(*arguments, status=status)
