"""Find the parents of sorted points that lie along the cumulative weights of one block.

Positions are integers. Their sums are exact in any order, so a particle without weight has no
length, however the additions are shared among lanes. No branch depends on the weights.
"""

import numpy as np

from fklib._core.types import Array, Floats, Indices
from fklib.kernels.jit import inline, kernel
from fklib.kernels.lanes import (
    NARROW,
    TABLE,
    WIDE,
    Lanes,
    last,
    load,
    look_up,
    look_up_is_quick,
    prefetch,
    repeat,
    shift,
    store,
    to_bits,
    truncate,
    where,
    widen,
)

_u = np.uint64  # An unsigned index spares numba's test for negative ones.
_FAR = 2**63 - 1
_AHEAD = 256  # Far enough for memory to answer in time.
SPARE_MARKS = 4  # Childless particles at the end mark up to three slots too many.


@kernel
def accumulate(values: Floats, scale: float, out: Indices) -> None:
    """Write the running sums of ``int(values * scale)``. ``out`` may share the values' memory."""
    carried = 0
    for i in range(0, values.size, NARROW):
        sums = truncate(load(values, i, NARROW, 0.0) * scale)
        sums += shift(sums, 1)
        sums += shift(sums, 2)
        sums += shift(sums, 4)
        store(out, i, sums + carried)
        carried += last(sums)


@inline
def _count_passed(points: Lanes, edges: Indices, start: int, n_edges: int) -> Lanes:
    """Count, for each point, how many of these sorted edges it has reached."""
    passed = repeat(0, NARROW)
    if n_edges < TABLE:
        for k in range(n_edges):
            passed = where(points >= edges[_u(start + k)], k + 1, passed)
        return passed
    passed = where(points >= edges[_u(start + 7)], 8, passed)  # A binary search.
    passed = where(points >= look_up(edges, start, passed + 3), passed + 4, passed)
    passed = where(points >= look_up(edges, start, passed + 1), passed + 2, passed)
    passed = where(points >= look_up(edges, start, passed), passed + 1, passed)
    return where(points >= edges[_u(start + 15)], 16, passed)


@kernel
def merge(
    weights: Floats, scale: float, points: Indices, parent: int, edges: Indices, children: Indices
) -> None:
    """Give each sorted point to the particle whose stretch of ``weights * scale`` holds it.

    A group of points is compared with a group of the stretches' ends, and whichever group stops
    first makes way for the next. ``edges`` is scratch space, ``TABLE`` longer than the weights.
    """
    accumulate(weights, scale, edges)
    store(edges, weights.size - 1, repeat(_FAR, TABLE))  # The last takes what rounding leaves.
    n_edges = TABLE if look_up_is_quick() else NARROW
    i = j = int(np.int64(0))  # A literal would make numba compile the callee twice.
    found = repeat(parent, NARROW)
    while j < points.size:
        found += _count_passed(load(points, j, NARROW, 0), edges, i, n_edges)
        store(children, j, found)
        further = points[_u(min(j + NARROW, points.size) - 1)] >= edges[_u(i + n_edges - 1)]
        found = where(repeat(further, NARROW), found, parent + i)
        i, j = where(further, i + n_edges, i), where(further, j, j + NARROW)


@inline
def _larger(a: Lanes, b: Lanes) -> Lanes:
    return where(a > b, a, b)


@kernel
def fill_forward(marks: Array, parent: int, children: Indices) -> None:
    """Write ``parent`` plus the running maximum of marks that are not negative."""
    carried = load(marks[:0], 0, WIDE, 0)
    for j in range(0, children.size, WIDE):
        top = load(marks, j, WIDE, 0)
        top = _larger(top, shift(top, 1))
        top = _larger(top, shift(top, 2))
        top = _larger(top, shift(top, 4))
        top = _larger(top, shift(top, 8))
        store(children, j, widen(_larger(top, carried)) + parent)
        carried = _larger(carried, repeat(last(top), WIDE))


@kernel
def space_evenly(
    weights: Floats,
    scale: float,
    gap: float,
    parent: int,
    steps: Indices,
    marks: Array,
    children: Indices,
) -> None:
    """Do as `merge` for points one apart, of which the first is ``gap`` away.

    Rounding a particle's position up gives the slot of its first child. Its index is marked there
    (a childless one is overwritten by the next), and a running maximum fills in the other slots.
    """
    bits = 61 - ((to_bits(float(children.size + 2)) >> 52) - 1023)  # Less its log to base 2.
    one = 1 << bits
    for j in range(children.size):  # A slice assignment is not vectorised.
        marks[j] = 0
    position, unit = one - 1 - min(max(int(gap * one), 0), one - 1), scale * one
    whole = weights.size - weights.size % WIDE
    store(steps, 0, truncate(load(weights, 0, WIDE, 0.0) * unit + 0.5))
    for i in range(0, whole, WIDE):
        prefetch(weights, i + _AHEAD)
        prefetch(children, i)
        # The next steps are made ready while these are taken.
        store(steps, i + WIDE, truncate(load(weights, i + WIDE, WIDE, 0.0) * unit + 0.5))
        for k in range(WIDE):
            marks[_u(position >> bits)] = i + k  # Up to SPARE_MARKS beyond the children.
            position += steps[_u(i + k)]
    for i in range(whole, weights.size):
        marks[_u(position >> bits)] = i
        position += steps[i]
    fill_forward(marks, parent, children)
