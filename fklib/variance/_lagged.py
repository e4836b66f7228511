"""Error bars for a series of any length, from ancestors that are as old as they can usefully be.

The Eves of a long run die out. But the variance is a sum over the times at which noise enters, and
a model that forgets lets each term be read soon after its time. See the chapter "When can an
error bar be believed?". These estimators are calibrated, not proved.
"""

import math
from collections.abc import Callable
from dataclasses import replace

import numpy as np

from fklib._core.types import Array, Floats, Indices
from fklib.estimate import FEW_TERMS, Caveat, Estimate
from fklib.kernels import genealogy, moments
from fklib.kernels.genealogy import (
    CONCENTRATION,
    COUNT,
    EXPLAINED,
    FORGOTTEN,
    LIMITS,
    LOG_FACTOR,
    NINE,
    TIME,
    VARIED,
)
from fklib.kernels.jit import operand
from fklib.variance import families
from fklib.variance._genealogy import Ancestry, Trouble
from fklib.variance.families import LEAST_DOF, Design

_ENOUGH_DOF = 16  # A variance with this many degrees of freedom is good to about a third.
_COLLAPSING = 0.04  # The variance that a step adds on average, beyond which it is understated.
SLOW = Caveat(
    "the model forgets too slowly for this many particles, so a few families take over and the "
    "error is understated: use many more particles, or moves that mix better",
    "slow_forgetting",
)


def _own(values: Array, dtype: type = np.float64) -> Array:
    """Make an array writable, as the compiled loop's are, so that one compilation serves both."""
    return np.array(values, dtype)


def _tree(ancestry: Ancestry) -> tuple[Array, Floats, Floats]:
    return _own(ancestry.maps, np.int32), _own(ancestry.levels), _own(ancestry.readings)


def readings(
    t: int, weights: Floats, labels: Indices, ancestry: Ancestry, design: Design
) -> tuple[Floats, Floats, Floats]:
    """Return the variance of the log evidence at ever longer lags, its noise, and those lags."""
    levels = np.zeros((len(ancestry.levels) + 1, 4))
    levels[:-1] = ancestry.levels
    room, powers = np.empty(2 * int(levels[:, COUNT].max())), np.empty((2, len(levels)))
    maps, tree, _ = _tree(ancestry)
    genealogy.spread_by_level(_own(labels, np.intp), _own(weights), maps, tree, 0, room, powers)
    levels[:, CONCENTRATION] = powers[0]
    levels[-1, TIME] = t
    levels[-1, LOG_FACTOR] = design.merging - families.log_pair_factor(len(weights))
    found = genealogy.read_out(t, design.merging, levels, operand(ancestry.readings))
    variances, noise, lags = found if levels[0, CONCENTRATION] <= LIMITS[-1] else found[:, :-1]
    return variances, np.maximum.accumulate(noise), lags


def remembered(ancestry: Ancestry) -> Floats:
    """Return, for each reading, the part of the weights' variance that its families explain."""
    if ancestry.readings[:, VARIED].max() < 1e-9:  # As after rejection: assume a long memory.
        return (np.arange(len(LIMITS)) < NINE - 1).astype(np.float64)
    return ancestry.readings[:, EXPLAINED] / np.maximum(ancestry.readings[:, VARIED], 1e-300)


def choose_reading(variances: Floats, noise: Floats, memory: Floats) -> int:
    """Lengthen the lag while that is precise, or shows clearly more, or is still remembered."""
    r = 0
    for q in range(1, len(variances)):
        precise = 2 * max(variances[r], 0) ** 2 >= _ENOUGH_DOF * noise[q]
        if (
            precise
            or (q <= NINE and memory[q - 1] > 0.45)
            or variances[q] - variances[r] > 2 * math.sqrt(noise[q] - noise[r])
        ):
            r = q
    return r


def log_evidence(
    by_eves: Callable[[], Estimate],
    value: float,
    t: int,
    weights: Floats,
    labels: Indices,
    ancestry: Ancestry,
    design: Design,
) -> Estimate:
    """Give a lagged error bar, unless that of the Eve indices is as good."""
    variances, noise, lags = (
        row.tolist() for row in readings(t, weights, labels, ancestry, design)
    )
    r = choose_reading(variances, noise, remembered(ancestry))
    slow = genealogy.forgets_too_slowly(_own(ancestry.levels), _own(ancestry.readings))
    reaches_start = len(variances) > len(LIMITS) and noise[r] == noise[-1]
    if reaches_start and variances[r] < 0.1 and not slow:
        exact = by_eves()
        if exact.dof > LEAST_DOF and not exact.caveat:
            return exact
    method = f"ancestors about {lags[r]:.0f} steps back, block by block (calibrated, not proved)"
    variance = families.above_its_noise(variances[r], noise[r])
    method += families.RAISED * (variance > variances[r])
    error = math.sqrt(variance) if variance > 0 else math.nan
    # Satterthwaite's, less for a variance that is large or arose in few steps: then its tails make
    # it noisier than mergers alone do.
    dof = 2 * variance**2 / max(noise[r], 1e-300)
    dof = max(dof / (1 + dof * (min(variance, 1) / 16 + 15 * variance / (t + 1))), LEAST_DOF)
    design = design._replace(method=method)
    estimate = families.qualify(value, error, dof, len(weights), design, {SLOW: slow}, FEW_TERMS)
    return replace(estimate, log_scale=True)


def spoils_evidence(troubles: tuple[Trouble, ...], error: float, t: int) -> Caveat | None:
    """Tell of a collapse, or of heavy tails that could hide an error as large as the bar."""
    hidden = [((min(trouble.shape, 3) - 0.5) * trouble.share) ** 2 for trouble in troubles]
    seen = any(trouble.share > 0.5 for trouble in troubles)  # Without that, the bar may be noise.
    collapsed = error**2 > max(_COLLAPSING * (t + 1) * (1 if seen else 2), 0.25)
    # A bar that is already wide is no excuse: it cannot grow as fast as what a collapse loses.
    heavy = bool(hidden) and not sum(hidden) <= min(1.2 * error**2 + 0.1, 4)
    if heavy and (not collapsed or max(hidden) > 0.8 * sum(hidden)):  # One time is to blame.
        return families.heavy_at(troubles[int(np.argmax(hidden))].time)
    return families.COLLAPSE if collapsed else None


def figures(
    t: int,
    values: Floats,
    weights: Floats,
    labels: Indices,
    ancestry: Ancestry,
    design: Design,
    troubles: tuple[Trouble, ...],
    levels: tuple[float, ...] = (),
) -> Floats:
    """Return the columns of `fklib.kernels.moments` for each entry of a mean, along a last axis.

    The variance is the largest that any level with enough families shows: Mastrototaro and Olsson.
    """
    out = np.empty((values[0].size, moments.N_COLUMNS + len(levels)))
    maps, *tree = _tree(ancestry)
    columns = (
        values.reshape(len(values), -1)
        .T.astype(np.float64, order="C", copy=not values.flags.writeable)
        .ravel()
    )
    particles = columns, _own(weights), _own(labels, np.intp)
    recent = np.array([trouble[:2] for trouble in troubles[-4:]], float).reshape(-1)
    factor = design.pair_factor * design.unbiased
    moments.summarise(t, *particles, maps, 0, *tree, factor, recent, np.array(levels, float), out)
    return out.reshape(*values.shape[1:], -1)


def mean(found: Floats, design: Design, signs: families.Signs | None = None) -> Estimate:
    """Turn such figures, of one time or of many, into an estimate."""
    columns = found.transpose(-1, *range(found.ndim - 1))
    value, _, error, carriers, count, lag, slow, heavy, trouble = columns[: moments.N_COLUMNS]
    if (longest := lag.max(initial=-1)) >= 0:
        method = f"ancestors up to {longest:.0f} steps back (calibrated, not proved)"
        design = design._replace(method=method)
    signs = {SLOW: slow > 0, **(signs or {})}
    signs |= {
        families.heavy_at(int(time)): trouble == time
        for time in set(trouble[trouble >= 0].tolist())
    }
    return families.qualify_mean(value, error, carriers, count, design, heavy > 0, signs)


def mean_at_lag(
    found: Floats, values: Floats, weights: Floats, design: Design, lag: int, ancestors: Indices
) -> Estimate:
    """Report the variance at a given lag, as Olsson and Douc do. The levels only judge it."""
    centred, unit = families.in_units((values - found[..., moments.MEAN]).reshape(len(values), -1))
    terms, rows = families.weighted(centred, weights), found.reshape(centred.shape[1], -1).copy()
    sums = families.family_sums(np.column_stack([weights, terms]), ancestors)
    squares = np.square(sums).sum(axis=0)
    error = unit * np.sqrt(squares[1:] / max(1 - squares[0], 1e-12))
    lingers = squares[1:] > FORGOTTEN * squares[0] * families.weighted_mean(centred**2, weights)
    too_short = (lingers | (rows[:, moments.ERROR] > 2.5**0.5 * error)).reshape(found.shape[:-1])
    rows[:, moments.ERROR] = error
    rows[:, moments.FAMILIES] = 1 / squares[0]
    rows[:, moments.LAG] = -1
    rows[:, moments.CARRIERS] = families.effective_number(np.square(sums[:, 1:]))
    method = f"ancestors at lag {lag}, leaving out older error (Olsson and Douc)"
    short = f"the model remembers further back than lag {lag}: leave lag out, or raise it"
    signs = {Caveat(short, "short_lag", lag=lag): too_short}
    return mean(rows.reshape(found.shape), design._replace(method=method), signs)
