"""The term that sums a function over the norms of disjoint groups."""

from __future__ import annotations

import functools
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor

from ..._core import HOST, real_tensors
from ..._kernels import EagerGroups, LazyTensor, PerGroup, fold, launch_groups, value_of
from ...sampling import ScalarSolver, Step
from ..linear.groupings import Grouping, Slices
from ..request import Request
from .base import PROJECTION_STEP, ProxKernel, weighted_prox, within_reach
from .batched import SampledProx
from .scalar import ScalarTerm, overshoot

_NEWTON_STEPS = 5
_MOST_NEWTON_STEPS = 40  # for a solver, whose steps in one group can be 1e20 apart
_FEWEST_TO_COMPILE = 2**12  # entries that repay compiling a kernel, outside training

_ScalarProx = Callable[[Tensor, Any], Tensor]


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
        if isinstance(step, Tensor) and step.shape == v.shape:
            self.limited_prox_(v, step, None)
        else:
            self._run(_shrink, v, step, self._margin(v.dtype), self.convex or self._smooths)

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

    def limited_prox_(
        self, v: Tensor, steps: Tensor | LazyTensor, reach: LazyTensor | None
    ) -> None:
        """The prox with a step for each entry, and a limit on each entry's move if one is given."""
        if self._settles:
            groups = EagerGroups(self.grouping)
            _shrink_in_metric(groups, v, self.prox_of, steps, reach, until_settled=True)
        else:
            self._run(_shrink_in_metric, v, steps, reach)
        if self.constrained:
            self.prox_(v, PROJECTION_STEP)

    def _run(self, kernel: Callable[..., None], v: Tensor, *inputs: Any) -> None:
        """Runs a kernel over the groups: compiled if the table is sure to cover their norms."""
        if self.only_launches or (
            v.is_cpu and v.numel() >= _FEWEST_TO_COMPILE and self.solver.reaches(v)
        ):
            prox = self.as_kernel(v, None)
            if self.scales is not None:
                prox = ProxKernel(weighted_prox, 1.0, (prox, PerGroup(self.scales)))
            launch_groups(kernel, self.grouping, v, prox, *inputs)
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
    groups: EagerGroups, v: Tensor, prox: _ScalarProx, step: Any, margin: float | None, convex: bool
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


def _shrink_in_metric(
    groups: EagerGroups,
    v: Tensor,
    prox: _ScalarProx,
    steps: Tensor | LazyTensor,
    reach: LazyTensor | None,
    *,
    until_settled: bool = False,
) -> None:
    """The prox with a step ``t`` for each entry, which is ``v · r / (r + t·p)``.

    Here ``r`` is the group's new norm and ``p ≥ 0`` is the function's slope there. They must
    satisfy ``‖v / (r + t·p)‖ = 1``. Newton's method replaces that curve by its tangent,
    ``r + step·p = norm``, and solving on a tangent is a scalar prox problem. It starts from
    ``r = 0``, where the tangent tells exactly whether the group vanishes.
    """

    def spread(*numbers: Tensor) -> list[Tensor]:
        return [groups.spread(number.to(v.dtype)) for number in numbers]

    # Only the ratio of r to p counts, so both are kept in units of the norm.
    def newton_step(_: Any, guess: tuple[Tensor, Tensor]) -> tuple[Tensor, Tensor]:
        r, p = guess
        total, weighted = groups.sums(2, _tangent_weights, v, steps, *spread(r, p))
        step = torch.where(total > 0, weighted / total, 1.0)
        denominator = (r + step * p).clamp(min=0.0)
        norm = (total * denominator).sqrt() * denominator
        r = norm_ratio(prox(norm, step), norm)
        return r, (1 - r) / step

    p = groups.sizes / groups.sums(1, value_of, steps)[0]
    if until_settled:
        r = p * 0
        for k in range(_MOST_NEWTON_STEPS):
            r_before, p_before = r, p
            r, p = newton_step(k, (r, p))
            # Convergence is quadratic, so the error is about the square of this change in r / p.
            if ((r * p_before - r_before * p).abs() <= 1e-5 * r * p_before).all():
                break
    else:
        r, p = fold(newton_step, _NEWTON_STEPS, (p * 0, p))
    groups.write(v, _shrunk, steps, reach, *spread(r, p))


def _denominator(t: Tensor, r: Tensor, p: Tensor) -> Tensor:
    return (r + t * p).clamp(min=1e-12)


def _tangent_weights(v: Tensor, steps: Any, r: Tensor, p: Tensor) -> tuple[Tensor, Tensor]:
    """The weight of each entry's step in the tangent's, and the two multiplied."""
    d = _denominator(t := value_of(steps).to(v.dtype), r, p)
    weights = v * v / (d * d * d)
    return weights, weights * t


def _shrunk(v: Tensor, steps: Any, reach: LazyTensor | None, r: Tensor, p: Tensor) -> Tensor:
    y = v * (r / _denominator(value_of(steps).to(v.dtype), r, p))
    return y if reach is None else within_reach(y, v, value_of(reach))


def norm_ratio(new: Tensor, old: Tensor) -> Tensor:
    """The factor that gives a group a new norm. A norm can underflow to 0, with entries left."""
    return torch.where(old > 0, new / old, (new != 0).to(new.dtype))
