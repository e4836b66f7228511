"""What a run of Weight Windows writes down as it goes."""

import math
from dataclasses import replace
from typing import Any

import numpy as np

from fklib._core import calls
from fklib._core.calls import flags
from fklib._core.inputs import as_flag, require_callable
from fklib._core.memory import require_memory
from fklib._core.particles import Particles
from fklib._core.states import infinite
from fklib._core.tails import HEAVY_GAINS
from fklib._core.types import Floats, Indices, StateFunction
from fklib.collector import Collect, start_collectors
from fklib.errors import LimitError
from fklib.estimate import Caveat, joined
from fklib.kernels.arrays import take
from fklib.rare.windows._run import Lineages, WeightedParticles, WindowExits, WindowRun
from fklib.rare.windows._steps import Steps
from fklib.rare.windows._tallies import LineageSums, Tally

_LEAPS = Caveat(
    "the sizes of the splits have a heavy tail, so the score may come mostly from leaps that this "
    "run missed: shorten the steps, or use a target that falls more gently",
    "leaps",
)


class Record:
    """Tallies, exits, population sizes and, on request, every generation."""

    def __init__(
        self,
        steps: Steps,
        first: Particles,
        scale: Floats,
        tallies: dict[str, Tally | None],
        keep_exits: bool | StateFunction,
        keep_paths: bool,
        collect: Collect,
    ) -> None:
        if not isinstance(keep_exits, bool | np.bool_):
            require_callable(keep_exits, "keep_exits")
        keep_paths = as_flag(keep_paths, "keep_paths")
        self.sizes: list[int] = []
        self._may_overflow = calls.may_overflow(steps.chain, first.states)
        self.steps, self.controlled, self._shapes = steps, False, dict[int, float]()
        self.log_scale = 0.0  # Minus the logarithm of the population control applied so far.
        self._scale, self._example = scale, first.states[:1]
        self._sums = {
            name: LineageSums(tally, name, len(first))
            for name, tally in tallies.items()
            if tally is not None
        }
        self._keep_exits, self._keep_paths = keep_exits or keep_paths, keep_paths
        self._exits = [(0, 0.0, first.take(np.arange(0)))]
        self._collectors = start_collectors(collect, keep_paths)
        self._n_bytes = 0

    def lend(self) -> tuple[dict[str, LineageSums], Floats] | None:
        """Return the tallies and the lineages' factors, unless particles are kept or shown."""
        return None if self._keep_exits or self._collectors else (self._sums, self._scale)

    def score(self, t: int, moved: Particles, alive: Particles, lost: Indices) -> None:
        """Tally the particles as they arrive, before the correction adds its noise."""
        self._add("tally", t, alive)
        if not len(lost) or not (self._keep_exits or "exit_tally" in self._sums):
            return
        exits = moved.take(lost, take)
        if (sums := self._sums.get("exit_tally")) and self._may_overflow:
            wild = exits.states[infinite(exits.states)]
            if len(wild) and sums.scores(t, wild):
                calls.refuse_overflow(wild, t)
        self._add("exit_tally", t, exits)
        if callable(self._keep_exits):
            exits = exits.take(flags(self._keep_exits, "keep_exits", t, exits.states).nonzero()[0])
        if self._keep_exits and len(exits):
            self._exits.append((t, self.log_scale, self._stored(exits)))

    def _add(self, name: str, t: int, particles: Particles) -> None:
        if name in self._sums:
            weights = particles.window_weights * take(self._scale, particles.families)
            if self.log_scale > 700:
                raise LimitError(f"{name} overflowed at step {t}: scale factor down by a constant")
            if self.log_scale:
                weights *= math.exp(self.log_scale)
            self._sums[name].add(t, particles.states, weights, particles.families)

    def _stored(self, particles: Particles) -> Particles:
        self._n_bytes += particles.nbytes
        advice = "use fewer particles, or tallies in place of keep_paths and keep_exits"
        require_memory(3 * self._n_bytes, "Keeping these particles", advice)
        return particles

    def note(self, particles: Particles) -> None:
        """Write down a generation, after its correction."""
        self.sizes.append(len(particles))
        if len(particles):
            self._example = particles.states[:1]
        if self._collectors:
            kept = self._stored(particles) if self._keep_paths else particles
            self._collectors.add(self._report(WeightedParticles, kept, self.log_scale))

    def _lineages(self) -> Lineages:
        steps, caveat = self.steps, None
        method = "independent lineages"
        if self.controlled:
            method = "uncorrelated lineages (population control)"
        if max(self._shapes.values(), default=0) > HEAVY_GAINS:
            caveat = _LEAPS
        if steps.n_capped:
            capped = f"max_split={steps.max_split:,} cut {steps.n_capped:,} splits short"
            method += f"; {capped}, conserving weight"
            if steps.n_capped >= 0.01 * len(self._scale):
                caveat = Caveat(
                    f"{capped}: no bias, but heavy particles went on above their windows", "capped"
                )
        caveat = joined(caveat, getattr(steps.window.target, "caveat", None))  # Of a learned one.
        return Lineages(self._scale, method, caveat, self._example.copy())

    def _report(self, kind: Any, particles: Particles, log_scale: Any, **fields: Any) -> Any:
        columns = particles.states, particles.window_weights, particles.families
        fields = {"_lineages": self._lineages(), "_log_scale": log_scale} | fields
        return kind(*columns, particles.ancestors, **fields)

    def finish(self, last: Particles, horizon: int | None, *, has_deadline: bool) -> WindowRun:
        """Build the result. After an event's deadline there are no exits to miss."""
        self._shapes = self.steps.tail_shapes(len(self._scale))
        lineages, found = self._lineages(), self._collectors.result()
        for name, sums in self._sums.items():
            found[name] = sums.estimate(lineages.method, lineages.caveat)
        if last and self.steps.killed is not None and not has_deadline:
            weight = self._report(WeightedParticles, last, self.log_scale).probability.value
            alive = f"a weight of {weight:.3g} was still alive at time {horizon}"
            if "tally" in found:
                found["tally"] = replace(found["tally"], method=f"{lineages.method}; {alive}")
            if (tally := found.get("exit_tally")) is not None:
                why = f"{alive}, and its exits are not counted: raise the horizon, or give none"
                found["exit_tally"] = replace(
                    tally, caveat=joined(Caveat(why, "biased"), tally.caveat)
                )
        if self._keep_exits:
            times, log_scales, groups = zip(*self._exits, strict=True)
            counts, exits = [len(group) for group in groups], Particles.join(groups)
            found["exits"] = self._report(
                WindowExits,
                exits,
                np.repeat(log_scales, counts),
                times=np.repeat(times, counts),
                _lineages=lineages._replace(example=exits.states[:1]) if exits else lineages,
                _history=tuple(found["history"].items) if self._keep_paths else None,
            )
        n_missing = 0 if horizon is None else horizon + 1 - len(self.sizes)
        return self._report(
            WindowRun,
            last,
            self.log_scale,
            population_sizes=np.array(self.sizes + [0] * n_missing),
            n_transitions=self.steps.n_transitions,
            n_capped=self.steps.n_capped,
            extinction_time=None if last else len(self.sizes) - 1,
            _found=found,
            _tail_shapes=self._shapes,
        )

    def divide_out(self, common_factor: float) -> float:
        """Note a factor that population control is about to apply to every weight."""
        self.log_scale -= math.log(common_factor)
        return common_factor
