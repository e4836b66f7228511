"""Other people's set-ups: workers, caches, consoles and containers."""

import contextlib
import io
import os
import shutil
import subprocess
import sys

import pytest

import fklib as fk
from fklib._core.memory import _group_limits
from tests.compat.samples import RESULTS
from tests.compat.test_pickles import fresh
from tests.support import ROOT

EAGER = """
import fklib as fk, importlib, multiprocessing, numpy as np, os, pathlib
fk.parallel._workers._TRIAL_SECONDS = fk.parallel._workers._WORTH_PROCESSES_SECONDS = 0
"""


def python(code, folder, **env):
    done = subprocess.run(
        [sys.executable, "-B", "-c", code],
        cwd=folder,
        env=os.environ | {"FKLIB_CORES": "2"} | env,
        capture_output=True,
        check=False,
    )
    assert done.returncode == 0, done.stderr.decode(errors="replace")
    return done.stdout.decode(errors="replace")


BETWEEN_CALLS = """
import mine
def check():
    found = fk.replicate(mine.task, 6)
    assert {value for value, _ in found} == {mine.task(0)[0]}, found
    assert len({x // 1 for _, x in found}) > 1 and len({round(x % 1, 7) for _, x in found}) == 6
check()
file = pathlib.Path("mine.py")
file.write_text(file.read_text().replace("SETTING,", "-SETTING,"))
importlib.reload(mine)
mine.SETTING = 2
os.chdir("elsewhere"); os.environ["MINE"] = "new"
check()
pids = lambda s: fk.replicate(lambda s: os.getpid(), 4)
inner = fk.replicate(lambda s: len({os.getpid(), *pids(s)}) + np.random.random(), 4)
assert [int(count) for count in inner[1:]] == [1, 1, 1]
fk.parallel._processes.can_fork, mine.SETTING = bool, 3
check()
multiprocessing.set_start_method("spawn")
"""


@pytest.mark.parametrize("fork", [True, pytest.param(False, marks=pytest.mark.sweep)])
def test_replicate_gives_what_a_loop_would_whatever_happened_between_calls(tmp_path, fork):
    (tmp_path / "elsewhere").mkdir()
    (tmp_path / "mine.py").write_text(
        "import os, numpy as np\nSETTING = 1\ndef task(seed):\n"
        "    return (SETTING, os.getcwd(), os.getenv('MINE')), os.getpid() + np.random.random()\n"
    )
    python(
        EAGER + ("" if fork else "fk.parallel._processes.can_fork = bool\n") + BETWEEN_CALLS,
        tmp_path,
    )


def test_a_model_may_use_numbas_threads_and_is_not_pinned(tmp_path):
    code = """
import numba
cores = os.sched_getaffinity(0)
@numba.njit(parallel=True)
def bowl(x):
    return -x * x
def log_potential(t, x_prev, x):
    assert os.sched_getaffinity(0) == cores
    return bowl(x)
model = fk.Model(lambda r, n: r.random(n), lambda r, t, x: x, log_potential, 8)
options = {"n_runs": 6, "n_particles": 100_000, "seed": 1}
first = fk.particle_filters(model, **options)
bowl = bowl.py_func
second = fk.particle_filters(model, n_threads=2, **options)
assert [run.mean() for run in first] == [run.mean() for run in second]
assert os.sched_getaffinity(0) == cores
"""
    python(EAGER + code, tmp_path, NUMBA_THREADING_LAYER="workqueue")


DRAW = "import fklib as fk; print(fk.kernels.random.exponential(fk._core.inputs.as_rng(1), 9)[0])"


def drawn():
    return fk.kernels.random.exponential(fk._core.inputs.as_rng(1), 9)[0]


def test_a_damaged_cache_costs_only_time_and_an_upgrade_is_not_served_from_it(tmp_path):
    expected, kernels = drawn(), tmp_path / "fklib/kernels"
    shutil.copytree(ROOT / "fklib", tmp_path / "fklib", ignore=shutil.ignore_patterns("*.nbc"))
    for index in kernels.rglob("*.nbi"):
        index.write_bytes(b"")
    assert float(python(DRAW, tmp_path)) == expected
    again = python(DRAW, tmp_path, NUMBA_DEBUG_CACHE="1")
    assert "data loaded" in again
    assert "data saved" not in again
    file = kernels / "elementary.py"  # The kernel inlines this.
    file.write_text(file.read_text().replace("return k * LOG2_HIGH", "return 1 + k * LOG2_HIGH"))
    # This time it must also compile with the JIT turned off, and with a disk that is full.
    full = (
        "import numba.core.caching as c\n"
        "def refuse(*args): raise OSError('No space left')\n"
        "c.IndexDataCacheFile.save = refuse\n"
    )
    upgraded = python(full + DRAW, tmp_path, NUMBA_DISABLE_JIT="1")
    assert float(upgraded) == pytest.approx(expected - 1)


def test_a_filter_runs_without_jit(tmp_path):
    model = "fk.models.StochasticVolatility([1] * 9, rho=0.9, sigma=1, beta=1)"
    height = f"fk.particle_filter({model}, n_particles=99, seed=1).log_evidence.value"
    expected = eval(height)
    found = python(f"import fklib as fk; print({height})", tmp_path, NUMBA_DISABLE_JIT="1")
    assert float(found) == expected


def test_results_print_on_a_windows_console():
    console = io.TextIOWrapper(io.BytesIO(), "cp1252", write_through=True)
    with contextlib.redirect_stdout(console):
        for name in RESULTS:
            print(fresh(name))
    assert b"Nile" in console.buffer.getvalue()


@pytest.mark.parametrize(
    ("line", "file"),
    [
        ("0::/slurm/job/step", "slurm/job/memory.max"),
        ("4:cpu,memory:/slurm/job", "memory/slurm/memory.limit_in_bytes"),
    ],
)
def test_the_limit_of_a_parent_control_group_is_found(tmp_path, line, file):
    files = {
        "proc/self/cgroup": line,
        f"sys/fs/cgroup/{file}": "1024\n",
        "sys/fs/cgroup/memory.max": "max",
    }
    for name, text in files.items():
        (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
        (tmp_path / name).write_text(text)
    assert list(_group_limits(tmp_path)) == [1024]


def test_nothing_tells_the_reader_to_install_someone_elses_package():
    files = [ROOT / "README.md", *ROOT.glob("book/**/*.md"), *ROOT.glob("book/*/*.ipynb")]
    for path in [*files, *ROOT.glob("fklib/**/*.py")]:
        text = path.read_text().replace('\\"', "").replace('"', "").replace("'", "")
        assert "install fklib" not in text and "fklib[" not in text, path
