"""The moves of a Markov chain, fitted to its own draws between the stages of a warm-up."""

import math
from typing import NamedTuple

import numpy as np

from fklib._core.gaussian import square_root
from fklib._core.types import Floats, Rng
from fklib.moves._charts import Chart
from fklib.moves._jumps import FittedLaw

_WALK, _JUMP = range(2)
_JUMP_WIDENING = 1.15  # Too narrow a proposal costs more than one too wide.


class ChainMoves(NamedTuple):
    """A random walk and independent jumps. Both are made in the chart, if there is one."""

    covariance: Floats
    root: Floats  # Of a step of the walk.
    law: FittedLaw | None = None
    jump_share: float = 0.0
    chart: Chart | None = None  # It keeps volumes.

    @classmethod
    def walk_for(cls, covariance: Floats) -> "ChainMoves":
        """Return the walk that suits a normal law."""
        root = square_root(covariance, "the covariance")
        return cls(covariance, root * (2.4 / math.sqrt(len(root))))

    def refitted(self, draws: Floats, tried: Floats, accepted: Floats) -> "ChainMoves":
        """Shape the walk by the spread within the chains, and the jumps by all their draws.

        The draws are indexed by chain, and the counts by kind of move.
        """
        late, size, moved = draws[:, draws.shape[1] // 3 :], draws.shape[2], accepted.sum()
        if self.chart and moved <= 10 * size:  # Too few to fit anything in its place.
            return self
        points = late.reshape(-1, size)
        chart = Chart.of_ridge(points, moved * 2 / 3)
        z = chart.forward(points)[0].reshape(late.shape)
        within = (z - z.mean(axis=1, keepdims=True)).reshape(-1, size)
        walks, jumps = accepted / np.maximum(tried, 1)
        trust = moved / (moved + 5 * size)
        # A covariance does not carry over from one chart to another.
        before = np.diag(within.var(axis=0)) if chart.layers or self.chart else self.covariance
        before = before / (4 if walks < 0.03 else 1)
        covariance = trust * within.T @ within / len(within) + (1 - trust) * before
        covariance *= 2 if walks > 0.4 else 1  # A walk that is often accepted has seen little.
        law = FittedLaw.of(np.concatenate(z), None, _JUMP_WIDENING) if moved > 10 * size else None
        share = 0.5 if not tried[_JUMP] else 0.8 if jumps > walks / 2 else 0.2
        walk = self.walk_for(covariance)
        return walk._replace(law=law, jump_share=share, chart=chart if chart.layers else None)

    def propose(self, rng: Rng, u: Floats) -> tuple[int, Floats, float]:
        """Return the kind of a move, where it leads, and Hastings' term."""
        z = self.chart.forward(u[None])[0] if self.chart else u[None]
        if self.law and rng.random() < self.jump_share:
            kind, (z, (log_ratio,)) = _JUMP, self.law.propose(rng, z)
        else:
            kind, z, log_ratio = _WALK, z + rng.standard_normal(len(u)) @ self.root, 0.0
        return kind, (self.chart.back(z)[0] if self.chart else z)[0], log_ratio
