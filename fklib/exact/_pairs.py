"""Two copies of a Feynman-Kac model, which give the second moments of a particle filter.

Sections 3.2 and 7.3 of Lee and Whiteley, "Variance estimation in the particle filter".
"""

from collections.abc import Sequence

import numpy as np
from numpy.typing import ArrayLike

from fklib._core import calls
from fklib._core.inputs import as_finite, as_sizes, require_size_per_step
from fklib._core.types import Floats, Indices, StateFunction
from fklib.errors import InputError
from fklib.exact._finite import HasFinite, as_finite_model
from fklib.exact._flow import flow
from fklib.exact._logspace import log, log_moment, log_sum
from fklib.exact._variance import (
    Estimator,
    check_estimator,
    normalised_step,
    target,
    variance_terms,
)


def as_pattern(together: ArrayLike, n_steps: int) -> Floats:
    """Convert a string b of zeros and ones."""
    pattern = as_finite(together, "together")
    if pattern.shape != (n_steps,) or not np.isin(pattern, (0, 1)).all():
        raise InputError(f"together must hold a 0 or a 1 for each of the {n_steps} times")
    return pattern


def check_mean(f: StateFunction | None, of: Estimator) -> None:
    """Refuse an estimator that has no bias."""
    check_estimator(f, of)
    if not of.endswith("mean"):
        raise InputError(f"of must be 'mean' or 'predicted_mean': {of!r} is unbiased")


def _paired(
    model: HasFinite, chances: Floats, f: StateFunction | None, of: Estimator
) -> float | Floats:
    """Weigh two paths, the second of which copies the first at time t with chance ``chances[t]``.

    Each path's law is divided out of ``pairs``, which then stays near 1 where the laws underflow.
    """
    check_estimator(f, of)
    laws, last = flow(model), len(chances) - 1
    values, _ = target(laws, f, of, last)
    pairs, law = np.ones((1, 1)), np.ones(1)
    for t, chance in enumerate(chances):
        weigh = t < last or not of.startswith("predicted")
        log_before, matrix, log_g = normalised_step(laws, t, weigh=weigh)
        log_joint = log_before[:, None] + log(matrix) + log_g
        log_law = log_sum(log_joint, axis=0)
        log_divisor = np.where(log_law > -np.inf, log_law, 0.0)
        backward = np.exp(log_joint - log_divisor)
        log_first = log_before + log(pairs @ law)
        pairs, law = (1 - chance) * (backward.T @ pairs @ backward), np.exp(log_law)
        if chance:
            log_copied = log_moment(log_first, matrix, log_g, 2) - 2 * log_divisor
            # The cap only touches states whose probability is below about 1e-260.
            pairs += np.diag(chance * np.exp(np.minimum(log_copied, 600)))
    weighed = (values.T * law).T
    value = (weighed * np.tensordot(pairs, weighed, 1)).sum(axis=0)
    return value if np.ndim(value) else float(value)


def pair_measure(
    model: HasFinite,
    together: Sequence[int],
    f: StateFunction | None = None,
    *,
    of: Estimator = "evidence",
) -> float | Floats:
    """Compute the weight of two paths that coincide at given times, and otherwise move freely.

    This is mu_b(f x f) of section 3.2 in Lee and Whiteley, "Variance estimation in the particle
    filter", divided by the square of the evidence. It costs O(K^3) a step for K states.

    Parameters
    ----------
    model, f, of
        As for `variance_terms`.
    together : sequence of int
        The string b: 1 at each time when the second path jumps onto the first, and otherwise 0.

    Returns
    -------
    float or ndarray
        One value for each component of f.

    Examples
    --------
    >>> walk = fk.models.KilledWalk(half_width=2, n_steps=4)
    >>> round(fk.exact.pair_measure(walk, [0, 0, 1, 0]), 12)
    2.0
    """
    return _paired(model, as_pattern(together, as_finite_model(model).n_steps), f, of)


def second_moment(
    model: HasFinite,
    f: StateFunction | None = None,
    *,
    n_particles: int | Sequence[int] | Indices,
    of: Estimator = "evidence",
) -> float | Floats:
    """Compute the mean square of a filter's evidence or integral, exactly, for any N.

    Equation (7) of Lee and Whiteley, "Variance estimation in the particle filter", for multinomial
    resampling at every step. Its sum over 2^n strings is one recursion, in which the two paths
    coincide at time t with probability 1 / N_t. It costs O(K^3) a step for K states.

    Parameters
    ----------
    model, f
        As for `variance_terms`.
    n_particles : int or sequence of int
        The number of particles, or one number per time.
    of : {"evidence", "integral", "predicted_integral"}, optional
        The estimate, divided by the true evidence, as for `variance_terms`.

    Returns
    -------
    float or ndarray
        For the evidence, subtract 1 to get its relative variance.

    Examples
    --------
    One particle survives with probability 1/2, and then reports twice the true evidence:

    >>> walk = fk.models.KilledWalk(half_width=2, n_steps=4)
    >>> round(fk.exact.second_moment(walk, n_particles=1), 12)
    2.0
    """
    check_estimator(f, of)
    if of.endswith("mean"):
        raise InputError(f"of={of!r} is a ratio, which has no such formula: see variance_terms")
    n_steps = as_finite_model(model).n_steps
    sizes = as_sizes(n_particles)
    require_size_per_step(sizes, n_steps)
    return _paired(model, 1 / np.full(n_steps, sizes, float), f, of)


def bias_terms(
    model: HasFinite, f: StateFunction | None = None, *, of: Estimator = "mean"
) -> Floats:
    """Split the asymptotic bias of a filter's mean among the times 0, ..., T.

    With multinomial resampling at every step, the bias is close to sum(b_p / N_p). The formula is
    that of Del Moral, Doucet and Peters, as in section 7.3 of Lee and Whiteley, "Variance
    estimation in the particle filter". It costs O(K^2) a step for K states.

    Parameters
    ----------
    model, f
        As for `variance_terms`.
    of : {"mean", "predicted_mean"}, optional
        The estimate.

    Returns
    -------
    ndarray
        The terms b_p, along the first axis.

    Examples
    --------
    Normalised weights undervalue the state that the potential favours:

    >>> model = fk.exact.FiniteModel(
    ...     initial=[0.5, 0.5], transition=np.eye(2), log_potential=np.log([1, 3]), n_steps=1
    ... )
    >>> fk.exact.bias_terms(model)
    array([-0.1875])
    """
    check_mean(f, of)
    laws = flow(model)
    average = laws.mean if of == "mean" else laws.predicted_mean
    centre = average(f)
    spread = np.sqrt(average(lambda x: (calls.integrand(f, x) - centre) ** 2))
    unit = np.where(spread > 0, spread, 1.0)

    # b_p is minus the covariance term of f - centre with 1: a difference of two variance terms.
    def terms(shift: float) -> Floats:
        return variance_terms(
            model,
            lambda x: (calls.integrand(f, x) - centre) / unit + shift,
            of="integral" if of == "mean" else "predicted_integral",
        )

    with np.errstate(invalid="ignore"):  # Terms beyond the range of a float give NaN.
        return unit * (terms(-1.0) - terms(1.0)) / 4
