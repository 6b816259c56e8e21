"""What the optimizers share: penalties, a step that is all or nothing, sparse weights."""

from __future__ import annotations

from collections import OrderedDict
from collections.abc import Callable, Iterable, Iterator
from contextlib import AbstractContextManager, contextmanager
from typing import Any, overload

import torch
from torch import Tensor
from torch.nn.parameter import is_lazy
from torch.optim.optimizer import ParamsT
from torch.utils.hooks import RemovableHandle

from .._core import full_tensor, real, warn_inaccurate
from .._kernels import LaunchBatch, check_not_capturing
from .._prox import Prox, WarmState, awaits_finishing, forget_finishing
from ..regularizers import ModelPenalty, Penalty, Regularizer, as_regularizer
from ..sampling import Sampler
from . import checkpoint
from .buffers import LAST_WEIGHTS, check_memory, has_last_weights
from .clipping import ClippingCheck
from .cohorts import ParameterCohort, Update, form_cohorts
from .groups import adopt, check_restored, live_settings
from .hooks import warn_if_sparsifier_is_missing
from .lending import Lending
from .penalties import Group, Penalties, Slot, check_penalty_settings, slots_of
from .views import View, remember_weights

State = dict[str, Any]


class ProxOptimizer(torch.optim.Optimizer):
    """The base of the optimizers.

    A subclass gives its update rule in `_start` and `_update`. If it trains with weights that are
    not the sparse ones, it also overrides `_sparse_weights` and `_restart_from`.
    """

    _state_is_new = False  # it has been loaded or copied since the last step

    def __init__(
        self, params: ParamsT, regularizer: Penalty | None, sampler: Sampler | None, **defaults: Any
    ) -> None:
        self._penalties = Penalties()
        self._finalize_hooks: OrderedDict[int, Callable[[], None]] = OrderedDict()
        self._lending, self._clipping = Lending(), ClippingCheck()
        regularizer = None if regularizer is None else as_regularizer(regularizer)
        super().__init__(params, {**defaults, "regularizer": regularizer, "sampler": sampler})

    def __getstate__(self) -> dict[str, Any]:
        self._lending.refuse("copy the optimizer")
        live = [live_settings(group) for group in self.param_groups]  # the groups leave them out
        ours = {"_penalties": self._penalties, "_lending": Lending(), "_live": live}
        return {**super().__getstate__(), **ours}

    def __setstate__(self, state: dict[str, Any]) -> None:
        super().__setstate__(state)
        self._state_is_new = True
        if "defaults" not in state:  # torch's load_state_dict comes through here too
            return
        self._finalize_hooks, self._clipping = OrderedDict(), ClippingCheck()
        if "_registered" in state:  # as it was pickled while the checkpoint format was 1
            self._penalties, self._lending = Penalties(self.__dict__.pop("_registered")), Lending()
            for entries in self.state.values():
                checkpoint.upgrade_pickled_state(entries)
            self._restore_last_weights()
        for group, settings in zip(self.param_groups, self.__dict__.pop("_live", ()), strict=False):
            group.update(settings)
        adopt(self.param_groups, self.defaults)

    def __setattr__(self, name: str, value: Any) -> None:
        # Not a property: Lightning's wrappers subclass this, and rely on a failed look-up.
        if name == "param_groups":  # assigning copies of the groups keeps their penalties
            adopt(value, getattr(self, "defaults", {}), before=getattr(self, name, ()))
        super().__setattr__(name, value)

    def __repr__(self) -> str:
        lines = self._penalties.describe(self.param_groups)
        return "\n".join([super().__repr__()[:-2], *lines, ")"])

    def add_param_group(self, param_group: Group) -> None:
        """Adds a group of parameters, which may name its own ``regularizer`` and ``sampler``.

        Args:
            param_group: The parameters, under ``"params"``, and any settings of their own.
        """
        super().add_param_group(param_group)
        try:
            adopt(self.param_groups, self.defaults)
            param_group = self.param_groups[-1]
            self._check_group(param_group)
            added = (s for s in slots_of(self.param_groups) if s.group is param_group)
            self._penalties.proxes((s for s in added if not is_lazy(s.param)), {})
        except Exception:
            self.param_groups.pop()
            raise

    def register(self, params: Tensor | Iterable[Tensor], regularizer: Penalty) -> None:
        """Adds a penalty to one parameter, or to each of several. A second call adds up.

        Args:
            params: Parameters that this optimizer already updates.
            regularizer: A regularizer, or a plain function from a tensor to its penalty.
        """
        self._penalties.add(self.param_groups, params, regularizer)

    def penalize(self, fn: Callable[[], Any]) -> ModelPenalty:
        """Adds a penalty that reads the parameters itself, as the line in the loss did.

        It may couple any of this optimizer's parameters, in any groups. One without a gradient
        is left alone, unless it is coupled to one that has a gradient. A second call adds up, and
        so does `register`.

        Args:
            fn: A function of no arguments that returns the penalty. It is called at every step, so
                what it captures may change.

        Returns:
            A handle, whose ``weight`` scales the penalty and may be set between steps.

        Example:
            >>> a, b = torch.zeros(1, requires_grad=True), torch.zeros(1, requires_grad=True)
            >>> optimizer = hj.HJProxSGD([a, b], lr=1.0)
            >>> handle = optimizer.penalize(lambda: torch.cat([a, b]).norm())
            >>> ((a - 3).square() + (b - 4).square()).div(2).backward()
            >>> optimizer.step()
            >>> a.detach(), b.detach()
            (tensor([2.4000]), tensor([3.2000]))
        """
        adopt(self.param_groups, self.defaults)
        return self._penalties.add_function(self.param_groups, fn)

    def penalty(self) -> Tensor:
        """The total of all penalties at the weights that the model now holds, for logging.

        With sharded parameters, every process must call it.
        """
        adopt(self.param_groups, self.defaults)
        return self._penalties.total(self.param_groups)

    @overload
    def step(self, closure: None = None) -> None: ...
    @overload
    def step(self, closure: Callable[[], Any]) -> Any: ...
    @torch._disable_dynamo  # the step is compiled already, and for any rate
    def step(self, closure: Callable[[], Any] | None = None) -> Any:
        """Updates each parameter that has a gradient. If this raises, nothing has changed.

        Args:
            closure: Optional. It is called once, to compute the loss and its gradients, and its
                result is returned. The loss must not include the penalties.
        """
        check_not_capturing()
        loss = None
        if closure is not None:
            with torch.enable_grad():
                loss = closure()
        with torch.no_grad():
            self._lending.check_can_step()
            adopt(self.param_groups, self.defaults)
            for group in self.param_groups:
                self._check_group(group)
            slots = self._penalties.moving(self.param_groups)
            if self._state_is_new:
                self._state_is_new = False
                warn_if_sparsifier_is_missing(self)
            updates = list(zip(slots, self._penalties.proxes(slots, self.state), strict=True))
            self._apply_all(updates)
        return loss

    @contextmanager
    def proximal_weights(self) -> Iterator[None]:
        """Gives the model its sparse weights inside the block, and its training weights after.

        Evaluate, export or save the model inside. Take steps outside. A weight that you have
        changed since the last step is left as it is.
        """
        with self._lending.lend(self._weights_to_lend()):
            yield

    def _proximal_weights_keeping_edits(self) -> AbstractContextManager[None]:
        """As `proximal_weights`, but entries that are changed inside the block stay changed."""
        return self._lending.lend(self._weights_to_lend(), keep_edits=True)

    def finalize(self) -> None:
        """Writes the sparse weights into the model for good. Training may go on from there.

        It also makes exact what training only approaches: the flat regions of total variation, and
        constraints on several entries. That takes one full prox, which every process must join.
        Weights that you have loaded or changed since the last step stay as they are.
        """
        with torch.no_grad():
            slots = [s for s in slots_of(self.param_groups) if self._can_finalize(s)]
            # A prox can raise, so work out every result before writing any.
            unfinished = [slot for slot in slots if awaits_finishing(self.state[slot.param])]
            planned = self._penalties.proxes(unfinished, self.state)
            proxes = {slot.param: prox for slot, prox in zip(unfinished, planned, strict=True)}
            for view, weights in [self._final_weights(s, proxes.get(s.param)) for s in slots]:
                view.weights.copy_(weights)
                self._restart_from(weights, view.state)
                remember_weights(weights, view.state)
                forget_finishing(view.state)
                view.commit()
        self._lending.keep()
        for hook in list(self._finalize_hooks.values()):
            hook()

    def _register_finalize_hook(self, hook: Callable[[], None]) -> RemovableHandle:
        """Calls ``hook()`` at the end of each `finalize`. Like torch's hooks, a copy loses it."""
        handle = RemovableHandle(self._finalize_hooks)
        self._finalize_hooks[handle.id] = hook
        return handle

    def state_dict(self) -> dict[str, Any]:
        """The state as tensors and primitives, which ``torch.load(weights_only=True)`` reads.

        It holds no penalty and no sampler: register them again before you resume.
        """
        adopt(self.param_groups, self.defaults)
        return checkpoint.save(self, super().state_dict, self._all_sparse_weights(unstarted=True))

    def load_state_dict(self, state_dict: dict[str, Any]) -> None:
        """Resumes from `state_dict`, keeping this optimizer's penalties and samplers.

        Load the model first. If it was saved with its sparse weights, this gives it back its
        training weights.

        Args:
            state_dict: What `state_dict` returned, in this release or in an earlier one.
        """
        self._lending.refuse("load a checkpoint")
        adopt(self.param_groups, self.defaults)
        checkpoint.load(self, super().load_state_dict, state_dict)
        adopt(self.param_groups, self.defaults)
        self._restore_last_weights()
        sparse = self._all_sparse_weights()
        self._lending.resume(sparse, {param: self.state[param][LAST_WEIGHTS] for param in sparse})

    def _start(self, weights: Tensor, state: State, group: Group, prox: Prox) -> None:
        """Puts into a new state all that the update rule keeps there."""
        raise NotImplementedError

    def _update(
        self, weights: Tensor, grad: Tensor, state: State, group: Group, prox: Prox
    ) -> None:
        """The update rule. It changes ``weights`` and ``state`` in place.

        One call may serve for many parameters, so it touches their tensors only through launches,
        unless it has made a new buffer or has called `stop_deferring`.
        """
        raise NotImplementedError

    def _sparse_weights(self, weights: Tensor, state: State) -> Tensor | None:
        """The sparse weights, if they are not the ones that the model trains with."""
        return None

    def _restart_from(self, weights: Tensor, state: State) -> None:
        """Makes some new weights both the sparse ones and the training ones."""

    def _check_settings(self, group: Group) -> None:
        """Refuses bad values of the settings that only this optimizer has."""

    def _check_group(self, group: Group) -> None:
        real("lr", group["lr"], at_least=0)
        if "momentum" in self.defaults:
            real("momentum", group["momentum"], at_least=0, below=1)
        refuse_options(group)
        self._check_settings(group)
        real("weight_decay", group["weight_decay"], at_least=0)
        check_restored(group)
        check_penalty_settings(group)

    def _only_makes_state(self, updates: list[Update]) -> bool:
        """Whether this is a first step at rate 0 on zero gradients, as checkpoint tools take."""
        for slot, _ in updates:
            if self.state.get(slot.param, {}).get("step") or slot.group.get("lr") != 0:
                return False
        return not any(full_tensor(slot.param.grad).to_dense().any() for slot, _ in updates)  # type: ignore[arg-type]

    def _uses(self, regularizer: Regularizer) -> bool:
        return self._penalties.includes(self.param_groups, regularizer)

    def _before_moving(self, updates: list[Update]) -> bool:
        """The last checks, which read the gradients. Returns whether the weights are to move."""
        if any(prox.active for _, prox in updates):
            self._clipping.observe(slot.param.grad for slot, _ in updates)  # type: ignore[misc]
        return not self._only_makes_state(updates)

    def _apply_all(self, updates: list[Update]) -> None:
        states = [self.state.get(slot.param, {}) for slot, _ in updates]
        cohorts, alone = form_cohorts(updates, states)
        for slot, _ in alone:
            check_memory(slot.param, self.state.get(slot.param, {}))
        step = self._step_one if self._before_moving(updates) else self._make_state
        # Run the proxes that can raise first, under a snapshot, so a failure changes nothing.
        if risky := [(slot, prox) for slot, prox in alone if prox.may_fail]:
            with self._undone_on_error([slot.param for slot, _ in risky]):
                _apply(step, [], risky)
        _apply(step, cohorts, [(slot, prox) for slot, prox in alone if not prox.may_fail])

    def _started_view(self, slot: Slot, prox: Prox) -> View:
        view = View(slot.param, self.state[slot.param])
        if not (state := view.state).setdefault("step", 0):
            state.setdefault(WarmState.KEY, {})  # tools restore only the keys that they see
            self._start(view.weights, state, slot.group, prox)
        return view

    def _make_state(self, slot: Slot, prox: Prox) -> None:
        prox.then(self._started_view(slot, prox).commit)

    def _step_one(self, slot: Slot, prox: Prox) -> None:
        view = self._started_view(slot, prox)
        state, grad = view.state, view.grad
        state["step"] += 1
        if prox.gradient is not None:
            grad = grad.add(prox.gradient.to(grad), alpha=-1 if slot.group["maximize"] else 1)
        try:
            self._update(view.weights, grad, state, slot.group, prox)
        except Exception as error:
            slot.add_to_message(error)
            raise
        if prox.needs_finishing and slot.group["lr"]:
            prox.then(remember_weights, view.weights, state)
        prox.then(view.commit)

    @contextmanager
    def _undone_on_error(self, params: list[Tensor]) -> Iterator[None]:
        saved = [(p, p.clone(), checkpoint.copy_state(self.state.get(p, {}), p)) for p in params]
        try:
            yield
        except BaseException:
            for param, weights, state in saved:
                param.copy_(weights)
                self.state[param] = state
                if not state:
                    del self.state[param]
            raise

    @torch.no_grad()
    def _all_sparse_weights(self, *, unstarted: bool = False) -> dict[Tensor, Tensor]:
        """The sparse weights, as of the last step, of each parameter that trains with others."""
        found = {
            param: self._sparse_weights(state[LAST_WEIGHTS], state)
            for param, state in self.state.items()
            if has_last_weights(param, state) and (state["step"] or unstarted)
        }
        return {param: sparse for param, sparse in found.items() if sparse is not None}

    @torch.no_grad()
    def _weights_to_lend(self) -> dict[Tensor, Tensor]:
        """The sparse weights, but with any entries that were edited since the last step."""
        sparse, lent = {} if self._lending.active else self._all_sparse_weights(), {}
        for slot in slots_of(self.param_groups) if sparse else ():
            if (param := slot.param) in sparse and self._can_finalize(slot):
                unchanged = param == self.state[param][LAST_WEIGHTS].to(param.dtype)
                lent[param] = torch.where(unchanged, sparse[param].to(param.dtype), param)
        return lent

    def _can_finalize(self, slot: Slot) -> bool:
        param, state = slot.param, self.state.get(slot.param, {})
        if not has_last_weights(param, state) or not state["step"]:
            return False
        # A frozen parameter moves only to get the structure of its own penalty.
        return (
            param.requires_grad
            or param.grad is not None
            or self._lending.is_lent(param)
            or self._penalties.has_own(slot, self.state)
        )

    def _final_weights(self, slot: Slot, unfinished: Prox | None) -> tuple[View, Tensor]:
        view = View(slot.param, self.state[slot.param])
        last, dtype = view.state[LAST_WEIGHTS], slot.param.dtype.to_real()
        if (sparse := self._sparse_weights(last, view.state)) is None:
            sparse = last
        expected = sparse if self._lending.is_lent(slot.param) else last
        edited = view.weights.to(dtype) != expected.to(dtype)
        weights = torch.where(edited, view.weights, sparse)
        if unfinished is None or not awaits_finishing(view.state):
            return view, weights
        if not view.anywhere(edited):
            unfinished.finish_(weights, view.state)
        # Loading a checkpoint changes nearly all that is not zero. Clamping or masking does not.
        elif view.anywhere((~edited & (weights != 0)).sum() > 0.05 * weights.numel()):
            warn_inaccurate(
                f"Parameter {slot.name or slot.position} was partly changed after the last step, "
                "so finalize() leaves its flat regions and constraints rough. In place of clamping "
                "it, add R.Box to its penalty. Make any other change after finalize()."
            )
        return view, weights

    @torch.no_grad()
    def _restore_last_weights(self) -> None:
        """After loading, fills in the record of the last step's weights where it was not saved."""
        for param, state in self.state.items():
            if awaits_finishing(state) or (
                state and self._sparse_weights(param, state) is not None
            ):
                # Format 1 saved a 16-bit parameter's record rounded, but its master is exact.
                source = state.get("master", state.get(LAST_WEIGHTS, param))
                state[LAST_WEIGHTS] = source.detach().clone()


def _apply(
    step: Callable[[Slot, Prox], None], cohorts: list[ParameterCohort], alone: list[Update]
) -> None:
    with LaunchBatch() as batch:
        for cohort in cohorts:
            cohort.run(batch, step)
        for slot, prox in alone:
            # A 16-bit parameter is copied back at once, so its kernels cannot be queued.
            batch.begin(waits=slot.param.element_size() >= 4)
            step(slot, prox)


def unwrap(optimizer: Any) -> ProxOptimizer | None:
    """Our optimizer, inside any wrappers that a trainer has put around it."""
    while optimizer is not None and not isinstance(optimizer, ProxOptimizer):
        optimizer = getattr(optimizer, "optimizer", None)
    return optimizer


def check_optimizer(optimizer: Any) -> ProxOptimizer:
    """Returns what `unwrap` finds, and refuses any other optimizer."""
    if (ours := unwrap(optimizer)) is None:
        raise TypeError(
            f"optimizer must be one of this package's, but got {type(optimizer).__name__}. "
            "Wrap it in Proximal, or use HJProxSGD or HJProxAdam in place of SGD or AdamW."
        )
    return ours


def refuse_options(options: Group) -> None:
    """Refuses those of torch's options that cannot be honoured."""
    if options.get("differentiable"):
        raise ValueError("differentiable=True is not supported: a sampled prox has no gradient.")
    if options.get("capturable"):
        raise ValueError("capturable=True is not supported. Take the step outside the CUDA graph.")
