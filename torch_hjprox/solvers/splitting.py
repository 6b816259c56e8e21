"""Methods with two proxes on one variable: Davis-Yin, and Douglas-Rachford, which has no loss."""

from __future__ import annotations

import math
from collections.abc import Callable, Iterator
from typing import Any

import torch
from torch import Tensor

from .._core import Tensors
from ..optim import davis_yin_backward, davis_yin_forward
from ..regularizers import Penalty
from .driver import MAX_ITERATIONS, TOL, Callback, Iterate, Method, Result, solve
from .newton import with_newton_steps
from .optimality import force_residual, gradient_residual, position_residual
from .problem import Problem, Samplers, Schedule
from .steps import BalancedSteps, GradientSteps, Momentum, metric_of_terms, proximal_gradient_step


def davis_yin(
    loss: Callable[..., Tensor],
    f: Penalty,
    g: Penalty,
    x0: Tensors,
    *,
    adaptive: bool | None = None,
    accelerated: bool | None = None,
    newton: bool = True,
    step_size: Schedule | None = None,
    sampler: Samplers = None,
    tol: float = TOL,
    max_iterations: int = MAX_ITERATIONS,
    callback: Callback | None = None,
    progress: bool = False,
) -> Result:
    """Minimises ``loss + f + g`` by the recursion of `HJDYS`. The result has the zeros of both.

    Args:
        loss: A differentiable function from a tensor to a scalar.
        f: A regularizer or a plain function.
        g: Another.
        x0: The starting point, which is left untouched. It may be complex, or a tuple of tensors,
            which each function then takes as its arguments.
        adaptive: Whether to find steps by backtracking (Pedregosa and Gidel), starting from any
            ``step_size``. That is the default when no step is given.
        accelerated: Whether to add restarted momentum, which the paper does not have. By default
            it goes with ``adaptive``.
        newton: Whether some iterations may be Newton steps, as in `proximal_gradient`. There are
            none with a ``step_size``, or without ``adaptive`` and ``accelerated``.
        step_size: The step, or a function of the iteration that gives it. A fixed step must be
            below ``2 / L``, where L is the loss's largest curvature. Without one, the step starts
            at ``1 / L``, and in a badly scaled problem each unknown gets its own.
        sampler: As for `prox`. A pair gives each term its own.
        tol: The relative residual of the optimality conditions to stop at. With 0, the solver takes
            all its iterations and does not warn.
        max_iterations: When to give up, with a `ConvergenceWarning`.
        callback: Called with the `Result` so far after each iteration. It may return True to stop.
        progress: Whether to show a progress bar, which needs tqdm.

    Returns:
        A `Result`.

    Example:
        >>> loss = lambda x: (x - torch.tensor([3.0, -2.0])).square().sum() / 2
        >>> solvers.davis_yin(loss, R.L1(1.0), R.NonNegative(), torch.zeros(2)).x.round(decimals=4)
        tensor([2., 0.])
    """
    problem = Problem(x0, sampler, 2)
    smooth, first, second = problem.add_loss(loss), problem.add_term(f), problem.add_term(g)
    search = step_size is None if adaptive is None else adaptive
    steps = GradientSteps(problem, smooth, step_size, search=search)
    metric = steps.metric

    def iterates(y: Tensor, u: Tensor) -> Iterator[Iterate]:
        """``y`` is the output of the prox of f, ``u`` a subgradient there, and ``z`` that of g."""
        z = y.clone()
        momentum = Momentum(smooth, y, enabled=search if accelerated is None else accelerated)
        best, best_at = math.inf, 0

        def trial(step: Any) -> Tensor:
            davis_yin_forward(ahead, z, u, step, proximal_gradient_step(gradient, second.prox_))
            return z

        while True:
            ahead, value, gradient = momentum.look_ahead()
            step: Any = steps.take(ahead, value, gradient, trial)[1]
            y = torch.empty_like(z)
            davis_yin_backward(y, z, u, step, first.prox_)
            answer, objective = _answer(problem, y, z)
            force = torch.maximum(gradient.abs(), u.abs())
            residuals = [
                gradient_residual(y - ahead, step, y, force, objective, smooth, metric),
                position_residual(y - z, y, force, step, objective, metric),
            ]
            yield Iterate(answer, objective, residuals, [y, u])
            momentum.update(y, step)
            # No proof covers momentum here, so it goes for good once it stops paying.
            size = residuals[0].size + metric.dual_norm((y - z) / step)
            if size < best:
                best, best_at = size, problem.iteration
            momentum.enabled &= problem.iteration - best_at < 100 + problem.iteration // 4

    method = Method(iterates, [problem.x0, torch.zeros_like(problem.x0)], [metric], steps)
    if newton and search and accelerated is not False and step_size is None:
        method = with_newton_steps(method, problem, smooth, tol)
    return solve(problem, method, tol, max_iterations, callback, progress)


def douglas_rachford(
    f: Penalty,
    g: Penalty,
    x0: Tensors,
    *,
    step_size: Schedule | None = None,
    sampler: Samplers = None,
    tol: float = TOL,
    max_iterations: int = MAX_ITERATIONS,
    callback: Callback | None = None,
    progress: bool = False,
) -> Result:
    """Minimises ``f + g`` with a prox of each. The result has the zeros of both.

    Args:
        f: A regularizer or a plain function.
        g: Another.
        x0: The starting point, which is left untouched. It may be complex, or a tuple of tensors,
            which each function then takes as its arguments.
        step_size: The step, or a function of the iteration that gives it. Any positive step
            converges. By default it is tuned as the run goes, and in a badly scaled problem each
            unknown gets its own.
        sampler: As for `prox`. A pair gives each term its own.
        tol: The relative residual of the optimality conditions to stop at. With 0, the solver takes
            all its iterations and does not warn.
        max_iterations: When to give up, with a `ConvergenceWarning`.
        callback: Called with the `Result` so far after each iteration. It may return True to stop.
        progress: Whether to show a progress bar, which needs tqdm.

    Returns:
        A `Result`.

    Example:
        >>> fit = lambda x: (x - torch.tensor([3.0, 0.5])).square().sum() / 2
        >>> solvers.douglas_rachford(fit, R.L1(1.0), torch.zeros(2)).x.round(decimals=4)
        tensor([2., 0.])
    """
    problem = Problem(x0, sampler, 2)
    first, second = problem.add_term(f), problem.add_term(g)
    metric = metric_of_terms(problem, step_size, tol)
    steps = BalancedSteps(step_size, 1.0, metric, metric)

    def iterates(y: Tensor, u: Tensor) -> Iterator[Iterate]:
        """These are the iterates of `davis_yin`, with a gradient of zero."""
        z, only_prox = y.clone(), proximal_gradient_step(torch.zeros_like(y), second.prox_)
        while True:
            before = y.clone()
            step: Any = steps.at(problem.iteration, y, u) * metric.steps
            davis_yin_forward(y, z, u, step, only_prox)
            davis_yin_backward(y, z, u, step, first.prox_)
            answer, objective = _answer(problem, y, z)
            imbalance = (before - y) / step
            residuals = [
                force_residual(imbalance, metric.dual_norm(u), y, step, objective, metric),
                position_residual(y - z, y, u, step, objective, metric),
            ]
            yield Iterate(answer, objective, residuals, [y, u])

    method = Method(iterates, [problem.x0, torch.zeros_like(problem.x0)], [metric])
    return solve(problem, method, tol, max_iterations, callback, progress)


def _answer(problem: Problem, y: Tensor, z: Tensor) -> tuple[Tensor, float]:
    """Returns a feasible point with the zeros of both proxes' outputs, and its objective."""
    return problem.first_feasible(y.masked_fill(z == 0, 0), z.masked_fill(y == 0, 0), y)
