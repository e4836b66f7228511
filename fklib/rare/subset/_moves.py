"""Markov chains that keep the standard normal law, restricted to a subset, invariant."""

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from fklib._core.types import Array, Floats, Indices, Rng
from fklib.moves import tuned
from fklib.rare.subset._tails import Tail, trend

_WALK, _TAIL = range(2)
_ACCEPTANCE = np.array([0.42, 0.6])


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

    def __init__(self, evaluate: Callable[[Floats], Floats], rng: Rng) -> None:
        self._evaluate, self._rng, self._steps = evaluate, rng, np.array([0.7, 0.5])
        self._share, self._tails = 0.5, [Tail(None)] * 2
        self._gains, self._costs = np.zeros((2, 2))
        self.acceptance_rates: list[float] = []

    def grow(self, old: Chains, seeds: Indices, inside: Callable[[Floats], Array]) -> Chains:
        """Run a chain from each seed until there are as many states as before, seeds included."""
        now, sides = Chains(old.z[seeds], old.values[seeds], np.arange(len(seeds))), old.chain % 2
        # Each half of the chains uses what the other half shows, or the estimate would be biased.
        for side, tail in enumerate(self._tails):
            others = sides != side
            found = trend(old.z[others], old.values[others])
            tail = tail if found is None else Tail(found)
            self._tails[side] = tail.fitted(now.z[others[seeds]])
        sides, scale = sides[seeds], np.sort(now.values)
        states, left, accepted = [now], len(old.z) - len(seeds), 0
        self._gains, self._costs = self._gains / 4, self._costs / 4
        while left:
            if left < len(now.z):
                going = np.sort(self._rng.choice(len(now.z), left, replace=False))
                now = Chains(now.z[going], now.values[going], now.chain[going])
            new, kinds, tried, accept = self._step(now, sides[now.chain], inside)
            ranks = scale.searchsorted([now.values[accept], new.values[accept]]) / len(scale)
            gains = np.zeros(len(accept))
            gains[accept] = (ranks[1] - ranks[0]) ** 2
            self._adapt(kinds[tried], accept[tried], gains[tried], len(states))
            states.append(now := new)
            left, accepted = left - len(now.z), accepted + accept.sum()
        self.acceptance_rates.append(accepted / (len(old.z) - len(seeds)))
        return Chains(*map(np.concatenate, zip(*states, strict=True)))

    def _step(
        self, now: Chains, sides: Indices, inside: Callable[[Floats], Array]
    ) -> tuple[Chains, Array, Array, Array]:
        rng, z, step = self._rng, now.z, self._steps[_WALK]
        in_tail = rng.random(len(z)) < self._share
        tried = ~in_tail  # A state below a tail's cut stays put, and costs nothing.
        proposed, values, accept = z.copy(), now.values.copy(), np.zeros(len(z), bool)
        noise = rng.standard_normal((tried.sum(), z.shape[1]))
        proposed[tried] = math.sqrt(1 - step**2) * z[tried] + step * noise
        for side, tail in enumerate(self._tails):
            own = in_tail & (sides == side) & tail.holds(z)
            proposed[own], tried[own] = tail.propose(rng, z[own], self._steps[_TAIL]), True
        if tried.any():
            values[tried] = self._evaluate(proposed[tried])
            accept[tried] = inside(values[tried])
        z, values = np.where(accept[:, None], proposed, z), np.where(accept, values, now.values)
        return Chains(z, values, now.chain), in_tail.astype(np.intp), tried, accept

    def _adapt(self, kinds: Indices, accept: Array, gains: Floats, age: int) -> None:
        counts = np.bincount(kinds, minlength=2)
        surplus = np.bincount(kinds, accept - _ACCEPTANCE[kinds], 2)
        excess = surplus / (counts + 20)  # Few chains say little.
        self._steps = np.minimum(tuned(self._steps, excess, age), 1.0)
        self._steps[_TAIL] = max(self._steps[_TAIL], self._steps[_WALK] / 3)
        self._gains, self._costs = self._gains + np.bincount(kinds, gains, 2), self._costs + counts
        walk, tail = (self._gains + 0.3) / (self._costs + 10)
        self._share = min(max(float(tail**3 / (tail**3 + walk**3)), 0.1), 0.9)
