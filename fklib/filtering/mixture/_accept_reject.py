"""The accept-reject filter."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, field
from functools import partial

import numpy as np

from fklib._core.inputs import as_count, as_flag, require_callable
from fklib._core.types import Array, Floats, Indices, Rng, Seed, StateFunction
from fklib.collector import Collect
from fklib.errors import InputError, LimitError
from fklib.estimate import Estimate
from fklib.filtering._options import check_options
from fklib.filtering.mixture._fused import Plan
from fklib.filtering.mixture._sample import Draw, LogAuxiliary, MixtureRun, Sampling
from fklib.filtering.mixture.bounds import LogBound, potential_bound
from fklib.filtering.mixture.rejection import MAX_PROPOSALS, Mixture, accept_reject, largest_batch
from fklib.kernels.alias import rate_to_expect
from fklib.kernels.generator import quick_rng
from fklib.model import FeynmanKac
from fklib.variance import log_pair_factor

_rate_to_expect = rate_to_expect.py_func  # type: ignore[attr-defined]


@dataclass(frozen=True, repr=False, eq=False)
class AcceptRejectRun(MixtureRun):
    """A run of `accept_reject_filter`: a `FilterRun` with equal weights and no predicted means.

    Attributes
    ----------
    n_proposals : ndarray of int
        The number of proposals that each time needed.
    """

    _rates: Floats = field(kw_only=True)

    @property
    def acceptance_rate(self) -> Estimate:
        """The chance that a proposal passes at each time, given the particles of the time before.

        The error bar is binomial, so it leaves out the noise in those particles.
        """
        error = np.sqrt(self._rates * (1 - self._rates) / self.n_proposals)
        return Estimate(self._rates, error, method="binomial, given the particles before")

    def _rows(self) -> dict[str, object]:
        worst = int(self._rates.argmin())
        lowest = f"{self.acceptance_rate[worst]}, at time {worst}"
        return super()._rows() | {"lowest acceptance rate": lowest}


def _independent(rng: Rng, mixture: Mixture, size: int) -> Draw:
    # Among the proposals before one more success, the fraction that passed is unbiased for the
    # acceptance rate. Stopping at the last success that is kept would overestimate it.
    x, parents, n = accept_reject(rng, mixture, size + 1)
    n -= 1
    log_ratio, flat = mixture.log_mean_ceiling + math.log(size / n), mixture.all_certain
    flat = flat and mixture.uniform
    return Draw(x[:-1], parents[:-1], log_ratio, log_pair_factor(n), flat, n, size, rate=size / n)


def _balanced(rng: Rng, mixture: Mixture, size: int) -> Draw:
    x, parents, n = accept_reject(rng, mixture, size, balanced=True)
    kept, rate = rng.choice(len(x), size, replace=False), len(x) / n
    log_ratio = mixture.log_mean_ceiling + math.log(rate)
    pairs = log_pair_factor(size) - log_pair_factor(len(x))  # Drawn without replacement.
    flat = mixture.all_certain and mixture.uniform
    return Draw(x[kept], parents[kept], log_ratio, pairs, flat, n, size, "balanced", rate=rate)


def accept_reject_filter(
    model: FeynmanKac,
    *,
    n_particles: int | Sequence[int] | Indices,
    log_potential_bound: LogBound | None = None,
    log_auxiliary: LogAuxiliary | None = None,
    balanced: bool = False,
    max_proposals: int = MAX_PROPOSALS,
    summarise: bool | StateFunction = False,
    quantiles: Sequence[float] = (),
    keep_history: bool = False,
    lag: int | None = None,
    collect: Collect = None,
    seed: Seed = None,
) -> AcceptRejectRun:
    """Filter by rejection, so that each generation is an independent sample given the last.

    This is section 3.1 of Künsch, "Recursive Monte Carlo filters: algorithms and theoretical
    analysis". Pick a particle j, move it, and accept the move with probability G_t / B_j, where
    B_j bounds the potential of its moves. Picking j in proportion to B_j gives the highest
    acceptance rate (Lemma 1). There are no weights and no ties, means obey the central limit
    theorem of Theorem 4, and the rates give an unbiased estimate of the evidence.

    To propose from a kernel K_t other than M_t, pass the model whose chain is K_t and whose
    potential is G_t M_t / K_t, as `fklib.models.StochasticVolatility.with_proposal` builds it.

    The evidence is estimated as in the alive particle filter of Del Moral, Jasra, Lee, Yau and
    Zhang.

    Parameters
    ----------
    model : FeynmanKac
        The Markov chain and its potentials.
    n_particles : int or sequence of int
        The number of particles N, or one number per time.
    log_potential_bound : float or callable, optional
        A number, or a function ``(t, x_prev) -> log B`` with one value per particle, at least
        ``log_potential(t, x_prev, x)`` for every x. ``x_prev`` is None at t = 0. By default, the
        model's method of this name.
    log_auxiliary : callable, optional
        ``(t, x_prev) -> log tau``, to pick particles in proportion to tau and not to B. This
        leaves the law of the sample as it is, and can only lower the acceptance rate.
    balanced : bool, optional
        Propose in rounds, once from each particle (systematically, if the bounds differ), and
        keep N of the accepted moves at random: section 3.1.2. The variance is lower, but the
        evidence has a bias of order 1 / N and the error bars are approximate.
    max_proposals : int, optional
        The most proposals at one step; a balanced run may finish its round.
    summarise, quantiles, keep_history, lag, collect, seed : optional
        As for `particle_filter`.

    Returns
    -------
    AcceptRejectRun
        The last particles, the log evidence, means, and the acceptance rates. A step that kills
        every proposal outright, until ``max_proposals`` is out of reach, counts as extinction.

    Raises
    ------
    ModelError
        If a bound is infinite, or a proposal exceeds it.
    LimitError
        As soon as it is clear that a step needs more than ``max_proposals``.

    Examples
    --------
    A return of zero makes the volatility model's potential unbounded, but not Künsch's proposal:

    >>> model = fk.models.StochasticVolatility([0.2, 0.0, 0.4], rho=0.95, sigma=0.25, beta=0.5)
    >>> run = fk.accept_reject_filter(model.with_proposal("kunsch"), n_particles=50_000, seed=1)
    >>> print(run.acceptance_rate[1])
    1 ± 0
    >>> exact = fk.exact.flow(fk.exact.grid(model, np.linspace(-6, 6, 200)))
    >>> abs(run.mean().value - exact.mean()) < 4 * run.mean().std_error < 0.03
    True
    """
    options = check_options(
        model,
        n_particles=n_particles,
        summarise=summarise,
        quantiles=quantiles,
        keep_history=keep_history,
        collect=collect,
        lag=lag,
    )
    bound = potential_bound(log_potential_bound, model)
    cap = as_count(max_proposals, "max_proposals")
    if cap <= options.largest:
        raise InputError(f"max_proposals={cap:,} must exceed n_particles={options.largest:,}")
    require_callable(log_auxiliary, "log_auxiliary", optional=True)
    balanced = as_flag(balanced, "balanced")
    rng, rate = quick_rng(seed, "accept-reject"), 1.0

    def draw(
        t: int, x_prev: Array | None, size: int, so_far: tuple[int, int, bool] = (0, 0, True)
    ) -> Draw:
        nonlocal rate
        expected = _rate_to_expect(rate, size) if t else 1.0
        mixture = Mixture(
            model, t, x_prev, bound, cap, log_auxiliary=log_auxiliary, expected_rate=expected
        )
        mixture.n_proposed, mixture.n_accepted, mixture.all_killed = so_far
        try:
            new = (_balanced if balanced and t else _independent)(rng, mixture, size)
        except LimitError:
            if not mixture.all_killed:
                raise
            parents = np.arange(size) % mixture.size
            x, _ = mixture.trial(rng, parents)
            n = max(mixture.n_proposed, size)
            new = Draw(x.copy(), parents, -math.inf, 0.0, False, n, 0.0, rate=0.0)
        rate = new.rate
        return new if t else new._replace(parents=np.arange(size))

    plan = None
    if log_auxiliary is None and not balanced:
        plan = Plan(partial(largest_batch, options.largest), bound, min(cap, 2**62))
    return Sampling(model, options, "accept-reject", draw).run(rng, AcceptRejectRun, plan)
