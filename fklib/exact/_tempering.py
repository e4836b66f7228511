"""A one-dimensional tempering sampler on a grid."""

import math
from typing import Protocol

import numpy as np
from numpy.typing import ArrayLike

from fklib._core import calls
from fklib._core.inheritance import require_built_in
from fklib._core.inputs import require_methods
from fklib._core.memory import require_memory
from fklib._core.types import Floats, StateFunction
from fklib.errors import InputError
from fklib.exact._finite import FiniteModel
from fklib.exact._flow import flow
from fklib.exact._grid import as_points, require_converged, shifted, trapezium_widths


class Sampler(Protocol):
    """What the grid reads from `fklib.Tempering`."""

    log_prior: StateFunction
    log_likelihood: StateFunction
    temperatures: Floats
    n_moves: int


def _metropolis(x: Floats, widths: Floats, log_target: Floats, step: float) -> Floats:
    """Return the random-walk kernel. It is exactly reversible for the target times the widths."""
    proposal = np.exp(-0.5 * ((x - x[:, None]) / step) ** 2) / (step * math.sqrt(2 * math.pi))
    start = np.where(log_target > -np.inf, log_target, -1e300)
    matrix = proposal * widths * np.exp(np.minimum(log_target - start[:, None], 0))
    np.fill_diagonal(matrix, 0.0)
    stay = 1 - matrix.sum(axis=1)
    if stay.min() < 0:
        raise InputError(f"the spacing of points changes too abruptly for a step size of {step:g}")
    np.fill_diagonal(matrix, stay)
    return matrix


def _power(matrix: Floats, exponent: int) -> Floats:
    """Raise to a power, dropping entries whose products would be slow subnormal numbers."""
    if exponent < 2:
        return matrix if exponent else np.eye(len(matrix))
    matrix = np.where(matrix > 1e-100, matrix, 0.0)
    even = _power(matrix @ matrix, exponent // 2)
    return np.where(even > 1e-100, even, 0.0) @ matrix if exponent % 2 else even


def tempering_grid(model: Sampler, points: ArrayLike) -> FiniteModel:
    """Put a tempering sampler with a real-valued state on a grid, to be solved exactly.

    `grid` cannot, because a Metropolis move may stay put and so has no density. The evidence and
    the means are as accurate as the trapezoidal rule. The variance terms have an error of the order
    of the squared spacing. A grid is refused if halving it changes a mean squared jump by 2%.

    Parameters
    ----------
    model : Tempering
        With a number as its state, and one step size for each temperature.
    points : array_like
        Increasing points that cover the prior, and are closer than the step sizes and the widths
        of the modes. Their spacing may vary, smoothly.

    Returns
    -------
    FiniteModel
        Whose states are the points.

    Examples
    --------
    >>> model = fk.Tempering(
    ...     lambda rng, size: rng.standard_normal(size),
    ...     lambda x: -x**2 / 2,
    ...     lambda x: -(x - 2) ** 2 / 2,
    ...     temperatures=[0, 0.3, 1], n_moves=5, step_sizes=1.5,
    ... )
    >>> round(fk.exact.flow(fk.exact.tempering_grid(model, np.linspace(-8, 8, 100))).mean(), 9)
    1.0
    """
    require_built_in(model, "tempering_grid")
    require_methods(model, "model", "log_prior", "log_likelihood")
    steps = getattr(model, "step_sizes", None)
    if steps is None or steps.size != len(steps):
        raise InputError("model must be a Tempering with one step size for each temperature")
    x, steps = as_points(points), np.abs(steps.ravel())
    require_memory(
        8 * (2 * len(steps) + 20) * len(x) ** 2, f"A grid of {len(x):,} points", "use fewer"
    )
    finite = _on_points(model, x, steps, model.n_moves)
    for beta in 0, 1:  # The prior and the posterior must die away at the ends, or stop there.
        inside, beyond = (_log_target(model, beta, at) for at in (x, 2 * x[[0, -1]] - x[[1, -2]]))
        if beyond.max() > inside.max() - 7:
            raise InputError(f"the grid is too narrow for the {'posterior' if beta else 'prior'}")
    # The moves do not change the evidence.
    here, there = (flow(_on_points(model, at, steps, 0)) for at in (x, shifted(x)))
    require_converged(here, there, 1e-3)
    finer = np.union1d(x, shifted(x))
    for beta, step in zip(model.temperatures[1:], steps, strict=True):
        coarse, fine = (_mean_jump(at, _log_target(model, beta, at), step) for at in (x, finer))
        if model.n_moves and not math.isclose(coarse, fine, rel_tol=0.02):
            raise InputError(
                f"the grid is too coarse for the moves of size {step:g} at temperature {beta:g}: "
                "use more points"
            )
    return finite


def _mean_jump(x: Floats, log_target: Floats, step: float) -> float:
    """Return the mean squared length of one move, in equilibrium, up to a constant."""
    density = np.exp(log_target - log_target.max())
    x, widths, density = (each[density > 1e-9] for each in (x, trapezium_widths(x), density))
    jumps = np.abs(x - x[:, None]) / step
    flows = np.minimum.outer(density, density) * np.exp(-0.5 * np.minimum(jumps, 30) ** 2)
    return float(widths @ (flows * jumps**2) @ widths / (density @ widths))


def _on_points(model: Sampler, x: Floats, steps: Floats, n_moves: int) -> FiniteModel:
    widths = trapezium_widths(x)
    log_prior = calls.log_values(model.log_prior, "log_prior", 0, len(x), x)
    if not (allowed := log_prior > -np.inf).any():
        raise InputError("the prior is zero at all of points")
    log_likelihood = np.full(len(x), -np.inf)
    inside = calls.read_only(x[allowed])
    log_likelihood[allowed] = calls.log_values(
        model.log_likelihood, "log_likelihood", 0, len(inside), inside
    )
    prior, betas = np.exp(log_prior - log_prior.max()) * widths, model.temperatures
    moves = [
        _power(_metropolis(x, widths, log_prior + beta * log_likelihood, step), n_moves)
        for beta, step in zip(betas[1:], steps, strict=True)
    ]
    return FiniteModel(
        initial=prior / prior.sum(),
        transition=moves,
        log_potential=[*(rise * log_likelihood for rise in np.diff(betas)), np.zeros(len(x))],
        n_steps=len(betas),
        states=x,
    )


def _log_target(model: Sampler, beta: float, x: Floats) -> Floats:
    with np.errstate(all="ignore"):
        values = np.array(calls.call(model.log_prior, "log_prior", 0, x) + 0 * x)
        if beta and (allowed := values > -np.inf).any():
            log_likelihood = calls.call(model.log_likelihood, "log_likelihood", 0, x[allowed])
            values[allowed] += beta * log_likelihood
    return np.nan_to_num(values, nan=-np.inf, neginf=-np.inf)
