"""The state of one or more independent particle filters, held side by side in flat arrays.

A model treats particles independently, so it cannot tell several small runs from one large one.
Only weights and resampling see the rows. That spreads Python's overhead over the runs.
"""

from typing import NamedTuple

import numpy as np

from fklib._types import Array, Floats, Indices
from fklib.kernels.weights import Weights, from_log


class Selection(NamedTuple):
    """Who the parents are, and what weight their children start with."""

    ancestors: Indices | None  # None: every particle is its own parent.
    log_weights: Floats | None  # (runs, particles). None: all zero.
    log_scale: Floats  # Added to each run's log weights, it makes them sum to the evidence.
    resampled: Array | bool  # One flag per run, or one for all.


class Population(NamedTuple):
    """The weighted particles at one time."""

    time: int
    particles: Array
    eve: Indices  # Each particle's ancestor at time 0, numbered within its run.
    chosen: Selection
    log_weights: Floats  # (runs, particles)
    weights: Weights
    log_evidence: Floats
    any_extinct: bool

    @classmethod
    def empty(cls, time: int, particles: Array, chosen: Selection) -> "Population":
        """Return one extinct run with no particles. The model is never shown an empty array."""
        eve, log_weights = np.empty(0, np.intp), np.empty((1, 0))
        weights = from_log(log_weights)
        return cls(time, particles, eve, chosen, log_weights, weights, weights.log_total, True)

    def with_rows(self, rows: Indices) -> "Population":
        """Return the population whose run r is a copy of run ``rows[r]``, ready to be advanced."""
        size = self.log_weights.shape[1]
        members = (rows[:, None] * size + np.arange(size)).ravel()
        return self._replace(
            particles=self.particles[members],
            eve=self.eve[members],
            log_weights=self.log_weights[rows],
            weights=Weights(*(part[rows] for part in self.weights)),
            log_evidence=self.log_evidence[rows],
            any_extinct=False,
        )
