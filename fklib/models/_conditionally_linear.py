"""A state-space model that is linear and Gaussian once a part of its state is known."""

from collections.abc import Callable, Sequence
from functools import cached_property
from typing import TypeAlias

import numpy as np
from numpy.typing import ArrayLike

from fklib._core import calls
from fklib._core.gaussian import square_root
from fklib._core.inputs import as_finite, as_flag, as_observations, require_callable
from fklib._core.pickling import portable
from fklib._core.trust import built_in
from fklib._core.types import Array, Floats, Indices, Rng
from fklib.errors import InputError, ModelError
from fklib.kernels import kalman
from fklib.kernels.random import draw_key
from fklib.model import Chain, StateSpaceModel
from fklib.models._kalman_bank import (
    Gaussians,
    KalmanBank,
    Linear,
    distinct,
    distinct_rows,
    joined,
    pick,
)

Part: TypeAlias = ArrayLike | Callable[[int, Array], ArrayLike]

# The shape of each part, in the sizes of the nonlinear part, the linear part and an observation.
_SHAPES = {
    "initial_mean": "d",
    "initial_cov": "dd",
    "transition": "dd",
    "transition_cov": "dd",
    "observation": "pd",
    "coupling": "md",
    "transition_offset": "d",
    "observation_cov": "pp",
    "observation_offset": "p",
    "coupling_cov": "mm",
}
_PROBES = 37  # Particles, where a function's result must tell the sizes.


def _stacked(values: Floats, shape: tuple[int, ...], n_cases: int) -> Floats | None:
    """Return one entry of this shape for each case, or one for all. None if it is neither."""
    brief = tuple(size for size in shape if size > 1)
    for lead in (), (n_cases,):
        if values.shape in (lead + shape, lead + brief):
            return np.array(values.reshape(-1, *shape), order="C")
        if values.shape == lead and shape[0] == shape[-1]:
            unit = np.eye(shape[0]) if len(shape) > 1 else np.ones(shape)
            return np.multiply.outer(values.reshape(-1), unit)
    return None


def _roots(covariances: Floats, name: str) -> Floats:
    roots = np.zeros(covariances.shape)
    if (bad := kalman.square_roots(covariances, roots)) >= 0:
        square_root(covariances[bad], name)  # It names the fault, unless that is only rounding.
        return square_root(covariances, name)
    return roots


def _cases(u: Array) -> tuple[Array, Indices]:
    """Return the values that the nonlinear part takes, and the place of each particle's."""
    if u.dtype.kind == "f":
        return u, np.arange(len(u))
    if u.ndim > 1 or u.dtype.kind != "i" or not -(2**31) < u.min() <= u.max() < 2**31:
        first, kind = distinct_rows(u)
        return u[first], kind
    codes = u.astype(np.intp) - (lowest := int(u.min()))
    found, places = distinct(codes, int(codes.max()) + 1)
    return (found + lowest).astype(u.dtype), places


@built_in
class ConditionallyLinear(StateSpaceModel):
    """A chain U_t of your own, and given it, a linear Gaussian model for a second part Z_t.

    Z_t = A Z_{t-1} + b + N(0, Q) and Y_t = H Z_t + c + N(0, R), where each of A, b, Q, H, c and R
    may depend on t and U_t. `fklib.particle_filter`, `fklib.ParticleFilter` and the functions that
    fit parameters then run the Rao-Blackwellised filter: they sample U alone, and carry a Kalman
    filter for Z on each particle. Particles that have met the same matrices share one covariance.

    A state is a row: the entries of U_t, and then those of Z_t.

    Parameters
    ----------
    y : array_like or Data, optional
        One row per time. Any component may be NaN. With a `fklib.Data`, the functions may read
        its ``gaps[t]`` and its covariates.
    sample_initial, sample_transition : callable
        ``(rng, size) -> u`` and ``(rng, t, u) -> u``, on arrays of numbers, as for `fklib.Chain`.
        Give regimes as integers: particles with the same history then share their mean too.
    transition, transition_cov, transition_offset : array_like or callable
        A, Q and b. Each is a constant, or a function ``(t, u)`` that returns one value for all the
        rows of u, or one for each along a first axis. A number stands for that multiple of the
        identity. Covariances may be singular.
    observation, observation_cov, observation_offset : array_like or callable
        H, R and c, in the same way. With H = 0, give a row of zeros for each component of Y.
    initial_mean, initial_cov : array_like or callable
        The law of Z_0 given U_0, in the same way. A vector here settles the length of Z.
    log_likelihood : callable, optional
        ``(t, u, y) -> log p(y | U_t = u)``, in place of H, R and c, for data that see U alone.
    coupling, coupling_cov : array_like or callable, optional
        B and S, if Z drives U as a velocity drives a position. U_t is then the result of
        ``sample_transition`` plus B Z_{t-1} + N(0, S), and the Kalman filter learns from that
        move. As functions they are given U_{t-1}.
    state_names : sequence of str, optional
        What tables call the entries of a state.
    marginalise : bool, optional
        If False, filters sample Z too, as the bootstrap filter does.

    See Also
    --------
    fklib.RaoBlackwellRun : What the filter returns.

    Examples
    --------
    A level that usually drifts, and now and then jumps:

    >>> def regime(rng, size):
    ...     return (rng.random(size) < 0.02).astype(int)
    >>> model = fk.models.ConditionallyLinear(
    ...     fk.datasets.nile(), sample_initial=regime,
    ...     sample_transition=lambda rng, t, u: regime(rng, len(u)),
    ...     transition=1, transition_cov=lambda t, u: np.where(u, 300**2, 10**2),
    ...     observation=1, observation_cov=125**2, initial_mean=1000, initial_cov=500**2,
    ... )
    >>> run = fk.particle_filter(model, n_particles=2000, seed=1)
    >>> jumped, level = run.mean().value
    >>> 750 < float(level) < 900
    True
    """

    _calls_user_code = _reads_time = True
    observation: Part

    def __init__(
        self,
        y: ArrayLike | None = None,
        *,
        sample_initial: Callable[[Rng, int], ArrayLike],
        sample_transition: Callable[[Rng, int, Array], ArrayLike],
        transition: Part,
        transition_cov: Part,
        initial_mean: Part,
        initial_cov: Part,
        observation: Part | None = None,
        observation_cov: Part | None = None,
        transition_offset: Part = 0.0,
        observation_offset: Part | None = None,
        log_likelihood: Callable[[int, Array, Array], ArrayLike] | None = None,
        coupling: Part | None = None,
        coupling_cov: Part | None = None,
        state_names: Sequence[str] | None = None,
        marginalise: bool = True,
    ) -> None:
        given = {name: part for name, part in locals().items() if part is not None}
        require_callable(log_likelihood, "log_likelihood", optional=True)
        seen = {name for name in given if name.startswith("observation")}
        if seen if log_likelihood else not {"observation", "observation_cov"} <= seen:
            raise InputError("give either observation and observation_cov, or log_likelihood")
        if coupling is None and coupling_cov is not None:
            raise InputError("coupling_cov needs coupling: other noise goes in sample_transition")
        for name in "transition", "transition_cov", "initial_mean", "initial_cov":
            given.setdefault(name, None)  # For as_finite to refuse.
        self._start, self._move, self._weigh_u = sample_initial, sample_transition, log_likelihood
        for name in _SHAPES:
            part = given.get(name, 0.0)
            setattr(self, name, part if callable(part) else as_finite(part, name))
        self._coupled = coupling is not None
        self.marginalise = as_flag(marginalise, "marginalise")
        self._constants: dict[str, Floats] = {}
        names = state_names
        if names is not None and (isinstance(names, str) or len(names) != self._m + self._d):
            raise InputError(f"state_names must list {self._m + self._d} names, not {names!r}")
        self.state_names = None if names is None else tuple(names)
        for name, axes in _SHAPES.items():  # The functions may need data that are yet to come.
            known = "p" not in axes or not callable(observation)
            if name in given and not callable(given[name]) and known:
                self._part(name, 0, self._example)
        super().__init__(y)

    def __getstate__(self) -> dict[str, object]:
        return portable({name: x for name, x in vars(self).items() if name != "_chain"})

    @cached_property
    def _chain(self) -> Chain:
        return Chain(self._start, self._move)

    @cached_property
    def _example(self) -> Array:
        """Some values of the nonlinear part, which show its shape and its type."""
        u = calls.sample_initial(self._chain, np.random.default_rng(0), _PROBES)
        if u.dtype.kind not in "fiub":
            raise ModelError(f"sample_initial must return an array of numbers, not of {u.dtype}")
        return u.copy()

    def _shape_of(self, name: str) -> tuple[int, ...]:
        """Return the shape in which a part is given, without any axis for the particles."""
        if not callable(part := getattr(self, name)):
            return part.shape
        t = int(name.startswith(("transition", "coupling")))
        shape = calls.call(part, name, t, t, self._example).shape
        return shape[shape[:1] == (_PROBES,) :]

    @cached_property
    def _m(self) -> int:
        return self._example[0].size

    @cached_property
    def _d(self) -> int:
        names = [name for name, axes in _SHAPES.items() if axes.endswith("d")]
        names.sort(key=lambda name: callable(getattr(self, name)))  # Constants need no call.
        return next((shape[-1] for shape in map(self._shape_of, names) if shape), 1)

    @cached_property
    def _p(self) -> int:
        shape = self._shape_of("observation")
        return self._d if not shape else shape[0] if len(shape) > 1 or self._d == 1 else 1

    def _require_size(self, y: Floats) -> None:
        if y.shape != ((self._p,) if self._p > 1 else ()):
            raise InputError(
                f"each y has shape {y.shape}, but observation gives {self._p} value(s) per time"
            )

    def _convert(self, y: ArrayLike) -> Floats:
        series = as_observations(y)
        if self._weigh_u is None and not callable(self.observation):
            self._require_size(series[0])
        return series

    def _part(self, name: str, t: int, u: Array) -> Floats:
        """Return a part for each row of u, or once for all. A covariance comes as its root."""
        if name in self._constants:
            return self._constants[name]
        part, n = getattr(self, name), len(u)
        shape = tuple(getattr(self, f"_{axis}") for axis in _SHAPES[name])
        if callable(part):
            while len(u) in shape:  # Or the axis of the particles could be taken for another.
                u = np.concatenate([u, u[:1]])
            values = calls.call(part, name, t, t, u)
            if values.dtype.kind not in "fiub" or not np.isfinite(values).all():
                raise calls.fault(name, t, "returned values that are not finite numbers")
            if (found := _stacked(values.astype(float, copy=False), shape, len(u))) is None:
                problem = f"for {len(u)} particles, not {shape} or {(len(u), *shape)}"
                raise calls.fault(name, t, f"returned shape {values.shape} {problem}")
            found = found[:n]
        elif (found := _stacked(part, shape, -1)) is None:
            wanted = "be a number or have" if shape[0] == shape[-1] else "have"
            raise InputError(
                f"{name} must {wanted} shape {shape}, not {part.shape}. If it changes with time "
                "or with the regime, give a function of (t, u)"
            )
        found = _roots(found, name) if name.endswith("cov") else found
        if not callable(part):
            self._constants[name] = found
        return found

    def _law(self, name: str, t: int, u: Array, cases: Indices | None = None) -> Linear:
        """Return the transition, the observation or the coupling, at these values of U."""
        if name == "coupling":
            offsets = np.zeros((1, self._m))
        else:
            offsets = self._part(f"{name}_offset", t, u)
        matrices, noises = self._part(name, t, u), self._part(f"{name}_cov", t, u)
        return Linear(matrices, offsets, noises, np.arange(len(u)) if cases is None else cases)

    def _first_laws(self, u: Array) -> Gaussians:
        means, roots = self._part("initial_mean", 0, u), self._part("initial_cov", 0, u)
        first, kind = distinct_rows(roots)
        rows = np.arange(len(u))
        return Gaussians(pick(means, rows), roots[first], pick(kind, rows))

    def _moved(self, rng: Rng, t: int, u: Array) -> Array:
        moved = calls.sample_transition(self._chain, rng, t, u)
        if moved.shape != u.shape or moved.dtype.kind not in "fiub":
            problem = f"returned {moved.dtype} of shape {moved.shape}, not numbers of {u.shape}"
            raise calls.fault("sample_transition", t, problem)
        return moved

    def _marginal_step(
        self, rng: Rng, t: int, u: Array, old: KalmanBank | None
    ) -> tuple[Array, KalmanBank, Floats]:
        """Move U, unless the time is 0. Return it, its Kalman filters, and the log potentials."""
        start = move = None
        if old is None:
            values, of = _cases(u)
            predicted, cases = self._first_laws(values), np.arange(len(values))
        else:
            u_prev, u, start, of = u, self._moved(rng, t, u), old.updated, old.of
            if self._coupled:
                shift, start = start.take(of).sampled(rng, self._law("coupling", t, u_prev))
                u, of = u + shift.reshape(u.shape), np.arange(len(u))
            values, cases = _cases(u)
            if values is u:
                start, of = start.take(of), cases
            else:
                start, cases, of = start.split(of, cases, len(values))
            predicted = start.predicted(move := self._law("transition", t, values, cases))
        y, updated, log_g = self.y[t], predicted, np.zeros(len(u))
        if np.isnan(y).all():
            pass
        elif self._weigh_u is not None:
            log_g = calls.per_particle(self._weigh_u, "log_likelihood", t, u, t, u, y, log=True)
        else:
            updated, log_g = self._observed(predicted, t, values, cases, y)
            log_g = log_g.take(of)
        return u, KalmanBank(of, updated, predicted, start, move, draw_key(rng)), log_g

    def _observed(
        self, laws: Gaussians, t: int, u: Array, cases: Indices | None, y: Floats
    ) -> tuple[Gaussians, Floats]:
        self._require_size(np.asarray(y))
        laws, log_g = laws.updated(self._law("observation", t, u, cases), np.atleast_1d(y))
        if calls.has_nan(log_g):
            if not self._part("observation_cov", t, u).any(axis=2).all():
                problem = "is singular, and leaves the observation without a density"
                raise calls.fault("observation_cov", t, problem)
            log_g[np.isnan(log_g)] = -np.inf  # The error has overflowed.
        return laws, log_g

    def _apart(self, x: Floats) -> tuple[Array, Floats]:
        """Cut whole states into the nonlinear part, in the form that its functions use, and Z."""
        m, d, example = self._m, self._d, self._example
        if x.shape[1:] != (m + d,):
            raise InputError(f"this model's states have shape {('N', m + d)}, not {x.shape}")
        u = x[:, :m].reshape(len(x), *example.shape[1:])
        if example.dtype.kind != "f" and not self._coupled and (u == u.astype(example.dtype)).all():
            u = u.astype(example.dtype)
        return u, x[:, m:].copy()

    def sample_initial(self, rng: Rng, size: int) -> Floats:
        """Draw whole states (U_0, Z_0)."""
        u = calls.sample_initial(self._chain, rng, size)
        return joined(u, self._first_laws(u).draw(rng))

    def sample_transition(self, rng: Rng, t: int, x: Floats) -> Floats:
        """Move whole states."""
        u_prev, z = self._apart(x)
        u = self._moved(rng, t, u_prev)
        if self._coupled:
            u = u + self._law("coupling", t, u_prev).draw(rng, z).reshape(u.shape)
        return joined(u, self._law("transition", t, *_cases(u)).draw(rng, z))

    @property
    def _observable(self) -> bool:
        return self._weigh_u is None

    def sample_observation(self, rng: Rng, t: int, x: Floats) -> Floats:
        """Draw from N(H z + c, R)."""
        if not self._observable:
            raise InputError("a model that was given log_likelihood cannot simulate observations")
        u, z = self._apart(x)
        y = self._law("observation", t, *_cases(u)).draw(rng, z)
        return y[:, 0] if y.shape[1] == 1 else y

    def log_likelihood(self, t: int, x: Floats, y: Floats) -> Floats:
        """Return the log density of the observed components of y, given whole states."""
        u, z = self._apart(x)
        if self._weigh_u is not None:
            return calls.per_particle(self._weigh_u, "log_likelihood", t, u, t, u, y, log=True)
        known = Gaussians(z, np.zeros((1, *z.shape[1:] * 2)), np.zeros(len(z), np.intp))
        return self._observed(known, t, *_cases(u), y)[1]
