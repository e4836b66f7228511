"""Know the files that a run reads, however it comes by their names.

Python announces each file, SQLite database and program that it opens to an audit hook. So the run
is watched, and no path has to be guessed from its code.
"""

import hashlib
import os
import shutil
import sys
import threading
import time
from collections.abc import Iterable, Iterator
from contextlib import contextmanager, suppress
from functools import cache
from pathlib import Path
from typing import Any
from urllib.parse import unquote, urlsplit

from fklib._core.functions import is_installed

LARGEST_FILE = 2**28
# What is read there is no part of a problem: the system's files, and settings and caches at home.
_SHARED = "/proc/", "/sys/", "/etc/", "/usr/bin/", "/usr/lib/", "/usr/share/", "/bin/"
_SYSTEM = *_SHARED, os.path.expanduser("~/."), os.path.join(sys.prefix, "bin", "")
_CACHES = ".pyc", ".nbi", ".nbc"
_thread = threading.local()


def file_digest(name: str | os.PathLike[str]) -> bytes | None:
    """Hash a file, or the size and date of a large one. None if it is no file that we can read."""
    with suppress(OSError, ValueError):
        if not os.path.isfile(name):
            return None
        if (about := os.stat(name)).st_size > LARGEST_FILE:
            return repr((about.st_size, int(about.st_mtime))).encode()
        with open(name, "rb") as file:
            found = hashlib.file_digest(file, "sha256")
        with suppress(OSError):  # SQLite may hold its latest changes beside the database.
            found.update(Path(f"{os.fspath(name)}-wal").read_bytes())
        return found.digest()
    return None


def is_module(name: str | os.PathLike[str]) -> bool:
    """Tell whether a file is the source of a loaded module, which is known by its code instead."""
    if not str(name).endswith(".py"):
        return False
    files = (getattr(module, "__dict__", {}).get("__file__") for module in [*sys.modules.values()])
    return os.path.abspath(name) in (os.path.abspath(file) for file in files if type(file) is str)


def _hear(event: str, arguments: tuple[Any, ...]) -> None:
    if event not in ("open", "sqlite3.connect", "subprocess.Popen") or not is_watching():
        return
    with suppress(Exception):  # An error here would be raised in the user's code.
        if event == "subprocess.Popen":
            program, words, folder = arguments[:3]
            names = [shutil.which(program) or program]
            names += [part for word in map(os.fsdecode, words) for part in (word, *word.split())]
            note(os.path.join(folder or "", os.fsdecode(name)) for name in names)
        elif event == "sqlite3.connect":
            name = os.fsdecode(arguments[0])
            note([unquote(urlsplit(name).path) if name.startswith("file:") else name])
        elif not arguments[2] & (os.O_WRONLY | os.O_APPEND):
            note([os.fsdecode(arguments[0])])


@cache
def _listen() -> None:
    sys.addaudithook(_hear)  # It cannot be removed, so it waits for the first checkpoint.


def is_watching() -> bool:
    """Tell whether what this thread reads is being noted."""
    return bool(getattr(_thread, "watchers", None))


def note(names: Iterable[str]) -> None:
    """Enter files as read, here or by a worker."""
    paths = [os.path.abspath(name) for name in names]
    for opened in getattr(_thread, "watchers", ()):
        opened.update(paths)


@contextmanager
def watching() -> Iterator[set[str]]:
    """Yield the set of the paths that this thread opens inside."""
    _listen()
    outer, opened = getattr(_thread, "watchers", ()), set[str]()
    _thread.watchers = (*outer, opened)
    try:
        yield opened
    finally:
        _thread.watchers = outer


class Sources:
    """The digests of the files that a run has read, kept in ``record``.

    One that is written while the run goes on is its log, cache or scratch file, and no source. A
    path within the checkpoint's ``folder`` is kept relative to it, so that the two can move.
    """

    def __init__(self, record: dict[str, bytes], folder: Path, salt: bytes) -> None:
        self._record, self._folder, self._salt, self._start = record, folder, salt, time.time()

    def _digest(self, name: str) -> bytes | None:
        found = file_digest(self._folder / name)
        return found and hashlib.sha256(self._salt + found).digest()[:12]

    def change(self) -> str | None:
        """Name a file that differs from what the saved work read."""
        changed = (k for k, then in self._record.items() if self._digest(k) not in (then, None))
        return next((f"file {self._folder / name}" for name in changed), None)

    def _is_written(self, name: str) -> bool:
        about = []
        for suffix in "", "-wal":
            with suppress(OSError, ValueError):
                about.append(os.stat(f"{self._folder / name}{suffix}"))
        return any(each.st_size and each.st_mtime >= self._start for each in about)

    def update(self, opened: Iterable[str]) -> None:
        """Add these paths, and drop those that have been written."""
        for path in opened:
            if path.startswith(_SYSTEM) or path.endswith(_CACHES) or is_installed(path):
                continue
            name = path.removeprefix(os.path.join(self._folder, ""))
            is_new = name not in self._record and not (self._is_written(name) or is_module(path))
            if is_new and (found := self._digest(name)):
                self._record[name] = found
        for name in list(filter(self._is_written, self._record)):
            del self._record[name]
