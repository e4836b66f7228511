"""Maximum likelihood by iterated filtering, from many starts."""

import math
from collections.abc import Callable, Mapping
from concurrent.futures import Executor
from dataclasses import dataclass, field, replace
from functools import partial
from types import FunctionType
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from fklib._core.inputs import as_count, as_finite, as_length
from fklib._core.memory import require_particles
from fklib._core.progress import Bar
from fklib._core.report import Report
from fklib._core.types import Array, Floats, Rng, Seed
from fklib.errors import InputError
from fklib.estimate import Caveat, Estimate, joined, stack
from fklib.inference import _profile
from fklib.inference._likelihood import MOST_PARTICLES, Evaluator, Problem
from fklib.inference._profile import LikelihoodProfile
from fklib.inference._search import log_likelihood, pooled, widths
from fklib.inference._space import Bounds, Space, require_names
from fklib.inference._swarm import cooling, estimate_from, run_passes
from fklib.kernels.generator import quick_rng
from fklib.model import FeynmanKac
from fklib.storage import Checkpoint, File

_PARTICLES, _VARIANCE, _POLISHING = 1000, 0.5, 8
_EXPLORING, _ROUND, _MOST_ROUNDS, _FEWEST_PASSES, _PROFILE_PASSES = 24, 18, 8, 10, 15
# Perturbations over a whole pass: in widths of the box, and then in widths of the peak.
_FIRST, _EXPLORED, _REHEATED, _LAST = 1 / 6, 1 / 60, 2.5, 0.5
_RUNS, _FINAL_RUNS = 6, 24
_NEAR, _LEVEL = 2.0, 0.5  # Differences of log likelihood: on the same summit, and equally good.
_TOO_SHORT = Caveat(
    f"fewer than {_FEWEST_PASSES} passes cannot show that a search has settled: raise n_iterations",
    "not_converged",
)


@dataclass(frozen=True, repr=False, eq=False)
class Search(Report):
    """Where `iterated_filtering` went from one start.

    Attributes
    ----------
    parameters : dict
        The estimate by name, with the fixed parameters: ready for ``family(data, **parameters)``.
    log_evidence : Estimate
        The log likelihood there, from filters without perturbation.
    trace : dict of ndarray
        Each searched parameter at the start, and at the centre of the swarm after each pass.
    log_evidence_by_pass : ndarray
        That of the perturbed model. It shows progress, but is not the likelihood of any parameters.
    """

    parameters: dict[str, Any]
    log_evidence: Estimate
    trace: dict[str, Floats]
    log_evidence_by_pass: Floats

    def _table(self) -> tuple[dict[object, object], object]:
        import pandas

        heights = np.append(np.nan, self.log_evidence_by_pass)
        index = pandas.RangeIndex(len(heights), name="pass")
        return dict([*self.trace.items(), ("log_evidence", heights)]), index

    def _rows(self) -> dict[str, object]:
        rows: dict[str, object] = {name: f"{self.parameters[name]:.4g}" for name in self.trace}
        return rows | {"log evidence": self.log_evidence}


@dataclass(frozen=True, repr=False, eq=False)
class IteratedFit(Report):
    """A run of `iterated_filtering`. Its table has a row for each start.

    Attributes
    ----------
    searches : tuple of Search
        One for each start, the best first.
    caveat : Caveat or None
        Says so if the search was still climbing, if most starts ended lower than the best, or if
        equally good ones ended far apart.
    n_particles, n_iterations : int
        The size of the last filters, and the number of passes that every start took.
    """

    searches: tuple[Search, ...]
    caveat: str | None
    n_particles: int
    n_iterations: int
    _problem: Problem = field(kw_only=True)
    _u: Floats = field(kw_only=True)
    _spreads: Floats = field(kw_only=True)

    @property
    def best(self) -> Search:
        """The search that ended highest. Its likelihood is from fresh runs, not the lucky ones."""
        return self.searches[0]

    @property
    def model(self) -> FeynmanKac:
        """The model at the best parameters."""
        return self._problem.model(self._u)

    def profile(
        self,
        name: str,
        values: ArrayLike | None = None,
        *,
        executor: Executor | None = None,
        seed: Seed = None,
    ) -> LikelihoodProfile:
        """Hold one parameter at several values, and maximise over the others by iterated filtering.

        Parameters
        ----------
        name : str
            A parameter of the box.
        values : array_like, optional
            By default about twenty, which go out until the profile has fallen or meets a bound.
        executor, seed : optional
            As for `iterated_filtering`.

        Returns
        -------
        LikelihoodProfile
            With ``interval()``.
        """
        j, u, size = _profile.coordinate(self._problem.space, name), self._u, self.n_particles
        held, saved = np.arange(len(u)) == j, Checkpoint(None, "profile", seed)
        with Evaluator(self._problem, saved, executor) as evaluate:
            peak = _peak_widths(evaluate, u, self._spreads, size)
            sizes = cooling(_REHEATED * peak, _LAST * peak, _PROFILE_PASSES) * ~held

            def climb(starts: Floats) -> list[tuple[Floats, bool]]:
                if not held.all():
                    traces = run_passes(evaluate, saved, starts, sizes, self._spreads, size)
                    starts = np.where(held, starts, [estimate_from(trace) for trace in traces])
                return [(end, True) for end in starts]

            top = u, self.best.log_evidence
            return _profile.profile(evaluate, j, values, top, peak * held, climb, size)

    def _table(self) -> tuple[dict[object, object], object]:
        heights = stack([s.log_evidence for s in self.searches])
        found = {name: [s.parameters[name] for s in self.searches] for name in self.best.trace}
        return dict([*found.items(), ("log_evidence", heights)]), None

    def _rows(self) -> dict[str, object]:
        near = _near_the_top(stack([search.log_evidence for search in self.searches]))
        height = self.best.log_evidence
        rows = self.best._rows() | {
            "log evidence": replace(height, caveat=None) if self.caveat else height,
            "starts": f"{near.sum()} of {len(near)} ended near the best",
            "passes": f"{self.n_iterations:,} each, the last of {self.n_particles:,} particles",
        }
        return rows | ({"caveat": self.caveat} if self.caveat else {})


def _as_box(
    box: Mapping[str, ArrayLike], bounds: Bounds | None, fixed: Mapping[str, object]
) -> tuple[Space, Floats]:
    """Return the space, and the box's two corners in it."""
    require_names(box, "box", "{'rho': (0.1, 0.9)}")
    for what, names in ("fixed", fixed), ("bounds", bounds):
        if names:
            require_names(names, what, "{'mu': 2}" if what == "fixed" else "{'rho': (0, 1)}")
    if both := sorted(box.keys() & fixed.keys()):
        raise InputError(f"{', '.join(both)} cannot be both in the box and fixed")
    if unknown := sorted((bounds or {}).keys() - box.keys() - fixed.keys()):
        raise InputError(f"bounds names {', '.join(unknown)}, which the box does not")
    corners = np.empty((2, len(box)))
    for k, (name, given) in enumerate(box.items()):
        ends = as_finite(given, f"box[{name!r}]")
        if ends.shape not in ((), (2,)) or ends.flat[0] > ends.flat[-1]:
            raise InputError(
                f"box[{name!r}] must be one number, or two as (low, high): a parameter that is "
                "searched cannot be an array"
            )
        corners[:, k] = ends
    own = {name: pair for name, pair in (bounds or {}).items() if name in box}
    space = Space.around(dict(zip(box, corners[0], strict=True)), own)
    # A bound is infinitely far away on the scale of the search.
    on_bound = corners == [space.low, space.high]
    corners += on_bound * np.outer([0.01, -0.01], corners[1] - corners[0])
    for name, (a, b), low, high in zip(box, corners.T, space.low, space.high, strict=True):
        if not low < a <= b < high:
            raise InputError(f"box[{name!r}] must lie within its bounds, {low:g} and {high:g}")
    return space, np.sort(space.free(corners), axis=0)


def _spread_out(corners: Floats, count: int, rng: Rng) -> Floats:
    """Draw a Latin hypercube, so that each parameter's starts cover its range."""
    strata = rng.permuted(np.tile(np.arange(count), (corners.shape[1], 1)), axis=1).T
    return corners[0] + (strata + rng.random(strata.shape)) / count * (corners[1] - corners[0])


def _peak_widths(evaluate: Evaluator, u: Floats, spreads: Floats, size: int) -> Floats:
    """Return the standard error of each parameter, were the others known, within limits."""
    spreads = np.where(evaluate.problem.space.bounded, 1.0, np.maximum(spreads, np.abs(u) / 2))
    return np.minimum(widths(log_likelihood(evaluate, size), u, spreads), spreads / 2)


def _near_the_top(heights: Estimate, within: float = _NEAR) -> Array:
    values, errors = np.asarray(heights.value), np.nan_to_num(heights.std_error)
    return values >= values.max() - within - 2 * np.hypot(errors, errors[values.argmax()])


def _clear_gain(before: Estimate, after: Estimate, among: Array) -> float:
    """Return what some searches have gained on average, or 0 if noise could explain it."""
    gain = np.mean(np.asarray(after.value)[among] - np.asarray(before.value)[among])
    errors = np.nan_to_num(np.hypot(before.std_error, after.std_error))[among]
    return float(gain) if gain > 0.2 + 3 * np.linalg.norm(errors) / among.sum() else 0.0


def _doubts(
    space: Space, ends: Floats, before: Estimate, after: Estimate, far: Floats
) -> str | None:
    near, doubts = _near_the_top(after), []
    if gain := _clear_gain(before, after, near):
        text = f"the search was still climbing, by {gain:.1f} in its last round: raise n_iterations"
        doubts.append(Caveat(text, "not_converged", gain=gain))
    if 2 * near.sum() < len(near) or near.sum() == len(near) - 1 == 1:
        text = (
            f"the starts disagree, and only {near.sum()} of {len(near)} ended near the best, so a "
            "higher maximum may have been missed: raise n_starts or n_iterations"
        )
        doubts.append(Caveat(text, "not_converged", "starts_disagree", n_near=int(near.sum())))
    apart = np.ptp(ends[_near_the_top(after, _LEVEL)], axis=0) > far
    if names := np.array(space.labels)[apart].tolist():
        text = (
            f"equally good starts disagree on {', '.join(names)}, so the likelihood has a ridge or "
            "several maxima: see profile(name)"
        )
        doubts.append(Caveat(text, "flat", "starts_disagree", parameters=names))
    return joined(*doubts)


def iterated_filtering(
    family: Callable[..., FeynmanKac],
    data: object,
    box: Mapping[str, ArrayLike],
    *,
    fixed: Mapping[str, object] | None = None,
    bounds: Bounds | None = None,
    n_starts: int = 10,
    n_iterations: int | None = None,
    n_particles: int | None = None,
    executor: Executor | None = None,
    checkpoint: File = None,
    seed: Seed = None,
) -> IteratedFit:
    """Search for the maximum of a compiled model's likelihood, from many starts.

    This is IF2: Ionides, Nguyen, Atchadé, Stoev and King, "Inference for dynamic and latent
    variable models via iterated, perturbed Bayes maps". Each particle carries parameters, which
    take a small random step before each observation and are resampled with it. The swarm that ends
    one pass through the data begins the next. A parameter that only ``sample_initial`` reads moves
    once a pass. The model needs no densities, and a pass costs about one filter.

    The steps of a pass first add up to a sixth of the box's width, and cool to a tenth of that.
    Then come shorter rounds, each from where the last ended. In these they cool to half the width
    of the likelihood's peak, which is measured, and the last passes are averaged. While they
    cool, the swarm's covariance is also doubled between passes, which is our addition to IF2 and
    lets it travel along a ridge.

    Parameters
    ----------
    family : callable
        What `compile_model` returned. For a model in NumPy, use `maximum_likelihood`.
    data : array_like or Data
        The observations.
    box : dict
        For each parameter to estimate, the range ``(low, high)`` of its starts, or one start. They
        are spread evenly on the scale of the search, which may leave the box. One whose swarm keeps
        dying out is drawn again.
    fixed : dict, optional
        The values of the other parameters.
    bounds : dict, optional
        ``(low, high)`` for each parameter whose range is limited, with None for an open end. It is
        then searched on a log or logit scale.
    n_starts : int, optional
        The number of independent searches. A long run spreads them over the cores.
    n_iterations : int, optional
        The passes from each start. By default 60, and up to 168 while the search still climbs.
        The best then takes one more round, by default with eight times as many particles.
    n_particles : int, optional
        The size of each swarm and filter. By default 1,000 at first, and then more if the log
        evidence has a variance above 1/2.
    executor, seed : optional
        As for `pmmh`.
    checkpoint : str or path, optional
        As for `pmmh`, but a start is saved after each of its rounds.

    Returns
    -------
    IteratedFit
        With ``best.parameters``, ``best.log_evidence`` and ``profile(name)``.

    Examples
    --------
    >>> import math
    >>> Level = fk.compile_model(
    ...     sample_initial=lambda rng, p: rng.normal(1000, 500),
    ...     sample_transition=lambda rng, t, x, p: rng.normal(x, p.drift),
    ...     log_likelihood=lambda t, x, y, p: -0.5 * ((y - x) / p.noise) ** 2 - math.log(p.noise),
    ... )
    >>> box = {"drift": (1, 500), "noise": (1, 500)}
    >>> fit = fk.iterated_filtering(
    ...     Level, fk.datasets.nile(), box, bounds=dict.fromkeys(box, (0, None)), n_starts=3, seed=1
    ... )
    >>> 110 < fit.best.parameters["noise"] < 135
    True
    """
    fixed = {} if fixed is None else fixed
    space, corners = _as_box(box, bounds, fixed)
    count = as_length(n_starts, "n_starts", 10_000 * space.size)
    each = 100 * count * space.size
    passes = None if n_iterations is None else as_length(n_iterations, "n_iterations", each)
    given = None if n_particles is None else as_count(n_particles, "n_particles", at_least=2)
    require_particles(given or _PARTICLES, 16 * space.size)
    # A function of the user's own could derive other parameters, which the swarm would not move.
    compiled = callable(family) and not isinstance(family, FunctionType | type | partial)
    problem = Problem(partial(family, data, **fixed), space, "systematic") if compiled else None
    model: Any = problem and problem.model(corners.mean(axis=0))
    if problem is None or not hasattr(model, "_swarm"):
        raise InputError(
            "iterated_filtering needs what compile_model returns, for a model with a likelihood: "
            "for any other, use maximum_likelihood"
        )
    if unread := sorted(model._unread & box.keys()):
        raise InputError(f"the model never reads p.{unread[0]}, so the data cannot estimate it")
    settings = {"box": corners, "n_starts": count, "n_iterations": passes, "n_particles": given}
    centre = space.point(corners.mean(axis=0))
    with (
        problem.checkpoint(checkpoint, "iterated_filtering", seed, centre, **settings) as saved,
        Evaluator(problem, saved, executor) as evaluate,
        Bar(None, "filters") as bar,
    ):
        evaluate.bar = bar
        return _search(evaluate, saved, corners, dict(fixed), count, passes, given)


def _explore(
    evaluate: Evaluator,
    saved: Checkpoint,
    corners: Floats,
    count: int,
    sizes: Floats,
    size: int,
    redraws: bool,
) -> tuple[Floats, Floats, Estimate]:
    """Draw starts and take the first passes. Return them with their traces and their heights."""
    starts = np.empty((count, corners.shape[1]))
    traces = np.empty((count, len(sizes), corners.shape[1] + 1))
    heights, todo = dict[int, Estimate](), list(range(count))
    # A swarm that keeps dying out learns only from the first observations, and may never recover.
    for _ in range(3 if redraws else 1):
        starts[todo] = _spread_out(corners, len(todo), quick_rng(evaluate.seed()))
        traces[todo] = run_passes(evaluate, saved, starts[todo], sizes, sizes[0] / _FIRST / 2, size)
        heights |= zip(todo, pooled(evaluate, traces[todo, -1, :-1], size, 1), strict=True)
        dying = (traces[:, -3:, -1] == -math.inf).any(axis=1)
        if not (todo := [k for k in todo if dying[k] and heights[k].value == -math.inf]):
            break
    return starts, traces, stack(list(heights.values()))


def _search(
    evaluate: Evaluator,
    saved: Checkpoint,
    corners: Floats,
    fixed: dict[str, object],
    count: int,
    passes: int | None,
    given: int | None,
) -> IteratedFit:
    space, size = evaluate.problem.space, given or _PARTICLES
    usual = np.where(space.bounded | (corners[0] == 0), 2.0, np.abs(corners[0]))
    spans = np.where(corners[1] > corners[0], corners[1] - corners[0], usual)
    length = _ROUND if passes is None else 0 if passes < _FEWEST_PASSES else round(0.3 * passes)

    n_exploring = _EXPLORING if passes is None else passes - 2 * length
    sizes = np.geomspace(_FIRST * spans, _EXPLORED * spans, n_exploring)
    starts, trace, heights = _explore(evaluate, saved, corners, count, sizes, size, bool(length))
    traces, ends = [trace], trace[:, -1, :-1]
    if length and np.max(heights.value) == -math.inf and not given:
        size = evaluate.first_finite(ends, size, "at the end of a search")[1]
        heights = stack(pooled(evaluate, ends, size, 1))
    if np.max(heights.value) == -math.inf:
        raise InputError(
            "every filter at the end of a search died out: give a box that can explain the data, "
            "or more particles or iterations"
        )

    caveat: str | None = _TOO_SHORT
    for k in range(0 if not length else 2 if passes else _MOST_ROUNDS):
        best = ends[np.argmax(heights.value)]
        size = given or max(evaluate.choose_size(best[None], size, _VARIANCE), _PARTICLES)
        peak = _peak_widths(evaluate, best, spans / 2, size)
        first = np.maximum(_REHEATED * peak, 0 if k else sizes[-1])
        traces.append(
            run_passes(evaluate, saved, ends, cooling(first, _LAST * peak, length), spans / 2, size)
        )
        ends = np.array([estimate_from(trace) for trace in traces[-1]])
        before, heights = heights, stack(pooled(evaluate, ends, size, _RUNS))
        caveat = _doubts(space, ends, before, heights, np.maximum(4 * peak, spans / 10))
        alive = np.isfinite(before.value) & np.isfinite(heights.value)
        groups = _near_the_top(heights), alive & ~_near_the_top(heights)
        if k and not any(each.any() and _clear_gain(before, heights, each) for each in groups):
            break

    order = np.argsort(-np.asarray(heights.value), kind="stable")
    found, whole = [heights[k] for k in order], list(np.concatenate(traces, axis=1)[order])
    n_passes, starts, ends = len(whole[0]), starts[order], ends[order]
    if length:
        if not passes:  # Noise moves a swarm, and also chose among the searches.
            sizes = cooling(_REHEATED * peak, _LAST * peak, length)
            larger = given or min(_POLISHING * size, MOST_PARTICLES)
            (trace,) = run_passes(evaluate, saved, ends[:1], sizes, spans / 2, larger)
            whole[0], ends[0] = np.vstack([whole[0], trace]), estimate_from(trace)
        (found[0],) = pooled(evaluate, ends[:1], size, _FINAL_RUNS)
    if "not_converged" in getattr(caveat, "kinds", ()):
        found[0] = replace(found[0], caveat=caveat)
    searches = tuple(
        Search(
            space.point(u) | fixed, height, space.named(np.vstack([start, own[:, :-1]])), own[:, -1]
        )
        for start, u, height, own in zip(starts, ends, found, whole, strict=True)
    )
    return IteratedFit(
        searches, caveat, size, n_passes, _problem=evaluate.problem, _u=ends[0], _spreads=spans / 2
    )
