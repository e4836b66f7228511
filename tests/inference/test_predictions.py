"""Forecasts and smoothed states over a posterior, against Kalman's recursions on a grid."""

from functools import cache

import numpy as np
import pytest
from scipy import optimize, special, stats

import fklib as fk
from tests.compiled.families import Level, level
from tests.inference.problems import InNumPy, Y
from tests.support import assert_agrees, seeded

DATA, PRIOR, AHEAD = Y[6:14], {"a": stats.uniform(-1, 2)}, 3
SHORT = {"n_draws": 1000, "n_warmup": 100}


def build(a):
    return Level(DATA, a=a, q=1.5, r=1.0)


@cache
def exact():
    """The posterior on a grid, and given each point the law of each state, past and future."""
    longer = np.append(DATA, [np.nan] * AHEAD)
    models = [level(longer, a, 1.5) for a in (np.arange(100) + 0.5) / 50 - 1]
    weights = special.softmax([fk.exact.kalman(model).log_evidence for model in models])
    found = [fk.exact.kalman_smoother(model) for model in models]
    return weights, *np.array([(f.means.ravel(), f.covariances.ravel()) for f in found]).swapaxes(
        0, 1
    )


POSTERIORS = {
    # With so few particles, any path but that of the accepted filter would be far off.
    "pmmh": lambda s: fk.pmmh(build, PRIOR, keep_paths=True, n_particles=8, seed=s, **SHORT),
    "no paths": lambda s: fk.pmmh(build, PRIOR, n_chains=2, seed=s, **SHORT),
    "gibbs": lambda s: fk.particle_gibbs(build, PRIOR, n_draws=200, n_warmup=50, seed=s),
    "smc": lambda s: fk.smc_squared(build, PRIOR, n_draws=400, seed=s),
}


@pytest.mark.parametrize("name", POSTERIORS)
@pytest.mark.sample(2)
def test_the_future_and_the_past(name):
    posterior, (weights, means, variances) = POSTERIORS[name](seeded(1)), exact()
    smoothed = fk.smooth(build, posterior, seed=seeded(2))
    assert_agrees(smoothed.means(), weights @ means[:, :-AHEAD], max_error=0.13, n_std_errors=5)
    assert len(smoothed.to_pandas()) == len(DATA)

    ahead = fk.forecast(build, posterior, n_steps=AHEAD, seed=seeded(3))
    means, spreads = means[:, -AHEAD:], np.sqrt(variances[:, -AHEAD:] + 1)
    assert_agrees(ahead.states.mean, weights @ means, max_error=0.1, n_std_errors=5)
    upper = [
        optimize.brentq(lambda y, m=m, s=s: weights @ stats.norm.cdf(y, m, s) - 0.9, -20, 20)
        for m, s in zip(means.T, spreads.T, strict=True)
    ]
    assert_agrees(ahead.observations.quantile(0.9), upper, max_error=0.16, n_std_errors=5)
    assert ahead.times.tolist() == [8, 9, 10]


@pytest.mark.parametrize("twisted", [False, True])
@pytest.mark.parametrize("make", [build, lambda a: InNumPy(a, 1.5, DATA)])
def test_a_path_is_that_of_the_accepted_filter_and_changes_no_draw(make, twisted, tmp_path):
    options = {
        "n_chains": 1,
        "n_warmup": 8,
        "n_particles": 1 + twisted,
        "twisted": twisted,
        "seed": 1,
    }
    options["start"] = {"a": 0.5}
    kept = fk.pmmh(make, PRIOR, keep_paths=True, n_draws=30, **options)
    assert (kept.samples["a"] == fk.pmmh(make, PRIOR, n_draws=30, **options).samples["a"]).all()
    assert kept.paths.shape == (1, 30, len(DATA))
    if not twisted:  # One particle has one path.
        assert (np.diff(kept.paths, axis=1).any(axis=2) == (np.diff(kept.samples["a"]) != 0)).all()
        for n_draws in 10, 30:
            saved = fk.pmmh(
                make, PRIOR, keep_paths=True, n_draws=n_draws, checkpoint=tmp_path / "a", **options
            )
        assert (saved.paths == kept.paths).all()


def test_slips():
    posterior = fk.pmmh(build, PRIOR, keep_paths=True, n_draws=4, n_warmup=4, seed=1)
    for call, words in [
        (lambda: fk.forecast(build(0.5), posterior, n_steps=1), "function that builds"),
        (lambda: fk.forecast(build, posterior), "n_steps or times"),
        (lambda: fk.forecast(build, posterior, times=[9]), "fk.Data"),
        (lambda: fk.smooth(lambda a: level(Y, a), posterior), "data that were fitted"),
        (lambda: fk.smooth(build, posterior, n_paths=5), "no option but seed"),
    ]:
        with pytest.raises(fk.InputError, match=words):
            call()

    class Wild(InNumPy):
        own_randomness = True

        def sample_initial(self, rng, size):
            return np.random.default_rng().normal(size=size)

    with pytest.raises(fk.InputError, match="must come from rng"):
        fk.pmmh(lambda a: Wild(a, 1.5, DATA[:2]), PRIOR, keep_paths=True, start={"a": 0.5})


def test_a_model_without_a_transition_density_is_smoothed_and_sampled_by_default():
    def plain(a):
        model = InNumPy(a, 1.5, DATA)
        return fk.Model(
            model.sample_initial, model.sample_transition, model.log_potential, n_steps=len(DATA)
        )

    runs = fk.particle_filters(
        plain(0.7), n_runs=20, n_particles=500, keep_history=True, seed=seeded(4)
    )
    smoothed = fk.smooth(plain(0.7), runs, seed=seeded(5))
    right = fk.exact.kalman_smoother(level(DATA, 0.7, 1.5)).means
    assert_agrees(smoothed.means(), right, max_error=0.06, n_std_errors=5.5)
    options = {"n_draws": 5, "n_warmup": 4, "n_chains": 1, "start": {"a": 0.5}, "seed": 1}
    found = fk.particle_gibbs(plain, PRIOR, **options)
    assert (found.paths == fk.pmmh(plain, PRIOR, keep_paths=True, **options).paths).all()
