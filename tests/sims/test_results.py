"""A result: its folder, its views, its trace, and the ways to run it again."""

import json
import subprocess
import tomllib
from pathlib import Path

import pytest

import sims
from overlay_agent.log.store import Store
from planner import Role, RoleVerdict
from planner.errors import InputError
from sims.scenario.files import load_scenario
from sims.scenario.from_logs import measured_scenario
from sims.world.folder import claim, default_folder
from tests.needs import need_program
from tests.sims.test_simulation import command
from tests.sims.worlds import hub_and

GROUPS = Path(__file__).parents[1] / "samples" / "scenario-groups-v1.toml"


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    return tmp_path_factory.mktemp("result")


@pytest.fixture(scope="module")
def result(folder):
    return sims.simulate(GROUPS, seed=3, set={"loss": 0.02}, trace=["peer-0", "peer-6"], out=folder)


def test_a_result_runs_again_from_its_folder_and_from_its_summary(result, folder):
    assert sims.simulate(folder).summary["digest"] == result.summary["digest"]
    assert load_scenario(json.loads((folder / "summary.json").read_text())["definition"]) == load_scenario(
        str(folder)
    )


def test_the_views_agree_with_the_summary(result):
    summary, nodes, pairs = result.summary, result.true_nodes, result.true_pairs
    assert [row["group"] for row in nodes[:9]] == ["servers"] * 2 + ["phones"] * 4 + ["others"] * 3
    assert sum(row["relayed_bytes"] for row in nodes) == summary["relay"]["bytes"] > 0
    assert (len(pairs), sum(row["direct"] for row in pairs)) == (
        summary["pairs"]["tried"],
        summary["pairs"]["direct"],
    )
    [spent] = result.sql(
        "SELECT sum(json_extract(evidence, '$.packets')) AS n FROM decisions WHERE kind = 'traversal'"
    )
    assert summary["punches"]["packets"] == spent["n"] > 0
    assert result.sql(
        "SELECT DISTINCT node FROM roles JOIN true_nodes USING (node) WHERE \"group\" = 'servers'"
    )
    with pytest.raises(InputError, match="did you mean 'true_nodes'"):
        result.view("true_node")


def test_tshark_decodes_the_pcap_and_its_stun(result, folder):
    # Without the last, a NAT's random port may be taken for that of another protocol.
    options = ("ip.check_checksum", "udp.check_checksum", "udp.try_heuristic_first")
    checks = [word for option in options for word in ("-o", f"{option}:TRUE")]
    fields = [
        word for name in ("ip.checksum.status", "udp.checksum.status", "stun.type") for word in ("-e", name)
    ]
    run = [need_program("tshark"), "-n", "-r", folder / "trace.pcap", *checks, "-T", "fields", *fields]
    lines = [
        line.split("\t")
        for line in subprocess.run(run, capture_output=True, text=True, check=True).stdout.splitlines()
    ]
    rows = [json.loads(line) for line in (folder / "trace.jsonl").read_text().splitlines()]
    assert rows == result.trace and {tuple(line[:2]) for line in lines} == {("1", "1")}
    assert [bool(line[2]) for line in lines] == [row["kind"] == "stun" for row in rows]
    assert {"0x0001", "0x0101"} <= {line[2] for line in lines}


def test_a_trace_shows_why_a_punch_loses_packets():
    data = hub_and(1, "symmetric-f:random", hubs=3)
    data["groups"].append({"nat": "port-restricted-cone"})
    trace = sims.simulate(data, set={"traffic.partners": 4, "traffic.messages": 4}, trace=["3", "4"]).trace
    assert {(row["cause"], row["place"]) for row in trace} >= {
        ("ttl", "internet"),
        ("no-mapping", "receiver-nat"),
        (None, "receiver"),
    }
    arrived = next(row for row in trace if row["fate"] == "delivered")
    assert all(arrived[key].startswith("192.168.") for key in ("source", "inner_to"))
    assert all(arrived[key].startswith("198.18.") for key in ("public_source", "to"))


def test_a_trace_shows_full_queues_and_tcp():
    data = hub_and(
        1, "udp-blocked", members={"downlink": 0.2}, traffic={"messages": 1, "size": 30_000, "start": 20}
    )
    trace = sims.simulate(data, trace=["peer-0", "peer-1"]).trace
    assert {(row["transport"], row["cause"]) for row in trace} >= {
        ("udp", "udp-blocked"),
        ("tcp", "queue"),
        ("tcp", None),
    }


@pytest.mark.parametrize(
    ("peers", "says"), [("peer-1", "two different"), ("1,1", "two different"), ("1,9", "to peer-2")]
)
def test_a_trace_of_no_two_peers_is_refused(peers, says):
    with pytest.raises(InputError, match=says):
        sims.simulate(hub_and(2), trace=peers)


def test_a_role_policy_decides_and_its_failure_is_told():
    def no_one_new(evidence):
        return RoleVerdict(Role.CLIENT, "There are enough.")

    def broken(evidence):
        raise KeyError("typo")

    kept, failed = (
        sims.simulate(hub_and(2, hubs=3), role_policy=each).summary for each in (no_one_new, broken)
    )
    assert (kept["role_policy"], kept["supernodes"]["count"], kept["role_policy_failure"]) == (
        "no_one_new",
        1,
        None,
    )
    assert failed["supernodes"]["count"] == 3 and "KeyError" in failed["role_policy_failure"]


def test_logs_give_back_the_nats_and_round_trips_that_made_them(tmp_path):
    data = hub_and(2, "symmetric-f:2", hubs=3, latency=0.03, sites={"lifetime": 20}, duration=150)
    sims.simulate(data, out=tmp_path)
    scenario = load_scenario(measured_scenario([tmp_path]))
    assert (scenario.size, scenario.population) == (5, {"open": 3, "symmetric-f:2": 2})
    assert scenario.latency == pytest.approx((0.03, 0.03), abs=0.002)
    assert scenario.sites.lifetime == pytest.approx((20, 20), abs=6)
    printed = command(
        "sim", "--from-logs", tmp_path, tmp_path / "decisions.db", "--print", "--peers", 50
    ).stdout
    assert load_scenario(tomllib.loads(printed)).size == 50 and "symmetric-f:2" in printed


@pytest.mark.parametrize("name", ["..", ".", "a/..", "/", "", " ", "a\0b"])
def test_a_name_that_is_no_folder_is_refused(name):
    with pytest.raises(InputError, match="cannot name a folder"):
        default_folder(name)
    assert default_folder(f"../{name}/mine".replace("\0", "")) == Path("out/mine")


def test_a_nodes_folder_and_one_that_another_run_is_writing_are_refused(tmp_path):
    for name in ("keys", "log"):
        (tmp_path / name).mkdir()
    (tmp_path / "keys/identity.json").write_text("{}")
    Store(tmp_path / "log/decisions.db", None).close()
    for name in ("keys", "log"):
        with pytest.raises(InputError, match="state folder"):
            sims.simulate(hub_and(1), out=tmp_path / name)
    with claim(tmp_path / "busy"):
        done = command("sim", "--peers", 2, "--out", tmp_path / "busy")
    assert done.returncode == 2 and done.stderr.count("\n") == 1 and "Another run" in done.stderr
    assert [each.name for each in (tmp_path / "busy").iterdir()] == [".writing"]
