"""The loop of a branching population: move, kill, and correct by the window."""

import itertools
from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np

from fklib._core import calls
from fklib._core.memory import require_particles
from fklib._core.particles import Particles
from fklib._core.states import Unshared, parted
from fklib._core.tails import JUDGED_GAINS, gains_matter, shape_of_gains
from fklib._core.types import Floats, Indices, Rng, StateFunction
from fklib.errors import LimitError
from fklib.kernels.arrays import take
from fklib.kernels.jit import operand
from fklib.kernels.random import uniform
from fklib.kernels.selection import expand_counts
from fklib.kernels.windows import LARGE_SPLIT, split_or_roulette
from fklib.model import MarkovChain
from fklib.rare.windows._window import Window


class Passage(NamedTuple):
    """What happened at one time."""

    time: int
    arrived: Particles
    alive: Particles
    lost: Indices  # Of those that arrived.
    children: Particles  # After the correction.


@dataclass
class Steps:
    """The steps of one run, and a count of what they have done."""

    chain: MarkovChain
    window: Window
    killed: StateFunction | None
    factor: StateFunction | float | None
    max_split: int
    max_particles: int
    rng: Rng
    n_transitions: int = 0
    n_capped: int = 0
    nominal_size: float = 0.0  # The sum of w / h, kept up only for population control.
    track_nominal_size: bool = False
    large_splits: list[tuple[int | Indices, Indices]] = field(default_factory=list)  # Times, sizes.
    in_place: bool = False  # No earlier generation is kept, so a move may change the objects.

    def evolve(
        self,
        particles: Particles,
        horizon: int,
        *,
        control: Callable[[], float] = lambda: 1.0,
        on_arrival: Callable[[int, Particles, Particles, Indices], None] | None = None,
        births: Mapping[int, Particles] | None = None,
        first: int = 0,
    ) -> Iterator[Passage]:
        """Run Algorithm 4 from particles that have just arrived, until the horizon or extinction.

        ``control()`` multiplies all weights at each move. ``on_arrival`` sees the particles before
        the correction, and ``births[t]`` join them after it.
        """
        births = births or {}
        for t in itertools.count(first):
            alive, lost = self.kill(t, particles)
            if on_arrival:
                on_arrival(t, particles, alive, lost)
            children = self.correct(t, alive)  # Split above the window, roulette below it.
            if t in births:
                children = Particles.join([children, births[t]]) if children else births[t]
            yield Passage(t, particles, alive, lost, children)
            if t == horizon or (not children and t >= max(births, default=0)):
                return
            particles = self.move(t + 1, children, control()) if children else children

    def reweighted(self, t: int, particles: Particles, common_factor: float = 1.0) -> Floats:
        """Return the weights G(X_{t-1}) w that particles take into the move to time t."""
        if self.factor is None and common_factor == 1:
            return particles.window_weights
        factor: Floats | float = 1.0
        if callable(self.factor):
            factor = calls.scores(self.factor, "factor", t - 1, particles.states)
            if not 0 <= factor.min() <= factor.max() < np.inf:
                raise calls.fault("factor", t - 1, "returned a negative or infinite value")
        elif self.factor is not None:
            factor = self.factor
        with np.errstate(over="ignore"):
            w = particles.window_weights * (factor * common_factor)
        if (heaviest := w.max()) == np.inf or (heaviest == 0 and np.any(factor)):
            fate = "overflowed" if heaviest else "underflowed"
            raise LimitError(f"the weights {fate} at step {t}: rescale factor by a constant")
        return w

    def move(self, t: int, particles: Particles, common_factor: float = 1.0) -> Particles:
        """Move every particle to time t, by the chain's own dynamics."""
        self.n_transitions += len(particles)
        w = self.reweighted(t, particles, common_factor)
        x = particles.states
        if self.in_place and t > 1 and x.dtype.hasobject:  # The first are still the user's.
            x = parted(x, self.rng).view(Unshared)
        x = calls.sample_transition(self.chain, self.rng, t, x)
        return Particles(x, particles.families, np.arange(len(x)), w)

    def kill(self, t: int, particles: Particles) -> tuple[Particles, Indices]:
        """Return the survivors, and the indices of the others."""
        dead = calls.flags(self.killed, "killed", t, particles.states)
        lost = dead.nonzero()[0]
        return particles.take((~dead).nonzero()[0], take) if len(lost) else particles, lost

    def correct(self, t: int, particles: Particles) -> Particles:
        """Split the particles above their windows, and play roulette with those below."""
        if not len(particles):
            return particles
        lower, h, upper = self.window.bounds(t, particles.states)
        arrays = map(
            operand, (particles.window_weights, lower, h, upper, uniform(self.rng, len(particles)))
        )
        n_children, w, n_capped, most = split_or_roulette(*arrays, float(self.max_split))
        self.n_capped += n_capped
        if most > LARGE_SPLIT:
            large = n_children[n_children > LARGE_SPLIT]
            self.large_splits.append((t, np.sort(large)[-JUDGED_GAINS - 1 :]))
        self.allow(t, int(n_children.sum()), particles)
        if self.track_nominal_size:
            self.nominal_size = float((n_children * w / h).sum())
        corrected = Particles(particles.states, particles.families, particles.ancestors, w)
        return corrected.take(expand_counts(n_children), take)

    def tail_shapes(self, n: int) -> dict[int, float]:
        """Return the Pareto shape of the run's largest splits, at the times of the very largest."""
        pairs = [np.broadcast_arrays(*pair) for pair in self.large_splits]
        times, sizes = np.concatenate(pairs, axis=1) if pairs else np.empty((2, 0))
        times, gains = times[times > 0], np.log(sizes[times > 0])  # The start is not a step.
        shape, largest = shape_of_gains(gains)
        return dict.fromkeys(times[largest].tolist(), shape) if gains_matter(gains, n) else {}

    def allow(self, t: int, size: int, particles: Particles) -> None:
        """Refuse to let these particles become too many."""
        if size > self.max_particles:
            capped = f" even with max_split={self.max_split:,}" if self.n_capped else ""
            raise LimitError(
                f"at step {t} the population would go from {len(particles):,} to {size:,}{capped}, "
                f"above max_particles={self.max_particles:,}: use a target that falls more "
                "gently, population_control='steady', fewer particles or a larger max_particles"
            )
        if size > len(particles):
            require_particles(size, particles.states[:1].nbytes)
