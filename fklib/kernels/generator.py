"""NumPy's generator, with its common draws made by our kernels."""

import math
from collections.abc import Callable
from typing import Any

import numpy as np

from fklib._core.inputs import as_seed_sequence
from fklib._core.pickling import storable
from fklib._core.types import Rng, Seed
from fklib.kernels import random, variates

_WORTH_A_KERNEL = 512  # NumPy has the smaller overhead on shorter arrays.
_NUMPY: Any = np.random.Generator
_NO_CHANCE = np.zeros(1)


def _large_shape(size: Any, *parameters: Any) -> tuple[int, ...] | None:
    """Return the shape of a large draw with plain, real arguments. NumPy deals with all others."""
    if type(size) is int:
        if size < _WORTH_A_KERNEL:
            return None
        size = (size,)
    elif size is None and math.prod([getattr(p, "size", 1) for p in parameters]) < _WORTH_A_KERNEL:
        return None
    shapes = {() if isinstance(p, int | float) else _real_shape(p) for p in parameters}
    shapes.discard(())
    if size is None:
        size = next(iter(shapes), ())
    if type(size) is not tuple or not all(type(n) is int and n > 0 for n in size):
        return None
    if math.prod(size) < _WORTH_A_KERNEL or None in shapes:
        return None
    return size if all(_fits(shape, size) for shape in shapes) else None


def _real_shape(value: Any) -> tuple[int, ...] | None:
    plain = type(value) is np.ndarray or isinstance(value, np.number)
    return value.shape if plain and value.dtype.kind in "fiu" else None


def _fits(shape: Any, size: tuple[int, ...]) -> bool:
    pairs = zip(shape[::-1], size[::-1], strict=False)
    return len(shape) <= len(size) and all(n in (1, wanted) for n, wanted in pairs)


def _standard(name: str, draw: Callable[[Rng, Any], Any]) -> Any:
    numpys = getattr(_NUMPY, name)

    def method(self: Rng, size: Any = None, *args: Any, **options: Any) -> Any:
        count = size[0] if type(size) is tuple and len(size) == 1 else size
        small = type(count) is int and count < _WORTH_A_KERNEL  # The quick way to the same end.
        if small or args or options or not (shape := _large_shape(size)):
            return numpys(self, size, *args, **options)
        return draw(self, shape)

    return method


def _stretched(standard: Any, loc: Any, scale: Any) -> Any:
    standard *= scale
    standard += loc
    return standard


def _is_scale(scale: Any) -> bool:
    return bool((scale if isinstance(scale, int | float) else scale.min()) >= 0)


class QuickGenerator(np.random.Generator):
    """A generator whose large draws have the usual laws, but other digits than NumPy's."""

    standard_normal = _standard("standard_normal", random.normal)
    standard_exponential = _standard("standard_exponential", random.exponential)
    random = _standard("random", random.uniform)

    def __reduce__(self) -> Any:
        return _on_bits, (self.bit_generator,)

    def normal(self, loc: Any = 0.0, scale: Any = 1.0, size: Any = None) -> Any:
        """Draw from N(loc, scale**2)."""
        if (shape := _large_shape(size, loc, scale)) and _is_scale(scale):
            return _stretched(self.standard_normal(shape), loc, scale)
        return super().normal(loc, scale, size)

    def lognormal(self, mean: Any = 0.0, sigma: Any = 1.0, size: Any = None) -> Any:
        """Draw the exponential of N(mean, sigma**2)."""
        if _large_shape(size, mean, sigma) and _is_scale(sigma):
            with np.errstate(over="ignore"):
                return np.exp(self.normal(mean, sigma, size))
        return super().lognormal(mean, sigma, size)

    def uniform(self, low: Any = 0.0, high: Any = 1.0, size: Any = None) -> Any:
        """Draw uniformly between two bounds."""
        if shape := _large_shape(size, low, high):
            width = np.subtract(high, low, dtype=np.float64)
            if _is_scale(width) and width.max() < np.inf:
                return _stretched(self.random(shape), low, width)
        return super().uniform(low, high, size)

    def exponential(self, scale: Any = 1.0, size: Any = None) -> Any:
        """Draw exponentials with this mean."""
        if (shape := _large_shape(size, scale)) and _is_scale(scale):
            return scale * self.standard_exponential(shape)
        return super().exponential(scale, size)

    def gamma(self, shape: Any, scale: Any = 1.0, size: Any = None) -> Any:
        """Draw from the gamma law."""
        large = _large_shape(size, shape, scale)
        found = self._variates(variates.GAMMA, large, shape) if large and _is_scale(scale) else None
        return super().gamma(shape, scale, size) if found is None else scale * found

    def poisson(self, lam: Any = 1.0, size: Any = None) -> Any:
        """Draw Poisson counts."""
        found = self._variates(variates.POISSON, _large_shape(size, lam), lam)
        return super().poisson(lam, size) if found is None else found

    def binomial(self, n: Any, p: Any, size: Any = None) -> Any:
        """Draw binomial counts."""
        shape = _large_shape(size, n, p)
        whole = shape and np.asarray(n).dtype.kind == "i"
        found = self._variates(variates.BINOMIAL, shape, n, p) if whole else None
        return super().binomial(n, p, size) if found is None else found

    def _variates(self, law: int, shape: Any, a: Any, b: Any = _NO_CHANCE) -> Any:
        if not shape:
            return None
        a, b = (np.ravel(v if np.size(v) == 1 else np.broadcast_to(v, shape)) for v in (a, b))
        found = variates.draw(self, law, math.prod(shape), a, b)
        return None if found is None else found.reshape(shape)


@storable
def _on_bits(bits: np.random.BitGenerator) -> Rng:
    return QuickGenerator(bits)


def quick_rng(seed: Seed, stream: str | None = None) -> Rng:
    """Return the generator to hand to a model. A given one is advanced, as by any other draw."""
    if not isinstance(seed, np.random.Generator):
        return QuickGenerator(np.random.PCG64(as_seed_sequence(seed, stream)))
    return QuickGenerator(seed.bit_generator) if type(seed) is np.random.Generator else seed
