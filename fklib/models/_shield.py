"""A source of radiation inside a shield, in the plane."""

import math

import numpy as np
from numpy.typing import ArrayLike

from fklib._core.inheritance import require_built_in
from fklib._core.inputs import as_count, as_parameter
from fklib._core.trust import built_in
from fklib._core.types import Array, Floats, Indices, Rng
from fklib.errors import InputError
from fklib.exact import ShieldSolution, as_layout, rough_committor, shield
from fklib.kernels import random, transport
from fklib.models._transport import Transport

_LONGEST_PLUG = 11
_MOST_REFINEMENT = 4


@built_in
class Shield(Transport):
    """A source in a rectangle of material that absorbs, and scatters isotropically.

    The world is a plane, so directions are uniform on the circle. The rectangle is a grid of
    squares, with ``[row, column]`` counted from the bottom left corner, which is the origin. The
    rare event is to cross its boundary.

    A state has the fields ``x``, ``y``, ``angle`` (anticlockwise from the x axis, from 0 to 2π)
    and ``fate``: 0 in flight, 1 escaped, 2 absorbed.

    Parameters
    ----------
    cross_section : array_like
        A matrix of the rate of collisions per unit length in each square; 0 is empty space.
    source : array_like
        A matrix of the same shape, proportional to the chance of starting in each square.
    scattering_ratio : float or array_like
        The probability, below 1, of surviving a collision: one number, or one for each square.
    cell_size : float, optional
        The side of a square.
    max_flight : float, optional
        The longest distance flown in one step, as for `Slab`. Steps also pause at random, at the
        rate of the largest cross-section, which spares finding the edges of the squares.

    Attributes
    ----------
    width, height : float
        The sides of the rectangle.

    Examples
    --------
    >>> block = np.ones((3, 3))
    >>> shield = fk.models.Shield(cross_section=block, source=block, scattering_ratio=0.5)
    >>> print(f"{shield.solve().probability:.3f}")
    0.508
    """

    time_homogeneous = True
    _state = transport.PLANE

    def __init__(
        self,
        *,
        cross_section: ArrayLike,
        source: ArrayLike,
        scattering_ratio: ArrayLike,
        cell_size: float = 1.0,
        max_flight: float = 1.0,
    ) -> None:
        super().__init__(max_flight)
        maps = as_layout(cross_section, source, scattering_ratio)
        for array in maps:
            array.setflags(write=False)
        self.cross_section, self.source, self.scattering_ratio = maps
        self.cell_size = as_parameter(cell_size, "cell_size", above=0)
        n_rows, n_columns = self.source.shape
        self.width, self.height = n_columns * self.cell_size, n_rows * self.cell_size
        self._scattering = self.cross_section * self.scattering_ratio
        self._rate = float(self.cross_section.max()) or 1 / self.cell_size
        self._cell_shape = (n_rows, n_columns, 8)

    @classmethod
    def with_duct(cls, *, plug: int = 4, scattering_ratio: float = 0.5) -> "Shield":
        """Build a chamber behind walls 28 mean free paths thick, with a duct that bends twice.

        Lengths are in mean free paths of the wall, and the squares have side 2. The duct is sealed
        from the chamber by ``plug`` squares of wall, from 0 to 11. With the defaults, a particle
        escapes with probability 1.039e-10. `solve` gives that to 0.1%, and each face's share of it
        to within 0.002.
        """
        plug = as_count(plug, "plug", at_least=0)
        if plug > _LONGEST_PLUG:
            raise InputError(f"plug must be at most {_LONGEST_PLUG}, not {plug}")
        wall, source = np.ones((32, 38)), np.zeros((32, 38))
        wall[14:18, 14:18], source[15:17, 15:17] = 0, 1
        wall[15, 18 + plug : 30] = wall[15:25, 29] = wall[24, 29:] = 0
        return cls(
            cross_section=wall, source=source, scattering_ratio=scattering_ratio, cell_size=2.0
        )

    def sample_initial(self, rng: Rng, size: int) -> Array:
        """Emit particles uniformly within the squares of the source, in uniform directions."""
        choice, across, up, turn = random.uniform(rng, (4, size))
        rows, columns = np.nonzero(self.source)
        chosen = np.searchsorted(np.cumsum(self.source[rows, columns])[:-1], choice)
        x = np.zeros(size, self._state)
        x["x"] = (columns[chosen] + across) * self.cell_size
        x["y"] = (rows[chosen] + up) * self.cell_size
        x["angle"] = 2 * np.pi * turn
        return x

    def sample_transition(self, rng: Rng, t: int, x: Array) -> Array:
        """Fly to the next collision, pause or boundary."""
        medium = self.cross_section, self._scattering, self._rate, self.cell_size
        return transport.fly_plane(rng, self._checked(x), *medium, self.max_flight)

    def exit_face(self, x: Array) -> Indices:
        """Find the nearest face of the boundary, in the order of `ShieldSolution.exits`."""
        n_rows, n_columns = self.source.shape
        row, column = np.divmod(self._locate(self._checked(x), (n_rows, n_columns, 1)), n_columns)
        side = np.argmin([x["y"], self.width - x["x"], self.height - x["y"], x["x"]], axis=0)
        half_way = n_rows + n_columns
        top, left = half_way + n_columns - 1 - column, 2 * half_way - 1 - row
        return np.choose(side, [column, n_columns + row, top, left])

    def solve(self, *, degree: int = 3, n_directions: int = 96) -> ShieldSolution:
        """Return the deterministic solution of `fklib.exact.shield`, which explains the options."""
        require_built_in(self, "solve")
        return shield(
            cross_section=self.cross_section,
            source=self.source,
            scattering_ratio=self.scattering_ratio,
            cell_size=self.cell_size,
            degree=degree,
            n_directions=n_directions,
        )

    def _locate(self, x: Array, shape: tuple[int, ...]) -> Indices:
        return transport.plane_cells(x, self.height / shape[0], shape)

    def _tabulate_committor(self) -> Floats:
        cuts = min(math.ceil(self._rate * self.cell_size), _MOST_REFINEMENT)  # To one mean path.
        maps = np.array([self.cross_section * self.cell_size / cuts, self.scattering_ratio])
        optical_size, scattering_ratio = maps.repeat(cuts, axis=1).repeat(cuts, axis=2)
        return rough_committor(optical_size, scattering_ratio, n_sectors=64)
