"""The problems, each written in NumPy and for `fklib.compile_model`."""

import math
from typing import Any

import numpy as np

import fklib as fk

GROWTH, SIGMA, NOISE, DRIFT, TOP = 0.4, 0.3, 0.4, 0.25, 24
_LOG_ROOT = math.log(2 * math.pi) / 2


def grown(x: Any, growth: float = GROWTH) -> Any:
    """Return the mean of the next log population, in Ricker's model."""
    return x + growth * (1 - np.exp(x))


def log_normal(gap: Any, sd: float) -> Any:
    """Return the log density of an error."""
    return -0.5 * (gap / sd) ** 2 - (math.log(sd) + _LOG_ROOT)


class Ricker(fk.StateSpaceModel):
    """A log population, seen with normal errors."""

    time_homogeneous = True

    def __init__(self, y: Any = None, growth: float = GROWTH) -> None:
        super().__init__(y)
        self.growth = growth

    def sample_initial(self, rng: Any, size: int) -> Any:  # noqa: D102
        return 0.5 * rng.standard_normal(size)

    def sample_transition(self, rng: Any, t: int, x: Any) -> Any:  # noqa: D102
        return grown(x, self.growth) + SIGMA * rng.standard_normal(len(x))

    def log_transition_density(self, t: int, x_prev: Any, x: Any) -> Any:  # noqa: D102
        return log_normal(x - grown(x_prev, self.growth), SIGMA)

    def log_initial_density(self, x: Any) -> Any:  # noqa: D102
        return log_normal(x, 0.5)

    def log_likelihood(self, t: int, x: Any, y: float) -> Any:  # noqa: D102
        return log_normal(y - x, NOISE)

    def sample_observation(self, rng: Any, t: int, x: Any) -> Any:  # noqa: D102
        return x + NOISE * rng.standard_normal(len(x))


CompiledRicker = fk.compile_model(
    lambda rng, p: rng.normal(0, 0.5),
    lambda rng, t, x, p: rng.normal(grown(x, p.growth), SIGMA),
    observe=lambda t, x, p: fk.laws.Normal(x, NOISE),
    log_transition_density=lambda t, x_prev, x, p: log_normal(x - grown(x_prev, p.growth), SIGMA),
    log_initial_density=lambda x, p: log_normal(x, 0.5),
)
Y = Ricker().simulate(100, seed=0)[1]
RICKERS = {
    "NumPy": lambda growth=GROWTH, y=Y: Ricker(y, growth),
    "compiled": lambda growth=GROWTH, y=Y: CompiledRicker(y, growth=growth),
}

MIXING = 0.5 * np.eye(4) + 0.1
VECTORS = np.random.default_rng(0).normal(size=(50, 4))
SIGNED = VECTORS + 0.3  # The covariates of a logistic regression, times the signs of the outcomes.


class Linear(fk.StateSpaceModel):
    """Four coordinates, mixed by a matrix."""

    def sample_initial(self, rng: Any, size: int) -> Any:  # noqa: D102
        return rng.standard_normal((size, 4))

    def sample_transition(self, rng: Any, t: int, x: Any) -> Any:  # noqa: D102
        return x @ MIXING.T + SIGMA * rng.standard_normal(x.shape)

    def log_likelihood(self, t: int, x: Any, y: Any) -> Any:  # noqa: D102
        return -0.5 * ((y - x) ** 2).sum(axis=1)


_Linear = fk.compile_model(
    lambda rng, p: rng.standard_normal(4),
    lambda rng, t, x, p: p.mixing @ x + SIGMA * rng.standard_normal(4),
    lambda t, x, y, p: -0.5 * ((y - x) ** 2).sum(),
)
LINEARS = {"NumPy": lambda: Linear(VECTORS), "compiled": lambda: _Linear(VECTORS, mixing=MIXING)}

WALKS = {
    "NumPy": lambda: fk.Chain(
        lambda rng, size: np.ones(size),
        lambda rng, t, x: x - DRIFT + rng.standard_normal(len(x)),
        time_homogeneous=True,
    ),
    "compiled": fk.compile_model(lambda rng, p: 1.0, lambda rng, t, x, p: rng.normal(x - DRIFT)),
}


def offspring(rng: Any, x: Any) -> Any:
    """Return the children that are born inside a rod."""
    born = np.repeat(x, rng.poisson(1.5, len(x)))
    born += 0.3 * rng.standard_normal(len(born))
    return born[np.abs(born) < 1]
