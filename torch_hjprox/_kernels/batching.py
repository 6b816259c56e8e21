"""Decides when a launch runs: at once, or later and together with those of other tensors."""

from __future__ import annotations

import functools
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from contextvars import ContextVar
from typing import Any, NamedTuple

import torch
from torch import Tensor

from .frame import Frame, as_row
from .groups import Grouping
from .jobs import Job
from .llvm import runtime as cpu
from .programs import Program
from .triton import runtime as cuda

current: ContextVar[LaunchBatch | None] = ContextVar("launch_batch", default=None)


class Launch(NamedTuple):
    """A kernel on one tensor, with a frame that has been found safe.

    Attributes:
        program: What to run.
        frame: Its arguments.
        outputs: The tensors that it writes.
        eager: Does the same in plain PyTorch.
        work: About how many entries it reads.
        grouping: That of a kernel over groups.
    """

    program: Program
    frame: Frame
    outputs: Sequence[Tensor]
    eager: functools.partial[None]
    work: int
    grouping: Grouping | None

    def start(self) -> None:
        """Runs it, or queues it in the current batch."""
        batch, first, frame = current.get(), self.outputs[0], self.frame
        if batch is not None and batch.held is not None:
            batch.held.append(self)
            return
        if cuda.supports(first):
            row, aligned = as_row(frame.words)[None], lambda: [frame.is_aligned()]
            job = Job(self.program, first, row, aligned, self.work, lambda _: self.eager())
            if batch is None:
                cuda.run([job])
            else:
                batch.start([job])
        elif not cpu.run(self.program, frame.words, self.work, flush=batch is not None):
            self.eager()
        # Autograd must learn of the write, or a later backward pass would silently use new weights.
        torch.autograd.graph.increment_version(self.outputs)


class LaunchBatch:
    """A block that defers GPU launches to its end, and merges those of the same program.

    Launches come in chains, one for each parameter or `Cohort`. A chain runs in order, and chains
    are independent of each other. So the first launches of all chains can run together, then the
    second ones, and so on.

    A CPU's launches wait only while they are `held`. Inside the block they treat denormals as zero,
    since arithmetic on denormals is very slow, and decaying buffers are full of them.

    Attributes:
        held: The launches of the current chain, if they are still kept for a cohort to repeat.
    """

    def __init__(self) -> None:
        # Stage k holds the k-th launch of every chain.
        self._stages: list[dict[tuple[Program, torch.device], list[Job]]] = []
        self._next_stage: int | None = None  # of the current chain; None if it does not defer
        self.held: list[Launch] | None = None

    def __enter__(self) -> LaunchBatch:
        self._token = current.set(self)
        return self

    def __exit__(self, *_: Any) -> None:
        try:
            self._release()
        finally:
            current.reset(self._token)
        self._flush()

    def begin(self, *, waits: bool, holds: bool = False) -> None:
        """Starts a chain.

        Args:
            waits: Whether to defer its launches. If so, call `stop_deferring` before anything other
                than a launch reads or writes its tensors.
            holds: Whether to keep them in `held`, on any device.
        """
        self._release()
        self._next_stage, self.held = 0 if waits else None, [] if holds else None

    def start(self, jobs: Sequence[Job]) -> None:
        """Runs or queues the next launch of the current chain, which may take several programs."""
        if not cuda.supports(jobs[0].like):
            for job in jobs:
                cpu.run_job(job)
        elif self._next_stage is None:
            for job in jobs:
                cuda.run([job])
        else:
            if self._next_stage == len(self._stages):
                self._stages.append({})
            for job in jobs:
                self._stages[self._next_stage].setdefault(
                    (job.program, job.like.device), []
                ).append(job)
            self._next_stage += 1

    def run_deferred(self) -> None:
        """Runs everything that is queued, if any of it belongs to the current chain."""
        self._release()
        if self._next_stage:
            self._next_stage = 0
            self._flush()

    def _release(self) -> None:
        """Starts the launches that were held, for their own tensors only."""
        held, self.held = self.held, None
        for launch in held or ():
            launch.start()

    def _flush(self) -> None:
        stages, self._stages = self._stages, []
        for stage in stages:
            for jobs in stage.values():
                cuda.run(jobs)


@contextmanager
def outside_any_batch() -> Iterator[None]:
    """Runs the block's launches at once. It is for work on other tensors, such as a table."""
    token = current.set(None)
    try:
        yield
    finally:
        current.reset(token)


def run_deferred() -> None:
    """Brings the current chain's tensors up to date, for a plain torch operation to read."""
    if (batch := current.get()) is not None:
        batch.run_deferred()


def stop_deferring() -> None:
    """Runs the current chain's deferred launches, and makes its later ones run at once."""
    if (batch := current.get()) is not None:
        batch.run_deferred()
        batch.begin(waits=False)
