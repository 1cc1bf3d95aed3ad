"""The open worlds of the fault search: a small overlay and a string of misfortunes, drawn from the seed."""

from random import Random
from typing import Any

import tomli_w

from sims.network import KERNEL_KINDS
from sims.scenario.event import EventAction, Who

# Faults end early enough for an unfit supernode to count as lasting, and for every sender to be told.
FAULTS_S = (30, 180)
DURATION_S = 420
LONGEST_FAULT_S = 45

NATS = (*KERNEL_KINDS, "symmetric-a", "symmetric-e:-2", "symmetric-f:preserve", "firewall", "udp-blocked")
# Not `clone`: two machines with one key both take a message, which would count as its arriving twice.
# A change of this list gives every seed another world.
ACTIONS = (
    EventAction.KILL,
    EventAction.STOP,
    EventAction.RESTART,
    EventAction.PARTITION,
    EventAction.CHANGE_NAT,
    EventAction.LOSE_TABLE,
    EventAction.RENUMBER,
    EventAction.DROP_STRANGERS,
    EventAction.SLEEP,
    EventAction.JUMP_CLOCK,
    EventAction.CHANGE_LINE,
    EventAction.LIMIT_UDP,
    EventAction.UNPLUG,
)
# What the one hub of an overlay may stand behind. Its own port is open or forwarded.
HUB_NATS = ("open", "firewall", "full-cone", "port-restricted-cone")
ONE_HUB_SHARE = 0.3
# Each is `sites` and the highest latency. The last has round trips of up to 3 s.
LINES: tuple[tuple[dict[str, Any], float], ...] = (
    ({}, 0.02),
    ({}, 0.15),
    ({"uplink": [0.4, 2], "downlink": [1, 10], "queue": [0.02, 0.2]}, 0.02),
    ({"uplink": [1, 5], "downlink": [5, 50], "queue": [0.5, 2], "reordering": [0, 0.25]}, 0.05),
    ({"uplink": [0.4, 1], "downlink": [1, 5], "queue": [0.2, 1]}, 0.75),
)


def faults_text(seed: int) -> str:
    """As TOML, so that a failing case can be printed and then cut down by hand."""
    rng = Random(f"faults {seed}")
    line, latency = rng.choice(LINES)
    data: dict[str, Any] = {
        "description": "A small overlay under faults drawn from the seed, checked against the invariants.",
        "seed": seed,
        "invariants": True,
        "explanations": True,
        "peers": rng.randint(4, 12),
        "duration": DURATION_S,
        "arrival": 15,
        "latency": [0.002, latency],
        "loss": rng.choice((0, 0.02, 0.1)),
        "duplication": rng.choice((0, 0.05, 0.3)),
        "reordering": rng.choice((0, 0.05, 0.3)),
        "population": {"open": 2, "full-cone": 1} | dict.fromkeys(rng.sample(NATS, 4), 1),
        "sites": {"lifetime": [15, 120], "shared": 0.2, "stacked": 0.2, "ipv6": rng.choice((0, 0.5)), **line},
        "traffic": {
            "messages": 12,
            "size": rng.choice((20, 200, 3000, 3000, 20000)),
            "start": 20,
            "stop": 240,
        },
    }
    if rng.random() < ONE_HUB_SHARE:
        data["peers"] = rng.randint(2, 6)
        data["population"] = dict.fromkeys(rng.sample([each for each in NATS if each != "full-cone"], 4), 1)
        data["groups"] = [{"name": "hub", "nat": rng.choice(HUB_NATS)}]
    data["events"] = [
        _event(at, rng) for at in sorted(rng.randint(*FAULTS_S) for _ in range(rng.randint(3, 8)))
    ]
    return tomli_w.dumps(data)


def _event(at: int, rng: Random) -> dict[str, object]:
    action, who = rng.choice(ACTIONS), rng.choice((Who.PEERS, Who.SUPERNODES))
    event: dict[str, object] = {
        "at": at,
        "do": action.value,
        "who": who.value,
        "count": rng.choice((1, 1, 2)),
    }
    return event | draw_details(action, rng)


def draw_details(action: EventAction, rng: Random) -> dict[str, object]:
    event: dict[str, object] = {}
    lasts = rng.randint(5, LONGEST_FAULT_S)
    match action:
        case EventAction.RESTART | EventAction.PARTITION | EventAction.SLEEP | EventAction.UNPLUG:
            event["lasts"] = rng.choice((0, 2, lasts))
        case EventAction.CHANGE_NAT:
            event["to"] = rng.choice(NATS)
        case EventAction.DROP_STRANGERS:
            # Among so few peers, a smaller share could well spare all of them.
            event["drops"] = 1.0
        case EventAction.JUMP_CLOCK:
            event["by"] = rng.choice((-1, 1)) * rng.choice((30, 3600, 7 * 86400))
        case EventAction.CHANGE_LINE:
            event |= {"lasts": lasts, **rng.choice(({"uplink": 0.1}, {"latency": 1}, {"loss": 0.3}))}
        case EventAction.LIMIT_UDP:
            event |= {"lasts": lasts, **rng.choice(({"rate": 0.25}, {"size": 400}))}
    return event
