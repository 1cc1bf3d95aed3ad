"""Headless Chromium for the pages that we write."""

from contextlib import contextmanager

from playwright.sync_api import sync_playwright

from tests.needs import need_program

FLAGS = [
    "--disable-gpu",
    "--disable-quic",
    "--no-first-run",
    "--disable-background-networking",
    "--disable-component-update",
    "--disable-sync",
]
PATIENCE_MS = 120_000


@contextmanager
def open_browser():
    with sync_playwright() as playwright:
        yield playwright.chromium.launch(executable_path=need_program("chromium"), args=FLAGS)


@contextmanager
def open_page(browser, path, before=lambda page: None):
    """Waits until it is drawn. A script error, a dialog or a request for anything else fails the block."""
    page = browser.new_page(viewport={"width": 1360, "height": 900}, offline=True)
    page.set_default_timeout(PATIENCE_MS)
    troubles = []
    page.on("pageerror", troubles.append)
    page.on("dialog", lambda dialog: (troubles.append(dialog.message), dialog.dismiss()))
    page.on("console", lambda message: message.type == "error" and troubles.append(message.text))
    page.on("request", lambda asked: asked.url.startswith((path.as_uri(), "blob:")) or troubles.append(asked))
    try:
        before(page)
        page.goto(path.as_uri())
        page.wait_for_selector("body[data-ready]")
        yield page
    finally:
        page.close()
        assert troubles == []
