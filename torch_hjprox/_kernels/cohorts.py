"""Runs the Python of one tensor's launches, and has them carried out for many tensors.

Python takes tens of microseconds to prepare a launch, which is longer than most of a model's
tensors take to compute. So of the tensors that need the same launches, only one, the leader, goes
through it. Its frames are then copied for the others, with their own addresses and sizes.

No address is kept from one step to the next, so none can be out of date.
"""

from __future__ import annotations

import functools
from collections import defaultdict
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
import torch
from torch import Tensor

from .arguments import OwnNumber, rebuild_tuple
from .batching import Launch, LaunchBatch
from .columns import Columns, Kind, addresses_in, kinds_in, taken
from .frame import ALIGNMENT, as_row
from .jobs import Job
from .launcher import compiles
from .programs import Program


class Cohort:
    """Members whose tensors can take the leader's place in compiled code. See `cohorts_of`.

    Attributes:
        members: Their places in the columns that were given.
        leader: The place of the largest, since a kernel may be chosen to suit a size.
    """

    def __init__(self, kind: Kind, columns: Columns, addresses: np.ndarray) -> None:
        self._kind, self._columns, self._addresses = kind, columns, addresses
        self._row = int(kind.sizes.argmax())
        self._addresses_by_id = {id(c[self._row]): addresses[i] for i, c in enumerate(columns)}
        self.members, self.leader = kind.members, kind.members[self._row]

    def run(
        self,
        batch: LaunchBatch,
        work: Callable[[int], Any],
        others: Columns = (),
        can_follow: Callable[[], bool] = lambda: True,
    ) -> bool:
        """Calls ``work(leader)``, and repeats its launches for every member.

        The others cannot follow if it launches on a tensor from outside the columns, or calls
        `stop_deferring`. Then ``work`` is called for each of them too.

        Args:
            batch: The open batch.
            work: Does the work of the member at a place.
            others: Any more columns, of each member's `Grouping` or `OwnNumber`.
            can_follow: Is asked after the leader's call, for any other obstacle.

        Returns:
            Whether the leader's call served for all.
        """
        batch.begin(waits=True, holds=True)
        work(self.leader)
        columns = {id(column[self._row]): column for column in (*self._columns, *others)}
        launches, jobs = batch.held, None
        if launches is not None and can_follow():
            jobs = [self._jobs(launch, columns) for launch in launches]
        if launches is None or jobs is None or not all(jobs):
            for member in self.members:
                batch.begin(waits=True)
                if member != self.leader:
                    work(member)
            return False
        batch.held = None
        for launch, some in zip(launches, jobs, strict=True):
            batch.start(some)
            for output in launch.outputs:
                torch.autograd.graph.increment_version(columns[id(output)])
        return True

    def _jobs(self, launch: Launch, columns: dict[int, Sequence[Any]]) -> list[Job]:
        """The leader's launch for every member, or an empty list if it cannot be repeated."""
        first, count = launch.outputs[0], len(self.members)
        frames = as_row(launch.frame.words)[None].repeat(count, 0)
        for word, argument in launch.frame.own_words:
            if id(argument) in self._addresses_by_id:
                frames[:, word] = self._addresses_by_id[id(argument)]
            elif id(argument) in columns:
                numbers = [number.value for number in columns[id(argument)]]
                frames.view(np.float64)[:, word] = numbers
            else:
                return []
        if launch.grouping is None:
            frames[:, 0] = self._kind.sizes
            rows: dict[str, Sequence[int]] = {"entries": range(count)}
        else:
            rows = {**_lay_out_groups(frames, launch, columns)}
        kernel, signature, _ = launch.program
        return [
            Job(
                Program(kernel, signature, traversal),
                first,
                frames if len(some) == count else frames[some],
                functools.partial(self._aligned, some),
                self._kind.total * launch.work // first.numel(),
                functools.partial(_eager_for, launch.eager, columns, some),
            )
            for traversal, some in rows.items()
        ]

    def _aligned(self, rows: Sequence[int]) -> list[bool]:
        return (np.bitwise_or.reduce(self._addresses)[rows] % ALIGNMENT == 0).tolist()


def _lay_out_groups(
    frames: np.ndarray, launch: Launch, columns: dict[int, Sequence[Any]]
) -> dict[str, list[int]]:
    """Writes each member's sizes. Returns the rows for each traversal, or none if any lacks one."""
    if (groupings := columns.get(id(launch.grouping))) is None:
        return {}
    rows, sizes = defaultdict(list), list[int]()
    for row, v in enumerate(columns[id(launch.outputs[0])]):
        if (geometry := groupings[row].geometry(v)) is None or geometry.runs is not None:
            return {}
        rows[geometry.traversal].append(row)
        sizes += geometry.sizes
    frames[:, :3] = np.array(sizes).reshape(-1, 3)
    return rows


def _eager_for(
    eager: functools.partial[None], columns: dict[int, Sequence[Any]], rows: Sequence[int], i: int
) -> None:
    """Calls the leader's eager fallback, with the arguments of the member in ``rows[i]``."""

    def own(value: Any) -> Any:
        if id(value) in columns:
            return columns[id(value)][rows[i]]
        if isinstance(value, tuple | list):
            return rebuild_tuple(type(value), [own(part) for part in value])
        return value

    eager.func(*own(eager.args))


def cohorts_of(columns: Columns) -> list[Cohort]:
    """Sorts members into cohorts, by the tensors that each has in some columns.

    A member is in none unless its tensors are plain, have one shape and one dense layout, and share
    no memory with any other.
    """
    cohorts = []
    for kind in kinds_in(columns) if len(columns[0]) > 1 else ():
        some = taken(columns, kind.members)
        if compiles(some[0][0]) and (addresses := addresses_in(some, kind)) is not None:
            cohorts.append(Cohort(kind, some, addresses))
    return cohorts


def for_each(function: Callable[..., Any], *columns: Sequence[Any]) -> None:
    """Does what ``for row in zip(*columns): function(*row)`` does, in shared launches.

    As in an optimizer's step, a CPU takes denormals for zero.

    Args:
        function: Launches the same kernels for every row. It must call `stop_deferring` before it
            does anything else with its tensors.
        *columns: Lists of tensors, of floats, or of other objects such as groupings. The tensors of
            one row have one shape, and no row writes what another reads. Each float comes as an
            `OwnNumber`, to be passed on to a launch.
    """
    if not columns[0]:
        return
    columns = tuple(list(map(OwnNumber, c)) if isinstance(c[0], float) else c for c in columns)
    tensors = [column for column in columns if isinstance(column[0], Tensor)]
    others = [column for column in columns if not isinstance(column[0], Tensor)]
    alone = set(range(len(columns[0])))

    def work(member: int) -> None:
        function(*(column[member] for column in columns))

    with LaunchBatch() as batch:
        for cohort in cohorts_of(tensors):
            cohort.run(batch, work, taken(others, cohort.members))
            alone.difference_update(cohort.members)
        for member in sorted(alone):
            batch.begin(waits=True)
            work(member)
