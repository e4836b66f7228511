"""The law of simulated futures, with error bars for its means and its quantiles."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, field, fields, replace
from typing import Protocol, runtime_checkable

import numpy as np

from fklib._core.inputs import as_number
from fklib._core.types import Array, Floats, Rng
from fklib.estimate import Estimate, caveats_of, of_entries, stack, tied
from fklib.filtering._summaries import Moments
from fklib.model import FeynmanKac
from fklib.variance import Generation, Summary

_Z = 1.96
# An indicator is bounded, so only the filter's weights, at a time that is named, can be heavy.
_IS_OF_VALUES = np.vectorize(
    lambda caveat: bool(caveat) and caveat.kinds == {"heavy_tail"} and not caveat.facts, [bool]
)


@runtime_checkable
class Draws(Protocol):
    """What forecasting and smoothing ask of a posterior."""

    def _hidden_states(
        self, build: Callable[..., FeynmanKac], rng: Rng, n_last: int | None = None
    ) -> Iterator[tuple[FeynmanKac, Array]]:
        """Yield each draw's model, with draws of its last state, or else with one path."""

    def _average_states(self, values: Floats) -> Estimate:
        """Average one row for each of those states, in their order."""


def _quantiles(values: Floats, weights: Floats, levels: Floats) -> Floats:
    """Return the least values with this much weight at or below them. Levels may vary by entry."""
    order = np.argsort(values, axis=0)
    below = weights[order].cumsum(axis=0)
    places = np.array([(below < level).sum(axis=0) for level in levels]).clip(max=len(values) - 1)
    return np.take_along_axis(values, np.take_along_axis(order, places, 0), 0)


@dataclass(frozen=True, repr=False, eq=False)
class ForecastSummary(Summary):
    """A `Summary` of the futures of a `Forecast`, which also gives quantiles with error bars."""

    _values: Array = field(kw_only=True)  # By time, and then future.
    _weights: Floats = field(kw_only=True)
    _source: Generation | Draws = field(kw_only=True)

    def quantile(self, level: float) -> Estimate:
        """Estimate a quantile at each time, with its Monte Carlo error.

        The share of the futures below it has an error bar, as any mean has. Moving the level by
        that much shows the error of the quantile: Woodruff, "Confidence intervals for medians and
        other position measures". For counts it is zero, unless the next count is within reach.

        Parameters
        ----------
        level : float
            Any number between 0 and 1.

        Returns
        -------
        Estimate
            With time along the first axis.
        """
        level, source, rows = as_number(level, "level", above=0, below=1), self._source, []
        average = source._updated if isinstance(source, Generation) else source._average_states
        for k, values in enumerate(self._values * 1.0):
            known = self.quantiles.get(level)
            q = (
                _quantiles(values, self._weights, np.array([level]))[0]
                if known is None
                else known[k]
            )
            # At an atom, the distribution function has two values.
            under, up_to = average(1.0 * (values < q)), average(1.0 * (values <= q))
            reach = _Z * np.fmax(under.std_error, up_to.std_error)
            ends = _quantiles(values, self._weights, np.array([level - reach, level + reach]))
            error = np.where(np.isnan(reach), np.nan, np.abs(ends - q).max(axis=0) / _Z)
            noisier = np.greater(under.std_error, up_to.std_error)
            caveats = np.where(noisier, caveats_of(under), caveats_of(up_to))
            caveats = np.where(_IS_OF_VALUES(caveats), np.array(None), caveats)
            rows.append(replace(up_to, value=q, std_error=error, caveat=of_entries(caveats)))
        return stack(rows)


def summarise(
    values: Array, weights: Floats, source: Generation | Draws, levels: tuple[float, ...]
) -> ForecastSummary:
    """Summarise numbers that are indexed by time, and then by future."""
    rows = values.swapaxes(0, 1).astype(np.float64, copy=False)
    if isinstance(source, Generation):
        mean, variance, quantiles = Moments(None, levels).of(source, rows)
        mean = tied(mean, source)
        # A run's history is not needed, and may be large.
        source = Generation(
            **{each.name: getattr(source, each.name) for each in fields(Generation)}
        )
    else:
        mean, variance = source._average_states(rows), rows.var(axis=0)
        found_at = _quantiles(rows, weights, np.array(levels)) if levels else ()
        quantiles = dict(zip(levels, found_at, strict=True))
    return ForecastSummary(
        mean, variance, quantiles, _values=values, _weights=weights, _source=source
    )
