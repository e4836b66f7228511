"""Traced functions give what they give in NumPy, and the compiled loops what those in Python do."""

import itertools
import types

import numpy as np
import pytest

import fklib as fk
from fklib.errors import LimitError
from fklib.kernels import program, tape
from fklib.rare import traced
from tests.support import rng_for, seeded

ATOMS = ["x[:, 0]", "x[..., 1]", "x.T[2]", "x.sum(axis=1)", "x.max(-1)", "(x @ V)", "2", "-0.5"]
ATOMS += ["np.linalg.norm(x - V, axis=1)", "(x > 0).sum(axis=1)", "x[:, :2].mean(axis=1)", "P.a"]
FORMS = ["({} + {})", "({} - {})", "({} * {})", "({} / {})", "np.maximum({}, {})", "abs({} - {})"]
FORMS += ["np.exp(-{} ** 2)", "np.log({})", "np.hypot({}, {})", "np.clip({}, -1, 2)", "2.0 ** -{}"]
FORMS += ["np.where({} >= {}, {}, 1)", "np.cos({})", "np.floor({})", "np.minimum({}, {})"]
FORMS += ["np.square({})", "({} // 0.3)", "({} % 3)"]
TESTS = ["({} < {})", "(({} > 1) & ({} != 2))", "(({} <= 0) | ~({} == 1))", "(x < 1).all(axis=1)"]
SCOPE = {"np": np, "V": np.array([0.5, -1, 2]), "P": types.SimpleNamespace(a=0.3)}


def expression(rng, depth, forms=FORMS):
    if not depth:
        return ATOMS[rng.integers(len(ATOMS))]
    form = forms[rng.integers(len(forms))]
    return form.format(*(expression(rng, depth - 1) for _ in range(form.count("{}"))))


def walk(rng, t, x):
    return x - 0.3 + rng.standard_normal(x.shape)


WALK = fk.Chain(lambda rng, size: np.ones(size), walk)


def tape_of(function, x, chain=WALK):
    return traced.tape_of(lambda own: [own.number(function)], x, chain, function)


@pytest.mark.parametrize("whole", [False, True])
def test_generated_functions(whole):
    rng, n_traced, n_exact = rng_for(1), 0, 0
    x = rng.integers(-3, 4, (300, 3)) if whole else rng.normal(size=(300, 3))
    for k in range(300):
        source = "lambda x: " + expression(rng, 2, TESTS if k % 4 == 0 else FORMS)
        if (found := tape_of(function := eval(source, SCOPE), x)) is None:
            continue
        out, none, n_traced = np.empty(len(x)), program.NOTHING, n_traced + 1
        program.apply(tape.reader(), 0, int(not whole), out, found, none, none, program.words(x))
        with np.errstate(all="ignore"):
            np.testing.assert_allclose(out, 1.0 * function(x), 1e-9, 1e-12, err_msg=source)
            if traced.tape_of(lambda own, f=function: [own.exact(f)], x, WALK) is not None:
                np.testing.assert_array_equal(out, function(x), err_msg=source)
                n_exact += 1
    assert n_traced > 150
    assert n_exact > 50


def test_a_level_on_a_lattice_is_not_lost_by_rounding():
    for goal in range(3, 40):
        up = fk.Chain(lambda rng, size: np.ones(size), lambda rng, t, x: x + 1)
        for u in np.log, lambda x: 1.1**x, lambda x: np.exp(x / 7):
            event = fk.RareEvent(up, importance=u, level=u(np.array([1.0 * goal]))[0])
            assert fk.naive_sampling(event, n_particles=2).particles[0] == goal


def test_states_that_change_their_shape_keep_to_a_window():
    growing = fk.Chain(
        lambda rng, size: np.ones((size, 1)), lambda rng, t, x: np.hstack([x, x[:, -1:] + 1])
    )
    run = fk.weight_windows(
        growing, fk.Window(1.0), n_particles=3, horizon=3, tally=lambda x: x[:, -1]
    )
    assert (run.particles.shape, run.tally.value) == ((3, 4), pytest.approx(10))


def test_whatever_is_more_than_arithmetic_is_left_alone():
    seen, counter, rng, box = [], itertools.count(), rng_for(2), types.SimpleNamespace(n=0)

    def counting(x):
        box.n += 1
        return x[:, 0]

    def catching(x):
        try:
            return float(x[0, 0])
        except TypeError:
            return x[:, 1]

    def halving(x):
        x[:, 0] = x[:, 0] / 2
        return x[:, 0]

    functions = [
        lambda x: seen.append(x) or x[:, 0],
        lambda x: x[:, 0] + next(counter),
        lambda x: x[:, 0] + rng.random(),
        lambda x: x[:, 0] + np.random.default_rng().random(),
        counting,
        catching,
        lambda x: x[:, 0] - x[:, 0].mean(),
        lambda x: x[1],
        lambda x: x[::-1, 0],
        lambda x: x[:, 0] + np.arange(len(x)),
        lambda x: x[:, 0] if x[0, 0] > 0 else x[:, 1],
        lambda x: (x[:, 0] > 0) + (x[:, 1] > 0),  # In NumPy, that is "or".
        lambda x: x[:, 0] == 2**60 + 1,
        lambda x: x[:, 0] / len(x),
        lambda x: x[:, 0] * x.size,
        lambda x: x[:, 0] // x[:, 1],  # Whole numbers give 0 for a divisor of 0.
        lambda x: np.sum(x > 2, axis=1, dtype=bool),
        halving,
    ]
    for k, function in enumerate(functions):
        assert tape_of(function, np.zeros((5, 2), int)) is None, k
    assert (seen, next(counter), box.n) == ([], 0, 0)


def test_a_function_that_reads_what_the_move_changes_is_called():
    state = {"t": 0}

    def move(rng, t, x):
        state["t"] = t
        return x

    def clock(x):
        return x + state["t"]

    assert tape_of(clock, np.zeros(3)) is not None
    assert tape_of(clock, np.zeros(3), fk.Chain(WALK.sample_initial, move)) is None


def test_so_is_one_whose_array_the_move_updates_or_whose_value_a_collector_changes():
    wall, box = np.zeros(1), {"wall": 0.0}

    def move(rng, t, x):
        own = wall
        own += 0.05
        return x

    assert tape_of(lambda x: x + wall[0], np.zeros(3), fk.Chain(WALK.sample_initial, move)) is None
    event = fk.RareEvent(WALK, **ON_A_LINE | {"killed": lambda x: x <= box["wall"]})
    given = {"n_particles": 50, "collect": lambda _: box.update(wall=99), "seed": 1}
    assert not fk.multilevel_splitting(event, [2], **given).probability.value
    box["wall"] = 0.0
    with pytest.raises(LimitError):  # every clone is now killed where it starts
        fk.adaptive_splitting(event, **given)


def both_ways(monkeypatch, run):
    """Return the results of the compiled loop and of the one in Python."""
    taken, drive = [], traced.Mover.run
    monkeypatch.setattr(traced.Mover, "run", lambda *args: taken.append(1) or drive(*args))
    monkeypatch.setattr(traced, "_FIRST_BUDGET", 1)
    fused, n_calls = run(), len(taken)
    monkeypatch.setattr(traced, "is_pure", lambda *given: False)
    plain = run()
    assert len(taken) == n_calls > 0
    return fused, plain


PLANE = fk.compile_model(
    lambda rng, p: (1.0, 0.0),
    lambda rng, t, x, p: (rng.normal(x[0] - 0.3), rng.normal(x[1] / 2 + 0.1 * (t % 2))),
)
ON_A_LINE = {"importance": lambda x: x, "level": 7, "killed": lambda x: x <= 0}
EVENTS = {
    "NumPy": lambda: fk.RareEvent(WALK, **ON_A_LINE),
    "from integers": lambda: fk.RareEvent(
        fk.Chain(lambda rng, size: np.ones(size, int), walk, time_homogeneous=True), **ON_A_LINE
    ),
    "integers": lambda: fk.RareEvent(
        fk.Chain(
            lambda rng, size: np.ones(size, int),
            lambda rng, t, x: x + rng.integers(-2, 2, len(x)),
            time_homogeneous=True,
        ),
        deadline=12,
        **ON_A_LINE,
    ),
    "compiled": lambda: fk.RareEvent(
        PLANE(),
        target=lambda x: x[:, 0] + x[:, 1] > 7,
        importance=lambda t, x: x[:, 0] - t / 50,
        killed=lambda x: x[:, 0] <= 0,
        deadline=40,
        time_dependent=True,
    ),
}


@pytest.mark.parametrize("name", EVENTS)
@pytest.mark.parametrize("n", [2, 500, 9000])
@pytest.mark.parametrize("levels", [None, [2, 3.5, 5]])
def test_both_loops_split_alike(name, n, levels, monkeypatch):
    method, given = (fk.multilevel_splitting, [levels]) if levels else (fk.adaptive_splitting, [])
    fused, plain = both_ways(
        monkeypatch, lambda: method(EVENTS[name](), *given, n_particles=n, seed=seeded(3))
    )
    assert repr(fused.probability) == repr(plain.probability)
    for field in "particles", "times", "eve", "levels", "n_transitions":
        np.testing.assert_array_equal(getattr(fused, field), getattr(plain, field))


@pytest.mark.parametrize("of_the_dead", [np.nan, 6.5, 99.0])
def test_the_importance_of_the_killed_counts_for_nothing(of_the_dead, monkeypatch):
    def split(importance):
        event = fk.RareEvent(WALK, **ON_A_LINE | {"importance": importance})
        return repr(fk.adaptive_splitting(event, n_particles=99, seed=seeded(5)).probability)

    usual = split(lambda x: x)
    found = both_ways(monkeypatch, lambda: split(lambda x: np.where(x > 0, x, of_the_dead)))
    assert found == (usual, usual)


def first(x):
    return x if x.ndim == 1 else x[:, 0]


FALLING = fk.Window(lambda x: np.exp(-0.6 * first(x)))
RUNS = {
    "event": {},
    "tallies": {
        "tally": fk.BinnedTally(lambda x: np.floor(first(x)) - 1, 40, f=first),
        "exit_tally": lambda x: np.column_stack([first(x) > 3, first(x)]),
    },
    "steady": {"horizon": 6, "population_control": "steady", "tally": first},
    "growing": {"horizon": 5, "factor": lambda x: 3 + np.tanh(first(x)), "max_split": 6},
}


@pytest.mark.parametrize("name", EVENTS)
@pytest.mark.parametrize("options", RUNS.values(), ids=RUNS)
@pytest.mark.parametrize("n", [30, 5000])
def test_both_loops_keep_to_a_window_alike(name, options, n, monkeypatch):
    fused, plain = both_ways(
        monkeypatch,
        lambda: fk.weight_windows(
            EVENTS[name](), FALLING, n_particles=n, seed=seeded(4), **options
        ),
    )
    for field in "particles", "eve", "population_sizes", "n_transitions", "n_capped":
        np.testing.assert_array_equal(getattr(fused, field), getattr(plain, field))
    np.testing.assert_allclose(fused.window_weights, plain.window_weights, 1e-10)
    for field in ["exit_tally", *{"tally"} & {*options}]:
        ours, theirs = getattr(fused, field), getattr(plain, field)
        np.testing.assert_allclose(
            [ours.value, ours.std_error], [theirs.value, theirs.std_error], 1e-9
        )
        assert ours.caveat == theirs.caveat


def root(x):
    return np.sqrt(4 - x)


NAN_MOVE = fk.Chain(WALK.sample_initial, lambda rng, t, x: x + 1 + 0 * root(x))
FAULTS = {
    "importance": lambda: fk.naive_sampling(
        fk.RareEvent(WALK, **ON_A_LINE | {"importance": root}), n_particles=500, seed=1
    ),
    "move": lambda: fk.naive_sampling(fk.RareEvent(NAN_MOVE, **ON_A_LINE), n_particles=1, seed=1),
    "max_steps": lambda: fk.naive_sampling(EVENTS["NumPy"](), n_particles=500, max_steps=9, seed=1),
    "target": lambda: fk.weight_windows(
        EVENTS["NumPy"](), fk.Window(root), n_particles=500, seed=1
    ),
    "tally": lambda: fk.weight_windows(
        EVENTS["NumPy"](), FALLING, n_particles=500, tally=root, seed=1
    ),
    "factor": lambda: fk.weight_windows(
        EVENTS["NumPy"](), FALLING, n_particles=500, factor=lambda x: 1 - x / 3, seed=1
    ),
    "max_particles": lambda: fk.weight_windows(
        WALK, fk.Window(1.0), n_particles=500, factor=3, horizon=9, max_particles=9000, seed=1
    ),
}


@pytest.mark.parametrize("run", FAULTS.values(), ids=FAULTS)
def test_both_loops_report_a_fault_alike(run, monkeypatch):
    def message():
        with pytest.raises(fk.FKError) as caught, np.errstate(invalid="ignore"):
            run()
        return str(caught.value)

    fused, plain = both_ways(monkeypatch, message)
    assert fused == plain
