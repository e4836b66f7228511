"""Join pages of the built book into one HTML document, with a cover and a list of contents."""

import json
from collections import Counter
from dataclasses import dataclass
from html import escape

import yaml
from bs4 import BeautifulSoup, Tag

from tools.built_book import HEADINGS, HTML, ROOT, Page, resolve, words

OWN_STATIC = ROOT / "book" / "_static"
# Folded code, sliders' other frames, pictures for phones, and lists that the contents replace.
LEFT_OUT = (
    "details.above-input, .cell.tag_hide-cell, .fk-figure [hidden], picture source,"
    " .toctree-wrapper"
)

DOCUMENT = """<!DOCTYPE html>
<html lang="en" data-theme="light" data-mode="light">
<head><meta charset="utf-8"><title>{title}</title>{assets}<style>{running_heads}</style></head>
<body>
<header class="fk-cover"><h1>{title}</h1><p>{author}</p><p>{year}</p></header>
<nav class="fk-contents"><h1>Contents</h1>{contents}</nav>
<div class="bd-content">{articles}</div>
</body></html>"""


@dataclass(frozen=True)
class Entry:
    """A line of the contents. Level 0 is a part, 1 a chapter and 2 a section."""

    level: int
    title: str
    html: str
    anchor: str


def _local(page: Page, address: str) -> str:
    """Make a page's address for a file hold anywhere."""
    target = resolve(page.name, address)
    return (HTML / target[0]).as_uri() if target else address


def _assets(page: Page) -> list[str]:
    """List a page's style sheets and scripts. The theme's scripts would fold and darken it."""
    kept, soup = [], BeautifulSoup(page.read().partition("</head>")[0], "html.parser")
    for tag in soup.select("head link[rel=stylesheet], head script"):
        key = "href" if tag.name == "link" else "src"
        if tag.has_attr(key):
            tag[key] = _local(page, str(tag[key]))
        own = (OWN_STATIC / str(tag.get("src")).partition("/_static/")[2]).is_file()
        if tag.name == "link" or own or "mathjax" in str(tag).lower():
            kept.append(str(tag))
    return kept


def _join_links(articles: dict[Page, Tag]) -> None:
    """Make the ids unique across pages, and lead every link to its place in the one document."""
    uses = Counter(tag["id"] for article in articles.values() for tag in article.find_all(id=True))
    anchors: dict[tuple[str, str], str] = {}
    for number, (page, article) in enumerate(articles.items()):
        for tag in article.find_all(id=True):
            old = str(tag["id"])
            tag["id"] = old if uses[old] == 1 else f"{old}-page-{number}"  # Styles use some ids.
            anchors[f"{page.name}.html", old] = str(tag["id"])
        # A section may start at the foot of one page and have its heading on the next.
        for k, heading in enumerate(article.select(f"section > :is({', '.join(HEADINGS)})")):
            heading["id"] = f"page-{number}-heading-{k}"
            for tag in (heading.parent, *heading.find_previous_siblings(id=True)):
                old = str(tag.get("id")).removesuffix(f"-page-{number}")
                anchors[f"{page.name}.html", old] = str(heading["id"])
        article["id"] = anchors[f"{page.name}.html", ""] = f"page-{number}"
    for page, article in articles.items():
        for link in article.select("a[href]"):
            target = resolve(page.name, str(link["href"]))
            if target in anchors:
                link["href"] = f"#{anchors[target]}"
            elif target:  # It would name a file on the machine that printed the book.
                del link["href"]


def _entry(level: int, heading: Tag, anchor: object) -> Entry:
    copy = BeautifulSoup(heading.decode_contents(), "html.parser")
    for link in copy.select("a"):
        link.unwrap()
    title = words(heading).replace(r"\(", "").replace(r"\)", "")
    return Entry(level, title, str(copy), str(anchor))


def _entries(articles: dict[Page, Tag]) -> list[Entry]:
    entries, part = [], ""
    for page, article in articles.items():
        if page.part != part:
            part = page.part
            entries.append(Entry(0, part, escape(part), str(article["id"])))
        entries.append(_entry(2 if page.depth else 1, article.select("h1")[0], article["id"]))
        if not page.depth:
            entries += [_entry(2, h2, h2["id"]) for h2 in article.select("section > h2")]
    return entries


def _line(entry: Entry) -> str:
    if not entry.level:
        return f"<h2>{entry.html}</h2>"
    return (
        f'<a class="fk-level-{entry.level}" href="#{escape(entry.anchor)}">'
        f'<span>{entry.html}</span><i></i><span class="fk-page-number"></span></a>'
    )


def print_page(pages: list[Page]) -> tuple[str, list[Entry]]:
    """Return the document, whose contents have no page numbers yet, and the contents' entries."""
    articles, assets, heads = {}, [], []
    for number, page in enumerate(pages):
        assets += _assets(page)
        articles[page] = article = page.article()
        for tag in article.select(LEFT_OUT):
            tag.extract()
        for tag in article.select("details:not(.fk-check)"):
            tag["open"] = ""
        for tag in article.select("[data-lab]"):  # Paper has no use for the editor.
            del tag["data-lab"]
        for image in article.select("img[src]"):
            image["src"], image["loading"] = _local(page, str(image["src"])), "eager"
        article["style"] = f"page: page-{number}"
        title = json.dumps(_entry(1, article.select("h1")[0], "").title, ensure_ascii=False)
        heads.append(f"@page page-{number} {{ @top-right {{ content: {title} }} }}")
    _join_links(articles)
    entries = _entries(articles)
    assets.append(f'<link rel="stylesheet" href="{(OWN_STATIC / "print.css").as_uri()}">')
    config = yaml.safe_load((ROOT / "_config.yml").read_text("utf-8"))
    html = DOCUMENT.format(
        title=escape(config["title"]),
        author=escape(config["author"]),
        year=escape(config["copyright"]),
        assets="\n".join(dict.fromkeys(assets)),
        running_heads="\n".join(heads),
        contents="\n".join(map(_line, entries)),
        articles="\n".join(map(str, articles.values())),
    )
    return html, entries
