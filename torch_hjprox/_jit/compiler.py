"""Wraps a traced kernel in a loop over memory, and compiles it for this CPU."""

from __future__ import annotations

import functools
import threading
from collections.abc import Callable, Hashable, Iterator
from typing import Any

import llvmlite.binding as llvm
import torch

from .lanes import MASK, SCALARS, WIDTH, Code, Lanes, Memory, suffix, vector

CHUNK = 16384
"""Entries that a thread claims at a time."""

Signature = tuple[Hashable, ...]
"""What a compiled loop assumes of one argument: a kind, then that kind's details."""

_lock = threading.Lock()
_engines: list[Any] = []  # an engine frees its machine code when it is collected


@functools.cache
def compile_loop(
    kernel: Callable[..., Any], outputs: tuple[torch.dtype, ...], inputs: tuple[Signature, ...]
) -> int:
    """Returns the address of a C function ``void loop(int64_t *frame)``.

    The frame holds a work counter, the number of entries, the outputs' addresses, and then a word
    for each input that is not a constant. Any number of threads may call the function on one frame:
    each claims chunks from the counter until none is left.
    """
    source = _write_loop(kernel, outputs, inputs)
    with _lock:
        llvm.initialize_native_target()
        llvm.initialize_native_asmprinter()
        machine = llvm.Target.from_triple(llvm.get_process_triple()).create_target_machine(
            cpu=llvm.get_host_cpu_name(), features=_host_features(), opt=2, jit=True
        )
        module = llvm.parse_assembly(source)
        module.triple = machine.triple
        module.verify()
        builder = llvm.create_pass_builder(machine, llvm.create_pipeline_tuning_options(2))
        builder.getModulePassManager().run(module, builder)
        engine = llvm.create_mcjit_compiler(module, machine)
        engine.finalize_object()
        _engines.append(engine)
        return engine.get_function_address("loop")


def _host_features() -> str:
    try:
        return llvm.get_host_cpu_features().flatten()
    except RuntimeError:  # LLVM cannot list them on every platform
        return ""


class _Block:
    """Reads and writes `WIDTH` entries at an offset, or fewer at the end of the tensor."""

    def __init__(self, code: Code, offset: str, size: str) -> None:
        self.code, self.offset = code, offset
        self.left = code.let(f"sub i64 {size}, {offset}")
        self.full = code.let(f"icmp sge i64 {self.left}, {WIDTH}")

    def _access(self, pointer: str, dtype: torch.dtype) -> tuple[str, str]:
        address = f"getelementptr {SCALARS[dtype]}, ptr {pointer}, i64 {self.offset}"
        return self.code.let(address), str(dtype.itemsize)

    def _mask(self) -> tuple[str, str]:
        ramp = Lanes(self.code, f"<{', '.join(f'i64 {i}' for i in range(WIDTH))}>", torch.int64)
        return MASK, (ramp < self.code.splat(self.left, torch.int64)).register

    def load(self, pointer: str, dtype: torch.dtype) -> Lanes:
        code, kind = self.code, vector(dtype)
        (address, align), slot = self._access(pointer, dtype), code.slot(kind)

        def whole() -> None:
            value = code.let(f"load {kind}, ptr {address}, align {align}")
            code.do(f"store {kind} {value}, ptr {slot}")

        def part() -> None:
            arguments = ("ptr", address), ("i32", align), self._mask(), (kind, "zeroinitializer")
            value = code.call(kind, f"masked.load.{suffix(dtype)}.p0", *arguments)
            code.do(f"store {kind} {value}, ptr {slot}")

        code.branch(self.full, whole, part)
        return Lanes(code, code.let(f"load {kind}, ptr {slot}"), dtype)

    def store(self, pointer: str, lanes: Lanes) -> None:
        code, (address, align) = self.code, self._access(pointer, lanes.dtype)
        arguments = (vector(lanes.dtype), lanes.register), ("ptr", address), ("i32", align)
        name = f"masked.store.{suffix(lanes.dtype)}.p0"
        code.branch(
            self.full,
            lambda: code.do(f"store {lanes.typed}, ptr {address}, align {align}"),
            lambda: code.call("void", name, *arguments, self._mask()),
        )


def _bind(code: Code, signature: Any, word: Callable[[str], str]) -> Callable[[_Block], Any]:
    """Reads one argument from the frame, and returns how to get its value for a block."""
    kind, *details = signature
    if kind == "stream":
        pointer = word("ptr")
        return lambda block: block.load(pointer, details[0])
    if kind == "tuple":
        parts = [_bind(code, part, word) for part in details[1]]
        make = getattr(details[0], "_make", tuple)
        return lambda block: make(part(block) for part in parts)
    if kind == "number":
        value: Any = code.splat(word("double"), torch.float64, weak=True)
    elif kind == "lookup":
        value = Memory(code, word("ptr"), *details)
    else:
        value = details[0]
    return lambda block: value


def _write_loop(
    kernel: Callable[..., Any], outputs: tuple[torch.dtype, ...], inputs: tuple[Signature, ...]
) -> str:
    code = Code()
    positions: Iterator[int] = iter(range(1, 1000))

    def word(kind: str) -> str:
        address = code.let(f"getelementptr i64, ptr %frame, i64 {next(positions)}")
        return code.let(f"load {kind}, ptr {address}")

    size = word("i64")
    targets = [word("ptr") for _ in outputs]
    arguments = [_bind(code, signature, word) for signature in inputs]

    def body(offset: str) -> None:
        block = _Block(code, offset, size)
        results = kernel(*(argument(block) for argument in arguments))
        results = results if isinstance(results, tuple) else (results,)
        for pointer, dtype, lanes in zip(targets, outputs, results, strict=True):
            block.store(pointer, lanes.to(dtype))

    code.do("br label %claim\nclaim:")
    start = code.let(f"atomicrmw add ptr %frame, i64 {CHUNK} monotonic")
    code.do(f"br i1 {code.let(f'icmp slt i64 {start}, {size}')}, label %work, label %done\nwork:")
    end = code.let(f"add i64 {start}, {CHUNK}")
    code.loop(start, code.call("i64", "smin.i64", ("i64", end), ("i64", size)), WIDTH, body)
    code.do("br label %claim\ndone:\nret void")
    return "\n".join(
        [
            *sorted(code.declarations),
            f'define void @loop(ptr %frame) "min-legal-vector-width"="{32 * WIDTH}" {{',
            *code.slots,
            *code.lines,
            "}",
        ]
    )
