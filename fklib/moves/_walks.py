"""Gaussian random walks, and the shape that the particles give them."""

import numpy as np

from fklib._core.states import coordinates
from fklib._core.types import Array, Floats, Indices, Rng
from fklib.errors import InputError
from fklib.kernels import random


def dimension(x: Array) -> int:
    """Count the coordinates of states that a random walk can move."""
    if (flat := coordinates(x)).dtype.kind != "f":
        raise InputError(
            f"a Gaussian random walk cannot move states of type {x.dtype}: return floats from "
            "sample_prior, or pass a symmetric proposal as propose"
        )
    return flat.shape[1]


def random_walk(rng: Rng, x: Array, step: Floats, constant: Indices | None) -> Array:
    """Add Gaussian noise: ``step`` is its standard deviation, or a root of its covariance."""
    d = dimension(x)
    if np.shape(step) != (d,) * np.ndim(step):
        raise InputError(f"step_sizes has entries of shape {np.shape(step)}, for {d} coordinates")
    noise = random.normal(rng, (len(x), d))
    moved = noise @ step if np.ndim(step) == 2 else noise * step
    if constant is not None:
        moved[:, constant] = 0.0
    moved += coordinates(x)
    return (moved.view(x.dtype) if x.dtype.names else moved).reshape(x.shape)


def shape_of(x: Array, before: Floats | None) -> Floats:
    """Return R such that R.T @ R is the particles' covariance, as far as they can tell it."""
    rows = np.array(coordinates(x).T, np.float64, order="C")  # Sums along rows are far quicker.
    varies = np.ptp(rows, axis=1) > 0
    n_distinct = len(np.unique(rows[varies.argmax()]))
    rows -= rows.mean(axis=1, keepdims=True)
    covariance = rows @ rows.T / len(x)
    spread = np.sqrt(covariance.diagonal())
    # A coordinate that has collapsed keeps its last scale, which is 0 if the prior fixes it.
    last = 0 if before is None else np.linalg.norm(before, axis=0)
    shape = np.diag(np.where(varies, spread, last))
    # Too few distinct points span only a subspace, which a walk shaped by them could never leave.
    if n_distinct > 2 * varies.sum() > 0:
        block = np.ix_(varies, varies)
        variances, axes = np.linalg.eigh(covariance[block] / spread[varies] / spread[varies, None])
        root = (axes * np.sqrt(np.where(variances > 1e-14, variances, 0))) @ axes.T
        shape[block] = root * spread[varies]
    return shape
