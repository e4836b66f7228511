"""A Monte Carlo number with its error bar."""

from __future__ import annotations

import math
import operator
import os
import weakref
from collections.abc import Callable, Sequence
from dataclasses import KW_ONLY, dataclass, replace
from typing import Any, Self

import numpy as np
from numpy.typing import ArrayLike, DTypeLike

from fklib._core.inputs import as_finite, as_floats, as_number
from fklib._core.report import Report
from fklib._core.tails import FEW_TERMS, is_heavy
from fklib._core.types import Array, Floats
from fklib.errors import InputError
from fklib.estimate import _propagation as propagation
from fklib.estimate._caveat import (
    HEAVY_TAIL,
    Caveat,
    everywhere,
    first_that_applies,
    joined,
    of_entries,
)

_ALL_ZERO = Caveat("every sample is zero, which does not show that the mean is", "no_score")
_ALL_EQUAL = Caveat(
    "all samples are equal, which does not show that the next would be", "no_spread"
)
_NEAR_ZERO = Caveat(
    "the divisor is within three standard errors of zero, so the ratio may be anything", "divisor"
)
_SAME_RUN = Caveat(
    "these estimates share a run and their correlation is not known, so the error is an upper "
    "bound: average the combination itself, or take them from different runs",
    "correlated",
)
_MOST_SAMPLES = 100_000
_MOST_SOURCES = 100  # A longer sum counts as one source, so that it costs O(1) a term.


def caveats_of(estimate: Estimate) -> Array:
    """Return an array with the caveat of each entry of an estimate."""
    entries, shape = getattr(estimate.caveat, "_entries", None), np.shape(estimate.value)
    is_own = entries is not None and entries.shape == shape
    return np.asarray(entries) if is_own else everywhere(estimate.caveat, shape)


def tied(
    estimate: Estimate,
    run: Report,
    values: Floats | None = None,
    average: Callable[..., Estimate] | None = None,
) -> Estimate:
    """Mark an estimate as a run's, and if it is ``average(run, values)``, note that too."""
    own = vars(estimate)
    own["_id"] = run._identity()
    own.pop("_known", None)
    if values is not None and average is not None:
        source = estimate._terms()[0].source
        source.owner = weakref.ref(run)
        if not vars(run).get("_averages"):
            vars(run)["_averages"] = propagation.Averages()
        vars(run)["_averages"][source] = average, values
    return estimate


def of_samples(estimate: Estimate, rows: Floats, origin: bytes | None = None) -> Estimate:
    """Let an average keep its independent rows, if they are few, for their correlations."""
    vars(estimate).pop("_known", None)
    vars(estimate)["_id"] = origin or os.urandom(8)
    if rows.size <= _MOST_SAMPLES:
        estimate._terms()[0].source.samples = rows
    return estimate


def stack(estimates: Sequence[Estimate]) -> Estimate:
    """Make one array of estimates of the same kind."""
    return replace(
        estimates[-1],
        value=np.array([each.value for each in estimates]),
        std_error=np.array([each.std_error for each in estimates]),
        caveat=of_entries(np.array([caveats_of(each)[None] for each in estimates])[:, 0]),
        dof=np.array([np.broadcast_to(each.dof, np.shape(each.value)) for each in estimates]),
        _log_weight=math.nan,
    )


def _frozen(values: ArrayLike, name: str = "value") -> float | Floats:
    if isinstance(values, float):
        return float(values)
    is_plain = type(values) is np.ndarray and values.dtype == np.float64
    array = np.array(values if is_plain else as_floats(values, name), np.float64)
    array.setflags(False)  # type: ignore[call-arg]  # The keyword doubles the cost.
    return array if array.ndim else float(array)


def _plus_minus(value: float, error: float) -> str:
    """Round the error to two figures, and the value to match."""
    if not (math.isfinite(value) and math.isfinite(error)):
        return f"{value:.6g} (no error bar)"
    if error <= 1e-13 * abs(value):
        return f"{value:.10g} ± {error:.1g}"
    power = math.floor(math.log10(max(abs(value), error)))
    if -4 < power < 7 and error < 1e4:
        power = 0
    decimals = max(0, 1 + power - math.floor(math.log10(error)))
    scale = 10.0**power or math.ulp(0.0)
    text = f"{value / scale:.{decimals}f} ± {error / scale:.{decimals}f}"
    return f"({text})e{power}" if power else text


@dataclass(frozen=True, repr=False, eq=False)
class Estimate(Report):
    """A Monte Carlo estimate, its standard error, and how far that error can be trusted.

    Attributes
    ----------
    value : float or ndarray
        The estimate. An array holds several, and can be indexed.
    std_error : float or ndarray
        Its estimated standard deviation; NaN where none can be given.
    method : str
        How the standard error was obtained, and whether that is proved or only calibrated.
    caveat : Caveat or None
        The sign of trouble that this run showed, and what to do about it. None if it showed none.
        Indexing an array of estimates gives the caveat of those entries.
    dof : float or ndarray
        Degrees of freedom of the standard error. Few of them widen the interval.
    log_scale : bool
        Whether `value` is the logarithm of an unbiased estimate, as a log evidence is.

    Notes
    -----
    Estimates can be added, subtracted, multiplied and divided, by each other and by numbers. Errors
    are carried to first order, and caveats with them. Estimates from different runs count as
    independent. One that appears twice, as in ``a / (a + b)``, is allowed for, and so is the
    correlation between the means of one run, while you keep that run. Where a correlation is not
    known, the errors are added, and a caveat says that the result is an upper bound.

    Examples
    --------
    >>> print(fk.Estimate(6.0, 0.3) + 2 * fk.Estimate(1.0, 0.2))
    8.00 ± 0.50
    >>> estimate = fk.Estimate(3.14159, 0.012)
    >>> print(estimate)
    3.142 ± 0.012
    >>> np.round(estimate.interval(0.95), 3)
    array([3.118, 3.165])
    """

    value: float | Floats
    std_error: float | Floats
    _: KW_ONLY
    method: str = "given"
    caveat: str | None = None
    dof: float | Floats = math.inf
    log_scale: bool = False
    _skewed: bool = False  # Whether it is positive, with an error in proportion to its size.
    _log_weight: float = math.nan  # Of a mean: its run's log evidence since time ``_since``.
    _since: int = 0
    _bias: float = 0.0  # A rough estimate of one that more runs would not remove.

    def __post_init__(self) -> None:
        if type(self.caveat) is str:
            object.__setattr__(self, "caveat", Caveat(self.caveat))
        if (
            type(self.value) is type(self.std_error) is type(self.dof) is float
            and not self.std_error < 0
        ):
            return  # A filter of 200 particles would feel the checks below.
        own = vars(self)
        for name in ("value", "std_error", "dof"):
            own[name] = _frozen(own[name], name)
        if getattr(self.std_error, "shape", ()) != getattr(self.value, "shape", ()):
            raise InputError(
                f"std_error has shape {np.shape(self.std_error)}, value {np.shape(self.value)}"
            )
        if np.count_nonzero(self.std_error < 0):
            raise InputError("std_error must not be negative")

    def __setstate__(self, state: dict[str, object]) -> None:
        vars(self).update({name: part for name, part in state.items() if name != "_parts"})
        self.__post_init__()

    def __getstate__(self) -> dict[str, object]:
        self._terms()  # So that a copy is known for the same estimate.
        return vars(self)

    def _terms(self) -> list[propagation.Term]:
        if "_known" not in (own := vars(self)):
            source = propagation.Source(self.std_error, self.dof, own.get("_id"))
            shape = np.shape(self.value)
            own["_known"] = [
                propagation.Term(source, np.arange(math.prod(shape)).reshape(shape), np.ones(shape))
            ]
        return own["_known"]

    def _with_terms(self, terms: list[propagation.Term]) -> Self:
        if len(terms) <= _MOST_SOURCES:
            vars(self)["_known"] = terms
        else:
            self._terms()[0].source.parts = propagation.origins(terms)
        return self

    def _table(self) -> tuple[dict[object, object], object]:
        columns = {"value": self.value, "std_error": self.std_error, "caveat": caveats_of(self)}
        return {name: np.atleast_1d(x) for name, x in columns.items()}, self._labels.states

    @classmethod
    def from_samples(cls, samples: ArrayLike, *, method: str = "independent samples") -> Estimate:
        """Average independent, identically distributed samples along the first axis.

        Parameters
        ----------
        samples : array_like
            One row per sample.
        method : str, optional
            What the samples are, for the record.

        Returns
        -------
        Estimate
            The mean, with standard error s / sqrt(n).
        """
        values = np.atleast_1d(as_finite(samples, "samples"))
        n = len(values)
        if n == 1:
            single = Caveat("one sample gives no error bar", "few_families")
            return cls(values[0], np.full(values.shape[1:], np.nan), method=method, caveat=single)
        scale = np.abs(values).max(axis=0)
        scale = np.where(scale > 0, scale, 1.0)  # Squares of rare-event weights would underflow.
        values = values / scale
        error = values.std(axis=0, ddof=1) / math.sqrt(n)
        size = np.abs(values)
        effective = size.sum(axis=0) ** 2 / np.maximum((size**2).sum(axis=0), 1.0)
        few = Caveat(
            f"a few of the {n} samples carry the whole estimate: take more", "few_families"
        )
        signs = {_ALL_ZERO: effective == 0, _ALL_EQUAL: error == 0}
        signs[few] = effective < min(FEW_TERMS, n / 2)
        signs[HEAVY_TAIL] = is_heavy(values - np.median(values, axis=0)) & is_heavy(values)
        caveat = of_entries(first_that_applies(signs, error.shape))
        mean = cls(
            scale * values.mean(axis=0), scale * error, method=method, caveat=caveat, dof=n - 1
        )
        return of_samples(mean, scale * values) if values.ndim > 1 else mean

    @property
    def relative_error(self) -> float | Floats:
        """The standard error divided by the size of the value."""
        with np.errstate(divide="ignore", invalid="ignore"):
            return _frozen(np.divide(self.std_error, np.abs(self.value)))

    def interval(self, level: float = 0.95) -> tuple[float | Floats, float | Floats]:
        """Return a confidence interval, from Student's t with `dof` degrees of freedom.

        The logarithm of an unbiased estimate is too low by half its variance, so the interval of
        a log evidence is centred that much higher. That of a probability, or of another positive
        total, is made on the log scale too: it is longer above the value than below.

        Parameters
        ----------
        level : float, optional
            The probability that the interval covers the exact value.

        Returns
        -------
        low, high : float or ndarray
            NaN where there is no standard error.
        """
        from scipy.special import stdtrit  # Here, to keep ``import fklib`` quick.

        level = as_number(level, "level", above=0, below=1)
        quantile = stdtrit(self.dof, (1 + level) / 2)
        if self._skewed:
            error = np.where(np.equal(self.std_error, 0), 0.0, self.relative_error)
            with np.errstate(over="ignore", invalid="ignore"):
                ends = [self.value * np.exp(error * (error / 2 + q)) for q in (-quantile, quantile)]
        else:
            centre = self.value + self.log_scale * np.square(self.std_error) / 2
            ends = [centre + q * self.std_error for q in (-quantile, quantile)]
        return _frozen(ends[0]), _frozen(ends[1])

    def exp(self) -> Estimate:
        """Return the exponential, with its error by the delta method.

        Returns
        -------
        Estimate
            For a log evidence, the unbiased estimate of the evidence.
        """
        with np.errstate(over="ignore", invalid="ignore"):
            value = np.exp(self.value)
            error = value * self.std_error
        caveat = self.caveat
        if np.any(np.isfinite(self.value) & ((value == 0) | (value == np.inf))):
            caveat = Caveat("beyond the range of a float: use the logarithm", "out_of_range")
        result = replace(self, value=value, std_error=error, caveat=caveat, log_scale=False)
        result = replace(result, _skewed=self.log_scale, _log_weight=math.nan)
        return result._with_terms(propagation.scaled(self._terms(), value, np.shape(value)))

    def __getitem__(self, index: Any) -> Estimate:
        if np.ndim(self.value) == 0 and index is not None:
            raise TypeError("this Estimate holds one number: use .value and .std_error")
        dof = np.broadcast_to(self.dof, np.shape(self.value))[index]
        value, error = np.asarray(self.value)[index], np.asarray(self.std_error)[index]
        caveat = self.caveat
        if getattr(caveat, "_entries", None) is not None:
            caveat = of_entries(caveats_of(self)[index])
        terms = [
            propagation.Term(s, np.asarray(k[index]), np.asarray(a[index]))
            for s, k, a in self._terms()
        ]
        part = replace(self, value=value, std_error=error, dof=dof, caveat=caveat)
        return part._with_terms(terms)

    def __array__(self, dtype: DTypeLike | None = None, copy: bool | None = None) -> Array:
        return np.array(self.value, dtype, copy=copy)

    def __len__(self) -> int:
        return len(self.value)  # type: ignore[arg-type]

    def __bool__(self) -> bool:
        return True

    # So that NumPy and pandas leave ``array * estimate`` to us.
    __array_priority__ = __pandas_priority__ = 5000

    def __add__(self, other: Estimate | ArrayLike) -> Estimate:
        return _calculate(operator.add, self, other)

    def __radd__(self, other: ArrayLike) -> Estimate:
        return _calculate(operator.add, other, self)

    def __sub__(self, other: Estimate | ArrayLike) -> Estimate:
        return _calculate(operator.sub, self, other)

    def __rsub__(self, other: ArrayLike) -> Estimate:
        return _calculate(operator.sub, other, self)

    def __mul__(self, other: Estimate | ArrayLike) -> Estimate:
        return _calculate(operator.mul, self, other)

    def __rmul__(self, other: ArrayLike) -> Estimate:
        return _calculate(operator.mul, other, self)

    def __truediv__(self, other: Estimate | ArrayLike) -> Estimate:
        return _calculate(operator.truediv, self, other)

    def __rtruediv__(self, other: ArrayLike) -> Estimate:
        return _calculate(operator.truediv, other, self)

    def __neg__(self) -> Estimate:
        return -1 * self

    def __float__(self) -> float:
        return float(self.value)

    def __eq__(self, other: object) -> bool:
        if not isinstance(other, Estimate):
            return NotImplemented
        numbers, words = ("value", "std_error", "dof"), ("method", "caveat", "log_scale")
        return all(getattr(self, name) == getattr(other, name) for name in words) and all(
            np.array_equal(getattr(self, name), getattr(other, name), equal_nan=True)
            for name in numbers
        )

    def __hash__(self) -> int:
        return hash((np.shape(self.value), self.method, self.caveat))

    def _numbers(self) -> str:
        if np.ndim(self.value) == 0:
            return _plus_minus(float(self.value), float(self.std_error))
        value, error = np.ravel(self.value), np.ravel(self.std_error)
        shown = range(value.size) if value.size <= 6 else (0, 1, None, -2, -1)
        texts = ["..." if i is None else _plus_minus(value[i], error[i]) for i in shown]
        return f"[{', '.join(texts)}]"

    def __str__(self) -> str:
        return self._numbers() + (f" [{self.caveat}]" if self.caveat else "")

    def _rows(self) -> dict[str, object]:
        rows = {"value": self._numbers(), "error bar": self.method}
        return rows | ({"caveat": self.caveat} if self.caveat else {})


def _calculate(
    operation: Callable[[Floats, Floats], Floats], *operands: Estimate | ArrayLike
) -> Estimate:
    """Apply one of the four operations, to two estimates or to one and a number."""
    if not all(isinstance(x, Estimate) or np.asarray(x).dtype.kind in "biuf" for x in operands):
        return NotImplemented
    noisy = [x for x in operands if isinstance(x, Estimate)]
    a, b = (np.asarray(x.value if isinstance(x, Estimate) else x, np.float64) for x in operands)
    with np.errstate(all="ignore"):
        try:
            value = operation(a, b)
        except ValueError:
            raise InputError(f"values of shapes {a.shape} and {b.shape} do not combine") from None
        pairs = zip(operands, propagation.SLOPES[operation](a, b), strict=True)
        terms = propagation.merged(
            term
            for x, slope in pairs
            if isinstance(x, Estimate)
            for term in propagation.scaled(x._terms(), slope, value.shape)
        )
        error, dof, is_bound = propagation.error_and_dof(terms)
    caveats, divisor = np.full(value.shape, None, object), operands[1]
    found = [*map(caveats_of, noisy), everywhere(_SAME_RUN if is_bound else None, ())]
    if operation is operator.truediv:
        spread = divisor.std_error if isinstance(divisor, Estimate) and not divisor._skewed else 0
        found.append(first_that_applies({_NEAR_ZERO: np.abs(b) <= 3 * spread}, b.shape))
    if any(each.astype(bool).any() for each in found):
        for index in np.ndindex(value.shape):
            own = (np.broadcast_to(each, value.shape).item(index) for each in found)
            caveats[index] = joined(*own)
    # Logarithms of unbiased estimates add up to one, and may be shifted by a constant.
    shifts = operation is operator.add or (
        operation is operator.sub and not isinstance(divisor, Estimate)
    )
    positive = operation is not operator.sub and bool((a >= 0).all() and (b >= 0).all())
    result = Estimate(
        value,
        error,
        method=noisy[0].method if len(noisy) == 1 else "estimates combined to first order",
        caveat=of_entries(caveats),
        dof=dof,
        log_scale=shifts and all(x.log_scale for x in noisy),
        _skewed=positive and (len(noisy) == 2 or not shifts) and any(x._skewed for x in noisy),
    )
    return result._with_terms(terms)
