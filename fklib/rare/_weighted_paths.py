"""What a run of independent weighted paths returns."""

from collections.abc import Callable
from dataclasses import dataclass, field, replace
from functools import cached_property

import numpy as np
from numpy.typing import ArrayLike

from fklib._core import calls
from fklib._core.tails import HEAVY
from fklib._core.types import Array, Floats, Indices, StateFunction
from fklib.collector import WatchedRun
from fklib.errors import InputError
from fklib.estimate import HEAVY_TAIL, Estimate, tied
from fklib.exact import as_time
from fklib.kernels.weights import from_log
from fklib.variance import Diagnostics, families


def design_of(n_paths: int) -> families.Design:
    """Describe a run: each path is a family of its own."""
    return families.Design("independent paths", n_paths)


@dataclass(frozen=True, repr=False, eq=False)
class ImportanceRun(WatchedRun):
    """Independent paths, each weighted by the product of its potentials.

    The error bars are those of independent samples. They cannot see weights so rare that no path
    drew them, so a run whose variance rests on a few paths says so in a caveat.

    Attributes
    ----------
    particles : ndarray
        The last states of the paths that are still alive.
    log_weights : ndarray
        The logarithms of their weights G_0 ... G_T.
    killing_times : ndarray of int
        For every path, the time at which it was killed, or ``n_steps`` if it never was.

    Examples
    --------
    >>> walk = fk.models.KilledWalk(half_width=10, n_steps=101)
    >>> run = fk.importance_sampling(walk, n_particles=500, keep_paths=True, seed=1)
    >>> run.ess.shape, run.paths().shape, len(run.particles) == (run.killing_times == 101).sum()
    ((101,), (101, 500), np.True_)
    """

    particles: Array
    log_weights: Floats
    killing_times: Indices
    # For each time: the log evidence, its error, the ESS, the degrees of freedom, the tail's shape.
    _tallies: Floats = field(kw_only=True)
    _paths: list[Array] | None = field(kw_only=True)

    _columns_by_time = ("ess", "log_evidence_by_time")

    @property
    def n_particles(self) -> int:
        """The number of paths that started."""
        return len(self.killing_times)

    @property
    def weights(self) -> Floats:
        """The normalised weights of the living paths."""
        return from_log(self.log_weights[None]).normalised() if len(self.particles) else np.empty(0)

    @property
    def ess(self) -> Floats:
        """The effective sample size 1 / sum(W**2) at each time."""
        return self._tallies[:, 2]

    @property
    def log_evidence_by_time(self) -> Floats:
        """The value of the log evidence after each potential."""
        return self._tallies[:, 0]

    @property
    def extinction_time(self) -> int | None:
        """The time at which the last path was killed, or None if some live."""
        return None if len(self.particles) else int(self.killing_times.max())

    @property
    def diagnostics(self) -> Diagnostics:
        """The figures behind the caveats: when the weights went wrong, and how badly."""
        return Diagnostics(self.ess, self._tallies[:, 4], float(self.ess[-1]), {})

    def log_evidence_at(self, t: ArrayLike) -> Estimate:
        """Estimate log E[G_0 ... G_t] at one time or several. ``.exp()`` is unbiased."""
        times = [as_time(s, len(self._tallies)) for s in np.ravel(t).tolist()]
        if not times:
            raise InputError("t is empty")
        value, error, ess, dof, shape = self._tallies[times].T.reshape(-1, *np.shape(t))
        if not ess.any():
            return self._extinct(value, log_scale=True)
        design = design_of(self.n_particles)
        estimate = families.qualify(value, error, dof, ess, design, {HEAVY_TAIL: shape > HEAVY})
        return tied(replace(estimate, log_scale=True), self)

    @cached_property
    def log_evidence(self) -> Estimate:
        """The logarithm of the mean weight. It is -inf after extinction."""
        return self.log_evidence_at(-1)

    @property
    def probability(self) -> Estimate:
        """The mean weight: an unbiased estimate of the evidence, such as a chance of survival."""
        return self.log_evidence.exp()

    def _extinct(self, value: float | Floats, *, log_scale: bool = False) -> Estimate:
        why = "every path was killed, which does not show that none can survive: use more"
        design = design_of(self.n_particles)
        return families.without_error_bar(value, design, why, log_scale=log_scale)

    def _average(self, values: Floats) -> Estimate:
        if len(values) == 0:
            return self._extinct(np.full(values.shape[1:], np.nan))
        own = np.arange(len(values))
        estimate = families.mean(values, self.weights, own, design_of(self.n_particles))
        estimate = replace(estimate, _log_weight=self.log_evidence_by_time[-1])
        return tied(estimate, self, values, ImportanceRun._average)

    def mean(self, f: StateFunction | None = None) -> Estimate:
        """Estimate the mean of f(X_T), by default of X_T, under the updated law.

        The weighted average is a ratio, with a bias of order 1 / N and an error bar by the delta
        method. It is NaN after extinction.
        """
        return self._average(calls.integrand(f, self.particles, len(self._tallies) - 1))

    def integral(self, f: StateFunction | None = None) -> Estimate:
        """Estimate E[f(X_T) G_0 ... G_T] without bias: zero, with no bar, after extinction."""
        values = calls.integrand(f, self.particles, len(self._tallies) - 1)
        if len(values) == 0:
            return self._extinct(np.zeros(values.shape[1:]))
        terms = families.weighted(values, self.weights * self.probability.value)
        return tied(families.total(terms, design_of(self.n_particles)), self)

    def paths(self) -> Array:
        """Return all the paths, indexed by time and then path. Needs ``keep_paths=True``.

        From its killing time on, a path stays where it died.
        """
        if self._paths is None:
            raise InputError("this run kept no paths: run it with keep_paths=True")
        if len({x.shape[1:] for x in self._paths}) > 1:
            raise InputError("the states change shape with time, so the paths form no array")
        first, dtype = self._paths[0], np.result_type(*{x.dtype for x in self._paths})
        paths = np.empty((len(self._tallies), *first.shape), dtype)
        for t, x in enumerate(self._paths):
            paths[t] = paths[t - 1] if t else first
            paths[t, self.killing_times >= t] = x
        paths[len(self._paths) :] = paths[len(self._paths) - 1]
        return paths

    def path_mean(self, f: Callable[[Array], ArrayLike]) -> Estimate:
        """Do as `mean` for a function of the whole path. Needs ``keep_paths=True``.

        f maps the living paths, indexed by time and then path, to one number or one array per path.
        """
        living = self.paths()[:, self.killing_times == len(self._tallies)]
        return self._average(calls.path_integrand(f, living))

    def _rows(self) -> dict[str, object]:
        return {
            "log evidence": self.log_evidence,
            "error bar": self.log_evidence.method,
            "paths": f"{self.n_particles:,}, of which {len(self.particles):,} are alive",
            "ESS": f"{self.ess[-1]:,.0f}",
        }
