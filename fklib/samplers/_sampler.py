"""A tempering sampler that chooses its own ladder and steps."""

import math
from collections.abc import Callable
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from fklib._core.calls import read_only
from fklib._core.inputs import as_count, as_flag, as_number
from fklib._core.progress import Bar
from fklib._core.types import Floats, Indices, Resampling, Rng, Seed, StateFunction, States
from fklib.collector import Collect
from fklib.errors import InputError, LimitError
from fklib.estimate import Caveat, joined
from fklib.filtering import FilterRun, Options, Runs, check_options
from fklib.kernels.generator import quick_rng
from fklib.samplers._ladder import Carrying, Ladder, Tuner
from fklib.samplers._tempering import Metropolis, Proposal, as_temperatures

_SMALLEST_PILOT = 400
_TUNED = Caveat(
    "tuned on its own particles, so the evidence is biased at order 1/N: use rerun=True", "biased"
)
_MOST_MEMORY, _MOST_VITAL, _MOST_DRIFT = 0.6, 0.25, 3.0
_ADVICE = "use more particles, and write any hierarchy as a prior that depends on other parameters"


def _temper(
    model: Ladder,
    options: Options,
    rng: Rng,
    max_steps: float = math.inf,
    give_up: Callable[[], bool] = bool,
) -> Runs:
    """Filter until the temperature has reached 1, or every particle has died."""
    doubt = _TUNED if model.tunes else None
    runs = Runs(Carrying(model, options, doubt=doubt), rng, model.n_steps)
    with Bar(model.n_steps or None, "temperatures") as bar:
        while runs.loop.time + 1 < len(model.temperatures) and not (runs.extinct or give_up()):
            if runs.loop.time >= max_steps:
                raise LimitError(
                    f"max_steps={max_steps} rungs only reached {model.temperatures[-2]:.3g}: "
                    "raise it, lower target_ess, or check that the posterior is proper"
                )
            runs.advance()
            bar.note = f"at {model.temperatures[runs.loop.time]:.3g}"
            bar.update(1)
    return runs


def _pilot(tuner: Tuner, options: Options, rng: Rng, max_steps: float) -> Runs:
    """Tune on a quarter of the particles, if those show that jumps do all the work."""
    size = max(options.largest // 4, _SMALLEST_PILOT)
    if tuner.jumps and 2 * size <= options.largest:
        small = replace(options, n_particles=size, keep_history=False, collect=None)
        trial = tuner.pilot_for(options.largest)
        runs = _temper(trial, small, rng, max_steps, trial.is_hard)
        if not (runs.extinct or trial.is_hard()):
            return runs
    return _temper(tuner, options, rng, max_steps)


def _doubt(ladder: Ladder, ess: Floats, n: int) -> Caveat | None:
    """Judge a finished run by how its particles answered to the moves."""
    memory, vital, drift = np.reshape(ladder.mixing, (-1, 3)).T
    if np.isnan(memory).all() or not ess.all():
        return None
    fitted = ~np.isnan(drift)
    advice = _ADVICE if fitted.any() else "raise n_moves, or leave it out"
    if (drift > _MOST_DRIFT).any():
        beta = ladder.temperatures[1 + int(np.nanargmax(drift))]
        return Caveat(
            f"at temperature {beta:.2g} the moves shifted the particles, so the weights had missed "
            f"part of the target: {advice}",
            "slow_mixing",
            temperature=beta,
        )
    # Log weights that stay correlated over m rungs have m^2 times the variance of one, and
    # importance sampling needs about the exponential of that many particles.
    usual = min(max(float(np.nanmedian(vital)), 0), 0.999)
    span = min((1 + usual) / (1 - usual), len(memory))
    stuck = fitted[-1] and memory[-1] > _MOST_MEMORY and vital[-1] > _MOST_VITAL
    if stuck or span**2 * np.log(n / ess[:-1]).mean() > 2 * math.log(n):
        left = float(memory[-1]) if stuck else usual
        return Caveat(
            f"the particles do not forget their start (correlation {left:.2f} after the moves), so "
            f"the error is understated: {advice}",
            "slow_mixing",
            memory=left,
        )
    return None


@dataclass(frozen=True, repr=False, eq=False)
class TemperingRun(FilterRun):
    """A run of `tempering_sampler`: a `FilterRun` that ends at the posterior, and its settings.

    The last particles have equal weights. `Tempering` takes the settings under the same names.

    Attributes
    ----------
    temperatures : ndarray
        The ladder, from 0 to 1 unless the run died out.
    step_sizes : ndarray or None
        The plain random walk at each temperature after 0. None if ``propose`` was given.
    n_moves : int
        The number of its steps at each temperature, where it is used.
    n_jumps, n_local_moves : ndarray of int
        The independent proposals, and all the other moves, made at each temperature after 0.
    memory : ndarray
        At each of those, the correlation between the particles before the moves and after: near 0
        if the moves mix. It is the largest over the coordinates, the log likelihood and the ends of
        any funnel. For the plain walk it is that of the log target.
    acceptance_rates : ndarray
        The fraction of moves accepted at each temperature after 0, in the first run if there were
        two. Rates near zero mean that the particles are not being spread out again.
    """

    temperatures: Floats
    step_sizes: Floats | None
    n_moves: int
    acceptance_rates: Floats
    n_jumps: Indices = field(default_factory=lambda: np.empty(0, np.intp), kw_only=True)
    n_local_moves: Indices | None = field(default=None, kw_only=True)
    memory: Floats | None = field(default=None, kw_only=True)

    def _rows(self) -> dict[str, object]:
        rows = {key: row for key, row in super()._rows().items() if key != "time"}
        n_local = (
            self.n_moves * np.sum(self.n_jumps == 0)
            if self.n_local_moves is None
            else self.n_local_moves.sum()
        )
        counts = {"jumps": self.n_jumps.sum(), "local moves": n_local}
        made = " and ".join(f"{count:,} {kind}" for kind, count in counts.items() if count)
        rows["temperatures"] = f"{len(self.temperatures)}, with {made or 'no moves'} in all"
        if (rates := self.acceptance_rates).size:
            rows["moves accepted"] = f"{rates.min():.0%} to {rates.max():.0%}"
        if self.memory is not None and np.isfinite(self.memory).any():
            rows["memory after the moves"] = f"at most {np.nanmax(self.memory):.2f}"
        return rows


def tempering_sampler(
    sample_prior: Callable[[Rng, int], States],
    log_prior: StateFunction,
    log_likelihood: StateFunction,
    *,
    n_particles: int,
    temperatures: ArrayLike | None = None,
    target_ess: float = 0.5,
    n_moves: int | None = None,
    step_sizes: ArrayLike | None = None,
    propose: Proposal | None = None,
    rerun: bool = True,
    max_steps: int = 1000,
    resampling: Resampling = "multinomial",
    keep_history: bool = False,
    collect: Collect = None,
    seed: Seed = None,
) -> TemperingRun:
    """Sample a posterior and estimate its marginal likelihood, both with error bars.

    Particles from the prior are reweighted, resampled and moved up a ladder of powers of the
    likelihood, as in section 2.3 of Lee and Whiteley, "Variance estimation in the particle filter".
    Settings left open are tuned as the run goes. That biases the evidence and is not covered by
    their Theorem 1, so by default a second, independent run with the settings frozen is returned.

    The estimates have a caveat if the particles did not forget their start, or if the moves shifted
    them, which shows that the weights had missed something. No error bar can reveal a mode that no
    particle has found.

    Parameters
    ----------
    sample_prior, log_prior, log_likelihood : callable
        As for `Tempering`. A state may be a number, a vector or any array.
    n_particles : int
        The number of particles. It should be many times the dimension.
    temperatures : array_like, optional
        The ladder, from 0 to 1. By default each rung is chosen by the effective sample size.
    target_ess : float, optional
        The fraction of the particles to which the ESS falls at each chosen rung, not counting
        those of zero likelihood. A larger one gives a finer ladder.
    n_moves : int, optional
        Make this many steps of a plain random walk at each temperature. By default the moves are
        instead fitted to the particles, and go on until those have forgotten where they were.
        *Jumps*, independent draws from a fitted law, often suffice. Where they do not, as in a
        hierarchy's funnel, local moves follow, in coordinates that straighten it.
    step_sizes, propose : optional
        As for `Tempering`. Either asks for the plain walk, of 5 + 5 d steps in d dimensions unless
        `n_moves` is given. By default it has the shape of the particles' covariance, and a scale at
        which 30% of its steps are accepted.
    rerun : bool, optional
        If False, return the run that did the tuning, with a caveat, at up to half the cost.
    max_steps : int, optional
        The most temperatures to choose.
    resampling, keep_history, collect : optional
        As for `particle_filter`. Resampling takes place at every temperature.
    seed : int, SeedSequence or Generator, optional
        The source of randomness.

    Returns
    -------
    TemperingRun
        Its ``log_evidence`` is the log marginal likelihood, and ``mean(f)`` a posterior mean.

    Raises
    ------
    LimitError
        If the chosen ladder has not reached 1 after `max_steps` rungs.

    Examples
    --------
    >>> run = fk.tempering_sampler(
    ...     lambda rng, size: rng.standard_normal((size, 2)),
    ...     lambda x: -(x**2).sum(axis=1) / 2,
    ...     lambda x: -99 * (x**2).sum(axis=1) / 2,
    ...     n_particles=5000, seed=1,
    ... )
    >>> evidence = run.log_evidence.exp()
    >>> abs(evidence.value - 1 / 100) < 4 * evidence.std_error < 0.002
    True
    """
    if step_sizes is not None and propose is not None:
        raise InputError("give step_sizes or propose, not both")
    tuner = Tuner(
        Metropolis(sample_prior, log_prior, log_likelihood, propose),
        None if temperatures is None else as_temperatures(temperatures),
        step_sizes,
        None if n_moves is None else as_count(n_moves, "n_moves"),
        as_number(target_ess, "target_ess", above=0, below=1),
    )
    options = check_options(
        tuner,
        n_particles=as_count(n_particles, "n_particles", at_least=2),
        resampling=resampling,
        keep_history=keep_history,
        collect=collect,
    )
    rng, most = quick_rng(seed, "filter"), as_count(max_steps, "max_steps")
    rerun = as_flag(rerun, "rerun") and tuner.tunes
    first_run = _pilot if rerun else _temper
    runs = first_run(tuner, options, rng, most if temperatures is None else math.inf)
    tuner = runs.algorithm.model
    settings: dict[str, Any] = {
        "temperatures": read_only(np.array(tuner.temperatures)),
        "step_sizes": None if propose else read_only(np.array([rung.step for rung in tuner.rungs])),
        "n_moves": tuner.n_moves,
        "n_jumps": np.array([rung.n_jumps for rung in tuner.rungs], np.intp),
        "n_local_moves": np.array([rung.n_local for rung in tuner.rungs], np.intp),
        "acceptance_rates": np.array(tuner.acceptance_rates),
    }
    if rerun and not runs.extinct:
        del runs  # Its history is no longer needed.
        runs = _temper(Ladder(tuner.moves, tuner.temperatures, tuner.rungs), options, rng)
    ladder = runs.algorithm.model
    doubt = _doubt(ladder, runs.result().ess, options.largest)
    runs.algorithm.doubt = joined(runs.algorithm.doubt, doubt)
    memory = np.array([each.memory for each in ladder.mixing])
    return runs.result(kind=TemperingRun, **settings, memory=memory)
