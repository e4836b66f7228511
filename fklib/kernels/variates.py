"""Gamma draws one at a time, and arrays of gamma, Poisson and binomial draws.

A single draw takes its uniforms and normals from a *stream*: a small array of words that holds a
key and two buffers, which are refilled by the block. The gamma law is Marsaglia and Tsang's.
"""

import math

import numpy as np

from fklib._core.types import Floats, Indices, Rng
from fklib.kernels import counts
from fklib.kernels.addresses import keep_alive, unowned
from fklib.kernels.blocks import BLOCK, for_values
from fklib.kernels.jit import inline, kernel
from fklib.kernels.lanes import from_bits, where
from fklib.kernels.random import draw_key, fill_normal, fill_uniform
from fklib.kernels.scalar import exp, log

_KEY, _NEXT_BLOCK, _UNIFORMS, _NORMALS, _HEAD = range(5)  # The words before the buffers.
_BUFFER = 512
STREAM_WORDS = _HEAD + 2 * _BUFFER
GAMMA, POISSON, BINOMIAL = range(3)

_u = np.uint64  # An unsigned index spares numba's test for negative ones.
_CHUNK = 512


@inline
def start_stream(key: int, block: int, stream: Indices) -> None:
    """Give a block of particles its own stream, apart from the numbers that the block fills."""
    stream[_KEY], stream[_NEXT_BLOCK] = key, (block + 1) << 32
    stream[_UNIFORMS] = stream[_NORMALS] = 0


@kernel
def _refill(stream: Indices, kind: int) -> None:
    start = _HEAD + (kind - _UNIFORMS) * _BUFFER
    buffer = stream[start : start + _BUFFER].view(np.float64)
    if kind == _UNIFORMS:
        fill_uniform(stream[_KEY], stream[_NEXT_BLOCK], buffer)
    else:
        fill_normal(stream[_KEY], stream[_NEXT_BLOCK], buffer)
    stream[_NEXT_BLOCK] += 1
    stream[kind] = _BUFFER


@inline
def _next(stream: Indices, kind: int) -> float:
    if stream[kind] == 0:
        _refill(stream, np.int64(kind))
    stream[kind] -= 1
    return from_bits(stream[_u(_HEAD + (kind - _UNIFORMS) * _BUFFER + stream[kind])])


@inline
def next_uniform(stream: Indices) -> float:
    """Take a uniform on (0, 1)."""
    return _next(stream, np.int64(_UNIFORMS))


@inline
def next_normal(stream: Indices) -> float:
    """Take a standard normal."""
    return _next(stream, np.int64(_NORMALS))


@kernel
def spare(stream: Indices, kind: int) -> float:
    """Take a uniform, or with a kind of 1 a normal, for a caller that is compiled apart."""
    return _next(stream, _UNIFORMS + kind)


@inline
def try_gamma(shape: float, z: float, u: float, v: float) -> float:
    """Turn a normal and two uniforms into a draw from Gamma(shape, 1), or reject them with -1."""
    factor = exp(log(v) / shape) if shape < 1 else 1.0
    d = where(shape < 1, shape + 1, shape) - 1 / 3
    cube = (1 + z * (1 / math.sqrt(9 * d))) ** 3
    accepted = (cube > 0) & (log(u) < z * z / 2 + d * (1 - cube + log(cube)))
    return where(accepted, factor * d * cube, counts.UNSURE)


@kernel
def gamma(stream: Indices, shape: float) -> float:
    """Draw from Gamma(shape, 1), for a finite shape that is not negative."""
    found = counts.UNSURE
    while found < 0:
        found = try_gamma(shape, next_normal(stream), next_uniform(stream), next_uniform(stream))
    return found


@inline
def _spread(values: Floats, start: int, out: Floats) -> None:
    if values.size == 1:
        out[:] = values[0]
    else:
        for i in range(out.size):
            out[i] = values[_u(start + i)]


@kernel
def _blocks(first: int, stop: int, key: int, law: int, a: Floats, b: Floats, out: Indices) -> bool:
    words, room = np.empty(STREAM_WORDS, np.int64), np.empty((5, _CHUNK))
    stream, rows, floats = unowned(words), unowned(room), out.view(np.float64)
    for start in range(first * BLOCK, min(stop * BLOCK, out.size), _CHUNK):
        n, invalid = min(_CHUNK, out.size - start), 0
        size, chance, w, u, found = rows[0, :n], rows[1, :n], rows[2, :n], rows[3, :n], rows[4, :n]
        _spread(a, start, size)
        _spread(b, start, chance)
        for i in range(n):
            valid = (size[i] >= 0) & (size[i] <= counts.LARGEST) & (chance[i] >= 0)
            invalid += not (valid & (chance[i] <= 1))
        if invalid:
            return False
        fill_normal(key, start, w)
        fill_uniform(key, start + 1, u)
        if law == GAMMA:
            start_stream(key, start // _CHUNK, stream)
            fill_uniform(key, start + 2, chance)
            for i in range(n):
                found[i] = try_gamma(size[i], w[i], u[i], chance[i])
            for i in range(n):
                floats[_u(start + i)] = found[i] if found[i] >= 0 else gamma(stream, size[i])
        elif law == POISSON:
            for i in range(n):
                found[i] = counts.try_poisson(size[i], w[i], u[i])
            for i in range(n):
                k = found[i] if found[i] >= 0 else counts.poisson(size[i], w[i], u[i])
                out[_u(start + i)] = int(k)
        else:
            for i in range(n):
                found[i] = counts.try_binomial(size[i], chance[i], w[i], u[i])
            for i in range(n):
                k = found[i] if found[i] >= 0 else counts.binomial(size[i], chance[i], w[i], u[i])
                out[_u(start + i)] = int(k)
    keep_alive((words, room))
    return True


def draw(rng: Rng, law: int, size: int, a: Floats, b: Floats) -> Indices | Floats | None:
    """Draw a flat array, given one value of a parameter or one each. None if any is invalid."""
    out = np.empty(size, np.int64)
    if not all(for_values(_blocks, size, draw_key(rng), law, a, b, out)):
        return None
    return out.view(np.float64) if law == GAMMA else out
