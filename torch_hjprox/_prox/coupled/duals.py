"""The dual side of a coupled prox, ``argmin ½‖y − x‖² + t Σ φ_j(K_j y)``.

Each term has a dual variable ``u_j``, and the answer is ``y = x − t Σ K_jᵀ u_j``. The one nonlinear
step, `dual_step`, moves a dual variable with the term's own prox. `track` takes it once, and relies
on the next training step to carry on. `admm.Solver` repeats it until the answer is certain.
"""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor

from ..._kernels import LazyTensor, launch, value_of
from ...sampling import Step
from ..linear.bins import same
from ..linear.operators import Difference, Gather
from ..terms.base import Term
from .overlaps import AddAdjoint, Overlaps

# An entry counts as zero when this share of its shrinkage is left: when solving, and in training.
_SOLVED_SLACK, _TRAINING_SLACK = 1e-7, 1e-2


def dual_step(
    term: Term,
    image: Tensor,
    u: Tensor,
    prox_step: Step,
    *,
    overwrite: bool = False,
    slack: Any = None,
) -> Tensor:
    """Returns ``v = prox(image + prox_step·u, prox_step)``, and makes ``u`` a subgradient at ``v``.

    With ``overwrite``, the result takes the memory of ``image``. ``slack`` is as for `snap`.
    """
    v = image if overwrite else torch.empty_like(u)
    launch(_advance, [v, u], image, u, prox_step)
    term.prox_(v, prox_step)
    launch(
        _subgradient, [v, u], v, u, prox_step, _SOLVED_SLACK * prox_step if slack is None else slack
    )
    return v


def _advance(image: Tensor, u: Tensor, prox_step: float) -> tuple[Tensor, Tensor]:
    ahead = image + prox_step * u
    return ahead, ahead


def _subgradient(v: Tensor, ahead: Tensor, prox_step: float, slack: float) -> tuple[Tensor, Tensor]:
    u = (ahead - v) / prox_step
    v = snap(v, u, slack)
    # The last bit of u records whether v is zero. One pass over scattered copies then reads both.
    return v, torch.where(u == 0, u, _marked(u, v == 0))


def _marked(u: Tensor, is_zero: Tensor) -> Tensor:
    return ((_bits(u) & -2) | is_zero.to(_bits(u).dtype)).view(u.dtype)


def _bits(u: Tensor) -> Tensor:
    return u.view(torch.int32 if u.dtype == torch.float32 else torch.int64)


def _marks_zero(u: Tensor) -> Tensor:
    return _bits(u) & 1


def snap(v: Tensor, u: Tensor, slack: Any) -> Tensor:
    """Rounds to zero the entries within ``slack·|u|`` of it, where ``u`` is what shrinks them.

    Where two terms could each hold an entry at zero, their dual variables stop moving as soon as
    they manage it together. The entry then tends to zero without ever getting there.
    """
    return torch.where(v.abs() <= slack * u.abs(), 0.0, v)


def sum_adjoints_(pull: Tensor, terms: Sequence[Term], duals: Sequence[Any]) -> bool:
    """Writes ``Σ Kᵀ u`` into ``pull``. Returns whether it also holds marks for `impose_zeros_`.

    The terms that copy entries come last, and leave a mark in the last bit of those they zero.
    Each of ``duals`` is a term's ``u``, or an `AddAdjoint`.
    """
    pull.zero_()
    copying = []
    for term, u in zip(terms, duals, strict=True):
        if term.operator is None or isinstance(term.operator, Gather):
            copying.append((term.operator, u))
        else:
            term.operator.add_adjoint_(u, pull)
    if 0 < len(copying) < len(terms):
        _bits(pull).bitwise_and_(-2)
    for gather, u in copying:
        if callable(u):
            u(pull, _bits(pull))
        elif gather is None:
            launch(_add_and_mark, [pull], pull, LazyTensor(_with_marks, (u,)))
        else:
            sums, flat = gather.entries.lazy_sums(u, same, _marks_zero), pull.view(-1)
            launch(_add_and_mark, [flat], flat, sums, work=u.numel())
    return bool(copying)


def _with_marks(u: Tensor) -> tuple[Tensor, Tensor]:
    return u, _marks_zero(u)


def _add_and_mark(pull: Tensor, addend: Any) -> Tensor:
    total, marks = value_of(addend)
    is_zero = (marks > 0) | (_marks_zero(pull) > 0)
    return _marked((pull + total).to(pull.dtype), is_zero)


def impose_zeros_(y: Tensor, pull: Tensor) -> None:
    """Zeroes the entries that `sum_adjoints_` marked."""
    launch(_zero_where_marked, [y], y, pull)


def _zero_where_marked(y: Tensor, pull: Tensor) -> Tensor:
    return torch.where(_marks_zero(pull) > 0, 0.0, y)


def track(terms: Sequence[Term], x: Tensor, step: Step, longest: Step, iterations: int) -> None:
    """Replaces ``x`` by an estimate of its prox, from proximal gradient steps on the dual.

    A first term without an operator needs no dual variable, and its prox is taken exactly. With one
    iteration, a training step is then one of the primal-dual fixed-point method (Chen, Huang and
    Zhang), whose limit is the exact solution. ``longest`` is the largest of the steps.
    """
    direct, rest = (terms[0], terms[1:]) if terms[0].operator is None else (None, terms)
    if (pull := terms[0].warm.recall("pull", x)) is None:
        pull = torch.zeros_like(x)
        for term in rest:
            if term.warm.has("dual"):  # which ADMM has left
                pull.add_(term.adjoint(term.warm.tensor("dual", term.apply(x))))
    if any(isinstance(term.operator, Gather) for term in rest):  # whose indices are flat
        pull = pull.contiguous()
    terms[0].warm.keep(pull=pull)  # Σ Kᵀ u, so that a step needs it once

    def primal_(y: Tensor) -> None:
        launch(_pulled, [y], x, step, pull)
        if direct is not None:
            direct.prox_(y, step)

    # A new tensor costs more than a pass over an old one, so ``y`` borrows the memory of ``pull``.
    for _ in range(iterations):
        primal_(y := pull)
        steps = [longest * len(rest) * term.operator_bound for term in rest]
        duals = [
            _move_dual(*each, y, _TRAINING_SLACK * longest)
            for each in zip(rest, steps, strict=True)
        ]
        has_marks = sum_adjoints_(pull, rest, duals)
    primal_(x)
    if has_marks:
        impose_zeros_(x, pull)


def _move_dual(term: Term, prox_step: Any, y: Tensor, slack: Any) -> Tensor | AddAdjoint:
    """Takes a `dual_step` from ``y`` on the term's kept dual variable, for `sum_adjoints_`."""
    groups = Overlaps.of(term, y)
    if groups and (rest := groups.start_step(term, y, float(prox_step), float(slack))):
        return rest
    u = term.warm.tensor("dual", image := term.apply(y))
    overwrite = isinstance(term.operator, Gather | Difference)  # others may return a view
    dual_step(term, image, u, prox_step, overwrite=overwrite, slack=slack)
    return u


def _pulled(x: Tensor, step: Any, pull: Tensor) -> Tensor:
    return x - step * pull
