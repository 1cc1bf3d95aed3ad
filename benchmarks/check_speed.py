"""`check` against `turnutils_natdiscovery -m -f`, as whole processes behind kernel NATs. Needs root."""

import os
import statistics
import sys
import time
from pathlib import Path

from sims.lab import Lab

sys.path.insert(0, str(Path(__file__).resolve().parent.parent))
from tests.lab.stun_programs import run_check, start_coturn

KINDS = ("port-restricted", "as-seq1", "ps-seq2")
ROUNDS = 3
TARGET = 0.2


def timed(function, *arguments, **options):
    start = time.perf_counter()
    result = function(*arguments, **options)
    return time.perf_counter() - start, result


def main():
    met = True
    print(f"{'NAT':<17}{'check':>8}{'natdiscovery':>14}{'ratio':>7}{'delta':>7}  (medians of {ROUNDS})")
    with Lab() as lab:
        server = start_coturn(lab, "--no-tls")
        for kind in KINDS:
            site, ours, theirs = lab.site(kind), [], []
            truth = site.router.nat.truth
            for _ in range(ROUNDS):
                seconds, found = timed(run_check, site.host, server)
                ours.append(seconds)
                met &= (found["type"], found["delta"]) == (truth.type, truth.delta)
                theirs.append(
                    timed(site.host.run, "turnutils_natdiscovery", "-m", "-f", server, check=True)[0]
                )
            mine, other = statistics.median(ours), statistics.median(theirs)
            met &= mine / other <= TARGET
            print(f"{kind:<17}{mine:6.2f} s{other:12.2f} s{mine / other:7.2f}{found['delta'] or '-':>7}")
    outcome = "met" if met else "MISSED"
    print(f"Right verdicts in at most {TARGET} of the time: {outcome} (load {os.getloadavg()[0]:.1f})")
    return not met


if __name__ == "__main__":
    sys.exit(main())
