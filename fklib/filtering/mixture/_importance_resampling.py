"""Sampling importance resampling, with any number of proposals and auxiliary weights."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from fklib._core import calls
from fklib._core.inputs import as_count, as_flag, require_callable
from fklib._core.memory import require_memory
from fklib._core.types import Array, Indices, Resampling, Rng, Seed, StateFunction
from fklib.collector import Collect
from fklib.errors import InputError
from fklib.filtering._options import check_options
from fklib.filtering.mixture._fused import Plan
from fklib.filtering.mixture._sample import (
    Draw,
    LogAuxiliary,
    MixtureRun,
    Sampling,
    log_auxiliary_weights,
    propose,
)
from fklib.kernels.arrays import take
from fklib.kernels.blocks import BLOCK
from fklib.kernels.generator import quick_rng
from fklib.kernels.weights import from_log
from fklib.model import FeynmanKac
from fklib.resampling import Scheme, as_scheme
from fklib.variance import log_pair_factor

_INDEPENDENT = as_scheme("multinomial")
_WORKING_BYTES = 64  # Per proposal, besides its state and its parent's.


@dataclass(frozen=True, repr=False, eq=False)
class ImportanceResamplingRun(MixtureRun):
    """A run of `importance_resampling_filter`: a `FilterRun` with equal weights.

    It has no predicted means.

    Attributes
    ----------
    n_proposals : ndarray of int
        The number of proposals R at each time.
    ess : ndarray
        The effective sample size of the weighted proposals, out of R.
    """

    def _rows(self) -> dict[str, object]:
        return super()._rows() | {"lowest ESS": f"{self.ess.min():,.0f}"}


@dataclass(frozen=True)
class _Resampler:
    """One step of the filter, with its options."""

    model: FeynmanKac
    rng: Rng
    n_proposals: int | None
    log_auxiliary: LogAuxiliary | None
    balanced: bool
    scheme: Scheme

    def _indices(self, t: int, x_prev: Any, n: int) -> tuple[Indices, Any, Scheme | None, float]:
        """Pick n parents j from tau. Return them, log(N tau_j), the scheme and its merging."""
        if t == 0:
            return np.arange(n), 0.0, _INDEPENDENT, log_pair_factor(n)
        log_tau = np.zeros(size := len(x_prev))
        if self.log_auxiliary is not None:
            log_tau = log_auxiliary_weights(self.log_auxiliary, t, x_prev)
        if self.balanced and n % size == 0 and not np.count_nonzero(log_tau != log_tau[0]):
            return np.arange(size).repeat(n // size), 0.0, None, 0.0
        tau = from_log(log_tau[None])
        scheme = as_scheme("residual") if self.balanced else _INDEPENDENT
        parents = scheme.select(self.rng, tau, n)
        merging = np.asarray(scheme.merging(tau, parents, n)).item()
        return parents, log_tau[parents] - (tau.log_total[0] - math.log(size)), scheme, merging

    def __call__(self, t: int, x_prev: Array | None, size: int) -> Draw:
        n = self.n_proposals or size
        state_bytes = 8 if x_prev is None else x_prev.nbytes / len(x_prev)
        require_memory(n * (_WORKING_BYTES + 2 * state_bytes), f"n_proposals={n:,}", "use fewer")
        parents, log_tau, picked_by, merging = self._indices(t, x_prev, n)
        x, log_g = propose(self.model, self.rng, t, x_prev, parents)
        calls.require_log_values(log_g, calls.potential_name(self.model), t, x)
        weights = from_log((log_g - log_tau)[None])
        log_ratio, ess = float(weights.log_total[0]) - math.log(n), float(weights.ess[0])
        kept = self.scheme.at(t).select(self.rng, weights, size) if ess else np.arange(size) % n

        if ess:
            merging += np.asarray(self.scheme.merging(weights, kept, size)).item()
        schemes = filter(None, (picked_by, self.scheme))
        unproved = next((scheme.name for scheme in schemes if not scheme.independent), None)
        flat = n > 1 and ess == n and log_g.min() == log_g.max()  # Equal weights are not enough.
        return Draw(
            take(x, kept), parents[kept], log_ratio, merging, flat, n, ess, unproved, weights
        )


def importance_resampling_filter(
    model: FeynmanKac,
    *,
    n_particles: int | Sequence[int] | Indices,
    n_proposals: int | None = None,
    log_auxiliary: LogAuxiliary | None = None,
    balanced: bool = True,
    resampling: Resampling = "multinomial",
    summarise: bool | StateFunction = False,
    quantiles: Sequence[float] = (),
    keep_history: bool = False,
    lag: int | None = None,
    collect: Collect = None,
    seed: Seed = None,
) -> ImportanceResamplingRun:
    """Filter by making R weighted proposals at each step, and resampling N of them.

    This is section 3.2 of Künsch, "Recursive Monte Carlo filters: algorithms and theoretical
    analysis". A proposal moves a particle j, picked with probability tau_j, and has the weight
    G_t / (N tau_j). The mean weight estimates Z_t / Z_{t-1} (section 3.4), and the product of
    these means is unbiased for the evidence. With auxiliary weights it is Pitt and Shephard's
    filter. With the defaults it is `particle_filter` followed by one more resampling.

    To propose from another kernel, change the model as described for `accept_reject_filter`.

    Parameters
    ----------
    model : FeynmanKac
        The Markov chain and its potentials.
    n_particles : int or sequence of int
        The number N of particles to keep, or one number per time.
    n_proposals : int, optional
        The number of proposals R at each step. By default N.
    log_auxiliary : callable, optional
        ``(t, x_prev) -> log tau`` for t >= 1, finite and up to a constant: a forecast of G_t from
        each particle. One that falls faster than the true forecast can make the variance infinite.
    balanced : bool, optional
        Give particle j the whole part of R tau_j proposals, and draw only the rest at random. If
        False, draw all R indices independently. That is noisier, but keeps the proof of the error
        bars, which otherwise needs equal tau and R a multiple of N.
    resampling : str, optional
        How to keep N of the R: a scheme of `resample` whose size is not random.
    summarise, quantiles, keep_history, lag, collect, seed : optional
        As for `particle_filter`.

    Returns
    -------
    ImportanceResamplingRun
        The last particles, equally weighted, the log evidence, and means with their error bars.

    Examples
    --------
    >>> model = fk.models.StochasticVolatility([0.2, -1.1, 0.4], rho=0.95, sigma=0.25, beta=0.5)
    >>> run = fk.importance_resampling_filter(
    ...     model, n_particles=20_000, n_proposals=100_000, seed=1,
    ...     log_auxiliary=lambda t, x: model.log_potential(t, x, model.rho * x) / 2,
    ... )
    >>> exact = fk.exact.flow(fk.exact.grid(model, np.linspace(-6, 6, 200))).log_evidence
    >>> abs(run.log_evidence.value - exact) < 4 * run.log_evidence.std_error < 0.05
    True
    """
    options = check_options(
        model,
        n_particles=n_particles,
        resampling=resampling,
        summarise=summarise,
        quantiles=quantiles,
        keep_history=keep_history,
        collect=collect,
        lag=lag,
    )
    if not options.scheme.fixed_size:
        raise InputError(
            f"resampling={options.scheme.name!r} keeps a random number of particles, and this "
            "filter keeps exactly n_particles: use another scheme, or particle_filter"
        )
    if n_proposals is not None:
        n_proposals = as_count(n_proposals, "n_proposals")
    require_callable(log_auxiliary, "log_auxiliary", optional=True)
    balanced = as_flag(balanced, "balanced")
    draw = _Resampler(
        model,
        quick_rng(seed, "importance resampling"),
        n_proposals,
        log_auxiliary,
        balanced,
        options.scheme,
    )
    n, plan = n_proposals or options.largest, None
    is_even = balanced and log_auxiliary is None and n % options.largest == 0
    if is_even and options.scheme.selectors and n <= BLOCK:
        plan = Plan(lambda _: n)
    return Sampling(model, options, "importance", draw).run(draw.rng, ImportanceResamplingRun, plan)
