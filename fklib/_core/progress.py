"""Progress bars for long work."""

import functools
import os
import threading
import time
from typing import Any, Self

_DELAY_SECONDS = 2.0
_open = threading.local()


def building_book() -> bool:
    """Tell whether outputs are bound for static HTML, which the book's build announces."""
    return os.environ.get("FKLIB_STATIC") == "1"


@functools.cache
def _tqdm() -> type:
    from tqdm import tqdm

    # tqdm's own lock would fix multiprocessing's start method, and its thread make forking unsafe.
    bar: Any = type("Bar", (tqdm,), {"monitor_interval": 0})
    bar.set_lock(threading.RLock())
    return bar


class Bar:
    """A context that costs nothing unless the work lasts. Only the outermost one is ever shown."""

    def __init__(self, total: int | None = None, label: str = "") -> None:
        self.total, self.note, self.count, self._label = total, "", 0, label
        self._shown: Any = None
        self._is_inner = True  # Until it is entered, it only counts.

    def __enter__(self) -> Self:
        self._is_inner, _open.bar = getattr(_open, "bar", False), True
        self._due = time.monotonic() + _DELAY_SECONDS
        return self

    def __exit__(self, *error: object) -> None:
        _open.bar = self._is_inner
        if self._shown is not None:
            self._shown.close()

    def update(self, count: int = 1) -> None:
        """Count work that has been done."""
        self.count += count
        if self._shown is not None:
            self._shown.total = self.total
            self._shown.set_postfix_str(self.note, refresh=False)
            self._shown.update(count)
        elif not self._is_inner and time.monotonic() > self._due and not building_book():
            self._shown = _tqdm()(
                total=self.total, initial=self.count, desc=self._label, leave=False
            )
