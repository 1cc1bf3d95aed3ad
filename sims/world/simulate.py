"""From a scenario to its results, and to the files that hold them."""

import gc
import json
import sqlite3
import time
from collections.abc import AsyncIterator, Iterator, Sequence
from contextlib import asynccontextmanager, contextmanager
from pathlib import Path

from attrs import evolve, frozen

from overlay_agent.base.decisions import DecisionSink
from overlay_agent.base.errors import InputError, OverlayError
from overlay_agent.base.tasks import open_background
from overlay_agent.log.synchronous import SynchronousLog
from overlay_agent.system.role_policy import PolicyFile, as_policy, read_role_policy
from planner.role import PolicyFunction
from planner.role.policy import BUILT_IN
from sims.network import Conditions, run_virtual
from sims.overlay import SimulatedPeer, open_overlay
from sims.report.facts import RunFacts
from sims.report.page import write_report
from sims.scenario.consistency import check_peer_name
from sims.scenario.export import to_toml
from sims.scenario.files import SAVED_SCENARIO
from sims.scenario.limits import folded
from sims.scenario.model import Scenario
from sims.world.folder import cannot_write, claim
from sims.world.recovery import flow_rate
from sims.world.score import score
from sims.world.trace_files import write_jsonl, write_pcap
from sims.world.views import TruthViews, add_views, truth_views
from sims.world.world import Progress, World

SUMMARY, DECISIONS, REPORT = "summary.json", "decisions.db", "report.html"
TRACE, PCAP = "trace.jsonl", "trace.pcap"
# Python's default of 700 has the collector walk every node's live objects over and over.
ALLOCATIONS_PER_COLLECTION = 2_000_000

# A function, a loaded file, or the text of the flag.
GivenPolicy = PolicyFunction | PolicyFile | str | None


@frozen
class _Job:
    scenario: Scenario
    progress: Progress | None
    policy_name: str
    policy: PolicyFunction | None
    traced: tuple[str, str] | None


@asynccontextmanager
async def open_world(
    scenario: Scenario, sinks: Sequence[DecisionSink] = (), role_policy: PolicyFunction | None = None
) -> AsyncIterator[World]:
    conditions = Conditions(
        loss=scenario.loss, duplication=scenario.duplication, reordering=scenario.reordering
    )
    async with open_overlay(
        scenario.seed, conditions, keep_decisions=False, role_policy=role_policy
    ) as overlay:
        overlay.sinks.extend(sinks)
        yield World(scenario, overlay)


def simulate(
    scenario: Scenario,
    out: Path | None = None,
    progress: Progress | None = None,
    *,
    role_policy: GivenPolicy = None,
    trace: Sequence[str] | None = None,
    report: bool = True,
) -> RunFacts:
    """Runs it on this thread. `progress` is called with the share that is done."""
    job = _Job(scenario, progress, *_named(role_policy), None if trace is None else _traced(scenario, trace))
    if out is None:
        return run_virtual(_run, job, None, seed=scenario.seed)[0]
    with claim(out), rare_collections():
        try:
            # An interrupted run must not leave its log beside an earlier run's results.
            for name in (SUMMARY, REPORT, TRACE, PCAP):
                (out / name).unlink(missing_ok=True)
            (out / SAVED_SCENARIO).write_text(_saved_text(job), encoding="utf-8", errors="replace")
        except OSError as error:
            raise InputError(cannot_write(out, error)) from None
        with SynchronousLog(out / DECISIONS) as log:
            facts, views = run_virtual(_run, job, log, seed=scenario.seed)
        assert views is not None
        try:
            add_views(out / DECISIONS, views)
            (out / SUMMARY).write_text(json.dumps(facts.summary, indent=2) + "\n", encoding="utf-8")
            if job.traced:
                write_jsonl(out / TRACE, facts.trace)
                write_pcap(out / PCAP, facts.trace)
            if report:
                # The nodes are in cycles, and would keep their memory while the page takes more.
                gc.collect()
                write_report(out / REPORT, facts, out / DECISIONS)
        except (OSError, sqlite3.Error) as error:
            raise OverlayError(cannot_write(out, error)) from None
    return facts


async def _run(job: _Job, log: DecisionSink | None) -> tuple[RunFacts, TruthViews | None]:
    began = time.perf_counter()
    with rare_collections():
        async with open_world(job.scenario, [log] if log else [], job.policy) as world:
            internet = world.overlay.internet

            def follow(member: SimulatedPeer) -> None:
                if member.name in (job.traced or ()):
                    internet.follow(member.name, member.machine)

            world.roster.arriving.connect(follow)
            await world.run(job.progress)
            # What the nodes say and send as they are torn down is no part of the run.
            world.overlay.sinks.clear()
            trace, internet.trace = internet.trace, None
            facts = score(world, time.perf_counter() - began, job.policy_name)
            if job.traced:
                packets, left_out = (trace.packets, trace.left_out) if trace else ([], 0)
                counts = {"peers": list(job.traced), "packets": len(packets), "left_out": left_out}
                facts = evolve(
                    facts, traced=job.traced, trace=packets, summary={**facts.summary, "trace": counts}
                )
            views = truth_views(world, facts) if log else None
            # Cancelling the tasks of all nodes at once would raise the run's peak of memory.
            for member in world.overlay.running:
                await member.kill()
        if breaches := await _slow_flow(world, job.policy):
            facts = evolve(facts, summary={**facts.summary, "broken": facts.summary["broken"] + breaches})
        return facts, views


async def _slow_flow(world: World, policy: PolicyFunction | None) -> list[str]:
    """The breach, if the test flow got too little beside a second run that is spared the faults."""
    recovery = world.recovery
    if recovery is None or recovery.doubted is None:
        return []
    async with (
        open_world(recovery.spared(world.events.happenings), (), policy) as spared,
        open_background() as nursery,
    ):
        nursery.start_soon(spared.run)
        return list(recovery.compare(await flow_rate(spared.overlay, recovery.doubted)))


def _named(policy: GivenPolicy) -> tuple[str, PolicyFunction | None]:
    if isinstance(policy, str):
        policy = read_role_policy(policy)
    if isinstance(policy, PolicyFile):
        return policy.name, policy.load()
    return BUILT_IN if policy is None else getattr(policy, "__name__", type(policy).__name__), as_policy(
        policy
    )


def _traced(scenario: Scenario, typed: Sequence[str]) -> tuple[str, str]:
    """A number alone stands for the peer of that number."""
    names = [f"peer-{name}" if name.isdecimal() else name for name in map(folded, typed)]
    if len(names) != 2 or names[0] == names[1]:
        raise InputError("A trace takes two different peers, as in peer-3,peer-7.")
    for name in names:
        if fault := check_peer_name(scenario, name):
            raise InputError(f"Cannot trace: {fault}")
    return names[0], names[1]


def _saved_text(job: _Job) -> str:
    notes = "# The whole scenario of this result. Give it to `overlay-agent sim` to repeat the run.\n"
    if job.policy is not None:
        notes += f"# It ran with --role-policy {job.policy_name!r}, which no file can load.\n"
    return notes + to_toml(job.scenario)


@contextmanager
def rare_collections() -> Iterator[None]:
    before = gc.get_threshold()
    gc.set_threshold(ALLOCATIONS_PER_COLLECTION, *before[1:])
    try:
        yield
    finally:
        gc.set_threshold(*before)
