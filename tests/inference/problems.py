"""Small state-space problems whose posteriors and maxima are known."""

import math
from functools import cache
from types import SimpleNamespace

import numpy as np
from scipy import optimize, special, stats

import fklib as fk
from tests.compiled.families import Level, level, normal_log_density

Y = level(None, a=0.7, q=1.5).simulate(30, seed=1)[1]
Y[11] = np.nan
PRIOR = {"a": stats.uniform(-1, 2), "q": stats.gamma(3, scale=0.5)}


def log_likelihood(a, q, y=Y):
    """Kalman's recursion, on arrays of parameters."""
    mean, variance, total = 0 * a, 1 + 0 * q, 0
    for value in y:
        if not np.isnan(value):
            total = (
                total
                - (np.log(2 * np.pi * (variance + 1)) + (value - mean) ** 2 / (variance + 1)) / 2
            )
            gain = variance / (variance + 1)
            mean, variance = mean + gain * (value - mean), gain
        mean, variance = a * mean, a * a * variance + q
    return total


@cache
def exact(largest_a=1.0, length=None):
    """The posterior means and the evidence, with no likelihood above a given value of a."""
    a, q = np.meshgrid((np.arange(400) + 0.5) / 200 - 1, (np.arange(500) + 0.5) / 50)
    logs = log_likelihood(a, q, Y[:length]) + PRIOR["a"].logpdf(a) + PRIOR["q"].logpdf(q)
    logs[a > largest_a] = -np.inf
    weights = special.softmax(logs)
    means = {"a": (weights * a).sum(), "q": (weights * q).sum()}
    return SimpleNamespace(means=means, log_evidence=special.logsumexp(logs) - np.log(10_000))


def compiled(a, q):
    return Level(Y, a=a, q=q, r=1.0)


class InNumPy(fk.StateSpaceModel):
    def __init__(self, a, q, y=Y):
        super().__init__(y)
        self.a, self.q = a, q

    def sample_initial(self, rng, size):
        return rng.standard_normal(size)

    def sample_transition(self, rng, t, x):
        return rng.normal(self.a * x, self.q**0.5)

    def log_likelihood(self, t, x, y):
        return normal_log_density(y - x, 1.0)

    def log_transition_density(self, t, x_prev, x):
        return normal_log_density(x - self.a * x_prev, self.q)


def _revert(rng, t, dt, x, p):
    kept = math.exp(-0.3 * dt)
    return rng.normal(p.mean + kept * (x - p.mean), p.spread * math.sqrt(1 - kept**2))


# An Ornstein-Uhlenbeck process. Only its first state depends on p.first.
Reverting = fk.compile_model(
    lambda rng, p: p.first, step=_revert, observe=lambda t, x, p: fk.laws.Normal(x, p.noise)
)


class Irregular:
    """A series from that process on uneven dates, in a unit of any size, and a wide box."""

    bounds = dict.fromkeys(["spread", "noise"], (0, None))

    def __init__(self, rng, length=60):
        unit = 10 ** rng.uniform(-3, 3)
        self.truth = {"mean": rng.normal(0, 5), "spread": 1, "noise": rng.uniform(0.5, 1)}
        self.truth = {k: v * unit for k, v in (self.truth | {"first": rng.normal(0, 5)}).items()}
        self.box = dict.fromkeys(["mean", "first"], (-30 * unit, 30 * unit))
        self.box |= dict.fromkeys(self.bounds, (0.1 * unit, 20 * unit))
        self.gaps = rng.choice([1, 1, 2, 5], length)
        x, y = self.truth["first"], []
        for gap in self.gaps:
            x = _revert(rng, 0, gap, x, SimpleNamespace(**self.truth))
            y.append(rng.normal(x, self.truth["noise"]) if rng.random() < 0.95 else np.nan)
        start = np.datetime64("2024-01-01")
        self.data = fk.Data(y, times=start + self.gaps.cumsum(), t0=start)

    def log_likelihood(self, mean, spread, noise, first):
        """Kalman's recursion."""
        m, v, total = first, 0, 0
        for kept, y in zip(
            np.exp(-0.3 * self.gaps).tolist(), self.data.values.tolist(), strict=True
        ):
            m, v = mean + kept * (m - mean), kept**2 * v + spread**2 * (1 - kept**2)
            if not math.isnan(y):
                total += normal_log_density(y - m, v + noise**2)
                m, v = m + v / (v + noise**2) * (y - m), v * noise**2 / (v + noise**2)
        return total

    def maximum(self, guess, **held):
        """Maximise over the parameters that are not held, from a guess and from the truth."""
        free, unit = [name for name in self.truth if name not in held], self.truth["spread"]

        def loss(v):
            return -self.log_likelihood(**dict(zip(free, v * unit, strict=True)), **held)

        starts = np.array([[each[name] for name in free] for each in (guess, self.truth)])
        return -min(optimize.minimize(loss, start / unit).fun for start in starts)
