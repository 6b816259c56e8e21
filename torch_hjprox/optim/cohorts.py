"""Finds the parameters whose updates are the same launches, so that one can lead the others."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Callable, Sequence
from typing import Any

from torch import Tensor

from .._kernels import Cohort, LaunchBatch, cohorts_of
from .._prox import Prox, WarmState
from .penalties import Slot, State

Update = tuple[Slot, Prox]

_COUNTERS = frozenset({int, float})


class ParameterCohort:
    """Parameters of one group, with equal counters in their states, and proxes that are alike.

    An update rule reads nothing else but tensors, and those it only passes to launches. So it would
    make the same launches for each of them, and leave each with the same counters.
    """

    def __init__(self, cohort: Cohort, updates: Sequence[Update], states: Sequence[State]) -> None:
        self._cohort, self._updates, self._states = cohort, updates, states

    def run(self, batch: LaunchBatch, step: Callable[[Slot, Prox], None]) -> None:
        """Does what calling ``step`` on each parameter would."""
        cohort, updates, states = self._cohort, self._updates, self._states
        state = states[cohort.leader]
        before, warm = dict(state), dict(state.get(WarmState.KEY, ()))

        def changed_only_counters() -> bool:
            kept = (name for name, value in state.items() if type(value) not in _COUNTERS)
            return (
                state.keys() == before.keys()
                and all(state[name] is before[name] for name in kept)
                and state.get(WarmState.KEY, {}) == warm
            )

        members = cohort.members if updates[cohort.leader][1].groupings else ()
        groupings = list(zip(*[updates[i][1].groupings for i in members], strict=True))
        if cohort.run(batch, lambda i: step(*updates[i]), groupings, changed_only_counters):
            counters = {name: value for name, value in state.items() if value is not before[name]}
            for member in cohort.members:
                states[member].update(counters)


def form_cohorts(
    updates: Sequence[Update], states: Sequence[State]
) -> tuple[list[ParameterCohort], list[Update]]:
    """Returns some cohorts, and in their order the updates that are in none.

    The weights, gradient and buffers of a cohort's members have been found whole in memory.
    """
    if len(updates) < 2:
        return [], list(updates)
    alike: dict[Any, list[int]] = defaultdict(list)
    for place, ((slot, prox), state) in enumerate(zip(updates, states, strict=True)):
        if prox.likeness is not None and (step := state.get("step")):
            warm = len(state.get(WarmState.KEY, ()))
            alike[id(slot.group), prox.likeness, step, len(state), warm].append(place)
    cohorts, alone = [], set(range(len(updates)))
    for places in (places for places in alike.values() if len(places) > 1):
        some, their_states = [updates[i] for i in places], [states[i] for i in places]
        if (buffers := _buffers_if_alike(their_states)) is None:
            continue
        params = [slot.param for slot, _ in some]
        for cohort in cohorts_of([params, [param.grad for param in params], *buffers]):
            cohorts.append(ParameterCohort(cohort, some, their_states))
            alone.difference_update(map(places.__getitem__, cohort.members))
    return cohorts, [updates[place] for place in sorted(alone)]


def _buffers_if_alike(states: list[State]) -> list[list[Tensor]] | None:
    """A column for each tensor in some states, or None if they differ in anything else."""
    buffers = []
    for name, first in states[0].items():
        column: list[Any] = [state.get(name) for state in states]
        if isinstance(first, Tensor) and name != "step":
            buffers.append(column)
        elif name != WarmState.KEY and (
            not _COUNTERS.issuperset(map(type, column)) or column.count(first) < len(column)
        ):
            return None
    return buffers
