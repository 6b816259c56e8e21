"""Terms: the pieces, ``weight · φ(operator(x))``, that every regularizer is a sum of.

Each φ has a prox that one batch of small problems gives.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple

import torch
from torch import Tensor

from ..._jit import launch
from ...sampling.samplers import AdaptiveSampler
from ...sampling.scalar import ScalarFunction, ScalarSolver, Step
from .groupings import Grouping
from .memory import Memory
from .operators import Operator


class Site(NamedTuple):
    """Where a prox is being taken, which is all that random draws may depend on."""

    step: int = 1
    position: int = 0


class Request(NamedTuple):
    """What the caller asked for."""

    sampler: AdaptiveSampler | None
    device: torch.device
    site: Site
    training: bool

    @property
    def tol(self) -> float | None:
        """The tolerance, if the user set one."""
        return None if self.sampler is None else self.sampler.tol


@dataclass(kw_only=True, eq=False)
class Term:
    """One term. Its methods take ``v = operator(x)``, and count the weight in."""

    weight: float
    operator: Operator | None = None
    memory: Memory = field(init=False, repr=False)

    convex = True
    may_fail = False  # whether `prox_` calls the user's function, and so can raise
    exact = True  # whether its prox and its value are good enough for a duality gap
    accuracy = 0.0  # the least error that a sum with this term in it can be asked for
    rank = 9  # in a sum, the term of the lowest rank is the one that holds exactly

    def prepare(self, request: Request) -> None:
        """Checks the user's function, and does whatever can be done before an input is known."""

    def value(self, v: Tensor) -> Tensor:
        """The term's value."""
        raise NotImplementedError

    def prox_(self, v: Tensor, step: Step) -> None:
        """Replaces ``v`` by its prox."""
        raise NotImplementedError

    def merge(self, other: Term) -> Term | None:
        """The sum of the two terms, if that is one term."""
        return None


class ClosedForm(NamedTuple):
    """A known scalar prox, ``kernel(x, step, *parameters)``, that stands in for a table."""

    kernel: Callable[..., Tensor]
    parameters: tuple[float, ...] = ()
    convex: bool = True
    constrained: bool = False
    may_fail: bool = False

    def prox_(self, x: Tensor, step: Step) -> None:
        """Replaces each entry by its prox."""
        launch(self.kernel, [x], x, step, *self.parameters)


@dataclass(kw_only=True, eq=False)
class ScalarTerm(Term):
    """A scalar function, summed over some numbers that are read off ``v``."""

    function: ScalarFunction
    closed_form: ClosedForm | None = None
    solver: ScalarSolver | ClosedForm = field(init=False, repr=False)

    def prepare(self, request: Request) -> None:
        """Picks the closed form if there is one and no sampler was asked for, else a table."""
        if request.sampler is None and self.closed_form is not None:
            self.solver = self.closed_form
        else:
            self.solver = self.function.solver(request.sampler or AdaptiveSampler(), request.device)
        self.convex, self.may_fail = self.solver.convex, self.solver.may_fail

    def merge(self, other: Any) -> Term | None:
        """Adds the two functions, if both are applied to the same numbers."""
        if type(other) is not type(self) or self.operator != other.operator:
            return None
        if not self._reads_like(other):
            return None
        if other.function is self.function:
            return replace(self, weight=self.weight + other.weight)
        # Rounded, so that scaling the whole sum does not call for a new table.
        ratio = float(f"{other.weight / self.weight:.13g}")
        return replace(self, function=self.function.plus(other.function, ratio), closed_form=None)

    def _reads_like(self, other: Any) -> bool:
        return True


@dataclass(kw_only=True, eq=False)
class EntryTerm(ScalarTerm):
    """A function of each entry."""

    rank = 0

    def value(self, v: Tensor) -> Tensor:
        """The term's value."""
        return self.weight * self.function(v).sum()

    def prox_(self, v: Tensor, step: Step) -> None:
        """Replaces ``v`` by its prox."""
        self.solver.prox_(v, step * self.weight)


@dataclass(kw_only=True, eq=False)
class NormTerm(ScalarTerm):
    """A function of the norm of each of some disjoint groups."""

    grouping: Grouping
    group_weights: Tensor | None = None  # shaped like the norms

    rank = 1

    def value(self, v: Tensor) -> Tensor:
        """The term's value."""
        values = self.function(self.grouping.norms(v))
        if (weights := self.group_weights) is not None:
            values = torch.where(weights > 0, values, 0) * weights.to(v.dtype)
        return self.weight * values.sum()

    def prox_(self, v: Tensor, step: Step) -> None:
        """Gives each group the prox of its norm as its new norm."""
        norms, new = self.shrink(v, step)
        scale = torch.where(norms > 0, new / norms, (new != 0).to(new.dtype))
        if self.solver.constrained:
            # Err inwards, or rounding could leave the group's norm just outside the set.
            scale = scale * (1 + 4 * torch.finfo(v.dtype).eps * (new - norms).sign())
        v.mul_(self.grouping.spread(scale.to(v.dtype)))
        if not self.solver.convex:
            # A zero group may be pushed outwards, in any direction. Take the diagonal.
            fill = torch.where(norms == 0, new / self.grouping.sizes**0.5, 0)
            v.add_(self.grouping.spread(fill.to(v.dtype)))

    def shrink(self, v: Tensor, step: Step) -> tuple[Tensor, Tensor]:
        """The groups' norms before and after the prox. A step may be given per group."""
        norms = self.grouping.norms(v)
        new, weights = norms.clone(), self.group_weights
        if weights is None:
            self.solver.prox_(new, step * self.weight)
            return norms, new
        self.solver.prox_(new, step * self.weight * weights.where(weights > 0, 1))
        return norms, new.where(weights > 0, norms)

    def _reads_like(self, other: Any) -> bool:
        return self.grouping == other.grouping and self.group_weights is other.group_weights
