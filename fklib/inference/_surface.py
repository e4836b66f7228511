"""Maximise a noisy log likelihood by fitting polynomials to it.

The points of a design are ``centre + z @ root`` for standard normal z. The root is reshaped until
the log likelihood falls like -|z|^2 / 2, so that the design covers the region that matters.
"""

import itertools
import math
from typing import NamedTuple

import numpy as np

from fklib._core.types import Array, Floats, Rng
from fklib.inference._search import Objective

FLAT = 0.1  # A curvature below this, on the widest design allowed, is taken for none.
_MOST_ROUNDS = 30
_MOST_TERMS = 300
_REACH = 1.2
_STRETCHED = 0.2  # Of the widest design allowed.
_MISFIT = 0.25  # The next odd terms are taken to move a maximum by this part of the cubic's move.


def _terms(size: int, degree: int) -> Array:
    """Return the powers of each coordinate in each term of a polynomial."""
    choose = itertools.combinations_with_replacement
    picks = (pick for k in range(degree + 1) for pick in choose(range(size), k))
    return np.array([np.bincount(np.array(pick, int), minlength=size) for pick in picks])


class Polynomial(NamedTuple):
    """A least-squares fit, with the covariance of its coefficients."""

    powers: Array
    coefficients: Floats
    covariance: Floats
    residual: float
    skew: Floats  # What the terms beyond the quadratic ones change of the gradient at the centre.

    def basis(self, z: Floats, *axes: int) -> Floats:
        """Return each term at a point, differentiated along these axes."""
        powers, factors = self.powers.copy(), np.ones(len(self.powers))
        for axis in axes:
            factors *= powers[:, axis]
            powers[:, axis] = np.maximum(powers[:, axis] - 1, 0)
        return factors * np.prod(z**powers, axis=1)

    def slopes(self, z: Floats) -> Floats:
        """Return the matrix that maps the coefficients to the gradient."""
        return np.array([self.basis(z, axis) for axis in range(len(z))])

    def _bends(self, z: Floats) -> Floats:
        return np.array([[self.basis(z, j, k) for j in range(len(z))] for k in range(len(z))])

    def curvature(self, z: Floats) -> tuple[Floats, Floats]:
        """Return the eigenvalues and axes of minus the Hessian."""
        return np.linalg.eigh(-self._bends(z) @ self.coefficients)

    def curvature_errors(self, z: Floats, axes: Floats) -> Floats:
        """Return the standard error of the curvature along each of these axes."""
        maps = np.einsum("ja,ka,jkc->ac", axes, axes, self._bends(z), optimize=True)
        return np.sqrt(np.abs(np.sum(maps @ self.covariance * maps, axis=1)))

    def step(self, z: Floats, longest: float) -> Floats:
        """Return Newton's step uphill, shortened if need be."""
        curvatures, axes = self.curvature(z)
        step = axes @ (axes.T @ self.slopes(z) @ self.coefficients / np.maximum(curvatures, 0.25))
        return step * min(longest / max(float(np.linalg.norm(step)), 1e-300), 1)


def fit(
    objective: Objective, centre: Floats, root: Floats, count: int, degree: int, rng: Rng
) -> Polynomial | None:
    """Evaluate a design in mirrored pairs, and fit it. None if too much of it has no likelihood."""
    z, powers = rng.standard_normal((count // 2, len(root))).clip(-2, 2), _terms(len(root), degree)
    if degree > 2:  # Distant points would pull the cubic towards terms that it lacks.
        z = z.clip(-_REACH, _REACH)
        z /= np.maximum(np.linalg.norm(z, axis=1, keepdims=True) / (_REACH * len(root) ** 0.35), 1)
    z = np.vstack([z, -z])
    values = objective(centre + z @ root)
    usable = values > values.max() - (30 + 4 * len(root))  # The rest is far from any polynomial.
    if usable.mean() < 0.6:
        return None
    design, values = np.prod(z[usable, None] ** powers, axis=2), values[usable]
    inverse = np.linalg.pinv(design)
    residuals = values - design @ (coefficients := inverse @ values)
    residuals *= math.sqrt(len(values) / (len(values) - len(powers)))
    # The two points of a pair share their misfit, so it is the pairs that are independent.
    by_pair = np.zeros((count // 2, len(powers)))
    np.add.at(by_pair, np.flatnonzero(usable) % (count // 2), (inverse * residuals).T)
    plain = np.linalg.lstsq(design[:, powers.sum(axis=1) <= 2], values, rcond=None)[0]
    skew = (coefficients[: len(plain)] - plain)[1 : 1 + len(root)]
    return Polynomial(powers, coefficients, by_pair.T @ by_pair, float(residuals.std()), skew)


def _reshaped(root: Floats, axes: Floats, factors: Floats, widest: Floats) -> tuple[Floats, Floats]:
    """Stretch a design along these axes, within limits. Return it, and the factors allowed."""
    wanted = axes.T * factors[:, None] @ root
    excess = np.maximum((np.abs(wanted) / widest).max(axis=1), 1)
    return wanted / excess[:, None], factors / excess


def _factors(curvatures: Floats) -> Floats:
    return 1 / np.sqrt(curvatures.clip(0.25, 16))


def approach(
    objective: Objective, centre: Floats, root: Floats, widest: Floats, rng: Rng
) -> tuple[Floats, Floats, bool]:
    """Move and reshape a small design until it sits on the maximum. Tell also whether it does."""
    origin, count = np.zeros(len(root)), 20 + 6 * len(_terms(len(root), 2))
    for _ in range(_MOST_ROUNDS):
        if (found := fit(objective, centre, root, count, 2, rng)) is None:
            root = root / 2
            continue
        (curvatures, axes), step = found.curvature(origin), found.step(origin, 2.5)
        centre, factors, rough = centre + step @ root, _factors(curvatures), found.residual > 2
        root, factors = _reshaped(
            root, axes, np.minimum(factors, 0.7) if rough else factors, widest
        )
        if np.linalg.norm(step) < 0.8 and not rough and np.abs(np.log(factors)).max() < 0.4:
            return centre, root, True
    return centre, root, False


class Summit(NamedTuple):
    """A maximum, with its two kinds of uncertainty."""

    u: Floats
    covariance: Floats  # The inverse of the observed information.
    noise: Floats  # The covariance of its Monte Carlo error.
    flat: Array  # The coordinates that the data do not determine.
    found: bool


def default_count(size: int) -> int:
    """Return the number of points in the last design."""
    return max(800, 10 * len(_terms(size, _degree(size))))


def _degree(size: int) -> int:
    # Cubic terms take up the skewness, which would otherwise move the maximum.
    return 3 if math.comb(size + 3, 3) <= _MOST_TERMS else 2


def _flat(directions: Floats, curvatures: Floats, least: Floats | float) -> Array:
    """Tell which coordinates owe much of their variance to directions with too little curvature."""
    along = directions**2 / np.maximum(curvatures, FLAT)[:, None]
    return along[curvatures < least].sum(axis=0) > 0.3 * along.sum(axis=0)


def summit(
    objective: Objective, centre: Floats, root: Floats, widest: Floats, count: int, rng: Rng
) -> Summit:
    """Find the maximum, and fit a large design around it."""
    centre, root, found = approach(objective, centre, root, widest, rng)
    degree = _degree(len(root))
    count = max(count, 4 * len(_terms(len(root), degree)))
    if (surface := fit(objective, centre, root, count, degree, rng)) is None:
        return Summit(centre, root.T @ root, root.T @ root, np.zeros(len(centre), bool), False)
    top, better = _read_off(surface, centre, root, widest)
    # A design that is off centre, or too narrow, can make a sound maximum look flat or distant.
    if (top.flat.any() or not top.found) and (
        surface := fit(objective, top.u, better, count, degree, rng)
    ):
        top = _read_off(surface, top.u, better, widest)[0]
    return top._replace(found=found and top.found)


def _read_off(
    surface: Polynomial, centre: Floats, root: Floats, widest: Floats
) -> tuple[Summit, Floats]:
    """Return the maximum of a fitted surface, and the root of a design that would suit it."""
    z = np.zeros(len(root))
    # Noise alone gives some curvature to an axis along which the design could widen no further.
    central, turned = surface.curvature(z)
    stretched = (np.abs(turned.T @ root) / widest).max(axis=1) > _STRETCHED
    least = stretched * (FLAT + 3 * surface.curvature_errors(z, turned))
    # To follow such an axis would lead out of the design, where the cubic terms are all noise.
    curved = turned[:, ~stretched | (central >= least)]
    for _ in range(6):
        z = z + curved @ curved.T @ surface.step(z, 0.3)
    curvatures, axes = surface.curvature(z)
    flat = _flat(axes.T @ root, curvatures, FLAT) | _flat(turned.T @ root, central, least)
    inverse = (axes / np.maximum(curvatures, FLAT)) @ axes.T
    pull = root.T @ inverse @ surface.slopes(z)
    found = bool(flat.any() or np.linalg.norm(z) < _REACH)
    misfit = _MISFIT * root.T @ inverse @ surface.skew
    noise = pull @ surface.covariance @ pull.T + np.outer(misfit, misfit)
    top = Summit(centre + z @ root, root.T @ inverse @ root, noise, flat, found)
    return top, _reshaped(root, axes, _factors(curvatures), widest)[0]
