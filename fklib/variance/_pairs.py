"""The variance time by time, from the times at which lineages meet, and the best allocation.

Section 4 of Lee and Whiteley, "Variance estimation in the particle filter". Going back in time,
two lineages that have met stay together. So the weight of the pairs that first meet in a particle
is the weight of all pairs of its descendants, less that of the pairs within one child's.
"""

from collections.abc import Sequence
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from fklib._core.inputs import as_count, as_finite, as_number
from fklib._core.types import Floats, Indices, StateFunction
from fklib.errors import InputError
from fklib.exact import Estimator, as_pattern, check_mean
from fklib.variance._eve import contributions, require_multinomial
from fklib.variance._generation import Generation
from fklib.variance.families import family_sums, weighted


def _start(run: Any, f: StateFunction | None, of: Estimator) -> tuple[Floats, Floats, Indices]:
    if not (issubclass(type(run), Generation) and hasattr(type(run), "history")):
        raise InputError(
            f"run must be a FilterRun, not {type(run).__name__}: for a model, see fklib.exact"
        )
    terms, weights, alive = contributions(run, f, of)
    require_multinomial(run)
    if min(len(generation.weights) for generation in run.history) < 2:
        raise InputError("pairs of lineages need n_particles of at least 2 at every time")
    return terms, weights, alive


def _meeting_once(run: Any, a: Floats, b: Floats, lines: Indices) -> tuple[Floats, Floats]:
    """Estimate mu_b(a x b) / Z^2 for pairs that meet once, time by time, and never.

    Row i of ``a`` and ``b`` belongs to particle ``lines[i]``.
    """
    history, within = run.history, np.zeros_like(a)
    once = np.zeros((len(history), *a.shape[1:]))
    for t in range(run.time, 0, -1):
        if run.resampled[t]:
            now, before = history[t], history[t - 1]
            # The second lineage must pick its new parent from another family.
            other_families = 1 - np.bincount(before.eve, before.weights)[now.eve[lines]]
            once[t] = weighted(a * b - within, other_families).sum(axis=0)
            parents = np.asarray(now.ancestors)[lines]
            within, a, b = (family_sums(part, parents) for part in (a * b, a, b))
            lines = np.unique(parents)
    once[0] = (a * b - within).sum(axis=0)
    never = a.sum(axis=0) * b.sum(axis=0) - (a * b).sum(axis=0)
    factor = run._design.pair_factor
    return factor * weighted(once, run.population_sizes - 1.0), factor * never


def variance_terms(run: Any, f: StateFunction | None = None, *, of: Estimator = "mean") -> Floats:
    """Estimate from one run how much each time adds to the variance, in O(N n).

    These are the terms v_p of Theorem 3 in Lee and Whiteley, "Variance estimation in the particle
    filter". The variance of the estimate is close to sum(v_p / N_p). Each term is consistent for
    its counterpart in `fklib.exact.variance_terms`.

    Parameters
    ----------
    run : FilterRun
        With ``keep_history=True`` and multinomial resampling. Under resampling by ESS, the time
        of each resampling gets the terms of all the times up to the next, and those get zero.
    f, of
        As for `eve_variance`.

    Returns
    -------
    ndarray
        One term per time, along the first axis. Small terms may come out negative.

    Examples
    --------
    >>> walk = fk.models.KilledWalk(half_width=3, n_steps=9)
    >>> run = fk.particle_filter(walk, n_particles=100_000, keep_history=True, seed=1)
    >>> exact = fk.exact.variance_terms(walk, of="evidence")
    >>> np.allclose(fk.variance_terms(run, of="evidence"), exact, atol=0.1)
    True
    """
    terms, _, alive = _start(run, f, of)
    once, never = _meeting_once(run, terms, terms, alive)
    drawn = np.r_[1.0, run.resampled[1:]]
    return weighted(once - never, drawn)


def bias_terms(run: Any, f: StateFunction | None = None, *, of: Estimator = "mean") -> Floats:
    """Estimate from one run how much each time adds to the bias of a mean, in O(N n).

    Section 7.3 of Lee and Whiteley, "Variance estimation in the particle filter". The bias is
    close to sum(b_p / N_p), so it is usually far smaller than the standard error.

    Parameters
    ----------
    run : FilterRun
        As for `variance_terms`.
    f : callable, optional
        As for `eve_variance`.
    of : {"mean", "predicted_mean"}, optional
        The estimate.

    Returns
    -------
    ndarray
        The terms b_p, along the first axis. They estimate `fklib.exact.bias_terms`.

    Examples
    --------
    >>> walk = fk.models.KilledWalk(half_width=3, n_steps=9, p_up=0.7)
    >>> run = fk.particle_filter(walk, n_particles=100_000, keep_history=True, seed=1)
    >>> np.allclose(fk.bias_terms(run), fk.exact.bias_terms(walk), atol=0.05)
    True
    """
    check_mean(f, of)
    terms, weights, alive = _start(run, f, of)
    once, _ = _meeting_once(run, terms, weighted(np.ones_like(terms), weights), alive)
    if of == "predicted_mean" and run.resampled[-1]:
        once[-1] = 0.0  # A plain average of the last particles adds no bias.
    return -once


def pair_measure(
    run: Any,
    together: Sequence[int],
    f: StateFunction | None = None,
    *,
    of: Estimator = "evidence",
) -> float | Floats:
    """Estimate from one run the weight of two paths that coincide at given times, in O(N n).

    This is mu_b(f x f) of equation (11) in Lee and Whiteley, "Variance estimation in the particle
    filter", divided by the square of the run's evidence. With that square put back, their
    Theorem 2 makes it unbiased for every N >= 2.

    Parameters
    ----------
    run : FilterRun
        With ``keep_history=True`` and multinomial resampling at every step.
    together : sequence of int
        The string b: 1 at each time when the two paths coincide, and otherwise 0.
    f, of
        As for `eve_variance`.

    Returns
    -------
    float or ndarray
        It estimates `fklib.exact.pair_measure`.

    Examples
    --------
    >>> walk = fk.models.KilledWalk(half_width=2, n_steps=4)
    >>> run = fk.particle_filter(walk, n_particles=100_000, keep_history=True, seed=1)
    >>> abs(fk.pair_measure(run, [0, 0, 1, 0]) - fk.exact.pair_measure(walk, [0, 0, 1, 0])) < 0.1
    True
    """
    terms, _, alive = _start(run, f, of)
    pattern, history = as_pattern(together, run.time + 1), run.history
    if not run.resampled[1:].all():
        raise InputError("pair_measure needs resampling at every step: leave out ess_threshold")

    def by_particle(values: Floats, labels: Indices, t: int) -> Floats:
        sums = np.zeros((run.population_sizes[t], *values.shape[1:]))
        sums[np.unique(labels)] = family_sums(values, labels)
        return sums

    # The pairs still in play are a x b, less those that met too soon, which sit in ``met``.
    a = b = by_particle(terms, alive, run.time)
    met = np.zeros_like(a)
    for t in range(run.time, 0, -1):
        parents, size = np.asarray(history[t].ancestors), run.population_sizes[t]
        if pattern[t]:  # They must meet here. Then the second picks a new parent by weight.
            a = size * by_particle(a * b - met, parents, t - 1)
            b, met = weighted(np.ones_like(a), history[t - 1].weights), np.zeros_like(a)
        else:
            a = a * (size / (size - 1))
            met, a, b = (by_particle(part, parents, t - 1) for part in (a * b, a, b))
    size = run.population_sizes[0]
    if pattern[0]:
        value = size * (a * b - met).sum(axis=0)
    else:
        value = size / (size - 1) * (a.sum(axis=0) * b.sum(axis=0) - (a * b).sum(axis=0))
    return value if np.ndim(value) else float(value)


def optimal_allocation(terms: ArrayLike, *, n_particles: int, floor: float = 0.0) -> Indices:
    """Spread particles over time so as to minimise sum(v_p / N_p) at a fixed total.

    By Lemma 5 of Lee and Whiteley, "Variance estimation in the particle filter", the best N_p is
    proportional to the square root of v_p.

    Parameters
    ----------
    terms : array_like
        The terms v_p, from `variance_terms` or `fklib.exact.variance_terms`.
    n_particles : int
        The mean number of particles per time.
    floor : float, optional
        Terms below this are raised to it, so that a term estimated too low cannot starve a time.

    Returns
    -------
    ndarray of int
        One number per time, rounded up and at least 2, to pass as ``n_particles`` to a filter.

    Examples
    --------
    >>> fk.optimal_allocation([1, 16, 1], n_particles=100)
    array([ 50, 200,  50])
    """
    values = as_finite(terms, "terms")
    if values.ndim != 1:
        raise InputError(f"terms must hold one number per time, but has shape {values.shape}")
    n_particles = as_count(n_particles, "n_particles", at_least=2)
    as_number(n_particles, "n_particles", at_most=1e18 / len(values))  # The sizes are integers.
    roots = np.sqrt(np.maximum(values, as_number(floor, "floor", at_least=0)))
    shares = roots / roots.mean() if roots.any() else np.ones(len(roots))
    return np.maximum(np.ceil(np.round(n_particles * shares, 6)), 2).astype(np.intp)
