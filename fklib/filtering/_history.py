"""A run's past: the generations that the compiled loop copied, and the paths through them."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from fklib._core.calls import read_only
from fklib._core.types import Array, Floats, Indices
from fklib.filtering._records import Records
from fklib.variance import Design, Genealogy, Generation, Trouble


class Link(NamedTuple):
    """What a path needs of one time."""

    states: Array
    ancestors: Indices | None
    bank: Any = None  # The Kalman filters, if the states are only the nonlinear part.

    @classmethod
    def of(cls, generation: Generation) -> "Link":
        """Take it from a generation."""
        x, bank = generation.particles, getattr(generation, "_bank", None)
        return cls(x if bank is None else bank.nonlinear(x), generation.ancestors, bank)


def trace_back(
    links: Sequence[Link], line: Indices | None = None, *, drawn: bool = True
) -> Iterator[Array]:
    """Yield the states on the paths of some or all of the last particles, going back in time.

    A linear part is drawn given the whole path of the nonlinear one, or else is its mean.
    """
    line = np.arange(len(links[-1].states)) if line is None else line
    x = links[-1].states[line]
    if (bank := links[-1].bank) is not None:
        x = bank.take(line).states(x, drawn=drawn)
    yield x
    for earlier, later in zip(links[-2::-1], links[:0:-1], strict=True):
        parents = line if later.ancestors is None else later.ancestors[line]
        found = earlier.states[parents]
        if later.bank is not None:
            found = later.bank.take(line).before(x, found, drawn=drawn)
        yield (x := found)
        line = parents


@dataclass
class History:
    """Enough to make each `Generation`, which is put off until they are asked for."""

    states: Array | list[Array]
    kept: Floats  # At each time: the scaled weights, the parents and any carried log weights.
    found: Floats  # The compiled loop's records.
    records: Records
    designs: tuple[Design, Design]  # Before the first resampling, and after it.
    balanced: bool

    def generations(self) -> tuple[Generation, ...]:
        """Grow the family tree again, and hand each generation its part."""
        n_steps, size = self.found.shape[1], self.designs[0].n_eves
        tree, labels, made = Genealogy(1, size, n_steps, self.balanced), np.arange(size), []
        tree.lend(size)
        kept, constant = read_only(self.kept[:n_steps]), self.records.constant_so_far().tolist()
        weights = read_only(kept[:, :size] / np.maximum(self.found[-1], 1e-300)[:, None])
        parents, n_resamplings = kept[:, size : 2 * size].view(np.intp), 0
        for t, (_, log_evidence, resampled, shape, share, founded, _, merging, total) in enumerate(
            self.found.T.tolist()
        ):
            labels = labels.take(parents[t]) if t else labels
            n_resamplings = n_resamplings + resampled
            if share:
                tree.note(0, Trouble(t, shape, share))
            if founded:  # It relabels the particles.
                tree.found(t, labels, kept[t : t + 1, :size].copy(), np.array([[total]]), merging)
            ancestry = tree.ancestry(0)
            made.append(
                Generation(
                    t,
                    self.states[t],
                    weights[t],
                    parents[t] if t else None,
                    labels if ancestry is None else ancestry.eves.take(labels),
                    _carried=kept[t, 2 * size :] if t and not resampled else None,
                    _log_evidence=log_evidence,
                    _lagged=None,
                    _design=self.designs[n_resamplings > 0]._replace(
                        merging=merging, constant=constant[t]
                    ),
                    _tree=ancestry and (ancestry._replace(eves=None), labels),
                    _window=self.records.window(0, t + 1),
                    _troubles=tree.troubles[0],
                )
            )
        return tuple(made)
