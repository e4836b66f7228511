"""The algorithms in plain NumPy, with no checks and no error bars. Each returns one number."""

import itertools
from collections.abc import Callable
from typing import Any

import numpy as np

from benchmarks.by_hand.models import (
    DRIFT,
    GROWTH,
    NOISE,
    SIGMA,
    TOP,
    Y,
    grown,
    log_normal,
    offspring,
)


def systematic(rng: Any, w: Any, n: int) -> Any:
    """Pick with one uniform."""
    return w.cumsum().searchsorted((np.arange(n) + rng.random()) / n * (1 - 1e-12))


def _residual(rng: Any, w: Any, n: int) -> Any:
    whole = (n * w).astype(int)
    rest = n * w - whole
    return np.repeat(np.arange(n), whole + rng.multinomial(n - whole.sum(), rest / rest.sum()))


def _permuted(rng: Any, w: Any, n: int) -> Any:
    order = rng.permutation(n)
    return order[systematic(rng, w[order], n)]


SCHEMES = {
    "systematic": systematic,
    "multinomial": lambda rng, w, n: np.repeat(np.arange(n), rng.multinomial(n, w)),
    "residual": _residual,
    "permuted_systematic": _permuted,
    "binomial": lambda rng, w, n: np.repeat(np.arange(len(w)), rng.binomial(n, w)),
    "bernoulli": lambda rng, w, n: np.repeat(
        np.arange(len(w)), (n * w + rng.random(len(w))).astype(int)
    ),
}


def run(model: Any, n: int, rng: Any, pick: Any = systematic, kept: Any = None) -> float:
    """Filter, and append the particles and weights of each time to ``kept``."""
    x, total = model.sample_initial(rng, n), 0.0
    for t, y in enumerate(model.y):
        log_w = model.log_likelihood(t, x, y)
        w = np.exp(log_w - (top := log_w.max()))
        total += top + np.log((mass := w.sum()) / n)
        w /= mass
        if kept is not None:
            kept.append((x, w))
        x = model.sample_transition(rng, t + 1, x[pick(rng, w, n)])
    return total


def independent_paths(model: Any, n: int, rng: Any) -> float:
    """Weigh paths, with no resampling."""
    x, log_w = model.sample_initial(rng, n), np.zeros(n)
    for t, y in enumerate(model.y):
        log_w += model.log_likelihood(t, x, y)
        x = model.sample_transition(rng, t + 1, x)
    return log_w.max() + np.log(np.exp(log_w - log_w.max()).mean())


def guided(y: Any, n: int, rng: Any) -> float:
    """Filter the volatility with Künsch's proposal."""
    mean, variance, total = np.zeros(n), 0.25**2 / (1 - 0.95**2), 0.0
    for square in (y / 0.5) ** 2:
        delta = np.maximum(-0.5, (np.log(square) - mean) / (4 + variance))
        x = mean + variance * delta + variance**0.5 * rng.standard_normal(n)
        w = np.exp(delta * (variance * delta / 2 + mean - x) - (x + square * np.exp(-x)) / 2)
        total += np.log((mass := w.sum()) / n / (0.5 * np.sqrt(2 * np.pi)))
        mean, variance = 0.95 * x[systematic(rng, w / mass, n)], 0.25**2
    return total


def twisted(n: int, rng: Any) -> float:
    """Fit log psi = b x - a x^2 / 2 three times, to pilots, and then filter."""
    a, b = np.zeros((2, len(Y) + 1))

    def log_ahead(t: int, m: Any, v: float) -> Any:
        return ((m / v + b[t]) ** 2 / (1 / v + a[t]) - m * m / v - np.log1p(a[t] * v)) / 2

    for k, size in enumerate([min(max(n, 200), 1000)] * 4 + [n]):
        m, v, seen = np.zeros(size), 0.25, []
        total = log_ahead(0, 0.0, v)
        for t, y in enumerate(Y):
            narrow = 1 / (1 / v + a[t])
            x = narrow * (m / v + b[t]) + narrow**0.5 * rng.standard_normal(size)
            seen.append((x, m := grown(x), log_g := log_normal(y - x, NOISE)))
            w = np.exp(log_g + log_ahead(t + 1, m, v := SIGMA**2) - x * (b[t] - a[t] * x / 2))
            total += np.log((mass := w.sum()) / size)
            m = m[systematic(rng, w / mass, size)]
        for t, (x, m, log_g) in reversed(list(enumerate(seen if k < 3 else []))):
            terms = np.column_stack([-x * x / 2, x, np.ones(size)])
            a[t], b[t], _ = np.linalg.lstsq(terms, log_g + log_ahead(t + 1, m, v), rcond=None)[0]
    return total


def accept_reject(n: int, rng: Any) -> float:
    """Draw each generation exactly from the mixture."""
    x = None
    for y in Y:
        found, count = [], 0
        while count < n:
            z = rng.standard_normal(3 * n)
            new = 0.5 * z if x is None else grown(x[rng.integers(n, size=3 * n)]) + SIGMA * z
            found.append(new[rng.random(3 * n) < np.exp(-0.5 * ((y - new) / NOISE) ** 2)])
            count += len(found[-1])
        x = np.concatenate(found)[:n]
    return x.mean()


def smooth(history: list[Any], rng: Any) -> float:
    """Go back by rejection, with the bound that this model happens to have."""
    x, w = history[-1]
    path = x[rng.choice(len(x), len(x), p=w)]
    for x, w in history[-2::-1]:
        waiting, new, sums, means = np.arange(len(x)), np.empty(len(x)), w.cumsum(), grown(x)
        while waiting.size * len(x) > 20_000 + len(x):
            k = sums.searchsorted(rng.random(waiting.size) * sums[-1])
            done = rng.random(k.size) < np.exp(-0.5 * ((path[waiting] - means[k]) / SIGMA) ** 2)
            new[waiting[done]], waiting = x[k[done]], waiting[~done]
        odds = (w * np.exp(-0.5 * ((path[waiting, None] - means) / SIGMA) ** 2)).cumsum(axis=1)
        new[waiting] = x[(odds < rng.random((waiting.size, 1)) * odds[:, -1:]).sum(axis=1)]
        path = new
    return path.mean()


def forecast(x: Any, w: Any, n_steps: int, rng: Any) -> float:
    """Return a mean, after those of the states and observations, and their quantiles."""
    x, rows = x[systematic(rng, w, len(x))], []
    for _ in range(n_steps):
        x = grown(x) + SIGMA * rng.standard_normal(len(x))
        rows += [x, x + NOISE * rng.standard_normal(len(x))]
    np.quantile(rows, [0.05, 0.5, 0.95], axis=1)
    return np.mean(rows, axis=1)[-2]


def pmmh(log_likelihood: Callable[[float], float], n_draws: int, rng: Any) -> float:
    """Walk on the growth, whose prior is uniform."""
    growth, now, draws = GROWTH, log_likelihood(GROWTH), []
    for _ in range(n_draws):
        if 0 < (new := growth + 0.2 * rng.standard_normal()) < 1:
            value = log_likelihood(new)
            growth, now = (new, value) if np.log(rng.random()) < value - now else (growth, now)
        draws.append(growth)
    return np.mean(draws)


def particle_gibbs(n: int, n_draws: int, rng: Any) -> float:
    """Alternate a conditional filter with ancestor sampling, and two steps of the growth."""
    growth, path, draws = GROWTH, Y.copy(), []
    x, parents = np.empty((len(Y), n)), np.empty((len(Y), n), int)
    for _ in range(n_draws):
        x[0] = np.append(0.5 * rng.standard_normal(n - 1), path[0])
        for t in range(1, len(Y)):
            w, means = np.exp(log_normal(Y[t - 1] - x[t - 1], NOISE)), grown(x[t - 1], growth)
            odds, sums = (w * np.exp(log_normal(path[t] - means, SIGMA))).cumsum(), w.cumsum()
            parents[t] = sums.searchsorted(rng.random(n) * sums[-1])
            parents[t, -1] = odds.searchsorted(rng.random() * odds[-1])
            x[t] = means[parents[t]] + SIGMA * rng.standard_normal(n)
            x[t, -1] = path[t]
        k = np.argmax(log_normal(Y[-1] - x[-1], NOISE) + rng.gumbel(size=n))
        for t in range(len(Y) - 1, -1, -1):
            path[t], k = x[t, k], parents[t, k]
        for new in growth + 0.2 * rng.standard_normal(2):
            a, b = (log_normal(path[1:] - grown(path[:-1], g), SIGMA).sum() for g in (new, growth))
            growth = new if 0 < new < 1 and np.log(rng.random()) < a - b else growth
        draws.append(growth)
    return np.mean(draws)


def tempering(log_likelihood: Any, log_prior: Any, x: Any, rng: Any) -> tuple[float, int]:
    """Climb ten temperatures, with five random steps at each. Also count the evaluations."""
    n, now, ladder = len(x), log_likelihood(x), np.linspace(0, 1, 11) ** 3
    for before, beta in itertools.pairwise(ladder):
        w = np.exp((beta - before) * (now - now.max()))
        x, now = x[kept := systematic(rng, w / w.sum(), n)], now[kept]
        step, prior = 2.4 * x.std(axis=0) / x.shape[1] ** 0.5, log_prior(x)
        for _ in range(5):
            new = x + step * rng.standard_normal(x.shape)
            value, new_prior = log_likelihood(new), log_prior(new)
            taken = np.log(rng.random(n)) < beta * (value - now) + new_prior - prior
            x[taken], now[taken], prior[taken] = new[taken], value[taken], new_prior[taken]
    return x[:, 0].mean(), 51 * n


def iterated_filtering(n: int, n_passes: int, rng: Any) -> float:
    """Let the logarithm of the growth wander, ever less, from pass to pass."""
    theta = np.log(rng.uniform(0.1, 1, n))
    for sd in 0.02 * 0.5 ** (np.arange(n_passes) / 50):
        x = 0.5 * rng.standard_normal(n)
        for y in Y:
            w = np.exp(log_normal(y - x, NOISE))
            theta = theta[kept := systematic(rng, w / w.sum(), n)] + sd * rng.standard_normal(n)
            x = grown(x[kept], np.exp(theta)) + SIGMA * rng.standard_normal(n)
    return np.exp(theta.mean())


def subset(g: Any, d: int, n: int, rng: Any) -> tuple[float, int]:
    """Keep a tenth at each level, and grow chains from them. Also count the evaluations."""
    values, probability, count = g(z := rng.standard_normal((n, d))), 1.0, n
    while (level := np.partition(values, n // 10 - 1)[n // 10 - 1]) > 0:
        chains = [(z[kept := np.argsort(values)[: n // 10]], values[kept])]
        for _ in range(9):
            old, now = chains[-1]
            found = g(new := 0.8 * old + 0.6 * rng.standard_normal(old.shape))
            chains.append(
                (
                    np.where((taken := found <= level)[:, None], new, old),
                    np.where(taken, found, now),
                )
            )
        z, values = map(np.concatenate, zip(*chains, strict=True))
        probability, count = probability / 10, count + 9 * (n // 10)
    return probability * np.mean(values <= 0), count


def _climb(x: Any, level: float, rng: Any) -> Any:
    arrived = [x[:0]]
    while len(x):
        arrived.append(x[x >= level])
        x = x[(x > 0) & (x < level)]
        x = x - DRIFT + rng.standard_normal(len(x))
    return np.concatenate(arrived)


def multilevel(levels: Any, n: int, rng: Any) -> float:
    """Split with a fixed effort."""
    x, probability = np.ones(n), 1.0
    for level in levels:
        x = _climb(x, level, rng)
        probability *= len(x) / n
        x = rng.choice(x, n)
    return probability


def fixed(levels: Any, copies: int, n: int, rng: Any) -> float:
    """Split each survivor into the same number of copies."""
    x = np.ones(n)
    for level in levels[:-1]:
        x = _climb(x, level, rng).repeat(copies)
    return len(_climb(x, levels[-1], rng)) / n / copies ** (len(levels) - 1)


def adaptive(n: int, rng: Any) -> float:
    """Replace the worse half of the paths by branches of the others, keeping their records."""

    def records(x: Any) -> tuple[Any, Any, Any]:
        best, who, rows = x.copy(), np.arange(len(x)), [(np.arange(len(x)), x)]
        while len(x := x[(alive := (x > 0) & (x < TOP))]):
            who, x = who[alive], x - DRIFT + rng.standard_normal(len(x))
            new = x > best[who]
            best[who[new]] = x[new]
            rows.append((who[new], x[new]))
        return best, *map(np.concatenate, zip(*rows, strict=True))

    (best, owners, heights), probability = records(np.ones(n)), 1.0
    while (level := np.partition(best, n // 2 - 1)[n // 2 - 1]) < TOP:
        low, above, first = np.flatnonzero(best <= level), heights > level, np.full(n, np.inf)
        owners, heights = owners[above], heights[above]
        np.minimum.at(first, owners, heights)
        probability *= 1 - len(low) / n
        best[low], who, more = records(rng.choice(first[best > level], len(low)))
        owners, heights = np.append(owners, low[who]), np.append(heights, more)
    return probability * np.mean(best >= TOP)


def windows(n: int, rng: Any) -> float:
    """Keep each weight within a factor 2 of exp(-2 DRIFT (x - 1))."""
    x, w, total = np.ones(n), np.ones(n), 0.0
    while len(x):
        x = x - DRIFT + rng.standard_normal(len(x))
        total += w[x >= TOP].sum()
        x, w = x[(alive := (x > 0) & (x < TOP))], w[alive]
        h = np.exp(-2 * DRIFT * (x - 1))
        new = np.where((w <= h / 2) | (w >= 2 * h), h, w)
        children = (w / new + rng.random(len(x))).astype(int)
        x, w = x.repeat(children), new.repeat(children)
    return total / n


def k_eigenvalue(n: int, rng: Any) -> float:
    """Iterate the source 120 times."""
    x, factors = rng.uniform(-1, 1, n), []
    for _ in range(120):
        born = offspring(rng, x)
        factors.append(len(born) / n)
        x = born[((np.arange(n) + rng.random()) * factors[-1]).astype(int)]
    return np.mean(factors[20:])
