"""The results of a run's costly calls. The rest of the run is cheap, and is done again."""

from collections.abc import Callable
from typing import Any, TypeVar

import numpy as np

from fklib._core.types import Floats

T = TypeVar("T")


class Journal:
    """Results in the order in which a run asks for them. None stands for one still missing.

    Each has a *trace*, a number from its input, which shows if a resumed run takes another course.
    """

    def __init__(self, changed: Callable[[], None], strayed: Callable[[], Exception]) -> None:
        self._changed, self._strayed, self._position = changed, strayed, 0
        self.traces: list[float] = []
        self.results: list[Any] = []
        self.is_kept = False

    def replay(
        self, traces: Floats, compute: Callable[[list[int], Callable[[int, T], None]], object]
    ) -> list[T]:
        """Return the next results. ``compute(missing, enter)`` enters the missing ones by index."""
        if not self.is_kept:
            self.traces, self.results, self._position = [], [], 0
        first, stop = self._position, self._position + len(traces)
        then = np.array(self.traces[first:stop])
        if (
            then.size
            and not (np.isclose(then, traces[: len(then)], 1e-7, 0) | np.isnan(then)).all()
        ):
            raise self._strayed()
        self.traces[first:stop] = traces.tolist()
        self.results += [None] * (stop - len(self.results))

        def enter(k: int, result: T) -> None:
            self.results[first + k] = result
            if self.is_kept:
                self._changed()

        if missing := [k for k, result in enumerate(self.results[first:stop]) if result is None]:
            compute(missing, enter)
        self._position = stop
        return self.results[first:stop]
