"""Naive sampling, and splitting at levels fixed in advance."""

from collections.abc import Callable
from concurrent.futures import Executor
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from fklib._core.inputs import as_count, as_finite
from fklib._core.memory import require_particles
from fklib._core.particles import Particles
from fklib._core.progress import Bar
from fklib._core.types import Array, Floats, Seed
from fklib.collector import Collect
from fklib.errors import InputError, LimitError
from fklib.model import RareEvent, as_levels, require_event
from fklib.rare import probe
from fklib.rare.splitting._climb import MAX_STEPS, Climber
from fklib.rare.splitting._ledger import Ledger
from fklib.rare.splitting._run import SplittingRun
from fklib.storage import Checkpoint, File

_BATCH = 2**17


def naive_sampling(
    event: RareEvent,
    *,
    n_particles: int,
    keep_paths: bool = False,
    max_steps: int = MAX_STEPS,
    executor: Executor | None = None,
    checkpoint: File = None,
    seed: Seed = None,
) -> SplittingRun:
    """Estimate the probability of an event by the fraction of independent paths that succeed.

    The relative variance is (1 - p) / (N p): Olucha Fuentes, "Variance Reduction Methods for Monte
    Carlo Simulation", (2.2). Paths run in batches, so only the successes take up memory.

    Parameters
    ----------
    event : RareEvent
        The event.
    n_particles : int
        The number of paths.
    keep_paths : bool, optional
        Whether to keep the successful paths.
    max_steps, executor, checkpoint, seed : optional
        As for `multilevel_splitting`.

    Returns
    -------
    SplittingRun
        With one level.

    Examples
    --------
    >>> ruin = fk.models.GamblersRuin(goal=4, p_up=0.5)
    >>> print(fk.naive_sampling(ruin.event(), n_particles=100_000, seed=1).probability)
    0.2... ± 0.0014
    """
    n = as_count(n_particles, "n_particles")
    require_event(event)
    settings: Any = {"event": event, "n_particles": n, "keep_paths": keep_paths}
    paths = probe.of_event(event, n)
    with (
        Checkpoint(checkpoint, "naive_sampling", seed, paths, **settings) as saved,
        Bar(n, "paths") as bar,
    ):
        fresh = Climber(event, keep_paths=keep_paths, max_steps=max_steps, seed=saved.seed)
        climber, found = saved.state or (fresh, list[Particles]())
        climber.max_steps = fresh.max_steps
        climber.share_with(executor)
        for first in range(_BATCH * len(found), n, _BATCH):
            particles, reached = climber.climb(climber.start(min(_BATCH, n - first)), event.level)
            particles.families += first
            found.append(particles.take(np.flatnonzero(reached)))
            saved.offer((climber, found))
            bar.update(len(particles))
    successes = Particles.join(found)
    ledger = Ledger()
    ledger.count(event.level, n, len(successes))
    return ledger.close(successes, climber)


def _climb_levels(
    algorithm: str,
    event: RareEvent,
    select: Callable[[Climber, Ledger, int, Particles, Array], Particles],
    executor: Executor | None,
    checkpoint: File,
    collect: Collect,
    max_steps: int,
    seed: Seed,
    levels: Floats,
    n: int,
    keep_paths: bool,
    keep_history: bool,
    **settings: Any,
) -> SplittingRun:
    """Climb to each level in turn. ``select`` gives the population after level k."""
    settings |= {"levels": levels, "n_particles": n, "keep_paths": keep_paths}
    settings |= {"keep_history": keep_history, "event": event, "collect": collect}
    with (
        Checkpoint(checkpoint, algorithm, seed, probe.of_event(event, n), **settings) as saved,
        Bar(len(levels), "levels") as bar,
    ):
        fresh = Climber(event, keep_paths=keep_paths, max_steps=max_steps, seed=saved.seed)
        ledger = Ledger(collect, keep_history)
        climber, ledger, first, particles = saved.state or (fresh, ledger, 0, fresh.start(n))
        climber.max_steps = fresh.max_steps  # It may have been raised to get further.
        climber.share_with(executor)
        if collect is not None:
            climber.call_every_time()
        for k, level in enumerate(levels[first:], first):
            saved.offer((climber, ledger, k, particles))
            particles, reached = climber.climb(particles, level)
            ledger.enter(level, particles, failed := np.flatnonzero(~reached))
            bar.update(1)
            if level == levels[-1] or not reached.any():
                break
            climber.route.follow(event, ledger.mass, particles, failed, particles.take)
            particles = select(climber, ledger, k, particles, reached)
    return ledger.close(particles.take(np.flatnonzero(reached)), climber)


def fixed_splitting(
    event: RareEvent,
    levels: ArrayLike,
    *,
    n_copies: ArrayLike,
    n_particles: int,
    keep_paths: bool = False,
    keep_history: bool = False,
    collect: Collect = None,
    max_particles: int = 10_000_000,
    max_steps: int = MAX_STEPS,
    executor: Executor | None = None,
    checkpoint: File = None,
    seed: Seed = None,
) -> SplittingRun:
    """Estimate a small probability by splitting each particle that reaches a level into copies.

    Olucha Fuentes, "Variance Reduction Methods for Monte Carlo Simulation", Algorithm 1 and
    Example 3.1. The initial particles found independent families, which give the error bar. The
    population explodes or dies out unless `n_copies` is near the reciprocal of the chance of
    reaching the next level; `multilevel_splitting` needs no such tuning.

    Parameters
    ----------
    event : RareEvent
        The event.
    levels : array_like
        Strictly increasing. The event's own level is added if they stop short of it. A step
        that jumps several levels is split at each of them.
    n_copies : float or array_like
        The number of copies, at least 1: one for all, or one for each level below the event's.
        A fraction is the mean of a random number of copies, which adds some variance,
        even to a certain event.
    n_particles : int
        The initial number of particles.
    max_particles : int, optional
        A split that would make more particles raises `LimitError`.
    keep_paths, keep_history, collect, max_steps, executor, checkpoint, seed : optional
        As for `multilevel_splitting`.

    Returns
    -------
    SplittingRun
        The probability, and the successes.

    Examples
    --------
    >>> ruin = fk.models.GamblersRuin(goal=20, p_up=1 / 3)
    >>> run = fk.fixed_splitting(ruin.event(), range(2, 20), n_copies=2, n_particles=10_000, seed=1)
    >>> abs(run.probability.value - ruin.probability) < 4 * run.probability.std_error
    True
    """
    levels = as_levels(levels, event)
    copies = as_finite(n_copies, "n_copies")
    if copies.shape not in ((), (len(levels) - 1,)):
        raise InputError(
            f"n_copies must be one number, or one for each of the {len(levels) - 1} levels below "
            f"the event's, but has shape {copies.shape}"
        )
    if copies.min() < 1:
        raise InputError(f"n_copies must be at least 1, not {copies.min():g}")
    n, cap = as_count(n_particles, "n_particles"), as_count(max_particles, "max_particles")
    if n > cap:
        raise LimitError(f"n_particles={n:,} is above max_particles={cap:,}: raise max_particles")
    copies = np.broadcast_to(copies, len(levels) - 1)

    def split(
        climber: Climber, ledger: Ledger, k: int, particles: Particles, reached: Array
    ) -> Particles:
        survivors, (whole, fraction) = np.flatnonzero(reached), divmod(copies[k], 1)
        children = whole + (climber.rng.random(survivors.size) < fraction)
        if (size := int(children.sum())) > cap:
            raise LimitError(
                f"splitting at level {levels[k]:g} would make {size:,} particles, above "
                f"max_particles={cap:,}: lower n_copies, or use multilevel_splitting"
            )
        require_particles(size, particles.states[:1].nbytes)
        ledger.split(copies[k], size)
        return particles.take(np.repeat(survivors, children.astype(np.intp)))

    how = executor, checkpoint, collect, max_steps, seed, levels, n, keep_paths, keep_history
    return _climb_levels("fixed_splitting", event, split, *how, n_copies=copies)


def multilevel_splitting(
    event: RareEvent,
    levels: ArrayLike,
    *,
    n_particles: int,
    keep_paths: bool = False,
    keep_history: bool = False,
    collect: Collect = None,
    max_steps: int = MAX_STEPS,
    executor: Executor | None = None,
    checkpoint: File = None,
    seed: Seed = None,
) -> SplittingRun:
    """Estimate a small probability as a product of the fractions that climb from level to level.

    Olucha Fuentes, "Variance Reduction Methods for Monte Carlo Simulation", Algorithm 2. The
    estimate is unbiased for every N (Proposition 3.4) and asymptotically normal (Theorem 3.5).
    `fklib.exact.splitting` gives its variance on a finite chain.

    Parameters
    ----------
    event : RareEvent
        The event.
    levels : array_like
        Strictly increasing, and best spaced so that a fifth to a half of the particles pass each.
        The event's own level is added if they stop short of it. A step may jump several.
    n_particles : int
        The constant number of particles. For a sound error bar, take a hundred times the number
        of levels or more.
    keep_paths, keep_history : bool, optional
        Whether to keep the successful paths, and the population at every level.
    collect : callable, Collector or dict, optional
        Your own record of each `SplittingStage`, for ``run.collected``: see `Collector`.
    max_steps : int, optional
        A path that is still running at this time raises `LimitError`.
    executor : concurrent.futures.Executor, optional
        Where to advance the particles, in up to 64 parts at a time. It pays when a step is costly.
        A seed gives the same result on every executor, but another than without one.
    checkpoint : str or path, optional
        A file in which the run saves itself after a level. After Ctrl-C or a crash, the same call
        goes on from there to the same result. The file of another problem is refused.
    seed : int, SeedSequence or Generator, optional
        The source of randomness.

    Returns
    -------
    SplittingRun
        The probability, and the successes.

    Examples
    --------
    >>> ruin = fk.models.GamblersRuin(goal=34, p_up=1 / 3)
    >>> run = fk.multilevel_splitting(ruin.event(), range(2, 34), n_particles=10_000, seed=1)
    >>> abs(run.probability.value - 1 / (2**34 - 1)) < 4 * run.probability.std_error
    True
    """
    levels, n = as_levels(levels, event), as_count(n_particles, "n_particles")

    def replace_failures(
        climber: Climber, ledger: Ledger, k: int, particles: Particles, reached: Array
    ) -> Particles:
        survivors, failed = np.flatnonzero(reached), np.flatnonzero(~reached)
        particles.put(failed, particles.take(climber.rng.choice(survivors, failed.size)))
        return particles

    how = executor, checkpoint, collect, max_steps, seed, levels, n, keep_paths, keep_history
    return _climb_levels("multilevel_splitting", event, replace_failures, *how)
