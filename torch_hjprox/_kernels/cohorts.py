"""Runs the Python of one tensor's launches, and has them carried out for many tensors.

Python takes tens of microseconds to prepare a launch, which is longer than most of a model's
tensors take to compute. So of the tensors that need the same launches, only one, the leader, goes
through it. Its frames are then copied for the others, with their own addresses and sizes.

Nothing is kept from one step to the next, so no address can be out of date.
"""

from __future__ import annotations

import functools
import itertools
import operator
from collections import defaultdict
from collections.abc import Callable, Iterable, Sequence
from typing import Any

import numpy as np
import torch
from torch import Tensor

from .._core import address_of, addresses_of
from .arguments import OwnNumber, rebuild_tuple
from .batching import Launch, LaunchBatch
from .frame import ALIGNMENT, DTYPES, as_row, same_dense_layout
from .jobs import Job
from .launcher import compiles

Columns = Sequence[Sequence[Any]]
"""For each role, such as the weights or their gradient, what each member has in it."""

_SHAPE, _DTYPE, _DEVICE = map(operator.attrgetter, ("shape", "dtype", "device"))


class Cohort:
    """Members whose tensors can take the leader's place in compiled code. See `cohorts_of`.

    Attributes:
        members: Their places in the columns that were given.
        leader: The place of the largest, since a kernel may be chosen to suit a size.
    """

    def __init__(
        self, members: Sequence[int], columns: Columns, addresses: Columns, sizes: list[int]
    ) -> None:
        self._columns, self._sizes, self._row = columns, sizes, sizes.index(max(sizes))
        self._addresses = np.array(addresses, np.int64)
        self.members, self.leader = members, members[self._row]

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
        roles = {id(column[self._row]): role for role, column in enumerate(self._columns)}
        frames = np.tile(as_row(launch.frame.words), (len(self.members), 1))
        for word, argument in launch.frame.own_words:
            if id(argument) in roles:
                frames[:, word] = self._addresses[roles[id(argument)]]
            elif id(argument) in columns:
                numbers = [number.value for number in columns[id(argument)]]
                frames.view(np.float64)[:, word] = numbers
            else:
                return []

        rows: dict[str, Any] = {"entries": slice(None)}
        if launch.grouping is None:
            frames[:, 0] = self._sizes
        elif not (rows := _lay_out_groups(frames, launch, columns)):
            return []
        misaligned = np.bitwise_or.reduce(self._addresses) % ALIGNMENT
        work = sum(self._sizes) * launch.work // self._sizes[self._row]
        return [
            Job(
                launch.program._replace(traversal=traversal),
                launch.outputs[0],
                frames[some],
                misaligned[some] == 0,
                work,
                functools.partial(_eager_for, launch.eager, columns, np.arange(len(frames))[some]),
            )
            for traversal, some in rows.items()
        ]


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
    frames[:, :3] = np.reshape(sizes, (-1, 3))
    return rows


def _eager_for(
    eager: functools.partial[None], columns: dict[int, Sequence[Any]], rows: np.ndarray, i: int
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
    members = range(len(columns[0]))
    if len(members) < 2:
        return []
    if (cohort := _cohort(members, columns)) is not None:
        return [cohort]
    kinds = defaultdict(list)
    for member, row in enumerate(zip(*columns, strict=True)):
        if all(map(address_of, row)) and same_dense_layout(row):
            kinds[(*map(_DTYPE, row), *map(_DEVICE, row))].append(member)
    found = (_cohort(some, _taken(columns, some)) for some in kinds.values() if len(some) > 1)
    return [cohort for cohort in found if cohort is not None]


def _taken(columns: Columns, members: Sequence[int]) -> Columns:
    return [[column[member] for member in members] for column in columns]


def _cohort(members: Sequence[int], columns: Columns) -> Cohort | None:
    """Makes a `Frame`'s checks, on a column at a time since that is far quicker."""
    addresses = list(map(addresses_of, columns))
    if not all(addresses) or not compiles(columns[0][0]):
        return None
    tensors, shapes = list(itertools.chain(*columns)), list(map(_SHAPE, columns[0]))
    if (
        not all(column[0].dtype in DTYPES for column in columns)
        or not _all_equal(map(_DEVICE, tensors))
        or not all(list(map(_SHAPE, column)) == shapes for column in columns[1:])
        or not (all(map(Tensor.is_contiguous, tensors)) or _share_dense_layouts(columns))
    ):
        return None
    cohort = Cohort(members, columns, addresses, list(map(torch.Size.numel, shapes)))
    starts = cohort._addresses
    stops = starts + np.outer([column[0].itemsize for column in columns], cohort._sizes)
    return cohort if (np.sort(stops, None)[:-1] <= np.sort(starts, None)[1:]).all() else None


def _all_equal(values: Iterable[Any]) -> bool:
    return len(listed := list(values)) == listed.count(listed[0])


def _share_dense_layouts(columns: Columns) -> bool:
    contiguous = zip(*(map(Tensor.is_contiguous, column) for column in columns), strict=True)
    others = itertools.compress(zip(*columns, strict=True), (not all(row) for row in contiguous))
    return all(map(same_dense_layout, others))


def for_each(function: Callable[..., Any], *columns: Sequence[Any]) -> None:
    """Does what ``for row in zip(*columns): function(*row)`` does, in shared launches.

    As in an optimizer's step, a CPU takes denormals for zero.

    Args:
        function: Launches elementwise kernels, the same for any shape. It must call
            `stop_deferring` before it does anything else with its tensors.
        *columns: Lists of tensors, or of floats that the function only passes on to a launch. The
            tensors of one row have one shape, and no row writes what another reads.
    """
    if not columns[0]:
        return
    columns = tuple(list(map(OwnNumber, c)) if isinstance(c[0], float) else c for c in columns)
    tensors = [column for column in columns if isinstance(column[0], Tensor)]
    numbers = [column for column in columns if isinstance(column[0], OwnNumber)]
    alone = set(range(len(columns[0])))

    def work(member: int) -> None:
        function(*(column[member] for column in columns))

    with LaunchBatch() as batch:
        for cohort in cohorts_of(tensors):
            cohort.run(batch, work, _taken(numbers, cohort.members))
            alone.difference_update(cohort.members)
        for member in sorted(alone):
            batch.begin(waits=True)
            work(member)
