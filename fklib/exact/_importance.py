"""The exact variance of importance sampling on a finite space."""

from dataclasses import dataclass
from functools import partial

import numpy as np

from fklib._core import calls
from fklib._core.pickling import storable
from fklib._core.report import Report
from fklib._core.types import Floats, StateFunction
from fklib.errors import InputError
from fklib.exact._doob import change_of_measure
from fklib.exact._finite import FiniteModel, HasFinite, as_finite_model
from fklib.exact._flow import Flow, as_time, checked_states, flow
from fklib.exact._logspace import log


@dataclass(frozen=True, repr=False, eq=False)
class ImportanceVariance(Report):
    """The variances of `fklib.importance_sampling` with one path. Divide by N for N paths.

    A value beyond the range of a float is inf.

    Attributes
    ----------
    flow : Flow
        The flow of the model, in which a path has the weight w = G_0 ... G_t.
    squared_flow : Flow
        The flow in which it has the weight w^2.
    """

    flow: Flow
    squared_flow: Flow

    _columns_by_time = ("relative_variance_by_time",)

    @property
    def log_moment_ratio_by_time(self) -> Floats:
        """log(E[w^2] / E[w]^2) at each time: about the logarithm of the paths needed."""
        return self.squared_flow.log_evidence_by_time - 2 * self.flow.log_evidence_by_time

    @property
    def relative_variance_by_time(self) -> Floats:
        """Var(w) / E[w]^2 at each time."""
        with np.errstate(over="ignore"):
            return np.expm1(np.maximum(self.log_moment_ratio_by_time, 0.0))

    @property
    def relative_variance(self) -> float:
        """The variance of the estimate of the evidence, divided by the squared evidence."""
        return float(self.relative_variance_by_time[-1])

    def _log_moment(self, f: StateFunction | None, centre: float | Floats, t: int) -> Floats:
        """Return log E[w^2 (f - centre)^2]."""
        log_masses = self.squared_flow.log_updated_measure(t)
        states, alive = checked_states(self.flow.model, t, len(log_masses)), log_masses > -np.inf
        deviations = np.abs(calls.integrand(f, states[alive], t) - centre)
        return np.logaddexp.reduce((2 * log(deviations).T + log_masses[alive]).T, axis=0)

    def of_integral(self, f: StateFunction | None = None, *, t: int = -1) -> float | Floats:
        """Return the variance of w f(X_t), the unbiased estimate of E[f(X_t) G_0 ... G_t]."""
        t = as_time(t, self.flow.model.n_steps)
        log_moment = self._log_moment(f, 0.0, t)
        log_square = 2 * (log(np.abs(self.flow.mean(f, t=t))) + self.flow.log_evidence_by_time[t])
        share = np.exp(log_square - np.where(log_moment > -np.inf, log_moment, 0.0))
        with np.errstate(over="ignore"):
            return np.exp(log_moment + log(np.maximum(1 - share, 0.0)))

    def of_mean(self, f: StateFunction | None = None, *, t: int = -1) -> float | Floats:
        """Return the limit of N times the variance of the weighted mean of f(X_t)."""
        t = as_time(t, self.flow.model.n_steps)
        log_moment = self._log_moment(f, self.flow.mean(f, t=t), t)
        with np.errstate(over="ignore"):
            return np.exp(log_moment - 2 * self.flow.log_evidence_by_time[t])

    def _rows(self) -> dict[str, object]:
        return {
            "log evidence": f"{self.flow.log_evidence:.10g}",
            "relative variance per path": f"{self.relative_variance:.6g}",
        }


@storable
def _squared(model: FiniteModel, t: int) -> Floats:
    return 2 * model.log_potential_at(t)


def importance_variance(model: HasFinite, proposal: HasFinite | None = None) -> ImportanceVariance:
    """Compute the variance of importance sampling, by a second flow with squared potentials.

    The difference that a proposal makes is Proposition 5.6 of Olucha Fuentes, "Feynman-Kac
    formulae and Sequential Monte Carlo".

    Parameters
    ----------
    model : FiniteModel
        Or a model with a method ``finite()``, such as a `doob_transform`.
    proposal : FiniteModel, optional
        The chain that draws the paths. By default the model's own: naive sampling.

    Returns
    -------
    ImportanceVariance
        For the evidence at every time, and for integrals and means.

    Raises
    ------
    InputError
        If the evidence is zero, or the proposal misses paths that count.

    Examples
    --------
    >>> walk = fk.models.KilledWalk(half_width=10, n_steps=2001)
    >>> print(f"{fk.exact.importance_variance(walk).relative_variance:.3g}")  # (1 - p) / p.
    4.56e+10
    """
    finite = as_finite_model(model) if proposal is None else change_of_measure(model, proposal)
    first = flow(finite)
    if first.extinction_time is not None:
        raise InputError(
            f"there is no relative variance: all mass was killed at time {first.extinction_time}"
        )
    squared = FiniteModel(
        initial=finite.initial,
        transition=finite.transition_at,
        log_potential=partial(_squared, finite),
        n_steps=finite.n_steps,
    )
    return ImportanceVariance(first, flow(squared))
