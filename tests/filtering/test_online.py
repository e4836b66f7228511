import numpy as np
import pytest

import fklib as fk
from tests.support import nile_model, seeded, volatility_model

Y = [0.3, None, -2.0, 1.0, 0.0, 0.7, np.nan, -0.1, 0.4]
OPTIONS = {"n_particles": 3000, "ess_threshold": 0.8, "summarise": True, "seed": seeded(1)}


def test_stepping_and_observing_give_the_bits_of_a_whole_run():
    whole = fk.particle_filter(volatility_model(Y), **OPTIONS)
    online = fk.ParticleFilter(volatility_model(Y[:2]), **OPTIONS)
    runs = [online.step(), online.step(), *(online.observe(y) for y in Y[2:])]
    np.testing.assert_array_equal(runs[-1].particles, whole.particles)
    np.testing.assert_array_equal(runs[-1].ess, whole.ess)
    assert runs[-1].log_evidence.value == whole.log_evidence.value
    assert runs[-1].log_evidence.std_error == pytest.approx(whole.log_evidence.std_error)
    # An early result is not changed by the steps after it.
    np.testing.assert_array_equal(runs[3].summary.mean.value, whole.summary.mean.value[:4])
    np.testing.assert_array_equal(runs[3].log_evidence_by_time, whole.log_evidence_by_time[:4])


def test_no_data_are_skipped_or_invented():
    online = fk.ParticleFilter(nile_model().with_data([1000]), n_particles=10)
    with pytest.raises(fk.InputError, match="skip"):
        online.observe(900)
    online.step()
    with pytest.raises(fk.InputError, match="used up"):
        online.step()
    for bad in ("n/a", np.inf, [1, 2]):
        with pytest.raises(fk.InputError):
            online.observe(bad)
    assert online.observe(np.ma.masked).ess[-1] == 10


def test_stepping_past_extinction_returns_the_dead_run():
    online = fk.ParticleFilter(fk.models.KilledWalk(half_width=1, n_steps=5), n_particles=10)
    assert [online.step().extinction_time for _ in range(3)] == [None, 1, 1]


def test_a_step_that_fails_can_be_taken_again():
    faults = [np.nan]

    def log_potential(t, x_prev, x):
        return faults.pop() if t == 1 and faults else np.log(1 + x)

    model = fk.Model(lambda rng, size: np.arange(size) // 3, lambda rng, t, x: x, log_potential, 2)
    # The two states are due exactly 2 and 4 children, so the evidence has no error.
    online = fk.ParticleFilter(model, n_particles=6, resampling="systematic", seed=seeded(20))
    online.step()
    with pytest.raises(fk.ModelError, match="step 1 returned NaN"):
        online.step()
    run = online.step()
    assert run.time == 1
    assert run.log_evidence.value == pytest.approx(np.log((1 + 2**2) / 2))
