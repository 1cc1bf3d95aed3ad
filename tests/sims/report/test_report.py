import pytest
from attrs import evolve

from overlay_agent.log.synchronous import SynchronousLog
from sims.report.page import write_report
from sims.sweep.results import PLOTS, write_results
from sims.sweep.study import Setting, parse_axis, plan_study
from tests.browser import open_firefox, open_page, wait_in_firefox
from tests.overlay_agent.log.logs import decision, id_of

HOSTILE = '</script><img src="http://127.0.0.1:9/x" onerror="alert(1)"><a href="x">$title</a><!--'
CHARTS = ("overlay", "roles", "delivery", "time-to-direct", "relay", "role-history")
WEBDRIVER_ENTER = "\ue007"
OVERFLOW = "document.documentElement.scrollWidth - document.documentElement.clientWidth"
SMALLEST_TEXT = """Math.min(...[...document.querySelectorAll("main *")]
    .filter((each) => !each.children.length && each.textContent.trim() && each.checkVisibility())
    .map((each) => parseFloat(getComputedStyle(each).fontSize)))"""
LIGHTNESS = """(colour) => colour.match(/\\d+/g).slice(0, 3).reduce((sum, part) => sum + part / 765, 0)"""


@pytest.fixture(scope="module")
def opened(browser, run, out):
    with open_page(browser, out / "report.html", width=960) as page:
        yield page


@pytest.fixture
def page(opened):
    opened.evaluate("location.hash = 'section=overlay'")
    return settled(opened)


def settled(page):
    page.wait_for_function("() => document.body.dataset.view === location.hash")
    return page


def found(page, typed):
    page.fill("#search", typed)
    return settled(page).locator("#matches b").all_text_contents()


def test_the_first_screen_says_what_went_wrong_and_what_was_set(page, run):
    pairs = run.summary["pairs"]
    assert pairs["lost"] and f"{pairs['lost']} of {pairs['ever_direct']} pairs" in page.inner_text(
        ".verdict.bad"
    )
    assert f"{pairs['direct']} of {pairs['tried']}" in page.inner_text("#tiles .bad:has-text('Pairs')")
    assert f"median {run.summary['messages']['median_ms']:.0f} ms" in page.inner_text("#tiles")
    assert page.evaluate("document.querySelector('#tiles').offsetTop") < 500
    assert 'policy.traversal.max_method = "prediction"' in page.inner_text("#changes")


def test_every_chart_and_every_event_is_drawn(page, run):
    assert [name for name in CHARTS if not page.locator(f"#{name} .main-svg").count()] == []
    assert f"supernode ({run.summary['supernodes']['count']})" in page.text_content("#overlay .legend")
    assert page.locator("#events li").count() == 24
    assert page.locator("#roles .annotation-text").all_text_contents() == ["1", "2–24"]
    assert f"{run.summary['relay']['busiest_to_mean']:g} times" in page.inner_text("#relay-note")
    assert {"threshold", "measured rate", "supernode"} <= set(
        page.locator("#role-history .legendtext").all_text_contents()
    )
    assert "Permission is hereby granted" in page.text_content("footer")


def test_by_keyboard_a_cell_lists_its_pairs_and_a_pair_says_why(page, run):
    cells = [text.split("/") for text in page.locator("#matrix a").all_text_contents()]
    assert sum(int(direct) for direct, _ in cells) == run.summary["pairs"]["direct"] > 0
    worst = page.locator("#matrix a[title^='symmetric-f:random with symmetric-f:random']")
    colour = "(cell) => getComputedStyle(cell).backgroundColor"
    assert worst.evaluate(colour) != page.locator("#matrix a").first.evaluate(colour)
    worst.press("Enter")
    assert settled(page).locator("#pair-list a").count() == int(worst.inner_text().split("/")[1])
    page.locator("#pair-list a").first.press("Enter")
    assert "was direct, but not at the end" in settled(page).inner_text("#pair")
    assert "relay" in page.inner_text("#pair .lead")
    assert page.evaluate("document.activeElement.id") == "pair"


def test_a_search_finds_what_was_asked_for(page, run):
    assert found(page, "restricted-cone") == ["peer-4"]
    assert found(page, "SUPERNODE") == ["peer-0", "peer-1"]
    assert found(page, run.nodes[5].id[:10]) == ["peer-5"]
    assert {"peer-5", "peer-6"} <= set(found(page, "relayed")) and "peer-0" not in found(page, "relayed")
    assert found(page, "phon") == ["peer-5", "peer-6"]
    page.click("#node summary")
    assert page.locator("#node details[open]").count() == 1


def test_a_view_has_an_address_and_back_returns_to_the_last(page):
    for name in ("peer-5", "peer-2"):
        page.click(f"#matches a:has-text('{name}')")
        assert settled(page).inner_text("#node h3") == name
    page.go_back()
    assert settled(page).inner_text("#node h3") == "peer-5"
    page.reload()
    page.wait_for_selector("body[data-ready]")
    assert page.inner_text("#node h3") == page.inner_text("#overlay-caption b") == "peer-5"


def test_a_click_on_the_picture_shows_the_nodes_links(page):
    box = page.locator("#overlay .point").first.bounding_box()
    page.mouse.move(box["x"] + box["width"] / 2, box["y"] + box["height"] / 2)
    page.wait_for_selector("#overlay .hovertext")
    page.mouse.down()
    page.mouse.up()
    assert "supernode" in page.wait_for_selector("#overlay-caption:has(b)").inner_text()


def test_a_traced_punch_is_a_ladder(page):
    assert page.inner_text("#ladder h3").startswith("Round 1")
    arrows = {
        tone: page.locator(f"#ladder li.{tone} .arrow").first.bounding_box() for tone in ("bad", "good")
    }
    assert arrows["bad"]["width"] < arrows["good"]["width"]
    assert "seen as" in page.inner_text("#ladder ol")


def test_on_a_phone_in_the_dark_all_is_readable(browser, run, out):
    with open_page(browser, out / "report.html", view="#node=peer-0", width=420, dark=True) as page:
        assert page.evaluate(OVERFLOW) == 0 and page.evaluate(SMALLEST_TEXT) >= 11
        assert page.locator("#node .reason").first.bounding_box()["width"] > 300
        paper = page.evaluate("getComputedStyle(document.body).backgroundColor")
        ink = page.evaluate("getComputedStyle(document.querySelector('#roles text')).fill")
        assert page.evaluate(LIGHTNESS, paper) < 0.2 and page.evaluate(LIGHTNESS, ink) > 0.8


def test_firefox_draws_it_and_follows_its_links(run, out, tmp_path):
    with open_firefox(tmp_path, dark=True) as firefox:
        firefox.set_window_rect(width=960, height=900)
        firefox.navigate((out / "report.html").as_uri() + "#node=peer-1")
        wait_in_firefox(firefox, "document.body.dataset.ready")
        assert all(firefox.find_elements("css selector", f"#{name} .main-svg") for name in CHARTS)
        assert firefox.execute_script(f"return {OVERFLOW}") == 0
        firefox.find_element("css selector", "#pair-list a").send_keys(WEBDRIVER_ENTER)
        assert "relay" in wait_in_firefox(firefox, "document.querySelector('#pair .lead')?.textContent")
        firefox.go_back()
        wait_in_firefox(firefox, "document.querySelector('#node h3').textContent === 'peer-1'")


def test_hostile_text_stays_text_and_an_empty_run_says_so(browser, run, tmp_path):
    with SynchronousLog(tmp_path / "decisions.db") as log:
        log(decision("role", HOSTILE, HOSTILE, HOSTILE + "2", node=HOSTILE, note=HOSTILE))
    node = evolve(run.nodes[0], id=id_of(HOSTILE), name=HOSTILE, nat=HOSTILE, relayed_bytes=1)
    bare = evolve(run, name=HOSTILE, description=HOSTILE, events=[(1, HOSTILE)], nodes=[node], messages=[])
    summary = run.summary | {"broken": [HOSTILE], "changed": {HOSTILE: 1}}
    write_report(tmp_path / "report.html", evolve(bare, pairs=[], summary=summary), tmp_path / "decisions.db")
    with open_page(browser, tmp_path / "report.html") as page:
        assert page.locator("img, a[href='x'], svg a").count() == 0
        assert page.title().startswith(HOSTILE)
        for place in ("h1", "#changes", "#node h3", "#node pre", "#events", "#matches", "#relay .xtick"):
            assert "<img src=" in page.text_content(place)
        assert page.inner_text("#troubles li").strip() == f"An invariant broke: {HOSTILE}"
        assert page.inner_text("#delivery") == "No message was meant to be sent."


def test_a_sweeps_page_leads_with_a_breach_and_fits_a_phone(browser, run, tmp_path):
    axes = [parse_axis("loss=0,0.1"), parse_axis("description=plain,'<b>x'")]
    study = plan_study("By loss", "home", [Setting.parse("peers=5")], axes, [1, 2])
    finished = {
        each.key: run.summary | {"packets": 100_000 + 2_000 * each.scenario.seed} for each in study.runs
    }
    finished[study.runs[-1].key] |= {"broken": ["It broke."]}
    write_results(tmp_path, "sweep", [study], finished)
    with open_page(browser, tmp_path / PLOTS, width=420) as page:
        assert page.inner_text("#troubles li").startswith(
            "An invariant broke in 1 of 8 runs, with loss = 0.1"
        )
        packets = page.locator("section", has=page.locator("h2:text-is('Packets')"))
        assert packets.locator(".errorbar").count() == 4
        assert "description = <b>x" in packets.text_content()
        assert "103 (90.3 to 116)" in packets.locator("table").inner_text()
        assert page.evaluate(OVERFLOW) == 0
