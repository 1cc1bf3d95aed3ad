"""`why` on the log of real nodes behind virtual NATs."""

import pytest
import trio
from attrs import evolve

from overlay_agent.base.errors import OverlayError
from overlay_agent.log.reader import LogReader
from overlay_agent.log.store import SMALLEST_MAX_BYTES
from overlay_agent.log.why.history import History
from overlay_agent.log.why.path import explain_path
from overlay_agent.log.why.role import explain_role
from planner.role import RoleSetting
from sims.network import CARRIER_LAN, PortMappingGateway, nat_model, run_virtual
from sims.overlay import open_overlay
from tests.overlay_agent.log.logs import decision, id_of, write


async def live():
    async with open_overlay(seed=1) as overlay:
        net = overlay.internet
        await overlay.add_supernodes(3)
        inner = net.add_router("ps-random", lan=CARRIER_LAN).add_router("port-restricted")
        mapping_router = net.add_router("ps-random")
        for router in (inner, mapping_router):
            PortMappingGateway(router)
        nodes = {
            name: await overlay.add(name, nat, **settings)
            for name, nat, settings in [
                ("home", "port-restricted", {}),
                ("stepper", "ps-seq2", {}),
                ("random", "ps-random", {}),
                ("office", "udp-blocked", {}),
                ("six", net.machine("ps-random", ipv6=True), {}),
                ("six2", net.machine("ps-random", ipv6=True), {}),
                ("mapped", mapping_router.add_machine(), {"port_mapping": True}),
                ("double", inner.add_machine(), {"port_mapping": True}),
                ("shy", None, {"role": RoleSetting.CLIENT}),
                ("cone", "full-cone", {}),
                ("gone", "port-restricted", {}),
            ]
        }
        # IPv6 is tested against supernodes that have it.
        for name in ("public6", "public6b"):
            await overlay.add(name, net.machine(ipv6=True))
        await trio.sleep(60)
        for pair in (
            "home stepper",
            "random stepper",
            "office home",
            "six six2",
            "double random",
            "gone home",
        ):
            sender, receiver = (nodes[name] for name in pair.split())
            await sender.send(receiver, b"hello")
        await trio.sleep(10)
        nodes["cone"].machine.router.change(nat_model("port-restricted"))
        await nodes["gone"].stop()
        with pytest.raises(OverlayError):
            await nodes["home"].send(nodes["gone"], b"anyone?")
        await overlay.until(lambda: nodes["cone"].role == "client", 300)
        return list(overlay.decisions)


@pytest.fixture(scope="module")
def decisions():
    return run_virtual(live, seed=1)


@pytest.fixture(scope="module")
def log(decisions, tmp_path_factory):
    return write(tmp_path_factory.mktemp("why") / "decisions.db", decisions, simulated=True)


@pytest.mark.parametrize(
    ("node", "peer", "path", "told", "advised"),
    [
        (
            "home",
            "stepper",
            "direct",
            ["port-restricted-cone", "steps of +2", "class IV", "prediction"],
            None,
        ),
        ("random", "stepper", "relayed", ["through the relay", "at random", "No punch"], "--port-mapping"),
        ("office", "home", "relayed", ["office cannot use UDP", "over TCP"], "Allow UDP"),
        ("home", "office", "relayed", ["office cannot use UDP"], "UDP"),
        ("six", "six2", "direct", ["over IPv6", "On IPv6, six2", "class IV"], None),
        ("double", "random", "relayed", ["another NAT further out"], "on every NAT"),
        ("gone", "home", "direct", ["gone reached home directly", "gone stopped at"], None),
        ("home", "gone", "unreachable", ["could not reach gone"], "gone is running"),
    ],
)
def test_why_peer(cli, log, node, peer, path, told, advised):
    (why,) = cli("why", peer, "--file", log, "--node", node, "--json").lines
    assert why["path"] == path
    text = cli("why", peer, "--file", log, "--node", node).out
    assert [each for each in [*told, why["summary"], *why["details"]] if each not in text] == [], text
    assert advised in " ".join(why["advice"]) if advised else why["advice"] == []


@pytest.mark.parametrize(
    ("node", "role", "told"),
    [
        ("public6", "supernode", ["open to the Internet", "The threshold is 75%", "--role client"]),
        ("home", "client", ["port-restricted-cone", "its homes", "Run home with --port-mapping"]),
        ("office", "client", ["UDP is blocked", "Allow UDP"]),
        ("mapped", "supernode", ["Port mapping is on", "reached the mapped address"]),
        ("double", "client", ["another NAT further out", "on every NAT"]),
        ("shy", "client", ["--role auto"]),
        ("cone", "client", [": candidate for", ": supernode for", ": client."]),
    ],
)
def test_why_role(cli, log, node, role, told):
    assert cli("why", "role", "--file", log, "--node", node, "--json").lines[0]["role"] == role
    text = cli("why", "role", "--file", log, "--node", node).out
    assert [each for each in told if each not in text] == [], text


def test_pruning_changes_no_explanation(cli, decisions, tmp_path):
    own = [each for each in decisions if each.node_name == "random"]
    noise = evolve(decision("stream", "refused", "x" * 500, "pest"), node=own[0].node, node_name="random")
    whole = write(tmp_path / "whole.db", own)
    pruned = write(tmp_path / "pruned.db", own + [noise] * 6_000, SMALLEST_MAX_BYTES)
    assert len(cli("log", pruned, "--json").lines) < 2_000
    for subject in ("role", "stepper"):
        assert cli("why", subject, "--file", pruned, "--json").lines == (
            cli("why", subject, "--file", whole, "--json").lines
        )


@pytest.mark.parametrize(
    ("arguments", "status", "told"),
    [
        ("role", 2, "choose one with --node"),
        ("steper --node home", 1, "did you mean 'stepper'"),
        ("six --node home", 1, "overlay-agent ping six"),
        ("home --node home", 2, "this node itself"),
    ],
)
def test_what_cannot_be_explained_says_what_to_do(cli, log, arguments, status, told):
    ran = cli("why", *arguments.split(), "--file", log)
    assert (ran.status, ran.out) == (status, "")
    assert told in ran.err


def test_a_failed_measurement_shows_the_rate_that_decided(cli, tmp_path):
    evidence = {"attempts": 20, "successes": 6, "rate": 0.3, "low": 0.15, "high": 0.52, "threshold": 0.75}
    write(tmp_path / "decisions.db", [decision("role", "client", retry_s=600, **evidence)])
    text = cli("why", "role", "--state", tmp_path).out
    for told in ("6 of 20", "30% (95% interval: 15% to 52%)", "waits 10 min", "lower roles.threshold"):
        assert told in text


def test_a_restart_is_not_taken_for_the_present_and_names_stay_text(cli, tmp_path):
    name = "b\x1b]0;owned\x07"
    rows = [decision("path", "direct", peer=name, address="192.0.2.1:1"), decision("node", "started", at=60)]
    text = cli("why", id_of(name)[:8], "--file", write(tmp_path / "a.db", rows)).out
    assert text.startswith("alice reached b\\x1b]0;owned\\x07 directly")
    assert "alice was restarted at 2026-03-01 13:01:00." in text


def why_stepper(cli, path, rows):
    (why,) = cli("why", "stepper", "--file", write(path, rows), "--json").lines
    return why["cause"], why["certainty"]


def test_the_logged_cause_is_given_and_an_older_row_gets_the_same(cli, decisions, tmp_path):
    own = [each for each in decisions if each.node_name == "random"]
    given_up = [each for each in own if (each.kind, each.peer_name) == ("traversal", "stepper")][-1]
    diagnosis = ("cause", "certainty", "other_causes", "settled_by")
    logged = tuple(given_up.evidence[key] for key in diagnosis[:2])
    older = {key: value for key, value in given_up.evidence.items() if key not in diagnosis}
    other = older | {"cause": "no-hairpin", "certainty": "likely"}
    assert logged == ("nats-out-of-reach", "measured")
    for name, evidence, said in (("older", older, logged), ("other", other, ("no-hairpin", "likely"))):
        rows = [evolve(each, evidence=evidence) if each is given_up else each for each in own]
        assert why_stepper(cli, tmp_path / f"{name}.db", rows) == said


@pytest.mark.parametrize(
    ("via", "reason", "told"),
    [
        ("hub", "No direct path is open.", "through the relay hub,"),
        (id_of("hub"), "No direct path is open.", "through the relay hub,"),
        ("bob", "No direct path is open.", "through a relay,"),
        ("bob", "The direct path to 192.0.2.1:1 stopped answering.", "had no path to bob"),
    ],
)
def test_the_relay_in_an_older_row(cli, tmp_path, via, reason, told):
    rows = [decision("home", "attached", peer="hub"), decision("path", "relayed", reason, "bob", via=via)]
    assert told in cli("why", "bob", "--file", write(tmp_path / "a.db", rows)).out


@pytest.mark.parametrize("junk", [None, "zebra", 7, ["zebra"], {"zebra": 1}])
def test_evidence_of_the_wrong_form_is_passed_over(decisions, tmp_path, junk):
    # A role's whole evidence is the policy's input, so damage there is an error and is not passed over.
    kept = [each for each in decisions if each.kind != "role-evidence"]
    rows = [evolve(each, evidence=dict.fromkeys(each.evidence, junk)) for each in kept]
    with LogReader([write(tmp_path / "a.db", rows, simulated=True)]) as reader:
        history = History(reader, *reader.find("home"))
        assert explain_role(history).outcome == "client"
        paths = [explain_path(history, *reader.find(peer)).outcome for peer in ("stepper", "office", "gone")]
    assert paths == ["direct", "relayed", "unreachable"]
