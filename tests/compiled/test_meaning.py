"""A compiled model gives what its functions give in Python, or is refused with the user's line."""

import math
import random
import sys
from collections import namedtuple
from types import SimpleNamespace

import numba
import numpy as np
import pytest

import fklib as fk
from tests.support import rng_for

WHOLE = ["t", "a", "p.k", "p.counts[t % 3]", "2", "-3", "0", "3_000_000_000", "(b > 0)", "p.on"]
REAL = [
    "b",
    "p.r",
    "0.1",
    "p.table[t]",
    "p.table[a % 9 - 4]",
    "p.table[p.mask].sum()",
    "OUTSIDE[1][0]",
]
RISKY = [
    "p.table.flat[a]",
    "p.table[p.counts].sum()",
    "p.table[p.mask[:t]].sum()",
    "maybe",
    "t**-1",
]
OUTSIDE = np.zeros(2), np.array([0.25, 1.0])
PARAMETERS = {"k": 10, "r": -0.1, "on": True, "counts": [1, -2, 4], "table": [0.5, -1.5, 2.0, 8.0]}
PARAMETERS |= {"mask": [True, False, True, False]}
SOURCE = """
def move(rng, t, x, p):
    a, b = x
    if {condition}:
        maybe = {first}
    return {whole}, {real}
"""


def expression(rng, whole, depth=2):
    def pick(choices):
        return choices[rng.integers(len(choices))]

    if depth == 0 or rng.random() < 0.15:
        return pick(WHOLE if whole else RISKY if rng.random() < 0.15 else REAL + WHOLE[:3])
    forms = ["({} + {})", "({} - {})", "({} * {})", "({} * {})", "max({}, {})", "abs({} - {})"]
    forms += ["({} // {})", "({} % {})", "({} ** ({} % 4))"] if whole else ["(1 + {} * {})"]
    if whole and rng.random() < 0.2:
        return pick(["round({})", "int({})", "math.floor({})"]).format(
            expression(rng, False, depth - 1)
        )
    return pick(forms).format(expression(rng, whole, depth - 1), expression(rng, whole, depth - 1))


def in_python(move):
    """Whole numbers are Python's own, which cannot overflow."""
    p = SimpleNamespace(**{k: np.array(v) if type(v) is list else v for k, v in PARAMETERS.items()})
    p.counts, path = (
        p.counts.view(type("Counts", (np.ndarray,), {"__getitem__": np.ndarray.item})),
        [(2, 0.5)],
    )
    for t in 1, 2, 3:
        a, b = move(None, t, path[-1], p)
        path.append((int(a), float(b)))
    return np.array(path, float)


@pytest.mark.parametrize("case", range(24))
@pytest.mark.sample(6)
def test_generated_models_agree_with_python_or_are_refused(case, tmp_path):
    rng, scope = rng_for(case), {"math": math, "OUTSIDE": OUTSIDE}
    parts = {"whole": expression(rng, True), "real": f"1.0 * {expression(rng, False)}"}
    source = SOURCE.format(condition=f"{expression(rng, True, 1)} > 1", first="b - t", **parts)
    (file := tmp_path / "generated.py").write_text(source)
    exec(compile(source, str(file), "exec"), scope)
    try:
        expected = in_python(scope["move"])
    except (ArithmeticError, IndexError, NameError):
        expected = None
    family = fk.compile_model(lambda rng, p: (2, 0.5), scope["move"])
    try:
        found = fk.sample_paths(family(**PARAMETERS), n_steps=4, n_particles=1, seed=1)[:, 0]
    except fk.ModelError as error:  # The oldest numba has no max of a Boolean and a float.
        assert numba.version_info.short < (0, 62), source
        assert "max(" in source and "generated.py" in str(error), source
    except (ArithmeticError, IndexError, NameError) as error:
        assert f'"{file.name}", line' in str(error), source
        assert expected is None or isinstance(error, OverflowError), source
    else:
        assert expected is not None, source
        np.testing.assert_allclose(found, expected, 1e-13, err_msg=source)


def last(first, move, steps=3, **parameters):
    model = fk.compile_model(first, move)(**parameters)
    return fk.sample_paths(model, n_steps=steps + 1, n_particles=1, seed=1)[-1, 0]


def nudge(rng, t, x, p):
    x[0] += 0.4
    return x


def unassigned(rng, t, x, p):
    if t < 2:
        step = 1.0
    return x + step


def age(rng, t, x, p):
    if x[0] >= 0:  # Without a branch it would be unrolled, and do as NumPy does.
        x[1:] += x[:-1]
    return x


def lopsided(rng, t, x, p):
    x += p.a[:2]
    return x


def unpack(rng, t, x, p):
    a, b = p.a
    return a + b


def five(rng, p):
    return p.a.copy()


def zero(rng, p):
    return 0.0


@pytest.mark.parametrize(
    ("first", "move", "error", "words"),
    [
        (lambda rng, p: 2**31, lambda rng, t, x, p: x * x, OverflowError, "passed 2"),
        (lambda rng, p: 3, lambda rng, t, x, p: x ** (1 - t), ValueError, "negative power"),
        (lambda rng, p: 3, lambda rng, t, x, p: x // (2 - t), ZeroDivisionError, "by zero"),
        (zero, lambda rng, t, x, p: x + int(1e19 * t), OverflowError, "made a whole number"),
        (zero, unassigned, UnboundLocalError, "step is read before"),
        (zero, lambda rng, t, x, p: p.a.flat[t + 3], IndexError, "out of bounds"),
        (zero, lambda rng, t, x, p: p.a[p.a[1:] > t].sum(), IndexError, "mask"),
        (five, age, ValueError, "share memory"),
        (five, lopsided, ValueError, "shapes differ"),
        (zero, unpack, ValueError, "2 entries"),
        (lambda rng, p: -(2**62), lambda rng, t, x, p: x - 2**62, OverflowError, "passed 2"),
        (lambda rng, p: 2**62, lambda rng, t, x, p: x + x, OverflowError, "passed 2"),
        (lambda rng, p: np.array([0, 0]), nudge, ValueError, "a fraction was put"),
    ],
)
@pytest.mark.sample(5)
def test_where_compiled_code_cannot_follow_it_names_the_line(first, move, error, words):
    with pytest.raises(error, match=rf"(?s){words}.*test_meaning.py\", line \d+"):
        last(first, move, a=np.arange(5.0))


def test_an_update_in_place_may_read_what_it_has_not_written():
    def move(rng, t, x, p):
        x += x
        x[:-1] += x[1:]
        x[:4:2] *= x[1::2]
        return x

    expected = np.arange(5.0)
    assert last(five, move, 1, a=expected).tolist() == move(0, 0, expected.copy(), 0).tolist()


def test_a_whole_number_start_moves_as_a_float():
    for first in (lambda rng, p: p.start.copy(), lambda rng, p: [0, 0]):
        assert last(first, nudge, start=[0, 0])[0] == pytest.approx(1.2)


def test_a_boolean_state_masks_and_nothing_is_fused():
    family = fk.compile_model(
        lambda rng, p: np.array([True, False, True]),
        lambda rng, t, x, p: ~x,
        log_potential=lambda t, x_prev, x, p: 1e17 * (1 - p.rate * p.dt) - p.w[x].sum(),
    )
    run = fk.particle_filter(family(n_steps=2, w=[1.0, 10, 100], rate=10.0, dt=0.1), n_particles=4)
    assert run.log_evidence.value == pytest.approx(-111)


def test_draws_broadcast():
    def move(rng, t, x, p):
        return (rng.normal(p.a, p.b) * p.digits).sum()

    assert (
        last(zero, move, a=[[1.0], [2.0]], b=[[0.0, 0.0]], digits=[[1.0, 10], [100, 1000]]) == 2211
    )


def test_outside_values_are_current_and_equal_content_shares_its_code():
    tables = namedtuple("Tables", "rest push")(np.zeros(2), np.zeros(2))

    def make():
        return fk.compile_model(zero, lambda rng, t, x, p: x + tables.push[0])

    family = make()
    before, twin = family(), make()()
    assert before._code == twin._code
    assert before._build is twin._build
    tables.push[0] = 1.0
    for model, end in (family(), 2), (before, 0):
        assert fk.sample_paths(model, n_steps=3, n_particles=1)[-1, 0] == end


def test_helpers_keep_their_signature_and_may_have_any_name(tmp_path, monkeypatch):
    (tmp_path / "random_walk.py").write_text("def drift(x):\n    return x + 1\n")
    monkeypatch.syspath_prepend(tmp_path)
    drift, cube = __import__("random_walk").drift, numba.njit("float64(float64)")(lambda n: n**3)
    del sys.modules["random_walk"]
    assert last(zero, lambda rng, t, x, p: drift(0) * cube(t * 3_000_000), 1) == 2.7e19


@pytest.mark.parametrize("draw", [random.random, np.random.rand, np.random.default_rng().random])
def test_a_foreign_draw_is_refused_however_it_was_imported(draw):
    with pytest.raises(fk.ModelError, match="the seed does not reach"):
        last(zero, lambda rng, t, x, p: x + draw())


def test_a_boolean_is_no_logarithm():
    with pytest.raises(fk.ModelError, match="no logarithm"):
        fk.compile_model(zero, lambda rng, t, x, p: x, lambda t, x, y, p: x < y)([1.0])
