"""Resampling in O(N), a block of particles at a time.

Each scheme lays sorted points along the cumulative weights, and so first learns how many children
fall to each block.

The functions take one row of weights per population and return sorted indices into the flattened
rows.
"""

import numpy as np
from numba import carray

from fklib._core.types import Array, Floats, Indices, Rng
from fklib.kernels.addresses import as_floats, on_stack
from fklib.kernels.blocks import BLOCK, for_blocks
from fklib.kernels.counts import binomial
from fklib.kernels.jit import inline, internal, kernel, operand
from fklib.kernels.lanes import TABLE
from fklib.kernels.memory import empty
from fklib.kernels.parents import SPARE_MARKS, accumulate, fill_forward, merge, space_evenly
from fklib.kernels.random import draw_key, fill_exponential, fill_normal, fill_uniform, one_uniform
from fklib.kernels.weights import Weights

_u = np.uint64  # An unsigned index spares numba's test for negative ones.
_room = on_stack(BLOCK + TABLE)


@inline
def _trim(weights: Floats) -> Floats:
    """Drop trailing zeros, which rounding could otherwise hand a child."""
    n = weights.size
    while n > 1 and weights[n - 1] == 0.0:
        n -= 1
    return weights[:n]


@inline
def _at_least(size: int, scratch: Array) -> Array:
    return scratch if scratch.size >= size else np.empty(size + size // 4, scratch.dtype)


@inline
def _rounded(mass: float, scale: float) -> float:
    """Multiply, with a cap that stops the compiler fusing the product into a later subtraction.

    Neighbouring blocks must round their common boundary alike.
    """
    return min(mass * scale, 2.0**62)


@inline
def _count_strata(position: float, offsets: Floats, size: int) -> int:
    """Count the points k + offsets[k] below ``position``. A lone offset serves every k."""
    k = min(int(position), size - 1)
    return k + (offsets[_u(min(k, offsets.size - 1))] < position - k)


@kernel
def _strata_blocks(
    first: int, stop: int, weights: Floats, cumulative: Floats, offsets: Floats, out: Indices
) -> None:
    size = out.shape[1]
    edges = np.empty(min(BLOCK, weights.shape[1]) + TABLE, np.intp)
    marks, points = np.empty(0, np.int32), np.empty(0, np.intp)
    for job in range(first, stop):
        row, block = divmod(job, cumulative.shape[1] - 1)
        low, high, total = cumulative[row, block], cumulative[row, block + 1], cumulative[row, -1]
        if low == high:
            continue
        u, scale = offsets[row], size / total
        begin = _count_strata(_rounded(low, scale), u, size)
        end = size if high == total else _count_strata(_rounded(high, scale), u, size)
        if begin == end:
            continue
        own = _trim(weights[row, block * BLOCK : (block + 1) * BLOCK])
        children, parent = out[row, begin:end], row * weights.shape[1] + block * BLOCK
        m, gap = end - begin, begin - low * scale
        if u.size == 1:
            marks = _at_least(m + SPARE_MARKS, marks)
            space_evenly(own, scale, gap + u[0], parent, edges, marks, children)
        else:
            points, u, unit = _at_least(m, points), u[begin:end], 2.0**61 / (m + 2)
            for j in range(m):
                points[j] = int(max(gap + j + u[j], 0.0) * unit)
            merge(own, scale * unit, points[:m], parent, edges, children)


def strata(weights: Weights, offsets: Floats, size: int) -> Indices:
    """Select at the points (k + offset) / size, with one offset per row or one per point."""
    scaled, cumulative = weights.scaled, weights.cumulative
    out = empty(len(scaled) * size, np.intp)
    jobs, by_row = cumulative.size - len(scaled), out.reshape(len(scaled), size)
    for_blocks(_strata_blocks, jobs, scaled.size, scaled, cumulative, operand(offsets), by_row)
    return out


@kernel
def _multinomial_blocks(
    first: int,
    stop: int,
    weights: Floats,
    cumulative: Floats,
    ends: Indices,
    key: int,
    out: Indices,
) -> None:
    edges, points = np.empty(min(BLOCK, weights.shape[1]) + TABLE, np.intp), np.empty(0, np.intp)
    for job in range(first, stop):
        row, block = divmod(job, cumulative.shape[1] - 1)
        children = out[row, (ends[row, block - 1] if block else 0) : ends[row, block]]
        m = children.size
        if m == 0:
            continue
        # The sums of m + 1 exponentials, over the last of them, are m sorted uniforms.
        points = _at_least(m + 1, points)
        spacings = as_floats(points[: m + 1])
        fill_exponential(key, job, spacings)
        accumulate(spacings, 2.0**55 / (m + 1), points)  # No spacing reaches 2**6.
        scale = points[m] / max(cumulative[row, block + 1] - cumulative[row, block], 1e-280)
        own = _trim(weights[row, block * BLOCK : (block + 1) * BLOCK])
        merge(own, scale, points[:m], row * weights.shape[1] + block * BLOCK, edges, children)


@kernel
def _share_among_blocks(key: int, cumulative: Floats, ends: Indices) -> None:
    """Turn each row's number of children into running counts of those that fall in each block."""
    w, u = np.empty(ends.shape[1]), np.empty(ends.shape[1])
    for row in range(len(ends)):
        fill_normal(key, -2 * row - 1, w)  # The blocks take the labels from 0 up.
        fill_uniform(key, -2 * row - 2, u)
        sums, size, placed = cumulative[row], ends[row, -1], 0
        for block in range(ends.shape[1] - 1):
            if placed < size:  # The last block with any weight has a share of exactly 1.
                share = (sums[block + 1] - sums[block]) / (sums[-1] - sums[block])
                placed += int(binomial(float(size - placed), share, w[block], u[block]))
            ends[row, block] = placed


def multinomial(rng: Rng, weights: Weights, size: int) -> Indices:
    """Draw ``size`` independent parents from each row: how many fall in each block, then where."""
    scaled, cumulative, key = weights.scaled, weights.cumulative, draw_key(rng)
    out = empty(len(scaled) * size, np.intp)
    ends, rows = (
        np.empty((len(scaled), cumulative.shape[1] - 1), np.intp),
        out.reshape(len(scaled), size),
    )
    ends.fill(size)
    if ends.shape[1] > 1:
        _share_among_blocks(key, cumulative, ends)
    for_blocks(_multinomial_blocks, ends.size, scaled.size, scaled, cumulative, ends, key, rows)
    return out


# The same three schemes, for one row and from a key: what a compiled time loop calls.


@internal
def select_multinomial_in_a_block(
    key: int, weights: Floats, cumulative: Floats, out: Indices
) -> None:
    """Draw independent parents among few particles, without compiling the binomial draws."""
    _multinomial_blocks(
        np.int64(0), np.int64(1), weights, cumulative, np.full((1, 1), out.size), key, out
    )


@internal
def select_multinomial(key: int, weights: Floats, cumulative: Floats, out: Indices) -> None:
    """Draw independent parents."""
    ends = np.empty((1, cumulative.size - 1), np.intp)
    ends[0, -1] = out.size
    _share_among_blocks(key, cumulative, ends)
    _multinomial_blocks(np.int64(0), ends.size, weights, cumulative, ends, key, out)


@inline
def _select_strata(key: int, count: int, weights: Floats, cumulative: Floats, out: Indices) -> None:
    offsets = np.empty((1, count))
    for start in range(0, count, BLOCK):
        fill_uniform(key, start // BLOCK, offsets[0, start : start + BLOCK])
    _strata_blocks(np.int64(0), cumulative.size - 1, weights, cumulative, offsets, out)


@internal
def select_systematic(key: int, weights: Floats, cumulative: Floats, out: Indices) -> None:
    """Select with one offset for all the strata."""
    if weights.size > BLOCK or out.size > BLOCK:
        _select_strata(key, np.int64(1), weights, cumulative, out)
        return
    # What that comes to for one block, with no allocation.
    steps = carray(_room(np.intp(0)), weights.size + TABLE)
    marks = carray(_room(np.int32(0)), out.size + SPARE_MARKS)
    scale, offset = out.size / cumulative[0, -1], one_uniform(key)
    space_evenly(_trim(weights[0]), scale, offset, 0, steps, marks, out[0])


@kernel
def among_equals(key: int, count: int, out: Indices) -> None:
    """Select systematically among ``count`` particles of equal weight."""
    offset = one_uniform(key)
    for k in range(out.size):
        out[k] = min(int((k + offset) * (count / out.size)), count - 1)


@internal
def select_stratified(key: int, weights: Floats, cumulative: Floats, out: Indices) -> None:
    """Select with an offset for each stratum."""
    _select_strata(key, out.size, weights, cumulative, out)


@kernel
def expand(counts: Indices, out: Indices) -> None:
    """Write each index as often as its count says. The counts add up to the length of ``out``."""
    for j in range(out.size):
        out[j] = 0
    slot = 0
    for i in range(counts.size):  # Mark first children, as `space_evenly` does.
        if slot < out.size:
            out[_u(slot)] = i
        slot += counts[i]
    fill_forward(out, 0, out)


def expand_counts(counts: Indices) -> Indices:
    """Repeat each index into the flattened ``counts`` as often as they say."""
    out = np.empty(int(counts.sum()), np.intp)
    expand(operand(counts, np.intp).reshape(-1), out)
    return out
