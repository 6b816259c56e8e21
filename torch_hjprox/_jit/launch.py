"""Chooses between a kernel's compiled loop and its eager twin, and runs it."""

from __future__ import annotations

import ctypes
import functools
import struct
from collections.abc import Callable, Sequence
from concurrent.futures import ThreadPoolExecutor
from typing import Any

import torch
from torch import Tensor

from .compiler import CHUNK, Signature, compile_loop
from .lanes import SMALL_TABLE

_LOOP = ctypes.CFUNCTYPE(None, ctypes.c_void_p)
_PLAIN_TENSORS = (Tensor, torch.nn.Parameter)
_DTYPES = (torch.float32, torch.float64, torch.int32, torch.int64)


class Lookup:
    """Marks a vector that a kernel indexes, where other tensors are read entry by entry."""

    def __init__(self, values: Tensor) -> None:
        self.values = values.contiguous()
        size = len(values)
        # A loop must never be given the address of memory that is not the host's.
        self.address = self.values.data_ptr() if _is_plain(values) else None
        self.signature = ("lookup", values.dtype, size if size <= SMALL_TABLE else None)

    def __reduce__(self) -> tuple[Any, ...]:
        return Lookup, (self.values,)  # a copy has an address of its own

    def __getitem__(self, index: Any) -> Tensor:
        return self.values[index]


def launch(
    kernel: Callable[..., Any], outputs: Sequence[Tensor], *inputs: Any, work: int = 0
) -> None:
    """Writes ``kernel(*inputs)`` into ``outputs``, each of which may also be an input.

    Args:
        kernel: An elementwise function that returns a new tensor for each output.
        outputs: Tensors of one shape.
        *inputs: Tensors of that shape, `Lookup` tables, floats, and tuples of these. Anything
            else is a constant, and each of its values gets a compiled loop of its own.
        work: The entries that the kernel reads in all, if that is more than it writes.
    """
    streams, words = list(outputs), list[bytes]()
    signatures = tuple(_describe(value, streams, words) for value in inputs)
    if not _can_compile(streams):
        results = kernel(*inputs)
        results = results if isinstance(results, tuple) else (results,)
        for output, result in zip(outputs, results, strict=True):
            output.copy_(result)
        return

    size = outputs[0].numel()
    loop = compile_loop(kernel, tuple(output.dtype for output in outputs), signatures)
    header = struct.pack(f"{2 + len(outputs)}q", 0, size, *(o.data_ptr() for o in outputs))
    frame = (ctypes.c_int64 * (2 + len(outputs) + len(words))).from_buffer_copy(
        header + b"".join(words)
    )
    _run(loop, frame, min(torch.get_num_threads(), max(size, work) // CHUNK))
    # Autograd must learn of the write, or it would use stale weights without an error.
    torch.autograd.graph.increment_version(outputs)


def _describe(value: Any, streams: list[Tensor], words: list[bytes]) -> Signature:
    if isinstance(value, float):
        words.append(struct.pack("d", value))
        return ("number",)
    if isinstance(value, Lookup):
        words.append(struct.pack("q", value.address or 0))
        streams.extend([value.values] if value.address is None else [])
        return value.signature
    if isinstance(value, Tensor):
        streams.append(value)
        words.append(struct.pack("q", value.data_ptr() if type(value) in _PLAIN_TENSORS else 0))
        return ("stream", value.dtype)
    if isinstance(value, tuple):
        return ("tuple", type(value), tuple(_describe(part, streams, words) for part in value))
    return ("constant", value)


def _is_plain(tensor: Tensor) -> bool:
    return type(tensor) in _PLAIN_TENSORS and tensor.is_cpu and tensor.dtype in _DTYPES


def compiles(tensor: Tensor) -> bool:
    """Whether a compiled loop can read the tensor."""
    try:
        return _is_plain(tensor) and tensor.data_ptr() != 0
    except RuntimeError:  # inside vmap, a tensor has no memory of its own
        return False


def _can_compile(streams: list[Tensor]) -> bool:
    """Whether all the tensors are plain CPU memory, with their entries in one order."""
    first = streams[0]
    shape = first.shape
    for tensor in streams:
        if not _is_plain(tensor) or tensor.shape != shape:
            return False
    if all(tensor.is_contiguous() for tensor in streams):
        return True
    order = sorted(range(first.ndim), key=first.stride, reverse=True)
    return all(tensor.permute(order).is_contiguous() for tensor in streams)


def _run(loop: int, frame: Any, threads: int) -> None:
    if threads <= 1:
        _LOOP(loop)(frame)
    elif (parallel := _openmp()) is not None:
        parallel(loop, frame, threads, 0)
    else:
        with ThreadPoolExecutor(threads - 1) as pool:
            for _ in range(threads - 1):
                pool.submit(_LOOP(loop), frame)
            _LOOP(loop)(frame)


@functools.cache
def _openmp() -> Any:
    """The entry to torch's own thread pool, where it has one that we can reach.

    That pool's threads spin for a while after each operation, so threads of ours would have to
    compete with them for the cores.
    """
    try:
        parallel = ctypes.CDLL(torch._C.__file__).GOMP_parallel
    except (OSError, AttributeError):
        return None
    parallel.argtypes = [ctypes.c_void_p, ctypes.c_void_p, ctypes.c_uint, ctypes.c_uint]
    parallel.restype = None
    return parallel
