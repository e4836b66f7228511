"""The compiled time loop gives the numbers of the loop in Python, which any collector calls for."""

import pickle

import numpy as np
import pytest

import fklib as fk
from fklib.filtering import _fused
from tests.compiled.families import POUND, Volatility, level
from tests.support import rng_for, seeded, volatility_model

Y = np.where(np.arange(150) % 11 == 5, np.nan, fk.datasets.pound_returns().values[-150:])
ONES = dict.fromkeys(["transition_cov", "observation", "observation_cov", "initial_cov"], 1)
MODELS = {
    "compiled": lambda: Volatility(Y, **POUND),
    "volatility": lambda: volatility_model(Y),
    "guided": lambda: volatility_model(Y).with_proposal("kunsch"),
    "an outlier": lambda: level(np.where(np.arange(150) == 70, 40, Y)),
    "vectors": lambda: fk.models.LinearGaussian(
        np.c_[Y, -Y],
        transition=[[0.5, 0.2], [0, 0.7]],
        initial_mean=0,
        observation_offset=1,
        **ONES,
    ),
    "hidden Markov": lambda: fk.models.HiddenMarkov(
        np.sign(Y) + 1,
        initial=[1, 0],
        transition=[[0.9, 0.1], [0.2, 0.8]],
        emission=[[0.5, 0.2, 0.3], [0.1, 0.1, 0.8]],
    ),
    "killed": lambda: fk.models.KilledWalk(half_width=4, n_steps=150),
    "extinct": lambda: fk.models.KilledWalk(half_width=40, n_steps=150, p_up=1),
    "NumPy": lambda: fk.Model(
        lambda rng, size: rng.normal(size=(size, 2)),
        lambda rng, t, x: rng.normal(x),
        lambda t, x_prev, x: -((x - (0 if x_prev is None else x_prev / 2)) ** 2).sum(axis=1) / 9,
        150,
    ),
}


@pytest.mark.parametrize("name", MODELS)
@pytest.mark.parametrize("resampling", ["multinomial", "systematic", "stratified"])
@pytest.mark.parametrize(("n", "threshold"), [(1, None), (300, None), (300, 0.5), (9001, 0.8)])
def test_both_loops_give_the_same_run(name, resampling, n, threshold, monkeypatch):
    model, taken, run = MODELS[name](), [], _fused.FusedLoop.run
    monkeypatch.setattr(_fused.FusedLoop, "run", lambda *args: taken.append(args[2]) or run(*args))
    monkeypatch.setattr(_fused, "_FIRST_BUDGET", 1)
    options = {
        "n_particles": n,
        "resampling": resampling,
        "ess_threshold": threshold,
        "seed": seeded(1),
    }
    plain = fk.particle_filter(model, collect=lambda generation: None, **options)
    assert taken == []
    fused = fk.particle_filter(model, **options)
    assert [program is not None for program in taken] == (
        [False] * (n < 9001) if name == "NumPy" else [True]
    )
    for field in (
        "particles",
        "weights",
        "eve",
        "ancestors",
        "ess",
        "resampled",
        "log_evidence_by_time",
    ):
        np.testing.assert_array_equal(getattr(fused, field), getattr(plain, field))
    np.testing.assert_array_equal(fused.diagnostics.tail_shapes, plain.diagnostics.tail_shapes)
    for estimate in (lambda r: r.log_evidence, fk.FilterRun.mean, fk.FilterRun.predicted_mean):
        ours, theirs = estimate(fused), estimate(plain)
        np.testing.assert_allclose(ours.std_error, theirs.std_error, rtol=1e-9)
        assert (ours.method, ours.caveat) == (theirs.method, theirs.caveat)


@pytest.mark.parametrize("name", ["compiled", "killed", "NumPy"])
@pytest.mark.parametrize("resampling", fk.resampling.SCHEMES)
@pytest.mark.parametrize(("n", "threshold", "lag"), [(2, None, 0), (300, None, 7), (300, 0.7, 200)])
def test_both_loops_know_every_scheme_and_lag(name, resampling, n, threshold, lag):
    options = {"n_particles": n, "resampling": resampling, "ess_threshold": threshold, "lag": lag}
    plain = fk.particle_filter(MODELS[name](), collect=lambda _: None, seed=seeded(5), **options)
    fused = fk.particle_filter(MODELS[name](), seed=seeded(5), **options)
    for field in "particles", "eve", "ancestors", "population_sizes", "log_evidence_by_time":
        np.testing.assert_array_equal(getattr(fused, field), getattr(plain, field))
    for ours, theirs in (fused.log_evidence, plain.log_evidence), (fused.mean(), plain.mean()):
        np.testing.assert_allclose(ours.std_error, theirs.std_error, rtol=1e-9)
        assert (ours.method, ours.caveat) == (theirs.method, theirs.caveat)


@pytest.mark.parametrize("name", MODELS)
@pytest.mark.parametrize(
    ("n", "resampling", "threshold"),
    [
        (1, "multinomial", None),
        (150, "multinomial", None),
        (300, "systematic", 0.5),
        (120, "residual", 0.9),
        (4200, "multinomial", 0.8),
    ],
)
def test_both_loops_give_the_same_summary_and_history(name, n, resampling, threshold):
    options = {"n_particles": n, "resampling": resampling, "ess_threshold": threshold}
    options |= {"quantiles": [0.1, 0.5], "keep_history": True, "seed": seeded(4)}
    plain = fk.particle_filter(MODELS[name](), collect=lambda generation: None, **options)
    fused = pickle.loads(pickle.dumps(fk.particle_filter(MODELS[name](), **options)))
    ours, theirs = fused.summary, plain.summary
    for part in (lambda s: s.mean.value, lambda s: s.mean.std_error, lambda s: s.variance):
        np.testing.assert_allclose(part(ours), part(theirs), 1e-6, 1e-12)
    assert ours.mean.caveat == theirs.mean.caveat
    np.testing.assert_array_equal(ours.quantiles[0.1], theirs.quantiles[0.1])
    for t, (a, b) in enumerate(zip(fused.history, plain.history, strict=True)):
        for field in ("particles", "weights", "eve", "ancestors", "predicted_weights"):
            np.testing.assert_array_equal(getattr(a, field), getattr(b, field))
        if t % 37 == 1 and a.extinction_time is None:
            np.testing.assert_allclose(a.log_evidence.std_error, b.log_evidence.std_error, 1e-7)
            np.testing.assert_allclose(a.mean().std_error, ours.mean.std_error[t], 1e-6, 1e-12)
            assert a.mean().caveat == b.mean().caveat
            np.testing.assert_allclose(a.mean()._log_weight, b.mean()._log_weight)
            # NumPy's own, at levels that no sum of equal weights can tie with by rounding.
            low, high = np.quantile(
                a.particles, [0.5 - 1e-9, 0.5 + 1e-9], 0, method="inverted_cdf", weights=a.weights
            )
            assert np.all((low <= ours.quantiles[0.5][t]) & (ours.quantiles[0.5][t] <= high))
            spread = a.weights @ (a.particles - a.weights @ a.particles) ** 2
            np.testing.assert_allclose(ours.variance[t], spread, 1e-9, 1e-12)


@pytest.mark.parametrize("name", ["vectors", "NumPy"])
def test_both_loops_summarise_a_population_of_random_size(name):
    options = {"n_particles": 200, "resampling": "binomial", "quantiles": [0.3], "seed": seeded(6)}
    plain = fk.particle_filter(MODELS[name](), collect=lambda _: None, **options).summary
    fused = fk.particle_filter(MODELS[name](), **options).summary
    np.testing.assert_allclose(fused.mean.std_error, plain.mean.std_error, 1e-6)
    np.testing.assert_array_equal(fused.quantiles[0.3], plain.quantiles[0.3])


def test_a_subclass_is_not_run_by_its_parents_code():
    class Blind(fk.models.StochasticVolatility):
        def log_likelihood(self, t, x, y):
            return np.zeros(len(x))

    run = fk.particle_filter(Blind(Y, **POUND), n_particles=50, seed=1)
    assert run.log_evidence.value == pytest.approx(0, abs=1e-9)


def test_runs_of_a_compiled_model_do_not_depend_on_the_threads():
    options = {"n_runs": 4, "n_particles": 400, "seed": seeded(2)}
    one, two = (fk.particle_filters(MODELS["compiled"](), n_threads=k, **options) for k in (1, 2))
    assert [run.log_evidence for run in one] == [run.log_evidence for run in two]
    assert len({run.log_evidence.value for run in one}) == 4


def test_a_generator_that_is_passed_in_is_advanced():
    rng = rng_for(3)
    runs = [fk.particle_filter(MODELS["compiled"](), n_particles=20, seed=rng) for _ in range(2)]
    assert runs[0].log_evidence.value != runs[1].log_evidence.value
