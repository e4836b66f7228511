"""What the compiled loops of splitting and Weight Windows share.

Their users write sets, importances, windows and tallies for arrays of states. Those that are plain
arithmetic are traced on to a tape. Any other, and anything out of the ordinary, is left to the loop
in Python, which takes the same random numbers.
"""

import sys
import time
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from fklib._core import calls, slips
from fklib._core.purity import is_pure
from fklib._core.symbols import BOOLEAN, INTEGER, Symbol, Symbols, Trace, Untraceable, operation
from fklib._core.trust import is_trusted
from fklib._core.types import Array, Floats, Indices, Rng
from fklib.errors import FKError
from fklib.kernels import moving as m, tape
from fklib.kernels.blocks import stop_if_asked
from fklib.kernels.program import NOTHING
from fklib.kernels.random import key_source
from fklib.model import MarkovChain, RareEvent

_WORDS = np.dtype(np.float64), np.dtype(np.int64)
_FIRST_BUDGET = 2**10  # Particle-steps before the first look for Ctrl-C.
_LOOK_SECONDS = 0.1
_WIDEST = 64
NEVER = 2**62  # A time that no run reaches.


class Tracer:
    """Calls functions on symbolic states, and returns their results for one particle."""

    def __init__(self, like: Array) -> None:
        self.trace = Trace()
        self._x: Symbols = self.trace.particles(like)

    def array(self, function: Callable[..., object], *, timed: bool = False) -> Array:
        """Trace a function that may be array-valued."""
        x = self._x.copy()
        found = function(self.trace.enter(INTEGER, "time"), x) if timed else function(x)
        return self.trace.of_each(found, len(x))

    def number(self, function: object, *, timed: bool = False) -> Symbol:
        """Trace a real function, or a constant."""
        if not callable(function):
            return self.trace.symbol(function)
        if (found := self.array(function, timed=timed)).shape not in ((), (1,)):
            raise Untraceable
        return found.item()

    def exact(self, function: object, *, timed: bool = False) -> Symbol:
        """Trace a real function that must give NumPy's very digits."""
        operation("floor", found := self.number(function, timed=timed))  # A jump demands that.
        return found

    def flag(self, function: object) -> Symbol:
        """Trace a set's indicator. None is the empty set."""
        if (found := self.number(function or False)).rank != BOOLEAN:
            raise Untraceable
        return found

    def importance(self, event: RareEvent) -> Any:
        """Do as `fklib.model.importance_of`."""
        u = self.exact(event.importance or 0.0, timed=event.time_dependent)
        if event.target is None:
            return u
        capped = operation("minimum", u, sys.float_info.max)
        return operation("where", self.flag(event.target) & (u == u), np.inf, capped)


def tape_of(
    write: Callable[[Tracer], Sequence[Symbol]], x: Array, chain: MarkovChain, *functions: object
) -> Floats | None:
    """Return the tape of what ``write`` traces, if it is all that these functions do."""
    if x.dtype not in _WORDS or not 0 < x[:1].size <= _WIDEST:
        return None
    move = chain.sample_transition  # It might change what the others read.
    try:
        if not is_pure(functions, None if is_trusted(move) else move):
            return None
        with np.errstate(all="raise"):
            return tape.assemble((tracer := Tracer(x)).trace, write(tracer))
    except Exception:  # If the fault is the function's own, the loop in Python will report it.
        return None


class Mover:
    """Drives a kernel of `fklib.kernels.moving`, and makes the moves that it cannot."""

    def __init__(self, chain: MarkovChain, rng: Rng, x: Array) -> None:
        self._chain, self._rng, self.dtype, self._shape = chain, rng, x.dtype, x.shape[1:]
        found: tuple[int, Floats] = chain._mover(x) if hasattr(chain, "_mover") else (0, NOTHING)
        piece, self.parameters = found
        self._addresses = tape.reader(), piece, *key_source(rng)
        self._name = getattr(chain, "_move_name", "sample_transition")
        self._budget, self._unexamined = _FIRST_BUDGET, set(slips.TIMES)
        self.other: Array | None = None  # States of another kind, with which a run has stopped.

    def counts(self, x: Array, *own: int) -> Indices:
        """Return the integers of a kernel that starts from states like these."""
        self.dtype = x.dtype
        return np.array([0] * m.WIDTH + [x[0].size, x.dtype.kind == "f", *self._addresses, *own])

    def rows(self, states: Floats) -> Array:
        """View each row of a kernel's states as the chain's own."""
        return states.view(self.dtype).reshape(len(states), -1, *self._shape)

    def run(self, kernel: Callable[[], int], counts: Indices, states: Floats, *kept: Floats) -> int:
        """Go on until the kernel stops for a reason of its own. ``kept`` are further states."""
        stop_if_asked()
        start, counts[m.BUDGET] = time.perf_counter(), self._budget
        arrived, ready = self.rows(states)[:2]
        move, rng = self._chain.sample_transition, self._rng
        try:
            while (status := kernel()) == m.WANTS_A_MOVE:
                t, x = counts.item(m.TIME), ready[: counts.item(m.ALIVE)]
                if t in self._unexamined and len(x) > 1:
                    self._unexamined.remove(t)
                    moved = calls.sample_transition(self._chain, rng, t, x)
                else:
                    moved = calls.call(move, self._name, t, rng, t, x.copy(), owned=True)
                if moved.dtype != x.dtype or moved.shape != x.shape:
                    if moved.shape != x.shape or moved.dtype.kind not in "fiub":
                        self.other = calls.as_states(moved, self._name, t, len(x), x)
                        return m.UNUSUAL
                    self._widen(moved, counts, states, *kept)
                    arrived, ready = self.rows(states)[:2]
                arrived[: len(x)] = moved
        except Exception as error:
            if not isinstance(error, FKError):
                calls.note_place(error, self._name, counts.item(m.TIME))
            raise
        if status == m.BAD_MOVE:
            t, x = counts.item(m.TIME), ready[: counts.item(m.ALIVE)]
            calls.as_states(arrived[: len(x)], self._name, t, len(x), x)
            raise calls.fault(self._name, t, f"did not return {x[0].size} numbers for a particle")
        if spent := self._budget - counts.item(m.BUDGET):
            pace = spent / (time.perf_counter() - start + 1e-9)
            self._budget = min(int(pace * _LOOK_SECONDS) + 1, 16 * self._budget)
        return status

    def _widen(self, moved: Array, counts: Indices, *states: Floats) -> None:
        """Follow a chain that has left the integers."""
        if moved.dtype.kind == "f" and not counts[m.FLOATS]:
            self.dtype, counts[m.FLOATS] = np.dtype(float), True
            for words in states:
                words[...] = words.view(np.int64)
