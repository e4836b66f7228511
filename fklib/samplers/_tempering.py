"""From a prior to a posterior, as a Feynman-Kac model."""

from collections.abc import Callable
from typing import NamedTuple, TypeAlias

import numpy as np
from numpy.typing import ArrayLike

from fklib._core import calls
from fklib._core.inputs import as_count, as_finite, require_callable
from fklib._core.states import coordinates
from fklib._core.trust import built_in, trusted
from fklib._core.types import Array, Floats, Indices, Rng, StateFunction, States
from fklib.errors import InputError
from fklib.moves import accepts, dimension, random_walk

Proposal: TypeAlias = Callable[[Rng, float, Array], States]

NO_STEP = np.empty(0)  # Where the user proposes.
_ENOUGH_TO_TELL = 2  # Draws. Two that agree do not come from a density.
_UNBOUNDED = (
    "returned +inf, as a Gamma or Beta density does where a draw underflows to its edge. "
    "Reparametrise: sample u = log x, whose log prior is that of x plus u (for Gamma(a, rate b), "
    "a u - b exp(u); draw it as log Gamma(a + 1, rate b) + log(uniform) / a), or the logit of x"
)


def as_temperatures(values: ArrayLike) -> Floats:
    """Convert a ladder."""
    ladder = as_finite(values, "temperatures")
    if ladder.ndim != 1 or ladder[0] != 0 or ladder[-1] != 1 or (np.diff(ladder) <= 0).any():
        raise InputError("temperatures must rise strictly from 0 (the prior) to 1 (the posterior)")
    return calls.read_only(ladder)


def as_step_sizes(values: ArrayLike, n_rungs: int) -> Floats:
    """Convert to one number, vector or matrix for each temperature after the first."""
    steps = as_finite(values, "step_sizes")
    if steps.ndim == 0:
        steps = np.full(n_rungs, steps)
    if len(steps) != n_rungs or steps.ndim > 3:
        raise InputError(
            f"step_sizes must be a number, or list a number, vector or matrix for each of the "
            f"{n_rungs} temperatures after 0, but has shape {steps.shape}"
        )
    if steps.ndim < 3 and (steps <= 0).any():
        raise InputError("step_sizes must be positive")
    return calls.read_only(steps)


class Cloud(NamedTuple):
    """Particles with what is known of them, so that nothing is evaluated twice."""

    x: Array
    log_prior: Floats
    log_likelihood: Floats  # Zero where the prior is.

    def log_target(self, beta: float) -> Floats:
        """Return the log density at a positive temperature."""
        return self.log_prior + beta * self.log_likelihood


@trusted
class Metropolis:
    """A prior, a likelihood, and the moves that keep prior * likelihood**beta invariant."""

    _constant: Indices | None = None  # The coordinates that the prior fixes, and a walk leaves.

    def __init__(
        self,
        sample_prior: Callable[[Rng, int], States],
        log_prior: StateFunction,
        log_likelihood: StateFunction,
        propose: Proposal | None,
    ) -> None:
        require_callable(sample_prior, "sample_prior")
        require_callable(log_prior, "log_prior")
        require_callable(log_likelihood, "log_likelihood")
        require_callable(propose, "propose", optional=True)
        self.sample_prior, self.log_prior = sample_prior, log_prior
        self.log_likelihood, self.propose = log_likelihood, propose

    def sample_initial(self, rng: Rng, size: int) -> Array:
        """Draw from the prior."""
        x = calls.draw(self.sample_prior, "sample_prior", 0, rng, size)
        x = calls.as_states(x, "sample_prior", 0, size)
        if self.propose is None and size >= _ENOUGH_TO_TELL and dimension(x):
            constant = np.ptp(coordinates(x), axis=0) == 0
            self._constant = np.flatnonzero(constant) if constant.any() else None
        if self._log_prior(0, x).min() == -np.inf:
            raise calls.fault("log_prior", 0, "returned -inf for a draw of sample_prior")
        return x

    def _log_prior(self, t: int, x: Array) -> Floats:
        values = calls.per_particle(
            self.log_prior, "log_prior", t, x := calls.read_only(x), x, log=True
        )
        if (top := values.max()) == np.inf:
            raise calls.fault("log_prior", t, _UNBOUNDED)
        if top != top:
            calls.require_log_values(values, "log_prior", t, x)
        return values

    def _log_likelihood(self, t: int, x: Array) -> Floats:
        x = calls.read_only(x)
        return calls.log_values(self.log_likelihood, "log_likelihood", t, len(x), x)

    def _evaluate(self, t: int, x: Array) -> Cloud:
        """Evaluate the likelihood only where the prior allows: elsewhere it may be undefined."""
        log_prior = self._log_prior(t, x).copy()  # The function may reuse the array it returns.
        allowed = log_prior > -np.inf
        if allowed.all():
            return Cloud(x, log_prior, self._log_likelihood(t, x).copy())
        log_likelihood = np.zeros(len(x))
        if allowed.any():
            log_likelihood[allowed] = self._log_likelihood(t, x[allowed])
        return Cloud(x, log_prior, log_likelihood)

    def _proposal(self, rng: Rng, t: int, beta: float, x: Array, step: Floats) -> Array:
        if self.propose is None:
            return random_walk(rng, x, step, self._constant)
        y = calls.draw(self.propose, "propose", t, rng, x, beta)
        if y.shape != x.shape:
            raise calls.fault(
                "propose", t, f"returned shape {y.shape} for states of shape {x.shape}"
            )
        return calls.as_states(y, "propose", t, len(x))

    def _consider(
        self, rng: Rng, t: int, beta: float, old: Cloud, y: Array, log_ratio: float | Floats = 0.0
    ) -> tuple[Cloud, Array]:
        """Accept proposals into the arrays of ``old``. ``log_ratio`` is Hastings' term."""
        new = self._evaluate(t, y)
        accept = accepts(rng, new.log_target(beta) + log_ratio, old.log_target(beta))
        rows = accept.nonzero()[0]
        kept = (
            old
            if y.dtype == old.x.dtype
            else old._replace(x=old.x.astype(np.result_type(old.x, y)))
        )
        for column, proposed in zip(kept, new, strict=True):
            column[rows] = proposed.take(rows, axis=0)
        return kept, accept

    def _move(
        self, rng: Rng, t: int, beta: float, cloud: Cloud, step: Floats
    ) -> tuple[Cloud, Array]:
        """Make one Metropolis move with every particle."""
        return self._consider(rng, t, beta, cloud, self._proposal(rng, t, beta, cloud.x, step))


@built_in
class Tempering(Metropolis):
    """The Feynman-Kac model whose law at time t is proportional to prior * likelihood**beta_t.

    Section 2.3 of Lee and Whiteley, "Variance estimation in the particle filter". The potential
    G_t is likelihood**(beta_{t+1} - beta_t), and the last is 1. The move to time t is a Metropolis
    chain that keeps the law of time t invariant. A particle filter on this model is a sequential
    Monte Carlo sampler: its evidence is the marginal likelihood, and its last particles approximate
    the posterior. To have the ladder and the steps chosen for you, use `tempering_sampler`.

    Parameters
    ----------
    sample_prior : callable
        ``(rng, size) -> x``, with one state per row.
    log_prior, log_likelihood : callable
        Each maps x to one value per particle. The prior need not be normalised. Either may be -inf:
        the likelihood is only evaluated where the prior is positive.
    temperatures : array_like
        The ladder 0 = beta_0 < ... < beta_n = 1.
    n_moves : int
        The number of Metropolis moves at each temperature.
    step_sizes : float or array_like, optional
        The Gaussian random walk: one standard deviation, or an entry for each of beta_1, ...,
        beta_n. An entry is a standard deviation, a vector of them, or a matrix R such that
        R.T @ R is the covariance.
    propose : callable, optional
        Instead of ``step_sizes``, ``(rng, beta, x) -> proposed states``, for states of any type. It
        must be symmetric: as likely to propose y from x as x from y.

    Attributes
    ----------
    n_steps : int
        The number of temperatures.

    Examples
    --------
    >>> model = fk.Tempering(
    ...     lambda rng, size: rng.standard_normal(size),
    ...     lambda x: -x**2 / 2,
    ...     lambda x: -(x - 2) ** 2 / 2,
    ...     temperatures=[0, 0.3, 1], n_moves=5, step_sizes=1.5,
    ... )
    >>> mean = fk.particle_filter(model, n_particles=10_000, seed=1).mean()
    >>> abs(mean.value - 1) < 4 * mean.std_error < 0.05
    True
    """

    _calls_user_code = True
    potential_uses_previous = False

    def __init__(
        self,
        sample_prior: Callable[[Rng, int], States],
        log_prior: StateFunction,
        log_likelihood: StateFunction,
        *,
        temperatures: ArrayLike,
        n_moves: int,
        step_sizes: ArrayLike | None = None,
        propose: Proposal | None = None,
    ) -> None:
        super().__init__(sample_prior, log_prior, log_likelihood, propose)
        if (step_sizes is None) == (propose is None):
            raise InputError("give one of step_sizes and propose")
        self.temperatures = as_temperatures(temperatures)
        self.n_steps = len(self.temperatures)
        self.n_moves = as_count(n_moves, "n_moves", at_least=0)
        self.step_sizes = (
            None if step_sizes is None else as_step_sizes(step_sizes, self.n_steps - 1)
        )

    def sample_transition(self, rng: Rng, t: int, x: Array) -> Array:
        """Make ``n_moves`` Metropolis moves at the temperature of time t."""
        beta = float(self.temperatures[t])
        step = NO_STEP if self.step_sizes is None else self.step_sizes[t - 1]
        cloud = self._evaluate(t, x.copy())
        for _ in range(self.n_moves):
            cloud = self._move(rng, t, beta, cloud, step)[0]
        return cloud.x

    def log_potential(self, t: int, x_prev: Array | None, x: Array) -> Floats:
        """Return the log likelihood, times the rise to the next temperature."""
        if t == self.n_steps - 1:
            return np.zeros(len(x))
        return (self.temperatures[t + 1] - self.temperatures[t]) * self._log_likelihood(t, x)
