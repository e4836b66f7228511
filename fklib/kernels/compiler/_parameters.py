"""A compiled model's parameters, packed in one array so that new values need no new code."""

import collections
import functools
import math
from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np
from numba import types

from fklib._core.inputs import as_floats, is_field
from fklib._core.symbols import BOOLEAN, FLOAT, INTEGER
from fklib._core.types import Array, Floats
from fklib.errors import InputError
from fklib.kernels.jit import operand

TYPES = types.boolean, types.int64, types.float64
_DTYPES = "np.bool_", "np.int64", "np.float64"
_MOST_TO_UNROLL = 64


def as_parameters(given: Mapping[str, Any]) -> dict[str, Any]:
    """Convert to floats, whole numbers and read-only arrays of either, sorted by name."""
    return {name: _convert(name, given[name]) for name in sorted(given)}


def _convert(name: str, value: Any) -> Any:
    if not is_field(name):
        raise InputError(f"{name!r} cannot be written after 'p.': give the parameter another name")
    if not isinstance(value, float):
        array = as_floats(value, name)
        kind = np.asarray(value).dtype.kind
        if kind in "biu" and np.abs(array).max(initial=0) <= 2**53:  # Not if a mask has made NaN.
            array = array.astype(bool if kind == "b" and array.ndim else np.int64)
        array.setflags(write=False)
        value = array if array.ndim else array.item()
    if isinstance(value, float) and math.isnan(value):
        raise InputError(f"{name} must be a number, not NaN or None")
    return value


def rank_of(value: Any) -> int:
    """Tell whether a converted parameter was given as Booleans, integers or floats."""
    return FLOAT if type(value) is float else "bif".index(np.asarray(value).dtype.kind)


def layout_of(name: str, value: Any, unrolled: bool) -> tuple[Any, ...]:
    """Return what of a converted parameter always needs code of its own.

    Loops over a small array can be ``unrolled`` if the code knows its shape.
    """
    ndim = getattr(value, "ndim", 0)
    known = ndim and unrolled and value.size <= _MOST_TO_UNROLL
    return name, ndim, value.shape if known else None, rank_of(value) == BOOLEAN


@functools.cache
def record(name: str, fields: tuple[str, ...]) -> Any:
    """Return the class of ``p``, or of named states."""
    return collections.namedtuple(name, fields)


class Parameters(NamedTuple):
    """What compiled code knows of the parameters and the covariates."""

    names: tuple[str, ...]
    ndims: tuple[int, ...]
    shapes: tuple[tuple[int, ...] | None, ...]
    ranks: tuple[int, ...]
    covariates: tuple[str, ...]

    @classmethod
    def of(
        cls, values: Mapping[str, Any], covariates: tuple[str, ...], unrolled: bool
    ) -> "Parameters":
        """Describe them as they were given."""
        layouts = [layout_of(name, value, unrolled) for name, value in values.items()]
        names, ndims, shapes = (tuple(each[k] for each in layouts) for k in range(3))
        return cls(names, ndims, shapes, tuple(map(rank_of, values.values())), covariates)

    @property
    def record(self) -> Any:
        """The class of ``p``."""
        return record("p", self.names + self.covariates)

    @property
    def numba_type(self) -> Any:
        """The type of ``p``."""
        dtypes = [TYPES[rank] for rank in self.ranks]
        fields = [
            types.Array(dtype, ndim, "C", readonly=True) if ndim else dtype
            for dtype, ndim in zip(dtypes, self.ndims, strict=True)
        ]
        return types.BaseTuple.from_types(
            fields + [types.float64] * len(self.covariates), self.record
        )

    def admit(self, values: Mapping[str, Any]) -> bool:
        """Tell whether the parameters that must be integers are whole numbers."""
        pairs = zip(values.values(), self.ranks, strict=True)
        return all(
            np.all(np.mod(np.nan_to_num(v, nan=0.5), 1) == 0)
            for v, rank in pairs
            if rank == INTEGER
        )

    def pack(self, values: Mapping[str, Any]) -> Floats:
        """Give each parameter a word: its value, or where its shape and then its entries begin."""
        head, end = [], len(values)
        tail: list[Array] = []
        for value, rank in zip(values.values(), self.ranks, strict=True):
            if type(value) is np.ndarray:
                entries = np.zeros(value.size)
                entries.view((bool, np.int64, float)[rank])[: value.size] = value.ravel()
                tail += [np.array(value.shape, np.float64), entries]
                head.append(end)
                end += value.ndim + value.size
            else:
                head.append(value)
        return operand(np.concatenate([head, *tail]) if tail else head)

    def unpacking(self) -> str:
        """Return the statements that take parameter k from ``parameters``, as ``p{k}``."""
        fields = []
        for k, (rank, ndim) in enumerate(zip(self.ranks, self.ndims, strict=True)):
            dtype, start = _DTYPES[rank], f"int(parameters[{k}])"
            found = [f"int(parameters[{start} + {j}])" for j in range(ndim)]
            shape = list(map(str, self.shapes[k] or found))
            array = f"array_at(parameters, {start} + {ndim}, {dtype}(0), ({', '.join(shape)},))"
            fields.append(array if ndim else f"{dtype}(parameters[{k}])")
        return "; ".join(f"p{k} = {field}" for k, field in enumerate(fields))

    def interpolating(self) -> str:
        """Return the statements that make covariate k at ``time``, as ``c{k}``."""
        width = len(self.covariates)
        each = (f"c{k} = covariate(parameters, place, {width}, {k})" for k in range(width))
        return "; ".join([f"place = locate(parameters, time, {width})", *each]) if width else ""

    def gathering(self, own: Mapping[str, str]) -> str:
        """Return the expression for ``p``, given those for a particle's own parameters."""
        fields = [own.get(name, f"p{k}") for k, name in enumerate(self.names)]
        return f"record({', '.join(fields + [f'c{k}' for k in range(len(self.covariates))])})"
