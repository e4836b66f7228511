"""Run a filter on the forward loop, with the collectors that its options ask for."""

from collections.abc import Callable
from functools import partial
from typing import Any, TypeVar

import numpy as np

from fklib._core import calls
from fklib._core.inputs import as_count
from fklib._core.memory import require_memory
from fklib._core.progress import Bar
from fklib._core.types import Rng
from fklib.collector import Values
from fklib.filtering._bootstrap import Bootstrap
from fklib.filtering._filter_run import FilterRun
from fklib.filtering._fused import FusedLoop, pays, program_of
from fklib.filtering._history import Link
from fklib.filtering._loop import ForwardLoop, Step
from fklib.filtering._options import Options, count_steps
from fklib.filtering._rao_blackwell import algorithm_for
from fklib.filtering._records import Records
from fklib.kernels.blocks import stop_if_asked, thread_limit
from fklib.kernels.memory import reusing
from fklib.kernels.program import Program
from fklib.kernels.weights import Weights
from fklib.model import FeynmanKac
from fklib.variance import Genealogy, RecentAncestry

_WORKING_BYTES = 110  # Per particle besides its state: weights, ancestors and Eves, old and new.
_HISTORY_BYTES = 48
_Loop = TypeVar("_Loop", bound=FusedLoop)


def require_room(options: Options, n_steps: int, state_bytes: float = 8, n_runs: int = 1) -> float:
    """Refuse runs that cannot fit in memory. Return the bytes that they need."""
    kept = n_runs * (n_steps if options.keep_history else 1) * (state_bytes + _HISTORY_BYTES)
    advice = "use fewer particles" + (", or keep_history=False" if options.keep_history else "")
    if options.lag is not None:
        kept += 8 * min(options.lag, n_steps or options.lag)
        advice += ", or a shorter lag"
    needed = options.largest * (2 * state_bytes + _WORKING_BYTES + kept)
    require_memory(needed, f"n_particles={options.largest:,}", advice)
    request = f"Recording n_runs={n_runs:,} of n_steps={n_steps:,}"
    require_memory(n_runs * (110 * n_steps + 1000), request, "use fewer runs or steps")
    return needed


def generation_of(
    algorithm: Any,
    step: Step,
    records: Records,
    tree: Genealogy,
    row: int,
    kind: Any,
    **fields: Any,
) -> Any:
    """Copy one run's last generation out, with all that its error bars need."""
    design = algorithm.describe(records.design(row), records.tally().n_resamplings[row] > 0)
    fields |= {"ancestry": tree.ancestry(row), "_window": records.window(row)}
    n_before = records.sizes[step.time - 1 - records.first]
    return step.generation(row, design, kind, n_before, _troubles=tree.troubles[row], **fields)


class Runs:
    """One or more independent runs of a filter, advanced together."""

    _watched: dict[str, object] | None = None  # What the compiled loop has collected, if it ran.

    def __init__(self, algorithm: Any, rng: Rng, n_steps: int) -> None:
        options, n_runs = algorithm.options, algorithm.n_runs
        require_room(options, n_steps)
        self.algorithm, self.n_steps, self.loop = algorithm, n_steps, ForwardLoop(rng)
        self.extinct: dict[int, Any] = {}  # Those that died out, with a result if others went on.
        self._records = Records(n_steps, n_runs)
        self._genealogy = Genealogy(n_runs, options.size_at(0), n_steps, options.scheme.balanced)
        self._recent = None if options.lag is None else RecentAncestry(options.lag)
        self._groups = [options.collectors() for _ in range(n_runs)]

    def finish(self) -> "Runs":
        """Take every step, or as many as any run survives."""
        n_runs, collectors = len(self._groups), self._collectors()
        if (
            n_runs == 1
            and type(self.algorithm) is Bootstrap
            and not self.algorithm.options.needs_python
        ):
            model, options = self.algorithm.model, self.algorithm.options
            if pays(options, program := program_of(model)):
                x = calls.sample_initial(model, self.loop.rng, options.largest)
                require_room(options, self.n_steps, x.nbytes / len(x))
                self.finish_fused(partial(FusedLoop, x), program)
                return self
        with reusing(n_runs * self.algorithm.options.largest), Bar(self.n_steps, "steps") as bar:
            for t in range(self.n_steps):
                step = self.loop.advance(self.algorithm, collectors)
                stop_if_asked()
                bar.update()
                if step.any_extinct or not t:
                    self._tend(step)
                del step  # Or its memory would not be free for the next.
                if len(self.extinct) == n_runs:
                    break
        return self

    def finish_fused(
        self, make: Callable[[Options, int, Genealogy], _Loop], program: Program | None
    ) -> _Loop:
        """Leave all of one run to a compiled loop."""
        model, loop = self.algorithm.model, self.loop
        fused = make(self.algorithm.options, self.n_steps, self._genealogy)
        loop.step = fused.run(model, program, loop.rng, self.n_steps)
        loop.time = loop.step.time
        fused.report(self._records, self._genealogy, self._recent)
        self._watched = fused.watched(
            self._records, partial(self.algorithm.describe, self._records.design(0))
        )
        if loop.step.any_extinct:
            self.extinct[0] = None
        return fused

    @property
    def time(self) -> int:
        """The time of the last step, or -1."""
        return self.loop.time

    @property
    def rng(self) -> Rng:
        """The generator."""
        return self.loop.rng

    def advance(self, *first: Callable[[Step], None]) -> None:
        """Take one step. If the model or a ``first`` collector fails, the particles stay put."""
        before = self.loop.time, self.loop.step
        try:
            step = self.loop.advance(self.algorithm, [*first, *self._collectors()])
        finally:
            if self._records.length == before[0] + 1:
                self.loop.time, self.loop.step = before
        self._tend(step)

    def advance_live(self, vet: Callable[[Step], None], keep: int | None) -> None:
        """Take a step that ``vet`` may refuse, and remember about ``keep`` times."""
        self._records.keep, tails = keep, self._genealogy.tails
        self.advance(vet)
        particles, summary = self.loop.step.particles, self._groups[0].get("summary")
        particles.states = particles.states.copy()  # A step that fails may reuse the model's array.
        if keep and len(tails[0]) > 2 * keep:
            tails[0] = tails[0][-keep:]
        if keep and isinstance(summary, Values) and len(summary.items) > 2 * keep:
            summary.items = summary.items[-keep:]

    def link(self) -> Link:
        """Return the last step's part in the particles' paths."""
        step = self.loop.step
        return Link(step.particles.states, step.particles.ancestors, step.bank)

    def _collectors(self) -> list[Callable[[Step], None]]:
        wanted = [self._records, self._genealogy, self._recent, self._groups[0] and self._show]
        return [collector for collector in wanted if collector]

    def _show(self, step: Step) -> None:
        for row, group in enumerate(self._groups):
            if row not in self.extinct:
                group.add(self._generation(row, self.algorithm.generation))

    def _tend(self, step: Step) -> None:
        """Close the runs that have died. A copy of a living run fills their rows, unreported."""
        if step.time == 0:
            states = step.particles.states
            require_room(self.algorithm.options, self.n_steps, states.nbytes / len(states))
        if not step.any_extinct:
            return
        dead, size = step.log_evidence == -np.inf, step.log_weights.shape[1]
        for row in np.flatnonzero(dead).tolist():
            self.extinct[row] = None if dead.all() and row not in self.extinct else self.result(row)
        if not dead.all():
            rows = np.where(dead, dead.argmin(), np.arange(dead.size))
            picks = (rows[:, None] * size + np.arange(size)).ravel()
            self.loop.step = step._replace(
                particles=step.particles.take(picks),
                bank=step.bank and step.bank.take(picks),
                log_weights=step.log_weights[rows],
                weights=Weights(*(part[rows] for part in step.weights)),
                log_evidence=step.log_evidence[rows],
            )

    def _generation(self, row: int, kind: Any, **fields: Any) -> Any:
        step, records = self.loop.step, self._records
        if self._recent and records.tally().n_resamplings[row] and step.time > self._recent.lag:
            size = step.log_weights.shape[1]
            labels = self._recent.ancestors(np.arange(row * size, (row + 1) * size))
            fields["_lagged"] = self._recent.lag, labels
        return generation_of(self.algorithm, step, records, self._genealogy, row, kind, **fields)

    def result(self, row: int = 0, kind: Any = None, **fields: Any) -> Any:
        """Report one run as it stands, as a `FilterRun` or a kind of one with more fields."""
        if self.extinct.get(row):
            return self.extinct[row]
        fields |= self._records.so_far(row) | {
            "_found": self._watched or self._groups[row].result()
        }
        kind = kind or getattr(self.algorithm, "run", FilterRun)
        run = self._generation(row, kind, _tails=self._genealogy.tails[row], **fields)
        return run._labelled(self.algorithm.model)


def run_filter(model: FeynmanKac, options: Options, rng: Rng, n_threads: int | None = None) -> Runs:
    """Run a model's filter once."""
    with thread_limit(None if n_threads is None else as_count(n_threads, "n_threads")):
        return Runs(algorithm_for(model, options), rng, count_steps(model, options)).finish()
