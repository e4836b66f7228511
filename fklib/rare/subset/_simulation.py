"""Subset simulation for one mode of failure or several, and what a run returns."""

import math
from collections.abc import Callable, Sequence
from concurrent.futures import Executor
from contextlib import suppress
from dataclasses import dataclass, field, replace
from functools import partial

import numpy as np
from numpy.typing import ArrayLike

from fklib._core import calls
from fklib._core.inputs import as_count, as_number
from fklib._core.memory import require_particles
from fklib._core.progress import Bar
from fklib._core.report import Report
from fklib._core.types import Floats, Indices, Rng, Seed, StateFunction
from fklib.estimate import Caveat, Estimate, joined, stack, tied
from fklib.kernels.generator import quick_rng
from fklib.parallel import InBatches
from fklib.rare.subset._descent import METHOD, Descent, descend, fails
from fklib.rare.subset._limit_state import Inputs, Margins, limit_state
from fklib.rare.subset._scout import missed_mode
from fklib.storage import Checkpoint, File
from fklib.variance import families

_NEGLIGIBLE = 1e-3  # The part of the probability that modes which are given up on may hold.


@dataclass(frozen=True, repr=False, eq=False)
class SubsetRun(Report):
    """A run of `subset_simulation`.

    Attributes
    ----------
    probability : Estimate
        P(g(X) <= 0). It is 0, with a caveat, if the levels could not reach 0.
    n_evaluations : int
        The number of rows that g was given.
    levels : ndarray
        The falling thresholds of g, which end at 0. With several modes, this and the next two
        describe the likeliest.
    probability_by_level : Estimate
        The probability of g below each.
    acceptance_rates : ndarray
        The fraction of moves accepted below each level but the last.
    particles : ndarray
        Inputs at which the system fails, one in each row: a correlated sample of X given failure.
    probability_by_mode : Estimate or None
        If g has several columns, the probability that each is at most 0. It is 0, with a caveat,
        for a mode that was given up on as negligible.
    """

    probability: Estimate
    n_evaluations: int
    levels: Floats
    probability_by_level: Estimate
    acceptance_rates: Floats
    particles: Floats
    probability_by_mode: Estimate | None = None
    _families: Indices = field(kw_only=True)
    _doubt: str | None = field(kw_only=True)

    _columns_by_row = ("levels", "probability_by_level")

    def mean(self, f: StateFunction | None = None) -> Estimate:
        """Estimate the mean of f(X) given failure, by default of X, with a bias of order 1 / N."""
        values = calls.integrand(f, self.particles)
        return tied(self._mean_of(values), self, values, SubsetRun._mean_of)

    def _mean_of(self, values: Floats) -> Estimate:
        design = families.Design("Eve indices (calibrated, not proved)", 2, 0.0, False, self._doubt)
        if not (n := len(values)):
            return families.without_error_bar(math.nan, design, str(self.probability.caveat))
        return families.mean(values, np.full(n, 1 / n), self._families, design)

    def _rows(self) -> dict[str, object]:
        modes = self.probability_by_mode
        return {
            "probability": self.probability,
            **({} if modes is None else {"by mode": replace(modes, caveat=None)}),
            "error bar": self.probability.method,
            "levels": len(self.levels),
            "evaluations": f"{self.n_evaluations:,}",
        }


def subset_simulation(
    g: Callable[[Floats], ArrayLike],
    inputs: int | Sequence[object],
    *,
    n_particles: int = 2000,
    correlation: ArrayLike | None = None,
    fraction: float = 0.1,
    smallest_probability: float = 1e-30,
    executor: Executor | None = None,
    batch_size: int | None = None,
    checkpoint: File = None,
    seed: Seed = None,
) -> SubsetRun:
    """Estimate the small probability that g(X) <= 0, for random inputs X.

    Au and Beck, "Estimation of small failure probabilities in high dimensions by subset
    simulation". It is adaptive splitting for a problem without time. The particles with the lowest
    g start Markov chains that stay below a threshold, and those chains' states are the next
    particles. The estimate is the product of the fractions that pass, with a bias of order 1 / N.

    The error bar allows for the correlation within chains and between levels. If the system has
    several modes of failure, return one margin for each, and not their minimum: low values of that
    may lead to the wrong mode. A short search at the end, on stretched inputs, gives a caveat if it
    finds failures that are far likelier than the run's.

    Parameters
    ----------
    g : callable
        The limit-state function. It maps an array (n, d) to n values, which may tie or be infinite.
        Or it returns an array (n, k), in any units, for a system that fails if any of its k margins
        is at most 0. Each then gets a run of its own.
    inputs : int or list of SciPy distributions
        The number d of standard normal inputs, or the law of each input.
    n_particles : int, optional
        The number N of particles at each level. A level costs about (1 - `fraction`) N evaluations.
    correlation : array_like, optional
        The correlation matrix of a Gaussian copula: that of the inputs once each is mapped to a
        standard normal. For normal inputs it is their own.
    fraction : float, optional
        The part of the particles that passes each level, at most 1/2.
    smallest_probability : float, optional
        Give up below this, since g may never reach 0.
    executor : concurrent.futures.Executor or a Dask Client, optional
        Where to evaluate g. The result does not depend on it.
    batch_size : int, optional
        The most rows in one call of g. By default all at once, or 64 batches on an executor.
    checkpoint : str or path, optional
        A file that keeps each batch of values. After Ctrl-C or a crash, the same call goes on from
        there to the same result.
    seed : int, SeedSequence or Generator, optional
        The source of randomness.

    Returns
    -------
    SubsetRun
        The probability, its cost, and inputs that fail.

    Examples
    --------
    >>> from scipy import stats
    >>> strength, load = stats.norm(10, 1), stats.norm(4, 0.75)
    >>> run = fk.subset_simulation(lambda x: x[:, 0] - x[:, 1], [strength, load], seed=1)
    >>> low, high = run.probability.interval(0.999)
    >>> bool(low < stats.norm.cdf(-6 / 1.25) < high)
    True

    Two modes of failure, in different units:

    >>> margins = lambda z: np.column_stack([5 - z[:, 0], 100 * (4 - z[:, 1])])
    >>> low, high = fk.subset_simulation(margins, 2, seed=1).probability.interval(0.999)
    >>> bool(low < stats.norm.sf(5) + stats.norm.sf(4) < high)
    True
    """
    g, laws = limit_state(g), Inputs(inputs, correlation)
    fraction = as_number(fraction, "fraction", above=0, at_most=0.5)
    n = as_count(n_particles, "n_particles", at_least=2)
    smallest = as_number(smallest_probability, "smallest_probability", at_least=1e-300, below=1)
    batch_size = None if batch_size is None else as_count(batch_size, "batch_size")
    require_particles(n, 8 * laws.size)

    def probe() -> object:
        return laws(np.random.default_rng(0).standard_normal((4, laws.size)))

    with (
        Checkpoint(
            checkpoint,
            "subset_simulation",
            seed,
            probe,
            g=g,
            inputs=laws,
            n_particles=n,
            fraction=fraction,
        ) as saved,
        Bar(None, "evaluations") as bar,
        InBatches(g, saved, executor, batch_size, bar) as evaluate,
    ):
        n_kept, rng = max(round(fraction * n), 1), quick_rng(saved.seed)
        return _simulate(Margins(evaluate, laws), rng, n, n_kept, smallest)


def _simulate(g: Margins, rng: Rng, n: int, n_kept: int, smallest: float) -> SubsetRun:
    z = rng.standard_normal((n, g.laws.size))
    first = g(z)
    if first.shape[1] > 1:
        return _of_modes(g, _each_mode(g, rng, z, first, n_kept, smallest), rng)
    descent = descend(partial(g.of_mode, 0), rng, z, first[:, 0], n_kept, smallest)
    by_level = descent.by_level()
    probability, doubt = descent.at_the_end(by_level), descent.doubt
    # Far out, g may leave its domain. That ends the search, and says nothing against the run.
    with suppress(ArithmeticError, ValueError), np.errstate(all="ignore"):
        margin = partial(g.of_mode, 0, allow_nan=True)
        if missed := missed_mode(margin, rng, n, g.laws.size, float(probability.value)):
            probability, doubt = replace(probability, caveat=missed), missed
    found = descent.levels, by_level, descent.acceptance_rates, g.laws(descent.failed.z)
    return SubsetRun(probability, g.count, *found, _families=descent.eves, _doubt=doubt)


def _each_mode(
    g: Margins, rng: Rng, z: Floats, first: Floats, n_kept: int, smallest: float
) -> dict[int, Descent]:
    """Descend along each margin. Taking the likeliest first lets the others stop early."""
    lowest, middle = np.quantile(first, [0.01, 0.5], axis=0, method="lower")
    with np.errstate(all="ignore"):
        order = np.argsort(lowest / (middle - lowest), kind="stable").tolist()
    descents: dict[int, Descent] = {}
    for mode in order:
        margin = partial(g.of_mode, mode)
        z = rng.standard_normal(z.shape) if descents else z
        values = margin(z) if descents else first[:, mode]
        descent = descents[mode] = descend(margin, rng, z, values, n_kept, smallest)
        found = descent.reached * len(descent.eves) / len(z)
        smallest = max(smallest, _NEGLIGIBLE * found / len(order))
    return dict(sorted(descents.items()))


def _of_modes(g: Margins, descents: dict[int, Descent], rng: Rng) -> SubsetRun:
    """Add the modes up. A state at which m of them fail counts 1 / m in each."""
    runs = list(descents.values())
    weights = [
        1 / fails(g(run.failed.z)).sum(axis=1).clip(1) if len(run.eves) else np.empty(0)
        for run in runs
    ]
    by_level = [run.by_level() for run in runs]
    by_mode = [run.at_the_end(each) for run, each in zip(runs, by_level, strict=True)]
    parts = [run.at_the_end(run.by_level(w)) for run, w in zip(runs, weights, strict=True)]
    main = int(np.argmax([float(each) for each in by_mode]))
    least = _NEGLIGIBLE * by_mode[main].value
    probability = sum((part for part in parts if part.value), parts[main] * 0)
    # A mode that ended without a failure is ruled out only as far as its levels went.
    caveat = joined(
        *(
            part.caveat.reworded(f"in column {mode}, {part.caveat}")
            for mode, (run, part) in enumerate(zip(runs, parts, strict=True))
            if isinstance(part.caveat, Caveat) and (part.value or run.reached) > least
        )
    )
    probability = replace(probability, method=METHOD, caveat=caveat, _skewed=True)
    # Thin the failures until all have one weight.
    masses = np.concatenate([run.reached * w for run, w in zip(runs, weights, strict=True)])
    kept = rng.random(len(masses)) * masses.max(initial=0) < masses
    z = np.concatenate([run.failed.z for run in runs])[kept]
    eves = np.concatenate([run.eves * len(runs) + k for k, run in enumerate(runs)])[kept]
    found = runs[main].levels, by_level[main], runs[main].acceptance_rates, g.laws(z)
    return SubsetRun(probability, g.count, *found, stack(by_mode), _families=eves, _doubt=caveat)
