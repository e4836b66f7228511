"""Fit the twists backwards in time, to the particles of a run."""

import math
from dataclasses import replace

import numpy as np

from fklib._core.memory import require_memory
from fklib._core.types import Rng
from fklib.errors import InputError
from fklib.filtering._filter_run import FilterRun
from fklib.filtering._options import Options
from fklib.filtering._runs import run_filter
from fklib.filtering.twisted._model import Twisted, Twists
from fklib.kernels.twist_fitting import fit
from fklib.model import FeynmanKac
from fklib.resampling import as_scheme

_FEWEST, _MOST = 200, 1000  # Particles to learn from.


def learn_twists(
    model: FeynmanKac,
    options: Options,
    n_rounds: int,
    rng: Rng,
    twists: Twists | None = None,
    enough: float = -1.0,
) -> tuple[Twists | None, FilterRun]:
    """Run and refit in turn. Return the least noisy twists, if any, and the first run.

    Start from the given twists, and stop once the weights' relative variances add up to ``enough``.
    """
    size = min(max(options.largest, _FEWEST), _MOST)
    pilot = Options(size, as_scheme("systematic"), None, False, (), True, None)
    (first := Twisted(model, twists)).sample_initial(rng, 2)
    k, best, least, runs = max(first.n_normals, 1), None, math.inf, list[FilterRun]()
    while len(runs) <= n_rounds:
        k = first.n_steered if twists and not runs else k
        n_bytes = 8 * model.n_steps * (size * (6 * first.d + 2 * k + 8) + 6 * (first.d + k) ** 2)
        require_memory(n_bytes, "Learning the twists", "use a shorter series")
        twisted = Twisted(model, twists or Twists(np.empty((model.n_steps, 0)), k), learning=True)
        run = run_filter(twisted, pilot, rng).result()
        if not twists and twisted.n_normals > k:  # A later move takes more than the first.
            k = twisted.n_normals
            continue
        runs.append(replace(run, particles=run.particles[:, : twisted.d], _found={}))
        if run.extinction_time is not None:
            break
        if not twisted.takes_normals:
            raise InputError(
                "twisting steers a model's normal draws, and this one takes none from rng for all "
                "its particles at once: use particle_filter"
            )
        if (noise := float(np.sum(size / run.ess - 1))) < least:
            best, least = twists, noise
        if least <= enough or len(runs) > n_rounds:
            break
        twists = Twists(fit(np.asarray(run._found["history"].states), twisted.d, k), k)
    return best, runs[0]
