"""Uncollided transport across a grid of rectangles, by the discontinuous Galerkin method.

Within a cell the flux in each direction is a polynomial in x and y, held as its coefficients in
the orthonormal Legendre basis, so coefficient 0 is the mean. It depends only on the source there
and on what enters by the two upwind sides, so one pass from the upwind corner solves the grid.
"""

from typing import NamedTuple

import numpy as np

from fklib._core.types import Array, Floats

# The signs of (sine, cosine) in the four quadrants, anticlockwise. Each is mirrored into the first.
QUADRANTS = ((1, 1), (1, -1), (-1, -1), (-1, 1))


class _Response(NamedTuple):
    """How a cell turns its source, and what enters by its left and bottom, into results."""

    flux_of_source: Floats  # These two are averaged over the directions.
    flux_of_inflow: Floats
    outflow_of_source: Floats
    outflow_of_inflow: Floats
    mean_of_source: Floats  # These two give the mean flux in each direction.
    mean_of_inflow: Floats


def _response(optical_size: float, cos: Floats, sin: Floats, weights: Floats, n: int) -> _Response:
    order, eye = np.arange(n), np.eye(n)
    end = np.sqrt(2 * order + 1.0)
    lag = order[:, None] - order
    derivative = np.outer(end, end) * np.where((lag > 0) & (lag % 2 == 1), -1, 1)
    start = (end * (-1.0) ** order)[:, None]
    cos, sin, unit = cos[:, None, None], sin[:, None, None], np.eye(n * n)
    losses = cos * np.kron(eye, derivative) + sin * np.kron(derivative, eye) + optical_size * unit
    gains = [unit * np.ones_like(cos), cos * np.kron(eye, start), sin * np.kron(start, eye)]
    outputs = np.vstack([unit, np.kron(eye, end), np.kron(end, eye)])
    whole = (outputs @ np.linalg.solve(losses, np.concatenate(gains, 2))).mT
    of_source, of_inflow, k = whole[:, : n * n], whole[:, n * n :], n * n
    parts = (
        np.tensordot(weights, of_source[..., :k], 1),
        (weights[:, None, None] * of_inflow[..., :k]).reshape(-1, k),
        of_source[..., k:].swapaxes(0, 1).reshape(k, -1),
        of_inflow[..., k:],
        of_source[..., 0].T,
        of_inflow[..., 0],
    )
    return _Response(*map(np.ascontiguousarray, parts))


def _from_each_corner(grid: Array) -> Array:
    return np.array([grid[::up, ::right] for up, right in QUADRANTS])


class Sweep:
    """The uncollided flux of any isotropic source, in rows and columns of the given sizes."""

    def __init__(
        self,
        optical_size: Floats,
        heights: Floats,
        widths: Floats,
        degree: int,
        n_per_quadrant: int,
    ) -> None:
        nodes, weights = np.polynomial.legendre.leggauss(n_per_quadrant)
        angles = (nodes + 1) * np.pi / 4
        self._cos, self._sin, self.weights = np.cos(angles), np.sin(angles), weights / 8
        self.n, self._heights, self._widths = degree + 1, heights, widths
        order = np.arange(self.n)
        self._mirror = np.array([np.kron(up**order, right**order) for up, right in QUADRANTS])

        cells = np.stack(np.broadcast_arrays(optical_size, heights[:, None], widths), axis=-1)
        values, labels = np.unique(cells.reshape(-1, 3), axis=0, return_inverse=True)
        responses = [
            _response(size, self._cos / w, self._sin / h, self.weights, self.n)
            for size, h, w in values
        ]
        kinds = _from_each_corner(labels.reshape(optical_size.shape))
        quadrant, row, column = np.indices(kinds.shape).reshape(3, -1)
        # A lane is a row or a column of one quadrant. It holds what is flowing along it.
        lanes = np.column_stack([row, len(heights) + column])
        lanes += sum(optical_size.shape) * quadrant[:, None]
        # The cells on a diagonal do not feed one another: those of one kind go together.
        stage = (row + column) * len(values) + kinds.ravel()
        ranked = np.argsort(stage, kind="stable")
        self._stages = [
            (group, lanes[group], responses[kinds.flat[group[0]]])
            for group in np.split(ranked, np.flatnonzero(np.diff(stage[ranked])) + 1)
        ]

    def __call__(
        self, source: Floats, inflow: float = 0.0, *, by_direction: bool = False
    ) -> tuple[Floats, Floats]:
        """Transport a source, and a flux ``inflow`` that enters everywhere in all directions.

        Return the flux averaged over directions, or else its mean by (row, column, direction);
        and the current out of each boundary face. Directions and faces go anticlockwise.
        """
        (n_rows, n_columns), n, m = source.shape[:2], self.n, len(self.weights)
        sources = (_from_each_corner(source) * self._mirror[:, None, None]).reshape(-1, n * n)
        found = np.empty((len(sources), m if by_direction else n * n))
        flowing = np.zeros((4 * (n_rows + n_columns), m, n))
        flowing[..., 0] = inflow
        for cells, lanes, cell in self._stages:  # Here ``dot`` and ``take`` save much overhead.
            own = sources.take(cells, 0)
            entering = flowing.take(lanes, 0).swapaxes(1, 2).reshape(len(own), m, 2 * n)
            if by_direction:
                found[cells] = own.dot(cell.mean_of_source) + np.vecdot(
                    entering, cell.mean_of_inflow
                )
            else:
                brought = entering.reshape(len(own), -1).dot(cell.flux_of_inflow)
                found[cells] = own.dot(cell.flux_of_source) + brought
            leaving = own.dot(cell.outflow_of_source).reshape(entering.shape)
            leaving += (entering.swapaxes(0, 1) @ cell.outflow_of_inflow).swapaxes(0, 1)
            flowing[lanes] = leaving.reshape(-1, m, 2, n).swapaxes(1, 2)

        across, upward = np.split(flowing[..., 0].reshape(4, -1, m), [n_rows], axis=1)
        across, upward = across @ (self.weights * self._cos), upward @ (self.weights * self._sin)
        exits = [
            (upward[2, ::-1] + upward[3]) * self._widths,
            (across[0] + across[3, ::-1]) * self._heights,
            (upward[0, ::-1] + upward[1]) * self._widths[::-1],
            (across[1, ::-1] + across[2]) * self._heights[::-1],
        ]
        quarters = list(zip(found.reshape(4, n_rows, n_columns, -1), QUADRANTS, strict=True))
        if by_direction:
            flux = np.dstack([each[::up, ::right, :: up * right] for each, (up, right) in quarters])
        else:
            unturned = [each[::up, ::right] for each, (up, right) in quarters]
            flux = np.einsum("qrck,qk->rck", unturned, self._mirror)
        return flux, np.concatenate(exits)
