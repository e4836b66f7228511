"""Test a model's predictions against its data."""

import math
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from fklib._core import calls
from fklib._core.inheritance import current
from fklib._core.inputs import as_count
from fklib._core.report import Report
from fklib._core.types import Array, Floats, Rng, Seed
from fklib.errors import InputError
from fklib.estimate import Estimate, caveats_of, of_entries, stack
from fklib.filtering._options import as_levels, check_options
from fklib.filtering._runs import run_filter
from fklib.kernels.generator import quick_rng
from fklib.model import StateSpaceModel, sample_paths
from fklib.variance import Generation


def can_observe(model: object) -> bool:
    """Tell whether a model can simulate its observations."""
    method = current(model, "sample_observation")
    inherited = getattr(method, "__func__", None) is StateSpaceModel.sample_observation
    return callable(method) and not inherited and getattr(model, "_observable", True)


def observe(model: Any, rng: Rng, t: int, x: Array) -> Array:
    """Simulate an observation of each state."""
    name = "sample_observation"
    return calls.as_states(
        calls.draw_from(model.sample_observation, name, t, rng, x, t), name, t, len(x)
    ).copy()


def simulated_data(model: StateSpaceModel, count: int, seed: Seed) -> Array:
    """Simulate series like the model's own, indexed by time and then series."""
    if not isinstance(model, StateSpaceModel) or not can_observe(model) or not model.n_steps:
        raise InputError("simulations need a StateSpaceModel with data and sample_observation")
    rng, count = quick_rng(seed, "simulations"), as_count(count, "n_simulations")
    if model._reads_its_data():
        return np.stack([model.simulate(model.n_steps, seed=rng)[1] for _ in range(count)], axis=1)
    paths = sample_paths(model, n_steps=model.n_steps, n_particles=count, seed=rng)
    return np.stack([observe(model, rng, t, x) for t, x in enumerate(paths)])


@dataclass(frozen=True, repr=False, eq=False)
class PredictiveCheck(Report):
    """How each observation fell within its one-step prediction. NaN where it is missing.

    Attributes
    ----------
    ranks : ndarray
        P(Y_t <= y_t | earlier data), component by component, with ties broken at random. Under the
        true model those of one component are independent and uniform on (0, 1).
    log_scores : ndarray
        log p(y_t | earlier data). They add up to the log evidence. For their error bars, see
        `conditional_log_likelihoods`.
    """

    ranks: Floats
    log_scores: Floats
    _scores: Estimate | None = field(default=None, kw_only=True)

    _columns_by_time = ("ranks", "log_scores")

    @property
    def conditional_log_likelihoods(self) -> Estimate:
        """The `log_scores` with their error bars. The lowest are the model's surprises."""
        return self._scores or Estimate(self.log_scores, np.full(len(self.log_scores), np.nan))

    @property
    def residuals(self) -> Floats:
        """The ranks as standard normal quantiles."""
        from scipy.special import ndtri

        return ndtri(self.ranks)

    def coverage(self, level: float = 0.9) -> float:
        """Return the fraction of the observations inside their central prediction interval."""
        ranks = self.ranks[~np.isnan(self.ranks)]
        return float(np.mean(np.abs(ranks - 0.5) < as_levels(level)[0] / 2))

    @property
    def p_values(self) -> dict[str, float]:
        """Three tests of the model, of which a small value speaks against it.

        "uniform" is Kolmogorov and Smirnov's of the ranks. "independent" and "steady spread" test
        the lag-one correlation of the residuals, and of their sizes. With several components the
        smallest value is multiplied by their number. Fitted parameters make all three lenient.
        """
        from scipy import stats

        def of_correlation(z: Floats) -> float:
            pairs = np.array([z[:-1], z[1:]])[:, ~np.isnan(z[:-1] + z[1:])]
            return stats.pearsonr(*pairs).pvalue if pairs.shape[1] > 2 else math.nan

        columns = [z for z in self.residuals.reshape(len(self.ranks), -1).T if np.isfinite(z).any()]
        found = [
            (
                stats.kstest(z[~np.isnan(z)], "norm").pvalue,
                of_correlation(z),
                of_correlation(abs(z)),
            )
            for z in columns
        ]
        smallest = np.minimum(np.fmin.reduce(found) * len(found), 1).tolist()
        return dict(zip(("uniform", "independent", "steady spread"), smallest, strict=True))

    def _table(self) -> tuple[dict[object, object], object]:
        columns, index = super()._table()
        if self.ranks.ndim == 2 and len(self._labels.columns or ()) == self.ranks.shape[1]:
            names = (f"ranks of {name}" for name in self._labels.columns or ())
            columns = dict(
                [*zip(names, self.ranks.T, strict=True), ("log_scores", self.log_scores)]
            )
        errors = {"log_scores_std_error": self._scores.std_error} if self._scores else {}
        return columns | errors, index

    def _rows(self) -> dict[str, object]:
        tests = {f"p-value, {name}": f"{p:.2g}" for name, p in self.p_values.items()}
        return {"inside the 90% interval": f"{self.coverage():.1%}", **tests}


def predictive_check(
    model: StateSpaceModel, *, n_particles: int, seed: Seed = None
) -> PredictiveCheck:
    """Test a model by how well it predicts each observation from those before.

    A filter's particles, before they are weighed, simulate the next observation. The rank of the
    real one among them is its probability integral transform: Rosenblatt, "Remarks on a
    multivariate transformation".

    Parameters
    ----------
    model : StateSpaceModel
        With its data, and with ``sample_observation``.
    n_particles : int
        The number of particles. A rank is resolved to about one part in this many.
    seed : int, SeedSequence or Generator, optional
        The source of randomness.

    Returns
    -------
    PredictiveCheck
        The ranks with tests of them, and the conditional log likelihoods.

    Examples
    --------
    >>> returns = fk.datasets.pound_returns()
    >>> model = fk.models.StochasticVolatility(returns, rho=0.97, sigma=0.15, beta=0.69)
    >>> 0.85 < fk.predictive_check(model, n_particles=1000, seed=1).coverage(0.9) < 0.95
    True
    """
    if not isinstance(model, StateSpaceModel) or not can_observe(model):
        raise InputError("predictive_check needs a StateSpaceModel with sample_observation")
    if model.n_steps and np.isnan(model.y).all():
        raise InputError("every observation is missing, so there is nothing to check")
    rng = quick_rng(seed, "predictive check")

    gains: list[Estimate] = []

    def rank(generation: Generation) -> Floats:
        y = model.y[generation.time]
        if generation.extinction_time is None:
            # The potential over its mean, whose error is that of the mean's logarithm.
            ratios, before = generation.weights * n, generation.predicted_weights
            gains.append(generation._estimate(ratios, before, generation._troubles)[0])
        x = getattr(generation, "predicted_particles", generation.particles)
        drawn = observe(model, rng, generation.time, x)
        if drawn.size != len(drawn) * y.size:
            raise calls.fault(
                "sample_observation",
                generation.time,
                f"returned shape {drawn.shape} for data of shape {y.shape}",
            )
        drawn = drawn.reshape(len(drawn), *y.shape)
        below, tied = (drawn < y).sum(axis=0), (drawn == y).sum(axis=0)
        return np.where(
            np.isnan(y), np.nan, (below + (tied + 1) * rng.random(y.shape)) / (len(drawn) + 1)
        )

    n = as_count(n_particles, "n_particles")
    options = check_options(model, n_particles=n, resampling="systematic", collect=rank)
    run = run_filter(model, options, rng).result()
    if run.extinction_time is not None:
        raise InputError(f"no particle can explain y[{run.time}]: check it, or use more particles")
    ranks, scores = np.array(run.collected), np.diff(run.log_evidence_by_time, prepend=0)
    missing = np.isnan(ranks.reshape(len(ranks), -1)).all(axis=1)
    scores, found = np.where(missing, np.nan, scores), stack(gains)
    caveats = caveats_of(found).copy()
    caveats[missing] = None
    errors = np.where(missing, np.nan, found.std_error)
    found = replace(
        found, value=scores, std_error=errors, caveat=of_entries(caveats), log_scale=True
    )
    return PredictiveCheck(ranks, scores, _scores=found)._labelled(model)
