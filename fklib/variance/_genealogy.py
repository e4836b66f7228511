"""The collector that keeps what a filter's error bars need, in O(N) memory for any length."""

from collections.abc import Iterable
from typing import Any, NamedTuple

import numpy as np

from fklib._core.tails import HEAVY
from fklib._core.types import Array, Floats, Indices
from fklib.kernels import genealogy
from fklib.kernels.genealogy import COUNT, LIMITS, LOG_FACTOR, MOST_LEVELS, N_COLUMNS
from fklib.variance.families import log_pair_factor

_tick = genealogy.tick.py_func  # type: ignore[attr-defined]


def level_spacing(n_particles: int, balanced: bool) -> int:
    """Return the steps between levels: 5 for 100 particles, and 56 for 100,000.

    Under a balanced scheme families die more slowly, and fewer levels resolve them as well.
    """
    return max(round(n_particles**0.35), 3) * (2 if balanced else 1)


def worth_a_look(n_particles: int) -> float:
    """Return the ESS below which the weights' tail is examined."""
    return min(n_particles / 5, 2000)


class Trouble(NamedTuple):
    """A time at which the weights had a heavy tail."""

    time: int
    shape: float
    share: float  # Of the weight, held by the few largest.


class Ancestry(NamedTuple):
    """One run's tree, as it stood when its newest level was founded."""

    maps: Array
    levels: Floats
    readings: Floats
    eves: Any  # Of the families of the newest level.

    @classmethod
    def of_eves(cls, size: int) -> "Ancestry":
        """Return the tree whose only level is time 0."""
        levels, eves = np.array([[size, 0, -log_pair_factor(size), 0]]), np.arange(size)
        return cls(eves.astype(np.int32), levels, np.zeros((len(LIMITS), N_COLUMNS)), eves)


class Genealogy:
    """Founds a level every few steps, and examines the weights whenever the ESS is low."""

    def __init__(self, n_runs: int, size: int, n_steps: int, balanced: bool) -> None:
        self.n_levels, self.merging = np.ones(n_runs, np.intp), np.zeros(n_runs)
        self.levels = np.zeros((n_runs, MOST_LEVELS, 4))
        self.levels[:, 0, COUNT], self.levels[:, 0, LOG_FACTOR] = size, -log_pair_factor(size)
        self.readings = np.zeros((n_runs, len(LIMITS), N_COLUMNS))
        self.maps: Any = None  # Until there is a second level, the particles carry their Eves.
        self.tails: list[list[Trouble]] = [[] for _ in range(n_runs)]
        self.troubles: list[tuple[Trouble, ...]] = [()] * n_runs
        self._clock, self._common_merging = 0.0, 0.0
        self._spacing, self._look = level_spacing(size, balanced), worth_a_look(size)
        self._depth = min(n_steps // self._spacing + 3, 8)  # The levels to make room for at first.
        self._packed: dict[int, Ancestry] = {}

    def __getstate__(self) -> dict[str, object]:
        if self.maps is not None:  # What lies beyond the counts was never written.
            for row, k in np.ndindex(self.maps.shape[:2]):
                self.maps[row, k, int(self.levels[row, k, COUNT]) :] = 0
        return vars(self)

    def __call__(self, step: Any) -> None:
        """Take in the next step."""
        chosen, sizes = step.chosen, step.weights.ess.tolist()
        if min(sizes) < self._look:
            self._examine(step, sizes)
        if type(chosen.merging) is float:
            self._common_merging += chosen.merging
        else:
            self.merging += chosen.merging
        if step.time and (total := sum(sizes)):
            self._clock += _tick(total / len(sizes), step.log_weights.shape[1], self._spacing)
        if self._clock > 0.999 and chosen.ancestors is not None and any(sizes):
            weights, labels = step.weights, step.particles.families
            self.found(step.time, labels, weights.scaled, weights.cumulative, self._common_merging)

    def _examine(self, step: Any, sizes: list[float]) -> None:
        judged = step.proposed or step.weights
        for row, ess in enumerate(sizes):
            if 0 < ess < self._look:
                weights = judged.scaled[row], judged.cumulative[row, -1]
                self.note(row, Trouble(step.time, *genealogy.tail_of(*weights)))

    def note(self, row: int, tail: Trouble) -> None:
        """Take in the tail of one time's weights."""
        self.tails[row].append(tail)
        if tail.shape > HEAVY:
            self.troubles[row] = _remember(self.troubles[row], tail)

    def settings(self) -> tuple[int, int, float]:
        """Return one run's number of levels, their spacing, and the ESS that calls for a look."""
        return self.n_levels[0], self._spacing, self._look

    def lend(self, size: int) -> tuple[Array, Floats, Floats]:
        """Let a compiled loop carry one run's tree on from time 0 to the end."""
        self.maps = np.empty((1, MOST_LEVELS, size), np.int32)
        self.maps[0, 0] = np.arange(size)
        return self.maps[0], self.levels[0], self.readings[0]

    def take_back(self, n_levels: int, tails: Iterable[tuple[int, float, float]]) -> None:
        """Take in what that loop found."""
        self.n_levels[0] = n_levels
        for tail in tails:
            self.note(0, Trouble(*tail))

    def _make_room(self, size: int) -> None:
        """Let the maps hold one more level, of this many families."""
        old, first, depth = self.maps, int(self.levels[0, 0, COUNT]), self.n_levels.max() + 1
        if old is None:
            self.maps = np.empty((len(self.levels), self._depth, max(size, first)), np.int32)
            self.maps[:, 0, :first] = np.arange(first)
        elif size > old.shape[2] or depth > old.shape[1]:
            room = old.shape[2] if size <= old.shape[2] else size + size // 4
            self.maps = np.empty(
                (len(old), min(max(depth + 2, old.shape[1]), MOST_LEVELS), room), np.int32
            )
            self.maps[:, : old.shape[1], : old.shape[2]] = old

    def found(
        self, t: int, labels: Indices, weights: Floats, sums: Floats, merging: Floats | float
    ) -> None:
        """Found a level, and relabel the particles in place."""
        self._clock, self._packed = 0.0, {}
        self._make_room(weights.shape[1])
        tree = self.n_levels, self.maps, self.levels, self.readings
        genealogy.found_levels(
            t, labels.reshape(weights.shape), weights, sums, self.merging + merging, *tree
        )

    def ancestry(self, row: int) -> Ancestry | None:
        """Return one run's tree, unless it has the Eves alone."""
        if self.n_levels[row] > 1 and row not in self._packed:
            levels = self.levels[row, : self.n_levels[row]].copy()
            maps, eves = genealogy.pack(self.maps[row], levels, int(sum(levels[:, COUNT].tolist())))
            self._packed[row] = Ancestry(maps, levels, self.readings[row].copy(), eves)
        return self._packed.get(row)


def _remember(troubles: tuple[Trouble, ...], new: Trouble) -> tuple[Trouble, ...]:
    """Keep the latest few and the gravest few, so that a generation's record stays small."""
    if len(troubles) < 64:
        return (*troubles, new)
    mildest = min(troubles[:-16], key=lambda trouble: trouble.shape * trouble.share)
    return (*(trouble for trouble in troubles if trouble is not mildest), new)
