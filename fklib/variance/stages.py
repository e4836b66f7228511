"""Error bars for a product of fractions, stage by stage."""

import math
from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from fklib._core.types import Array, Floats, Indices
from fklib.estimate import Estimate, caveats_of, of_entries
from fklib.variance import families

# Stages that a family's luck is followed for, once the first families are too few. The short lag is
# the steadier, and the long one sees what slow chains hand on.
_LAGS = 2, 4
_ENOUGH_FAMILIES = 30


def by_stage(
    values: Floats, variances: Floats, counts: Floats, last: Estimate, doubt: str | None
) -> Estimate:
    """Qualify the product so far at each stage, given its relative variance and its families."""
    errors = values * np.sqrt(np.where(variances < 0, np.nan, variances))
    errors[-1], design = last.std_error, families.Design(last.method, 2, doubt=doubt)
    found = families.qualify(values, errors, np.inf, counts, design)
    caveats, dof = caveats_of(found).copy(), np.append(np.asarray(found.dof)[:-1], last.dof)
    caveats[-1] = last.caveat
    return replace(found, caveat=of_entries(caveats), dof=dof, _skewed=True)


def _spread(terms: Sequence[Floats], parents: Sequence[Indices], start: int) -> tuple[float, float]:
    """Sum the terms of consecutive stages by their ancestor among the first stage's units.

    Return the sum of squares, made up for the centring of the terms, and its own variance.
    """
    sums, labels = np.zeros(len(terms[start])), np.arange(len(terms[start]))
    for k in range(start, len(terms)):
        labels = labels[parents[k]] if k > start else labels
        concentration = np.square(np.bincount(labels) / len(labels)).sum()
        sums += np.bincount(labels, terms[k], len(sums)) / math.sqrt(max(1 - concentration, 0.05))
    squares = np.square(sums)
    return float(squares.sum()), float(np.square(squares).sum())


def _variance(terms: Sequence[Floats], parents: Sequence[Indices], lag: int) -> tuple[float, float]:
    """Return the variance of the sum of the terms, and its degrees of freedom."""
    variance = noise = 0.0
    for k in range(max(len(terms) - lag, 1)):
        window = terms[: k + lag + 1], parents
        second, fourth = _spread(*window, k)
        later = _spread(*window, k + 1)[0] if k + lag + 1 < len(terms) else 0.0
        variance, noise = variance + second - later, noise + fourth
    variance = max(variance, sum(float(np.sum(each**2)) for each in terms))  # Relatives are alike.
    return variance, 2 * variance**2 / noise if noise else math.inf


def of_chains(
    passed: Sequence[Array],
    sizes: Sequence[Array],
    parents: Sequence[Indices],
    design: families.Design,
) -> Estimate:
    """Estimate the product of the fractions that have passed, at each stage.

    Stage k consists of chains: chain c has ``sizes[k][c]`` states, of which ``passed[k][c]`` pass,
    and grew from a state of the chain ``parents[k][c]`` of the stage before. To first order the
    relative error is a sum of one centred term for each chain, and relatives' terms are correlated.
    """
    pairs = list(zip(passed, sizes, strict=True))
    values = np.cumprod([p.sum() / n.sum() for p, n in pairs])
    terms = [p / (p.sum() or 1) - n / n.sum() for p, n in pairs]
    found, eves = np.empty((3, len(terms))), parents[0]
    for k in range(len(terms)):
        eves = eves[parents[k]]
        many = families.effective_number(np.bincount(eves)) >= _ENOUGH_FAMILIES
        readings = [_variance(terms[: k + 1], parents, lag) for lag in ([k + 1] if many else _LAGS)]
        found[:2, k] = max(readings)[0], max(readings[-1][1], 3)
        found[2, k] = families.effective_number(passed[k])
    errors = np.where(values > 0, values * np.sqrt(found[0]), np.nan)
    return replace(families.qualify(values, errors, found[1], found[2], design), _skewed=True)
