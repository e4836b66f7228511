"""Error bars for a product of fractions, stage by stage."""

import itertools
import math
from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from fklib._core.types import Array, Floats, Indices
from fklib.estimate import Estimate, caveats_of, of_entries
from fklib.kernels import chains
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


def _variance(
    spreads: list[list[list[float]]], last: int, lag: int, least: float
) -> tuple[float, float]:
    """Return the variance of the terms up to a stage, and its degrees of freedom."""
    variance = noise = 0.0
    for k in range(max(last + 1 - lag, 1)):
        second, fourth, _ = spreads[k][end := min(k + lag, last)]
        later = spreads[k + 1][end][0] if end < last else 0.0
        variance, noise = variance + second - later, noise + fourth
    variance = max(variance, least)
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
    edges = np.array([0, *itertools.accumulate(map(len, sizes))])
    both = np.array([np.concatenate(passed), np.concatenate(sizes)], np.float64)
    totals, table = np.add.reduceat(both, edges[:-1], axis=1), np.zeros((len(sizes), len(sizes), 3))
    shares = both / np.where(totals > 0, totals, 1).repeat(edges[1:] - edges[:-1], axis=1)
    values, terms = (totals[0] / totals[1]).cumprod(), shares[0] - shares[1]
    chains.spreads(terms, np.concatenate(parents), edges, max(_LAGS), table)
    alone, crowding = np.add.reduceat(np.square([terms, shares[0]]), edges[:-1], axis=1)
    found, spreads = np.empty((3, len(sizes))), table.tolist()
    found[2] = np.divide(1, crowding, out=np.zeros(len(sizes)), where=crowding > 0)
    for k, least in enumerate(alone.cumsum().tolist()):  # Relatives are alike.
        many = spreads[0][k][2] * _ENOUGH_FAMILIES <= 1
        readings = [_variance(spreads, k, lag, least) for lag in ([k + 1] if many else _LAGS)]
        found[:2, k] = max(readings)[0], max(readings[-1][1], 3)
    errors = np.where(values > 0, values * np.sqrt(found[0]), np.nan)
    return replace(families.qualify(values, errors, found[1], found[2], design), _skewed=True)
