"""The collector of the few numbers that every filter reports for each time."""

from typing import NamedTuple

import numpy as np

from fklib._core.types import Array, Floats
from fklib.filtering._loop import Step
from fklib.variance import Design

_FLAT = 1 - 1e-14  # Weights whose ESS exceeds this fraction of N differ by rounding alone.
_COLUMNS = "sizes", "ess", "log_evidence", "resampled", "merging"


def _pooled_over(size: int) -> int:
    return max(size // 4, 25)


def rows_needed(keep: int | None, size: int) -> int | None:
    """Count the last rows that a run must hold to report this many. None means all."""
    return keep and max(keep, _pooled_over(size) + 1)


class Past(NamedTuple):
    """All that error bars need of the first times of a run."""

    length: int = 0
    n_resamplings: int = 0
    constant: bool = True

    def after(self, found: Floats, size: int) -> "Past":
        """Add some of the compiled loop's records, which have a column for each time."""
        ess, resampled = found[0], found[2]
        if not ess.size:
            return self
        constant = self.constant and bool(ess[ess.argmin()] > _FLAT * max(size, 2))
        n_resamplings = self.n_resamplings + int(np.count_nonzero(resampled))
        return Past(self.length + ess.size, n_resamplings, constant)


_NO_PAST = Past()


class Records:
    """One row for each time from ``first`` on, and one column for each run."""

    first = 0
    keep: int | None = None  # How many times a live filter reports. It forgets older ones.
    _n_eves = 0  # Noted before the first row is forgotten.

    def __init__(self, n_steps: int, n_runs: int) -> None:
        rows, self.length = max(n_steps, 1), 0
        self.sizes, self.resampled = np.empty(rows, np.intp), np.empty((rows, n_runs), bool)
        self.ess, self.log_evidence, self.merging = np.empty((3, rows, n_runs))
        # Running totals, brought up to date only when an error bar is wanted.
        self.n_tallied, self.constant = 0, np.ones(n_runs, bool)
        self.total_merging, self.n_resamplings = np.zeros((2, n_runs))

    def __call__(self, step: Step) -> None:
        """Note the next step."""
        if step.time - self.first == len(self.sizes):
            self._make_room()
        t, self.length = step.time - self.first, step.time + 1
        self.sizes[t], self.ess[t] = step.log_weights.shape[1], step.weights.ess
        self.log_evidence[t], self.resampled[t] = step.log_evidence, step.chosen.resampled
        self.merging[t] = step.chosen.merging

    def _make_room(self) -> None:
        """Go on past the length first foreseen, in new arrays: earlier results view the old."""
        self.tally()._n_eves, n = self.n_eves, len(self.sizes)
        held = min(n, rows_needed(self.keep, self.n_eves) or n)
        self.first += n - held
        for name in _COLUMNS:
            setattr(self, name, np.concatenate([getattr(self, name)[-held:]] * 2))

    @property
    def n_eves(self) -> int:
        """The number of particles at time 0."""
        return self._n_eves or int(self.sizes[0])

    def fill(self, size: int, found: Floats, past: Past = _NO_PAST) -> None:
        """Note the compiled loop's records, which have a column for each time."""
        n, whole = found.shape[1], past.after(found, size)
        self.first, self.length, self.n_tallied = past.length, whole.length, whole.length
        self.sizes[:n], self.ess[:n, 0], self.log_evidence[:n, 0] = found[6], found[0], found[1]
        self.resampled[:n, 0], self.n_resamplings[0] = found[2], whole.n_resamplings
        self.total_merging[0], self.constant[0] = found[7, -1], whole.constant

    def tally(self) -> "Records":
        """Bring the totals up to date."""
        if self.n_tallied < self.length:
            fresh = slice(self.n_tallied - self.first, self.length - self.first)
            self.n_tallied = self.length
            self.total_merging += self.merging[fresh].sum(axis=0)
            self.n_resamplings += self.resampled[fresh].sum(axis=0)
            sizes = np.maximum(self.sizes[fresh, None], 2)  # One particle cannot show flatness.
            self.constant &= (self.ess[fresh] > _FLAT * sizes).all(axis=0)
        return self

    def constant_so_far(self) -> Array:
        """Tell, for each time of one run, whether the weights had been equal until then."""
        return np.logical_and.accumulate(self.ess[: self.length, 0] > _FLAT * max(self.sizes[0], 2))

    def design(self, row: int) -> Design:
        """Return the facts about one run, for its algorithm to complete."""
        merging, constant = float(self.tally().total_merging[row]), bool(self.constant[row])
        return Design("", self.n_eves, merging, constant=constant)

    def window(self, row: int, length: int = 0) -> tuple[int, float]:
        """Return the time from which `pool` weighs a run's means, and the log evidence before it.

        Older potentials would add noise to the weights, and no longer bias the means.
        """
        since = max((length or self.length) - _pooled_over(self.n_eves), 0)
        return since, float(self.log_evidence[since - 1 - self.first, row]) if since else 0.0

    def so_far(self, row: int) -> dict[str, Array]:
        """Return one run's records, under the names of a `FilterRun`."""
        n = self.length - self.first
        shown = slice(max(n - (self.keep or n), 0), n)
        return {
            "ess": self.ess[shown, row],
            "resampled": self.resampled[shown, row],
            "population_sizes": self.sizes[shown],
            "log_evidence_by_time": self.log_evidence[shown, row],
        }
