"""How hard to work at a coupled prox: in full when asked, a little at each training step."""

from __future__ import annotations

import math
from collections.abc import Sequence

from torch import Tensor

from ..._core import warn_inaccurate
from ...sampling import Step
from ..linear.operators import Difference
from ..request import InnerSolve, Request
from ..terms.base import Term
from . import admm, duals
from .chains import solve_chains_

DEFAULT_TOL = 1e-4
_MOST_ITERATIONS, _MOST_INEXACT_ITERATIONS = 5000, 300
_FREE_WORK = 2**21  # entries times iterations: this much is cheap, and may go on past the tolerance

# In training. Up to _TINY entries, Python's overhead outweighs the arithmetic, so an iteration of
# ADMM costs no more than a dual step. Up to _SMALL, one full solve at the start is quick.
_TINY, _SMALL = 512, 2**15
_TRAINING_TOL, _TRAINING_WORK = 0.03, 2**17


def solve_(terms: Sequence[Term], x: Tensor, step: Step, request: Request) -> None:
    """Replaces ``x`` by the prox of the sum of some terms."""
    if len(terms) == 1 and terms[0].operator is None:
        terms[0].prox_(x, step)
        return
    # In training too: a dual step is quicker, but a flat region grows by only one entry in each.
    if solve_chains_(terms, x, step):
        return
    size = x.numel()
    stay_on_device = _is_remote(x) and all(term.exact and not term.may_fail for term in terms)
    admm_is_cheap = size <= (_TINY if _has_run_admm(terms) else _SMALL) and not stay_on_device
    if admm_is_cheap or not request.allow_inexact:
        x.copy_(run(admm.Solver(terms, x, step), request))
        return
    longest = step.max() if isinstance(step, Tensor) else step
    iterations = 1 if size > _SMALL else 3 if size > _TINY else 10
    duals.track(terms, x, step, longest if stay_on_device else float(longest), iterations)


def run(solver: admm.Solver, request: Request) -> Tensor:
    """Runs ADMM for as long as the request calls for, and returns its answer."""
    if request.allow_inexact and (_has_run_admm(solver.terms) or solver.size > _SMALL):
        most = 20 if solver.exact else 2
        return solver.run(_TRAINING_TOL, min(max(_TRAINING_WORK // solver.size, 2), most))[0]
    if request.inner is not None and not request.nested:
        return _run_inside_a_solver(solver, request.inner, request.tol)
    return _run_to_tolerance(solver, request)


def _is_remote(x: Tensor) -> bool:
    """Whether reading a number back, as ADMM must, would make the host wait."""
    return not x.is_cpu


def _has_run_admm(terms: Sequence[Term]) -> bool:
    return terms[0].warm.has("rho")


def _run_inside_a_solver(solver: admm.Solver, inner: InnerSolve, user_tol: float | None) -> Tensor:
    """Takes the iterations that an outer solver allows, and reports the error to it."""
    floor = max(term.accuracy for term in solver.terms)
    flatten = inner.tol < 1e-3 and any(isinstance(t.operator, Difference) for t in solver.terms)
    if inner.wants_error or flatten:
        tol = max(user_tol or inner.tol, floor)
        y, error = solver.run(tol, inner.max_iterations, flatten=flatten)
    else:
        y, error = solver.advance(inner.max_iterations), math.inf
    if error > max(user_tol or 0, floor):  # an error that the user accepts counts as none
        inner.error = max(inner.error, error)
    return y


def _run_to_tolerance(solver: admm.Solver, request: Request) -> Tensor:
    """Solves in full. It warns of a miss, unless training or an outer prox will carry on."""
    is_final = not (request.allow_inexact or request.nested)
    tol = request.tol or max(DEFAULT_TOL, *(term.accuracy for term in solver.terms))
    if is_final and (early := solver.head_start(tol)) is not None:
        return early
    is_brief = request.allow_inexact or any(term.is_costly for term in solver.terms)
    most = _MOST_INEXACT_ITERATIONS if is_brief else _MOST_ITERATIONS
    free = min(300, _FREE_WORK // solver.size) if solver.exact else 0
    y, error = solver.run(tol / 1000 if request.nested else tol, most, free, flatten=True)
    if is_final and error > tol:
        remedy = (
            "Check that its constraints can all hold, use a smaller step, or accept more error "
            "with AdaptiveSampler(tol=...)."
            if solver.convex
            else "A term is not convex, so it may cycle. Use a smaller step, or convex terms."
        )
        warn_inaccurate(
            f"The prox of coupled terms stopped after {most} iterations with an error of up to "
            f"{error:.0e}, above its tolerance of {tol:.0e}. {remedy}"
        )
    return y
