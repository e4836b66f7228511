"""The slips in a NumPy model that once gave a plausible, wrong answer, in every algorithm."""

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import fklib as fk
from tests.project.algorithms import ON_CHAINS, functions, run
from tests.support import assert_agrees, seeded, unit_noise_model

OWN = np.random.default_rng(0)
MOVES = {
    "size=len": lambda rng, t, x: x + rng.normal(),
    "another generator than rng": lambda rng, t, x: x + stats.norm.rvs(size=x.shape),
    "another generator": lambda rng, t, x: x + OWN.standard_normal(x.shape),
    "the same draws": lambda rng, t, x: x + np.random.default_rng(0).standard_normal(x.shape),
}


@pytest.mark.parametrize("name", [name for name in ON_CHAINS if name != "fully_adapted"])
@pytest.mark.parametrize("words", MOVES)
def test_a_slip_in_the_move(name, words):
    model = functions()
    model.sample_transition = MOVES[words]
    with pytest.raises(fk.ModelError, match=f"sample_transition at step .*{words}"):
        run(name, model)


def paths_of(move):
    chain = fk.Chain(lambda rng, n: rng.normal(size=(n, 2)), move)
    return fk.sample_paths(chain, n_steps=20, n_particles=200, seed=seeded(1))


@pytest.mark.parametrize(
    ("move", "words"),
    [
        (lambda rng, t, x: rng.normal(x) + 0.5 * rng.normal(), "size=len"),
        (lambda rng, t, x: rng.normal(x) + 3 * (rng.random() < 0.1), "size=len"),
        (lambda rng, t, x: x + rng.poisson(0.1), "size=len"),
        (lambda rng, t, x: rng.normal(x) if t < 9 else x + rng.normal(size=2), "size=len"),
        (lambda rng, t, x: rng.normal(x) + OWN.normal(size=x.shape), "another generator"),
        (lambda rng, t, x: rng.normal(x / np.linalg.norm(x)), "axis=1"),
        (lambda rng, t, x: rng.normal(x + 0.1 * x[1]), "axis=1"),
        (lambda rng, t, x: rng.poisson(1e4 * np.exp(x / 1e4) / np.exp(x / 1e4).sum()), "axis=1"),
    ],
)
def test_a_slip_that_is_partial_or_late(move, words):
    for _ in "first", "again":
        with pytest.raises(fk.ModelError, match=words):
            paths_of(move)


def some_jump(rng, t, x):
    jumps = rng.random(len(x)) < 0.02
    x[jumps] += rng.standard_cauchy((jumps.sum(), 2))
    return x


@pytest.mark.parametrize(
    "move",
    [
        some_jump,
        lambda rng, t, x: np.array([rng.normal(row) for row in x]),
        lambda rng, t, x: np.random.default_rng(rng.integers(999)).normal(x),
        lambda rng, t, x: x + (rng.permutation(len(x)) + rng.random())[:, None] / len(x),
        lambda rng, t, x: rng.normal(x, x.std(axis=0, ddof=1) * len(x) ** -0.2),
        lambda rng, t, x: rng.normal((x + x.mean(axis=0)) / 2),
        lambda rng, t, x: x + rng.gamma(1 + abs(x)) - rng.poisson(abs(x)),
        lambda rng, t, x: x + rng.poisson(abs(x.T)).T / 9,
    ],
)
def test_a_sound_move_is_not_taken_for_a_slip(move):
    assert np.isfinite(paths_of(move)).all()


def test_a_model_with_a_memory_gets_no_extra_calls():
    class Shrinking(fk.StateSpaceModel):
        def sample_initial(self, rng, size):
            self.n_weighed, self.moved = np.zeros(1), []
            return rng.normal(size=size)

        def sample_transition(self, rng, t, x):
            self.moved.append(t)
            return np.array([rng.normal(each) for each in x])

        def log_likelihood(self, t, x, y):
            self.n_weighed += 1
            return -((y - x) ** 2) * self.n_weighed

    fk.particle_filter(model := Shrinking(np.zeros(10)), n_particles=20)
    assert (model.n_weighed[0], model.moved) == (10, list(range(1, 10)))


def test_a_simulator_may_declare_its_own_randomness():
    def move(rng, t, x):
        return x + OWN.standard_normal(x.shape)

    move.own_randomness = True
    paths = fk.sample_paths(fk.Chain(lambda rng, n: np.zeros(n), move), n_steps=3, n_particles=9999)
    assert paths[2].var() == pytest.approx(2, rel=0.1)


class Pair(fk.StateSpaceModel):
    def __init__(self, weigh, y=((1, 0), (2, -1))):
        super().__init__(y)
        self.weigh = weigh

    def sample_initial(self, rng, size):
        return rng.normal(size=(size, 2))

    def sample_transition(self, rng, t, x):
        return rng.normal(x)

    def log_likelihood(self, t, x, y):
        return self.weigh(-((y - x) ** 2) / 2)


@pytest.mark.parametrize("n", [2, 50, 5000])
@pytest.mark.parametrize(
    ("weigh", "words"),
    [
        (np.sum, "axis=1"),
        (lambda terms: terms.sum(1) - terms.sum(1).max(), "depends on the others"),
        (lambda terms: terms.sum(1) > -9, "no logarithm"),
        (lambda terms: terms.sum(1) * np.nan, r"NaN for the state \["),
    ],
)
def test_a_slip_in_the_likelihood_is_named_as_it_was_written(weigh, words, n):
    with pytest.raises(fk.ModelError, match=f"^log_likelihood at step 0 .*{words}"):
        fk.particle_filter(Pair(weigh), n_particles=n, seed=seeded(1))


def test_a_function_that_fails_runs_once():
    calls = []

    def weigh(terms):
        calls.append(1)
        raise ValueError("the buffer is read-only and not contiguous")

    with pytest.raises(ValueError, match="read-only"):
        fk.particle_filter(Pair(weigh), n_particles=9)
    assert calls == [1]


def test_one_seed_may_serve_a_filter_and_its_forecast():
    model = fk.models.LinearGaussian(
        [1.5] * 8,
        transition=0.9,
        transition_cov=1,
        observation=1,
        observation_cov=9,
        initial_mean=0,
        initial_cov=1,
    )
    run = fk.particle_filter(model, n_particles=20_000, ess_threshold=0.5, seed=seeded(2))
    ahead = fk.forecast(model, run, n_steps=1, seed=seeded(2)).states.mean[0]
    assert_agrees(ahead, 0.9 * fk.exact.kalman(model).means[-1], max_error=0.03)


DATES = pd.date_range("2020-01-01", periods=4)


@pytest.mark.parametrize(
    "index",
    [
        DATES,
        DATES.to_period(),
        DATES.strftime("%Y-%m-%d"),
        DATES.strftime("%m/%d/%Y"),
        ["30/01/2020", "31/01/2020", "01/02/2020", "02/02/2020"],
        pd.MultiIndex.from_product([[2020, 2021], [1, 7]], names=["Year", "month"]),
        DATES.date,
        [1990, 1991, 1992, 1993],
        pd.Index([1, 2, 3, 4], name="week"),
    ],
)
def test_times_must_be_in_order_and_distinct(index):
    y = pd.Series([0.0, 1, 2, 3], index)
    assert unit_noise_model(y).n_steps == 4
    with pytest.raises(fk.InputError, match="out of order"):
        unit_noise_model(y.iloc[::-1])
    with pytest.raises(fk.InputError, match="twice"):
        unit_noise_model(y.iloc[[0, 1, 1, 2]])


def test_the_row_numbers_of_a_sorted_table_are_no_times():
    table = pd.DataFrame({"date": DATES[::-1], "y": [3.0, 2, 1, 0]}).sort_values("date")
    assert unit_noise_model(table.y).y.tolist() == [0, 1, 2, 3]


def test_columns_are_matched_by_name_and_masks_are_kept():
    table = pd.DataFrame({"north": [0, 0.2], "south": [1.5, np.nan]})
    model = unit_noise_model(table, np.eye(2))
    np.testing.assert_array_equal(model.with_data(table[["south", "north"]]).y, model.y)
    rows = list(np.ma.masked_equal(table.fillna(-999).to_numpy(), -999))
    np.testing.assert_array_equal(model.with_data(rows).y, model.y)
    with pytest.raises(fk.InputError, match="has the columns"):
        model.with_data(table.rename(columns={"south": "west"}))
    with pytest.raises(fk.InputError, match=r"column 'country'.*only the columns of numbers"):
        unit_noise_model(table.assign(country="Guinea"))
    found = []
    for row in [0.0, 1.5], pd.Series({"south": 1.5, "north": 0.0}), {"south": 1.5, "north": 0}:
        online = fk.ParticleFilter(model, n_particles=50, seed=1)
        found.append([online.step(), online.step(), online.observe(row)][-1].mean())
    assert found[0] == found[1] == found[2]


def test_parameters_by_time():
    usual = {"transition": 1, "transition_cov": 1, "initial_cov": 1}
    y, u = np.array([1, np.nan, 2.0]), np.array([2, np.nan, 3.0])

    def evidence(**parts):
        return fk.exact.kalman(fk.models.LinearGaussian(y, **usual, **parts)).log_evidence

    cov = np.array([[1, 1], [1, 3]]) * np.outer([2, 3], [2, 3]) + np.diag([2, 3])
    found = evidence(observation=u[:, None, None], observation_cov=u[:, None, None], initial_mean=0)
    assert found == pytest.approx(stats.multivariate_normal([0, 0], cov).logpdf([1, 2]))
    with pytest.raises(fk.InputError, match="For a number at each time"):
        evidence(observation=[2, 1, 3], observation_cov=1, initial_mean=0)


def test_a_built_in_model_cannot_be_changed():
    model = unit_noise_model([[1.0, 2.0]], np.eye(2))
    with pytest.raises(AttributeError, match="build a new model"):
        model.transition_cov = 9 * np.eye(2)
    with pytest.raises(ValueError, match="read-only"):
        model.transition_cov[0, 0] = 9


def test_a_simulation_feeds_its_own_observations_back():
    class Echo(Pair):
        def sample_transition(self, rng, t, x):
            return 0 * x + self.y[t - 1]

        def sample_observation(self, rng, t, x):
            return rng.normal(x)

    x, y = Echo(None, np.full((2, 2), 50.0)).simulate(6, seed=1)
    np.testing.assert_array_equal(x[1:], y[:-1])


RUIN, LEVEL, HUGE = (
    fk.models.GamblersRuin(goal=5, p_up=0.4).event(),
    unit_noise_model([1.0]),
    10**12,
)


@pytest.mark.parametrize(
    ("name", "call"),
    [
        ("n_runs", lambda: fk.replicate(int, 10**9)),
        (
            "n_steps",
            lambda: fk.forecast(LEVEL, fk.particle_filter(LEVEL, n_particles=9), n_steps=HUGE),
        ),
        ("n_steps", lambda: fk.sample_paths(LEVEL, n_steps=HUGE, n_particles=1)),
        ("n_steps", lambda: LEVEL.simulate(HUGE)),
        ("n_steps", lambda: fk.transition_rate(RUIN, n_particles=9, n_steps=HUGE)),
        (
            "n_steps",
            lambda: fk.particle_filter(
                fk.models.KilledWalk(half_width=2, n_steps=HUGE), n_particles=9
            ),
        ),
        (
            "n_generations",
            lambda: fk.k_eigenvalue(fk.models.FissileSlab(), n_particles=9, n_generations=HUGE),
        ),
        ("n_points", lambda: fk.maximum_likelihood(lambda a: LEVEL, {"a": 1}, n_points=HUGE)),
        ("n_warmup", lambda: fk.pmmh(lambda a: LEVEL, {"a": stats.norm()}, n_warmup=HUGE)),
        ("levels", lambda: fk.multilevel_splitting(RUIN, range(HUGE), n_particles=9)),
    ],
)
def test_an_oversize_request_is_refused_by_name(name, call):
    with pytest.raises(fk.LimitError, match=name):
        call()


@pytest.mark.parametrize(
    "run",
    [
        fk.particle_filter,
        fk.importance_sampling,
        fk.importance_resampling_filter,
        lambda model, **size: [live.step() for live in [fk.ParticleFilter(model, **size)] * 7],
    ],
)
@pytest.mark.parametrize("plain", [False, True])
def test_a_sum_over_the_particles_is_caught_at_whatever_time_it_begins(run, plain):
    class Late(fk.StateSpaceModel):
        def sample_initial(self, rng, size):
            return rng.normal(size=(size, 2))

        def sample_transition(self, rng, t, x):
            return rng.normal(x)

        def log_likelihood(self, t, x, y):
            return -np.sum((x - y) ** 2, axis=None if t == 5 else 1)

    late = Late(np.zeros(7))
    chain = late.sample_initial, late.sample_transition
    model = fk.Model(*chain, lambda t, _, x: late.log_likelihood(t, x, 0), 7) if plain else late
    with pytest.raises(fk.ModelError, match=r"at step 5 .* axis=1"):
        run(model, n_particles=100)


def test_looking_for_slips_does_not_overwrite_a_move_that_reuses_its_array():
    room = np.empty(5000)

    def move(rng, t, x):
        return np.add(x, rng.normal(size=len(x)), out=room[: len(x)])

    model = fk.Model(lambda rng, size: rng.normal(size=size), move, lambda t, _, x: -x * x, 3)
    first, second = (fk.particle_filter(model, n_particles=100, seed=seeded(1)) for _ in "12")
    assert first.log_evidence.value == second.log_evidence.value


@pytest.mark.parametrize("run", [fk.particle_filter, fk.importance_resampling_filter])
def test_objects_are_refused_a_summary_in_plain_words(run):
    def lists(rng, size):
        return np.fromiter(([u] for u in rng.random(size)), object)

    model = fk.Model(lists, lambda rng, t, x: x, lambda t, _, x: np.zeros(len(x)), 3)
    with pytest.raises(fk.ModelError, match="cannot be averaged"):
        run(model, n_particles=20, summarise=True)
