import math

import numpy as np
import pytest
from scipy import stats

import fklib as fk
from fklib.filtering import Twisted, check_options, learn_twists
from tests.compiled.families import POUND, Volatility, level
from tests.inference.problems import InNumPy, Y, compiled
from tests.support import assert_agrees, rng_for, seeded, volatility_model

RETURNS = fk.datasets.pound_returns().values
TRACKER = fk.models.LinearGaussian(
    np.cumsum(np.nan_to_num(Y)),
    transition=[[1, 1], [0, 0.8]],
    transition_cov=[[0, 0], [0, 2]],
    observation=[1, 0],
    observation_cov=0.3,
    initial_mean=0,
    initial_cov=1,
)


@pytest.mark.parametrize(
    "model", [compiled(0.7, 1.5), InNumPy(0.7, 1.5), level(Y, 0.7, 1.5), TRACKER]
)
def test_a_linear_gaussian_model_loses_all_its_noise(model):
    exact = fk.exact.kalman(model if model is TRACKER else level(Y, 0.7, 1.5))
    run = fk.twisted_filter(model, n_particles=2000, seed=seeded(1))
    assert run.log_evidence.value == pytest.approx(exact.log_evidence, abs=1e-6)
    assert_agrees(run.mean(), exact.means[-1], max_error=0.05)


@pytest.mark.parametrize("make", [volatility_model, lambda y: Volatility(y, **POUND)])
def test_the_variance_on_the_945_returns(make):
    model = make(RETURNS)
    twists, _ = learn_twists(
        model, check_options(model, n_particles=200, resampling="systematic"), 3, rng_for(2)
    )
    runs = fk.particle_filters(
        Twisted(model, twists), n_runs=60, n_particles=200, resampling="systematic", seed=seeded(3)
    )
    assert np.var([run.log_evidence.value for run in runs]) < 0.02
    assert_agrees(fk.pool(run.log_evidence for run in runs), -1011.648, max_error=0.02)


def test_the_evidence_is_kept_when_the_move_is_not_linear_or_normal():
    def move(rng, t, x):
        return {
            "x": np.sin(x["x"]) + np.exp(rng.normal(0, 0.5, len(x["x"]))) + rng.random(len(x["x"]))
        }

    def potential(t, x_prev, x):
        return np.where(x["x"] > 0.9, -np.abs(x["x"] - 2), -np.inf)

    model = fk.Model(lambda rng, size: {"x": rng.normal(1, 1, size)}, move, potential, 4)
    plain = fk.particle_filter(model, n_particles=400_000, seed=seeded(4)).log_evidence
    runs = fk.replicate(
        lambda seed: fk.twisted_filter(model, n_particles=300, seed=seed), 100, seed=seeded(5)
    )
    assert any(run.is_twisted for run in runs)
    assert_agrees(fk.pool(run.log_evidence for run in runs) - plain, 0, max_error=0.02)


def test_a_model_without_normal_draws_is_refused():
    with pytest.raises(fk.InputError, match="normal draws"):
        fk.twisted_filter(fk.models.KilledWalk(half_width=5, n_steps=9), n_particles=50)


def test_a_twist_that_locks_on_to_one_of_two_peaks_mostly_says_so():
    model = fk.Model(
        lambda rng, size: rng.normal(0, 0.8, size),
        lambda rng, t, x: rng.normal(0.95 * x, 0.25),
        lambda t, x_prev, x: -2 * (x * x - 2) ** 2,
        12,
    )
    runs = fk.replicate(
        lambda s: fk.twisted_filter(model, n_particles=200, seed=s), 120, seed=seeded(6)
    )
    locked = np.array([np.ptp(np.sign(run.particles)) == 0 for run in runs])
    warned = np.array(["several peaks" in (run.log_evidence.caveat or "") for run in runs])
    assert locked.sum() > 20
    assert warned[locked].mean() > 0.7  # Now and then the plain pilot has lost the peak too.
    assert warned[~locked].mean() < 0.05


def test_a_perfect_twist_has_no_caveat():
    estimate = fk.twisted_filter(TRACKER, n_particles=200, seed=seeded(8)).log_evidence
    assert estimate.caveat is None
    assert_agrees(estimate, fk.exact.kalman(TRACKER).log_evidence, max_error=1e-6)


def test_pmmh_refits_a_twist_that_suits_other_parameters():
    """The level's posterior is fifteen times as wide as the noise, which one twist cannot span."""

    def build(offset):
        hidden = {"transition": 0.9, "transition_cov": 0.19, "initial_mean": 0, "initial_cov": 1}
        observed = {"observation": 1, "observation_cov": 0.05**2, "observation_offset": offset}
        return fk.models.LinearGaussian([0.3, 0.9, 0.6, 1.1], **hidden, **observed)

    grid = np.linspace(-5, 6, 45)
    mass = np.exp([fk.exact.kalman(build(x)).log_evidence for x in grid]) * stats.norm.pdf(grid)
    options = {"n_particles": 100, "n_chains": 2, "n_warmup": 60, "n_draws": 200}
    found = fk.pmmh(build, {"offset": stats.norm()}, twisted=True, seed=seeded(9), **options)
    assert_agrees(found.mean("offset"), np.average(grid, weights=mass), max_error=0.12)
    spread = np.sqrt(np.cov(grid, aweights=mass, ddof=0))
    assert found.samples["offset"].std() == pytest.approx(spread, rel=0.35)


def test_a_defence_keeps_the_evidence_and_bounds_the_weights():
    """A twist learned from sharp data is far too narrow for vague ones."""
    sharp, vague = (
        fk.models.LinearGaussian(
            [0.5, 0.2],
            transition=0.5,
            transition_cov=1,
            observation=1,
            observation_cov=noise,
            initial_mean=0,
            initial_cov=1,
        )
        for noise in (0.02, 4)
    )
    twists = learn_twists(sharp, check_options(sharp, n_particles=200), 1, rng_for(10))[0]
    defended = Twisted(vague, twists, defence=0.1)
    run = fk.particle_filter(defended, n_particles=100_000, seed=seeded(11))
    assert_agrees(run.log_evidence, fk.exact.kalman(vague).log_evidence, max_error=0.03)
    assert run.ess.min() > 5000


def test_normals_that_only_a_later_move_takes_are_steered_too():
    def move(rng, t, x):
        return 0.7 * x + rng.standard_normal((len(x), 1 if t < 3 else 4)).mean(axis=1)

    y = [0.3, -1, 2, 0.5, 1]
    model = fk.Model(
        lambda rng, size: rng.standard_normal(size),
        move,
        lambda t, _, x: stats.norm.logpdf(y[t], x),
        5,
    )
    mixing = np.tril(0.7 ** np.subtract.outer(range(5), range(5))) * [1, 1, 1, 0.5, 0.5]
    exact = stats.multivariate_normal.logpdf(y, cov=mixing @ mixing.T + np.eye(5))
    run = fk.twisted_filter(model, n_particles=200, seed=seeded(12))
    assert run.log_evidence.value == pytest.approx(exact, abs=1e-6)


Walled = fk.compile_model(
    lambda rng, p: rng.normal(1, 1),
    lambda rng, t, x, p: rng.normal(math.sqrt(x), 0.5) + rng.random() - 0.5,
    lambda t, x, y, p: -abs(x - y) + 0 * math.log(p.top - t) if x > 0 else -math.inf,
)


def test_a_compiled_twist_never_moves_the_dead_and_names_a_faulty_potential():
    model = Walled([1, 2, 0.5], top=100)
    plain = fk.particle_filter(model, n_particles=400_000, seed=seeded(13)).log_evidence
    runs = [fk.twisted_filter(model, n_particles=300, seed=seeded(14, k)) for k in range(100)]
    assert any(run.is_twisted for run in runs)
    assert_agrees(fk.pool(run.log_evidence for run in runs) - plain, 0, max_error=0.01)
    with pytest.raises(fk.ModelError, match=r"log_likelihood at step 2 returned NaN"):
        fk.twisted_filter(Walled([1, 2, 1], top=1.5), n_particles=300, seed=1)
