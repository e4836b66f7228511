import numpy as np
import pytest

from fklib.kernels import parents
from fklib.kernels.lanes import TABLE
from tests.support import rng_for

SIZES = [1, 7, 8, 9, 15, 16, 17, 33, 1000]
FENCE = -77


def whole_weights(rng, n):
    """Small whole numbers, so that points often fall exactly on an edge."""
    weights = rng.integers(4, size=n) * np.where(rng.random(n) < 0.03, 50.0, 1.0)
    weights[slice(*np.sort(rng.integers(n + 1, size=2)))] = 0
    weights[-1] = 1
    return weights


def fenced(size, dtype=np.intp):
    """Return scratch space full of leftovers, and the memory after it, which must not change."""
    memory = np.full(size + 64, FENCE, dtype)
    memory[:size] = 12345
    return memory[:size], memory[size:]


@pytest.mark.parametrize("n", SIZES)
@pytest.mark.parametrize("m", SIZES)
def test_merging_is_a_binary_search(n, m):
    rng = rng_for(1, n, m)
    for _ in range(20):
        weights = whole_weights(rng, n)
        points = np.sort(rng.integers(int(2 * weights.sum()), size=m))
        (edges, after_edges), (children, after) = fenced(n + TABLE), fenced(m)
        parents.merge(weights, 2.0, points, 5, edges, children)
        expected = 5 + np.searchsorted(2 * weights.cumsum(), points, side="right")
        np.testing.assert_array_equal(children, expected)
        assert set(after) | set(after_edges) == {FENCE}


@pytest.mark.parametrize("n", SIZES)
@pytest.mark.parametrize("m", SIZES)
def test_even_spacing_is_a_binary_search(n, m):
    rng = rng_for(2, n, m)
    for _ in range(20):
        weights, gap = whole_weights(rng, n), rng.random()
        scale = m / weights.sum()
        scratch = fenced(n + TABLE), fenced(m + parents.SPARE_MARKS, np.int32), fenced(m)
        (steps, marks, children), fences = zip(*scratch, strict=True)
        parents.space_evenly(weights, scale, gap, 5, steps, marks, children)
        expected = 5 + np.searchsorted(scale * weights.cumsum(), gap + np.arange(m), side="right")
        np.testing.assert_array_equal(children, expected)
        assert set(np.concatenate(fences)) == {FENCE}


def test_floats_of_every_size_are_rounded_down():
    rng, out = rng_for(3), np.empty(1, np.intp)
    powers = 2.0 ** np.arange(-3, 63)
    edges = [0.0, -0.0, 5e-324, *powers, *np.nextafter(2 * powers, 0)]
    for value in [*edges, *2 ** rng.uniform(-5, 63, 500)]:
        parents.accumulate(np.array([value]), 1.0, out)
        assert out[0] == int(value)
