import pickle
from dataclasses import replace

import numpy as np
import pytest
from scipy import stats

import fklib as fk
from tests.support import assert_agrees, seeded


@pytest.mark.parametrize("barrier", [1.5, 12.0])
def test_the_double_wells_first_passage_time(barrier):
    well = fk.models.DoubleWell(barrier=barrier)
    runs = fk.replicate(
        lambda s: fk.transition_rate(well.event(), n_particles=3000, dt=well.dt, seed=s),
        12,
        seed=seeded(1),
    )
    assert_agrees(
        fk.pool(run.rate for run in runs),
        1 / well.mean_first_passage_time,
        max_relative_error=0.05,
        n_std_errors=6,
    )
    assert runs[0].mean_first_passage_time.value == pytest.approx(1 / runs[0].rate.value)


def test_the_exact_time_tends_to_the_diffusions_double_integral():
    x, step = np.linspace(-2.5, 1, 70_001, retstep=True)
    density = np.exp(-10 * (x * x - 1) ** 2)
    integral = 2 * step**2 * (density.cumsum() / density)[x > -0.9].sum()
    assert fk.models.DoubleWell(barrier=10.0, dt=2e-4).mean_first_passage_time == pytest.approx(
        integral, rel=0.01
    )


@pytest.mark.parametrize("start", [0, 2])
def test_a_queues_time_to_overflow_from_home_or_away(start):
    moves = 0.4 * np.eye(7, k=1) + 0.6 * np.eye(7, k=-1) + np.diag([0.6, 0, 0, 0, 0, 0, 0.4])
    chain = fk.models.FiniteChain(initial=np.eye(7)[start], transition=moves)
    event = fk.RareEvent(chain, importance=lambda x: x, level=6, killed=lambda x: x == 0)
    time = fk.transition_rate(event, n_particles=50_000, seed=seeded(2)).mean_first_passage_time
    assert_agrees(
        time, np.linalg.solve(np.eye(6) - moves[:6, :6], np.ones(6))[start], max_relative_error=0.02
    )
    with pytest.raises(fk.InputError, match="marks home"):
        fk.transition_rate(replace(event, killed=None), n_particles=10)


def test_an_importance_that_depends_on_time():
    walk = fk.Chain(
        lambda rng, size: np.zeros(size), lambda rng, t, x: rng.normal(x), time_homogeneous=True
    )

    def importance(t, x):  # The event is X_16 >= 20.
        return (
            stats.norm.logsf(20, x, np.sqrt(16 - t)) - 1e-9
            if t < 16
            else np.where(x >= 20, 0, -np.inf)
        )

    event = fk.RareEvent(walk, importance=importance, level=0, deadline=16, time_dependent=True)
    run = fk.adaptive_splitting(event, n_particles=20_000, seed=seeded(3))
    assert_agrees(run.probability, stats.norm.sf(5), max_relative_error=0.2)


@pytest.mark.parametrize("method", ["multilevel", "fixed", "adaptive"])
@pytest.mark.sample(1)
def test_the_error_bar_of_every_level_is_its_spread(method):
    event, levels = fk.models.GamblersRuin(goal=7, p_up=1 / 3).event(), np.arange(2, 7)
    run = {
        "multilevel": lambda **o: fk.multilevel_splitting(event, levels, **o),
        "fixed": lambda **o: fk.fixed_splitting(event, levels, n_copies=2, **o),
        "adaptive": lambda **o: fk.adaptive_splitting(event, n_killed=100, **o),
    }[method]
    found = [run(n_particles=1000, seed=seed).probability_by_level for seed in seeded(4).spawn(300)]
    errors = np.sqrt(np.mean([each.std_error**2 for each in found], axis=0))
    np.testing.assert_allclose(errors, np.std(found, axis=0), rtol=0.2)
    again = pickle.loads(pickle.dumps(found[0]))
    assert again == found[0]
    assert type(again[1:]) is type(2 * again) is fk.Estimate
    np.testing.assert_array_equal(np.log(again), np.log(again.value))


def test_soods_critical_slab_and_its_mode():
    slab = fk.models.FissileSlab()
    run = fk.k_eigenvalue(slab, n_particles=5000, tally=np.square, seed=seeded(5))
    assert slab.k == pytest.approx(1, abs=5e-6)
    assert_agrees(run.k, 1, max_error=0.002)
    x = np.linspace(-slab.half_width, slab.half_width, 2001)
    assert_agrees(run.tally, np.trapezoid(x * x * slab.source_density(x), x), max_error=0.003)


def two_types(rng, x):
    """Type 0 has one child and type 1 two. A child changes type one time in five."""
    children = np.repeat(x, 1 + x)
    return children ^ (rng.random(len(children)) < 0.2)


def test_the_bias_of_a_small_population_is_estimated_and_reported():
    process = fk.BranchingProcess(lambda rng, size: np.ones(size, int), two_types)
    exact = np.linalg.eigvals([[0.8, 0.2], [0.4, 1.6]]).max()
    run = fk.k_eigenvalue(process, n_particles=8, n_generations=40_000, seed=seeded(6))
    assert run.k.value - exact < -5 * run.k.std_error
    assert_agrees(run.k - run.bias, exact, max_error=0.003)
    assert "bias of order 1 / N" in run.k.caveat


def test_an_unsettled_source_and_a_barren_one():
    slab = fk.models.FissileSlab(half_width=150)
    corner = fk.BranchingProcess(lambda rng, size: np.full(size, 149.0), slab.sample_offspring)
    assert (
        "drifting"
        in fk.k_eigenvalue(corner, n_particles=500, n_generations=100, seed=seeded(7)).k.caveat
    )
    with pytest.raises(fk.LimitError, match="no children"):
        fk.k_eigenvalue(replace(corner, sample_offspring=lambda rng, x: x[:0]), n_particles=5)


def test_a_pilot_takes_a_factor_and_a_binned_tally():
    walk = fk.models.KilledWalk(half_width=4, n_steps=1)
    goal = {
        "killed": walk.killed,
        "factor": lambda x: np.where(x > 0, 0.5, 1.0),
        "tally": fk.BinnedTally(lambda x: x - 2, 2),
    }
    pilot = fk.pilot_window(
        walk, lambda x: x + 3, n_cells=7, n_particles=4000, seed=seeded(8), **goal
    )
    x = np.arange(-3, 4)
    moves = goal["factor"](x)[:, None] * (np.eye(7, k=1) + np.eye(7, k=-1)) / 2
    np.testing.assert_allclose(
        pilot.adjoint, np.linalg.solve(np.eye(7) - moves, moves @ (x >= 2)), rtol=0.1
    )


@pytest.mark.parametrize("means", [[0.25, 3.2], [0.5, 4.0, 0.7]])
def test_a_periodic_process_has_the_root_of_its_growth_over_a_cycle(means):
    n, means = len(means), np.array(means)
    process = fk.BranchingProcess(
        lambda rng, size: np.zeros(size, int),
        lambda rng, x: np.repeat((x + 1) % n, rng.poisson(means[x])),
    )
    run = fk.k_eigenvalue(process, n_particles=2000, tally=lambda x: x == 0, seed=seeded(12))
    values, vectors = np.linalg.eig(np.roll(np.diag(means), 1, axis=0))
    mode = vectors[:, values.real.argmax()].real
    assert_agrees(run.k, values.real.max(), max_error=0.003)
    assert run.tally.value == pytest.approx(mode[0] / mode.sum(), abs=0.01)
