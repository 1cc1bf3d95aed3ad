"""Fuzzes the parsers with atheris: python -m tests.fuzz.run [--seconds N | --runs N] [TARGET]..."""

import argparse
import os
import re
import sys
import tempfile
from pathlib import Path

import atheris

with atheris.instrument_imports(include=["peers", "overlay_agent"]):
    from tests.fuzz.targets import TARGETS

MAX_INPUT_BYTES = 2048
HANG_S = 30


def fuzz(name, options, scratch):
    """Runs in a child, as libFuzzer ends its process. Returns whether it found nothing, and its output."""
    corpus, output = scratch / name, scratch / f"{name}.log"
    corpus.mkdir()
    for number, seed in enumerate(TARGETS[name].seeds):
        (corpus / str(number)).write_bytes(seed)
    if (child := os.fork()) == 0:
        log = os.open(output, os.O_WRONLY | os.O_CREAT)
        os.dup2(log, 1)
        os.dup2(log, 2)
        atheris.Setup([name, str(corpus), *options], TARGETS[name].feed)
        atheris.Fuzz()
    return os.waitpid(child, 0)[1] == 0, output.read_text(errors="replace")


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("targets", nargs="*", metavar="TARGET", help=f"of {', '.join(TARGETS)}")
    parser.add_argument("--seconds", type=int, default=30, help="for each target")
    parser.add_argument("--runs", type=int, help="inputs for each target, instead of a time")
    parser.add_argument("--seed", type=int, default=0, help="0 takes a new one")
    parser.add_argument("--out", type=Path, default=Path("out/fuzz"), help="where failing inputs go")
    given = parser.parse_args()
    if unknown := set(given.targets) - set(TARGETS):
        parser.error(f"no such target: {', '.join(unknown)}")
    given.out.mkdir(parents=True, exist_ok=True)
    options = [
        f"-runs={given.runs}" if given.runs else f"-max_total_time={given.seconds}",
        f"-seed={given.seed}",
        f"-max_len={MAX_INPUT_BYTES}",
        f"-timeout={HANG_S}",
    ]
    failed = False
    with tempfile.TemporaryDirectory() as scratch:
        for name in given.targets or TARGETS:
            passed, output = fuzz(name, [*options, f"-artifact_prefix={given.out}/{name}-"], Path(scratch))
            done = re.search(r"#(\d+)\s+DONE\s+cov: (\d+)", output)
            if passed and done:
                print(f"{name}: passed {int(done[1]):,} inputs, {done[2]} edges covered", flush=True)
            else:
                failed = True
                print(f"{name}: FAILED\n{output[-3000:]}", flush=True)
    sys.exit(failed)


if __name__ == "__main__":
    main()
