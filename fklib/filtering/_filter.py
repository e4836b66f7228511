"""Run a particle filter over a whole model, once or many times."""

from collections.abc import Sequence
from concurrent.futures import Executor
from functools import partial
from typing import Unpack

from fklib._core.inputs import as_count, as_seed_sequence
from fklib._core.memory import copies_that_fit
from fklib._core.trust import runs_only_our_code
from fklib._core.types import Indices, Resampling, Seed, StateFunction
from fklib.collector import Collect
from fklib.filtering._filter_run import FilterRun
from fklib.filtering._fused import can_fuse, program_of
from fklib.filtering._options import (
    FilterOptions,
    Options,
    check_options,
    count_steps,
    forwarded_options,
)
from fklib.filtering._rao_blackwell import algorithm_for, is_marginalised
from fklib.filtering._runs import Runs, require_room, run_filter
from fklib.kernels.blocks import allowed_workers
from fklib.kernels.generator import quick_rng
from fklib.model import FeynmanKac
from fklib.parallel import map_seeds

_BATCH = 2**17  # Particles advanced together: enough to hide Python, few enough for the cache.
_WORTH_A_RUN = 2**15  # Particle-steps from which a compiled loop hides Python for one run alone.


def particle_filter(
    model: FeynmanKac,
    *,
    n_particles: int | Sequence[int] | Indices,
    resampling: Resampling = "multinomial",
    ess_threshold: float | None = None,
    summarise: bool | StateFunction = False,
    quantiles: Sequence[float] = (),
    lag: int | None = None,
    keep_history: bool = False,
    collect: Collect = None,
    n_threads: int | None = None,
    seed: Seed = None,
) -> FilterRun:
    """Approximate a Feynman-Kac model by selecting, moving and weighing particles.

    This is Algorithm 1 of Lee and Whiteley, "Variance estimation in the particle filter". The
    evidence E[G_0 ... G_{n-1}] is estimated without bias, means converge at the rate 1 / sqrt(N),
    and both get an error bar from the one run: by their Theorem 1 while many of the first
    particles have descendants, and then from more recent ancestors. Time is O(N n), memory O(N).

    Parameters
    ----------
    model : FeynmanKac
        The Markov chain and its potentials.
    n_particles : int or sequence of int
        The number of particles N, or one number per time. A change of number forces resampling.
    resampling : str or callable, optional
        A scheme of `resample`, or your own function ``(rng, weights, size) -> indices``. Under
        "binomial" and "bernoulli" the population is random, with mean ``n_particles`` at each
        resampling, and an empty one is extinction. The error bars are proved for the default,
        "multinomial".
    ess_threshold : float, optional
        Resample when the effective sample size falls below this fraction of N; 0 never does. By
        default, resample at every step. Killed particles keep moving, with no weight, until the
        next resampling.
    summarise : bool or callable, optional
        Record the mean and variance at every time in ``run.summary``: of the state if True, or
        of this function of it.
    quantiles : sequence of float, optional
        Levels of quantiles to add to the summary.
    lag : int, optional
        Fix the lag of the error bars of means, which otherwise choose their own: Olsson and Douc,
        "Numerically stable online estimation of variance in particle filters". Error older than
        the lag is left out, with a caveat if the run shows any. Memory is O(N lag).
    keep_history : bool, optional
        Keep every generation, for ``run.history`` and ``run.paths()``. Memory is then O(N n).
    collect : callable, Collector or dict, optional
        Your own record of each generation, for ``run.collected``: see `Collector`.
    n_threads : int, optional
        The most threads to use; by default one per core. They start at about 260,000 particles,
        and never change the result.
    seed : int, SeedSequence or Generator, optional
        The source of randomness.

    Returns
    -------
    FilterRun
        The last particles, the log evidence, and means with their error bars.

    Examples
    --------
    >>> model = fk.models.StochasticVolatility([0.2, -1.1, 0.4], rho=0.95, sigma=0.25, beta=0.5)
    >>> run = fk.particle_filter(model, n_particles=100_000, seed=1)
    >>> exact = fk.exact.flow(fk.exact.grid(model, np.linspace(-6, 6, 200))).log_evidence
    >>> abs(run.log_evidence.value - exact) < 4 * run.log_evidence.std_error < 0.02
    True
    """
    options = check_options(
        model,
        n_particles=n_particles,
        resampling=resampling,
        ess_threshold=ess_threshold,
        summarise=summarise,
        quantiles=quantiles,
        lag=lag,
        keep_history=keep_history,
        collect=collect,
    )
    return run_filter(model, options, quick_rng(seed, "filter"), n_threads).result()


def _run_batch(
    model: FeynmanKac, options: Options, n_steps: int, counts: list[int], index: int, seed: Seed
) -> list[FilterRun]:
    runs = Runs(algorithm_for(model, options, counts[index]), quick_rng(seed), n_steps).finish()
    return [runs.result(row) for row in range(counts[index])]


def _only_ours(model: FeynmanKac, options: Options) -> bool:
    """Tell whether a run calls none of the user's Python."""
    hooks = options.scheme.draw, options.summarise, options.collect
    return runs_only_our_code(model) and all(hook in (None, True, False) for hook in hooks)


def particle_filters(
    model: FeynmanKac,
    *,
    n_runs: int,
    executor: Executor | None = None,
    n_threads: int | None = None,
    seed: Seed = None,
    **options: Unpack[FilterOptions],
) -> list[FilterRun]:
    """Run many independent particle filters, far faster than one by one when N is small.

    Small runs are advanced together in one array, so the model's functions see the particles of
    several runs at once.

    Parameters
    ----------
    model : FeynmanKac
        The Markov chain and its potentials.
    n_runs : int
        The number of runs.
    executor : concurrent.futures.Executor, optional
        Where to run the batches, as for `replicate`.
    n_threads : int, optional
        Run the batches on this many threads, which then call the model at the same time. Built-in
        and compiled models get one per core by default. Others are spread as by `replicate`, since
        their functions may share a buffer, or start threads themselves.
    seed : int, SeedSequence or Generator, optional
        The source of randomness. The runs do not depend on the executor.
    **options
        The options of `particle_filter`. ``n_particles`` is required.

    Returns
    -------
    list of FilterRun
        Each holds its last particles. To keep less, use `replicate`.

    Examples
    --------
    >>> walk = fk.models.KilledWalk(half_width=10, n_steps=101)
    >>> runs = fk.particle_filters(walk, n_runs=500, n_particles=200, seed=1)
    >>> survival = fk.pool(run.log_evidence for run in runs).exp()
    >>> abs(survival.value - 0.3658522) < 4 * survival.std_error < 0.03
    True
    """
    checked = forwarded_options("particle_filters", model, options)
    n_runs = as_count(n_runs, "n_runs")
    n_steps = count_steps(model, checked)
    n_bytes = require_room(checked, n_steps, n_runs=n_runs)
    batch = _BATCH // 16 if is_marginalised(model) else _BATCH  # A particle may hold matrices.
    ours, together = _only_ours(model, checked), max(1, batch // checked.largest)
    compiled = ours and not checked.needs_python and can_fuse(checked) and program_of(model)
    worth = _WORTH_A_RUN * (4 if 2 * n_runs >= together else 1)  # A full batch hides more.
    if not checked.scheme.fixed_size or (compiled and checked.largest * n_steps >= worth):
        together = 1
    counts = [min(together, n_runs - done) for done in range(0, n_runs, together)]
    run_batch = partial(_run_batch, model, checked, n_steps, counts)
    if n_threads is not None:
        n_threads = as_count(n_threads, "n_threads")
    elif ours:
        n_threads = min(allowed_workers(), copies_that_fit(n_bytes))
    batches = map_seeds(
        run_batch, len(counts), as_seed_sequence(seed, "filters"), executor, n_threads=n_threads
    )
    return [run for batch in batches for run in batch]
