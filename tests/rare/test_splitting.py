import functools
import itertools
import math
import pickle
from dataclasses import replace

import numpy as np
import pytest
from scipy import stats

import fklib as fk
from fklib.rare.splitting import _ladders, _levels
from tests.support import assert_agrees, rng_for, seeded


def naive(event, levels, **options):
    return fk.naive_sampling(event, **options)


def adaptive(event, levels, **options):
    return fk.adaptive_splitting(event, **options)


METHODS = {
    "naive": naive,
    "fixed": functools.partial(fk.fixed_splitting, n_copies=2),
    "multilevel": fk.multilevel_splitting,
    "adaptive": adaptive,
}
every_method = pytest.mark.parametrize("method", METHODS.values(), ids=METHODS)


def identity(x):
    return x


def leaping_event():
    """A chain with a random start, ties, jumps over levels, and two ways into the target."""
    steps = {-9: 0.45, 0: 0.05, 1: 0.35, 3: 0.15}
    transition = np.zeros((7, 7))
    for x, (step, chance) in itertools.product(range(7), steps.items()):
        transition[x, np.clip(x + step, 0, 6)] += chance
    chain = fk.models.FiniteChain(initial=[0.1, 0.6, 0.3, 0, 0, 0, 0], transition=transition)
    return fk.RareEvent(chain, importance=identity, level=5, killed=lambda x: x == 0)


def scripted(scores, level):
    """Particles start at these scores and die at once, unless they are in the target."""
    chain = fk.Chain(lambda rng, size: np.array(scores), lambda rng, t, x: 0 * x)
    return fk.RareEvent(chain, importance=identity, level=level, killed=lambda x: x == 0)


@pytest.mark.parametrize("name", ["fixed", "multilevel", "adaptive"])
def test_ruin_reference_value(name):
    event = fk.models.GamblersRuin(goal=34, p_up=1 / 3).event()
    run = METHODS[name](event, range(2, 34), n_particles=30_000, seed=seeded(1))
    assert_agrees(run.probability, 1 / (2**34 - 1), max_relative_error=0.07, n_std_errors=5)


@every_method
def test_jumps_over_levels_and_the_law_of_entry(method):
    event = leaping_event()
    exact = fk.exact.splitting(event)
    run = method(event, [2, 2.5, 3, 4], n_particles=50_000, seed=seeded(2))
    assert_agrees(run.probability, exact.probability, max_relative_error=0.02)
    assert_agrees(run.mean(), exact.mean(), max_error=0.01)


@pytest.mark.parametrize(
    "method",
    [
        functools.partial(fk.fixed_splitting, n_copies=[1.5, 1, 2.3]),
        fk.multilevel_splitting,
        functools.partial(adaptive, n_killed=1),
        functools.partial(adaptive, n_killed=2),
    ],
)
@pytest.mark.sample(2)
def test_probability_and_variance_are_unbiased_with_four_particles(method):
    event, rng = leaping_event(), rng_for(3)
    p = fk.exact.splitting(event).probability
    runs = [method(event, [2, 3, 4], n_particles=4, seed=rng) for _ in range(2000)]
    values = np.array([run.probability.value for run in runs])
    squares = values**2 - [run.unbiased_variance for run in runs]
    assert_agrees(fk.Estimate.from_samples(values), p, max_relative_error=0.04)
    assert_agrees(fk.Estimate.from_samples(squares), p**2, max_relative_error=0.15, n_std_errors=5)


@pytest.mark.parametrize(
    "method", [fk.multilevel_splitting, functools.partial(adaptive, n_killed=1)]
)
def test_one_run_finds_the_exact_variance(method):
    event, n = leaping_event(), 400_000
    exact = fk.exact.splitting(event, [1, 2, 3, 4])
    run = method(event, [1, 2, 3, 4], n_particles=n, seed=seeded(4))
    assert n * run.probability.relative_error**2 == pytest.approx(exact.relative_variance, rel=0.04)
    assert run.probability.caveat is None


def test_error_bar_of_a_mean_matches_the_spread_between_runs():
    event, rng = leaping_event(), rng_for(5)
    means = [fk.adaptive_splitting(event, n_particles=500, seed=rng).mean() for _ in range(400)]
    exact = fk.exact.splitting(event).mean()
    squares = [((mean.value - exact) / mean.std_error) ** 2 for mean in means]
    assert_agrees(fk.Estimate.from_samples(squares), 1, max_error=0.12, n_std_errors=5)


def test_all_tied_particles_are_killed():
    run = fk.adaptive_splitting(scripted([1, 1, 1, 2], 2), n_particles=4, n_killed=1)
    assert run.probability.value == 1 / 4
    assert run.n_survivors.tolist() == [1, 4]
    assert run.eve.tolist() == [3, 3, 3, 3]


@pytest.mark.parametrize("name", ["fixed", "multilevel", "adaptive"])
def test_a_clone_continues_at_its_own_time(name):
    # The chance of a step up swings with time, and the state carries a clock of its own.
    def p_up(t):
        return (0.1, 0.5, 0.3)[t % 3]

    def move(rng, t, x):
        assert (x[:, 1] == t - 1).all()
        return x + np.column_stack([2 * (rng.random(len(x)) < p_up(t)) - 1, np.ones(len(x))])

    chain = fk.Chain(lambda rng, size: np.tile([2.0, 0.0], (size, 1)), move)
    event = fk.RareEvent(
        chain, importance=lambda x: x[:, 0], level=8, killed=lambda x: x[:, 0] <= 0, deadline=14
    )
    law, hits = np.eye(9)[2], np.zeros(15)
    for t in range(1, 15):
        law = p_up(t) * np.roll(law, 1) + (1 - p_up(t)) * np.roll(law, -1)
        hits[t], law[[0, 8]] = law[8], 0
    run = METHODS[name](event, range(3, 8), n_particles=60_000, seed=seeded(6))
    assert_agrees(run.probability, hits.sum(), max_relative_error=0.06)
    assert_agrees(run.mean_time(), hits @ np.arange(15) / hits.sum(), max_error=0.15)
    assert (run.times == run.particles[:, 1]).all()


@every_method
@pytest.mark.parametrize("homogeneous", [False, True])
def test_deadline(method, homogeneous):
    ruin = fk.models.GamblersRuin(goal=9, p_up=0.5)
    chain = fk.Chain(ruin.sample_initial, ruin.sample_transition, time_homogeneous=homogeneous)
    event = fk.RareEvent(chain, importance=identity, level=7, deadline=10)
    by_reflection = stats.binom.sf(7, 10, 0.5) + stats.binom.sf(8, 10, 0.5)
    run = method(event, [3, 5], n_particles=40_000, seed=seeded(7))
    assert_agrees(run.probability, by_reflection, max_relative_error=0.03)
    assert run.times.max() == 10


@every_method
def test_paths_of_structured_states(method):
    dtype = np.dtype([("x", float), ("age", int), ("tag", float, 2), ("name", "U3")])
    calls = []

    def start(rng, size):
        x = np.zeros(size, dtype)
        x["x"], x["tag"], x["name"] = 1, np.arange(size)[:, None], "eve"
        return x

    def move(rng, t, x):
        calls.append(len(x))
        x = x.copy()
        x["x"] += rng.uniform(-1, 0.8, len(x))
        x["age"] += 1
        return x

    event = fk.RareEvent(
        fk.Chain(start, move), importance=lambda x: x["x"], level=4, killed=lambda x: x["x"] < 0
    )
    run = method(event, [2, 2.1, 3], n_particles=600, keep_paths=True, seed=seeded(8))
    run = pickle.loads(pickle.dumps(run))
    assert run.n_transitions == sum(calls)
    assert run.paths()
    for path, end, time, eve in zip(run.paths(), run.particles, run.times, run.eve, strict=True):
        assert path[-1] == end and end["x"] >= 4
        assert (path["age"] == np.arange(time + 1)).all()
        assert (path["tag"] == eve).all() and (path["name"] == "eve").all()
        assert ((path["x"][:-1] >= 0) & (path["x"][:-1] < 4)).all()
        assert np.abs(np.diff(path["x"]) + 0.1).max() <= 0.9
    assert run.path_mean(lambda path: len(path) - 1) == run.mean_time()
    assert (
        method(event, [2, 2.1, 3], n_particles=600, seed=seeded(8)).probability == run.probability
    )
    with pytest.raises(fk.ModelError, match="pass a function"):
        run.mean()


@every_method
def test_an_integer_start_does_not_truncate_later_states(method):
    chain = fk.Chain(
        lambda rng, size: np.ones(size, int), lambda rng, t, x: x + rng.normal(-0.5, 1, len(x))
    )
    event = fk.RareEvent(chain, importance=identity, level=3, killed=lambda x: x <= 0)
    exact = fk.models.DriftedBrownianMotion(drift=-0.5, level=3, dt=1).probability
    run = method(event, [1, 2], n_particles=40_000, seed=seeded(9))
    assert_agrees(run.probability, exact, max_relative_error=0.03)


@every_method
@pytest.mark.parametrize("start", [0.0, 7.0])
def test_a_certain_event(method, start):
    chain = fk.Chain(
        lambda rng, size: np.full(size, start), lambda rng, t, x: x + rng.random(len(x))
    )
    run = method(fk.RareEvent(chain, importance=identity, level=5), [1, 3], n_particles=7, seed=1)
    assert (run.probability.value, run.probability.std_error) == (1, 0)
    assert run.extinction_stage is None


@every_method
@pytest.mark.parametrize("scores", [[1, 1, 1], [0, 0, 0]])
def test_extinction_is_a_result(method, scores):
    run = method(scripted(scores, 3), [2], n_particles=3, keep_paths=True)
    assert run.probability.value == 0 and "extinct" in run.probability.caveat
    assert run.extinction_stage == 0 and run.paths() == () and run.weights.size == 0
    assert math.isnan(run.mean().value) and math.isnan(run.path_mean(len).value)
    assert "extinct" in repr(run)


@every_method
def test_one_family_gives_no_error_bar(method):
    run = method(scripted([1, 1, 1, 3], 3), [2], n_particles=4)
    assert run.probability.value == 1 / 4
    for estimate in run.probability, run.mean():
        assert math.isnan(estimate.std_error) and "one ancestor" in estimate.caveat


@every_method
def test_killing_comes_first_and_hides_the_state_from_the_importance(method):
    event = replace(scripted([0, 1, 9, 9, 20], 2), importance=np.log, killed=lambda x: x % 20 == 0)
    assert set(method(event, [], n_particles=5, seed=seeded(10)).particles) <= {9}


def test_naive_sampling_in_batches_is_binomial(monkeypatch):
    monkeypatch.setattr(_levels, "_BATCH", 64)
    run = fk.naive_sampling(leaping_event(), n_particles=1e3, keep_paths=True, seed=seeded(11))
    p = len(run.paths()) / 1000
    assert run.probability.value == p
    assert run.probability.std_error == pytest.approx(math.sqrt(p * (1 - p) / 999))


@pytest.mark.parametrize(
    "event", [fk.models.DriftedBrownianMotion(drift=-0.5, level=4, dt=1).event(), leaping_event()]
)
def test_heap_and_scan_choose_the_same_particles(monkeypatch, event):
    runs = []
    for threshold in 0, 10**9:
        monkeypatch.setattr(_ladders, "_SCANS_PER_HEAP", threshold)
        runs.append(fk.adaptive_splitting(event, n_particles=100, n_killed=2, seed=seeded(12)))
    assert runs[0].probability == runs[1].probability
    assert np.array_equal(runs[0].levels, runs[1].levels)


def test_parents_are_uniform_among_the_survivors():
    rng, excluded = rng_for(13), np.array([0, 3, 4, 7])
    draws = np.concatenate([_ladders.choose_others(rng, 8, excluded) for _ in range(2000)])
    counts = np.bincount(draws, minlength=8)
    assert not counts[excluded].any()
    assert stats.chisquare(np.delete(counts, excluded)).pvalue > 1e-5


@every_method
def test_the_step_cap_ends_a_runaway(method):
    stuck = fk.Chain(lambda rng, size: np.zeros(size), lambda rng, t, x: x)
    with pytest.raises(fk.LimitError, match="max_steps=50"):
        method(fk.RareEvent(stuck, importance=identity, level=1), [], n_particles=5, max_steps=50)


def test_caps_on_size():
    event = leaping_event()
    with pytest.raises(fk.LimitError, match="max_particles"):
        fk.fixed_splitting(event, [2], n_copies=1e15, n_particles=100, seed=1)
    with pytest.raises(fk.LimitError, match="memory"):
        fk.adaptive_splitting(event, n_particles=1e13)


def test_a_level_that_is_approached_but_never_reached():
    def move(rng, t, x):
        return np.where(rng.random(len(x)) < 0.5, x + 1, 0)

    chain = fk.Chain(lambda rng, size: np.ones(size), move, time_homogeneous=True)
    event = fk.RareEvent(chain, importance=lambda x: -1 / x, level=0, killed=lambda x: x == 0)
    with pytest.raises(fk.LimitError, match="fell below"):
        fk.adaptive_splitting(event, n_particles=100, seed=seeded(14))


@pytest.mark.parametrize(
    ("levels", "message"),
    [
        ([3, 2], r"levels\[1\] = 2 follows 3"),
        ([2, 2], "increase strictly"),
        ([2, np.nan], "finite"),
        ([2, 6], "exceed"),
        ([[2, 3]], "sequence"),
        (["two"], "text"),
    ],
)
def test_bad_levels(levels, message):
    with pytest.raises(fk.InputError, match=message):
        fk.multilevel_splitting(leaping_event(), levels, n_particles=10)


def test_the_last_level_may_be_given_or_left_out():
    runs = [
        fk.multilevel_splitting(leaping_event(), levels, n_particles=100, seed=seeded(15))
        for levels in ([2, 3], [2, 3, 5], (2, 3, 5 + 1e-15))
    ]
    assert runs[0].probability == runs[1].probability == runs[2].probability


def test_bad_options():
    event = leaping_event()
    for message, call in {
        "n_killed": lambda: fk.adaptive_splitting(event, n_particles=5, n_killed=5),
        "n_particles": lambda: fk.adaptive_splitting(event, n_particles=1),
        "at least 1": lambda: fk.fixed_splitting(event, [2], n_copies=0.5, n_particles=5),
        "one for each": lambda: fk.fixed_splitting(event, [2], n_copies=[2, 2], n_particles=5),
        "RareEvent": lambda: fk.naive_sampling(event.chain, n_particles=5),
        "keep_paths": lambda: fk.naive_sampling(event, n_particles=5).paths(),
        "keep_history": lambda: fk.adaptive_splitting(event, n_particles=5).history,
        "level": lambda: replace(event, level=np.nan),
        "importance": lambda: replace(event, importance=3),
        "deadline": lambda: replace(event, deadline=-1),
    }.items():
        with pytest.raises(fk.InputError, match=message):
            call()


@every_method
@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"importance": lambda x: np.where(x > 2, np.nan, x)}, r"importance at step \d+ .*NaN"),
        ({"importance": lambda x: np.ones((len(x), 2))}, "importance at step 0 returned shape"),
        ({"killed": lambda x: x / 10}, "killed at step 0 .*not True or False"),
        ({"killed": lambda x: x[1:] < 0}, "killed at step 0 returned shape"),
        ({"chain": fk.Chain(lambda _, n: np.ones(n), lambda _, t, x: x[:, None])}, "their shape"),
    ],
)
def test_faults_are_named(method, change, message):
    with pytest.raises(fk.ModelError, match=message):
        method(replace(leaping_event(), **change), [2], n_particles=200, seed=seeded(16))
