"""Random numbers by the block, from two published generators.

A call takes a fresh 64-bit key from the caller's NumPy generator. The counter-based Philox4x32-10
(Salmon, Moraes, Dror and Shaw, "Parallel random numbers: as easy as 1, 2, 3") turns (key, position,
block) into bits, so any block can be filled without the ones before it. In a long block those bits
seed 16 copies of Doty-Humphrey's SFC64, also one of NumPy's generators, which is much faster.
"""

import ctypes
import math

import numpy as np

from fklib._core.types import Floats, Indices, Rng
from fklib.kernels.addresses import as_bits
from fklib.kernels.blocks import BLOCK, for_values
from fklib.kernels.elementary import log, sin_cos
from fklib.kernels.jit import Kernel, inline, kernel
from fklib.kernels.lanes import WIDE, Lanes, from_bits, load, prefetch, repeat, sqrt, store, where
from fklib.kernels.memory import empty

_LOW = np.uint64(0xFFFFFFFF)
_32 = np.uint64(32)
_MULTIPLIERS = np.uint64(0xD2511F53), np.uint64(0xCD9E8D57)
_KEY_STEPS = np.uint64(0x9E3779B9), np.uint64(0xBB67AE85)
_ONE_BITS = 1023 << 52
_WORTH_SEEDING = 64
_RAW = np.random.PCG64, np.random.SFC64  # Others may give only 32 raw bits.
_SEEDS_AT = 2**62  # A position that no array reaches.


def draw_key(rng: Rng) -> int:
    """Draw a key, as a signed 64-bit integer."""
    bits = rng.bit_generator
    if type(bits) in _RAW:
        return bits.random_raw() - 2**63
    return int(rng.integers(-(2**63), 2**63))


def draw_keys(rng: Rng, size: int) -> Indices:
    """Draw the keys that this many calls of `draw_key` would."""
    bits = rng.bit_generator
    if type(bits) in _RAW:
        return bits.random_raw(size).view(np.int64) ^ np.int64(-(2**63))
    return rng.integers(-(2**63), 2**63, size)


def key_source(rng: Rng) -> tuple[int, int]:
    """Return the addresses by which a kernel draws keys itself, for as long as ``rng`` lives."""
    bits = rng.bit_generator.ctypes
    return ctypes.c_void_p.from_buffer(bits.next_uint64).value or 0, bits.state_address


@inline
def philox(key: int, position: int, block: int) -> tuple[np.uint64, np.uint64]:
    """Encrypt the 128-bit counter (position, block). Each half is returned low word first."""
    k0, k1 = np.uint64(key) & _LOW, np.uint64(key) >> _32
    c0, c1 = np.uint64(position) & _LOW, np.uint64(position) >> _32
    c2, c3 = np.uint64(block) & _LOW, np.uint64(block) >> _32
    for _ in range(10):
        # The high halves of the words hold leftovers, which the masks drop.
        p0, p1 = _MULTIPLIERS[0] * (c0 & _LOW), _MULTIPLIERS[1] * (c2 & _LOW)
        c0, c1, c2, c3 = (p1 >> _32) ^ c1 ^ k0, p1, (p0 >> _32) ^ c3 ^ k1, p0
        k0, k1 = k0 + _KEY_STEPS[0], k1 + _KEY_STEPS[1]
    return (c0 & _LOW) | (c1 << _32), (c2 & _LOW) | (c3 << _32)


@inline
def _unit(bits: Lanes) -> Lanes:
    """Map the top 52 bits to the midpoints of a grid on (0, 1): never 0, never 1."""
    return from_bits((bits >> np.uint64(12)) | np.uint64(_ONE_BITS)) - (1.0 - 2.0**-53)


@inline
def _fill_from_streams(key: int, block: int, out: Floats) -> None:
    """Run ``WIDE`` generators SFC64 side by side, in whole rounds of one number from each."""
    seeds, n = as_bits(out), 3 * WIDE // 2
    for i in range(n):
        seeds[i], seeds[n + i] = philox(key, _SEEDS_AT + i, block)
    a, b, c = load(seeds, 0, WIDE, 0), load(seeds, WIDE, WIDE, 0), load(seeds, 2 * WIDE, WIDE, 0)
    counter = repeat(np.uint64(1), WIDE)
    for i in range(0, out.size, WIDE):
        bits = a + b + counter
        a, b, c, counter = b ^ (b >> 11), c + (c << 3), ((c << 24) | (c >> 40)) + bits, counter + 1
        store(out, i, _unit(bits))


@kernel
def fill_uniform(key: int, block: int, out: Floats) -> None:
    """Fill the contiguous array ``out`` with uniforms on (0, 1)."""
    rest = out.size % WIDE if out.size >= _WORTH_SEEDING else out.size
    half = rest // 2
    front, back = out[:half], out[half:]
    for i in range(half):
        a, b = philox(key, i, block)
        front[i], back[i] = _unit(a), _unit(b)
    if rest % 2:
        out[rest - 1] = _unit(philox(key, half, block)[0])
    if rest < out.size:
        _fill_from_streams(key, block, out[rest:])


@inline
def one_uniform(key: int) -> float:
    """Return what `fill_uniform` puts in an array of one, for block 0."""
    return _unit(philox(key, 0, 0)[0])


@kernel
def fill_exponential(key: int, block: int, out: Floats) -> None:
    """Fill ``out`` with standard exponentials."""
    fill_uniform(key, block, out)
    for i in range(0, out.size, WIDE):
        store(out, i, 0.0 - log(load(out, i, WIDE, 1.0)))


@inline
def _on_circle(radius: Lanes, v: Lanes) -> tuple[Lanes, Lanes]:
    """Turn a uniform v into a uniform point of the circle."""
    # v picks a quarter of the circle and an angle within it, so no range reduction is needed.
    opposite = v >= 0.5
    v = 2.0 * v - where(opposite, 1.0, 0.0)
    mirrored = v >= 0.5
    sin, cos = sin_cos((v - where(mirrored, 0.75, 0.25)) * math.pi)
    radius = where(opposite, 0.0 - radius, radius)
    return radius * where(mirrored, sin, cos), radius * where(mirrored, cos, sin)


@kernel
def fill_autoregression(
    key: int, block: int, old: Floats, slope: float, scale: float, new: Floats
) -> None:
    """Fill ``new`` with draws from N(slope * old, scale**2). An empty ``old`` stands for zeros."""
    half = new.size // 2
    front, back = new[:half], new[half : 2 * half]
    fill_uniform(key, block, new[: 2 * half])
    for i in range(0, half, WIDE):
        prefetch(old, 2 * i)
        prefetch(old, 2 * i + WIDE)
        store(front, i, -2.0 * log(load(front, i, WIDE, 0.5)))
    for i in range(0, half, WIDE):  # One loop would have more constants than registers.
        prefetch(new, BLOCK + 2 * i)
        prefetch(new, BLOCK + 2 * i + WIDE)
        radius = scale * sqrt(load(front, i, WIDE, 0.0))
        z, w = _on_circle(radius, load(back, i, WIDE, 0.5))
        store(front, i, slope * load(old, i, WIDE, 0.0) + z)
        store(back, i, slope * load(old, half + i, WIDE, 0.0) + w)
    if new.size % 2:
        a, b = philox(key, half, block)
        mean = slope * old[-1] if old.size else 0.0
        new[-1] = mean + _on_circle(scale * sqrt(-2.0 * log(_unit(a))), _unit(b))[0]


@kernel
def fill_normal(key: int, block: int, out: Floats) -> None:
    """Fill ``out`` with standard normals."""
    fill_autoregression(key, block, out[:0], 0.0, 1.0, out)


@kernel
def _normal_blocks(first: int, stop: int, key: int, out: Floats) -> None:
    for block in range(first, stop):
        fill_autoregression(key, block, out[:0], 0.0, 1.0, out[block * BLOCK : (block + 1) * BLOCK])


@kernel
def _uniform_blocks(first: int, stop: int, key: int, out: Floats) -> None:
    for block in range(first, stop):
        fill_uniform(key, block, out[block * BLOCK : (block + 1) * BLOCK])


@kernel
def _exponential_blocks(first: int, stop: int, key: int, out: Floats) -> None:
    for block in range(first, stop):
        fill_exponential(key, block, out[block * BLOCK : (block + 1) * BLOCK])


def _draw(fill: Kernel, rng: Rng, shape: int | tuple[int, ...]) -> Floats:
    if isinstance(shape, tuple):
        return _draw(fill, rng, math.prod(shape)).reshape(shape)
    if shape <= BLOCK:  # Here Python's overhead is most of the cost.
        fill(0, 1, draw_key(rng), out := np.empty(shape))
    else:
        for_values(fill, shape, draw_key(rng), out := empty(shape))
    return out


def uniform(rng: Rng, shape: int | tuple[int, ...]) -> Floats:
    """Draw uniforms on the open interval (0, 1)."""
    return _draw(_uniform_blocks, rng, shape)


def exponential(rng: Rng, shape: int | tuple[int, ...]) -> Floats:
    """Draw standard exponentials."""
    return _draw(_exponential_blocks, rng, shape)


def normal(rng: Rng, shape: int | tuple[int, ...]) -> Floats:
    """Draw standard normals, by Box and Muller's transform."""
    if hasattr(rng, "steered"):  # A twisted filter supplies the normals.
        return rng.standard_normal(shape)
    return _draw(_normal_blocks, rng, shape)
