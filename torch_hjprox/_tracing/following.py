"""Dispatch modes that follow a function's argument through its torch operations."""

from __future__ import annotations

import contextlib
from collections.abc import Callable, Iterator
from typing import Any

import torch
from torch import Tensor
from torch.utils._python_dispatch import TorchDispatchMode

from .._core import real_tensors, without_autocast
from . import kinds
from .accumulators import call_accumulating
from .graph import cast, deep_map, kind_of, leaves
from .stand_ins import as_stand_in

MAX_OPERATIONS = 100_000
"""The most tensors that a function may compute from its argument, and still be traced."""

DETACH = torch.ops.aten.detach.default


class TooLong(ValueError):
    """The function takes more than `MAX_OPERATIONS`."""

    def __init__(self, *args: Any) -> None:
        message = (
            f"The function takes more than {MAX_OPERATIONS:,} torch operations, which is too many "
            "to trace and to check at every step. Replace its Python loops by operations on whole "
            "tensors, as in w.norm(dim=1).sum(), or pass index lists to R.Groupwise(groups=...)."
        )
        super().__init__(*args or [message])


class TensorNumber(int):
    """Names a tensor within one run. It has its own type so that no argument is taken for one."""

    def __repr__(self) -> str:
        return f"%{int(self)}"


class Follower(TorchDispatchMode):
    """Numbers the tensors that depend on ``x``. A subclass handles the operations on those."""

    def __init__(self, x: Tensor) -> None:
        super().__init__()
        self._followed = {id(x): (x, TensorNumber(0))}  # holding a tensor keeps its id taken
        self._count = 0

    @classmethod
    def _should_skip_dynamo(cls) -> bool:
        return False  # skipping it would import it, which takes seconds

    def number_of(self, value: Any) -> Any:
        """Returns a tensor's number if it has one, and anything else as it is."""
        return self._followed[id(value)][1] if id(value) in self._followed else value

    def __torch_dispatch__(self, op: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        kwargs = kwargs or {}
        target = args[0] if kinds.is_in_place(op) else None
        base = getattr(target, "_base", None)  # writing to a view changes its base too
        if not self._reads_input(args, kwargs, base) or kinds.name(op) in kinds.CREATING:
            return op(*args, **kwargs)
        result = self._handle(op, args, kwargs, target)
        for tensor in (*result, base) if isinstance(result, (list, tuple)) else (result, base):
            if isinstance(tensor, Tensor) and id(tensor) not in self._followed:
                self._count += 1
                self._follow(tensor, TensorNumber(self._count))
        return result

    def _follow(self, tensor: Tensor, number: TensorNumber) -> None:
        self._followed[id(tensor)] = tensor, number

    def _reads_input(self, args: Any, *rest: Any) -> bool:
        if args and id(args[0]) in self._followed:  # the usual case, and a quick one
            return True
        return not self._followed.keys().isdisjoint(map(id, leaves([args, rest])))

    def _handle(self, op: Any, args: Any, kwargs: Any, target: Tensor | None) -> Any:
        """Returns the result of an operation, which overwrites ``target`` if that is not None."""
        raise NotImplementedError


class Runner(Follower):
    """Computes the operations, with the values of ``x`` in place of those of ``argument``.

    Constants are cast to the precision of what they meet, so a function that holds float32
    matrices can be run in float64.
    """

    def __init__(self, x: Tensor, argument: Tensor | None = None) -> None:
        self.values = as_stand_in(x.detach().clone(), is_argument=True)
        self.argument = self.values if argument is None else argument
        self._operations = 0
        super().__init__(self.argument)

    def call(self, fn: Callable[[Tensor], Any]) -> Any:
        """Returns the function's result."""
        with without_autocast(self.values), self:
            return call_accumulating(fn, self.argument)

    def _handle(self, op: Any, args: Any, kwargs: Any, target: Tensor | None) -> Any:
        return self._compute(op, args, kwargs, target, detached=op is DETACH)

    def _compute(self, op: Any, args: Any, kwargs: Any, target: Any, *, detached: bool) -> Any:
        self._operations += self._result_count(op, args)
        if self._operations > MAX_OPERATIONS:
            raise TooLong
        precision = self._precision([args, kwargs])

        def prepare(part: Any) -> Any:
            if part is self.argument:
                part = self.values
            if isinstance(part, torch.dtype) and part == torch.float64:
                return part
            if isinstance(part, torch.dtype) and precision.itemsize < 4:
                return part  # w.float() must widen a 16-bit parameter
            # A cast is a copy, which would take the writes that were meant for the original.
            return part if part is target or op.is_view else cast(part, precision)

        result = op(*deep_map(prepare, args), **deep_map(prepare, kwargs))
        if target is not None:
            return target
        for tensor in leaves(result):
            if type(tensor) is Tensor:
                as_stand_in(tensor, is_detached=detached)
        return result

    def _precision(self, arguments: Any) -> torch.dtype:
        """The widest real dtype among the input and the arguments that depend on it."""
        return self._widest(arguments, self.values.dtype)

    def _widest(self, arguments: Any, *others: torch.dtype) -> torch.dtype:
        followed = [part for part in leaves(arguments) if id(part) in self._followed]
        dtypes = [part.dtype.to_real() for part in followed if kind_of(part) != "discrete"]
        return max([*others, *dtypes], key=lambda dtype: dtype.itemsize, default=torch.float32)

    @staticmethod
    def _result_count(op: Any, args: Any) -> int:
        if kinds.name(op) == "unbind":  # as iterating over a tensor does
            return args[0].shape[args[1] if len(args) > 1 else 0]
        return 1


@contextlib.contextmanager
def as_in_loss() -> Iterator[None]:
    """Turns autograd on. In inference mode, composite operations would also stay in one piece."""
    with real_tensors(), torch.inference_mode(False), torch.enable_grad():
        yield


def replay_as_in_loss(fn: Callable[..., Any], *arguments: Any) -> Any:
    """Calls a function inside `as_in_loss`. It runs at every step, and those contexts are slow."""
    if torch.is_inference_mode_enabled() or torch._C._len_torch_dispatch_stack():
        with as_in_loss():
            return fn(*arguments)
    grad_was_enabled = torch.is_grad_enabled()
    torch._C._set_grad_enabled(True)
    try:
        return fn(*arguments)
    finally:
        torch._C._set_grad_enabled(grad_was_enabled)


def run(fn: Callable[[Tensor], Any], x: Tensor, argument: Tensor | None = None) -> Any:
    """Returns ``fn(x)`` as a `Runner` computes it, without recording anything."""
    with as_in_loss():
        result = Runner(x, argument).call(fn)
    return result.detach() if isinstance(result, Tensor) else result
