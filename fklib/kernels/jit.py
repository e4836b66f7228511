"""How kernels are compiled and called."""

import contextlib
import functools
import gc
import hashlib
import sys
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numba
import numpy as np
from numpy.typing import DTypeLike

from fklib._core.progress import building_book
from fklib._core.types import Array

Kernel = Callable[..., Any]
_OPTIONS = {"nogil": True, "error_model": "numpy", "no_cfunc_wrapper": True}


@functools.cache
def fingerprint() -> str:
    """Hash all the kernels' source: numba looks at a kernel's own file, not at what it inlines."""
    files = sorted(Path(__file__).parent.rglob("*.py"))
    files += [Path(__file__).parent.parent / name for name in ("_core/tails.py", "laws.py")]
    return hashlib.sha256(b"".join(file.read_bytes() for file in files)).hexdigest()[:10]


def _with_jit(function: Kernel) -> Kernel:
    """Override NUMBA_DISABLE_JIT, which is meant for the user's code: lanes exist only compiled."""

    def enabled(*args: Any) -> Any:
        setting, numba.config.DISABLE_JIT = numba.config.DISABLE_JIT, 0
        try:
            return function(*args)
        finally:
            numba.config.DISABLE_JIT = setting

    return enabled if numba.config.DISABLE_JIT else function


def _without_collections(function: Kernel) -> Kernel:
    """Pause the garbage collector, which would add a tenth to the time of compiling."""

    def paused(*args: Any) -> Any:
        was_enabled = gc.isenabled()
        gc.disable()
        try:
            return function(*args)
        finally:
            if was_enabled:
                gc.enable()

    return paused


def _unless_refused(function: Kernel) -> Kernel:
    def attempt(*args: Any) -> Any:
        try:
            return function(*args)
        except Exception:  # A cache that is full, damaged or someone else's costs only time.
            with contextlib.suppress(OSError):
                function.__self__.flush()  # type: ignore[attr-defined]
            return None

    return attempt


@functools.cache
def _announce() -> None:
    if not building_book():
        print("fklib is compiling some kernels, and will keep them on disk.", file=sys.stderr)


def _announcing(load: Kernel) -> Kernel:
    return lambda *args: load(*args) or _announce()


def _refuse_python(*args: Any) -> None:
    raise TypeError("this function can be called from compiled code only")


def jit(function: Kernel, **options: Any) -> Any:
    """Compile on first use, without the GIL, and keep nothing on disk."""
    compiled = _with_jit(numba.njit(**_OPTIONS | options))(function)
    compiled.compile = _with_jit(_without_collections(compiled.compile))
    if options.get("no_cpython_wrapper"):  # numba would let Python call it, and crash.
        compiled._insert, compiled._compile_for_args = (lambda *args: None), _refuse_python
    return compiled


def cached(function: Kernel, *, quiet: bool = False, **options: Any) -> Kernel:
    """Compile on first use, and keep the code beside the function's file."""
    function.__qualname__ += f"_{fingerprint()}"  # It names the files of the cache.
    compiled = jit(function, **options)
    try:
        compiled.enable_caching()
    except (RuntimeError, OSError, ValueError):  # There is nowhere to write.
        return compiled
    cache = compiled._cache
    load = _unless_refused(cache.load_overload)
    cache.load_overload = load if quiet else _announcing(load)
    cache.save_overload = _unless_refused(cache.save_overload)
    return compiled


def kernel(function: Kernel) -> Kernel:
    """Compile on first use. Multiply-adds may fuse; NaN and infinity keep their meaning."""
    return cached(function, fastmath={"contract"})


def internal(function: Kernel) -> Kernel:
    """Do the same for a function that only compiled code calls, which is quicker to compile."""
    return cached(function, fastmath={"contract"}, no_cpython_wrapper=True)


def inline(function: Kernel) -> Kernel:
    """Compile a scalar function into its callers, so that their loops can be vectorised.

    Python cannot call it, which spares compiling the conversion of its arguments.
    """
    return cached(function, fastmath={"contract"}, forceinline=True, no_cpython_wrapper=True)


def operand(values: Any, dtype: DTypeLike = np.float64) -> Array:
    """Return a contiguous read-only view, so that each kernel is compiled for one type only."""
    array = np.ascontiguousarray(values, dtype)
    if array.flags.writeable:
        array = array.view()
        array.setflags(False)  # type: ignore[call-arg]  # The keyword doubles the cost.
    return array
