"""A filter that is made to keep one path, and the density of a path."""

import math
from typing import Any

import numpy as np

from fklib._core import calls, slips
from fklib._core.particles import put
from fklib._core.types import Array, Floats, Rng
from fklib.errors import ModelError
from fklib.filtering import program_of
from fklib.kernels import conditional, selection
from fklib.kernels.addresses import SELECTOR, address_of
from fklib.kernels.blocks import BLOCK
from fklib.kernels.program import words
from fklib.kernels.random import draw_key, draw_keys
from fklib.model import FeynmanKac, is_time_homogeneous, uses_previous


def _log_move(model: Any, t: int, x_prev: Array, x: Array, due: frozenset[int]) -> Floats:
    density, name, found = model.log_transition_density, "log_transition_density", None
    if t not in due and not x.dtype.names:
        found = calls.call(density, name, t, t, x_prev.copy(), x.copy(), owned=True)
        if found.dtype == np.float64 and found.shape == (len(x),):
            return found
    return calls.per_particle(
        density, name, t, x, t, x_prev, x, x_prev=x_prev, log=True, found=found
    )


def draw_path(model: FeynmanKac, first: Array, path: Array | None, rng: Rng) -> tuple[Array, int]:
    """Run a filter from given particles, and draw one path. Return it and its first index.

    If there is an old path, the last particle follows it, and the draw keeps the law of paths
    invariant: Lindsten, Jordan and Schön, "Particle Gibbs with ancestor sampling".
    """
    size, program = len(first), path is not None and program_of(model, density=True)
    if path is not None:
        first = calls.read_only(put(first.copy(), slice(-1, None), path[:1]))
    pick = (
        selection.select_multinomial_in_a_block if size <= BLOCK else selection.select_multinomial
    )
    selector, log_g = (
        address_of(pick, SELECTOR),
        calls.log_potential(model, 0, None, first).copy(),
    )
    if path is not None and program and program.density and size <= BLOCK:
        new = path.copy()
        rows = new.reshape(len(new), -1).view(np.float64)
        code = selector, program[:3], uses_previous(model), program.parameters, program.data
        keys = draw_keys(rng, 3 * len(new))
        if (index := conditional.conditional_filter(keys, *code, words(first), log_g, rows)) >= 0:
            return new, index  # Otherwise the loop in Python finds what is wrong.
    n_steps, weigh, looks_back = model.n_steps, calls.weigher(model), uses_previous(model)
    move, due = calls.mover(model, rng, spare=not looks_back), slips.due_times()
    states, links, x = [first], np.empty((n_steps, size), np.intp), first
    for t in range(1, n_steps + 1):
        parents = links[t] if t < n_steps else links[0, :1]
        key, last_key, odds = draw_key(rng), 0, log_g[:0]
        if path is not None and t < n_steps:  # The path's parent, by the density of its next state.
            ahead, last_key = path[t : t + 1].repeat(size, axis=0), draw_key(rng)
            odds = _log_move(model, t, x, ahead, due)
            odds = odds + calls.log_potential(model, t, x, ahead) if looks_back else odds.copy()
        if not conditional.choose_parents(key, last_key, selector, log_g, odds, parents):
            calls.require_log_values(log_g, calls.potential_name(model), t - 1, x)
            if log_g.max() == -math.inf:
                raise ModelError(
                    f"every particle was killed at time {t - 1}: use more, or another start"
                )
            calls.require_log_values(odds, "log_transition_density", t, ahead)
            raise calls.fault("log_transition_density", t, "is -inf for a move that the chain made")
        if t < n_steps:
            x_prev = x.take(parents, 0)
            x = move(t, x_prev).copy()
            states.append(x if path is None else (x := put(x, slice(-1, None), path[t : t + 1])))
            log_g = weigh(t, x_prev, x).copy()
    index, found = links.item(0, 0), []
    for t in reversed(range(n_steps)):
        found.append(states[t][index : index + 1])
        index = links.item(t, index) if t else index
    return np.concatenate(found[::-1]), index


def log_path_density(model: FeynmanKac, path: Array) -> float:
    """Return the log density of the data and of the path's moves, given its first state."""
    path, times = calls.read_only(path), range(1, len(path))
    total = float(calls.log_potential(model, 0, None, path[:1])[0])
    if (program := program_of(model, density=True)) and program.density:
        rows = words(path).reshape(len(path), -1)
        return total + conditional.log_path_density(
            program[:3], program.parameters, program.data, rows
        )
    x, weigh, due = list(path[:, None]), calls.weigher(model), slips.due_times()
    if is_time_homogeneous(model) and times:
        total += float(_log_move(model, 1, path[:-1], path[1:], due).sum())
    else:
        total += sum([_log_move(model, t, x[t - 1], x[t], due).item() for t in times])
    if not total > -math.inf:  # The potential may be undefined where the chain cannot go.
        return total
    return total + sum([weigh(t, x[t - 1], x[t]).item() for t in times])
