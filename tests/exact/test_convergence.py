"""An answer that is called exact has checked its own convergence."""

import numpy as np
import pytest

import fklib as fk
from tests.support import assert_agrees, rng_for, seeded


@pytest.mark.parametrize("case", range(40))
def test_a_grid_gives_kalmans_answer_or_is_refused(case):
    rng = rng_for(case)
    y, noise = rng.normal(size=4), 10 ** rng.uniform(-3, 1)
    y[rng.integers(4)] += rng.choice([0, 0, 8, 16])
    parts = {"transition": rng.uniform(0, 1), "transition_cov": 1, "initial_cov": 1}
    model = fk.models.LinearGaussian(
        y, observation=1, observation_cov=noise, initial_mean=0, **parts
    )
    try:
        found = fk.exact.flow(fk.exact.grid(model, np.linspace(-10, 10, 101))).log_evidence
    except fk.InputError as error:
        assert "the grid is too" in str(error)
        assert noise < 0.05 or np.abs(y).max() > 4
    else:
        assert found == pytest.approx(fk.exact.kalman(model).log_evidence, abs=2e-3)


def test_thick_squares_against_splitting():
    wall = fk.models.Shield(
        cross_section=np.ones((3, 3)), source=np.diag([0, 1, 0]), scattering_ratio=0.5, cell_size=10
    )
    found = fk.adaptive_splitting(wall.event(), n_particles=10_000, seed=seeded(1)).probability
    assert_agrees(found, wall.solve(n_directions=32).probability, max_relative_error=0.08)


@pytest.mark.sweep
def test_too_few_directions_are_made_up_for_in_the_bent_duct():
    duct = fk.models.Shield.with_duct()
    assert duct.solve(n_directions=48).probability == pytest.approx(1.039e-10, rel=0.01, abs=0)


def test_too_few_directions_are_made_up_for():
    wall, source = np.full((5, 16), 2.0), np.zeros((5, 16))
    wall[2], source[2, 0] = 0, 1
    duct = fk.models.Shield(cross_section=wall, source=source, scattering_ratio=0.5)
    few, many = (duct.solve(n_directions=n).exits[18] for n in (32, 256))  # At the far end.
    assert few == pytest.approx(many, rel=0.01)
    slab = fk.exact.slab(thickness=24, scattering_ratio=0.5, n_directions=2)
    assert slab.probability == pytest.approx(2.36487e-10, rel=1e-3, abs=0)


def test_a_grid_that_the_moves_cannot_cross_is_refused():
    def variance(n_points):
        model = fk.Tempering(
            lambda rng, size: rng.standard_normal(size),
            lambda x: -(x**2) / 2,
            lambda x: -((x - 2) ** 2) / 2,
            temperatures=[0, 0.3, 1],
            n_moves=50,
            step_sizes=0.08,
        )
        finite = fk.exact.tempering_grid(model, np.linspace(-6, 6, n_points))
        return fk.exact.variance_terms(finite).sum()

    assert variance(161) == pytest.approx(variance(401), rel=0.01)
    with pytest.raises(fk.InputError, match="too coarse for the moves"):
        variance(61)


def test_the_moves_are_judged_at_their_own_temperature():
    """Far from the posterior's narrow peak the points are sparse, and the first moves go there."""
    model = fk.Tempering(
        lambda rng, size: rng.standard_normal(size),
        lambda x: -(x**2) / 2,
        lambda x: -((x / 0.02) ** 2) / 2,
        temperatures=[0, 1e-6, 1],
        n_moves=1,
        step_sizes=[0.02, 0.02],
    )
    with pytest.raises(fk.InputError, match=r"moves of size .* at temperature 1e-06"):
        fk.exact.tempering_grid(model, 0.02 * np.sinh(np.linspace(-6.3, 6.3, 121)))
