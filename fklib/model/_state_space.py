"""Feynman-Kac models whose potentials are the likelihoods of observations."""

import copy
from abc import ABC, abstractmethod
from collections.abc import Callable
from types import FunctionType
from typing import TYPE_CHECKING, Any, Self

import numpy as np
from numpy.typing import ArrayLike

from fklib._core import calls, slips
from fklib._core.data import in_order, labels_of
from fklib._core.functions import nested
from fklib._core.inputs import as_length, as_observations, as_rng, require_methods
from fklib._core.memory import require_memory
from fklib._core.tables import Labels, entries, table
from fklib._core.trust import built_in_base, is_trusted, trusted
from fklib._core.types import Array, Floats, Rng, Seed
from fklib.errors import InputError
from fklib.model._data import UNEVEN, Data
from fklib.model._protocols import sample_paths

if TYPE_CHECKING:
    from pandas import DataFrame

_FLOAT = np.dtype(np.float64)


class Simulation(tuple[Array, Array]):
    """The pair of hidden states and observations, which can be laid out as a table."""

    _labels = Labels()

    def to_pandas(self) -> "DataFrame":
        """Return both on the data's index, under the names of the states and the columns."""
        (x, y), labels = self, self._labels
        observed = entries("y", y.reshape(len(y), -1) if labels.columns else y, labels.columns)
        columns = dict(entries("state", x, labels.states))
        columns |= {f"{k} observed" if k in columns else k: each for k, each in observed}
        return table(columns, labels.times(np.arange(len(x))))


@trusted
class StateSpaceModel(ABC):
    """A hidden Markov chain X_t seen through observations Y_t, with G_t(x) = p(y_t | x).

    Subclass it and write `sample_initial`, `sample_transition` and `log_likelihood`. The base
    class converts the data, skips missing observations, and lets a `ParticleFilter` take
    observations one at a time. Add `sample_observation` to use `simulate`.

    Parameters
    ----------
    y : array_like or Data, optional
        One observation per time: a list, an array, or a pandas Series or DataFrame. NaN, None and
        masked values mean "not observed". An index of times must be in order. Leave y out to
        simulate or to filter online. A row is one step, whatever its time: a model that moves in
        continuous time takes a `Data`, and reads its ``gaps``, ``substeps`` and ``covariates``.

    Attributes
    ----------
    y : ndarray
        A read-only copy of the data, as float64.
    data : Data or None
        The `Data`, if y was one.

    Examples
    --------
    >>> class Level(fk.StateSpaceModel):
    ...     def sample_initial(self, rng, size):
    ...         return rng.normal(size=size)
    ...     def sample_transition(self, rng, t, x):
    ...         return rng.normal(x)
    ...     def log_likelihood(self, t, x, y):
    ...         return -0.5 * ((y - x) ** 2 + np.log(2 * np.pi))
    >>> Level([0.3, None, 1.1]).n_steps
    3
    """

    y: Floats
    data: Data | None = None
    potential_uses_previous = False
    _data_labels: tuple[Any, Any] = None, None  # The index and the columns.
    _observes = ""  # What an observation is called, if it must be one number.

    def __init__(self, y: ArrayLike | None = None) -> None:
        self._take(y)

    def _take(self, y: ArrayLike | None) -> None:
        if not isinstance(y, Data):
            vars(self).update(y=np.empty(0) if y is None else self._convert(y))
            vars(self).update(_data_labels=labels_of(y))
            return
        gaps = y.gaps[1:]
        if not self._reads_time and len(gaps) and gaps.max() > UNEVEN * gaps.min():
            raise InputError(
                f"the gaps between the data's times run from {gaps.min():g} to {gaps.max():g}, but "
                "this model takes one equal step for each row: give compile_model a step, add rows "
                "of NaN, or pass the bare series if every row is one step"
            )
        series = self._convert(y.values) if len(y) else y.values
        vars(self).update(y=series, data=y, _data_labels=(y.index, y.columns))

    @property
    def _reads_time(self) -> bool:
        return built_in_base(self) is not type(self)

    def _convert(self, y: ArrayLike) -> Floats:
        """Convert a series. A subclass adds its own demands on the data here."""
        series = as_observations(y)
        if self._observes and series.ndim != 1:
            raise InputError(f"y must hold one {self._observes} per time, not shape {series.shape}")
        return series

    @property
    def n_steps(self) -> int:
        """The number of observations, missing ones included."""
        return len(self.y)

    @abstractmethod
    def sample_initial(self, rng: Rng, size: int) -> Array:
        """Draw ``size`` independent copies of X_0."""

    @abstractmethod
    def sample_transition(self, rng: Rng, t: int, x: Array) -> Array:
        """Draw X_t given X_{t-1} = x."""

    @abstractmethod
    def log_likelihood(self, t: int, x: Array, y: Any) -> Array:
        """Return log p(y | X_t = x). A vector y may be partly NaN, but never wholly."""

    def sample_observation(self, rng: Rng, t: int, x: Array) -> Array:
        """Draw Y_t given X_t = x."""
        raise InputError(f"{type(self).__name__} needs a method sample_observation to simulate")

    def log_potential(self, t: int, x_prev: Array | None, x: Array) -> Array:
        """Return the log likelihood of ``y[t]``, or zero where it is missing."""
        return self._weigh(t, x, self.y[t])

    def _weigher(
        self, usual: Callable[[int, Any, Array], Floats]
    ) -> Callable[[int, Any, Array], Floats]:
        """Return what `log_potential` comes to, without the layers that a small filter feels."""
        likelihood, name, times = self.log_likelihood, "log_likelihood", slips.due_times()
        if (
            is_trusted(likelihood)
            or self.y.ndim > 1
            or type(self)._weigh is not StateSpaceModel._weigh
        ):
            return usual

        def weigh(t: int, x_prev: object, x: Array) -> Floats:
            if (y := self.y[t]) != y or t in times or x.dtype.names:
                return usual(t, x_prev, x)
            values = calls.call(likelihood, name, t, t, x.copy(), y, owned=True)
            if values.dtype is _FLOAT and values.shape == (len(x),):
                return values
            return calls.per_particle(likelihood, name, t, x, t, x, y, log=True, found=values)

        return weigh

    vars(log_potential)["_for_one_run"] = _weigher
    vars(log_potential)["_reported_as"] = "log_likelihood"  # Which is what the user wrote.

    def _weigh(self, t: int, x: Array, y: Any) -> Array:
        missing = np.isnan(y).all() if y.ndim else y != y
        if missing:
            return np.zeros(len(x))
        return calls.per_particle(self.log_likelihood, "log_likelihood", t, x, t, x, y, log=True)

    def with_data(self, y: ArrayLike) -> Self:
        """Return the same model with other observations. A plain array keeps a `Data`'s times."""
        model, data = copy.copy(self), self.data
        model._take(
            data._with(y)
            if isinstance(data, Data)
            else y
            if isinstance(y, Data)
            else in_order(y, self._data_labels[1], "y")
        )
        return model

    def simulate(self, n_steps: int | None = None, *, seed: Seed = None) -> Simulation:
        """Simulate one hidden path and its observations.

        Parameters
        ----------
        n_steps : int, optional
            The length of the series, by default that of the data. A `Data` gives the times.
        seed : int, SeedSequence or Generator, optional
            The source of randomness.

        Returns
        -------
        x, y : ndarray
            The states and the observations, with time along the first axis. The pair has
            ``to_pandas()``.
        """
        rng, name = as_rng(seed), "sample_observation"
        require_methods(self, "model", name)
        n_steps, y = (
            as_length((self.n_steps or None) if n_steps is None else n_steps, "n_steps", 400),
            list[Array](),
        )
        if isinstance(self.data, Data) and n_steps > self.n_steps:
            longer = self.with_data(self.data._extended(n_steps=n_steps - self.n_steps))
            return longer.simulate(seed=rng)

        def observe(model: Self, t: int, x: Array) -> None:
            y_t = calls.draw(model.sample_observation, name, t, rng, x, t)
            require_memory(2 * n_steps * y_t.nbytes, "These data", "simulate a shorter series")
            y.append(calls.as_states(y_t, name, t, 1).copy())

        if not self._reads_its_data():
            x = sample_paths(self, n_steps=n_steps, n_particles=1, seed=rng)
            for t, x_t in enumerate(x):
                observe(self, t, x_t)
            return self._simulated(x[:, 0], y)
        model, states = copy.copy(self), list[Array]()
        vars(model)["y"] = np.full((n_steps, *self.y.shape[1:]), np.nan)
        for t in range(n_steps):  # Each move sees the observations that have been simulated.
            x = (
                calls.sample_transition(model, rng, t, states[-1])
                if t
                else calls.sample_initial(model, rng, 1)
            )
            states.append(x.copy())
            observe(model, t, x)
            if t == 0:
                vars(model)["y"] = np.full((n_steps, *np.squeeze(y[0]).shape), np.nan)
            model.y[t] = np.squeeze(y[t])
        return self._simulated(np.concatenate(states), y)

    def _simulated(self, x: Array, y: list[Array]) -> Simulation:
        pair = Simulation((x, np.concatenate(y)))
        pair._labels = Labels.of(self)
        return pair

    def _reads_its_data(self) -> bool:
        """Tell whether a method of the user's mentions ``.y``, as a model with feedback does."""
        members = (
            getattr(m, "fget", m)
            for kind in type(self).__mro__
            for name, m in vars(kind).items()
            if name != "__init__"
        )
        own = (m for m in members if isinstance(m, FunctionType) and not is_trusted(m))
        return any("y" in code.co_names for method in own for code in nested(method.__code__))
