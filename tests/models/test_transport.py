import pickle

import numpy as np
import pytest

import fklib as fk
from fklib.kernels.blocks import thread_limit
from tests.support import assert_agrees, rng_for, seeded

Rod, Shield, Slab = fk.models.Rod, fk.models.Shield, fk.models.Slab


def small_shield(**options):
    return Shield(
        cross_section=[[0.8, 0.0, 0.3], [0.3, 0.8, 0.0]],
        source=[[3, 0, 0], [0, 1, 0]],
        scattering_ratio=[[0.9, 0.0, 0.2], [0.5, 0.3, 0.0]],
        cell_size=1.5,
        **options,
    )


def run_windows(model, n_particles, seed, **options):
    options = {"exit_tally": model.escaped, "start": "plain"} | options
    return fk.weight_windows(
        model, model.window(), n_particles=n_particles, killed=model.ended, seed=seed, **options
    )


@pytest.mark.parametrize("kind", [Rod, Slab])
@pytest.mark.parametrize("max_flight", [0.3, np.inf])
def test_fates_in_a_thin_wall(kind, max_flight):
    wall = kind(thickness=1, scattering_ratio=0.9, max_flight=max_flight)
    run = fk.weight_windows(
        wall,
        fk.Window(1.0),
        n_particles=200_000,
        killed=wall.ended,
        exit_tally=lambda x: x["fate"][:, None] == [1, 3],
        seed=seeded(1),
    )
    exact = wall.solve()
    assert_agrees(run.exit_tally, [exact.probability, exact.reflection], max_error=0.002)


@pytest.mark.parametrize("max_flight", [0.7, np.inf])
def test_exits_of_a_small_shield(max_flight):
    shield = small_shield(max_flight=max_flight)
    exact = shield.solve(degree=6, n_directions=256).exits
    faces = fk.BinnedTally(shield.exit_face, 10, f=shield.escaped)
    run = run_windows(shield, 300_000, seeded(2), exit_tally=faces)
    assert_agrees(run.exit_tally, exact, max_relative_error=0.03)


@pytest.mark.parametrize(("kind", "thickness"), [(Rod, 32), (Slab, 24)])
def test_one_in_ten_billion(kind, thickness):
    wall = kind(thickness=thickness, scattering_ratio=0.5)
    exact = wall.solve().probability
    assert_agrees(run_windows(wall, 200_000, seeded(3)).exit_tally, exact, max_relative_error=0.02)
    run = fk.adaptive_splitting(wall.event(), n_particles=30_000, seed=seeded(4))
    assert_agrees(run.probability, exact, max_relative_error=0.07, n_std_errors=5)


def test_escape_by_the_duct():
    """The solver is held to the same figure in ``tests/exact/test_convergence.py``."""
    estimate = run_windows(Shield.with_duct(), 400_000, seeded(5)).exit_tally
    assert_agrees(estimate, 1.039e-10, max_relative_error=0.08, n_std_errors=5)


def test_flights_in_empty_space_are_straight_and_end_on_the_boundary():
    shield = Shield(cross_section=np.zeros((2, 3)), source=np.ones((2, 3)), scattering_ratio=0)
    first, last = fk.sample_paths(shield, n_steps=60, n_particles=1000, seed=seeded(6))[[0, -1]]
    assert shield.escaped(last).all()
    shift = last["x"] - first["x"] + 1j * (last["y"] - first["y"])
    np.testing.assert_allclose(shift, np.abs(shift) * np.exp(1j * first["angle"]), atol=1e-12)
    margin = np.min([last["x"], 3 - last["x"], last["y"], 2 - last["y"]], axis=0)
    np.testing.assert_allclose(margin, 0, atol=1e-12)


MODELS = [
    Rod(thickness=3, scattering_ratio=0.5),
    Slab(thickness=3, scattering_ratio=0.0),
    small_shield(),
]


@pytest.mark.parametrize("model", MODELS)
def test_fates_are_final_and_importance_tells_them_apart(model):
    model = pickle.loads(pickle.dumps(model))
    paths = fk.sample_paths(model, n_steps=8, n_particles=2000, seed=seeded(7))
    before, after = paths[:-1].ravel(), paths[1:].ravel()
    np.testing.assert_array_equal(after[model.ended(before)], before[model.ended(before)])
    importance = model.importance(after)
    np.testing.assert_array_equal(importance >= 1, model.escaped(after))
    np.testing.assert_array_equal(importance <= 0, model.killed(after))
    assert 0 <= model.cells(after).min() <= model.cells(after).max() < model.n_cells


@pytest.mark.parametrize("model", MODELS[1:])
def test_threads_do_not_change_a_step(model):
    x, moved = model.sample_initial(rng_for(8), 300_000), []
    for n_threads in (1, 2):
        with thread_limit(n_threads):
            moved.append(model.sample_transition(rng_for(9), 1, x))
    np.testing.assert_array_equal(*moved)


def test_bad_input():
    wall = MODELS[0]
    with pytest.raises(fk.InputError, match="max_flight"):
        Slab(thickness=1, scattering_ratio=0.5, max_flight=0)
    with pytest.raises(fk.InputError, match="plug"):
        Shield.with_duct(plug=12)
    with pytest.raises(fk.InputError, match="fields"):
        wall.sample_transition(rng_for(10), 1, np.zeros(3))
    with pytest.raises(fk.InputError, match=r"model\.ended"):
        fk.weight_windows(
            wall, wall.window(), n_particles=1000, killed=wall.killed, seed=seeded(11)
        )
