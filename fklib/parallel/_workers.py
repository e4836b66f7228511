"""Apply one job to many items: here, on local processes or on an executor."""

import math
import pickle
import statistics
import time
from collections.abc import Callable, Sequence
from concurrent.futures import FIRST_COMPLETED, BrokenExecutor, Executor, Future, wait
from contextlib import ExitStack
from functools import partial
from typing import Any, Self

from fklib._core.inputs import require_methods
from fklib._core.memory import room_for_copies
from fklib._core.types import Floats
from fklib.errors import LimitError
from fklib.kernels.blocks import allowed_workers
from fklib.parallel import _processes
from fklib.storage import Checkpoint, note

_Submit = Callable[[Sequence[object]], Future[Any]]

_TRIAL_SECONDS = 0.1
_WORTH_PROCESSES_SECONDS = 3.0  # Starting workers and loading the kernels takes over a second.
_MOST_CHUNKS = 256
_CHUNK_SECONDS = 0.05  # Work is sent in pieces no longer than this, if it divides so finely.
_ROUND_TRIP_SECONDS = 0.2  # An executor's own costs are worth paying only for more work than this.
_ITEM_SECONDS = 1e-3  # Sending a filter there and back costs the caller about a fifth of this.


class Workers:
    """Applies one job to batch after batch of items: here, or elsewhere once that pays.

    It is a context, at whose end any processes that it has started stop.
    """

    def __init__(self, job: Callable[[Any], Any], executor: Executor | None = None) -> None:
        self._job, self._stack = job, ExitStack()
        self._submit: _Submit | None = None
        self._own = executor is None
        self._paces: dict[object, float] = {}  # The seconds that an item takes, by its kind.
        self._may_share, self._seconds, self._count = allowed_workers() > 1, 0.0, 0
        if executor is not None:
            if hasattr(executor, "get_executor"):  # A Dask client, whose futures are its own.
                executor = executor.get_executor(pure=False)
            require_methods(executor, "executor", "submit")
            shipment, submit = _processes.Shipment(job), executor.submit
            # Dask would search through arguments for its own futures, item by item.
            self._submit = lambda items: submit(partial(shipment, items))

    def __enter__(self) -> Self:
        self._n_that_fit = self._stack.enter_context(room_for_copies())
        return self

    def __exit__(self, *error: Any) -> None:
        self._stack.__exit__(*error)

    def map(self, items: Sequence[Any], done: Callable[..., object] | None = None) -> list[Any]:
        """Return the results in order. ``done(index, result)`` hears of each as it comes."""
        results: list[Any] = [None] * len(items)

        def enter(index: int, result: object) -> None:
            results[index] = result
            if done:
                done(index, result)

        kind = self._kind(items[0]) if len(items) else None
        pace = self._paces.get(kind, 0.0)  # A new kind is tried here first.
        quick = pace < _ITEM_SECONDS or pace * len(items) < _ROUND_TRIP_SECONDS
        stays, spent = quick and kind is not None and not self._own, 0.0
        for i, item in enumerate(items):
            submit = None if stays else self._submit or self._start_workers(len(items) - i)
            if submit:
                self._share_out(submit, items, i, enter)
                break
            start, result = time.perf_counter(), self._job(item)
            self._seconds += (seconds := time.perf_counter() - start)
            spent += seconds if self._count else 0.0  # The very first item loads code.
            self._count += 1
            pace = self._paces[kind] = max(spent / (i + 1), 1e-7)
            stays = stays and (pace < _ITEM_SECONDS or spent < 2 * _ROUND_TRIP_SECONDS)
            enter(i, result)
        return results

    def replay(
        self, saved: Checkpoint, traces: Floats, items: Sequence[object], done: Callable[..., None]
    ) -> list[Any]:
        """Do as `map`, but keep the results in a checkpoint, and skip those that it has."""

        def compute(todo: list[int], enter: Callable[[int, object], None]) -> None:
            def keep(k: int, result: object) -> None:
                enter(todo[k], result)
                done(todo[k], result)

            self.map([items[k] for k in todo], keep)

        return saved.journal.replay(traces, compute)

    def expect_long(self, kind: object) -> None:
        """Say that no item of this kind should be tried here, while an executor waits."""
        self._paces.setdefault(kind, math.inf)

    def _kind(self, item: Any) -> object:
        """Name items that take about equally long, if a quick batch of them may stay here."""
        return None

    def _start_workers(self, n_left: int) -> _Submit | None:
        """Start them if the work so far, or that in hand, is worth it."""
        if not self._may_share or n_left < 2 or self._seconds <= _TRIAL_SECONDS:
            return None
        if self._seconds * max(n_left / self._count, 1) < _WORTH_PROCESSES_SECONDS:
            return None
        self._may_share = False
        if (size := min(allowed_workers(), max(n_left, self._count), self._n_that_fit())) < 2:
            return None
        try:
            sent = _processes.prepared(self._job)
        except Exception:  # It holds a lock or a file, say, and so stays here.
            return None
        pool = self._stack.enter_context(_processes.fresh_workers(size, sent))

        def submit(items: Sequence[object]) -> Future[bytes]:
            return pool.submit(_processes.do_job, items)

        def there(item: object) -> object:
            return pickle.loads(submit([item]).result())[0][0]

        if not (isinstance(sent, bytes) and self._differs_in(there)):
            self._submit = submit
        return self._submit

    def _differs_in(self, worker: Callable[[object], object]) -> bool:
        """Tell whether a worker that is no fork, and may lack a setting, gives other results."""
        return False

    def _share_out(
        self, submit: _Submit, items: Sequence[object], first: int, enter: Callable[..., None]
    ) -> None:
        size, kind = -(-(len(items) - first) // _MOST_CHUNKS), self._kind(items[first])
        if self._own:
            size = min(int(_CHUNK_SECONDS * self._count / self._seconds), len(items) // 16) or 1
        elif kind is not None:
            size = max(size, min(int(_ROUND_TRIP_SECONDS / self._paces[kind]), len(items) // 2))
        paces = []
        futures = {}
        try:
            for start in range(first, len(items), size):
                futures[submit(items[start : start + size])] = start
            pending = set(futures)
            while pending:
                finished, pending = wait(pending, timeout=0.5, return_when=FIRST_COMPLETED)
                # An error is raised as soon as it is known, but after the results beside it.
                for future in sorted(finished, key=lambda each: each.exception() is not None):
                    sent = future.result()
                    chunk, opened, pace = pickle.loads(sent) if self._own else sent
                    paces.append(pace)
                    self._paces[kind] = max(statistics.median(paces), 1e-7)
                    note(opened)
                    for index, result in enumerate(chunk, futures[future]):
                        enter(index, result)
        except BaseException as error:
            for future in () if self._own else futures:
                future.cancel()
            if isinstance(error, BrokenExecutor):
                lost = min(
                    (k for f, k in futures.items() if not f.done() or f.exception()), default=first
                )
                raise LimitError(
                    f"a worker died with run {lost} (counting from 0) unfinished, most likely for "
                    "lack of memory or by a crash in compiled code. Set FKLIB_CORES=1 to run in "
                    "this process. With checkpoint=, the same call goes on from the saved runs"
                ) from error
            raise
