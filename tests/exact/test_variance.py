import itertools
import math
import pickle

import numpy as np
import pytest

import fklib as fk
from fklib.exact import FiniteModel, asymptotic_variances, l2_constants, variance_terms
from tests.exact.random_models import cut, random_model
from tests.support import assert_agrees, paper_returns, rng_for, seeded, unit_noise_model

ESTIMATORS = ["mean", "predicted_mean", "evidence", "integral", "predicted_integral"]
BOTH = [variance_terms, asymptotic_variances]


def function_for(of):
    return None if of == "evidence" else np.cos


def terms_by_enumeration(model, sizes, of):
    """Sum over whole paths: v_p = gamma_p(1) gamma_p[(Q_{p,n} f)^2] / gamma_n(1)^2 - eta_n(f)^2."""
    paths = np.array(list(itertools.product(*map(range, sizes))))
    moves, potentials = [model.initial[paths[:, 0]]], [model.log_potential_at(0)[paths[:, 0]]]
    for t in range(1, len(sizes)):
        matrix, step = model.transition_at(t), (paths[:, t - 1], paths[:, t])
        moves.append(matrix[step])
        potentials.append(np.broadcast_to(model.log_potential_at(t), matrix.shape)[step])
    moves, g = np.array(moves), np.exp(potentials)
    if of.startswith("predicted"):
        g[-1] = 1
    chance, values = moves.prod(0), np.cos(paths[:, -1]) if of != "evidence" else 1.0
    evidence = chance @ g.prod(0)
    if of.endswith("mean"):
        values = values - chance @ (g.prod(0) * values) / evidence
    mean, terms = chance @ (g.prod(0) * values) / evidence, []
    for p in range(len(sizes)):
        _, past = np.unique(paths[:, : p + 1], axis=0, return_inverse=True)
        worth = np.bincount(past, chance * g[p:].prod(0) * values) / np.bincount(past, chance)
        so_far = chance * g[:p].prod(0)
        terms.append(so_far.sum() * (so_far @ worth[past] ** 2) / evidence**2 - mean**2)
    return terms


@pytest.mark.parametrize("pairs", [False, True])
@pytest.mark.parametrize("of", ESTIMATORS)
def test_terms_match_an_enumeration_of_paths(of, pairs):
    sizes = [2, 3, 4, 2, 3]
    model = random_model(rng_for(1), sizes, pairs=pairs, spread=3)
    terms = variance_terms(model, function_for(of), of=of)
    np.testing.assert_allclose(terms, terms_by_enumeration(model, sizes, of), 1e-8, 1e-13)


@pytest.mark.parametrize("pairs", [False, True])
@pytest.mark.parametrize("of", ESTIMATORS)
def test_the_recursion_equals_the_sum_at_every_horizon(of, pairs):
    model = random_model(rng_for(2), [3, 2, 5, 1, 4, 4, 3], pairs=pairs, spread=3)
    f = function_for(of)
    sums = [variance_terms(cut(model, t + 1), f, of=of).sum() for t in range(model.n_steps)]
    np.testing.assert_allclose(asymptotic_variances(model, f, of=of), sums, 1e-9, 1e-13)


def test_particle_errors_have_these_variances():
    model = FiniteModel(
        initial=[0.6, 0.4],
        transition=[[0.9, 0.1], [0.2, 0.8]],
        log_potential=[np.log([1, 2]), *[np.log([[1, 3], [2, 1]])] * 3],
        n_steps=4,
    )
    n, exact = 500, fk.exact.flow(model)
    runs = fk.particle_filters(
        fk.models.FiniteState(model), n_runs=4000, n_particles=n, seed=seeded(3)
    )
    ratio = np.exp([run.log_evidence_by_time[-1] - exact.log_evidence for run in runs])
    means = np.array([run.weights @ run.particles for run in runs])
    errors = {
        "mean": means - exact.mean(),
        "predicted_mean": np.array([run.particles.mean() for run in runs]) - exact.predicted_mean(),
        "evidence": ratio - 1,
        "integral": ratio * means - exact.mean(),
    }
    for of, error in errors.items():
        squared = fk.Estimate.from_samples(n * error**2)
        assert_agrees(squared, variance_terms(model, of=of).sum(), max_relative_error=0.03)


def test_lee_and_whiteley_volatility_example():
    model = fk.models.StochasticVolatility(paper_returns()[-100:], rho=0.95, sigma=0.25, beta=0.5)
    finite = fk.exact.grid(model, np.linspace(-6, 6, 120))
    for f, of, published in (
        (np.ones_like, "predicted_integral", 348.5),
        (None, "predicted_mean", 1.242),
    ):
        assert variance_terms(finite, f, of=of).sum() == pytest.approx(published, rel=4e-4)
        assert asymptotic_variances(finite, f, of=of)[-1] == pytest.approx(published, rel=4e-4)


def test_a_gaussian_model_on_a_grid_matches_the_closed_form():
    # Independent N(0, 1) states seen as y = 0 in unit noise: E[G^2] / E[G]^2 = 2 / sqrt(3).
    model = unit_noise_model(np.zeros(4), transition=0)
    finite, ratio = fk.exact.grid(model, np.linspace(-8, 8, 61)), 2 / math.sqrt(3)
    np.testing.assert_allclose(variance_terms(finite, of="evidence"), ratio - 1)
    np.testing.assert_allclose(asymptotic_variances(finite), ratio / 3)


def test_thousands_of_steps_with_a_vanishing_evidence():
    n, flip = 2000, 0.05
    model = FiniteModel(
        initial=[0.5, 0.5],
        transition=[[1 - flip, flip], [flip, 1 - flip]],
        log_potential=[-900.0, -900.0],
        n_steps=n,
    )
    terms = 0.25 * (1 - 2 * flip) ** (2 * np.arange(n))
    np.testing.assert_allclose(variance_terms(model), terms[::-1], 1e-6, 1e-20)
    np.testing.assert_allclose(asymptotic_variances(model), terms.cumsum())


def test_a_huge_early_variance_is_forgotten_without_cancellation():
    first = [0.0, 60.0]  # The state that matters has a prior probability of 1e-26.
    model = FiniteModel(
        initial=[1, 1e-26],
        transition=[[0.75, 0.25], [0.25, 0.75]],
        log_potential=lambda t: [0.0, 0.0] if t else first,
        n_steps=120,
    )
    variances = asymptotic_variances(model)
    assert variances[0] > 1e24
    assert variances[-1] == pytest.approx(0.25 / (1 - 0.25))
    assert variance_terms(model).sum() == pytest.approx(variances[-1])


def test_a_state_whose_mass_underflows_and_returns_has_an_infinite_variance():
    model = FiniteModel(
        initial=[0.5, 0.5],
        transition=np.eye(2),
        log_potential=[[0, -1000], [0, 0], [0, 1000]],
        n_steps=3,
    )
    np.testing.assert_allclose(variance_terms(model), [0.25, np.inf, np.inf])
    assert asymptotic_variances(model)[-1] == np.inf


def test_f_is_not_evaluated_at_killed_states():
    walk = fk.models.KilledWalk(half_width=3, n_steps=10)

    def f(x):
        return 1 / (9 - x**2) + x

    assert variance_terms(walk, f).sum() == pytest.approx(asymptotic_variances(walk, f)[-1])


@pytest.mark.parametrize("compute", BOTH)
def test_an_array_valued_f_is_treated_component_by_component(compute):
    model = random_model(rng_for(4), [2, 2, 2])
    together = compute(model, lambda x: np.column_stack([x, np.cos(x)]), of="integral")
    apart = [compute(model, f, of="integral") for f in (None, np.cos)]
    np.testing.assert_allclose(together, np.transpose(apart))


@pytest.mark.parametrize("compute", BOTH)
def test_bad_input(compute):
    model = random_model(rng_for(5), [2, 2])
    with pytest.raises(fk.InputError, match="of must be one of"):
        compute(model, of="variance")
    with pytest.raises(fk.InputError, match="takes no function"):
        compute(model, np.cos, of="evidence")
    with pytest.raises(fk.InputError, match="f must be a function"):
        compute(model, [0, 1])
    with pytest.raises(fk.ModelError, match=r"f at step \d returned NaN"):
        compute(model, lambda x: x * np.nan)
    with pytest.raises(fk.InputError, match="not a finite model"):
        compute(fk.models.StochasticVolatility([0.1], rho=0.9, sigma=1, beta=1))


@pytest.mark.parametrize("compute", [*BOTH, l2_constants])
def test_extinction_is_named(compute):
    with pytest.raises(fk.InputError, match="killed at time 1"):
        compute(fk.models.KilledWalk(half_width=1, n_steps=3))


@pytest.mark.parametrize("compute", BOTH)
def test_a_prediction_outlives_the_last_potential(compute):
    doomed = fk.models.KilledWalk(half_width=1, n_steps=2)
    np.testing.assert_allclose(compute(doomed, of="predicted_mean"), [0, 1])


def test_l2_constants_follow_their_recursion():
    # The unreachable third state must not enter sup G. Elsewhere G / E[G] is at most 3 / 2.
    model = FiniteModel(
        initial=[0.5, 0.5, 0],
        transition=np.tile([0.5, 0.5, 0], (3, 1)),
        log_potential=np.log([1, 3, 100]),
        n_steps=400,
    )
    constants = pickle.loads(pickle.dumps(l2_constants(model)))
    np.testing.assert_allclose(np.exp(constants.log_predicted[:3]), [1, 20, 362])
    np.testing.assert_allclose(np.exp(constants.log_updated[:3]), [9, 180, 3258])
    assert np.diff(constants.log_updated)[-1] == pytest.approx(math.log(18))
    assert "10^" in repr(constants)


def test_a_space_too_wide_for_the_recursion_is_refused_but_can_be_summed():
    k = 10**6
    model = FiniteModel(
        initial=np.full(k, 1 / k), transition=[[1]], log_potential=np.zeros(k), n_steps=1
    )
    with pytest.raises(fk.LimitError, match="use variance_terms"):
        asymptotic_variances(model)
    assert variance_terms(model) == pytest.approx([(k**2 - 1) / 12])
