"""Short vectors for kernels: several values that one instruction treats at once.

The compiler vectorises only simple loops. Lanes let a kernel say it outright, and still read as
arithmetic: operators act lane by lane, and a scalar operand is repeated. They become LLVM's
portable vector instructions, so they run on any processor. They exist only in compiled code.
"""

import operator
from collections.abc import Callable, Iterable
from typing import Any

from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic, lower_builtin, models, register_model, type_callable

Lanes = Any

WIDE = 16  # Several registers' worth, so that one is worked on while another waits.
NARROW = 8  # For work across the lanes, whose cost grows faster than their number.
TABLE = 16  # The values that `look_up` chooses among.

_INT = ir.IntType(32)
_WORD = ir.IntType(64)


class _Lanes(types.Type):
    def __init__(self, dtype: Any, width: int) -> None:
        self.dtype, self.width = dtype, width
        super().__init__(f"Lanes({dtype}, {width})")


@register_model(_Lanes)
class _InRegisters(models.PrimitiveModel):
    def __init__(self, manager: Any, kind: _Lanes) -> None:
        element = manager.lookup(kind.dtype).get_value_type()
        super().__init__(manager, kind, ir.VectorType(element, kind.width))


def _first_lanes(*kinds: Any) -> Any:
    return next((kind for kind in kinds if isinstance(kind, _Lanes)), None)


def _like(kind: Any, dtype: Any) -> Any:
    """Return the type with the shape of ``kind``, lanes or a scalar, and these elements."""
    return _Lanes(dtype, kind.width) if isinstance(kind, _Lanes) else dtype


def _shuffle(builder: Any, a: Any, b: Any, lanes: Iterable[int]) -> Any:
    """Choose among the lanes of ``a`` followed by those of ``b``."""
    lanes = list(lanes)
    return builder.shuffle_vector(a, b, ir.Constant(ir.VectorType(_INT, len(lanes)), lanes))


def _repeat(builder: Any, value: Any, width: int) -> Any:
    empty = ir.Constant(ir.VectorType(value.type, width), None)
    return _shuffle(builder, builder.insert_element(empty, value, _INT(0)), empty, [0] * width)


def _cast(context: Any, builder: Any, value: Any, source: Any, target: Any) -> Any:
    if isinstance(target, _Lanes) and not isinstance(source, _Lanes):
        return _repeat(builder, context.cast(builder, value, source, target.dtype), target.width)
    return context.cast(builder, value, source, target)


def _call(builder: Any, name: str, result: Any, *args: Any) -> Any:
    signature = ir.FunctionType(result, [arg.type for arg in args])
    return builder.call(cgutils.get_or_insert_function(builder.module, signature, name), args)


def _define(function: Any, on_floats: str, on_signed: str, on_unsigned: str = "") -> None:
    """Give an operator its instructions. A comparison is named by its symbol."""
    compares = not on_signed[0].isalpha()

    def result(a: Any, b: Any) -> Any:
        kind = _first_lanes(a, b)
        return _like(kind, types.boolean) if kind and compares else kind

    def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        kind = _first_lanes(*signature.args)
        a, b = (_cast(context, builder, *x, kind) for x in zip(args, signature.args, strict=True))
        if kind.dtype == types.float64:
            name, compare = on_floats, builder.fcmp_ordered
        elif kind.dtype.signed:
            name, compare = on_signed, builder.icmp_signed
        else:
            name, compare = on_unsigned or on_signed, builder.icmp_unsigned
        return compare(name, a, b) if compares else getattr(builder, name)(a, b)

    type_callable(function)(lambda context: result)
    for operands in (_Lanes, _Lanes), (_Lanes, types.Number), (types.Number, _Lanes):
        lower_builtin(function, *operands)(generate)


_define(operator.add, "fadd", "add")
_define(operator.iadd, "fadd", "add")
_define(operator.sub, "fsub", "sub")
_define(operator.mul, "fmul", "mul")
_define(operator.truediv, "fdiv", "undefined")
_define(operator.or_, "undefined", "or_")
_define(operator.xor, "undefined", "xor")
_define(operator.lshift, "undefined", "shl")
_define(operator.rshift, "undefined", "ashr", "lshr")
_define(operator.lt, "<", "<")
_define(operator.gt, ">", ">")
_define(operator.ge, ">=", ">=")


def _conversion(instruction: str, dtype: Any) -> Callable[[Lanes], Lanes]:
    def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        return getattr(builder, instruction)(args[0], context.get_value_type(signature.return_type))

    return intrinsic(lambda typing_context, x: (_like(x, dtype)(x), generate))


# These take scalars too, as `where` and `sqrt` do.
to_bits = _conversion("bitcast", types.int64)
from_bits = _conversion("bitcast", types.float64)
unsigned = _conversion("bitcast", types.uint64)
widen = _conversion("sext", types.int64)


@intrinsic(prefer_literal=True)
def repeat(typing_context: Any, value: Any, width: Any) -> Any:
    """Return ``width`` copies of a scalar."""

    def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        return _repeat(builder, args[0], width.literal_value)

    return _Lanes(types.unliteral(value), width.literal_value)(value, width), generate


@intrinsic
def where(typing_context: Any, condition: Any, a: Any, b: Any) -> Any:
    """Choose ``a`` where the condition holds and ``b`` elsewhere, without a branch."""
    kind = _first_lanes(a, b) or _like(condition, a)

    def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        options = (
            _cast(context, builder, args[1], a, kind),
            _cast(context, builder, args[2], b, kind),
        )
        chosen = builder.select(args[0], *options)
        chosen.set_metadata("unpredictable", builder.module.add_metadata([]))
        return chosen

    return kind(condition, a, b), generate


@intrinsic
def sqrt(typing_context: Any, x: Any) -> Any:
    """Return the square root."""

    def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        shape = f"v{x.width}" if isinstance(x, _Lanes) else ""
        return _call(builder, f"llvm.sqrt.{shape}f64", args[0].type, args[0])

    return x(x), generate


@intrinsic(prefer_literal=True)
def shift(typing_context: Any, x: Any, gap: Any) -> Any:
    """Move each value ``gap`` lanes up, with zeros behind."""

    def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        start = x.width - gap.literal_value
        zeros = ir.Constant(args[0].type, None)
        return _shuffle(builder, zeros, args[0], range(start, start + x.width))

    return x(x, gap), generate


@intrinsic
def last(typing_context: Any, x: Any) -> Any:
    """Return the value in the last lane."""

    def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        return builder.extract_element(args[0], _INT(x.width - 1))

    return x.dtype(x), generate


@intrinsic
def total(typing_context: Any, x: Any) -> Any:
    """Add up lanes of floats, always in the same order."""

    def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        sums = args[0]
        while half := sums.type.count // 2:
            halves = (_shuffle(builder, sums, sums, range(k, k + half)) for k in (0, half))
            sums = builder.fadd(*halves)
        return builder.extract_element(sums, _INT(0))

    return x.dtype(x), generate


@intrinsic
def mask(typing_context: Any, condition: Any) -> Any:
    """Return the integer that has a bit set for each lane in which a condition holds."""

    def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        return builder.zext(builder.bitcast(args[0], ir.IntType(condition.width)), _WORD)

    return types.int64(condition), generate


def _window(context: Any, builder: Any, signature: Any, args: Any, kind: _Lanes) -> Any:
    """Point at ``args[0][args[1]:]``. Also say if all the lanes fit there, and which ones do."""
    if signature.args[0].layout != "C":
        raise TypeError("lanes need a contiguous array")
    array = context.make_array(signature.args[0])(context, builder, args[0])
    vector = context.get_value_type(kind)
    pointer = builder.bitcast(builder.gep(array.data, [args[1]]), vector.as_pointer())
    room = builder.sub(array.nitems, args[1])
    places = ir.Constant(ir.VectorType(_WORD, kind.width), list(range(kind.width)))
    inside = builder.icmp_signed("<", places, _repeat(builder, room, kind.width))
    return pointer, builder.icmp_signed(">=", room, _WORD(kind.width)), inside


def _masked(action: str, kind: _Lanes) -> str:
    letter = "f" if kind.dtype == types.float64 else "i"
    return f"llvm.masked.{action}.v{kind.width}{letter}{kind.dtype.bitwidth}.p0"


@intrinsic(prefer_literal=True)
def load(typing_context: Any, array: Any, start: Any, width: Any, beyond: Any) -> Any:
    """Return ``array[start : start + width]``, padded with the value ``beyond``."""
    kind = _Lanes(array.dtype, width.literal_value)

    def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        pointer, fits, inside = _window(context, builder, signature, args, kind)
        padding = _cast(context, builder, args[3], beyond, kind)
        result = cgutils.alloca_once(builder, padding.type)
        with builder.if_else(fits, likely=True) as (whole, part):
            with whole:
                builder.store(builder.load(pointer, align=1), result)
            with part:
                operands = pointer, _INT(1), inside, padding
                builder.store(
                    _call(builder, _masked("load", kind), padding.type, *operands), result
                )
        return builder.load(result)

    return kind(array, types.int64, width, beyond), generate


@intrinsic
def store(typing_context: Any, array: Any, start: Any, x: Any) -> Any:
    """Write lanes to ``array[start:]``, as many as fit."""

    def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        pointer, fits, inside = _window(context, builder, signature, args, x)
        with builder.if_else(fits, likely=True) as (whole, part):
            with whole:
                builder.store(args[2], pointer, align=1)
            with part:
                operands = args[2], pointer, _INT(1), inside
                _call(builder, _masked("store", x), ir.VoidType(), *operands)

    return (types.void(array, types.int64, x), generate) if array.dtype == x.dtype else None


@intrinsic
def prefetch(typing_context: Any, array: Any, start: Any) -> Any:
    """Start fetching ``WIDE`` values from memory. It is only a hint, so any position is safe."""

    def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        data = context.make_array(array)(context, builder, args[0]).data
        for line in range(0, WIDE, NARROW):
            address = builder.gep(data, [builder.add(args[1], _WORD(line))])
            address = builder.bitcast(address, cgutils.voidptr_t)
            _call(builder, "llvm.prefetch.p0", ir.VoidType(), address, _INT(0), _INT(2), _INT(1))

    return types.void(array, types.int64), generate


def _has(context: Any, feature: str) -> bool:
    return f"+{feature}" in context.codegen().magic_tuple()[2].split(",")


@intrinsic
def truncate(typing_context: Any, x: Any) -> Any:
    """Round floats from 0 to 2**63 down to integers."""

    def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        words = context.get_value_type(signature.return_type)
        if _has(context, "avx512dq") or not _has(context, "avx2"):
            return builder.fptosi(args[0], words)
        # AVX2 converts one value at a time, but can shift every mantissa into its place at once.
        bits = builder.bitcast(args[0], words)
        mantissa = builder.or_(builder.shl(bits, words(11)), words(1 << 63))
        gap = builder.sub(words(1023 + 63), builder.lshr(bits, words(52)))
        within = builder.icmp_unsigned("<", gap, words(64))
        return builder.select(within, builder.lshr(mantissa, gap), words(0))

    return _like(x, types.int64)(x), generate


@intrinsic
def look_up_is_quick(typing_context: Any) -> Any:
    """Tell whether `look_up` is one instruction on this processor."""
    return types.boolean(), lambda context, *_: ir.IntType(1)(_has(context, "avx512f"))


@intrinsic
def look_up(typing_context: Any, words: Any, start: Any, offsets: Any) -> Any:
    """Return ``words[start + offsets % TABLE]``. The whole table must lie inside the array."""
    kind = _Lanes(types.int64, offsets.width)

    def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        table = builder.gep(context.make_array(words)(context, builder, args[0]).data, [args[1]])
        if not _has(context, "avx512f"):
            found = ir.Constant(context.get_value_type(kind), None)
            for lane in map(_INT, range(kind.width)):
                offset = builder.and_(builder.extract_element(args[2], lane), _WORD(TABLE - 1))
                word = builder.load(builder.gep(table, [offset]), align=1)
                found = builder.insert_element(found, word, lane)
            return found
        register = ir.VectorType(_WORD, NARROW)
        halves = builder.bitcast(table, register.as_pointer())
        low, high = (builder.load(builder.gep(halves, [_WORD(k)]), align=1) for k in (0, 1))
        parts = [
            _call(builder, "llvm.x86.avx512.vpermi2var.q.512", register, low, part, high)
            for k in range(0, kind.width, NARROW)
            for part in [_shuffle(builder, args[2], args[2], range(k, k + NARROW))]
        ]
        return _shuffle(builder, parts[0], parts[-1], range(kind.width))

    return kind(words, types.int64, offsets), generate
