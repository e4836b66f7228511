import itertools
import math

import numpy as np
import pytest

import fklib as fk
from fklib.kernels import random, selection
from fklib.kernels.blocks import BLOCK, thread_limit
from fklib.kernels.weights import from_linear, from_log
from fklib.resampling import SCHEMES, as_scheme
from tests.support import rng_for, seeded

RANDOM_SIZE = ("binomial", "bernoulli")
ROUNDING = ("systematic", "permuted_systematic", "tree", "bernoulli")
ALMOST_ONE = 1 - 2.0**-53


def awkward_weights(rng, n):
    """Uneven weights with zeros, tiny values and, sometimes, a long dead stretch."""
    weights = rng.exponential(size=n) ** rng.choice([0, 1, 4])
    weights[rng.random(n) < 0.1] = rng.choice([1e-17, 1e-300, 5e-324])
    weights[rng.random(n) < 0.2] = 0.0
    if rng.random() < 0.5:
        weights[slice(*np.sort(rng.integers(n + 1, size=2)))] = 0.0
    weights[rng.integers(n)] = 1.0
    return weights


def assert_promises(scheme, counts, weights, size):
    dues = size * weights / weights.sum(axis=-1, keepdims=True)
    assert not (counts * (dues < 1e-12)).any()
    if scheme not in RANDOM_SIZE:
        assert (counts.sum(axis=-1) == size).all()
    if scheme in ROUNDING:
        assert (np.abs(counts - dues) < 1 + 1e-9).all()
    if scheme in ("residual", *ROUNDING):
        assert (counts >= np.floor(dues - 1e-9)).all()
    if scheme == "stratified":
        assert (np.abs(counts - dues) < 2).all()
    if scheme in ("stratified", "systematic"):
        assert (np.abs((counts - dues).cumsum(axis=-1)) < 1 + 1e-6).all()


def assert_totals_near(totals, expected):
    """Bernstein's bound, at 1e-10 each, for sums of independent or negatively dependent bits."""
    level = np.log(2e10)
    assert (np.abs(totals - expected) <= np.sqrt(2 * level * expected) + 2 * level / 3).all()


@pytest.mark.parametrize("scheme", SCHEMES)
def test_support_and_sum(scheme):
    rng = rng_for(1)
    lengths = [*range(1, 20), 100, BLOCK - 1, BLOCK, BLOCK + 1, 2 * BLOCK, 3 * BLOCK + 7]
    for n, _ in itertools.product(lengths, range(3)):
        for size in (1, n // 3 + 1, n, 3 * n + 1):
            weights = awkward_weights(rng, n)
            parents = fk.resample(weights, scheme, size=size, seed=rng)
            assert parents.dtype == np.intp
            assert (np.diff(parents) >= 0).all()
            assert ((parents >= 0) & (parents < n)).all()
            assert_promises(scheme, np.bincount(parents, minlength=n), weights, size)


@pytest.mark.parametrize("scheme", SCHEMES)
@pytest.mark.parametrize(("n", "size"), [(1, 3), (2, 1), (5, 5), (7, 3), (6, 20), (13, 13)])
def test_unbiased(scheme, n, size):
    weights, n_runs = awkward_weights(rng_for(2, n), n), 50_000
    counts = fk.offspring_counts(weights, scheme, size=size, n_runs=n_runs, seed=seeded(2, n, 1))
    assert_promises(scheme, counts, weights, size)
    assert_totals_near(counts.sum(axis=0), n_runs * size * weights / weights.sum())


@pytest.mark.parametrize("scheme", SCHEMES)
@pytest.mark.parametrize("size", [3000, 2 * BLOCK + 5])
def test_unbiased_across_block_boundaries(scheme, size):
    n, n_runs = 2 * BLOCK + 5, 400
    weights = rng_for(3).uniform(0.2, 1.0, n) * np.where(np.arange(n) < BLOCK, 1, 2)
    weights[[BLOCK - 1, BLOCK, -1]] = 3.0, 0.0, 5.0
    dues = size * weights / weights.sum()
    counts = fk.offspring_counts(weights, scheme, size=size, n_runs=n_runs, seed=seeded(3, size))
    assert_promises(scheme, counts, weights, size)
    totals, blocks = counts.sum(axis=0), [0, BLOCK, 2 * BLOCK]
    assert_totals_near(totals, n_runs * dues)
    assert_totals_near(np.add.reduceat(totals, blocks), n_runs * np.add.reduceat(dues, blocks))


@pytest.mark.parametrize("size", [1, 6, 60, 100])
def test_binomial_counts_have_the_binomial_law(size):
    weights, n_runs = [0.004, 0.146, 0.3, 0.55], 20_000
    counts = fk.offspring_counts(weights, "binomial", size=size, n_runs=n_runs, seed=seeded(11))
    for column, p in zip(counts.T, weights, strict=True):
        law = np.array([math.comb(size, k) * p**k * (1 - p) ** (size - k) for k in range(size + 1)])
        assert_totals_near(np.bincount(column, minlength=size + 1), n_runs * law)


def test_multinomial_blocks_share_the_children_at_random():
    weights, n_runs = np.ones(2 * BLOCK), 2000
    counts = fk.offspring_counts(weights, size=100, n_runs=n_runs, seed=seeded(4))
    assert abs(counts[:, :BLOCK].sum(axis=1).var() / 25 - 1) < 5 * np.sqrt(2 / n_runs)


@pytest.mark.parametrize("scheme", SCHEMES)
@pytest.mark.parametrize(("n", "size", "repeats"), [(6, 6, 4000), (9, 4, 4000), (BLOCK + 9, 99, 9)])
def test_each_row_of_a_batch_follows_its_own_weights(scheme, n, size, repeats):
    rng = rng_for(5, n)
    kinds = np.array([np.ones(n), np.eye(1, n, n - 1)[0], *(awkward_weights(rng, n) for _ in "ab")])
    weights = np.tile(kinds, (repeats, 1))
    with np.errstate(divide="ignore"):
        batch = from_log(np.log(weights) + rng.normal(0, 500, (len(weights), 1)))
    parents = as_scheme(scheme).select(rng, batch, size)
    assert (np.diff(parents) >= 0).all()
    counts = np.bincount(parents, minlength=weights.size).reshape(weights.shape)
    assert_promises(scheme, counts, weights, size)
    dues = size * kinds / kinds.sum(axis=1, keepdims=True)
    assert_totals_near(counts.reshape(repeats, *kinds.shape).sum(axis=0), repeats * dues)


@pytest.mark.parametrize("scheme", ["residual", "stratified", *ROUNDING])
@pytest.mark.parametrize("n", [1, 3, 10, 49, BLOCK + 1])
def test_equal_weights_leave_everyone_in_place(scheme, n):
    assert np.array_equal(fk.resample(np.full(n, 0.1), scheme, seed=seeded(6)), np.arange(n))


class Stuck(np.random.Generator):
    """A generator whose uniforms all take one value."""

    def __init__(self, value):
        super().__init__(np.random.PCG64(seeded(7)))
        self.value = value

    def random(self, shape):
        return np.full(shape, self.value)


def stick_multinomial(monkeypatch, value):
    """Interpret the kernel, whose sorted uniforms are otherwise drawn out of a test's reach."""

    def fill_exponential(key, block, spacings):
        spacings[:] = 0.0
        spacings[0], spacings[-1] = value, 1 - value

    selection.multinomial(rng_for(7), from_linear(np.ones((1, 2))), 2)  # Compile the real parts.
    monkeypatch.setattr(selection, "fill_exponential", fill_exponential)
    monkeypatch.setattr(selection, "as_floats", lambda words: words.view(np.float64))
    for name in ("_multinomial_blocks", "_trim", "_at_least"):
        monkeypatch.setattr(selection, name, getattr(selection, name).py_func)


@pytest.mark.parametrize("scheme", SCHEMES)
@pytest.mark.parametrize("value", [ALMOST_ONE, 2.0**-53])
def test_extreme_uniforms_never_pick_a_dead_particle(scheme, value, monkeypatch):
    stick_multinomial(monkeypatch, value)
    monkeypatch.setattr(random, "uniform", lambda rng, shape: np.full(shape, value))
    tenths = [0.1] * 10  # Their running sum stops just short of 1.
    for weights in ([*tenths, 0], [0, *tenths], [0, *tenths, 0, 0.3, 0], tenths + [0] * BLOCK):
        for size in (1, 7, 10, 11, 30):
            parents = fk.resample(weights, scheme, size=size, seed=Stuck(value))
            assert ((parents >= 0) & (parents < len(weights))).all()
            assert np.array(weights)[parents].all()
            assert scheme in RANDOM_SIZE or len(parents) == size


@pytest.mark.parametrize("scheme", SCHEMES)
def test_counts_are_those_of_the_indices(scheme):
    weights = awkward_weights(rng_for(8), 50)
    parents = fk.resample(weights, scheme, size=70, seed=seeded(8))
    counts = fk.offspring_counts(weights, scheme, size=70, seed=seeded(8))
    assert np.array_equal(counts, np.bincount(parents, minlength=50))


@pytest.mark.parametrize("scheme", SCHEMES)
@pytest.mark.parametrize("shape", [(1, 70 * BLOCK), (70, BLOCK + 1)])
def test_threads_do_not_change_the_result(scheme, shape):
    weights, results = from_linear(rng_for(9).random(shape)), []
    for n_threads in (1, 2):
        with thread_limit(n_threads):
            results.append(as_scheme(scheme).select(rng_for(9, 1), weights, shape[1]))
    assert np.array_equal(*results)


@pytest.mark.parametrize("scheme", SCHEMES)
@pytest.mark.parametrize("scale", [2.0**-1070, 2.0**1021])
def test_the_scale_of_the_weights_is_irrelevant(scheme, scale):
    weights = np.array([4.0, 0.0, 1.0, 2.0, 4.0])
    plain, scaled = (fk.resample(w, scheme, seed=seeded(10)) for w in (weights, weights * scale))
    assert np.array_equal(plain, scaled)


@pytest.mark.parametrize("function", [fk.resample, fk.offspring_counts])
@pytest.mark.parametrize(
    ("weights", "options", "message"),
    [
        ([], {}, "empty"),
        ([0, 0], {}, "all zero"),
        ([1, -1], {}, "non-negative"),
        ([1, np.nan], {}, "finite"),
        ([[1, 2], [3, 4]], {}, "vector"),
        ([1, 2], {"size": 0}, "size"),
        ([1, 2], {"size": 2.5}, "size"),
        ([1, 2], {"resampling": "sytematic"}, "one of multinomial"),
        ([1, 2], {"resampling": ["tree"]}, "one of multinomial"),
    ],
)
def test_bad_input(function, weights, options, message):
    with pytest.raises(fk.InputError, match=message):
        function(weights, **options)


def test_impossible_requests_are_refused():
    with pytest.raises(fk.LimitError, match="size"):
        fk.resample([1, 2], size=1e15)
    with pytest.raises(fk.LimitError, match="n_runs"):
        fk.offspring_counts([1, 2], n_runs=1e15)
