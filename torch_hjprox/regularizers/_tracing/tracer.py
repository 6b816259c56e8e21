"""Keeps the terms of a plain function, for one shape of tensor, up to date and checked."""

from __future__ import annotations

import functools
import math
import numbers
from collections.abc import Callable
from typing import Any, NamedTuple

import torch
from torch import Tensor

from ...sampling.monte_carlo import on_each
from ...sampling.scalar import ScalarFunction
from .._engine.blocks import LARGEST_BLOCK, BlockTerm
from .._engine.composition import after
from .._engine.duals import lift
from .._engine.operators import Difference, Gather, trial_input
from .._engine.terms import EntryTerm, Term
from .affine import Affine, Probes
from .graph import Node, evaluate, formula
from .recording import record
from .structure import Family, Function, NoStructure, atoms_of, families, transpose

_FORMS = """\
  fn(w).sum(), or R.Elementwise(fn)
  fn(w.norm(dim=1)).sum(), or R.Groupwise(fn, dim=0)
  sum(fn(w.flatten()[g].norm()) for g in groups), or R.Groupwise(fn, groups=groups)
  fn(w.diff()).sum() or fn(matrix @ w).sum(), or R.Composed(R.Elementwise(fn), matrix)
  fn(torch.linalg.svdvals(w)).sum(), or R.Spectral(fn)
For any other function of small blocks, such as rows, use R.Blockwise(fn, dim=0)."""


class _Weighted(NamedTuple):
    """A family's share of one sign: all that a term is made from."""

    family: Family
    function: ScalarFunction
    weight: float  # signed
    scales: Tensor | None

    def term(self) -> Term:
        term = self.family.term(weight=abs(self.weight), function=self.function, scales=self.scales)
        return after(term, self.family.affine.operator, self.family.affine.offset)

    def __str__(self) -> str:
        family, (_, gain, shift) = self.family, self.family.function
        variable = "y" if gain is None else "y²" if gain == 1 else f"{gain:g} y²"
        variable = f"({variable} + {shift:g})" if shift else variable
        weights = "" if self.scales is None else "weighted "
        return (
            f"{self.weight:g} * {weights}sum of {formula(family.graph, variable)}, for y in the "
            f"{family.over} of {_describe(family.affine)}"
        )


def _describe(affine: Affine) -> str:
    operator, shift = affine.operator, "" if affine.offset is None else " plus a constant"
    if isinstance(operator, Difference):
        return f"{'-' * (operator.sign < 0)}w.diff({operator.order}, dim={operator.dims[0]}){shift}"
    if operator is None:
        return f"w{shift}"
    return f"{'a selection from' if isinstance(operator, Gather) else 'a linear map of'} w{shift}"


class Tracer:
    """A function on one shape. It is run at each use, since what it captures may have changed."""

    def __init__(
        self, fn: Callable[[Tensor], Any], shape: tuple[int, ...], device: torch.device
    ) -> None:
        self._fn, self._shape, self._device = fn, shape, device
        self._trial = trial_input(shape, device)
        self._root_key, self._atom_keys = b"", list[bytes]()
        self._families: list[Family] = []
        self._functions: dict[Any, ScalarFunction] = {}
        self._weighted: list[_Weighted] = []
        self._obstacle: str | None = None

    def terms(self) -> list[Term]:
        """New terms that add up to the function as it is now, but for a constant."""
        if self._obstacle is None:
            try:
                self._refresh()
                return [weighted.term() for weighted in self._weighted]
            except NoStructure as obstacle:
                self._obstacle = str(obstacle)
        if (size := math.prod(self._shape)) > LARGEST_BLOCK:
            reason, self._obstacle = self._obstacle, None  # it may be mended, and tried again
            raise ValueError(
                f"No structure was found in the penalty: {reason}. Without it, values can "
                f"locate a prox among at most {LARGEST_BLOCK} entries, but the tensor has {size}. "
                f"Write it as a sum of these forms, with any scalar function fn:\n{_FORMS}"
            )
        return [BlockTerm(weight=1.0, function=self._on_blocks, size=size)]

    def lines(self) -> list[str]:
        """What was found, a term to a line."""
        if self._obstacle is not None:
            return [f"one opaque block of {math.prod(self._shape)} entries: {self._obstacle}"]
        return list(map(str, self._weighted))

    def _refresh(self) -> None:
        root, value = self._record(self._trial)
        if root is None and self._is_constant(value):
            self._root_key, self._weighted = b"", []
            return
        if root is None:
            raise NoStructure("it branches on the weights' values, or leaves torch to compute")
        if root.key == self._root_key:
            return
        atoms = atoms_of(root)
        self._root_key, keys = b"", [atom.key for atom in atoms]
        if new := keys != self._atom_keys:
            self._atom_keys = []
            self._families = families(atoms, Probes(self._shape, self._device))
            kept = {family.function for family in self._families}
            self._functions = {key: f for key, f in self._functions.items() if key[0] in kept}
        slopes = transpose(root, atoms, self._trial)(self._trial.new_ones(root.shape))
        weights = dict(zip(keys, slopes, strict=True))
        self._weighted = [w for family in self._families for w in self._weigh(family, weights)]
        if new:
            self._verify()
        self._root_key, self._atom_keys = root.key, keys

    def _is_constant(self, value: float) -> bool:
        """Whether the function ignores its argument, as one that is switched off for now does."""
        others = (scale * self._trial.abs() for scale in (0, -1e-3, 1e3))
        # One that is infinite at all of these is a constraint whose set they missed.
        if not math.isfinite(value) or any(self._record(x)[1] != value for x in others):
            return False
        with torch.enable_grad():
            if getattr(self._fn(self._trial.clone()), "requires_grad", False):
                raise ValueError(
                    "The penalty reads a parameter, but not its own argument. Write it as a "
                    "function of the tensor that it is given, and register it on that parameter."
                )
        return True

    def _record(self, x: Tensor) -> tuple[Node | None, float]:
        root, value = record(self._fn, x)
        if not (
            value.numel() == 1 if isinstance(value, Tensor) else isinstance(value, numbers.Real)
        ):
            got = f"shape {tuple(value.shape)}" if isinstance(value, Tensor) else repr(value)
            raise ValueError(
                f"A penalty must return one number, but this one returned {got}. End it with "
                ".sum(), or pass it to Elementwise."
            )
        return root, value

    def _weigh(self, family: Family, weights: dict[bytes, Tensor]) -> list[_Weighted]:
        arranged = family.arrange(torch.cat([weights[atom.key].flatten() for atom in family.atoms]))
        if not arranged.isfinite().all():
            raise ValueError("The penalty multiplies a term by NaN or inf. Check its strengths.")
        found = []
        for sign in (1, -1):
            share = (sign * arranged).clamp(min=0)
            if share.numel() and (top := float(share.max())) > 0:
                scales = None if share.min() >= top * (1 - 1e-14) else share / top
                found.append(_Weighted(family, self._function(family, sign), sign * top, scales))
        return found

    def _function(self, family: Family, sign: int) -> ScalarFunction:
        radial = family.term is not EntryTerm
        if (key := (family.function, sign, radial)) not in self._functions:
            fn = functools.partial(_scalar, family.graph, family.function, sign)
            self._functions[key] = ScalarFunction(fn, radial=radial)
        return self._functions[key]

    def _verify(self) -> None:
        """Compares the terms with the function, at several scales, with and without zeros."""
        terms, gaps, sizes = [weighted.term() for weighted in self._weighted], [], []
        for seed, scale in enumerate((1e-3, 1.0, 30.0), 1):
            x = scale * trial_input(self._shape, self._device, seed)
            x = x.relu() if seed == 1 else x
            theirs = float(self._record(x)[1])
            ours = [float(term.value(lift(term, x))) for term in terms]
            if math.isfinite(theirs) or math.isfinite(sum(ours)):
                gaps.append(theirs - sum(ours))
                sizes.append(abs(theirs) + sum(map(abs, ours)))
        pairs = zip(gaps, sizes, strict=True)
        if not all(
            abs(gap - gaps[0]) <= 1e-6 * (size + sizes[0]) < math.inf for gap, size in pairs
        ):
            raise NoStructure("its values are noisy, or differ from those of the terms found")

    def _on_blocks(self, points: Tensor) -> Tensor:
        stack = points.reshape(-1, *self._shape).clone()
        try:
            values = on_each(self._fn, stack)
        except RuntimeError:  # it may hold float32 matrices, and recording casts those
            values = on_each(lambda x: record(self._fn, x)[1], stack)
        return values.to(points).view(points.shape[:-1])


def _scalar(graph: Node, function: Function, sign: int, y: Tensor) -> Tensor:
    argument = y if function.gain is None else function.gain * (y * y) + function.shift
    return sign * evaluate(graph, argument).to(y.dtype)
