"""Hand new observations to a model that reads them from its own ``y``.

A transition with feedback, a proposal and an overridden potential all look up ``model.y[t]``, by
way of an attribute or a closure. So for the length of one step, the model itself holds the recent
observations, and afterwards it has its own data back. The same goes for the times in its `Data`.
"""

import copy
import math
import operator
import threading
from collections.abc import Callable, Mapping
from contextlib import AbstractContextManager
from typing import Any, NamedTuple, TypeVar

import numpy as np

from fklib._core.data import in_order
from fklib._core.tables import Labels
from fklib._core.types import Floats
from fklib.errors import InputError, LimitError
from fklib.filtering._filter_run import FilterRun
from fklib.filtering._ticker import LastTime
from fklib.model import UNEVEN, Data, StateSpaceModel

_MOST_NUMBERS = 2**18  # Of past observations, so that a film is not kept for a thousand frames.
_LOCKS = [threading.RLock() for _ in range(61)]  # Filters on several threads may share a model.
_Loan = tuple[dict[str, Any], str, object]  # An object's attributes, a name, and what to put there.
_ABSENT = object()
_T = TypeVar("_T")
_NO_TIMES = np.empty(0)
_Run = TypeVar("_Run", bound=FilterRun)


class Recent:
    """The last rows of a long series, under their true indices."""

    def __init__(self, rows: Floats, first: int) -> None:
        self._rows, self._first = rows, first
        self.shape, self.ndim = (first + len(rows), *rows.shape[1:]), rows.ndim

    def __len__(self) -> int:
        return self.shape[0]

    def __getitem__(self, index: Any) -> Any:
        when, *rest = index if isinstance(index, tuple) else (index,)
        if isinstance(when, slice):
            when = np.arange(*when.indices(len(self)))
        times = np.asarray(when) if np.ndim(when) else operator.index(when)
        places = times % len(self) - self._first if np.all(times < len(self)) else times
        if np.any(places < 0):
            raise LimitError(
                f"the model reads observations from before time {self._first}, which a live filter "
                "has forgotten: keep what it needs in the state, or raise keep_last"
            )
        return self._rows[places, *rest]

    def __array__(self, *args: object, **options: object) -> Floats:
        return self[:]


class Calendar(NamedTuple):
    """What the tables of a live run call its times."""

    labels: Labels
    times: list[object] | None = None  # Of the steps from ``first`` on, if they came with the data.
    first: int = 0
    last: LastTime | None = None  # Where a forecast goes on from.

    def label(self, run: _Run) -> _Run:
        """Give a run its labels."""
        start, stop, index = run.first_time, run.time + 1, self.labels.index
        if self.times is not None:
            index = self.times[start - self.first : stop - self.first]
            vars(run)["_last_time"] = self.last
        elif start:
            known = index is not None and stop <= len(index)
            index = index[start:stop] if known else range(start, stop)
        return run._labelled(self.labels._replace(index=index))

    def with_time(self, time: object, last: LastTime, keep: int | None) -> "Calendar":
        """Add the next time. Earlier runs go on seeing theirs."""
        times = list(self.labels.index) if self.times is None else self.times
        times.append(time)
        n_old = len(times) - keep if keep and len(times) > 2 * keep else 0
        return Calendar(self.labels, times[n_old:] if n_old else times, self.first + n_old, last)


def _chains_in(model: object) -> list[Any]:
    """List a model, and the models and proposals that it is made of."""
    found = [model]
    for each in found:
        parts = getattr(each, "__dict__", {}).values()
        chains = (p for p in parts if hasattr(p, "sample_transition") and not isinstance(p, type))
        found += [p for p in chains if all(p is not seen for seen in found)]
    return [each for each in found if hasattr(each, "__dict__")]


def _source(model: object) -> Any:
    return next((c for c in _chains_in(model) if isinstance(c, StateSpaceModel)), None)


def lock_of(model: object) -> AbstractContextManager[bool]:
    """Return what a filter holds while it looks at a model's data, or lends it others."""
    source = _source(model)
    data = getattr(source, "data", None)
    return _LOCKS[id(data if isinstance(data, Data) else source) % len(_LOCKS)]


def _holds(chain: object, y: Floats) -> bool:
    if (own := vars(chain).get("y", NotImplemented)) is None:
        return not len(y)
    try:
        return np.array_equal(np.asarray(own, np.float64), y, equal_nan=True)
    except (TypeError, ValueError):
        return False


class Feed:
    """The observations that a model has been given since its own ended."""

    def __init__(self, model: object, keep: int | None) -> None:
        chains = _chains_in(model)
        self.source = _source(model)
        if self.source is None:
            raise InputError(
                "observe needs a StateSpaceModel, or a model that is made from one. Other models "
                "advance by step()"
            )
        self._holders = [chain for chain in chains if _holds(chain, self.source.y)]
        self._counters = [chain for chain in chains if "n_steps" in vars(chain)]
        self._takes_any = type(self.source)._convert is StateSpaceModel._convert
        self._keep, self.columns = keep, self.source._data_labels[1]
        self.shape: tuple[int, ...] | None = None  # Until something has been observed.
        self._rows, self._first, self._length = self.source.y, 0, len(self.source.y)
        if self._length:
            self.shape = self._rows.shape[1:]
        data = self.source.data
        self.last = LastTime(copy.copy(data)) if isinstance(data, Data) else None
        self._times = _NO_TIMES if self.last is None else data.times

    def __getstate__(self) -> dict[str, object]:
        rows, first = self._last(self._length, self._rows)
        return vars(self) | {"_rows": rows, "_first": first}

    def _last(self, t: int, rows: Floats) -> tuple[Floats, int]:
        """Return the rows to remember at time t, and the time of the first."""
        rows = rows[: t - self._first] if t <= self._length else rows[:0]
        if self._keep is not None:
            rows = rows[-max(min(self._keep, _MOST_NUMBERS // max(rows[:1].size, 1)), 2) :]
        return rows, t - len(rows)

    def convert(self, y: Any) -> tuple[Any, tuple[object, ...] | None]:
        """Return an observation as a row of ``y``, or None if it is missing, and its columns."""
        if y is None:
            return None, self.columns
        if self.shape == () and isinstance(y, float) and math.isfinite(y) and self._takes_any:
            return np.float64(y), self.columns
        if hasattr(y, "columns") and hasattr(y, "iloc"):
            if len(y) != 1:
                raise InputError(f"observe takes one row at a time, not a table of {len(y)}")
            y = y.iloc[0]
        columns = self.columns or (tuple(y.keys()) if hasattr(y, "keys") else None)
        y = in_order(y, columns, "y", row=True)
        y = list(y.values()) if isinstance(y, Mapping) else y
        if y is np.ma.masked or (isinstance(y, float) and y != y):
            return None, columns
        value = self.source._convert([y])[0]
        if self.shape not in (None, value.shape):
            raise InputError(f"y has shape {value.shape}, but those before it had {self.shape}")
        return value, columns

    def _with(self, t: int, value: Any) -> tuple[Floats, int]:
        """Return rows that go on to time t, and the time of the first."""
        rows, first = self._rows, self._first
        if value is not None and value.shape != rows.shape[1:]:  # None had been observed.
            rows = np.full((len(rows), *value.shape), np.nan)
        if t > self._length or t - first == len(rows) or not rows.flags.writeable:
            rows, first = self._last(t, rows)
            rows = np.concatenate([rows, np.full((len(rows) + 2, *rows.shape[1:]), np.nan)])
        rows[t - first] = np.nan if value is None else value
        return rows, first

    def following(self, value: Any, time: object, covariates: Any) -> Data | None:
        """Return the step to the next observation, if the model's data have times."""
        if self.last is None:
            if time is not None or covariates is not None:
                raise InputError(
                    "time and covariates need a model in real time: give it a fklib.Data"
                )
            return None
        if covariates is not None and not hasattr(covariates, "keys"):
            raise InputError(f"covariates must map names to numbers, not {covariates!r}")
        y = np.full(self.shape or (), np.nan) if value is None else value
        step = self.last.as_data()._following(y, time, covariates)
        if len(self._times) > 1 and not self.source._reads_time:
            gap, usual = step.gaps[0], self._times[-1] - self._times[-2]
            if not usual / UNEVEN <= gap <= usual * UNEVEN:
                raise InputError(
                    f"this model takes one equal step for each row, but {time} comes {gap:g} after "
                    f"the last time, not {usual:g}: observe None at each step between"
                )
        return step

    def _in_real_time(self, t: int, step: Data, y: object, times: Floats) -> list[_Loan]:
        """Return what the model's `Data` must show, and what compiled code must read, at step t."""
        data, first = self.source.data, t + 1 - len(times)
        gaps = np.diff(times) if first else np.diff(times, prepend=data.t0)

        def covariates(time: float) -> object:
            slack = 1e-9 * (abs(step.t0) + abs(times[-1]))
            if not step.t0 - slack <= time <= times[-1] + slack:
                for name, each in step._covariates.items():
                    each.require(time, time, step._clock, name)
            return step.covariates(time)

        shown = {"values": y, "substeps": step.substeps, "covariates": covariates}
        shown["times"] = Recent(times, first) if first else times
        shown["gaps"] = Recent(gaps, first + 1) if first else gaps
        loans: list[_Loan] = []
        for chain in self._holders:
            if isinstance(own := getattr(chain, "data", None), Data):
                loans += [(vars(own), *item) for item in shown.items()]
                if hasattr(chain, "_code"):
                    twin = vars(chain.with_data(step)) | {"y": y, "data": own}
                    loans += [(vars(chain), *item) for item in twin.items()]
        return loans

    def lend(self, t: int, value: Any, step: Data | None, advance: Callable[[], _T]) -> _T:
        """Let the model hold the observation of time t, which is kept unless ``advance`` raises."""
        rows, first = self._with(t, value)
        known, times = rows[: t + 1 - first], self._times
        known.setflags(False)  # type: ignore[call-arg]  # The keyword doubles the cost.
        y = Recent(known, first) if first else known
        loans: list[_Loan] = [(vars(chain), "y", y) for chain in self._holders]
        for chain in self._counters:
            loans.append((vars(chain), "n_steps", t + 1))
        if step is not None:
            times = np.concatenate([times[-max(self._keep or t, 2) :], step.times])
            loans += self._in_real_time(t, step, y, times)
        owned = []
        try:
            for own, name, lent in loans:
                owned.append((own, name, own.get(name, _ABSENT)))
                own[name] = lent
            result = advance()
        finally:
            for own, name, before in reversed(owned):
                own[name] = before
                if before is _ABSENT:
                    del own[name]
        self._rows, self._first, self._length = rows, first, t + 1
        self.shape = self.shape if value is None else value.shape
        self.last, self._times = None if step is None else LastTime(step), times
        return result
