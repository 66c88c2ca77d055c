"""The LLVM code that lets a translated kernel run in a process without numba.

The *entry* of a kernel takes the tuple of its Python arguments. It checks each array through the
buffer protocol, and calls the kernel as numba's calling convention has it: a place for the result,
one for an exception, and then every argument flattened into words. It returns a tuple, in which an
array is a pair of its bytes and its shape. It uses only the stable part of Python's C interface.
"""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

from llvmlite import ir

from dphi_mpi.kernels.layout import Array
from dphi_mpi.kernels.toolchain.signatures import Group, Kind, arguments_of, entry_name, results_of

_WORD, _INT, _BYTE, _REAL = ir.IntType(64), ir.IntType(32), ir.IntType(8), ir.DoubleType()
_POINTER, _VOID = _BYTE.as_pointer(), ir.VoidType()
_NULL = _POINTER(None)

# Py_buffer: buf, obj, len, itemsize, readonly, ndim, format, shape, strides, and two more.
_BUFFER = ir.LiteralStructType([_POINTER] * 2 + [_WORD] * 2 + [_INT] * 2 + [_POINTER] * 5)
_CONTIGUOUS_WITH_FORMAT = 0x3C
_FORMATS = {"f": b"fd", "i": b"lq", "b": b"?", "V": b"T"}  # the first letters, by a dtype's kind

# numba's run-time support, for one thread. As in numba's own, a block's first word counts its
# references, and its fourth points to its data. Those lie at a multiple of 64 bytes.
RUNTIME = """
@out_of_memory = global i8 0
declare i8* @malloc(i64)
declare void @free(i8*)

define i8* @NRT_MemInfo_alloc_aligned(i64 %size, i32 %alignment) {
  %padded = add i64 %size, 128
  %block = call i8* @malloc(i64 %padded)
  %failed = icmp eq i8* %block, null
  br i1 %failed, label %fail, label %done
fail:
  store i8 1, i8* @out_of_memory
  ret i8* null
done:
  %count = bitcast i8* %block to i64*
  store i64 1, i64* %count
  %data = call i8* @NRT_MemInfo_data_fast(i8* %block)
  %words = bitcast i8* %block to i8**
  %fourth = getelementptr i8*, i8** %words, i64 3
  store i8* %data, i8** %fourth
  ret i8* %block
}

define i8* @NRT_MemInfo_data_fast(i8* %block) {
  %address = ptrtoint i8* %block to i64
  %past = and i64 %address, 63
  %offset = sub i64 128, %past
  %data = getelementptr i8, i8* %block, i64 %offset
  ret i8* %data
}

define void @NRT_incref(i8* %block) {
  %borrowed = icmp eq i8* %block, null
  br i1 %borrowed, label %done, label %owned
owned:
  %count = bitcast i8* %block to i64*
  %before = load i64, i64* %count
  %after = add i64 %before, 1
  store i64 %after, i64* %count
  br label %done
done:
  ret void
}

define void @NRT_decref(i8* %block) {
  %borrowed = icmp eq i8* %block, null
  br i1 %borrowed, label %done, label %owned
owned:
  %count = bitcast i8* %block to i64*
  %before = load i64, i64* %count
  %after = sub i64 %before, 1
  store i64 %after, i64* %count
  %last = icmp eq i64 %after, 0
  br i1 %last, label %release, label %done
release:
  call void @free(i8* %block)
  br label %done
done:
  ret void
}
"""


class Entry:
    """The entry of `function`, which numba has compiled under the name `symbol`.

    Attributes:
        module: its code.
        words: the number of parameters with which it calls that symbol.
    """

    def __init__(self, function: Callable[..., Any], symbol: str) -> None:
        self.module, self._name = ir.Module(), function.__name__
        entry = ir.Function(
            self.module, ir.FunctionType(_POINTER, [_POINTER]), entry_name(function)
        )
        self._frame = ir.IRBuilder(entry.append_basic_block())
        self._code = code = ir.IRBuilder(first := entry.append_basic_block())
        self._exit = entry.append_basic_block()
        self._buffers: list[Any] = []
        returned = self._variable(_POINTER)

        results = results_of(function)
        sizes = (5 + 2 * kind.dimensions if isinstance(kind, Array) else 1 for kind in results)
        result = code.bitcast(self._variable(ir.ArrayType(_WORD, 1 + sum(sizes))), _POINTER)
        arguments = [result, code.bitcast(self._variable(_POINTER), _POINTER)]
        arguments += self._flattened(entry.args[0], arguments_of(function), "the arguments")
        self.words = len(arguments)

        thread = self._call(_POINTER, "PyEval_SaveThread")
        status = self._call(_INT, symbol, *arguments)
        self._call(_VOID, "PyEval_RestoreThread", thread)
        # numba's statuses for a return, with and without a value, are 0 and −2.
        fine = code.or_(*(code.icmp_signed("==", status, _INT(each)) for each in (0, -2)))
        flag = ir.GlobalVariable(self.module, _BYTE, "out_of_memory")
        short = code.icmp_signed("!=", code.load(flag), _BYTE(0))
        code.store(_BYTE(0), flag)
        self._require(code.or_(fine, code.not_(short)), "out of memory", "MemoryError")
        self._require(fine, "the kernel raised an exception", "RuntimeError")
        code.store(self._boxed(code.bitcast(result, _WORD.as_pointer()), results), returned)

        code.branch(self._exit)
        code.position_at_end(self._exit)
        for buffer in self._buffers:  # releasing one that was never filled does nothing
            self._call(_VOID, "PyBuffer_Release", buffer)
        code.ret(code.load(returned))
        self._frame.branch(first)

    def _variable(self, kind: Any) -> Any:
        """A local variable that starts as zero."""
        place = self._frame.alloca(kind)
        self._frame.store(kind(None), place)
        return place

    def _call(self, returns: Any, name: str, *arguments: Any) -> Any:
        if name not in self.module.globals:
            ir.Function(self.module, ir.FunctionType(returns, [a.type for a in arguments]), name)
        return self._code.call(self.module.globals[name], arguments)

    def _leave_unless(self, condition: Any) -> None:
        onward = self._code.append_basic_block()
        self._code.cbranch(condition, onward, self._exit)
        self._code.position_at_end(onward)

    def _leave_on_error(self) -> None:
        error = self._call(_POINTER, "PyErr_Occurred")
        self._leave_unless(self._code.icmp_unsigned("==", error, _NULL))

    def _require(self, condition: Any, message: str, exception: str = "TypeError") -> None:
        code, text = self._code, bytearray(f"{self._name}: {message}\0".encode())
        with code.if_then(code.not_(condition), likely=False):
            kind = ir.ArrayType(_BYTE, len(text))
            stored = ir.GlobalVariable(self.module, kind, self.module.get_unique_name("message"))
            stored.initializer, stored.linkage = kind(text), "private"
            if (name := f"PyExc_{exception}") not in self.module.globals:
                ir.GlobalVariable(self.module, _POINTER, name)
            raised = code.load(self.module.globals[name])
            self._call(_VOID, "PyErr_SetString", raised, code.bitcast(stored, _POINTER))
        self._leave_unless(condition)

    def _flattened(self, value: Any, kind: Kind, name: str) -> list[Any]:
        """A Python object as the words that the kernel takes."""
        code = self._code
        if isinstance(kind, Array):
            return self._array(value, kind, name)
        if isinstance(kind, Group):
            length, count = self._call(_WORD, "PyTuple_Size", value), len(kind.members)
            self._require(
                code.icmp_signed("==", length, _WORD(count)), f"{name} must be {count} values"
            )
            words = []
            for place, (member, its_kind) in enumerate(kind.members.items()):
                item = self._call(_POINTER, "PyTuple_GetItem", value, _WORD(place))
                words += self._flattened(item, its_kind, member)
            return words
        if kind is bool:
            number = code.trunc(self._call(_INT, "PyObject_IsTrue", value), _BYTE)
        elif kind is int:
            number = self._call(_WORD, "PyLong_AsLongLong", value)
        else:
            number = self._call(_REAL, "PyFloat_AsDouble", value)
        self._leave_on_error()
        return [number]

    def _array(self, value: Any, kind: Array, name: str) -> list[Any]:
        """A borrowed array: no owner, no parent, size, item size, data, shape and strides."""
        code, buffer = self._code, self._variable(_BUFFER)
        self._buffers.append(opaque := self._frame.bitcast(buffer, _POINTER))
        failed = self._call(
            _INT, "PyObject_GetBuffer", value, opaque, _INT(_CONTIGUOUS_WITH_FORMAT)
        )
        message = f"{name} must be a contiguous {kind.dimensions}-D array of {kind.dtype}"
        self._require(code.icmp_signed("==", failed, _INT(0)), message)
        data, length, item, dimensions, letters, extents = (
            code.load(code.gep(buffer, [_INT(0), _INT(field)])) for field in (0, 2, 3, 5, 6, 7)
        )
        size, known = _WORD(kind.dtype.itemsize), ir.IntType(1)(0)
        for letter in _FORMATS[kind.dtype.kind]:
            known = code.or_(known, code.icmp_unsigned("==", code.load(letters), _BYTE(letter)))
        typed = code.and_(known, code.icmp_signed("==", item, size))
        typed = code.or_(typed, code.icmp_signed("==", length, _WORD(0)))
        shaped = code.icmp_signed("==", dimensions, _INT(kind.dimensions))
        self._require(code.and_(typed, shaped), message)
        extents = code.bitcast(extents, _WORD.as_pointer())
        shape = [code.load(code.gep(extents, [_INT(axis)])) for axis in range(kind.dimensions)]
        strides = [size]
        for extent in reversed(shape[1:]):
            strides.insert(0, code.mul(strides[0], extent))
        return [_NULL, _NULL, code.udiv(length, size), size, data, *shape, *strides]

    def _boxed(self, words: Any, results: list[Kind]) -> Any:
        """The kernel's results as a new tuple. Their arrays are copied, and then released."""
        code, at, items = self._code, 0, []

        def word(offset: int) -> Any:
            return code.load(code.gep(words, [_INT(at + offset)]))

        for kind in results:
            if isinstance(kind, Array):
                data, length = code.inttoptr(word(4), _POINTER), code.mul(word(2), word(3))
                content = self._call(_POINTER, "PyByteArray_FromStringAndSize", data, length)
                self._call(_VOID, "NRT_decref", code.inttoptr(word(0), _POINTER))
                self._leave_on_error()
                axes = range(kind.dimensions)
                shape = [self._call(_POINTER, "PyLong_FromLongLong", word(5 + k)) for k in axes]
                items.append(self._tuple([content, self._tuple(shape)]))
                at += 4 + 2 * kind.dimensions
            elif kind is int:
                items.append(self._call(_POINTER, "PyLong_FromLongLong", word(0)))
            else:
                items.append(
                    self._call(_POINTER, "PyFloat_FromDouble", code.bitcast(word(0), _REAL))
                )
            at += 1
        return self._tuple(items)

    def _tuple(self, items: list[Any]) -> Any:
        made = self._call(_POINTER, "PyTuple_New", _WORD(len(items)))
        self._leave_on_error()
        for place, item in enumerate(items):
            self._call(_INT, "PyTuple_SetItem", made, _WORD(place), item)
        return made
