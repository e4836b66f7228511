"""Proposals that redraw the one coordinate in which the subset is a tail.

The coordinate is drawn afresh from its own law above a cut, and the others take a small step. That
keeps the normal law above the cut invariant, however well the coordinate was chosen.
"""

import math
from typing import NamedTuple

import numpy as np

from fklib._core.types import Array, Floats, Rng

_EXPLAINED = 0.5  # The part of g's variance that a linear trend must explain to be followed.
_BELOW_CUT = 0.01  # The part of the seeds that the cut leaves out, for other moves to move.
_POINTS_PER_INPUT = 2


def trend(z: Floats, values: Floats) -> Floats | None:
    """Return the direction in which g falls, by least squares, unless it has no clear one."""
    finite, size = np.isfinite(values), z.shape[1]
    if finite.sum() < _POINTS_PER_INPUT * size + 10 or np.ptp(values := values[finite]) == 0:
        return None
    z, values = z[finite] - z[finite].mean(axis=0), values / np.abs(values).max()
    values = values - values.mean()
    slope = np.linalg.solve(z.T @ z + 1e-9 * np.eye(size), z.T @ values)
    left = np.square(values - z @ slope).sum() / (values @ values) * len(z) / (len(z) - size)
    return -slope / np.linalg.norm(slope) if left < 1 - _EXPLAINED else None


class Tail(NamedTuple):
    """The coordinate is the distance along ``direction``, or without one, from the origin."""

    direction: Floats | None
    cut: float = -math.inf

    def fitted(self, seeds: Floats) -> "Tail":
        """Put the cut below nearly all the seeds."""
        if not len(seeds):
            return self._replace(cut=0.0)
        heights, place = np.sort(self._coordinate(seeds)), _BELOW_CUT * (len(seeds) - 1)
        return self._replace(cut=float(np.interp(place, np.arange(len(seeds)), heights)))

    def _coordinate(self, z: Floats) -> Floats:
        return np.linalg.norm(z, axis=1) if self.direction is None else z @ self.direction

    def holds(self, z: Floats) -> Array:
        """Tell which states are above the cut."""
        return self._coordinate(z) > self.cut

    def propose(self, rng: Rng, z: Floats, step: float) -> Floats:
        """Return one proposal for each state above the cut."""
        from scipy import special

        noise, log_u = step * rng.standard_normal(z.shape), -rng.standard_exponential(len(z))
        if self.direction is None:
            half = z.shape[1] / 2
            turned = z / self._coordinate(z)[:, None] + noise / math.sqrt(z.shape[1])
            tails = special.gammaincc(half, self.cut**2 / 2) * np.exp(log_u)
            radii = np.sqrt(2 * special.gammainccinv(half, np.maximum(tails, 1e-320)))
            return turned * (radii / self._coordinate(turned))[:, None]
        moved = math.sqrt(1 - step**2) * z + noise
        heights = -special.ndtri_exp(special.log_ndtr(-self.cut) + log_u)
        return moved + (heights - self._coordinate(moved))[:, None] * self.direction
