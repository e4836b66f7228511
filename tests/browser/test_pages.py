"""Open every page of the built book, as a reader without a network would."""

import functools
import io
import json
import re
from html import unescape
from urllib.parse import unquote, urljoin, urlsplit

import pytest
from PIL import Image
from playwright.sync_api import expect

from tests.support import ROOT, sampled
from tools.built_book import NOTEBOOKS, notebook_name

HTML = ROOT / "_build" / "html"
PAGES = re.findall(r"(?:root|file): (\S+)", (ROOT / "_toc.yml").read_text())

VIEWS = [(1400, "light"), (390, "dark"), (1400, "dark"), (390, "light")]

UNFOLD = """async () => {
    document.querySelectorAll("article details").forEach(details => { details.open = true });
    document.querySelectorAll(".toggle-hidden .toggle-button").forEach(button => button.click());
    await Promise.allSettled(document.getAnimations().map(animation => animation.finished));
    for (let k = 0; k < 3; k++) await new Promise(requestAnimationFrame);
}"""
TOO_WIDE = "all => all.filter(e => e.scrollWidth > e.clientWidth).map(e => e.textContent)"
CUT_FORMULAS = """all => all.filter(e => e.scrollWidth > e.clientWidth + 1).map(e => {
    const [formula] = MathJax.startup.document.getMathItemsWithin(e.parentNode);
    return `${e.scrollWidth} px in ${e.clientWidth}: ${formula.math}`;
})"""
TABLES = "article :is(.pst-scrollable-table-container, .text_html:has(table))"
PROSE = """() => {
    const article = document.querySelector("article").cloneNode(true);
    article.querySelectorAll("pre, code, mjx-container, script, style").forEach(e => e.remove());
    return article.textContent;
}"""
# MathJax sets an unknown command in red instead of raising an error.
BAD_MATHS = "mjx-merror, mjx-mtext[style*='red'], article .math:not(:has(mjx-container))"
BAD_IMAGES = """images => Promise.all(images.map(
    img => img.decode().then(() => img.alt ? null : "no alt text", () => img.alt || img.src)
)).then(faults => faults.filter(Boolean))"""
MOVE_SLIDER = """slider => {
    const shown = () => [...slider.closest("figure").querySelectorAll("img")]
        .filter(image => getComputedStyle(image).display !== "none").map(image => image.src);
    const frames = [];
    for (let k = 0; k <= slider.max; k++) {
        slider.value = k;
        slider.dispatchEvent(new Event("input"));
        frames.push(shown());
    }
    return frames.every((now, k) => now.length === 1 && (k === 0 || now[0] !== frames[k - 1][0]));
}"""

SLIDER_PLACES = """slider => {
    const places = new Set();
    for (let k = 0; k <= slider.max; k++) {
        slider.value = k;
        slider.dispatchEvent(new Event("input"));
        const top = slider.offsetTop - slider.closest("figure").offsetTop;
        places.add(`${slider.offsetLeft} ${top} ${slider.offsetWidth}`);
    }
    return [...places];
}"""


@functools.cache
def anchors(path):
    return {unescape(name) for name in re.findall(r'\bid="([^"]+)"', path.read_text())}


def leads_somewhere(url):
    parts = urlsplit(url)
    path = HTML / unquote(parts.path).lstrip("/")
    return path.is_file() and (not parts.fragment or unquote(parts.fragment) in anchors(path))


def view(page, width, theme):
    page.set_viewport_size({"width": width, "height": 900})
    page.emulate_media(color_scheme=theme, reduced_motion="reduce")


def visit(page, url):
    """Load a page, and return the list that collects its failed requests and script errors."""
    faults = []
    page.on("pageerror", lambda error: faults.append(str(error)))
    page.on("response", lambda reply: reply.status >= 400 and faults.append(reply.url))
    page.goto(url)
    page.evaluate("async () => { await window.MathJax?.startup?.promise }")
    return faults


def visit_without_maths(page, url):
    """The same, for a test that looks at no formula. Typesetting is half the cost of a visit."""
    page.route("**/mathjax/**", lambda route: route.abort())
    return visit(page, url)


@pytest.mark.parametrize("name", PAGES)
def test_a_pages_links_and_outputs(name):
    html = (HTML / f"{name}.html").read_text()
    links = {
        urljoin(f"/{name}.html", unescape(url)) for url in re.findall('<a [^>]*href="(.*?)"', html)
    }
    assert [url for url in links if url.startswith("/") and not leads_somewhere(url)] == []
    assert (
        re.findall(r'class="(?:output (?:stderr|traceback)|problematic|system-message)', html) == []
    )
    outputs = " ".join(re.findall(r'class="output (?:stream|text_plain).*?</pre>', html, re.S))
    assert not re.search(r"Traceback|Warning:|&lt;Figure|&lt;matplotlib|Widget|it/s", outputs)


@pytest.mark.parametrize(
    "name",
    sampled(
        PAGES,
        "book/intro",
        "book/filters/algorithm",
        "book/appendix/api-filters",
        "book/appendix/results",
    ),
)
def test_page(page, site, violations, name):
    # axe takes seconds, so the pages share the four views out among them.
    view(page, *VIEWS[PAGES.index(name) % len(VIEWS)])
    faults = visit(page, f"{site}{name}.html")
    assert page.locator(BAD_MATHS).all_text_contents() == []
    assert re.findall(r".{0,30}(?:\$|\\[(\[a-zA-Z]|\{[a-z:]+\}).{0,30}", page.evaluate(PROSE)) == []
    assert page.locator("article img").evaluate_all(BAD_IMAGES) == []

    page.evaluate("Playground.ready")
    assert page.locator("[data-playground]:not(:has(canvas))").count() == 0
    sliders = page.locator("article input[type=range]:not([data-playground] *)").all()
    assert all(slider.evaluate(MOVE_SLIDER) for slider in sliders)
    if (ROOT / f"{name}.ipynb").exists():
        assert sliders
        download = page.locator("a.btn-download-source-button").first.evaluate("link => link.href")
        assert page.request.get(download).body() == (NOTEBOOKS / notebook_name(name)).read_bytes()

    page.evaluate(UNFOLD)
    assert violations() == []

    page.set_viewport_size({"width": 390, "height": 800})
    page.wait_for_function("document.documentElement.scrollWidth <= 390", timeout=30_000)
    page.evaluate(UNFOLD)  # Now only to wait, while the tables are fitted.
    assert page.locator("article div.math mjx-container").evaluate_all(CUT_FORMULAS) == []
    assert page.locator(TABLES).evaluate_all(TOO_WIDE) == []
    assert [len(slider.evaluate(SLIDER_PLACES)) for slider in sliders] == [1] * len(sliders)
    assert page.locator("article [class*=python] pre").evaluate_all(TOO_WIDE) == []
    assert page.locator(".fk-figure img:not(picture img)").count() == 0
    assert page.outside == []
    assert faults == []


def test_a_slider_answers_the_keyboard(page, site):
    visit_without_maths(page, f"{site}book/start/first-filter.html")
    figure = page.locator(".fk-explore").first
    before = figure.locator("img:visible").screenshot(), figure.locator("output").inner_text()
    figure.locator("input").press("ArrowRight")
    assert figure.locator("img:visible").screenshot() != before[0]
    assert figure.locator("output").inner_text() != before[1]


def test_a_solution_unfolds_from_the_words_of_its_title(page, site):
    faults = visit_without_maths(page, f"{site}book/start/first-filter.html")
    solution = page.locator(".solution").first
    title, content = solution.locator("> p"), solution.locator("section").first
    assert title.inner_text().startswith("Solution to Exercise")
    assert not content.is_visible()
    title.click(position={"x": 190, "y": 15})  # On the exercise's number.
    content.wait_for(timeout=10_000)
    assert faults == []


def test_what_is_still_too_wide_shows_it_and_scrolls(page, site):
    view(page, 390, "light")
    visit(page, f"{site}book/start/notation.html")
    page.add_style_tag(content="@media (max-width: 600px) { div.math { width: 100px } }")
    formula = page.locator("div.math mjx-container").first
    expect(formula).to_contain_class("fk-more-right")
    assert formula.evaluate("e => getComputedStyle(e).boxShadow") != "none"
    assert page.locator("span.math.fk-scrolls").count() < page.locator("span.math").count() / 10
    formula.press("ArrowRight")
    expect(formula).to_contain_class("fk-more-left")

    # A card keeps every cell of its row, each under the heading of its column.
    card = page.locator("table.fk-cards tbody tr", has_text="Initial law").first
    cells = card.locator("td:visible")
    assert cells.locator(".fk-heading").all_inner_texts()[-3:] == ["LW", "K", "GR"]
    assert cells.evaluate_all("all => all.every(e => e.getBoundingClientRect().right <= 390)")
    view(page, 1400, "light")
    expect(page.locator("table.fk-cards")).to_have_count(0)
    expect(formula).not_to_contain_class("fk-scrolls")


@pytest.mark.parametrize("seen", sampled(VIEWS, VIEWS[1]), ids=str)
@pytest.mark.parametrize("name", ["book/intro.html", "search.html?q=volatility", "genindex.html"])
def test_the_front_pages_are_accessible_in_every_view(page, site, violations, name, seen):
    view(page, *seen)
    visit(page, site + name)
    if "search" in name:
        page.locator("#search-results > li").first.wait_for()
    assert violations() == []


def paper_and_width(image):
    """Return the brightness of a figure's corner, and the width of the file that is shown."""
    corner = Image.open(io.BytesIO(image.screenshot())).convert("L").getpixel((8, 3))
    return corner, image.evaluate("image => image.naturalWidth")


def test_a_figure_follows_the_width_and_the_theme_switch(page, site):
    fetched = []
    page.on("request", lambda request: request.url.endswith(".webp") and fetched.append(request))
    view(page, 390, "dark")
    visit_without_maths(page, f"{site}book/start/first-filter.html")
    assert len(fetched) <= page.locator(".fk-figure img").count()  # One version of each.
    image = page.locator(".fk-figure img").first
    paper, narrow = paper_and_width(image)
    assert paper < 40

    page.set_viewport_size({"width": 1400, "height": 900})
    page.locator(".theme-switch-button").click()  # To the light theme, against the system's.
    page.wait_for_function(
        "([image, narrow]) => image.complete && image.naturalWidth > narrow"
        " && image.currentSrc === image.src",
        arg=[image.element_handle(), narrow],
    )
    assert paper_and_width(image)[0] > 250


def test_folded_code_is_copied_as_it_was_written(page, site):
    view(page, 390, "light")
    visit_without_maths(page, f"{site}book/start/first-filter.html")
    page.context.grant_permissions(["clipboard-read", "clipboard-write"])
    page.locator(".tag_from-scratch .copybtn").first.click()
    cells = json.loads((ROOT / "book/start/first-filter.ipynb").read_text())["cells"]
    cell = next(cell for cell in cells if "from-scratch" in cell["metadata"].get("tags", []))
    assert page.evaluate("navigator.clipboard.readText()").strip() == "".join(cell["source"])
