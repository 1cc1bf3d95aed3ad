"""Relayed pairs that offer 12 Mbit/s, behind kernel NATs, to four supernodes on lines of 2 Mbit/s.

First with those alone: how much relaying adds to the round trips of the owner who suffers most. Then a fast
supernode joins, after the first new pair has taken its homes, and each new pair must find it. Needs root.
"""

import argparse
import os
import statistics
import sys
from pathlib import Path

from sims.lab import Lab

sys.path.insert(0, str(Path(__file__).resolve().parent.parent))
from tests.lab.thin_relays import THIN, ThinRelays

OFFERED_MBIT, ENOUGH_MBIT = 12, 8
# The figures are given with and without the first seconds, in which the sender finds the line's rate.
LEARNING_S = 5


def added_ms(pings):
    waits = sorted(1000 * (wait - THIN.rtt_s) for _, wait in pings)
    return statistics.median(waits), waits[int(0.95 * len(waits))], waits[-1]


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--pairs", type=int, default=3)
    parser.add_argument("--seconds", type=int, default=30, help="of the flood through thin supernodes alone")
    given = parser.parse_args()
    print(f"{os.cpu_count()} cores, load {os.getloadavg()[0]:.1f}")
    with Lab() as lab:
        relays = ThinRelays(lab, 4)
        pair = relays.new_pair()
        flood = relays.flood(*pair, OFFERED_MBIT, given.seconds)
        for start in (0, LEARNING_S):
            spans = [added_ms([each for each in own if each[0] >= start]) for own in flood.pings]
            median, high, most = map(max, zip(*spans, strict=True))
            print(
                f"Thin, from {start} s: {statistics.mean(flood.mbit[start:]):.2f} Mbit/s arrive. It adds "
                f"{median:.0f} ms at the median, {high:.0f} at the 95th percentile and {most:.0f} at most."
            )
        for number in range(given.pairs):
            for node in pair:
                node.stop()
            pair = relays.new_pair()
            if not number:
                relays.add_fast()
            rates = relays.flood(*pair, OFFERED_MBIT, 25).mbit
            first = next((second + 1 for second, rate in enumerate(rates) if rate >= ENOUGH_MBIT), None)
            print(
                f"{number + 1}: {ENOUGH_MBIT} Mbit/s in second {first}, and {rates[-1]:.1f} in the 25th.",
                flush=True,
            )


if __name__ == "__main__":
    main()
