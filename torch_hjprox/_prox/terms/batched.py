"""Lets the batched sampler stand in for a scalar term's table."""

from __future__ import annotations

from typing import Any, Protocol

from torch import Tensor

from ..._kernels import launch
from ...sampling import SampledScalar, Settings, Step, smooths
from ..request import Request
from ..warm_state import WarmState


class _Term(Protocol):
    weight: float
    scales: Tensor | None
    warm: WarmState

    @property
    def sizes(self) -> Any: ...


class SampledProx:
    """The sampled prox of one term's function. It has the members of a `ScalarSolver`.

    A δ belongs to the whole penalty, so unlike a table this needs to know the term's weights.
    """

    is_linear = False

    def __init__(self, sampled: SampledScalar, term: _Term, request: Request) -> None:
        self._sampled, self._term, self._request = sampled, term, request
        self.is_current, self.smooths = sampled.is_current, smooths(request.sampler)
        self.convex, self.convex_step = sampled.convex, sampled.convex_step
        self.constrained, self.only_shrinks = sampled.constrained, sampled.only_shrinks
        self.may_fail = sampled.may_fail or request.has_schedule
        self.exact = not (self.smooths or sampled.noisy)

    def reaches(self, v: Tensor) -> bool:
        """Outside training its result must be checked, so it is never part of another kernel."""
        return False

    def reader(self, x: Tensor, step: float | None, *, skip_range_check: bool) -> tuple[Any, ...]:
        """The kernel, and the arguments that follow its input and its step."""
        return self._sampled.kernel(self._settings(), step)

    def prox_(self, x: Tensor, step: Step, *, skip_range_check: bool) -> None:
        """Replaces each entry by its prox."""
        if skip_range_check:
            shared_step = None if isinstance(step, Tensor) else step
            kernel, arguments = self._sampled.kernel(self._settings(x), shared_step)
            launch(kernel, [x], x, step, *arguments)
            return
        settings, scales = self._settings(x), self._term.scales
        self._sampled.prox_(x, step, settings)
        if settings.envelopes:
            share = 1.0 if scales is None else scales
            settings.envelopes[-1] = settings.envelopes[-1] * share * self._strength()

    def _strength(self) -> float:
        return self._term.weight * self._request.outer_weight

    def _settings(self, x: Tensor | None = None) -> Settings:
        term = self._term
        settings = self._request.settings(term.warm.step_number, term.weight)
        if not self.smooths:
            return settings
        delta, sizes = settings.delta, term.sizes
        if term.scales is not None:
            delta = delta / term.scales.where(term.scales > 0, 1)
        if x is not None:
            delta, sizes = (_for_each(value, x) for value in (delta, sizes))
        return settings._replace(delta=delta, sizes=sizes)


def _for_each(value: Any, x: Tensor) -> Any:
    """A kernel takes a float, or a tensor with an entry for each of its own."""
    if isinstance(value, Tensor):
        return value.to(x.dtype).expand(x.shape).contiguous()
    return None if value is None else float(value)
