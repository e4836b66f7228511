"""The arithmetic of twisting: `fklib.filtering.twisted` says what it means.

A particle is a row: x, the next m, the next log f and its log potential; and, while learning,
x - m, z and log G. A twist is a row of a table: see `parts`. An empty one does nothing. In between,
each coordinate is a row of all the particles, so that the loops over those are vectorised.
"""

import math

import numpy as np

from fklib._core.types import Floats
from fklib.kernels.addresses import call_piece, keep_alive, unowned
from fklib.kernels.jit import inline, internal, kernel
from fklib.kernels.program import copy_row, is_missing
from fklib.kernels.random import fill_normal, fill_uniform

F = Floats
# The head of the parameters of the pieces. The model's own come next, and then the table.
MOVE, WEIGH, D, K, N_STEPS, DEFENCE, N_OWN, USED = range(N_HEAD := 8)
_NARROW = -0.2  # The log of the factor by which a twist may shrink the normals without a defence.
_NOT_A_NUMBER = -np.finfo(float).max  # Stands for such a potential, which is no fault of the move.
_u = np.uint64  # An unsigned index spares numba's test for negative ones.


@inline
def parts(twist: F, d: int, k: int) -> tuple[F, F, F, F, F]:
    """View a twist. The last row of each of its first two matrices is a constant term.

    With u = m - centre: z = u @ gain + noise @ root, and log f = (u @ curvature) . u. The inverse
    of the root follows, and last the log of the root's determinant.
    """
    gain = d + (d + 1) * d
    root = gain + (d + 1) * k
    return (
        twist[:d],
        twist[d:gain].reshape(d + 1, d),
        twist[gain:root].reshape(d + 1, k),
        twist[root : root + k * k].reshape(k, k),
        twist[root + k * k : root + 2 * k * k].reshape(k, k),
    )


@internal
def columns(rows: F, first: int, count: int) -> F:
    """Copy some columns, as rows, and add a row of ones."""
    out = np.ones((count + 1, len(rows)))
    for j in range(count):
        for i in range(len(rows)):
            out[j, i] = rows[i, _u(first + j)]
    return out


@internal
def transform(matrix: F, rows: F) -> F:
    """Return ``matrix.T @ rows``."""
    out = np.zeros((matrix.shape[1], rows.shape[1]))
    for j in range(matrix.shape[1]):
        for k in range(len(matrix)):
            factor = matrix[k, j]
            for i in range(rows.shape[1] if factor else 0):
                out[j, i] += factor * rows[k, i]
    return out


@inline
def _deviations(rows: F, centre: F) -> F:
    u = columns(rows, centre.size, centre.size)
    for j in range(centre.size):
        for i in range(len(rows)):
            u[j, i] -= centre[j]
    return u


@internal
def log_ahead(twist: F, rows: F, d: int, k: int) -> F:
    """Return log f at the m of each row."""
    out = np.zeros(len(rows))
    if twist.size:
        centre, curvature = parts(twist, d, k)[:2]
        u = _deviations(rows, centre)
        slopes = transform(curvature, u)
        for j in range(d):
            for i in range(out.size):
                out[i] += slopes[j, i] * u[j, i]
    return out


@kernel
def tilt(key: int, block: int, twist: F, defence: float, rows: F, d: int, k: int) -> tuple[F, F]:
    """Draw the normals of the next move. Return them, and the log ratio of their two densities."""
    n = len(rows)
    noise, steered, ratio = np.empty((k, n)), np.empty((n, k)), np.zeros(n)
    fill_normal(key, -2 * block - 1, noise.reshape(-1))
    z = noise
    if twist.size:
        centre, _, gain, root, inverse = parts(twist, d, k)
        mean, z = transform(gain, _deviations(rows, centre)), transform(root, noise)
        share = defence if twist[-1] < _NARROW else 0.0
        if share:
            fill_uniform(key, -2 * block - 2, ratio)
            for j in range(k):
                for i in range(n):
                    z[j, i] = noise[j, i] - mean[j, i] if ratio[i] < share else z[j, i]
            noise = transform(inverse, z)
        for i in range(n):
            ratio[i] = twist[-1]
        for j in range(k):
            for i in range(n):
                z[j, i] += mean[j, i]
                ratio[i] += (noise[j, i] - z[j, i]) * (noise[j, i] + z[j, i]) / 2
        for i in range(n if share else 0):
            ratio[i] = -np.logaddexp(math.log1p(-share) - ratio[i], math.log(share))
    for j in range(k):
        for i in range(n):
            steered[i, j] = z[j, i]
    return steered, ratio


@kernel
def write_rows(ahead: F, old: F, x: F, m: F, z: F, log_g: F, ratio: F, out: F) -> None:
    """Write the particles after a move, given the next twist."""
    (n, d), k, learning = x.shape, z.shape[1], out.shape[1] > 2 * x.shape[1] + 2
    for j in range(d):
        for i in range(n):
            out[i, j], out[i, _u(d + j)] = x[i, j], m[i, j]
    log_f = log_ahead(ahead, out, d, k)
    for i in range(n):
        potential = log_g[i] + ratio[i] + log_f[i] - old[i, _u(2 * d)]
        out[i, _u(2 * d)] = log_f[i]
        out[i, _u(2 * d + 1)] = potential if potential == potential else _NOT_A_NUMBER
    for j in range(d + k + 1 if learning else 0):
        for i in range(n):
            seen = x[i, j] - old[i, d + j] if j < d else z[i, j - d] if j < d + k else log_g[i]
            out[i, _u(2 * d + 2 + j)] = seen if seen == seen else _NOT_A_NUMBER


@inline
def _twist_at(t: int, p: F) -> F:
    table, n_steps = p[N_HEAD + int(p[N_OWN]) :], int(p[N_STEPS])
    width = table.size // n_steps
    return table[t * width : (t + 1) * width]


@internal
def move(block: int, t: int, key: int, n: int, p: F, y: F, old: F, x: F, out: F) -> int:
    """Move and weigh by a compiled model's pieces. Its data follow a first entry of ``y``."""
    d, k, rows, own = int(p[D]), int(p[K]), x.reshape(n, -1), p[N_HEAD:][: int(p[N_OWN])]
    z, ratio = tilt(~key, block, _twist_at(t, p), p[DEFENCE], rows, d, k)
    room = np.zeros(n * (3 * d + k + 1))
    parents, moved, m = (
        unowned(room)[: n * d],
        unowned(room)[n * d : 2 * n * d],
        unowned(room)[2 * n * d : 3 * n * d],
    )
    log_g, zeros, used = unowned(room)[3 * n * d :][:n], unowned(room)[n * (3 * d + 1) :], p[USED:]
    for j in range(d):
        for i in range(n):
            parents[_u(i * d + j)] = rows[i, j]
    if call_piece(int(p[MOVE]), (block, t, key, n, own, used, z.reshape(-1), parents, moved)):
        return -1
    if not is_missing(y[1:]):
        call_piece(int(p[WEIGH]), (block, t, key, n, own, y[1:], parents, moved, log_g))
    alive = -1  # A killed state may be one that the chain cannot move from.
    for i in range(n if t + 1 < p[N_STEPS] else 0):
        alive = i if log_g[i] > -math.inf else alive
    if alive >= 0:
        for i in range(n):
            copy_row(moved, i if log_g[i] > -math.inf else alive, parents, i, d)
        call_piece(int(p[MOVE]), (block, t + 1, key ^ 1, n, own, used, zeros, parents, m))
    states = moved.reshape(n, d), m.reshape(n, d)
    write_rows(_twist_at(t + 1, p), rows, *states, z, log_g, ratio, out.reshape(n, -1))
    for j in range(d if alive >= 0 else 0):  # The dead may be carried on, so they too stand there.
        for i in range(n):
            out[_u(i * (out.size // n) + j)] = parents[_u(i * d + j)]
    keep_alive(room)
    return 0


@internal
def weigh(block: int, t: int, key: int, n: int, p: F, y: F, old: F, x: F, out: F) -> int:
    """Write what the move has worked out."""
    width, column = x.size // n, 2 * int(p[D]) + 1
    for i in range(n):
        potential = x[_u(i * width + column)]
        out[i] = math.nan if potential == _NOT_A_NUMBER else potential
    return 0
