"""Compiles the kernels for this processor with numba, caches them on disk, and calls them.

A kernel receives all its arguments as one array of 64-bit words (sizes, addresses and strides), so one
compilation serves every size. It runs without the interpreter's lock and writes only to its arguments.
"""

import ctypes
import hashlib
import threading
import types
from collections.abc import Callable, Hashable
from dataclasses import dataclass
from functools import cache
from pathlib import Path
from typing import Any

import numpy as np

from romocp.arrays import Array
from romocp.kernel.lanes.emitter import DOUBLE, INTEGER, Batch, Code, Pointer

ALIGNMENT = 64

_compiled: dict[Hashable, Any] = {}
_compiling = threading.Lock()


@dataclass(frozen=True)
class Processor:
    """The numbers in a vector, and the count of vector registers. Any choice is right, and one is fast."""

    lanes: int
    registers: int


@dataclass(frozen=True)
class Scratch:
    """An argument that stands for uninitialised memory of this many vectors."""

    vectors: int


@cache
def host() -> Processor:
    """The processor that numba compiles for."""
    triple, _, listed = _target()
    features = listed.split(",")
    if "+avx512f" in features:
        return Processor(lanes=8, registers=32)
    if "+avx" in features:
        return Processor(lanes=4, registers=16)
    return Processor(lanes=2, registers=16 if triple.startswith("x86") else 32)


def as_batch(array: Array, lanes: int) -> Array:
    """The matrix as a kernel reads it: doubles, adjacent along a row, with at least one vector of samples."""
    if array.shape[1] < lanes:
        return np.pad(array.astype(float), ((0, 0), (0, lanes - array.shape[1])))
    if array.dtype == float and array.strides[1] == array.itemsize and array.flags.aligned:
        return array
    return np.array(array, dtype=float, order="C")


def run(kernel: Callable[..., None], options: tuple[Hashable, ...], lanes: int, *arguments: Any) -> None:
    """Call the code that `kernel(code, *options, *arguments)` emits, compiling it on first use.

    The kernel sees an integer as a `Value`, a matrix (see `as_batch`) as a `Batch`, and a `Scratch` or a
    contiguous one-dimensional array of doubles or 64-bit integers as a `Pointer`. Nothing checks bounds.
    """
    words, kinds, scratches = [], [], []
    for argument in arguments:
        if isinstance(argument, Scratch):
            scratches.append(np.empty(8 * lanes * argument.vectors + ALIGNMENT, dtype=np.uint8))
            address = scratches[-1].ctypes.data
            words.append(address + -address % ALIGNMENT)
            kinds.append("vectors")
        elif not isinstance(argument, np.ndarray):
            words.append(argument)
            kinds.append("integer")
        elif argument.ndim == 2:
            words += argument.ctypes.data, argument.strides[0] // 8
            kinds.append("batch")
        else:
            words.append(argument.ctypes.data)
            kinds.append("numbers" if argument.dtype == float else "integers")
    key = kernel, options, lanes, tuple(kinds)
    if key not in _compiled:
        with _compiling:
            if key not in _compiled:
                _compiled[key] = _compile(*key)
    _compiled[key].ctypes((ctypes.c_int64 * len(words))(*words))


def _compile(
    kernel: Callable[..., None], options: tuple[Hashable, ...], lanes: int, kinds: tuple[str, ...]
) -> Any:
    import numba
    from numba.extending import intrinsic

    signature = numba.void(numba.types.CPointer(numba.int64))

    def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        code = Code(builder, lanes)
        kernel(code, *options, *_unpack(Pointer(code, arguments[0]), kinds))
        return context.get_dummy_value()

    body = intrinsic(lambda context, words: (signature, emit))
    entry = types.FunctionType(_entry.__code__, {"__name__": __name__, "_body": body})
    # numba names its cache files after the function, and notices changes in this file alone. A name that
    # covers all that shapes the code keeps versions and processors from ever writing to the same file.
    recipe = repr((kernel.__module__, options, lanes, kinds, _target(), numba.__version__, _sources()))
    entry.__qualname__ = f"{kernel.__name__}_{hashlib.sha256(recipe.encode()).hexdigest()[:16]}"
    try:
        return numba.cfunc(signature, cache=True)(entry)
    except Exception:  # no writable folder, a full disk or a damaged file; any other error comes again
        return numba.cfunc(signature)(entry)


def _entry(words: Any) -> None:
    _body(words)  # type: ignore[name-defined]  # noqa: F821  (each copy of this function gets its own)


def _unpack(words: Pointer, kinds: tuple[str, ...]) -> list[Any]:
    code = words.code
    items = {"vectors": code.vector, "numbers": DOUBLE, "batch": DOUBLE, "integers": INTEGER}
    stream = iter(words.read(len(kinds) + kinds.count("batch")))
    arguments: list[Any] = []
    for kind in kinds:
        word = next(stream)
        if kind == "integer":
            arguments.append(word)
        else:
            pointer = Pointer(code, code.builder.inttoptr(word.raw, items[kind].as_pointer()))
            arguments.append(Batch(pointer, next(stream)) if kind == "batch" else pointer)
    return arguments


@cache
def _target() -> tuple[str, str, str]:
    """The triple, name and features of the processor, after numba's own settings."""
    from numba.core.registry import cpu_target

    return cpu_target.target_context.codegen().magic_tuple()


@cache
def _sources() -> list[bytes]:
    return [hashlib.sha256(path.read_bytes()).digest() for path in sorted(Path(__file__).parent.glob("*.py"))]
