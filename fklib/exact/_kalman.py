"""The Kalman filter and smoother of a whole series. `fklib.kernels.kalman` has their step."""

from dataclasses import dataclass
from typing import Protocol

import numpy as np

from fklib._core.gaussian import at
from fklib._core.inheritance import require_built_in
from fklib._core.memory import require_memory
from fklib._core.report import Report
from fklib._core.types import Floats
from fklib.errors import InputError
from fklib.exact._flow import Solution
from fklib.kernels.kalman import filter_series, smooth_series


class GaussianModel(Protocol):
    """What the Kalman filter reads from `fklib.models.LinearGaussian`."""

    y: Floats
    _scalar: bool
    transition: Floats
    _transition_root: Floats
    observation: Floats
    _observation_root: Floats
    initial_mean: Floats
    _initial_root: Floats
    transition_offset: Floats
    observation_offset: Floats


@dataclass(frozen=True, repr=False, eq=False)
class KalmanResult(Solution):
    """The exact Gaussian laws of X_t, with time along the first axis.

    For a scalar model each array has one number per time.

    Attributes
    ----------
    means, covariances : ndarray
        Given the observations up to and including t.
    predicted_means, predicted_covariances : ndarray
        Given those before t.
    log_evidence_by_time : ndarray
        log p(y_0, ..., y_t).
    """

    means: Floats
    covariances: Floats
    predicted_means: Floats
    predicted_covariances: Floats
    log_evidence_by_time: Floats

    _columns_by_time = ("means", "covariances", "log_evidence_by_time")


def _listed(values: Floats, ndim: int, n_steps: int) -> Floats:
    """Return a parameter as the kernels take it: one entry for each time, or one for all."""
    if values.ndim > ndim:
        at(values, n_steps - 1, ndim)  # It refuses a list that is too short.
    return np.array(values, np.float64, order="C", ndmin=ndim + 1)


def _filter(model: GaussianModel) -> tuple[Floats, Floats, Floats]:
    """Return the means and the roots, predicted and then updated, and the log evidences."""
    if not hasattr(model, "transition_cov"):
        raise InputError(f"kalman needs a LinearGaussian model, not {type(model).__name__}")
    require_built_in(model, "kalman")
    n, d, p = len(model.y), len(model.initial_mean), model.observation.shape[-2]
    if n == 0:
        raise InputError("model has no data to filter")
    require_memory(48 * (d + 1) ** 2 * n, f"The laws of {n:,} times", "use a shorter series")
    means, roots, log_densities = np.empty((2, n, d)), np.empty((2, n, d, d)), np.empty(n)
    means[0, 0], roots[0, 0] = model.initial_mean, model._initial_root
    filter_series(
        np.array(model.y.reshape(n, p), order="C"),
        _listed(model.transition, 2, n),
        _listed(model.transition_offset + np.zeros(d), 1, n),
        _listed(model._transition_root, 2, n),
        _listed(model.observation, 2, n),
        _listed(model.observation_offset + np.zeros(p), 1, n),
        _listed(model._observation_root, 2, n),
        *(means, roots, log_densities),
    )
    return means, roots, np.cumsum(log_densities)


def _laws(model: GaussianModel, means: Floats, roots: Floats) -> tuple[Floats, Floats]:
    """Return the means and covariances, as one number per time for a scalar model."""
    return (means.ravel(), roots.ravel() ** 2) if model._scalar else (means, roots.mT @ roots)


def kalman(model: GaussianModel) -> KalmanResult:
    """Filter a `fklib.models.LinearGaussian` model exactly, skipping any missing components.

    Returns
    -------
    KalmanResult
        The predicted and updated laws and the evidence at every time.

    Examples
    --------
    >>> model = fk.models.LinearGaussian(
    ...     fk.datasets.nile().values, transition=1, transition_cov=1469.1, observation=1,
    ...     observation_cov=15099, initial_mean=1000, initial_cov=500**2,
    ... )
    >>> round(fk.exact.kalman(model).log_evidence, 4)
    -639.7117
    """
    means, roots, log_evidences = _filter(model)
    laws = *_laws(model, means[1], roots[1]), *_laws(model, means[0], roots[0])
    return KalmanResult(*laws, log_evidences)._labelled(model)


@dataclass(frozen=True, repr=False, eq=False)
class KalmanSmootherResult(Report):
    """The exact Gaussian law of the path given all the observations, with time first.

    For a scalar model each array has one number per time.

    Attributes
    ----------
    means, covariances : ndarray
        Of X_t.
    lag_covariances : ndarray
        Cov(X_t, X_{t+1}), with one entry fewer. Rows belong to X_t.
    log_evidence : float
        The log density of all the observations.
    """

    means: Floats
    covariances: Floats
    lag_covariances: Floats
    log_evidence: float

    _columns_by_time = ("means", "covariances")

    def _rows(self) -> dict[str, object]:
        return {"log evidence": f"{self.log_evidence:.10g}", "first mean": self.means[0]}


def kalman_smoother(model: GaussianModel) -> KalmanSmootherResult:
    """Smooth a linear Gaussian model exactly, by the recursion of Rauch, Tung and Striebel.

    The model is as for `kalman`. Its covariances may be singular.

    Returns
    -------
    KalmanSmootherResult
        The law of each state given all the observations.

    Examples
    --------
    A random walk that is pinned at both ends lies, on average, on the line between them:

    >>> model = fk.models.LinearGaussian(
    ...     [np.nan, np.nan, np.nan, 3.0], transition=1, transition_cov=1, observation=1,
    ...     observation_cov=1e-9, initial_mean=0, initial_cov=0,
    ... )
    >>> fk.exact.kalman_smoother(model).means.round(6)
    array([0., 1., 2., 3.])
    """
    means, roots, log_evidences = _filter(model)
    n, gains = len(log_evidences), np.empty(roots[0, 1:].shape)
    moves = _listed(model.transition, 2, n), _listed(model._transition_root, 2, n)
    smooth_series(*moves, means, roots, gains)
    means, covariances = _laws(model, means[1], roots[1])
    lags = gains.ravel() * covariances[1:] if model._scalar else gains @ covariances[1:]
    return KalmanSmootherResult(means, covariances, lags, float(log_evidences[-1]))._labelled(model)
