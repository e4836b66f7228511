"""The kinds of value that a model's functions return, and how each lies in a flat array."""

import functools
from typing import Any, NamedTuple

import numpy as np
from numba import types

from fklib._core.symbols import FLOAT
from fklib.errors import ModelError
from fklib.kernels.compiler._parameters import TYPES, record

_REAL = types.Boolean, types.Integer, types.Float  # By rank.


class Kind(NamedTuple):
    """A number, a tuple or a vector. ``ranks`` has an entry for each part, or one for a vector."""

    form: Any  # float, tuple, the class of a named tuple, or np.ndarray.
    ranks: tuple[int, ...]  # BOOLEAN, INTEGER or FLOAT.

    @classmethod
    def of(cls, found: Any, role: str) -> "Kind":
        """Classify the type that a function returns."""
        form: Any = float
        parts = [found]
        if isinstance(found, types.BaseTuple):
            form, parts = getattr(found, "instance_class", tuple), list(found)
        elif isinstance(found, types.List) or (isinstance(found, types.Array) and found.ndim == 1):
            form, parts = np.ndarray, [found.dtype]
        if not parts or not all(isinstance(part, _REAL) for part in parts):
            nothing = isinstance(found, types.NoneType | types.Optional)
            what = "None: is a return statement missing?" if nothing else f"a value of type {found}"
            keyed = isinstance(found, types.DictType | types.LiteralStrKeyDict)
            what = "a dict: list the states in order, and name them with states=" if keyed else what
            raise ModelError(
                f"{role} must return a number, a tuple or a vector, but returns {what}"
            )
        return cls(
            form,
            tuple(
                next(k for k, kind in enumerate(_REAL) if isinstance(part, kind)) for part in parts
            ),
        )

    @property
    @functools.cache  # noqa: B019  There are few kinds, and every call of a model asks.
    def whole(self) -> tuple[bool, ...]:
        """Which parts are not floats."""
        return tuple(rank < FLOAT for rank in self.ranks)

    @property
    @functools.cache  # noqa: B019
    def dtype(self) -> Any:
        """That of an array of them."""
        return np.int64 if all(self.whole) else np.float64

    @property
    def numba_type(self) -> Any:
        """The type that a function is handed."""
        parts = [TYPES[rank] for rank in self.ranks]
        if self.form in (float, np.ndarray):
            return parts[0] if self.form is float else parts[0][::1]
        return types.BaseTuple.from_types(parts, None if self.form is tuple else self.form)

    def joined(self, moved: "Kind", role: str) -> "Kind":
        """Return the kind that holds both the first states and the moved ones."""
        vector = np.ndarray in (self.form, moved.form)
        if (self.form is float) != (moved.form is float) or (
            not vector and len(self.whole) != len(moved.whole)
        ):
            raise ModelError(f"{role} must return as many numbers as sample_initial does")
        if vector:
            return Kind(np.ndarray, (max(self.ranks + moved.ranks),))
        return Kind(self.form, tuple(map(max, self.ranks, moved.ranks)))

    def named(self, names: tuple[str, ...], role: str) -> "Kind":
        """Take what a function returns as the states with these names."""
        if self.form is np.ndarray or len(self.ranks) != len(names):
            found = "a list or an array" if self.form is np.ndarray else len(self.ranks)
            raise ModelError(
                f"{role} must return a tuple of the {len(names)} states {', '.join(names)}, "
                f"but returns {found}"
            )
        if (own := getattr(self.form, "_fields", names)) != names:
            raise ModelError(f"{role} returns {', '.join(own)}, but states has {', '.join(names)}")
        return Kind(record("x", names), self.ranks)

    def made_of(self, parts: list[str]) -> str:
        """Return the expression for a number or a tuple, given those for its parts."""
        casts = [("bool", "np.int64", "")[rank] for rank in self.ranks]
        listed = ", ".join(f"{cast}({part})" for cast, part in zip(casts, parts, strict=True))
        return {float: listed, tuple: f"({listed},)"}.get(self.form, f"state({listed})")

    def reading(self, array: str, extra: int) -> str:
        """Return the expression for row i of a flat array, less its last ``extra`` numbers.

        A vector is a private copy.
        """
        if self.form is np.ndarray:
            return f"copy_row({array}, i, {extra}, {array}_row)"
        d = len(self.ranks)
        return self.made_of([f"{array}[u(i * {d + extra} + {k})]" for k in range(d)])

    @property
    def parts(self) -> list[str]:
        """The expressions for the parts of ``value``, if it is a number or a tuple."""
        return ["value"] if self.form is float else [f"value[{k}]" for k in range(len(self.ranks))]

    def writing(self, extra: int = 0) -> str:
        """Return the statement that stores ``value`` as row i of ``out``."""
        if self.form is np.ndarray:
            place = f"out[u(i * (width + {extra}) + k)]"
            return f"for k in range(min(len(value), width)): {place} = value[k]"
        d = len(self.ranks) + extra
        return "; ".join(f"out[u(i * {d} + {k})] = {part}" for k, part in enumerate(self.parts))
