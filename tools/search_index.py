"""A Sphinx extension that cuts the pages into the entries that the search can find.

An entry is a section, a box, a figure, a term, a name of the library or a row of an index: see
``_static/search/types.d.ts``. Each page's entries are kept beside the doctrees, since a build
writes only the pages that changed. MiniSearch indexes them in the browser.
"""

import itertools
import json
import re
from collections.abc import Iterator
from html.entities import html5
from pathlib import Path
from typing import Any
from urllib.parse import urljoin

from bs4 import BeautifulSoup, Tag
from built_book import HEADINGS, ROOT, words
from sphinx.application import Sphinx
from sphinx.errors import ExtensionError

Entry = dict[str, str]

_ENGINE = ROOT / "node_modules" / "minisearch"
# Pages that name everything and teach nothing.
_LISTS = re.compile(r"appendix/(api.*|glossary|map|methods|references|results|sections|sources)$")
_FIGURE = re.compile(r'<figure class="fk-figure[^"]*"')
_CODE = re.compile(r"<pre>.*?</pre>", re.S)
_UNREAD = ".headerlink, .solution, .fk-check, .fk-slider, .toctree-wrapper, summary, script, style"


def _symbol(command: re.Match[str]) -> str:
    r"""Turn ``\theta`` into its letter. HTML and TeX share most such names."""
    return html5.get(f"{command[1]};", command[0])


def _parse(body: str) -> BeautifulSoup:
    """Keep a page's prose, the names that its code calls, and the simplest formulas."""

    def names(code: re.Match[str]) -> str:
        called = re.findall(r"\bf[kd]\.([\w.]+)", re.sub("<[^>]+>", "", code[0]))
        return f"<pre>{' '.join(dict.fromkeys(called))}</pre>"

    soup = BeautifulSoup(_CODE.sub(names, body), "html.parser")
    for solution in soup.select(".solution"):  # Its figures are numbered with the others.
        solution.insert_after(*solution.select(".fk-figure"))
    for tag in soup.select(_UNREAD):
        tag.extract()
    for formula in soup.select("span.math"):
        letters = re.sub(r"\\([a-zA-Z]+)", _symbol, formula.get_text()[2:-2])
        formula.replace_with("…" if re.search(r"[\\{]", letters) else letters)
    for cell in soup.select("td, th"):
        cell.append(" ")
    return soup


def _take(parent: Tag, selector: str) -> str:
    """Remove some parts of an element, and return their text."""
    return " ".join(words(tag.extract()) for tag in parent.select(selector))


def _rows(soup: Tag) -> Iterator[tuple[list[Tag], list[str]]]:
    """Yield the cells of each row that has links, and their addresses."""
    for row in soup.select("tbody tr:has(a)"):
        yield row.select("td"), [str(link["href"]) for link in row.select("a")]


def _signposts(page: str, soup: Tag) -> Iterator[Entry]:
    """Yield the entries of the pages whose job is to lead elsewhere."""
    if page.endswith(("appendix/results", "appendix/sections")):
        for part in soup.select("section > section"):
            document = words(part.select("h2")[0]).partition(":")[0]
            for cells, links in _rows(part):
                if name := words(cells[0]):
                    name = name if page.endswith("results") else f"{document} section {name}"
                    yield {"kind": "row", "url": links[0], "title": name, "text": words(cells[1])}
    if page.endswith("appendix/methods"):
        for cells, links in _rows(soup):
            yield from ({"kind": "use", "url": link, "text": words(cells[0])} for link in links)
    for term in soup.select("dl.glossary > dt"):
        meaning = term.find_next_sibling("dd")
        taught = meaning.select_one("a:has(.std-ref, .doc)")
        url = str(taught["href"]) if taught else f"#{term['id']}"
        yield {"kind": "term", "url": url, "title": words(term), "text": words(meaning)}
    _take(soup, "dl.glossary")


def _parts(soup: Tag) -> Iterator[Entry]:
    """Take a page apart from the inside out, so that each word belongs to one entry."""
    for formula in soup.select("div.math"):
        if number := _take(formula.extract(), ".eqno"):
            url = f"#{formula['id']}"
            yield {"kind": "equation", "url": url, "title": f"Equation {number}", "text": ""}
    titled = [mark.parent for mark in soup.find_all(HEADINGS) if mark.parent.name == "section"]
    titled += [number.parent.parent for number in soup.select("p > .caption-number")]
    for part in titled + soup.select("dl.py, .fk-figure[id]"):
        part["data-entry"] = ""
    for part in reversed(soup.find_all(attrs={"data-entry": True})):
        anchor = part.extract().get("id")
        if part.name == "dl":
            kind, anchor = "name", part.select("dt")[0].extract().get("id")
            title = anchor
        elif part.name == "figure":
            kind, title = "figure", "Figure {1}.{2}".format(*str(anchor).split("-"))
        elif part.name == "div":
            kind, title = "box", words(part.select(".admonition-title")[0].extract())
        else:
            kind = "page" if part.h1 else "section"
            title = _take(part, ", ".join(HEADINGS))
            labels = [mark["id"] for mark in part.find_all("span", id=True, recursive=False)]
            anchor = next(iter(labels), anchor)  # Links use the label, not the heading's id.
        if anchor:
            entry = {"kind": kind, "url": "" if kind == "page" else f"#{anchor}", "title": title}
            yield entry | {"code": _take(part, "pre"), "text": words(part)}


def _store(app: Sphinx, page: str) -> Path:
    return Path(app.doctreedir, "search", f"{page}.json")


def read_page(app: Sphinx, page: str, _: str, context: dict[str, Any], doctree: Any) -> None:
    """Give a chapter's figures ids that follow their numbers, and store the page's entries."""
    if doctree is None:
        return
    if chapter := app.env.toc_secnumbers.get(page, {}).get(""):
        ids = (f"figure-{chapter[0]}-{k}" for k in itertools.count(1))
        context["body"] = _FIGURE.sub(lambda tag: f'{tag[0]} id="{next(ids)}"', context["body"])
    soup = _parse(context["body"])
    shelf = "chapter" if chapter else "list" if _LISTS.search(page) else "other"
    entries = [
        entry | {"url": urljoin(f"{page}.html", entry["url"]), "shelf": shelf}
        for entry in [*_signposts(page, soup), *reversed(list(_parts(soup)))]
    ]
    _store(app, page).parent.mkdir(parents=True, exist_ok=True)
    _store(app, page).write_text(json.dumps(entries))


def write_entries(app: Sphinx, error: Exception | None) -> None:
    """Write the entries and the engine as classic scripts, which load even from ``file://``."""
    if error:
        return
    stores = (_store(app, page) for page in sorted(app.env.found_docs))
    everything = [entry for store in stores for entry in json.loads(store.read_text())]
    entries = [entry for entry in everything if entry["kind"] != "use"]
    # A function and its chapter also answer to the words of "Which method do I need?".
    places = {entry["url"]: entry for entry in entries if entry["kind"] not in ("row", "term")}
    for use in everything:
        if use["kind"] == "use" and (place := places.get(use["url"])):
            place["uses"] = " · ".join(filter(None, [place.get("uses"), use["text"]]))
    folder = Path(app.outdir, "_static", "search")
    folder.mkdir(parents=True, exist_ok=True)
    data = json.dumps(entries, separators=(",", ":"))
    (folder / "entries.js").write_text(f"var SearchEntries = {data};\n")
    licence, code = (
        (_ENGINE / name).read_text("utf-8") for name in ("LICENSE.txt", "dist/umd/index.js")
    )
    code = code.partition("//# sourceMappingURL")[0]
    (folder / "minisearch.js").write_text(f"/* MiniSearch\n{licence}*/\n{code}", "utf-8")


def skip_sphinx_index(app: Sphinx) -> None:
    """Spare Sphinx stemming every word for its own index, which no page loads."""
    builder = app.builder
    builder.load_indexer = builder.index_page = builder.dump_search_index = lambda *_: None


def setup(app: Sphinx) -> dict[str, bool]:
    """Connect after the extensions that change a page's body."""
    if not _ENGINE.exists():
        raise ExtensionError("The search needs MiniSearch: run `make book`, or `npm install`.")
    app.connect("builder-inited", skip_sphinx_index)
    app.connect("html-page-context", read_page, priority=900)
    app.connect("build-finished", write_entries)
    return {"parallel_read_safe": True}
