from dataclasses import replace
from functools import partial

import numpy as np
import pytest

import fklib as fk
from tests.support import rng_for, seeded

QUEUES = fk.models.TandemQueues(level=15)
RUIN = fk.models.GamblersRuin(goal=16, p_up=1 / 3)


def kinds(estimate):
    return getattr(estimate.caveat, "kinds", frozenset())


@pytest.mark.parametrize(
    "split",
    [
        fk.adaptive_splitting,
        lambda event, **size: fk.multilevel_splitting(event, range(1, 15), **size),
        lambda event, **size: fk.fixed_splitting(event, range(1, 15), n_copies=3.7, **size),
    ],
)
def test_the_coordinate_that_the_importance_overlooks_is_named(split):
    caveat = split(QUEUES.event(), n_particles=15_000, seed=seeded(1)).probability.caveat
    assert "wrong_route" in caveat.kinds
    assert caveat.facts["coordinate"] == "x[:, 0]"
    assert "learn_importance" in caveat


def test_small_runs_on_the_wrong_route_say_so_and_pooling_remembers():
    rng = rng_for(2)
    runs = [fk.adaptive_splitting(QUEUES.event(), n_particles=1000, seed=rng) for _ in range(10)]
    estimates = [run.probability for run in runs]
    assert sum("wrong_route" in kinds(each) for each in estimates) >= 7
    assert "wrong_route" in kinds(fk.pool(estimates))


def test_a_rare_trap_is_reported():
    def step(rng, t, x):  # From 8, one move in 100 is to 8.5, where a path stays for 2,000 steps.
        u = rng.random(len(x))
        moved = np.where((x == 8) & (u > 0.99), 8.5, x + np.where(u < 1 / 3, 1, -1))
        return np.where(x == 8.5, np.where(u < 1 / 2000, 16, x), moved)

    chain = fk.Chain(lambda rng, size: np.ones(size), step, time_homogeneous=True)
    run = fk.adaptive_splitting(replace(RUIN.event(), chain=chain), n_particles=400, seed=seeded(3))
    assert "wrong_route" in kinds(run.probability)
    assert run.probability.caveat.facts["n_steps"] > 500


@pytest.mark.parametrize(
    ("p_up", "height"), [(0.35, 15), pytest.param(0.45, 45, marks=pytest.mark.sweep)]
)
def test_scouts_find_a_route_that_no_particle_took(p_up, height):
    """The importance sees only the floor of a grid, but the way up its wall is far likelier."""

    def step(rng, t, x):
        u, side = rng.random(len(x)), x[:, 1] > 0
        fork = (x[:, 0] == 1) & ~side & (u > 0.95)
        ahead = np.where(u < np.where(side, p_up, 0.3), 1, -1)
        return x + np.column_stack([ahead * ~(side | fork), np.where(side, ahead, fork)])

    event = fk.RareEvent(
        fk.Chain(lambda rng, size: np.tile([1, 0], (size, 1)), step, time_homogeneous=True),
        importance=lambda x: x[:, 0],
        target=lambda x: (x[:, 0] >= 20) | (x[:, 1] >= height),
        killed=lambda x: x[:, 0] <= 0,
    )
    rng = rng_for(5)
    split = partial(fk.adaptive_splitting, event, n_particles=1000, seed=rng)
    runs = [split(keep_paths=k < 5) for k in range(10)]
    facts = [getattr(run.probability.caveat, "facts", {}) for run in runs]
    assert sum("wrong_route" in kinds(run.probability) for run in runs) >= 8
    assert any("elsewhere" in each for each in facts)


def test_coordinates_that_do_not_matter_raise_no_alarm():
    def step(rng, t, x):
        x["coins"] += np.where(rng.random(len(x["coins"])) < 1 / 3, 1, -1)
        x["wild"] *= rng.lognormal(0, 1, x["wild"].shape)
        x["echo"] = 2.0 ** x["coins"]
        return x

    def first(rng, size):
        return {"coins": np.ones(size), "wild": np.ones((size, 8)), "echo": np.ones(size)}

    event = fk.RareEvent(
        fk.Chain(first, step, time_homogeneous=True),
        importance=lambda x: x["coins"],
        level=16,
        killed=lambda x: x["coins"] <= 0,
    )
    rng = rng_for(4)
    runs = [fk.adaptive_splitting(event, n_particles=1000, seed=rng) for _ in range(12)]
    assert sum("wrong_route" in kinds(run.probability) for run in runs) <= 1


def test_leaps_have_a_kind_of_their_own():
    chain = fk.Chain(
        lambda rng, size: np.ones(size),
        lambda rng, t, x: x - 0.5 + rng.laplace(0, 0.5**0.5, x.shape),
        time_homogeneous=True,
    )
    event = fk.RareEvent(chain, importance=lambda x: x, level=25, killed=lambda x: x <= 0)
    rng = rng_for(5)
    runs = [fk.adaptive_splitting(event, n_particles=2000, seed=rng) for _ in range(6)]
    found = frozenset().union(*(kinds(run.probability) for run in runs))
    assert "leaps" in found
    assert "heavy_tail" not in found
