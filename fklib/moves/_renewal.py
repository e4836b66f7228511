"""Move particles until they have forgotten where they were, and measure how far they have."""

import math
from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np

from fklib._core.types import Floats, Indices, Mask, Rng
from fklib.moves._charts import Chart, Level, middle_and_spread
from fklib.moves._jumps import FittedLaw
from fklib.moves._metropolis import tuned

#: Takes proposed rows and Hastings' term. Returns which were accepted, and every particle's score.
Judge = Callable[[Floats, Floats], tuple[Mask, Floats]]

_POOL = 256
_FITTED = 4000  # More points than this would cost time and add little.
_TAIL = 0.025
_SETTLED = 0.5
_ACCEPTANCE = 0.3
_LEAST_JUMP_RATE, _TRUSTED_JUMP_RATE = 0.15, 0.45  # Between them, local moves follow the jumps.
_HOPS = 0.1  # The share of differences that are taken whole, and so lead from one mode to another.


def _copies(x: Floats) -> Indices:
    """Label the rows, so that copies share a label."""
    return np.unique(x[:, 0] + x[:, -1] * math.pi, return_inverse=True)[1]


def _dots(a: Floats, b: Floats) -> Floats:
    return np.einsum("ij,ij->i", a, b)


def _centred(rows: Floats) -> Floats:
    return rows - rows.mean(axis=1, keepdims=True)


def _varied(rng: Rng, size: float, n: int) -> Floats:
    """Draw sizes of mean ``size``. The few tiny ones free a particle where the fit is poor."""
    return size * 2 * rng.random(n)


class Proposals(NamedTuple):
    """Four ways to propose, of which all but one work in a chart and return Hastings' term too."""

    chart: Chart
    law: FittedLaw
    pool: Floats
    levels: Sequence[Level]

    @classmethod
    def of(
        cls, x: Floats, scores: Floats, levels: Sequence[Level] = (), *, hasty: bool = False
    ) -> "Proposals | None":
        """Fit rows of points and their log likelihoods, unless they are too few."""
        stride = -(-len(x) // max(_FITTED, 100 * x.shape[1]))
        x, scores = x[::stride], scores[::stride]
        copies = np.bincount(_copies(x))
        count = len(x) ** 2 / float(copies @ copies)
        for chart in Chart.of(x, count, levels, hasty), Chart():
            z = chart.forward(x)[0]
            if np.isfinite(z).all() and (law := FittedLaw.of(z, scores, count=count)):
                return cls(chart, law, x[:: -(-len(x) // _POOL)].copy(), levels)
        return None

    @classmethod
    def blurred(cls, rng: Rng, x: Floats, scores: Floats, least: Floats) -> "Proposals":
        """Fit noisy copies of points that are too few. The noise is never below ``least``."""
        found, blur = None, np.maximum(x.std(axis=0) / 3, least)
        while found is None:
            chosen, blur = rng.integers(len(x), size=20 * x.shape[1]), 1.5 * blur
            found = cls.of(rng.normal(x[chosen], blur), scores[chosen])
        return found

    def jump(self, rng: Rng, z: Floats, size: float) -> tuple[Floats, Floats | float]:
        """Draw afresh from the fitted law."""
        return self.law.propose(rng, z)

    def slide(self, rng: Rng, z: Floats, size: float) -> tuple[Floats, Floats | float]:
        """Take a Crank-Nicolson step that keeps a Student law: a small part of a jump."""
        (n, d), old = z.shape, (z - self.law.mean) @ self.law.inverse
        dof, share = 4 + 2 * d, np.minimum(_varied(rng, size, n), 1)[:, None]
        before = dof + _dots(old, old)
        spread = np.sqrt(before / rng.chisquare(dof + d, n))[:, None]
        new = np.sqrt(1 - share**2) * old + share * spread * rng.standard_normal((n, d))
        after = dof + _dots(new, new)
        return self.law.mean + new @ self.law.root, (dof + d) / 2 * np.log(after / before)

    def stride(self, rng: Rng, x: Floats, size: float) -> Floats:
        """Add part of the difference of two points, as in ter Braak's differential evolution.

        This one moves x itself, so it works where the chart does not, as within separate modes.
        """
        a, b = rng.integers(len(self.pool), size=(2, len(x)))
        share = _varied(rng, size, len(x))
        share[rng.random(len(x)) < _HOPS] = 1
        return x + share[:, None] * (self.pool[a] - self.pool[b])

    def nudge(self, rng: Rng, z: Floats, size: float) -> tuple[Floats, Floats | float]:
        """Step along one driver, which carries the other coordinates up or down the funnel."""
        new, columns = z.copy(), rng.choice(self.chart.drivers, len(z))
        steps = _varied(rng, size, len(z)) * np.linalg.norm(self.law.root, axis=0)[columns]
        new[np.arange(len(z)), columns] += steps * rng.standard_normal(len(z))
        return new, 0.0


class Effort(NamedTuple):
    """When to stop moving."""

    unmoved: float  # Jumps go on until no more than this part of the particles has stayed put.
    memory: float  # Moves go on until the correlation with the start is down to this.
    most: int  # Moves.
    least: int = 0  # Moves in a funnel that was guessed, whose neck opens only as it is refitted.
    thrifty: bool = False  # For a costly, noisy likelihood: trust jumps even in a funnel.


class Mixing(NamedTuple):
    """What the moves did to the particles' *traits*. Each figure is less what chance would give.

    The traits are the coordinates, the distance from the centre, the score, and being in a tail of
    a driver. The last two are *vital*: what the weights depend on, and where a funnel ends.
    """

    memory: float  # The largest correlation of a trait between the start and the end.
    vital: float  # The same, of the vital traits.
    # The largest change in a mean, in standard errors. The moves keep the target, so they change
    # none if the particles were drawn from it.
    drift: float = math.nan


class Renewal:
    """The moves of one population under one target. ``moves`` lists their kinds and sizes."""

    _latest: Floats | None

    def __init__(self, proposals: Proposals, x: Floats, scores: Floats, judge: Judge) -> None:
        self._judge, self._x, self._scores = judge, x.copy(), scores
        self.moves, self.rates = list[tuple[str, float]](), list[float]()
        self.unmoved = np.ones(len(x), bool)
        self._begin(proposals)

    def _begin(self, proposals: Proposals) -> None:
        self.proposals, self._copies = proposals, _copies(self._x)
        self._z, self._log_slope = proposals.chart.forward(self._x.copy())
        traits, edge = self._traits(), int(_TAIL * len(self._x))
        self._units = [each[:, None] for each in middle_and_spread(traits.T)]
        self._tails = np.sort(traits[list(proposals.chart.drivers)])[:, [edge, -1 - edge]]
        self._start = self._latest = self._tamed(traits)

    def move(self, rng: Rng, kind: str, size: float = 1.0) -> float:
        """Make one Metropolis move with every particle. Return the part that accepts."""
        with np.errstate(all="ignore"):
            if kind == "stride":
                x, log_ratio = self.proposals.stride(rng, self._x, size), np.zeros(len(self._x))
                z, log_slope = self.proposals.chart.forward(x)
            else:
                z, log_ratio = getattr(self.proposals, kind)(rng, self._z, size)
                x, log_slope = self.proposals.chart.back(z)
                log_ratio = log_ratio + self._log_slope - log_slope
            if (lost := ~np.isfinite(x.sum(axis=1) + log_ratio)).any():  # Beyond the floats.
                x[lost], log_ratio[lost] = self._x[lost], -np.inf
        accepted, self._scores = self._judge(x, log_ratio)
        for old, new in (self._x, x), (self._z, z), (self._log_slope, log_slope):
            old[accepted] = new[accepted]
        self.unmoved, self._latest = self.unmoved & ~accepted, None
        self.moves.append((kind, size))
        self.rates.append(float(accepted.mean()))
        return self.rates[-1]

    def _traits(self) -> Floats:
        """Return a row for each coordinate, for the distance from the centre, and for the score."""
        with np.errstate(all="ignore"):
            white = (self._z - self.proposals.law.mean) @ self.proposals.law.inverse
            rows = self._x.T, np.sqrt(_dots(white, white)), self._scores
        return np.ascontiguousarray(np.vstack(rows))

    def _tamed(self, traits: Floats) -> Floats:
        """Clip them so that no particle dominates, and add who is in each tail of each driver."""
        drivers, (middle, spread) = traits[list(self.proposals.chart.drivers)], self._units
        clipped = np.fmax(np.fmin((traits - middle) / spread, 4), -4)
        return np.vstack([clipped, drivers < self._tails[:, :1], drivers > self._tails[:, 1:]])

    def _now(self) -> Floats:
        if self._latest is None:
            self._latest = self._tamed(self._traits())
        return self._latest

    def _memories(self, start: Floats) -> tuple[float, float]:
        then, now = _centred(start), _centred(self._now())
        found = _dots(then, now) / np.sqrt(np.maximum(_dots(then, then) * _dots(now, now), 1e-12))
        chance = math.sqrt(2 * math.log(len(now)) / len(self._x))
        found = np.maximum(found - chance, 0) / max(1 - chance, 1e-9)
        return float(found.max()), float(found[self._x.shape[1] + 1 :].max())

    def mixing(self) -> Mixing:
        """Compare the particles with what they were at the start, or at the last fit."""
        return Mixing(*self._memories(self._start), self._drift())

    def _drift(self) -> float:
        steps = self._now() - self._start
        sums = np.array([np.bincount(self._copies, row) for row in _centred(steps)], np.float64)
        shifts = np.abs(steps.sum(axis=1)) / np.sqrt(np.maximum(_dots(sums, sums), 1.0))
        return float(shifts.max()) - math.sqrt(2 * math.log(len(shifts)))

    def _jump(self, rng: Rng, effort: Effort) -> bool:
        """Jump while that is often accepted. Return whether it has renewed the particles."""
        # A particle stuck among the best gains weight at every later temperature.
        best, spare = np.argsort(self._scores)[-(len(self._x) // 10 + 1) :], 2
        while len(self.moves) < effort.most and spare >= 0:
            if self.move(rng, "jump") < _LEAST_JUMP_RATE:
                break
            stuck = 0 if effort.thrifty else self.unmoved[best].mean() / 1.5
            if max(self.unmoved.mean(), stuck) <= effort.unmoved:
                if self._memories(self._start)[0] <= effort.memory:
                    return True
                spare -= 1
        return False

    def _move_locally(
        self, rng: Rng, effort: Effort, sizes: dict[str, float], start: Floats
    ) -> None:
        root, before = math.sqrt(self._x.shape[1]), len(self.moves)
        sizes |= {"slide": min(3 / root, 1), "stride": 1 / root, "nudge": 2.0} | sizes
        while len(self.moves) < effort.most:
            better = "slide" if sizes["slide"] > 1.4 * sizes["stride"] else "stride"
            nudge = ["nudge"] if self.proposals.chart.drivers else []
            for kind in *nudge, "slide", *nudge, "stride", better:
                rate = self.move(rng, kind, size := sizes[kind])
                sizes[kind] = min(float(tuned(size, 2 * (rate - _ACCEPTANCE))), 2.0)
            memory, vital = self._memories(start)
            # No number of moves would make a particle forget which of two far modes it is in.
            hopeless = memory ** ((effort.most - before) / (len(self.moves) - before)) > 0.5
            if memory <= effort.memory or (hopeless and vital <= effort.memory / 3):
                return

    def until_forgotten(self, rng: Rng, effort: Effort, sizes: dict[str, float]) -> None:
        """Jump, and unless that is enough make local moves, whose ``sizes`` are tuned in place.

        In a funnel jumps would renew the bulk but not the ends, and hide that by lowering the
        correlations. So there, and where jumps fail, the local moves must suffice by themselves.
        """
        renewed = (effort.thrifty or not self.proposals.chart.drivers) and self._jump(rng, effort)
        if renewed and (effort.thrifty or np.mean(self.rates) >= _TRUSTED_JUMP_RATE):
            return
        self._move_locally(
            rng, effort, sizes, self._start if renewed or effort.thrifty else self._now()
        )
        while self.proposals.chart.drivers and len(self.moves) < effort.most:
            eager = self.proposals.chart.guessed and len(self.moves) < effort.least
            if not eager and self._drift() <= _SETTLED:
                return
            # The particles are spreading into a part of the funnel that the fit did not see.
            fitted = Proposals.of(self._x, self._scores, self.proposals.levels)
            # All the moves so far, nudges among them, will be replayed with the last fit.
            self._begin(fitted if fitted and fitted.chart.drivers else self.proposals)
            self._move_locally(rng, effort, sizes, self._start)
