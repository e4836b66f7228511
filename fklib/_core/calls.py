"""Call a user's functions and vet what they return.

Every algorithm goes through these, so a fault is reported the same way everywhere: with the name
of the function and the step.
"""

import math
from collections.abc import Callable, Mapping
from functools import partial
from typing import Any, TypeVar

import numpy as np
from numpy.typing import ArrayLike

from fklib._core import slips
from fklib._core.functions import reads_argument
from fklib._core.inputs import require_callable
from fklib._core.states import as_given, infinite, own_copy, pack
from fklib._core.trust import is_trusted, trusted
from fklib._core.types import Array, Floats, Rng, StateFunction
from fklib.errors import LimitError, ModelError

T = TypeVar("T")
NOT_A_LOGARITHM = (
    "returned True or False, which is no logarithm: return 0 for True and -inf for False"
)
_SHORT = 4096
_FLOAT = np.dtype(np.float64)
_PLACE = "fklib_place"  # Set on an error once a note says where it was raised.


def read_only(x: Array) -> Array:
    """Return a view that cannot be written to."""
    if not x.flags.writeable:
        return x
    view = x.view()
    view.setflags(False)  # type: ignore[call-arg]  # The keyword doubles the cost.
    return view


def has_nan(x: Array) -> bool:
    """Tell whether any value, in any field of a structured array, is NaN."""
    if x.dtype.kind == "f":
        if 0 < x.size <= _SHORT:  # It finds the first NaN, with a third of a reduction's overhead.
            return math.isnan(x.item(x.argmin()))
        return x.size > 0 and math.isnan(np.minimum.reduce(x, None))  # One vectorised pass.
    if x.dtype.names:
        return any(has_nan(x[name]) for name in x.dtype.names)
    return x.dtype.kind == "c" and bool(np.isnan(x).any())


def fault(name: str, t: int | None, problem: str) -> ModelError:
    """Build the error for a function that misbehaved at step t."""
    return ModelError(f"{name}{'' if t is None else f' at step {t}'} {problem}")


def invoke(function: Callable[..., T], *args: object) -> T:
    """Call a function. A user's gets arrays of its own, which it may change, in the user's form."""
    if is_trusted(function):
        return function(*args)
    own = list(args)
    for k, each in enumerate(args):
        if type(each) is np.ndarray:
            own[k] = as_given(each.copy()) if each.dtype.names else each.copy()
    return function(*own)


def note_place(error: BaseException, name: str, t: int | None) -> None:
    """Say in which of the user's functions an error was raised, unless an inner one has."""
    if not hasattr(error, _PLACE):
        setattr(error, _PLACE, name)
        error.add_note(f"Raised in {name}{'' if t is None else f' at step {t}'}.")


def call(
    function: Callable[..., object], name: str, t: int | None, *args: object, owned: bool = False
) -> Array:
    """Call a function, and return its array. If the arguments are ``owned``, they need no copy."""
    try:
        result = function(*args) if owned else invoke(function, *args)
    except Exception as error:
        require_callable(function, name)
        if isinstance(error, MemoryError):
            raise LimitError(f"{name} ran out of memory: use fewer particles ({error})") from error
        note_place(error, name, t)
        raise
    if type(result) is np.ndarray:
        return result
    if result is None:
        raise fault(name, t, "returned None: is a return statement missing?")
    if np.ma.is_masked(result):
        raise fault(name, t, "returned masked values")
    if isinstance(result, Mapping):
        try:
            return pack(result)
        except ValueError as problem:
            raise fault(name, t, f"returned {problem}") from None
    try:
        return np.asarray(result)
    except ValueError:
        raise fault(name, t, "returned rows of different lengths, not an array") from None


def at_state(x: Array | None, bad: Array) -> str:
    """Name the first state at which a function misbehaved."""
    if x is None or len(x) != len(bad):
        return ""
    return f" for the state {np.array2string(np.asarray(x[bad.argmax()]), threshold=12)}"


def as_states(x: Array, name: str, t: int | None, size: int, given: Array | None = None) -> Array:
    """Vet an array of ``size`` states, made from the ``given`` ones, and make it read-only."""
    if x.shape[:1] != (size,):
        raise fault(
            name, t, f"returned shape {x.shape}; the first axis must be the {size} particles"
        )
    if has_nan(x):
        raise fault(
            name, t, f"returned NaN{at_state(given, (x != x).reshape(size, -1).any(axis=1))}"
        )
    return read_only(x)


def to_change(function: object, name: str, t: int, x: Array, rng: Rng) -> object:
    """Return the states to hand to a random function, which may change even the objects in them."""
    if is_trusted(function):
        return read_only(x)
    try:
        return as_given(own_copy(x, rng))
    except TypeError as error:
        advice = "give their class a method __deepcopy__(self, memo) that returns a copy"
        raise fault(name, t, f"has states that cannot be copied ({error}): {advice}") from error


def draw(
    function: Callable[..., object],
    name: str,
    t: int,
    rng: Rng,
    given: Array | int,
    *between: object,
) -> Array:
    """Call ``function(rng, *between, given)``, on states or a size, and look once for slips."""
    if is_trusted(function):
        own = given if isinstance(given, int) else read_only(given)
        return call(function, name, t, rng, *between, own, owned=True)

    def once(rng: Rng, given: Array | int) -> Array:
        own = given if isinstance(given, int) else to_change(function, name, t, given, rng)
        return call(function, name, t, rng, *between, own, owned=True)

    several = (given if isinstance(given, int) else len(given)) > 1
    if (
        t not in slips.TIMES
        or not several
        or hasattr(rng, "steered")
        or not slips.is_new(function, name, t, note=False)
    ):
        return once(rng, given)
    result, slip = slips.watched_draw(function, once, rng, given, t)
    if slip:
        raise fault(name, t, slip)
    slips.is_new(function, name, t)
    return result


def draw_from(
    function: Callable[..., object], name: str, t: int, rng: Rng, x: Array, *between: object
) -> Array:
    """Do as `draw`, by a short way at the times when there is nothing to look for."""
    if t in slips.TIMES or x.dtype.kind in "OV":
        return draw(function, name, t, rng, x, *between)
    return call(function, name, t, rng, *between, x.copy(), owned=True)


def may_overflow(chain: Any, x: Array) -> bool:
    """Tell whether states need watching. The records of the built-in transport models do not."""
    return not (x.dtype.names and is_trusted(chain.sample_transition))


def refuse_overflow(x: Array, t: int) -> None:
    """Refuse states that would count as a success by having overflowed."""
    if infinite(x).any():
        problem = "returned an infinite state, which would count as a success"
        name = "sample_transition" if t else "sample_initial"
        raise fault(name, t, f"{problem}: has it overflowed? Shorten its step, or clip the state")


def sample_initial(chain: Any, rng: Rng, size: int) -> Array:
    """Draw ``size`` states at time 0."""
    x = draw(chain.sample_initial, "sample_initial", 0, rng, int(size))
    return as_states(x, "sample_initial", 0, size)


def sample_transition(chain: Any, rng: Rng, t: int, x: Array, *, spare: bool = False) -> Array:
    """Move the states from time t - 1 to time t. If they are ``spare``, they may be overwritten."""
    move, name = chain.sample_transition, "sample_transition"
    if is_trusted(move):  # It needs no copy and no vetting.
        return read_only(move(rng, t, read_only(x)))
    if t in slips.TIMES or x.dtype.kind in "OV":
        moved = draw(move, name, t, rng, x, t)
    else:
        moved = call(move, name, t, rng, t, x if spare else x.copy(), owned=True)
    return _vetted(t, moved, x)


def _vetted(t: int, moved: Array, x: Array) -> Array:
    # What (N, 1) + (N,) gives. A state's shape may change with time, but not into this.
    if moved.shape != x.shape and moved.shape[1:2] == x.shape[:1] and x.size == len(x) > 1:
        problem = f"returned shape {moved.shape} for states of shape {x.shape}"
        raise fault("sample_transition", t, f"{problem}: was a column broadcast against a row?")
    return as_states(moved, "sample_transition", t, len(x), None if moved is x else x)


def mover(chain: Any, rng: Rng, *, spare: bool) -> Callable[[int, Array], Array]:
    """Return `sample_transition` for one run, with a short way that a small filter gains by.

    The states that it returns may be writable.
    """
    function, times = chain.sample_transition, slips.due_times()
    if is_trusted(function):
        return lambda t, x: function(rng, t, read_only(x))

    def move(t: int, x: Array) -> Array:
        if t in times or (x.dtype is not _FLOAT and x.dtype.kind in "OV"):
            return sample_transition(chain, rng, t, x, spare=spare)
        moved = call(function, "sample_transition", t, rng, t, x if spare else x.copy(), owned=True)
        return moved if moved.shape == x.shape and not has_nan(moved) else _vetted(t, moved, x)

    return move


def require_same_kind(t: int, moved: Array, x: Array, *, numbers: bool = False) -> None:
    """Refuse a move that changed the states' shape or fields, or left the real ``numbers``."""
    unreal = numbers and moved.dtype.kind not in "fiub"
    if unreal or moved.shape != x.shape or moved.dtype.names != x.dtype.names:
        problem = f"turned states {x.shape} of {x.dtype} into {moved.shape} of {moved.dtype}"
        raise fault("sample_transition", t, f"{problem}: keep their shape and fields")


def one_per_particle(
    values: Array, name: str, t: int | None, size: int, *, log: bool = False
) -> Floats:
    """Convert one real number per particle. A single column or a constant is accepted."""
    if values.dtype is _FLOAT and values.shape == (size,):
        return values
    if log and values.dtype == bool:
        raise fault(name, t, NOT_A_LOGARITHM)
    if values.dtype.kind not in "fiub":
        raise fault(name, t, f"returned values of type {values.dtype}, not real numbers")
    if values.shape == (size, 1):
        values = values[:, 0]
    elif values.ndim == 0:
        values = np.full(size, values)
    elif values.shape != (size,):
        raise fault(name, t, f"returned shape {values.shape}, not one value per particle ({size},)")
    return values.astype(np.float64, copy=False)


def _differ(x: Array) -> bool:
    """Tell whether states could show a slip. Those of a fixed start cannot."""
    return len(x) > 1 and not x.dtype.hasobject and bool(np.count_nonzero(x != x[0]))


def evaluate(
    function: Callable[..., object],
    name: str,
    t: int | None,
    x: Array,
    *args: object,
    x_prev: Array | None = None,
    found: Array | None = None,
) -> Array:
    """Call a function of the states ``x``, which are among its arguments, and look for slips.

    ``found`` is its result, if it has already been called.
    """
    if is_trusted(function):
        return call(function, name, t, *args, owned=True) if found is None else found
    is_due = (t is None or t in slips.TIMES) and slips.is_new(function, name, t, note=False)
    is_due = is_due and _differ(x)
    held = slips.memory(function) if is_due else None
    values = call(function, name, t, *args) if found is None else found
    if values.ndim and not is_due:
        return values
    key = name if values.ndim else f"{name}, one number"
    if not (slips.is_new(function, key, t, note=False) and (is_due or _differ(x))):
        return values
    if is_due and slips.memory(function) != held:
        if t != 0:  # The first call may only have filled a cache.
            slips.is_new(function, key, t)
        return values

    def again(change: Callable[[Array], Array]) -> Array:
        changed = (change(a) if a is x or (a is x_prev and x_prev is not None) else a for a in args)  # type: ignore[arg-type]
        return call(function, name, t, *changed)

    if values.dtype.kind in "fiub" and values.any():
        if slips.mixes_particles(again, values := values.copy(), len(x)):
            raise fault(name, t, slips.MIXES)
        slips.is_new(function, key, t)
    return values


def per_particle(
    function: Callable[..., object],
    name: str,
    t: int | None,
    x: Array,
    *args: object,
    x_prev: Array | None = None,
    log: bool = False,
    found: Array | None = None,
) -> Floats:
    """Do the same for one real number, or one logarithm, for each particle."""
    values = evaluate(function, name, t, x, *args, x_prev=x_prev, found=found)
    return one_per_particle(values, name, t, len(x), log=log)


def require_log_values(values: Floats, name: str, t: int | None, x: Array | None = None) -> None:
    """Refuse NaN and +inf among logarithms. -inf is the logarithm of zero, and is allowed."""
    if 0 < values.size <= _SHORT and values.item(values.argmax()) < math.inf:  # It finds a NaN too.
        return
    if (bad := ~(values < np.inf).ravel()).any():
        kind = "NaN" if np.isnan(values.flat[bad.argmax()]) else "+inf"
        raise fault(
            name,
            t,
            f"returned {kind}{at_state(x, bad)} ({bad.sum()} of {values.size} values are unusable)",
        )


def log_values(function: Callable[..., object], name: str, t: int, size: int, *args: Any) -> Floats:
    """Evaluate a log density, whose last arguments are states: no NaN, and no +inf."""
    x, before = args[-1], args[-2] if len(args) > 2 else None
    states = np.empty(size) if x is None else x  # Before time 0 there are none.
    values = per_particle(function, name, t, states, *args, x_prev=before, log=True)
    require_log_values(values, name, t, x)
    return values


def potential_name(model: Any) -> str:
    """Name the function behind a model's potential that its user wrote."""
    usual = getattr(model.log_potential, "_reported_as", "log_potential")
    return getattr(model, "_potential_name", usual)


def unchecked_potential(
    weigh: Callable[..., ArrayLike], t: int, x_prev: Array | None, x: Array
) -> Floats:
    """Evaluate log G_t, and leave NaN and +inf to show in the weights' total."""
    if is_trusted(weigh):
        return one_per_particle(np.asarray(weigh(t, x_prev, x)), "log_potential", t, len(x))
    x_prev = x_prev if reads_argument(weigh, 1) else None
    return per_particle(weigh, "log_potential", t, x, t, x_prev, x, x_prev=x_prev, log=True)


def weigher(model: Any) -> Callable[[int, Any, Array], Floats]:
    """Return `unchecked_potential` for one run, with a short way that a small filter gains by."""
    weigh = model.log_potential
    usual = partial(unchecked_potential, weigh)
    if is_trusted(weigh):
        offer = getattr(weigh, "_for_one_run", None)
        return offer(weigh.__self__, usual) if offer else usual
    name, times, looks_back = "log_potential", slips.due_times(), reads_argument(weigh, 1)

    def quickly(t: int, x_prev: Any, x: Array) -> Floats:
        if x_prev is None or t in times or x.dtype.names or x_prev.dtype.names:
            return usual(t, x_prev, x)
        x_prev = x_prev if looks_back else None
        values = call(
            weigh, name, t, t, x_prev if x_prev is None else x_prev.copy(), x.copy(), owned=True
        )
        if values.dtype is _FLOAT and values.shape == (len(x),):
            return values
        return per_particle(weigh, name, t, x, t, x_prev, x, x_prev=x_prev, log=True, found=values)

    return quickly


def log_potential(model: Any, t: int, x_prev: Array | None, x: Array) -> Floats:
    """Evaluate log G_t."""
    values = weigher(model)(t, x_prev, x)
    require_log_values(values, potential_name(model), t, x)
    return values


def _of_states(function: StateFunction, name: str, t: int | None, x: Array) -> Array:
    if is_trusted(function):  # It needs no copy and no vetting, which splitting would feel.
        return np.asarray(function(x))
    return evaluate(function, name, t, x := read_only(x), x)


def scores(function: StateFunction, name: str, t: int | None, x: Array) -> Floats:
    """Evaluate a real function of the state: one value per particle, no NaN."""
    values = one_per_particle(_of_states(function, name, t, x), name, t, len(x))
    if has_nan(values):
        raise fault(name, t, f"returned NaN{at_state(x, values != values)}")
    return values


def flags(function: StateFunction | None, name: str, t: int | None, x: Array) -> Array:
    """Evaluate a set's indicator: True or False for each particle. None is the empty set."""
    if function is None or not len(x):
        return np.zeros(len(x), bool)
    values = _of_states(function, name, t, x)
    if values.dtype == bool and values.shape == (len(x),):
        return values
    numbers = one_per_particle(values, name, t, len(x))
    if (odd := numbers[(numbers != 0) & (numbers != 1)]).size:
        raise fault(name, t, f"returned {odd[0]:g}, which is not True or False")
    return numbers == 1


def integrand(f: StateFunction | None, x: Array, t: int | None = None, name: str = "f") -> Floats:
    """Evaluate a function to be averaged, which may be array-valued. None is the identity."""
    values = x if f is None else call(f, name, t, read_only(x))
    if values.dtype.kind not in "fiub":
        if f is None:
            kind = f"with the entries {x.dtype.names}" if x.dtype.names else f"of type {x.dtype}"
            raise ModelError(f"states {kind} cannot be averaged: pass a function {name} of them")
        raise fault(name, t, f"returned values of type {values.dtype}, not real numbers")
    if values.ndim == 0 and f is not None:
        if len(x) > 1 and slips.mixes_particles(
            lambda change: call(f, name, t, change(x)), values, len(x)
        ):
            raise fault(name, t, slips.MIXES)
        values = np.full(len(x), values)
    values = as_states(values.astype(np.float64, copy=False), name, t, len(x))
    if np.isinf(values).any():
        raise fault(name, t, "returned an infinite value")
    return values


def real_integrand(f: StateFunction, x: Array, t: int | None, name: str) -> Floats:
    """Evaluate a function to be averaged that must give one finite number per particle."""
    return one_per_particle(integrand(f, x, t, name), name, t, len(x))


def path_integrand(f: StateFunction, paths: Array) -> Floats:
    """Evaluate a function of paths that are indexed by time and then path: one row per path."""
    require_callable(f, "f")
    return integrand(
        trusted(lambda by_path: invoke(f, by_path.swapaxes(0, 1))), paths.swapaxes(0, 1)
    )


def log_survival(log_g: Floats, t: int | None, log_bound: float = 0.0) -> Floats:
    """Return log(G / bound), and refuse a potential that exceeds its bound."""
    if (top := log_g.max()) > log_bound + 1e-12 * (1 + abs(log_bound)):
        raise fault(
            "log_potential",
            t,
            f"reaches {top:.6g}, so the potential is no probability of survival: it must be at "
            f"most {log_bound:g}. Subtracting a constant from it changes no normalised law",
        )
    return np.minimum(log_g - log_bound, 0.0)
