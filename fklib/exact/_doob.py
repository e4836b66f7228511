"""Changes of reference measure on a finite space, and Doob's transform."""

from collections.abc import Callable
from functools import partial

import numpy as np
from numpy.typing import ArrayLike

from fklib._core import calls
from fklib._core.inputs import as_finite, as_flag
from fklib._core.pickling import storable
from fklib._core.types import Array, Floats, StateFunction
from fklib.errors import InputError
from fklib.exact._eigen import killed_kernel, principal_eigenpair
from fklib.exact._finite import (
    ByTime,
    FiniteModel,
    HasFinite,
    _Schedule,
    as_finite_model,
    as_log_potential,
)
from fklib.exact._flow import checked_states, flow
from fklib.exact._logspace import log
from fklib.exact._paths import path_law, tilt

_NEGLIGIBLE = 1e-12  # The share of the evidence that a proposal may lose, as to underflow.


class _LastCall:
    """A function of arrays that remembers its last result, since most models repeat a step."""

    def __init__(self, function: Callable[..., Floats]) -> None:
        self._function = function
        self._last: tuple[tuple[Array, ...], Floats] | None = None

    def __call__(self, *arrays: Array) -> Floats:
        last = self._last  # Read once: another thread may replace it.
        if last is None or any(a is not b for a, b in zip(arrays, last[0], strict=True)):
            last = self._last = arrays, self._function(*arrays)
        return last[1]


@storable
def _moves(model: FiniteModel, t: int) -> Floats:
    return model.transition_at(t) if t else model.initial[None]


@storable
def _corrected(matrix: Floats, log_g: Floats, proposed: Floats) -> Floats:
    """Return log(G M / proposed), and -inf for the moves that are never proposed."""
    return log_g + log(matrix) - np.where(proposed > 0, log(proposed), np.inf)


class _Change:
    """A model's step under new moves, built when it is wanted."""

    def __init__(self, model: FiniteModel, moves: Callable[[int], Floats]) -> None:
        self.model, self.moves, self._corrected = model, moves, _LastCall(_corrected)

    def log_potential(self, t: int) -> Floats:
        model = self.model
        log_g = self._corrected(_moves(model, t), model.log_potential_at(t), self.moves(t))
        return log_g if t else log_g[0]

    def _require_cover(self) -> None:
        """Refuse moves that cannot produce some of the paths that carry the evidence."""
        gaps = []
        for t, (matrix, log_g) in enumerate(self.model._steps()):
            if (proposed := self.moves(t)).shape != matrix.shape:
                raise InputError(
                    f"at time {t} the proposal's moves have shape {proposed.shape}, and the "
                    f"model's {matrix.shape}: they must share their states"
                )
            if ((proposed == 0) & (matrix > 0) & (log_g > -np.inf)).any():
                gaps.append(t)
        if not gaps or flow(self.model).extinction_time is not None:
            return
        law = path_law(self.model)
        for t in gaps:
            pairs = law._kernel(t) * (law.marginal(t - 1)[:, None] if t else 1.0)
            if (lost := pairs[self.moves(t) == 0].sum()) > _NEGLIGIBLE:
                raise InputError(
                    f"the new chain never makes some moves at time {t} that carry a share "
                    f"{lost:.2g} of the evidence, so estimates would be biased: give every move "
                    "that the model survives a positive probability, or weight"
                )

    def finite(self) -> FiniteModel:
        self._require_cover()
        return FiniteModel(
            initial=self.moves(0)[0],
            transition=self.moves,
            log_potential=self.log_potential,
            n_steps=self.model.n_steps,
            states=self.model.states_at,
        )


def change_of_measure(model: HasFinite, proposal: HasFinite) -> FiniteModel:
    """Swap a finite model's chain for another, keeping its evidence and its path law.

    The potentials become G_t M_t / M'_t, where M'_t are the new kernels: Proposition 5.4 of Olucha
    Fuentes, "Feynman-Kac formulae and Sequential Monte Carlo".

    Parameters
    ----------
    model : FiniteModel
        Or a model with a method ``finite()``.
    proposal : FiniteModel
        The new chain, on the same states and at least as long. Its potentials are ignored.

    Returns
    -------
    FiniteModel
        Whose potentials depend on the previous state.

    Raises
    ------
    InputError
        If the proposal cannot make some path that counts towards the evidence.

    Examples
    --------
    >>> walk = fk.models.KilledWalk(half_width=10, n_steps=101)
    >>> uphill = fk.models.KilledWalk(half_width=10, n_steps=101, p_up=0.7)
    >>> round(fk.exact.flow(fk.exact.change_of_measure(walk, uphill)).evidence, 7)
    0.3658522
    """
    finite, other = as_finite_model(model), as_finite_model(proposal)
    if other.n_steps < finite.n_steps:
        raise InputError(f"proposal has {other.n_steps} steps, and the model {finite.n_steps}")
    return _Change(finite, partial(_moves, other)).finite()


@storable
def _tilted(matrix: Floats, log_u: Floats, log_g: float | Floats = 0.0) -> Floats:
    return tilt(matrix, log_g + log_u)


class _Tilt:
    """The kernels proportional to M_t G_t U_t, or to M_t U_t."""

    def __init__(self, model: FiniteModel, log_u: Callable[[int], Floats], with_g: bool) -> None:
        self._model, self._log_u, self._with_g = model, log_u, with_g
        self._tilted = _LastCall(_tilted)

    def __call__(self, t: int) -> Floats:
        matrix, log_u = _moves(self._model, t), self._log_u(t)
        if log_u.shape != matrix.shape[1:]:
            raise InputError(
                f"the weight at time {t} has shape {log_u.shape}, for {matrix.shape[1]} states"
            )
        potentials = [self._model.log_potential_at(t)] if self._with_g else []
        return self._tilted(matrix, log_u, *potentials)


def _log_weights(model: FiniteModel, weight: StateFunction) -> list[Floats]:
    """Evaluate a function of the states at every time, and once only where they do not change."""
    logs: list[Floats] = []
    before = None
    for t in range(model.n_steps):
        states = checked_states(model, t, _moves(model, t).shape[1])
        if before is None or not np.array_equal(states, before):
            values = calls.scores(weight, "weight", t, states)
            log_u = log(as_finite(values, "weight(states)", non_negative=True))
        logs.append(log_u)
        before = states
    return logs


def doob_transform(
    model: HasFinite,
    weight: ArrayLike | StateFunction | None = None,
    *,
    log_weight: ByTime | None = None,
    include_potential: bool = True,
) -> FiniteModel:
    """Steer a chain towards the states of high weight U, and correct for it in the potentials.

    The new kernel is proportional to M(x, y) G(y) U(y): section 5.2 of Olucha Fuentes,
    "Feynman-Kac formulae and Sequential Monte Carlo", applied to the killed kernel. U need not be
    harmonic. The evidence and the path law are kept, whatever it is.

    Parameters
    ----------
    model : FiniteModel
        Or a model with a method ``finite()``.
    weight : array_like or callable, optional
        U: a non-negative number for each state, or a function of the states. By default the
        principal eigenfunction of the killed kernel, which gives the chain conditioned to live
        for ever (Proposition 5.10), and needs a model that does not change with time.
    log_weight : array_like or callable, optional
        Instead of ``weight``, log U_t: one vector, a list of them, or a function of t. With
        ``path_law(model).log_future``, every path has the same weight, the evidence.
    include_potential : bool, optional
        If false, tilt M alone, to M(x, y) U(y) / MU(x), as in Definition 5.8 and equation (5.2).

    Returns
    -------
    FiniteModel
        To run particles on it, wrap it in `fklib.models.FiniteState`.

    Raises
    ------
    InputError
        If U is zero on some path that counts towards the evidence.

    Examples
    --------
    >>> doob = fk.exact.doob_transform(fk.models.KilledWalk(half_width=10, n_steps=501))
    >>> round(fk.exact.importance_variance(doob).relative_variance, 5)
    0.12885
    """
    finite = as_finite_model(model)
    if weight is not None and log_weight is not None:
        raise InputError("give weight or log_weight, not both")
    log_u: Callable[[int], Floats]
    if callable(weight):
        log_u = _log_weights(finite, weight).__getitem__
    else:
        if weight is not None:
            log_weight = log(as_finite(weight, "weight", non_negative=True))
        elif log_weight is None:
            log_weight = principal_eigenpair(killed_kernel(finite)).log_right
        times = range(finite.n_steps)
        log_u = _Schedule(log_weight, "log_weight", 1, times, as_log_potential).at
    include_potential = as_flag(include_potential, "include_potential")
    return _Change(finite, _Tilt(finite, log_u, include_potential)).finite()
