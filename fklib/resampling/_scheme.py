"""What a filter needs to know about a resampling scheme."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from fklib._core import calls
from fklib._core.types import Array, Floats, Indices, Rng
from fklib.errors import InputError
from fklib.kernels.genealogy import merging_of
from fklib.kernels.jit import Kernel, operand
from fklib.kernels.weights import Weights

Select = Callable[[Rng, Weights, int], Indices]


@dataclass(frozen=True)
class Scheme:
    """A resampling scheme.

    ``select(rng, weights, size)`` resamples every row of the weights, each of which has some
    weight, and returns indices into the flattened rows, row after row. Particle i of a row must
    have ``size * W_i`` children on average. Unless ``fixed_size`` is false, they sum to ``size``;
    a filter gives a scheme of random size one row at a time.
    """

    name: str
    select: Select
    fixed_size: bool = True
    independent: bool = False  # Whether every child picks its parent independently.
    balanced: bool = False  # Whether any run of neighbours gets its due, to within a few children.
    draw: Callable[..., ArrayLike] | None = None  # The user's function, if it is one.
    selectors: tuple[Kernel, ...] = ()  # For a compiled loop: for one block, and last for any.
    counter: Kernel | None = None  # Or else the kernel that counts the children.

    def __getstate__(self) -> dict[str, object]:
        return {"name": self.name, "draw": self.draw}

    def __setstate__(self, state: dict[str, object]) -> None:
        vars(self).update(vars(as_scheme(state["draw"] or state["name"])))

    @property
    def is_measured(self) -> bool:
        """Whether its merging of families has to be measured, for want of a formula."""
        return self.fixed_size and not (self.independent or self.balanced)

    def merging(self, weights: Weights, ancestors: Indices, size: int) -> float | Floats:
        """Return the log of the factor by which chance alone thins the pairs across families."""
        if self.independent:
            return math.log1p(1 / max(size - 1, 1))
        if not self.is_measured:
            return 0.0
        return merging_of(weights.scaled, weights.cumulative, operand(ancestors, np.intp), size)

    def at(self, t: int) -> "Scheme":
        """Return the scheme for step t, which a fault in a user's function will name."""
        return self if self.draw is None else from_function(self.draw, t)


BY_NAME: dict[str, Scheme] = {}


def built_in(**properties: Any) -> Callable[[Select], Select]:
    """Enter a function among the schemes, under its own name and with these properties."""

    def enter(select: Select) -> Select:
        BY_NAME[select.__name__] = Scheme(select.__name__, select, **properties)
        return select

    return enter


def as_scheme(resampling: object) -> Scheme:
    """Look a scheme up, or wrap a user's function."""
    if isinstance(resampling, str) and resampling in BY_NAME:
        return BY_NAME[resampling]
    if callable(resampling):
        return from_function(resampling)
    raise InputError(
        f"resampling must be one of {', '.join(BY_NAME)}, or a function "
        f"(rng, weights, size) -> indices, not {resampling!r}"
    )


def from_function(draw: Callable[[Rng, Floats, int], ArrayLike], t: int | None = None) -> Scheme:
    """Wrap a user's function of one vector of normalised weights."""
    return Scheme("user-defined", partial(_row_by_row, draw, t), draw=draw)


def _row_by_row(
    draw: Callable[..., ArrayLike], t: int | None, rng: Rng, weights: Weights, size: int
) -> Indices:
    rows, n = weights.scaled.shape
    out = np.empty((rows, size), np.intp)
    for row in range(rows):
        normalised = calls.read_only(weights.normalised(row))
        parents = calls.call(draw, "resampling", t, rng, normalised, size)
        if problem := _fault_in(parents, normalised, size):
            raise calls.fault("resampling", t, f"returned {problem}")
        out[row] = parents
        out[row] += row * n
    return out.reshape(-1)


def _fault_in(parents: Array, weights: Floats, size: int) -> str | None:
    """Say what is wrong with a user's indices. The kernels that copy particles trust them."""
    if parents.shape != (size,):
        return f"shape {parents.shape}, not one parent for each child ({size},)"
    if parents.dtype.kind not in "iu":
        return f"values of type {parents.dtype}, not integer indices"
    for index in (parents.min(), parents.max()):
        if not 0 <= index < len(weights):
            return f"the index {index}, but the particles are numbered 0 to {len(weights) - 1}"
    if not (chosen := weights[parents]).all():
        return f"the index {parents[chosen.argmin()]}, whose weight is zero"
    return None
