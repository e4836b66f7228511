"""The posterior of a model whose likelihood can be computed."""

import warnings
from collections.abc import Callable, Mapping
from concurrent.futures import Executor
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from fklib._core import calls, slips
from fklib._core.inputs import require_callable
from fklib._core.trust import trusted
from fklib._core.types import Array, Floats, Seed
from fklib.errors import Impossible, InputError
from fklib.inference._posterior import ParticlePosterior
from fklib.inference._prior import Prior
from fklib.moves import Hierarchy
from fklib.parallel import InBatches
from fklib.samplers import tempering_sampler
from fklib.storage import Checkpoint, File


def _of_rows(log_likelihood: Callable[..., object], space: Prior, u: Floats) -> Floats:
    name, unused = "log_likelihood", space.unused_by(log_likelihood)
    named = {label: x for label, x in space.named(u).items() if label not in unused}

    def on(change: Callable[[Array], Array]) -> Array:
        own = {label: change(x).copy() for label, x in named.items()}
        try:
            return calls.call(trusted(lambda: log_likelihood(**own)), name, None)
        except Impossible as error:
            problem = f"raised Impossible ({error}), but it is given many particles at once"
            advice = "return -np.inf for those that are impossible, as with np.where"
            raise calls.fault(name, None, f"{problem}: {advice}") from error

    values = on(np.asarray).copy()
    if values.ndim == 0 and len(u) > 1:
        raise InputError(
            f"{name} returned one number for all the particles: sum over the data alone"
        )
    if values.dtype == bool:
        raise calls.fault(name, None, calls.NOT_A_LOGARITHM)
    untried = len(u) > 1 and slips.is_new(log_likelihood, name)
    if untried and slips.mixes_particles(on, values, len(u)):
        raise calls.fault(name, None, slips.MIXES)
    values = calls.one_per_particle(values, name, None, len(u))
    if not (usable := values < np.inf).all():
        where = ", ".join(f"{label}={x[usable.argmin()]}" for label, x in named.items())
        kind = "NaN" if np.isnan(values[usable.argmin()]) else "+inf"
        raise calls.fault(name, None, f"returned {kind} at {where}")
    return values


def sample_posterior(
    log_likelihood: Callable[..., ArrayLike],
    prior: Mapping[str, object],
    *,
    n_particles: int = 2000,
    target_ess: float = 0.6,
    n_moves: int | None = None,
    executor: Executor | None = None,
    checkpoint: File = None,
    seed: Seed = None,
) -> ParticlePosterior:
    """Sample a posterior with named parameters, and estimate the model's evidence without bias.

    This is `tempering_sampler`, with the prior's draws, densities and bounds taken care of.

    Parameters
    ----------
    log_likelihood : callable
        Takes one array for each name, with the particles along its first axis, and returns one
        value for each particle. It may be -inf. It may leave out a name on which another's prior
        depends.
    prior : dict
        A SciPy distribution for each name, as for `pmmh`. For a vector, give a law with array
        parameters, such as ``stats.norm(np.zeros(5), 10)``, a multivariate normal or t, or a
        Dirichlet. For a hierarchy, give a function of other parameters, by name, that returns a
        law: ``lambda mu, tau: stats.norm(mu, tau * np.ones(8))``. See :ref:`dependent-priors`.
    n_particles, target_ess, n_moves, seed : optional
        As for `tempering_sampler`, but with a size and a slightly finer ladder by default, which
        suit a posterior of a few dozen parameters.
    executor : concurrent.futures.Executor or a Dask Client, optional
        Where to evaluate a costly likelihood, in batches. The result does not depend on it.
    checkpoint : str or path, optional
        A file that keeps the likelihood's values, so that the same call goes on from there.

    Returns
    -------
    ParticlePosterior
        With ``log_evidence``, ``mean(name)`` and ``samples``.

    Examples
    --------
    Seven heads in ten tosses, in a given order, have the evidence 1 / 1320.

    >>> from scipy import stats
    >>> log_likelihood = lambda p: 7 * np.log(p) + 3 * np.log1p(-p)
    >>> posterior = fk.sample_posterior(log_likelihood, {"p": stats.uniform(0, 1)}, seed=1)
    >>> evidence = posterior.log_evidence.exp()
    >>> abs(evidence.value - 1 / 1320) < 4 * evidence.std_error < 2e-4
    True

    A hierarchy, in which the mean of ``mu`` is 3 / 2 given the two scores:

    >>> prior = {"mu": stats.norm(), "theta": lambda mu: stats.norm(mu, np.ones(2))}
    >>> log_likelihood = lambda theta: -((theta - [2, 4]) ** 2).sum(axis=1) / 2
    >>> mean = fk.sample_posterior(log_likelihood, prior, seed=1).mean("mu")
    >>> abs(mean.value - 3 / 2) < 4 * mean.std_error < 0.1
    True
    """
    require_callable(log_likelihood, "log_likelihood")
    space = Prior(prior)
    for name in space.looped():
        warnings.warn(
            f"prior[{name!r}] must be called for one particle at a time, which is slow. It is "
            "quick if it broadcasts, as mu * np.ones(8) does and np.full(8, mu) does not, or if it "
            "keeps the particles along the first axis, as in mu[:, group]",
            stacklevel=2,
        )
    options: Any = {"n_particles": n_particles, "target_ess": target_ess, "n_moves": n_moves}
    given = options | {"log_likelihood": log_likelihood, "prior": space}
    with (
        Checkpoint(checkpoint, "sample_posterior", seed, **given) as saved,
        InBatches(partial(_of_rows, log_likelihood, space), saved, executor) as evaluate,
    ):
        run = tempering_sampler(
            space.sample,
            Hierarchy(space.log_density, space.levels()),
            trusted(lambda u: evaluate(u)),
            seed=saved.seed,
            **options,
        )
    if run.extinction_time is not None:
        raise InputError(
            "the likelihood is zero at every draw of the prior: use more particles, or another "
            "prior"
        )
    samples = {name: x[None] for name, x in space.named(run.particles).items()}
    last = replace(run, particles=np.arange(len(run.weights)))
    return ParticlePosterior(samples, run.log_evidence, run.acceptance_rates, _last=last)
