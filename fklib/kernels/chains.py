"""The steps of subset simulation's Markov chains, and the sums that its error bar needs.

A *tail* is a row that holds a direction and then a cut. Its coordinate is the distance along that
direction or, if that is zero, from the origin. `fklib.rare.subset` explains the moves.
"""

import math

import numpy as np

from fklib._core.types import Floats, Indices
from fklib.kernels.addresses import unowned
from fklib.kernels.genealogy import products
from fklib.kernels.jit import inline, kernel

WALKS, RESTS = 2, 3  # What a chain does at a step, unless it uses tail 0 or tail 1.


@inline
def _coordinate(z: Floats, tail: Floats) -> float:
    along = products(z, tail[:-1])
    return along if along else math.sqrt(products(z, z)) * (products(tail[:-1], tail[:-1]) == 0)


@kernel
def coordinates(z: Floats, sides: Indices, side: int, tail: Floats, out: Floats) -> int:
    """Write those of the other side's states, and count them."""
    n = 0
    for i in range(len(z)):
        out[n] = _coordinate(unowned(z)[i], tail)
        n += sides[i] != side
    return n


@kernel
def regressors(z: Floats, values: Floats, chain: Indices, side: int, out: Floats) -> int:
    """Write z and g side by side, centred, for the other side's finite g. Count those rows."""
    n, d, largest, mean = 0, z.shape[1], 1e-300, np.zeros(out.shape[1])
    for i in range(len(z)):
        if chain[i] % 2 != side and math.isfinite(values[i]):
            for j in range(d):
                out[n, j] = z[i, j]
            out[n, d], largest, n = values[i], max(largest, abs(values[i])), n + 1
    for i in range(n):
        out[i, d] /= largest
        for j in range(d + 1):
            mean[j] += out[i, j]
    for i in range(n):
        for j in range(d + 1):
            out[i, j] -= mean[j] / n
    return n


@kernel
def choose_moves(
    z: Floats, sides: Indices, u: Floats, share: float, tails: Floats, moves: Indices
) -> tuple[int, int, int]:
    """Write what each chain does. Count those that use each tail, and those that walk."""
    z, tails, first, second, walking = unowned(z), unowned(tails), 0, 0, 0
    for i in range(len(z)):
        tail, moves[i] = tails[sides[i]], WALKS
        if u[i] < share:  # A state below the cut stays put, and costs nothing.
            moves[i] = sides[i] if _coordinate(z[i], tail) > tail[-1] else RESTS
        first, second = first + (moves[i] == 0), second + (moves[i] == 1)
        walking += moves[i] == WALKS
    return first, second, walking


@kernel
def propose(
    z: Floats,
    moves: Indices,
    tails: Floats,
    walk_step: float,
    tail_step: float,
    noise: tuple[Floats, Floats, Floats],
    heights: tuple[Floats, Floats],
    out: Floats,
) -> None:
    """Write a row for each chain that does not rest, given the draws of each kind of move."""
    z, tails, out, d = unowned(z), unowned(tails), unowned(out), z.shape[1]
    used, row = np.zeros(3, np.intp), 0
    for i in range(len(z)):
        move = moves[i]
        if move == RESTS:
            continue
        old, new, k, tail = z[i], out[row], used[move], tails[move % 2]
        step = walk_step if move == WALKS else tail_step
        turns = move != WALKS and products(tail[:-1], tail[:-1]) == 0
        pull = 1 / math.sqrt(products(old, old)) if turns else math.sqrt(1 - step**2)
        used[move], row, scale = k + 1, row + 1, step / math.sqrt(d) if turns else step
        own = unowned(noise[move])
        for j in range(d):
            new[j] = pull * old[j] + scale * own[k * d + j]
        if move != WALKS:
            wanted, now = unowned(heights[move])[k], _coordinate(new, tail)
            for j in range(d):
                new[j] = new[j] * (wanted / now) if turns else new[j] + (wanted - now) * tail[j]


@inline
def _count_below(ordered: Floats, values: Floats, counts: Indices) -> None:
    """Search for all the values at once, which needs no branch that could be mispredicted."""
    width = ordered.size
    while width:
        half, width = max(width // 2, 1), width - max(width // 2, 1)
        for i in range(values.size):
            counts[i] += half * (ordered[np.uint64(counts[i] + half - 1)] < values[i])


@kernel
def accept(
    z: Floats,
    values: Floats,
    moves: Indices,
    proposed: Floats,
    found: Floats,
    bar: float,
    ordered: Floats,
) -> tuple[tuple[int, float], tuple[int, float]]:
    """Move the chains whose proposals have a g below the bar.

    Return, for walks and for tails, how many moved and their squared changes in the rank of g.
    """
    ends, kinds, n, k = np.empty(2 * len(z)), np.empty(len(z), np.intp), 0, 0
    for i in range(len(z)):
        if moves[i] != RESTS and found[k] < bar:
            ends[2 * n], ends[2 * n + 1], kinds[n], n = (
                values[i],
                found[k],
                moves[i] != WALKS,
                n + 1,
            )
            values[i] = found[k]
            for j in range(z.shape[1]):
                z[i, j] = proposed[k, j]
        k += moves[i] != RESTS
    ranks, sums = np.zeros(2 * n, np.intp), np.zeros((2, 2))
    _count_below(ordered, ends[: 2 * n], ranks)
    for i in range(n):
        sums[kinds[i], 0] += 1
        sums[kinds[i], 1] += ((ranks[2 * i + 1] - ranks[2 * i]) / ordered.size) ** 2
    return (int(sums[0, 0]), sums[0, 1]), (int(sums[1, 0]), sums[1, 1])


@kernel
def spreads(terms: Floats, parents: Indices, edges: Indices, reach: int, out: Floats) -> None:
    """Sum the terms of stages s to k by their ancestor in stage s, made up for their centring.

    Stage k lies from ``edges[k]`` on. ``out[s, k]`` gets the sums' squares and fourth powers, and
    the concentration of stage k's ancestors. Beyond the first stage, k - s is at most ``reach``.
    """
    labels, n_stages = np.empty(terms.size, np.intp), edges.size - 1
    for s in range(n_stages):
        sums, heads = np.zeros(edges[s + 1] - edges[s]), np.empty(edges[s + 1] - edges[s])
        for k in range(s, min(s + reach + 1, n_stages) if s else n_stages):
            heads[:] = 0.0
            for i in range(edges[k], edges[k + 1]):
                labels[i] = labels[edges[k - 1] + parents[i]] if k > s else i - edges[k]
                heads[labels[i]] += 1
            out[s, k, 2] = products(heads, heads) / (edges[k + 1] - edges[k]) ** 2
            scale = 1 / math.sqrt(max(1 - out[s, k, 2], 0.05))
            for i in range(edges[k], edges[k + 1]):
                sums[labels[i]] += scale * terms[i]
            for e in range(sums.size):
                heads[e] = sums[e] ** 2
            out[s, k, 0], out[s, k, 1] = products(sums, sums), products(heads, heads)
