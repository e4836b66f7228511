"""Copying and scanning arrays of particles."""

import numpy as np

from fklib._core.types import Array, Indices
from fklib.kernels.blocks import BLOCK, for_values
from fklib.kernels.jit import inline, kernel, operand
from fklib.kernels.lanes import (
    NARROW,
    TABLE,
    load,
    look_up,
    look_up_is_quick,
    mask,
    store,
    unsigned,
    widen,
)
from fklib.kernels.memory import empty

_WORDS = np.dtype(np.float64), np.dtype(np.int64)
_WORTH_A_KERNEL = 2048  # NumPy has the smaller overhead on shorter arrays.
_BITS = np.arange(2**NARROW)[:, None] >> np.arange(NARROW) & 1
_PLACES, _COUNTS = np.argsort(-_BITS, kind="stable").astype(np.int8).ravel(), _BITS.sum(axis=1)


@inline
def list_lanes(chosen: int, start: int, out: Indices, n: int) -> int:
    """Add to the n indices in ``out`` those of a `mask` of lanes from ``start``. Count them all.

    One by one, each store would hold up the next load. What lies after the indices is spoilt.
    """
    store(out, n, widen(load(_PLACES, chosen * NARROW, NARROW, 0)) + start)
    return n + _COUNTS[np.uint64(chosen)]


@kernel
def _gather(first: int, stop: int, words: Indices, indices: Indices, out: Indices) -> None:
    chosen, target = indices[first * BLOCK : stop * BLOCK], out[first * BLOCK : stop * BLOCK]
    for j in range(chosen.size):
        target[j] = words[np.uint64(chosen[j])]


@inline
def gather_two(
    a: Indices, b: Indices, chosen: Indices, target_a: Indices, target_b: Indices
) -> None:
    """Write ``a[chosen]`` and ``b[chosen]``."""
    done, last_start = 0, min(a.size, b.size) - TABLE
    while done < chosen.size:
        start = chosen[np.uint64(done)]
        offsets = load(chosen, done, NARROW, start) - start
        # Sorted ancestors mostly lie close enough together for one look at each array.
        if look_up_is_quick() and start <= last_start and not mask(unsigned(offsets) >= TABLE):
            store(target_a, done, look_up(a, start, offsets))
            store(target_b, done, look_up(b, start, offsets))
            done += NARROW
            continue
        end = min(done + NARROW, chosen.size) if look_up_is_quick() else chosen.size
        for j in range(np.uint64(done), np.uint64(end)):
            i = np.uint64(chosen[j])
            target_a[j], target_b[j] = a[i], b[i]
        done = end


@kernel
def _gather_two(
    first: int, stop: int, a: Indices, b: Indices, indices: Indices, out_a: Indices, out_b: Indices
) -> None:
    span = slice(first * BLOCK, stop * BLOCK)
    gather_two(a, b, indices[span], out_a[span], out_b[span])


def _suits_a_kernel(x: Array, indices: Indices) -> bool:
    return indices.size >= _WORTH_A_KERNEL and x.ndim == 1 and x.dtype in _WORDS


def _words(x: Array) -> Indices:
    return operand(x.view(np.int64), np.int64)


def take(x: Array, indices: Indices) -> Array:
    """Return ``x[indices]`` for indices known to lie in ``range(len(x))``."""
    if not _suits_a_kernel(x, indices):
        return x.take(indices, axis=0)
    out = empty(indices.size, np.int64)
    for_values(_gather, out.size, _words(x), operand(indices, np.intp), out)
    return out.view(x.dtype)


def take_both(x: Array, labels: Indices, indices: Indices) -> tuple[Array, Indices]:
    """Do `take` on states and their labels, in one pass over the indices."""
    if indices.size < _WORTH_A_KERNEL:
        return x.take(indices, axis=0), labels.take(indices)
    if not _suits_a_kernel(x, indices):
        return take(x, indices), take(labels, indices)
    size = indices.size
    out, out_labels = empty(size, np.int64), empty(size, np.int64)
    sources = _words(x), operand(labels, np.int64), operand(indices, np.intp)
    for_values(_gather_two, size, *sources, out, out_labels)
    return out.view(x.dtype), out_labels
