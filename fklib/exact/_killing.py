"""Two ordinary Markov chains that carry a Feynman-Kac flow: one dies, the other is reborn."""

from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike

from fklib._core.calls import log_survival
from fklib._core.inputs import as_probabilities
from fklib._core.types import Floats
from fklib.errors import InputError
from fklib.exact._finite import FiniteModel, HasFinite, as_finite_model, as_log_potential
from fklib.exact._flow import Flow, boltzmann_gibbs, flow


@dataclass(frozen=True)
class _Cemetery:
    """The matrices of a killed chain, built when they are wanted."""

    model: FiniteModel
    sizes: tuple[int, ...]

    def transition(self, t: int) -> Floats:
        matrix, log_g = self.model._step(t, self.sizes[t - 1] if t else 1)
        log_g = log_survival(log_g, t)
        extended = np.zeros((len(matrix) + 1, matrix.shape[1] + 1))
        extended[:-1, :-1] = matrix * np.exp(log_g)
        extended[:-1, -1] = (matrix * -np.expm1(log_g)).sum(axis=1)
        extended[-1, -1] = 1.0
        return extended

    def log_potential(self, t: int) -> Floats:
        return np.zeros(self.sizes[t] + 1)


def killed_chain(model: HasFinite) -> FiniteModel:
    """Turn potentials into killing: the chain moves, then survives with probability G_t.

    The dead go to a cemetery and stay there. The chance of being alive at time t is the evidence,
    and given that, the path has the Feynman-Kac law: Proposition 2.10 of Olucha Fuentes,
    "Feynman-Kac formulae and Sequential Monte Carlo". G = 0 is a hard obstacle, and 0 < G < 1 a
    soft one.

    Parameters
    ----------
    model : FiniteModel
        Or a model with a method ``finite()``. Its potentials must be at most 1.

    Returns
    -------
    FiniteModel
        A Markov chain, whose potentials are all 1. Its state at time t is the index of X_t once
        G_t has acted, and the cemetery is one more state, the last.

    See Also
    --------
    fklib.simulate_killing : Simulates this chain, on any state space.

    Examples
    --------
    >>> chain = fk.exact.killed_chain(fk.models.KilledWalk(half_width=10, n_steps=101))
    >>> print(f"{1 - fk.exact.flow(chain).updated()[-1]:.7f}")
    0.3658522
    """
    finite, sizes = as_finite_model(model), []
    for t, (matrix, log_g) in enumerate(finite._steps()):
        log_survival(log_g, t)
        sizes.append(matrix.shape[1])
    cemetery = _Cemetery(finite, tuple(sizes))
    return FiniteModel(
        initial=cemetery.transition(0)[0],
        transition=cemetery.transition,
        log_potential=cemetery.log_potential,
        n_steps=finite.n_steps,
    )


def mckean_kernel(law: ArrayLike, log_potential: ArrayLike) -> Floats:
    """Return the selection kernel S_η: stay with probability G, or else jump to a draw of Ψ(η).

    It takes η to Ψ(η). Followed by M_{t+1}, it is the kernel K_{t+1,η} of Proposition 2.12 of
    Olucha Fuentes, "Feynman-Kac formulae and Sequential Monte Carlo".

    Parameters
    ----------
    law : array_like
        The probability vector η.
    log_potential : array_like
        log G at each state, at most 0.

    Returns
    -------
    ndarray
        A stochastic matrix.

    Examples
    --------
    >>> fk.exact.mckean_kernel([0.5, 0.5], np.log([1, 0.25]))
    array([[1. , 0. ],
           [0.6, 0.4]])
    """
    target = boltzmann_gibbs(as_probabilities(law, "law", ndim=1), log_potential)
    log_g = log_survival(as_log_potential(log_potential, "log_potential"), None)
    return np.diag(np.exp(log_g)) + np.outer(np.abs(np.expm1(log_g)), target)


@dataclass(frozen=True)
class _McKean:
    """The kernels K_{t,η} along a model's own flow, built when they are wanted."""

    flow: Flow

    def transition(self, t: int) -> Floats:
        model, before = self.flow.model, self.flow.log_predicted[t - 1]
        log_g = model.log_potential_at(t - 1)
        if log_g.ndim == 2:  # Average over the previous state. Unvisited states may do anything.
            gained = self.flow.log_updated_measure(t - 1)
            had = np.where(before > -np.inf, self.flow.log_predicted_measure(t - 1), 0.0)
            log_g = gained - had
        stay, matrix = np.exp(np.minimum(log_g, 0.0))[:, None], model.transition_at(t)
        return stay * matrix + (1 - stay) * self.flow.predicted(t)  # S M, as Ψ(η) M is η_t.

    def log_potential(self, t: int) -> Floats:
        return np.zeros(len(self.flow.log_predicted[t]))


def mckean_chain(model: HasFinite) -> FiniteModel:
    """Return the nonlinear chain whose law at time t is the predicted law η_t.

    A particle that is killed jumps to a draw of the updated law and carries on: Definition 2.13
    and Proposition 2.15 of Olucha Fuentes, "Feynman-Kac formulae and Sequential Monte Carlo". Its
    marginals are those of the flow, but its paths do not have the Feynman-Kac law.

    Parameters
    ----------
    model : FiniteModel
        Or a model with a method ``finite()``. Its potentials must be at most 1. One that depends
        on the previous state is replaced by its mean given the present one.

    Returns
    -------
    FiniteModel
        A Markov chain on the same states, whose potentials are all 1.

    See Also
    --------
    fklib.mckean_filter : The particle system in which the others stand in for the law.

    Examples
    --------
    >>> walk = fk.models.KilledWalk(half_width=3, n_steps=20)
    >>> reborn = fk.exact.flow(fk.exact.mckean_chain(walk))
    >>> np.allclose(reborn.predicted(), fk.exact.flow(walk).predicted())
    True
    """
    forward = flow(model)
    finite, end = forward.model, forward.extinction_time
    if end is not None and end < finite.n_steps - 1:
        raise InputError(f"there is no law to jump to: all mass was killed at time {end}")
    for t in range(finite.n_steps - 1):
        log_survival(finite.log_potential_at(t), t)
    kernels = _McKean(forward)
    return FiniteModel(
        initial=finite.initial,
        transition=kernels.transition,
        log_potential=kernels.log_potential,
        n_steps=finite.n_steps,
        states=finite.states_at,
    )
