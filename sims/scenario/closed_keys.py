"""The checks of the keys and events that describe a closed overlay."""

from collections.abc import Iterator
from contextlib import contextmanager

from overlay_agent.apps.forwarding.spec import group_of, parse_listed
from overlay_agent.system.toml_table import TomlTable
from peers.trust.groups import group_names
from peers.wire.streams import service_name
from planner.errors import InputError
from planner.role import RoleSetting
from sims.scenario.consistency import PEER_NAME, check_peer_name
from sims.scenario.event import CLOSED_ACTIONS, Event, EventAction, Who
from sims.scenario.model import Group, Scenario

_GROUP_KEYS = ("admin", "guest", "member_of", "term", "named", "invited_by", "waits", "expose")
_NEEDS_CLOSED = "is for a closed overlay; put `closed = true` at the top of the file, or remove it."
# The simulator's own, by which it sees whether a member is in.
DOOR = "sim-door"


def check_closed(scenario: Scenario, table: TomlTable) -> None:
    """`table` is what it was read from, for the line of an error."""
    for group, place in zip(scenario.groups, table.tables("groups"), strict=True):
        for key in _GROUP_KEYS:
            if key in place and not scenario.closed:
                raise place.error(key, f"{key} {_NEEDS_CLOSED}")
        _check_terms(scenario, group, place)
        _check_services(scenario, group, place)
    for event, place in zip(scenario.events, table.tables("events"), strict=True):
        if event.do in CLOSED_ACTIONS and not scenario.closed:
            raise place.error("do", f"the event {event.do} {_NEEDS_CLOSED}")
        _check_event(scenario, event, place)


def _check_terms(scenario: Scenario, group: Group, place: TomlTable) -> None:
    with _blaming(place, "member_of"):
        group_names(group.member_of)
    founds = group is _group_of(scenario, Who.FOUNDER)
    for key in ("guest", "term"):
        if getattr(group, key) and group.admin:
            raise place.error(key, f"an admin is no guest, and has no term; remove `admin` or `{key}`.")
    for key in ("guest", "term", "waits", "member_of"):
        if getattr(group, key) and founds and group.count == 1:
            raise place.error(key, f"nobody invites the founder, so `{key}` means nothing for it; remove it.")
    if group.guest and group.policy.role is RoleSetting.SUPERNODE:
        raise place.error("guest", "a guest cannot be a supernode; remove `guest` or the role.")
    if group.invited_by is not None:
        if fault := check_peer_name(scenario, group.invited_by):
            raise place.error("invited_by", fault)
        if not (group.admin or _may_be_admin(scenario, group.invited_by)):
            raise place.error("invited_by", f"{group.invited_by} is no admin, so it cannot invite.")


def _check_services(scenario: Scenario, group: Group, place: TomlTable) -> None:
    services, names = place.table("expose"), {DOOR}
    for service, entries in group.expose.items():
        with _blaming(services, service):
            name, listed = service_name(service), parse_listed(entries) if entries else ()
        if name in names:
            raise services.error(service, f"there is a service called {name} already; choose another name.")
        names.add(name)
        for entry in listed:
            if not group_of(entry) and (fault := check_peer_name(scenario, entry)):
                raise services.error(service, f"{service}: {fault} Write a group as group:NAME.")


def _check_event(scenario: Scenario, event: Event, place: TomlTable) -> None:
    with _blaming(place, "groups"):
        group_names(event.groups or ())
    for key in ("keep_members", "undo"):
        if key in event.details and not _may_be_admin(scenario, event.who):
            raise place.error(key, f"`{key}` is for the removal of an admin, and {event.who} is none.")
    if event.do is EventAction.TURN_ROGUE and not _may_be_admin(scenario, event.who):
        raise place.error("who", f"only an admin can turn rogue; {event.who} is none, or not only admins.")
    if event.do in (EventAction.REMOVE, EventAction.REPLACE) and event.on == event.who.replace(
        Who.FOUNDER, "peer-0"
    ):
        raise place.error("on", f"a node cannot {event.do} itself; give the command on another peer.")
    if event.do is EventAction.INVITE and event.on and not _may_be_admin(scenario, event.on):
        invited = _group_of(scenario, event.who)
        if not (invited and invited.admin):
            raise place.error("on", f"{event.on} is no admin, so it can invite only admins.")


def _group_of(scenario: Scenario, who: str) -> Group | None:
    """The group of that name, or that of one of the first peers."""
    if not (found := PEER_NAME.fullmatch("peer-0" if who == Who.FOUNDER else who)):
        return next((each for each in scenario.all_groups if each.name == who), None)
    number = int(found[1])
    for group in scenario.all_groups:
        if (number := number - group.count) < 0:
            return group
    return None


def _may_be_admin(scenario: Scenario, who: str) -> bool:
    """A later peer may be one, since it is not yet known whose place it takes."""
    if (group := _group_of(scenario, who)) is None:
        return PEER_NAME.fullmatch(who) is not None
    is_founder_alone = group is _group_of(scenario, Who.FOUNDER) and group.count == 1
    return group.admin or is_founder_alone or who in (Who.FOUNDER, "peer-0")


@contextmanager
def _blaming(place: TomlTable, key: str) -> Iterator[None]:
    try:
        yield
    except InputError as error:
        raise place.error(key, f"{key}: {error}") from None
