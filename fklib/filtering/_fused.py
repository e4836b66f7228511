"""Take the bootstrap filter's steps in compiled code, with their summary and their history.

A compiled model runs wholly inside `fklib.kernels.forward`. A model in Python is called back once a
step, which pays while N is small. Either way the numbers are those of `ForwardLoop`.
"""

import math
import time
from collections.abc import Callable
from typing import Any

import numpy as np

from fklib._core import calls
from fklib._core.inheritance import current
from fklib._core.particles import Particles
from fklib._core.progress import Bar
from fklib._core.types import Array, Floats, Indices, Rng
from fklib.errors import ModelError
from fklib.filtering._bootstrap import Bootstrap
from fklib.filtering._history import History
from fklib.filtering._loop import ForwardLoop, Selection, Step
from fklib.filtering._options import Options
from fklib.filtering._rao_blackwell import algorithm_for
from fklib.filtering._records import Records
from fklib.filtering._summaries import of_figures
from fklib.kernels import forward as f, genealogy, moments, offspring
from fklib.kernels.addresses import COUNTER, FOUNDER, LISTER, SELECTOR, SETTLER, WATCHER, address_of
from fklib.kernels.blocks import BLOCK, count_blocks, stop_if_asked, useful_threads
from fklib.kernels.program import NOTHING, Program, other_width
from fklib.kernels.random import draw_key, draw_keys
from fklib.kernels.weights import Weights
from fklib.model import FeynmanKac, needs_parents
from fklib.variance import Design, Genealogy, RecentAncestry, log_pair_factor

_FIRST_BUDGET = 2**14  # Particle-steps before the first look for Ctrl-C.
_LOOK_SECONDS = 0.1
_STAGGER = 40  # Rows a whole number of pages apart would compete for the same cache sets.
_NO_ROWS = np.empty((0, 0))
_UNWATCHED = np.empty(0), _NO_ROWS, _NO_ROWS
_NO_TREE = np.empty((0, 0), np.int32), np.empty((0, 0)), np.empty((0, 0))


def program_of(model: object, *, density: bool = False) -> Program | None:
    """Return a model's compiled form, unless it has none or a subclass has changed it."""
    make = current(model, "_program") if hasattr(model, "_program") else None
    return make and make(density)


def _move_name(model: object) -> str:
    return getattr(model, "_move_name", "sample_transition")


def can_fuse(options: Options) -> bool:
    """Tell whether the compiled loop knows these options. It has one thread."""
    size, scheme = options.n_particles, options.scheme
    if not isinstance(size, int) or not (scheme.selectors or scheme.counter):
        return False
    if scheme.fixed_size:
        return useful_threads(size) < 2
    return offspring.most_children(size) <= BLOCK and not options.keep_history


def set_addresses(counts: Indices, options: Options) -> None:
    """Give the compiled loop the addresses of its parts, which differ between processes."""
    counts[f.SETTLER] = address_of(f.settle, SETTLER)
    if counts[f.N_LEVELS]:
        counts[f.FOUNDER] = address_of(genealogy.found_level, FOUNDER)
    if counter := options.scheme.counter:
        counts[f.SELECTOR] = address_of(offspring.select, LISTER)
        counts[f.COUNTER] = address_of(counter, COUNTER)
    else:
        selector = options.scheme.selectors[0 if options.largest <= BLOCK else -1]
        counts[f.SELECTOR] = address_of(selector, SELECTOR)


def note_piece(error: Exception, model: FeynmanKac, counts: Indices) -> None:
    """Say which of a compiled model's functions raised an error."""
    name = calls.potential_name(model) if counts[f.WEIGHING] else _move_name(model)
    calls.note_place(error, name, int(counts[f.TIME]) + 1)


def require_moved(model: object, status: int, counts: Indices, old: Array, new: Array) -> None:
    """Explain why the compiled loop could not move the old states to the new, if it could not."""
    if status in (f.NAN_STATE, f.OTHER_WIDTH):
        problem = other_width(counts[f.FOUND_WIDTH], new[0].size)
        if status == f.NAN_STATE:
            bad = np.isnan(new).reshape(len(new), -1).any(axis=1)
            problem = f"returned NaN{calls.at_state(old, np.asarray(bad))}"
        raise calls.fault(_move_name(model), int(counts[f.TIME]) + 1, problem)


def last_move(like: Array, states: Floats, counts: Indices, links: Indices) -> tuple[Array, Array]:
    """Return the states that `fklib.kernels.forward` moved last, and what it made of them."""
    width, size = math.prod(like.shape[1:]), counts[f.SIZE]
    rows = states[:, : states.shape[1] // width * width].reshape(2, -1, *like.shape[1:])
    parents = links[f.ANCESTORS, :size].clip(0, rows.shape[1] - 1)
    return rows[1 - counts[f.SIDE], parents], rows[counts[f.SIDE], :size]


def step_of(
    x: Array, counts: Indices, numbers: Floats, weights: Floats, sums: Floats, links: Indices
) -> Step:
    """View the compiled loop's arrays as a step of the loop in Python."""
    size, t, resampled = len(x), int(counts[f.TIME]), bool(numbers[f.RESAMPLED])
    log_total, ess, log_scale, log_evidence = numbers[:4, None]
    log_weights, scaled, carried = weights[:, None, :size]
    ancestors = links[f.ANCESTORS, :size] if resampled or numbers[f.THRESHOLD] == f.NEVER else None
    particles = Particles(x, links[counts[f.SIDE], :size], ancestors)
    chosen = Selection(
        ancestors, carried.copy() if t and not resampled else None, log_scale, resampled
    )
    found, ended = Weights(scaled, sums, log_total, ess), not math.isfinite(numbers[3])
    return Step(t, particles, chosen, log_weights, found, log_evidence, ended)


class FusedLoop:
    """One run, from its first particles or from a later step. It keeps any genealogy up to date."""

    def __init__(
        self, start: Array | Step, options: Options, n_steps: int, tree: Genealogy | None
    ) -> None:
        size, threshold, scheme = options.largest, options.ess_threshold, options.scheme
        self._room = room = size if scheme.fixed_size else offspring.most_children(size)
        lag = options.lag if options.lag and options.lag < n_steps - 1 else 0
        slab = np.empty((6 + lag, room + -room % 8 + _STAGGER))
        self.size, self.weights, self.links = size, slab[:3], slab[3:].view(np.intp)
        self.sums = np.empty((1, count_blocks(size) + 1))
        self.records = np.zeros((len(f.RECORDS), n_steps))
        counts, numbers = [0] * f.N_COUNTS, [0.0] * f.N_NUMBERS
        if isinstance(start, Step):
            self.x, counts[f.TIME], weights = start.particles.states, start.time, start.weights
            size = len(self.x)
            slab[f.LOG_WEIGHTS, :size], slab[f.SCALED, :size] = start.log_weights, weights.scaled
            self.links[0, :size], self.sums[:] = start.particles.families, weights.cumulative
            numbers[f.LOG_TOTAL], numbers[f.ESS] = weights.log_total[0], weights.ess[0]
            numbers[f.LOG_EVIDENCE] = start.log_evidence[0]
        else:
            self.x, counts[f.TIME], self.links[0, :size] = start, -1, np.arange(size)
            numbers[f.LOG_SCALE] = -math.log(size)
        counts[f.SIZE], counts[f.WANTED], counts[f.LAG_START] = size, self.size, n_steps - lag
        counts[f.MEASURES], numbers[f.THRESHOLD] = (
            scheme.is_measured,
            math.inf if threshold is None else threshold,
        )
        numbers[f.PAIRING] = log_pair_factor(size) if scheme.independent else 0.0
        if tree is not None:
            counts[f.N_LEVELS], counts[f.SPACING], numbers[f.LOOK] = tree.settings()
        self.counts, self.numbers = np.array(counts, np.intp), np.array(numbers)
        set_addresses(self.counts, options)
        self._arrays = (
            *(self.counts, self.numbers, self.weights, self.sums, self.links),
            *(np.empty((1, count_blocks(size), 3)), self.records),
            *(_NO_TREE if tree is None else tree.lend(room)),
        )
        self._options, self._watcher, self._watched = options, 0, _UNWATCHED
        self._states: Any = []
        self._varies = not scheme.fixed_size
        self._shape = self.x.shape[1:] if options.summarise or options.quantiles else None
        if self._shape is not None:
            calls.integrand(None, self.x[:0])  # It refuses states that are not numbers.
        if tree is not None and (options.keep_history or self._shape is not None):
            row = (
                self.x[0].size * (moments.N_COLUMNS + len(options.quantiles))
                if self._shape is not None
                else 0
            )
            summary = _NO_ROWS if self._shape is None else np.empty((n_steps, row))
            kept = np.empty(
                (n_steps * options.keep_history, size * (2 if threshold is None else 3))
            )
            self._watcher = address_of(f.watch, WATCHER)
            self._watched = np.array(options.quantiles, float), summary, kept

    def run(self, model: FeynmanKac, program: Program | None, rng: Rng, stop: int) -> Step:
        """Go on to the time before ``stop``, or until the particles die out."""
        with Bar(stop, "steps") as self._bar:
            log_g = (
                self._call_back(model, rng, stop)
                if program is None
                else self._run_compiled(model, program, rng, stop)
            )
        step = step_of(self.x, *self._arrays[:5])
        if step.any_extinct:  # A NaN or +inf anywhere reaches the total.
            calls.require_log_values(log_g, calls.potential_name(model), step.time, self.x)
        return step

    def _run_compiled(self, model: FeynmanKac, program: Program, rng: Rng, stop: int) -> Floats:
        x, counts = self.x, self.counts
        states = np.empty((2, self._room * (width := x[0].size) + _STAGGER))
        states[0, : x.size] = x.reshape(-1).view(np.float64)
        functions = program.move, program.weigh, program.parameters, program.data[:stop]
        kept = np.empty((len(self._watched[2]), x.size)) if self._watcher else _NO_ROWS
        arrays = *self._arrays, self._watcher, *self._watched, kept
        keys = draw_keys(rng, 2 * (stop - 1 - max(int(counts[f.TIME]), 0)))
        given = *functions, width, x.dtype.kind == "f", states, *arrays
        status = self._in_stretches(
            model,
            stop,
            f.GOING,
            _FIRST_BUDGET // min(self.size, BLOCK),
            lambda budget: f.run(keys, budget, *given),
        )
        if status > f.ENDED:
            require_moved(model, status, counts, *last_move(x, states, counts, self.links))
        size = counts.item(f.SIZE)
        self.x = states[counts[f.SIDE], : size * width].view(x.dtype).reshape(size, *x.shape[1:])
        self._states = kept.view(x.dtype).reshape(-1, *x.shape) if len(kept) else []
        return self.weights[f.LOG_WEIGHTS, :size]

    def _in_stretches(
        self, model: FeynmanKac, stop: int, status: int, budget: int, go: Callable[[int], int]
    ) -> int:
        """Give a kernel budgets that bring it back often enough to answer Ctrl-C."""
        while status == f.GOING and self.counts[f.TIME] < stop - 1:
            self._look_up()
            try:
                start = time.perf_counter()
                status = go(budget)
            except Exception as error:
                note_piece(error, model, self.counts)
                raise
            growth = _LOOK_SECONDS / (time.perf_counter() - start + 1e-9)
            # Time 0 has no move, so it says nothing of what a step costs.
            budget = int(budget * min(growth, 16 if self.counts[f.TIME] > 0 else 1)) + 1
        return status

    def _look_up(self) -> None:
        stop_if_asked()
        self._bar.update(self.counts.item(f.TIME) + 1 - self._bar.count)

    def _call_back(self, model: FeynmanKac, rng: Rng, stop: int) -> Floats:
        x, arrays, varies, settles = self.x, self._arrays, self._varies, False
        ancestors, row = self.links[f.ANCESTORS, : len(x)], self.weights[f.LOG_WEIGHTS, : len(x)]
        move, weigh = calls.mover(model, rng, spare=not needs_parents(model)), calls.weigher(model)
        settle, log_g, x_prev = f.settle_and_select, NOTHING, None
        for t in range(self.counts[f.TIME] + 1, stop):
            if not t % 16:
                self._look_up()
            if t:
                if settle(settles, True, draw_key(rng), *arrays):
                    settles = False
                    break
                if varies and (size := self.counts.item(f.SIZE)) != len(row):
                    ancestors, row = (
                        self.links[f.ANCESTORS, :size],
                        self.weights[f.LOG_WEIGHTS, :size],
                    )
                    if not size:
                        x, log_g, settles = x[:0], NOTHING, True
                        break
                x = move(t, x_prev := x.take(ancestors, 0))
            row[...] = log_g = weigh(t, x_prev, x)
            if not (settles := not self._watcher):
                ended = settle(True, False, 0, *arrays)
                self._watch(t, x)
                if ended:
                    break
        settle(settles, False, 0, *arrays)
        self.x = x
        return log_g

    def _watch(self, t: int, x: Array) -> None:
        if self._shape not in (None, x.shape[1:]):
            raise ModelError(f"the values to summarise changed shape at step {t}")
        if self._options.keep_history:
            self._states.append(x.copy())  # The model may reuse its array.
        values = self._watched[0] if self._shape is None else np.array(x, np.float64).reshape(-1)
        f.watch(values, 1, *self._arrays[:5], *self._arrays[-3:], *self._watched)

    def report(self, records: Records, tree: Genealogy, recent: RecentAncestry | None) -> None:
        """Hand the collectors what they would have gathered."""
        records.fill(self.size, found := self.records[:, : self.counts[f.TIME] + 1])
        for row, t in enumerate(range(self.counts[f.LAG_START], records.length), f.ANCESTORS + 1):
            assert recent is not None
            recent.add(self.links[row, : records.sizes[t]])
        times = found[4].nonzero()[0].tolist()
        tree.take_back(self.counts[f.N_LEVELS], ((t, *found[3:5, t].tolist()) for t in times))

    def watched(self, records: Records, describe: Callable[[bool], Design]) -> dict[str, object]:
        """Return the summary and the history, if they were wanted."""
        options, (_, summary, kept), n = self._options, self._watched, records.length
        found: dict[str, object] = {}
        if self._shape is not None:
            alive = n - (not math.isfinite(self.numbers[f.LOG_EVIDENCE]))
            rows = summary[:alive].reshape(
                alive, *self._shape, moments.N_COLUMNS + len(options.quantiles)
            )
            found["summary"] = of_figures(
                rows, options.quantiles, describe(records.n_resamplings[0] > 0)
            )
        if options.keep_history:
            designs = describe(False), describe(True)
            history = self._states[:n], kept[:n], self.records[:, :n], records, designs
            found["history"] = History(*history, options.scheme.balanced)
        return found


def pays(options: Options, program: Program | None) -> bool:
    """Tell whether the compiled loop is the quicker."""
    return can_fuse(options) and (program is not None or options.largest <= BLOCK)


def advance(
    model: FeynmanKac, options: Options, rng: Rng, stop: int, step: Step | None = None
) -> Step:
    """Filter from a step, or from the start, to the time before ``stop``. Keep no error bar."""
    if step is not None and (step.any_extinct or step.time + 1 >= stop):
        return step
    algorithm = algorithm_for(model, options)
    if type(algorithm) is Bootstrap and pays(options, program := program_of(model)):
        start = step or calls.sample_initial(model, rng, options.largest)
        return FusedLoop(start, options, stop, None).run(model, program, rng, stop)
    loop = ForwardLoop(rng)
    loop.time, loop.step = step.time if step else -1, step
    while not (step := loop.advance(algorithm, [])).any_extinct and step.time + 1 < stop:
        pass
    return loop.step
