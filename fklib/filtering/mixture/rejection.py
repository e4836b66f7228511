"""Exact draws from a filter's mixture by rejection: section 3.1 of Künsch's paper."""

import math
from functools import cached_property

import numpy as np

from fklib._core import calls
from fklib._core.types import Array, Floats, Indices, Rng
from fklib.errors import LimitError
from fklib.filtering.mixture._sample import LogAuxiliary, log_auxiliary_weights, propose
from fklib.filtering.mixture.bounds import Bound
from fklib.kernels import selection
from fklib.kernels.alias import AliasTable, batch_for, draw_evenly, judge
from fklib.kernels.jit import operand
from fklib.kernels.random import draw_key
from fklib.kernels.weights import Weights, from_log
from fklib.model import FeynmanKac

MAX_PROPOSALS = 10**8
_BATCH_BYTES = 2**19  # Of proposed states at a time, unless there are more particles than that.
_batch_for = batch_for.py_func  # type: ignore[attr-defined]


def largest_batch(size: int, state_bytes: float) -> int:
    """Return the most proposals to make at once."""
    return max(size, int(_BATCH_BYTES / (state_bytes or 1)), 1)


class Mixture:
    """The law proportional to sum_j W_j M_t(x_j, x) G_t(x_j, x), and the tally of draws from it.

    Component j is proposed with probability proportional to W_j C_j, and its proposal is accepted
    with probability G_t / C_j. The ceiling C_j is the bound itself, which is best by Künsch's
    Lemma 1, or else the least multiple of the auxiliary weights that lies above the bounds.
    """

    def __init__(
        self,
        model: FeynmanKac,
        t: int,
        x_prev: Array | None,
        bound: Bound,
        max_proposals: int,
        *,
        log_auxiliary: LogAuxiliary | None = None,
        log_weights: Floats | None = None,
        expected_rate: float = 1.0,
    ) -> None:
        self._model, self._t, self._x_prev = model, t, x_prev
        self._bound, self._max_proposals = bound, max_proposals
        self._log_bounds = self._log_ceilings = operand(bound.at(t, x_prev))
        self.size, self._expected_rate = len(self._log_bounds), expected_rate
        if log_auxiliary is not None and x_prev is not None:
            log_tau = log_auxiliary_weights(log_auxiliary, t, x_prev)
            self._log_ceilings = operand(log_tau + (self._log_bounds - log_tau).max())
        log_tau = self._log_ceilings
        log_tau = log_tau if log_weights is None else log_tau + log_weights + math.log(self.size)
        self._log_tau, self.uniform = (
            log_tau,
            log_tau.item(log_tau.argmin()) == log_tau.item(log_tau.argmax()),
        )
        self.log_mean_ceiling = (
            log_tau.item(0) if self.uniform else self._tau.log_total.item() - math.log(self.size)
        )
        self.n_proposed = self.n_accepted = 0
        self.all_killed = self.all_certain = True  # True of every proposal so far.
        self._state_bytes = 8.0 if x_prev is None else x_prev.nbytes / self.size

    @cached_property
    def _tau(self) -> Weights:
        return from_log(self._log_tau[None])

    @cached_property
    def _table(self) -> AliasTable:
        return AliasTable(self._tau.scaled[0], self._tau.cumulative.item(-1))

    def independent_indices(self, rng: Rng, n: int) -> Indices:
        """Draw n independent indices from tau, in the order drawn."""
        if self.uniform:
            draw_evenly(draw_key(rng), self.size, drawn := np.empty(n, np.intp))
            return drawn
        return self._table.draw(rng, n)

    def balanced_indices(self, rng: Rng, n_rounds: int) -> Indices:
        """List the indices of several rounds: each index once, or systematically from tau."""
        if self.uniform:
            return np.tile(np.arange(self.size), n_rounds)
        rows = Weights._make(part.repeat(n_rounds, axis=0) for part in self._tau)
        return selection.strata(rows, rng.random((n_rounds, 1)), self.size) % self.size

    def trial(self, rng: Rng, parents: Indices) -> tuple[Array, Indices]:
        """Propose once from each of these components. Return the proposals, and which passed."""
        x, log_g = propose(self._model, rng, self._t, self._x_prev, parents)
        passed, limits = np.empty(len(x), np.intp), (self._log_bounds, self._log_ceilings)
        n, n_over, killed, sure = judge(draw_key(rng), operand(log_g), parents, *limits, passed)
        if n_over:
            calls.require_log_values(log_g, calls.potential_name(self._model), self._t, x)
            self._bound.enforce(self._t, log_g, self._log_bounds[parents])
        self._state_bytes, passed = x.nbytes / len(x), passed[:n]
        self.all_killed, self.all_certain = self.all_killed and killed, self.all_certain and sure
        self.n_proposed += len(x)
        self.n_accepted += len(passed)
        return x, passed

    def batch_size(self, wanted: int) -> int:
        """Choose how many proposals to make next. Stop as soon as the cap is out of reach."""
        accepted, proposed = self.n_accepted, self.n_proposed
        left = self._max_proposals - proposed
        enough = _batch_for(wanted, accepted, proposed, left, self._expected_rate)
        if not enough or self.log_mean_ceiling == -math.inf:
            raise LimitError(
                f"the acceptance rate at step {self._t} is too low: {accepted:,} of {proposed:,} "
                f"proposals passed, so {wanted:,} more cannot be had within max_proposals="
                f"{self._max_proposals:,}. Use a tighter bound or a better proposal, raise "
                "max_proposals, or use an algorithm without rejection"
            )
        return min(enough, largest_batch(self.size, self._state_bytes))


def accept_reject(
    rng: Rng, mixture: Mixture, size: int, *, balanced: bool = False
) -> tuple[Array, Indices, int]:
    """Draw states from the mixture, with their parents and the proposals it took.

    If balanced, propose in rounds from all components, until ``size`` or more have passed.
    """
    states, indices, n_proposals, per_round = [], [], 0, mixture.size if balanced else 1
    choose = mixture.balanced_indices if balanced else mixture.independent_indices
    while size > 0:
        n_rounds = max(1, mixture.batch_size(size) // per_round)
        parents = choose(rng, n_rounds)
        x, passed = mixture.trial(rng, parents)
        if len(passed) >= size:  # Finish the round that reaches the target, and drop later ones.
            n_rounds = int(passed[size - 1]) // per_round + 1
            passed = passed[: passed.searchsorted(n_rounds * per_round)]
        states.append(x.take(passed, 0))
        indices.append(parents.take(passed))
        size -= len(passed)
        n_proposals += n_rounds * per_round
    return np.concatenate(states), np.concatenate(indices), n_proposals
