"""Independent paths: weighted by their potentials, or killed by them."""

from collections.abc import Callable
from functools import partial

import numpy as np

from fklib._core import calls
from fklib._core.calls import log_survival
from fklib._core.inputs import as_count, as_flag, as_n_steps, require_methods
from fklib._core.memory import require_memory
from fklib._core.trust import trusted
from fklib._core.types import Array, Floats, Rng, Seed
from fklib.collector import Collect, start_collectors
from fklib.filtering import FusedLoop, Options, Step, check_options, program_of, step_of
from fklib.kernels import forward as f, paths, random
from fklib.kernels.addresses import SETTLER, address_of
from fklib.kernels.blocks import useful_threads
from fklib.kernels.generator import quick_rng
from fklib.model import FeynmanKac, MarkovChain, Model, change_of_measure
from fklib.rare._weighted_paths import ImportanceRun, design_of
from fklib.variance import families, worth_a_look

_WORKING_BYTES = 80  # Per path besides its state: weights, indices and the result.


class _Paths(FusedLoop):
    """The filter's compiled loop, with no resampling. ``show`` sees each step, if it is given."""

    def __init__(
        self, x: Array, options: Options, n_steps: int, show: Callable[[Step], None] | None
    ) -> None:
        super().__init__(x, options, n_steps, None)
        self._show, self._watcher, self._varies = show, int(bool(show)), True
        self.killing_times = np.full(len(x), n_steps, np.int32)
        self._figures = np.full((n_steps, 3), np.nan)
        self._arrays = *self._arrays[:-3], self.killing_times[None], self._figures, self._figures
        self.numbers[[f.THRESHOLD, f.LOOK]] = f.NEVER, worth_a_look(len(x))
        self.counts[[f.SETTLER, f.FOUNDER]] = (
            address_of(paths.settle, SETTLER),
            self.counts[f.SETTLER],
        )

    def _watch(self, t: int, x: Array) -> None:
        if self._show:
            self._show(step_of(x, *self._arrays[:5]))

    def tallies(self) -> Floats:
        """Return the rows that an `ImportanceRun` keeps."""
        (second, fourth, shape), n = self._figures.T, self.size
        variance, dof = families.variance_of_spread(
            1.0, second, fourth - second**2 / n, design_of(n)
        )
        ess, log_evidence = self.records[:2]
        rows = np.array([log_evidence, np.sqrt(variance), ess, dof, shape]).T
        rows[ess == 0] = -np.inf, np.nan, 0.0, 0.0, np.nan
        return rows


def _weigh_paths(
    model: FeynmanKac, rng: Rng, size: int, keep_paths: bool, collect: Collect
) -> ImportanceRun:
    """Move independent paths, and multiply their weights by the potentials."""
    n_steps, kept, group = as_n_steps(model), [], start_collectors(collect)

    def show(step: Step) -> None:
        if step.any_extinct:
            name, x = calls.potential_name(model), step.particles.states
            calls.require_log_values(step.log_weights, name, step.time, x)
        if keep_paths:
            kept.append(step.particles.states.copy())
        if group:
            group.add(step.generation(0, design_of(size)))

    x, watched = calls.sample_initial(model, rng, size), keep_paths or bool(group)
    _require_room(size, n_steps, keep_paths, x.nbytes / size)
    loop = _Paths(x, check_options(model, n_particles=size), n_steps, show if watched else None)
    program = None if watched or useful_threads(size) > 1 else program_of(model)
    last = loop.run(model, program, rng, n_steps)
    alive = last.log_weights[0] > -np.inf
    return ImportanceRun(
        last.particles.states[alive],
        last.log_weights[0, alive],
        loop.killing_times.astype(np.intp),
        _tallies=loop.tallies(),
        _paths=kept if keep_paths else None,
        _found=group.result(),
    )


def _require_room(size: int, n_steps: int, keep_paths: bool, state_bytes: float = 8) -> None:
    copies = 3 + 2 * n_steps * keep_paths
    advice = "use fewer and pool several runs" + (", or keep_paths=False" if keep_paths else "")
    needed = size * (_WORKING_BYTES + copies * state_bytes) + 200 * n_steps
    require_memory(needed, f"n_particles={size:,} over {n_steps:,} steps", advice)


def _checked(model: FeynmanKac, n_particles: int, keep_paths: bool) -> int:
    require_methods(model, "model", "sample_initial", "sample_transition", "log_potential")
    size = as_count(n_particles, "n_particles")
    _require_room(size, as_n_steps(model), as_flag(keep_paths, "keep_paths"))
    return size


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
    size = _checked(model, n_particles, keep_paths)
    return _weigh_paths(model, quick_rng(seed, "independent paths"), size, keep_paths, collect)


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
    size = _checked(model, n_particles, keep_paths)
    rng = quick_rng(seed, "killing")
    tossed = Model(
        model.sample_initial, model.sample_transition, partial(_toss, model, rng), model.n_steps
    )
    return _weigh_paths(tossed, rng, size, keep_paths, None)
