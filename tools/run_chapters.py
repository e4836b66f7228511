"""Run the chapters under nbval, and keep their outputs for the book's pages.

So a chapter runs once, as its own test. This is also the pytest plugin that keeps the outputs.
Jupyter Book's cache sees only a notebook's own code, so it is emptied when the library changes.
"""

import hashlib
import os
import shutil
import subprocess
import sys
from collections.abc import Generator
from pathlib import Path

import joblib
import nbformat
import pytest
from jupyter_cache import get_cache
from jupyter_cache.base import CacheBundleIn
from jupyter_client.provisioning import local_provisioner
from nbval.plugin import IPyNbCell

from tools.built_book import BUILD, ROOT
from tools.warm_kernels import Launcher

CACHE = BUILD / ".jupyter_cache"
_PASSED = pytest.StashKey[list[IPyNbCell]]()


@pytest.hookimpl(wrapper=True)
def pytest_runtestloop(session: pytest.Session) -> Generator[None, object, object]:
    """Fork the kernels, where that is safe, in each process that runs chapters."""
    if sys.platform != "linux" or session.config.pluginmanager.has_plugin("dsession"):
        return (yield)
    with Launcher() as launcher, pytest.MonkeyPatch.context() as patch:
        patch.setattr(local_provisioner, "launch_kernel", launcher.launch_kernel)
        return (yield)


@pytest.hookimpl(wrapper=True)
def pytest_runtest_call(item: IPyNbCell) -> Generator[None, None, None]:
    """Cache a chapter when the last of its cells has passed, and all those before it."""
    chapter, passed = item.parent, item.parent.stash.setdefault(_PASSED, [])
    client = chapter.kernel.kc
    yield
    passed.append(item)
    if len(passed) == sum(cell.cell_type == "code" for cell in chapter.nb.cells):
        for count, each in enumerate(passed, 1):
            each.cell.outputs, each.cell.execution_count = each.test_outputs, count
        chapter.nb.metadata.language_info = client.kernel_info(reply=True)["content"][
            "language_info"
        ]
        bundle = CacheBundleIn(nbformat.from_dict(chapter.nb), str(chapter.path))
        get_cache(CACHE).cache_notebook_bundle(bundle, check_validity=False, overwrite=True)


def fingerprint() -> str:
    """Hash what the chapters' outputs depend on, other than their own code."""
    digest = hashlib.sha256()
    inputs = [*ROOT.glob("fklib/**/*.py"), *ROOT.glob("fklib/**/*.csv")]
    for path in sorted(inputs):
        digest.update(path.relative_to(ROOT).as_posix().encode() + path.read_bytes())
    digest.update(repr([os.environ.get(name) for name in ("FKLIB_SEED", "FKLIB_SCALE")]).encode())
    return digest.hexdigest()


def stale_chapters() -> list[Path]:
    """List those whose outputs are not cached. Drop all outputs if the fingerprint has changed."""
    stamp, current = BUILD / "fingerprint", fingerprint()
    if not stamp.exists() or stamp.read_text() != current:
        for name in (CACHE.name, ".doctrees", "html"):
            shutil.rmtree(BUILD / name, ignore_errors=True)
        BUILD.mkdir(exist_ok=True)
        stamp.write_text(current)
    cache, stale = get_cache(CACHE), []
    for path in sorted(ROOT.glob("book/*/*.ipynb")):
        try:
            cache.match_cache_file(str(path))
        except KeyError:
            stale.append(path)
    return stale


def run(chapters: list[Path]) -> int:
    """Run chapters side by side, and return pytest's status."""
    if not chapters:
        return 0
    settings, workers = {"FKLIB_STATIC": "1"}, min(joblib.cpu_count(), len(chapters))
    if workers > 1:  # Every core has a chapter, so none should ask for more.
        settings |= {"FKLIB_CORES": "1", "OPENBLAS_NUM_THREADS": "1"}
    options = ["-q", "--nbval-lax", "--nbval-current-env", "--nbval-cell-timeout=36000"]
    options += ["-p", "tools.run_chapters", "--noconftest", "-n", str(workers), "--dist=loadscope"]
    command = [sys.executable, "-m", "pytest", *options, *map(str, chapters)]
    return subprocess.run(command, cwd=ROOT, env=os.environ | settings, check=False).returncode


if __name__ == "__main__":
    stale_chapters()
    chosen = [Path(name).resolve() for name in sys.argv[1:]]
    sys.exit(run(chosen or sorted(ROOT.glob("book/*/*.ipynb"))))
