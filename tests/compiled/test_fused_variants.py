"""Künsch's filters, independent paths and forecasts give the same numbers in either loop."""

from functools import partial

import numpy as np
import pytest

import fklib as fk
from fklib.filtering import _forecast
from fklib.filtering.mixture._fused import MixtureLoop
from tests.compiled.test_fused_loop import MODELS
from tests.support import seeded

REJECT = partial(fk.accept_reject_filter, log_potential_bound=0.0, max_proposals=10**5)
RESAMPLE = fk.importance_resampling_filter
BOUNDED = "hidden Markov", "killed", "extinct", "NumPy"
FILTERS = {
    **{f"rejection, {name}": (REJECT, name) for name in BOUNDED},
    "rejection, vectors": (partial(REJECT, max_proposals=10**8), "vectors"),
    **{f"resampling, {name}": (RESAMPLE, name) for name in MODELS},
    "more proposals": (partial(RESAMPLE, n_proposals=600, resampling="systematic"), "an outlier"),
}


@pytest.mark.parametrize("case", FILTERS)
@pytest.mark.parametrize(("n", "quantiles"), [(2, ()), (60, (0.3,))])
def test_both_loops_give_the_same_sample(case, n, quantiles, monkeypatch):
    (run_filter, name), taken, run = FILTERS[case], [], MixtureLoop.run
    monkeypatch.setattr(MixtureLoop, "run", lambda *args: taken.append(args[2]) or run(*args))
    options = {"n_particles": n, "quantiles": quantiles, "seed": seeded(1)}
    plain = run_filter(MODELS[name](), collect=lambda _: None, **options)
    fused = run_filter(MODELS[name](), **options)
    assert [program is None for program in taken] == [name == "NumPy"]
    for field in "particles", "weights", "eve", "ancestors", "ess", "resampled", "n_proposals":
        np.testing.assert_array_equal(getattr(fused, field), getattr(plain, field))
    np.testing.assert_allclose(fused.log_evidence_by_time, plain.log_evidence_by_time, rtol=1e-12)
    np.testing.assert_array_equal(fused.diagnostics.tail_shapes, plain.diagnostics.tail_shapes)
    pairs = [(fused.log_evidence, plain.log_evidence), (fused.mean(), plain.mean())]
    pairs += [(fused.acceptance_rate, plain.acceptance_rate)] if "rejection" in case else []
    for ours, theirs in pairs:
        np.testing.assert_allclose(ours.std_error, theirs.std_error, rtol=1e-9)
        assert (ours.method, ours.caveat) == (theirs.method, theirs.caveat)
    if quantiles:
        ours, theirs = fused.summary, plain.summary
        np.testing.assert_array_equal(ours.quantiles[0.3], theirs.quantiles[0.3])
        np.testing.assert_allclose(ours.mean.std_error, theirs.mean.std_error, 1e-9, 1e-13)


Faulty = fk.compile_model(
    lambda rng, p: rng.normal(),
    lambda rng, t, x, p: rng.normal() + (0 * p.move if t == 3 else 0.0),
    log_potential=lambda t, x_prev, x, p: p.potential if t == 3 else -x * x,
)


@pytest.mark.parametrize(
    ("run", "move", "potential", "message"),
    [
        *((run, np.inf, 0.0, "at step 3 returned NaN") for run in (REJECT, RESAMPLE)),
        *((run, 0.0, np.inf, r"at step 3 returned \+inf") for run in (REJECT, RESAMPLE)),
        (fk.importance_sampling, 0.0, np.inf, r"at step 3 returned \+inf"),
        (REJECT, 0.0, 0.1, "at step 3 is not a bound"),
        (REJECT, 0.0, -9.0, "rate at step 3 is too low"),
    ],
)
def test_both_loops_name_a_fault(run, move, potential, message):
    for collect in None, lambda _: None:
        with pytest.raises((fk.ModelError, fk.LimitError), match=message):
            run(Faulty(n_steps=6, move=move, potential=potential), n_particles=50, collect=collect)


@pytest.mark.parametrize("name", MODELS)
@pytest.mark.parametrize("n", [1, 300, 9001])
def test_independent_paths_have_the_figures_of_their_weights(name, n):
    options = {"n_particles": n, "seed": seeded(2)}
    plain = fk.importance_sampling(MODELS[name](), collect=lambda g: g.weights, **options)
    fused = fk.importance_sampling(MODELS[name](), **options)
    for field in "particles", "log_weights", "killing_times", "ess", "log_evidence_by_time":
        np.testing.assert_array_equal(getattr(fused, field), getattr(plain, field))
    for t, weights in list(enumerate(plain.collected))[::7]:
        assert np.count_nonzero(weights) <= (fused.killing_times > t).sum() <= len(weights)
        assert (fused.killing_times >= t).sum() == len(weights)
        if n > 1 and np.count_nonzero(weights > 1e-9) > 1:
            error = np.append(weights, np.zeros(n - len(weights))).std(ddof=1) * n**0.5
            assert fused.log_evidence_at(t).std_error == pytest.approx(error, abs=1e-9)


@pytest.mark.parametrize("observed", [False, True])
def test_a_compiled_forecast_is_the_one_that_python_would_step_through(observed, monkeypatch):
    model = MODELS["compiled"]() if observed else Faulty(n_steps=2, move=0.0, potential=0.0)
    run, taken, simulate = fk.particle_filter(model, n_particles=50), [], model._simulate
    monkeypatch.setattr(
        type(model), "_simulate", lambda _, *a: taken.append(simulate(*a)) or taken[0]
    )
    quick = fk.forecast(model, run, n_steps=9, seed=seeded(3))
    monkeypatch.setattr(_forecast, "_AT_ONCE", 0)
    plain = fk.forecast(model, run, n_steps=9, seed=seeded(3))
    assert taken == [True]
    np.testing.assert_array_equal(quick.state_paths, plain.state_paths)
    if observed:
        np.testing.assert_array_equal(quick.observation_paths, plain.observation_paths)


def test_a_compiled_forecast_names_the_step_of_a_fault():
    model = Faulty(n_steps=2, move=np.inf, potential=0.0)
    with pytest.raises(fk.ModelError, match="at step 3 returned NaN"):
        fk.forecast(model, fk.particle_filter(model, n_particles=50), n_steps=4)
