"""Records the operations of one forward pass, as torch's dispatcher sees them.

Any model that runs can be recorded, whatever its control flow, and in time proportional to the run.
"""

from __future__ import annotations

from collections.abc import Callable
from typing import Any, NamedTuple

import torch
from torch import Tensor, nn
from torch.nn.attention import SDPBackend, sdpa_kernel
from torch.overrides import TorchFunctionMode
from torch.utils._python_dispatch import TorchDispatchMode
from torch.utils._pytree import tree_leaves, tree_map_only

from .probe import Probe

RECURRENT = "recurrent"
"""The name of a step that runs a whole RNN, LSTM or GRU. Its arguments are the input, the first
states and the weights. Each backend has kernels of its own for these, so they are not recorded."""


class Step(NamedTuple):
    """One operation. Each of its tensors is the result of a single step, even if it is in place."""

    name: str  # such as "add", for `add_` too
    op: Any
    args: tuple[Any, ...]
    kwargs: dict[str, Any]
    results: list[Tensor]
    module: nn.Module  # the innermost one that was running

    @property
    def operands(self) -> list[Tensor]:
        """The tensors among its arguments."""
        return _tensors_in((self.args, self.kwargs))

    @property
    def is_in_place(self) -> bool:
        """Whether it writes to an argument."""
        return self.name != RECURRENT and bool(self.op._schema.is_mutable)

    def arguments(self) -> dict[str, Any]:
        """Returns all its arguments by name, with their defaults."""
        schema = self.op._schema.arguments
        given = dict(zip((argument.name for argument in schema), self.args, strict=False))
        return {argument.name: argument.default_value for argument in schema} | given | self.kwargs


class Tape(TorchDispatchMode):
    """The steps of a probe's model on its examples.

    Attributes:
        steps: In the order in which they ran.
        state: The model's parameters and buffers by name, as the steps know them.
        inputs: The model's inputs, likewise.
        outputs: Its floating-point outputs.
        bases: For a view that a step has written to, the tensor that it is a view of.
    """

    def __init__(self, probe: Probe) -> None:
        super().__init__()
        self.steps: list[Step] = []
        self.inputs: list[Tensor] = []
        self.bases: dict[Tensor, Tensor] = {}
        self._latest: dict[Tensor, Tensor] = {}
        self._by_place: dict[object, Tensor] = {}
        self._running: list[nn.Module] = [probe.model]
        self._written: set[Tensor] = set()
        self._is_paused = False
        tensors = (*probe.model.named_parameters(), *probe.model.named_buffers())
        self.state = {name: self._known(tensor) for name, tensor in tensors}
        # Fused attention kernels would hide their two products, so use the plain one.
        plain, recurrence = sdpa_kernel(SDPBackend.MATH), _OnRecurrence(self._record_recurrence)
        with probe.hooked(lambda _: (self._enter, self._leave)), plain, recurrence, self:
            outputs = probe.run(self._copy_input, graph=True)
        self.outputs = [self._known(y) for y in outputs]
        self._used = {x for step in self.steps for x in step.operands}

    def uses(self, tensor: Tensor) -> bool:
        """Whether some step read or wrote a tensor that the model holds."""
        return tensor in self._written or self._latest.get(tensor) in self._used

    def __torch_dispatch__(self, op: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        if self._is_paused:
            return op(*args, **(kwargs or {}))
        known_args, known_kwargs = tree_map_only(Tensor, self._known, (args, kwargs or {}))
        result = op(*args, **(kwargs or {}))
        name = op.overloadpacket.__name__.removesuffix("_")
        step = self._record(name, op, known_args, known_kwargs, result)
        if step.is_in_place and step.results and getattr(args[0], "_base", None) is not None:
            self.bases[step.results[0]] = self._known(args[0]._base)
        return result

    def _record(self, name: str, op: Any, args: Any, kwargs: Any, result: Any) -> Step:
        results = _tensors_in(result)
        self._written.update(results)
        for tensor in results:
            self._latest[tensor] = self._by_place[_place_of(tensor)] = tensor.detach()
        step = Step(name, op, args, kwargs, [self._latest[y] for y in results], self._running[-1])
        self.steps.append(step)
        return step

    def _record_recurrence(self, op: Any, args: tuple[Any, ...]) -> Any:
        is_packed = not isinstance(args[3], bool)  # then the batch sizes come second
        self._is_paused = True
        try:
            used = (args[0], *(args[2:4] if is_packed else args[1:3]))
            known, result = tree_map_only(Tensor, self._known, used), op(*args)
            self._record(RECURRENT, op, known, {}, result)
        finally:
            self._is_paused = False
        return result

    def _known(self, tensor: Tensor) -> Tensor:
        """Returns the alias that stands for a tensor, and keeps its shape through ``squeeze_``."""
        if tensor not in self._latest:  # it may be a result, wrapped anew as by `as_subclass`
            self._latest[tensor] = self._by_place.get(_place_of(tensor), tensor.detach())
        return self._latest[tensor]

    def _copy_input(self, x: Tensor) -> Tensor:
        copy = x.clone()
        self.inputs.append(self.steps[-1].results[0])
        return copy

    def _enter(self, module: nn.Module, _: Any) -> None:
        self._running.append(module)

    def _leave(self, *_: Any) -> None:
        self._running.pop()


class _OnRecurrence(TorchFunctionMode):
    def __init__(self, run: Callable[[Any, tuple[Any, ...]], Any]) -> None:
        super().__init__()
        self._run = run

    def __torch_function__(self, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        if func in (torch.lstm, torch.gru, torch.rnn_tanh, torch.rnn_relu) and not kwargs:
            return self._run(func, args)
        return func(*args, **(kwargs or {}))


def _place_of(tensor: Tensor) -> object:
    if tensor.layout != torch.strided or tensor.is_nested:
        return id(tensor)
    return tensor.data_ptr(), tensor.dtype, tensor.shape, tensor.stride()


def _tensors_in(tree: Any) -> list[Tensor]:
    return [leaf for leaf in tree_leaves(tree) if isinstance(leaf, Tensor)]
