"""Random numbers that depend on where they are used, and never on the global generator."""

from __future__ import annotations

import numpy as np
import torch


def generator(seed: int, *place: int, device: torch.device) -> torch.Generator:
    """A generator for one seed at one place, such as a step number and a parameter's position."""
    (state,) = np.random.SeedSequence([seed, *place]).generate_state(1, np.uint64)
    return torch.Generator(device).manual_seed(int(state))
