"""`why` explains traffic that has left a path which still answers."""

import pytest

from sims.network import run_virtual
from sims.overlay import open_overlay
from tests.overlay_agent.link.pairs import Pour, is_relayed, pair
from tests.overlay_agent.log.logs import decision, write


async def detour(fault):
    async with open_overlay() as overlay:
        alice, bob = await pair(overlay, direct=True)
        overlay.internet.impair(alice.machine, bob.machine, **fault)
        Pour(alice, bob, 60_000)
        await overlay.until(lambda: is_relayed(alice, bob) and is_relayed(bob, alice))
        return list(overlay.decisions)


@pytest.mark.parametrize(
    ("fault", "told", "advised", "cause", "certainty"),
    [
        ({"mbit": 0.256}, "kB/s in a test, against", "limit on the rate", "throttled", "measured"),
        ({"max_bytes": 400}, "lost all the data", "drops large datagrams", "data-lost", "measured"),
    ],
)
def test_a_detour(cli, tmp_path, fault, told, advised, cause, certainty):
    log = write(tmp_path / "decisions.db", run_virtual(detour, fault), simulated=True)
    (why,) = cli("why", "bob", "--file", log, "--node", "alice", "--json").lines
    assert why["path"] == "relayed" and told in why["summary"] and "still open" in why["summary"]
    assert any("The path that traffic left delivered" in each for each in why["details"])
    assert advised in why["advice"][0]
    assert (why["cause"], why["certainty"]) == (cause, certainty)
    (why,) = cli("why", "alice", "--file", log, "--node", "bob", "--json").lines
    assert why["path"] == "relayed" and "The other end" in why["summary"]


@pytest.mark.parametrize(
    ("moved_for", "rate", "loss", "other_loss", "cause", "certainty"),
    [
        ("loss", 0, 1.0, 0.0, "data-lost", "measured"),
        ("loss", 0, 0.46, 0.0, "data-lost", "likely"),
        ("loss", 4639, 1.0, 0.0, "data-lost", "likely"),
        ("loss", 215, 1.0, 0.75, "data-lost", "likely"),
        ("rate", 24_000, 0.0, 0.0, "throttled", "measured"),
        ("rate", 24_000, 0.625, 0.0, "throttled", "likely"),
    ],
)
def test_loss_that_chance_or_a_full_line_could_explain_measures_nothing(
    cli, tmp_path, moved_for, rate, loss, other_loss, cause, certainty
):
    figures = {"left": {"bytes_per_s": rate, "loss": loss}, "taken": {"loss": other_loss}}
    row = decision("path", "relayed", peer="bob", instead_of="192.0.2.1:1", cause=moved_for, **figures)
    (why,) = cli("why", "bob", "--file", write(tmp_path / "decisions.db", [row]), "--json").lines
    assert (why["cause"], why["certainty"]) == (cause, certainty)
