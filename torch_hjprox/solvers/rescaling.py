"""A coupled prox in rescaled variables, for steps that are many orders of magnitude apart.

The solver of coupled proxes weighs all entries alike, and stalls on such steps. In the variables
``x / columns`` the steps are all near 1, and a copy of an entry is scaled as that entry is.
Scales are powers of two, so zeros and constraints survive the change exactly.
"""

from __future__ import annotations

from dataclasses import dataclass, field, replace
from typing import Any, NoReturn

import torch
from torch import Tensor

from .._core import to_precise
from .._prox import Gather, Guard, Operator, Term, is_fused_lasso
from ..regularizers import Regularizer
from ..sampling import BatchedSampler, Sampler, Step
from .metric import row_norms

_FEW_COLUMNS = 64
_WIDE = 1e3  # a ratio of steps that the solver of coupled proxes no longer copes with


def scales_for(
    regularizer: Regularizer, steps: Step, like: Tensor, sampler: Sampler | None
) -> Tensor | None:
    """Returns the scale of each variable, or None if the prox can take the steps as they are."""
    if not isinstance(steps, Tensor) or float(steps.max()) < _WIDE * float(steps.min()):
        return None
    terms = regularizer._terms(like)
    if not isinstance(sampler, BatchedSampler) and is_fused_lasso(terms, like, steps):
        return None
    is_coupled = len(terms) > 1 or any(term.operator is not None for term in terms)
    return _power_of_two(steps.sqrt()) if is_coupled else None


@dataclass
class Rescaled:
    """The penalty ``regularizer(columns · x)``, in the form that `plan` takes."""

    regularizer: Regularizer
    columns: Tensor

    def _terms(self, x: Tensor, sampler: Sampler | None = None) -> list[Term]:
        terms = self.regularizer._terms(x * self.columns, sampler)
        return [
            _RescaledTerm(weight=1.0, operator=term.operator, inner=term, columns=self.columns)
            for term in terms
        ]

    def _guards(self, x: Tensor) -> list[Guard]:
        return self.regularizer._guards(x * self.columns)

    def _summands(self, x: Tensor) -> NoReturn:
        raise NotImplementedError("The Monte Carlo sampler takes one step for all entries.")


@dataclass(kw_only=True, eq=False)
class _RescaledTerm(Term):
    """The term ``φ(rows · K' x)``, where ``K' = K · columns / rows`` has a norm near 1."""

    inner: Term
    columns: Tensor
    rows: Tensor = field(init=False)

    takes_entry_steps = True

    def __post_init__(self) -> None:
        self.order = self.inner.order

    def merge(self, other: Any) -> Term | None:
        both = self.inner.merge(other.inner)
        return None if both is None else replace(self, inner=both)

    def prepare(self, request: Any) -> None:
        inner, columns = self.inner, self.columns
        inner.warm = self.warm
        inner.prepare(request)
        for trait in ("convex", "may_fail", "exact", "accuracy"):
            setattr(self, trait, getattr(inner, trait))
        if inner.takes_entry_steps and isinstance(inner.operator, Gather | None):
            self.rows = inner.apply(columns)  # which leaves K as it is
            return
        # Scaling these rows one by one makes differences that share a light entry nearly parallel.
        largest = row_norms(lambda v: inner.apply(columns * v), columns).max()
        self.rows = _power_of_two(largest.where(largest > 0, 1))
        self.operator = _RescaledOperator(inner, columns, self.rows)

    def value(self, v: Tensor) -> Tensor:
        return self.inner.value(v * self.rows)

    def prox_(self, v: Tensor, step: Step) -> None:
        rows = self.rows.to(v.dtype)
        self.inner.warm = self.warm
        self.inner.prox_(v.mul_(rows), step * (rows if rows.ndim else float(rows)) ** 2)
        v.div_(rows)


class _RescaledOperator(Operator):
    """``K · columns / rows``. A small one is stored as a matrix, which is far quicker to apply."""

    def __init__(self, term: Term, columns: Tensor, rows: Tensor) -> None:
        self._term, self._columns, self._rows = term, to_precise(columns), rows
        self.shape, self.device = columns.shape, columns.device
        self._matrix: Tensor | None = None
        if (size := columns.numel()) <= _FEW_COLUMNS:
            units = torch.eye(size, dtype=self._columns.dtype, device=self.device)
            self._matrix = torch.stack([self(unit.view(self.shape)) for unit in units], -1)

    def __call__(self, x: Tensor) -> Tensor:
        if self._matrix is not None:
            return self._matrix.to(x.dtype) @ x.flatten()
        return (self._term.apply(x * self._columns) / self._rows).to(x.dtype)

    def adjoint(self, u: Tensor) -> Tensor:
        if self._matrix is not None:
            return (u.flatten() @ self._matrix.to(u.dtype).view(u.numel(), -1)).view(self.shape)
        return (self._term.adjoint(u / self._rows) * self._columns).to(u.dtype)


def _power_of_two(x: Tensor) -> Tensor:
    return torch.exp2(x.log2().round())
