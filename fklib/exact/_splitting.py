"""Committors, and the exact variance of multilevel splitting, on finite chains."""

import math
from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike

from fklib._core import calls
from fklib._core.report import Report
from fklib._core.types import Array, Floats, StateFunction
from fklib.errors import InputError
from fklib.exact._finite import as_finite_model
from fklib.model import RareEvent, as_levels, importance_of, require_event


class _Reduction:
    """A chain with its states removed one by one, from the least important upwards.

    This is Gaussian elimination in the form of Grassmann, Taksar and Heyman. It never subtracts,
    so a probability of 1e-100 keeps all its digits. Afterwards, row i of ``jumps`` is the law of
    the first state to follow i that ranks above it. The last column stands for failure.
    """

    def __init__(self, event: RareEvent) -> None:
        require_event(event)
        if event.deadline is not None or event.time_dependent:
            what = "an importance that depends on time" if event.deadline is None else "a deadline"
            raise InputError(f"an event with {what} has no committor: use fklib.exact.flow")
        model = as_finite_model(event.chain)
        size = len(model.initial)
        matrix = model.transition_at(1)
        later = (model.transition_at(t) for t in range(2, model.n_steps))
        if matrix.shape != (size, size) or not all(np.array_equal(m, matrix) for m in later):
            raise InputError("the chain must have one square transition matrix for all times")
        by_index = getattr(event.chain, "particles_are_indices", False)
        self.states = np.arange(size) if by_index else model.states_at(0)
        dead = calls.flags(event.killed, "killed", None, self.states)
        alive = np.flatnonzero(~dead)
        u = importance_of(event, None, self.states[alive]) if alive.size else np.zeros(0)
        self.order, self.heights = alive[np.argsort(u, kind="stable")], np.sort(u)
        self.initial = np.append(model.initial[self.order], 0.0)
        self.n_below = int(np.searchsorted(self.heights, event.level))
        rows = matrix[self.order[: self.n_below]]
        self.jumps = jumps = np.column_stack([rows[:, self.order], rows[:, dead].sum(axis=1)])
        for i, row in enumerate(jumps):
            row[: i + 1] = 0
            if not row.any():
                row[-1] = 1  # The chain is trapped at or below this state.
            row /= row.sum()
            sources, targets = i + 1 + np.flatnonzero(jumps[i + 1 :, i]), np.flatnonzero(row)
            jumps[np.ix_(sources, targets)] += np.outer(jumps[sources, i], row[targets])

    def committor(self) -> Floats:
        q = np.append(np.ones(len(self.order)), 0.0)
        for i in reversed(range(self.n_below)):
            q[i] = self.jumps[i] @ q
        return self._by_state(q)

    def entrances(self, levels: Floats) -> Floats:
        """Return P(the chain first reaches level k at state x), for each k and x."""
        mass, found, first = self.initial.copy(), [], 0
        for stop in np.searchsorted(self.heights, levels):
            for i in range(first, stop):
                mass += mass[i] * self.jumps[i]
                mass[i] = 0
            found.append(self._by_state(mass))
            first = stop
        return np.array(found)

    def _by_state(self, ranked: Floats) -> Floats:
        values = np.zeros(len(self.states))
        values[self.order] = ranked[:-1]
        return values


def committor(event: RareEvent) -> Floats:
    """Compute the probability of the event from every state of a finite chain.

    The committor q is 1 on the target, 0 on the killing set, and satisfies q = M q elsewhere.
    It is the best importance function. The cost is at most O(K^3) for K states.

    Parameters
    ----------
    event : RareEvent
        Without a deadline, on a chain that has a method ``finite()`` and does not change with
        time, such as `fklib.models.FiniteChain`.

    Returns
    -------
    ndarray
        One value for each state, in the chain's order.

    Examples
    --------
    >>> fk.exact.committor(fk.models.GamblersRuin(goal=4, p_up=0.5).event())
    array([0.  , 0.25, 0.5 , 0.75, 1.  ])
    """
    return _Reduction(event).committor()


@dataclass(frozen=True, repr=False, eq=False)
class Splitting(Report):
    """What multilevel splitting estimates on a finite chain, and how well.

    Attributes
    ----------
    levels : ndarray
        The levels, ending with the event's own.
    states, committor : ndarray
        The chain's states, and the probability of the event from each.
    probability_by_level : ndarray
        The probability p_k of reaching each level.
    entrance_laws : ndarray
        Row k is the law of the state at which level k is first reached, given that it is.
    level_terms : ndarray
        1 / theta_k - 1, where theta_k = p_k / p_{k-1}: the cost of counting survivors.
    importance_terms : ndarray
        theta_k (p_{k-1}^2 - p_k^2) Var_k(q) / p^2: the cost of treating unlike survivors alike.
    """

    levels: Floats
    states: Array
    committor: Floats
    probability_by_level: Floats
    entrance_laws: Floats
    level_terms: Floats
    importance_terms: Floats

    _columns_by_row = ("levels", "probability_by_level")

    @property
    def probability(self) -> float:
        """The probability p of the event."""
        return float(self.probability_by_level[-1])

    @property
    def relative_variance(self) -> float:
        """The limit of N Var(estimate) / p^2, which is the sum of all the terms."""
        return math.fsum(self.level_terms + self.importance_terms)

    def mean(self, f: StateFunction | None = None) -> float | Floats:
        """Return the mean of f at the point of entry to the target, given the event."""
        law = self.entrance_laws[-1]
        value = np.tensordot(law[law > 0], calls.integrand(f, self.states[law > 0]), 1)
        return value if value.ndim else float(value)

    def _rows(self) -> dict[str, object]:
        return {
            "probability": f"{self.probability:.7g}",
            "levels": len(self.levels),
            "N × relative variance": f"{self.relative_variance:.5g}",
            "due to the importance function": f"{self.importance_terms.sum():.5g}",
        }


def splitting(event: RareEvent, levels: ArrayLike = ()) -> Splitting:
    """Compute the probability of an event, and the asymptotic variance of splitting for it.

    Olucha Fuentes, "Variance Reduction Methods for Monte Carlo Simulation", Theorem 3.5, formula
    (3.18). It holds when survivors stay in place, as in `fklib.multilevel_splitting`, and steps may
    jump levels. With no levels, it is the variance of naive sampling.

    Parameters
    ----------
    event : RareEvent
        As for `committor`, and of positive probability.
    levels : array_like, optional
        As for `fklib.multilevel_splitting`.

    Returns
    -------
    Splitting
        The laws at each level, and the terms of the variance.

    Examples
    --------
    >>> ruin = fk.models.GamblersRuin(goal=34, p_up=1 / 3)
    >>> exact = fk.exact.splitting(ruin.event(), range(2, 34))
    >>> print(f"{exact.probability:.6e} {exact.relative_variance:.2f}")
    5.820766e-11 34.61
    """
    levels, reduction = as_levels(levels, event), _Reduction(event)
    q, entrances = reduction.committor(), reduction.entrances(levels)
    reach = entrances.sum(axis=1)
    if reach[-1] == 0:
        raise InputError(f"the chain cannot reach level {levels[np.argmax(reach == 0)]:g}")
    laws, theta = entrances / reach[:, None], reach / np.append(1.0, reach[:-1])
    # The mean of q under law k is p / p_k, so p cancels, and nothing tiny is squared.
    ratios = np.where(laws > 0, q, 0.0) / (laws @ q)[:, None]
    spread = (laws * (ratios - 1) * (ratios - 1)).sum(axis=1)
    return Splitting(
        levels, reduction.states, q, reach, laws, 1 / theta - 1, (1 / theta - theta) * spread
    )
