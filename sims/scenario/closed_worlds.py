"""The closed worlds of the fault search: commands, faults and a stolen admin, all drawn from the seed."""

from random import Random

from sims.scenario.drawing import HUB_NATS, Table, draw_weather, scenario_text
from sims.scenario.event import EventAction, Who
from sims.scenario.faults import ACTIONS, LINES, NATS, draw_details, draw_lags

# The last stretch is calm, so that whoever is still out at the end is out for good.
EVENTS_S = (30, 180)
DURATION_S = 540
ROGUE_SHARE = 0.8
FLOOD_SHARE = 0.1
_GROUPS = ("ops", "dev", "lab")
# After these a peer may never be found again. A world needs its hubs and the owner's node to be judged.
_FOR_GOOD = (
    EventAction.KILL,
    EventAction.STOP,
    EventAction.CHANGE_NAT,
    EventAction.RENUMBER,
    EventAction.DROP_STRANGERS,
)
_FOUNDER, _SECOND, _LAPTOP = "peer-0", "peer-1", "peer-2"
_ADMINS = (_FOUNDER, _SECOND)


def is_closed(seed: int) -> bool:
    """Whether `faults` draws a closed world: the seeds that end in 4 or 9."""
    return seed % 5 == 4


def closed_world_text(seed: int) -> str:
    rng = Random(f"closed faults {seed}")
    line, latency = rng.choice(LINES)
    two_hubs = rng.random() < 0.5
    plain = [f"peer-{3 + number}" for number in range(rng.randint(3, 5))]
    groups: list[Table] = [
        {"name": "hub", "nat": rng.choice(HUB_NATS)},
        {"name": "second", "nat": "open" if two_hubs else rng.choice(NATS), "admin": True},
        {"name": "laptop", "nat": rng.choice(NATS), "member_of": ["ops"], "invited_by": rng.choice(_ADMINS)},
        *(_member(each, rng) for each in plain),
    ]
    groups[-1]["waits"] = True
    for group in rng.sample(groups[:-1], 2):
        listed = [f"group:{rng.choice(_GROUPS)}", *rng.sample([*_ADMINS, *plain], 2)]
        group["expose"] = {"ssh": listed, "wiki": []}
    events: list[Table] = [{"do": "invite", "who": plain[-1], "on": rng.choice(_ADMINS)}]
    events += [_command(plain, rng) for _ in range(rng.randint(2, 6))]
    events += [_fault(plain, rng) for _ in range(rng.randint(2, 5))]
    events = [{"at": rng.randint(*EVENTS_S), **each} for each in events]
    for _ in range(rng.choice((0, 1, 1, 2))):
        events += _restoring(rng.choice([*_ADMINS, *_ADMINS, _LAPTOP, *plain]), rng)
    if rng.random() < ROGUE_SHARE:
        events += _theft(plain, two_hubs, rng)
    data = {
        "closed": True,
        "invariants": True,
        "duration": DURATION_S,
        "arrival": 15,
        "latency": [0.002, latency],
        **draw_weather(rng),
        "sites": {"lifetime": [15, 120], "stacked": 0.2, "ipv6": rng.choice((0, 0.5)), **line},
        "traffic": {"messages": 2, "start": 20, "stop": 240},
        "groups": groups,
        "events": sorted(events, key=lambda each: each["at"]) + draw_lags(seed),
    }
    description = "A closed overlay under faults drawn from the seed, checked against the invariants."
    return scenario_text(seed, description, data)


def _some_groups(rng: Random) -> list[str]:
    return rng.sample(_GROUPS, rng.randint(0, 2))


def _member(peer: str, rng: Random) -> Table:
    group = {
        "name": peer.replace("peer", "member"),
        "nat": "open" if rng.random() < 0.25 else rng.choice(NATS),
        "member_of": _some_groups(rng),
        "guest": rng.random() < 0.25,
        "named": rng.random() < 0.8,
        "invited_by": rng.choice(_ADMINS),
    }
    return group | ({"term": rng.choice((60, 150, 86400, 86400))} if rng.random() < 0.35 else {})


def _command(plain: list[str], rng: Random) -> Table:
    action = rng.choice(("remove", "set-groups", "set-groups", "invite"))
    event: Table = {"do": action, "who": rng.choice(plain), "on": rng.choice(_ADMINS)}
    if action == "set-groups":
        event |= {"groups": _some_groups(rng), "who": rng.choice([*plain, *plain, _LAPTOP, *_ADMINS])}
    return event


def _fault(plain: list[str], rng: Random) -> Table:
    more = (EventAction.JUMP_CLOCK, EventAction.PARTITION, EventAction.INVENT_VOTERS)
    action = rng.choice((*ACTIONS, *more, *more))
    whom: Table = {"who": rng.choice((Who.PEERS, Who.SUPERNODES)).value, "count": rng.choice((1, 1, 2))}
    if action in _FOR_GOOD:
        whom = {"who": rng.choice(plain)}
    elif action is EventAction.INVENT_VOTERS:
        whom = {"who": Who.SUPERNODES.value}
    return {"do": action.value, **whom, **draw_details(action, rng)}


def _restoring(peer: str, rng: Random) -> list[Table]:
    made, used = sorted(rng.sample(range(10, EVENTS_S[1]), 2))
    return [
        {"at": made, "do": "back-up", "who": peer},
        {"at": used, "do": "restore", "who": peer, "lasts": rng.choice((0, 2, 30))},
    ]


def _theft(plain: list[str], two_hubs: bool, rng: Random) -> list[Table]:
    rogue, honest = rng.sample(_ADMINS, 2)
    stolen = rng.randint(60, 150)
    found = stolen + rng.choice((2, 10, 30, 60))
    on, keep_members = rng.choice((_LAPTOP, honest)), rng.random() < 0.6
    events: list[Table] = [
        {"at": stolen, "do": "turn-rogue", "who": rogue},
        {"at": found, "do": "remove", "who": rogue, "on": on, "keep_members": keep_members},
    ]
    if rng.random() < FLOOD_SHARE:
        events[0]["flood"] = rng.randint(2002, 2500)
    if rogue == _FOUNDER and (not two_hubs or rng.random() < 0.3):
        events.append({"at": found + rng.choice((0, 10, 40)), "do": "replace", "who": rogue, "on": on})
    if not keep_members:
        events += [{"at": found + 60, "do": "invite", "who": each} for each in (_LAPTOP, rng.choice(plain))]
    return events
