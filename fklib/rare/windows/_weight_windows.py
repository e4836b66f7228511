"""Weight Windows: Algorithm 4 of Olucha Fuentes, "Variance Reduction Methods"."""

from collections.abc import Callable
from functools import partial
from typing import Any, Literal, TypeAlias

import numpy as np

from fklib._core import calls
from fklib._core.inputs import (
    as_count,
    as_number,
    require_callable,
    require_methods,
    require_within_cap,
)
from fklib._core.particles import Particles
from fklib._core.progress import Bar
from fklib._core.trust import trusted
from fklib._core.types import Array, Indices, Seed, StateFunction
from fklib.collector import Collect
from fklib.errors import InputError, LimitError
from fklib.kernels.generator import quick_rng
from fklib.model import MarkovChain, RareEvent, has_arrived
from fklib.rare.probe import along_paths
from fklib.rare.windows._fused import FusedWindows
from fklib.rare.windows._record import Record
from fklib.rare.windows._run import WindowRun
from fklib.rare.windows._start import Start, first_particles
from fklib.rare.windows._steps import Steps
from fklib.rare.windows._tallies import LineageSums, Tally
from fklib.rare.windows._window import Window
from fklib.storage import Checkpoint, File

Control: TypeAlias = Literal["steady", "previous"] | Callable[[Indices], float] | None

MAX_SPLIT = 10_000
MAX_PARTICLES = 10_000_000
MAX_STEPS = 100_000


def common_factor(control: Control, sizes: list[int], nominal_size: float) -> float:
    """Choose the factor for all weights at the next move, from the populations so far."""
    if control is None:
        return 1.0
    if control == "steady":
        return sizes[0] / nominal_size  # The sum of w / h, which at zero width is sizes[-1].
    if control == "previous":
        return sizes[-2] / sizes[-1] if len(sizes) > 1 else 1.0
    factor = calls.call(control, "population_control", len(sizes), np.array(sizes))
    if factor.shape or factor.dtype.kind not in "fiu" or not 0 < factor < np.inf:
        problem = f"returned {factor}, not one positive finite number"
        raise calls.fault("population_control", len(sizes), problem)
    return float(factor)


@trusted
def _has_ended(event: RareEvent, x: Array) -> Array:
    ended = calls.flags(event.killed, "killed", None, x)
    if not np.count_nonzero(ended):
        return has_arrived(event, None, x)
    ended, alive = ended.copy(), (~ended).nonzero()[0]
    ended[alive] = has_arrived(event, None, x.take(alive, axis=0))
    return ended


@trusted
def _has_survived(event: RareEvent, x: Array) -> Array:
    return ~calls.flags(event.killed, "killed", None, x)


def ends_of(event: RareEvent, killed: object = None) -> tuple[StateFunction, StateFunction]:
    """Return the ``killed`` and ``exit_tally`` whose expectation is an event's probability."""
    if killed is not None:
        raise InputError("an event gives its own killed: leave that argument out")
    if event.time_dependent and event.target is None:
        raise InputError("the level of an importance that depends on time is no set: give target=")
    return partial(_has_ended, event), partial(_has_survived, event)


def weight_windows(
    chain: MarkovChain | RareEvent,
    window: Window,
    *,
    n_particles: int,
    horizon: int | None = None,
    killed: StateFunction | None = None,
    factor: StateFunction | float | None = None,
    tally: Tally | None = None,
    exit_tally: Tally | None = None,
    start: Start = "tilted",
    population_control: Control = None,
    keep_exits: bool | StateFunction = False,
    keep_paths: bool = False,
    collect: Collect = None,
    max_split: int = MAX_SPLIT,
    max_particles: int = MAX_PARTICLES,
    max_steps: int = MAX_STEPS,
    checkpoint: File = None,
    seed: Seed = None,
) -> WindowRun:
    """Simulate a chain, splitting heavy particles and playing roulette with light ones.

    Algorithm 4 of Olucha Fuentes, "Variance Reduction Methods for Monte Carlo Simulation".
    Particles move by the chain's own dynamics. One whose weight w has left the window is
    replaced by w / h children on average, each of weight h. Every integral and tally is unbiased
    for any window (Corollary 4.4, Proposition 4.5): the window decides variance and cost.

    Parameters
    ----------
    chain : MarkovChain or RareEvent
        The chain. Any potentials that it has are ignored: see `killed` and `factor`. An event
        gives `killed` and `horizon` too: a particle also ends on its target, where `exit_tally` is
        1 by default, so that ``run.exit_tally`` is the event's probability.
    window : Window
        The target weight and its bounds.
    n_particles : int
        N_0, the number of initial particles, and so of lineages.
    horizon : int, optional
        The last time: ``horizon=200`` ends at X_200. By default the run goes on until every
        particle has been killed, and its results are the tallies and the exits.
    killed : callable, optional
        ``x -> bool``: the states in which a particle dies, at time 0 too.
    factor : callable or float, optional
        ``x -> G(x) >= 0``, which multiplies a particle's weight as it leaves x (section 4.5).
        It is part of what is estimated: E[f(X_t) G(X_0) ... G(X_{t-1})].
    tally : callable or BinnedTally, optional
        A score, possibly array-valued, to sum over every state visited alive.
    exit_tally : callable or BinnedTally, optional
        A score for the state in which a particle is killed.
    start : "tilted", "plain" or (callable, float), optional
        "tilted" starts with weights h(X_0), from the initial law tilted by 1 / h, so that the
        scale of h does not matter. Each lineage picks its start among up to 20 candidates, which
        ``n_transitions`` does not count. That is unbiased for any initial law, and is the exact
        tilt if h is constant on it. A pair ``(sample, normaliser)`` gives the exact tilt:
        ``sample(rng, size)`` draws from it, and the normaliser is E[1 / h(X_0)]. "plain" starts
        from the initial law with weight 1, and applies the window at once.
    population_control : "steady", "previous" or callable, optional
        Multiply all weights by a common factor before each move, and divide it out of the
        results, which stay unbiased. "steady" takes N_0 / sum(w / h), and holds the population
        within about the window's ratio of N_0. "previous" takes N_{t-2} / N_{t-1}, as proposed
        in section 5, and only slows its drift. A function maps the sizes N_0, ..., N_{t-1} to a
        factor. Lineages become dependent but stay uncorrelated, so the variance estimate stays
        unbiased too.
    keep_exits : bool or callable, optional
        Keep the killed particles in ``run.exits``: all, or those whose state passes this test.
    keep_paths : bool, optional
        Keep every generation, for ``run.history``, ``run.paths()`` and ``run.exits.paths()``.
    collect : callable, Collector or dict, optional
        Your own record of each generation, for ``run.collected``: see `Collector`.
    max_split : int, optional
        The most children of one particle at one step. A larger split is cut short with its
        weight conserved, which adds no bias, and is counted in ``run.n_capped``.
    max_particles, max_steps : int, optional
        The population and the time beyond which the run stops with a `LimitError`.
    checkpoint : str or path, optional
        A file in which the run saves itself after a step. After Ctrl-C or a crash, the same call
        goes on from there to the same result. The file of another problem is refused.
    seed : int, SeedSequence or Generator, optional
        The source of randomness.

    Returns
    -------
    WindowRun
        With ``integral(f)``, ``mean(f)``, ``tally`` and ``exit_tally`` as `Estimate` objects.

    Examples
    --------
    A walk survives 2000 steps between two walls with probability 2.19e-11.

    >>> walk = fk.models.KilledWalk(half_width=10, n_steps=2001)
    >>> window = fk.Window(target=lambda x: 1 / np.cos(np.pi * x / 20), ratio=2)
    >>> run = fk.weight_windows(
    ...     walk, window, n_particles=2000, horizon=2000, killed=walk.killed,
    ...     population_control="steady", seed=1,
    ... )
    >>> abs(run.probability.value - 2.19e-11) < 4 * run.probability.std_error
    True

    A walk that steps up with probability 1/3 reaches 20 before -20 about once in a million.

    >>> walk = fk.models.KilledWalk(half_width=20, n_steps=1, p_up=1 / 3)
    >>> run = fk.weight_windows(
    ...     walk, fk.Window(lambda x: 2.0**-x), n_particles=2000, killed=walk.killed,
    ...     exit_tally=lambda x: x == 20, seed=1,
    ... )
    >>> abs(run.exit_tally.value - 1 / (2**20 + 1)) < 4 * run.exit_tally.std_error
    True
    """
    has_deadline, event, counts_arrivals = False, None, False
    if isinstance(chain, RareEvent):
        event, counts_arrivals = chain, exit_tally is None
        (killed, arrived), has_deadline = ends_of(chain, killed), horizon in (None, chain.deadline)
        horizon = chain.deadline if horizon is None else horizon
        chain, exit_tally = chain.chain, arrived if exit_tally is None else exit_tally
    steps = checked_steps(chain, window, killed, factor, max_split, max_particles, 0)
    steps.in_place = not keep_paths and collect is None
    n_particles, horizon, max_steps = checked_sizes(steps, n_particles, horizon, max_steps)
    if killed is None and (exit_tally is not None or keep_exits):
        raise InputError("exit_tally and keep_exits need killed, or no particle ever exits")
    _check_control(population_control, horizon)
    steps.track_nominal_size = population_control == "steady"

    tallies = {"tally": tally, "exit_tally": exit_tally}
    given: Any = {
        name: getattr(steps, name) for name in ("chain", "window", "killed", "factor", "max_split")
    }
    given |= {"start": start, "population_control": population_control, "keep_exits": keep_exits}
    given |= {"n_particles": n_particles, "horizon": horizon, "keep_paths": keep_paths}

    def probe() -> object:
        return along_paths(chain, None, partial(_measure, steps, tallies), n_particles, horizon)

    with (
        Checkpoint(
            checkpoint, "weight_windows", seed, probe, collect=collect, **given | tallies
        ) as saved,
        Bar(horizon, "steps") as bar,
    ):
        if saved.state:
            record, after, last = saved.state
            record.steps.max_particles = steps.max_particles  # It may have been raised.
        else:
            steps.rng = quick_rng(saved.seed)
            after, (last, scale) = None, first_particles(steps, start, n_particles)
            record = Record(steps, last, scale, tallies, keep_exits, keep_paths, collect)
            record.controlled = population_control is not None

        def control() -> float:
            nominal = record.steps.nominal_size
            return record.divide_out(common_factor(population_control, record.sizes, nominal))

        def show(t: int, children: Particles) -> None:
            bar.update(t + 1 - bar.count)
            saved.offer((record, t, children))

        t, corrected = after or 0, after is not None
        last_time, fused = max_steps if horizon is None else horizon, None
        if population_control in (None, "steady"):
            fused = FusedWindows.of(record, last, event, counts_arrivals)
        while not corrected or (t < last_time and last):
            if corrected:
                last = record.steps.move(t := t + 1, last, control())
            if fused:  # It stops early only to leave the rest to Python.
                (t, last, corrected), fused = fused.evolve(last, t, last_time, show), None
                continue
            hooks: Any = {"control": control, "on_arrival": record.score, "first": t}
            for passage in record.steps.evolve(last, last_time, **hooks):
                record.note(last := passage.children)
                show(passage.time, last)
            break
    if horizon is None and last:
        raise still_alive(len(last), max_steps)
    return record.finish(last, horizon, has_deadline=has_deadline)


def _measure(
    steps: Steps, tallies: dict[str, Tally | None], t: int, x: Array
) -> tuple[object, Array]:
    """Evaluate each of the user's functions, for a checkpoint's probe."""
    dead, found = calls.flags(steps.killed, "killed", t, x), list[object]()
    for name, states in ("tally", x[~dead]), ("exit_tally", x[dead]):
        if (tally := tallies[name]) is not None:
            sums, n = LineageSums(tally, name, 1), len(states)
            sums.add(t, states, np.linspace(1, 2, n), np.zeros(n, np.intp))
        found.append(tally and sums.totals)
    if not dead.all():
        found.append(steps.window.bounds(t, x[~dead]))
        found.append(callable(steps.factor) and calls.scores(steps.factor, "factor", t, x[~dead]))
    return found, ~dead


def checked_steps(
    chain: MarkovChain,
    window: Window,
    killed: StateFunction | None,
    factor: StateFunction | float | None,
    max_split: int,
    max_particles: int,
    seed: Seed,
) -> Steps:
    """Vet the arguments that define a step."""
    require_methods(chain, "chain", "sample_initial", "sample_transition")
    if not isinstance(window, Window):
        raise InputError(f"window must be a Window, such as fk.Window(target=h), not {window!r}")
    require_callable(killed, "killed", optional=True)
    if factor is not None and not callable(factor):
        factor = as_number(factor, "factor", at_least=0)
    max_particles = as_count(max_particles, "max_particles")
    max_split = min(as_count(max_split, "max_split"), 2**32)  # Sums of counts must not overflow.
    return Steps(
        chain, window, killed, factor, max_split, max_particles, quick_rng(seed, "windows")
    )


def checked_sizes(
    steps: Steps, n_particles: int, horizon: int | None, max_steps: int
) -> tuple[int, int | None, int]:
    """Vet the size and the length of a run."""
    n_particles, max_steps = as_count(n_particles, "n_particles"), as_count(max_steps, "max_steps")
    if n_particles > steps.max_particles:
        raise LimitError(
            f"n_particles={n_particles:,} is above max_particles={steps.max_particles:,}: raise "
            "max_particles, or pool several smaller runs"
        )
    if horizon is not None:
        horizon = as_count(horizon, "horizon", at_least=0)
        require_within_cap(horizon, max_steps)
    elif steps.killed is None:
        raise InputError("the run would never end: give a horizon, killed or both")
    return n_particles, horizon, max_steps


def still_alive(size: int, max_steps: int) -> LimitError:
    """Build the error for a run that absorption did not end."""
    return LimitError(
        f"{size:,} particles were still alive after max_steps={max_steps:,}: check that killed "
        "can be reached, raise max_steps, or give a horizon to stop at a fixed time"
    )


def _check_control(control: Control, horizon: int | None) -> None:
    if control is None:
        return
    if not (callable(control) or (isinstance(control, str) and control in ("steady", "previous"))):
        raise InputError(
            f"population_control must be 'steady', 'previous' or a function, not {control!r}"
        )
    if horizon is None:
        raise InputError("population_control needs a horizon: it keeps particles from dying out")
