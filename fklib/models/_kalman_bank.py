"""A Kalman filter for each particle, with every distinct mean and covariance computed once.

Particles with the same history share a *node*, which has a mean. Nodes that have met the same
matrices share a covariance, held as its root.
"""

from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from fklib._core.memory import require_memory
from fklib._core.types import Array, Floats, Indices, Rng
from fklib.kernels import kalman, random

_NONE_MISSING = np.empty(0)


def distinct(codes: Indices, bound: int) -> tuple[Indices, Indices]:
    """Return the values that occur among codes below ``bound``, and the place of each code."""
    if bound > 16 * len(codes):
        return np.unique(codes, return_inverse=True)
    places = np.zeros(bound, np.intp)
    places[codes] = 1
    found = places.nonzero()[0]
    places[found] = np.arange(len(found))
    return found, places[codes]


def distinct_rows(rows: Array) -> tuple[Indices, Indices]:
    """Return the index of one row of each kind, and the kind of each row."""
    rows = rows.reshape(len(rows), -1)
    signature = np.einsum("ij,j->i", rows, np.sqrt(np.arange(rows.shape[1]) + np.pi))
    _, first, kind = np.unique(signature, return_index=True, return_inverse=True)
    if len(first) < len(rows) and (rows[first[kind]] != rows).any():  # They differ by too little.
        first = kind = np.arange(len(rows))
    return first, kind


def _pairs(a: Indices, n_a: int, b: Indices, n_b: int) -> tuple[Indices, Indices, Indices]:
    """Return the two members of each distinct pair, and the pair of each entry."""
    found, places = distinct(a * n_b + b, n_a * n_b)
    return *np.divmod(found, n_b), places


def pick(values: Array, cases: Indices) -> Array:
    """Return a new array with each case's entry, of a list that may have one for all."""
    return values.take(cases, 0, mode="clip")


class Linear(NamedTuple):
    """The law matrix Z + offset + N(0, noise.T @ noise), for each case or once for all."""

    matrices: Floats
    offsets: Floats
    noises: Floats
    cases: Indices  # Of each node.

    def mean(self, z: Floats) -> Floats:
        """Return its mean, given a value of Z for each node."""
        out = pick(self.offsets, self.cases)
        kalman.add_products(self.matrices, self.cases, np.array(z), out)
        return out

    def draw(self, rng: Rng, z: Floats) -> Floats:
        """Draw from it."""
        return _scattered(rng, self.mean(z), self.noises, self.cases)


def _scattered(rng: Rng, means: Floats, roots: Floats, cases: Indices) -> Floats:
    """Add to the means, in place, noise with these roots."""
    normals = random.normal(rng, (len(means), roots.shape[1]))
    kalman.add_products(roots.mT.copy(), cases, normals, means)
    return means


class Gaussians(NamedTuple):
    """A Gaussian law for each node."""

    means: Floats
    roots: Floats
    root_of: Indices

    def take(self, nodes: Indices) -> "Gaussians":
        """Return those of some nodes."""
        return Gaussians(self.means.take(nodes, 0), self.roots, self.root_of.take(nodes))

    def draw(self, rng: Rng) -> Floats:
        """Draw once from each."""
        return _scattered(rng, self.means.copy(), self.roots, self.root_of)

    def _joints(
        self, law: Linear, extra: int, y: Floats = _NONE_MISSING, least: float = 0.0
    ) -> tuple[Floats, Indices]:
        """Return the distinct roots of Y and ``extra`` entries of Z, and that of each node."""
        first, kinds = np.zeros(1, np.intp), np.zeros(len(law.cases), np.intp)
        if varied := [m.reshape(len(m), -1) for m in (law.matrices, law.noises) if len(m) > 1]:
            first, kinds = distinct_rows(np.concatenate(varied, axis=1))
            kinds = kinds.take(law.cases)
        parents, kinds, root_of = _pairs(self.root_of, len(self.roots), kinds, len(first))
        n = law.matrices.shape[1] + extra
        if (n_bytes := 24 * len(parents) * n**2) > 2**26:
            require_memory(n_bytes, f"{len(parents):,} Kalman filters", "use fewer particles")
        out, roots = np.empty((len(parents), n, n)), np.require(self.roots, None, ["C", "W"])
        kalman.joints(roots, parents, law.matrices, law.noises, first[kinds], y, least, out)
        return out, root_of

    def predicted(self, law: Linear) -> "Gaussians":
        """Return the laws of Y, whose law given Z is this."""
        return Gaussians(law.mean(self.means), *self._joints(law, 0))

    def updated(self, law: Linear, y: Floats) -> tuple["Gaussians", Floats]:
        """Return the laws of Z given Y = y, and the log density of y, which may be partly NaN.

        With a row of y for each node, Y may also be degenerate, and the densities mean nothing.
        """
        p, (n, d) = y.shape[-1], self.means.shape
        how = (np.array(y), 0.0) if y.ndim == 1 else (_NONE_MISSING, kalman.ROUNDING)
        joints, root_of = self._joints(law, d, *how)
        means, log_densities = self.means.copy(), np.empty(n)
        kalman.update(joints, root_of, y - law.mean(means), means, log_densities)
        return Gaussians(means, joints[:, p:, p:].copy(), root_of), log_densities

    def sampled(self, rng: Rng, law: Linear) -> tuple[Floats, "Gaussians"]:
        """Draw Y, and return it with the laws of Z given it."""
        p, d = law.matrices.shape[1], self.means.shape[1]
        joints, root_of = self._joints(law, d, least=kalman.ROUNDING)
        both = np.concatenate([law.mean(self.means), self.means], axis=1)
        _scattered(rng, both, joints[:, :p], root_of)
        return both[:, :p], Gaussians(both[:, p:].copy(), joints[:, p:, p:].copy(), root_of)

    def split(self, of: Indices, cases: Indices, n: int) -> tuple["Gaussians", Indices, Indices]:
        """Part the particles of a node that are in different ones of n cases.

        Return the new nodes' laws, their cases, and the node of each particle.
        """
        nodes, cases, of = _pairs(of, len(self.means), cases, n)
        return self.take(nodes), cases, of


def joined(u: Array, z: Floats) -> Floats:
    """Return whole states: a row of the nonlinear part and then the linear one."""
    return np.concatenate([u.reshape(len(u), u[:1].size), z], axis=1, dtype=np.float64)


@dataclass(frozen=True)
class KalmanBank:
    """The Kalman filters of one time's particles."""

    of: Indices  # The node of each particle.
    updated: Gaussians
    predicted: Gaussians
    start: Gaussians | None  # The laws of the time before, which ``move`` led on from.
    move: Linear | None
    key: int  # It fixes the draws that results show, which then leave the run's stream alone.

    def take(self, particles: Indices | slice) -> "KalmanBank":
        """Return those of some particles. A slice is one run of several, with draws of its own."""
        salt = particles.start if isinstance(particles, slice) else 0
        return replace(self, of=self.of[particles], key=self.key + salt)

    def _value(self, laws: Gaussians, stream: int | None) -> Floats:
        if stream is None:
            return laws.means
        return laws.draw(np.random.default_rng([stream, self.key + 2**63]))

    def nonlinear(self, x: Floats) -> Floats:
        """Return the nonlinear part of whole states."""
        return x[:, : -self.updated.means.shape[1]]

    def states(self, u: Array, *, predicted: bool = False, drawn: bool = True) -> Floats:
        """Complete the nonlinear parts by a draw of the linear part, or by its mean."""
        laws = (self.predicted if predicted else self.updated).take(self.of)
        return joined(u, self._value(laws, 0 if drawn else None))

    def before(self, x: Floats, u: Array, *, drawn: bool) -> Floats:
        """Complete the nonlinear parts of the time before, given that they led to the states x."""
        assert self.start is not None
        assert self.move is not None
        matrices, offsets, noises = map(np.array, self.move[:3])  # Writable, for the kernels.
        move = Linear(matrices, offsets, noises, self.move.cases[self.of])
        laws = self.start.take(self.of).updated(move, x[:, -self.start.means.shape[1] :].copy())[0]
        return joined(u, self._value(laws, 1 if drawn else None))

    def covariances(self) -> Floats:
        """Return each particle's covariance."""
        used, places = distinct(self.updated.root_of[self.of], len(self.updated.roots))
        roots = self.updated.roots[used]
        found = roots.mT @ roots
        shape = (len(places), *found.shape[1:])
        return np.broadcast_to(found, shape) if len(found) == 1 else found[places]

    def variances(self, weights: Floats, width: int) -> Floats:
        """Average the conditional variances of the entries of whole states of this width."""
        roots = self.updated.roots
        shares = np.bincount(self.updated.root_of[self.of], weights, len(roots))
        found = np.einsum("k,kij,kij->j", shares, roots, roots)
        return np.concatenate([np.zeros(width - len(found)), found])
