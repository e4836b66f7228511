"""Drive the algorithm through time and keep the records that a `FilterRun` reports."""

import numpy as np

from fklib._calls import read_only
from fklib._inputs import require_memory
from fklib._types import Indices, Rng
from fklib.filtering import _algorithm
from fklib.filtering._error_bars import Design
from fklib.filtering._generation import Generation
from fklib.filtering._lag import RecentAncestry
from fklib.filtering._options import Options
from fklib.filtering._population import Population
from fklib.filtering._run import FilterRun
from fklib.kernels.memory import reusing
from fklib.model import FeynmanKac

_WORKING_BYTES = 80  # Per particle besides its state: weights, ancestors and Eves, old and new.
_HISTORY_BYTES = 24
_FLAT = 1 - 1e-14  # Weights whose ESS exceeds this fraction of N differ by rounding alone.


def require_room(options: Options, n_steps: int, state_bytes: float = 8, n_runs: int = 1) -> None:
    """Refuse runs that cannot fit in memory."""
    kept = n_runs * (n_steps if options.keep_history else 1) * (state_bytes + _HISTORY_BYTES)
    advice = "use fewer particles" + (", or keep_history=False" if options.keep_history else "")
    if options.lag is not None:
        kept += 8 * min(options.lag, n_steps or options.lag)
        advice += ", or a shorter lag"
    needed = options.largest * (2 * state_bytes + _WORKING_BYTES + kept)
    require_memory(needed, f"n_particles={options.largest:,}", advice)
    request = f"Recording {n_runs:,} run(s) of {n_steps:,} steps"
    require_memory(n_runs * (17 * n_steps + 1000), request, "use fewer runs or steps")


class Engine:
    """One or more independent runs of a filter, advanced together.

    ``doubt`` is a caveat for every estimate, for a driver that steps outside the theory.
    """

    def __init__(
        self, options: Options, rng: Rng, n_steps: int, n_runs: int = 1, doubt: str | None = None
    ) -> None:
        require_room(options, n_steps)
        self.options, self._rng, self._n_steps, self._n_runs = options, rng, n_steps, n_runs
        self.time = -1
        self.finished: dict[int, FilterRun] = {}  # The runs that have died out.
        self._population: Population
        rows = max(n_steps, 1)
        self._sizes = np.empty(rows, np.intp)
        self._ess, self._log_evidence = np.empty((2, rows, n_runs))
        self._resampled = np.empty((rows, n_runs), bool)
        self._histories: list[list[Generation]] = [[] for _ in range(n_runs)]
        self._summarisers = [options.summariser() for _ in range(n_runs)]
        self._recent = None if options.lag is None else RecentAncestry(options.lag)
        self._doubt = doubt
        # Running totals for `Design`, brought up to date only when an error bar is wanted.
        self._tallied = 0
        self._log_pair_factor, self._n_resamplings = np.zeros((2, n_runs))
        self._flat = np.ones(n_runs, bool)

    def run(self, model: FeynmanKac) -> list[FilterRun]:
        """Take every step, or as many as any run survives."""
        with reusing(self._n_runs * self.options.largest):
            while self.time + 1 < self._n_steps and len(self.finished) < self._n_runs:
                self._step(model)
        return [self.result(row) for row in range(self._n_runs)]

    def step(self, model: FeynmanKac) -> None:
        """Advance by one time. If the model fails, the particles stay as they were."""
        time, before = self.time, getattr(self, "_population", None)
        try:
            self._step(model)
        finally:
            if before is not None and self.time == time:
                self._population = before

    def _give_up_population(self) -> Population:
        """Hand over the last reference, which nearly halves the memory that a step uses."""
        population = self._population
        del self._population
        return population

    def _step(self, model: FeynmanKac) -> None:
        t, options, rng = self.time + 1, self.options, self._rng
        size = options.size_at(t)
        if t == 0:
            new = _algorithm.begin(model, rng, self._n_runs, size)
            require_room(options, self._n_steps, new.particles.nbytes / len(new.particles))
        else:
            scheme, threshold = options.scheme.at(t), options.ess_threshold
            chosen = _algorithm.select(rng, self._population, size, scheme, threshold)
            new = _algorithm.advance(model, rng, t, self._give_up_population(), chosen)
        self._population, self.time = new, t
        self._record(new)
        if new.any_extinct:
            self._retire(new)

    def _record(self, new: Population) -> None:
        t = new.time
        if t == len(self._sizes):  # Filtering online, past the length first foreseen.
            for name in ("_sizes", "_ess", "_log_evidence", "_resampled"):
                setattr(self, name, np.concatenate([getattr(self, name)] * 2))
        self._sizes[t], self._ess[t] = new.log_weights.shape[1], new.weights.ess
        self._log_evidence[t], self._resampled[t] = new.log_evidence, new.chosen.resampled
        if self._recent:
            self._recent.add(new.chosen.ancestors)
        if self.options.keep_history or self._summarisers[0]:
            for row in range(self._n_runs):
                if row not in self.finished:
                    self._observe(row, self._generation(row))

    def _observe(self, row: int, generation: Generation) -> None:
        if self.options.keep_history:
            self._histories[row].append(generation)
        if summariser := self._summarisers[row]:
            summariser.add(generation)

    def _retire(self, new: Population) -> None:
        """Close the runs that have died. A copy of a living run fills their rows, unreported."""
        dead = new.log_evidence == -np.inf
        for row in np.flatnonzero(dead).tolist():
            self.finished[row] = self.result(row)
        if not dead.all():
            self._population = new.with_rows(np.where(dead, dead.argmin(), np.arange(dead.size)))

    def _design(self, row: int) -> Design:
        if self._tallied <= self.time:
            fresh = slice(self._tallied, self.time + 1)
            sizes, resampled = self._sizes[fresh], self._resampled[fresh]
            pair_factors = np.log1p(1 / np.maximum(sizes - 1, 1))
            if self._tallied == 0:
                self._log_pair_factor += pair_factors[0]
            # Other schemes draw two children from one family far less often by chance.
            if self.options.scheme.name == "multinomial":
                self._log_pair_factor += (pair_factors[:, None] * resampled).sum(axis=0)
            self._n_resamplings += resampled.sum(axis=0)
            # One particle alone cannot show that a potential is flat.
            self._flat &= (self._ess[fresh] > _FLAT * np.maximum(sizes, 2)[:, None]).all(axis=0)
            self._tallied = self.time + 1
        return Design(
            self.options.scheme.name,
            int(self._sizes[0]),
            float(self._log_pair_factor[row]),
            int(self._n_resamplings[row]),
            self.options.ess_threshold is not None,
            bool(self._flat[row]) and self.options.scheme.fixed_size,
            self.options.lag,
            self._doubt,
        )

    def _enoch(self, own: slice, design: Design) -> Indices | None:
        """Return the ancestors ``lag`` steps back, unless the Eves are the same families."""
        if not (self._recent and design.n_resamplings and self.time > (design.lag or 0)):
            return None
        return self._recent.ancestors(np.arange(own.start, own.stop))

    def _generation(self, row: int) -> Generation:
        now, t = self._population, self.time
        size = now.log_weights.shape[1]
        own = slice(row * size, (row + 1) * size)
        ancestors = None
        if now.chosen.ancestors is not None:
            ancestors = read_only(now.chosen.ancestors[own] - row * self._sizes[t - 1])
        elif t > 0:
            ancestors = read_only(np.arange(size))
        carried, design = now.chosen.log_weights, self._design(row)
        return Generation(
            t,
            read_only(now.particles[own].copy()),  # The model may reuse the array it returned.
            read_only(now.weights.normalised(row)),
            ancestors,
            read_only(now.eve[own].copy()),  # A view would keep the whole batch alive.
            _carried=None if carried is None else carried[row],
            _log_evidence=float(now.log_evidence[row]),
            _enoch=self._enoch(own, design),
            _design=design,
        )

    def result(self, row: int = 0) -> FilterRun:
        """Report one run as it stands."""
        if row in self.finished:
            return self.finished[row]
        so_far = slice(self.time + 1)
        return FilterRun(
            **vars(self._generation(row)),
            ess=read_only(self._ess[so_far, row]),
            resampled=read_only(self._resampled[so_far, row]),
            n_particles=read_only(self._sizes[so_far]),
            log_evidence_by_time=read_only(self._log_evidence[so_far, row]),
            _history=self._histories[row] if self.options.keep_history else None,
            _summariser=self._summarisers[row],
        )
