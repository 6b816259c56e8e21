"""Whether a tensor's entries are really in memory, where its address and strides say."""

from __future__ import annotations

import torch
from torch import Tensor

_ORDINARY_TYPES = (Tensor, torch.nn.Parameter)


def address_of(tensor: Tensor) -> int:
    """Returns the address of a plain tensor's first entry, or 0 for any other tensor.

    A plain tensor holds its values in its own storage, exactly as they read. These do not:

    - subclasses, which can give any operation another meaning;
    - lazy negations, and the lazy zeros that autograd returns as the gradient of ``sgn``;
    - sparse tensors, and the wrappers of ``vmap``, ``grad`` and ``functionalize``;
    - complex tensors, which can be lazily conjugated;
    - tensors whose storage has less room than they have entries.

    The caller must still check that the strides leave no gaps.
    """
    if type(tensor) not in _ORDINARY_TYPES or tensor.dtype.is_complex:
        return 0
    if tensor.is_neg() or tensor._is_zerotensor() or torch._is_functional_tensor(tensor):
        return 0
    try:
        end = tensor.storage_offset() * tensor.itemsize + tensor.nbytes
        return tensor.data_ptr() if end <= tensor.untyped_storage().nbytes() else 0
    except RuntimeError:  # it has no storage
        return 0


def check_storage(tensor: Tensor, name: str) -> None:
    """Raises if a tensor's storage was freed or shrunk. Torch would read past its end, or crash."""
    if type(tensor) not in _ORDINARY_TYPES:
        return
    try:
        available = tensor.untyped_storage().nbytes()
        end = tensor.storage_offset() * tensor.itemsize + tensor.nbytes
        if end <= available or tensor._is_zerotensor():
            return
        span = sum(
            (n - 1) * stride for n, stride in zip(tensor.shape, tensor.stride(), strict=True)
        )
    except RuntimeError:  # it is sparse, or a wrapper
        return
    needed = (tensor.storage_offset() + span + 1) * tensor.itemsize
    if tensor.numel() and available < needed:
        raise RuntimeError(
            f"{name} of shape {tuple(tensor.shape)} needs {needed} bytes, but its storage has "
            f"{available}. Its memory was freed, as sharding and offloading tools do between "
            "uses. Bring it back first."
        )
