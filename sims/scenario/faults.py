"""The scenario `faults`: a small overlay and a string of misfortunes, all drawn from the seed."""

import json
from random import Random

from sims.network import KERNEL_KINDS
from sims.scenario.model import Action, Who

NAME = "faults"
# Faults end early enough for an unfit supernode to count as lasting, and for every sender to be told.
FAULTS_S = (30, 180)
DURATION_S = 420
LONGEST_FAULT_S = 45

_NATS = (*KERNEL_KINDS, "symmetric-a", "symmetric-e:-2", "symmetric-f:preserve", "firewall", "udp-blocked")


def faults_text(seed: int) -> str:
    """As TOML, so that a failing case can be printed and then cut down by hand."""
    rng = Random(f"faults {seed}")
    top = {
        "description": "A small overlay under faults drawn from the seed, checked against the invariants.",
        "seed": seed,
        "invariants": True,
        "peers": rng.randint(4, 12),
        "duration": DURATION_S,
        "arrival": 15,
        "latency": [0.002, rng.choice((0.02, 0.15))],
        "loss": rng.choice((0, 0.02, 0.1)),
        "duplication": rng.choice((0, 0.05, 0.3)),
        "reordering": rng.choice((0, 0.05, 0.3)),
    }
    tables: list[tuple[str, dict[str, object]]] = [
        ("", top),
        ("[population]", {"open": 2, "full-cone": 1} | dict.fromkeys(rng.sample(_NATS, 4), 1)),
        ("[sites]", {"lifetime": [15, 120], "shared": 0.2, "stacked": 0.2, "ipv6": rng.choice((0, 0.5))}),
        ("[traffic]", {"messages": 12, "size": rng.choice((20, 200, 3000)), "start": 20, "stop": 240}),
    ]
    times = sorted(rng.randint(*FAULTS_S) for _ in range(rng.randint(3, 8)))
    tables += [("[[events]]", _event(at, rng)) for at in times]
    return "\n".join(_toml(header, table) for header, table in tables).lstrip()


def _event(at: int, rng: Random) -> dict[str, object]:
    action, who = rng.choice(list(Action)), rng.choice((Who.PEERS, Who.SUPERNODES))
    event: dict[str, object] = {"at": at, "do": action, "who": who, "count": rng.choice((1, 1, 2))}
    match action:
        case Action.RESTART | Action.PARTITION | Action.SLEEP:
            event["lasts"] = rng.choice((0, 2, rng.randint(5, LONGEST_FAULT_S)))
        case Action.CHANGE_NAT:
            event["to"] = rng.choice(_NATS)
        case Action.DROP_STRANGERS:
            # Among so few peers, a smaller share could well spare all of them.
            event["drops"] = 1.0
        case Action.JUMP_CLOCK:
            event["by"] = rng.choice((-1, 1)) * rng.choice((30, 3600, 7 * 86400))
    return event


def _toml(header: str, table: dict[str, object]) -> str:
    lines = [
        f"{json.dumps(key) if ':' in key else key} = {json.dumps(value)}" for key, value in table.items()
    ]
    return "\n".join([header, *lines, ""])
