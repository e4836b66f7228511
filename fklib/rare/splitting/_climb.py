"""Run particles until each reaches a level or is killed: the move that all splitting shares."""

from concurrent.futures import Executor
from dataclasses import replace
from functools import cached_property, partial
from typing import Any, NamedTuple

import numpy as np

from fklib._core import calls
from fklib._core.inputs import as_count, as_flag
from fklib._core.memory import require_memory, require_particles
from fklib._core.particles import Particles
from fklib._core.states import Unshared, as_array, infinite, parted, snapshot
from fklib._core.types import Array, Floats, Indices, Seed
from fklib.errors import LimitError
from fklib.kernels.climb import order_by
from fklib.kernels.generator import quick_rng
from fklib.model import RareEvent, importance_of, is_time_homogeneous, require_event
from fklib.parallel import Workers
from fklib.rare.splitting._clocks import by_time
from fklib.rare.splitting._fused import FusedClimb, Stops
from fklib.rare.splitting._leaps import Leaps
from fklib.rare.splitting._route import Route

MAX_STEPS = 100_000
_PARTS = 64  # That an executor is given at a time.


class _Trail(NamedTuple):
    """The end of a path, from time ``start``. Clones share what came earlier."""

    earlier: Any
    start: int
    states: Array


def _unwind(trail: _Trail) -> Array:
    pieces, cut = [trail.states], trail.start
    while cut > 0:
        trail = trail.earlier
        pieces.append(trail.states[: cut - trail.start])
        cut = trail.start
    return np.concatenate(pieces[::-1])


def paths_of(particles: Particles) -> tuple[Array, ...] | None:
    """Return each particle's path from time 0, if paths are kept."""
    return None if particles.trails is None else tuple(map(_unwind, particles.trails))


def name_of(level: float) -> str:
    """Name a level in a message."""
    return "the target" if level == np.inf else f"level {level:g}"


class Notes:
    """Rows noted about some particles at each step, to be sorted by particle afterwards."""

    def __init__(self) -> None:
        self._steps: list[tuple[Array, ...]] = []
        self._n_bytes = 0

    def add(self, who: Indices, *columns: Array) -> None:
        """Note one row of each column for each of the particles ``who``."""
        self._steps.append((who, *columns))
        self._n_bytes += who.nbytes + columns[0].nbytes
        require_memory(
            6 * self._n_bytes, "Remembering these paths", "use fewer particles or shorter paths"
        )

    def by_particle(self, size: int) -> tuple[Array, ...]:
        """Return the number of rows of each particle, then the columns in their order."""
        who, *columns = (np.concatenate(column) for column in zip(*self._steps, strict=True))
        counts, order = order_by(who, size)
        return counts, *(column.take(order, axis=0) for column in columns)


class Highs(Notes):
    """The states at which each particle beat its own best importance, with time and importance."""

    def __init__(self, particles: Particles) -> None:
        super().__init__()
        self.best = np.full(len(particles), -np.inf)
        self.add(particles.families[:0], particles.states[:0], particles.times[:0], self.best[:0])

    def offer(self, who: Indices, x: Array, times: Indices, u: Floats) -> None:
        """Note those of these states that set a record."""
        new = (u > self.best[who]).nonzero()[0]
        if new.size:
            who, u = who[new], u[new]
            self.best[who] = u
            self.add(who, snapshot(x[new]) if x.dtype.hasobject else x[new], times[new], u)

    def join(self, who: Indices, other: "Highs") -> None:
        """Take over the records that were set by the particles ``who`` in a run of their own."""
        counts, *columns = other.by_particle(len(who))
        self.add(who.repeat(counts), *columns)
        self.best[who] = other.best


class Climber:
    """Moves the particles of one run, and counts the steps that they take.

    States that are objects are moved in place, so each particle must have its own.
    """

    in_place = False
    workers: Workers | None = None

    def __init__(self, event: RareEvent, *, keep_paths: bool, max_steps: int, seed: Seed) -> None:
        require_event(event)
        self.event, self.rng = event, quick_rng(seed)
        self.keep_paths = as_flag(keep_paths, "keep_paths")
        self.max_steps = as_count(max_steps, "max_steps")
        self.n_transitions, self.leaps, self.route = 0, Leaps(), Route()

    def __getstate__(self) -> dict[str, object]:
        return {k: v for k, v in vars(self).items() if k not in ("workers", "_fused")}

    def __setstate__(self, state: dict[str, object]) -> None:
        vars(self).update({"route": Route()} | state)  # Earlier checkpoints have none.

    def share_with(self, executor: Executor | None) -> None:
        """Send the particles to an executor from now on, if there is one."""
        job = partial(_climb_apart, self.event, self.keep_paths, self.max_steps)
        self.workers = None if executor is None else Workers(job, executor)

    def call_every_time(self) -> None:
        """Trace nothing, since the user's code may change what the event's functions read."""
        self._fused: FusedClimb | bool | None = None

    def start(self, size: int) -> Particles:
        """Draw particles at time 0."""
        require_particles(size)
        x = calls.sample_initial(self.event.chain, self.rng, size)
        require_particles(size, x[:1].nbytes)
        trails = np.full(size, None) if self.keep_paths else None
        self.in_place = x.dtype.hasobject
        first = Particles(x, np.arange(size), times=np.zeros(size, np.intp), trails=trails)
        return self.cloned(first)

    def cloned(self, particles: Particles) -> Particles:
        """Give particles that were taken from others copies of their objects."""
        if self.in_place:
            copies = calls.to_change(None, "sample_transition", 0, particles.states, self.rng)
            particles.states = as_array(copies)
        return particles

    def climb(
        self, particles: Particles, level: float, records: Highs | None = None
    ) -> tuple[Particles, Array]:
        """Run each particle on from its own time. Return where they stop, and which got there.

        A particle that already stands at the level or above takes no step.
        """
        if self.in_place:
            particles = replace(particles, states=parted(particles.states, self.rng))
        if self.workers is None:
            moved, reached = self._advance(particles, level, records)
        else:
            moved, reached = self._share_out(self.workers, particles, level, records)
        self.route.add_durations(moved.times - particles.times)
        return moved, reached

    def _advance(
        self, particles: Particles, level: float, records: Highs | None
    ) -> tuple[Particles, Array]:
        # One call of the chain serves one time, so a particle waits until the clock shows its own.
        # If the chain ignores time, all set off at once, each ahead of the clock by its age.
        lead = particles.times if self._ignores_time else np.zeros(len(particles), np.intp)
        if "_fused" not in vars(self):
            self._fused = not self.keep_paths and FusedClimb.of(
                self.event, self.rng, particles.states
            )
        if isinstance(self._fused, FusedClimb):
            note = records.add if records else None
            stops = self._fused.run(particles, lead, level, self.max_steps, note)
            self.n_transitions += self._fused.n_transitions
            if stops and records:
                records.best = stops.heights
        else:
            stops = self._in_python(particles, lead, level, records, visits := Notes())
        if stops is None:
            raise LimitError(
                f"a path has taken max_steps={self.max_steps:,} steps without reaching "
                f"{name_of(level)} or being killed: check `killed`, give the event a deadline, "
                "or raise max_steps"
            )
        states, times, reached, heights = stops
        if records is None:
            self.leaps.add_overshoots(level, heights.compress(reached & (times > lead)))
        if states.dtype.kind in "fV" and calls.may_overflow(self.event.chain, states):
            self._refuse_overflow(states[reached], times[reached])
        trails = None if particles.trails is None else _extend(particles, visits)
        families = particles.families.copy()
        return Particles(states, families, particles.ancestors, None, times, trails), reached

    @cached_property
    def _ignores_time(self) -> bool:
        return is_time_homogeneous(self.event.chain) and not self.event.time_dependent

    def _in_python(
        self,
        particles: Particles,
        lead: Indices,
        level: float,
        records: Highs | None,
        visits: Notes,
    ) -> Stops | None:
        """Do as `FusedClimb.run`, for any states and any functions."""
        event, size, most_lead = self.event, len(particles), int(lead.max())
        waiting, ends = by_time(particles.times - lead), list[tuple[Indices, Array, int]]()
        reached, heights = np.zeros(size, bool), np.empty(size)

        def stop(done: Array, who: Indices, x: Array) -> tuple[Indices, Array]:
            leaving, staying = done.nonzero()[0], (~done).nonzero()[0]
            ends.append((who.take(leaving), x.take(leaving, axis=0), t))
            return who.take(staying), x.take(staying, axis=0)

        who = particles.families[:0]
        while who.size or waiting:
            if not who.size:
                t, who = waiting.pop()
                x = particles.states[who]
            elif waiting and waiting[-1][0] == t:
                joining = waiting.pop()[1]
                who = np.concatenate([who, joining])
                x = np.concatenate([x, particles.states[joining]])
            if self.keep_paths:
                visits.add(who, snapshot(x))  # The chain may overwrite these states.
            if event.killed is not None:
                dead = calls.flags(event.killed, "killed", t, x)
                if np.count_nonzero(dead):
                    who, x = stop(dead, who, x)
                    if not who.size:
                        continue
            u = importance_of(event, t, x)
            if records is not None:
                records.offer(who, x, lead[who] + t, u)
            done = there = u >= level
            if event.deadline is not None and t + most_lead >= event.deadline:
                done = there | (lead[who] + t >= event.deadline)
            if np.count_nonzero(done):
                reached[who[there]], heights[who] = True, u
                who, x = stop(done, who, x)
                if not who.size:
                    continue
            if t + most_lead >= self.max_steps and t + lead[who].max() >= self.max_steps:
                return None
            t += 1
            self.n_transitions += len(x)
            x = self._move(t, x)

        stopped, last, clock = zip(*ends, strict=True)
        order = np.empty(size, np.intp)
        order[np.concatenate(stopped)] = np.arange(size)
        times = lead + np.repeat(clock, list(map(len, stopped))).take(order)
        return Stops(np.concatenate(last).take(order, axis=0), times, reached, heights)

    def _share_out(
        self, workers: Workers, particles: Particles, level: float, records: Highs | None
    ) -> tuple[Particles, Array]:
        """Climb in parts, each with a seed of its own, so that any executor gives one result."""
        parts = np.array_split(np.arange(len(particles)), min(len(particles), _PARTS))
        seeds = self.rng.integers(2**63, size=len(parts)).tolist()
        bare = replace(particles, trails=None)
        legs = workers.map(
            [
                (bare.take(part), level, records is not None, seed)
                for part, seed in zip(parts, seeds, strict=True)
            ]
        )
        for part, leg in zip(parts, legs, strict=True):
            self.n_transitions += leg.n_transitions
            self.leaps.join(leg.leaps)
            if records is not None:
                records.join(part, leg.records)
        moved = Particles.join([leg.particles for leg in legs])
        for i, earlier in enumerate(particles.trails if self.keep_paths else ()):
            moved.trails[i] = moved.trails[i]._replace(earlier=earlier)
        return moved, np.concatenate([leg.reached for leg in legs])

    def _refuse_overflow(self, states: Array, times: Indices) -> None:
        for i in infinite(states).nonzero()[0].tolist():
            # A vector may hold an infinite entry on purpose, such as the time of no event.
            x, t = states[i : i + 1], int(times[i])
            scalar = x.ndim == 1 and not x.dtype.names
            if scalar or importance_of(self.event, t, x)[0] == np.inf:
                calls.refuse_overflow(x, t)

    def _move(self, t: int, x: Array) -> Array:
        own = x.view(Unshared) if self.in_place else x
        moved = calls.sample_transition(self.event.chain, self.rng, t, own)
        calls.require_same_kind(t, moved, x)
        return moved


class _Leg(NamedTuple):
    """What a worker sends back."""

    particles: Particles
    reached: Array
    records: Highs
    leaps: Leaps
    n_transitions: int


def _climb_apart(
    event: RareEvent, keep_paths: bool, max_steps: int, task: tuple[Particles, float, bool, int]
) -> _Leg:
    particles, level, wants_records, seed = task
    climber = Climber(event, keep_paths=keep_paths, max_steps=max_steps, seed=seed)
    climber.in_place, records = particles.states.dtype.hasobject, Highs(particles)
    particles.trails = np.full(len(particles), None) if keep_paths else None
    moved, reached = climber._advance(particles, level, records if wants_records else None)
    return _Leg(moved, reached, records, climber.leaps, climber.n_transitions)


def _extend(particles: Particles, visits: Notes) -> Array:
    """Add the states just visited to the particles' trails."""
    counts, states = visits.by_particle(len(particles))
    # Copies, so that the memory of a path is released when its last descendant dies.
    pieces = (piece.copy() for piece in np.split(states, counts.cumsum()[:-1]))
    trails = map(_Trail, particles.trails, particles.times.tolist(), pieces)
    return np.fromiter(trails, object, len(particles))
