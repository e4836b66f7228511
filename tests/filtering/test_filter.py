import itertools
import pickle
import tracemalloc
from concurrent.futures import ThreadPoolExecutor
from dataclasses import FrozenInstanceError, replace

import numpy as np
import pytest
from scipy import stats

import fklib as fk
from tests.support import (
    assert_agrees,
    nile_model,
    paper_returns,
    rng_for,
    seeded,
    volatility_model,
)

SCHEMES = ["multinomial", "residual", "stratified", "systematic"]


def gaussian_walk(log_potential, n_steps=5):
    return fk.Model(
        lambda rng, size: rng.standard_normal(size),
        lambda rng, t, x: x + rng.standard_normal(x.shape),
        log_potential,
        n_steps,
    )


def pair_model():
    """Three states, with potentials that depend on the previous state and sometimes kill."""
    pairs = np.log([[1.0, 0.3, 2.0], [0.5, 1.5, 0.2], [3.0, 0.4, 1.0]])
    pairs[1, 2] = pairs[0, 0] = -np.inf
    finite = fk.exact.FiniteModel(
        initial=[0.5, 0.3, 0.2],
        transition=[[0.6, 0.3, 0.1], [0.2, 0.3, 0.5], [0.1, 0.4, 0.5]],
        log_potential=[np.log([1.0, 2.0, 0.1]), pairs, pairs.T, pairs],
        n_steps=4,
    )
    return fk.models.FiniteState(finite)


def test_the_nile_reference_values():
    run = fk.particle_filter(nile_model(), n_particles=100_000, seed=seeded(1))
    assert_agrees(run.log_evidence, -639.7117, max_error=0.06)
    assert_agrees(run.mean(), 798.370, max_error=0.7)
    assert_agrees(
        run.predicted_mean(), fk.exact.kalman(nile_model()).predicted_means[-1], max_error=0.9
    )


def test_the_volatility_reference_values():
    model = volatility_model([*paper_returns()[-100:], None])  # Their last law is a prediction.
    run = fk.particle_filter(model, n_particles=200_000, seed=seeded(2))
    assert_agrees(run.log_evidence, -174.0045, max_error=0.08)
    assert_agrees(run.mean(), 1.44493, max_error=0.005)


@pytest.mark.parametrize("resampling", SCHEMES)
@pytest.mark.parametrize(
    ("n_particles", "threshold"),
    [(3, None), (4, 0.7), (3, 0), ([2, 5, 3, 3], None), ([4, 4, 2, 2], 0.6)],
)
@pytest.mark.sample(7)
def test_evidence_is_unbiased_for_tiny_populations_that_often_die(
    resampling, n_particles, threshold
):
    model = pair_model()
    options = {"n_particles": n_particles, "resampling": resampling, "ess_threshold": threshold}
    runs = fk.particle_filters(model, n_runs=5000, seed=seeded(3), **options)
    evidence = fk.Estimate.from_samples(np.exp([run.log_evidence_by_time[-1] for run in runs]))
    assert_agrees(evidence, fk.exact.flow(model).evidence, max_relative_error=0.04)
    assert any(run.extinction_time for run in runs)


@pytest.mark.parametrize("threshold", [None, 0.5, 0])
def test_means_under_pair_potentials(threshold):
    model, exact = pair_model(), fk.exact.flow(pair_model())
    run = fk.particle_filter(model, n_particles=200_000, ess_threshold=threshold, seed=seeded(4))
    assert_agrees(run.log_evidence, exact.log_evidence, max_error=0.01)
    assert_agrees(run.mean(np.square), exact.mean(np.square), max_error=0.015)
    assert_agrees(run.predicted_mean(), exact.predicted_mean(), max_error=0.01)


def test_resampling_follows_the_threshold_in_every_run_of_a_batch():
    for run in fk.particle_filters(
        nile_model(), n_runs=5, n_particles=50, ess_threshold=0.5, seed=seeded(5)
    ):
        np.testing.assert_array_equal(run.resampled, [False, *(run.ess[:-1] < 25)])
        assert 0 < run.resampled.sum() < 99


@pytest.mark.parametrize("resampling", SCHEMES)
@pytest.mark.parametrize("threshold", [None, 0, 0.5, 1])
def test_a_constant_potential_is_exact(resampling, threshold):
    model = gaussian_walk(lambda t, x_prev, x: np.full(len(x), np.log(2)))
    run = fk.particle_filter(
        model, n_particles=37, resampling=resampling, ess_threshold=threshold, seed=seeded(6)
    )
    assert run.log_evidence.value == pytest.approx(5 * np.log(2), rel=1e-14)
    assert run.log_evidence.std_error == 0


def test_weights_far_below_the_range_of_floats():
    run = fk.particle_filter(gaussian_walk(lambda *_: [-1000, -1001], 1), n_particles=2)
    np.testing.assert_allclose(run.weights, [0.731, 0.269], atol=5e-4)


@pytest.mark.parametrize("threshold", [None, 0])
def test_extinction_is_a_result(threshold):
    model = gaussian_walk(lambda t, x_prev, x: np.full(len(x), -np.inf if t == 3 else 0.0))
    run = fk.particle_filter(model, n_particles=10, ess_threshold=threshold, summarise=True)
    assert run.extinction_time == 3
    assert run.log_evidence.value == -np.inf
    assert run.log_evidence.exp().value == 0
    assert "time 3" in run.mean().caveat
    assert run.ess.tolist() == [10, 10, 10, 0]
    assert not run.weights.any()
    assert len(run.summary.variance) == 3
    assert "killed" in repr(run)


@pytest.mark.parametrize(("value", "name"), [(np.nan, "NaN"), (np.inf, r"\+inf")])
@pytest.mark.parametrize("threshold", [None, 0])
def test_a_bad_potential_is_named_with_its_step(value, name, threshold):
    def log_potential(t, x_prev, x):
        return np.r_[value if t == 2 else -np.inf, np.zeros(len(x) - 1)]

    with pytest.raises(fk.ModelError, match=f"log_potential at step 2 returned {name}"):
        fk.particle_filter(gaussian_walk(log_potential), n_particles=10, ess_threshold=threshold)


@pytest.mark.parametrize(
    ("name", "function", "message"),
    [
        ("sample_initial", lambda rng, size: np.zeros(size + 1), "first axis"),
        ("sample_transition", lambda rng, t, x: x * np.nan, "step 1 returned NaN"),
        ("sample_transition", lambda rng, t, x: x + x[:, None], "broadcast"),
        ("sample_transition", lambda rng, t, x: None, "return statement"),
        ("log_potential", lambda t, x_prev, x: x[1:], "one value per particle"),
        ("log_potential", lambda t, x_prev, x: x + x[:, None], "one value per particle"),
        ("log_potential", lambda t, x_prev, x: x.astype(str), "real numbers"),
    ],
)
def test_a_faulty_function_is_named(name, function, message):
    model = replace(gaussian_walk(lambda t, x_prev, x: -(x**2)), **{name: function})
    with pytest.raises(fk.ModelError, match=f"{name}.*{message}"):
        fk.particle_filter(model, n_particles=10)


def test_a_column_of_potentials_is_accepted():
    flat, column = (
        fk.particle_filter(gaussian_walk(g), n_particles=500, seed=seeded(7)).log_evidence
        for g in (lambda t, x_prev, x: -(x**2), lambda t, x_prev, x: -(x[:, None] ** 2))
    )
    assert flat == column


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"n_particles": 0}, "n_particles must be at least 1"),
        ({"n_particles": 10.5}, "whole number"),
        ({"n_particles": "100"}, "must be a number"),
        ({"n_particles": [10, 10]}, "2 entries.*100 steps"),
        ({"ess_threshold": 500}, "fraction"),
        ({"resampling": "sistematic"}, "systematic"),
        ({"quantiles": [5, 95]}, "quantiles"),
        ({"seed": 1.5}, "seed"),
        ({"n_threads": 0}, "n_threads"),
    ],
)
def test_bad_options(options, message):
    with pytest.raises(fk.InputError, match=message):
        fk.particle_filter(nile_model(), **{"n_particles": 1e2} | options)


@pytest.mark.parametrize(
    "options", [{"n_particles": 1e13}, {"n_particles": 1e9, "keep_history": True}]
)
def test_too_large_for_memory(options):
    with pytest.raises(fk.LimitError, match="GiB"):
        fk.particle_filter(nile_model(), **options)


@pytest.mark.parametrize("resampling", SCHEMES)
def test_threads_change_nothing(resampling):
    model = volatility_model([0.3, -2.0, 1.0])
    before = np.random.get_state()[1].copy()  # noqa: NPY002
    one, three = (
        fk.particle_filter(
            model, n_particles=400_003, resampling=resampling, n_threads=n, seed=seeded(8)
        )
        for n in (1, 3)
    )
    np.testing.assert_array_equal(one.particles, three.particles)
    assert one.log_evidence == three.log_evidence
    np.testing.assert_array_equal(np.random.get_state()[1], before)  # noqa: NPY002


def test_the_executor_changes_nothing():
    options = {"n_runs": 7, "n_particles": 10_000, "seed": seeded(9)}
    model = volatility_model([0.3, -2.0, 1.0])
    with ThreadPoolExecutor(2) as pool:
        shared = fk.particle_filters(model, executor=pool, **options)
    serial = fk.particle_filters(model, **options)
    assert [run.log_evidence for run in shared] == [run.log_evidence for run in serial]
    assert len({run.log_evidence.value for run in serial}) == 7


def test_paths_of_a_structured_state_carry_their_own_sums():
    def move(rng, t, x):
        x = x.copy()
        x["step"] = rng.integers(-3, 4, len(x))
        x["sum"] += x["step"]
        return x

    model = fk.Model(
        lambda rng, size: np.zeros(size, [("step", int), ("sum", float)]),
        move,
        lambda t, x_prev, x: -np.abs(x["sum"]),
        n_steps=8,
    )
    sizes = [30, 30, 30, 50, 50, 20, 20, 20]
    options = {"n_particles": sizes, "ess_threshold": 0.4, "keep_history": True}
    for run in fk.particle_filters(model, n_runs=3, seed=seeded(10), **options):
        np.testing.assert_array_equal(run.paths()["step"].sum(axis=0), run.particles["sum"])
        np.testing.assert_array_equal(run.lineages()[0], run.eve)
        assert run.population_sizes.tolist() == sizes
    with pytest.raises(fk.ModelError, match="pass a function"):
        run.mean()


def test_as_many_particles_as_dimensions():
    model = fk.models.LinearGaussian(
        rng_for(11).normal(size=(3, 3)),
        transition=np.eye(3),
        transition_cov=1,
        observation=1,
        observation_cov=50,
        initial_mean=[0, 5, 10],
        initial_cov=1,
    )
    run = fk.particle_filter(
        model, n_particles=3, quantiles=[0.5], keep_history=True, seed=seeded(11)
    )
    mean = sum(w * x for w, x in zip(run.weights, run.particles, strict=True))
    np.testing.assert_allclose(run.mean().value, mean)
    np.testing.assert_allclose(run.summary.mean.value[-1], mean)
    assert all(run.summary.quantiles[0.5][-1, k] in run.particles[:, k] for k in range(3))
    np.testing.assert_array_equal(run.paths()[-1], run.particles)


def test_summaries_match_kalman_through_gaps():
    model = nile_model().with_data([np.nan, 1160, 963, None, None, 1160, 1000])
    exact = fk.exact.kalman(model)
    run = fk.particle_filter(model, n_particles=100_000, quantiles=[0.1, 0.9], seed=seeded(12))
    assert_agrees(run.summary.mean, exact.means, max_error=2)
    assert_agrees(run.log_evidence, exact.log_evidence, max_error=0.015)
    np.testing.assert_allclose(run.summary.variance, exact.covariances, rtol=0.05)
    for level, quantiles in run.summary.quantiles.items():
        reached = stats.norm.cdf(quantiles, exact.means, np.sqrt(exact.covariances))
        np.testing.assert_allclose(reached, level, atol=0.012)


def test_the_eve_variance_is_equation_3_of_lee_and_whiteley():
    sizes = [40, 25, 30]
    run = fk.particle_filter(
        gaussian_walk(lambda t, x_prev, x: -0.1 * x**2, 3), n_particles=sizes, seed=seeded(13)
    )
    factor = np.prod([n / (n - 1) for n in sizes])

    def v(terms):
        pairs = itertools.product(range(30), repeat=2)
        return terms.sum() ** 2 - factor * sum(
            terms[i] * terms[j] for i, j in pairs if run.eve[i] != run.eve[j]
        )

    centred = run.weights * (run.particles - run.mean().value)
    assert fk.eve_variance(run) == pytest.approx(v(centred))
    assert fk.eve_variance(run, of="evidence") == pytest.approx(v(run.weights))


def test_the_error_bars_are_equation_3_while_the_eves_serve():
    run = fk.particle_filter(
        volatility_model([0.3, -1.0] * 15), n_particles=20_000, seed=seeded(13)
    )
    assert run.mean().std_error ** 2 == pytest.approx(fk.eve_variance(run))
    assert run.log_evidence.std_error**2 == pytest.approx(fk.eve_variance(run, of="evidence"))
    assert "Theorem 1" in run.log_evidence.method


def test_doubtful_error_bars_say_so():
    long = volatility_model(fk.datasets.pound_returns())
    collapsed = fk.particle_filter(long, n_particles=10, seed=seeded(14)).log_evidence
    assert "more particles" in collapsed.caveat
    short = long.with_data(long.y[:5])
    assert fk.particle_filter(short, n_particles=5000, seed=seeded(14)).mean().caveat is None
    other = fk.particle_filter(short, n_particles=5000, resampling="systematic", seed=seeded(14))
    assert other.mean().caveat is None
    assert "not proved" in other.mean().method


def test_memory_does_not_grow_with_time():
    def peak(n_steps):
        model = volatility_model(np.ones(n_steps))
        tracemalloc.start()
        fk.particle_filter(model, n_particles=20_000, seed=seeded(15))
        _, most = tracemalloc.get_traced_memory()
        tracemalloc.stop()
        return most

    peak(50)  # Loads the kernels.
    tree = 2 * 16 * 4 * 20_000  # At most 16 levels of 4-byte labels, twice over while it grows.
    assert peak(2000) < peak(5) + tree


def test_results_are_frozen_and_picklable():
    run = fk.particle_filter(
        nile_model(), n_particles=2000, summarise=lambda x: x / 2, keep_history=True
    )
    copy = pickle.loads(pickle.dumps(run))
    assert copy.mean() == run.mean()
    assert copy.summary.mean == run.summary.mean
    np.testing.assert_array_equal(copy.paths(), run.paths())
    with pytest.raises(FrozenInstanceError):
        run.time = 0
    with pytest.raises(ValueError, match="read-only"):
        run.weights[0] = 1
