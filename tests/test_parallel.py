import contextlib
import math
import multiprocessing
import os
import select
import signal
import subprocess
import sys
import threading
import time
from concurrent.futures import ProcessPoolExecutor, ThreadPoolExecutor
from functools import partial
from operator import methodcaller

import numpy as np
import psutil
import pytest
from scipy import stats

import fklib as fk
from fklib import parallel
from tests.support import seeded, volatility_model


def uniform(seed):
    return np.random.default_rng(seed).random()


@pytest.fixture
def eager(monkeypatch):
    """Make two processes worth starting for any work."""
    monkeypatch.setenv("FKLIB_CORES", "2")
    monkeypatch.setattr(parallel._workers, "_TRIAL_SECONDS", 0)
    monkeypatch.setattr(parallel._workers, "_WORTH_PROCESSES_SECONDS", 0)


def test_the_seeds_are_numpys_children_and_the_root_is_not_used_up():
    root = seeded(1)
    expected = [uniform(child) for child in seeded(1).spawn(600)]
    assert fk.replicate(uniform, 600, seed=root) == expected
    with ThreadPoolExecutor(3) as pool:
        assert fk.replicate(uniform, 600, seed=root, executor=pool) == expected


def test_the_standard_process_pool_works():
    model, options = volatility_model([0.3, -2.0]), {"n_runs": 3, "n_particles": 20_000}
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
        states = fk.replicate(methodcaller("generate_state", 1), 3, seed=1, executor=pool)
        remote = fk.particle_filters(model, seed=seeded(5), executor=pool, **options)
    np.testing.assert_array_equal(
        states, fk.replicate(methodcaller("generate_state", 1), 3, seed=1)
    )
    local = fk.particle_filters(model, seed=seeded(5), **options)
    assert [run.mean() for run in remote] == [run.mean() for run in local]


def test_a_generator_moves_on():
    rng = np.random.default_rng(seeded(2))
    assert fk.replicate(uniform, 2, seed=rng) != fk.replicate(uniform, 2, seed=rng)


def test_processes_take_a_closure_and_give_the_same_bits(eager):
    model = volatility_model([0.3, -2.0, 1.0])

    def task(seed):
        return fk.particle_filter(model, n_particles=500, seed=seed).log_evidence, os.getpid()

    estimates, processes = zip(*fk.replicate(task, 20, seed=seeded(3)), strict=True)
    assert set(processes) - {os.getpid()}
    assert list(estimates) == [task(child)[0] for child in seeded(3).spawn(20)]


def test_a_task_that_cannot_be_pickled_runs_here(eager):
    lock = threading.Lock()
    assert fk.replicate(lambda seed: (lock.locked(), os.getpid()), 5) == [(False, os.getpid())] * 5


def test_an_error_is_raised_and_cancels_the_rest():
    started = []

    def task(seed):
        started.append(seed)
        time.sleep(0.05)
        raise KeyError("mine")

    with ThreadPoolExecutor(1) as pool, pytest.raises(KeyError, match="mine"):
        fk.replicate(task, 200, executor=pool)
    assert len(started) < 200


LONG_WORK = """
import os, time, fklib as fk
def task(seed):
    if os.getpid() != parent:
        os.write(1, b"%d\\n" % os.getpid())  # One write: two workers' prints can interleave.
        time.sleep(600)
    time.sleep(0.2)
parent = os.getpid()
try:
    fk.replicate(task, 1000)
except KeyboardInterrupt:
    print("stopped", flush=True)
    input()
"""


def test_ctrl_c_stops_the_workers():
    with subprocess.Popen(
        [sys.executable, "-c", LONG_WORK],
        stdin=subprocess.PIPE,
        stdout=subprocess.PIPE,
        text=True,
        env=os.environ | {"FKLIB_CORES": "2"},
        start_new_session=True,
        preexec_fn=lambda: signal.signal(
            signal.SIGINT, signal.SIG_DFL
        ),  # Background jobs ignore it.
    ) as program:
        try:
            workers = [psutil.Process(int(program.stdout.readline())) for _ in range(2)]
            program.send_signal(signal.SIGINT)
            assert select.select([program.stdout], [], [], 60)[0]
            assert program.stdout.readline() == "stopped\n"
            assert not psutil.wait_procs(workers, timeout=30)[1]  # While the program lives on.
        except BaseException:
            os.killpg(program.pid, signal.SIGKILL)  # Or a failure waits out the workers' sleep.
            raise
        program.communicate("\n")


@pytest.mark.parametrize(("static", "visible"), [("", True), ("1", False)])
def test_long_work_shows_a_bar_except_in_the_book(static, visible, monkeypatch, capsys):
    monkeypatch.setenv("FKLIB_STATIC", static)
    monkeypatch.setattr("fklib._core.progress._DELAY_SECONDS", 0.01)
    # tqdm reads TQDM_DISABLE as it is imported.
    shown = partial(fk._core.progress._tqdm(), disable=False)
    monkeypatch.setattr("fklib._core.progress._tqdm", lambda: shown)
    fk.replicate(lambda seed: time.sleep(0.01), 4)
    assert ("replicates" in capsys.readouterr().err) == visible


@pytest.mark.parametrize(("seconds", "is_sent"), [(4e-4, False), (1e-2, True)])
def test_a_fit_sends_out_only_filters_that_are_worth_the_trip(seconds, is_sent, monkeypatch):
    now, threads = [0.0], set()

    def build(beta):
        now[0] += seconds
        threads.add(threading.get_ident())
        return fk.models.StochasticVolatility([0.3, -2.0], rho=0.9, sigma=0.3, beta=beta)

    monkeypatch.setattr("time.perf_counter", lambda: now[0])
    size = round(0.5 / seconds)  # Each batch is long enough to share.
    with ThreadPoolExecutor(1) as pool:
        fk.smc_squared(build, {"beta": stats.lognorm(0.1)}, n_draws=size, executor=pool, seed=1)
    assert len(threads) == 1 + is_sent


def test_a_dask_cluster_loses_a_worker_and_no_bits(tmp_path):
    from distributed import Client, LocalCluster

    model, flag, here = volatility_model([0.3, -2.0, 1.0]), tmp_path / "killed", os.getpid()

    def task(seed):
        if seed.spawn_key[-1] == 20 and os.getpid() != here and not flag.exists():
            flag.write_text(str(os.getpid()))
            os.kill(os.getpid(), signal.SIGKILL)
        return fk.particle_filter(model, n_particles=2000, seed=seed).log_evidence

    options = {
        "n_workers": 2,
        "threads_per_worker": 1,
        "host": "127.0.0.1",
        "dashboard_address": None,
    }
    with LocalCluster(processes=True, **options) as cluster, Client(cluster) as client:
        remote = fk.replicate(task, 40, seed=seeded(4), executor=client)
    assert int(flag.read_text()) != here
    assert remote == [task(child) for child in seeded(4).spawn(40)]


def is_running(process):
    with contextlib.suppress(psutil.NoSuchProcess):
        return process.status() != psutil.STATUS_ZOMBIE
    return False


def test_the_workers_end_with_a_caller_that_is_killed():
    env = os.environ | {"FKLIB_CORES": "2"}
    with subprocess.Popen(
        [sys.executable, "-c", LONG_WORK], stdout=subprocess.PIPE, env=env
    ) as program:
        workers = [psutil.Process(int(program.stdout.readline())) for _ in range(2)]
        program.kill()
        deadline = time.monotonic() + 5
        while (running := list(filter(is_running, workers))) and time.monotonic() < deadline:
            time.sleep(0.05)
        for each in running:
            each.kill()
    assert not running


def test_a_worker_that_dies_is_explained(eager):
    here = os.getpid()
    with pytest.raises(fk.LimitError, match=r"a worker died with run \d+.*checkpoint="):
        fk.replicate(lambda seed: os.getpid() == here or os._exit(1), 6)


def test_workers_do_not_repeat_the_draws_of_a_generator_in_the_task(eager):
    law, rng = stats.norm(), np.random.default_rng(0)
    with ProcessPoolExecutor(2, multiprocessing.get_context("fork")) as pool:
        for executor in None, pool:
            found = fk.replicate(
                lambda seed: time.sleep(0.01) or (law.rvs(), rng.random()), 20, executor=executor
            )
            assert len(np.unique(found)) == 40


def test_no_more_workers_start_than_fit_in_memory(eager, monkeypatch):
    monkeypatch.setattr("fklib._core.memory._memory_bytes", lambda: 250_000)
    model = volatility_model([0.3])
    found = fk.replicate(lambda s: fk.particle_filter(model, n_particles=1000) and os.getpid(), 6)
    assert set(found) == {os.getpid()}


def slow_step(rng, t, x, p):
    for _ in range(1000):
        x += 1e-3 * math.sin(x + rng.standard_normal())
    return x


@pytest.mark.parametrize(
    ("n_runs", "size"), [(1, 100_000), (2, 300), pytest.param(2, 100_000, marks=pytest.mark.sweep)]
)
def test_ctrl_c_stops_a_slow_compiled_model(n_runs, size, monkeypatch):
    """Each of these would run for hours."""
    monkeypatch.setenv("FKLIB_CORES", "2")
    model = fk.compile_model(lambda rng, p: 0.0, slow_step, lambda t, x, y, p: 0.0)(np.zeros(10**6))
    # Nothing may be left to compile: an interruption there can crash LLVM.
    fk.particle_filters(model.with_data([0]), n_runs=n_runs, n_particles=size)
    fk.particle_filter(model.with_data([0, 0]), n_particles=2)
    before = signal.signal(signal.SIGALRM, signal.default_int_handler)
    signal.setitimer(signal.ITIMER_REAL, 0.3)
    with pytest.raises(KeyboardInterrupt):
        fk.particle_filters(model, n_runs=n_runs, n_particles=size)
    signal.signal(signal.SIGALRM, before)


def test_workers_that_lack_a_setting_are_not_used(eager, monkeypatch):
    monkeypatch.setattr(parallel._processes, "can_fork", lambda: False)
    monkeypatch.setattr(sys, "a_setting", 2, raising=False)
    assert fk.replicate(lambda seed: getattr(sys, "a_setting", 1), 6) == [2] * 6
