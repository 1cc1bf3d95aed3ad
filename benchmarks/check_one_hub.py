"""What nodes say of their NATs when one hub is all that they have: check_one_hub.py [NODES [FIRST_SEED]].

Each overlay is fresh: a hub in one of its places, and one or two members that talk for 25 virtual seconds.
Every profile that a member holds, however briefly, is compared with the truth. Half the overlays lose 5% of
their packets, and on a third of the NATs other hosts take five ports a second.
"""

import statistics
import sys
from collections import Counter
from contextlib import suppress
from random import Random

import trio

from overlay_agent.base.errors import OverlayError
from planner.address import Family
from planner.profile import Allocation, Dependence
from planner.role import RoleSetting
from sims.hubs import HubPlace, add_hub
from sims.network import KERNEL_KINDS, Conditions, Link, nat_model, run_virtual
from sims.overlay import open_overlay
from sims.world.truth import judge

NATS = [*KERNEL_KINDS, "open", "firewall", "udp-blocked", *(f"symmetric-{letter}" for letter in "abcdef")]
NATS += [
    "symmetric-c:-3",
    "symmetric-b:random",
    "symmetric-c:random",
    "symmetric-f:block",
    "symmetric-f:pool",
]
NATS += [
    "port-restricted-cone:1",
    "full-cone:random",
    "port-restricted-cone:balanced",
    "symmetric-f:preserve",
]
TALK_S = 25


def verdict_on(profile, nat):
    truth = nat.profile
    if truth.udp and not (
        truth.mapping in profile.possible_mappings and truth.filtering in profile.possible_filterings
    ):
        return "wrong"
    first_ports = (profile.allocation, truth.allocation)
    if first_ports == (Allocation.PRESERVING, Allocation.PRESERVE_THEN_SEQUENTIAL):
        return "first ports only" if profile.mapping is Dependence.UNKNOWN else "wrong"
    return judge(profile, nat)


async def one_overlay(seed):
    """Returns each member's NAT, and its profiles with the seconds since it joined."""
    rng, watched = Random(seed), []
    async with open_overlay(seed, Conditions(loss=rng.choice([0, 0.05])), keep_decisions=False) as overlay:
        await add_hub(overlay, rng.choice(list(HubPlace)))
        for index in range(rng.choice([1, 2, 2])):
            name = rng.choice(NATS)
            nat = nat_model(name, competing=rng.choice([0, 0, 5]))
            machine = overlay.internet.machine(nat, link=Link(latency_s=rng.uniform(0.005, 0.08)))
            member = await overlay.add(f"member-{index}", machine, wait=False, role=RoleSetting.CLIENT)
            history, began = [], overlay.elapsed

            def note(before, after, to=history, began=began):
                if (profile := after[Family.IPV4].nat) != before[Family.IPV4].nat:
                    to.append((overlay.elapsed - began, profile))

            member.node.netcheck.changed.connect(note)
            watched.append((name, nat, history))
        with trio.move_on_after(TALK_S):
            await trio.sleep(rng.uniform(1, 5))
            with suppress(OverlayError):
                await overlay.members[1].send(overlay.members[-1 if index else 0], b"hello")
            await trio.sleep_forever()
    return watched


def main(nodes=1000, seed=0):
    counts, hints, seconds = Counter(), Counter(), []
    while counts["nodes"] < nodes:
        for name, nat, history in run_virtual(one_overlay, seed, seed=seed):
            verdicts = [verdict_on(profile, nat) for _, profile in history] or ["unknown"]
            counts.update(["nodes", "wrong" if "wrong" in verdicts else verdicts[-1]])
            if "wrong" in verdicts:
                print(f"wrong: seed {seed}, {name}: {history[verdicts.index('wrong')]}")
            seconds += [at for at, profile in history if profile.allocation is not Allocation.UNKNOWN][:1]
            for _, last in history[-1:]:
                for hint, truth in (
                    (last.likely_mapping, nat.mapping),
                    (last.likely_filtering, nat.filtering),
                ):
                    hints[hint is truth] += hint is not Dependence.UNKNOWN
        seed += 1
    print(f"{counts['nodes']} nodes: {counts['wrong']} stated a wrong finding at some time.")
    print(f"{counts['correct']} ended with their whole type, and {counts['unknown']} with a part of it.")
    print(
        f"{counts['first ports only']} said `preserving` behind a NAT that keeps only a socket's first port."
    )
    print(f"{hints[True]} of {hints.total()} findings that were called likely were true.")
    print(
        f"{len(seconds)} knew their allocation, a median {statistics.median(seconds):.1f} s after starting."
    )
    return counts["wrong"] > 0


if __name__ == "__main__":
    sys.exit(main(*map(int, sys.argv[1:])))
