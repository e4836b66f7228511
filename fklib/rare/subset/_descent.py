"""The levels of subset simulation for one margin, and the signs that they went wrong."""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from itertools import pairwise

import numpy as np

from fklib._core.types import Array, Floats, Indices, Rng
from fklib.estimate import Caveat, Estimate
from fklib.rare.subset._moves import Chains, Moves
from fklib.variance import families, stages

METHOD = "families of chains (calibrated, not proved)"
_LEAST_ACCEPTANCE = 0.05
_DRIFT = 0.4  # A sideways shift of the seeds in one level, in units of their spread.
_FEW_IN_A_DRIFT, _FEW_EVES = 8, 2
JUST_ABOVE_ZERO = math.ulp(0.0)  # A margin below it has failed.
_STUCK = Caveat(
    "the chains hardly moved at some level: use more particles, or a smoother g", "slow_mixing"
)
_SLOW = Caveat(
    "the chains mix too slowly to outlast one or two lucky starts: use many more particles",
    "slow_mixing",
)
_DRIFTING = Caveat(
    "the particles changed direction on the way down, and few families could follow: use many "
    "more, or a g that is more nearly linear, such as log(strength / load) for strength - load",
    "drift",
)
_LEAP = Caveat(
    "fewer than 10 particles got past a plateau or a jump of g: use more, or a g without one",
    "few_survivors",
)


def next_level(values: Floats, n_kept: int) -> float:
    """Choose the threshold that values must be below, or 0 for the last level.

    Only values strictly below an order statistic pass, however many tie with it: that keeps the
    fraction unbiased. If that would leave almost none, the whole plateau passes instead.
    """
    level = np.partition(values, n_kept).item(n_kept)
    n_below, n_failed = np.count_nonzero(values < level), np.count_nonzero(fails(values))
    if 2 * n_below >= n_kept or level <= 0 or level == values.max():
        return level if n_below > n_failed else 0.0
    return float(values[values > level].min())


def fails(values: Floats) -> Array:
    """Tell which margins are used up."""
    return values <= 0


@dataclass(frozen=True)
class Descent:
    """The stages of one margin, as `fklib.variance.stages.of_chains` takes them, and their end."""

    levels: Floats
    passed: list[Indices]
    sizes: list[Indices]
    parents: list[Indices]
    acceptance_rates: Floats
    doubt: Caveat | None
    failed: Chains
    eves: Indices  # Of the states that failed.
    lowest: float  # Of the last margins.

    @property
    def reached(self) -> float:
        """The probability of the last subset that the particles filled."""
        n = self.sizes[0].sum()
        return math.prod(each.sum() / n for each in self.passed[:-1])

    def by_level(self, weights: Floats | None = None) -> Estimate:
        """Estimate the probability of each level. At the last, the failures may have weights."""
        last = np.bincount(self.failed.chain, weights, len(self.sizes[-1]))
        design = families.Design(METHOD, len(self.sizes[0]), doubt=self.doubt)
        return stages.of_chains([*self.passed[:-1], last], self.sizes, self.parents, design)

    def at_the_end(self, by_level: Estimate) -> Estimate:
        """Return the last of those, with the reason if it is zero."""
        if len(self.eves):
            return replace(by_level[-1])
        why = f"g did not fall below {self.lowest:.3g} in {len(self.sizes[0]):,} draws"
        why += f" from a set of probability {self.reached:.2g}" if self.reached < 1 else ""
        why += ": it may have a plateau there, or never fail"
        return replace(by_level[-1], caveat=Caveat(why, "not_reached"))


def descend(
    margin: Callable[[Floats], Floats],
    rng: Rng,
    z: Floats,
    values: Floats,
    n_kept: int,
    smallest: float,
) -> Descent:
    """Go down from independent normals z and their margins, to 0 or the smallest probability."""
    n, reached, moves = len(z), 1.0, Moves(margin, rng, z.shape[1])
    now, eves = Chains(z, values, np.arange(n)), np.arange(n)
    levels, passed, sizes, parents, clouds = [], list[Indices](), [], [eves], []
    while True:
        level = 0.0 if reached < smallest else next_level(now.values, n_kept)
        chain = now.chain[seeds := (now.values < (level or JUST_ABOVE_ZERO)).nonzero()[0]]
        reached *= len(seeds) / n
        levels.append(level)
        sizes.append(np.bincount(now.chain))
        passed.append(np.bincount(chain, minlength=len(sizes[-1])))
        eves = eves[chain]
        if level == 0:
            break
        parents.append(chain)
        centre = np.full(len(seeds), 1 / len(seeds)) @ (cloud := now.z.take(seeds, 0))
        clouds.append((centre, math.sqrt(np.square(cloud - centre).sum() / len(seeds))))
        now = moves.grow(now, seeds, level)

    rates = np.array(moves.acceptance_rates)
    n_eves = families.effective_number(np.bincount(eves) * 1.0) if len(eves) > 10 else math.inf
    signs = {
        _LEAP: min((each.sum() for each in passed[:-1]), default=n) < min(10, n_kept / 2),
        _STUCK: rates.min(initial=1) < _LEAST_ACCEPTANCE,
        _DRIFTING: n_eves < _FEW_IN_A_DRIFT and _drifts(clouds),
        _SLOW: n_eves < _FEW_EVES,
    }
    doubt = next((caveat for caveat, seen in signs.items() if seen), None)
    failed = Chains(now.z[seeds], now.values[seeds], chain)
    lowest = float(now.values.min())
    return Descent(np.array(levels), passed, sizes, parents, rates, doubt, failed, eves, lowest)


def _drifts(clouds: list[tuple[Floats, float]]) -> bool:
    """Tell whether the seeds' centre ever moved sideways, and not just away from the origin."""
    return any(
        np.linalg.norm(new - old * (new @ old) / (old @ old)) > _DRIFT * spread
        for (old, spread), (new, _) in pairwise(clouds)
    )
