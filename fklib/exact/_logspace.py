"""Linear algebra on logarithms, so that no mass is lost to underflow."""

import numpy as np
from numpy.typing import ArrayLike

from fklib._core.types import Floats

_TINY = 1e-280


def log(values: ArrayLike) -> Floats:
    """Take logarithms, with -inf for zero and no warning."""
    with np.errstate(divide="ignore"):
        return np.log(values)


def log_sum(log_values: Floats, axis: int | None = None) -> Floats:
    """Return log(sum(exp(values))). SciPy's version has too much overhead for a tight loop."""
    top = log_values.max(axis=axis, keepdims=True)
    top = np.where(top > -np.inf, top, 0.0)
    return log(np.exp(log_values - top).sum(axis=axis)) + top.squeeze(axis)


def log_product(log_vector: Floats, matrix: Floats) -> Floats:
    """Return log(exp(log_vector) @ matrix), for a non-negative matrix."""
    top = log_vector.max()
    if top == -np.inf:
        return np.full(matrix.shape[1], -np.inf)
    product = np.exp(log_vector - top) @ matrix
    result = log(product) + top
    # The quick way loses entries far below the largest, and a later potential may favour those.
    if (faint := product < _TINY).any():
        result[faint] = log_sum(log_vector[:, None] + log(matrix[:, faint]), axis=0)
    return result


def log_moment(log_law: Floats, matrix: Floats, log_g: Floats, power: int) -> Floats:
    """Return log E[G**power; X_t = j] for each j, when X_{t-1} has the given law."""
    if log_g.ndim == 1:
        return log_product(log_law, matrix) + power * log_g
    return log_sum(log_law[:, None] + log(matrix) + power * log_g, axis=0)
