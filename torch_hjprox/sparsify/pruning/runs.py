"""Takes many forward passes through a model together, a layer at a time.

Each waits at a layer until the others are there too. So each layer runs once in each pass, whatever
the model's code is like, and only one layer's activations are needed at a time.
"""

from __future__ import annotations

import dataclasses
from collections.abc import Container, Generator, Hashable, Mapping
from contextlib import ExitStack, closing
from dataclasses import dataclass
from typing import Any

from torch import Tensor, nn
from torch.nn import functional as F

from .batches import Batch, failure
from .calls import Call
from .products import Product, key_of
from .residuals import reads_nothing, summands
from .stepper import Stepper

Replacements = Mapping[Hashable, tuple[Tensor, Tensor | None]]
"""For the keys of some products, the weight and the bias to use instead of the model's."""


@dataclass(eq=False)
class Stop:
    """Where a pass waits.

    Attributes:
        key: That of the product's weight, or of the BatchNorm's running mean.
        call: The call that has not been made.
        residual: What the model is about to add to the product, laid out as the product is.
        output: The call's result, which must be set before the pass goes on.
    """

    key: Hashable
    call: Call
    residual: Tensor | None = None
    output: Any = None

    @property
    def product(self) -> Product:
        """The call, at a stop that is no BatchNorm."""
        assert self.call.product is not None
        return self.call.product


Stops = dict[int, Stop]
"""The passes that wait at one layer, by the numbers of their batches."""


def meetings(
    model: nn.Module,
    batches: list[Batch],
    keys: list[Hashable],
    summed: Container[Hashable],
    variants: list[Replacements],
) -> Generator[tuple[Hashable, list[Stops]], None, None]:
    """Yields each key that a pass reaches, with the stops there of each variant of the model.

    Args:
        model: The model.
        batches: Each goes through each variant.
        keys: Where to wait, at the first use, in the order of the model.
        summed: The keys of the linear layers whose output goes straight into a sum.
        variants: Their replacements, which may grow as the passes go on.
    """
    waiting = set(keys)
    with ExitStack() as stack:
        passes = {}
        for variant, replaced in enumerate(variants):
            for batch in batches:
                stops = _stops(Stepper(model, batch), waiting, summed, replaced)
                passes[variant, batch.number] = stack.enter_context(closing(stops))
        at: dict[tuple[int, int], Stop] = {}
        due = list(passes)
        while waiting:
            at |= {name: stop for name in due if (stop := next(passes[name], None))}
            reached = {stop.key for stop in at.values()}
            if (key := next((key for key in keys if key in reached), None)) is None:
                return
            due = sorted(name for name in at if at[name].key == key)
            met: list[Stops] = [{} for _ in variants]
            for variant, number in due:
                met[variant][number] = at.pop((variant, number))
            yield key, met
            waiting.remove(key)
            for each in met:  # so that each pass frees its activations as it goes on
                each.clear()


def make_calls(stops: Stops) -> None:
    """Gives each stop its output."""
    for number, stop in stops.items():
        try:
            stop.output = stop.call.make()
        except RuntimeError as error:
            raise failure(number, error) from error


def _stops(
    stepper: Stepper,
    waiting: Container[Hashable],
    summed: Container[Hashable],
    replaced: Replacements,
) -> Generator[Stop, None, None]:
    """Runs one pass, and yields wherever it must wait."""
    try:
        call = stepper.start()
        while call is not None:
            if (key := _key(call)) in waiting:
                wait = _wait_at_the_sum if key in summed else _wait
                call = yield from wait(stepper, Stop(key, call))
                continue
            if key in replaced and call.product:
                weight, bias = replaced[key]
                product = dataclasses.replace(call.product, weight=weight, bias=bias)
                call = dataclasses.replace(call, product=product)
            call = stepper.send(_result(call))
    finally:
        stepper.close()


def _wait(stepper: Stepper, stop: Stop) -> Generator[Stop, None, Call | None]:
    yield stop
    return stepper.send(stop.output)


def _wait_at_the_sum(stepper: Stepper, stop: Stop) -> Generator[Stop, None, Call | None]:
    """Hands the model an empty output, and fills it in before the first call that reads it."""
    output = stop.product.input.new_empty(*stop.product.sample_shape(), len(stop.product.weight))
    call = stepper.send(output)
    while call is not None and reads_nothing(call):
        call = stepper.send(_result(call))
    if call is not None and (pair := summands(call, output)):
        pair[0].copy_(pair[1])  # this lays the residual out as the output is
        stop.residual = output
    yield stop
    output.copy_(stop.output)
    return call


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
