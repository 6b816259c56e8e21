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
from .groupings import Grouping, Slices
from .memory import Memory
from .operators import Operator

_NEWTON_STEPS = 5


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

    def reader(self, x: Tensor, step: float | None) -> tuple[Any, ...]:
        """The kernel, and the arguments that follow its input and its step."""
        return self.kernel, self.parameters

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
            self.solver = self.function.solver(request.sampler or AdaptiveSampler(), request.device)
        self.convex, self.may_fail = self.solver.convex, self.solver.may_fail
        self._trusting = request.training and not self.may_fail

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
            self._solve_(v, step)
        else:
            v.copy_(self._prox_of(v, step))

    def is_local(self, cut_dims: set[int]) -> bool:
        """Whether it treats all entries alike."""
        return self.scales is None

    def fused(self, v: Tensor, step: float | None) -> Fused | None:
        """The prox as a kernel, if it needs no check of its input."""
        if self.scales is not None or not self._trusting or v.device.type == "mps":
            return None
        kernel, arguments = self.solver.reader(v, step and step * self.weight)
        return Fused(kernel, self.weight, arguments)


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
        if isinstance(step, Tensor):
            self._prox_in_metric_(v, step)
            return
        norms = self.grouping.norms(v)
        new = self._inwards(self._prox_of(norms, step), norms, v.dtype)
        scale = torch.empty_like(norms)
        launch(_ratio, [scale], new, norms)
        v.mul_(self.grouping.spread(scale))
        if not self.solver.convex:
            # A zero group may be pushed outwards, in any direction. Take the diagonal.
            fill = torch.where(norms == 0, new / self.grouping.sizes**0.5, 0)
            v.add_(self.grouping.spread(fill.to(v.dtype)))

    def is_local(self, cut_dims: set[int]) -> bool:
        """Whether its groups are all alike, and none is cut."""
        slices = self.grouping if isinstance(self.grouping, Slices) else None
        return self.scales is None and slices is not None and cut_dims.isdisjoint(slices.across)

    def _prox_in_metric_(self, v: Tensor, steps: Tensor) -> None:
        """The prox with a step ``t`` for each entry, which is ``v · r / (r + t·p)``.

        Here ``r`` is the new norm and ``p`` the slope there, and ``‖v / (r + t·p)‖ = 1``. Newton's
        method replaces that by a line, ``r + step·p = norm``, which is a scalar prox problem. It
        starts from ``r = 0``, where the line tells exactly whether the group vanishes.
        """
        sums, spread, squares = self.grouping.sums, self.grouping.spread, v.square()
        steps = steps.to(v.dtype)
        # Only the ratio of r to p counts, so both are kept in units of the norm.
        p = self.grouping.sizes / sums(steps).double()
        r = torch.zeros_like(p)
        for k in range(_NEWTON_STEPS + 1):
            line = torch.addcmul(spread(r.to(v.dtype)), steps, spread(p.to(v.dtype))).clamp_(
                min=1e-12
            )
            if k == _NEWTON_STEPS:
                break
            shares = squares / line.pow_(3)
            mass = sums(shares).double()
            step = torch.where(mass > 0, sums(shares.mul_(steps)) / mass, 1)
            norm = mass.sqrt() * (r + step * p).clamp(min=0) ** 1.5
            new = self._prox_of(norm, step)
            r = torch.where(norm > 0, new / norm, (new != 0).to(new.dtype))
            p = (1 - r) / step
        v.mul_(spread(r.to(v.dtype)) / line)
        if self.solver.constrained:
            self.prox_(v, 1e-30)

    def _reads_like(self, other: Any) -> bool:
        return self.grouping == other.grouping


def _ratio(new: Tensor, old: Tensor) -> Tensor:
    # A norm can underflow to 0 with entries that are not.
    return torch.where(old > 0, new / old, (new != 0).to(new.dtype))
