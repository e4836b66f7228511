"""Replicate until an estimate is precise enough, without the bias of stopping on it."""

import math
import time
from collections.abc import Callable
from concurrent.futures import Executor
from dataclasses import dataclass, field, fields, replace

import numpy as np

from fklib._core.inputs import as_count, as_number, require_callable
from fklib._core.progress import Bar
from fklib._core.types import Seed
from fklib.errors import InputError
from fklib.estimate import Caveat, Estimate, joined, pool
from fklib.parallel._replicates import Replicates
from fklib.storage import Checkpoint, File

_FEWEST = 8  # Runs in each half before their spread is believed.
_GROWTH = 1.05  # From one look at a half to the next.


def _relative(estimate: Estimate) -> float:
    """Return the largest relative error, which for a logarithm is its standard error."""
    errors = np.ravel(estimate.std_error if estimate.log_scale else estimate.relative_error)
    return float(np.nanmax(errors)) if np.isfinite(errors).any() else math.inf


@dataclass(frozen=True, repr=False, eq=False)
class TimedEstimate(Estimate):
    """An `Estimate` from `until_precise`, with its cost.

    Attributes
    ----------
    n_runs : int
        The runs that it averages.
    seconds : float
        The time by the clock that all runs took, added up over the workers.
    """

    n_runs: int = field(default=0, kw_only=True)
    seconds: float = field(default=math.nan, kw_only=True)

    @property
    def figure_of_merit(self) -> float:
        """1 / (relative variance × seconds), which more runs do not change. Larger is better."""
        cost = _relative(self) ** 2 * self.seconds
        return 1 / cost if cost else math.inf

    def _rows(self) -> dict[str, object]:
        cost = f"{self.n_runs:,} runs, {self.seconds:.3g} s"
        return super()._rows() | {"cost": cost, "figure of merit": f"{self.figure_of_merit:.3g}"}


class _Half:
    """Every second run. It finds, from these alone, how many runs a half should have."""

    def __init__(self, target: float, most_seconds: float, most_runs: int) -> None:
        self._target, self._most_seconds, self._most_runs = target, most_seconds, most_runs
        self.estimates: list[Estimate] = []
        self.verdict, self.wanted, self.limit = 0, 1, ""
        self._seconds, self._next_look = 0.0, _FEWEST

    def add(self, estimate: object, seconds: float) -> None:
        if not isinstance(estimate, Estimate):
            raise InputError(
                "task must return an Estimate, such as run.probability, not a "
                f"{type(estimate).__name__}"
            )
        self.estimates.append(estimate)
        if self.verdict:
            return
        n, self._seconds = len(self.estimates), self._seconds + seconds
        if n == self._next_look:
            self._next_look, self.wanted = math.ceil(_GROWTH * n), self._needed()
        if _FEWEST <= n >= self.wanted:
            self.verdict = n
        elif n >= self._most_runs or self._seconds * (1 + 0.5 / n) >= self._most_seconds:
            self.verdict, self.limit = n, "max_runs" if n >= self._most_runs else "max_seconds"

    def _needed(self) -> int:
        """Extrapolate from the spread, with a margin for how roughly that is known."""
        values, first = np.array([each.value for each in self.estimates]), self.estimates[0]
        errors, n = np.array([each.std_error for each in self.estimates]), len(values)
        with np.errstate(all="ignore"):
            if first.log_scale:
                values = np.exp(values - values.max(axis=0))
                errors = errors * values
            mean = values.sum(axis=0) / n
            squares = np.square(values / mean - 1)
            spread = squares.sum(axis=0) / (n - 1)
            kurtosis = np.where(spread > 0, np.square(squares).sum(axis=0) / n / spread**2, 1.0)
            variance = np.fmax(spread, np.square(errors / mean).sum(axis=0) / n)
            needed = np.ravel(variance * (1.05 + 6 * kurtosis / n) / (2 * self._target**2))
        if not (needed > 0).any():  # Nothing has varied yet, which proves nothing.
            return 2 * n
        return math.ceil(min(np.fmax.reduce(needed), 2.0 * self._most_runs))

    def aim(self) -> int:
        """Return how many runs to have made before the next look."""
        n = len(self.estimates)
        if self.verdict or not n:
            return self.verdict or 1
        affordable = self._most_seconds / max(self._seconds / n, 1e-9)
        most = math.ceil(min(affordable, self._most_runs))
        return max(min(max(self.wanted, _FEWEST), 2 * n, most), n + 1)


def _average(first: list[Estimate], second: list[Estimate]) -> Estimate:
    """Give the halves equal weight, since their sizes depend on each other's values."""
    n = len(first) + len(second)
    if len(first) == len(second):
        return pool(first + second)
    a, b, whole = pool(first), pool(second), pool(first + second)
    # The spread of all the runs is a better guide to each half's error than its own.
    widening = math.sqrt(n * (1 / len(first) + 1 / len(second))) / 2
    value = np.logaddexp(a.value, b.value) - math.log(2) if a.log_scale else (a.value + b.value) / 2
    return replace(whole, value=value, std_error=widening * whole.std_error)


def until_precise(
    task: Callable[[np.random.SeedSequence], Estimate],
    *,
    relative_error: float | None = None,
    max_seconds: float | None = None,
    max_runs: int = 1_000_000,
    executor: Executor | None = None,
    checkpoint: File = None,
    seed: Seed = None,
) -> TimedEstimate:
    """Replicate a task until its average is precise enough, or the time is up.

    Stopping when the runs so far look precise favours the runs that look so, and biases their
    average. Here the runs form two independent halves, and each half decides how many runs of the
    *other* are averaged. The average of the two halves is then unbiased whenever one run is.

    Parameters
    ----------
    task : callable
        Maps a seed to an `Estimate`, as for `replicate`.
    relative_error : float, optional
        The standard error to reach, as a fraction of the value. For a log evidence it is the
        standard error itself, and for an array the largest counts. At least 16 runs are made.
    max_seconds : float, optional
        About how long to go on for. At least two runs are made. Give this, the other, or both.
    max_runs : int, optional
        The most runs to make.
    executor, checkpoint, seed : optional
        As for `replicate`. Only a run that ``max_seconds`` ends depends on the clock.

    Returns
    -------
    TimedEstimate
        The runs, pooled as by `pool`. Its caveat says so if the precision was not reached.

    Examples
    --------
    >>> ruin = fk.models.GamblersRuin(goal=10, p_up=1 / 3).event()
    >>> task = lambda seed: fk.adaptive_splitting(ruin, n_particles=500, seed=seed).probability
    >>> estimate = fk.until_precise(task, relative_error=0.02, seed=1)
    >>> abs(estimate.value * 1023 - 1) < 4 * estimate.relative_error < 0.1
    True
    """
    require_callable(task, "task")
    if relative_error is None and max_seconds is None:
        raise InputError("give relative_error, max_seconds or both, or the runs would never stop")
    target = 1e-100  # Out of reach.
    if relative_error is not None:
        target = as_number(relative_error, "relative_error", above=0)
    budget = math.inf if max_seconds is None else as_number(max_seconds, "max_seconds", above=0)
    most_runs = as_count(max_runs, "max_runs", at_least=2)
    halves = [_Half(target, budget / 2, most_runs // 2) for _ in "ab"]
    with (
        Checkpoint(checkpoint, "until_precise", seed, stream=False, task=task) as saved,
        Replicates(task, saved, executor) as replicates,
        Bar(None, "replicates") as bar,
    ):
        n, runs = 0, replicates.runs
        while not all(half.verdict for half in halves):
            indices = range(n, n := 2 * max(half.aim() for half in halves))
            bar.total = 2 * max(half.wanted for half in halves) if budget == math.inf else None
            start, before = time.perf_counter(), replicates.fresh_seconds
            replicates.extend(n, bar)
            work = replicates.fresh_seconds - before
            # Runs overlap on workers.
            share = (time.perf_counter() - start) / work if work else 1.0
            for i in indices:
                halves[i % 2].add(runs[i][0], share * runs[i][1])
    a, b = halves
    found = _average(a.estimates[: b.verdict], b.estimates[: a.verdict])
    limit, reached = a.limit or b.limit, _relative(found)
    if relative_error is not None and not reached <= target * (1 if limit else 1.1):
        why = f"{limit} came first" if limit else "the runs vary erratically"
        missed = f"the relative error is {reached:.2g}, not {target:.2g}: {why}"
        found = replace(found, caveat=joined(found.caveat, Caveat(missed, "imprecise")))
    seconds = math.fsum(seconds for _, seconds in runs)
    parts = {part.name: getattr(found, part.name) for part in fields(found)}
    return TimedEstimate(**parts, n_runs=a.verdict + b.verdict, seconds=seconds)
