"""How long `--help` and `status` take, against a bare `import trio`. The target is 3 times at most."""

import os
import resource
import statistics
import subprocess
import sys
import tempfile
import time
from pathlib import Path

sys.path.insert(0, str(Path(__file__).resolve().parent.parent))
from tests.loopback import loopback_overlay

ROUNDS = 15
TARGET = 3.0
BASELINE = "import trio"


def timed(line):
    def clocks():
        usage = resource.getrusage(resource.RUSAGE_CHILDREN)
        return time.perf_counter(), usage.ru_utime + usage.ru_stime

    before = clocks()
    subprocess.run(line, check=True, stdout=subprocess.DEVNULL)
    return [after - start for start, after in zip(before, clocks(), strict=True)]


def main():
    program = Path(sys.executable).with_name("overlay-agent")
    with tempfile.TemporaryDirectory() as folder, loopback_overlay(Path(folder)) as overlay:
        node = overlay.add("alice")
        node.wait_joined()
        lines = {
            BASELINE: [sys.executable, "-c", BASELINE],
            "--help": [program, "--help"],
            "status": [program, "status", "--state", node.state],
        }
        rounds = [{name: timed(line) for name, line in lines.items()} for _ in range(ROUNDS)]
    medians = {
        name: [statistics.median(each[name][clock] for each in rounds) for clock in (0, 1)] for name in lines
    }
    base_wall, base_cpu = medians[BASELINE]
    for name, (wall, cpu) in medians.items():
        print(
            f"{name:12} {wall * 1000:4.0f} ms ({wall / base_wall:.2f}x), "
            f"CPU {cpu * 1000:4.0f} ms ({cpu / base_cpu:.2f}x)"
        )
    print(f"load average {os.getloadavg()[0]:.1f}")
    return all(wall <= TARGET * base_wall for wall, _ in medians.values())


if __name__ == "__main__":
    sys.exit(not main())
