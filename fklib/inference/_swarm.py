"""The passes of iterated filtering: filters whose particles carry parameters of their own."""

import math
from typing import Any

import numpy as np

from fklib._core.types import Floats, Seed
from fklib.errors import FKError
from fklib.filtering import advance
from fklib.inference._likelihood import Evaluator, Problem
from fklib.kernels.generator import quick_rng
from fklib.storage import Checkpoint

_COOLING_PART = 0.6  # Of a round. Its other passes are averaged.
_STRAIGHT = 0.2  # On a log or logit scale, a ridge bends over longer distances than this.


def cooling(first: Floats, last: Floats, n_passes: int) -> Floats:
    """Return the size of each pass's perturbation: it falls geometrically, and then stays."""
    progress = np.minimum(np.arange(n_passes) / math.ceil(_COOLING_PART * n_passes), 1)
    return first * (last / first) ** progress[:, None]


def estimate_from(trace: Floats) -> Floats:
    """Average the parameters of the passes that followed the cooling."""
    return trace[min(math.ceil(_COOLING_PART * len(trace)), len(trace) - 1) :, :-1].mean(axis=0)


def _stretched(swarm: Floats, widest: Floats) -> Floats:
    """Double the swarm's covariance, as far as the limits allow.

    The steps of single parameters must be short to stay on a ridge. This spreads them along it.
    """
    z = (swarm - (mean := swarm.mean(axis=0))) / widest
    variances, axes = np.linalg.eigh(z.T @ z / len(z))
    factors = 1 / np.sqrt(variances.clip(0.5, 1))
    return mean + z @ (axes * factors @ axes.T) * widest


def _passes(
    problem: Problem, u: Floats, sizes: Floats, spreads: Floats, n_particles: int, seed: Seed
) -> Floats:
    """Return a row for each pass: the swarm's mean, and then the pass's log evidence.

    ``sizes`` are the standard deviations of the random walk over a whole pass.
    """
    space, rng, options = problem.space, quick_rng(seed), problem.options(n_particles)
    model: Any = problem.model(u)
    # What only the first state depends on takes its whole step at once.
    initial = np.isin(space.labels, list(model._initial_only))
    shares = np.where(initial, [[1.0], [0.0]], 1 / math.sqrt(model.n_steps))
    swarm, trace = np.tile(u, (n_particles, 1)), np.empty((len(sizes), len(u) + 1))
    for row, size in zip(trace, sizes, strict=True):
        if (size > sizes[-1]).any():  # While it cools.
            swarm = _stretched(swarm, np.where(space.bounded, _STRAIGHT, spreads / 2))
        perturbed = model._swarm(space.labels, *space.anchors, size * shares, swarm)
        try:
            with np.errstate(all="ignore"):
                step = advance(perturbed, options, rng, model.n_steps)
        except (FKError, ValueError, ArithmeticError) as error:
            error.add_note(
                "Iterated filtering moves the parameters beyond the box. Give bounds to each one "
                "whose range is limited."
            )
            raise
        swarm = step.particles.states[:, -len(u) :]
        if not step.any_extinct:  # If it is, the data before that time have still been learned.
            swarm = swarm[options.scheme.select(rng, step.weights, n_particles)]
        row[:-1], row[-1] = swarm.mean(axis=0), step.log_evidence[0]
    return trace


def run_passes(
    evaluate: Evaluator,
    saved: Checkpoint,
    starts: Floats,
    sizes: Floats,
    spreads: Floats,
    n_particles: int,
) -> Floats:
    """Take the passes from each start, on the cores. Return the traces."""
    jobs = [(_passes, u, sizes, spreads, n_particles, evaluate.seed()) for u in starts]

    def done(k: int, trace: Floats) -> None:
        evaluate.bar.update(len(trace))

    evaluate.expect_long(_passes)
    return np.array(evaluate.replay(saved, np.abs(starts).sum(axis=1), jobs, done))
