"""The user's function, as one of independent standard normals."""

import numbers
from collections.abc import Callable, Mapping, Sequence
from functools import cached_property, partial

import numpy as np
from numpy.typing import ArrayLike

from fklib._core import calls
from fklib._core.gaussian import square_root
from fklib._core.inputs import as_count, as_finite, require_callable
from fklib._core.laws import Law
from fklib._core.types import Floats
from fklib.errors import InputError
from fklib.parallel import InBatches

_MOST_VALUES = 1000


def _from_normal(law: Law) -> Callable[[Floats], Floats]:
    """Return the map from standard normals to a law. A table is far quicker for a discrete one."""
    from scipy.special import ndtri_exp

    if not (law.discrete and law.high - law.low <= _MOST_VALUES):
        return law.from_normal
    points = np.arange(law.low.item(), law.high.item())
    with np.errstate(divide="ignore"):
        logs = law.log_terms(points)
    below, above = np.logaddexp.accumulate(logs)[:-1], np.logaddexp.accumulate(logs[::-1])[-2::-1]
    cuts = np.sign(above - below) * ndtri_exp(np.minimum(below, above))  # From the nearer tail.
    values = law.value(points)
    return lambda z: values[cuts.searchsorted(z)]


class Inputs:
    """Marginal laws joined by a Gaussian copula."""

    def __init__(self, inputs: object, correlation: ArrayLike | None) -> None:
        self._groups: list[tuple[Law, list[int]]] = []
        if isinstance(inputs, numbers.Real):
            self.size = as_count(inputs, "inputs")
        elif (
            isinstance(inputs, Sequence | np.ndarray)
            and not isinstance(inputs, str)
            and len(inputs)
        ):
            self.size, columns = len(inputs), dict[int, list[int]]()
            for k, law in enumerate(inputs):
                columns.setdefault(id(law), []).append(k)
            self._groups = [(Law(inputs[ks[0]], f"inputs[{ks[0]}]"), ks) for ks in columns.values()]
        else:
            hint = ": pass list(inputs.values())" if isinstance(inputs, Mapping) else ""
            raise InputError(
                f"inputs must be a number of standard normals or a list of SciPy laws{hint}"
            )
        for law, _ in self._groups:
            if law.joint or law.shape:
                raise InputError(
                    f"{law.name} must be the law of one number: join several by correlation="
                )
        self._root = None
        if correlation is not None:
            matrix = as_finite(correlation, "correlation")
            if matrix.shape != (self.size, self.size) or np.abs(matrix.diagonal() - 1).max() > 1e-6:
                raise InputError(
                    f"correlation must be {self.size} by {self.size}, with ones on the diagonal"
                )
            self._root = square_root(matrix, "correlation")

    def __getstate__(self) -> dict[str, object]:
        return {name: x for name, x in vars(self).items() if name != "_maps"}

    @cached_property
    def _maps(self) -> list[tuple[Callable[[Floats], Floats], list[int]]]:
        return [(_from_normal(law), columns) for law, columns in self._groups]

    def __call__(self, z: Floats) -> Floats:
        """Return the physical values."""
        x = z.copy() if self._root is None else z @ self._root
        for from_normal, columns in self._maps:
            x[:, columns] = from_normal(x[:, columns])
        return x


def _on_batch(g: Callable[[Floats], ArrayLike], x: Floats) -> Floats:
    values = calls.call(g, "g", None, x, owned=True)  # `Inputs` has made it for this call.
    if values.ndim == 0 and len(x) > 1:
        raise calls.fault(
            "g", None, f"returned one number for {len(x)} rows: is an axis=1 missing?"
        )
    if values.dtype == bool:
        raise calls.fault(
            "g", None, "returned True or False: return a margin, which is at most 0 on failure"
        )
    if values.ndim == 2 and values.size > len(x):
        if len(values) != len(x):
            problem = f"returned shape {values.shape} for {len(x)} rows"
            raise calls.fault("g", None, f"{problem}: join several margins by np.column_stack")
        return np.column_stack([calls.one_per_particle(v, "g", None, len(x)) for v in values.T])
    return calls.one_per_particle(values, "g", None, len(x)).copy()


def limit_state(g: Callable[[Floats], ArrayLike]) -> Callable[[Floats], Floats]:
    """Return g with its results vetted, in a form that can be sent to a worker."""
    require_callable(g, "g")
    return partial(_on_batch, g)


class Margins:
    """Maps standard normals to the margins of the system, one column for each mode of failure."""

    def __init__(self, g: InBatches, laws: Inputs) -> None:
        self._g, self.laws, self._n_modes = g, laws, 0

    @property
    def count(self) -> int:
        """The number of rows so far."""
        return self._g.count

    def __call__(self, z: Floats, allow_nan: bool = False) -> Floats:
        """Return all the columns."""
        values = self._g(self.laws(z)).reshape(len(z), -1)
        self._n_modes = self._n_modes or values.shape[1]
        if values.shape[1] != self._n_modes:
            problem = f"returned {values.shape[1]} margins for a row, but {self._n_modes} before"
            raise calls.fault("g", None, problem)
        if not allow_nan and calls.has_nan(values):
            row = self.laws(z)[np.isnan(values).any(axis=1).argmax()]
            raise calls.fault("g", None, f"returned NaN at {row}")
        return values

    def of_mode(self, mode: int, z: Floats, allow_nan: bool = False) -> Floats:
        """Return one."""
        return self(z, allow_nan)[:, mode]
