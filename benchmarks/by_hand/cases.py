"""Each case turns a size into jobs, which take a seed and return the same quantity."""

from collections.abc import Callable
from functools import partial
from typing import Any
from unittest import mock

import numpy as np
from numpy.random import default_rng
from scipy import stats

import fklib as fk
from benchmarks.by_hand import plain
from benchmarks.by_hand.models import (
    DRIFT,
    LINEARS,
    NOISE,
    RICKERS,
    SIGNED,
    TOP,
    WALKS,
    CompiledRicker,
    Ricker,
    Y,
    log_normal,
    offspring,
)
from fklib.inference import _smc_squared

Jobs = dict[str, Callable[[int], Any]]
SIZES = 200, 20_000
FOR_AN_ERROR = "for a given error"  # Such a row compares variance times seconds.
BOUND = log_normal(0.0, NOISE)
PRIOR = {"growth": stats.uniform(0, 1)}


def _jobs(by_hand: Callable[[Any], Any], ours: Callable[[Any, int], Any], models: Any) -> Jobs:
    made = {way: partial(ours, make()) for way, make in models.items()}
    return {"by hand": lambda seed: by_hand(default_rng(seed)), **made}


def _filter(n: int, models: Any = RICKERS, scheme: str = "systematic", **options: Any) -> Jobs:
    options |= {"n_particles": n, "resampling": scheme}
    return _jobs(
        partial(plain.run, models["NumPy"](), n, pick=plain.SCHEMES[scheme]),
        lambda model, seed: fk.particle_filter(model, **options, seed=seed).log_evidence.value,
        models,
    )


def _named(method: Any, by_hand: Any, n: int, quantity: str = "log_evidence") -> Jobs:
    return _jobs(
        by_hand,
        lambda model, seed: getattr(method(model, n_particles=n, seed=seed), quantity).value,
        RICKERS,
    )


def _multinomial(method: Any, n: int) -> Jobs:
    return _named(method, partial(plain.run, Ricker(Y), n, pick=plain.SCHEMES["multinomial"]), n)


def _guided(n: int) -> Jobs:
    y = (returns := fk.datasets.pound_returns().values)[returns != 0][:100]
    model = fk.models.StochasticVolatility(y, rho=0.95, sigma=0.25, beta=0.5)
    options = {"n_particles": n, "resampling": "systematic"}
    return _jobs(
        partial(plain.guided, y, n),
        lambda own, seed: fk.particle_filter(own, **options, seed=seed).log_evidence.value,
        {"compiled": lambda: model.with_proposal("kunsch")},
    )


def _live(n: int) -> Jobs:
    def ours(model: Any, seed: int) -> float:
        live = fk.ParticleFilter(model, n_particles=n, resampling="systematic", seed=seed)
        return [live.observe(y).mean().value for y in Y][-1]

    def by_hand(rng: Any) -> float:
        plain.run(Ricker(Y), n, rng, kept=(history := []))
        return [w @ x for x, w in history][-1]

    return _jobs(by_hand, ours, {way: partial(make, y=None) for way, make in RICKERS.items()})


def _accept_reject(n: int, bound: Any = BOUND) -> Jobs:
    options = {"n_particles": n, "log_potential_bound": bound}
    return _jobs(
        partial(plain.accept_reject, n),
        lambda model, seed: fk.accept_reject_filter(model, **options, seed=seed).mean().value,
        RICKERS,
    )


def _after_a_filter(n: int) -> tuple[list[Any], dict[str, Any]]:
    plain.run(Ricker(Y), n, default_rng(0), kept=(history := []))
    kept = partial(fk.particle_filter, n_particles=n, keep_history=True, seed=0)
    return history, {way: lambda make=make: (make(), kept(make())) for way, make in RICKERS.items()}


def _smooth(n: int) -> Jobs:
    history, runs = _after_a_filter(n)
    return _jobs(
        partial(plain.smooth, history),
        lambda pair, seed: fk.smooth(*pair, seed=seed).paths()[0].mean(),
        runs,
    )


def _forecast(n: int) -> Jobs:
    history, runs = _after_a_filter(n)

    def ours(pair: Any, seed: int) -> float:
        ahead = fk.forecast(*pair, n_steps=20, quantiles=[0.05, 0.5, 0.95], seed=seed)
        ahead.observations.quantiles[0.5]
        return ahead.states.mean.value[-1]

    return _jobs(partial(plain.forecast, *history[-1], 20), ours, runs)


def _chain(fit: Any, by_hand: Any, n: int, n_draws: int) -> Jobs:
    sizes = {"n_draws": n_draws - 20, "n_warmup": 20, "n_chains": 1, "n_particles": n}
    return _jobs(
        by_hand,
        lambda build, seed: (
            fit(build, PRIOR, start={"growth": 0.4}, seed=seed, **sizes).mean("growth").value
        ),
        {way: lambda make=make: make for way, make in RICKERS.items()},
    )


def _pmmh(n: int) -> Jobs:
    def by_hand(rng: Any) -> float:
        return plain.pmmh(lambda growth: plain.run(Ricker(Y, growth), n, rng), n_draws, rng)

    return _chain(fk.pmmh, by_hand, n, n_draws := 300 if n < 1000 else 100)


def _gibbs(n: int) -> Jobs:
    return _chain(fk.particle_gibbs, partial(plain.particle_gibbs, n, 60), n, 60)


def _squared(n: int) -> Jobs:
    def by_hand(rng: Any) -> tuple[float, int]:
        def filtered(growths: Any) -> Any:
            return np.array([plain.run(Ricker(Y, abs(each)), n, rng) for (each,) in growths])

        found = plain.tempering(
            filtered,
            lambda x: np.where(abs(x[:, 0] - 0.5) < 0.5, 0, -np.inf),
            rng.random((10, 1)),
            rng,
        )
        return found[0], found[1] * len(Y)

    def ours(build: Any, seed: int) -> tuple[float, int]:
        def counting(model: Any, options: Any, rng: Any, stop: int, step: Any) -> Any:
            steps.append(stop - (step.time + 1 if step else 0))
            return advance(model, options, rng, stop, step)

        steps, advance = [], _smc_squared.advance
        with mock.patch.object(_smc_squared, "advance", counting):
            found = fk.smc_squared(build, PRIOR, n_draws=100, n_particles=n, seed=seed)
        return found.mean("growth").value, sum(steps)

    return _jobs(by_hand, ours, {way: lambda make=make: make for way, make in RICKERS.items()})


def _iterated(n: int) -> Jobs:
    options = {"bounds": {"growth": (0, None)}, "n_starts": 1, "n_iterations": 50, "n_particles": n}
    return _jobs(
        partial(plain.iterated_filtering, n, 50),
        lambda family, seed: fk.iterated_filtering(
            family, Y, {"growth": (0.1, 1)}, **options, seed=seed
        ).best.parameters["growth"],
        {"compiled": lambda: CompiledRicker},
    )


def _tempering(n: int) -> Jobs:
    def log_likelihood(x: Any) -> Any:
        rows.append(len(x))
        return -np.logaddexp(0, -x @ SIGNED.T).sum(axis=1)

    def log_prior(x: Any) -> Any:
        return -(x * x).sum(axis=1) / 2

    def ours(_: None, seed: int) -> tuple[float, int]:
        rows.clear()
        laws = (lambda rng, size: rng.standard_normal((size, 4))), log_prior, log_likelihood
        return fk.tempering_sampler(*laws, n_particles=n, seed=seed).mean().value[0], sum(rows)

    rows: list[int] = []
    return _jobs(
        lambda rng: plain.tempering(log_likelihood, log_prior, rng.standard_normal((n, 4)), rng),
        ours,
        {"NumPy": lambda: None},
    )


def _subset(n: int) -> Jobs:
    def g(z: Any) -> Any:
        return 4.5 - z.sum(axis=1) / 10**0.5

    def ours(_: None, seed: int) -> tuple[float, int]:
        run = fk.subset_simulation(g, 10, n_particles=n, seed=seed)
        return run.probability.value, run.n_evaluations

    return _jobs(partial(plain.subset, g, 10, n), ours, {"NumPy": lambda: None})


def _event(chain: Any) -> fk.RareEvent:
    return fk.RareEvent(chain, importance=lambda x: x, level=TOP, killed=lambda x: x <= 0)


def _splitting(n: int) -> Jobs:
    levels = np.arange(2, TOP + 1, 2)
    return _jobs(
        partial(plain.multilevel, levels, n),
        lambda chain, seed: (
            fk.multilevel_splitting(
                _event(chain), levels, n_particles=n, seed=seed
            ).probability.value
        ),
        WALKS,
    )


def _fixed(n: int) -> Jobs:
    levels = np.arange(2, TOP + 1, 2)
    return _jobs(
        partial(plain.fixed, levels, 3, n),
        lambda chain, seed: (
            fk.fixed_splitting(
                _event(chain), levels, n_copies=3, n_particles=n, seed=seed
            ).probability.value
        ),
        WALKS,
    )


def _adaptive(n: int) -> Jobs:
    options = {"n_particles": n, "n_killed": n // 2}
    return _jobs(
        partial(plain.adaptive, n),
        lambda chain, seed: (
            fk.adaptive_splitting(_event(chain), **options, seed=seed).probability.value
        ),
        WALKS,
    )


def _windows(n: int) -> Jobs:
    window = fk.Window(lambda x: np.exp(-2 * DRIFT * (x - 1)))
    return _jobs(
        partial(plain.windows, n),
        lambda chain, seed: (
            fk.weight_windows(_event(chain), window, n_particles=n, seed=seed).exit_tally.value
        ),
        WALKS,
    )


def _criticality(n: int) -> Jobs:
    return _jobs(
        partial(plain.k_eigenvalue, n),
        lambda rod, seed: fk.k_eigenvalue(rod, n_particles=n, n_generations=100, seed=seed).k.value,
        {"NumPy": lambda: fk.BranchingProcess(lambda rng, n: rng.uniform(-1, 1, n), offspring)},
    )


CASES: dict[str, tuple[Callable[[int], Jobs], tuple[int, int]]] = {
    **{f"Filter, {name}": (partial(_filter, scheme=name), SIZES) for name in plain.SCHEMES},
    "Filter, with `lag`": (partial(_filter, lag=10), SIZES),
    "Filter, states as arrays": (partial(_filter, models=LINEARS), SIZES),
    "Filter, Künsch's proposal": (_guided, SIZES),
    "Live filter": (_live, SIZES),
    "Twisted filter": (lambda n: _named(fk.twisted_filter, partial(plain.twisted, n), n), SIZES),
    "Importance-resampling filter": (partial(_multinomial, fk.importance_resampling_filter), SIZES),
    "Accept-reject filter": (_accept_reject, SIZES),
    "Accept-reject, with a function for its bound": (
        partial(_accept_reject, bound=lambda t, x: BOUND),
        SIZES,
    ),
    "Smoothing": (_smooth, (200, 5000)),
    "Forecast": (_forecast, SIZES),
    "PMMH": (_pmmh, (100, 2000)),
    "Particle Gibbs": (_gibbs, (50, 1000)),
    "SMC², for each step of a filter": (_squared, (100, 1000)),
    "Iterated filtering": (_iterated, (200, 2000)),
    "Tempering, for each evaluation": (_tempering, (500, 10_000)),
    f"Tempering, {FOR_AN_ERROR}": (_tempering, (500, 10_000)),
    "Importance sampling": (
        lambda n: _named(fk.importance_sampling, partial(plain.independent_paths, Ricker(Y), n), n),
        SIZES,
    ),
    "Subset simulation, for each evaluation": (_subset, (500, 20_000)),
    f"Subset simulation, {FOR_AN_ERROR}": (_subset, (500, 20_000)),
    "Fixed splitting": (_fixed, SIZES),
    "Multilevel splitting": (_splitting, SIZES),
    "Adaptive splitting": (_adaptive, SIZES),
    "Weight Windows": (_windows, SIZES),
    "`k_eigenvalue`": (_criticality, SIZES),
}
