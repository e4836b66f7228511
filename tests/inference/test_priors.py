"""Priors and input laws at the edge of what floats can hold, and bugs that must stop a fit."""

import math

import numpy as np
import pytest
from scipy import integrate, special, stats

import fklib as fk
from fklib._core.laws import Law
from fklib.inference._prior import Prior
from tests.inference.problems import PRIOR, InNumPy
from tests.support import assert_agrees, rng_for, seeded

Y = 5 + 1.4 * stats.norm.ppf((np.arange(10) + 0.5) / 10)
GRID = np.array([1, 1.5, 2, 12.5])


def gamma_evidence(a, b, count, time):
    return (
        a * math.log(b) - math.lgamma(a) + math.lgamma(a + count) - (a + count) * math.log(b + time)
    )


EVIDENCES = {
    "mass at 1": (
        stats.beta(0.01, 0.01),
        lambda x: 10 * np.log(x),
        special.betaln(10.01, 0.01) - special.betaln(0.01, 0.01),
    ),
    "mass at 0": (
        stats.beta(0.01, 0.01),
        lambda x: 10 * np.log1p(-x),
        special.betaln(10.01, 0.01) - special.betaln(0.01, 0.01),
    ),
    "vague gamma": (
        stats.gamma(0.001, scale=1000),
        lambda x: 30 * np.log(x) - 10 * x,
        gamma_evidence(0.001, 0.001, 30, 10),
    ),
    "vague inverse gamma": (
        stats.invgamma(0.002, scale=0.002),
        lambda x: -30 * np.log(x) - 10 / x,
        gamma_evidence(0.002, 0.002, 30, 10),
    ),
    "wide": (
        stats.uniform(-1e20, 3e20),
        lambda x: -((x - 5) ** 2) / 2,
        math.log(math.sqrt(2 * math.pi) / 3e20),
    ),
    "circular": (
        stats.vonmises(2, loc=1),
        lambda x: 3 * np.cos(x - 4),
        math.log(special.i0(abs(2 + 3 * np.exp(3j))) / special.i0(2)),
    ),
    "listed": (
        stats.rv_discrete(values=(GRID, [0.25] * 4)),
        lambda x: -((x - 1.6) ** 2),
        math.log(np.exp(-((GRID - 1.6) ** 2)).mean()),
    ),
    "shifted": (stats.binom(3, 0.5, loc=0.5), lambda x: np.log(x), math.log(2)),
    "sparse weights": (stats.dirichlet([0.002, 0.003]), lambda x: np.log(x[:, 0]), math.log(0.4)),
}


@pytest.mark.parametrize("name", EVIDENCES)
def test_the_evidence_under_an_awkward_prior(name):
    law, log_likelihood, exact = EVIDENCES[name]
    found = fk.sample_posterior(log_likelihood, {"x": law}, n_particles=4000, seed=seeded(1))
    assert_agrees(found.log_evidence, exact, max_error=0.3)


@pytest.mark.parametrize(
    "law", [stats.rice(2), stats.norm(), stats.foldnorm(1), stats.t(3), stats.skewnorm(4)]
)
def test_a_far_tail_has_its_mass(law):
    z = np.array([4.0, 6.0, 9.0, 11.0])
    for x, tail in zip(Law(law, "").from_normal(z), stats.norm.sf(z), strict=True):
        mass = integrate.quad(
            lambda u, x=x: x * np.exp(u) * law.pdf(x * np.exp(u)),
            0,
            30,
            epsabs=0,
            points=[0.01, 0.1, 1],
        )[0]
        assert mass == pytest.approx(tail, rel=0.01, abs=0)


@pytest.mark.parametrize(
    "law",
    [
        stats.norm(1, 2),
        stats.halfnorm(scale=3),
        stats.truncnorm(-1, 2, 1, 3),
        stats.halfcauchy(0, 5),
        stats.uniform(-1, 3),
        stats.loguniform(1, 9),
        stats.expon(1, 2),
        stats.gamma([2, 3], scale=4),
        stats.invgamma(a=2.5, scale=0.1),
        stats.beta(20, 1.5, -1, 2),
        stats.lognorm(0.5, scale=2),
        stats.t(4, 1, 2),
    ],
)
def test_the_quick_densities_are_scipys(law):
    ours = Law(law, "")
    x = ours.sample(rng_for(2), 50)
    assert ours._form is not None
    np.testing.assert_allclose(ours.log_terms(x), law.logpdf(x), 1e-11, 1e-11)


@pytest.mark.parametrize(
    "law", [stats.norm(1, 2), stats.weibull_max(2), *(law for law, *_ in EVIDENCES.values())]
)
def test_one_vector_has_the_density_and_the_values_of_a_row(law):
    prior = Prior({"x": law, "y": stats.gamma(2)})
    draws = prior.sample(rng_for(6), 20)
    for u in [*draws, *(3 * draws), *(1000 * draws)]:
        assert prior.log_density_at(u) == pytest.approx(prior.log_density(u[None])[0], 1e-6)
        for name, row in prior.named(u[None]).items():
            np.testing.assert_allclose(prior.point(u)[name], row[0], 1e-9)


@pytest.mark.parametrize(
    "law",
    [
        stats.randint(0, 2**53 + 9),
        stats.randint(-(2**62), 2**62),
        stats.randint(2**60, 2**60 + 5),
        stats.geom(1e-17),
        lambda k: stats.randint(0, 2**58 * (k + 1)),
    ],
)
def test_whole_numbers_that_floats_cannot_hold_are_refused(law):
    with pytest.raises(fk.InputError, match=r"prior\['n'\] reaches.*2\*\*53"):
        fk.sample_posterior(lambda k, n: 0.0 * n, {"k": stats.randint(0, 2), "n": law})


def test_whole_numbers_just_below_that_keep_their_last_digit():
    prior = Prior({"n": stats.randint(0, 2**52)})
    assert 0.4 < np.mean(prior.named(prior.sample(rng_for(7), 2000))["n"] % 2) < 0.6


@pytest.mark.parametrize("fit", [fk.pmmh, fk.particle_gibbs, fk.smc_squared, fk.maximum_likelihood])
@pytest.mark.parametrize(
    ("slip", "words"),
    [(lambda x: np.ones(3) + x[:2], "broadcast"), (lambda x: x * np.nan, "NaN for the state")],
)
def test_a_bug_at_some_parameters_stops_the_fit(fit, slip, words):
    class Buggy(InNumPy):
        def log_likelihood(self, t, x, y):
            return (
                slip(np.append(x, x)[: max(len(x), 2)])[: len(x)]
                if self.a > 0.5
                else super().log_likelihood(t, x, y)
            )

    given = {"a": 0.4} if fit is fk.maximum_likelihood else {"a": PRIOR["a"]}
    with pytest.raises(ValueError, match=words) as caught:
        fit(lambda a: Buggy(a, 1.5), given, seed=seeded(3))
    told = " ".join([str(caught.value), *caught.value.__notes__])
    assert "log_likelihood" in told
    assert "The parameters were a=" in told


def noise(y, variance=2.0):
    rest = {"transition_cov": 0.1, "initial_cov": 0.1, "observation_cov": variance - 0.1}
    return fk.models.LinearGaussian(y, transition=0, observation=1, initial_mean=0, **rest)


def test_a_start_near_zero_does_not_make_a_free_parameter_flat():
    fit = fk.maximum_likelihood(
        lambda mean: noise(Y - mean), {"mean": 1e-6}, n_particles=100, n_points=200, seed=seeded(4)
    )
    assert fit.caveat is None
    assert fit.parameters["mean"] == pytest.approx(5, abs=0.2)


def test_the_length_of_the_series_may_be_a_parameter():
    def build(n):
        return noise(np.zeros(n), 0.2)

    prior, odds = {"n": stats.randint(1, 9)}, (0.4 * math.pi) ** -(np.arange(1, 9) / 2)
    found = fk.smc_squared(build, prior, n_draws=400, n_particles=30, seed=seeded(5))
    assert_agrees(found.log_evidence, math.log(odds.mean()), max_error=0.06)
    with pytest.raises(fk.InputError, match="number of steps depends"):
        fk.particle_gibbs(lambda n: InNumPy(0.5, 1.0, np.zeros(n)), prior, seed=seeded(5))


@pytest.mark.filterwarnings("ignore::FutureWarning")
def test_arviz_loses_no_parameter():
    found = fk.sample_posterior(
        lambda win, draw: -win * draw, dict.fromkeys(["win", "draw"], stats.expon()), n_particles=50
    )
    assert set(found.to_arviz().posterior.data_vars) == {"win", "draw_"}
