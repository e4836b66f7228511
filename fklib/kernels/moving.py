"""The move that the compiled loops of splitting and Weight Windows share.

Both keep their integers in one array, and their states in the rows of another. They return a status
whenever they need Python, as for the move of a chain that is not compiled, and can then go on.
"""

import numpy as np

from fklib._core.types import Floats, Indices
from fklib.kernels.addresses import call_piece, next_key
from fklib.kernels.blocks import BLOCK
from fklib.kernels.jit import inline
from fklib.kernels.program import on_blocks

# The first integers. ALIVE particles are under way, and BUDGET more may be moved before a pause.
TIME, ALIVE, BUDGET, N_MOVES, WIDTH, FLOATS, READER, MOVE, DRAW, STATE = range(N_SHARED := 10)
ARRIVED, READY = range(2)  # The first rows of states: after a move, and before the next.
GOING, DONE, PAUSED, WANTS_A_MOVE, FULL, BAD_MOVE, UNUSUAL, TOO_LONG = range(8)


@inline
def read(tape: Floats, counts: Indices, x: Floats, out: Floats) -> None:
    """Evaluate a tape on the particles that are under way."""
    n, none = counts[ALIVE], out[:0]
    inputs = tape, none, none, x[: n * counts[WIDTH]]
    call_piece(counts[READER], (np.int64(0), counts[TIME], counts[FLOATS], n, *inputs, out))


@inline
def move(counts: Indices, states: Floats, parameters: Floats) -> int:
    """Take the particles that are ready to the next time, or ask Python to."""
    n = counts[ALIVE]
    counts[TIME], counts[N_MOVES] = counts[TIME] + 1, counts[N_MOVES] + n
    counts[BUDGET] -= n + 16
    if not counts[MOVE] or n > 8 * BLOCK:  # Python answers Ctrl-C within a large step.
        return WANTS_A_MOVE
    x, out = states[READY, : n * counts[WIDTH]], states[ARRIVED, : n * counts[WIDTH]]
    call = counts[MOVE], counts[TIME], next_key((counts[DRAW], counts[STATE])), n, parameters
    other_width = on_blocks(np.int64(0), (n + BLOCK - 1) // BLOCK, *call, x[:0], x[:0], x, out)
    return BAD_MOVE if other_width else GOING
