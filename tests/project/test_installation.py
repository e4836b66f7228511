"""Install the library as a stranger would, away from the checkout, and run the README."""

import os
import re
import shutil
import subprocess
import sys
import zipfile
from importlib import metadata

import pytest
from packaging.requirements import Requirement

from fklib.kernels.jit import fingerprint
from tests.project.test_machines import DRAW, drawn
from tests.support import ROOT

README_CODE = "\n".join(re.findall(r"```python\n(.*?)```", (ROOT / "README.md").read_text(), re.S))
CLEAN = {name: value for name, value in os.environ.items() if not name.startswith("PYTHON")}


def run(*command, cwd, **env):
    done = subprocess.run(
        command, cwd=cwd, env=CLEAN | env, capture_output=True, text=True, check=False
    )
    assert done.returncode == 0, done.stdout + done.stderr
    return done.stdout


@pytest.fixture
def source(tmp_path):
    """The files that a clone would have, uncommitted changes included."""
    folder = tmp_path / "source"
    for name in run("git", "ls-files", "-co", "--exclude-standard", cwd=ROOT).splitlines():
        if (ROOT / name).exists():
            (folder / name).parent.mkdir(parents=True, exist_ok=True)
            shutil.copy(ROOT / name, folder / name)
    return folder


def install(folder, *arguments):
    """Install in a new environment."""
    run(sys.executable, "-m", "venv", "--without-pip", "env", cwd=folder)
    python = folder / "env/bin/python"
    pip = sys.executable, "-m", "pip", "--python", python, "install", "--no-compile"
    run(*pip, *arguments, cwd=folder)
    return python


def lend_requirements(distribution, packages):
    """Link in what a distribution declares that it needs, and nothing else."""
    for needed in map(Requirement, distribution.requires or ()):
        if not needed.marker or needed.marker.evaluate({"extra": ""}):
            found = metadata.distribution(needed.name)
            assert needed.specifier.contains(found.version, prereleases=True)
            for top in {file.parts[0] for file in found.files} - {"..", "__pycache__"}:
                if not (packages / top).exists():
                    (packages / top).symlink_to(found.locate_file(top))
            lend_requirements(found, packages)


def lend_kernels(folder):
    """Spare an installed copy from compiling. numba knows a source file by its time and size."""
    (kernels,) = folder.glob("env/lib/*/site-packages/fklib/kernels")
    for source in ROOT.glob("fklib/kernels/*.py"):
        shutil.copystat(source, kernels / source.name)
    (kernels / "__pycache__").mkdir(exist_ok=True)
    for file in ROOT.glob(f"fklib/kernels/__pycache__/*{fingerprint()}*.nb[ic]"):
        shutil.copy(file, kernels / "__pycache__")


def assert_runs_the_readme(python, folder):
    report = (
        "import importlib.util, pathlib, sys, fklib\n"
        "assert fklib.__file__.startswith(sys.prefix)\n"
        "assert not importlib.util.find_spec('matplotlib')\n"
        "assert pathlib.Path(fklib.__file__).with_name('py.typed').exists()\n"
    )
    printed = run(python, "-W", "error::RuntimeWarning", "-c", report + README_CODE, cwd=folder)
    value, error = map(float, re.search(r"(-\d+\.\d+) ± (\d+\.\d+)", printed).groups())
    assert abs(value + 1011.648) < 4.5 * error < 1.8
    assert "[" not in printed  # No caveat.


def test_a_wheel_works_even_with_nowhere_to_write(source, tmp_path):
    run(sys.executable, "-m", "build", "--no-isolation", "--outdir", tmp_path, source, cwd=tmp_path)
    (wheel,) = tmp_path.glob("*.whl")
    assert all(name.startswith("fklib") for name in zipfile.ZipFile(wheel).namelist())
    python = install(tmp_path, "--no-deps", "--no-index", wheel)
    (packages,) = tmp_path.glob("env/lib/*/site-packages")
    lend_requirements(*metadata.distributions(name="fklib", path=[str(packages)]), packages)
    # Files where the cache folders would go stop even root, which permissions do not.
    blocker, home = packages / "fklib/kernels/__pycache__", tmp_path / "home"
    blocker.touch()
    home.touch()
    nowhere = {"HOME": str(home), "XDG_CACHE_HOME": str(home), "NUMBA_CACHE_DIR": ""}
    assert float(run(python, "-c", DRAW, cwd=tmp_path, **nowhere)) == drawn()
    blocker.unlink()
    lend_kernels(tmp_path)
    assert_runs_the_readme(python, tmp_path)


@pytest.mark.sweep
def test_an_install_from_git_fetches_all_that_it_needs(source, tmp_path):
    identity = [
        "-c",
        "user.name=test",
        "-c",
        "user.email=test@example.org",
        "-c",
        "commit.gpgsign=false",
    ]
    for command in (["init"], ["add", "."], [*identity, "commit", "-m", "Snapshot"]):
        run("git", *command, cwd=source)
    python = install(tmp_path, "-c", ROOT / "constraints.txt", f"git+{source.as_uri()}")
    assert "data saved" in run(python, "-c", DRAW, cwd=tmp_path, NUMBA_DEBUG_CACHE="1")
    lend_kernels(tmp_path)
    assert_runs_the_readme(python, tmp_path)
