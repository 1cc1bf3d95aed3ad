"""`overlay-agent lab`, run as its user runs it."""

import json
import os
import signal
import subprocess
from pathlib import Path

import pytest

from sims.lab import OVERLAY_AGENT, wait_until

pytestmark = [pytest.mark.lab, pytest.mark.usefixtures("module_lab")]

HOPELESS = {frozenset(("ps-random", other)) for other in ("ps-seq1", "ps-seq2", "ps-random")}


def run(*arguments):
    return subprocess.run([*OVERLAY_AGENT, *arguments], capture_output=True, text=True, timeout=400)


def test_all_verdicts_are_right_and_33_of_36_pairs_are_direct_either_way(tmp_path, record_property):
    done = run("lab", "--json", "--out", tmp_path / "out")
    assert done.returncode == 0, done.stderr + done.stdout
    result = json.loads(done.stdout)
    assert result["pairs"] == {"tried": 36, "feasible": 33, "direct": 33, "delivered": 36}
    assert len(result["nodes"]) == 16 and all(node["correct"] for node in result["nodes"])
    assert len(result["matrix"]) == 64

    for cell in result["matrix"]:
        sender, receiver = cell["sender"], cell["receiver"]
        if sender == "port-restricted" and "seq" in receiver:
            assert (cell["class"], cell["method"]) == ("IV", "prediction")
        if frozenset((sender, receiver)) not in HOPELESS:
            assert cell["proven"]
            continue
        assert cell["path"] == "relayed" and "at random" in cell["reason"]
        log = run("log", "--json", "--peer", f"{receiver}-b", "--state", tmp_path / "out" / f"{sender}-a")
        rows = [json.loads(line) for line in log.stdout.splitlines()]
        assert {row["outcome"] for row in rows if row["kind"] == "plan"} - {"invitation"} == {"relay"}

    record_property("deadline", ("three public nodes to be supernodes", result["supernodes_s"], 30))
    slowest = max(node["seconds"] for node in result["nodes"])
    record_property(
        "deadline", ("the slowest of 16 NAT verdicts, from the start of its process", slowest, 10)
    )


@pytest.mark.parametrize("number", [signal.SIGTERM, signal.SIGINT])
def test_a_signal_leaves_no_process_and_no_file(tmp_path, number):
    def nodes():
        lines = {path: _read(path) for path in Path("/proc").glob("[0-9]*/cmdline")}
        return [path for path, line in lines.items() if str(tmp_path).encode() in line]

    with subprocess.Popen(
        [*OVERLAY_AGENT, "lab"],
        env=os.environ | {"TMPDIR": str(tmp_path)},
        stderr=subprocess.PIPE,
        preexec_fn=lambda: signal.signal(signal.SIGINT, signal.SIG_DFL),  # a background job ignores it
    ) as process:
        wait_until(nodes, 60, "the first node")
        process.send_signal(number)
        assert process.wait(30) == 128 + number
        assert b"Traceback" not in process.stderr.read()
    assert not nodes() and not list(tmp_path.iterdir())


def _read(path):
    try:
        return path.read_bytes()
    except OSError:
        return b""


def test_bad_input_is_refused(tmp_path):
    (tmp_path / "precious").write_text("x")
    for arguments, cause in [(["ps-seq3"], "ps-seq2"), (["--out", tmp_path], "not empty")]:
        done = run("lab", *arguments)
        assert done.returncode == 2 and cause in done.stderr
