"""The rows say what happened: who left, which path is left, and when each reason began."""

from pathlib import Path

import pytest
import trio

import sims
from overlay_agent.apps.forwarding.spec import parse_forwards
from overlay_agent.base.decisions import Kind
from planner.address import Address
from sims.network import nat_model, run_virtual
from sims.overlay import open_overlay
from tests.inside import inside
from tests.overlay_agent.link.pairs import pair
from tests.overlay_agent.log.logs import read, write

CASES = Path(__file__).parents[2] / "cases"


def test_a_node_that_stops_leaves_its_homes(tmp_path):
    result = sims.simulate(CASES / "clean-stops.toml", out=tmp_path)
    ends = [row for row in read(tmp_path) if row.kind == Kind.HOME and row.outcome != "attached"]
    assert [(row.outcome, row.evidence["cause"]) for row in ends if row.evidence["cause"] != "promoted"] == [
        ("left", "stopped")
    ] * 10
    assert result.summary["clients"]["lost_homes"] == 0


@pytest.mark.parametrize(("asker", "other"), [("alice", "hub"), ("hub", "alice")])
@pytest.mark.parametrize("dies", [False, True])
def test_a_home_is_no_relay_between_itself_and_its_client(cli, tmp_path, asker, other, dies):
    async def live():
        async with open_overlay() as overlay:
            nodes = {"hub": await overlay.add("hub"), "alice": await overlay.add("alice", "port-restricted")}
            await nodes[asker].send(nodes[other], b"hello")
            if dies:
                await nodes[other].kill()
            await trio.sleep(40)
            return list(overlay.decisions)

    log = write(tmp_path / "decisions.db", run_virtual(live), simulated=True)
    (why,) = cli("why", other, "--file", log, "--node", asker, "--json").lines
    assert why["path"] == ("unreachable" if dies else "direct")
    assert ("no path" if dies else "directly") in why["summary"] and "relay" not in why["summary"]


def test_each_reason_for_a_role_has_its_own_time(cli, tmp_path):
    async def live():
        async with open_overlay() as overlay:
            await overlay.add_supernodes(3)
            alice = await overlay.add("alice", "port-restricted")
            await trio.sleep(100)
            changed_at = alice.node.host.clock.wall()
            alice.machine.router.change(nat_model("ps-random"))
            await overlay.until(lambda: "symmetric" in alice.decisions(Kind.ROLE)[-1].reason, 600)
            return alice.decisions(), changed_at

    decisions, changed_at = run_virtual(live)
    periods = cli("log", write(tmp_path / "decisions.db", decisions), "--timeline", "--json").lines
    assert {each["role"] for each in periods} == {"client"}
    before, after = (
        next(each for each in periods if nat in each["reason"]) for nat in ("port-restricted", "symmetric")
    )
    assert before["start"] < changed_at < after["start"]


def test_a_relay_is_given_by_its_id_and_via_is_only_ever_a_name():
    async def live():
        async with open_overlay() as overlay:
            await overlay.add_supernodes(8)
            members = [await overlay.add(f"m{number}", "ps-random") for number in range(8)]
            for other in members[1:]:
                await members[0].send(other, b"hello")
            rows = [row for row in overlay.decisions if (row.kind, row.outcome) == (Kind.PATH, "relayed")]
            return [row.evidence for row in rows], {each.id.hex(): each.name for each in overlay.members}

    rows, names = run_virtual(live)
    assert all(row["via"] in (names[row["via_id"]], None) for row in rows)
    assert {row["via"] is None for row in rows} == {True, False}


@pytest.mark.parametrize("to", ["bob", "nobody"])
def test_a_forward_that_fails_names_its_peer(to):
    async def live():
        async with open_overlay() as overlay:
            alice, bob = await pair(overlay, direct=True)
            await inside(alice).expose_and_forward((), parse_forwards([f"8080={to}:web"]))
            await alice.node.host.network.connect_tcp(Address("127.0.0.1", 8080))
            await overlay.until(lambda: alice.decisions(Kind.STREAM), 120)
            return alice.decisions(Kind.STREAM)[-1], bob.id.hex()

    row, bobs_id = run_virtual(live)
    assert (row.outcome, row.evidence["to"]) == ("forward-failed", to)
    assert row.peer == (bobs_id if to == "bob" else None)
