"""Tells whether a function still does what it did when it was traced, without computing anything.

The function is called with a tensor that has a shape and no memory. Each operation on it is
compared with the next one in the script, and is answered with another such tensor.

That is slow beside a small tensor's step. So a replay also writes down the function's calls as they
enter torch, for ``call_replay`` to check. If the function gets the same answers from tensors of
several shapes, it cannot tell them apart, and one such check serves for all.
"""

from __future__ import annotations

import weakref
from collections.abc import Callable
from typing import Any, NamedTuple

import torch
from torch import Tensor
from torch.overrides import TorchFunctionMode

from .accumulators import call_accumulating
from .call_replay import CallScript, same_arguments
from .following import Follower, replay_as_in_loss
from .graph import Constant, deep_map, leaves
from .stand_ins import shape_only

_SHORTCUTS: weakref.WeakValueDictionary[Any, CallScript] = weakref.WeakValueDictionary()

_LARGEST_CONSTANT = 4096  # beyond this, a second copy costs more than a shortcut saves
_UNCHANGING = (
    *(int, float, complex, str, type(None), type(...)),
    *(torch.dtype, torch.device, torch.layout, torch.memory_format),
)


class Line(NamedTuple):
    """One operation. Among its arguments, each tensor is a `TensorNumber` or a `Constant`."""

    op: Any
    arguments: Any
    grad_enabled: bool
    result: Any


class Script:
    """The operations of one call of a function. It is the `Guard` that they are still the same.

    Attributes:
        result: The number of the tensor that the function returned, or the constant that it did.
        shortcut: The calls of the last replay, where they tell as much as its operations.
    """

    def __init__(self, fn: Callable[[Tensor], Any], x: Tensor) -> None:
        self._fn, self._input = fn, shape_only(x)
        self._lines: list[Line] = []
        self.result: Any = None
        self.shortcut: CallScript | None = None
        self._can_have_shortcut = True

    def __call__(self) -> bool:
        """Does what `is_current` does, and writes a `shortcut`."""
        if self._can_have_shortcut:
            writer = _CallWriter(self._fn, self._input, ReplayChecker(self._input, self._lines))
            is_current = self._replay(writer.checker, writer.call)
            self.shortcut = writer.shared_script() if is_current else None
            self._can_have_shortcut = self.shortcut is not None
            if is_current or not writer.checker.on_script:  # else the writer may be at fault
                return is_current
        return self.is_current()

    def write(self, op: Any, arguments: Any, result: Any) -> None:
        """Adds an operation."""
        result = deep_map(shape_only, result)
        self._lines.append(Line(op, arguments, torch.is_grad_enabled(), result))

    def is_current(self) -> bool:
        """Whether the function still takes the same operations, with the same constants."""
        return self._replay(ReplayChecker(self._input, self._lines), self._fn)

    def _replay(self, checker: ReplayChecker, fn: Callable[[Tensor], Any]) -> bool:
        def call() -> Any:
            with checker:
                return call_accumulating(fn, self._input)

        try:
            result = replay_as_in_loss(call)
        except Exception:  # a real fault will come again when the function is traced
            return False
        is_whole = checker.on_script and checker.lines_read == len(self._lines)
        return is_whole and checker.same(self.result, result)


class ReplayChecker(Follower):
    """Compares a function's operations with the lines of a script."""

    def __init__(self, x: Tensor, lines: list[Line]) -> None:
        super().__init__(x)
        self._lines, self.on_script, self.lines_read = iter(lines), True, 0

    def _handle(self, op: Any, args: Any, kwargs: Any, target: Tensor | None) -> Any:
        self.lines_read += 1
        line = next(self._lines, None)
        if (
            line is None
            or op is not line.op
            or torch.is_grad_enabled() != line.grad_enabled
            or not self.same(line.arguments, (args, kwargs))
        ):
            self.on_script = False  # in case the function catches the error
            raise LookupError("The function has left its script.")
        if target is not None:
            return target
        # Autograd makes a tensor a view of another only once, so views cannot be used again.
        return deep_map(shape_only, line.result) if op.is_view else line.result

    def same(self, written: Any, seen: Any) -> bool:
        """Whether some arguments are those in the script."""
        return same_arguments(written, seen, self.number_of)


class _CallWriter(TorchFunctionMode):
    """Writes down the calls that a function makes while a `ReplayChecker` answers them."""

    def __init__(self, fn: Callable[[Tensor], Any], x: Tensor, checker: ReplayChecker) -> None:
        super().__init__()
        self._fn, self.checker = fn, checker
        self._script = CallScript(lambda: fn(x), has_fixed_inputs=True)
        self._script.add_parameter(x, checker.number_of(x))
        self._lines_seen, self._tells_all = 0, True

    def call(self, x: Tensor) -> Any:
        """Returns the function's result."""
        with self:
            result = self._fn(x)
        self._script.result = self._written(result)
        return result

    def __torch_function__(self, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        checker, before = self.checker, self.checker.lines_read
        try:
            return self._script.write(func, args, kwargs or {}, checker.number_of, self._written)
        except Exception:
            self._tells_all = False
            raise
        finally:
            self._lines_seen += checker.lines_read - before

    def _written(self, value: Any) -> Any:
        if isinstance(value := self.checker.number_of(value), Tensor):
            if type(value) in (Tensor, torch.nn.Parameter) and value.numel() <= _LARGEST_CONSTANT:
                return Constant(value)
            self._tells_all = False
        else:
            parts = (value.start, value.stop, value.step) if type(value) is slice else (value,)
            self._tells_all &= all(isinstance(part, _UNCHANGING) for part in parts)
        return value

    def shared_script(self) -> CallScript | None:
        """Returns the script, or an equal one that is in use. None if it could miss a change.

        It could if the function got past it, as TorchScript does, or was given a tensor that is not
        followed, as by ``zeros_like``, or passed something that can change in place.
        """
        calls = self._script.calls
        if not self._tells_all or self._lines_seen != self.checker.lines_read:
            return None
        answers = [deep_map(self._script.number_of, call.result) for call in calls]
        if any(call.args is None for call in calls) or not all(
            isinstance(answer, _UNCHANGING) for answer in leaves(answers)
        ):
            return None
        lines = [call._replace(result=answer) for call, answer in zip(calls, answers, strict=True)]
        key = id(self._fn), repr((lines, self._script.result))
        return _SHORTCUTS.setdefault(key, self._script)


def is_replay(guard: Any) -> bool:
    """Whether a guard is the replay of a function."""
    return isinstance(guard, Script)
