"""The first particles of Weight Windows."""

import math
from collections.abc import Callable
from typing import Literal, TypeAlias

import numpy as np

from fklib._core import calls
from fklib._core.inputs import as_number
from fklib._core.memory import require_particles
from fklib._core.particles import Particles
from fklib._core.types import Array, Floats, Rng, States
from fklib.errors import InputError
from fklib.kernels.random import uniform
from fklib.rare.windows._steps import Steps

Start: TypeAlias = Literal["tilted", "plain"] | tuple[Callable[[Rng, int], States], float]

_PILOT_SIZE = 1024
_NORMALISER_VARIANCE = 0.05  # The relative variance aimed at, for one lineage's mean of 1 / h.
_MOST_CANDIDATES = 20  # Each costs about as much as a step.


def first_particles(steps: Steps, start: Start, size: int) -> tuple[Particles, Floats]:
    """Return the particles of time 0, and the factor mu_0(1 / h) / N_0 of each lineage."""
    require_particles(size)
    normaliser: Floats | float
    if isinstance(start, str) and start == "tilted":
        x, w, normaliser = _tilted(steps, size)
    elif isinstance(start, str) and start == "plain":
        x, w, normaliser = calls.sample_initial(steps.chain, steps.rng, size), np.ones(size), 1.0
    elif isinstance(start, tuple) and len(start) == 2 and callable(start[0]):
        normaliser = as_number(start[1], "the normaliser in start", above=0)
        x = calls.as_states(calls.call(start[0], "start", 0, steps.rng, size), "start", 0, size)
        w = steps.window.bounds(0, x)[1]
    else:
        raise InputError(
            f"start must be 'tilted', 'plain' or a pair (sampler, normaliser), not {start!r}"
        )
    lineages = np.arange(size)
    return Particles(x, lineages, lineages, w), np.full(size, normaliser) / size


def _candidates(steps: Steps, size: int, if_killed: float) -> tuple[Array, Floats]:
    """Draw from the initial law, with the target at each draw."""
    x = calls.sample_initial(steps.chain, steps.rng, size)
    dead = calls.flags(steps.killed, "killed", 0, x)
    if not (n_dead := np.count_nonzero(dead)):
        return x, steps.window.bounds(0, x)[1].copy()
    h = np.full(size, if_killed)
    if n_dead < size:
        h[~dead] = steps.window.bounds(0, x[~dead])[1]
    return x, h


def _tilted(steps: Steps, size: int) -> tuple[Array, Floats, Floats]:
    """Tilt by 1 / h a law that can only be sampled.

    Each lineage draws its own candidates and keeps one, with probability proportional to 1 / h.
    Their mean of 1 / h stands in for mu_0(1 / h). The errors of the two cancel in expectation,
    for any number of candidates, and lineages stay independent. A separate pilot sets the number.
    """
    x, h = _candidates(steps, _PILOT_SIZE, np.inf)
    require_particles(size, x[:1].nbytes)
    importance = 1 / living if len(living := h[h < np.inf]) else np.ones(1)
    mean = importance.sum() / len(importance)
    relative_variance = float(np.square(importance / mean - 1).sum()) / len(importance)
    n_candidates = min(
        max(math.ceil(relative_variance / _NORMALISER_VARIANCE), 1), _MOST_CANDIDATES
    )
    if_killed = float(1 / mean)  # Any weight would do: these only score an exit.

    x, h = _candidates(steps, size, if_killed)
    total = 1 / h
    for _ in range(n_candidates - 1):
        rival, rival_h = _candidates(steps, size, if_killed)
        total += 1 / rival_h
        wins = uniform(steps.rng, size) * total < 1 / rival_h
        x = np.where(wins.reshape(-1, *[1] * (x.ndim - 1)), rival, x)
        h = np.where(wins, rival_h, h)
    return x, h, total / n_candidates
