"""A model as compiled code, which a compiled loop can call.

Each of its functions is a *piece* ``(block, t, key, size, parameters, y, old, x, out)`` that treats
one block of ``size`` particles. The arrays are flat, and hold 8-byte words: integer states are
viewed as floats. A piece reads the states ``x``, and a potential or density also the states
``old`` before them. It returns 0, or the length of its rows if ``out`` was made for another.
"""

import time
from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from fklib._core.types import Array, Floats, Indices
from fklib.kernels.addresses import address_of, call_piece, unowned
from fklib.kernels.blocks import BLOCK, for_values
from fklib.kernels.jit import Kernel, inline, kernel, operand

NOTHING = operand(np.empty(0))


class Program(NamedTuple):
    """The addresses of a model's pieces, and what they read. It is of use in this process only."""

    move: int
    weigh: int
    density: int  # Of a move. Zero if the model has none.
    parameters: Floats
    data: Floats  # One row ``y`` for each time. A row that is all NaN has no potential.
    steered: Callable[[], int] | None = (
        None  # Compiles the move that takes its normals from ``old``.
    )


def assemble(move: Kernel, weigh: Kernel, density: Any, parameters: Any, data: Floats) -> Program:
    """Make the program of a built-in model from its kernels."""
    pieces = address_of(move), address_of(weigh), address_of(density) if density else 0
    rows, steered = operand(data if data.ndim > 1 else data[:, None]), vars(move).get("steered")
    return Program(*pieces, operand(parameters), rows, steered and partial(address_of, steered))


def other_width(found: int, width: int) -> str:
    """Describe what a piece reports by a result other than 0, which is -1 for empty rows."""
    return f"returned {max(found, 0)} numbers for one particle, not {width}"


def words(x: Array) -> Floats:
    """View an array of 8-byte numbers as flat words."""
    x = operand(x, x.dtype)
    return x if x.ndim == 1 and x.dtype is NOTHING.dtype else x.reshape(-1).view(np.float64)


@inline
def is_missing(y: Floats) -> bool:
    """Tell whether nothing was observed."""
    missing = y.size > 0
    for value in y:
        missing &= value != value
    return missing


@inline
def _rows(array: Floats, size: int, start: int, stop: int) -> Floats:
    width = array.size // size
    return unowned(array)[start * width : stop * width]


@kernel
def on_blocks(
    first: int,
    stop: int,
    piece: int,
    t: int,
    key: int,
    size: int,
    parameters: Floats,
    y: Floats,
    old: Floats,
    x: Floats,
    out: Floats,
) -> int:
    """Run a piece on some blocks, until it reports rows of another length."""
    for block in range(first, stop):
        span = size, block * BLOCK, min((block + 1) * BLOCK, size)
        rows = _rows(old, *span), _rows(x, *span), _rows(out, *span)
        width = call_piece(piece, (block, t, key, span[2] - span[1], parameters, y, *rows))
        if width:
            return width
    return 0


@inline
def has_nan(x: Floats) -> bool:
    """Tell whether any value is NaN."""
    found = 0
    for i in range(x.size):
        found += x[i] != x[i]
    return found > 0


@inline
def copy_row(source: Floats, row: int, target: Floats, to: int, width: int) -> None:
    """Copy one particle between flat arrays."""
    if width == 1:
        target[np.uint64(to)] = source[np.uint64(row)]
        return
    for k in range(width):
        target[np.uint64(to * width + k)] = source[np.uint64(row * width + k)]


@kernel
def simulate(
    keys: Indices,
    first: int,
    move: int,
    observe: int,
    size: int,
    parameters: Floats,
    x: Floats,
    y: Floats,
) -> bool:
    """Fill x and y from row 1, which is of the time ``first``. Tell whether the rows fit."""
    x, y, none, blocks = unowned(x), unowned(y), parameters[:0], (np.int64(0), -(-size // BLOCK))
    for k in range(1, len(x)):
        t, used = first + k - 1, (k - 1) * (1 + (observe > 0))
        if on_blocks(*blocks, move, t, keys[used], size, parameters, none, none, x[k - 1], x[k]):
            return False
        if observe and on_blocks(
            *blocks, observe, t, keys[used + 1], size, parameters, none, none, x[k], y[k]
        ):
            return False
    return True


def _in_stretches(first: int, stop: int, *arguments: object) -> int:
    """Come back to Python often enough to answer Ctrl-C, however slow a user's piece is."""
    count = 4
    while first < stop:
        start, end = time.perf_counter(), min(first + count, stop)
        if width := on_blocks(first, end, *arguments):
            return width
        first, count = end, int(count * 0.1 / (time.perf_counter() - start + 1e-9)) + 1
    return 0


def apply(piece: int, t: int, key: int, out: Array, *inputs: Any) -> int:
    """Run a piece on all the particles, given ``parameters, y, old, x`` as read-only words."""
    flat = out if out.ndim == 1 and out.dtype is NOTHING.dtype else out.reshape(-1).view(np.float64)
    if len(out) <= BLOCK:  # Splitting makes thousands of such calls, so every layer shows.
        return on_blocks(0, 1, piece, t, key, len(out), *inputs, flat)
    return max(for_values(_in_stretches, len(out), piece, t, key, len(out), *inputs, flat))
