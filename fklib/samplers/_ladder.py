"""A climb from prior to posterior that chooses its settings, and a second that repeats them."""

import copy
import math
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from fklib._core.memory import require_memory
from fklib._core.particles import Particles
from fklib._core.states import coordinates
from fklib._core.trust import trusted
from fklib._core.types import Array, Floats, Mask, Rng
from fklib.errors import InputError
from fklib.filtering import Bootstrap, Selection, Step
from fklib.moves import Effort, Hierarchy, Mixing, Proposals, Renewal, dimension, shape_of, tuned
from fklib.samplers._tempering import NO_STEP, Cloud, Metropolis, as_step_sizes

_ACCEPTANCE = 0.3  # Between the best rates of a random walk in one dimension and in many.
_SMALLEST_RISE = 1e-300
_HINT = 0.35
_EFFORT = Effort(unmoved=0.14, memory=0.25, most=40)  # Beside a walk's 5 + 5 d.
# The last particles are the sample itself, so duplicates among them cost most.
_LAST_EFFORT = Effort(unmoved=0.04, memory=0.1, most=80, least=40)


def next_temperature(beta: float, log_likelihood: Floats, target_ess: float) -> float:
    """Find how far the temperature can rise before the ESS falls to its target."""
    from scipy.optimize import brentq

    alive = log_likelihood[log_likelihood > -np.inf]  # The others die however small the rise.
    gaps = alive - alive.max(initial=-np.inf)

    def excess(log_rise: float) -> float:
        weights = np.exp(math.exp(log_rise) * gaps)
        return float(weights.sum() ** 2 / (weights @ weights) / len(gaps) - target_ess)

    high = math.log(1 - beta)
    if len(alive) == 0 or excess(high) >= 0:
        return 1.0
    low = math.log(max((1 - target_ess) / 4 / -gaps.min(), _SMALLEST_RISE))
    rise = math.exp(brentq(excess, low, high, xtol=1e-4) if excess(low) > 0 else low)
    return min(max(beta + rise, math.nextafter(beta, 1)), 1.0)


def _rows(x: Array) -> Floats:
    return coordinates(x).astype(np.float64)


class Rung(NamedTuple):
    """The moves at one temperature: those of fitted proposals, or else steps of a plain walk."""

    proposals: Proposals | None
    moves: list[tuple[str, float]]
    step: Floats
    n_walks: int

    @property
    def n_jumps(self) -> int:
        """The number of independent proposals."""
        return sum(kind == "jump" for kind, _ in self.moves)

    @property
    def n_local(self) -> int:
        """The number of other moves."""
        return self.n_walks + len(self.moves) - self.n_jumps


@trusted
class Ladder:
    """A model for one run, which carries each particle's prior and likelihood along."""

    cloud: Cloud
    tunes = False
    largest = 0  # The size of the run that this one is a pilot for.

    def __init__(self, moves: Metropolis, temperatures: list[float], rungs: list[Rung]) -> None:
        self.moves, self.temperatures, self.rungs = moves, temperatures, rungs
        self.n_steps = len(temperatures)
        self.mixing: list[Mixing] = []

    def sample_initial(self, rng: Rng, size: int) -> Array:
        """Draw from the prior."""
        x, n = self.moves.sample_initial(rng, size), max(size, self.largest)
        require_memory(n * (350 + 14 * x[:1].nbytes), f"n_particles={n:,}", "use fewer")
        self.cloud = self.moves._evaluate(0, x)
        return self.cloud.x

    def renewal(self, rng: Rng, t: int, proposals: Proposals) -> Renewal:
        """Set the cloud up to be moved by fitted proposals."""
        x, beta = self.cloud.x, self.temperatures[t]

        def judge(flat: Floats, log_ratio: Floats) -> tuple[Mask, Floats]:
            y = (flat.view(x.dtype) if x.dtype.names else flat).reshape(x.shape)
            self.cloud, accepted = self.moves._consider(rng, t, beta, self.cloud, y, log_ratio)
            return accepted, self.cloud.log_likelihood

        return Renewal(proposals, _rows(x), self.cloud.log_likelihood, judge)

    def walk(self, rng: Rng, t: int, step: Floats) -> float:
        """Propose to each particle a step. Return the part that accepts."""
        self.cloud, accepted = self.moves._move(rng, t, self.temperatures[t], self.cloud, step)
        return np.count_nonzero(accepted) / len(accepted)

    def note_walk(self, t: int, before: Floats) -> None:
        """Note the memory of the log target, which states of any type have."""
        after = self.cloud.log_target(self.temperatures[t])
        known = len(before) > 2 and np.isfinite(before).all() and np.ptp(before) * np.ptp(after) > 0
        memory = float(np.corrcoef(before, after)[0, 1]) if known else math.nan
        self.mixing.append(Mixing(memory, memory))

    def sample_transition(self, rng: Rng, t: int, x: Array) -> Array:
        """Make the moves of time t."""
        proposals, moves, step, n_walks = self.rungs[t - 1]
        if proposals is None:
            before = self.cloud.log_target(self.temperatures[t])
            for _ in range(n_walks):
                self.walk(rng, t, step)
            self.note_walk(t, before)
        else:
            renewal = self.renewal(rng, t, proposals)
            for kind, size in moves:
                renewal.move(rng, kind, size)
            self.mixing.append(renewal.mixing())
        return self.cloud.x

    def log_potential(self, t: int, x_prev: Array | None, x: Array) -> Floats:
        """Return the log likelihood, times the rise to the next temperature."""
        if self.temperatures[t] == 1:
            return np.zeros(len(x))
        return (self.temperatures[t + 1] - self.temperatures[t]) * self.cloud.log_likelihood


class Carrying(Bootstrap):
    """The bootstrap filter on a `Ladder`, whose cloud it resamples with the particles."""

    model: Ladder

    def propagate(self, rng: Rng, t: int, parents: Particles, chosen: Selection) -> Step:
        """Move and weigh."""
        if t:
            known = (column[parents.ancestors] for column in self.model.cloud[1:])
            self.model.cloud = Cloud(parents.states.copy(), *known)  # The moves change it.
        return super().propagate(rng, t, parents, chosen)


@trusted
class Tuner(Ladder):
    """A ladder that fills in each setting left open from the particles that it meets."""

    _weighed: Cloud  # Before the last resampling.

    def __init__(
        self,
        moves: Metropolis,
        ladder: Floats | None,
        steps: ArrayLike | None,
        n_moves: int | None,
        target_ess: float,
    ) -> None:
        super().__init__(moves, [0.0], [])
        self._ladder, self._target_ess, self._given_steps = ladder, target_ess, None
        if steps is not None:
            if ladder is None and np.ndim(steps):
                raise InputError("step_sizes must be one number, unless temperatures are given")
            self._given_steps = as_step_sizes(steps, 1 if ladder is None else len(ladder) - 1)
        self.tunes_steps = steps is None and moves.propose is None
        self.tunes = self.tunes_steps or ladder is None
        self.jumps = self.tunes_steps and n_moves is None
        self.n_steps, self.n_moves, self.acceptance_rates = 0, n_moves, list[float]()
        self._scale, self._shape, self._sizes = 1.0, np.empty(0), dict[str, float]()

    def sample_initial(self, rng: Rng, size: int) -> Array:
        """Draw from the prior."""
        x = super().sample_initial(rng, size)
        if self.n_moves is None:  # A well-tuned random walk forgets its start in about 3 d moves.
            self.n_moves = 5 + 5 * coordinates(x).shape[1]
        if self.tunes_steps:
            self._scale, self._shape = 2.38 / math.sqrt(dimension(x)), shape_of(x, None)
        return x

    def _fit(self, t: int) -> Proposals | None:
        """Fit an even selection from the weighted particles, which has fewer copies than theirs."""
        (x, _, scores), rise = self._weighed, self.temperatures[t] - self.temperatures[t - 1]
        totals = np.exp(rise * (scores - scores.max())).cumsum()
        chosen = totals.searchsorted((np.arange(len(x)) + 0.5) / len(x) * totals[-1])
        prior = self.moves.log_prior
        levels = prior.levels if isinstance(prior, Hierarchy) else ()
        return Proposals.of(_rows(x[chosen]), scores[chosen], levels, hasty=self.largest > 0)

    def sample_transition(self, rng: Rng, t: int, x: Array) -> Array:
        """Move by fitted proposals until the particles forget their start, or else walk."""
        step, n_moves = NO_STEP, self.n_moves or 0
        if self._given_steps is not None:
            step = self._given_steps[0 if self._ladder is None else t - 1]
        elif self.tunes_steps:
            self._shape = shape_of(x, self._shape)
            step = self._scale * self._shape
        if self.jumps and (proposals := self._fit(t)):
            effort = _LAST_EFFORT if self.temperatures[t] == 1 else _EFFORT
            renewal = self.renewal(rng, t, proposals)
            renewal.until_forgotten(rng, effort._replace(most=effort.most + n_moves), self._sizes)
            self.mixing.append(renewal.mixing())
            rung, rates = Rung(renewal.proposals, renewal.moves, step, 0), renewal.rates
        else:
            before, rates = self.cloud.log_target(self.temperatures[t]), []
            for _ in range(n_moves):
                step = self._scale * self._shape if self.tunes_steps else step
                rates.append(self.walk(rng, t, step))
                self._scale = float(tuned(self._scale, 2 * (rates[-1] - _ACCEPTANCE)))
            self.note_walk(t, before)
            rung = Rung(None, [], step, n_moves)
        self.rungs.append(rung)
        self.acceptance_rates.append(float(np.mean(rates)))
        return self.cloud.x

    def pilot_for(self, n_particles: int) -> "Tuner":
        """Return a copy of a tuner that has yet to run, to be run with fewer particles."""
        trial = copy.copy(self)
        trial.largest, trial.temperatures, trial.rungs = n_particles, [0.0], []
        trial.acceptance_rates, trial.mixing, trial._sizes = [], [], {}
        return trial

    def is_hard(self) -> bool:
        """Tell whether jumps were not enough, or the last rungs hint at a funnel.

        A small pilot falls behind in one, and then sees less of it than there is.
        """
        if any(rung.n_local for rung in self.rungs):
            return True
        funnels = [rung.proposals.chart.funnel for rung in self.rungs[-4:] if rung.proposals]
        ended = len(self.rungs) + 1 == len(self.temperatures) and self.temperatures[-1] == 1
        return bool(ended and funnels and np.mean(funnels) > _HINT)

    def log_potential(self, t: int, x_prev: Array | None, x: Array) -> Floats:
        """Choose the next temperature, and weigh."""
        self._weighed, scores = self.cloud, self.cloud.log_likelihood
        if (beta := self.temperatures[t]) < 1 and self._ladder is None:
            self.temperatures.append(next_temperature(beta, scores, self._target_ess))
        elif beta < 1 and self._ladder is not None:
            self.temperatures.append(float(self._ladder[t + 1]))
        return super().log_potential(t, x_prev, x)
