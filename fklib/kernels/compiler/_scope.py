"""What the source of a piece may call."""

import inspect
import math
from collections.abc import Callable
from typing import Any

import numpy as np
from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic, overload_method

from fklib.errors import ModelError
from fklib.kernels import addresses, random, timeline, variates
from fklib.kernels.compiler import _draws
from fklib.kernels.compiler._snapshot import Snapshot, for_numba, is_law
from fklib.kernels.jit import jit
from fklib.kernels.lanes import WIDE
from fklib.kernels.scalar import exp

CHUNK = 1024  # Particles whose random numbers stay in the first cache.
COLUMN = 256  # The same with their states, and several draws each.


@intrinsic
def _frozen(typing_context: Any, array: Any) -> Any:
    return array.copy(readonly=True)(array), lambda context, builder, signature, args: args[0]


@intrinsic
def _array_at(typing_context: Any, words: Any, start: Any, like: Any, shape: Any) -> Any:
    """View some words as a read-only array. NumPy's views are far slower to compile."""
    kind = types.Array(like, len(shape), "C", readonly=True)

    def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        first = builder.gep(context.make_array(words)(context, builder, args[0]).data, [args[1]])
        view, lengths = (
            context.make_array(kind)(context, builder),
            cgutils.unpack_tuple(builder, args[3]),
        )
        strides = [
            context.get_constant(types.intp, context.get_abi_sizeof(context.get_data_type(like)))
        ]
        for length in lengths[:0:-1]:
            strides.insert(0, builder.mul(strides[0], length))
        layout = {"shape": lengths, "strides": strides, "itemsize": strides[-1], "meminfo": None}
        context.populate_array(view, data=builder.bitcast(first, view.data.type), **layout)
        return view._getvalue()

    return kind(words, types.intp, like, types.UniTuple(types.intp, len(shape))), generate


def _copy_row(rows: Any, i: int, extra: int, row: Any) -> Any:
    for k in range(row.size):
        row[k] = rows[np.uint64(i * (row.size + extra) + k)]
    return addresses.unowned(row)


def _lay_out(rng: Any, kind: int, rows: Any, stride: int, ready: int) -> None:
    _draws.put(rng, kind + _draws.ROWS, rows.ctypes.data)
    _draws.put(rng, kind + _draws.STRIDE, stride)
    _draws.put(rng, kind + _draws.READY, ready)


def _begin(rng: Any, kind: int, first: int) -> None:
    _draws.put(rng, kind + _draws.FIRST, 8 * first)
    _draws.put(rng, kind + _draws.USED, 0)


def _bounded(z: float, lower: float, upper: float) -> float:
    """Undo the logarithm or the logit that took a parameter's bounds away."""
    small = exp(-abs(z))
    inside = (upper - lower) * small / (1 + small)
    if lower == -math.inf:
        return z if upper == math.inf else upper - exp(z)
    if upper == math.inf:
        return lower + exp(z)
    return lower + inside if z < 0 else upper - inside


@intrinsic
def _interleave(typing_context: Any) -> Any:
    """End a loop's body, and ask that it work on four registers, to hide a formula's latency.

    To ask for a width too would make LLVM print a remark wherever it cannot vectorise.
    """

    def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        module, number = builder.module, ir.IntType(32)
        hint = module.add_metadata(["llvm.loop.interleave.count", number(4)])
        loop = module.add_metadata([hint, hint])
        loop.operands = loop, hint  # A loop's record names itself.

        def go_round(target: Any) -> Any:
            del builder.branch
            jump = builder.branch(target)
            jump.set_metadata("llvm.loop", loop)
            return jump

        builder.branch = go_round
        return context.get_dummy_value()

    return types.none(), generate


def attempting(typed: Callable[[], Any]) -> Any:
    """Return ``attempt(arguments) -> (success, value)``, for the function that ``typed`` compiles.

    An exception then only jumps ahead within the caller's loop, which can still be vectorised.
    """

    def attempt(typing_context: Any, arguments: Any) -> Any:
        made = typed()
        wanted, result = (
            made.signature.args,
            types.Tuple([types.boolean, made.signature.return_type]),
        )

        def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
            given = zip(cgutils.unpack_tuple(builder, args[0]), arguments, wanted, strict=False)
            values = [context.cast(builder, *each) for each in given]
            values += [context.get_dummy_value()] * (len(wanted) - len(values))  # The defaults.
            context.add_linking_libs([made.library])
            call = builder, made.fndesc, made.signature, values
            status, value = context.call_internal_no_propagate(*call)
            return context.make_tuple(builder, result, [builder.not_(status.is_error), value])

        return result(arguments), generate

    return intrinsic(attempt)


_LAWS: dict[Any, Any] = {}


def _of_law(law: Any, name: str) -> Any:
    if not is_law(getattr(law, "instance_class", None)):
        return None
    if (method := inspect.unwrap(getattr(law.instance_class, name))) not in _LAWS:
        _LAWS[method] = for_numba(Snapshot({name: method}).functions[name], {})
    return _LAWS[method]


@overload_method(types.BaseNamedTuple, "log_density", jit_options=_draws.OPTIONS, strict=False)
def _law_density(law: Any, y: Any) -> Any:
    method = _of_law(law, "log_density")
    return method and (lambda law, y: method(law, y))


@overload_method(types.BaseNamedTuple, "sample", jit_options=_draws.OPTIONS, strict=False)
def _law_sample(law: Any, rng: Any) -> Any:
    method = _of_law(law, "sample")
    return method and (lambda law, rng: method(law, rng))


def _observed(law: Any, y: float) -> float:
    return law.log_density(y) if y == y else 0.0


SCOPE = vars(_draws) | vars(addresses) | vars(timeline)
SCOPE |= {
    f.__name__[1:]: jit(f, forceinline=True, no_cpython_wrapper=True)
    for f in (_copy_row, _lay_out, _begin, _bounded, _observed)
}
SCOPE |= {
    "np": np,
    "u": np.uint64,
    "frozen": _frozen,
    "column": addresses.on_stack(COLUMN),
    "ModelError": ModelError,
}
SCOPE |= {"CHUNK": CHUNK, "COLUMN": COLUMN, "start_stream": variates.start_stream}
SCOPE |= {"WIDE": WIDE, "interleave": _interleave, "array_at": _array_at}
SCOPE |= {
    f.__name__: addresses.linked(f, addresses.FILLER)
    for f in (random.fill_normal, random.fill_uniform)
}
