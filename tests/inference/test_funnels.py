"""A hierarchy's posterior is right however it is written, or else flagged."""

import numpy as np
import pytest

import fklib as fk
from benchmarks.calibration.posteriors import FAMILIES, normal_groups
from tests.support import assert_agrees, rng_for, sampled, seeded

TWENTY = [-0.2, 10.2, 8.8, 4.6, 7.2, -2, -3, -2.2, -1.9, 5.9]
TWENTY += [2.5, 3.6, 0, -4.8, -2.4, 0.4, 6.4, 2.4, 0.1, -0.8]
GROUPS = normal_groups(np.array(TWENTY), np.ones(20), 5)
SCHOOLS = normal_groups(
    *np.array([[28, 8, -3, 7, -1, 1, 18, 12], [15, 10, 16, 11, 9, 11, 10, 18.0]]), 5
)


def test_the_quadrature():
    assert GROUPS.exact["the spread"] == pytest.approx(4.3239, abs=1e-4)
    assert SCHOOLS.exact["the spread"] == pytest.approx(3.5977, abs=1e-4)


@pytest.mark.parametrize("form", sampled(["dependent", "non-centred by hand"], "dependent"))
@pytest.mark.parametrize(
    ("problem", "error"), [(GROUPS, 0.035), (SCHOOLS, 0.13)], ids=["strong data", "weak data"]
)
def test_a_hierarchy_is_right(problem, error, form):
    found = fk.sample_posterior(*problem.forms[form], seed=seeded(1))
    assert_agrees(found.mean("tau"), problem.exact["the spread"], max_error=error)
    assert_agrees(found.log_evidence, problem.exact["log evidence"], max_error=0.4)


def test_a_neck_that_the_weights_missed_is_flagged():
    found = fk.sample_posterior(*SCHOOLS.forms["centred by hand"], seed=seeded(2))
    assert found.mean("tau").value == pytest.approx(SCHOOLS.exact["the spread"], abs=0.6)
    evidence = found.log_evidence
    assert (
        evidence.caveat
        or abs(evidence.value - SCHOOLS.exact["log evidence"]) < 4 * evidence.std_error
    )


def test_a_walk_that_is_too_short_is_flagged():
    found = fk.sample_posterior(*GROUPS.forms["non-centred by hand"], n_moves=2, seed=seeded(3))
    assert "slow_mixing" in found.mean("tau").caveat.kinds


@pytest.mark.parametrize("k", sampled(range(3), 0))
@pytest.mark.parametrize("family", FAMILIES, ids=lambda family: family.name)
def test_generated_posteriors(family, k):
    problem = family.generate(rng_for(4, k))
    found = fk.sample_posterior(
        *next(iter(problem.forms.values())), n_particles=1000, seed=seeded(5, k)
    )
    estimates = {name: found.mean(f) for name, f in problem.given.items()}
    for name, estimate in (estimates | {"log evidence": found.log_evidence}).items():
        assert abs(estimate.value - problem.exact[name]) < 5 * estimate.std_error, name
    assert found.log_evidence.std_error < 0.7
