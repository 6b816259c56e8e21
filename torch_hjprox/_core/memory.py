"""Whether a tensor's entries are really in memory, where its address and strides say."""

from __future__ import annotations

import operator
from collections.abc import Sequence

import torch
from torch import Tensor

_ORDINARY_TYPES = frozenset({Tensor, torch.nn.Parameter})
_DTYPE, _BYTES = operator.attrgetter("dtype"), operator.attrgetter("nbytes")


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


def addresses_of(tensors: Sequence[Tensor]) -> list[int]:
    """Returns `address_of` each of some plain tensors of one dtype, or an empty list if any is not.

    It runs no Python for each tensor, and so takes half the time.
    """
    if not _ORDINARY_TYPES.issuperset(map(type, tensors)) or any(map(Tensor.is_neg, tensors)):
        return []
    dtype, *others = set(map(_DTYPE, tensors))
    if others or dtype.is_complex:
        return []
    try:
        addresses = bases = list(map(Tensor.data_ptr, tensors))
        room = list(map(torch.UntypedStorage.nbytes, map(Tensor.untyped_storage, tensors)))
        if any(offsets := list(map(Tensor.storage_offset, tensors))):
            skipped = [offset * dtype.itemsize for offset in offsets]
            bases, room = (list(map(operator.sub, whole, skipped)) for whole in (addresses, room))
        # The storage of a lazy zero, or of a functional tensor, starts at address 0.
        are_plain = min(bases) > 0 and all(map(operator.le, map(_BYTES, tensors), room))
    except RuntimeError:  # one has no storage
        return []
    return addresses if are_plain else []


def check_storage(tensor: Tensor, name: str) -> None:
    """Raises if a tensor's storage was freed or shrunk. Torch would read past its end, or crash."""
    if address_of(tensor) or type(tensor) not in _ORDINARY_TYPES or tensor._is_zerotensor():
        return
    try:
        available = tensor.untyped_storage().nbytes()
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
