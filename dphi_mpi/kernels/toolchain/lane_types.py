"""The numba types and LLVM instructions behind `kernels.lanes`. Importing this registers them."""

from __future__ import annotations

import functools
import math
import operator
from collections.abc import Callable
from typing import Any

from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import lower_builtin, models, register_model, type_callable

from dphi_mpi.kernels import lanes
from dphi_mpi.kernels.lanes import WIDTH

_VECTOR = ir.VectorType(ir.DoubleType(), WIDTH)
_INDEX = ir.IntType(32)


class _LanesType(types.Type):
    def __init__(self) -> None:
        super().__init__(name="lanes")


_LANES = _LanesType()


@register_model(_LanesType)
class _LanesModel(models.PrimitiveModel):
    def __init__(self, manager: Any, numba_type: Any) -> None:
        super().__init__(manager, numba_type, _VECTOR)


def _widen(context: Any, builder: Any, value: Any, kind: Any) -> Any:
    if kind == _LANES:
        return value
    number = context.cast(builder, value, kind, types.float64)
    first = builder.insert_element(_VECTOR(ir.Undefined), number, _INDEX(0))
    return builder.shuffle_vector(first, first, ir.VectorType(_INDEX, WIDTH)(None))


def _lowering(emit: Callable[..., Any]) -> Callable[..., Any]:
    def lower(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        pairs = zip(values, signature.args, strict=True)
        return emit(builder, *(_widen(context, builder, value, kind) for value, kind in pairs))

    return lower


def _binary(emit: Callable[..., Any], *functions: Any) -> None:
    def typer(left: Any, right: Any) -> Any:
        numeric = all(kind == _LANES or isinstance(kind, types.Number) for kind in (left, right))
        return _LANES if numeric and _LANES in (left, right) else None

    for function in functions:
        type_callable(function)(lambda _: typer)
        for kinds in ((_LANES, _LANES), (_LANES, types.Number), (types.Number, _LANES)):
            lower_builtin(function, *kinds)(_lowering(emit))


def _unary(emit: Callable[..., Any], function: Any) -> None:
    type_callable(function)(lambda _: lambda value: _LANES if value == _LANES else None)
    lower_builtin(function, _LANES)(_lowering(emit))


def _llvm(name: str) -> Callable[..., Any]:
    def emit(builder: Any, value: Any) -> Any:
        shape = ir.FunctionType(_VECTOR, [_VECTOR])
        function = cgutils.get_or_insert_function(builder.module, shape, f"llvm.{name}.v{WIDTH}f64")
        return builder.call(function, [value])

    return emit


def _truth(builder: Any, left: Any, right: Any) -> Any:
    return builder.uitofp(builder.fcmp_ordered(">", left, right), _VECTOR)


def _implements(declared: Any) -> Callable[[Any], Any]:
    """Decorates a function from the types of a call of `declared` to its signature and its code."""

    def register(define: Any) -> Any:
        def lower(context: Any, builder: Any, signature: Any, values: Any) -> Any:
            return define(*signature.args)[1](context, builder, signature, values)

        typer = functools.wraps(define)(lambda *kinds: define(*kinds)[0])
        type_callable(declared)(lambda _: typer)
        lower_builtin(declared, types.VarArg(types.Any))(lower)
        return define

    return register


_FUSE = ("contract",)
_binary(lambda b, x, y: b.fadd(x, y, flags=_FUSE), operator.add, operator.iadd)
_binary(lambda b, x, y: b.fsub(x, y, flags=_FUSE), operator.sub, operator.isub)
_binary(lambda b, x, y: b.fmul(x, y, flags=_FUSE), operator.mul, operator.imul)
_binary(lambda b, x, y: b.fdiv(x, y), operator.truediv)
_binary(_truth, operator.gt)
_binary(lambda b, x, y: _truth(b, y, x), operator.lt)
_unary(lambda b, x: b.fneg(x), operator.neg)
_unary(_llvm("fabs"), abs)
_unary(_llvm("sqrt"), math.sqrt)


@_implements(lanes.lanes)
def _lanes(number: Any) -> Any:
    return _LANES(number), _lowering(lambda builder, value: value)


@_implements(lanes.larger)
def _larger(left: Any, right: Any) -> Any:
    return _LANES(left, right), _lowering(lambda b, x, y: b.select(b.fcmp_ordered(">", x, y), x, y))


@_implements(lanes.smaller)
def _smaller(left: Any, right: Any) -> Any:
    return _LANES(left, right), _lowering(lambda b, x, y: b.select(b.fcmp_ordered("<", x, y), x, y))


@_implements(lanes.where)
def _where(flag: Any, then: Any, otherwise: Any) -> Any:
    def emit(builder: Any, flags: Any, x: Any, y: Any) -> Any:
        return builder.select(builder.fcmp_ordered(">", flags, _VECTOR(None)), x, y)

    return _LANES(flag, then, otherwise), _lowering(emit)


@_implements(lanes.lane_of)
def _lane_of(value: Any, lane: Any) -> Any:
    def lower(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        return builder.extract_element(*values)

    return types.float64(_LANES, types.intp), lower


class _ViewType(types.Array):
    """A C-ordered array on borrowed memory.

    It counts no references and has no negative indices: in a short loop, either would cost more
    than the arithmetic.
    """

    def __init__(self, dtype: Any, ndim: int) -> None:
        super().__init__(dtype, ndim, "C", aligned=False, name=f"view({dtype}, {ndim}d)")

    def copy(self, dtype: Any = None, ndim: int | None = None, **_: Any) -> _ViewType:
        return _ViewType(dtype or self.dtype, self.ndim if ndim is None else ndim)


@register_model(_ViewType)
class _ViewModel(models.ArrayModel):
    def traverse(self, builder: Any) -> list[Any]:
        return []

    def inner_models(self) -> list[Any]:
        return []


def _view(context: Any, builder: Any, kind: Any, data: Any, shape: list[Any]) -> Any:
    item = context.get_data_type(kind.dtype)
    strides = [context.get_constant(types.intp, context.get_abi_sizeof(item))]
    for extent in reversed(shape[1:]):
        strides.insert(0, builder.mul(strides[0], extent))
    array = context.make_array(kind)(context, builder)
    array.data = builder.bitcast(data, item.as_pointer())  # the fields that are not set are null
    array.shape = cgutils.pack_array(builder, shape)
    array.strides = cgutils.pack_array(builder, strides)
    array.itemsize = strides[-1]
    array.nitems = functools.reduce(lambda x, y: builder.mul(x, y, flags=["nsw"]), shape)
    return array._getvalue()


def _locate(context: Any, builder: Any, signature: Any, values: Any) -> tuple[Any, list[Any]]:
    """The address that integer indices pick in a view, and the extents that they leave."""
    kind, index_kind = signature.args[:2]
    array = context.make_array(kind)(context, builder, values[0])
    extents = cgutils.unpack_tuple(builder, array.shape)
    several = isinstance(index_kind, types.BaseTuple)
    indices = cgutils.unpack_tuple(builder, values[1]) if several else [values[1]]
    offset = context.get_constant(types.intp, 0)
    for axis, extent in enumerate(extents):
        offset = builder.mul(offset, extent)
        if axis < len(indices):
            offset = builder.add(offset, indices[axis])
    return builder.gep(array.data, [offset]), extents[len(indices) :]


@lower_builtin(operator.getitem, _ViewType, types.Integer)
@lower_builtin(operator.getitem, _ViewType, types.BaseTuple)
def _get(context: Any, builder: Any, signature: Any, values: Any) -> Any:
    address, rest = _locate(context, builder, signature, values)
    if rest:
        return _view(context, builder, signature.return_type, address, rest)
    return builder.load(address, align=8)


@lower_builtin(operator.setitem, _ViewType, types.Integer, types.Any)
@lower_builtin(operator.setitem, _ViewType, types.BaseTuple, types.Any)
def _set(context: Any, builder: Any, signature: Any, values: Any) -> Any:
    value = context.cast(builder, values[2], signature.args[2], signature.args[0].dtype)
    builder.store(value, _locate(context, builder, signature, values)[0], align=8)
    return context.get_dummy_value()


@_implements(lanes.allocate)
def _allocate(pool: Any, used: Any, shape: Any) -> Any:
    kind = _ViewType(_LANES, len(shape))
    result = types.Tuple([kind, types.intp])

    def lower(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        memory = context.make_array(pool)(context, builder, values[0]).data
        extents = cgutils.unpack_tuple(builder, values[2])
        size = context.get_constant(types.intp, WIDTH)
        for extent in extents:
            size = builder.mul(size, extent)
        view = _view(context, builder, kind, builder.gep(memory, [values[1]]), extents)
        return context.make_tuple(builder, result, [view, builder.add(values[1], size)])

    return result(pool, types.intp, types.UniTuple(types.intp, len(shape))), lower


@_implements(lanes.doubles)
def _doubles(array: Any) -> Any:
    kind = _ViewType(types.float64, array.ndim + 1)

    def lower(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        given = context.make_array(array)(context, builder, values[0])
        extents = cgutils.unpack_tuple(builder, given.shape)
        width = context.get_constant(types.intp, WIDTH)
        return _view(context, builder, kind, given.data, [*extents, width])

    return kind(array), lower


@_implements(lanes.prefetch)
def _prefetch(array: Any, index: Any) -> Any:
    def lower(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        place = builder.gep(context.make_array(array)(context, builder, values[0]).data, values[1:])
        shape = ir.FunctionType(ir.VoidType(), [cgutils.voidptr_t, _INDEX, _INDEX, _INDEX])
        function = cgutils.get_or_insert_function(builder.module, shape, "llvm.prefetch.p0")
        to_read_data = _INDEX(0), _INDEX(2), _INDEX(1)  # into the second-level cache
        builder.call(function, [builder.bitcast(place, cgutils.voidptr_t), *to_read_data])
        return context.get_dummy_value()

    return types.none(array, types.intp), lower
