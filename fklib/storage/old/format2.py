"""Pickles of format 2, which name classes as now, but with some other fields."""

import functools
import pickle
from collections.abc import Callable
from typing import Any

import cloudpickle
import numpy as np

from fklib.estimate import Estimate
from fklib.storage import known_as
from fklib.storage.old import twists
from fklib.storage.old._convert import State, reader


def _caveat(state: State) -> None:
    state["_entries"] = state.pop("entries", None)
    if state.pop("cured_by_pooling", False):
        state["kinds"] = frozenset({"noisy_error"})


def _by_level(state: State) -> None:
    if not isinstance(values := state["probability_by_level"], Estimate):
        errors = np.append(values[:-1] * np.nan, state["probability"].std_error)
        state["probability_by_level"] = Estimate(values, errors, method="not stored")


class _Unwrapped:
    """Stands in for the array that carried an `Estimate`."""

    def __new__(cls, estimate: Estimate) -> Any:
        return estimate


def _specification(token: str, snapshot: bytes) -> object:
    make: Any = known_as("Specification")
    return make(token, cloudpickle.dumps(pickle.loads(snapshot).functions))


_GONE = {"ArrayWithErrors": _Unwrapped, "_code_by_token": _specification}
_GONE |= {"Twist": twists.Twist, "Tuning": twists.Tuning}
CHANGED: dict[str, list[Callable[[State], None]]] = {
    "Caveat": [_caveat],
    "SplittingRun": [_by_level],
}


@functools.cache
def find(name: str) -> object:
    """Return what a pickle means by a name."""
    if name in _GONE:
        return _GONE[name]
    kind = known_as(name)
    return reader(kind, *CHANGED[name]) if name in CHANGED and isinstance(kind, type) else kind
