"""A prior by name, as a density on the vector u."""

import graphlib
import inspect
import math
from collections.abc import Callable, Iterator, Mapping
from functools import cached_property, partial
from types import MappingProxyType
from typing import Any

import numpy as np

from fklib._core.inputs import as_finite
from fklib._core.laws import Law
from fklib._core.trust import trusted
from fklib._core.types import Array, Floats, Rng
from fklib.errors import InputError
from fklib.inference._dependent import Dependent, Given, is_dependent, parents_of, to_simplex
from fklib.inference._space import HUGE, Space, require_names, value_at
from fklib.moves import Level

_LARGEST_WHOLE = 2**53
_PROBES = 23  # Draws on which a prior's function is tried. Few parameters have this length.


@trusted
class Prior(Space):
    """SciPy laws, whose supports are the bounds, and functions that make one from other parameters.

    A vague law has mass nearer to a bound, or further from it, than floats can tell. There its
    density is carried on as the power law that it has become, which is linear in u.
    """

    _dependents: Mapping[str, Dependent] = MappingProxyType({})  # Each after its parents.

    def __init__(self, prior: Mapping[str, Any]) -> None:
        require_names(prior, "prior", "{'rho': stats.uniform(0, 1)}")
        parents = {
            name: parents_of(law, f"prior[{name!r}]", prior)
            for name, law in prior.items()
            if is_dependent(law)
        }
        try:
            order = [k for k in graphlib.TopologicalSorter(parents).static_order() if k in parents]
        except graphlib.CycleError as error:
            circle = ", which depends on ".join(error.args[1][-2::-1])
            raise InputError(
                f"the prior goes round in a circle: {error.args[1][-1]} depends on {circle}"
            ) from None
        self._laws = {k: Law(law, f"prior[{k!r}]") for k, law in prior.items() if k not in parents}
        bounds = {name: (law.low, law.high) for name, law in self._laws.items()}
        super().__init__(bounds)
        for name in (name for name, law in self._laws.items() if law.discrete):
            self._require_whole_numbers(name)
        for name in order:  # Each is tried on draws of the prior so far.
            draws = self.named(self.sample(np.random.default_rng(0), _PROBES))
            law = Dependent(prior[name], f"prior[{name!r}]", {k: draws[k] for k in parents[name]})
            self._dependents = {**self._dependents, name: law}
            bounds[name] = np.full(law.shape, -np.inf), np.full(law.shape, np.inf)
            del self._ends, self._innermost, self.anchors
            super().__init__({k: bounds[k] for k in prior if k in bounds})
            if law.discrete:
                self._require_whole_numbers(name)

    def _require_whole_numbers(self, name: str) -> None:
        """Refuse a discrete law whose bounds or usual draws floats cannot hold exactly."""
        ends = np.abs([self.low[self.spans[name]], self.high[self.spans[name]]])
        if (largest := ends.max(initial=0, where=ends < np.inf)) <= _LARGEST_WHOLE:
            with np.errstate(all="ignore"):
                draws = self.named(self.sample(np.random.default_rng(0), _PROBES))[name]
            largest = np.quantile(np.abs(1.0 * draws), 0.9, axis=0).max()
        if largest > _LARGEST_WHOLE:
            raise InputError(
                f"prior[{name!r}] reaches {largest:.2g}, but whole numbers beyond 2**53 would lose "
                "digits: count in a larger unit or from a nearer origin, or use a continuous law"
            )

    def _content(self) -> Mapping[str, object]:
        return {**self._laws, **self._dependents}

    @cached_property
    def _ends(self) -> Floats:
        """The least and the greatest u that floats resolve well, and the rates of decay beyond."""
        ends, width = np.tile([[-np.inf], [np.inf]], self.size), (self._ceiling - self._floor)

        def nearest(edge: Floats, most: Floats | float = np.inf) -> Floats:
            spacing = np.spacing(np.abs(edge))
            return np.log(
                np.maximum(np.minimum(2**20 * spacing, most), np.maximum(4 * spacing, 1e-280))
            )

        ends[0, self._one], ends[1, self._one] = nearest(self._edge), math.log(HUGE)
        ends[0, self._two] = nearest(self._floor, width / 2**20) - np.log(width)
        ends[1, self._two] = np.log(width) - nearest(self._ceiling, width / 2**20)
        # Points whose x has no rounding.
        points = np.nan_to_num(np.vstack([ends, ends[0] + 3, ends[1] - 3]), posinf=0, neginf=0)
        u = self.free(self.values(points)[0])
        with np.errstate(all="ignore"):
            x, logs = self.values(u)
            for name, law in self._laws.items():
                if not law.joint:
                    logs[:, self.spans[name]] += self._log_terms(name, x)
            rates = np.nan_to_num((logs[2:] - logs[:2]) / np.abs(u[2:] - u[:2]), nan=1e3)
        return np.vstack([np.where(self.bounded, u[:2], ends), rates.clip(1e-12, 1e3)])

    def _log_terms(self, name: str, x: Floats) -> Floats:
        law = self._laws[name]
        terms = law.log_terms(x[:, self.spans[name]].reshape(len(x), *law.shape))
        return np.reshape(terms, (len(x), -1))

    def sample(self, rng: Rng, size: int) -> Floats:
        """Draw rows of u."""
        x = np.zeros((size, self.size))
        for name, law in self._laws.items():
            x[:, self.spans[name]] = law.sample(rng, size).reshape(size, -1)
        u = self.free(np.clip(x, -2 * HUGE, 2 * HUGE))
        low, high, *rates = self._ends
        if ((u < low) | (u > high)).any():
            excess = rng.standard_exponential(u.shape)
            u = np.where(
                u < low, low - excess / rates[0], np.where(u > high, high + excess / rates[1], u)
            )
        with np.errstate(all="ignore"):
            for name, given in self._descend(u):
                u[:, self.spans[name]] = given.sample(rng)
        return u

    def log_density(self, u: Floats) -> Floats:
        """Return the log density of each row of u."""
        low, high, below, above = self._ends
        x, logs = self.values(within := np.minimum(np.maximum(u, low), high))
        if (within != u).any():
            logs -= np.where(u < low, below, above) * np.abs(u - within)
        total = logs.sum(axis=1)
        with np.errstate(all="ignore"):
            for name in self._laws:
                total += self._log_terms(name, x).sum(axis=1)
            for name, given in self._descend(u):
                total += given.log_density(u[:, self.spans[name]])
        return np.where(self.inside(x) & (total < math.inf), total, -math.inf)

    @cached_property
    def _limits(self) -> list[list[float]]:
        """For each name, the ends of u and of x, and the anchors, if all are plain numbers."""
        if self._dependents or any(x.shape or x.discrete or x.joint for x in self._laws.values()):
            return []
        ends = np.vstack([self._ends[:2], self._innermost, self.anchors])
        return ends.T.tolist()

    def _plainly(self, u: Floats) -> list[tuple[float, float]]:
        """Return each parameter with its log slope, or nothing where that takes the whole rule.

        A chain asks at every step, where calls to NumPy would cost as much as a small filter.
        """
        found = []
        for v, (first, last, least, most, *anchors) in zip(u.tolist(), self._limits, strict=False):
            found.append(value_at(v, *anchors))
            if not (first <= v <= last and least <= found[-1][0] <= most):
                return []
        return found

    def log_density_at(self, u: Floats) -> float:
        """Return the log density of one vector."""
        if not (found := self._plainly(u)):
            return float(self.log_density(u[None])[0])
        with np.errstate(all="ignore"):
            terms = zip(self._laws.values(), found, strict=True)
            total = sum(law.log_terms(np.array(x)).item() + slope for law, (x, slope) in terms)
        return total if total < math.inf else -math.inf

    def point(self, u: Floats) -> dict[str, float | Floats]:
        """Return the parameters of one vector."""
        found = zip(self._laws, self._plainly(u), strict=False)
        return {name: x for name, (x, _) in found} or super().point(u)

    def _independent(self, u: Floats) -> dict[str, Array]:
        x = self.innermost(self.values(u)[0])
        return {
            name: to_simplex(u[:, self.spans[name]])
            if law.simplex
            else law.value(x[:, self.spans[name]].reshape(len(x), *law.shape))
            for name, law in self._laws.items()
        }

    def _descend(
        self, u: Floats, found: dict[str, Array] | None = None
    ) -> Iterator[tuple[str, Given]]:
        """Yield each dependent law, given u as it then is. Add the values to ``found``, if any."""
        if not self._dependents:
            return
        known = self._independent(u) if found is None else found
        for name, law in self._dependents.items():
            yield name, (given := law.given(known))
            if found is not None or name in self.hyperparameters:
                known[name] = given.value(u[:, self.spans[name]])

    def named(self, u: Floats) -> dict[str, Array]:
        """Return one array for each name, strictly within its bounds."""
        found = self._independent(u)
        with np.errstate(all="ignore"):
            list(self._descend(u, found))
        return {name: found[name] for name in self.shapes}

    @property
    def hyperparameters(self) -> set[str]:
        """The names on which the prior of another depends."""
        return {name for law in self._dependents.values() for name in law.parents}

    def unused_by(self, function: Callable[..., object]) -> set[str]:
        """Return the hyperparameters that a function does not take, and so need not be given."""
        try:
            taken = inspect.signature(function).parameters
        except ValueError:  # A built-in may have none.
            return set()
        takes_all = any(each.kind is each.VAR_KEYWORD for each in taken.values())
        return set() if takes_all else self.hyperparameters - taken.keys()

    def looped(self) -> list[str]:
        """Return the names whose functions must be called once for each draw."""
        return [name for name, law in self._dependents.items() if law.loops]

    def levels(self) -> list[Level]:
        """Describe the hierarchy to the moves."""
        columns = range(self.size)
        return [
            Level(
                self.spans[name],
                [k for parent in law.parents for k in columns[self.spans[parent]]],
                partial(self._guide, name),
            )
            for name, law in self._dependents.items()
        ]

    def _guide(self, name: str, u: Floats) -> tuple[Floats, Floats]:
        return next(given for each, given in self._descend(u) if each == name).guide()

    def locate(self, start: Mapping[str, object]) -> Floats:
        """Return the vector of given parameters."""
        u = super().locate(start)[None]
        with np.errstate(all="ignore"):
            for name, given in self._descend(u):
                value = np.broadcast_to(as_finite(start[name], name), self.shapes[name])
                u[:, self.spans[name]] = own = given.locate(value[None])
                if not given.log_density(own)[0] > -math.inf:
                    raise InputError(
                        f"start has {name} = {value}, which its prior rules out, given the others"
                    )
        return u[0]

    def _point(self, name: str, value: Floats) -> Floats:
        law = self._laws.get(name)
        return value if law is None else law.point(value) + 0.5 * law.discrete

    def spreads(self) -> Floats:
        """Return a robust standard deviation of each coordinate."""
        low, high = np.quantile(self.sample(np.random.default_rng(0), 200), [0.16, 0.84], axis=0)
        spreads = np.where(high > low, (high - low) / 2, 1.0)
        return np.where(self.bounded, np.minimum(spreads, 2.0), spreads)
