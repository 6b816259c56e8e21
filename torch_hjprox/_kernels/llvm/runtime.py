"""Compiles a program for this CPU, and runs it on torch's threads."""

from __future__ import annotations

import ctypes
import functools
import struct
import threading
from concurrent.futures import ThreadPoolExecutor
from typing import Any

import numpy as np
import torch

from ..compilers import Compiler, show_source
from ..frame import struct_format
from ..jobs import Job
from ..programs import Program
from . import loops

compiler = Compiler("llvmlite", "the CPU")

_FUNCTION_TYPE = ctypes.CFUNCTYPE(None, ctypes.c_void_p)
_lock = threading.Lock()  # LLVM's global context is not thread-safe
_cache: dict[Program | str, _MachineCode] = {}

# Calls a function on each frame of a table. Every thread goes through all the frames, and claims
# what is left of each, so the threads share the whole table's work and wait only at its end.
_EACH_FRAME = """
define void @loop(ptr %table) {
start:
%header = load {ptr, ptr, ptr, i64}, ptr %table
%function = extractvalue {ptr, ptr, ptr, i64} %header, 0
%first = extractvalue {ptr, ptr, ptr, i64} %header, 1
%stop = extractvalue {ptr, ptr, ptr, i64} %header, 2
%words = extractvalue {ptr, ptr, ptr, i64} %header, 3
br label %call
call:
%frame = phi ptr [%first, %start], [%next, %call]
call void %function(ptr %frame)
%next = getelementptr i64, ptr %frame, i64 %words
%more = icmp ult ptr %next, %stop
br i1 %more, label %call, label %done
done:
ret void
}
"""


def run(program: Program, words: list[float], work: int, *, flush: bool) -> bool:
    """Runs a program. Returns False, with nothing changed, if it could not be compiled.

    Args:
        program: What to run. It is compiled on first use.
        words: Its frame.
        work: About how many entries it reads, which sets the number of threads.
        flush: Whether to treat denormals as zero.
    """
    if (code := _cache.get(program) or _compile(program)) is None:
        return False
    execute(code, [0, flush, *words], _threads(work))
    return True


def run_job(job: Job) -> None:
    """Runs all the frames of a job in one call, with denormals as zero, or else eagerly."""
    code, each_frame = (_cache.get(key) or _compile(key) for key in (job.program, _EACH_FRAME))
    if code is None or each_frame is None:
        for row in range(len(job.frames)):
            job.eager(row)
        return
    table = np.empty((len(job.frames), 2 + job.frames.shape[1]), np.int64)
    table[:, :2], table[:, 2:] = (0, 1), job.frames
    start = table.ctypes.data
    header: list[float] = [code.address, start, start + table.nbytes, table.shape[1]]
    execute(each_frame, header, _threads(job.work))


def _threads(work: int) -> int:
    return min(torch.get_num_threads(), work // loops.CHUNK)


def execute(code: _MachineCode, words: list[float], threads: int) -> None:
    """Has each of some threads call compiled code, all on one frame."""
    frame = code.pack(words)
    if threads <= 1:
        code.call(frame)
    elif (parallel := _openmp()) is not None:
        parallel(code.address, frame, threads, 0)
    else:
        with ThreadPoolExecutor(threads - 1) as pool:
            for _ in range(threads - 1):
                pool.submit(code.call, frame)
            code.call(frame)


def _compile(program: Program | str) -> _MachineCode | None:
    """Compiles a program, or some IR, and keeps it."""
    if isinstance(source := program, Program):
        # An error in tracing is a bug in the kernel, and is not caught.
        show_source(source.title, source := loops.write(source))
    code = compile_source(source)
    return code and _cache.setdefault(program, code)


def compile_source(source: str) -> _MachineCode | None:
    """Compiles IR that defines ``void loop(ptr frame)``. Returns None if that fails."""
    try:
        with _lock:
            return _MachineCode(source)
    except Exception as error:
        compiler.give_up(error)
        return None


class _MachineCode:
    """A compiled function of one frame. Its address is valid for as long as this object lives."""

    def __init__(self, source: str) -> None:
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
        self._packer: struct.Struct | None = None

    def pack(self, words: list[float]) -> Any:
        """Returns a frame of some words, which are of the same types at each call."""
        if self._packer is None:
            self._packer = struct.Struct(struct_format(words))
        frame = (ctypes.c_int64 * len(words))()
        self._packer.pack_into(frame, 0, *words)
        return frame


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
