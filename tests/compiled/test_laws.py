"""The laws of observations against SciPy's, in Python and compiled."""

import numpy as np
import pytest
from scipy import stats

import fklib as fk
from fklib import laws


class Rounded:
    def __init__(self, mean, sd):
        self.normal = stats.norm(mean, sd)

    def cdf(self, k):
        return np.where(k < 0, 0, self.normal.cdf(k + 0.5))

    def logpmf(self, k):
        upper = self.normal.sf(k - 0.5) - self.normal.sf(k + 0.5)
        with np.errstate(divide="ignore"):
            return np.log(np.where(k > self.normal.mean(), upper, self.cdf(k) - self.cdf(k - 1)))


def scipys(a, b, n, p):
    return (
        stats.bernoulli(p),
        stats.beta(a, b),
        stats.betabinom(n, a, b),
        stats.binom(n, p),
        stats.expon(scale=a),
        stats.gamma(a, scale=b),
        stats.laplace(a, b),
        stats.lognorm(b, scale=np.exp(p)),
        stats.nbinom(b, b / (b + a * n)),
        stats.norm(a, b),
        stats.poisson(a * n),
        Rounded(a, b),
        stats.t(a, p, b),
    )


def every_law(t, x, p):
    a, b, n, p = x
    return (
        laws.Bernoulli(p),
        laws.Beta(a, b),
        laws.BetaBinomial(n, a, b),
        laws.Binomial(n, p),
        laws.Exponential(a),
        laws.Gamma(a, b),
        laws.Laplace(a, b),
        laws.LogNormal(p, b),
        laws.NegativeBinomial(mean=a * n, size=b),
        laws.Normal(mean=a, sd=b),
        laws.Poisson(a * n),
        laws.RoundedNormal(a, b),
        laws.StudentT(a, p, b),
    )


FAMILY = fk.compile_model(
    lambda rng, p: (1.0, 1.0, 1, 0.5), lambda rng, t, x, p: x, observe=every_law
)
RNG, SIZE = np.random.default_rng(1), 20_000
X = RNG.uniform(1, 6, SIZE), RNG.uniform(1, 3, SIZE), RNG.integers(0, 40, SIZE), RNG.random(SIZE)
X[3][:4] = 0, 1, 0, 1


def test_all_are_tried():
    assert [type(law).__name__ for law in every_law(0, X, None)] == laws.__all__


@pytest.mark.parametrize("k", range(len(laws.__all__)), ids=laws.__all__)
def test_density_and_simulator(k):
    ours, exact, model, x = every_law(0, X, None)[k], scipys(*X)[k], FAMILY(), np.column_stack(X)
    counts, rng = hasattr(exact, "logpmf"), np.random.default_rng(k)
    for y in (0, 1, 7, 30) if counts else (-1, 0.01, 0.7, 12):
        expected = exact.logpmf(y) if counts else exact.logpdf(y)
        row = np.where(np.arange(len(laws.__all__)) == k, y, np.nan)
        for found in ours.log_density(y), model.log_likelihood(0, x, row):
            np.testing.assert_allclose(found, expected, rtol=1e-9, atol=1e-11)
    for y in ours.sample(rng), model.sample_observation(rng, 0, x)[:, k]:
        high = exact.cdf(y)
        spread = high - np.exp(exact.logpmf(y)) * rng.random(SIZE) if counts else high
        assert stats.kstest(spread, "uniform").pvalue > 1e-5


def test_the_edges():
    assert laws.NegativeBinomial(0, 3).log_density([0, 1]).tolist() == [0, -np.inf]
    assert laws.RoundedNormal(0, 0).log_density([0, 1]).tolist() == [0, -np.inf]
    assert laws.Normal(0, 0).log_density(1) == -np.inf
    assert np.isnan([laws.Normal(0, -1).log_density(1), laws.Poisson(-1).log_density(0)]).all()
    far = laws.RoundedNormal(0, 1).log_density(100)
    assert far == pytest.approx(stats.norm.logsf(99.5), rel=1e-12)
    for size in 1e12, np.inf:
        found = laws.NegativeBinomial(40, size).log_density(55)
        assert found == pytest.approx(stats.poisson.logpmf(55, 40), abs=1e-9)
    found = laws.NegativeBinomial(40, 2e4).log_density(55)
    assert found == pytest.approx(stats.nbinom.logpmf(55, 2e4, 2e4 / 20_040), abs=1e-9)
    with pytest.raises(fk.InputError, match="law of counts"):
        laws.Poisson(3).log_density(2.5)
