"""The penalties that Newton steps suit, in a form that compiled loops can read."""

from __future__ import annotations

import functools
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import torch
from numpy.typing import NDArray

from ..._kernels import run_routine
from . import routines

Array = NDArray[Any]

_LONGEST_STEP = 10  # in units of a group's norm over its strength


class NoCompilerError(Exception):
    """Routines cannot run in this process."""


@dataclass
class SparsePenalty:
    """``Σ max(low · x, high · x) + ridge · x² / 2``, plus the norms of groups, which may overlap.

    That covers L1, the elastic net, constraints on signs, and group lassos.

    Attributes:
        low: Each entry's slope below zero, which is at most 0, and may be infinite.
        high: The same above zero, which is at least 0.
        ridge: Each entry's curvature.
        strengths: What each group's norm is multiplied by.
        members: The entries of one group after another.
        labels: The group of each of those.
        duals: Each one's part of a subgradient, which the next prox starts from.
    """

    low: Array
    high: Array
    ridge: Array
    strengths: Array
    members: Array
    labels: Array
    duals: Array

    @functools.cached_property
    def has_overlaps(self) -> bool:
        """Whether any entry is in two groups."""
        return np.bincount(self.members).max(initial=0) > 1

    def curvature(self, x: Array) -> Array:
        """Returns what to add to the loss's curvature along each entry, to find its step.

        Sweeps over overlapping groups stall where a step is far longer than a group's norm allows.
        """
        if not self.has_overlaps:
            return self.ridge
        norms = np.sqrt(np.bincount(self.labels, x[self.members] ** 2))[self.labels]
        bends = np.where(norms > 0, self.strengths[self.labels] / norms, 0)
        return self.ridge + np.bincount(self.members, bends, len(x)) / _LONGEST_STEP

    def descent(self, x: Array, gradient: Array) -> Array:
        """Returns the direction of steepest descent for the entries that are zero, and else 0."""
        z = np.where(x, 0, gradient.clip(-self.high, -self.low) - gradient)
        if not len(self.members):
            return z
        # The other entries are made so large that their groups no longer hold anything at zero.
        live = np.flatnonzero(np.logical_or(x, z))
        part, kept = self._on(live)
        v = np.where(x[live], 1e50 * (x[live] / abs(x).max()), -gradient[live])
        settled = 1e-14 * float(np.square(part.strengths).sum())
        outputs = v, part.duals, np.empty_like(part.strengths)
        _run(routines.prox, outputs, np.ones_like(v), *part._layout(), settled)
        z[live], self.duals[kept] = np.where(x[live], 0, v), part.duals
        return z

    def minimise_(
        self,
        indices: Array,
        x: Array,
        slope: Array,
        hessian: Array,
        units: Array,
        goal: float,
        most_work: float,
    ) -> tuple[float, float]:
        """Runs `routines.minimise` on a model of the loss in some entries. Returns its report."""
        part, _ = self._on(indices)
        if part.ridge.any():
            hessian = hessian + np.diag(part.ridge)
        scratch, report = np.empty(5 * len(x) + len(part.strengths)), np.zeros(2)
        slope += part.ridge * x
        outputs = x, slope, part.duals, scratch, report
        _run(routines.minimise, outputs, hessian, units, *part._layout(), goal, most_work)
        slope -= part.ridge * x
        return float(report[0]), float(report[1])

    def _on(self, indices: Array) -> tuple[SparsePenalty, Array]:
        """Returns the penalty of some entries while the others are zero, and the members it has."""
        places = np.full(len(self.low), -1)
        places[indices] = np.arange(len(indices))
        kept = np.flatnonzero((members := places[self.members]) >= 0)
        is_first = np.diff(labels := self.labels[kept], prepend=-1) > 0
        entrywise = self.low[indices], self.high[indices], self.ridge[indices]
        groups = self.strengths[labels[is_first]], members[kept], is_first.cumsum() - 1
        return SparsePenalty(*entrywise, *groups, self.duals[kept]), kept

    def _layout(self) -> tuple[Array | int, ...]:
        count = len(self.strengths)
        starts = np.searchsorted(self.labels, np.arange(count + 1))
        return self.low, self.high, self.members, starts, self.strengths, len(self.low), count


def _run(routine: Callable[..., Any], outputs: Sequence[Array], *inputs: Any) -> None:
    tensors = (torch.from_numpy(each) if isinstance(each, np.ndarray) else each for each in inputs)
    if not run_routine(routine, 1, list(map(torch.from_numpy, outputs)), *tensors):
        raise NoCompilerError
