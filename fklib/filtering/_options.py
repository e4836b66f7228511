"""A filter's options, checked once."""

import difflib
import inspect
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any, TypedDict

import numpy as np
from numpy.typing import ArrayLike

from fklib._core.inputs import (
    as_count,
    as_flag,
    as_floats,
    as_n_steps,
    as_number,
    as_sizes,
    require_callable,
    require_methods,
    require_size_per_step,
)
from fklib._core.pickling import portable
from fklib._core.types import Indices, Resampling, StateFunction
from fklib.collector import Collect, Group, Values, start_collectors
from fklib.errors import InputError
from fklib.filtering._summaries import Moments
from fklib.model import FeynmanKac
from fklib.resampling import Scheme, as_scheme


class RunOptions(TypedDict, total=False):
    """The types of the options of `particle_filter`, for the functions that pass them on."""

    resampling: Resampling
    ess_threshold: float | None
    summarise: bool | StateFunction
    quantiles: Sequence[float]
    lag: int | None
    keep_history: bool
    collect: Collect


class FilterOptions(RunOptions, total=False):
    """The same, with the number of particles."""

    n_particles: int | Sequence[int] | Indices


class TuningOptions(RunOptions, total=False):
    """The same, for a function that chooses the number of particles."""

    n_threads: int | None


@dataclass(frozen=True)
class Options:
    """The options of `particle_filter`, in the form that the engine uses."""

    n_particles: int | tuple[int, ...]
    scheme: Scheme
    ess_threshold: float | None
    summarise: bool | StateFunction
    quantiles: tuple[float, ...]
    keep_history: bool
    lag: int | None
    collect: Collect = None

    def __getstate__(self) -> dict[str, object]:
        return portable(vars(self))

    def size_at(self, t: int) -> int:
        """Return the number of particles wanted at time t."""
        if isinstance(self.n_particles, int):
            return self.n_particles
        if t >= len(self.n_particles):
            raise InputError(f"n_particles has no entry for time {t}")
        return self.n_particles[t]

    @property
    def largest(self) -> int:
        """The largest number of particles at any time."""
        return self.n_particles if isinstance(self.n_particles, int) else max(self.n_particles)

    @property
    def needs_python(self) -> bool:
        """Whether something asks to see each step that the compiled loop cannot stand in for."""
        lagged = self.lag is not None and (self.summarise or self.quantiles or self.keep_history)
        return callable(self.summarise) or bool(lagged) or self.collect is not None

    def collectors(self) -> Group:
        """Start the collectors of one run."""
        group = start_collectors(self.collect, self.keep_history)
        if self.summarise or self.quantiles:
            f = self.summarise if callable(self.summarise) else None
            group["summary"] = Values(Moments(f, self.quantiles))
        return group


def as_levels(quantiles: ArrayLike) -> tuple[float, ...]:
    """Convert the levels of quantiles."""
    given = as_floats(quantiles, "quantiles").ravel().tolist()
    return tuple(as_number(level, "each of quantiles", above=0, below=1) for level in given)


def check_options(
    model: object,
    *,
    n_particles: int | Sequence[int] | Indices,
    resampling: Resampling = "multinomial",
    ess_threshold: float | None = None,
    summarise: bool | StateFunction = False,
    quantiles: ArrayLike = (),
    keep_history: bool = False,
    lag: int | None = None,
    collect: Collect = None,
) -> Options:
    """Check a model's interface and convert the options."""
    require_methods(model, "model", "sample_initial", "sample_transition", "log_potential")
    n_particles = as_sizes(n_particles)
    if ess_threshold is not None:
        name = "ess_threshold (a fraction of the particles)"
        ess_threshold = as_number(ess_threshold, name, at_least=0, at_most=1)
    keep_history = as_flag(keep_history, "keep_history")
    if not isinstance(summarise, bool | np.bool_):
        require_callable(summarise, "summarise, unless True or False,")
    levels = () if type(quantiles) is tuple and not quantiles else as_levels(quantiles)
    lag = None if lag is None else as_count(lag, "lag", at_least=0)
    scheme = as_scheme(resampling)
    return Options(
        n_particles, scheme, ess_threshold, summarise, levels, keep_history, lag, collect
    )


def require_known(caller: str, options: Mapping[str, object], *also: str) -> None:
    """Check the names in a public function's ``**options``, which Python cannot check for it."""
    known = [*list(inspect.signature(check_options).parameters)[1:], *also]
    for name in options:
        if name not in known:
            close = difflib.get_close_matches(name, known, 1)
            hint = f"did you mean {close[0]}?" if close else f"it has {', '.join(known)}"
            raise InputError(f"{caller} has no option {name}: {hint}")


def forwarded_options(caller: str, model: Any, options: Mapping[str, Any]) -> Options:
    """Check the ``**options`` of a public function, which must include ``n_particles``."""
    require_known(caller, options)
    if "n_particles" not in options:
        raise InputError(f"{caller} needs n_particles")
    return check_options(model, **options)


def count_steps(model: FeynmanKac, options: Options) -> int:
    """Return the length of a whole run, which the particle numbers must match."""
    n_steps = as_n_steps(model)
    require_size_per_step(options.n_particles, n_steps)
    return n_steps
