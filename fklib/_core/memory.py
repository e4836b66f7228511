"""Refuse a request that cannot fit in memory."""

import functools
import threading
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from pathlib import Path, PurePosixPath

from fklib.errors import LimitError


def _group_limits(root: Path) -> Iterator[int]:
    """Yield the limits of this process's control groups, of either version, and their parents'."""
    try:
        lines = (root / "proc/self/cgroup").read_text().splitlines()
    except OSError:
        lines = ["0::/"]
    for _, controllers, path in (line.split(":", 2) for line in lines):
        if controllers and "memory" not in controllers.split(","):
            continue
        base, file = ("memory", "memory.limit_in_bytes") if controllers else ("", "memory.max")
        own = PurePosixPath(path.lstrip("/"))
        for group in (own, *own.parents):
            with suppress(OSError, ValueError):  # A group without a limit says "max".
                yield int((root / "sys/fs/cgroup" / base / group / file).read_text())


@functools.cache
def _memory_bytes() -> float:
    import psutil

    return min([psutil.virtual_memory().total, *_group_limits(Path("/"))])


_largest = threading.local()


@contextmanager
def room_for_copies() -> Iterator[Callable[[], int]]:
    """Watch the requests made inside. Yield a function that says how many such runs fit at once."""
    outer, _largest.n_bytes = getattr(_largest, "n_bytes", 1.0), 1.0
    try:
        yield lambda: copies_that_fit(_largest.n_bytes)
    finally:
        _largest.n_bytes = max(outer, _largest.n_bytes)


def copies_that_fit(n_bytes: float) -> int:
    """Count the runs of this size that the machine can hold side by side."""
    return max(int(_memory_bytes() // n_bytes), 1)


def require_memory(n_bytes: float, request: str, advice: str) -> None:
    """Refuse, before allocating, a request that cannot fit in this machine's memory."""
    _largest.n_bytes = max(getattr(_largest, "n_bytes", 1.0), n_bytes)
    if n_bytes > _memory_bytes():
        n_bytes = min(n_bytes, 1e300)  # A product of whole numbers may be too large for a float.
        raise LimitError(
            f"{request} would need about {n_bytes / 2**30:,.0f} GiB of memory, and this machine "
            f"has {_memory_bytes() / 2**30:,.0f} GiB: {advice}"
        )


def require_particles(n_particles: float, state_bytes: int = 8) -> None:
    """Refuse a population that would not fit in memory, with the temporaries of one step."""
    require_population(n_particles, n_particles * (4 * state_bytes + 120))


def require_population(n_particles: float, n_bytes: float) -> None:
    """Do the same, given all the bytes that it needs."""
    require_memory(n_bytes, f"{n_particles:,.0f} particles", "use fewer, and pool several runs")
