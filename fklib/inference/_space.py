"""Named, bounded parameters as one vector u without bounds, on which the algorithms move."""

import math
from collections.abc import Mapping, Sequence
from functools import cached_property

import numpy as np
from numpy.typing import ArrayLike

from fklib._core.inputs import as_finite, as_floats
from fklib._core.types import Floats, Mask
from fklib.errors import InputError

Bounds = Mapping[str, Sequence[ArrayLike | None]]

_DISTANT = 1e8
HUGE = 1e150


def require_names(given: object, what: str, example: str) -> None:
    """Check that an argument is a dictionary by name."""
    if not isinstance(given, Mapping) or not given or not all(isinstance(k, str) for k in given):
        raise InputError(f"{what} must be a dictionary by parameter name, such as {example}")


def labels(name: str, shape: tuple[int, ...]) -> list[str]:
    """Name each entry of a parameter."""
    return [f"{name}{list(index) if index else ''}" for index in np.ndindex(shape)]


def value_at(u: float, low: float, high: float) -> tuple[float, float]:
    """Do for one number between its anchors what `Space.values` does, without NumPy's costs."""
    if low == -math.inf and high == math.inf:
        return u, 0.0
    if low == -math.inf or high == math.inf:
        gap = math.exp(min(u, 700))
        return low + gap if high == math.inf else high - gap, u
    odds = math.exp(-abs(u))
    gap = (high - low) * odds / (1 + odds)
    return low + gap if u < 0 else high - gap, math.log(max(gap / (1 + odds), 1e-320))


class Space:
    """u is the logarithm of the distance from one bound, or the logit between two."""

    def __init__(self, bounds: dict[str, tuple[Floats, Floats]]) -> None:
        self.shapes = {name: low.shape for name, (low, _) in bounds.items()}
        self.low, self.high = (
            np.concatenate([b[k].ravel() for b in bounds.values()]) for k in (0, 1)
        )
        ends = np.cumsum([low.size for low, _ in bounds.values()]).tolist()
        self.spans = dict(zip(bounds, map(slice, [0, *ends], ends), strict=False))
        self.labels = [label for name in bounds for label in labels(name, self.shapes[name])]
        self.size, (below, above) = len(self.low), np.isfinite(self.anchors)
        self.bounded = below | above
        self._one, self._two = np.flatnonzero(below ^ above), np.flatnonzero(below & above)
        self._edge = np.where(below, self.low, self.high)[self._one]
        self._sign = np.where(below, 1.0, -1.0)[self._one]
        self._floor, self._ceiling = self.low[self._two], self.high[self._two]

    @cached_property
    def anchors(self) -> Floats:
        """Rows of the lower and upper bounds from which u is measured, or else of infinities."""
        # Measured from a very distant bound, the numbers near zero would all round to one.
        limit = np.where((self.low < 0) & (self.high > 0), _DISTANT, np.inf)
        ends = np.array([self.low, self.high])
        return np.where(np.abs(ends) < limit, ends, [[-np.inf], [np.inf]])

    @classmethod
    def around(cls, start: Mapping[str, ArrayLike], bounds: Bounds | None) -> "Space":
        """Make the space of a starting point, with bounds on some of its parameters."""
        require_names(start, "start", "{'rho': 0.9}")
        if bounds:
            require_names(bounds, "bounds", "{'rho': (0, 1)}")
            if unknown := sorted(bounds.keys() - start.keys()):
                raise InputError(f"bounds names {', '.join(unknown)}, which start does not")
        found = {}
        for name, value in start.items():
            shape = as_finite(value, f"start[{name!r}]").shape
            pair = (bounds or {}).get(name, (None, None))
            try:
                low, high = (np.full(shape, as_floats(end, f"bounds[{name!r}]")) for end in pair)
            except (TypeError, ValueError):
                raise InputError(
                    f"bounds[{name!r}] must be (low, high), with None for no bound"
                ) from None
            found[name] = np.fmax(low, -np.inf), np.fmin(high, np.inf)  # None has become NaN.
        return cls(found)

    def values(self, u: Floats) -> tuple[Floats, Floats]:
        """Return the parameters of rows of u, and the log of the slope of each."""
        x, slopes = u.copy(), np.zeros(u.shape)
        if self._one.size:
            slopes[:, self._one] = logs = u[:, self._one]
            x[:, self._one] = self._edge + self._sign * np.exp(np.minimum(logs, 700))
        if self._two.size:
            odds = np.exp(-np.abs(logits := u[:, self._two]))
            gap = (self._ceiling - self._floor) * odds / (1 + odds)  # From the nearer bound.
            x[:, self._two] = np.where(logits < 0, self._floor + gap, self._ceiling - gap)
            slopes[:, self._two] = np.log(np.maximum(gap / (1 + odds), 1e-320))
        return x, slopes

    def free(self, x: Floats) -> Floats:
        """Undo `values`. A draw that has rounded onto a bound is moved just inside."""

        def log_gap(gap: Floats, edge: Floats) -> Floats:
            return np.log(np.maximum(gap, np.maximum(1e-15 * np.abs(edge), 1e-290)))

        u, two = x.astype(np.float64), x[:, self._two]
        u[:, self._one] = log_gap(self._sign * (x[:, self._one] - self._edge), self._edge)
        u[:, self._two] = log_gap(two - self._floor, self._floor) - log_gap(
            self._ceiling - two, self._ceiling
        )
        return u

    def inside(self, x: Floats) -> Mask:
        """Tell which rows lie strictly within the bounds."""
        return np.logical_and.reduce((x > self.low) & (x < self.high), axis=1)

    @cached_property
    def _innermost(self) -> tuple[Floats, Floats]:
        low = np.maximum(np.nextafter(self.low, np.inf), np.maximum(self.low + 1e-280, -HUGE))
        high = np.minimum(np.nextafter(self.high, -np.inf), np.minimum(self.high - 1e-280, HUGE))
        return low, high

    def innermost(self, x: Floats) -> Floats:
        """Move rows that have rounded onto a bound just inside."""
        return np.minimum(np.maximum(x, self._innermost[0]), self._innermost[1])

    def named(self, u: Floats) -> dict[str, Floats]:
        """Return one array for each name, with the rows of u along its first axis."""
        x = self.values(u)[0]
        return {
            name: x[:, self.spans[name]].reshape(len(x), *shape)
            for name, shape in self.shapes.items()
        }

    def point(self, u: Floats) -> dict[str, float | Floats]:
        """Return the parameters of one vector, as plain numbers where they are numbers."""
        return {k: v[0] if v.ndim > 1 else v.item() for k, v in self.named(u[None]).items()}

    def locate(self, start: Mapping[str, object]) -> Floats:
        """Return the vector of given parameters."""
        require_names(start, "start", "{'rho': 0.9}")
        if start.keys() != self.shapes.keys():
            raise InputError(f"start must name exactly {', '.join(self.shapes)}")
        x = np.empty(self.size)
        for name, shape in self.shapes.items():
            if (value := as_finite(start[name], f"start[{name!r}]")).shape not in ((), shape):
                raise InputError(f"start[{name!r}] must have shape {shape}, not {value.shape}")
            x[self.spans[name]] = self._point(name, np.broadcast_to(value, shape)).ravel()
        for label, entry, low, high in zip(self.labels, x, self.low, self.high, strict=True):
            if not low < entry < high:
                raise InputError(
                    f"start has {label} = {entry:g}, which must lie strictly between {low:g} and "
                    f"{high:g}"
                )
        return self.free(x[None])[0]

    def _point(self, name: str, value: Floats) -> Floats:
        return value
