"""Rejection from a mixture: its components by Walker's alias method, and the verdicts."""

import math

import numpy as np

from fklib._core.types import Floats, Indices, Rng
from fklib.kernels.addresses import as_floats
from fklib.kernels.blocks import BLOCK, for_values
from fklib.kernels.jit import inline, kernel
from fklib.kernels.lanes import where
from fklib.kernels.random import draw_key, fill_exponential, fill_uniform


@kernel
def top_up(heights: Floats, donors: Indices) -> None:
    """Fill each column lower than 1 from a higher one, which may become low in its turn."""
    n = heights.size
    order, n_low, high = np.empty(n, np.intp), 0, n  # The low columns, then the high ones.
    for i in range(n):
        order[n_low] = order[high - 1] = donors[i] = i
        n_low += heights[i] < 1.0
        high -= heights[i] >= 1.0
    low = 0
    while low < high < n:  # Any that rounding leaves over are 1 high, and their own donors.
        donor = donors[order[low]] = order[high]
        heights[donor] -= 1.0 - heights[order[low]]
        high += heights[donor] < 1.0
        low += 1


@kernel
def draw_columns(
    first: int, stop: int, key: int, heights: Floats, donors: Indices, out: Indices
) -> None:
    """Fill some blocks of ``out`` with independent draws from a table."""
    u = np.empty(min(BLOCK, out.size))
    for block in range(first, stop):
        drawn = out[block * BLOCK : (block + 1) * BLOCK]
        fill_uniform(key, block, u[: drawn.size])
        for i in range(drawn.size):
            position = u[i] * heights.size
            column = min(int(position), heights.size - 1)
            below = position - column < heights[np.uint64(column)]
            drawn[i] = where(below, column, donors[np.uint64(column)])


@kernel
def draw_evenly(key: int, count: int, out: Indices) -> None:
    """Draw independent indices below ``count``."""
    u = as_floats(out)
    fill_uniform(key, np.int64(0), u)
    for i in range(out.size):
        out[i] = int(u[i] * count)


@inline
def rate_to_expect(last_rate: float, size: int) -> float:
    """Guess a filter's next rate on the low side: a second batch costs more than a few to spare."""
    return 1 / min(1 / max(1e-3, last_rate) + 300 / size, 8)


@inline
def batch_for(wanted: int, accepted: int, proposed: int, left: int, expected_rate: float) -> int:
    """Choose how many proposals to make next, or 0 if those that are left cannot be enough."""
    # Twelve successes can hide behind none once in 160,000 times.
    best_rate = min(1.0, (accepted + 5 * math.sqrt(accepted) + 12) / max(proposed, 1))
    rate = (accepted + 1) / (proposed + 1) if proposed else expected_rate
    enough = math.ceil((wanted + 3 * math.sqrt(wanted * (1 - rate))) / rate)
    return 0 if wanted > best_rate * left else min(enough, left)


@kernel
def judge(
    key: int, log_g: Floats, parents: Indices, bounds: Floats, ceilings: Floats, passed: Indices
) -> tuple[int, int, bool, bool]:
    """List the proposals for which U < G / C, given each parent's log bound and log ceiling.

    Return their number, how many are not within their bound, whether all were killed, and whether
    all were sure to pass.
    """
    waits, n, n_over, killed, sure = np.empty(log_g.size), 0, 0, True, True
    fill_exponential(key, np.int64(0), waits)
    for i in range(log_g.size):
        value, parent = log_g[i], np.uint64(parents[i])
        passed[np.uint64(n)] = i
        n += value + waits[i] > ceilings[parent]
        n_over += not value <= bounds[parent]
        killed, sure = killed & (value == -np.inf), sure & (value >= ceilings[parent] - 1e-14)
    return n, n_over, killed, sure


class AliasTable:
    """The law proportional to some weights, as equally likely columns of two indices each."""

    def __init__(self, weights: Floats, total: float | None = None) -> None:
        self._heights = weights * (len(weights) / (total or weights.sum()))
        self._donors = np.empty(len(weights), np.intp)
        top_up(self._heights, self._donors)

    def draw(self, rng: Rng, size: int) -> Indices:
        """Draw independent indices, in the order drawn."""
        out = np.empty(size, np.intp)
        for_values(draw_columns, size, draw_key(rng), self._heights, self._donors, out)
        return out
