"""Every algorithm beside the few lines of NumPy that a user would write in its place."""

import time
from collections.abc import Callable, Iterator
from typing import Any

import numpy as np

from benchmarks.by_hand.cases import CASES, FOR_AN_ERROR
from benchmarks.harness import Record
from fklib.kernels.blocks import thread_limit

_ROUNDS, _LEAST_SECONDS, _RUNS = 5, 0.03, 100


def _best_time(job: Callable[[int], Any]) -> float:
    """Time a job. One that chooses its own effort returns that too, and is timed for each unit."""
    times, spent = [], 0.0
    while spent < _LEAST_SECONDS:
        start = time.perf_counter()
        result = job(len(times))
        spent += (seconds := time.perf_counter() - start)
        times.append(seconds / (result[1] if isinstance(result, tuple) else 1))
    return min(times)


def _variance_times_seconds(job: Callable[[int], Any]) -> float:
    start = time.perf_counter()
    found = [job(seed)[0] for seed in range(_RUNS)]
    return float(np.var(found)) * (time.perf_counter() - start)


def measure(only: str = "") -> Iterator[Record]:
    """Give, for each algorithm and size, the time by hand over ours for each kind of model."""
    for name, (case, sizes) in CASES.items():
        for size in sizes if only in name else ():
            with thread_limit(1):
                jobs = case(size)
                answers = {way: float(np.ravel(job(0))[0]) for way, job in jobs.items()}
                cost, count = (
                    (_variance_times_seconds, 1) if FOR_AN_ERROR in name else (_best_time, _ROUNDS)
                )
                rounds = [{way: cost(job) for way, job in jobs.items()} for _ in range(count)]
            ratios = {
                way: float(np.median([each["by hand"] / each[way] for each in rounds]))
                for way in jobs
                if way != "by hand"
            }
            yield {"algorithm": name, "size": size, "by_hand": ratios, "answers": answers}
