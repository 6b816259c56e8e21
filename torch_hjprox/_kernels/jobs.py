"""What a back end is given to run."""

from __future__ import annotations

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from torch import Tensor

from .programs import Program


class Job(NamedTuple):
    """One program, on one tensor or on many.

    Attributes:
        program: What to run.
        like: One of the tensors, which gives the device.
        frames: A row of 64-bit words for each tensor.
        aligned: Gives `Frame.is_aligned` for each row. Only a GPU asks.
        work: About how many entries it reads, which sets the number of a CPU's threads.
        eager: Does the work of one row in plain PyTorch, should the compiler fail. It also keeps
            alive the tensors that the words point to, while the job is deferred.
    """

    program: Program
    like: Tensor
    frames: np.ndarray
    aligned: Callable[[], list[bool]]
    work: int
    eager: Callable[[int], None]
