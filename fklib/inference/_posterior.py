"""Samples from a posterior, with the error bars of their means."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from fklib._core import calls
from fklib._core.inputs import require_callable
from fklib._core.report import Report
from fklib._core.tables import Labels
from fklib._core.types import Array, Floats, Rng
from fklib.errors import InputError
from fklib.estimate import Caveat, Estimate, caveats_of, tied
from fklib.inference._paths import hidden_states, thinning
from fklib.inference._space import labels
from fklib.model import FeynmanKac
from fklib.variance import Generation, Summary, series

_NARROW = 10  # On a ridge: a coordinate's variance, over what is left of it given the others.
_ADVICE = "raise n_draws"
_RIDGE = (
    "the posterior is a narrow ridge in {}, so raise n_warmup and n_draws, or make a parameter of "
    "the combination that the data determine"
)


def on_ridge(draws: Floats) -> Array:
    """Tell which coordinates the others nearly determine. The first axis is the chain."""
    from scipy import special, stats

    found, moving = np.zeros(draws.shape[2], bool), np.ptp(draws, axis=1).any(axis=0)
    if moving.sum() < 2 or np.diff(draws, axis=1).any(axis=2).sum() < 20 * moving.sum():
        return found
    # Normal scores straighten most bends. Chains in different modes must not pass for a ridge.
    ranks = stats.rankdata(np.concatenate(draws[..., moving]), axis=0)
    scores = special.ndtri(ranks / (len(ranks) + 1)).reshape(*draws.shape[:2], -1)
    within = np.concatenate(scores - scores.mean(axis=1, keepdims=True))
    correlations = np.corrcoef(within.T) + 1e-9 * np.eye(moving.sum())
    found[moving] = np.linalg.inv(correlations).diagonal() > _NARROW
    return found & (found.sum() > 1)


@dataclass(frozen=True, repr=False, eq=False)
class Posterior(Report):
    """Draws of named parameters, with equal weights.

    Attributes
    ----------
    samples : dict of ndarray
        For each name, an array indexed by chain, then draw. Particles count as one chain.
    """

    samples: dict[str, Array]

    def mean(self, of: str | Callable[..., ArrayLike]) -> Estimate:
        """Estimate a posterior mean. Its error bar is the Monte Carlo error, not the spread.

        Parameters
        ----------
        of : str or callable
            A parameter's name, or a function of all of them by name, each an array of all the
            draws: ``lambda rho, **others: rho > 0.9``.

        Returns
        -------
        Estimate
            Its caveat reports any sign that the sampler has not converged.
        """
        if isinstance(of, str):
            if of not in self.samples:
                raise InputError(f"there is no parameter {of!r}, only {', '.join(self.samples)}")
            return self._mean_of(self.samples[of].astype(np.float64))
        require_callable(of, "of, unless it is a name,")
        flat = {name: x.reshape(-1, *x.shape[2:]) for name, x in self.samples.items()}
        first = next(iter(self.samples.values()))
        values = calls.integrand(
            lambda _: of(**{name: x.copy() for name, x in flat.items()}),
            np.arange(first.shape[0] * first.shape[1]),
            name="of",
        )
        return self._mean_of(values.reshape(*first.shape[:2], *values.shape[1:]))

    def _average(self, values: Floats) -> Estimate:
        raise NotImplementedError

    def _with_states(self) -> tuple[slice, Array | None]:
        """Return the draws of each chain that get a hidden state, and any paths that they have."""
        return slice(None), None

    def _hidden_states(
        self, build: Callable[..., FeynmanKac], rng: Rng, n_last: int | None = None
    ) -> Iterator[tuple[FeynmanKac, Array]]:
        """Serve `forecast` and `smooth`, as `hidden_states` does."""
        if not callable(build):
            raise InputError(
                "with a posterior, pass the function that builds the model from its parameters, "
                f"not a {type(build).__name__}"
            )
        chosen, paths = self._with_states()
        columns = [np.concatenate(x[:, chosen]) for x in self.samples.values()]
        rows = zip(*(x.tolist() if x.ndim == 1 else x for x in columns), strict=True)
        draws = [dict(zip(self.samples, row, strict=True)) for row in rows]
        return hidden_states(build, draws, paths, n_last, rng)

    def _average_states(self, values: Floats) -> Estimate:
        """Average one row for each of those states, in their order."""
        shape = next(iter(self.samples.values()))[:, self._with_states()[0]].shape[:2]
        return self._average(values.reshape(*shape, -1, *values.shape[1:]).mean(axis=2))

    @cached_property
    def _columns(self) -> dict[str, Array]:
        """The draws of each entry of each parameter."""
        return {
            label: x.reshape(*x.shape[:2], -1)[:, :, k]
            for name, x in self.samples.items()
            for k, label in enumerate(labels(name, x.shape[2:]))
        }

    def _diagnostics(self) -> dict[str, dict[str, float]]:
        return {}

    @cached_property
    def summary(self) -> Summary:
        """The mean, variance and quantiles of each parameter. ``summary()`` is their table."""
        draws, labels = np.stack(list(self._columns.values()), axis=-1) * 1.0, tuple(self._columns)
        mean = self._mean_of(draws)
        more: dict[str, object] = {
            name: [found[k] for k in labels] for name, found in self._diagnostics().items()
        }
        more["caveat"] = [str(caveat or "") for caveat in caveats_of(mean)]
        quantiles = {level: np.quantile(draws, level, axis=(0, 1)) for level in (0.025, 0.5, 0.975)}
        return Summary(mean, draws.var(axis=(0, 1)), quantiles, more)._labelled(
            Labels(states=labels)
        )

    def _mean_of(self, values: Floats) -> Estimate:
        return tied(self._average(values), self, values, type(self)._average)

    def _table(self) -> tuple[dict[object, object], object]:
        import pandas

        shape = next(iter(self._columns.values())).shape
        index = pandas.MultiIndex.from_product(list(map(range, shape)), names=["chain", "draw"])
        return {label: x.ravel() for label, x in self._columns.items()}, index

    def to_arviz(self) -> Any:
        """Return the draws as ArviZ's own container. Needs the package ``arviz``.

        A parameter called ``chain`` or ``draw`` gains an underscore.
        """
        try:
            import arviz
        except ImportError as error:
            raise ImportError("to_arviz needs ArviZ: pip install arviz") from error
        # ArviZ would drop a variable that has the name of one of its axes.
        axes = {f"{k}_dim_{j}" for k, x in self.samples.items() for j in range(x.ndim)}
        axes |= {"chain", "draw"}
        draws = {k + "_" * (k in axes): np.array(x) for k, x in self.samples.items()}
        if arviz.__version__.startswith("0."):
            return arviz.from_dict(posterior=draws)
        return arviz.from_dict({"posterior": draws})

    def _rows(self) -> dict[str, object]:
        shown = list(self._columns.items())[:20]
        rows = {
            f"mean of {label}": f"{self._average(1.0 * x)}, sd {x.std():.2g}" for label, x in shown
        }
        more = len(self._columns) - len(shown)
        return rows | ({"and": f"{more} more: see summary()"} if more else {})


@dataclass(frozen=True, repr=False, eq=False)
class ChainPosterior(Posterior):
    """A `Posterior` from the Markov chains of `pmmh` or `particle_gibbs`, after their warm-up.

    A mean's error bar allows for autocorrelation. It has a caveat if a chain was stuck, if R-hat is
    above 1.05 for any parameter, or if its effective sample size is below 100.

    Attributes
    ----------
    n_particles : int
        The size of each filter.
    acceptance_rates : ndarray
        The fraction of proposals that each chain accepted.
    n_refused : int
        The proposals at which the model raised `Impossible`, in all the chains and their warm-up.
    refusal : str
        The last reason that it gave, or "".
    paths : ndarray or None
        From `particle_gibbs`, or `pmmh` with ``keep_paths``, up to 200 evenly spaced hidden paths
        of each chain, indexed by chain, path and time.
    """

    n_particles: int
    acceptance_rates: Floats
    n_refused: int
    refusal: str
    paths: Array | None = None

    @cached_property
    def r_hat(self) -> dict[str, float]:
        """The rank-normalised split R-hat of each parameter: near 1 if the chains agree."""
        return {label: series.r_hat(x) for label, x in self._columns.items()}

    @cached_property
    def ess(self) -> dict[str, float]:
        """The number of independent draws that would give each parameter's mean as precisely."""
        return {k: x.size / series.autocorrelation_time(x)[0] for k, x in self._columns.items()}

    def _with_states(self) -> tuple[slice, Array | None]:
        every = thinning(next(iter(self.samples.values())).shape[1])
        paths = None if self.paths is None else np.concatenate(self.paths)
        return slice(every - 1, None, every), paths

    @cached_property
    def _ridge(self) -> Caveat | None:
        """Why the chains may be slow, should they prove to be."""
        flags = on_ridge(np.stack(list(self._columns.values()), axis=-1) * 1.0)
        names = [label for label, flag in zip(self._columns, flags, strict=True) if flag]
        return Caveat(_RIDGE.format(", ".join(names)), "ridge", parameters=names) if names else None

    @cached_property
    def _doubt(self) -> str | None:
        moved = np.any([np.diff(x) != 0 for x in self._columns.values()], axis=0)
        stays = [np.diff(np.flatnonzero(np.r_[True, row, True])).max() for row in moved]
        continuous = any(x.dtype.kind == "f" for x in self._columns.values())
        label = max(self.r_hat, key=lambda each: np.nan_to_num(self.r_hat[each]))
        if continuous and max(stays) > max(moved.shape[1] / 8, 50):
            sign = Caveat(
                f"chain {np.argmax(stays)} was stuck for {max(stays):,} draws", "slow_mixing"
            )
            advice = "raise n_particles"
        elif (r_hat := self.r_hat[label]) > series.LARGEST_R_HAT:
            text = f"R-hat is {r_hat:.2f} for {label}, so the chains disagree"
            sign = Caveat(text, "not_converged", r_hat=r_hat)
            advice = f"{_ADVICE}, and look for a second mode"
        else:
            return None
        if ridge := self._ridge:
            return Caveat(
                f"{sign}: {ridge}", *sign.kinds, *ridge.kinds, **sign.facts, **ridge.facts
            )
        return sign.reworded(f"{sign}: {advice}")

    def _average(self, values: Floats) -> Estimate:
        method = f"autocorrelation of {len(values)} chain(s) (calibrated, not proved)"
        return series.mean(values, method, doubt=self._doubt, advice=self._ridge or _ADVICE)

    def _diagnostics(self) -> dict[str, dict[str, float]]:
        return {"ess": self.ess, "r_hat": self.r_hat}

    def _rows(self) -> dict[str, object]:
        n_chains, n_draws = next(iter(self._columns.values())).shape
        rows = super()._rows() | {
            "draws": f"{n_chains} chain(s) of {n_draws:,}, with {self.n_particles:,} particles",
            "accepted": f"{self.acceptance_rates.mean():.0%}",
            "lowest ESS": f"{min(self.ess.values()):,.0f}",
        }
        if self.n_refused:
            rows["refused"] = f"{self.n_refused:,}, last by {self.refusal}"
        return rows


@dataclass(frozen=True, repr=False, eq=False)
class ParticlePosterior(Posterior):
    """A `Posterior` from the particles of `sample_posterior` or `smc_squared`.

    Attributes
    ----------
    log_evidence : Estimate
        The log marginal likelihood of the model, by which it is compared with another.
    acceptance_rates : ndarray
        The fraction of moves accepted at each stage.
    n_particles : int or None
        From `smc_squared`, the size of each filter.
    n_refused : int
        From `smc_squared`, the parameters at which the model raised `Impossible`.
    """

    log_evidence: Estimate
    acceptance_rates: Floats
    n_particles: int | None = None
    n_refused: int = 0
    _last: Generation = field(kw_only=True)  # Its particles are their own indices.

    def _average(self, values: Floats) -> Estimate:
        return self._last.mean(lambda indices: values[0, indices])

    def _rows(self) -> dict[str, object]:
        rows = {"log evidence": self.log_evidence} | super()._rows()
        rows["draws"] = f"{len(self._last.weights):,}, after {len(self.acceptance_rates)} stages"
        return rows | ({"refused": f"{self.n_refused:,}"} if self.n_refused else {})
