"""How report.html holds up with 5,000 peers, against 100.

The large run is fifty copies of a real one under new ids, which gives the page as much to draw as a real
run would, in a fraction of the time. Times are CPU seconds; in the browser, those of the page's thread.
"""

import hashlib
import sys
import tempfile
import time
from itertools import pairwise
from pathlib import Path

from attrs import evolve

sys.path.insert(0, str(Path(__file__).parents[1]))

from overlay_agent.base.decisions import Decision, Kind
from overlay_agent.cli.common import format_table
from overlay_agent.log.query import Query
from overlay_agent.log.reader import LogReader
from overlay_agent.log.synchronous import SynchronousLog
from sims.report.facts import RunFacts
from sims.report.page import write_report
from sims.scenario.files import load_scenario
from sims.world.simulate import simulate
from tests.browser import open_browser, open_page

PEERS = 100
COPIES = (1, 50)


def multiply(run: RunFacts, log: Path, copies: int, new_log: Path) -> RunFacts:
    with LogReader([log]) as reader:
        rows = [(row, row.evidence) for row in reader.rows(Query())]
    nodes, pairs = [], []
    with SynchronousLog(new_log) as sink:
        for copy in range(copies):
            ids = {
                node.id: hashlib.sha256(f"{copy}{node.id}".encode()).hexdigest()[:32] for node in run.nodes
            }
            names = {node.id: f"peer-{copy * PEERS + number}" for number, node in enumerate(run.nodes)}
            nodes += [
                evolve(node, id=ids[node.id], name=names[node.id], homes=[ids[home] for home in node.homes])
                for node in run.nodes
            ]
            pairs += [
                evolve(pair, sender=ids[pair.sender], receiver=ids[pair.receiver]) for pair in run.pairs
            ]
            for row, evidence in rows:
                sink(
                    Decision(
                        time=row.time,
                        node=ids[row.node_id],
                        node_name=names[row.node_id],
                        kind=Kind(row.kind),
                        peer=ids.get(row.peer_id),
                        peer_name=names.get(row.peer_id),
                        outcome=row.outcome,
                        reason=row.reason,
                        evidence=evidence,
                    )
                )
    return evolve(run, nodes=nodes, pairs=pairs, messages=list(run.messages) * copies)


def in_browser(browser, path: Path) -> list[float]:
    """Seconds to load and draw it, to search it, and to pick out a node in the drawing."""
    sessions, marks = [], [0.0]

    def measure(page):
        sessions.append(page.context.new_cdp_session(page))
        sessions[0].send("Performance.enable", {"timeDomain": "threadTicks"})

    def mark():
        metrics = sessions[0].send("Performance.getMetrics")["metrics"]
        marks.append(next(each["value"] for each in metrics if each["name"] == "TaskDuration"))

    with open_page(browser, path, measure) as page:
        page.locator("#search").scroll_into_view_if_needed()
        mark()
        page.fill("#search", "peer-77")
        page.wait_for_selector("#node h3:text-is('peer-77')")
        mark()
        page.locator("#matches a").first.click()
        page.wait_for_selector("#overlay .legendtext:text-is('home')")
        mark()
    return [after - before for before, after in pairwise(marks)]


def main() -> None:
    with tempfile.TemporaryDirectory() as temporary:
        folder = Path(sys.argv[1] if sys.argv[1:] else temporary)
        run = simulate(load_scenario("home", {"peers": PEERS, "duration": "5m"}), folder)
        columns = []
        for copies in COPIES:
            log, page = folder / f"{copies}.db", folder / f"{copies}.html"
            facts = multiply(run, folder / "decisions.db", copies, log)
            began = time.process_time()
            write_report(page, facts, log)
            written = time.process_time() - began
            with open_browser() as browser:
                columns.append([page.stat().st_size / 1e6, written, *in_browser(browser, page)])
    names = ("file, MB", "write it, s", "load and draw, s", "search, s", "pick out a node, s")
    rows = [
        (name, f"{few:.2f}", f"{many:.2f}", f"{many / few:.1f}")
        for name, few, many in zip(names, *columns, strict=True)
    ]
    print(format_table(rows, ("", *(f"{PEERS * copies:,} peers" for copies in COPIES), "ratio")))


if __name__ == "__main__":
    main()
