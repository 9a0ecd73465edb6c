"""A vector of doubles for Numba kernels: one lane for each probe of a block.

Numba vectorizes a loop only when LLVM can prove it safe, which it cannot for an accumulator
that runs across the entries of a sparse row. `Lanes` is LLVM's own vector type, so a kernel that
uses it is vectorized by construction, on whatever instruction set the machine has.

The width is part of the type. A kernel takes it from an argument ``like``, a tuple of that
length, and is compiled once for each width that it meets. Offsets count elements from the start
of a contiguous array, and nothing checks them.
"""

import operator
from collections.abc import Callable, Iterable
from math import factorial
from typing import Any, NoReturn

from llvmlite import ir
from numba import config, extending, types
from numba.core import cgutils, codegen
from numba.extending import lower_builtin, models, register_model, type_callable

_Lowering = tuple[Any, Callable[..., Any]] | None

#: The total bytes in the vector registers: of AVX-512, or else of AVX2 and NEON.
_REGISTER_BYTES = 2048 if "+avx512f" in codegen.get_host_cpu_features().split(",") else 512
#: `piecewise` cuts each binary octave into ``2**PIECE_BITS`` pieces, with so many terms each.
PIECE_BITS, PIECE_TERMS = 5, 8
#: This flag lets a product and a sum become one fused multiply-add, and allows nothing else.
_CONTRACT = ("contract",)


def fitting(vectors: int, most: int = 16) -> tuple[int, ...]:
    """Return the widest `like` for which `vectors` vectors fill at most half the registers."""
    return (0,) * min(most, _REGISTER_BYTES // (16 * vectors))


def _refuse(*args: Any) -> NoReturn:
    raise RuntimeError(
        "operator-logdet cannot run with NUMBA_DISABLE_JIT set, because its vector instructions "
        "exist only in compiled code. Unset that environment variable."
    )


def intrinsic(definition: Callable[..., _Lowering]) -> Any:
    """Define a Numba intrinsic, or a stub that raises a clear error if the JIT is disabled."""
    return _refuse if config.DISABLE_JIT else extending.intrinsic(definition)


class Lanes(types.Type):
    """The Numba type of `count` doubles held in vector registers."""

    def __init__(self, count: int) -> None:
        self.count = count
        super().__init__(name=f"Lanes({count})")


@register_model(Lanes)
class _LanesModel(models.PrimitiveModel):
    def __init__(self, manager: Any, lanes: Lanes) -> None:
        super().__init__(manager, lanes, _vector(lanes.count))


def _vector(count: int) -> Any:
    return ir.VectorType(ir.DoubleType(), count)


def _shuffle(builder: Any, left: Any, right: Any, order: Iterable[int]) -> Any:
    places = list(order)
    mask = ir.Constant(ir.VectorType(ir.IntType(32), len(places)), places)
    return builder.shuffle_vector(left, right, mask)


def _spread(builder: Any, scalar: Any, count: int) -> Any:
    empty = _vector(count)(ir.Undefined)
    first = builder.insert_element(empty, scalar, ir.IntType(32)(0))
    return _shuffle(builder, first, empty, [0] * count)


def _joined(builder: Any, parts: list[Any]) -> Any:
    """Concatenate vectors of one length, whose number is a power of two."""
    while len(parts) > 1:
        pairs = zip(parts[::2], parts[1::2], strict=True)
        parts = [_shuffle(builder, *pair, range(2 * pair[0].type.count)) for pair in pairs]
    return parts[0]


def _fused(builder: Any, a: Any, b: Any, c: Any) -> Any:
    return builder.fadd(builder.fmul(a, b, flags=_CONTRACT), c, flags=_CONTRACT)


def _holds_doubles(array: Any) -> bool:
    return isinstance(array, types.Array) and array.dtype == types.float64 and array.is_c_contig


def _address(context: Any, builder: Any, signature: Any, args: Any, count: int) -> Any:
    data = context.make_array(signature.args[0])(context, builder, args[0]).data
    offset = context.cast(builder, args[1], signature.args[1], types.intp)
    return builder.bitcast(builder.gep(data, [offset]), _vector(count).as_pointer())


@intrinsic
def load(typing: Any, array: Any, offset: Any, like: Any) -> _Lowering:
    """Read ``array.flat[offset : offset + len(like)]``."""

    def lower(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        address = _address(context, builder, signature, args, like.count)
        return builder.load(address, align=8, typ=_vector(like.count))

    return (Lanes(like.count)(array, offset, like), lower) if _holds_doubles(array) else None


@intrinsic
def store(typing: Any, array: Any, offset: Any, lanes: Any) -> _Lowering:
    """Write `lanes` to ``array.flat[offset:]``."""

    def lower(context: Any, builder: Any, signature: Any, args: Any) -> None:
        builder.store(args[2], _address(context, builder, signature, args, lanes.count), align=8)

    return (types.void(array, offset, lanes), lower) if _holds_doubles(array) else None


@intrinsic
def prefetch(typing: Any, array: Any, offset: Any) -> _Lowering:
    """Start fetching ``array.flat[offset]`` into the cache."""

    def lower(context: Any, builder: Any, signature: Any, args: Any) -> None:
        address = builder.bitcast(_address(context, builder, signature, args, 1), cgutils.voidptr_t)
        kind = ir.FunctionType(ir.VoidType(), [cgutils.voidptr_t, *[ir.IntType(32)] * 3])
        function = cgutils.get_or_insert_function(builder.module, kind, "llvm.prefetch.p0")
        # The three flags ask for a read, with the highest locality, into the data cache.
        builder.call(function, [address, *map(ir.IntType(32), (0, 3, 1))])

    return types.void(array, offset), lower


@intrinsic
def splat(typing: Any, value: Any, like: Any) -> _Lowering:
    """Put `value` in every lane."""

    def lower(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        return _spread(builder, context.cast(builder, args[0], value, types.float64), like.count)

    return Lanes(like.count)(value, like), lower


def _define_arithmetic(symbols: tuple[Any, Any], instruction: str) -> None:
    """Define an operator on two `Lanes`. With `overload`, each would be a compiled function."""

    def typer(left: Any, right: Any) -> Any:
        return left if isinstance(left, Lanes) and left == right else None

    def lower(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        return getattr(builder, instruction)(*args, flags=_CONTRACT)

    for symbol in symbols:
        type_callable(symbol)(lambda context: typer)
        lower_builtin(symbol, Lanes, Lanes)(lower)


_define_arithmetic((operator.add, operator.iadd), "fadd")
_define_arithmetic((operator.sub, operator.isub), "fsub")
_define_arithmetic((operator.mul, operator.imul), "fmul")
_define_arithmetic((operator.truediv, operator.itruediv), "fdiv")


@type_callable(operator.mul)
def _type_times(context: Any) -> Callable[[Any, Any], Any]:
    def typer(number: Any, lanes: Any) -> Any:
        is_number = isinstance(number, types.Float) or number == types.complex128
        return lanes if is_number and isinstance(lanes, Lanes) else None

    return typer


@lower_builtin(operator.mul, types.Number, Lanes)
def _times(context: Any, builder: Any, signature: Any, args: Any) -> Any:
    """Multiply by a number. If it is complex, the lanes alternate real and imaginary parts."""
    (number, lanes), vector = signature.args, args[1]
    if not isinstance(number, types.Complex):
        scalar = context.cast(builder, args[0], number, types.float64)
        return builder.fmul(_spread(builder, scalar, lanes.count), vector, flags=_CONTRACT)
    parts = context.make_complex(builder, number, args[0])
    real, imaginary = (_spread(builder, part, lanes.count) for part in (parts.real, parts.imag))
    signed = builder.fmul(imaginary, vector.type([-1.0, 1.0] * (lanes.count // 2)), flags=_CONTRACT)
    swapped = _shuffle(builder, vector, vector, (lane ^ 1 for lane in range(lanes.count)))
    return _fused(builder, real, vector, builder.fmul(signed, swapped, flags=_CONTRACT))


@intrinsic
def minimum(typing: Any, left: Any, right: Any) -> _Lowering:
    """Take the lesser value in each lane."""

    def lower(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        return builder.select(builder.fcmp_ordered("<", *args), *args)

    return left(left, right), lower


@intrinsic
def sqrt(typing: Any, lanes: Any) -> _Lowering:
    """Take the square root of each lane."""

    def lower(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        kind = ir.FunctionType(args[0].type, [args[0].type])
        name = f"llvm.sqrt.v{lanes.count}f64"
        return builder.call(cgutils.get_or_insert_function(builder.module, kind, name), args)

    return lanes(lanes), lower


@intrinsic
def decay(typing: Any, lanes: Any) -> _Lowering:
    """Return ``exp(-x)`` for each lane ``0 <= x <= 700``, to two units in the last place.

    Numba's ``exp`` is a scalar library call. This one writes ``-x = k log(2) + r`` with an
    integer k and ``|r| < 0.35``, sums the Taylor series of ``exp(r)``, and builds ``2**k`` from
    its bits.
    """

    def lower(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        # A vector type, when it is called on a number, gives a constant with it in every lane.
        doubles, words = args[0].type, ir.VectorType(ir.IntType(64), lanes.count)
        # Adding 1.5 * 2**52 rounds to an integer, and leaves k + 1023 in the lowest bits.
        rounder = doubles(1.5 * 2.0**52 + 1023)
        biased = _fused(builder, args[0], doubles(-1.4426950408889634), rounder)
        k = builder.fsub(biased, rounder)
        r = builder.fsub(doubles(0.0), args[0])
        # log(2) is split in two, so that k times the first part is exact.
        for part_of_log_two in (0.693145751953125, 1.4286068203094173e-06):
            r = _fused(builder, k, doubles(-part_of_log_two), r)
        series = doubles(1 / factorial(12))
        for power in reversed(range(12)):
            series = _fused(builder, series, r, doubles(1 / factorial(power)))
        bits = builder.shl(builder.bitcast(biased, words), words(52))
        return builder.fmul(series, builder.bitcast(bits, doubles))

    return lanes(lanes), lower


@intrinsic
def piecewise(typing: Any, rows: Any, least: Any, greatest: Any, lanes: Any) -> _Lowering:
    """Evaluate a piecewise polynomial in each lane, held between `least` and `greatest`.

    The exponent and the leading `PIECE_BITS` of the mantissa number the piece, from that of `least`
    on. Its row has `PIECE_TERMS` coefficients, from the constant up, in the mantissa's distance
    from the piece's centre. The lanes must be a power of two, and at least four.
    """

    def lower(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        word, shift = ir.IntType(64), 52 - PIECE_BITS
        data = context.make_array(rows)(context, builder, args[0]).data
        first = builder.lshr(builder.bitcast(args[1], word), word(shift))
        data = builder.gep(data, [builder.mul(first, word(-PIECE_TERMS))])
        held = args[3]
        for relation, bound in (">", args[1]), ("<", args[2]):
            bounds = _spread(builder, bound, lanes.count)
            held = builder.select(builder.fcmp_ordered(relation, held, bounds), held, bounds)

        def four_values(start: int) -> Any:
            words = ir.VectorType(word, 4)
            bits = builder.bitcast(_shuffle(builder, held, held, range(start, start + 4)), words)
            pieces = builder.lshr(bits, words(shift))
            offsets = builder.mul(pieces, words(PIECE_TERMS))
            starts = [builder.extract_element(offsets, word(i)) for i in range(4)]
            # The bits that remain, under the exponent of 1.0, are one plus the place in the piece.
            rest = builder.and_(bits, words(2**shift - 1))
            x = builder.bitcast(builder.or_(rest, words(1023 << 52)), _vector(4))
            x = builder.fsub(x, _vector(4)(1 + 0.5 / 2**PIECE_BITS))
            # Loading the coefficients in pairs and transposing them is quicker than gathering them.
            columns = []
            for term in range(0, PIECE_TERMS, 2):
                places = (builder.gep(builder.gep(data, [at]), [word(term)]) for at in starts)
                pointers = (builder.bitcast(place, _vector(2).as_pointer()) for place in places)
                pairs = [builder.load(pointer, align=8, typ=_vector(2)) for pointer in pointers]
                even, odd = _joined(builder, pairs[::2]), _joined(builder, pairs[1::2])
                columns += [_shuffle(builder, even, odd, (i, i + 4, i + 2, i + 6)) for i in (0, 1)]
            value = columns.pop()
            for column in reversed(columns):
                value = _fused(builder, value, x, column)
            return value

        return _joined(builder, [four_values(start) for start in range(0, lanes.count, 4)])

    signature = lanes(rows, types.float64, types.float64, lanes)
    return (signature, lower) if _holds_doubles(rows) else None
