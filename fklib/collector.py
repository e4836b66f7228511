"""Watch a run, generation by generation."""

import copy
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any, NamedTuple, Protocol, TypeAlias, runtime_checkable

from fklib._core.inputs import as_flag
from fklib._core.pickling import portable
from fklib._core.report import Report
from fklib.errors import InputError

__all__ = ["Collector"]


@runtime_checkable
class Collector(Protocol):
    """An object that sees each generation of a run, and reports at the end.

    The option ``collect`` takes one of these, or a function of a generation, or a dictionary of
    either. ``run.collected`` then holds the object's `result`, the tuple of the function's values,
    or a dictionary of those. Each run works on its own deep copy of the object.

    Filters, samplers and importance sampling show a `Generation`, splitting a `SplittingStage`,
    and Weight Windows `WeightedParticles`.

    Examples
    --------
    >>> walk = fk.models.KilledWalk(half_width=10, n_steps=4)
    >>> reach = lambda generation: int(generation.particles.max())
    >>> fk.particle_filter(walk, n_particles=1000, collect=reach, seed=1).collected
    (0, 1, 2, 3)
    """

    def add(self, generation: Any, /) -> None:
        """Take in the next generation. Its arrays are read-only, and safe to keep."""

    def result(self) -> Any:
        """Return what has been found. A `ParticleFilter` asks after every step."""


Collect: TypeAlias = Collector | Callable[..., object] | Mapping[str, object] | None


class _Prefix(NamedTuple):
    """The start of a list that a filter which is still running goes on extending."""

    items: list[object]
    length: int


class Values:
    """The collector of a function's values. With no function, of the generations themselves."""

    def __init__(self, function: Callable[..., object] | None = None) -> None:
        self.function, self.items = function, list[object]()

    def __getstate__(self) -> dict[str, object]:
        return portable(vars(self))

    def add(self, generation: object) -> None:
        """Note the function's value."""
        self.items.append(generation if self.function is None else self.function(generation))

    def result(self) -> _Prefix:
        """Return the values so far, in a time that does not grow with their number."""
        return _Prefix(self.items, len(self.items))


class Group(dict[str, Collector]):
    """Named collectors, which together are one."""

    def add(self, generation: object) -> None:
        """Show the generation to each."""
        for collector in self.values():
            collector.add(generation)

    def result(self) -> dict[str, Any]:
        """Return each one's result."""
        return {name: collector.result() for name, collector in self.items()}


def _start(collect: object) -> Collector:
    if isinstance(collect, Mapping):
        return Group({name: _start(each) for name, each in collect.items()})
    if isinstance(collect, Collector) and not isinstance(collect, type):
        return copy.deepcopy(collect)
    if callable(collect) and not isinstance(collect, type):
        return Values(collect)
    raise InputError(
        "collect must be a function of a generation, an object with the methods add and result, "
        f"or a dictionary of those, not {collect!r}"
    )


def start_collectors(collect: Collect, keep_history: bool = False) -> Group:
    """Set up the collectors of one run."""
    group = Group() if collect is None else Group({"collected values": _start(collect)})
    if as_flag(keep_history, "keep_history"):
        group["history"] = Values()
    return group


def _settle(result: object) -> object:
    if isinstance(result, _Prefix):
        return tuple(result.items[: result.length])
    return {k: _settle(item) for k, item in result.items()} if type(result) is dict else result


@dataclass(frozen=True, repr=False, eq=False)
class WatchedRun(Report):
    """Base of the runs that take collectors."""

    _found: dict[str, Any] = field(kw_only=True)

    def _require(self, name: str, option: str) -> Any:
        if name not in self._found:
            raise InputError(f"this run kept no {name}: run it with {option}")
        if isinstance(found := _settle(self._found[name]), Report):
            found._belong_to(self)
        return found

    @cached_property
    def collected(self) -> Any:
        """What the option ``collect`` has found: see `Collector`."""
        return self._require("collected values", "collect=")
