"""A dual step of overlapping groups on a CPU, with the copies of each entry kept side by side.

If each group's copies lie together, reading the entries and adding the copies back both jump about
in large tensors, and wait for memory. In the entries' order, only a table with one number for each
group is reached at random, and that is far more likely to stay in the cache.
"""

from __future__ import annotations

import math
from collections.abc import Callable
from typing import Any
from weakref import WeakKeyDictionary

import torch
from torch import Tensor

from ..._kernels import launch, prefetch, run_routine
from ..linear.groupings import Grouping
from ..linear.operators import Gather
from ..terms.base import ProxKernel, Term, weighted_prox
from ..terms.norms import NormTerm
from ..terms.norms_in_metric import norm_ratio

AddAdjoint = Callable[[Tensor, Tensor], Any]
"""Takes ``pull`` and a view of its bits. It adds ``Kᵀ u`` and marks, as `sum_adjoints_` does."""

_FEWEST_PER_THREAD = 2**14  # copies
_LONGEST_FLOAT32_SUM = 256
_LOOKAHEAD = 48  # copies


class Overlaps:
    """The groups of a function of norms behind a `Gather`, in the order of the entries."""

    def __init__(self, gather: Gather, grouping: Grouping) -> None:
        self._count = math.prod(grouping.norms_shape)
        numbers = torch.arange(self._count, dtype=torch.int32, device=gather.device)
        # One buffer first holds the unsorted labels, and then the sorted entries.
        buffer = torch.empty_like(gather.indices)
        buffer.copy_(grouping.spread(numbers.view(grouping.norms_shape)))
        self._labels = gather.entries.sort(buffer)
        self._entries = gather.entries.sort(
            gather.indices, buffer.as_strided([buffer.numel()], [1])
        )
        self._has_long_sums = bool(torch.as_tensor(grouping.sizes).max() > _LONGEST_FLOAT32_SUM)
        self._compiles = True

    @staticmethod
    def of(term: Term, y: Tensor) -> Overlaps | None:
        """Returns a term's groups, if it only shrinks norms and has enough copies to gain."""
        gather = term.operator
        if not (isinstance(term, NormTerm) and isinstance(gather, Gather) and y.is_cpu):
            return None
        only_shrinks = term.only_launches and term.convex and not term.constrained
        if not only_shrinks or not gather.entries.compiles(y):
            return None
        known = _KNOWN.setdefault(gather, {})
        if (groups := known.get(term.grouping)) is None:
            groups = known[term.grouping] = Overlaps(gather, term.grouping)
        return groups if groups._compiles else None

    def start_step(self, term: Any, y: Tensor, prox_step: float, slack: float) -> AddAdjoint | None:
        """Does the part of `dual_step` that reads ``y``, and returns what does the rest.

        Returns None, with nothing done, if it cannot be compiled.
        """
        most = len(self._labels) // max(self._count, _FEWEST_PER_THREAD)
        parts = max(1, min(torch.get_num_threads(), most))  # each sums into a table of its own
        dtype = torch.float64 if self._has_long_sums else y.dtype
        u, squares = self._dual(term, y), y.new_zeros(parts, self._count, dtype=dtype)
        # Parts end between entries, so that no two write to one.
        cuts = torch.arange(parts + 1, device=y.device) * len(u) // parts
        cuts[:-1] = torch.searchsorted(self._entries, self._entries[cuts[:-1]])
        layout = self._entries, self._labels, cuts
        if not run_routine(_advance, parts, [u, squares], self._count, y, prox_step, *layout):
            self._compiles = False
            return None
        prox, rates = term.as_kernel(y, None), y.new_empty(self._count)
        if term.scales is not None:
            prox = ProxKernel(weighted_prox, 1.0, (prox, term.scales.flatten()))
        launch(_rate, [rates], tuple(squares), prox, prox_step, slack)
        return lambda pull, bits: run_routine(_add_adjoint, parts, [u, pull, bits], rates, *layout)

    def _dual(self, term: Any, y: Tensor) -> Tensor:
        """The term's kept dual variable. One that was kept by group is converted."""
        like = y.new_empty(()).expand
        if (by_group := term.warm.recall("dual", like(term.operator.indices.shape))) is not None:
            term.warm.keep(dual=None, sorted_dual=term.operator.entries.sort(by_group))
        return term.warm.tensor("sorted_dual", like(self._labels.shape))


_KNOWN: WeakKeyDictionary[Gather, dict[Grouping, Overlaps]] = WeakKeyDictionary()


def _advance(
    part: int,
    u: Any,
    squares: Any,
    count: int,
    y: Any,
    prox_step: float,
    entries: Any,
    labels: Any,
    cuts: Any,
) -> None:
    """Replaces ``u`` by the prox's input, ``K y + prox_step·u``, and sums its squares by group."""
    own, stop = squares[part * count :], cuts[part + 1]
    for copy in range(cuts[part], stop):
        prefetch(own[labels[min(copy + _LOOKAHEAD, stop - 1)] :])
        ahead = y[entries[copy]] + prox_step * u[copy]
        own[labels[copy]] += ahead * ahead
        u[copy] = ahead


def _rate(squares: tuple[Tensor, ...], prox: ProxKernel, prox_step: float, slack: float) -> Tensor:
    """The factor from the prox's input to ``u``. It is negated if `snap` would zero the group."""
    norms = sum(squares[1:], squares[0]).sqrt()
    kept = norm_ratio(prox(norms, prox_step), norms)
    rate = (1 - kept) / prox_step
    return torch.where(kept <= slack * rate, -rate, rate)


def _add_adjoint(
    part: int, u: Any, pull: Any, bits: Any, rates: Any, entries: Any, labels: Any, cuts: Any
) -> None:
    stop = cuts[part + 1]
    for copy in range(cuts[part], stop):
        prefetch(rates[labels[min(copy + _LOOKAHEAD, stop - 1)] :])
        entry, rate, ahead = entries[copy], rates[labels[copy]], u[copy]
        mark = bits[entry] & 1 | (1 if rate * abs(ahead) < 0 else 0)
        pull[entry] += abs(rate) * ahead
        bits[entry] = bits[entry] & -2 | mark
        u[copy] = abs(rate) * ahead
