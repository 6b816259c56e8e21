"""Chooses the fastest way to read a table that is accurate enough.

=====================  ==========================  ===============================================
way                    precision                   where it applies
=====================  ==========================  ===============================================
unrolled segments      float32, in training        a short table, as of L1, MCP or a box
lines for one step     float32, in training        as Newton, for a huge CPU tensor with one step
Newton                 float32, in training        a table of an even function that is finite at 0
parabolas for one      float64                     a large CPU tensor with one step, unless
step                                               bisection has only a few segments to search
bisection              float64                     everywhere
=====================  ==========================  ===============================================

``python -m benchmarks.speed paths`` times each beside the next best.
"""

from __future__ import annotations

import functools
from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor

from ..._core import real_tensors
from ..._kernels import outside_any_batch
from .bisection import read_by_bisection
from .newton import NewtonRows, fit_newton_rows, read_by_newton
from .step_lines import fit_step_lines, read_by_step_lines
from .step_parabolas import fit_step_parabolas, read_by_step_parabolas
from .table import Table
from .unrolled import UnrolledSegments, read_unrolled, unroll

_SHORT_TABLE = 8  # segments
_NEARLY_FLAT = 1.8  # times the single-basin step, the objective's curvature is still a tenth

# Fitting lines or parabolas for one step size pays only on tensors with this many entries.
_ENTRIES_FOR_STEP_LINES = 2**18
_ENTRIES_FOR_STEP_PARABOLAS = 2**15


class TableReader:
    """A table, and what the faster ways to read it derive from it, each made on first use.

    Args:
        table: The table.
        tol: The relative error that it was built to.
    """

    def __init__(self, table: Table, tol: float) -> None:
        self._table, self._tol = table, tol
        self._last_fit: tuple[Any, Any] | None = None

    def choose(
        self, x: Tensor, step: float | None, *, allow_float32: bool
    ) -> tuple[Callable[..., Tensor], tuple[Any, ...]]:
        """Returns a kernel and its ``arguments``. The prox is ``kernel(x, step, *arguments)``.

        Args:
            x: The input. Only its dtype, device and size count.
            step: The step size, or None if each entry has its own.
            allow_float32: Whether a float32 input may be read in float32. The error is then up to
                1e-5 of the distance that an entry moves.
        """
        table = self._table
        single_basin = step is not None and step < table.single_basin_step
        segments = table.single_basin if single_basin else table.segments
        short = table.size <= _SHORT_TABLE

        def worth_a_fit(entries: int) -> bool:  # a GPU reads the table sooner than it could fit
            return step is not None and x.is_cpu and x.numel() >= entries

        if allow_float32 and x.dtype == torch.float32:
            # Segments that are tried in turn need only one minimum, however flat the objective is.
            has_one_minimum = step is not None and step < _NEARLY_FLAT * table.single_basin_step
            if short and (unrolled := self._unrolled[has_one_minimum]) is not None:
                return read_unrolled, (unrolled,)
            if (newton := self._newton_rows) is not None:
                if worth_a_fit(_ENTRIES_FOR_STEP_LINES):
                    lines = self._fit(fit_step_lines, newton, step)
                    return read_by_step_lines, (segments, newton, lines)
                return read_by_newton, (segments, newton)
        if not (short and segments.basins == 1) and worth_a_fit(_ENTRIES_FOR_STEP_PARABOLAS):
            parabolas = self._fit(fit_step_parabolas, segments, step, self._tol, x.dtype)
            return read_by_step_parabolas, (segments, parabolas)
        return read_by_bisection, (segments,)

    def _fit(self, fit: Callable[..., Any], *arguments: Any) -> Any:
        """Returns ``fit(*arguments)``, and keeps it for the next tensor with the same step."""
        last = self._last_fit
        if last is None or last[0] != (fit, arguments):
            with outside_any_batch():  # a fit reads what it has launched
                last = self._last_fit = (fit, arguments), fit(*arguments)
        return last[1]

    @functools.cached_property
    def _unrolled(self) -> dict[bool, UnrolledSegments | None]:
        """By whether the step is small enough for a single basin."""
        return {False: unroll(self._table.segments), True: unroll(self._table.single_basin)}

    @functools.cached_property
    def _newton_rows(self) -> NewtonRows | None:
        with real_tensors(), outside_any_batch():
            return fit_newton_rows(self._table, self._tol)
