"""Take the steps of a climb in `fklib.kernels.climb`."""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import numpy as np

from fklib._core import calls
from fklib._core.memory import require_memory, require_population
from fklib._core.particles import Particles
from fklib._core.types import Array, Floats, Indices, Mask, Rng
from fklib.kernels import climb as k, moving as m
from fklib.model import RareEvent, importance_of
from fklib.rare.traced import NEVER, Mover, tape_of

_NO_NOTES = np.empty((0, 0))


class Stops(NamedTuple):
    """Where and when each particle stopped, whether at the level, and with what importance."""

    states: Array
    times: Indices
    reached: Mask
    heights: Floats


class FusedClimb:
    """An event whose functions have been traced."""

    def __init__(self, event: RareEvent, tape: Floats, mover: Mover) -> None:
        self._event, self._tape, self._mover = event, tape, mover
        self.n_transitions = 0  # Of the last climb.

    @classmethod
    def of(cls, event: RareEvent, rng: Rng, x: Array) -> "FusedClimb | None":
        """Trace an event on states like these, if that can be done."""
        functions = event.killed, event.importance, event.target
        tape = tape_of(
            lambda own: (own.flag(event.killed), own.importance(event)), x, event.chain, *functions
        )
        return None if tape is None else cls(event, tape, Mover(event.chain, rng, x))

    def run(
        self,
        particles: Particles,
        lead: Indices,
        level: float,
        max_steps: int,
        note: Callable[[Indices, Array, Indices, Floats], None] | None,
    ) -> Stops | None:
        """Climb, and pass any records to ``note``. None if a path takes too many steps."""
        x, size, event, mover = particles.states, len(particles), self._event, self._mover
        n_bytes = size * (136 + (150 if note else 40) * (3 + x[0].size))
        require_population(size, n_bytes)
        clocks, states = np.empty((k.N_CLOCKS, size), np.intp), np.empty((3, x.size))
        clocks[k.LEAD], clocks[k.START] = lead, particles.times - lead
        clocks[k.ORDER] = clocks[k.START].argsort(kind="stable")
        deadline = NEVER if event.deadline is None else min(event.deadline, NEVER)
        counts = mover.counts(x, 0, 0, lead[lead.argmax()], deadline, min(max_steps, NEVER))
        mover.rows(states)[k.ENDS], heights = x, np.full(size, -np.inf)
        notes, status = np.empty((4 * size, 3 + x[0].size)) if note else _NO_NOTES, m.PAUSED
        while status in (m.PAUSED, m.FULL):
            if status == m.FULL:
                require_memory(
                    n_bytes + 5 * notes.nbytes, "Remembering these paths", "use fewer particles"
                )
                notes = np.concatenate([notes, notes])
            arrays = counts, clocks, states, heights, notes, self._tape, mover.parameters
            status = mover.run(
                partial(k.climb, float(level), *arrays), counts, states, notes[:, 3:]
            )
        rows, self.n_transitions = mover.rows(states), counts.item(m.N_MOVES)
        if status == m.UNUSUAL:
            t, x = counts.item(m.TIME), rows[m.ARRIVED, : counts[m.ALIVE]]
            if mover.other is not None:
                calls.require_same_kind(t, mover.other, x, numbers=True)
            importance_of(event, t, x[~calls.flags(event.killed, "killed", t, x)])
            raise calls.fault("importance", t, "returned NaN")
        if note:
            found = notes[: counts[k.N_NOTES]]
            whole, kept = found.view(np.intp), found.view(mover.dtype)[:, 3:]
            note(whole[:, 0], kept.reshape(-1, *x.shape[1:]), whole[:, 1], found[:, 2])
        stops = rows[k.ENDS].copy(), lead + clocks[k.END], clocks[k.REACHED] > 0, heights
        return Stops(*stops) if status == m.DONE else None
