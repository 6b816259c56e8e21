"""Takes the prox of one scalar function: from its table, or by sampling for inputs beyond it."""

from __future__ import annotations

import functools
import math
from collections.abc import Callable
from typing import Any

import numpy as np
import torch
from torch import Tensor

from .._core import HOST, precise_dtype, real_tensors, run_on_host
from .._kernels import FixedNoise, launch
from .batched.numbers import RecordedScalar, SampledScalar
from .batched.settings import Settings
from .scalar_checks import TRIAL_POINTS, check_scalar_function, check_scalar_values
from .tables import MAX_REACH, SURVEY, Array, TableReader, tabulate

Step = float | Tensor
"""One step size, or one for each entry."""

_DEFAULT_TOL = 2e-7  # float32's resolution
_DEFAULT_BUDGET = 2**23
_MAX_CORNERS = 32
_BEYOND_TABLE = Settings(None, 64, key=0.0, shared=True, training=False, warns=True)
_CHEAP_TABLE = 16  # segments
# A few hundred magnitudes: sparse over all scales, and denser around the sizes that weights have.
_FINGERPRINT_POINTS = np.concatenate([[0], SURVEY[60::64], SURVEY[1340:3260:10]])


class ScalarSolver:
    """Takes the prox of one scalar function, at any inputs and step sizes.

    Making one checks the function and builds its table. `ScalarFunction.solver` caches them.

    Args:
        scalar: The function.
        tol: The relative error to allow in the function's slope. None means float32's.
        budget: About the most function values to spend on the table. None means 2²³.

    Attributes:
        convex: Whether the function was convex wherever it was sampled.
        convex_step: Every prox problem with a smaller step is convex. It is ``inf`` for a convex
            function, and 0.0 for one with a jump or a concave kink.
        is_linear: Whether the function is known to be a multiple of ``|y|``, plus a constant.
        constrained: Whether the function was infinite somewhere.
        may_fail: Whether ordinary weights and steps could lie beyond the table. Their prox would
            be sampled, which could raise.
        is_cheap: Whether the table is so short that building it again takes little time.
    """

    def __init__(self, scalar: RecordedScalar, tol: float | None, budget: int | None) -> None:
        self._scalar, self._function, self._device = scalar, scalar.function, scalar.device
        tol = _DEFAULT_TOL if tol is None else min(max(tol, 1e-8), 1e-3)
        trial_values = check_scalar_function(self._values, self._tensor(TRIAL_POINTS))
        hints = np.zeros(0) if trial_values.isfinite().any() else self._find_domain()
        table = tabulate(self._array_values, tol, budget or _DEFAULT_BUDGET, hints)

        if table is None:  # every input is sampled
            self._reader, corners = None, np.zeros(0)
            self._max_input, self._max_step = -1.0, 0.0
            self.convex, self.convex_step = False, 0.0
        else:
            self._reader = TableReader(table, tol)
            corners = table.corners[np.argsort(np.abs(table.corners))][:_MAX_CORNERS]
            self._max_input, self._max_step = table.max_input, table.max_step
            self.convex, self.convex_step = table.convex, table.convex_step
        self.is_cheap = table is not None and table.size <= _CHEAP_TABLE
        self.may_fail = self._max_input < MAX_REACH / 4 or self._max_step < 1e6

        around_corners = np.outer(corners, [1 - 1e-12, 1, 1 + 1e-12]).ravel()
        points = np.concatenate([_FINGERPRINT_POINTS, around_corners, hints[:1]])
        self._fingerprint_points = self._tensor(np.concatenate([points, -points]))
        values = self._values(self._fingerprint_points, strict=False)
        self._fingerprint = values.view(torch.int64)  # as bits, so that NaN equals NaN
        self.constrained = bool(values.isposinf().any())
        self.is_linear = table is not None and table.is_linear

    def is_current(self) -> bool:
        """Whether the function still has the values it had, at all scales and at its corners."""
        try:
            with real_tensors():
                values = self._function(self._fingerprint_points.clone())
                return torch.equal(values.view(torch.int64), self._fingerprint)
        except Exception:  # tabulating it again will raise the same error
            return False

    def reaches(self, v: Tensor) -> bool:
        """Whether the table holds at every step, for inputs up to the norm of ``v``."""
        return self._max_step == math.inf and v.norm().item() <= self._max_input

    def prox_(self, x: Tensor, step: Step, *, skip_range_check: bool = False) -> None:
        """Replaces each entry by its prox. NaN and inf pass through.

        Args:
            x: The inputs.
            step: Positive step sizes.
            skip_range_check: Read the table without checking that it covers the inputs, as training
                does. Inputs beyond it, which only a diverging run has, follow its last segment.
                This also lets float32 inputs be read in float32.
        """
        if not x.numel():
            return
        if precise_dtype(x.device) != torch.float64:  # tables are in float64
            on_host = x.cpu()
            self.prox_(on_host, step.cpu() if isinstance(step, Tensor) else step)
            x.copy_(on_host)
        elif skip_range_check or self._table_covers(x, step):
            self._read_table_(x, step, skip_range_check=skip_range_check)
        else:
            self._read_or_sample_(x, step)

    def reader(self, x: Tensor, step: float | None, *, skip_range_check: bool) -> tuple[Any, ...]:
        """Returns ``(kernel, arguments)``, such that ``kernel(x, step, *arguments)`` is the prox.

        The kernel reads the table, and does not check that the table covers its inputs.

        Args:
            x: The inputs.
            step: The step size, or None if each entry has its own.
            skip_range_check: As for `prox_`.
        """
        assert self._reader is not None
        return self._reader.choose(x, step, allow_float32=skip_range_check)

    def _table_covers(self, x: Tensor, step: Step) -> bool:
        low, high = torch.aminmax(x)
        if not (-self._max_input <= float(low) and float(high) <= self._max_input):
            return False
        if self._max_step == math.inf:
            return True
        return (float(step.max()) if isinstance(step, Tensor) else step) <= self._max_step

    def _read_table_(self, x: Tensor, step: Step, *, skip_range_check: bool = False) -> None:
        shared_step = None if isinstance(step, Tensor) else step
        kernel, arguments = self.reader(x, shared_step, skip_range_check=skip_range_check)
        launch(kernel, [x], x, step, *arguments)

    @functools.cached_property
    def _sampled(self) -> SampledScalar:
        return SampledScalar(self._scalar)

    def _read_or_sample_(self, x: Tensor, step: Step) -> None:
        steps = torch.as_tensor(step, dtype=torch.float64, device=x.device).expand(x.shape)
        covered = (x.abs() <= self._max_input) & (steps <= self._max_step)
        beyond = ~covered & x.isfinite()
        if beyond.any():
            outside = x[beyond]
            self._sampled.prox_(outside, steps[beyond], _BEYOND_TABLE)
            x[beyond] = outside
        if covered.any():
            inside = x[covered]
            inside_step = step.expand(x.shape)[covered] if isinstance(step, Tensor) else step
            self._read_table_(inside, inside_step)
            x[covered] = inside

    def _tensor(self, y: Array) -> Tensor:
        return torch.tensor(y, device=self._device)

    def _values(self, y: Tensor, *, strict: bool = True) -> Tensor:
        """The function's values. With ``strict``, NaN and ``-inf`` raise."""
        values = self._function(y.flatten().clone()).detach().reshape(y.shape)
        if strict:
            check_scalar_values(y, values)
        return values

    def _array_values(self, y: Array) -> Array:
        # An overflow to -inf ends the table as NaN does. The sampler then says what is wrong.
        values = self._values(self._tensor(y), strict=False).cpu().numpy()
        return np.where(np.isneginf(values), np.nan, values)

    def _find_domain(self) -> Array:
        """Returns points where the function is finite, if a table's own survey would find none."""
        if np.isfinite(self._array_values(np.concatenate([SURVEY, -SURVEY]))).any():
            return np.zeros(0)
        magnitudes = 2.0 ** np.linspace(-20, 20, 2**19)
        points = np.concatenate([magnitudes, -magnitudes])
        return points[np.isfinite(self._array_values(points))]


def where_to_call(
    function: Callable[[Tensor], Tensor], device: torch.device, shape: tuple[int, ...] = (2,)
) -> tuple[Callable[[Tensor], Tensor], torch.device]:
    """Returns the function, and the device to call it on: the CPU if it can, so no step waits."""
    try:
        if device == HOST:
            return function, HOST
        with FixedNoise():
            if function(torch.ones(shape, dtype=torch.float64, device=HOST)).is_cpu:
                return function, HOST
    except RuntimeError:  # it captures a tensor on the device
        pass
    if precise_dtype(device) == torch.float64:
        return function, device
    return run_on_host(function), HOST
