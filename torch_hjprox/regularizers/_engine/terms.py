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


@dataclass
class Goal:
    """What an outer solver asks of the coupled proxes inside it, and what they report back."""

    iteration: int = 1
    tol: float = 0.1
    effort: int = 2  # the most inner iterations; the next call goes on from there
    error: float = 0.0


class Request(NamedTuple):
    """What the caller asked for."""

    sampler: AdaptiveSampler | None
    device: torch.device
    site: Site
    training: bool
    goal: Goal | None = None
    nested: bool = False  # whether a coupled solver is the caller, and does its own judging

    @property
    def casual(self) -> bool:
        """Whether the prox may be left unfinished, for the next training step to carry on."""
        return self.training and self.tol is None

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
    takes_entry_steps = True  # whether `prox_` accepts a step for each entry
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
    scales: Tensor | None = None  # a weight for each of those numbers, in float64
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
        if self.scales is not other.scales or not self._reads_like(other):
            return None
        if other.function is self.function:
            return replace(self, weight=self.weight + other.weight)
        # Rounded, so that scaling the whole sum does not call for a new table.
        ratio = float(f"{other.weight / self.weight:.13g}")
        return replace(self, function=self.function.plus(other.function, ratio), closed_form=None)

    def _reads_like(self, other: Any) -> bool:
        return True

    def _total(self, numbers: Tensor) -> Tensor:
        values = self.function(numbers)
        if self.scales is not None:
            values = torch.where(self.scales > 0, values, 0) * self.scales.to(values.dtype)
        return self.weight * values.sum()

    def _prox_of(self, numbers: Tensor, step: Step) -> Tensor:
        new, scales = numbers.clone(), self.scales
        if scales is None:
            self.solver.prox_(new, step * self.weight)
            return new
        self.solver.prox_(new, step * self.weight * scales.where(scales > 0, 1))
        return new.where(scales > 0, numbers)

    def _inwards(self, new: Tensor, old: Tensor, dtype: torch.dtype) -> Tensor:
        """Overshoots a projection a little, or rounding could leave the result outside its set."""
        if not self.solver.constrained:
            return new
        return new * (1 + 8 * torch.finfo(dtype).eps * (new - old).sign())


@dataclass(kw_only=True, eq=False)
class EntryTerm(ScalarTerm):
    """A function of each entry."""

    rank = 0

    def value(self, v: Tensor) -> Tensor:
        """The term's value."""
        return self._total(v)

    def prox_(self, v: Tensor, step: Step) -> None:
        """Replaces ``v`` by its prox."""
        if self.scales is None:
            self.solver.prox_(v, step * self.weight)
        else:
            v.copy_(self._prox_of(v, step))


@dataclass(kw_only=True, eq=False)
class NormTerm(ScalarTerm):
    """A function of the norm of each of some disjoint groups."""

    grouping: Grouping

    rank = 1

    def value(self, v: Tensor) -> Tensor:
        """The term's value."""
        return self._total(self.grouping.norms(v))

    def prox_(self, v: Tensor, step: Step) -> None:
        """Gives each group the prox of its norm as its new norm."""
        norms = self.grouping.norms(v)
        new = self._inwards(self._prox_of(norms, step), norms, v.dtype)
        scale = torch.empty_like(norms)
        launch(_ratio, [scale], new, norms)
        v.mul_(self.grouping.spread(scale))
        if not self.solver.convex:
            # A zero group may be pushed outwards, in any direction. Take the diagonal.
            fill = torch.where(norms == 0, new / self.grouping.sizes**0.5, 0)
            v.add_(self.grouping.spread(fill.to(v.dtype)))

    def _reads_like(self, other: Any) -> bool:
        return self.grouping == other.grouping


def _ratio(new: Tensor, old: Tensor) -> Tensor:
    # A norm can underflow to 0 with entries that are not.
    return torch.where(old > 0, new / old, (new != 0).to(new.dtype))
