"""A simulation's results for people."""

import shlex
from collections import defaultdict
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

from overlay_agent.cli.common import format_table, safe_text
from peers.durations import format_duration
from sims.report.facts import NodeFacts, RunFacts
from sims.world.simulate import DECISIONS, REPORT, SUMMARY

NAMES_SHOWN = 3

_CLASSES = {
    "I": "to an open peer",
    "II": "to a cone",
    "III": "to a symmetric NAT",
    "IV": "symmetric, filtered by port",
    "udp-blocked": "always relayed",
}


def describe(run: RunFacts, out: Path) -> str:
    summary = run.summary
    heading = (
        f"{safe_text(run.name)}: {summary['peers']:,} peers for {format_duration(summary['virtual_s'])} of "
        f"virtual time, in {format_duration(summary['wall_s'])} (seed {summary['seed']})."
    )
    parts = [heading, _roles(run), _pairs(summary["pairs"]), _totals(summary), _next_steps(run, out)]
    return "\n\n".join(part for part in parts if part)


def _roles(run: RunFacts) -> str:
    by_nat: dict[str, list[NodeFacts]] = defaultdict(list)
    for node in run.nodes:
        if node.alive:
            by_nat[node.nat].append(node)
    rows = []
    for nat, nodes in by_nat.items():
        supernodes = [node.name for node in nodes if node.role == "supernode"]
        right = sum(node.verdict == "correct" for node in nodes)
        rows.append((nat, len(nodes), right, len(supernodes), _some(supernodes)))
    rows.sort(key=lambda row: (-row[3], -row[1], row[0]))
    return format_table(rows, ("True NAT", "Peers", "Found it", "Supernodes", "Who"))


def _some(names: Sequence[str]) -> str:
    more = len(names) - NAMES_SHOWN
    return ", ".join(names[:NAMES_SHOWN]) + (f" and {more:,} more" if more > 0 else "")


def _pairs(pairs: Mapping[str, Any]) -> str:
    rows = [(name, _CLASSES[name], counts) for name, counts in pairs["by_class"].items() if counts["tried"]]
    if not rows:
        return ""
    return format_table(
        [
            (name, meaning, counts["tried"], counts["feasible"], counts["direct"])
            for name, meaning, counts in (*rows, ("all", "", pairs))
        ],
        ("Class", "", "Pairs", "Feasible", "Direct"),
    )


def _totals(summary: Mapping[str, Any]) -> str:
    found, supernodes, messages, pairs = (
        summary[key] for key in ("classification", "supernodes", "messages", "pairs")
    )
    rows = [
        ("NATs", f"{found['correct']:,} correct, {found['wrong']:,} wrong, {found['unknown']:,} unknown"),
        ("Supernodes", f"{supernodes['count']:,}, of which {supernodes['unfit']:,} unfit"),
    ]
    if messages["sent"]:
        line = (
            f"{_share(messages['delivered'], messages['sent'])} delivered, {messages['duplicated']:,} twice"
        )
        median = "" if messages["median_ms"] is None else f"; median {messages['median_ms']:,.0f} ms"
        rows.append(("Messages", line + median))
    if pairs["feasible"]:
        line = f"{_share(pairs['feasible'] - pairs['missed'], pairs['feasible'])} feasible pairs"
        median = "" if pairs["median_s"] is None else f"; median {format_duration(pairs['median_s'])}"
        rows.append(("Direct", line + median))
    if summary["unjoined"]:
        rows.append(("Not joined", f"{summary['unjoined']:,} at the end"))
    if summary["broken"] is not None:
        rows.append(("Invariants", f"{len(summary['broken'])} broken" if summary["broken"] else "all hold"))
    return format_table(rows)


def _share(part: int, whole: int) -> str:
    # Rounded down, so that 100% means all.
    return f"{part:,} of {whole:,} ({part * 1000 // whole / 10:g}%)"


def _next_steps(run: RunFacts, out: Path) -> str:
    log = safe_text(shlex.quote(str(out / DECISIONS)))
    lines = [
        f"Wrote {SUMMARY}, {DECISIONS} and {REPORT} to {safe_text(out)}. To see why, try:",
        f"  overlay-agent log --file {log} --kind role --outcome supernode --limit 10",
    ]
    names = {node.id: node.name for node in run.nodes}
    # The pair that had the hardest time makes the best example.
    pair = max(run.pairs, key=lambda pair: pair.seconds_to_direct or 0, default=None)
    if pair:
        lines.append(f"  overlay-agent why {names[pair.receiver]} --file {log} --node {names[pair.sender]}")
    return "\n".join(lines)
