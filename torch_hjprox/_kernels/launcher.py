"""Runs a kernel: as compiled code where that is possible and safe, and else eagerly."""

from __future__ import annotations

import functools
from collections.abc import Callable, Sequence
from typing import Any

import torch
from torch import Tensor

from .._core import address_of
from . import batching, compilers
from .arguments import as_tuple, for_eager
from .frame import DTYPES, Frame
from .groups import EagerGroups, Grouping
from .llvm import runtime as cpu
from .programs import Program
from .triton import runtime as cuda


def launch(
    kernel: Callable[..., Any], outputs: Sequence[Tensor], *inputs: Any, work: int = 0
) -> None:
    """Writes ``kernel(*inputs)`` into ``outputs``, which may share memory with the inputs.

    Autograd does not record it.

    Args:
        kernel: An elementwise function that returns a new tensor for each output.
        outputs: Tensors of one shape.
        *inputs: Tensors of that shape or 0-d, `Lookup` tables, floats, and tuples of these.
            Anything else is a compile-time constant: each of its values is compiled separately.
        work: How many entries the kernel reads in all, if that is more than it writes. It sets the
            number of threads.
    """
    bind(kernel, outputs, *inputs, work=work)()


def bind(
    kernel: Callable[..., Any], outputs: Sequence[Tensor], *inputs: Any, work: int = 0
) -> Callable[[], None]:
    """Returns a `launch` to repeat, whose arguments are checked once. Their memory must stay."""
    eager = functools.partial(_eager_entries, kernel, outputs, inputs)
    sizes = outputs[0].numel(), 1, 1
    return _bind(kernel, "entries", sizes, (tuple(outputs), inputs), outputs, eager, work)


def launch_groups(
    kernel: Callable[..., Any],
    grouping: Grouping,
    v: Tensor,
    *inputs: Any,
    buffers: Sequence[Tensor] = (),
) -> None:
    """Runs ``kernel(groups, v, *inputs)``, which changes ``v`` in place through ``groups``.

    Compiled code finishes each group before it starts the next, and needs no temporaries.

    Args:
        kernel: A function whose ``groups`` has the members of `EagerGroups`. It can compute with
            per-group numbers, but can only pass tensors of entries on to ``groups``.
        grouping: The groups.
        v: The tensor to change.
        *inputs: As for `launch`, and `PerGroup` numbers.
        buffers: Those of the inputs that the kernel writes too.
    """
    eager = functools.partial(_eager_groups, kernel, grouping, v, inputs)
    geometry = grouping.geometry(v) if compiles(v) else None
    if geometry is None:
        eager()
    else:
        arguments = geometry.runs, (v, *inputs)
        outputs = [v, *buffers]
        _bind(kernel, geometry.traversal, geometry.sizes, arguments, outputs, eager, 0, grouping)()


def compiles(tensor: Tensor) -> bool:
    """Whether the tensor is plain, and its dtype and device have a working compiler."""
    return tensor.dtype in DTYPES and address_of(tensor) != 0 and _has_compiler(tensor)


def _has_compiler(tensor: Tensor) -> bool:
    if compilers.FORCE_EAGER:
        return False
    if cuda.supports(tensor):
        return not cuda.compiler.failed
    return tensor.is_cpu and not cpu.compiler.failed


def _bind(
    kernel: Callable[..., Any],
    traversal: str,
    sizes: tuple[int, int, int],
    arguments: tuple[Any, ...],
    outputs: Sequence[Tensor],
    eager: functools.partial[None],
    work: int,
    grouping: Grouping | None = None,
) -> Callable[[], None]:
    """Returns what runs or queues compiled code, or ``eager`` if the arguments do not suit that.

    A launch may be queued until after this returns, so it takes ``eager`` along.
    """
    first, frame = outputs[0], Frame(outputs)
    if not frame.plain or not _has_compiler(first):
        return eager
    frame.words += sizes
    program = Program(kernel, frame.add(arguments), traversal)
    if not frame.is_safe():
        return eager
    return batching.Launch(program, frame, outputs, eager, max(first.numel(), work), grouping).start


@torch.no_grad()
def _eager_entries(
    kernel: Callable[..., Any], outputs: Sequence[Tensor], inputs: tuple[Any, ...]
) -> None:
    batching.run_deferred()
    outputs, inputs = for_eager((tuple(outputs), inputs), outputs[0])
    for output, result in zip(outputs, as_tuple(kernel(*inputs)), strict=True):
        output.copy_(result)


@torch.no_grad()
def _eager_groups(
    kernel: Callable[..., Any], grouping: Grouping, v: Tensor, inputs: tuple[Any, ...]
) -> None:
    batching.run_deferred()
    kernel(EagerGroups(grouping), *for_eager((v, *inputs), v))
