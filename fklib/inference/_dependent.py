"""The prior of one parameter given others, as the law of a standardised vector u.

The parameter is loc + scale y, where y has the family's standard form. Freed of its bounds, y is
m + s u, for a centre m and a spread s that follow the family's shapes. So a hierarchy is
non-centred: whatever the parents are, u has much the same law.
"""

import contextlib
import inspect
import math
from collections.abc import Callable, Collection, Mapping
from functools import cache
from typing import Any, NamedTuple

import numpy as np

from fklib._core.types import Array, Floats, Rng
from fklib.errors import InputError, ModelError
from fklib.inference._space import Space

Parents = Mapping[str, Array]  # With the draws along the first axis.


def _log_gamma_draws(rng: Rng, a: Floats) -> Floats:
    return np.log(rng.gamma(a + 1)) - rng.standard_exponential(a.shape) / a


def _log_gamma_moments(a: Floats) -> tuple[Floats, Floats]:
    """Roughly: any centre and spread would be valid."""
    return np.log(a + 0.5) - 1 / a, np.sqrt(1 + a * a / (a + 0.5)) / a


def _log_gamma_density(v: Floats, a: Floats) -> Floats:
    from scipy.special import gammaln

    return a * v - np.exp(v) - gammaln(a)


def _logit_beta_density(v: Floats, a: Floats, b: Floats) -> Floats:
    from scipy.special import betaln

    return a * v - (a + b) * np.logaddexp(0, v) - betaln(a, b)


def _logit_beta_moments(a: Floats, b: Floats) -> tuple[Floats, Floats]:
    (m, s), (n, t) = _log_gamma_moments(a), _log_gamma_moments(b)
    return m - n, np.hypot(s, t)


def _normal_density(v: Floats, s: Floats | float = 1.0) -> Floats:
    return -np.square(v / s) / 2 - np.log(s * math.sqrt(2 * math.pi))


class _Form(NamedTuple):
    """The law of the freed y, which stays exact where y itself would round onto a bound."""

    log_density: Callable[..., Floats]
    draw: Callable[..., Floats] | None = None
    moments: Callable[..., tuple[Floats | float, Floats | float]] = lambda *shapes: (0.0, 1.0)


_FORMS = {
    "norm": _Form(_normal_density),
    "lognorm": _Form(_normal_density, lambda rng, s: rng.normal(0, s), lambda s: (0.0, s)),
    "gamma": _Form(_log_gamma_density, _log_gamma_draws, _log_gamma_moments),
    "invgamma": _Form(
        lambda v, a: _log_gamma_density(-v, a),
        lambda rng, a: -_log_gamma_draws(rng, a),
        lambda a: (-(found := _log_gamma_moments(a))[0], found[1]),
    ),
    "beta": _Form(
        _logit_beta_density,
        lambda rng, a, b: _log_gamma_draws(rng, a) - _log_gamma_draws(rng, b),
        _logit_beta_moments,
    ),
}


class _Frozen(NamedTuple):
    """A law taken apart."""

    family: Any
    arguments: list[Floats]  # The shapes, then loc and scale.
    root: Floats | None = None  # Of a multivariate normal's correlations.
    simplex: bool = False

    @classmethod
    def of(cls, law: Any, name: str) -> "_Frozen":
        from scipy import stats

        family = getattr(law, "dist", None)
        if isinstance(family, stats.rv_continuous | stats.rv_discrete):
            circular = type(family) is type(stats.vonmises)  # Keep to one turn of the circle.
            return cls(stats.vonmises_line if circular else family, _arguments(law))
        if type(law) in _newer_normals():
            return cls(stats.norm, [np.asarray(law.mean()), np.asarray(law.standard_deviation())])
        dirichlet, normal = _joint_types()
        if isinstance(law, dirichlet):
            return cls(stats.gamma, [law.alpha * 1.0, np.zeros(()), np.ones(())], simplex=True)
        if isinstance(law, normal):
            sd = np.sqrt(np.diag(law.cov))
            return cls(stats.norm, [law.mean, sd], np.linalg.cholesky(law.cov / np.outer(sd, sd)))
        raise InputError(
            f"{name} must return a SciPy distribution made as stats.norm(mu, tau) and "
            f"stats.uniform(0, tau) are, a multivariate normal or a Dirichlet, not {law!r}"
        )

    @property
    def shape(self) -> tuple[int, ...]:
        return np.broadcast_shapes(*(each.shape for each in self.arguments))


def _gathered(laws: list[_Frozen], join: Callable[..., Floats]) -> list[Floats]:
    """Join each argument over several laws."""
    return list(map(join, zip(*(np.broadcast_arrays(*x.arguments) for x in laws), strict=True)))


@cache
def _newer_normals() -> set[type]:
    from scipy import stats

    return {type(stats.Normal()), stats.Normal} if hasattr(stats, "Normal") else set()


@cache
def _joint_types() -> tuple[type[Any], type[Any]]:
    from scipy import stats

    return type(stats.dirichlet([1, 1])), type(stats.multivariate_normal())


def _arguments(law: Any) -> list[Floats]:
    names = [*(law.dist.shapes or "").replace(",", " ").split(), "loc", "scale"]
    given = {"loc": 0.0, "scale": 1.0} | dict(zip(names, law.args, strict=False)) | law.kwds
    return [np.asarray(given[name], float) for name in names]


def is_dependent(law: object) -> bool:
    """Tell a function that makes a law from a law, some of which can be called too."""
    return callable(law) and not isinstance(law, type) and not hasattr(law, "rvs")


def parents_of(function: Callable[..., object], name: str, names: Collection[str]) -> list[str]:
    """Return the parameters that a prior's function names."""
    arguments = inspect.signature(function).parameters
    for each in arguments.values():
        starred = each.kind in (each.VAR_POSITIONAL, each.VAR_KEYWORD)
        if each.default is each.empty and not starred and each.name not in names:
            raise InputError(
                f"{name} depends on {each.name}, which is not one of the prior's names: "
                f"{', '.join(names)}"
            )
    if not (parents := [each for each in arguments if each in names]):
        raise InputError(
            f"{name} is a function, so it must name the parameters that it depends on, as in "
            "lambda mu, tau: stats.norm(mu, tau)"
        )
    return parents


class Dependent:
    """A function from the parents, by name, to a SciPy law.

    It may be written for one draw of them or for an array of draws. ``probe`` holds a few draws,
    from which to tell which, and whether a function of one draw broadcasts to many.
    """

    _last: "Given | None" = None

    def __init__(self, function: Callable[..., object], name: str, probe: Parents) -> None:
        from scipy import stats

        self.function, self.name, self.parents = function, name, list(probe)
        self._varies: list[bool] = []
        self._choose_call(probe)
        law = self._at(probe)
        self.simplex, self.discrete = law.simplex, isinstance(law.family, stats.rv_discrete)
        self._form = next((k for k in _FORMS if type(law.family) is type(getattr(stats, k))), "")
        # A bound that moves with the shapes is left to the density, which is zero beyond it.
        ends = law.family.support(*law.arguments[:-2])
        low, high = (
            np.full(self.shape, end if (found == end).all() else side * np.inf, np.float64)
            for found, end, side in zip(ends, (law.family.a, law.family.b), (-1, 1), strict=True)
        )
        self._space = Space({name: (low, high + self.discrete)})
        self._kind = int(np.isfinite(low).all()) + int(np.isfinite(high).all())  # Its bounds.

    def _content(self) -> dict[str, object]:
        return {"law": self.function}

    def _call(self, parents: Mapping[str, object]) -> _Frozen:
        with np.errstate(all="ignore"):
            return _Frozen.of(self.function(**parents), self.name)

    def _one_by_one(self, parents: Parents) -> _Frozen:
        columns = (x.tolist() if x.ndim == 1 else x.copy() for x in parents.values())
        rows = zip(*columns, strict=True)
        laws = [self._call(dict(zip(parents, row, strict=True))) for row in rows]
        kinds = {(type(law.family), law.shape) for law in laws}
        if len(kinds) > 1 or hasattr(laws[0].family, "xk"):
            raise InputError(
                f"{self.name} must keep to one family and one shape, and may not list its values"
            )
        root = None if laws[0].root is None else np.array([law.root for law in laws])
        return laws[0]._replace(arguments=_gathered(laws, np.array), root=root)

    def _broadcast(self, parents: Parents) -> _Frozen:
        axes = {k: tuple(range(1, 2 + len(self.shape) - x.ndim)) for k, x in parents.items()}
        return self._by_rows({k: np.expand_dims(x, axes[k]) for k, x in parents.items()})

    def _by_rows(self, parents: Parents) -> _Frozen:
        return self._call({name: x.copy() for name, x in parents.items()})

    def _by_columns(self, parents: Parents) -> _Frozen:
        """Put the draws along the last axis, where mu[group] and design @ b leave them."""
        law = self._call({name: np.moveaxis(x, 0, -1).copy() for name, x in parents.items()})
        if not self._varies:  # The probe tells, since it has a number of draws of its own.
            n = len(next(iter(parents.values())))
            self._varies = [each.shape[-1:] == (n,) for each in law.arguments]
        arguments = [
            np.moveaxis(np.array(each, ndmin=len(self.shape) + 1), -1, 0) if varies else each
            for each, varies in zip(law.arguments, self._varies, strict=True)
        ]
        return law._replace(arguments=arguments)

    def _choose_call(self, probe: Parents) -> None:
        n = len(next(iter(probe.values())))
        try:
            expected = self._one_by_one(probe)
        except InputError:
            raise
        except Exception as error:  # It may index the draws, as in mu[:, None].
            try:
                rows = [self._by_rows({k: x[[i]] for k, x in probe.items()}) for i in range(n)]
                expected = rows[0]._replace(arguments=_gathered(rows, np.concatenate))
            except Exception:
                error.add_note(f"This was raised by {self.name}, at a draw of {', '.join(probe)}.")
                raise error from None
            ways = ["_by_rows"]
        else:
            ways = ["_broadcast", "_by_rows", "_by_columns", "_one_by_one"]
            if expected.simplex or expected.root is not None:  # SciPy makes these one at a time.
                ways = ["_one_by_one"]
        self.shape = expected.shape[1:]
        for self._way in ways:
            with contextlib.suppress(Exception):
                found = getattr(self, self._way)(probe)
                pairs = zip(found.arguments, expected.arguments, strict=True)
                if (
                    expected.shape[0] == n
                    and np.broadcast_shapes(found.shape, expected.shape) == expected.shape
                    and all(np.allclose(a, b, 1e-9, 0, equal_nan=True) for a, b in pairs)
                ):
                    return
        raise InputError(
            f"{self.name} must give each draw of {', '.join(probe)} a law of its own: write it for "
            "one draw, or keep the draws along the first axis, as in mu[:, None]"
        )

    @property
    def loops(self) -> bool:
        """Whether the function must be called once for each draw."""
        return self._way == "_one_by_one"

    def _at(self, parents: Parents) -> _Frozen:
        law = getattr(self, self._way)(parents)
        return law._replace(arguments=[_compact(each, len(self.shape)) for each in law.arguments])

    def given(self, parents: Parents) -> "Given":
        """Return the laws at rows of parents. A move asks for the same ones several times."""
        last, own = self._last, {name: parents[name] for name in self.parents}
        if last is None or not all(np.array_equal(x, last.parents[k]) for k, x in own.items()):
            own = {name: x.copy() for name, x in own.items()}
            last = self._last = Given(self, self._at(own), own)
        return last

    def __getstate__(self) -> dict[str, object]:
        return vars(self) | {"_last": None}


def _compact(values: Floats, rank: int) -> Floats:
    """Keep one entry of a row whose entries agree, so that it is worked on once."""
    values = values.reshape((1,) * (rank + 1 - values.ndim) + values.shape)
    first = values[(slice(None), *[slice(1)] * rank)]
    return first if (values == first).all() else values


class Given:
    """One law for each row of the parents. Each method takes or gives rows of u."""

    def __init__(self, prior: Dependent, law: _Frozen, parents: Parents) -> None:
        self._prior, self._law, self.parents = prior, law, parents
        self._size = (len(parents[prior.parents[0]]), *prior.shape)
        *self._shapes, self._loc, self._scale = law.arguments
        self._form = _FORMS.get(prior._form)
        self._m, self._s = self._form.moments(*self._shapes) if self._form else (0.0, 1.0)

    def _freed(self, u: Floats) -> Floats:
        if self._law.root is not None:
            return np.einsum("nij,nj->ni", self._law.root, u).reshape(self._size)
        return self._m + self._s * u.reshape(self._size)

    def _from_freed(self, v: Floats) -> Floats:
        if self._law.root is not None:
            return np.linalg.solve(self._law.root, v[..., None])[..., 0].astype(np.float64)
        return ((v - self._m) / self._s).reshape(len(v), -1)

    def _from_standard(self, y: Floats) -> Floats:
        return self._from_freed(self._prior._space.free(y.reshape(len(y), -1)).reshape(self._size))

    def _valid(self) -> Array:
        low = self._law.family.support(*self._shapes)[0] if self._shapes else 0.0
        valid = ~np.isnan(low + self._loc) & (self._scale > 0)
        return np.asarray(np.broadcast_to(valid, self._size).reshape(self._size[0], -1).all(1))

    def sample(self, rng: Rng) -> Floats:
        """Draw."""
        if not (valid := self._valid()).all():
            where = ", ".join(f"{k}={self.parents[k][valid.argmin()]}" for k in self._prior.parents)
            raise ModelError(
                f"{self._prior.name} has invalid parameters, such as a scale that is not positive, "
                f"at {where}: give those a prior that rules this out"
            )
        if self._form and self._form.draw:
            shapes = (np.broadcast_to(each, self._size) for each in self._shapes)
            return self._from_freed(self._form.draw(rng, *shapes))
        # NumPy takes a number of trials only as an integer.
        whole = [
            x if not self._prior.discrete or (x % 1).any() else x.astype(np.int64)
            for x in self._shapes
        ]
        y = self._law.family.rvs(*whole, size=self._size, random_state=rng)
        if self._law.root is not None:
            return y
        return self._from_standard(y + rng.random(self._size) if self._prior.discrete else y)

    def log_density(self, u: Floats) -> Floats:
        """Return the log density of each row."""
        v = u if self._law.root is not None else self._freed(u)
        if self._form:
            logs = self._form.log_density(v, *self._shapes) + np.log(self._s)
        else:
            y, slopes = np.reshape(self._prior._space.values(v.reshape(len(v), -1)), (2, *v.shape))
            family = self._law.family
            density = family.logpmf if self._prior.discrete else family.logpdf
            logs = density(np.floor(y) if self._prior.discrete else y, *self._shapes) + slopes
        return np.where(self._valid(), logs.reshape(len(u), -1).sum(axis=1), -np.inf)

    def value(self, u: Floats) -> Array:
        """Return the parameter, strictly within its bounds."""
        v = self._freed(u)
        if self._prior.simplex:
            return to_simplex(v)
        space = self._prior._space
        y = space.innermost(space.values(v.reshape(len(u), -1))[0]).reshape(v.shape)
        if not self._prior.discrete:
            return self._loc + self._scale * y
        found = self._loc + np.floor(y)
        return found if np.any(self._loc % 1) else found.astype(np.int64)

    def locate(self, x: Floats) -> Floats:
        """Undo `value`. It is NaN outside the bounds."""
        y = (x - self._loc) / self._scale + 0.5 * self._prior.discrete
        return np.where(self._prior._space.inside(y.reshape(1, -1)), self._from_standard(y), np.nan)

    def guide(self) -> tuple[Floats, Floats]:
        """Return the m and s for which m + s u is the parameter, or its logarithm or logit."""
        m, s = self._m, self._s
        if self._prior._kind == 0:
            m, s = self._loc, self._scale
        elif self._prior._kind == 1:
            m = m + np.log(self._scale)
        m, s = (np.broadcast_to(x, self._size).reshape(self._size[0], -1) for x in (m, s))
        return m, s


def to_simplex(logs: Floats) -> Floats:
    """Normalise rows from their logarithms, since all the parts may have underflowed."""
    parts = np.exp(logs - logs.max(axis=1, keepdims=True))
    return np.maximum(parts / parts.sum(axis=1, keepdims=True), 1e-280)
