"""Penalties under any optimizer."""

from __future__ import annotations

import inspect
from collections.abc import Callable, Iterator, Sequence
from contextlib import ExitStack, contextmanager
from typing import Any

import torch
from torch import Tensor
from torch.optim import Optimizer

from .._core import real
from .._prox import Prox, WarmState
from ..regularizers import Penalty
from ..sampling import Sampler
from .base import Group, ProxOptimizer, State, refuse_options
from .buffers import check_memory
from .groups import LIVE_SETTINGS, adopt, check_restored
from .hooks import nested_optimizers
from .penalties import Slot, check_penalty_settings, slots_of
from .subgradients import WrappedUpdate, prepare, take_proxes
from .wrapping import Wrapper, forget_if_stale, restored_on_error, standing_in, widen_state


class Proximal(ProxOptimizer, Wrapper):
    """Any optimizer, made to minimise the loss plus the penalties, with exact zeros.

    It keeps a subgradient ``u`` of each penalty, and lets the base see it. A step is::

        w ← the base's step on the gradient + u
        z ← w + t·u
        w ← prox(z, t)
        u ← (z − w) / t

    So a strength means what it means in the loss, however the base scales its steps. ``t`` is
    chosen from the size of the base's moves. The model always holds the sparse weights, and
    gradients are left as they were. Without a penalty it is the base, bit for bit.

    Step, schedule and save this optimizer in place of the base. On minibatches, let the rate decay:
    that is what keeps the zeros.

    Args:
        optimizer: The base: any ``torch.optim.Optimizer`` that takes dense gradients and needs no
            closure. The two share their ``param_groups``. It is kept as ``base``.
        regularizer: A penalty on each parameter, biases too. Use `register` to choose some.
        sampler: How to find the prox. By default, closed forms where built-ins have them.

    Example:
        >>> w = torch.zeros(2, requires_grad=True)
        >>> optimizer = hj.Proximal(torch.optim.Adagrad([w], lr=1.0), regularizer=R.L1(2.0))
        >>> for _ in range(200):
        ...     optimizer.zero_grad()
        ...     (5 * (w - torch.tensor([3.0, 0.1])).square().sum()).backward()
        ...     optimizer.step()
        >>> w.detach()
        tensor([2.8000, 0.0000])
    """

    def __init__(
        self,
        optimizer: Optimizer,
        *,
        regularizer: Penalty | None = None,
        sampler: Sampler | None = None,
    ) -> None:
        self.base = _check_base(optimizer)
        groups = list(optimizer.param_groups)
        if regularizer is not None and all("regularizer" in group for group in groups):
            raise ValueError(
                "Each of the base's groups sets its regularizer already, as after an earlier "
                "Proximal, so regularizer= would change nothing. Wrap a new optimizer."
            )
        unset = [(group, key) for group in groups for key in LIVE_SETTINGS if key not in group]
        try:
            super().__init__(groups, regularizer, sampler)
            adopt(self.param_groups, self.defaults)
            for group in self.param_groups:
                self._check_group(group)
            slots = slots_of(self.param_groups)
            self._penalties.proxes(
                (s for s in slots if not torch.nn.parameter.is_lazy(s.param)), {}
            )
        except Exception:  # leave the base as it came
            optimizer.param_groups[:] = groups
            for group, key in unset:
                group.pop(key, None)
            raise

    def __repr__(self) -> str:
        return super().__repr__().replace(" (", f" of {type(self.base).__name__} (", 1)

    @property
    def train(self) -> Callable[[], None]:
        """The base's ``train``, if it has one, as schedule-free optimizers do. See `eval`."""
        return self._keeping_structure(self.base.train)  # type: ignore[attr-defined]

    @property
    def eval(self) -> Callable[[], None]:
        """The base's ``eval``, if it has one. It leaves penalised weights as they are.

        The average that it would put in their place has no zeros.
        """
        return self._keeping_structure(self.base.eval)  # type: ignore[attr-defined]

    def _keeping_structure(self, switch: Callable[[], Any]) -> Callable[[], None]:
        @torch.no_grad()
        def call() -> None:
            kept = {param: param.clone() for param, state in self.state.items() if "u" in state}
            switch()
            for param, weights in kept.items():
                param.copy_(weights)

        return call

    def _check_group(self, group: Group) -> None:
        for name in ("lr", "weight_decay"):
            if group.get(name) is not None:
                real(name, group[name], at_least=0)
        refuse_options(group)
        check_restored(group)
        check_penalty_settings(group)

    def _apply_all(self, jobs: list[tuple[Slot, Prox]]) -> None:
        for slot, _ in jobs:
            check_memory(slot.param, self.state.get(slot.param, {}))
        moving = self._before_moving(jobs)
        with ExitStack() as snapshots:
            if any(prox.may_fail for _, prox in jobs):  # by then, the base has moved every weight
                snapshots.enter_context(self._undone_on_error([slot.param for slot, _ in jobs]))
                snapshots.enter_context(restored_on_error(self.base))
            # A penalty of strength 0 gets its buffers too, or a checkpoint's would not be loaded.
            penalised, updates = self._penalties.penalised(slot for slot, _ in jobs), []
            for slot, prox in jobs:
                self._follow_resizing(slot.param, state := self.state[slot.param])
                state["step"] = state.get("step", 0) + moving
                if (is_penalised := slot.param in penalised) or "u" in state or "master" in state:
                    updates.append(WrappedUpdate(slot, prox, state, penalised=is_penalised))
            prepare(updates)
            with self._shown_to_base(updates):
                self.base.step()
            for update in updates:
                update.collect_move()
            take_proxes([update for update in updates if update.prox.active and update.lr])
            for update in updates:
                update.view.commit()
        self._name_base_entries()

    def _follow_resizing(self, param: Tensor, state: State) -> None:
        """Starts a resized parameter afresh, unless the base's state has been resized with it."""
        warm = WarmState(state)
        if (shape := warm.get("shape")) == param.shape:
            return
        if shape is not None and forget_if_stale(self.base, param):
            state["step"] = 0
            warm.within("pace").forget()
        warm.keep(shape=tuple(param.shape))

    @contextmanager
    def _shown_to_base(self, updates: Sequence[WrappedUpdate]) -> Iterator[None]:
        """Gives the base the gradients with the subgradients, and float32 copies to step."""
        own_grads, stand_ins = {u.slot.param: u.slot.param.grad for u in updates}, {}
        try:
            for update in updates:
                param, grad = update.slot.param, update.view.as_stored(update.grad)
                param.grad = grad if grad.dtype == param.dtype else grad.to(param.dtype)
                if "master" in update.view.state:
                    widen_state(self.base, param)
                    stand_ins[param] = self.state[param]["master"].detach().requires_grad_()
                    stand_ins[param].grad = grad
            with standing_in(self.base, stand_ins):
                yield
        finally:
            for param, own_grad in own_grads.items():
                param.grad = own_grad


def _check_base(optimizer: Any) -> Optimizer:
    name = type(optimizer).__name__
    if not isinstance(optimizer, Optimizer):
        raise TypeError(
            f"optimizer must be a torch.optim.Optimizer, but got {name}. Build one first, as in "
            "Proximal(torch.optim.RMSprop(model.parameters()))."
        )
    for each in nested_optimizers(optimizer):
        name = type(each).__name__
        if isinstance(each, ProxOptimizer):
            raise TypeError(f"{name} takes penalties already. Use it without Proximal.")
        if isinstance(each, torch.optim.SparseAdam):
            raise TypeError(
                f"{name} takes only sparse gradients, and a penalty pulls on every weight. Use "
                "HJProxAdam, which accepts sparse gradients."
            )
        closure = inspect.signature(type(each).step).parameters.get("closure")
        if closure is not None and closure.default is closure.empty:
            raise TypeError(
                f"{name} needs a closure, through which it would see a loss without the penalty. "
                "For a whole problem, use solvers.proximal_gradient."
            )
    return optimizer
