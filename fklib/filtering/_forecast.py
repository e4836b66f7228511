"""Look ahead from a filter, or from a posterior."""

from collections.abc import Callable, Iterable
from dataclasses import dataclass, field
from typing import Any, cast

import numpy as np
from numpy.typing import ArrayLike

from fklib._core import calls
from fklib._core.inheritance import current
from fklib._core.inputs import as_count, require_methods
from fklib._core.memory import require_memory
from fklib._core.report import Report
from fklib._core.tables import Labels
from fklib._core.types import Array, Floats, Rng, Seed, StateFunction
from fklib.errors import InputError
from fklib.filtering._checks import can_observe, observe
from fklib.filtering._options import as_levels
from fklib.filtering._predictions import Draws, ForecastSummary, summarise
from fklib.kernels.generator import quick_rng
from fklib.model import Data, FeynmanKac, MarkovChain, StateSpaceModel
from fklib.variance import Generation

_AT_ONCE = 2**16  # States that a compiled model simulates in one call, deaf to Ctrl-C.
_FUTURES = 10  # For each draw of the parameters.
_FAN = 0.025, 0.05, 0.1, 0.25, 0.5, 0.75, 0.9, 0.95, 0.975


@dataclass(frozen=True, repr=False, eq=False)
class Forecast(Report):
    """What `forecast` expects.

    Attributes
    ----------
    times : ndarray of int
        The steps ahead, counted from the first observation as 0. See also `index`.
    state_paths : ndarray
        The simulated futures, indexed by time and then particle.
    weights : ndarray
        Their normalised weights.
    """

    times: Array
    state_paths: Array
    weights: Floats
    _summaries: dict[str, ForecastSummary] = field(kw_only=True)
    _observed: Array | None = field(kw_only=True)

    @property
    def index(self) -> Any:
        """The times ahead as the data name them, such as dates. Needs pandas."""
        return self._labels.times(self.times)

    @property
    def states(self) -> ForecastSummary:
        """The mean, variance and quantiles of the state, or of ``f`` of it, at each time."""
        if "states" not in self._summaries:
            raise InputError("these states cannot be averaged: give forecast a function f of them")
        return self._summaries["states"]

    @property
    def observation_paths(self) -> Array:
        """The observations along each future. Needs the model's ``sample_observation``."""
        if self._observed is None:
            raise InputError("to forecast observations, the model needs sample_observation")
        return self._observed

    @property
    def observations(self) -> ForecastSummary:
        """The same summary of `observation_paths`."""
        self.observation_paths  # noqa: B018  It raises if there are none.
        return self._summaries["observations"]

    def _table(self) -> tuple[dict[object, object], object]:
        names = {"states": self._labels.states, "observations": self._labels.columns}
        columns = dict[object, object]()
        for name, summary in self._summaries.items():
            columns |= summary._statistics(name, names[name])
        return columns, self.index

    def _rows(self) -> dict[str, object]:
        means = {f"mean of the {name}": each.mean for name, each in self._summaries.items()}
        times = self._labels.index[self.times].astype(str) if self._labels.timed else self.times
        return {"times": f"{times[0]} to {times[-1]}", **means}


def _continued(
    model: Any, last: int, n_steps: int | None, times: object, covariates: object
) -> tuple[Any, range]:
    """Return a model that reaches the times ahead, and their steps."""
    if (n_steps is None) == (times is None):
        raise InputError("say how far to look, by either n_steps or times")
    count = 0 if n_steps is None else as_count(n_steps, "n_steps")
    require_memory(2000 * count, f"n_steps={count:,}", "ask for fewer")
    if not isinstance(data := getattr(model, "data", None), Data):
        if times is not None or covariates is not None:
            raise InputError("times and covariates need a model whose data are a fk.Data")
    elif times is not None:
        if last + 1 != model.n_steps:
            raise InputError("a forecast to given times needs a run over all the model's data")
        model = model.with_data(data._extended(times=times, covariates=covariates))
        count = model.n_steps - 1 - last
    elif (more := last + 1 + count - model.n_steps) > 0:
        model = model.with_data(data._extended(n_steps=more, covariates=covariates))
    return model, range(last + 1, last + 1 + count)


def _futures(model: Any, x: Array, steps: range, rng: Rng) -> tuple[Array, Array | None]:
    """Move states on, and observe them if the model can."""
    states, seen, observable = [], [], can_observe(model)
    move = calls.mover(model, rng, spare=False)
    for t in steps:
        states.append((x := move(t, x)).copy())
        seen += [observe(model, rng, t, x)] if observable else []
        if t == steps.start and len(x) * len(steps) <= _AT_ONCE and current(model, "_simulate"):
            paths, before = x[None].repeat(len(steps), 0), rng.bit_generator.state
            observed = seen[0][None].repeat(len(steps), 0) if observable else None
            if model._simulate(rng, steps[1:], paths, observed):
                return paths, observed
            rng.bit_generator.state = before
    return np.stack(states), np.stack(seen) if observable else None


def forecast(
    model: MarkovChain | Callable[..., FeynmanKac],
    run: Generation | Draws,
    *,
    n_steps: int | None = None,
    times: Iterable[object] | None = None,
    covariates: object = None,
    quantiles: ArrayLike = _FAN,
    f: StateFunction | None = None,
    seed: Seed = None,
) -> Forecast:
    """Predict the states and observations after the last time of a filter or of a fit.

    Each particle keeps its weight and moves on by the model's chain, which gives the law of the
    future given the data. The error bars include the filter's own error.

    That takes the parameters as known. ``forecast(build, posterior)`` averages over them. Ten
    futures start from each of the posterior's paths, under the parameters that go with it. If it
    has no paths, a fresh filter runs at each draw, up to 200 of each chain, and is made large
    enough for its log evidence to have a variance of about 1/4. Its bias of order 1 / N remains.

    Parameters
    ----------
    model : MarkovChain or callable
        The model. With ``sample_observation``, observations are forecast too. With a posterior,
        the function that builds the model.
    run : FilterRun, Generation or Posterior
        Where to start.
    n_steps : int, optional
        How many steps to look ahead.
    times : sequence of dates or numbers, optional
        Instead, if the model's data are a `Data`, the times to forecast. An accumulated state is
        then the total since the time before.
    covariates : pandas.DataFrame, optional
        Their values over the times ahead, if those of the `Data` end too soon.
    quantiles : sequence of float, optional
        Their levels. The default suits `fklib.display.plot_forecast`.
    f : callable, optional
        A function of the states to summarise in their place.
    seed : int, SeedSequence or Generator, optional
        The source of randomness.

    Returns
    -------
    Forecast
        With ``states`` and ``observations``, and the simulated paths.

    Examples
    --------
    >>> model = fk.models.StochasticVolatility([0.2, -1.1], rho=0.95, sigma=0.25, beta=0.5)
    >>> run = fk.particle_filter(model, n_particles=1000, seed=1)
    >>> ahead = fk.forecast(model, run, n_steps=10, seed=2)
    >>> ahead.times[0].item(), ahead.observations.quantiles[0.95].shape
    (2, (10,))
    """
    rng, levels = quick_rng(seed, "forecast"), as_levels(quantiles)
    starts: list[tuple[Any, Array]]
    if isinstance(run, Generation):
        require_methods(model, "model", "sample_transition")
        if run.extinction_time is not None:
            raise InputError(f"the run died out at time {run.time}, so it predicts nothing")
        alive, last = np.flatnonzero(run.weights), run.time
        if (stood := getattr(run, "_last_time", None)) is not None:  # Past the model's own data.
            if times is None or not isinstance(model, StateSpaceModel):
                raise InputError("a live filter in real time needs its own model here, and times")
            model, last = model.with_data(stood.as_start()), 0
        starts, weights = [(model, run.particles[alive])], run.weights[alive]
    elif isinstance(run, Draws):
        hidden = run._hidden_states(cast(Any, model), rng, _FUTURES)
        starts = [next(hidden)]
        last = starts[0][0].n_steps - 1
        _continued(starts[0][0], last, n_steps, times, covariates)  # Before the costly part.
        starts += hidden
        weights = np.full(_FUTURES * len(starts), 1 / (_FUTURES * len(starts)))
    else:
        raise InputError(f"run must be a filter's run or a posterior, not {type(run).__name__}")
    futures = []
    for own, x in starts:
        ahead, steps = _continued(own, last, n_steps, times, covariates)
        n_bytes = 6 * x.nbytes * len(starts) * len(steps)
        require_memory(n_bytes, f"n_steps={len(steps):,}", "ask for fewer")
        futures.append(_futures(ahead, x, steps, rng))
    states, observed = (
        parts[0] if len(parts) == 1 or parts[0] is None else np.concatenate(parts, axis=1)
        for parts in zip(*futures, strict=True)
    )
    summaries, labels = {}, Labels.of(ahead)
    for name, g, paths in ("states", f, states), ("observations", None, observed):
        if paths is not None and (g is not None or paths.dtype.kind in "fiub"):
            if g is not None or np.count_nonzero(np.isfinite(paths)) < paths.size:
                values = np.stack(
                    [calls.integrand(g, x, t) for t, x in zip(steps, paths, strict=True)]
                )
            summaries[name] = summarise(paths if g is None else values, weights, run, levels)
    if labels.timed:
        for name, summary in summaries.items():
            names: Any = (None if f else labels.states) if name == "states" else labels.columns
            summary._labelled(
                labels._replace(index=labels.index[steps.start : steps.stop], states=names)
            )
    found = Forecast(np.array(steps), states, weights, _summaries=summaries, _observed=observed)
    return found._labelled(labels)
