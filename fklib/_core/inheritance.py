"""An inherited density, bound, promise or solver must not outlive the method that it describes."""

from typing import Any

from fklib._core.trust import built_in_base, is_trusted
from fklib.errors import InputError

_MOVE = "sample_transition", "log_transition_density"
_POTENTIAL = "log_potential", "log_likelihood"
_CHAIN = "sample_initial", "log_initial_density", *_MOVE
_DESCRIBES = {
    "log_initial_density": ("sample_initial",),
    "log_transition_density": ("sample_transition",),
    "log_transition_bound": _MOVE,
    "log_potential_bound": _POTENTIAL,
    "log_predictive": _CHAIN,
    "sample_observation": ("log_likelihood",),
    "time_homogeneous": _MOVE,
    "potential_uses_previous": ("log_potential",),
    "_program": (*_CHAIN, *_POTENTIAL, "killed"),
    "_simulate": ("sample_transition", "sample_observation"),
    "finite": (*_CHAIN, *_POTENTIAL),
}
_METHODS = frozenset(method for methods in _DESCRIBES.values() for method in methods)


def _overridden(model: object, owner: type, methods: tuple[str, ...]) -> str | None:
    """Name a method that the owner has, and that the user has replaced since."""
    for method in methods:
        then, now = getattr(owner, method, None), getattr(model, method, None)
        now = getattr(now, "__func__", now)
        real = callable(then) and not getattr(then, "__isabstractmethod__", False)
        if real and now is not getattr(then, "__func__", then) and not is_trusted(now):
            return method
    return None


def outdated_by(model: object, name: str) -> str | None:
    """Name the override that an inherited attribute knows nothing of, if there is one."""
    if name not in _DESCRIBES or name in getattr(model, "__dict__", ()):
        return None
    if built_in_base(model) is type(model) and _METHODS.isdisjoint(vars(model)):
        return None
    owner = next((kind for kind in type(model).__mro__ if name in vars(kind)), None)
    return _overridden(model, owner, _DESCRIBES[name]) if owner else None


def current(model: object, name: str) -> Any:
    """Return an optional attribute of a model, or None if it is missing or out of date."""
    return None if outdated_by(model, name) else getattr(model, name, None)


def require_current(model: object, name: str) -> None:
    """Refuse an inherited attribute that is out of date."""
    if method := outdated_by(model, name):
        raise InputError(
            f"{type(model).__name__} overrides {method} but inherits {name}, which describes the "
            f"old one: write its own {name}, or if that still holds, set {name} = Parent.{name}"
        )


def require_built_in(model: object, what: str, *also: str) -> None:
    """Refuse a subclass of a built-in model whose parameters no longer say what it does."""
    ours = built_in_base(model)
    if method := ours and _overridden(model, ours, (*_CHAIN, *_POTENTIAL, *also)):
        raise InputError(
            f"{what} reads the parameters of a built-in model, but {type(model).__name__} "
            f"overrides {method}: pass the plain model, or use exact.grid or change_of_measure"
        )
