"""The mean, the variance and the quantiles of a law, at each time or for each parameter."""

from dataclasses import dataclass
from typing import TYPE_CHECKING

import numpy as np

from fklib._core.report import Report
from fklib._core.tables import statistics
from fklib._core.types import Array, Floats
from fklib.estimate import Estimate

if TYPE_CHECKING:
    from pandas import DataFrame


@dataclass(frozen=True, repr=False, eq=False)
class Summary(Report):
    """A law at each time that a run survived, or of each parameter, along the first axis.

    ``to_pandas()`` gives its table, and so does calling it, as in ``posterior.summary()``.

    Attributes
    ----------
    mean : Estimate
        The means, with their Monte Carlo errors. Each has its own caveat, which
        indexing shows.
    variance : ndarray
        The variance of the law (not of the estimate), component by component.
    quantiles : dict
        Maps each level that was asked for to the quantiles of the law.
    """

    mean: Estimate
    variance: Floats
    quantiles: dict[float, Floats]
    _by_parameter: dict[str, object] | None = None  # More columns, if the rows are not times.

    def __call__(self) -> "DataFrame":
        """Return the table."""
        return self.to_pandas()

    def _figures(self) -> dict[str, object]:
        found = {
            "mean": self.mean.value,
            "std_error": self.mean.std_error,
            "sd": np.sqrt(self.variance),
        }
        return found | {f"{100 * level:g}%": x for level, x in self.quantiles.items()}

    def _statistics(self, name: str, names: tuple[object, ...] | None) -> dict[object, Array]:
        return statistics(name, self._figures(), names)

    def _table(self) -> tuple[dict[object, object], object]:
        if self._by_parameter is not None:
            columns = self._figures() | self._by_parameter
            return dict(columns.items()), self._labels.states
        times = self._labels.times(np.arange(len(self.variance)))
        return {**self._statistics("state", self._labels.states)}, times

    def _rows(self) -> dict[str, object]:
        return {"rows": len(self.variance), "mean": self.mean, "quantiles": list(self.quantiles)}
