"""What the convergence theorems say about the error of a particle filter, time after time."""

import math
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from fklib._core.memory import require_memory
from fklib._core.report import Report
from fklib._core.types import Floats, StateFunction
from fklib.errors import InputError
from fklib.exact._finite import HasFinite
from fklib.exact._flow import flow
from fklib.exact._logspace import log, log_moment, log_sum
from fklib.exact._variance import Estimator, check_estimator, normalised_step, target


class _Form(NamedTuple):
    """The quadratic form f -> (s f)' C (s f). The scale s is kept as a logarithm, for its range."""

    log_scale: Floats
    core: Floats

    def _scaled(self, log_size: Floats) -> tuple[Floats, Floats]:
        """Multiply the rows by s. Return the log of each column's largest entry, and the rest."""
        entries = self.log_scale[:, None] + log_size
        top = entries.max(axis=0)
        return top, np.exp(entries - np.where(top > -np.inf, top, 0.0))

    def after(self, log_size: Floats, sign: Floats | float = 1.0) -> "_Form":
        """Return the form f -> V(A f), for the matrix A = sign * exp(log_size)."""
        top, size = self._scaled(log_size)
        core = (sign * size).T @ self.core @ (sign * size)
        spread = np.sqrt(np.maximum(core.diagonal(), 0.0))
        divisor = np.where(spread > 0, spread, np.inf)
        return _Form(top + log(spread), np.clip(core / divisor / divisor[:, None], -1, 1))

    def plus_diagonal(self, log_diagonal: Floats) -> "_Form":
        """Return the form f -> V(f) + sum(diagonal * f**2)."""
        log_scale = np.logaddexp(2 * self.log_scale, log_diagonal) / 2
        share = np.exp(self.log_scale - np.where(log_scale > -np.inf, log_scale, 0.0))
        core = self.core * share * share[:, None]
        np.fill_diagonal(core, 1.0)
        return _Form(log_scale, core)

    def centred(self, log_law: Floats) -> "_Form":
        """Return the form f -> V(f - mean of f)."""
        log_size = np.tile(log_law, (len(log_law), 1))
        others = np.where(np.eye(len(log_law)), -np.inf, log_size)
        np.fill_diagonal(log_size, log_sum(others, axis=1))  # 1 - law, without cancellation.
        return self.after(log_size, 2 * np.eye(len(log_law)) - 1)

    def __call__(self, values: Floats) -> Floats:
        columns = values.reshape(len(values), -1)
        top, size = self._scaled(log(np.abs(columns)))
        size *= np.sign(columns)
        total = np.maximum((size * (self.core @ size)).sum(axis=0), 0.0)
        with np.errstate(over="ignore"):
            return np.exp(2 * top + log(total)).reshape(values.shape[1:])


def _advance(form: _Form, log_law: Floats, matrix: Floats, log_g: Floats) -> _Form:
    """Return f -> V(M(G f)) + E[(G f)^2]: the old error carried forward, and that of new draws."""
    return form.after(log(matrix) + log_g).plus_diagonal(log_moment(log_law, matrix, log_g, 2))


def asymptotic_variances(
    model: HasFinite, f: StateFunction | None = None, *, of: Estimator = "mean"
) -> Floats:
    """Compute the variance V_t in the central limit theorem of a particle filter, at every time.

    With N particles and multinomial resampling at every step, the estimate of time t has a
    variance close to V_t / N. This runs the recursion of Theorem 3.8 in Olucha Fuentes,
    "Feynman-Kac formulae and Sequential Monte Carlo", on V_t as a quadratic form in f. It costs
    O(K^3) a step for K states, and is stable over any number of steps.

    Parameters
    ----------
    model, f, of
        As for `variance_terms`.

    Returns
    -------
    ndarray
        V_t, with time along the first axis; inf where it exceeds the range of a float.

    See Also
    --------
    variance_terms : The last of these as a sum over times, in O(K^2) a step.

    Examples
    --------
    If the particles never move, each resampling adds its noise for good:

    >>> frozen = fk.exact.FiniteModel(
    ...     initial=[0.5, 0.5], transition=np.eye(2), log_potential=[0, 0], n_steps=4
    ... )
    >>> fk.exact.asymptotic_variances(frozen)
    array([0.25, 0.5 , 0.75, 1.  ])
    """
    check_estimator(f, of)
    laws = flow(model)
    widest = max(map(len, laws.log_updated))
    require_memory(80 * widest**2, f"A recursion on {widest:,} states", "use variance_terms")
    form = _Form(np.full(1, -np.inf), np.ones((1, 1)))
    variances: list[Floats] = []
    predicted = of.startswith("predicted")
    for t in range(laws.model.n_steps):
        values, mean = target(laws, f, of, t)
        if variances and mean.shape != np.shape(variances[0]):
            raise InputError(f"the values to average changed shape at time {t}")
        now = _advance(form, *normalised_step(laws, t, weigh=not predicted))
        variances.append(np.maximum(now(values) - (t + 1) * mean**2, 0.0))
        if t + 1 < laws.model.n_steps:
            form = _advance(form, *normalised_step(laws, t)) if predicted else now
            if of.endswith("mean"):
                form = form.centred(laws.log_updated[t])
    return np.array(variances)


@dataclass(frozen=True, repr=False, eq=False)
class L2Constants(Report):
    """Constants c_t such that a mean squared error is at most c_t sup|f|^2 / N, for every N and f.

    Attributes
    ----------
    log_predicted, log_updated : ndarray
        For each time, the logarithms of the constants for ``predicted_mean`` and for ``mean``.
    """

    log_predicted: Floats
    log_updated: Floats

    _columns_by_time = ("log_predicted", "log_updated")

    def _rows(self) -> dict[str, object]:
        last = self.log_updated[-1] / math.log(10)
        return {"times": len(self.log_updated), "last constant": f"10^{last:.1f}"}


def l2_constants(model: HasFinite) -> L2Constants:
    """Compute the constants in the proof that a particle filter converges in mean square.

    They are those of Theorem 3.3 in Olucha Fuentes, "Feynman-Kac formulae and Sequential Monte
    Carlo": c_0 = 1, c'_t = 4 c_t sup(G_t / E G_t)^2 and c_{t+1} = 2 (1 + c'_t). They grow at
    least eightfold a step, so they prove a rate, and `asymptotic_variances` gives the size. If a
    potential can be zero, count the estimates of an extinct run as zero.

    Parameters
    ----------
    model : FiniteModel
        Or a model with a method ``finite()``, or the result of `grid`.

    Returns
    -------
    L2Constants
        The logarithms of c_t and c'_t.

    Examples
    --------
    >>> walk = fk.models.KilledWalk(half_width=10, n_steps=3)
    >>> np.exp(fk.exact.l2_constants(walk).log_updated).round()
    array([  4.,  40., 328.])
    """
    laws = flow(model)
    predicted, updated = [0.0], []
    for t in range(laws.model.n_steps):
        log_law, matrix, log_g = normalised_step(laws, t)
        possible = (log_law[:, None] > -np.inf) & (matrix > 0)
        largest = np.broadcast_to(log_g, matrix.shape)[possible].max()
        updated.append(math.log(4) + predicted[-1] + 2 * largest)
        predicted.append(math.log(2) + np.logaddexp(0, updated[-1]))
    return L2Constants(np.array(predicted[:-1]), np.array(updated))
