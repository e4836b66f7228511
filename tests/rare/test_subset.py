import math
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
from scipy import stats

import fklib as fk
from benchmarks.workers.limit_states import LIMIT_STATES
from fklib.rare.subset._limit_state import Inputs
from tests.support import assert_agrees, seeded


def pooled(g, inputs, n_runs, **options):
    runs = fk.replicate(
        lambda seed: fk.subset_simulation(g, inputs, seed=seed, **options), n_runs, seed=seeded(1)
    )
    return fk.Estimate.from_samples([run.probability.value for run in runs]), runs


@pytest.mark.parametrize("name", LIMIT_STATES)
def test_the_benchmarks(name):
    g, size, exact = LIMIT_STATES[name]
    assert_agrees(pooled(g, size, 30)[0], exact, max_relative_error=0.07, n_std_errors=5.5)


def test_hundreds_of_dimensions_and_every_level():
    run = fk.subset_simulation(lambda x: 480 - (x**2).sum(axis=1), 300, seed=seeded(2))
    assert_agrees(
        run.probability_by_level,
        stats.chi2.sf(480 - run.levels, 300),
        max_relative_error=0.3,
    )
    assert run.acceptance_rates.min() > 0.2


def test_correlated_marginals_far_in_the_tail():
    laws, correlation = [stats.lognorm(0.1, scale=3.5), stats.lognorm(0.3)], [[1, 0.5], [0.5, 1]]
    estimate, runs = pooled(lambda x: x[:, 0] - x[:, 1], laws, 30, correlation=correlation)
    assert_agrees(
        estimate, stats.norm.sf(np.log(3.5) / 0.07**0.5), max_relative_error=0.1, n_std_errors=5.5
    )
    assert (np.diff(runs[0].particles) >= 0).all()


@pytest.mark.parametrize(
    ("g", "inputs", "exact"),
    [
        (lambda x: np.ceil(3.5 - x[:, 0]), 2, stats.norm.sf(3.5)),
        (lambda x: np.minimum(4 - x[:, 0], 2.5), 2, stats.norm.sf(4)),
        pytest.param(
            lambda x: np.where(abs(x[:, 0] - 2) < 0.5, 2.0, 4 - x[:, 0]),
            2,
            stats.norm.sf(4),
            marks=pytest.mark.sweep,
        ),
        (lambda x: np.where(x[:, 0] < 1, np.inf, np.maximum(3 - x[:, 0], 0)), 1, stats.norm.sf(3)),
        (lambda x: 1.0 * (x[:, 0] < 2), 1, stats.norm.sf(2)),
        (lambda x: 16 - x.sum(axis=1), [stats.binom(5, 0.4)] * 4, stats.binom.sf(15, 20, 0.4)),
        pytest.param(
            lambda x: 18 - x.sum(axis=1),
            [stats.bernoulli(0.4)] * 20,
            stats.binom.sf(17, 20, 0.4),
            marks=pytest.mark.sweep,
        ),
        (lambda x: x[:, 0] - 1, 1, stats.norm.cdf(1)),
    ],
)
@pytest.mark.sample(3)
def test_ties_and_plateaus(g, inputs, exact):
    n_runs = 100 if np.size(inputs) == 20 else 50  # So many discrete inputs make a run noisy.
    estimate = pooled(g, inputs, n_runs, n_particles=10_000)[0]
    assert_agrees(estimate, exact, max_relative_error=0.04)


@pytest.mark.parametrize(
    "law",
    [
        stats.binom(300, 0.3, loc=0.5),
        stats.randint(-2, 3),
        stats.bernoulli(0),
        stats.rv_discrete(values=([-1, 0.5, 7], [0.2, 0.7, 0.1]))(),
    ],
)
def test_a_table_gives_a_discrete_laws_own_quantiles(law):
    z = np.linspace(-7, 7.1, 500)[:, None]
    exact = np.where(z > 0, law.isf(stats.norm.sf(z)), law.ppf(stats.norm.cdf(z)))
    np.testing.assert_array_equal(Inputs([law], None)(z), exact)


def test_the_count_is_exact_and_an_executor_changes_nothing():
    sizes = []

    def g(x):
        sizes.append(len(x))
        x[:, 0] *= -1  # It may change its argument.
        return 4 + x[:, 0]

    here = fk.subset_simulation(g, 3, seed=1)
    assert sum(sizes) == here.n_evaluations
    sizes.clear()
    with ThreadPoolExecutor(2) as executor:
        there = fk.subset_simulation(g, 3, executor=executor, batch_size=70, seed=1)
    assert (there.probability, sum(sizes), max(sizes)) == (here.probability, here.n_evaluations, 70)
    assert_agrees(here.mean()[0], stats.truncnorm.mean(4, np.inf), max_error=0.05)


@pytest.mark.parametrize(
    "g", [lambda x: np.ones(len(x)), lambda x: 1 + np.exp(x[:, 0]), lambda x: 1 + x[:, 0] ** 2]
)
def test_a_system_that_never_fails_says_so(g):
    estimate = fk.subset_simulation(g, 2, n_particles=200, seed=seeded(3)).probability
    assert estimate.value == 0
    assert "never fail" in estimate.caveat


@pytest.mark.parametrize(
    ("changes", "words"),
    [
        ({"g": lambda x: x[:, :, None]}, "not one value per particle"),
        ({"g": lambda x: (3 - x[:, 0], 3 - x[:, 1])}, "np.column_stack"),
        ({"g": lambda x: 3 - x[:, : 1 + (len(x) < 2000)]}, "2 margins for a row, but 1 before"),
        ({"g": lambda x: np.where(x > 2, [1, np.nan], 3 - x)}, "returned NaN at"),
        ({"g": lambda x: 3 - x.sum()}, "axis=1"),
        ({"g": lambda x: np.where(x[:, 0] > 3, np.nan, 5 - x[:, 0])}, "returned NaN at"),
        ({"inputs": [stats.norm(), 2]}, r"inputs\[1\] must be a SciPy"),
        ({"inputs": []}, "inputs must be"),
        ({"correlation": [[1, 2], [2, 1]]}, "correlation must not be negative"),
        ({"correlation": [[4, 0], [0, 1]]}, "ones on the diagonal"),
    ],
)
def test_bad_input(changes, words):
    with pytest.raises(fk.FKError, match=words):
        fk.subset_simulation(**{"g": lambda x: 3 - x[:, 0], "inputs": 2, "seed": 1} | changes)


def margins(x):
    """Two modes in other units and shapes, a third inside the first, and a hopeless fourth."""
    return np.column_stack(
        [4 - x[:, 0], 1e4 * (3.8**3 - x[:, 1] ** 3), 4.2 - x[:, 0], 12 - x[:, 1]]
    )


def test_one_column_for_each_mode():
    chances = stats.norm.sf([4, 3.8, 4.2])
    either = 1 - (1 - chances[:2]).prod()
    estimate, runs = pooled(margins, 2, 12)
    assert_agrees(estimate, either, max_relative_error=0.07, n_std_errors=6)
    assert sum(run.probability.caveat is not None for run in runs) <= 2
    by_mode = fk.pool(run.probability_by_mode[:3] for run in runs)
    assert_agrees(by_mode, chances, max_relative_error=0.1, n_std_errors=6)
    share = fk.pool(run.mean(lambda x: x[:, 0] >= 4) for run in runs)
    assert_agrees(share, chances[0] / either, max_error=0.04, n_std_errors=6)
    assert runs[0].probability_by_mode.value[3] == 0
    assert runs[0].n_evaluations < 60_000  # All the way down, the fourth alone would take as many.


def test_columns_survive_a_checkpoint_and_an_executor(tmp_path):
    options = {"n_particles": 200, "seed": 1}
    plain = fk.subset_simulation(margins, 2, **options)
    for _ in range(2):
        with ThreadPoolExecutor(2) as executor:
            options |= {"executor": executor, "checkpoint": tmp_path / "run", "batch_size": 50}
            assert fk.subset_simulation(margins, 2, **options).probability == plain.probability


def test_a_mode_that_could_not_be_followed_is_named():
    def g(x):
        return np.column_stack([4 - x[:, 0], 1.0 * (x[:, 1] < 6)])

    caveat = fk.subset_simulation(g, 2, seed=seeded(4)).probability.caveat
    assert "not_reached" in caveat.kinds
    assert "column 1" in caveat


def flagged(kind, g, inputs, n_runs):
    runs = pooled(g, inputs, n_runs)[1]
    return sum(kind in getattr(run.probability.caveat, "kinds", ()) for run in runs)


@pytest.mark.parametrize("size", [1, 10])
def test_a_minimum_that_hides_the_likelier_mode_is_noticed(size):
    def least(unit):
        def g(x):
            first, second = x.reshape(len(x), 2, size).sum(axis=2).T / size**0.5
            return np.minimum(5.5 - first, unit * (4.3 - second))

        return g

    assert flagged("missed_mode", least(1000), 2 * size, 12) >= 8
    assert flagged("missed_mode", least(1), 2 * size, 12) <= 2


@pytest.mark.parametrize("beyond", [lambda x: np.sqrt(x), lambda x: [math.sqrt(v) for v in x]])
def test_the_search_forgives_a_g_that_is_undefined_far_out(beyond):
    def g(x):
        return 6 - x[:, 0] + 0 * np.asarray(beyond(6.5 + x[:, 1]))

    estimate = fk.subset_simulation(g, 2, n_particles=1000, seed=seeded(5)).probability
    assert_agrees(estimate, stats.norm.sf(6), max_relative_error=0.6)


def test_a_drifting_level_is_noticed_and_its_cure_works():
    laws = [stats.lognorm(0.1, scale=np.exp(7)), stats.lognorm(0.35, scale=np.exp(4.5))]
    assert flagged("drift", lambda x: x[:, 0] - x[:, 1], laws, 12) >= 7
    estimate, runs = pooled(lambda x: np.log(x[:, 0] / x[:, 1]), laws, 12)
    assert_agrees(estimate, 3.2548e-12, max_relative_error=0.15, n_std_errors=6)
    assert sum(run.probability.caveat is not None for run in runs) <= 2
