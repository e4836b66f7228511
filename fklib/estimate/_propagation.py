"""Carry errors through arithmetic, to first order, allowing for estimates that share a run.

A calculated estimate is a sum of *terms*, each a slope times an entry of a source. Sources from
different runs are independent. Within one run, the values behind the sources are combined and
averaged again, which gives the exact first-order error. Failing that, the errors are added. So
are they where a pooled estimate, or a sum too long to keep its terms, meets one of its own parts.
"""

import operator
import os
import weakref
from collections.abc import Callable, Iterable
from typing import NamedTuple

import numpy as np

from fklib._core.types import Array, Floats

SLOPES: dict[object, Callable[[Floats, Floats], tuple[Floats | float, Floats | float]]] = {
    operator.add: lambda a, b: (1.0, 1.0),
    operator.sub: lambda a, b: (1.0, -1.0),
    operator.mul: lambda a, b: (b, a),
    operator.truediv: lambda a, b: (1 / b, -(a / b) / b),
}


class Averages(weakref.WeakKeyDictionary["Source", tuple[Callable[..., object], Floats]]):
    """What a run has averaged, for as long as both the run and the estimate are in use."""

    def __reduce_ex__(self, protocol: object) -> tuple[object, ...]:
        return dict, ()


class Source:
    """An estimate not calculated from others. Without a run, its entries are independent."""

    owner: Callable[[], object] = staticmethod(lambda: None)  # A weak reference to the run.
    samples: Floats | None = None  # Or, of a plain average, the few rows behind it.
    parts: frozenset[object] = frozenset()  # The origins of what it was pooled or summed from.

    def __init__(self, errors: Floats | float, dof: Floats | float, run: bytes | None) -> None:
        self.errors, self.dof, self.run, self.name = errors, dof, run, os.urandom(8)

    def __getstate__(self) -> dict[str, object]:
        return {name: value for name, value in vars(self).items() if name != "owner"}

    def behind(self) -> "tuple[tuple[Callable[..., _Spread], object], Floats] | None":
        """Return a way to average, as (function, run), and the values that it was given."""
        if self.samples is not None:
            return (_plain_error, None), self.samples
        found = getattr(run := self.owner(), "_averages", {}).get(self)
        return found and ((found[0], run), found[1])


class _Spread(NamedTuple):
    std_error: Floats
    dof: int


def _plain_error(run: None, rows: Floats) -> _Spread:
    unit = np.abs(rows).max(axis=0) + 1e-300  # Squares of rare-event errors would underflow.
    return _Spread(unit * (rows / unit).std(axis=0, ddof=1) / len(rows) ** 0.5, len(rows) - 1)


class Term(NamedTuple):
    """For each entry of a result: which entry of the source it depends on, and how steeply."""

    source: Source
    entries: Array
    slopes: Floats

    def of(self, figures: Floats | float) -> Floats:
        """Look up the source's errors or degrees of freedom."""
        return np.broadcast_to(figures, np.shape(self.source.errors)).ravel()[self.entries]


def origins(terms: Iterable[Term]) -> frozenset[object]:
    """Name the independent things that terms rest on: runs, or else single entries."""
    found = set[object]()
    for source, entries, _ in terms:
        own = [source.run] if source.run else [(source.name, k) for k in entries.ravel().tolist()]
        found.update(source.parts or own)
    return frozenset(found)


def scaled(terms: Iterable[Term], slope: Floats | float, shape: tuple[int, ...]) -> list[Term]:
    """Apply the chain rule."""
    return [
        Term(s, np.broadcast_to(k, shape), np.broadcast_to(slope * a, shape)) for s, k, a in terms
    ]


def merged(terms: Iterable[Term]) -> list[Term]:
    """Add up the terms of one entry of one source, so that it is not taken for two."""
    found: dict[tuple[bytes, bytes], Term] = {}
    for term in terms:
        old = found.get(key := (term.source.name, term.entries.tobytes()))
        found[key] = old._replace(slopes=old.slopes + term.slopes) if old else term
    return list(found.values())


def _of_one_run(terms: list[Term]) -> tuple[Floats, Floats, bool]:
    parts = np.array([term.slopes * term.of(term.source.errors) for term in terms])
    dof = np.min([term.of(term.source.dof) for term in terms], axis=0)
    if len(terms) == 1:
        return np.abs(parts[0]), dof, False
    if terms[0].source.run is None:
        entries = np.array([term.entries for term in terms])
        unit = np.abs(parts).max(axis=0) + 1e-300
        pairs = (parts / unit)[:, None] * (parts / unit) * (entries[:, None] == entries)
        return unit * np.sqrt(np.maximum(pairs.sum(axis=(0, 1)), 0)), dof, False
    behind = [own for term in terms if (own := term.source.behind())]
    if len(behind) < len(terms) or any(each[0] != behind[0][0] for each in behind):
        return np.abs(parts).sum(axis=0), dof, True
    combined: Floats | float = 0.0
    for term, (_, values) in zip(terms, behind, strict=True):
        rows = values.reshape(*values.shape[: values.ndim - np.ndim(term.source.errors)], -1)
        combined = combined + rows[..., term.entries] * term.slopes
    average, run = behind[0][0]
    found = average(run, combined)
    return found.std_error, np.broadcast_to(found.dof, dof.shape), False


def error_and_dof(terms: list[Term]) -> tuple[Floats, Floats, bool]:
    """Return the error, its degrees of freedom (Welch and Satterthwaite), and if it is a bound."""
    runs: dict[bytes, list[Term]] = {}
    for term in terms:
        runs.setdefault(term.source.run or term.source.name, []).append(term)
    sizes, dofs, bounds = map(np.array, zip(*map(_of_one_run, runs.values()), strict=True))
    error = np.hypot.reduce(sizes, axis=0)
    dof = np.where(error > 0, 1 / ((sizes / error) ** 4 / dofs).sum(axis=0), np.inf)
    if (shared := _sharing(list(runs.values()))).any():
        error = np.hypot.reduce([sizes[shared].sum(axis=0), *sizes[~shared]], axis=0)
    return error, dof, bool(bounds.any() or shared.any())


def _sharing(groups: list[list[Term]]) -> Array:
    """Tell which groups of terms have an origin in common with another."""
    shared = np.zeros(len(groups), bool)
    wholes = {i: group[0].source.parts for i, group in enumerate(groups) if group[0].source.parts}
    for k, group in enumerate(groups if wholes and len(groups) > 1 else ()):
        own = wholes.get(k) or origins(group)
        for i, parts in wholes.items():
            if i != k and not parts.isdisjoint(own):
                shared[[i, k]] = True
    return shared
