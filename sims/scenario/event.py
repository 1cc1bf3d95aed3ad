"""Something that a scenario makes happen at a set time."""

from enum import StrEnum

from attrs import field, frozen
from attrs.converters import optional

from overlay_agent.trust.credentials import UNDO_S
from peers.durations import Seconds
from planner.errors import InputError
from sims.network import nat_model
from sims.scenario.limits import (
    LATENCY,
    MAX_DURATION_S,
    MAX_FLOOD,
    MAX_PEERS,
    QUEUE,
    RATE,
    SHARE,
    TIME,
    between,
    folded,
)


class EventAction(StrEnum):
    KILL = "kill"
    STOP = "stop"
    RESTART = "restart"
    PARTITION = "partition"
    CHANGE_NAT = "change-nat"
    LOSE_TABLE = "lose-table"
    RENUMBER = "renumber"
    DROP_STRANGERS = "drop-strangers"
    SLEEP = "sleep"
    STALL = "stall"
    ADD_DELAY = "add-delay"
    JUMP_CLOCK = "jump-clock"
    CHANGE_LINE = "change-line"
    LIMIT_UDP = "limit-udp"
    UNPLUG = "unplug"
    CLONE = "clone"
    BACK_UP = "back-up"
    RESTORE = "restore"
    INVENT_VOTERS = "invent-voters"
    INVITE = "invite"
    REMOVE = "remove"
    SET_GROUPS = "set-groups"
    REPLACE = "replace"
    TURN_ROGUE = "turn-rogue"


# Those that only a closed overlay has.
CLOSED_ACTIONS = (
    EventAction.INVITE,
    EventAction.REMOVE,
    EventAction.SET_GROUPS,
    EventAction.REPLACE,
    EventAction.TURN_ROGUE,
)


class Who(StrEnum):
    """Besides these, `who` may name a group or a peer."""

    PEERS = "peers"
    SUPERNODES = "supernodes"
    CLIENTS = "clients"
    FOUNDER = "founder"


# The keys of which an action needs at least one, and those that it may have besides.
_NEEDS = {
    EventAction.CHANGE_NAT: ("to",),
    EventAction.DROP_STRANGERS: ("drops",),
    EventAction.SLEEP: ("lasts",),
    EventAction.STALL: ("lasts",),
    EventAction.ADD_DELAY: ("latency",),
    EventAction.JUMP_CLOCK: ("by",),
    EventAction.CHANGE_LINE: ("uplink", "downlink", "queue", "latency", "loss"),
    EventAction.LIMIT_UDP: ("rate", "size"),
    EventAction.SET_GROUPS: ("groups",),
}
_MAY_HAVE = {
    EventAction.RESTART: ("lasts",),
    EventAction.PARTITION: ("lasts",),
    EventAction.DROP_STRANGERS: ("lasts",),
    EventAction.CHANGE_LINE: ("lasts",),
    EventAction.ADD_DELAY: ("lasts",),
    EventAction.UNPLUG: ("lasts",),
    EventAction.LIMIT_UDP: ("lasts", "towards"),
    EventAction.RESTORE: ("lasts",),
    EventAction.INVITE: ("on",),
    EventAction.REMOVE: ("on", "keep_members", "undo"),
    EventAction.SET_GROUPS: ("on",),
    EventAction.REPLACE: ("on",),
    EventAction.TURN_ROGUE: ("flood",),
}
_DETAILS = tuple(dict.fromkeys(key for keys in (*_NEEDS.values(), *_MAY_HAVE.values()) for key in keys))


@frozen(kw_only=True)
class Event:
    """It happens to a `share` or a `count` of `who`; by default to one."""

    at: Seconds = field(validator=TIME)
    do: EventAction
    who: str = field(default=Who.PEERS, converter=folded)
    share: float | None = field(default=None, validator=SHARE)
    count: int | None = field(default=None, validator=between(1, MAX_PEERS))
    lasts: Seconds | None = field(default=None, validator=TIME)
    to: str | None = None
    drops: float | None = field(default=None, validator=SHARE)
    # Seconds; negative is backwards.
    by: float | None = field(default=None, validator=between(-MAX_DURATION_S, MAX_DURATION_S, " seconds"))
    uplink: float | None = field(default=None, validator=RATE)
    downlink: float | None = field(default=None, validator=RATE)
    queue: Seconds | None = field(default=None, validator=QUEUE)
    latency: Seconds | None = field(default=None, validator=LATENCY)
    loss: float | None = field(default=None, validator=SHARE)
    # The UDP that still passes: at this rate, in datagrams of up to this size, towards this peer or all.
    rate: float | None = field(default=None, validator=RATE)
    size: int | None = field(default=None, validator=between(0, 65535, " bytes"))
    towards: str | None = field(default=None, converter=optional(folded))
    # The peer on which the command is given.
    on: str | None = field(default=None, converter=optional(folded))
    groups: tuple[str, ...] | None = None
    keep_members: bool | None = None
    undo: Seconds | None = field(default=None, validator=between(0, UNDO_S, " seconds"))
    # How many statements a rogue admin signs in one burst.
    flood: int | None = field(default=None, validator=between(0, MAX_FLOOD))

    @property
    def details(self) -> dict[str, object]:
        return {key: getattr(self, key) for key in _DETAILS if getattr(self, key) is not None}

    def __attrs_post_init__(self) -> None:
        if self.share is not None and self.count is not None:
            raise ValueError("give an event a share or a count, not both")
        needs = _NEEDS.get(self.do, ())
        for key in self.details:
            if key not in (*needs, *_MAY_HAVE.get(self.do, ())):
                raise ValueError(f"`{key}` means nothing for the event {self.do}; remove it")
        if needs and not self.details.keys() & needs:
            raise ValueError(f"the event {self.do} needs the key {' or '.join(f'`{key}`' for key in needs)}")
        if self.to is not None:
            try:
                nat_model(self.to)
            except InputError as error:
                raise ValueError(f"to: {error}") from None
