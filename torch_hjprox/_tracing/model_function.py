"""A function that reads parameters by itself, as a sum of functions of one tensor each.

Each of those takes one parameter, or a `Packing` of several that are coupled. From there on it is
traced as any plain function is.
"""

from __future__ import annotations

import contextlib
import math
from collections.abc import Callable, Container, Sequence
from typing import Any

import torch
from torch import Tensor
from torch.nn import Parameter

from .._core import Packing, without_autocast, working_dtype
from .following import as_in_loss
from .graph import Constant, Node, cast, evaluate, walk
from .mistakes import Mistakes, differ
from .model_recording import (
    ModelRecording,
    check_not_in_custom_function,
    parameter_node,
    record_on_model,
)
from .separation import Component, is_wholly_detached, rebuild, separate
from .stand_ins import StandIn
from .swapping import Swap, whole
from .tracer import check_is_number


class Part:
    """One summand of a `ModelFunction`, as a function of its packed parameters.

    Attributes:
        params: Those that it is a function of.
        weight: What it is multiplied by.
        key: Equal for parts that are the same function.
        is_fixed: Whether it reads nothing else, and so can never change.
    """

    weight, is_fixed = 1.0, False
    key: Any

    def __init__(self, params: Sequence[Tensor]) -> None:
        self.params, self._packing = params, Packing(params)

    def __call__(self, packed: Tensor) -> Any:
        """Returns the value."""
        raise NotImplementedError


class ModelFunction:
    """A function of no arguments, and what it last did with the parameters that it reads.

    Args:
        fn: The function.

    Attributes:
        version: A number that changes whenever `parts` might.
    """

    def __init__(self, fn: Callable[[], Any]) -> None:
        self._fn, self._mistakes, self.version = fn, Mistakes(fn), 0
        self._owned: Container[int] = ()
        self._params: list[Tensor] = []
        self._kinds: list[Any] | None = None  # of the parameters, when it was recorded
        self._is_current: Callable[[], bool] = lambda: False
        self._components: list[Component] | None = []  # None if no graph describes the function
        self._verified_size = 0

    @property
    def params(self) -> Sequence[Tensor]:
        """The parameters that it has been seen to read."""
        return self._params

    def refresh(self, owned: Container[int]) -> None:
        """Records the function again if it has changed. ``owned`` has the ids of what may move."""
        is_same = owned is self._owned and self._kinds == _kinds_of(self._params)
        if is_same and self._is_current():
            return
        self._owned, self._kinds = owned, None  # so that nothing is trusted if this raises
        recording = record_on_model(self._fn, self._is_parameter)
        trainable = [param.requires_grad for param in recording.params]
        if recording.root is not None and is_wholly_detached(recording.root, trainable):
            # In the loss it did nothing at all, so only its values can have been meant.
            recording = record_on_model(self._fn, self._is_parameter, ignore_detach=True)
        check_is_number(recording.result)
        self._mistakes.check_reading(recording, owned)
        with as_in_loss():
            if recording.script is None or not self._is_faithful(recording):
                self._components, self._is_current = None, lambda: True
            else:
                root, self._is_current = recording.root, recording.script
                self._components = [] if root is None else separate(root, trainable)
        self._params, self._kinds = recording.params, _kinds_of(recording.params)
        self.version += 1

    def parts(self, moving: Sequence[Tensor]) -> list[Part]:
        """Returns the summands that depend on some parameters. Any others are held fixed."""
        places = {id(param): place for place, param in enumerate(moving)}

        def among(params: Sequence[Tensor]) -> list[Tensor]:
            found = (places.get(id(param)) for param in params if param.requires_grad)
            return [moving[place] for place in sorted(p for p in found if p is not None)]

        if self._components is None:
            return [_WholePart(chosen, self)] if (chosen := among(self._params)) else []
        return [
            _GraphPart(chosen, component, self._params)
            for component in self._components
            if (chosen := among([self._params[index] for index in component.indices]))
        ]

    def value(self) -> Any:
        """Returns the function's value, in at least float32 if it allows that."""

        def values(tensor: Tensor, widen: bool = True) -> Tensor:
            if not self._is_parameter(tensor):
                return whole(tensor)
            copy = whole(tensor.detach())
            return cast(copy, working_dtype(copy)) if widen else copy

        with as_in_loss(), without_autocast(self._params[0] if self._params else torch.empty(0)):
            try:
                value = Swap(values).call(self._fn)
            except RuntimeError:  # it may multiply by a matrix of 16 bits
                value = Swap(lambda tensor: values(tensor, widen=False)).call(self._fn)
        check_is_number(value)
        return value.detach().reshape(()) if isinstance(value, Tensor) else value

    def call_with(self, replacements: dict[int, Tensor], like: Tensor) -> Any:
        """Calls the function with other tensors for the parameters that have some ids."""

        def replace(tensor: Tensor) -> Tensor:
            if id(tensor) in replacements:
                check_not_in_custom_function()
                return replacements[id(tensor)].to(tensor.device)
            if not self._is_parameter(tensor):
                return whole(tensor)
            if not any(tensor is param for param in self._params):  # a new branch has read it
                self._params = [*self._params, tensor]
                self._kinds = _kinds_of(self._params)
                self.version += 1
            return cast(whole(tensor.detach()), like.dtype)

        return Swap(replace).call(self._fn)

    def _is_parameter(self, tensor: Tensor) -> bool:
        if isinstance(tensor, StandIn) or not (tensor.is_floating_point() or tensor.is_complex()):
            return False
        is_setting = not tensor.requires_grad and tensor.numel() == 1
        return (isinstance(tensor, Parameter) or id(tensor) in self._owned) and not is_setting

    def _is_faithful(self, recording: ModelRecording) -> bool:
        """Whether the graph is the function at other weights too. New constants need no check."""
        if (root := recording.root) is None or len(
            nodes := list(walk(root))
        ) == self._verified_size:
            return True
        first = min(recording.params, key=lambda param: working_dtype(param).itemsize)
        like = torch.zeros((), dtype=working_dtype(first), device=first.device)

        def moved(tensor: Tensor) -> Tensor:
            is_read = self._is_parameter(tensor)
            return 0.7 * _values(tensor, like) + 0.03 if is_read else whole(tensor)

        last_use, known = {part.key: node for node in nodes for part in node.inputs}, {}
        # The function may refuse such weights, or multiply them by a matrix of 16 bits.
        with contextlib.suppress(RuntimeError), without_autocast(like):
            for node in nodes:
                if node.op is None:
                    known[node.key] = moved(recording.params[node.kwargs["index"]])
                evaluate(node, like, known)
                for part in node.inputs:
                    if last_use[part.key] is node:
                        known.pop(part.key, None)
            if differ(known[root.key], Swap(moved).call(self._fn), first.dtype):
                return False
        self._verified_size = len(nodes)
        return True


class _WholePart(Part):
    """The function itself, called with views of the packed tensor in place of its parameters."""

    def __init__(self, params: Sequence[Tensor], function: ModelFunction) -> None:
        super().__init__(params)
        self._function, self.key = function, (function.version, *map(id, params))

    def __call__(self, packed: Tensor) -> Any:
        """Returns the value."""
        views = dict(zip(map(id, self.params), self._packing.unpack(packed), strict=True))
        return self._function.call_with(views, packed)


class _GraphPart(Part):
    """A component's graph. The parameters in it that are not packed are read as they stand."""

    def __init__(self, params: list[Tensor], component: Component, read: list[Tensor]) -> None:
        super().__init__(params)
        sizes = (abs(c) for _, c in component.summands if isinstance(c, float))
        self.weight = next((size for size in sizes if size < math.inf), 1.0)
        # Number the parameters afresh, so that one function of different ones has one key.
        numbers, self._held = {id(param): i for i, param in enumerate(params)}, list[Tensor]()
        new: dict[bytes, Node] = {}
        for root, _ in component.summands:
            for node in walk(root, lambda node: node.key in new):
                if node.op is None and id(param := read[node.kwargs["index"]]) not in numbers:
                    numbers[id(param)] = len(numbers)
                    self._held.append(param)
                if node.op is None:
                    new[node.key] = parameter_node(numbers[id(param)], node.shape, node.kind)
                elif node.key not in new:
                    new[node.key] = _for_any_size(node, new)
        self._sources = [parameter_node(i, (), "real").key for i in range(len(numbers))]
        self._summands = [(new[node.key], self._relative(c)) for node, c in component.summands]
        layout = self._packing.is_complex, self._packing.shapes if len(params) > 1 else None
        self.key = repr((self._summands, layout, [id(param) for param in self._held]))
        self.is_fixed = not self._held

    def __call__(self, packed: Tensor) -> Any:
        """Returns the value."""
        x = packed.to(working_dtype(packed))  # or its constants would be rounded to 16 bits
        values = [*self._packing.unpack(x), *(_values(param, x) for param in self._held)]
        known, total = dict(zip(self._sources, values, strict=True)), None
        for node, factor in self._summands:
            value = evaluate(node, x, known)
            if factor != 1:
                value = value * (factor.like(x) if isinstance(factor, Constant) else factor)
            value = value.sum() if value.ndim else value
            total = value if total is None else total + value
        return total

    def _relative(self, factor: float | Constant) -> float | Constant:
        if isinstance(factor, Constant):
            return factor if self.weight == 1 else Constant(factor.tensor / self.weight)
        return float(f"{factor / self.weight:.14g}")  # so that a new strength keeps the key


def _for_any_size(node: Node, new: dict[bytes, Node]) -> Node:
    """Copies a node. A reshape leaves its first size open, so the graph runs on a short run too."""
    if node.op is torch.ops.aten.reshape.default and node.shape and all(node.shape):
        arguments = [new[node.inputs[0].key], [-1, *node.shape[1:]]]
        return Node(node.op, arguments, {}, node.shape, kind=node.kind)
    return rebuild(node, lambda part: new[part.key] if isinstance(part, Node) else part)


def _values(param: Tensor, like: Tensor) -> Tensor:
    return cast(whole(param.detach()), like.dtype).to(like.device)


def _kinds_of(params: Sequence[Tensor]) -> list[Any]:
    return [(param.shape, param.dtype, param.device, param.requires_grad) for param in params]
