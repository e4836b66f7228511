"""The built-in schemes. Each costs O(N) and returns sorted indices.

Permuted systematic and tree resampling are from section 3.2.1 of Künsch, "Recursive Monte Carlo
filters". The two of random size are from sections 2.3.3 and 2.3.4 of Gentil and Rémillard, "Using
systematic sampling selection for Monte Carlo solutions of Feynman-Kac equations".
"""

from fklib._core.types import Indices, Rng
from fklib.kernels import offspring, random, selection
from fklib.kernels.weights import Weights
from fklib.resampling._scheme import BY_NAME, built_in


@built_in(
    independent=True,
    selectors=(selection.select_multinomial_in_a_block, selection.select_multinomial),
)
def multinomial(rng: Rng, weights: Weights, size: int) -> Indices:
    """Every child picks its parent independently."""
    return selection.multinomial(rng, weights, size)


@built_in(counter=offspring.residual)
def residual(rng: Rng, weights: Weights, size: int) -> Indices:
    """Each particle keeps the whole part of its due; the remaining children pick independently."""
    return offspring.by_counts(offspring.residual, rng, weights, size)


@built_in(balanced=True, selectors=(selection.select_stratified,))
def stratified(rng: Rng, weights: Weights, size: int) -> Indices:
    """Child k picks at (k + U_k) / size along the cumulative weights, with independent U_k."""
    return selection.strata(weights, random.uniform(rng, (len(weights.scaled), size)), size)


@built_in(balanced=True, selectors=(selection.select_systematic,))
def systematic(rng: Rng, weights: Weights, size: int) -> Indices:
    """Child k picks at (k + U) / size along the cumulative weights, with one U for all."""
    return selection.strata(weights, random.uniform(rng, (len(weights.scaled), 1)), size)


@built_in(counter=offspring.permuted)
def permuted_systematic(rng: Rng, weights: Weights, size: int) -> Indices:
    """Shuffle the particles, then resample systematically."""
    return offspring.by_counts(offspring.permuted, rng, weights, size)


@built_in(balanced=True, counter=offspring.tree)
def tree(rng: Rng, weights: Weights, size: int) -> Indices:
    """Send the children down a binary tree, so that each node gets its due to within one."""
    return offspring.by_counts(offspring.tree, rng, weights, size)


@built_in(fixed_size=False, counter=offspring.binomial)
def binomial(rng: Rng, weights: Weights, size: int) -> Indices:
    """Particle i has Binomial(size, W_i) children."""
    return offspring.by_counts(offspring.binomial, rng, weights, size)


@built_in(fixed_size=False, counter=offspring.bernoulli)
def bernoulli(rng: Rng, weights: Weights, size: int) -> Indices:
    """Each particle keeps the whole part of its due, and tosses a coin for the fraction."""
    return offspring.by_counts(offspring.bernoulli, rng, weights, size)


SCHEMES = tuple(BY_NAME)  #: The names of the built-in schemes.
