"""The particle filter: select, move, weigh."""

import math

import numpy as np

from fklib import _calls
from fklib._types import Array, Rng
from fklib.filtering._population import Population, Selection
from fklib.kernels.arrays import take_both
from fklib.kernels.weights import from_log
from fklib.model import FeynmanKac
from fklib.resampling._scheme import Scheme


def advance(model: FeynmanKac, rng: Rng, t: int, old: Population, chosen: Selection) -> Population:
    """Take the particle system from time t - 1 to time t, once the parents have been chosen."""
    x_prev, eve = old.particles, old.eve
    del old  # Its memory is free for the new generation.
    if chosen.ancestors is not None:  # Select: children copy their parent and its Eve index.
        x_prev, eve = take_both(x_prev, eve, chosen.ancestors)
        if len(eve) == 0:  # A scheme of random size may leave no children at all.
            return Population.empty(t, x_prev, chosen)
    x = _calls.sample_transition(model, rng, t, x_prev)  # Move.
    return weigh(model, t, _calls.read_only(x_prev), x, eve, chosen)


def begin(model: FeynmanKac, rng: Rng, n_runs: int, size: int) -> Population:
    """Draw and weigh the particles of time 0, each the Eve of its own family."""
    x = _calls.sample_initial(model, rng, n_runs * size)
    chosen = Selection(None, None, np.full(n_runs, -math.log(size)), False)
    return weigh(model, 0, None, x, np.tile(np.arange(size), n_runs), chosen)


def weigh(
    model: FeynmanKac, t: int, x_prev: Array | None, x: Array, eve: Array, chosen: Selection
) -> Population:
    """Multiply the weights by G_t. The total weight of a run is its estimate of the evidence."""
    name = "log_potential"
    log_g = _calls.call(model.log_potential, name, t, t, x_prev, x)
    log_g = _calls.one_per_particle(log_g, name, t, len(x)).reshape(len(chosen.log_scale), -1)
    if chosen.log_weights is None:
        log_weights = log_g
    else:
        with np.errstate(invalid="ignore", over="ignore"):  # -inf + inf is reported below.
            log_weights = chosen.log_weights + log_g
    weights = from_log(log_weights)
    log_evidence = chosen.log_scale + weights.log_total
    healthy = math.isfinite(sum(log_evidence.tolist()))
    if not healthy:  # A NaN or +inf anywhere reaches the total, so only now is a search needed.
        _calls.require_log_values(log_g, name, t)
    return Population(t, x, eve, chosen, log_weights, weights, log_evidence, not healthy)


def select(
    rng: Rng, old: Population, size: int, scheme: Scheme, threshold: float | None
) -> Selection:
    """Resample the runs that are due. The others carry their weights forward.

    Each child weighs 1 / size of the evidence, even if the number of children is random.
    """
    old_size = old.log_weights.shape[1]
    if threshold is None or (size != old_size and scheme.fixed_size):
        ancestors = scheme.select(rng, old.weights, size)
        return Selection(ancestors, None, old.log_evidence - math.log(size), True)
    due = old.weights.ess < threshold * old_size
    if due.all():
        return select(rng, old, size, scheme, None)
    carried = old.log_weights - old.weights.log_total[:, None]
    if not due.any():
        return Selection(None, carried, old.log_evidence, due)
    carried[due] = -math.log(size)
    drawn = scheme.select(rng, old.weights, size)
    ancestors = np.where(due.repeat(size), drawn, np.arange(drawn.size))
    return Selection(ancestors, carried, old.log_evidence, due)
