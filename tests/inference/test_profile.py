"""Profile intervals on curves that are known, and ridges."""

from types import SimpleNamespace

import numpy as np
import pytest
from scipy import optimize, stats

import fklib as fk
from fklib import display as fd
from fklib.inference import _profile
from fklib.inference._posterior import on_ridge
from fklib.inference._space import Space
from fklib.moves import ChainMoves, Chart, accepts
from tests.support import assert_agrees, rng_for, seeded

Z = stats.norm.ppf(0.975)

# Its likelihood is exp(p.height), seen through the noise of a filter.
Given = fk.compile_model(
    lambda rng, p: rng.normal(), lambda rng, t, x, p: x, lambda t, x, y, p: p.height + x - 0.5
)


def profile_of(curve, top, bounds, rng, noise=0.5, stride=0.3, values=None):
    space = Space.around({"a": top}, {"a": bounds})

    class Filters:
        problem = SimpleNamespace(space=space)

        def __call__(self, points, n_particles):
            x = space.values(points)[0][:, 0]
            return np.array([rng.normal(curve(x) - noise**2 / 2, noise), 0 * x + noise**2])

    best = space.locate({"a": top}), fk.Estimate(float(curve(np.float64(top))), 0.05)
    stay = lambda starts: [(u, True) for u in starts]  # noqa: E731
    return _profile.profile(Filters(), 0, values, best, np.array([stride]), stay, 1)


@pytest.mark.parametrize("case", range(12))
def test_the_ends_on_skewed_curves_of_any_scale(case):
    rng = rng_for(1, case)
    n, scale = rng.integers(2, 60), 10 ** rng.uniform(-4, 4)
    curve = lambda x: -n * (np.log(x / scale) + scale / x - 1)  # noqa: E731
    found = profile_of(curve, scale, (0, None), rng, stride=10 ** rng.uniform(-2, 0.5))
    ends = [optimize.brentq(lambda x: curve(x) + Z**2 / 2, scale, scale * k) for k in (1e-2, 1e3)]
    assert found.caveat is None
    np.testing.assert_allclose(curve(np.array(found.interval())), curve(np.array(ends)), atol=0.7)
    assert found.interval()[0] < scale < found.interval()[1]


def test_noise_widens_the_interval_as_ionides_rule_does():
    held = np.linspace(-3, 3, 25)
    noisy = rng_for(2).normal(-(held**2) / 2, 0.3, (400, 25))
    found = [_profile.smoothed(held, row, np.full(25, 0.3)) for row in noisy]
    drops = [top - curve[20] for curve, top, _ in found]
    assert np.mean([v[20] for *_, v in found]) == pytest.approx(np.var(drops), rel=0.4)
    assert np.var(drops) < 0.6 * 2 * 0.3**2

    exact = fk.Estimate(-(held**2) / 2, 0 * held)
    tilted = fk.LikelihoodProfile("a", held, exact, _top=(0, 0), _variances=(0.5 * held) ** 2)
    assert tilted.interval()[1] == pytest.approx(Z / np.sqrt(1 - 0.5**2))


@pytest.mark.parametrize(
    ("curve", "top", "bounds", "ends"),
    [
        (lambda x: -(np.maximum(0.4 / x - 1, 0) ** 2) / 2, 0.6, (0, 1), (0.4 / (1 + Z), 1)),
        (lambda x: -(x**2) / 2, 1e-6, (0, None), (0, Z)),
        (lambda x: -(x**2) / 2, -1e-6, (None, 0), (-Z, 0)),
        (lambda x: 0 * x, 3.0, (None, None), (-np.inf, np.inf)),
        (
            lambda x: np.where(x > 1, -np.inf, -(np.minimum(x, 0) ** 2) / 2),
            0.5,
            (None, None),
            (-Z, 1),
        ),
    ],
)
def test_flat_stretches_and_cliffs(curve, top, bounds, ends):
    found = profile_of(curve, top, bounds, rng_for(3), noise=0.2)
    np.testing.assert_allclose(found.interval(), ends, rtol=0.12)
    assert (found.caveat and found.caveat.kinds) == (None if top == 0.5 else {"flat"})
    fd.plot_profile(fd.figure()[1], found)


def test_given_values_and_a_fit_that_was_not_the_top():
    curve = lambda x: -(x**2) / 2  # noqa: E731
    short = profile_of(curve, 0.0, (None, None), rng_for(4), 0.02, values=[3, -1, 0, 1.5])
    assert short.values.tolist() == [-1, 0, 1.5, 3]
    np.testing.assert_allclose(short.interval(), [np.nan, Z], atol=0.05)
    assert short.caveat.kinds == {"not_reached"}
    astray = profile_of(curve, 2.5, (None, None), rng_for(5), 0.2)
    assert astray.caveat.kinds == {"not_converged"}
    np.testing.assert_allclose(astray.interval(), [-Z, Z], atol=0.2)
    with pytest.raises(fk.InputError, match="strictly between 0 and 1"):
        profile_of(curve, 0.5, (0, 1), rng_for(6), values=[1])


def test_maximum_likelihood_knows_a_curved_ridge_from_a_peak():
    def build(a, b):
        return Given([0], height=-(((b - a**2) / 0.1) ** 2) / 2 - (a / 6) ** 2 / 2)

    fit = fk.maximum_likelihood(build, {"a": 0.2, "b": 0.5}, n_points=200, seed=seeded(7))
    assert "flat" in fit.caveat.kinds
    assert fit.std_errors["a"] == np.inf


def test_a_chart_straightens_a_ridge_and_the_moves_in_it_keep_their_target():
    def log_density(u):
        return -(u[0] ** 2 + ((u[1] - u[0] ** 2) / 0.05) ** 2) / 2

    rng = rng_for(8)
    a, noise = rng.normal(size=(2, 2000))
    u = np.column_stack([a, a**2 + 0.05 * noise])
    moves = ChainMoves.walk_for(np.eye(2)).refitted(u[None], np.full(2, 3000), np.full(2, 900))
    straight = moves.chart.forward(u)[0]
    assert np.linalg.det(np.cov(straight.T)) < np.linalg.det(np.cov(u.T)) / 10
    np.testing.assert_allclose(moves.chart.back(straight)[0], u, atol=1e-9)
    for row in [*u, *u, *u]:
        _, new, log_ratio = moves.propose(rng, row)
        row[:] = new if accepts(rng, log_density(new) + log_ratio, log_density(row)) else row
    assert (u[:, 0] != a).sum() > 300  # Or the next check would be empty.
    assert_agrees(fk.Estimate.from_samples(u[:, 0] ** 2 - a**2), 0, max_error=0.06)
    assert not Chart.of_ridge(np.column_stack([a, a + 0.05 * noise]), 2000).layers
    assert not on_ridge(
        np.stack([a, noise], -1).reshape(2, -1, 2) + np.array([[[0]], [[50]]])
    ).any()


def test_pmmh_travels_a_curved_ridge_or_names_it():
    def build(a, b):
        return Given([0], height=-(((b - np.exp(a)) / 0.05) ** 2) / 2)

    prior = {"a": stats.norm(0, 0.7), "b": stats.norm(0, 100)}
    found = fk.pmmh(build, prior, n_draws=1500, n_particles=5, seed=seeded(9))
    assert_agrees(found.mean("a"), 0, max_error=0.08, n_std_errors=5.5)
    slow = found.samples["a"][:, :400] + np.arange(4)[:, None]
    apart = fk.ChainPosterior({"a": slow, "b": np.exp(slow)}, 5, np.ones(4), 0, "").mean("a")
    assert "ridge" in apart.caveat.kinds
    assert "n_particles" not in apart.caveat
