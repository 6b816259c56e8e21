"""Compiles programs with Triton, and launches each on many tensors at once."""

from __future__ import annotations

import functools
import hashlib
import linecache
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
import torch
from torch import Tensor

from ..compilers import Compiler, show_source, warn_of_fallback
from ..jobs import Job
from ..programs import Program
from . import loops, tiling

compiler = Compiler("Triton", "CUDA")

OPTIONS = {
    "enable_fp_fusion": False,  # so that a kernel rounds as the eager fallback does
    "sanitize_overflow": False,  # hashes wrap around, which TRITON_DEBUG=1 would stop at
}

# This is the hardware's limit. If it is not given, the assembler may spill to reach a lower one.
_MAX_REGISTERS = 255


def supports(tensor: Tensor) -> bool:
    """Whether the tensor is on a GPU that the Triton kernels are written for."""
    return tensor.is_cuda and _supports_gpu(tensor.device)


@functools.cache
def _supports_gpu(device: torch.device) -> bool:
    if not torch.version.hip and torch.cuda.get_device_capability(device) >= (8, 0):
        return True
    warn_of_fallback(str(device), "they need an NVIDIA GPU of compute capability 8.0 or more.")
    return False


def run(jobs: Sequence[Job]) -> None:
    """Runs some jobs of one program and device: in a few launches, or eagerly if Triton fails."""
    program, device = jobs[0].program, jobs[0].like.device
    frames = np.concatenate([job.frames for job in jobs])
    aligned = [each for job in jobs for each in job.aligned()]
    by_tiling: dict[tiling.Tiling, dict[int, int]] = {}  # the slices of each row
    for row, sizes in enumerate(frames[:, :3].tolist()):
        chosen, slices = tiling.choose(program.traversal, tuple(sizes), aligned[row])
        by_tiling.setdefault(chosen, {})[row] = slices
    for chosen, rows in by_tiling.items():
        source = source_of(program, frames.shape[1], chosen)
        if not _try_frames(source, device, frames[list(rows)], np.array(list(rows.values()))):
            owners = [(job, row) for job in jobs for row in range(len(job.frames))]
            for job, row in map(owners.__getitem__, rows):
                job.eager(row)


def _try_frames(
    source: loops.Source, device: torch.device, frames: np.ndarray, slices: np.ndarray
) -> bool:
    """Launches some frames, each with its number of slices. Returns False if Triton fails."""
    counts = frames[:, 0]
    if source.tiling.split:
        sizes = (source.sums * slices * counts).tolist()
        scratch = [torch.empty(size, dtype=torch.float64, device=device) for size in sizes]
        frames = np.column_stack([slices, [sums.data_ptr() for sums in scratch], frames])
    stops = np.cumsum(slices * -(-counts // source.tiling.width))
    table, blocks = _to_device(np.concatenate([[0], stops[:-1], frames.ravel()]), device), stops[-1]

    # All the stages run the same binary, so it is the first that would fail.
    function = functools.partial(define, source.name, source.text)
    options = {"num_warps": source.tiling.warps, "maxnreg": _MAX_REGISTERS}
    return all(
        try_launch(function, int(blocks), table, len(frames), stage, **options)
        for stage in range(source.stages)
    )


def try_launch(get_function: Callable[[], Any], blocks: int, *args: Any, **kwargs: Any) -> bool:
    """Launches a Triton function. Returns False, with nothing changed, if Triton fails.

    Triton imports, compiles, builds its launcher and loads the binary before it queues any work.
    So whichever of those fails, no tensor has been written.

    Args:
        get_function: Returns the function, not yet under ``triton.jit``. It may import Triton.
        blocks: The size of the grid.
        *args: The function's arguments. The first is a tensor, and sets the device.
        **kwargs: Its compile-time arguments, and options for Triton.
    """
    if compiler.failed:
        return False
    try:
        with torch.cuda.device_of(args[0]):
            jit(get_function())[(blocks,)](*args, **kwargs, **OPTIONS)
    except Exception as error:
        compiler.give_up(error)
        return False
    return True


@functools.cache
def source_of(program: Program, frame_size: int, chosen: tiling.Tiling) -> loops.Source:
    """Returns a program's Triton source, for frames of ``frame_size`` words."""
    source = loops.write(program, frame_size, chosen)
    show_source(program.title, source.text)
    return source


@functools.cache
def define(function_name: str, source: str) -> Callable[..., Any]:
    """Executes the source of a function, and returns that function."""
    import triton.language as tl

    # Triton reads a function's text back by its file name, so the text needs one.
    name = f"<torch_hjprox kernel {hashlib.sha256(source.encode()).hexdigest()[:16]}>"
    linecache.cache[name] = len(source), None, source.splitlines(keepends=True), name
    scope: dict[str, Any] = {"tl": tl, "__name__": __name__}
    exec(compile(source, name, "exec"), scope)
    return scope[function_name]


@functools.cache
def jit(function: Callable[..., Any]) -> Any:
    """Applies ``triton.jit``, with no recompiling for each ``stage`` or ``*count``."""
    import triton

    names = function.__code__.co_varnames[: function.__code__.co_argcount]
    varying = [name for name in names if name.endswith(("count", "stage"))]
    return triton.jit(function, do_not_specialize=varying)


def _to_device(words: np.ndarray, device: torch.device) -> Tensor:
    table = torch.from_numpy(words)
    if device.type == "cuda":  # a copy from pinned memory does not wait for the device
        table = table.pin_memory().to(device, non_blocking=True)
    return table
