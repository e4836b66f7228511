"""Each particle's ancestor a fixed number of steps back."""

from typing import Any

from fklib._core.types import Indices
from fklib.kernels.arrays import take

_Map = Indices | None  # From particles to their ancestors. None is the identity.


def _compose(earlier: _Map, later: _Map) -> _Map:
    if earlier is None or later is None:
        return later if earlier is None else earlier
    return take(earlier, later)


class RecentAncestry:
    """The composition of the last ``lag`` selections, in O(N) a step on average, whatever the lag.

    Maps cannot be undone, so the window is split at a pivot. Selections since the pivot are
    composed as they come. Those before it are stored already composed, from the pivot back to each
    earlier time, so dropping the oldest is free. When none is left, the pivot moves to the present.
    """

    def __init__(self, lag: int) -> None:
        self.lag = lag
        self._since_pivot: list[_Map] = []
        self._to_pivot: _Map = None
        self._from_pivot: list[_Map] = []

    def __call__(self, step: Any) -> None:
        """Take in the selection that led to the next step."""
        self.add(step.particles.ancestors)

    def add(self, ancestors: _Map) -> None:
        """Take in a selection."""
        self._since_pivot.append(ancestors)
        self._to_pivot = _compose(self._to_pivot, ancestors)
        if len(self._since_pivot) + len(self._from_pivot) <= self.lag:
            return
        if not self._from_pivot:
            line = self._to_pivot = None
            while self._since_pivot:
                line = _compose(self._since_pivot.pop(), line)
                self._from_pivot.append(line)
        self._from_pivot.pop()

    def ancestors(self, particles: Indices) -> _Map:
        """Trace these particles of the present back to the start of the window."""
        oldest = self._from_pivot[-1] if self._from_pivot else None
        return _compose(oldest, _compose(self._to_pivot, particles))
