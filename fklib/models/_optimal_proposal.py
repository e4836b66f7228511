"""The moves of a linear Gaussian model, given the observation that they lead to."""

import numpy as np

from fklib._core.gaussian import at, square_root
from fklib._core.inheritance import require_built_in
from fklib._core.trust import built_in
from fklib._core.types import Floats, Mask, Rng
from fklib.errors import InputError
from fklib.kernels import random
from fklib.models._linear_gaussian import LinearGaussian
from fklib.models._normal import Whitener
from fklib.models._proposal import Proposal


class _Conditional:
    """N(mean, cov) conditioned on some components of the observation, for any mean."""

    def __init__(self, model: LinearGaussian, t: int, seen: Mask) -> None:
        cov = at(model.transition_cov, t) if t else model.initial_cov
        self.design = at(model.observation, t)[seen]
        noise = at(model.observation_cov, t)[np.ix_(seen, seen)]
        spread = self.design @ cov @ self.design.T + noise
        self.surprise = Whitener(spread, "observation_cov")
        self.gain = self.surprise.matrix @ (self.surprise.matrix.T @ (self.design @ cov))
        keep = np.eye(len(cov)) - self.design.T @ self.gain
        # Joseph's form, as a sum of squares, which rounding cannot make negative.
        parts = square_root(cov, "cov") @ keep, square_root(noise, "observation_cov") @ self.gain
        self.cov = np.vstack(parts).T @ np.vstack(parts)
        self.root = square_root(self.cov, "the conditional covariance")


@built_in
class OptimalProposal(Proposal):
    """The law of X_t given X_{t-1} and Y_t in a `LinearGaussian` model, as a Markov chain.

    Pass it to `fklib.change_of_measure` for a guided filter, or to `fklib.fully_adapted`. Missing
    observations, or missing components, are skipped.

    Parameters
    ----------
    model : LinearGaussian
        The model, in any dimension. It needs no data if a `fklib.ParticleFilter` is to feed it.

    Examples
    --------
    >>> model = fk.models.LinearGaussian(
    ...     [0.3, 4.0, 1.1], transition=0.9, transition_cov=1, observation=1, observation_cov=1,
    ...     initial_mean=0, initial_cov=1,
    ... )
    >>> guided = fk.change_of_measure(model, fk.models.OptimalProposal(model))
    >>> estimate = fk.particle_filter(guided, n_particles=10_000, seed=1).log_evidence
    >>> abs(estimate.value - fk.exact.kalman(model).log_evidence) < 4 * estimate.std_error < 0.1
    True
    """

    def __init__(self, model: LinearGaussian) -> None:
        if not isinstance(model, LinearGaussian):
            raise InputError(f"model must be a LinearGaussian, not {type(model).__name__}")
        require_built_in(model, "OptimalProposal")
        self._model, self.n_steps = model, model.n_steps
        self._laws: dict[tuple[int, bytes], _Conditional] = {}

    def _predict(self, t: int, x_prev: Floats | None) -> tuple[_Conditional, Floats, Floats]:
        """Return the law of time t, the means before y_t is seen, and their errors in y_t."""
        model = self._model
        y = model.y[t] - at(model.observation_offset, t, 1)
        seen = ~np.isnan(y)
        if (key := (t if model._listed() else min(t, 1), seen.tobytes())) not in self._laws:
            self._laws[key] = _Conditional(model, t, seen)
        law, means = self._laws[key], model.initial_mean[None]
        if x_prev is not None:
            means = model._mean_after(t, x_prev)
        return law, means, y[seen] - np.dot(means, law.design.T)

    def _sample(self, rng: Rng, t: int, x_prev: Floats | None, size: int) -> Floats:
        law, means, errors = self._predict(t, x_prev)
        x = np.dot(random.normal(rng, (size, len(law.cov))), law.root)
        x += means + np.dot(errors, law.gain)
        return x[:, 0] if self._model._scalar else x

    def _log_density(self, t: int, x_prev: Floats | None, x: Floats) -> Floats:
        law, means, errors = self._predict(t, x_prev)
        normal = Whitener(law.cov, "transition_cov" if t else "initial_cov")
        deviations = x.reshape(len(x), -1) - means - np.dot(errors, law.gain)
        return normal.log_density(np.dot(deviations, normal.matrix))

    def log_predictive(self, t: int, x_prev: Floats | None) -> Floats:
        """Return log p(y_t | X_{t-1} = x_prev), or log p(y_0) at t = 0."""
        law, _, errors = self._predict(t, x_prev)
        return law.surprise.log_density(np.dot(errors, law.surprise.matrix))
