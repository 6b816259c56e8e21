"""Terms of some of the tensors in a packed one."""

from __future__ import annotations

import itertools
import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import torch
from torch import Tensor

from ..._core import real_tensors
from ...sampling import Step
from ..guards import Guard
from ..linear.operators import Gather
from ..request import Request
from .base import Term
from .composition import compose


class Region(NamedTuple):
    """Some stretches of a flat tensor, joined and seen in a shape."""

    spans: tuple[tuple[int, int], ...]
    shape: tuple[int, ...]

    def of(self, flat: Tensor) -> Tensor:
        """Returns its entries, which may be a view."""
        parts = [flat[start:stop] for start, stop in self.spans]
        return (parts[0] if len(parts) == 1 else torch.cat(parts)).view(self.shape)

    def write_(self, flat: Tensor, values: Tensor) -> None:
        """Sets its entries."""
        parts = values.flatten().split([stop - start for start, stop in self.spans])
        for (start, stop), part in zip(self.spans, parts, strict=True):
            flat[start:stop] = part


def side_by_side(placed: Sequence[tuple[Region, Term]], like: Tensor) -> list[Term]:
    """Makes terms of a flat tensor from terms of its regions.

    Those on disjoint regions become one term, so each keeps its exact prox.
    """
    terms: list[Term] = []
    layers: list[list[tuple[Region, Term]]] = []
    for region, term in sorted(placed, key=lambda pair: pair[1].order):
        if term.operator is not None:
            with real_tensors(), torch.inference_mode(False):
                indices = region.of(torch.arange(like.numel(), device=like.device)).clone()
                terms.append(compose(term, Gather(indices, like.shape), None))
        elif not any(_add_to(layer, region, term) for layer in layers):
            layers.append([(region, term)])
    return [*(SideBySideTerm(weight=1.0, placed=layer) for layer in layers), *terms]


def _add_to(layer: list[tuple[Region, Term]], region: Region, term: Term) -> bool:
    for i, (other, earlier) in enumerate(layer):
        if other == region and (both := earlier.merge(term)) is not None:
            layer[i] = region, both
            return True
        pairs = itertools.product(other.spans, region.spans)
        if any(a[0] < b[1] and b[0] < a[1] for a, b in pairs):
            return False
    layer.append((region, term))
    return True


@dataclass(kw_only=True, eq=False)
class SideBySideTerm(Term):
    """The sum of terms on disjoint regions."""

    placed: list[tuple[Region, Term]]

    def __post_init__(self) -> None:
        self._terms = [term for _, term in self.placed]
        self.order = min(term.order for term in self._terms)

    @property
    def guards(self) -> list[Guard]:
        return [guard for term in self._terms for guard in term.guards]

    def idle_metric(self, lr: float) -> float:
        return self.weight * max(term.idle_metric(lr) for term in self._terms)

    def prepare(self, request: Request) -> None:
        terms = self._terms
        for index, term in enumerate(terms):
            term.warm = self.warm.within(index)
            term.prepare(request._replace(outer_weight=request.outer_weight * self.weight))
        for trait in ("convex", "exact", "takes_entry_steps"):
            setattr(self, trait, all(getattr(term, trait) for term in terms))
        for trait in ("constrained", "may_fail", "accuracy"):
            setattr(self, trait, max(getattr(term, trait) for term in terms))

    def value(self, v: Tensor) -> Tensor:
        values = (term.value(region.of(v)) for region, term in self.placed)
        return self.weight * sum(values, v.new_zeros(()))

    def prox_(self, v: Tensor, step: Step) -> None:
        step = step * self.weight
        for index, (region, term) in enumerate(self.placed):
            if math.prod(region.shape):
                part, term.warm = region.of(v).clone(), self.warm.within(index)
                is_per_entry = isinstance(step, Tensor) and step.ndim
                term.prox_(part, region.of(step) if is_per_entry else step)  # type: ignore[arg-type]
                region.write_(v, part)
