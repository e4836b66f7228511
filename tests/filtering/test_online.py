import copy
import dataclasses
import gc
import math
import pickle
import sys
import tracemalloc
from concurrent.futures import ThreadPoolExecutor
from types import SimpleNamespace

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import fklib as fk
from tests.support import nile_model, rng_for, seeded, unit_noise_model, volatility_model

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


class Gate(fk.StateSpaceModel):
    """A walk that is seen to within 3, and that the observation before last pulls on."""

    def sample_initial(self, rng, size):
        return rng.normal(size=size)

    def sample_transition(self, rng, t, x):
        return 0.5 * x + 0.2 * np.nansum(self.y[max(t - 2, 0) : t]) + rng.normal(size=len(x))

    def log_likelihood(self, t, x, y):
        return np.where(np.abs(y - x) < 3, -0.5 * (y - x) ** 2, -np.inf)


def compiled_gate():
    return fk.compile_model(
        lambda rng, p: (rng.standard_normal(), 0),
        lambda rng, t, x, p: (0.5 * x[0] + rng.standard_normal() + math.sin(t), x[1] + 1),
        lambda t, x, y, p: -0.5 * (y - x[0]) ** 2 if abs(y - x[0]) < 3 else -math.inf,
    )


def guided_by_a_closure(y):
    model = unit_noise_model(y)

    def centre(t, x):
        return 0.45 * x + np.nan_to_num(model.y[t]) / 2

    proposal = SimpleNamespace(
        sample_initial=model.sample_initial,
        log_initial_density=model.log_initial_density,
        sample_transition=lambda rng, t, x: centre(t, x) + rng.normal(size=len(x)),
        log_transition_density=lambda t, x_prev, x: -0.5 * (x - centre(t, x_prev)) ** 2,
    )
    return fk.change_of_measure(model, proposal)


def guided(y):
    model = unit_noise_model(y)
    return fk.change_of_measure(model, fk.models.OptimalProposal(model))


def switching(y):
    return fk.models.ConditionallyLinear(
        y,
        sample_initial=lambda rng, size: rng.integers(2, size=size),
        sample_transition=lambda rng, t, u: u ^ (rng.random(len(u)) < 0.2),
        transition=lambda t, u: 0.9 - u,
        **dict.fromkeys(["transition_cov", "observation", "observation_cov", "initial_cov"], 1),
        initial_mean=0,
    )


MODELS = {
    "built-in": volatility_model,
    "feedback": Gate,
    "compiled": compiled_gate(),
    "guided": guided,
    "closure": guided_by_a_closure,
    "adapted": lambda y: fk.fully_adapted(fk.models.OptimalProposal(unit_noise_model(y))),
    "shifted": lambda y: volatility_model(y).with_proposal("kunsch"),
    "switching": switching,
}
SETTINGS = [
    {"summarise": True, "quantiles": [0.3]},
    {"resampling": "systematic", "ess_threshold": 0.6, "summarise": True},
    {"resampling": "residual", "summarise": True},  # Not in the compiled loop.
]


def series(n, *stream):
    rng = rng_for(*stream)
    return np.where(rng.random(n) < 0.15, np.nan, rng.uniform(-1.5, 1.5, n)).tolist()


def assert_same(live, whole):
    early = live.mean().value  # Before anything else of the run has been looked at.
    last = slice(live.first_time, None)
    assert_array_equal(early, whole.mean().value)
    for name in "particles", "weights", "ancestors", "eve", "predicted_weights":
        assert_array_equal(getattr(live, name), getattr(whole, name))
    for name in "ess", "resampled", "log_evidence_by_time":
        assert_array_equal(getattr(live, name), getattr(whole, name)[last])
    assert_array_equal(live.diagnostics.tail_shapes, whole.diagnostics.tail_shapes[last])
    for ours, theirs in (live.log_evidence, whole.log_evidence), (live.mean(), whole.mean()):
        assert_allclose(ours.std_error, theirs.std_error, rtol=1e-7)
        assert (ours.caveat, ours._since) == (theirs.caveat, theirs._since)
    assert_allclose(live.summary.mean.value, whole.summary.mean.value[last], atol=1e-12)
    assert_allclose(live.summary.mean.std_error, whole.summary.mean.std_error[last], rtol=1e-7)
    assert live.to_pandas().index.tolist() == list(range(live.first_time, live.time + 1))


@pytest.mark.parametrize("setting", range(len(SETTINGS)))
@pytest.mark.parametrize("name", MODELS)
def test_every_model_filters_live_through_forgetting_and_storing(name, setting):
    y, own = series(70, 2, setting), [0, 3, 1][setting]
    options = {"n_particles": 61 + setting, "seed": seeded(3), **SETTINGS[setting]}
    model = MODELS[name](y[:own] or None)
    live = fk.ParticleFilter(model, keep_last=4, **options)
    runs = [live.step() for _ in range(own)]
    for t in range(own, len(y)):
        if t in (5, 61) and name != "closure":
            live = pickle.loads(pickle.dumps(live))
        runs.append(live.observe(y[t]))
    for t in 8, 69:
        assert_same(runs[t], fk.particle_filter(MODELS[name](y[: t + 1]), **options))
    assert (runs[-1].first_time, model.n_steps) == (66, own)


@pytest.mark.parametrize("setting", range(len(SETTINGS)))
@pytest.mark.parametrize("name", ["feedback", "compiled", "adapted", "switching"])
def test_what_no_particle_explains_is_refused_and_leaves_no_trace(name, setting):
    y = series(12, 4)
    options = {"n_particles": 200, "seed": seeded(5), **SETTINGS[setting]}
    live = fk.ParticleFilter(MODELS[name](None), smoothing_lag=2, **options)
    for t, value in enumerate(y):
        if t in (0, 1, 7):
            with pytest.raises(fk.Impossible, match="no particle can"), np.errstate(over="ignore"):
                live.observe(1e200)
            for bad in math.inf, "n/a", [1.0, 2.0] if t > 1 else -math.inf:
                with pytest.raises(fk.InputError):
                    live.observe(bad)
        run = live.observe(value)
    whole = fk.particle_filter(MODELS[name](y), keep_history=True, **options)
    assert_same(run, whole)
    assert_array_equal(live.smoothed().particles, whole.paths()[-3])


def test_observing_after_the_models_own_data_killed_it_is_refused():
    live = fk.ParticleFilter(Gate([50.0]), n_particles=20)
    assert live.step().extinction_time == 0
    with pytest.raises(fk.InputError, match="died out at time 0"):
        live.observe(0.0)


@pytest.mark.parametrize("name", ["compiled", "feedback", "switching"])
@pytest.mark.sample(1)
def test_memory_does_not_grow(name):
    options = {"n_particles": 40, "summarise": True, "smoothing_lag": 3, "keep_last": 1}
    live, sizes = fk.ParticleFilter(MODELS[name](None), seed=seeded(6), **options), []
    for n_steps in 100, 100, 600:
        for _ in range(n_steps):
            live.observe(0.5)
        sys._clear_type_cache()  # It holds on to the names of attributes.
        gc.collect()
        sizes.append((len(pickle.dumps(live)), tracemalloc.get_traced_memory()[0]))
        tracemalloc.start()
    tracemalloc.stop()
    # One float kept for each of the last steps would take 4,800 bytes stored, and 19,000 held.
    assert sizes[2][0] < sizes[1][0] + 4000
    assert sizes[2][1] < sizes[1][1] + 19_000


def test_a_model_that_reads_too_far_back_is_told_so():
    class Cumulative(Gate):
        def sample_transition(self, rng, t, x):
            return rng.normal(np.mean(self.y[:t]), 1, len(x))

    live = fk.ParticleFilter(Cumulative(), n_particles=50, keep_last=3, seed=1)
    with pytest.raises(fk.LimitError, match="keep_last"):
        [live.observe(0.0) for _ in range(20)]
    endless = fk.ParticleFilter(Cumulative(), n_particles=50, keep_last=math.inf, seed=1)
    assert len([endless.observe(0.0) for _ in range(20)][-1].ess) == 20


def test_named_entries_follow_the_first_observation():
    model, options = unit_noise_model(None, np.eye(2)), {"n_particles": 50, "seed": 1}
    rows = [
        None,
        {"a": 1, "b": -2},
        pd.Series({"b": 0.5, "a": None}),
        pd.DataFrame({"b": [1], "a": [3]}),
    ]
    live = fk.ParticleFilter(model, **options)
    last = [live.observe(row) for row in rows][-1]
    whole = model.with_data([[np.nan, np.nan], [1, -2], [np.nan, 0.5], [3, 1]])
    assert_array_equal(last.particles, fk.particle_filter(whole, **options).particles)
    with pytest.raises(fk.InputError, match="has the columns"):
        live.observe({"a": 1, "c": 2})


def test_a_result_that_is_put_off_is_an_ordinary_one():
    live = fk.ParticleFilter(volatility_model(None), n_particles=300, seed=1)
    run = [live.observe(y) for y in Y][-1]
    whole = fk.particle_filter(volatility_model(Y), n_particles=300, seed=1)
    assert (run.mean() - run.mean(lambda x: x)).std_error == pytest.approx(0, abs=1e-12)
    for use in copy.copy, dataclasses.replace, lambda item: pickle.loads(pickle.dumps(item)):
        resumed = pickle.loads(pickle.dumps(live))
        first, second = resumed.observe(0.1), copy.deepcopy(live).observe(0.1)
        mean, run = use(first.mean()), use(second)
        assert (type(mean), type(run)) == (fk.Estimate, fk.FilterRun)
        assert mean == run.mean() != whole.mean()
    with pytest.raises(dataclasses.FrozenInstanceError):
        live.observe(0.1).mean().value = 0


def test_filters_on_several_threads_can_share_a_model():
    model, options = Gate(), {"n_particles": 3000, "seed": 1}

    def track(k):
        live = fk.ParticleFilter(model, **options)
        return [live.observe(y) for y in series(30, 7, k)][-1].log_evidence.value

    with ThreadPoolExecutor(3) as pool:
        found = list(pool.map(track, range(3)))
    assert found == [
        fk.particle_filter(Gate(series(30, 7, k)), **options).log_evidence.value for k in range(3)
    ]


def compiled_tank(data):
    return Tank(data, leak=0.3)


Tank = fk.compile_model(
    states=["level", "drained"],
    accumulate=["drained"],
    dt=0.4,
    sample_initial=lambda rng, p: (p.rain + rng.standard_normal(), 0.0),
    step=lambda rng, t, dt, x, p: (
        x.level + (p.rain - p.leak * x.level + math.sin(t)) * dt + rng.normal(0, dt**0.5),
        x.drained + p.leak * x.level * dt,
    ),
    observe=lambda t, x, p: (fk.laws.Normal(x.level + p.rain, 2), fk.laws.Normal(x.drained, 1)),
)


class NumPyTank(fk.StateSpaceModel):
    def sample_initial(self, rng, size):
        return self.sample_transition(rng, 0, rng.normal(size=size))

    def sample_transition(self, rng, t, x):
        for time, dt in self.data.substeps(t, 0.4):
            x = rng.normal(x + (self.data.covariates(time).rain - 0.3 * x) * dt, dt**0.5)
        return x

    def log_likelihood(self, t, x, y):
        since = self.data.times[t] - (self.data.times[t - 1] if t else self.data.t0)
        return -0.5 * (np.nansum(y) - x * since) ** 2 / (1 + self.data.gaps[t])


def linear_tank(data):
    return fk.models.ConditionallyLinear(
        data,
        sample_initial=lambda rng, size: rng.normal(size=size),
        sample_transition=lambda rng, t, u: rng.normal(u, data.gaps[t] ** 0.5),
        transition=lambda t, u: np.exp(-data.gaps[t]),
        transition_offset=lambda t, u: u + data.covariates(data.times[t]).rain,
        observation=lambda t, u: [[1], [data.gaps[t]]],
        initial_mean=[0],
        **dict.fromkeys(["transition_cov", "observation_cov", "initial_cov"], 1),
    )


@pytest.mark.parametrize(("own", "dated"), [(0, False), (3, True), (0, True)])
@pytest.mark.parametrize("build", [compiled_tank, NumPyTank, linear_tank])
def test_a_model_in_real_time_filters_live(build, own, dated):
    rng, n = rng_for(8, own), 16
    times = np.append(0, rng.integers(1, 9, n).cumsum() / 4)
    times = pd.Timestamp("2024-03-01") + pd.to_timedelta(times, "h") if dated else times
    rain = pd.Series(rng.random(n + 1), times, name="rain")
    table = pd.DataFrame(rng.normal(size=(n, 2)), times[1:], ["gauge", "drain"])
    table.iloc[[0, 6]], table.iloc[4, 1] = np.nan, np.nan
    clock = {"t0": times[0], "unit": "hour" if dated else None}
    options = {"n_particles": 100, "summarise": True, "seed": seeded(9)}
    whole = fk.particle_filter(build(fk.Data(table, covariates=rain, **clock)), **options)

    known = rain[: own + 1] if dated and own else {"rain": rain.iloc[0]}
    data = fk.Data(table[:own] if own else None, covariates=known, **clock)
    live = fk.ParticleFilter(build(data), keep_last=5, **options)
    [live.step() for _ in range(own)]
    for k in range(own, n):
        row, now = table.iloc[k], {"time": times[k + 1], "covariates": {"rain": rain.iloc[k + 1]}}
        if k == 8:
            live = live if build is linear_tank else pickle.loads(pickle.dumps(live))
            with pytest.raises(fk.Impossible), np.errstate(over="ignore"):
                live.observe(row + 1e200, **now)
            for fault, message in [
                ({"time": times[k]}, "after"),
                ({"time": None}, "say when"),
                ({"covariates": None}, "does not cover"),
                ({"covariates": {"snow": 1}}, "no covariate 'snow'"),
                ({"covariates": 3}, "names to numbers"),
            ]:
                with pytest.raises(fk.InputError, match=message):
                    live.observe(row, **now | fault)
        run = live.observe(None if row.isna().all() else row[::-1] if k > 1 else row, **now)
    assert_allclose(run.particles, whole.particles, atol=1e-9)
    pd.testing.assert_frame_equal(run.to_pandas(), whole.to_pandas().iloc[-5:], check_freq=False)
    assert len(data) == len(data.gaps) == own


@pytest.mark.parametrize("rains", [True, False])
def test_the_short_way_in_real_time_gives_the_same_bits(rains):
    rng, n = rng_for(10), 40
    times = (0.4 * rng.integers(1, 4, n) + rng.choice([0, 1e-5, 0.1], n)).cumsum()
    y, rain = rng.normal(size=(n, 2)), rng.random(n + 1) if rains else np.full(n + 1, 0.5)
    y[9] = np.nan
    options = {"n_particles": 100, "summarise": True, "seed": seeded(11)}
    known = {"rain": pd.Series(rain, [0, *times])}
    data = fk.Data(y, times=times, t0=0, covariates=known)
    whole = fk.particle_filter(compiled_tank(data), **options)
    empty = fk.Data(None, t0=0, covariates={"rain": rain[0]})
    live = fk.ParticleFilter(compiled_tank(empty), keep_last=5, **options)
    for k in range(n):
        now = {"time": times[k], "covariates": {"rain": rain[k + 1]} if rains else None}
        if k == 15:
            live = pickle.loads(pickle.dumps(live))
        if k == 25:
            with pytest.raises(fk.Impossible):
                live.observe([1e200, 0], **now)
            with pytest.raises(fk.InputError, match="after"):
                live.observe(y[k], **now | {"time": times[k - 1]})
        run = live.observe(y[k], **now)
    assert live._feed.last.time == times[-1]  # Only the short way leaves its Data to be made.
    assert_array_equal(run.particles, whole.particles)
    pd.testing.assert_frame_equal(run.to_pandas(), whole.to_pandas().iloc[-5:])


def test_times_are_not_ignored():
    with pytest.raises(fk.InputError, match="real time"):
        fk.ParticleFilter(volatility_model(None), n_particles=5).observe(0.1, time=3)
    live = fk.ParticleFilter(volatility_model(fk.Data(None, t0=0)), n_particles=5)
    assert [live.observe(0.1, time=t) for t in (2, 4, 6)][-1].to_pandas().index[-1] == 6
    with pytest.raises(fk.InputError, match="one equal step"):
        live.observe(0.1, time=10)


@pytest.mark.parametrize("build", [compiled_tank, NumPyTank])
def test_a_forecast_goes_on_from_the_last_live_time(build):
    y, times, options = np.ones((4, 2)), [0.5, 2, 2.25, 4], {"n_particles": 50, "seed": 1}
    start = {"t0": 0, "covariates": {"rain": 1}}
    model, whole = build(fk.Data(None, **start)), build(fk.Data(y, times=times, **start))
    live = fk.ParticleFilter(model, **options)
    run = [live.observe(row, time=time) for row, time in zip(y, times, strict=True)][-1]
    found, wanted = (
        fk.forecast(*given, times=[5, 7.5], seed=2).to_pandas()
        for given in [(model, run), (whole, fk.particle_filter(whole, **options))]
    )
    pd.testing.assert_frame_equal(found, wanted)
    with pytest.raises(fk.InputError, match="times"):
        fk.forecast(model, run, n_steps=9)
