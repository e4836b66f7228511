import functools
import gc
import threading
from http.server import SimpleHTTPRequestHandler, ThreadingHTTPServer
from urllib.parse import urlsplit

import pytest
from playwright.sync_api import sync_playwright

from tests.support import ROOT
from tools.get_browser import on_path

# Parsed pages and PDFs are many small objects, which the collector would search too often.
gc.set_threshold(100_000)

QUIET = [
    "--disable-quic",
    "--disable-background-networking",
    "--disable-component-update",
    "--disable-sync",
]


@pytest.fixture(scope="session")
def browser():
    with sync_playwright() as playwright:
        options = {"executable_path": on_path(), "args": [*QUIET, "--disable-gpu"]}
        with playwright.chromium.launch(**options) as browser:
            yield browser


@pytest.fixture(scope="session")
def window(browser):
    """A blank tab that keeps one window open, since a window costs more than a tab."""
    return browser.new_context(viewport={"width": 1400, "height": 900}).new_page()


class QuietHandler(SimpleHTTPRequestHandler):
    def log_message(self, *args):
        pass


@pytest.fixture(scope="session")
def site():
    """Serve the built book, and give its address."""
    html = ROOT / "_build" / "html"
    assert html.exists(), "Build the book first."
    handler = functools.partial(QuietHandler, directory=html)
    with ThreadingHTTPServer(("127.0.0.1", 0), handler) as server:
        threading.Thread(target=server.serve_forever, daemon=True).start()
        yield f"http://127.0.0.1:{server.server_port}/"
        server.shutdown()


@pytest.fixture
def violations(page):
    """Give a function that lists what axe, with all its default rules, finds wrong in the tab."""

    def violations(within="html"):
        if not page.evaluate("'axe' in window"):
            page.add_script_tag(path=ROOT / "node_modules/axe-core/axe.min.js")
        found = page.evaluate("s => axe.run(s, {resultTypes: ['violations']})", within)
        return [
            (rule["id"], node["html"][:150], node["failureSummary"])
            for rule in found["violations"]
            for node in rule["nodes"][:3]
        ]

    return violations


@pytest.fixture
def page(window):
    """A tab that can reach only the loopback address, and lists what else it tried."""
    context = window.context
    page = context.new_page()
    page.set_default_timeout(120_000)
    page.outside = []

    def block(route):
        page.outside.append(route.request.url)
        route.abort()

    page.route(lambda url: not url.startswith("http://127.0.0.1:"), block)
    yield page
    origin = "{0.scheme}://{0.netloc}".format(urlsplit(page.url))
    page.close()
    context.unroute_all()
    context.clear_permissions()
    stored = {"origin": origin, "storageTypes": "all"}
    context.new_cdp_session(window).send("Storage.clearDataForOrigin", stored)
