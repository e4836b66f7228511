"""Evaluate traced functions of the states, without compiling anything for them.

A tape has a row for each operation: its code and its operands. Each is done for a few hundred
particles in one vectorised loop, so that reading the tape costs next to nothing.
"""

import math
from collections.abc import Iterable

import numpy as np

from fklib._core.symbols import Symbol, Trace, Untraceable
from fklib._core.types import Floats
from fklib.kernels import scalar
from fklib.kernels.addresses import address_of, as_words, keep_alive, unowned
from fklib.kernels.jit import internal, operand
from fklib.kernels.lanes import where

_CHUNK = 128
_FORMULAS = {
    "constant": "first",
    "state": "x[u((start + i) * width + k)] if floats else whole[u((start + i) * width + k)]",
    "time": "t",
    "add": "a[i] + b[i]",
    "subtract": "a[i] - b[i]",
    "multiply": "a[i] * b[i]",
    "divide": "a[i] / b[i]",
    "negative": "-a[i]",
    "absolute": "abs(a[i])",
    "maximum": "where((a[i] > b[i]) | (a[i] != a[i]), a[i], b[i])",
    "minimum": "where((a[i] < b[i]) | (a[i] != a[i]), a[i], b[i])",
    "less": "a[i] < b[i]",
    "less_equal": "a[i] <= b[i]",
    "equal": "a[i] == b[i]",
    "not_equal": "a[i] != b[i]",
    "logical_and": "(a[i] != 0) & (b[i] != 0)",
    "logical_or": "(a[i] != 0) | (b[i] != 0)",
    "logical_not": "a[i] == 0",
    "where": "where(a[i] != 0, b[i], c[i])",
    "floor": "np.floor(a[i])",
    "floor_divide": "a[i] // b[i]",
    "remainder": "a[i] % b[i]",
    "sqrt": "math.sqrt(a[i])",
    "hypot": "math.hypot(a[i], b[i])",
    "positive": "a[i]",
    "exp": "scalar.exp(a[i])",
    "log": "scalar.log(a[i])",
    "power": "scalar.power(a[i], b[i])",
    **{name: f"math.{name}(a[i])" for name in ("sin", "cos", "tanh")},
    "arctan2": "math.atan2(a[i], b[i])",
}
_CODES = {name: code for code, name in enumerate(_FORMULAS)}
# Those from "positive" on may differ from NumPy's in the last digit. On a lattice that could move a
# state out of a set, so nothing that jumps may depend on them.
_JUMPS = {*range(_CODES["less"], _CODES["where"]), *range(_CODES["floor"], _CODES["sqrt"])}
_MIRRORED = {"greater": "less", "greater_equal": "less_equal"}
_BRANCH = """
            elif code == {}:
                for i in range(size):
                    new[i] = {}"""
_SOURCE = f"""
def evaluate(block, t, floats, n, tape, y, old, x, out):
    n_steps, width = tape.size // 4, x.size // n
    room, whole = np.empty((n_steps, min(n, {_CHUNK}))), as_words(x)
    rows = unowned(room)
    for start in range(0, n, {_CHUNK}):
        size = min(n - start, {_CHUNK})
        for step in range(n_steps):
            code, first = int(tape[4 * step]), tape[4 * step + 1]
            k, new = int(first) if code else 0, rows[step]
            a, b = rows[min(k, step)], rows[int(tape[4 * step + 2])]
            c = rows[int(tape[4 * step + 3])]
            if code < 0:
                result = unowned(out)[out.size + code * n + start :]
                for i in range(size):
                    result[i] = a[i]
            elif code == {_CODES["state"]} and width == 1 and floats:
                column = unowned(x)[start:]
                for i in range(size):
                    new[i] = column[i]
            elif start and not code:
                continue{"".join(map(_BRANCH.format, _CODES.values(), _FORMULAS.values()))}
    keep_alive(room)
    return 0
"""
_SCOPE = {"np": np, "math": math, "scalar": scalar, "where": where, "u": np.uint64}
_SCOPE |= {"unowned": unowned, "as_words": as_words, "keep_alive": keep_alive, "__name__": __name__}
exec(compile(_SOURCE, __file__, "exec"), _SCOPE)
_evaluate = internal(_SCOPE["evaluate"])


def reader() -> int:
    """Return the address of the piece that takes a tape as its parameters.

    In place of a key, it is told whether the states are floats.
    """
    return address_of(_evaluate)


def assemble(trace: Trace, results: Iterable[Symbol]) -> Floats:
    """Return the tape that writes these results one after another, each for all the particles."""
    rows: list[object] = []
    rounded, of_states, divisors = set[object](), set[object](), set[object]()
    for place, (name, *operands) in enumerate(trace.steps):
        if name in _MIRRORED:
            name, operands = _MIRRORED[name], operands[::-1]
        elif name == "constant":
            operands = [float({"True": 1, "False": 0}.get(text := str(operands[0]), text))]
        if name not in _CODES:
            raise Untraceable
        code = _CODES[name]
        if name == "constant" and operands[0]:
            divisors.add(place)
        elif name == "state" or (code > _CODES["time"] and of_states & {*operands}):
            of_states.add(place)
        # To divide by zero gives 0 among whole numbers, and an error among Python's.
        by_python = name == "divide" and place not in of_states
        if (by_python or name in ("floor_divide", "remainder")) and operands[1] not in divisors:
            raise Untraceable
        if code >= _CODES["positive"] or (code > _CODES["time"] and rounded & {*operands}):
            if code in _JUMPS:
                raise Untraceable
            rounded.add(place)
        rows += code, *(*operands, 0, 0, 0)[:3]
    places = [each.place for each in results]
    for column, place in enumerate(places, -len(places)):
        rows += column, place, 0, 0
    return operand(rows)
