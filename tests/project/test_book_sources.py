"""The book's sources: the chapter standard, and an index that leads somewhere."""

import ast
import re
import subprocess
import sys
import tomllib

import nbformat
import pytest
import yaml

from tests.support import ROOT

NOTEBOOKS = sorted(ROOT.glob("book/*/*.ipynb"))
ROWS = re.findall(
    r"^\| ((?:FK|VR|LW|GR|K) \w+ [\w.]+) \|.*\| (.*) \|$",
    (ROOT / "book/appendix/results.md").read_text(),
    re.M,
)


def text_of(path):
    return "\n\n".join(cell.source for cell in nbformat.read(path, 4).cells)


@pytest.mark.parametrize("path", NOTEBOOKS, ids=lambda path: f"{path.parent.name}/{path.stem}")
def test_chapter_standard(path):
    cells, text = nbformat.read(path, 4).cells, text_of(path)
    assert not any(cell.get("outputs") or cell.get("execution_count") for cell in cells)
    assert path.relative_to(ROOT).with_suffix("").as_posix() in (ROOT / "_toc.yml").read_text()
    for required in ("fk-source", "{prf:", "fd.check", "fd.explore("):
        assert required in text
    assert 2 <= text.count("{exercise}") == text.count("{solution-start}") <= 4
    # Simulated data stay the same in every build, but FKLIB_SEED must reach every experiment.
    experiments = re.sub(r"\.simulate\([^()]*\)", "", text)
    assert not re.search(r"seed=\d", experiments)


def test_the_index_has_every_result_once():
    assert len(ROWS) == len(dict(ROWS)) == 98


def section_under(label):
    """Return the text from a target to the next heading of the same or a higher level."""
    for path in NOTEBOOKS:
        if found := re.search(rf"^\({label}\)=\s+(#+) .*", text := text_of(path), re.M):
            prose_headings = rf"^#{{2,{max(len(found[1]), 2)}}} "
            return re.split(prose_headings, text[found.end() :], flags=re.M)[0]
    pytest.fail(f"no chapter has a section labelled {label}")


@pytest.mark.parametrize(("result", "where"), ROWS, ids=[result for result, _ in ROWS])
def test_an_index_row_leads_to_a_check(result, where):
    labels, tests = (
        re.findall(r"<([\w-]+)>`", where),
        re.findall(r"`(tests/\S+\.py)::(\w+)`", where),
    )
    assert labels or tests
    for label in labels:
        assert re.search(
            r"fd\.(show|explore|check)" if "Figure" in result else r"fd\.check",
            section_under(label),
        )
    for file, name in tests:
        assert name in {
            getattr(node, "name", None) for node in ast.parse((ROOT / file).read_text()).body
        }


def test_the_conda_environment_takes_its_packages_from_pyproject():
    project = tomllib.loads((ROOT / "pyproject.toml").read_text())["project"]
    python, pip, packages = yaml.safe_load((ROOT / "environment.yml").read_text())["dependencies"]
    assert (python, pip) == (f"python={project['requires-python'].removeprefix('>=')}", "pip")
    assert packages == {"pip": ["--editable .[dev]"]}
    assert "dev" in project["optional-dependencies"]


def test_the_cluster_page_runs(tmp_path, monkeypatch):
    monkeypatch.setenv("FKLIB_CORES", "2")  # With one, replicates never leave the process.
    page = (ROOT / "book/appendix/cluster.md").read_text()
    script = tmp_path / "cluster.py"
    script.write_text("\n".join(re.findall(r"```python\n(.*?)```", page, re.S)))
    printed = subprocess.check_output([sys.executable, script], text=True)
    value, error = map(float, printed.splitlines()[0].split(" ± "))
    assert abs(value + 179.8768) < 5.5 * error < 0.3  # Student's t, with 39 degrees of freedom.
