"""One-speed transport through a rod and through a slab, without sampling."""

import math
from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike

from fklib._core.inputs import as_count, as_finite, as_number
from fklib._core.memory import require_memory
from fklib._core.report import Report
from fklib._core.types import Floats
from fklib.errors import InputError

_GRAZING = 1e-15  # Stands in for a cosine of zero, by which the formulas would divide.


@dataclass(frozen=True, repr=False, eq=False)
class SlabSolution(Report):
    """The fate of a particle in a slab or a rod.

    Averaged over directions, the committor at depth z is the sum over the modes of
    ``far * exp(-(thickness - z) / lengths) + near * exp(-z / lengths)``. Every exponential decays,
    so a tiny probability is never the difference of two large numbers.

    Attributes
    ----------
    thickness, scattering_ratio : float
        The problem.
    lengths : ndarray
        The decay length of each mode, in increasing order. The last rules deep penetration.
    far, near : ndarray
        The amplitudes of the modes at the two faces.
    """

    thickness: float
    scattering_ratio: float
    lengths: Floats
    far: Floats
    near: Floats

    @property
    def probability(self) -> float:
        """The probability that a particle of a normal beam is transmitted."""
        return float(self.committor(0.0, 1.0))

    @property
    def reflection(self) -> float:
        """The probability that it leaves through the face by which it came."""
        return float(self.committor(self.thickness, -1.0))  # The mirror image of the problem.

    def committor(self, depth: ArrayLike, cosine: ArrayLike) -> Floats:
        """Return the probability of leaving through the far face.

        The ``depth`` runs from 0 to `thickness`. The ``cosine`` is that of the direction with the
        axis of depth, and is 1 or -1 in a rod. They are broadcast together.
        """
        from scipy.special import exprel

        z, cosine = as_finite(depth, "depth"), as_finite(cosine, "cosine")
        if z.min() < 0 or z.max() > self.thickness:
            raise InputError(f"depth must lie between 0 and the thickness, {self.thickness:g}")
        if np.abs(cosine).max() > 1:
            raise InputError("cosine must lie between -1 and 1")
        forward, mu = cosine > 0, np.maximum(np.abs(cosine), _GRAZING)
        gap = np.where(forward, self.thickness - z, z)  # To the face that it is flying towards.
        total = np.where(forward, np.exp(-gap / mu), 0.0)
        # Add the flights that end in a scattering, by integrating each mode along the ray.
        for length, far, near in zip(self.lengths, self.far, self.near, strict=True):
            ahead = np.exp(-gap / np.maximum(length, mu)) * exprel(-gap * abs(1 / mu - 1 / length))
            behind = np.exp((gap - self.thickness) / length) * exprel(-gap * (1 / mu + 1 / length))
            modes = np.where(forward, far * ahead + near * behind, near * ahead + far * behind)
            total += self.scattering_ratio * gap / mu * modes
        return total[()]

    def _rows(self) -> dict[str, object]:
        return {"transmission": f"{self.probability:.7g}", "reflection": f"{self.reflection:.7g}"}


def as_medium(thickness: float, scattering_ratio: float) -> tuple[float, float]:
    """Check the two parameters of a slab or a rod."""
    return (
        as_number(thickness, "thickness", above=0),
        as_number(scattering_ratio, "scattering_ratio", at_least=0, below=1),
    )


def rod(*, thickness: float, scattering_ratio: float) -> SlabSolution:
    """Solve transport along a line in closed form.

    With scattering ratio c and κ² = 1 - c, a rod of length L transmits with probability
    1 / (cosh κL + (1 - c/2) sinh(κL) / κ).

    Parameters
    ----------
    thickness : float
        L, in mean free paths.
    scattering_ratio : float
        The probability c < 1 of surviving a collision, which leaves either direction equally
        likely.

    Returns
    -------
    SlabSolution
        Transmission, reflection and the committor.

    Examples
    --------
    >>> print(f"{fk.exact.rod(thickness=32, scattering_ratio=0.5).probability:.6e}")
    1.445644e-10
    """
    thickness, c = as_medium(thickness, scattering_ratio)
    kappa = math.sqrt(1 - c)
    echo = (1 - kappa) / (1 + kappa) * math.exp(-kappa * thickness)
    far = 1 / ((1 + kappa) * (1 - echo**2))
    return SlabSolution(thickness, c, *np.array([[1 / kappa], [far], [-far * echo]]))


def slab(*, thickness: float, scattering_ratio: float, n_directions: int = 128) -> SlabSolution:
    """Solve transport through an isotropically scattering slab, by discrete ordinates.

    Only the average over directions is approximated, by a Gauss rule on each half of [-1, 1].
    Depth is treated exactly (Chandrasekhar, *Radiative Transfer*), so the relative error does not
    grow as the probability shrinks. With the default it is below 1e-8 for slabs from 1 to 100
    mean free paths thick.

    Parameters
    ----------
    thickness : float
        In mean free paths.
    scattering_ratio : float
        The probability, below 1, of surviving a collision.
    n_directions : int, optional
        The number of cosines in the rule, which must be even. It is doubled until half as many
        give the same answers to three digits.

    Returns
    -------
    SlabSolution
        Transmission and reflection of a normal beam, and the committor.

    Examples
    --------
    >>> print(f"{fk.exact.slab(thickness=24, scattering_ratio=0.5).probability:.5e}")
    2.36487e-10
    """
    thickness, c = as_medium(thickness, scattering_ratio)
    n, odd = divmod(as_count(n_directions, "n_directions", at_least=2), 2)
    if odd:
        raise InputError(f"n_directions must be even, not {n_directions}")
    coarse = _by_ordinates(thickness, c, -(-n // 2) if n > 1 else 2)
    while True:
        fine = _by_ordinates(thickness, c, n)
        a, b = ([each.probability, each.reflection] for each in (coarse, fine))
        if np.allclose(a, b, 1e-3, 1e-300):
            return fine
        coarse, n = fine, 2 * n


def _by_ordinates(thickness: float, c: float, n: int) -> SlabSolution:
    require_memory(100 * n**2, "This solution", "lower n_directions")
    nodes, weights = np.polynomial.legendre.leggauss(n)
    mu, root = (nodes + 1) / 2, np.sqrt(weights / 2)
    # The equation for the even part of the committor, made symmetric.
    squares, vectors = np.linalg.eigh(np.diag(mu**2) + c / (1 - c) * np.outer(mu * root, mu * root))
    lengths, even = np.sqrt(squares), vectors / (mu * root)[:, None]
    along, against = even * (1 + mu[:, None] / lengths), even * (1 - mu[:, None] / lengths)
    against *= np.exp(-thickness / lengths)  # By the time that it has crossed the slab.
    # The committor is 0 on leaving through the near face, and 1 on leaving through the far one.
    echo = np.linalg.solve(along, against)
    far = np.linalg.solve(along - against @ echo, np.ones(n))
    average = root**2 @ even
    return SlabSolution(thickness, c, lengths, average * far, -average * (echo @ far))
