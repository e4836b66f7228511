"""The one route from particles to an `Estimate`: sum their terms by family, and compare families.

A family is the descendants of one particle. If S_e are the families' sums and S their total, the
pairs from different families estimate the square of the exact value, and so

    V = S^2 - C (S^2 - sum of S_e^2)

estimates the variance of S. C is N / (N - 1) for N independent families, which makes V the usual
sample variance, and larger where selection merges families by chance: Lee and Whiteley, "Variance
estimation in the particle filter", equation (3) and Theorem 1.
"""

import math
from collections.abc import Mapping
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from fklib._core.tails import is_heavy
from fklib._core.types import Array, Floats, Indices, Mask
from fklib.estimate import (
    FEW_TERMS,
    HEAVY_TAIL,
    Caveat,
    Estimate,
    first_that_applies,
    joined,
    of_entries,
)

LEAST_DOF = 4  # Below this, a variance estimate is within 1.4 of its own standard errors of zero.
RAISED = "; raised to the level of its own noise, so probably too large"
_NOISY_DOF = 2.5  # One term alone has 2. With more, Student's t makes up for the noise.
_FEW_FOR_A_TOTAL = 4  # Its interval allows for the skew of few families, as that of a mean cannot.
_ROUNDING = 1e-10  # Terms that differ by less are equal, but for the rounding of their logarithms.

Signs = Mapping[Caveat, bool | Mask]  # Where each caveat applies.


class Design(NamedTuple):
    """The facts about a run that its error bars depend on."""

    method: str  # What the families are, and how far theory backs them.
    n_eves: int  # The number of families at the start.
    merging: float = 0.0  # What selection has added to log C.
    unbiased: bool = True  # Whether C is exact, so that V is unbiased.
    doubt: str | None = None  # A caveat for every estimate.
    constant: bool = False  # Whether the weights have been equal at every step.

    @property
    def pair_factor(self) -> float:
        """The factor C."""
        return math.exp(min(self.merging + log_pair_factor(self.n_eves), 300))


def log_pair_factor(n_draws: int) -> float:
    """Return log(n / (n - 1)), which makes up for the families merged by n independent draws."""
    return math.log1p(1 / max(n_draws - 1, 1))


def family_sums(values: Floats, labels: Indices) -> Floats:
    """Sum the rows of ``values`` that share a label, in the order of the labels."""
    if (labels[1:] < labels[:-1]).any():  # Sorted ancestors keep families together; others may not.
        order = np.argsort(labels, kind="stable")
        values, labels = values[order], labels[order]
    first = np.ones(len(labels), bool)
    np.not_equal(labels[1:], labels[:-1], out=first[1:])
    return np.add.reduceat(values, np.flatnonzero(first), axis=0)


def weighted_mean(values: Floats, weights: Floats) -> Floats:
    """Average along the first axis, with the same bits for any number of BLAS threads."""
    return np.einsum("i,i...->...", weights, values)


def weighted(values: Floats, weights: Array) -> Floats:
    """Multiply each row by its weight."""
    return (values.T * weights).T


def in_units(sums: Floats) -> tuple[Floats, Floats]:
    """Divide each column by its largest entry: squares of rare-event weights would underflow."""
    unit = np.abs(sums).max(axis=0, initial=0.0)
    unit = np.where(unit > 0, unit, 1.0)
    return sums / unit, unit


def effective_number(sizes: Array) -> float | Floats:
    """Return (sum of sizes)^2 / (sum of squares): how many terms of equal size would do as well."""
    sizes = in_units(sizes)[0]
    return sizes.sum(axis=0) ** 2 / np.maximum(np.square(sizes).sum(axis=0), 1.0)


def without_error_bar(
    value: float | Floats, design: Design, why: str, *, log_scale: bool = False
) -> Estimate:
    """Report a value whose error cannot be told."""
    missing = np.full(np.shape(value), np.nan)
    caveat = Caveat(why, "no_score")
    return Estimate(value, missing, method=design.method, caveat=caveat, log_scale=log_scale)


def heavy_at(time: int) -> Caveat:
    """Describe a time at which the weights had a heavy tail."""
    return Caveat(
        f"the weights of time {time} have a heavy tail, so the states that matter there "
        "may have been missed: use many more particles or a better proposal, or check those data",
        "heavy_tail",
        time=time,
    )


COLLAPSE = Caveat(
    "the weights collapse on to a few particles, as they do when a step observes too much at once, "
    "so the value may be far too low. Use more particles or a guided proposal; in many dimensions, "
    "filter independent blocks apart (blocking), or integrate some out (Rao-Blackwellisation)",
    "collapse",
    "heavy_tail",
)
_NO_SCORE = Caveat(
    "no particle scored, which does not show that the value is zero: use more particles", "no_score"
)
_ONE = Caveat(
    "one ancestor carries the whole estimate: use more particles, or pool several runs",
    "few_families",
)
_NEGATIVE = Caveat(
    "the variance estimate came out negative: use more particles, or pool several runs",
    "noisy_error",
)
_SAME = Caveat(
    "every particle gives the same value, which does not show that all would: use more", "no_spread"
)
_FEW = Caveat(
    "only a few families carry the estimate: use more particles, or pool runs", "few_families"
)
_NOISY = Caveat(
    "the variance estimate is mostly noise: use more particles, or resample less often",
    "noisy_error",
)


def qualify(
    value: float | Floats,
    error: float | Floats,
    dof: float | Floats,
    families: float | Floats,
    design: Design,
    signs: Signs | None = None,
    fewest: int = _FEW_FOR_A_TOTAL,
    most_dof: float | Floats = math.inf,
) -> Estimate:
    """Give each entry the gravest caveat that applies. ``signs`` maps more to where they do."""
    alone = np.ndim(value) == 0  # Python's floats are many times quicker than NumPy's.
    families = float(families) if alone else families + np.zeros(np.shape(value))
    single = (families > 0) & (families < 1 + 1e-12) | (design.n_eves < 2)
    error = (math.nan if single else float(error)) if alone else np.where(single, np.nan, error)
    found = dict(reversed([*(signs or {}).items()])) | {
        _NO_SCORE: families == 0,
        _ONE: single,
        _NEGATIVE: error != error,
        _SAME: error == 0,
        _FEW: families < fewest,
        _NOISY: dof < _NOISY_DOF,
    }
    if alone:
        caveat = joined(design.doubt, next((each for each, seen in found.items() if seen), None))
        dof = max(min(float(dof), families - 1, float(most_dof)), 1.0)
        return Estimate(float(value), error, method=design.method, caveat=caveat, dof=dof)
    if doubt := joined(design.doubt):
        found = {joined(doubt, each) or doubt: seen for each, seen in found.items()} | {doubt: True}
    caveats = first_that_applies(found, np.shape(value))
    dof = np.maximum(np.minimum(np.minimum(dof, most_dof), families - 1), 1.0)
    return Estimate(value, error, method=design.method, caveat=of_entries(caveats), dof=dof)


def variance_of_total(
    sums: Floats, design: Design, shares: Floats | None = None
) -> tuple[Any, Any]:
    """Return V, and its degrees of freedom (Satterthwaite) by the families' influence on it.

    Families that have died out may be left out. ``shares`` are the parts of the total that they
    are expected to hold, if those are not equal.
    """
    n, whole = design.n_eves, sums.sum(axis=0)
    if shares is None:
        squares, absent = np.square(sums - whole / n), n - len(sums)
    else:
        squares = weighted(np.square(sums - np.multiply.outer(shares, whole)), 1 / (n * shares))
        absent = 0
    lost = np.square(whole / n)
    spread = squares.sum(axis=0) + absent * lost
    noise = np.square(squares - spread / n).sum(axis=0) + absent * np.square(lost - spread / n)
    return variance_of_spread(whole, spread, noise, design)


def variance_of_spread(
    whole: Floats | float, spread: Floats, noise: Floats, design: Design
) -> tuple[Floats, Floats]:
    """Do the same, given the sum of the families' squared deviations, and that of theirs."""
    spread, factor = (
        np.where(spread * design.n_eves > (_ROUNDING * whole) ** 2, spread, 0.0),
        design.pair_factor,
    )
    variance = factor * spread - whole**2 * math.expm1(min(design.merging, 300))
    dof = 2 * np.square(variance / factor) / np.maximum(noise, 1e-200)
    return variance, np.where(variance == 0, np.inf, dof)


def above_its_noise(variance: float, noise: float) -> float:
    """Raise an estimate of a variance, whose own variance is ``noise``, until it is clear of 0.

    The true variance may be anything up to there, and the estimate may even be negative.
    """
    return max(variance, math.sqrt(LEAST_DOF * noise / 2))


def total(
    sums: Floats,
    design: Design,
    *,
    shares: Floats | None = None,
    floor: float = 0.0,
    signs: Signs | None = None,
) -> Estimate:
    """Add the families' sums up. The relative variance is never put below ``floor``."""
    sums, unit = in_units(sums)
    whole, (variance, dof) = sums.sum(axis=0), variance_of_total(sums, design, shares)
    if design.constant:  # V would be noise around zero, from resampling alone.
        variance, dof = 0 * whole, np.inf
    elif floor:
        dof = np.where(variance < floor * whole**2, np.inf, dof)
        variance = np.maximum(variance, floor * whole**2)
    error = np.sqrt(np.where(variance < 0, np.nan, variance))
    families = design.n_eves if design.constant else effective_number(np.abs(sums))
    signs = {HEAVY_TAIL: is_heavy(sums)} if signs is None else signs
    estimate = qualify(unit * whole, unit * error, dof, families, design, signs)
    return replace(estimate, _skewed=bool(sums.min(initial=0) >= 0))


def log_total(sums: Floats, design: Design, value: float) -> Estimate:
    """Qualify the logarithm ``value`` of a total, on any scale, with a variance above its noise."""
    variance, dof = variance_of_total(sums := sums / sums.sum(), design)
    if design.constant:  # V would be noise around zero, from resampling alone.
        variance, dof = 0.0, np.inf
    elif dof > 0 and (variance < 0 or dof < LEAST_DOF):
        variance, dof = above_its_noise(variance, 2 * variance**2 / dof), LEAST_DOF
        design = design._replace(method=design.method + RAISED)
    families = design.n_eves if design.constant else effective_number(sums)
    error = math.sqrt(variance) if variance >= 0 else math.nan
    return replace(qualify(value, error, dof, families, design, {}, FEW_TERMS), log_scale=True)


def logarithm(estimate: Estimate, value: float) -> Estimate:
    """Turn the estimate of a total, on any scale, into that of its logarithm ``value``."""
    error = estimate.relative_error
    return replace(estimate, value=value, std_error=error, log_scale=True, _skewed=False)


def qualify_mean(
    value: Any, error: Any, carriers: Any, families: Any, design: Design, heavy: Any, signs: Any
) -> Estimate:
    """Do as `qualify` for a mean, whose variance ``carriers`` of the families in effect carry.

    Gaussian deviations would earn three times as many degrees of freedom. These are skewed, and
    with that many the 95% intervals cover only 93% just after an outlier.
    """
    error = np.where(error > 1e-14 * np.abs(value), error, 0.0)
    signs = {HEAVY_TAIL: heavy & (error > 0)} | signs
    return qualify(value, error, np.inf, families, design, signs, FEW_TERMS, carriers)


def ratio(
    value: float | Floats,
    deviations: Floats,
    mass: Floats,
    design: Design,
    terms: Floats | None = None,
) -> Estimate:
    """Qualify a mean, from each family's weighted deviations and its share of the weight."""
    (deviations, unit), families = in_units(deviations), float(effective_number(mass))
    squares = np.square(deviations)
    # Centring at the estimate hides one family's worth of spread. C allows for that on average.
    factor = design.pair_factor if design.unbiased else families / max(families - 1, 1e-12)
    error = unit * np.sqrt(factor * squares.sum(axis=0))
    terms = deviations if terms is None else terms
    carriers = effective_number(squares)
    return qualify_mean(value, error, carriers, families, design, is_heavy(terms), {})


def mean(values: Floats, weights: Floats, labels: Indices, design: Design) -> Estimate:
    """Average one row of values per particle, under normalised weights."""
    # Rounding would make a constant seem to vary.
    value = np.where((values == values[0]).all(axis=0), values[0], weighted_mean(values, weights))
    terms = weighted(values - value, weights)
    return ratio(value, family_sums(terms, labels), family_sums(weights, labels), design, terms)
