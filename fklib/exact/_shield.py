"""One-speed transport in the plane, without sampling."""

import math
from dataclasses import dataclass
from itertools import pairwise

import numpy as np
from numpy.typing import ArrayLike

from fklib._core.inputs import as_count, as_finite, as_number
from fklib._core.memory import require_memory
from fklib._core.report import Report
from fklib._core.types import Floats, Indices
from fklib.errors import InputError, LimitError
from fklib.exact._sweep import Sweep

_MAX_SWEEPS, _RESTART = 2000, 30
_ROUGHLY_SETTLED = 0.25
_LINING = np.array([1 / 32, 1 / 4])  # Where a square is cut again, by depth from a duct beside it.


@dataclass(frozen=True, repr=False, eq=False)
class ShieldSolution(Report):
    """Where the particles of a source in a two-dimensional shield go.

    Attributes
    ----------
    exits : ndarray
        The probability of leaving through each face of the boundary, anticlockwise from the
        bottom left corner.
    flux : ndarray
        The expected length flown per unit area, in each square.
    """

    exits: Floats
    flux: Floats

    _columns_by_row = ("exits",)

    @property
    def probability(self) -> float:
        """The probability of escape."""
        return float(self.exits.sum())

    def _rows(self) -> dict[str, object]:
        return {"probability": f"{self.probability:.7g}", "faces": len(self.exits)}


def as_layout(
    cross_section: ArrayLike, source: ArrayLike, scattering_ratio: ArrayLike
) -> tuple[Floats, Floats, Floats]:
    """Check the three maps of a shield, and normalise the source."""
    total = as_finite(cross_section, "cross_section", non_negative=True)
    strength = as_finite(source, "source", non_negative=True)
    ratio = as_finite(scattering_ratio, "scattering_ratio", non_negative=True)
    if total.ndim != 2:
        raise InputError(f"cross_section must be a matrix, but has shape {total.shape}")
    if strength.shape != total.shape:
        raise InputError(f"source has shape {strength.shape}, but cross_section {total.shape}")
    if ratio.shape not in ((), total.shape):
        raise InputError(f"scattering_ratio must be one number or have shape {total.shape}")
    if not strength.any():
        raise InputError("source is zero everywhere")
    if ratio.max() >= 1:
        raise InputError(f"scattering_ratio must be less than 1, not {ratio.max():g}")
    return total, strength / strength.sum(), np.broadcast_to(ratio, total.shape).copy()


def _correction(
    sweep: Sweep, scattering: Floats, residual: Floats, scale: Floats, rtol: float
) -> Floats:
    """Estimate what a flux lacks, by one cycle of GMRES in units of each square's own scale."""
    from scipy.sparse.linalg import LinearOperator, gmres

    def less_scattered(x: Floats) -> Floats:
        return x - (sweep(scattering * scale * x.reshape(residual.shape))[0] / scale).ravel()

    operator = LinearOperator((residual.size, residual.size), less_scattered, dtype=float)
    found = gmres(operator, residual.ravel(), rtol=rtol, restart=_RESTART, maxiter=1)[0]
    return scale * found.reshape(residual.shape)


def _settle(
    sweep: Sweep,
    scattering: Floats,
    source: Floats,
    inflow: float,
    tolerance: float,
    guess: Floats | None = None,
) -> tuple[Floats, Floats]:
    """Find the flux that, with its scattered particles as a further source, reproduces itself.

    Return it and the exits. The ``guess`` may have a lower degree. Plain sweeps, each of which adds
    a collision, first find how bright each square is: the darkest are the ones that matter.
    """
    flux, emitted = np.zeros((2, *source.shape, sweep.n**2))
    emitted[..., 0], scattering, n_sweeps = source, scattering[..., None], 0
    if guess is not None:
        k = np.arange(math.isqrt(guess.shape[-1]))
        flux[..., (sweep.n * k[:, None] + k).ravel()] = guess
    while n_sweeps < _MAX_SWEEPS:
        swept, exits = sweep(emitted + scattering * flux, inflow)
        scale = np.abs(swept).max(axis=-1, keepdims=True) + 1e-300
        residual = (swept - flux) / scale
        if (worst := np.abs(residual).max()) <= tolerance:
            return swept, exits
        if worst > _ROUGHLY_SETTLED:
            flux, n_sweeps = swept, n_sweeps + 1
        else:
            flux += _correction(sweep, scattering, residual, scale, tolerance / worst / 3)
            n_sweeps += _RESTART
    raise LimitError(
        f"the flux has not settled after {_MAX_SWEEPS} sweeps: scattering_ratio is too close to 1 "
        "for this solver in a shield so large"
    )


def _plan(
    optical_size: Floats, heights: Floats, widths: Floats, degree: int, n_directions: int
) -> Sweep:
    kinds = len(np.unique(optical_size)) * len(np.unique(heights)) * len(np.unique(widths))
    responses = min(kinds, optical_size.size) * (degree + 2) ** 4 * n_directions
    fluxes = optical_size.size * (_RESTART + 24) * (degree + 1) ** 2
    require_memory(8 * (responses + fluxes), "This solution", "lower degree or n_directions")
    return Sweep(optical_size, heights, widths, degree, n_directions // 4)


def _strips(optical_size: Floats, cuts: int) -> tuple[Indices, Floats]:
    """Cut each row into strips. Return their rows, and their heights as shares of 1 / ``cuts``.

    Beside a duct the flux falls off within a thin layer, which no polynomial could follow.
    """
    edges = [np.arange(cuts + 1.0) for _ in optical_size]
    for k, (below, above) in enumerate(pairwise(optical_size)):
        if (above > 4 * below + 0.25).any():
            edges[k + 1] = np.union1d(edges[k + 1], _LINING)
        if (below > 4 * above + 0.25).any():
            edges[k] = np.union1d(edges[k], cuts - _LINING)
    heights = [np.diff(each) for each in edges]
    return np.repeat(np.arange(len(edges)), list(map(len, heights))), np.concatenate(heights)


def _agree(coarse: ShieldSolution, fine: ShieldSolution) -> bool:
    return math.isclose(coarse.probability, fine.probability, rel_tol=0.01) and all(
        np.allclose(a, b, 0.05, 1e-300)
        for a, b in ((coarse.exits, fine.exits), (coarse.flux, fine.flux))
    )


def rough_committor(optical_size: Floats, scattering_ratio: Floats, n_sectors: int) -> Floats:
    """Approximate the probability of escape by row, column and equal sector of direction.

    Reversing a path shows it to be the flux in the opposite direction when a unit flux shines in.
    """
    heights, widths = map(np.ones, optical_size.shape)
    sweep = _plan(optical_size, heights, widths, degree=1, n_directions=32)
    scattering, dark = optical_size * scattering_ratio, np.zeros_like(optical_size)
    flux = _settle(sweep, scattering, dark, 1.0, tolerance=1e-2)[0]
    angular = sweep(scattering[..., None] * flux, 1.0, by_direction=True)[0]
    opposite = ((np.arange(n_sectors) + 0.5) / n_sectors + 0.5) % 1
    nearest = np.searchsorted(np.cumsum(np.tile(sweep.weights, 4)), opposite)
    # A polynomial may dip below zero at the edge of a shadow.
    return np.maximum(angular[..., nearest], 0.05 * np.abs(flux[..., :1]))


def shield(
    *,
    cross_section: ArrayLike,
    source: ArrayLike,
    scattering_ratio: ArrayLike,
    cell_size: float = 1.0,
    degree: int = 3,
    n_directions: int = 96,
) -> ShieldSolution:
    """Solve transport through a grid of squares in the plane, by discrete ordinates.

    Directions follow a Gauss rule in each quadrant, and the flux in each square is a polynomial
    (the discontinuous Galerkin method of Reed and Hill, *Triangular mesh methods for the neutron
    transport equation*). Squares are cut to about two mean free paths, and finer beside a duct. The
    degree and the number of directions are raised until a coarser solution gives the same
    probability to within 1%, and the same value at every face and in every square to within 5%.

    Parameters
    ----------
    cross_section, source, scattering_ratio, cell_size
        As for `fklib.models.Shield`.
    degree : int, optional
        The least degree of the polynomials, in x and in y.
    n_directions : int, optional
        The least number of directions, a multiple of 4.

    Returns
    -------
    ShieldSolution
        The probability of escape, where it happens, and the flux.

    Raises
    ------
    LimitError
        If the flux has not settled after 2,000 sweeps, or the solution after eight refinements.

    Examples
    --------
    >>> block = np.ones((3, 3))
    >>> solution = fk.exact.shield(cross_section=block, source=block, scattering_ratio=0.5)
    >>> print(f"{solution.probability:.3f}", solution.exits.shape)
    0.508 (12,)
    """
    total, strength, ratio = as_layout(cross_section, source, scattering_ratio)
    cell_size = as_number(cell_size, "cell_size", above=0)
    n_directions = as_count(n_directions, "n_directions", at_least=4)
    if n_directions % 4:
        raise InputError(f"n_directions must be a multiple of 4, not {n_directions}")
    degree = as_count(degree, "degree", at_least=0)
    cuts = math.ceil(total.max() * cell_size / 2.5) or 1
    require_memory(24 * total.size * cuts**2, "A shield so thick", "use splitting or windows")
    optical_size = total * cell_size / cuts
    (rows, heights), (columns, widths) = _strips(optical_size, cuts), _strips(optical_size.T, cuts)
    cells, (n_rows, n_columns) = np.ix_(rows, columns), total.shape
    optical_size, ratio, strength = optical_size[cells], ratio[cells], strength[cells] / cuts**2
    faces = np.r_[columns, n_columns + rows, n_rows + 2 * n_columns - 1 - columns[::-1]]
    faces = np.r_[faces, 2 * (n_rows + n_columns) - 1 - rows[::-1]]
    # The error can be the residual times the mean number of collisions.
    tolerance = float(np.clip(1e-4 * (1 - ratio.max()), 1e-11, 1e-6))

    def solve(degree: int, n: int, guess: Floats | None) -> tuple[ShieldSolution, Floats]:
        sweep = _plan(optical_size, heights, widths, degree, n)
        flux, exits = _settle(sweep, optical_size * ratio, strength, 0.0, tolerance, guess)
        by_square = np.zeros_like(total)
        np.add.at(by_square, cells, flux[..., 0] * np.outer(heights, widths) / (cuts * cell_size))
        return ShieldSolution(np.bincount(faces, exits).astype(float), by_square), flux

    coarse, flux = solve(max(degree - 1, 0), max(n_directions // 6, 1) * 4, None)
    for _ in range(9):
        fine, flux = solve(degree, n_directions, flux)
        if degree and n_directions > 4 and _agree(coarse, fine):
            return fine
        coarse, degree, n_directions = fine, degree + 1, -(-3 * n_directions // 8) * 4
    raise LimitError(
        "the solution has not settled after eight refinements: use splitting or windows"
    )
