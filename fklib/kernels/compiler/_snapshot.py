"""Prepare a user's Python function, and the helpers that it calls, for numba."""

import math
import random
from collections.abc import Callable, Mapping
from functools import partial
from pathlib import Path
from types import BuiltinFunctionType, CellType, CodeType, FunctionType, ModuleType, SimpleNamespace
from typing import Any

import numba
import numpy as np
import scipy
from numba import types
from numba.extending import overload
from scipy import special

from fklib._core.functions import ATTRIBUTES, OUR_FOLDER, STANDARD_FOLDER, instructions, references
from fklib._core.states import GENERATORS
from fklib._core.trust import is_trusted, trusted
from fklib.errors import ModelError
from fklib.kernels import scalar
from fklib.kernels.compiler._checks import CheckedCompiler
from fklib.kernels.compiler._draws import OPTIONS
from fklib.kernels.jit import jit

# Functions in these folders are numba's to compile, or to refuse. Any other is a helper.
_LIBRARIES = (
    OUR_FOLDER,
    *(str(Path(module.__file__ or "").parent / "_")[:-1] for module in (np, scipy, numba)),
)
_FOREIGN_DRAWS = {
    id(item)
    for module in (random, np.random)
    for name, item in vars(module).items()
    if callable(item) and name in module.__all__
} | {id(random), id(np.random)}
_GENERATORS = np.random.Generator, *GENERATORS
_KNOWN_BY_CONTENT = (
    type(None),
    bool,
    int,
    float,
    complex,
    str,
    np.generic,
    np.ndarray,
    np.dtype,
    np.ufunc,
    ModuleType,
    FunctionType,
    BuiltinFunctionType,
    type(np.sum),
)


_AS_PYTHON = OPTIONS | {"boundscheck": True, "pipeline_class": CheckedCompiler}


def _stand_in(quick: Any, on_arrays: Any) -> Any:
    """Return a function that is ``quick`` on a real number, and NumPy's on anything else."""

    def function(x: Any) -> Any:
        raise NotImplementedError

    def choose(x: Any) -> Any:
        if isinstance(x, types.Float | types.Integer | types.Boolean):
            return lambda x: quick(np.float64(x))
        return on_arrays and (lambda x: on_arrays(x))

    function.__name__ = function.__qualname__ = quick.__name__
    overload(function, jit_options=OPTIONS, strict=False)(choose)
    return function


def _where(condition: Any, a: Any = None, b: Any = None) -> Any:
    raise NotImplementedError


@overload(_where, jit_options=OPTIONS, strict=False)
def _where_of(condition: Any, a: Any = None, b: Any = None) -> Any:
    """Choose between two numbers without making an array of the result."""
    if a is None or isinstance(a, types.Omitted):
        return lambda condition, a=None, b=None: np.where(condition)
    if all(isinstance(each, types.Number | types.Boolean) for each in (condition, a, b)):
        return lambda condition, a=None, b=None: a if condition else b
    return lambda condition, a=None, b=None: np.where(condition, a, b)


_STAND_INS = {id(np.where): _where}
for _quick, _on_arrays, *_others in (
    (scalar.exp, np.exp, math.exp),
    (scalar.log, np.log, math.log),
    (scalar.expm1, np.expm1, math.expm1),
    (scalar.log1p, np.log1p, math.log1p),
    (scalar.lgamma, None, math.lgamma, special.gammaln),
    (scalar.erfc, None, math.erfc, special.erfc),
    (scalar.ndtr, None, special.ndtr),
    (scalar.log_ndtr, None, special.log_ndtr),
):
    _replaced = filter(None, (_on_arrays, *_others))
    _STAND_INS |= dict.fromkeys(map(id, _replaced), _stand_in(_quick, _on_arrays))


def _helper(value: Any) -> FunctionType | None:
    """Return the Python function behind one of the user's own, or behind a part of a law.

    One that they compiled for given types is left as it is, since those are part of its meaning.
    """
    if isinstance(value, numba.core.dispatcher.Dispatcher) and value._can_compile:
        value = value.py_func
    if not isinstance(value, FunctionType):
        return None
    file = value.__code__.co_filename
    standard = file.startswith((STANDARD_FOLDER, "<frozen")) and "site-packages" not in file
    return None if (standard or file.startswith(_LIBRARIES)) and not is_trusted(value) else value


def is_law(kind: object) -> bool:
    """Tell whether a class is one of `fklib.laws`."""
    return isinstance(kind, type) and is_trusted(getattr(kind, "log_density", None))


def attributes(function: FunctionType, depth: int = 0) -> list[str]:
    """List the attributes that a function and its helpers read, once for each place."""
    found = [i.argval for i in instructions(function) if i.opname in ATTRIBUTES]
    helpers = filter(None, (_helper(value) for _, value, _ in references(function)))
    return found + [name for each in helpers if depth < 4 for name in attributes(each, depth + 1)]


def places(functions: Mapping[str, Any], depth: int = 0) -> list[object]:
    """List where functions and their helpers are written, which their errors say."""
    found: list[object] = []
    for function in filter(None, map(_helper, functions.values())):
        code, named = function.__code__, {name: value for name, value, _ in references(function)}
        found += [Path(code.co_filename).name, code.co_firstlineno, code.co_linetable]
        found += places(named, depth + 1) if depth < 4 else []
    return found


class Snapshot:
    """Copies of functions that keep the present values of the names that they use.

    Compiled code holds those values as constants. A copy can be compiled later, or in another
    process, and still be the same function. It is ``opaque`` if its content does not say all.
    """

    def __init__(self, functions: dict[str, Any]) -> None:
        self._copies: dict[FunctionType, FunctionType] = {}
        self._seen: list[tuple[FunctionType, CodeType, Any, list[Any]]] = []
        self.opaque = False
        self.functions = {
            name: self._copy(getattr(f, "py_func", f), name) for name, f in functions.items()
        }

    def _copy(self, function: FunctionType, role: str) -> FunctionType:
        if function in self._copies:
            return self._copies[function]
        code, scope = function.__code__, dict[str, Any](__name__="__main__")
        cells = {name: CellType(None) for name in code.co_freevars}
        defaults = self._frozen(function.__defaults__)
        twin = FunctionType(code, scope, None, defaults, tuple(cells.values()))
        self._copies[function], seen = trusted(twin) if is_trusted(function) else twin, []
        for name, value, line in references(function):
            if id(value) in _FOREIGN_DRAWS or isinstance(
                getattr(value, "__self__", value), _GENERATORS
            ):
                raise ModelError(
                    f"{role} uses {name} ({code.co_filename}, line {line}), which the seed does "
                    "not reach: draw from the argument rng"
                )
            seen.append((name, value := self._frozen(value)))
            if isinstance(inner := getattr(value, "py_func", None), FunctionType) and not _helper(
                value
            ):
                self._copy(inner, role)  # Only to look for foreign draws.
            _bind(
                scope,
                name.split("."),
                self._copy(helper, role) if (helper := _helper(value)) else value,
            )
        for name, cell in cells.items():
            cell.cell_contents = scope.get(name)
        self._seen.append((function, code, defaults, seen))
        return twin

    def _frozen(self, value: Any) -> Any:
        """Copy whatever could be changed in place."""
        if isinstance(value, tuple):
            return getattr(value, "_make", tuple)(map(self._frozen, value))
        self.opaque |= not (
            _helper(value)
            or isinstance(value, _KNOWN_BY_CONTENT)
            or (isinstance(value, type) and issubclass(value, np.generic))
            or is_law(value)
        )
        return value.copy() if isinstance(value, np.ndarray | np.void) else value

    def is_current(self) -> bool:
        """Tell whether the names still have those values."""
        return all(
            function.__code__ is code
            and _same(function.__defaults__, defaults)
            and all(_same(_look_up(function, name), then) for name, then in seen)
            for function, code, defaults, seen in self._seen
        )


def _bind(scope: dict[str, Any], path: list[str], value: Any) -> None:
    for name in path[:-1]:
        scope = vars(scope[name])
    if not isinstance(value, ModuleType):
        scope[path[-1]] = value
    elif path[-1] not in scope:
        scope[path[-1]] = SimpleNamespace(__name__=value.__name__)


def _look_up(function: FunctionType, name: str) -> Any:
    first, *rest = name.split(".")
    free = function.__code__.co_freevars
    cells: Any = function.__closure__
    value = (
        cells[free.index(first)].cell_contents if first in free else function.__globals__.get(first)
    )
    for word in rest:
        value = getattr(value, word, None)
    return value


def _same(now: Any, then: Any) -> bool:
    if now is then or type(now) is not type(then):
        return now is then
    if isinstance(then, tuple):
        return len(now) == len(then) and all(map(_same, now, then))
    if isinstance(then, np.ndarray | np.generic):
        return (now.shape, now.dtype, now.tobytes()) == (then.shape, then.dtype, then.tobytes())
    return isinstance(now, int | float | str) and repr(now) == repr(then)


def rebound(
    value: Any,
    done: dict[Any, Any],
    wrap: Callable[[FunctionType], object],
    stand_ins: Mapping[int, object],
) -> Any:
    """Copy a function of a `Snapshot` and its helpers, wrapped, with stand-ins for some others."""
    again = partial(rebound, done=done, wrap=wrap, stand_ins=stand_ins)
    if isinstance(value, SimpleNamespace) and hasattr(value, "__name__"):
        module = ModuleType(value.__name__)
        vars(module).update({name: again(v) for name, v in vars(value).items()})
        return module
    if _helper(value) is None:
        return stand_ins.get(id(value), value)
    if value not in done:
        scope: dict[str, Any] = {}
        cells = tuple(CellType(None) for _ in value.__closure__ or ())
        done[value] = wrap(FunctionType(value.__code__, scope, None, value.__defaults__, cells))
        scope.update({k: again(v) for k, v in value.__globals__.items() if k != "__builtins__"})
        for cell, old in zip(cells, value.__closure__ or (), strict=True):
            cell.cell_contents = again(old.cell_contents)
    return done[value]


def for_numba(value: FunctionType, done: dict[Any, Any]) -> Any:
    """Turn a function of a `Snapshot` into a numba function that is inlined where it is called."""
    return rebound(value, done, lambda f: jit(f, no_cpython_wrapper=True, **_AS_PYTHON), _STAND_INS)
