"""The bootstrap filter's time loop, compiled.

It takes the same keys and calls the same kernels as the loop in Python, and so gives the same bits.
A block of particles is copied, moved and weighed while it is in the cache.

A run's state is packed into a few arrays, since each argument costs time at every call.
"""

import math

import numpy as np

from fklib._core.tails import HEAVY
from fklib._core.types import Array, Floats, Indices
from fklib.kernels import genealogy, moments
from fklib.kernels.addresses import (
    as_row,
    as_words,
    call_founder,
    call_lister,
    call_piece,
    call_selector,
    call_settler,
    call_watcher,
    keep_alive,
    unowned,
)
from fklib.kernels.arrays import gather_two
from fklib.kernels.blocks import BLOCK
from fklib.kernels.jit import inline, internal, kernel
from fklib.kernels.program import has_nan, is_missing
from fklib.kernels.weights import add_up, exponentiate_block, shift_for

# The integers of a run. SIDE says which of two rows holds the present labels. Data and records
# begin at the time FIRST.
TIME, SIZE, SIDE, SELECTOR, N_LEVELS, SPACING, WEIGHING, FOUND_WIDTH, NEXT_BLOCK, FIRST = range(10)
# For a scheme that counts children, of which WANTED are expected. Parents are kept from LAG_START.
COUNTER, WANTED, MEASURES, LAG_START = range(10, 14)
SETTLER, FOUNDER = range(14, N_COUNTS := 16)  # Addresses, as are SELECTOR and COUNTER.
# Its floats. PAIRING is what one resampling adds to MERGING.
LOG_TOTAL, ESS, LOG_SCALE, LOG_EVIDENCE, RESAMPLED, THRESHOLD, LOOK, CLOCK, PAIRING, MERGING = (
    range(10)
)
RESAMPLINGS, TROUBLES, N_NUMBERS = 10, 11, 19  # The time and shape of the last four heavy tails.
NEVER = -1.0  # The THRESHOLD of independent paths, which keep their weights. The dead are dropped.
LOG_WEIGHTS, SCALED, CARRIED = range(3)  # The rows of ``weights``.
ANCESTORS = 2  # The row of ``links`` after the two of labels. Any others are for a lag.
# The rows of ``records``, with one column for each time.
RECORDS = (
    "ess",
    "log_evidence",
    "resampled",
    "shape",
    "share",
    "founded",
    "size",
    "merging",
    "total",
)
GOING, ENDED, NAN_STATE, OTHER_WIDTH = range(4)  # How a call ends.

_u = np.uint64  # An unsigned index spares numba's test for negative ones.


@inline
def _select(
    key: int, counts: Indices, numbers: Floats, weights: Floats, sums: Floats, links: Indices
) -> None:
    """Resample if that is due, and pass the labels on. Otherwise carry the weights forward."""
    size, ancestors = counts[SIZE], links[ANCESTORS]
    if numbers[THRESHOLD] == NEVER:
        old, carried, n = weights[LOG_WEIGHTS], weights[CARRIED], 0
        for i in range(size):
            carried[_u(n)], ancestors[_u(n)] = old[i], i
            n += old[i] > -math.inf
        counts[SIZE] = n
        return
    numbers[RESAMPLED] = numbers[ESS] < numbers[THRESHOLD] * size
    numbers[LOG_SCALE], scaled = numbers[LOG_EVIDENCE], as_row(weights[SCALED, :size])
    if not numbers[RESAMPLED]:
        old, carried, log_total = weights[LOG_WEIGHTS], weights[CARRIED], numbers[LOG_TOTAL]
        for i in range(size):
            carried[i], ancestors[i] = old[i] - log_total, i
    else:
        numbers[LOG_SCALE], merging = (
            numbers[LOG_SCALE] - math.log(counts[WANTED]),
            numbers[PAIRING],
        )
        if counts[COUNTER]:
            scheme = key, counts[COUNTER], counts[WANTED], counts[MEASURES]
            counts[SIZE], merging = call_lister(
                counts[SELECTOR], (*scheme, scaled, sums, ancestors)
            )
        else:
            call_selector(counts[SELECTOR], (key, scaled, sums, as_row(ancestors[:size])))
        numbers[MERGING] += merging
    row = ANCESTORS + 2 + counts[TIME] - counts[LAG_START]
    for i in range(counts[SIZE] if ANCESTORS < row < len(links) else 0):
        links[row, i] = ancestors[i]


@inline
def _scale_block(block: int, size: int, carries: bool, weights: Floats, partial: Floats) -> None:
    """Turn one block of log potentials into weights."""
    span = slice(block * BLOCK, min((block + 1) * BLOCK, size))
    values, carried = weights[LOG_WEIGHTS, span], weights[CARRIED, span]
    for i in range(values.size if carries else 0):
        values[i] += carried[i]
    shift = partial[0, 0, 0] if block else shift_for(values)
    exponentiate_block(values, shift, weights[SCALED, span], partial[0, block])


@internal
def settle(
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
    """Total the weights of the next time, and do the work of the collectors."""
    size, totals = counts[SIZE], (numbers[LOG_TOTAL:], numbers[ESS:])
    values, scaled = weights[LOG_WEIGHTS, :size], weights[SCALED, :size]
    if not add_up(partial, sums, *totals) and size > BLOCK:
        shift = shift_for(values)
        for block in range(partial.shape[1]):
            span = slice(block * BLOCK, (block + 1) * BLOCK)
            exponentiate_block(values[span], shift, scaled[span], partial[0, block])
        add_up(partial, sums, *totals)
    counts[TIME] += 1
    t, ess, total = counts[TIME], numbers[ESS], sums[0, -1]
    numbers[LOG_EVIDENCE] = numbers[LOG_SCALE] + numbers[LOG_TOTAL]
    now = records[:, t - counts[FIRST]]
    now[0], now[1], now[2] = ess, numbers[LOG_EVIDENCE], numbers[RESAMPLED]
    now[6], now[7], now[8] = size, numbers[MERGING], total
    if not math.isfinite(numbers[LOG_EVIDENCE]):
        return ENDED
    if counts[N_LEVELS]:  # Otherwise no error bar is wanted.
        if ess < numbers[LOOK]:
            now[3], now[4] = genealogy.tail_of(scaled, total)
        if now[3] > HEAVY:
            for k in range(TROUBLES, N_NUMBERS - 2):
                numbers[k] = numbers[k + 2]
            numbers[-2], numbers[-1] = t, now[3]
        numbers[CLOCK] += genealogy.tick(ess, size, counts[SPACING]) if t else 0.0
        if numbers[CLOCK] > 0.999 and numbers[RESAMPLED]:
            numbers[CLOCK], tree = 0.0, (counts[N_LEVELS], maps, levels, readings)
            labels = links[counts[SIDE], :size]
            found = call_founder(
                counts[FOUNDER], (t, labels, scaled, max(total, 1.0), numbers[MERGING], *tree)
            )
            counts[N_LEVELS], now[5] = found, True
    return GOING


@inline
def _copy_parents(
    ancestors: Indices, states: Floats, labels: Indices, parents: Floats, new_labels: Indices
) -> None:
    width = parents.size // ancestors.size
    if width == 1:
        gather_two(as_words(states), labels, ancestors, as_words(parents), new_labels)
        return
    for i in range(ancestors.size):
        parent = ancestors[i]
        new_labels[i] = labels[_u(parent)]
        for k in range(width):
            parents[_u(i * width + k)] = states[_u(parent * width + k)]


@kernel
def watch(
    x: Floats,
    floats: int,
    counts: Indices,
    numbers: Floats,
    weights: Floats,
    sums: Floats,
    links: Indices,
    maps: Array,
    levels: Floats,
    readings: Floats,
    probabilities: Floats,
    summary: Floats,
    kept: Floats,
) -> None:
    """Summarise the present time, and keep its weights and parents, if there are rows for these."""
    t, size = counts[TIME], counts[SIZE]
    weights, links = unowned(weights), unowned(links)
    if len(kept):
        row = unowned(kept)[t - counts[FIRST]]
        parents = as_words(row[size:])
        for i in range(size):
            row[i], parents[i] = weights[SCALED, i], links[ANCESTORS, i]
        for i in range(row.size - 2 * size):
            row[2 * size + i] = weights[CARRIED, i]
    if len(summary) and math.isfinite(numbers[LOG_EVIDENCE]):
        normalised, total = np.empty(size), sums[0, -1]
        for i in range(size):
            normalised[i] = weights[SCALED, i] / total
        values, width = np.empty(x.size), x.size // size
        for j in range(width):
            for i in range(size):
                k = _u(i * width + j)
                values[_u(j * size + i)] = x[k] if floats else as_words(x)[k]
        numbers[RESAMPLINGS] += numbers[RESAMPLED]
        exact = numbers[PAIRING] > 0 or not numbers[RESAMPLINGS]
        factor = math.exp(min(numbers[MERGING] + math.log1p(1 / max(size - 1, 1)), 300)) * exact
        tree = maps.reshape(-1), maps.shape[1], levels[: counts[N_LEVELS]], readings
        out = unowned(summary)[t - counts[FIRST]].reshape(width, -1)
        moments.summarise(
            t,
            values,
            normalised,
            links[counts[SIDE], :size],
            *tree,
            factor,
            numbers[TROUBLES:],
            probabilities,
            out,
        )


@kernel
def run(
    keys: Indices,
    budget: int,
    move: int,
    weigh: int,
    parameters: Floats,
    data: Floats,
    width: int,
    floats: bool,
    states: Floats,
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
    watcher: int,
    probabilities: Floats,
    summary: Floats,
    kept: Floats,
    kept_states: Floats,
) -> int:
    """Take a compiled model to the end of its data, or through a budget of blocks.

    ``states[SIDE]`` holds the particles. The last two keys are those of the last time.
    """
    room = np.empty(min(links.shape[1], BLOCK) * width)
    states, data, parameters = unowned(states), unowned(data), unowned(parameters)
    weights, sums, links, partial = (
        unowned(weights),
        unowned(sums),
        unowned(links),
        unowned(partial),
    )
    counts, numbers, records = unowned(counts), unowned(numbers), unowned(records)
    tree, status = (unowned(maps), unowned(levels), unowned(readings)), GOING
    watched = unowned(probabilities), unowned(summary), unowned(kept)
    for t in range(counts[TIME] + 1, counts[FIRST] + len(data)):  # Time 0 is only weighed.
        row = t - counts[FIRST]
        k = keys.size - 2 * (len(data) - row)
        if t and not counts[NEXT_BLOCK]:
            _select(keys[k], counts, numbers, weights, sums, links)
            counts[SIDE] = 1 - counts[SIDE]
        new, old, y, key = counts[SIDE], 1 - counts[SIDE], data[row], keys[k + 1] if t else 0
        size = counts[SIZE]  # If it varies, a block may be empty.
        for block in range(counts[NEXT_BLOCK], partial.shape[1]):
            if block and budget <= 0:
                counts[NEXT_BLOCK] = block
                return GOING
            budget -= 1
            start, stop = min(block * BLOCK, size), min((block + 1) * BLOCK, size)
            x, log_g = states[new, start * width : stop * width], weights[LOG_WEIGHTS, start:stop]
            call, parents = (block, t, key, stop - start, parameters, y), x
            if t and start < stop:
                parents, chosen = unowned(room)[: x.size], links[ANCESTORS, start:stop]
                _copy_parents(chosen, states[old], links[old], parents, links[new, start:stop])
                counts[WEIGHING] = 0
                counts[FOUND_WIDTH] = call_piece(move, (*call, parents[:0], parents, x))
                if counts[FOUND_WIDTH]:
                    return OTHER_WIDTH
                if floats and has_nan(x):
                    return NAN_STATE
            counts[WEIGHING] = 1
            if is_missing(y) or start == stop:
                log_g[:] = 0.0
            else:
                call_piece(weigh, (*call, parents, x, log_g))
            _scale_block(block, size, t > 0 and not numbers[RESAMPLED], weights, partial)
        status = call_settler(
            counts[SETTLER], (counts, numbers, weights, sums, links, partial, records, *tree)
        )
        counts[NEXT_BLOCK], x = 0, states[new, : size * width]
        if watcher:
            call_watcher(
                watcher,
                (x, np.int64(floats), counts, numbers, weights, sums, links, *tree, *watched),
            )
            for i in range(x.size if len(kept_states) else 0):
                kept_states[row, i] = x[i]
        if status != GOING or budget <= 0:
            break
    keep_alive(room)
    return status


@kernel
def settle_and_select(
    settles: bool,
    selects: bool,
    key: int,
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
    """Do all that lies between one call of a Python model's potential and its next move.

    If it ``settles``, the log potentials have been put in the row of log weights.
    """
    size, status = counts[SIZE], GOING
    weights, sums, links, partial = (
        unowned(weights),
        unowned(sums),
        unowned(links),
        unowned(partial),
    )
    counts, numbers, records = unowned(counts), unowned(numbers), unowned(records)
    if settles:
        for block in range(partial.shape[1]):
            _scale_block(
                block, size, counts[TIME] >= 0 and not numbers[RESAMPLED], weights, partial
            )
        tree = unowned(maps), unowned(levels), unowned(readings)
        status = call_settler(
            counts[SETTLER], (counts, numbers, weights, sums, links, partial, records, *tree)
        )
    if selects and status == GOING:
        _select(key, counts, numbers, weights, sums, links)
        old, new, ancestors = links[counts[SIDE]], links[1 - counts[SIDE]], links[ANCESTORS]
        for i in range(counts[SIZE]):
            new[i] = old[_u(ancestors[i])]
        counts[SIDE] = 1 - counts[SIDE]
    return status
