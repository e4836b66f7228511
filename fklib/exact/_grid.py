"""One-dimensional models on a grid."""

import numpy as np
from numpy.typing import ArrayLike

from fklib._core import calls
from fklib._core.inputs import as_finite, as_n_steps, as_number, require_methods
from fklib._core.memory import require_memory
from fklib._core.pickling import portable
from fklib._core.types import Floats
from fklib.errors import InputError
from fklib.exact._finite import FiniteModel
from fklib.exact._flow import Flow, flow
from fklib.exact._paths import path_law
from fklib.model import FeynmanKac, is_time_homogeneous, uses_previous


def as_points(points: ArrayLike) -> Floats:
    """Convert the points of a grid."""
    x = as_finite(points, "points")
    if x.ndim != 1 or len(x) < 3 or (np.diff(x) <= 0).any():
        raise InputError("points must be three or more numbers in increasing order")
    return calls.read_only(x)


def shifted(points: Floats) -> Floats:
    """Return the midpoints of a grid, and its ends."""
    return np.r_[points[0], (points[1:] + points[:-1]) / 2, points[-1]]


def trapezium_widths(points: Floats) -> Floats:
    """Return the weights of the trapezium rule."""
    widths = np.gradient(points)
    widths[[0, -1]] /= 2
    return widths


class _Quadrature:
    """A model's densities and potentials on a grid, by the trapezoidal rule."""

    def __init__(self, model: FeynmanKac, points: Floats, pairs: bool) -> None:
        self._model, self._points = model, calls.read_only(points)
        self._pairs = pairs
        self._widths = trapezium_widths(points)
        self._before = calls.read_only(np.repeat(points, len(points)))
        self._after = calls.read_only(np.tile(points, len(points)))
        self.row_errors: dict[int, Floats] = {}

    def __getstate__(self) -> dict[str, object]:
        return portable(vars(self))

    def _evaluate(self, name: str, t: int, *args: object, x: Floats) -> Floats:
        return calls.log_values(getattr(self._model, name), name, t, len(x), *args, x)

    def _normalise(self, log_density: Floats, t: int) -> Floats:
        masses = np.exp(log_density).reshape(-1, len(self._points)) * self._widths
        totals = masses.sum(axis=1)
        self.row_errors[t] = np.abs(totals - 1)
        masses[totals == 0] = 1.0  # Such a row's error is 1, so it may only be one never visited.
        return masses / masses.sum(axis=1, keepdims=True)

    def initial(self) -> Floats:
        return self._normalise(self._evaluate("log_initial_density", 0, x=self._points), 0)[0]

    def transition(self, t: int) -> Floats:
        density = self._evaluate("log_transition_density", t, t, self._before, x=self._after)
        return self._normalise(density, t)

    def log_potential(self, t: int) -> Floats:
        if t and self._pairs:
            values = self._evaluate("log_potential", t, t, self._before, x=self._after)
            return values.reshape(len(self._points), -1)
        return self._evaluate("log_potential", t, t, self._points if t else None, x=self._points)


def grid(model: FeynmanKac, points: ArrayLike, *, tolerance: float = 1e-6) -> FiniteModel:
    """Put a model with a real-valued state on a grid, so that it can be solved exactly.

    Integrals become trapezoidal sums. For smooth densities that vanish at the ends, the error
    falls faster than any power of the spacing: a spacing below the standard deviations of the
    transition and the likelihood gives many digits. Potentials with jumps converge only slowly.

    Parameters
    ----------
    model : FeynmanKac
        With two more methods: ``log_initial_density(x)`` and
        ``log_transition_density(t, x_prev, x)``. A model whose transition does not change with
        time and whose potentials ignore ``x_prev`` may set ``time_homogeneous = True`` and
        ``potential_uses_previous = False``, which spares K^2 evaluations at every step.
    points : array_like
        The K grid points, in increasing order.
    tolerance : float, optional
        The most probability that one step may lose off the grid or between its points. Its
        square root bounds the change in the log evidence when the grid is shifted by half a step.

    Returns
    -------
    FiniteModel
        Whose states are the points.

    Raises
    ------
    InputError
        If the grid is too narrow or too coarse for the chain or for the data.

    Examples
    --------
    >>> returns = fk.datasets.pound_returns().values[-100:]
    >>> model = fk.models.StochasticVolatility(returns, rho=0.95, sigma=0.25, beta=0.5)
    >>> round(fk.exact.flow(fk.exact.grid(model, np.linspace(-6, 6, 200))).log_evidence, 4)
    -179.8768
    """
    require_methods(
        model, "model", "log_initial_density", "log_transition_density", "log_potential"
    )
    x, tolerance = as_points(points), as_number(tolerance, "tolerance", at_least=0, finite=False)
    require_memory(64 * len(x) ** 2, f"A grid of {len(x):,} points", "use fewer")
    finite, rule = _on_points(model, x)
    if tolerance == np.inf:
        return finite
    found, fixed, slack = flow(finite), is_time_homogeneous(model), tolerance**0.5
    for t in range(finite.n_steps):
        errors = rule.row_errors[min(t, 1) if fixed else t]
        if (lost := np.exp(found.log_updated[t - 1]) @ errors if t else errors[0]) > tolerance:
            raise InputError(
                f"the grid is too narrow or too coarse: at time {t} it misplaces a probability of "
                f"{lost:.2g}, above tolerance={tolerance:g}"
            )
    if found.extinction_time is None:
        _require_room_for_the_data(finite, found, slack)
    require_converged(found, flow(_on_points(model, shifted(x))[0]), slack)
    return finite


def _on_points(model: FeynmanKac, x: Floats) -> tuple[FiniteModel, _Quadrature]:
    rule = _Quadrature(model, x, uses_previous(model))
    transition = rule.transition(1) if is_time_homogeneous(model) else rule.transition
    finite = FiniteModel(
        initial=rule.initial(),
        transition=transition,
        log_potential=rule.log_potential,
        n_steps=as_n_steps(model),
        states=x,
    )
    return finite, rule


def _require_room_for_the_data(finite: FiniteModel, found: Flow, slack: float) -> None:
    """Refuse a grid to whose end the data pull the state, where the chain alone seldom goes."""
    paths = path_law(finite)
    for t in range(finite.n_steps):
        ends = np.maximum(paths.marginal(t), found.updated(t))[[0, -1]]
        if ((ends > slack / 10) & (ends > 100 * found.predicted(t)[[0, -1]])).any():
            raise InputError(
                f"the grid is too narrow for the data: at time {t} they put a probability of "
                f"{ends.max():.2g} on its last point. Widen it, or check those data"
            )


def require_converged(found: Flow, other: Flow, slack: float) -> None:
    """Compare the solutions on two grids. Their errors tend to have opposite signs."""
    with np.errstate(invalid="ignore"):
        gaps = np.abs(found.log_evidence_by_time - other.log_evidence_by_time) / 2
    if (gaps > slack).any():
        raise InputError(
            f"the grid is too coarse for the data: from time {np.argmax(gaps > slack)} its log "
            f"evidence is uncertain by up to {np.nanmax(gaps):.2g}. Use more points"
        )
