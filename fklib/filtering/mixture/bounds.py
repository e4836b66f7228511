"""The upper bounds that rejection needs, and the check that they hold."""

import math
from collections.abc import Callable
from typing import Any

import numpy as np

from fklib._core import calls
from fklib._core.inheritance import require_current
from fklib._core.inputs import as_number
from fklib._core.types import Array, Floats
from fklib.errors import InputError
from fklib.model import FeynmanKac

LogBound = float | Callable[[int, Any], Any]


class Bound:
    """The logarithm of an upper bound, from an argument or else from the model's method."""

    def __init__(self, given: LogBound | None, model: object, name: str, remedy: str) -> None:
        self.name, self._remedy = name, remedy
        if given is None:
            require_current(model, name)
            given = getattr(model, name, None)
        if given is None:
            raise InputError(
                f"rejection needs a bound, and {type(model).__name__} has no method {name}: "
                f"add one, or pass {name}= a number or a function"
            )
        self._given = given if callable(given) else as_number(given, name)
        self.varies = callable(self._given)

    def at(self, t: int, x: Array | None) -> Floats:
        """Return one bound for each state of x, or a single one if there are no states yet."""
        size = 1 if x is None else len(x)
        if not callable(self._given):
            return np.full(size, self._given)
        values = calls.call(self._given, self.name, t, t, x)
        values = calls.one_per_particle(values, self.name, t, size)
        if values.item(values.argmax()) < math.inf:  # It finds a NaN too.
            return values
        if (values == np.inf).any():
            problem = "returned +inf, so no proposal could be accepted"
            raise calls.fault(self.name, t, f"{problem}: {self._remedy}")
        calls.require_log_values(values, self.name, t)
        return values

    def enforce(self, t: int, log_values: Floats, log_bounds: Floats) -> None:
        """Refuse values above their bounds by more than rounding: the draws would be biased."""
        over = np.flatnonzero(log_values > log_bounds)
        values, bounds = log_values[over], log_bounds[over]
        excess = (values - bounds) / (1 + np.abs(values))
        if over.size and excess.max() > 1e-9:
            value, bound = values[excess.argmax()], bounds[excess.argmax()]
            problem = f"is not a bound: it gave {bound:.9g}, but a draw reached {value:.9g}"
            raise calls.fault(self.name, t, problem)


def potential_bound(given: LogBound | None, model: FeynmanKac) -> Bound:
    """Look up the bound on log G_t."""
    remedy = "use a proposal that keeps the potential bounded (see the model's with_proposal, if "
    return Bound(given, model, "log_potential_bound", remedy + "it has one), or avoid rejection")
