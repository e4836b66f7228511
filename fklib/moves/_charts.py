"""Changes of coordinates, fitted to the particles, in which their law is nearly normal.

A normal law cannot follow a funnel or a curved ridge, and no one step size suits both its ends. So
the moves are made in a chart that straightens it: Parno and Marzouk, "Transport map accelerated
Markov chain Monte Carlo". Any chart leaves the moves exact. A poor one only makes them slow.
"""

import contextlib
import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import NamedTuple, Protocol

import numpy as np

from fklib._core.trust import trusted
from fklib._core.types import Array, Floats, Indices

_FEWEST = 100  # Distinct points, below which a fit would be mostly noise.
_PENALTY = 1.5  # In log likelihood, for each fitted number. Akaike's is 1.
_SLIGHT, _PLAIN = 0.15, 3.0  # The least unit of a funnel, and how many make one plain.
_LEAST_GAIN = 0.25  # Of a ridge, in the log of the points' volume.
_MOST_DRIVERS = 3  # Of each kind.
_KNOTS, _BEYOND, _TAIL = 7, 10, 1.3  # A warp's last knot has 10 points beyond it.

Mapped = tuple[Floats, Floats]  # Rows, and for each the log determinant of dz/dx.


class Level(NamedTuple):
    """Coordinates that a prior has standardised, given the values of their ``parents``.

    ``guide(x)`` gives the m and s for which m + s x[:, span] is what the data speak of.
    """

    span: slice
    parents: list[int]
    guide: Callable[[Floats], tuple[Floats, Floats]]


@trusted
@dataclass(frozen=True)
class Hierarchy:
    """A log prior that also tells its levels, from the top down."""

    log_density: Callable[[Floats], Floats]
    levels: list[Level]

    def __call__(self, x: Array) -> Floats:
        """Return the log density."""
        return self.log_density(x)


class _Layer(Protocol):
    def map(self, x: Floats, back: bool) -> Mapped: ...


def _standardise(x: Floats, where: slice | Indices, mean: Floats, sd: Floats, back: bool) -> Mapped:
    z = x.copy()
    z[:, where] = mean + sd * x[:, where] if back else (x[:, where] - mean) / sd
    return z, -np.log(sd).sum(axis=1)


def middle_and_spread(x: Floats) -> tuple[Floats, Floats]:
    """Return a mean and a standard deviation of each column that ignore its tails."""
    ordered = np.sort(x[:: -(-len(x) // 500)], axis=0)
    low, middle, high = ordered[(np.array([0.16, 0.5, 0.84]) * len(ordered)).astype(int)]
    return middle, np.where(high > low, (high - low) / 2, 1.0)


class _Pooling(NamedTuple):
    """Standardises a level as if the data were one normal observation of each of its entries.

    With no precision that is the non-centred form of the hierarchy, and with much the centred one.
    """

    level: Level
    observed: Floats
    precision: Floats

    @classmethod
    def of(cls, x: Floats, level: Level) -> "_Pooling":
        """Maximise the likelihood, which is concave, by bisection on the precision."""
        u, (m, s) = x[:, level.span], level.guide(x)
        middle, unit = middle_and_spread(m + s * u)
        m, s, logs = (m - middle) / unit, s / unit, np.full(u.shape[1], -3.0)
        value, squares = m + s * u, s * s
        for step in 5 / 2 ** np.arange(9):
            variance = squares / (1 + (precision := np.exp(logs)) * squares)
            pull = precision * variance
            observed = (value - m + pull * m).sum(axis=0) / pull.sum(axis=0)
            mean = m + pull * (observed - m)
            logs += step * np.sign((variance + (mean - value) * (mean + value)).sum(axis=0))
        found = np.array([middle + unit * observed, precision / unit**2])
        return cls(level, *np.where(np.isfinite(found).all(axis=0), found, 0.0))

    def map(self, x: Floats, back: bool) -> Mapped:
        m, s = self.level.guide(x)
        variance = 1 / (1 + (pull := self.precision * s) * s)
        mean = pull * variance * (self.observed - m)
        return _standardise(x, self.level.span, mean, np.sqrt(variance), back)


class _Bend(NamedTuple):
    """Standardises some columns by a mean and a spread that are smooth functions of a few others.

    Those *drivers* are ``scales``, of which both are curves, and ``shifts``, in which the mean is
    linear. In a hierarchy they turn out to be the spread and the mean of the groups.
    """

    columns: Indices
    scales: list[int]
    shifts: list[int]
    middle: Floats
    unit: Floats
    of_mean: Floats
    of_log_sd: Floats
    n_fitted: int

    def _features(self, x: Floats) -> tuple[Floats, Floats]:
        """Return the regressors of the mean and of the log spread. The plain ones come first."""
        drivers = (x[:, self.scales + self.shifts] - self.middle) / self.unit
        h, shifts = np.hsplit(drivers, [len(self.scales)])
        t, far, one = h / np.sqrt(8 + h * h), 8 * np.arcsinh(h / 8), np.ones((len(x), 1))
        curves = np.hstack([t, square := t * t, square * t])
        mean = [one, drivers, curves, square * square, *(curves * k[:, None] for k in shifts.T)]
        return np.hstack(mean), np.hstack([one, far, np.sqrt(1 + far * far), t])

    @classmethod
    def of(
        cls, x: Floats, count: float, columns: Indices, scales: list[int], shifts: list[int]
    ) -> "_Bend":
        """Fit the mean by weighted least squares, and the spread to its residuals, in turn."""
        drivers = middle_and_spread(x[:, scales + shifts])
        bend = cls(columns, scales, shifts, *drivers, np.empty(0), np.empty(0), 0)
        (a, b), y = bend._features(x), x[:, columns]
        middle, unit = middle_and_spread(y)
        y, (n, p) = (y - middle) / unit, a.shape
        products = (a[:, :, None] * a[:, None]).reshape(n, -1)
        gram, log_sd = _ridged(b.T @ b), 0 * y
        for turn in range(4):
            weights = np.exp(-2 * log_sd)
            grams = _ridged((weights.T @ products).reshape(-1, p, p))
            of_mean = np.linalg.solve(grams, ((weights * y).T @ a)[..., None])[..., 0].T
            if turn == 3:
                sizes = np.sqrt(grams[:, 0, 0] / n)
                shared = (grams / sizes[:, None, None] ** 2).mean(axis=0) * count / n
                of_mean, in_mean = _shrunk(of_mean * sizes, shared, 1 + len(scales + shifts))
                of_mean /= sizes
            squares = np.square(y - a @ of_mean) * weights
            # Fisher's scoring is the more precise, but diverges from afar. E log Z^2 is -1.27.
            steps = np.log(squares + 1e-6) + 1.27 if turn < 2 else np.minimum(squares, 20) - 1
            of_log_sd = np.linalg.solve(gram, b.T @ (log_sd + steps / 2))
            log_sd = (b @ of_log_sd).clip(-30, 30)
        of_log_sd, in_sd = _shrunk(of_log_sd, 2 * gram * count / n, 1)
        of_mean *= unit
        of_mean[0] += middle
        of_log_sd[0] += np.log(unit)
        return bend._replace(
            of_mean=of_mean.astype(np.float64), of_log_sd=of_log_sd, n_fitted=in_mean + in_sd
        )

    @classmethod
    def even(cls, x: Floats, k: int) -> "_Bend":
        """Fit only the mean, as a curve in column k, by plain least squares."""
        columns, driver = np.delete(np.arange(x.shape[1]), k), middle_and_spread(x[:, [k]])
        bend = cls(columns, [k], [], *driver, np.empty(0), np.empty(0), 0)
        (a, b), y = bend._features(x), x[:, columns]
        of_mean = np.linalg.solve(_ridged(a.T @ a), a.T @ (y - y.mean(axis=0))).astype(np.float64)
        return bend._replace(of_mean=of_mean, of_log_sd=np.zeros((b.shape[1], len(columns))))

    def map(self, x: Floats, back: bool) -> Mapped:
        a, b = self._features(x)
        return _standardise(x, self.columns, a @ self.of_mean, np.exp(b @ self.of_log_sd), back)


def _ridged(grams: Floats) -> Floats:
    eye = np.eye(grams.shape[-1])
    return grams * (1 + 1e-10 * eye) + 1e-4 * eye


def _shrunk(coefficients: Floats, precision: Floats, n_plain: int) -> tuple[Floats, int]:
    """Keep of the curves only what stands out from noise, and count the numbers that remain.

    The groups of a hierarchy share a few curves. Fitted one by one, each would go astray in the
    tails, where it matters most. So the table of coefficients is cut to a low rank, and then each
    of the remaining curves to the regressors that it needs.
    """
    root = np.linalg.cholesky(precision).T
    table = root @ coefficients  # Its noise is standard normal.
    left, sizes, right = np.linalg.svd(table[n_plain:], full_matrices=False)
    kept = sizes > 1.1 * (math.sqrt(len(left)) + math.sqrt(table.shape[1])) + 0.5
    curves = left[:, kept] * sizes[kept]
    curves *= np.maximum(1 - 4 / curves**2, 0)
    table[n_plain:] = curves @ right[kept]
    return np.linalg.solve(root, table), np.count_nonzero(curves) + kept.sum() * table.shape[1]


class _Bent(NamedTuple):
    """A choice of drivers, with its layers, their result, and its penalised log likelihood."""

    scales: list[int]
    shifts: list[int]
    layers: list[_Bend]
    z: Floats
    merit: float

    @classmethod
    def of(cls, x: Floats, count: float, scales: list[int], shifts: list[int]) -> "_Bent":
        rest = np.setdiff1d(np.arange(x.shape[1]), scales + shifts)
        layers = [_Bend.of(x, count, rest, scales, shifts)]
        layers += [_Bend.of(x, count, np.array(shifts), scales, [])] if shifts else []
        z, log_slope = Chart(layers).forward(x)
        size = sum(each.n_fitted for each in layers)
        return cls(
            scales, shifts, layers, z, log_slope.mean() - _log_spread(z) - _PENALTY * size / count
        )

    def _best(self, scores: Floats) -> tuple[int, float]:
        """Return the free column whose row of scores has the largest sum, and that sum."""
        np.fill_diagonal(scores, 0)
        totals = scores.sum(axis=1)
        totals[self.scales + self.shifts] = -1
        return int(totals.argmax()), float(totals.max())

    def next_scale(self) -> tuple[int, float]:
        """Find the column that best predicts how far the others lie from their regressions."""
        z = _scores(self.z)
        misfit = _scores(np.abs(z @ np.linalg.inv(z.T @ z / len(z) + 1e-12 * np.eye(z.shape[1]))))
        t = np.tanh(z / 2)
        linear, curved = (_scores(f).T @ misfit / len(z) for f in (t, t * t))
        return self._best(linear**2 + curved**2)

    def next_shift(self) -> tuple[int, float]:
        """Find the column that best predicts the others."""
        return self._best(-np.log1p(1e-12 - np.square(np.corrcoef(self.z.T))))


def _scores(x: Floats) -> Floats:
    centred = x - np.full(len(x), 1 / len(x)) @ x  # Far quicker than a mean down a few columns.
    return centred / np.sqrt(np.einsum("ij,ij->j", centred, centred) / len(x))


def _log_spread(x: Floats) -> float:
    return float(np.linalg.slogdet(np.cov(x.T))[1] / 2)


def _bends(x: Floats, count: float, hasty: bool) -> tuple[_Bent, float]:
    """Add drivers one by one, while they pay for their coefficients. Also return `Chart.funnel`."""
    d = x.shape[1]
    best = _Bent([], [], [], x, -_log_spread(x))
    chance = (2 * d + 8 * math.sqrt(d)) / count  # Noise alone scores about half of this.
    scale, score = best.next_scale()
    funnel = (score - chance / 2) / max(chance, _SLIGHT)
    while score > 1.5 * chance and (funnel > _PLAIN or not hasty):
        trial = _Bent.of(x, count, [*best.scales, scale], best.shifts)
        while len(trial.shifts) < _MOST_DRIVERS and len(trial.scales + trial.shifts) < d - 1:
            shift, score = trial.next_shift()
            if not score > chance:
                break
            wider = _Bent.of(x, count, trial.scales, [*trial.shifts, shift])
            if not wider.merit > trial.merit + _PENALTY * math.log(d) / count:
                break
            trial = wider
        if not trial.merit > best.merit + _PENALTY * math.log(d) / count:
            break
        best = trial
        if len(best.scales) == _MOST_DRIVERS or len(best.scales + best.shifts) == d - 1:
            break
        scale, score = best.next_scale()
    return best, funnel


class _Warp(NamedTuple):
    """Takes the quantiles of skewed or heavy-tailed columns to a normal law's, along lines."""

    columns: Indices
    quantiles: Floats  # A row for each column.
    normal: Floats
    slopes: Floats  # Of x against z: before each knot, and after the last.

    @classmethod
    def of(cls, x: Floats, count: float) -> "_Warp":
        """Keep the columns for which it pays."""
        from scipy.special import ndtr, ndtri

        normal = np.linspace(1, -1, _KNOTS) * ndtri(_BEYOND / count)
        quantiles = np.sort(x, axis=0)[(ndtr(normal) * len(x)).astype(int)].T
        slopes = np.diff(quantiles) / np.diff(normal)
        ends = np.maximum(slopes[:, [0, -1]], slopes[:, [1, -2]])
        slopes = np.hstack([_TAIL * ends[:, :1], slopes, _TAIL * ends[:, 1:]])
        warp = cls(np.arange(x.shape[1]), quantiles, normal, slopes)
        z, logs = warp._each(x, False)
        gains = logs.mean(axis=0) + (1 - np.square(z).mean(axis=0)) / 2 + np.log(x.std(axis=0))
        kept = np.flatnonzero((gains > _PENALTY * _KNOTS / count) & (slopes > 0).all(axis=1))
        return cls(kept, quantiles[kept], normal, slopes[kept])

    def _each(self, x: Floats, back: bool) -> tuple[Floats, Floats]:
        normal = np.broadcast_to(self.normal, self.quantiles.shape)
        old, new = (normal, self.quantiles) if back else (self.quantiles, normal)
        piece = np.zeros(x.shape, np.int8)
        for knots in old.T:
            piece += x > knots
        index = piece + (_KNOTS + 1) * np.arange(x.shape[1])
        slopes, starts = self.slopes if back else 1 / self.slopes, [0, *range(_KNOTS)]
        moved = new[:, starts].take(index) + slopes.take(index) * (x - old[:, starts].take(index))
        return moved, -np.log(self.slopes).take(index)

    def map(self, x: Floats, back: bool) -> Mapped:
        z = x.copy()
        z[:, self.columns], logs = self._each(x[:, self.columns], back)
        return z, logs.sum(axis=1)


class Chart(NamedTuple):
    """A one-to-one map from x to z."""

    layers: Sequence[_Layer] = ()
    drivers: Sequence[int] = ()  # The columns on which the spread of others depends.
    guessed: bool = False  # Whether one of those was found in the points, and not in the prior.
    funnel: float = 0.0  # How clearly the points showed such a column. Chance gives 0 to 0.3.

    @classmethod
    def of(cls, x: Floats, count: float, levels: Sequence[Level], hasty: bool) -> "Chart":
        """Fit rows of points, which are worth ``count`` independent ones.

        A ``hasty`` fit hopes for an easy posterior, and heeds only a very plain funnel.
        """
        if count < _FEWEST or not (np.ptp(x, axis=0) > 0).all():
            return cls()
        told = {k for level in levels for k in level.parents}
        layers, found, funnel = list[_Layer](), set[int](), 0.0
        with np.errstate(all="ignore"):
            for level in reversed(levels):  # Each needs its parents as they were.
                layers.append(_Pooling.of(x, level))
                x = layers[-1].map(x, False)[0]
            with contextlib.suppress(np.linalg.LinAlgError):  # Then the points are too degenerate.
                if 1 < x.shape[1] < count / 2:
                    bent, funnel = _bends(x, count, hasty)
                    layers, found, x = layers + bent.layers, {*bent.scales}, bent.z
            if not hasty and (warp := _Warp.of(x, count)).columns.size:
                layers.append(warp)
        return cls(layers, sorted(told | found), not found <= told, funnel)

    @classmethod
    def of_ridge(cls, x: Floats, count: float) -> "Chart":
        """Fit the draws of Markov chains, with each column in turn as the only driver.

        A chain may have seen only a part of the ridge. A fitted spread would run wild beyond it, so
        this chart only shifts the points, and keeps volumes.
        """
        d, best = x.shape[1], cls()
        if d < 2 or count < 10 * d or not np.ptp(x, axis=0).all():
            return best
        with np.errstate(all="ignore"), contextlib.suppress(np.linalg.LinAlgError):
            least = _log_spread(x) - _LEAST_GAIN - 15 * d / count  # A few points fit by chance.
            for k in range(d):
                chart = cls([_Bend.even(x, k)])
                if -math.inf < (spread := _log_spread(chart.forward(x)[0])) < least:
                    best, least = chart, spread
        return best

    def _map(self, x: Floats, back: bool) -> Mapped:
        total = np.zeros(len(x))
        with np.errstate(all="ignore"):
            for layer in self.layers[:: -1 if back else 1]:
                x, log_slope = layer.map(x, back)
                total += log_slope
        return x, total

    def forward(self, x: Floats) -> Mapped:
        """Return z, and the log determinant of dz/dx."""
        return self._map(x, False)

    def back(self, z: Floats) -> Mapped:
        """Return x, and the same determinant."""
        return self._map(z, True)
