"""The map of the chapters and the routes through it, and the links on names in a small book."""

import re
import subprocess
import sys

import nbformat
import pytest
import yaml
from jupyter_cache import get_cache

from tests.project.test_book_sources import BOOK, text_of
from tests.support import ROOT
from tools.chapter_map import all_needs, reading_path

NEEDS = yaml.safe_load((BOOK / "appendix/map.yml").read_text())


def test_the_map_has_the_numbered_chapters_in_their_order():
    parts = yaml.safe_load((ROOT / "_toc.yml").read_text())["parts"]
    files = [(entry["file"], "numbered" in part) for part in parts for entry in part["chapters"]]
    assert [f"book/{name}" for name in NEEDS] == [file for file, numbered in files if numbered]
    assert all((ROOT / f"{file}.ipynb").exists() == numbered for file, numbered in files)


@pytest.mark.parametrize("chapter", NEEDS)
def test_a_chapter_needs_earlier_ones_and_all_that_it_says_it_builds_on(chapter):
    order, path = list(NEEDS), BOOK / f"{chapter}.ipynb"
    assert all(order.index(need) < order.index(chapter) for need in NEEDS[chapter])
    assert not any(set(NEEDS[chapter]) & all_needs(NEEDS, need) for need in NEEDS[chapter])
    opening = re.search(r"fk-source(.*?)```", text_of(path), re.S)[1]
    named = re.findall(r"\{doc\}`(?:[^`]*<)?([^`>]+)>?`", opening)
    paths = {(path.parent / name).resolve().relative_to(BOOK).as_posix() for name in named}
    assert paths & set(NEEDS) <= all_needs(NEEDS, chapter)


def read_too_early(route):
    """Return the chapters that come before one that they need, or without it."""
    return [name for k, name in enumerate(route) if not set(NEEDS[name]) <= set(route[:k])]


def test_a_reading_path_has_what_its_goals_need_and_no_more():
    needs = {"a": [], "b": [], "c": ["a"], "d": ["b"], "e": ["c"], "f": ["a", "b"]}
    assert reading_path(needs, ["e"]) == ["a", "c", "e"]
    assert reading_path(needs, ["f", "c"]) == ["a", "b", "c", "f"]


def test_the_introduction_has_three_paths_that_follow_the_map():
    pattern = r"```\{reading-path\} appendix/map.yml\n(.*?)```"
    paths = [goals.split() for goals in re.findall(pattern, text_of(BOOK / "intro.md"), re.S)]
    assert len(paths) == 3
    for goals in paths:
        route = reading_path(NEEDS, goals)
        assert set(goals) < set(route)
        assert read_too_early(route) == []


def chapters_in(text):
    return [name for name in re.findall(r"\{doc\}`\.\./([^`]+)`", text) if name in NEEDS]


def test_the_syllabus_follows_the_map_and_leaves_no_chapter_out():
    course, projects = text_of(BOOK / "appendix/syllabus.md").split("\n## Projects")
    weeks = re.findall(r"^### Week (\d+):.*\n\n\*\*Read\*\*((?:.+\n)+)", course, re.M)
    assert [int(number) for number, _ in weeks] == list(range(1, 13))
    assert all(1 <= len(chapters_in(reading)) <= 3 for _, reading in weeks)
    taught = [name for _, reading in weeks for name in chapters_in(reading)]
    assert read_too_early(taught) == []
    # A student takes one project, so none may lean on another.
    offered = [chapters_in(item) for item in re.split(r"^- ", projects, flags=re.M)[1:]]
    assert [name for project in offered for name in read_too_early(taught + project)] == []
    assert sorted(sum(offered, taught)) == sorted(NEEDS)


def test_every_api_page_is_under_the_overview():
    parts = yaml.safe_load((ROOT / "_toc.yml").read_text())["parts"]
    (api,) = (e for part in parts for e in part["chapters"] if e["file"] == "book/appendix/api")
    listed = {f"{entry['file']}.md" for entry in api["sections"]}
    assert listed == {path.relative_to(ROOT).as_posix() for path in BOOK.glob("appendix/api-*")}


LINKS = {
    "fk.pool": "pool",
    "fk.exact.flow(model).evidence": "exact.flow",
    "x = fd.show(fig)": "display.show",
    "exact.flow": "exact.flow",
    "Estimate": "Estimate",
    "Estimate.exp()": "Estimate.exp",
    "fk.Estimate.std_error": "Estimate",
    "fk.FilterRun.mean": "Generation.mean",
    "run.mean(f)": "Generation.mean",
    "KilledWalk": "models.KilledWalk",
    "resample": None,  # The page defines its own.
    "flow": None,
    "pool=2": None,
    "other.mean": None,
    "run.nothing": None,
    "olucha-fk.pdf": None,
}
WRONG = ["fk.pools", "fd.shows", "fk.exact.flows", "fk.Estimate.size", "fk.in_code"]
PAGE = """
.. code-block:: python

   def resample(): return fk.in_code
   run = fk.particle_filter(model)

.. autofunction:: fklib.pool
.. autofunction:: fklib.resample
.. autofunction:: fklib.particle_filter
.. autofunction:: fklib.exact.flow
.. autofunction:: fklib.display.show
.. autoclass:: fklib.models.KilledWalk
.. autoclass:: fklib.FilterRun
.. autoclass:: fklib.Generation
   :members: mean
.. autoclass:: fklib.Estimate
   :members: exp
"""


def test_names_are_linked_and_wrong_ones_fail_the_build(tmp_path):
    (tmp_path / "conf.py").write_text(
        f"import sys; sys.path[:0] = {[str(ROOT), str(ROOT / 'tools')]}\n"
        "extensions = ['sphinx.ext.autodoc', 'numpydoc', 'name_links']\n"
        "numpydoc_show_class_members = False\n"
    )
    items = "".join(f"- CASE ``{text}``\n" for text in [*LINKS, *WRONG[:-1]])
    (tmp_path / "index.rst").write_text(items + PAGE)
    command = [sys.executable, "-m", "sphinx", "-qW", "--keep-going", tmp_path, tmp_path / "out"]
    build = subprocess.run(command, capture_output=True, text=True, check=False)
    assert build.returncode
    assert sorted(re.findall(r"fklib has no ([\w.]+)", build.stderr)) == sorted(WRONG)
    html = (tmp_path / "out/index.html").read_text()
    found = re.findall(r'CASE (?:<a [^>]*href="#fklib\.([\w.]+))?', html)
    assert {text: target or None for text, target in zip(LINKS, found, strict=False)} == LINKS
    assert '<a class="fk-name" href="#fklib.particle_filter">' in html


@pytest.mark.sweep
def test_a_chapter_has_its_own_kernel_and_only_one_that_passes_is_cached(tmp_path):
    cells = {
        "a": ["import fklib, os\nfklib.mark = 1\nprint(os.getcwd())"],
        "b": ["import fklib\nassert not hasattr(fklib, 'mark')", "1 / 0"],
    }
    for name, sources in cells.items():
        notebook = nbformat.v4.new_notebook(cells=list(map(nbformat.v4.new_code_cell, sources)))
        nbformat.write(notebook, tmp_path / f"{name}.ipynb")
    code = (
        "import sys, pytest, tools.run_chapters as plugin; plugin.CACHE = sys.argv[1];"
        "pytest.main(['--nbval-lax', '--nbval-current-env', sys.argv[2]], [plugin])"
    )
    command = [sys.executable, "-c", code, tmp_path / "cache", tmp_path]
    report = subprocess.run(command, cwd=ROOT, capture_output=True, text=True, check=False).stdout
    assert "1 failed, 2 passed" in report
    assert "ZeroDivisionError" in report
    cache = get_cache(tmp_path / "cache")
    (record,) = cache.list_cache_records()
    assert cache.get_cache_bundle(record.pk).nb.cells[0].outputs[0].text.strip() == str(tmp_path)
