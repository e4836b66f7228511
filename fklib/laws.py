"""Laws of an observation, which give its density and its simulator at once.

``observe`` returns one in a compiled model. They also work in Python, on numbers or on arrays with
an entry for each particle: ``law.log_density(y)`` and ``law.sample(rng)``. Arguments that make no
law, such as a negative mean for a count, give a log density of NaN, which stops a filter.

Examples
--------
>>> fk.laws.Poisson(np.array([0.0, 2.0])).log_density(0)
array([ 0., -2.])
"""

import functools
from collections.abc import Sequence
from typing import Any, NamedTuple, TypeVar

import numpy as np
from scipy.special import gammaln, log_ndtr

from fklib._core.trust import trusted
from fklib._core.types import Floats, Rng
from fklib.errors import InputError

__all__ = [
    "Bernoulli",
    "Beta",
    "BetaBinomial",
    "Binomial",
    "Exponential",
    "Gamma",
    "Laplace",
    "LogNormal",
    "NegativeBinomial",
    "Normal",
    "Poisson",
    "RoundedNormal",
    "StudentT",
]

T = TypeVar("T")
Numbers = Any  # One number, or an array of them.
_LOG_ROOT = float(np.log(2 * np.pi) / 2)


@trusted
def _times_log(k: Numbers, x: Numbers) -> Numbers:
    """Return k log x, which is zero where k is."""
    return k * np.log(np.where(k == 0, 1.0, x))


@trusted
def _on(support: Numbers, valid: Numbers, log_density: Numbers) -> Numbers:
    return np.where(valid, np.where(support, log_density, -np.inf), np.nan)


@trusted
def _log_beta(a: Numbers, b: Numbers) -> Numbers:
    return gammaln(a) + gammaln(b) - gammaln(a + b)


@trusted
def _log_choose(n: Numbers, k: Numbers) -> Numbers:
    # A sum of whole numbers would be checked for overflow, which no vectorised loop can do.
    return gammaln(n + 1.0) - gammaln(k + 1) - gammaln(np.abs(n - k) + 1)


@trusted
def _is_count(n: Numbers) -> Numbers:
    return (n >= 0) & (n == np.floor(n))


@trusted
def _whole(n: Numbers) -> Numbers:
    return np.int64(np.where(_is_count(n), n, -1))


def require_support(law: type, y: Floats, times: Sequence[object] | None = None) -> None:
    """Refuse observations that are no counts, if the law is one of counts."""
    if hasattr(law, "_of_counts") and len(bad := np.flatnonzero(~_is_count(y) & ~np.isnan(y))):
        raise InputError(
            f"{law.__name__} is a law of counts, but the observation"
            f"{'' if times is None else f' at {times[bad[0]]}'} is {y[bad[0]]:g}: round it, or put "
            "NaN there if it marks a gap"
        )


def _law(kind: T) -> T:
    """Let a density take lists, and overflow in silence. The compiler reads the bare one."""
    bare = trusted(vars(kind)["log_density"])

    @functools.wraps(bare)
    def log_density(self: Any, y: Numbers) -> Numbers:
        require_support(type(self), np.ravel(np.float64(y)))
        with np.errstate(all="ignore"):
            return bare(self._make(map(np.float64, self)), np.float64(y))[()]

    kind.log_density = log_density  # type: ignore[attr-defined]
    return trusted(kind)


def _law_of_counts(kind: T) -> T:
    kind._of_counts = True  # type: ignore[attr-defined]
    return _law(kind)


@_law
class Normal(NamedTuple):
    """The normal law. With ``sd = 0`` no other value than the mean can be observed."""

    mean: Numbers
    sd: Numbers

    def log_density(self, y: Numbers) -> Numbers:
        """Return the log density of y."""
        found = -0.5 * np.divide(y - self.mean, self.sd) ** 2 - np.log(self.sd) - _LOG_ROOT
        return _on((self.sd > 0) | (y == self.mean), self.sd >= 0, found)

    def sample(self, rng: Rng) -> Numbers:
        """Draw an observation."""
        return rng.normal(self.mean, self.sd)


@_law
class LogNormal(NamedTuple):
    """The law of exp(Z), for a normal Z with this mean and standard deviation."""

    log_mean: Numbers
    log_sd: Numbers

    def log_density(self, y: Numbers) -> Numbers:
        """Return the log density of y."""
        found = Normal(self.log_mean, self.log_sd).log_density(np.log(y)) - np.log(y)
        return _on(y > 0, self.log_sd >= 0, found)

    def sample(self, rng: Rng) -> Numbers:
        """Draw an observation."""
        return rng.lognormal(self.log_mean, self.log_sd)


@_law
class StudentT(NamedTuple):
    """Student's law with ``df`` degrees of freedom, for errors with outliers."""

    df: Numbers
    loc: Numbers
    scale: Numbers

    def log_density(self, y: Numbers) -> Numbers:
        """Return the log density of y."""
        df, z = self.df, np.divide(y - self.loc, self.scale)
        constant = -_log_beta(df / 2, 0.5) - 0.5 * np.log(df) - np.log(self.scale)
        found = constant - (df + 1) / 2 * np.log1p(z * z / df)
        return _on((self.scale > 0) | (y == self.loc), (df > 0) & (self.scale >= 0), found)

    def sample(self, rng: Rng) -> Numbers:
        """Draw an observation."""
        return self.loc + self.scale * rng.standard_t(self.df + 0 * self.loc * self.scale)


@_law
class Laplace(NamedTuple):
    """The double exponential law."""

    loc: Numbers
    scale: Numbers

    def log_density(self, y: Numbers) -> Numbers:
        """Return the log density of y."""
        found = -np.divide(np.abs(y - self.loc), self.scale) - np.log(2 * self.scale)
        return _on((self.scale > 0) | (y == self.loc), self.scale >= 0, found)

    def sample(self, rng: Rng) -> Numbers:
        """Draw an observation."""
        return rng.laplace(self.loc, self.scale)


@_law
class Gamma(NamedTuple):
    """The gamma law, whose mean is ``shape * scale``."""

    shape: Numbers
    scale: Numbers

    def log_density(self, y: Numbers) -> Numbers:
        """Return the log density of y."""
        shape, z = self.shape, np.divide(y, self.scale)
        found = _times_log(shape - 1, z) - z - gammaln(shape) - np.log(self.scale)
        return _on((y >= 0) & ((self.scale > 0) | (y == 0)), (shape > 0) & (self.scale >= 0), found)

    def sample(self, rng: Rng) -> Numbers:
        """Draw an observation."""
        return rng.gamma(self.shape, self.scale)


@_law
class Exponential(NamedTuple):
    """The exponential law with this mean."""

    mean: Numbers

    def log_density(self, y: Numbers) -> Numbers:
        """Return the log density of y."""
        return Gamma(1.0, self.mean).log_density(y)

    def sample(self, rng: Rng) -> Numbers:
        """Draw an observation."""
        return rng.exponential(self.mean)


@_law
class Beta(NamedTuple):
    """The beta law, for a proportion. Its mean is ``a / (a + b)``."""

    a: Numbers
    b: Numbers

    def log_density(self, y: Numbers) -> Numbers:
        """Return the log density of y."""
        found = (
            _times_log(self.a - 1, y) + _times_log(self.b - 1, 1 - y) - _log_beta(self.a, self.b)
        )
        return _on((y >= 0) & (y <= 1), (self.a > 0) & (self.b > 0), found)

    def sample(self, rng: Rng) -> Numbers:
        """Draw an observation."""
        return rng.beta(self.a, self.b)


@_law_of_counts
class Poisson(NamedTuple):
    """The Poisson law."""

    mean: Numbers

    def log_density(self, y: Numbers) -> Numbers:
        """Return the log probability of y."""
        found = _times_log(y, self.mean) - self.mean - gammaln(y + 1)
        return _on(self.mean < np.inf, _is_count(y) & (self.mean >= 0), found)

    def sample(self, rng: Rng) -> Numbers:
        """Draw an observation."""
        return rng.poisson(self.mean)


@_law_of_counts
class NegativeBinomial(NamedTuple):
    """Counts with the variance ``mean + mean**2 / size``."""

    mean: Numbers
    size: Numbers

    def log_density(self, y: Numbers) -> Numbers:
        """Return the log probability of y."""
        mean, size = self.mean, np.minimum(self.size, 1e300)  # An infinite size is Poisson's law.
        # log(size (size + 1) ... (size + y - 1) / size**y). For a huge size, log gammas cancel.
        stirling = (size + y - 0.5) * np.log1p(y / size) - y - y / (size + y) / (12 * size)
        rising = np.where(
            size > 1e4, stirling, gammaln(size + y) - gammaln(size) - y * np.log(size)
        )
        found = _times_log(y, mean) - (size + y) * np.log1p(mean / size)
        return _on(
            mean < np.inf,
            _is_count(y) & (mean >= 0) & (size > 0),
            found + (rising - gammaln(y + 1)),
        )

    def sample(self, rng: Rng) -> Numbers:
        """Draw an observation."""
        size = np.minimum(self.size, 1e300)
        return rng.poisson(rng.gamma(size, self.mean / size))


@_law_of_counts
class Binomial(NamedTuple):
    """The successes in n trials, each with probability p."""

    n: Numbers
    p: Numbers

    def log_density(self, y: Numbers) -> Numbers:
        """Return the log probability of y."""
        n, p = self.n, self.p
        found = _log_choose(n, y) + _times_log(y, p)
        found = found + (n - y) * np.log1p(-np.where(n == y, 0.0, p))
        return _on(y <= n, _is_count(y) & _is_count(n) & (p >= 0) & (p <= 1), found)

    def sample(self, rng: Rng) -> Numbers:
        """Draw an observation."""
        return rng.binomial(_whole(self.n), self.p)


@_law_of_counts
class Bernoulli(NamedTuple):
    """One with probability p, and otherwise zero."""

    p: Numbers

    def log_density(self, y: Numbers) -> Numbers:
        """Return the log probability of y."""
        return Binomial(1, self.p).log_density(y)

    def sample(self, rng: Rng) -> Numbers:
        """Draw an observation."""
        return rng.binomial(1, self.p)


@_law_of_counts
class BetaBinomial(NamedTuple):
    """The successes in n trials, whose common probability is drawn from ``Beta(a, b)``."""

    n: Numbers
    a: Numbers
    b: Numbers

    def log_density(self, y: Numbers) -> Numbers:
        """Return the log probability of y."""
        n, a, b = self.n, self.a, self.b
        found = _log_choose(n, y) + _log_beta(a + y, b + np.abs(n - y)) - _log_beta(a, b)
        return _on(y <= n, _is_count(y) & _is_count(n) & (a > 0) & (b > 0), found)

    def sample(self, rng: Rng) -> Numbers:
        """Draw an observation."""
        return rng.binomial(_whole(self.n), rng.beta(self.a + 0 * self.n, self.b))


@_law_of_counts
class RoundedNormal(NamedTuple):
    """A normal that is rounded to a count. All that lies below a half counts as zero."""

    mean: Numbers
    sd: Numbers

    def log_density(self, y: Numbers) -> Numbers:
        """Return the log probability of y."""
        high = np.divide(y + 0.5 - self.mean, self.sd)
        low = np.where(y > 0, np.divide(y - 0.5 - self.mean, self.sd), -np.inf)
        # The mirror image lies in the lower tail, where nothing cancels.
        near, far = log_ndtr(np.minimum(high, -low)), log_ndtr(np.minimum(low, -high))
        return _on(
            near != -np.inf, _is_count(y) & (self.sd >= 0), near + np.log(-np.expm1(far - near))
        )

    def sample(self, rng: Rng) -> Numbers:
        """Draw an observation."""
        return np.maximum(np.rint(rng.normal(self.mean, self.sd)), 0.0)
