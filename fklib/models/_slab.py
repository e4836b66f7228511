"""A beam of particles that meets a wall."""

import math

import numpy as np

from fklib._core.inheritance import require_built_in
from fklib._core.trust import built_in
from fklib._core.types import Array, Floats, Indices, Rng
from fklib.exact import SlabSolution, as_medium, rod, slab
from fklib.kernels import transport
from fklib.models._transport import Transport

_MOST_LAYERS = 2048


@built_in
class Slab(Transport):
    """A beam at right angles to a slab that absorbs, and scatters isotropically.

    Lengths are in mean free paths. A particle flies an exponential distance, and then is absorbed
    or takes a new direction, uniform on the sphere. The rare event is to reach the far face.

    A state has the fields ``depth``, ``cosine`` (of the direction with the axis of depth) and
    ``fate``: 0 in flight, 1 escaped, 2 absorbed, 3 reflected.

    Parameters
    ----------
    thickness : float
        The distance between the faces.
    scattering_ratio : float
        The probability, below 1, of surviving a collision.
    max_flight : float, optional
        The longest distance flown in one step. The exponential law has no memory, so pausing a
        flight changes no probability, but it lets a sampler split the particle on the way. With
        ``inf``, a step runs to the next collision, and thick slabs defeat every splitting method.

    Examples
    --------
    >>> wall = fk.models.Slab(thickness=12, scattering_ratio=0.5)
    >>> estimate = fk.adaptive_splitting(wall.event(), n_particles=5000, seed=1).probability
    >>> abs(estimate.value - wall.solve().probability) < 4 * estimate.std_error
    True
    """

    time_homogeneous = True
    _state = transport.LINE
    _two_way = False

    def __init__(
        self, *, thickness: float, scattering_ratio: float, max_flight: float = 1.0
    ) -> None:
        super().__init__(max_flight)
        self.thickness, self.scattering_ratio = as_medium(thickness, scattering_ratio)
        self._cell_shape = (min(math.ceil(self.thickness), _MOST_LAYERS), 2 if self._two_way else 8)

    def sample_initial(self, rng: Rng, size: int) -> Array:
        """Put every particle on the near face, heading straight in."""
        x = np.zeros(size, self._state)
        x["cosine"] = 1.0
        return x

    def sample_transition(self, rng: Rng, t: int, x: Array) -> Array:
        """Fly to the next collision or to a face, but no further than `max_flight`."""
        medium = self.thickness, self.scattering_ratio, self.max_flight, self._two_way
        return transport.fly_line(rng, self._checked(x), *medium)

    def solve(self) -> SlabSolution:
        """Return the transmission, reflection and committor, from `fklib.exact.slab` or ``rod``."""
        require_built_in(self, "solve")
        return self._solution()

    def _solution(self) -> SlabSolution:
        solver = rod if self._two_way else slab
        return solver(thickness=self.thickness, scattering_ratio=self.scattering_ratio)

    def _locate(self, x: Array, shape: tuple[int, ...]) -> Indices:
        return transport.line_cells(x, self.thickness, shape)

    def _tabulate_committor(self) -> Floats:
        n_layers = min(math.ceil(8 * self.thickness), _MOST_LAYERS)
        depths = (np.arange(n_layers) + 0.5) * self.thickness / n_layers
        cosines = [-1.0, 1.0] if self._two_way else np.linspace(-1, 1, 129)[1::2]
        return self._solution().committor(depths[:, None], cosines)


@built_in
class Rod(Slab):
    """A `Slab` in a world of one dimension, where the ``cosine`` is 1 or -1.

    Parameters
    ----------
    thickness, scattering_ratio, max_flight
        As for `Slab`. After a collision, both directions are equally likely.

    Examples
    --------
    >>> fk.models.Rod(thickness=32, scattering_ratio=0.5).solve()
    SlabSolution
      transmission  1.445644e-10
      reflection    0.1715729
    """

    _two_way = True
