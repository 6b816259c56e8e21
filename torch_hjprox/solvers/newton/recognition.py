"""Recognises a `SparsePenalty` in some terms, from the values of their functions."""

from __future__ import annotations

import math
from collections.abc import Iterable, Iterator
from typing import Any

import numpy as np
import torch
from torch import Tensor

from ..._prox import EntryTerm, Gather, NormTerm, ScaledTerm, SideBySideTerm, Term
from ...sampling import ScalarFunction
from .penalty import Array, SparsePenalty

_SIZES = 2.0 ** np.arange(-60, 60.1, 0.25)  # at which a function is tried, on each side of zero


def sparse_penalty(terms: Iterable[Term], like: Tensor) -> SparsePenalty | None:
    """Returns the sum of some terms, or None if it is not of that kind."""
    entrywise, strengths = np.zeros((3, like.numel())), np.zeros(0)
    members, labels = np.zeros((2, 0), np.int64)
    for term, entries, weight, factors in _unwrapped(
        terms, torch.arange(like.numel(), device=like.device).view_as(like)
    ):
        if not isinstance(term, EntryTerm | NormTerm) or entries is None:
            return None
        if (fit := _fit(term.function)) is None:
            return None
        low, high, ridge = fit
        weights = weight * (1.0 if term.scales is None else _array(term.scales))
        if isinstance(term, EntryTerm) and (factors is None or low == -high):
            sizes = 1.0 if factors is None else abs(_array(factors))
            for total, value, power in zip(entrywise, fit, (1, 1, 2), strict=True):
                each = np.broadcast_to(weights * sizes**power, entries.shape).ravel()
                np.add.at(total, entries.numpy().ravel(), each * np.where(each > 0, value, 0))
        elif isinstance(term, NormTerm) and factors is None and high < math.inf and not ridge:
            each, own, groups = _groups_of(term.grouping, high * weights, entries.numpy())
            members, labels = np.append(members, own), np.append(labels, len(strengths) + groups)
            strengths = np.append(strengths, each)
        else:
            return None
    duals = np.zeros(len(members))
    return SparsePenalty(
        entrywise[0], entrywise[1], entrywise[2], strengths, members, labels, duals
    )


def _unwrapped(
    terms: Iterable[Term], entries: Tensor, weight: float = 1.0
) -> Iterator[tuple[Term, Tensor | None, float, Tensor | None]]:
    """Yields each inner term, the entries that it reads, its whole weight, and their factors.

    The entries are None if it reads them through a map that does more than copy.
    """
    for term in terms:
        total = weight * term.weight
        if not isinstance(term.operator, Gather | None):
            yield term, None, total, None
            continue
        read = entries if term.operator is None else entries.flatten()[term.operator.indices]
        if isinstance(term, SideBySideTerm):
            for region, part in term.placed:
                yield from _unwrapped([part], region.of(read), total)
        elif isinstance(term, ScaledTerm):
            yield term.inner, read, total * term.inner.weight, term.factors
        else:
            yield term, read, total, None


def _groups_of(grouping: Any, weights: Any, entries: Array) -> tuple[Array, Array, Array]:
    """Returns the strengths, the members and the labels of the groups whose weight is above 0."""
    strengths = np.broadcast_to(weights, grouping.norms_shape).ravel()
    numbers = torch.from_numpy(np.arange(float(len(strengths))).reshape(grouping.norms_shape))
    labels = np.broadcast_to(grouping.spread(numbers).long().numpy(), entries.shape).ravel()
    order = np.argsort(labels, kind="stable")
    order = order[strengths[labels[order]] > 0]
    return strengths, entries.ravel()[order], labels[order]


def _array(tensor: Tensor) -> Array:
    return tensor.double().numpy(force=True)


def _fit(function: ScalarFunction) -> tuple[float, float, float] | None:
    """Returns a function's ``low``, ``high`` and ``ridge``, if they fit it at all scales."""
    values = function(torch.from_numpy(np.concatenate([[0], -_SIZES, _SIZES]))).numpy(force=True)
    slopes, ridges = [], []
    for side in values[1:].reshape(2, -1) / _SIZES:  # which should be a line
        if np.isposinf(side).all():
            slopes.append(math.inf)
            continue
        if not np.isfinite(side).all():
            return None
        rise = max(float(side[-1] - side[0]) / _SIZES[-1], 0.0)
        rise *= rise * _SIZES[-1] > 1e-9 * side[-1]  # or it is only rounding
        slope = max(side[0] - rise * _SIZES[0], 0.0)
        if not (abs(slope + rise * _SIZES - side) <= 1e-9 * side).all():
            return None
        slopes.append(slope)
        ridges.append(2 * rise)
    if values[0] or not ridges or not math.isclose(ridges[0], ridges[-1]):
        return None
    return -slopes[0], slopes[1], ridges[0]
