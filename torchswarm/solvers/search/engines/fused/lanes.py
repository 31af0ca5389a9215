"""A Numba type for LLVM vectors, so that kernels are vectorised by construction.

Operators work lane by lane, and a scalar operand stands for itself in every lane. LLVM maps a
vector on to as many of the processor's registers as it takes.
"""

import operator
from collections.abc import Callable
from typing import Any

from llvmlite import binding, ir
from numba import config, types
from numba.core import cgutils
from numba.extending import intrinsic, lower_builtin, models, register_model, type_callable


def _has_wide_registers() -> bool:
    features = config.CPU_FEATURES
    return "+avx512f" in (
        binding.get_host_cpu_features().flatten() if features is None else features
    )


HAS_AVX512 = _has_wide_registers()
# Four rows of accumulators must fit in the registers.
LANES = 64 if HAS_AVX512 else 16
_FAST = ("contract",)


class Lanes(types.Type):
    def __init__(self, scalar: types.Type, element: ir.Type) -> None:
        self.scalar = scalar
        self.vector = ir.VectorType(element, LANES)
        super().__init__(f"Lanes({scalar})")


register_model(Lanes)(lambda manager, kind: models.PrimitiveModel(manager, kind, kind.vector))
FLOATS = Lanes(types.float32, ir.FloatType())
WORDS = Lanes(types.uint32, ir.IntType(32))
MASK = Lanes(types.boolean, ir.IntType(1))


def _broadcast(context: Any, builder: Any, value: Any, kind: Any, lanes: Lanes) -> Any:
    if isinstance(kind, Lanes):
        return value
    scalar = context.cast(builder, value, kind, lanes.scalar)
    first = builder.insert_element(lanes.vector(ir.Undefined), scalar, ir.IntType(32)(0))
    return builder.shuffle_vector(first, first, WORDS.vector(None))


def _call(builder: Any, name: str, result: ir.Type, vector: Any, *flags: str) -> Any:
    suffix = f"v{LANES}{vector.type.element.intrinsic_name}"
    signature = ir.FunctionType(result, [vector.type])
    function = cgutils.get_or_insert_function(builder.module, signature, f"llvm.{name}.{suffix}")
    return builder.call(function, [vector], fastmath=flags)


def _binary(function: Any, emit: Callable[..., Any], *, compares: bool = False) -> None:
    def operands(left: Any, right: Any) -> Lanes | None:
        return next((kind for kind in (left, right) if isinstance(kind, Lanes)), None)

    @type_callable(function)
    def result_type(_: Any) -> Any:
        return lambda left, right: (
            operands(left, right) and (MASK if compares else operands(left, right))
        )

    def lower(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        lanes = operands(*signature.args) or FLOATS
        pairs = zip(values, signature.args, strict=True)
        left, right = (_broadcast(context, builder, value, kind, lanes) for value, kind in pairs)
        return emit(builder, left, right, lanes == FLOATS)

    for kinds in ((Lanes, Lanes), (Lanes, types.Number), (types.Number, Lanes)):
        lower_builtin(function, *kinds)(lower)


def _arithmetic(on_floats: str, on_words: str) -> Callable[..., Any]:
    def emit(builder: Any, left: Any, right: Any, floats: bool) -> Any:
        if floats:
            return getattr(builder, on_floats)(left, right, flags=_FAST)
        return getattr(builder, on_words)(left, right)

    return emit


def _comparison(sign: str) -> Callable[..., Any]:
    def emit(builder: Any, left: Any, right: Any, floats: bool) -> Any:
        return (builder.fcmp_ordered if floats else builder.icmp_signed)(sign, left, right)

    return emit


def _choice(sign: str) -> Callable[..., Any]:
    def emit(builder: Any, left: Any, right: Any, floats: bool) -> Any:
        return builder.select(_comparison(sign)(builder, left, right, floats), left, right)

    return emit


def smaller(left: Any, right: Any) -> Any:
    """The lane-wise minimum, inside a kernel."""


def larger(left: Any, right: Any) -> Any:
    """The lane-wise maximum, inside a kernel."""


for _function, _names in {
    operator.add: ("fadd", "add"),
    operator.sub: ("fsub", "sub"),
    operator.mul: ("fmul", "mul"),
    operator.truediv: ("fdiv", ""),
    operator.and_: ("", "and_"),
    operator.or_: ("", "or_"),
    operator.xor: ("", "xor"),
    operator.rshift: ("", "lshr"),
}.items():
    _binary(_function, _arithmetic(*_names))
for _function, _sign in {
    operator.lt: "<",
    operator.gt: ">",
    operator.ge: ">=",
    operator.eq: "==",
    operator.ne: "!=",
}.items():
    _binary(_function, _comparison(_sign), compares=True)
_binary(smaller, _choice("<"))
_binary(larger, _choice(">"))


def _address(context: Any, builder: Any, signature: Any, values: Any, lanes: Lanes) -> Any:
    data = context.make_array(signature.args[0])(context, builder, values[0]).data
    row = context.cast(builder, values[1], signature.args[1], types.intp)
    return builder.gep(builder.bitcast(data, lanes.vector.as_pointer()), [row], inbounds=True)


@intrinsic
def load(_: Any, array: Any, row: Any) -> Any:
    """Row `row` of a contiguous float32 array [rows, LANES]."""

    def emit(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        return builder.load(_address(context, builder, signature, values, FLOATS), align=4)

    return FLOATS(array, row), emit


@intrinsic
def store(_: Any, array: Any, row: Any, value: Any) -> Any:
    def emit(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        lanes = _broadcast(context, builder, values[2], signature.args[2], FLOATS)
        builder.store(lanes, _address(context, builder, signature, values, FLOATS), align=4)
        return context.get_dummy_value()

    return types.void(array, row, value), emit


@intrinsic
def where(_: Any, mask: Any, chosen: Any, other: Any) -> Any:
    def emit(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        pairs = zip(values[1:], signature.args[1:], strict=True)
        return builder.select(values[0], *(_broadcast(context, builder, *p, FLOATS) for p in pairs))

    return FLOATS(mask, chosen, other), emit


def _unary(result: Any, emit: Callable[..., Any]) -> Any:
    def define(_: Any, value: Any) -> Any:
        def lower(context: Any, builder: Any, signature: Any, values: Any) -> Any:
            return emit(builder, _broadcast(context, builder, values[0], signature.args[0], FLOATS))

        return result(value), lower

    return intrinsic(define)


def _bits(builder: Any, mask: Any) -> Any:
    return builder.zext(builder.bitcast(mask, ir.IntType(LANES)), ir.IntType(64))


splat = _unary(FLOATS, lambda _, lanes: lanes)
to_floats = _unary(FLOATS, lambda builder, words: builder.sitofp(words, FLOATS.vector))
to_words = _unary(WORDS, lambda builder, floats: builder.fptosi(floats, WORDS.vector))
as_floats = _unary(FLOATS, lambda builder, words: builder.bitcast(words, FLOATS.vector))
sqrt = _unary(FLOATS, lambda builder, floats: _call(builder, "sqrt", FLOATS.vector, floats))
magnitude = _unary(FLOATS, lambda builder, floats: _call(builder, "fabs", FLOATS.vector, floats))
highest = _unary(
    types.float32,
    lambda builder, floats: _call(builder, "vector.reduce.fmax", ir.FloatType(), floats, "nnan"),
)
how_many = _unary(types.int64, lambda builder, mask: builder.ctpop(_bits(builder, mask)))
first_true = _unary(
    types.int64, lambda builder, mask: builder.cttz(_bits(builder, mask), cgutils.false_bit)
)


@intrinsic
def lane_numbers(_: Any) -> Any:
    return WORDS(), lambda *_: WORDS.vector(list(range(LANES)))
