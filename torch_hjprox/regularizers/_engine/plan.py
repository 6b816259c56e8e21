"""Checks a regularizer against a tensor, and decides how its prox will be taken."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, Any

from torch import Tensor

from ...sampling import monte_carlo
from ...sampling.draws import generator
from ...sampling.samplers import MonteCarloSampler, Sampler
from .effort import solve_
from .memory import Memory
from .operators import without_autocast
from .request import Goal, Request, Site
from .shards import Shards
from .terms import Fused, Term

if TYPE_CHECKING:
    from ..base import Regularizer


@dataclass(kw_only=True, eq=False)
class _CloudTerm(Term):
    """Whole penalties, left to the papers' estimator."""

    parts: list[Callable[[Tensor], Tensor]]
    sampler: MonteCarloSampler
    place: tuple[int, ...]

    may_fail = True

    def estimate(self, v: Tensor, step: Any) -> tuple[Tensor, Tensor]:
        """The prox and the envelope."""
        draws = generator(self.sampler.seed, *self.place, device=v.device)
        return monte_carlo.estimate(self._values, v, step, *self.sampler._at(self.place[0]), draws)

    def prox_(self, v: Tensor, step: Any) -> None:
        v.copy_(self.estimate(v, step)[0])

    def _values(self, points: Tensor) -> Tensor:
        return sum(monte_carlo.on_each(part, points) for part in self.parts)  # type: ignore[return-value]


@dataclass
class ProxMap:
    """The prox of a sum of terms that have been checked and prepared.

    Attributes:
        may_fail: Whether applying it can raise: in a user's function, or by a filtered warning.
    """

    terms: Sequence[Term]
    request: Request
    first_index: int = 0  # keeps the memories of a split map's halves apart
    shards: Shards | None = None  # if so, its methods take this process's part of each tensor

    def __post_init__(self) -> None:
        terms = self.terms
        self._coupled = len(terms) > 1 or (len(terms) == 1 and terms[0].operator is not None)
        self.may_fail = any(t.may_fail for t in terms) or (
            self._coupled and not self.request.casual
        )

    @property
    def launches_only(self) -> bool:
        """Whether applying it only launches kernels."""
        if self._coupled or (self.shards is not None and not self.is_local(self.shards.cut_dims)):
            return False
        return not self.terms or self.terms[0].launches_only

    def is_local(self, cut_dims: set[int]) -> bool:
        """Whether pieces of a tensor, cut along some dimensions, each have a prox of their own."""
        return not self._coupled and all(term.is_local(cut_dims) for term in self.terms)

    def split(self) -> tuple[ProxMap, ProxMap]:
        """The first term if it has a prox of its own, and the rest; otherwise all, and none."""
        cut = 1 if self.terms and self.terms[0].operator is None else len(self.terms)
        rest = replace(self, terms=self.terms[cut:], first_index=cut)
        return replace(self, terms=self.terms[:cut]), rest

    def fused(self, x: Tensor, step: float | None) -> Fused | None:
        """The prox as a kernel to end an update with, if it is one. None is a step per entry."""
        return None if self._coupled or not self.terms else self.terms[0].fused(x, step)

    def usable(self, metric: Tensor) -> Tensor | float:
        """The nearest metric that suits the terms. A metric divides each entry's step."""
        first = self.terms[0]
        uniform = first.operator is None and not first.takes_entry_steps
        if not uniform and (not self._coupled or isinstance(first, _CloudTerm)):
            return metric
        typical = metric.mean() if self.shards is None else self.shards.mean(metric)
        # The longest step sets the pace of the dual variables.
        return float(typical) if uniform else metric.clamp_(min=typical / 2)

    def apply_(self, x: Tensor, step: Any, state: dict[str, Any]) -> None:
        """Replaces ``x`` by its prox, keeping any warm start in ``state``.

        The step is a `Step`, or a `Formula` where the map only launches kernels and is not fused.
        """
        if not self.terms or (isinstance(step, float) and step == 0):
            return
        if (shards := self.shards) is not None and not self.is_local(shards.cut_dims):
            # Every process solves the whole problem, and so they all keep the same warm start.
            whole = shards.gather(x)
            steps = shards.gather(step) if isinstance(step, Tensor) else step
            replace(self, shards=None).apply_(whole, steps, state)
            x.copy_(shards.share(whole))
            return
        for index, term in enumerate(self.terms, self.first_index):
            term.memory = Memory(state).within(index)
        with without_autocast(x):
            if isinstance(self.terms[0], _CloudTerm):
                self.cloud().prox_(x, step)
            elif self._coupled:
                solve_(self.terms, x, step, self.request)
            else:
                self.terms[0].prox_(x, step)

    def cloud(self) -> _CloudTerm:
        """Under `MonteCarloSampler`, all the terms as the one function that it samples."""
        terms: Any = self.terms
        parts = [part for term in terms for part in term.parts]
        return _CloudTerm(weight=1.0, parts=parts, sampler=terms[0].sampler, place=terms[0].place)


def plan(
    regularizer: Regularizer | None,
    x: Tensor,
    sampler: Sampler | None,
    site: Site | None = None,
    goal: Goal | None = None,
    checked: dict[Any, Any] | None = None,
) -> ProxMap:
    """Raises now whatever can be raised without an input. A ``site`` alone means training."""
    training, site = site is not None and goal is None, site or Site()
    if regularizer is None or not x.numel():
        return ProxMap([], Request(None, x.device, site, training))
    if isinstance(sampler, MonteCarloSampler):
        sampler._at(site.step)
        clouds = [
            _CloudTerm(weight=1.0, parts=[part], sampler=sampler, place=(*site, i))
            for i, part in enumerate(regularizer._summands(x))
        ]
        return ProxMap(clouds, Request(None, x.device, site, training))

    request = Request(sampler, x.device, site, training, goal, checked=checked)
    terms = regularizer._terms(x)
    if len(terms) > 1:
        terms = sorted(_merged(terms), key=lambda term: (term.operator is not None, term.rank))
    for term in terms:
        nested = len(terms) > 1 or term.operator is not None
        term.prepare(request._replace(nested=True) if nested else request)
    return ProxMap(terms, request)


def _merged(terms: list[Term]) -> list[Term]:
    merged: list[Term] = []
    for term in terms:
        for i, earlier in enumerate(merged):
            if (both := earlier.merge(term)) is not None:
                merged[i] = both
                break
        else:
            merged.append(term)
    return merged
