"""Run several Markov chains side by side, in rounds between which they can be saved."""

import time
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any, TypeVar

import numpy as np

from fklib._core.inputs import as_length
from fklib._core.progress import Bar
from fklib._core.types import Array, Floats, Rng
from fklib.inference._likelihood import Evaluator, Refusal
from fklib.inference._posterior import ChainPosterior
from fklib.inference._prior import Prior
from fklib.storage import Checkpoint

_ROUND_SECONDS = 0.5
T = TypeVar("T")


@dataclass
class Walker:
    """One chain. It has its own generator, so the rounds and the workers change no draw."""

    rng: Rng
    u: Floats
    log_density: float = -np.inf
    n_tried: Floats = field(default_factory=lambda: np.zeros(2))  # By kind of proposal.
    n_accepted: Floats = field(default_factory=lambda: np.zeros(2))
    n_refused: int = 0
    reason: str = ""
    extra: Any = None  # What one algorithm keeps besides.
    bits: object = None  # The generator's state before the present point's filter.
    origins: list[object] | None = None  # The same at each draw, if paths are wanted.

    def note(self, value: T) -> T:
        """Count a refusal, and pass any value on."""
        if isinstance(value, Refusal):
            self.n_refused, self.reason = self.n_refused + 1, value.reason
        return value


@dataclass
class Progress:
    """All that a checkpoint must keep."""

    walkers: list[Walker]
    tuning: Any
    n_seeds: int
    stage: int = 0
    done: int = 0
    rounds: list[Floats] = field(default_factory=list)  # Of this stage: chain, draw, coordinate.
    added: tuple[int, ...] = ()  # The lengths of any further stages of warm-up.


def chain_sizes(prior: Prior, n_draws: int, n_chains: int, n_warmup: int | None) -> dict[str, int]:
    """Convert the lengths of a run."""
    chains = as_length(n_chains, "n_chains", 10_000)
    each = 100 * chains * prior.size
    sizes = {"n_draws": as_length(n_draws, "n_draws", each), "n_chains": chains}
    default = max(sizes["n_draws"] // 5, 200 + 100 * prior.size)
    warmup = default if n_warmup is None else as_length(n_warmup, "n_warmup", each, at_least=0)
    return sizes | {"n_warmup": warmup}


def run_stages(
    progress: Progress,
    lengths: list[int],
    advance: Callable[..., tuple[Walker, Floats]],
    adapt: Callable[[Progress, Floats], None],
    evaluate: Evaluator,
    saved: Checkpoint,
    bar: Bar,
) -> Floats:
    """Run each stage, and adapt after all but the last, whose draws are returned.

    ``advance(problem, walker, tuning, count)`` takes steps of one chain.
    """
    evaluate.count, size = progress.n_seeds, 1
    bar.update(sum(lengths[: progress.stage]) + progress.done)
    while True:
        while (left := lengths[progress.stage] - progress.done) > 0:
            saved.offer(progress)
            start, size = time.perf_counter(), min(size, left)
            jobs = [(advance, each, progress.tuning, size) for each in progress.walkers]
            found = evaluate.map(jobs)
            progress.walkers, progress.done = [walker for walker, _ in found], progress.done + size
            progress.rounds.append(np.array([draws for _, draws in found]))
            bar.update(size)
            size = int(min(size * _ROUND_SECONDS / (time.perf_counter() - start), 4 * size)) or 1
        draws = np.concatenate(progress.rounds, axis=1)[:, : lengths[progress.stage]]
        if progress.stage + 1 == len(lengths):
            saved.offer(progress, last=True)
            return draws
        adapt(progress, draws)
        progress.stage, progress.done, progress.rounds = progress.stage + 1, 0, []
        progress.n_seeds = evaluate.count
        for walker in progress.walkers:
            walker.n_tried, walker.n_accepted = np.zeros((2, 2))


def as_posterior(
    prior: Prior, progress: Progress, draws: Floats, n_particles: int, paths: Array | None = None
) -> ChainPosterior:
    """Name the draws, and add up the chains' counts."""
    named, walkers = prior.named(draws.reshape(-1, prior.size)), progress.walkers
    return ChainPosterior(
        {name: x.reshape(*draws.shape[:2], *x.shape[1:]) for name, x in named.items()},
        n_particles,
        np.array([each.n_accepted.sum() / each.n_tried.sum() for each in walkers]),
        sum(each.n_refused for each in walkers),
        next((each.reason for each in reversed(walkers) if each.reason), ""),
        paths,
    )
