"""The volatility model with a proposal that looks at the next return.

Künsch, "Recursive Monte Carlo filters: algorithms and theoretical analysis", section 3.1.1. The
chain moves to N(m, v), and the proposal to N(m + v delta, v). Their ratio is an exponential in x,
whose product with the likelihood has a maximum in closed form for any slope delta >= -1/2.
"""

import math
from typing import Any

import numpy as np

from fklib._core.pickling import storable
from fklib._core.trust import built_in
from fklib._core.types import Floats, Rng
from fklib.kernels import pieces, random
from fklib.kernels.jit import operand
from fklib.kernels.program import Program, assemble
from fklib.models import _normal
from fklib.models._proposal import Proposal


@storable
def _kunsch(mean: float | Floats, variance: float, log_square: float) -> float | Floats:
    """Minimise a quadratic that lies above the log bound, and touches it at delta = 0."""
    return np.maximum(-0.5, (log_square - mean) / (4 + variance))


@storable
def _shephard_pitt(mean: float | Floats, variance: float, log_square: float) -> float | Floats:
    """Take the slope of the log likelihood at the mean. The cap only prevents an overflow."""
    return (np.exp(np.minimum(log_square - mean, 300.0)) - 1) / 2


SLOPES = {"kunsch": _kunsch, "shephard-pitt": _shephard_pitt}


@built_in
class GuidedVolatility(Proposal):
    """A Feynman-Kac model whose chain is the proposal, and whose potential corrects for that."""

    def __init__(self, model: Any, name: str) -> None:
        self._model, self._slope = model, SLOPES[name]
        self.n_steps = model.n_steps

    def _log_square(self, t: int) -> float:
        y = self._model.y[t]
        return 2 * (math.log(abs(y)) - math.log(self._model.beta)) if y else -math.inf

    def _move(self, t: int, x_prev: Floats | None) -> tuple[float | Floats, float, float | Floats]:
        """Return the mean m and variance v of the chain's move, and the slope delta."""
        model = self._model
        mean = 0.0 if x_prev is None else model.rho * x_prev
        variance = model.stationary_variance if x_prev is None else model.sigma**2
        if math.isnan(model.y[t]):
            return mean, variance, 0.0
        return mean, variance, self._slope(mean, variance, self._log_square(t))

    def _sample(self, rng: Rng, t: int, x_prev: Floats | None, size: int) -> Floats:
        if x_prev is not None and not hasattr(rng, "steered"):
            how = {"y": self._model.y[t], "key": random.draw_key(rng)}
            return pieces.each(pieces.guided_move, operand(x_prev), self._numbers(), **how)
        mean, variance, delta = self._move(t, x_prev)
        return mean + variance * delta + math.sqrt(variance) * random.normal(rng, size)

    def _log_density(self, t: int, x_prev: Floats | None, x: Floats) -> Floats:
        mean, variance, delta = self._move(t, x_prev)
        return _normal.log_density(x - mean - variance * delta, variance)

    def log_potential(self, t: int, x_prev: Floats | None, x: Floats) -> Floats:
        """Return the log of the likelihood, times the chain's density, over the proposal's."""
        if math.isnan(y := self._model.y[t]):
            return np.zeros(len(x))
        old, x = map(operand, np.broadcast_arrays(x if x_prev is None else x_prev, x))
        return pieces.each(
            pieces.guided_weight, x, self._numbers(), y=y, old=old, t=int(x_prev is not None)
        )

    def _numbers(self) -> list[float]:
        return [*self._model._numbers(), self._slope is _shephard_pitt]

    def _program(self, density: bool = False) -> Program:
        return assemble(
            pieces.guided_move, pieces.guided_weight, None, self._numbers(), self._model.y
        )

    def log_potential_bound(self, t: int, x_prev: Floats | None) -> float | Floats:
        """Return the supremum of the log potential over x, for each particle."""
        if math.isnan(self._model.y[t]):
            return 0.0
        mean, variance, delta = self._move(t, x_prev)
        log_scale = math.log(self._model.beta * math.sqrt(2 * math.pi))
        bound = delta * (variance * delta / 2 + mean) - log_scale
        if self._model.y[t] == 0:  # Then delta = -1/2, and the potential is constant.
            return bound
        rate = 0.5 + delta
        return bound + rate * (np.log(np.maximum(2 * rate, 1e-300)) - 1 - self._log_square(t))
