"""Iterated filtering against Kalman's likelihood, and on surfaces that should trouble it."""

import math
import pickle
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pandas as pd
import pytest

import fklib as fk
from fklib import display as fd
from fklib.model._reading import may_read
from tests.inference.problems import InNumPy, Irregular, Reverting
from tests.support import assert_agrees, rng_for, seeded


def _height(t, x, y, p):
    """Two peaks in a, of which the left one is lower by p.handicap. Only b * c is determined."""
    peaks = max(-50 * (p.a - 2) ** 2, -50 * (p.a + 2) ** 2 - p.handicap)
    return peaks - 50 * math.log(p.b * p.c) ** 2 + math.log(p.a < p.wall)


Surface = fk.compile_model(lambda rng, p: 0.0, lambda rng, t, x, p: x, _height)
FIXED = {"a": 2.0, "b": 1.0, "c": 1.0, "handicap": 20.0, "wall": 1e9}


def search(box, seed=1, fixed=None, **options):
    rest = {name: value for name, value in (FIXED | (fixed or {})).items() if name not in box}
    options = {"n_particles": 100, "bounds": dict.fromkeys("bc", (0, None))} | options
    return fk.iterated_filtering(Surface, [0, 0], box, fixed=rest, seed=seeded(seed), **options)


@pytest.mark.parametrize("case", [pytest.param(0, marks=pytest.mark.sweep), 1])
def test_the_maximum_and_a_profile_on_irregular_dates(case):
    problem = Irregular(rng_for(1, case), 40)
    fit = fk.iterated_filtering(
        Reverting, problem.data, problem.box, bounds=problem.bounds, n_starts=3, seed=seeded(2)
    )
    fit = pickle.loads(pickle.dumps(fit))
    best, top = fit.best.parameters, problem.maximum(fit.best.parameters)
    assert fit.model.parameters == best
    # Where the maximum has no noise at all, no bootstrap filter can follow, and it says so.
    assert top - problem.log_likelihood(**best) < 0.5 or fit.caveat
    assert_agrees(
        fit.best.log_evidence, problem.log_likelihood(**best), max_error=0.3, n_std_errors=5.5
    )
    name = ("mean", "first")[case]
    drops = [
        top - problem.maximum(best, **{name: end})
        for end in fit.profile(name, seed=seeded(3)).interval()
    ]
    np.testing.assert_allclose(drops, 1.92, atol=0.9)


def test_a_start_far_outside_a_narrow_box_and_its_tables():
    fit = search({"a": (2.9, 3), "b": 5}, n_starts=3)
    assert fit.caveat is None
    assert fit.best.parameters == pytest.approx(FIXED, abs=0.03)
    assert list(fit.to_pandas()) == ["a", "b", "log_evidence", "log_evidence_std_error"]
    assert fit.best.to_pandas()["b"].iloc[[0, -1]].tolist() == pytest.approx([5, 1], abs=0.05)
    assert len(fit.searches[1].log_evidence_by_pass) == fit.n_iterations
    assert [len(ax.lines) for ax in fd.plot_search(fit).axes] == [3, 3, 3]
    np.testing.assert_allclose(fit.profile("a", seed=1).interval(), [1.861, 2.139], atol=0.015)


def test_what_the_caveats_say():
    lower = search({"a": (-3, 0.5)}, n_starts=14, n_particles=20)
    heights = lower.to_pandas()["log_evidence"]
    assert ("starts_disagree" in getattr(lower.caveat, "kinds", ())) == (
        0 < (heights > -5).sum() < 7
    )
    twins = search({"a": (-3, 3)}, fixed={"handicap": 0})
    assert twins.caveat.facts["parameters"] == ["a"]
    ridge = search({"a": (1, 3), "b": (0.01, 100), "c": (0.01, 100)})
    assert ridge.caveat.facts["parameters"] == ["b", "c"]
    assert ridge.profile("b", seed=1).interval() == (0, np.inf)
    far = search({"a": (30, 30.01)}, n_starts=1, n_iterations=10)
    assert "climbing" in far.best.log_evidence.caveat
    assert search({"a": 2}, n_starts=1, n_iterations=1).caveat.kinds == {"not_converged"}


def test_starts_that_die_out_do_not_stop_the_others():
    fit = search({"a": (1, 30)}, fixed={"wall": 4})
    assert fit.best.parameters["a"] == pytest.approx(2, abs=0.03)
    with pytest.raises(fk.InputError, match="died out"):
        search({"a": (30, 31)}, fixed={"wall": 4})


def _unpacking(t, x, y, p):
    a, b = p
    return -50 * ((a - 2) ** 2 + (b - p[0]) ** 2)


def _named(p, x):
    return p.a * x


def _indexed(x, p):
    return p[1] * x


def test_parameters_may_be_read_by_position():
    family = fk.compile_model(lambda rng, p: p.a, lambda rng, t, x, p: x, _unpacking)
    box = {"a": (0, 3), "b": (0, 3)}
    fit = fk.iterated_filtering(family, [0, 0], box, n_starts=1, n_particles=100, seed=seeded(4))
    assert fit.best.parameters == pytest.approx({"a": 2, "b": 2}, abs=0.1)
    assert not fit.model._initial_only
    for function, read in (
        (lambda x, p: p[0], "ab"),
        (lambda x, p: sum(p), "ab"),
        (lambda x, p: _indexed(x, p), "ab"),
        (lambda x, p: _named(p, x) + p[1], "ab"),
        (lambda x, p: _named(p, x), "a"),
        (lambda x, p: x[0] * p.b, "b"),
    ):
        assert may_read(function, "ab") == set(read)


def test_an_executor_changes_nothing():
    options = {"box": {"a": (1, 3)}, "n_starts": 3, "n_iterations": 10}
    with ThreadPoolExecutor(2) as pool:
        assert search(**options, executor=pool).to_pandas().equals(search(**options).to_pandas())


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ({"box": {"a": (3, 1)}}, r"\(low, high\)"),
        ({"box": {"a": [[0, 0], [1, 1]]}}, "cannot be an array"),
        ({"box": {"b": (-1, 1)}}, "within its bounds"),
        ({"box": {"a": 2, "typo": (0, 1)}}, r"never reads p\.typo"),
        ({"box": {"a": (0, None)}}, "finite"),
        ({"box": {"a": 1}, "bounds": {"d": (0, 1)}}, "bounds names d"),
        ({"box": {"b": (0.1, 9)}, "bounds": None}, "Give bounds"),
    ],
)
def test_slips(options, words):
    with pytest.raises(fk.FKError, match=words):
        search(**options)


@pytest.mark.parametrize("family", [InNumPy, lambda y, a: Surface(y, **FIXED | {"a": 2 * a})])
def test_only_a_compiled_family_is_taken(family):
    with pytest.raises(fk.InputError, match="use maximum_likelihood"):
        fk.iterated_filtering(family, [0], {"a": (0, 1)})


def test_forecasts_to_given_dates():
    data = fk.Data(pd.Series([np.nan, np.nan], ["2024-01-02", "2024-01-05"]), t0="2024-01-01")
    model = Reverting(data, mean=0, spread=1, noise=1, first=10)
    run = fk.particle_filter(model, n_particles=5000, seed=seeded(5))
    ahead = fk.forecast(model, run, times=["2024-01-06", "2024-01-11"], seed=seeded(6))
    assert_agrees(ahead.observations.mean, 10 * np.exp(-0.3 * np.array([5, 10])), max_error=0.03)
    assert list(ahead.to_pandas().index.day) == [6, 11]
    fd.plot_forecast(ax := fd.figure()[1], ahead)
    assert ax.lines[0].get_xdata()[1] == np.datetime64("2024-01-11")
    with pytest.raises(fk.InputError, match="uneven"):
        fk.forecast(model, run, n_steps=2)


def test_a_posterior_forecast_to_given_times_reads_later_covariates():
    data = fk.Data(
        [np.nan, 1.0], times=[1, 3], t0=0, covariates=pd.DataFrame({"mean": 0.0}, [0, 3])
    )

    def build(first):
        return Reverting(data, spread=1e-6, noise=1, first=first)

    firsts = rng_for(7).normal(10, 1, (2, 50))
    posterior = fk.ChainPosterior({"first": firsts}, 1, np.ones(2), 0, "")
    later = pd.DataFrame({"mean": 5.0}, [4, 9])
    ahead = fk.forecast(build, posterior, times=[4, 6], covariates=later, seed=1)
    at_four = firsts.mean() * np.exp(-1.2)
    np.testing.assert_allclose(
        ahead.states.mean.value, [at_four, 5 + (at_four - 5) * np.exp(-0.6)], 1e-5
    )
    assert list(ahead.index) == list(ahead.states.to_pandas().index) == [4, 6]
    assert "4 to 6" in repr(ahead)
