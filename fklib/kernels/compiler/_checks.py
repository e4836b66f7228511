"""Stop a compiled function, with the user's line, wherever numba would part from Python in silence.

numba lets integers wrap round, takes 2**-1 and 1 // 0 for 0, drops fractions, reads an unassigned
variable as zero, and leaves some kinds of index unchecked.
"""

import linecache
import math
import operator
from pathlib import Path
from typing import Any

import numpy as np
from numba import types
from numba.core import cgutils, compiler, ir, lowering, typed_passes, untyped_passes
from numba.core.analysis import compute_cfg_from_blocks
from numba.core.compiler_machinery import FunctionPass, register_pass
from numba.core.ir_utils import build_definitions, find_const, guard
from numba.extending import intrinsic, register_jitable

from fklib.kernels import scalar

#: In the metadata of a function that stores floats in an array of integers.
STORES_FLOATS = "stores floats"


def _sum_fits(a: int, b: int) -> bool:
    total = _wrapped(a, b)
    return (a ^ total) & (b ^ total) >= 0


def _difference_fits(a: int, b: int) -> bool:
    return (a ^ b) & (a ^ ~_wrapped(~a, b)) >= 0


def _product_fits(a: int, b: int) -> bool:
    return abs(float(a) * float(b)) < 2.0**63 - 2.0**13


@intrinsic
def _wrapped(typing_context: Any, a: Any, b: Any) -> Any:
    """Add, where numba would let the compiler assume that nothing overflows."""
    return types.int64(a, b), lambda context, builder, signature, args: builder.add(*args)


# Written out, since the compiler's own tests for overflow keep a loop from being vectorised.
_OVERFLOWS = {
    **dict.fromkeys([operator.add, operator.iadd], _sum_fits),
    **dict.fromkeys([operator.sub, operator.isub], _difference_fits),
    **dict.fromkeys([operator.mul, operator.imul], _product_fits),
}
_POWERS = operator.pow, operator.ipow, pow, np.power
_DIVISIONS = operator.floordiv, operator.ifloordiv, operator.mod, operator.imod, divmod
_ROUNDINGS = int, round, math.floor, math.ceil, math.trunc
_TOO_LARGE = "a whole number passed 2**63: write 1.0 * before it, to work in floats"


def _power(x: float, y: float) -> float:
    return scalar.power(x, y)


def _place(loc: ir.Loc) -> str:
    source = linecache.getline(loc.filename, loc.line).strip()
    # The folder may have been moved by the time that code from the disk raises the error.
    return f'\n  File "{Path(loc.filename).name}", line {loc.line}' + (
        f"\n    {source}" if source else ""
    )


def _is_whole(values: Any) -> bool:
    return bool(np.all(np.asarray(values) % 1 == 0))


def _fits_mask(array: Any, mask: Any) -> bool:
    return array.shape[: mask.ndim] == mask.shape


def _broadcasts(target: Any, value: Any) -> bool:
    fits = value.ndim <= target.ndim
    for axis in range(1, min(value.ndim, target.ndim) + 1):
        fits &= value.shape[-axis] in (1, target.shape[-axis])
    return fits


@register_jitable
def _addresses(array: Any) -> Any:
    found = np.full(array.size, np.int64(array.ctypes.data))
    for k, index in enumerate(np.ndindex(array.shape)):
        for axis in range(array.ndim):
            found[k] += index[axis] * array.strides[axis]
    return found


@register_jitable
def _ends(array: Any) -> tuple[np.int64, np.int64]:
    low = high = np.int64(array.ctypes.data)
    for axis in range(array.ndim):
        reach = array.strides[axis] * (array.shape[axis] - 1)
        low, high = low + min(reach, 0), high + max(reach, 0)
    return low, high


def _apart(target: Any, value: Any) -> bool:
    """Tell whether an update in place reads no entry that it has already written."""
    one, other = _ends(target), _ends(value)
    if one[1] < other[0] or other[1] < one[0]:
        return True
    written, read = _addresses(target), _addresses(value)
    for k, address in enumerate(read):
        if (written[: k if read.size == written.size else -1] == address).any():
            return False
    return True


def _within(length: int, indices: Any) -> bool:
    return bool(np.all((-length <= indices) & (indices < length)))


class _CheckedLower(lowering.Lower):
    def _require(self, holds: Any, error: type[Exception], problem: str) -> None:
        with cgutils.if_unlikely(self.builder, self.builder.not_(holds)):
            self.call_conv.return_user_exc(self.builder, error, (problem + _place(self.loc),))

    def _test(self, predicate: Any, *operands: Any) -> Any:
        """Compile a predicate of variables, or of (type, value) pairs."""
        kinds, values = zip(
            *(self._pair(x) if isinstance(x, ir.Var) else x for x in operands), strict=True
        )
        return self._inlined(predicate, types.boolean(*kinds), values)

    def _inlined(self, function: Any, signature: Any, values: Any) -> Any:
        flags = compiler.Flags()
        flags.forceinline, flags.nrt, flags.error_model = True, True, "numpy"
        made = self.context.compile_subroutine(self.builder, function, signature, flags=flags)
        return self.context.call_internal(self.builder, made.fndesc, signature, values)

    def _pair(self, variable: ir.Var) -> tuple[Any, Any]:
        kind, value = self.typeof(variable.name), self.loadvar(variable.name)
        plain = types.unliteral(kind)
        return plain, self.context.cast(self.builder, value, kind, plain)

    def _is(self, variable: ir.Var, kind: Any) -> bool:
        """Tell whether a variable is a number of some kind, or an array of them."""
        found = self.typeof(variable.name)
        return isinstance(found.dtype if isinstance(found, types.Array) else found, kind)

    def lower_inst(self, inst: Any) -> None:
        if isinstance(inst, ir.SetItem | ir.StaticSetItem):
            self._check_index(inst.target, getattr(inst, "index_var", inst.index))
            self._check_store(inst.target, inst.value)
        elif isinstance(inst, ir.Assign) and isinstance(expr := inst.value, ir.Expr):
            if expr.op in ("getitem", "static_getitem"):
                self._check_index(
                    expr.value, expr.index if expr.op == "getitem" else expr.index_var
                )
            elif expr.op in ("binop", "inplace_binop"):
                self._check_arithmetic(expr.fn, expr.lhs, expr.rhs)
                if expr.op == "inplace_binop":
                    self._check_store(expr.lhs, expr.rhs)
                    self._check_update(expr.lhs, expr.rhs)
            elif expr.op == "call":
                self._check_call(expr)
            elif expr.op == "exhaust_iter" and isinstance(
                self.typeof(expr.value.name), types.Array
            ):
                wanted = types.intp, self.context.get_constant(types.intp, expr.count)
                fits = self._test(lambda a, n: len(a) == n, expr.value, wanted)
                self._require(fits, ValueError, f"an array does not have {expr.count} entries")
        super().lower_inst(inst)

    def lower_binop(self, result: Any, expr: ir.Expr, function: Any) -> Any:
        """Take a real power by straight code, unless it is a square, a root or the like."""
        if function not in _POWERS:
            return super().lower_binop(result, expr, function)
        pairs = [self._pair(each) for each in (expr.lhs, expr.rhs)]
        known = guard(find_const, self.func_ir, expr.rhs)
        real = result == pairs[1][0] == types.float64 and isinstance(pairs[0][0], types.Number)
        if not real or (known is not None and known % 0.5 == 0):
            return super().lower_binop(result, expr, function)
        values = [self.context.cast(self.builder, v, kind, types.float64) for kind, v in pairs]
        return self._inlined(_power, result(result, result), values)

    def _check_arithmetic(self, function: Any, a: ir.Var, b: ir.Var) -> None:
        kinds = self.typeof(a.name), self.typeof(b.name)
        if function in _POWERS and self._is(a, types.Integer) and self._is(b, types.Integer):
            positive = (
                self._test(lambda n: np.all(np.asarray(n) >= 0), b)
                if isinstance(kinds[1], types.Array)
                else self._test(lambda n: n >= 0, b)
            )
            self._require(
                positive, ValueError, "a whole number has a negative power: write 1.0 * before it"
            )
        if not all(isinstance(kind, types.Integer | types.Boolean) for kind in kinds):
            return
        x, y = (
            self.context.cast(self.builder, self.loadvar(v.name), k, types.int64)
            for v, k in zip((a, b), kinds, strict=True)
        )
        if function in _OVERFLOWS:
            fits = self._test(_OVERFLOWS[function], (types.int64, x), (types.int64, y))
            self._require(fits, OverflowError, _TOO_LARGE)
        elif function in _POWERS:
            self._require(
                self._test(lambda a, n: abs(a * 1.0) ** n < 2.0**63, a, b),
                OverflowError,
                _TOO_LARGE,
            )
        elif function in (operator.lshift, operator.ilshift, operator.rshift, operator.irshift):
            left = function in (operator.lshift, operator.ilshift)
            fits = (
                (lambda a, n: 0 <= n < 64 and abs(a * 2.0**n) < 2.0**63)
                if left
                else (lambda a, n: 0 <= n < 64)
            )
            self._require(self._test(fits, a, b), OverflowError, "a shift went beyond 64 bits")
        elif function in _DIVISIONS:
            self._require(
                cgutils.is_not_null(self.builder, y),
                ZeroDivisionError,
                "division of a whole number by zero",
            )

    def _check_call(self, expr: ir.Expr) -> None:
        kind, arguments = self.typeof(expr.func.name), expr.args
        function = getattr(kind, "typing_key", None)
        floats = [isinstance(self.typeof(each.name), types.Float) for each in arguments]
        if any(function is each for each in _ROUNDINGS) and floats == [True]:
            fits = self._test(lambda x: abs(x) < 2.0**63, arguments[0])
            self._require(
                fits, OverflowError, "NaN, or a number beyond 2**63, was made a whole number"
            )
        elif any(function is each for each in (*_POWERS, divmod)) and len(arguments) == 2:
            self._check_arithmetic(function, *arguments)
        elif function is range:
            for each in (
                each for each, is_float in zip(arguments, floats, strict=True) if is_float
            ):
                self._require(
                    self._test(lambda x: x % 1 == 0, each), TypeError, "range was given a fraction"
                )

    def _check_store(self, target: ir.Var, value: ir.Var) -> None:
        if (
            isinstance(self.typeof(target.name), types.Array)
            and self._is(target, types.Integer)
            and self._is(value, types.Float)
        ):
            self.metadata[STORES_FLOATS] = True
            problem = (
                "a fraction was put in an array of whole numbers: start it with floats, or round"
            )
            scalar = isinstance(self.typeof(value.name), types.Float)
            self._require(
                self._test((lambda x: x % 1 == 0) if scalar else _is_whole, value),
                ValueError,
                problem,
            )

    def _check_update(self, target: ir.Var, value: ir.Var) -> None:
        if all(isinstance(self.typeof(each.name), types.Array) for each in (target, value)):
            self._require(self._test(_broadcasts, target, value), ValueError, "the shapes differ")
            problem = "the two sides share memory: write a = a + b, or add .copy() on the right"
            self._require(self._test(_apart, target, value), ValueError, problem)

    def _check_index(self, target: ir.Var, index: ir.Var | None) -> None:
        kind = self.typeof(target.name)
        if index is None or not isinstance(kind, types.Array | types.NumpyFlatType):
            return
        index_type, value = self._pair(index)
        parts = [(index_type, value)]
        if isinstance(index_type, types.BaseTuple):
            parts = list(zip(index_type, cgutils.unpack_tuple(self.builder, value), strict=True))
        if isinstance(kind, types.NumpyFlatType):
            length = self.context.compile_internal(
                self.builder, lambda a: len(a), types.intp(kind), [self.loadvar(target.name)]
            )
            lengths = [length]
        else:
            array = self.context.make_array(kind)(
                self.context, self.builder, self.loadvar(target.name)
            )
            lengths = cgutils.unpack_tuple(self.builder, array.shape)
        for (part, value), length in zip(parts, lengths, strict=False):
            size = types.intp, length
            if isinstance(part, types.Integer):
                fits = self._test(lambda n, k: (-n <= k) & (k < n), size, (part, value))
            elif isinstance(part, types.Array) and isinstance(part.dtype, types.Integer):
                fits = self._test(_within, size, (part, value))
            elif isinstance(part, types.Array) and part.ndim == 1:
                fits = self._test(lambda n, mask: n == len(mask), size, (part, value))
            elif isinstance(part, types.Array) and len(parts) == 1:
                fits = self._test(_fits_mask, target, index)
            elif isinstance(part, types.SliceType):
                continue
            else:  # None or an ellipsis, after which the axes are others.
                return
            self._require(
                fits, IndexError, "an index is out of bounds, or a mask has another length"
            )


@register_pass(mutates_CFG=True, analysis_only=False)
class _CheckedLowering(typed_passes.NativeLowering):
    _name, lowering_class = "fklib_checked_lowering", _CheckedLower


def _assigned_check(problem: str) -> Any:
    def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        with cgutils.if_unlikely(builder, builder.not_(args[0])):
            context.call_conv.return_user_exc(builder, UnboundLocalError, (problem,))
        return context.get_dummy_value()

    return intrinsic(lambda typing_context, flag: (types.none(types.boolean), generate))


def _unsure_reads(blocks: dict[int, ir.Block]) -> dict[int, set[str]]:
    """Find, by the id of a statement, the variables that some path reaches it without assigning."""
    graph = compute_cfg_from_blocks(blocks)
    made = {k: {s.target.name for s in block.find_insts(ir.Assign)} for k, block in blocks.items()}
    sure = {k: set().union(*made.values()) for k in blocks} | {min(blocks): set[str]()}
    while lost := [
        (k, known)
        for k in blocks
        for before, _ in graph.predecessors(k)
        if not sure[k] <= (known := sure[before] | made[before])
    ]:
        for k, known in lost:
            sure[k] &= known
    found = {}
    for k, block in blocks.items():
        for statement in block.body:
            assigns = isinstance(statement, ir.Assign)
            source = statement.value if assigns else statement
            read = (
                [source]
                if isinstance(source, ir.Var)
                else source.list_vars()
                if isinstance(source, ir.Inst)
                else []
            )
            if names := {v.name for v in read if not v.is_temp} - sure[k]:
                found[id(statement)] = names
            sure[k] |= {statement.target.name} if assigns else set()
    return found


@register_pass(mutates_CFG=False, analysis_only=False)
class _BeforeTyping(FunctionPass):
    """Flag the variables that may be unassigned, and make negative constant powers floats."""

    _name = "fklib_before_typing"

    def __init__(self) -> None:
        super().__init__()

    def run_pass(self, state: Any) -> bool:
        blocks = state.func_ir.blocks
        state.func_ir._definitions = build_definitions(blocks)
        unsure, entry = _unsure_reads(blocks), blocks[min(blocks)]
        flags = {
            name: entry.scope.redefine(f"{name}_is_assigned", entry.loc)
            for name in set().union(*unsure.values())
        }

        def assign(block: ir.Block, value: Any, target: Any = None) -> ir.Var:
            target = target or block.scope.make_temp(value.loc)
            block.body.append(ir.Assign(value, target, value.loc))
            return target

        for block in blocks.values():
            body, block.body = block.body, []
            for flag in flags.values() if block is entry else ():
                assign(block, ir.Const(False, entry.loc), flag)
            for statement in body:
                loc, expr = statement.loc, getattr(statement, "value", None)
                for name in unsure.get(id(statement), ()):
                    check = _assigned_check(
                        f"{name.split('.')[0]} is read before it is assigned{_place(loc)}"
                    )
                    assign(
                        block,
                        ir.Expr.call(
                            assign(block, ir.Global("check", check, loc)), [flags[name]], (), loc
                        ),
                    )
                if (
                    isinstance(expr, ir.Expr)
                    and expr.op in ("binop", "inplace_binop")
                    and expr.fn in _POWERS
                ):
                    power = guard(find_const, state.func_ir, expr.rhs)
                    if type(power) is int and power < 0:
                        expr.rhs = assign(block, ir.Const(float(power), loc))
                        expr.static_rhs = ir.UNDEFINED
                block.body.append(statement)
                if isinstance(statement, ir.Assign) and statement.target.name in flags:
                    assign(block, ir.Const(True, loc), flags[statement.target.name])
        state.func_ir._definitions = build_definitions(blocks)
        state.typingctx.refresh()  # It has yet to meet the checks made above.
        return True


class CheckedCompiler(compiler.CompilerBase):
    """numba's usual pipeline, with the checks."""

    def define_pipelines(self) -> list[Any]:
        """Return the one pipeline."""
        passes = compiler.DefaultPassBuilder.define_nopython_pipeline(self.state)
        passes.add_pass_after(_BeforeTyping, untyped_passes.InlineClosureLikes)
        passes.passes = [
            (_CheckedLowering if kind is typed_passes.NativeLowering else kind, text)
            for kind, text in passes.passes
        ]
        passes.finalize()
        return [passes]
