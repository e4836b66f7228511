"""Build the HTML book, running out-of-date chapters first."""

import os
import shutil
import subprocess
import sys
from pathlib import Path

from tools.built_book import BUILD, ROOT
from tools.run_chapters import run, stale_chapters


def main() -> int:
    """Build ``_build/html``, and the readers' notebooks in it. Warnings are errors."""
    os.environ["FKLIB_STATIC"] = "1"
    os.environ["PATH"] = os.pathsep.join([str(Path(sys.executable).parent), os.environ["PATH"]])
    if status := run(stale_chapters()):
        return status
    # Document trees are many small objects, which the collector would search too often.
    code = "import gc; gc.set_threshold(100_000); from jupyter_book.cli.main import main; main()"
    options = "--warningiserror", "--keep-going", "--quiet"
    command = [sys.executable, "-c", code, "build", str(ROOT), *options]
    if status := subprocess.run(command, check=False).returncode:
        # Sphinx would not read the page again, and its warning would vanish from the next build.
        shutil.rmtree(BUILD / ".doctrees", ignore_errors=True)
        return status
    command = [sys.executable, "-m", "tools.build_notebooks"]
    return subprocess.run(command, cwd=ROOT, check=False).returncode


if __name__ == "__main__":
    sys.exit(main())
