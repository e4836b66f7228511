"""Windows from the exact adjoint of a finite chain."""

from dataclasses import dataclass

import numpy as np

from fklib._core.trust import trusted
from fklib._core.types import Array, Floats, StateFunction
from fklib.errors import InputError, ModelError
from fklib.exact import HasFinite, ScoredChain
from fklib.kernels.windows import SMALLEST_TARGET
from fklib.rare.windows._window import Window

_USELESS = 1e6  # How far above all others the target lies at states that cannot score.


def _keys(states: Array, dtype: np.dtype) -> Array:
    """Pack each state into one record, so that vectors can be sorted and searched."""
    rows = np.ascontiguousarray(states, dtype).reshape(len(states), -1)
    return rows.view([(f"f{j}", dtype) for j in range(rows.shape[1])])[:, 0]


@trusted
class _Table:
    """A target given state by state. Between real states it is interpolated geometrically."""

    def __init__(self, states: Array, target: Floats) -> None:
        self._dtype, self._real = states.dtype, states.ndim == 1 and states.dtype.kind in "fiu"
        keys = states if self._real else _keys(states, self._dtype)
        order = np.argsort(keys)
        self._keys, self._target = keys[order], target[order]
        self._consecutive = (
            states.dtype.kind == "i" and self._real and (np.diff(self._keys) == 1).all()
        )

    def __call__(self, x: Array) -> Floats:
        x = np.asarray(x)
        if self._consecutive and x.dtype.kind == "i":
            return self._target.take(x - self._keys[0], mode="clip")
        if self._real:
            return np.exp(np.interp(x, self._keys, np.log(self._target)))
        keys = _keys(x, self._dtype)
        found = np.minimum(np.searchsorted(self._keys, keys), len(self._keys) - 1)
        if (unknown := self._keys[found] != keys).any():
            raise ModelError(f"{x[unknown][0]} is not a living state of the window's finite model")
        return self._target[found]


@trusted
@dataclass(frozen=True, repr=False)
class _Tables:
    """One target for each time."""

    tables: list[_Table]

    def __call__(self, t: int, x: Array) -> Floats:
        if t >= len(self.tables):
            raise InputError(f"this window was made for horizon={len(self.tables) - 1}, not more")
        return self.tables[t](x)


def adjoint_window(
    model: HasFinite,
    f: StateFunction | None = None,
    *,
    horizon: int | None = None,
    killed: StateFunction | None = None,
    factor: StateFunction | float | None = None,
    tally: StateFunction | None = None,
    exit_tally: StateFunction | None = None,
    ratio: float = 2.0,
) -> Window:
    """Make the window whose target is inversely proportional to the score still to come.

    With h_t = p / g_t, where g_t(x) is the score expected from x and p that from the start,
    every particle expects to contribute the same. For a score at a fixed horizon, a window of
    zero width then has E[N_t] = N_0 at all times (Theorem 4.10 of Olucha Fuentes, "Variance
    Reduction Methods for Monte Carlo Simulation", with Q = 1). Scores count by absolute value.

    Parameters
    ----------
    model : FiniteModel
        Or a model with a method ``finite()``. Its potentials are ignored. Its ``states`` must be
        the particles' states. Real states are interpolated, so a coarse grid can make the window
        for a continuous chain, and errors in it cost variance but add no bias.
    f : callable, optional
        The real function to integrate at time `horizon`. The score is the sum of those of `f`,
        `tally` and `exit_tally` that are given, or f = 1 if none is.
    horizon, killed, factor, tally, exit_tally : optional
        As for `weight_windows`.
    ratio : float, optional
        The width, as for `Window`.

    Returns
    -------
    Window
        It depends on time if `horizon` is given.

    Examples
    --------
    >>> walk = fk.models.KilledWalk(half_width=10, n_steps=2001)
    >>> problem = {"horizon": 2000, "killed": walk.killed}
    >>> window = fk.adjoint_window(walk, **problem)
    >>> survival = fk.weight_windows(walk, window, n_particles=2000, seed=1, **problem).probability
    >>> abs(survival.value - 2.19e-11) < 4 * survival.std_error
    True
    """
    chain = ScoredChain(
        model, horizon, killed=killed, factor=factor, f=f, tally=tally, exit_tally=exit_tally
    )
    g = chain.future_scores(absolute=True)
    expected = chain.finite.initial @ g[0]
    if expected == 0:
        raise InputError(
            "no score can be reached from the start, or its size underflows: check f, tally, "
            "exit_tally and killed"
        )
    tables, largest = [], 1.0
    for t, importance in enumerate(g):
        stage, useful = chain.stage(t), importance > 0
        with np.errstate(over="ignore"):
            target = expected / np.where(useful, importance, 1.0)
            largest = target[useful].max(initial=largest)
            target[~useful] = _USELESS * largest
        target = target.clip(2 * SMALLEST_TARGET, 1 / SMALLEST_TARGET)
        tables.append(_Table(stage.states[stage.alive], target[stage.alive]))
    if chain.horizon is None:
        return Window(tables[0], ratio=ratio)
    return Window(_Tables(tables), ratio=ratio, time_dependent=True)
