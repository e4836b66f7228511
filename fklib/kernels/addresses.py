"""Call compiled code by its address.

A time loop that is handed the addresses of a model's functions is compiled once, and kept on disk,
for all models. Only the model's own few lines are compiled in the user's session. A large kernel is
called in this way too, since numba would otherwise compile it again inside each caller.
"""

from collections.abc import Callable, Iterable
from typing import Any

from llvmlite import binding, ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic

from fklib.kernels.jit import Kernel

_FLAT, _ROWS = types.float64[::1], types.float64[:, ::1]
#: ``(block, t, key, size, parameters, y, old, x, out)``: see `fklib.kernels.program`.
PIECE = types.int64(*[types.int64] * 4, *[_FLAT] * 5)
#: ``(key, weights, cumulative, ancestors)``, for one row of weights.
SELECTOR = types.none(types.int64, _ROWS, _ROWS, types.intp[:, ::1])
#: ``(key, size, weights, total, counts)``: see `fklib.kernels.offspring`.
COUNTER = types.none(types.int64, types.int64, _FLAT, types.float64, types.intp[::1])
#: See `fklib.kernels.offspring.select`.
LISTER = types.Tuple([types.int64, types.float64])(
    *[types.int64] * 4, _ROWS, _ROWS, types.intp[::1]
)
#: ``(key, block, out)``.
FILLER = types.none(types.int64, types.int64, _FLAT)
_RUN = types.intp[::1], _FLAT, _ROWS, _ROWS, types.intp[:, ::1]
_TREE = types.int32[:, ::1], _ROWS, _ROWS
#: See `fklib.kernels.forward.watch`, `fklib.kernels.forward.settle` and `found_level`.
WATCHER = types.none(_FLAT, types.int64, *_RUN, *_TREE, _FLAT, _ROWS, _ROWS)
SETTLER = types.int64(*_RUN, types.float64[:, :, ::1], _ROWS, *_TREE)
FOUNDER = types.int64(
    types.int64, types.intp[::1], _FLAT, *[types.float64] * 2, types.int64, *_TREE
)
_ADDRESSES: dict[Any, int] = {}
_LINKS: dict[str, tuple[Kernel, object]] = {}


def address_of(function: Any, signature: Any = PIECE) -> int:
    """Compile a kernel, and return where it lies in this process. It has one signature only."""
    return _ADDRESSES.get(function) or _ADDRESSES.setdefault(
        function, _compile(function, signature)
    )


def _compile(function: Any, signature: Any) -> int:
    function.compile(signature.args)
    compiled = function.overloads[signature.args]
    if types.unliteral(compiled.signature.return_type) != signature.return_type:
        raise TypeError(f"{function.__name__} is {compiled.signature}, not {signature}")
    return int(compiled.library.get_pointer_to_function(compiled.fndesc.llvm_func_name))


def linked(function: Kernel, signature: Any) -> Kernel:
    """Return an intrinsic that gives a kernel's address by a symbol, which no code has baked in."""
    name = f"fklib_{function.__name__}"
    _LINKS[name] = function, signature

    def generate(context: Any, builder: Any, *_: Any) -> Any:
        target = cgutils.get_or_insert_function(
            builder.module, ir.FunctionType(ir.VoidType(), ()), name
        )
        return builder.ptrtoint(target, ir.IntType(64))

    def typed(typing_context: Any) -> Any:
        link([name])
        return types.int64(), generate

    return intrinsic(typed)


def link(names: Iterable[str] | None) -> None:
    """Give such symbols their addresses, as code that is read from disk needs. None is all."""
    for name in _LINKS if names is None else names:
        binding.add_symbol(name, address_of(*_LINKS[name]))


def linked_so_far() -> list[str]:
    """Name the symbols that code compiled in this process may use."""
    return [name for name, (function, _) in _LINKS.items() if function in _ADDRESSES]


def caller(signature: Any) -> Kernel:
    """Return ``call(address, arguments)``, for kernels. It passes exceptions on."""

    def generate(context: Any, builder: Any, _: Any, args: Any) -> Any:
        convention, shape = context.call_conv, (signature.return_type, signature.args)
        target = builder.inttoptr(args[0], convention.get_function_type(*shape).as_pointer())
        values = cgutils.unpack_tuple(builder, args[1])
        status, result = convention.call_function(builder, target, *shape, values)
        with cgutils.if_unlikely(builder, status.is_error):
            convention.return_status_propagate(builder, status)
        return result

    def typed(typing_context: Any, address: Any, arguments: Any) -> Any:
        # A read-only array is laid out like any other.
        plain = [a.copy(readonly=False) if isinstance(a, types.Array) else a for a in arguments]
        fits = tuple(map(types.unliteral, plain)) == signature.args
        return (signature.return_type(types.int64, arguments), generate) if fits else None

    return intrinsic(typed)


call_piece, call_selector, call_watcher = caller(PIECE), caller(SELECTOR), caller(WATCHER)
call_settler, call_founder = caller(SETTLER), caller(FOUNDER)
call_filler, call_counter, call_lister = caller(FILLER), caller(COUNTER), caller(LISTER)


@intrinsic
def next_key(typing_context: Any, source: Any) -> Any:
    """Do as `fklib.kernels.random.draw_key`, given a generator's `key_source`."""

    def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        word, (function, state) = ir.IntType(64), cgutils.unpack_tuple(builder, args[0])
        draw = builder.inttoptr(function, ir.FunctionType(word, [word]).as_pointer())
        return builder.xor(builder.call(draw, [state]), word(-(2**63)))

    return types.int64(types.UniTuple(types.int64, 2)), generate


@intrinsic
def unowned(typing_context: Any, array: Any) -> Any:
    """Return a view whose slices need no counting of references. The array must outlive it."""

    def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        view = context.make_array(array)(context, builder, args[0])
        view.meminfo = ir.Constant(view.meminfo.type, None)
        view.parent = ir.Constant(view.parent.type, None)
        return view._getvalue()

    return array(array), generate


@intrinsic
def keep_alive(typing_context: Any, array: Any) -> Any:
    """Do nothing, as the last use of one or more arrays that have `unowned` views."""
    return types.none(array), lambda context, *_: context.get_dummy_value()


def on_stack(size: int) -> Kernel:
    """Make ``room(like)``, which points at so many numbers that nothing else can point into."""

    def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        room = cgutils.alloca_once(builder, context.get_data_type(signature.args[0]), size=size)
        room.align = 64
        return room

    return intrinsic(lambda typing_context, like: (types.CPointer(like)(like), generate))


def _viewer(kind: Callable[[Any], Any]) -> Kernel:
    """Make an unowned view of a flat array of 8-byte numbers. NumPy's are slow to compile."""

    def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        source = context.make_array(signature.args[0])(context, builder, args[0])
        view = context.make_array(signature.return_type)(context, builder)
        rows, word = signature.return_type.ndim - 1, context.get_constant(types.intp, 8)
        context.populate_array(
            view,
            data=builder.bitcast(source.data, view.data.type),
            shape=[context.get_constant(types.intp, 1)] * rows + [source.nitems],
            strides=[builder.mul(source.nitems, word)] * rows + [word],
            itemsize=word,
            meminfo=None,
        )
        return view._getvalue()

    return intrinsic(lambda typing_context, array: (kind(array)(array), generate))


as_row = _viewer(lambda array: array.copy(ndim=2))  # A matrix of one row.
as_words, as_bits = _viewer(lambda _: types.int64[::1]), _viewer(lambda _: types.uint64[::1])
as_floats = _viewer(lambda _: _FLAT)
