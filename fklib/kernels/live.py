"""One step of the compiled loop, from one flat array to the next.

A live filter pays for every argument of every call, so all that `fklib.kernels.forward` keeps
between steps lies in one array. A step leaves the old array as it was: it can still be reported,
and if the step fails nothing needs undoing.
"""

import numpy as np
from numba import types

from fklib._core.types import Array, Floats, Indices
from fklib.kernels import forward as f, genealogy, moments
from fklib.kernels.addresses import (
    SETTLER,
    address_of,
    as_row,
    as_words,
    caller,
    keep_alive,
    unowned,
)
from fklib.kernels.blocks import BLOCK
from fklib.kernels.genealogy import COUNT, LIMITS, MOST_LEVELS
from fklib.kernels.jit import inline, kernel

N_RECORDS = len(f.RECORDS)  # A row of the log holds these, and then any summary.
NOTED = -1  # How a step ends if all is well, but the weights' tail was looked at.

_SHARE = f.RECORDS.index("share")
_LEVELS = f.N_COUNTS + f.N_NUMBERS
_READINGS = _LEVELS + 4 * MOST_LEVELS
_SUMS = _READINGS + len(LIMITS) * genealogy.N_COLUMNS
_STAGGER = 40  # Rows a whole number of pages apart would compete for the same cache sets.

_FLAT, _ROWS, _INT = types.float64[::1], types.float64[:, ::1], types.int64


def _signature(*, readonly: bool) -> object:
    """Return that of `fklib.kernels.forward.run`."""
    given = _FLAT.copy(readonly=readonly), _ROWS.copy(readonly=readonly)
    return _INT(
        *(types.intp[::1], _INT, _INT, _INT, *given, _INT, types.boolean, _ROWS),
        *(types.intp[::1], _FLAT, _ROWS, _ROWS, types.intp[:, ::1], types.float64[:, :, ::1]),
        *(_ROWS, types.int32[:, ::1], _ROWS, _ROWS, _INT, _FLAT, _ROWS, _ROWS, _ROWS),
    )


_HALF_STEP = _INT(types.boolean, types.boolean, _INT, *SETTLER.args)
_call_loop, _call_half_step = caller(_signature(readonly=False)), caller(_HALF_STEP)


def half_step_address() -> int:
    """Return where `fklib.kernels.forward.settle_and_select` lies."""
    return address_of(f.settle_and_select, _HALF_STEP)


def loop_address() -> int:
    """Return where the loop lies, compiled as a whole run needs it."""
    return address_of(f.run, _signature(readonly=True))


@inline
def _offsets(size: int) -> tuple[int, int, int, int, int, int]:
    """Return the blocks, the stride of a row, and where weights, links, maps and states begin."""
    n_blocks, stride = -(-size // BLOCK), size + -size % 8 + _STAGGER
    weights = _SUMS + 4 * n_blocks + 1
    maps = weights + 6 * stride
    return n_blocks, stride, weights, weights + 3 * stride, maps, maps + MOST_LEVELS * size // 2


def blank(size: int, width: int) -> Floats:
    """Return an array for this many particles, with room for states of ``width`` words."""
    state = np.zeros(_offsets.py_func(size)[-1] + 2 * size * width)  # type: ignore[attr-defined]
    state.view(np.intp)[f.SIZE] = size
    return state


@kernel
def parts(state: Floats) -> tuple[Array, ...]:
    """View the counts, numbers, weights, sums, links, partial sums, tree and states."""
    counts = state[: f.N_COUNTS].view(np.intp)
    size = counts[f.SIZE]
    n_blocks, stride, weights, links, maps, states = _offsets(size)
    return (
        counts,
        state[f.N_COUNTS : _LEVELS],
        state[weights:links].reshape(3, stride),
        state[_SUMS : _SUMS + n_blocks + 1].reshape(1, n_blocks + 1),
        state[links:maps].view(np.intp).reshape(3, stride),
        state[_SUMS + n_blocks + 1 : weights].reshape(1, n_blocks, 3),
        state[maps:states].view(np.int32).reshape(MOST_LEVELS, size),
        state[_LEVELS:_READINGS].reshape(MOST_LEVELS, 4),
        state[_READINGS:_SUMS].reshape(len(LIMITS), genealogy.N_COLUMNS),
        state[states:].reshape(2, (state.size - states) // 2),
    )


@inline
def _copy(old: Floats, new: Floats, start: int, count: int) -> None:
    source, target = as_words(old[start : start + count]), as_words(new[start : start + count])
    for i in range(source.size):
        target[i] = source[i]


@kernel
def inherit(old: Floats, new: Floats) -> None:
    """Copy what the next step reads. The states go only into an array of the same length."""
    old, new = unowned(old), unowned(new)
    counts = as_words(old)
    size, side = counts[f.SIZE], counts[f.SIDE]
    _, stride, weights, links, maps, states = _offsets(size)
    _copy(old, new, 0, weights + stride * f.SCALED + size)
    _copy(old, new, links + side * stride, size)
    for k in range(counts[f.N_LEVELS]):  # Two entries to a word.
        _copy(old, new, maps + k * size // 2, int(old[_LEVELS + 4 * k + COUNT]) // 2 + 1)
    if new.size == old.size:
        n_words = (old.size - states) // 2
        _copy(old, new, states + side * n_words, n_words)


@kernel
def step(
    old: Floats,
    new: Floats,
    log: Floats,
    row: int,
    first_key: int,
    second_key: int,
    y: Floats,
    loop: int,
    move: int,
    weigh: int,
    parameters: Floats,
    floats: bool,
    watcher: int,
    probabilities: Floats,
) -> int:
    """Take a compiled model through the observation y, and write a row of the log."""
    inherit(old, new)
    counts, numbers, weights, sums, links, partial, maps, levels, readings, states = parts(
        unowned(new)
    )
    counts[f.FIRST], size, line = counts[f.TIME] + 1, counts[f.SIZE], unowned(log)[row]
    for k in range(N_RECORDS):
        line[k] = 0.0
    keys, none = np.empty(2, np.intp), unowned(log)[:0]
    keys[0], keys[1] = first_key, second_key
    model = keys, np.int64(2**62), move, weigh, parameters, as_row(y), states.shape[1] // size
    run = counts, numbers, weights, sums, links, partial, line[:N_RECORDS].reshape(N_RECORDS, 1)
    watched = watcher, probabilities, as_row(line[N_RECORDS:]), none, none
    status = _call_loop(loop, (*model, floats, states, *run, maps, levels, readings, *watched))
    return NOTED if status == f.GOING and line[_SHARE] else status


@inline
def _call_half(
    half: int, settles: bool, key: int, state: Floats, line: Floats
) -> tuple[int, Indices]:
    counts, numbers, weights, sums, links, partial, maps, levels, readings, _ = parts(state)
    run = counts, numbers, weights, sums, links, partial, line[:N_RECORDS].reshape(N_RECORDS, 1)
    status = _call_half_step(half, (settles, not settles, key, *run, maps, levels, readings))
    return status, links[f.ANCESTORS]


@kernel
def select(half: int, key: int, old: Floats, new: Floats, line: Floats, parents: Indices) -> None:
    """Begin a step of a model in Python: choose the parents, unless it is the first."""
    inherit(old, new)
    counts = as_words(new)
    counts[f.FIRST] = counts[f.TIME] + 1
    for k in range(N_RECORDS):
        line[k] = 0.0
    if counts[f.FIRST]:
        ancestors = _call_half(half, np.bool_(False), key, unowned(new), unowned(line))[1]
        for i in range(parents.size):
            parents[i] = ancestors[i]


@kernel
def settle(half: int, log_g: Floats, state: Floats, line: Floats) -> int:
    """End it, given the log potentials."""
    start = _offsets(log_g.size)[2]
    for i in range(log_g.size):
        state[start + i] = log_g[i]
    return _call_half(half, np.bool_(True), np.int64(0), unowned(state), unowned(line))[0]


@kernel
def mean(state: Floats, x: Floats, floats: bool) -> Floats:
    """Return the means that `fklib.kernels.moments` would, of x or else of the array's states."""
    state, counts = unowned(state), as_words(state)
    size, given = counts[f.SIZE], x.size > 0
    n_blocks, stride, weights, _, _, states = _offsets(size)
    n_words = (state.size - states) // 2
    own = state[states + counts[f.SIDE] * n_words :]
    scaled, total = state[weights + stride * f.SCALED :], state[_SUMS + n_blocks]
    memory, out = np.empty((3, size)), np.empty((x.size if given else n_words) // size)
    normalised, column, centred = unowned(memory)[0], unowned(memory)[1], unowned(memory)[2]
    n_alive, width, whole = 0, out.size, as_words(own)
    for i in range(size):
        normalised[i] = scaled[i] / total
        n_alive += normalised[i] > 0
    for j in range(width):
        if width == 1 and floats and not given:
            _copy(own, column, 0, size)
        else:
            for i in range(size):
                k = np.uint64(i * width + j)
                column[i] = x[k] if given else own[k] if floats else float(whole[k])
        if n_alive < size:  # A generation averages the living alone, which orders the sums.
            n = 0
            for i in range(size):
                normalised[n], column[n] = scaled[i] / total, column[i]
                n += normalised[n] > 0
        out[j] = moments.centre(column[:n_alive], normalised[:n_alive], centred[:n_alive])[0]
    keep_alive(memory)
    return out
