"""Events happen in order, to those whom they name, in a world that the policy does not change."""

from random import Random
from statistics import fmean, median

import pytest
import trio

import sims
from overlay_agent.log.query import Query
from overlay_agent.log.reader import LogReader
from overlay_agent.log.timeline import role_periods
from sims.network import EPOCH, run_virtual
from sims.scenario.files import load_scenario
from sims.world.sessions import SessionLengths
from sims.world.simulate import open_world
from tests.sims.worlds import hub_and


def lives(result, node):
    rows = result.sql("SELECT outcome, time FROM decisions WHERE node = ? AND kind = 'node'", [node])
    return [
        (row["outcome"], round(row["time"] - EPOCH))
        for row in rows
        if row["outcome"] in ("started", "stopped")
    ]


@pytest.mark.parametrize(
    ("events", "life"),
    [
        ([{"do": "restart"}, {"do": "restart"}], [("stopped", 15), ("started", 15)] * 2),
        ([{"do": "restart", "lasts": 5}, {"do": "restart", "lasts": 2}], [("stopped", 15), ("started", 20)]),
        ([{"do": "restart"}, {"do": "kill"}], [("stopped", 15), ("started", 15), ("stopped", 15)]),
        ([{"do": "restart", "lasts": 5}, {"do": "stop", "at": 17}], [("stopped", 15)]),
        ([{"do": "kill"}, {"do": "restart"}], [("stopped", 15)]),
        (
            [{"do": "sleep", "lasts": 5}, {"do": "sleep", "lasts": 5}, {"do": "kill", "at": 22}],
            [("stopped", 27)],
        ),
        ([{"do": "stall", "lasts": 9}, {"do": "restart", "at": 17}], [("stopped", 17), ("started", 17)]),
        ([{"do": "stall", "lasts": 9}, {"do": "stop", "at": 17}], [("stopped", 24)]),
    ],
)
def test_events_for_one_peer_happen_in_order(events, life):
    events = [{"at": 15, "who": "peer-1"} | event for event in events]
    result = sims.simulate(hub_and(2, events=events, duration=30, invariants=True))
    assert lives(result, "peer-1") == [("started", 1), *life] and result.summary["broken"] == []


@pytest.mark.parametrize(
    ("event", "least_ms"),
    [({"do": "stall", "lasts": 14}, 2000), ({"do": "add-delay", "latency": "300ms"}, 300)],
)
def test_a_stall_or_a_delay_makes_messages_late_and_loses_none(event, least_ms):
    events = [{"at": 9, "who": "members", "share": 1} | event]
    usual, late = (sims.simulate(hub_and(2, events=each)).summary["messages"] for each in ([], events))
    assert late["delivered_share"] == 1 and late["median_ms"] > least_ms > usual["median_ms"]


def test_a_killed_supernode_ends_there_and_the_views_say_whom_each_event_hit(tmp_path):
    events = [
        {"at": 20, "do": "restart", "who": "supernodes"},
        {"at": 20, "do": "kill", "who": "supernodes"},
        {"at": 21, "do": "renumber", "who": "members", "share": 1},
        {"at": 22, "do": "stop", "who": "founder"},
    ]
    result = sims.simulate(hub_and(2, events=events, duration=25), out=tmp_path)
    hits = [(row["event"], row["at_s"], row["node"]) for row in result.events]
    assert sorted(hits, key=str) == [
        (0, 20, "peer-0"),
        (1, 20, "peer-0"),
        (2, 21, "peer-1"),
        (2, 21, "peer-2"),
        (3, 22, None),
    ]
    assert [row["ended"] for row in result.true_nodes] == [EPOCH + 20, None, None]
    with LogReader([tmp_path]) as log:
        periods = role_periods(log.rows(Query(kinds=("role", "node"), nodes=log.find("peer-0"))))
    assert periods[-1].role == "stopped" and periods[-1].start == EPOCH + 20


def test_changes_of_a_line_may_overlap_and_each_ends_by_itself():
    change = {"do": "change-line", "who": "peer-1"}
    events = [change | {"at": 4, "uplink": 2, "lasts": 4}, change | {"at": 6, "uplink": 3, "lasts": 4}]
    events.append({"at": 4, "do": "limit-udp", "who": "peer-1", "towards": "peer-0", "size": 400, "lasts": 4})

    async def main():
        scenario = load_scenario(hub_and(1, members={"uplink": 10}, events=events))
        async with open_world(scenario) as world, trio.open_nursery() as nursery:
            nursery.start_soon(world.run)
            seen = []
            for second in (3, 5, 7, 9, 11):
                await trio.sleep_until(second)
                seen.append(
                    (
                        world.overlay.members[1].machine.router.link.uplink,
                        len(world.overlay.internet.lines.impairments),
                    )
                )
            nursery.cancel_scope.cancel()
            return seen

    assert run_virtual(main) == [(10, 0), (2, 1), (3, 1), (3, 0), (10, 0)]


def test_one_seed_gives_the_same_world_under_two_policies():
    events = [
        {"at": 15, "do": "restart", "count": 2},
        {"at": 25, "do": "lose-table", "who": "members", "share": 0.5},
    ]
    data = hub_and(6, "mobile", loss=0.05, churn={"per_minute": 1}, events=events, duration=40)
    one, other = (sims.simulate(data, set=keys) for keys in ({}, {"policy.traversal.max_method": "relay"}))
    world = "SELECT node, node_id, nat, lifetime_s, latency_ms, started, ended FROM true_nodes"
    assert one.sql(world) == other.sql(world) and one.events == other.events and len(one.events) > 5
    assert one.summary["digest"] != other.summary["digest"]


@pytest.mark.parametrize(("shape", "median_s"), [(1, 416), (0.5, 144)])
def test_a_heavy_tail_keeps_the_rate_of_churn_and_shortens_most_sessions(shape, median_s):
    [group] = load_scenario({"churn": {"per_minute": 0.1, "shape": shape}}).all_groups
    sessions = SessionLengths(group, Random(1))
    lengths = [sessions.length_s() for _ in range(20_000)]
    assert (fmean(lengths), median(lengths)) == pytest.approx((600, median_s), rel=0.05)
    # Of those who are there at the start, about a hundredth leave in the first six seconds.
    assert sum(sessions.remainder_s() < 6 for _ in range(20_000)) == pytest.approx(200, rel=0.25)
