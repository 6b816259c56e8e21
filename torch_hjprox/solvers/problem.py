"""A problem's parts as the methods see them: a smooth loss, terms with a prox, and a metric."""

from __future__ import annotations

import contextlib
import math
from collections.abc import Callable, Sequence
from typing import Any

import torch
from torch import Tensor

from .._core import Packing, Tensors, precise_dtype, read_tensors, real, working_dtype
from .._prox import InnerSolve, Prox, Term, plan
from ..regularizers import LoopVariableCheck, Penalty, Regularizer, as_regularizer, on_packed
from ..sampling import AdaptiveSampler, MonteCarloSampler, Sampler, Step, check_sampler
from .derivatives import Differentiable, LinearOperator
from .loss import Loss
from .rescaling import Rescaled, scales_for

Schedule = float | Callable[[int], float]
Samplers = Sampler | Sequence[Sampler | None] | None


def scheduled(name: str, value: Schedule) -> Callable[[int], float]:
    """Returns a function of the iteration, from a positive number or such a function."""

    def at(iteration: int) -> float:
        return real(name, value(iteration) if callable(value) else value, above=0)

    at(1)
    return at


class ProxTerm:
    """A penalty of ``x``, or of an image of ``x``. Its prox is warm-started from call to call."""

    def __init__(
        self,
        regularizer: Regularizer,
        image: Callable[[Tensor], Tensor],
        sampler: Sampler | None,
        problem: Problem,
    ) -> None:
        self._regularizer, self._image = regularizer, image
        self._sampler, self._problem, self._position = sampler, problem, len(problem.terms)
        self._state: dict[str, Any] = {}
        self._scales: Tensor | None = None  # of the variables that a coupled prox works in
        self._prox = self._plan(problem.x0)
        self._usable_steps = self._prox.usable_steps

    @property
    def is_exact_and_convex(self) -> bool:
        """Whether it is one convex function throughout, whose prox is not sampled."""
        is_sampled = not isinstance(self._sampler, AdaptiveSampler | None)
        is_convex = self._prox.convex_step == math.inf
        return is_convex and not (is_sampled or self._prox.depends_on_weights)

    def parts(self, x: Tensor) -> list[Term]:
        """Returns the terms that it is a sum of, as functions of the image of ``x``."""
        return self._regularizer._terms(self._image(x))

    def value(self, x: Tensor) -> Tensor:
        """Returns the term's value, where the unknowns are ``x``."""
        return self._regularizer(self._image(x))

    def prox_(self, v: Tensor, step: Step) -> None:
        """Replaces ``v`` by its prox."""
        self._state["step"] = self._problem.iteration
        if self._scales is None:
            self._prox.apply_(v, step, self._state)
            return
        self._prox.apply_(v.div_(self._scales), step / self._scales**2, self._state)
        v.mul_(self._scales)

    def usable_steps(self, steps: Step) -> Step:
        """Returns the nearest steps that the prox can take."""
        if isinstance(steps, Tensor) and not isinstance(self._sampler, MonteCarloSampler):
            return self._usable_steps(steps)
        return 1.0

    def expect_steps(self, steps: Step, x: Tensor) -> None:
        """Prepares the prox, afresh, for steps in proportion to these from the iterate ``x`` on."""
        self._state.clear()
        self._scales = scales_for(self._regularizer, steps, self._image(x), self._sampler)
        self._prox = self._plan(x)

    def follow(self, x: Tensor) -> None:
        """Plans the prox again, if the penalty takes constants from the iterate."""
        if self._prox.depends_on_weights:
            self._prox = self._plan(x)

    def _plan(self, x: Tensor) -> Prox:
        like, scales = self._image(x), self._scales
        return plan(
            self._regularizer if scales is None else Rescaled(self._regularizer, scales),
            like if scales is None else like / scales,
            self._sampler,
            position=self._position,
            inner=self._problem.inner,
        )


class Problem:
    """The start, and the parts of the objective that have been added so far.

    Attributes:
        packing: How the user's start, which may be a tuple or complex, lies in one real tensor.
        x0: That tensor: a copy of the start, in at least float32.
        dtype: The precision of the user's start, which the loss is called with.
        precise_dtype: The most precise dtype that the iterates can be held in.
        loss: The smooth part, if there is one.
        terms: The parts with a prox.
        inner: What the solver asks of coupled proxes, and what they report.
        iteration: The number of the iteration under way, from 1.
    """

    def __init__(self, start: Tensors, samplers: Samplers, term_count: int) -> None:
        self.packing, x0 = read_tensors(start, "x0")
        if isinstance(start, tuple) and len({(t.dtype.to_real(), t.device) for t in start}) > 1:
            raise ValueError(
                "The tensors in x0 must have one precision and one device, but have "
                f"{[f'{t.dtype} on {t.device}' for t in start]}. Convert them."
            )
        self.x0 = x0.detach().to(
            working_dtype(x0), memory_format=torch.contiguous_format, copy=True
        )
        each = list(samplers) if isinstance(samplers, Sequence) else [samplers] * term_count
        if len(each) != term_count:
            raise ValueError(
                f"sampler holds {len(each)} entries, but this solver has {term_count} terms with a "
                "prox. Give one sampler, or one for each term."
            )
        self._samplers = [check_sampler(sampler) for sampler in each]
        # That sampler calls the user's function as it is, and its data may be in float32.
        is_sampled = any(isinstance(sampler, MonteCarloSampler) for sampler in each)
        self.dtype = x0.dtype
        self.precise_dtype = self.x0.dtype if is_sampled else precise_dtype(x0.device)
        self.loss: Loss | None = None
        self.terms: list[ProxTerm] = []
        self.inner, self.iteration = InnerSolve(), 1
        self._loop_check = LoopVariableCheck()

    def add_loss(self, fn: Callable[..., Tensor]) -> Loss:
        """Adds the smooth part."""
        unpacked = callable(fn) and not self.packing.is_plain
        self.loss = Loss(
            (lambda x: fn(*self.packing.unpack(x))) if unpacked else fn, self.x0, self.dtype
        )
        return self.loss

    def add_term(
        self,
        penalty: Penalty,
        image: Callable[[Tensor], Tensor] = lambda x: x,
        packing: Packing | None = None,
    ) -> ProxTerm:
        """Adds the term ``penalty(image(x))``, where ``packing`` is that of the image."""
        regularizer = as_regularizer(penalty)
        self._loop_check.add(regularizer._functions())
        regularizer = on_packed(regularizer, packing or self.packing, image(self.x0))
        self.terms.append(ProxTerm(regularizer, image, self._samplers[len(self.terms)], self))
        return self.terms[-1]

    def penalty(self, x: Tensor) -> float:
        """Returns the sum of the parts with a prox."""
        rounded = x.to(self.x0.dtype)
        return sum(float(term.value(rounded)) for term in self.terms)

    def objective(self, x: Tensor) -> float:
        """Returns the sum of all the parts, added up in float64."""
        penalty = self.penalty(x)
        # Outside the constraints, the loss need not be defined.
        return penalty if self.loss is None or penalty == math.inf else self.loss(x) + penalty

    def first_feasible(self, *points: Tensor) -> tuple[Tensor, float]:
        """Returns the first point with a finite objective, or else the last, and its objective."""
        for x in points:
            if math.isfinite(value := self.objective(x)):
                break
            if x.dtype != self.x0.dtype:  # rounding to the nearest float may have left a ball
                rounded = x.to(self.x0.dtype)
                inside = rounded.nextafter(torch.zeros_like(rounded)).to(x.dtype)
                if math.isfinite(inner_value := self.objective(inside)):
                    return inside, inner_value
        return x, value

    def usable_steps(self, steps: Step) -> Step:
        """Returns the nearest steps that all the terms can take."""
        for term in self.terms:
            steps = term.usable_steps(steps)
        return steps

    def hessian_of_terms(self) -> LinearOperator:
        """Returns the product with the Hessian of the terms' smooth parts, at the origin.

        There every norm is at its kink and counts as flat, and what is left shows the data's units.
        """
        origin, parts = torch.zeros_like(self.x0), []
        for term in self.terms:
            with contextlib.suppress(RuntimeError):  # a penalty need not be differentiable
                part = Differentiable(term.value, origin.dtype).exact_hessian(origin, at_kinks=True)
                part(origin)
                parts.append(part)
        return lambda v: sum((part(v) for part in parts), torch.zeros_like(v))
