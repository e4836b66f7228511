"""Conditional filtering with ancestor sampling, and the density of a path, for compiled models."""

import math

import numpy as np

from fklib._core.types import Floats, Indices
from fklib.kernels.addresses import as_row, call_piece, call_selector, keep_alive, unowned
from fklib.kernels.blocks import BLOCK
from fklib.kernels.jit import inline, kernel
from fklib.kernels.program import copy_row, is_missing
from fklib.kernels.weights import exponentiate_block, shift_for


@inline
def _select(selector: int, key: int, log_weights: Floats, room: Floats, out: Indices) -> bool:
    """Draw parents independently. False if the weights are all zero, or one is no number."""
    n, shift = log_weights.size, shift_for(log_weights)
    scaled, partial, sums = room[:n], room[n : n + 3], room[n + 3 :]
    sums[0] = 0.0
    for block in range(sums.size - 1):
        span = slice(block * BLOCK, (block + 1) * BLOCK)
        exponentiate_block(log_weights[span], shift, scaled[span], partial)
        sums[block + 1] = sums[block] + partial[1]
    if not 0 < sums[-1] < 1e100:
        return False
    call_selector(selector, (key, as_row(scaled), as_row(sums), as_row(out)))
    return True


@kernel
def choose_parents(
    key: int, last_key: int, selector: int, log_weights: Floats, log_odds: Floats, out: Indices
) -> bool:
    """Draw parents by their weights, and the last by those times any odds."""
    room, odds, n_free = (
        np.empty(log_weights.size + (log_weights.size - 1) // BLOCK + 5),
        np.empty(log_odds.size),
        out.size - (log_odds.size > 0),
    )
    for i in range(odds.size):
        odds[i] = log_weights[i] + log_odds[i]
    found = _select(selector, key, log_weights, room, out[:n_free])
    return found and (not odds.size or _select(selector, last_key, odds, room, out[n_free:]))


@kernel
def conditional_filter(
    keys: Indices,
    selector: int,
    pieces: tuple[int, int, int],
    uses_previous: bool,
    parameters: Floats,
    data: Floats,
    first: Floats,
    first_log_weights: Floats,
    path: Floats,
) -> int:
    """Replace a path by one drawn from a filter whose last particle follows it.

    It takes three keys a step, and at most one block of particles. Return the index at time 0 of
    the new path, or -1 if some weights were unusable, and the path is unchanged.
    """
    (move, weigh, density), (n_steps, width), n = pieces, path.shape, first_log_weights.size
    owners = (
        np.empty((n_steps + 2, n * width)),
        np.empty((n_steps, n), np.intp),
        np.empty((3, n)),
    )
    states, links, rows = unowned(owners[0]), unowned(owners[1]), unowned(owners[2])
    log_w, odds, extra = rows[0], rows[1], rows[2]
    parents, repeated, p, data, path = (
        states[-1],
        states[-2],
        unowned(parameters),
        unowned(data),
        unowned(path),
    )
    copy_row(first, 0, states[0], 0, n * width)
    copy_row(first_log_weights, 0, log_w, 0, n)
    for t in range(1, n_steps):
        old, x, y = states[t - 1], states[t], data[t]
        call = 0, t, keys[3 * t], n, p, y
        for i in range(n):
            copy_row(path[t], 0, repeated, i, width)
        call_piece(density, (*call, old, repeated, odds))
        if uses_previous:
            call_piece(weigh, (*call, old, repeated, extra))
            for i in range(n):
                odds[i] += extra[i]
        if not choose_parents(keys[3 * t + 1], keys[3 * t + 2], selector, log_w, odds, links[t]):
            return -1
        for i in range(n):
            copy_row(old, links[t, i], parents, i, width)
        refused = call_piece(move, (*call, parents[:0], parents, x))
        if refused:
            return -1
        copy_row(path[t], 0, x, n - 1, width)
        if is_missing(y):
            log_w[:] = 0.0
        else:
            call_piece(weigh, (*call, parents, x, log_w))
    if not choose_parents(keys[0], keys[0], selector, log_w, odds[:0], links[0, :1]):
        return -1
    index = links[0, 0]
    for t in range(n_steps - 1, -1, -1):
        copy_row(states[t], index, path[t], 0, width)
        index = links[t, index] if t else index
    keep_alive(owners)
    return index


@kernel
def log_path_density(
    pieces: tuple[int, int, int], parameters: Floats, data: Floats, path: Floats
) -> float:
    """Add up the log densities and log potentials along a path, from time 1 on."""
    (_, weigh, density), room, total = pieces, np.empty(1), 0.0
    p, data, path, out = unowned(parameters), unowned(data), unowned(path), unowned(room)
    for t in range(1, len(path)):
        call = 0, t, 0, 1, p, data[t], path[t - 1], path[t], out
        call_piece(density, call)
        total += out[0]
        if total == -math.inf:  # The potential may be undefined where the chain cannot go.
            break
        if not is_missing(data[t]):
            call_piece(weigh, call)
            total += out[0]
    keep_alive(room)
    return total
