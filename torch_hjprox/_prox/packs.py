"""One prox for several tensors, which an optimizer updates one at a time."""

from __future__ import annotations

import functools
from collections import deque
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import torch
from torch import Tensor

from .._core import Packing, Shards, as_real, without_autocast
from .._kernels import stop_deferring
from ..sampling import Step
from .guards import always_replan
from .interface import Prox, State
from .warm_state import WarmState


def members_of(prox: Prox, tensors: Sequence[Tensor]) -> list[Prox]:
    """Returns a prox for each tensor, from that of their `Packing`. They serve for one step.

    A call on one of them only takes note of its arguments. Once each has been called, the joint
    prox is taken and written to all. Their steps may differ. The first one's state keeps the warm
    starts.
    """
    shards = [Shards.of(as_real(tensor)) for tensor in tensors]
    return list(_Pack(prox, Packing(tensors), shards, [_Queue() for _ in tensors]).members)


class _Queue:
    """What a tensor's update has left to do once its prox has been taken."""

    def __init__(self) -> None:
        self.actions: deque[Callable[[], Any]] = deque()
        self.is_waiting = False

    def run(self) -> None:
        while self.actions and not self.is_waiting:
            self.actions.popleft()()


class _Call(NamedTuple):
    """The arguments of a member's call. A step of None asks for `Prox.finish_`."""

    x: Tensor
    state: State
    step: Step | None = None
    reach: Step | None = None
    lr: float | None = None


class _Pack:
    def __init__(
        self, prox: Prox, packing: Packing, shards: list[Shards | None], queues: list[_Queue]
    ) -> None:
        self.prox, self._packing, self.shards, self.queues = prox, packing, shards, queues
        self._calls: dict[int, _Call] = {}

    @property
    def members(self) -> list[_Member]:
        gradient, count = self.prox.gradient, len(self.shards)
        gradients: Any = [None] * count if gradient is None else self._shares(gradient)
        return [_Member(self, index, gradients[index]) for index in range(count)]

    @functools.cached_property
    def parts(self) -> list[_Pack]:
        return [_Pack(part, self._packing, self.shards, self.queues) for part in self.prox.parts]

    def arrive(self, index: int, call: _Call) -> None:
        stop_deferring()
        self._calls[index], self.queues[index].is_waiting = call, True
        if len(self._calls) < len(self.queues):
            return
        calls, self._calls = [self._calls[i] for i in sorted(self._calls)], {}
        x = self._packed([call.x for call in calls], calls)
        with without_autocast(x):
            if calls[0].step is None:
                self.prox.finish_(x, calls[0].state)
            else:
                self._solve_(x, calls)
        for call, share in zip(calls, self._shares(x), strict=True):
            if not _is_still(call):
                call.x.copy_(share)
        for queue in self.queues:
            queue.is_waiting = False
        for queue in self.queues:
            queue.run()

    def _solve_(self, x: Tensor, calls: list[_Call]) -> None:
        prox, state = self.prox, calls[0].state
        given: list[Any] = [call.step for call in calls if not _is_still(call)]
        if not given:
            return
        are_numbers = not any(isinstance(step, Tensor) for step in given)
        step: Any = max(given) if are_numbers else None
        if not are_numbers or any(call.step != step for call in calls):
            steps = self._packed(
                [1e-9 * step if _is_still(c) else c.step for c in calls], calls
            ).to(x)
            if are_numbers and (prox._takes_one_step or prox.needs_finishing):
                self._with_one_step_(x, steps, step, calls)
                return
            step = steps
        self._take_(x, step, calls)
        WarmState(state).within("pack").forget()

    def _with_one_step_(self, x: Tensor, steps: Tensor, longest: float, calls: list[_Call]) -> None:
        """Takes the longest step for all, and gives back the excess of the last step's pull.

        With ``u`` that pull, the input is ``x + (longest − steps)·u``, and its prox ``y`` gives the
        next ``u``. They settle where ``y = x − steps·u``: the prox with a step for each entry.
        """
        pull = WarmState(calls[0].state).within("pack").tensor("subgradient", x)
        pull.copy_(x.addcmul_(longest - steps, pull))
        self._take_(x, longest, calls)
        pull.sub_(x).div_(longest)

    def _take_(self, x: Tensor, step: Step, calls: list[_Call]) -> None:
        state, rates = calls[0].state, [call.lr for call in calls if call.lr is not None]
        if rates:
            reach = self._packed([call.reach for call in calls], calls).to(x)
            self.prox._limited_solve_(x, step, reach, max(rates), state)
        else:
            self.prox._solve_(x, step, None, state)
        if self.prox.needs_finishing:  # each must be known to await it, and can call it off
            for call in calls[1:]:
                due = WarmState(state).within("finish").get("step")
                WarmState(call.state).within("finish").keep(step=float(due))

    def _packed(self, values: list[Any], calls: list[_Call]) -> Tensor:
        """Joins a tensor or a number from each member. Every process solves the whole problem."""
        parts = []
        for value, call, shards in zip(values, calls, self.shards, strict=True):
            part = value if isinstance(value, Tensor) else torch.full_like(call.x, value)
            parts.append(part.detach() if shards is None else shards.gather(part.detach()))
        return self._packing.pack(parts)

    def _shares(self, packed: Tensor) -> list[Tensor]:
        parts = zip(self._packing.split(packed), self.shards, strict=True)
        return [part if shards is None else shards.share(part) for part, shards in parts]


def _is_still(call: _Call) -> bool:
    return not isinstance(call.step, Tensor) and call.step == 0


class _Member(Prox):
    """One tensor's side of a pack's prox. It picks its steps as it would for the terms alone."""

    def __init__(self, pack: _Pack, index: int, gradient: Tensor | None) -> None:
        vars(self).update(vars(pack.prox))
        vars(self).pop("parts", None)
        self._pack, self._index, self._queue = pack, index, pack.queues[index]
        self._shards, self._only_launches, self.gradient = pack.shards[index], False, gradient
        self.likeness, self.guards = None, [always_replan]

    def apply_(self, x: Tensor, step_size: Step, state: State) -> None:
        if self.active:
            self._pack.arrive(self._index, _Call(x, state, step_size))

    def finish_(self, x: Tensor, state: State) -> None:
        if self.needs_finishing:
            self._pack.arrive(self._index, _Call(x, state))

    def then(self, action: Callable[..., Any], *arguments: Any) -> None:
        self._queue.actions.append(functools.partial(action, *arguments))
        self._queue.run()

    @functools.cached_property
    def parts(self) -> tuple[Prox, Prox]:
        first, second = (_Member(part, self._index, None) for part in self._pack.parts)
        return first, second

    def _apply_limited_(self, x: Tensor, step: Step, reach: Step, lr: float, state: State) -> None:
        self._pack.arrive(self._index, _Call(x, state, step, reach, lr))
