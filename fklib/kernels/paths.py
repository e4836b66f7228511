"""What the compiled loop notes at each time, if its particles are independent paths."""

import math

from fklib._core.types import Array, Floats, Indices
from fklib.kernels import forward as f
from fklib.kernels.addresses import call_settler
from fklib.kernels.genealogy import tail_of
from fklib.kernels.jit import internal
from fklib.kernels.lanes import WIDE, load, repeat, total

# The columns of ``figures``: two sums of powers of the weights' deviations, and the tail's shape.
SECOND, FOURTH, SHAPE = range(3)


@internal
def settle(
    counts: Indices,
    numbers: Floats,
    weights: Floats,
    sums: Floats,
    links: Indices,
    partial: Floats,
    records: Floats,
    killing_times: Array,
    figures: Floats,
    unused: Floats,
) -> int:
    """Do as `fklib.kernels.forward.settle`, which lies at FOUNDER, with no tree to keep."""
    run = counts, numbers, weights, sums, links, partial, records
    status = call_settler(counts[f.FOUNDER], (*run, killing_times, figures, unused))
    t, size, n = counts[f.TIME], counts[f.SIZE], counts[f.WANTED]
    log_weights, scaled, n_dead = weights[f.LOG_WEIGHTS, :size], weights[f.SCALED, :size], 0
    for i in range(size):
        n_dead += log_weights[i] == -math.inf
    for i in range(size if n_dead else 0):
        if log_weights[i] == -math.inf:
            killing_times[0, links[counts[f.SIDE], i]] = t
    if status == f.GOING:
        mean, scale = sums[0, -1] / n, 1 / sums[0, -1]
        second = fourth = repeat(0.0, WIDE)
        for i in range(0, size, WIDE):
            deviations = (load(scaled, i, WIDE, mean) - mean) * scale
            second += deviations * deviations
            fourth += (deviations * deviations) * (deviations * deviations)
        figures[t, SECOND] = total(second) + (n - size) / n**2.0
        figures[t, FOURTH] = total(fourth) + (n - size) / n**4.0
        if numbers[f.ESS] < numbers[f.LOOK]:
            figures[t, SHAPE] = tail_of(scaled, 1.0)[0]
    return status
