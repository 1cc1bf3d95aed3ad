import base64
import gzip
import importlib
import json
import pkgutil
import re
import socket
from pathlib import Path

import attrs
import pytest
from attrs import evolve
from click.testing import CliRunner

from overlay_agent.base import decisions
from overlay_agent.base.decisions import Entry
from overlay_agent.base.errors import InputError
from overlay_agent.log.query import Query
from overlay_agent.log.reader import LogReader
from sims.cli.report import command
from sims.lab import wait_until
from sims.report.anonymous.log import AnonymousLog
from tests.browser import open_page
from tests.loopback import TIMEOUT_S, loopback_overlay
from tests.overlay_agent.log.logs import decision, id_of, read, write

SAMPLES = Path(__file__).parents[2] / "samples"


def report(*arguments):
    CliRunner().invoke(command, list(map(str, arguments)), catch_exceptions=False)


def all_text(page):
    data = json.loads(re.search(r'id="data">(.*?)</script>', page.read_text())[1])
    return json.dumps(
        [
            data | {"packs": None},
            *(gzip.decompress(base64.b64decode(each)).decode() for each in data["packs"]),
        ]
    )


def test_logs_alone_give_roles_paths_and_reasons(browser, run, out, tmp_path):
    report(out, "--out", tmp_path / "page.html")
    with open_page(browser, tmp_path / "page.html", view="#search=supernode") as page:
        assert page.locator("#matches b").all_text_contents() == ["peer-0", "peer-1"]
        assert page.locator("#role-history .main-svg").count() and page.locator("#roles .main-svg").count()
        page.click("#pair-list a")
        assert "relay" in page.wait_for_selector("#pair .lead").inner_text()
        assert not re.search("truth|simulat|feasible", page.inner_text("main"), re.IGNORECASE)


def test_an_anonymous_page_holds_no_name_id_or_address_of_the_logs(run, out, tmp_path):
    report(out, "--out", tmp_path / "plain.html")
    report(out, "--out", tmp_path / "hidden.html", "--anonymous")
    plain, hidden = all_text(tmp_path / "plain.html"), all_text(tmp_path / "hidden.html")
    secrets = {each for node in run.nodes for each in (node.name, node.id[:8])}
    assert all(each in plain for each in secrets) and [each for each in secrets if each in hidden] == []
    addresses = [set(re.findall(r"\d+\.\d+\.\d+\.\d+", text)) - {"0.0.0.0"} for text in (plain, hidden)]
    assert len(addresses[0]) == len(addresses[1]) > 5 and not addresses[0] & addresses[1]


def hidden_rows(path):
    with LogReader([path]) as log:
        return list(AnonymousLog(log).rows(Query()))


def test_an_anonymous_page_gives_the_same_causes(run, out, tmp_path):
    causes = []
    for flags in ((), ("--anonymous",)):
        report(out, "--out", tmp_path / "page.html", *flags)
        causes.append(sorted(re.findall(r"Cause: [\w-]+ \(.*?\)", all_text(tmp_path / "page.html"))))
    assert causes[0] == causes[1] != []


def test_codes_and_figures_are_kept_and_each_name_has_one_stand_in(tmp_path):
    rows = [
        decision("path", "relayed", peer="open", via="open", instead_of="[2a00:1450::1]:4000", cause="loss"),
        decision("path", "direct", peer="bob", address="192.168.1.7:9", transport="udp", rtt_ms=1.5),
        decision("path", "relayed", peer="bob", via=id_of("open"), instead_of="[2a00:1450::1]:5"),
    ]
    first, second, third = hidden_rows(write(tmp_path / "decisions.db", rows))
    assert first.evidence == {"via": first.peer, "instead_of": "[2001:db8::1]:4000", "cause": "loss"}
    assert first.reason == f"Traffic takes a relay. The relay is {first.peer}. The cause is loss."
    assert second.evidence == {"address": "10.0.0.2:9", "transport": "udp", "rtt_ms": 1.5}
    assert third.evidence == {"via": first.peer, "instead_of": "[2001:db8::1]:5"}


def poisoned(value):
    """The value with each of its parts in turn replaced by text, or given a field of a later version."""
    yield from (
        "zebra",
        ["zebra"],
        {"zebra": 1},
        "zebra:22",
        "[::1%zebra]:22",
        "::1%zebra",
        "1 > zebra = zebra",
    )
    if isinstance(value, dict):
        yield value | {"zebra": "zebra", "groups": ["zebra"], "invitation": id_of("zebra")}
        for key, each in value.items():
            yield from (value | {key: other} for other in poisoned(each))


def test_no_text_gets_through_any_field_of_any_row(run, out, tmp_path):
    shapes = {(row.kind, row.outcome): row.evidence for row in read(out)}
    for module in pkgutil.iter_modules(decisions.__path__, f"{decisions.__name__}."):
        for entry in vars(importlib.import_module(module.name)).values():
            if isinstance(entry, type) and issubclass(entry, Entry) and hasattr(entry, "kind"):
                shapes[entry.kind, f"zebra-{entry.__name__}"] = dict.fromkeys(attrs.fields_dict(entry))
    rows = [
        evolve(decision(kind, outcome, "ssh is for zebra.", "zebra", node="zebra-too"), evidence=evidence)
        for (kind, outcome), shape in shapes.items()
        for evidence in poisoned(shape)
        if isinstance(evidence, dict)
    ]
    path = write(tmp_path / "decisions.db", [*rows, evolve(rows[0], kind="zebra")])
    hidden = hidden_rows(path)
    text = json.dumps([attrs.astuple(row) for row in hidden])
    assert len(hidden) == len(rows) > 2000
    assert "zebra" not in text and id_of("zebra")[:8] not in text


def test_names_in_lists_and_forwards_stay_out_of_the_page(tmp_path):
    with loopback_overlay(tmp_path) as overlay:
        flags = ("--expose", "okapi=127.0.0.1:9@zebra,gnu-2", "--forward", "0=giraffe:kudu")
        hub = overlay.add("wombat", *flags)
        overlay.add("giraffe", "--join", hub.ask("ticket"), "--role", "client").wait_joined()
        (forward,) = [
            each
            for each in map(json.loads, hub.cli("services", "--json").stdout.splitlines())
            if each["kind"] == "forward"
        ]
        with socket.create_connection(("127.0.0.1", int(forward["address"].rpartition(":")[2]))):
            wait_until(
                lambda: "zebra" in (said := hub.cli("log").stdout) and "kudu" in said, TIMEOUT_S, "rows"
            )
        for flags, shown in (((), True), (("--anonymous",), False)):
            assert hub.cli("report", "--out", tmp_path / "page.html", *flags).returncode == 0
            text = all_text(tmp_path / "page.html")
            assert [name in text for name in ("wombat", "zebra", "giraffe", "kudu")] == [shown] * 4
        assert not re.search("okapi|gnu-2", text)


def test_a_released_log_makes_a_page_which_never_replaces_a_log(tmp_path):
    log = tmp_path / "decisions.db"
    log.write_bytes((SAMPLES / "decisions-v1.db").read_bytes())
    report(log, "--out", tmp_path / "page.html")
    assert "supernode" in all_text(tmp_path / "page.html")
    assert (tmp_path / "page.html").stat().st_mode & 0o077 == 0
    report(log, "--out", tmp_path / "hidden.html", "--anonymous")
    assert "supernode" in all_text(tmp_path / "hidden.html")
    with pytest.raises(InputError, match="is no page"):
        report(log, "--out", log)
