"""The checks of a scenario that span several of its keys."""

import re

from overlay_agent.system.toml_table import TomlTable, suggestion
from sims.scenario import limits
from sims.scenario.event import EventAction, Who
from sims.scenario.model import Scenario

PEER_NAME = re.compile(r"peer-(0|[1-9][0-9]{0,8})")


def check_whole(scenario: Scenario, table: TomlTable) -> None:
    """`table` is what it was read from, for the line of an error."""
    if not 1 <= scenario.size <= limits.MAX_PEERS:
        raise table.error(
            "groups", f"a run has from 1 to {limits.MAX_PEERS:,} peers in all, not {scenario.size:,}."
        )
    if scenario.arrival_s >= scenario.duration:
        raise table.error("arrival", "arrival must be shorter than the duration.")
    if scenario.size + _leaving_per_minute(scenario) * scenario.duration / 60 > limits.MAX_ARRIVALS:
        raise table.error(
            "churn", f"churn would start over the limit of {limits.MAX_ARRIVALS:,} peers; shorten the run."
        )
    _check_traffic(scenario, table)
    _check_calls(scenario, table)
    _check_events(scenario, table)


def check_peer_name(scenario: Scenario, name: str) -> str | None:
    """What is wrong with it as the name of a peer. Newcomers take the further numbers."""
    found = PEER_NAME.fullmatch(name)
    replaced = sum(event.do is EventAction.REPLACE for event in scenario.events)
    if found and (int(found[1]) < scenario.size + replaced or _leaving_per_minute(scenario)):
        return None
    return f"no peer is called {name!r:.60}; they are peer-0 to peer-{scenario.size - 1}."


def _leaving_per_minute(scenario: Scenario) -> float:
    return sum(group.count * group.churn.per_minute for group in scenario.all_groups if not group.stays)


def _check_traffic(scenario: Scenario, table: TomlTable) -> None:
    start, stop = scenario.traffic_s
    if scenario.traffic.messages and not start <= stop <= scenario.duration:
        raise table.error(
            "traffic",
            f"traffic would start at {start:g} s and stop at {stop:g} s in a run of {scenario.duration:g} s; "
            "set its start and stop, or a longer duration.",
        )
    if scenario.size * scenario.traffic.messages > limits.MAX_MESSAGES:
        raise table.error(
            "traffic", f"traffic is over the limit of {limits.MAX_MESSAGES:,} messages in all; send fewer."
        )


def _check_calls(scenario: Scenario, table: TomlTable) -> None:
    calls, (start, stop) = scenario.calls, scenario.calls_s
    if calls is None or not calls.count:
        return
    sizes = {group.name: group.count for group in scenario.all_groups} | {Who.PEERS: scenario.size}
    if calls.who not in sizes:
        raise table.table("calls").error(
            "who", f"there is no group {calls.who!r:.60}; {suggestion(calls.who, sizes)}"
        )
    if sizes[calls.who] < 2:
        raise table.table("calls").error(
            "who", f"a call takes two peers, and {calls.who} has {sizes[calls.who]}."
        )
    if not scenario.arrival_s <= start < stop <= scenario.duration:
        raise table.error(
            "calls",
            f"calls would last from {start:g} s to {stop:g} s, but all peers are there only from "
            f"{scenario.arrival_s:g} s to {scenario.duration:g} s; shorten them, or make the run longer.",
        )
    if 2 * calls.count * (stop - start) / calls.gap_s > limits.MAX_CALL_DATAGRAMS:
        raise table.error(
            "calls", f"calls are over the limit of {limits.MAX_CALL_DATAGRAMS:,} datagrams; make fewer."
        )


def _check_events(scenario: Scenario, table: TomlTable) -> None:
    if len(scenario.events) > limits.MAX_EVENTS:
        raise table.error("events", f"events are over the limit of {limits.MAX_EVENTS:,}.")
    known = dict.fromkeys(map(str, (*Who, *(group.name for group in scenario.all_groups))))
    for event, place in zip(scenario.events, table.tables("events"), strict=True):
        if event.at >= scenario.duration:
            raise place.error(
                None,
                f"one of the events ({event.do} at {event.at:g} s) is after the run's end at "
                f"{scenario.duration:g} s; move it, or make the run longer.",
            )
        if event.who not in known and (fault := check_peer_name(scenario, event.who)):
            unknown = f"who: there is no group or peer {event.who!r:.60}; {suggestion(event.who, known)}"
            raise place.error("who", fault if event.who.startswith("peer-") else unknown)
        for key, name in (("towards", event.towards), ("on", event.on)):
            if name is not None and (fault := check_peer_name(scenario, name)):
                raise place.error(key, fault)
        if event.do is EventAction.RESTORE and not any(
            each.do is EventAction.BACK_UP and each.at <= event.at for each in scenario.events
        ):
            raise place.error("do", "there is nothing to restore yet; put a back-up event before this one.")
