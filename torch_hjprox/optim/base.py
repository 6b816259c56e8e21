"""What the optimizers share: penalties, a step that is all or nothing, sparse weights."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager
from typing import Any, NamedTuple, overload

import torch
from torch import Tensor
from torch.optim.optimizer import ParamsT

from .._errors import real
from ..regularizers._engine.operators import working_dtype
from ..regularizers._engine.plan import ProxMap, plan
from ..regularizers._engine.terms import Site
from ..regularizers.base import Penalty, Regularizer, Sum, as_regularizer, check_tensor
from ..sampling.samplers import Sampler, check_sampler
from . import checkpoint

Group = dict[str, Any]
State = dict[str, Any]


class _Slot(NamedTuple):
    """A parameter, and where it stands in the optimizer."""

    param: Tensor
    group: Group
    position: int
    name: str | None


class ProxOptimizer(torch.optim.Optimizer):
    """The base of the optimizers. A subclass gives its update rule, and little else."""

    def __init__(
        self, params: ParamsT, regularizer: Penalty | None, sampler: Sampler | None, **defaults: Any
    ) -> None:
        self._registered: dict[Tensor, list[Regularizer]] = {}
        self._holding_sparse_weights = False
        super().__init__(params, {**defaults, "regularizer": regularizer, "sampler": sampler})

    def __getstate__(self) -> dict[str, Any]:
        self._refuse_inside_proximal_weights("copy the optimizer")
        own = {"_registered": self._registered, "_holding_sparse_weights": False}
        return {**super().__getstate__(), **own}

    def add_param_group(self, param_group: Group) -> None:
        """Adds a group of parameters, which may name its own ``regularizer`` and ``sampler``."""
        super().add_param_group(param_group)
        try:
            self._check_settings(param_group)
            for slot in self._slots():
                if slot.group is param_group:
                    self._plan(slot, self._penalty_of(slot))
        except Exception:
            self.param_groups.pop()
            raise

    def register(self, params: Tensor | Iterable[Tensor], regularizer: Penalty) -> None:
        """Adds a penalty to one parameter, or to each of several. A second call adds up.

        Args:
            params: Parameters that this optimizer already updates.
            regularizer: A regularizer, or a plain function from a tensor to its penalty.
        """
        penalty = as_regularizer(regularizer)
        slots = {id(slot.param): slot for slot in self._slots()}
        chosen = {}
        for param in [params] if isinstance(params, Tensor | torch.nn.Module) else params:
            if not isinstance(param, Tensor):
                raise TypeError(
                    f"params must be a tensor or several, but holds a {type(param).__name__}. "
                    "Pass layer.weight or layer.parameters()."
                )
            if id(param) not in slots:
                raise ValueError(
                    f"params holds a tensor of shape {tuple(param.shape)} that this optimizer does "
                    "not update. Pass the parameter itself, not a slice, a copy or its .data."
                )
            chosen[id(param)] = slots[id(param)]
        if not chosen:
            raise ValueError("params is empty, so nothing would be penalised. Check the selection.")
        for slot in chosen.values():
            self._plan(slot, self._penalty_of(slot, penalty))
        for slot in chosen.values():
            self._registered.setdefault(slot.param, []).append(penalty)

    @torch.no_grad()
    def penalty(self) -> Tensor:
        """The total of all penalties at the weights that the model now holds, for logging."""
        slots = list(self._slots())
        first = slots[0].param if slots else torch.zeros(())
        total = first.new_zeros((), dtype=working_dtype(first))
        for slot in slots:
            if (penalty := self._penalty_of(slot)) is not None:
                total = total + penalty(slot.param.to(working_dtype(slot.param))).to(total.device)
        return total

    @overload
    def step(self, closure: None = None) -> None: ...
    @overload
    def step(self, closure: Callable[[], Any]) -> Any: ...
    def step(self, closure: Callable[[], Any] | None = None) -> Any:
        """Updates each parameter that has a gradient. If this raises, nothing has changed.

        Args:
            closure: Optional. It is called once, to compute the loss and its gradients, and its
                result is returned. The loss must not include the penalties.
        """
        self._refuse_inside_proximal_weights("take a step")
        with torch.enable_grad():
            loss = None if closure is None else closure()
        with torch.no_grad():
            for group in self.param_groups:
                self._check_settings(group)
            slots = [slot for slot in self._slots() if slot.param.grad is not None]
            jobs = [(slot, self._plan(slot, self._penalty_of(slot))) for slot in slots]
            # Most penalties have had their last chance to fail. The rest go first, with a way back.
            if risky := [job for job in jobs if job[1].may_fail]:
                with self._undone_on_error([slot.param for slot, _ in risky]):
                    self._apply(risky)
            self._apply([job for job in jobs if not job[1].may_fail])
        return loss

    @contextmanager
    def proximal_weights(self) -> Iterator[None]:
        """Gives the model its sparse weights inside the block, and its training weights after.

        Evaluate or export the model inside. Take steps and save checkpoints outside.
        """
        was_holding = self._holding_sparse_weights
        swaps = [] if was_holding else self._swaps()
        saved = [param.detach().clone() for param, _ in swaps]
        self._holding_sparse_weights = True
        try:
            _assign(swaps)
            yield
        finally:
            _assign((param, weights) for (param, _), weights in zip(swaps, saved, strict=True))
            self._holding_sparse_weights = was_holding

    def finalize(self) -> None:
        """Writes the sparse weights into the model for good. Training may go on from there."""
        self._refuse_inside_proximal_weights("finalize")
        _assign(self._swaps())

    def state_dict(self) -> dict[str, Any]:
        """The state as tensors and primitives, which ``torch.load(weights_only=True)`` reads.

        It holds no penalty and no sampler: register them again before you resume.
        """
        self._refuse_inside_proximal_weights("save a checkpoint")
        return checkpoint.save(self, super().state_dict)

    def load_state_dict(self, state_dict: dict[str, Any]) -> None:
        """Resumes from `state_dict`, keeping this optimizer's penalties and samplers."""
        self._refuse_inside_proximal_weights("load a checkpoint")
        checkpoint.load(self, super().load_state_dict, state_dict)

    def _update(
        self, weights: Tensor, grad: Tensor, state: State, group: Group, prox: ProxMap
    ) -> None:
        """The update rule. It changes ``weights`` and ``state`` in place."""
        raise NotImplementedError

    def _sparse_weights(self, weights: Tensor, state: State) -> Tensor | None:
        """The sparse weights, if they are not the ones that the model trains with."""
        return None

    def _check_settings(self, group: Group) -> None:
        real("lr", group["lr"], at_least=0)
        real("momentum", group["momentum"], at_least=0, below=1)
        real("weight_decay", group["weight_decay"], at_least=0)
        check_sampler(group["sampler"])
        if group["regularizer"] is not None:
            group["regularizer"] = as_regularizer(group["regularizer"])

    def _slots(self) -> Iterator[_Slot]:
        position = 0
        for group in self.param_groups:
            names = group.get("param_names")
            for i, param in enumerate(group["params"]):
                yield _Slot(param, group, position, names[i] if names else None)
                position += 1

    def _penalty_of(self, slot: _Slot, *more: Regularizer) -> Regularizer | None:
        parts = [*self._registered.get(slot.param, ()), *more]
        if slot.group["regularizer"] is not None:
            parts.insert(0, as_regularizer(slot.group["regularizer"]))
        return Sum(parts) if len(parts) > 1 else parts[0] if parts else None

    def _plan(self, slot: _Slot, penalty: Regularizer | None) -> ProxMap:
        site = Site(self.state.get(slot.param, {}).get("step", 0) + 1, slot.position)
        with _naming(slot), torch.no_grad():
            if slot.param.requires_grad or penalty is not None:
                check_tensor(slot.param, "A parameter")
            return plan(penalty, slot.param, slot.group["sampler"], site)

    def _apply(self, jobs: list[tuple[_Slot, ProxMap]]) -> None:
        for slot, prox in jobs:
            param, state = slot.param, self.state[slot.param]
            assert param.grad is not None
            weights = _full_precision(param, state)
            grad = param.grad.to_dense().to(weights.dtype)
            state["step"] = state.get("step", 0) + (float(slot.group["lr"]) > 0)
            with _naming(slot):
                self._update(weights, grad, state, slot.group, prox)
            if weights is not param:
                param.copy_(weights)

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
    def _swaps(self) -> list[tuple[Tensor, Tensor]]:
        found = ((p, self._sparse_weights(p, state)) for p, state in self.state.items() if state)
        return [(param, sparse) for param, sparse in found if sparse is not None]

    def _refuse_inside_proximal_weights(self, action: str) -> None:
        if self._holding_sparse_weights:
            raise RuntimeError(
                f"Cannot {action} inside proximal_weights(), where the model does not hold its "
                "training weights. Leave the block first."
            )


@torch.no_grad()
def _assign(pairs: Iterable[tuple[Tensor, Tensor]]) -> None:
    for param, weights in pairs:
        param.copy_(weights)


def _full_precision(param: Tensor, state: State) -> Tensor:
    """The parameter itself, or a float32 copy where 16 bits would round small steps away."""
    if param.dtype == working_dtype(param):
        return param
    master = state.get("master", param).float()
    # Follow any entry that was changed from outside.
    state["master"] = torch.where(master.to(param.dtype) == param, master, param)
    return state["master"]


class _naming:
    """Adds the parameter to the message of any error inside the block."""

    def __init__(self, slot: _Slot) -> None:
        self._slot = slot

    def __enter__(self) -> None:
        pass

    def __exit__(self, kind: Any, error: BaseException | None, traceback: Any) -> None:
        if isinstance(error, Exception):
            param, _, position, name = self._slot
            where = f"In parameter {name or position}, of shape {tuple(param.shape)}"
            first, *rest = error.args or (type(error).__name__,)
            error.args = (f"{where}: {first}", *rest) if isinstance(first, str) else error.args
