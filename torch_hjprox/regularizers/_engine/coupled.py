"""The prox of a sum of coupled terms, ``argmin ½‖y − x‖² + t Σ φ_j(K_j y)``.

Each term has a dual variable ``u_j``, and the answer is ``y = x − t Σ K_jᵀ u_j``. The one
nonlinear step, `_ascend`, moves a dual variable with the term's own prox. `Solver` alternates it
with a linear solve (ADMM) until the duality gap certifies the answer. `track` takes it once, and
relies on the next training step to carry on from there.
"""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass

import torch
from torch import Tensor

from .memory import Memory
from .normal_equations import NormalEquations, dot
from .operators import Gather, to_device
from .terms import Term

_RELAXATION = 1.8
_BONUS_TOL = 1e-7
"""While iterations are cheap, go on to this error. It settles the zeros that are close calls."""


def _lift(term: Term, y: Tensor) -> Tensor:
    return y if term.operator is None else term.operator(y)


def _lower(term: Term, u: Tensor) -> Tensor:
    return u if term.operator is None else term.operator.adjoint(u)


def _bound(term: Term) -> float:
    return 1.0 if term.operator is None else term.operator.bound


def _ascend(term: Term, image: Tensor, u: Tensor, stride: float) -> Tensor:
    """Returns ``v = prox(image + stride·u, stride)``, and makes ``u`` a subgradient at ``v``."""
    v = torch.add(image, u, alpha=stride)
    u.copy_(v)
    term.prox_(v, stride)
    u.sub_(v).div_(stride)
    return v


def snap(v: Tensor, u: Tensor, step: float) -> Tensor:
    """Rounds to zero what is left of an entry after a shrinkage of ``step·u`` took nearly all.

    Where two terms could each hold an entry at zero, their dual variables stop moving as soon as
    they manage it together. The entry then tends to zero without ever getting there.
    """
    return torch.where(v.abs() <= (1e-6 * step) * u.abs(), 0.0, v)


def _impose_zeros(term: Term, v: Tensor, y: Tensor) -> None:
    """Zeroes the entries of ``y`` whose copies in ``v`` are zero."""
    if term.operator is None:
        y.masked_fill_(v == 0, 0)
    elif isinstance(term.operator, Gather):
        y.masked_fill_(term.operator.adjoint((v == 0).to(y.dtype)) > 0, 0)


def track(terms: Sequence[Term], x: Tensor, step: float, memory: Memory, iterations: int) -> None:
    """Replaces ``x`` by an estimate of its prox, from proximal gradient steps on the dual.

    A first term without an operator needs no dual variable, and its prox is taken exactly. With one
    iteration, a training step is then one of the primal-dual fixed-point method (Chen, Huang and
    Zhang), whose limit is the exact solution.
    """
    direct, duals = (terms[0], terms[1:]) if terms[0].operator is None else (None, terms)
    fresh, pull = not memory.has("pull"), memory.tensor("pull", x)
    for term in duals if fresh else ():
        pull.add_(_lower(term, term.memory.tensor("dual", _lift(term, x))))

    def primal(out: Tensor | None = None) -> Tensor:
        y = torch.add(x, pull, alpha=-step, out=out)
        if direct is not None:
            direct.prox_(y, step)
        return y

    for _ in range(iterations):
        y, copies = primal(), []
        pull.zero_()
        for term in duals:
            image = _lift(term, y)
            u = term.memory.tensor("dual", image)
            copies.append(_ascend(term, image, u, step * len(duals) * _bound(term)))
            pull.add_(_lower(term, u))
    primal(out=x)
    for term, v in zip(duals, copies, strict=True):
        _impose_zeros(term, v, x)


@dataclass
class _Block:
    """A term's variables: ``v``, which is to equal ``K y``, the dual ``u``, and their coupling."""

    term: Term
    v: Tensor
    u: Tensor
    rho: float

    def __post_init__(self) -> None:
        self._marks = self.v.clone(), self.u.clone()

    def retune(self, step: float, convex: bool) -> None:
        """Moves ``rho`` to where ``u`` and ``v`` make like progress, or up if not convex."""
        dv, du = (
            float(torch.dist(a, b)) for a, b in zip((self.v, self.u), self._marks, strict=True)
        )
        ratio = math.sqrt(step * du / (self.rho * dv)) if dv else 10.0 if du else 1.0
        ratio = min(max(ratio, 0.1), 10.0) if convex else 1.2
        self.rho = min(max(self.rho * ratio, 1e-6 / _bound(self.term)), 1e12 / _bound(self.term))
        self.__post_init__()


class Solver:
    """ADMM on one prox problem, in float64, from whatever the terms remember."""

    def __init__(self, terms: Sequence[Term], x: Tensor, step: float) -> None:
        self._x, self._step, self._dtype = to_device(x, x.device), step, x.dtype
        self._convex = all(term.convex for term in terms)
        self._y, self.blocks = self._x, []
        for term in terms:
            image = _lift(term, self._x)
            v, u = term.memory.recall("copy", image), term.memory.recall("dual", image)
            rho = term.memory.number("rho") if self._convex else None
            v, u = image.clone() if v is None else v, torch.zeros_like(image) if u is None else u
            self.blocks.append(_Block(term, v, u, rho or 4 / _bound(term)))
        self._system = NormalEquations([term.operator for term in terms], self._x)

    def run(self, tol: float, most_iterations: int, bonus: int = 0) -> tuple[Tensor, float]:
        """Returns the answer and a bound on its error, which is under ``tol`` if there was time."""
        self._system.factorise([block.rho for block in self.blocks])
        check_at, retune_at = 1, 5
        for k in range(1, most_iterations + 1):
            self._iterate()
            if k in (check_at, most_iterations):
                check_at = k + 1 + min(k // 4, 20)
                y, error = self._certify()
                if not error > (tol if k >= bonus else min(tol, _BONUS_TOL)):
                    break
            if k == retune_at:
                retune_at = int(1.3 * k) + 5
                for block in self.blocks:
                    block.retune(self._step, self._convex)
                self._system.factorise([block.rho for block in self.blocks])
        for block in self.blocks:
            v, u = block.v.to(self._dtype), block.u.to(self._dtype)
            block.term.memory.keep(copy=v, dual=u, rho=block.rho)
        return y, error

    def _iterate(self) -> None:
        b = self._x.clone()
        for block in self.blocks:
            target = block.v.add(block.u, alpha=-self._step / block.rho)
            b.add_(_lower(block.term, target), alpha=block.rho)
        self._y = self._system.solve(b, self._y)
        for block in self.blocks:
            image = block.v.lerp_(_lift(block.term, self._y), _RELAXATION if self._convex else 1.0)
            block.v = _ascend(block.term, image, block.u, self._step / block.rho)

    def _certify(self) -> tuple[Tensor, float]:
        """Returns the current answer, with its exact zeros, and its error as far as it is known."""
        x, step, first = self._x, self._step, self.blocks[0]
        y = (first.v if first.term.operator is None else self._y).clone()
        stationary = x.clone()
        for block in self.blocks:
            _impose_zeros(block.term, block.v, y)
            stationary.sub_(_lower(block.term, block.u), alpha=step)
        distance = float(torch.dist(y, stationary))

        # Each u is a subgradient at its v, so values alone give the conjugate, <u, v> − φ(v).
        has_gap = self._convex and all(block.term.exact for block in self.blocks)
        gap, infeasibility = 0.0, 0.0
        for block in self.blocks:
            image = _lift(block.term, y)
            slack = image - block.v
            infeasibility += dot(slack, slack) * max(block.rho, 1 / _bound(block.term))
            if has_gap:
                there, here = (float(block.term.value(point)) for point in (image, block.v))
                rounding = 4 * torch.finfo(x.dtype).eps * abs(here)
                gap += there - here - dot(block.u, slack) - rounding
        if has_gap and math.isfinite(gap):
            bound = math.sqrt(max(2 * step * gap + distance**2, 0))
        else:  # the optimality conditions' residual stands in, with a margin
            bound = 10 * math.sqrt(distance**2 + infeasibility)
        bound = max(bound - 64 * torch.finfo(x.dtype).eps * float(x.norm()), 0)
        return y, bound / max(float(torch.dist(x, y)), 1e-300)
