"""Catch the slips in a NumPy model that give a plausible, wrong answer.

Each function of a model is examined at an early call, and its code again whenever the time has
doubled. The extra calls use none of the run's random numbers, and one that fails proves nothing.
A function that keeps something from one call to the next gets none, since they would change it.
"""

import math
import random
import threading
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager, suppress
from itertools import islice
from types import FunctionType, MethodType, ModuleType
from typing import Any

import numpy as np

from fklib._core.states import coordinates
from fklib._core.types import Array, Rng

_Draw = Callable[[Rng, Any], Array]

EARLY = 4
# Only the calls at these times are looked at, which spares the others the cost.
TIMES = frozenset({*range(EARLY), *(2**k for k in range(40))})
_TWINS, _REMEMBERED = 32, 16
_DRAWS = [
    name
    for name in dir(np.random.Generator)
    if name[0] != "_" and name not in ("bit_generator", "spawn")
]
_examined: dict[tuple[int, str], object] = {}  # The latest few, kept so that no id is reused.
_examined_code: set[tuple[object, ...]] = set()
_watchers: dict[type, type] = {}

_FOREIGN = (
    "draws from another generator than rng, so the seed does not fix the run: use rng, or "
    "random_state=rng in SciPy. If that cannot be, set own_randomness = True on the function or "
    "its model"
)
_SHARED = "gives every particle the same random draw: is size=len(x) missing?"
_FIXED = "makes the same draws at every call: use the argument rng, and not a generator of its own"
MIXES = "gives one particle a value that depends on the others: is an axis=1 missing?"


class _Fit(threading.local):
    excused = False


_fit = _Fit()


@contextmanager
def excused(applies: bool = True) -> Iterator[None]:
    """Examine nothing inside: a fit's later models have the code of its first ones."""
    before, _fit.excused = _fit.excused, applies
    try:
        yield
    finally:
        _fit.excused = before


def due_times() -> frozenset[int]:
    """Return the times at which the calls of a run that starts now may be examined."""
    return frozenset() if _fit.excused else TIMES


def _is_new_code(function: object, *occasion: object, note: bool) -> bool:
    """Go by the code, which a fit's thousands of models share, for a look that costs more."""
    function = getattr(function, "func", function)
    codes = [
        getattr(each, "__code__", type(each))
        for each in (function, *filter(callable, _held_by(getattr(function, "__func__", function))))
    ]
    is_new = (key := (*codes, *occasion)) not in _examined_code
    if note:
        _examined_code.add(key)
    return is_new


def is_new(function: object, name: str, t: int | None = None, *, note: bool = True) -> bool:
    """Tell whether a function has yet to be examined, early or at this later time."""
    if _fit.excused:
        return False
    if t is not None and t >= EARLY:
        return _is_new_code(function, name, int(t).bit_length(), note=note)
    owner = getattr(function, "__self__", function)
    if (key := (id(owner), name)) in _examined:
        return False
    if note:
        _examined[key] = owner
        for old in list(_examined)[:-_REMEMBERED]:
            _examined.pop(old, None)
    return True


def _held_by(item: object) -> Iterable[object]:
    if isinstance(item, FunctionType):
        scope = item.__globals__
        held = [scope[name] for name in item.__code__.co_names if name in scope]
        with suppress(ValueError):  # A variable that has no value yet.
            held += [cell.cell_contents for cell in item.__closure__ or ()]
        return held
    if isinstance(item, MethodType):
        return [*_held_by(item.__self__), *_held_by(item.__func__)]
    if isinstance(item, list | dict):
        return islice(reversed(item.values() if isinstance(item, dict) else item), 16)
    return () if isinstance(item, ModuleType | type) else getattr(item, "__dict__", {}).values()


def memory(item: object, depth: int = 3) -> list[object]:
    """Sketch what a function can reach. If a call changes this, the function has a memory."""
    marks = list[object]()
    for part in _held_by(item):
        if isinstance(part, int | float | str):
            marks.append(part)
        elif type(part) is np.ndarray:
            marks.append((id(part), part.tobytes() if part.size <= 1024 else None))
        else:
            size = len(part) if isinstance(part, list | dict | set) else None
            marks.append((id(part), size, memory(part, depth - 1) if depth > 1 else None))
    return marks


def _watching(rng: Rng, shapes: list[tuple[int, ...]], restarts: bool = False) -> Rng:
    """Return the same generator, noting the shape of each draw.

    If it ``restarts``, how much one draw takes of the stream has no effect on the next.
    """

    def noting(draw: Callable[..., Any]) -> Callable[..., object]:
        def method(self: Any, *args: object, **options: object) -> object:
            after = self.bit_generator.jumped().state if getattr(self, "restarts", 0) else None
            drawn = draw(self, *args, **options)
            getattr(self, "shapes", []).append(np.shape(drawn))  # One that it spawned has no list.
            if after:
                self.bit_generator.state = after
            return drawn

        return method

    if (kind := type(rng)) not in _watchers:
        _watchers[kind] = type(
            kind.__name__, (kind,), {name: noting(getattr(kind, name)) for name in _DRAWS}
        )
    watcher = _watchers[kind](rng.bit_generator)
    watcher.shapes, watcher.restarts = shapes, restarts
    return watcher


def _global_states() -> tuple[object, ...]:
    state: Any = np.random.get_state(legacy=False)["state"]  # noqa: NPY002
    return (
        state.get("pos"),
        str(state.get("state")),
        np.ravel(state.get("key", 0))[0],
        random.getstate()[1][-1],
    )


def watched_draw(
    function: object, draw: _Draw, rng: Rng, given: Array | int, t: int = 0
) -> tuple[Array, str | None]:
    """Return ``draw(rng, given)``, for states or a size, and any slip that it shows."""
    owners = function, getattr(function, "__self__", None)
    if any(getattr(each, "own_randomness", False) for each in owners):
        return draw(rng, given), None
    shapes, before, held = list[tuple[int, ...]](), _global_states(), memory(function)
    result = draw(_watching(rng, shapes), given).copy()  # Later calls may reuse its array.
    if _global_states() != before:
        return result, _FOREIGN
    if memory(function) != held:
        return result, None
    closely = t >= EARLY or _is_new_code(function, "closely", note=False)
    with suppress(Exception):
        if slip := _slip_in(draw, given, coordinates(result), shapes, closely, t < EARLY):
            return result, slip
    if closely and t < EARLY:
        _is_new_code(function, "closely", note=True)
    return result, None


def _twins(given: Array | int, size: int) -> Array | int:
    return size if isinstance(given, int) else given[:1].repeat(size, axis=0)


def _slip_in(
    draw: _Draw,
    given: Array | int,
    flat: Array,
    shapes: list[tuple[int, ...]],
    closely: bool,
    early: bool,
) -> str | None:
    """Draw again for identical particles, if the run's own draws leave a doubt."""
    moves, sizes = not isinstance(given, int), [math.prod(shape) for shape in shapes]
    if flat.dtype.kind not in "fiub" or (not sizes and not moves and (flat == flat[0]).all()):
        return None
    if min(sizes, default=0) >= len(flat) and not (closely and early):
        return None
    twins, again = _twins(given, _TWINS + (len(flat) == _TWINS)), list[tuple[int, ...]]()
    a = coordinates(draw(_watching(np.random.default_rng(1), again), twins)).copy()
    b, c = (coordinates(draw(np.random.default_rng(seed), twins)).copy() for seed in (1, 2))
    if ((a == a[0]).all(axis=0) & (c == c[0]).all(axis=0) & (a[0] != c[0]))[a[0] == a[0]].any():
        return _SHARED
    if (a != b)[a == a].any():
        return _FOREIGN
    if not sizes and (a == c).all() and len(np.unique(a, axis=0)) > _TWINS / 2:
        return _FIXED if moves and _is_noise(a) else None
    if not closely:
        return None
    # A draw that does not grow with the population is no loop over it, but may be a seed for one.
    is_fixed = len(again) < _TWINS and {*again} & {*shapes}
    may_be_a_seed = max(sizes, default=0) < len(flat) and (a != a[0]).any()
    if is_fixed and not may_be_a_seed and _move_together(draw, _twins(given, 4 * _TWINS)):
        return _SHARED
    return MIXES if not isinstance(given, int) and _sums_over_particles(draw, given) else None


def _move_together(draw: _Draw, twins: Array | int) -> bool:
    """Tell whether the particles of one call resemble each other more than those of another.

    This is Kruskal and Wallis's test on 64 calls. Independent draws give about 63.
    """
    calls = np.array([coordinates(draw(np.random.default_rng(k), twins)).copy() for k in range(64)])
    for values in np.moveaxis(calls, -1, 0):
        ordered = np.sort(values, axis=None)
        ranks = ordered.searchsorted(values) + ordered.searchsorted(values, "right")
        if values.size * ranks.mean(axis=1).var() > 500 * ranks.var():
            return True
    return False


def _sums_over_particles(draw: _Draw, x: Array) -> bool:
    """Tell whether a particle drifts elsewhere when the others are repeated and reordered.

    That leaves their law as it was, so a move that is tuned to their mean or spread is no slip. A
    sum or a norm over them all, or ``x[1]`` for ``x[:, 1]``, pushes the same way at every seed.
    """
    if x.ndim < 2 or len(x := x[:8]) < 3:
        return False
    more, signs = np.concatenate([x[:1], x[:0:-1], x, x, x]), np.zeros(())
    for seed in range(20):
        ends = []
        for states in x, more:
            shapes = list[tuple[int, ...]]()
            rng = _watching(np.random.default_rng(seed), shapes, restarts=True)
            ends.append((moved := coordinates(draw(rng, states)))[0].astype(float))
            if any(shape[:1] != (len(states),) for shape in (*shapes, moved.shape)):
                return False  # The first particle may not have had the same draws.
        gap = ends[1] - ends[0]
        signs = signs + np.sign(gap) * (abs(gap) > 1e-4 * abs(ends[0]) + 1e-6 * abs(ends[0]).max())
        if not (abs(signs) > seed).any():
            return False
    return True


def _is_noise(rows: Array) -> bool:
    """Tell draws from a pattern that goes by the particle's index."""
    steps = np.diff(rows[:, rows.std(axis=0).argmax()])
    return bool(min((steps > 0).sum(), (steps < 0).sum()) > len(rows) / 4)


def mixes_particles(
    evaluate: Callable[[Callable[[Array], Array]], Array], values: Array, size: int
) -> bool:
    """Tell whether one particle's value changes when all the others become copies of it.

    ``evaluate(change)`` calls the function again, with each array of states changed.
    """
    with suppress(Exception):
        found = np.array(values, float)
        if found.shape == (size, size):  # A broadcast, which is reported as one.
            return False
        k = (
            int(np.argmin(np.where(np.isfinite(found), found, np.inf).reshape(size, -1)[:, 0]))
            if found.ndim
            else 0
        )

        def of_one(result: Array) -> Array:
            return np.array(result[k] if result.ndim else result, float)

        def agrees(result: Array) -> bool:
            return np.allclose(of_one(result), of_one(found), 1e-4, 1e-9, equal_nan=True)

        # A function that is random, or has a memory, cannot be judged.
        return not agrees(evaluate(lambda x: x[[k] * size])) and agrees(evaluate(lambda x: x))
    return False
