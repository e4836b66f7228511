"""Take the steps of either filter in compiled code, with the same numbers, while N is small."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from fklib._core import calls
from fklib._core.types import Array, Floats, Rng
from fklib.errors import ModelError
from fklib.filtering._fused import FusedLoop, require_moved, step_of
from fklib.filtering._loop import Step
from fklib.filtering._options import Options
from fklib.filtering.mixture.bounds import Bound
from fklib.kernels import forward as f, mixture as m
from fklib.kernels.program import Program
from fklib.kernels.random import key_source
from fklib.model import FeynmanKac, needs_parents
from fklib.variance import Genealogy

_NO_BATCH = np.empty(0)


class Plan(NamedTuple):
    """Steps that are plain enough: as many proposals from each particle, or else by its bound."""

    batch: Callable[[float], int]  # The most proposals at once, given the bytes of a state.
    bound: Bound | None = None
    cap: int = 0


class MixtureLoop(FusedLoop):
    """One run from its first step. ``give_up(step, tally)`` makes one whose cap is out of reach."""

    def __init__(
        self,
        first: Step,
        rate: float,
        plan: Plan,
        give_up: Callable[[Step, tuple[int, int, bool]], Step],
        options: Options,
        n_steps: int,
        tree: Genealogy,
    ) -> None:
        super().__init__(first, options, n_steps, tree)
        self._plan, self._give_up, most = plan, give_up, plan.batch(self.x.nbytes / self.size)
        self._tally = tally = np.zeros(m.N_TALLIES, np.intp)
        tally[m.INDEPENDENT], tally[m.CAP] = options.scheme.independent, plan.cap
        tally[m.MOST] = tally[m.BATCH] = most
        tally[m.KILLED] = tally[m.SURE] = True
        self._picks, self.notes = np.empty((2, most), np.intp), np.zeros((3, n_steps))
        self._bounds = np.empty((m.N_BOUNDS, self.size if plan.bound else 0))
        self.notes[m.RATE, 0], tally[m.VARY] = rate, bool(plan.bound and plan.bound.varies)
        if not plan.bound:
            self._picks[m.PARENTS] = np.arange(self.size).repeat(most // self.size)
        self._own = self._bounds, self._tally, self._picks, self.notes
        self.numbers[f.PAIRING], self.numbers[f.RESAMPLINGS] = 0, 1  # No pair factor is exact.
        self._enter(first)

    def _enter(self, step: Step) -> None:
        """Take in a step that was made in Python."""
        self.counts[f.TIME], self.x = step.time - 1, step.particles.states
        judged = step.proposed or step.weights
        self.links[self.counts[f.SIDE], : self.size] = step.particles.families
        self.links[f.ANCESTORS, : self.size] = step.particles.ancestors if step.time else 0
        found = step.log_evidence.item(), float(step.weights.ess[0]), float(step.chosen.merging)
        m.record(*found, judged.scaled[0], judged.cumulative.item(-1), self._arrays)
        if self._watcher:
            self._watch(step.time, self.x)

    def _begin(self, rng: Rng) -> int:
        if not self.numbers[f.ESS]:
            return f.ENDED
        self._tally[: m.INDEPENDENT] = key_source(rng)
        self._ask(self.x)
        return m.keep(_NO_BATCH, *self._own, *self._arrays)

    def _ask(self, x: Array) -> None:
        """Get the bounds for the moves from these particles, if any are left to make."""
        if self._plan.bound and (t := self.counts.item(f.TIME) + 1) < self.notes.shape[1]:
            self._bounds[m.BOUND] = self._plan.bound.at(t, calls.read_only(x))

    def _end(self, model: FeynmanKac, status: int, x: Array, log_g: Floats) -> Floats:
        """Deal with the last batch. Return the log weights."""
        t, tally = self.counts.item(f.TIME) + 1, self._tally.tolist()
        if status == m.BAD_POTENTIAL:
            calls.require_log_values(log_g, calls.potential_name(model), t, x)
            assert self._plan.bound
            parents = self._picks[m.PARENTS, : len(log_g)]
            self._plan.bound.enforce(t, log_g, self._bounds[m.BOUND, parents])
        if status == m.OUT_OF_REACH:
            so_far = tally[m.PROPOSED], tally[m.ACCEPTED], bool(tally[m.KILLED])
            self._enter(self._give_up(step_of(self.x, *self._arrays[:5]), so_far))
        return self.weights[f.LOG_WEIGHTS, : self.size]

    def _call_back(self, model: FeynmanKac, rng: Rng, stop: int) -> Floats:
        move, weigh = calls.mover(model, rng, spare=not needs_parents(model)), calls.weigher(model)
        (parents, passed), tally, arrays = self._picks, self._tally, self._own + self._arrays
        status, t, kept, x, log_g = self._begin(rng), 1, [], self.x, _NO_BATCH
        while not status and t < stop:
            x = move(t, x_prev := self.x.take(parents[: tally.item(m.BATCH)], 0))
            status = m.keep(log_g := np.array(weigh(t, x_prev, x)), *arrays)
            if status != m.BAD_POTENTIAL:
                kept.append(x.take(passed[: tally.item(m.KEPT)], 0))
            if self.counts.item(f.TIME) == t:
                self.x, kept, t = kept[0] if len(kept) == 1 else np.concatenate(kept), [], t + 1
                if self._watcher:
                    self._watch(t - 1, self.x)
                if not t % 16:
                    self._look_up()
                if status == m.WANTS_BOUNDS:
                    self._ask(self.x)
                    status = m.keep(_NO_BATCH, *arrays)
        return self._end(model, status, x, log_g)

    def _run_compiled(self, model: FeynmanKac, program: Program, rng: Rng, stop: int) -> Floats:
        like, most, width = self.x, self._picks.shape[1], self.x[0].size
        states, log_g, status = np.empty((4, most * width)), np.empty(most), self._begin(rng)
        states[0, : like.size] = like.reshape(-1).view(np.float64)
        code = (program.move, program.weigh, self._watcher, width), program.parameters, program.data
        arrays = like.dtype.kind == "f", states, log_g, self._own, self._arrays, self._watched
        rows, given = states.view(like.dtype).reshape(4, most, *like.shape[1:]), (*code, *arrays)

        def go(budget: int) -> int:
            self._tally[m.BUDGET] = budget
            while (status := m.run(*given)) == m.WANTS_BOUNDS:
                try:
                    self._ask(rows[self.counts.item(f.SIDE), : self.size])
                except ModelError as error:  # Or a compiled function would get the blame.
                    calls.note_place(error, "log_potential_bound", self.counts.item(f.TIME) + 1)
                    raise
            return status

        status, n = self._in_stretches(model, stop, status, 2**14, go), self._tally[m.BATCH]
        require_moved(model, status, self.counts, rows[2, :n], rows[3, :n])
        self.x = rows[self.counts[f.SIDE], : self.size].copy()
        return self._end(model, status, rows[3, :n], log_g[:n])
