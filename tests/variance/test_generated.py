"""A sample of the generated problems, the invariances that hold on them, and some hard cases."""

import numpy as np
import pytest
from scipy import stats

import fklib as fk
from benchmarks.calibration import exits, finite, limit_states, linear, report
from benchmarks.calibration.harness import FIRST_UNSEEN, Algorithm, Family, Problem, outcomes
from tests.support import assert_agrees, rng_for, seeded, volatility_model

LINEAR, HIDDEN, EXITS, LIMITS = (m.FAMILIES[0] for m in (linear, finite, exits, limit_states))


def tuning_seeds(count, stream):
    return rng_for(stream).choice(FIRST_UNSEEN, count, replace=False).tolist()


def kinds(estimate):
    return getattr(estimate.caveat, "kinds", frozenset())


@pytest.mark.parametrize(
    ("family", "algorithm", "n_problems"),
    [(LINEAR, "Bootstrap", 50), (HIDDEN, "Bootstrap", 50), (EXITS, "Adapt", 30), (LIMITS, "", 30)],
    ids=lambda x: getattr(x, "name", ""),
)
@pytest.mark.sample(2)
def test_a_sample_has_few_silent_misses_and_few_false_alarms(family, algorithm, n_problems):
    seeds = tuning_seeds(n_problems, 1)
    found = report.score([each for s in seeds for each in outcomes(family, s, [algorithm], 2)])
    assert found.n_crashes == 0
    assert found.silent < 0.2  # Wide limits, for so few runs. The full report has the criteria.
    assert found.clean > 0.6


@pytest.mark.parametrize("family", [LINEAR, HIDDEN, *exits.FAMILIES], ids=lambda x: x.name)
@pytest.mark.sample(2)
def test_every_algorithm_runs(family):
    def suits_all(seed):
        problem = family.problem(seed)
        return all(algorithm.suits(problem) for algorithm in family.algorithms)

    found = list(outcomes(family, next(filter(suits_all, tuning_seeds(100, 2))), n_runs=1))
    assert {each.algorithm for each in found} == {each.name for each in family.algorithms}
    assert not [each.quantity for each in found if each.kinds == ("crashed",)]


@pytest.mark.parametrize(
    ("bar", "caveat", "faults"),
    [
        (1.0, None, []),
        (0.5, None, ["silent misses"]),
        (1.0, "doubt", ["false alarms"]),
        (0.01, "doubt", []),
        (-1.0, None, ["crashes"]),
    ],
)
def test_the_verdict(bar, caveat, faults):
    def run(model, problem, seed):
        return {"x": fk.Estimate(np.random.default_rng(seed).normal(), bar, caveat=caveat)}

    family = Family("F", lambda rng: Problem("", {"x": 0.0}, {"": None}), [Algorithm("A", run)])
    found = [each for seed in range(100) for each in outcomes(family, seed)]
    assert report.score(found).faults == faults
    assert ("FAILS" in report.verdicts(found)) == bool(faults)
    assert f"{int('silent misses' in faults)} have too many silent" in report.page(found)
    assert f"{int('false alarms' in faults)} too many needless" in report.page(found)


def linear_run(y, parameters, form, seed=1):
    return fk.particle_filter(linear.forms(y, parameters)[form], n_particles=300, seed=seed)


def assert_same(first, second, *, scale=1.0, shift=0.0):
    assert second.value == pytest.approx(scale * first.value + shift, rel=1e-6)
    assert second.std_error == pytest.approx(scale * first.std_error, rel=1e-4, nan_ok=True)
    assert kinds(second) == kinds(first)


@pytest.mark.parametrize("form", ["built-in", "NumPy", "compiled"])
def test_units_change_no_error_bar_and_no_caveat(form):
    for seed in tuning_seeds(5, 3):
        problem = LINEAR.problem(seed)
        y, p, f = problem.forms["NumPy"].y, problem.given["parameters"], problem.given["f"]
        y, units = y.reshape(len(y), -1), 10 ** rng_for(4).uniform(-4, 4, len(p.own))
        plain = linear_run(y, p, form)
        scaled = linear_run(y * units[p.seen], p.in_units(units), form)
        jacobian = len(y) * np.log(units[p.seen]).sum()
        assert_same(plain.log_evidence, scaled.log_evidence, shift=-jacobian)
        assert_same(plain.mean(f), scaled.mean(f), scale=units[0])


def test_the_order_of_the_coordinates_and_the_way_of_writing_change_no_law():
    """These change which random number goes where, so the runs agree only within their errors."""
    problems = map(LINEAR.problem, tuning_seeds(200, 5))
    few = (
        each for each in problems if 2 <= each.given["size"] <= 4 and "outl" not in each.description
    )
    for k, problem in zip(range(3), few, strict=False):
        y, p = problem.forms["NumPy"].y, problem.given["parameters"]
        y = y.reshape(len(y), -1)[:3]
        exact = fk.exact.kalman(linear.forms(y, p)["built-in"]).log_evidence
        permuted = linear.forms(y, p.permuted(np.roll(np.arange(len(p.own)), 1)))
        assert fk.exact.kalman(permuted["built-in"]).log_evidence == pytest.approx(exact)
        for model in permuted.values():
            found = fk.particle_filter(model, n_particles=100_000, seed=seeded(6, k)).log_evidence
            assert_agrees(found, exact, max_error=1, n_std_errors=6)


def test_the_unit_of_a_margin_changes_nothing():
    for k, seed in enumerate(tuning_seeds(2, 7)):
        g, size = LIMITS.problem(seed).forms["normal inputs"]
        first, second = (
            fk.subset_simulation(h, size, n_particles=500, seed=seeded(8, k)).probability
            for h in (g, lambda z, g=g: 2.0**40 * g(z))
        )
        assert_same(first, second)


def autoregressions(d):
    eye, rng = np.eye(d), rng_for(9, d)
    noise = {"transition_cov": 0.19 * eye, "observation_cov": eye, "initial_cov": eye}
    model = fk.models.LinearGaussian(
        transition=0.9 * eye, observation=eye, initial_mean=np.zeros(d), **noise
    )
    x = fk.sample_paths(model, n_steps=20, n_particles=1, seed=rng)[:, 0]
    return model.with_data(x + rng.standard_normal(x.shape))


def evidences(model, n_particles, n_runs=6):
    runs = fk.particle_filters(model, n_runs=n_runs, n_particles=n_particles, seed=seeded(10))
    return [run.log_evidence for run in runs]


@pytest.mark.parametrize("d", [20, 50])
def test_a_collapse_in_many_dimensions_is_noticed(d):
    found = evidences(autoregressions(d), 3000)
    assert all("heavy_tail" in kinds(each) for each in found)
    collapses = [each.caveat for each in found if "collapse" in kinds(each)]
    assert len(collapses) >= 3
    assert all(cure in collapses[0] for cure in ("guided", "blocking", "Rao-Blackwell"))
    assert fk.pool(found).caveat is not None


def test_a_long_series_with_as_wide_a_bar_is_no_collapse():
    found = evidences(volatility_model(fk.datasets.pound_returns().values), 300)
    assert np.median([each.std_error for each in found]) > 1
    assert not any("collapse" in kinds(each) for each in found)


def test_nearly_flat_weights_still_give_a_bar_that_covers():
    """The variance is below its own noise, so its estimate is often negative."""
    for n_steps in 4, 40:
        noise = {"transition_cov": 1, "observation_cov": 400, "initial_cov": 1}
        model = fk.models.LinearGaussian(
            np.ones(n_steps), transition=0.5, observation=1, initial_mean=0, **noise
        )
        found, exact = evidences(model, 200, 40), fk.exact.kalman(model).log_evidence
        assert not any(each.caveat for each in found)
        assert sum("raised" in each.method for each in found) > 20
        assert sum(low < exact < high for low, high in (e.interval() for e in found)) >= 36


def test_a_rare_state_is_not_a_heavy_tail():
    model = fk.models.HiddenMarkov(
        [0], initial=[0.994, 0.006], transition=np.eye(2), emission=[[0.5, 0.5], [0.6, 0.4]]
    )
    runs = fk.particle_filters(model, n_runs=30, n_particles=2000, seed=seeded(11))
    assert sum("heavy_tail" in kinds(run.mean()) for run in runs) <= 3


def test_leaps_are_judged_by_their_part_in_the_estimate():
    def caveats(jumps, n_particles):
        chain = fk.Chain(
            lambda rng, size: np.ones(size),
            lambda rng, t, x: x - 0.5 + jumps(rng, len(x)),
            time_homogeneous=True,
        )
        event = fk.RareEvent(chain, importance=lambda x: x, level=30, killed=lambda x: x <= 0)
        runs = (fk.adaptive_splitting(event, n_particles=n_particles, seed=s) for s in seeds)
        return sum(run.probability.caveat is not None for run in runs)

    seeds = seeded(12).spawn(5)
    assert caveats(lambda rng, n: stats.t.rvs(5, scale=0.75, size=n, random_state=rng), 1000) >= 3
    assert caveats(lambda rng, n: rng.standard_normal(n), 2000) <= 1
