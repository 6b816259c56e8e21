"""What the terms of entries, norms and singular values share: one scalar function, summed."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple

import torch
from torch import Tensor

from ..._core import precise_dtype
from ..._kernels import launch
from ...sampling import (
    SMOOTHED_TOL,
    AdaptiveSampler,
    SampledScalar,
    ScalarFunction,
    ScalarSolver,
    Step,
)
from ..guards import Guard, always_replan
from ..request import Request
from .base import ProxKernel, Term
from .batched import SampledProx
from .history import ShapeHistory


class ClosedForm(NamedTuple):
    """A known scalar prox, ``kernel(x, step, *parameters)``, that stands in for a table.

    It has the attributes and methods of a `ScalarSolver`.
    """

    kernel: Callable[..., Tensor]
    parameters: tuple[float, ...] = ()
    convex: bool = True
    constrained: bool = False
    may_fail: bool = False
    convex_step: float = 0.0  # only read if it is not convex
    is_linear: bool = False  # only read of a function of norms

    def reader(self, x: Tensor, step: float | None, *, skip_range_check: bool) -> tuple[Any, ...]:
        """The kernel, and the arguments that follow its input and its step."""
        return self.kernel, self.parameters

    def reaches(self, v: Tensor) -> bool:
        """A formula holds for any input."""
        return True

    def prox_(self, x: Tensor, step: Step, *, skip_range_check: bool) -> None:
        """Replaces each entry by its prox."""
        launch(self.kernel, [x], x, step, *self.parameters)


@dataclass(kw_only=True, eq=False)
class ScalarTerm(Term):
    """A scalar function, summed over some numbers that are computed from ``v``.

    Attributes:
        function: The function.
        closed_form: Its prox, if a built-in knows it.
        scales: A weight for each of the numbers, unless they all have the same.
        solver: What takes the scalar prox: the closed form, a table or the batched sampler.
    """

    function: ScalarFunction
    closed_form: ClosedForm | None = None
    scales: Tensor | None = None
    solver: ScalarSolver | ClosedForm | SampledProx = field(init=False, repr=False)
    _history: ShapeHistory | None = field(init=False, repr=False, default=None)
    _is_changing: bool = field(init=False, repr=False, default=False)
    _skip_range_check: bool = field(init=False, repr=False, default=False)

    def prepare(self, request: Request) -> None:
        """Picks the closed form if there is one and no sampler was asked for, else a solver."""
        if request.sampler is None and self.closed_form is not None:
            self.solver = self.closed_form
        else:
            self.solver = self._choose_solver(request)
        if isinstance(self.solver, SampledProx) and not self.solver.exact:
            self.exact, self.accuracy = False, SMOOTHED_TOL
        self.uses_warm_state = isinstance(self.solver, SampledProx) or self._history is not None
        self.convex, self.constrained = self.solver.convex, self.solver.constrained
        self.may_fail = self.solver.may_fail
        # Checking inputs against the table's range takes a pass, and only diverged weights fail.
        has_float64 = precise_dtype(request.device) == torch.float64
        self._skip_range_check = request.training and not self.may_fail and has_float64

    def _choose_solver(self, request: Request) -> ScalarSolver | SampledProx:
        once, function, device = request.cache.once, self.function, request.device
        may_choose = request.training and request.sampler in (None, AdaptiveSampler())
        if may_choose and (earlier := ShapeHistory.kept_in(self.warm)) is not None:
            fingerprint, step = once(function.fingerprint, device), self.warm.step_number + 1
            self._history, self._is_changing = earlier.followed_by(fingerprint, step)
        solver = once(function.solver, request.sampler, device, self._is_changing)
        if isinstance(solver, SampledScalar):
            return SampledProx(solver, self, request)
        if may_choose and self._history is None and not solver.is_cheap:
            self._history = ShapeHistory(once(function.fingerprint, device), 0)
        return solver

    @property
    def sizes(self) -> Any:
        """How many entries each of the numbers is the norm of, if they are norms."""
        return None

    @property
    def guards(self) -> list[Guard]:
        """Checks that the function still has the values that its solver was made from."""
        if self._is_changing:  # if it now stays the same, it gets a table again
            return [always_replan]
        solver = self.solver
        return [] if isinstance(solver, ClosedForm) or self.function.fixed else [solver.is_current]

    @property
    def likeness(self) -> tuple[Any, ...] | None:
        """All that its kernels read. A sampler's also read the parameter's position."""
        if not self.only_launches or self.scales is not None:
            return None
        is_sampled = isinstance(self.solver, SampledProx)
        return None if is_sampled else (type(self), self.solver, self.weight, self._history)

    def idle_metric(self, lr: float) -> float:
        """Allows a step that keeps the prox convex, or that moves by ``lr`` on a slope of 1."""
        return 0.0 if self.convex else self.weight * lr / max(self.solver.convex_step, lr)

    def merge(self, other: Any) -> Term | None:
        """Adds the two functions, if both are applied to the same numbers."""
        if type(other) is not type(self) or self.operator != other.operator:
            return None
        if self.scales is not other.scales or not self.reads_like(other):
            return None
        if other.function is self.function:
            return replace(self, weight=self.weight + other.weight)
        # Rounded, so that scaling the whole sum does not call for a new table.
        ratio = float(f"{other.weight / self.weight:.13g}")
        return replace(self, function=self.function.plus(other.function, ratio), closed_form=None)

    def reads_like(self, other: Any) -> bool:
        """Whether a term of the same class computes the same numbers from ``v``."""
        return True

    def numbers(self, v: Tensor) -> Tensor:
        """What the function is applied to."""
        raise NotImplementedError

    def change_numbers_(self, v: Tensor, change: Callable[[Tensor], Tensor]) -> None:
        """Moves ``v`` to the nearest tensor whose numbers are ``change`` of its present ones."""
        raise NotImplementedError

    def values(self, numbers: Tensor) -> Tensor:
        """The function of each number, times its scale."""
        values = self.function(numbers)
        if self.scales is None:
            return values
        return torch.where(self.scales > 0, values, 0) * self.scales.to(values.dtype)

    def value(self, v: Tensor) -> Tensor:
        """The term's value."""
        return self.weight * self.values(self.numbers(v)).sum().to(v.dtype)

    def _keep_history(self) -> None:
        if self._history is not None:
            self._history.keep_in(self.warm)

    def solve_(self, numbers: Tensor, step: Step) -> None:
        """Replaces each number by its scalar prox, whatever its scale."""
        self._keep_history()
        self.solver.prox_(numbers, step * self.weight, skip_range_check=self._skip_range_check)

    def prox_of(self, numbers: Tensor, step: Step) -> Tensor:
        """The scalar prox of each number, under its own scale."""
        new, scales = numbers.clone(), self.scales
        if scales is None:
            self.solve_(new, step)
            return new
        self.solve_(new, step * scales.where(scales > 0, 1))
        return new.where(scales > 0, numbers)

    def as_kernel(self, v: Tensor, step: float | None) -> ProxKernel:
        """The scalar prox as a kernel, which trusts its inputs to be within the table's reach."""
        self._keep_history()
        kernel, arguments = self.solver.reader(
            v, step and step * self.weight, skip_range_check=self._skip_range_check
        )
        return ProxKernel(kernel, self.weight, arguments)

    def _margin(self, dtype: torch.dtype) -> float | None:
        """The share by which to `overshoot`, if there is a constraint."""
        return 8 * torch.finfo(dtype).eps if self.solver.constrained else None


def overshoot(new: Tensor, old: Tensor, margin: float | None) -> Tensor:
    """Overshoots a projection a little, or rounding could leave the result outside its set."""
    if margin is None:
        return new
    return torch.where(
        new > old, new * (1 + margin), torch.where(new < old, new * (1 - margin), new)
    )
