"""Checks a regularizer against a tensor, and decides how its prox will be taken."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

from torch import Tensor

from ...sampling import monte_carlo
from ...sampling.draws import generator
from ...sampling.samplers import MonteCarloSampler, Sampler
from .effort import solve_
from .memory import Memory
from .terms import Goal, Request, Site, Term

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
    """The prox of a sum of terms that have been checked and prepared."""

    terms: Sequence[Term]
    request: Request
    first_index: int = 0  # keeps the memories of a split map's halves apart

    @property
    def may_fail(self) -> bool:
        """Whether applying it calls a user's function, and so can raise."""
        return any(term.may_fail for term in self.terms)

    def split(self) -> tuple[ProxMap, ProxMap]:
        """The first term if it has a prox of its own, and the rest; otherwise all, and none."""
        cut = 1 if self.terms and self.terms[0].operator is None else len(self.terms)
        return ProxMap(self.terms[:cut], self.request), ProxMap(self.terms[cut:], self.request, cut)

    def apply_(self, x: Tensor, step: float, state: dict[str, Any]) -> None:
        """Replaces ``x`` by its prox, keeping any warm start in ``state``."""
        if not self.terms or step == 0:
            return
        for index, term in enumerate(self.terms, self.first_index):
            term.memory = Memory(state).within(index)
        if isinstance(self.terms[0], _CloudTerm):
            self.cloud().prox_(x, step)
        elif len(self.terms) == 1 and self.terms[0].operator is None:
            self.terms[0].prox_(x, step)
        else:
            solve_(self.terms, x, step, self.request)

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

    request = Request(sampler, x.device, site, training, goal)
    terms = sorted(_merged(regularizer._terms(x)), key=lambda t: (t.operator is not None, t.rank))
    for term in terms:
        term.prepare(request._replace(nested=len(terms) > 1 or term.operator is not None))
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
