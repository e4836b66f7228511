"""Tell, without calling them, whether functions do nothing but compute.

Only such a function may be traced once in place of being called at every step. Whatever this does
not recognise counts against it.
"""

import builtins
import dis
import math
from collections.abc import Iterable
from functools import lru_cache, partial
from types import CodeType, FunctionType, MethodType, ModuleType

import numpy as np

from fklib._core.functions import nested

_MOST_ITEMS = 200
_EFFECTS = "STORE_GLOBAL", "STORE_ATTR", "DELETE", "IMPORT", "PUSH_EXC_INFO"
_STORES = "a store in a container"  # This and the next are noted among the names.
_HOLDS = "a container that could change"
# A symbol's type, and the number of them, are not those of the states.
_MISLEADING = {"dtype", "len", "shape", "size"}
_CHANGES = {_STORES, "append", "extend", "insert", "pop", "update", "setdefault", "add", "fill"}
_CHANGES |= {"clear", "remove", "sort", "reverse", "put", "copyto", "shuffle", "at"}
_VALUES = type(None), int, float, str, np.number, np.bool_, np.ufunc
_HARMLESS = {
    id(each)
    for each in (
        *(abs, bool, float, int, len, max, min, range, sum, zip, enumerate, tuple),
        *vars(math).values(),
        *(each for each in vars(np).values() if callable(each)),
        np.linalg.norm,
    )
}


@lru_cache(256)
def _names(code: CodeType) -> tuple[frozenset[str], frozenset[str]] | None:
    """Return the names that code mentions, and the global ones, unless it has an effect."""
    names, outside = set[str](), set[str]()
    for inner in nested(code):
        names.update(inner.co_names)
        for each in dis.get_instructions(inner):
            rebinds = each.opname == "STORE_DEREF" and each.argval in code.co_freevars
            if rebinds or each.opname.startswith(_EFFECTS):
                return None
            updates = each.opname == "BINARY_OP" and each.argrepr.endswith("=")
            names |= (
                {_STORES} if updates or each.opname in ("STORE_SUBSCR", "STORE_SLICE") else set()
            )
            outside |= {each.argval} if each.opname == "LOAD_GLOBAL" else set()
    return frozenset(names), frozenset(outside)


def _parts(item: object, names: set[str]) -> Iterable[object] | None:
    """List what can be reached from an item by these names, and add those that it mentions."""
    if isinstance(item, _VALUES) or id(item) in _HARMLESS:
        return ()
    if isinstance(item, FunctionType):
        if (found := _names(item.__code__)) is None:
            return None
        names |= found[0]
        named = (item.__globals__.get(k, vars(builtins).get(k, open)) for k in found[1])
        held = (cell.cell_contents for cell in item.__closure__ or ())
        return *named, *held, item.__defaults__, *(item.__kwdefaults__ or {}).values()
    if isinstance(item, MethodType):
        return item.__func__, item.__self__
    if isinstance(item, partial):
        return item.func, item.args, *item.keywords.values()
    if isinstance(item, property):
        return [item.fget]
    if isinstance(item, tuple):
        return item if type(item) is tuple else (*item, *_members(item, names - {*dir(tuple)}))
    if type(item) in (np.ndarray, list, dict):
        names.add(_HOLDS)
        if isinstance(item, np.ndarray):
            return None if item.dtype.hasobject else ()
        return item.values() if isinstance(item, dict) else item  # type: ignore[return-value]
    if isinstance(item, ModuleType):
        return [getattr(item, k) for k in names if k in vars(item) or k == "random" in dir(item)]
    if isinstance(item, type) or not hasattr(item, "__dict__") or hasattr(item, "__getattr__"):
        return None
    return [
        *_members(item, {*names, "__call__", "__getitem__", "__get__"}),
        *(vars(item).get(k) for k in names),
    ]


def _members(item: object, names: set[str]) -> list[object]:
    fields = getattr(item, "_fields", ())
    return [vars(kind).get(k) for kind in type(item).__mro__ for k in names if k not in fields]


def _reach(*functions: object) -> set[str] | None:
    """Return all the names that these and their helpers mention, unless they have an effect."""
    found, names, size = {id(each): each for each in functions}, set[str](), 0
    while size < (size := len(found) + len(names)):
        for item in list(found.values()):
            if (parts := _parts(item, names)) is None or len(found) > _MOST_ITEMS:
                return None
            found |= {id(part): part for part in parts if not isinstance(part, _VALUES)}
    return names


def is_pure(functions: Iterable[object], between: object) -> bool:
    """Tell whether functions only compute, from numbers that a call ``between`` cannot change."""
    own, other = _reach(*functions), _reach(between)
    if own is None or other is None or not _MISLEADING.isdisjoint(own):
        return False
    return _HOLDS not in own or _CHANGES.isdisjoint(own | other)
