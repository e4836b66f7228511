"""Tell whether a problem is the one that a checkpoint was begun for."""

import importlib.util
import os
import pathlib
import sys
from collections.abc import Mapping
from contextlib import suppress
from typing import Any

from fklib._core.functions import is_installed
from fklib.storage._content import CODE, LENGTH, VARIABLE, Path, digest, leaves
from fklib.storage._sources import file_digest

# An upgrade of these must not cost the saved work. If it matters, the repeated work shows it.
_COMMON = {"fklib", "numpy", "scipy", "numba", "pandas", "matplotlib", "tqdm"}
_LARGEST_PACKAGE = 2**24


def _package(name: str) -> object:
    """Describe an installed package by its files: their contents, or in a large one their sizes."""
    with suppress(ImportError, ValueError):
        if (spec := importlib.util.find_spec(name)) and is_installed(spec.origin or ""):
            top = pathlib.Path(spec.origin or "")
            found = top.parent.rglob("*") if spec.submodule_search_locations else [top]
            files = sorted(f for f in found if f.is_file() and "__pycache__" not in f.parts)
            sizes = [file.stat().st_size for file in files]
            return sizes if sum(sizes) > _LARGEST_PACKAGE else list(map(file_digest, files))
    return None


class Fingerprint:
    """The digests of a problem's parts, kept in ``record``.

    What the run itself changes is no part of the problem: a counter, a log or a cache, and the
    numbers beside it in the same object. Those paths are dropped as they are noticed.
    """

    def __init__(self, objects: Mapping[str, object], record: dict[str, Any]) -> None:
        self._objects, self._salt = objects, record.setdefault("salt", os.urandom(16))
        self._modules: set[str] = set()
        self._at_start = self._take()
        self._stored: dict[Path, bytes] = record.setdefault("digests", dict(self._at_start))
        if record.setdefault("python", sys.version_info[:2]) != sys.version_info[:2]:
            self._at_start = {p: d for p, d in self._at_start.items() if CODE not in p}
        names = {name.partition(".")[0] for name in self._modules}
        self._packages = {
            name: digest(files, self._salt)
            for name in sorted(names - _COMMON - sys.stdlib_module_names)
            if (files := _package(name))
        }
        self._packages_then: dict[str, bytes] = record.setdefault("packages", self._packages)

    def _take(self) -> dict[Path, bytes]:
        return {
            (name, *path): digest(leaf, self._salt)[:12]
            for name, item in self._objects.items()
            for path, leaf in leaves(item, packages=self._modules)
        }

    def change(self) -> str | None:
        """Name a part that differs from the stored one."""
        for path, found in self._at_start.items():
            if self._stored.get(path, found) != found:
                parts = (part.lstrip(VARIABLE) for part in path)
                names = [part for part in parts if part.replace(".", "").isidentifier()]
                file = "file of " if path[-1].endswith("<file>") else ""
                return ("code of " if CODE in path else file) + " > ".join(names[-3:])
        changed = (k for k, now in self._packages.items() if self._packages_then.get(k, now) != now)
        return next((f"package {name}" for name in changed), None)

    def forget_what_has_changed(self) -> None:
        """Drop the parts that have changed since the run began."""
        now = self._take()
        changed = {path for path, then in self._at_start.items() if now.get(path) != then}
        holders = {path[:-1] for path in changed if not path[-1].startswith(VARIABLE)}
        grown = {path[:-1] for path in changed if path[-1] == LENGTH}
        for path in list(self._stored) if changed else ():
            inside = any(path[:k] in grown for k in range(1, len(path)))
            if path in changed or inside or (path[:-1] in holders and path[-1] != CODE):
                del self._stored[path]
