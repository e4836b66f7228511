"""Make a family of compiled models from a user's functions."""

import inspect
from collections.abc import Callable, Sequence
from types import FunctionType
from typing import Any

from numpy.typing import ArrayLike

from fklib._core.inputs import as_count, as_number, is_field
from fklib.errors import InputError, ModelError
from fklib.model._compiled import CompiledChain, CompiledFeynmanKac, CompiledStateSpaceModel
from fklib.model._specification import Settings, Specification, compiler

_Function = Callable[..., object]
_CLASHES = {
    ("sample_transition", "step"): "",
    ("log_likelihood", "log_potential"): "",
    ("observe", "log_likelihood"): "",
    ("observe", "log_potential"): "",
    ("observe", "sample_observation"): ": a law is its own simulator",
    ("step", "log_potential"): ": the times of a step come from observations",
    ("step", "log_transition_density"): ": the density of a whole gap is not that of a substep",
    ("step", "log_initial_density"): ": the first state that is observed is not the one at t0",
}


class ModelFamily:
    """What `compile_model` returns: call it with data and parameters to get a model."""

    def __init__(self, functions: dict[str, Any], settings: Settings) -> None:
        self._given, self._settings = functions, settings
        self._snapshot: Any = None
        self._code: Specification

    def __getstate__(self) -> dict[str, object]:
        return {"_given": None, "_code": self._current()}

    def _current(self) -> Specification:
        if self._given and not (self._snapshot and self._snapshot.is_current()):
            self._snapshot = snapshot = compiler().Snapshot(self._given)
            self._code = Specification.of(
                snapshot.functions, self._settings, opaque=snapshot.opaque
            )
        return self._code

    def __call__(self, y: ArrayLike | None = None, **parameters: Any) -> Any:
        """Return the model with these data and parameters."""
        code, convert = self._current(), compiler().as_parameters
        if "log_likelihood" in code.functions or "observe" in code.functions:
            model: Any = CompiledStateSpaceModel.__new__(CompiledStateSpaceModel)
            model._code = code
            model._take(y)
            model.__init__(code, convert(parameters), model.y.ndim - 1 if len(model.y) else None)
            return model
        if y is not None:
            raise InputError("a model without log_likelihood takes no data: name each parameter")
        if "log_potential" not in code.functions:
            return CompiledChain(code, convert(parameters))
        n_steps = as_count(parameters.pop("n_steps", None), "n_steps")
        model = CompiledFeynmanKac(code, convert(parameters))
        model.n_steps = n_steps
        return model


def _require_plain_function(function: object, role: str) -> None:
    arguments, function = compiler().ARGUMENTS[role], getattr(function, "py_func", function)
    if not isinstance(function, FunctionType):
        raise InputError(
            f"{role} must be a plain function or lambda of ({arguments}), not {function!r}"
        )
    signature = inspect.signature(function)
    try:
        signature.bind(*arguments.split(", "))
    except TypeError:
        raise ModelError(f"{role} must take ({arguments}), but takes {signature}") from None


def _as_names(given: Sequence[str] | None, what: str) -> tuple[str, ...]:
    try:
        names = (given,) if isinstance(given, str) else tuple(() if given is None else given)
    except TypeError:
        raise InputError(f"{what} must be a list of names, not {given!r}") from None
    if isinstance(given, set | frozenset) and what != "accumulate":
        raise InputError(f"{what} must be a list, since its order matters")
    for name in names:
        if names.count(name) > 1:
            raise InputError(f"{what} has the name {name!r} twice")
        if what != "observed" and not is_field(name):
            raise InputError(f"{name!r} cannot be written after 'x.': give the state another name")
    return names


def compile_model(
    sample_initial: _Function,
    sample_transition: _Function | None = None,
    log_likelihood: _Function | None = None,
    *,
    step: _Function | None = None,
    dt: float | None = None,
    states: Sequence[str] | None = None,
    accumulate: Sequence[str] | None = None,
    observe: _Function | None = None,
    observed: Sequence[str] | None = None,
    log_potential: _Function | None = None,
    log_transition_density: _Function | None = None,
    log_initial_density: _Function | None = None,
    sample_observation: _Function | None = None,
) -> Callable[..., Any]:
    """Compile a model that is written for one particle.

    A filter on it runs wholly in compiled code, without the GIL, and every other algorithm takes it
    as it takes any model. The first model that you make of it costs a few seconds. Other data and
    parameters cost nothing, and a later process finds the code on disk.

    A state is a number, a tuple of numbers or a one-dimensional array. Tuples are several times
    quicker than arrays, and may mix integers and floats. ``p`` holds the parameters by name.

    Parameters
    ----------
    sample_initial : callable
        ``(rng, p) -> x``. With ``step``, this is the state at the data's ``t0``.
    sample_transition : callable, optional
        ``(rng, t, x, p) -> x``.
    log_likelihood : callable, optional
        ``(t, x, y, p) -> log p(y | x)``, for a `StateSpaceModel`. It is not called where y is
        missing, but a vector y may be partly NaN.
    step : callable, optional
        Instead of ``sample_transition``, ``(rng, t, dt, x, p) -> x``: one substep in continuous
        time, from t to t + dt. The model then takes a `Data`, and t is a time in every function.
        A covariate is read as a parameter is, ``p.rain``, at the time t. With no likelihood, the
        model is a `MarkovChain` that starts at time 0 and moves by ``dt``.
    dt : float, optional
        The gap before each observation is cut into ``ceil(gap / dt)`` equal substeps. By default
        it is one.
    states : list of str, optional
        Names for the entries of a tuple, as in ``x.S``. Tables and plots show them.
    accumulate : list of str, optional
        The states that count something since the last observation. They are zero at ``t0``, and
        again after each observation time, observed or missing.
    observe : callable, optional
        Instead of ``log_likelihood`` and ``sample_observation``, ``(t, x, p) -> law``, with one of
        `fklib.laws`. For several columns return a tuple of laws, which are independent given x.
    observed : list of str, optional
        The data's columns that the model reads, in its order. By default, all in theirs.
    log_potential : callable, optional
        Instead, ``(t, x_prev, x, p) -> log G_t``, for a `FeynmanKac` model. At time 0, ``x_prev``
        is x. With neither function, the model is a `MarkovChain`, for splitting and windows.
    log_transition_density, log_initial_density : callable, optional
        ``(t, x_prev, x, p)`` and ``(x, p)``, for the algorithms that ask for them.
    sample_observation : callable, optional
        ``(rng, t, x, p) -> y``, for ``simulate`` and `forecast`.

    Returns
    -------
    callable
        It makes a model from the data ``y``, if there is a likelihood, or ``n_steps=``, if there is
        a potential, and the parameters by name. A parameter is a number or an array. The model can
        be pickled, and keeps them in ``model.parameters``.

    Raises
    ------
    ModelError
        When the first model is made, if a function cannot be compiled. It shows the line.

    Notes
    -----
    The functions may use what numba's nopython mode can, and plain Python helpers that do likewise.
    ``rng`` has NumPy's ``standard_normal``, ``normal``, ``lognormal``, ``standard_t``, ``random``,
    ``uniform``, ``standard_exponential``, ``exponential``, ``laplace``, ``standard_gamma``,
    ``gamma``, ``chisquare``, ``beta``, ``poisson``, ``binomial``, ``negative_binomial`` and
    ``geometric``, and for one value at a time ``integers`` and ``choice``. It has two more.
    ``euler_multinomial(n, rates, dt)`` counts how many of n leave within dt, by each of a tuple of
    competing rates. ``gamma_noise(sigma, dt)`` is a gamma draw of mean dt and variance sigma**2 dt.

    The functions mean what they do in Python, with NumPy's floats: ``math.log(0)`` is -inf. Where
    compiled code cannot follow, as with an integer beyond 2**63, it raises an error with your line.

    A parameter is a float however it was written, unless it was given as an integer and is needed
    as one: as an index or a count, or to keep the states whole. The functions are compiled again
    only for other parameter names or dimensions, for a fraction in such a place, or if a global
    value that they use has changed. A model with a ``step``, or whose state is an array, is also
    compiled again for other lengths of its arrays.

    Examples
    --------
    >>> import math
    >>> Volatility = fk.compile_model(
    ...     sample_initial=lambda rng, p: p.sigma / math.sqrt(1 - p.rho**2) * rng.standard_normal(),
    ...     sample_transition=lambda rng, t, x, p: p.rho * x + p.sigma * rng.standard_normal(),
    ...     log_likelihood=lambda t, x, y, p: -0.5 * (
    ...         math.log(2 * math.pi * p.beta**2) + x + (y / p.beta) ** 2 * math.exp(-x)
    ...     ),
    ... )
    >>> model = Volatility(fk.datasets.pound_returns(), rho=0.95, sigma=0.25, beta=0.5)
    >>> estimate = fk.particle_filter(model, n_particles=10_000, seed=1).log_evidence
    >>> abs(estimate.value + 1011.648) < 4 * estimate.std_error
    True
    """
    given = {k: v for k, v in locals().items() if k in compiler().ARGUMENTS and v is not None}
    required = dict.fromkeys(["sample_initial", "step" if step else "sample_transition"])
    for role, function in (required | given).items():
        _require_plain_function(function, role)
    for (one, other), reason in _CLASHES.items():
        if one in given and other in given:
            raise InputError(f"give {one} or {other}, not both{reason}")
    if sample_observation and not log_likelihood:
        raise InputError("sample_observation needs log_likelihood too")
    if step and not (log_likelihood or observe) and (dt is None or accumulate):
        raise InputError("a step with no observations is a chain: give it dt, and no accumulate")
    settings = Settings(
        _as_names(states, "states"),
        _as_names(accumulate, "accumulate"),
        None if dt is None else as_number(dt, "dt", above=0),
        _as_names(observed, "observed"),
    )
    if (settings.dt or settings.accumulate) and not step:
        raise InputError("dt and accumulate are for a model with a step, (rng, t, dt, x, p) -> x")
    if unknown := set(settings.accumulate) - set(settings.states):
        raise InputError(f"accumulate names {min(unknown)!r}, which is not in states={states!r}")
    return ModelFamily(given, settings)
