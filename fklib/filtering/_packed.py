"""A live run of the compiled loop: one call a step for a compiled model, and two for any other."""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from fklib._core import calls
from fklib._core.types import Array, Floats, Rng, StateFunction
from fklib.errors import ModelError
from fklib.estimate import Estimate
from fklib.filtering._bootstrap import Bootstrap
from fklib.filtering._feed import Calendar
from fklib.filtering._filter_run import FilterRun
from fklib.filtering._fused import (
    FusedLoop,
    last_move,
    note_piece,
    require_moved,
    set_addresses,
    step_of,
)
from fklib.filtering._history import Link
from fklib.filtering._loop import Step
from fklib.filtering._pending import Pending, pending
from fklib.filtering._records import Past, Records, rows_needed
from fklib.filtering._runs import generation_of, require_room
from fklib.filtering._summaries import of_figures
from fklib.kernels import forward as f, live, moments
from fklib.kernels.addresses import WATCHER, address_of
from fklib.kernels.jit import operand
from fklib.kernels.program import NOTHING, Program
from fklib.kernels.random import draw_key
from fklib.variance import Genealogy, Trouble

_SHAPE, _SHARE = f.RECORDS.index("shape"), f.RECORDS.index("share")
_FIRST_ROWS = 4096
_NO_ROWS = np.empty((0, 0))
_KEY_SHIFT = 2**63  # See `draw_key`.

Vet = Callable[[Step], None] | None  # It sees a step before that is final, and may raise.


class Log(NamedTuple):
    """The records of the times after ``past``. Rows are added, and never changed."""

    rows: Floats
    past: Past
    tails: list[Trouble]


class Moment(NamedTuple):
    """A run at one time. Later steps change none of it."""

    time: int
    state: Floats  # See `fklib.kernels.live`.
    x: Array | None  # None if the states lie in ``state``.
    like: Array  # No particles, in the states' shape and type.
    log: Log
    troubles: tuple[Trouble, ...]

    def step(self) -> Step:
        """View it as a step of the loop in Python."""
        counts, numbers, weights, sums, links, *_, states = live.parts(self.state)
        x = self.x
        if x is None:
            x = states[counts[f.SIDE]].view(self.like.dtype).reshape(-1, *self.like.shape[1:])
        return step_of(x, counts, numbers, weights, sums, links)

    def mean(self) -> float | Floats | None:
        """Return the value of the mean, unless it is in any way out of the ordinary."""
        kind, shape = self.like.dtype.kind, self.like.shape[1:]
        if kind not in "fi" or 0 in shape:
            return None
        x = NOTHING if self.x is None else operand(self.x).reshape(-1)
        found = live.mean(self.state, x, kind == "f")
        if not shape:
            return value if math.isfinite(value := found.item()) else None
        return calls.read_only(found.reshape(shape)) if math.isfinite(sum(found.tolist())) else None


class PendingMean(Pending, Estimate):
    """A mean whose error bar has not been asked for."""


class PendingRun(Pending, FilterRun):
    """A run of which only the time and the mean have been asked for."""

    _at_hand = ("mean",)
    _source: tuple[Moment, "Packed", Calendar]

    def mean(self, f: StateFunction | None = None) -> Estimate:
        """Do as `FilterRun.mean`."""
        source = f is None and type(self) is PendingRun and self._source
        if source and (value := source[0].mean()) is not None:
            return pending(PendingMean, lambda _: FilterRun.mean(self), value=value)
        return FilterRun.mean(self, f)


def _whole(run: PendingRun) -> FilterRun:
    moment, engine, calendar = run._source
    return calendar.label(engine.report(moment))


class Packed:
    """Takes the steps that `Runs` would, with the same numbers."""

    def __init__(self, algorithm: Bootstrap, rng: Rng, keep: int | None) -> None:
        require_room(algorithm.options, 0)
        self.algorithm, self.rng, self.keep = algorithm, rng, keep
        self.now: Any = None  # The `Moment`, from the first step on.
        self.extinct = False
        self._size = algorithm.options.largest
        self._levels = np.array(algorithm.options.quantiles, float)
        self._summarises = bool(algorithm.options.summarise or self._levels.size)
        self._notes = self._tree()  # It chooses the troubles to remember.
        self._call: Any = None  # The kernel's last arguments, for the model's program.

    def __getstate__(self) -> dict[str, object]:
        if (now := self.now) is not None:  # Only what has been written, and is still needed.
            state, step = live.blank(self._size, 0), now.step()
            live.inherit(now.state, state)
            _, _, weights, _, links, *_ = live.parts(state)
            if step.chosen.log_weights is not None:
                weights[f.CARRIED, : self._size] = step.chosen.log_weights
            if step.particles.ancestors is not None:
                links[f.ANCESTORS, : self._size] = step.particles.ancestors
            log = self._shortened(now.log, now.time + 1, 0)
            now = now._replace(state=state, x=step.particles.states.copy(), log=log)
        return vars(self) | {"now": now, "_call": None, "_notes": self._tree()}

    def __setstate__(self, state: dict[str, object]) -> None:
        vars(self).update(state)
        if self.now is not None:
            set_addresses(live.parts(self.now.state)[0], self.algorithm.options)

    @property
    def time(self) -> int:
        """The time of the last step, or -1."""
        return -1 if self.now is None else self.now.time

    def _tree(self) -> Genealogy:
        return Genealogy(1, self._size, 0, self.algorithm.options.scheme.balanced)

    def _start(self) -> Moment:
        """Draw the first particles, which the first step only weighs."""
        options, tree = self.algorithm.options, self._tree()
        x = calls.sample_initial(self.algorithm.model, self.rng, self._size).copy()
        require_room(options, 0, x.nbytes / len(x))
        loop, state = FusedLoop(x, options, 0, tree), live.blank(self._size, 0)
        counts, numbers, _, _, links, _, maps, levels, readings, _ = live.parts(state)
        counts[:], numbers[:] = loop.counts, loop.numbers
        levels[:], readings[:] = tree.levels[0], tree.readings[0]
        links[0, : self._size] = maps[0] = np.arange(self._size)
        figures = x[:1].size * (moments.N_COLUMNS + self._levels.size) * self._summarises
        n_rows = min(2 * (rows_needed(self.keep, self._size) or 32), _FIRST_ROWS)
        log = Log(np.empty((n_rows, live.N_RECORDS + figures)), Past(), [])
        return Moment(-1, state, x, x[:0].copy(), log, ())

    def _shortened(self, log: Log, length: int, spare: int) -> Log:
        """Copy the rows still needed at this length, with ``spare`` times as many to fill."""
        n = length - log.past.length
        held = min(n, rows_needed(self.keep, self._size) or n)
        past = log.past.after(log.rows[: n - held].T, self._size)
        rows = np.concatenate([log.rows[n - held : n]] * (1 + spare))
        return Log(rows, past, [tail for tail in log.tails if tail.time >= past.length])

    def _room(self, now: Moment) -> tuple[Log, int]:
        """Return the log, and its row for the next time."""
        log = now.log
        if now.time + 1 - log.past.length == len(log.rows):
            log = self._shortened(log, now.time + 1, 1)
        return log, now.time + 1 - log.past.length

    def _commit(self, now: Moment, status: int, vet: Vet = None, always: bool = False) -> None:
        if vet is not None and (always or status == f.ENDED):
            vet(now.step())
        if (row := now.log.rows[now.time - now.log.past.length])[_SHARE]:
            notes = self._notes
            notes.tails[0], notes.troubles[0] = now.log.tails, now.troubles
            notes.note(0, Trouble(now.time, row.item(_SHAPE), row.item(_SHARE)))
            now = now._replace(troubles=notes.troubles[0])
        self.now, self.extinct = now, status == f.ENDED

    def _with_states(self, now: Moment) -> Moment:
        """Move the states into the array, where compiled code can reach them."""
        assert now.x is not None
        state = live.blank(self._size, now.x[0].size)
        live.inherit(now.state, state)
        counts, *_, states = live.parts(state)
        states[counts[f.SIDE]] = now.x.reshape(-1).view(np.float64)
        return now._replace(state=state, x=None)

    def advance_compiled(self, program: Program, y: Floats, vet: Vet, always: bool) -> None:
        """Do as `advance` for a compiled model, with this row of its data."""
        now, model = self.now or self._start(), self.algorithm.model
        now = now if now.x is None else self._with_states(now)
        watcher = address_of(f.watch, WATCHER) if self._summarises else 0
        loop = self._call[0] if self._call else live.loop_address()
        pieces = loop, program.move, program.weigh, program.parameters
        self._call = *pieces, now.like.dtype.kind == "f", watcher, self._levels
        keys = (draw_key(self.rng), draw_key(self.rng)) if now.time >= 0 else (0, 0)
        state, (log, row) = np.empty(now.state.size), self._room(now)
        try:
            status = live.step(now.state, state, log.rows, row, *keys, np.array(y), *self._call)
        except Exception as error:
            note_piece(error, model, live.parts(state)[0])
            raise
        after = now._replace(time=now.time + 1, state=state, log=log)
        if status > f.GOING:
            counts, _, weights, _, links, *_, states = live.parts(state)
            x = after.step().particles.states
            require_moved(model, status, counts, *last_move(x, states, counts, links))
            log_g = weights[f.LOG_WEIGHTS, : self._size]
            calls.require_log_values(log_g, calls.potential_name(model), after.time, x)
        self._commit(after, status, vet, always)

    @property
    def can_hurry(self) -> bool:
        """Whether `hurry` may be called, which must be able to take back two random keys."""
        ready = self._call is not None and self.now.x is None
        return ready and type(self.rng.bit_generator) is np.random.PCG64

    def read_from(self, parameters: Floats) -> None:
        """Let `hurry` read these parameters in place of the program's."""
        self._call = *self._call[:3], parameters, *self._call[4:]

    def hurry(self, y: Floats) -> bool:
        """Do as the last `advance_compiled` did. If anything is amiss, change nothing."""
        now, bits = self.now, self.rng.bit_generator
        t, old, _, like, log, troubles = now
        if (row := t + 1 - log.past.length) == len(log.rows):
            log, row = self._room(now)
        state = np.empty(old.size)
        first, second = bits.random_raw() - _KEY_SHIFT, bits.random_raw() - _KEY_SHIFT
        try:
            status = live.step(old, state, log.rows, row, first, second, y, *self._call)
        except Exception:  # The careful way will meet it again, and say where.
            status = f.ENDED
        if status > f.GOING:
            bits.advance(-2)  # type: ignore[attr-defined]
            return False
        self.now = tuple.__new__(Moment, (t + 1, state, None, like, log, troubles))
        if status:
            self._commit(self.now, status)
        return True

    def advance(self, vet: Vet, always: bool) -> None:
        """Take a step by calling the model's methods. Vet it ``always``, or if all have died."""
        now, model, rng = self.now or self._start(), self.algorithm.model, self.rng
        x = now.step().particles.states if now.x is None else now.x
        t, x_prev, (log, row) = now.time + 1, None, self._room(now)
        state = np.empty(now.state.size - (2 * x.size if now.x is None else 0))
        half, line, parents = live.half_step_address(), log.rows[row], np.empty(self._size, np.intp)
        live.select(half, draw_key(rng) if t else 0, now.state, state, line, parents)
        if t:
            x_prev, spare = x.take(parents, 0), self.algorithm.spares_parents
            x = calls.mover(model, rng, spare=spare)(t, x_prev).copy()  # It may reuse its array.
        log_g = np.array(calls.weigher(model)(t, x_prev, x))
        if status := live.settle(half, log_g, state, line):
            calls.require_log_values(log_g, calls.potential_name(model), t, x)
        like = now.like
        if self._summarises:
            if x.shape[1:] != like.shape[1:]:
                raise ModelError(f"the values to summarise changed shape at step {t}")
            values, summary = np.array(x, np.float64).reshape(-1), line[None, live.N_RECORDS :]
            run = live.parts(state)
            f.watch(values, 1, *run[:5], *run[6:9], self._levels, summary, _NO_ROWS)
        if (x.dtype, x.shape[1:]) != (like.dtype, like.shape[1:]):
            like = x[:0].copy()
        self._commit(Moment(t, state, x, like, log, now.troubles), status, vet, always)

    def link(self) -> Link:
        """Return the last step's part in the particles' paths."""
        particles = self.now.step().particles
        parents = particles.ancestors
        return Link(particles.states.copy(), None if parents is None else parents.copy())

    def promise(self, calendar: Calendar) -> FilterRun:
        """Return the run as it stands, to be put together when it is needed."""
        if self.extinct:
            return calendar.label(self.report(self.now))
        return pending(PendingRun, _whole, time=self.now[0], _source=(self.now, self, calendar))

    def report(self, moment: Moment) -> FilterRun:
        """Return the run as it stood."""
        counts, *_, maps, levels, readings, _ = live.parts(moment.state)
        step, log, tree = moment.step(), moment.log, self._tree()
        rows = log.rows[: moment.time + 1 - log.past.length]
        records = Records(len(rows), 1)
        records.keep = self.keep
        records.fill(self._size, rows.T, log.past)
        tree.maps, tree.levels, tree.readings = maps[None], levels[None], readings[None]
        tree.n_levels[0], tree.troubles[0] = counts[f.N_LEVELS], moment.troubles
        fields: dict[str, Any] = {**records.so_far(0), "_tails": log.tails, "_found": {}}
        if self._summarises:
            shown = rows[len(rows) - len(fields["ess"]) : len(rows) - step.any_extinct]
            shape = len(shown), *moment.like.shape[1:], moments.N_COLUMNS + self._levels.size
            design = self.algorithm.describe(records.design(0), records.n_resamplings[0] > 0)
            figures = shown[:, live.N_RECORDS :].reshape(shape)
            fields["_found"]["summary"] = of_figures(
                figures, self.algorithm.options.quantiles, design
            )
        return generation_of(self.algorithm, step, records, tree, 0, FilterRun, **fields)
