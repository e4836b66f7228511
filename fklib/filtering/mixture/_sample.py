"""Filters that keep an unweighted sample from the mixture  G_t(x) sum_j M_t(X_{t-1}^j, x).

Künsch, "Recursive Monte Carlo filters: algorithms and theoretical analysis", section 3. This is
what his two families share: proposing from a component, and entering the sample in the loop.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from fklib._core import calls
from fklib._core.calls import read_only
from fklib._core.particles import Particles
from fklib._core.types import Array, Floats, Indices, Rng
from fklib.errors import InputError
from fklib.filtering._filter_run import FilterRun
from fklib.filtering._fused import program_of
from fklib.filtering._loop import Selection, Step
from fklib.filtering._options import Options, count_steps
from fklib.filtering._runs import Runs
from fklib.filtering.mixture._fused import MixtureLoop, Plan
from fklib.kernels.arrays import take
from fklib.kernels.blocks import BLOCK
from fklib.kernels.mixture import FLAT, N_PROPOSALS, RATE
from fklib.kernels.weights import Weights, from_log
from fklib.model import FeynmanKac
from fklib.variance import Design, Generation, log_pair_factor

LogAuxiliary = Callable[[int, Array], ArrayLike]


class Draw(NamedTuple):
    """The sample of one time, and what it cost."""

    particles: Array
    parents: Indices  # At time 0, a label that only copies of one proposal share.
    log_ratio: float  # The estimate of log(Z_t / Z_{t-1}); -inf on extinction.
    log_pair_factor: float  # What this step adds to log C.
    flat: bool  # Whether the estimate of Z_t / Z_{t-1} was free of noise.
    n_proposals: int
    ess: float
    unproved: str | None = None  # The scheme, if this step used one that voids the proof.
    weights: Weights | None = None  # Of the proposals, if they had any.
    rate: float = math.nan  # Of acceptance.


@dataclass(frozen=True, repr=False, eq=False)
class _Sample(Generation):
    """A generation that was drawn from the updated law, and so says nothing of the predicted."""

    @property
    def predicted_weights(self) -> Floats:
        """Not available: these particles were drawn after the potential was applied."""
        raise InputError(
            "this filter samples the updated law only: for predicted means use particle_filter"
        )


@dataclass(frozen=True, repr=False, eq=False)
class MixtureRun(_Sample, FilterRun):
    """A `FilterRun` whose generations are equally weighted samples."""

    n_proposals: Indices

    def _rows(self) -> dict[str, object]:
        each = self.n_proposals.sum() / self.population_sizes.sum()
        return Generation._rows(self) | {"proposals per particle": f"{each:,.2f}"}


def propose(
    model: FeynmanKac, rng: Rng, t: int, x_prev: Array | None, parents: Indices
) -> tuple[Array, Floats]:
    """Draw one state from the component of each parent, and return it with its log potential.

    That is not yet checked for NaN.
    """
    if x_prev is None:
        x = calls.sample_initial(model, rng, len(parents))
    else:
        x_prev = read_only(take(x_prev, parents))
        x = read_only(calls.mover(model, rng, spare=False)(t, x_prev))
    return x, calls.weigher(model)(t, x_prev, x)


def log_auxiliary_weights(log_auxiliary: LogAuxiliary, t: int, x_prev: Array) -> Floats:
    """Evaluate the user's log tau. A zero would hide a component, and bias the filter."""
    name = "log_auxiliary"
    values = calls.log_values(log_auxiliary, name, t, len(x_prev), t, x_prev)
    if values.min() == -np.inf:
        raise calls.fault(name, t, "returned -inf, but every particle needs a positive weight")
    return values


class Sampling:
    """The pieces of a filter in which ``draw(t, x_prev, size)`` selects, moves and weighs."""

    generation, n_runs = _Sample, 1

    def __init__(
        self, model: FeynmanKac, options: Options, name: str, draw: Callable[..., Draw]
    ) -> None:
        self.model, self.options, self._draw = model, options, draw
        self._method = f"Eve indices (Lee and Whiteley's argument, for {name} sampling)"
        self._notes: list[tuple[float, float, bool]] = []  # As in `fklib.kernels.mixture`.
        self._flat = True
        self._equal: tuple[Floats, Weights] | None = None

    def select(self, rng: Rng, old: Step) -> Selection:
        """Offer every particle as a parent."""
        return Selection(None, None, old.log_evidence)

    def propagate(self, rng: Rng, t: int, parents: Any, chosen: Any, *so_far: object) -> Step:
        """Draw the sample of time t."""
        size = self.options.size_at(t)
        new = self._draw(t, read_only(parents.states) if t else None, size, *so_far)
        merging, log_evidence = new.log_pair_factor, np.array([new.log_ratio])
        if t:
            particles = Particles(new.particles, take(parents.families, new.parents), new.parents)
            log_evidence += chosen.log_scale
        else:
            _, first_copy, label = np.unique(new.parents, return_index=True, return_inverse=True)
            particles = Particles(new.particles, first_copy[label])
            merging -= log_pair_factor(size)
        self._notes.append((new.n_proposals, new.rate, new.flat))
        self._flat &= new.flat
        if new.unproved:
            self._method = f"Eve indices under {new.unproved} sampling (calibrated, not proved)"
        extinct = new.log_ratio == -math.inf
        if extinct or self._equal is None or self._equal[0].size != size:
            log_weights: Floats = np.full((1, size), -math.inf if extinct else 0.0)
            self._equal = log_weights, from_log(log_weights)
        log_weights, weights = self._equal[0], Weights(*self._equal[1][:3], np.array([new.ess]))
        chosen = Selection(particles.ancestors, None, log_evidence, t > 0, merging)
        return Step(t, particles, chosen, log_weights, weights, log_evidence, extinct, new.weights)

    def describe(self, design: Design, resampled: bool) -> Design:
        """Rule out the estimators that assume the bootstrap filter's steps."""
        return design._replace(method=self._method, unbiased=False, constant=self._flat)

    def run(self, rng: Rng, kind: Any, plan: Plan | None) -> Any:
        """Take every step: in compiled code, if there is a plan and no collector needs Python."""
        options = self.options
        runs = Runs(self, rng, count_steps(self.model, options))
        is_plain = not (options.needs_python or options.keep_history) and options.lag is None
        if plan and is_plain and options.n_particles == options.largest <= BLOCK:
            notes = self._run_fused(runs, plan)
        else:
            runs.finish()
            notes = np.transpose(self._notes)
        fields = {"_rates": notes[RATE]} if "_rates" in kind.__dataclass_fields__ else {}
        return runs.result(kind=kind, n_proposals=notes[N_PROPOSALS].astype(np.intp), **fields)

    def _run_fused(self, runs: Runs, plan: Plan) -> Floats:
        def give_up(old: Step, so_far: object) -> Step:
            return self.propagate(rng, old.time + 1, old.particles, self.select(rng, old), so_far)

        first = self.propagate(rng := runs.rng, 0, None, None)
        make = partial(MixtureLoop, first, self._notes[0][RATE], plan, give_up)
        notes = runs.finish_fused(make, program_of(self.model)).notes[:, : runs.time + 1]
        notes[:, [0, -1][: len(self._notes)]] = np.transpose(self._notes)
        self._flat = bool(notes[FLAT].all())
        return notes
