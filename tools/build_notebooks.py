"""Write each chapter as a notebook for readers, with a wheel of the library beside them.

The prose comes from the built page, where Sphinx has resolved every number, citation and link. The
code comes from the chapter's source, and its outputs from the build's cache.
"""

import ast
import gc
import json
import os
import shutil
import subprocess
import sys
import tempfile
from collections.abc import Iterator
from pathlib import Path
from urllib.parse import quote

import nbformat
from bs4 import Tag
from jupyter_cache import get_cache
from nbformat import NotebookNode
from nbformat.v4 import new_code_cell, new_markdown_cell, new_notebook

from tools.built_book import (
    BUILD,
    HEADINGS,
    NOTEBOOKS,
    ROOT,
    ConversionError,
    Page,
    classes,
    install_commands,
    notebook_name,
    pages,
    resolve,
    wheel_name,
    words,
)
from tools.lab_sources import labs
from tools.plain_markdown import PlainMarkdown
from tools.plain_outputs import plain_outputs

FOLDED = {"hide-input", "hide-cell", "remove-input", "remove-cell"}

PREFACE = """\
**To run this notebook**

You need Python 3.11 or later and the library `fklib`, which is not on PyPI. {get_wheel} \
Put it in the same folder as this notebook, and there run

```sh
{commands}
```

In a clone of the repository, `pip install ".[lab]"` installs the same, and `make lab` has done it \
for you. Then open this notebook, choose *Run All*, and change what you like. Click folded code, a \
proof or a solution to see it.

The text is that of [this chapter's page]({page_url}), and its numbers stay those of the book's \
own run. Links to other chapters open their notebooks, if these are in the same folder."""
PUBLISHED = "Download [its wheel]({url})."
# A relative link would die with the download. notebook.js makes one, from where the book is read.
UNPUBLISHED = (
    "Download its wheel, `{wheel}`, which is linked on the book's front page (in a clone that has"
    " built the book, it is in `_build/html/notebooks`)."
)
SETUP = """\
# If you change a parameter and a check then fails, it says why and the notebook goes on.
import os

os.environ["FKLIB_CHECKS"] = "explain\""""


def book_url() -> str:
    """Return the address of the HTML book: the published one, or else the way up to it."""
    return (os.environ.get("FKLIB_BOOK_URL") or "..").rstrip("/")


def build_wheel(folder: Path) -> None:
    """Build the library's wheel without a network."""
    with tempfile.TemporaryDirectory() as source:  # Setuptools litters the tree that it builds.
        caches = shutil.ignore_patterns("__pycache__")
        shutil.copytree(ROOT / "fklib", Path(source, "fklib"), ignore=caches)
        for name in ("pyproject.toml", "README.md"):
            shutil.copy(ROOT / name, source)
        code = "import sys, setuptools.build_meta as backend; backend.build_wheel(sys.argv[1])"
        command = [sys.executable, "-c", code, str(folder)]
        done = subprocess.run(command, cwd=source, capture_output=True, text=True, check=False)
    if done.returncode:
        raise ConversionError(f"the wheel did not build:\n{done.stdout}{done.stderr}")
    if not (folder / wheel_name()).exists():
        raise ConversionError(f"the wheel is not called {wheel_name()}, as the pages say")


def without_quotes(source: str) -> str:
    """Drop the calls of ``fd.quote``, which would print the keys of the book's numbers."""
    if "fd.quote(" not in source:
        return source
    lines = source.splitlines()
    for statement in reversed(ast.parse(source).body):
        if ast.unparse(statement).startswith("fd.quote("):
            del lines[statement.lineno - 1 : statement.end_lineno]
    return "\n".join(lines).strip()


def fold_label(source: str) -> str:
    """Say what a folded cell does. JupyterLab shows its first line."""
    kinds = {
        "a figure": "fd.show(",
        "a slider": "fd.explore(",
        "a table": "fd.show_table(",
        "checks": "fd.check",
    }
    found = [kind for kind, call in kinds.items() if call in source]
    return f"Code for {' and '.join(found)}" if found else "Supporting code"


def folded_heading(text: str) -> NotebookNode:
    """Make a heading under which JupyterLab hides all, as far as the next heading."""
    return new_markdown_cell(f"#### {text}", metadata={"jp-MarkdownHeadingCollapsed": True})


def heading_anchor(element: Tag) -> str:
    """Return Jupyter's anchor for the section that holds an element. It keeps no other ids."""
    for holder in (element, *element.parents):
        if holder.name == "section" and (heading := holder.find(HEADINGS, recursive=False)):
            text = words(heading).replace(r"\(", "$").replace(r"\)", "$")
            return "" if heading.name == "h1" else "#" + quote(text.replace(" ", "-"), ",:?")
    return ""


class Book:
    """The chapters' articles, where their ids lead, and the entries of the bibliography."""

    def __init__(self) -> None:
        self.chapters = {page.name: page for page in pages() if page.is_chapter}
        self._read: dict[str, tuple[Tag, dict[str, str]]] = {}
        (listing,) = (page for page in pages() if page.name.endswith("/references"))
        self.references = {
            (f"{listing.name}.html", str(entry["id"])): entry.find_all("p")
            for entry in listing.article().select("div.citation")
        }

    def read(self, name: str) -> tuple[Tag, dict[str, str]]:
        """Return a chapter's article, and the anchor in its notebook of each of its ids."""
        if name not in self._read:
            article = self.chapters[name].article()
            anchors = {str(tag["id"]): heading_anchor(tag) for tag in article.find_all(id=True)}
            self._read[name] = article, anchors
        return self._read[name]


class Chapter:
    """The conversion of one page, which takes the executed code cells in their order."""

    def __init__(self, book: Book, name: str, executed: NotebookNode) -> None:
        self.book, self.name, self.executed = book, name, executed
        self.page_url = f"{book_url()}/{name}.html"
        self.code = [cell for cell in executed.cells if cell.cell_type == "code"]
        self.cited: set[tuple[str, str]] = set()
        self.markdown = PlainMarkdown(self.link, self.page_url)

    def link(self, href: str) -> str:
        """Lead to the list of references, to a sibling notebook, or else to the HTML book."""
        target = resolve(self.name, href)
        if target is None:
            return href
        if target in self.book.references:
            self.cited.add(target)
            return "#References"
        path, fragment = target
        page = path.removesuffix(".html")
        if page not in self.book.chapters:
            return f"{book_url()}/{quote(path)}" + (f"#{quote(fragment)}" if fragment else "")
        anchor = self.book.read(page)[1][fragment] if fragment else ""
        return anchor if page == self.name and anchor else notebook_name(page) + anchor

    def code_cell(self) -> Iterator[NotebookNode]:
        """Convert the next code cell."""
        cell = self.code.pop(0)
        source, tags = without_quotes(cell.source), set(cell.metadata.get("tags", []))
        if not source:
            return
        removed = tags & {"remove-cell", "remove-output"}
        new = new_code_cell(source, outputs=[] if removed else plain_outputs(cell.outputs))
        if tags & FOLDED:
            new.source = f"# {fold_label(source)}\n{source}"
            new.metadata.jupyter = {"source_hidden": True}
        if tags & {"hide-cell", "hide-output"}:
            new.metadata.collapsed = True
            new.metadata.setdefault("jupyter", {})["outputs_hidden"] = True
        yield new

    def unseen_cells(self) -> Iterator[NotebookNode]:
        """Convert the next cells if the page leaves them out. Later ones may need them."""
        while self.code:
            tags = set(self.code[0].metadata.get("tags", []))
            if "remove-cell" not in tags and not {"remove-input", "remove-output"} <= tags:
                return
            yield from self.code_cell()

    def prose(self, blocks: list[Tag]) -> Iterator[NotebookNode]:
        """Convert a run of blocks."""
        if text := self.markdown.text_of(*blocks):
            yield new_markdown_cell(text)

    def cells(self, holder: Tag) -> Iterator[NotebookNode]:
        """Convert what an element holds. Each section starts a cell."""
        blocks: list[Tag] = []
        for child in holder.find_all(recursive=False):
            kinds = classes(child) & {"cell", "exercise", "solution", "fk-lab"}
            if holder.name == "section" and {"proof", "dropdown"} <= classes(child):
                kinds = {"proof"}
            if not (kinds or child.name == "section" or child.select(".cell")):
                blocks.append(child)
                continue
            yield from self.prose(blocks)
            blocks = []
            if "cell" in kinds:
                self.assert_in_step(child)
                yield from self.code_cell()
                yield from self.unseen_cells()
            elif "fk-lab" in kinds:
                yield from self.lab(child)
            elif kinds:
                yield from self.titled_box(child)
            else:
                yield from self.cells(child)
        yield from self.prose(blocks)

    def titled_box(self, box: Tag) -> Iterator[NotebookNode]:
        """Put an exercise, a solution or a folded proof under a heading.

        Jupyter can fold only from one heading to the next.
        """
        title = box.select(".admonition-title")[0].extract()
        for link in title.select("a"):
            link.unwrap()
        title.attrs = {}
        text = self.markdown.text_of(title)
        if "exercise" in classes(box):
            yield new_markdown_cell(f"### {text}")
            yield from self.cells(box)
            return
        yield folded_heading(text)
        yield from self.cells(box)
        after = box.find_next_sibling()
        if after and after.name != "section" and not classes(after) & {"exercise", "solution"}:
            yield new_markdown_cell(
                f"#### End of the {'proof' if 'proof' in classes(box) else 'solution'}"
            )

    def lab(self, box: Tag) -> Iterator[NotebookNode]:
        """Give a lab its task, its check, a cell to write in, and folded hints."""
        source = labs()[str(box["data-lab"])]
        folds = [fold.extract() for fold in box.select("details")]
        box.select(".fk-lab-code")[0].extract()
        cells = [
            *self.prose(box.find_all(recursive=False)),
            new_code_cell(
                f"# Code for the lab's check\n{source.checker()}",
                metadata={"jupyter": {"source_hidden": True}},
            ),
            new_code_cell(f"{source.starter}\n\n\ncheck_lab({source.lab.function})"),
        ]
        for fold in folds:
            title = words(fold.select("summary")[0].extract())
            cells += [folded_heading(title), *self.prose(fold.find_all(recursive=False))]
        for cell in cells:
            cell.metadata.tags = ["lab"]
        yield from cells

    def assert_in_step(self, cell: Tag) -> None:
        """Stop if the page's next cell is not the source's."""
        shown = cell.select_one(".cell_input pre")
        if not self.code or (shown and shown.get_text().split() != self.code[0].source.split()):
            raise ConversionError("the page's code differs from the source's: rebuild the book")

    def reference_list(self) -> Iterator[NotebookNode]:
        """List the works that were cited, in the order of the book's bibliography."""
        entries = [entry for key, entry in self.book.references.items() if key in self.cited]
        if entries:
            lines = (f"- {self.markdown.text_of(*entry)}" for entry in entries)
            yield new_markdown_cell("## References\n\n" + "\n".join(lines))

    def notebook(self) -> NotebookNode:
        """Assemble the notebook."""
        wheel_url = f"{book_url()}/{NOTEBOOKS.name}/{wheel_name()}"
        get_wheel = UNPUBLISHED if book_url() == ".." else PUBLISHED
        preface = PREFACE.format(
            get_wheel=get_wheel.format(wheel=wheel_name(), url=wheel_url),
            commands=install_commands(),
            page_url=self.page_url,
        )
        cells = [
            new_markdown_cell(preface),
            new_code_cell(SETUP),
            *self.unseen_cells(),
            *self.cells(self.book.read(self.name)[0]),
            *self.reference_list(),
        ]
        if self.code:
            raise ConversionError("the page lacks some of the source's code: rebuild the book")
        for index, cell in enumerate(cells):
            cell.id = f"cell-{index}"  # Not random, so that a rebuild writes the same file.
        for count, cell in enumerate((cell for cell in cells if cell.cell_type == "code"), 1):
            cell.execution_count = count
            for output in cell.outputs:
                if output.output_type == "execute_result":
                    output.execution_count = count
        kept = {key: self.executed.metadata[key] for key in ("kernelspec", "language_info")}
        return new_notebook(cells=cells, metadata=kept)


def executed(page: Page) -> NotebookNode:
    """Return a chapter's source with the outputs that the build cached."""
    cache = get_cache(BUILD / ".jupyter_cache")
    try:
        return cache.merge_match_into_file(str(ROOT / f"{page.name}.ipynb"))[1]
    except KeyError:
        raise ConversionError("its outputs are not in the cache: rebuild the book") from None


def write_notebook(book: Book, page: Page, folder: Path) -> None:
    """Write a chapter's notebook, and the same text as a script for the download button."""
    text = nbformat.writes(Chapter(book, page.name, executed(page)).notebook()) + "\n"
    name = notebook_name(page.name)
    (folder / name).write_text(text, "utf-8")
    script = f"document.currentScript.dataset.notebook = {json.dumps(text)};"
    (folder / f"{name}.js").write_text(script)


def main() -> None:
    """Fill ``_build/html/notebooks``."""
    gc.disable()  # The parsed pages stay to the end, so searching them for garbage finds none.
    book = Book()
    shutil.rmtree(NOTEBOOKS, ignore_errors=True)
    NOTEBOOKS.mkdir()
    build_wheel(NOTEBOOKS)
    failures = []
    for page in book.chapters.values():
        try:
            write_notebook(book, page, NOTEBOOKS)
        except ConversionError as error:
            failures.append(f"{page.name}: {error}")
    if failures:
        raise ConversionError("\n".join(failures))


if __name__ == "__main__":
    try:
        main()
    except ConversionError as error:
        sys.exit(str(error))
