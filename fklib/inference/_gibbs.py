"""Particle Gibbs: the hidden path and the parameters, each given the other."""

import math
from collections.abc import Callable, Mapping
from concurrent.futures import Executor
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from fklib._core import calls, slips
from fklib._core.inheritance import current
from fklib._core.inputs import as_count, require_methods
from fklib._core.memory import require_memory
from fklib._core.particles import put
from fklib._core.progress import Bar
from fklib._core.types import Array, Floats, Seed
from fklib.errors import InputError
from fklib.inference._chains import (
    Progress,
    Walker,
    as_posterior,
    chain_sizes,
    run_stages,
)
from fklib.inference._conditional import draw_path, log_path_density
from fklib.inference._likelihood import Evaluator, Problem, Refusal
from fklib.inference._paths import MOST_PATHS, thinning
from fklib.inference._pmmh import pmmh
from fklib.inference._posterior import ChainPosterior
from fklib.inference._prior import Prior
from fklib.inference._search import starting_points
from fklib.kernels.generator import quick_rng
from fklib.model import FeynmanKac
from fklib.moves import accepts, tuned
from fklib.storage import File

_ACCEPTANCE = 0.44  # The best rate of a random walk in one dimension.
_PASSES = 2


@dataclass
class Hidden:
    """A chain's path, and the step sizes of its parameters.

    A model may have no density for X_0. The chain then holds the *origin* of X_0 fixed in its
    place: the seed, size and index of the draw that gave it, which other parameters can repeat.
    """

    steps: Floats
    path: Any = None
    origin: tuple[int, int, int] = 0, 0, 0
    n_sweeps: int = 0
    kept: list[Array] = field(default_factory=list)


class Plan(NamedTuple):
    """The sizes of a run."""

    n_particles: int
    n_warmup: int
    thinning: int


def _redraw(model: FeynmanKac, walker: Walker, size: int) -> None:
    hidden, seed = walker.extra, int(walker.rng.integers(2**63))
    first, is_new = calls.sample_initial(model, quick_rng(seed), size), hidden.path is None
    hidden.path, index = draw_path(model, first, hidden.path, walker.rng)
    if is_new or index < size - 1:
        hidden.origin = seed, size, index


def _joint(u: Floats, problem: Any, hidden: Hidden) -> tuple[float, Any, Array]:
    """Return the log density of parameters, path and data; with the model, and its path."""
    model, path = problem.model(u), hidden.path
    if model.n_steps != len(path):
        raise InputError(
            "the number of steps depends on the parameters, so no path suits them all: use pmmh"
        )
    if density := current(model, "log_initial_density"):
        total = calls.log_values(density, "log_initial_density", 0, 1, calls.read_only(path[:1]))[0]
    else:
        seed, size, index = hidden.origin
        first = calls.sample_initial(model, quick_rng(seed), size)[index : index + 1]
        if getattr(model, "own_randomness", False):
            raise InputError("a model with own_randomness needs log_initial_density here")
        total, path = 0.0, put(path.copy(), slice(1), first)
    total += log_path_density(model, path) if total > -math.inf else 0.0
    if math.isnan(total) or total == math.inf:
        raise calls.fault("the density of a path", None, f"is {total}")
    return total, model, path


def _advance(problem: Any, walker: Walker, plan: Plan, count: int) -> tuple[Walker, Floats]:
    with slips.excused(walker.extra.n_sweeps > 0):
        return _sweep(problem, walker, plan, count)


def _sweep(problem: Any, walker: Walker, plan: Plan, count: int) -> tuple[Walker, Floats]:
    rng = walker.rng
    prior = problem.space
    hidden = walker.extra
    draws = np.empty((count, len(walker.u)))
    model, log_prior = problem.model(walker.u), prior.log_density_at(walker.u)
    for k in range(count):
        problem.attempt(walker.u, lambda u, model: _redraw(model, walker, plan.n_particles), model)
        now, hidden.n_sweeps = log_prior + _joint(walker.u, problem, hidden)[0], hidden.n_sweeps + 1
        for j in list(range(len(walker.u))) * _PASSES:
            u = walker.u.copy()
            u[j] += hidden.steps[j] * rng.standard_normal()
            found = new_prior = prior.log_density_at(u)
            if new_prior > -math.inf:
                found = walker.note(problem.attempt(u, _joint, problem, hidden))
            accept = isinstance(found, tuple) and bool(accepts(rng, new_prior + found[0], now))
            if accept:
                walker.u, log_prior, now = u, new_prior, new_prior + found[0]
                _, model, hidden.path = found
            walker.n_tried[0] += 1
            walker.n_accepted[0] += accept
            if hidden.n_sweeps <= plan.n_warmup:
                hidden.steps[j] = tuned(
                    hidden.steps[j], 2 * (accept - _ACCEPTANCE), hidden.n_sweeps
                )
        if (
            hidden.n_sweeps > plan.n_warmup
            and (hidden.n_sweeps - plan.n_warmup) % plan.thinning == 0
        ):
            hidden.kept.append(hidden.path)
        draws[k] = walker.u
    return walker, draws


def _lacks_density(problem: Problem, prior: Prior, start: Mapping[str, ArrayLike] | None) -> bool:
    points = prior.sample(np.random.default_rng(0), 200) if start is None else [prior.locate(start)]
    for u in points:
        if not isinstance(model := problem.attempt(u, problem.model), Refusal):
            return not hasattr(model, "log_transition_density")
    return False


def particle_gibbs(
    build: Callable[..., FeynmanKac],
    prior: Mapping[str, object],
    *,
    n_draws: int = 2000,
    n_chains: int = 4,
    n_warmup: int | None = None,
    n_particles: int | None = None,
    start: Mapping[str, ArrayLike] | None = None,
    executor: Executor | None = None,
    checkpoint: File = None,
    seed: Seed = None,
) -> ChainPosterior:
    """Sample the posterior of a model's parameters together with its hidden path.

    A sweep redraws the path by a conditional filter with ancestor sampling (Lindsten, Jordan and
    Schön, "Particle Gibbs with ancestor sampling"), and then moves each parameter by Metropolis
    steps given the path. It is exact for any N >= 2, and a few dozen particles serve even a long
    series. But a parameter that the path pins down, such as the size of its noise, mixes slowly:
    try `pmmh` first.

    Without ``log_transition_density``, as in any model with a ``step``, a path cannot judge the
    parameters. They are then drawn together with it, by ``pmmh(keep_paths=True)``, which has the
    same target and the same kind of result.

    Parameters
    ----------
    build, prior
        As for `pmmh`. With ``log_initial_density``, parameters of the initial law may mix faster.
    n_draws, n_chains, n_warmup, start, executor, checkpoint, seed : optional
        As for `pmmh`.
    n_particles : int, optional
        The size of each conditional filter, by default 50. The chain is exact at any size, so a
        small one serves.

    Returns
    -------
    ChainPosterior
        The draws, and in ``paths`` a sample of the hidden paths, which `forecast` and `smooth` use.

    Examples
    --------
    >>> from scipy import stats
    >>> returns = fk.datasets.pound_returns().values[-100:]
    >>> build = lambda rho: fk.models.StochasticVolatility(returns, rho=rho, sigma=0.25, beta=1.2)
    >>> posterior = fk.particle_gibbs(build, {"rho": stats.uniform(0, 1)}, n_draws=200, seed=1)
    >>> posterior.paths.shape
    (4, 200, 100)
    """
    space = Prior(prior)
    size = 50 if n_particles is None else as_count(n_particles, "n_particles", at_least=2)
    problem = Problem(build, space, "systematic")
    sizes = chain_sizes(space, n_draws, n_chains, n_warmup)
    if _lacks_density(problem, space, start):
        options: Any = {"n_draws": n_draws, "n_chains": n_chains, "n_warmup": n_warmup}
        options |= {"start": start, "executor": executor, "checkpoint": checkpoint, "seed": seed}
        return pmmh(build, prior, n_particles=n_particles, keep_paths=True, **options)
    lengths = [*filter(None, [sizes["n_warmup"]]), sizes["n_draws"]]

    def begin() -> Progress:
        points, enough = starting_points(
            evaluate, space, start, sizes["n_chains"], quick_rng(evaluate.seed())
        )
        walkers = [
            Walker(quick_rng(evaluate.seed()), u, extra=Hidden(space.spreads() / 5)) for u in points
        ]
        for walker in walkers:
            require_methods(model := problem.model(walker.u), "the model", "log_transition_density")
            # The filter's history, and the paths that are kept.
            n_states = model.n_steps * (4 * max(8 * enough, size) + 4 * MOST_PATHS * len(walkers))
            n_bytes = (
                n_states * (calls.sample_initial(model, quick_rng(0), 1).nbytes + 8)
                + 2000 * model.n_steps
            )
            require_memory(
                n_bytes, f"n_particles={size:,} over {model.n_steps:,} steps", "use fewer"
            )
            _redraw(model, walker, max(8 * enough, size))
        plan = Plan(size, sizes["n_warmup"], thinning(sizes["n_draws"]))
        return Progress(walkers, plan, evaluate.count)

    with (
        problem.checkpoint(
            checkpoint, "particle_gibbs", seed, start, n_particles=size, **sizes
        ) as saved,
        Evaluator(problem, saved, executor) as evaluate,
        Bar(sum(lengths), "sweeps") as bar,
    ):
        progress = saved.state or begin()
        draws = run_stages(progress, lengths, _advance, lambda *_: None, evaluate, saved, bar)
    paths = np.array([walker.extra.kept for walker in progress.walkers])
    return as_posterior(space, progress, draws, size, paths)
