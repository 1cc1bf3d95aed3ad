"""`why` explains traffic that has left a path which still answers."""

import pytest
from attrs import evolve

from sims.network import run_virtual
from sims.overlay import open_overlay
from tests.overlay_agent.link.pairs import Pour, is_relayed, pair
from tests.overlay_agent.system.decision_log.logs import write


async def detour(fault):
    async with open_overlay() as overlay:
        alice, bob = await pair(overlay, direct=True)
        overlay.internet.impair(alice.machine, bob.machine, **fault)
        Pour(alice, bob, 60_000)
        await overlay.until(lambda: is_relayed(alice, bob) and is_relayed(bob, alice))
        return list(overlay.decisions)


@pytest.mark.parametrize(
    ("fault", "told", "advised"),
    [
        ({"mbit": 0.256}, "kB/s in a test, against", "limit on the rate"),
        ({"max_bytes": 400}, "lost all the data", "drops large datagrams"),
    ],
)
def test_a_detour(cli, tmp_path, fault, told, advised):
    log = write(tmp_path / "decisions.db", run_virtual(detour, fault), simulated=True)
    (why,) = cli("why", "bob", "--file", log, "--node", "alice", "--json").lines
    assert why["path"] == "relayed" and told in why["summary"] and "still open" in why["summary"]
    assert any("The way that traffic left delivered" in each for each in why["details"])
    assert advised in why["advice"][0]
    (why,) = cli("why", "alice", "--file", log, "--node", "bob", "--json").lines
    assert why["path"] == "relayed" and "The other end" in why["summary"]


@pytest.mark.parametrize(("loss", "certainty"), [(1.0, "measured"), (0.46, "likely")])
def test_some_loss_may_be_only_a_full_line(cli, tmp_path, loss, certainty):
    rows = [
        evolve(row, evidence={**row.evidence, "left": {"bytes_per_s": 0, "loss": loss}})
        if row.evidence.get("cause") == "loss"
        else row
        for row in run_virtual(detour, {"max_bytes": 400})
    ]
    log = write(tmp_path / "decisions.db", rows, simulated=True)
    (why,) = cli("why", "bob", "--file", log, "--node", "alice", "--json").lines
    assert (why["cause"], why["certainty"]) == ("data-lost", certainty)


@pytest.mark.parametrize(
    ("rate", "loss", "certainty"),
    [(32_000, 0.75, "measured"), (8000, 0, "measured"), (10_629, 0.75, "likely")],
)
def test_a_few_lost_packets_do_not_measure_a_limit_on_the_rate(cli, tmp_path, rate, loss, certainty):
    rows = [
        evolve(row, evidence={**row.evidence, "left": {"bytes_per_s": rate, "loss": loss}})
        if row.evidence.get("cause") == "rate"
        else row
        for row in run_virtual(detour, {"mbit": 0.256})
    ]
    log = write(tmp_path / "decisions.db", rows, simulated=True)
    (why,) = cli("why", "bob", "--file", log, "--node", "alice", "--json").lines
    assert (why["cause"], why["certainty"]) == ("throttled", certainty)
