"""Tells whether a function still makes the calls to torch that it did, computing nothing.

It does what ``replay`` does, but answers each call as soon as it enters torch, which is several
times quicker than waiting for it to reach the dispatcher.
"""

from __future__ import annotations

import itertools
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import torch
from torch import Tensor
from torch.overrides import TorchFunctionMode
from torch.utils._pytree import tree_map_only

from .._core import full_tensor, real_tensors
from .following import TensorNumber, replay_as_in_loss
from .graph import Constant, deep_map, leaves
from .stand_ins import StandIn, shape_only
from .swapping import Swap, is_about_itself


class Call(NamedTuple):
    """One call of a torch function, on a parameter or on something computed from one.

    Attributes:
        func: The function.
        args: Among them, each tensor is a `TensorNumber` or a `Constant`. None if the call makes a
            tensor from no values, as ``zeros_like`` does, and so has to be made again.
        kwargs: Likewise.
        grad_enabled: Whether autograd was on.
        result: What to answer with, unless ``returns_first``.
        returns_first: Whether it returns its first argument, as ``add_`` does.
        joined: The numbers of that argument and of its base, if this call first wrote to them.
    """

    func: Any
    args: Any
    kwargs: Any
    grad_enabled: bool
    result: Any = None
    returns_first: bool = False
    joined: tuple[TensorNumber | None, TensorNumber | None] | None = None


class CallScript:
    """The calls that one run of a function made. It is the `Guard` that they are still those.

    Args:
        fn: The function.
        has_fixed_inputs: Whether the tensors that it reads keep their shapes and their flags. If
            so, its questions about those are calls like any other.

    Attributes:
        calls: The calls, in order.
        result: The number of the tensor that the function returned, or the constant that it did.
    """

    def __init__(self, fn: Callable[[], Any], *, has_fixed_inputs: bool = False) -> None:
        self._fn, self._has_fixed_inputs = fn, has_fixed_inputs
        self.calls: list[Call] = []
        self.result: Any = None
        self._tensors: dict[TensorNumber, Tensor] = {}
        self._numbers: dict[int, TensorNumber] = {}

    def add_parameter(self, param: Tensor, number: TensorNumber) -> None:
        """Names a tensor that the function reads by itself."""
        self._tensors[number], self._numbers[id(param)] = param, number

    def number_of(self, value: Any) -> Any:
        """Returns the number of a parameter or of an answer, and anything else as it is."""
        return self._numbers.get(id(value), value)

    def write(
        self,
        func: Any,
        args: Any,
        kwargs: Any,
        number_of: Callable[[Any], Any],
        written: Callable[[Any], Any],
        run: Callable[[], Any] | None = None,
    ) -> Any:
        """Makes a call, and writes it down if it reads a tensor that has a number.

        Args:
            func: The torch function.
            args: Its arguments.
            kwargs: Its named arguments.
            number_of: As `Follower.number_of`.
            written: Gives an argument as it is to stand in the script.
            run: Makes the call, if ``func`` is not to be called directly.
        """

        def number(value: Any) -> TensorNumber | None:
            return None if (found := number_of(value)) is value else found

        def answer(tensor: Tensor) -> Tensor:
            if (found := number_of(tensor)) not in self._tensors:
                with real_tensors():
                    self.add_parameter(shape_only(tensor), found)
            return self._tensors[found]

        run = run or (lambda: func(*args, **kwargs))
        if all(number(part) is None for part in leaves([args, kwargs])):
            return run()
        call = Call(
            func, deep_map(written, args), deep_map(written, kwargs), torch.is_grad_enabled()
        )
        first = args[0] if args and isinstance(args[0], Tensor) else None
        is_outsider, result = number(first) is None, run()
        if first is not None and is_outsider and number(first) is not None:
            call = call._replace(joined=(number(first), number(first._base)))
        if result is first and number(first) is not None:
            call = call._replace(returns_first=True)
        elif all(number(part) for part in leaves(result) if isinstance(part, Tensor)):
            call = call._replace(result=tree_map_only(Tensor, answer, result))
        else:
            call = call._replace(args=None)
        self.calls.append(call)
        return result

    def __call__(self) -> bool:
        """Whether the function still makes the same calls, with the same constants."""
        calls = iter(self.calls)
        checker = _CallChecker(dict(self._numbers), calls, self._has_fixed_inputs)
        try:
            result = replay_as_in_loss(checker.call, self._fn)
        except Exception:  # a real fault will come again when the function is recorded
            return False
        is_same = same_arguments(self.result, result, checker.number_of)
        return is_same and checker.on_script and next(calls, None) is None


class _CallChecker(TorchFunctionMode):
    """Compares a function's calls with those of a script."""

    def __init__(
        self, numbers: dict[int, TensorNumber], calls: Iterator[Call], has_fixed_inputs: bool
    ) -> None:
        self._numbers, self._calls, self.on_script = numbers, calls, True
        self._has_fixed_inputs = has_fixed_inputs
        self._joined: list[Tensor] = []  # holding a tensor keeps its id taken

    def call(self, fn: Callable[[], Any]) -> Any:
        with self:
            return fn()

    def number_of(self, value: Any) -> Any:
        return self._numbers.get(id(value), value)

    def __torch_function__(self, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        numbers, kwargs = self._numbers, kwargs or {}
        if not self._has_fixed_inputs and is_about_itself(func):
            return func(*args, **kwargs)
        first = numbers.get(id(args[0])) if args else None  # most often it has a number
        if first is None and numbers.keys().isdisjoint(map(id, leaves([args, kwargs]))):
            return func(*args, **kwargs)
        call = next(self._calls, None)
        if call is not None and call.args is None and call.func == func:
            return Swap(self._without_values).__torch_function__(func, types, args, kwargs)
        if (
            call is None
            or call.func != func
            or call.grad_enabled != torch.is_grad_enabled()
            or not (
                (len(args) == len(call.args) == 1 and call.args[0] is first is not None)
                or same_arguments(call.args, args, self.number_of)
            )
            or ((kwargs or call.kwargs) and not same_arguments(call.kwargs, kwargs, self.number_of))
        ):
            self.on_script = False  # in case the function catches the error
            raise LookupError("The function has left its script.")
        if call.joined is not None:
            for tensor, number in zip((args[0], args[0]._base), call.joined, strict=True):
                if number is not None and tensor is not None:
                    numbers[id(tensor)] = number
                    self._joined.append(tensor)
        return args[0] if call.returns_first else call.result

    def _without_values(self, tensor: Tensor) -> Tensor:
        is_parameter = id(tensor) in self._numbers and not isinstance(tensor, StandIn)
        return shape_only(tensor) if is_parameter else tensor


def same_arguments(written: Any, seen: Any, number_of: Callable[[Any], Any]) -> bool:
    """Whether some arguments are those in a script, where ``number_of`` names the tensors."""
    kind = type(written)
    if kind is list:
        fits = isinstance(seen, (list, tuple)) and len(written) == len(seen)
        return fits and all(map(same_arguments, written, seen, itertools.repeat(number_of)))
    if kind is dict:
        fits = written.keys() == seen.keys()
        return fits and all(same_arguments(written[name], seen[name], number_of) for name in seen)
    seen = number_of(seen)
    if kind is Constant:
        return isinstance(seen, Tensor) and written.equals(full_tensor(seen))
    return kind is type(seen) and written == seen
