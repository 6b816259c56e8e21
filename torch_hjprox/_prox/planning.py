"""Checks a penalty against a tensor, and decides how its prox will be taken."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from typing import Any, Protocol

from torch import Tensor

from .._core import Shards, is_flattened_by_fsdp1
from ..sampling import MonteCarloSampler, Sampler
from .coupled.linearised import LinearisedTerm
from .guards import Guard, GuardCache, always_replan, reads_weights
from .interface import Prox
from .request import InnerSolve, Request
from .terms.base import Term
from .terms.entries import EntryTerm
from .terms.norms import NormTerm
from .terms.preparing import merged, prepared
from .terms.sampled import SampledTerm
from .warm_state import WarmState


class Summand(Protocol):
    """A part of a penalty, as a function of the whole tensor."""

    @property
    def reads_weights(self) -> bool:
        """Whether it holds constants from the weights that it was made for."""

    def __call__(self, x: Tensor) -> Tensor:
        """Returns the value at ``x``."""


class TermSource(Protocol):
    """What planning needs from a penalty. `Regularizer` documents these methods."""

    def _terms(self, x: Tensor, sampler: Sampler | None = None) -> list[Term]: ...
    def _guards(self, x: Tensor) -> list[Guard]: ...
    def _summands(self, x: Tensor) -> Sequence[Summand]: ...


def plan(
    penalty: TermSource | None,
    like: Tensor,
    sampler: Sampler | None,
    *,
    position: int = 0,
    training: bool = False,
    inner: InnerSolve | None = None,
    cache: GuardCache | None = None,
    state: dict[str, Any] | None = None,
    envelopes: list[Tensor] | None = None,
) -> Prox:
    """Returns a penalty's prox. Any error that does not depend on the input is raised here.

    Args:
        penalty: The penalty. With None, the prox changes nothing.
        like: The present weights. The prox is for tensors of their shape, device and sharding.
            Their values are read only by a penalty that detaches some of them; if they are
            sharded, every process must then plan at the same time.
        sampler: The user's choice, or None for closed forms where they exist.
        position: Which parameter or term this is. It seeds random draws.
        training: Whether an optimizer will call the prox at every step.
        inner: The accuracy that an iterative solver asks for, if one will call the prox.
        cache: Shares the checks of users' functions between the tensors of one step.
        state: What the prox was last applied with, if anything. It is only read.
        envelopes: A list for `BatchedSampler` to append to: how far each term's smoothed envelope
            exceeds its objective at the result.
    """
    shards = Shards.of(like)
    by_term = None if isinstance(sampler, MonteCarloSampler) else sampler
    cache = cache or GuardCache()
    request = Request(by_term, like.device, position, training, inner, cache, envelopes=envelopes)
    if penalty is None or not like.numel():
        return Prox([], request)
    if isinstance(sampler, MonteCarloSampler):
        # It needs no table and no terms, so there is nothing worth keeping between steps.
        summands = penalty._summands(like)
        guard = reads_weights if any(part.reads_weights for part in summands) else always_replan
        prox = Prox(_sampled_terms(summands, sampler, position), request, [guard], shards)
    else:
        terms, warm, gradient = penalty._terms(like, sampler), WarmState(state or {}), None
        if training:
            terms, gradient = _linearised_once(terms, position, warm)
        terms = prepared(terms if training else merged(terms), request, warm)
        guards = [*penalty._guards(like), *(guard for term in terms for guard in term.guards)]
        if gradient is not None:
            guards.insert(0, reads_weights)
            gradient = gradient if shards is None else shards.share(gradient)
        prox = Prox(terms, request, guards, shards, gradient=gradient)
    if is_flattened_by_fsdp1(like) and (prox.gradient is not None or not prox._is_local({0})):
        raise ValueError("FSDP1 has flattened it. Use FSDP2, or an elementwise penalty.")
    return prox


def smoothed_prox(
    penalty: TermSource, x: Tensor, step_size: float, sampler: MonteCarloSampler
) -> tuple[Tensor, Tensor]:
    """Returns the Monte Carlo estimates of the prox and of the envelope, from one set of draws."""
    terms = _sampled_terms(penalty._summands(x), sampler, 0) if x.numel() else []
    return terms[0].estimate(x, step_size, 1) if terms else (x, x.new_zeros(()))


def scalar_function_of(
    penalty: TermSource, like: Tensor, *, allow_norms: bool
) -> Callable[[Tensor], Tensor] | None:
    """Returns ``fn`` if a penalty is a multiple of ``fn(w).sum()``, and else None.

    With ``allow_norms``, it may instead sum ``fn`` over the norms of groups, all weighted alike.
    """
    terms = merged(penalty._terms(like))
    if len(terms) != 1 or terms[0].operator is not None or reads_weights in penalty._guards(like):
        return None
    term = terms[0]
    if isinstance(term, EntryTerm) or (allow_norms and isinstance(term, NormTerm)):
        return term.function if term.scales is None else None
    return None


def _sampled_terms(
    summands: Sequence[Summand], sampler: MonteCarloSampler, position: int
) -> list[SampledTerm]:
    if not summands:
        return []
    return [SampledTerm(weight=1.0, summands=list(summands), sampler=sampler, key=(position, 0))]


def _linearised_once(
    terms: list[Term], position: int, warm: WarmState
) -> tuple[list[Term], Tensor | None]:
    """For a training step, replaces each `LinearisedTerm` by its kinks, and sums the gradients."""
    # The kinks' weights change at each step, and a merged function would need a new table.
    found, total = merged([t for t in terms if not isinstance(t, LinearisedTerm)]), None
    for index, term in enumerate(terms):
        if isinstance(term, LinearisedTerm):
            gradient, kinks = term.at_present(
                hash((warm.steps_taken, position, index)) % 2**63, warm, f"kinks{index}"
            )
            found, total = found + kinks, gradient if total is None else total + gradient
    return found, total
