"""Know an object by its content: values, code, and all that the code refers to.

An object is taken apart into *leaves*, each with the path that leads to it. Only their digests are
ever stored, so a password or a table that a function names stays out of the file.
"""

import dis
import hashlib
import importlib.util
import io
import os
import sys
from bisect import bisect_left
from collections.abc import Iterator, Mapping
from contextlib import suppress
from types import CodeType, FunctionType, MethodType, ModuleType
from typing import TypeAlias

import numpy as np

from fklib._core.functions import instructions, is_installed, nested, references
from fklib._core.pickling import unwrapped
from fklib._core.states import GENERATORS
from fklib.storage._sources import LARGEST_FILE, file_digest, is_module

Path: TypeAlias = tuple[str, ...]
Leaves: TypeAlias = Iterator[tuple[Path, object]]

CODE, LENGTH, VARIABLE = "<instructions>", "<length>", "$"
_PLAIN = type(None), bool, int, float, complex, str, bytes, np.generic
_NUMBERS = float | np.generic | np.ndarray
_DEEPEST, _LONG = 60, 64


def digest(leaf: object, salt: bytes = b"") -> bytes:
    """Hash one leaf."""
    if isinstance(leaf, np.generic) and leaf.dtype.kind in "biuf":
        leaf = leaf.item()
    if isinstance(leaf, np.ndarray):
        data = repr((leaf.dtype, leaf.shape)).encode() + leaf.tobytes()
    else:
        data = repr(leaf).encode()
    return hashlib.sha256(salt + data).digest()


def digest_of_all(item: object) -> str:
    """Hash everything in an object, wherever in memory it lies."""
    return digest([(path, digest(leaf)) for path, leaf in leaves(item)]).hex()


def digest_of_numbers(item: object) -> bytes:
    """Hash only the numbers in an object, and not the names that tell equal results apart."""
    return digest([digest(x) for _, x in leaves(item, whole=True) if isinstance(x, int | _NUMBERS)])


def differences(a: object, b: object) -> set[Path]:
    """Find where two objects differ by more than another processor's rounding."""
    left, right = dict(leaves(a, whole=True)), dict(leaves(b, whole=True))
    if left and not left.keys() & right.keys():
        return {()}
    return {path for path in left.keys() & right.keys() if not _close(left[path], right[path])}


def _close(a: object, b: object) -> bool:
    if not isinstance(a, _NUMBERS) or not isinstance(b, _NUMBERS):
        return digest(a) == digest(b)
    x, y = np.asarray(a), np.asarray(b)
    if x.dtype.names and x.dtype == y.dtype:
        return all(_close(x[name], y[name]) for name in x.dtype.names)
    if x.dtype.kind == y.dtype.kind == "f":
        return x.shape == y.shape and np.allclose(x, y, 1e-10, 0, equal_nan=True)
    return digest(a) == digest(b)


def leaves(item: object, *, whole: bool = False, packages: set[str] | None = None) -> Leaves:
    """Take an object apart. Unless it is wanted ``whole``, a long collection is one leaf.

    The installed code that it names is not entered, and ``packages`` is told where that lives.
    """
    return _Walk(whole, set() if packages is None else packages).leaves(item, ())


class _Walk:
    def __init__(self, whole: bool, packages: set[str]) -> None:
        self._whole, self._packages = whole, packages
        self._open: set[int] = set()
        self._seen: dict[object, Path] = {}  # Functions and classes.

    def leaves(self, item: object, path: Path) -> Leaves:
        if isinstance(item, str | os.PathLike) and not self._whole:
            yield from _file_named(item, path)
        if isinstance(item, _PLAIN) or (type(item) is np.ndarray and not item.dtype.hasobject):
            yield path, item
        elif id(item) in self._open:
            yield (*path, CODE), self._seen.get(item) if isinstance(item, FunctionType) else None
        elif len(path) < _DEEPEST:
            self._open.add(id(item))
            yield from self._of_compound(item, path)
            self._open.remove(id(item))

    def _of_compound(self, item: object, path: Path) -> Leaves:
        if isinstance(item, FunctionType | type):
            yield from self._of_code(item, path)
        elif isinstance(item, ModuleType):  # What is used of it has its own path.
            self._packages.add(item.__name__)
        elif isinstance(item, (np.random.Generator, *GENERATORS)):
            return  # Its state is no setting.
        elif isinstance(item, set | frozenset):
            yield path, sorted(map(digest_of_all, item))
        elif isinstance(item, np.ndarray) and item.dtype.hasobject:
            yield from self.leaves(item.tolist(), path)
        elif isinstance(item, list | tuple | dict):
            yield from self._of_collection(item, path)
        else:
            for name, part in _parts(item).items():
                yield from self.leaves(part, (*path, name))

    def _of_collection(
        self, item: list[object] | tuple[object, ...] | dict[object, object], path: Path
    ) -> Leaves:
        if isinstance(item, dict):  # A key may be as secret as a value.
            parts = {digest_of_all(key)[:12]: part for key, part in item.items()}
        else:
            parts = dict(zip(map(str, range(len(item))), item, strict=True))
        found = (leaf for key, part in parts.items() for leaf in self.leaves(part, (*path, key)))
        if len(item) > _LONG and not self._whole:
            yield path, [(inner[len(path) :], digest(leaf)) for inner, leaf in found]
        else:
            yield (*path, LENGTH), (sorted(parts), getattr(item, "_fields", ()))
            yield from found

    def _of_code(self, item: FunctionType | type, path: Path) -> Leaves:
        if isinstance(item, FunctionType):
            main = item.__globals__.get("__name__") == "__main__"
            file = "" if main else item.__code__.co_filename
        else:  # A class of a notebook has no file, and nor has one that is built into Python.
            built_in = item.__module__ in sys.builtin_module_names
            file = getattr(sys.modules.get(item.__module__), "__file__", "<frozen>" * built_in)
        if is_installed(file or ""):
            self._packages.add(item.__module__ or "")
        if is_installed(file or "") and not (isinstance(item, FunctionType) and item.__closure__):
            yield path, item.__name__
            return
        if self._seen.setdefault(item, path) != path:
            yield (*path, CODE), self._seen[item]
            return
        if isinstance(item, type):
            named = {k: v for k, v in vars(item).items() if k[:2] != "__" or _is_method(v)}
            named["<bases>"] = item.__bases__
        elif is_installed(file):  # A decorator's wrapper, around what may be the user's.
            named = {k: v for k, v, _ in references(item) if k in item.__code__.co_freevars}
        else:
            codes, constants = list(nested(item.__code__)), list[object]()
            yield (*path, CODE), [(c.co_argcount, _operations(c, constants)) for c in codes]
            yield from self.leaves(constants, (*path, CODE))
            named = {name: value for name, value, _ in references(item) if name != "__doc__"}
            named |= self._imported_by(item, {name for c in codes for name in c.co_names})
            named["<defaults>"] = item.__defaults__, item.__kwdefaults__
        for name, part in named.items():
            yield from self.leaves(part, (*path, VARIABLE + name))

    def _imported_by(self, function: FunctionType, words: set[str]) -> dict[str, object]:
        """Find what a function may use of the modules that it imports for itself."""
        found: dict[str, object] = {}
        for name in (i.argval for i in instructions(function) if i.opname == "IMPORT_NAME"):
            with suppress(Exception):
                spec = importlib.util.find_spec(name.partition(".")[0])
                if spec and (spec.origin == "built-in" or is_installed(spec.origin or "")):
                    self._packages.add(name)
                else:
                    module = vars(importlib.import_module(name))
                    found |= {f"{name}.{word}": module[word] for word in sorted(words & {*module})}
        return found


def _operations(code: CodeType, constants: list[object]) -> list[tuple[str, object]]:
    """List what code does, and add to the ``constants`` those that it loads.

    The bytecode itself would not do: a docstring renumbers the constants, and a line may be padded.
    """
    kept = [i for i in dis.get_instructions(code) if i.opname not in ("NOP", "EXTENDED_ARG")]
    offsets, found = [i.offset for i in kept], list[tuple[str, object]]()
    for i in kept:
        operand: object = i.arg
        if i.opcode in dis.hasconst and i.arg is not None:
            value, operand = code.co_consts[i.arg], None
            constants += [] if isinstance(value, CodeType) else [value]
        elif i.opcode in dis.hasjrel:
            operand = bisect_left(offsets, i.argval)
        elif i.opcode in dis.hasname:
            operand = i.argrepr
        found.append((i.opname, operand))
    return found


def _is_method(item: object) -> bool:
    return isinstance(item, FunctionType | property | staticmethod | classmethod)


def _parts(item: object) -> Mapping[str, object]:
    """Name what an object is made of, as pickling would see it."""
    if hasattr(type(item), "_content"):
        return item._content()  # type: ignore[attr-defined]
    if isinstance(item, MethodType):
        return {"<function>": item.__func__, "<self>": item.__self__}
    if isinstance(item, property):
        return {"<function>": item.fget}
    for name in ("py_func", "__wrapped__", "attrname"):  # Compiled or cached, with its own records.
        if name in getattr(item, "__dict__", ()):
            return {"<function>": vars(item).get("func", vars(item)[name])}
    if isinstance(item, staticmethod | classmethod):
        return {"<function>": item.__func__}
    if isinstance(item, io.IOBase) and isinstance(file := getattr(item, "name", None), str):
        return {"<file>": file_digest(file)} if getattr(item, "mode", "") in ("r", "rb") else {}
    if (sqlite := sys.modules.get("sqlite3")) and isinstance(item, sqlite.Connection):
        with suppress(sqlite.Error, OSError):  # It is closed, empty or another thread's.
            file = item.execute("PRAGMA database_list").fetchone()[2]
            is_large = file and os.path.getsize(file) > LARGEST_FILE
            return {"<file>": file_digest(file) if is_large else item.serialize()}
    if isinstance(item, Mapping):
        return {"<items>": dict(item)}
    if hasattr(item, "to_numpy"):  # A table, whose inner layout changes as it is used.
        labels = {k: np.asarray(getattr(item, k)) for k in ("index", "columns") if hasattr(item, k)}
        return labels | {"<values>": np.asarray(item.to_numpy())}
    try:
        recipe = item.__reduce_ex__(4)
    except Exception:  # An open file, a lock, a connection.
        return {}
    if isinstance(recipe, str):
        return {"<name>": recipe, "<module>": getattr(item, "__module__", None)}
    _, arguments, state, items, *_ = (*recipe, None, None)
    slotted = type(state) is tuple and all(type(s) in (dict, type(None)) for s in state)
    parts: dict[str, object] = {"<arguments>": arguments, "<items>": items and list(items)}
    for each in state if slotted else [state]:
        parts |= {str(k): v for k, v in each.items()} if type(each) is dict else {"<state>": each}
    return {name: unwrapped(part) for name, part in parts.items() if name != "__doc__"}


def _file_named(name: str | os.PathLike[str], path: Path) -> Leaves:
    """Yield the contents of the file or the environment variable that a string names."""
    if isinstance(name, str) and name.isupper() and name in os.environ:
        yield (*path, VARIABLE + "<environment>"), os.environ[name]
    if not is_module(name) and (found := file_digest(name)):
        yield (*path, VARIABLE + "<file>"), found
