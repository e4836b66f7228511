"""The laws of our draws, in compiled models and in the generator that NumPy models are handed."""

import math
import pickle

import numpy as np
import pytest
from scipy import stats

import fklib as fk
from fklib.kernels.generator import ProbeGenerator, quick_rng
from tests.support import rng_for, seeded

N = 200_000


def assert_follows(draws, law):
    """Pearson's test on up to 60 cells, of which the outermost lie far in the tails."""
    levels = np.r_[1e-4, 1e-3, np.linspace(0.01, 0.99, 56), 0.999, 0.9999]
    edges = np.unique(law.ppf(levels))
    edges = edges[law.sf(edges) > 5e-5]
    expected = np.diff(np.r_[0, law.cdf(edges), 1]) * draws.size
    counts = np.bincount(np.searchsorted(edges, draws.ravel()), minlength=len(expected))
    assert stats.chisquare(counts, expected).pvalue > 1e-6


def every_draw(rng, p):
    return (
        rng.standard_normal(),
        rng.normal(1, scale=2),
        rng.lognormal(1, 0.5),
        rng.standard_t(3),
        rng.random(),
        rng.uniform(-1, 3),
        rng.standard_exponential(),
        rng.exponential(3),
        rng.laplace(1, 2),
        rng.standard_gamma(0.2),
        rng.gamma(7.5, 2),
        rng.chisquare(4),
        rng.beta(0.3, 2),
        rng.poisson(4.5),
        rng.binomial(300, 0.8),
        rng.negative_binomial(2.5, 0.1),
        rng.geometric(0.2),
        rng.integers(3, 9),
        rng.choice((0, 1, 2), p=(0.25, 0.5, 0.25)),
        rng.normal(size=40).sum(),
        rng.random(40).max(),
    )


LAWS = [
    *(
        stats.norm(),
        stats.norm(1, 2),
        stats.lognorm(0.5, scale=math.e),
        stats.t(3),
        stats.uniform(),
    ),
    *(stats.uniform(-1, 4), stats.expon(), stats.expon(scale=3), stats.laplace(1, 2)),
    *(stats.gamma(0.2), stats.gamma(7.5, scale=2), stats.chi2(4), stats.beta(0.3, 2)),
    *(stats.poisson(4.5), stats.binom(300, 0.8), stats.nbinom(2.5, 0.1), stats.geom(0.2)),
    *(stats.randint(3, 9), stats.binom(2, 0.5), stats.norm(0, 40**0.5), stats.beta(40, 1)),
]


def test_every_compiled_draw_has_its_law_and_they_are_independent():
    draws = fk.compile_model(every_draw, lambda rng, t, x, p: x)().sample_initial(rng_for(1), N)
    for column, law in zip(draws.T, LAWS, strict=True):
        assert_follows(column, law)
    ranks = stats.zscore(stats.rankdata(draws, axis=0))
    for lag in (0, 1, 512, 1024, 4096):  # Within a particle, and across chunks and blocks.
        correlations = ranks[lag:].T @ ranks[: N - lag] / N - (lag == 0) * np.eye(len(LAWS))
        assert np.abs(correlations).max() < 5.5 / math.sqrt(N)


@pytest.mark.parametrize(
    ("name", "arguments", "law"),
    [
        ("normal", (np.ones(N), 2), stats.norm(1, 2)),
        ("lognormal", (1, 0.5), stats.lognorm(0.5, scale=math.e)),
        ("uniform", (-1, np.full(N, 3)), stats.uniform(-1, 4)),
        ("exponential", (3,), stats.expon(scale=3)),
        *(("gamma", (a, 2), stats.gamma(a, scale=2)) for a in (0.05, 1, 1e6)),
        *(("poisson", (m,), stats.poisson(m)) for m in (0.01, 17, 47.9, 48, 300, 1e9)),
        *(
            ("binomial", (n, p), stats.binom(n, p))
            for n, p in [
                (1, 0.3),
                (17, 0.45),
                (95, 0.5),
                (96, 0.5),
                (700, 0.97),
                (10**4, 0.3),
                (10**14, 1e-13),
            ]
        ),
        ("binomial", (10**12, 0.4), stats.norm(4e11, 2.4e11**0.5)),
    ],
)
def test_large_draws_of_the_generator(name, arguments, law):
    draws = getattr(quick_rng(seeded(2)), name)(*arguments, size=N)
    numpys = getattr(np.random.default_rng(seeded(2)), name)(*arguments, size=N)
    assert draws.dtype == numpys.dtype
    assert (draws != numpys).any()
    assert_follows(draws, law)


@pytest.mark.parametrize(
    "draw",
    [
        lambda rng: rng.normal(0, -1, 999),
        lambda rng: rng.normal(np.zeros(998), 1, 999),
        lambda rng: rng.normal(np.zeros(3), np.array([1, -1, 1])),
        lambda rng: rng.normal(np.zeros(3), np.ones(2)),
        lambda rng: rng.binomial(np.full(999, 3), 1.5),
        lambda rng: rng.binomial(np.full(999, 3.5), 0.5),
        lambda rng: rng.poisson(np.full(999, np.nan)),
        lambda rng: rng.gamma(-1, 1, 999),
        lambda rng: rng.uniform(0, np.inf, 999),
        lambda rng: rng.random(-999),
    ],
)
def test_the_generator_refuses_what_numpy_refuses(draw):
    with pytest.raises((ValueError, TypeError, OverflowError)) as numpys:
        draw(rng_for(3))
    with pytest.raises(numpys.type):
        draw(quick_rng(3))


@pytest.mark.parametrize("name", ["normal", "lognormal", "uniform", "gamma"])
@pytest.mark.parametrize(
    ("first", "second", "size"),
    [
        (9, (), None),
        ((), 9, 9),
        ((9, 1), (9, 2), None),
        ((9, 1), 2, None),
        (2, (), (9, 2)),
        (0, 0, 0),
    ],
)
def test_small_draws_have_numpys_digits(name, first, second, size):
    a, b = rng_for(5).random(first), 1 + rng_for(6).random(second)
    ours, numpys = (getattr(rng, name)(a, b, size) for rng in (quick_rng(rng_for(7)), rng_for(7)))
    np.testing.assert_allclose(ours, numpys, rtol=1e-14, strict=True)


@pytest.mark.parametrize(
    ("draw", "law"),
    [
        (lambda rng: rng.binomial(np.full((150, 2), 30)[:, 0], 0.4), stats.binom(30, 0.4)),
        (lambda rng: rng.poisson(np.full(2, 3.5), (60, 2)), stats.poisson(3.5)),
        (lambda rng: rng.gamma(np.full(100, 0.7), 2), stats.gamma(0.7, scale=2)),
    ],
)
def test_counts_by_the_hundred(draw, law):
    rng = quick_rng(seeded(8))
    assert_follows(np.ravel([draw(rng) for _ in range(1000)]), law)
    numpys = draw(rng_for(9))
    assert (draw(quick_rng(rng_for(9))) != numpys).any()
    np.testing.assert_array_equal(draw(ProbeGenerator(rng_for(9).bit_generator)), numpys)


def test_the_generator_keeps_numpys_options_and_survives_pickling():
    rng, out = quick_rng(4), np.empty(999)
    assert rng.standard_normal(999, np.float32).dtype == np.float32
    assert rng.random(out=out) is out
    assert rng.normal(np.zeros((999, 1)), [1, 2]).shape == (999, 2)
    assert rng.binomial([0, 5, 5], [0.5, 0, 1], (999, 3)).tolist() == [[0, 0, 5]] * 999
    assert (pickle.loads(pickle.dumps(rng)).random(999) == rng.random(999)).all()


def test_the_stand_ins_for_exp_log_and_lgamma():
    def apply(rng, t, x, p):
        return math.exp(x[0]), math.log(x[1]), math.lgamma(x[2])

    rng, edges = (
        rng_for(5),
        [0.0, -0.0, 1, 2, -1, -3, 5e-324, 1e-310, 1e300, -1e300, np.inf, -np.inf],
    )
    spans = (
        rng.uniform(-750, 712, N),
        np.exp(rng.uniform(-744, 709, N)),
        np.sinh(rng.uniform(-5, 20, N)),
    )
    x = np.column_stack([np.r_[edges, span, rng.uniform(-2, 12, N)] for span in spans])
    x[:, 1] = np.abs(x[:, 1])  # A NaN state would be refused.
    chain = fk.compile_model(lambda rng, p: (0.0, 0.0, 0.0), apply)()
    found = chain.sample_transition(rng, 1, x)
    with np.errstate(all="ignore"):
        np.testing.assert_allclose(found[:, 0], np.exp(x[:, 0]), rtol=5e-16, atol=1e-323)
        np.testing.assert_allclose(found[:, 1], np.log(x[:, 1]), rtol=5e-16)
    poles = (x[:, 2] <= 0) & (x[:, 2] == np.floor(x[:, 2]))
    exact = [math.inf if pole else math.lgamma(z) for pole, z in zip(poles, x[:, 2], strict=True)]
    np.testing.assert_allclose(found[:, 2], exact, rtol=2e-15, atol=3e-14)
    with pytest.raises(fk.ModelError, match="NaN"):
        chain.sample_transition(rng, 1, np.array([[0.0, -1.0, 1.0]]))
