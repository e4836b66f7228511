"""Diffusions in discrete time, each with a rare exit and a deterministic reference for it."""

import math
from functools import cached_property

import numpy as np
from numpy.typing import ArrayLike

from fklib._core.inheritance import require_built_in
from fklib._core.inputs import as_finite, as_parameter
from fklib._core.trust import built_in
from fklib._core.types import Array, Floats, Rng
from fklib.exact import ExitProblem, mean_exit_steps
from fklib.kernels import pieces
from fklib.model import RareEvent


@built_in
class _Diffusion:
    """Euler steps whose importance, itself a Markov chain, must reach a level before a floor."""

    time_homogeneous = True

    def __init__(self, *, floor: float, start: float, level: float, dt: float) -> None:
        self.floor = floor
        self.level = as_parameter(level, "level", above=floor)
        self.start = as_parameter(start, "start", above=floor, below=self.level)
        self.dt = as_parameter(dt, "dt", above=0)
        self._step = math.sqrt(self.dt)

    def _mean(self, x: Floats) -> Floats:
        raise NotImplementedError

    def sample_initial(self, rng: Rng, size: int) -> Floats:
        """Put every particle at the start."""
        return np.full(size, self.start)

    def sample_transition(self, rng: Rng, t: int, x: Floats) -> Floats:
        """Advance by one step of length dt."""
        return pieces.draw_autoregression(rng, self._mean(x), 1.0, self._step)

    def importance(self, x: Floats) -> Floats:
        """Return the position."""
        return x

    def killed(self, x: Floats) -> Array:
        """Tell which states are in the killing set."""
        return self.importance(x) <= self.floor

    def event(self) -> RareEvent:
        """Return the event of reaching the level before being killed."""
        return RareEvent(self, importance=self.importance, level=self.level, killed=self.killed)

    def committor(self, height: ArrayLike) -> Floats:
        """Return the probability of the event, in discrete time, from states of this importance."""
        require_built_in(self, "committor", "killed", "importance")
        return self._exit.committor(as_finite(height, "height"))

    @property
    def probability(self) -> float:
        """The probability of the event for the chain as it is simulated, by quadrature."""
        return float(self.committor(self.start))

    @cached_property
    def _exit(self) -> ExitProblem:
        return ExitProblem(
            self._density, self._escape, low=self.floor, high=self.level, step=self._step
        )

    def _density(self, x: Floats, y: Floats) -> Floats:
        z = (y - self._mean(x)) / self._step
        return np.exp(-z * z / 2) / (self._step * math.sqrt(2 * math.pi))

    def _escape(self, x: Floats) -> Floats:
        from scipy.special import ndtr

        return ndtr((self._mean(x) - self.level) / self._step)


@built_in
class DriftedBrownianMotion(_Diffusion):
    """dX = drift dt + dW, watched every dt, and the event that it reaches a level before 0.

    As dt falls, `probability` tends to (exp(-2 drift start) - 1) / (exp(-2 drift level) - 1), but
    only at the rate sqrt(dt): crossings between two steps go unseen.

    Parameters
    ----------
    drift : float
        Negative to make the event rare.
    level : float
        The height to reach.
    start : float, optional
        X_0.
    dt : float, optional
        The time between two steps.

    Examples
    --------
    >>> print(f"{fk.models.DriftedBrownianMotion(drift=-1, level=12).probability:.3e}")
    2.184e-10
    """

    def __init__(self, *, drift: float, level: float, start: float = 1.0, dt: float = 0.01) -> None:
        super().__init__(floor=0.0, start=start, level=level, dt=dt)
        self.drift = as_parameter(drift, "drift")

    def _mean(self, x: Floats) -> Floats:
        return x + self.drift * self.dt


@built_in
class DoubleWell(_Diffusion):
    """dX = -V'(X) dt + dW by Euler's scheme, and the event that it crosses from well to well.

    V(x) = barrier (x^2 - 1)^2 / 2, so the stationary density exp(-2 V) dips by exp(-barrier)
    between the wells. The event is to reach 1 before falling back to -1.

    Parameters
    ----------
    barrier : float
        The height of the barrier, in units of the temperature.
    start : float, optional
        X_0, between the wells.
    dt : float, optional
        The time step, below 1 / (4 barrier) so that a step does not overshoot the bottom of a
        well. By default a tenth of that, and at most 0.01.

    Examples
    --------
    >>> 1e-10 < fk.models.DoubleWell(barrier=22.0).probability < 1e-8
    True
    """

    def __init__(self, *, barrier: float, start: float = -0.9, dt: float | None = None) -> None:
        self.barrier = as_parameter(barrier, "barrier", above=0)
        limit = 1 / (4 * self.barrier)
        dt = min(limit / 10, 0.01) if dt is None else as_parameter(dt, "dt", below=limit)
        super().__init__(floor=-1.0, start=start, level=1.0, dt=dt)

    def _mean(self, x: Floats) -> Floats:
        return x - 2 * self.barrier * self.dt * x * (x * x - 1)

    @property
    def mean_first_passage_time(self) -> float:
        """The mean time from the start to 1, for the chain as it is simulated, by quadrature."""
        require_built_in(self, "mean_first_passage_time")
        low = -math.sqrt(1 + math.sqrt(25 / self.barrier))  # The density there is exp(-25).
        span = {"low": low, "high": self.level, "step": self._step}
        return self.dt * mean_exit_steps(self._density, self._escape, self.start, **span)


@built_in
class PlanarBrownianMotion(_Diffusion):
    """dX = -pull X dt + dW in the plane, and the event that it leaves a disc before coming home.

    A state is a row (x, y), and starts at (start, 0). It is killed within distance 1 of the origin.
    With no pull, `probability` tends to log(start) / log(level) as dt falls.

    Parameters
    ----------
    level : float
        The radius of the disc to leave.
    start : float, optional
        The first distance from the origin, above 1.
    pull : float, optional
        The strength of a spring towards the origin, which makes the event much rarer.
    dt : float, optional
        The time step of Euler's scheme.

    Examples
    --------
    >>> plane = fk.models.PlanarBrownianMotion(level=4, pull=0.5, dt=0.04)
    >>> run = fk.adaptive_splitting(plane.event(), n_particles=2000, seed=1)
    >>> abs(run.probability.value - plane.probability) < 4 * run.probability.std_error
    True
    """

    def __init__(
        self, *, level: float, start: float = 1.5, pull: float = 0.0, dt: float = 0.01
    ) -> None:
        super().__init__(floor=1.0, start=start, level=level, dt=dt)
        self.pull = as_parameter(pull, "pull", at_least=0, below=1 / self.dt)

    def _mean(self, x: Floats) -> Floats:
        return (1 - self.pull * self.dt) * x

    def sample_initial(self, rng: Rng, size: int) -> Floats:
        """Put every particle at (start, 0)."""
        return np.tile([self.start, 0.0], (size, 1))

    def importance(self, x: Floats) -> Floats:
        """Return the distance from the origin."""
        return np.sqrt(x[:, 0] ** 2 + x[:, 1] ** 2)

    def _density(self, x: Floats, y: Floats) -> Floats:
        from scipy.special import i0e

        # By symmetry the distance is itself a Markov chain, whose steps have Rice's law.
        mean = self._mean(x)
        return y / self.dt * np.exp(-((y - mean) ** 2) / (2 * self.dt)) * i0e(y * mean / self.dt)

    def _escape(self, x: Floats) -> Floats:
        nodes, weights = np.polynomial.legendre.leggauss(48)
        half = 6 * self._step  # Nothing lands more than twelve standard deviations outside.
        return self._density(x[:, None], self.level + half * (nodes + 1)) @ (half * weights)
