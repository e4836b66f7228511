"""Run a function on symbols, to learn the arithmetic that it does on arrays.

NumPy does the indexing, the broadcasting and the reductions, on arrays whose entries are symbols.
What is left is a list of operations on single numbers, which compiled code can repeat. A function
that branches on a value, or needs one for anything else, raises `Untraceable` or a TypeError.
"""

from collections.abc import Callable
from functools import cache, partial
from typing import Any

import numpy as np
from numpy.lib.mixins import NDArrayOperatorsMixin

from fklib._core.types import Array

BOOLEAN, INTEGER, FLOAT = range(3)  # Each rank holds the values of those before it.
_MOST_STEPS = 1000
_PAIRWISE = 8  # NumPy adds fewer terms than this from left to right.
_ON_BOOLEANS = {"bitwise_and": "logical_and", "bitwise_or": "logical_or", "invert": "logical_not"}
_ON_BOOLEANS |= {name: name for name in ("multiply", "maximum", "minimum", "where")}
_TESTS = "less", "greater", "equal", "not_equal", "logical", "is"  # How their names begin.
_KEEP_WHOLE = {"add", "subtract", "multiply", "negative", "absolute", "positive", "power", "where"}
_KEEP_WHOLE |= {"maximum", "minimum", "remainder", "floor_divide", "sign"}


class Untraceable(Exception):
    """The function does something other than arithmetic."""


class Trace:
    """Operations in order. Each is a name, and then a constant or the places of its operands."""

    def __init__(self) -> None:
        self.steps: dict[tuple[object, ...], int] = {}

    def enter(self, rank: int, *step: object, particle: int | None = None) -> "Symbol":
        """Return the result of a step. One that was taken before is not repeated."""
        if len(self.steps) > _MOST_STEPS:
            raise Untraceable
        return Symbol(self, self.steps.setdefault(step, len(self.steps)), rank, particle)

    def symbol(self, value: object) -> "Symbol":
        """Return a symbol as it is, and enter a number as a constant."""
        if isinstance(value, Symbol):
            return value
        number = value if type(value) in (float, int) else np.asarray(value).item()
        if not isinstance(number, int | float) or (type(number) is int and abs(number) >= 2**53):
            raise Untraceable
        return self.enter((bool, int, float).index(type(number)), "constant", repr(number))

    def array(self, rank: int, name: str, shape: tuple[int, ...]) -> Any:
        """Return an input, whose entries are told apart by their indices."""
        found = np.empty(shape, object)
        for index in np.ndindex(shape):
            found[index] = self.enter(rank, name, *index)
        return _wrapped(found[()])

    def particles(self, like: Array) -> "Symbols":
        """Return the states of a few particles. An operation that mixes two of them is refused."""
        count = next(n for n in range(2, 99) if n not in like.shape[1:])
        found, rank = np.empty((count, like[0].size), object), "bif".index(like.dtype.kind)
        for i, k in np.ndindex(found.shape):
            found[i, k] = self.enter(rank, "state", k, particle=i)
        return found.reshape(count, *like.shape[1:]).view(Symbols)

    def of_each(self, values: object, count: int) -> Array:
        """Return one particle's part of a result, if it is computed alike for each."""
        rows = np.asarray(values, object)
        if not rows.ndim:
            rows = np.broadcast_to(rows, count)
        if len(rows) != count:
            raise Untraceable
        first = [self.symbol(each) for each in rows[:1].flat]
        for i in range(count):
            for model, own in zip(first, map(self.symbol, rows[i : i + 1].flat), strict=True):
                if own.place != model.place or own.particle not in (None, i):
                    raise Untraceable
        return np.fromiter(first, object).reshape(rows.shape[1:])


def operation(name: str, *given: object) -> object:
    """Apply the ufunc of this name, or ``where``, to symbols and numbers."""
    if not (symbols := [each for each in given if isinstance(each, Symbol)]):
        return np.asarray(getattr(np, name)(*given)).item()
    if name == "square" or (name == "power" and repr(given[1]) == "2"):
        name, given = "multiply", given[:1] * 2
    trace = symbols[0].trace
    operands = list(map(trace.symbol, given))
    rank = max([each.rank for each in operands[name == "where" :]])
    if name.startswith(_TESTS):
        rank = BOOLEAN
    elif rank == BOOLEAN:  # True + True is True in an array.
        if name not in _ON_BOOLEANS:
            raise Untraceable
        name = _ON_BOOLEANS[name]
    elif name not in _KEEP_WHOLE:
        rank = FLOAT
    if len(owners := {each.particle for each in symbols} - {None}) > 1:
        raise Untraceable
    places = [each.place for each in operands]
    return trace.enter(rank, name, *places, particle=min(owners, default=None))  # type: ignore[type-var]


def _wrapped(result: object) -> Any:
    return result.view(Symbols) if isinstance(result, np.ndarray) else result


@cache
def _ufunc(name: str, n_inputs: int) -> np.ufunc:
    return np.frompyfunc(partial(operation, name), n_inputs, 1, identity=None)


def _entrywise(name: str, method: str, *given: object, **options: object) -> Any:
    if method == "__call__" and not any(isinstance(a, np.ndarray | list | tuple) for a in given):
        return operation(name, *given)
    ufunc = _ufunc(name, len(given) if method == "__call__" else 2)
    return _wrapped(getattr(ufunc, method)(*(np.asarray(a, object) for a in given), **options))


def _reordered(sums: object) -> Any:
    """Mark sums of floats that NumPy would take in another order, by a step that does nothing."""

    def mark(value: object) -> object:
        return operation("positive", value) if getattr(value, "rank", None) == FLOAT else value

    return _wrapped(np.frompyfunc(mark, 1, 1)(np.asarray(sums, object)))


def _rank(value: object) -> int:
    return value.rank if isinstance(value, Symbol) else "bif".index(np.asarray(value).dtype.kind)


def _raised(rank: int, value: object) -> object:
    """Convert a number or a symbol to this rank, if its own is lower."""
    return operation("multiply", value, (1, 1.0)[rank == FLOAT]) if _rank(value) < rank else value


def of_one_rank(values: object, least: int = BOOLEAN) -> Any:
    """Make an array whose entries have one type, as NumPy's would."""
    found = np.asarray(values, object)
    rank = max([least, *map(_rank, found.flat)])
    return _wrapped(np.frompyfunc(partial(_raised, rank), 1, 1)(found))


def _norm(x: "Symbols", *, axis: int | None = None) -> object:
    return np.sqrt((x * x).sum(axis=axis))


def _clip(x: "Symbols", low: object, high: object) -> object:
    return np.minimum(np.maximum(x, low), high)  # type: ignore[call-overload]


_FUNCTIONS: dict[object, Callable[..., object]] = {
    np.where: lambda test, a, b: _entrywise("where", "__call__", test, a, b),
    np.linalg.norm: _norm,
    np.dot: np.matmul,
    np.clip: _clip,
    np.roll: lambda x, *args, **options: _wrapped(np.roll(np.asarray(x), *args, **options)),
}
_AS_THEY_ARE = {np.sum, np.prod, np.mean, np.max, np.min, np.any, np.all, np.cumsum, np.diff}
_JOINING = {np.stack, np.column_stack, np.concatenate, np.ravel, np.copy, np.outer}


class _Traced:
    def __array_ufunc__(self, ufunc: np.ufunc, method: str, *given: Any, **options: Any) -> Any:
        name, (out,) = ufunc.__name__, options.pop("out", [None])
        usual = (None, bool) if name.startswith("logical") else [None]
        if options.pop("dtype", None) not in usual or options.pop("where", True) is not True:
            raise Untraceable
        if ufunc is np.matmul:
            result = _reordered(np.matmul(*(np.asarray(a, object) for a in given)))
        elif method != "__call__":
            as_terms = (
                (lambda a: a != 0) if name.startswith("logical") else partial(_raised, INTEGER)
            )
            result = _entrywise(
                name, method, np.frompyfunc(as_terms, 1, 1)(np.asarray(*given)), **options
            )
            if name == "add" and given[0].size >= _PAIRWISE * np.asarray(result, object).size:
                result = _reordered(result)
        else:
            result = _entrywise(name, method, *given)
        if not isinstance(out, np.ndarray):
            return result
        if not isinstance(out, Symbols):
            raise Untraceable
        out[...] = result
        return out

    def __array_function__(self, function: Any, types: Any, args: Any, options: Any) -> Any:
        if function in _FUNCTIONS:
            return _FUNCTIONS[function](*args, **options)
        if function not in _AS_THEY_ARE | _JOINING:
            raise Untraceable
        found = np.ndarray.__array_function__(self, function, (), args, options)  # type: ignore[arg-type]
        return of_one_rank(found) if function in _JOINING else _wrapped(found)

    def __bool__(self) -> bool:
        raise Untraceable


class Symbol(_Traced, NDArrayOperatorsMixin):
    """A number that is known only by how it was made. It may belong to one particle."""

    def __init__(self, trace: Trace, place: int, rank: int, particle: int | None) -> None:
        self.trace, self.place, self.rank, self.particle = trace, place, rank, particle


class Symbols(_Traced, np.ndarray):
    """An array of them, among which there may be plain numbers."""

    def __setitem__(self, index: Any, values: Any) -> None:
        rank, values = _rank(self.flat[0]), np.asarray(values, object)
        if any(_rank(each) > rank for each in values.flat):  # NumPy would drop a fraction.
            raise Untraceable
        super().__setitem__(index, of_one_rank(values, rank))

    def astype(self, dtype: object) -> Any:  # type: ignore[override]
        """Make floats of them."""
        if dtype not in (float, np.float64):
            raise Untraceable
        return self * 1.0
