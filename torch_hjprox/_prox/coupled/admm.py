"""Solves a coupled prox by ADMM, until the duality gap certifies the answer.

The problem is ``argmin ½‖y − x‖² + t Σ φ_j(K_j y)``. Each term gets a copy ``v_j`` of ``K_j y``, a
dual variable ``u_j``, and a coupling strength ``ρ_j``. An iteration solves a linear system for
``y``, and then takes each term's own prox for ``v_j``.
"""

from __future__ import annotations

import functools
import math
from collections.abc import Sequence
from dataclasses import dataclass

import torch
from torch import Tensor

from ..._core import dot, to_precise
from ...sampling import Step
from ..linear.normal_equations import NormalEquations
from ..terms.base import Term
from .duals import dual_step, impose_zeros_, sum_adjoints_
from .flat_regions import average_flat_regions
from .grid import Grid, is_grid
from .stencils import Stencils, are_stencils

_RELAXATION = 1.8  # over-relaxation, which converges below 2
_FINE_TOL = 1e-7
"""While iterations are cheap, go on to this error. It settles the zeros that are close calls."""
_MOST_GRID_STEPS = 4000  # which cost about as much as ADMM needs in all
_PLAIN_ITERATIONS = 24  # a solve that ends within these does not repay compiling `Stencils`
_LARGEST_ERROR_TO_FLATTEN = 0.03  # above this error, flat regions are not yet known


@dataclass
class _TermState:
    """One term's variables."""

    term: Term
    v: Tensor
    u: Tensor
    rho: float

    def __post_init__(self) -> None:
        self.reset_progress()

    def reset_progress(self) -> None:
        """Measures progress from here."""
        self._earlier = self.v.clone(), self.u.clone()

    def retune(self, step: float, convex: bool, *, is_close: bool) -> None:
        """Moves ``rho`` to where ``u`` and ``v`` change at like rates. If not convex, raises it."""
        dv, du = (
            float(torch.dist(a, b)) for a, b in zip((self.v, self.u), self._earlier, strict=True)
        )
        # If v rests, rho should rise. But near the answer, that would only magnify rounding.
        at_rest = 10.0 if du and not is_close else 1.0
        ratio = math.sqrt(step * du / (self.rho * dv)) if dv else at_rest
        ratio = min(max(ratio, 0.1), 10.0) if convex else 1.2
        bound = self.term.operator_bound
        self.rho = min(max(self.rho * ratio, 1e-6 / bound), 1e12 / bound)
        self.reset_progress()


class Solver:
    """ADMM on one prox problem, in float64, starting from the terms' warm states.

    Attributes:
        terms: The terms.
        states: Each term's variables.
        size: The number of entries.
        convex: Whether every term is convex.
        exact: Whether every term is exact enough for a duality gap.
    """

    def __init__(self, terms: Sequence[Term], x: Tensor, step: Step) -> None:
        self._x, self._dtype = to_precise(x, x.device).contiguous(), x.dtype
        # A step for each entry becomes the longest of them, and a diagonal metric of at least 1.
        self._step = float(step.max()) if isinstance(step, Tensor) else step
        self._metric = (
            self._step / step.to(self._x).contiguous() if isinstance(step, Tensor) else 1.0
        )
        self.convex = all(term.convex for term in terms)
        self.exact = all(term.exact for term in terms)
        self.terms, self.size = terms, x.numel()
        self._y, self.states, self._taken = self._x, [], 0
        for term in terms:
            image = term.apply(self._x)
            v, u = term.warm.recall("copy", image), term.warm.recall("dual", image)
            rho = term.warm.get("rho") if self.convex else None
            v = image.clone() if v is None else v
            u = torch.zeros_like(image) if u is None else u
            if (rounding := term.warm.recall("dual_rounding", image)) is not None:
                u = u + rounding
            self.states.append(_TermState(term, v, u, rho or 4 / term.operator_bound))
        self._system = NormalEquations([term.operator for term in terms], self._x, self._metric)

    def run(
        self,
        tol: float,
        most_iterations: int,
        free_iterations: int = 0,
        *,
        flatten: bool = False,
    ) -> tuple[Tensor, float]:
        """Returns the answer and a bound on its error, which is under ``tol`` if there was time.

        Args:
            tol: The error to reach.
            most_iterations: When to give up.
            free_iterations: How many are so cheap that they may go on past ``tol``.
            flatten: Whether to make flat regions exactly flat.
        """
        if (swept := self._sweep()) is not None and swept[1] <= min(tol, 10 * _FINE_TOL):
            return swept
        self._system.factorise([state.rho for state in self.states])
        k, check_at, retune_at, error = 0, 2, 5, math.inf
        while k < most_iterations:
            self._iterate(count := min(check_at, retune_at, most_iterations) - k)
            if (k := k + count) in (check_at, most_iterations):
                check_at = k + 1 + min(k // 4, max(20, k // 16))
                y, error = self._certify()
                if not error > (tol if k >= free_iterations else min(tol, _FINE_TOL)):
                    break
            if k == retune_at:
                retune_at = int(1.3 * k) + 5
                for state in self.states:
                    state.retune(self._step, self.convex, is_close=error <= tol)
                self._system.factorise([state.rho for state in self.states])
        self._remember()
        return self._flatten(y, error, tol) if flatten else (y, error)

    def advance(self, iterations: int) -> Tensor:
        """The answer after a few iterations, without the cost of bounding its error."""
        self._system.factorise([state.rho for state in self.states])
        self._iterate(iterations)
        self._remember()
        self._impose_zeros_(y := self._answer())
        return y

    def head_start(self, tol: float) -> Tensor | None:
        """For total variation on a large grid, first takes the cheaper steps of `Grid`.

        Returns the answer if they reach ``tol``. Otherwise `run` goes on from where they ended.
        """
        terms = self.terms
        warm = any(term.warm.has("dual") for term in terms)
        if warm or isinstance(self._metric, Tensor) or not is_grid(terms, self._x):
            return None
        grid, taken, count = Grid(terms, self._x, self._step), 0, 16
        while True:
            duals, taken = grid.advance(count), taken + count
            y = self._y = self._x - self._step * sum(map(Term.adjoint, terms, duals))
            for state, u in zip(self.states, duals, strict=True):
                state.v = dual_step(
                    state.term, state.term.apply(y), state.u.copy_(u), grid.prox_step
                )
            y, error = self._certify()
            # The bound falls about as the steps to the power 1.3, and flattening lowers it further.
            needed = taken * (error / (10 * tol)) ** (1 / 1.3)
            count = taken // 2
            if error <= tol or needed <= 1.5 * taken:
                y, error = self._flatten(y, error, tol)
            if error <= tol:
                self._remember()
                return y
            if not max(taken, needed if taken > 100 else 0) <= _MOST_GRID_STEPS:
                for state in self.states:
                    state.reset_progress()
                return None

    def flattened(self, y: Tensor) -> Tensor | None:
        """``y`` averaged over each region where the differences' prox is zero, if there are any."""
        return average_flat_regions(y, ((state.term.operator, state.v) for state in self.states))

    def _remember(self) -> None:
        for state in self.states:
            v, u = state.v.to(self._dtype), state.u.to(self._dtype)
            state.term.warm.keep(copy=v, dual=u, rho=state.rho)
            if u.dtype != state.u.dtype:  # the next solve divides u by rho, which may be 1e-6
                state.term.warm.keep(dual_rounding=(state.u - u).to(u.dtype))

    def _flatten(self, y: Tensor, error: float, tol: float) -> tuple[Tensor, float]:
        """Makes flat regions exactly flat, unless that costs too much accuracy."""
        flat = None if error > _LARGEST_ERROR_TO_FLATTEN else self.flattened(y)
        if flat is not None and (bounded := self._bound_error(flat))[1] <= max(tol, error):
            return bounded
        return y, error

    def _sweep(self) -> tuple[Tensor, float] | None:
        """Starts a cold solver by taking each prox in turn, where all terms act on ``y`` itself.

        For nested terms, as in the sparse group lasso, that is the answer, and the gap shows it.
        """
        unfit = (b.term.operator is not None or b.term.warm.has("dual") for b in self.states)
        if isinstance(self._metric, Tensor) or any(unfit):
            return None
        y = self._x
        for state in self.states:
            y = state.v = dual_step(state.term, y, state.u, self._step)
        return self._bound_error(y.clone())

    def _iterate(self, count: int) -> None:
        self._taken += count
        if self._taken <= _PLAIN_ITERATIONS or (stencils := self._stencils) is None:
            for _ in range(count):
                self._iterate_once()
            return
        for index, state in enumerate(self.states):
            stencils.start(index, state.v, state.u * (self._step / state.rho))
        target, rhos = self._x * self._metric, [state.rho for state in self.states]
        self._y = stencils.iterate(
            count, target, self._system.solve, self._y, rhos, self._step, _RELAXATION
        )
        for state, point in zip(self.states, stencils.points, strict=True):
            image, prox_step = state.v.copy_(point), self._step / state.rho
            dual_step(state.term, image, state.u.zero_(), prox_step, overwrite=True)

    @functools.cached_property
    def _stencils(self) -> Stencils | None:
        return Stencils(self.terms, self._x) if are_stencils(self.terms, self._x) else None

    def _iterate_once(self) -> None:
        b = self._x * self._metric
        for state in self.states:
            target = state.v.add(state.u, alpha=-self._step / state.rho)
            b.add_(state.term.adjoint(target), alpha=state.rho)
        self._y = self._system.solve(b, self._y)
        for state in self.states:
            image = state.v.lerp_(state.term.apply(self._y), _RELAXATION if self.convex else 1.0)
            state.v = dual_step(state.term, image, state.u, self._step / state.rho)

    def _certify(self) -> tuple[Tensor, float]:
        """Returns the current answer, with its exact zeros, and its error as far as it is known."""
        return self._bound_error(self._answer())

    def _answer(self) -> Tensor:
        first = self.states[0]
        return (first.v if first.term.operator is None else self._y).clone()

    def _impose_zeros_(self, y: Tensor) -> Tensor:
        """Gives ``y`` the terms' exact zeros. Returns ``Σ Kᵀ u``, which it finds on the way."""
        pull = torch.empty_like(self._x)
        if sum_adjoints_(pull, self.terms, [state.u for state in self.states]):
            impose_zeros_(y, pull)
        return pull

    def _bound_error(self, y: Tensor) -> tuple[Tensor, float]:
        """Gives ``y`` its exact zeros, and returns it with a bound on its error.

        The objective is strongly convex, so a duality gap ``g`` puts ``y`` within ``√(2 t g)`` of
        the true prox.
        """
        x, step, pull = self._x, self._step, self._impose_zeros_(y)
        distance = self._length(y - x + pull.mul_(step / self._metric))

        # Each u is a subgradient at its v, so values alone give the conjugate, <u, v> − φ(v).
        has_gap = self.convex and self.exact
        gap, infeasibility = 0.0, 0.0
        for state in self.states:
            image = state.term.apply(y)
            slack = image - state.v
            infeasibility += dot(slack, slack) * max(state.rho, 1 / state.term.operator_bound)
            if has_gap:
                at_image, at_copy = (float(state.term.value(point)) for point in (image, state.v))
                rounding = 4 * torch.finfo(x.dtype).eps * abs(at_copy)
                gap += at_image - at_copy - dot(state.u, slack) - rounding
        if has_gap and math.isfinite(gap):
            radius = math.sqrt(max(2 * step * gap + distance**2, 0))
        else:  # the optimality conditions' residual stands in, with a margin
            radius = 10 * math.sqrt(distance**2 + infeasibility)
        return y, self._relative(radius, y)

    def _relative(self, radius: float, y: Tensor) -> float:
        """A distance from the true prox as an error, less what rounding alone explains."""
        radius = max(radius - 64 * torch.finfo(y.dtype).eps * float(self._x.norm()), 0)
        return radius / max(self._length(self._x - y), 1e-300)

    def _length(self, move: Tensor) -> float:
        """The norm in the metric."""
        return math.sqrt(
            dot(move, move * self._metric if isinstance(self._metric, Tensor) else move)
        )
