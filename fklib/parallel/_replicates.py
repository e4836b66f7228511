"""Independent replicates, on local cores or any executor."""

import time
from collections.abc import Callable
from concurrent.futures import Executor
from contextlib import ExitStack
from functools import partial
from itertools import islice
from typing import Any, Self, TypeVar

import numpy as np

from fklib._core.inputs import as_count, as_seed_sequence, require_callable
from fklib._core.memory import require_memory
from fklib._core.progress import Bar
from fklib._core.types import Seed
from fklib.kernels.blocks import thread_limit
from fklib.kernels.threads import thread_pool
from fklib.parallel._workers import Workers
from fklib.storage import Checkpoint, File, differences, digest_of_numbers

T = TypeVar("T")
_Task = Callable[[int, np.random.SeedSequence], T]
_Runs = dict[int, tuple[object, float]]  # Results and their seconds, by index.

_RECHECK_SECONDS = 60.0  # A longer run is repeated last, or a short job might never get further.
_RECHECK_SHARE = 1 / 20  # Of the saved work.
_TIED_SECONDS = 1.0
_OTHER_TASK = "belongs to another problem, whose task gave other results"


def child_seed(root: np.random.SeedSequence, i: int) -> np.random.SeedSequence:
    """Return a child of ``root.spawn``, without the counter that makes a second call differ."""
    key = (*root.spawn_key, root.n_children_spawned + i)
    return np.random.SeedSequence(root.entropy, spawn_key=key, pool_size=root.pool_size)


def _with_seed(task: _Task[T], root: np.random.SeedSequence, index: int) -> T:
    return task(index, child_seed(root, index))


def map_seeds(
    task: _Task[T],
    count: int,
    seed: Seed,
    executor: Executor | None,
    *,
    n_threads: int | None = None,
) -> list[T]:
    """Return ``[task(i, child_seed_i), ...]``, on this many threads if a number is given."""
    with ExitStack() as stack:
        if executor is None and n_threads is not None:
            if n_threads > 1 and count > 1:
                executor = stack.enter_context(thread_pool(n_threads))
            else:  # One thread, or one task: either way it stays here.
                stack.enter_context(thread_limit(n_threads))
        bar = stack.enter_context(Bar(count, "replicates"))
        crew = stack.enter_context(
            Workers(partial(_with_seed, task, as_seed_sequence(seed)), executor)
        )
        return crew.map(range(count), lambda *_: bar.update(1))


def _timed(
    task: Callable[[np.random.SeedSequence], T], root: np.random.SeedSequence, index: int
) -> tuple[T, float]:
    start = time.perf_counter()
    return task(child_seed(root, index)), time.perf_counter() - start


class Replicates(Workers):
    """The runs of a task so far, each with its seconds, kept in a checkpoint."""

    def __init__(
        self,
        task: Callable[[np.random.SeedSequence], object],
        saved: Checkpoint,
        executor: Executor | None,
    ) -> None:
        super().__init__(partial(_timed, task, as_seed_sequence(saved.seed)), executor)
        self._saved, self.runs = saved, list[tuple[Any, float]]()
        self.fresh_seconds = 0.0  # Of the runs that were not in the file.
        self._known = {i: run for i, run in enumerate(saved.journal.results) if run}
        self._latest: _Runs = {}
        self._budget = _RECHECK_SHARE * sum(seconds for _, seconds in self._known.values())

    def __enter__(self) -> Self:
        if self._has_changed(self._witnesses()):
            raise self._saved.refusal(_OTHER_TASK)
        return super().__enter__()

    def __exit__(self, *error: object) -> None:
        super().__exit__(*error)
        if error[0] is None and self._known:
            first = min(self._known)
            is_due = _RECHECK_SECONDS <= self._known[first][1] <= self._budget
            if is_due and self._has_changed({first: self._known[first]}):
                raise self._saved.refusal(_OTHER_TASK)

    def _witnesses(self) -> _Runs:
        """Choose saved runs to repeat: the quickest, and more if one could agree by chance."""
        quick = {i: run for i, run in self._known.items() if run[1] < _RECHECK_SECONDS}
        sample = [digest_of_numbers(result) for result, _ in islice(quick.values(), 16)]
        chosen = dict([min(quick.items(), key=lambda each: each[1][1])] if quick else [])
        if len(set(sample)) < len(sample):
            budget = min(max(self._budget, _TIED_SECONDS), _RECHECK_SECONDS)
            spent = np.cumsum([seconds for _, seconds in quick.values()])
            chosen |= dict(islice(quick.items(), int((spent <= budget).sum())))
        return chosen

    def _has_changed(self, runs: _Runs, job: Callable[[int], Any] | None = None) -> bool:
        """Make runs again. A part that never repeats, such as a timing, is no change."""
        job = job or self._job
        again = {i: job(i)[0] for i in runs}
        changed = set().union(*(differences(runs[i][0], again[i]) for i in runs))
        # A result that seldom varies takes many tries to show that no seed fixes it.
        for i in list(runs) * (1 if len(runs) == 1 else 10):
            if not changed:
                break
            changed -= differences(again[i], job(i)[0])
        return bool(changed)

    def _differs_in(self, worker: Callable[[object], object]) -> bool:
        return self._has_changed(self._latest, worker)

    def extend(self, n_runs: int, bar: Bar) -> None:
        """Go on until there are this many runs."""
        indices = range(len(self.runs), n_runs)

        def done(k: int, run: tuple[object, float]) -> None:
            self.fresh_seconds += run[1]
            self._latest = {indices[k]: run}
            bar.update(1)

        bar.update(sum(i in self._known for i in indices))
        self.runs += self.replay(self._saved, np.zeros(len(indices)), indices, done)


def replicate(
    task: Callable[[np.random.SeedSequence], T],
    n_runs: int,
    *,
    executor: Executor | None = None,
    checkpoint: File = None,
    seed: Seed = None,
) -> list[T]:
    """Run a random task many times, with independent seeds.

    Parameters
    ----------
    task : callable
        Maps a seed to a result. It may be a lambda or be defined in a notebook cell. It may run
        in another process, so it should return what it finds, not store it.
    n_runs : int
        The number of replicates.
    executor : concurrent.futures.Executor or a Dask Client, optional
        Where to run. By default short work stays in this process, and work that will take more
        than a few seconds moves to one process per core (``FKLIB_CORES`` sets how many). They
        are started afresh, and see your modules and folder as they are at the call. The workers of
        an executor that you pass are yours to keep up to date.
    checkpoint : str or path, optional
        A file that keeps the finished replicates. After Ctrl-C or a crash, the same call goes on
        from there to the same result, and a call for more runs adds to them.
    seed : int, SeedSequence or Generator, optional
        The root of the replicates' seeds.

    Returns
    -------
    list
        ``[task(child_seed), ...]`` in order. The results do not depend on where they ran, except
        that BLAS, which has one thread in a worker, may round a matrix product differently.

    Examples
    --------
    >>> draws = fk.replicate(lambda seed: np.random.default_rng(seed).random(), 1000, seed=1)
    >>> print(fk.Estimate.from_samples(draws))
    0.4... ± 0.009...
    """
    require_callable(task, "task")
    n_runs = as_count(n_runs, "n_runs")
    require_memory(400 * n_runs, f"n_runs={n_runs:,}", "ask for fewer, or average within the task")
    with (
        Checkpoint(checkpoint, "replicate", seed, stream=False, task=task) as saved,
        Replicates(task, saved, executor) as replicates,
        Bar(n_runs, "replicates") as bar,
    ):
        replicates.extend(n_runs, bar)
    return [result for result, _ in replicates.runs]
