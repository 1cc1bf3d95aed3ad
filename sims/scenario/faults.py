"""The open worlds of the fault search: a small overlay and a string of misfortunes, drawn from the seed."""

from random import Random

from sims.network import KERNEL_KINDS
from sims.scenario.drawing import HUB_NATS, Table, draw_weather, event, scenario_text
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
ONE_HUB_SHARE = 0.3
# Calls of 40 kB/s begin this long before the first stall or delay, and end this long after it.
CALL_MBIT, CALL_MARGIN_S = 0.32, 5
# Each is `sites` and the highest latency. The last has round trips of up to 3 s.
LINES: tuple[tuple[Table, float], ...] = (
    ({}, 0.02),
    ({}, 0.15),
    ({"uplink": [0.4, 2], "downlink": [1, 10], "queue": [0.02, 0.2]}, 0.02),
    ({"uplink": [1, 5], "downlink": [5, 50], "queue": [0.5, 2], "reordering": [0, 0.25]}, 0.05),
    ({"uplink": [0.4, 1], "downlink": [1, 5], "queue": [0.2, 1]}, 0.75),
)


def faults_text(seed: int) -> str:
    rng = Random(f"faults {seed}")
    line, latency = rng.choice(LINES)
    data: Table = {
        "invariants": True,
        "explanations": True,
        "peers": rng.randint(4, 12),
        "duration": DURATION_S,
        "arrival": 15,
        "latency": [0.002, latency],
        **draw_weather(rng),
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
    lags = draw_lags(seed)
    data["events"] += lags
    # A delay can mislead only a node that is carrying something. On a thin line a call would be the fault.
    if lags and "uplink" not in line:
        span = {"start": lags[0]["at"] - CALL_MARGIN_S, "lasts": 2 * CALL_MARGIN_S}
        data["calls"] = {"count": data["peers"] // 2, "rate": CALL_MBIT, **span}
    description = "A small overlay under faults drawn from the seed, checked against the invariants."
    return scenario_text(seed, description, data)


def _event(at: int, rng: Random) -> Table:
    action, who = rng.choice(ACTIONS), rng.choice((Who.PEERS, Who.SUPERNODES))
    return event(at, action, who, count=rng.choice((1, 1, 2)), **draw_details(action, rng))


def draw_lags(seed: int) -> list[Table]:
    """Stalls, and delays that spike or shift. Their draws are their own, and move nothing else."""
    rng, lags = Random(f"lags {seed}"), []
    for _ in range(rng.randint(0, 3)):
        at, latency = rng.randint(*FAULTS_S), rng.choice((0.025, 0.075, 0.3))
        who, whom = rng.choice(
            ((Who.PEERS, {"count": 2}), (Who.SUPERNODES, {}), (Who.SUPERNODES, {"share": 1}))
        )
        stall = event(at, EventAction.STALL, who, **whom, lasts=rng.choice((0.3, 1, 5, 30)))
        spike = event(at, EventAction.ADD_DELAY, who, **whom, latency=latency, lasts=rng.choice((1, 1, 10)))
        shift = event(at, EventAction.ADD_DELAY, who, **whom, latency=min(latency, 0.075))
        lags.append(rng.choice((stall, spike, shift)))
    return lags


def draw_details(action: EventAction, rng: Random) -> Table:
    details: Table = {}
    lasts = rng.randint(5, LONGEST_FAULT_S)
    match action:
        case EventAction.RESTART | EventAction.PARTITION | EventAction.SLEEP | EventAction.UNPLUG:
            details["lasts"] = rng.choice((0, 2, lasts))
        case EventAction.CHANGE_NAT:
            details["to"] = rng.choice(NATS)
        case EventAction.DROP_STRANGERS:
            # Among so few peers, a smaller share could well spare all of them.
            details["drops"] = 1.0
        case EventAction.JUMP_CLOCK:
            details["by"] = rng.choice((-1, 1)) * rng.choice((30, 3600, 7 * 86400))
        case EventAction.CHANGE_LINE:
            details |= {"lasts": lasts, **rng.choice(({"uplink": 0.1}, {"latency": 1}, {"loss": 0.3}))}
        case EventAction.LIMIT_UDP:
            details |= {"lasts": lasts, **rng.choice(({"rate": 0.25}, {"size": 400}))}
    return details
