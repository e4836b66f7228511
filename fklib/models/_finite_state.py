"""Any Feynman-Kac model on a finite space, ready for particles."""

import numpy as np

from fklib._core.trust import built_in
from fklib._core.types import Floats, Indices, Rng
from fklib.exact import FiniteModel, HasFinite, as_finite_model, log
from fklib.kernels import pieces
from fklib.models._walk import Simulated


@built_in
class FiniteState(Simulated):
    """The particle side of a `fklib.exact.FiniteModel`: a particle is the index of a state.

    Parameters
    ----------
    model : FiniteModel
        The vectors and matrices, or a model whose method ``finite()`` returns them. If it gives
        its states values, particle ``x`` stands for ``model.states_at(t)[x]``.

    Examples
    --------
    >>> model = fk.models.FiniteState(fk.exact.FiniteModel(
    ...     initial=[0.5, 0.5], transition=[[0.9, 0.1], [0.2, 0.8]],
    ...     log_potential=np.log([1.0, 0.5]), n_steps=10,
    ... ))
    >>> estimate = fk.particle_filter(model, n_particles=100_000, seed=1).log_evidence
    >>> abs(estimate.value - fk.exact.flow(model).log_evidence) < 4 * estimate.std_error < 0.03
    True
    """

    _calls_user_code = True
    particles_are_indices = True

    def __init__(self, model: HasFinite) -> None:
        self._finite = as_finite_model(model)
        self.n_steps = self._finite.n_steps
        for _ in self._finite._steps():  # This checks that their sizes fit.
            pass

    def finite(self) -> FiniteModel:
        """Return the vectors and matrices."""
        return self._finite

    def sample_initial(self, rng: Rng, size: int) -> Indices:
        """Draw from the initial law."""
        return pieces.draw_jumps(rng, self._finite.initial.cumsum()[None], np.zeros(size, np.intp))

    def sample_transition(self, rng: Rng, t: int, x: Indices) -> Indices:
        """Draw from row x of the transition matrix."""
        return pieces.draw_jumps(rng, self._finite.transition_at(t).cumsum(axis=1), x)

    def log_potential(self, t: int, x_prev: Indices | None, x: Indices) -> Floats:
        """Look the potential up."""
        log_g = self._finite.log_potential_at(t)
        return log_g[x] if log_g.ndim == 1 else log_g[x_prev, x]

    def log_initial_density(self, x: Indices) -> Floats:
        """Return log P(X_0 = x)."""
        return log(self._finite.initial)[x]

    def log_transition_density(self, t: int, x_prev: Indices, x: Indices) -> Floats:
        """Return log P(X_t = x | X_{t-1} = x_prev)."""
        return log(self._finite.transition_at(t)[x_prev, x])
