"""Fit twists backwards in time, by least squares. The matrices are too small for LAPACK."""

import math

import numpy as np

from fklib._core.types import Floats
from fklib.kernels.genealogy import products
from fklib.kernels.jit import inline, internal, kernel
from fklib.kernels.twisting import columns, log_ahead, parts, transform

F = Floats
_POINTS_PER_TERM = 4


@internal
def _cholesky(a: F) -> tuple[F, F]:
    """Return L and its inverse, where a = L L'. A row that depends on earlier ones is left out."""
    lower, inverse = np.zeros(a.shape), np.zeros(a.shape)
    for j in range(len(a)):
        pivot = a[j, j] - products(lower[j, :j], lower[j, :j])
        if not pivot > 1e-11 * a[j, j]:
            continue
        lower[j, j], inverse[j, j] = math.sqrt(pivot), 1 / math.sqrt(pivot)
        for i in range(j + 1, len(a)):
            lower[i, j] = (a[i, j] - products(lower[i, :j], lower[j, :j])) * inverse[j, j]
        for k in range(j):
            for i in range(k + 1):
                inverse[j, i] -= lower[j, k] * inverse[k, i] * inverse[j, j]
    return lower, inverse


@internal
def _inner(a: F, b: F) -> F:
    """Return ``a @ b.T``."""
    out = np.empty((len(a), len(b)))
    for i in range(len(a)):
        for j in range(len(b)):
            out[i, j] = products(a[i], b[j])
    return out


@internal
def _regress(terms: F, values: F) -> F:
    """Return a row of coefficients for each term, with a column for each row of values."""
    inverse = _cholesky(_inner(terms, terms))[1]
    return transform(inverse, _inner(inverse, _inner(values, terms)))


@inline
def _rotate(a: F, p: int, q: int, cos: float, sin: float) -> None:
    for i in range(a.shape[1]):
        a[p, i], a[q, i] = cos * a[p, i] - sin * a[q, i], sin * a[p, i] + cos * a[q, i]


@internal
def _positive_part(a: F) -> F:
    """Drop the negative eigenvalues of a symmetric matrix, which Jacobi's rotations diagonalise."""
    d, axes, turned = len(a), np.zeros(a.shape), True
    for j in range(d):
        axes[j, j] = 1.0
    least = 1e-15 * math.sqrt(products(a.reshape(-1), a.reshape(-1)))
    for _ in range(30):
        for p in range(d if turned else 0):
            turned &= p > 0
            for q in range(p + 1, d):
                if abs(a[p, q]) > least:
                    angle, turned = math.atan(2 * a[p, q] / (a[q, q] - a[p, p])) / 2, True
                    _rotate(a, p, q, math.cos(angle), math.sin(angle))
                    _rotate(a.T, p, q, math.cos(angle), math.sin(angle))
                    _rotate(axes, p, q, math.cos(angle), math.sin(angle))
    for j in range(d):
        root = math.sqrt(max(a[j, j], 0.0))
        for i in range(d):
            axes[j, i] *= root
    return transform(axes, axes)


@internal
def _fit_quadratic(x: F, values: F, centre: F) -> F:
    """Return A and then b such that values = b . u - u A u / 2 + constant, nearly, for u = x - c.

    A has no negative eigenvalue, so that tilting by it can only narrow a normal law. ``x`` has a
    last row of ones.
    """
    d, n, top = centre.size, values.size, -math.inf
    units, out, kept = np.empty(d), np.zeros((d + 1, d)), x[d]
    for j in range(d):
        centre[j] = products(x[j], kept) / n
        for i in range(n):
            x[j, i] -= centre[j]
        spread = math.sqrt(products(x[j], x[j]) / n)
        units[j] = 1 / spread if spread > 1e-12 * abs(centre[j]) else 0.0
    for i in range(n):
        kept[i] = abs(values[i]) < math.inf
        top = max(top, values[i]) if kept[i] else top
    if products(kept, kept) < _POINTS_PER_TERM * (2 * d + 1):
        return out
    full = _POINTS_PER_TERM * (d + 1) * (d + 2) <= 2 * n  # Otherwise A is diagonal.
    terms, row = np.empty((1 + d + (d * (d + 1) // 2 if full else d), n)), 1 + d
    for i in range(n):
        terms[0, i], values[i] = kept[i], values[i] - top if kept[i] else 0.0
    for j in range(d):
        for i in range(n):
            terms[1 + j, i] = x[j, i] * units[j] * kept[i]
        for k in range(0 if full else j, j + 1):
            for i in range(n):
                terms[row, i] = terms[1 + j, i] * terms[1 + k, i]
            row += 1
    found, matrix, row = _regress(terms, values.reshape(1, n)), np.zeros((d, d)), 1 + d
    for j in range(d):
        for k in range(0 if full else j, j + 1):
            matrix[j, k] -= found[row, 0]
            matrix[k, j] -= found[row, 0]
            row += 1
    matrix = _positive_part(matrix)
    for j in range(d):
        out[d, j] = found[1 + j, 0] * units[j]
        for k in range(d):
            out[j, k] = matrix[j, k] * units[j] * units[k]
    return out


@kernel
def fit(rows: F, d: int, k: int) -> F:
    """Return the table of twists, from the rows of a run's particles at every time."""
    table = np.zeros((len(rows), d + (d + 1) * (d + k) + 2 * k * k + 1))
    for t in range(len(rows) - 1, -1, -1):
        seen, (centre, curvature, gain, root, inverse) = rows[t], parts(table[t], d, k)
        log_psi = log_ahead(table[t + 1 : t + 2].reshape(-1), seen, d, k)
        for i in range(len(seen)):
            log_psi[i] += seen[i, -1]
        quadratic = _fit_quadratic(columns(seen, np.int64(0), d), log_psi, centre)
        spread = _regress(columns(seen, 3 * d + 2, k), columns(seen, 2 * d + 2, d)[:d])[:k]  # S'
        pull = _inner(spread, quadratic)  # S' A, and a last column S' b.
        precision = _inner(spread, _inner(spread, quadratic[:d]))
        for j in range(k):
            precision[j, j] += 1.0
        lower, narrowing = _cholesky(precision)
        shifts = transform(pull, transform(narrowing, narrowing))
        lost = _inner(shifts, _inner(quadratic[:d], spread))  # What the tilted mean takes back.
        for i in range(d + 1):
            for j in range(k):
                gain[i, j] = shifts[i, j] if i == d else -shifts[i, j]
            for j in range(d):
                curvature[i, j] = (quadratic[i, j] - lost[i, j]) * (1.0 if i == d else -0.5)
        for i in range(k):
            for j in range(k):
                root[i, j], inverse[i, j] = narrowing[i, j], lower[i, j]
            table[t, -1] -= math.log(lower[i, i])
        for j in range(table.shape[1] if not abs(table[t].sum()) < math.inf else 0):
            table[t, j] = 0.0  # Rounding has spoilt it, so this time goes untwisted.
        for j in range(k if not root[0, 0] else 0):
            root[j, j] = inverse[j, j] = 1.0
    return table
