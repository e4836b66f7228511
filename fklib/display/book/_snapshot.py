"""A copy of a notebook's function that later cells cannot change."""

import functools
import io
import pickle
from abc import ABCMeta
from collections.abc import Callable
from types import CodeType, FunctionType
from typing import Any, TypeVar

import cloudpickle

T = TypeVar("T")
_MADE_WITH_THE_CLASS = ("__dict__", "__weakref__", "_abc_impl")
_CACHED = type(functools.cache(len))


class _Shared(int):
    """The place of an object in the list of those that are not copied."""


def _same(item: T) -> T:
    return item


def _cached(
    function: Callable[..., object], size: int | None, typed: bool
) -> Callable[..., object]:
    return functools.lru_cache(size, typed)(function)


def _fill(cls: type, members: dict[str, object]) -> None:
    for name, member in members.items():
        setattr(cls, name, member)


class _Writer(cloudpickle.Pickler):
    """cloudpickle copies a function with the globals that it names. This adds the special cases."""

    def __init__(self, file: io.BytesIO) -> None:
        super().__init__(file)
        self.shared: list[object] = []

    def persistent_id(self, item: object) -> int | None:
        return int(item) if type(item) is _Shared else None

    def _share(self, item: object) -> tuple[object, ...]:
        self.shared.append(item)
        return _same, (_Shared(len(self.shared) - 1),)

    def reducer_override(self, item: Any) -> Any:
        in_notebook = getattr(item, "__module__", None) == "__main__"
        if isinstance(item, type):
            # In the process that wrote it, cloudpickle would load a class by overwriting it.
            if in_notebook and type(item) in (type, ABCMeta) and "__slots__" not in vars(item):
                members = {k: v for k, v in vars(item).items() if k not in _MADE_WITH_THE_CLASS}
                return type(item), (item.__name__, item.__bases__, {}), members, None, None, _fill
            return self._share(item)
        if isinstance(item, CodeType):  # A copy would lose the lines that a traceback quotes.
            return self._share(item)
        if in_notebook and isinstance(item, _CACHED):
            return _cached, (item.__wrapped__, *item.cache_parameters().values())
        if isinstance(item, FunctionType) or type(item) in self.dispatch_table:
            return super().reducer_override(item)
        try:
            recipe = item.__reduce_ex__(self.proto)
        except Exception:  # An open file, a lock, a pool of workers.
            return self._share(item)
        return self._share(item) if isinstance(recipe, str) else recipe


class _Reader(pickle.Unpickler):
    shared: list[object]

    def persistent_load(self, place: int) -> object:
        return self.shared[place]


def snapshot(function: T) -> T:
    """Copy a function with the data, functions and classes of the notebook that it reaches.

    Putting the old globals back for the length of a call would not do: JupyterLab may run a
    widget's callback in another thread, while a cell is running.
    """
    file = io.BytesIO()
    writer = _Writer(file)
    writer.dump(function)
    file.seek(0)
    reader = _Reader(file)
    reader.shared = writer.shared
    copy: T = reader.load()
    return copy
