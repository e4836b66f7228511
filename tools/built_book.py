"""Read the built HTML, from which the readers' notebooks and the PDF are both made."""

import posixpath
import re
import tomllib
from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path
from typing import Any
from urllib.parse import unquote, urlsplit

import yaml
from bs4 import BeautifulSoup, Tag

ROOT = Path(__file__).resolve().parent.parent
BUILD = ROOT / "_build"
HTML = BUILD / "html"
NOTEBOOKS = HTML / "notebooks"
HEADINGS = ["h1", "h2", "h3", "h4", "h5", "h6"]


class ConversionError(Exception):
    """A page holds something that the notebooks or the PDF would get wrong."""


@dataclass(frozen=True)
class Page:
    """An entry of ``_toc.yml``: its name, the caption of its part, and how deeply it is nested."""

    name: str
    part: str
    depth: int

    @property
    def is_chapter(self) -> bool:
        """Whether the page's source is a notebook."""
        return (ROOT / f"{self.name}.ipynb").exists()

    def read(self) -> str:
        """Return the built page."""
        path = HTML / f"{self.name}.html"
        if not path.exists():
            raise ConversionError(f"{path} is missing: build the book first")
        return path.read_text("utf-8")

    def article(self) -> Tag:
        """Parse the page's own content, without the marks that link to each heading."""
        (html,) = re.findall(r'<article class="bd-article".*</article>', self.read(), re.S)
        article = BeautifulSoup(html, "html.parser").article
        for mark in article.find_all("a", class_="headerlink"):
            mark.decompose()
        return article


def pages() -> list[Page]:
    """List the book's pages in reading order."""

    def walk(entries: list[dict[str, Any]], part: str, depth: int) -> Iterator[Page]:
        for entry in entries:
            yield Page(entry["file"], part, depth)
            yield from walk(entry.get("sections", []), part, depth + 1)

    toc = yaml.safe_load((ROOT / "_toc.yml").read_text("utf-8"))
    found = [Page(toc["root"], "", 0)]
    for part in toc["parts"]:
        found += walk(part["chapters"], part["caption"], 0)
    return found


def words(tag: Tag) -> str:
    """Return an element's text on one line."""
    return " ".join(tag.get_text().split())


def classes(tag: Tag) -> set[str]:
    """Return an element's classes."""
    return set(tag.get_attribute_list("class"))


def resolve(page: str, href: str) -> tuple[str, str] | None:
    """Turn a link on a page into a path in the site and a fragment, or None if it leads outside."""
    url = urlsplit(href)
    if url.scheme or url.netloc:
        return None
    path = posixpath.join(posixpath.dirname(page), url.path) if url.path else f"{page}.html"
    return posixpath.normpath(unquote(path)), unquote(url.fragment)


def notebook_name(page: str) -> str:
    """Name a chapter's notebook. All share one folder, as a reader's downloads do."""
    return page.removeprefix("book/").replace("/", "-") + ".ipynb"


def wheel_name() -> str:
    """Name the library's wheel, which lies beside the notebooks."""
    project = tomllib.loads((ROOT / "pyproject.toml").read_text("utf-8"))["project"]
    return f"{project['name']}-{project['version']}-py3-none-any.whl"


def install_commands() -> str:
    """Return what a reader types, in the folder that holds the wheel and a notebook."""
    return f'pip install "./{wheel_name()}[lab]"\njupyter lab'
