"""The linear Gaussian state-space model."""

import math
from collections.abc import Callable
from functools import cached_property
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from fklib._core.calls import read_only
from fklib._core.gaussian import at, square_root
from fklib._core.inputs import as_finite, as_floats, as_observations
from fklib._core.trust import built_in
from fklib._core.types import Floats, Mask, Rng
from fklib.errors import InputError
from fklib.kernels import pieces, random
from fklib.kernels.addresses import address_of
from fklib.kernels.jit import operand
from fklib.kernels.program import NOTHING, Program, apply, assemble, words
from fklib.model import StateSpaceModel
from fklib.models._normal import Whitener

_LARGEST_FOR_KERNELS = 6
_BY_TIME = {"transition": 2, "transition_cov": 2, "transition_offset": 1}
_BY_TIME |= {"observation": 2, "observation_cov": 2, "observation_offset": 1}


def _as_matrix(values: Floats, name: str, shape: tuple[int, int]) -> Floats:
    matrix = values * np.eye(*shape) if values.ndim == 0 else np.atleast_2d(values)
    if matrix.shape[name in _BY_TIME and matrix.ndim == 3 :] != shape:
        listed = f" or (times, {shape[0]}, {shape[1]})" if name in _BY_TIME else ""
        raise InputError(
            f"{name} must be a number or have shape {shape}{listed}, not {values.shape}"
        )
    return matrix


def _as_offset(given: ArrayLike, name: str, size: int) -> Floats:
    values = as_finite(given, name)
    if values.shape in ((), (size,)):
        return np.full(size, values)
    values = values[:, None] if values.ndim == 1 == size else values
    if values.shape[1:] != (size,):
        raise InputError(f"{name} must have shape ({size},) or (times, {size}), not {values.shape}")
    return values


def _of_the_readings(given: Any, name: str, y: ArrayLike | None) -> Floats:
    """Convert H, R or c. Labels are matched to y's columns, and gaps allowed where y has one."""
    columns = list(getattr(y, "columns", ()))
    if hasattr(given, "loc") and len(columns) == len(given) and set(given.index) == set(columns):
        given = given.loc[columns, columns] if name == "observation_cov" else given.loc[columns]
    values = as_floats(given, name)
    if y is not None and np.isnan(values).any():
        missing = np.isnan(series := as_observations(y)).reshape(len(series), -1)
        if values.ndim == _BY_TIME[name] + 1 and values.shape[:2] == missing.shape:
            unused = missing if values.ndim == 2 else missing[:, :, None]
            if name == "observation_cov":
                diagonal = np.nan_to_num(values, nan=1.0) * np.eye(missing.shape[1])
                values = np.where(unused | unused.mT, diagonal, values)
            values = np.where(unused & np.isnan(values), 0.0, values)
        elif values.shape == series.shape:
            values = np.where(np.isnan(series) & np.isnan(values), 0.0, values)
    return as_finite(values, name)


@built_in
class LinearGaussian(StateSpaceModel):
    """X_t = A X_{t-1} + b + N(0, Q) and Y_t = H X_t + c + N(0, R), solved by `exact.kalman`.

    If every parameter is a number, the states have shape (N,). Otherwise they have shape (N, d),
    and a number stands for that multiple of the identity. The parameters are kept as matrices,
    under the same names.

    Any of A, b, Q, H, c and R may change with time: give it one more axis, in front. Entry t of A,
    b and Q leads to X_t, so their entry 0 is not used, and may be left out if ``y`` is given.

    Parameters
    ----------
    y : array_like, optional
        One row per time. Any component may be NaN.
    transition, transition_cov : float or array_like
        A and Q, both d by d. Q may be singular.
    observation, observation_cov : float or array_like
        H, p by d, and the positive definite R, p by p.
    initial_mean, initial_cov : float or array_like
        The law of X_0, which ``y[0]`` observes.
    transition_offset, observation_offset : float or array_like, optional
        The known inputs b and c. For a control u with the matrix B, b is ``u @ B.T``.

    Examples
    --------
    >>> model = fk.models.LinearGaussian(
    ...     transition=[[1, 1], [0, 1]], transition_cov=0.1, observation=[1, 0],
    ...     observation_cov=1, initial_mean=0, initial_cov=1,
    ... )
    >>> x, y = model.simulate(50, seed=1)
    >>> x.shape, y.shape
    ((50, 2), (50,))
    """

    time_homogeneous = True
    transition_offset = observation_offset = np.zeros(1)

    def __init__(
        self,
        y: ArrayLike | None = None,
        *,
        transition: ArrayLike,
        transition_cov: ArrayLike,
        observation: ArrayLike,
        observation_cov: ArrayLike,
        initial_mean: ArrayLike,
        initial_cov: ArrayLike,
        transition_offset: ArrayLike = 0.0,
        observation_offset: ArrayLike = 0.0,
    ) -> None:
        a, q = as_finite(transition, "transition"), as_finite(transition_cov, "transition_cov")
        h = _of_the_readings(observation, "observation", y)
        r = _of_the_readings(observation_cov, "observation_cov", y)
        observation_offset = _of_the_readings(observation_offset, "observation_offset", y)
        mean, cov = as_finite(initial_mean, "initial_mean"), as_finite(initial_cov, "initial_cov")
        self._scalar = all(part.ndim == 0 for part in (a, q, h, r, mean, cov))
        if y is not None and h.ndim == 1 < len(h) == len(as_observations(y)):
            sizes = {part.shape[-1] for part in (a, q, mean, cov) if part.ndim}
            if not sizes:
                raise InputError(
                    f"observation has {len(h)} entries, as y has. For a number at each time, pass "
                    "observation[:, None, None]. For a state that long, pass [observation]"
                )
            h = h[:, None, None] if sizes == {1} else h
        d = next((part.shape[-1] for part in (a, q, mean, cov, h, r) if part.ndim), 1)
        p = np.atleast_2d(h).shape[-2] if h.ndim else d
        if mean.shape not in ((), (d,)):
            raise InputError(
                f"initial_mean must be a number or have shape ({d},), not {mean.shape}"
            )
        self.initial_mean = np.full(d, mean)
        self.initial_cov = _as_matrix(cov, "initial_cov", (d, d))
        self.transition = _as_matrix(a, "transition", (d, d))
        self.transition_cov = _as_matrix(q, "transition_cov", (d, d))
        self.observation = _as_matrix(h, "observation", (p, d))
        self.observation_cov = _as_matrix(r, "observation_cov", (p, p))
        self.transition_offset = _as_offset(transition_offset, "transition_offset", d)
        self.observation_offset = _as_offset(observation_offset, "observation_offset", p)
        for name, values in self._listed().items():
            if name.startswith("transition"):
                self.time_homogeneous = False
                if y is not None and len(values) == len(as_observations(y)) - 1:
                    vars(self)[name] = read_only(np.concatenate([values[:1], values]))
        self._initial_root = square_root(self.initial_cov, "initial_cov")
        self._transition_root = square_root(self.transition_cov, "transition_cov")
        self._observation_root = square_root(self.observation_cov, "observation_cov")
        for cov in self.observation_cov.reshape(-1, p, p):
            self._noise = Whitener(cov, "observation_cov")
        super().__init__(y)
        for name, values in self._listed().items():
            if y is not None and len(values) != self.n_steps:
                raise InputError(f"{name} lists {len(values)} times, but y has {self.n_steps}")

    def _listed(self) -> dict[str, Floats]:
        """Return the parameters that change with time."""
        found = {name: getattr(self, name) for name in _BY_TIME}
        return {name: values for name, values in found.items() if values.ndim > _BY_TIME[name]}

    def _convert(self, y: ArrayLike) -> Floats:
        series, p = as_observations(y), self.observation.shape[-2]
        if series.shape[1:] != ((p,) if p > 1 else ()):
            raise InputError(
                f"y has shape {series.shape}, but observation gives {p} value(s) per time"
            )
        return series

    def _mean_after(self, t: int, x: Floats) -> Floats:
        """Return A x + b, with one row per particle."""
        mean, offset = x.reshape(len(x), -1) @ at(self.transition, t).T, self.transition_offset
        return mean + at(offset, t, 1) if offset.any() else mean

    def _noise_of(self, t: int, seen: Mask) -> Whitener:
        """Return the law of the noise in the observed components."""
        if seen.all() and self.observation_cov.ndim == 2:
            return self._noise
        return Whitener(at(self.observation_cov, t)[np.ix_(seen, seen)], "observation_cov")

    @cached_property
    def _packed(self) -> Floats | None:
        """The parameters of the vector kernels, if those apply. BLAS is quicker on large states."""
        if self._scalar or self._listed() or len(self.initial_mean) > _LARGEST_FOR_KERNELS:
            return None
        offset = np.broadcast_to(self.transition_offset, self.initial_mean.shape)
        rows = np.column_stack([self.transition, self._transition_root.T, offset])
        white = self._noise.matrix.T @ self.observation
        return words(np.concatenate([rows.ravel(), white.ravel(), [self._noise._constant]]))

    def _whitened(self, y: Floats) -> Floats:
        """Whiten one observation or a series of them, with the same bits either way."""
        return ((y - self.observation_offset)[..., None] * self._noise.matrix).sum(axis=-2)

    def _numbers(self, t: int) -> list[float]:
        """Return the parameters of the scalar kernels."""
        a, q, offset = self.transition, self.transition_cov, at(self.transition_offset, t, 1)
        look = self.observation.item(), self.observation_cov.item()
        return [a.item(), math.sqrt(q.item()), offset.item(), *look]

    def _program(self, density: bool = False) -> Program | None:
        if self._scalar and not self._listed():
            numbers, offset = self._numbers(0), self.observation_offset
            y = self.y - offset if offset.any() else self.y  # As they are, a live filter is quick.
            of_moves = density and numbers[1] and pieces.autoregression_density
            return assemble(pieces.autoregress, pieces.linear, of_moves, numbers, y)
        gaps = np.isnan(y := self.y.reshape(len(self.y), -1))
        if self._packed is None or (gaps.any(axis=1) != gaps.all(axis=1)).any():
            return None
        return assemble(pieces.affine, pieces.whitened, None, self._packed, self._whitened(y))

    def _by_kernel(
        self, piece: Callable[..., object], key: int, y: Floats, x: Floats, out: Floats
    ) -> Floats:
        if np.size(x) != len(x) * len(self.initial_mean):
            raise InputError(f"states must have {len(self.initial_mean)} columns, not {x.shape}")
        apply(address_of(piece), 0, key, out, self._packed, words(y), NOTHING, words(operand(x)))
        return out

    def sample_initial(self, rng: Rng, size: int) -> Floats:
        """Draw from N(initial_mean, initial_cov)."""
        noise = random.normal(rng, (size, len(self.initial_mean)))
        x = self.initial_mean + noise @ self._initial_root
        return x[:, 0] if self._scalar else x

    def sample_transition(self, rng: Rng, t: int, x: Floats) -> Floats:
        """Draw from N(A x + b, Q)."""
        if self._scalar:
            return pieces.draw_autoregression(rng, x, *self._numbers(t)[:3])
        if self._packed is not None and not hasattr(rng, "steered"):
            key = random.draw_key(rng)
            return self._by_kernel(pieces.affine, key, NOTHING, x, np.empty(x.shape))
        moved = random.normal(rng, x.shape) @ at(self._transition_root, t)
        moved += self._mean_after(t, x)
        return moved

    def sample_observation(self, rng: Rng, t: int, x: Floats) -> Floats:
        """Draw from N(H x + c, R)."""
        mean = x.reshape(len(x), -1) @ at(self.observation, t).T + at(self.observation_offset, t, 1)
        y = mean + rng.standard_normal(mean.shape) @ at(self._observation_root, t)
        return y[:, 0] if y.shape[1] == 1 else y

    def log_likelihood(self, t: int, x: Floats, y: Floats) -> Floats:
        """Return the log density of N(H x + c, R) at the observed components of y."""
        offset = at(self.observation_offset, t, 1)
        if self._scalar:
            return pieces.each(pieces.linear, operand(x), self._numbers(0), y=y - offset)
        if self._packed is not None and not np.isnan(y).any():
            return self._by_kernel(pieces.whitened, 0, self._whitened(y), x, np.empty(len(x)))
        y = np.atleast_1d(y) - offset
        noise = self._noise_of(t, seen := ~np.isnan(y))
        white = x @ (at(self.observation, t)[seen].T @ noise.matrix)
        white -= y[seen] @ noise.matrix
        return noise.log_density(white)

    def log_initial_density(self, x: Floats) -> Floats:
        """Return the log density of X_0."""
        law = Whitener(self.initial_cov, "initial_cov")
        return law.log_density((x.reshape(len(x), -1) - self.initial_mean) @ law.matrix)

    def log_transition_density(self, t: int, x_prev: Floats, x: Floats) -> Floats:
        """Return the log density of X_t = x given X_{t-1} = x_prev."""
        if self._scalar and self.transition_cov.item():
            return pieces.log_autoregression(x_prev, x, self._numbers(t))
        law = Whitener(at(self.transition_cov, t), "transition_cov")
        return law.log_density((x - self._mean_after(t, x_prev)) @ law.matrix)

    def log_potential_bound(self, t: int, x_prev: Floats | None) -> float:
        """Return the log likelihood of a perfect fit to the observed components of ``y[t]``."""
        return self._noise_of(t, ~np.isnan(np.atleast_1d(self.y[t])))._constant

    def log_transition_bound(self, t: int, x: Floats) -> float:
        """Return the largest log density of a transition."""
        return Whitener(at(self.transition_cov, t), "transition_cov")._constant
