"""Makes a `Frame`'s checks on many tensors at once, with no Python for each.

The tensors come in columns: one for each role, such as the weights or their gradient. A row is a
*member*. What follows from types, shapes and strides is worked out once, and kept for as long as
torch's own guard finds those unchanged. Addresses are read and checked afresh each time.
"""

from __future__ import annotations

import contextlib
import itertools
from collections import defaultdict
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor
from torch._C._dynamo.guards import TensorGuards

from .._core import address_of
from .frame import DTYPES, same_dense_layout

Columns = Sequence[Sequence[Any]]

_MOST_KEYS, _MOST_FOR_A_KEY = 256, 4


class Kind(NamedTuple):
    """Members whose tensors are plain, and have one dtype in each column and one device.

    The tensors of each member have one shape and one dense layout.

    Attributes:
        members: Their places in the columns.
        sizes: The number of entries in each.
        total: Their sum.
        item_sizes: The bytes in an entry of each tensor, column after column.
        nbytes: The bytes in each tensor, likewise.
    """

    members: list[int]
    sizes: np.ndarray
    total: int
    item_sizes: np.ndarray
    nbytes: np.ndarray


_kept: dict[Any, list[tuple[Any, list[Kind]]]] = {}


def kinds_in(columns: Columns) -> list[Kind]:
    """Sorts members into kinds of two or more. Any others are left out."""
    first, tensors = columns[0], list(itertools.chain(*columns))
    key = len(columns), len(first), first[0].shape, first[-1].shape, first[0].dtype, first[0].device
    for guard, kinds in (kept := _kept.get(key, [])):
        if guard.check(*tensors):
            return kinds
    if kinds := _sort(columns):
        if len(_kept) >= _MOST_KEYS:
            _kept.clear()
        with contextlib.suppress(RuntimeError, TypeError):  # one that is left out has no strides
            guard = TensorGuards(*tensors, dynamic_dims_sizes=None, dynamic_dims_strides=None)  # type: ignore[call-arg]
            _kept[key] = [(guard, kinds), *kept][:_MOST_FOR_A_KEY]
    return kinds


def _sort(columns: Columns) -> list[Kind]:
    found = defaultdict[Any, list[int]](list)
    for member, row in enumerate(zip(*columns, strict=True)):
        are_plain = all(address_of(x) and x.dtype in DTYPES for x in row)
        if are_plain and same_dense_layout(row) and len({x.device for x in row}) == 1:
            found[row[0].device, tuple(x.dtype for x in row)].append(member)
    kinds = []
    for (_, dtypes), members in found.items():
        if len(members) > 1:
            sizes = np.array([columns[0][member].numel() for member in members], np.int64)
            item_sizes = np.repeat([dtype.itemsize for dtype in dtypes], len(members))
            nbytes = item_sizes * np.tile(sizes, len(dtypes))
            kinds.append(Kind(members, sizes, int(sizes.sum()), item_sizes, nbytes))
    return kinds


def taken(columns: Columns, members: Sequence[int]) -> Columns:
    """The columns of some members, which are in rising order."""
    return [c if len(c) == len(members) else [c[member] for member in members] for c in columns]


def addresses_in(columns: Columns, kind: Kind) -> np.ndarray | None:
    """A row of addresses for each of a kind's columns. None if any overlap, or lack storage."""
    tensors = list(itertools.chain(*columns))
    storages = map(Tensor.untyped_storage, tensors)
    numbers = itertools.chain(
        map(Tensor.data_ptr, tensors),
        map(Tensor.storage_offset, tensors),
        map(torch.UntypedStorage.nbytes, storages),
    )
    starts, offsets, room = np.fromiter(numbers, np.int64, 3 * len(tensors)).reshape(3, -1)
    order = starts.argsort()
    stops = (starts + kind.nbytes)[order]
    is_short = offsets * kind.item_sizes + kind.nbytes > room
    if np.count_nonzero(is_short) or np.count_nonzero(stops[:-1] > starts[order[1:]]):
        return None
    return starts.reshape(len(columns), -1)
