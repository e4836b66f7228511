"""One small problem for each function that takes a checkpoint. Recorded files depend on them."""

import os

import numpy as np
from scipy import stats

import fklib as fk
from tests.compat.samples import Autoregression, family, likelihood_of_one

Y = np.array([-0.4, 1.9, 0.7, -1.2, 2.3])
COMPILED = family(log_likelihood=likelihood_of_one)


class Clock:
    """Counts the calls of a problem's costly function, and can interrupt one."""

    def __init__(self, limit=np.inf, signal=0):
        self.calls, self.limit, self.signal = 0, limit, signal

    def tick(self):
        self.calls += 1
        if self.calls > self.limit:
            os.kill(os.getpid(), self.signal)  # 0 is no signal.
            raise KeyboardInterrupt


def walk(clock, drift):
    def move(rng, t, x):
        clock.tick()
        return x - drift + rng.standard_normal(x.shape)

    return fk.Chain(lambda rng, size: np.ones(size), move)


def splitting(function, *levels, keep_paths=True, **settings):
    def run(clock, drift, **options):
        event = fk.RareEvent(
            walk(clock, drift), importance=lambda x: x, level=8, killed=lambda x: x <= 0
        )
        found = function(event, *levels, keep_paths=keep_paths, **settings, **options)
        ends = found.paths()[0] if keep_paths else found.particles
        return found.probability, found.n_transitions, ends.tolist()

    return run


def windows(clock, drift, **options):
    goal = {"killed": lambda x: x <= 0, "tally": fk.BinnedTally(lambda x: np.minimum(x, 5) // 1, 6)}
    found = fk.weight_windows(
        walk(clock, drift),
        fk.Window(lambda x: np.exp(-x / 2)),
        n_particles=200,
        horizon=150,
        population_control="steady",
        collect=lambda g: len(g.particles),
        **goal,
        **options,
    )
    return found.probability, found.tally, found.collected


def subset(clock, drift, **options):
    found = fk.subset_simulation(
        lambda x: clock.tick() or 5 + drift - x[:, 0], 3, n_particles=200, **options
    )
    return found.probability, found.n_evaluations


def wide_subset(clock, drift, **options):
    """Its draws are large enough to be made by our kernels."""
    return fk.subset_simulation(
        lambda x: clock.tick() or 3 + drift - x[:, 0], 40, n_particles=500, **options
    ).probability


def draw(clock, drift):
    return lambda seed: clock.tick() or fk.Estimate(np.random.default_rng(seed).normal(drift), 1.0)


def inference(function, **settings):
    def run(clock, drift, **options):
        def build(a):
            clock.tick()
            return Autoregression(a, Y + drift)

        if function is fk.maximum_likelihood:
            return function(build, {"a": 0.5}, n_particles=30, **settings, **options).parameters
        found = function(build, {"a": stats.uniform()}, n_particles=20, **settings, **options)
        return found.samples["a"].tolist(), found.acceptance_rates.tolist()

    return run


twisted = inference(fk.pmmh, twisted=True, n_draws=150, n_chains=2, n_warmup=40)


def iterated(clock, drift, **options):
    class Counted:
        """A compiled family, with a tick for each model that it makes."""

        def __call__(self, y, a):
            clock.tick()
            return COMPILED(y, a=a)

    sizes = {"n_starts": 3, "n_iterations": 10, "n_particles": 30}
    fit = fk.iterated_filtering(Counted(), Y + drift, {"a": (0, 1)}, **sizes, **options)
    return fit.best.parameters, fit.best.log_evidence


RUNS = {
    "naive": splitting(fk.naive_sampling, n_particles=600_000, keep_paths=False),
    "adaptive": splitting(fk.adaptive_splitting, n_particles=200, keep_history=True),
    "multilevel": splitting(fk.multilevel_splitting, range(2, 8), n_particles=200),
    "fixed": splitting(fk.fixed_splitting, range(2, 8), n_copies=2.5, n_particles=300),
    "windows": windows,
    "subset": subset,
    "replicate": lambda clock, drift, **o: fk.replicate(draw(clock, drift), 50, **o),
    "until_precise": lambda clock, drift, **o: (
        fk.until_precise(draw(clock, drift), relative_error=0.2, **o).value
    ),
    "pmmh": inference(fk.pmmh, n_draws=150, n_chains=2, n_warmup=40),
    "particle_gibbs": inference(fk.particle_gibbs, n_draws=60, n_chains=2, n_warmup=10),
    "smc_squared": inference(fk.smc_squared, n_draws=40),
    "maximum_likelihood": inference(fk.maximum_likelihood, n_points=60),
    "iterated_filtering": iterated,
    "sample_posterior": lambda clock, drift, **o: (
        fk.sample_posterior(
            lambda a: clock.tick() or -50 * (a - drift) ** 2,
            {"a": stats.norm()},
            n_particles=100,
            **o,
        ).log_evidence
    ),
    "k_eigenvalue": lambda clock, drift, **o: (
        fk.k_eigenvalue(
            fk.BranchingProcess(
                lambda rng, size: np.zeros(size),
                lambda rng, x: clock.tick() or np.repeat(x, rng.poisson(2 * drift, len(x))),
            ),
            n_particles=100,
            n_generations=80,
            **o,
        ).k
    ),
}
