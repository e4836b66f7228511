"""Splitting's inner loop, compiled: run particles until each reaches a level or is killed.

It takes the same keys, in the same order of particles, as the loop in Python. The event's functions
are a tape, whose results are whether a particle is dead and its importance.
"""

import numpy as np

from fklib._core.types import Floats, Indices
from fklib.kernels import moving as m
from fklib.kernels.addresses import as_floats, as_words, keep_alive, unowned
from fklib.kernels.arrays import list_lanes
from fklib.kernels.jit import inline, kernel
from fklib.kernels.lanes import NARROW, load, mask
from fklib.kernels.moving import ALIVE, ARRIVED, READY, TIME, WIDTH
from fklib.kernels.program import copy_row, has_nan

# Its own integers. JOINED particles have set off so far.
JOINED, N_NOTES, MOST_LEAD, DEADLINE, MAX_STEPS = range(m.N_SHARED, m.N_SHARED + 5)
# The rows of ``clocks``. ORDER lists the particles by their START, and WHO those under way. A
# particle's own time is its LEAD plus the clock's, which is left in END. The rest is scratch.
ORDER, START, LEAD, END, REACHED, WHO = range(6)
_STAYING, _LEAVING, _RISING, _LEADS, _BEST = range(6, N_CLOCKS := 11)
ENDS = 2  # The row of states in which each particle starts, and then ends.

_u = np.uint64  # An unsigned index spares numba's test for negative ones.


@inline
def _sift(
    level: float,
    counts: Indices,
    clocks: Indices,
    states: Floats,
    heights: Floats,
    notes: Floats,
    found: Floats,
) -> bool:
    """Note new records, and set aside the particles that stop. False if an importance is NaN."""
    t, n, width, who, lead = counts[TIME], counts[ALIVE], counts[WIDTH], clocks[WHO], clocks[LEAD]
    dead, importance, longest = found[:n], found[n:], counts[DEADLINE] - t
    staying, leaving, rising = clocks[_STAYING], clocks[_LEAVING], clocks[_RISING]
    leads, best, timed = clocks[_LEADS], as_floats(clocks[_BEST]), counts[MOST_LEAD] >= longest
    n_staying = n_leaving = n_rising = bad = int(np.int64(0))
    for i in range(n if timed else 0):
        leads[i] = lead[_u(who[i])]
    for i in range(n if len(notes) else 0):
        best[i] = heights[_u(who[i])]
    for i in range(0, n, NARROW):  # A branch on a particle's fate would often be mispredicted.
        fate, u = load(dead, i, NARROW, np.nan), load(importance, i, NARROW, 0.0)
        alive, below = mask(fate < 0.5), mask(u < level)
        stays, bad = alive & below, bad | alive & ~(below | mask(u >= level))
        if timed:
            stays &= mask(load(leads, i, NARROW, 0) < longest)
        n_staying = list_lanes(stays, i, staying, n_staying)
        n_leaving = list_lanes(mask(fate >= 0) & ~stays, i, leaving, n_leaving)
        if len(notes):
            n_rising = list_lanes(alive & mask(u > load(best, i, NARROW, 0.0)), i, rising, n_rising)
    if bad:
        return False
    x, ends, ready, cells = states[ARRIVED], states[ENDS], states[READY], notes.reshape(-1)
    for k in range(n_rising):
        i, row = rising[k], cells[(counts[N_NOTES] + k) * (3 + width) :]
        as_words(row)[0], as_words(row)[1] = who[_u(i)], t + lead[_u(who[_u(i)])]
        row[2] = heights[_u(who[_u(i)])] = importance[_u(i)]
        copy_row(x, i, row[3:], 0, width)
    for k in range(n_leaving):
        i = leaving[k]
        own, u = _u(who[_u(i)]), importance[_u(i)]
        clocks[END, own], clocks[REACHED, own] = t, (dead[_u(i)] == 0) & (u >= level)
        if not len(notes):
            heights[own] = u
        copy_row(x, i, ends, who[_u(i)], width)
    for k in range(n_staying if width == 1 else 0):
        who[k], ready[k] = who[_u(staying[k])], x[_u(staying[k])]
    for k in range(n_staying if width > 1 else 0):
        who[k] = who[_u(staying[k])]
        copy_row(x, staying[k], ready, k, width)
    counts[ALIVE], counts[N_NOTES] = n_staying, counts[N_NOTES] + n_rising
    return True


@kernel
def climb(
    level: float,
    counts: Indices,
    clocks: Indices,
    states: Floats,
    heights: Floats,
    notes: Floats,
    tape: Floats,
    parameters: Floats,
) -> int:
    """Go on until all have stopped or Python is needed.

    With room for ``notes``, each record gets a row: particle, time, importance and state, and
    ``heights`` holds the records. Otherwise it gets the importances at which the particles stop.
    """
    counts, clocks, states, notes = (
        unowned(counts),
        unowned(clocks),
        unowned(states),
        unowned(notes),
    )
    size, heights, tape, parameters = (
        heights.size,
        unowned(heights),
        unowned(tape),
        unowned(parameters),
    )
    width, x, room, status = counts[WIDTH], states[ARRIVED], np.empty(2 * size), m.GOING
    while status == m.GOING:
        n, first = counts[ALIVE], counts[JOINED]
        if counts[m.FLOATS] and has_nan(x[: n * width]):
            return m.BAD_MOVE
        if counts[m.BUDGET] <= 0 or (first == size and not n):
            return m.DONE if first == size and not n else m.PAUSED
        if not n:
            counts[TIME] = clocks[START, clocks[ORDER, first]]
        t = counts[TIME]
        while first < size and clocks[START, clocks[ORDER, first]] == t:
            clocks[WHO, n] = clocks[ORDER, first]
            copy_row(states[ENDS], clocks[ORDER, first], x, n, width)
            n, first = n + 1, first + 1
        counts[ALIVE], counts[JOINED] = n, first
        if 0 < len(notes) < counts[N_NOTES] + n:
            return m.FULL
        m.read(tape, counts, x, unowned(room)[: 2 * n])
        if not _sift(level, counts, clocks, states, heights, notes, unowned(room)[: 2 * n]):
            return m.UNUSUAL
        for k in range(counts[ALIVE] if t + counts[MOST_LEAD] >= counts[MAX_STEPS] else 0):
            if t + clocks[LEAD, clocks[WHO, k]] >= counts[MAX_STEPS]:
                return m.TOO_LONG
        if counts[ALIVE]:
            status = m.move(counts, states, parameters)
    keep_alive(room)
    return status


@kernel
def order_by(who: Indices, size: int) -> tuple[Indices, Indices]:
    """Return how often each index below ``size`` occurs, and the order that sorts them stably."""
    counts, places, order = np.zeros(size, np.intp), np.empty(size, np.intp), np.empty_like(who)
    for i in range(who.size):
        counts[_u(who[i])] += 1
    total = 0
    for k in range(size):
        places[k], total = total, total + counts[k]
    for i in range(who.size):
        order[_u(places[_u(who[i])])] = i
        places[_u(who[i])] += 1
    return counts, order


@kernel
def first_above(heights: Floats, first: Indices, counts: Indices, level: float) -> Indices:
    """Find, in each increasing stretch of the heights, the first above the level, or the last."""
    found = np.empty(first.size, np.intp)
    for k in range(first.size):
        low, span = first[k], counts[k]
        while span > 1:
            half = span >> 1
            low, span = low + half * (heights[_u(low + half - 1)] <= level), span - half
        found[k] = low
    return found
