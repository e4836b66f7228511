"""The notebooks that the build writes for readers: their form, and that they run elsewhere."""

import ast
import os
import re
import shutil
import sysconfig
import threading
from functools import cache
from importlib import metadata
from urllib.parse import unquote

import nbformat
import pytest

from tests.project.test_installation import install, lend_kernels, run
from tests.support import ROOT, sampled
from tools.build_notebooks import Book, book_url, write_notebook
from tools.built_book import (
    HTML,
    NOTEBOOKS,
    Page,
    notebook_name,
    pages,
    resolve,
    wheel_name,
    words,
)
from tools.lab_sources import labs
from tools.open_lab import CONTENTS, prepare
from tools.serve import server_for

CHAPTERS = [page for page in pages() if page.is_chapter]
each_chapter = pytest.mark.parametrize("chapter", CHAPTERS, ids=lambda page: page.name)
some_chapters = pytest.mark.parametrize(
    "chapter", sampled(CHAPTERS, *CHAPTERS[::4]), ids=lambda page: page.name
)
article_of = cache(Page.article)


@cache
def cells_of(name):
    notebook = nbformat.read(NOTEBOOKS / name, 4)
    nbformat.validate(notebook)
    return notebook.cells


def prose_of(name):
    return "\n\n".join(cell.source for cell in cells_of(name) if cell.cell_type == "markdown")


def outputs_of(cells, kind):
    outputs = (output for cell in cells for output in cell.get("outputs", []))
    return "\n".join(output.get("data", {}).get(kind, "") for output in outputs)


def statements(cells):
    code = (cell.source for cell in cells if cell.cell_type == "code")
    return [ast.unparse(node) for source in code for node in ast.parse(source).body]


def test_there_is_one_for_each_chapter():
    assert len(list(NOTEBOOKS.glob("*.ipynb"))) == len(list(ROOT.glob("book/*/*.ipynb")))


@some_chapters
def test_the_text_is_the_pages(chapter):
    name = notebook_name(chapter.name)
    button = re.search(r'<a href="([^"]*)"[^>]*btn-download-source-button', chapter.read())[1]
    assert resolve(chapter.name, button) == (f"notebooks/{name}", "")
    article, prose = article_of(chapter), prose_of(name)
    assert "pip install" in cells_of(name)[0].source
    assert re.findall(r"\{[a-z:-]+\}`|(?:```|:::)\{.*|^\(\S+\)=$|^:\w+:", prose, re.M) == []
    for shown in article.select(".caption-number, .pasted-text"):
        assert words(shown) in prose
    numbers = [words(number).strip("()") for number in article.select(".eqno")]
    assert re.findall(r"\\tag\{(.*?)\}", prose) == numbers
    assert prose.count("**Simulation.**") == len(article.select("[data-playground]"))
    cited = {link["href"] for link in article.select("a[href*='references.html#']")}
    assert prose.partition("\n## References\n")[2].count("\n- ") == len(cited) > 0
    folded = [cell for cell in cells_of(name) if cell.metadata.get("jp-MarkdownHeadingCollapsed")]
    boxes = "div.solution, section > .proof.dropdown, [data-lab] > details"
    assert len(folded) == len(article.select(boxes))
    assert prose.count("\n### Exercise") == len(article.select("div.exercise"))


@some_chapters
def test_the_code_and_outputs_are_the_chapters(chapter):
    cells = [c for c in cells_of(notebook_name(chapter.name)) if c.metadata.get("tags") != ["lab"]]
    source = nbformat.read(ROOT / f"{chapter.name}.ipynb", 4).cells
    wanted = [line for line in statements(source) if not line.startswith("fd.quote(")]
    assert statements(cells[2:]) == wanted
    folded = statements(c for c in cells if c.metadata.get("jupyter", {}).get("source_hidden"))
    hidden = statements(c for c in source if "hide-input" in c.metadata.get("tags", []))
    assert set(hidden) & set(wanted) <= set(folded)

    article, html = article_of(chapter), outputs_of(cells, "text/html")
    assert html.count("<img") == len(article.select(".fk-figure")) > 0
    assert html.count('class="fk-check"') == len(article.select(".fk-check")) > 0
    assert not re.search(r"<script|<input|<[^>]* (on\w+=|hidden[ >=])", re.sub('".*?"', "", html))
    notes = outputs_of(cells, "text/markdown").count("**One frame**")
    assert notes == len(article.select(".fk-explore"))
    assert "papermill" not in str(cells)


@each_chapter
def test_every_link_leads_somewhere(chapter):
    name = notebook_name(chapter.name)
    prose = re.sub(r"\$\$.*?\$\$|\$.*?\$|`.*?`", "", prose_of(name))
    for url in set(re.findall(r"\]\((\S+?)\)", prose)):
        path, _, fragment = map(unquote, url.partition("#"))
        if path.startswith(f"{book_url()}/"):
            target = HTML / path.removeprefix(f"{book_url()}/")
            assert f'id="{fragment}"' in target.read_text() if fragment else target.is_file(), url
        elif not path.startswith("http"):
            headings = re.findall(r"^#+ (.*)", prose_of(path or name), re.M)
            anchors = [re.sub("[`*]", "", heading).replace(" ", "-") for heading in headings]
            assert fragment in ["", *anchors], url


@pytest.mark.parametrize("source", labs().values(), ids=labs())
def test_a_lab_can_be_done_in_its_notebook(source):
    cells = [c for c in cells_of(notebook_name(source.page)) if c.metadata.get("tags") == ["lab"]]
    task, check, answer, *_, solution = (cell.source for cell in cells)
    assert source.lab.task.split()[0] in task
    code, _, call = answer.rpartition("\n")
    names = {}
    exec(f"{check}\n{code}", names)
    assert names[source.lab.function].__doc__ == source.lab.start.__doc__
    exec(solution.strip("`").removeprefix("python"), names)
    assert "<b>Right.</b>" in eval(call, names)._repr_html_()


def test_make_lab_lists_copies_of_them_all(tmp_path):
    prepare(tmp_path)
    listed = re.findall(r"\]\((.*)\)", nbformat.read(tmp_path / CONTENTS, 4).cells[0].source)
    assert listed == [notebook_name(chapter.name) for chapter in CHAPTERS]
    assert all("](../" not in (tmp_path / name).read_text() for name in listed)


@pytest.fixture
def own_site(tmp_path):
    """Serve the built pages and the wheel, with notebooks that the test has yet to write."""
    folder = tmp_path / "site" / NOTEBOOKS.name
    folder.mkdir(parents=True)
    shutil.copy(NOTEBOOKS / wheel_name(), folder)
    for path in set(HTML.iterdir()) - {NOTEBOOKS}:
        (folder.parent / path.name).symlink_to(path)
    with server_for(folder.parent) as server:
        threading.Thread(target=server.serve_forever, daemon=True).start()
        yield f"http://127.0.0.1:{server.server_port}", folder
        server.shutdown()


def download(page, url, folder):
    """Press a chapter's notebook button."""
    page.route(
        "**/mathjax/**", lambda route: route.abort()
    )  # Or the click waits for every formula.
    page.goto(url, wait_until="domcontentloaded")
    page.get_by_label("Download this page").click()
    with page.expect_download() as pending:
        page.locator("a.btn-download-source-button").click()
    pending.value.save_as(path := folder / pending.value.suggested_filename)
    return path


@pytest.mark.parametrize(
    ("name", "published"),
    [
        ("book/models/flows", False),
        pytest.param("book/resampling/schemes", True, marks=pytest.mark.sweep),
    ],
)
def test_a_download_runs_by_its_own_instructions(
    page, own_site, tmp_path, monkeypatch, name, published
):
    address, folder = own_site
    monkeypatch.setenv("FKLIB_BOOK_URL", address if published else "")
    book = Book()
    write_notebook(book, book.chapters[name], folder)
    path = download(page, f"{address}/{name}.html", tmp_path)
    assert "](../" not in path.read_text()
    notebook = nbformat.read(path, 4)

    preface = notebook.cells[0].source
    (wheel_url,) = re.findall(r"\]\((\S+\.whl)\)", preface)
    (tmp_path / wheel_url.rpartition("/")[2]).write_bytes(page.request.get(wheel_url).body())
    (requirement,) = re.findall(r'^pip install "(.*)"\njupyter lab$', preface, re.M)
    python = install(tmp_path, "--no-deps", requirement)
    (packages,) = tmp_path.glob("env/lib/*/site-packages")
    (packages / "borrowed.pth").write_text(sysconfig.get_path("purelib"))
    lend_kernels(tmp_path)
    (installed,) = metadata.distributions(path=map(str, tmp_path.glob("env/lib/*/site-packages")))
    extra = re.search(r"\[(.*)\]", requirement)[1]
    assert any(re.match(rf'jupyterlab>.*extra == "{extra}"', need) for need in installed.requires)

    where = "import fklib, sys\nassert fklib.__file__.startswith(sys.prefix)"
    failing = "fd.check_that(False, label='A check that a reader has broken')"
    notebook.cells += map(nbformat.v4.new_code_cell, [failing, where])
    nbformat.write(notebook, path)
    execute = "import nbclient.cli; nbclient.cli.main()"
    env = {"PATH": f"{python.parent}{os.pathsep}{os.defpath}", "JUPYTER_DATA_DIR": str(tmp_path)}
    run(python, "-c", execute, "--inplace", path, cwd=tmp_path, **env)
    *own, broken, last = nbformat.read(path, 4).cells
    assert "✓" in outputs_of(own, "text/html")
    assert "✗" not in outputs_of(own, "text/html")
    assert "jupyter.widget-view" in str(own)
    assert "✗" in outputs_of([broken], "text/html")
    assert last.execution_count


def test_a_published_notebook_links_the_wheel_and_the_pages(tmp_path, monkeypatch):
    monkeypatch.setenv("FKLIB_BOOK_URL", "http://127.0.0.1/site/")
    write_notebook(Book(), CHAPTERS[0], tmp_path)
    text = (tmp_path / notebook_name(CHAPTERS[0].name)).read_text()
    assert f"](http://127.0.0.1/site/notebooks/{wheel_name()})" in text
    assert "](../" not in text


def test_the_button_saves_a_notebook_from_a_page_on_disk(browser, tmp_path):
    with browser.new_page(offline=True) as page:
        path = download(page, (HTML / "book/models/flows.html").as_uri(), tmp_path)
    assert statements(nbformat.read(path, 4).cells) == statements(cells_of(path.name))


def test_the_front_page_gives_the_wheel_and_the_notebooks_commands():
    article = pages()[0].article()
    (link,) = article.select("a[href$='.whl']")
    assert (HTML / resolve(pages()[0].name, link["href"])[0]).is_file()
    commands = link.find_next("pre").get_text()
    assert link.get_text() in commands
    assert commands in cells_of(notebook_name(CHAPTERS[0].name))[0].source
