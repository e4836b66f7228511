"""The likelihood of a vector of parameters, as a particle filter estimates it."""

import math
from collections.abc import Callable, Mapping
from concurrent.futures import Executor
from functools import partial
from typing import Any, TypeVar

import numpy as np

from fklib._core import slips
from fklib._core.inputs import as_n_steps, as_seed_sequence, require_callable, require_methods
from fklib._core.pickling import portable
from fklib._core.progress import Bar
from fklib._core.types import Floats, Resampling, Rng, Seed
from fklib.errors import Impossible, InputError, ModelError
from fklib.filtering import Options, Twisted, advance, learn_twists, run_filter
from fklib.filtering.twisted import Twists
from fklib.inference._prior import Prior
from fklib.inference._space import Space
from fklib.kernels.generator import ProbeGenerator, quick_rng
from fklib.model import FeynmanKac
from fklib.parallel import Workers, child_seed
from fklib.resampling import as_scheme
from fklib.storage import Checkpoint, File

FEWEST_PARTICLES, MOST_PARTICLES = 100, 100_000
_TRIAL_RUNS = 12
_DEFENCE = 0.1  # It guards against the rare huge estimate that would hold a chain.
_QUIET = 0.05  # A variance that needs no better twist, by the ESS, which understates it fivefold.
T = TypeVar("T")


class Refusal(float):
    """A log likelihood of -inf, with the reason why the parameters are impossible."""

    reason = ""


class Problem:
    """A function from parameters to a model, and how to filter that."""

    def __init__(
        self, build: Callable[..., FeynmanKac], space: Space, resampling: Resampling
    ) -> None:
        require_callable(build, "build")
        self.build, self.space, self.scheme = build, space, as_scheme(resampling)

    def __getstate__(self) -> dict[str, object]:
        return portable(vars(self))

    def attempt(self, u: Floats, compute: Callable[..., T], *args: object) -> T | Refusal:
        """Return ``compute(u, *args)``, or a `Refusal` if the parameters are impossible."""
        try:
            with np.errstate(all="ignore"):
                return compute(u, *args)
        except Impossible as error:
            refusal = Refusal(-math.inf)
            refusal.reason = str(error) or "Impossible"
            return refusal
        except Exception as error:
            named = ", ".join(f"{name}={value}" for name, value in self.space.point(u).items())
            error.add_note(
                f"The parameters were {named}. To rule them out, raise fklib.Impossible."
            )
            raise

    def model(self, u: Floats) -> FeynmanKac:
        """Build the model of one vector."""
        model = self.build(**self.space.point(u))
        if not hasattr(model, "log_potential"):
            require_methods(model, "the result of build", "sample_initial", "log_potential")
        as_n_steps(model)
        return model

    def options(self, n_particles: int) -> Options:
        """Return the options of a filter."""
        return Options(n_particles, self.scheme, None, False, (), False, None)

    def steered(self, u: Floats, n_particles: int, rng: Rng, twists: Twists | None) -> FeynmanKac:
        """Build the model of one vector, and twist it if there are twists to start from.

        Those of other parameters can be far worse than none, and a chain would stick. So a pilot
        run tries them, and they are refitted if it is noisy. The run that counts is a fresh one.
        """
        model = self.model(u)
        if not twists:
            return model
        enough = _QUIET * n_particles
        twists = learn_twists(model, self.options(n_particles), 2, rng, twists, enough)[0]
        return Twisted(model, twists, defence=_DEFENCE)

    def log_likelihood(
        self, u: Floats, n_particles: int, rng: Rng, twists: Twists | None = None
    ) -> float:
        """Return the logarithm of an unbiased estimate."""
        with slips.excused():
            model = self.steered(u, n_particles, rng, twists)
            return advance(model, self.options(n_particles), rng, model.n_steps).log_evidence.item()

    def with_error(
        self, u: Floats, n_particles: int, seed: Seed, twists: Twists | None
    ) -> tuple[float, float]:
        """Return the same, and the variance that the run's own error bar gives."""
        model = self.steered(u, n_particles, rng := quick_rng(seed), twists)
        estimate = run_filter(model, self.options(n_particles), rng).result().log_evidence
        return float(estimate.value), float(estimate.std_error) ** 2

    def probe(self, start: Floats | None) -> object:
        """Return a few values of the prior and the likelihood, for a checkpoint to know them by."""

        def look(u: Floats) -> Floats:
            rng = ProbeGenerator(np.random.PCG64(0))
            run = run_filter(self.model(u), self.options(16), rng).result()
            return run.log_evidence_by_time

        points, densities = [] if start is None else [start], None
        if isinstance(self.space, Prior):
            draws = self.space.sample(np.random.default_rng(0), 41)
            points = [np.median(draws, axis=0), *draws[:2], *points]
            densities = self.space.log_density(draws)
        looks = [self.attempt(u, look) for u in points]
        return (
            densities,
            self.space.labels,
            np.array(points),
            [None if isinstance(x, Refusal) else x for x in looks],
        )

    def checkpoint(
        self,
        path: File,
        algorithm: str,
        seed: Seed,
        start: Mapping[str, object] | None,
        **settings: Any,
    ) -> Checkpoint:
        """Open the file of a run on this problem, given every setting that shapes its result."""
        u = None if start is None else self.space.locate(start)
        settings |= {"problem": self, "start": u, "resampling": self.scheme.name}
        return Checkpoint(path, algorithm, seed, partial(self.probe, u), **settings)


def _call(problem: Problem, item: tuple[Any, ...]) -> Any:
    return item[0](problem, *item[1:])


def _attempt(problem: Problem, u: Floats, *args: object) -> tuple[float, float] | Refusal:
    return problem.attempt(u, problem.with_error, *args)


class Evaluator(Workers):
    """Runs filters at many points, on the cores, and counts the points that the model refuses.

    `map` takes any jobs ``(function, *args)``, and calls ``function(problem, *args)``.
    """

    def __init__(self, problem: Problem, saved: Checkpoint, executor: Executor | None) -> None:
        super().__init__(partial(_call, problem), executor)
        self.problem, self.root = problem, as_seed_sequence(saved.seed)
        self._saved = saved
        self.count, self.n_refused, self.reason = 0, 0, ""
        self.bar = Bar()

    def _kind(self, item: tuple[object, ...]) -> object:
        return item[0]  # The function.

    def seed(self) -> np.random.SeedSequence:
        """Return a seed that has not been used."""
        self.count += 1
        return child_seed(self.root, self.count)

    def __call__(self, points: Floats, n_particles: int, twists: Twists | None = None) -> Floats:
        """Return a row of log likelihoods, and a row of their variances."""
        jobs = [(_attempt, u, n_particles, self.seed(), twists) for u in points]
        traces = np.abs(points).sum(axis=1)
        found = self.replay(self._saved, traces, jobs, lambda *_: self.bar.update())
        for each in found:
            if isinstance(each, Refusal):
                self.n_refused, self.reason = self.n_refused + 1, each.reason
        return np.array(
            [(each, math.nan) if isinstance(each, Refusal) else each for each in found]
        ).T

    def first_finite(self, points: Floats, n_particles: int, where: str) -> tuple[Floats, int]:
        """Return the log likelihoods, with more particles if none is finite, and how many."""
        while True:
            before, values = self.n_refused, self(points, n_particles)[0]
            if np.isfinite(values).any():
                return values, n_particles
            if self.n_refused - before == len(points):
                raise ModelError(f"the model refused the parameters {where}. {self.reason}")
            if 8 * n_particles > MOST_PARTICLES:
                raise InputError(
                    f"every filter {where} died out, even of {n_particles:,} particles: give a "
                    "start that can explain the data"
                )
            n_particles *= 8

    def choose_size(
        self, points: Floats, n_particles: int, variance: float, twists: Twists | None = None
    ) -> int:
        """Find the N at which the log likelihood has about this variance, typically, at the points.

        The error bars give it. Their spread over runs is a check, since a bar can be too small.
        """
        repeats = max(_TRIAL_RUNS // len(points), 3)
        for _ in range(6):
            values, bars = self(points.repeat(repeats, axis=0), n_particles, twists).reshape(
                2, len(points), -1
            )
            alive = np.isfinite(values)
            with np.errstate(invalid="ignore"):
                spreads = np.where(
                    alive.all(axis=1), values.var(axis=1, ddof=1), 2.0 * (~alive).sum(axis=1)
                )
            by_bars = np.nanmean(bars) if np.isfinite(bars).any() else math.inf
            found = max(min(by_bars, 4 * spreads.mean()), np.median(spreads) / 2)
            ratio = min(found / variance, 16)
            wanted = int(
                min(max(float(f"{n_particles * ratio:.2g}"), FEWEST_PARTICLES), MOST_PARTICLES)
            )
            settled, n_particles = 0.4 < wanted / n_particles < 2, wanted
            if settled:
                break
        return n_particles
