"""Times one model beside another."""

from __future__ import annotations

import statistics
import time
from typing import Any, NamedTuple

import torch
from torch import nn

from .probe import as_arguments

_LEAST_PAIRS, _MOST_PAIRS, _SECONDS = 7, 200, 1.0


class Speedup(NamedTuple):
    """How many times as fast a model ran as another: the median and the quartiles of the pairs."""

    median: float
    low: float
    high: float


def time_beside(model: nn.Module, dense: nn.Module, example_inputs: Any) -> Speedup:
    """Runs the two in turn, in evaluation mode, so that a busy machine slows both alike."""
    args, kwargs = as_arguments(example_inputs)

    def seconds(module: nn.Module) -> float:
        start = time.perf_counter()
        module(*args, **kwargs)
        if (device := next(module.parameters()).device).type != "cpu":
            torch.accelerator.synchronize(device)
        return time.perf_counter() - start

    modes = {module: module.training for each in (model, dense) for module in each.modules()}
    try:
        with torch.no_grad():
            for _ in range(2):  # the first runs allocate, and choose kernels
                pair = seconds(dense.eval()) + seconds(model.eval())
            count = min(max(round(_SECONDS / pair), _LEAST_PAIRS), _MOST_PAIRS)
            ratios = [seconds(dense) / seconds(model) for _ in range(count)]
    finally:
        for module, training in modes.items():
            module.training = training
    low, median, high = statistics.quantiles(ratios)
    return Speedup(median, low, high)
