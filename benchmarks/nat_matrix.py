"""Which of the 36 pairs of kernel NATs overlay-agent, hyperdht and aioice open, and how fast. Needs root.

Every contender gets the same treatment: two fresh processes behind two fresh NATs for each pair, one try, one
time limit, and an echo with all public hosts unplugged before the pair counts as open.
Usage: nat_matrix.py [CONTENDER...]
"""

import os
import statistics
import sys
import time
from concurrent.futures import ThreadPoolExecutor

from rivals.contenders import Aioice, Hyperdht, OverlayAgent

from sims.lab import KINDS, Lab

LIMIT_S = 30.0
# A row's pairs overlap only in their waiting: the next starts when the last has ended or has run this long.
STAGGER_S = 1.0
PLAIN_TARGET_S, BIRTHDAY_TARGET_S, FEASIBLE_PAIRS = 1.0, 15.0, 33


def run_row(lab, contender, sender):
    receivers = KINDS[KINDS.index(sender) :]
    pairs = [contender.pair(lab.site(sender), lab.site(receiver)) for receiver in receivers]
    for pair in pairs:
        pair.wait_until_ready()
    with ThreadPoolExecutor(len(pairs)) as pool:
        tries = []
        for pair in pairs:
            tries.append(pool.submit(pair.open, LIMIT_S))
            next_at = time.monotonic() + STAGGER_S
            while not tries[-1].done() and time.monotonic() < next_at:
                time.sleep(0.02)
    times = [one.result() for one in tries]
    with lab.cut_off():
        times = [s if s is not None and pair.echoes() else None for s, pair in zip(times, pairs, strict=True)]
    for pair in pairs:
        pair.close()
    return {(sender, kind): s for kind, s in zip(receivers, times, strict=True) if s is not None}


def run_matrix(kind_of_contender):
    opened = {}
    with Lab() as lab:
        contender = kind_of_contender(lab)
        for sender in KINDS:
            print(f"{contender.name}: from {sender}", file=sys.stderr)
            opened |= run_row(lab, contender, sender)
    print(f"\n{contender.name} opens {len(opened)} of 36 (seconds to open; load {os.getloadavg()[0]:.1f})\n")
    print("| starts \\ answers |", " | ".join(KINDS), "|\n|" + " --- |" * (len(KINDS) + 1))
    for row, sender in enumerate(KINDS):
        cells = [f"{opened[sender, kind]:.2f}" if (sender, kind) in opened else "no" for kind in KINDS[row:]]
        print(f"| {sender} |" + " |" * row, " | ".join(cells), "|", flush=True)
    return contender, opened


def judge(ours, birthdays, hyperdht):
    """Prints each target beside what was measured, and returns whether all are met."""
    plain = [seconds for pair, seconds in ours.items() if pair not in birthdays]
    searched = [seconds for pair, seconds in ours.items() if pair in birthdays]
    rows = [
        ("pairs that can be direct and are not", FEASIBLE_PAIRS - len(ours), 0),
        ("slowest pair without birthday probing, s", max(plain, default=0), PLAIN_TARGET_S),
        ("slowest pair with it, s", max(searched, default=0), BIRTHDAY_TARGET_S),
    ]
    if both := [pair for pair in ours if pair in hyperdht]:
        mine, theirs = (statistics.median(times[pair] for pair in both) for times in (ours, hyperdht))
        what = f"median on the {len(both)} pairs that both open: {mine:.2f} s / hyperdht's {theirs:.2f} s"
        rows.append((what, mine / theirs, 1))
    print()
    for what, value, limit in rows:
        print(f"{what}: {value:.2f} (at most {limit:g}: {'met' if value <= limit else 'MISSED'})")
    return all(value <= limit for _, value, limit in rows)


def main(names):
    contenders = {kind.name: kind for kind in (OverlayAgent, Hyperdht, Aioice)}
    if not set(names) <= set(contenders):
        sys.exit(f"The contenders are {', '.join(contenders)}.")
    results = {name: run_matrix(contenders[name]) for name in names or contenders}
    if OverlayAgent.name in results:
        contender, ours = results[OverlayAgent.name]
        _, hyperdht = results.get(Hyperdht.name, (None, {}))
        sys.exit(0 if judge(ours, contender.birthdays, hyperdht) else 1)


if __name__ == "__main__":
    main(sys.argv[1:])
