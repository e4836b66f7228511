"""The schemes that count each particle's children before listing them. Each costs O(N).

A *counter* ``(key, size, weights, total, counts)`` writes the counts of one population.
"""

import math

import numpy as np

from fklib._core.types import Floats, Indices, Rng
from fklib.kernels import counts as laws, selection
from fklib.kernels.addresses import COUNTER, address_of, call_counter
from fklib.kernels.blocks import BLOCK
from fklib.kernels.elementary import exp, log
from fklib.kernels.genealogy import merging_of_row
from fklib.kernels.jit import Kernel, inline, internal, kernel, operand
from fklib.kernels.lanes import WIDE, Lanes, load, mask, store, where
from fklib.kernels.random import draw_keys, fill_normal, fill_uniform
from fklib.kernels.weights import Weights

_u = np.uint64  # An unsigned index spares numba's test for negative ones.
_NUDGE = 1 + 2.0**-46  # 0.999... from rounding is meant as 1.
_LARGEST_TO_INVERT = 20.0  # Inversion takes about as many steps as the due.
_OWN = -(2**40)  # A label of random numbers that `fklib.kernels.selection` does not use.


def most_children(size: int) -> int:
    """Return a number that a scheme of random size exceeds with a chance below 1e-21."""
    return size + int(10 * math.sqrt(size)) + 64


@inline
def _split(size: int, weights: Floats, total: float, whole: Indices) -> tuple[Floats, int]:
    """Write the whole part of each due. Return the fractions, and the children left to place."""
    fractions, scale, placed = np.empty(weights.size), size / total, 0
    for i in range(weights.size):
        floor = np.floor(weights[i] * scale * _NUDGE)
        whole[i], fractions[i] = int(floor), max(weights[i] * scale - floor, 0.0)
        placed += int(floor)
    return fractions, size - placed


@inline
def _uniforms(key: int, size: int) -> Floats:
    u = np.empty(size)
    fill_uniform(key, np.int64(_OWN), u)
    return u


@inline
def _block_sums(weights: Floats) -> Floats:
    sums = np.zeros((1, (weights.size + BLOCK - 1) // BLOCK + 1))
    for block in range(sums.size - 1):
        sums[0, block + 1] = sums[0, block] + weights[block * BLOCK : (block + 1) * BLOCK].sum()
    return sums


@internal
def residual(key: int, size: int, weights: Floats, total: float, counts: Indices) -> None:
    """Give each the whole part of its due, and let the other children pick by the fractions."""
    fractions, remaining = _split(size, weights, total, counts)
    if remaining > 0:
        parents = np.empty((1, remaining), np.intp)
        selection.select_multinomial(key, fractions.reshape(1, -1), _block_sums(fractions), parents)
        for j in range(remaining):
            counts[_u(parents[0, j])] += 1


@internal
def permuted(key: int, size: int, weights: Floats, total: float, counts: Indices) -> None:
    """Shuffle (Fisher and Yates), and select systematically."""
    order, shuffled = np.empty(weights.size, np.intp), _uniforms(key, weights.size)
    for i in range(weights.size):
        j = _u(min(int(shuffled[i] * (i + 1)), i))
        order[i] = order[j]
        order[j] = i
    for i in range(weights.size):
        shuffled[i], counts[i] = weights[_u(order[i])], 0
    places = np.empty((1, size), np.intp)
    selection.select_systematic(key, shuffled.reshape(1, -1), _block_sums(shuffled), places)
    for k in range(size):
        counts[_u(order[_u(places[0, k])])] += 1


@internal
def tree(key: int, size: int, weights: Floats, total: float, counts: Indices) -> None:
    """Round the due of every node of a balanced binary tree up or down."""
    # Node k has the branches 2k and 2k + 1. The root is 1, and particle i is the leaf n + i.
    (fractions, spare), n, u = (
        _split(size, weights, total, counts),
        counts.size,
        _uniforms(key, counts.size),
    )
    fraction = np.empty(2 * n)  # Of the number of children due below each node.
    rounded_up = np.empty(2 * n, np.int8)
    for i in range(n):
        fraction[_u(n + i)] = fractions[i]
    for k in range(n - 1, 0, -1):
        both = fraction[_u(2 * k)] + fraction[_u(2 * k + 1)]
        fraction[_u(k)] = both - np.floor(both)
        spare -= int(both)
    rounded_up[1] = spare  # 0, or 1 if rounding left the root's fraction just under 1.
    for k in range(1, n):
        a, b = fraction[_u(2 * k)], fraction[_u(2 * k + 1)]
        carry = a + b >= 1.0
        to_share = rounded_up[_u(k)] + carry
        # If there is one child to share, these odds round the left branch up with chance a.
        left, right = (1.0 - b if carry else a), (1.0 - a if carry else b)
        to_left = (to_share + (u[_u(k)] * (left + right) < left)) >> 1
        rounded_up[_u(2 * k)], rounded_up[_u(2 * k + 1)] = to_left, to_share - to_left
    for i in range(n):
        counts[i] += rounded_up[_u(n + i)]


@internal
def bernoulli(key: int, size: int, weights: Floats, total: float, counts: Indices) -> None:
    """Give each the whole part of its due, and toss a coin for the fraction."""
    fractions, u = _split(size, weights, total, counts)[0], _uniforms(key, counts.size)
    for i in range(counts.size):
        counts[i] += u[i] < fractions[i]


@inline
def _chance_of_none(p: Lanes, size: int) -> Lanes:
    """Return (1 - p)**size for p up to 1/2. The ratio undoes the rounding of 1 - p (Kahan)."""
    q = where(p < 0.5, 1.0 - p, 0.5)
    return exp(size * where(q < 1.0, log(q) * (p / (1.0 - q)), 0.0 - p))


@internal
def binomial(key: int, size: int, weights: Floats, total: float, counts: Indices) -> None:
    """Draw independent binomial counts, by inversion unless they are large."""
    u, normal = _uniforms(key, counts.size), np.empty(1)
    for i in range(0, counts.size, WIDE):
        chance = load(weights, i, WIDE, 0.0) / total
        slow = chance > min(_LARGEST_TO_INVERT / size, 0.5)
        chance = where(slow, 0.0, chance)
        mass, odds = _chance_of_none(chance, size), chance / (1.0 - chance)
        left, count = load(u, i, WIDE, 0.0) - mass, where(slow, -1, 0)
        for k in range(1, size + 1):
            done = where(mass > 1e-18, left, 0.0) < 1e-300  # Or rounding could leave some for ever.
            if mask(done) == 2**WIDE - 1:
                break
            count = where(done, count, k)
            mass = where(done, 0.0, mass * odds * ((size + 1 - k) / k))
            left = left - mass
        store(counts, i, count)
    for i in range(counts.size):
        if counts[i] < 0:
            fill_normal(key, i, normal)
            counts[i] = int(
                laws.binomial(float(size), min(weights[i] / total, 1.0), normal[0], u[i])
            )


@internal
def select(
    key: int, counter: int, size: int, measures: int, weights: Floats, sums: Floats, out: Indices
) -> tuple[int, float]:
    """List the parents of one row. Return their number, and their merging if it ``measures`` it."""
    counts = np.empty(weights.size, np.intp)
    call_counter(counter, (key, size, weights[0], sums[0, -1], counts))
    n = min(counts.sum(), out.size)
    selection.expand(counts, out[:n])
    return n, merging_of_row(weights[0], sums[0, -1], out[:n], np.int64(0)) if measures else 0.0


@kernel
def _count_rows(keys: Indices, counter: int, size: int, weights: Floats, sums: Floats) -> Indices:
    counts = np.empty(weights.shape, np.intp)
    for row in range(keys.size):
        call_counter(counter, (keys[row], size, weights[row], sums[row, -1], counts[row]))
    return counts


def by_counts(counter: Kernel, rng: Rng, weights: Weights, size: int) -> Indices:
    """Resample each row, and return indices into the flattened rows."""
    keys, rows = draw_keys(rng, len(weights.scaled)), map(operand, weights[:2])
    return selection.expand_counts(_count_rows(keys, address_of(counter, COUNTER), size, *rows))
