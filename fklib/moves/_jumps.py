"""Independent proposals, from a law that is fitted to the particles."""

import math
from typing import NamedTuple

import numpy as np

from fklib._core.types import Floats, Rng

_POINTS_PER_DIMENSION = 5
_BEST = 0.15  # The part of the points that shows where the next temperatures lead.
_LEAST_SHARE = 0.04


class FittedLaw(NamedTuple):
    """Normal laws of one shape, for which ``root.T @ root`` is the points' covariance.

    A particle where the proposal is too thin can hardly leave. So beside the plain fit there is a
    wider law for the tail. Tempering also needs narrower ones for the peak: a particle stuck there
    gains weight rung after rung, and the evidence would come to rest on such rare luck.
    """

    mean: Floats
    root: Floats
    inverse: Floats
    centres: Floats  # Of the parts, as are the next two, in the units of the root.
    scales: Floats
    shares: Floats

    @classmethod
    def of(
        cls, x: Floats, scores: Floats | None = None, widening: float = 1.0, count: float = 0
    ) -> "FittedLaw | None":
        """Fit rows of points, unless they are too few or lie in a subspace.

        ``count`` is the number of independent points that they are worth, if that is known.
        """
        (n, d), mean, spreads = x.shape, x.mean(axis=0), x.std(axis=0)
        if n < _POINTS_PER_DIMENSION * d or not 0 < spreads.min() <= spreads.max() < np.inf:
            return None
        white = (x - mean) / spreads
        variances, axes = np.linalg.eigh(white.T @ white / n)
        if variances[0] < 1e-13:
            return None
        variances = _denoised(variances, count) if count else variances
        roots, wide = widening * np.sqrt(variances), 2 ** min(2 / math.sqrt(d), 1)
        shape = mean, (axes * roots) @ axes.T * spreads, (axes / roots) @ axes.T / spreads[:, None]
        law = cls(*shape, np.zeros((2, d)), np.array([1, wide]), np.array([0.92, 0.08]))
        if scores is None:
            return law
        z = (x - mean) @ law.inverse
        best = z[np.argsort(scores)[-max(round(_BEST * n), 2) :]]
        centre, scale = best.mean(axis=0), max(math.sqrt(best.var(axis=0).mean()), 1e-3)
        scales = np.array([1, wide, scale, scale / wide])
        law = cls(*shape, np.outer([0, 0, 1, 1], centre), scales, np.array([0.6, 0.1, 0.2, 0.1]))
        parts = np.exp((logs := law._log_parts(z)) - logs.max(axis=0)) / law.shares[:, None]
        shares = law.shares
        for _ in range(10):  # Expectation-maximisation.
            shares = np.maximum(shares * (parts / (shares @ parts)).mean(axis=1), _LEAST_SHARE)
        return law._replace(shares=shares / shares.sum())

    def sample(self, rng: Rng, size: int) -> Floats:
        """Draw rows."""
        part = self.shares.cumsum()[:-1].searchsorted(rng.random(size))
        z = rng.standard_normal((size, len(self.mean))) * self.scales.take(part)[:, None]
        return self.mean + (z + self.centres.take(part, axis=0)) @ self.root

    def propose(self, rng: Rng, x: Floats) -> tuple[Floats, Floats]:
        """Draw a row for each row of x. Return them with Hastings' term."""
        y = self.sample(rng, len(x))
        logs = self._log_parts((np.concatenate([x, y]) - self.mean) @ self.inverse)
        densities = (top := logs.max(axis=0)) + np.log(np.exp(logs - top).sum(axis=0))
        return y, densities[: len(x)] - densities[len(x) :]

    def _log_parts(self, z: Floats) -> Floats:
        squares = np.einsum("ij,ij->i", z, z) - 2 * self.centres @ z.T
        squares += np.square(self.centres).sum(axis=1)[:, None]
        constants = np.log(self.shares) - z.shape[1] * np.log(self.scales)
        return constants[:, None] - squares / (2 * self.scales[:, None] ** 2)


def _denoised(variances: Floats, count: float) -> Floats:
    """Draw together the eigenvalues that differ by no more than Marchenko and Pastur's noise."""
    noise, middle = math.sqrt(len(variances) / count), variances[len(variances) // 2]
    bulk = np.abs(np.sqrt(variances / middle) - 1) < 1.2 * noise
    mean, spread = variances[bulk].mean(), variances[bulk].var()
    if bulk.sum() < 3 or spread == 0:
        return variances
    kept = max(1 - bulk.sum() / count * mean**2 / spread, 0)
    return np.where(bulk, mean + kept * (variances - mean), variances)
