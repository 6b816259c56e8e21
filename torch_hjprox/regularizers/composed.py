"""Penalties on a linear map of the tensor."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor

from .._core import check_tensor, integer, working_dtype
from .._prox import (
    ClosedForm,
    Difference,
    EntryTerm,
    Guard,
    NormTerm,
    Slices,
    Term,
    compose,
    reads_weights,
)
from .._tracing import Affine, LinearMap, placeholder, values_of
from ..sampling import Sampler
from . import formulas
from .arguments import read_dims, resolve_dims
from .base import Penalty, Regularizer, ScalarForm, Summand, as_regularizer


class Composed(Regularizer):
    """A regularizer of a linear map of the tensor, ``regularizer(operator(x))``.

    Args:
        regularizer: The penalty on ``operator(x)``.
        operator: A matrix (dense or sparse; torch, NumPy or SciPy), which is copied. It multiplies
            the flattened tensor, or else each column of a matrix. Or a linear function written in
            torch, which may add a constant.

    Example:
        >>> gap = R.Composed(R.L1(1.0), torch.tensor([[-1.0, 1.0]]))
        >>> hj.prox(gap, torch.tensor([0.0, 3.0]), 1.0)
        tensor([1., 2.])
    """

    def __init__(self, regularizer: Penalty, operator: Any) -> None:
        self._regularizer, self._operator = as_regularizer(regularizer), LinearMap(operator)
        self.weight = 1.0

    def __call__(self, x: Tensor) -> Tensor:
        """Returns the penalty's value, as a scalar tensor with the dtype and device of ``x``.

        Args:
            x: A dense tensor of real floating-point numbers.
        """
        check_tensor(x)
        if not self.weight:
            return x.new_zeros(())
        return self.weight * self._regularizer(self._operator(x))

    def _terms(self, x: Tensor, sampler: Sampler | None = None) -> list[Term]:
        affine, _ = self._operator.at(x)
        terms = self._regularizer._terms(_image(affine, x), sampler) if all(affine.shape) else []
        return self._weighted([compose(term, affine.operator, affine.offset) for term in terms])

    def _guards(self, x: Tensor) -> list[Guard]:
        affine, guards = self._operator.last_at(x)
        inner = self._regularizer._guards(_image(affine, x)) if all(affine.shape) else []
        return [*super()._guards(x), *guards, *inner]

    def _summands(self, x: Tensor) -> list[Summand]:
        if not self.weight:
            return []
        affine, guards = self._operator.at(x)
        inner = self._regularizer._summands(_image(affine, x))

        def value(y: Tensor) -> Tensor:
            image = affine(y)
            return sum((summand(image) for summand in inner), y.new_zeros(()))

        reads = reads_weights in guards or any(summand.reads_weights for summand in inner)
        return [Summand(value, self.weight, reads)]

    def _functions(self) -> list[Any]:
        return [self._operator.function, *self._regularizer._functions()]


def _image(affine: Affine, x: Tensor) -> Tensor:
    """Stands for ``affine(x)``, whose values are computed only if the inner penalty needs them."""
    return placeholder(affine.shape, x, lambda: affine(values_of(x).to(working_dtype(x))))


class TotalVariation(ScalarForm):
    """``weight`` times the sum of the absolute differences between neighbours.

    Order 1 gives flat pieces; add `L1` for the fused lasso. Order 2 gives straight pieces, and so
    on, which is trend filtering. Nothing wraps around at the edges.

    Args:
        weight: The strength.
        dims: The dimensions to take differences along, such as ``(-2, -1)`` for images.
        isotropic: Whether to take the Euclidean norm of each position's differences along ``dims``,
            and not the sum of their sizes.
        order: How many times to take differences.

    Example:
        >>> hj.prox(R.TotalVariation(1.0), torch.tensor([0.0, 1.0, 5.0]), 1.0)
        tensor([1., 1., 4.])
    """

    def __init__(
        self,
        weight: float,
        dims: int | Sequence[int] = (-1,),
        *,
        isotropic: bool = False,
        order: int = 1,
    ) -> None:
        super().__init__(torch.abs, weight, radial=False)
        self._dims, self._isotropic = read_dims("dims", dims), isotropic
        self._order = integer("order", order, at_least=1)
        if not self._dims:
            raise ValueError("dims is empty. Name the dimensions to take differences along.")

    def _unweighted_terms(self, x: Tensor) -> list[Term]:
        dims = tuple(d for d in resolve_dims("dims", self._dims, x) if x.shape[d] > self._order)
        shared: dict[str, Any] = {
            "weight": 1.0,
            "function": self._function,
            "closed_form": ClosedForm(formulas.soft_threshold, is_linear=True),
        }

        def along(*dims: int) -> Difference:
            return Difference(x.shape, x.device, dims, self._order)

        if self._isotropic and len(dims) > 1:
            stacks = Slices((len(dims), *x.shape), (0,))
            return [NormTerm(operator=along(*dims), grouping=stacks, **shared)]
        return [EntryTerm(operator=along(dim), **shared) for dim in dims]
