"""The correction step of Weight Windows, the sums behind its tallies, and its loop.

The loop takes the same keys as the one in Python, and leaves to it whatever is out of the ordinary.
"""

import math

import numpy as np

from fklib._core.types import Floats, Indices
from fklib.kernels import moving as m
from fklib.kernels.addresses import as_words, next_key, unowned
from fklib.kernels.arrays import list_lanes
from fklib.kernels.blocks import BLOCK
from fklib.kernels.jit import inline, kernel
from fklib.kernels.lanes import NARROW, load, mask, truncate, where
from fklib.kernels.moving import ALIVE, ARRIVED, READY, TIME
from fklib.kernels.program import copy_row, has_nan
from fklib.kernels.random import fill_uniform
from fklib.kernels.selection import expand

SMALLEST_TARGET = 1e-300  # Its reciprocal, and sums of such, stay finite.
LARGE_SPLIT = 5
# The loop's own integers. STEADY is the size that population control aims at, or zero.
PHASE, SIZE, N_STEPS, N_CAPPED, LAST, STEADY = range(m.N_SHARED, m.N_SHARED + 6)
EXITS, N_RESULTS, PER_ROW, EXITS_PER_ROW = range(STEADY + 1, STEADY + 5)
MOVED, COUNTED, CORRECTED = range(3)  # The phases of a step.
LOG_SCALE, NOMINAL_SIZE, MAX_SPLIT = range(3)  # Its floats.
# The rows of ``work``, of which the first three hold integers. The tape's results follow.
FAMILIES, PARENTS, _CHILDREN, WEIGHTS, _NEW, _UNIFORMS = range(N_ROWS := 6)
# Those results. Then come a bin and scores for the living, and from EXITS on for the dead.
_DEAD, _LOWER, _TARGET, _UPPER, _LIVING = range(5)

_u = np.uint64  # An unsigned index spares numba's test for negative ones.


@inline
def _count_children(
    w: Floats,
    window: tuple[Floats, Floats, Floats],
    u: Floats,
    max_split: float,
    n_children: Indices,
    weight: Floats,
) -> tuple[int, int]:
    """Split or play roulette, by one rule: w / h children on average, each of weight h."""
    (lower, h, upper), n_capped, most = window, 0, 0
    for i in range(w.size):
        outside = (w[i] <= lower[i]) | (w[i] >= upper[i])
        wanted = where(outside, w[i] / h[i], 1.0)
        capped = wanted > max_split
        expected = where(capped, max_split, wanted)
        count = truncate(expected) + (u[i] < expected - np.floor(expected))
        n_children[i], weight[i] = (
            count,
            where(capped, w[i] / max_split, where(outside, h[i], w[i])),
        )
        n_capped, most = n_capped + capped, max(most, count)
    return n_capped, most


@kernel
def split_or_roulette(
    w: Floats, lower: Floats, h: Floats, upper: Floats, u: Floats, max_split: float
) -> tuple[Indices, Floats, int, int]:
    """Return the numbers of children, their weights, the splits capped, and the largest."""
    n_children, weight = np.empty(w.size, np.intp), np.empty(w.size)
    n_capped, most = _count_children(w, (lower, h, upper), u, max_split, n_children, weight)
    return n_children, weight, n_capped, most


@kernel
def add_rows(totals: Floats, rows: Indices, weights: Floats, values: Floats) -> None:
    """Add ``weights[i] * values[i]`` to the row ``rows[i]`` of the totals."""
    for i in range(rows.size):
        for j in range(values.shape[1]):
            totals[np.uint64(rows[i]), j] += weights[i] * values[i, j]


@kernel
def add_to_bins(totals: Floats, rows: Indices, bins: Indices, scores: Floats) -> None:
    """Add ``scores[i]`` to ``totals[rows[i], bins[i]]``, unless the bin is negative."""
    for i in range(rows.size):
        if bins[i] >= 0:
            totals[np.uint64(rows[i]), np.uint64(bins[i])] += scores[i]


@inline
def _is_ordinary(found: Floats, x: Floats, exits: int, n_bins: int, n_exit_bins: int) -> bool:
    """Tell whether the states are finite, the windows in order, and the scores that count sound."""
    dead, lower, h, upper, n_odd = found[_DEAD], found[_LOWER], found[_TARGET], found[_UPPER], 0
    for i in range(x.size):
        n_odd += abs(x[i]) == math.inf
    for i in range(dead.size):
        fits = (h[i] >= SMALLEST_TARGET) & (h[i] < math.inf) & (upper[i] >= h[i])
        n_odd += not (dead[i] == 1) | ((dead[i] == 0) & fits & (lower[i] >= 0) & (lower[i] <= h[i]))
    for k in range(_LIVING, len(found)):
        values, fate, is_a_bin = found[k], 1.0 * (k >= exits), (k == _LIVING) | (k == exits)
        most = float(n_exit_bins if k >= exits else n_bins)
        for i in range(dead.size):
            fine_bin = (values[i] < most) & (values[i] == np.floor(values[i]))
            n_odd += (dead[i] == fate) & (not where(is_a_bin, fine_bin, abs(values[i]) < math.inf))
    return not n_odd


@inline
def _with_fate(dead: Floats, fate: float, who: Indices) -> int:
    """List the dead, or the living, and count them."""
    n = int(np.int64(0))  # A literal would make numba compile the callee twice.
    for i in range(0, dead.size, NARROW):
        fates = load(dead, i, NARROW, math.nan)
        n = list_lanes(mask(fates > 0.5) if fate else mask(fates < 0.5), i, who, n)
    return n


@inline
def _score(
    scores: Floats,
    dead: Floats,
    fate: float,
    work: Floats,
    scale: Floats,
    common: float,
    per_row: int,
    totals: Floats,
) -> None:
    """Add the rows of scores that follow the first, which holds the bins, for those of one fate."""
    who, w, families = as_words(work[_CHILDREN]), work[WEIGHTS], as_words(work[FAMILIES])
    for j in range(_with_fate(dead, fate, who) if len(scores) > 1 else 0):
        i = who[j]
        if not scores[0, i] >= 0:
            continue
        weight, column = w[i] * scale[_u(families[i])] * common, int(scores[0, i])
        row = _u(families[i] if per_row == 1 else families[i] // per_row)
        for k in range(1, len(scores)):
            totals[row, _u(column + k - 1)] += weight * scores[k, i]


@inline
def _count(found: Floats, counts: Indices, numbers: Floats, work: Floats, large: Indices) -> None:
    """Count the children of the living, and keep the largest splits with their times."""
    n, dead, h = counts[ALIVE], found[_DEAD], found[_TARGET]
    w, weight, u, n_children = (
        work[WEIGHTS, :n],
        work[_NEW],
        work[_UNIFORMS],
        as_words(work[_CHILDREN]),
    )
    n_alive = n - _with_fate(dead, 1.0, n_children)
    for i in n_children[: n - n_alive]:  # The dead lose a roulette.
        w[_u(i)], h[_u(i)], found[_LOWER, _u(i)] = 0.0, 1.0, 1.0
    key, drawn = next_key((counts[m.DRAW], counts[m.STATE])) if n_alive else 0, 0
    for start in range(0, n_alive, BLOCK):
        fill_uniform(key, start // BLOCK, weight[start : min(start + BLOCK, n_alive)])
    for i in range(n):
        u[i] = where(dead[i] == 0, weight[_u(drawn)], 1.0)
        drawn += dead[i] == 0
    window = found[_LOWER], h, found[_UPPER]
    n_capped, most = _count_children(w, window, u, numbers[MAX_SPLIT], n_children, weight)
    size, nominal, least = 0, 0.0, 0
    for i in range(n):
        size += n_children[i]
    for i in range(n if counts[STEADY] else 0):
        nominal += n_children[i] * weight[i] / h[i]
    for i in range(n if most > LARGE_SPLIT and counts[TIME] else 0):
        if n_children[i] > LARGE_SPLIT:
            for k in range(large.shape[1]):
                least = k if large[1, k] < large[1, least] else least
            if n_children[i] > large[1, least]:
                large[0, least], large[1, least] = counts[TIME], n_children[i]
    counts[SIZE], counts[N_CAPPED], numbers[NOMINAL_SIZE] = (
        size,
        counts[N_CAPPED] + n_capped,
        nominal,
    )
    counts[STEADY] = size if counts[STEADY] and not counts[TIME] else counts[STEADY]


@inline
def _branch(counts: Indices, states: Floats, work: Floats) -> None:
    size, width, x, ready = counts[SIZE], counts[m.WIDTH], states[ARRIVED], states[READY]
    parents, n_children = as_words(work[PARENTS, :size]), as_words(work[_CHILDREN])
    expand(n_children[: counts[ALIVE]], parents)
    families, w, weight = as_words(work[FAMILIES]), work[WEIGHTS], work[_NEW]
    for k in range(size):
        w[k], n_children[k] = weight[_u(parents[k])], families[_u(parents[k])]
        copy_row(x, parents[k], ready, k, width)
    for k in range(size):
        families[k] = n_children[k]
    counts[ALIVE] = size


@inline
def _reweigh(factor: Floats, counts: Indices, numbers: Floats, x: Floats, work: Floats) -> bool:
    """Apply the factor and population control, unless the weights would be unusable."""
    w, new, sound, heaviest = work[WEIGHTS], work[_NEW, : counts[ALIVE]], True, 0.0
    common = counts[STEADY] / numbers[NOMINAL_SIZE] if counts[STEADY] else 1.0
    m.read(factor, counts, x, new)
    for k in range(new.size):
        sound &= (new[k] >= 0) & (new[k] < math.inf)
        new[k] = w[k] * (new[k] * common)
        heaviest = max(heaviest, new[k])
    if not (sound and 0 < heaviest < math.inf):
        return False
    for k in range(new.size):
        w[k] = new[k]
    numbers[LOG_SCALE] -= math.log(common)
    return True


@kernel
def evolve(
    counts: Indices,
    numbers: Floats,
    states: Floats,
    work: Floats,
    tape: Floats,
    factor: Floats,
    parameters: Floats,
    scale: Floats,
    tally: Floats,
    exit_tally: Floats,
    sizes: Indices,
    large: Indices,
) -> int:
    """Kill, score, correct and move, up to the time LAST. ``factor`` is a tape too, or empty."""
    counts, numbers, states, work = (
        unowned(counts),
        unowned(numbers),
        unowned(states),
        unowned(work),
    )
    tape, factor, parameters = unowned(tape), unowned(factor), unowned(parameters)
    scale, tally, exit_tally, large = (
        unowned(scale),
        unowned(tally),
        unowned(exit_tally),
        unowned(large),
    )
    status = m.GOING
    while status == m.GOING:
        n, exits = counts[ALIVE], counts[EXITS]
        if counts[PHASE] == MOVED:
            x = states[ARRIVED, : n * counts[m.WIDTH] * counts[m.FLOATS]]
            if has_nan(x):
                return m.BAD_MOVE
            results = work.reshape(-1)[N_ROWS * work.shape[1] :][: counts[N_RESULTS] * n]
            m.read(tape, counts, states[ARRIVED], results)
            found, bins = (
                results.reshape(counts[N_RESULTS], n),
                (tally.shape[1], exit_tally.shape[1]),
            )
            if numbers[LOG_SCALE] > 700 or not _is_ordinary(found, x, exits, *bins):
                return m.UNUSUAL
            weighted = work, scale, math.exp(numbers[LOG_SCALE])
            _score(found[_LIVING:exits], found[_DEAD], 0.0, *weighted, counts[PER_ROW], tally)
            _score(found[exits:], found[_DEAD], 1.0, *weighted, counts[EXITS_PER_ROW], exit_tally)
            _count(found, counts, numbers, work, large)
            counts[PHASE] = COUNTED
        if counts[PHASE] == COUNTED:
            if counts[SIZE] > work.shape[1]:
                return m.FULL
            _branch(counts, states, work)
            sizes[counts[N_STEPS]], counts[PHASE] = counts[SIZE], CORRECTED
            counts[N_STEPS] += 1
            if counts[TIME] == counts[LAST] or not counts[SIZE]:
                return m.DONE
            if counts[m.BUDGET] <= 0 or counts[N_STEPS] == sizes.size:
                return m.PAUSED
        if factor.size and not _reweigh(factor, counts, numbers, states[READY], work):
            return m.UNUSUAL
        counts[PHASE], status = MOVED, m.move(counts, states, parameters)
    return status
