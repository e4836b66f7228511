"""Take the steps of Weight Windows in `fklib.kernels.windows`."""

from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np

from fklib._core.memory import require_population
from fklib._core.particles import Particles
from fklib._core.symbols import Symbol
from fklib._core.tails import JUDGED_GAINS
from fklib._core.types import Floats
from fklib.kernels import moving as m, windows as k
from fklib.kernels.program import NOTHING
from fklib.model import RareEvent
from fklib.rare.traced import NEVER, Mover, Tracer, tape_of
from fklib.rare.windows._record import Record
from fklib.rare.windows._tallies import BinnedTally, LineageSums

_MOST_STEPS = 1024  # Of one call.
_NO_TOTALS = np.empty((0, 1))


def _scores(own: Tracer, sums: LineageSums | None, given: object = None) -> list[Any]:
    """Trace a tally: the column in which its scores begin, and then those."""
    if sums is None:
        return [own.number(0)]
    if isinstance(tally := sums.tally, BinnedTally):
        return [own.exact(tally.index), own.number(tally.f or 1.0)]
    values = own.array(tally) if given is None else np.asarray(given, object)
    sums.expect(values.shape)
    return [own.number(0), *values.flat]


class FusedWindows:
    """A run whose functions have been traced. With an event, ``killed`` stands for its ends."""

    def __init__(
        self,
        record: Record,
        sums: dict[str, LineageSums],
        scale: Floats,
        event: RareEvent | None,
        survives: bool,
    ) -> None:
        self._record, self._sums, self._scale = record, sums, scale
        self._event, self._survives = event, survives  # Whether the exit tally is the event's own.
        self._tapes: tuple[Floats | None, ...] = ()

    @classmethod
    def of(
        cls, record: Record, like: Particles, event: RareEvent | None, survives: bool
    ) -> "FusedWindows | None":
        """Trace a run on particles like these, if that can be done."""
        if not (lent := record.lend()):
            return None
        fused, steps = cls(record, *lent, event, survives), record.steps
        window = steps.window
        ends = (event.killed, event.target or event.importance) if event else steps.killed
        given = [window.lower, window.target, window.upper, steps.factor, ends]
        for each in [sums.tally for sums in lent[0].values()][: len(lent[0]) - survives]:
            given += (each.index, each.f) if isinstance(each, BinnedTally) else [each]
        if (tape := tape_of(fused._write, like.states, steps.chain, *given)) is None:
            return None
        factor: Floats | None = NOTHING
        if steps.factor is not None or record.controlled:
            of_states = 1.0 if steps.factor is None else steps.factor
            factor = tape_of(lambda own: [own.number(of_states)], like.states, steps.chain)
        fused._tapes = tape, factor
        return None if factor is None else fused

    def _write(self, own: Tracer) -> list[Symbol]:
        steps, sums, event = self._record.steps, self._sums, self._event
        dead: Any = own.flag(event.killed if event else steps.killed)
        survived = ~dead if self._survives else None
        if event and event.target:
            dead = dead | own.flag(event.target)
        elif event:
            u = own.importance(event)
            dead = np.where(dead | (u == u), dead | (u >= event.level), np.nan)
        window = steps.window
        h: Any = own.number(window.target, timed=window.time_dependent)
        lower, upper = (
            usual if given is None else own.number(given, timed=window.time_dependent)
            for given, usual in ((window.lower, h / window.ratio), (window.upper, h * window.ratio))
        )
        living = _scores(own, sums.get("tally"))
        results = [dead, lower, h, upper, *living, *_scores(own, sums.get("exit_tally"), survived)]
        self._layout = 4 + len(living), len(results)
        return results

    def evolve(
        self, particles: Particles, t: int, horizon: int, show: Callable[[int, Particles], None]
    ) -> tuple[int, Particles, bool]:
        """Go on from the arrivals of time t, and ``show`` some of the generations.

        Return a time, its particles, and whether they have been corrected.
        """
        record, steps, x, n = self._record, self._record.steps, particles.states, len(particles)
        mover = Mover(steps.chain, steps.rng, x)
        sums = [self._sums.get(name) for name in ("tally", "exit_tally")]
        sizes, large = np.empty(_MOST_STEPS, np.intp), np.zeros((2, JUDGED_GAINS + 1), np.intp)
        steps.large_splits.append((large[0], large[1]))
        steady = record.controlled and (record.sizes[0] if t else 1)
        per_row = (each.per_row if each else 1 for each in sums)
        counts = mover.counts(
            x, k.MOVED, 0, 0, 0, min(horizon, NEVER), steady, *self._layout, *per_row
        )
        counts[m.TIME], counts[m.ALIVE] = t, n
        numbers = np.array([record.log_scale, 0.0, steps.max_split])
        states, work = self._room(n, x[0].size)
        mover.rows(states)[m.ARRIVED, :n], work[k.WEIGHTS, :n] = x, particles.window_weights
        work.view(np.intp)[k.FAMILIES, :n] = particles.families
        fixed: tuple[object, ...] = *self._tapes, mover.parameters, self._scale
        fixed += *(each.totals if each else _NO_TOTALS for each in sums), sizes, large
        while True:
            status = mover.run(
                partial(k.evolve, counts, numbers, states, work, *fixed), counts, states
            )
            t, n = counts.item(m.TIME), counts.item(m.ALIVE)
            corrected = counts.item(k.PHASE) == k.CORRECTED
            record.sizes += sizes[: counts[k.N_STEPS]].tolist()
            record.log_scale, steps.nominal_size, _ = numbers.tolist()
            steps.n_transitions += counts.item(m.N_MOVES)
            steps.n_capped += counts.item(k.N_CAPPED)
            counts[k.N_STEPS] = counts[m.N_MOVES] = counts[k.N_CAPPED] = 0
            x = mover.rows(states)[m.READY if corrected else m.ARRIVED, :n].copy()
            x = x if mover.other is None else mover.other
            families, parents = work[: k.PARENTS + 1, :n].view(np.intp).copy()
            parents = parents if corrected else np.arange(n)
            particles = Particles(x, families, parents, work[k.WEIGHTS, :n].copy())
            if status == m.FULL:
                steps.allow(t, size := counts.item(k.SIZE), particles)
                old, (states, work) = (states, work[: k.N_ROWS]), self._room(size, x[0].size)
                for before, after in zip(old, (states, work[: k.N_ROWS]), strict=True):
                    after[:, : before.shape[1]] = before
            elif corrected:
                show(t, particles)
            if status in (m.DONE, m.UNUSUAL):
                return t, particles, corrected

    def _room(self, size: int, width: int) -> tuple[Floats, Floats]:
        """Return the kernel's arrays, for a population that may grow somewhat."""
        room = max(min(size + size // 2 + 1000, self._record.steps.max_particles), size)
        n_rows = k.N_ROWS + self._layout[1]
        n_bytes = 8 * size * (n_rows + 4 * width + 6)
        require_population(size, n_bytes)
        return np.empty((2, room * width)), np.empty((n_rows, room))
