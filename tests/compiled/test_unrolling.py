"""A function of a vector is compiled entry by entry, and means what it means in NumPy."""

import math
from types import SimpleNamespace

import numpy as np
import pytest

import fklib as fk
from fklib._core.symbols import Untraceable
from fklib.kernels.compiler import Parameters, Snapshot, as_parameters
from fklib.kernels.compiler._unroll import unrolled
from tests.support import assert_agrees, rng_for, seeded

P = {"a": [[0.5, 0.2, 0], [0, 0.7, -0.1], [0.3, 0, 0.4]], "b": [1, -2, 3], "r": 0.5}
VECTORS = ["x", "(p.a @ x)", "p.b", "x[::-1]", "np.roll(x, 1)", "np.cumsum(x)", "np.ones(3)"]
VECTORS += ["np.array([x[1], math.sin(x[0]), t])", "p.a[1]", "np.dot(x, p.a)", "doubled(x)"]
FORMS = ["({} + {})", "({} * {})", "({} - {}.sum())", "np.maximum({}, {})", "({} ** 2 / 3)"]
FORMS += ["np.where({} > p.r, {}, 0.0)", "np.exp(-np.abs({}))", "({} / (1 + np.linalg.norm({})))"]


def doubled(x):
    out = np.empty_like(x)
    for k in range(len(x)):
        out[k] = 2 * x[k]
    out[1:] += x[:-1]
    return out


def expression(rng, depth):
    if not depth:
        return VECTORS[rng.integers(len(VECTORS))]
    form = FORMS[rng.integers(len(FORMS))]
    return form.format(*(expression(rng, depth - 1) for _ in range(form.count("{}"))))


def test_generated_functions():
    rng, values, n_unrolled = rng_for(1), as_parameters(P), 0
    layout, p = Parameters.of(values, (), True), SimpleNamespace(**values)
    for _ in range(100):
        function = eval(source := f"lambda t, x, p: x + {expression(rng, 2)}", globals())
        copy, x = Snapshot({"f": function}).functions["f"], rng.normal(size=3)
        straight = unrolled(copy, ["t", "x", "p"], layout, 3, None, False)
        n_unrolled += "@" in source
        np.testing.assert_allclose(
            straight(2, tuple(x), p), function(2, x, p), 1e-12, 1e-12, err_msg=source
        )
    assert n_unrolled > 5


def test_a_store_keeps_the_type_of_its_array():
    def into_whole_numbers(t, x, p):
        k = p.b.copy()
        k[0] = k[0] / 2
        return x + k

    def into_floats(t, x, p):
        out = np.zeros(3)
        out[0] = t
        return (out * 2**40) ** 2

    def traced(function):
        layout = Parameters.of(as_parameters(P), (), True)
        return unrolled(
            Snapshot({"f": function}).functions["f"], ["t", "x", "p"], layout, 3, None, False
        )

    with pytest.raises(Untraceable):
        traced(into_whole_numbers)
    assert traced(into_floats)(np.int64(2), (0, 0, 0), None) == (2.0**82, 0, 0)


Linear = fk.compile_model(
    lambda rng, p: rng.standard_normal(len(p.a)),
    lambda rng, t, x, p: rng.normal(p.a @ x, 0.5),
    lambda t, x, y, p: -((y - x[: len(y)]) ** 2 + math.log(2 * math.pi)).sum() / 2,
)


@pytest.mark.parametrize(("d", "m"), [(3, 2), (2, 2)])
@pytest.mark.sample(1)
def test_one_family_serves_every_length(d, m):
    a, y = np.array(P["a"])[:d, :d], rng_for(2).normal(size=(20, m))
    exact = fk.models.LinearGaussian(
        y,
        transition=a,
        transition_cov=0.25,
        observation=np.eye(d)[:m],
        observation_cov=1,
        initial_mean=np.zeros(d),
        initial_cov=1,
    )
    model, truth = Linear(y, a=a), fk.exact.kalman(exact).log_evidence
    run = fk.particle_filter(model, n_particles=20_000, seed=seeded(3))
    assert_agrees(run.log_evidence, truth, max_error=0.06)
    assert model._piece("sample_transition")[1].form is tuple
    twisted = fk.twisted_filter(model, n_particles=200, seed=seeded(4))
    assert twisted.log_evidence.value == pytest.approx(truth, abs=1e-6)
