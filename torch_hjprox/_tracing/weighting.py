"""Makes terms of a graph's families, by finding the weight that the graph gives each atom."""

from __future__ import annotations

from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor

from .._prox import Difference, Gather, NormTerm, OrderTerm, Slices, Term, compose
from .affine import Affine
from .graph import Constant, Node
from .mechanisms import ORDER, SCALAR
from .scalars import FunctionKey, TracedScalar, shared_scalar
from .structure import Family, transpose


class WeightedFamily(NamedTuple):
    """The part of a family whose weights have one sign. It holds all that a term is made from."""

    make_term: Callable[..., Term]
    affine: Affine
    function: TracedScalar
    weight: float
    scales: Tensor | None
    summed_over: str
    mechanism: str | None

    def term(self) -> Term:
        """Returns a new term."""
        term = self.make_term(weight=self.weight, function=self.function, scales=self.scales)
        return compose(term, self.affine.operator, self.affine.offset)

    def suits_any_device(self) -> bool:
        """Whether the term holds no tensors, which would tie it to the device it was found on."""
        term = self.term()
        has_labels = isinstance(term, NormTerm) and not isinstance(term.grouping, Slices)
        if has_labels or self.mechanism is not None:
            return False
        parts = term.operator, self.scales, self.affine.offset, self.affine.operator
        return all(part is None for part in parts)

    def __str__(self) -> str:
        weighted = "" if self.scales is None else "weighted "
        term = self.make_term(weight=1.0, function=self.function, scales=self.scales)
        mechanism = self.mechanism or (ORDER if isinstance(term, OrderTerm) else SCALAR)
        return (
            f"{self.function.sign * self.weight:g} * {weighted}sum of {self.function.formula}, "
            f"for y in the {self.summed_over} of {describe_map(self.affine)} [{mechanism}]"
        )


def describe_map(affine: Affine) -> str:
    """Returns an affine map of ``w`` in words."""
    operator, shift = affine.operator, "" if affine.offset is None else " plus a constant"
    if isinstance(operator, Difference):
        return f"{'-' * (operator.sign < 0)}w.diff({operator.order}, dim={operator.dims[0]}){shift}"
    if operator is None:
        return f"w{shift}"
    return f"{'a selection from' if isinstance(operator, Gather) else 'a linear map of'} w{shift}"


def slopes_of(root: Node, atoms: list[Node], like: Tensor) -> dict[bytes, Tensor]:
    """Returns the weight of each entry of each atom under ``root``, by the atom's key."""
    slopes = transpose(root, atoms, like)(like.new_ones(root.shape))
    return {atom.key: slope for atom, slope in zip(atoms, slopes, strict=True)}


def weighted_sum(atoms: list[Node], slopes: dict[bytes, Tensor]) -> Node | None:
    """Returns the graph that adds up some atoms with their weights, unless those are all 0."""
    aten, total = torch.ops.aten, None
    for atom in (atom for atom in atoms if slopes[atom.key].any()):
        slope = slopes[atom.key]
        if (slope == (first := slope.flatten()[0])).all():
            part = Node(
                aten.mul.Tensor, [Node(aten.sum.default, [atom], {}, ()), first.item()], {}, ()
            )
        else:
            each = Node(aten.mul.Tensor, [atom, Constant(slope)], {}, atom.shape, kind=atom.kind)
            part = Node(aten.sum.default, [each], {}, ())
        total = part if total is None else Node(aten.add.Tensor, [total, part], {}, ())
    return total


class Weigher:
    """Weighs families. It keeps their scalar functions, and so their tables, while they last."""

    def __init__(self) -> None:
        self._functions: dict[tuple[FunctionKey, int, bool], TracedScalar] = {}

    def weigh(self, families: list[Family], slopes: dict[bytes, Tensor]) -> list[WeightedFamily]:
        """Returns the families with the weights that their atoms have."""
        self.keep_only(families)
        found = []
        for family in families:
            weights = family.weights_from(slopes)
            found += self._by_sign(family, weights) if weights.numel() else []
        return found

    def keep_only(self, families: list[Family]) -> None:
        """Drops the tables of all other scalar functions."""
        in_use = {family.function for family in families}
        self._functions = {key: fn for key, fn in self._functions.items() if key[0] in in_use}

    def _by_sign(self, family: Family, weights: Tensor) -> list[WeightedFamily]:
        extremes = torch.stack(weights.aminmax()).cpu()
        if not extremes.isfinite().all():
            raise ValueError(
                "The penalty multiplies a term by NaN or inf. Check its strengths. If it divides "
                "by detached weights, add a constant to them: some will be exactly zero."
            )
        low, high = extremes.tolist()
        found = []
        for sign, least, top in ((1, low, high), (-1, -high, -low)):
            if top > 0:
                uniform = least >= top * (1 - 1e-14)
                scales = None if uniform else (weights / (sign * top)).clamp_(min=0)
                found.append(self.weighted(family, top, scales, sign))
        return found

    def weighted(
        self, family: Family, weight: float, scales: Tensor | None, sign: int = 1
    ) -> WeightedFamily:
        """Returns a family with the weights ``sign · weight · scales``."""
        if (key := (family.function, sign, family.radial)) not in self._functions:
            function = shared_scalar(family.graph, family.function, sign, radial=family.radial)
            self._functions[key] = function
        parts = family.affine, self._functions[key], weight, scales, family.summed_over
        return WeightedFamily(family.make_term, *parts, family.mechanism)
