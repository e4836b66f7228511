"""Windows made automatically, from pilot runs of any chain."""

from dataclasses import dataclass, field
from functools import partial
from typing import Any

import numpy as np

from fklib._core import calls
from fklib._core.inputs import as_count, require_callable
from fklib._core.pickling import portable
from fklib._core.progress import Bar
from fklib._core.report import Report
from fklib._core.trust import trusted
from fklib._core.types import Array, Floats, Indices, Seed, StateFunction
from fklib.errors import InputError, LimitError
from fklib.exact import check_scores
from fklib.kernels.windows import SMALLEST_TARGET
from fklib.model import MarkovChain, RareEvent
from fklib.rare.windows._explorer import Explorer
from fklib.rare.windows._tallies import BinnedTally, Tally
from fklib.rare.windows._weight_windows import (
    MAX_PARTICLES,
    MAX_STEPS,
    ends_of,
)
from fklib.rare.windows._window import Window


@trusted
@dataclass(frozen=True)
class _CellValues:
    """A function of time and state that is constant on each cell."""

    cells: StateFunction
    values: Floats  # By cell, or by time and cell.

    def __call__(self, *time_and_state: Any) -> Floats:
        *time, x = time_and_state
        t = time[0] if time else None
        if t is not None and t >= len(self.values):
            raise InputError(f"this window was made for horizon={len(self.values) - 1}, no more")
        row = self.values if t is None else self.values[t]
        return row.take(_labels(self.cells, len(row), t, x))


def _labels(cells: StateFunction, n_cells: int, t: int | None, x: Array) -> Indices:
    labels = calls.call(cells, "cells", t, calls.read_only(x))
    if labels.dtype != np.intp or labels.shape != (len(x),):
        labels = calls.one_per_particle(labels, "cells", t, len(x))
        if (bad := labels != np.floor(labels)).any():
            raise calls.fault("cells", t, f"returned {labels[bad][0]:g}, not a whole number")
    if len(x) and not 0 <= labels.min() <= labels.max() < n_cells:
        worst = labels.min() if labels.min() < 0 else labels.max()
        raise calls.fault("cells", t, f"returned {worst:g}, outside 0, ..., {n_cells - 1}")
    return labels.astype(np.intp, copy=False)


@dataclass(frozen=True, repr=False, eq=False)
class PilotRun(Report):
    """What pilot runs have learnt about a chain. It tunes a later run, and estimates nothing.

    Attributes
    ----------
    adjoint : ndarray
        The score still to come from each cell; NaN where no particle went. With ``horizon`` it is
        indexed by time, then cell. It is noisy, and biased unless every cell is a single state.
    n_moves : ndarray of int
        How many moves out of each cell were seen.
    n_transitions : int
        The cost: their total.
    """

    adjoint: Floats
    n_moves: Indices
    n_transitions: int
    _cells: StateFunction = field(kw_only=True)
    _total: float = field(kw_only=True)

    def __getstate__(self) -> dict[str, object]:
        return portable(vars(self))

    def window(self, *, ratio: float = 2.0) -> Window:
        """Return the window whose target weight is inversely proportional to `adjoint`.

        Parameters
        ----------
        ratio : float, optional
            Its width, as for `Window`.

        Returns
        -------
        Window
            Infinitely wide in the cells from which no score was seen, so that ignorance causes
            neither splitting nor roulette. It suits ``start="plain"`` as well as the default.
        """
        ratio = Window(1.0, ratio=ratio).ratio
        known = self.adjoint > self._total * SMALLEST_TARGET
        target = np.maximum(
            self._total / np.where(known, self.adjoint, self._total), SMALLEST_TARGET
        )
        width = np.where(known, ratio, np.inf)
        with np.errstate(over="ignore"):
            tables = target / width, target, target * width
        lower, middle, upper = (_CellValues(self._cells, table) for table in tables)
        return Window(middle, lower=lower, upper=upper, time_dependent=self.adjoint.ndim == 2)

    def _table(self) -> tuple[dict[object, object], object]:
        return {"adjoint": self.adjoint.T}, None

    def _rows(self) -> dict[str, object]:
        n_useful = np.atleast_2d(self.adjoint > 0).any(axis=0).sum()
        return {
            "cells visited": f"{np.count_nonzero(self.n_moves):,} of {len(self.n_moves):,}",
            "cells that lead to a score": f"{n_useful:,}",
            "transitions": f"{self.n_transitions:,}",
        }


def pilot_window(
    chain: MarkovChain | RareEvent,
    cells: StateFunction,
    *,
    n_cells: int,
    n_particles: int = 100,
    n_rounds: int = 3,
    horizon: int | None = None,
    killed: StateFunction | None = None,
    factor: StateFunction | float | None = None,
    f: StateFunction | None = None,
    tally: Tally | None = None,
    exit_tally: Tally | None = None,
    max_particles: int = MAX_PARTICLES,
    max_steps: int = MAX_STEPS,
    seed: Seed = None,
) -> PilotRun:
    """Learn a window for `weight_windows` from nothing but a division of the states into cells.

    The pilot runs Weight Windows with a target that follows the weight found in each cell. Every
    cell that is reached, however faintly, is filled with particles, which then reach the next:
    the weighted ensemble of Huber and Kim, "Weighted-ensemble Brownian dynamics simulations for
    protein association reactions". Its weighted moves define a Markov chain on the cells, whose
    expected score is found by linear algebra.

    A run with the resulting window is unbiased, however poor the pilot. For the probability of an
    event, `learn_importance` does the same on a `Mesh`, and interpolates between the cells.

    Parameters
    ----------
    chain : MarkovChain or RareEvent
        As for `weight_windows`. Moves at all times are pooled, so if the chain changes much with
        time, put the time in the state and in the cells.
    cells : callable
        ``x -> cell``, an integer in ``range(n_cells)``, never called on killed states. Within a
        cell the expected score should vary by a small factor, and the next cell should be within
        easy reach of `n_particles` particles.
    n_cells : int
        The number of cells. Those that are never visited cost little.
    n_particles : int, optional
        The most particles to keep in each cell. With too few, errors in the adjoint build up from
        cell to cell, and the population of the later run explodes or dies out.
    n_rounds : int, optional
        The number of runs from the start. Each inherits the targets of the one before.
    horizon, killed, factor : optional
        As they will be given to `weight_windows`.
    f, tally, exit_tally : callable or BinnedTally, optional
        What will be estimated: a score at time `horizon`, at every living state, or at killing.
        Signs are ignored, and the window serves the total of all bins or components. With
        `horizon` and none of the three, f is 1.
    max_particles, max_steps : int, optional
        The population and the time beyond which a round stops with a `LimitError`.
    seed : int, SeedSequence or Generator, optional
        The source of randomness.

    Returns
    -------
    PilotRun
        With ``window()``, and the ``adjoint`` behind it.

    Raises
    ------
    LimitError
        If no particle of the pilot scores.

    Examples
    --------
    A walk that steps up with probability 1/3 reaches 30 before -30 about once in a billion.

    >>> walk = fk.models.KilledWalk(half_width=30, n_steps=1, p_up=1 / 3)
    >>> goal = {"killed": walk.killed, "exit_tally": lambda x: x == 30}
    >>> pilot = fk.pilot_window(walk, lambda x: x + 30, n_cells=60, seed=1, **goal)
    >>> run = fk.weight_windows(walk, pilot.window(), n_particles=2000, seed=2, **goal)
    >>> abs(run.exit_tally.value - 1 / (2**30 + 1)) < 4 * run.exit_tally.std_error
    True
    """
    require_callable(cells, "cells")
    if isinstance(event := chain, RareEvent):
        chain, (killed, arrived) = event.chain, ends_of(event, killed)
        horizon = event.deadline if horizon is None else horizon
        if f is None and tally is None and exit_tally is None:
            exit_tally = arrived
    assert not isinstance(chain, RareEvent)
    n_cells, n = as_count(n_cells, "n_cells"), as_count(n_particles, "n_particles")
    n_rounds = as_count(n_rounds, "n_rounds")
    horizon = None if horizon is None else as_count(horizon, "horizon")
    given: dict[str, Any] = {"f": f, "tally": tally, "exit_tally": exit_tally}
    binned = {name: each for name, each in given.items() if isinstance(each, BinnedTally)}
    indices = {name: each.index for name, each in binned.items()}
    scores: dict[str, Any] = check_scores(horizon, killed, given | indices) | binned
    explorer = Explorer(
        chain,
        partial(_labels, cells, n_cells),
        n_cells,
        scores,
        horizon=horizon,
        killed=killed,
        factor=factor,
        max_particles=max_particles,
        max_steps=max_steps,
        seed=seed,
    )
    with Bar(None, "steps") as bar:
        for _ in range(n_rounds):
            adjoint, total, *_ = explorer.explore(n, bar)
    n_moves, cost = explorer.coarse.n_moves, explorer.steps.n_transitions
    if (adjoint < 0).any():
        raise LimitError(
            "factor outweighs the killing, so the pilot's expected score is infinite: give a "
            "horizon, or if the problem is only just finite, more particles"
        )
    if not total > 0:
        raise LimitError(
            f"the pilot visited {np.count_nonzero(n_moves):,} cells and found no way to "
            "score: use finer cells on the way to the score, or raise n_particles or n_rounds"
        )
    return PilotRun(adjoint, n_moves, cost, _cells=cells, _total=total)
