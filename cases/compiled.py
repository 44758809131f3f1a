"""Numba kernels that start fast.

Importing Numba and loading from its cache takes most of a second, which is longer than many studies take to solve. So
a kernel's machine code is kept by itself: as a shared library if the system has a linker, and otherwise as an object
file that llvmlite loads. Where neither is possible, the kernel is an ordinary Numba function.

A kernel takes numbers and C-ordered arrays, allocates nothing, and returns an integer or a truth value. The functions
that it calls are marked `helper`, and are in its own file, since that file's text is what dates the stored code.
"""

import ctypes
import importlib.util
import inspect
import itertools
import os
import struct
import sys
from collections.abc import Callable, Iterator
from contextlib import suppress
from functools import cache, update_wrapper
from pathlib import Path
from typing import Any, TypeVar

import numpy as np

F = TypeVar("F", bound=Callable[..., Any])
Signature = tuple[tuple[str, int], ...]
"""For each argument, its NumPy type code and its number of axes. A number has none."""

ENTRY = ctypes.CFUNCTYPE(ctypes.c_int32, ctypes.c_void_p, ctypes.c_void_p, ctypes.c_char_p)
"""Numba's convention: a status, from the places for the result and an exception, and the packed arguments."""
OPTIONS = {"error_model": "numpy", "_nrt": False}
DIGEST = 8
PROCESSOR = ("model name", "flags", "CPU implementer", "CPU part", "Features", "cpu", "isa", "features")
"""The lines of /proc/cpuinfo that tell which instructions there are."""

_helpers: list[Callable[..., Any]] = []
_engines: list[Any] = []
"""They own the loaded code."""


def helper(function: F) -> F:
    _helpers.append(function)
    return function


class Kernel:
    """A decorator."""

    def __init__(self, function: Callable[..., Any]) -> None:
        update_wrapper(self, function)
        self._function = function
        self._loaded: dict[Signature, Callable[..., int] | None] = {}
        self._jitted: Any = None

    def __call__(self, *arguments: Any) -> int:
        kinds, words = list[tuple[str, int]](), list[int]()
        for argument in arguments:
            if isinstance(argument, np.ndarray):
                if not argument.flags.c_contiguous:
                    raise TypeError(f"argument {len(kinds) + 1} of {self._function.__name__} is not in C order")
                kinds.append((argument.dtype.char, argument.ndim))
                words.append(_address(argument))
                words += argument.shape
            else:
                real = isinstance(argument, float)
                kinds.append(("d" if real else "q", 0))
                words += struct.unpack("q", struct.pack("d" if real else "q", argument))
        if (signature := tuple(kinds)) not in self._loaded:
            self._loaded[signature] = _stored(self._function, signature) if sys.platform == "linux" else None
        if entry := self._loaded[signature]:
            result = (ctypes.c_int64 * 2)()
            if entry(result, ctypes.byref(result, 8), struct.pack(f"{len(words)}q", *words)):
                raise RuntimeError(f"{self._function.__name__} raised an exception")
            return result[0]
        self._jitted = self._jitted or _numba().njit(cache=any(_folders(self._function)), **OPTIONS)(self._function)
        return self._jitted(*arguments)


def _address(array: Any) -> int:
    """`.ctypes` serves any array, at four times the cost."""
    if array.flags.writeable and array.size:
        return ctypes.addressof(ctypes.c_char.from_buffer(array))
    return array.ctypes.data


def _numba() -> Any:
    import numba
    from numba.extending import register_jitable

    while _helpers:
        register_jitable(**OPTIONS)(_helpers.pop())
    return numba


@cache
def _processor() -> list[str]:
    with open("/proc/cpuinfo") as file:
        return [line for line in itertools.takewhile(str.strip, file) if line.split(":")[0].strip() in PROCESSOR]


def _machine(**options: Any) -> Any:
    import llvmlite.binding as llvm

    llvm.initialize_native_target()
    llvm.initialize_native_asmprinter()
    host = llvm.get_host_cpu_name(), llvm.get_host_cpu_features().flatten()
    return llvm.Target.from_default_triple().create_target_machine(*host, opt=3, **options)


def _folders(function: Callable[..., Any]) -> Iterator[Path]:
    """Where code may be stored: beside the source, or else in the user's cache."""
    home = os.environ.get("XDG_CACHE_HOME") or os.path.expanduser("~/.cache")
    for folder in (Path(inspect.getfile(function)).parent / "__pycache__", Path(home, "gridbound")):
        with suppress(OSError):
            if folder.is_absolute():
                folder.mkdir(parents=True, exist_ok=True)
                if os.access(folder, os.W_OK):
                    yield folder


def _stored(function: Callable[..., Any], signature: Signature) -> Callable[..., int] | None:
    """The kernel's entry point, compiled first unless an intact copy is on disk. None if it needs Numba to run."""
    try:
        sources = Path(inspect.getfile(function)).read_bytes() + Path(__file__).read_bytes()
        processor, folder = _processor(), next(_folders(function), None)
    except OSError:
        return None
    if not (processor and folder):
        return None
    key = importlib.util.source_hash(sources + repr((function.__name__, signature, processor)).encode())
    library, plain = (folder / f"{function.__name__}.{key.hex()}{suffix}" for suffix in (".so", ".o"))
    if entry := _from_library(library, key):
        return entry
    if (code := _read(plain, key)) is None:
        module = _compiled(function, signature)
        if module and (linked := _linked(module)):
            _write(library, key, linked)
            if entry := _from_library(library, key):
                return entry
        code = _machine(jit=True).emit_object(module) if module else b""
        _write(plain, key, code)
    return _from_object(code) if code else None


def _write(path: Path, key: bytes, code: bytes) -> None:
    """The checksum goes last, where a loader ignores it."""
    with suppress(OSError):
        draft = path.with_suffix(f".{os.getpid()}")
        draft.write_bytes(code + importlib.util.source_hash(key + code))
        draft.replace(path)


def _read(path: Path, key: bytes) -> bytes | None:
    data = path.read_bytes() if os.access(path, os.R_OK) else b""
    return data[:-DIGEST] if importlib.util.source_hash(key + data[:-DIGEST]) == data[-DIGEST:] else None


def _from_library(path: Path, key: bytes) -> Callable[..., int] | None:
    """None if it is missing or damaged, or if its disk may not hold programs."""
    try:
        return ENTRY(("entry", ctypes.CDLL(str(path)))) if _read(path, key) else None
    except OSError:
        return None


def _from_object(code: bytes) -> Callable[..., int]:
    import llvmlite.binding as llvm

    engine = llvm.create_mcjit_compiler(llvm.parse_assembly(""), _machine(jit=True))
    engine.add_object_file(llvm.ObjectFileRef.from_data(code))
    engine.finalize_object()
    _engines.append(engine)
    return ENTRY(engine.get_function_address("entry"))


def _linked(module: Any) -> bytes | None:
    import shutil
    import subprocess
    import tempfile

    if linker := shutil.which("ld"):
        with suppress(OSError, subprocess.CalledProcessError), tempfile.TemporaryDirectory() as folder:
            Path(folder, "in.o").write_bytes(_machine(reloc="pic", codemodel="small").emit_object(module))
            command = [linker, "-shared", "-Bsymbolic", "-z", "noexecstack", "-o", "out.so", "in.o"]
            subprocess.run(command, cwd=folder, check=True, capture_output=True)
            return Path(folder, "out.so").read_bytes()
    return None


def _compiled(function: Callable[..., Any], signature: Signature) -> Any:
    """An LLVM module whose `entry` unpacks the arguments and runs the kernel. None if it calls into Numba's runtime."""
    import llvmlite.binding as llvm
    from numba.extending import intrinsic

    numba = _numba()
    kinds = [(numba.from_dtype(np.dtype(code)), axes) for code, axes in signature]
    types = numba.types.Tuple([numba.types.Array(kind, axes, "C") if axes else kind for kind, axes in kinds])
    bare = {"no_cpython_wrapper": True, "no_cfunc_wrapper": True, **OPTIONS}
    run = numba.njit(**bare)(function)
    unpack = intrinsic(lambda _, packed: (types(packed), _unpack))
    entry = numba.njit("int64(voidptr)", **bare)(lambda packed: run(*unpack(packed)))
    (compiled,) = entry.overloads.values()
    module = llvm.parse_assembly(compiled.library.get_llvm_str())
    module.get_function(compiled.fndesc.mangled_name).name = "entry"
    process = ctypes.CDLL(None)
    outside = [item.name for item in (*module.functions, *module.global_variables) if item.is_declaration]
    return module if all(name.startswith("llvm.") or hasattr(process, name) for name in outside) else None


def _unpack(context: Any, builder: Any, typed: Any, given: Any) -> Any:
    """Emit code that reads the packed arguments: a word for a number, an address and a shape for an array."""
    from numba import types

    words, place = builder.bitcast(given[0], context.get_value_type(types.int64).as_pointer()), itertools.count()

    def word() -> Any:
        return builder.load(builder.gep(words, [context.get_constant(types.intp, next(place))]))

    values = []
    for kind in typed.return_type:
        if not isinstance(kind, types.Array):
            values.append(builder.bitcast(word(), context.get_value_type(kind)))
            continue
        array, item = context.make_array(kind)(context, builder), context.get_data_type(kind.dtype)
        data, shape = builder.inttoptr(word(), item.as_pointer()), [word() for _ in range(kind.ndim)]
        size = context.get_constant(types.intp, context.get_abi_sizeof(item))
        strides = list(itertools.accumulate(shape[:0:-1], builder.mul, initial=size))[::-1]
        context.populate_array(array, data=data, shape=shape, strides=strides, itemsize=size, meminfo=None)
        values.append(array._getvalue())
    return context.make_tuple(builder, typed.return_type, values)
