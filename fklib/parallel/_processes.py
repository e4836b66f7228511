"""Worker processes that see this program as it is now: its modules, settings and folder.

They are started afresh for each call. Where forking is safe they are copies of this process.
Elsewhere they import the installed packages again, and are sent the user's own modules by value.
Either way loky runs them, and they end with this process, however it ends.
"""

import io
import math
import multiprocessing
import os
import pickle
import random
import signal
import sys
import threading
import time
import warnings
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import Executor
from contextlib import contextmanager, nullcontext, suppress

import numpy as np

from fklib._core.functions import is_installed
from fklib._core.progress import Bar
from fklib._core.states import GENERATORS, reseed
from fklib.kernels.blocks import thread_limit
from fklib.storage import is_watching, watching

_HANG_AFTER_A_FORK = "jax", "torch", "tensorflow", "polars"
_job: "Shipment"  # In a worker: what it does with each argument.
_forked: bool


class Shipment:
    """A job for a worker. The generators that it holds are reseeded wherever it is copied to.

    Otherwise every copy would repeat the same draws, as those of a frozen SciPy law would.
    """

    def __init__(self, job: Callable[..., object]) -> None:
        self.job, self.generators, self.watches = job, list[object](), is_watching()

    def __call__(self, items: Sequence[object]) -> tuple[list[object], set[str], float]:
        """Return the results, for a checkpoint the files that were read, and the least time."""
        watch = watching() if self.watches else nullcontext(set[str]())
        # The other cores have work, and the caller has the bar.
        with thread_limit(1), Bar(), watch as opened:
            results, least = [], math.inf
            for item in items:  # The least leaves out what a new worker spends on loading code.
                start = time.perf_counter()
                results.append(self.job(item))
                least = min(least, time.perf_counter() - start)
            return results, opened, least

    def __reduce__(self) -> tuple[object, ...]:
        return _unpack, (self.pack(),)

    def pack(self) -> bytes:
        """Pickle the job, even a lambda, and note the generators in it."""
        import cloudpickle

        found = self.generators = []

        class Packer(cloudpickle.Pickler):
            def reducer_override(self, item: object) -> object:
                if isinstance(item, GENERATORS):
                    found.append(item)
                return super().reducer_override(item)

        packer = Packer(file := io.BytesIO())
        packer.dump(self.job)
        packer.dump(found.copy())  # By the pickler's memo, these are the job's own.
        packer.dump(self.watches)
        return file.getvalue()


def _unpack(data: bytes) -> Shipment:
    unpickler = pickle.Unpickler(io.BytesIO(data))
    shipment = Shipment(unpickler.load())
    reseed(unpickler.load(), np.random.default_rng())
    shipment.watches = unpickler.load()
    return shipment


def can_fork() -> bool:
    """Tell whether no runtime is loaded whose threads a fork would leave behind."""
    numba_threads = getattr(sys.modules.get("numba.np.ufunc.parallel"), "_is_initialized", False)
    risky = numba_threads or any(name in sys.modules for name in _HANG_AFTER_A_FORK)
    return sys.platform == "linux" and not risky and not multiprocessing.current_process().daemon


def _by_value(shipment: Shipment) -> bytes:
    """Pickle with the present contents of every module that is not an installed package."""
    import cloudpickle

    left_out = "__main__", *cloudpickle.list_registry_pickle_by_value()
    own = [
        module
        for name, module in list(sys.modules.items())
        if (file := getattr(module, "__file__", None) or "").endswith(".py")
        and not is_installed(file)
        and name == module.__name__ not in left_out
    ]
    for module in own:
        cloudpickle.register_pickle_by_value(module)
    try:
        return shipment.pack()
    finally:
        for module in own:
            cloudpickle.unregister_pickle_by_value(module)


def prepared(job: Callable[..., object]) -> Shipment | bytes:
    """Return a job in the form that the workers need. Raise an error if it cannot be pickled."""
    shipment = Shipment(job)
    if not can_fork():
        return _by_value(shipment)
    shipment.pack()  # What cannot be pickled, such as an open file, cannot be shared either.
    return shipment


def _end_with(parent: int) -> None:
    import psutil

    with suppress(psutil.NoSuchProcess):
        process = psutil.Process(parent)
        while process.is_running() and process.status() != psutil.STATUS_ZOMBIE:
            time.sleep(0.25)
    os._exit(1)


def _begin(job: Shipment | bytes, parent: int) -> None:
    from threadpoolctl import threadpool_limits

    global _job, _forked
    signal.signal(signal.SIGTERM, signal.SIG_DFL)
    threading.Thread(target=_end_with, args=(parent,), daemon=True).start()
    _forked = not isinstance(job, bytes)
    _job = _unpack(job) if isinstance(job, bytes) else job
    threadpool_limits(1)  # The other cores have work of their own.
    reseed(_job.generators, np.random.default_rng())
    np.random.seed()  # noqa: NPY002  Or every copy would repeat the same global draws.
    random.seed()


def do_job(items: Sequence[object]) -> bytes:
    """Run the job in a worker. Return its results pickled, even if they hold a lambda."""
    import cloudpickle

    results = _job(items)
    try:
        return pickle.dumps(results) if _forked else cloudpickle.dumps(results)
    except (pickle.PicklingError, AttributeError):
        return cloudpickle.dumps(results)


@contextmanager
def fresh_workers(n_workers: int, job: Shipment | bytes) -> Iterator[Executor]:
    """Start workers for which `do_job` is ``job``, and kill them after an error or Ctrl-C."""
    from joblib.externals import loky

    method = multiprocessing.get_start_method(allow_none=True)
    context = None if isinstance(job, bytes) else multiprocessing.get_context("fork")
    arguments = job, os.getpid()
    pool = loky.ProcessPoolExecutor(
        n_workers, context=context, initializer=_begin, initargs=arguments
    )
    failed = True
    try:
        with warnings.catch_warnings(action="ignore", category=DeprecationWarning):
            pool.submit(int)  # It forks here. Python warns of any thread, even an idle one.
        yield pool
        failed = False
    finally:
        pool.shutdown(kill_workers=failed)
        multiprocessing.set_start_method(method, force=True)
