"""The growth rate of a branching population, by power iteration."""

from collections.abc import Callable
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from fklib._core import calls
from fklib._core.inputs import as_count, as_length, require_callable, require_methods
from fklib._core.memory import require_particles
from fklib._core.progress import Bar
from fklib._core.report import Report
from fklib._core.states import coordinates
from fklib._core.types import Array, Floats, Rng, Seed, StateFunction, States
from fklib.errors import InputError, LimitError
from fklib.estimate import Caveat, Estimate
from fklib.kernels.generator import quick_rng
from fklib.kernels.moments import means_and_spreads
from fklib.kernels.random import draw_key
from fklib.kernels.selection import among_equals
from fklib.storage import Checkpoint, File
from fklib.variance import series

_FEWEST_EFFECTIVE = 25
_WATCHED = 6
_ADVICE = "raise n_generations and n_inactive"


@dataclass(frozen=True)
class BranchingProcess:
    """Particles that each leave a random number of children, independently of one another.

    Any object with these two methods will do in its place.

    Parameters
    ----------
    sample_initial : callable
        ``(rng, size) -> x``: a first guess at where the particles are born.
    sample_offspring : callable
        ``(rng, x) -> children``: the states of all the children of the particles x, in one array of
        any length. In a reactor these are the sites of the next fission neutrons.

    Examples
    --------
    >>> process = fk.BranchingProcess(
    ...     lambda rng, size: np.zeros(size),
    ...     lambda rng, x: np.repeat(x, rng.poisson(1.2, len(x))),
    ... )
    >>> print(fk.k_eigenvalue(process, n_particles=1000, seed=1).k)
    1... ± 0.00...
    """

    sample_initial: Callable[[Rng, int], States]
    sample_offspring: Callable[[Rng, Array], States]

    def __post_init__(self) -> None:
        require_methods(self, "process", "sample_initial", "sample_offspring")


@dataclass(frozen=True, repr=False, eq=False)
class EigenvalueRun(Report):
    """A run of `k_eigenvalue`.

    Attributes
    ----------
    k : Estimate
        The mean of the active generations' growth factors, or for a periodic process the root of
        their mean over a cycle. Its error bar allows for their correlation,
        and its caveat reports a source that has not settled or a bias that matters.
    bias : float
        An estimate of the bias of `k`, which is of order 1 / N: minus the sum of the factors'
        autocovariances, over k (Brissenden and Garlick). It is noisy, and is not subtracted.
    k_by_generation : ndarray
        Children per parent in every generation, the inactive ones included.
    n_inactive : int
        How many of them were left out.
    particles : ndarray
        The last generation, a sample of the fundamental mode.
    """

    k: Estimate
    bias: float
    k_by_generation: Floats
    n_inactive: int
    particles: Array
    _tally: Estimate | None = field(kw_only=True)

    _columns_by_row = ("k_by_generation",)

    @property
    def tally(self) -> Estimate:
        """The mean of the option ``tally`` over the fundamental mode."""
        if self._tally is None:
            raise InputError("this run kept no tally: run it with tally=")
        return self._tally

    def _rows(self) -> dict[str, object]:
        active = len(self.k_by_generation) - self.n_inactive
        generations = f"{active:,} active, after {self.n_inactive:,} inactive"
        return {"k": self.k, "error bar": self.k.method, "generations": generations}


def _offspring(process: BranchingProcess, rng: Rng, t: int, x: Array) -> Array:
    name = "sample_offspring"
    children = calls.draw_from(process.sample_offspring, name, t, rng, x)
    if children.ndim == 0 or (len(children) and children.shape[1:] != x.shape[1:]):
        raise calls.fault(name, t, f"returned shape {children.shape} for states of shape {x.shape}")
    if not len(children):
        raise LimitError(f"generation {t} of {len(x):,} had no children: use more particles")
    return (
        calls.as_states(children, name, t, len(children)) if calls.has_nan(children) else children
    )


def _shape_of(x: Array) -> Floats:
    """Return the means and spreads of the first coordinates, by which the source is watched."""
    if x.dtype == np.float64:
        flat = x.reshape(len(x), -1)
    elif x.dtype.hasobject or (flat := coordinates(x)).dtype.kind not in "fiub":
        return np.empty(0)
    else:
        flat = np.array(flat[:, :_WATCHED], np.float64, order="C")
    means_and_spreads(flat, found := np.empty(2 * min(flat.shape[1], _WATCHED)))
    return found


def _unsettled(watched: Floats) -> str | None:
    """Look for a drift or a long memory in the source, which k itself is slow to show."""
    for values in watched.T[
        np.ptp(watched, axis=0) > 1e-12 * np.abs(watched).max(axis=0, initial=0)
    ]:
        if series.autocorrelation_time(values[None])[0] > len(values) / 8:
            return Caveat(
                f"the source is still drifting, or changes too slowly to tell: {_ADVICE}",
                "not_converged",
            )
    return None


def k_eigenvalue(
    process: BranchingProcess,
    *,
    n_particles: int,
    n_generations: int = 500,
    n_inactive: int | None = None,
    tally: StateFunction | None = None,
    checkpoint: File = None,
    seed: Seed = None,
) -> EigenvalueRun:
    """Estimate the factor k by which a branching population grows in each generation.

    It is the principal eigenvalue of the operator that gives the expected children, as is lambda
    for the killed chain of Olucha Fuentes, "Feynman-Kac formulae and Sequential Monte Carlo". A
    reactor is critical when k = 1. Power iteration lets N particles have their children, notes the
    number per parent, and resamples N of them. The particles approach the fundamental mode.

    Parameters
    ----------
    process : BranchingProcess
        The particles and their children.
    n_particles : int
        The number N of parents in each generation. The bias is of order 1 / N, and more
        generations do not reduce it.
    n_generations : int, optional
        The number of active generations, which are averaged.
    n_inactive : int, optional
        The generations before them, in which the first guess is forgotten. By default a fifth as
        many, and at least 20.
    tally : callable, optional
        A function of the states, possibly array-valued, to average over the active generations.
    checkpoint : str or path, optional
        A file in which the run saves itself after a generation, as for `multilevel_splitting`.
        Each generation needs the one before, so there is no executor: `replicate` the run.
    seed : int, SeedSequence or Generator, optional
        The source of randomness.

    Returns
    -------
    EigenvalueRun
        With ``k`` and ``tally``.

    Examples
    --------
    >>> k = fk.k_eigenvalue(fk.models.FissileSlab(), n_particles=2000, seed=1).k
    >>> abs(k.value - 1) < 4 * k.std_error < 0.01
    True
    """
    require_methods(process, "process", "sample_initial", "sample_offspring")
    n = as_count(n_particles, "n_particles")
    active = as_length(n_generations, "n_generations", 1000, at_least=4)
    inactive = (
        max(active // 5, 20)
        if n_inactive is None
        else as_length(n_inactive, "n_inactive", 100, at_least=0)
    )
    require_callable(tally, "tally", optional=True)
    require_particles(n)
    given: Any = {"process": process, "tally": tally, "n_particles": n, "n_inactive": inactive}

    def probe() -> object:
        rng = np.random.default_rng(0)
        parents = calls.sample_initial(process, rng, min(n, 128))
        children = np.atleast_1d(
            calls.draw(process.sample_offspring, "sample_offspring", 1, rng, parents)
        )
        return len(children), None if children.dtype.hasobject else children[:8].copy()

    with (
        Checkpoint(checkpoint, "k_eigenvalue", seed, probe, n_generations=active, **given) as saved,
        Bar(inactive + active, "generations") as bar,
    ):
        rng = quick_rng(saved.seed)
        state: Any = saved.state or (rng, calls.sample_initial(process, rng, n).copy(), [], [], [])
        rng, x, factors, shapes, scores = state
        bar.update(len(factors))
        for t in range(len(factors), inactive + active):
            saved.offer((rng, x, factors, shapes, scores))
            if t >= inactive:
                shapes.append(_shape_of(x))
                if tally is not None:
                    scores.append(calls.integrand(tally, x, t, "tally").mean(axis=0))
            children = _offspring(process, rng, t + 1, x)
            factors.append(len(children) / n)
            among_equals(draw_key(rng), len(children), kept := np.empty(n, np.intp))
            x = children.take(kept, 0)
            bar.update(1)
        saved.offer((rng, x, factors, shapes, scores), last=True)
    k, bias, found = _averages(
        np.array(factors[inactive:]), np.array(shapes), np.array(() if tally is None else scores)
    )
    return EigenvalueRun(
        k,
        bias,
        np.array(factors),
        inactive,
        calls.read_only(x),
        _tally=found,
    )


def _period(factors: Floats) -> int:
    """Find the length of a cycle of types, over which the swings of the factors cancel."""
    logs, lengths = np.log(factors), range(1, min(len(factors) // 8, 64) + 1)
    sums = np.append(0, (logs - logs.mean()).cumsum())
    cycles = ((p, sums[p::p] - sums[:-p:p]) for p in lengths)
    noise = np.array(
        [max(x @ x - x.sum() ** 2 / len(x), 0) / (len(x) * p) for p, x in cycles] or [0]
    )
    return int(np.argmax(noise <= 3 * noise.min())) + 1 if noise.min() < noise[0] / 20 else 1


def _averages(
    factors: Floats, shapes: Floats, scores: Floats
) -> tuple[Estimate, float, Estimate | None]:
    """Return k, its bias and any tally. A periodic process is averaged cycle by cycle."""
    period = _period(factors)
    cycles = factors[: len(factors) // period * period].reshape(-1, period)
    growth = cycles.prod(axis=1)
    method = "autocorrelation of the generations (calibrated, not proved)"
    how: Any = {
        "doubt": _unsettled(shapes[::period]),
        "advice": _ADVICE,
        "fewest": _FEWEST_EFFECTIVE / period,
    }
    k = series.mean(growth[None], method, **how)
    bias = float((growth.var(ddof=1) - len(growth) * k.std_error**2) / (2 * k.value))
    # The factors' correlation is itself noisy, so only a clear bias is reported.
    if not k.caveat and -bias > k.std_error * (0.5 + k.std_error * len(growth) ** 0.5 / k.value):
        k = replace(
            k,
            caveat=Caveat(
                f"the bias of order 1 / N is about {bias:.1g}: use more particles",
                "biased",
                bias=bias,
            ),
        )
    if period > 1:
        root = k.value ** (1 / period)
        slope = root / (period * k.value)
        k, bias = replace(k, value=root, std_error=slope * k.std_error), float(slope * bias)
    if period > 1 and len(scores):
        # The mode holds the generations of a cycle in proportion to their sizes.
        sizes = np.cumprod(np.append(1, cycles.mean(axis=0)[:-1] / root))
        scores = np.einsum(
            "p,cp...->c...",
            sizes / sizes.sum(),
            scores[: cycles.size].reshape(*cycles.shape, *scores.shape[1:]),
        )
    tally = series.mean(scores[None], method, **how) if len(scores) else None
    return replace(k, _bias=bias), bias, tally
