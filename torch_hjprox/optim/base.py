"""What the optimizers share: penalties, a step that is all or nothing, sparse weights."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager
from typing import Any, NamedTuple, overload

import torch
from torch import Tensor
from torch.optim.optimizer import ParamsT

from .._errors import real
from .._jit import Stepping
from ..regularizers._engine.operators import without_autocast, working_dtype
from ..regularizers._engine.plan import ProxMap, plan
from ..regularizers._engine.request import Site
from ..regularizers._engine.shards import Shards, whole
from ..regularizers.base import Penalty, Regularizer, Sum, as_regularizer, check_tensor
from ..sampling.samplers import Sampler, check_sampler
from . import checkpoint
from .lending import Lending
from .views import View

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
        self._lending = Lending()
        super().__init__(params, {**defaults, "regularizer": regularizer, "sampler": sampler})

    def __getstate__(self) -> dict[str, Any]:
        self._lending.refuse("copy the optimizer")
        return {**super().__getstate__(), "_registered": self._registered, "_lending": Lending()}

    def __repr__(self) -> str:
        lines = [
            f"Parameter {slot.name or slot.position}: {penalty!r}\n"
            for slot in self._slots()
            for penalty in self._registered.get(slot.param, ())
        ]
        return f"{super().__repr__()[:-1]}{''.join(lines)})"

    def add_param_group(self, param_group: Group) -> None:
        """Adds a group of parameters, which may name its own ``regularizer`` and ``sampler``."""
        super().add_param_group(param_group)
        try:
            self._check_group(param_group)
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
        """The total of all penalties at the weights that the model now holds, for logging.

        With sharded parameters, every process must call it.
        """
        slots = list(self._slots())
        first = slots[0].param if slots else torch.zeros(())
        total = torch.zeros((), dtype=working_dtype(first), device=first.device)
        for slot in slots:
            if (penalty := self._penalty_of(slot)) is not None:
                total = total + _value(penalty, whole(slot.param)).to(total.device)
        return total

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
        with torch.enable_grad():
            loss = None if closure is None else closure()
        with torch.no_grad():
            self._lending.check_can_step()
            for group in self.param_groups:
                self._check_group(group)
            slots, checked = self._slots_to_step(), dict[Any, Any]()
            jobs = [(slot, self._plan(slot, self._penalty_of(slot), checked)) for slot in slots]
            moving = not self._only_makes_state(slots)
            # Most penalties have had their last chance to fail. The rest go first, with a way back.
            if risky := [job for job in jobs if job[1].may_fail]:
                with self._undone_on_error([slot.param for slot, _ in risky]):
                    self._apply(risky, moving)
            self._apply([job for job in jobs if not job[1].may_fail], moving)
        return loss

    @contextmanager
    def proximal_weights(self) -> Iterator[None]:
        """Gives the model its sparse weights inside the block, and its training weights after.

        Evaluate, export or save the model inside. Take steps outside.
        """
        with self._lending.lend({} if self._lending.active else self._all_sparse_weights()):
            yield

    def finalize(self) -> None:
        """Writes the sparse weights into the model for good. Training may go on from there.

        Inside `proximal_weights`, it keeps whatever the model holds.
        """
        self._lending.keep(self._all_sparse_weights())

    def state_dict(self) -> dict[str, Any]:
        """The state as tensors and primitives, which ``torch.load(weights_only=True)`` reads.

        It holds no penalty and no sampler: register them again before you resume.
        """
        lent = self._all_sparse_weights(unstarted=True)
        training = {param: self._lending.training_weights(param) for param in lent}
        return checkpoint.save(self, super().state_dict, training)

    def load_state_dict(self, state_dict: dict[str, Any]) -> None:
        """Resumes from `state_dict`, keeping this optimizer's penalties and samplers.

        Load the model first. If it was saved with its sparse weights, this gives it back its
        training weights.
        """
        self._lending.refuse("load a checkpoint")
        training = checkpoint.load(self, super().load_state_dict, state_dict)
        sparse = self._all_sparse_weights(training)
        self._lending.resume(sparse, {param: training[param] for param in sparse})

    def _start(self, weights: Tensor, state: State, group: Group, prox: ProxMap) -> None:
        """Puts into a new state all that the update rule keeps there."""
        raise NotImplementedError

    def _update(
        self, weights: Tensor, grad: Tensor, state: State, group: Group, prox: ProxMap
    ) -> None:
        """The update rule. It changes ``weights`` and ``state`` in place."""
        raise NotImplementedError

    def _sparse_weights(self, weights: Tensor, state: State) -> Tensor | None:
        """The sparse weights, if they are not the ones that the model trains with."""
        return None

    def _check_settings(self, group: Group) -> None:
        """Refuses bad values of the settings that only this optimizer has."""

    def _check_group(self, group: Group) -> None:
        real("lr", group["lr"], at_least=0)
        if "momentum" in self.defaults:
            real("momentum", group["momentum"], at_least=0, below=1)
        refuse_options(group)
        self._check_settings(group)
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

    def _slots_to_step(self) -> list[_Slot]:
        slots = list(self._slots())
        if self._registered and not self._registered.keys() <= {slot.param for slot in slots}:
            raise RuntimeError(
                "A parameter with a registered penalty has been replaced in this optimizer, as "
                "sharding a model does. Register penalties after that, or use regularizer=."
            )
        return [slot for slot in slots if slot.param.grad is not None]

    def _only_makes_state(self, slots: list[_Slot]) -> bool:
        """Whether this is a first step at rate 0 on zero gradients, as checkpoint tools take."""
        if any(
            slot.group["lr"] != 0 or self.state.get(slot.param, {}).get("step") for slot in slots
        ):
            return False
        return not any(whole(slot.param.grad).to_dense().any() for slot in slots)  # type: ignore[arg-type]

    def _penalty_of(self, slot: _Slot, *more: Regularizer) -> Regularizer | None:
        parts = [*self._registered.get(slot.param, ()), *more]
        if slot.group["regularizer"] is not None:
            parts.insert(0, as_regularizer(slot.group["regularizer"]))
        return Sum(parts) if len(parts) > 1 else parts[0] if parts else None

    def _uses(self, regularizer: Regularizer) -> bool:
        def holds(penalty: Regularizer | None) -> bool:
            parts = penalty.parts if isinstance(penalty, Sum) else ()
            return penalty is regularizer or any(map(holds, parts))

        return any(holds(self._penalty_of(slot)) for slot in self._slots())

    def _plan(
        self, slot: _Slot, penalty: Regularizer | None, checked: dict[Any, Any] | None = None
    ) -> ProxMap:
        site = Site(self.state.get(slot.param, {}).get("step", 0) + 1, slot.position)
        with _naming(slot), torch.no_grad():
            if slot.param.requires_grad or penalty is not None:
                check_tensor(slot.param, "A parameter")
            shards, like = Shards.of(slot.param), slot.param
            if shards is not None:
                like = shards.local(like).new_empty(()).expand(like.shape)
            prox = plan(penalty, like, slot.group["sampler"], site, checked=checked)
            flat = getattr(like, "_fsdp_flattened", False) or getattr(like, "_is_flat_param", False)
            if flat and not prox.is_local({0}):
                raise ValueError("FSDP1 has flattened it. Use FSDP2, or an elementwise penalty.")
            prox.shards = shards
            return prox

    def _apply(self, jobs: list[tuple[_Slot, ProxMap]], moving: bool) -> None:
        with Stepping() as launches:
            for slot, prox in jobs:
                # A 16-bit parameter is copied back from its master, which cannot wait.
                launches.begin(waits=prox.launches_only and slot.param.element_size() >= 4)
                view = View(slot.param, self.state[slot.param], prox.shards)
                state = view.state
                if not state.setdefault("step", 0):
                    self._start(view.weights, state, slot.group, prox)
                if moving:
                    state["step"] += 1
                    with _naming(slot):
                        self._update(view.weights, view.grad, state, slot.group, prox)
                view.commit()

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
    def _all_sparse_weights(
        self, training: dict[Tensor, Tensor] | None = None, *, unstarted: bool = False
    ) -> dict[Tensor, Tensor]:
        """The sparse weights of each parameter that trains with others."""
        found = {}
        for param, state in self.state.items():
            if state and (state["step"] or unstarted):
                found[param] = self._sparse_weights((training or {}).get(param, param), state)
        return {param: sparse for param, sparse in found.items() if sparse is not None}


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
            "HJProxSGD and HJProxAdam stand in for SGD and AdamW, with the same arguments."
        )
    return ours


def refuse_options(options: Group) -> None:
    """Refuses those of torch's options that cannot be honoured."""
    if options.get("differentiable"):
        raise ValueError("differentiable=True is not supported: a sampled prox has no gradient.")
    if options.get("capturable"):
        raise ValueError("capturable=True is not supported. Take the step outside the CUDA graph.")


def _value(penalty: Regularizer, weights: Tensor) -> Tensor:
    with without_autocast(weights):
        return penalty(weights.to(working_dtype(weights)))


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
