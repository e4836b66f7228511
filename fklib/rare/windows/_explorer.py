"""Pilot runs that fill every cell that they reach with particles, which then reach the next."""

from collections.abc import Callable

import numpy as np

from fklib._core.inputs import as_count, require_within_cap
from fklib._core.memory import require_memory
from fklib._core.particles import Particles
from fklib._core.progress import Bar
from fklib._core.trust import trusted
from fklib._core.types import Array, Floats, Indices, Seed, StateFunction
from fklib.kernels.windows import SMALLEST_TARGET
from fklib.model import MarkovChain
from fklib.rare.windows._coarse_chain import CoarseChain, Solution
from fklib.rare.windows._start import first_particles
from fklib.rare.windows._tallies import Tally
from fklib.rare.windows._weight_windows import MAX_SPLIT, checked_steps, still_alive
from fklib.rare.windows._window import Window

_FEWEST_EMITTED = 1000  # Enough to find the cells of a spread-out start. Roulette then thins them.
_ENTRIES = 10  # For each particle that a cell may hold: after that many it is thinned.
_NEWS = 10.0  # A cell has news when it holds this many times the weight of its last news.
_NEGLIGIBLE = 1e-3  # As a share of the score.
_SHORTEST_ROUND = 64
_FEWEST_EXITS = 10


class Explorer:
    """Weight Windows whose target follows the weight in each cell, and the chain of their moves.

    A round starts at time 0. It need not wait for a trap to empty, since the chain on the cells
    can work out the rest: it ends once no cell has had news for half of its length.
    """

    _target: Floats  # By cell.
    _cell: Indices  # Of each living particle, at the present time.
    _cell_of: Indices  # The same, by its index among all that arrived.

    def __init__(
        self,
        chain: MarkovChain,
        label: Callable[[int, Array], Indices],
        n_cells: int,
        scores: dict[str, Tally],
        *,
        horizon: int | None,
        killed: StateFunction | None,
        factor: StateFunction | float | None,
        max_particles: int,
        max_steps: int,
        seed: Seed,
    ) -> None:
        self._max_steps = as_count(max_steps, "max_steps")
        require_within_cap(horizon, self._max_steps)
        require_memory(n_cells * (400 + 48 * (horizon or 0)), f"{n_cells:,} cells", "use fewer")
        window = Window(trusted(lambda x: self._target.take(self._cell)))
        self.steps = checked_steps(chain, window, killed, factor, MAX_SPLIT, max_particles, seed)
        self.steps.in_place = True
        self.coarse, self._label, self._horizon = CoarseChain(n_cells, scores), label, horizon
        self._to_the_end, self._length = "f" in scores, _SHORTEST_ROUND
        self._peak, self._entered, self._news = np.zeros((3, n_cells))

    def explore(self, n: int, bar: Bar, earlier: Solution | None = None) -> Solution:
        """Run a round with up to about n particles in a cell, and solve with all rounds so far.

        Given an ``earlier`` solution, it spends less on the cells that add little to the score.
        """
        self._n, self._origin = n, None
        self._quota = np.inf if self._to_the_end else _ENTRIES * n
        self._target = np.maximum(self._peak / n, self._entered / self._quota) + SMALLEST_TARGET
        credit = np.full(len(self._peak), float(n))
        if earlier is not None and earlier.total > 0:
            worth = np.where(earlier.worth > SMALLEST_TARGET, earlier.worth, np.inf)
            thinned = self._target + _NEGLIGIBLE * earlier.total / worth / self._quota
            self._target, credit = thinned, n * self._target / thinned
        self._entered = np.zeros(len(self._peak))
        first, shares = first_particles(self.steps, "plain", max(n, _FEWEST_EMITTED))
        first.window_weights, self.steps.max_split = shares, max(MAX_SPLIT, n)
        last = self._max_steps if self._horizon is None else self._horizon
        for passage in self.steps.evolve(first, last, on_arrival=self._observe):
            self._origin = self._cell_of[passage.children.ancestors]
            if not passage.children or passage.time == self._horizon or self._is_over(passage.time):
                break
            if passage.time == last:
                raise still_alive(len(passage.children), last)
            self.coarse.leave(self._origin, passage.children.window_weights)
            bar.update()
        self.coarse.end_round(credit, self._target)
        solved = self.coarse.solve(self._horizon)
        if not solved.total:  # A lucky, heavy particle may have set targets that starve the way on.
            self._peak[:] = self._entered[:] = self._news[:] = 0
        return solved

    def _observe(self, t: int, arrived: Particles, alive: Particles, lost: Indices) -> None:
        n_cells, w = len(self._peak), alive.window_weights
        self._cell = cell = self._label(t, alive.states) if alive else lost[:0]
        self.coarse.observe(t, self._origin, alive, cell, arrived.take(lost))
        self._cell_of = np.empty(len(arrived), np.intp)
        self._cell_of[alive.ancestors] = cell
        self._held = np.bincount(cell, w, n_cells)
        if self._origin is not None:
            w = w * (self._origin[alive.ancestors] != cell)
        self._entered += np.bincount(cell, w, n_cells)
        np.maximum(self._peak, self._held, out=self._peak)
        wanted = np.maximum(self._held / self._n, self._entered / self._quota)
        np.maximum(self._target, wanted, out=self._target)
        if (news := (self._held > self._news).nonzero()[0]).size:
            held = self._held[news]
            if held.max() > _NEGLIGIBLE * self.coarse.score or not self._news[news].all():
                self._length = max(self._length, 2 * t)
            self._news[news] = _NEWS * held

    def _is_over(self, t: int) -> bool:
        if t < self._length or self._to_the_end:
            return False
        score = self.coarse.score
        slow = (self._held > _NEGLIGIBLE * score) & (self.coarse.n_exits() < _FEWEST_EXITS)
        if not score or slow.any():
            self._length = 2 * t
        return t >= self._length
