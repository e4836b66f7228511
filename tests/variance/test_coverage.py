import numpy as np
import pytest

import fklib as fk
from tests.support import assert_agrees, nile_model, seeded, volatility_model

N_RUNS = 2000


def nile():
    model = nile_model().with_data(fk.datasets.nile().values[:15])
    exact = fk.exact.kalman(model)
    return model, exact.log_evidence, exact.means[-1]


def volatility():
    model = volatility_model(fk.datasets.pound_returns().values[-15:])
    exact = fk.exact.flow(fk.exact.grid(model, np.linspace(-6, 6, 200)))
    return model, exact.log_evidence, exact.mean()


@pytest.mark.parametrize("problem", [pytest.param(nile, marks=pytest.mark.sweep), volatility])
def test_95_per_cent_intervals_cover_95_per_cent(problem):
    model, *exact = problem()
    runs = fk.particle_filters(model, n_runs=N_RUNS, n_particles=4000, seed=seeded(1))
    for estimates, truth in zip(
        zip(*[(r.log_evidence, r.mean()) for r in runs], strict=True), exact, strict=True
    ):
        low, high = np.transpose([estimate.interval(0.95) for estimate in estimates])
        covered = np.mean((low <= truth) & (truth <= high))
        assert_agrees(fk.Estimate(covered, np.sqrt(0.95 * 0.05 / N_RUNS)), 0.95, max_error=0.005)
