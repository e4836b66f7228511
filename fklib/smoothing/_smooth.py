"""Draw whole paths given all the potentials, from the history of a filter."""

from collections.abc import Callable, Iterable
from dataclasses import dataclass, field, replace
from operator import itemgetter
from typing import Any, Literal, TypeAlias, cast, get_args

import numpy as np

from fklib._core import calls
from fklib._core.inheritance import current
from fklib._core.inputs import as_count, require_methods
from fklib._core.memory import require_memory
from fklib._core.progress import Bar
from fklib._core.report import Report
from fklib._core.tables import statistics
from fklib._core.types import Array, Floats, Indices, Rng, Seed, StateFunction
from fklib.errors import InputError, LimitError
from fklib.estimate import Caveat, Estimate, caveats_of, of_entries, tied, weighted_by_evidence
from fklib.filtering import Draws, FilterRun
from fklib.filtering.mixture.bounds import Bound, LogBound, potential_bound
from fklib.filtering.mixture.rejection import MAX_PROPOSALS, Mixture, accept_reject
from fklib.kernels.alias import AliasTable
from fklib.kernels.generator import quick_rng
from fklib.model import FeynmanKac, uses_previous
from fklib.smoothing import _backward
from fklib.smoothing._doubts import doubts
from fklib.variance.families import Design, log_pair_factor, mean

Method: TypeAlias = Literal["backward", "mcmc", "mixture", "ancestors"]
_ONE_RUN = Caveat("too small: it omits the filter's error. Smooth several runs", "noisy_error")


@dataclass(frozen=True, repr=False, eq=False)
class SmoothingRun(Report):
    """Equally weighted paths from the law of (X_0, ..., X_T) given all the potentials.

    Paths drawn from one filter share its error, which their own spread cannot show. So the error
    bars come from the spread between filter runs. With a single run, ancestor tracing has the
    error bar of the Eve indices, and the other methods only a lower bound, which says so.
    Paths from a posterior each have their own parameters, and its kind of error bar.

    Attributes
    ----------
    method : str
        How they were drawn.
    n_runs : int
        The number of filter runs behind them.
    """

    _paths: Array
    method: str
    n_runs: int
    _families: tuple[Indices, Design] | None = field(kw_only=True)
    _log_evidences: Floats | None = field(default=None, kw_only=True)
    _doubts: Array | None = field(default=None, kw_only=True)  # A caveat, or None, for each time.
    _posterior: Draws | None = field(default=None, kw_only=True)

    def paths(self) -> Array:
        """Return the paths, indexed by time and then path. Those of one filter run are adjacent."""
        return self._paths

    def _average(self, values: Floats) -> Estimate:
        """Average one row of values per path."""
        if self._posterior is not None:
            return self._posterior._average_states(values)
        if self.n_runs > 1:
            by_run = values.reshape(self.n_runs, -1, *values.shape[1:]).mean(axis=1)
            method = f"spread of {self.n_runs} independent runs"
            if self._log_evidences is None:
                return Estimate.from_samples(by_run, method=method)
            return weighted_by_evidence(by_run, self._log_evidences, method)
        if self._families is not None:
            eve, design = self._families
            return mean(values, np.full(len(eve), 1 / len(eve)), eve, design)
        estimate = Estimate.from_samples(values, method="spread of the paths of one run")
        return replace(estimate, caveat=_ONE_RUN)

    def means(self, f: StateFunction | None = None) -> Estimate:
        """Estimate the mean of f(X_t) given all the potentials, with time along the first axis.

        By default f is the identity.
        """
        values = [calls.integrand(f, x, t) for t, x in enumerate(self._paths)]
        estimate = self._average(rows := np.stack(values, axis=1))
        caveats = caveats_of(estimate).copy()
        for t, doubt in enumerate([] if self._doubts is None else self._doubts):
            if doubt:
                caveats[t : t + 1].fill(doubt)
        estimate = replace(estimate, caveat=of_entries(caveats))
        return tied(estimate, self, rows, SmoothingRun._average)

    def path_mean(self, f: StateFunction) -> Estimate:
        """Estimate the mean of f(X_0, ..., X_T).

        f maps the paths, indexed by time and then path, to one number or one array per path. For
        the highest point of a scalar path, it is ``lambda x: x.max(axis=0)``.
        """
        estimate = self._average(rows := calls.path_integrand(f, self._paths))
        doubt = next(filter(None, [] if self._doubts is None else self._doubts), None)
        estimate = replace(estimate, caveat=estimate.caveat or doubt)
        return tied(estimate, self, rows, SmoothingRun._average)

    def _table(self) -> tuple[dict[object, object], object]:
        paths, found = self._paths, dict[object, object]()
        for name in paths.dtype.names or ["state"]:
            x = paths[name] if paths.dtype.names else paths
            mean = self.means(itemgetter(name) if paths.dtype.names else None)
            columns = {"mean": mean.value, "std_error": mean.std_error, "sd": x.std(axis=1)}
            found |= statistics(name, columns, None if paths.dtype.names else self._labels.states)
        return found, self._labels.times(np.arange(len(paths)))

    def _rows(self) -> dict[str, object]:
        n_steps, n_paths = self._paths.shape[:2]
        return {
            "method": self.method,
            "times": n_steps,
            "paths": f"{n_paths:,}",
            "filter runs": self.n_runs,
        }


def _checked_runs(model: FeynmanKac, given: FilterRun | Iterable[FilterRun]) -> list[FilterRun]:
    runs = list(given) if isinstance(given, Iterable) else [given]
    if not runs or not all(isinstance(run, FilterRun) for run in runs):
        raise InputError(
            "runs must be the run of a filter, a list of independent runs, or a posterior"
        )
    if len({id(run) for run in runs}) < len(runs):
        raise InputError("runs lists the same run twice, but they must be independent")
    for run in runs:
        if run.extinction_time is not None:
            raise InputError(f"there are no paths: a run died out at time {run.extinction_time}")
        if len({generation.particles.shape[1:] for generation in run.history}) > 1:
            raise InputError("the states change shape with time, so paths do not form an array")
        if run.time + 1 != getattr(model, "n_steps", None):
            raise InputError(
                f"a run has {run.time + 1} steps, and the model {getattr(model, 'n_steps', 'no')} "
                "steps: pass the model that was filtered, with its data"
            )
    return runs


def _go_back(last: Array, n_steps: int, step: Callable[[int, Array], Array]) -> Array:
    states = [last]
    with Bar(n_steps - 1, "steps back") as bar:
        for t in range(n_steps - 2, -1, -1):
            states.append(step(t, states[-1]))
            bar.update()
    return np.stack(states[::-1])


def _backward_paths(
    model: FeynmanKac, rng: Rng, run: FilterRun, size: int, bound: Bound | None
) -> Array:
    def step(t: int, x_next: Array) -> Array:
        return _backward.from_particles(model, rng, t, x_next, run.history[t], bound)

    last = run.particles[AliasTable(run.weights).draw(rng, size)]
    return _go_back(last, run.time + 1, step)


def _mcmc_paths(model: FeynmanKac, rng: Rng, run: FilterRun, size: int) -> Array:
    def step(t: int, line: Array) -> Array:
        return _backward.from_rivals(model, rng, t, line, run.history[t + 1], run.history[t])

    lines = _go_back(AliasTable(run.weights).draw(rng, size), run.time + 1, step)
    return np.stack([each.particles[line] for each, line in zip(run.history, lines, strict=True)])


def _mixture_paths(
    model: FeynmanKac,
    proposal: FeynmanKac,
    rng: Rng,
    run: FilterRun,
    size: int,
    bounds: list[Bound],
    cap: int,
) -> Array:
    def mixture(t: int) -> Mixture:
        if t == 0:
            return Mixture(proposal, t, None, bounds[0], cap)
        before = run.history[t - 1]
        alive = np.flatnonzero(before.weights)
        x_prev = calls.read_only(before.particles[alive])
        return Mixture(
            proposal, t, x_prev, bounds[0], cap, log_weights=np.log(before.weights[alive])
        )

    def step(t: int, x_next: Array) -> Array:
        # Künsch's (13): the filter's mixture at time t, times M_{t+1}(x, x_next).
        law = mixture(t)
        try:
            return _backward.thin(
                model, rng, t, x_next, lambda n: accept_reject(rng, law, n)[0], bounds[1]
            )[0]
        except LimitError as error:
            raise LimitError(
                f"smoothing cannot finish step {t} within max_proposals={cap:,}: some paths are "
                "very unlikely under the filter, or a bound is loose. Use method='backward', or "
                "raise max_proposals"
            ) from error

    return _go_back(accept_reject(rng, mixture(run.time), size)[0], run.time + 1, step)


def _transition_bound(given: LogBound | None, model: FeynmanKac, *, needed: bool) -> Bound | None:
    name = "log_transition_bound"
    if not needed and given is None and current(model, name) is None:
        return None
    if not uses_previous(model):
        return Bound(given, model, name, "use method='backward' without a bound")
    if needed or given is not None:
        raise InputError(
            "smoothing by rejection needs potentials that ignore x_prev. If they do, set "
            "potential_uses_previous = False on the model. If the model came from with_proposal, "
            "pass the original as model. Otherwise use method='backward' without a bound"
        )
    return None


def _over_parameters(build: Any, posterior: Draws, rng: Rng) -> SmoothingRun:
    paths = []
    for model, path in posterior._hidden_states(build, rng):  # noqa: B007  The last gives labels.
        paths.append(path)
    joined = calls.read_only(np.stack(paths, axis=1))
    result = SmoothingRun(joined, "ancestors", len(paths), _families=None, _posterior=posterior)
    return result._labelled(model)


def smooth(
    model: FeynmanKac | Callable[..., FeynmanKac],
    runs: FilterRun | Iterable[FilterRun] | Draws,
    *,
    method: Method | None = None,
    n_paths: int | None = None,
    proposal: FeynmanKac | None = None,
    log_potential_bound: LogBound | None = None,
    log_transition_bound: LogBound | None = None,
    max_proposals: int = MAX_PROPOSALS,
    seed: Seed = None,
) -> SmoothingRun:
    """Draw paths from the smoothing law, by going back through the history of a filter.

    Given X_{t+1} and all the potentials, X_t has a law proportional to M_{t+1}(x, X_{t+1}) times
    the filter of time t: (4) in Künsch, "Recursive Monte Carlo filters: algorithms and theoretical
    analysis". There are four ways to use the particles.

    "backward"
        Put the weighted particles in place of the filter (Godsill, Doucet and West). Each path
        costs O(N) a step. With a bound on the transition density, most paths find their particle
        sooner by rejection, with the same law.
    "mcmc"
        Start from each path's own parent, and take one step of a Markov chain that leaves the law
        of "backward" invariant (Dau and Chopin, "On backward smoothing algorithms"). Each path
        costs O(1) a step, and there is no bound to find.
    "mixture"
        Put the mixture over the particles of time t - 1 in its place, and sample by rejection:
        Künsch's (13). Each path costs O(1) a step, whatever N is, and the states are new draws, so
        there are no ties. It needs both bounds, and potentials that ignore ``x_prev``.
    "ancestors"
        Follow the last particles back through their parents. It needs no density, but the paths
        merge, and early times rest on very few particles.

    ``smooth(build, posterior)`` allows for unknown parameters. It takes the posterior's own paths,
    or else one line of ancestors from a fresh filter at each draw, as `forecast` does. It needs no
    density, and takes no option but ``seed``.

    Parameters
    ----------
    model : FeynmanKac or callable
        The model. Except for "ancestors", it needs ``log_transition_density(t, x_prev, x)``. With
        a posterior, the function that builds the model.
    runs : FilterRun, list of FilterRun or Posterior
        From any filter, with ``keep_history=True``. Several independent runs give sound error
        bars. Their means are weighted as in `pool`, to shrink the bias of order 1 / N.
    method : {"backward", "mcmc", "mixture", "ancestors"}, optional
        See above. By default "mcmc"; but "backward" if there is a bound, and "ancestors" if the
        model has no transition density.
    n_paths : int, optional
        The number of paths from each run. By default, the number of last particles.
    proposal : FeynmanKac, optional
        For "mixture": the same model with a better proposal, as for `accept_reject_filter`.
    log_potential_bound : float or callable, optional
        For "mixture": as for `accept_reject_filter`, for ``proposal`` if there is one.
    log_transition_bound : float or callable, optional
        A number, or a function ``(t, x) -> log bound`` with one value per state, at least
        ``log_transition_density(t, x_prev, x)`` for every ``x_prev``. By default, the model's
        method of this name.
    max_proposals : int, optional
        For "mixture": the most proposals at one step of one run.
    seed : int, SeedSequence or Generator, optional
        The source of randomness. It should differ from the seed of the filter.

    Returns
    -------
    SmoothingRun
        The paths, and means with their error bars.

    Examples
    --------
    >>> model = fk.models.LinearGaussian(
    ...     [0.5, np.nan, 2.0], transition=0.9, transition_cov=1, observation=1,
    ...     observation_cov=1, initial_mean=0, initial_cov=1,
    ... )
    >>> runs = fk.particle_filters(model, n_runs=30, n_particles=1000, keep_history=True, seed=1)
    >>> means = fk.smooth(model, runs, method="mixture", seed=2).means()
    >>> np.allclose(means.value, fk.exact.kalman_smoother(model).means, atol=0.03)
    True
    """
    if method is None:
        own_bound = current(model, "log_transition_bound") is not None and not uses_previous(model)
        without: Method = "mcmc" if hasattr(model, "log_transition_density") else "ancestors"
        method = "backward" if own_bound or log_transition_bound is not None else without
    if not isinstance(method, str) or method not in get_args(Method):
        raise InputError(f"method must be one of {', '.join(get_args(Method))}, not {method!r}")
    if isinstance(runs, Draws):
        options = n_paths, proposal, log_potential_bound, log_transition_bound
        if method == "mixture" or any(option is not None for option in options):
            raise InputError(
                "a posterior gives one path for each draw, and takes no option but seed"
            )
        return _over_parameters(model, runs, quick_rng(seed, "smooth"))
    model = cast(FeynmanKac, model)
    if method != "mixture" and not (proposal is None and log_potential_bound is None):
        raise InputError("proposal and log_potential_bound are used only by method='mixture'")
    runs, rng = _checked_runs(model, runs), quick_rng(seed, "smooth")
    size = len(runs[0].weights) if n_paths is None else as_count(n_paths, "n_paths")
    state_bytes = runs[0].particles.nbytes / len(runs[0].particles)
    needed = model.n_steps * size * (len(runs) + 1) * (2 * state_bytes + 8)
    require_memory(needed, f"n_paths={size:,} from {len(runs):,} run(s)", "ask for fewer paths")

    families = None
    if method == "ancestors":
        picks = [AliasTable(run.weights).draw(rng, size) for run in runs]
        paths = [run.paths()[:, pick] for run, pick in zip(runs, picks, strict=True)]
        design = runs[0]._design
        merging = design.merging + log_pair_factor(size)
        families = runs[0].eve[picks[0]], design._replace(merging=merging)
    else:
        require_methods(model, "model", "log_transition_density", "log_potential")
        bound = _transition_bound(log_transition_bound, model, needed=method == "mixture")
        if method == "mixture" and bound is not None:
            proposal = model if proposal is None else proposal
            require_methods(
                proposal, "proposal", "sample_initial", "sample_transition", "log_potential"
            )
            if getattr(proposal, "n_steps", None) != model.n_steps:
                raise InputError("proposal must have the same data, and so steps, as the model")
            bounds = [potential_bound(log_potential_bound, proposal), bound]
            cap = as_count(max_proposals, "max_proposals")
            paths = [_mixture_paths(model, proposal, rng, run, size, bounds, cap) for run in runs]
        elif method == "mcmc":
            paths = [_mcmc_paths(model, rng, run, size) for run in runs]
        else:
            paths = [_backward_paths(model, rng, run, size, bound) for run in runs]
    return SmoothingRun(
        calls.read_only(np.concatenate(paths, axis=1)),
        method,
        len(runs),
        _families=families,
        _log_evidences=np.array([run._log_evidence for run in runs]),
        _doubts=doubts(runs, paths),
    )._labelled(model)
