"""Independent paths: weighted by their potentials, or killed by them."""

from dataclasses import replace
from functools import partial

import numpy as np

from fklib._core import calls
from fklib._core.calls import log_survival
from fklib._core.inputs import as_count, as_flag, as_n_steps, require_methods
from fklib._core.memory import require_memory
from fklib._core.progress import Bar
from fklib._core.trust import trusted
from fklib._core.types import Array, Floats, Rng, Seed
from fklib.collector import Collect, start_collectors
from fklib.filtering import Bootstrap, ForwardLoop, Selection, Step, check_options
from fklib.kernels import random
from fklib.kernels.generator import quick_rng
from fklib.model import FeynmanKac, MarkovChain, Model, change_of_measure
from fklib.rare._weighted_paths import ImportanceRun, Tallies, design_of

_WORKING_BYTES = 72  # Per path besides its state: weights, their statistics and two indices.


def _has_dead(step: Step) -> bool:
    return step.log_weights.item(step.log_weights.argmin()) == -np.inf


class _IndependentPaths(Bootstrap):
    """The bootstrap filter's pieces, without resampling."""

    def select(self, rng: Rng, old: Step) -> Selection:
        """Drop the dead. The others keep their weights."""
        living = np.flatnonzero(old.log_weights > -np.inf) if _has_dead(old) else None
        log_weights = old.log_weights if living is None else old.log_weights[:, living]
        return Selection(living, log_weights, old.chosen.log_scale)


def _weigh_paths(
    model: FeynmanKac, rng: Rng, size: int, keep_paths: bool, collect: Collect
) -> ImportanceRun:
    """Move independent paths, and multiply their weights by the potentials."""
    n_steps, paths, group = model.n_steps, [], start_collectors(collect)
    tallies, killing_times = Tallies(n_steps, size), np.full(size, n_steps)

    def record(step: Step) -> None:
        x = step.particles.states
        if step.time == 0:
            _require_room(size, n_steps, keep_paths, x.nbytes / size)
        if keep_paths:
            paths.append(x.copy())
        if group:
            group.add(step.generation(0, design_of(size)))
        if _has_dead(step):
            killing_times[step.particles.families[step.log_weights[0] == -np.inf]] = step.time
        if not step.any_extinct:
            tallies(step)
        bar.update()

    loop = ForwardLoop(rng)
    algorithm = _IndependentPaths(model, check_options(model, n_particles=size))
    with Bar(n_steps, "steps") as bar:
        while loop.time + 1 < n_steps and not loop.advance(algorithm, [record]).any_extinct:
            pass
    alive = loop.step.log_weights[0] > -np.inf
    return ImportanceRun(
        loop.step.particles.states[alive],
        loop.step.log_weights[0, alive],
        killing_times,
        _tallies=tallies.result(),
        _paths=paths if keep_paths else None,
        _found=group.result(),
    )


def _require_room(size: int, n_steps: int, keep_paths: bool, state_bytes: float = 8) -> None:
    copies = 3 + 2 * n_steps * keep_paths
    advice = "use fewer and pool several runs" + (", or keep_paths=False" if keep_paths else "")
    needed = size * (_WORKING_BYTES + copies * state_bytes) + 32 * n_steps
    require_memory(needed, f"n_particles={size:,} over {n_steps:,} steps", advice)


def _checked(model: FeynmanKac, n_particles: int, keep_paths: bool) -> tuple[Model, int]:
    require_methods(model, "model", "sample_initial", "sample_transition", "log_potential")
    n_steps, keep_paths = as_n_steps(model), as_flag(keep_paths, "keep_paths")
    plain = Model(model.sample_initial, model.sample_transition, model.log_potential, n_steps)
    size = as_count(n_particles, "n_particles")
    _require_room(size, plain.n_steps, keep_paths)
    return plain, size


def importance_sampling(
    model: FeynmanKac,
    *,
    n_particles: int,
    proposal: MarkovChain | None = None,
    keep_paths: bool = False,
    collect: Collect = None,
    seed: Seed = None,
) -> ImportanceRun:
    """Estimate a Feynman-Kac model from independent weighted paths, with no resampling.

    Without a proposal this is the naive estimator, whose relative error usually grows
    exponentially with time. A good proposal can keep it bounded: section 5 of Olucha Fuentes,
    "Feynman-Kac formulae and Sequential Monte Carlo". Killed paths are dropped and cost no more.

    Parameters
    ----------
    model : FeynmanKac
        The Markov chain and its potentials.
    n_particles : int
        The number of paths.
    proposal : MarkovChain, optional
        The chain that draws the paths, as for `change_of_measure`. By default the model's own.
    keep_paths : bool, optional
        Keep the paths, for ``run.paths()`` and ``run.path_mean(f)``. Memory is then O(N n).
    collect : callable, Collector or dict, optional
        Your own record of each generation, for ``run.collected``: see `Collector`.
    seed : int, SeedSequence or Generator, optional
        The source of randomness.

    Returns
    -------
    ImportanceRun
        The evidence at every time, and means and integrals at the last, with error bars.

    See Also
    --------
    fklib.exact.importance_variance : The exact variances, for a finite model.

    Examples
    --------
    >>> doob = fk.exact.doob_transform(fk.models.KilledWalk(half_width=10, n_steps=501))
    >>> run = fk.importance_sampling(fk.models.FiniteState(doob), n_particles=1000, seed=1)
    >>> abs(run.probability.value - 2.577989e-3) < 4 * run.probability.std_error < 2e-4
    True
    """
    if proposal is not None:
        model = change_of_measure(model, proposal)
    plain, size = _checked(model, n_particles, keep_paths)
    return _weigh_paths(plain, quick_rng(seed, "independent paths"), size, keep_paths, collect)


@trusted
def _toss(model: FeynmanKac, rng: Rng, t: int, x_prev: Array | None, x: Array) -> Floats:
    """Replace G_t by a coin that shows 1 with probability G_t, and otherwise 0."""
    log_g = log_survival(calls.log_potential(model, t, x_prev, x), t)
    return np.where(random.exponential(rng, len(x)) > -log_g, 0.0, -np.inf)


def simulate_killing(
    model: FeynmanKac, *, n_particles: int, keep_paths: bool = False, seed: Seed = None
) -> ImportanceRun:
    """Simulate independent copies of the chain, each surviving time t with probability G_t.

    The share of survivors estimates the evidence, and each survivor is an exact draw from the
    Feynman-Kac path law: Proposition 2.10 of Olucha Fuentes, "Feynman-Kac formulae and Sequential
    Monte Carlo". Among soft obstacles, `importance_sampling` has the smaller variance.

    Parameters
    ----------
    model : FeynmanKac
        Its potentials must be at most 1.
    n_particles, keep_paths, seed
        As for `importance_sampling`.

    Returns
    -------
    ImportanceRun
        In which every survivor has weight 1.

    Examples
    --------
    >>> walk = fk.models.KilledWalk(half_width=10, n_steps=101)
    >>> alive = fk.simulate_killing(walk, n_particles=10_000, seed=1).probability
    >>> abs(alive.value - 0.3658522) < 4 * alive.std_error < 0.02
    True
    """
    plain, size = _checked(model, n_particles, keep_paths)
    rng = quick_rng(seed, "killing")
    tossed = replace(plain, log_potential=partial(_toss, plain, rng))
    return _weigh_paths(tossed, rng, size, keep_paths, None)
