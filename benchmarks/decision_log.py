"""Filtered queries and `why` on a log of a million decisions, against one of 100,000.

Each command runs inside this process, so that Python's start-up does not flatter the ratio. The target is
at most 2 for the same rows shown; the exit status says whether it was met.
"""

import contextlib
import hashlib
import io
import sys
import tempfile
import time
from pathlib import Path
from random import Random

from overlay_agent.base.decisions import Decision, Kind
from overlay_agent.cli.common import format_table
from overlay_agent.cli.main import cli
from overlay_agent.log.synchronous import SynchronousLog
from planner.nat_spec import parse_nat_spec
from planner.profile_json import profile_to_json

SIZES = (100_000, 1_000_000)
TARGET = 2.0
REPEATS = 15
EPOCH = 1_772_366_400.0
NAT = profile_to_json(parse_nat_spec("symmetric-f:2"))
# Kind, outcome, evidence, how common it is.
MIX = (
    (Kind.PATH, "direct", {"address": "192.0.2.1:4000", "rtt_ms": 40}, 30),
    (Kind.PATH, "relayed", {"via": "n1"}, 20),
    (Kind.PLAN, "prediction", {"class": "IV", "round": 1, "chance": 0.98, "nat": NAT, "peer_nat": NAT}, 12),
    (Kind.TRAVERSAL, "direct", {"class": "IV", "seconds": 0.7, "packets": 12}, 12),
    (Kind.HOME, "attached", {"transport": "udp", "address": "192.0.2.2:4000"}, 10),
    (Kind.ROLE, "client", {"attempts": 12, "successes": 3, "rate": 0.25}, 8),
    (Kind.NAT, "symmetric-f", NAT | {"family": 4}, 8),
)
# The rare rows come first, where a scan from the newest row would find them last.
RARE_ROWS = 40
COMMANDS = (
    "log --kind role",
    "log --kind stream",
    "log --outcome refused",
    "log --peer rare",
    "log --peer p7",
    "log --node n0",
    "log --node n0 --kind path --peer p7 --limit 20",
    "log --kind traversal --outcome direct --limit 20",
    "log --since +1000s --until +1019s",
    "log --kind role --until +5000s --limit 20",
    "why role --node n0",
    "why p7 --node n0",
)


def build(path: Path, size: int, nodes: int) -> None:
    rng = Random(1)
    ids: dict[str, str] = {}

    def add(number: int, node: str, peer: str | None, kind: Kind, outcome: str, evidence: dict) -> None:
        for name in filter(None, (node, peer)):
            if name not in ids:
                ids[name] = hashlib.sha256(name.encode()).hexdigest()[:32]
        reason = "A reason of about the length that a node gives for what it has decided."
        log(
            Decision(
                time=EPOCH + number,
                node=ids[node],
                node_name=node,
                kind=kind,
                peer=peer and ids[peer],
                peer_name=peer,
                outcome=outcome,
                reason=reason,
                evidence=evidence,
            )
        )

    with SynchronousLog(path) as log:
        for number in range(RARE_ROWS):
            add(number, "n0", "rare", Kind.STREAM, "refused", {})
        kinds = rng.choices(MIX, [each[-1] for each in MIX], k=size - RARE_ROWS)
        for number, (kind, outcome, evidence, _) in enumerate(kinds, RARE_ROWS):
            # A tenth of the rows are about one busy pair; the members of the rest grow with the log.
            busy = rng.random() < 0.1
            node, peer = (
                ("n0", "p7") if busy else (f"n{rng.randrange(nodes)}", f"p{rng.randrange(size // 200)}")
            )
            add(number, node, None if kind in (Kind.ROLE, Kind.NAT) else peer, kind, outcome, evidence)


def run(command: str, path: Path) -> tuple[float, int]:
    out = io.StringIO()
    with contextlib.redirect_stdout(out), contextlib.redirect_stderr(io.StringIO()):
        began = time.process_time()
        cli.main([*command.split(), "--file", str(path)], standalone_mode=False)
        return time.process_time() - began, out.getvalue().count("\n")


def compare(folder: Path, title: str, rows_a_node: int) -> float:
    paths = [folder / f"{size}.db" for size in SIZES]
    for path, size in zip(paths, SIZES, strict=True):
        build(path, size, max(1, size // rows_a_node))
    rows, ratios = [], []
    for command in COMMANDS:
        turns = [[run(command, path) for path in paths] for _ in range(REPEATS)]
        (small, small_lines), (large, large_lines) = (min(each) for each in zip(*turns, strict=True))
        ratios.append(large / small)
        shown = f"{small_lines}/{large_lines}"
        rows.append((command, shown, f"{small * 1000:.1f}", f"{large * 1000:.1f}", f"{ratios[-1]:.2f}"))
    print(format_table(rows, (title, "lines", "100,000: ms", "1,000,000: ms", "ratio")) + "\n", flush=True)
    return max(ratios)


def main() -> None:
    with tempfile.TemporaryDirectory() as folder:
        worst = max(
            compare(Path(folder), "One node's log", rows_a_node=SIZES[-1]),
            compare(Path(folder), "A simulation's log", rows_a_node=200),
        )
    print(f"Worst ratio {worst:.2f}; the target is at most {TARGET:g}.")
    sys.exit(worst > TARGET)


if __name__ == "__main__":
    main()
