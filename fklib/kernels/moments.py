"""The mean, variance and quantiles of weighted particles, and the figures for the mean's error bar.

`fklib.variance` says what they mean. They are here so that the compiled loop can work them out.
"""

import math

import numpy as np

from fklib._core.tails import FEW_TERMS, HEAVY, HEAVY_AMONG_FEW
from fklib._core.types import Array, Floats, Indices
from fklib.kernels import genealogy
from fklib.kernels.addresses import keep_alive, unowned
from fklib.kernels.genealogy import COUNT, FORGOTTEN, SHORTEST, TAIL, TIME, products
from fklib.kernels.jit import inline, kernel
from fklib.kernels.lanes import from_bits, to_bits, where

# The columns of a result, which quantiles follow. TROUBLE is a time of heavy-tailed weights that
# the value still remembers, or -1. LAG is -1 if the families are those of the Eves.
MEAN, VARIANCE, ERROR, CARRIERS, FAMILIES, LAG, IS_SLOW, IS_HEAVY, TROUBLE = range(N_COLUMNS := 9)
_ENOUGH_FAMILIES = 16
_EVES_SERVE = 40
_MOST_BINS = 1024


@inline
def centre(values: Floats, weights: Floats, centred: Floats) -> tuple[float, float]:
    """Write the living deviations, in units of the largest. Return the mean and that unit."""
    first = 0
    while weights[first] == 0:
        first += 1
    origin = values[first]  # So that a constant has no rounding to make it seem to vary.
    for i in range(values.size):
        centred[i] = values[i] - origin if weights[i] > 0 else 0.0
    shift, top = products(centred, weights), 0
    for i in range(values.size):  # LLVM vectorises a maximum of integers, not of floats.
        centred[i] = centred[i] - shift if weights[i] > 0 else 0.0
        top = max(top, to_bits(abs(centred[i])))
    unit = from_bits(top) if from_bits(top) > 1e-300 else 1.0
    scale = 1 / unit
    for i in range(values.size):
        centred[i] *= scale
    return origin + shift, unit


@inline
def _is_heavy(centred: Floats) -> bool:
    """Judge the tail as `fklib._core.tails.is_heavy` does. The deviations are lost."""
    n_nonzero = n_large = 0
    for i in range(centred.size):
        centred[i] = abs(centred[i])
        n_nonzero += centred[i] > 0
        n_large += centred[i] > math.exp(-HEAVY)
    count = min(n_nonzero // 5, TAIL)
    if count < 10 or n_large > count:  # Then the largest are too close together to be heavy.
        return False
    return genealogy.hill(centred, count)[0] > (HEAVY if n_nonzero >= 500 else HEAVY_AMONG_FEW)


@inline
def _quantiles(
    values: Floats, centred: Floats, weights: Floats, levels: Floats, out: Floats
) -> None:
    """Sort the values into bins, by their deviations, and look for each quantile in one bin."""
    n, n_bins = values.size, min(values.size // 4 + 1, _MOST_BINS)
    mass, links, own = np.zeros(n_bins), np.full(n_bins + n, -1, np.int32), np.empty((2, n))
    for i in range(n):
        if weights[i] > 0:
            k = np.uint64(min(max(int((centred[i] + 1) * (n_bins / 2)), 0), n_bins - 1))
            links[np.uint64(n_bins + i)], links[k], mass[k] = links[k], i, mass[k] + weights[i]
    for q in range(levels.size):
        chosen, below, total = 0, 0.0, 0.0
        for j in range(n_bins):
            if total >= levels[q]:
                break
            chosen, below = where(mass[j] > 0, j, chosen), where(mass[j] > 0, total, below)
            total += mass[j]
        count, member = 0, links[chosen]
        while member >= 0:
            own[0, count], own[1, count] = values[member], weights[member]
            count, member = count + 1, links[n_bins + member]
        out[q] = _quantile(count, levels[q] - below, own[0], own[1])


@inline
def _quantile(n: int, level: float, xs: Floats, ws: Floats) -> float:
    """Return the least of n values with this much weight at or below it, by repeated partition."""
    while True:
        pivot, below, equal = xs[n // 2], 0.0, 0.0
        for i in range(n):
            below += ws[i] * (xs[i] < pivot)
            equal += ws[i] * (xs[i] == pivot)
        lower, kept = below >= level, 0
        if not lower and below + equal >= level:
            return pivot
        for i in range(n):
            x = xs[i]
            xs[kept], ws[kept] = x, ws[i]
            kept += x < pivot if lower else x > pivot
        if not kept:  # The weights fall short of 1 by rounding.
            return pivot
        n, level = kept, level if lower else level - below - equal


@inline
def _judge(
    t: int,
    shares: Floats,
    powers: Floats,
    spread: float,
    levels: Floats,
    pair_factor: float,
    troubles: Floats,
    out: Floats,
) -> None:
    """Take the largest variance that any level with enough families shows, and look for trouble.

    The memory of a level is the part of the variance of f that its families explain.
    """
    last, second, oldest = len(levels), powers[0], 0
    while oldest < last and shares[oldest] * _ENOUGH_FAMILIES > 1:
        oldest += 1
    while oldest and second[oldest] > FORGOTTEN * shares[oldest] * spread:
        if shares[oldest - 1] * FEW_TERMS > 1:
            break
        oldest -= 1
    chosen, variance, out[LAG] = 0, second[0] / max(1 - shares[0], 1e-12), -1
    if t < 2 * SHORTEST:  # No lag would be long enough to judge.
        oldest = 0
    if shares[0] * _EVES_SERVE > 1 and t >= 2 * SHORTEST:
        variance = -1.0
        for k in range(oldest, last + 1):
            if second[k] / max(1 - shares[k], 1e-12) > variance:
                chosen, variance = k, second[k] / max(1 - shares[k], 1e-12)
        out[LAG] = t - levels[chosen, TIME] if chosen < last else 0
    elif pair_factor:
        variance = pair_factor * second[0]
    out[ERROR], out[FAMILIES] = math.sqrt(variance), 1 / shares[chosen]
    out[CARRIERS] = second[chosen] ** 2 / (powers[1, chosen] + 1e-300)
    out[IS_SLOW] = oldest > 0 and second[oldest] > FORGOTTEN * shares[oldest] * spread
    out[TROUBLE] = -1
    for j in range(0, troubles.size, 2):
        least = 1.0
        for k in range(last):
            if troubles[j] <= levels[k, TIME] < t and shares[k] * FEW_TERMS <= 2:
                least = min(least, second[k] / max(shares[k] * spread, 1e-300))
        if troubles[j + 1] and least > FORGOTTEN / max(troubles[j + 1], 1):
            out[TROUBLE] = troubles[j]


@kernel
def summarise(
    t: int,
    values: Floats,
    weights: Floats,
    labels: Indices,
    maps: Array,
    stride: int,
    levels: Floats,
    readings: Floats,
    pair_factor: float,
    troubles: Floats,
    probabilities: Floats,
    out: Floats,
) -> None:
    """Write a row of ``out`` for each stretch of the ``values``, under normalised weights.

    ``pair_factor`` is 0 unless it is exact. ``troubles`` are pairs of a time and a tail's shape.
    """
    n, width, n_levels = weights.size, len(out), len(levels)
    most = 0
    for k in range(n_levels):
        most = max(most, int(levels[k, COUNT]))
    memory = np.empty(2 * most + 2 * n + 4 * (n_levels + 1))
    room, rest, out = unowned(memory)[: 2 * most], unowned(memory)[2 * most :], unowned(out)
    centred, terms = rest[:n], rest[n : 2 * n]
    found = rest[2 * n :].reshape(2, 2, n_levels + 1)
    genealogy.spread_by_level(labels, weights, maps, levels, stride, room, found[0])
    slow = genealogy.forgets_too_slowly(levels, readings)
    for j in range(width):
        row, column = out[j], unowned(values)[j * n : (j + 1) * n]
        row[MEAN], unit = centre(column, weights, centred)
        for i in range(n):
            terms[i] = centred[i] * weights[i]
        spread = products(terms, centred)
        genealogy.spread_by_level(labels, terms, maps, levels, stride, room, found[1])
        _judge(t, found[0, 0], found[1], spread, levels, pair_factor, troubles, row)
        row[VARIANCE], row[ERROR] = spread * unit * unit, row[ERROR] * unit
        if probabilities.size and math.isfinite(spread):
            _quantiles(column, centred, weights, probabilities, row[N_COLUMNS:])
        row[IS_SLOW], row[IS_HEAVY] = max(row[IS_SLOW], 1.0 * slow), _is_heavy(centred)
    keep_alive(memory)


@kernel
def means_and_spreads(x: Floats, out: Floats) -> None:
    """Write the first columns' means, and then their standard deviations: zeros, if not finite."""
    n, d = len(x), out.size // 2
    for j in range(d):
        total = squares = 0.0
        for i in range(n):
            total, squares = total + (x[i, j] - x[0, j]), squares + (x[i, j] - x[0, j]) ** 2
        spread = math.sqrt(max(squares / n - (total / n) ** 2, 0.0))
        finite = math.isfinite(total + squares)
        out[j], out[d + j] = (x[0, j] + total / n, spread) if finite else (0.0, 0.0)
