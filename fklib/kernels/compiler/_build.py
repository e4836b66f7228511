"""Find the types of a model's states and parameters, and compile its functions into pieces."""

import contextlib
import re
import warnings
from types import FunctionType
from typing import Any, NamedTuple

import numba
import numpy as np
from numba import types

from fklib._core.calls import NOT_A_LOGARITHM
from fklib._core.symbols import BOOLEAN, FLOAT, INTEGER
from fklib.errors import FKError, ModelError
from fklib.kernels import addresses
from fklib.kernels.compiler import _draws
from fklib.kernels.compiler._checks import STORES_FLOATS
from fklib.kernels.compiler._kinds import Kind
from fklib.kernels.compiler._messages import explain
from fklib.kernels.compiler._parameters import Parameters, record
from fklib.kernels.compiler._scope import SCOPE, attempting
from fklib.kernels.compiler._shelf import Shelf
from fklib.kernels.compiler._snapshot import attributes, for_numba, is_law
from fklib.kernels.compiler._source import STATES, Call
from fklib.kernels.compiler._unroll import unrolled

#: The arguments of each function that a model may have.
ARGUMENTS = {
    "sample_initial": "rng, p",
    "sample_transition": "rng, t, x, p",
    "step": "rng, t, dt, x, p",
    "sample_observation": "rng, t, x, p",
    "log_likelihood": "t, x, y, p",
    "observe": "t, x, p",
    "log_potential": "t, x_prev, x, p",
    "log_initial_density": "x, p",
    "log_transition_density": "t, x_prev, x, p",
}
_OTHERWISE = {
    "sample_transition": "step",
    "sample_observation": "observe",
    "log_likelihood": "observe",
}
_VIEWS = {np.float64: addresses.unowned, np.int64: addresses.as_words}
_NUMBER = Kind(float, (FLOAT,))


class Code(NamedTuple):
    """A model's functions by role, the names of its states, and those that accumulate."""

    functions: dict[str, FunctionType]
    states: tuple[str, ...]
    accumulate: tuple[str, ...]

    def giving(self, role: str) -> str:
        """Name the function that does the work of a role."""
        return role if role in self.functions else _OTHERWISE[role]


class Build:
    """A model's functions, typed for one set of parameters. Pieces are compiled on first use."""

    def __init__(self, code: Code, parameters: Parameters, shelf: Shelf) -> None:
        self.parameters, self.code, self._shelf = parameters, code, shelf
        self._done: dict[Any, Any] = {}
        self._pieces: dict[Any, tuple[int, Kind, Any]] = {}
        self.state = _NUMBER
        self.laws: Any = None  # The class of what ``observe`` returns, or a list of them.
        self._y_length: int | None = None  # Of an observation that is handed over as a tuple.
        self._unrolled: dict[object, Build] = {}

    def find_state(self, y_ndim: int | None) -> "Build":
        """Type the functions. A tuple becomes a vector if they treat it as one."""
        first = self._as_state("sample_initial")
        try:
            self._settle(first, y_ndim)
        except ModelError as error:
            if first.form in (float, np.ndarray) or self.code.states:
                raise
            try:
                self._settle(Kind(np.ndarray, (max(first.ranks),)), y_ndim)
            except ModelError:
                raise error from None
        # A start such as (0, 0) or [0, 0] does not ask for whole numbers, as an array of them does.
        starts_as_array = isinstance(self._type("sample_initial"), types.Array)
        if self.stores_floats and self.state.form is np.ndarray and not starts_as_array:
            with contextlib.suppress(ModelError):
                other = Build(self.code, self.parameters, self._shelf)
                other._settle(Kind(np.ndarray, (FLOAT,)), y_ndim)
                return other
        return self

    @property
    def stores_floats(self) -> bool:
        """Whether some function puts floats in an array of integers."""
        found = (each for function in self._done.values() for each in function.overloads.values())
        return any(STORES_FLOATS in each.metadata for each in found)

    def _as_state(self, name: str) -> Kind:
        kind = self._returns(name)
        return kind.named(self.code.states, name) if self.code.states else kind

    def _settle(self, state: Kind, y_ndim: int | None) -> None:
        self.state, move = state, self.code.giving("sample_transition")
        while (state := state.joined(self._as_state(move), move)) != self.state:
            self.state = state
        for name in self.code.functions:
            if name == "observe":
                self.laws = self._find_laws()
            elif name != "log_likelihood" or y_ndim is not None:
                self._returns(name, y_ndim or 0)

    def _typed(self, name: str, y_ndim: int = 0) -> Any:
        """Return numba's record of a function, compiled for the present state."""
        y = types.Array(types.float64, 1, "C", readonly=True) if y_ndim else types.float64
        y = types.UniTuple(types.float64, self._y_length) if self._y_length else y
        t = types.float64 if "step" in self.code.functions else types.int64
        known = {"rng": _draws.DRAWS, "t": t, "dt": t, "y": y, "p": self.parameters.numba_type}
        given = [known.get(each, self.state.numba_type) for each in ARGUMENTS[name].split(", ")]
        function = self.code.functions[name]
        spare = function.__code__.co_argcount - len(given)
        defaults = (function.__defaults__ or ())[-spare:] if spare > 0 else ()
        signature = (*given, *map(types.Omitted, defaults))
        compiled = for_numba(function, self._done)
        try:
            with warnings.catch_warnings(action="ignore", category=numba.NumbaWarning):
                compiled.compile(signature)
        except Exception as error:  # Not all of numba's errors have a common base.
            files = {each.__code__.co_filename for each in self._done}
            raise explain(error, name, function, files, self.parameters.record._fields) from None
        return compiled.overloads[signature]

    def _type(self, name: str, y_ndim: int = 0) -> Any:
        return self._typed(name, y_ndim).signature.return_type

    def _returns(self, name: str, y_ndim: int = 0) -> Kind:
        kind = Kind.of(self._type(name, y_ndim), name)
        if name.startswith("log_") and kind.ranks == (BOOLEAN,):
            raise ModelError(f"{name} {NOT_A_LOGARITHM}")
        if name.startswith("log_") and kind.form is not float:
            raise ModelError(f"{name} must return one number: is a sum over components missing?")
        return kind

    def _find_laws(self) -> Any:
        found = self._type("observe")
        several = isinstance(found, types.BaseAnonymousTuple)
        for law in found if several else [found]:
            if not is_law(getattr(law, "instance_class", None)):
                raise ModelError(
                    "observe must return a law, such as fk.laws.Normal(mean, sd), or a tuple with "
                    f"one for each column, but returns {found}. For a density, give log_likelihood"
                )
            if not all(isinstance(each, types.Integer | types.Float) for each in law):
                raise ModelError(f"in observe, {law.instance_class.__name__} takes single numbers")
        return [law.instance_class for law in found] if several else found.instance_class

    def unrolled(
        self,
        role: str,
        shapes: tuple[tuple[int, ...] | None, ...],
        width: int,
        y_length: int | None,
    ) -> "Build":
        """Return a build whose states are tuples of this width, for one role, or else this one."""
        name = self.code.giving(role)
        if (key := (name, shapes, width, y_length)) not in self._unrolled:
            self._unrolled[key], parameters = self, self.parameters._replace(shapes=shapes)
            how = (
                ARGUMENTS[name].split(", "),
                parameters,
                width,
                y_length,
                "step" in self.code.functions,
            )
            with contextlib.suppress(Exception):  # It is then compiled as it stands.
                functions = self.code.functions | {name: unrolled(self.code.functions[name], *how)}
                other = Build(self.code._replace(functions=functions), parameters, self._shelf)
                other.state, other._y_length = Kind(tuple, (FLOAT,) * width), y_length
                if not (found := self._shelf.read((key, self.parameters))):
                    self._shelf.write(
                        (key, self.parameters), found := other._returns(name, bool(y_length))
                    )
                if role != "sample_transition" or (
                    found.form is tuple and len(found.ranks) == width
                ):
                    self._unrolled[key] = other
        return self._unrolled[key]

    def piece(
        self, role: str, y_ndim: int = 0, *, steered: bool = False, varying: tuple[str, ...] = ()
    ) -> tuple[int, Kind]:
        """Return the address of a role's piece, and the kind of its rows.

        A steered piece takes each particle's normals from its row of ``old``, and raises ``y[0]``
        to the most that any particle asked for. In a swarm, some parameters are ``varying``.
        """
        if (key := (role, y_ndim, steered, varying)) not in self._pieces:
            with numba.core.compiler_lock.global_compiler_lock:
                self._pieces[key] = self._pieces.get(key) or self._compile(*key)
        return self._pieces[key][:2]

    def _write(
        self, role: str, y_ndim: int, steered: bool, varying: tuple[str, ...]
    ) -> tuple[str, Kind]:
        """Return the source of a piece, and the kind of its rows unless they are states."""
        code, name = self.code, self.code.giving(role)
        n_laws = len(self.laws) if isinstance(self.laws, list) else 0
        if name != "observe":
            returned = self._returns(name, y_ndim)
        elif role == "sample_observation" and n_laws > 1:
            returned = Kind(tuple, (FLOAT,) * n_laws)
        else:
            returned = _NUMBER
        read, timed = attributes(code.functions[name]), "step" in code.functions
        arguments = ARGUMENTS[name].split(", ")
        how = varying, timed, steered, {"observe", "log_likelihood"}.isdisjoint(code.functions)
        call = Call(name, arguments, returned, read, self.state, self.parameters, *how)
        if role == "sample_transition":
            # A function that is given up halfway would leak whatever it has allocated.
            quick = not steered and self.state.form is not np.ndarray
            quick &= not re.search(
                r"call [^\n]*@NRT_MemInfo_(alloc|new)", self._typed(name).library.get_llvm_str()
            )
            if timed or varying or (quick and set(read) & set(_draws.HARD)):
                accumulated = list(map(code.states.index, code.accumulate))
                return call.in_substeps(accumulated, quick=quick), _NUMBER
        source = call.once(role, self._y_length or -y_ndim, n_laws if name == "observe" else None)
        plain = role != "sample_observation"
        return source, _NUMBER if plain else _anonymous(returned)

    def _compile(
        self, role: str, y_ndim: int, steered: bool, varying: tuple[str, ...]
    ) -> tuple[int, Kind, Any]:
        key = (
            role,
            y_ndim,
            steered,
            varying,
            self.parameters,
            _anonymous(self.state),
            self._y_length,
        )
        if not (written := self._shelf.read(key)):
            self._shelf.write(key, written := self._write(role, y_ndim, steered, varying))
        name, state = self.code.giving(role), self.state
        kind = state if role in STATES else written[1]
        if varying and role == "sample_transition":
            kind = Kind(np.ndarray, (FLOAT,))
        scope = SCOPE | {
            "function": for_numba(self.code.functions[name], self._done),
            "attempt": attempting(lambda: self._typed(name)),
            "record": self.parameters.record,
            "state": state.form,
            "dtype": np.bool_ if state.ranks == (BOOLEAN,) else state.dtype,
            "view": _VIEWS[np.float64 if varying else state.dtype],
            "out_view": _VIEWS[kind.dtype],
        }
        piece = self._shelf.piece(key, written[0], scope)
        return addresses.address_of(piece), kind, piece


def _anonymous(kind: Kind) -> Kind:
    return kind if kind.form in (float, np.ndarray) else Kind(tuple, kind.ranks)


def compile_for(code: Code, content: object, given: Parameters, y_ndim: int | None) -> Build:
    """Type a model for parameters like these, unless a process has done so for this ``content``."""
    shelf = Shelf(content)
    if not (found := shelf.read((given, y_ndim))):
        build = _best_types(code, given, shelf, y_ndim)
        shelf.write((given, y_ndim), (build.parameters, _anonymous(build.state), build.laws))
        return build
    build = Build(code, found[0], shelf)
    build.state, build.laws = found[1:]
    if code.states:
        build.state = Kind(record("x", code.states), build.state.ranks)
    return build


def _best_types(code: Code, layout: Parameters, shelf: Shelf, y_ndim: int | None) -> Build:
    """Make every parameter a float, so that ``sigma=1`` and ``sigma=0.5`` share the code.

    One that was given as an integer or a Boolean stays so only where it must: as an index, a mask
    or a count, or to keep the states whole.
    """
    names = layout.names
    given = dict(zip(names, layout.ranks, strict=True))

    def attempt(ranks: dict[str, int]) -> Build:
        return Build(code, layout._replace(ranks=tuple(ranks.values())), shelf).find_state(y_ndim)

    def as_floats(build: Build, some: list[str]) -> Build:
        with contextlib.suppress(FKError):
            ranks = dict(zip(names, build.parameters.ranks, strict=True))
            other = attempt(ranks | dict.fromkeys(some, FLOAT))
            if other.state == build.state or build.stores_floats > other.stores_floats:
                return other
        return build

    whole = [name for name in names if given[name] == INTEGER]
    try:
        best = attempt(given)
    except FKError:
        if min(given.values(), default=FLOAT) == FLOAT:
            raise
        try:
            return attempt(given | dict.fromkeys(whole, FLOAT))  # A matrix product needs floats.
        except FKError:
            if BOOLEAN not in given.values():
                raise
            return attempt(dict.fromkeys(names, FLOAT))
    if whole and (floats := as_floats(best, whole)) is not best:
        return floats
    for name in whole if len(whole) > 1 else ():
        best = as_floats(best, [name])
    return best
