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
OWN_BOUND = partial(fk.accept_reject_filter, max_proposals=10**6)


def uneven(t, x):
    """A valid bound that differs between the particles, except at every third time."""
    return 0.0 if x is None or t % 3 == 0 else np.abs(np.sin(x.reshape(len(x), -1)[:, 0]))


FILTERS = {
    **{f"rejection, own bound, {name}": (OWN_BOUND, name) for name in ("guided", "vectors")},
    **{
        f"rejection, uneven, {k}": (partial(REJECT, log_potential_bound=uneven), k) for k in BOUNDED
    },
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


@pytest.mark.parametrize(
    ("value", "message"),
    [(np.nan, "NaN"), (np.inf, r"\+inf"), (-1.0, "is not a bound: it gave -1,"), ([0, 0], "shape")],
)
def test_both_loops_name_a_faulty_bound(value, message):
    def bound(t, x):
        return 0.0 if t != 3 else value if np.ndim(value) else np.where(x > 0, value, 0.0)

    model = Faulty(n_steps=6, move=0.0, potential=0.0)
    for collect in None, lambda _: None:
        with pytest.raises(fk.ModelError, match=f"bound at step 3 .*{message}") as caught:
            REJECT(
                model, n_particles=50, log_potential_bound=bound, collect=collect, seed=seeded(4)
            )
        assert all("log_potential_bound" in note for note in getattr(caught.value, "__notes__", ()))


Gate = fk.compile_model(
    lambda rng, p: rng.normal(),
    lambda rng, t, x, p: rng.normal(),
    log_potential=lambda t, x_prev, x, p: 0.0 if t == 0 or (x_prev > 0 and t < 4) else -np.inf,
)


@pytest.mark.parametrize("n_steps", [1, 4, 6])
def test_a_bound_of_zero_rules_out_some_parents_or_all(n_steps):
    def bound(t, x):
        times.append(t)
        return 0.0 if x is None else np.where((x > 0) & (t < 4), 0.0, -np.inf)

    times, options = [], {"n_particles": 2000, "log_potential_bound": bound, "seed": seeded(5)}
    fused = REJECT(Gate(n_steps=n_steps), **options)
    assert max(times) == min(n_steps - 1, 4)
    plain = REJECT(Gate(n_steps=n_steps), collect=lambda _: None, **options)
    np.testing.assert_allclose(fused.log_evidence_by_time, plain.log_evidence_by_time, rtol=1e-12)
    assert fused.extinction_time == plain.extinction_time == (4 if n_steps > 4 else None)
    if n_steps == 4:
        assert abs(fused.log_evidence.value - 3 * np.log(0.5)) < 4.5 * (3 / 2000) ** 0.5
        assert fused.log_evidence.std_error == pytest.approx(plain.log_evidence.std_error)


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
