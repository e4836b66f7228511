"""A generator that hands a model the normals that we have chosen."""

import math
from typing import Any

import numpy as np

from fklib._core.types import Floats, Rng
from fklib.kernels.generator import QuickGenerator


class SteeredGenerator(QuickGenerator):
    """Gives particle i the entries of ``steered[i]`` in turn, as its standard normals.

    Any draw beyond them, or of another law, or not for every particle, is an ordinary one.
    """

    def __init__(self, rng: Rng, steered: Floats) -> None:
        super().__init__(rng.bit_generator)
        self.steered, self.used = steered, 0

    def standard_normal(self, size: Any = None, *args: Any, **options: Any) -> Any:
        """Take the next columns, if the first or the last axis is the particle."""
        n, shape = len(self.steered), (size,) if type(size) is int else size
        if (
            type(size) is int
            and size == n
            and self.used < self.steered.shape[1]
            and not (args or options)
        ):
            self.used += 1  # The quick way to the same end.
            return self.steered[:, self.used - 1].copy()
        if type(shape) is not tuple:
            shape = () if size is None else tuple(np.atleast_1d(size).tolist())
        if not args and not options and n in shape[:1] + shape[-1:]:
            start, self.used = self.used, self.used + math.prod(shape) // n
            columns = self.steered[:, start : self.used]
            if missing := self.used - start - columns.shape[1]:
                more = np.random.Generator.standard_normal(self, (n, missing))
                columns = np.hstack([columns, more])
            return (columns if shape[0] == n else columns.T).flatten().reshape(shape)
        return np.random.Generator.standard_normal(self, size, *args, **options)

    def normal(self, loc: Any = 0.0, scale: Any = 1.0, size: Any = None) -> Any:
        """Shift and stretch them."""
        shape = np.broadcast(loc, scale).shape if size is None else size
        if shape == () or np.count_nonzero(np.less(scale, 0)):
            return np.random.Generator.normal(self, loc, scale, size)
        return np.add(loc, np.multiply(scale, self.standard_normal(shape)))

    def lognormal(self, mean: Any = 0.0, sigma: Any = 1.0, size: Any = None) -> Any:
        """Exponentiate those."""
        return np.exp(self.normal(mean, sigma, size))
