"""Terms of an affine map of the tensor."""

from __future__ import annotations

import functools
from dataclasses import dataclass

import torch
from torch import Tensor

from ..._core import real_tensors
from ...sampling import ScalarFunction, Step
from ..guards import Guard
from ..linear.operators import Diagonal, Operator, chain
from ..request import Request
from .base import Term
from .entries import EntryTerm
from .joint import ratio_of, trial_numbers, trial_values
from .norms import NormTerm


def compose(term: Term, operator: Operator | None, offset: Tensor | None) -> Term:
    """Makes a term a function of ``operator(x) + offset``, where it was one of ``x``."""
    is_norm = isinstance(term, NormTerm) and slope_of_abs(term.function) > 0
    takes_scaling = (is_norm or isinstance(term, EntryTerm)) and term.operator is None
    if offset is not None:
        offset = offset if term.operator is None else term.operator(offset)
        term = _Shifted(weight=1.0, operator=term.operator, inner=term, offset=offset)
    if takes_scaling and isinstance(operator, Diagonal):  # which keeps its exact prox and its zeros
        return ScaledTerm(weight=1.0, inner=term, factors=operator.factors)
    if operator is not None:
        term.operator = operator if term.operator is None else chain(term.operator, operator)
    return term


@functools.lru_cache(maxsize=64)
def slope_of_abs(function: ScalarFunction) -> float:
    """Returns ``c`` if a function is known to be ``c · |y|``, and else 0."""
    with real_tensors():
        return ratio_of(trial_values(function), trial_numbers().abs()) or 0.0


@dataclass(kw_only=True, eq=False)
class _Wrapper(Term):
    inner: Term

    @property
    def guards(self) -> list[Guard]:
        return self.inner.guards

    def idle_metric(self, lr: float) -> float:
        return self.weight * self.inner.idle_metric(lr)

    def prepare(self, request: Request) -> None:
        self.inner.warm = self.warm
        self.inner.prepare(request._replace(outer_weight=request.outer_weight * self.weight))
        for trait in (
            "convex",
            "constrained",
            "may_fail",
            "exact",
            "takes_entry_steps",
            "accuracy",
        ):
            setattr(self, trait, getattr(self.inner, trait))


@dataclass(kw_only=True, eq=False)
class _Shifted(_Wrapper):
    """A term of ``v + offset``."""

    offset: Tensor

    def value(self, v: Tensor) -> Tensor:
        return self.weight * self.inner.value(v + self.offset.to(v.dtype))

    def prox_(self, v: Tensor, step: Step) -> None:
        self.inner.warm, offset = self.warm, self.offset.to(v.dtype)
        self.inner.prox_(v.add_(offset), step * self.weight)
        v.sub_(offset)


@dataclass(kw_only=True, eq=False)
class ScaledTerm(_Wrapper):
    """A term of entries or of norms, of ``factors · v``."""

    factors: Tensor

    def prepare(self, request: Request) -> None:
        super().prepare(request)
        self._envelopes = request.envelopes
        if not self.takes_entry_steps:
            raise ValueError(
                "BatchedSampler cannot smooth a norm whose entries have weights. Leave out delta."
            )

    def value(self, v: Tensor) -> Tensor:
        return self.weight * self.inner.value(v * self.factors.to(v.dtype))

    def prox_(self, v: Tensor, step: Step) -> None:
        factors = self.factors.where(self.factors != 0, 1)
        self.inner.warm, image = self.warm, v * self.factors
        self.inner.prox_(image, step * self.weight * factors.square())
        v.copy_(torch.where(self.factors != 0, image / factors, v))
        if self._envelopes:
            self._envelopes[-1] *= self.factors != 0
