"""The band of weights that a particle may carry at each state."""

from collections.abc import Callable
from dataclasses import KW_ONLY, dataclass
from functools import partial
from typing import TypeAlias

import numpy as np
from numpy.typing import ArrayLike

from fklib._core import calls
from fklib._core.inputs import as_flag, as_number
from fklib._core.types import Array, Floats
from fklib.errors import InputError
from fklib.kernels.windows import SMALLEST_TARGET

Bound: TypeAlias = float | Callable[..., ArrayLike]


@dataclass(frozen=True)
class Window:
    """A target weight h(x), with a lower and an upper bound around it.

    A particle whose weight is on or outside a bound is split, or plays Russian roulette, and
    its children have weight h(x). A good target is inversely proportional to the score expected
    from x. The functions are never called on killed states.

    Parameters
    ----------
    target : callable or float
        ``x -> h(x)``, positive and finite.
    ratio : float, optional
        The bounds are h / ratio and h * ratio, so OpenMC's ``upper_bound_ratio`` is its square.
        1 is zero width, which corrects every particle at every step. ``np.inf`` never corrects one.
    lower, upper : callable or float, optional
        A bound to use in place of the one that `ratio` gives. ``lower=0`` switches roulette
        off, and ``upper=np.inf`` splitting.
    time_dependent : bool, optional
        Whether the functions take ``(t, x)`` and not ``x``.

    Examples
    --------
    >>> window = fk.Window(target=lambda x: 2.0**-x, ratio=4)
    >>> window.bounds(0, np.array([1, 2]))
    (array([0.125 , 0.0625]), array([0.5 , 0.25]), array([2., 1.]))
    """

    target: Bound
    _: KW_ONLY
    ratio: float = 2.0
    lower: Bound | None = None
    upper: Bound | None = None
    time_dependent: bool = False

    def __post_init__(self) -> None:
        object.__setattr__(self, "ratio", as_number(self.ratio, "ratio", at_least=1, finite=False))
        as_flag(self.time_dependent, "time_dependent")
        if not callable(self.target):
            as_number(self.target, "target", above=0)
        constants = {
            name: as_number(value, name, at_least=0, finite=name != "upper")
            for name in ("lower", "target", "upper")
            if (value := getattr(self, name)) is not None and not callable(value)
        }
        if list(constants.values()) != sorted(constants.values()):
            given = ", ".join(f"{name}={value:g}" for name, value in constants.items())
            raise InputError(f"the bounds cross: lower <= target <= upper must hold, not {given}")

    def bounds(self, t: int, x: Array) -> tuple[Floats, Floats, Floats]:
        """Evaluate the window.

        Parameters
        ----------
        t : int
            The time.
        x : ndarray
            States.

        Returns
        -------
        lower, target, upper : ndarray
            One value per state.
        """
        x = np.asarray(x)
        h = self._evaluate("target", t, x)
        if h.size and not (h.min() >= SMALLEST_TARGET and h.max() < np.inf):
            i = np.flatnonzero((h < SMALLEST_TARGET) | (h == np.inf))[0]
            raise calls.fault(
                "target",
                t,
                f"returned {h[i]:g} at the state {x[i]}: it must be positive (at least "
                f"{SMALLEST_TARGET:g}) and finite. Use killed= for states that cannot score",
            )
        with np.errstate(over="ignore"):
            lower = h / self.ratio if self.lower is None else self._evaluate("lower", t, x)
            upper = h * self.ratio if self.upper is None else self._evaluate("upper", t, x)
        if self.lower is not None:
            _require_order((lower >= 0) & (lower <= h), "lower", lower, h, t, x)
        if self.upper is not None:
            _require_order(upper >= h, "upper", upper, h, t, x)
        return lower, h, upper

    def _evaluate(self, name: str, t: int, x: Array) -> Floats:
        given = getattr(self, name)
        if not callable(given):
            return np.full(len(x), float(given))
        return calls.scores(partial(given, t) if self.time_dependent else given, name, t, x)


def _require_order(holds: Array, name: str, bound: Floats, h: Floats, t: int, x: Array) -> None:
    if not holds.all():
        i = holds.argmin()
        raise calls.fault(
            name,
            t,
            f"is {bound[i]:g} at the state {x[i]}, where the target is {h[i]:g}: the bounds "
            "cross, and 0 <= lower <= target <= upper must hold",
        )
