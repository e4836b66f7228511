"""A run's family tree, cut down to a few levels and to the branches that still have descendants.

A level is a past time, and its families are the descendants of each particle of that time. Row k
of ``maps`` sends the families of level k to those of level k - 1, and row 0 sends them to their
Eve index. The particles carry only their family at the newest level, so a step costs nothing.

H is the sum of the families' squared shares of the weight. It grows with a level's age, and the
variance that it implies grows more noisy. Each *reading* therefore moves on from a level once the
next has reached its limit on H, and banks the variance that arose between the two.
"""

import math

import numpy as np

from fklib._core.types import Array, Floats, Indices
from fklib.kernels.addresses import unowned
from fklib.kernels.jit import inline, internal, kernel
from fklib.kernels.lanes import WIDE, load, repeat, total as lane_total

MOST_LEVELS = 16
LIMITS = 1 / 512, 1 / 128, 1 / 48, 1 / 20, 1 / 9, 1 / 4
COUNT, TIME, LOG_FACTOR, CONCENTRATION = range(4)  # The columns of ``levels``.
# The columns of ``readings``. The last five are sums from which the model's memory is judged.
LEVEL, BANKED, NOISE, LAG, EXPLAINED, MEMORY, VARIED, LOST, HASTE = range(N_COLUMNS := 9)
EARLY_LEVEL = 1 / 32  # A level is founded early once the sum of 1 / ESS - 1 / N has reached this.
CROWDED = 4  # With an ESS below N / 4, a step counts as several: families merge that much sooner.
NINE = LIMITS.index(1 / 9)
SHORTEST = 5  # Steps. A shorter run has had no time to show that it forgets.
HASTY = 0.2  # Nine families should need five times the model's memory to take over.
FORGOTTEN = 0.55  # Of the variance of f, the most that may lie between the families.
TAIL = 20  # The largest weights that a tail is judged by.
_FEWEST_APART, _EVES_SERVE = 5, 12

_u = np.uint64  # An unsigned index spares numba's test for negative ones.


@inline
def tick(ess: float, size: int, spacing: int) -> float:
    """Return the part of the way to the next level that a step with this ESS covers."""
    early = max((1 / ess - 1 / size) / EARLY_LEVEL, size / (CROWDED * ess * spacing))
    return early if early * spacing > 1 else 1 / spacing


@inline
def _add_by_family(labels: Array, mass: Floats, heads: Array, sums: Floats, counts: Array) -> None:
    for e in range(sums.size):
        sums[e], counts[e] = 0.0, 0
    for i in range(labels.size):
        sums[_u(labels[i])] += mass[i]
        counts[_u(labels[i])] += heads[i] if heads.size else 1


@inline
def _prune(parents: Array, sums: Floats, counts: Array, numbers: Array) -> int:
    """Close up the families that have members, note their new numbers, and count them."""
    n = 0
    for e in range(sums.size):  # A family that has died is overwritten by the next.
        count = counts[e]
        numbers[e], parents[_u(n)], sums[_u(n)], counts[_u(n)] = n, parents[e], sums[e], count
        n += count > 0
    return n


@inline
def products(a: Floats, b: Floats) -> float:
    """Return the sum of the products."""
    sums = repeat(0.0, WIDE)
    for i in range(0, a.size, WIDE):
        sums += load(a, i, WIDE, 0.0) * load(b, i, WIDE, 0.0)
    return lane_total(sums)


@inline
def _variance(levels: Floats, k: int, merging: float) -> float:
    """Return the variance of the log evidence that has arisen since level k."""
    return levels[k, LOG_FACTOR] - merging - math.log1p(-min(levels[k, CONCENTRATION], 0.99))


@inline
def _noise(levels: Floats, k: int) -> float:
    """Return the variance of what is read between levels k and k + 1, from chance mergers."""
    older, newer = min(levels[k, CONCENTRATION], 0.99), min(levels[k + 1, CONCENTRATION], 0.99)
    chance = max(levels[k + 1, LOG_FACTOR] - levels[k, LOG_FACTOR], (older - newer) / (1 - newer))
    return 2 * chance * (older * older + older * newer + newer * newer) / (3 * (1 - newer))


@inline
def _drop(k: int, n_levels: int, maps: Array, levels: Floats, readings: Floats) -> None:
    for e in range(np.int64(levels[k + 1, COUNT])):
        maps[k + 1, e] = maps[k, _u(maps[k + 1, e])]
    for j in range(k, n_levels - 1):
        for e in range(np.int64(levels[j + 1, COUNT])):
            maps[j, e] = maps[j + 1, e]
        for column in range(4):
            levels[j, column] = levels[j + 1, column]
    for r in range(len(LIMITS)):
        readings[r, LEVEL] -= readings[r, LEVEL] > k


@inline
def _least_needed(n_levels: int, levels: Floats, readings: Floats) -> int:
    """Choose a level that no reading is on, and whose neighbours are close. 0 if there is none."""
    best, closest = 0, 1.0 / 1.6 if n_levels < MOST_LEVELS - 1 else 0.0
    for k in range(1, n_levels - 1):
        closeness = levels[k + 1, CONCENTRATION] / levels[k - 1, CONCENTRATION]
        if k < readings[-1, LEVEL]:
            return k
        for r in range(len(LIMITS)):
            closeness = -1.0 if readings[r, LEVEL] == k else closeness
        if closeness >= closest:
            best, closest = k, closeness
    return best


@internal
def found_level(
    t: int,
    labels: Indices,
    weights: Floats,
    total: float,
    merging: float,
    n_levels: int,
    maps: Array,
    levels: Floats,
    readings: Floats,
) -> int:
    """Prune the tree, take the readings, and make each particle a family of its own.

    Return the new number of levels. ``merging`` is the run's total so far.
    """
    size, room = labels.size, max(labels.size, int(levels[n_levels - 1, COUNT]))
    sums, counts = np.empty((2, room)), np.empty((3, room), np.int32)
    explained, varied = np.empty(MOST_LEVELS), size * products(weights, weights) / total**2 - 1
    varied = max(varied, 0.0)
    children, mass, heads, numbers = maps[n_levels, :size], weights, counts[0, :0], counts[2]
    for i in range(size):
        children[i], labels[i] = labels[i], i
    for k in range(n_levels - 1, -1, -1):
        before = np.int64(levels[k, COUNT])
        new_mass, new_heads = sums[k % 2, :before], counts[k % 2, :before]
        _add_by_family(children, mass, heads, new_mass, new_heads)
        n = _prune(maps[k], new_mass, new_heads, numbers)
        for e in range(children.size):
            children[e] = numbers[_u(children[e])]
        children, mass, heads, members = (
            maps[k, :n],
            new_mass[:n],
            new_heads[:n],
            sums[1 - k % 2, :n],
        )
        for e in range(n):
            members[e] = heads[e] * (1 / size)
        squares, crowding = products(mass, mass) / total**2, products(members, members)
        gains = squares - 2 * products(mass, members) / total + crowding
        levels[k, COUNT], levels[k, CONCENTRATION] = n, squares
        explained[k] = max(gains, 0.0) / (crowding * (1 - crowding)) if crowding < 0.9 else varied
    for r in range(len(LIMITS)):
        k = int(readings[r, LEVEL])
        while k + 1 < n_levels and levels[k + 1, CONCENTRATION] > LIMITS[r]:
            readings[r, BANKED] += _variance(levels, k, merging) - _variance(levels, k + 1, merging)
            readings[r, NOISE] += _noise(levels, k)
            readings[r, LAG] += (t - levels[k + 1, TIME]) * (levels[k + 1, TIME] - levels[k, TIME])
            lost = max(min(levels[k, CONCENTRATION], 0.99) - levels[k + 1, CONCENTRATION], 0.0)
            readings[r, LOST] += lost
            readings[r, HASTE] += lost / (t - levels[k + 1, TIME])
            k += 1
        readings[r, LEVEL] = k
        if levels[k, CONCENTRATION] > LIMITS[r] / 2:
            part = min(explained[k], varied) / (1 + varied)
            readings[r, EXPLAINED] += part
            readings[r, MEMORY] += part * (t - levels[k, TIME])
            readings[r, VARIED] += varied / (1 + varied)
    while True:
        spare = _least_needed(n_levels, levels, readings)
        if spare == 0:
            break
        levels[n_levels, COUNT] = size
        _drop(spare, n_levels + 1, maps, levels, readings)
        n_levels -= 1
    levels[n_levels, COUNT], levels[n_levels, TIME] = size, t
    levels[n_levels, LOG_FACTOR] = merging - math.log1p(1 / max(size - 1, 1))
    return n_levels + 1


@kernel
def found_levels(
    t: int,
    labels: Indices,
    weights: Floats,
    cumulative: Floats,
    merging: Floats,
    n_levels: Indices,
    maps: Array,
    levels: Floats,
    readings: Floats,
) -> None:
    """Do `found_level` for several runs side by side."""
    for r in range(len(labels)):
        tree = n_levels[r], maps[r], levels[r], readings[r]
        total = max(cumulative[r, -1], 1.0)  # It is less only if the run has died.
        n_levels[r] = found_level(t, labels[r], weights[r], total, merging[r], *tree)


@kernel
def pack(maps: Array, levels: Floats, size: int) -> tuple[Array, Indices]:
    """Lay the maps' entries end to end. Return them, and the Eve of each of the newest families."""
    flat, start, eves = np.empty(size, np.int32), 0, np.empty(0, np.intp)
    for k in range(len(levels)):
        older, eves = eves, np.empty(np.int64(levels[k, COUNT]), np.intp)
        for e in range(eves.size):
            flat[start + e], eves[e] = maps[k, e], older[_u(maps[k, e])] if k else maps[k, e]
        start += eves.size
    return flat, eves


@kernel
def spread_by_level(
    labels: Indices,
    terms: Floats,
    maps: Array,
    levels: Floats,
    stride: int,
    room: Floats,
    out: Floats,
) -> None:
    """Sum the terms by family, and write the sums of their squares and fourth powers by level.

    The particles themselves are one more level. The maps are ``stride`` apart, or else end to end.
    """
    n_levels, half, start = len(levels), room.size // 2, maps.size
    sums, parents = terms, maps[:0]
    for k in range(n_levels, -1, -1):
        out[0, k], out[1, k] = _powers(sums)
        if k == 0:
            break
        older = unowned(room)[k % 2 * half :][: np.int64(levels[k - 1, COUNT])]
        for e in range(older.size):
            older[e] = 0.0
        if k == n_levels:
            _add_runs(labels, sums, older)
        else:
            _add_runs(parents, sums, older)
        start = (k - 1) * stride if stride else start - older.size
        sums, parents = older, unowned(maps)[start:]


@inline
def _add_runs(labels: Array, terms: Floats, sums: Floats) -> None:
    """Add by family, in four stretches at once: relatives are neighbours, and would queue."""
    quarter = terms.size // 4
    for i in range(quarter):
        for part in range(4):
            j = _u(part * quarter + i)
            sums[_u(labels[j])] += terms[j]
    for i in range(4 * quarter, terms.size):
        sums[_u(labels[i])] += terms[i]


@inline
def _powers(values: Floats) -> tuple[float, float]:
    second = fourth = repeat(0.0, WIDE)
    for i in range(0, values.size, WIDE):
        squares = load(values, i, WIDE, 0.0) * load(values, i, WIDE, 0.0)
        second += squares
        fourth += squares * squares
    return lane_total(second), lane_total(fourth)


@kernel
def forgets_too_slowly(levels: Floats, readings: Floats) -> bool:
    """Tell whether a few families take over before the model has forgotten their founders."""
    before, nine = NINE - 1, NINE
    remembered = readings[before, EXPLAINED] / max(readings[before, VARIED], 1e-300)
    # The model's memory, over the time in which nine families come to carry the run.
    haste = readings[nine, MEMORY] / max(readings[nine, VARIED], 1e-300) * readings[nine, HASTE]
    hasty = readings[nine, LOST] >= 0.05 and haste / readings[nine, LOST] > HASTY
    few = levels[0, CONCENTRATION] * _EVES_SERVE > 1  # Enough Eves need no forgetting.
    return levels[-1, TIME] >= SHORTEST and few and (remembered > FORGOTTEN or hasty)


@kernel
def read_out(t: int, merging: float, levels: Floats, readings: Floats) -> Floats:
    """Return the variance of the log evidence by each reading, its noise, and its mean lag.

    The last row of ``levels`` is the present. A last reading is added, which goes back to time 0.
    """
    out = np.empty((3, len(readings) + 1))
    for r in range(len(readings) + 1):
        first = np.int64(readings[r, LEVEL]) if r < len(readings) else 0
        for k in range(3):  # Assigning a slice takes seconds to compile.
            out[k, r] = readings[r, BANKED + k] if r < len(readings) else 0.0
        out[0, r] += _variance(levels, first, merging)
        out[2, r] = (out[2, r] + (t - levels[first, TIME]) ** 2) / max(t, 1)
        for k in range(first, len(levels) - 1):
            out[1, r] += _noise(levels, k)
    return out


@inline
def hill(values: Floats, count: int) -> tuple[float, float]:
    """Return Hill's estimate of the Pareto shape of this many largest values, and their sum."""
    top = np.empty(count + 1)  # In increasing order.
    for k in range(top.size):
        top[k] = 0.0
    for value in values:
        if value > top[0]:
            k = 1
            while k < top.size and top[k] < value:
                top[k - 1] = top[k]
                k += 1
            top[k - 1] = value
    # The gap above a crowd of equals, as between two states of a finite chain, is not a tail.
    first = 1
    while first < count and top[first] == top[0]:
        first += 1
    first = first if first > 1 and top.size - first >= _FEWEST_APART else 0
    logs = total = 0.0
    least = max(top[first], 1e-30 * top[-1])
    for k in range(1, top.size):
        logs, total = logs + math.log(max(top[k], least) / least), total + top[k]
    return logs / (count - first), total


@kernel
def tail_of(weights: Floats, total: float) -> tuple[float, float]:
    """Return the Pareto shape of the largest weights, and their share of the total."""
    shape, largest = hill(weights, min(TAIL, max(weights.size // 5, 2)))
    return shape, largest / total


@kernel
def merging_of_row(weights: Floats, total: float, ancestors: Indices, first: int) -> float:
    """Measure how far a selection has let large groups of particles stray from their due.

    Families pay for such noise as they do under multinomial resampling, for which this is 1 / N.
    The ancestors count from ``first``.
    """
    excess, concentration, width = np.empty(16), 0.0, -(-weights.size // 16)
    for group in range(16):
        due = weights[group * width : (group + 1) * width].sum() / total
        excess[group], concentration = -due, concentration + due * due
    for parent in ancestors:
        excess[np.uint32(parent - first) // np.uint32(width)] += 1 / ancestors.size
    return products(excess, excess) / max(1 - concentration, 0.1)


@kernel
def merging_of(weights: Floats, cumulative: Floats, ancestors: Indices, size: int) -> Floats:
    """Do that for each row."""
    out = np.empty(len(weights))
    for row in range(len(weights)):
        own = ancestors[row * size : (row + 1) * size]
        out[row] = merging_of_row(weights[row], cumulative[row, -1], own, row * weights.shape[1])
    return out
