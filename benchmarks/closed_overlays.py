"""Closed overlays: the fault search, an admin that is killed again and again, and the time to join.

Usage: closed_overlays.py faults [SEEDS [FIRST]] | kills [KILLS] | joining [MEMBERS [REMOVALS]]

`joining` builds an open and a closed overlay of that many running members on the virtual network, and then
times 30 newcomers in each, in virtual seconds. The admin is the founder. `tests/overlay_agent/overlay/trust/
admin_kills.py` has the method of `kills`.
"""

import sys
import tempfile
from pathlib import Path
from statistics import mean, median

import trio

sys.path.insert(0, str(Path(__file__).parents[1]))

from sims.closed_faults import search

from peers.trust.statements import Removal, sign
from sims.network import run_virtual
from sims.overlay import open_overlay
from tests.overlay_agent.trust.admin_kills import kill_an_admin

NEWCOMERS = 30


def faults(seeds=1000, first=0):
    broken = {seed: breaches for seed in range(first, first + seeds) if (breaches := search(seed))}
    print(*(f"seed {seed}: {breaches}" for seed, breaches in broken.items()), sep="\n")
    print(f"{len(broken)} of {seeds} seeds break an invariant.")


def kills(count=100):
    with tempfile.TemporaryDirectory() as folder:
        print(kill_an_admin(Path(folder), count))


def joining(members=500, removals=1000):
    async def times(closed):
        async with open_overlay(keep_decisions=False) as overlay:
            hub = await overlay.add("hub", closed=closed)
            trust, identity = hub.node.trust, hub.node.membership.identity
            if closed:
                signer = trust.credentials.signature_fields()
                gone = [Removal(**signer, member=number.to_bytes(16)) for number in range(1, removals + 1)]
                trust.credentials.add_removals([sign(identity, each) for each in gone])

            async def add(name, nat):
                return await overlay.add(
                    name, nat, join=trust.invite() if closed else hub.node.ticket(), wait=False
                )

            for number in range(1, members):
                await add(f"peer-{number}", "port-restricted-cone" if number % 10 else "open")
                await trio.sleep(0.05)
            await overlay.until(lambda: all(each.joined for each in overlay.members))
            await trio.sleep(20)
            taken = []
            for number in range(NEWCOMERS):
                began, newcomer = overlay.elapsed, await add(f"new-{number}", "port-restricted-cone")
                while not newcomer.joined:
                    await trio.sleep(0.005)
                taken.append(overlay.elapsed - began)
            return taken

    open_s, closed_s = (run_virtual(lambda closed=closed: times(closed)) for closed in (False, True))
    for middle in (median, mean):
        one, other = middle(open_s), middle(closed_s)
        print(f"{middle.__name__}: open {one:.3f} s, closed {other:.3f} s, ratio {other / one:.2f}")


if __name__ == "__main__":
    {"faults": faults, "kills": kills, "joining": joining}[sys.argv[1]](*map(int, sys.argv[2:]))
