"""The kernels of a proximal gradient step in a diagonal metric, such as Adam's.

An entry's step is ``lr / metric``. Where the gradient has been tiny or zero that step is huge, and
so would be the prox's move. So the prox may move an entry by at most its *reach*: ``lr`` more than
the gradient has just moved it. At a minimiser the prox exactly undoes the gradient's move, so the
bound does not act there, and the minimisers stay the same.
"""

from __future__ import annotations

from typing import Any, NamedTuple

import torch
from torch import Tensor

from .._kernels import LazyTensor, end_stage, value_of
from .terms.base import PROJECTION_STEP, ProxKernel, within_reach


class StepRule(NamedTuple):
    """Turns a metric into steps.

    Attributes:
        lr: The learning rate.
        idle_metric: If not None, the least metric of an entry that has no gradient to follow.
    """

    lr: Any
    idle_metric: Any

    def floored(self, direction: Tensor, metric: Tensor) -> Tensor:
        """The metric, raised to ``idle_metric`` where that applies."""
        if self.idle_metric is None:
            return metric
        return torch.where(direction == 0, metric.clamp(min=self.idle_metric), metric)


def descend_then_prox(
    update: LazyTensor, rule: StepRule, prox: ProxKernel | None, constrained: bool
) -> tuple[Tensor, ...]:
    """Runs the update, takes the gradient step, and then any elementwise prox."""
    x, step, reach, buffers = _descent(update, rule)
    if prox is not None:
        x = within_reach(prox(x, step), x, reach)
        x = prox(x, PROJECTION_STEP) if constrained else x
    return x, *buffers


def descend_with_steps(update: LazyTensor, rule: StepRule) -> tuple[Tensor, ...]:
    """Runs the update and takes the gradient step. The steps and reach come after the results."""
    x, step, reach, buffers = _descent(update, rule)
    return x, *buffers, step, reach


def _descent(update: LazyTensor, rule: StepRule) -> tuple[Tensor, Tensor, Tensor, list[Tensor]]:
    start, direction, metric, *buffers = value_of(update)
    end_stage(metric)
    step, reach = steps_and_reach(direction, rule.floored(direction, metric), rule.lr)
    return descend(start, step, direction), step, reach, buffers


def store_update(update: LazyTensor, rule: StepRule) -> tuple[Tensor, ...]:
    """Runs the update alone, for terms that must see the whole metric before the step."""
    start, direction, metric, *buffers = value_of(update)
    return start, direction, rule.floored(direction, metric), *buffers


def descend(start: Tensor, step: Any, direction: Tensor) -> Tensor:
    """The gradient step."""
    return start - step * direction


def steps_and_reach(direction: Tensor, metric: Tensor, lr: float) -> tuple[Tensor, Tensor]:
    """Each entry's step, and its reach."""
    return (step := lr / metric), lr + (step * direction).abs()


def steps_of(moments: LazyTensor, rule: StepRule) -> Tensor:
    """Each entry's step."""
    return rule.lr / rule.floored(*value_of(moments))


def reach_of(moments: LazyTensor, rule: StepRule) -> Tensor:
    """Each entry's reach."""
    direction, metric = value_of(moments)
    return steps_and_reach(direction, rule.floored(direction, metric), rule.lr)[1]
