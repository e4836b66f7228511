"""Find the neighbourhood of a noisy function's maximum, and its width."""

import math
from collections.abc import Callable, Mapping

import numpy as np
from numpy.typing import ArrayLike

from fklib._core.types import Floats, Rng
from fklib.estimate import Caveat, Estimate, pool
from fklib.inference._likelihood import Evaluator
from fklib.inference._prior import Prior

Objective = Callable[[Floats], Floats]  # Of rows of points.

SEARCH_PARTICLES = 200
_CLEAR_DROP = 4.0  # In log density: well above a filter's noise, and still near the top.
LOST = Caveat(
    "the search did not settle on a maximum: try another start, bounds, or more particles",
    "not_converged",
)


def _inside(evaluate: Evaluator, points: Floats, n_particles: int) -> Floats:
    """Run filters, except where a parameter has rounded onto its bound."""
    space, found = evaluate.problem.space, np.full((2, len(points)), -math.inf)
    if (inside := space.inside(space.values(points)[0])).any():
        found[:, inside] = evaluate(points[inside], n_particles)
    return found


def log_likelihood(evaluate: Evaluator, n_particles: int) -> Objective:
    """Return the noisy log likelihood."""

    def objective(points: Floats) -> Floats:
        logs, variances = _inside(evaluate, points, n_particles)
        # The logarithm of an unbiased estimate is too low by half its variance.
        return logs + np.nan_to_num(variances, nan=2.0).clip(0, 2) / 2

    return objective


def pooled(evaluate: Evaluator, points: Floats, n_particles: int, n_runs: int) -> list[Estimate]:
    """Estimate the log likelihood at each point from several filters."""
    logs, variances = _inside(evaluate, points.repeat(n_runs, axis=0), n_particles).tolist()
    errors = [math.sqrt(v) if v >= 0 and n_runs == 1 else math.nan for v in variances]
    runs = [Estimate(*each, log_scale=True) for each in zip(logs, errors, strict=True)]
    return [pool(runs[k : k + n_runs]) for k in range(0, len(runs), n_runs)]


def climb(objective: Objective, u: Floats, spreads: Floats) -> Floats:
    """Run Nelder and Mead's method, again from its end until that gains little."""
    from scipy.optimize import minimize

    best = -math.inf
    options = {"maxfev": 30 + 30 * len(u), "fatol": 2.0, "xatol": math.inf, "adaptive": len(u) > 3}
    for _ in range(4):
        own = options | {"initial_simplex": np.vstack([u, u + np.diag(spreads / 2)])}
        found = minimize(
            lambda v: min(-objective(v[None])[0], 1e300), u, method="Nelder-Mead", options=own
        )
        u, gain, best = found.x, -found.fun - best, -found.fun
        if gain < 2 * _CLEAR_DROP:
            break
    return u


def widths(objective: Objective, u: Floats, spreads: Floats) -> Floats:
    """Return a standard deviation along each axis, from the step that makes a clear drop."""
    top, steps, found = np.median(objective(np.tile(u, (3, 1)))), spreads / 2, spreads.copy()
    todo = np.arange(len(u)) if np.isfinite(top) else np.arange(0)
    for _ in range(16):
        if not todo.size:
            break
        moves = np.diag(steps)[todo]
        drops = top - objective(np.vstack([u + moves, u - moves])).reshape(2, -1).mean(axis=0)
        factors = np.sqrt(2 * _CLEAR_DROP / np.maximum(drops, 0.5)).clip(0.1, 4)
        found[todo] = steps[todo] * factors / math.sqrt(4 * _CLEAR_DROP)
        steps[todo] *= factors
        todo = todo[((factors < 0.5) | (factors > 1.5)) & (steps[todo] < 16 * spreads[todo])]
    return np.minimum(found, 4 * spreads)


def log_posterior(evaluate: Evaluator, prior: Prior, n_particles: int) -> Objective:
    """Return the noisy log density. The model never sees a point that the prior rules out."""

    def objective(points: Floats) -> Floats:
        values = prior.log_density(points)
        if (allowed := values > -math.inf).any():
            values[allowed] += evaluate(points[allowed], n_particles)[0]
        return values

    return objective


def starting_points(
    evaluate: Evaluator, prior: Prior, start: Mapping[str, ArrayLike] | None, count: int, rng: Rng
) -> tuple[Floats, int]:
    """Climb from the best of a few draws of the prior, afresh for each point, or from ``start``.

    Return the points, and a number of particles that survives there.
    """
    n_particles, found, spreads = SEARCH_PARTICLES, [], prior.spreads()
    if start is not None:
        u = prior.locate(start)
        n_particles = evaluate.first_finite(np.tile(u, (3, 1)), n_particles, "at start")[1]
        return np.tile(u, (count, 1)), n_particles
    for _ in range(count):
        points = prior.sample(rng, 5 + 3 * prior.size)
        if not np.isfinite(values := evaluate(points, n_particles)[0]).any():
            points = prior.sample(rng, 200)
            values, n_particles = evaluate.first_finite(
                points, n_particles, "at 200 draws of the prior"
            )
        best = points[np.argmax(values + prior.log_density(points))]
        found.append(climb(log_posterior(evaluate, prior, n_particles), best, spreads))
    return np.array(found), n_particles
