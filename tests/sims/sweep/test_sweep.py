import csv
import json
import shutil
import signal
import subprocess
import sys
import time
from contextlib import ExitStack
from pathlib import Path

import pytest
from click.testing import CliRunner

from overlay_agent.base.errors import InputError, OverlayError
from sims.cli import experiment, sweep
from sims.scenario.files import load_scenario
from sims.sweep import workers
from sims.sweep.intervals import estimate, student_t
from sims.sweep.journal import SweepJournal
from sims.sweep.study import parse_axis, parse_seeds
from sims.world.simulate import simulate

SAMPLE = Path(__file__).parents[2] / "samples" / "runs-v1.jsonl"
TINY = ("--peers", 6, "--duration", "40s")
LOSS = (*TINY, "--vary", "loss=0,0.1")


def invoke(*arguments, command=sweep.command):
    ran = CliRunner().invoke(command, [*map(str, arguments), "--json"], catch_exceptions=False)
    return json.loads(ran.stdout)


def table(path):
    return list(csv.DictReader(path.read_text().splitlines()))


def digests(out):
    return {(row["loss"], row["seed"]): row["digest"] for row in table(out / "runs.csv")}


@pytest.fixture(scope="module")
def swept(tmp_path_factory):
    out = tmp_path_factory.mktemp("sweep")
    invoke(*LOSS, "--seeds", 2, "--out", out)
    return out


def test_each_run_is_the_simulation_that_its_row_names(swept):
    alone = simulate(load_scenario("home", {"peers": 6, "duration": "40s", "loss": 0.1, "seed": 2}))
    assert digests(swept)["0.1", "2"] == alone.summary["digest"]
    assert len(set(digests(swept).values())) == 4
    packets = [int(row["packets"]) for row in table(swept / "runs.csv") if row["loss"] == "0.1"]
    assert float(table(swept / "means.csv")[1]["packets_k"]) == pytest.approx(sum(packets) / 2000, abs=1e-4)


def test_only_what_is_missing_is_run_again(swept, tmp_path):
    journal = Path(shutil.copy(swept / "runs.jsonl", tmp_path))
    journal.write_bytes(journal.read_bytes()[:-20])
    result = invoke(*LOSS, "--seeds", 2, "--out", tmp_path)
    assert (result["runs"], result["reused"]) == (4, 3)
    assert digests(tmp_path) == digests(swept)
    assert invoke(*LOSS, "--seeds", "2,", "--out", tmp_path)["reused"] == 2
    assert invoke(*TINY, "--set", "loss=0.2", "--seeds", 1, "--out", tmp_path)["reused"] == 0


def test_ctrl_c_ends_the_workers_in_mid_run_and_keeps_what_finished(tmp_path):
    command = [sys.executable, "-m", "overlay_agent", "sweep", "--peers=4", "--seeds=1", "--jobs=2"]
    command += ["--vary=duration=20s,720h", "--out", tmp_path]
    with subprocess.Popen(command, stderr=subprocess.PIPE, text=True) as process:
        assert "Finished run 1 of 2" in process.stderr.readline()
        process.send_signal(signal.SIGINT)
        # The workers share the pipe, so this returns only once they have gone.
        assert process.stderr.read().strip() == "Stopped with 1 of 2 runs left. The same command carries on."
    assert (process.returncode, len(SweepJournal(tmp_path).finished)) == (130, 1)


def test_a_worker_that_dies_is_reported():
    with pytest.raises(OverlayError, match="worker process died"):
        list(workers.in_processes(signal.raise_signal, {"job": signal.SIGKILL}, 1))


def test_dask_workers_give_the_same_runs(swept, tmp_path):
    contact = tmp_path / "scheduler.json"
    loopback = ["--host", "127.0.0.1", "--no-dashboard", "--dashboard-address", "127.0.0.1:0"]
    with ExitStack() as stack:

        def dask(*arguments):
            process = stack.enter_context(
                subprocess.Popen([sys.executable, "-m", "dask", *arguments, *loopback], cwd=tmp_path)
            )
            stack.callback(process.kill)
            return process

        scheduler = dask("scheduler", "--port", "0", "--scheduler-file", contact)
        # Two threads, because simulations that shared a process would spoil each other.
        for _ in range(2):
            dask("worker", "--scheduler-file", contact, "--nthreads=2", "--no-nanny", "--local-directory=.")
        while scheduler.poll() is None and not (contact.exists() and contact.read_text().endswith("}")):
            time.sleep(0.1)
        address = json.loads(contact.read_text())["address"]
        invoke(*LOSS, "--seeds", 2, "--out", tmp_path, "--scheduler", address)
    assert digests(tmp_path) == digests(swept)


def test_the_experiment_compares_what_it_says(tmp_path):
    result = invoke(
        "--only",
        "supernodes",
        "--only",
        "paths",
        "--peers",
        10,
        "--duration",
        "60s",
        "--seeds",
        1,
        "--out",
        tmp_path,
        command=experiment.command,
    )
    roles, methods = (
        {
            point["values"][0]: {key: each["mean"] for key, each in point["estimates"].items()}
            for point in points
        }
        for points in (study["points"] for study in result["studies"])
    )
    assert list(roles) == ["none", "discovery", "measurement", "both"]
    assert roles["none"]["unfit"] > roles["both"]["unfit"]
    assert list(methods) == ["relay", "port-recording", "prediction", "birthday"]
    assert methods["relay"]["direct_pct"] < methods["birthday"]["direct_pct"]


@pytest.mark.parametrize(
    ("arguments", "told"),
    [
        ("--vary los=0,1", "loss"),
        ("--vary loss=0,2", "loss must be"),
        ("--vary loss", "KEY=VALUES"),
        ("--vary loss=0,0.0", "twice"),
        ("--vary peers=5,6 --peers 7", "given twice"),
        ("--vary seed=1,2", "--seeds"),
        ("--seeds 0", "no count"),
        ("--seeds 1-999999999999", "limit"),
        ("--seeds 9000 --vary loss=0,0.1", "18,000 runs"),
        ("--jobs 2 --scheduler 127.0.0.1:1", "cannot go with"),
    ],
)
def test_bad_input_is_refused_before_anything_runs(tmp_path, arguments, told):
    with pytest.raises(InputError, match=told):
        invoke(*arguments.split(), "--out", tmp_path / "out")
    assert not (tmp_path / "out").exists()


def test_values_and_seeds_as_typed():
    axis = parse_axis(' x = 1, 10m ,"a,b",[1,2],{home=60,mobile=40},')
    assert [each.value for each in axis] == [1, "10m", "a,b", [1, 2], {"home": 60, "mobile": 40}]
    assert [parse_seeds(text) for text in ("3", "7,", "3, 8,3", "11–13")] == [
        [1, 2, 3],
        [7],
        [3, 8],
        [11, 12, 13],
    ]


def test_intervals_follow_students_t():
    assert [round(student_t(freedom), 3) for freedom in (4, 11, 20, 120)] == [2.776, 2.201, 2.086, 1.98]
    found = estimate([10, 12, 14])
    assert (found.mean, round(found.low, 2), round(found.high, 2)) == (12, 7.03, 16.97)
    assert estimate([99, 100, 100], most=100).high == 100
    assert estimate([5]).low is None


def test_the_stored_sample_can_be_read(tmp_path):
    shutil.copy(SAMPLE, tmp_path / "runs.jsonl")
    (summary,) = SweepJournal(tmp_path).finished.values()
    assert (summary["peers"], summary["messages"]["sent"]) == (6, 60)
