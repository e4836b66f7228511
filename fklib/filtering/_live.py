"""Filter one observation at a time."""

import copy
import math
from collections import deque
from collections.abc import Mapping
from contextlib import AbstractContextManager
from functools import cached_property
from typing import Any, Unpack

import numpy as np

from fklib._core.inputs import as_count
from fklib._core.memory import require_memory
from fklib._core.tables import Labels
from fklib._core.types import Floats, Seed
from fklib.errors import Impossible, InputError
from fklib.estimate import Estimate
from fklib.filtering._bootstrap import Bootstrap
from fklib.filtering._feed import Calendar, Feed, lock_of
from fklib.filtering._filter_run import FilterRun
from fklib.filtering._fused import can_fuse, program_of
from fklib.filtering._history import Link
from fklib.filtering._loop import Step
from fklib.filtering._online_smoothing import RunningSum, SmoothedState, Term
from fklib.filtering._options import FilterOptions, forwarded_options
from fklib.filtering._packed import Packed
from fklib.filtering._rao_blackwell import algorithm_for
from fklib.filtering._runs import Runs
from fklib.filtering._ticker import LARGEST, PLAIN, Ticker
from fklib.kernels.blocks import thread_limit
from fklib.kernels.generator import quick_rng
from fklib.kernels.program import Program
from fklib.model import FeynmanKac

_Way = tuple[Program, Floats] | tuple[None, None]  # How compiled code took a step, if it did.
_KEPT = 1000
_MOST_PACKED = 2**17  # Particles. Beyond that Python's share is small, and memory matters more.


class ParticleFilter:
    """A particle filter that takes one step when asked, and can go on for ever.

    With the same seed and data it gives the same numbers as `particle_filter`, for any model. Its
    memory and the cost of a step do not grow. It can be pickled, and then goes on as it would have.

    Parameters
    ----------
    model : FeynmanKac
        The model, which needs no data of its own. For `observe`, a `StateSpaceModel` or one that
        is made from it, as by `change_of_measure` or `fully_adapted`. During a step ``model.y``
        holds the observations so far, so a transition or a proposal may read them.
    smoothing_lag : int, optional
        Keep this many steps of the particles' paths, for `smoothed`.
    running_sum : callable, optional
        A function ``h(t, x_prev, x)`` with one number, or one array, for each particle. See
        `smoothed_sum`. At time 0, ``x_prev`` is None.
    keep_last : int or inf, optional
        How many times the records and the summary of a run cover, and how far back a model may
        read. By default the model's own steps and 1,000 more, or all with ``keep_history``.
    n_threads : int, optional
        As for `particle_filter`.
    seed : int, SeedSequence or Generator, optional
        The source of randomness.
    **options
        The other options of `particle_filter`. ``n_particles`` is required.

    Examples
    --------
    >>> model = fk.models.StochasticVolatility(rho=0.95, sigma=0.25, beta=0.5)
    >>> live = fk.ParticleFilter(model, n_particles=1000, smoothing_lag=2, seed=1)
    >>> for y in [0.2, None, -1.1, 0.3]:
    ...     now = live.observe(y).mean()
    >>> live.time, live.smoothed().time
    (3, 1)
    """

    # A filter that was stored before these existed has none of its own.
    _keep: int | None = None
    _feed: Any = None
    _calendar: Any = None
    _trail: deque[Link] | None = None
    _sum: RunningSum | None = None
    _behind: Any = None  # If the model looks ahead: the filter as it was before its last step.
    # These are of use in this process only.
    _program: Program | None = None  # Of the model's own data.
    _plain: Program | None = None  # One that reads new observations just as they come.
    _row: Floats | None = None  # Where to put one, if the next step can take the short way.
    _ticker: Ticker | None = None  # And where to put its time.

    def __init__(
        self,
        model: FeynmanKac,
        *,
        smoothing_lag: int | None = None,
        running_sum: Term | None = None,
        keep_last: float | None = None,
        n_threads: int | None = None,
        seed: Seed = None,
        **options: Unpack[FilterOptions],
    ) -> None:
        checked = forwarded_options("ParticleFilter", model, options)
        self._model = model
        with self._lock:
            self._n_steps = as_count(getattr(model, "n_steps", None), "model.n_steps", at_least=0)
        self._n_threads = None if n_threads is None else as_count(n_threads, "n_threads")
        if keep_last is None:
            self._keep = None if checked.keep_history else self._n_steps + _KEPT
        elif not (isinstance(keep_last, float) and keep_last == math.inf):
            self._keep = as_count(keep_last, "keep_last")
            if checked.keep_history:
                raise InputError(
                    "keep_history keeps every time: for the last few, use smoothing_lag"
                )
        algorithm, rng = algorithm_for(model, checked), quick_rng(seed, "filter")
        plain = type(algorithm) is Bootstrap and not (checked.needs_python or checked.keep_history)
        plain = plain and checked.lag is None and checked.scheme.fixed_size
        self._runs: Any = (
            Packed(algorithm, rng, self._keep)
            if plain and can_fuse(checked) and checked.largest <= _MOST_PACKED
            else Runs(algorithm, rng, min(self._n_steps, self._keep or self._n_steps))
        )
        if smoothing_lag is not None:
            lag = as_count(smoothing_lag, "smoothing_lag", at_least=0)
            request, advice = f"smoothing_lag={lag:,}", "use a shorter lag, or fewer particles"
            require_memory(16 * lag * checked.largest, request, advice)
            self._trail = deque(maxlen=lag + 1)
        if running_sum is not None:
            self._sum = RunningSum(running_sum, algorithm, rng)

    def __getstate__(self) -> dict[str, object]:
        local = "_program", "_plain", "_row", "_ticker", "_lock"
        return {name: part for name, part in vars(self).items() if name not in local}

    @cached_property
    def _lock(self) -> AbstractContextManager[bool]:
        return lock_of(self._model)

    def __repr__(self) -> str:
        return f"ParticleFilter({type(self._model).__name__}, {self.time + 1:,} steps taken)"

    @property
    def time(self) -> int:
        """The number of the last step, from 0. Before the first it is -1."""
        return self._runs.time

    def step(self) -> FilterRun:
        """Apply the model's next potential, and return the run so far.

        If no particle survives, this and every later step return the run as it ended.
        """
        if (t := self.time + 1) >= self._n_steps:
            raise InputError(
                f"the model's {self._n_steps} steps are used up: pass new data to observe(y)"
            )
        with self._lock:
            if self._runs.extinct:
                return self._run()
            if isinstance(self._runs, Packed) and "_program" not in vars(self):
                self._program = program_of(self._model)
            last = t == self._n_steps - 1 and hasattr(self._model, "_looks_ahead")
            behind = self._copy(self._parts) if last else None
            self._advance(self._program, self._program and self._program.data[t], may_die=True)
            self._behind = behind
            return self._run()

    def observe(
        self, y: object, *, time: object = None, covariates: Mapping[str, object] | None = None
    ) -> FilterRun:
        """Take the next step with a new observation, once the model's own data are used up.

        Parameters
        ----------
        y : float, array_like, dict or Series
            The observation. NaN or None if it is missing. Named entries are matched by name, to
            the model's columns or else to those of the first observation.
        time : number or date, optional
            When it was made, for a model on a `Data`.
        covariates : dict or Series, optional
            Their values at that time, for such a model. They are interpolated linearly from the
            last, and the `Data` gives those of ``t0``.

        Returns
        -------
        FilterRun
            The run so far. Later steps do not change it.

        Raises
        ------
        Impossible
            If no particle can explain y. After this or any other error the filter is as it was, so
            you may go on with ``observe(None)`` at the same ``time``, which lets that pass and
            restarts any accumulators.
        """
        row, ticker = self._row, self._ticker
        if ticker is None:
            usual = row is not None and time is None and covariates is None
        else:
            usual = ticker.prepare(self._runs.now[0] + 1, time, covariates)
        if usual and _fits(y, row) and self._runs.hurry(row):
            if ticker is not None:
                last = self._feed.last = ticker.commit()
                self._calendar = self._calendar.with_time(time, last, self._keep)
            if self._trail is not None:
                self._trail.append(self._runs.link())
            return self._runs.promise(self._calendar)
        with self._lock:
            self._observe(y, time, covariates)
            return self._run()

    def _observe(self, y: object, time: object, covariates: object) -> None:
        feed = self._feed = self._feed or Feed(self._model, self._keep)
        if self._runs.extinct:
            raise InputError(f"the filter died out at time {self.time}, on the model's own data")
        if (t := self.time + 1) < self._n_steps:
            raise InputError(
                "the model holds data that this would skip: call step() for each of its "
                f"{self._n_steps} observations first, or build the model without data"
            )
        self._calendar = self._calendar or Calendar(Labels.of(self._model))
        value, columns = feed.convert(y)
        step = feed.following(value, time, covariates)
        self._row = self._ticker = None

        def advance() -> _Way:
            if hasattr(self._model, "_looks_ahead"):
                self._advance_twice()
            elif program := self._plain_program(value, step is not None):
                row = np.full(program.data.shape[1], np.nan if value is None else value)
                self._advance(program, row)
                return program, row
            else:
                self._advance()
            return None, None

        program, row = feed.lend(t, value, step, advance)
        feed.columns = columns
        if step is not None:
            self._calendar = self._calendar.with_time(step.index[0], feed.last, self._keep)
        if program and self._runs.can_hurry and self._sum is None:
            if step is None:
                self._row = row
            elif feed.source._reads_time and step._clock.origin is None:
                dt, given = feed.source._code.settings.dt, () if covariates is None else covariates
                if (ticker := Ticker(step, program.parameters, dt, given)).works:
                    self._row, self._ticker = row, ticker
                    self._runs.read_from(ticker.parameters)

    def _plain_program(self, value: Any, timed: bool) -> Program | None:
        """Look for a program that reads an observation as it is: once, unless it holds the time."""
        if timed:
            vars(self).pop("_plain", None)
        if "_plain" not in vars(self) and value is not None:
            self._plain, source = None, self._feed.source
            if isinstance(self._runs, Packed) and self._model is source and value.ndim < 2:
                model, y = object.__new__(type(source)), np.array([value])
                vars(model).update(vars(source), y=y)
                program = program_of(model)
                self._plain = program if program and np.shares_memory(program.data, y) else None
        return self._plain

    def _advance(
        self, program: Program | None = None, y: Any = None, *, may_die: bool = False
    ) -> None:
        """Take one step, or raise and leave everything as it was."""
        runs, sums = self._runs, [self._sum]

        def vet(step: Step) -> None:
            if step.any_extinct and not may_die:
                raise Impossible(
                    f"no particle can explain the observation of step {step.time}. The filter is "
                    "as it was: skip it with observe(None), at the same time= if it has one, or "
                    "allow for outliers in the model"
                )
            if self._sum is not None and not step.any_extinct:
                sums[0] = self._sum.after(step)

        bits = runs.rng.bit_generator
        before = bits.state
        try:
            if isinstance(runs, Runs):
                with thread_limit(self._n_threads):
                    runs.advance_live(vet, self._keep)
            elif program is None:
                runs.advance(vet, self._sum is not None)
            else:
                runs.advance_compiled(program, y, vet, self._sum is not None)
        except BaseException:
            bits.state = before
            raise
        self._sum = sums[0]
        if self._trail is not None:
            self._trail.append(runs.link())

    @property
    def _parts(self) -> tuple[Any, Any, Any]:
        return self._runs, self._sum, self._trail

    def _copy(self, parts: tuple[Any, Any, Any]) -> tuple[Any, Any, Any]:
        shared = self._model, self._runs.algorithm.options, self._sum and self._sum.term
        return copy.deepcopy(parts, {id(each): each for each in shared})

    def _advance_twice(self) -> None:
        """Take the last step again, now that its potential can see the new observation."""
        before = self._parts
        try:
            if self._behind is not None:
                self._runs, self._sum, self._trail = self._copy(self._behind)
                self._advance()
            behind = self._copy(self._parts)
            self._advance()
        except BaseException:
            self._runs, self._sum, self._trail = before
            raise
        self._behind = behind

    def _run(self) -> FilterRun:
        self._calendar = self._calendar or Calendar(Labels.of(self._model))
        if isinstance(self._runs, Packed):
            return self._runs.promise(self._calendar)
        return self._calendar.label(self._runs.result())

    def _require(self, part: Any, option: str) -> Any:
        if part is None:
            raise InputError(f"this filter keeps nothing for that: make it with {option}")
        if self.time < 0 or self._runs.extinct:
            why = "has taken no step yet" if self.time < 0 else f"died out at time {self.time}"
            raise InputError(f"there is nothing to smooth: the filter {why}")
        return part

    def smoothed(self, lag: int | None = None) -> SmoothedState:
        """Return the law of an earlier state, given all the observations so far.

        It is that of the present particles' ancestors. These grow few as the lag grows, so choose
        one just long enough for the model to forget.

        Parameters
        ----------
        lag : int, optional
            How many steps back, at most ``smoothing_lag``, which is the default. Until that many
            have been taken, the state is that of time 0.

        Returns
        -------
        SmoothedState
            Its ``mean()`` has an error bar.
        """
        trail = self._require(self._trail, "smoothing_lag=")
        lag = trail.maxlen - 1 if lag is None else as_count(lag, "lag", at_least=0)
        if lag >= trail.maxlen:
            raise InputError(f"lag must be at most smoothing_lag={trail.maxlen - 1}, not {lag}")
        links, run = list(trail)[-lag - 1 :], self._run()
        found = SmoothedState(self.time + 1 - len(links), len(links) - 1, _run=run, _links=links)
        return found._labelled(run._labels)

    def smoothed_sum(self) -> Estimate:
        """Estimate the mean of the sum of h(s, X_{s-1}, X_s) up to now, given the data so far.

        This is PaRIS: Olsson and Westerborn, "Efficient particle-based online smoothing in general
        hidden Markov models". The backward draws start from each particle's own parent, as in Dau
        and Chopin, "On backward smoothing algorithms", so the model needs
        ``log_transition_density`` but no bound on it. The variance grows as t / N, and so does
        the bias.

        Returns
        -------
        Estimate
            Its error bar comes from eight small filters that run alongside, and which also show
            when the bias has begun to matter.

        Examples
        --------
        >>> model = fk.models.StochasticVolatility(rho=0.95, sigma=0.25, beta=0.5)
        >>> squares = lambda t, x_prev, x: x**2
        >>> live = fk.ParticleFilter(model, n_particles=4000, running_sum=squares, seed=1)
        >>> for _ in range(10):
        ...     run = live.observe(None)
        >>> abs(live.smoothed_sum().value - 10 * model.stationary_variance) < 1
        True
        """
        return self._require(self._sum, "running_sum=").estimate(self._run())


def _fits(y: Any, row: Any) -> bool:
    """Write an observation into a row, if it is so plain that it needs no other check."""
    if type(y) in PLAIN:
        if fits := row.size == 1 and not abs(y) > LARGEST:
            row[0] = y
        return fits
    values = y.tolist() if type(y) is np.ndarray and y.ndim == 1 else y
    if type(values) not in (list, tuple) or len(values) != row.size:
        return False
    for k, value in enumerate(values):
        if type(value) not in PLAIN or abs(value) > LARGEST:
            return False
        row[k] = value
    return True
