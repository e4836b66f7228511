"""Tell from its code which parameters a model's function may read."""

from collections.abc import Collection
from types import FunctionType

from fklib._core.functions import ATTRIBUTES, instructions, references
from fklib.model._specification import compiler

_LOADS = "LOAD_FAST", "LOAD_DEREF", "STORE_FAST_LOAD_FAST"
_IN_A_CALL = "LOAD_", "PRECALL", "CALL", "KW_NAMES"  # What follows an argument.


def _arguments(function: FunctionType) -> tuple[str, ...]:
    return function.__code__.co_varnames[: function.__code__.co_argcount]


def _takes_apart(function: FunctionType, name: str, depth: int = 0) -> bool:
    """Tell whether an argument is used other than as ``p.a``, here or by a helper that has a p."""
    named = (getattr(value, "py_func", value) for _, value, _ in references(function))
    helpers = [f for f in named if isinstance(f, FunctionType) and name in _arguments(f)]
    code = [each for each in instructions(function) if each.opname != "EXTENDED_ARG"]
    for load, use, after in zip(code, code[1:], [*code[2:], code[-1]], strict=False):
        loaded = load.argval if type(load.argval) is tuple else (load.argval,)
        if load.opname.startswith(_LOADS) and name in loaded:
            indexed = after.opname == "BINARY_SUBSCR" or after.argrepr == "[]"
            handed_on = helpers and use.opname.startswith(_IN_A_CALL) and not indexed
            if not (handed_on or (use.opname in ATTRIBUTES and loaded[-1] == name)):
                return True
    return depth < 4 and any(_takes_apart(each, name, depth + 1) for each in helpers)


def may_read(function: FunctionType, parameters: Collection[str]) -> set[str]:
    """Return the parameters that it names: or all, if it indexes or unpacks its last argument."""
    if not _arguments(function) or _takes_apart(function, _arguments(function)[-1]):
        return set(parameters)
    return set(parameters).intersection(compiler().attributes(function))
