"""Models written for one particle, and compiled."""

from collections.abc import Callable, Sequence
from contextlib import suppress
from functools import partial
from types import MappingProxyType
from typing import TYPE_CHECKING, Any, Self

import numpy as np
from numpy.typing import ArrayLike

from fklib._core import calls
from fklib._core.inputs import as_observations
from fklib._core.trust import built_in, trusted
from fklib._core.types import Array, Floats, Rng
from fklib.errors import InputError
from fklib.kernels import program, timeline
from fklib.kernels.jit import operand
from fklib.kernels.program import NOTHING, Program, words
from fklib.kernels.random import draw_key, draw_keys
from fklib.laws import require_support
from fklib.model._data import Data
from fklib.model._reading import may_read
from fklib.model._specification import Specification
from fklib.model._state_space import StateSpaceModel

if TYPE_CHECKING:
    from fklib.kernels.compiler import Kind

_Function = Callable[..., object]


@built_in
class CompiledChain:
    """A `MarkovChain` made by `compile_model`."""

    _starts_early = False  # Whether the first state is drawn at a time before step 0.
    _varying: tuple[str, ...] = ()  # The parameters that differ between particles.

    def __init__(
        self, code: Specification, values: dict[str, Any], y_ndim: int | None = None
    ) -> None:
        self._code, self._values, self._y_ndim = code, values, y_ndim
        self._build = code.build(values, self._covariate_names(), y_ndim)
        self._packed = self._build.parameters.pack(values)
        if code.settings.dt:
            self._packed = operand(np.append(self._packed, code.settings.dt))

    def _covariate_names(self) -> tuple[str, ...]:
        return ()

    @property
    def _has_timeline(self) -> bool:
        return False

    def __getstate__(self) -> dict[str, object]:
        return {k: v for k, v in vars(self).items() if k not in ("_build", "_packed")}

    def __setstate__(self, state: dict[str, object]) -> None:
        vars(self).update(state)
        type(self).__init__(self, self._code, self._values, self._y_ndim)

    def __copy__(self) -> Self:
        twin = object.__new__(type(self))
        vars(twin).update(vars(self))
        return twin

    def __repr__(self) -> str:
        return f"{type(self).__name__}({', '.join(f'{k}={v}' for k, v in self._values.items())})"

    @property
    def parameters(self) -> MappingProxyType[str, Any]:
        """The values that the model was given."""
        return MappingProxyType(self._values)

    @property
    def time_homogeneous(self) -> bool:
        """Whether the transition's code ignores t."""
        return self._name("sample_transition") in self._code.ignores and not self._has_timeline

    @property
    def state_names(self) -> tuple[str, ...] | None:
        """The fields of the states, if they are a named tuple."""
        return getattr(self._build.state.form, "_fields", None)

    def _words(self, x: ArrayLike) -> Floats:
        """Vet states that come from outside, since compiled code trusts their shape."""
        state, x = self._build.state, np.asarray(x)
        if x.ndim == 1 and state.form is float and x.dtype == state.dtype:
            return words(x)
        tail = (
            ()
            if state.form is float
            else x.shape[-1:]
            if state.form is np.ndarray
            else (len(state.whole),)
        )
        if x.ndim != 1 + (state.form is not float) or x.shape[1:] != tail:
            raise InputError(f"this model's states have shape {('N', *tail)}, not {x.shape}")
        if (
            x.dtype != state.dtype
            and any(state.whole)
            and (x[..., np.squeeze(state.whole)] % 1).any()
        ):
            raise InputError("this model's states are whole numbers, but fractions were given")
        return words(x.astype(state.dtype, copy=False))

    def _piece(
        self,
        role: str,
        width: int | None = None,
        y_length: int | None = None,
        *,
        steered: bool = False,
    ) -> tuple[int, "Kind"]:
        """Return a role's piece, for states of this width or else the model's own."""
        build = self._build
        if (
            build.state.form is np.ndarray
            and not any(build.state.whole)
            and not self._varying
            and role != "sample_initial"
        ):
            width = width or self._apply("sample_initial", 0, 0, 1, NOTHING, NOTHING, NOTHING).size
            shapes = tuple(getattr(value, "shape", None) for value in self._values.values())
            build = build.unrolled(role, shapes, width, y_length)
        return build.piece(role, y_length is not None, steered=steered, varying=self._varying)

    def _apply(self, role: str, t: int, key: int, size: int, *inputs: Floats, **how: Any) -> Array:
        """Run a piece, given ``y, old, x``."""
        piece, kind = self._piece(role, inputs[2].size // max(size, 1), **how)
        vector, moves = kind.form is np.ndarray, role == "sample_transition"
        width = inputs[2].size // max(size, 1) if moves else len(kind.whole)
        for may_differ in (not moves, False):  # The length of a vector is learned by trying.
            out = np.empty(size if kind.form is float else (size, width), kind.dtype)
            if not size or not (found := program.apply(piece, t, key, out, self._packed, *inputs)):
                return out
            if not (vector and may_differ and found > 0):
                break
            width = found
        raise calls.fault(self._name(role), t, program.other_width(found, width))

    def _name(self, role: str) -> str:
        """Name the function that the user wrote for a role."""
        return str(self._build.code.giving(role))

    @property
    def _move_name(self) -> str:
        return self._name("sample_transition")

    def _mover(self, x: Array) -> tuple[int, Floats]:
        """Return the piece that moves the model's own states x, and its parameters."""
        return self._piece("sample_transition", x[0].size)[0], self._packed

    def _draw(self, role: str, rng: Rng, t: int, size: int, given: Array | None) -> Array:
        x = NOTHING if given is None else self._words(given)
        if hasattr(rng, "steered"):
            used = np.zeros(1)
            inputs = words(used), words(rng.steered[:, rng.used :]), x  # type: ignore[attr-defined]
            out = self._apply(role, t, draw_key(rng), size, *inputs, steered=True)
            rng.used += int(used[0])  # type: ignore[attr-defined]
        else:
            out = self._apply(role, t, draw_key(rng), size, NOTHING, NOTHING, x)
        return calls.as_states(out, self._name(role), t, size, given)

    def sample_initial(self, rng: Rng, size: int) -> Array:
        """Draw ``size`` independent copies of X_0."""
        x = self._draw("sample_initial", rng, 0, size, None)
        return self.sample_transition(rng, 0, x) if self._starts_early else x

    def sample_transition(self, rng: Rng, t: int, x: Array) -> Array:
        """Draw X_t given X_{t-1} = x."""
        try:
            return self._draw("sample_transition", rng, t, len(x), x)
        except Exception as error:
            calls.note_place(error, self._name("sample_transition"), t)
            raise

    def _simulate(self, rng: Rng, steps: range, x: Array, y: Array | None) -> bool:
        """Fill the rows after the first with futures, and any observations. False if that fails."""
        move, observe = (
            self._piece(role, x[0, 0].size)[0] if rows is not None else 0
            for role, rows in (("sample_transition", x), ("sample_observation", y))
        )
        keys = draw_keys(rng, len(steps) * (1 + (y is not None)))
        rows = (each.reshape(len(x), -1).view(np.float64) for each in (x, x if y is None else y))
        with suppress(Exception):  # The step in Python will meet it again, and say where.
            done = program.simulate(
                keys, steps.start, move, observe, x.shape[1], self._packed, *rows
            )
            return done and not (calls.has_nan(x) or (y is not None and calls.has_nan(y)))
        return False

    def _of_pairs(self, role: str, t: int, x_prev: Array, x: Array) -> Floats:
        x_prev, x = np.broadcast_arrays(x_prev, x)
        return self._apply(role, t, 0, len(x), NOTHING, self._words(x_prev), self._words(x))

    def _optional(self, role: str, method: _Function) -> _Function:
        if role not in self._code.functions:
            raise AttributeError(f"compile_model was not given {role}")
        return trusted(method)

    @property
    def log_initial_density(self) -> _Function:
        """The log density of X_0, if it was given."""
        role = "log_initial_density"
        return self._optional(role, lambda x: self._of_pairs(role, 0, x, x))

    @property
    def log_transition_density(self) -> _Function:
        """The log density of a move, if it was given."""
        role = "log_transition_density"
        return self._optional(role, lambda t, x_prev, x: self._of_pairs(role, t, x_prev, x))

    def _assemble(self, weigh: int, data: Floats, *, density: bool) -> Program:
        role, move = "log_transition_density", partial(self._piece, "sample_transition")
        address = self._piece(role)[0] if density and role in self._code.functions else 0
        return Program(
            move()[0], weigh, address, self._packed, operand(data), lambda: move(steered=True)[0]
        )


@built_in
class CompiledFeynmanKac(CompiledChain):
    """A `FeynmanKac` model made by `compile_model`."""

    n_steps: int

    @property
    def potential_uses_previous(self) -> bool:
        """Whether the potential's code reads ``x_prev``."""
        return "log_potential" not in self._code.ignores

    def log_potential(self, t: int, x_prev: Array | None, x: Array) -> Floats:
        """Return log G_t."""
        try:
            return self._of_pairs("log_potential", t, x if x_prev is None else x_prev, x)
        except Exception as error:
            calls.note_place(error, "log_potential", t)
            raise

    def _program(self, density: bool = False) -> Program:
        weigh = self._piece("log_potential")[0]
        return self._assemble(weigh, np.empty((self.n_steps, 0)), density=density)


@built_in
class CompiledStateSpaceModel(CompiledChain, StateSpaceModel):
    """A `StateSpaceModel` made by `compile_model`."""

    def __init__(self, code: Specification, values: dict[str, Any], y_ndim: int | None) -> None:
        super().__init__(code, values, y_ndim)
        if "observe" in code.functions and not np.isnan(self.y).all():
            self._require_observable(self.y.reshape(len(self.y), -1), self._data_labels[0])
        if self._has_timeline:
            assert self.data is not None
            edges, (_, *table) = (
                np.append(self.data.t0, self.data.times),
                self.data._table_of_covariates,
            )
            n_substeps = self.data._n_substeps(code.settings.dt)
            self._packed = timeline.appended(
                self._packed, self.data._first, edges, n_substeps, *table
            )

    def _require_observable(self, rows: Floats, times: Any = None) -> None:
        laws = self._build.laws if isinstance(self._build.laws, list) else [self._build.laws]
        if rows.shape[1] != len(laws):
            raise InputError(
                f"observe gives {len(laws)} law(s), but the data have {rows.shape[1]} columns "
                f"{list(self._data_labels[1] or ())}: return a law for each, or pass only those "
                "that are observed, with the times as the index"
            )
        for law, column in zip(laws, rows.T, strict=True):
            require_support(law, column, times)

    def _covariate_names(self) -> tuple[str, ...]:
        names = () if self.data is None else self.data._table_of_covariates[0]
        if both := self._values.keys() & names:
            raise InputError(
                f"{min(both)!r} is both a parameter and a covariate: rename or drop one of them"
            )
        return names

    @property
    def _reads_time(self) -> bool:
        return "step" in self._code.functions

    _starts_early = _reads_time

    @property
    def _has_timeline(self) -> bool:
        return self._reads_time or bool(self._covariate_names())

    def _take(self, y: Any) -> None:
        settings = self._code.settings
        if settings.observed and (columns := getattr(y, "columns", None)) is not None:
            if lacking := [name for name in settings.observed if name not in columns]:
                raise InputError(f"y lacks the column {lacking[0]!r}: it has {list(columns)}")
            y = y._columns(settings.observed) if isinstance(y, Data) else y[list(settings.observed)]
        if self._reads_time and not isinstance(y, Data):
            y = Data(y)
        if settings.accumulate and not y._has_start:
            raise InputError(
                f"{settings.accumulate[0]} accumulates from t0 to the first observation, so say "
                "when that is: pass fk.Data(y, t0=...)"
            )
        super()._take(y)
        if settings.observed and self._data_labels[1] is None:
            vars(self)["_data_labels"] = self._data_labels[0], settings.observed
        if "_values" in vars(self):
            self.__init__(self._code, self._values, self._y_ndim)  # type: ignore[misc]

    def _convert(self, y: ArrayLike) -> Floats:
        series = as_observations(y)
        if series.ndim > 2:
            raise InputError(f"y must hold a number or a vector per time, not shape {series.shape}")
        return series

    def log_likelihood(self, t: int, x: Array, y: Any) -> Floats:
        """Return log p(y | X_t = x)."""
        inputs = operand(y).reshape(-1), NOTHING, self._words(x)
        if "observe" in self._code.functions:
            self._require_observable(inputs[0][None])
        return self._apply(
            "log_likelihood", t, 0, len(x), *inputs, y_length=np.size(y) if np.ndim(y) else None
        )

    @property
    def _potential_name(self) -> str:
        return self._name("log_likelihood")

    @property
    def _observable(self) -> bool:
        return not {"sample_observation", "observe"}.isdisjoint(self._code.functions)

    def sample_observation(self, rng: Rng, t: int, x: Array) -> Array:
        """Draw Y_t given X_t = x."""
        if not self._observable:
            raise InputError(
                "to simulate observations, give compile_model observe or sample_observation"
            )
        return self._draw("sample_observation", rng, t, len(x), x)

    def _program(self, density: bool = False) -> Program:
        weigh = self._piece("log_likelihood", None, self.y.shape[1] if self.y.ndim > 1 else None)[0]
        return self._assemble(weigh, self.y.reshape(len(self.y), -1), density=density)

    @property
    def _initial_only(self) -> set[str]:
        """The parameters that no function but ``sample_initial`` reads."""
        read = {name: may_read(f, self._values) for name, f in self._code.functions.items()}
        first = read.pop("sample_initial")
        read.pop("log_initial_density", None)
        return first.difference(*read.values())

    @property
    def _unread(self) -> set[str]:
        """The parameters that no function reads."""
        read = (may_read(f, self._values) for f in self._code.functions.values())
        return set(self._values).difference(*read)

    def _swarm(
        self, names: Sequence[str], lower: Floats, upper: Floats, sd: Floats, start: Floats
    ) -> "Swarm":
        """Let some parameters wander, as iterated filtering does. See `Swarm`."""
        swarm = object.__new__(Swarm)
        vars(swarm).update(vars(self), _varying=tuple(names), _start=start, _first_sd=sd[0])
        vars(swarm)["_settings"] = np.stack([lower, upper, sd[1]], axis=1)
        swarm.__init__(self._code, self._values | dict.fromkeys(names, 0.5), self._y_ndim)  # type: ignore[misc]
        return swarm


@built_in
class Swarm(CompiledStateSpaceModel):
    """A model whose states are followed by parameters, each on a scale without bounds.

    Those start near the rows of ``_start``, and take a normal step before each later move.
    """

    _start: Floats
    _first_sd: Floats
    _settings: Floats  # For each, its bounds and the size of its steps.
    state_names = None

    def __init__(self, code: Specification, values: dict[str, Any], y_ndim: int | None) -> None:
        super().__init__(code, values, y_ndim)
        packed = np.concatenate([self._packed, self._settings.ravel(), self._packed[-1:]])
        places = list(map(list(values).index, self._varying))
        packed[places] = len(self._packed) + 3 * np.arange(len(places))
        self._packed = operand(packed)

    def _words(self, x: ArrayLike) -> Floats:
        return words(np.asarray(x, np.float64))

    def sample_initial(self, rng: Rng, size: int) -> Array:
        """Draw the parameters, and then X_0 given them."""
        z = self._start + self._first_sd * rng.standard_normal((size, len(self._varying)))
        x = np.column_stack([self._draw("sample_initial", rng, 0, size, z), z])
        return self.sample_transition(rng, 0, x) if self._starts_early else x
