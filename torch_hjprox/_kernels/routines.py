"""Runs a routine: CPU code in which each step depends on the last, so that no kernel can hold it.

A routine is a plain function of numbers and flat arrays. ``llvm/routines.py`` lists what it may
use. In Python it would be far too slow, so it has no eager fallback: its caller needs another way.
"""

from __future__ import annotations

import functools
from collections.abc import Callable, Sequence
from typing import Any

import torch
from torch import Tensor

from .compilers import show_source
from .launcher import compiles
from .llvm import routines, runtime


def run_routine(
    routine: Callable[..., None], parts: int, outputs: Sequence[Tensor], *inputs: Any
) -> bool:
    """Calls ``routine(part, *outputs, *inputs)`` for each part, in any order and on any threads.

    Args:
        routine: The function.
        parts: How many calls to make.
        outputs: The contiguous tensors that it writes. It sees each as a flat array.
        *inputs: Contiguous tensors, integers, floats and None.

    Returns:
        Whether it ran. If a tensor is not plain or not on the CPU, or if there is no compiler,
        nothing has changed.
    """
    signature, words = list[Any](), list[float]([parts])
    for value in (*outputs, *inputs):
        if isinstance(value, Tensor):
            is_plain = compiles(value) or not value.numel()  # an empty one has no address
            if not (value.is_cpu and value.is_contiguous() and is_plain):
                return False
            signature.append(value.dtype)
            words.append(value.data_ptr())
        else:
            signature.append(type(value))
            words += [] if value is None else [value]
    if (code := _compile(routine, tuple(signature))) is None:
        return False
    runtime.execute(code, [0, *words], min(parts, torch.get_num_threads()))
    torch.autograd.graph.increment_version(outputs)
    return True


def prefetch(array: Any) -> None:
    """In a routine, starts to bring an array's first entry into the cache."""


@functools.cache
def _compile(routine: Callable[..., None], signature: tuple[Any, ...]) -> Any:
    try:
        source = routines.write(routine, signature)
    except OSError:  # the package was installed without its source
        return None
    show_source(routine.__name__, source)
    return runtime.compile_source(source)
