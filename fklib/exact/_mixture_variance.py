"""The asymptotic variances of the accept-reject and importance resampling filters.

Both are sums over the places where noise enters. An error in the sample of time t reaches the
estimate through the function h_t = L_{t+1:T} f / (Z_T / Z_t), with f centred for a mean.
"""

from collections.abc import Callable
from typing import Literal

import numpy as np
from numpy.typing import ArrayLike

from fklib._core import calls
from fklib._core.inputs import as_count, as_flag, as_number, require_callable
from fklib._core.types import Array, Floats, StateFunction
from fklib.errors import InputError
from fklib.exact._finite import HasFinite
from fklib.exact._flow import Flow, flow
from fklib.exact._logspace import log, log_moment, log_sum
from fklib.exact._variance import Estimator, Influence, check_estimator, normalised_step, target

_OfParents = Callable[[int, Array], ArrayLike]


def _influences(
    laws: Flow, f: StateFunction | None, of: Estimator
) -> tuple[list[Influence], Floats]:
    """Return h_{-1}, h_0, ..., h_T, and their common mean. Time -1 has a single state."""
    if not isinstance(of, str) or of not in ("mean", "evidence"):
        raise InputError(f"of must be mean or evidence, not {of!r}")
    check_estimator(f, of)
    values, mean = target(laws, f, of, last := laws.model.n_steps - 1)
    found = [Influence.at_the_end(laws, values)]
    for t in range(last, -1, -1):
        found.append(found[-1].before(*normalised_step(laws, t)))
    return found[::-1], mean


def _at_parents(function: _OfParents, name: str, laws: Flow, t: int) -> Floats:
    """Evaluate a function of (t, x_prev) on every state of time t - 1."""
    states = calls.read_only(laws.model.states_at(t - 1)) if t else None
    return calls.log_values(function, name, t, 1 if states is None else len(states), t, states)


def _acceptance_rate(laws: Flow, t: int, bound: float | _OfParents) -> float:
    name = "log_potential_bound"
    log_law = laws.log_updated[t - 1] if t else np.zeros(1)
    log_bound = _at_parents(bound, name, laws, t) if callable(bound) else as_number(bound, name)
    matrix, log_g = laws.model._step(t, len(log_law))
    largest = np.where((matrix > 0) & (log_law > -np.inf)[:, None], log_g, -np.inf).max(axis=1)
    if (largest > log_bound + 1e-9 * (1 + np.abs(np.maximum(log_bound, -1e300)))).any():
        raise calls.fault(name, t, "is not a bound: the log potential exceeds it")
    log_gain = log_sum(log_moment(log_law, matrix, log_g, 1))
    return float(np.exp(log_gain - log_sum(log_law + log_bound)))


def accept_reject_variance_terms(
    model: HasFinite,
    f: StateFunction | None = None,
    *,
    of: Literal["mean", "evidence"] = "mean",
    log_potential_bound: float | _OfParents | None = None,
) -> Floats:
    """Split the asymptotic variance V_T of `fklib.accept_reject_filter` into its terms.

    These are the summands of (29), after Theorem 4, in Künsch, "Recursive Monte Carlo filters:
    algorithms and theoretical analysis". With N particles and independent (not balanced) draws,
    the estimate has a variance close to their sum over N. For a mean they depend on neither the
    proposal nor the bound.

    Parameters
    ----------
    model, f
        As for `variance_terms`.
    of : {"mean", "evidence"}, optional
        The last filtering mean, or the estimated evidence divided by the true one.
    log_potential_bound : float or callable, optional
        As for the filter. The evidence needs it, since counting the rejections at a step adds one
        minus the acceptance rate.

    Returns
    -------
    ndarray
        Entry t <= T is the noise that enters between the samples of times t - 1 and t, from
        drawing the first of them. The extra last entry is that of drawing the last sample. The
        entries line up with those of `importance_resampling_variance_terms`.

    Examples
    --------
    If nothing moves and nothing is weighed, every sample adds the variance of the state:

    >>> frozen = fk.exact.FiniteModel(
    ...     initial=[0.5, 0.5], transition=np.eye(2), log_potential=[0, 0], n_steps=3
    ... )
    >>> fk.exact.accept_reject_variance_terms(frozen).round(12)
    array([0.  , 0.25, 0.25, 0.25])
    """
    laws = flow(model)
    influences, mean = _influences(laws, f, of)
    terms = np.array([h.square(h.log_law) for h in influences]).reshape(-1, *mean.shape) - mean**2
    if of == "evidence":
        if log_potential_bound is None:
            raise InputError("of='evidence' needs log_potential_bound, to count the rejections")
        times = range(laws.model.n_steps)
        terms[:-1] += [1 - _acceptance_rate(laws, t, log_potential_bound) for t in times]
    return np.maximum(terms, 0.0)


def _saved_by_balance(h: Influence, log_tau: Floats, ratio: float, mean: Floats) -> Floats:
    """Return the variance of independent indices, less that of residual sampling."""
    due = ratio * np.exp(np.minimum(log_tau, 700))
    whole = (due > 0.5) & (np.abs(due - due.round()) < 1e-9)  # But for rounding.
    log_left = h.log_law + np.where(due < 0.5, np.log(ratio) + log_tau, log(due % 1 * ~whole))
    independent = (h.square(h.log_law - log_tau) - mean**2) / ratio
    if (mass := np.exp(log_left).sum()) == 0:
        return independent
    left = h.square(log_left - 2 * log_tau) - h.integral(log_left - log_tau) ** 2 / mass
    return independent - left / ratio**2


def importance_resampling_variance_terms(
    model: HasFinite,
    f: StateFunction | None = None,
    *,
    of: Literal["mean", "evidence"] = "mean",
    proposals_per_particle: float = 1,
    log_auxiliary: _OfParents | None = None,
    balanced: bool = True,
    steps_per_block: int = 1,
) -> Floats:
    """Split the asymptotic variance of `fklib.importance_resampling_filter` into its terms.

    With the defaults these are the summands of (31) in Künsch, "Recursive Monte Carlo filters:
    algorithms and theoretical analysis", and with ``steps_per_block`` those of (38). With N
    particles and multinomial resampling, the estimate has a variance close to their sum over N.

    Parameters
    ----------
    model, f, of
        As for `accept_reject_variance_terms`.
    proposals_per_particle : float, optional
        The ratio R / N.
    log_auxiliary, balanced : optional
        As for the filter. ``log_auxiliary`` receives the values of the states, and the first time
        of the block.
    steps_per_block : int, optional
        Carry the weights for this many steps between resamplings, as a filter does on
        `fklib.models.Blocked`. One block for the whole model is plain importance sampling.

    Returns
    -------
    ndarray
        One entry per block: the noise of the resampling before it and of its weighted proposals.
        The extra last entry is the noise of the last resampling. Leave it out for the weighted
        mean of `fklib.particle_filter`.

    Examples
    --------
    >>> coin = fk.exact.FiniteModel(
    ...     initial=[0.5, 0.5], transition=np.full((2, 2), 0.5), log_potential=[0, -np.inf],
    ...     n_steps=4,
    ... )
    >>> terms = fk.exact.importance_resampling_variance_terms
    >>> terms(coin, of="evidence", proposals_per_particle=2).round(12)
    array([0.5, 0.5, 0.5, 0.5, 0. ])
    >>> terms(coin, of="evidence", steps_per_block=2).round(12)
    array([3., 3., 0.])
    """
    ratio = as_number(proposals_per_particle, "proposals_per_particle", above=0)
    balanced = as_flag(balanced, "balanced")
    length = as_count(steps_per_block, "steps_per_block")
    require_callable(log_auxiliary, "log_auxiliary", optional=True)
    laws = flow(model)
    influences, mean = _influences(laws, f, of)
    shape, mean, n_steps, terms = mean.shape, mean.ravel(), laws.model.n_steps, []
    for start in range(0, n_steps, length):
        stop, before = min(start + length, n_steps), influences[start]
        log_tau = np.zeros(len(before.log_law))
        if log_auxiliary is not None and start:
            log_tau = _at_parents(log_auxiliary, "log_auxiliary", laws, start)
            if log_tau.min() == -np.inf:
                raise calls.fault("log_auxiliary", start, "returned -inf, but must be finite")
            log_tau = log_tau - log_sum(before.log_law + log_tau)
        log_squares = before.log_law - log_tau
        for t in range(start, stop):
            log_squares = log_moment(log_squares, *normalised_step(laws, t)[1:], 2)
        term = (influences[stop].square(log_squares) - mean**2) / ratio
        if balanced:
            with np.errstate(invalid="ignore"):  # An infinite variance stays infinite.
                saved = _saved_by_balance(before, log_tau, ratio, mean)
                term = np.where(term < np.inf, term - saved, term)
        terms.append(term + before.square(before.log_law) - mean**2)
    terms.append(influences[-1].square(influences[-1].log_law) - mean**2)
    return np.maximum(np.array(terms).reshape(-1, *shape), 0.0)
