"""Scores summed by lineage."""

import math
from dataclasses import KW_ONLY, dataclass
from typing import Any, TypeAlias

import numpy as np

from fklib._core import calls
from fklib._core.inputs import as_count, require_callable
from fklib._core.memory import require_memory
from fklib._core.types import Array, Floats, Indices, StateFunction
from fklib.estimate import Estimate
from fklib.kernels.jit import operand
from fklib.kernels.windows import add_rows, add_to_bins
from fklib.variance import families

_MOST_TOTALS = 2**22  # Beyond this many sums, neighbouring lineages share a row.
_FEWEST_ROWS = 100


@dataclass(frozen=True)
class BinnedTally:
    """A histogram or a map: each particle scores in one bin of many.

    It stands for the array-valued function that is ``f(x)`` in the bin ``index(x)`` and zero in
    the others, at a cost that does not grow with the number of bins.

    Parameters
    ----------
    index : callable
        ``x -> bin``, an integer below the number of bins, or a negative one for no bin. For a
        map, count the bins as ``np.ravel_multi_index`` does.
    shape : int or tuple of int
        The shape of the result.
    f : callable, optional
        The score of a state, by default 1.

    Examples
    --------
    >>> walk = fk.models.KilledWalk(half_width=2, n_steps=1)
    >>> visits = fk.BinnedTally(lambda x: x + 1, 3)
    >>> run = fk.weight_windows(
    ...     walk, fk.Window(1.0), n_particles=100_000, killed=walk.killed, tally=visits, seed=1
    ... )
    >>> run.tally.value.round(1)
    array([1., 2., 1.])
    """

    index: StateFunction
    shape: int | tuple[int, ...]
    _: KW_ONLY
    f: StateFunction | None = None

    def __post_init__(self) -> None:
        require_callable(self.index, "index")
        require_callable(self.f, "f", optional=True)
        sizes = self.shape if isinstance(self.shape, tuple | list) else (self.shape,)
        object.__setattr__(self, "shape", tuple(as_count(size, "shape") for size in sizes))

    def _bins(self, name: str, t: int | None, x: Array) -> Indices:
        name, n_bins = f"the index of {name}", int(np.prod(self.shape))
        bins = calls.scores(self.index, name, t, x)
        if (bad := (bins >= n_bins) | (bins != np.floor(bins))).any():
            problem = f"returned {bins[bad][0]:g}, not a whole number below {n_bins}"
            raise calls.fault(name, t, problem)
        return np.maximum(bins, -1).astype(np.intp)


Tally: TypeAlias = StateFunction | BinnedTally


def sizes_of(tally: Tally, name: str, t: int, x: Array) -> Floats:
    """Return each state's score without its sign, added up over the bins or components."""
    if not isinstance(tally, BinnedTally):
        return np.abs(calls.integrand(tally, x, t, name)).reshape(len(x), -1).sum(axis=1)
    scores: Any = 1.0 if tally.f is None else np.abs(calls.real_integrand(tally.f, x, t, name))
    return scores * (tally._bins(name, t, x) >= 0)


class LineageSums:
    """The running sum of weight times score, for the descendants of each initial particle."""

    def __init__(self, tally: Tally, name: str, n_lineages: int) -> None:
        if not isinstance(tally, BinnedTally):
            require_callable(tally, name)
        self._tally, self._name, self._n_lineages = tally, name, n_lineages
        self._shape: tuple[int, ...] | None = None
        self._per_row, self.totals = 1, np.zeros((n_lineages, 1))
        if isinstance(tally, BinnedTally):
            self._allocate(tuple(np.atleast_1d(tally.shape).tolist()))

    @property
    def tally(self) -> Tally:
        """What is summed."""
        return self._tally

    @property
    def per_row(self) -> int:
        """The number of lineages that share a row of the totals."""
        return self._per_row

    def expect(self, shape: tuple[int, ...], t: int | None = None) -> None:
        """Make room for scores of this shape, or refuse it if they had another."""
        if self._shape is None:
            self._allocate(shape)
        if shape != self._shape:
            problem = f"returned shape {shape} per particle, but {self._shape} before"
            raise calls.fault(self._name, t, problem)

    def _allocate(self, shape: tuple[int, ...]) -> None:
        self._shape, size = shape, math.prod(shape)
        self._per_row = -(-self._n_lineages // max(_MOST_TOTALS // max(size, 1), _FEWEST_ROWS))
        n_rows = -(-self._n_lineages // self._per_row)
        require_memory(40 * n_rows * size, f"The sums for {self._name}", "use fewer bins")
        self.totals = np.zeros((n_rows, size))

    def add(self, t: int | None, x: Array, weights: Floats, eve: Indices) -> None:
        """Score some particles."""
        if not len(x):
            return
        if isinstance(self._tally, BinnedTally):
            bins = self._tally._bins(self._name, t, x)
            if self._tally.f is not None:
                weights = weights * calls.real_integrand(self._tally.f, x, t, self._name)
            add_to_bins(self.totals, self._rows(eve), operand(bins, np.intp), operand(weights))
            return
        values = calls.integrand(self._tally, x, t, self._name)
        self.expect(values.shape[1:], t)
        values = operand(values.reshape(len(x), -1))
        add_rows(self.totals, self._rows(eve), operand(weights), values)

    def scores(self, t: int, x: Array) -> bool:
        """Tell whether any of these states would add to the sums."""
        if isinstance(self._tally, BinnedTally):
            return bool((self._tally._bins(self._name, t, x) >= 0).any())
        return bool(calls.integrand(self._tally, x, t, self._name).any())

    def _rows(self, eve: Indices) -> Indices:
        return operand(eve if self._per_row == 1 else eve // self._per_row, np.intp)

    def row_sums(self, weights: Floats, eve: Indices) -> Floats:
        """Sum plain weights over the same rows as the totals."""
        return np.bincount(self._rows(eve), weights, len(self.totals)).astype(np.float64)

    def estimate(self, method: str, caveat: str | None, mass: Floats | None = None) -> Estimate:
        """Return the grand total, or its ratio to the sum of ``mass``, with an error bar.

        The lineages are uncorrelated and have one mean, so their sample variance is unbiased.
        """
        n, n_rows = self._n_lineages, len(self.totals)
        design = families.Design(method, n_rows, doubt=caveat)
        totals = self.totals.reshape(n_rows, *(self._shape or ()))
        if mass is None:
            counts = np.minimum(self._per_row, n - self._per_row * np.arange(n_rows))
            return families.total(totals, design, shares=counts / n)
        totals, mass = totals / mass.sum(), mass / mass.sum()
        value = totals.sum(axis=0)
        return families.ratio(value, totals - np.multiply.outer(mass, value), mass, design)
