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
from ...sampling.scalar import ScalarFunction, ScalarSolver, Step
from .memory import Memory
from .operators import Operator
from .request import Request


class Fused(NamedTuple):
    """An entrywise prox, as a kernel that another kernel can call."""

    kernel: Callable[..., Tensor]
    weight: float
    arguments: tuple[Any, ...]

    def __call__(self, x: Tensor, step: Any) -> Tensor:
        """The prox of ``x``."""
        return self.kernel(x, step * self.weight, *self.arguments)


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

    @property
    def launches_only(self) -> bool:
        """Whether `prox_` only launches kernels. It is then fused, or takes a `Formula`."""
        return False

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

    def is_local(self, cut_dims: set[int]) -> bool:
        """Whether it is the same term on each piece of ``v``, cut along some dimensions."""
        return False

    def fused(self, v: Tensor, step: float | None) -> Fused | None:
        """The prox as a kernel, if it is one."""
        return None


class ClosedForm(NamedTuple):
    """A known scalar prox, ``kernel(x, step, *parameters)``, that stands in for a table."""

    kernel: Callable[..., Tensor]
    parameters: tuple[float, ...] = ()
    convex: bool = True
    constrained: bool = False
    may_fail: bool = False

    def reader(self, x: Tensor, step: float | None, *, trusting: bool) -> tuple[Any, ...]:
        """The kernel, and the arguments that follow its input and its step."""
        return self.kernel, self.parameters

    def reaches(self, v: Tensor) -> bool:
        """A formula holds for any input."""
        return True

    def prox_(self, x: Tensor, step: Step, *, trusting: bool) -> None:
        """Replaces each entry by its prox."""
        launch(self.kernel, [x], x, step, *self.parameters)


@dataclass(kw_only=True, eq=False)
class ScalarTerm(Term):
    """A scalar function, summed over some numbers that are read off ``v``."""

    function: ScalarFunction
    closed_form: ClosedForm | None = None
    scales: Tensor | None = None  # a weight for each of those numbers, in float64
    solver: ScalarSolver | ClosedForm = field(init=False, repr=False)
    _trusting: bool = field(init=False, repr=False, default=False)

    def prepare(self, request: Request) -> None:
        """Picks the closed form if there is one and no sampler was asked for, else a table."""
        if request.sampler is None and self.closed_form is not None:
            self.solver = self.closed_form
        else:
            self.solver = request.solver(self.function)
        self.convex, self.may_fail = self.solver.convex, self.solver.may_fail
        self._trusting = request.training and not self.may_fail and request.device.type != "mps"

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

    def _solve_(self, numbers: Tensor, step: Step) -> None:
        self.solver.prox_(numbers, step * self.weight, trusting=self._trusting)

    def _prox_of(self, numbers: Tensor, step: Step) -> Tensor:
        new, scales = numbers.clone(), self.scales
        if scales is None:
            self._solve_(new, step)
            return new
        self._solve_(new, step * scales.where(scales > 0, 1))
        return new.where(scales > 0, numbers)

    def as_kernel(self, v: Tensor, step: float | None) -> Fused:
        """The scalar prox as a kernel, which trusts its inputs to be within the table's reach."""
        kernel, arguments = self.solver.reader(
            v, step and step * self.weight, trusting=self._trusting
        )
        return Fused(kernel, self.weight, arguments)

    def _margin(self, dtype: torch.dtype) -> float | None:
        return 8 * torch.finfo(dtype).eps if self.solver.constrained else None


def inwards(new: Tensor, old: Tensor, margin: float | None) -> Tensor:
    """Overshoots a projection a little, or rounding could leave the result outside its set."""
    if margin is None:
        return new
    return torch.where(
        new > old, new * (1 + margin), torch.where(new < old, new * (1 - margin), new)
    )


@dataclass(kw_only=True, eq=False)
class EntryTerm(ScalarTerm):
    """A function of each entry."""

    rank = 0

    @property
    def launches_only(self) -> bool:
        """Whether its prox is a kernel."""
        return self._trusting and self.scales is None

    def value(self, v: Tensor) -> Tensor:
        """The term's value."""
        return self._total(v)

    def prox_(self, v: Tensor, step: Step) -> None:
        """Replaces ``v`` by its prox."""
        if self.scales is None:
            self._solve_(v, step)
        else:
            v.copy_(self._prox_of(v, step))

    def is_local(self, cut_dims: set[int]) -> bool:
        """Whether it treats all entries alike."""
        return self.scales is None

    def fused(self, v: Tensor, step: float | None) -> Fused | None:
        """The prox as a kernel, if it needs no check of its input."""
        return self.as_kernel(v, step) if self.launches_only else None
