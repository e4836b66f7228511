"""Proposals that redraw the one coordinate in which the subset is a tail.

The coordinate is drawn afresh from its own law above a cut, and the others take a small step. That
keeps the normal law above the cut invariant, however well the coordinate was chosen.
"""

import math

import numpy as np

from fklib._core.types import Floats, Indices
from fklib.kernels import chains

_EXPLAINED = 0.5  # The part of g's variance that a linear trend must explain to be followed.
_BELOW_CUT = 0.01  # The part of the seeds that the cut leaves out, for other moves to move.
_POINTS_PER_INPUT = 2


def trend(rows: Floats) -> Floats | None:
    """Return the direction in which g falls, by least squares, unless it has no clear one.

    Each row holds z and then g, both centred.
    """
    n, size = len(rows), rows.shape[1] - 1
    if n < _POINTS_PER_INPUT * size + 10 or not (spread := (gram := rows.T @ rows).item(-1)):
        return None
    gram.reshape(-1)[:: size + 2] += 1e-9
    slope = np.linalg.solve(gram[:-1, :-1], gram[-1, :-1])
    left = (1 - slope @ gram[-1, :-1] / spread) * n / (n - size)
    return slope / -math.sqrt(slope @ slope) if left < 1 - _EXPLAINED else None


class Tail:
    """One such coordinate, with its cut. It keeps them in a row of `fklib.kernels.chains`."""

    def __init__(self, row: Floats) -> None:
        from scipy import special

        self._row, self._special, self._is_radial = row, special, True

    def fit(self, direction: Floats | None, z: Floats, sides: Indices, side: int) -> None:
        """Turn to any new direction, and put the cut below nearly all the other side's seeds."""
        row, cut = self._row, 0.0
        if direction is not None:
            row[:-1], self._is_radial = direction, False
        if n := chains.coordinates(z, sides, side, row, heights := np.empty(len(z))):
            heights[:n].sort()
            k, part = divmod(_BELOW_CUT * (n - 1), 1)
            cut = heights.item(int(k))
            cut += part * (heights.item(int(k) + (part > 0)) - cut)
        row[-1], self._half, special = cut, (len(row) - 1) / 2, self._special
        # The chance of the tail, or along a direction its logarithm.
        self._mass = (
            special.gammaincc(self._half, cut**2 / 2) if self._is_radial else special.log_ndtr(-cut)
        )

    def heights(self, exponentials: Floats) -> Floats:
        """Turn standard exponentials into draws of the coordinate above the cut."""
        if not self._is_radial:
            return -self._special.ndtri_exp(self._mass - exponentials)
        tails = np.maximum(self._mass * np.exp(-exponentials), 1e-320)
        return np.sqrt(2 * self._special.gammainccinv(self._half, tails))
