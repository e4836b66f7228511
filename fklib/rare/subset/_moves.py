"""Markov chains that keep the standard normal law, restricted to a subset, invariant."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from fklib._core.types import Floats, Indices, Rng
from fklib.kernels import chains
from fklib.kernels.jit import operand
from fklib.moves import tuned
from fklib.rare.subset._tails import Tail, trend

_WALK, _TAIL = range(2)
_ACCEPTANCE = 0.42, 0.6


class Chains(NamedTuple):
    """The states of one level, with the values of g and the chain that each belongs to."""

    z: Floats
    values: Floats
    chain: Indices


class Moves:
    """Proposals rho z + sqrt(1 - rho^2) noise, which leave the normal law as it is.

    Only the subset can then refuse one, so the acceptance does not fall with the dimension. This
    is the adaptive conditional sampling of Papaioannou, Betz, Zwirglmaier and Straub, "MCMC
    algorithms for subset simulation". Beside it stands a `Tail` proposal, which is far better when
    the subset is nearly a half-space or the outside of a ball. Whichever changes g more for each
    evaluation gets the larger share of the steps.
    """

    def __init__(self, evaluate: Callable[[Floats], Floats], rng: Rng, size: int) -> None:
        self._evaluate, self._rng, self._steps, self._share = evaluate, rng, [0.7, 0.5], 0.5
        self._rows = np.zeros((2, size + 1))
        self._tails, self._gains, self._costs = list(map(Tail, self._rows)), [0.0] * 2, [0.0] * 2
        self.acceptance_rates: list[float] = []

    def grow(self, old: Chains, seeds: Indices, bar: float) -> Chains:
        """Run a chain below the bar from each seed, until there are as many states as before."""
        z, values, chain = old.z.take(seeds, 0), old.values[seeds], np.arange(len(seeds))
        sides, ordered, rows = (
            old.chain[seeds] % 2,
            np.sort(values),
            np.empty((len(old.z), z.shape[1] + 1)),
        )
        # Each half of the chains uses what the other half shows, or the estimate would be biased.
        for side, tail in enumerate(self._tails):
            n = chains.regressors(old.z, operand(old.values), old.chain, side, rows)
            tail.fit(trend(rows[:n]), z, sides, side)
        states, left, accepted = [(z, values, chain)], len(old.z) - len(seeds), 0
        self._gains, self._costs = ([x / 4 for x in each] for each in (self._gains, self._costs))
        while left:
            if left < len(z):
                going = np.sort(self._rng.choice(len(z), left, replace=False))
                z, values, chain, sides = z[going], values[going], chain[going], sides[going]
            z, values = z.copy(), values.copy()
            accepted += self._step(z, values, sides, bar, ordered, len(states))
            states.append((z, values, chain))
            left -= len(z)
        self.acceptance_rates.append(accepted / (len(old.z) - len(seeds)))
        return Chains(*map(np.concatenate, zip(*states, strict=True)))

    def _step(
        self, z: Floats, values: Floats, sides: Indices, bar: float, ordered: Floats, age: int
    ) -> int:
        """Move the chains in place, adapt the moves, and count those that were accepted."""
        # A checkpoint holds only the values of g, so the draws' order and sizes are its format.
        rng, (n, d), steps = self._rng, z.shape, self._steps
        moves, noise, heights = np.empty(n, np.intp), [], []
        *counts, walking = chains.choose_moves(
            z, sides, rng.random(n), self._share, self._rows, moves
        )
        of_walks = rng.standard_normal(walking * d)
        proposed = np.empty((walking + sum(counts), d))
        for tail, count in zip(self._tails, counts, strict=True):
            noise.append(rng.standard_normal(count * d))
            heights.append(tail.heights(rng.standard_exponential(count)))
        chains.propose(z, moves, self._rows, *steps, (*noise, of_walks), tuple(heights), proposed)
        found = operand(self._evaluate(proposed) if len(proposed) else ())
        outcomes = chains.accept(z, values, moves, proposed, found, bar, ordered)
        for kind, tried in (_WALK, walking), (_TAIL, sum(counts)):
            moved, gain = outcomes[kind]
            excess = (moved - tried * _ACCEPTANCE[kind]) / (tried + 20)  # Few chains say little.
            steps[kind] = min(float(tuned(steps[kind], excess, age)), 1.0)
            self._gains[kind] += gain
            self._costs[kind] += tried
        steps[_TAIL] = max(steps[_TAIL], steps[_WALK] / 3)
        odds = (self._gains[_WALK] + 0.3) / (self._gains[_TAIL] + 0.3)
        odds *= (self._costs[_TAIL] + 10) / (self._costs[_WALK] + 10)
        self._share = min(max(1 / (1 + odds**3), 0.1), 0.9)
        return outcomes[_WALK][0] + outcomes[_TAIL][0]
