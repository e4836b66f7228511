"""The twisted filter, and what it returns."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from fklib._core.inputs import as_count
from fklib._core.types import Floats, Resampling, Seed, StateFunction
from fklib.errors import InputError
from fklib.estimate import Caveat, Estimate, tied
from fklib.filtering._filter_run import FilterRun
from fklib.filtering._options import check_options, count_steps
from fklib.filtering._runs import run_filter
from fklib.filtering.twisted._learning import learn_twists
from fklib.filtering.twisted._model import Twisted
from fklib.kernels.generator import quick_rng
from fklib.model import FeynmanKac

_ONE_PEAK = Caveat(
    "the plain pilot found likely states that the twisted run did not, as when a twist locks on to "
    "one of several peaks: use particle_filter",
    "missed_mode",
)


@dataclass(frozen=True, repr=False, eq=False)
class TwistedRun(FilterRun):
    """A run of `twisted_filter`: a `FilterRun` whose last time is the model's own.

    Earlier particles look ahead, and so approximate no filtering law. For that reason
    ``log_evidence_by_time`` is NaN before the end, and there is no predicted mean.

    Attributes
    ----------
    is_twisted : bool
        False if no twist that was learned beat the plain filter, which then ran.
    """

    is_twisted: bool

    @cached_property
    def log_evidence(self) -> Estimate:
        """As for any filter, but weights that a twist has made equal are no cause for doubt."""
        estimate = super().log_evidence
        if self.is_twisted and getattr(estimate.caveat, "kinds", None) == {"no_spread"}:
            rounding = 1e-10 * max(abs(float(estimate.value)), self.time + 1)
            method = "rounding alone: the twist left the weights equal"
            return tied(replace(estimate, std_error=rounding, method=method, caveat=None), self)
        return estimate

    def predicted_mean(self, f: StateFunction | None = None) -> Estimate:
        """Refuse, since the last move has already looked at the last observation."""
        raise InputError("a twisted run has no predicted law: use particle_filter")

    def _rows(self) -> dict[str, object]:
        return super()._rows() | ({} if self.is_twisted else {"twist": "none helped"})


def _misses(run: FilterRun, plain: FilterRun) -> bool:
    """Tell whether the plain pilot ends with much weight far from all of a twisted run."""
    if run.extinction_time is not None or 1 / np.square(run.weights).sum() < 10:
        return False
    ours, theirs = run.particles[:, : plain.particles.shape[1]], plain.particles
    centre = run.weights @ ours
    spreads = np.sqrt(run.weights @ (ours - centre) ** 2) + 1e-9 * np.abs(centre)
    return bool(plain.weights @ (np.abs(theirs - centre) > 5 * spreads).any(axis=1) > 0.1)


def twisted_filter(
    model: FeynmanKac,
    *,
    n_particles: int,
    n_rounds: int = 3,
    resampling: Resampling = "systematic",
    ess_threshold: float | None = 0.8,
    seed: Seed = None,
) -> TwistedRun:
    """Estimate the evidence with far less noise, by learning Doob's transform of the model.

    Guided by psi_t(x) = E[G_t ... G_{n-1} | X_t = x], a filter would have no variance at all. This
    fits log psi_t by a quadratic, backwards in time, to the particles of a pilot run, and repeats:
    Guarniero, Johansen and Lee, "The iterated auxiliary particle filter", and Heng, Bishop,
    Deligiannidis and Doucet, "Controlled sequential Monte Carlo". The run that is returned is a
    fresh one, so its evidence is unbiased however poor the fit.

    The model needs no densities. It is steered through the normals that it draws from ``rng``, with
    ``standard_normal``, ``normal``, ``lognormal`` or ``multivariate_normal``. The gain is greatest
    when those enter linearly and log G_t is nearly concave. A quadratic has one peak: if the
    state has several, a run may follow one alone, which its caveat reports only if the plain pilot
    still holds another at the end.

    Parameters
    ----------
    model : FeynmanKac
        With states of real numbers, and up to 64 normals a move; any more are left as they are.
    n_particles : int
        The number of particles.
    n_rounds : int, optional
        How many times to fit. Each costs a pilot run, of 200 to 1,000 particles.
    resampling, ess_threshold, seed : optional
        As for `particle_filter`, but the defaults resample seldom and gently: the weights are
        nearly equal, and more resampling would only blur the error bar.

    Returns
    -------
    TwistedRun
        The log evidence and the last filtering law.

    Examples
    --------
    >>> returns = fk.datasets.pound_returns().values[-100:]
    >>> model = fk.models.StochasticVolatility(returns, rho=0.95, sigma=0.25, beta=0.5)
    >>> estimate = fk.twisted_filter(model, n_particles=200, seed=1).log_evidence
    >>> abs(estimate.value + 179.8768) < 4 * estimate.std_error < 0.3
    True
    """
    n, rng = as_count(n_particles, "n_particles"), quick_rng(seed, "twisted")
    options = check_options(
        model, n_particles=n, resampling=resampling, ess_threshold=ess_threshold
    )
    if not options.scheme.fixed_size:
        raise InputError(f"twisting needs a scheme of fixed size, which {resampling} is not")
    count_steps(model, options)
    twists, plain = learn_twists(model, options, as_count(n_rounds, "n_rounds"), rng)
    twisted = Twisted(model, twists)
    runs = run_filter(twisted, options, rng)
    if twists and _misses(runs.result(), plain):
        runs.algorithm.doubt = _ONE_PEAK
    run = runs.result(kind=TwistedRun, is_twisted=twists is not None)
    by_time: Floats = np.append(np.full(run.time, np.nan), run.log_evidence_by_time[-1])
    return replace(
        run, particles=twisted.states(run.particles), log_evidence_by_time=by_time
    )._labelled(model)
