"""The likelihood along one parameter, and the interval that it gives."""

import math
from collections.abc import Callable
from dataclasses import dataclass, field, replace
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from fklib._core.inputs import as_finite, as_number
from fklib._core.progress import Bar
from fklib._core.report import Report
from fklib._core.types import Floats
from fklib.errors import InputError
from fklib.estimate import Caveat, Estimate, joined, stack
from fklib.inference._likelihood import Evaluator
from fklib.inference._search import LOST, pooled
from fklib.inference._space import Space

#: From each of some rows, maximises over all but one coordinate. Tells also whether that settled.
Climb = Callable[[Floats], list[tuple[Floats, bool]]]

_RUNS = 12  # At each value.
_FEWEST_VALUES, _MOST_VALUES, _MOST_STEPS = 20, 36, 14
# A depth is sqrt(2 * drop): a distance from the maximum in standard errors, were it a parabola.
_STRIDE, _FAR_ENOUGH, _DEEPEST = 0.9, 2.8, 3.5
_NEIGHBOURS, _SPAN = 4, 0.9  # The reach of a local fit on each side: in values, and in depth.


def _depths(drops: Floats, variances: Floats | float = 0.0) -> Floats:
    return np.sqrt(np.maximum(2 * np.minimum(drops, 1e6) - variances, 0))


@dataclass(frozen=True, repr=False, eq=False)
class LikelihoodProfile(Report):
    """The log likelihood along one parameter, maximised over the others.

    Attributes
    ----------
    name : str
        The parameter.
    values : ndarray
        Where it was held, in increasing order.
    log_evidence : Estimate
        The maximum at each of those values.
    caveat : Caveat or None
        Says so if the data do not close the 95% interval, or if the maxima are in doubt.
    """

    name: str
    values: Floats
    log_evidence: Estimate
    caveat: str | None = None
    _top: tuple[float, float] = field(kw_only=True)  # The overall maximum: where, and how high.
    _smoothed: Floats | None = field(default=None, kw_only=True)
    _variances: Floats | float = field(default=0.0, kw_only=True)  # Of its drops from the top.
    _beyond: tuple[float, float] = field(default=(math.nan, math.nan), kw_only=True)

    @property
    def _heights(self) -> Floats:
        return np.asarray(self.log_evidence.value if self._smoothed is None else self._smoothed)

    def interval(self, level: float = 0.95) -> tuple[float, float]:
        """Return the likelihood-ratio confidence interval, widened for the Monte Carlo error.

        The profile is smoothed by local quadratics, and the usual drop from its top is raised by
        half the Monte Carlo variance of that drop. For a parabola this is, to first order, the rule
        of Ionides, Bretó, Park, Smith and King, "Monte Carlo profile confidence intervals for
        dynamic systems".

        Parameters
        ----------
        level : float, optional
            The confidence level.

        Returns
        -------
        low, high : float
            Where the profile never falls, the parameter's bound, which may be infinite. An end
            that lies somewhere beyond `values` is NaN.
        """
        from scipy.special import ndtri

        quantile = ndtri((1 + as_number(level, "level", above=0, below=1)) / 2)
        best, top = self._top
        depths, ends = _depths(top - self._heights, self._variances), []
        sides = np.flatnonzero(self.values < best)[::-1], np.flatnonzero(self.values > best)
        for side, beyond in zip(sides, self._beyond, strict=True):
            places, outwards = np.append(best, self.values[side]), np.append(0, depths[side])
            last = np.flatnonzero(outwards <= quantile)[-1]  # So that a second peak is inside.
            ends.append(
                float(np.interp(quantile, outwards[last:][:2], places[last:][:2], right=beyond))
            )
        return ends[0], ends[1]

    def _table(self) -> tuple[dict[object, object], object]:
        import pandas

        curve, index = self.log_evidence, pandas.Index(self.values, name=self.name)
        columns: dict[object, object] = {"log_evidence": curve.value, "std_error": curve.std_error}
        return columns | ({} if self._smoothed is None else {"smoothed": self._smoothed}), index

    def _rows(self) -> dict[str, object]:
        low, high = self.interval()
        rows: dict[str, object] = {"parameter": self.name}
        rows["95% interval"] = f"{low:.4g} to {high:.4g}"
        return rows | ({"caveat": self.caveat} if self.caveat else {})


def _tricube(distances: Floats) -> Floats:
    return np.maximum(1 - np.abs(distances) ** 3, 0) ** 3


def smoothed(held: Floats, heights: Floats, errors: Floats) -> tuple[Floats, float, Floats]:
    """Smooth a profile by local parabolas. Return it, its top, and the variance of each drop."""
    near = np.flatnonzero((depths := _depths(heights.max() - heights)) < _DEEPEST)
    smoother, ranks = np.eye(len(near)), np.arange(len(near))
    depths = np.maximum(depths[near], 0.8)  # Nearer the top they are mostly noise.
    for k in ranks if len(near) > 2 * _NEIGHBOURS else ():
        # Neighbours count by rank, because the values crowd where the profile bends. Much lower
        # ones are left out, or the parabola would overshoot at the edge of a plateau.
        roots = np.sqrt(
            _tricube((ranks - k) / (_NEIGHBOURS + 1)) * _tricube((depths - depths[k]) / _SPAN)
        )
        offsets = np.where(roots > 0, held[near] - held[near[k]], 0)
        if np.count_nonzero(offsets) > 2:
            design = np.vander(offsets / np.abs(offsets).max(), 3)
            smoother[k] = np.linalg.pinv(design * roots[:, None])[-1] * roots
    curve, variances = heights.copy(), np.zeros(len(heights))
    curve[near] = heights.max() + smoother @ (heights[near] - heights.max())
    # The scatter shows the error of the maximisations too, which the filters' error bars omit.
    freedom = max(np.square(np.eye(len(near)) - smoother).sum(), 1)
    noise = np.fmax(errors[near] ** 2, np.square(heights[near] - curve[near]).sum() / freedom)
    # On a plateau the highest point is merely the luckiest, so those level with it are averaged.
    level = curve[near] >= curve.max() - 1.5 * np.sqrt(np.median(noise))
    variances[near] = np.square(smoother - smoother[level].mean(axis=0)) @ noise
    return curve, float(curve[near][level].mean()), variances


class _Point(NamedTuple):
    u: Floats
    height: Estimate
    settled: bool


class _Path:
    """The maxima found so far, in the order of the coordinate that is held."""

    def __init__(self, evaluate: Evaluator, j: int, climb: Climb, size: int, bar: Bar) -> None:
        self.evaluate, self.j, self.climb, self.size, self.bar = evaluate, j, climb, size, bar
        self.points: list[_Point] = []

    @property
    def held(self) -> Floats:
        return np.array([point.u[self.j] for point in self.points])

    @property
    def heights(self) -> Floats:
        return np.array([point.height.value for point in self.points])

    @property
    def depths(self) -> Floats:
        return _depths(self.heights.max() - self.heights)

    def add(self, starts: list[Floats]) -> None:
        found = self.climb(np.array(starts))
        heights = pooled(self.evaluate, np.array([u for u, _ in found]), self.size, _RUNS)
        self.points += [_Point(u, h, ok) for (u, ok), h in zip(found, heights, strict=True)]
        self.points.sort(key=lambda point: point.u[self.j])
        self.bar.update(len(starts))

    def guess(self, held: float, stride: Floats) -> Floats:
        """Carry the nearest maximum along the path to a new value, as far as that helps."""
        near, *others = (self.points[k].u for k in np.argsort(np.abs(self.held - held))[:2])
        slope = others[0] - near if others else stride
        guesses = near + np.outer([1, 0.6, 0], slope * (held - near[self.j]) / slope[self.j])
        guesses[:, self.j] = held
        return guesses[np.argmax([float(h) for h in pooled(self.evaluate, guesses, self.size, 1)])]

    def march(self, stride: Floats) -> None:
        """Go out each way until the profile has fallen, or the parameter can go no further."""
        space, j, top = self.evaluate.problem.space, self.j, self.held[0]
        two_ends = np.isfinite([space.low[j], space.high[j]]).all()
        limits = (min(top - 3, -5), max(top + 3, 5)) if two_ends else (top - 7, math.inf)
        limits = limits if space.bounded[j] else (-math.inf, math.inf)
        steps = np.array([-1.0, 1.0]) * stride[j]
        for _ in range(_MOST_STEPS):
            steps = steps.clip(-2.5, 2.5) if space.bounded[j] else steps
            ends, before = self.held[[0, -1]], self.depths[[0, -1]]
            going = (before < _FAR_ENOUGH) & (ends > limits[0]) & (ends < limits[1])
            if not going.any():
                break
            self.add([self.guess(held, stride) for held in (ends + steps)[going]])
            steps *= (_STRIDE / np.maximum(self.depths[[0, -1]] - before, 0.1)).clip(0.5, 2.5)

    def fill(self) -> None:
        """Halve the gaps across which the profile changes most."""
        while len(self.points) < _MOST_VALUES:
            depths = np.minimum(self.depths, _DEEPEST)
            rises, gaps = np.abs(np.diff(depths)), np.diff(self.held)
            gaps *= np.minimum(depths[1:], depths[:-1]) < _FAR_ENOUGH
            wanted = max(_FEWEST_VALUES - len(self.points), np.sum(rises * (gaps > 0) > 1.2))
            if not wanted or not gaps.any():
                break
            order = np.argsort(-(rises * (gaps > 0) + 2 * gaps / gaps.sum()))
            chosen = order[: min(wanted, 4, np.count_nonzero(gaps))]
            self.add([(self.points[k].u + self.points[k + 1].u) / 2 for k in chosen])


def coordinate(space: Space, name: str) -> int:
    """Find a parameter, or an entry of one."""
    if name not in space.labels:
        raise InputError(f"there is no parameter {name!r}, only {', '.join(space.labels)}")
    return space.labels.index(name)


def profile(
    evaluate: Evaluator,
    j: int,
    values: ArrayLike | None,
    top: tuple[Floats, Estimate],
    stride: Floats,
    climb: Climb,
    n_particles: int,
) -> LikelihoodProfile:
    """Follow the maximum as coordinate j varies. It sets out from ``top`` by ``stride``."""
    space, (u, height) = evaluate.problem.space, top
    if values is not None:
        given = np.unique(as_finite(values, "values"))
        points = space.values(u[None])[0].repeat(len(given), axis=0)
        points[:, j] = given
        if not ((given > space.low[j]) & (given < space.high[j])).all():
            raise InputError(
                f"values must lie strictly between {space.low[j]:g} and {space.high[j]:g}"
            )
        asked = space.free(points)[:, j]
    with Bar(None, "values") as bar:
        path = _Path(evaluate, j, climb, n_particles, bar)
        path.points = [_Point(u, height, True)]
        if values is None:
            path.march(stride)
            path.fill()
        else:
            for held in sorted(set(asked) - {u[j]}, key=lambda held: abs(held - u[j])):
                path.add([path.guess(held, stride)])
    places = space.values(np.array([point.u for point in path.points]))[0][:, j]
    heights = stack(
        [p.height if p.settled else replace(p.height, caveat=LOST) for p in path.points]
    )
    curve, highest, variances = smoothed(path.held, path.heights, np.asarray(heights.std_error))
    order = np.argsort(places)
    flat = (path.depths[order[[0, -1]]] < _FAR_ENOUGH) & (values is None)
    beyond = np.where(flat, [space.low[j], space.high[j]], np.nan).tolist()
    order = order if values is None else order[np.isin(path.held[order], asked)]
    found = LikelihoodProfile(
        space.labels[j],
        places[order] if values is None else given,
        heights[order],
        _top=(float(places[curve.argmax()]), highest),
        _smoothed=curve[order],
        _variances=variances[order],
        _beyond=(beyond[0], beyond[1]),
    )
    lost = not all(p.settled for p, d in zip(path.points, path.depths, strict=True) if d < 2)
    return replace(found, caveat=joined(*_doubts(found, height), LOST if lost else None))


def _doubts(found: LikelihoodProfile, height: Estimate) -> list[Caveat]:
    ends, doubts = found.interval(), []
    if reached := [
        f"{end:g}" for end, bound in zip(ends, found._beyond, strict=True) if end == bound
    ]:
        text = (
            f"the data do not determine {found.name}: its interval reaches {' and '.join(reached)}"
        )
        doubts.append(Caveat(text, "flat", parameters=[found.name]))
    if np.isnan(ends).any():
        text = "the interval ends beyond these values: give more, or leave values out"
        doubts.append(Caveat(text, "not_reached"))
    if (gain := found._top[1] - height.value) > 1 + 3 * np.nan_to_num(height.std_error):
        text = (
            f"the profile rises {gain:.1f} above the fit: fit again from near {found._top[0]:.4g}"
        )
        doubts.append(Caveat(text, "not_converged", gain=gain))
    return doubts
