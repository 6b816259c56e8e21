"""The term that sums a function over the norms of disjoint groups."""

from __future__ import annotations

import functools
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor

from ..._core import HOST, real_tensors
from ..._kernels import EagerGroups, LazyTensor, PerGroup, launch_groups
from ...sampling import ScalarSolver, Step
from ..linear.groupings import Grouping, Slices
from ..request import Request
from .base import PROJECTION_STEP, ProxKernel, weighted_prox
from .batched import SampledProx
from .norms_in_metric import ScalarProx, norm_ratio, shrink_in_metric, update_and_shrink
from .scalar import ScalarTerm, overshoot

_FEWEST_TO_COMPILE = 2**12  # entries that repay compiling a kernel, outside training


@dataclass(kw_only=True, eq=False)
class NormTerm(ScalarTerm):
    """A function of the norm of each of some disjoint groups."""

    grouping: Grouping

    order = 1
    _smooths = False  # a smoothed prox depends on the group's size, and takes a pass of its own

    def prepare(self, request: Request) -> None:
        """As for any scalar function. One that pushes norms outward takes one step for all."""
        super().prepare(request)
        self._settles = not request.training
        solver = self.solver
        if isinstance(solver, SampledProx):
            self._smooths = solver.smooths
            self.takes_entry_steps = (self.convex or solver.only_shrinks) and not solver.smooths
        else:
            self.takes_entry_steps = self.convex or _only_shrinks(solver)

    @property
    def sizes(self) -> Any:
        """The number of entries in each group."""
        return self.grouping.sizes

    def numbers(self, v: Tensor) -> Tensor:
        """The groups' norms."""
        return self.grouping.norms(v)

    def change_numbers_(self, v: Tensor, change: Callable[[Tensor], Tensor]) -> None:
        """Rescales the groups."""
        new = change(norms := self.grouping.norms(v))
        _give_norms(EagerGroups(self.grouping), v, norms, new, may_leave_zero=True)

    def prox_(self, v: Tensor, step: Step) -> None:
        """Gives each group the prox of its norm as its new norm."""
        if not isinstance(step, Tensor) or step.shape != v.shape:
            self._run(_shrink, v, step, self._margin(v.dtype), self.convex or self._smooths)
            return
        is_linear = self.solver.is_linear
        if self._settles:
            groups = EagerGroups(self.grouping)
            shrink_in_metric(groups, v, self.prox_of, is_linear, step, until_settled=True)
        else:
            self._run(shrink_in_metric, v, is_linear, step)
        self._project_(v)

    @property
    def likeness(self) -> tuple[Any, ...] | None:
        """As for any scalar function, unless its groups are listed in tables of its own."""
        return super().likeness if isinstance(self.grouping, Slices) else None

    def is_local(self, cut_dims: set[int]) -> bool:
        """Whether its groups are all alike, and none is cut."""
        slices = self.grouping if isinstance(self.grouping, Slices) else None
        return self.scales is None and slices is not None and cut_dims.isdisjoint(slices.across)

    @property
    def only_launches(self) -> bool:
        """Whether its prox is a kernel."""
        return self._skip_range_check and not self._smooths

    def update_in_metric_(
        self, outputs: Sequence[Tensor], update: LazyTensor, steps: LazyTensor, reach: LazyTensor
    ) -> None:
        """Updates each group and takes its prox, while the group is in the cache."""
        v, *buffers = outputs
        inputs = self.solver.is_linear, tuple(buffers), update, steps, reach
        self._run(update_and_shrink, v, *inputs, buffers=buffers)
        self._project_(v)

    def _project_(self, v: Tensor) -> None:
        if self.constrained:
            self.prox_(v, PROJECTION_STEP)

    def _run(
        self, kernel: Callable[..., None], v: Tensor, *inputs: Any, buffers: Sequence[Tensor] = ()
    ) -> None:
        """Runs a kernel over the groups: compiled if the table is sure to cover their norms."""
        if self.only_launches or (
            v.is_cpu and v.numel() >= _FEWEST_TO_COMPILE and self.solver.reaches(v)
        ):
            prox = self.as_kernel(v, None)
            if self.scales is not None:
                prox = ProxKernel(weighted_prox, 1.0, (prox, PerGroup(self.scales)))
            launch_groups(kernel, self.grouping, v, prox, *inputs, buffers=buffers)
        else:
            kernel(EagerGroups(self.grouping), v, self.prox_of, *inputs)

    def reads_like(self, other: Any) -> bool:
        return self.grouping == other.grouping


@functools.lru_cache(maxsize=16)
def _only_shrinks(solver: ScalarSolver) -> bool:
    """Whether no norm grows under the prox, at short steps or at long ones."""
    if solver.may_fail:  # its table does not cover the trial
        return False
    with real_tensors():
        norms = torch.logspace(-8, 6, 1000, dtype=torch.float64, device=HOST).repeat(3, 1)
        steps = norms.new_tensor([[1e-6], [1.0], [1e6]]).expand_as(norms).contiguous()
        solver.prox_(shrunk := norms.clone(), steps)
        return bool((shrunk <= norms * (1 + 1e-9)).all())


def _shrink(
    groups: EagerGroups, v: Tensor, prox: ScalarProx, step: Any, margin: float | None, convex: bool
) -> None:
    norms = groups.norms(v)
    new = overshoot(prox(norms, step), norms, margin)
    _give_norms(groups, v, norms, new, may_leave_zero=not convex)


def _give_norms(
    groups: EagerGroups, v: Tensor, norms: Tensor, new: Tensor, *, may_leave_zero: bool
) -> None:
    factors = norm_ratio(new, norms).to(v.dtype)
    if not may_leave_zero:
        groups.scale(v, factors)
        return
    # A zero group may be pushed outwards, in any direction. Make all its entries equal.
    fill = torch.where(norms == 0, new / (norms + groups.sizes).sqrt(), 0.0).to(v.dtype)
    groups.write(v, _scale_and_shift, groups.spread(factors), groups.spread(fill))


def _scale_and_shift(v: Tensor, factor: Tensor, shift: Tensor) -> Tensor:
    return v * factor + shift
