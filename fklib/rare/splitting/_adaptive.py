"""Splitting at levels that the particles choose."""

from concurrent.futures import Executor
from dataclasses import replace
from functools import partial
from typing import Any, TypeGuard

import numpy as np

from fklib._core.inputs import as_count
from fklib._core.memory import require_memory
from fklib._core.particles import Particles
from fklib._core.progress import Bar
from fklib._core.types import Seed
from fklib.collector import Collect
from fklib.errors import InputError
from fklib.model import RareEvent, require_event
from fklib.rare import probe
from fklib.rare.splitting._climb import MAX_STEPS, Climber
from fklib.rare.splitting._ladders import Ladders, choose_others
from fklib.rare.splitting._ledger import Ledger
from fklib.rare.splitting._paused import Paused
from fklib.rare.splitting._route import ENOUGH_FAMILIES
from fklib.rare.splitting._run import SplittingRun
from fklib.rare.splitting._scouts import scout
from fklib.storage import Checkpoint, File


def _first_paths(climber: Climber, n: int, k: int) -> Ladders | Paused:
    start = climber.start(n)
    # Workers would mostly stand idle if paths were stopped at every new record.
    return (Paused if climber.in_place and not climber.workers else Ladders)(climber, start, k)


def _needs_scouts(paths: Ladders | Paused, run: SplittingRun) -> TypeGuard[Ladders]:
    """Tell whether a run looks sound, though it is too small to have met a rare route."""
    event = paths.climber.event
    plain = not (paths.climber.in_place or event.time_dependent) and event.deadline is None
    guessed = not getattr(event.importance, "is_learned", False)
    quiet = run.probability.caveat is None and len(run.levels) > 1
    return plain and guessed and quiet and run.diagnostics.n_families < ENOUGH_FAMILIES


def replace_lowest(paths: Ladders | Paused, ledger: Ledger, saved: Checkpoint) -> Particles:
    """Algorithm 3: kill the k lowest paths and their ties, and branch from the rest."""
    climber, n, target = paths.climber, len(paths.particles), paths.climber.event.level
    with Bar(None, "levels") as bar:
        while True:
            saved.offer((paths, ledger))
            level, lowest = paths.pop_lowest()
            if level >= target:
                break
            ledger.enter(level, paths.particles, lowest)  # Multiplies by 1 - K / N.
            if len(lowest) == n:
                return paths.particles.take(lowest[:0])
            entrance = partial(paths.first_above, level=level)
            climber.route.follow(climber.event, ledger.mass, paths.particles, lowest, entrance)
            paths.branch(lowest, choose_others(climber.rng, n, lowest), level)
            bar.update()
    reached = paths.scores >= target
    ledger.enter(target, paths.particles, np.flatnonzero(~reached))
    return paths.particles.take(np.flatnonzero(reached))


def adaptive_splitting(
    event: RareEvent,
    *,
    n_particles: int,
    n_killed: int | None = None,
    keep_paths: bool = False,
    keep_history: bool = False,
    collect: Collect = None,
    max_steps: int = MAX_STEPS,
    executor: Executor | None = None,
    checkpoint: File = None,
    seed: Seed = None,
) -> SplittingRun:
    """Estimate a small probability by splitting, with no levels to choose.

    Olucha Fuentes, "Variance Reduction Methods for Monte Carlo Simulation", Algorithm 3, in the
    form of Bréhier, Gazeau, Goudenège, Lelièvre and Rousset, "Unbiasedness of some generalized
    adaptive multilevel splitting algorithms". A path's score is its greatest importance while
    alive. Each iteration takes the k-th lowest score as its level, kills all K >= k paths that do
    not exceed it, and multiplies the estimate by 1 - K / N. Each is replaced by a copy of a
    survivor, continued from where that first went strictly above the level. The estimate is
    unbiased for every N and k, in discrete time and with ties.

    A small run in two to six coordinates ends by sending out 200 scouts, which look for a likelier
    route than the one that it took. They can add a caveat, and count in ``n_transitions``.

    Parameters
    ----------
    event : RareEvent
        The event.
    n_particles : int
        The constant number of paths, N >= 2. For a sound error bar, take 100 log(1 / p) or more.
    n_killed : int, optional
        k, the least number killed at a time. By default N / 2: with a perfect importance function,
        variance times the number of branches is then 4% above that of k = 1, in about
        1.4 log(1 / p) vectorised iterations instead of N log(1 / p).
    keep_paths, keep_history : bool, optional
        Whether to keep the successful paths, and all N paths' ends at every iteration. Survivors
        that are objects have then run only as far as the level, unless there is an executor.
    collect, max_steps, executor, checkpoint, seed : optional
        As for `multilevel_splitting`.

    Returns
    -------
    SplittingRun
        The probability, the successes and the levels that were chosen.

    Examples
    --------
    >>> well = fk.models.DoubleWell(barrier=12.0)
    >>> estimate = fk.adaptive_splitting(well.event(), n_particles=2000, seed=1).probability
    >>> abs(estimate.value - well.probability) < 4 * estimate.std_error
    True
    """
    n = as_count(n_particles, "n_particles", at_least=2)
    require_memory(650 * n, f"n_particles={n:,}", "use fewer, and pool several runs")
    k = n // 2 if n_killed is None else as_count(n_killed, "n_killed")
    if k >= n:
        raise InputError(
            f"n_killed must be less than n_particles={n:,}, or no path is left to copy"
        )
    require_event(event, guided=True)
    given: Any = {"event": event, "n_particles": n, "n_killed": k, "collect": collect}
    given |= {"keep_paths": keep_paths, "keep_history": keep_history}
    with Checkpoint(
        checkpoint, "adaptive_splitting", seed, probe.of_event(event, n), **given
    ) as saved:
        climber = Climber(event, keep_paths=keep_paths, max_steps=max_steps, seed=saved.seed)
        ledger = Ledger(collect, keep_history)
        if saved.state:
            (paths, ledger), most = saved.state, climber.max_steps
            climber = paths.climber
            climber.max_steps = most  # It may have been raised to get further.
        climber.share_with(executor)
        if collect is not None:
            climber.call_every_time()
        if not saved.state:
            paths = _first_paths(climber, n, k)
        successes = replace_lowest(paths, ledger, saved)
        run = ledger.close(successes, paths.climber)
    if not _needs_scouts(paths, run):
        return run
    doubt, n_steps = scout(paths, run, executor)
    run = ledger.close(successes, paths.climber, doubt) if doubt else run
    return replace(run, n_transitions=run.n_transitions + n_steps)
