"""The published log likelihoods of two models in real time, on data that are not ours to ship."""

import os
from pathlib import Path

import pytest

import fklib as fk
from benchmarks.workers import real_time_models
from tests.support import seeded

# The published figures are Monte Carlo estimates too, and their parameters are rounded.
THEIR_ERROR = 1.0


@pytest.mark.parametrize(
    ("disease", "published", "n_particles", "largest_error"),
    [("cholera", -3748.6, 40_000, 0.7), ("measles", -3802, 4000, 2.5)],
)
@pytest.mark.sample(1)
def test_the_published_log_likelihood(disease, published, n_particles, largest_error):
    folder = Path(os.environ.get("FKLIB_REFERENCE_DATA", "missing"))
    if not (folder / f"{disease}.csv").exists():
        pytest.skip(f"FKLIB_REFERENCE_DATA does not name a folder with {disease}.csv")
    model = getattr(real_time_models, disease)(folder)
    found = fk.particle_filter(model, n_particles=n_particles, seed=seeded(1)).log_evidence
    assert found.std_error < largest_error
    # The likelihood is unbiased and nearly lognormal, so its logarithm is low by half its variance.
    corrected = found.value + found.std_error**2 / 2
    assert abs(corrected - published) < 4 * found.std_error + THEIR_ERROR
