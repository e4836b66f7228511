"""How fast a chain forgets, and what that guarantees for its filter."""

import math
from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike

from fklib._core.inputs import as_finite, as_number, as_probabilities
from fklib._core.report import Report
from fklib._core.types import Floats
from fklib.errors import InputError
from fklib.exact._finite import HasFinite, as_finite_model
from fklib.exact._logspace import log


def _as_laws(values: ArrayLike, name: str) -> Floats:
    array = as_finite(values, name)
    return as_probabilities(array, name, ndim=2 if array.ndim > 1 else 1)


def total_variation(first: ArrayLike, second: ArrayLike) -> float | Floats:
    """Return the largest difference between the probabilities that two laws give to one set.

    It is half of the L1 distance, and lies between 0 and 1.

    Parameters
    ----------
    first, second : array_like
        Probability vectors on the same states. Either or both may be a matrix of such rows.

    Returns
    -------
    float or ndarray
        One distance, or one for each row.

    Examples
    --------
    >>> fk.exact.total_variation([0.5, 0.5, 0], [0.25, 0.25, 0.5])
    0.5
    """
    p, q = _as_laws(first, "first"), _as_laws(second, "second")
    if p.shape[-1] != q.shape[-1] or (p.ndim == q.ndim and p.shape != q.shape):
        raise InputError(f"first has shape {p.shape} and second {q.shape}: they must match")
    distance = np.minimum(np.abs(p - q).sum(axis=-1) / 2, 1.0)
    return distance if distance.ndim else float(distance)


def dobrushin(transition: ArrayLike) -> float:
    """Return Dobrushin's contraction coefficient: the largest total variation between two rows.

    One step of the chain multiplies the distance between two laws, and the oscillation of a
    function, by at most this. It costs O(K^3) for K states.

    Parameters
    ----------
    transition : array_like
        A matrix whose rows are probability vectors. It need not be square.

    Returns
    -------
    float
        From 0, for a chain that forgets at once, to 1, if two rows have no state in common.

    Examples
    --------
    >>> fk.exact.dobrushin([[0.75, 0.25], [0.25, 0.75]])
    0.5
    """
    matrix = as_probabilities(transition, "transition", ndim=2)
    widest = max(np.abs(matrix[i:] - row).sum(axis=1).max() for i, row in enumerate(matrix))
    return min(float(widest) / 2, 1.0)


def _largest_ratio(log_matrix: Floats) -> float:
    """Return the largest ratio of two entries of one column, leaving out columns of zeros."""
    top, bottom = log_matrix.max(axis=0), log_matrix.min(axis=0)
    used = top > -np.inf
    with np.errstate(over="ignore"):
        return float(np.exp((top[used] - bottom[used]).max())) if used.any() else math.inf


@dataclass(frozen=True, repr=False)
class Mixing(Report):
    """The constants on which the stability of a filter rests, each the worst over all times.

    Attributes
    ----------
    contraction : float
        Dobrushin's coefficient of M_t.
    transition_ratio : float
        c_M, the largest M_t(x, y) / M_t(x', y). Infinite if x can reach a state that x' cannot.
    potential_ratio : float
        c_G, the largest ratio of two values of one potential. Infinite if a potential can kill.
    minorisation : float
        Künsch's gamma: the least ratio of two entries in a column of M_t G_t. For positive
        potentials that ignore the previous state, it is 1 / c_M.
    potential_uses_previous : bool
        Whether some potential depends on the previous state.
    """

    contraction: float
    transition_ratio: float
    potential_ratio: float
    minorisation: float
    potential_uses_previous: bool

    def forgetting_bound(self, n_steps: ArrayLike) -> float | Floats:
        """Bound the factor by which some steps of the filter multiply a total variation distance.

        The bound is (1 - gamma)^n / gamma, whatever the observations: Lemma 10 of Künsch,
        "Recursive Monte Carlo filters: algorithms and theoretical analysis". Each of the n steps is
        a move and a reweighting. The bound is infinite if gamma is zero.
        """
        n = as_finite(n_steps, "n_steps", non_negative=True)
        if (n % 1).any():
            raise InputError(f"n_steps must hold whole numbers, not {n_steps!r}")
        gamma = self.minorisation
        bound = (1 - gamma) ** n * (1 / gamma if gamma else math.inf)
        return bound if np.ndim(bound) else float(bound)

    def log_variance_bound(self, oscillation: float = 1.0) -> float:
        """Return the logarithm of a bound, for all times, on the asymptotic variance of a mean.

        This is Theorem 4.10 of Olucha Fuentes, "Feynman-Kac formulae and Sequential Monte Carlo":
        (oscillation c_G)^2 exp(2 rho_M c_G / (1 - rho_Q)) / (1 - rho_Q^2), where rho_M is
        `contraction` and 1 - rho_Q = 1 / (c_G c_M^2). If a potential depends on the previous state,
        rho_M must be replaced by 1, and is. The bound is usually far too large for a float.
        It is infinite if c_M or c_G is. The ``oscillation`` of the averaged f is sup f - inf f.
        """
        if as_number(oscillation, "oscillation", at_least=0) == 0:
            return -math.inf
        c_m, c_g = self.transition_ratio, self.potential_ratio
        gap = 1 / (c_g * c_m * c_m)
        if gap == 0:
            return math.inf
        rho_m = 1.0 if self.potential_uses_previous else self.contraction
        log_factor = 2 * (math.log(oscillation) + math.log(c_g)) - math.log(gap * (2 - gap))
        return log_factor + 2 * rho_m * c_g / gap

    def _rows(self) -> dict[str, object]:
        names = "contraction", "transition_ratio", "potential_ratio", "minorisation"
        return {name.replace("_", " "): f"{getattr(self, name):.6g}" for name in names}


def mixing(model: HasFinite) -> Mixing:
    """Measure how well a model meets the assumptions of the stability theorems.

    Every state counts, however unlikely. On a grid, the constants therefore describe the grid's
    own chain: for Gaussian noise, c_M grows without limit as the grid widens.

    Parameters
    ----------
    model : FiniteModel
        Or a model with a method ``finite()``, or the result of `grid`.

    Returns
    -------
    Mixing
        The constants, and the bounds that follow from them.

    Examples
    --------
    >>> model = fk.exact.FiniteModel(
    ...     initial=[1, 0], transition=[[0.75, 0.25], [0.25, 0.75]],
    ...     log_potential=np.log([1, 2]), n_steps=100,
    ... )
    >>> constants = fk.exact.mixing(model)
    >>> constants
    Mixing
      contraction       0.5
      transition ratio  3
      potential ratio   2
      minorisation      0.333333
    >>> round(constants.forgetting_bound(10), 3)
    0.052
    """
    contraction, c_m, c_g, c_step, uses_previous = 0.0, 1.0, 1.0, 1.0, False
    before = np.ones((1, 1))
    for matrix, log_g in as_finite_model(model)._steps():
        log_matrix = log(matrix)
        if not np.array_equal(matrix, before):  # Most chains repeat one matrix.
            contraction = max(contraction, dobrushin(matrix))
            c_m = max(c_m, _largest_ratio(log_matrix))
        c_g = max(c_g, _largest_ratio(log_g.reshape(-1, 1)))
        c_step = max(c_step, _largest_ratio(log_matrix + log_g))
        uses_previous |= log_g.ndim == 2 and bool((log_g != log_g[0]).any())
        before = matrix
    return Mixing(contraction, c_m, c_g, 1 / c_step, uses_previous)
