"""SMC²: particles of parameters, each with a particle filter of its own."""

import math
from collections.abc import Callable, Mapping
from concurrent.futures import Executor
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from fklib._core import slips
from fklib._core.inputs import as_count
from fklib._core.memory import require_memory
from fklib._core.progress import Bar
from fklib._core.trust import trusted
from fklib._core.types import Array, Floats, Mask, Resampling, Rng, Seed
from fklib.errors import InputError
from fklib.estimate import Caveat
from fklib.filtering import Bootstrap, Runs, Step, advance, check_options
from fklib.inference._likelihood import Evaluator, Problem, Refusal
from fklib.inference._pmmh import TARGET_VARIANCE
from fklib.inference._posterior import ParticlePosterior
from fklib.inference._prior import Prior
from fklib.inference._search import starting_points
from fklib.kernels.generator import quick_rng
from fklib.model import FeynmanKac
from fklib.moves import Effort, Proposals, Renewal, accepts
from fklib.samplers import next_temperature
from fklib.storage import File

_TARGET_ESS = 0.6
_EFFORT = Effort(unmoved=0.25, memory=0.5, most=15, thrifty=True)
_MOST_MEMORY = 0.75
_SLOW = Caveat(
    "at some stage the draws did not forget their start: raise n_particles and n_draws",
    "slow_mixing",
)


class Filtered(NamedTuple):
    """Parameters, with their filter's log evidence at the last two stops and its last step."""

    u: Floats
    before: float
    now: float
    step: Step | None


def _fresh(points: Floats) -> Array:
    return np.fromiter((Filtered(u, 0.0, 0.0, None) for u in points), object)


def _filter(
    problem: Problem, old: Filtered, stops: list[int], total: int, size: int, seed: int
) -> Filtered | Refusal:
    def go_on(u: Floats) -> Filtered:
        model, rng, (_, before, now, step) = problem.model(u), quick_rng(seed), old
        for stop in filter(None, stops):
            own = -(-stop * model.n_steps // total)  # The length may depend on the parameters.
            step = last = advance(model, problem.options(size), rng, own, step)
            before, now = now, float(step.log_evidence[0])
        if stop == total:  # No filter goes on from the end, so none is kept or sent back.
            return Filtered(u, before, now, None)
        states = replace(last.particles, states=last.particles.states.copy())  # It may be reused.
        return Filtered(u, before, now, last._replace(particles=states))

    with slips.excused():
        return problem.attempt(old.u, go_on)


@trusted
class _Stages:
    """A Feynman-Kac model that doubles the data, and tempers each new stretch of them in."""

    def __init__(self, evaluate: Evaluator, prior: Prior, n_observations: int, size: int) -> None:
        self._evaluate, self._prior, self._total, self.size = evaluate, prior, n_observations, size
        self.stops, self.beta, self.finished = [0, 0], 1.0, False
        self.rates: list[float] = []
        self.n_refused, self.slow = 0, False

    def __getstate__(self) -> dict[str, object]:
        return vars(self) | {"_evaluate": None, "_prior": None}  # A resumed run has its own.

    def _run(self, rng: Rng, starts: list[Filtered] | Array, stops: list[int]) -> Array:
        seeds = rng.integers(2**63, size=len(starts)).tolist()
        pairs = zip(starts, seeds, strict=True)
        found = self._evaluate.map(
            [(_filter, x, stops, self._total, self.size, k) for x, k in pairs]
        )
        self.n_refused += sum(isinstance(each, Refusal) for each in found)
        kept = (
            old._replace(now=-math.inf) if isinstance(new, Refusal) else new
            for old, new in zip(starts, found, strict=True)
        )
        return np.fromiter(kept, object, len(starts))

    def _extend(self, rng: Rng, x: Array) -> Array:
        if self.beta < 1 or self.stops[-1] == self._total:
            return x
        stop = self._total >> max((self._total // (self.stops[-1] + 1)).bit_length() - 1, 0)
        self.stops, self.beta = [self.stops[-1], stop], 0.0
        return self._run(rng, [each._replace(before=each.now) for each in x], [stop])

    def _log_target(self, x: Array, u: Floats) -> Floats:
        before, now = np.array([(each.before, each.now) for each in x]).T
        return np.where(
            now > -math.inf,
            self._prior.log_density(u) + (1 - self.beta) * np.nan_to_num(before) + self.beta * now,
            -math.inf,
        )

    def sample_initial(self, rng: Rng, size: int) -> Array:
        return self._extend(rng, _fresh(self._prior.sample(rng, size)))

    def sample_transition(self, rng: Rng, t: int, x: Array) -> Array:
        """Renew the particles by PMMH, with the moves of the tempering sampler."""
        x, u = x.copy(), np.array([each.u for each in x])
        present = self._log_target(x, u)

        def judge(v: Floats, log_ratio: Floats) -> tuple[Mask, Floats]:
            allowed = np.flatnonzero(self._prior.log_density(v) + log_ratio > -math.inf)
            y, proposed = x.copy(), np.full(len(x), -math.inf)
            if allowed.size:
                y[allowed] = self._run(rng, _fresh(v[allowed]), self.stops)
                proposed[allowed] = self._log_target(y[allowed], v[allowed])
            accept = accepts(rng, proposed + log_ratio, present)
            x[accept], present[accept] = y[accept], proposed[accept]
            return accept, present

        proposals = Proposals.of(u, present, self._prior.levels())
        proposals = proposals or Proposals.blurred(rng, u, present, 1e-6 * self._prior.spreads())
        renewal = Renewal(proposals, u, present, judge)
        renewal.until_forgotten(rng, _EFFORT, {})
        self.rates.append(float(np.mean(renewal.rates)))
        self.slow |= bool(renewal.unmoved.mean() > 0.5 or renewal.mixing().vital > _MOST_MEMORY)
        return self._extend(rng, x)

    def log_potential(self, t: int, x_prev: Array | None, x: Array) -> Floats:
        if self.beta == 1:
            self.finished = True
            return np.zeros(len(x))
        gains = np.array(
            [each.now - each.before if each.now > -math.inf else -math.inf for each in x]
        )
        old, self.beta = self.beta, next_temperature(self.beta, gains, _TARGET_ESS)
        return (self.beta - old) * gains


def smc_squared(
    build: Callable[..., FeynmanKac],
    prior: Mapping[str, object],
    *,
    n_draws: int = 1000,
    n_particles: int | None = None,
    resampling: Resampling = "systematic",
    executor: Executor | None = None,
    checkpoint: File = None,
    seed: Seed = None,
) -> ParticlePosterior:
    """Sample the posterior of a model's parameters, and estimate the model's evidence.

    Chopin, Jacob and Papaspiliopoulos, "SMC²: an efficient algorithm for sequential analysis of
    state space models". Each draw of the prior carries a particle filter. The data come in
    stretches that double, whose likelihood is tempered in, and after each resampling the draws move
    by `pmmh` steps, with the proposals of `tempering_sampler`, until they forget their start. It
    costs about 15 whole filters for each draw. The stages adapt to the draws, which gives the
    evidence a bias of order 1 / `n_draws`, far below its error bar.

    Parameters
    ----------
    build, prior
        As for `pmmh`.
    n_draws : int, optional
        The number of parameter particles. It is half that of `pmmh`, as each holds a filter.
    n_particles, resampling, executor, seed : optional
        As for `pmmh`.
    checkpoint : str or path, optional
        As for `pmmh`, but saved after each stage.

    Returns
    -------
    ParticlePosterior
        The draws, their means, and ``log_evidence``, the log of p(data) with the parameters
        integrated out.

    Examples
    --------
    >>> from scipy import stats
    >>> y = fk.datasets.pound_returns().values[-100:]
    >>> build = lambda beta: fk.models.StochasticVolatility(y, rho=0.95, sigma=0.25, beta=beta)
    >>> print(fk.smc_squared(build, {"beta": stats.lognorm(1)}, n_draws=300, seed=1).log_evidence)
    -17... ± 0...
    """
    space, count = Prior(prior), as_count(n_draws, "n_draws", at_least=2)
    problem = Problem(build, space, resampling)
    given = None if n_particles is None else as_count(n_particles, "n_particles")

    def begin() -> Runs:
        points, size = starting_points(evaluate, space, None, 1, quick_rng(evaluate.seed()))
        size = given or evaluate.choose_size(points, size, TARGET_VARIANCE / 2)
        require_memory(300 * size * count, f"{count:,} filters of {size:,} particles", "use fewer")
        stages: Any = _Stages(evaluate, space, problem.model(points[0]).n_steps, size)
        options = check_options(stages, n_particles=count, resampling="systematic")
        return Runs(Bootstrap(stages, options), quick_rng(evaluate.seed()), 0)

    with (
        problem.checkpoint(
            checkpoint, "smc_squared", seed, None, n_draws=count, n_particles=given
        ) as saved,
        Evaluator(problem, saved, executor) as evaluate,
        Bar(None, "stages") as bar,
    ):
        runs = saved.state or begin()
        stages = runs.algorithm.model
        stages._evaluate, stages._prior = evaluate, space
        while not (stages.finished or runs.extinct):
            runs.advance()
            saved.offer(runs, last=stages.finished)
            bar.note = f"{stages.stops[-1]:,} observations"
            bar.update(1)
    if runs.extinct:
        raise InputError(
            f"no draw explains the first {stages.stops[-1]:,} observations: raise n_draws and "
            "n_particles"
        )
    runs.algorithm.doubt = _SLOW if stages.slow else None
    run = runs.result()
    draws = space.named(np.array([each.u for each in run.particles]))
    samples = {name: x[None] for name, x in draws.items()}
    found = run.log_evidence, np.array(stages.rates), stages.size, stages.n_refused
    return ParticlePosterior(samples, *found, _last=replace(run, particles=np.arange(count)))
