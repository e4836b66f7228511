"""A model whose one step is several steps of another."""

import numpy as np

from fklib._core import calls
from fklib._core.inputs import as_count, as_n_steps, require_methods
from fklib._core.trust import built_in
from fklib._core.types import Array, Floats, Rng
from fklib.model import FeynmanKac


@built_in
class Blocked:
    """Group the steps of a model into blocks, so that a filter resamples only between them.

    Within a block the weights are multiplied. When observations come at a high rate and say little
    each, this keeps the variance bounded: section 4.4 of Künsch, "Recursive Monte Carlo filters:
    algorithms and theoretical analysis". The evidence is that of the original model.

    A particle is a record: ``x["state"]`` is the state at the end of the block, and
    ``x["log_weight"]`` the sum of the block's log potentials.

    Parameters
    ----------
    model : FeynmanKac
        The original model.
    steps_per_block : int
        The length of a block. The last one may be shorter.

    Examples
    --------
    >>> walk = fk.models.KilledWalk(half_width=10, n_steps=101)
    >>> blocked = fk.models.Blocked(walk, steps_per_block=25)
    >>> run = fk.particle_filter(blocked, n_particles=20_000, seed=1)
    >>> blocked.n_steps, round(run.log_evidence.exp().value, 1)
    (5, 0.4)
    >>> abs(run.mean(lambda x: x["state"]).value) < 0.3
    True
    """

    _calls_user_code = True
    potential_uses_previous = False

    def __init__(self, model: FeynmanKac, *, steps_per_block: int) -> None:
        require_methods(model, "model", "sample_initial", "sample_transition", "log_potential")
        self.model, self.steps_per_block = model, as_count(steps_per_block, "steps_per_block")
        self.n_steps = -(-as_n_steps(model) // self.steps_per_block)

    def _block(self, rng: Rng, block: int, x: Array, size: int) -> Array:
        model, first, log_weight = self.model, block * self.steps_per_block, np.zeros(size)
        for t in range(first, min(first + self.steps_per_block, model.n_steps)):
            if t == 0:
                x_prev, x = None, calls.sample_initial(model, rng, size)
            else:
                x_prev = calls.read_only(x.copy())  # The model may reuse the array it returned.
                x = calls.sample_transition(model, rng, t, x_prev)
            log_weight += calls.log_potential(model, t, x_prev, x)
        records = np.empty(size, [("state", x.dtype, x.shape[1:]), ("log_weight", np.float64)])
        records["state"], records["log_weight"] = x, log_weight
        return records

    def sample_initial(self, rng: Rng, size: int) -> Array:
        """Simulate the first block."""
        return self._block(rng, 0, np.empty(0), size)

    def sample_transition(self, rng: Rng, t: int, x: Array) -> Array:
        """Simulate block t from the end of the one before."""
        return self._block(rng, t, x["state"], len(x))

    def log_potential(self, t: int, x_prev: Array | None, x: Array) -> Floats:
        """Return the sum of the log potentials along the block."""
        return x["log_weight"]
