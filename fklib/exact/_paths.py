"""The law of the whole path of a finite Feynman-Kac model, as a Markov chain."""

from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike

from fklib._core.inputs import as_count, as_finite, as_flag, as_rng
from fklib._core.memory import require_memory
from fklib._core.report import Report
from fklib._core.types import Array, Floats, Indices, Rng, Seed, StateFunction
from fklib.errors import InputError
from fklib.exact._finite import FiniteModel, HasFinite, as_finite_model
from fklib.exact._flow import Flow, as_time, average, checked_states, flow, quantile
from fklib.exact._logspace import log, log_product, log_sum


def tilt(matrix: Floats, log_factor: Floats) -> Floats:
    """Multiply a stochastic matrix by a factor and normalise its rows. Dead rows are kept."""
    log_rows = log(matrix) + log_factor
    top = log_rows.max(axis=1, keepdims=True)
    alive = top > -np.inf
    rows = np.where(alive, np.exp(log_rows - np.where(alive, top, 0.0)), matrix)
    return rows / rows.sum(axis=1, keepdims=True)


def _draw(rng: Rng, matrix: Floats, rows: Indices) -> Indices:
    """Draw a column for each of ``rows``, by bisection along the cumulative sums."""
    cumulative = matrix.cumsum(axis=1)
    target = (1 - rng.random(len(rows))) * cumulative[rows, -1]  # Above 0: never an empty column.
    found, span = np.zeros(len(rows), np.intp), matrix.shape[1]
    while span > 1:
        half = span // 2
        found += half * (cumulative[rows, found + half - 1] < target)
        span -= half
    return found


@dataclass(frozen=True, repr=False, eq=False)
class PathLaw(Report):
    """The law of (X_0, ..., X_T) under the potentials: the smoothing law, in filtering.

    Attributes
    ----------
    model : FiniteModel
        The model, cut at the horizon T.
    flow : Flow
        Its forward recursion.
    """

    model: FiniteModel
    flow: Flow
    _log_shapes: tuple[Floats, ...]  # log H_{t:T} less its maximum, which is in ``_log_scales``.
    _log_scales: Floats

    @property
    def log_evidence(self) -> float:
        """The logarithm of the normalising constant, E[G_0 ... G_T]."""
        return self.flow.log_evidence

    def _time(self, t: int) -> int:
        return as_time(t, self.model.n_steps)

    def log_future(self, t: int) -> Floats:
        """Return log H_{t:T}: for each state x, the logarithm of E[G_{t+1} ... G_T | X_t = x]."""
        t = self._time(t)
        return self._log_shapes[t] + self._log_scales[t]

    def _kernel(self, t: int) -> Floats:
        matrix, log_g = self.model._step(t, len(self._log_shapes[t - 1]) if t else 1)
        return tilt(matrix, log_g + self._log_shapes[t])

    @property
    def initial(self) -> Floats:
        """The law Q_{0|T} of X_0."""
        return self._kernel(0)[0]

    def transition_at(self, t: int) -> Floats:
        """Return the matrix Q_{t|T} that moves X_{t-1} to X_t under this law, for t >= 1.

        No path visits a state from which death is certain. Its row is left as it is in M_t.
        """
        if (t := self._time(t)) == 0:
            raise InputError("no transition leads to time 0: the law of X_0 is `initial`")
        return self._kernel(t)

    def marginal(self, t: int) -> Floats:
        """Return the law of X_t given all the potentials. Negative t counts from the end."""
        t = self._time(t)
        log_masses = self.flow.log_updated[t] + self._log_shapes[t]
        masses = np.exp(log_masses - log_masses.max())
        return masses / masses.sum()

    def mean(self, f: StateFunction | None = None, *, t: int) -> float | Floats:
        """Return the mean of f(X_t) given all the potentials. By default f is the identity."""
        return average(self.model, f, self.marginal(t), self._time(t))

    def means(self, f: StateFunction | None = None) -> Floats:
        """Return the mean of f(X_t) at every time."""
        return np.array([self.mean(f, t=t) for t in range(self.model.n_steps)])

    def quantiles(self, level: float) -> Floats:
        """Return, at every time, the least state at which the marginal reaches ``level``."""
        times = range(self.model.n_steps)
        return np.array([quantile(self.model, level, self.marginal(t), t) for t in times])

    def sample_indices(self, n_particles: int, *, seed: Seed = None) -> Indices:
        """Draw paths as `sample` does, but return the index of each state and not its value."""
        size, n_steps = as_count(n_particles, "n_particles"), self.model.n_steps
        require_memory(24 * (n_steps + 2) * size, "These paths", "ask for fewer")
        rng, paths = as_rng(seed), np.zeros((n_steps + 1, size), np.intp)
        for t in range(n_steps):
            paths[t + 1] = _draw(rng, self._kernel(t), paths[t])
        return paths[1:]

    def sample(self, n_particles: int, *, seed: Seed = None) -> Array:
        """Draw independent paths exactly, however small the evidence is.

        The result holds the values of the states, indexed by time and then path.
        """
        values = [
            checked_states(self.model, t, len(self._log_shapes[t]))[indices]
            for t, indices in enumerate(self.sample_indices(n_particles, seed=seed))
        ]
        if len({value.shape for value in values}) > 1:
            raise InputError("the states change shape with time: use sample_indices")
        return np.stack(values)

    def log_probability(self, indices: ArrayLike) -> float | Floats:
        """Return the log probability of a path of state indices, or of each column of several."""
        paths = as_finite(indices, "indices", non_negative=True)
        sizes = np.array([len(shape) for shape in self._log_shapes])
        if paths.shape[:1] != sizes.shape or (paths % 1).any() or (sizes <= paths.T).any():
            raise InputError(
                f"indices must hold the index of a state for each of {len(sizes)} times, "
                "with time along the first axis"
            )
        total, before = -self.log_evidence, 0
        for t, now in enumerate(paths.astype(np.intp)):
            matrix, log_g = self.model._step(t, sizes[t - 1] if t else 1)
            total, before = total + (log(matrix) + log_g)[before, now], now
        return total

    def _no_potential(self, t: int) -> Floats:
        return np.zeros(len(self._log_shapes[t]))

    def finite(self) -> FiniteModel:
        """Return this law as a Markov chain: a model whose potentials are all 1."""
        return FiniteModel(
            initial=self.initial,
            transition=self.transition_at,
            log_potential=self._no_potential,
            n_steps=self.model.n_steps,
            states=self.model.states_at,
        )

    def _table(self) -> tuple[dict[object, object], object]:
        return {"means": self.means()}, None

    def _rows(self) -> dict[str, object]:
        return self.flow._rows()


@dataclass(frozen=True)
class _WithoutPotential:
    """The log potentials of a model, with that of one time set to zero."""

    model: FiniteModel
    time: int

    def __call__(self, t: int) -> Floats:
        log_g = self.model.log_potential_at(t)
        return np.zeros_like(log_g) if t == self.time else log_g


def path_law(model: HasFinite, *, t: int = -1, predicted: bool = False) -> PathLaw:
    """Compute the Feynman-Kac law of the whole path, by a forward and a backward recursion.

    The law is Markov, with kernels Q_{s|T}(x, y) proportional to M_s(x, y) G_s(x, y) H_{s:T}(y):
    Definition 2.1 and Proposition 4.11 of Olucha Fuentes, "Feynman-Kac formulae and Sequential
    Monte Carlo". For a state-space model this is the exact smoother. It runs on logarithms, in
    time O(K^2) and memory O(K) a step for K states.

    Parameters
    ----------
    model : FiniteModel
        Or a model with a method ``finite()``, or the result of `grid`.
    t : int, optional
        The horizon T, at which paths end. By default the last time.
    predicted : bool, optional
        Leave out the last potential, G_T.

    Returns
    -------
    PathLaw
        Marginals, means, kernels, the probability of any path, and exact samples.

    Raises
    ------
    InputError
        If every path is killed, so that there is no law.

    Examples
    --------
    >>> law = fk.exact.path_law(fk.models.KilledWalk(half_width=10, n_steps=2001))
    >>> int(np.abs(law.sample(5, seed=1)).max())  # Survivors, at odds of 2e-11.
    9
    >>> law.transition_at(1000)[19, 18:].round(6)  # Next to a wall, the walk always turns back.
    array([1., 0., 0.])
    """
    finite = as_finite_model(model)
    horizon = as_time(t, finite.n_steps)
    if as_flag(predicted, "predicted") or horizon < finite.n_steps - 1:
        finite = FiniteModel(
            initial=finite.initial,
            transition=finite.transition_at,
            log_potential=_WithoutPotential(finite, horizon if predicted else -1),
            n_steps=horizon + 1,
            states=finite.states_at,
        )
    forward = flow(finite)
    if forward.extinction_time is not None:
        raise InputError(f"there is no law: all mass was killed at time {forward.extinction_time}")
    shapes, increments = [np.zeros(len(forward.log_updated[-1]))], [0.0]
    for s in range(horizon, 0, -1):
        matrix, log_g = finite._step(s, len(forward.log_updated[s - 1]))
        if log_g.ndim == 1:
            log_h = log_product(log_g + shapes[-1], matrix.T)
        else:
            log_h = log_sum(log(matrix) + log_g + shapes[-1], axis=1)
        increments.append(log_h.max())
        shapes.append(log_h - increments[-1])
    return PathLaw(finite, forward, tuple(shapes[::-1]), np.cumsum(increments)[::-1])
