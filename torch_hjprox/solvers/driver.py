"""The one loop that runs every method and decides when it has converged, and its result."""

from __future__ import annotations

import contextlib
import math
import warnings
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import torch
from torch import Tensor

from .._core import integer, norm, real
from .._prox import InnerSolve
from .metric import Metric
from .optimality import Residual
from .problem import Problem
from .steps import GradientSteps

TOL, MAX_ITERATIONS = 1e-6, 20_000
_REFINEMENTS = 3  # each is a Newton step, so these take a rough answer to float32's last digit


class ConvergenceWarning(UserWarning):
    """A solver ran out of iterations before it met its tolerance.

    Example:
        >>> import warnings
        >>> with warnings.catch_warnings(record=True) as caught:
        ...     warnings.simplefilter("always")
        ...     result = solvers.proximal_point(R.L1(1.0), torch.tensor([9.0]), max_iterations=1)
        >>> result.converged, caught[0].category.__name__
        (False, 'ConvergenceWarning')
    """


@dataclass(frozen=True)
class Result:
    """Where a solver ended, or where it is when it calls back.

    Attributes:
        x: The solution, with its exact zeros, in the dtype and on the device of ``x0``. It is a
            tuple if that was.
        objective: The sum of all the problem's terms at ``x``.
        converged: Whether the optimality conditions hold to the tolerance.
        iterations: How many were taken.
        history: The objective after each of them.

    Example:
        >>> result = solvers.proximal_point(R.L1(1.0), torch.tensor([3.0]))
        >>> result.x, result.converged, result.history
        (tensor([0.]), True, [2.0, 0.0, 0.0])
    """

    x: Any = field(repr=False)
    objective: float
    converged: bool
    iterations: int
    history: list[float] = field(repr=False)


Callback = Callable[[Result], Any]


class Iterate(NamedTuple):
    """What a method yields at each iteration.

    Attributes:
        x: The answer so far.
        objective: Its objective.
        residuals: One for each optimality condition.
        state: The tensors that the method can be started again from.
        is_estimate: Whether the residuals are only estimates, which cannot end a run.
    """

    x: Tensor
    objective: float
    residuals: Sequence[Residual]
    state: Sequence[Tensor]
    is_estimate: bool = False

    @property
    def worst(self) -> float:
        """The largest relative residual."""
        return max(residual.relative for residual in self.residuals)


class Method(NamedTuple):
    """An algorithm, set up for one problem.

    Attributes:
        iterates: Takes the tensors of a state, and yields the iterates that follow from it.
        start: The first state.
        metrics: Those that it uses. The first is that of the unknowns.
        steps: The steps, if the metric follows a smooth loss and so must be measured on the way.
    """

    iterates: Callable[..., Iterator[Iterate]]
    start: Sequence[Tensor]
    metrics: Sequence[Metric]
    steps: GradientSteps | None = None


def solve(
    problem: Problem,
    method: Method,
    tol: float,
    max_iterations: int,
    callback: Callback | None,
    progress: bool,
) -> Result:
    """Runs a method until its residuals, and the errors of its proxes, are within ``tol``."""
    tol = real("tol", tol, at_least=0)
    max_iterations = integer("max_iterations", max_iterations, at_least=1)
    if callback is not None and not callable(callback):
        raise TypeError(f"callback must be a function of a Result, but got {callback!r}.")
    run, history = _Run(problem, method, tol, max_iterations), list[float]()

    with torch.no_grad(), _progress_bar(progress) as show:
        for iteration in range(1, max_iterations + 1):
            iterate, converged = run.advance(iteration)
            history.append(iterate.objective)
            x = problem.packing.restore(iterate.x)
            result = Result(x, iterate.objective, converged, iteration, history)
            show(result)
            if (callback is not None and _is_true(callback(result))) or converged:
                return result
    if tol > 0:
        warnings.warn(run.explain_failure(iterate), ConvergenceWarning, stacklevel=3)
    return result


class _Run:
    """A method under way. It is restarted when its metric or its precision has to change."""

    def __init__(self, problem: Problem, method: Method, tol: float, max_iterations: int) -> None:
        self._problem, self._method, self._tol = problem, method, tol
        self._iterates = method.iterates(*(tensor.clone() for tensor in method.start))
        self._effort = _InnerEffort(problem.inner, tol, max_iterations)
        self._largest_norm = norm(problem.x0)
        self._checked_x: Tensor | None = None  # the iterate at the last check for a lower bound
        self._refinements = 0
        self._refined_objective = self._negligible = 0.0  # at the last one, and a change in that
        self._best, self._best_at = math.inf, 0

    def advance(self, iteration: int) -> tuple[Iterate, bool]:
        """Takes an iteration. Returns its iterate, and whether that has converged."""
        problem = self._problem
        problem.iteration, problem.inner.error = iteration, 0.0
        iterate = next(self._iterates)
        if not all(math.isfinite(residual.size) for residual in iterate.residuals):
            raise ValueError(
                f"The iterates overflowed at iteration {iteration}. Use a smaller step_size, or "
                "leave it out; and check that the objective is bounded below."
            )
        if self._tol and problem.loss is not None and iteration > 16 and iteration.bit_count() == 1:
            self._check_is_bounded(iterate)
        worst = iterate.worst
        if worst < self._best and not iterate.is_estimate:
            self._best, self._best_at = worst, iteration
        converged = not iterate.is_estimate and self._review(iterate, worst)
        self._effort.update(iteration, worst)
        for term in problem.terms:
            term.follow(iterate.x)
        return iterate, converged

    def explain_failure(self, iterate: Iterate) -> str:
        """Returns the warning for a run that ended at this iterate."""
        worst = max(self._problem.inner.error / 100, iterate.worst)
        is_followed = all(metric.is_followed for metric in self._method.metrics)
        if is_followed and self._is_telling(iterate):
            advice = (
                f" with a residual of {worst:.0e}, above tol={self._tol:g}. Raise max_iterations "
                "or tol. Centring and scaling the data's columns often helps more."
            )
        else:
            advice = (
                ", with steps too short for some of the unknowns. Leave out step_size if you gave "
                "one, or rescale the data so that the unknowns have like units. Raise "
                "max_iterations only if the objective is still falling."
            )
        if self._problem.loss is not None:
            advice += " If the loss has kinks, as abs and the hinge do, use primal_dual."
        return f"The solver stopped after {self._problem.iteration} iterations{advice}"

    def _is_telling(self, iterate: Iterate) -> bool:
        """Whether small residuals prove anything: they do not if too short a step rounds away."""
        return all(r.is_inherent or r.is_resolved(self._tol) for r in iterate.residuals)

    def _check_is_bounded(self, iterate: Iterate) -> None:
        """Raises if the iterates are running away along a ray where the objective has no floor."""
        before, self._checked_x = self._checked_x, iterate.x.clone()
        if before is None or norm(iterate.x) < 1.5 * norm(before):
            return
        direction, fall = iterate.x - before, 0.0
        for power in range(1, 21):
            value = self._probe(iterate.x + 10.0**power * direction)
            if value == -math.inf:
                break
            if not iterate.objective - value > 5 * fall:
                return
            fall = iterate.objective - value
        raise ValueError(
            "The objective falls without end in the direction that the iterates are taking, so it "
            "has no minimum. It must be bounded below: check the sign of the loss, and raise the "
            "penalty's weight or add a constraint."
        )

    def _review(self, iterate: Iterate, worst: float) -> bool:
        """Returns whether the iterate has converged. If not, restarts the method if that helps."""
        tol, steps = self._tol, self._method.steps
        converged = tol > 0 and worst <= tol and self._effort.is_accurate()
        converged = converged and self._is_telling(iterate)
        needs_precision = tol > 0 and self._needs_precision(iterate)
        is_due = steps is not None and steps.is_due()

        if not converged and (is_due or self._is_vanishing(iterate)):
            factor = self._best_shrinkage(iterate)
            if factor < 1:
                self._restart([factor * tensor for tensor in iterate.state])
                return False
        # A residual counts only in a metric that was measured at its own iterate.
        must_measure = converged or needs_precision or is_due
        if steps is not None and must_measure and steps.measure(iterate.x, to_stop=converged):
            self._restart(iterate.state)
            return False
        if needs_precision:
            self._refine(iterate)
            return False
        return converged

    def _needs_precision(self, iterate: Iterate) -> bool:
        """Whether rounding is in the way, and more precision is to be had."""
        problem, tol, residuals = self._problem, self._tol, iterate.residuals
        is_near = all(residual.is_near(tol) for residual in residuals)
        if self._refinements:
            if not is_near or problem.loss is None:
                return False
            # The model vouches for the loss only close to where it was built.
            has_moved = (
                self._negligible < abs(iterate.objective - self._refined_objective) < math.inf
            )
            return has_moved or self._refinements < _REFINEMENTS
        if iterate.x.dtype == problem.precise_dtype:
            return False
        has_stalled = problem.iteration > 2 * self._best_at + 100
        return has_stalled or (is_near and not all(r.is_resolved(tol) for r in residuals))

    def _refine(self, iterate: Iterate) -> None:
        """Goes on in float64, with a fresh quadratic model in place of any loss."""
        problem, dtype = self._problem, self._problem.precise_dtype
        self._refinements += 1
        for metric in self._method.metrics:
            metric.to(dtype)
        if problem.loss is not None:
            noise = 1e3 * problem.loss.eps * self._method.metrics[0].primal_norm(iterate.x)
            value = iterate.objective if math.isfinite(iterate.objective) else 0.0
            trusted_rise = abs(value or problem.loss(iterate.x)) / 100 + noise**2
            problem.loss.model_around(iterate.x.to(dtype), trusted_rise)
            self._refined_objective, self._negligible = iterate.objective, trusted_rise / 100
        self._restart([tensor.to(dtype) for tensor in iterate.state])

    def _is_vanishing(self, iterate: Iterate) -> bool:
        """Whether the iterate seems to tend to 0, where no relative residual ever falls."""
        if not self._tol or self._problem.iteration % 8:
            return False
        size = norm(iterate.x)
        is_vanishing = size < self._tol * self._largest_norm
        self._largest_norm = size if is_vanishing else max(self._largest_norm, size)
        return is_vanishing

    def _best_shrinkage(self, iterate: Iterate) -> float:
        """Returns 1, or a much smaller factor on the iterate that lowers the objective.

        It hits a solution at the origin exactly. It also undoes a start that is far too large,
        where a loss such as the logistic one is all kinks, and steps are slow to lead back.
        """
        best, least = 1.0, iterate.objective
        for factor in (*(10.0**-k for k in range(1, 17)), 0.0):
            if not (value := self._probe(factor * iterate.x)) < least:
                break
            best, least = factor, value
        return best

    def _probe(self, x: Tensor) -> float:
        """Returns the objective far from the iterates, where the loss may refuse its input."""
        try:
            return self._problem.objective(x)
        except (RuntimeError, ValueError):  # as cholesky and torch.distributions do
            return math.inf

    def _restart(self, state: Sequence[Tensor]) -> None:
        self._iterates = self._method.iterates(*(tensor.clone() for tensor in state))
        self._best, self._best_at = math.inf, self._problem.iteration


class _InnerEffort:
    """Sets how hard coupled proxes work: little at first, and more as the residual falls."""

    _LEAST, _MOST = 4, 64  # iterations of a coupled prox, in one of the solver's
    _PATIENCE = 50

    def __init__(self, inner: InnerSolve, tol: float, max_iterations: int) -> None:
        self._inner, self._tol, self._max_iterations = inner, tol, max_iterations
        # A duality gap bounds an error by its root, so it certifies only half of the digits.
        self._final_tol = max(100 * tol, 1e-5)
        self._usual, self._best = self._LEAST, math.inf
        inner.max_iterations = self._MOST

    def is_accurate(self) -> bool:
        """Whether this iteration's proxes were accurate enough to stop on."""
        return self._inner.error <= self._final_tol

    def update(self, iteration: int, residual: float) -> None:
        """Sets the effort for the next iteration, from this one's relative residual."""
        inner = self._inner
        inner.tol = min(max(residual, self._final_tol), 0.1)
        if iteration % self._PATIENCE == 0:
            if not residual < self._best:  # a run that has stalled may need more of its proxes
                self._usual = min(2 * self._usual, self._MOST)
            self._best = min(self._best, residual)
        # The inner solver tunes itself in long runs that bound their error. Those must be rare:
        # from one short run after another, it would take the outer iterates' moves for its own.
        is_power_of_two = iteration & (iteration - 1) == 0
        is_long = is_power_of_two or residual <= self._tol
        inner.max_iterations = self._MOST if is_long else self._usual
        may_stop_next = residual <= 10 * self._tol or iteration + 1 == self._max_iterations
        inner.wants_error = may_stop_next or is_long


def _is_true(answer: Any) -> bool:
    """Whether a callback said True, and did not merely pass on some other call's result."""
    is_flag = isinstance(answer, bool) or "bool" in str(getattr(answer, "dtype", ""))
    return is_flag and bool(answer)


@contextlib.contextmanager
def _progress_bar(wanted: bool) -> Iterator[Callback]:
    if not wanted:
        yield lambda result: None
        return
    try:
        from tqdm.auto import tqdm
    except ImportError:
        raise ImportError("progress=True needs tqdm. Install it with pip install tqdm.") from None
    with tqdm(unit="iteration") as bar:

        def show(result: Result) -> None:
            bar.set_postfix(objective=f"{result.objective:.8g}", refresh=False)
            bar.update()

        yield show
