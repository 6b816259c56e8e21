"""The Hessian of a user's loss among a few unknowns, where all the others are zero.

The loss stays a plain function. While it runs, each product of a matrix with the unknowns, or with
a view of them such as ``w[:-1]``, is cut down to the columns that those few meet.
"""

from __future__ import annotations

import warnings
from collections.abc import Callable
from typing import Any

import numpy as np
import torch
from torch import Tensor
from torch.overrides import TorchFunctionMode

from ..derivatives import Differentiable
from .penalty import Array

# Work is counted in multiply-adds of a matrix-vector product. These were measured on a CPU.
_PYTHON = 2**21  # an iteration's overhead
_PER_ACTIVATION = 10  # a number that autograd saves, through one product with the Hessian
_BATCH_SPEEDUP = 4  # of a matrix-matrix product

_MOST_ACTIVATIONS = 2**21  # in one batch of rows

# The dimension that each product sums over, in its first argument and in its second.
_SUMMED: dict[Any, tuple[int, int]] = {
    **dict.fromkeys([torch.matmul, Tensor.matmul, Tensor.__matmul__], (-1, 0)),
    **dict.fromkeys([torch.mv, Tensor.mv, torch.mm, Tensor.mm], (-1, 0)),
    torch.nn.functional.linear: (-1, -1),
}


class HessianBlock:
    """Records a loss at ``x``, as a function of the entries at some flat indices.

    That, and `rows`, raise a `RuntimeError` for a loss that autograd or vmap cannot go through.

    Attributes:
        row_work: About what a row of the block costs.
        iteration_work: About what an iteration of a gradient method costs, on the whole loss.
    """

    def __init__(self, fn: Callable[[Tensor], Tensor], x: Tensor, indices: Array) -> None:
        saved: list[int] = []
        cutter = _CutProducts(indices, x)

        def count(tensor: Tensor) -> Tensor:
            saved.append(tensor.numel())
            return tensor.detach()

        def of_few(few: Tensor) -> Tensor:
            saved.clear()
            whole = cutter.spread(few)
            with torch.autograd.graph.saved_tensors_hooks(count, lambda tensor: tensor), cutter:
                return fn(whole)

        self._few = torch.from_numpy(x.numpy().ravel()[indices])
        self._product = Differentiable(of_few, x.dtype).exact_hessian(self._few)
        activations = max(sum(saved) - cutter.kept, 0)
        self._batch = max(_MOST_ACTIVATIONS // (activations + x.numel()), 1)
        self.row_work = _PER_ACTIVATION * activations + 2 * cutter.cut_work / _BATCH_SPEEDUP
        self.iteration_work = (
            _PYTHON + _PER_ACTIVATION * (activations + x.numel()) + 3 * cutter.whole_work
        )

    def rows(self, first: int) -> Tensor:
        """Returns the block's rows from one on, in float64."""
        size = len(self._few)
        units = torch.from_numpy(np.eye(size - first, size, first))
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", "There is a performance drop")
            batch = self._batch if self._batch < len(units) else None
            return torch.vmap(self._product, chunk_size=batch)(units).double()


class _CutProducts(TorchFunctionMode):
    """Has products and short slices read the few entries, and not the tensor they are spread over.

    Attributes:
        kept: How many entries of data the products still read.
        cut_work: Their multiply-adds.
        whole_work: What those were before.
    """

    def __init__(self, indices: Array, like: Tensor) -> None:
        super().__init__()
        self._indices, self._shape = indices, like.shape
        self._places = np.full(like.numel(), len(indices))  # that of a zero
        self._places[indices] = np.arange(len(indices))

    def spread(self, few: Tensor) -> Tensor:
        """Returns the tensor to call the function with."""
        self._padded = torch.nn.functional.pad(few, (0, 1))
        self._base = self._padded.gather(0, torch.from_numpy(self._places))
        self.kept = self.cut_work = self.whole_work = 0
        return self._base.view(self._shape)

    def __torch_function__(self, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        if torch.compiler.is_compiling():
            return func(*args, **(kwargs or {}))
        if func in _SUMMED and len(args) >= 2:
            (left, right, *rest), (left_dim, right_dim) = args, _SUMMED[func]
            if _is_data(left) and self._is_view(right):
                left, right = self._cut(left, left_dim, right, right_dim)
            elif _is_data(right) and self._is_view(left):
                right, left = self._cut(right, right_dim, left, left_dim)
            args = left, right, *rest
        result = func(*args, **(kwargs or {}))
        if self._is_view(result) and 16 * result.numel() < len(self._places):  # an intercept, say
            return self._read(self._places_of(result))
        return result

    def _is_view(self, v: Any) -> bool:
        return (
            isinstance(v, Tensor)
            and v._base is self._base
            and v.requires_grad
            and v.dtype == self._base.dtype
        )

    def _places_of(self, view: Tensor) -> Array:
        places = torch.from_numpy(self._places)
        return places.as_strided(view.shape, view.stride(), view.storage_offset()).numpy()

    def _read(self, places: Array) -> Tensor:
        return self._padded.gather(0, torch.from_numpy(places.flatten())).view(places.shape)

    def _cut(self, data: Tensor, data_dim: int, view: Tensor, dim: int) -> tuple[Tensor, Tensor]:
        if view.ndim not in (1, 2) or not view.numel():
            return data, view
        places, length = self._places_of(view), view.shape[dim]
        is_met = places < len(self._indices)
        met = np.flatnonzero(is_met if view.ndim == 1 else is_met.any(dim + 1))
        width = view.numel() // length
        self.whole_work += data.numel() * max(width // _BATCH_SPEEDUP, 1)
        if 2 * len(met) <= length:  # or the copy would take more memory than it is worth
            # On a CPU, index_select is several times as fast along the first dimension.
            data = data.movedim(data_dim, 0).index_select(0, torch.from_numpy(met))
            data = data.movedim(0, data_dim)
            view = self._read(places.take(met, dim))
        self.kept += data.numel()
        self.cut_work += data.numel() * width
        return data, view


def _is_data(matrix: Tensor) -> bool:
    return matrix.layout == torch.strided and matrix.ndim == 2 and not matrix.requires_grad
