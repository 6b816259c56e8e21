"""Records a function that reads parameters by itself, as a graph with a source for each.

Here ``detach`` is a node like any other, so the graph holds at all values. Results are let go as
soon as the function drops them, so recording takes no more memory than a call under ``no_grad``.
"""

from __future__ import annotations

import functools
import weakref
from collections.abc import Callable
from typing import Any, NamedTuple

import torch
from torch import Tensor
from torch.utils._pytree import tree_map_only

from .._core import HOST, borrowed_generators, check_storage, real_tensors, without_autocast
from . import kinds
from .call_replay import CallScript
from .following import DETACH, TensorNumber, as_in_loss
from .graph import Kind, Node, kind_of, leaves
from .recording import Recorder
from .stand_ins import StandIn, as_stand_in
from .swapping import Swap, is_about_itself, whole


class ModelRecording(NamedTuple):
    """One call of a function of several parameters.

    Attributes:
        params: Those that it read, in that order.
        result: What it returned.
        root: The graph of the result. None if that is a constant, or if no graph describes it.
        script: For checking that the function has not changed. None if no graph describes it: it
            branches on values, draws random numbers, or overwrites what it has read.
        captured: The other tensors that met the parameters, each with the name of the operation.
    """

    params: list[Tensor]
    result: Any
    root: Node | None
    script: CallScript | None
    captured: list[tuple[str, Tensor]]


def parameter_node(index: int, shape: tuple[int, ...], kind: Kind) -> Node:
    """Returns the node of one of a function's parameters."""
    return Node(None, (), {"index": index}, shape, kind=kind)


def record_on_model(
    fn: Callable[[], Any], is_parameter: Callable[[Tensor], bool], *, ignore_detach: bool = False
) -> ModelRecording:
    """Records ``fn()``. Whatever else it reads, besides the parameters, is a constant."""
    with as_in_loss(), borrowed_generators(HOST) as has_drawn:
        recorder = _ModelRecorder(fn, is_parameter, keep_detach=not ignore_detach)
        is_static = recorder.is_static and not has_drawn()
    root, script = (recorder.root, recorder.calls) if is_static else (None, None)
    return ModelRecording(recorder.params, recorder.result, root, script, recorder.captured)


def check_not_in_custom_function() -> None:
    """Refuses to swap a parameter inside an ``autograd.Function``, which has the real one."""
    if not torch._C._is_fwd_grad_enabled() and not torch.is_inference_mode_enabled():
        raise ValueError(
            "The penalty passes a parameter straight to an autograd.Function, where it cannot be "
            "followed. Pass p.clone() instead. Leave out full_tensor() and to_local(): the "
            "penalty sees whole tensors."
        )


class _ModelRecorder(Recorder):
    def __init__(
        self, fn: Callable[[], Any], is_parameter: Callable[[Tensor], bool], *, keep_detach: bool
    ) -> None:
        self._is_parameter, self._keep_detach = is_parameter, keep_detach
        self.params: list[Tensor] = []
        self._sources: dict[int, tuple[Node, TensorNumber]] = {}
        self._owners: dict[int, int] = {}  # for each live tensor, the number of its memory's owner
        self._new_memory: set[int | None] = {None}
        self.calls = CallScript(fn)
        swap = _WritingSwap(self)

        def call(_: Tensor) -> Any:
            return swap.call(lambda: self.calls.calls.clear() or fn())  # type: ignore[func-returns-value]

        super().__init__(call, torch.zeros((), device=HOST), ignore_detach=True)
        self.calls.result = self.script.result

    @property
    def is_static(self) -> bool:
        return self._has_graph and not self._read_by_item and not self.has_custom_backward

    def give_up_graph(self) -> None:
        self._has_graph = False

    def stand_in_for(self, tensor: Tensor) -> Tensor:
        """A parameter gets a new copy at each use, so that none outlives that use."""
        if id(tensor) in self._followed or not self._is_parameter(tensor):
            return whole(tensor)
        if tensor.requires_grad:
            check_not_in_custom_function()
        if id(tensor) not in self._sources:
            self._count += 1
            node = parameter_node(len(self.params), tensor.shape, kind_of(tensor))
            self._sources[id(tensor)] = node, TensorNumber(self._count)
            self.params.append(tensor)
            self.calls.add_parameter(tensor, self._sources[id(tensor)][1])
        with real_tensors():
            check_storage(tensor, "A parameter")
            values = whole(tensor.detach()).clone()
        copy = as_stand_in(values, is_argument=True, is_detached=not tensor.requires_grad)
        self._nodes[id(copy)], number = self._sources[id(tensor)]
        self._follow(copy, number)
        self._owners[id(copy)] = 0
        return copy

    def written(self, value: Any) -> Any:
        """How an argument appears in the script."""
        if not isinstance(value, Tensor) or self.number_of(value) is not value:
            return self.number_of(value)
        with real_tensors():
            return self._constant(value)

    def __torch_dispatch__(self, op: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        if torch.Tag.nondeterministic_seeded in op.tags:
            self.give_up_graph()
        self._check_leaves_no_trace(op, args, kwargs or {})
        result = super().__torch_dispatch__(op, types, args, kwargs)
        if not op.is_view or kinds.name(op) == "lift_fresh":
            self._new_memory.update(map(_memory_of, leaves(result)))
        if op.is_view and id(args[0]) in self._owners:
            self._owners.update({id(view): self._owners[id(args[0])] for view in leaves(result)})
        return result

    def _check_leaves_no_trace(self, op: Any, args: Any, kwargs: Any) -> None:
        """Refuses a write to a tensor that was there before the call."""
        for place, argument in enumerate(op._schema.arguments if op._schema.is_mutable else ()):
            if argument.alias_info is None or not argument.alias_info.is_write:
                continue
            for tensor in leaves(args[place] if place < len(args) else kwargs.get(argument.name)):
                if id(tensor) not in self._followed and _memory_of(tensor) not in self._new_memory:
                    raise ValueError(
                        "The penalty overwrites a tensor that outlives it, as BatchNorm and "
                        "spectral_norm do in training mode. It is called many times, some of them "
                        "with made-up weights, so it must change nothing. Update that tensor "
                        "outside the function, or keep this penalty in the loss."
                    )

    def _follow(self, tensor: Tensor, number: TensorNumber) -> None:
        key, tables = id(tensor), (self._followed, self._nodes, self._owners)
        watch: Any = weakref.ref(tensor, lambda _: [table.pop(key, None) for table in tables])
        self._followed[key], self._owners[key] = (watch, number), number

    def _precision(self, arguments: Any) -> torch.dtype:
        return self._widest(arguments)

    def _handle(self, op: Any, args: Any, kwargs: Any, target: Tensor | None) -> Any:
        cuts = op is DETACH or not torch.is_grad_enabled()
        read = [t for t in leaves([args, kwargs]) if id(t) in self._followed]
        was_detached = all(getattr(tensor, "is_detached", False) for tensor in read)
        if (
            kinds.name(op) == "detach_"
            or self._shapes_by_values(op, args)
            or (target is not None and not self._may_write(target, cuts))
        ):
            self.give_up_graph()
        with without_autocast(read[0] if read else self.values):
            result = super()._handle(op, args, kwargs, target)
        for tensor in leaves(result):
            if (node := self._nodes.get(id(tensor))) is None:
                continue
            if cuts and self._keep_detach and not was_detached:
                self._nodes[id(tensor)] = Node(DETACH, [node], {}, node.shape, kind=node.kind)
            if isinstance(tensor, StandIn):
                tensor.is_detached = cuts or was_detached
        return result

    def _shapes_by_values(self, op: Any, args: Any) -> bool:
        """Whether the result's shape depends on the parameters, as that of ``p[p > 0]`` does."""
        if kinds.name(op) not in ("index", "masked_select"):
            return torch.Tag.dynamic_output_shape in op.tags
        masks = (part for part in leaves(args[1]) if id(part) in self._followed)
        return any(mask.dtype in (torch.bool, torch.uint8) for mask in masks)

    def _may_write(self, target: Tensor, cuts: bool) -> bool:
        """Whether the graph can follow a write: it changes no parameter, and no other view."""
        owner = self._owners.get(id(target))
        sharing = {key for key, number in self._owners.items() if number == owner}
        if owner == 0 or not sharing <= {id(target), id(target._base)}:
            return False
        return not cuts or (target._base is None and getattr(target, "is_detached", owner is None))


def _memory_of(value: Any) -> int | None:
    is_dense = isinstance(value, Tensor) and value.layout == torch.strided
    return value.untyped_storage()._cdata if is_dense else None


class _WritingSwap(Swap):
    """Gives the function its stand-ins, and writes down the calls that it makes on them."""

    def __init__(self, recorder: _ModelRecorder) -> None:
        super().__init__(recorder.stand_in_for)
        self._recorder = recorder

    def __torch_function__(self, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        if is_about_itself(func):
            return func(*args, **(kwargs or {}))
        recorder = self._recorder
        args, kwargs = tree_map_only(Tensor, recorder.stand_in_for, (args, kwargs or {}))
        run = functools.partial(super().__torch_function__, func, types, args, kwargs)
        result = recorder.calls.write(func, args, kwargs, recorder.number_of, recorder.written, run)
        read = (part for part in leaves([args, kwargs]) if recorder.number_of(part) is not part)
        if any(getattr(tensor, "was_exported", False) for tensor in read):
            recorder.give_up_graph()
        return result
