"""A path's density is the same whether the model is called for each time or once for all."""

import math

import numpy as np
import pytest
from scipy import stats

import fklib as fk
from fklib.inference._conditional import log_path_density, takes_all_times
from tests.support import rng_for

Y, PATH = rng_for(1).normal(size=(2, 30))
Y[7] = np.nan
SEEN = ~np.isnan(Y)


def model_with(density):
    class Seasonal(fk.StateSpaceModel):
        sample_initial = sample_transition = None

        def log_transition_density(self, t, x_prev, x):
            return stats.norm.logpdf(x, x_prev / 2 + np.sin(t))

        def log_likelihood(self, t, x, y):
            return density(t, x, y)

    return Seasonal(Y)


@pytest.mark.parametrize(
    ("density", "at_once"),
    [
        (lambda t, x, y: stats.norm.logpdf(y, x, 1 + t), True),
        (lambda t, x, y: stats.norm.logpdf(y, x, math.sqrt((1 + t) ** 2)), False),
        (lambda t, x, y: stats.norm.logpdf(np.mean(y), x, 1 + t), False),
    ],
)
def test_all_the_times_are_taken_at_once_only_if_that_is_right(density, at_once):
    model, t = model_with(density), np.arange(30)
    exact = stats.norm.logpdf(PATH[1:], PATH[:-1] / 2 + np.sin(t[1:])).sum()
    exact += stats.norm.logpdf(Y, PATH, 1 + t)[SEEN].sum()
    assert (found := takes_all_times(model, PATH)) == (True, at_once)
    assert log_path_density(model, PATH, found) == pytest.approx(exact)
    if "sqrt" in density.__code__.co_names:  # As when other parameters lead to such code.
        assert log_path_density(model, PATH, (True, True)) == pytest.approx(exact)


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
