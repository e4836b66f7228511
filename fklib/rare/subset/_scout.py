"""A search for failures that small values of g do not lead to.

Stretching all the inputs by a factor s makes failure common, whichever way it lies. Bringing s back
to 1 in steps, and keeping the states that go on failing, estimates a lower bound on the chance of
failure. That uses only the sign of g, so the units of a mode cannot hide it. The estimate is far
noisier than the run's, and serves only to check it.
"""

import math
from collections.abc import Callable

import numpy as np

from fklib._core.types import Floats, Rng
from fklib.estimate import Caveat
from fklib.rare.subset._descent import JUST_ABOVE_ZERO, fails
from fklib.rare.subset._moves import Chains, Moves

_FIRST_INDEX = 1.5  # The first stretch brings the failures that the run found this near.
_LOSS = 2.0  # The logarithm of the factor by which each later step makes them rarer.
_ALARM = 5  # How many times the run's estimate the bound must be.
_FEWEST = 100


def missed_mode(
    margin: Callable[[Floats], Floats], rng: Rng, n: int, size: int, probability: float
) -> Caveat | None:
    """Check a run of n particles with ``size`` inputs. A margin of NaN counts as safe."""
    from scipy.special import ndtr, ndtri

    if not 0 < probability * n < 1:  # Otherwise the first level would have met a likelier mode.
        return None
    index = -float(ndtri(probability))

    def stretched(factor: float, z: Floats) -> Floats:
        # No likelier mode needs an input further out than this, and g may not expect one.
        values = margin(np.clip(factor * z, -index - 1, index + 1))
        return np.where(np.isnan(values), np.inf, values)

    n_steps = math.ceil((index**2 - _FIRST_INDEX**2) / (2 * _LOSS))
    factors = index / np.sqrt(np.linspace(_FIRST_INDEX**2, index**2, max(n_steps, 1) + 1))
    z = rng.standard_normal((max(n // 4, _FEWEST), size))
    now = Chains(z, stretched(factors[0], z), np.arange(len(z)))
    seeds, expected = np.flatnonzero(fails(now.values)), len(z) * ndtr(-_FIRST_INDEX)
    if len(seeds) < expected + 2.5 * math.sqrt(expected):  # No more than one plane would give.
        return None
    bound, factor = len(seeds) / len(z), factors[0]
    moves = Moves(lambda z: stretched(factor, z), rng, size)
    for following in factors[1:]:
        if len(seeds) < len(z):
            now = moves.grow(now, seeds, JUST_ABOVE_ZERO)
        now = now._replace(values=stretched(factor := following, now.z))
        seeds = np.flatnonzero(fails(now.values))
        if (bound := bound * len(seeds) / len(z)) < _ALARM * probability:
            return None
    return Caveat(
        f"a search that uses only the sign of g puts the probability near {bound:.0e} or above, so "
        "small values of g do not lead to the likeliest failure: if g is the least of several "
        "margins, return them all, one in each column",
        "missed_mode",
        probability=bound,
    )
