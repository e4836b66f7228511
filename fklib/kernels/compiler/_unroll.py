"""Rewrite a function of a vector, entry by entry, as one of a tuple.

Compiled as it stands, it would allocate each of its arrays anew for every particle. Traced for
given lengths it is straight code, which stays in registers and is vectorised across the particles.
"""

import ast
import inspect
import math
from collections.abc import Callable
from functools import partial
from types import FunctionType
from typing import Any

import numpy as np

from fklib._core.symbols import FLOAT, INTEGER, Symbol, Symbols, Trace, of_one_rank
from fklib.kernels.compiler._draws import SIGNATURES
from fklib.kernels.compiler._parameters import Parameters
from fklib.kernels.compiler._snapshot import Snapshot, rebound

_OPERATORS = {"add": "+", "subtract": "-", "multiply": "*", "divide": "/", "power": "**"}
_OPERATORS |= {"floor_divide": "//", "remainder": "%"}
_SIZE = inspect.Parameter("size", inspect.Parameter.POSITIONAL_OR_KEYWORD, default=None)


def _of_symbols(make: Callable[..., Any], *args: object) -> object:
    """Make an array that can hold symbols."""
    found = make(*args)
    return of_one_rank(found) if found.dtype.kind in "fO" else found


def _zeros_like(x: Symbols) -> object:
    first = x.flat[0]
    return of_one_rank(
        np.zeros(
            x.shape, (bool, int, float)[first.rank] if isinstance(first, Symbol) else type(first)
        )
    )


_STAND_INS: dict[int, object] = {
    **{id(make): partial(_of_symbols, make) for make in (np.array, np.zeros, np.ones, np.full)},
    **dict.fromkeys([id(np.empty_like), id(np.zeros_like)], _zeros_like),
    id(np.empty): partial(_of_symbols, np.zeros),
    **{
        id(getattr(math, name)): getattr(np, name)
        for name in ("exp", "log", "log1p", "expm1", "sqrt", "sin", "cos", "tan", "tanh", "hypot")
    },
    id(math.atan2): np.arctan2,
}


class _Generator:
    """Enters each number that is drawn as a step of its own."""

    def __init__(self, trace: Trace) -> None:
        self._trace = trace

    def __getattr__(self, method: str) -> Callable[..., object]:
        return partial(self._draw, method)

    def _draw(self, method: str, *args: object, **options: object) -> object:
        own = SIGNATURES[method]
        bound = own.replace(parameters=[*own.parameters.values(), _SIZE]).bind(0, *args, **options)
        bound.apply_defaults()
        _, *given, size = bound.arguments.values()
        arrays, rank = (
            [np.asarray(a, object) for a in given],
            INTEGER if own.return_annotation is int else FLOAT,
        )
        found = np.empty(np.broadcast(0, *arrays).shape if size is None else size, object)
        for index in np.ndindex(found.shape):
            places = (
                self._trace.symbol(np.broadcast_to(a, found.shape)[index]).place for a in arrays
            )
            found[index] = self._trace.enter(rank, f"rng.{method}", *places, len(self._trace.steps))
        return found.view(Symbols) if found.ndim else found.item()


def _source(trace: Trace, arguments: list[str], result: object) -> str:
    """Write the steps that the result depends on, and every draw."""
    values = [trace.symbol(each).place for each in np.asarray(result, object).flat]
    steps, needed, lines = list(trace.steps), set(values), []

    def name_of(place: Any) -> str:
        return f"({steps[place][1]})" if steps[place][0] == "constant" else f"v{place}"

    for place in reversed(range(len(steps))):
        name, *operands = steps[place]
        is_draw, is_input = str(name).startswith("rng."), str(name).split(".")[0] in arguments
        if name == "constant" or not (is_draw or place in needed):
            continue
        if is_input and not is_draw:
            lines.append(f"v{place} = {name}{operands or ''}")
            continue
        needed.update(operands := operands[: len(operands) - is_draw])  # type: ignore[arg-type]
        if name in _OPERATORS:
            lines.append(f"v{place} = " + f" {_OPERATORS[name]} ".join(map(name_of, operands)))
        else:
            lines.append(
                f"v{place} = {'np.' * (not is_draw)}{name}({', '.join(map(name_of, operands))})"
            )
    returned = ", ".join(map(name_of, values)) + "," * np.ndim(np.asarray(result, object))
    return "\n    ".join(
        [f"def unrolled({', '.join(arguments)}):", *lines[::-1], f"return {returned}"]
    )


def unrolled(
    function: FunctionType,
    arguments: list[str],
    p: Parameters,
    width: int,
    y_length: int | None,
    timed: bool,
) -> FunctionType:
    """Trace a function for these lengths of a state and an observation, and shapes of ``p``."""
    trace, vector = Trace(), (width,)
    layouts = zip(
        p.record._fields,
        (*p.ranks, *[FLOAT] * len(p.covariates)),
        (*p.shapes, *[None] * len(p.covariates)),
        strict=True,
    )
    known = {
        "rng": _Generator(trace),
        "t": trace.enter(FLOAT if timed else INTEGER, "t"),
        "p": p.record(
            *(trace.array(rank, f"p.{name}", shape or ()) for name, rank, shape in layouts)
        ),
    }
    shapes = {"x": vector, "x_prev": vector, "dt": (), "y": () if y_length is None else (y_length,)}
    given = [known[a] if a in known else trace.array(FLOAT, a, shapes[a]) for a in arguments]
    result = rebound(function, {}, lambda f: f, _STAND_INS)(*given)
    scope: dict[str, Any] = {"np": np, "inf": math.inf, "nan": math.nan}
    tree, code = ast.parse(_source(trace, arguments, result)), function.__code__
    for node in ast.walk(tree):  # An error then quotes the first line of the user's function.
        vars(node).update(lineno=code.co_firstlineno, end_lineno=code.co_firstlineno)
    exec(compile(tree, code.co_filename, "exec"), scope)
    return Snapshot({"function": scope["unrolled"]}).functions["function"]
