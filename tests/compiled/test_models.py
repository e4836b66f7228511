"""Compiled models against exact answers, in every form of state."""

import collections
import math
import pickle
import subprocess
import sys

import numba
import numpy as np
import pytest
from numba.core import event
from scipy import special, stats

import fklib as fk
from tests.compiled.families import POUND, Level, Volatility, level, normal_log_density
from tests.support import assert_agrees, rng_for, seeded, volatility_model

RETURNS = fk.datasets.pound_returns().values[-100:]
A, H = np.array([[0.9, 0.2], [0.0, 0.7]]), np.eye(2)
Pair = collections.namedtuple("Pair", "position speed")


def evidence(model, n=20_000, **options):
    return fk.particle_filter(model, n_particles=n, seed=seeded(1), **options).log_evidence


def test_the_volatility_model_with_gaps():
    y = np.where(np.arange(100) % 7 == 0, np.nan, RETURNS)
    grid = np.linspace(-6, 6, 200)
    exact = fk.exact.flow(fk.exact.grid(volatility_model(y), grid)).log_evidence
    model = Volatility(y, **POUND)
    assert isinstance(model, fk.StateSpaceModel)
    assert_agrees(evidence(model), exact, max_error=0.2)
    assert fk.exact.flow(fk.exact.grid(model, grid)).log_evidence == pytest.approx(exact, abs=1e-9)


def seen(t, x, y, p):
    total = 0.0
    for k in range(len(y)):
        total += 0.0 if math.isnan(y[k]) else normal_log_density(y[k] - x[k], 1.0)
    return total


def in_place(rng, t, x, p):
    x[0] = p.A[0, 0] * x[0] + p.A[0, 1] * x[1] + rng.normal()
    x[1] = p.A[1, 1] * x[1] + rng.normal()
    return x


VECTORS = {
    "tuple": (
        lambda rng, p: (rng.normal(), rng.normal()),
        lambda rng, t, x, p: (0.9 * x[0] + 0.2 * x[1] + rng.normal(), rng.normal(0.7 * x[1])),
    ),
    "named": (
        lambda rng, p: Pair(rng.normal(), rng.normal()),
        lambda rng, t, x, p: Pair(
            rng.normal(0.9 * x.position + 0.2 * x.speed), rng.normal(0.7 * x.speed)
        ),
    ),
    "array": (lambda rng, p: rng.standard_normal(2), lambda rng, t, x, p: rng.normal(p.A @ x)),
    "a tuple changed in place": (lambda rng, p: (rng.normal(), rng.normal()), in_place),
}


@pytest.mark.parametrize("form", VECTORS)
@pytest.mark.sample(2)
def test_vector_states_and_partly_missing_vectors(form):
    y = rng_for(2).normal(size=(12, 2))
    y[3], y[5, 0] = np.nan, np.nan
    ones = dict.fromkeys(["transition_cov", "observation", "observation_cov", "initial_cov"], 1)
    exact = fk.exact.kalman(fk.models.LinearGaussian(y, transition=A, initial_mean=0, **ones))
    run = fk.particle_filter(
        fk.compile_model(*VECTORS[form], seen)(y, A=A), n_particles=30_000, seed=seeded(3)
    )
    assert_agrees(run.log_evidence, exact.log_evidence, max_error=0.1)
    assert_agrees(run.mean(), exact.means[-1], max_error=0.03)


def test_integer_states_with_tables():
    tables = {"transition": [[0.8, 0.2], [0.3, 0.7]], "emission": [[0.9, 0.1], [0.4, 0.6]]}
    y = [0, 1, None, 1, 0, 0, 1]
    family = fk.compile_model(
        lambda rng, p: rng.integers(2),
        lambda rng, t, x, p: rng.choice(2, p=p.transition[x]),
        lambda t, x, y, p: np.log(p.emission[x, int(y)]),
    )
    exact = fk.exact.flow(fk.models.HiddenMarkov(y, initial=[0.5, 0.5], **tables)).log_evidence
    run = fk.particle_filter(family(y, **tables), n_particles=20_000, seed=seeded(4))
    assert run.particles.dtype == np.int64
    assert_agrees(run.log_evidence, exact, max_error=0.03)
    with pytest.raises(IndexError) as caught:
        evidence(family([0, 0, 2], **tables))
    assert caught.value.__notes__ == ["Raised in log_likelihood at step 2."]


def test_binomial_deaths_keep_whole_states_and_an_integer_rate_is_a_float():
    family = fk.compile_model(
        lambda rng, p: p.size,
        lambda rng, t, x, p: rng.binomial(x, math.exp(-p.rate / 10)),
        lambda t, x, y, p: y * math.log(x + 1) - (x + 1) - special.gammaln(y + 1),
    )
    y, k = [58, 50, 51, 40], np.arange(61)
    law, exact = 1.0 * (k == 60), 0
    for count in y:
        law = law * stats.poisson.pmf(count, k + 1)
        exact = math.log(law.sum())
        law = law @ stats.binom.pmf(k, k[:, None], math.exp(-0.1))
    run = fk.particle_filter(family(y, size=60, rate=1), n_particles=20_000, seed=seeded(5))
    assert run.particles.dtype == np.int64
    assert_agrees(run.log_evidence, exact, max_error=0.02)
    with event.install_recorder("numba:compile") as compiled:
        evidence(family(y, rate=0.37, size=70.0))
    assert compiled.buffer == []


def test_new_parameters_and_data_compile_nothing():
    evidence(Level([0.1, 0.2], a=1, q=1, r=1), 50)
    with event.install_recorder("numba:compile") as compiled:
        evidence(Level(np.ones(9, np.float32), r=np.float32(2), a=0.5, q=np.int64(3)), 70)
        evidence(Level([1, None, 3], a=0.5, q=True, r=np.array(0.3)), 70)
    assert compiled.buffer == []


def test_a_changed_global_reaches_new_models_only():
    step = 1.0
    family = fk.compile_model(lambda rng, p: 0, lambda rng, t, x, p: x + step)
    before, step = family(), 2.5
    ends = [fk.sample_paths(m, n_steps=3, n_particles=1)[-1, 0] for m in (before, family())]
    assert ends == [2.0, 5.0]


def test_loops_helpers_defaults_and_mixed_tuples():
    @numba.njit
    def increment(rng, n):
        return rng.standard_normal() / math.sqrt(n)

    def move(rng, t, x, p, scale=2.0):
        regime, position = x
        for _ in range(p.n_substeps):
            position += scale * p.scales[regime] * increment(rng, p.n_substeps)
        return 1 - regime, position

    chain = fk.compile_model(lambda rng, p: (0, 0), move)(n_substeps=40, scales=[1, 3])
    assert chain.time_homogeneous
    last = fk.sample_paths(chain, n_steps=3, n_particles=20_000, seed=seeded(6))[-1]
    assert_agrees(fk.Estimate.from_samples(last[:, 1] ** 2), 40, max_relative_error=0.02)


def test_a_chain_for_splitting_and_windows():
    ruin = fk.compile_model(
        lambda rng, p: 1, lambda rng, t, x, p: x + (1 if rng.random() < p.up else -1)
    )(up=1 / 3)
    rare = fk.RareEvent(ruin, importance=lambda x: x, level=15, killed=lambda x: x <= 0)
    options, exact = {"n_particles": 5000, "seed": seeded(7)}, 1 / (2**15 - 1)
    assert_agrees(fk.adaptive_splitting(rare, **options).probability, exact, max_relative_error=0.1)
    goal = {"killed": lambda x: x % 15 == 0, "exit_tally": lambda x: x == 15}
    run = fk.weight_windows(ruin, fk.Window(lambda x: 2.0 ** (1 - x)), **goal, **options)
    assert_agrees(run.exit_tally, exact, max_relative_error=0.15)


def test_a_potential_of_two_states():
    family = fk.compile_model(
        lambda rng, p: rng.random(),
        lambda rng, t, x, p: rng.random(),
        log_potential=lambda t, x_prev, x, p: 0.0 if x >= x_prev else -math.inf,
    )
    assert_agrees(evidence(family(n_steps=5)), -math.log(120), max_error=0.05)


def test_the_other_algorithms_accept_one():
    y = [0.3, -1.0, None, 2.0]
    model, exact = Level(y, a=0.9, q=1, r=1), fk.exact.kalman_smoother(level(y))
    runs = fk.particle_filters(model, n_runs=20, n_particles=500, keep_history=True, seed=seeded(8))
    assert_agrees(fk.smooth(model, runs, seed=seeded(9)).means(), exact.means, max_error=0.05)
    online = fk.ParticleFilter(Level(a=0.9, q=1, r=1), n_particles=300, seed=1)
    last = [online.observe(value) for value in y][-1]
    assert (last.particles == fk.particle_filter(model, n_particles=300, seed=1).particles).all()
    x, simulated = model.simulate(3000, seed=seeded(10))
    assert_agrees(fk.Estimate.from_samples((simulated - x) ** 2), 1, max_error=0.05)


def test_a_model_and_its_family_can_be_sent_to_another_process():
    model = Volatility(RETURNS, **POUND)
    code = (
        "import pickle, sys, fklib as fk; model, family = pickle.load(sys.stdin.buffer)\n"
        "for m in model, family(model.y, **model.parameters):\n"
        "    print(fk.particle_filter(m, n_particles=100, seed=1).log_evidence.value)"
    )
    printed = subprocess.check_output(
        [sys.executable, "-c", code], input=pickle.dumps((model, Volatility))
    )
    here = fk.particle_filter(model, n_particles=100, seed=1).log_evidence.value
    assert list(map(float, printed.split())) == [here, here]


def uses_scipy(t, x, y, p):
    gap = y - x
    return stats.norm.logpdf(gap)


def forgets_to_return(t, x, y, p):
    if x > 0:
        return 0.0


TABLE = {"a": 1.0}
OUTSIDE = np.random.default_rng(1)


@pytest.mark.parametrize(
    ("changes", "words"),
    [
        ({"log_likelihood": uses_scipy}, r"cannot be compiled[\s\S]*return stats.norm.logpdf"),
        (
            {"log_likelihood": lambda t, x, y, p: 2 * uses_scipy(t, x, y, p)},
            "return stats.norm.logpdf",
        ),
        ({"log_likelihood": forgets_to_return}, "return statement missing"),
        (
            {"log_likelihood": lambda t, x, y, p: TABLE["a"]},
            r"TABLE is a Python object[\s\S]*line \d",
        ),
        (
            {"log_likelihood": lambda t, x, y, p: p.sigma},
            "uses p.sigma, which the model was not given",
        ),
        ({"log_likelihood": lambda t, x, y, p: (x, y)}, "must return one number"),
        ({"log_likelihood": lambda t, x, y: 0.0}, r"must take \(t, x, y, p\)"),
        ({"log_likelihood": lambda t, x, y, p: math.nan if t == 2 else 0.0}, "step 2 returned NaN"),
        ({"sample_initial": lambda rng, p: np.random.normal()}, "draw from the argument rng"),  # noqa: NPY002
        ({"sample_initial": lambda rng, p: OUTSIDE.normal()}, "draw from the argument rng"),
        ({"sample_initial": lambda rng, p: rng.zipf(2.0)}, "rng has no zipf, only standard_normal"),
        ({"sample_initial": 3}, "must be a plain function"),
        ({"sample_transition": lambda rng, t, x, p: (x, x)}, "as many numbers"),
        ({"sample_transition": lambda rng, t, x, p: math.sqrt(1.5 - t)}, "step 2 returned NaN"),
        (
            {"sample_transition": lambda rng, t, x, p: rng.normal(x, -p.a)},
            "scale that is not negative",
        ),
        (
            {"sample_transition": lambda rng, t, x, p: rng.binomial(3, p.a)},
            "probability from 0 to 1",
        ),
    ],
)
@pytest.mark.sample(8)
def test_faults_get_a_short_message(changes, words):
    parts = {
        "sample_initial": lambda rng, p: 0.0,
        "sample_transition": lambda rng, t, x, p: x,
        "log_likelihood": lambda t, x, y, p: 0.0,
    }
    with pytest.raises(fk.FKError, match=words) as caught:
        evidence(fk.compile_model(**parts | changes)([1, 2, 3], a=1.5), 10)
    assert len(str(caught.value)) < 600


def test_states_of_the_wrong_shape_never_reach_compiled_code():
    with pytest.raises(fk.InputError, match="states have shape"):
        Level(a=1, q=1, r=1).sample_transition(rng_for(1), 1, np.zeros((4, 2)))
    growing = fk.compile_model(
        lambda rng, p: np.zeros(2), lambda rng, t, x, p: np.zeros(1 + t), seen
    )
    with pytest.raises(fk.ModelError, match="step 2 returned 3 numbers"):
        evidence(growing(np.ones((4, 2))), 10)
