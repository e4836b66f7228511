"""PMMH, particle Gibbs and SMC² against a posterior on a grid."""

import pickle

import numpy as np
import pytest
from scipy import stats

import fklib as fk
from fklib import display as fd
from fklib.inference._conditional import draw_path
from tests.compiled.families import Level, level, normal_log_density
from tests.inference.problems import PRIOR, InNumPy, Y, compiled, exact
from tests.support import assert_agrees, rng_for, seeded

SHORT = {"n_chains": 2, "n_warmup": 200}


def assert_right(posterior, right, tolerance=1.0):
    for name, error in ("a", 0.012), ("q", 0.05):
        assert_agrees(posterior.mean(name), right.means[name], max_error=tolerance * error)


@pytest.fixture(scope="module")
def posterior():
    return fk.pmmh(compiled, PRIOR, n_draws=2000, seed=seeded(1))


def test_pmmh(posterior):
    assert_right(posterior, exact())
    assert posterior.samples["a"].shape == (4, 2000)
    assert posterior.mean("a").caveat is None
    assert posterior.mean(lambda a, q: 2 * a).value == pytest.approx(2 * posterior.mean("a").value)


def test_pmmh_is_exact_with_few_particles_and_a_numpy_model():
    build = lambda a, q: InNumPy(a, q, Y[:6])  # noqa: E731
    found = fk.pmmh(build, PRIOR, n_draws=2500, n_particles=6, seed=seeded(2), **SHORT)
    assert_right(found, exact(length=6), 3)


def test_pmmh_on_a_twisted_filter():
    found = fk.pmmh(
        compiled, PRIOR, n_draws=600, n_particles=3, twisted=True, seed=seeded(3), **SHORT
    )
    assert_right(found, exact(), 3)
    assert found.acceptance_rates.min() > 0.1  # Three plain particles would hardly ever move.


def test_a_refused_proposal_is_a_rejection_and_is_counted():
    def fussy(a, q):
        if a > 0.6:
            raise fk.Impossible("too persistent")
        return compiled(a, q)

    found = fk.pmmh(fussy, PRIOR, n_draws=1500, seed=seeded(4), **SHORT)
    assert_right(found, exact(0.6), 2)
    assert found.n_refused > 50
    assert "too persistent" in repr(found)
    with pytest.raises(fk.ModelError, match="too persistent"):
        fk.pmmh(fussy, PRIOR | {"a": stats.uniform(0.7, 0.2)})
    with pytest.raises(TypeError, match="rho"):
        fk.pmmh(fussy, {"rho": stats.uniform()})


def test_pmmh_chooses_n_by_the_noise():
    y = level(None, r=0.02).simulate(40, seed=2)[1]
    build = lambda a: Level(y, a=a, q=1.0, r=0.02)  # noqa: E731
    size = fk.pmmh(build, {"a": stats.uniform()}, n_draws=4, seed=seeded(5), **SHORT).n_particles
    runs = fk.particle_filters(
        build(0.9), n_runs=200, n_particles=size, resampling="systematic", seed=seeded(6)
    )
    assert size > 200
    assert 0.2 < np.var([run.log_evidence.value for run in runs]) < 5


def test_trouble_is_reported():
    stuck = fk.pmmh(compiled, PRIOR, n_draws=600, n_particles=1, seed=seeded(7), **SHORT)
    assert "stuck" in stuck.mean("a").caveat
    assert fk.pmmh(compiled, PRIOR, n_draws=30, seed=seeded(8), **SHORT).mean("a").caveat
    apart = rng_for(9).normal([[0], [0], [0], [3]], 1, (4, 500))
    assert "R-hat" in fk.ChainPosterior({"a": apart}, 1, np.ones(4), 0, "").mean("a").caveat


@pytest.mark.parametrize("kind", [compiled, InNumPy])
def test_the_conditional_filter_keeps_the_smoothing_law(kind):
    y, rng = Y[:6], rng_for(10)
    model, paths = kind(0.7, 1.5).with_data(y), [np.zeros(6)]
    for _ in range(6000):
        paths.append(draw_path(model, model.sample_initial(rng, 3), paths[-1], rng)[0])
    means = fk.Estimate.from_samples(np.reshape(paths[1:], (40, -1, 6)).mean(axis=1))
    assert_agrees(
        means, fk.exact.kalman_smoother(level(y, 0.7, 1.5)).means, max_error=0.06, n_std_errors=5.5
    )


def test_particle_gibbs():
    found = fk.particle_gibbs(
        compiled, PRIOR, n_draws=1200, n_particles=10, seed=seeded(11), **SHORT
    )
    assert_right(found, exact(), 2.5)
    assert found.paths.shape == (2, 200, 30)


@pytest.mark.parametrize("with_density", [False, True])
def test_particle_gibbs_learns_a_parameter_of_the_initial_law(with_density):
    class Started(InNumPy):
        def __init__(self, m):
            super().__init__(1.0, 1.0, [2.0, 3.0])
            self.m = m
            if with_density:
                self.log_initial_density = lambda x: normal_log_density(x - m, 1.0)

        def sample_initial(self, rng, size):
            return rng.normal(self.m, 1, size)

    found = fk.particle_gibbs(
        Started, {"m": stats.norm()}, n_draws=1200, n_particles=5, seed=seeded(12), **SHORT
    )
    assert_agrees(found.mean("m"), np.linalg.solve([[3, 2], [2, 4]], [2, 3]).sum(), max_error=0.07)


def test_smc_squared():
    found = fk.smc_squared(compiled, PRIOR, n_draws=600, seed=seeded(13))
    assert_right(found, exact(), 2)
    assert_agrees(found.log_evidence, exact().log_evidence, max_error=0.2)


@pytest.mark.parametrize("sampler", [fk.pmmh, fk.particle_gibbs, fk.smc_squared])
@pytest.mark.sample(1)
def test_draws_do_not_depend_on_the_workers(sampler, monkeypatch):
    options = {"n_draws": 12, "n_particles": 20, "seed": 1} | (
        {} if sampler is fk.smc_squared else {"n_warmup": 8, "n_chains": 2}
    )
    here = sampler(compiled, PRIOR, **options)
    monkeypatch.setenv("FKLIB_CORES", "2")
    for name in ("_TRIAL_SECONDS", "_WORTH_PROCESSES_SECONDS"):
        monkeypatch.setattr(fk.parallel._workers, name, 1e-9)
    assert (sampler(compiled, PRIOR, **options).samples["q"] == here.samples["q"]).all()


@pytest.mark.filterwarnings("ignore::FutureWarning")
def test_tables_figures_and_arviz(posterior):
    import arviz

    posterior = pickle.loads(pickle.dumps(posterior))
    data, summary = posterior.to_arviz(), posterior.summary()
    assert summary.loc["a", "mean"] == pytest.approx(posterior.to_pandas()["a"].mean())
    assert summary.loc["q", "r_hat"] == pytest.approx(float(arviz.rhat(data)["q"]), abs=1e-4)
    assert summary.loc["q", "ess"] == pytest.approx(
        float(arviz.ess(data, method="mean")["q"]), rel=0.2
    )
    assert len(fd.plot_trace(posterior).axes[0].lines) == 4
    assert sum(ax.get_visible() for ax in fd.plot_pairs(posterior).axes) == 3


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ({"prior": [stats.norm()]}, "dictionary by parameter name"),
        ({"prior": PRIOR | {"a": 0.5}}, r"prior\['a'\] must be a SciPy distribution"),
        ({"prior": PRIOR | {"a": stats.norm(0, -1)}}, "invalid parameters"),
        ({"start": {"a": 0.5}}, "start must name exactly a, q"),
        ({"start": {"a": 1.0, "q": 1}}, "a = 1, which must lie strictly between -1 and 1"),
        ({"build": lambda a, q: None}, "lacks the function"),
        ({"n_draws": 0}, "n_draws"),
    ],
)
def test_bad_input(options, words):
    with pytest.raises(fk.FKError, match=words):
        fk.pmmh(**{"build": compiled, "prior": PRIOR} | options)


def test_a_fit_still_refuses_a_slip():
    def build(a):
        return fk.Model(
            lambda rng, size: rng.normal(size=size),
            lambda rng, t, x: a * x + rng.normal(),
            lambda t, x_prev, x: -x * x,
            5,
        )

    with pytest.raises(fk.ModelError, match="same random draw"):
        fk.pmmh(build, {"a": stats.uniform()}, n_particles=50, n_draws=20, start={"a": 0.5})
