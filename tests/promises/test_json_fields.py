"""Each field that a release's commands print as JSON is still printed, with the same type."""

import json
import subprocess
import sys
from contextlib import ExitStack, contextmanager

import pytest

from sims.lab import wait_until

NULL = " is NoneType"
SCENARIO = ("mobile", "--peers=14", "--duration=3m")
# Their keys are data, such as the kinds of NAT that one run happened to draw.
TABLES = ("by_class", "by_nat", "by_method", "unknown")


def shape(value, path):
    """Every path into the value, and the type at the end of each."""
    yield path
    if isinstance(value, dict):
        for key, inner in value.items():
            yield from shape(inner, f"{path}.{'*' if path.endswith(TABLES) else key}")
    elif isinstance(value, list):
        for inner in value:
            yield from shape(inner, f"{path}[]")
    yield f"{path} is {'number' if type(value) in (int, float) else type(value).__name__}"


class Fields(set):
    def __init__(self, version):
        self._version = version

    def of(self, label, *arguments):
        for line in self._version.run(*arguments, "--json").splitlines():
            self.update(shape(json.loads(line), label))

    @contextmanager
    def running(self, *arguments):
        line = [sys.executable, "-m", "overlay_agent", *map(str, arguments)]
        with subprocess.Popen(line, env=self._version.environment, stdout=subprocess.PIPE) as process:
            try:
                yield process
            finally:
                process.terminate()

    def of_first_line(self, label, process):
        value = json.loads(process.stdout.readline())
        self.update(shape(value, label))
        return value


def wait_until_steady(version, state, role):
    """A node joins before it knows its NAT or its role, and lists in its status fill or empty with both."""

    def is_steady():
        status = json.loads(version.run("status", *state, "--wait=1m", "--json"))
        return status["role"] == role and status["nat"]["public_ips"]

    wait_until(is_steady, 60, f"a {role} that knows its NAT")


def of_nodes(version, folder, first_ip):
    fields, (a, b, c) = Fields(version), (("--state", folder / name) for name in "abc")
    with ExitStack() as stack:
        stack.enter_context(fields.running("run", *a, "--name=a", f"--listen={first_ip}1", "--expose=web=:9"))
        version.run("status", *a, "--wait=1m")
        join = version.run("ticket", *a).strip()
        stack.enter_context(fields.running("run", *b, "--name=b", f"--listen={first_ip}2", "--join", join))
        wait_until_steady(version, b, "supernode")
        fields.of("status", "status", *b)
        for command in (
            ("ticket",),
            ("send", "a", "hello"),
            ("ping", "a", "--until-direct"),
            ("peers",),
            ("why", "role"),
            ("why", "a"),
            ("log", "--kind=node"),
            ("log", "--timeline"),
        ):
            fields.of(" ".join(command), *command, *b)
        fields.of("recv", "recv", *a, "--count=1")
        with fields.running("forward", *b, "--json", f"{first_ip}2:7008", "a:web") as forward:
            fields.of_first_line("forward", forward)
        with fields.running("run", *c, "--name=c", f"--listen={first_ip}5", "--join", join, "--role=client"):
            wait_until_steady(version, c, "client")
            fields.of("status", "status", *c)
        for command in (("block", "a"), ("unblock", "a"), ("forget", "a"), ("change-secret",)):
            fields.of(command[0], *command, *b)
    return fields


def of_nat_tools(version, folder, first_ip):
    fields = Fields(version)
    with fields.running("stun-server", "--json", *(f"--listen={first_ip}{n}" for n in (3, 4))) as server:
        fields.of_first_line("stun-server", server)
        fields.of("check", "check", f"{first_ip}3", "--all", "--state", folder)
    for pair in (
        ("open", "full-cone"),
        ("port-restricted-cone", "symmetric-f:2"),
        ("symmetric-f:random",) * 2,
    ):
        fields.of("plan", "plan", *pair)
    return fields


def of_simulations(version, folder, first_ip):
    fields = Fields(version)
    fields.of("sim", "sim", *SCENARIO, "--out", folder)
    fields |= set(shape(json.loads((folder / "summary.json").read_text()), "summary.json"))
    fields.of("count", "log", "--file", folder, "--count-by=outcome")
    for row in map(json.loads, version.run("log", "--file", folder, "--json").splitlines()):
        if (row["kind"], row["outcome"]) in COMMON_DECISIONS:
            fields |= set(shape(row, f"{row['kind']} {row['outcome']}"))
    tiny = ("--peers=4", "--duration=40s", "--seeds=2", "--jobs=1")
    fields.of("sweep", "sweep", *tiny, "--vary=loss=0,0.01", "--out", folder / "sweep")
    return fields


COMMON_DECISIONS = {
    ("node", "started"),
    ("nat", "port-restricted-cone"),
    ("role", "supernode"),
    ("home", "attached"),
    ("plan", "invitation"),
    ("traversal", "direct"),
    ("path", "direct"),
    ("path", "relayed"),
}


@pytest.mark.parametrize("gather", [of_nodes, of_nat_tools, of_simulations])
def test_no_field_has_gone(gather, release, today, tmp_path):
    then = gather(release, tmp_path / "then", "127.0.8.1")
    now = gather(today, tmp_path / "now", "127.0.8.2")
    assert len(then) > 50
    # Null stands for "unknown" in a field of any type, and a measurement may now be known or unknown.
    gone = sorted(
        each for each in then - now if not each.endswith(NULL) and each.partition(" is ")[0] + NULL not in now
    )
    assert not gone, "\n".join(["No longer printed:", *gone])
