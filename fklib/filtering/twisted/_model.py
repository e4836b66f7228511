"""A model whose normals are tilted, with potentials that make up for it.

A move is a function x = F(x_prev, z) of standard normals z. Write m = F(x_prev, 0). If x = m + S z
and psi(x) is log-quadratic, then the law of z tilted by psi is normal, and so is the look-ahead
f(m) = E psi(m + S z). The potential is G(x) f_next / f, times the ratio of z's two densities. That
product telescopes whatever F is, so the evidence is kept exactly; S and psi decide only the noise.
"""

from typing import NamedTuple

import numpy as np

from fklib._core import calls
from fklib._core.states import coordinates
from fklib._core.trust import trusted
from fklib._core.types import Array, Floats, Rng
from fklib.errors import InputError
from fklib.filtering._fused import program_of
from fklib.filtering.twisted._steered import SteeredGenerator
from fklib.kernels import twisting
from fklib.kernels.addresses import address_of
from fklib.kernels.jit import operand
from fklib.kernels.program import Program
from fklib.kernels.random import draw_key
from fklib.model import FeynmanKac

MOST_NORMALS = 64


class Twists(NamedTuple):
    """A row for each time, as `fklib.kernels.twisting` lays it out, for so many normals."""

    table: Floats
    n_normals: int


@trusted
class Twisted:
    """A `FeynmanKac` model with the evidence and the last law of another.

    Its states are the rows of `fklib.kernels.twisting`. With an empty table it is the plain model.

    A quadratic can fall off far faster than the true psi, and the weights then have a heavy tail.
    Leaving a share ``defence`` of the moves untwisted, where the twist is narrow, bounds them.
    """

    potential_uses_previous = False

    def __init__(
        self,
        model: FeynmanKac,
        twists: Twists | None,
        *,
        defence: float = 0.0,
        learning: bool = False,
    ) -> None:
        self.model, self.n_steps, self._defence, self._learning = (
            model,
            model.n_steps,
            defence,
            learning,
        )
        twists = twists or Twists(np.empty((model.n_steps, 0)), 1)
        self._table, self._k = twists.table, twists.n_normals
        if len(self._table) != model.n_steps:
            raise InputError(
                "the number of steps depends on the parameters, so no twist suits them all"
            )
        self._like, self.d = np.empty(0), 0  # Some first states, and the numbers in each.
        self._used, self._used_first = np.zeros(1), 0  # Normals, by a move and by the start.
        self._potential_name = calls.potential_name(model)
        self._move_name = getattr(model, "_move_name", "sample_transition")

    @property
    def n_normals(self) -> int:
        """The most that a move has asked for so far, and that could be steered."""
        return min(max(int(self._used[0]), self._used_first), MOST_NORMALS)

    @property
    def n_steered(self) -> int:
        """The number of normals that its twists are for."""
        return self._k

    @property
    def takes_normals(self) -> bool:
        """Whether there has been anything to steer, apart from the start of a longer series."""
        return bool(self._used[0] if self.n_steps > 1 else self._used_first)

    def states(self, rows: Floats) -> Array:
        """Return the model's own states."""
        flat, like = rows[:, : self.d].copy(), self._like
        flat = flat.view(like.dtype) if like.dtype.names else flat.astype(like.dtype, copy=False)
        return flat.reshape(len(rows), *like.shape[1:])

    def _move(self, rng: Rng, t: int, x_prev: Array | None, z: Floats) -> tuple[Array, Floats]:
        steered = SteeredGenerator(rng, z)
        if x_prev is None:
            x = self._like = calls.sample_initial(self.model, steered, len(z))
            self._used_first = steered.used
        else:
            x = calls.mover(self.model, steered, spare=False)(t, x_prev)
            if steered.used > self._used.item(0):
                self._used[0] = steered.used
        if x.dtype != self._like.dtype and not x.dtype.names:  # A chain may start on integers.
            self._like = self._like.astype(np.result_type(x, self._like))
        if (
            x.dtype.hasobject
            or x.shape != self._like.shape
            or (flat := coordinates(x)).dtype.kind not in "fiu"
        ):
            raise InputError("twisting needs states that are real numbers, and keep their shape")
        return x, np.array(flat, np.float64, order="C")

    def sample_initial(self, rng: Rng, size: int) -> Floats:
        """Draw the rows of time 0."""
        m = self._move(rng, 0, None, np.zeros((size, self._k)))[1]
        self.d = m.shape[1]
        return self._step(rng, 0, None, np.hstack([m, m, np.zeros((size, 1))]))

    def sample_transition(self, rng: Rng, t: int, x: Floats) -> Floats:
        """Move the rows."""
        return self._step(rng, t, self.states(x), np.array(x))

    def _step(self, rng: Rng, t: int, x_prev: Array | None, old: Floats) -> Floats:
        """Do as the piece `fklib.kernels.twisting.move`."""
        n, d, k, twists = len(old), self.d, self._k, self._table[t : t + 2]
        z, ratio = twisting.tilt(draw_key(rng), 0, twists[0], float(self._defence), old, d, k)
        x, moved = self._move(rng, t, x_prev, z)
        log_g, m = np.array(calls.log_potential(self.model, t, x_prev, x)), np.zeros((n, d))
        start = moved
        # A killed state may be one that the chain cannot move from.
        if t + 1 < self.n_steps and (n_alive := np.count_nonzero(alive := log_g > -np.inf)):
            start = moved if n_alive == n else moved[np.where(alive, np.arange(n), alive.argmax())]
            m = self._move(rng, t + 1, self.states(start), np.zeros((n, k)))[1]
        rows = np.empty((n, 2 * d + 2 + (d + k + 1) * self._learning))
        twisting.write_rows(twists[1:].reshape(-1), old, moved, m, z, log_g, ratio, rows)
        rows[:, :d] = start  # The dead may be carried on.
        return rows

    def log_potential(self, t: int, x_prev: Floats | None, x: Floats) -> Floats:
        """Return what the move has worked out."""
        return x[:, 2 * self.d + 1]

    def _program(self, density: bool = False) -> Program | None:
        if not ((own := program_of(self.model)) and own.steered):
            return None
        if not self.d:
            self.sample_initial(np.random.default_rng(0), 2)
        if self._like.dtype != np.float64:
            return None
        head = own.steered(), own.weigh, self.d, self._k, self.n_steps, self._defence
        used = own.parameters.size, self._used[0]
        packed = np.concatenate([head, used, own.parameters, self._table.ravel()])
        self._used = packed[twisting.USED : twisting.N_HEAD]
        data = np.hstack(
            [np.zeros((len(own.data), 1)), own.data]
        )  # No time is without a potential.
        pieces = address_of(twisting.move), address_of(twisting.weigh), 0
        return Program(*pieces, operand(packed), operand(data))
