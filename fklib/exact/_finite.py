"""Feynman-Kac models on finite spaces, as vectors and matrices."""

from collections.abc import Callable, Iterator
from typing import Any, Protocol

import numpy as np
from numpy.typing import ArrayLike

from fklib._core.inheritance import require_current
from fklib._core.inputs import as_count, as_floats, as_probabilities
from fklib._core.memory import require_memory
from fklib._core.pickling import portable, storable
from fklib._core.types import Array, Floats
from fklib.errors import InputError

ByTime = ArrayLike | Callable[[int], ArrayLike]


def _depth(values: ArrayLike) -> int:
    """Count the levels of nesting, even if the entries differ in size."""
    if isinstance(values, list | tuple):
        return 1 + (_depth(values[0]) if values else 0)
    return int(np.ndim(values))


@storable
def _as_transition(values: object, name: str) -> Floats:
    return as_probabilities(values, name, ndim=2)


@storable
def as_log_potential(values: object, name: str) -> Floats:
    array = as_floats(values, name)
    if not (array < np.inf).all():
        raise InputError(f"{name} must not hold NaN or +inf")
    return array


class _Schedule:
    """An array that is constant, listed time by time, or a function of time."""

    def __init__(
        self,
        given: Any,
        name: str,
        ndim: int,
        times: range,
        convert: Callable[[object, str], Floats],
    ) -> None:
        self._given, self._name, self._times, self._convert = given, name, times, convert
        self._arrays: list[Floats] | None = None
        if callable(given):
            return
        if _depth(given) <= ndim:
            self._arrays = [convert(given, name)] * len(times)
        elif len(given) != len(times):
            raise InputError(f"{name} lists {len(given)} times, but the model needs {len(times)}")
        else:
            self._arrays = [
                convert(a, f"{name} at time {t}") for t, a in zip(times, given, strict=True)
            ]
        for array in self._arrays:
            array.setflags(write=False)

    def __getstate__(self) -> dict[str, object]:
        return portable(vars(self))

    def at(self, t: int) -> Floats:
        """Return the array of time t."""
        if t not in self._times:
            span = f"{self._times.start} to {self._times.stop - 1}"
            raise InputError(f"{self._name} is defined at times {span}, not {t}")
        if self._arrays is None:
            return self._convert(self._given(t), f"{self._name} at time {t}")
        return self._arrays[int(t) - self._times.start]


class FiniteModel:
    """A Feynman-Kac model on a finite space, which may change with time.

    Every function of `fklib.exact` takes one of these, or a model whose method ``finite()``
    returns one. To run particles on the same arrays, use `fklib.models.FiniteState`.

    Parameters
    ----------
    initial : array_like
        The law of X_0.
    transition : array_like or callable
        The matrix M_t[i, j] = P(X_t = j | X_{t-1} = i): one for all times, a list for
        t = 1, ..., n_steps - 1, or a function of t.
    log_potential : array_like or callable
        The vector log G_t, with -inf to kill: one for all times, a list for
        t = 0, ..., n_steps - 1, or a function of t. From t = 1, a list or function may give a
        matrix log G_t[i, j], which depends on the previous state i too.
    n_steps : int
        The number of potentials.
    states : array_like or callable, optional
        The value of each state, or a function of t that gives them. By default 0, 1, 2, ...

    Examples
    --------
    >>> model = fk.exact.FiniteModel(
    ...     initial=[1, 0], transition=[[0.5, 0.5], [0, 1]], log_potential=[0, -np.inf], n_steps=4
    ... )
    >>> round(fk.exact.flow(model).evidence, 12)
    0.125
    """

    def __init__(
        self,
        *,
        initial: ArrayLike,
        transition: ByTime,
        log_potential: ByTime,
        n_steps: int,
        states: ByTime | None = None,
    ) -> None:
        self.n_steps = n = as_count(n_steps, "n_steps")
        require_memory(32 * n, f"n_steps={n:,}", "use fewer steps")
        self.initial = as_probabilities(initial, "initial", ndim=1)
        self._transition = _Schedule(transition, "transition", 2, range(1, n), _as_transition)
        self._log_potential = _Schedule(
            log_potential, "log_potential", 1, range(n), as_log_potential
        )
        self._states = states if states is None or callable(states) else np.array(states, ndmin=1)

    def __getstate__(self) -> dict[str, object]:
        return portable(vars(self))

    def finite(self) -> "FiniteModel":
        """Return this model."""
        return self

    def transition_at(self, t: int) -> Floats:
        """Return the matrix that moves X_{t-1} to X_t, for t >= 1."""
        return self._transition.at(t)

    def log_potential_at(self, t: int) -> Floats:
        """Return log G_t: a vector, or a matrix if it depends on the previous state."""
        return self._log_potential.at(t)

    def states_at(self, t: int) -> Array:
        """Return the values of the states at time t."""
        if self._states is None:
            return np.arange(self.transition_at(t).shape[1] if t else len(self.initial))
        return np.asarray(self._states(t)) if callable(self._states) else self._states

    def _step(self, t: int, n_before: int) -> tuple[Floats, Floats]:
        """Return M_t and log G_t, checked against each other. M_0 is the initial law, as a row."""
        matrix = self.transition_at(t) if t else self.initial[None]
        log_g = self.log_potential_at(t)
        if len(matrix) != n_before:
            raise InputError(
                f"transition at time {t} has {len(matrix)} rows, for {n_before} states before"
            )
        if log_g.shape != matrix.shape[1:] and (t == 0 or log_g.shape != matrix.shape):
            raise InputError(
                f"log_potential at time {t} has shape {log_g.shape}, for {matrix.shape[1]} states"
            )
        return matrix, log_g

    def _steps(self) -> Iterator[tuple[Floats, Floats]]:
        """Yield `_step` for each time in turn."""
        size = 1
        for t in range(self.n_steps):
            matrix, log_g = self._step(t, size)
            yield matrix, log_g
            size = matrix.shape[1]


class HasFinite(Protocol):
    """A model that can write itself out as a `FiniteModel`."""

    def finite(self) -> FiniteModel:
        """Return the model's vectors and matrices."""


def as_finite_model(model: object) -> FiniteModel:
    """Return the matrices of a model that has them."""
    if not callable(finite := getattr(model, "finite", None)):
        raise InputError(
            f"{type(model).__name__} is not a finite model: build a FiniteModel, or put a "
            "one-dimensional model on a grid with fklib.exact.grid"
        )
    require_current(model, "finite")
    return finite()
