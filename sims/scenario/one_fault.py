"""The scenario `one-fault`: a few healthy peers and a single fault, whose cause the nodes should name."""

from random import Random

from sims.scenario.drawing import HUB_NATS, Table, event, scenario_text
from sims.scenario.event import EventAction

NAME = "one-fault"
FAULTS = (
    "dead-hub",
    "udp-blocked",
    "nats-out-of-reach",
    "method-off",
    "full-supernode",
    "slow-line",
    "partition",
    "no-network",
    "peer-gone",
    "cloned-key",
)
_EASY_NATS = ("full-cone", "restricted-cone", "port-restricted-cone", "linux-bare", "symmetric-f:1")
# A lost message is given up after 45 s, and a punch has had several rounds by then.
DURATION_S, TALK_S = 130, (30, 70)


def one_fault_text(seed: int) -> str:
    """Seeds take the kinds of fault in turn."""
    rng, fault = Random(f"one fault {seed}"), FAULTS[seed % len(FAULTS)]
    hubs: Table = {"name": "hubs", "count": rng.choice((1, 1, 3)), "nat": "open"}
    if hubs["count"] == 1:
        hubs["nat"] = rng.choice([each for each in HUB_NATS if each != "full-cone"])
    victim: Table = {"name": "victim", "nat": rng.choice(_EASY_NATS), "policy": {"role": "client"}}
    other = {"name": "other", "nat": rng.choice(_EASY_NATS), "policy": {"role": "client"}}
    # Before the others have joined, before they talk, or while they do.
    at = rng.choice((4, 20, 45))
    later, events = max(at, 20), []
    match fault:
        case "dead-hub":
            events = [event(at, rng.choice((EventAction.KILL, EventAction.STOP)), "hubs", share=1)]
        case "udp-blocked":
            victim["nat"] = "udp-blocked"
        case "nats-out-of-reach":
            victim["nat"], other["nat"] = (
                "symmetric-f:random",
                rng.choice(("symmetric-f:random", "symmetric-f:2")),
            )
        case "method-off":
            victim["nat"] = "port-restricted-cone"
            victim["policy"]["traversal"] = {"max_method": "relay"}
        case "full-supernode":
            hubs["policy"] = {"overlay": {"max_clients": 1 if hubs["count"] == 1 else 0}}
        case "slow-line":
            line: Table = rng.choice(({"latency": 5}, {"uplink": 0.002, "queue": 10}, {"loss": 0.9}))
            events = [event(later, EventAction.CHANGE_LINE, "victim", **line)]
        case "partition":
            events = [event(later, EventAction.PARTITION, "victim")]
        case "no-network":
            events = [event(later, EventAction.UNPLUG, "victim")]
        case "peer-gone":
            # No one writes to a peer that had gone before they met.
            action = rng.choice((EventAction.KILL, EventAction.STOP, EventAction.SLEEP))
            events = [
                event(45, action, "victim", **({"lasts": DURATION_S} if action is EventAction.SLEEP else {}))
            ]
        case "cloned-key":
            events = [event(later, EventAction.CLONE, "victim")]
    return scenario_text(
        seed,
        "One fault drawn from the seed, and whether the nodes that suffer it can say why.",
        {
            "explanations": True,
            "duration": DURATION_S,
            "arrival": 10,
            "loss": rng.choice((0, 0.02)),
            "traffic": {"messages": 8, "partners": 4, "size": 1000, "start": TALK_S[0], "stop": TALK_S[1]},
            "groups": [hubs, victim, other],
            "events": events,
        },
    )
