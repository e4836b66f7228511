"""NumPy's generator, with its common draws made by our kernels."""

import math
from collections.abc import Callable
from typing import Any

import numpy as np

from fklib._core.inputs import as_seed_sequence
from fklib._core.pickling import storable
from fklib._core.types import Floats, Rng, Seed
from fklib.kernels import random, variates

_WORTH_A_KERNEL = 512  # NumPy has the smaller overhead on shorter arrays.
_NUMPY: Any = np.random.Generator
_REAL = np.typecodes["AllInteger"] + "efd"


def _shape(size: Any, *parameters: Any, least: int = _WORTH_A_KERNEL) -> tuple[int, ...] | None:
    """Return the shape of a draw with plain, real arguments, if we are the quicker at it.

    So we are for a large one, and for arrays of parameters, which NumPy is slow to check.
    """
    shapes = []
    for each in parameters:
        if isinstance(each, (float, int)):
            continue
        if (
            not (type(each) is np.ndarray or isinstance(each, np.number))
            or each.dtype.char not in _REAL
        ):
            return None
        shapes += [each.shape] * (each.ndim > 0)
    if type(size) is int:
        if size < least and not shapes:
            return None
        size = (size,)
    elif size is None:
        size = max(shapes, key=math.prod) if len(shapes) > 1 else shapes and shapes[0]
    if not (size and type(size) is tuple):
        return None
    for n in size:
        if type(n) is not int or n < 1:
            return None
    for shape in shapes:
        if shape != size and not _fits(shape, size):
            return None
    return size if shapes or math.prod(size) >= least else None


def _fits(shape: tuple[int, ...], size: tuple[int, ...]) -> bool:
    pairs = zip(shape[::-1], size[::-1], strict=False)
    return len(shape) <= len(size) and all(n in (1, wanted) for n, wanted in pairs)


def _standard(name: str, draw: Callable[[Rng, Any], Any]) -> Any:
    numpys = getattr(_NUMPY, name)

    def method(self: Rng, size: Any = None, *args: Any, **options: Any) -> Any:
        if args or options:
            return numpys(self, size, *args, **options)
        if type(size) is int:  # The quick way to the same end.
            return numpys(self, size) if size < _WORTH_A_KERNEL else draw(self, size)
        return draw(self, shape) if (shape := _shape(size)) else numpys(self, size)

    return method


def _stretched(standard: Any, loc: Any, scale: Any) -> Any:
    standard *= scale
    standard += loc
    return standard


def _flat(parameter: Any, shape: tuple[int, ...]) -> Floats:
    """Return one value for all the draws, or one for each, in an array of our own."""
    if getattr(parameter, "size", 1) > 1 and parameter.shape != shape:
        parameter = np.broadcast_to(parameter, shape)
    return np.array(parameter, np.float64, order="C").ravel()


def _is_scale(scale: Any) -> bool:
    return bool((scale.item(scale.argmin()) if type(scale) is np.ndarray else scale) >= 0)


class QuickGenerator(np.random.Generator):
    """A generator whose large draws have the usual laws, but other digits than NumPy's."""

    fewest_variates = 100  # From here on NumPy is the slower at Poisson counts, or with arrays.
    standard_normal = _standard("standard_normal", random.normal)
    standard_exponential = _standard("standard_exponential", random.exponential)
    random = _standard("random", random.uniform)

    def __reduce__(self) -> Any:
        return _on_bits, (self.bit_generator,)

    def normal(self, loc: Any = 0.0, scale: Any = 1.0, size: Any = None) -> Any:
        """Draw from N(loc, scale**2)."""
        if (shape := _shape(size, loc, scale)) and _is_scale(scale):
            return _stretched(self.standard_normal(shape), loc, scale)
        return super().normal(loc, scale, size)

    def lognormal(self, mean: Any = 0.0, sigma: Any = 1.0, size: Any = None) -> Any:
        """Draw the exponential of N(mean, sigma**2)."""
        if math.prod(_shape(size, mean, sigma) or ()) >= _WORTH_A_KERNEL and _is_scale(sigma):
            with np.errstate(over="ignore"):
                return np.exp(self.normal(mean, sigma, size))
        return super().lognormal(mean, sigma, size)

    def uniform(self, low: Any = 0.0, high: Any = 1.0, size: Any = None) -> Any:
        """Draw uniformly between two bounds."""
        if shape := _shape(size, low, high):
            width = np.subtract(high, low, dtype=np.float64)
            if _is_scale(width) and width.max() < np.inf:
                return _stretched(self.random(shape), low, width)
        return super().uniform(low, high, size)

    def exponential(self, scale: Any = 1.0, size: Any = None) -> Any:
        """Draw exponentials with this mean."""
        if (shape := _shape(size, scale)) and _is_scale(scale):
            return scale * self.standard_exponential(shape)
        return super().exponential(scale, size)

    def gamma(self, shape: Any, scale: Any = 1.0, size: Any = None) -> Any:
        """Draw from the gamma law."""
        whole = _shape(size, shape, scale)
        found = self._variates(variates.GAMMA, whole, shape) if whole and _is_scale(scale) else None
        return super().gamma(shape, scale, size) if found is None else scale * found

    def poisson(self, lam: Any = 1.0, size: Any = None) -> Any:
        """Draw Poisson counts."""
        found = self._variates(variates.POISSON, size, lam)
        return super().poisson(lam, size) if found is None else found

    def binomial(self, n: Any, p: Any, size: Any = None) -> Any:
        """Draw binomial counts."""
        whole = type(n) is int or np.asarray(n).dtype.kind == "i"
        found = self._variates(variates.BINOMIAL, size, n, p) if whole else None
        return super().binomial(n, p, size) if found is None else found

    def _variates(self, law: int, size: Any, a: Any, b: Any = 0.0) -> Any:
        most = max(getattr(a, "size", 1), getattr(b, "size", 1)) if size is None else size
        is_slow = law == variates.POISSON or type(a) is np.ndarray or type(b) is np.ndarray
        least = self.fewest_variates if is_slow else _WORTH_A_KERNEL
        if type(most) is int and most < least:  # The quick way to the same end.
            return None
        if not (shape := _shape(size, a, b, least=least)) or (count := math.prod(shape)) < least:
            return None
        found = variates.draw(self, law, count, _flat(a, shape), _flat(b, shape))
        return None if found is None else found.reshape(shape)


class ProbeGenerator(QuickGenerator):
    """Its digits are part of the format of a checkpoint, which knows a model by a few draws."""

    fewest_variates = _WORTH_A_KERNEL


@storable
def _on_bits(bits: np.random.BitGenerator) -> Rng:
    return QuickGenerator(bits)


def quick_rng(seed: Seed, stream: str | None = None) -> Rng:
    """Return the generator to hand to a model. A given one is advanced, as by any other draw."""
    if not isinstance(seed, np.random.Generator):
        return QuickGenerator(np.random.PCG64(as_seed_sequence(seed, stream)))
    return QuickGenerator(seed.bit_generator) if type(seed) is np.random.Generator else seed
