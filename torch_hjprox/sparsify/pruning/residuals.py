"""Recognises the calls by which a layer's output is added to a residual."""

from __future__ import annotations

from typing import Any

from torch import Tensor
from torch.nn import functional as F

from .calls import Call

_VIEWS = {"view", "transpose", "permute", "squeeze", "unsqueeze"}
_SUMS = {"add", "add_", "__add__", "__radd__", "__iadd__"}


def reads_nothing(call: Call) -> bool:
    """Whether a call only returns its input, or a view of it."""
    if call.function is F.dropout:
        return not call.kwargs["training"]
    name = getattr(call.function, "__name__", "")
    return name in _VIEWS or (name in ("reshape", "contiguous") and call.args[0].is_contiguous())


def summands(call: Call, output: Tensor) -> tuple[Tensor, Tensor] | None:
    """If a call adds a tensor to a view of an output, returns that view and that tensor."""
    if getattr(call.function, "__name__", "") in _SUMS and not call.kwargs:
        for ours, other in (call.args[:2], call.args[1::-1]):
            if _starts_at(ours, output) and not _starts_at(other, output):
                is_whole = ours.shape == getattr(other, "shape", None)
                return (ours, other) if is_whole and ours.numel() == output.numel() else None
    return None


def _starts_at(tensor: Any, output: Tensor) -> bool:
    return isinstance(tensor, Tensor) and tensor.data_ptr() == output.data_ptr()
