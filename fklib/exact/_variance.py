"""The asymptotic variance of a particle filter, as a sum over the times at which noise enters."""

from typing import Literal, NamedTuple, TypeAlias, get_args

import numpy as np

from fklib._core import calls
from fklib._core.inputs import require_callable
from fklib._core.types import Floats, StateFunction
from fklib.errors import InputError
from fklib.exact._finite import HasFinite
from fklib.exact._flow import Flow, checked_states, flow
from fklib.exact._logspace import log, log_moment, log_sum

Estimator: TypeAlias = Literal[
    "mean", "predicted_mean", "evidence", "integral", "predicted_integral"
]


def check_estimator(f: StateFunction | None, of: Estimator) -> None:
    """Refuse an unknown estimator, or a function that it would ignore."""
    if not isinstance(of, str) or of not in get_args(Estimator):
        raise InputError(f"of must be one of {', '.join(get_args(Estimator))}, not {of!r}")
    if f is not None:
        require_callable(f, "f")
        if of == "evidence":
            raise InputError("of='evidence' takes no function f: did you mean of='integral'?")


def target(laws: Flow, f: StateFunction | None, of: Estimator, t: int) -> tuple[Floats, Floats]:
    """Return the function whose particle integral at time t is the error, and its exact mean."""
    predicted = of.startswith("predicted")
    law = laws.predicted(t) if predicted else laws.updated(t)
    if of == "evidence":
        return np.ones(len(law)), np.ones(())
    states = checked_states(laws.model, t, len(law))
    possible = (laws.log_predicted if predicted else laws.log_updated)[t] > -np.inf
    known = calls.integrand(f, states[possible], t)  # f may be undefined at killed states.
    values = np.zeros((len(law), *known.shape[1:]))
    values[possible] = known
    mean = np.tensordot(law, values, 1)
    return (values - mean, np.zeros_like(mean)) if of.endswith("mean") else (values, mean)


def normalised_step(laws: Flow, t: int, *, weigh: bool = True) -> tuple[Floats, Floats, Floats]:
    """Return the log law of X_{t-1}, M_t, and log G_t scaled to mean 1 (or 0, not to weigh)."""
    log_law = laws.log_updated[t - 1] if t else np.zeros(1)
    matrix, log_g = laws.model._step(t, len(log_law))
    if not weigh:
        return log_law, matrix, np.zeros(matrix.shape[1])
    log_mean = log_sum(log_moment(log_law, matrix, log_g, 1))
    if log_mean == -np.inf:
        raise InputError(f"there is no law: all mass was killed at time {laws.extinction_time}")
    return log_law, matrix, log_g - log_mean


def _pull_back(matrix: Floats, log_tilt: Floats, values: Floats) -> tuple[Floats, Floats]:
    """Tilt each row of the matrix. Return the rows' log masses, and their means of the values."""
    log_mass, means = np.empty(len(matrix)), np.empty((len(matrix), values.shape[1]))
    slow = np.ones(len(matrix), bool)
    if log_tilt.ndim == 1:  # A matrix product serves every row that does not underflow.
        top = log_tilt.max()
        tilt = np.exp(log_tilt - top)
        mass = matrix @ tilt
        slow = mass < 1e-200
        mass[slow] = 1.0
        log_mass, means = np.log(mass) + top, matrix @ (tilt[:, None] * values) / mass[:, None]
    if slow.any():
        rows = log(matrix[slow]) + np.broadcast_to(log_tilt, matrix.shape)[slow]
        log_mass[slow] = total = log_sum(rows, axis=1)
        means[slow] = np.exp(rows - np.where(total > -np.inf, total, 0.0)[:, None]) @ values
    return log_mass, means


class Influence(NamedTuple):
    """What a particle is worth at the last time, h = H q, and the log of the law that it has.

    H is the mass of its descendants, kept as a logarithm, and q their mean of the function.
    """

    log_law: Floats
    log_h: Floats
    q: Floats

    @classmethod
    def at_the_end(cls, laws: Flow, values: Floats) -> "Influence":
        """Start from the function's own values."""
        return cls(laws.log_updated[-1], np.zeros(len(values)), values.reshape(len(values), -1))

    def before(self, log_law: Floats, matrix: Floats, log_g: Floats) -> "Influence":
        """Go back through a `normalised_step`."""
        log_h, q = _pull_back(matrix, log_g + self.log_h, self.q)
        return Influence(log_law, log_h - log_sum(log_law + log_h), q)  # H has mean 1.

    def integral(self, log_measure: Floats) -> Floats:
        """Integrate h."""
        return np.exp(log_measure + self.log_h) @ self.q

    def square(self, log_measure: Floats) -> Floats:
        """Integrate h^2."""
        log_terms = (log_measure + 2 * self.log_h)[:, None] + 2 * log(np.abs(self.q))
        with np.errstate(over="ignore"):
            return np.exp(log_sum(log_terms, axis=0))


def variance_terms(
    model: HasFinite, f: StateFunction | None = None, *, of: Estimator = "mean"
) -> Floats:
    """Split the asymptotic variance of a particle filter among the times 0, ..., T.

    With multinomial resampling at every step and N_p particles at time p, an estimate at the last
    time T = n_steps - 1 has a variance close to sum(v_p / N_p). The terms v_p are those of
    Lemma 4.1 in Olucha Fuentes, "Feynman-Kac formulae and Sequential Monte Carlo", and of
    equation (10) in Lee and Whiteley, "Variance estimation in the particle filter". They cost
    O(K^2) a step for K states, and are stable over any number of steps.

    Parameters
    ----------
    model : FiniteModel
        Or a model with a method ``finite()``, or the result of `grid`.
    f : callable, optional
        Maps the array of states to one number, or one array, per state. By default the identity.
    of : str, optional
        The estimate. "mean" and "predicted_mean" are those of a `FilterRun`. "evidence" is the
        estimated evidence divided by the true one; to first order, also the log evidence.
        "integral" is the estimate of E[f(X_T) G_0 ... G_T] divided by the true evidence, and
        "predicted_integral" is the same with G_T left out of both.

    Returns
    -------
    ndarray
        One term per time, along the first axis; inf where it exceeds the range of a float.

    See Also
    --------
    asymptotic_variances : The sum of the terms, for every horizon at once.

    Examples
    --------
    With independent states, each killed with probability 1/2, every time adds the same:

    >>> coin = fk.exact.FiniteModel(
    ...     initial=[0.5, 0.5], transition=np.full((2, 2), 0.5), log_potential=[0, -np.inf],
    ...     n_steps=3,
    ... )
    >>> fk.exact.variance_terms(coin, of="evidence")
    array([1., 1., 1.])
    """
    check_estimator(f, of)
    laws = flow(model)
    last = laws.model.n_steps - 1
    values, mean = target(laws, f, of, last)
    h, terms = Influence.at_the_end(laws, values), []
    for t in range(last, -1, -1):
        step = normalised_step(laws, t, weigh=t < last or not of.startswith("predicted"))
        terms.append(h.square(log_moment(*step, 2)))
        h = h.before(*step)
    return np.maximum(np.reshape(terms[::-1], (-1, *mean.shape)) - mean**2, 0.0)
