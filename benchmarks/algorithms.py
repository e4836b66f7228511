"""The algorithms that have no peer here."""

import functools
import timeit
from collections.abc import Callable
from typing import Any

import numpy as np

import fklib as fk


def seconds(task: Callable[[], Any], repeats: int = 3) -> float:
    """Return the best of a few timings, after a call that loads the kernels."""
    task()
    return min(timeit.repeat(task, number=1, repeat=repeats))


def counted(task: Callable[[], Any]) -> float:
    """Time a sampler per transition, as counted by its run."""
    return seconds(task) / task().n_transitions


def filters_and_smoothers() -> dict[str, float]:
    """Return seconds per particle-step, or per path-step."""
    y = fk.datasets.pound_returns().values[-100:]
    model = fk.models.StochasticVolatility(y, rho=0.95, sigma=0.25, beta=0.5)
    proposal, n = model.with_proposal("kunsch"), 10_000
    run = fk.particle_filter(model, n_particles=n, keep_history=True, seed=1)
    smooth = functools.partial(fk.smooth, model, run, seed=2)
    tasks = {
        "Bootstrap filter": lambda: fk.particle_filter(model, n_particles=n, seed=1),
        "Accept-reject filter, Künsch's proposal": lambda: fk.accept_reject_filter(
            proposal, n_particles=n, seed=1
        ),
        "Smoother, tracing ancestors": lambda: smooth(method="ancestors"),
        "Smoother, backward sampling": lambda: smooth(method="backward"),
        "Smoother, Künsch's mixture": lambda: smooth(method="mixture", proposal=proposal),
    }
    return {name: seconds(task) / (n * len(y)) for name, task in tasks.items()}


def sampler() -> float:
    """Return seconds per Metropolis move of one particle in ten dimensions."""
    rungs, n_moves, n = np.linspace(0, 1, 11) ** 2, 10, 10_000

    def square(x: np.ndarray) -> np.ndarray:
        return -0.5 * np.einsum("ij,ij->i", x, x)

    def task() -> Any:
        return fk.tempering_sampler(
            lambda rng, size: rng.standard_normal((size, 10)),
            square,
            square,
            n_particles=n,
            temperatures=rungs,
            n_moves=n_moves,
            step_sizes=0.5,
            seed=1,
        )

    return seconds(task) / (n * n_moves * (len(rungs) - 1))


def rare_events() -> dict[str, float]:
    """Return seconds per transition."""
    ruin = fk.models.GamblersRuin(goal=34, p_up=1 / 3).event()
    slab = fk.models.Slab(thickness=24, scattering_ratio=0.5)
    window, options = slab.window(), {"n_particles": 20_000, "seed": 1}
    goal = {"killed": slab.ended, "exit_tally": slab.escaped}
    return {
        "Multilevel splitting, ruin": counted(
            lambda: fk.multilevel_splitting(ruin, range(2, 35), **options)
        ),
        "Adaptive splitting, ruin": counted(lambda: fk.adaptive_splitting(ruin, **options)),
        "Weight Windows, thick slab": counted(
            lambda: fk.weight_windows(slab, window, **goal, **options)
        ),
    }


def adaptive_scaling() -> list[dict[str, Any]]:
    """Time adaptive splitting per particle: flat in N if the whole is linear."""
    event = fk.models.DriftedBrownianMotion(drift=-1.0, level=3.0, dt=0.1).event()
    rows = []
    for n_killed, sizes in ((None, (1000, 10_000, 100_000)), (1, (100, 400, 1600))):
        for n in sizes:
            task = functools.partial(
                fk.adaptive_splitting, event, n_particles=n, n_killed=n_killed, seed=1
            )
            rows.append({"n_killed": n_killed, "n": n, "seconds": seconds(task, 1)})
    return rows


def measure() -> dict[str, Any]:
    """Measure everything, on one core."""
    rates = filters_and_smoothers() | {"Tempering sampler, d = 10": sampler()} | rare_events()
    return {"seconds_per_step": rates, "adaptive": adaptive_scaling()}
