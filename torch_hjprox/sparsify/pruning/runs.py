"""A forward pass that stops at each layer that is still to be fitted."""

from __future__ import annotations

import dataclasses
from collections.abc import Container, Generator, Hashable, Mapping
from dataclasses import dataclass
from typing import Any

from torch import Tensor
from torch.nn import functional as F

from .calls import Call
from .products import key_of
from .stepper import Stepper

_VIEWS = {"view", "transpose", "permute", "squeeze", "unsqueeze"}
_SUMS = {"add", "add_", "__add__", "__radd__", "__iadd__"}


@dataclass(eq=False)
class Stop:
    """Where a run waits.

    Attributes:
        key: That of the product's weight, or of the BatchNorm's running mean.
        call: The call that has not been made.
        residual: What the model is about to add to the product, laid out as the product is.
        output: The call's result, which must be set before the run goes on.
    """

    key: Hashable
    call: Call
    residual: Tensor | None = None
    output: Any = None


def stops(
    stepper: Stepper,
    waiting: Container[Hashable],
    replaced: Mapping[Hashable, tuple[Tensor, Tensor | None]],
) -> Generator[Stop, None, None]:
    """Runs a forward pass, and yields wherever it must wait.

    Args:
        stepper: The pass.
        waiting: The keys to stop at. It may change between stops.
        replaced: For some keys, the weight and the bias to use instead.
    """
    try:
        call = stepper.start()
        while call is not None:
            key = _key(call)
            if key not in waiting:
                if key in replaced and call.product:
                    weight, bias = replaced[key]
                    product = dataclasses.replace(call.product, weight=weight, bias=bias)
                    call = dataclasses.replace(call, product=product)
                call = stepper.send(_result(call))
            elif call.product and call.product.is_linear:
                call = yield from _stop_at_the_sum(stepper, Stop(key, call))
            else:
                yield (stop := Stop(key, call))
                call = stepper.send(stop.output)
                del stop
    finally:
        stepper.close()


def _stop_at_the_sum(stepper: Stepper, stop: Stop) -> Generator[Stop, None, Call | None]:
    """Looks for a residual sum, by handing the model an empty output and seeing what it does.

    Returns:
        The first call that would read the output, which has been filled in by then.
    """
    product = stop.call.product
    assert product is not None
    output = product.input.new_empty(*product.sample_shape(), len(product.weight))
    call = stepper.send(output)
    while call is not None and _reads_nothing(call):
        call = stepper.send(_result(call))
    if call is not None and call.function.__name__ in _SUMS and not call.kwargs:
        for ours, other in (call.args, call.args[::-1]):
            if _is_view(ours, output) and _is_like(other, ours) and not _is_view(other, output):
                ours.copy_(other)
                stop.residual = output
    yield stop
    output.copy_(stop.output)
    return call


def _reads_nothing(call: Call) -> bool:
    if call.function is F.dropout:
        return not call.kwargs["training"]
    name = call.function.__name__
    return name in _VIEWS or (name in ("reshape", "contiguous") and call.args[0].is_contiguous())


def _is_view(tensor: Any, whole: Tensor) -> bool:
    return isinstance(tensor, Tensor) and tensor.data_ptr() == whole.data_ptr()


def _is_like(tensor: Any, other: Tensor) -> bool:
    return isinstance(tensor, Tensor) and tensor.shape == other.shape


def _key(call: Call) -> Hashable:
    if call.product:
        return key_of(call.product.weight) if call.product.input.numel() else None
    is_batch_norm = call.function is F.batch_norm and call.args[1] is not None
    return key_of(call.args[1]) if is_batch_norm else None


def _result(call: Call) -> Any:
    try:
        return call.make()
    except Exception as error:  # the model may catch it
        return error
