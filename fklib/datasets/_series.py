"""Small real series, each with its source."""

from dataclasses import dataclass
from importlib import resources

import numpy as np
from numpy.typing import DTypeLike

from fklib._core.report import Report
from fklib._core.types import Array, Floats


@dataclass(frozen=True, repr=False, eq=False)
class Dataset(Report):
    """A time series and where it comes from. It can be passed wherever data are expected.

    Attributes
    ----------
    times : ndarray
        Dates, years or the numbers of weeks.
    values : ndarray
        One observation per time.
    description, source : str
        What was measured, and whom to credit.
    """

    times: Array
    values: Floats
    description: str
    source: str

    def __array__(self, dtype: DTypeLike | None = None, copy: bool | None = None) -> Array:
        return np.array(self.values, dtype=dtype, copy=copy)

    def _table(self) -> tuple[dict[object, object], object]:
        return {"value": self.values}, self.times

    def _rows(self) -> dict[str, object]:
        span = f"{len(self.values)}, from {self.times[0]} to {self.times[-1]}"
        return {"series": self.description, "observations": span, "source": self.source}


def _read(name: str, kind_of_time: DTypeLike) -> tuple[Array, Floats]:
    lines = resources.files("fklib.datasets").joinpath(name).read_text().splitlines()
    times, values = np.loadtxt(lines, dtype=str, delimiter=",", skiprows=1, unpack=True)
    return times.astype(kind_of_time), values.astype(np.float64)


def pound_returns() -> Dataset:
    """Load 945 daily log returns of the pound against the dollar, 1981 to 1985, in per cent.

    Returns
    -------
    Dataset
        Not mean-corrected. The quotes are rounded, and 35 returns are exactly zero.

    Examples
    --------
    >>> int((fk.datasets.pound_returns().values == 0).sum())
    35
    """
    dates, rates = _read("dollars_per_pound.csv", "datetime64[D]")
    return Dataset(
        dates[1:],
        100 * np.diff(np.log(rates)),
        "Daily log return of the pound in dollars, in per cent",
        "Verbeek, A Guide to Modern Econometrics; column bp of Garch in the R package Ecdat",
    )


def nile() -> Dataset:
    """Load the annual flow of the Nile at Aswan, 1871 to 1970.

    Returns
    -------
    Dataset
        In units of 10^8 cubic metres.

    Examples
    --------
    >>> fk.datasets.nile().values[:3]
    array([1120., 1160.,  963.])
    """
    return Dataset(
        *_read("nile.csv", np.intp),
        "Annual flow of the Nile at Aswan, in 10^8 cubic metres",
        "Cobb (1978), Biometrika 65, 243-251; Nile in the R package datasets",
    )


def boarding_school() -> Dataset:
    """Load the daily number of boys in bed with influenza, at an English school of 763 in 1978.

    Returns
    -------
    Dataset
        Fourteen days. The report gives only a graph, so other readings of it differ a little.

    Examples
    --------
    >>> fk.datasets.boarding_school().values.max().item()
    298.0
    """
    return Dataset(
        *_read("boarding_school.csv", "datetime64[D]"),
        "Boys confined to bed with influenza, of 763 at a boarding school",
        "Influenza in a boarding school, British Medical Journal, 4 March 1978, 587; "
        "as in the R package outbreaks",
    )


def consett_measles() -> Dataset:
    """Load the weekly reports of measles in Consett, a town of 38,000 in England, in 1948.

    Returns
    -------
    Dataset
        Weeks 1 to 42. Each count is of the week that ends at its time.

    Examples
    --------
    >>> len(fk.datasets.consett_measles().values)
    42
    """
    return Dataset(
        *_read("consett_measles.csv", np.intp),
        "Weekly reported cases of measles in Consett, 1948",
        "The Registrar General's weekly returns; as in King and Ionides, Simulation-based "
        "inference for epidemiological dynamics",
    )
