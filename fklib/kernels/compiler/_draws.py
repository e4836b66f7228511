"""The generator that a compiled function is handed as ``rng``.

A particle's first few normals and uniforms have been drawn beforehand, for many particles at once.
The generator is a few words on the stack, which the compiler dissolves: in a function without
loops, a draw is then one load, and the loop over the particles can be vectorised. Any further
draws come from a stream. A draw with an invalid argument sets a flag, since raising is a branch.

A count or a gamma draw may need a loop. In the mode ``QUICK`` it makes one attempt, and sets a flag
if that fails. The particle is then run again in the mode ``CAREFUL``, from the same numbers and on
into the stream, so the law is exact. In the mode ``PLAIN`` such draws use the stream alone.
"""

import inspect
import math
from collections.abc import Callable
from typing import Any

import numba
import numpy as np
from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic, models, overload, overload_method, register_model

from fklib.kernels import counts, variates
from fklib.kernels.addresses import caller, linked
from fklib.kernels.jit import Kernel
from fklib.kernels.lanes import where
from fklib.kernels.scalar import exp, expm1, log
from fklib.kernels.variates import STREAM_WORDS

# For normals and then for uniforms: their address, the bytes from there to this particle's first
# and from one to its next, how many it has, and how many it has used.
ROWS, FIRST, STRIDE, READY, USED = range(5)
NORMAL, UNIFORM, STREAM, FAULT, MODE, _N_WORDS = 0, 5, 10, 11, 12, 13
PLAIN, QUICK, CAREFUL = range(3)
MOST_ROWS = 64
_AGAIN = 1 << 32  # The fault that only asks for a careful run.
OPTIONS: dict[str, Any] = {
    "error_model": "numpy",
    "fastmath": False,  # A fused multiply-add would make 1 - 10 * 0.1 negative.
    "forceinline": True,
    "no_cfunc_wrapper": True,
}
_WORD = ir.IntType(64)
Draws = Any


class _DrawsType(types.Type):
    def __init__(self) -> None:
        super().__init__("rng")


DRAWS = _DrawsType()


@register_model(_DrawsType)
class _OnTheStack(models.PrimitiveModel):
    def __init__(self, manager: Any, kind: _DrawsType) -> None:
        super().__init__(manager, kind, _WORD.as_pointer())


@intrinsic
def new_draws(typing_context: Any) -> Any:
    """Return a blank generator, which lasts as long as the calling function."""

    def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        words = cgutils.alloca_once(builder, ir.ArrayType(_WORD, _N_WORDS), zfill=True)
        return builder.bitcast(words, _WORD.as_pointer())

    return DRAWS(), generate


@intrinsic
def get(typing_context: Any, rng: Any, word: Any) -> Any:
    """Read a word of the generator."""

    def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        return builder.load(builder.gep(args[0], [args[1]]))

    return types.int64(rng, types.int64), generate


@intrinsic
def put(typing_context: Any, rng: Any, word: Any, value: Any) -> Any:
    """Write a word of the generator."""

    def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        builder.store(args[2], builder.gep(args[0], [args[1]]))

    return types.void(rng, types.int64, types.int64), generate


def _pointer_to(dtype: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        start = builder.inttoptr(args[0], cgutils.voidptr_t)
        address = builder.gep(start, [args[1]])
        return builder.bitcast(address, context.get_value_type(signature.return_type))

    pointer = types.CPointer(dtype)(types.int64, types.int64)
    return intrinsic(lambda typing_context, address, offset: (pointer, generate))


_floats_at, _words_at = _pointer_to(types.float64), _pointer_to(types.int64)
_inline = numba.extending.register_jitable(**OPTIONS)


@_inline
def _stream(rng: Draws) -> Any:
    return numba.carray(_words_at(get(rng, STREAM), 0), STREAM_WORDS)


def _by_address(function: Kernel, signature: Any) -> Callable[[Any], Any]:
    """Call a kernel with a tuple. Linking it into each model would add seconds of compilation."""

    def stub(arguments: Any) -> Any:
        raise NotImplementedError

    address, call = linked(function, signature), caller(signature)
    overload(stub, jit_options=OPTIONS, strict=False)(
        lambda arguments: lambda arguments: call(address(), arguments)
    )
    return stub


_REAL, _STREAM = types.float64, types.int64[::1]
_spare = _by_address(variates.spare, _REAL(_STREAM, types.int64))
_gamma_of_stream = _by_address(variates.gamma, _REAL(_STREAM, _REAL))
_surely_poisson = _by_address(counts.poisson, _REAL(_REAL, _REAL, _REAL))
_surely_binomial = _by_address(counts.binomial, _REAL(_REAL, _REAL, _REAL, _REAL))


@_inline
def _from_stream(rng: Draws, kind: int) -> float:
    return _spare((_stream(rng), np.int64(kind == NORMAL)))


def _reader(kind: int) -> Any:
    def read(rng: Draws) -> float:
        used = get(rng, kind + USED)
        put(rng, kind + USED, used + 1)
        ready, offset = used < get(rng, kind + READY), used * get(rng, kind + STRIDE)
        place = _floats_at(get(rng, kind + ROWS), get(rng, kind + FIRST) + offset)
        if get(rng, MODE) != QUICK:
            return place[0] if ready else _from_stream(rng, np.int64(kind))
        if used >= MOST_ROWS:  # There is room for so many. A loop might wait for other values.
            raise ArithmeticError
        return where(_require(rng, ready, _AGAIN), place[0], 0.5)

    return _inline(read)


_normal, _uniform = _reader(NORMAL), _reader(UNIFORM)
_NEEDS = {
    "scale": "a scale that is not negative",
    "shape": "a finite shape, or degrees of freedom, above zero",
    "lam": "a Poisson mean from 0 to 2**53",
    "n": "a whole number of trials that is not negative",
    "p": "a probability from 0 to 1",
    "range": "a lower bound below the upper one",
    "choices": "probabilities that are not negative and sum to 1",
    "rates": "finite rates and a time that are not negative",
}
_SCALE, _SHAPE, _LAM, _N, _P, _RANGE, _CHOICES, _RATES = (1 << k for k in range(len(_NEEDS)))
FAULTS = tuple(f"a draw from rng needs {need}" for need in _NEEDS.values())


@_inline
def _require(rng: Draws, valid: bool, fault: int) -> bool:
    put(rng, FAULT, get(rng, FAULT) | (0 if valid else fault))
    return valid


@_inline
def _scale(rng: Draws, scale: float) -> float:
    _require(rng, scale >= 0, _SCALE)
    return scale


@_inline
def _sure(rng: Draws, value: float, usual: float) -> float:
    """Go on with a value that could have been drawn, lest the user's code wait for ever."""
    return where(_require(rng, value >= 0, _AGAIN), value, usual)


@_inline
def _gamma(rng: Draws, given: float) -> float:
    shape = float(given) if _require(rng, (given >= 0) & (given < math.inf), _SHAPE) else 1.0
    if get(rng, MODE) == PLAIN:
        return _gamma_of_stream((_stream(rng), shape))
    found = variates.try_gamma(shape, _normal(rng), _uniform(rng), _uniform(rng))
    if get(rng, MODE) == QUICK:
        return _sure(rng, found, shape)
    return found if found >= 0 else _gamma_of_stream((_stream(rng), shape))


@_inline
def _for_a_count(rng: Draws) -> tuple[float, float]:
    if get(rng, MODE) == PLAIN:
        return _from_stream(rng, np.int64(NORMAL)), _from_stream(rng, np.int64(UNIFORM))
    return _normal(rng), _uniform(rng)


@_inline
def _poisson(rng: Draws, lam: float) -> int:
    mean = float(lam) if _require(rng, (lam >= 0) & (lam <= counts.LARGEST), _LAM) else 0.0
    w, u = _for_a_count(rng)
    if get(rng, MODE) == QUICK:
        return int(_sure(rng, counts.try_poisson(mean, w, u), mean))
    return int(_surely_poisson((mean, w, u)))


@_inline
def _binomial(rng: Draws, trials: float, chance: float) -> int:
    whole = (trials >= 0) & (trials <= counts.LARGEST) & (trials == np.floor(trials))
    valid = _require(rng, whole, _N) & _require(rng, (chance >= 0) & (chance <= 1), _P)
    n, p = (float(trials), float(chance)) if valid else (0.0, 0.0)
    w, u = _for_a_count(rng)
    if get(rng, MODE) == QUICK:
        return int(_sure(rng, counts.try_binomial(n, p, w, u), n * p))
    return int(_surely_binomial((n, p, w, u)))


def _entry(value: Any, k: int, shape: Any) -> Any:
    raise NotImplementedError


@overload(_entry, jit_options=OPTIONS, strict=False)
def _entry_of(value: Any, k: Any, shape: Any) -> Any:
    """Read entry k of an argument, as if it had been broadcast to a shape."""

    def of_array(value: Any, k: int, shape: Any) -> Any:
        if value.ndim == len(shape) == 1 and value.size == shape[0]:
            return value.flat[k]
        index, stride = 0, 1
        for axis in range(1, value.ndim + 1):
            if axis > len(shape) or value.shape[-axis] not in (1, shape[-axis]):
                raise ValueError("a draw from rng has arguments of different lengths")
            index, k = index + k % shape[-axis] % value.shape[-axis] * stride, k // shape[-axis]
            stride *= value.shape[-axis]
        return value.flat[index]

    return of_array if isinstance(value, types.Array) else lambda value, k, shape: value


_METHOD = """
def typed(rng, {listed}size=None):
    arrays = [k for k, a in enumerate([{names}]) if isinstance(a, types.Array)]
    if size is not None and not isinstance(size, types.NoneType | types.Omitted):
        return sized
    return shaped if arrays else one

def one(rng, {listed}size=None):
    return draw(rng, {names})

def sized(rng, {listed}size=None):
    out = np.empty(size, dtype)
    flat = out.reshape(-1)
    for k in range(flat.size):
        flat[k] = draw(rng, {entries})
    return out

def shaped(rng, {listed}size=None):
    return rng.{name}({names}size=np.broadcast_shapes({shapes}))
"""
METHODS: list[str] = []
SIGNATURES: dict[str, inspect.Signature] = {}  # Of those that draw one number, without ``size``.


def _method(draw: Callable[..., Any]) -> None:
    """Give ``rng`` a method with NumPy's arguments, which may be arrays or include ``size``."""
    arguments = list(inspect.signature(draw).parameters.values())[1:]
    source = _METHOD.format(
        name=draw.__name__,
        listed="".join(f"{a.replace(annotation=a.empty)}, " for a in arguments),
        names="".join(f"{a.name}, " for a in arguments),
        shapes="".join(f"np.shape({a.name}), " for a in arguments),
        entries="".join(f"_entry({a.name}, k, out.shape), " for a in arguments),
    )
    dtype = np.int64 if draw.__annotations__["return"] is int else np.float64
    scope = {"draw": _inline(draw), "dtype": dtype, "np": np, "types": types, "_entry": _entry}
    exec(source, scope)
    overload_method(_DrawsType, draw.__name__, jit_options=OPTIONS)(scope["typed"])
    METHODS.append(draw.__name__)
    SIGNATURES[draw.__name__] = inspect.signature(draw)


#: The methods that take one of the normals, or one of the uniforms, that were drawn beforehand.
TAKE_A_NORMAL = "standard_normal", "normal", "lognormal", "standard_t"
TAKE_A_UNIFORM = "random", "uniform", "standard_exponential", "exponential", "laplace", "choice"


@_method
def standard_normal(rng: Draws) -> float:
    return _normal(rng)


@_method
def normal(rng: Draws, loc: float = 0.0, scale: float = 1.0) -> float:
    return loc + _scale(rng, scale) * _normal(rng)


@_method
def lognormal(rng: Draws, mean: float = 0.0, sigma: float = 1.0) -> float:
    return exp(mean + _scale(rng, sigma) * _normal(rng))


@_method
def standard_t(rng: Draws, df: float) -> float:
    return _normal(rng) * math.sqrt(df / 2 / _gamma(rng, df / 2))


@_method
def random(rng: Draws) -> float:
    return _uniform(rng)


@_method
def uniform(rng: Draws, low: float = 0.0, high: float = 1.0) -> float:
    _require(rng, low <= high, _RANGE)
    return low + (high - low) * _uniform(rng)


@_method
def standard_exponential(rng: Draws) -> float:
    return -log(_uniform(rng))


@_method
def exponential(rng: Draws, scale: float = 1.0) -> float:
    return -log(_uniform(rng)) * _scale(rng, scale)


@_method
def laplace(rng: Draws, loc: float = 0.0, scale: float = 1.0) -> float:
    u = 2 * _uniform(rng) - 1
    return loc + _scale(rng, scale) * math.copysign(log(1 - abs(u)), u)


@_method
def standard_gamma(rng: Draws, shape: float) -> float:
    return _gamma(rng, shape)


@_method
def gamma(rng: Draws, shape: float, scale: float = 1.0) -> float:
    return _gamma(rng, shape) * _scale(rng, scale)


@_method
def chisquare(rng: Draws, df: float) -> float:
    return 2 * _gamma(rng, df / 2)


@_method
def beta(rng: Draws, a: float, b: float) -> float:
    _require(rng, min(a, b) > 0, _SHAPE)
    # By logarithms, since a gamma draw of small shape underflows.
    log_ratio = log(_gamma(rng, b + 1) / _gamma(rng, a + 1))
    return 1 / (1 + exp(log_ratio + log(_uniform(rng)) / b - log(_uniform(rng)) / a))


@_method
def poisson(rng: Draws, lam: float = 1.0) -> int:
    return _poisson(rng, lam)


@_method
def binomial(rng: Draws, n: int, p: float) -> int:
    return _binomial(rng, n, p)


@_method
def negative_binomial(rng: Draws, n: float, p: float) -> int:
    valid = _require(rng, (p > 0) & (p <= 1), _P)
    return _poisson(rng, _gamma(rng, n) * ((1 - p) / p if valid else 0.0))


@_method
def gamma_noise(rng: Draws, sigma: float, dt: float) -> float:
    variance = _scale(rng, sigma) ** 2
    found = _gamma(rng, dt / variance if variance > 0 else 1.0)
    return found * variance if variance > 0 else float(dt)


@_method
def geometric(rng: Draws, p: float) -> int:
    valid = _require(rng, 0 < p <= 1, _P)
    return 1 + int(min(log(_uniform(rng)) / math.log1p(-p), 2.0**62)) if valid else 1


@overload_method(_DrawsType, "integers", jit_options=OPTIONS, strict=False)
def _integers(rng: Draws, low: Any, high: Any = None) -> Any:
    def between(rng: Draws, low: Any, high: Any = None) -> int:
        first, stop = (0, int(low)) if high is None else (int(low), int(high))
        _require(rng, first < stop, _RANGE)
        return first + int(_uniform(rng) * (stop - first))

    return between


@overload_method(_DrawsType, "choice", jit_options=OPTIONS, strict=False)
def _choice(rng: Draws, a: Any, p: Any = None) -> Any:
    def index(rng: Draws, a: Any, p: Any = None) -> int:
        if p is None:
            return rng.integers(a)
        u, total, found, valid = _uniform(rng), 0.0, 0, len(p) == a
        for k in range(len(p)):
            found = k if total <= u and p[k] > 0 else found
            total, valid = total + p[k], valid and p[k] >= 0
        _require(rng, valid and abs(total - 1) < 1e-7, _CHOICES)
        return found

    def item(rng: Draws, a: Any, p: Any = None) -> Any:
        return a[rng.choice(len(a), p)]

    return index if isinstance(a, types.Number) else item


@_inline
def _rate(rng: Draws, rate: float) -> float:
    return float(rate) if _require(rng, (rate >= 0) & (rate < math.inf), _RATES) else 0.0


@_inline
def _leaving(rng: Draws, n: int, total: float, dt: float) -> int:
    return _binomial(rng, n, 0.0 - expm1(-total * _rate(rng, dt)))


@_inline
def _share(rng: Draws, n: int, rate: float, total: float) -> int:
    return _binomial(rng, n, min(rate / total, 1.0) if total > 0 else 0.0)


@overload_method(_DrawsType, "euler_multinomial", jit_options=OPTIONS, strict=False)
def _euler_multinomial(rng: Draws, n: Any, rates: Any, dt: Any) -> Any:
    def one(rng: Draws, n: Any, rates: Any, dt: Any) -> int:
        return _leaving(rng, n, _rate(rng, rates), dt)

    def listed(rng: Draws, n: Any, rates: Any, dt: Any) -> Any:
        out, totals = np.empty(len(rates), np.int64), np.zeros(len(rates) + 1)
        for k in range(len(rates) - 1, -1, -1):
            totals[k] = totals[k + 1] + _rate(rng, rates[k])
        left = _leaving(rng, n, totals[0], dt)
        for k in range(len(rates)):
            out[k] = _share(rng, left, float(rates[k]), totals[k])
            left -= out[k]
        return out

    if not isinstance(rates, types.BaseTuple):
        return one if isinstance(rates, types.Number) else listed
    routes, scope = range(len(rates)), dict(globals())  # Written out, since a loop is not straight.
    totals = [" + ".join(f"r{j}" for j in routes[k:]) for k in routes]
    lines = [
        *(f"r{k} = _rate(rng, rates[{k}])" for k in routes),
        f"left = _leaving(rng, n, {totals[0]}, dt)",
        *(f"n{k} = _share(rng, left, r{k}, {totals[k]}); left -= n{k}" for k in routes[:-1]),
        f"return {''.join(f'n{k}, ' for k in routes[:-1])}left,",
    ]
    exec("\n    ".join(["def unrolled(rng, n, rates, dt):", *lines]), scope)
    return scope["unrolled"]


METHODS += ["integers", "choice", "euler_multinomial"]
#: The methods that may need a loop.
HARD = (
    *("standard_t", "standard_gamma", "gamma", "chisquare", "beta", "gamma_noise"),
    *("poisson", "binomial", "negative_binomial", "euler_multinomial"),
)
