"""Pickles of format 1, which name classes by their paths in the first release."""

import functools
import math
from collections.abc import Callable, Sequence
from types import SimpleNamespace
from typing import NamedTuple

import numpy as np

from fklib._core.particles import Particles
from fklib.collector import Values
from fklib.filtering import Bootstrap, Runs, Selection, Step, check_options
from fklib.resampling import SCHEMES
from fklib.storage import known_as
from fklib.storage.old import format2
from fklib.storage.old._convert import State, reader
from fklib.variance import Design, log_pair_factor


class _Design(NamedTuple):
    resampling: str
    n_eves: int
    log_pair_factor: float
    n_resamplings: int
    adaptive: bool
    flat: bool
    lag: int | None = None
    doubt: str | None = None

    def converted(self) -> Design:
        """Return the same facts in their present form."""
        unbiased = self.n_resamplings == 0 or self.resampling == "multinomial"
        merging = self.log_pair_factor - log_pair_factor(self.n_eves)
        method = f"Eve indices, under {self.resampling} resampling"
        return Design(method, self.n_eves, merging, unbiased, self.doubt, self.flat)


class _Fields(tuple[object, ...]):
    """Stands in for a named tuple."""

    def __new__(cls, *fields: object) -> "_Fields":
        return super().__new__(cls, fields)


def _summary_rows(old: SimpleNamespace) -> list[tuple[object, ...]]:
    quantiles = old._quantiles or [()] * len(old._means)
    by_level = [dict(zip(old._levels, row, strict=True)) for row in quantiles]
    return list(zip(old._means, old._variances, by_level, strict=True)) or [
        (None, None, dict.fromkeys(old._levels))
    ]


def _kept(state: State, **lists: Sequence[object] | None) -> None:
    """Gather what a run recorded."""
    state["population_sizes"] = state.pop("n_particles")
    state["_found"] = {name: tuple(rows) for name, rows in lists.items() if rows is not None}


def _generation(state: State) -> None:
    design, labels = state["_design"], state.pop("_enoch")
    state["_design"] = design.converted()
    state["_lagged"] = None if labels is None else (design.lag, labels)
    if "_summariser" in state:
        history, summariser = state.pop("_history"), state.pop("_summariser")
        so_far = slice(state["time"] + 1)
        summary = summariser and _summary_rows(summariser)[so_far]
        _kept(state, history=history and history[so_far], summary=summary)


def _tempering(state: State) -> None:
    state["n_jumps"] = np.zeros(len(state["acceptance_rates"]), np.intp)


def _smoothing(state: State) -> None:
    if families := state["_families"]:
        state["_families"] = families[0], families[1].converted()


def _importance(state: State) -> None:
    state["_found"] = {}
    state["_tallies"] = np.column_stack([state["_tallies"], state["_tallies"][:, 0] * np.nan])


def _splitting(state: State) -> None:
    n = int(state["n_particles"][0])
    merging = math.log(state.pop("_pair_factor")) - log_pair_factor(n)
    state["_design"] = Design(state["probability"].method, n, merging if n > 1 else 0.0)
    _kept(state, history=state.pop("_history"))


def _windows(state: State) -> None:
    state["window_weights"] = state.pop("weights")
    if "_results" in state:
        _kept(state, history=state.pop("_history"))
        for name, result in state.pop("_results").items():
            state["_found"][name.removeprefix("keep_")] = result


def _window_variance(state: State) -> None:
    state["population_sizes"] = state.pop("n_particles")


def _online(state: State) -> None:
    old = state.pop("_engine")
    settings = vars(old.options).copy()
    scheme = settings.pop("scheme")
    options = check_options(state["_model"], resampling=scheme.draw or scheme.name, **settings)
    runs = state["_runs"] = Runs(Bootstrap(state["_model"], options), old._rng, old._n_steps)
    runs.extinct = old.finished
    if old.time < 0:
        return
    t, states, eve, chosen, *weighed = old._population
    step = Step(t, Particles(states, eve, chosen[0]), Selection(*chosen), *weighed)
    runs.loop.time, runs.loop.step, records = t, step, runs._records
    records.length, records.sizes, records.ess = t + 1, old._sizes, old._ess
    records.log_evidence, records.resampled = old._log_evidence, old._resampled
    merging = np.log1p(1 / np.maximum(old._sizes - 1, 1))[:, None]
    records.merging = merging * old._resampled * scheme.independent
    runs._genealogy.merging += records.merging[: t + 1].sum(axis=0)
    if runs._recent:
        for name in ("_since_pivot", "_to_pivot", "_from_pivot"):
            setattr(runs._recent, name, getattr(old._recent, name))
    kept = {"history": old._histories[0]}
    if old._summarisers[0]:
        kept["summary"] = _summary_rows(old._summarisers[0])
    for name, collector in runs._groups[0].items():
        if isinstance(collector, Values):
            collector.items = kept[name]


_GONE: dict[str, object] = {
    **dict.fromkeys(["Engine", "RecentAncestry", "Summariser"], SimpleNamespace),
    **dict.fromkeys(["Design", "_MixtureDesign"], _Design),
    **dict.fromkeys(["Population", "Selection"], _Fields),
    **dict.fromkeys(SCHEMES),  # A scheme is found again by its name.
}
_CHANGED: dict[str, list[Callable[[State], None]]] = {
    **{name: [_generation] for name in ("Generation", "_Sample", "FilterRun", "TwoStageRun")},
    **{name: [_generation] for name in ("AcceptRejectRun", "ImportanceResamplingRun")},
    **{name: [_windows] for name in ("WeightedParticles", "WindowExits", "WindowRun")},
    "TemperingRun": [_generation, _tempering],
    "SmoothingRun": [_smoothing],
    "ImportanceRun": [_importance],
    "SplittingRun": [_splitting],
    "WindowVariance": [_window_variance],
    "ParticleFilter": [_online],
}


@functools.cache
def find(name: str) -> object:
    """Return what a pickle means by a name in a module that no longer exists."""
    if name.startswith("__"):  # Python's own questions about a module.
        raise AttributeError(name)
    if name in _GONE:
        return _GONE[name]
    kind = known_as(name)
    steps = [*_CHANGED.get(name, ()), *format2.CHANGED.get(name, ())]
    return reader(kind, *steps) if steps and isinstance(kind, type) else kind
