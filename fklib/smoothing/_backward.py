"""One step back in time: given X_{t+1} on each path, draw X_t."""

from collections.abc import Callable

import numpy as np

from fklib._core import calls
from fklib._core.calls import read_only
from fklib._core.types import Array, Floats, Indices, Rng
from fklib.filtering import log_link
from fklib.filtering.mixture.bounds import Bound
from fklib.kernels import random, selection
from fklib.kernels.alias import AliasTable
from fklib.kernels.arrays import take
from fklib.kernels.weights import from_log
from fklib.model import FeynmanKac
from fklib.variance import Generation

_PAIRS_BYTES = 2**19  # Of states compared at a time.
_RIVALS = 5
_LEAST_PAIRS = 512  # A smaller batch would cost as much, in Python's overhead.


def _room(x: Array) -> int:
    return max(1, int(_PAIRS_BYTES / max(x.nbytes / len(x), 8)))


def thin(
    model: FeynmanKac,
    rng: Rng,
    t: int,
    x_next: Array,
    candidates: Callable[[int], Array],
    bound: Bound,
    give_up: Callable[[int, int], bool] = lambda tries, n_waiting: False,
) -> tuple[Array, Indices]:
    """Give each path the first of its candidates x to pass with probability M(x, x_next) / bound.

    The candidates come from one law for all paths. Return the states, and the paths still waiting
    when ``give_up(tries of each, their number)`` says so.
    """
    log_bounds, waiting, tried = bound.at(t + 1, read_only(x_next)), np.arange(len(x_next)), 0
    chosen = None
    while chosen is None or (waiting.size and not give_up(tried, waiting.size)):
        # The unlucky paths get ever more tries at once, so that the loop stays short.
        tries = max(2 * tried + 2, _LEAST_PAIRS // waiting.size)
        tries = max(1, min(tries, _room(x_next) // waiting.size))
        x, paths = candidates(waiting.size * tries), waiting.repeat(tries)
        if chosen is None:
            chosen = x[::tries].copy()
        log_m = log_link(model, t + 1, x, x_next[paths])
        bound.enforce(t + 1, log_m, log_bounds[paths])
        passed = (log_m + random.exponential(rng, len(x)) > log_bounds[paths]).reshape(-1, tries)
        done = np.flatnonzero(passed.any(axis=1))
        chosen[waiting[done]] = x[done * tries + passed[done].argmax(axis=1)]
        waiting, tried = np.delete(waiting, done), tried + tries
    return chosen, waiting


def _mismatch(t: int) -> Exception:
    problem = "is -inf from every particle to one of their children"
    advice = "does it match sample_transition, and is the run from this model?"
    return calls.fault("log_transition_density", t + 1, f"{problem}: {advice}")


def from_rivals(
    model: FeynmanKac, rng: Rng, t: int, line: Indices, later: Generation, earlier: Generation
) -> Indices:
    """Let each path's own parent compete with a few particles that are drawn by weight.

    The winner is chosen in proportion to M_{t+1}(X_i, x_next), which leaves invariant the law that
    `from_particles` draws from.
    """
    table, rows = AliasTable(earlier.weights), max(1, _room(later.particles) // (_RIVALS + 1))
    chosen = line.copy() if later.ancestors is None else later.ancestors[line]
    for start in range(0, len(line), rows):
        own, ends = chosen[start : start + rows], later.particles[line[start : start + rows]]
        entrants = table.draw(rng, (_RIVALS + 1) * len(own))
        entrants[: len(own)] = own
        pairs = take(earlier.particles, entrants), np.concatenate([ends] * (_RIVALS + 1))
        log_m = log_link(model, t + 1, *pairs).reshape(-1, len(own))
        if (top := log_m.max(axis=0)).min() == -np.inf:
            raise _mismatch(t)
        sums = np.exp(log_m - top)
        for k in range(_RIVALS):  # Much quicker than cumsum along this axis.
            sums[k + 1] += sums[k]
        winners = (sums < random.uniform(rng, len(own)) * sums[-1]).sum(axis=0)
        own[:] = entrants.take(winners * len(own) + np.arange(len(own)))
    return chosen


def _by_comparison(
    model: FeynmanKac, rng: Rng, t: int, x_next: Array, x: Array, weights: Floats
) -> Array:
    """Compare every path with every particle, a few paths at a time."""
    n, log_weights, chosen = len(x), np.log(weights), []
    rows = max(1, _room(x) // n)
    for start in range(0, len(x_next), rows):
        ends = x_next[start : start + rows]
        log_m = log_link(model, t + 1, np.concatenate([x] * len(ends)), ends.repeat(n, axis=0))
        odds = from_log(log_m.reshape(-1, n) + log_weights)
        if not odds.ess.all():
            raise _mismatch(t)
        chosen.append(selection.strata(odds, random.uniform(rng, (len(ends), 1)), 1) % n)
    return x[np.concatenate(chosen)]


def from_particles(
    model: FeynmanKac, rng: Rng, t: int, x_next: Array, generation: Generation, bound: Bound | None
) -> Array:
    """Pick particle i of time t with probability proportional to W_i M_{t+1}(X_i, x_next)."""
    alive = np.flatnonzero(generation.weights)
    x, weights = generation.particles[alive], generation.weights[alive]
    if bound is None:
        return _by_comparison(model, rng, t, x_next, x, weights)

    table = AliasTable(weights)

    def candidates(size: int) -> Array:
        return take(x, table.draw(rng, size))

    def give_up(tries: int, n_waiting: int) -> bool:  # Once comparing has become the cheaper way.
        return 4 * tries > len(x) or n_waiting * len(x) < 4096

    chosen, waiting = thin(model, rng, t, x_next, candidates, bound, give_up)
    if waiting.size:
        chosen[waiting] = _by_comparison(model, rng, t, x_next[waiting], x, weights)
    return chosen
