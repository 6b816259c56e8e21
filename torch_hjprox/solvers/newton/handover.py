"""When a method gives way to Newton steps, and how it takes over again.

Only the method's own iterations can end a run, so a poor step costs time and nothing else.
"""

from __future__ import annotations

import itertools
import math
from collections.abc import Generator, Iterator, Sequence

import torch
from torch import Tensor

from ..._kernels import compiles
from ..driver import Iterate, Method
from ..loss import Loss
from ..problem import Problem
from .penalty import SparsePenalty
from .recognition import sparse_penalty
from .steps import NewtonSteps
from .working_set import Budget

_SECOND_TRY = 16  # the iteration
_LEAST_AHEAD = 20  # iterations, which is about what the shortest run of steps costs
_PATIENCE = 3
_COUPLED = 4  # times as much work goes into an iteration whose prox is itself a solver


def with_newton_steps(method: Method, problem: Problem, loss: Loss, tol: float) -> Method:
    """Returns a method that tries Newton steps at first, and then ever more rarely.

    If they do not suit the problem, it is the method as it was. Its state must be the iterate, and
    may go on with a subgradient of the first term.
    """
    x0 = problem.x0
    is_plain = x0.is_cpu and compiles(x0) and x0.dtype == problem.dtype
    if not (is_plain and loss.has_hessian and all(t.is_exact_and_convex for t in problem.terms)):
        return method
    parts = [term.parts(x0) for term in problem.terms]
    if (penalty := sparse_penalty(itertools.chain(*parts), x0)) is None:
        return method
    due = 1

    def subgradient(x: Tensor) -> Tensor:
        """The first term's share of the force on ``x``, if its entries' kinks take all they can."""
        first, force = sparse_penalty(parts[0], x0), -loss.with_gradient(x)[1]
        assert first is not None
        return force.clamp(*(torch.from_numpy(b).view_as(x).to(x) for b in (first.low, first.high)))

    def iterates(x: Tensor, *duals: Tensor) -> Iterator[Iterate]:
        nonlocal due
        own, worst = method.iterates(x.clone(), *duals), math.inf
        while True:
            if problem.iteration >= due and x.dtype == x0.dtype:
                budget = _budget(problem.iteration, worst, tol, penalty)
                newton, last = NewtonSteps(problem, loss, penalty, tol, budget), None
                while (iterate := newton.step(x)) is not None:
                    x, last = iterate.x, iterate
                    yield iterate
                if last is not None:
                    duals = (subgradient(x),) if duals else ()
                    own = method.iterates(x.clone(), *duals)
                    if newton.is_solved:
                        own = yield from _catch_up(method, last, duals, tol)
                due = max(4 * problem.iteration, _SECOND_TRY)
            iterate = next(own)
            x, duals, worst = iterate.x, tuple(iterate.state[1:]), iterate.worst
            yield iterate

    return method._replace(iterates=iterates)


def _budget(iteration: int, residual: float, tol: float, penalty: SparsePenalty) -> Budget:
    """Returns about the work that the method would still do, if its residual fell as it has."""
    worth = _COUPLED if penalty.has_overlaps else 1
    if iteration == 1:  # the problem may be easy, so only cheap steps are worth a try
        return Budget(50 * worth, first_hessian=worth)
    gained = -math.log(min(max(residual, 1e-16), 0.99))
    ahead = iteration * min(-math.log(max(tol, 1e-16)) / gained - 1, 8) * worth
    return Budget(ahead if ahead > _LEAST_AHEAD else 0, first_hessian=ahead / 6)


def _catch_up(
    method: Method, answer: Iterate, duals: Sequence[Tensor], tol: float
) -> Generator[Iterate, None, Iterator[Iterate]]:
    """Holds a method at an answer while its dual variables, and its coupled proxes, get there too.

    Returns its iterates from then on.
    """
    least, patience = math.inf, _PATIENCE
    while True:
        own = method.iterates(answer.x.clone(), *duals)
        first = next(own)
        patience -= not first.worst < 0.9 * least
        if not patience or all(residual.is_near(tol) for residual in first.residuals):
            return itertools.chain([first], own)
        least, duals = min(least, first.worst), first.state[1:]
        yield answer
