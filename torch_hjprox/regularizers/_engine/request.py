"""Who is asking for a prox, and how good an answer they need."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any, NamedTuple

import torch

from ...sampling.samplers import AdaptiveSampler
from ...sampling.scalar import ScalarFunction, ScalarSolver

_DEFAULT_SAMPLER = AdaptiveSampler()


class Site(NamedTuple):
    """Where a prox is being taken, which is all that random draws may depend on."""

    step: int = 1
    position: int = 0


@dataclass
class Goal:
    """What an outer solver asks of the coupled proxes inside it, and what they report back."""

    iteration: int = 1
    tol: float = 0.1
    effort: int = 2  # the most inner iterations; the next call goes on from there
    judged: bool = True  # whether the error is wanted; if not, it may be reported as infinite
    error: float = 0.0


class Request(NamedTuple):
    """What the caller asked for."""

    sampler: AdaptiveSampler | None
    device: torch.device
    site: Site
    training: bool
    goal: Goal | None = None
    nested: bool = False  # whether a coupled solver is the caller, and does its own judging
    checked: dict[Any, ScalarSolver] | None = None  # the functions that this step has looked at

    def solver(self, function: ScalarFunction) -> ScalarSolver:
        """The function's solver. However many tensors share it, a step checks it once."""
        checked, key = (
            {} if self.checked is None else self.checked,
            (function, id(self.sampler), self.device),
        )
        if key not in checked:
            checked[key] = function.solver(self.sampler or _DEFAULT_SAMPLER, self.device)
        return checked[key]

    @property
    def casual(self) -> bool:
        """Whether the prox may be left unfinished, for the next training step to carry on."""
        return self.training and self.tol is None

    @property
    def tol(self) -> float | None:
        """The tolerance, if the user set one."""
        return None if self.sampler is None else self.sampler.tol
