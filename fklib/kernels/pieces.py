"""The arithmetic of the built-in models, as pieces that their methods and programs both call."""

import math
from functools import lru_cache

import numpy as np
from numpy.typing import ArrayLike

from fklib._core.types import Array, Floats, Indices, Rng
from fklib.kernels import scalar
from fklib.kernels.addresses import address_of
from fklib.kernels.elementary import exp
from fklib.kernels.jit import Kernel, inline, internal, kernel, operand
from fklib.kernels.lanes import WIDE, load, store
from fklib.kernels.memory import empty
from fklib.kernels.program import NOTHING, apply, words
from fklib.kernels.random import draw_key, fill_autoregression, fill_normal, fill_uniform

F = Floats


@kernel
def autoregress(block: int, t: int, key: int, n: int, p: F, y: F, old: F, x: F, out: F) -> int:
    """Draw from N(p[0] x + p[2], p[1]**2)."""
    fill_autoregression(key, block, x, p[0], p[1], out)
    for i in range(n if p[2] else 0):
        out[i] += p[2]
    return 0


@kernel
def autoregression_density(
    block: int, t: int, key: int, n: int, p: F, y: F, old: F, x: F, out: F
) -> int:
    """Write the log density of `autoregress`."""
    slope, precision, offset = p[0], 1 / p[1], p[2]
    constant = math.log(precision / math.sqrt(2 * math.pi))
    for i in range(n):
        out[i] = constant - 0.5 * (precision * (x[i] - slope * old[i] - offset)) ** 2
    return 0


@kernel
def volatility(block: int, t: int, key: int, n: int, p: F, y: F, old: F, x: F, out: F) -> int:
    """Write the log density of N(0, p[3]**2 exp(x))."""
    # Inside the exponential, so that y = 0 never meets an overflow and makes NaN.
    log_square, constant = 2 * math.log(abs(y[0] / p[3])), -math.log(p[3] * math.sqrt(2 * math.pi))
    for i in range(0, x.size, WIDE):
        log_variance = load(x, i, WIDE, 0.0)
        store(out, i, constant - 0.5 * (log_variance + exp(log_square - log_variance)))
    return 0


@inline
def _slope(p: F, log_square: float, mean: float, variance: float) -> float:
    """Return a guided volatility's delta: Shephard and Pitt's if p[4] is set, or else Künsch's."""
    by_tangent = (scalar.exp(min(log_square - mean, 300.0)) - 1) / 2  # The cap stops an overflow.
    return by_tangent if p[4] else max(-0.5, (log_square - mean) / (4 + variance))


@kernel
def guided_move(block: int, t: int, key: int, n: int, p: F, y: F, old: F, x: F, out: F) -> int:
    """Draw from N(m + v delta, v), where `autoregress` would draw from N(m, v)."""
    fill_autoregression(key, block, x, p[0], p[1], out)
    log_square, variance = 2 * math.log(abs(y[0] / p[3])), p[1] ** 2
    for i in range(n if y[0] == y[0] else 0):
        out[i] += variance * _slope(p, log_square, p[0] * x[i], variance)
    return 0


@kernel
def guided_weight(block: int, t: int, key: int, n: int, p: F, y: F, old: F, x: F, out: F) -> int:
    """Write the log density of `volatility`, plus the log ratio of those two laws."""
    volatility(block, t, key, n, p, y, old, x, out)
    log_square, rho = 2 * math.log(abs(y[0] / p[3])), p[0] if t else 0.0
    variance = p[1] ** 2 / (1.0 if t else 1 - p[0] ** 2)
    for i in range(n):
        delta = _slope(p, log_square, rho * old[i], variance)
        out[i] += delta * (variance * delta / 2 + rho * old[i] - x[i])
    return 0


@kernel
def linear(block: int, t: int, key: int, n: int, p: F, y: F, old: F, x: F, out: F) -> int:
    """Write the log density of N(p[3] x, p[4])."""
    seen, slope = y[0], p[3]
    constant, curvature = -0.5 * math.log(2 * math.pi * p[4]), 0.5 / p[4]
    for i in range(n):
        out[i] = constant - curvature * (seen - slope * x[i]) ** 2
    return 0


@inline
def _mix(p: F, x: F, noise: F, out: F) -> None:
    d, n = noise.shape
    columns, moved = x.reshape(n, d).T.copy(), np.empty(n)
    for j in range(d):
        row = p[j * (2 * d + 1) :]
        moved[:] = row[2 * d]
        for k in range(d):
            slope, scale, column, z = row[k], row[d + k], columns[k], noise[k]
            for i in range(n):
                moved[i] += slope * column[i] + scale * z[i]
        for i in range(n):
            out[np.uint64(i * d + j)] = moved[i]


@kernel
def affine(block: int, t: int, key: int, n: int, p: F, y: F, old: F, x: F, out: F) -> int:
    """Draw vectors A x + b + R z, where ``p`` starts with the rows of (A, R, b)."""
    noise = np.empty((x.size // n, n))
    fill_normal(key, block, noise.reshape(-1))
    _mix(p, x, noise, out)
    return 0


@internal
def _steered(block: int, t: int, key: int, n: int, p: F, y: F, old: F, x: F, out: F) -> int:
    """Do as `affine` with the z in the rows of ``old``, and raise ``y[0]`` to their due length."""
    noise, given = np.empty((x.size // n, n)), old.size // n
    y[0] = max(y[0], len(noise))
    fill_normal(key, block, noise[given:].reshape(-1))
    for j in range(min(given, len(noise))):
        for i in range(n):
            noise[j, i] = old[np.uint64(i * given + j)]
    _mix(p, x, noise, out)
    return 0


vars(affine)["steered"] = vars(autoregress)["steered"] = _steered


@kernel
def whitened(block: int, t: int, key: int, n: int, p: F, y: F, old: F, x: F, out: F) -> int:
    """Write c - |y - H x|**2 / 2, where ``p`` ends with the rows of H and then c."""
    d = x.size // n
    columns, gap = x.reshape(n, d).T.copy(), np.empty(n)
    out[:] = p[-1]
    for j in range(y.size):
        gap[:] = y[j]
        for k in range(d):
            slope, column = p[p.size - 1 - (y.size - j) * d + k], columns[k]
            for i in range(n):
                gap[i] -= slope * column[i]
        for i in range(n):
            out[i] -= 0.5 * gap[i] * gap[i]
    return 0


@kernel
def jump(block: int, t: int, key: int, n: int, p: F, y: F, old: F, x: F, out: F) -> int:
    """Move by the matrix whose rows' running sums are ``p``. It has as many columns as y."""
    cumulative, rows, new = p.reshape(-1, y.size), x.view(np.intp), out.view(np.intp)
    u = np.empty(n)
    fill_uniform(key, block, u)
    for i in range(n):
        row = np.uint64(rows[i])
        target = u[i] * cumulative[row, -1]
        found, span = np.int64(0), cumulative.shape[1]
        while span > 1:  # Bisection by arithmetic: a branch here would be a coin toss.
            half = span >> 1
            found += half & -np.int64(cumulative[row, np.uint64(found + half - 1)] < target)
            span -= half
        new[i] = found
    return 0


@kernel
def tabulated(block: int, t: int, key: int, n: int, p: F, y: F, old: F, x: F, out: F) -> int:
    """Write ``y[x]``."""
    states = x.view(np.intp)
    for i in range(n):
        out[i] = y[np.uint64(states[i])]
    return 0


@kernel
def walk(block: int, t: int, key: int, n: int, p: F, y: F, old: F, x: F, out: F) -> int:
    """Step up with probability p[0], and otherwise down."""
    u, p_up, states, new = np.empty(n), p[0], x.view(np.intp), out.view(np.intp)
    fill_uniform(key, block, u)
    for i in range(n):
        new[i] = states[i] + (1 if u[i] < p_up else -1)
    return 0


@kernel
def walls(block: int, t: int, key: int, n: int, p: F, y: F, old: F, x: F, out: F) -> int:
    """Kill at a distance of p[1] from the origin."""
    states, half_width = x.view(np.intp), int(p[1])
    for i in range(n):
        out[i] = -math.inf if abs(states[i]) >= half_width else 0.0
    return 0


def each(
    piece: Kernel,
    x: Array,
    p: ArrayLike,
    *,
    y: ArrayLike = NOTHING,
    old: Array = NOTHING,
    key: int = 0,
    t: int = 0,
) -> Array:
    """Run a piece on every number of x. The result is of its shape and type."""
    x, out = operand(x, x.dtype), empty(x.size)
    y, old = y if y is NOTHING else operand(y), old if old is NOTHING else words(old)
    arguments = operand(p), y, old, np.frombuffer(x)
    if out.size:
        apply(address_of(piece), t, key, out, *arguments)
    return np.ndarray(x.shape, x.dtype, out)


def draw_autoregression(
    rng: Rng, x: Floats, slope: float, scale: float, offset: float = 0
) -> Floats:
    """Draw from N(slope * x + offset, scale**2), value by value."""
    if hasattr(rng, "steered"):  # A twisted filter supplies the normals.
        return slope * x + scale * rng.standard_normal(x.shape) + offset
    return each(autoregress, operand(x), [slope, scale, offset], key=draw_key(rng))


def log_autoregression(x_prev: Floats, x: Floats, p: ArrayLike) -> Floats:
    """Return the log density of such draws."""
    x_prev, x = np.broadcast_arrays(x_prev, x)
    return each(autoregression_density, operand(x), p, old=operand(x_prev))


def draw_jumps(rng: Rng, cumulative: Floats, rows: Indices) -> Indices:
    """Draw a column for each of ``rows``, given a transition matrix summed along its rows."""
    rows = operand(rows, np.intp)
    if rows.size and not 0 <= rows.min() <= rows.max() < len(cumulative):
        raise IndexError(f"states must lie between 0 and {len(cumulative) - 1}")
    return each(jump, rows, cumulative.ravel(), y=cumulative[0], key=draw_key(rng))


@lru_cache
def _constant(value: float) -> Floats:
    return operand([value])


def draw_walk(rng: Rng, x: Indices, p_up: float) -> Indices:
    """Step up with probability ``p_up``, and otherwise down."""
    return each(walk, np.asarray(x, np.intp), _constant(p_up), key=draw_key(rng))
