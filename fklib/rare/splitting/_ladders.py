"""The bookkeeping of adaptive splitting, at a cost per iteration that does not grow like N."""

import heapq
import math

import numpy as np

from fklib._core.memory import require_memory
from fklib._core.particles import Particles, put
from fklib._core.types import Array, Floats, Indices, Rng
from fklib.kernels.climb import first_above
from fklib.rare.splitting._climb import Climber, Highs

_SCAN_PER_KILL = 500  # A scan of this many scores costs about one use of a heap.
_SCANS_PER_HEAP = 50  # And this many scans of them all cost about as much as building one.


class Ranking:
    """The scores of the particles, of which the lowest k are wanted again and again.

    A scan finds them while many die at a time. Once scans have proved wasteful, a heap takes over.
    """

    def __init__(self, scores: Floats, k: int) -> None:
        self.scores, self._k = scores, k
        self._heap: list[tuple[float, int]] | None = None
        self._wasteful_scans = 0

    def pop_lowest(self) -> tuple[float, Indices]:
        """Return the k-th lowest score, and in order all particles that do not exceed it."""
        n = len(self.scores)
        if self._heap is None and self._wasteful_scans >= _SCANS_PER_HEAP:
            order = np.argsort(self.scores, kind="stable")  # A sorted list is a heap.
            self._heap = list(zip(self.scores[order].tolist(), order.tolist(), strict=True))
        if self._heap is None:
            level = float(np.partition(self.scores, self._k - 1)[self._k - 1])
            found = np.flatnonzero(self.scores <= level)
            self._wasteful_scans += n > _SCAN_PER_KILL * len(found)
            return level, found
        lowest = [heapq.heappop(self._heap) for _ in range(self._k)]
        level = lowest[-1][0]
        while self._heap and self._heap[0][0] == level:
            lowest.append(heapq.heappop(self._heap))
        return level, np.sort([i for _, i in lowest])

    def push(self, who: Indices, scores: Floats) -> None:
        """Give new scores to the particles last popped."""
        self.scores[who] = scores
        if self._heap is not None:
            for entry in zip(scores.tolist(), who.tolist(), strict=True):
                heapq.heappush(self._heap, entry)


def choose_others(rng: Rng, n: int, excluded: Indices) -> Indices:
    """For each of the sorted indices ``excluded``, draw uniformly from the rest of range(n)."""
    ranks = np.sort(rng.integers(n - len(excluded), size=len(excluded)))
    return ranks + np.searchsorted(excluded - np.arange(len(excluded)), ranks, side="right")


class Ladders:
    """Finished paths, each remembered by its ladder: the states where it set a new record.

    A path first exceeds any level at one of these, so a clone needs nothing else. The ladders
    lie end to end in three columns: state, time and importance.
    """

    def __init__(self, climber: Climber, start: Particles, k: int) -> None:
        self.climber, n = climber, len(start)
        self._first, self._count = np.zeros(n, np.intp), np.zeros(n, np.intp)
        self._columns: list[Array] = []
        self._used = 0
        self.particles, scores = self._run(np.arange(n), start)
        self.ranking = Ranking(scores, k)

    @property
    def scores(self) -> Floats:
        """The greatest importance of each path."""
        return self.ranking.scores

    def pop_lowest(self) -> tuple[float, Indices]:
        """Return the k-th lowest score, and in order all paths that do not exceed it."""
        return self.ranking.pop_lowest()

    def first_above(self, who: Indices, level: float) -> Particles:
        """Return copies of these paths, cut where they first went strictly above the level."""
        states, times, heights = self._columns
        low = first_above(heights, self._first[who], self._count[who], float(level))
        clones = self.particles.take(who)
        clones.states, clones.times = states[low], times[low]
        return clones

    def some_records(self, count: int) -> Array:
        """Return states from all along the paths."""
        places = (np.arange(count) + 0.5) / count
        who = (places * len(self._first)).astype(np.intp)
        along = (np.arange(count) * 0.618034 % 1 * self._count[who]).astype(np.intp)
        return self._columns[0][(self._first[who] + along)[self._count[who] > 0]]

    def branch(self, who: Indices, parents: Indices, level: float) -> None:
        """Run clones of the ``parents`` to their ends, in place of the paths ``who``."""
        finished, scores = self._run(who, self.climber.cloned(self.first_above(parents, level)))
        self.particles.put(who, finished)
        self.ranking.push(who, scores)

    def _run(self, who: Indices, particles: Particles) -> tuple[Particles, Floats]:
        records = Highs(particles)
        particles, _ = self.climber.climb(particles, self.climber.event.level, records)
        counts, *columns = records.by_particle(len(who))
        size, best = len(columns[0]), records.best
        del records  # Its memory is needed below.
        self.climber.leaps.add_ladders(columns[2], counts if not self._columns else None)
        self._count[who] = 0
        if not self._columns:
            self._columns = [column[:0] for column in columns]
        if self._used + size > len(self._columns[0]):
            self._make_room(size)
        rows = slice(self._used, self._used + size)
        self._columns = [put(a, rows, b) for a, b in zip(self._columns, columns, strict=True)]
        self._first[who], self._count[who] = self._used + counts.cumsum() - counts, counts
        self._used += size
        return particles, best

    def _make_room(self, size: int) -> None:
        """Drop the ladders of dead paths, and leave enough space for this to be rare."""
        first = self._count.cumsum() - self._count
        self._used = int(self._count.sum())
        live = np.repeat(self._first - first, self._count) + np.arange(self._used)
        spare = self._used + 2 * size + len(first)
        # The old columns, the new ones and their pieces, and the rows that wait to go in, twice.
        # Each path has its end too, and a place in the cloud that the route is judged by.
        n_rows = len(self._columns[0]) + 2 * (self._used + spare + size)
        row_bytes = 16 + self._columns[0].itemsize * math.prod(self._columns[0].shape[1:])
        require_memory(
            n_rows * row_bytes + (650 + row_bytes) * len(first),
            "Remembering these paths",
            "use fewer particles, and pool several runs",
        )
        self._columns = [
            np.concatenate(
                [column.take(live, 0), np.zeros((spare, *column.shape[1:]), column.dtype)]
            )
            for column in self._columns
        ]
        self._first = first
