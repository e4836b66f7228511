"""Maximum likelihood, with standard errors and profiles."""

import math
from collections.abc import Callable, Mapping
from concurrent.futures import Executor
from dataclasses import dataclass, field, replace

import numpy as np
from numpy.typing import ArrayLike

from fklib._core.gaussian import square_root
from fklib._core.inputs import as_count, as_length
from fklib._core.progress import Bar
from fklib._core.report import Report
from fklib._core.types import Array, Floats, Resampling, Rng, Seed
from fklib.errors import InputError
from fklib.estimate import Caveat, Estimate, caveats_of
from fklib.inference import _profile, _surface
from fklib.inference._likelihood import FEWEST_PARTICLES, Evaluator, Problem
from fklib.inference._profile import Climb, LikelihoodProfile
from fklib.inference._search import (
    LOST,
    SEARCH_PARTICLES,
    Objective,
    climb,
    log_likelihood,
    pooled,
    widths,
)
from fklib.inference._space import Bounds, Space
from fklib.kernels.generator import quick_rng
from fklib.model import FeynmanKac
from fklib.storage import Checkpoint, File

_VARIANCE = 0.3  # Of one log likelihood, in the last design.
_FINAL_RUNS = 40
_METHOD = "regression on independent filters (calibrated, not proved)"
_FLAT = "the likelihood is flat in {}: its maximum is at a bound, or the data do not determine it"
_RIDGE = (
    "the likelihood has a ridge in {}, along which standard errors mislead: use profile(name), or "
    "hold one of them constant"
)


def _holding(
    evaluate: Evaluator, top: _surface.Summit, j: int, widest: Floats, size: int
) -> tuple[Floats, Climb]:
    """Return a step of one standard error along j's profile, and a way to climb with j held."""
    stride, others = top.covariance[j] / math.sqrt(top.covariance[j, j]), np.arange(len(top.u)) != j
    if not others.any():
        return stride, lambda starts: [(u, True) for u in starts]
    root = np.zeros((others.sum(), len(top.u)))
    spread = (top.covariance - np.outer(stride, stride))[np.ix_(others, others)]
    root[:, others] = square_root(spread, "the covariance")
    # An error in the place of a maximum costs only its square in height, so small filters serve.
    objective = log_likelihood(evaluate, max(size // 2, min(size, FEWEST_PARTICLES)))
    rng = quick_rng(evaluate.seed())
    return stride, lambda starts: [
        _surface.approach(objective, u, root, widest, rng)[::2] for u in starts
    ]


@dataclass(frozen=True, repr=False, eq=False)
class LikelihoodFit(Report):
    """A run of `maximum_likelihood`.

    Attributes
    ----------
    parameters : dict
        The maximiser, by name, ready for ``build(**fit.parameters)``.
    std_errors : dict
        How far the data leave each parameter uncertain, from the observed information. It is
        infinite where the likelihood is flat, or has a ridge.
    covariance : ndarray
        The same as a matrix, in the order of the names.
    log_evidence : Estimate
        The log likelihood at `parameters`, from fresh runs.
    caveat : str or None
        Why the maximum may not be one: it is flat, or on a ridge, or was not reached.
    n_particles, n_filters, n_refused : int
        The size of the last filters, the number of all filters, and how many the model refused.
    """

    parameters: dict[str, float | Floats]
    std_errors: dict[str, float | Floats]
    covariance: Floats
    log_evidence: Estimate
    caveat: str | None
    n_particles: int
    n_filters: int
    n_refused: int
    _maximiser: Estimate = field(kw_only=True)
    _problem: Problem = field(kw_only=True)
    _summit: _surface.Summit = field(kw_only=True)
    _widest: Floats = field(kw_only=True)

    def maximiser(self, name: str) -> Estimate:
        """Return a parameter with the error of the method: the noise, and a guess at the misfit."""
        space = self._problem.space
        if name not in space.shapes:
            raise InputError(f"there is no parameter {name!r}, only {', '.join(space.shapes)}")
        return self._maximiser[np.arange(space.size)[space.spans[name]].reshape(space.shapes[name])]

    def profile(
        self,
        name: str,
        values: ArrayLike | None = None,
        *,
        executor: Executor | None = None,
        seed: Seed = None,
    ) -> LikelihoodProfile:
        """Hold one parameter at several values, and maximise over the others.

        Its interval is more accurate than one from `std_errors` where the likelihood is skewed.

        Parameters
        ----------
        name : str
            The parameter, or an entry of one such as ``"beta[2]"``.
        values : array_like, optional
            By default about twenty, which go out until the profile has fallen or meets a bound.
        executor, seed : optional
            As for `maximum_likelihood`.

        Returns
        -------
        LikelihoodProfile
            With ``interval()``.
        """
        top, size = self._summit, self.n_particles
        j = _profile.coordinate(self._problem.space, name)
        with Evaluator(self._problem, Checkpoint(None, "profile", seed), executor) as evaluate:
            way = _holding(evaluate, top, j, self._widest, size)
            return _profile.profile(evaluate, j, values, (top.u, self.log_evidence), *way, size)

    def _table(self) -> tuple[dict[object, object], object]:
        found = self._maximiser
        return {
            "value": found.value,
            "std_error": np.sqrt(self.covariance.diagonal()),
            "monte_carlo_error": found.std_error,
            "caveat": [str(c or "") for c in caveats_of(found)],
        }, self._problem.space.labels

    def _rows(self) -> dict[str, object]:
        errors, found = np.sqrt(self.covariance.diagonal()), replace(self._maximiser, caveat=None)
        rows: dict[str, object] = {
            label: f"{found[k]}, with standard error {errors[k]:.2g}"
            for k, label in enumerate(self._problem.space.labels)
        }
        rows["log evidence"] = self.log_evidence
        rows["filters"] = f"{self.n_filters:,}, the last of {self.n_particles:,} particles"
        return rows | ({"caveat": self.caveat} if self.caveat else {})


def maximum_likelihood(
    build: Callable[..., FeynmanKac],
    start: Mapping[str, ArrayLike],
    *,
    bounds: Bounds | None = None,
    n_particles: int | None = None,
    n_points: int | None = None,
    resampling: Resampling = "systematic",
    executor: Executor | None = None,
    checkpoint: File = None,
    seed: Seed = None,
) -> LikelihoodFit:
    """Find the parameters that maximise a model's evidence, and their standard errors.

    A filter's log evidence is noisy and not smooth, so it is averaged by regression. Nelder and
    Mead's method first comes near. Then quadratics are fitted to clouds of points, which move and
    reshape until they cover the maximum: Box and Wilson's response surfaces. A last, cubic fit
    gives the maximiser, its Monte Carlo error and the curvature. The model needs no densities.
    Lastly a few points of the profiles are found, which show if the peak is really a ridge.

    The maximum is a local one. The cost is two or three thousand filters for a few parameters, and
    grows as the cube of their number up to ten. For a compiled model with more parameters, or with
    no good start, use `iterated_filtering`.

    Parameters
    ----------
    build : callable
        As for `pmmh`.
    start : dict
        A first guess for each name: a number or an array.
    bounds : dict, optional
        ``(low, high)`` for some of the names, with None or infinity for an open end.
    n_particles : int, optional
        The size of each filter. By default, that at which the log evidence has a variance of 0.3.
    n_points : int, optional
        The filters of the last fit, 800 or more by default. Four times as many halve the Monte
        Carlo error, which is by default about a tenth of a standard error.
        A fit that finds no clear maximum is made once more.
    resampling, executor, checkpoint, seed : optional
        As for `pmmh`.

    Returns
    -------
    LikelihoodFit
        With ``parameters``, ``std_errors``, ``log_evidence`` and ``profile(name)``.

    Examples
    --------
    >>> def nile(q, r):
    ...     return fk.models.LinearGaussian(
    ...         fk.datasets.nile(), transition=1, transition_cov=q, observation=1,
    ...         observation_cov=r, initial_mean=1000, initial_cov=500**2,
    ...     )
    >>> bounds = {"q": (0, None), "r": (0, None)}
    >>> fit = fk.maximum_likelihood(nile, {"q": 100, "r": 1000}, bounds=bounds, seed=1)
    >>> print(f"{fit.parameters['r']:.1e} ± {fit.std_errors['r']:.0e}")
    1.5e+04 ± 3e+03
    """
    space = Space.around(start, bounds)
    problem, u = Problem(build, space, resampling), space.locate(start)
    given = None if n_particles is None else as_count(n_particles, "n_particles")
    count = _surface.default_count(space.size)
    if n_points is not None:
        count = as_length(n_points, "n_points", 1000 + 50 * space.size**3)
    spreads = np.where(space.bounded | (u == 0), 1.0, np.abs(u) / 2)
    settings = {"n_particles": given, "n_points": count}
    with (
        problem.checkpoint(checkpoint, "maximum_likelihood", seed, start, **settings) as saved,
        Evaluator(problem, saved, executor) as evaluate,
        Bar(None, "filters") as bar,
    ):
        evaluate.bar, rng = bar, quick_rng(evaluate.seed())
        size = evaluate.first_finite(np.tile(u, (3, 1)), given or SEARCH_PARTICLES, "at start")[1]
        top, size, widest = _search(evaluate, u, spreads, size, given, count, rng)
        # A start near zero tells nothing of a free parameter's scale.
        if (wider := _scales(log_likelihood(evaluate, size), top, spreads, space)) is not None:
            top, size, widest = _search(evaluate, top.u, wider, size, given, count, rng)
        (log_evidence,) = pooled(evaluate, top.u[None], size, _FINAL_RUNS)
        ridge = _ridge(evaluate, top, log_evidence, widest, size)
    return _report(evaluate, top, ridge, log_evidence, size, widest)


def _search(
    evaluate: Evaluator,
    u: Floats,
    spreads: Floats,
    size: int,
    given: int | None,
    count: int,
    rng: Rng,
) -> tuple[_surface.Summit, int, Floats]:
    """Return the maximum, the size of the last filters, and the widest design that was allowed."""
    space = evaluate.problem.space
    u = climb(log_likelihood(evaluate, size), u, spreads)
    size = given or evaluate.choose_size(u[None], size, 3 * _VARIANCE)
    spreads = np.where(space.bounded, 1.0, np.maximum(spreads, np.abs(u) / 2))
    root = np.diag(widths(log_likelihood(evaluate, size), u, spreads))
    widest = np.where(space.bounded, 1.5, 1000 * spreads)
    u, root, _ = _surface.approach(log_likelihood(evaluate, size), u, root, widest, rng)
    size = given or evaluate.choose_size(u[None], size, _VARIANCE)
    top = _surface.summit(log_likelihood(evaluate, size), u, root, widest, count, rng)
    return top, size, widest


def _scales(
    objective: Objective, top: _surface.Summit, spreads: Floats, space: Space
) -> Floats | None:
    """Look for a scale on which a free parameter that seemed flat does matter."""
    wider = spreads.copy()
    for j in np.flatnonzero(~space.bounded & (top.flat | (not top.found))):
        for step in 10.0 ** np.arange(math.ceil(math.log10(spreads[j])), 7):
            points = top.u + np.outer([-step, 0, step], np.arange(space.size) == j)
            if np.ptp(objective(points)) > 20:
                wider[j] = step if step > 30 * spreads[j] else spreads[j]
                break
    return wider if (wider > spreads).any() else None


def _ridge(
    evaluate: Evaluator, top: _surface.Summit, height: Estimate, widest: Floats, size: int
) -> Array:
    """Tell which coordinates lie along a ridge, whose bend a polynomial takes for a fall.

    Three standard errors from a peak, a profile is 4.5 lower.
    """
    spreads = np.sqrt(top.covariance.diagonal())
    entangled = np.linalg.pinv(top.covariance / np.outer(spreads, spreads)).diagonal()
    for j in np.argsort(-entangled)[: 3 if len(spreads) > 1 else 0]:
        stride, climb_from = _holding(evaluate, top, int(j), widest, size)
        ends = np.array([u for u, _ in climb_from(top.u + np.outer([-3, 3], stride))])
        heights = np.array([each.value for each in pooled(evaluate, ends, size, 12)])
        if heights.max() > height.value - 1 and not top.flat[j]:
            return np.abs(ends[heights.argmax()] - top.u) > 1.5 * spreads
    return np.zeros(len(spreads), bool)


def _report(
    evaluate: Evaluator,
    top: _surface.Summit,
    ridge: Array,
    log_evidence: Estimate,
    size: int,
    widest: Floats,
) -> LikelihoodFit:
    space = evaluate.problem.space
    (x,), (log_slopes,) = space.values(top.u[None])
    slopes = np.exp(log_slopes) * np.sign(space.values(top.u[None] + 1)[0][0] - x)
    covariance = top.covariance * np.outer(slopes, slopes)
    level = top.flat | ridge
    covariance[level, level] = math.inf
    flat = [label for label, each in zip(space.labels, level, strict=True) if each]
    caveat = None if top.found else LOST
    if ridge.sum() > 1:
        caveat = Caveat(_RIDGE.format(", ".join(flat)), "flat", "ridge", parameters=flat)
    elif flat:
        caveat = Caveat(_FLAT.format(", ".join(flat)), "flat", parameters=flat)
    errors = np.sqrt(covariance.diagonal())
    return LikelihoodFit(
        space.point(top.u),
        {name: errors[span].reshape(space.shapes[name])[()] for name, span in space.spans.items()},
        covariance,
        log_evidence if top.found else replace(log_evidence, caveat=caveat),
        caveat,
        size,
        evaluate.count - 1,
        evaluate.n_refused,
        _maximiser=Estimate(
            x, np.abs(slopes) * np.sqrt(top.noise.diagonal()), method=_METHOD, caveat=caveat
        ),
        _problem=evaluate.problem,
        _summit=top,
        _widest=widest,
    )
