"""The exact flow of measures of a finite Feynman-Kac model."""

import math
from dataclasses import dataclass
from typing import Any, ClassVar

import numpy as np
from numpy.typing import ArrayLike

from fklib._core import calls
from fklib._core.inputs import as_count, as_finite, as_number
from fklib._core.memory import require_memory
from fklib._core.report import Report
from fklib._core.types import Array, Floats, StateFunction
from fklib.errors import InputError
from fklib.exact._finite import FiniteModel, HasFinite, as_finite_model, as_log_potential
from fklib.exact._logspace import log, log_moment, log_product, log_sum


def as_time(t: int, n_steps: int) -> int:
    """Convert a time, which counts from the end if it is negative."""
    if (index := as_count(t, "t", at_least=-n_steps)) >= n_steps:
        raise InputError(f"t must be less than the model's {n_steps} steps, not {t}")
    return index % n_steps


def checked_states(model: FiniteModel, t: int, size: int) -> Array:
    """Return the values of the states at time t, of which there must be ``size``."""
    states = model.states_at(t)
    if len(states) != size:
        raise InputError(f"states has {len(states)} values, for {size} states")
    return states


def average(model: FiniteModel, f: StateFunction | None, law: Floats, t: int) -> float | Floats:
    """Average f over a law of X_t. It is evaluated only where the law has mass."""
    states = checked_states(model, t, len(law))
    value = np.tensordot(law[law > 0], calls.integrand(f, states[law > 0], t), 1)
    return value if value.ndim else float(value)


def quantile(model: FiniteModel, level: float, law: Floats, t: int) -> float | Floats:
    """Return the least state at which a law of X_t reaches ``level``."""
    level = as_number(level, "level", above=0, below=1)
    states = checked_states(model, t, len(law))
    return np.quantile(states, level, 0, method="inverted_cdf", weights=law)


def _rescaled(value: float | Floats, log_factor: float) -> float | Floats:
    with np.errstate(over="ignore"):
        product = np.sign(value) * np.exp(log(np.abs(value)) + log_factor)
    return product if product.ndim else float(product)


class Solution(Report):
    """Base of the exact filters."""

    log_evidence_by_time: Floats

    _columns_by_time: ClassVar[tuple[str, ...]] = ("log_evidence_by_time",)

    @property
    def log_evidence(self) -> float:
        """The logarithm of E[G_0 ... G_T], or of the density of all the observations."""
        return float(self.log_evidence_by_time[-1])

    def _rows(self: Any) -> dict[str, object]:
        return {"log evidence": f"{self.log_evidence:.10g}", "last mean": self.means[-1]}


@dataclass(frozen=True, repr=False, eq=False)
class Flow(Solution):
    """The exact laws of a finite Feynman-Kac model at every time.

    Attributes
    ----------
    model : FiniteModel
        The model.
    log_predicted, log_updated : tuple of ndarray
        The logarithms of the normalised laws of X_t, before and after G_t.
    log_evidence_by_time : ndarray
        log E[G_0 ... G_t] for each t.
    """

    model: FiniteModel
    log_predicted: tuple[Floats, ...]
    log_updated: tuple[Floats, ...]
    log_evidence_by_time: Floats

    @property
    def evidence(self) -> float:
        """E[G_0 ... G_{n_steps - 1}]. Beyond the range of a float it is 0 or inf."""
        return float(_rescaled(1.0, self.log_evidence))

    @property
    def extinction_time(self) -> int | None:
        """The first time at which the evidence is zero, or None."""
        dead = np.flatnonzero(self.log_evidence_by_time == -np.inf)
        return int(dead[0]) if dead.size else None

    def _time(self, t: int) -> int:
        return as_time(t, self.model.n_steps)

    def _law(self, log_laws: tuple[Floats, ...], t: int) -> Floats:
        law = np.exp(log_laws[self._time(t)])
        if not law.any():
            raise InputError(f"there is no law: all mass was killed at time {self.extinction_time}")
        return law

    def predicted(self, t: int = -1) -> Floats:
        """Return the law of X_t under the potentials before t. Negative t counts from the end."""
        return self._law(self.log_predicted, t)

    def updated(self, t: int = -1) -> Floats:
        """Return the law of X_t under the potentials up to and including t."""
        return self._law(self.log_updated, t)

    def log_predicted_measure(self, t: int = -1) -> Floats:
        """Return log γ_t: for each state x, the logarithm of E[G_0 ... G_{t-1}; X_t = x]."""
        t = self._time(t)
        return self.log_predicted[t] + (self.log_evidence_by_time[t - 1] if t else 0.0)

    def log_updated_measure(self, t: int = -1) -> Floats:
        """Return, for each state x, the logarithm of E[G_0 ... G_t; X_t = x]."""
        t = self._time(t)
        return self.log_updated[t] + self.log_evidence_by_time[t]

    def integral(self, f: StateFunction | None = None, *, t: int = -1) -> float | Floats:
        """Return E[f(X_t) G_0 ... G_t], which is zero after extinction."""
        t = self._time(t)
        mean = average(self.model, f, np.exp(self.log_updated[t]), t)
        return _rescaled(mean, self.log_evidence_by_time[t])

    def predicted_integral(self, f: StateFunction | None = None, *, t: int = -1) -> float | Floats:
        """Return γ_t(f) = E[f(X_t) G_0 ... G_{t-1}]."""
        t = self._time(t)
        mean = average(self.model, f, np.exp(self.log_predicted[t]), t)
        return _rescaled(mean, self.log_evidence_by_time[t - 1]) if t else mean

    def mean(self, f: StateFunction | None = None, *, t: int = -1) -> float | Floats:
        """Return the mean of f(X_t) under the updated law. By default f is the identity."""
        return average(self.model, f, self.updated(t), self._time(t))

    def predicted_mean(self, f: StateFunction | None = None, *, t: int = -1) -> float | Floats:
        """Return the mean of f(X_t) under the predicted law."""
        return average(self.model, f, self.predicted(t), self._time(t))

    def means(self, f: StateFunction | None = None) -> Floats:
        """Return the updated mean of f(X_t) at every time."""
        return np.array([self.mean(f, t=t) for t in range(self.model.n_steps)])

    def quantiles(self, level: float) -> Floats:
        """Return, at every time, the least state at which the updated law reaches ``level``."""
        times = range(self.model.n_steps)
        return np.array([quantile(self.model, level, self.updated(t), t) for t in times])

    def _rows(self) -> dict[str, object]:
        return {
            "log evidence": f"{self.log_evidence:.10g}",
            "steps": self.model.n_steps,
            "states": len(self.log_updated[-1]),
        }


def flow(model: HasFinite) -> Flow:
    """Compute the predicted and updated laws and the evidence, by the forward recursion.

    The recursion alternates a Markov step with a reweighting by G_t: Proposition 2.5 of Olucha
    Fuentes, "Feynman-Kac formulae and Sequential Monte Carlo". It runs on logarithms, so it is
    stable over any number of steps. It costs O(K^2) a step for K states.

    Parameters
    ----------
    model : FiniteModel
        Or a model with a method ``finite()``, or the result of `grid`.

    Returns
    -------
    Flow
        The laws and the evidence at every time.

    Examples
    --------
    >>> walk = fk.models.KilledWalk(half_width=10, n_steps=101)
    >>> round(fk.exact.flow(walk).evidence, 7)
    0.3658522
    """
    finite = as_finite_model(model)
    needed = finite.n_steps * (16 * len(finite.initial) + 300)
    require_memory(needed, f"The laws at {finite.n_steps:,} times", "use fewer steps or states")
    predicted, updated, increments = [], [], []
    log_law = np.zeros(1)
    for matrix, log_g in finite._steps():
        predicted.append(log_product(log_law, matrix))
        log_law = log_moment(log_law, matrix, log_g, 1) if log_g.ndim > 1 else predicted[-1] + log_g
        increments.append(float(log_sum(log_law)))
        if increments[-1] > -math.inf:
            log_law = log_law - increments[-1]
        updated.append(log_law)
    return Flow(finite, tuple(predicted), tuple(updated), np.cumsum(increments))


def boltzmann_gibbs(law: ArrayLike, log_potential: ArrayLike) -> Floats:
    """Reweight a law by a potential G and normalise it: Ψ(η)(x) = G(x) η(x) / η(G).

    This is Bayes' rule, and Definition 2.4 of Olucha Fuentes, "Feynman-Kac formulae and Sequential
    Monte Carlo".

    Parameters
    ----------
    law : array_like
        The mass of each state. It need not sum to 1.
    log_potential : array_like
        log G at each state, with -inf to kill.

    Returns
    -------
    ndarray
        A probability vector.

    Examples
    --------
    >>> fk.exact.boltzmann_gibbs([0.5, 0.5], [-1000, -1001]).round(3)
    array([0.731, 0.269])
    """
    masses = as_finite(law, "law", non_negative=True)
    log_g = as_log_potential(log_potential, "log_potential")
    if masses.ndim != 1 or log_g.shape != masses.shape:
        raise InputError(
            "law and log_potential must be vectors of one length, but have shapes "
            f"{masses.shape} and {log_g.shape}"
        )
    log_masses = log(masses) + log_g
    if log_masses.max() == -np.inf:
        raise InputError("there is no law: the potential is zero wherever law has mass")
    masses = np.exp(log_masses - log_masses.max())
    return masses / masses.sum()
