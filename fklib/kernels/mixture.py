"""Künsch's two filters, compiled: propose from equal particles, and keep an equal sample.

They take the same keys as the steps in `fklib.filtering.mixture`, and keep their records in the
arrays of `fklib.kernels.forward`. With no bounds the sample is kept by resampling.
"""

import math

import numpy as np

from fklib._core.types import Array, Floats, Indices
from fklib.kernels import forward as f
from fklib.kernels.addresses import (
    as_row,
    as_words,
    call_selector,
    call_settler,
    call_watcher,
    next_key,
    unowned,
)
from fklib.kernels.alias import batch_for, draw_columns, draw_evenly, judge, rate_to_expect, top_up
from fklib.kernels.blocks import BLOCK
from fklib.kernels.genealogy import tail_of
from fklib.kernels.jit import inline, kernel
from fklib.kernels.program import copy_row, has_nan, is_missing, on_blocks
from fklib.kernels.weights import exponentiate_rows

# The integers of ``tally``. BATCH proposals are due, and KEPT of the last ones were kept.
DRAW, STATE, INDEPENDENT, CAP, MOST, BATCH, KEPT, PROPOSED, ACCEPTED, KILLED, SURE = range(11)
# If the bounds VARY, Python gives them at each time. They may still be EVEN over the particles.
VARY, EVEN, BUDGET = range(SURE + 1, N_TALLIES := SURE + 4)
# The rows of ``bounds``: the log bounds, the same with some slack, an alias table, and their mean.
BOUND, _LIMIT, _HEIGHTS, _DONORS, _MEAN = range(N_BOUNDS := 5)
PARENTS, PASSED = range(2)  # The rows of ``picks``.
N_PROPOSALS, RATE, FLAT = range(3)  # The rows of ``notes``, with a column for each time.
BAD_POTENTIAL, OUT_OF_REACH, WANTS_BOUNDS = range(f.OTHER_WIDTH + 1, f.OTHER_WIDTH + 4)
_SLACK = 2e-9  # More than `Bound.enforce` allows for rounding.


@kernel
def record(
    log_evidence: float,
    ess: float,
    merging: float,
    judged: Floats,
    total: float,
    run: tuple[Array, ...],
) -> int:
    """Settle a time whose equal particles were drawn from proposals with the ``judged`` weights."""
    counts, numbers, weights, _, _, partial, records = run[:7]
    size, look, now = counts[f.SIZE], numbers[f.LOOK], records[:, counts[f.TIME] + 1]
    if 0 < ess < look:
        now[3], now[4] = tail_of(judged, total)
    if not ess:
        for i in range(size):
            weights[f.LOG_WEIGHTS, i], weights[f.SCALED, i] = -math.inf, 0.0
    # From these sums the settler works out equal weights with the proposals' ESS, up to rounding.
    partial[0, 0, 0], partial[0, 0, 1], partial[0, 0, 2] = 0.0, size * (ess > 0), size * size / ess
    numbers[f.LOG_SCALE], numbers[f.RESAMPLED] = log_evidence - math.log(size), counts[f.TIME] >= 0
    numbers[f.MERGING], numbers[f.LOOK] = numbers[f.MERGING] + merging, 0.0
    status = call_settler(counts[f.SETTLER], run)
    now[0], now[1] = numbers[f.ESS], numbers[f.LOG_EVIDENCE] = ess, log_evidence
    numbers[f.LOOK] = look
    return status


@inline
def _take_in(bounds: Floats, tally: Indices) -> None:
    """Fill the other rows from new bounds."""
    given, heights, found, even = bounds[BOUND], bounds[_HEIGHTS], np.empty((3, 2)), True
    for i in range(given.size):
        bounds[_LIMIT, i] = given[i] + _SLACK * (1 + min(abs(given[i]), 1e300))  # -inf stays so.
        even &= given[i] == given[0]
    tally[EVEN], bounds[_MEAN, 0] = even, given[0]
    if not even:
        exponentiate_rows(as_row(given), as_row(heights), found[:1], found[1], found[2])
        bounds[_MEAN, 0], scale = found[1, 0] - math.log(given.size), given.size / found[0, 1]
        for i in range(given.size):
            heights[i] *= scale
        top_up(heights, as_words(bounds[_DONORS]))


@inline
def _by_rejection(log_g: Floats, bounds: Floats, size: int, tally: Indices, picks: Indices) -> int:
    """Judge a batch, and count the proposals before one more success than ``size``."""
    key, passed = next_key((tally[DRAW], tally[STATE])), picks[PASSED]
    n, n_over, killed, sure = judge(
        key, log_g, picks[PARENTS], bounds[_LIMIT], bounds[BOUND], passed
    )
    wanted = size - tally[ACCEPTED]
    tally[PROPOSED] += passed[wanted] if n > wanted else log_g.size
    tally[KEPT], tally[ACCEPTED] = min(n, wanted), tally[ACCEPTED] + n
    tally[KILLED], tally[SURE] = tally[KILLED] & killed, tally[SURE] & sure
    return BAD_POTENTIAL if n_over else f.GOING


@kernel
def keep(
    log_g: Floats,
    bounds: Floats,
    tally: Indices,
    picks: Indices,
    notes: Floats,
    counts: Indices,
    numbers: Floats,
    weights: Floats,
    sums: Floats,
    links: Indices,
    partial: Floats,
    records: Floats,
    maps: Array,
    levels: Floats,
    readings: Floats,
) -> int:
    """Keep some of a batch of proposals, if there is one, and pick the parents of the next.

    Without a batch, it takes in new ``bounds``.
    """
    run = counts, numbers, weights, sums, links, partial, records, maps, levels, readings
    picks, links, bounds = unowned(picks), unowned(links), unowned(bounds)
    size, t, n, have = counts[f.SIZE], counts[f.TIME] + 1, log_g.size, tally[ACCEPTED]
    scaled, found, status = np.empty((1, n)), np.zeros((3, 2)), f.GOING
    ess, log_ratio, merging, flat = 1.0 * size, 0.0, 0.0, False
    if n and bounds.size:
        status = _by_rejection(log_g, bounds, size, tally, picks)
        log_ratio = bounds[_MEAN, 0] + math.log(size / max(tally[PROPOSED], 1))
        merging, flat = math.log1p(1 / max(tally[PROPOSED] - 1, 1)), tally[SURE] & tally[EVEN] > 0
    elif n:
        exponentiate_rows(as_row(log_g), scaled, found[:1], found[1], found[2])  # Sums, log, ESS.
        if not found[1, 0] < math.inf:
            return BAD_POTENTIAL
        ess, log_ratio, kept = found[2, 0], found[1, 0] - math.log(n), picks[PASSED, :size]
        flat = n > 1 and ess == n
        for i in range(n if flat else 0):  # Equal weights are not enough.
            flat &= log_g[i] == log_g[0]
        for i in range(size):
            kept[i] = i
        if ess:
            key = next_key((tally[DRAW], tally[STATE]))
            merging = math.log1p(1 / max(size - 1, 1)) * tally[INDEPENDENT]
            call_selector(counts[f.SELECTOR], (key, scaled, found[:1], as_row(kept)))
        tally[KEPT], tally[PROPOSED], tally[ACCEPTED] = size, n, size + 1
    ancestors, old, new = links[f.ANCESTORS], links[counts[f.SIDE]], links[1 - counts[f.SIDE]]
    for i in range(tally[KEPT] if n else 0):
        ancestors[have + i] = parent = picks[PARENTS, picks[PASSED, i]]
        new[have + i] = old[parent]
    if status == f.GOING and tally[ACCEPTED] > size:
        notes[N_PROPOSALS, t], notes[FLAT, t] = tally[PROPOSED], flat
        notes[RATE, t], counts[f.SIDE] = size / tally[PROPOSED], 1 - counts[f.SIDE]
        log_evidence = numbers[f.LOG_EVIDENCE] + log_ratio
        status = record(log_evidence, ess, merging, scaled[0], found[0, 1], run)
        tally[PROPOSED], tally[ACCEPTED], tally[KILLED], tally[SURE] = 0, 0, 1, 1
    if status == f.GOING and bounds.size and counts[f.TIME] + 1 < records.shape[1]:
        if not n:
            _take_in(bounds, tally)
        elif tally[VARY] and counts[f.TIME] == t:
            tally[BATCH] = 0
            return WANTS_BOUNDS
        rate, so_far = rate_to_expect(notes[RATE, counts[f.TIME]], size), tally[PROPOSED]
        batch = batch_for(
            size + 1 - tally[ACCEPTED], tally[ACCEPTED], so_far, tally[CAP] - so_far, rate
        )
        if not batch or bounds[_MEAN, 0] == -math.inf:
            return OUT_OF_REACH
        tally[BATCH] = min(batch, tally[MOST])
        key, parents = next_key((tally[DRAW], tally[STATE])), picks[PARENTS, : tally[BATCH]]
        if tally[EVEN]:
            draw_evenly(key, size, parents)
        else:
            table = bounds[_HEIGHTS], as_words(bounds[_DONORS])
            draw_columns(np.int64(0), -(-parents.size // BLOCK), key, *table, parents)
    return status


@kernel
def run(
    pieces: tuple[int, int, int, int],
    parameters: Floats,
    data: Floats,
    floats: bool,
    states: Floats,
    log_g: Floats,
    own: tuple[Array, ...],
    arrays: tuple[Array, ...],
    watched: tuple[Floats, Floats, Floats],
) -> int:
    """Take a compiled model to the end of its data, or through a budget of proposals.

    The rows of ``states`` are two for the particles, and then a batch's parents and its proposals.
    """
    (move, weigh, watcher, width), tally, picks, counts = pieces, own[1], own[2], arrays[0]
    states, data, picks, status = unowned(states), unowned(data), unowned(picks), f.GOING
    if not tally[BATCH]:
        status = keep(log_g[:0], *own, *arrays)
    while status == f.GOING and counts[f.TIME] + 1 < len(data) and tally[BUDGET] > 0:
        t, n, have, side = counts[f.TIME] + 1, tally[BATCH], tally[ACCEPTED], counts[f.SIDE]
        old, x, y = states[2, : n * width], states[3, : n * width], data[t]
        tally[BUDGET] -= n
        for i in range(n):
            copy_row(states[side], picks[PARENTS, i], old, i, width)
        key, blocks = next_key((tally[DRAW], tally[STATE])), (np.int64(0), -(-n // BLOCK))
        counts[f.WEIGHING] = 0
        counts[f.FOUND_WIDTH] = on_blocks(*blocks, move, t, key, n, parameters, y, x[:0], old, x)
        if counts[f.FOUND_WIDTH] or (floats and has_nan(x)):
            return f.OTHER_WIDTH if counts[f.FOUND_WIDTH] else f.NAN_STATE
        counts[f.WEIGHING] = 1
        if is_missing(y):
            log_g[:n] = 0.0
        else:
            on_blocks(*blocks, weigh, t, key, n, parameters, y, old, x, log_g[:n])
        status = keep(log_g[:n], *own, *arrays)
        for i in range(tally[KEPT] if status != BAD_POTENTIAL else 0):
            copy_row(x, picks[PASSED, i], states[1 - side], have + i, width)
        if watcher and counts[f.TIME] == t:
            x = states[1 - side, : counts[f.SIZE] * width]
            call_watcher(watcher, (x, np.int64(floats), *arrays[:5], *arrays[7:], *watched))
    return status
