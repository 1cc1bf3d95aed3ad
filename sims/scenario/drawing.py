"""What the scenarios that are drawn from a seed have in common: `faults`, its closed worlds, `one-fault`.

A change in the order or the number of draws gives every seed another world.
"""

from random import Random
from typing import Any

import tomli_w

from sims.scenario.event import EventAction

Table = dict[str, Any]

# What the one hub of an overlay may stand behind. Its own port is open or forwarded.
HUB_NATS = ("open", "firewall", "full-cone", "port-restricted-cone")


def scenario_text(seed: int, description: str, keys: Table) -> str:
    """As TOML, so that a failing case can be printed and then cut down by hand."""
    return tomli_w.dumps({"description": description, "seed": seed, **keys})


def event(at: int, action: EventAction, who: str, **details: object) -> Table:
    return {"at": at, "do": action.value, "who": str(who), **details}


def draw_weather(rng: Random) -> Table:
    """What the core does to the packets that cross it."""
    return {
        "loss": rng.choice((0, 0.02, 0.1)),
        "duplication": rng.choice((0, 0.05, 0.3)),
        "reordering": rng.choice((0, 0.05, 0.3)),
    }
