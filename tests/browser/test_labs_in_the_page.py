"""Do the labs in Chromium, with the real Python of the page."""

import inspect
import re

import pytest
from playwright.sync_api import expect

from tests.project import lab_answers
from tests.support import sampled
from tools.built_book import HTML, pages, words
from tools.lab_sources import labs

SYSTEMATIC = labs()["systematic"]


class Bench:
    """One lab, as its reader works it."""

    def __init__(self, page, site, source=SYSTEMATIC):
        self.page, self.root = page, page.locator(f"[data-lab={source.name}]")
        self.editor, self.status = self.root.get_by_role("textbox"), self.root.get_by_role("status")
        self.url = f"{site}{source.page}.html"

    def open(self):
        self.page.goto(self.url)
        self.root.scroll_into_view_if_needed()
        self.editor.wait_for()
        return self

    def button(self, name):
        return self.root.get_by_role("button", name=name, exact=True)

    def write(self, code):
        self.editor.press("ControlOrMeta+a")
        self.page.keyboard.insert_text(code)

    def run(self, code=None):
        if code:
            self.write(code)
        self.button("Run").click()
        expect(self.button("Run")).to_be_enabled(timeout=120_000)
        return self.status.inner_text()


def test_each_lab_stands_before_its_chapters_summary():
    for source in labs().values():
        html = (HTML / f"{source.page}.html").read_text()
        after = html.partition(f'data-lab="{source.name}"')[2]
        assert re.search(r"<h2>(.*?)<", after)[1] == "Summary"
    (listing,) = (page for page in pages() if page.name == "book/start/labs")
    items = [words(item) for item in listing.article().select(".fk-lab-list li")]
    assert {item.partition(", in ")[0] for item in items} == {s.lab.title for s in labs().values()}


def test_a_reader_goes_from_the_starter_to_the_solution(page, site):
    fetched = []
    page.context.on("request", lambda request: fetched.append(request.url))
    bench = Bench(page, site).open()
    assert not [url for url in fetched if re.search("pyodide|numpy|worker", url)]
    assert "Rounding is biased" in bench.run()
    assert any("pyodide" in url for url in fetched)
    assert bench.root.locator("img").evaluate("m => m.decode().then(() => m.clientWidth)") > 200

    assert "Line 2: NameError" in bench.run("print('<b>text</b>')\nabsent")
    assert bench.root.locator(".fk-lab-output").inner_text().strip() == "<b>text</b>"
    assert bench.root.locator(".fk-lab-fault").inner_text() == "absent"

    for title in ("Hint 1", "Hint 2"):
        expect(bench.root.get_by_text("Solution", exact=True)).to_be_hidden()
        bench.root.get_by_text(title).click()
    bench.root.get_by_text("Solution", exact=True).click()
    assert bench.run(bench.root.locator("details pre").text_content()).startswith("Right.")

    page.goto(f"{site}book/start/labs.html")
    expect(page.get_by_text(f"You have solved 1 of {len(labs())}.")).to_be_visible()
    expect(page.locator("li", has_text=SYSTEMATIC.lab.title)).to_contain_text("Solved")
    assert all(url.startswith((site, "data:", "blob:")) for url in fetched)


@pytest.mark.parametrize("name", sampled(labs()))
def test_a_lab_judges_in_the_page_as_it_does_natively(page, site, name):
    source = labs()[name]
    page.set_viewport_size({"width": 390, "height": 800})
    bench = Bench(page, site, source).open()
    page.evaluate("MathJax.startup.promise")
    cut = "all => all.filter(e => e.scrollWidth > e.clientWidth + 1).length"
    assert bench.root.locator("div.math mjx-container").evaluate_all(cut) == 0
    assert next(iter(source.lab.mistakes)) in bench.run()
    assert bench.run(source.solution).startswith("Right.")
    other = inspect.getsource(lab_answers.RIGHT[name]).replace(name, source.lab.function, 1)
    if "special." not in other:  # The page has no SciPy.
        assert bench.run(f"import math\nfrom functools import reduce\n{other}").startswith("Right.")


@pytest.mark.sweep
def test_stop_ends_an_endless_loop_and_the_next_run_works(page, site):
    bench = Bench(page, site).open()
    bench.write("while True: print('again')")
    bench.button("Run").click()
    output = bench.root.locator(".fk-lab-output")
    expect(output).to_contain_text("The rest of the output is cut", timeout=120_000)
    assert len(output.inner_text()) < 4100
    bench.button("Stop").click()
    expect(bench.status).to_have_text("Stopped.")
    assert bench.run(SYSTEMATIC.solution).startswith("Right.")


@pytest.mark.sweep
@pytest.mark.parametrize("lost", ["worker.js", "pyodide.asm.wasm", "numpy.whl"])
def test_a_failed_download_is_reported_and_can_be_tried_again(page, site, lost):
    bench = Bench(page, site).open()
    page.context.route(f"**/{lost}", lambda route: route.fulfill(status=404), times=1)
    assert "Python failed" in bench.run()
    assert "Not yet" in bench.run()


@pytest.mark.sweep
def test_code_survives_a_reload_and_reset_asks_first(page, site):
    bench = Bench(page, site).open()
    bench.write("mine = 1")
    expect(bench.open().editor).to_have_text("mine = 1")
    page.once("dialog", lambda dialog: dialog.dismiss())
    bench.button("Reset").click()
    expect(bench.editor).to_have_text("mine = 1")
    page.once("dialog", lambda dialog: dialog.accept())
    bench.button("Reset").click()
    expect(bench.editor).to_contain_text("def my_systematic")
    expect(bench.open().editor).to_contain_text("def my_systematic")


@pytest.mark.sweep
@pytest.mark.parametrize("theme", ["light", "dark"])
def test_a_lab_works_by_keyboard_on_a_narrow_screen(page, site, violations, theme):
    page.set_viewport_size({"width": 320, "height": 700})
    page.emulate_media(color_scheme=theme, reduced_motion="reduce")
    bench = Bench(page, site).open()
    bench.editor.focus()
    for key in ("ArrowRight", "ArrowLeft", "ControlOrMeta+End", *"print(1/2)", "Shift+Enter"):
        page.keyboard.press(key)
    expect(bench.status).to_contain_text("Not yet", timeout=120_000)
    expect(bench.root.locator(".fk-lab-output")).to_have_text("0.5")
    page.keyboard.press("Tab")
    expect(bench.button("Run")).to_be_focused()
    assert bench.root.evaluate("root => root.scrollWidth <= root.clientWidth")
    assert violations("[data-lab]") == []


@pytest.mark.sweep
def test_from_disk_a_lab_says_to_serve_the_book(browser):
    with browser.new_page(offline=True) as page:
        assert "make serve" in Bench(page, f"{HTML.as_uri()}/").open().run()
