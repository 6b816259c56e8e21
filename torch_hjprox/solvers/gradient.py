"""Methods with a smooth loss and one prox: proximal gradient and Prox-NAG-GS."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from typing import Any

import torch
from torch import Tensor

from .._core import Tensors, real
from ..optim import nag_gs_step
from ..regularizers import Penalty
from ..sampling import Step
from .driver import MAX_ITERATIONS, TOL, Callback, Iterate, Method, Result, solve
from .newton import with_newton_steps
from .optimality import gradient_residual
from .problem import Problem, Samplers, Schedule
from .steps import GradientSteps, Momentum, descend, proximal_gradient_step


def proximal_gradient(
    loss: Callable[..., Tensor],
    regularizer: Penalty,
    x0: Tensors,
    *,
    accelerated: bool = True,
    restart: bool = True,
    newton: bool = True,
    step_size: Schedule | None = None,
    sampler: Samplers = None,
    tol: float = TOL,
    max_iterations: int = MAX_ITERATIONS,
    callback: Callback | None = None,
    progress: bool = False,
) -> Result:
    """Minimises ``loss + regularizer`` by ``x ← prox(x − t ∇loss(x), t)``: FISTA, or ISTA.

    Args:
        loss: A differentiable function from a tensor to a scalar.
        regularizer: A regularizer or a plain function.
        x0: The starting point, which is left untouched. It may be complex, or a tuple of tensors,
            which each function then takes as its arguments.
        accelerated: Whether to add Nesterov's momentum.
        restart: Whether to drop the momentum whenever it points uphill (O'Donoghue and Candès).
        newton: Whether some iterations may be proximal Newton steps on the few unknowns that could
            be nonzero. They suit L1, the elastic net, constraints on signs and group lassos, on a
            CPU. There are none with a ``step_size``, or without ``accelerated`` and ``restart``.
        step_size: The step ``t``, or a function of the iteration that gives it. By default it is
            found by backtracking, and in a badly scaled problem each unknown gets its own.
        sampler: As for `prox`.
        tol: The relative residual of the optimality conditions to stop at. With 0, the solver takes
            all its iterations and does not warn.
        max_iterations: When to give up, with a `ConvergenceWarning`.
        callback: Called with the `Result` so far after each iteration. It may return True to stop.
        progress: Whether to show a progress bar, which needs tqdm.

    Returns:
        A `Result`.

    Example:
        >>> target = torch.tensor([3.0, 0.5])
        >>> loss = lambda x: (x - target).square().sum() / 2
        >>> solvers.proximal_gradient(loss, R.L1(1.0), torch.zeros(2)).x.round(decimals=4)
        tensor([2., 0.])
    """
    problem = Problem(x0, sampler, 1)
    smooth, term = problem.add_loss(loss), problem.add_term(regularizer)
    steps = GradientSteps(problem, smooth, step_size, search=step_size is None)

    def iterates(x: Tensor) -> Iterator[Iterate]:
        momentum = Momentum(smooth, x, enabled=accelerated, restart=restart)

        def trial(step: Step) -> Tensor:
            z = descend(y, step, gradient)
            term.prox_(z, step)
            return z

        while True:
            y, value, gradient = momentum.look_ahead()
            x, step = steps.take(y, value, gradient, trial)
            answer, objective = problem.first_feasible(x)
            residual = gradient_residual(x - y, step, x, gradient, objective, smooth, steps.metric)
            yield Iterate(answer, objective, [residual], [x])
            momentum.update(x, step)

    method = Method(iterates, [problem.x0], [steps.metric], steps)
    if newton and accelerated and restart and step_size is None:
        method = with_newton_steps(method, problem, smooth, tol)
    return solve(problem, method, tol, max_iterations, callback, progress)


def nag_gs(
    loss: Callable[..., Tensor],
    regularizer: Penalty,
    x0: Tensors,
    *,
    alpha: float = 0.5,
    gamma: float = 1.0,
    step_size: Schedule | None = None,
    sampler: Samplers = None,
    tol: float = TOL,
    max_iterations: int = MAX_ITERATIONS,
    callback: Callback | None = None,
    progress: bool = False,
) -> Result:
    """Minimises ``loss + regularizer`` by Prox-NAG-GS. The result holds the sparse sequence, ``v``.

    Args:
        loss: A differentiable function from a tensor to a scalar.
        regularizer: A regularizer or a plain function.
        x0: The starting point, which is left untouched. It may be complex, or a tuple of tensors,
            which each function then takes as its arguments.
        alpha: As for `ProxNAGGS`. With ``a = alpha / (1 + alpha)``, the momentum is ``(1 − a)²``.
        gamma: As for `ProxNAGGS`: the first value of a damping that tends to 1.
        step_size: The ``lr`` of `ProxNAGGS`, or a function of the iteration that gives it. By
            default it follows the loss's curvature L by backtracking, and is longer than the
            ``a / L`` that the paper proves. In a badly scaled problem each unknown gets its own.
        sampler: As for `prox`.
        tol: The relative residual of the optimality conditions to stop at. With 0, the solver takes
            all its iterations and does not warn.
        max_iterations: When to give up, with a `ConvergenceWarning`.
        callback: Called with the `Result` so far after each iteration. It may return True to stop.
        progress: Whether to show a progress bar, which needs tqdm.

    Returns:
        A `Result`.

    Example:
        >>> loss = lambda x: (x - torch.tensor([3.0, 0.5])).square().sum() / 2
        >>> solvers.nag_gs(loss, R.L1(1.0), torch.zeros(2)).x.round(decimals=4)
        tensor([2., 0.])
    """
    alpha, gamma = real("alpha", alpha, above=0), real("gamma", gamma, above=0)
    problem = Problem(x0, sampler, 1)
    smooth, term = problem.add_loss(loss), problem.add_term(regularizer)
    steps = GradientSteps(problem, smooth, step_size, search=step_size is None)
    # On a smooth problem this is the heavy ball with step a·lr and momentum (1 − a)².
    a = alpha / (1 + alpha)
    lr_per_step = min(1.0, 1.8 * (1 - (1 - a) ** 2)) / a if step_size is None else 1.0

    def iterates(x: Tensor, v: Tensor) -> Iterator[Iterate]:
        nonlocal gamma
        next_x, next_gamma = x, gamma

        def trial(step: Any) -> Tensor:
            nonlocal next_x, next_gamma
            next_x, next_v = x.clone(), v.clone()
            update = proximal_gradient_step(gradient, term.prox_)
            next_gamma = nag_gs_step(next_x, next_v, gamma, lr_per_step * step, alpha, update)
            return next_v  # x ends between here and where it was

        while True:
            value, gradient = smooth.with_gradient(x)
            next_v, step = steps.take(x, value, gradient, trial)
            move = torch.maximum((next_v - x).abs(), (next_v - v).abs())
            x, v, gamma = next_x, next_v, next_gamma
            answer, objective = problem.first_feasible(v)
            lr = lr_per_step * step
            residual = gradient_residual(move, lr, v, gradient, objective, smooth, steps.metric)
            # x stops following v once the share a of their difference rounds to nothing.
            residual = residual._replace(rounding=residual.rounding / a)
            yield Iterate(answer, objective, [residual], [x, v])

    method = Method(iterates, [problem.x0, problem.x0], [steps.metric], steps)
    return solve(problem, method, tol, max_iterations, callback, progress)
