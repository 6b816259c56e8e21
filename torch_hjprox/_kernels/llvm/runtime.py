"""Compiles a program for this CPU, and runs it on torch's threads."""

from __future__ import annotations

import ctypes
import functools
import struct
import threading
from concurrent.futures import ThreadPoolExecutor
from typing import Any

import torch

from ..compilers import Compiler, show_source
from ..frame import struct_format
from ..programs import Program
from . import loops

compiler = Compiler("llvmlite", "the CPU")

_FUNCTION_TYPE = ctypes.CFUNCTYPE(None, ctypes.c_void_p)
_lock = threading.Lock()  # LLVM's global context is not thread-safe
_cache: dict[Program, _MachineCode] = {}


def run(program: Program, words: list[float], work: int, *, flush: bool) -> bool:
    """Runs a program. Returns False, with nothing changed, if it could not be compiled.

    Args:
        program: What to run. It is compiled on first use.
        words: Its frame.
        work: About how many entries it reads, which sets the number of threads.
        flush: Whether to treat denormals as zero.
    """
    code = _cache.get(program) or _compile(program, words)
    if code is None:
        return False
    execute(code, [0, flush, *words], min(torch.get_num_threads(), work // loops.CHUNK))
    return True


def execute(code: _MachineCode, words: list[float], threads: int) -> None:
    """Has each of some threads call compiled code, all on one frame."""
    frame = code.frame_type.from_buffer_copy(code.packer.pack(*words))
    if threads <= 1:
        code.call(frame)
    elif (parallel := _openmp()) is not None:
        parallel(code.address, frame, threads, 0)
    else:
        with ThreadPoolExecutor(threads - 1) as pool:
            for _ in range(threads - 1):
                pool.submit(code.call, frame)
            code.call(frame)


def _compile(program: Program, words: list[float]) -> _MachineCode | None:
    source = loops.write(program)  # an error in tracing is a bug in the kernel, and is not caught
    show_source(program.title, source)
    code = compile_source(source, words)
    return code and _cache.setdefault(program, code)


def compile_source(source: str, words: list[float]) -> _MachineCode | None:
    """Compiles IR whose frame holds two integers, and then words like these. None if it fails."""
    try:
        with _lock:
            return _MachineCode(source, words)
    except Exception as error:
        compiler.give_up(error)
        return None


class _MachineCode:
    """A compiled function of one frame. Its address is valid for as long as this object lives."""

    def __init__(self, source: str, words: list[float]) -> None:
        import llvmlite.binding as llvm  # here, so that the package works without it

        # Where executable memory is forbidden, LLVM reports nothing and the first call crashes.
        llvm.check_jit_execution()
        llvm.initialize_native_target()
        llvm.initialize_native_asmprinter()
        try:
            features = llvm.get_host_cpu_features().flatten()
        except RuntimeError:  # LLVM cannot list them on every platform
            features = ""
        target = llvm.Target.from_triple(llvm.get_process_triple())
        machine = target.create_target_machine(llvm.get_host_cpu_name(), features, opt=2, jit=True)

        module = llvm.parse_assembly(source)
        module.triple = machine.triple
        module.verify()
        builder = llvm.create_pass_builder(machine, llvm.create_pipeline_tuning_options(2))
        builder.getModulePassManager().run(module, builder)
        self._engine = llvm.create_mcjit_compiler(module, machine)
        self._engine.finalize_object()
        self.address = self._engine.get_function_address("loop")
        if not self.address:
            raise RuntimeError("LLVM produced no machine code.")

        self.call = _FUNCTION_TYPE(self.address)
        all_words = [0, 0, *words]  # `loops.write` puts two of its own first
        self.frame_type = ctypes.c_int64 * len(all_words)
        self.packer = struct.Struct(struct_format(all_words))


@functools.cache
def _openmp() -> Any:
    """Returns the function that runs work on torch's OpenMP threads, or None if there is none.

    Those threads spin for a while after each operation, so threads of our own would have to
    compete with them for the cores.
    """
    try:
        parallel = ctypes.CDLL(torch._C.__file__).GOMP_parallel
    except (OSError, AttributeError):
        return None
    parallel.argtypes = [ctypes.c_void_p, ctypes.c_void_p, ctypes.c_uint, ctypes.c_uint]
    parallel.restype = None
    return parallel
