"""`Prox`: all that an optimizer, a solver or the `Sparsifier` knows of a penalty's prox."""

from __future__ import annotations

import functools
import math
from collections.abc import Callable, Hashable, Sequence
from typing import Any

import torch
from torch import Tensor

from .._core import Shards, without_autocast
from .._kernels import LazyTensor, OwnNumber, launch, stop_deferring, value_of
from ..sampling import Step
from . import metric as kernels
from .coupled import finishing
from .coupled.effort import solve_
from .guards import Guard, GuardCache, reads_weights
from .request import Request
from .terms.base import PROJECTION_STEP, ProxKernel, Term
from .terms.norms import NormTerm
from .terms.sampled import SampledTerm
from .warm_state import WarmState

State = dict[str, Any]

_LONGEST_MOVE = 10  # learning rates, where all entries must share one step


class Prox:
    """The prox of one penalty on one tensor. `plan` makes it.

    Each method works in place, and on this process's part of a sharded tensor. Its ``state`` is a
    dict that the caller keeps from call to call. The prox stores its warm starts there, and reads
    the number of the step, which seeds any random draws, from ``state["step"]``.

    Attributes:
        active: Whether there is any penalty. If not, the prox changes nothing.
        may_fail: Whether applying it can raise: in a user's function, or through a warning that a
            filter has made an error. A caller that promises to change nothing needs a snapshot.
        depends_on_weights: Whether the penalty takes constants from the present weights, as one
            with ``w.detach()`` in it does. It must then be planned again whenever they move.
        needs_finishing: Whether training only approaches the penalty's structure. See `finish_`.
        gradient: In training, the gradient at the present weights of any part of the penalty that
            has no prox, or None. The caller must add it to the loss's gradient.
        guards: What `is_current` checks.
        likeness: Equal for proxes whose launches differ only in their tensors and `groupings`, so
            that one can launch for all. None if it is like no other.
        groupings: Those of its terms that have one.
    """

    def __init__(
        self,
        terms: Sequence[Term],
        request: Request,
        guards: Sequence[Guard] = (),
        shards: Shards | None = None,
        *,
        gradient: Tensor | None = None,
        part_of: Prox | None = None,
        first_index: int = 0,  # numbers the terms' warm starts, so that `parts` keep theirs apart
    ) -> None:
        self._terms, self._request, self.guards = terms, request, guards
        self._shards, self._first_index = shards, first_index
        self._coupled = len(terms) > 1 or any(term.operator is not None for term in terms)
        self.active, self.gradient = bool(terms), gradient
        self.depends_on_weights = reads_weights in guards
        self.may_fail = any(term.may_fail for term in terms) or (
            self._coupled and not request.allow_inexact
        )
        self.needs_finishing: bool = request.training and (
            finishing.needs_finishing(terms) if part_of is None else part_of.needs_finishing
        )
        self._gathers = shards is not None and (
            self.needs_finishing or not self._is_local(shards.cut_dims)
        )
        self._only_launches = not (self._coupled or self._gathers or self.needs_finishing) and all(
            term.only_launches for term in terms
        )
        self._kernels_use_state = any(term.uses_warm_state or term.to_keep for term in terms)
        # Behind an operator, or after the first, a term gets its steps from the coupled solver.
        self._takes_one_step = any(
            term.operator is None and not term.takes_entry_steps for term in terms[:1]
        )
        self.groupings = [term.grouping for term in terms if isinstance(term, NormTerm)]
        self.likeness: Hashable | None = tuple(term.likeness for term in terms)
        is_plain = all(term.likeness and term.operator is None for term in terms)
        if not is_plain or self.may_fail or gradient is not None:
            self.likeness = None

    def is_current(self, cache: GuardCache) -> bool:
        """Whether the penalty is still the one that this was planned for."""
        return all(map(cache.holds, self.guards))

    def apply_(self, x: Tensor, step_size: Step, state: State) -> None:
        """Replaces ``x`` by its prox. A step for each entry must come from `usable_steps`."""
        if self.active and (isinstance(step_size, Tensor) or step_size):
            self._on_whole_(self._solve_, x, step_size, None, state)

    def usable_steps(self, steps: Tensor) -> Step:
        """The given positive step for each entry, or the shortest if the terms take only one."""
        return float(steps.min()) if self._takes_one_step else steps

    @property
    def takes_own_step(self) -> bool:
        """Whether under `for_each` it can launch for all like it, with a step for each."""
        return self.likeness is not None and self._only_launches and not self._kernels_use_state

    @functools.cached_property
    def convex_step(self) -> float:
        """A step below which the prox is known to be exact and convex. It may be 0 or infinite."""
        return min(map(_convex_step, self._terms), default=math.inf)

    def update_(
        self, outputs: Sequence[Tensor], update: LazyTensor, step_size: Any, state: State
    ) -> None:
        """Writes an update into ``outputs``, and replaces the first of them by its prox.

        Where the prox is elementwise, both happen in one pass over memory. The step is a float,
        or an `OwnNumber` if it `takes_own_step`.
        """
        known_step = None if isinstance(step_size, OwnNumber) else step_size
        if (kernel := self.as_kernel(outputs[0], known_step, state)) is not None and step_size:
            launch(_then_prox, outputs, update, kernel, step_size)
            return
        if not self._only_launches:
            stop_deferring()
        launch(update.kernel, outputs, *update.arguments)
        self.apply_(outputs[0], step_size, state)

    def update_in_metric_(
        self,
        outputs: Sequence[Tensor],
        update: LazyTensor,
        moments: LazyTensor,
        lr: float,
        state: State,
    ) -> None:
        """Takes a proximal gradient step in which each entry has its own step, ``lr / metric``.

        Where the terms cannot take that metric they use a nearby one, for the gradient step too.
        The penalty moves no entry by more than ``lr`` beyond what the gradient did, except to meet
        a constraint. Neither changes the minimiser.

        Args:
            outputs: The weights, and then the buffers that the update changes.
            update: Gives ``(start, direction, metric, *buffers)``. The new weights are the prox of
                ``start − lr / metric · direction``.
            moments: Gives ``(direction, metric)`` again, from the new buffers.
            lr: The learning rate.
            state: As for the other methods.
        """
        if not self.active or not lr:
            rule = kernels.StepRule(lr, None)
            launch(kernels.descend_then_prox, outputs, update, rule, None, False)
            return
        weights, first = outputs[0], self._terms[0]
        rule = kernels.StepRule(lr, max(term.idle_metric(lr) for term in self._terms) or None)
        if not self._only_launches or self._takes_one_step:
            self._update_with_stored_steps_(outputs, update, rule, state)
            return
        if (kernel := self.as_kernel(weights, None, state)) is not None:
            launch(kernels.descend_then_prox, outputs, update, rule, kernel, first.constrained)
            return
        descent = LazyTensor(kernels.descend_with_steps, (update, rule))
        steps, reach = (
            LazyTensor(f, (moments, rule)) for f in (kernels.steps_of, kernels.reach_of)
        )
        first.update_in_metric_(outputs, descent, steps, reach)

    def as_kernel(self, x: Tensor, step_size: float | None, state: State) -> ProxKernel | None:
        """The prox as ``kernel(x, step_size)``, to fuse into another, or None if it needs a pass.

        ``step_size=None`` means a step for each entry.
        """
        if self._kernels_use_state:
            self._lend_state(state)
        fusable = self._only_launches and self.active and step_size != 0
        return self._terms[0].elementwise_kernel(x, step_size) if fusable else None

    def finish_(self, x: Tensor, state: State) -> None:
        """Moves trained weights slightly, to where flat regions and constraints hold exactly."""
        if self.needs_finishing:
            self._on_whole_(self._finish_, x, state)

    def then(self, action: Callable[..., Any], *arguments: Any) -> None:
        """Calls ``action(*arguments)`` once the proxes asked for so far have been written.

        That is at once, unless this is one of the `members_of` a pack.
        """
        action(*arguments)

    @functools.cached_property
    def parts(self) -> tuple[Prox, Prox]:
        """The proxes of two penalties that add up to this one, for a splitting method.

        The first is one term with an exact prox, and the second is the rest. If no term has an
        exact prox, the first is the whole penalty and the second is not `active`.
        """
        terms = self._terms
        if terms and isinstance(terms[0], SampledTerm):
            terms = terms[0].split()
        cut = 1 if terms and terms[0].operator is None else len(terms)
        part = functools.partial(Prox, request=self._request, shards=self._shards, part_of=self)
        return part(terms[:cut]), part(terms[cut:], first_index=cut)

    def _is_local(self, cut_dims: set[int]) -> bool:
        """Whether the pieces of a tensor, cut along some dimensions, have independent proxes."""
        return not self._coupled and all(term.is_local(cut_dims) for term in self._terms)

    def _on_whole_(self, method: Callable[..., None], x: Tensor, *arguments: Any) -> None:
        """Calls a method that changes ``x``, on whole tensors if the terms cross shards."""
        if not self._only_launches:
            stop_deferring()
        with without_autocast(x):
            if (shards := self._shards) is None or not self._gathers:
                method(x, *arguments)
                return
            # Every process solves the whole problem, and so they all keep the same warm start.
            full, *rest = (
                shards.gather(a) if isinstance(a, Tensor) else a for a in (x, *arguments)
            )
            method(full, *rest)
            x.copy_(shards.share(full))

    def _lend_state(self, state: State) -> None:
        for index, term in enumerate(self._terms, self._first_index):
            term.warm = WarmState(state).within(index)
            if term.to_keep:
                WarmState(state).keep(**term.to_keep)

    def _solve_(self, x: Tensor, step: Step, lr: float | None, state: State) -> None:
        self._lend_state(state)
        if not self.needs_finishing:
            solve_(self._terms, x, step, self._request)
            return
        with finishing.averaging_subgradient(x, step, lr, state, min(self._first_index, 1)):
            solve_(self._terms, x, step, self._request)

    def _finish_(self, x: Tensor, state: State) -> None:
        finishing.finish_(self._terms, x, state, self._request.tol)

    def _update_with_stored_steps_(
        self, outputs: Sequence[Tensor], update: LazyTensor, rule: kernels.StepRule, state: State
    ) -> None:
        stop_deferring()
        weights, *buffers = outputs
        direction, metric = torch.empty_like(weights), torch.empty_like(weights)
        launch(kernels.store_update, [weights, direction, metric, *buffers], update, rule)
        step, reach = self._steps_and_reach(direction, metric, rule.lr)
        launch(kernels.descend, [weights], weights, step, direction)
        self._apply_limited_(weights, step, reach, rule.lr, state)

    def _apply_limited_(self, x: Tensor, step: Step, reach: Step, lr: float, state: State) -> None:
        self._on_whole_(self._limited_solve_, x, step, reach, lr, state)

    def _steps_and_reach(self, direction: Tensor, metric: Tensor, lr: float) -> tuple[Step, Step]:
        """The steps nearest ``lr / metric`` that suit the terms, and how far the prox may move."""
        shards = self._shards
        if self._takes_one_step or self._coupled:
            typical = metric.mean() if shards is None else shards.mean(metric)
        if self._takes_one_step:
            steepest = float(
                direction.abs().max() if shards is None else shards.max(direction.abs())
            )
            step = lr / max(float(typical), steepest / _LONGEST_MOVE)
            return step, lr + step * steepest
        if self._coupled:  # the longest step sets the pace of the dual variables
            metric.clamp_(min=typical / 2)
        steps, reach = metric, torch.empty_like(metric)
        launch(kernels.steps_and_reach, [steps, reach], direction, metric, lr)
        return steps, reach

    def _limited_solve_(self, x: Tensor, step: Step, reach: Step, lr: float, state: State) -> None:
        start = x.clone()
        self._solve_(x, step, lr, state)
        constraints = [term for term in self._terms if term.constrained]
        unlimited = x.clone() if constraints and x.is_cpu else None
        self._terms[0].limit_move_(x, start, reach)
        # Only a CPU can tell without waiting that the limit did nothing.
        if constraints and (unlimited is None or not torch.equal(x, unlimited)):
            for term in constraints:
                term.warm = WarmState({})
            solve_(constraints, x, PROJECTION_STEP, self._request)


def _convex_step(term: Term) -> float:
    if not term.exact:
        return 0.0
    if term.convex:
        return math.inf
    solver = getattr(term, "solver", None)  # only a scalar function's solver knows its curvature
    return getattr(solver, "convex_step", 0.0) / (term.weight * term.operator_bound or 1.0)


def _then_prox(update: LazyTensor, prox: ProxKernel, step_size: float) -> tuple[Tensor, ...]:
    results = value_of(update)
    x, *buffers = results if isinstance(results, tuple) else (results,)
    return prox(x, step_size), *buffers
