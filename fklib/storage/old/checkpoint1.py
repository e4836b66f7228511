"""Checkpoints of format 1, which had no fingerprint, and three layouts of a journal."""

import copy
import math
from collections.abc import Mapping
from typing import Any

import numpy as np

from fklib._core.inputs import as_seed_sequence
from fklib._core.types import Seed
from fklib.storage._file import dump, load
from fklib.storage.old._convert import State

_FITTING = "pmmh", "particle_gibbs", "smc_squared", "maximum_likelihood"


def _by_position(algorithm: str, state: Any) -> dict[int, object] | None:
    """Return the results of a function that keeps a journal."""
    if algorithm in ("replicate", "until_precise"):
        return state[1] if state else {}
    if algorithm == "maximum_likelihood":
        return dict(enumerate(result for _, batch in state or () for result in batch))
    if algorithm == "subset_simulation":
        batches = (state or {}).items()
        return {
            start + k: g for start, (_, gs) in batches for k, g in enumerate(gs.tolist()) if g == g
        }
    return None


def _probe(algorithm: str, witness: Any) -> object:
    """Leave out the data and the parameters, of which only digests are kept now."""
    if algorithm in _FITTING:
        prior, (labels, points, looks) = (None, witness) if algorithm == _FITTING[-1] else witness
        return prior, labels, points, [each[0] if type(each) is tuple else None for each in looks]
    if type(witness) is list:  # Of states, and the values of functions at them.
        return [None if type(each) is bytes else each for each in witness[1:]]
    return () if witness is None else witness


def converted(
    old: State, settings: dict[str, object], seed: Seed, outside: Mapping[str, object]
) -> State:
    """Return the dictionary in the present format, given the call that is to resume it."""
    origin: str | None
    root: Seed
    if isinstance(seed, np.random.Generator):
        origin, root = repr(seed.bit_generator.state), copy.deepcopy(seed)
    else:
        origin = None if seed is None else repr(as_seed_sequence(seed).state)
        root = as_seed_sequence(old["entropy"] if seed is None else seed)
    same_seed = old["settings"]["seed"] == origin
    state, algorithm = load(old["state"], outside), old["algorithm"]
    results = _by_position(algorithm, state)
    kept = [results.get(k) for k in range(max(results, default=-1) + 1)] if results else []
    return {
        "algorithm": algorithm,
        "settings": old["settings"] | {"seed": settings["seed"] if same_seed else "another"},
        "root": root,
        "probe": _probe(algorithm, old["witness"]),
        "state": old["state"] if results is None and state is not None else b"",
        "journal": dump(([math.nan] * len(kept), kept), outside),
    }
