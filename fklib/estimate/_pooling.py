"""Combine the estimates of independent runs."""

import hashlib
import math
from collections import Counter
from collections.abc import Iterable
from dataclasses import replace

import numpy as np

from fklib._core.types import Floats
from fklib.errors import InputError
from fklib.estimate._caveat import OF_THE_BAR, SIGNS, Caveat, as_caveat, joined, of_entries
from fklib.estimate._estimate import Estimate, caveats_of, of_samples

_MOST_ORIGINS = 10_000


def pool(estimates: Iterable[Estimate]) -> Estimate:
    """Combine the estimates of independent, identical runs into one.

    The standard error comes from the spread between the runs, so it holds for any algorithm and
    any resampling scheme. Log evidences are averaged as evidences, which keeps them unbiased. A
    filter's mean has a bias of order 1 / N, which averaging would keep. So each run's mean is
    weighted by its evidence, which removes the bias as the runs grow in number. Caveats on the
    runs' values are carried forward; those on their error bars alone are not needed.

    Parameters
    ----------
    estimates : iterable of Estimate
        The same quantity from each run.

    Returns
    -------
    Estimate
        On the same scale as the inputs.

    Examples
    --------
    >>> print(fk.pool([fk.Estimate(1.0, 0.5), fk.Estimate(2.0, 0.5), fk.Estimate(3.0, 0.5)]))
    2.00 ± 0.58
    """
    runs = list(estimates) if isinstance(estimates, Iterable) else []
    if not runs or not all(isinstance(run, Estimate) for run in runs):
        raise InputError(
            "estimates must hold one or more Estimate, such as each run's log_evidence"
        )
    if len({(run.log_scale, np.shape(run.value)) for run in runs}) > 1:
        raise InputError("estimates differ in shape or scale, so they are not the same quantity")
    if len(runs) == 1:
        return runs[0]
    values = np.array([run.value for run in runs])
    if np.isnan(values).any():
        raise InputError(
            "some estimates are NaN, as a mean is after extinction: use more particles"
        )
    origins = [
        vars(run)["_known"][0].source.run if "_known" in vars(run) else vars(run).get("_id")
        for run in runs
    ]
    if all(origins) and _repeats_runs(runs):
        raise InputError(
            "estimates repeats a run, but they must be independent: give each its own seed"
        )
    method, log_weights = f"spread of {len(runs)} independent runs", [r._log_weight for r in runs]
    if runs[0].log_scale:
        top = values.max(axis=0)
        top = np.where(top > -np.inf, top, 0.0)
        mean = Estimate.from_samples(np.exp(values - top), method=method)
        with np.errstate(divide="ignore"):
            value = top + np.log(mean.value)
        pooled = replace(mean, value=value, std_error=mean.relative_error, log_scale=True)
        values = np.exp(values - top) / np.maximum(mean.value, 1e-300)
    elif np.isfinite(log_weights).all() and len({run._since for run in runs}) == 1:
        pooled = weighted_by_evidence(values, np.array(log_weights), method)
    else:
        pooled = Estimate.from_samples(values, method=method)
        pooled = replace(pooled, _skewed=all(run._skewed for run in runs))
    pooled = _with_bias(pooled, np.array([run._bias for run in runs]))
    # What is pooled over the same runs is correlated.
    origin = hashlib.sha256(repr(origins).encode()).digest() if all(origins) else None
    pooled = of_samples(_with_caveats_of(runs, pooled), values, origin)
    if origin and len(runs) <= _MOST_ORIGINS:
        pooled._terms()[0].source.parts = frozenset(origins)
    return pooled


def _with_bias(pooled: Estimate, biases: Floats) -> Estimate:
    """Say when the runs' common bias, too small to matter in one, has come to matter."""
    bias, noise = float(biases.mean()), biases.std() / math.sqrt(len(biases))
    if bias and abs(bias) > 0.5 * pooled.std_error + 2 * noise:
        words = f"every run has a bias of about {bias:.1g}: use more particles, not more runs"
        pooled = replace(pooled, caveat=joined(pooled.caveat, Caveat(words, "biased", bias=bias)))
    return replace(pooled, _bias=bias) if bias else pooled


def _repeats_runs(runs: list[Estimate]) -> bool:
    """Tell whether the runs repeat an earlier stretch of the list, as reused seeds make them.

    Estimates that rest on counts may tie, so the stretch must be too long for that to be chance.
    """
    noisy = [run for run in runs if np.any(run.std_error > 0)]
    keys = [np.array([run.value, run.std_error]).tobytes() for run in noisy]
    counts, seen, lag, log_chance = Counter(keys), dict[bytes, int](), 0, 0.0
    if len(counts) == 1:
        return len(noisy) == len(runs) > 2
    for i, key in enumerate(keys):
        if not lag or keys[i - lag] != key:
            lag, log_chance = i - seen.get(key, i), 0.0
        if lag and keys[i - 1] != key:  # Ties side by side may come from sorting.
            log_chance += math.log(counts[key] / len(keys))
        if log_chance < math.log(1e-5 / len(keys) ** 2):
            return True
        seen[key] = i
    return False


def weighted_by_evidence(values: Floats, log_evidences: Floats, method: str) -> Estimate:
    """Average the means of independent runs, without their bias if the evidences allow."""
    n, weights = len(values), np.exp(log_evidences - log_evidences.max())
    weights = (weights / weights.sum()).reshape(-1, *[1] * (values.ndim - 1))
    plain, effective = Estimate.from_samples(values, method=method), 1 / np.square(weights).sum()
    if n < 5:
        return plain
    value = (weights * values).sum(axis=0)
    if effective >= n / 3:
        # The jackknife's error, which allows for the pull of a heavy run on the mean itself.
        influence = weights * (values - value) / (1 - np.minimum(weights, 0.9))
        error = np.sqrt(np.square(influence).sum(axis=0) * (n - 1) / n)
        error = np.where(np.equal(plain.std_error, 0), 0.0, error)
        method += ", weighted by their evidence"
        dof = max(effective - 1, 1)
        return replace(plain, value=value, std_error=error, method=method, dof=dof)
    # A few runs would carry a weighted mean. To first order, it adds this covariance to the mean.
    logs = (log_evidences - log_evidences.mean()).reshape(weights.shape) * n / (n - 1)
    shifted = Estimate.from_samples(values + logs * (values - plain.value))
    method += ", corrected by their covariance with the evidence"
    return replace(plain, value=shifted.value, std_error=shifted.std_error, method=method)


def _with_caveats_of(runs: list[Estimate], pooled: Estimate) -> Estimate:
    """Carry forward the runs' caveats, entry by entry."""
    if not any(run.caveat for run in runs):
        return pooled
    caveats = caveats_of(pooled).copy()
    found = np.stack([caveats_of(run) for run in runs]).reshape(len(runs), -1)
    for k in np.flatnonzero(found.astype(bool).any(axis=0)):
        kept: list[Caveat] = [c for c in map(as_caveat, found[:, k]) if c and c.kinds - OF_THE_BAR]
        sure = [caveat for caveat in kept if caveat.kinds - OF_THE_BAR - SIGNS]
        # Of an unbiased estimate, hundreds of runs show the tail themselves, and it is tested.
        common = len(kept) >= max(len(runs) / 3, min(len(runs), 6))
        if sure or (common and not (pooled.log_scale and len(runs) >= 200)):
            ((kinds, count),) = Counter(caveat.kinds for caveat in sure or kept).most_common(1)
            example = next(caveat for caveat in kept if caveat.kinds == kinds)
            caveats.reshape(-1)[k] = example.reworded(f"in {count} of {len(runs)} runs, {example}")
    return replace(pooled, caveat=of_entries(caveats))
