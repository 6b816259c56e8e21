"""How hard to work at a coupled prox: in full when asked, a little at each training step."""

from __future__ import annotations

from collections.abc import Sequence

from torch import Tensor

from ..._errors import warn_inaccurate
from . import coupled
from .memory import Memory
from .terms import Request, Term

DEFAULT_TOL = 1e-4
_MOST_ITERATIONS = 5000
_BONUS_WORK = 2**21  # entries times iterations that cost too little to count

# In training. Up to _TINY entries, Python's overhead outweighs the arithmetic, and an iteration of
# the solver costs no more than one of tracking. Up to _SMALL, one full solve at the start is quick.
_TINY, _SMALL = 512, 2**15
_WARM_TOL, _WARM_ITERATIONS = 0.03, 20


def solve_(
    terms: Sequence[Term], x: Tensor, step: float, request: Request
) -> coupled.Solver | None:
    """Replaces ``x`` by its prox. Returns the solver, unless tracking took its place."""
    memory: Memory = terms[0].memory
    tol = request.tol or max(DEFAULT_TOL, *(term.accuracy for term in terms))
    casual = request.training and request.tol is None
    warm = casual and (memory.has("rho") or memory.has("pull"))
    if casual and x.numel() > (_TINY if warm else _SMALL):
        coupled.track(terms, x, step, memory, iterations=1)
        return None

    solver = coupled.Solver(terms, x, step)
    if warm:
        y, _ = solver.run(_WARM_TOL, _WARM_ITERATIONS)
    else:
        bonus = min(300, _BONUS_WORK // x.numel()) if all(term.exact for term in terms) else 0
        y, error = solver.run(tol, 300 if casual else _MOST_ITERATIONS, bonus)
        if error > tol and not casual:
            warn_inaccurate(_advice(terms, tol, error))
    x.copy_(y)
    return solver


def _advice(terms: Sequence[Term], tol: float, error: float) -> str:
    cause = (
        "Check that its constraints can all hold, use a smaller step, or accept more error with "
        "AdaptiveSampler(tol=...)."
        if all(term.convex for term in terms)
        else "One of its terms is not convex, so it may cycle. Use a smaller step, or convex terms."
    )
    return (
        f"The prox of coupled terms stopped after {_MOST_ITERATIONS} iterations with an error of "
        f"up to {error:.0e}, above its tolerance of {tol:.0e}. {cause}"
    )
