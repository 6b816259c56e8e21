"""Recognises total variation along one axis, which has a direct prox, however it was written."""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import Any, NamedTuple
from weakref import WeakKeyDictionary

from torch import Tensor

from ..._core import trial_input
from ..._kernels import compiles
from ...sampling import Step
from ..linear.operators import Diagonal, Difference, Gather, Operator
from ..terms.base import Term
from ..terms.batched import SampledProx
from ..terms.composition import slope_of_abs
from ..terms.entries import EntryTerm
from .fused_lasso import Strength, fused_lasso_


class _Chains(NamedTuple):
    """The map ``± factors · x.view(shape).diff(dim=dim)``. None stands for factors of 1."""

    shape: tuple[int, ...]
    dim: int
    factors: Tensor | None = None

    def rows(self, tensor: Tensor) -> Tensor:
        """Lays out a tensor like ``x`` or like its image with a chain in each row."""
        before, after = math.prod(self.shape[: self.dim]), math.prod(self.shape[self.dim + 1 :])
        return tensor.reshape(before, -1, after).mT.contiguous()


_WIDEST_STEPS = 1e9  # rounding is magnified by the ratio of the longest step to the shortest
_KNOWN: WeakKeyDictionary[Operator, _Chains | None] = WeakKeyDictionary()


def solve_chains_(terms: Sequence[Term], x: Tensor, step: Step) -> bool:
    """Replaces ``x`` by its exact prox and returns True, if the terms are of this kind.

    That is a sum of absolute differences along one axis, and at most one convex function of each
    entry. If the entries differ in their weights or their steps, that function must be L1.
    """
    if (problem := _read(terms, x, isinstance(step, Tensor))) is None:
        return False
    chains, fusion, l1, other = problem

    def laid_out(strength: Strength, factors: Tensor | None = None) -> Strength:
        weight, scales = strength
        if factors is not None:
            scales = factors if scales is None else factors * scales.flatten()
        weight *= 1.0 if isinstance(step, Tensor) else step
        return Strength(float(weight), None if scales is None else chains.rows(scales))

    rows = chains.rows(x)
    steps = chains.rows(step.expand(x.shape)) if isinstance(step, Tensor) else None
    if not fused_lasso_(rows, steps, laid_out(fusion, chains.factors), l1 and laid_out(l1)):
        return False
    if rows.data_ptr() != x.data_ptr():
        x.copy_(rows.mT.view(x.shape))
    if other is not None:  # its prox keeps neighbours in order, and so the two proxes compose
        other.prox_(x, step)
    return True


def is_fused_lasso(terms: Sequence[Term], x: Tensor, steps: Tensor) -> bool:
    """Whether `solve_chains_` is accurate with these steps. The terms need not be prepared."""
    ordered = sorted(terms, key=lambda term: term.operator is not None)
    is_narrow = float(steps.max()) <= _WIDEST_STEPS * float(steps.min())
    return bool(terms) and is_narrow and _read(ordered, x, has_entry_steps=True) is not None


def _read(
    terms: Sequence[Term], x: Tensor, has_entry_steps: bool
) -> tuple[_Chains, Strength, Strength | None, Term | None] | None:
    """Returns the chains, their strength, and any other term: as L1's strength, or as it is."""
    *others, last = terms
    if len(others) > 1 or not (x.is_cpu and compiles(x) and all(map(_is_convex_sum, terms))):
        return None
    if (fusion := _as_l1(last)) is None or (chains := _find_chains(last.operator)) is None:
        return None
    if not others:
        return chains, fusion, None, None
    other: Any = others[0]
    if other.operator is not None:
        return None
    if not has_entry_steps and other.scales is None:
        return chains, fusion, None, other
    return None if (l1 := _as_l1(other)) is None else (chains, fusion, l1, None)


def _is_convex_sum(term: Term) -> bool:
    is_sampled = isinstance(getattr(term, "solver", None), SampledProx)
    return isinstance(term, EntryTerm) and term.convex and not is_sampled


def _as_l1(term: Term) -> Strength | None:
    if isinstance(term, EntryTerm) and (slope := slope_of_abs(term.function)) > 0:
        return Strength(slope * term.weight, term.scales)
    return None


def _find_chains(operator: Operator | None) -> _Chains | None:
    if isinstance(operator, Difference):
        is_chain = operator.order == len(operator.dims) == 1
        return _Chains(operator.shape, operator.dims[0]) if is_chain else None
    if operator is None or isinstance(operator, Gather | Diagonal):
        return None
    if operator not in _KNOWN:
        _KNOWN[operator] = _probe(operator)
    return _KNOWN[operator]


def _probe(operator: Operator) -> _Chains | None:
    """Finds differences that are scaled or reshaped, or that run over the flattened tensor."""
    x = trial_input(operator.shape, operator.device)
    image = operator(x).flatten()
    for shape, dim in [((x.numel(),), 0), *((x.shape, dim) for dim in range(x.ndim))]:
        if len(image) and len(image) == x.numel() - x.numel() // shape[dim]:
            zigzag = x.new_ones(shape).cumsum(dim) % 2
            factors = operator(zigzag.view(x.shape)).flatten() * zigzag.diff(dim=dim).flatten()
            misfit = image - factors * x.view(shape).diff(dim=dim).flatten()
            if (misfit.abs() <= 1e-13 * factors.abs()).all():
                return _Chains(shape, dim, factors.abs())
    return None
